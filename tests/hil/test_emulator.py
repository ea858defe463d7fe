"""The emulator's circuit checks and its MicroPython image."""

import pytest

from chestwave.core.errors import ChestwaveError
from emulator import image
from emulator.board import EmulatedBoard

VIOLATING_FIRMWARE = b"""
from machine import SPI, Pin
spi = SPI(0, 6_000_000, polarity=0, phase=1, sck=Pin(18), mosi=Pin(19), miso=Pin(16))
Pin(6, Pin.OUT, value=0)
spi.write(b"\\x80\\0")
Pin(2, Pin.OUT, value=1)
"""


def test_emulated_circuit_reports_datasheet_violations():
    board = EmulatedBoard(files={"main.py": VIOLATING_FIRMWARE})
    board.chip.run_until(lambda: len(board.circuit.violations) == 4)
    assert board.circuit.violations == {
        "SPI mode 1, not 3",
        "a chip was selected while the clock still idled low",
        "SPI at 6 MHz, above 5",
        "decoder address changed while a chip was selected",
    }


def test_image_with_wrong_hash_is_not_used_or_cached(tmp_path, monkeypatch):
    monkeypatch.delenv(image.IMAGE_VARIABLE, raising=False)
    monkeypatch.setattr(image, "user_cache_path", lambda _: tmp_path)
    monkeypatch.setattr(image, "_download_image", lambda: b"fetched")
    (tmp_path / image.IMAGE_NAME).write_bytes(b"cached")
    with pytest.raises(ChestwaveError, match="wrong hash"):
        image.get_micropython_image()
    assert (tmp_path / image.IMAGE_NAME).read_bytes() == b"cached"


def test_environment_variable_overrides_image(tmp_path, monkeypatch):
    monkeypatch.setenv(image.IMAGE_VARIABLE, str(tmp_path / "other.uf2"))
    with pytest.raises(ChestwaveError, match="not a file"):
        image.get_micropython_image()
    (tmp_path / "other.uf2").touch()
    assert image.get_micropython_image() == tmp_path / "other.uf2"
