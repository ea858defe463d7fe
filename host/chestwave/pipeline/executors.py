"""Running tasks with progress: in this process, in a process pool, or on a Dask cluster."""

import atexit
import ctypes
import gc
import math
import multiprocessing
import os
import platform
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, Protocol

import scipy.linalg  # noqa: F401  `threadpool_limits` applies only to libraries that are loaded.
from threadpoolctl import threadpool_limits

from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import report_progress, scale_progress, track_progress
from chestwave.pipeline.cluster import open_cluster

# The mallopt parameter in glibc's malloc.h.
M_ARENA_MAX = -8
# The limit of ProcessPoolExecutor on Windows.
MAX_PROCESS_COUNT = 61
MAX_MEMORY_FRACTION = 0.5
# Windows has no sysconf, so a small laptop's memory is assumed.
WINDOWS_MEMORY_BYTES = 8e9
PROGRESS_POLL_INTERVAL_S = 0.1

type Task[T] = Callable[[], T]

#: The completed fraction of each task. In a pool's worker it is shared memory; elsewhere nothing reads it.
_task_fractions: Any = {}


class TaskRunner(Protocol):
    """Starts picklable `tasks`, and returns for each a function that waits for its result.

    Those functions report the progress of all the tasks, in which each counts by its item of `weights`.
    """

    def __call__[T](self, tasks: Sequence[Task[T]], weights: Sequence[float]) -> list[Task[T]]: ...


@contextmanager
def open_executor(task_count: int, jobs: int | None, scheduler: str | None) -> Iterator[TaskRunner]:
    """Yield a `TaskRunner`. Tasks that are unfinished when the block ends are abandoned.

    Parameters
    ----------
    task_count
        The maximum number of tasks in one call of the runner.
    jobs
        The maximum number of worker processes, or None for one per core. A single worker is this process.
    scheduler
        The address of a Dask scheduler, whose workers are used instead.
    """
    worker_count = min(jobs or get_core_count(), task_count, MAX_PROCESS_COUNT)
    if scheduler:
        with open_cluster(scheduler) as cluster:
            yield partial(_submit_tasks, cluster, [0.0] * task_count)
    elif worker_count <= 1:
        yield _defer_tasks
    else:
        fractions = multiprocessing.RawArray("d", task_count)
        pool = ProcessPoolExecutor(worker_count, initializer=_initialize_worker, initargs=(fractions,))
        try:
            yield partial(_submit_tasks, pool, fractions)
        except BrokenExecutor:
            raise ChestwaveError(
                "a worker process died, most likely out of memory: use fewer --jobs"
            ) from None
        finally:
            pool.terminate_workers()


def get_core_count() -> int:
    """Return the number of cores that this process may use, which a batch system can restrict."""
    return os.process_cpu_count() or 1


def get_memory_bytes() -> float:
    if sys.platform == "win32":
        return WINDOWS_MEMORY_BYTES
    else:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def compute_max_workers(peaks_bytes: Sequence[float]) -> int:
    """Return how many tasks fit the cores and the memory, even if the largest `peaks_bytes` coincide."""
    budget_bytes = MAX_MEMORY_FRACTION * get_memory_bytes()
    largest_peaks = sorted(peaks_bytes, reverse=True)[: get_core_count()]
    return max(1, sum(total <= budget_bytes for total in accumulate(largest_peaks)))


def tune_process() -> None:
    """Configure a process that only analyses. Library calls must not do this to their caller's process."""
    if platform.libc_ver()[0] == "glibc":
        # With one arena, threads reuse each other's freed memory, which lowers a night's peak by 13 %.
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)
    # The garbage collection of SciPy's modules at exit takes over a tenth of a short analysis.
    atexit.register(gc.freeze)


def bind_to_parent_process() -> None:
    """Make this worker process ignore Ctrl-C, which its parent handles, and exit if its parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _initialize_worker(fractions: Any) -> None:
    global _task_fractions
    _task_fractions = fractions
    bind_to_parent_process()


def _defer_tasks[T](tasks: Sequence[Task[T]], weights: Sequence[float]) -> list[Task[T]]:
    """Implement `TaskRunner` in this process: a task runs when its result is requested."""

    def run_task(task: Task[T], start: float, stop: float) -> T:
        with threadpool_limits(1), scale_progress(start / sum(weights), stop / sum(weights)):
            return task()

    weight_ranges = pairwise(accumulate(weights, initial=0.0))
    return [partial(run_task, task, *bounds) for task, bounds in zip(tasks, weight_ranges, strict=True)]


def _submit_tasks[T](
    executor: Executor, fractions: Any, tasks: Sequence[Task[T]], weights: Sequence[float]
) -> list[Task[T]]:
    """Implement `TaskRunner` with `executor`, whose workers may write their progress to `fractions`."""
    fractions[:] = [0.0] * len(fractions)
    with _block_sigint():
        futures = [executor.submit(_run_in_worker, task, index) for index, task in enumerate(tasks)]

    def wait_for_result(future: Future[T]) -> T:
        while not wait([future], PROGRESS_POLL_INTERVAL_S).done:
            completed = [1 if other.done() else fractions[index] for index, other in enumerate(futures)]
            report_progress(math.sumprod(completed, weights) / sum(weights))
        return future.result()

    return [partial(wait_for_result, future) for future in futures]


def _run_in_worker[T](task: Task[T], task_index: int) -> T:
    # The matrices are small, so threads inside BLAS only spin.
    with threadpool_limits(1), track_progress(partial(_task_fractions.__setitem__, task_index)):
        return task()


@contextmanager
def _block_sigint() -> Iterator[None]:
    """Block SIGINT. New workers inherit the mask, so Ctrl-C prints no traceback while they start."""
    if sys.platform == "win32":
        yield
    else:
        previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
