"""The window's process. It writes requests to stdout, reads replies from stdin, and fails on stderr."""

import ctypes
import os
import pickle
import signal
import sys
from collections import deque
from typing import Any, NoReturn

from chestwave.gui.state import WindowAction

MISSING_LIBRARY_HINT = "install the system's package for that library"


def exit_with_error(message: str) -> NoReturn:
    print(*message.split(), file=sys.stderr, flush=True)
    os._exit(1)


def diagnose_platform_error(plugin_directory: str, qt_message: str) -> str:
    """Return the cause of a fatal `qt_message`, which blames xcb-cursor whichever library is missing."""
    if "could not connect to display" in qt_message:
        return f"the display {os.environ.get('DISPLAY', '')} does not respond: check DISPLAY"
    if '"xcb"' in qt_message:
        try:
            ctypes.CDLL(f"{plugin_directory}/platforms/libqxcb.so")
        except OSError as error:
            return f"{error}: {MISSING_LIBRARY_HINT}"
    return qt_message


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows sends it to every process of the console.
    requests = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not reach the pipe.

    def send_request(action: WindowAction, value: Any) -> Any:
        try:
            pickle.dump((action, value), requests)
            requests.flush()
            return pickle.load(sys.stdin.buffer)
        except EOFError, OSError, pickle.UnpicklingError:
            os._exit(0)  # The main process has exited.

    try:
        from PySide6.QtCore import QLibraryInfo, QtMsgType, qInstallMessageHandler
        from PySide6.QtWidgets import QApplication

        from chestwave.gui.window import MainWindow
    except ImportError as error:
        exit_with_error(f"{error}: {MISSING_LIBRARY_HINT}")
    warnings: deque[str] = deque(maxlen=3)

    def handle_qt_message(kind: QtMsgType, _: object, text: str) -> None:
        if kind == QtMsgType.QtFatalMsg:
            plugin_directory = QLibraryInfo.path(QLibraryInfo.LibraryPath.PluginsPath)
            exit_with_error(diagnose_platform_error(plugin_directory, " ".join(warnings) or text))
        warnings.append(text)

    qInstallMessageHandler(handle_qt_message)
    # Qt would continue after an exception, with a frozen plot that looks live.
    sys.excepthook = lambda kind, error, _: exit_with_error(f"{kind.__name__}: {error}")
    application = QApplication(["chestwave"])
    window = MainWindow(send_request)
    window.show()
    window.activateWindow()
    os._exit(application.exec())  # Python's teardown of Qt can crash, and there is nothing to save.


main()
