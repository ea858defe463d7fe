"""The view state that a recording sends to its displays, and the status text that they derive from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from chestwave.core.annotations import Marker, Span
from chestwave.core.positions import format_sensors
from chestwave.device.recorder import RecorderStatus
from chestwave.dsp.arrays import Floats
from chestwave.pipeline.streaming import Update

type Severity = Literal["normal", "active", "warning", "alarm"]
#: The requests of the window. `WindowController.handle_request` describes them.
type WindowAction = Literal["setup", "poll", "preview", "record", "stop", "mark", "replay", "play", "seek"]

#: The longest time range that can be plotted.
HISTORY_S = 60
#: A sensor's state before it is classified, and while the board is disconnected.
UNKNOWN_SENSOR_STATE = "unknown"
#: The fix for each sensor state that is a fault, with the most severe first.
FAULT_HINTS = {
    "missing": "check the cable",
    "miswired": "run chestwave doctor",
    "dead": "check the cable",
    "constant": "check the cable",
    "loose": "tape it down again",
    "intermittent": "check the cable",
    "clipping": "choose a wider range",
}
NO_VALUE = "\N{EN DASH}"


@dataclass(frozen=True)
class StatusText:
    value: str
    note: str = ""
    severity: Severity = "normal"


@dataclass(frozen=True, eq=False)
class LiveTraces:
    """The signals of the last `HISTORY_S`. `estimate` and `reference` share an axis of ± `y_limit`."""

    time_s: Floats
    acceleration_g: Floats
    #: Sampled at `time_s`.
    reference: Floats | None
    reference_name: str
    estimate_time_s: Floats
    estimate: Floats
    axis_name: str
    y_limit: float
    #: The reason of each is "gap" or "pause".
    spans: tuple[Span, ...]
    markers: tuple[Marker, ...]


@dataclass(frozen=True, eq=False)
class ViewState:
    mode: Literal["idle", "preview", "recording", "replay"] = "idle"
    status: RecorderStatus = field(default_factory=RecorderStatus)
    path: Path | None = None
    #: The planned duration of a recording, or the duration of a replayed file.
    duration_s: float | None = None
    measures: Update = field(default_factory=lambda: Update(reason=""))
    #: The estimator's states, combined with the faults that the board reports.
    sensor_states: Mapping[int, str] = field(default_factory=dict)
    traces: LiveTraces | None = None
    simulated: bool = False
    standard_mounting: bool = False
    #: Whether the sensor numbers are positions on the torso.
    has_positions: bool = True
    #: The speed of a replay, which is 0 while it is paused.
    speed: float = 0.0
    #: The error that ended the recording early.
    error: str = ""
    #: The reader's notices about a replayed file.
    notices: tuple[str, ...] = ()
    #: The status of "server" and "LSL", if they are used. A note is a problem.
    outputs: Mapping[str, StatusText] = field(default_factory=dict)

    @property
    def is_acquiring(self) -> bool:
        return self.mode in ("preview", "recording") and self.status.state != "finished"

    @property
    def is_writing(self) -> bool:
        return self.mode == "recording" and self.is_acquiring


def format_elapsed_time(seconds: float) -> str:
    minutes, remainder_s = divmod(int(seconds), 60)
    prefix = f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else str(minutes)
    return f"{prefix}:{remainder_s:02}"


def build_tiles(view: ViewState) -> dict[str, StatusText]:
    """Return the main figures of `view` by their titles."""
    status, measures = view.status, view.measures
    rate = StatusText(NO_VALUE, measures.reason)
    quality = time = link = StatusText(NO_VALUE)
    if measures.pause_s:
        rate = StatusText(f"Pause {measures.pause_s:.0f} s", "no breath detected", "warning")
    elif measures.rate_bpm is not None:
        rate = StatusText(f"{measures.rate_bpm:.1f}", "breaths/min")
        quality = StatusText(f"{measures.quality:.2f}", "from 0 to 1")
    if view.mode != "idle":
        duration = f"of {format_elapsed_time(view.duration_s)}" if view.duration_s else ""
        time = StatusText(format_elapsed_time(status.elapsed_s), duration)
    if status.link_error:
        link = StatusText("No board", f"for {status.elapsed_s - status.duration_s:.0f} s", "alarm")
    elif status.duration_s:
        frame_rate = f"{status.rate_hz:.1f} frames/s"
        link = StatusText(
            f"{status.lost_frames:,}", frame_rate, "warning" if status.lost_frames else "normal"
        )
    mounting = "mounting unknown" if view.sensor_states and not view.standard_mounting else ""
    posture = StatusText(measures.posture or NO_VALUE, mounting)
    return {"Rate": rate, "Quality": quality, "Posture": posture, "Time": time, "Lost frames": link}


def group_sensors(view: ViewState) -> dict[str, list[int]]:
    """Return the sensors in each state that occurs, with the most severe state first."""
    states = view.sensor_states
    return {
        state: [sensor for sensor in states if states[sensor] == state]
        for state in (*FAULT_HINTS, "good", UNKNOWN_SENSOR_STATE)
        if state in states.values()
    }


def format_headline(view: ViewState) -> str:
    """Return what is happening, and whether it is being saved."""
    name, status = view.path and view.path.name, view.status
    if view.mode == "replay":
        return f"Replay of {name}"
    if view.is_acquiring:
        return f"\N{BLACK CIRCLE} Recording to {name}" if name else "Preview: nothing is saved"
    if name and status.duration_s and not view.error:
        return f"Saved {name}: {status.duration_s:.1f} s, {status.lost_frames:,} frames lost"
    return "Not recording"


def select_alert(view: ViewState) -> StatusText:
    """Return the most urgent message about `view`."""
    status, groups = view.status, group_sensors(view)
    if view.error:
        return StatusText(view.error, severity="alarm")
    if status.link_error:
        outlook = (
            "The recording continues when it reconnects" if view.is_acquiring else "It did not reconnect"
        )
        return StatusText(f"{status.link_error}. {outlook}.", severity="alarm")
    faults = [f"{format_sensors(groups[s])} {s}: {hint}" for s, hint in FAULT_HINTS.items() if s in groups]
    if faults and (view.is_acquiring or view.mode == "replay"):
        return StatusText("; ".join(faults), severity="warning")
    if status.notices:
        return StatusText(status.notices[-1], severity="warning")
    if view.mode == "idle":
        return StatusText("Preview shows the sensors before you record. The port virtual needs no hardware.")
    all_good = view.is_acquiring and list(groups) == ["good"]
    return StatusText("Every sensor is good." if all_good else "; ".join(view.notices))
