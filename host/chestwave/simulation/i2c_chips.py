"""What every chip on the I2C bus does: hear its address, then take or give bytes. And the bus's two lines.

MERGED: A TI ADS1115 at the level of its registers, in single-shot mode, with a signal between A0 and A1.

MERGED: A Sensirion SDP810 at the level of its commands. Its response time and temperature are not modelled.
"""

import math
from collections.abc import Callable

import numpy as np

#: Fast mode's shortest low time of SCL.
MIN_SCL_LOW_US = 1.3


class I2cLines:
    """SDA and SCL between transfers, which matter once a chip has lost count in the middle of a byte."""

    def __init__(self, report_violation: Callable[[str], None]) -> None:
        #: SDA touches ground, which no clocking mends.
        self.shorted = False
        #: How many STOPs have been made by hand.
        self.stop_count = 0
        self._report_violation = report_violation
        self._pending_bits = ""
        self._sda = self._scl = True
        self._scl_fall_us = 0.0

    def hang(self, bits: str = "000000000") -> None:
        """Leave a chip with these `bits` to send, one a clock pulse. At most, its acknowledge and a byte."""
        self._pending_bits = bits

    def release(self) -> None:
        self._pending_bits = ""

    @property
    def sda_high(self) -> bool:
        return self._sda and not (self.shorted or self._pending_bits.startswith("0"))

    @property
    def is_idle(self) -> bool:
        return not (self.shorted or self._pending_bits)

    def drive_scl(self, high: bool, now_us: float) -> None:
        if self._scl and not high:
            self._pending_bits, self._scl_fall_us = self._pending_bits[1:], now_us
        elif high and not self._scl and now_us - self._scl_fall_us < MIN_SCL_LOW_US:
            self._report_violation(f"an I2C clock pulse was shorter than {MIN_SCL_LOW_US} us")
        self._scl = high

    def drive_sda(self, high: bool) -> None:
        was_high, self._sda = self.sda_high, high
        if self._scl and self.sda_high and not was_high:
            self.stop_count += 1
            self.release()


class I2cDevice:
    address: int

    def __init__(self) -> None:
        self._received, self._response = bytearray(), bytearray()
        self.power_up(0)

    def power_up(self, now_us: float) -> None:
        raise NotImplementedError

    def start(self, reading: bool, now_us: float) -> bool:
        """Whether it acknowledges its address."""
        self._received.clear()
        response = self._build_response(now_us) if reading else b""
        self._response = bytearray(response or b"")
        return response is not None and self._is_ready(now_us)

    def write(self, byte: int, now_us: float) -> bool:
        """Whether it acknowledges the byte."""
        self._received.append(byte)
        return self._handle_write(bytes(self._received), now_us)

    def read(self) -> int:
        return self._response.pop(0) if self._response else 0xFF

    def _is_ready(self, now_us: float) -> bool:
        return True

    def _build_response(self, now_us: float) -> bytes | None:
        """All that a read could fetch, or None to refuse it."""
        raise NotImplementedError

    def _handle_write(self, received: bytes, now_us: float) -> bool:
        """Act on what a write has brought so far."""
        raise NotImplementedError


CONVERSION_REGISTER, CONFIG_REGISTER = 0, 1
DEFAULT_CONFIG = 0x0583
START_CONVERSION, INPUT_BITS, SINGLE_SHOT = 0x8000, 0x7000, 0x0100
RANGES_V = (6.144, 4.096, 2.048, 1.024, 0.512, 0.256, 0.256, 0.256)
DATA_RATES_HZ = (8, 16, 32, 64, 128, 250, 475, 860)
INTEGRATION_POINT_COUNT = 8
NOISE_COUNTS = 0.5


class Ads1115(I2cDevice):
    address = 0x48

    def __init__(
        self,
        input_v: Callable[[float], float],
        rng: np.random.Generator,
        report_violation: Callable[[str], None],
    ) -> None:
        #: The datasheet allows 10 %.
        self.clock_error = 0.0
        self._input_v, self._rng, self._report_violation = input_v, rng, report_violation
        super().__init__()

    def power_up(self, now_us: float) -> None:
        self._pointer, self._result, self._configuration = CONVERSION_REGISTER, 0, DEFAULT_CONFIG
        self._conversion_start_us = self._conversion_end_us = math.inf

    def _handle_write(self, received: bytes, now_us: float) -> bool:
        self._advance_to(now_us)
        self._pointer = received[0] & 3
        if len(received) == 3 and self._pointer == CONFIG_REGISTER:
            word = int.from_bytes(received[1:])
            if word & INPUT_BITS or not word & SINGLE_SHOT:
                self._report_violation("the ADS1115 is not set to single conversions of A0 against A1")
            self._configuration = word & ~START_CONVERSION
            if word & START_CONVERSION and self._conversion_end_us == math.inf:
                self._conversion_start_us = now_us
                self._conversion_end_us = now_us + 1e6 / DATA_RATES_HZ[word >> 5 & 7] / (1 + self.clock_error)
        return True

    def _build_response(self, now_us: float) -> bytes:
        self._advance_to(now_us)
        if self._pointer == CONFIG_REGISTER:
            return (self._configuration | START_CONVERSION * (self._conversion_end_us == math.inf)).to_bytes(
                2
            )
        return self._result.to_bytes(2, signed=True)

    def _advance_to(self, now_us: float) -> None:
        if now_us >= self._conversion_end_us:
            step_us = (self._conversion_end_us - self._conversion_start_us) / INTEGRATION_POINT_COUNT
            volts = (
                sum(
                    self._input_v(self._conversion_start_us + (n + 0.5) * step_us)
                    for n in range(INTEGRATION_POINT_COUNT)
                )
                / INTEGRATION_POINT_COUNT
            )
            counts = volts / RANGES_V[self._configuration >> 9 & 7] * 2**15 + self._rng.normal(
                0, NOISE_COUNTS
            )
            self._result, self._conversion_end_us = min(max(round(counts), -32768), 32767), math.inf


START_AVERAGING, STOP_MEASUREMENT, REQUEST_PRODUCT, READ_PRODUCT = 0x3615, 0x3FF9, 0x367C, 0xE102
POWER_UP_US, STOP_US, FIRST_DATA_US, SETTLED_US = 25_000, 500, 8_000, 20_000
SAMPLE_US = 500
#: What Sensirion's own driver waits before it reads the product number.
PRODUCT_US = 1000
MAX_AVERAGING_US = 25_000
PRODUCT_IDS = {60: 0x03020A01, 240: 0x03020B01}
AMBIENT_TEMPERATURE_COUNTS = 23 * 200
#: Assumed: the datasheet gives only the zero's accuracy, 0.1 Pa.
NOISE_PA = 0.02


def encode_with_crcs(*values: int) -> bytes:
    data = bytearray()
    for value in values:
        remainder = (value ^ 0xFF00) << 8
        for bit in range(23, 7, -1):
            if remainder >> bit:
                remainder ^= 0x131 << bit - 8
        data += value.to_bytes(2) + bytes((remainder,))
    return bytes(data)


class Sdp810(I2cDevice):
    address = 0x25

    def __init__(
        self, pressure_pa: Callable[[float], float], counts_per_pa: int, rng: np.random.Generator
    ) -> None:
        self.counts_per_pa, self.product = counts_per_pa, PRODUCT_IDS[counts_per_pa]
        self._pressure_pa, self._rng = pressure_pa, rng
        super().__init__()

    def power_up(self, now_us: float) -> None:
        self._ready_us = now_us + POWER_UP_US
        self._started_us = self._read_us = math.inf
        self._commands: list[int] = []

    def _is_ready(self, now_us: float) -> bool:
        return now_us >= self._ready_us

    def _handle_write(self, received: bytes, now_us: float) -> bool:
        if len(received) != 2:
            return len(received) < 2
        command = int.from_bytes(received)
        if command == STOP_MEASUREMENT:
            self._started_us, self._ready_us = math.inf, now_us + STOP_US
        elif self._started_us < math.inf or command not in (START_AVERAGING, REQUEST_PRODUCT, READ_PRODUCT):
            return False
        elif command == START_AVERAGING:
            self._started_us = self._read_us = now_us
        elif command == READ_PRODUCT:
            self._ready_us = now_us + PRODUCT_US
        self._commands = [*self._commands[-1:], command]
        return True

    def _build_response(self, now_us: float) -> bytes | None:
        if self._commands == [REQUEST_PRODUCT, READ_PRODUCT]:
            return encode_with_crcs(*divmod(self.product, 1 << 16), 0, 0, 0, 1)
        if now_us < self._started_us + FIRST_DATA_US:
            return None
        since_us = max(self._read_us, now_us - MAX_AVERAGING_US)
        samples = range(int(since_us // SAMPLE_US) + 1, int(now_us // SAMPLE_US) + 1)
        if not samples:
            return None
        mean_pa = sum(self._pressure_pa(n * SAMPLE_US) for n in samples) / len(samples)
        # How far an early reading is off is not known. Half is enough to show one that is used.
        mean_pa *= 1 if now_us >= self._started_us + SETTLED_US else 0.5
        self._read_us = now_us
        counts = round((mean_pa + self._rng.normal(0, NOISE_PA)) * self.counts_per_pa)
        return encode_with_crcs(
            min(max(counts, -32768), 32767) & 0xFFFF, AMBIENT_TEMPERATURE_COUNTS, self.counts_per_pa
        )
