"""Worker processes, which isolate the server from long computations and from crashes."""

import asyncio
import multiprocessing
import os
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress

from threadpoolctl import threadpool_limits

from chestwave.core.errors import ChestwaveError
from chestwave.pipeline.executors import bind_to_parent_process

#: A `ChestwaveError` is a fault of the input. An `OSError` may be transient, and is retried.
type WorkerFailure = ChestwaveError | OSError

BACKGROUND_NICENESS = 15


class WorkerProcess:
    """One process, which starts with the first call, and again after it has died or was stopped.

    It is killed if a call takes longer than `timeout_s`. With `in_background` it has low priority.
    """

    def __init__(self, timeout_s: float, in_background: bool = False) -> None:
        self._timeout_s, self._in_background = timeout_s, in_background
        self._executor: ProcessPoolExecutor | None = None

    async def call[T](self, function: Callable[..., T], *arguments: object) -> T | WorkerFailure:
        """Return the result or the error of ``function(*arguments)``. Concurrent calls run in order."""
        # A fork would copy locks that other threads hold.
        executor = self._executor = self._executor or ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), _initialize_process, (self._in_background,)
        )
        with suppress(BrokenExecutor, OSError):  # TimeoutError is an OSError.
            future = asyncio.wrap_future(executor.submit(call_capturing_errors, function, *arguments))
            # `stop` can cancel the future. With `gather`, that does not cancel the calling task.
            await asyncio.wait_for(asyncio.gather(future, return_exceptions=True), self._timeout_s)
            if not future.cancelled():
                return future.result()
        if executor is self._executor:
            self.stop()
        return OSError("the process that worked on it ended, perhaps out of memory")

    def stop(self) -> None:
        """Kill the process. A call in progress fails once it has exited."""
        if self._executor:
            self._executor.kill_workers()
            self._executor = None


def call_capturing_errors[T](function: Callable[..., T], *arguments: object) -> T | WorkerFailure:
    try:
        return function(*arguments)
    except (ChestwaveError, OSError) as error:
        return error
    except MemoryError:
        return OSError("the server is out of memory")
    except Exception as error:
        traceback.print_exc()
        return ChestwaveError(f"Chestwave failed on it ({error!r:.200}): please report this")


def describe_failure(failure: WorkerFailure) -> str:
    if isinstance(failure, OSError):
        return f"{failure.strerror or failure}: it will be tried again"
    return str(failure)


def _initialize_process(in_background: bool) -> None:
    bind_to_parent_process()
    if in_background and sys.platform != "win32":
        os.nice(BACKGROUND_NICENESS)
    # The thread limit applies only to the BLAS libraries that are already loaded.
    import scipy.linalg  # noqa: F401

    threadpool_limits(1)
