"""Write a simulated cohort and its manifest, to test `chestwave study` against a known ground truth."""

import argparse
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from chestwave.cli import console
from chestwave.core.errors import USER_ERRORS, format_error
from chestwave.core.positions import ALL_SENSORS, LEFT_SENSORS, RIGHT_SENSORS, parse_sensors
from chestwave.dsp.arrays import Floats
from chestwave.io.output import write_csv
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import SITES, Torso

POSTURES = ("standing", "sitting", "lying")
# All other positions have the same tilt, so the boosted ones are the only true effect. This is the tilt of
# the weakest real positions: with much more, one sensor saturates a linear fit and the others add only noise.
BASELINE_TILT_DEG = 1.0
BOOSTED_TILT_DEG = 2.0
# For adults at rest.
RATE_RANGE_BPM = (10.0, 20.0)
TIDAL_VOLUME_RANGE_L = (0.4, 0.7)
MIRROR_SENSORS = dict(zip((*RIGHT_SENSORS, *LEFT_SENSORS), (*LEFT_SENSORS, *RIGHT_SENSORS), strict=True))


@dataclass(frozen=True, kw_only=True)
class CohortTorso(Torso):
    """A torso or its mirror image. The model leans by a few degrees, so half of a cohort is mirrored."""

    mirrored: bool

    def acceleration_g(self, time_s: ArrayLike, sensors: Sequence[int] = ALL_SENSORS) -> Floats:
        if not self.mirrored:
            return super().acceleration_g(time_s, sensors)
        mirrored_g = super().acceleration_g(
            time_s, [MIRROR_SENSORS.get(sensor, sensor) for sensor in sensors]
        )
        mirrored_g[..., 0] *= -1
        return mirrored_g


def create_subject(
    seed: int, subject_number: int, posture: str, boosted_sensors: Collection[int] = ()
) -> Torso:
    """Return one subject of a cohort, with the same parameters in every posture.

    Parameters
    ----------
    seed, subject_number
        Together they determine the subject. Even numbers are mirrored.
    posture
        The posture of the torso.
    boosted_sensors
        The positions that tilt by `BOOSTED_TILT_DEG` instead of `BASELINE_TILT_DEG`.
    """
    rng = np.random.default_rng([seed, subject_number])
    is_mirrored = subject_number % 2 == 0
    if is_mirrored:
        boosted_sensors = [MIRROR_SENSORS.get(sensor, sensor) for sensor in boosted_sensors]
    tilts_deg = {
        sensor: BOOSTED_TILT_DEG if sensor in boosted_sensors else BASELINE_TILT_DEG for sensor in SITES
    }
    return CohortTorso(
        int(rng.integers(2**31)),
        mirrored=is_mirrored,
        rate_bpm=float(rng.uniform(*RATE_RANGE_BPM)),
        tidal_volume_l=float(rng.uniform(*TIDAL_VOLUME_RANGE_L)),
        posture=posture,
        gains={sensor: tilt_deg / SITES[sensor].tilt_deg for sensor, tilt_deg in tilts_deg.items()},
    )


def write_cohort(
    directory: Path, subject_count: int, duration_s: float, boosted_sensors: Collection[int], seed: int
) -> Path:
    """Write one recording per subject and posture to `directory`, and return the path of their manifest."""
    columns: dict[str, list[str]] = {"file": [], "subject": [], "posture": []}
    combinations = list(product(range(1, subject_count + 1), POSTURES))
    with console.create_progress_display() as progress:
        for subject_number, posture in progress.track(combinations, description="Simulating"):
            subject = f"sim{subject_number:02}"
            file_name = f"{subject}-{posture}.cwr"
            torso = create_subject(seed, subject_number, posture, boosted_sensors)
            write_simulation(directory / file_name, torso, duration_s, subject=subject)
            for column, value in zip(columns.values(), (file_name, subject, posture), strict=True):
                column.append(value)
    manifest_path = directory / "manifest.csv"
    write_csv(manifest_path, columns)
    return manifest_path


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="a new or empty output directory")
    parser.add_argument("--plant", metavar="2,3,6,9", help="positions with twice the tilt (default: none)")
    parser.add_argument("--people", type=int, default=30, help="the number of subjects")
    parser.add_argument("--seconds", type=float, default=360, help="the duration of each recording")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    directory, subject_count = arguments.directory, arguments.people
    if subject_count < 1:
        parser.error(f"--people is {subject_count}, expected at least 1")
    if arguments.seed < 0:
        parser.error(f"--seed is {arguments.seed}, expected at least 0")
    try:
        if directory.is_dir() and any(directory.iterdir()):
            parser.error(f"{directory} is not empty: choose a new directory")
        boosted_sensors = parse_sensors(arguments.plant) if arguments.plant else ()
        manifest_path = write_cohort(
            directory, subject_count, arguments.seconds, boosted_sensors, arguments.seed
        )
    except USER_ERRORS as error:
        console.print_error(format_error(error))
        return 1
    console.print_line(
        f"Simulated {subject_count} subjects. Next: chestwave study {manifest_path} --out results"
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
