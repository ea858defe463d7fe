"""Hypothesis tests. Where the data cannot support a test, its results are NaN: nothing raises or warns.

Statsmodels is imported on use, because it loads pandas.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import stats

from chestwave.dsp.arrays import Floats, Ints

ALPHA = 0.05
# The smallest sample in Lilliefors' table.
MIN_NORMALITY_SAMPLE_SIZE = 4
# Values are rounded to this many decimals before ranking, so that floating-point error breaks no ties.
TIE_DECIMALS = 10
# SciPy's limit for the exact signed-rank distribution.
MAX_EXACT_SAMPLE_SIZE = 50


@dataclass(frozen=True)
class HypothesisTestResult:
    #: The name of the test, or "" if none could be made.
    test: str = ""
    statistic: float = np.nan
    p: float = np.nan


@dataclass(frozen=True)
class Effect:
    """A row of the Scheirer-Ray-Hare table."""

    term: str
    df: int
    h: float
    p: float


@dataclass(frozen=True)
class Contrast:
    """Dunn's comparison of two levels. A positive ``z`` means that the first ranks higher."""

    first: str
    second: str
    z: float
    p: float
    p_holm: float


@dataclass(frozen=True, eq=False)
class ErrorSample:
    label: str
    #: The input of the published test, which treats every value as independent.
    pooled: Floats
    #: The input of the paired test.
    by_subject: Mapping[str, float]

    @property
    def subject_median(self) -> float:
        return compute_finite_median(self.by_subject.values())


@dataclass(frozen=True)
class Comparison:
    """Two error samples, compared both by the paper's test and by a test that is paired over subjects."""

    first: str
    second: str
    #: The medians of the pooled values.
    first_median: float
    second_median: float
    published: HypothesisTestResult
    #: The number of subjects who have both values.
    subject_count: int
    #: The median over subjects of second minus first.
    median_difference: float
    paired: HypothesisTestResult
    p_holm: float = np.nan

    @property
    def winner(self) -> str | None:
        """The label of the smaller error, if the corrected paired test is significant."""
        if not self.p_holm < ALPHA or not self.median_difference:
            return None
        return self.second if self.median_difference < 0 else self.first


def group_values[K, V](pairs: Iterable[tuple[K, V]]) -> dict[K, list[V]]:
    """Group the values of the (key, value) `pairs` by key, in order of first appearance."""
    groups: dict[K, list[V]] = {}
    for key, value in pairs:
        groups.setdefault(key, []).append(value)
    return groups


def compute_finite_median(values: Iterable[float]) -> float:
    finite = [value for value in values if np.isfinite(value)]
    return float(np.median(finite)) if finite else np.nan


def build_error_sample(
    label: str, values: Iterable[tuple[str, float]], pooled: Floats | None = None
) -> ErrorSample:
    """Average the finite (subject, error) `values` by subject. `pooled` defaults to those errors."""
    runs = group_values((subject, value) for subject, value in values if np.isfinite(value))
    if pooled is None:
        pooled = np.array([value for errors in runs.values() for value in errors])
    return ErrorSample(label, pooled, {subject: float(np.mean(errors)) for subject, errors in runs.items()})


def compare_samples(first: ErrorSample, second: ErrorSample) -> Comparison:
    subjects = [subject for subject in first.by_subject if subject in second.by_subject]
    differences = np.array([second.by_subject[subject] - first.by_subject[subject] for subject in subjects])
    return Comparison(
        first.label,
        second.label,
        compute_finite_median(first.pooled),
        compute_finite_median(second.pooled),
        run_published_test(first.pooled, second.pooled),
        len(subjects),
        compute_finite_median(differences),
        run_signed_rank_test(differences),
    )


def adjust_comparisons(family: Sequence[Comparison]) -> tuple[Comparison, ...]:
    """Apply Holm's correction to the paired tests of one `family` of comparisons."""
    adjusted = apply_holm_correction([comparison.paired.p for comparison in family])
    return tuple(replace(comparison, p_holm=p) for comparison, p in zip(family, adjusted, strict=True))


def apply_holm_correction(p_values: Sequence[float]) -> list[float]:
    """Apply Holm's step-down correction to the `p_values` that are not NaN."""
    from statsmodels.stats.multitest import multipletests

    adjusted = np.array(p_values, dtype=float)
    if (valid_mask := ~np.isnan(adjusted)).any():
        adjusted[valid_mask] = multipletests(adjusted[valid_mask], method="holm")[1]
    return [float(p) for p in adjusted]


def run_published_test(first: Floats, second: Floats) -> HypothesisTestResult:
    """Run Student's t if both samples pass Lilliefors' test, else Mann-Whitney (Siqueira et al. 2019)."""
    if not (_passes_normality_test(first) and _passes_normality_test(second)):
        return _run_mann_whitney_test(first, second)
    return HypothesisTestResult("Student t", *map(float, stats.ttest_ind(first, second)))


def run_rank_sum_test(first: Floats, second: Floats) -> HypothesisTestResult:
    """Run Wilcoxon's test for unpaired samples. The statistic is the sum of the ranks of `first`."""
    result = _run_mann_whitney_test(first.round(TIE_DECIMALS), second.round(TIE_DECIMALS))
    rank_sum = result.statistic + len(first) * (len(first) + 1) / 2
    return HypothesisTestResult("Wilcoxon rank-sum", rank_sum, result.p) if result.test else result


def run_signed_rank_test(differences: Floats) -> HypothesisTestResult:
    """Run Wilcoxon's two-sided test on paired `differences`, with zeros dropped."""
    if len(differences) < 2:
        return HypothesisTestResult()
    rounded = differences.round(TIE_DECIMALS)
    nonzero = rounded[rounded != 0]
    method = "exact" if len(np.unique(abs(nonzero))) == len(nonzero) <= MAX_EXACT_SAMPLE_SIZE else "approx"
    statistic, p = stats.wilcoxon(nonzero, method=method) if len(nonzero) else (0, 1)
    return HypothesisTestResult("Wilcoxon signed-rank", float(statistic), float(p))


def run_scheirer_ray_hare_test(values: Floats, factors: Mapping[str, Sequence[str]]) -> list[Effect]:
    """Run a two-way analysis of variance on the ranks of `values`, with type II sums of squares.

    `factors` maps the name of each of the two factors to its level for each value.
    """
    ranks = stats.rankdata(values.round(TIE_DECIMALS))
    if len(set(ranks)) < 2:
        return []
    first, second = factors
    a, b = (np.unique(levels, return_inverse=True)[1] for levels in factors.values())

    def compute_explained_ss(*codes: Ints) -> tuple[float, int]:
        design = np.hstack([code[:, None] == np.unique(code) for code in codes]).astype(float)
        weights, _, rank, _ = np.linalg.lstsq(design, ranks)
        return float(np.sum((design @ weights - ranks.mean()) ** 2)), int(rank)

    additive = compute_explained_ss(a, b)
    effects = []
    for term, (with_ss, with_rank), (without_ss, without_rank) in (
        (first, additive, compute_explained_ss(b)),
        (second, additive, compute_explained_ss(a)),
        (f"{first} x {second}", compute_explained_ss(a * (b.max() + 1) + b), additive),
    ):
        if df := with_rank - without_rank:
            # Dividing by the observed variance of the ranks corrects for ties.
            h = max(0.0, with_ss - without_ss) / float(ranks.var(ddof=1))
            effects.append(Effect(term, df, h, float(stats.chi2.sf(h, df))))
    return effects


def run_dunn_test(values: Floats, levels: Sequence[str]) -> list[Contrast]:
    """Run Dunn's test, corrected for ties, for every pair of `levels` on the ranks of all `values`."""
    ranks = stats.rankdata(values.round(TIE_DECIMALS))
    if len(set(ranks)) < 2:
        return []
    groups = {level: ranks[np.asarray(levels) == level] for level in dict.fromkeys(levels)}
    pairs = list(combinations(groups, 2))
    z_scores = [
        float(groups[a].mean() - groups[b].mean())
        / float(np.sqrt(ranks.var(ddof=1) * (1 / len(groups[a]) + 1 / len(groups[b]))))
        for a, b in pairs
    ]
    p_values = [float(2 * stats.norm.sf(abs(z))) for z in z_scores]
    rows = zip(pairs, z_scores, p_values, apply_holm_correction(p_values), strict=True)
    return [Contrast(*pair, z, p, p_holm) for pair, z, p, p_holm in rows]


def compute_sum_tail_probability(total: int, choices: Sequence[Ints]) -> float:
    """Return the exact probability that one uniform draw from each of `choices` sums to `total` or more."""
    pmf = np.ones(1)
    for counts in choices:
        pmf = np.convolve(pmf, np.bincount(counts) / len(counts))
    return min(1.0, float(pmf[total:].sum()))


def _passes_normality_test(values: Floats) -> bool:
    from statsmodels.stats.diagnostic import lilliefors

    is_testable = len(values) >= MIN_NORMALITY_SAMPLE_SIZE and np.ptp(values.round(TIE_DECIMALS)) > 0
    return bool(is_testable and lilliefors(values)[1] >= ALPHA)


def _run_mann_whitney_test(first: Floats, second: Floats) -> HypothesisTestResult:
    if min(len(first), len(second)) < 2:
        return HypothesisTestResult()
    statistic, p = stats.mannwhitneyu(first, second)
    # If all values are equal, SciPy's p is NaN.
    return HypothesisTestResult("Mann-Whitney U", float(statistic), 1.0 if np.isnan(p) else float(p))
