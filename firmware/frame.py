"""The frame buffer. Packing does not allocate, unlike `binascii.crc32`, which returns a long integer."""

from array import array
from binascii import crc32

import micropython

import chestwave_protocol as protocol

# The CRC of each single byte, with the initial and final inversions undone.
_CRC_TABLE = array("I", (crc32(bytes((byte ^ 0xFF,))) ^ 0xFF000000 for byte in range(256)))


class Frame:
    def __init__(self) -> None:
        self.data = bytearray(protocol.SYNC + bytes(protocol.MAX_FRAME_BYTES - len(protocol.SYNC)))
        self.configure(protocol.VERSION)

    def configure(self, version: int) -> None:
        self.data[len(protocol.SYNC)] = version
        self.size = protocol.FRAME_SIZES[version]

    @micropython.viper
    def write_int(self, offset: int, size: int, value: int) -> object:
        """Store the low `size` bytes of `value` at `offset`."""
        data = ptr8(self.data)
        for index in range(size):
            data[offset + index] = value & 0xFF
            value >>= 8

    @micropython.viper
    def write_no_value(self, index: int, status: int) -> object:
        """Store `status` and NO_VALUE for sensor `index`. The resampler stores valid values."""
        data = ptr8(self.data)
        offset = int(protocol.STATUS_OFFSET) + (index >> 1)
        shift = (index & 1) << 2
        data[offset] = data[offset] & 0xF0 >> shift | status << shift
        no_value = int(protocol.NO_VALUE)
        offset = int(protocol.COUNTS_OFFSET) + 6 * index
        data[offset] = data[offset + 2] = data[offset + 4] = no_value & 0xFF
        data[offset + 1] = data[offset + 3] = data[offset + 5] = no_value >> 8 & 0xFF

    @micropython.viper
    def append_crc(self) -> object:
        """Append the CRC-32. In version 1 it overwrites the extras."""
        data = ptr8(self.data)
        table = ptr32(_CRC_TABLE)
        size = int(self.size) - 4
        crc = -1
        for offset in range(size):
            crc = table[(crc ^ data[offset]) & 0xFF] ^ (crc >> 8 & 0xFFFFFF)
        for offset in range(size, size + 4):
            data[offset] = crc & 0xFF ^ 0xFF
            crc >>= 8
