"""The events of an analysis, as annotations for an export. Each is a `Span` whose ``reason`` is its kind."""

import csv
import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import msgspec

from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.io.documents import MALFORMED_DATA_ERRORS

# Two reads of one file may differ by a sample at its end, or by the padding of an EDF.
DURATION_TOLERANCE_S = 1.0


def build_annotations(intervals: Iterable[Span], analysed_s: float, recorded_s: float) -> tuple[Span, ...]:
    """Return `intervals` sorted, without duplicates, and rounded to 0.01 s as in the result tables.

    The analysed duration, `analysed_s`, must match that of the exported recording, `recorded_s`.
    """
    if not math.isclose(analysed_s, recorded_s, abs_tol=DURATION_TOLERANCE_S):
        raise ChestwaveError(
            f"the results are of {analysed_s:,.0f} s, but the recording lasts {recorded_s:,.0f} s: "
            "give the results of this recording"
        )
    rows = {(round(float(span.start_s), 2), round(float(span.end_s), 2), span.reason) for span in intervals}
    return tuple(Span(*row) for row in sorted(rows))


def read_annotations(
    directory: Path, recorded_s: float, is_same_recording: Callable[[dict[str, Any]], bool]
) -> tuple[Span, ...]:
    """Read the events from result files, which include any corrections.

    Parameters
    ----------
    directory
        The output directory of ``analyze``.
    recorded_s
        The duration of the recording to be exported.
    is_same_recording
        Takes the content of summary.json, and returns whether it belongs to that recording.
    """
    path = directory / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
        analysed_s = msgspec.convert(summary["duration_s"], float)
        # These include activities and the intervals that a correction excludes.
        intervals = [_parse_span(row, row["reason"]) for row in summary["withheld"]]
        for path in (directory / "pauses.csv", directory / "episodes.csv"):
            with path.open(newline="", encoding="utf-8-sig") as file:
                intervals += [_parse_span(row, row.get("kind", "pause")) for row in csv.DictReader(file)]
    except FileNotFoundError, NotADirectoryError:
        raise ChestwaveError(
            f"{directory} has no {path.name}: give the directory that `analyze` wrote for this recording"
        ) from None
    except (csv.Error, *MALFORMED_DATA_ERRORS):
        raise ChestwaveError(f"{path} is not as `analyze` writes it: analyse the recording again") from None
    annotations = build_annotations(intervals, analysed_s, recorded_s)
    if not is_same_recording(summary):
        raise ChestwaveError(
            f"{directory} holds the results of another recording: "
            "give --annotations the directory that `analyze` wrote for this one"
        )
    return annotations


def _parse_span(row: dict[str, Any], kind: object) -> Span:
    span = Span(float(row["start_s"]), float(row["end_s"]), msgspec.convert(kind, str))
    if not 0 <= span.start_s <= span.end_s < math.inf:
        raise ValueError(f"{span} is not an interval")
    return span
