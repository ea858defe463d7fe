"""Analysis of synthetic belt and mask signals."""

import numpy as np
import pytest

from chestwave import Recording, Reference, analyze

RATE_HZ = 25
TIME_S = np.arange(120 * RATE_HZ) / RATE_HZ
BREATH = (1 - np.cos(np.pi * TIME_S / 2)) / 2
NOISE = np.random.default_rng(0).normal(0, 0.004, len(TIME_S))


def analyze_reference(values, kind="belt", **options):
    return analyze(
        Recording(np.empty((len(values), 0, 3)), RATE_HZ, (), reference=Reference(values, kind)), **options
    )


def make_time_mask(start_s, end_s):
    return (start_s <= TIME_S) & (end_s > TIME_S)


@pytest.mark.parametrize("heart_bpm", [50, 72, 110])
@pytest.mark.parametrize(("ripple", "end_s"), [(0, 68), (0.06, 68), (0.06, 92), (0.15, 68)])
def test_pause_is_detected_under_cardiac_ripple(ripple, end_s, heart_bpm):
    result = analyze_reference(
        BREATH * ~make_time_mask(28, end_s) + ripple / 2 * np.sin(2 * np.pi * heart_bpm / 60 * TIME_S)
    )
    assert [(p.start_s, p.end_s) for p in result.pauses] == [pytest.approx((28, end_s), abs=0.7)]
    assert result.rate_bpm == pytest.approx(15, abs=0.2)


@pytest.mark.parametrize(
    "belt",
    [
        np.minimum(BREATH + 3 * make_time_mask(40, 70), 1.5),
        np.where(make_time_mask(41, 70), 0.5, BREATH),
        np.where(make_time_mask(40, 72), 0, BREATH + NOISE),
        np.round(BREATH * np.where(make_time_mask(40, 70), 0.4, 1.2)),
    ],
    ids=["off scale", "stalled in mid-breath", "stalled at rest", "lost in rounding"],
)
def test_belt_flatline_is_not_pause(belt):
    result = analyze_reference(belt)
    assert result.pauses == ()
    assert result.rates.reason[1] == "off scale, stalled or too coarse"
    assert result.measures.trusted_fraction < 0.8


@pytest.mark.parametrize("at_end", [True, False])
def test_slow_expiration_at_recording_boundary_is_not_pause(at_end):
    if at_end:
        belt = np.where(TIME_S < 106, BREATH, (120 - TIME_S) / 14)
    else:
        belt = np.where(TIME_S > 16, BREATH, 1 - TIME_S / 16)
    assert analyze_reference(belt + NOISE).pauses == ()


@pytest.mark.parametrize(("sign", "option"), [(1, None), (1, "up"), (-1, "down")])
def test_belt_rises_on_inspiration_unless_sign_is_specified(sign, option):
    plateau_volume = np.interp(TIME_S % 5, [0, 1.5, 3.5, 5], [0, 1, 1, 0])
    onsets_s = analyze_reference(sign * plateau_volume + NOISE, reference_sign=option).breaths.onset_s
    np.testing.assert_allclose(onsets_s[:3], [5, 10, 15], atol=0.2)


def test_reference_sign_overrides_skewness_of_mask():
    phase_s = TIME_S % 10
    flow = -np.sin(np.pi * phase_s / 3.5) * (phase_s < 3.5) + 1.75 * np.sin(np.pi * (phase_s - 4) / 2) * (
        abs(phase_s - 5) < 1
    )
    result = analyze_reference(flow, "flow", reference_sign="down")
    assert result.waveform.polarity == "measured"
    np.testing.assert_allclose(result.breaths.onset_s[:3], [10, 20, 30], atol=0.2)
