"""Agreement of rates with the reference, by site, axis and posture (Hughes et al. 2020, Lee et al. 2020)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from chestwave.dsp.arrays import Floats
from chestwave.study.statistics import (
    TIE_DECIMALS,
    Contrast,
    Effect,
    HypothesisTestResult,
    apply_holm_correction,
    group_values,
    run_dunn_test,
    run_rank_sum_test,
    run_scheirer_ray_hare_test,
    run_signed_rank_test,
)

# Bland and Altman's 95 % limits, in standard deviations.
AGREEMENT_LIMIT_SD = 1.96
# A line through two points always fits.
MIN_REGRESSION_PAIR_COUNT = 3
FACTORS = ("site", "axis", "posture")
#: The ``axis`` of the default estimator, which combines all axes.
COMBINED_AXIS = "auto"


@dataclass(frozen=True)
class RatePair:
    """The mean rate of one channel of one recording, and the reference's. A withheld rate is NaN."""

    subject: str
    posture: str
    run: str
    site: str
    axis: str
    reference_bpm: float
    estimate_bpm: float
    #: The fraction of the recording's windows that have both rates, and are averaged.
    coverage: float = 1.0

    @property
    def error_bpm(self) -> float:
        return self.estimate_bpm - self.reference_bpm


@dataclass(frozen=True)
class RateAgreement:
    """Bland-Altman statistics of estimate minus reference, and the regression of estimate on reference."""

    pairs: int
    withheld: int
    #: The mean coverage of all pairs, including the withheld ones.
    coverage: float
    subjects: int
    bias_bpm: float
    lower_limit_bpm: float
    upper_limit_bpm: float
    mean_absolute_error_bpm: float
    slope: float
    intercept_bpm: float
    r: float
    signed_rank: HypothesisTestResult
    rank_sum: HypothesisTestResult


@dataclass(frozen=True)
class AgreementCell:
    posture: str
    site: str
    axis: str
    agreement: RateAgreement
    #: The signed-rank test's p, corrected over all cells.
    p_holm: float


@dataclass(frozen=True)
class RateStudy:
    pairs: tuple[RatePair, ...]
    cells: tuple[AgreementCell, ...]
    #: The Scheirer-Ray-Hare table of the relative error, for each pair of factors.
    effects: dict[tuple[str, str], list[Effect]]
    #: Dunn's comparisons, by factor.
    contrasts: dict[str, list[Contrast]]


def analyze_rate_pairs(pairs: Sequence[RatePair]) -> RateStudy:
    """Compute the agreement of `pairs` for each posture, site and axis, and test these factors."""
    groups = group_values(((pair.posture, pair.site, pair.axis), pair) for pair in pairs)
    agreements = [compute_rate_agreement(group) for group in groups.values()]
    # Lee et al. make one test. With a test for every cell, some would be significant by chance.
    adjusted_p = apply_holm_correction([agreement.signed_rank.p for agreement in agreements])
    cells = zip(groups, agreements, adjusted_p, strict=True)

    # The factors are tested on the single axes' absolute relative error, averaged over each subject's runs.
    runs = group_values(
        ((pair.site, pair.axis, pair.posture, pair.subject), abs(pair.error_bpm) / pair.reference_bpm)
        for pair in pairs
        if pair.axis != COMBINED_AXIS and np.isfinite(pair.error_bpm)
    )
    errors = np.array([np.mean(run_errors) for run_errors in runs.values()])
    levels = {factor: [key[index] for key in runs] for index, factor in enumerate(FACTORS)}
    return RateStudy(
        pairs=tuple(pairs),
        cells=tuple(AgreementCell(*key, agreement, p) for key, agreement, p in cells),
        effects={
            (a, b): run_scheirer_ray_hare_test(errors, {a: levels[a], b: levels[b]})
            for a, b in combinations(FACTORS, 2)
        },
        contrasts={factor: run_dunn_test(errors, levels[factor]) for factor in FACTORS},
    )


def compute_rate_agreement(pairs: Sequence[RatePair]) -> RateAgreement:
    """Compute the limits and the regression over `pairs`, and the tests over each subject's mean."""
    valid_pairs = [pair for pair in pairs if np.isfinite(pair.error_bpm)]
    reference, estimate = np.array([(p.reference_bpm, p.estimate_bpm) for p in valid_pairs]).reshape(-1, 2).T
    errors = estimate - reference
    bias = float(errors.mean()) if valid_pairs else np.nan
    half_width = AGREEMENT_LIMIT_SD * float(errors.std(ddof=1)) if len(valid_pairs) > 1 else np.nan
    subject_indices = np.unique([pair.subject for pair in valid_pairs], return_inverse=True)[1]
    subject_reference, subject_estimate = (
        np.bincount(subject_indices, rates) / np.bincount(subject_indices) for rates in (reference, estimate)
    )
    slope, intercept_bpm, r = _fit_regression_line(reference, estimate)
    return RateAgreement(
        pairs=len(valid_pairs),
        withheld=len(pairs) - len(valid_pairs),
        coverage=float(np.mean([pair.coverage for pair in pairs])),
        subjects=len(subject_reference),
        bias_bpm=bias,
        lower_limit_bpm=bias - half_width,
        upper_limit_bpm=bias + half_width,
        mean_absolute_error_bpm=float(abs(errors).mean()) if valid_pairs else np.nan,
        slope=slope,
        intercept_bpm=intercept_bpm,
        r=r,
        signed_rank=run_signed_rank_test(subject_estimate - subject_reference),
        rank_sum=run_rank_sum_test(subject_reference, subject_estimate),
    )


def _fit_regression_line(reference: Floats, estimate: Floats) -> tuple[float, float, float]:
    if len(reference) < MIN_REGRESSION_PAIR_COUNT or not np.ptp(reference.round(TIE_DECIMALS)):
        return np.nan, np.nan, np.nan
    if not np.ptp(estimate.round(TIE_DECIMALS)):
        return 0.0, float(estimate[0]), np.nan
    line = stats.linregress(reference, estimate)
    return float(line.slope), float(line.intercept), float(line.rvalue)
