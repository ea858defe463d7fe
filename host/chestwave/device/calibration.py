"""Calibration of the accelerometers in six static poses, and of the airflow with a syringe."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.device.frames import Frames
from chestwave.device.link import BoardLink
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.stream import capture_frames
from chestwave.dsp.arrays import Floats, Ints
from chestwave.io.calibration import AirflowCalibration, SensorCalibration
from chestwave.io.formats.cwr_layout import FRONT_ENDS

#: The reading of an ideal sensor in each pose, in g.
POSES = {
    "z up": (0, 0, 1),
    "z down": (0, 0, -1),
    "y up": (0, 1, 0),
    "y down": (0, -1, 0),
    "x up": (1, 0, 0),
    "x down": (-1, 0, 0),
}
ZERO_FLOW_STEP, STROKE_STEP = "no flow", "strokes"
STATIC_CAPTURE_S = 2.0
STROKE_CAPTURE_S = 20.0
MAX_ATTEMPT_COUNT = 5

# The datasheet's maximum offsets (150, 150 and 250 mg) alone can appear as a tilt of 20 degrees.
MAX_POSE_ERROR_DEG = 30.0
MIN_GRAVITY_G, MAX_GRAVITY_G = 0.6, 1.4
# Chip noise is 3 mg per sample, and under 1 mg in the mean of a segment. A hand-held sensor exceeds both.
POSE_SEGMENT_COUNT = 8
MAX_POSE_DRIFT_G = 0.008
MAX_POSE_STD_G = 0.015
# The residual when one pose is misaligned by 3.5 degrees.
MAX_RESIDUAL_G = 0.02
# The datasheet's sensitivity tolerance is 10 %.
GAIN_TOLERANCE = 0.2

# Flow belongs to a stroke above both this multiple of the noise and this fraction of the peak.
STROKE_NOISE_MULTIPLE = 8
STROKE_PEAK_FRACTION = 0.1
MIN_STROKE_COUNT = 4
STROKE_TOLERANCE = 0.05


class MisalignedPoseError(ChestwaveError):
    """The two opposite `poses` are inconsistent with the other four."""

    def __init__(self, message: str, poses: Sequence[str]) -> None:
        super().__init__(message)
        self.poses = tuple(poses)


@dataclass(frozen=True)
class AirflowZero:
    counts: float
    noise_counts: float
    front_end: str


@dataclass(frozen=True)
class Calibrator:
    """Guides an operator through the calibration steps, and repeats a step whose data are rejected."""

    link: BoardLink
    #: Receives a step's name (a key of POSES, ZERO_FLOW_STEP or STROKE_STEP) and its instruction, and
    #: returns when the operator is ready.
    prepare_step: Callable[[str, str], None]
    #: Receives the reason why a step was rejected.
    report_rejection: Callable[[str], None]

    def calibrate_sensors(self, sensors: Sequence[int]) -> dict[int, SensorCalibration]:
        """Measure `sensors` in the six poses, and return the calibration of each."""
        readings_g = {pose: self._measure_pose(pose, sensors) for pose in POSES}
        for _ in range(MAX_ATTEMPT_COUNT - 1):
            try:
                return fit_sensor_calibrations(readings_g, sensors)
            except MisalignedPoseError as error:
                self.report_rejection(str(error))
                readings_g |= {pose: self._measure_pose(pose, sensors) for pose in error.poses}
        return fit_sensor_calibrations(readings_g, sensors)

    def calibrate_airflow(self, syringe_l: float) -> AirflowCalibration:
        """Measure the zero, then the scale from strokes of a syringe of `syringe_l` litres."""
        zero = self._run_step(
            ZERO_FLOW_STEP,
            "Fit the syringe where the subject would breathe, push the plunger in, and leave it.",
            lambda frames: estimate_airflow_zero(
                _get_valid_airflow(frames, "without flow: run `chestwave doctor`"),
                self.link.identity.settings.airflow,
            ),
        )
        return self._run_step(
            STROKE_STEP,
            "Push the plunger in. When measuring starts, pull it fully out and push it fully in, "
            f"repeatedly for {STROKE_CAPTURE_S:g} s, taking 2 to 3 s for each stroke.",
            lambda frames: fit_airflow_calibration(
                zero,
                _get_valid_airflow(frames, "during a stroke: move the plunger slower"),
                protocol.DEFAULT_RATE_HZ,
                syringe_l,
            ),
            seconds=STROKE_CAPTURE_S,
        )

    def _measure_pose(self, pose: str, sensors: Sequence[int]) -> Floats:
        axis, direction = pose.split()
        return self._run_step(
            pose,
            f"Set the sensors down with their {axis} arrows pointing {direction}.",
            lambda frames: compute_pose_mean(pose, frames.acceleration_g[:, np.array(sensors) - 1], sensors),
            sensors,
        )

    def _run_step[T](
        self,
        step: str,
        instruction: str,
        evaluate: Callable[[Frames], T],
        sensors: Sequence[int] = (),
        seconds: float = STATIC_CAPTURE_S,
    ) -> T:
        configuration = SamplingConfiguration(dict.fromkeys(sensors, protocol.DEFAULT_RANGE_G))
        for _ in range(MAX_ATTEMPT_COUNT):
            self.prepare_step(step, instruction)
            frames = capture_frames(self.link, configuration, seconds)
            try:
                return evaluate(frames)
            except ChestwaveError as error:
                self.report_rejection(str(error))
        raise ChestwaveError(
            f"step {step!r} was rejected {MAX_ATTEMPT_COUNT} times: fix the reported cause, and start again"
        )


def compute_pose_mean(pose: str, samples_g: Floats, sensors: Sequence[int]) -> Floats:
    """Return the mean of `samples_g`, shape (samples, sensors, 3), if all `sensors` rested in `pose`."""
    for sensor, vectors_g in zip(sensors, samples_g.swapaxes(0, 1), strict=True):
        if len(vectors_g) < POSE_SEGMENT_COUNT or np.isnan(vectors_g).any():
            raise ChestwaveError(f"sensor {sensor} dropped out: check its cable, or run `chestwave doctor`")
        segment_means_g = [segment.mean(axis=0) for segment in np.array_split(vectors_g, POSE_SEGMENT_COUNT)]
        drift_g = np.ptp(segment_means_g, axis=0).max()
        if drift_g > MAX_POSE_DRIFT_G or vectors_g.std(axis=0).max() > MAX_POSE_STD_G:
            raise ChestwaveError(
                f"sensor {sensor} moved by {1000 * np.ptp(vectors_g, axis=0).max():.0f} mg: "
                "rest it on a firm table and do not touch it"
            )
        mean_g = vectors_g.mean(axis=0)
        magnitude_g = np.linalg.norm(mean_g)
        if not MIN_GRAVITY_G < magnitude_g < MAX_GRAVITY_G:
            raise ChestwaveError(
                f"sensor {sensor} reads {magnitude_g:.2f} g at rest, expected 1: run `chestwave doctor`"
            )
        error_deg = np.degrees(np.arccos(np.clip(mean_g @ POSES[pose] / magnitude_g, -1, 1)))
        if error_deg > MAX_POSE_ERROR_DEG:
            nearest_pose = max(POSES, key=lambda name: mean_g @ POSES[name])
            orientation = f"{error_deg:.0f} degrees off" if nearest_pose == pose else nearest_pose
            raise ChestwaveError(f"sensor {sensor} is {orientation}: turn it to {pose}")
    reading_g: Floats = samples_g.mean(axis=0)
    return reading_g


def fit_sensor_calibrations(
    readings_g: Mapping[str, Floats], sensors: Sequence[int]
) -> dict[int, SensorCalibration]:
    """Fit a 12-parameter affine correction to each sensor by least squares (Fekr et al. 2014, section II).

    Parameters
    ----------
    readings_g
        The mean reading in each of the POSES, shape (sensors, 3).
    sensors
        The sensor number of each row.
    """
    gravity_g = np.array(list(POSES.values()), dtype=np.float64)
    calibrations = {}
    for index, sensor in enumerate(sensors):
        design_matrix = np.array([[*readings_g[pose][index], 1.0] for pose in POSES])
        matrix = np.linalg.lstsq(design_matrix, gravity_g)[0]
        residuals_g = np.linalg.norm(design_matrix @ matrix - gravity_g, axis=1)
        if residuals_g.max() > MAX_RESIDUAL_G:
            # The fit splits a pose's error equally with its opposite, so only the pair can be identified.
            pair_index = int(residuals_g.argmax()) // 2 * 2
            pair = list(POSES)[pair_index : pair_index + 2]
            raise MisalignedPoseError(
                f"sensor {sensor} was misaligned in {' or '.join(pair)} (residual "
                f"{1000 * residuals_g.max():.0f} mg, limit {1000 * MAX_RESIDUAL_G:.0f}): "
                "attach it firmly, and use a level table",
                pair,
            )
        if abs(np.diag(matrix) - 1).max() > GAIN_TOLERANCE:
            raise ChestwaveError(
                f"sensor {sensor}'s sensitivity is over {GAIN_TOLERANCE:.0%} from the datasheet's: replace it"
            )
        calibrations[sensor] = SensorCalibration(
            tuple(map(tuple, matrix.tolist())), float(np.sqrt(np.mean(residuals_g**2))), _get_timestamp()
        )
    return calibrations


def estimate_airflow_zero(counts: Ints, front_end: str = protocol.ADC) -> AirflowZero:
    """Return the level and noise of `counts`, which `front_end` measured without flow."""
    if FRONT_ENDS[front_end].convert_counts(counts).std() > FRONT_ENDS[front_end].max_noise:
        raise ChestwaveError("the airflow input is not steady: do not touch the syringe, and avoid draughts")
    return AirflowZero(float(counts.mean()), max(float(counts.std()), 1.0), front_end)


def fit_airflow_calibration(
    zero: AirflowZero, counts: Ints, sample_rate_hz: float, syringe_l: float
) -> AirflowCalibration:
    """Return the scale at which each full stroke integrates to the syringe's volume.

    Parameters
    ----------
    zero
        The level and noise without flow.
    counts
        The airflow input during the strokes. The first stroke is a pull, which is an inspiration.
    sample_rate_hz
        The sample rate of `counts`.
    syringe_l
        The volume of one stroke.
    """
    flow = counts.astype(np.float64) - zero.counts
    threshold = max(STROKE_NOISE_MULTIPLE * zero.noise_counts, STROKE_PEAK_FRACTION * abs(flow).max())
    flow_indices = np.flatnonzero(abs(flow) > threshold)
    # A stroke lasts until the flow reverses, so a pause does not split it.
    reversals = np.flatnonzero(np.diff(np.sign(flow[flow_indices])))
    starts = np.append(0, (flow_indices[reversals] + flow_indices[reversals + 1]) // 2)
    volumes = abs(np.add.reduceat(flow, starts)) / sample_rate_hz
    # The start and the end of the capture may each have truncated a stroke.
    if abs(flow[0]) > STROKE_NOISE_MULTIPLE * zero.noise_counts:
        volumes = volumes[1:]
    if len(volumes) > 1 and volumes[-1] < (1 - STROKE_TOLERANCE) * np.median(volumes):
        volumes = volumes[:-1]
    if len(volumes) < MIN_STROKE_COUNT:
        raise ChestwaveError(
            f"{len(volumes) if len(flow_indices) else 0} full strokes were detected: "
            f"check the tubing, and make at least {MIN_STROKE_COUNT}"
        )
    error = float(abs(volumes / volumes.mean() - 1).max())
    if error > STROKE_TOLERANCE:
        raise ChestwaveError(
            f"a stroke was {error:.0%} from the mean, and {STROKE_TOLERANCE:.0%} is allowed: "
            "check for leaks, and move the plunger from stop to stop"
        )
    l_s_per_count = float(np.sign(flow[flow_indices[0]]) * syringe_l / volumes.mean())
    return AirflowCalibration(zero.counts, l_s_per_count, error, _get_timestamp(), zero.front_end)


def _get_valid_airflow(frames: Frames, clipping_hint: str) -> Ints:
    if frames.sequence[-1] - frames.sequence[0] >= len(frames):
        raise ChestwaveError("frames were lost, so the volume is incomplete: close other programs")
    if (frames.airflow_status == protocol.STATUS_CLIPPED).any():
        raise ChestwaveError(f"the airflow input clipped {clipping_hint}")
    if (frames.airflow_status != protocol.STATUS_OK).any():
        raise ChestwaveError("the airflow front end dropped out: check its wires, or run `chestwave doctor`")
    return frames.airflow


def _get_timestamp() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")
