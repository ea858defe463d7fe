"""The terminal's display of a running recording, and its summary afterwards."""

import math
from collections.abc import Iterator, Mapping

from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from chestwave.cli import console
from chestwave.core.errors import sanitize_line
from chestwave.core.text import format_count
from chestwave.device.recorder import Recorder, RecorderStatus
from chestwave.gui.state import FAULT_HINTS, ViewState, build_tiles, format_elapsed_time, group_sensors
from chestwave.io.formats.cwr_layout import MAX_DURATION_H

#: The interval between status lines if stderr is not a terminal, and between notices of a loose sensor.
LOG_INTERVAL_S = 60
SENSOR_FAULT_MESSAGES = {
    "missing": "does not answer",
    "overrun": "was not read in time",
    "shared": "answers as the same chip as another position",
}
SEVERITY_STYLES = {"normal": "", "warning": "bold yellow", "alarm": "bold white on red"}
PROGRESS_BAR_WIDTH = 20


class TerminalDisplay:
    """Shows the current view state, and prints a notice for each change that needs attention."""

    def __init__(self) -> None:
        #: The caller enters this context while it calls `show_view`.
        self.live = Live(
            console=console.stderr_console,
            transient=True,
            auto_refresh=False,
            redirect_stdout=console.stdout_console.is_terminal,
        )
        self._previous = ViewState()
        self._last_loose_s: dict[int, float] = {}

    def show_view(self, view: ViewState) -> None:
        previous, elapsed_s = self._previous, view.status.elapsed_s
        if previous.mode == "idle":
            duration = f" for {view.duration_s:g} s" if view.duration_s else ""
            console.stderr_console.print(sanitize_line(f"Recording to {view.path}{duration}. Ctrl-C stops."))
        for text in (*_iter_board_changes(previous.status, view.status), *self._iter_other_changes(view)):
            console.print_notice(f"{format_elapsed_time(elapsed_s)} {text}")
        is_first_rate = (
            view.measures.rate_bpm and not previous.measures.rate_bpm and elapsed_s < LOG_INTERVAL_S
        )
        if console.stderr_console.is_terminal:
            self.live.update(render_view(view), refresh=True)
        elif is_first_rate or elapsed_s // LOG_INTERVAL_S > previous.status.elapsed_s // LOG_INTERVAL_S:
            console.stderr_console.print(format_log_line(view))
        self._previous = view

    def print_summary(self, recorder: Recorder) -> None:
        """Print what the finished `recorder` wrote, and the notices that were not yet shown."""
        status = recorder.status
        for notice in status.notices[len(self._previous.status.notices) :]:
            console.print_notice(notice)
        console.print_line(
            f"Wrote {recorder.path}: {status.duration_s:.1f} s "
            f"of {format_count(len(status.sensors), 'sensor')} "
            f"at {recorder.settings.configuration.rate_hz} Hz, "
            f"{format_count(status.lost_frames, 'frame')} lost."
        )
        if missing := _format_sensor_durations(status.missing_s):
            console.print_notice(f"no value from {missing}: run `chestwave doctor`, or choose --sensors")
        if clipped := _format_sensor_durations(status.clipped_s):
            console.print_notice(f"clipped: {clipped}; a larger --range avoids that")
        if recorder.seconds is None and status.duration_s >= MAX_DURATION_H * 3600:
            console.print_notice(f"a recording ends at {MAX_DURATION_H} hours: start another")

    def _iter_other_changes(self, view: ViewState) -> Iterator[str]:
        for sensor in group_sensors(view).get("loose", ()):
            if view.status.elapsed_s - self._last_loose_s.get(sensor, -math.inf) > LOG_INTERVAL_S:
                yield f"sensor {sensor} seems loose: {FAULT_HINTS['loose']}."
            self._last_loose_s[sensor] = view.status.elapsed_s
        if view.measures.pause_s and not self._previous.measures.pause_s:
            yield f"no breath has been detected for {view.measures.pause_s:.0f} s."
        previous_notes = {name: output.note for name, output in self._previous.outputs.items()}
        for name, output in view.outputs.items():
            if output.note != previous_notes.get(name, ""):
                yield (
                    f"{output.note}. The recording continues."
                    if output.note
                    else f"the {name} link works now."
                )


def render_view(view: ViewState) -> Table:
    """Return the few lines that a terminal redraws during a recording."""
    time, progress = build_tiles(view)["Time"], Table.grid(padding=(0, 2))
    bar = ProgressBar(view.duration_s, view.status.elapsed_s, PROGRESS_BAR_WIDTH) if view.duration_s else None
    progress.add_row(Text(f"{time.value} {time.note}".strip()), bar)
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    for name, content in ({"time": progress} | _format_rows(view)).items():
        table.add_row(name, content)
    return table


def format_log_line(view: ViewState) -> str:
    """Return the content of `render_view` as one line."""
    rows = "; ".join(f"{name} {text.plain}" for name, text in _format_rows(view).items())
    return f"{format_elapsed_time(view.status.elapsed_s)}  {rows.removeprefix('breathing ')}"


def _format_rows(view: ViewState) -> dict[str, Text]:
    status, measures, link = view.status, view.measures, build_tiles(view)["Lost frames"]
    if measures.rate_bpm is not None:
        rate = f"{measures.rate_bpm:.1f} breaths/min"
        breathing = Text.assemble((rate, "bold"), f", quality {measures.quality:.2f}")
    elif measures.pause_s:
        breathing = Text(f"PAUSE for {measures.pause_s:.0f} s", SEVERITY_STYLES["warning"])
    else:
        breathing = Text(f"no rate: {measures.reason}")
    sensors = (
        Text(
            " ".join([*map(str, numbers), state]), SEVERITY_STYLES["warning"] if state in FAULT_HINTS else ""
        )
        for state, numbers in group_sensors(view).items()
    )
    frames = f"{status.rate_hz:.1f} Hz, {status.lost_frames} frames lost"
    board = f"WAITING FOR THE BOARD {link.note}" if status.link_error else frames
    return {
        "breathing": breathing + (f", {measures.posture}" if measures.posture else ""),
        "sensors": Text(", ").join(sensors),
        "board": Text(board, SEVERITY_STYLES[link.severity]),
    } | {
        name: Text(sanitize_line(output.value), SEVERITY_STYLES[output.severity])
        for name, output in view.outputs.items()
    }


def _iter_board_changes(previous: RecorderStatus, current: RecorderStatus) -> Iterator[str]:
    if current.link_error and not previous.link_error:
        yield f"{current.link_error}. The recording continues when it reconnects."
    if previous.link_error and not current.link_error:
        yield "the board has reconnected."
    yield from current.notices[len(previous.notices) :]
    for sensor, state in current.sensors.items():
        previous_state = previous.sensors.get(sensor)
        if state in SENSOR_FAULT_MESSAGES and state != previous_state:
            yield f"sensor {sensor} {SENSOR_FAULT_MESSAGES[state]}; the rest are recorded."
        elif previous_state in SENSOR_FAULT_MESSAGES and state not in SENSOR_FAULT_MESSAGES:
            yield f"sensor {sensor} has recovered."
        if sensor in current.clipped_s and sensor not in previous.clipped_s:
            yield f"sensor {sensor} reached the end of its range."


def _format_sensor_durations(durations_s: Mapping[int, float]) -> str:
    return ", ".join(f"sensor {sensor} for {seconds:.2f} s" for sensor, seconds in durations_s.items())
