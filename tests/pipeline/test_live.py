from dataclasses import replace

import numpy as np
import pytest

from chestwave.core.annotations import Marker, Span
from chestwave.pipeline.live import MAX_GAP_S, LiveEstimator
from chestwave.pipeline.settings import AnalysisSettings
from chestwave.pipeline.streaming import StreamingEstimator, Update
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

RATE_HZ = 20


def simulate(torso, duration_s):
    return simulate_recording(torso, duration_s, sensors=(5, 7), sample_rate_hz=RATE_HZ)


def push_seconds(estimator, recording):
    seconds = range(round(estimator.end_s), round(recording.duration_s))
    return [estimator.push(recording.between(second, second + 1)) for second in seconds]


def test_each_marker_is_delivered_once_whether_early_or_late(monkeypatch):
    delivered = []

    def push(_, block):
        if block.samples:
            delivered.append(block.markers)
        return Update()

    monkeypatch.setattr(StreamingEstimator, "push", push)
    estimator, block = LiveEstimator(start_s=10), simulate(Torso(1), 1)
    markers = (Marker(3, "before the start"), Marker(12.5, "early"))
    estimator.push(block, markers)
    for _ in range(2):
        estimator.push(block, (*markers, Marker(10.25, "late")))
    assert delivered == [(), (Marker(-0.75, "late"),), (Marker(0.5, "early"),)]


def test_restart_after_long_gap_gives_the_measures_of_a_new_estimator():
    recording = simulate(Torso(1), 80)
    recording.acceleration_g[3 * RATE_HZ : 47 * RATE_HZ] = np.nan
    updates = push_seconds(LiveEstimator(refit_interval_s=5), recording)
    expected = push_seconds(LiveEstimator(start_s=45, refit_interval_s=5), recording)[-1]
    assert not any(len(update.time_s) for update in updates[4 + round(MAX_GAP_S) : 47])
    assert expected.rate_bpm == pytest.approx(15, abs=1.5)
    assert (updates[-1].rate_bpm, updates[-1].quality) == (expected.rate_bpm, expected.quality)
    assert updates[-1].time_s[-1] == pytest.approx(80, abs=0.5)


@pytest.mark.parametrize(("min_pause_s", "pause_count"), [(10, 1), (20, 0)])
def test_pause_is_recorded_once_if_it_reaches_min_pause(min_pause_s, pause_count):
    estimator = LiveEstimator(AnalysisSettings(min_pause_s=min_pause_s), refit_interval_s=5)
    push_seconds(estimator, simulate(Torso(1, pauses=[Span(30, 45)]), 50))
    expected = [pytest.approx((30, 45), abs=2)] * pause_count
    assert [(pause.start_s, pause.end_s) for pause in estimator.pauses] == expected


def test_estimator_error_becomes_the_reason_and_time_advances():
    estimator, block = LiveEstimator(), simulate(Torso(1), 1)
    estimator.push(block)
    estimator.push(replace(block, sensors=(1, 2)))
    assert "the estimator failed (ChestwaveError" in estimator.push(block).reason
    assert estimator.end_s == 3
