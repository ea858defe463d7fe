"""The HTML reports of a placement search and of a cohort study."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from chestwave.core.positions import POSITION_NAMES
from chestwave.core.provenance import has_sensor_positions
from chestwave.core.recording import Recording, is_simulated
from chestwave.core.text import format_number
from chestwave.estimation.mmse import FOLD_COUNT
from chestwave.report import page, study_charts, tables
from chestwave.report.study_findings import describe_significance, format_p_value
from chestwave.study.cohort import PostureStudy, Study
from chestwave.study.placement import MAX_ACCEPTABLE_NMSE, NMSE_TOLERANCE, Placement, format_sensor_list
from chestwave.study.rate_agreement import COMBINED_AXIS, AgreementCell, RateStudy
from chestwave.study.statistics import ALPHA, Comparison


def write_placement_report(placement: Placement, recording: Recording, path: Path) -> None:
    """Write the HTML report of `placement`, the search on `recording`, to `path`."""
    selected_sensors = placement.minimal_subset.sensors
    page.write_page(
        path,
        "placement.html",
        recording=recording,
        placement=placement,
        simulated=is_simulated(recording.metadata),
        position_names=[POSITION_NAMES.get(sensor, str(sensor)) for sensor in selected_sensors],
        torso_chart=study_charts.render_selection_chart(placement) if has_sensor_positions(recording) else "",
        error_chart=study_charts.render_subset_error_chart(placement),
        excerpt_chart=study_charts.render_excerpt_chart(recording.select(selected_sensors)),
        best_rows=[
            [
                len(subset.sensors),
                format_sensor_list(subset.sensors),
                format_number(subset.score.nmse, ".3f"),
                format_number(subset.cv_nmse, ".3f"),
                format_number(subset.score.delay_s, "+.2f"),
            ]
            for subset in placement.best
        ],
        fold_count=FOLD_COUNT,
        nmse_tolerance=NMSE_TOLERANCE,
        max_acceptable_nmse=MAX_ACCEPTABLE_NMSE,
    )


def write_study_report(study: Study, title: str, path: Path) -> None:
    """Write the HTML report of `study` to `path`, under `title`."""
    recording_table = tables.ResultTable(
        "Each recording",
        ["File", "Subject", *tables.EVENT_COUNT_HEADER],
        [
            [
                result.entry.file,
                result.entry.subject,
                *tables.format_total_cells(result.first_pass.by_posture, result.first_pass.rate_bpm),
            ]
            for result in study.results
        ],
        "They come from a recording's sensors, or from its reference if it has none. "
        + tables.EVENT_COUNT_NOTE,
        tables.DIAGNOSIS_DISCLAIMER,
        text=(0, 1),
    )
    page.write_page(
        path,
        "study.html",
        title=title,
        study=study,
        simulated=study.simulated,
        describe_significance=describe_significance,
        nmse_tolerance=NMSE_TOLERANCE,
        recording_table=recording_table,
        failure_rows=[[entry.file, entry.subject, entry.posture, cause] for entry, cause in study.failures],
        **_build_placement_sections(study.postures),
        **_build_rate_sections(study.rates),
    )


def _compute_axis_limit(values: Iterable[float]) -> float:
    """Return an upper limit 10 % above `values`. The charts of all postures share it, to be comparable."""
    return 1.1 * float(np.nanmax([0.0, *values])) or 1.0


def _build_placement_sections(postures: Sequence[PostureStudy]) -> dict[str, object]:
    with_sides = [posture for posture in postures if posture.side_test.subject_count]
    with_methods = [posture for posture in postures if posture.method_errors]
    size_y_max = _compute_axis_limit(
        nmse
        for posture in postures
        for nmse in (*posture.sizes[0].nmse, *(result.ranked_cv_nmse for result in posture.sizes))
    )
    side_y_max = _compute_axis_limit(
        nmse for posture in with_sides for errors in posture.side_errors for nmse in errors.pooled
    )
    method_y_max = _compute_axis_limit(
        nmse
        for posture in with_methods
        for errors in posture.method_errors.values()
        for nmse in errors.pooled
    )
    return {
        "torso_charts": [study_charts.render_position_frequency_chart(posture) for posture in postures],
        "size_charts": [study_charts.render_subset_size_chart(posture, size_y_max) for posture in postures],
        "size_rows": [
            _format_test_row(posture, f"{test.first} → {test.second} sensors", test)
            for posture in postures
            for test in posture.size_tests
        ],
        "side_charts": [study_charts.render_side_chart(posture, side_y_max) for posture in with_sides],
        "side_rows": [_format_test_row(posture, "right → left", posture.side_test) for posture in with_sides],
        "method_charts": [
            study_charts.render_method_chart(posture, method_y_max) for posture in with_methods
        ],
        "method_rows": [
            _format_test_row(
                posture, f"{study_charts.METHOD_LABELS[method]}, {test.first} → {test.second}", test
            )
            for posture in with_methods
            for method, test in posture.method_tests.items()
        ],
    }


def _format_test_row(posture: PostureStudy, name: str, test: Comparison) -> list[object]:
    return [
        posture.posture,
        name,
        f"{format_number(test.first_median, '.3f')} → {format_number(test.second_median, '.3f')}",
        test.published.test,
        format_p_value(test.published.p),
        test.subject_count,
        format_number(test.median_difference, "+.4f"),
        format_p_value(test.p_holm),
    ]


def _build_rate_sections(rates: RateStudy) -> dict[str, object]:
    combined_cells = [cell for cell in rates.cells if cell.axis == COMBINED_AXIS]
    axis_cells = [cell for cell in rates.cells if cell.axis != COMBINED_AXIS]
    pairs = [pair for pair in rates.pairs if pair.axis == COMBINED_AXIS]
    y_max = _compute_axis_limit(
        np.abs([*_list_biases_and_limits(combined_cells), *(pair.error_bpm for pair in pairs)])
    )
    levels_bpm = np.array(_list_biases_and_limits(axis_cells))
    x_limits_bpm = (-_compute_axis_limit(-levels_bpm), _compute_axis_limit(levels_bpm))
    has_multiple_sites = len({cell.site for cell in combined_cells}) > 1
    return {
        "combined_charts": [
            study_charts.render_rate_agreement_chart(
                cell,
                f"{cell.posture}, {cell.site}" if has_multiple_sites else cell.posture,
                [pair for pair in pairs if (pair.posture, pair.site) == (cell.posture, cell.site)],
                y_max,
            )
            for cell in combined_cells
            if cell.agreement.pairs
        ],
        "combined_rows": list(map(_format_agreement_row, combined_cells)),
        "axis_charts": [
            study_charts.render_agreement_limits_chart(
                [cell for cell in axis_cells if cell.posture == posture], x_limits_bpm
            )
            for posture in dict.fromkeys(cell.posture for cell in axis_cells)
        ],
        "axis_rows": list(map(_format_agreement_row, axis_cells)),
        "effect_rows": [
            [
                " and ".join(factors),
                effect.term.replace(" x ", " \N{MULTIPLICATION SIGN} "),
                effect.df,
                format_number(effect.h),
                format_p_value(effect.p),
            ]
            for factors, effects in rates.effects.items()
            for effect in effects
        ],
        # The level with the smaller error comes first.
        "contrast_rows": [
            [
                factor,
                contrast.second if contrast.z > 0 else contrast.first,
                contrast.first if contrast.z > 0 else contrast.second,
                format_number(abs(contrast.z), ".2f"),
                format_p_value(contrast.p_holm),
            ]
            for factor, contrasts in rates.contrasts.items()
            for contrast in sorted(contrasts, key=lambda contrast: contrast.p)
            if contrast.p_holm < ALPHA
        ],
        "contrast_count": sum(map(len, rates.contrasts.values())),
    }


def _list_biases_and_limits(cells: Iterable[AgreementCell]) -> list[float]:
    return [
        level
        for cell in cells
        for level in (cell.agreement.bias_bpm, cell.agreement.lower_limit_bpm, cell.agreement.upper_limit_bpm)
    ]


def _format_agreement_row(cell: AgreementCell) -> list[object]:
    agreement = cell.agreement
    limits = [
        format_number(limit, "+.2f") for limit in (agreement.lower_limit_bpm, agreement.upper_limit_bpm)
    ]
    return [
        cell.posture,
        cell.site,
        cell.axis,
        f"{agreement.pairs} of {agreement.pairs + agreement.withheld}",
        format_number(agreement.coverage, ".0%"),
        format_number(agreement.bias_bpm, "+.2f"),
        # Equal limits, such as two dashes, are displayed once.
        " to ".join(dict.fromkeys(limits)),
        format_number(agreement.slope, ".2f"),
        format_number(agreement.r**2, ".3f"),
        format_p_value(agreement.rank_sum.p),
        format_p_value(agreement.signed_rank.p),
        format_p_value(cell.p_holm),
    ]
