"""Score every method on the real recordings, and rewrite the table in docs/accuracy.md.

usage: python tools/accuracy/blind.py RECORDINGS
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from accuracy.recordings import (
    Case,
    analyze_blind,
    load_cases,
    parse_recordings_directory,
    rewrite_table,
    score_cases,
)
from chestwave.estimation.health import select_active_sensors
from chestwave.estimation.methods import ESTIMATION_METHODS
from chestwave.measures.rate_methods import RATE_METHODS
from chestwave.measures.results import Measures
from chestwave.pipeline.offline import measure_with_rate_method
from chestwave.pipeline.result import Analysis

GROUPS = ("rig", "still", "shirt", "walking", "paced")
METHOD_PAIRS = (
    *((name, "auto") for name, method in ESTIMATION_METHODS.items() if method.blind),
    *(("auto", name) for name in RATE_METHODS),
)
# The complete pipelines of Jin, Lee and Hughes (with a blind choice of axis), which withhold nothing.
PUBLISHED_PIPELINES = (("pca", "spectral-peak"), ("lowpass-ica", "cepstrum"), ("best-axis", "wavelet"))
COLUMNS = (
    "rig NMSE regular",
    "rig NMSE holds",
    "long hold, false pauses",
    "still NMSE",
    "still right, wrong",
    "shirt NMSE",
    "shirt right, wrong",
    "walking right, wrong",
    "paced",
)


def measure_as_published(analysis: Analysis, rate_method: str) -> Measures:
    """Return the measures with the result of `rate_method` in every window, regardless of quality."""
    volume, rate_hz, rates = analysis.waveform.volume, analysis.waveform.sample_rate_hz, analysis.rates
    windows = (np.column_stack([rates.start_s, rates.end_s]) * rate_hz).round().astype(int)
    rate_bpm = np.array([RATE_METHODS[rate_method](volume[start:stop], rate_hz) for start, stop in windows])
    overall_bpm = RATE_METHODS[rate_method](volume, rate_hz)
    return replace(analysis.measures, rates=replace(rates, rate_bpm=rate_bpm), rate_bpm=overall_bpm)


def format_blind_cells(scores: dict[str, dict[str, float]]) -> list[str]:
    rig, still, shirt, walking, paced = (scores[group] for group in GROUPS)

    def format_rates(group: dict[str, float]) -> str:
        return f"{group['right']:.2f}, {group['wrong']:.2f}"

    return [
        f"{rig['nmse_regular']:.3f}",
        f"{rig['nmse_holds']:.3f}",
        f"{'found' if rig['hold_found'] else 'missed'}, {rig['false_pauses']}",
        f"{still['nmse']:.2f}",
        format_rates(still),
        f"{shirt['nmse']:.2f}",
        format_rates(shirt),
        format_rates(walking),
        f"{paced['right'] * paced['files']:.0f}/{paced['files']}",
    ]


def format_supervised_cells(cases: dict[str, list[Case]], method: str) -> list[str]:
    """Score only against the mask: for a belt, the supervised and the blind NMSE use different bands."""
    fits = {
        case.path.stem: ESTIMATION_METHODS[method].estimate(select_active_sensors(case.recording)[0]).fit
        for case in cases["rig"]
    }
    cells = [f"{fit.nmse:.3f} ({fit.cv_nmse:.3f})" for fit in (fits["regular"], fits["holds"]) if fit]
    return cells + [""] * (len(COLUMNS) - len(cells))


def build_table(cases: dict[str, list[Case]]) -> list[list[str]]:
    @functools.cache
    def analyze_group(method: str, group: str) -> list[Analysis]:
        return [analyze_blind(case, method) for case in cases[group]]

    def score_method(
        method: str, rate_method: str, measure: Callable[[Analysis, str], Measures]
    ) -> list[str]:
        scores = {}
        for group, members in cases.items():
            measures = [measure(analysis, rate_method) for analysis in analyze_group(method, group)]
            scores[group] = score_cases(group, list(zip(members, measures, strict=True)))
        return format_blind_cells(scores)

    lines = [["`--method`", "`--rate-method`", *COLUMNS]]
    lines += [
        [method, rate, *score_method(method, rate, measure_with_rate_method)] for method, rate in METHOD_PAIRS
    ]
    lines += [
        [method, f"{rate}, as published", *score_method(method, rate, measure_as_published)]
        for method, rate in PUBLISHED_PIPELINES
    ]
    lines += [
        [f"{name}, not blind (cross-validated)", "", *format_supervised_cells(cases, name)]
        for name, method in ESTIMATION_METHODS.items()
        if not method.blind
    ]
    return lines


def main() -> None:
    with threadpool_limits(1):
        rewrite_table("methods", build_table(load_cases(parse_recordings_directory(__doc__), GROUPS)))


if __name__ == "__main__":
    main()
