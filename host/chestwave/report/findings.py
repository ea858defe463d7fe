"""The headline values and the warnings of an analysis, as text."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from chestwave.core.annotations import Span, sum_durations
from chestwave.core.text import format_count, format_duration, format_number, format_percent
from chestwave.estimation.decimation import FLATLINE_REASON
from chestwave.estimation.waveform import Score
from chestwave.measures.activity import Activity
from chestwave.measures.agreement import AGREEMENT_TOLERANCE_BPM
from chestwave.measures.asynchrony import Asynchrony
from chestwave.measures.episodes import EPISODE_KINDS
from chestwave.measures.measure import MIN_GOOD_BREATH_QUALITY
from chestwave.measures.posture import Posture
from chestwave.measures.results import Breaths, Measures, Rates
from chestwave.pipeline.corrections import EXCLUDED_REASON, PAUSE
from chestwave.pipeline.result import Analysis, AppliedCorrections
from chestwave.report import events

# Below this fraction, the rate omits more of the recording than it covers.
LOW_TRUSTED_FRACTION = 0.5
# Above this NMSE, the error has more than half of the reference's power.
NMSE_WARNING_THRESHOLD = 0.5
# Disagreeing windows, unmatched pauses and paradoxical breaths count as outliers up to this fraction.
WARNING_FRACTION = 0.1
# An hourly rate from less scorable time is too uncertain for a headline.
MIN_HOURLY_RATE_DURATION_S = 1800.0


@dataclass(frozen=True)
class SummaryTile:
    """One headline value. The field names are keys of the server's JSON."""

    name: str
    value: str
    unit: str = ""
    note: str = ""
    warn: bool = False


def get_unit_label(quantity: str, calibrated: bool) -> str:
    return {"flow": "L/s", "volume": "L"}[quantity] if calibrated else "a.u."


def get_signal_name(analysis: Analysis) -> str:
    """Return the name of the signal that ``analysis.measures`` describes."""
    return "reference" if analysis.settings.method == "reference" else "estimate"


def get_pause_count(row: dict[str, float]) -> float | None:
    """Return the pause count of a `PostureSummary` row or of its totals, or None if no time is scorable."""
    return row["pauses"] if row["judged_s"] or row["pauses"] else None


def select_good_breaths(measures: Measures) -> Breaths:
    return measures.breaths.select(measures.breaths.quality >= MIN_GOOD_BREATH_QUALITY)


def group_withheld_windows(table: Rates | Posture) -> dict[str, list[Span]]:
    """Group the withheld windows of `table` by reason, in descending order of total duration."""
    windows = map(Span, table.start_s.tolist(), table.end_s.tolist(), table.reason, strict=True)
    groups = events.group_events_by_kind((window for window in windows if window.reason), order=())
    return dict(sorted(groups.items(), key=lambda item: -sum_durations(item[1])))


def describe_paradox_denominator(asynchrony: Asynchrony) -> str:
    """Return the phrase that follows the percentage of paradoxical breaths."""
    scored_count = int(np.sum(~np.isnan(asynchrony.phase_deg)))
    unscored_fraction = 1 - scored_count / len(asynchrony.phase_deg)
    suffix = f"; {format_percent(unscored_fraction)} % of all breaths have none" if unscored_fraction else ""
    return f"of the {format_count(scored_count, 'breath')} with an angle{suffix}"


def build_summary_tiles(analysis: Analysis) -> list[SummaryTile]:
    """Return the headline values that apply to `analysis`, in display order."""
    measures = analysis.measures
    tiles = [_build_rate_tile(analysis), _build_trusted_tile(analysis), *_iter_event_tiles(analysis)]
    if (asynchrony := analysis.asynchrony) and asynchrony.paradox_fraction is not None:
        note = f"{describe_paradox_denominator(asynchrony)}.".capitalize()
        tiles.append(SummaryTile("Paradoxical", format_percent(asynchrony.paradox_fraction), "%", note))
    if analysis.activity:
        tiles.append(_build_activity_tile(analysis.activity))
    if measures.tidal_volume_l is not None:
        note = f"Median. Ventilation: {format_number(measures.minute_ventilation_l_min)}\u00a0L/min."
        tiles.append(SummaryTile("Tidal volume", format_number(measures.tidal_volume_l, ".2f"), "L", note))
    if analysis.score:
        tiles.append(_build_error_tile(analysis, analysis.score))
    if analysis.review:
        tiles.append(_build_correction_tile(analysis.review))
    return tiles


def collect_warnings(analysis: Analysis) -> list[str]:
    """Return the caveats on the results of `analysis`, followed by its notices."""
    return [*_iter_accuracy_warnings(analysis), *_iter_signal_warnings(analysis), *analysis.notices]


def _build_rate_tile(analysis: Analysis) -> SummaryTile:
    measures = analysis.measures
    window_rates_bpm = measures.rates.rate_bpm[~np.isnan(measures.rates.rate_bpm)]
    note = ""
    if reference := analysis.reference:
        no_rate = "no rate either" if reference.reason == measures.reason else f"no rate ({reference.reason})"
        note = f" Reference: {no_rate if reference.rate_bpm is None else format_number(reference.rate_bpm)}."
    if measures.rate_bpm is None:
        return SummaryTile("Breathing rate", "No rate", "", f"Withheld: {measures.reason}.{note}", warn=True)
    if len(window_rates_bpm) > 1:
        note = f"By window: {window_rates_bpm.min():.1f} to {window_rates_bpm.max():.1f}.{note}"
    warn = measures.trusted_fraction < LOW_TRUSTED_FRACTION
    return SummaryTile("Breathing rate", format_number(measures.rate_bpm), "breaths/min", note.strip(), warn)


def _build_trusted_tile(analysis: Analysis) -> SummaryTile:
    fraction = analysis.measures.trusted_fraction
    withheld = events.split_at_exclusions(group_withheld_windows(analysis.rates), analysis)
    durations = {reason: format_duration(sum_durations(spans)) for reason, spans in withheld.items()}
    note = ""
    # A window that is withheld only for a pause counts as trusted, provided that some window has a rate.
    if fraction and PAUSE in durations:
        note = f" It includes {durations.pop(PAUSE)} that pauses leave without a rate."
    if durations:
        note = f"Withheld: {', '.join(f'{reason} {text}' for reason, text in durations.items())}.{note}"
    if not note:
        note = f"Every window has a rate{'' if fraction == 1 else ', some around a gap or movement'}."
    warn = fraction < LOW_TRUSTED_FRACTION
    return SummaryTile("Trusted", format_percent(fraction), "% of the time", note.strip(), warn)


def _build_pause_tile(analysis: Analysis, pause_count: float | None) -> SummaryTile:
    if pause_count is None:
        note = "Not judged without clear breathing."
    elif pause_count:
        note = f"Longest: {format_duration(max(pause.duration_s for pause in analysis.pauses))}."
    else:
        note = "None where breathing could be seen." if analysis.measures.trusted_fraction < 1 else ""
    if (reference_pauses := events.get_reference_pauses(analysis)) is not None:
        note += f" Reference:\u00a0{len(reference_pauses):,}."
    unit = "" if pause_count is None else f"lasting {analysis.settings.min_pause_s:g} s or more"
    return SummaryTile("Pauses", format_number(pause_count, ",.0f"), unit, note.strip())


def _iter_event_tiles(analysis: Analysis) -> Iterator[SummaryTile]:
    totals = analysis.by_posture.compute_totals()
    yield _build_pause_tile(analysis, get_pause_count(totals))
    # The count of a kind without scorable time is NaN.
    if counts := {kind: count for kind in EPISODE_KINDS if (count := totals[f"{kind}_episodes"]) > 0}:
        parts = [f"{count:,.0f} {events.EVENT_LABELS.get(kind, kind)}" for kind, count in counts.items()]
        yield SummaryTile("Episodes", f"{sum(counts.values()):,.0f}", "", f"{', '.join(parts)}.")
    if totals["judged_s"] >= MIN_HOURLY_RATE_DURATION_S:
        note = (
            f"{totals['events']:,.0f} in {format_duration(totals['judged_s'])} judged: pauses and episodes, "
            "as one where they touch. No diagnosis, and not an apnoea index."
        )
        yield SummaryTile("Events", format_number(totals["events_per_h"]), "an hour", note)


def _build_activity_tile(activity: Activity) -> SummaryTile:
    parts = [f"{kind} {format_duration(time_s)}" for kind, time_s in activity.seconds.items() if time_s]
    note = f"{', '.join(parts).capitalize()}, in {format_duration(activity.scorable_s)} judged"
    if bout_count := len(activity.cough_bout_starts_s):
        note += f". {format_count(bout_count, 'bout of coughing')}"
        if activity.scorable_s >= MIN_HOURLY_RATE_DURATION_S:
            note += f", {format_number(activity.cough_bouts_per_hour)} an hour"
    return SummaryTile("Activity", format_duration(sum(activity.seconds.values())), "", f"{note}.")


def _is_poor_fit(score: Score) -> bool:
    return max(score.nmse, score.cv_nmse or 0) > NMSE_WARNING_THRESHOLD


def _build_error_tile(analysis: Analysis, score: Score) -> SummaryTile:
    note = "0 is perfect, 2 unrelated."
    if score.cv_nmse is not None:
        note = f"Fitted to the reference. Cross-validated: {score.cv_nmse:.3f}."
    elif model := analysis.model:
        note = f"The model's own fit: {model.nmse:.3f}, cross-validated {model.cv_nmse:.3f}."
    elif any(span.reason != EXCLUDED_REASON for span in analysis.waveform.withheld):
        note += " What is withheld counts as error."
    return SummaryTile("Waveform error", format_number(score.nmse, ".3f"), "NMSE", note, _is_poor_fit(score))


def _build_correction_tile(applied: AppliedCorrections) -> SummaryTile:
    changes = [
        f"{format_count(len(spans), events.get_event_style(kind).noun)} {action}"
        for action, changed_spans in (("rejected", applied.rejected), ("added", applied.added))
        for kind, spans in events.group_events_by_kind(changed_spans).items()
    ]
    if applied.excluded:
        suffix = f" with {format_count(len(applied.dropped), 'event')}" if applied.dropped else ""
        changes.append(f"{format_duration(applied.compute_totals()['excluded_s'])} excluded{suffix}")
    note = (
        f"{', '.join(changes) or 'Nothing changed'}. "
        f"As found: {format_count(len(applied.uncorrected.pauses), 'pause')} "
        f"and {format_count(len(applied.uncorrected.episodes), 'episode')}."
    )
    return SummaryTile("Corrections", f"{len(applied.corrections):,}", "by a person", note)


def _iter_accuracy_warnings(analysis: Analysis) -> Iterator[str]:
    if analysis.recording.duration_s < analysis.settings.window_s:
        yield f"the recording is shorter than one window of {analysis.settings.window_s:g} s"
    if analysis.rate_bpm is None:
        yield "no window gives a rate, so what is drawn below may not be breathing"
    elif (fraction := analysis.measures.trusted_fraction) < LOW_TRUSTED_FRACTION:
        yield (
            f"the rate rests on {format_percent(fraction)} % of the recording, and may not hold for the rest"
        )
    disagreement_count = len(events.find_disagreeing_windows(analysis))
    if (agreement := analysis.agreement) and disagreement_count > WARNING_FRACTION * agreement.rate_bpm.count:
        yield (
            f"the rate is more than {AGREEMENT_TOLERANCE_BPM:g} breaths/min from the reference's "
            f"in {disagreement_count:,} of {format_count(agreement.rate_bpm.count, 'window')}"
        )
    for name, pauses in events.find_unmatched_pauses(analysis).items():
        if len(pauses) > max(1, WARNING_FRACTION * len(analysis.pauses)):
            yield f"{len(pauses):,} pauses are in the {name} alone"
    if analysis.score and _is_poor_fit(analysis.score):
        yield (
            f"the waveform is far from the reference{' or withheld' if analysis.waveform.withheld else ''}, "
            "so treat the timing and size of breaths with care"
        )


def _iter_signal_warnings(analysis: Analysis) -> Iterator[str]:
    if (
        (asynchrony := analysis.asynchrony)
        and (fraction := asynchrony.paradox_fraction)
        and fraction > WARNING_FRACTION
    ):
        yield (
            f"rib cage and abdomen move against each other in {format_percent(fraction)} % "
            f"{describe_paradox_denominator(asynchrony)}"
        )
    if walking_s := sum_durations(analysis.waveform.walking_spans):
        yield (
            f"the subject seems to walk for {format_duration(walking_s)}: "
            "only breaths slower than the stride can be seen there, and no pause or episode"
        )
    for name, measures in (("signal", analysis.measures), ("reference", analysis.reference)):
        withheld = measures.waveform.withheld if measures else ()
        if flatline_s := sum_durations(span for span in withheld if span.reason == FLATLINE_REASON):
            yield (
                f"the {name} stands exactly still for {format_duration(flatline_s)}, "
                f"so it is {FLATLINE_REASON}: that is not counted as a pause"
            )
    if gaps := events.find_signal_gaps(analysis):
        yield (
            f"{format_duration(sum_durations(gaps))} of data is missing, in {format_count(len(gaps), 'gap')}"
        )
