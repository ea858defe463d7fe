"""Cohort statistics after Siqueira et al. 2019: how many sensors, where, on which side, by which method."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from chestwave.core.positions import LEFT_SENSORS, RIGHT_SENSORS
from chestwave.core.text import format_count
from chestwave.dsp.arrays import Floats
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings
from chestwave.study.examine import STUDY_METHODS, STUDY_SUBSET_SIZES, FirstPassResult, ValidationResult
from chestwave.study.manifest import ManifestEntry
from chestwave.study.placement import MAX_ACCEPTABLE_NMSE, Placement, find_first_within_tolerance
from chestwave.study.rate_agreement import RateStudy, analyze_rate_pairs
from chestwave.study.statistics import (
    ALPHA,
    Comparison,
    ErrorSample,
    adjust_comparisons,
    apply_holm_correction,
    build_error_sample,
    compare_samples,
    compute_finite_median,
    compute_sum_tail_probability,
    group_values,
)

# The paper's limit: in a larger subset, a position is increasingly likely to be present by chance.
MAX_COUNTED_SUBSET_SIZE = 5
# A position that is active in a smaller fraction of the recordings is ranked last, whatever its count.
MIN_ACTIVE_RECORDING_FRACTION = 0.5
# Five differences of one sign have p = 2 / 2**5, which is still above 0.05.
MIN_SUBJECT_COUNT = 6

#: The subject and the placement search of each recording.
type SubjectPlacements = Sequence[tuple[str, Placement]]


@dataclass(frozen=True, eq=False)
class RecordingResult:
    """A row of the manifest, with the results of both passes."""

    entry: ManifestEntry
    first_pass: FirstPassResult
    validation: ValidationResult | None = None
    simulated: bool = False

    @property
    def notices(self) -> tuple[str, ...]:
        return self.first_pass.notices + (self.validation.notices if self.validation else ())


@dataclass(frozen=True)
class PositionRank:
    """How often one position is in the best subsets. The field names are columns of positions.csv."""

    sensor: int
    #: The number of recordings in which it is active.
    recordings: int
    occurrences: int
    #: The number of best subsets that it could have been in.
    opportunities: int
    #: The median NMSE of this sensor by itself.
    nmse_alone: float
    #: The probability of at least as many occurrences, if each subject's counts are permuted over positions.
    p: float
    p_holm: float

    @property
    def occurrence_fraction(self) -> float:
        return self.occurrences / self.opportunities if self.opportunities else np.nan

    @property
    def is_significant(self) -> bool:
        return self.p_holm < ALPHA


@dataclass(frozen=True, eq=False)
class SubsetSizeResult:
    size: int
    #: The in-sample error of every subset of this size in every recording.
    nmse: Floats
    #: The medians over subjects of each recording's best subset.
    best_nmse: float
    best_cv_nmse: float
    #: The median over subjects of the cross-validated error of the posture's top ``size`` positions.
    ranked_cv_nmse: float


@dataclass(frozen=True, eq=False)
class PostureStudy:
    posture: str
    recording_count: int
    subject_count: int
    #: Most frequent first.
    position_ranks: tuple[PositionRank, ...]
    sizes: tuple[SubsetSizeResult, ...]
    #: Each size against the next. The published test uses all subsets, the paired test the best ones.
    size_tests: tuple[Comparison, ...]
    #: Right, then left.
    side_errors: tuple[ErrorSample, ErrorSample]
    side_test: Comparison
    #: The NMSE on the best four and the best eight, by method and number of sensors.
    method_errors: Mapping[tuple[str, int], ErrorSample]
    #: Four against eight, by method.
    method_tests: Mapping[str, Comparison]

    def get_top_positions(self, size: int) -> tuple[int, ...]:
        return tuple(sorted(rank.sensor for rank in self.position_ranks[:size]))

    @property
    def significant_positions(self) -> tuple[int, ...]:
        return tuple(sorted(rank.sensor for rank in self.position_ranks if rank.is_significant))

    @property
    def minimal_size_result(self) -> SubsetSizeResult:
        """The smallest number of top positions whose error is within `NMSE_TOLERANCE` of the lowest."""
        return self.sizes[find_first_within_tolerance([size.ranked_cv_nmse for size in self.sizes])]

    @property
    def selected_size_result(self) -> SubsetSizeResult:
        """The paper's four top positions, or `minimal_size_result` if that is larger."""
        return self.sizes[: max(STUDY_SUBSET_SIZES[0], self.minimal_size_result.size)][-1]

    @property
    def recommended(self) -> tuple[int, ...]:
        """The positions of `selected_size_result`, or none if they fit the reference poorly."""
        selected = self.selected_size_result
        return self.get_top_positions(selected.size) if selected.ranked_cv_nmse <= MAX_ACCEPTABLE_NMSE else ()


@dataclass(frozen=True, eq=False)
class Study:
    results: tuple[RecordingResult, ...]
    #: The rows that could not be used, each with its cause.
    failures: tuple[tuple[ManifestEntry, str], ...]
    #: Empty if no recording has numbered positions.
    postures: tuple[PostureStudy, ...]
    rates: RateStudy
    notices: tuple[str, ...]
    #: The options of each recording's analysis. A notice lists those that are not the default.
    settings: AnalysisSettings

    @property
    def simulated(self) -> bool:
        return all(result.simulated for result in self.results)

    @property
    def subject_count(self) -> int:
        return len({result.entry.subject for result in self.results})


def summarize_cohort(
    results: Sequence[RecordingResult],
    position_ranks: Mapping[str, tuple[PositionRank, ...]],
    failures: Sequence[tuple[ManifestEntry, str]] = (),
    notices: Sequence[str] = (),
    settings: AnalysisSettings = DEFAULT_SETTINGS,
) -> Study:
    """Run the statistical tests on `results`, whose second pass used `position_ranks`."""
    groups = _group_by_posture(results)
    postures = [_analyze_posture(name, group, position_ranks[name]) for name, group in groups.items()]
    side_tests = adjust_comparisons([posture.side_test for posture in postures])
    return Study(
        tuple(results),
        tuple(failures),
        tuple(replace(posture, side_test=test) for posture, test in zip(postures, side_tests, strict=True)),
        analyze_rate_pairs([pair for result in results for pair in result.first_pass.rates]),
        (*notices, *_iter_cohort_notices(results, postures, settings)),
        settings,
    )


def rank_positions_by_posture(results: Sequence[RecordingResult]) -> dict[str, tuple[PositionRank, ...]]:
    return {
        name: rank_positions(_list_placements(group)) for name, group in _group_by_posture(results).items()
    }


def rank_positions(placements: SubjectPlacements) -> tuple[PositionRank, ...]:
    """Rank the positions by their frequency in the best subsets (Siqueira et al. 2019, Table III, Fig. 4).

    The permutation test over subjects is an addition to the paper.
    """
    searches = [placement for _, placement in placements]
    sensors = sorted({sensor for placement in searches for sensor in placement.sensors})
    counts = _count_occurrences(searches)
    subject_counts = [_count_common_occurrences(runs) for runs in group_values(placements).values()]
    p_values = [_compute_occurrence_p_value(sensor, subject_counts) for sensor in sensors]
    ranks = []
    for sensor, p, p_holm in zip(sensors, p_values, apply_holm_correction(p_values), strict=True):
        active_in = [placement for placement in searches if sensor in placement.sensors]
        opportunity_count = sum(len(_get_counted_subsets(placement)) for placement in active_in)
        nmse = compute_finite_median(placement.nmse_of([sensor]) for placement in active_in)
        ranks.append(PositionRank(sensor, len(active_in), counts[sensor], opportunity_count, nmse, p, p_holm))
    min_count = MIN_ACTIVE_RECORDING_FRACTION * len(placements)
    ranks.sort(key=lambda r: (r.recordings < min_count, -np.nan_to_num(r.occurrence_fraction), r.nmse_alone))
    return tuple(ranks)


def _get_counted_subsets(placement: Placement) -> list[tuple[int, ...]]:
    # The set of all sensors is the only one of its size, so it says nothing about the positions.
    return [subset.sensors for subset in placement.best[:-1][:MAX_COUNTED_SUBSET_SIZE]]


def _count_occurrences(placements: Iterable[Placement]) -> Counter[int]:
    return Counter(
        s for placement in placements for subset in _get_counted_subsets(placement) for s in subset
    )


def _count_common_occurrences(runs: Sequence[Placement]) -> dict[int, int]:
    """Count the occurrences over one subject's `runs` of the positions that are active in all of them."""
    counts = _count_occurrences(runs)
    return {sensor: counts[sensor] for sensor in set.intersection(*(set(run.sensors) for run in runs))}


def _compute_occurrence_p_value(sensor: int, subject_counts: Sequence[dict[int, int]]) -> float:
    informative = [counts for counts in subject_counts if sensor in counts and len(counts) > 1]
    total = sum(counts[sensor] for counts in informative)
    choices = [np.array(list(counts.values())) for counts in informative]
    return compute_sum_tail_probability(total, choices) if choices else np.nan


def _group_by_posture(results: Sequence[RecordingResult]) -> dict[str, list[RecordingResult]]:
    return group_values((result.entry.posture, result) for result in results if result.first_pass.placement)


def _list_placements(results: Sequence[RecordingResult]) -> SubjectPlacements:
    return [(r.entry.subject, r.first_pass.placement) for r in results if r.first_pass.placement]


def _analyze_posture(
    posture: str, results: Sequence[RecordingResult], position_ranks: tuple[PositionRank, ...]
) -> PostureStudy:
    placements = _list_placements(results)
    validations = [(result.entry.subject, result.validation) for result in results if result.validation]
    size_results, size_errors = zip(
        *(_summarize_size(size, placements, validations) for size in range(1, len(position_ranks) + 1)),
        strict=True,
    )
    bilateral = [
        (subject, p) for subject, p in placements if set(p.sensors) >= {*RIGHT_SENSORS, *LEFT_SENSORS}
    ]
    right = build_error_sample("right", [(subject, p.nmse_of(RIGHT_SENSORS)) for subject, p in bilateral])
    left = build_error_sample("left", [(subject, p.nmse_of(LEFT_SENSORS)) for subject, p in bilateral])
    method_errors = _collect_method_errors(validations)
    method_tests = {
        smaller[0]: compare_samples(method_errors[smaller], method_errors[larger])
        for smaller, larger in pairwise(method_errors)
        if smaller[0] == larger[0]
    }
    return PostureStudy(
        posture=posture,
        recording_count=len(results),
        subject_count=len({result.entry.subject for result in results}),
        position_ranks=position_ranks,
        sizes=size_results,
        size_tests=adjust_comparisons([compare_samples(*pair) for pair in pairwise(size_errors)]),
        side_errors=(right, left),
        side_test=compare_samples(right, left),
        method_errors=method_errors,
        method_tests=dict(zip(method_tests, adjust_comparisons(list(method_tests.values())), strict=True)),
    )


def _summarize_size(
    size: int, placements: SubjectPlacements, validations: Sequence[tuple[str, ValidationResult]]
) -> tuple[SubsetSizeResult, ErrorSample]:
    """Return the summary of the subsets of `size` sensors, and the errors by which sizes are compared."""
    pooled = np.concatenate([placement.nmse[placement.sizes == size] for _, placement in placements])
    best = [(subject, p.best[size - 1]) for subject, p in placements if size <= len(p.best)]
    in_sample = build_error_sample("", [(subject, subset.score.nmse) for subject, subset in best])
    cv_errors = build_error_sample(str(size), [(subject, subset.cv_nmse) for subject, subset in best], pooled)
    ranked = build_error_sample("", [(subject, result.cv_nmse[size - 1]) for subject, result in validations])
    medians = (sample.subject_median for sample in (in_sample, cv_errors, ranked))
    return SubsetSizeResult(size, pooled, *medians), cv_errors


def _collect_method_errors(
    validations: Sequence[tuple[str, ValidationResult]],
) -> dict[tuple[str, int], ErrorSample]:
    groups = group_values(
        ((trial.method, trial.size), (subject, trial))
        for subject, result in validations
        for trial in result.trials
    )
    errors = {}
    for method, size in sorted(groups, key=lambda key: (STUDY_METHODS.index(key[0]), key[1])):
        trials = groups[method, size]
        published = build_error_sample("", [(subject, trial.nmse) for subject, trial in trials])
        # Eight sensors that include the four cannot fit worse in sample, so a fit is paired on held-out data.
        unbiased = [(subject, trial.cv_nmse if method == "mmse" else trial.nmse) for subject, trial in trials]
        errors[method, size] = build_error_sample(f"best {size}", unbiased, published.pooled)
    return errors


def _iter_cohort_notices(
    results: Sequence[RecordingResult], postures: Sequence[PostureStudy], settings: AnalysisSettings
) -> Iterator[str]:
    defaults = vars(DEFAULT_SETTINGS)
    if changes := [f"{name} = {value}" for name, value in vars(settings).items() if value != defaults[name]]:
        yield f"the recordings were analysed with settings other than the defaults: {', '.join(changes)}"
    for posture in postures:
        if posture.subject_count < MIN_SUBJECT_COUNT:
            yield (
                f"the posture {posture.posture} has only {format_count(posture.subject_count, 'subject')}: "
                f"a paired test needs {MIN_SUBJECT_COUNT} to reach p < {ALPHA}, and more after correction"
            )
    if len({placement.reference_kind for _, placement in _list_placements(results)}) > 1:
        yield "the cohort mixes masks and belts, whose NMSEs are not comparable: study them apart"
    if 0 < (simulated_count := sum(result.simulated for result in results)) < len(results):
        yield f"the cohort mixes real recordings with simulated ones ({simulated_count} of {len(results)})"
    if corrected := [r.first_pass.correction_totals for r in results if r.first_pass.correction_totals]:
        total = {name: sum(totals[name] for totals in corrected) for name in corrected[0]}
        yield (
            f"a person corrected {len(corrected)} of the {len(results)} recordings: "
            f"{total['excluded_s']:,.0f} s excluded, and of the events {total['rejected_events']:,} rejected "
            f"and {total['added_events']:,} added"
        )
    files_by_notice = group_values((text, result.entry.file) for result in results for text in result.notices)
    for text, (first, *others) in files_by_notice.items():
        yield f"in {first}{f' and {len(others)} more' if others else ''}: {text}"
