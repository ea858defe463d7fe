import subprocess
import sys
import time

import pytest

import chestwave
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


@pytest.fixture
def recording_path(tmp_path):
    chestwave.write(simulate_recording(Torso(1), 40, sensors=[2]), path := tmp_path / "short.edf")
    return path


def test_cluster_without_a_worker_is_a_one_line_error(cli, cluster, recording_path, tmp_path, monkeypatch):
    monkeypatch.setattr("chestwave.pipeline.cluster.WORKER_TIMEOUT_S", 0.2)
    cluster.scale(0)
    cluster.sync(cluster._correct_state)
    outcome = cli(
        "analyze", recording_path, "--out", tmp_path / "out", "--scheduler", cluster.scheduler_address
    )
    assert (outcome.status, outcome.err.count("\n")) == (1, 1)
    assert "had no worker" in outcome.err


def test_lost_scheduler_is_a_one_line_error(cluster, recording_path, tmp_path):
    cluster.scale(0)
    cluster.sync(cluster._correct_state)
    command = [sys.executable, "-m", "chestwave", "analyze", recording_path, "--out", tmp_path / "out"]
    with subprocess.Popen(
        [*command, "--scheduler", cluster.scheduler_address], stderr=subprocess.PIPE, text=True
    ) as process:
        while not cluster.scheduler.tasks and process.poll() is None:
            time.sleep(0.05)
        cluster.close()
        error_output = process.communicate(timeout=60)[1]
    assert (process.returncode, error_output.count("\n")) == (1, 1)
    assert "was lost" in error_output
