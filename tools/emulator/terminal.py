"""A simulated board as a serial device, for programs such as mpremote. Linux and macOS only."""

import os
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from chestwave.device.port import Port

STEP_S = 0.001
#: How long to wait for input from the program when the board has sent nothing.
IDLE_TIMEOUT_S = 0.001


def _open_pseudo_terminal() -> tuple[int, int, str]:
    """Return the master and slave descriptors, and the slave's device name."""
    if sys.platform == "win32":
        raise OSError("Windows has no pseudo-terminals: run this on Linux or macOS")
    else:
        import tty

        master_fd, slave_fd = os.openpty()
        tty.setraw(slave_fd)
        os.set_blocking(master_fd, False)
        return master_fd, slave_fd, os.ttyname(slave_fd)


@contextmanager
def open_serial_device(board: Port) -> Iterator[str]:
    """Run `board` in a thread, and yield the name of a pseudo-terminal that is connected to it."""
    master_fd, slave_fd, name = _open_pseudo_terminal()
    finished = threading.Event()

    def relay() -> None:
        pending = bytearray()
        while not finished.is_set():
            output = board.read(STEP_S)
            pending += output
            with suppress(BlockingIOError):
                del pending[: os.write(master_fd, pending)]
            if select.select([master_fd], [], [], 0 if output else IDLE_TIMEOUT_S)[0]:
                board.write(os.read(master_fd, 4096))

    board.open()
    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield name
    finally:
        finished.set()
        thread.join()
        os.close(master_fd)
        os.close(slave_fd)
        board.close()
