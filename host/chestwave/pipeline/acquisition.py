"""Opening a physical or virtual board, and creating a recorder for it from the user's options."""

from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS, parse_sensors
from chestwave.device.link import BoardLink
from chestwave.device.port import VIRTUAL_PORT_NAME, SerialPort, find_pico
from chestwave.device.recorder import Recorder
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.settings import DEFAULT_BOARD_SETTINGS, BoardSettings, read_board_settings
from chestwave.device.stream import RecordingSettings
from chestwave.io.calibration import AirflowCalibration, Calibration
from chestwave.io.formats.cwr_layout import ADC_REFERENCE_V, validate_text_length
from chestwave.io.formats.cwr_write import require_new_path, validate_cwr_suffix
from chestwave.simulation.board import VirtualBoard
from chestwave.simulation.circuit import AIRFLOW_V_PER_L_S, AIRFLOW_ZERO_V
from chestwave.simulation.torso import POSTURES, Torso
from chestwave_protocol import AIRFLOW_FULL_SCALE, DEFAULT_RANGE_G, DEFAULT_RATE_HZ


@dataclass(frozen=True)
class OutputTargets:
    """Where a recording goes besides its file: ``--send``, ``--allow-http``, ``--lsl``, ``--lsl-markers``."""

    server_url: str = ""
    allow_http: bool = False
    lsl: bool = False
    lsl_markers: str = ""


@dataclass(frozen=True, kw_only=True)
class RecordOptions:
    """The options of ``chestwave record`` or of the window's form, not yet validated."""

    output_path: Path | None = None
    seconds: float | None = None
    port: str | None = None
    subject: str = ""
    posture: str = ""
    sensors: str | None = None
    ranges: str = str(DEFAULT_RANGE_G)
    sample_rate_hz: int = DEFAULT_RATE_HZ
    airflow: bool = True
    standard_mounting: bool = False
    targets: OutputTargets = OutputTargets()


def parse_virtual_port(port: str | None) -> BoardSettings | None:
    """Return the board settings if `port` is ``virtual`` or ``virtual:board.toml``, otherwise None."""
    name, _, file = (port or "").partition(":")
    if name != VIRTUAL_PORT_NAME:
        return None
    return read_board_settings(Path(file)) if file else DEFAULT_BOARD_SETTINGS


def open_board(port: str | None = None, posture: str = "") -> BoardLink:
    """Open a board.

    Parameters
    ----------
    port
        A serial device, a virtual port (see `parse_virtual_port`), or None for the only Pico on USB.
    posture
        The posture of a virtual board's torso. It is ignored if the torso model does not have it.
    """
    if build := parse_virtual_port(port):
        return BoardLink(VirtualBoard(Torso(posture=posture) if posture in POSTURES else None, build=build))
    return BoardLink(SerialPort(port or find_pico()))


def open_recorder(options: RecordOptions, preview: bool = False) -> tuple[Recorder, BoardLink]:
    """Validate `options`, open the board, and return a recorder and the link, which the caller must close.

    A `preview` writes no file and has no time limit.
    """
    path = options.output_path or Path(f"chestwave-{datetime.now():%Y%m%d-%H%M%S}.cwr")
    if not preview:
        validate_cwr_suffix(path)
        require_new_path(path)
    settings = build_recording_settings(options)
    with ExitStack() as on_error:
        link = on_error.enter_context(open_board(options.port, options.posture))
        recorder = Recorder(link, None if preview else path, settings, None if preview else options.seconds)
        on_error.pop_all()
    return recorder, link


def build_recording_settings(options: RecordOptions) -> RecordingSettings:
    validate_text_length("the subject", options.subject)
    sensors = ALL_SENSORS if options.sensors is None else parse_sensors(options.sensors)
    configuration = SamplingConfiguration(_parse_ranges_g(options.ranges, sensors), options.sample_rate_hz)
    return RecordingSettings(
        configuration, options.airflow, options.standard_mounting, options.subject, options.posture
    )


def record_torso(torso: Torso, path: Path, seconds: float) -> None:
    """Record `seconds` of `torso` to `path` on an unpaced virtual board, with a nominal mask calibration."""
    volts_per_count = ADC_REFERENCE_V / AIRFLOW_FULL_SCALE
    airflow = AirflowCalibration(AIRFLOW_ZERO_V / volts_per_count, volts_per_count / AIRFLOW_V_PER_L_S)
    with BoardLink(VirtualBoard(torso, paced=False)) as link:
        calibration = Calibration(link.identity.board_id, airflow=airflow)
        settings = RecordingSettings(standard_mounting=True, posture=torso.posture, calibration=calibration)
        Recorder(link, path, settings, seconds).run()


def compute_true_rate_bpm(torso: Torso, seconds: float) -> float:
    """Return the mean rate of `torso` in its first `seconds`, without the breaths that span a pause."""
    onsets_s = torso.compute_onsets_s(0, seconds)
    pause_counts = np.searchsorted([pause.start_s for pause in torso.pauses], onsets_s)
    return float(60 / np.diff(onsets_s)[np.diff(pause_counts) == 0].mean())


def _parse_ranges_g(text: str, sensors: tuple[int, ...]) -> dict[int, int]:
    # The key None holds the range of all sensors that are not named.
    ranges_g: dict[int | None, int] = {None: DEFAULT_RANGE_G}
    try:
        for part in text.split(","):
            sensor, colon, range_text = part.rpartition(":")
            ranges_g[int(sensor) if colon else None] = int(range_text)
    except ValueError:
        raise ChestwaveError(
            f"--range {text} is not understood: write 4 for all sensors, or 2,7:8 for 8 g on sensor 7 alone"
        ) from None
    if unused := [sensor for sensor in ranges_g if sensor not in (None, *sensors)]:
        raise ChestwaveError(f"--range names sensor {unused[0]}, which is not in use: add it to --sensors")
    return {sensor: ranges_g.get(sensor, ranges_g[None]) for sensor in sensors}
