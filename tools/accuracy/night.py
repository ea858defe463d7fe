"""Print the true and false shallow and paradoxical episodes in simulation, and their count in real files.

usage: python tools/accuracy/night.py RECORDINGS
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from accuracy.recordings import load_cases, parse_recordings_directory
from chestwave import analyze
from chestwave.core.annotations import Span
from chestwave.core.recording import Recording
from chestwave.measures.episodes import PARADOX, SHALLOW
from chestwave.pipeline.result import Analysis
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

SUBJECT_SEEDS = range(200, 208)
POSTURES = ("supine", "left-side", "prone", "right-side")
# Each trial has one true episode or one negative example. The posture changes after this many trials.
TRIAL_S, TRIALS_PER_POSTURE = 300.0, 6
DEPTHS = {f"shallow, {depth} of baseline": depth for depth in (0.3, 0.4, 0.5)}
NEGATIVE_KINDS = ("pause", "sighs", "movement", "gap", "lost sensor", "coughs", "pace", "nothing")
SETUPS = {"sensors 2, 5, 8, 10": ((2, 5, 8, 10), True), "sensor 2, mounting unknown": ((2,), False)}
GROUPS = ("rig", "still", "shirt", "paced", "shallow", "keyed", "noisy", "walking", "exercise", "unworn")


def simulate_night(seed: int) -> tuple[Recording, list[Span]]:
    """Return two simulated hours of one subject, and their true episodes."""
    rng, trial_count = np.random.default_rng(seed), len(POSTURES) * TRIALS_PER_POSTURE
    kinds = rng.permutation([*NEGATIVE_KINDS, *[*DEPTHS, PARADOX] * 4])
    starts_s = TRIAL_S * np.arange(trial_count) + rng.uniform(60, 90, trial_count)
    trials = list(
        map(Span, starts_s, starts_s + rng.uniform(20, 150, trial_count), kinds.tolist(), strict=True)
    )
    start_by_kind = {span.reason: span.start_s for span in trials}
    postures, rate_bpm = rng.permutation(POSTURES).tolist(), rng.uniform(11, 19)
    depths = [
        (start_by_kind["sighs"] + offset_s, depth)
        for offset_s, depth in ((0, 3.0), (6, 1.0), (60, 3.0), (66, 1.0))
    ]
    depths += [
        change
        for span in trials
        if span.reason in DEPTHS
        for change in ((span.start_s, DEPTHS[span.reason]), (span.end_s, 1))
    ]
    torso = Torso(
        seed,
        rate_bpm=rate_bpm,
        posture=postures[0],
        posture_changes=[
            (index * TRIAL_S * TRIALS_PER_POSTURE, name) for index, name in enumerate(postures) if index
        ],
        depth_changes=depths,
        phase_changes=[
            change
            for span in trials
            if span.reason == PARADOX
            for change in ((span.start_s, 180), (span.end_s, 0))
        ],
        rate_changes=[(start_by_kind["pace"], 2 * rate_bpm), (start_by_kind["pace"] + 90, rate_bpm)],
        pauses=[
            Span(start_by_kind["pause"] + offset_s, start_by_kind["pause"] + offset_s + length)
            for offset_s, length in ((0, 25), (70, 8), (120, 45))
        ],
        movements=[
            Span(start_by_kind["movement"] + offset_s, start_by_kind["movement"] + offset_s + 8)
            for offset_s in (0, 60)
        ],
        coughs_s=(start_by_kind["coughs"] + 4 * np.arange(8)).tolist(),
    )
    recording = simulate_recording(
        torso, trial_count * TRIAL_S, sensors=(2, 5, 8, 10), sample_rate_hz=40, reference=False
    )
    for name, columns, length_s in (("gap", slice(None), 40), ("lost sensor", slice(1, None), 200)):
        missing_mask = (start_by_kind[name] < recording.time_s) & (
            recording.time_s < start_by_kind[name] + length_s
        )
        recording.acceleration_g[missing_mask, columns] = np.nan
    return recording, [span for span in trials if span.reason not in NEGATIVE_KINDS]


def _is_match(detected: Span, expected: Span) -> bool:
    overlap = detected.start_s < expected.end_s and expected.start_s < detected.end_s
    return overlap and expected.reason.startswith(detected.reason)


def print_simulated_scores() -> None:
    counts: dict[str, Counter[str]] = {name: Counter() for name in SETUPS}
    errors_s: dict[str, list[float]] = {name: [] for name in SETUPS}
    for seed in SUBJECT_SEEDS:
        recording, true_spans = simulate_night(seed)
        for name, (sensors, mounted) in SETUPS.items():
            analysis = analyze(replace(recording.select(sensors), standard_mounting=mounted))
            episodes, count = analysis.episodes.spans, counts[name]
            for span in true_spans:
                middle_s = (span.start_s + span.end_s) / 2
                posture = analysis.posture.label[int(middle_s // 5)] if analysis.posture else ""
                row = f"{span.reason}{', on a side' * (span.reason == PARADOX and 'side' in posture)}"
                matches = [episode for episode in episodes if _is_match(episode, span)]
                count.update(
                    {f"{row}: simulated": 1, f"{row}: detected": bool(matches), "split": len(matches) > 1}
                )
                if matches:
                    errors_s[name] += [
                        abs(matches[0].start_s - span.start_s),
                        abs(matches[-1].end_s - span.end_s),
                    ]
            for episode in episodes:
                if not any(_is_match(episode, span) for span in true_spans):
                    is_in_paradox = any(
                        _is_match(replace(episode, reason=PARADOX), span) for span in true_spans
                    )
                    count[f"false {episode.reason}{' in a paradox' * is_in_paradox}"] += 1
    for name, count in counts.items():
        print(f"{name}: start and end are off by a median of {np.median(errors_s[name]):.1f} s")
        print(*(f"  {row}: {total}" for row, total in sorted(count.items())), sep="\n")


def _format_reference_depths(analysis: Analysis, recording: Recording) -> list[str]:
    """Format the reference's amplitude in each shallow episode, relative to its median."""
    episodes = [span for span in analysis.episodes.spans if span.reason == SHALLOW]
    reference = analyze(recording).reference if episodes else None
    if not reference:
        return ["no reference"] * len(episodes)
    onset_s, amplitude = reference.breaths.onset_s, reference.breaths.amplitude
    episode_amplitudes = [amplitude[(span.start_s <= onset_s) & (onset_s < span.end_s)] for span in episodes]
    return [
        f"{np.median(amplitudes) / np.median(amplitude):.2f}" if len(amplitudes) else "no breath"
        for amplitudes in episode_amplitudes
    ]


def main() -> None:
    for group, cases in load_cases(parse_recordings_directory(__doc__), GROUPS).items():
        analyses = [analyze(replace(case.recording, reference=None)) for case in cases]
        scorable_s = sum(analysis.by_posture.shallow_judged_s.sum() for analysis in analyses)
        depths = [
            text
            for analysis, case in zip(analyses, cases, strict=True)
            for text in _format_reference_depths(analysis, case.recording)
        ]
        total_s = sum(case.recording.duration_s for case in cases)
        print(
            f"{group}: {len(depths)} shallow in {scorable_s / 60:.0f} of {total_s / 60:.0f} min",
            *depths,
            sep="; ",
        )
    print_simulated_scores()


if __name__ == "__main__":
    main()
