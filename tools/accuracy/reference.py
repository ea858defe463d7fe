"""Print the accuracy of the clock alignment of ``--reference``, and whether it rejects a mismatched one.

usage: python tools/accuracy/reference.py RECORDINGS

Each recording's mask or belt is given a known offset and drift. The error is measured at the middle of the
recording against the timing in the file, so it includes any lag of the file's reference.
"""

from collections import defaultdict

import numpy as np

from accuracy.recordings import parse_recordings_directory
from chestwave.core.recording import Recording
from chestwave.io.alignment import AlignmentError, ClockModel, estimate_clock_model
from chestwave.io.read import read_recording

TRUE_CLOCK = ClockModel(offset_s=7.1, drift=0.02)
RATE_HZ = 25
GROUPS = ("rig", "shirt", "still", "walking")
# A subject's two files are adjacent, so another subject's file is at least two positions away.
MISMATCH_OFFSETS = (2, 5, 11)


def align_reference(recording: Recording, source: Recording) -> ClockModel | None:
    assert source.reference is not None
    true_s = np.arange(TRUE_CLOCK.offset_s, source.duration_s, 1 / RATE_HZ / (1 + TRUE_CLOCK.drift))
    values = np.interp(true_s, source.time_s, source.reference.values)
    try:
        return estimate_clock_model(recording, values, RATE_HZ, source.reference.kind == "flow")[0]
    except AlignmentError:
        return None


def main() -> None:
    directory = parse_recordings_directory(__doc__)
    files = [
        (group, read_recording(path))
        for group in GROUPS
        for path in sorted((directory / group).glob("*.csv"))
    ]
    errors = defaultdict(list)
    for group, recording in files:
        if clock := align_reference(recording, recording):
            middle_s = recording.duration_s / 2
            reference_time_s = (middle_s - TRUE_CLOCK.offset_s) * (1 + TRUE_CLOCK.drift)
            errors[group].append(
                (
                    clock.offset_s + reference_time_s / (1 + clock.drift) - middle_s,
                    clock.drift - TRUE_CLOCK.drift,
                )
            )
    for group in GROUPS:
        print(f"{group}: {len(errors[group])} of {sum(name == group for name, _ in files)} aligned")
        for error_s, drift in errors[group]:
            print(f"  {error_s:+.2f} s, drift off by {drift:+.3%}")
    pairs = [
        (recording, files[(index + offset) % len(files)][1])
        for index, (_, recording) in enumerate(files)
        for offset in MISMATCH_OFFSETS
    ]
    accepted_count = sum(bool(align_reference(*pair)) for pair in pairs)
    print(f"another recording's reference: {accepted_count} of {len(pairs)} accepted")


if __name__ == "__main__":
    main()
