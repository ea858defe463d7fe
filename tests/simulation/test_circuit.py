"""The models must report datasheet violations, or an empty set of violations would prove nothing."""

import pytest

from chestwave.device.link import BoardLink
from chestwave.simulation.board import VirtualBoard
from chestwave.simulation.circuit import Circuit
from tests.hil.helpers import StaticSubject

ENABLE_GPIO = 6


@pytest.mark.parametrize(
    ("file", "original", "replacement", "expected_text"),
    [
        ("bus.py", "polarity=1", "polarity=0", "SPI mode 1, not 3"),
        ("bus.py", 'settings["spi_hz"]', "8_000_000", "SPI at 8 MHz"),
        ("bus.py", 'settings["spi_hz"]', "5_000_000", "not 5 us"),
        (
            "bus.py",
            "buffer)\n            gpio[0] = idle",
            "buffer)",
            "address changed while a chip was selected",
        ),
        ("bus.py", 'self._spi.write(b"\\xff")', "pass", "clock still idled low"),
        ("adxl345.py", "_BW_RATE = const(0x2C)", "_BW_RATE = const(0x2B)", "read-only"),
        ("adxl345.py", "const(0x0B)", "const(0x0F)", "FIFO overrun"),
    ],
)
def test_datasheet_violation_is_reported(file, original, replacement, expected_text):
    board = VirtualBoard(StaticSubject(), paced=False)
    assert original in board.files[file]
    board.files[file] = board.files[file].replace(original, replacement)
    board.reset()
    with BoardLink(board) as link:
        link.start()
        link.read(0.2)
    assert any(expected_text in violation for violation in board.circuit.violations)


def test_fifo_fills_at_chip_clock_and_reports_overrun():
    circuit = Circuit(StaticSubject())
    circuit.chips[1].clock_error = 0.04

    def exchange(now_us, *sent):
        circuit.drive_pin(ENABLE_GPIO, False, now_us)
        received = circuit.transfer(bytes(sent), now_us, 3, 2e6)
        circuit.drive_pin(ENABLE_GPIO, True, now_us + 4 * len(sent))
        return received[1:]

    assert exchange(0, 0x80, 0) == b"\xe5"
    exchange(0, 0x38, 0x80)
    exchange(0, 0x2D, 0x08)
    assert exchange(255_000, 0xB9, 0) == bytes([26])  # 104 Hz.
    exchange(255_100, 0xF2, *bytes(6))
    assert exchange(255_200, 0xB9, 0) == bytes([25])
    assert exchange(500_000, 0xB0, 0) == b"\x81"
    exchange(500_100, 0xF2, *bytes(6))
    assert exchange(500_200, 0xB0, 0) == b"\x80"
