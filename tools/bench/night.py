"""Measure the wall time and peak memory of `chestwave analyze --no-report` on simulated recordings.

The baseline for a night is NeuroKit2's `rsp_process` on one channel: the simulated mask or a noisy sine,
whichever is faster. Each time is the minimum of its interleaved runs. Requires Linux and 3 GB of temporary
disk space. The exit status is 1 if a target is missed.
"""

import argparse
import compileall
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import neurokit2
import numpy as np

import chestwave
from chestwave.core.annotations import Span
from chestwave.dsp.arrays import Floats
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import Torso

MINUTE_S, NIGHT_S, THREE_DAYS_S = 60, 8 * 3600, 72 * 3600
RATE_HZ = 80
POSTURES = ("left-side", "supine", "right-side", "prone")
NIGHT_REPEAT_COUNT, SHORT_REPEAT_COUNT = 3, 10
BATCH_FILE_COUNT = 4
# A forked child inherits its parent's peak memory, so a small intermediate process runs the command.
MEASURE_SCRIPT = """
import resource, subprocess, sys, time
start_s = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - start_s, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def create_sleeping_torso(duration_s: int) -> Torso:
    """Return a torso with a posture change every 40 minutes and an apnoea every 10, for `duration_s`."""
    posture_changes = [
        (float(time_s), POSTURES[index % len(POSTURES)])
        for index, time_s in enumerate(range(2000, duration_s, 2400))
    ]
    pauses = [Span(start_s, start_s + 20) for start_s in range(300, duration_s, 600)]
    return Torso(1, posture="supine", posture_changes=posture_changes, pauses=pauses)


def measure_python(*arguments: object) -> tuple[float, float]:
    """Run Python with `arguments`, and return its wall time in seconds and its peak memory in MB."""
    command = [sys.executable, "-c", MEASURE_SCRIPT, sys.executable, *map(str, arguments)]
    elapsed_s, peak_kib = map(float, subprocess.check_output(command).split())
    return elapsed_s, peak_kib * 1024 / 1e6


def measure_neurokit(flow: Floats) -> tuple[float, float]:
    """Return the wall time of `rsp_process` on `flow`, and 0 for the memory, which is not measured."""
    with warnings.catch_warnings(action="ignore"):
        start_s = time.perf_counter()
        neurokit2.rsp_process(flow.astype(float), sampling_rate=RATE_HZ)
        return time.perf_counter() - start_s, 0.0


def prepare_recording(directory: Path, duration_s: int) -> Path:
    """Return the path of a recording of `duration_s` in `directory`, and simulate it if it is absent."""
    path = directory / f"{duration_s}.cwr"
    if not path.exists():
        write_simulation(path, create_sleeping_torso(duration_s), duration_s)
    return path


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a directory that caches the recordings between runs")
    cache_directory = parser.parse_args().keep
    # pip compiles an installed package, and the baseline import of SciPy is compiled too.
    compileall.compile_dir(Path(chestwave.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as output_directory:
        input_directory = cache_directory or Path(output_directory)
        minute_path = prepare_recording(input_directory, MINUTE_S)
        night_path = prepare_recording(input_directory, NIGHT_S)
        three_days_path = prepare_recording(input_directory, THREE_DAYS_S)
        reference = chestwave.read(night_path).reference
        assert reference is not None
        noise = np.random.default_rng(0).normal(0, 0.1, len(reference.values))
        sine = np.sin(2 * np.pi * 15 / 60 * np.arange(len(noise)) / RATE_HZ) + noise
        export_paths = {name: night_path.with_suffix(f".{name.lower()}") for name in ("EDF", "CSV")}
        for path in export_paths.values():
            if not path.exists():
                measure_python("-m", "chestwave", "export", night_path, path)
        # The night and its exports have the same stem, so they replace each other's results.
        options = "--out", output_directory, "--force", "--no-report"
        analyze = partial(measure_python, "-m", "chestwave", "analyze", *options)
        short_jobs = {
            "import scipy.signal": partial(measure_python, "-c", "import scipy.signal"),
            "1 min": partial(analyze, minute_path),
        }
        night_jobs = {
            "NeuroKit2 on the mask": partial(measure_neurokit, reference.values),
            "NeuroKit2 on a sine": partial(measure_neurokit, sine),
            "8 h": partial(analyze, night_path),
        }
        long_jobs = {
            **{f"8 h from {name}": partial(analyze, path) for name, path in export_paths.items()},
            "72 h": partial(analyze, three_days_path),
            "sequential batch": partial(analyze, *[night_path] * BATCH_FILE_COUNT, "--jobs", 1),
            "parallel batch": partial(analyze, *[night_path] * BATCH_FILE_COUNT),
        }
        times_s: dict[str, float] = {}
        peaks_mb: dict[str, float] = {}
        for jobs in [short_jobs] * SHORT_REPEAT_COUNT + [night_jobs] * NIGHT_REPEAT_COUNT + [long_jobs]:
            for name, job in jobs.items():
                elapsed_s, peak_mb = job()
                times_s[name] = min(elapsed_s, times_s.get(name, np.inf))
                peaks_mb[name] = max(peak_mb, peaks_mb.get(name, 0))
    print(", ".join(f"{name} {elapsed_s:.2f} s" for name, elapsed_s in times_s.items()))
    neurokit_s = min(times_s["NeuroKit2 on the mask"], times_s["NeuroKit2 on a sine"])
    batch_ratio = times_s["parallel batch"] / times_s["sequential batch"]
    targets = [
        ("1 min / import scipy.signal", times_s["1 min"] / times_s["import scipy.signal"], 1.3),
        ("8 h / NeuroKit2", times_s["8 h"] / neurokit_s, 0.55),
        ("8 h, MB", peaks_mb["8 h"], 300),
        *((f"8 h from {name}, MB", peaks_mb[f"8 h from {name}"], 320) for name in export_paths),
        ("72 h / 8 h", times_s["72 h"] / times_s["8 h"], 10),
        ("72 h, MB", peaks_mb["72 h"], 1200),
        (f"{BATCH_FILE_COUNT} nights, parallel / sequential", batch_ratio, 1),
    ]
    for name, value, limit in targets:
        print(f"{name}: {value:.4g} (limit {limit}){' MISSED' if value > limit else ''}")
    return int(any(value > limit for _, value, limit in targets))


if __name__ == "__main__":
    sys.exit(main())
