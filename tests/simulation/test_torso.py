import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import LEFT_SENSORS, RIGHT_SENSORS
from chestwave.simulation.torso import POSTURES, Torso

TIME_S = np.arange(0, 60, 0.05)
TORSO_WITH_EVENTS = Torso(
    3,
    pauses=[Span(10, 22)],
    movements=[Span(25, 29)],
    coughs_s=[31],
    posture_changes=[(35, "supine")],
    phase_changes=[(40, 120)],
    rate_changes=[(45, 30)],
    loose={4: 50},
)


def create_noiseless_torso(seed=0, **settings):
    return Torso(seed, sway=0, heart_rate_bpm=0, **settings)


def measure_tilt_deg(torso, sensor):
    gravity = torso.acceleration_g(TIME_S, [sensor])[:, 0]
    return np.degrees(np.linalg.norm(gravity - gravity[torso.volume_l(TIME_S).argmin()], axis=1).max())


@given(st.lists(st.floats(-5, 70) | st.floats(0, 1e7), min_size=2, max_size=30), st.integers(1, 10))
def test_reading_depends_only_on_time_and_sensor(times, sensor):
    combined = TORSO_WITH_EVENTS.acceleration_g(times)[:, [sensor - 1]]
    separate = [TORSO_WITH_EVENTS.acceleration_g(part, [sensor]) for part in (times[:1], times[1:])]
    np.testing.assert_allclose(np.concatenate(separate), combined, atol=1e-12)
    np.testing.assert_allclose(
        TORSO_WITH_EVENTS.flow_l_s(times[:1]), TORSO_WITH_EVENTS.flow_l_s(times)[:1], atol=1e-12
    )


def test_seed_determines_signals():
    np.testing.assert_array_equal(Torso(1).acceleration_g(TIME_S), Torso(1).acceleration_g(TIME_S))
    assert abs(Torso(1).flow_l_s(TIME_S) - Torso(2).flow_l_s(TIME_S)).max() > 0.1


def test_seeded_values_are_stable():
    assert Torso(3).flow_l_s([1, 50, 1000]) == pytest.approx([0.47483587, -0.18102992, 0.12553502])
    assert Torso(3).acceleration_g([50], [8])[0, 0] == pytest.approx([-0.02014505, 0.97559066, 0.21413711])


def test_flow_is_derivative_of_volume():
    step = 1e-7
    slope = (TORSO_WITH_EVENTS.volume_l(TIME_S + step) - TORSO_WITH_EVENTS.volume_l(TIME_S - step)) / (
        2 * step
    )
    np.testing.assert_allclose(slope, TORSO_WITH_EVENTS.flow_l_s(TIME_S), atol=1e-3)


@pytest.mark.parametrize(("posture", "axis", "sign"), [("sitting", 2, 1), ("supine", 1, -1)])
def test_inspiration_tilts_every_sensor_towards_head(posture, axis, sign):
    torso = create_noiseless_torso(posture=posture)
    for trace in torso.acceleration_g(TIME_S)[:, :, axis].T:
        assert sign * np.corrcoef(trace, torso.volume_l(TIME_S))[0, 1] > 0.99


def test_rotation_preserves_gravity_magnitude():
    np.testing.assert_allclose(np.linalg.norm(create_noiseless_torso().acceleration_g(TIME_S), axis=2), 1)


@pytest.mark.parametrize("rate_bpm", [3, 15, 60])
@pytest.mark.parametrize("start_s", [0, 30 * 86400])
def test_breath_durations_vary_around_requested_rate(rate_bpm, start_s):
    lengths_s = np.diff(Torso(5, rate_bpm=rate_bpm).compute_onsets_s(start_s, start_s + 200 * 60 / rate_bpm))
    assert 60 / lengths_s.mean() == pytest.approx(rate_bpm, rel=0.01)
    assert 0.05 < lengths_s.std() / lengths_s.mean() < 0.15


@pytest.mark.parametrize("variability", [0, 1, 2])
def test_onsets_match_start_of_inspiration(variability):
    torso = Torso(7, variability=variability, pauses=[Span(0, 5), Span(20, 31)], rate_changes=[(40, 40)])
    times = np.arange(0.0005, 599.9, 0.001)
    rises_s = times[1:][np.diff((torso.flow_l_s(times) > 1e-9).astype(int)) == 1]
    np.testing.assert_allclose(torso.compute_onsets_s(0, 599.9), rises_s, atol=0.002)


def test_pause_has_exact_bounds_and_resting_volume():
    rest_mask = abs(TORSO_WITH_EVENTS.volume_l(TIME_S[TIME_S < 24])) < 1e-9
    assert rest_mask[200:441].all()
    assert not rest_mask[[198, 442]].any()


@pytest.mark.parametrize("phase_deg", [0, 45, 90, 180])
def test_abdomen_lags_rib_cage_by_phase(phase_deg):
    ribs, abdomen = (
        create_noiseless_torso(phase_deg=phase_deg, variability=0).acceleration_g(TIME_S, [2, 8])[:, :, 2].T
    )
    assert np.degrees(np.arccos(np.corrcoef(ribs, abdomen)[0, 1])) == pytest.approx(phase_deg, abs=6)


@pytest.mark.parametrize(
    ("posture", "up"),
    [("standing", (0, 1, 0)), ("lying", (0, 0, 1)), ("left-side", (-1, 0, 0)), ("prone", (0, 0, -1))],
)
def test_gravity_follows_posture_change(posture, up):
    before, after = Torso(posture="resting", posture_changes=[(10, posture)]).acceleration_g([9, 14], [2])[
        :, 0
    ]
    assert before @ up < 0.85
    assert after @ up > 0.95


def test_tilt_by_posture_matches_table_1_of_jin():
    span_deg = {"standing": 3, "resting": 3, "leaning": 2.5, "resting-leaning": 2.5, "left-side": 0.5}
    tilts_deg = {
        name: np.mean([measure_tilt_deg(create_noiseless_torso(seed, posture=name), 5) for seed in range(8)])
        for name in span_deg
    }
    assert set(span_deg) < set(POSTURES)
    for name, expected in span_deg.items():
        assert 3 * tilts_deg[name] / tilts_deg["standing"] == pytest.approx(expected, abs=0.3)


def test_sides_are_symmetric_unless_gains_differ():
    def compute_left_right_ratio(**settings):
        torsos = [create_noiseless_torso(seed, posture="supine", **settings) for seed in range(25)]
        left, right = (
            np.mean([measure_tilt_deg(torso, sensor) for torso in torsos for sensor in side])
            for side in (LEFT_SENSORS, RIGHT_SENSORS)
        )
        return left / right

    assert compute_left_right_ratio() == pytest.approx(1, abs=0.1)
    assert compute_left_right_ratio(gains=dict.fromkeys(LEFT_SENSORS, 2)) == pytest.approx(2, abs=0.2)


def test_loose_sensor_is_uncorrelated_with_volume():
    torso = Torso(loose={5: 0})
    loose, attached = torso.acceleration_g(TIME_S + 1, [5, 10])[:, :, 2].T
    assert abs(np.corrcoef(loose, torso.volume_l(TIME_S + 1))[0, 1]) < 0.4
    assert np.corrcoef(attached, torso.volume_l(TIME_S + 1))[0, 1] > 0.9


def test_magnitude_deviates_only_during_disturbances():
    times = np.arange(0, 50, 0.01)
    deviation_g = abs(np.linalg.norm(TORSO_WITH_EVENTS.acceleration_g(times, [2])[:, 0], axis=1) - 1)
    assert [span.reason for span in TORSO_WITH_EVENTS.disturbances] == [
        "movement",
        "cough",
        "change of posture",
    ]
    for span in TORSO_WITH_EVENTS.disturbances:
        mask = (span.start_s <= times) & (times <= span.end_s)
        assert deviation_g[mask].max() > 0.08
        deviation_g[mask] = 0
    assert deviation_g.max() < 0.03


@pytest.mark.parametrize(
    ("settings", "expected_text"),
    [
        ({"rate_bpm": 151}, "give 2 to 150"),
        ({"rate_bpm": float("nan")}, "give 2 to 150"),
        ({"posture_changes": [(5, "flying")]}, "not a posture"),
        ({"pauses": [Span(9, 4)]}, "length of a pause"),
        ({"coughs_s": [-1]}, "time of an event"),
        ({"gains": {11: 2}}, "no position 11"),
    ],
)
def test_invalid_settings_are_rejected(settings, expected_text):
    with pytest.raises(ChestwaveError, match=expected_text):
        Torso(**settings)


def test_depth_change_scales_only_complete_breaths():
    baseline, shallow = Torso(3), Torso(3, depth_changes=[(30, 0.4), (60, 1)])
    time_s, onsets_s = np.arange(0, 90, 0.05), baseline.compute_onsets_s(30, 90)
    mask = (onsets_s[0] <= time_s) & (time_s < onsets_s[onsets_s >= 60][0])
    assert shallow.flow_l_s(time_s) == pytest.approx(baseline.flow_l_s(time_s) * np.where(mask, 0.4, 1))
    assert np.array_equal(shallow.acceleration_g(time_s)[~mask], baseline.acceleration_g(time_s)[~mask])
