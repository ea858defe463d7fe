"""A frame's airflow value: the mean over the same interval as its accelerations.

The front end is read at every timer tick, 80 or 100 times per second at any frame rate. A mean over one
period has nulls at the frequencies, such as mains hum, that would alias into the breathing band.
"""

from array import array

import micropython
from micropython import const

from frontends import CLIPPED, OK, SETTLING, create_front_end
from resampler import DELAY_US

TYPE_CHECKING = False
if TYPE_CHECKING:
    from settings import Settings

# Five ticks at 20 Hz, and one more for the fractional delay.
_MAX_TAPS = const(6)
_UNIT_WEIGHT = const(256)
# The FIFO counts are read about this long after the airflow is read.
_SENSOR_DELAY_US = const(200)


class Airflow:
    def __init__(self, settings: "Settings") -> None:
        self.front_end = create_front_end(settings)
        self._read = self.front_end.read
        self._delay_us = round(1000 * settings["airflow_delay_ms"])
        self._readings = array("i", bytes(4 * _MAX_TAPS))  # Newest first.

    def configure(self, tick_us: int, tick_count: int) -> None:
        """Compute the FIR weights for `tick_count` ticks of `tick_us` per period."""
        self.front_end.restart()
        lag_us = self.front_end.get_delay_us(tick_us) + self._delay_us
        # Both means span a period. The airflow's leads by half a tick, and the sensors' is delayed.
        lead_us = tick_us // 2 + DELAY_US - _SENSOR_DELAY_US - lag_us
        shift = min(max(lead_us, 0), tick_us) * _UNIT_WEIGHT // tick_us
        weights = [_UNIT_WEIGHT - shift] + [_UNIT_WEIGHT] * (tick_count - 1) + ([shift] if shift else [])
        self._weights = array("i", weights)
        self._tap_count = len(weights)

    @micropython.viper
    def sample(self, missed_count: int) -> object:
        """Add a reading. A nonzero `missed_count` of ticks invalidates the earlier readings."""
        if missed_count:
            self.front_end.restart()
        reading = int(self._read())
        readings = ptr32(self._readings)
        tap = _MAX_TAPS - 1
        while tap:
            readings[tap] = int(SETTLING) if missed_count else readings[tap - 1]
            tap -= 1
        readings[0] = reading

    @micropython.viper
    def get_mean(self) -> int:
        """Return the weighted mean, encoded as a reading. It has a value only if every tap has one."""
        readings = ptr32(self._readings)
        weights = ptr32(self._weights)
        status = ok = int(OK)
        total = weight_sum = 0
        for tap in range(int(self._tap_count)):
            word = readings[tap] & 0xFFFF
            if readings[tap] - word != ok:
                status = readings[tap] - word
                if status != int(CLIPPED):
                    return status
            total += weights[tap] * word
            weight_sum += weights[tap]
        return status | (total + (weight_sum >> 1)) // weight_sum
