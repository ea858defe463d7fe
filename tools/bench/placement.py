"""Compare the time and the results of the placement search with a direct implementation, on one core.

The input is a CSV file with six simulated minutes of ten sensors. Both times include reading and
preprocessing. The direct implementation follows the paper's equations with only NumPy and SciPy, so it also
verifies the package's preprocessing. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow
from scipy import signal
from threadpoolctl import threadpool_limits

from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats, Ints
from chestwave.io.output import write_numeric_csv
from chestwave.io.read import read_recording
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso
from chestwave.study.placement import search_placement

MIN_SPEEDUP = 150
NMSE_TOLERANCE = 1e-8
REPEAT_COUNT = 7


def search_directly(recording: Recording) -> tuple[Floats, Ints]:
    """Return the NMSE and the delay in samples of each sensor subset, by solving its normal equations.

    The subsets of `recording` are in the order of their bit masks, starting from 1.
    """
    assert recording.reference is not None
    rate_hz, sample_count, sensor_count = recording.sample_rate_hz, recording.samples, len(recording.sensors)
    raw = np.column_stack([recording.acceleration_g.reshape(sample_count, -1), recording.reference.values])
    lowpass = signal.cheby2(8, 60, 5, fs=rate_hz, output="sos")
    filtered = signal.sosfiltfilt(lowpass, raw.astype(float), axis=0)
    detrended = signal.detrend(filtered, axis=0, bp=np.arange(0, sample_count, round(30 * rate_hz)))
    max_delay, reference = round(5 * rate_hz), detrended[:, -1]
    padded = np.pad(reference, max_delay)
    delayed_references = np.column_stack(
        [padded[max_delay - delay :][:sample_count] for delay in range(-max_delay, max_delay + 1)]
    )
    energies = (delayed_references**2).sum(axis=0)
    nmse, delays = [], []
    for subset_mask in range(1, 2**sensor_count):
        channels = [channel for channel in range(3 * sensor_count) if subset_mask >> channel // 3 & 1]
        regressors = detrended[:, channels]
        cross_products = regressors.T @ delayed_references
        weights = np.linalg.solve(regressors.T @ regressors, cross_products)
        errors = energies - (cross_products * weights).sum(axis=0)
        nmse.append(errors.min() / (reference @ reference))
        delays.append(errors.argmin() - max_delay)
    return np.array(nmse), np.array(delays)


def measure_cpu_time[T](function: Callable[[], T]) -> tuple[float, T]:
    """Return the CPU seconds and the result of `function`. Unlike wall time, it is robust to load."""
    start_s = time.process_time()
    result = function()
    return time.process_time() - start_s, result


def write_table(path: Path, recording: Recording) -> None:
    assert recording.reference is not None
    names = [f"a{sensor}_{axis}" for sensor in recording.sensors for axis in "xyz"]
    channels = recording.acceleration_g.reshape(recording.samples, -1).T
    columns = dict(zip(names, channels, strict=True))
    write_numeric_csv(path, {"time": recording.time_s, **columns, "flow": recording.reference.values})


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    pyarrow.set_cpu_count(1)
    with tempfile.TemporaryDirectory() as directory, threadpool_limits(1):
        path = Path(directory) / "six-minutes.csv"
        write_table(path, simulate_recording(Torso(1), 360))
        read_times_s = [measure_cpu_time(lambda: read_recording(path))[0] for _ in range(REPEAT_COUNT)]
        runs = [measure_cpu_time(lambda: search_placement(read_recording(path))) for _ in range(REPEAT_COUNT)]
        direct_s, (expected_nmse, expected_delays) = measure_cpu_time(
            lambda: search_directly(read_recording(path))
        )
        rate_hz = read_recording(path).sample_rate_hz
    search_s = float(np.median([cpu_s for cpu_s, _ in runs]))
    read_s = float(np.median(read_times_s))
    placement = runs[0][1]
    nmse_error = abs(placement.nmse[1:] - expected_nmse).max()
    mismatch_count = np.count_nonzero(np.rint(placement.delay_s[1:] * rate_hz) != expected_delays)
    print(f"direct     {direct_s:8.3f} s")
    print(f"chestwave  {search_s:8.3f} s, of which reading {read_s:.3f} s (median of {REPEAT_COUNT})")
    print(f"speedup    {direct_s / search_s:8.0f} (target {MIN_SPEEDUP})")
    print(
        f"{len(expected_nmse)} subsets: maximum NMSE difference {nmse_error:.1e} (limit {NMSE_TOLERANCE:g})"
    )
    print(f"delay mismatches: {mismatch_count}")
    return int(direct_s / search_s < MIN_SPEEDUP or nmse_error > NMSE_TOLERANCE or mismatch_count > 0)


if __name__ == "__main__":
    sys.exit(main())
