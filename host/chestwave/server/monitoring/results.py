"""The full analysis of a served recording, its stored results, and their export for download."""

import csv
import hashlib
import io
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import msgspec

from chestwave.core.errors import ChestwaveError
from chestwave.io.documents import MALFORMED_DATA_ERRORS
from chestwave.io.output import format_csv_cell, to_json_value, write_json, write_text
from chestwave.io.read import read_chunked
from chestwave.io.write import write_recording
from chestwave.pipeline.corrections_file import read_corrections
from chestwave.pipeline.offline import analyze_recording
from chestwave.pipeline.result import Analysis
from chestwave.pipeline.settings import DEFAULT_SETTINGS, AnalysisSettings
from chestwave.server.phone import convert_journal_to_cwr
from chestwave.server.storage.directory import (
    SUMMARY_FILE,
    FileSignature,
    get_corrections_path,
    get_recording_path,
    read_json_object,
)

#: The version of `ANALYSIS_SUMMARY_FILE` and `VIEW_FILE`. Results of another version are recomputed.
RESULTS_FORMAT_VERSION = 3
ANALYSIS_SUMMARY_FILE, VIEW_FILE, REPORT_FILE = "served.json", "view.json", "report.html"
#: The columns of ``recordings.csv``: keys of ``/api/recordings``, of summary.json and of its ``activity``.
ROW_COLUMNS = ("id", "subject", "study", "file", "started", "duration_s", "state", "rate_bpm", "pauses")
SUMMARY_COLUMNS = ("rate_withheld", "trusted_fraction", "breaths", "lost_frames", "paradox_fraction")
ACTIVITY_COLUMNS = ("speech_s", "cough_s", "laugh_s", "cough_bouts")
TRAILING_COLUMNS = ("corrections", "simulated", "remarks")


class AnalysisSummary(msgspec.Struct, frozen=True, rename={"signature": "stamp"}):
    """The main results of one analysis. The field names are the keys of `ANALYSIS_SUMMARY_FILE`."""

    #: The signature of the source when the analysis began.
    signature: FileSignature
    problem: str = ""
    subject: str = ""
    posture: str = ""
    started: str | None = None
    duration_s: float | None = None
    rate_bpm: float | None = None
    #: Why `rate_bpm` is withheld.
    reason: str = ""
    #: The number of pauses, or None if no interval was scorable.
    pauses: int | None = None
    #: The revision of the corrections that were applied.
    corrections: str = ""


def analyze_source(
    source: Path, output_directory: Path, signature: FileSignature, settings: AnalysisSettings
) -> AnalysisSummary:
    """Analyse a recording with its corrections, and write the files of ``analyze`` and of the page.

    Parameters
    ----------
    source
        The recording or the phone's journal. If it is invalid, the summary's `problem` says why.
    output_directory
        The recording's results directory.
    signature
        The signature of `source` before it is read.
    settings
        Those that differ from the defaults are stored with the summary.
    """
    # The revision is read first, so that a change during the analysis triggers another.
    summary = AnalysisSummary(signature, corrections=compute_corrections_revision(source))
    # If this process is killed, the previous summary must not validate a mixture of old and new results.
    (output_directory / ANALYSIS_SUMMARY_FILE).unlink(missing_ok=True)
    try:
        analysis = _analyze_with_corrections(source, settings)
    except ChestwaveError as error:
        problem = str(error).removeprefix(f"{get_recording_path(source).name}: ")
        summary = msgspec.structs.replace(summary, problem=problem)
    else:
        summary = _write_results(analysis, output_directory, summary)
    document = {"format_version": RESULTS_FORMAT_VERSION} | msgspec.to_builtins(
        summary, enc_hook=to_json_value
    )
    if changed_settings := _get_changed_settings(settings):
        document["settings"] = changed_settings
    write_json(output_directory / ANALYSIS_SUMMARY_FILE, document)
    return summary


def load_analysis_summary(results_directory: Path, settings: AnalysisSettings) -> AnalysisSummary | None:
    """Return the stored summary, or None if it is invalid, of another version, or for other `settings`."""
    document = read_json_object(results_directory / ANALYSIS_SUMMARY_FILE)
    has_same_settings = document.get("settings", {}) == _get_changed_settings(settings)
    if has_same_settings and document.get("format_version") == RESULTS_FORMAT_VERSION:
        with suppress(msgspec.ValidationError):
            return msgspec.convert(document, AnalysisSummary)
    return None


def compute_corrections_revision(source: Path) -> str:
    """Return a hash of the corrections file of `source`, or "" if there is none."""
    with suppress(FileNotFoundError):
        return hashlib.sha256(get_corrections_path(source).read_bytes()).hexdigest()[:16]
    return ""


def ensure_recording_file(source: Path) -> Path:
    """Return the readable file of `source`, after converting it if it is a phone's journal."""
    if (path := get_recording_path(source)) != source:
        convert_journal_to_cwr(source, path)
    return path


def export_edf(source: Path, edf_path: Path) -> None:
    write_recording(read_chunked(ensure_recording_file(source)), edf_path)


def build_tables_zip(results_directory: Path, source: Path) -> bytes | None:
    """Archive the result tables and the corrections of `source`. Return None if they changed meanwhile."""
    # An analysis deletes summary.json first and writes it last.
    summary_path = results_directory / SUMMARY_FILE
    initial_signature = FileSignature.from_path(summary_path)
    buffer = io.BytesIO()
    try:
        with zipfile.ZipFile(
            buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
        ) as archive:
            for path in [*sorted(results_directory.glob("[!.]*.csv")), summary_path]:
                archive.write(path, path.name)
            if get_corrections_path(source).exists():
                archive.write(get_corrections_path(source), "corrections.csv")
    except FileNotFoundError:
        return None
    return buffer.getvalue() if FileSignature.from_path(summary_path) == initial_signature else None


def build_recordings_csv(recordings: Iterable[tuple[dict[str, Any], Path]]) -> bytes:
    """Tabulate `recordings`, each a JSON row and a results directory. Outdated results are omitted."""
    records = []
    for row, results_directory in recordings:
        is_current = row["analysed"] and not row["live"] and not row["problem"]
        remarks = [row["problem"] or ("" if is_current else "not analysed yet"), *row["warnings"]]
        record = {name: row[name] for name in (*ROW_COLUMNS, "simulated")}
        record["remarks"] = "; ".join(filter(None, remarks))
        records.append(
            _read_metrics(results_directory) | record if is_current else record | {"rate_bpm": None}
        )
    names = dict.fromkeys([*ROW_COLUMNS, *SUMMARY_COLUMNS, *(name for record in records for name in record)])
    columns = [*(name for name in names if name not in TRAILING_COLUMNS), *TRAILING_COLUMNS]
    rows = ([format_csv_cell(record.get(name)) for name in columns] for record in records)
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([columns, *rows])
    return buffer.getvalue().encode(errors="replace")


def _get_changed_settings(settings: AnalysisSettings) -> dict[str, Any]:
    return {
        name: to_json_value(value)
        for name, value in asdict(settings).items()
        if getattr(settings, name) != getattr(DEFAULT_SETTINGS, name)
    }


def _analyze_with_corrections(source: Path, settings: AnalysisSettings) -> Analysis:
    path = get_corrections_path(source)
    notices = []
    try:
        corrections = read_corrections(path) if path.exists() else ()
    except ChestwaveError as error:  # An invalid corrections file must not hide the recording.
        corrections = ()
        notices.append(f"no correction is applied: {str(error).replace(str(path), path.name)}")
    recording = read_chunked(ensure_recording_file(source))
    analysis = analyze_recording(recording, settings, None, None, corrections=corrections)
    return replace(analysis, notices=(*analysis.notices, *notices))


def _write_results(analysis: Analysis, output_directory: Path, summary: AnalysisSummary) -> AnalysisSummary:
    # Only the analysis process loads Matplotlib, which takes 30 MB.
    from chestwave.report.analysis_page import write_analysis_report
    from chestwave.report.findings import get_pause_count
    from chestwave.report.result_files import build_analysis_summary, write_analysis_tables
    from chestwave.report.tables import build_report_content
    from chestwave.report.viewer.data import build_viewer_data, to_embeddable_json

    write_analysis_tables(analysis, output_directory)
    view, metrics = build_viewer_data(analysis), build_analysis_summary(analysis)
    write_analysis_report(analysis, output_directory / REPORT_FILE, view)
    metadata = {
        "format_version": RESULTS_FORMAT_VERSION,
        "bytes": summary.signature.size,
        "corrections_revision": summary.corrections,
        "summary": metrics,
    }
    write_text(
        output_directory / VIEW_FILE, to_embeddable_json(metadata | build_report_content(analysis) | view)
    )
    pause_count = get_pause_count(analysis.by_posture.compute_totals())
    return msgspec.structs.replace(
        summary,
        subject=analysis.recording.subject,
        posture=analysis.recording.posture,
        started=view["started"],
        reason=metrics["rate_withheld"] or "",
        duration_s=metrics["duration_s"],
        rate_bpm=metrics["rate_bpm"],
        pauses=None if pause_count is None else int(pause_count),
    )


def _read_metrics(results_directory: Path) -> dict[str, Any]:
    summary = read_json_object(results_directory / SUMMARY_FILE)
    with suppress(*MALFORMED_DATA_ERRORS):
        metrics = {name: summary[name] for name in SUMMARY_COLUMNS} | summary["night"]
        metrics |= {name: summary["activity"][name] for name in ACTIVITY_COLUMNS}
        return dict(metrics, corrections=(summary.get("corrections") or {"rows": 0})["rows"])
    return {}
