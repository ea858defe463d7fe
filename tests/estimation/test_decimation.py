import numpy as np

from chestwave.estimation.decimation import StreamingDecimator, decimate_recording
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso


def test_result_is_independent_of_block_boundaries():
    recording = simulate_recording(Torso(1), 70, sensors=(2, 5))
    values = recording.acceleration_g
    values[100:300, 0], values[[999, 1000 + 1], 1, [0, 2]] = np.nan, 4
    expected, statistics = decimate_recording(recording)
    decimator = StreamingDecimator(80, 2)
    blocks = np.split(values, [0, 1, 3, 250, 999, 1000, 1001, 1002, 5000])
    np.testing.assert_array_equal(
        np.concatenate([*map(decimator.push, blocks), decimator.finish()]), expected.gravity_g
    )
    assert decimator.statistics.spike_counts.tolist() == statistics.spike_counts.tolist() == [0, 2]


def test_impact_and_cough_are_not_spikes():
    recording = simulate_recording(Torso(2, coughs_s=[5]), 10, sensors=(2,))
    recording.acceleration_g[100, 0] += [0.3, 0.5, 0.2]
    assert decimate_recording(recording)[1].spike_counts.tolist() == [0]
