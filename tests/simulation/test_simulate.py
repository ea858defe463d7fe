import numpy as np
import pytest
from scipy import signal

from chestwave.core.annotations import Span
from chestwave.io.read import read_recording
from chestwave.simulation import simulate as simulation
from chestwave.simulation.breathing import PeriodicBreathing
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


def test_recording_is_truth_plus_datasheet_noise():
    torso = Torso(4)
    recording = simulate_recording(torso, 60)
    error_g = recording.acceleration_g - torso.acceleration_g(recording.time_s)
    np.testing.assert_allclose(error_g.std(axis=(0, 1)) / 40**0.5, [290e-6, 290e-6, 430e-6], rtol=0.03)
    assert abs(recording.reference.values - torso.flow_l_s(recording.time_s)).max() < 0.02
    assert recording.reference.calibrated
    assert recording.standard_mounting
    assert not (recording.acceleration_g * 2048 % 1).any()


def test_result_is_independent_of_chunk_size(monkeypatch):
    expected = simulate_recording(Torso(1), 5)
    monkeypatch.setattr(simulation, "SIMULATION_CHUNK_SAMPLE_COUNT", 37)
    np.testing.assert_array_equal(simulate_recording(Torso(1), 5).acceleration_g, expected.acceleration_g)


def test_band_amplitudes_match_real_recording(real_data):
    def compute_band_rms_g(recording):
        hz, density = signal.welch(
            recording.select([1, 2, 4, 5, 6, 7]).acceleration_g, 80, nperseg=4096, axis=0
        )
        edges = [(0.01, 0.08), (0.08, 0.7), (0.7, 3), (3, 12)]
        return np.array(
            [np.median(np.sqrt(density[(low <= hz) & (hz < high)].sum((0, 2)))) for low, high in edges]
        )

    ratio = compute_band_rms_g(simulate_recording(Torso(0), 60)) / compute_band_rms_g(
        read_recording(real_data / "recordings/rig/regular.csv")
    )
    assert ((ratio > 0.5) & (ratio < 2)).all()


def test_command_matches_function(cli, tmp_path):
    options = (
        "--seconds 30 --seed 3 --bpm 20 --posture standing --sensors 2,4,8 --gain 2:3 --pause 2:6 "
        "--paradox 8:12 --movement 13:14 --cough 15 --turn 17:supine --pace 21:40 --loose 25:4 --subject P1"
    )
    assert cli("simulate", "--out", tmp_path / "a.cwr", *options.split()).status == 0
    torso = Torso(
        3,
        rate_bpm=20,
        posture="standing",
        gains={2: 3},
        pauses=[Span(2, 6)],
        phase_changes=[(8, 180), (12, 0)],
        movements=[Span(13, 14)],
        coughs_s=[15],
        posture_changes=[(17, "supine")],
        rate_changes=[(21, 40)],
        loose={4: 25},
    )
    written, expected = read_recording(tmp_path / "a.cwr"), simulate_recording(torso, 30, sensors=(2, 4, 8))
    np.testing.assert_array_equal(written.acceleration_g, expected.acceleration_g)
    np.testing.assert_array_equal(written.reference.values, expected.reference.values)
    assert (written.subject, written.posture, written.lost_frames) == ("P1", "standing", 0)


def test_command_writes_periodic_breathing_and_truth_table(cli, tmp_path):
    options = (
        "--seconds 110 --sensors 5 --pause 1:9 --cheyne-stokes 10:70 --obstructive 70:160 "
        "--cycle-seconds 30 --apnoea-seconds 15 --truth"
    )
    assert cli("simulate", "--out", tmp_path / "a.cwr", *options.split()).status == 0
    torso = Torso(
        pauses=[Span(1, 9)],
        periodic=[
            PeriodicBreathing(10, 70, "cheyne-stokes", 30, 15),
            PeriodicBreathing(70, 160, "obstructive", 30, 15),
        ],
    )
    expected = simulate_recording(torso, 110, sensors=(5,))
    np.testing.assert_array_equal(read_recording(tmp_path / "a.cwr").acceleration_g, expected.acceleration_g)
    truth = np.genfromtxt(tmp_path / "a.apnoeas.csv", None, delimiter=",", names=True, encoding="utf-8")
    assert truth["kind"].tolist() == 3 * ["central"] + 2 * ["obstructive"]
    assert truth["start_s"] == pytest.approx([apnoea.start_s for apnoea in torso.apnoeas[:5]])
    assert truth["end_s"] == pytest.approx([*(apnoea.end_s for apnoea in torso.apnoeas[:4]), 110])


@pytest.mark.parametrize(
    "event", ["--pause 100:120", "--cough 100", "--turn 100:prone", "--loose 100:2", "--obstructive 100:200"]
)
def test_event_after_end_gives_notice(cli, tmp_path, event):
    result = cli("simulate", "--out", tmp_path / "a.cwr", "--seconds", 1, *event.split())
    assert result.status == 0
    assert "the event at 100 s is after the end" in result.err


def test_only_simulated_file_is_overwritten(cli, tmp_path):
    path = tmp_path / "a.cwr"
    for seconds in (1, 2):
        assert cli("simulate", "--out", path, "--seconds", seconds, "--no-airflow").status == 0
    assert (read_recording(path).duration_s, read_recording(path).reference) == (2, None)
    path.write_text("precious")
    assert "never overwritten" in cli("simulate", "--out", path).err
    assert path.read_text() == "precious"


@pytest.mark.parametrize(
    ("options", "expected_text"),
    [
        ("--seconds 0", "cannot last 0 s"),
        ("--seconds nan", "cannot last nan s"),
        ("--seconds 1e9", "72 hours"),
        ("--pause 60-75", "as in --pause 60:75"),
        ("--paradox 9:3", "ends before it starts"),
        ("--obstructive 0:30", "between one cycle (60 s) and 72 hours"),
        ("--cheyne-stokes 0:inf", "between one cycle (60 s) and 72 hours"),
        ("--obstructive 0:90 --apnoea-seconds 58", "does not fit a cycle of 60 s"),
        ("--obstructive 0:90 --cheyne-stokes 80:200", "overlap at 80 s"),
        ("--gain 4:nan", "the gain"),
        ("--out a.csv", "end its name in .cwr"),
    ],
)
def test_invalid_option_gives_one_line_error_and_no_file(cli, tmp_path, monkeypatch, options, expected_text):
    monkeypatch.chdir(tmp_path)
    result = cli("simulate", "--out", "a.cwr", *options.split())
    assert (result.status, result.err.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])
    assert expected_text in result.err
