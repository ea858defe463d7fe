"""Self-measurement: the time of each stage, and heap growth."""

import gc
from array import array
from time import ticks_diff, ticks_us

import micropython
from micropython import const

# At this many laps, sum and count are halved, so that the sum stays a small integer.
_MAX_LAPS = const(8192)
# A command leaves 4 kB of garbage at most, and about 130 kB are free.
_COMMANDS_PER_COLLECTION = const(24)


class Stopwatch:
    """The mean and maximum time of one stage."""

    def __init__(self) -> None:
        self._state = array("i", (0, 0, 0))

    def clear(self) -> None:
        state = self._state
        state[0] = state[1] = state[2] = 0

    @micropython.viper
    def record_lap(self, start_us: int) -> int:
        """Record the time since `start_us`, and return the current time."""
        now_us = ticks_us()
        elapsed_us = int(ticks_diff(now_us, start_us))
        state = ptr32(self._state)
        if state[1] == _MAX_LAPS:
            state[0] >>= 1
            state[1] >>= 1
        state[0] += elapsed_us
        state[1] += 1
        if elapsed_us > state[2]:
            state[2] = elapsed_us
        return int(now_us)

    def get_mean_and_max_us(self) -> "list[int]":
        total_us, lap_count, max_us = self._state
        return [total_us // max(1, lap_count), max_us]


class HeapMeter:
    """Measures what a stream allocates up to the next command, which should be nothing.

    Commands do allocate. Measuring and collecting each take milliseconds, so both are done rarely.
    """

    def __init__(self) -> None:
        self.free_bytes = 0
        self.growth_bytes = 0
        self._command_count = 0
        self._used_bytes: int | None = None

    def before_stream(self) -> None:
        gc.collect()
        self.free_bytes = gc.mem_free()
        self.growth_bytes = 0
        self._command_count = -1

    def before_command(self) -> None:
        if self._used_bytes is not None:
            self.growth_bytes = gc.mem_alloc() - self._used_bytes
            self._used_bytes = None

    def after_command(self) -> None:
        self._command_count += 1
        if self._command_count == 0:
            self._used_bytes = gc.mem_alloc()
        elif self._command_count % _COMMANDS_PER_COLLECTION == 0:
            gc.collect()  # Before a full heap triggers a collection at an arbitrary time.
