import json

import numpy as np
import pytest

from chestwave.cli.simulation_commands import BREATH_HOLD_INTERVAL_S, DEMO_DURATION_S
from chestwave.core.annotations import Span
from chestwave.pipeline.acquisition import compute_true_rate_bpm
from chestwave.simulation.torso import Torso


def test_demo_matches_the_simulated_truth_and_keeps_an_earlier_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chestwave-demo").mkdir()
    result = cli("demo")
    directory, torso = tmp_path / "chestwave-demo-2", Torso(0, pauses=[Span(*BREATH_HOLD_INTERVAL_S)])
    assert result.status == 0
    assert str(directory.relative_to(tmp_path) / "report.html") in result.out
    summary = json.loads((directory / "summary.json").read_text())
    assert summary["rate_bpm"] == pytest.approx(compute_true_rate_bpm(torso, DEMO_DURATION_S), abs=0.3)
    assert (summary["pauses"], summary["lost_frames"], summary["trusted_fraction"]) == (1, 0, 1)
    time_s, flow, _ = np.loadtxt(directory / "waveform.csv", delimiter=",", skiprows=1, unpack=True)
    assert np.corrcoef(flow, torso.flow_l_s(time_s))[0, 1] > 0.95
    assert "never overwritten" in cli("demo", "--out", directory).err
