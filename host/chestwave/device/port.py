"""The `Port` interface, its implementation on a serial device, and discovery of Picos on USB."""

import errno
import sys
import time
from contextlib import suppress
from typing import Protocol

import serial
from serial.tools import list_ports

from chestwave.core.errors import ChestwaveError

#: The port name that selects the virtual board.
VIRTUAL_PORT_NAME = "virtual"
#: The vendor and product IDs of a Raspberry Pi Pico that runs MicroPython.
PICO_USB_ID = (0x2E8A, 0x0005)
# USB ignores the baud rate, except that 1200 can start the bootloader.
BAUD_RATE = 115_200
READ_TIMEOUT_S = 0.002
WRITE_TIMEOUT_S = 2.0

if sys.platform == "win32":
    OPEN_ERRORS = (OSError, ValueError)
else:
    import termios

    # pyserial raises termios.error, which is no OSError, if the device disappears while it is configured.
    OPEN_ERRORS = (OSError, ValueError, termios.error)


class BoardDisconnectedError(ChestwaveError):
    """The board is absent or does not respond, as after an unplugged cable or a reset. It may reconnect."""


class Port(Protocol):
    """A byte stream to a board. Simulated boards have their own clock, so all timing goes through here."""

    name: str

    def open(self) -> None:
        """Open or reopen the port."""

    def close(self) -> None:
        """Close the port if it is open."""

    def write(self, data: bytes) -> None:
        """Send `data`."""

    def read(self, wait_s: float) -> bytes:
        """Wait for `wait_s`, and return all bytes received."""

    def now_s(self) -> float:
        """Return the host's monotonic time."""

    def sleep(self, seconds: float) -> None:
        """Wait for `seconds` without reading."""


class SerialPort:
    """A `Port` on a serial device, which is locked for exclusive use while it is open."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._serial_number = list_picos().get(name)
        self._serial: serial.Serial | None = None

    def open(self) -> None:
        self.close()
        # A reconnected board can get another device name. Clones can have the same serial number.
        names = [name for name, number in list_picos().items() if number and number == self._serial_number]
        if names and self.name not in names:
            self.name = names[0]
        try:
            self._serial = serial.Serial(
                self.name, BAUD_RATE, timeout=READ_TIMEOUT_S, write_timeout=WRITE_TIMEOUT_S, exclusive=True
            )
        except OPEN_ERRORS as error:
            raise _make_open_error(self.name, error) from None

    def close(self) -> None:
        if self._serial is not None:
            with suppress(OSError):
                self._serial.close()
            self._serial = None

    def write(self, data: bytes) -> None:
        try:
            self._require_open().write(data)
        except OSError:
            raise self._make_disconnected_error() from None

    def read(self, wait_s: float) -> bytes:
        connection, deadline_s = self._require_open(), self.now_s() + wait_s
        data = bytearray()
        try:
            data += connection.read(max(1, connection.in_waiting))
            while self.now_s() < deadline_s:
                data += connection.read(max(1, connection.in_waiting))
        except OSError:
            if not data:  # Otherwise return what was received; the next read raises again.
                raise self._make_disconnected_error() from None
        return bytes(data)

    def now_s(self) -> float:
        return time.perf_counter()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def _require_open(self) -> serial.Serial:
        if self._serial is None:
            raise self._make_disconnected_error()
        return self._serial

    def _make_disconnected_error(self) -> BoardDisconnectedError:
        return BoardDisconnectedError(f"the board on {self.name} is gone: check its USB cable")


def list_picos() -> dict[str, str | None]:
    """Return the USB serial number of each connected Pico, by device name."""
    try:
        return {
            port.device: port.serial_number
            for port in list_ports.comports()
            if (port.vid, port.pid) == PICO_USB_ID
        }
    except OSError, TypeError, ValueError:  # pyserial raises these if a device disappears during the scan.
        return {}


def find_pico() -> str:
    """Return the device name of the only connected Pico."""
    devices = sorted(list_picos())
    if not devices:
        raise BoardDisconnectedError(
            "no Pico with MicroPython is on USB: plug it in with a data cable (a new Pico needs "
            "`chestwave flash`), or try `--port virtual`"
        )
    if len(devices) > 1:
        raise ChestwaveError(
            f"{len(devices)} Picos are on USB ({', '.join(devices)}): choose one with --port"
        )
    return devices[0]


def _make_open_error(name: str, error: Exception) -> ChestwaveError:
    error_number = getattr(error, "errno", None)
    # On Windows pyserial keeps only the text of the cause, and "access denied" means that the port is in use.
    if error_number in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return ChestwaveError(
            f"{name} is busy: close the program that has it open (another chestwave, Thonny, mpremote)"
        )
    if error_number in (errno.EACCES, errno.EPERM):
        return ChestwaveError(
            f"no permission to open {name}: join the group that owns it (often `sudo usermod -aG dialout "
            "$USER`), then log in again"
        )
    if error_number in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in str(error):
        return BoardDisconnectedError(
            f"there is no port {name}: plug the board in, or omit --port to detect it"
        )
    return BoardDisconnectedError(
        f"{name} does not open as a serial port ({error}): check the name and the cable"
    )
