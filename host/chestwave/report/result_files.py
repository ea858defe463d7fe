"""The result files of an analysis: summary.json and the CSV tables."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from chestwave.core.annotations import Span
from chestwave.core.identity import DIGESTS_KEY
from chestwave.core.tables import Tabular
from chestwave.core.version import __version__
from chestwave.io.output import write_csv, write_json, write_numeric_csv
from chestwave.measures.activity import ACTIVITY_KINDS, Activity
from chestwave.measures.results import Measures, Pauses
from chestwave.pipeline.result import Analysis, AppliedCorrections

ANALYSIS_FORMAT_VERSION = 1
#: Files that only some analyses write, so that one from an earlier run would not be overwritten.
OPTIONAL_FILES = (
    "reference_rates.csv",
    "reference_breaths.csv",
    "reference_pauses.csv",
    "posture.csv",
    "asynchrony.csv",
    "corrections_applied.csv",
    "report.html",
)
ANALYSIS_FILES = (
    "summary.json",
    "waveform.csv",
    "rates.csv",
    "breaths.csv",
    "pauses.csv",
    "episodes.csv",
    "activity.csv",
    "by_posture.csv",
    *OPTIONAL_FILES,
)


def write_analysis_tables(analysis: Analysis, directory: Path) -> None:
    """Write the CSV tables and summary.json of `analysis` into `directory`, replacing earlier ones.

    The summary is removed first and written last, so a directory that has one is complete.
    """
    for name in ("summary.json", *OPTIONAL_FILES):
        (directory / name).unlink(missing_ok=True)
    write_numeric_csv(
        directory / "waveform.csv",
        {
            "time": analysis.waveform.time_s.round(6),
            "flow": analysis.waveform.flow.astype(np.float32),
            "volume": analysis.waveform.volume.astype(np.float32),
        },
    )
    _write_measures(directory, "", analysis.measures, analysis.review)
    if analysis.reference:
        _write_measures(directory, "reference_", analysis.reference)
    _write_events(directory / "episodes.csv", analysis.episodes, analysis.episodes.spans, analysis.review)
    _write_events(directory / "activity.csv", analysis.activity, analysis.activity.spans, analysis.review)
    if analysis.corrections:
        _write_table(directory / "corrections_applied.csv", analysis.corrections)
    _write_table(directory / "by_posture.csv", analysis.by_posture)
    if posture := analysis.posture:
        write_csv(
            directory / "posture.csv",
            {
                "start_s": posture.start_s,
                "end_s": posture.end_s,
                "pitch_deg": posture.pitch_deg.round(1),
                "roll_deg": posture.roll_deg.round(1),
                "posture": posture.label,
                "reason": posture.reason,
            },
        )
    if asynchrony := analysis.asynchrony:
        write_csv(
            directory / "asynchrony.csv",
            {
                "onset_s": asynchrony.onset_s.round(3),
                "phase_deg": asynchrony.phase_deg.round(1),
                "paradox": np.where(np.isnan(asynchrony.phase_deg), np.nan, asynchrony.paradox),
                "reason": asynchrony.reason,
            },
        )
    write_json(directory / "summary.json", build_analysis_summary(analysis))


def build_analysis_summary(analysis: Analysis) -> dict[str, Any]:
    """Return the content of summary.json. It may contain NaN and NumPy scalars."""
    recording = analysis.recording
    score = analysis.score
    asynchrony = analysis.asynchrony
    model = analysis.model
    return {
        "format_version": ANALYSIS_FORMAT_VERSION,
        "version": __version__,
        "name": recording.name,
        "subject": recording.subject,
        DIGESTS_KEY: recording.identity.digests,
        "method": analysis.settings.method,
        "sensors": analysis.waveform.sensors,
        "duration_s": recording.duration_s,
        "start_time_s": recording.start_time_s,
        "sample_rate_hz": recording.sample_rate_hz,
        "lost_frames": recording.lost_frames,
        **_summarize_measures(analysis.measures),
        "nmse": score and score.nmse,
        "cv_nmse": score and score.cv_nmse,
        # Synchronizing a reference from another device absorbs the delay.
        "delay_s": score.delay_s if score and "joined_reference" not in recording.metadata else None,
        "reference": analysis.reference and _summarize_measures(analysis.reference),
        "agreement": analysis.agreement and asdict(analysis.agreement),
        "posture_s": analysis.posture and analysis.posture.seconds,
        "activity": _summarize_activity(analysis.activity, recording.duration_s),
        "night": round_metrics(analysis.by_posture.compute_totals()),
        "by_posture": {name: round_metrics(row) for name, row in analysis.by_posture.to_rows().items()},
        "phase_deg": asynchrony and asynchrony.median_phase_deg,
        "paradox_fraction": asynchrony and asynchrony.paradox_fraction,
        "phase_withheld": (asynchrony and asynchrony.withheld_reason) or None,
        "model": model and {"sensors": model.sensors, "nmse": model.nmse, "cv_nmse": model.score.cv_nmse},
        "sensor_health": list(map(asdict, analysis.health)),
        "gaps": list(map(asdict, recording.gaps)),
        "withheld": list(map(asdict, analysis.waveform.withheld)),
        "markers": list(map(asdict, recording.markers)),
        "corrections": analysis.review and _summarize_corrections(analysis.review),
        "notices": analysis.notices,
        "settings": asdict(analysis.settings),
    }


def round_metrics(metrics: dict[str, float]) -> dict[str, float]:
    """Round `metrics` to two decimals, and convert episode counts that are not NaN to integers."""
    return {
        name: int(value) if name.endswith("episodes") and not np.isnan(value) else round(value, 2)
        for name, value in metrics.items()
    }


def _summarize_measures(measures: Measures) -> dict[str, Any]:
    variability = measures.rates.variability[~np.isnan(measures.rates.variability)]
    return {
        "rate_bpm": measures.rate_bpm,
        "rate_withheld": measures.reason or None,
        "rate_variability": np.median(variability) if len(variability) else None,
        "trusted_fraction": measures.trusted_fraction,
        "polarity": measures.waveform.polarity,
        "calibrated": measures.waveform.calibrated,
        "breaths": len(measures.breaths),
        "pauses": len(measures.pauses),
        "tidal_volume_l": measures.tidal_volume_l,
        "minute_ventilation_l_min": measures.minute_ventilation_l_min,
    }


def _summarize_activity(activity: Activity, duration_s: float) -> dict[str, Any]:
    """Summarize `activity`. Without scorable time, its durations and counts are None, not zero."""
    return {
        "not_judged": activity.reason or None,
        "judged_s": round(activity.scorable_s, 2),
        **{f"{kind}_s": round_metrics(activity.seconds).get(kind) for kind in ACTIVITY_KINDS},
        "cough_bouts": None if activity.reason else len(activity.cough_bout_starts_s),
        "cough_bouts_per_hour": activity.cough_bouts_per_hour and round(activity.cough_bouts_per_hour, 2),
        "cough_bouts_by_hour": activity.count_cough_bouts_by_hour(duration_s),
    }


def _summarize_corrections(applied: AppliedCorrections) -> dict[str, Any]:
    return {
        "rows": len(applied.corrections),
        **applied.compute_totals(),
        "rejected": Counter(span.reason for span in applied.rejected),
        "added": Counter(span.reason for span in applied.added),
        "uncorrected": {
            **_summarize_measures(applied.uncorrected.measures),
            "night": round_metrics(applied.uncorrected.by_posture.compute_totals()),
        },
    }


def _write_table(path: Path, table: Tabular, **extra_columns: Iterable[object]) -> None:
    """Write `table` with its floats rounded to two decimals, followed by `extra_columns`."""
    columns = {name: np.asarray(values) for name, values in table._get_columns().items()}
    rounded = {
        name: array.astype(float).round(2) for name, array in columns.items() if array.dtype.kind == "f"
    }
    write_csv(path, columns | rounded | extra_columns)


def _write_events(
    path: Path, table: Tabular, events: Iterable[Span], applied: AppliedCorrections | None
) -> None:
    """Write `table`. After corrections, the column ``source`` distinguishes added and detected `events`."""
    columns = (
        {"source": ["added" if span in applied.added else "found" for span in events]} if applied else {}
    )
    _write_table(path, table, **columns)


def _write_measures(
    directory: Path, prefix: str, measures: Measures, applied: AppliedCorrections | None = None
) -> None:
    rates = measures.rates
    write_csv(
        directory / f"{prefix}rates.csv",
        {
            "start_s": rates.start_s,
            "end_s": rates.end_s,
            "rate_bpm": rates.rate_bpm.round(2),
            "quality": rates.quality.round(3),
            "variability": rates.variability.round(3),
            "reason": rates.reason,
        },
    )
    breaths = measures.breaths
    write_csv(
        directory / f"{prefix}breaths.csv",
        {
            "onset_s": breaths.onset_s.round(3),
            "ti_s": breaths.ti_s.round(3),
            "te_s": breaths.te_s.round(3),
            "ttot_s": breaths.ti_s.round(3) + breaths.te_s.round(3),
            # The unit may be arbitrary, so amplitudes are rounded to significant digits.
            "amplitude": [float(f"{amplitude:.5g}") for amplitude in breaths.amplitude.tolist()],
            "quality": breaths.quality.round(3),
        },
    )
    _write_events(directory / f"{prefix}pauses.csv", Pauses(measures.pauses), measures.pauses, applied)
