from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from chestwave.core.recording import Recording, Reference
from chestwave.dsp.filters import apply_bandpass
from chestwave.estimation import mmse
from chestwave.estimation.score import align_to_reference, compute_blind_score
from chestwave.estimation.waveform import Waveform

RATE_HZ = 40.0
SAMPLE_COUNT = 4800


def make_signal(seed=0, delay=0):
    wave = apply_bandpass(
        np.random.default_rng(seed).standard_normal(SAMPLE_COUNT + 400), RATE_HZ, 0.2, 0.5, order=4
    )
    return wave[200 - delay :][:SAMPLE_COUNT] / wave.std()


def make_recording(kind="flow"):
    return Recording(
        np.tile(make_signal()[:, None, None], 3), RATE_HZ, (1,), reference=Reference(7 + make_signal(), kind)
    )


def test_score_equals_direct_implementation_of_paper():
    estimate = make_signal(delay=9) + 0.5 * make_signal(1)
    lowpassed = signal.sosfiltfilt(signal.cheby2(8, 60, 5, fs=RATE_HZ, output="sos"), make_signal())
    b = signal.detrend(lowpassed, bp=[1200, 2400, 3600])
    scaled = (estimate - estimate.mean()) * b.std() / estimate.std()
    errors = [np.sum((np.roll(np.pad(scaled, 250), -lag) - np.pad(b, 250)) ** 2) for lag in range(-250, 251)]
    score = compute_blind_score(Waveform(estimate, estimate, RATE_HZ), make_recording())
    assert score.nmse == pytest.approx(min(errors) / (b @ b), abs=1e-9)
    assert score.delay_s == (np.argmin(errors) - 250) / RATE_HZ


@pytest.mark.parametrize("step", [1, 4])
def test_alignment_compensates_scale_sign_delay_and_sample_rate(step):
    flow = -30 * make_signal(delay=20)[::step]
    aligned = align_to_reference(Waveform(flow, flow, RATE_HZ / step), make_recording())
    assert aligned.inverted
    assert aligned.score.delay_s == 0.5
    assert aligned.score.nmse < 0.03
    assert np.nanmean(aligned.residual**2) < 0.03


@pytest.mark.parametrize(("kind", "matches"), [("flow", False), ("belt", True)])
def test_belt_is_compared_with_volume_and_mask_with_flow(kind, matches):
    drifting = make_signal() + np.linspace(0, 5, SAMPLE_COUNT)
    assert (
        compute_blind_score(Waveform(make_signal(1), drifting, RATE_HZ), make_recording(kind)).nmse < 0.05
    ) == matches


@pytest.mark.parametrize("in_sensors", [True, False])
def test_recording_gap_does_not_count_as_error(in_sensors):
    recording, flow = make_recording(), make_signal()
    if in_sensors:
        recording.acceleration_g[1200:3600] = flow[1200:3600] = np.nan
    else:
        recording.reference.values[1200:3600] = np.nan
    aligned = align_to_reference(Waveform(flow, flow, RATE_HZ), recording)
    assert aligned.score.nmse < 0.02
    assert np.isnan(aligned.residual[1200:3600]).all()


def test_withholding_does_not_improve_score():
    flow = make_signal()
    flow[1200:3600] = np.nan
    assert compute_blind_score(Waveform(flow, flow, RATE_HZ), make_recording()).nmse > 0.3


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_empty_estimate_scores_as_uncorrelated(value):
    constant = np.full(SAMPLE_COUNT, value)
    assert compute_blind_score(Waveform(constant, constant, RATE_HZ), make_recording()).nmse == 2


def test_supervised_fit_is_not_realigned():
    recording = replace(
        make_recording(), acceleration_g=np.tile((make_signal() + make_signal(1))[:, None, None], 3)
    )
    waveform = mmse.estimate_mmse(recording)
    aligned = align_to_reference(waveform, recording)
    assert aligned.score == waveform.fit
    np.testing.assert_array_equal(aligned.estimate, waveform.flow)
