"""The findings of a study as text, for the terminal and the report."""

from collections.abc import Iterator

import numpy as np

from chestwave.core.text import (
    describe_sensor_set,
    format_count,
    format_number,
    format_percent,
    format_sensor_numbers,
)
from chestwave.study.cohort import PostureStudy, Study
from chestwave.study.rate_agreement import COMBINED_AXIS

MIN_DISPLAYED_P_VALUE = 0.001


def format_p_value(p: float, prefix: str = "") -> str:
    """Return ``< 0.001``, or else `prefix` and `p` to three decimals. NaN gives a dash."""
    return f"< {MIN_DISPLAYED_P_VALUE}" if p < MIN_DISPLAYED_P_VALUE else prefix + format_number(p, ".3f")


def describe_significance(posture: PostureStudy) -> str:
    """Return the outcome of the tests of the positions and, if it could be made, of the sides."""
    if not posture.recommended:
        text = "the sensors explain less than half of the reference on held-out data"
    elif positions := posture.significant_positions:
        verb = "are" if len(positions) > 1 else "is"
        text = f"{format_sensor_numbers(positions, 'position')} {verb} chosen more often than by chance"
    else:
        text = "no position is chosen more often than by chance, so others may do as well"
    test = posture.side_test
    if not np.isnan(test.p_holm):
        outcome = f"the {test.winner} side is better" if test.winner else "neither side is shown to be better"
        text += f"; {outcome} (p {format_p_value(test.p_holm, '= ')})"
    return text


def describe_study_results(study: Study) -> Iterator[str]:
    """Yield a line on the positions in each posture, then one on each rate agreement of ``auto``."""
    if unpaired_count := sum(not result.first_pass.rates for result in study.results):
        yield (
            f"{format_count(unpaired_count, 'recording')} without a reference or a sensor: "
            "see recordings.csv for rate, pauses and episodes"
        )
    for posture in study.postures:
        advice = (
            f"use {describe_sensor_set(posture.recommended)}" if posture.recommended else "no recommendation"
        )
        yield (
            f"{posture.posture}: {advice} "
            f"(cross-validated NMSE {posture.selected_size_result.ranked_cv_nmse:.3f}); "
            f"{describe_significance(posture)}"
        )
    for cell in (cell for cell in study.rates.cells if cell.axis == COMBINED_AXIS):
        agreement = cell.agreement
        line = f"{cell.posture}, {cell.site}: a rate in {format_percent(agreement.coverage)}% of the windows"
        if agreement.pairs:
            line += f", bias {agreement.bias_bpm:+z.2f} breaths/min"
        if agreement.pairs > 1:
            line += (
                f", limits of agreement {agreement.lower_limit_bpm:+z.2f} "
                f"to {agreement.upper_limit_bpm:+z.2f}"
            )
        yield line
