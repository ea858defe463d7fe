"""Model of the circuit on the Pico's pins: decoder, accelerometers, airflow front end and sync input.

The virtual board and the emulated RP2040 both drive this model. Its wiring follows `build`, regardless of
the settings that the firmware uses.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Protocol

import numpy as np

import chestwave_protocol as protocol
from chestwave.core.positions import ALL_SENSORS
from chestwave.device.settings import DEFAULT_BOARD_SETTINGS, BoardSettings
from chestwave.dsp.arrays import Floats
from chestwave.io.formats.cwr_layout import ADC_REFERENCE_V
from chestwave.simulation.adxl345 import Adxl345, Cable
from chestwave.simulation.i2c_chips import Ads1115, I2cDevice, I2cLines, Sdp810

SPI_MODE = 3
MAX_SPI_HZ = 5e6
REGULATOR_GPIO = 23

ADC_CODES = 4096
#: The RP2040's 8.7 effective bits, modelled as white noise.
ADC_NOISE_CODES = 2 ** (12 - 8.7) / 12**0.5
AIRFLOW_ZERO_V = 1.65
AIRFLOW_V_PER_L_S = 0.5
AIRFLOW_PA_PER_L_S = 50.0
# The flow is tabulated in blocks, at a time step too short to affect the readings.
FLOW_STEP_US, FLOW_BLOCK_SIZE = 1000, 4096
NOISE_BLOCK_SIZE = 8192
# The table expires after this time without a read, because the subject may have been replaced.
FLOW_CACHE_TIMEOUT_US = 15_000


class Subject(Protocol):
    """The signal source: a `Torso` or a jig. It is evaluated seconds ahead, and again for each stream."""

    def acceleration_g(self, time_s: Floats, sensors: Sequence[int], /) -> Floats: ...

    def flow_l_s(self, time_s: Floats, /) -> Floats: ...


class Circuit:
    def __init__(
        self, subject: Subject, seed: int = 0, build: BoardSettings = DEFAULT_BOARD_SETTINGS
    ) -> None:
        self.subject, self.build = subject, build
        #: The datasheet requirements that the firmware has violated.
        self.violations: set[str] = set()
        self._rng, *chip_rngs, cable_rng = np.random.default_rng(seed).spawn(2 + len(ALL_SENSORS))
        self.chips = {
            sensor: Adxl345(
                partial(self._get_acceleration_g, sensor), rng, partial(self._report_violation, sensor)
            )
            for sensor, rng in zip(ALL_SENSORS, chip_rngs, strict=True)
        }
        self.cables = {sensor: Cable(cable_rng) for sensor in ALL_SENSORS}
        self.airflow_zero_v = AIRFLOW_ZERO_V
        self.airflow_v_per_l_s = AIRFLOW_V_PER_L_S
        #: The amplitude and frequency of the mains hum after the analogue filter.
        self.hum_v, self.hum_hz = 0.0, 50.0
        self.front_end = self._create_front_end(build.airflow)
        self.i2c = I2cLines(self.violations.add)
        #: An XOR mask for each of the next bytes that the front end sends.
        self.front_end_flips: deque[int] = deque()
        #: The future edges of the sync input, as (time in us, level), and its current level.
        self.sync_edges: deque[tuple[float, bool]] = deque()
        self.sync_high = False
        #: Whether the Pico's regulator is kept out of its power-saving mode.
        self.regulator_pwm_mode = False
        self._connected_chips = {sensor: self.chips[sensor] for sensor in build.sensors}
        self._connected_front_end = self.front_end
        self._address_gpios = build.pins.address if build.decoder else ()
        self._address = 0 if build.decoder else build.sensors[0] - 1
        self._enabled = self._clock_high = False
        self._selected: Adxl345 | None = None
        self._noise: list[float] = []
        self._flow_l_s: list[float] = []
        self._flow_start_index = 0
        self._last_flow_read_us = -np.inf

    # Fault injection.

    def unplug(self, sensor: int) -> None:
        if self._connected_chips.pop(sensor, None) is self._selected:
            self._selected = None

    def plug(self, sensor: int) -> None:
        """Connect the chip of `sensor`, in its power-up state."""
        self._connected_chips[sensor] = self.chips[sensor]
        self.chips[sensor].power_up()

    def miswire(self, sensor: int, target_sensor: int) -> None:
        """Make `sensor` select the chip of `target_sensor`, as a stuck address line does."""
        self._connected_chips[sensor] = self.chips[target_sensor]

    def unplug_front_end(self) -> None:
        self._connected_front_end = None
        self.i2c.release()

    def plug_front_end(self, now_s: float) -> None:
        self._connected_front_end = self.front_end
        self._power_up_front_end(now_s)

    def toggle_sync(self, times_s: Iterable[float]) -> None:
        """Schedule a level change of the sync input at each of the future `times_s`."""
        for time_s in times_s:
            high = self.sync_edges[-1][1] if self.sync_edges else self.sync_high
            self.sync_edges.append((1e6 * time_s, not high))

    def power_cycle(self, now_s: float) -> None:
        for chip in self.chips.values():
            chip.power_up()
        self._power_up_front_end(now_s)

    def _power_up_front_end(self, now_s: float) -> None:
        self.i2c.release()
        if self.front_end:
            self.front_end.power_up(1e6 * now_s)

    # The interface to the Pico.

    def release_pins(self) -> None:
        self._clock_high = self.regulator_pwm_mode = False

    def drive_pin(self, gpio: int, high: bool, now_us: float) -> None:
        if gpio == self.build.pins.select:
            if self._enabled == high:
                self._enabled = not high
                self._update_chip_select(now_us)
        elif gpio in self._address_gpios:
            bit = 1 << self._address_gpios.index(gpio)
            if bool(self._address & bit) != high:
                self._address ^= bit
                if self._enabled:
                    self.violations.add("decoder address changed while a chip was selected")
                    self._update_chip_select(now_us)
        elif gpio == REGULATOR_GPIO:
            self.regulator_pwm_mode = high
        elif self.front_end and gpio == self.build.pins.sda:
            self.i2c.drive_sda(high)
        elif self.front_end and gpio == self.build.pins.scl:
            self.i2c.drive_scl(high, now_us)

    def read_pin(self, gpio: int) -> bool:
        if self.front_end and gpio == self.build.pins.sda:
            return self.i2c.sda_high
        return gpio == self.build.pins.sync and self.sync_high

    def transfer(self, sent: bytes, now_us: float, mode: int, clock_hz: float) -> bytes:
        was_high, self._clock_high = self._clock_high, True
        if self._selected is None:
            return b"\xff" * len(sent)
        if not was_high:
            self.violations.add("a chip was selected while the clock still idled low")
        if mode != SPI_MODE:
            self.violations.add(f"SPI mode {mode}, not {SPI_MODE}")
        if clock_hz > MAX_SPI_HZ:
            self.violations.add(f"SPI at {clock_hz / 1e6:g} MHz, above {MAX_SPI_HZ / 1e6:g}")
        return self.cables[self._address + 1].exchange(self._selected, sent, now_us, clock_hz)

    def i2c_start(self, address: int, reading: bool, now_us: float) -> bool:
        chip = self._connected_front_end
        return chip is not None and address == chip.address and chip.start(reading, now_us)

    def i2c_write(self, byte: int, now_us: float) -> bool:
        return self._connected_front_end is not None and self._connected_front_end.write(byte, now_us)

    def i2c_read(self) -> int:
        byte = self._connected_front_end.read() if self._connected_front_end else 0xFF
        return byte ^ self.front_end_flips.popleft() if self.front_end_flips else byte

    def convert_adc(self, gpio: int, now_us: float) -> int:
        """Return one 12-bit conversion of the ADC input `gpio`."""
        if gpio != self.build.pins.adc or self.build.airflow != protocol.ADC:
            return 0
        if not self._noise:
            self._noise = self._rng.normal(0, ADC_NOISE_CODES, NOISE_BLOCK_SIZE).tolist()
        codes = self._compute_transducer_v(now_us) / ADC_REFERENCE_V * ADC_CODES + self._noise.pop()
        return min(ADC_CODES - 1, max(0, round(codes)))

    def _create_front_end(self, name: str) -> I2cDevice | None:
        if name == protocol.ADS1115:
            return Ads1115(
                lambda time_us: self._compute_transducer_v(time_us) - AIRFLOW_ZERO_V,
                self._rng,
                self.violations.add,
            )
        if name in (protocol.SDP810, protocol.SDP810_125):
            return Sdp810(lambda time_us: AIRFLOW_PA_PER_L_S * self._get_flow_l_s(time_us), name, self._rng)
        return None

    def _compute_transducer_v(self, time_us: float) -> float:
        hum_v = self.hum_v and self.hum_v * math.sin(2e-6 * math.pi * self.hum_hz * time_us)
        return self.airflow_zero_v + self.airflow_v_per_l_s * self._get_flow_l_s(time_us) + hum_v

    def _get_flow_l_s(self, time_us: float) -> float:
        """Return the flow at `time_us`. At breathing frequencies, the analogue filter is a pure delay."""
        step = int(time_us / FLOW_STEP_US)
        is_stale = time_us - self._last_flow_read_us > FLOW_CACHE_TIMEOUT_US
        self._last_flow_read_us = time_us
        if is_stale or not 0 <= step - self._flow_start_index < FLOW_BLOCK_SIZE:
            times_s = (step + 0.5 + np.arange(FLOW_BLOCK_SIZE)) * FLOW_STEP_US / 1e6
            times_s = np.maximum(times_s - self.build.airflow_delay_ms / 1000, 0)
            self._flow_start_index, self._flow_l_s = step, self.subject.flow_l_s(times_s).tolist()
        return self._flow_l_s[step - self._flow_start_index]

    def _update_chip_select(self, now_us: float) -> None:
        if self._selected is not None:
            self._selected.deselect(now_us)
        self._selected = self._connected_chips.get(self._address + 1) if self._enabled else None
        if self._selected is not None:
            self.cables[self._address + 1].begin_transfer()

    def _get_acceleration_g(self, sensor: int, times_s: Floats) -> Floats:
        return self.subject.acceleration_g(times_s, (sensor,))[:, 0]

    def _report_violation(self, sensor: int, rule: str) -> None:
        self.violations.add(f"sensor {sensor}: {rule}")
