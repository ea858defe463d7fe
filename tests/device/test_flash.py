"""The logic of `flash`, with a directory as the board. tests/hil/test_flash.py uses the real mpremote."""

import io
import shutil
import struct
import sys
from contextlib import chdir, redirect_stdout
from types import SimpleNamespace

import pytest

from chestwave.device import flash
from chestwave.device.flash import list_firmware_files
from chestwave.device.link import BoardLink
from chestwave.device.port import BoardDisconnectedError
from chestwave.simulation.board import VirtualBoard

UF2 = (b"UF2\nWQ]\x9e" + struct.pack("<6I", 0x2000, 0x10000000, 256, 0, 2, 0xE48BFF56)).ljust(1024, b"\0")


@pytest.fixture
def pico(tmp_path, monkeypatch):
    pico = SimpleNamespace(
        directory=tmp_path / "board", version=(1, 25, 0), corrupt_file=None, has_port=lambda: True
    )
    pico.directory.mkdir()

    def run_mpremote(device, *tokens):
        tokens, output = list(tokens), io.StringIO()
        micropython = SimpleNamespace(platform="rp2", implementation=SimpleNamespace(version=pico.version))
        with chdir(pico.directory), redirect_stdout(output), monkeypatch.context() as patch:
            patch.setitem(sys.modules, "sys", micropython)
            while tokens:
                if (token := tokens.pop(0)) == "exec":
                    exec(tokens.pop(0), {})
                elif token == "cp":
                    _, source, target, *tokens = tokens
                    shutil.copy(source, target[1:])
                    if target[1:] == pico.corrupt_file:
                        (pico.directory / pico.corrupt_file).write_text("damaged")
        return output.getvalue() + "cp main.py :main.py\n"  # mpremote's own lines are flushed last.

    def probe_port(device):
        if not pico.has_port():
            raise BoardDisconnectedError("no port")
        return SimpleNamespace(name="COM9")

    def restart(port, _restart_s):
        board = VirtualBoard(paced=False)
        board.files = {path.name: path.read_text() for path in pico.directory.iterdir()}
        board.reset()
        return BoardLink(board)

    monkeypatch.setattr(flash, "_run_mpremote", run_mpremote)
    monkeypatch.setattr(flash, "_probe_port", probe_port)
    monkeypatch.setattr(flash, "BoardLink", restart)
    monkeypatch.setattr(flash, "DRIVE_PATTERNS", (str(tmp_path / "media/*"),))
    return pico


@pytest.fixture
def drive(pico, tmp_path):
    drive = tmp_path / "media/RPI-RP2"
    drive.mkdir(parents=True)
    (drive / "INFO_UF2.TXT").write_text("UF2 Bootloader v3.0\nBoard-ID: RPI-RP2\n")
    pico.has_port = (drive / "micropython.uf2").exists
    return drive


def test_first_flash_copies_all_files_and_second_none(pico, cli):
    assert "runs firmware" in cli("flash").out
    assert {path.name for path in pico.directory.iterdir()} == set(list_firmware_files())
    assert "up to date" in cli("flash").out


def test_settings_are_stored_and_persist(pico, cli, tmp_path):
    (config := tmp_path / "board.toml").write_text('airflow = "sdp810"\nspi_hz = 1_000_000\n[pins]\nsync = 7')
    description = "SPI at 1 MHz, airflow sdp810, sync on GP7"
    assert description in cli("flash", "--config", config).out
    assert "up to date" in cli("flash", "--config", config).out
    (pico.directory / "ring.py").write_text("an older one")
    assert description in cli("flash").out
    config.write_text("")
    assert "SPI at 2 MHz, airflow adc, sync on GP22" in cli("flash", "--config", config).out


def test_invalid_settings_are_rejected_before_writing(pico, cli, tmp_path):
    (tmp_path / "board.toml").write_text("[pins]\nsck = 17")
    result = cli("flash", "--config", tmp_path / "board.toml")
    assert (result.status, result.err.count("\n"), list(pico.directory.iterdir())) == (1, 1, [])
    assert "board.toml: pins.sck cannot be 17" in result.err


def test_corrupt_stored_settings_are_not_replaced_by_defaults(pico, cli, tmp_path):
    (tmp_path / "board.toml").write_text('airflow = "ads1115"')
    pico.corrupt_file = "chestwave.json"
    assert "was corrupted on its way to the board" in cli("flash", "--config", tmp_path / "board.toml").err
    pico.corrupt_file = None
    assert "give them again with --config" in cli("flash").err
    assert "airflow ads1115" in cli("flash", "--config", tmp_path / "board.toml").out


def test_pico_2_in_bootsel_mode_is_identified(drive, cli):
    (drive / "INFO_UF2.TXT").write_text("UF2 Bootloader v1.0\nBoard-ID: RP2350\n")
    for result in (cli("flash"), cli("flash", "--uf2", "a.uf2")):
        assert "is a Pico 2" in result.err
        assert "BOOTSEL" not in result.err


def test_user_files_are_backed_up(pico, cli):
    for name in ("main.py", "main.py.old", "notes.txt"):
        (pico.directory / name).write_text(f"my {name}")
    assert "main.py as main.py.old.old" in cli("flash").out
    contents = [
        (pico.directory / name).read_text() for name in ("main.py.old.old", "main.py.old", "notes.txt")
    ]
    assert contents == ["my main.py", "my main.py.old", "my notes.txt"]


def test_corrupt_copy_leaves_no_main_file(pico, cli):
    pico.corrupt_file = "ring.py"
    assert "ring.py was corrupted on its way to the board" in cli("flash").err
    assert not (pico.directory / "main.py").exists()


def test_corrupt_response_gives_one_line_error(pico, cli, monkeypatch):
    monkeypatch.setattr(flash, "_run_mpremote", lambda *_: 'BOARD_INFO {"platf')
    result = cli("flash")
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert "is corrupt" in result.err


def test_old_micropython_is_rejected_before_writing(pico, cli):
    pico.version = (1, 19, 1)
    assert "MicroPython 1.19 for rp2, and the firmware needs 1.25" in cli("flash").err
    assert not list(pico.directory.iterdir())


def test_bootsel_drive_gets_image_or_download_hint(drive, cli, tmp_path):
    assert "micropython.org/download/RPI_PICO" in cli("flash").err
    (tmp_path / "a.uf2").write_bytes(UF2)
    assert "runs firmware" in cli("flash", "--uf2", tmp_path / "a.uf2").out
    assert (drive / "micropython.uf2").read_bytes() == UF2


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (b"<html>", "not a UF2"),
        (UF2[:600], "truncated"),
        (UF2[:28] + b"\x59" + UF2[29:], "not for the RP2040"),
    ],
    ids=["HTML", "truncated", "other chip"],
)
def test_invalid_image_is_not_copied(drive, cli, tmp_path, image, message):
    (tmp_path / "a.uf2").write_bytes(image)
    assert message in cli("flash", "--uf2", tmp_path / "a.uf2").err
    assert not (drive / "micropython.uf2").exists()


def test_missing_board_error_gives_next_step(pico, cli):
    pico.has_port = lambda: False
    assert "hold BOOTSEL" in cli("flash").err
    assert "no Pico is in BOOTSEL mode" in cli("flash", "--uf2", "a.uf2").err
    assert "virtual board" in cli("flash", "--port", "virtual").err
