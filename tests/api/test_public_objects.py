"""Public functions return public classes, which survive copying and pickling."""

import copy
import pickle
from dataclasses import replace

import pytest

import chestwave
from chestwave.pipeline.corrections import Correction
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


@pytest.fixture(scope="module")
def simulated():
    return simulate_recording(Torso(1), seconds=40, sensors=(2, 5))


def make_copies(value):
    return [value, replace(value), copy.copy(value), pickle.loads(pickle.dumps(value))]


def test_returned_recordings_are_of_the_public_class(simulated, tmp_path):
    chestwave.write(simulated, tmp_path / "a.csv")
    restored = chestwave.read(tmp_path / "a.csv")
    result_recordings = [chestwave.analyze(simulated).recording, chestwave.placement(simulated).recording]
    blocks = chestwave.read_board("virtual", seconds=0.1, sensors=[5])
    for recording in [
        *make_copies(restored),
        restored.select([5]),
        restored.between(1, 2),
        *result_recordings,
        *blocks,
    ]:
        assert type(recording) is chestwave.Recording
        assert len(recording.to_pandas()) == recording.samples


def test_analysis_is_of_the_public_class_with_and_without_corrections(simulated):
    result = chestwave.analyze(simulated, corrections=[Correction(5, 10, "exclude")])
    for duplicate in make_copies(result):
        assert type(duplicate) is type(duplicate.uncorrected) is chestwave.Analysis
        assert type(duplicate.uncorrected.recording) is chestwave.Recording
        assert (len(duplicate.corrections), len(duplicate.uncorrected.corrections)) == (1, 0)


def test_result_holds_the_recording_that_was_passed(simulated):
    constructed = chestwave.Recording(
        simulated.acceleration_g, 80.0, simulated.sensors, reference=simulated.reference
    )
    assert (
        chestwave.analyze(constructed).recording is chestwave.placement(constructed).recording is constructed
    )
    assert {type(duplicate) for duplicate in make_copies(chestwave.placement(constructed))} == {
        chestwave.PlacementResult
    }


@pytest.mark.parametrize("name", sorted(set(chestwave.__all__) - {"__version__"}))
def test_public_name_is_picklable(name):
    assert pickle.loads(pickle.dumps(getattr(chestwave, name))) is getattr(chestwave, name)
