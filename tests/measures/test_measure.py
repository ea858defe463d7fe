"""Breaths, rates and pauses of synthetic waveforms."""

from dataclasses import replace

import numpy as np
import pytest

from chestwave import Span
from chestwave.estimation.waveform import build_waveform_from_flow
from chestwave.measures.agreement import compute_agreement
from chestwave.measures.measure import measure_waveform
from chestwave.measures.rates import make_rate_windows

RATE_HZ = 40


def make_breath(ti_s=1.5, te_s=2.5, tidal_volume_l=0.5):
    phases = [(sign, round(t * RATE_HZ), t) for sign, t in ((1, ti_s), (-1, te_s))]
    return np.concatenate(
        [s * np.pi * tidal_volume_l / (2 * t) * np.sin(np.pi * np.arange(n) / n) for s, n, t in phases]
    )


def make_constant(seconds, value=0.0):
    return np.full(round(seconds * RATE_HZ), value)


def make_waveform(*segments):
    return build_waveform_from_flow(np.concatenate(segments), RATE_HZ, calibrated=True, polarity="measured")


def test_breaths_have_correct_timing_and_volume():
    measures = measure_waveform(make_waveform(make_constant(1), *[make_breath()] * 30))
    breaths = measures.breaths
    np.testing.assert_allclose(breaths.onset_s[-28:], 1 + 4 * np.arange(1, 29), atol=0.1)
    np.testing.assert_allclose(breaths.ti_s, 1.5, atol=0.15)
    np.testing.assert_allclose(breaths.ttot_s[1:], 4, atol=0.02)
    assert breaths.quality.min() > 0.9
    assert measures.rate_bpm == pytest.approx(15, abs=0.05)
    assert measures.tidal_volume_l == pytest.approx(0.5, rel=0.02)
    assert measures.minute_ventilation_l_min == pytest.approx(7.5, rel=0.02)


def test_volumes_are_withheld_without_calibration():
    measures = measure_waveform(replace(make_waveform(*[make_breath()] * 15), calibrated=False))
    assert (measures.tidal_volume_l, measures.minute_ventilation_l_min) == (None, None)


def test_window_rates_follow_rate_change():
    rates = measure_waveform(make_waveform(*[make_breath(2, 4)] * 10, *[make_breath(0.8, 1.2)] * 30)).rates
    np.testing.assert_allclose(rates.rate_bpm, [10, 10, 30, 30], atol=0.5)


def test_variability_is_coefficient_of_variation_of_periods():
    rates = measure_waveform(
        make_waveform(*[make_breath(1.5, 2.1), make_breath(1.5, 2.9)] * 15), window_s=60
    ).rates
    np.testing.assert_allclose(rates.variability, 0.1, atol=0.015)


@pytest.mark.parametrize("seconds", [11, 30, 120])
def test_pause_has_accurate_bounds_and_no_breaths(seconds):
    measures = measure_waveform(
        make_waveform(*[make_breath()] * 15, make_constant(seconds), *[make_breath()] * 15)
    )
    ((start_s, end_s),) = [(pause.start_s, pause.end_s) for pause in measures.pauses]
    assert (start_s, end_s) == pytest.approx((60, 60 + seconds), abs=0.6)
    assert not ((measures.breaths.onset_s > 57) & (measures.breaths.onset_s < 59 + seconds)).any()
    assert measures.rate_bpm == pytest.approx(15, abs=0.1)


def test_pause_below_minimum_duration_is_not_reported():
    with_pause = make_waveform(*[make_breath()] * 10, make_constant(7), *[make_breath()] * 10)
    assert [len(measure_waveform(with_pause, min_pause_s=limit).pauses) for limit in (6, 10)] == [1, 0]


def test_slow_or_shallow_breathing_is_not_pause():
    assert measure_waveform(make_waveform(*[make_breath(1, 1)] * 40, *[make_breath(5, 7)] * 8)).pauses == ()
    assert (
        measure_waveform(
            make_waveform(
                *[make_breath()] * 20, *[make_breath(tidal_volume_l=0.2)] * 6, *[make_breath()] * 20
            )
        ).pauses
        == ()
    )


def test_gap_and_movement_are_not_pauses():
    gap = make_waveform(*[make_breath()] * 15, make_constant(30, np.nan), *[make_breath()] * 15)
    with_movement = replace(gap, withheld=(Span(60, 90, "movement"),))
    for reason, measures in (("gap", measure_waveform(gap)), ("movement", measure_waveform(with_movement))):
        assert measures.pauses == ()
        assert measures.rates.reason == ("", "", reason, "", "")
        assert measures.trusted_fraction == pytest.approx(0.8)
        assert measures.breaths.ttot_s.max() < 4.1


@pytest.mark.parametrize(
    "flow", [make_constant(60), make_constant(60, np.nan), make_breath()], ids=["flat", "NaN", "one breath"]
)
def test_waveform_without_breaths_has_reason_and_no_rate(flow):
    measures = measure_waveform(make_waveform(flow))
    assert measures.rate_bpm is None
    assert measures.reason


@pytest.mark.parametrize(
    ("duration_s", "ends_s"), [(60, [30, 60]), (61, [30, 60]), (75, [30, 60, 75]), (4, [4])]
)
def test_windows_start_at_zero_and_drop_short_remainder(duration_s, ends_s):
    start_s, end_s = make_rate_windows(duration_s, 30)
    assert (start_s.tolist(), end_s.tolist()) == ([0, *ends_s[:-1]], ends_s)


def test_agreement_is_estimate_minus_reference():
    reference = measure_waveform(make_waveform(make_constant(1), *[make_breath()] * 30))
    agreement = compute_agreement(
        measure_waveform(make_waveform(make_constant(1.4), *[make_breath(tidal_volume_l=0.6)] * 30)),
        reference,
    )
    assert agreement.onset_s.bias == pytest.approx(0.4, abs=0.03)
    assert agreement.tidal_volume_l.bias == pytest.approx(0.1, abs=0.01)
    assert agreement.within_2_bpm_fraction == 1


def test_gap_in_rated_window_is_not_trusted_time():
    measures = measure_waveform(
        make_waveform(*[make_breath()] * 14, make_constant(8, np.nan), *[make_breath()] * 14)
    )
    assert not any(measures.rates.reason)
    assert measures.trusted_fraction == pytest.approx(112 / 120, abs=0.01)


def test_published_rate_method_is_not_applied_above_its_range():
    fast_waveform = make_waveform(*[make_breath(0.3, 0.3)] * 100)
    assert measure_waveform(fast_waveform).rate_bpm == pytest.approx(100, abs=0.5)
    assert (
        measure_waveform(fast_waveform, rate_method=lambda volume, rate_hz: 12.0).reason
        == "too fast for breathing"
    )
