"""The summary tables of an analysis, as formatted text for the HTML report and the server's page."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from itertools import zip_longest
from typing import Any
from urllib.parse import quote

import numpy as np

from chestwave.core.annotations import Marker, Span, sort_spans, sum_durations
from chestwave.core.positions import POSITION_NAMES
from chestwave.core.provenance import has_sensor_positions
from chestwave.core.text import (
    format_count,
    format_duration,
    format_number,
    format_percent,
    format_sensor_numbers,
    format_sentence,
    format_time_range,
    format_timestamp,
    truncate_label,
)
from chestwave.dsp.arrays import Floats
from chestwave.estimation.methods import ESTIMATION_METHODS
from chestwave.io.formats.cwr_layout import FRONT_ENDS
from chestwave.measures.activity import (
    ACTIVITY_KINDS,
    HOUR_S,
    MAX_BOUT_GAP_S,
    Activity,
    subtract_sorted_spans,
)
from chestwave.measures.agreement import AGREEMENT_TOLERANCE_BPM, Agreement, ErrorStatistics
from chestwave.measures.asynchrony import PARADOX_THRESHOLD_DEG, Asynchrony
from chestwave.measures.by_posture import MIN_SCORABLE_S, UNLABELLED_POSTURE, PostureSummary
from chestwave.measures.episodes import PARADOX, SHALLOW
from chestwave.measures.events import APNOEA_AMPLITUDE_RATIO, NOISE_AMPLITUDE_RATIO, SHALLOW_AMPLITUDE_RATIO
from chestwave.measures.results import Measures
from chestwave.pipeline.corrections import MAX_NOTE_LENGTH
from chestwave.pipeline.result import Analysis
from chestwave.report import findings
from chestwave.report.events import get_event_style, group_events_by_kind

# The result files list all events and markers.
MAX_EVENT_ROWS = 20
MAX_MARKER_ROWS = 30
MAX_MARKER_LABEL_LENGTH = 200
# The 95 % limits of agreement of Bland and Altman, and the fewest pairs with a meaningful standard deviation.
AGREEMENT_LIMIT_Z = 1.96
MIN_PAIRS_FOR_LIMITS = 3
# If episodes are scorable in less than this fraction of the trusted time, their count states that time.
MIN_SCORABLE_FRACTION = 0.8

POLARITY_DESCRIPTIONS = {
    "measured": "measured: shown by a calibrated reference, or stated by a marker or an option",
    "inferred": "inferred from the mounting, the shape of breaths, or a belt taken to rise on inspiration",
    "unknown": "unknown: inspiration may point down, with Ti and Te swapped; --inhale-at settles it",
}
EVENT_SOURCE_DESCRIPTIONS = {
    "sensors": "the sensors' motion, not from airflow",
    "flow": "the airflow, which does not show breathing effort",
    "belt": "the belt's motion, not from airflow",
}
DIAGNOSIS_DISCLAIMER = "These counts are no diagnosis, and not an apnoea index."
EVENT_COUNT_HEADER = (
    "Time",
    "Judged",
    "Rate (/min)",
    "Pauses",
    "Shallow episodes",
    "Paradoxical episodes",
    "Events per judged hour",
)
EVENT_COUNT_NOTE = (
    "Sleep and oxygen are not judged. The judged time is that in which an event could have been seen, "
    "awake or asleep. A usual breath is one of the minutes around. In a pause the breathing moves less than "
    f"{APNOEA_AMPLITUDE_RATIO:.0%} as far, or less than {NOISE_AMPLITUDE_RATIO:.0%} with no rhythm left. "
    f"In a shallow episode it moves less than {SHALLOW_AMPLITUDE_RATIO:.0%} as far, "
    f"and in a paradoxical one rib cage and abdomen are over {PARADOX_THRESHOLD_DEG:g}° apart. "
    "Pauses and episodes that touch count as one event."
).replace("%", "\u00a0%")


@dataclass(frozen=True)
class ResultTable:
    """A table with its title and footnote. The field names are keys of the server's JSON."""

    title: str
    head: list[str]
    rows: list[list[str]]
    note: str = ""
    #: Displayed in bold before the note.
    caution: str = ""
    #: The indices of the text columns, which are left-aligned. The others are right-aligned.
    text: tuple[int, ...] = (0,)
    #: For each row, the URL fragment that opens it in the viewer.
    links: tuple[str, ...] = ()


def build_report_content(analysis: Analysis) -> dict[str, Any]:
    """Return the tiles, the warnings and the applicable tables of `analysis` as JSON-compatible data."""
    tables = {
        "postures": build_posture_table(analysis),
        "activity": not analysis.activity.reason and build_activity_table(analysis),
        "agreement": analysis.agreement and _build_agreement_table(analysis.agreement),
        "breaths": analysis.breaths and _build_breath_table(analysis),
        "angles": analysis.asynchrony and _build_asynchrony_table(analysis.asynchrony),
        "health": analysis.health and _build_health_table(analysis),
    }
    return {
        "tiles": list(map(asdict, findings.build_summary_tiles(analysis))),
        "warnings": list(map(format_sentence, findings.collect_warnings(analysis))),
        "tables": {name: asdict(table) for name, table in tables.items() if isinstance(table, ResultTable)},
    }


def build_posture_table(analysis: Analysis) -> ResultTable:
    """Tabulate the time, rate and event counts of each posture and of the entire recording."""
    summary = analysis.by_posture
    totals = summary.compute_totals()
    posture_rows = summary.to_rows() if summary.posture != (UNLABELLED_POSTURE,) else {}
    rows = [[name.capitalize(), *_format_event_counts(row)] for name, row in posture_rows.items()]
    if len(rows) != 1:
        rows.append(["Whole recording", *format_total_cells(summary, analysis.rate_bpm)])
    reference = analysis.recording.reference
    source = reference.kind if reference and analysis.settings.method == "reference" else "sensors"
    note = f"They come from {EVENT_SOURCE_DESCRIPTIONS[source]}. {EVENT_COUNT_NOTE}"
    is_paradox_unscored = totals["paradox_judged_s"] < MIN_SCORABLE_FRACTION * totals["shallow_judged_s"]
    if is_paradox_unscored and totals["shallow_episodes"] > 0 and len(analysis.waveform.sensors) > 1:
        note += " Where that angle is not judged, a paradoxical episode may pass for a shallow one."
    title = "Breathing by posture" if posture_rows else "Pauses and episodes"
    return ResultTable(title, ["", *EVENT_COUNT_HEADER], rows, note, DIAGNOSIS_DISCLAIMER)


def format_total_cells(summary: PostureSummary, rate_bpm: float | None) -> list[str]:
    """Return the cells under `EVENT_COUNT_HEADER` for the totals of `summary` and the overall `rate_bpm`."""
    return _format_event_counts(summary.compute_totals() | {"rate_bpm": rate_bpm or np.nan})


def _format_event_counts(row: dict[str, float]) -> list[str]:
    pause_count = findings.get_pause_count(row)
    scorable_s = row["judged_s"]
    return [
        format_duration(row["time_s"]),
        f"{format_duration(scorable_s)} ({format_percent(round(scorable_s / row['time_s'], 3))}\u00a0%)"
        if scorable_s
        else "none",
        "no rate" if np.isnan(row["rate_bpm"]) else format_number(row["rate_bpm"]),
        "not judged" if pause_count is None else format_number(pause_count, ",.0f"),
        _format_episode_count(row, SHALLOW),
        _format_episode_count(row, PARADOX),
        format_number(row["events_per_h"]),
    ]


def _format_episode_count(row: dict[str, float], kind: str) -> str:
    if np.isnan(count := row[f"{kind}_episodes"]):
        return "not judged"
    text = f"{count:,.0f} ({format_duration(row[f'{kind}_s'])})" if count else "0"
    if 0 < (scorable_s := row[f"{kind}_judged_s"]) < MIN_SCORABLE_FRACTION * row["trusted_s"]:
        return f"{text} in {format_duration(scorable_s)} judged"
    return text


def build_activity_table(analysis: Analysis) -> ResultTable:
    """Tabulate speech, coughing and laughter by posture, by hour and for the entire recording."""
    activity = analysis.activity
    title = "Speech, coughing and laughter"
    if not activity:
        return ResultTable(
            title, [], [], f"None was found in the {format_duration(activity.scorable_s)} judged."
        )
    return ResultTable(
        title,
        ["", "Judged", *map(str.capitalize, ACTIVITY_KINDS), "Bouts of coughing", "Bouts per judged hour"],
        [
            _format_activity_row(activity, name, spans)
            for name, spans in _split_into_periods(analysis).items()
        ],
        "A classifier names these from the sensors' motion, and takes some for each other. Singing and "
        f"eating count as speech. Coughs within {MAX_BOUT_GAP_S:g} s are one bout, however many they are.",
    )


def _split_into_periods(analysis: Analysis) -> dict[str, Sequence[Span]]:
    """Return the spans of each posture and each hour, where there are several, and of the recording."""
    duration_s = analysis.recording.duration_s
    posture_spans = analysis.posture.spans if analysis.posture else ()
    by_posture = {
        name.capitalize(): subtract_sorted_spans([Span(0, duration_s)], posture_spans)
        if name == UNLABELLED_POSTURE
        else [span for span in posture_spans if span.reason == name]
        for name in analysis.by_posture.posture
    }
    hours = [
        Span(start, min(duration_s, start + HOUR_S)) for start in range(0, math.ceil(duration_s), HOUR_S)
    ]
    return {
        **(by_posture if len(by_posture) > 1 else {}),
        **{format_time_range(hour): [hour] for hour in hours if len(hours) > 1},
        "Whole recording": [Span(0, duration_s)],
    }


def _format_activity_row(activity: Activity, name: str, period: Sequence[Span]) -> list[str]:
    spans_by_kind = group_events_by_kind(activity.spans)
    scorable_s, *durations_s = (
        round(sum_durations(spans) - sum_durations(subtract_sorted_spans(spans, period)), 2)
        for spans in (activity.scorable_spans, *(spans_by_kind.get(kind, ()) for kind in ACTIVITY_KINDS))
    )
    if not scorable_s:
        return [name, "none", *[format_number(None)] * (len(ACTIVITY_KINDS) + 2)]
    edges_s = [(span.start_s, span.end_s) for span in period]
    bout_count = np.diff(np.searchsorted(activity.cough_bout_starts_s, edges_s)).sum()
    return [
        name,
        *map(format_duration, (scorable_s, *durations_s)),
        f"{bout_count:,}",
        format_number(HOUR_S * bout_count / scorable_s if scorable_s >= MIN_SCORABLE_S else None),
    ]


def _build_breath_table(analysis: Analysis) -> ResultTable:
    name = findings.get_signal_name(analysis)
    rows = [_format_breath_row(name, analysis.measures)]
    if analysis.reference:
        rows.append(_format_breath_row("reference", analysis.reference))
    caution = f"The sign of the {name} is not known, so its Ti and Te may be swapped."
    return ResultTable(
        "Breaths",
        ["", "Clear breaths", "Ti (s)", "Te (s)", "Ttot (s)", "Amplitude"],
        rows,
        "Median (quartiles) of the clear breaths.",
        caution if analysis.waveform.polarity == "unknown" else "",
    )


def _format_breath_row(name: str, measures: Measures) -> list[str]:
    calibrated = measures.waveform.calibrated
    good = findings.select_good_breaths(measures)
    amplitude = _format_quartiles(good.amplitude, ".2f" if calibrated else "#.3g")
    return [
        name.capitalize(),
        f"{len(good):,} of {len(measures.breaths):,}",
        *(_format_quartiles(times_s, ".2f") for times_s in (good.ti_s, good.te_s, good.ttot_s)),
        f"{amplitude} {findings.get_unit_label('volume', calibrated)}" if good else amplitude,
    ]


def _format_quartiles(values: Floats, spec: str) -> str:
    if not len(values):
        return format_number(None)
    low, median, high = (format_number(value, spec) for value in np.percentile(values, (25, 50, 75)))
    return f"{median} ({low}\N{EN DASH}{high})"


def compute_agreement_limits(errors: ErrorStatistics) -> tuple[float, float] | None:
    """Return the lower and upper 95 % limit of agreement, or None if `errors` has too few pairs."""
    if errors.bias is None or errors.sd is None or errors.count < MIN_PAIRS_FOR_LIMITS:
        return None
    return errors.bias - AGREEMENT_LIMIT_Z * errors.sd, errors.bias + AGREEMENT_LIMIT_Z * errors.sd


def _build_agreement_table(agreement: Agreement) -> ResultTable:
    errors_by_measure = {
        "Rate (breaths/min)": agreement.rate_bpm,
        "Onset (s)": agreement.onset_s,
        "Ti (s)": agreement.ti_s,
        "Te (s)": agreement.te_s,
        "Ttot (s)": agreement.ttot_s,
        "Tidal volume (L)": agreement.tidal_volume_l,
    }
    rows = [
        [
            name,
            f"{errors.count:,}",
            format_number(errors.bias, "+.2f"),
            " to ".join(format_number(limit, "+.2f") for limit in compute_agreement_limits(errors) or [None]),
            format_number(errors.mean_absolute, ".2f"),
        ]
        for name, errors in errors_by_measure.items()
        if errors and errors.bias is not None
    ]
    note = _describe_agreement(agreement)
    if rows:
        note += (
            " The table gives the estimate minus the reference, by window for the rate and otherwise by "
            f"breath, clear or not. The limits are the bias ± {AGREEMENT_LIMIT_Z} SD within this recording."
        )
    return ResultTable(
        "Agreement with the reference", ["", "Pairs", "Bias", "95 % limits", "Mean absolute"], rows, note
    )


def _describe_agreement(agreement: Agreement) -> str:
    text = "There is no window where both give a rate"
    if agreement.within_2_bpm_fraction is not None:
        text = (
            f"The rate is within {AGREEMENT_TOLERANCE_BPM:g} breaths/min "
            f"in {format_percent(agreement.within_2_bpm_fraction)} % "
            f"of the {format_count(agreement.rate_bpm.count, 'window')} where both give one"
        )
    if agreement.reference_breaths:
        text += (
            f". Of the reference's {format_count(agreement.reference_breaths, 'breath')}, "
            f"the estimate finds {agreement.onset_s.count:,}"
        )
        if (correlation := agreement.amplitude_correlation) is not None:
            text += f"; their amplitudes correlate at r\u00a0=\u00a0{format_number(correlation, '.2f')}"
    if agreement.reference_pauses:
        text += (
            f". Of the reference's {format_count(agreement.reference_pauses, 'pause')}, "
            f"it finds {agreement.pauses_found:,}"
        )
    return f"{text}."


def _build_asynchrony_table(asynchrony: Asynchrony) -> ResultTable:
    """Return a table without rows, whose note gives the phase angle or the reason for withholding it."""
    if asynchrony.paradox_fraction is None:
        hint = " (chestwave analyze FILE --normal START-END)" * ("normal" in asynchrony.withheld_reason)
        note = f"The phase angle is withheld: {asynchrony.withheld_reason}{hint}."
    else:
        note = (
            f"The median phase angle is {format_number(asynchrony.median_phase_deg, '.0f')}°. "
            f"It is over {PARADOX_THRESHOLD_DEG:g}°, and so paradoxical, "
            f"in {format_percent(asynchrony.paradox_fraction)} % "
            f"{findings.describe_paradox_denominator(asynchrony)}. "
            f"The rib cage is {format_sensor_numbers(asynchrony.rib_cage_sensors)}, "
            f"and the abdomen {format_sensor_numbers(asynchrony.abdomen_sensors)}, "
            f"with the sign from the {asynchrony.sign_source}."
        )
        if reason_counts := Counter(filter(None, asynchrony.reason)).most_common():
            parts = [f"{format_count(count, 'breath')} ({reason})" for reason, count in reason_counts]
            note += f" Withheld: {', '.join(parts)}."
    return ResultTable("Rib cage and abdomen", [], [], note)


def _build_health_table(analysis: Analysis) -> ResultTable:
    position_names = POSITION_NAMES if has_sensor_positions(analysis.recording) else {}
    rows = [
        [
            f"{row.sensor} {position_names.get(row.sensor, '')}",
            row.state,
            format_number(row.gravity_g, ".2f"),
            format_number(1000 * row.shake_g),
            format_percent(row.missing_fraction),
            # Clipping cannot be detected in every format, so zero is displayed as unknown.
            format_number(
                100 * row.clipped_fraction or None, ".2g" if row.clipped_fraction < 0.01 else ".1f"
            ),
            f"{row.spikes:,}",
        ]
        for row in analysis.health
    ]
    return ResultTable(
        "Sensors",
        ["Sensor", "State", "Gravity (g)", "Shake (mg)", "Missing (%)", "Clipped (%)", "Spikes"],
        rows,
        "Shake is what lies above the band of breathing: noise, heartbeat and rattling. Gaps that all "
        "sensors share do not count as missing. Spikes are lone wrong samples, which the analysis passes "
        "over. A dash is a figure that the file does not give, or no clipping seen.",
        text=(0, 1),
    )


def _format_viewer_link(kind: str, time_s: float) -> str:
    return f"?event={quote(kind)}@{time_s:.2f}"


def build_event_table(events: Iterable[Span]) -> ResultTable:
    """List `events` in time order. Beyond `MAX_EVENT_ROWS`, the longest of every kind are selected."""
    spans_by_kind = group_events_by_kind(events)
    rankings = [sorted(spans, key=lambda span: -span.duration_s) for spans in spans_by_kind.values()]
    interleaved = [span for spans in zip_longest(*rankings) for span in spans if span]
    listed = sort_spans(interleaved[:MAX_EVENT_ROWS])
    rows = [
        [
            get_event_style(span.reason).noun,
            format_timestamp(span.start_s),
            format_timestamp(span.end_s),
            format_duration(span.duration_s),
        ]
        for span in listed
    ]
    counts = [format_count(len(spans), get_event_style(kind).noun) for kind, spans in spans_by_kind.items()]
    note = f"The longest of {', '.join(counts)}. All are in the tables and summary.json."
    return ResultTable(
        "Events",
        ["Event", "From", "To", "Length"],
        rows,
        note if len(interleaved) > MAX_EVENT_ROWS else "",
        links=tuple(_format_viewer_link(span.reason, span.start_s) for span in listed),
    )


def build_marker_table(markers: Sequence[Marker]) -> ResultTable:
    listed = sorted(markers, key=lambda marker: marker.time_s)[:MAX_MARKER_ROWS]
    note = f"The first {len(listed)} of {len(markers):,}. All are in summary.json."
    return ResultTable(
        "Markers",
        ["Marker", "At"],
        [[truncate_label(row.text, MAX_MARKER_LABEL_LENGTH), format_timestamp(row.time_s)] for row in listed],
        note if len(markers) > MAX_MARKER_ROWS else "",
        links=tuple(_format_viewer_link("marker", marker.time_s) for marker in listed),
    )


def build_correction_table(analysis: Analysis) -> ResultTable:
    rows = [
        [
            f"{row.action} {truncate_label(row.kind)}".strip(),
            format_timestamp(row.start_s),
            format_timestamp(row.end_s),
            truncate_label(row.note, MAX_NOTE_LENGTH),
            truncate_label(f"{row.by} {row.at}", MAX_MARKER_LABEL_LENGTH),
            row.outcome,
        ]
        for row in analysis.corrections
    ]
    return ResultTable(
        "Corrections by a person",
        ["Correction", "From", "To", "Note", "Made", "Outcome"],
        rows,
        "Every figure of this report follows them. The recording itself is unchanged.",
        text=(0, 3, 4, 5),
    )


def list_settings(analysis: Analysis) -> list[tuple[str, str | None]]:
    """Return the name and the formatted value of each setting. One that does not apply is empty or None."""
    recording = analysis.recording
    settings = analysis.settings
    reference_text = "none"
    if reference := recording.reference:
        reference_text = f"{reference.kind}, {'calibrated' if reference.calibrated else 'not calibrated'}"
        front_end = recording.metadata.get("exported_from", recording.metadata).get("front_end")
        # The metadata of an imported file may hold an unhashable value here.
        if front_end in tuple(FRONT_ENDS) and "joined_reference" not in recording.metadata:
            reference_text += f", from {FRONT_ENDS[front_end].title}"
    sensors = analysis.waveform.sensors
    sample_rate = format_number(recording.sample_rate_hz, ".4g")
    mounting = "standard" if recording.standard_mounting else "not known"
    return [
        ("Method", _describe_method(analysis)),
        ("Estimated from", format_sensor_numbers(sensors) if sensors else None),
        ("Polarity", POLARITY_DESCRIPTIONS[analysis.waveform.polarity]),
        ("Inhaling at", ", ".join(format_timestamp(time_s, 1) for time_s in settings.inhale_at_s)),
        ("Reference's sign", (sign := settings.reference_sign) and f"{sign} on inspiration, as stated"),
        ("Least quality", f"{settings.min_quality:g}"),
        ("Rate method", settings.rate_method),
        ("Window", f"{settings.window_s:g} s"),
        ("Shortest pause", f"{settings.min_pause_s:g} s"),
        ("Rates expected", (limits := settings.rate_range_bpm) and "{:g} to {:g} a minute".format(*limits)),
        ("Normal breathing", format_time_range(settings.normal) if settings.normal else None),
        ("Samples", f"{recording.samples:,} at {sample_rate} Hz, {recording.lost_frames:,} lost"),
        ("Reference", reference_text),
        ("Mounting", mounting if recording.sensors else ""),
    ]


def _describe_method(analysis: Analysis) -> str:
    if model := analysis.model:
        return (
            f"a saved model, fitted on {format_duration(model.fitted_s)} with NMSE {model.nmse:.3f} "
            f"(cross-validated {model.cv_nmse:.3f})"
        )
    if method := ESTIMATION_METHODS.get(analysis.settings.method):
        return (
            f"{analysis.settings.method}: {method.description}; {'blind' if method.blind else 'supervised'}"
        )
    return "none: the reference alone is measured"
