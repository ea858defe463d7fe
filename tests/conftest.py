import os
import signal
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from chestwave.cli.app import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

REFERENCE_DATA = Path(os.environ.get("CHESTWAVE_DATA", Path(__file__).parents[2] / "shared"))


def pytest_addoption(parser):
    parser.addoption("--port", help="run tests/hil against the physical board on this serial port")


@pytest.fixture(scope="session")
def real_data():
    """The directory of third-party files (recordings/, imports/, papers/), which the repository lacks."""
    if not (REFERENCE_DATA / "recordings").is_dir():
        pytest.skip("the real recordings are absent: give their directory in CHESTWAVE_DATA")
    return REFERENCE_DATA


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run the command line in this process: ``cli("info", path)``."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        return Outcome(exit_info.value.code, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True, scope="session")
def _restore_sigint_handler():
    """A shell starts a job in the background with SIGINT ignored, and its child processes inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def _isolate_user_environment(tmp_path_factory):
    """Keep tests away from the user's saved calibrations and from the desktop's power manager."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CHESTWAVE_CALIBRATIONS", str(tmp_path_factory.mktemp("calibrations")))
        patch.setenv("WAKEPY_FAKE_SUCCESS", "1")
        # Containers set this and users do not. It would hide output that a child fails to flush.
        patch.delenv("PYTHONUNBUFFERED", raising=False)
        yield
