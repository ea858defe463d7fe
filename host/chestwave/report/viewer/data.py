"""Serialization of an analysis for the viewer: events, and signals quantized to one byte per sample."""

import json
import math
from base64 import b64encode
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from chestwave.core.annotations import Span
from chestwave.core.positions import POSITION_NAMES
from chestwave.core.provenance import format_recording_label, has_sensor_positions
from chestwave.core.text import pluralize, truncate_label
from chestwave.dsp.arrays import Floats
from chestwave.dsp.filters import interpolate_gaps
from chestwave.dsp.resampling import compute_block_means
from chestwave.estimation.decimation import get_decimation_factor
from chestwave.io.output import to_json_value
from chestwave.measures.activity import ACTIVITY_KINDS, SPEECH
from chestwave.measures.asynchrony import PARADOX_THRESHOLD_DEG
from chestwave.measures.episodes import PARADOX, SHALLOW
from chestwave.measures.measure import MIN_GOOD_BREATH_QUALITY
from chestwave.measures.results import Measures
from chestwave.pipeline.apply_corrections import find_blocked_intervals
from chestwave.pipeline.corrections import (
    ADD,
    CONFLICTING_KINDS,
    EXCLUDED_REASON,
    MAX_NOTE_LENGTH,
    MAX_ROW_COUNT,
    PAUSE,
    merge_spans,
)
from chestwave.pipeline.corrections_file import CORRECTION_COLUMNS, CORRECTIONS_FORMAT_VERSION
from chestwave.pipeline.result import Analysis
from chestwave.report import events, findings, palette
from chestwave.report.tables import MAX_MARKER_LABEL_LENGTH

#: The kinds of event that only the viewer displays.
VIEWER_EVENT_STYLES = {
    "no rate": events.EventStyle("stretch without a rate", palette.GREY, "No rate", strip=True),
    "disagreement": events.EventStyle("disagreement", palette.ORANGE, "Disagrees", strip=True),
    "turn": events.EventStyle("turn", palette.MUTED_TEXT_COLOUR, "Posture", strip=True),
    "marker": events.EventStyle("marker", palette.PURPLE, "Markers", strip=True),
}
# Each block of samples is scaled to its own range, so that a large movement does not flatten a pause
# elsewhere. signals.js decodes the same layout, and draws long intervals from the ranges alone.
QUANTIZATION_BLOCK_SIZE, MAX_CODE, MISSING_CODE = 64, 254, 255
# Long signals are downsampled to about these totals, which keeps the report of a night under 8 MB, but not
# below the rates that resolve breaths.
MAX_WAVEFORM_SAMPLES, MIN_WAVEFORM_RATE_HZ = 1_300_000, 5.0
MAX_SENSOR_SAMPLES, MIN_SENSOR_RATE_HZ = 1_800_000, 2.0
# The moving average that is subtracted from a sensor's signal is longer than the slowest breath.
BASELINE_WINDOW_S = 30.0
# The principal direction of each step is fitted over enough steps that a pause does not rotate it.
DIRECTION_STEP_S, DIRECTION_WINDOW_STEPS = 5.0, 25


def build_viewer_data(analysis: Analysis) -> dict[str, Any]:
    """Return the data that viewer.js displays for `analysis`."""
    recording = analysis.recording
    uncorrected = analysis.uncorrected
    signal_count = 4 if analysis.reference else 2
    reference = analysis.reference and _serialize_breathing(
        "reference", analysis.reference, uncorrected.reference or analysis.reference, signal_count
    )
    return {
        "name": recording.name,
        "label": format_recording_label(recording),
        "duration_s": recording.duration_s,
        "started": recording.started and recording.started.isoformat(),
        "breathing": _serialize_breathing(
            findings.get_signal_name(analysis), analysis.measures, uncorrected.measures, signal_count
        ),
        "reference": reference,
        # The viewer opens with the quantity that the reference measures.
        "quantity": "flow" if recording.reference and recording.reference.kind == "flow" else "volume",
        "depth": analysis.measures.depth.astype(float).round(2),
        **_serialize_sensors(analysis),
        "postures": _serialize_intervals(analysis.posture.spans if analysis.posture else ()),
        **build_viewer_events(analysis),
        "corrections": {
            "rows": list(map(asdict, analysis.corrections)),
            "columns": CORRECTION_COLUMNS,
            "format_version": CORRECTIONS_FORMAT_VERSION,
            "rivals": CONFLICTING_KINDS,
            "activity_kinds": ACTIVITY_KINDS,
            "blocked": {
                kind: list(map(asdict, intervals))
                for kinds, intervals in find_blocked_intervals(uncorrected).items()
                for kind in kinds
            },
            "longest_note": MAX_NOTE_LENGTH,
            "max_row_count": MAX_ROW_COUNT,
        },
    }


def to_embeddable_json(data: dict[str, Any]) -> str:
    """Return `data` as ASCII JSON without ``<``, so that user text cannot close a script element."""
    return json.dumps(to_json_value(data), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def build_viewer_events(analysis: Analysis) -> dict[str, Any]:
    """Return the events of `analysis` in time order, and the style of each kind.

    ``events`` has the correctable kinds as they were detected, which is the input of preview.js. The viewer
    displays ``corrected_events`` instead until the user changes the corrections.
    """
    records = [
        *(_serialize_event(span, text) for span, text in _iter_correctable_events(analysis.uncorrected)),
        *_iter_read_only_events(analysis),
        *_iter_disagreement_events(analysis),
    ]
    records.sort(key=lambda record: (record["start_s"], record["end_s"], record["kind"]))
    kinds = [*events.EVENT_STYLES, *(record["kind"] for record in records)]
    styles = {kind: events.get_event_style(kind) for kind in kinds if kind not in VIEWER_EVENT_STYLES}
    totals = analysis.by_posture.compute_totals()
    scorable_s = {
        PAUSE: totals["judged_s"],
        SHALLOW: totals["shallow_judged_s"],
        PARADOX: totals["paradox_judged_s"],
        SPEECH: analysis.activity.scorable_s,
    }
    return {
        # An empty row would imply that there were no such events.
        "unjudged": [styles[kind].row for kind, time_s in scorable_s.items() if not time_s],
        "events": records,
        "corrected_events": list(_iter_corrected_events(analysis)),
        "kinds": {
            kind: asdict(style) | {"plural": pluralize(style.noun)}
            for kind, style in (styles | VIEWER_EVENT_STYLES).items()
        },
    }


def _serialize_event(span: Span, text: str = "", **fields: object) -> dict[str, Any]:
    """Serialize `span` without rounding, so that preview.js resolves ties as the pipeline does."""
    return {"start_s": span.start_s, "end_s": span.end_s, "kind": span.reason, "text": text, **fields}


def _iter_correctable_events(analysis: Analysis) -> Iterator[tuple[Span, str]]:
    yield from ((span, "") for span in (*analysis.pauses, *analysis.episodes.spans))
    for span, probability in zip(analysis.activity.spans, analysis.activity.probability, strict=True):
        yield span, "" if np.isnan(probability) else f"probability {probability:.2f}"


def _iter_corrected_events(analysis: Analysis) -> Iterator[dict[str, Any]]:
    """Yield the correctable events and the exclusions. An event that no longer counts is ``struck``."""
    if applied := analysis.review:
        for span, row_index in applied.rejected_by.items():
            struck = "replaced" if applied.corrections[row_index].action == ADD else "rejected"
            yield _serialize_event(span, struck=struck, row_index=row_index)
        yield from (_serialize_event(span, struck="excluded") for span in applied.dropped)
        yield from (_serialize_event(span, kind=EXCLUDED_REASON) for span in applied.excluded)
    for span, text in _iter_correctable_events(analysis):
        if applied and span in applied.added_by:
            yield _serialize_event(span, added=True, row_index=applied.added_by[span])
        else:
            yield _serialize_event(span, text)


def _iter_read_only_events(analysis: Analysis) -> Iterator[dict[str, Any]]:
    yield from (
        _serialize_event(span)
        for span in events.collect_timeline_events(analysis)
        if span.reason not in (*CONFLICTING_KINDS, EXCLUDED_REASON)
    )
    withheld = events.split_at_exclusions(findings.group_withheld_windows(analysis.rates), analysis)
    yield from (
        _serialize_event(span, reason, kind="no rate")
        for reason, windows in withheld.items()
        if reason != EXCLUDED_REASON
        for span in merge_spans(windows)
    )
    for previous, current in pairwise(analysis.posture.spans if analysis.posture else ()):
        if previous.reason != current.reason:
            text = f"from {previous.reason} to {current.reason}"
            yield _serialize_event(Span(current.start_s, current.start_s, "turn"), text)
    for marker in analysis.recording.markers:
        text = truncate_label(marker.text, MAX_MARKER_LABEL_LENGTH)
        yield _serialize_event(Span(marker.time_s, marker.time_s, "marker"), text)


def _iter_disagreement_events(analysis: Analysis) -> Iterator[dict[str, Any]]:
    rates = analysis.rates
    if reference := analysis.reference:
        for index in events.find_disagreeing_windows(analysis):
            yield _serialize_event(
                Span(rates.start_s[index], rates.end_s[index], "disagreement"),
                f"{rates.rate_bpm[index]:.1f} breaths/min, "
                f"the reference {reference.rates.rate_bpm[index]:.1f}",
            )
    yield from (
        _serialize_event(span, f"a pause in the {name} alone", kind="disagreement")
        for name, pauses in events.find_unmatched_pauses(analysis).items()
        for span in pauses
    )


def _serialize_intervals(spans: Iterable[Span]) -> list[dict[str, Any]]:
    return [
        {"start_s": round(span.start_s, 2), "end_s": round(span.end_s, 2), "text": span.reason}
        for span in spans
    ]


def _round_columns(table: object, *names: str) -> dict[str, Floats]:
    return {name: getattr(table, name).astype(float).round(2) for name in names}


def _serialize_breathing(
    name: str, measures: Measures, uncorrected: Measures, signal_count: int
) -> dict[str, Any]:
    """Serialize `measures` with the `uncorrected` waveform, so that excluded intervals can be inspected.

    `signal_count` is the number of flow and volume signals that share `MAX_WAVEFORM_SAMPLES`.
    """
    waveform = uncorrected.waveform
    factor = _compute_downsampling_factor(
        signal_count * len(waveform.flow), waveform.sample_rate_hz, MAX_WAVEFORM_SAMPLES, MIN_WAVEFORM_RATE_HZ
    )
    return {
        "name": name,
        "polarity": waveform.polarity,
        **{
            quantity: quantize_signal(getattr(waveform, quantity), waveform.sample_rate_hz, factor)
            | {"unit": findings.get_unit_label(quantity, waveform.calibrated)}
            for quantity in ("volume", "flow")
        },
        "breaths": {
            **_round_columns(measures.breaths, "onset_s", "ti_s", "te_s"),
            "clear": (measures.breaths.quality >= MIN_GOOD_BREATH_QUALITY).astype(int),
        },
        "rates": _round_columns(measures.rates, "start_s", "end_s", "rate_bpm"),
        "pauses": _serialize_intervals(measures.pauses),
    }


def _serialize_sensors(analysis: Analysis) -> dict[str, Any]:
    if not (decimated := analysis.signals and analysis.signals.decimated):
        return {"sensors": [], "compartments": None}
    asynchrony = None if analysis.asynchrony and analysis.asynchrony.withheld_reason else analysis.asynchrony
    rate_hz = decimated.sample_rate_hz
    sample_count = len(decimated.gravity_g) * (len(decimated.sensors) + 2 * bool(asynchrony))
    factor = _compute_downsampling_factor(sample_count, rate_hz, MAX_SENSOR_SAMPLES, MIN_SENSOR_RATE_HZ)
    position_names = POSITION_NAMES if has_sensor_positions(analysis.recording) else {}
    faults = {row.sensor: row.state for row in analysis.health if row.state != "good"}
    sensors = [
        quantize_signal(project_principal_motion_mg(decimated.gravity_g[:, index], rate_hz), rate_hz, factor)
        | {
            "number": sensor,
            "about": ", ".join(filter(None, (position_names.get(sensor), faults.get(sensor)))),
        }
        for index, sensor in enumerate(decimated.sensors)
    ]
    compartments = asynchrony and {
        "rib_cage": quantize_signal(asynchrony.rib_cage_deg, asynchrony.sample_rate_hz, factor),
        "abdomen": quantize_signal(asynchrony.abdomen_deg, asynchrony.sample_rate_hz, factor),
        "phase_deg": asynchrony.phase_deg.round(),
        "paradox_deg": PARADOX_THRESHOLD_DEG,
    }
    return {"sensors": sensors, "compartments": compartments}


def _compute_downsampling_factor(
    sample_count: int, rate_hz: float, max_sample_count: int, min_rate_hz: float
) -> int:
    size_factor = min(math.ceil(sample_count / max_sample_count), int(rate_hz / min_rate_hz))
    return max(get_decimation_factor(rate_hz), size_factor)


def _reshape_into_blocks(values: Floats, block_size: int, fill_value: float) -> Floats:
    padding = np.full((-len(values) % block_size, *values.shape[1:]), fill_value, values.dtype)
    return np.concatenate([values, padding]).reshape(-1, block_size, *values.shape[1:])


def quantize_signal(values: Floats, sample_rate_hz: float, factor: int) -> dict[str, Any]:
    """Average every `factor` samples of `values` and encode the means in 8 bits. NaN is `MISSING_CODE`."""
    means = compute_block_means(values, factor)
    blocks = _reshape_into_blocks(means, QUANTIZATION_BLOCK_SIZE, np.nan)
    low = np.fmin.reduce(blocks, axis=1, keepdims=True)
    high = np.fmax.reduce(blocks, axis=1, keepdims=True)
    normalized = (blocks - low) / np.where(high > low, high - low, 1)
    codes = np.nan_to_num(np.rint(MAX_CODE * normalized), nan=MISSING_CODE).astype(np.uint8)
    return {
        "start_s": (factor - 1) / 2 / sample_rate_hz,
        "rate_hz": sample_rate_hz / factor,
        "low": b64encode(low.astype("<f4").tobytes()).decode(),
        "high": b64encode(high.astype("<f4").tobytes()).decode(),
        "codes": b64encode(codes.tobytes()[: len(means)]).decode(),
    }


def project_principal_motion_mg(gravity_g: Floats, sample_rate_hz: float) -> Floats:
    """Project one sensor's detrended `gravity_g`, shape (sample_count, 3), on its local principal component.

    The result does not depend on the estimate, so it can be used to check that. Its sign is arbitrary.
    """
    detrended_g = interpolate_gaps(gravity_g)
    detrended_g -= uniform_filter1d(detrended_g, max(1, round(BASELINE_WINDOW_S * sample_rate_hz)), axis=0)
    blocks = _reshape_into_blocks(detrended_g, max(1, round(DIRECTION_STEP_S * sample_rate_hz)), 0.0)
    scatter = blocks.mT @ blocks
    # All steps get equal weight, or one movement would determine the direction for minutes.
    scatter /= np.trace(scatter, axis1=1, axis2=2)[:, None, None] + np.finfo(float).tiny
    direction = np.linalg.eigh(uniform_filter1d(scatter, DIRECTION_WINDOW_STEPS, axis=0))[1][:, :, -1]
    # An eigenvector's sign is arbitrary, so each is aligned with its predecessor.
    is_reversed = np.vecdot(direction[1:], direction[:-1]) < 0
    direction[1:] *= np.cumprod(np.where(is_reversed, -1, 1))[:, None]
    projection_g = (blocks @ direction[:, :, None]).ravel()[: len(gravity_g)]
    return np.asarray(np.where(np.isnan(gravity_g[:, 0]), np.nan, 1000 * projection_g))
