"""Analysis of synthetic irregular breathing, and of synthetic non-respiratory oscillations."""

import numpy as np
import pytest

from chestwave import Recording, Reference, Span, Stream, analyze
from chestwave.simulation.breathing import PeriodicBreathing
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

RATE_HZ = 20


def make_breaths(count, rate_bpm=14, depth=1.0, rest_s=0.0):
    """Return a volume that rises for two fifths of each breath, falls for three fifths, and then rests."""
    rng, segments = np.random.default_rng(count), []
    for period_s in 60 / rate_bpm * rng.uniform(0.95, 1.05, count):
        phase = np.linspace(0, 1, round((period_s - rest_s) * RATE_HZ), endpoint=False)
        segments += [
            depth * np.sin(np.interp(phase, (0, 0.4, 1), (0, np.pi / 2, np.pi))) ** 2,
            make_pause(rest_s),
        ]
    return np.concatenate(segments)


def make_pause(seconds):
    return np.zeros(round(seconds * RATE_HZ))


def make_tone(template, rate_bpm):
    """Return a sinusoid as long as `template`, with the range of a breath of depth 1."""
    return np.sin(2 * np.pi * rate_bpm / 60 * np.arange(len(template)) / RATE_HZ) / 2


def make_noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def as_belt(volume, kind="belt"):
    reference = Reference(volume + 0.005 * make_noise(len(volume)), kind)
    return Recording(np.zeros((len(volume), 0, 3)), RATE_HZ, (), reference=reference)


def as_airflow(volume):
    return as_belt(np.gradient(volume) * RATE_HZ, "flow")


def as_sensor(volume):
    """Return a sensor in which a breath of depth 1 moves 25 mg of gravity from z to y."""
    tilt = 0.3 + 0.025 * volume
    gravity_g = np.column_stack([0 * tilt, np.sin(tilt), np.cos(tilt)]) + 0.001 * make_noise(len(tilt), 3)
    return Recording(gravity_g[:, None], RATE_HZ, (1,))


def get_bounds(spans):
    return [(span.start_s, span.end_s) for span in spans]


def is_correct_or_withheld(analysis, rate_bpm):
    return not (np.abs(analysis.rates.rate_bpm - rate_bpm) > 2).any()


ALL_DEVICES = pytest.mark.parametrize("device", [as_belt, as_airflow, as_sensor])


@ALL_DEVICES
def test_frequent_apnoeas_are_detected_and_do_not_set_rate(device):
    cycle = np.r_[make_breaths(6), make_pause(26)]
    analysis, cycle_s = analyze(device(np.r_[np.tile(cycle, 10), make_breaths(6)])), len(cycle) / RATE_HZ
    assert get_bounds(analysis.pauses) == [
        pytest.approx((n * cycle_s - 26, n * cycle_s), abs=2) for n in range(1, 11)
    ]
    assert is_correct_or_withheld(analysis, 14)


@ALL_DEVICES
def test_flat_interval_of_12_s_is_pause(device):
    before_s = len(make_breaths(25)) / RATE_HZ
    analysis = analyze(device(np.r_[make_breaths(25), make_pause(12), make_breaths(26)]))
    assert get_bounds(analysis.pauses) == [pytest.approx((before_s, before_s + 12), abs=1.5)]


@ALL_DEVICES
@pytest.mark.parametrize(
    ("baseline", "small", "count"),
    [
        (make_breaths(9, 6, 3), make_breaths(11, 15, 0.9), 11),
        (make_breaths(9, 6.5, 3), make_breaths(15, 21, 1.2), 15),
        (make_breaths(24), make_breaths(22, 36, 0.25), 22),
        (make_breaths(24), make_breaths(28, 47, 0.2), 28),
    ],
    ids=["quiet beside deep", "nearly half as deep", "quick and shallow", "as quick as a slow heart"],
)
def test_small_breaths_between_deep_breaths_are_counted(device, baseline, small, count):
    analysis, start_s = analyze(device(np.r_[baseline, small, baseline])), len(baseline) / RATE_HZ
    interval_mask = (analysis.breaths.onset_s > start_s - 1) & (
        analysis.breaths.onset_s < start_s + len(small) / RATE_HZ - 1
    )
    assert (analysis.pauses, np.count_nonzero(interval_mask)) == ((), pytest.approx(count, abs=2))


@pytest.mark.parametrize("device", [as_belt, as_sensor])
def test_breaths_of_one_third_depth_are_one_shallow_episode(device):
    start_s, length_s = len(make_breaths(30)) / RATE_HZ, len(make_breaths(7)) / RATE_HZ
    analysis = analyze(device(np.r_[make_breaths(30), make_breaths(7, depth=0.35), make_breaths(31)]))
    assert (analysis.pauses, analysis.episodes.kind) == ((), ("shallow",))
    assert get_bounds(analysis.episodes.spans) == [pytest.approx((start_s, start_s + length_s), abs=3)]


def test_breath_below_recovery_threshold_does_not_split_episode():
    low = make_breaths(6, depth=0.35)
    analysis = analyze(
        as_belt(np.r_[make_breaths(30), low, make_breaths(1, depth=0.6), low, make_breaths(31)])
    )
    assert analysis.episodes.duration_s == pytest.approx([13 * 60 / 14], abs=5)


def test_pause_is_detected_under_cardiac_ripple():
    volume, start_s = (
        np.r_[make_breaths(25), make_pause(25), make_breaths(26)],
        len(make_breaths(25)) / RATE_HZ,
    )
    analysis = analyze(as_belt(volume + 0.25 * make_tone(volume, 54)))
    assert get_bounds(analysis.pauses) == [pytest.approx((start_s, start_s + 25), abs=2)]


def test_posture_change_is_not_pause():
    torso = Torso(5, posture="resting", posture_changes=[(130, "sitting")])
    analysis = analyze(simulate_recording(torso, 240, sensors=(5,), sample_rate_hz=RATE_HZ, reference=False))
    assert (analysis.pauses, analysis.rate_bpm) == ((), pytest.approx(15, abs=1))


@pytest.mark.parametrize(("rate_bpm", "amplitude"), [(70, 3), (122, 2)], ids=["heart", "interference"])
def test_stronger_fast_oscillation_lowers_quality_and_is_not_rate(rate_bpm, amplitude):
    volume = make_breaths(56)
    analysis, clean = (
        analyze(as_belt(volume + amplitude * make_tone(volume, rate_bpm))),
        analyze(as_belt(volume)),
    )
    assert is_correct_or_withheld(analysis, 14)
    assert analysis.rates.quality.max() < 0.9 < clean.rates.quality.min()


@pytest.mark.parametrize("device", [as_belt, as_sensor])
def test_infant_rate_is_accurate(device):
    assert analyze(device(make_breaths(200, 66, 0.6))).rate_bpm == pytest.approx(66, abs=1)


@pytest.mark.parametrize(("expected", "rate_bpm"), [((8, 30), 14), ((40, 90), 66)])
def test_rate_range_selects_between_two_oscillations(expected, rate_bpm):
    fast = make_breaths(260, 66)
    both = as_belt(fast + make_breaths(70)[: len(fast)])
    assert analyze(both, rate_range_bpm=expected).rate_bpm == pytest.approx(rate_bpm, abs=1)


def test_rate_outside_range_is_withheld():
    assert (
        analyze(as_belt(make_breaths(50)), rate_range_bpm=(15.5, 40)).measures.reason
        == "outside the expected range"
    )


@ALL_DEVICES
@pytest.mark.parametrize("steps", [1, 2], ids=["with rests", "in two steps"])
def test_slow_breaths_are_counted_once(device, steps):
    volume = make_breaths(25, 6, 2, rest_s=3.6)
    if steps == 2:
        volume = np.interp(make_breaths(25, 6), (0, 0.35, 0.65, 1), (0, 1, 1, 2))
    analysis = analyze(device(volume))
    assert (analysis.pauses, analysis.rate_bpm) == ((), pytest.approx(6, abs=0.3))
    assert len(analysis.breaths.onset_s) == pytest.approx(24, abs=1)


@pytest.mark.parametrize("device", [as_belt, as_sensor])
def test_periodic_short_gaps_reduce_only_trusted_time(device):
    volume = make_breaths(40, 12)
    volume[np.arange(len(volume)) / RATE_HZ % 9 >= 8.1] = np.nan
    analysis = analyze(device(volume))
    assert (analysis.pauses, analysis.rate_bpm) == ((), pytest.approx(12, abs=0.3))
    assert analysis.measures.trusted_fraction == pytest.approx(0.9, abs=0.02)


def test_long_pause_in_lateral_posture_is_not_split():
    torso = Torso(3, posture="left-side", pauses=[Span(200, 245)])
    analysis = analyze(
        simulate_recording(torso, 420, sensors=(2, 5, 8), sample_rate_hz=RATE_HZ, reference=False)
    )
    assert get_bounds(analysis.pauses) == [pytest.approx((200, 245), abs=2)]


def test_paradox_in_lateral_posture_is_not_shallow():
    torso = Torso(4, posture="left-side", phase_changes=[(250, 180), (320, 0)])
    analysis = analyze(
        simulate_recording(torso, 600, sensors=(2, 5, 8, 10), sample_rate_hz=RATE_HZ, reference=False)
    )
    assert (analysis.pauses, "shallow" in analysis.episodes.kind) == ((), False)


def test_cheyne_stokes_gives_one_event_per_cycle():
    torso = Torso(2, posture="supine", periodic=[PeriodicBreathing(120, 720)])
    analysis = analyze(
        simulate_recording(torso, 840, sensors=(2, 8), sample_rate_hz=RATE_HZ, reference=False)
    )
    assert analysis.by_posture.events.sum() == pytest.approx(10, abs=1)
    assert is_correct_or_withheld(analysis, 15)


@pytest.mark.parametrize("rate_bpm", [4, 6])
def test_stream_tracks_slow_paced_breathing(rate_bpm):
    recording, stream = as_sensor(make_breaths(5 * rate_bpm, rate_bpm, 2)), Stream(review_s=10)
    rates_bpm = [stream.push(recording.between(s, s + 10)).rate_bpm for s in range(0, 280, 10)]
    assert rates_bpm[12:] == [pytest.approx(rate_bpm, abs=0.5)] * 16
