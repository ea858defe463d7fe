"""Chunked and threaded execution, which bounds memory. No result depends on the number of threads."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from chestwave.dsp.arrays import Floats

# NumPy and SciPy release the GIL, but not for long enough to keep more than two threads busy.
THREAD_COUNT = min(2, os.cpu_count() or 1)
WORKER_THREAD_PREFIX = "chestwave-dsp"
# A shorter signal is processed in one chunk, in the calling thread.
PARALLEL_CHUNK_SAMPLE_COUNT = 1 << 16


def map_in_threads[T, U](
    function: Callable[[T], U], items: Sequence[T], sample_count: float = math.inf
) -> list[U]:
    """Return `function` of each of `items`, in order, with the caller's context variables.

    A nested call is serial, and so is one for a signal whose `sample_count` is too small to repay a thread.
    """
    is_nested = threading.current_thread().name.startswith(WORKER_THREAD_PREFIX)
    if is_nested or len(items) < 2 or sample_count <= PARALLEL_CHUNK_SAMPLE_COUNT:
        return [function(item) for item in items]
    context = copy_context()
    with ThreadPoolExecutor(THREAD_COUNT, WORKER_THREAD_PREFIX) as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))


def prefetch[T](items: Iterator[T]) -> Iterator[T]:
    """Yield `items`, none of which may be None, while a background thread produces the next one."""
    context = copy_context()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(context.run, lambda: next(items, None))
        while (item := future.result()) is not None:
            future = pool.submit(context.run, lambda: next(items, None))
            yield item


def make_chunk_slices(length: int, chunk_size: int = 0) -> list[slice]:
    """Split `length` indices into slices of `chunk_size`, by default `PARALLEL_CHUNK_SAMPLE_COUNT`."""
    chunk_size = chunk_size or PARALLEL_CHUNK_SAMPLE_COUNT
    return [slice(start, min(start + chunk_size, length)) for start in range(0, length, chunk_size)]


def apply_in_chunks(
    function: Callable[[slice], Floats],
    sample_count: int,
    margin: int = 0,
    step: int = 1,
    chunk_size: int = 0,
) -> Floats:
    """Compute ``function(slice(0, sample_count))[::step]`` in overlapping chunks (overlap-save).

    A result of several chunks is float32, which resolves more than any sensor.

    Parameters
    ----------
    function, sample_count
        Returns the output for a slice of a signal of `sample_count` samples.
    margin
        The maximum distance in samples at which the input affects the output.
    step
        The downsampling factor.
    chunk_size
        Samples per chunk. By default it is large enough to make the margins negligible.
    """
    chunk_size = (chunk_size or max(PARALLEL_CHUNK_SAMPLE_COUNT, 8 * margin)) // step * step
    if sample_count <= chunk_size:
        return np.ascontiguousarray(function(slice(0, sample_count))[::step])

    def process_chunk(chunk: slice) -> Floats:
        first = max(0, chunk.start - margin)
        padded = function(slice(first, min(sample_count, chunk.stop + margin)))
        return padded[chunk.start - first : chunk.stop - first : step].astype(np.float32)

    return np.concatenate(map_in_threads(process_chunk, make_chunk_slices(sample_count, chunk_size)))
