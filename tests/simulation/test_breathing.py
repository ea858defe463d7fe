from itertools import pairwise

import numpy as np
import pytest

from chestwave.core.annotations import Span, spans_to_mask
from chestwave.core.errors import ChestwaveError
from chestwave.simulation.breathing import PeriodicBreathing
from chestwave.simulation.torso import Torso

RATE_HZ = 20
TIME_S = np.arange(800 * RATE_HZ) / RATE_HZ
KINDS = ("cheyne-stokes", "obstructive")


def create_periodic_torso(kind, **settings):
    return Torso(
        2,
        posture="supine",
        sway=0,
        heart_rate_bpm=0,
        periodic=[PeriodicBreathing(100, 710, kind)],
        **settings,
    )


def to_mask(span):
    return spans_to_mask([span], len(TIME_S), RATE_HZ)


def iter_recovery_depths(torso):
    volume = torso.volume_l(TIME_S) / torso.tidal_volume_l
    for apnoea, next_apnoea in pairwise(torso.apnoeas):
        onsets_s = torso.compute_onsets_s(apnoea.end_s - 0.01, next_apnoea.start_s - 0.01)
        yield [volume[to_mask(Span(*ends))].max() for ends in pairwise([*onsets_s, next_apnoea.start_s])]


@pytest.mark.parametrize(("kind", "reason"), [("cheyne-stokes", "central"), ("obstructive", "obstructive")])
def test_apnoeas_vary_around_requested_duration_and_cycle(kind, reason):
    apnoeas = Torso(periodic=[PeriodicBreathing(100, 1000, kind, cycle_s=45, apnoea_s=25)]).apnoeas
    lengths_s = np.array([apnoea.duration_s for apnoea in apnoeas])
    assert [apnoea.reason for apnoea in apnoeas] == 20 * [reason]
    assert (apnoeas[0].start_s, lengths_s.mean()) == pytest.approx((100, 25))
    assert 3 < np.ptp(lengths_s) < 8
    assert np.diff([apnoea.start_s for apnoea in apnoeas]) == pytest.approx(45, rel=0.17)


@pytest.mark.parametrize("kind", KINDS)
def test_flow_is_zero_exactly_during_apnoeas(kind):
    torso = create_periodic_torso(kind, pauses=[Span(30, 42)], rate_changes=[(400, 20)])
    flow = torso.flow_l_s(TIME_S + 0.5 / RATE_HZ)
    np.testing.assert_array_equal(flow == 0, spans_to_mask(torso.apnoeas, len(TIME_S), RATE_HZ))
    rises_s = TIME_S[1:][np.diff((flow > 0).astype(int)) == 1]
    np.testing.assert_allclose(torso.compute_onsets_s(1, 800), rises_s, atol=1 / RATE_HZ)


@pytest.mark.parametrize("kind", KINDS)
def test_volume_and_acceleration_are_continuous(kind):
    torso = create_periodic_torso(kind, phase_deg=40)
    edges_s = np.array([(apnoea.start_s, apnoea.end_s) for apnoea in torso.apnoeas]).ravel()
    for signal in (torso.volume_l, torso.acceleration_g):
        np.testing.assert_allclose(signal(edges_s - 1e-6), signal(edges_s + 1e-6), atol=1e-5)


def test_cheyne_stokes_has_crescendo_decrescendo_and_no_effort():
    torso = create_periodic_torso("cheyne-stokes", variability=0)
    for depths in iter_recovery_depths(torso):
        assert np.sign(np.diff(depths).round(2)).tolist() == [1, 1, 1, 1, 0, -1, -1, -1, -1]
        assert max(depths[0], depths[-1]) < 0.35
        assert max(depths) == pytest.approx(1.55, abs=0.05)
    assert np.ptp(torso.acceleration_g(TIME_S[to_mask(torso.apnoeas[1])]), axis=0).max() < 1e-9


@pytest.mark.parametrize("phase_deg", [0, 180])
def test_obstruction_has_paradoxical_effort_and_recovery_breaths(phase_deg):
    torso = create_periodic_torso("obstructive", variability=0, phase_deg=phase_deg)
    wall_g = torso.acceleration_g(TIME_S, [2, 8])[:, :, 1]
    baseline_g = np.ptp(wall_g[to_mask(Span(0, 100))], axis=0)
    for apnoea in torso.apnoeas:
        effort_g = wall_g[to_mask(apnoea)]
        assert np.corrcoef(effort_g.T)[0, 1] < -0.99
        assert np.ptp(effort_g, axis=0) / baseline_g == pytest.approx(0.84, abs=0.05)
    for depths in iter_recovery_depths(torso):
        assert depths == sorted(depths, reverse=True)
        assert depths[0] > 2


def test_unknown_kind_is_rejected():
    with pytest.raises(ChestwaveError, match="choose cheyne-stokes or obstructive"):
        PeriodicBreathing(0, 100, "biot")
