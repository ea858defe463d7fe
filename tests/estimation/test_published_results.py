"""The published methods reproduce the results that their papers report."""

import numpy as np
import pytest
from scipy import signal, stats

from chestwave.core.recording import Recording
from chestwave.estimation import siqueira_2019
from chestwave.estimation.axis_fusion import compute_relative_snr_db, compute_snr_db
from chestwave.estimation.health import select_active_sensors
from chestwave.estimation.methods import ESTIMATION_METHODS
from chestwave.estimation.score import compute_blind_score
from chestwave.io.read import read_recording

RATE_HZ, BREATH_HZ = 10, 0.25
TIME_S = np.arange(300 * RATE_HZ) / RATE_HZ
BREATH = np.sin(2 * np.pi * BREATH_HZ * TIME_S)
# Jin's -30 dB of gravity up to 3 Hz.
JIN_NOISE_G = 10 ** (-30 / 20) * np.sqrt(RATE_HZ / 2 / 3)
# Table I: the span, gamma, zeta and xi.
JIN_POSTURES = [
    (3, 86, 5, 5),
    (3, 77, 5, 5),
    (3, 47, 5, 5),
    (2.5, 86, 35, 35),
    (2.5, 57, 35, 35),
    (3, 5, 5, 4),
]


def simulate_tilt(gravity, direction, span_deg, noise_g=JIN_NOISE_G, seed=0):
    """Simulate Jin's model: gravity oscillates in a plane, by `span_deg` to each side."""
    gravity = np.divide(gravity, np.linalg.norm(gravity))
    direction = direction - np.dot(direction, gravity) * gravity
    angle = np.radians(span_deg) * BREATH[:, None]
    true_g = np.cos(angle) * gravity + np.sin(angle) * direction / np.linalg.norm(direction)
    noisy_g = true_g + np.random.default_rng(seed).normal(0, noise_g, true_g.shape)
    return Recording(noisy_g[:, None], RATE_HZ, (5,))


def measure_gain_db(name, gravity, direction, span_deg=1.8):
    recordings = [simulate_tilt(gravity, direction, span_deg, seed=seed) for seed in range(3)]
    return np.mean(
        [
            compute_relative_snr_db(
                ESTIMATION_METHODS[name].estimate(recording).volume,
                recording.acceleration_g,
                RATE_HZ,
                BREATH_HZ,
            )
            for recording in recordings
        ]
    )


def test_snr_is_squared_peak_over_squared_floor():
    noise = np.random.default_rng(0).normal(0, 2, len(TIME_S))
    weak_db, strong_db, flat_db = compute_snr_db(
        np.column_stack([BREATH + noise, 10 * BREATH + noise, 0 * noise]), RATE_HZ
    )
    # A Hann window: the peak is N/4, and the floor is Rayleigh with a mean square of 3N/8 variances.
    floor = np.sqrt(np.pi / 4 * 3 * len(noise) / 8) * 2
    assert weak_db == pytest.approx(20 * np.log10(len(noise) / 4 / floor), abs=1.5)
    assert strong_db - weak_db == pytest.approx(20, abs=2)
    assert flat_db == -np.inf


@pytest.mark.parametrize("name", ["pca", "hybrid-pca"])
def test_pca_gains_up_to_5_db_if_all_axes_have_the_signal(name):
    # The bound is 4.8 dB. Selecting the best of three noisy axes lowers the gain slightly.
    assert 3.5 < measure_gain_db(name, (1, 1, -2), (1, 1, 1)) < 10 * np.log10(3)


def test_best_axis_has_zero_relative_snr():
    assert measure_gain_db("best-axis", (0, 1, 0), (0, 0, 1)) == pytest.approx(0, abs=0.3)


def test_full_angle_degrades_if_gravity_is_near_an_axis():
    assert measure_gain_db("full-angle", (1, 1, 1), (1, -1, 0)) > 2
    near_y = (0, np.cos(np.radians(10)), np.sin(np.radians(10)))
    assert measure_gain_db("full-angle", near_y, (0, 0, 1)) < min(
        -0.5, measure_gain_db("pca", near_y, (0, 0, 1)) - 0.5
    )


@pytest.mark.parametrize(("span_deg", "gamma", "zeta", "xi"), JIN_POSTURES)
def test_pca_and_hybrid_pca_match_best_axis_in_jin_postures(span_deg, gamma, zeta, xi):
    gamma, zeta, xi = np.radians([gamma, zeta, xi])
    gravity = np.array([np.sin(gamma) * np.sin(xi), np.sin(gamma) * np.cos(xi), np.cos(gamma)])
    sideways = np.array([np.cos(xi), -np.sin(xi), 0])
    direction = np.cos(zeta) * np.cross(sideways, gravity) + np.sin(zeta) * sideways
    pca_db, hybrid_db = (
        measure_gain_db(name, gravity, direction, span_deg) for name in ("pca", "hybrid-pca")
    )
    assert min(pca_db, hybrid_db) > -0.3
    assert pca_db == pytest.approx(hybrid_db, abs=0.5)


def test_rss_responds_to_translation_and_not_to_tilt():
    tilting = simulate_tilt((0, 1, 1), (0, 0, 1), 3, noise_g=0.002)
    translating = Recording(tilting.acceleration_g * (1 + 0.01 * BREATH[:, None, None]), RATE_HZ, (5,))
    tilt_correlation, translation_correlation = (
        np.corrcoef(ESTIMATION_METHODS["rss"].estimate(recording).volume, BREATH)[0, 1]
        for recording in (tilting, translating)
    )
    assert abs(tilt_correlation) < 0.3
    assert abs(translation_correlation) > 0.95


@pytest.mark.parametrize("name", ["lowpass-ica", "robustica"])
def test_ica_rejects_large_transients_and_pca_does_not(name):
    recording = simulate_tilt((0, 0, 1), (1, 0, 0), 1, noise_g=0.002)
    transients = sum(np.exp(-((TIME_S % 60 - t) ** 2)) * size for t, size in ((9, 1), (26, -0.8), (47, 1.2)))
    recording.acceleration_g[:, 0] += 0.15 * transients[:, None] * [1, 0.6, 0]
    ica_correlation, pca_correlation = (
        np.corrcoef(ESTIMATION_METHODS[method].estimate(recording).volume, BREATH)[0, 1]
        for method in (name, "pca")
    )
    assert abs(ica_correlation) > 0.95
    assert abs(pca_correlation) < 0.6


@pytest.mark.parametrize("sub_gaussian", [True, False])
def test_robustica_step_is_global_optimum(sub_gaussian):
    rng = np.random.default_rng(1)
    sources = np.column_stack([BREATH, rng.laplace(size=len(BREATH))])
    y, g = rng.normal(size=(2, 2)) @ (sources - sources.mean(axis=0)).T
    steps = np.append(
        np.tan(np.linspace(-1.57, 1.57, 501)), siqueira_2019.compute_optimal_step(y, g, sub_gaussian)
    )
    kurtosis = stats.kurtosis(y + steps[:, None] * g, axis=1)
    assert (kurtosis.argmin() if sub_gaussian else np.abs(kurtosis).argmax()) == len(steps) - 1


def test_deflation_separates_all_sources():
    rng = np.random.default_rng(2)
    t = np.arange(4000)
    sources = np.column_stack([np.sin(t / 7), signal.sawtooth(t / 23), rng.laplace(size=len(t))])
    estimated = list(
        siqueira_2019.iter_independent_components(sources @ rng.normal(size=(3, 5)), sub_gaussian=False)
    )
    correlations = np.abs(np.corrcoef(sources.T, estimated)[:3, 3:])
    assert correlations.shape == (3, 3)
    assert (correlations.max(axis=1) > 0.99).all()


def test_robustica_reaches_published_nmse_on_real_rig(real_data):
    recording, _ = select_active_sensors(read_recording(real_data / "recordings/rig/regular.csv"))
    assert compute_blind_score(ESTIMATION_METHODS["robustica"].estimate(recording), recording).nmse <= 0.25
