from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from chestwave.study.statistics import (
    adjust_comparisons,
    apply_holm_correction,
    build_error_sample,
    compare_samples,
    compute_sum_tail_probability,
    run_dunn_test,
    run_published_test,
    run_scheirer_ray_hare_test,
    run_signed_rank_test,
)

NORMAL_SAMPLE = stats.norm.ppf(np.linspace(0.01, 0.99, 50))


def test_normality_selects_student_or_mann_whitney():
    normal, skewed = (
        run_published_test(NORMAL_SAMPLE, NORMAL_SAMPLE + 0.3),
        run_published_test(NORMAL_SAMPLE, np.exp(2 * NORMAL_SAMPLE)),
    )
    assert (normal.test, normal.p) == (
        "Student t",
        stats.ttest_ind(NORMAL_SAMPLE, NORMAL_SAMPLE + 0.3).pvalue,
    )
    assert (skewed.test, skewed.p) == (
        "Mann-Whitney U",
        stats.mannwhitneyu(NORMAL_SAMPLE, np.exp(2 * NORMAL_SAMPLE)).pvalue,
    )


def test_p_is_nan_for_too_few_values_and_one_for_equal_values():
    assert np.isnan(run_published_test(np.ones(1), NORMAL_SAMPLE).p)
    assert np.isnan(run_signed_rank_test(np.ones(1)).p)
    assert run_published_test(np.ones(9), np.ones(9)).p == run_signed_rank_test(np.zeros(9)).p == 1
    assert (
        run_dunn_test(np.ones(4), list("aabb"))
        == run_scheirer_ray_hare_test(np.ones(4), {"x": "aabb", "y": "abab"})
        == []
    )


def test_signed_rank_p_is_exact_for_six_differences():
    assert run_signed_rank_test(np.arange(1.0, 7)).p == 2 / 2**6


def test_holm_correction_ignores_nan():
    np.testing.assert_allclose(apply_holm_correction([0.04, np.nan, 0.01, 0.03]), [0.06, np.nan, 0.03, 0.06])


def test_sum_tail_probability_equals_enumeration():
    choices = [np.array([0, 0, 5, 2]), np.array([1, 3, 3]), np.array([4, 0])]
    totals = np.array([sum(draw) for draw in product(*choices)])
    for total in range(14):
        assert compute_sum_tail_probability(total, choices) == pytest.approx(np.mean(totals >= total))


def test_scheirer_ray_hare_equals_anova_of_ranks_with_ties_and_unequal_cells():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.choice(list("pqr"), 90), "b": rng.choice(list("uv"), 90)})
    values = (rng.normal(size=90) + (table.a == "p") * (table.b == "u")).round(1).to_numpy()
    table["rank_"] = stats.rankdata(values)
    anova = anova_lm(ols("rank_ ~ a * b", table).fit(), typ=2)[:3]
    effects = run_scheirer_ray_hare_test(values, {"a": list(table.a), "b": list(table.b)})
    assert [effect.df for effect in effects] == [2, 1, 2]
    np.testing.assert_allclose([effect.h for effect in effects], anova.sum_sq / table.rank_.var())


def test_rank_tests_equal_kruskal_wallis_for_two_levels():
    values = np.array([1, 2, 2, 3, 5, 3, 5, 5, 8, 9, 9.0])
    levels = list("aaaaabbbbbb")
    expected = stats.kruskal(values[:5], values[5:])
    (effect,) = run_scheirer_ray_hare_test(values, {"x": levels, "y": ["same"] * 11})
    (contrast,) = run_dunn_test(values, levels)
    assert (effect.h, effect.p) == pytest.approx(tuple(expected))
    assert (contrast.z, contrast.p) == pytest.approx((-np.sqrt(expected.statistic), expected.pvalue))


def test_paired_test_detects_a_difference_that_the_pooled_test_misses():
    before = [(f"s{n}", 0.1 * n) for n in range(12)]
    after = [(subject, value - 0.01 - 0.001 * value) for subject, value in reversed(before)]
    (comparison,) = adjust_comparisons(
        [compare_samples(build_error_sample("before", before), build_error_sample("after", after))]
    )
    assert comparison.published.p > 0.5
    assert comparison.winner == "after"


def test_runs_of_one_subject_count_once():
    first, second = (
        build_error_sample(label, [("s", n + shift) for n in range(20)])
        for label, shift in (("a", 0), ("b", 50))
    )
    (comparison,) = adjust_comparisons([compare_samples(first, second)])
    assert (comparison.subject_count, comparison.winner) == (1, None)
