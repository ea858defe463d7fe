"""Simulated recordings: a `Torso` sampled with the instrument's noise and quantization, without firmware."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS
from chestwave.core.progress import report_progress
from chestwave.core.recording import SOURCE_KEY, Recording
from chestwave.dsp.arrays import Ints
from chestwave.io.calibration import AirflowCalibration, Calibration
from chestwave.io.formats.cwr_layout import CwrHeader, SampleRows, duration_to_sample_count
from chestwave.io.formats.cwr_read import SampleBuffer, read_cwr_header
from chestwave.io.formats.cwr_write import CwrWriter, require_new_path
from chestwave.io.output import write_atomically, write_csv
from chestwave.simulation.adxl345 import NOISE_G_RTHZ
from chestwave.simulation.torso import Torso

# The simulated mask reads mid-scale without flow and spans +/-8 L/s, with the noise of the RP2040's ADC.
MASK_CALIBRATION = AirflowCalibration(zero_counts=2**15, l_s_per_count=8 / 2**15)
MASK_NOISE_COUNTS = 16
# Small enough for the torso's arrays to fit in the CPU cache.
SIMULATION_CHUNK_SAMPLE_COUNT = 1600


def simulate_recording(
    torso: Torso | None = None,
    seconds: float = 60.0,
    *,
    sensors: Sequence[int] = ALL_SENSORS,
    sample_rate_hz: float = protocol.DEFAULT_RATE_HZ,
    reference: bool = True,
) -> Recording:
    """Return a recording of `torso`, whose ground truth is ``torso.flow_l_s(recording.time_s)`` and so on.

    Parameters
    ----------
    torso
        The subject. By default, ``Torso()``.
    seconds
        The duration.
    sensors
        The positions to record.
    sample_rate_hz
        The sample rate.
    reference
        Whether to include the mask's airflow.
    """
    torso = torso or Torso()
    header = build_simulated_header(torso, sensors, sample_rate_hz, reference)
    sample_count = duration_to_sample_count(seconds, header.sample_rate_hz)
    buffer = SampleBuffer(header, sample_count)
    for index, rows in iter_simulated_rows(torso, header, sample_count):
        buffer.insert_rows(index, rows)
    return buffer.to_recording(name="simulated")


def write_simulation(
    path: Path,
    torso: Torso,
    seconds: float,
    *,
    sensors: Sequence[int] = ALL_SENSORS,
    reference: bool = True,
    subject: str = "",
) -> None:
    """Write the result of `simulate_recording` to the ``.cwr`` file `path`, with `subject` as its subject ID.

    An existing file is replaced only if it is also a simulation.
    """
    header = build_simulated_header(torso, sensors, protocol.DEFAULT_RATE_HZ, reference)
    header = replace(header, subject=subject)
    sample_count = duration_to_sample_count(seconds, header.sample_rate_hz)
    if not _is_simulation(path):
        require_new_path(path)
    with write_atomically(path) as temporary_path, CwrWriter(temporary_path, header) as writer:
        for index, rows in iter_simulated_rows(torso, header, sample_count):
            writer.append(index, rows)
            report_progress(writer.sample_count / sample_count)
        writer.finish()


def write_apnoeas(path: Path, torso: Torso, seconds: float) -> None:
    """Write the true apnoeas in the first `seconds` of `torso` to the CSV file `path`."""
    apnoeas = [apnoea for apnoea in torso.apnoeas if apnoea.start_s < seconds]
    columns: dict[str, list[object]] = {
        "start_s": [apnoea.start_s for apnoea in apnoeas],
        "end_s": [min(apnoea.end_s, seconds) for apnoea in apnoeas],
        "kind": [apnoea.reason for apnoea in apnoeas],
    }
    write_csv(path, columns)


def find_last_event_s(torso: Torso) -> float:
    """Return the start of the last event of `torso`. Every second phase or depth change ends an event."""
    changes = (
        *torso.rate_changes,
        *torso.posture_changes,
        *torso.phase_changes[::2],
        *torso.depth_changes[::2],
    )
    starts_s = [span.start_s for span in (*torso.pauses, *torso.movements)]
    starts_s += [interval.start_s for interval in torso.periodic] + [time_s for time_s, _ in changes]
    return max([*starts_s, *torso.coughs_s, *torso.loose.values()], default=0)


def build_simulated_header(
    torso: Torso, sensors: Sequence[int], sample_rate_hz: float, reference: bool
) -> CwrHeader:
    return CwrHeader(
        float(sample_rate_hz),
        dict.fromkeys(sensors, protocol.DEFAULT_RANGE_G),
        airflow=reference,
        standard_mounting=True,
        posture=torso.posture,
        calibration=Calibration("simulation", airflow=MASK_CALIBRATION),
        source={SOURCE_KEY: asdict(torso)},
    )


def iter_simulated_rows(
    torso: Torso, header: CwrHeader, sample_count: int
) -> Iterator[tuple[Ints, SampleRows]]:
    """Yield the sample indices and the ``.cwr`` rows of `torso` in chunks, for `sample_count` samples."""
    chip_rng, mask_rng = np.random.default_rng(torso.seed % 2**64).spawn(2)
    noise_g = NOISE_G_RTHZ * np.sqrt(header.sample_rate_hz / 2)
    full_scale = protocol.DEFAULT_RANGE_G * header.counts_per_g
    for start in range(0, sample_count, SIMULATION_CHUNK_SAMPLE_COUNT):
        index = np.arange(start, min(start + SIMULATION_CHUNK_SAMPLE_COUNT, sample_count))
        time_s = index / header.sample_rate_hz
        sensed_g = torso.acceleration_g(time_s, header.sensors)
        sensed_g += noise_g * chip_rng.standard_normal(sensed_g.shape, dtype=np.float32)
        counts = np.rint(sensed_g * header.counts_per_g)
        airflow = mask_rng.normal(
            MASK_CALIBRATION.zero_counts + torso.flow_l_s(time_s) / MASK_CALIBRATION.l_s_per_count,
            MASK_NOISE_COUNTS,
        )
        rows = np.empty(len(index), header.row_dtype)
        rows["counts"] = counts.clip(-full_scale, full_scale)
        rows["status"] = protocol.STATUS_OK
        rows["status"][np.nonzero(abs(counts) >= full_scale)[:2]] = protocol.STATUS_CLIPPED
        rows["airflow"] = np.rint(airflow).clip(0, protocol.AIRFLOW_FULL_SCALE - 1)
        yield index, rows


def _is_simulation(path: Path) -> bool:
    try:
        return path.is_file() and SOURCE_KEY in read_cwr_header(path).source
    except ChestwaveError:
        return False
