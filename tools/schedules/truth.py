"""A simulated subject whose every sample identifies its sensor and its time."""

from collections.abc import Sequence

import numpy as np

from chestwave.dsp.arrays import Floats

# One millisecond changes x and y by up to 6 mg, which exceeds the sensors' quantization step.
ROTATION_HZ = 1.0
# Not a harmonic of `ROTATION_HZ`, so that z reveals a time error of an integer number of rotations.
Z_AXIS_HZ = 0.137
SENSOR_PHASE_STEP_RAD = 0.6
FLOW_AMPLITUDE_L_S = 2.0


class RotatingSubject:
    """Rotates a 1 g vector in the x-y plane, with a different phase for each sensor."""

    def acceleration_g(self, time_s: Floats, sensors: Sequence[int]) -> Floats:
        offset_rad = np.array(sensors) * SENSOR_PHASE_STEP_RAD
        rotation_rad = 2 * np.pi * ROTATION_HZ * time_s[:, None] + offset_rad
        z_phase_rad = 2 * np.pi * Z_AXIS_HZ * time_s[:, None] + offset_rad
        return np.stack([np.cos(rotation_rad), np.sin(rotation_rad), np.sin(z_phase_rad)], axis=-1)

    def flow_l_s(self, time_s: Floats) -> Floats:
        flow_l_s: Floats = FLOW_AMPLITUDE_L_S * np.sin(2 * np.pi * ROTATION_HZ * time_s)
        return flow_l_s
