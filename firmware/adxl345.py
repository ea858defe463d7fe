"""ADXL345 driver for FIFO stream mode. Sampling does not allocate.

Stream mode ignores the five watermark bits of FIFO_CTL, so they store the chip's position as a tag. Every
FIFO count and conversion also reads that register. For one extra byte, this verifies that the chip is
present, has not lost power, and is the one configured for this position.
"""

import micropython
from micropython import const

from bus import Bus

DEVICE_ID = const(0xE5)
FIFO_DEPTH = const(32)

_DEVID = const(0x00)
_OFFSETS = (0x1E, 0x1F, 0x20)
# Tap and free-fall registers, unused while their interrupts are off: eight consecutive ones, and a spare.
_PATTERN_REGISTERS = const(0x21)
_BURST_BYTES = const(8)
_SPARE_REGISTER = const(0x29)
_BW_RATE = const(0x2C)
_POWER_CTL = const(0x2D)
_DATA_FORMAT = const(0x31)
_FIFO_CTL = const(0x38)

_READ = const(0x80)
_MULTIPLE = const(0x40)
_RATE_200_HZ = const(0x0B)
_MEASURE = const(0x08)
_FULL_RESOLUTION = const(0x08)
_SELF_TEST = const(0x80)
_STREAM = const(0x80)
_POSITION_BITS = const(0x1F)
_ENTRY_BITS = const(0x3F)
_RANGE_BITS = {2: 0, 4: 1, 8: 2, 16: 3}

# FIFO_CTL and FIFO_STATUS.
_READ_ENTRIES = b"\xf8\0\0"
# The six data registers and FIFO_CTL. That last byte and the next command take 8 us at 2 MHz, so the
# 5 us that the FIFO needs between reads do not depend on the speed of the code.
_READ_CONVERSION = b"\xf2\0\0\0\0\0\0\0"

#: The result of the latest `read` of any chip. Bytes 1 to 6 of each record are x, y and z.
RECORD_BYTES = const(8)
RECORDS = bytearray(FIFO_DEPTH * RECORD_BYTES)
_RECORDS = tuple(
    memoryview(RECORDS)[offset : offset + RECORD_BYTES] for offset in range(0, len(RECORDS), RECORD_BYTES)
)
_REGISTER_BUFFERS = (bytearray(2),)
# For a check that a bit error can falsify.
_MAX_ATTEMPTS = const(3)


class Adxl345:
    def __init__(self, bus: Bus, position: int) -> None:
        self.position = position
        self._exchange = bus.exchange
        self._outputs = bytes((position - 1,)) * FIFO_DEPTH
        #: The latest result of a `FifoCounter`.
        self.fifo_status = bytearray(len(_READ_ENTRIES))
        self._signature = _STREAM | position

    def read_device_id(self) -> int:
        return self._read(_DEVID)

    def read_position_tag(self) -> int:
        """Return the position that last configured this chip, or 0 after power-up."""
        return self._read(_FIFO_CTL) & _POSITION_BITS

    def is_distinct_from(self, other: "Adxl345") -> bool:
        """Return True only if a verified write to this chip leaves `other` unchanged."""
        old_value = other._read(_SPARE_REGISTER)
        return (
            self._write_verified(_SPARE_REGISTER, old_value ^ 0xFF)
            and other._read(_SPARE_REGISTER) == old_value
        )

    def set_four_wire_mode(self) -> None:
        """Leave 3-wire mode, which a corrupt write can enable and in which SDO is inactive."""
        self._write(_DATA_FORMAT, _FULL_RESOLUTION)

    def enter_standby(self) -> None:
        """Stop converting, empty the FIFO, and write the position tag."""
        self._write(_POWER_CTL, 0)
        self.set_four_wire_mode()
        self._write(_FIFO_CTL, self.position)

    def start_measuring(self, range_g: int) -> bool:
        """Start converting into an empty FIFO. Return False if a write fails verification."""
        self.enter_standby()
        for register in _OFFSETS:
            if not self._write_verified(register, 0):
                return False
        return (
            self._write_verified(_BW_RATE, _RATE_200_HZ)
            and self._write_verified(_DATA_FORMAT, _FULL_RESOLUTION | _RANGE_BITS[range_g])
            and self._write_verified(_FIFO_CTL, self._signature)
            and self._write_verified(_POWER_CTL, _MEASURE)
        )

    def enable_self_test(self) -> None:
        """Apply the self-test force, until the next `start_measuring`."""
        self._write(_DATA_FORMAT, self._read(_DATA_FORMAT) | _SELF_TEST)

    @micropython.viper
    def read(self, max_count: int) -> int:
        """Read the counted conversions into RECORDS, unless they exceed `max_count`.

        Return their number, or -1 if the position tag is wrong in the count or in any conversion.
        """
        fifo_status = ptr8(self.fifo_status)
        signature = int(self._signature)
        if fifo_status[1] != signature:
            return -1
        entry_count = fifo_status[2] & _ENTRY_BITS
        if entry_count > FIFO_DEPTH:
            entry_count = FIFO_DEPTH  # The count includes the output registers.
        if entry_count <= max_count:
            self._exchange(self._outputs, _READ_CONVERSION, _RECORDS, entry_count)
            records = ptr8(RECORDS)
            for index in range(entry_count):
                if records[index * RECORD_BYTES + RECORD_BYTES - 1] != signature:
                    return -1
        return entry_count

    @micropython.viper
    def count_pattern_errors(self, pattern_count: int) -> int:
        """Write `pattern_count` varied bytes, and return how many read back wrong."""
        write_command = bytearray(1 + _BURST_BYTES)
        read_command = bytearray(1 + _BURST_BYTES)
        response = (bytearray(1 + _BURST_BYTES),)
        sent = ptr8(write_command)
        received = ptr8(response[0])
        sent[0] = _MULTIPLE | _PATTERN_REGISTERS
        ptr8(read_command)[0] = _READ | _MULTIPLE | _PATTERN_REGISTERS
        error_count = 0
        for first in range(0, pattern_count, _BURST_BYTES):
            for offset in range(_BURST_BYTES):
                # An odd step generates all 256 values.
                sent[1 + offset] = (first + offset) * (167 + 2 * (first >> 8)) & 0xFF
            self._exchange(self._outputs, write_command, response, 1)
            self._exchange(self._outputs, read_command, response, 1)
            for offset in range(_BURST_BYTES):
                if first + offset < pattern_count and received[1 + offset] != sent[1 + offset]:
                    error_count += 1
        return error_count

    def _read(self, register: int) -> int:
        self._write(_READ | register, 0)
        return _REGISTER_BUFFERS[0][1]

    def _write(self, register: int, value: int) -> None:
        buffer = _REGISTER_BUFFERS[0]
        buffer[0] = register
        buffer[1] = value
        self._exchange(self._outputs, buffer, _REGISTER_BUFFERS, 1)

    def _write_verified(self, register: int, value: int) -> bool:
        self._write(register, value)
        return self._read(register) == value


class FifoCounter:
    """Reads the FIFO counts of several chips, as close to simultaneously as the bus allows."""

    def __init__(self, bus: Bus, chips: "list[Adxl345]") -> None:
        self._exchange = bus.exchange
        self._outputs = bytes(chip.position - 1 for chip in chips)
        self._buffers = [chip.fifo_status for chip in chips]

    @micropython.native
    def read_counts(self) -> None:
        self._exchange(self._outputs, _READ_ENTRIES, self._buffers, len(self._buffers))


def find_shared_positions(chips: "list[Adxl345]") -> "list[list[int]]":
    """Return, for each position, the others that select the same chip. Leaves all in standby."""
    for chip in chips:
        chip.enter_standby()
    tags = [chip.read_position_tag() if chip.read_device_id() == DEVICE_ID else 0 for chip in chips]
    shared: list[list[int]] = [[] for _ in chips]
    for first, chip in enumerate(chips):
        for second, other in enumerate(chips[:first]):
            # One bit error can give two chips the same tag.
            if 0 < tags[first] == tags[second] and not any(
                chip.is_distinct_from(other) for _ in range(_MAX_ATTEMPTS)
            ):
                shared[first].append(other.position)
                shared[second].append(chip.position)
    return shared
