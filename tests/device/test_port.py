import errno
import os
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import serial

from chestwave.core.errors import ChestwaveError
from chestwave.device import port
from chestwave.device.port import BoardDisconnectedError, SerialPort, find_pico
from chestwave.pipeline.acquisition import open_board
from chestwave.simulation.board import VirtualBoard
from emulator.terminal import open_serial_device
from tests.hil.helpers import assert_contiguous_and_on_time, read_frames, stop_and_collect

needs_pty = pytest.mark.skipif(os.name == "nt", reason="Windows has no pty")


@pytest.fixture
def usb(monkeypatch):
    devices = [SimpleNamespace(device="modem", vid=0x1234, pid=5, serial_number="x")]
    monkeypatch.setattr(port.list_ports, "comports", lambda: devices)
    return devices


def make_port_info(device, serial_number="e660"):
    return SimpleNamespace(device=device, vid=0x2E8A, pid=5, serial_number=serial_number)


def test_single_pico_is_detected_by_usb_id(usb):
    with pytest.raises(BoardDisconnectedError, match="no Pico"):
        open_board()
    usb.append(make_port_info("a"))
    assert find_pico() == "a"
    usb.append(make_port_info("b", "e661"))
    with pytest.raises(ChestwaveError, match=r"2 Picos are on USB \(a, b\)"):
        open_board()


@needs_pty
def test_serial_port_streams_is_exclusive_and_follows_renamed_device(usb, monkeypatch):
    board = VirtualBoard(paced=False)
    monkeypatch.setattr(SerialPort, "now_s", lambda _: board.now_s())  # No load can make the board late.
    with open_serial_device(board) as device:
        usb.append(make_port_info(device))
        link = open_board()
        with pytest.raises(ChestwaveError, match="is busy"):
            open_board(device)
        link.start()
        assert_contiguous_and_on_time(stop_and_collect(link, read_frames(link, 10)))
    with link:
        with pytest.raises(BoardDisconnectedError, match="is gone"):
            link.read()
        with open_serial_device(board) as renamed:
            usb[-1].device = renamed
            link.reopen()
            assert link.port.name == renamed != device


def test_named_device_is_opened_if_serial_numbers_are_equal(usb, monkeypatch):
    usb += [make_port_info("a"), make_port_info("b")]
    opened = []
    monkeypatch.setattr(serial, "Serial", lambda name, *_, **__: opened.append(name))
    for name in "ab":
        SerialPort(name).open()
    assert opened == ["a", "b"]


def test_device_removed_during_scan_or_open_raises_disconnected_error(usb, monkeypatch):
    termios = pytest.importorskip("termios")
    usb.append(make_port_info("a"))
    serial_port = SerialPort("a")
    monkeypatch.setattr(port.list_ports, "comports", Mock(side_effect=TypeError("int() of None")))
    monkeypatch.setattr(serial, "Serial", Mock(side_effect=termios.error(errno.EIO, "Input/output error")))
    with pytest.raises(BoardDisconnectedError):
        serial_port.open()


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (serial.SerialException(errno.EACCES, "could not open port"), "no permission to open .* dialout"),
        (
            serial.SerialException("could not open port 'COM3': PermissionError(13, 'Denied', None, 5)"),
            "busy",
        ),
        (serial.SerialException("could not open port 'COM3': FileNotFoundError(2, '', None, 2)"), "no port"),
    ],
)
def test_open_error_is_explained(usb, monkeypatch, error, message):
    def raise_error(*_, **__):
        raise error

    monkeypatch.setattr(serial, "Serial", raise_error)
    with pytest.raises(ChestwaveError, match=message):
        SerialPort("COM3").open()


@needs_pty
def test_missing_path_and_regular_file_are_rejected(usb, tmp_path):
    with pytest.raises(BoardDisconnectedError, match="there is no port"):
        open_board(str(tmp_path / "absent"))
    (tmp_path / "notes").write_text("kept")
    with pytest.raises(BoardDisconnectedError, match="does not open as a serial port"):
        open_board(str(tmp_path / "notes"))
    assert (tmp_path / "notes").read_text() == "kept"
