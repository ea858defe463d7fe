import json
import shlex
import subprocess
import sys

import numpy as np
import pytest

from accuracy import irregular, scoring
from accuracy.envelope import detect_with_envelope
from chestwave.core.annotations import Span
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


@pytest.mark.parametrize("group", ["manoeuvres", "noisy"])
def test_scores_match_independent_scorer(real_data, group):
    if not (scorer := real_data / "score_irregular.py").is_file():
        pytest.skip("the irregular recordings are absent")
    command = f"{shlex.quote(sys.executable)} -m chestwave analyze"
    arguments = [sys.executable, scorer, "--json", "--groups", group, "--command", command]
    expected = json.loads(subprocess.run(arguments, capture_output=True, check=True).stdout)[group]
    assert irregular.score_group(real_data, group, irregular.detect_with_chestwave) == [
        pytest.approx(expected, abs=0.002)
    ]


def test_baseline_detections_are_scored_by_minute_and_by_apnoea():
    torso = Torso(1, pauses=[Span(70, 90)], depth_changes=[(190, 0.3), (220, 1)])
    recording = simulate_recording(torso, 360, sensors=(8,), sample_rate_hz=scoring.RATE_HZ)
    detections, flow = detect_with_envelope(recording), recording.reference.values
    assert np.median(detections.rate_bpm) == pytest.approx(15, abs=1)

    # The annotations omit the shallow interval in the fourth minute, and have a false apnoea in the last.
    kinds = ("normal", "apnoea", "normal", "normal", "normal", "apnoea")
    minutes = scoring.GroundTruth([Span(60 * n, 60 * n + 60, kind) for n, kind in enumerate(kinds)], flow)
    expected = {"minutes": 6, "sensitivity": 0.5, "specificity": 0.75, "under_5": 0}
    assert scoring.score_minutes([(minutes, detections)]) == expected
    score = scoring.score_apnoeas([(scoring.GroundTruth([Span(70, 90), Span(300, 320)], flow), detections)])
    assert (score["found"], score["false_pauses"]) == (0.5, 0)
