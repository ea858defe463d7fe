"""The state of one sensor position during a stream: its chip, resampler, status and fault counts."""

import micropython

import chestwave_protocol as protocol
from adxl345 import DEVICE_ID, FIFO_DEPTH, Adxl345
from chestwave_protocol import STATUS_CLIPPED
from frame import Frame
from resampler import Resampler


class Sensor:
    def __init__(self, chip: Adxl345, chips: "list[Adxl345]", frame: Frame) -> None:
        self._chip = chip
        self._chips = chips
        self._frame = frame
        self._index = chip.position - 1
        self.resampler = Resampler(frame.data, self._index)
        # Bound once, as looking a method up takes as long as calling it.
        self._read, self._add_conversions, self._write_mean = (
            chip.read,
            self.resampler.add_conversions,
            self.resampler.write_mean,
        )
        self.configure(0, protocol.DEFAULT_RATE_HZ, False)

    def configure(self, range_g: int, rate_hz: int, shared: bool) -> None:
        """Prepare for a new stream. A `range_g` of 0 disables the sensor."""
        self._range_g = range_g
        self._rate_hz = rate_hz
        self._running = False
        self.dropouts = 0
        self.overruns = 0
        # If two positions select one chip, its true position is unknown.
        self._enabled = bool(range_g) and not shared
        self.status = protocol.STATUS_SHARED if range_g and shared else protocol.STATUS_OFF
        self._frame.write_no_value(self._index, self.status)
        self.resampler.restart(rate_hz, range_g)
        self.reinitialize()

    def get_chip_rate_hz(self) -> "float | None":
        return self.resampler.get_chip_rate_hz() if self._running else None

    def reinitialize(self) -> None:
        """Configure the chip if it is enabled, is not running, and responds."""
        if self._running or not self._enabled:
            return
        chip = self._chip
        self.status = protocol.STATUS_MISSING
        if chip.read_device_id() != DEVICE_ID:
            chip.set_four_wire_mode()
        elif self._is_aliased():
            self.status = protocol.STATUS_SHARED
        elif chip.start_measuring(self._range_g):
            self.resampler.restart(self._rate_hz, self._range_g)
            self.status = protocol.STATUS_SETTLING
            self._running = True

    def _is_aliased(self) -> bool:
        """Return whether the chip may belong to another position. Its tag may be corrupt."""
        chip = self._chip
        tag = chip.read_position_tag()
        if tag != chip.read_position_tag():
            return True
        if tag == chip.position or not 0 < tag <= protocol.SENSOR_COUNT:
            return False
        return not chip.is_distinct_from(self._chips[tag - 1])

    @micropython.native
    def drain_fifo(self) -> None:
        """Read the counted conversions. Later ones wait for the next period."""
        if not self._running:
            return
        entry_count = self._read(FIFO_DEPTH - 1)
        if entry_count == FIFO_DEPTH:
            self.overruns += 1
            self._running = False
            self.status = protocol.STATUS_OVERRUN
        elif entry_count < 0 or not self._add_conversions(entry_count):
            self._record_dropout()

    @micropython.native
    def resample(self, missed_count: int, late_us: int) -> None:
        """Write this period's counts and status to the frame."""
        if self._running:
            if missed_count:
                self.resampler.skip_periods(missed_count)
            self.status = status = self._write_mean(late_us)
            if status <= STATUS_CLIPPED:
                return
            if status == protocol.STATUS_MISSING:
                self._record_dropout()
        self._frame.write_no_value(self._index, self.status)

    def _record_dropout(self) -> None:
        self.dropouts += 1
        self._running = False
        self.status = protocol.STATUS_MISSING
