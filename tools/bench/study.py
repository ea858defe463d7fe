"""Compare the peak memory of `chestwave study` and `chestwave analyze` on a simulated night of ten sensors.

Requires Linux. The exit status is 1 if `study` needs more than 1.1 times the memory of `analyze`.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from bench.night import NIGHT_S, create_sleeping_torso, measure_python
from chestwave.simulation.simulate import write_simulation

MAX_MEMORY_RATIO = 1.1


def measure_peak_mb(command: str, input_path: Path, directory: Path) -> float:
    """Return the peak memory of `command` on `input_path`, with its results in `directory`."""
    options = "--out", directory / command, "--force", "--no-report"
    return measure_python("-m", "chestwave", command, input_path, *options)[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a directory that caches the recordings between runs")
    cache_directory = parser.parse_args().keep
    ratios = []
    with tempfile.TemporaryDirectory() as directory:
        manifest_path = Path(directory, "manifest.csv")
        for name, has_reference in (("without a mask", False), ("with a mask", True)):
            night_path = Path(cache_directory or directory, f"{name}.cwr").absolute()
            if not night_path.exists():
                write_simulation(night_path, create_sleeping_torso(NIGHT_S), NIGHT_S, reference=has_reference)
            manifest_path.write_text(f'file,subject,posture\n"{night_path}",1,lying\n')
            analyze_mb = measure_peak_mb("analyze", night_path, Path(directory))
            study_mb = measure_peak_mb("study", manifest_path, Path(directory))
            ratios.append(study_mb / analyze_mb)
            print(f"{name}: study {study_mb:.0f} MB, analyze {analyze_mb:.0f} MB, ratio {ratios[-1]:.2f}")
    return int(max(ratios) > MAX_MEMORY_RATIO)


if __name__ == "__main__":
    sys.exit(main())
