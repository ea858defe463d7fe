"""Lock-free ring buffer of frames: only the timer moves the head, and only the main loop the tail."""

import micropython
from micropython import const

from chestwave_protocol import MAX_FRAME_BYTES

#: 6.4 s at 80 Hz, in 45 kB.
CAPACITY = const(512)
# Counting to twice the capacity distinguishes full from empty.
_COUNT_MASK = const(2 * CAPACITY - 1)


class Ring:
    def __init__(self) -> None:
        self.data = bytearray(CAPACITY * MAX_FRAME_BYTES)
        self.clear(MAX_FRAME_BYTES)

    def clear(self, frame_bytes: int) -> None:
        self.frame_bytes = frame_bytes
        self._head = 0
        self._tail = 0
        self.dropped_count = 0
        self.peak = 0

    @micropython.native
    def get_length(self) -> int:
        return (self._head - self._tail) & _COUNT_MASK

    @micropython.viper
    def push(self, frame: object) -> bool:
        """Append `frame`, or drop it if the ring is full. The oldest may be partly sent, so it stays."""
        head = int(self._head)
        length = (head - int(self._tail)) & _COUNT_MASK
        if length == CAPACITY:
            self.dropped_count = int(self.dropped_count) + 1
            return False
        word_count = int(MAX_FRAME_BYTES) >> 2
        offset = (head & (CAPACITY - 1)) * word_count
        source = ptr32(frame)  # type: ignore[arg-type]  # Viper has no narrower annotation.
        target = ptr32(self.data)
        for word in range(word_count):
            target[offset + word] = source[word]
        self._head = (head + 1) & _COUNT_MASK
        if length >= int(self.peak):
            self.peak = length + 1
        return True

    @micropython.native
    def get_tail_offset(self) -> int:
        return self._tail % CAPACITY * MAX_FRAME_BYTES

    @micropython.native
    def drop_oldest(self) -> None:
        self._tail = (self._tail + 1) & _COUNT_MASK
