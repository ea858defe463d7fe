import pytest

from chestwave.server.monitoring import catalogue
from tests.server.serving import IdleWorker, Lab, SimulatedRecorder, ThreadWorker


@pytest.fixture
def idle_lab(tmp_path, monkeypatch):
    """A server that stores uploads, but runs no estimator and no analysis."""
    monkeypatch.setattr(catalogue, "WorkerProcess", IdleWorker)
    with Lab(tmp_path / "served") as lab:
        yield lab.start()


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A server that computes in threads, and scans its directory frequently."""
    monkeypatch.setattr(catalogue, "WorkerProcess", ThreadWorker)
    monkeypatch.setattr(catalogue, "SCAN_INTERVAL_S", 0.05)
    monkeypatch.setattr(catalogue, "COPY_COMPLETION_DELAY_S", 0.1)
    with Lab(tmp_path / "served") as lab:
        yield lab.start()


@pytest.fixture
def recorder(tmp_path):
    with SimulatedRecorder(tmp_path / "night.cwr") as recording:
        yield recording


@pytest.fixture(scope="session")
def cwr_bytes(tmp_path_factory):
    """The bytes of a finished recording of 40 s."""
    return SimulatedRecorder(tmp_path_factory.mktemp("night") / "night.cwr").record(40).finish().read_bytes()
