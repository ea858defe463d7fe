import pickle
from itertools import pairwise

import numpy as np
import pytest

from chestwave import ChestwaveError, Marker, Recording, Span, Stream
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

SENSORS = (3, 4, 5, 7)


def push_blocks(recording, edges_s, stream=None):
    stream = stream or Stream()
    return [stream.push(recording.between(start, end)) for start, end in pairwise(edges_s)]


def concatenate_field(updates, name):
    return np.concatenate([getattr(update, name) for update in updates])


def test_result_is_causal_and_independent_of_block_sizes():
    recording = simulate_recording(Torso(1), 30, sensors=SENSORS)
    (single_update,) = push_blocks(recording, [0, 30])
    updates = push_blocks(recording, np.sort([0, 0, 30, *np.random.default_rng(0).uniform(0, 30, 150)]))
    for name in ("time_s", "flow", "volume"):
        np.testing.assert_array_equal(concatenate_field(updates, name), getattr(single_update, name))
    assert single_update.rate_bpm is not None
    assert (updates[-1].rate_bpm, updates[-1].quality) == (single_update.rate_bpm, single_update.quality)
    (start,) = push_blocks(recording, [0, 17])
    np.testing.assert_array_equal(start.flow, single_update.flow[: len(start.flow)])


def test_first_rate_comes_within_20_s_and_waveform_within_half_a_second():
    torso, edges_s = Torso(2), np.arange(0, 40.1, 0.1)
    updates = push_blocks(simulate_recording(torso, 40, sensors=SENSORS), edges_s)
    assert updates[0].reason == "starting"
    assert updates[199].rate_bpm == pytest.approx(15, abs=1.5)
    assert (
        max(now - u.time_s[0] for now, u in zip(edges_s[1:], updates, strict=True) if len(u.time_s)) < 0.501
    )
    time_s, flow = concatenate_field(updates, "time_s")[150:], concatenate_field(updates, "flow")[150:]
    assert np.corrcoef(flow, torso.flow_l_s(time_s))[0, 1] > 0.9
    assert updates[-1].posture == "sitting"


def test_pause_is_flagged_promptly_and_outlasts_the_history():
    recording, stream = simulate_recording(Torso(3, pauses=[Span(30, 160)]), 170, sensors=(5, 7)), Stream()
    updates = push_blocks(recording, range(171), stream)
    flagged = [second + 1 for second, update in enumerate(updates) if update.pause_s]
    assert 39 <= flagged[0] <= 42
    assert flagged == list(range(flagged[0], flagged[-1] + 1))
    assert 160 <= flagged[-1] <= 162
    assert (updates[100].rate_bpm, updates[100].reason) == (None, "pause")


def test_memory_is_constant():
    recording, stream = (
        simulate_recording(Torso(3), 660, sensors=(5,), sample_rate_hz=25),
        Stream(review_s=30),
    )
    push_blocks(recording, range(0, 331, 30), stream)
    size = len(pickle.dumps(stream))
    push_blocks(recording, range(330, 661, 30), stream)
    assert len(pickle.dumps(stream)) < 1.02 * size


def test_gap_is_not_a_pause_and_sensor_faults_are_reported():
    recording = simulate_recording(Torso(4, loose={5: 0}), 60, sensors=SENSORS)
    recording.acceleration_g[:, 0] = np.nan
    recording.acceleration_g[2000:4000] = np.nan
    updates = push_blocks(recording, range(61))
    assert updates[23].sensor_states == {3: "dead", 4: "good", 5: "loose", 7: "good"}
    assert not any(update.pause_s for update in updates)
    assert updates[48].reason == "gap"
    assert np.isnan(concatenate_field(updates[26:49], "flow")).all()


def test_block_with_other_sensors_is_rejected():
    stream, recording = Stream(), simulate_recording(Torso(5), 2, sensors=SENSORS)
    stream.push(recording)
    with pytest.raises(ChestwaveError, match="start a new Stream"):
        stream.push(recording.select([3]))


def test_fast_breathing_has_rate_waveform_and_timing():
    torso = Torso(6, rate_bpm=110)
    updates = push_blocks(simulate_recording(torso, 40, sensors=SENSORS), range(41))
    assert updates[-1].rate_bpm == pytest.approx(110, rel=0.05)
    assert updates[-1].ttot_s == pytest.approx(60 / 110, rel=0.2)
    assert (
        np.corrcoef(
            concatenate_field(updates[25:], "flow"), torso.flow_l_s(concatenate_field(updates[25:], "time_s"))
        )[0, 1]
        > 0.8
    )


def test_breath_timing_and_paradox_are_tracked():
    recording = simulate_recording(
        Torso(7, posture="supine", phase_changes=[(40, 180)]), 70, sensors=(2, 5, 7, 8)
    )
    updates = push_blocks(recording, range(71))
    assert (updates[0].ti_s, updates[0].phase_reason) == (None, "no rate")
    assert (updates[35].ti_s, updates[35].te_s) == pytest.approx((1.7, 2.3), abs=0.5)
    assert [updates[second].paradox for second in (35, 69)] == [False, True]


@pytest.mark.parametrize("sign", [1, -1])
def test_inhale_marker_sets_polarity_permanently(sign):
    time_s = np.arange(3000) / 20
    breath = np.sin(np.pi * time_s / 2)
    noise = np.random.default_rng(0).normal(0, 0.001, (3000, 1, 3))
    recording = Recording(
        noise + np.outer(0.02 * sign * breath, [0, 1, 0])[:, None] + [0, 0, 1],
        20,
        (1,),
        markers=(Marker(19.2, "inhale"),),
    )
    updates = push_blocks(recording, range(0, 151, 5), Stream(review_s=5))[6:]
    assert (
        np.corrcoef(
            concatenate_field(updates, "volume"),
            np.interp(concatenate_field(updates, "time_s"), time_s, breath),
        )[0, 1]
        > 0.85
    )


def test_rate_outside_rate_range_is_withheld():
    recording = simulate_recording(Torso(1), 35, sensors=(5,), sample_rate_hz=20)
    inside, outside = (Stream(review_s=10, rate_range_bpm=bpm).push(recording) for bpm in ((8, 25), (30, 90)))
    assert inside.rate_bpm == pytest.approx(15, abs=1.5)
    assert (outside.rate_bpm, outside.reason) == (None, "outside the expected range")


@pytest.mark.parametrize(("rate_range_bpm", "expected_bpm"), [((6, 20), 12), ((50, 110), 75)])
def test_rate_range_selects_between_two_oscillations(rate_range_bpm, expected_bpm):
    time_s = np.arange(1200) / 20
    tilt_g = 0.02 * np.sin(2 * np.pi * np.outer(time_s, [12, 75, 0]) / 60)
    noise_g = np.random.default_rng(0).normal(0, 0.001, (1200, 1, 3))
    recording = Recording(noise_g + tilt_g[:, None] + [0, 0, 1], 20, (1,))
    update = Stream(review_s=20, rate_range_bpm=rate_range_bpm).push(recording)
    assert update.rate_bpm == pytest.approx(expected_bpm, rel=0.03)


def test_invalid_rate_range_is_rejected():
    with pytest.raises(ChestwaveError, match="90"):
        Stream(rate_range_bpm=(90, 30))
