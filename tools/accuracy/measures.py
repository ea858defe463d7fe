"""Print the accuracy of posture, breath holds, inspiration time and polarity on the real recordings.

usage: python tools/accuracy/measures.py RECORDINGS
"""

from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
from threadpoolctl import threadpool_limits

from accuracy.recordings import (
    LONG_HOLD_S,
    MIN_PAUSE_S,
    Case,
    analyze_blind,
    load_cases,
    parse_recordings_directory,
)
from chestwave import analyze
from chestwave.estimation.health import select_active_sensors

RECUMBENT_LABELS = {"left": {"left side"}, "right": {"right side"}, "supine": {"supine"}, "prone": {"prone"}}
UPRIGHT_LABELS = {"sitting", "resting"}
HOLD_TOLERANCE_S = 1.5


def print_posture_accuracy(cases: list[Case]) -> None:
    correct_count = 0
    for case in cases:
        posture = analyze_blind(case, "auto").posture
        label = Counter(posture.label if posture else [""]).most_common(1)[0][0]
        correct_count += label in RECUMBENT_LABELS.get(case.path.stem.split("-")[1], UPRIGHT_LABELS)
    print(f"postures classified correctly: {correct_count} of {len(cases)}")


def print_hold_detection(case: Case) -> None:
    recording = replace(select_active_sensors(case.recording)[0], reference=None)
    subsets = [
        subset
        for size in range(len(recording.sensors))
        for subset in combinations(recording.sensors, size + 1)
    ]
    missed = []
    for sensors in subsets:
        pauses = [
            (pause.start_s, pause.end_s)
            for pause in analyze(recording, sensors=sensors, min_pause_s=MIN_PAUSE_S).pauses
        ]
        if len(pauses) != 1 or not np.allclose(pauses[0], LONG_HOLD_S, 0, HOLD_TOLERANCE_S):
            missed.append(f"{sensors}: {np.round(pauses, 1).tolist()}")
    print(f"the hold is found by {len(subsets) - len(missed)} of {len(subsets)} subsets; not by", *missed)


def print_inspiration_bias(case: Case) -> None:
    agreement = analyze(case.recording).agreement
    assert agreement
    print(f"Ti over the mask's in {case.path.stem}: {agreement.ti_s.bias:+.2f} s")


def print_polarity_accuracy(cases: list[Case]) -> None:
    """Use every fourth key press in turn as the only inhale marker."""
    outcomes: Counter[str] = Counter()
    for recording in (case.recording for case in cases):
        assert recording.reference
        key = recording.reference.values
        for press_s in recording.time_s[1:][np.diff(key) > 1][1::4]:
            waveform = analyze(replace(recording, reference=None), inhale_at_s=press_s).waveform
            agrees = np.nansum(waveform.flow * np.interp(waveform.time_s, recording.time_s, key)) > 0
            outcomes["unsettled" if waveform.polarity != "measured" else "right" if agrees else "wrong"] += 1
    print("the sign from one marker:", dict(outcomes))


if __name__ == "__main__":
    groups = load_cases(parse_recordings_directory(__doc__), ("patch", "rig", "keyed"))
    with threadpool_limits(1):
        print_posture_accuracy(groups["patch"])
        print_hold_detection(groups["rig"][0])
        for rig_case in groups["rig"]:
            print_inspiration_bias(rig_case)
        print_polarity_accuracy(groups["keyed"])
