"""Checking whether stored results, a model or corrections belong to a recording.

Digests decide. Files of version 0.3 have none, and are compared by values that depend on the samples alone.
"""

import csv
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from chestwave.core.chunked import AnyRecording, ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.core.identity import DIGESTS_KEY, Identity, find_digests
from chestwave.estimation.model import VolumeModel
from chestwave.io.documents import MALFORMED_DATA_ERRORS, Document
from chestwave.io.identity import attach_identity, compute_identity
from chestwave.pipeline.corrections import Correction
from chestwave.pipeline.offline import analyze_recording
from chestwave.pipeline.settings import DEFAULT_SETTINGS
from chestwave.study.cohort import RecordingResult
from chestwave.study.placement import Placement

# It allows for the rounding of other library versions. Two recordings differ by far more.
RELATIVE_TOLERANCE = 1e-5
# The relative RMS difference between two waveforms of one reference.
WAVEFORM_TOLERANCE = 0.01
# Between fits to different intervals of one recording. Attaching a sensor again changes gravity by more.
GRAVITY_TOLERANCE_G = 0.005
# The resolution of the rate in a study's table.
RATE_TOLERANCE_BPM = 0.01


def matches_recording(
    document: Document, recording: AnyRecording, compare_values: Callable[[], bool] = lambda: False
) -> bool:
    """Return whether `document` was computed from `recording`. Without digests, `compare_values` decides."""
    if document.get("subject") and recording.subject and document["subject"] != recording.subject:
        return False
    with suppress(FileNotFoundError, csv.Error, *MALFORMED_DATA_ERRORS):
        return (
            recording.identity.matches_any(document[DIGESTS_KEY])
            if DIGESTS_KEY in document
            else compare_values()
        )
    return False


def matches_analysis(summary: Document, directory: Path, chunked: ChunkedRecording) -> bool:
    """Return whether the analysis in `directory`, with this `summary`, is of `chunked` or of its prefix."""
    # The file's digest usually decides, which saves a pass over the samples.
    return matches_recording(summary, chunked) or matches_recording(
        summary, attach_identity(chunked), lambda: _compare_analysis(summary, directory, chunked)
    )


def matches_placement(
    summary: Document, directory: Path, recording: AnyRecording, placement: Placement
) -> bool:
    """Return whether the search in `directory` is of `recording`, whose new search is `placement`."""

    def compare_subsets() -> bool:
        rows = (row for row in _read_rows(directory / "subsets.csv") if row["nmse"])
        pairs = ((placement.nmse_of(map(int, row["sensors"].split())), float(row["nmse"])) for row in rows)
        errors = [abs(nmse - stored) / (nmse or 1) for nmse, stored in pairs if not math.isnan(nmse)]
        return bool(errors) and max(errors) < RELATIVE_TOLERANCE

    return matches_recording(summary, recording, compare_subsets)


def matches_model(document: Document, recording: AnyRecording, model: VolumeModel) -> bool:
    """Return whether the stored model `document` is of `recording`, whose new fit is `model`."""

    def compare_gravity() -> bool:
        gravity_g = dict(zip(model.sensors, model.gravity_g, strict=True))
        rows = [row for row in document["sensors"] if row["position"] in gravity_g]
        return bool(rows) and all(
            np.allclose(row["gravity_g"], gravity_g[row["position"]], 0, GRAVITY_TOLERANCE_G) for row in rows
        )

    return matches_recording(document, recording, compare_gravity)


def matches_study(
    summary: Document,
    directory: Path,
    identities: Sequence[Identity],
    results: Sequence[RecordingResult] | None,
) -> bool:
    """Return whether a new study has every recording of the one in `directory`.

    Before the new study has run, `results` is None, and only its `identities` are compared.
    """
    with suppress(FileNotFoundError, csv.Error, *MALFORMED_DATA_ERRORS):
        stored = summary.get(DIGESTS_KEY, [[]])
        if not all(any(new.matches_any(digests) for new in identities) for digests in stored if digests):
            return False
        if all(stored) or results is None or "command" in summary:
            return True
        rows = (row for row in _read_rows(directory / "recordings.csv") if not row["error"])
        return all(any(_matches_row(row, result) for result in results) for row in rows)
    return False


def check_corrections(corrections: Iterable[Correction], recording: AnyRecording) -> None:
    """Raise `ChestwaveError` if the ``recording`` cell of a correction identifies another recording."""
    for label in dict.fromkeys(row.recording for row in corrections):
        if (digests := find_digests(label)) and not compute_identity(recording).matches_any(digests):
            raise ChestwaveError(
                f"the corrections were made for another recording ({label.partition(' #')[0]:.80}): "
                "give this recording's corrections, or clear their `recording` column to apply them anyway"
            )


def _read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _compare_analysis(summary: Document, directory: Path, chunked: ChunkedRecording) -> bool:
    """Analyse the samples that `summary` covers, and compare values that do not depend on the settings."""
    sample_count = round(summary["duration_s"] * summary["sample_rate_hz"])
    if sample_count > chunked.samples:
        return False
    duration_s = sample_count / chunked.sample_rate_hz
    prefix = chunked if sample_count == chunked.samples else chunked.load().between(0, duration_s)
    analysis = analyze_recording(prefix, DEFAULT_SETTINGS)
    if summary["method"] == "reference":
        stored = np.array([float(row["flow"] or "nan") for row in _read_rows(directory / "waveform.csv")])
        # The polarity depends on the settings.
        error = np.abs(stored) - np.abs(analysis.waveform.flow)
        return bool(np.nansum(error**2) < WAVEFORM_TOLERANCE**2 * np.nansum(stored**2))
    levels = {row.sensor: (row.gravity_g, row.shake_g) for row in analysis.health}
    matches = [
        np.allclose((row["gravity_g"], row["shake_g"]), levels[row["sensor"]], RELATIVE_TOLERANCE, 0)
        for row in summary["sensor_health"]
        if row["sensor"] in levels and row["shake_g"] and row["state"] not in ("dead", "constant")
    ]
    return bool(matches) and all(matches)


def _matches_row(row: dict[str, str], result: RecordingResult) -> bool:
    return (
        row["subject"].removeprefix("'") == result.entry.subject
        and math.isclose(float(row["duration_s"]), result.first_pass.duration_s, rel_tol=RELATIVE_TOLERANCE)
        and abs(float(row["rate_bpm"] or 0) - (result.first_pass.rate_bpm or 0)) <= RATE_TOLERANCE_BPM
    )
