"""Aligning a reference from another device: simulated breathing with known timing, then real breathing."""

from dataclasses import replace

import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording, Reference
from chestwave.io.alignment import join_reference
from chestwave.io.read import read_recording
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


def simulate_sensors(seconds=120, **torso):
    return simulate_recording(Torso(**torso), seconds, sensors=(5, 7), sample_rate_hz=20)


def simulate_reference_device(source, offset_s, drift=0.0, kind="flow", seconds=None):
    """Return the reference of `source` at 25 Hz on an inaccurate clock, inverted and with a DC offset."""
    seconds = seconds or source.duration_s - offset_s
    true_s = offset_s + np.arange(round(seconds * 25 * (1 + drift))) / 25 / (1 + drift)
    values = source.reference.values
    if kind != source.reference.kind:
        values = np.cumsum(values) - values / 2
    values = 7 - 3 * np.interp(true_s, source.time_s, values)
    return Recording(np.empty((len(values), 0, 3)), 25, (), reference=Reference(values, kind))


@pytest.mark.parametrize("kind", ["flow", "belt"])
@pytest.mark.parametrize(("offset_s", "drift"), [(0, 0), (11.3, 0.02), (-8.0, -0.01)])
def test_offset_and_drift_are_estimated_without_quarter_breath_error(kind, offset_s, drift):
    source = simulate_sensors(140)
    joined = join_reference(
        source.between(10, 130), simulate_reference_device(source, 10 + offset_s, drift, kind), "mask", None
    )
    clock = joined.metadata["joined_reference"]
    assert clock["offset_s"] == pytest.approx(offset_s, abs=0.2)
    assert clock["drift"] == pytest.approx(drift, abs=0.002)
    if kind == "flow":
        valid_mask = np.isfinite(joined.reference.values)
        assert valid_mask.mean() == pytest.approx(1 - max(0, offset_s) / 120, abs=0.01)
        truth = source.between(10, 130).reference.values
        assert np.corrcoef(joined.reference.values[valid_mask], truth[valid_mask])[0, 1] < -0.97


@pytest.fixture(scope="module")
def long_source():
    return simulate_sensors(1000, posture_changes=[(500, "supine")])


def test_small_drift_is_estimated_across_posture_change(long_source):
    joined = join_reference(long_source, simulate_reference_device(long_source, 30, 500e-6), "mask", None)
    assert joined.metadata["joined_reference"]["drift"] == pytest.approx(500e-6, abs=150e-6)


def test_short_reference_is_located_in_long_recording(long_source):
    joined = join_reference(
        long_source, simulate_reference_device(long_source, 650, seconds=120), "mask", None
    )
    assert joined.metadata["joined_reference"]["offset_s"] == pytest.approx(650, abs=0.2)


def test_spurious_match_beyond_reference_is_ignored(long_source):
    acceleration = long_source.acceleration_g.copy()
    repeated_segment = acceleration[2000:6000]
    acceleration[16_000:] = repeated_segment + np.random.default_rng(0).normal(
        0, 1.5, repeated_segment.shape
    ) * repeated_segment.std(axis=0)
    other = simulate_reference_device(long_source, 0, seconds=700)
    joined = join_reference(replace(long_source, acceleration_g=acceleration), other, "mask", None)
    assert joined.metadata["joined_reference"]["offset_s"] == pytest.approx(0, abs=0.2)


def test_paused_reference_is_rejected(long_source):
    other = simulate_reference_device(long_source, 0)
    values = np.delete(other.reference.values, slice(25 * 600, 25 * 607))
    paused = replace(other, acceleration_g=np.empty((len(values), 0, 3)), reference=Reference(values, "flow"))
    with pytest.raises(ChestwaveError, match="no steady drift"):
        join_reference(long_source, paused, "mask", None)


@pytest.mark.parametrize(
    ("sensor_options", "reference_options"),
    [({"seed": 1}, {"seed": 2}), ({"variability": 0}, {"variability": 0}), ({"seconds": 20}, {})],
    ids=["another person", "metronome", "too short"],
)
def test_ambiguous_alignment_is_rejected(sensor_options, reference_options):
    with pytest.raises(ChestwaveError, match=r"cannot be aligned.*--reference-offset"):
        join_reference(
            simulate_sensors(**sensor_options),
            simulate_reference_device(simulate_sensors(**reference_options), 5),
            "mask",
            None,
        )


def test_flat_signals_are_rejected():
    source = simulate_sensors(60)
    flat = replace(
        source, acceleration_g=0 * source.acceleration_g, reference=Reference(np.ones(1200), "belt")
    )
    for pair in ((source, flat), (flat, source)):
        with pytest.raises(ChestwaveError, match="cannot be aligned"):
            join_reference(*pair, "belt", None)


def test_explicit_offset_is_used_unchanged():
    source = simulate_sensors(20, variability=0)
    values = join_reference(source, simulate_reference_device(source, 5), "mask", 5).reference.values
    assert np.flatnonzero(np.isfinite(values))[0] == 100
    np.testing.assert_allclose(values[110:-10], 7 - 3 * source.reference.values[110:-10], atol=0.1)
    with pytest.raises(ChestwaveError, match="outside the recording"):
        join_reference(source, simulate_reference_device(source, 5), "mask", 500)


@pytest.mark.parametrize("name", ["rig/regular.csv", "rig/holds.csv", "shirt/slow.csv"])
def test_real_reference_is_realigned(real_data, name):
    source = read_recording(real_data / "recordings" / name)
    joined = join_reference(
        source, simulate_reference_device(source, 4.2, 0.02, source.reference.kind), "mask", None
    )
    clock = joined.metadata["joined_reference"]
    assert (clock["offset_s"], clock["drift"]) == (
        pytest.approx(4.2, abs=0.15),
        pytest.approx(0.02, abs=0.003),
    )
