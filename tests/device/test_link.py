import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.device.doctor import list_self_test_faults
from chestwave.device.link import BoardLink, FirmwareError
from chestwave.device.port import BoardDisconnectedError
from chestwave.device.responses import SamplingConfiguration
from chestwave.simulation.board import VirtualBoard
from tests.hil.helpers import StaticSubject, read_frames, stop_and_collect


@pytest.fixture
def board():
    return VirtualBoard(StaticSubject(), paced=False)


def patch_firmware(board, file, old, new):
    assert old in board.files[file]
    board.files[file] = board.files[file].replace(old, new)
    board.reset()


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "chestwave_protocol.py",
            "VERSION = 1",
            "VERSION = 2",
            "uses protocol 2, expected 1",
        ),
        ("main.py", "Instrument().run()", "", "has MicroPython but no Chestwave firmware"),
        (
            "main.py",
            "Instrument().run()",
            "import time; time.sleep_ms(99999)",
            "no Chestwave firmware responds",
        ),
        (
            "bus.py",
            "import micropython",
            "import absent",
            r"no module named 'absent' \(File .main.py.*bus.py., line \d",
        ),
    ],
)
def test_handshake_failure_names_cause_and_closes_port(board, file, old, new, message):
    patch_firmware(board, file, old, new)
    with pytest.raises(ChestwaveError, match=message) as raised:
        BoardLink(board)
    assert "chestwave flash" in str(raised.value)
    assert "\n" not in str(raised.value)
    board.open()


def test_handshake_times_out_within_20_s_if_other_program_starts(board):
    patch_firmware(board, "main.py", "Instrument().run()", "")
    board.sleep(0.1)
    board.files["main.py"] = "import time; time.sleep_ms(999_999)"
    with pytest.raises(BoardDisconnectedError, match="no Chestwave firmware responds"):
        BoardLink(board)
    assert 10 < board.now_s() < 20


def test_self_test_passes_despite_fifo_overrun(board):
    patch_firmware(board, "selftest.py", "sleep_ms(_AVERAGE_MS)", "sleep_ms(2 * _AVERAGE_MS)")
    with BoardLink(board) as link:
        assert not any(map(list_self_test_faults, link.run_self_test().deflection_lsb))
    assert "sensor 10: FIFO overrun" in board.circuit.violations


@pytest.mark.parametrize(
    ("old", "new", "path"),
    [
        ('"ranges_g": self._ranges_g', '"ranges_g": [2]', r"\$.ranges_g"),
        ('"firmware": VERSION,', "", "missing required field `firmware`"),
    ],
)
def test_response_that_violates_schema_gives_one_line_error_and_closes_port(board, old, new, path):
    patch_firmware(board, "commands.py", old, new)
    with pytest.raises(ChestwaveError, match=f"^the response of the board .*{path}.*chestwave flash.*$"):
        BoardLink(board)
    board.open()


def test_unknown_fields_from_later_firmware_are_ignored(board):
    later_fields = '"battery": 1, "settings": dict(self._settings, version=2, radio=True),'
    patch_firmware(board, "commands.py", '"settings": self._settings,', later_fields)
    with BoardLink(board) as link:
        assert link.identity.settings == board.circuit.build


def test_firmware_error_code_is_reported(board):
    patch_firmware(board, "chestwave_protocol.py", "50, 80, 100", "50, 80")
    with BoardLink(board) as link, pytest.raises(ChestwaveError, match=r"rejected `configure` \(bad_rate\)"):
        link.configure(SamplingConfiguration(rate_hz=100))


@pytest.mark.parametrize(
    ("settings", "message"),
    [(({11: 2}, 80), "no sensor 11"), (({1: 3}, 80), "2, 4, 8 or 16"), (({1: 2}, 60), "50, 80 or 100")],
)
def test_invalid_configuration_lists_choices(settings, message):
    with pytest.raises(ChestwaveError, match=message):
        SamplingConfiguration(*settings)


def test_frames_lost_at_end_are_counted(board):
    with BoardLink(board) as link:
        link.start()
        first = read_frames(link, 5)
        board.read(0.1)  # These never reach the link.
        frames = stop_and_collect(link, first)
        assert link.lost_frames == 8 == link.read_statistics().frame_count - len(frames)


def test_pending_frames_are_returned_before_traceback(board):
    with BoardLink(board) as link:
        link.start()
        board.sleep(0.5)
        board.write(b"\x03")
        assert len(link.read()) > 25
        with pytest.raises(FirmwareError):
            link.read()


def test_frame_timeout_raises_disconnected_error(board):
    with BoardLink(board) as link:
        link.start()
        board.pico.set_timer(None)
        with pytest.raises(BoardDisconnectedError, match="stopped sending"):
            read_frames(link, 1)


def test_reopen_rejects_other_board(board):
    with BoardLink(board) as link:
        link.port = VirtualBoard(seed=1, paced=False)
        with pytest.raises(BoardDisconnectedError, match=f"plug {link.identity.board_id} back in"):
            link.reopen()


def test_close_stops_stream(board):
    with BoardLink(board) as link:
        link.start()
    with BoardLink(board) as link:
        assert not link.identity.streaming
