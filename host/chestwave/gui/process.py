"""Running the window as a child process.

Qt aborts if it finds no display, exits if the display closes, and can hang while it holds the GIL. None of
that may affect a recording, so the window runs in its own process and sends pickled requests through a pipe.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, Self

from chestwave.core.errors import ChestwaveError, make_missing_extra_error
from chestwave.gui.state import WindowAction

type RequestHandler = Callable[[WindowAction, Any], object]

# -P keeps a numpy.py in the user's working directory from being imported.
WINDOW_COMMAND = (sys.executable, "-P", "-m", "chestwave.gui")
DISPLAY_VARIABLES = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
# After a very short recording, a window that cannot open has this long to report why.
WINDOW_STARTUP_TIMEOUT_S = 5.0


def require_gui_support() -> None:
    """Raise `ChestwaveError` if the gui extra or a display is missing."""
    if not all(find_spec(name) for name in ("PySide6", "pyqtgraph")):
        raise make_missing_extra_error("the window", "gui")
    if sys.platform not in ("win32", "darwin") and not any(map(os.environ.get, DISPLAY_VARIABLES)):
        raise ChestwaveError("there is no display for the window: use a desktop, or ssh -X")


def dispatch_request(handler: RequestHandler, action: WindowAction, value: Any) -> object:
    """Return the result of `handler`, or the message of a user error."""
    try:
        return handler(action, value)
    except (ChestwaveError, OSError) as error:
        return str(error)


class WindowProcess:
    """Starts the window, and passes its requests to `handler` on a thread."""

    def __init__(self, handler: RequestHandler) -> None:
        require_gui_support()
        #: Why the window exited. Empty if the user closed it.
        self.error_message = ""
        self.has_exited = self._is_closing = False
        self._started = threading.Event()
        self._stderr = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        # In its own session the child gets no Ctrl-C, so this process can first finish the file.
        self._child = subprocess.Popen(
            WINDOW_COMMAND,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._stderr,
            start_new_session=True,
        )
        self._thread = threading.Thread(target=self._serve_requests, args=(handler,), name="window")
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._started.wait(WINDOW_STARTUP_TIMEOUT_S)
        self._is_closing = True
        self._child.kill()
        self._thread.join()

    def _serve_requests(self, handler: RequestHandler) -> None:
        try:
            with suppress(EOFError, OSError, pickle.UnpicklingError), self._child as child:
                while child.stdout and child.stdin:
                    request = pickle.load(child.stdout)
                    self._started.set()
                    pickle.dump(dispatch_request(handler, *request), child.stdin)
                    child.stdin.flush()
        finally:
            if self._child.wait() and not self._is_closing:
                self._stderr.seek(0)
                cause = self._stderr.read().strip().rpartition("\n")[2] or "its process was terminated"
                failure = "has failed" if self._started.is_set() else "cannot open"
                self.error_message = f"the window {failure}: {cause}"
            self._stderr.close()
            self.has_exited = True
            self._started.set()
