import numpy as np
import pytest

from chestwave.core.positions import ALL_SENSORS
from chestwave.estimation.waveform import Score
from chestwave.study.cohort import rank_positions
from chestwave.study.placement import Placement, Subset

# Siqueira et al. 2019, Table III.
SUBJECT_2 = [(8,), (4, 7), (4, 7, 9), (4, 6, 7, 9), (3, 4, 6, 7, 9)]
SUBJECT_7 = [(5,), (5, 8), (4, 5, 7), (2, 4, 5, 7), (2, 3, 4, 5, 7)]


def make_placement(best, sensors=ALL_SENSORS):
    larger = [sensors[:size] for size in range(len(best) + 1, len(sensors) + 1)]
    subsets = tuple(Subset(members, Score(0.1, 0.0, 0.1)) for members in (*best, *larger))
    zeros = np.zeros(2 ** len(sensors))
    return Placement(sensors, zeros, zeros, subsets, 5.0, "flow", ())


def make_nested_placement(order):
    return make_placement([tuple(order[:size]) for size in range(1, 6)])


def test_occurrences_equal_table_3():
    ranks = rank_positions([("2", make_placement(SUBJECT_2)), ("7", make_placement(SUBJECT_7))])
    counts = {rank.sensor: rank.occurrences for rank in ranks}
    assert [counts[sensor] for sensor in ALL_SENSORS] == [0, 2, 2, 7, 5, 2, 7, 2, 3, 0]
    assert [rank.sensor for rank in ranks[:4]] == [4, 7, 5, 9]
    assert ranks[0].occurrence_fraction == 0.7


def test_dead_sensor_is_not_an_opportunity():
    ranks = rank_positions(
        [("a", make_placement([(4,), (4, 5)], (4, 5, 6))), ("b", make_placement([(5,)], (5, 6)))]
    )
    assert {s.sensor: (s.occurrences, s.opportunities) for s in ranks} == {
        4: (2, 2),
        5: (2, 3),
        6: (0, 3),
    }


def test_rarely_active_position_is_ranked_last():
    common = [(str(n), make_placement([(5 + n % 2,)], (5, 6))) for n in range(4)]
    assert rank_positions([*common, ("x", make_placement([(1,)], (1, 5)))])[-1].sensor == 1


@pytest.mark.parametrize(("subject_count", "expected"), [(8, [1, 2, 3]), (1, [])])
def test_significance_comes_from_subjects_and_not_repeated_runs(subject_count, expected):
    rng = np.random.default_rng(0)
    runs = [
        (
            str(n % subject_count),
            make_nested_placement([*rng.permutation([1, 2, 3]), *rng.permutation(range(4, 11))]),
        )
        for n in range(16)
    ]
    assert sorted(rank.sensor for rank in rank_positions(runs) if rank.is_significant) == expected


def test_false_positive_rate_is_within_alpha():
    rng = np.random.default_rng(0)
    cohorts = (
        [(str(n), make_nested_placement(rng.permutation(ALL_SENSORS))) for n in range(20)] for _ in range(10)
    )
    p_values = np.array([rank.p for cohort in cohorts for rank in rank_positions(cohort)])
    assert np.mean(p_values < 0.05) <= 0.08
    assert 0.45 < p_values.mean() < 0.6
