"""Real mpremote, and the firmware's sources compiled by MicroPython itself, on the emulated board."""

import os
import re

import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.device import flash
from chestwave.device.bench import run_bench
from chestwave.device.flash import MAIN_FILE, get_firmware_version, list_firmware_files
from chestwave.device.link import BoardLink
from chestwave.device.port import SerialPort
from chestwave.device.responses import SamplingConfiguration
from emulator.board import EmulatedBoard
from emulator.storage import compile_firmware
from emulator.terminal import open_serial_device


def create_partly_flashed_board():
    """Return a board that runs a compiled copy, with one source file truncated and one missing."""
    files = {name: path.read_bytes() for name, path in list_firmware_files().items()}
    files["ring.py"] = files["ring.py"][:500]
    del files["meters.py"]
    files[MAIN_FILE] = b"import sys\nsys.path.insert(0, '/older')\n" + files[MAIN_FILE]
    return EmulatedBoard(files=files | {f"older/{name}": code for name, code in compile_firmware().items()})


@pytest.mark.skipif(os.name == "nt", reason="mpremote needs a serial device, and Windows has no pty")
def test_flash_interrupts_streaming_board_and_completes_interrupted_flash(cli, monkeypatch, tmp_path):
    board = create_partly_flashed_board()
    monkeypatch.setattr(SerialPort, "now_s", lambda _: board.now_s())
    BoardLink(board).start()
    board.close()

    real_mpremote = flash._run_mpremote

    def run_interrupted_mpremote(device, *commands):
        if "cp" not in commands:
            return real_mpremote(device, *commands)
        real_mpremote(device, *commands[: commands.index(":meters.py") + 1])
        raise ChestwaveError("the cable was pulled")

    with open_serial_device(board) as device, monkeypatch.context() as patch:
        patch.setattr(flash, "_run_mpremote", run_interrupted_mpremote)
        assert "the cable was pulled" in cli("flash", "--port", device).err
    with pytest.raises(ChestwaveError, match="has MicroPython but no Chestwave firmware"):
        BoardLink(board)

    (tmp_path / "board.toml").write_text("spi_hz = 1_500_000")
    with open_serial_device(board) as device:
        output = cli("flash", "--port", device, "--config", tmp_path / "board.toml")
    assert output.status == 0, output.err
    assert "Copying 3 of" in output.out
    assert "SPI at 1.5 MHz" in output.out
    assert ("can hang" in output.err) == bool(re.search(r"MicroPython v1\.(25\.|26\.0)", output.out))
    assert f"runs firmware {get_firmware_version()} on MicroPython" in output.out
    with BoardLink(board) as link:
        result = run_bench(link, 0.25, SamplingConfiguration())
    assert result.passed, result.checks
    assert not board.circuit.violations
