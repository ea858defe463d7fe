import numpy as np
import pytest

from chestwave import ChestwaveError, analyze
from chestwave.device import calibration
from chestwave.device.link import BoardLink
from chestwave.device.recorder import Recorder
from chestwave.device.settings import BoardSettings, read_board_settings
from chestwave.io.calibration import load_calibration
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.report.tables import list_settings
from chestwave.simulation.board import CalibrationJig, VirtualBoard
from chestwave.simulation.torso import Torso


@pytest.fixture(autouse=True)
def calibration_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("CHESTWAVE_CALIBRATIONS", str(tmp_path))


@pytest.fixture
def simulate_operator(monkeypatch):
    """An operator who performs one action before each Enter, at a board with only sensor 4."""

    def set_actions(*actions):
        board, pending_actions = VirtualBoard(jig := CalibrationJig(), paced=False), list(actions)
        for sensor in set(board.circuit.chips) - {4}:
            board.circuit.unplug(sensor)

        def press_enter(prompt):
            if not pending_actions:
                raise EOFError
            action = pending_actions.pop(0)
            board.circuit.subject = jig if isinstance(action, str) else action
            jig.perform_step(str(action), board.now_s())

        monkeypatch.setattr("builtins.input", press_enter)
        monkeypatch.setattr("chestwave.pipeline.acquisition.open_board", lambda port: BoardLink(board))
        with BoardLink(board) as link:
            return link.identity.board_id

    return set_actions


def test_calibration_is_applied_to_later_recordings(cli, tmp_path):
    assert cli("calibrate", "--port", "virtual", "--sensors", "1,8", "--only", "sensors").status == 0
    assert cli("calibrate", "--port", "virtual", "--only", "airflow", "--syringe", "2").status == 0
    with BoardLink(VirtualBoard(torso := Torso(2), paced=False)) as link:
        Recorder(link, tmp_path / "x.cwr", seconds=5).run()
    recording = read_cwr(tmp_path / "x.cwr")
    times = recording.time_s + 0.11
    error_g = abs((recording.acceleration_g - torso.acceleration_g(times)).mean(axis=0)).max(axis=1)
    assert np.flatnonzero(error_g < 0.002).tolist() == [0, 7]
    assert recording.reference.calibrated
    assert abs(recording.reference.values - torso.flow_l_s(times)).max() < 0.03


@pytest.mark.parametrize("airflow", ["sdp810", "ads1115"])
def test_digital_front_end_is_calibrated_and_named_in_report(cli, tmp_path, airflow):
    (config := tmp_path / "board.toml").write_text(f'airflow = "{airflow}"\nsensors = [5]')
    assert cli("calibrate", "--port", f"virtual:{config}", "--only", "airflow").status == 0
    with BoardLink(VirtualBoard(torso := Torso(2), paced=False, build=read_board_settings(config))) as link:
        Recorder(link, tmp_path / "x.cwr", seconds=20).run()
    recording = read_cwr(tmp_path / "x.cwr")
    assert abs(recording.reference.values - torso.flow_l_s(recording.time_s + 0.13)).max() < 0.03
    assert dict(list_settings(analyze(recording)))["Reference"].startswith(
        f"flow, calibrated, from {airflow.upper()}"
    )


@pytest.mark.parametrize(
    ("syringe_l", "is_connected", "expected_text"),
    [(10, True, "move the plunger slower"), (1, False, "dropped out")],
)
def test_clipped_or_missing_airflow_is_rejected(monkeypatch, syringe_l, is_connected, expected_text):
    monkeypatch.setattr(calibration, "MAX_ATTEMPT_COUNT", 1)
    jig, rejections = CalibrationJig(syringe_l), []
    board = VirtualBoard(jig, paced=False, build=BoardSettings(airflow="ads1115"))
    if not is_connected:
        board.circuit.unplug_front_end()

    def prepare_step(step, instruction):
        jig.perform_step(step, board.now_s())

    with BoardLink(board) as link, pytest.raises(ChestwaveError, match="rejected"):
        calibration.Calibrator(link, prepare_step, rejections.append).calibrate_airflow(syringe_l)
    assert expected_text in rejections[0]


class MisalignedJig(CalibrationJig):
    def acceleration_g(self, time_s, sensors):
        return np.full((len(time_s), len(sensors), 3), [0.14, 0.99, 0])


def test_wrong_moving_and_misaligned_poses_are_repeated(cli, simulate_operator):
    breathing = Torso(posture="supine")
    board = simulate_operator(
        "z down", breathing, "z up", "z down", MisalignedJig(), "y down", "x up", "x down", "y up", "y down"
    )
    result = cli("calibrate", "--only", "sensors")
    assert result.status == 0
    for expected_text in (
        "skipped: 1, 2, 3, 5",
        "is z down: turn it to z up",
        "4 moved",
        "misaligned in y up or y down",
    ):
        assert expected_text in result.err
    assert load_calibration(board).sensors[4].residual_g < 0.001


def test_nothing_is_saved_after_max_attempts(cli, simulate_operator):
    board = simulate_operator(*["x up"] * 5)
    result = cli("calibrate")
    assert (result.status, load_calibration(board)) == (1, None)
    assert "'z up' was rejected 5 times" in result.err


@pytest.mark.parametrize(
    ("options", "expected_text"),
    [("--syringe 3000", "give litres"), ("--sensors 4,5", "do not respond: 5"), ("", "waits for Enter")],
)
def test_invalid_input_fails_immediately(cli, simulate_operator, options, expected_text):
    simulate_operator()
    result = cli("calibrate", *options.split())
    assert result.status == 1
    assert expected_text in result.err
