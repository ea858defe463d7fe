"""Measure the CPU time and peak memory of `info`, `export` and reading, on a simulated night of ten sensors.

Each job runs in its own process. The baseline for reading a table is PyArrow without validation. Exports
longer than a night are not read back. Requires a POSIX system and 0.2 GB of disk space per hour. The exit
status is 1 if a target is missed.
"""

import argparse
import io
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

from bench.usage import get_peak_memory_mb
from chestwave.cli import app
from chestwave.io.read import read_chunked, read_recording

NIGHT_H = 8
MAX_NIGHT_MEMORY_MB = 300
#: For a recording that is longer than `NIGHT_H`.
MAX_LONG_MEMORY_MB = 1200
MAX_READ_MEMORY_MB = 650
#: The CPU time of reading a table, relative to the baseline.
MAX_READ_TIME_RATIO = 2.5


def simulate_night(path: Path, hours: float) -> None:
    # Every job's process imports this module, and is charged for its top-level imports.
    from chestwave.simulation.simulate import write_simulation
    from chestwave.simulation.torso import Torso

    write_simulation(path, Torso(), hours * 3600)


def read_all_chunks(path: Path) -> None:
    for _ in read_chunked(path):
        pass


def run_command(*arguments: object) -> None:
    with redirect_stdout(io.StringIO()):
        try:
            app.main([*map(str, arguments)])
        except SystemExit as error:
            if error.code:
                raise


def parse_with_pyarrow(path: Path) -> None:
    from pyarrow import csv

    for _ in csv.open_csv(path, csv.ReadOptions(use_threads=False)):
        pass


def _run_job(job: Callable[..., object], *arguments: object) -> tuple[float, float]:
    job(*arguments)
    return time.process_time(), get_peak_memory_mb()


def measure_job(label: str, job: Callable[..., object], *arguments: object) -> tuple[float, float]:
    """Call `job` with `arguments` in a new process. Print and return its CPU seconds and peak MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        cpu_s, peak_mb = executor.submit(_run_job, job, *arguments).result()
    print(f"{label:14}{cpu_s:6.1f} s {peak_mb:6.0f} MB", flush=True)
    return cpu_s, peak_mb


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=NIGHT_H)
    hours = parser.parse_args().hours
    with tempfile.TemporaryDirectory() as directory:
        cwr_path = Path(directory, "night.cwr")
        table_path, edf_path = cwr_path.with_suffix(".csv"), cwr_path.with_suffix(".edf")
        measure_job("simulate", simulate_night, cwr_path, hours)
        peak_mb = max(
            measure_job("read chunks", read_all_chunks, cwr_path)[1],
            measure_job("info", run_command, "info", cwr_path)[1],
            measure_job("export EDF", run_command, "export", cwr_path, edf_path)[1],
            measure_job("export table", run_command, "export", cwr_path, table_path)[1],
            measure_job("export BIDS", run_command, "export", cwr_path, f"{directory}/night_physio.tsv.gz")[
                1
            ],
        )
        if hours > NIGHT_H:
            return int(peak_mb > MAX_LONG_MEMORY_MB)
        _, edf_mb = measure_job("read EDF", read_recording, edf_path)
        table_s, table_mb = measure_job("read table", read_recording, table_path)
        baseline_s, _ = measure_job("PyArrow alone", parse_with_pyarrow, table_path)
        time_ratio = table_s / baseline_s
        print(f"table: {table_path.stat().st_size / 1e6:.0f} MB, read in {time_ratio:.1f} x PyArrow's time")
    exceeds_memory = peak_mb > MAX_NIGHT_MEMORY_MB or max(edf_mb, table_mb) > MAX_READ_MEMORY_MB
    return int(exceeds_memory or time_ratio > MAX_READ_TIME_RATIO)


if __name__ == "__main__":
    sys.exit(main())
