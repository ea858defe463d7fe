from itertools import product

import numpy as np
import pytest

from chestwave.study.rate_agreement import RatePair, analyze_rate_pairs, compute_rate_agreement


def make_pair(subject, reference, estimate):
    return RatePair(str(subject), "lying", "", "chest", "z", reference, estimate)


def test_statistics_equal_lee_table_3(real_data):
    table = np.loadtxt(real_data / "papers/lee-2020-table3.csv", delimiter=",", skiprows=1)
    actual = compute_rate_agreement([make_pair(*row) for row in table])
    assert (round(actual.bias_bpm, 3), round(actual.r, 3)) == (0.433, 0.697)
    assert (round(actual.lower_limit_bpm, 2), round(actual.upper_limit_bpm, 2)) == (-1.47, 2.34)
    assert (actual.rank_sum.statistic, round(actual.rank_sum.p, 2)) == (842, 0.27)
    assert round(actual.signed_rank.p, 2) == 0.02


def test_withheld_rates_are_counted_and_runs_are_not_subjects():
    actual = compute_rate_agreement(
        [make_pair("a", 10, 11), make_pair("a", 12, 15), make_pair("b", 14, 19), make_pair("c", 12, np.nan)]
    )
    assert (actual.pairs, actual.withheld, actual.subjects) == (3, 1, 2)
    assert (actual.bias_bpm, actual.upper_limit_bpm) == pytest.approx((3, 3 + 1.96 * 2))
    assert (actual.slope, actual.intercept_bpm, actual.r) == pytest.approx((2, -9, 1))


@pytest.mark.parametrize("rates", [[(12, np.nan)], [(12, 13)], [(12, 13)] * 5, [(10, 9), (11, 9), (12, 9)]])
def test_correlation_is_nan_without_variance(rates):
    (cell,) = analyze_rate_pairs([make_pair(n, *pair_rates) for n, pair_rates in enumerate(rates)]).cells
    assert np.isnan(cell.agreement.r)


def test_only_the_noisy_site_is_significant():
    rng = np.random.default_rng(0)
    pairs = [
        RatePair(str(subject), posture, "", site, axis, 15, 15 + rng.normal() * (3 if site == "arm" else 0.3))
        for subject, posture, site, axis in product(
            range(12), ("lying", "sitting"), ("arm", "rib", "navel"), "xyz"
        )
    ]
    study = analyze_rate_pairs(pairs)
    assert len(study.cells) == 18
    assert {e.term for table in study.effects.values() for e in table if e.p < 0.01} == {"site"}
    actual = {(c.first, c.second) for table in study.contrasts.values() for c in table if c.p_holm < 0.01}
    assert actual == {("arm", "rib"), ("arm", "navel")}
