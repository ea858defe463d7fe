"""The timing benchmark: frame rate, jitter, CPU load, clock errors, frame loss and heap growth."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import report_progress
from chestwave.device.frames import Frames
from chestwave.device.link import BoardLink
from chestwave.device.responses import SamplingConfiguration
from chestwave.dsp.arrays import Floats

MIN_BENCH_DURATION_S, MAX_BENCH_DURATION_S = 0.25, 3600.0
#: Short reads give precise arrival times. No frame period is a multiple of this interval.
BENCH_READ_INTERVAL_S = 0.0011
#: The uncertainty of the arrival time of the frames with the lowest latency. USB is polled every millisecond.
ARRIVAL_UNCERTAINTY_S = 0.003

MAX_P99_JITTER_US, MAX_PEAK_JITTER_US = 100, 1000
MAX_BUSY_PERCENT = 50
FRAME_RATE_TOLERANCE = 0.001
MAX_SKEW_US = 1250
#: The Pico's crystal and a PC's are each accurate to well under half of this.
MAX_CLOCK_ERROR_PPM = 200
#: Public reports give errors of 2 to 4 % for the ADXL345's clock.
MAX_CHIP_CLOCK_ERROR_PERCENT = 10
VALID_AIRFLOW_STATUSES = (protocol.STATUS_OFF, protocol.STATUS_OK, protocol.STATUS_CLIPPED)
HISTOGRAM_EDGES_US = (0, 2, 5, 10, 20, 50, 100, 200, 500, 1000)


@dataclass(frozen=True)
class BenchCheck:
    name: str
    measured: str
    limit: str
    #: None if this board cannot measure it.
    passed: bool | None


@dataclass(frozen=True)
class BenchResult:
    """The field names are the keys of ``bench --json``. Times are measured by the board's clock."""

    board_id: str
    firmware: str
    runtime: str
    sensors: tuple[int, ...]
    nominal_rate_hz: int
    spi_hz: int
    airflow: str
    #: The number of frames that were timed.
    frames: int
    lost_frames: int
    #: The lost frames that were never sampled, and those discarded by a full ring buffer. The rest were
    #: lost in transit.
    missed_frames: int
    dropped_frames: int
    #: Frames in which one of `sensors` had no value.
    incomplete_frames: int
    #: Frames without an airflow value. They fail no check, because the mask may be detached.
    airflow_gaps: int
    rate_hz: float
    #: The deviation of the frame interval from the nominal period.
    jitter_p50_us: float
    jitter_p99_us: float
    jitter_max_us: float
    #: The number of intervals in each bin, by the bin's lower edge.
    jitter_histogram_us: Mapping[int, int]
    #: The mean CPU load, and an upper bound for any period. None on the virtual board.
    busy_fraction: float | None
    busy_fraction_max: float | None
    #: `mean_us` and `max_us` of each stage.
    stages: Mapping[str, Mapping[str, int]]
    #: An upper bound on the time between the sampling instants of the first and the last sensor.
    skew_us: int
    chip_rate_hz: Mapping[int, float | None]
    #: Positive if the board's clock is faster than the host's, and the uncertainty of that estimate.
    clock_error_ppm: float
    clock_doubt_ppm: float
    heap_free_bytes: int | None
    heap_growth_bytes: int | None

    def to_json(self) -> dict[str, Any]:
        return {"passed": self.passed, **asdict(self), "checks": [asdict(check) for check in self.checks]}

    @property
    def passed(self) -> bool:
        return all(check.passed is not False for check in self.checks)

    @property
    def checks(self) -> tuple[BenchCheck, ...]:
        busy_percent = self.busy_fraction_max and 100 * self.busy_fraction_max
        chip_error = max(abs((hz or 0) / protocol.CHIP_RATE_HZ - 1) for hz in self.chip_rate_hz.values())
        return (
            BenchCheck(
                "rate",
                f"{self.rate_hz:.3f} Hz",
                f"{self.nominal_rate_hz} Hz within {FRAME_RATE_TOLERANCE:.1%}",
                abs(self.rate_hz / self.nominal_rate_hz - 1) <= FRAME_RATE_TOLERANCE,
            ),
            _check_upper_limit("lost frames", self.lost_frames, 0),
            _check_upper_limit("frames short of a sensor", self.incomplete_frames, 0),
            _check_upper_limit("jitter p99", self.jitter_p99_us, MAX_P99_JITTER_US, " us"),
            _check_upper_limit("jitter max", self.jitter_max_us, MAX_PEAK_JITTER_US, " us"),
            _check_upper_limit("busiest period", busy_percent, MAX_BUSY_PERCENT, "%"),
            _check_upper_limit("skew between sensors", self.skew_us, MAX_SKEW_US, " us"),
            _check_upper_limit("worst chip clock", 100 * chip_error, MAX_CHIP_CLOCK_ERROR_PERCENT, "%"),
            BenchCheck(
                "board against host clock",
                f"{self.clock_error_ppm:+.0f} +/- {self.clock_doubt_ppm:.0f} ppm",
                f"within {MAX_CLOCK_ERROR_PPM} ppm",
                abs(self.clock_error_ppm) <= MAX_CLOCK_ERROR_PPM + self.clock_doubt_ppm,
            ),
            _check_upper_limit("heap growth", self.heap_growth_bytes, 0, " bytes"),
        )


def run_bench(
    link: BoardLink, seconds: float, configuration: SamplingConfiguration, *, require_all: bool = True
) -> BenchResult:
    """Stream from a board, and measure its timing.

    Parameters
    ----------
    link
        The open board.
    seconds
        The duration of the stream.
    configuration
        The sensors and the frame rate.
    require_all
        If false, sensors that are missing at the start are excluded from the checks.
    """
    if not MIN_BENCH_DURATION_S <= seconds <= MAX_BENCH_DURATION_S:
        raise ChestwaveError(
            f"--seconds is {seconds:g}: give {MIN_BENCH_DURATION_S:g} to {MAX_BENCH_DURATION_S:g} seconds"
        )
    link.configure(configuration)
    statuses = link.start()
    sensors = tuple(
        sensor
        for sensor in configuration.sensors
        if require_all or statuses[sensor] != protocol.STATUS_MISSING
    )
    if not sensors:
        raise ChestwaveError("no sensor responds, so there is nothing to time: run `chestwave doctor`")
    frames, arrivals_s = _capture_timed_frames(link, seconds * configuration.rate_hz)

    statistics, identity = link.read_statistics(), link.identity
    period_us = 1e6 / configuration.rate_hz
    jitter_us = np.abs(np.diff(frames.time_us) - period_us * np.diff(frames.sequence))
    counts, _ = np.histogram(jitter_us, [*HISTOGRAM_EDGES_US, np.inf])
    error_ppm, uncertainty_ppm = _estimate_clock_error_ppm(*arrivals_s.T)
    mean_busy_us = sum(stage.mean_us for stage in statistics.stages.values())
    # The longest send may have been waiting for the host, which does not block the timer.
    max_busy_us = sum(
        stage.mean_us if name == "send" else stage.max_us for name, stage in statistics.stages.items()
    )
    is_hardware = identity.platform != "virtual"
    return BenchResult(
        board_id=identity.board_id,
        firmware=identity.firmware,
        runtime=identity.runtime,
        sensors=sensors,
        nominal_rate_hz=configuration.rate_hz,
        spi_hz=identity.settings.spi_hz,
        airflow=identity.settings.airflow,
        frames=len(frames),
        lost_frames=link.lost_frames,
        missed_frames=statistics.missed_count,
        dropped_frames=statistics.dropped_count,
        incomplete_frames=int((~frames.valid_mask[:, np.array(sensors) - 1]).any(axis=1).sum()),
        airflow_gaps=int(np.isin(frames.airflow_status, VALID_AIRFLOW_STATUSES, invert=True).sum()),
        rate_hz=float(1e6 * np.ptp(frames.sequence) / np.ptp(frames.time_us)),
        jitter_p50_us=float(np.percentile(jitter_us, 50)),
        jitter_p99_us=float(np.percentile(jitter_us, 99)),
        jitter_max_us=float(jitter_us.max()),
        jitter_histogram_us=dict(zip(HISTOGRAM_EDGES_US, counts.tolist(), strict=True)),
        busy_fraction=mean_busy_us / period_us if is_hardware else None,
        busy_fraction_max=max_busy_us / period_us if is_hardware else None,
        stages={name: statistics.stages[name]._asdict() for name in protocol.STAGES},
        skew_us=statistics.stages["count"].max_us,
        chip_rate_hz={sensor: statistics.chip_rate_hz[sensor - 1] for sensor in sensors},
        clock_error_ppm=error_ppm,
        clock_doubt_ppm=uncertainty_ppm,
        heap_free_bytes=statistics.heap_free_bytes if is_hardware else None,
        heap_growth_bytes=statistics.heap_growth_bytes if is_hardware else None,
    )


def _capture_timed_frames(link: BoardLink, frame_count: float) -> tuple[Frames, Floats]:
    """Return the frames of a running stream, and the board time and host time of each read."""
    chunks, arrivals_s, fraction_done = [], [], 0.0
    while fraction_done < 1:
        if chunk := link.read(BENCH_READ_INTERVAL_S):
            chunks.append(chunk)
            arrivals_s.append((chunk.time_us[-1] / 1e6, link.port.now_s()))
            fraction_done = (int(chunk.sequence[-1]) + 1) / frame_count
            report_progress(fraction_done)
    # The board measures its heap when it receives `stop`, which may delay a frame, so the rest are discarded.
    link.stop()
    if len(chunks) < 2:
        raise ChestwaveError("too few frames arrived on time: close other programs, and give more --seconds")
    return Frames.concatenate(chunks), np.array(arrivals_s)


def _estimate_clock_error_ppm(board_s: Floats, host_s: Floats) -> tuple[float, float]:
    """Return the error and its uncertainty, from the minimum latencies in the first and last quarters."""
    latency_s, quarter_length = host_s - board_s, max(1, len(board_s) // 4)
    first_index = latency_s[:quarter_length].argmin()
    last_index = latency_s[-quarter_length:].argmin() - quarter_length
    ppm_per_s = 1e6 / float(board_s[last_index] - board_s[first_index])
    return float(
        latency_s[first_index] - latency_s[last_index]
    ) * ppm_per_s, ARRIVAL_UNCERTAINTY_S * ppm_per_s


def _check_upper_limit(name: str, value: float | None, limit: float, unit: str = "") -> BenchCheck:
    measured = "not measured" if value is None else f"{round(value, 1):.10g}{unit}"
    return BenchCheck(name, measured, f"at most {limit:g}{unit}", None if value is None else value <= limit)
