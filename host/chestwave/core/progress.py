"""Progress reporting through a context variable, so that no function has to pass a callback on.

Long loops call `report_progress`. A job with several steps wraps each in `scale_progress`. The interface that
displays the progress installs its callback with `track_progress`; without one, reports are discarded.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

#: Receives the completed fraction of a job, from 0 to 1. Threads and repeated passes can make it decrease.
type ProgressCallback = Callable[[float], None]

_callback: ContextVar[ProgressCallback] = ContextVar("progress_callback", default=lambda fraction: None)


def report_progress(fraction: float) -> None:
    """Report that `fraction` of the current step is complete."""
    _callback.get()(fraction)


@contextmanager
def track_progress(callback: ProgressCallback) -> Iterator[None]:
    """Send the progress reported inside the block to `callback`."""
    with _callback.set(callback):
        yield


def scale_progress(start: float, stop: float) -> AbstractContextManager[None]:
    """Map the progress reported inside the block to the range from `start` to `stop` of the current step."""
    outer_callback = _callback.get()
    return track_progress(lambda fraction: outer_callback(start + fraction * (stop - start)))
