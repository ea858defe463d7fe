"""The result files of a placement search and of a cohort study: summary.json and the CSV tables.

The summary is written last, so a directory that has one is complete.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from chestwave.core.identity import DIGESTS_KEY
from chestwave.core.positions import POSITION_NAMES
from chestwave.core.recording import Recording
from chestwave.core.version import __version__
from chestwave.estimation.mmse import FOLD_COUNT
from chestwave.estimation.reference import build_reference_waveform, require_reference, upsample_waveform
from chestwave.estimation.siqueira_preprocess import DETREND_SEGMENT_S, STOP_BAND_HZ
from chestwave.io.output import check_inputs_are_not_results, write_csv, write_json
from chestwave.measures.measure import measure_waveform
from chestwave.report.result_files import round_metrics
from chestwave.study.cohort import MAX_COUNTED_SUBSET_SIZE, PostureStudy, Study
from chestwave.study.examine import RATE_WINDOW_S
from chestwave.study.manifest import ManifestEntry
from chestwave.study.placement import NMSE_TOLERANCE, Placement, build_subset_row, format_sensor_cell
from chestwave.study.rate_agreement import COMBINED_AXIS, AgreementCell
from chestwave.study.statistics import ALPHA, Comparison

type TableRow = dict[str, Any]

PLACEMENT_FORMAT_VERSION = 1
STUDY_FORMAT_VERSION = 1
PLACEMENT_FILES = ("summary.json", "report.html", "subsets.csv", "best.csv")
PLACEMENT_SETTINGS = {
    "stop_band_hz": STOP_BAND_HZ,
    "detrend_s": DETREND_SEGMENT_S,
    "folds": FOLD_COUNT,
    "near_enough_nmse": NMSE_TOLERANCE,
}


def build_subset_columns(placement: Placement) -> dict[str, Any]:
    """Return the columns of subsets.csv: every non-empty subset, sorted by size and then by NMSE."""
    order = np.lexsort((placement.nmse, placement.sizes))[1:]
    return {
        "sensors": [format_sensor_cell(placement.get_subset_sensors(index)) for index in order.tolist()],
        "nmse": placement.nmse[order],
        "delay_s": placement.delay_s[order],
        "size": placement.sizes[order].astype(int),
    }


def write_placement_tables(placement: Placement, recording: Recording, directory: Path) -> None:
    """Write the tables and the summary of `placement`, the search on `recording`, into `directory`."""
    write_csv(directory / "subsets.csv", build_subset_columns(placement))
    write_csv(directory / "best.csv", placement.best._get_columns())
    reference_waveform = build_reference_waveform(require_reference(recording), recording.sample_rate_hz)
    write_json(
        directory / "summary.json",
        {
            "format_version": PLACEMENT_FORMAT_VERSION,
            "version": __version__,
            "name": recording.name,
            "subject": recording.subject,
            "method": "mmse",
            "duration_s": recording.duration_s,
            "reference": placement.reference_kind,
            "rate_bpm": measure_waveform(upsample_waveform(reference_waveform)).rate_bpm,
            **{key: value for key, value in build_subset_row(placement.best[-1]).items() if key != "size"},
            "subsets": len(placement.nmse) - 1,
            "enough": placement.enough and build_subset_row(placement.enough),
            "best": list(map(build_subset_row, placement.best)),
            "notices": recording.notices + placement.notices,
            "settings": {**PLACEMENT_SETTINGS, "max_delay_s": placement.max_delay_s},
            DIGESTS_KEY: recording.identity.digests,
        },
    )


def prepare_output_directory(directory: Path, inputs: Sequence[Path]) -> None:
    """Create `directory` before a study runs. Raise `ChestwaveError` if a result would replace an input."""
    check_inputs_are_not_results(inputs, (directory / name for name in STUDY_FILES))
    directory.mkdir(parents=True, exist_ok=True)


def write_study_tables(study: Study, directory: Path, digests: list[list[str]]) -> None:
    """Write the non-empty tables and the summary of `study`, with the `digests` of each of its recordings."""
    for name, build_rows in STUDY_TABLES.items():
        if rows := list(build_rows(study)):
            columns = dict.fromkeys(column for row in rows for column in row)
            write_csv(directory / name, {column: [row.get(column) for row in rows] for column in columns})
    write_json(
        directory / "summary.json",
        {
            "format_version": STUDY_FORMAT_VERSION,
            "version": __version__,
            "recordings": len(study.results),
            "subjects": study.subject_count,
            "simulated": study.simulated,
            "postures": {posture.posture: _summarize_posture(posture) for posture in study.postures},
            "rate_agreement": [
                _serialize_agreement_cell(cell) for cell in study.rates.cells if cell.axis == COMBINED_AXIS
            ],
            "failures": _build_failure_rows(study),
            "notices": study.notices,
            "settings": {
                **PLACEMENT_SETTINGS,
                "alpha": ALPHA,
                "largest_counted": MAX_COUNTED_SUBSET_SIZE,
                "rate_window_s": RATE_WINDOW_S,
            },
            DIGESTS_KEY: digests,
        },
    )


def _summarize_posture(posture: PostureStudy) -> dict[str, Any]:
    return {
        "recordings": posture.recording_count,
        "subjects": posture.subject_count,
        "recommended": posture.recommended or None,
        "cv_nmse": posture.selected_size_result.ranked_cv_nmse,
        "outstanding": posture.significant_positions,
        "fewest": posture.get_top_positions(posture.minimal_size_result.size),
        "ranking": [rank.sensor for rank in posture.position_ranks],
        "sides": _serialize_comparison(posture.side_test),
        "method_nmse": {
            method: {
                size: errors.subject_median
                for (name, size), errors in posture.method_errors.items()
                if name == method
            }
            for method, _ in posture.method_errors
        },
    }


def _serialize_entry(entry: ManifestEntry) -> TableRow:
    return {name: getattr(entry, name) for name in ("file", "subject", "posture", "site", "run")}


def _serialize_comparison(comparison: Comparison) -> TableRow:
    return {
        "first": comparison.first,
        "second": comparison.second,
        "first_median_nmse": comparison.first_median,
        "second_median_nmse": comparison.second_median,
        "published_test": comparison.published.test,
        "published_statistic": comparison.published.statistic,
        "published_p": comparison.published.p,
        "subjects": comparison.subject_count,
        "paired_change": comparison.median_difference,
        "paired_statistic": comparison.paired.statistic,
        "paired_p": comparison.paired.p,
        "paired_p_holm": comparison.p_holm,
        "better": comparison.winner,
    }


def _serialize_agreement_cell(cell: AgreementCell) -> TableRow:
    row: TableRow = {"posture": cell.posture, "site": cell.site, "axis": cell.axis, **asdict(cell.agreement)}
    for name in ("rank_sum", "signed_rank"):
        test = row.pop(name)
        row |= {f"{name}_w": test["statistic"], f"{name}_p": test["p"]}
    return row | {"signed_rank_p_holm": cell.p_holm}


def _build_failure_rows(study: Study) -> list[TableRow]:
    return [_serialize_entry(entry) | {"error": cause} for entry, cause in study.failures]


def _iter_recording_rows(study: Study) -> Iterator[TableRow]:
    for result in study.results:
        first_pass = result.first_pass
        metrics = {"rate_bpm": first_pass.rate_bpm or np.nan} | first_pass.by_posture.compute_totals()
        del metrics["time_s"]
        # The number of a single sensor at a named site does not denote a position.
        is_single_site = result.entry.site and len(first_pass.sensors) == 1
        yield _serialize_entry(result.entry) | {
            "duration_s": first_pass.duration_s,
            "sensors": None if is_single_site else format_sensor_cell(first_pass.sensors),
            "notices": "; ".join(result.notices),
            "error": "",
            **round_metrics(metrics),
            **first_pass.correction_totals,
        }
    yield from _build_failure_rows(study)


def _build_posture_rows(study: Study) -> list[TableRow]:
    return [
        _serialize_entry(result.entry) | {"measured_posture": name} | round_metrics(row)
        for result in study.results
        for name, row in result.first_pass.by_posture.to_rows().items()
    ]


def _build_best_subset_rows(study: Study) -> list[TableRow]:
    return [
        _serialize_entry(result.entry)
        | build_subset_row(subset)
        | {"sensors": format_sensor_cell(subset.sensors)}
        for result in study.results
        if result.first_pass.placement
        for subset in result.first_pass.placement.best
    ]


def _iter_size_rows(study: Study) -> Iterator[TableRow]:
    for posture in study.postures:
        for size in posture.sizes:
            # A size has no subsets if every recording lacks a different sensor.
            q1, median, q3 = np.percentile(size.nmse, [25, 50, 75]) if len(size.nmse) else [np.nan] * 3
            yield {
                "posture": posture.posture,
                "size": size.size,
                "subsets": len(size.nmse),
                "q1_nmse": q1,
                "median_nmse": median,
                "q3_nmse": q3,
                "best_nmse": size.best_nmse,
                "best_cv_nmse": size.best_cv_nmse,
                "ranked_sensors": format_sensor_cell(posture.get_top_positions(size.size)),
                "ranked_cv_nmse": size.ranked_cv_nmse,
            }


def _build_position_rows(study: Study) -> list[TableRow]:
    return [
        {
            "posture": posture.posture,
            "rank": rank,
            "sensor": position.sensor,
            "position": POSITION_NAMES.get(position.sensor),
            "share": position.occurrence_fraction,
            **asdict(position),
        }
        for posture in study.postures
        for rank, position in enumerate(posture.position_ranks, 1)
    ]


def _build_method_rows(study: Study) -> list[TableRow]:
    return [
        _serialize_entry(result.entry) | asdict(trial) | {"sensors": format_sensor_cell(trial.sensors)}
        for result in study.results
        if result.validation
        for trial in result.validation.trials
    ]


def _build_comparison_rows(study: Study) -> list[TableRow]:
    return [
        {"posture": posture.posture, "question": question, **_serialize_comparison(test)}
        for posture in study.postures
        for question, test in (
            *(("size", test) for test in posture.size_tests),
            ("side", posture.side_test),
            *posture.method_tests.items(),
        )
    ]


def _build_effect_rows(study: Study) -> list[TableRow]:
    return [
        {"factors": " and ".join(factors), **asdict(effect)}
        for factors, effects in study.rates.effects.items()
        for effect in effects
    ]


def _build_contrast_rows(study: Study) -> list[TableRow]:
    return [
        {"factor": factor, **asdict(contrast)}
        for factor, contrasts in study.rates.contrasts.items()
        for contrast in contrasts
    ]


STUDY_TABLES: dict[str, Callable[[Study], Iterable[TableRow]]] = {
    "recordings.csv": _iter_recording_rows,
    "measured_postures.csv": _build_posture_rows,
    "best_subsets.csv": _build_best_subset_rows,
    "sizes.csv": _iter_size_rows,
    "positions.csv": _build_position_rows,
    "methods.csv": _build_method_rows,
    "comparisons.csv": _build_comparison_rows,
    "rate_pairs.csv": lambda study: map(asdict, study.rates.pairs),
    "agreement.csv": lambda study: map(_serialize_agreement_cell, study.rates.cells),
    "scheirer_ray_hare.csv": _build_effect_rows,
    "dunn.csv": _build_contrast_rows,
}
STUDY_FILES = ("summary.json", "report.html", *STUDY_TABLES)
