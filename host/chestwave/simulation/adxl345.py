"""Register-level model of an ADXL345, with clock error, noise, offset, gain and FIFO, and of its SPI cable.

Conversions are evaluated lazily, whenever the chip is addressed. Its internal filter is not modelled: a
conversion is the instantaneous acceleration plus noise for a bandwidth of half the output rate.
"""

import math
import struct
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chestwave.dsp.arrays import Floats

# Register addresses and bit masks, named as in the datasheet.
DEVID, OFSX, BW_RATE, POWER_CTL, INT_SOURCE, DATA_FORMAT = 0x00, 0x1E, 0x2C, 0x2D, 0x30, 0x31
DATAX0, DATAZ1, FIFO_CTL, FIFO_STATUS = 0x32, 0x37, 0x38, 0x39
WRITABLE = frozenset([*range(0x1D, 0x2B), *range(0x2C, 0x30), DATA_FORMAT, FIFO_CTL])
READ, MULTIPLE, ADDRESS_BITS = 0x80, 0x40, 0x3F
MEASURE, FULL_RESOLUTION, SELF_TEST, DATA_READY, OVERRUN = 0x08, 0x08, 0x80, 0x80, 0x01
THREE_WIRE, FIFO_MODE_BITS = 0x40, 0xC0

FIFO_DEPTH = 32
MIN_FIFO_READ_INTERVAL_US = 5
TURN_ON_US = 1100
LSB_PER_G = 256
OFFSET_G_PER_LSB = 1 / 64
#: The datasheet's noise density for x, y and z.
NOISE_G_RTHZ = np.array([290e-6, 290e-6, 430e-6])
#: Conversions are computed in blocks, because a call to the torso costs as much for one as for a thousand.
CONVERSION_BLOCK_SIZE = 1024

# Maximum differences between chips. Public reports give clock errors of 2 to 4 %; the rest is within the
# datasheet's limits.
CLOCK_SPREAD = 0.04
OFFSET_SPREAD_G = 0.03
GAIN_SPREAD = 0.02
SELF_TEST_G = np.array([1.9, -1.9, 2.6])
SELF_TEST_SPREAD = 0.2

#: The bit error rate at twice a cable's maximum clock. An assumption: only its increase with clock matters.
ERROR_RATE_AT_DOUBLE_CLOCK = 0.02


class Adxl345:
    """One chip. A change to its public attributes takes effect when it is next configured."""

    def __init__(
        self,
        get_acceleration_g: Callable[[Floats], Floats],
        rng: np.random.Generator,
        report_violation: Callable[[str], None],
    ) -> None:
        self.clock_error = float(rng.uniform(-CLOCK_SPREAD, CLOCK_SPREAD))
        self.offset_g: Floats = rng.uniform(-OFFSET_SPREAD_G, OFFSET_SPREAD_G, 3)
        self.gain: Floats = 1 + rng.uniform(-GAIN_SPREAD, GAIN_SPREAD, 3)
        self.self_test_g: Floats = SELF_TEST_G * (1 + rng.uniform(-SELF_TEST_SPREAD, SELF_TEST_SPREAD, 3))
        #: A multiplier of the datasheet's noise.
        self.noise_factor = 1.0
        self.device_id = 0xE5
        #: Conversions that have been read out of the FIFO.
        self.popped_count = 0
        self._get_acceleration_g, self._rng = get_acceleration_g, rng
        self._report_violation = report_violation
        self.power_up()

    def power_up(self) -> None:
        self._registers = bytearray(64)
        self._registers[BW_RATE] = 0x0A
        self._fifo: deque[bytes] = deque()
        self._precomputed: deque[bytes] = deque()
        self._next_us = self._period_us = np.inf
        self._popped_us = -np.inf
        self._overrun = self._reading_data = False
        self._command: int | None = None
        self._address = 0

    def halt_conversions(self, now_us: float) -> None:
        """Stop converting until the chip is configured again, but keep responding."""
        self._advance_to(now_us)
        self._next_us = np.inf

    def deselect(self, now_us: float) -> None:
        self._end_data_read(now_us)
        self._command = None

    def exchange(self, sent: bytes, now_us: float, byte_us: float) -> bytes:
        """Transfer `sent`, starting at `now_us` and taking `byte_us` per byte. Return the bytes on SDO."""
        received = bytearray(b"\xff" * len(sent))
        for index, byte in enumerate(sent):
            if self._command is None:
                self._command, self._address = byte, byte & ADDRESS_BITS
                self._advance_to(now_us)
            else:
                if self._command & READ:
                    value = self._read(self._address, now_us, byte_us)
                    received[index] = 0xFF if self._registers[DATA_FORMAT] & THREE_WIRE else value
                else:
                    self._write(self._address, byte, now_us)
                if self._command & MULTIPLE:
                    self._address = (self._address + 1) & ADDRESS_BITS
            now_us += byte_us
        return bytes(received)

    def _read(self, address: int, now_us: float, byte_us: float) -> int:
        if DATAX0 <= address <= DATAZ1:
            if not self._reading_data:
                self._check_fifo_access(now_us)
                self._reading_data = True
                if self._fifo:
                    self._registers[DATAX0 : DATAZ1 + 1] = self._fifo[0]
            if address == DATAZ1:
                self._end_data_read(now_us + byte_us)
        elif address == FIFO_STATUS:
            self._check_fifo_access(now_us)
            return len(self._fifo) if self._registers[FIFO_CTL] & FIFO_MODE_BITS else 0
        elif address == INT_SOURCE:
            return DATA_READY * bool(self._fifo) | OVERRUN * self._overrun
        elif address == DEVID:
            return self.device_id
        return self._registers[address]

    def _check_fifo_access(self, now_us: float) -> None:
        if self._registers[FIFO_CTL] & FIFO_MODE_BITS:
            if (interval_us := now_us - self._popped_us) < MIN_FIFO_READ_INTERVAL_US:
                self._report_violation(
                    f"FIFO read {interval_us:.1f} us after the last, not {MIN_FIFO_READ_INTERVAL_US} us"
                )
            if self._overrun:
                self._report_violation("FIFO overrun")

    def _end_data_read(self, now_us: float) -> None:
        if self._reading_data:
            self._reading_data = self._overrun = False
            self._popped_us = now_us
            if self._fifo:
                self._fifo.popleft()
                self.popped_count += 1

    def _write(self, address: int, value: int, now_us: float) -> None:
        if address not in WRITABLE:
            self._report_violation(f"write to register 0x{address:02X}, which is reserved or read-only")
            return
        self._registers[address] = value
        if address in (POWER_CTL, BW_RATE):
            rate_hz = 3200 / 2 ** (15 - (self._registers[BW_RATE] & 0x0F)) * (1 + self.clock_error)
            self._period_us = 1e6 / rate_hz if self._registers[POWER_CTL] & MEASURE and rate_hz else np.inf
            self._next_us = now_us + TURN_ON_US + self._period_us
        if address in (POWER_CTL, BW_RATE, DATA_FORMAT):
            self._precomputed.clear()
        if address == FIFO_CTL and not value & FIFO_MODE_BITS:
            self._fifo.clear()
            self._overrun = False

    def _advance_to(self, now_us: float) -> None:
        depth = FIFO_DEPTH if self._registers[FIFO_CTL] & FIFO_MODE_BITS else 1
        while self._next_us <= now_us:
            if not self._precomputed:
                self._convert_block()
            self._fifo.append(self._precomputed.popleft())
            self._next_us += self._period_us
            if len(self._fifo) > depth:
                self._fifo.popleft()
                self._overrun = True

    def _convert_block(self) -> None:
        data_format = self._registers[DATA_FORMAT]
        times_s = (self._next_us + self._period_us * np.arange(CONVERSION_BLOCK_SIZE)) / 1e6
        sensed_g = self._get_acceleration_g(times_s) * self.gain + self.offset_g
        bandwidth_hz = 1e6 / self._period_us / 2
        white_noise = self._rng.standard_normal((CONVERSION_BLOCK_SIZE, 3))
        sensed_g += white_noise * NOISE_G_RTHZ * self.noise_factor * bandwidth_hz**0.5
        sensed_g += np.frombuffer(self._registers, np.int8, 3, OFSX) * OFFSET_G_PER_LSB
        if data_format & SELF_TEST:
            sensed_g += self.self_test_g
        range_g = 2 << (data_format & 3)
        lsb_per_g = LSB_PER_G if data_format & FULL_RESOLUTION else 2 * LSB_PER_G // range_g
        limit = range_g * lsb_per_g
        counts = np.clip(np.rint(sensed_g * lsb_per_g), -limit, limit - 1).astype("<i2")
        self._precomputed.extend(conversion for (conversion,) in struct.iter_unpack("6s", counts.tobytes()))


@dataclass(frozen=True)
class BitFlip:
    """Inverts `bit_mask` in byte `byte_index` of the next transfer that starts with the byte `command`."""

    command: int
    byte_index: int
    bit_mask: int
    to_chip: bool = False
    #: The number of such transfers to leave intact first.
    skip_count: int = 0


class Cable:
    """The SPI lines to one chip. Error-free unless given a `max_clock_hz`, an `error_rate` or a `BitFlip`."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.max_clock_hz = math.inf
        #: The bit error rate at any speed.
        self.error_rate = 0.0
        self._rng = rng
        self._flip: BitFlip | None = None
        self.begin_transfer()

    def schedule_flip(self, flip: BitFlip | None) -> None:
        """Schedule `flip`, or cancel the pending one if it is None."""
        self._flip, self._armed = flip, False

    def begin_transfer(self) -> None:
        self._byte_offset, self._armed = 0, False

    def exchange(self, chip: Adxl345, sent: bytes, now_us: float, clock_hz: float) -> bytes:
        """Send `sent` to `chip` and return its response, with bit errors in both directions."""
        if self._flip and self._byte_offset == 0 and sent[0] == self._flip.command:
            self._armed = self._flip.skip_count == 0
            self._flip = replace(self._flip, skip_count=self._flip.skip_count - 1)
        received = chip.exchange(self._apply_bit_errors(sent, clock_hz, to_chip=True), now_us, 8e6 / clock_hz)
        received = self._apply_bit_errors(received, clock_hz, to_chip=False)
        self._byte_offset += len(sent)
        return received

    def _apply_bit_errors(self, data: bytes, clock_hz: float, to_chip: bool) -> bytes:
        if self._armed and self._flip and self._flip.to_chip == to_chip:
            index = self._flip.byte_index - self._byte_offset
            if 0 <= index < len(data):
                data = data[:index] + bytes([data[index] ^ self._flip.bit_mask]) + data[index + 1 :]
                self._flip = None
        if self.error_rate or clock_hz > self.max_clock_hz:
            rate = self.error_rate + ERROR_RATE_AT_DOUBLE_CLOCK * max(0, clock_hz / self.max_clock_hz - 1)
            error_mask = np.packbits(self._rng.random(8 * len(data)) < rate)
            data = (np.frombuffer(data, np.uint8) ^ error_mask).tobytes()
        return data
