from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import chestwave
from chestwave import Marker, Span
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


@pytest.fixture(autouse=True)
def _use_headless_backend():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def recording():
    """150 s at 80 Hz, with a pause from 40 to 55 s and a gap from 100 to 105 s."""
    simulated = simulate_recording(Torso(seed=1, pauses=[Span(40, 55)]), 150, sensors=(2, 5, 8))
    simulated.acceleration_g[8000:8400] = simulated.reference.values[8000:8400] = np.nan
    return replace(simulated, markers=(Marker(20.0, "door"), Marker(120.5, "cough")), lost_frames=400)


@pytest.fixture(scope="session")
def result(recording):
    return chestwave.analyze(recording)


@pytest.fixture(scope="session")
def placement_result(recording):
    return chestwave.placement(recording)
