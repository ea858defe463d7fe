"""Resampling from a chip's clock to the board's: each frame is the mean over exactly one period.

A chip produces about 2.5 conversions per period, within a few percent. Averaging whichever two or three have
arrived would jitter the sampling instant by milliseconds. Instead each conversion covers one period of the
chip's clock, and one that straddles two frames is split between them. An alpha-beta filter estimates that
clock, as a recursive least-squares line through the cumulative conversion count.

Fixed point only, because floats allocate. The scales below fit viper's 32-bit words.
"""

from array import array

import micropython
from micropython import const

import chestwave_protocol as protocol
from adxl345 import RECORD_BYTES, RECORDS
from chestwave_protocol import COUNTS_OFFSET, STATUS_CLIPPED, STATUS_OFFSET, STATUS_OK

#: Periods after a restart until the chip's clock estimate has converged.
SETTLING_PERIODS = const(8)
# The filter's memory in periods. It is finite because the chips' clocks drift with temperature.
_MAX_AGE = const(128)

# Lengths are in 1/1024 of a conversion, and the rate in 1/1024 of that.
_BITS = const(10)
_ONE = const(1 << _BITS)
# The count deviates from the line by up to half a conversion. With a delay of one conversion, a frame never
# needs a future one.
_DELAY = const(_ONE)
# A working chip's count never deviates this far from the prediction.
_MAX_ERROR = const(_ONE * 7 // 4)
_CONVERSION_US = 1_000_000 // protocol.CHIP_RATE_HZ
#: The resulting delay of every value.
DELAY_US = _DELAY * _CONVERSION_US // _ONE
_LSB_PER_G = const(256)
_COUNTS_PER_LSB = protocol.COUNTS_PER_G // _LSB_PER_G

# Indices into the state array. The queue holds x, y, z and "clipped" of twice as many conversions as a FIFO.
_TOTAL = const(0)
_BACKLOG = const(1)
_RATE = const(2)
_AGE = const(3)
_LIMIT = const(4)
_MIN_LENGTH = const(5)
_INDEX = const(6)
_QUEUE = const(7)
_QUEUE_MASK = const(63)
_TOTAL_MASK = const(0x3FFFFFFF)  # The largest integer that does not allocate.


class Resampler:
    def __init__(self, frame: bytearray, index: int) -> None:
        """Output goes to the fields of sensor `index` in `frame`."""
        self._frame = frame
        self._state = array("i", bytes(4 * (_QUEUE + 4 * (_QUEUE_MASK + 1))))
        self._state[_INDEX] = index
        self._rate_hz = 0

    def restart(self, rate_hz: int, range_g: int) -> None:
        state = self._state
        state[_TOTAL] = state[_BACKLOG] = state[_AGE] = 0
        state[_RATE] = (protocol.CHIP_RATE_HZ << 2 * _BITS) // rate_hz
        state[_MIN_LENGTH] = state[_RATE] >> _BITS + 1
        state[_LIMIT] = range_g * _LSB_PER_G
        self._rate_hz = rate_hz

    def get_conversion_count(self) -> int:
        return self._state[_TOTAL]

    def get_chip_rate_hz(self) -> "float | None":
        """Return the chip's rate, measured by the board's clock."""
        if self._state[_AGE] < SETTLING_PERIODS:
            return None
        return self._state[_RATE] * self._rate_hz / (_ONE * _ONE)

    def skip_periods(self, period_count: int) -> None:
        """Discard the conversions of `period_count` missed periods."""
        self._state[_BACKLOG] -= period_count * (self._state[_RATE] >> _BITS)

    @micropython.viper
    def add_conversions(self, entry_count: int) -> bool:
        """Queue `entry_count` conversions from RECORDS. Return False if one is out of range."""
        state = ptr32(self._state)
        records = ptr8(RECORDS)
        record_bytes = int(RECORD_BYTES)
        limit = state[_LIMIT]
        for index in range(entry_count):
            offset = _QUEUE + ((state[_TOTAL] & _QUEUE_MASK) << 2)
            clipped = 0
            record_offset = index * record_bytes + 1
            for axis in range(3):
                value = ((records[record_offset + 1] << 8 | records[record_offset]) ^ 0x8000) - 0x8000
                if value + 1 >= limit or value + limit <= 0:
                    if value >= limit or value + limit < 0:
                        return False
                    clipped = 1
                state[offset + axis] = value
                record_offset += 2
            state[offset + 3] = clipped
            state[_TOTAL] = (state[_TOTAL] + 1) & _TOTAL_MASK
        state[_BACKLOG] += entry_count << _BITS
        return True

    @micropython.viper
    def write_mean(self, late_us: int) -> int:
        """Write the mean of the period that ended `late_us` before the FIFO count. Return its status."""
        state = ptr32(self._state)
        backlog = state[_BACKLOG]

        # How much of the backlog belongs to this period.
        length = backlog - _DELAY - (late_us << _BITS) // int(_CONVERSION_US)
        age = state[_AGE]
        error = 0
        if age < _MAX_AGE:
            state[_AGE] = age + 1
        if age:
            expected = (state[_RATE] + (_ONE >> 1)) >> _BITS
            error = length - expected
            divisor = (age + 1) * (age + 2)
            state[_RATE] += (error << _BITS) * 6 // divisor
            length = expected + (error * (4 * age + 2) + (divisor >> 1)) // divisor
        if state[_AGE] <= SETTLING_PERIODS:
            state[_BACKLOG] = backlog - length
            return int(protocol.STATUS_SETTLING)
        if length > backlog:
            length = backlog
        if length < state[_MIN_LENGTH] or error > _MAX_ERROR or error + _MAX_ERROR < 0:
            return int(protocol.STATUS_MISSING)  # It has stopped converting, or its count was corrupt.
        state[_BACKLOG] = backlog - length

        position = (((state[_TOTAL] & _QUEUE_MASK) + _QUEUE_MASK + 1) << _BITS) - backlog
        end = position + length
        x = y = z = clipped = 0
        while position < end:
            weight = _ONE - (position & (_ONE - 1))
            if weight > end - position:
                weight = end - position
            entry = _QUEUE + ((position >> _BITS & _QUEUE_MASK) << 2)
            x += weight * state[entry]
            y += weight * state[entry + 1]
            z += weight * state[entry + 2]
            clipped |= state[entry + 3]
            position += weight

        frame = ptr8(self._frame)
        offset = int(COUNTS_OFFSET) + 6 * state[_INDEX]
        scale = int(_COUNTS_PER_LSB)
        for axis in range(3):
            counts = (x * scale + (length >> 1)) // length
            if counts < -32767:
                counts = -32767  # -16 g would be NO_VALUE.
            frame[offset + 2 * axis] = counts & 0xFF
            frame[offset + 2 * axis + 1] = counts >> 8 & 0xFF
            x = y
            y = z
        status = int(STATUS_CLIPPED if clipped else STATUS_OK)
        offset = int(STATUS_OFFSET) + (state[_INDEX] >> 1)
        shift = (state[_INDEX] & 1) << 2
        frame[offset] = frame[offset] & 0xF0 >> shift | status << shift
        return status
