import pickle
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console

from chestwave.cli.recording_output import format_log_line, render_view
from chestwave.core.annotations import Marker, Span
from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording, Reference
from chestwave.device.recorder import RecorderStatus
from chestwave.gui.controller import ReplaySession
from chestwave.gui.monitor import LiveMonitor
from chestwave.gui.state import StatusText, ViewState, build_tiles, select_alert
from chestwave.measures.quality import QUALITY_CONTEXT_S
from chestwave.pipeline.live import LiveEstimator
from chestwave.pipeline.streaming import StreamingEstimator, Update
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

SENSORS = (2, 4, 5, 7)


@cache
def simulate_breathing():
    return simulate_recording(Torso(1, variability=0), 40, sensors=SENSORS, sample_rate_hz=20)


def make_gap(duration_s):
    return Recording(np.full((round(duration_s * 20), 4, 3), np.nan), 20, SENSORS)


def run_monitor(*recordings):
    """Return a function that gives the view state after `recordings`, for some fields of the status."""
    estimator = LiveEstimator()
    monitor = LiveMonitor(recordings[0], estimator)
    for recording in recordings:
        for start_s in range(0, round(recording.duration_s), 2):
            block = recording.between(start_s, start_s + 2)
            monitor.append(block, estimator.push(block))

    def get_view(**fields):
        status = RecorderStatus("recording", elapsed_s=estimator.end_s, duration_s=estimator.end_s)
        return monitor.complete_view(ViewState("recording", replace(status, **fields), Path("x.cwr")))

    return get_view


@pytest.fixture(scope="module")
def get_steady_view():
    return run_monitor(simulate_breathing())


def render_text(view):
    console = Console(width=80)
    with console.capture() as captured:
        console.print(render_view(view))
    return captured.get()


def compute_nmse(traces):
    reference = np.interp(traces.estimate_time_s, traces.time_s, traces.reference)
    return np.nanmean((traces.estimate - reference)[-200:] ** 2) / np.var(reference[-200:])


def test_terminal_shows_rate_quality_posture_and_sensors(get_steady_view):
    view = get_steady_view(sensors={7: "missing"}, lost_frames=3)
    assert view.measures.rate_bpm == pytest.approx(15, abs=0.5)
    rate = f"{view.measures.rate_bpm:.1f} breaths/min, quality {view.measures.quality:.2f}, sitting"
    for text in (render_text(view), format_log_line(view)):
        assert all(part in text for part in (rate, "7 missing, 2 4 5 good", "3 frames lost"))
    assert select_alert(view) == StatusText("sensor 7 missing: check the cable", severity="warning")


def test_estimate_is_scaled_to_calibrated_mask(get_steady_view):
    traces = get_steady_view().traces
    assert traces.axis_name == "flow (L/s)"
    np.testing.assert_allclose(traces.reference, simulate_breathing().reference.values, atol=1e-6)
    assert compute_nmse(traces) < 0.2


def test_uncalibrated_mask_is_centred_inverted_and_labelled():
    volts = Reference(1.65 - 40 * simulate_breathing().reference.values, "flow")
    traces = run_monitor(replace(simulate_breathing(), reference=volts))().traces
    assert (traces.axis_name, traces.reference_name) == ("flow (a.u.)", "mask, inverted")
    assert compute_nmse(traces) < 0.2


def test_link_error_hides_stale_measures(get_steady_view):
    view = get_steady_view(link_error="the board is gone", elapsed_s=47, sensors={7: "missing"})
    assert (view.measures.rate_bpm, view.measures.posture) == (None, "")
    assert set(view.sensor_states.values()) == {"unknown"}
    assert view.traces.spans == (Span(40, 47, "gap"),)
    assert select_alert(view).severity == build_tiles(view)["Lost frames"].severity == "alarm"
    assert "WAITING FOR THE BOARD for 7 s" in render_text(view)


def test_gap_is_not_drawn():
    plots = pytest.importorskip("chestwave.gui.plots", reason="needs the gui extra")
    breathing = simulate_breathing()
    view = run_monitor(breathing.between(0, 20), make_gap(4), breathing.between(24, 30))()
    traces = view.traces
    assert traces.spans == (Span(20, 24, "gap"),)
    assert np.isnan(traces.estimate[abs(traces.estimate_time_s - 22) < 2]).all()
    assert np.isfinite(traces.estimate[-1])
    lanes, smoothed_lanes = (plots.build_lanes(view, 0, 0, smooth) for smooth in (False, True))
    assert len(lanes) == len(SENSORS)
    for lane, smoothed_lane in zip(lanes, smoothed_lanes, strict=True):
        assert np.flatnonzero(np.isnan(lane.curves["z"])).tolist() == list(range(400, 480))
        assert np.isnan(smoothed_lane.curves["z"][400:480]).all()


def test_estimate_is_aligned_after_long_gap():
    view = run_monitor(simulate_breathing().between(0, 4), make_gap(200), simulate_breathing())()
    assert view.measures.rate_bpm == pytest.approx(15, abs=0.5)
    assert compute_nmse(view.traces) < 0.2


def test_pause_and_loose_sensor_are_shown():
    torso = Torso(1, pauses=[Span(26, 50)], loose={4: 20})
    view = run_monitor(simulate_recording(torso, 42, sensors=SENSORS, sample_rate_hz=20))()
    (pause,) = view.traces.spans
    assert (pause.reason, pause.start_s) == ("pause", pytest.approx(26, abs=2))
    assert build_tiles(view)["Rate"].value.startswith("Pause")
    assert all(part in render_text(view) for part in ("PAUSE for", "4 loose"))


def test_memory_is_constant():
    block, estimator = simulate_breathing().select([5]), LiveEstimator(refit_interval_s=20)
    monitor, sizes = LiveMonitor(block, estimator), []
    while estimator.end_s < QUALITY_CONTEXT_S + 3 * block.duration_s:
        monitor.append(block, estimator.push(block))
        sizes.append(len(pickle.dumps(monitor)))
    assert sizes[-1] == pytest.approx(sizes[-2], rel=0.005)


def test_estimator_error_is_shown_and_raw_traces_continue(monkeypatch):
    monkeypatch.setattr(StreamingEstimator, "push", lambda *_: 1 / 0)
    view = run_monitor(simulate_breathing())()
    assert "ZeroDivisionError" in view.measures.reason
    assert len(view.traces.time_s) == simulate_breathing().samples


def test_replay_plays_pauses_seeks_and_rewinds(get_steady_view):
    recording = replace(simulate_breathing(), markers=(Marker(1, "early"), Marker(30, "late")))
    replay = ReplaySession(Path("x.cwr"), recording, clock=count(step=0.25).__next__)
    replay.play(4)
    assert [replay.get_view().status.elapsed_s for _ in range(3)] == [0, 1, 2]
    replay.play(0)
    view = replay.get_view()
    assert (view.status.elapsed_s, [marker.text for marker in view.traces.markers]) == (2, ["early"])
    replay.seek(99)
    view, expected = replay.get_view(), get_steady_view()
    assert (view.status.state, view.sensor_states) == ("finished", expected.sensor_states)
    for name in ("rate_bpm", "quality", "reason", "pause_s", "posture"):
        assert getattr(view.measures, name) == getattr(expected.measures, name)
    np.testing.assert_array_equal(view.traces.acceleration_g, recording.acceleration_g)
    replay.play(1)
    assert replay.get_view().status.elapsed_s == 0.25


def test_replay_delivers_marker_between_samples_once(monkeypatch):
    delivered = []
    monkeypatch.setattr(
        StreamingEstimator, "push", lambda _, block: delivered.extend(block.markers) or Update()
    )
    replay = ReplaySession(Path("x.cwr"), replace(simulate_breathing(), markers=(Marker(1.52, "inhale"),)))
    for time_s in (1.521, 1.53, 3):
        replay.seek(time_s)
    assert delivered == [Marker(pytest.approx(0.02), "inhale")]


def test_outputs_and_latest_notice_are_shown(get_steady_view):
    outputs = {
        "server": StatusText("12 s behind", "no network", "warning"),
        "LSL": StatusText("1 marker from [b]task"),
    }
    view = replace(get_steady_view(notices=("old", "the mask is off")), outputs=outputs)
    for text in (render_text(view), format_log_line(view)):
        assert all(output.value in text for output in outputs.values())
    assert select_alert(view) == StatusText("the mask is off", severity="warning")


def test_replay_without_working_sensor_is_rejected():
    with pytest.raises(ChestwaveError, match="no working accelerometer"):
        ReplaySession(Path("x.edf"), make_gap(5))
