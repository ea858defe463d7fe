"""Recordings from a formula, so that results stored by a release stay theirs when the simulator changes."""

import numpy as np

import chestwave


def create_recording(seed, duration_s=40):
    """Return two sensors and a belt at 20 Hz. A longer recording of one `seed` extends a shorter one."""
    time_s = np.arange(duration_s * 20) / 20
    belt = np.sin(2 * np.pi * (0.24 + 0.01 * seed) * time_s + seed)
    # The stream of RandomState is frozen, unlike that of Generator.
    noise = np.random.RandomState(seed).normal(0, 0.002, (len(time_s), 2, 3))
    gravity_g = np.array([0.02 * seed, 0, 1])
    acceleration_g = gravity_g + belt[:, None, None] * np.array([0, 0.02, 0]) + noise
    reference = chestwave.Reference(belt.astype(np.float32), "belt")
    return chestwave.Recording(acceleration_g.astype(np.float32), 20.0, (4, 5), reference=reference)
