"""An exclusion removes its own interval from the results, and nothing else."""

from dataclasses import replace

import numpy as np
import pytest

import chestwave
from chestwave.core.annotations import Span, spans_to_mask, sum_durations
from chestwave.core.recording import Recording, Reference
from chestwave.estimation.score import compute_blind_score
from chestwave.pipeline.apply_corrections import apply_corrections, mask_excluded_reference
from chestwave.pipeline.corrections import EXCLUDED_REASON, Correction
from chestwave.report import findings
from chestwave.report.analysis_charts import select_detail_spans
from chestwave.report.events import (
    BESIDE_EXCLUSION,
    collect_timeline_events,
    find_signal_gaps,
    find_unmatched_pauses,
    split_at_exclusions,
)
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


@pytest.fixture(scope="module")
def analysis():
    recording = simulate_recording(Torso(3, posture="supine", pauses=[Span(100, 118)]), 180, sensors=(2, 8))
    return chestwave.analyze(recording)


def apply_exclusions(original, *intervals_s):
    return apply_corrections(original, [Correction(*interval_s, "exclude") for interval_s in intervals_s])


@pytest.mark.parametrize("sample_rate_hz", [1, 3, 5, 25])
def test_exclusion_is_not_a_gap_at_any_sample_rate(sample_rate_hz):
    belt = np.sin(2 * np.pi * np.arange(300 * sample_rate_hz) / sample_rate_hz / 5)
    belt[250 * sample_rate_hz : 260 * sample_rate_hz] = np.nan
    recording = Recording(np.empty((len(belt), 0, 3)), sample_rate_hz, (), reference=Reference(belt, "belt"))
    original = chestwave.analyze(recording)
    result = apply_exclusions(original, (0, 7), (60, 120), (140.3, 150.7), (290.5, 400))
    assert len(find_signal_gaps(original)) == 1
    assert find_signal_gaps(result) == find_signal_gaps(original)


@pytest.mark.parametrize("interval_s", [(40.3, 50.7), (33, 58.5), (5, 41), (0, 5), (36.9, 39.2), (61, 177)])
def test_nmse_is_that_of_the_remaining_samples(analysis, interval_s):
    aligned = analysis.alignment
    remaining = ~spans_to_mask([Span(*interval_s)], len(aligned.reference), aligned.sample_rate_hz)
    expected = np.nansum(aligned.residual[remaining] ** 2) / np.sum(aligned.reference[remaining] ** 2)
    assert apply_exclusions(analysis, interval_s).score.nmse == pytest.approx(expected, rel=0.1)
    # A study scores its blind methods this way.
    masked = mask_excluded_reference(analysis.recording, [Correction(*interval_s, "exclude")])
    assert compute_blind_score(analysis.waveform, masked).nmse == pytest.approx(expected, rel=0.1)


def test_excluded_reference_samples_do_not_affect_the_nmse(analysis):
    reference = analysis.recording.reference
    values = reference.values + 50 * spans_to_mask([Span(41, 50)], len(reference.values), 80)
    disturbed = replace(
        analysis, recording=replace(analysis.recording, reference=replace(reference, values=values))
    )
    assert apply_exclusions(disturbed, (40.3, 50.7)).score == apply_exclusions(analysis, (40.3, 50.7)).score


def test_excluded_duration_is_exact_in_every_output(analysis):
    result = apply_exclusions(analysis, (34.3, 54.7), (107, 109))
    intervals = split_at_exclusions(findings.group_withheld_windows(result.rates), result)
    posture = result.posture
    posture_s = (posture.end_s - posture.start_s)[np.array(posture.reason) == EXCLUDED_REASON].sum()
    unscorable_s = (
        analysis.by_posture.compute_totals()["judged_s"] - result.by_posture.compute_totals()["judged_s"]
    )
    durations_s = [
        result.review.compute_totals()["excluded_s"],
        sum_durations(intervals[EXCLUDED_REASON]),
        posture_s,
        unscorable_s,
    ]
    assert durations_s == pytest.approx([22.4] * 4, abs=0.01)
    assert sum_durations(intervals[BESIDE_EXCLUSION]) == pytest.approx(30 - 20.4)
    notes = {tile.name: " ".join(tile.note.split()) for tile in findings.build_summary_tiles(result)}
    assert "excluded 22 s" in notes["Trusted"]
    assert "22 s excluded" in notes["Corrections"]


def test_exclusion_gets_no_detail_chart(analysis):
    result = apply_exclusions(analysis, (20, 90))
    titles = [
        span.reason.split(",")[0] for span in select_detail_spans(result, collect_timeline_events(result))
    ]
    assert titles == ["Typical breathing", "Longest pause"]


def test_exclusion_inside_a_pause_keeps_the_reference_pause(analysis):
    result = apply_exclusions(analysis, (107, 111))
    assert (len(result.pauses), result.reference.pauses) == (1, analysis.reference.pauses)
    assert find_unmatched_pauses(result) == {"estimate": [], "reference": []}


def test_clipped_activity_is_not_reported_as_dropped(analysis):
    with_speech = replace(apply_corrections(analysis, [Correction(20, 60, "add", "speech")]), review=None)
    partial, complete = apply_exclusions(with_speech, (25, 70)), apply_exclusions(with_speech, (15, 70))
    assert (partial.activity.spans, partial.review.dropped) == ((Span(20, 25, "speech"),), ())
    assert (complete.activity.spans, complete.review.dropped) == ((), (Span(20, 60, "speech"),))


def test_addition_across_an_exclusion_removes_no_event(analysis):
    result = apply_corrections(
        analysis, [Correction(120, 150, "exclude"), Correction(98, 160, "add", "pause")]
    )
    assert (result.pauses, result.review.rejected) == (analysis.pauses, ())
    assert result.notices[-1].endswith("so it changes nothing")


def test_clipped_addition_gets_a_notice_and_overlaps_no_event_of_its_group(analysis):
    result = apply_corrections(
        analysis, [Correction(20, 45, "add", "shallow"), Correction(40, 60, "add", "pause")]
    )
    assert (result.episodes.spans, result.pauses[0]) == ((Span(20, 45, "shallow"),), Span(45, 60, "pause"))
    assert "add pause at 40 to 60 s counts from 45 to 60 s" in result.notices[-1]
