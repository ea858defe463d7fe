"""Loading of the real recordings, the scores that docs/accuracy.md defines, and rewriting of its tables."""

import argparse
import csv
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from chestwave import analyze
from chestwave.core.recording import Recording
from chestwave.estimation.score import compute_blind_score
from chestwave.io.output import write_text
from chestwave.io.read import read_recording
from chestwave.measures.quality import compute_tolerance_bpm
from chestwave.measures.results import Measures
from chestwave.pipeline.result import Analysis

ACCURACY_PAGE = Path(__file__).parents[2] / "docs" / "accuracy.md"
STANDARD_MOUNTING_GROUPS = ("patch", "fast")
WINDOW_S, MIN_PAUSE_S = 30.0, 6.0
PACE_TOLERANCE = 0.1
# The breath hold in rig/holds.csv. Each end must be detected within this fraction of its length.
LONG_HOLD_S, HOLD_TOLERANCE_FRACTION = (9.6, 19.9), 0.25


@dataclass(frozen=True)
class Case:
    path: Path
    recording: Recording
    #: The reference rate of each window that has one, by start time.
    rates_bpm: dict[float, float]


def load_cases(directory: Path, groups: tuple[str, ...]) -> dict[str, list[Case]]:
    rates: dict[str, dict[float, float]] = defaultdict(dict)
    with (directory / "rates.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            rates[row["file"]][float(row["start_s"])] = float(row["rate_bpm"])
    return {
        group: [
            Case(
                path,
                replace(read_recording(path), standard_mounting=group in STANDARD_MOUNTING_GROUPS),
                rates[f"{group}/{path.name}"],
            )
            for path in sorted((directory / group).iterdir())
        ]
        for group in groups
    }


def parse_paced_rate_bpm(case: Case) -> float:
    return 60 / float(case.path.stem.split("s-")[0])


def analyze_blind(case: Case, method: str) -> Analysis:
    return analyze(
        replace(case.recording, reference=None), method=method, window_s=WINDOW_S, min_pause_s=MIN_PAUSE_S
    )


def score_cases(group: str, results: list[tuple[Case, Measures]]) -> dict[str, float]:
    if group in ("paced", "shallow"):
        ratios = [(measures.rate_bpm or 0) / parse_paced_rate_bpm(case) for case, measures in results]
        return {
            "files": len(ratios),
            "right": float(np.mean(np.abs(np.subtract(ratios, 1)) <= PACE_TOLERANCE)),
        }
    pairs = []
    for case, measures in results:
        rates_by_start = dict(
            zip(measures.rates.start_s.tolist(), measures.rates.rate_bpm.tolist(), strict=True)
        )
        pairs += [(rates_by_start.get(start_s, np.nan), rate) for start_s, rate in case.rates_bpm.items()]
    estimated_bpm, true_bpm = np.transpose(pairs)
    excess = np.abs(estimated_bpm - true_bpm) - compute_tolerance_bpm(true_bpm)
    scores = {
        "windows": len(pairs),
        "right": float(np.mean(excess <= 0)),
        "wrong": float(np.mean(excess > 0)),
    }
    if results[0][0].recording.reference is None:
        return scores
    nmse = {
        case.path.stem: compute_blind_score(measures.waveform, case.recording).nmse
        for case, measures in results
    }
    if group != "rig":
        return scores | {"nmse": float(np.median(list(nmse.values())))}
    pauses = {case.path.stem: measures.pauses for case, measures in results}
    tolerance_s = HOLD_TOLERANCE_FRACTION * np.ptp(LONG_HOLD_S)
    return scores | {
        "nmse_regular": nmse["regular"],
        "nmse_holds": nmse["holds"],
        "hold_found": any(
            np.allclose((pause.start_s, pause.end_s), LONG_HOLD_S, 0, tolerance_s)
            for pause in pauses["holds"]
        ),
        "false_pauses": len(pauses["regular"]),
    }


def parse_recordings_directory(description: str | None) -> Path:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    directory: Path = parser.parse_args().recordings
    if not (directory / "rates.csv").is_file():
        parser.error(f"{directory} has no rates.csv: give the directory of the real recordings")
    return directory


def replace_table(page: str, name: str, text: str) -> str:
    pattern = rf"(<!-- table: {name} -->).*?(<!-- end of table -->)"
    return re.sub(
        pattern, lambda match: f"{match[1]}\n\n{text}\n\n{match[2]}", page, count=1, flags=re.DOTALL
    )


def rewrite_table(name: str, lines: list[list[str]], page: Path = ACCURACY_PAGE) -> None:
    """Print `lines` as a Markdown table, and replace the table `name` in `page` with it."""
    text = "\n".join(f"| {' | '.join(line)} |" for line in (lines[0], ["---"] * len(lines[0]), *lines[1:]))
    write_text(page, replace_table(page.read_text(encoding="utf-8"), name, text))
    print(text, end="\n\n", flush=True)
