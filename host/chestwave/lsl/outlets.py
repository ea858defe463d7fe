"""Loading pylsl, and the three LSL outlets with their metadata in XDF's conventions."""

import os
import time
import zlib
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from chestwave.core.errors import ChestwaveError, make_missing_extra_error
from chestwave.core.positions import POSITION_NAMES
from chestwave.core.recording import Recording
from chestwave.core.version import MANUFACTURER, __version__
from chestwave.dsp.arrays import Floats
from chestwave.estimation.decimation import StreamingDecimator
from chestwave.io.formats.cwr_layout import FRONT_ENDS
from chestwave.pipeline.streaming import Update
from chestwave_protocol import ADC

#: Where liblsl looks for its configuration if LSLAPICFG is not set.
LSL_CONFIG_PATHS = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
# liblsl logs to stderr, across the live display, and reports every closed stream as an error.
SILENT_LOG_CONFIG = "[log]\nlevel = -3\n"
#: No channel is labelled ``flow``, which a reader would take for a mask.
BREATHING_CHANNELS = (
    {"label": "flow_estimate", "unit": "a.u.", "type": "Respiration"},
    {"label": "volume_estimate", "unit": "a.u.", "type": "Respiration"},
    {"label": "rate", "unit": "1/min", "type": "Respiration"},
    {"label": "quality", "unit": "normalized", "type": "Respiration"},
    {"label": "pause", "unit": "seconds", "type": "Respiration"},
)
MARKER_CHANNELS = ({"label": "marker", "type": "Marker"},)


@cache
def load_pylsl() -> Any:
    """Import pylsl, and silence liblsl's log unless the user has a configuration file."""
    try:
        import pylsl
    except ImportError:
        raise make_missing_extra_error("Lab Streaming Layer", "lsl") from None
    except RuntimeError:
        raise ChestwaveError("pylsl cannot load liblsl: install it, and set PYLSL_LIB to its path") from None
    config_path = os.environ.get("LSLAPICFG")
    if config_path and not os.path.isfile(config_path):
        # liblsl would fall back to its defaults, and reach a network that the file was meant to exclude.
        raise ChestwaveError(f"LSLAPICFG is {config_path}, which is not a file: correct it, or unset it")
    if not config_path and not any(os.path.isfile(os.path.expanduser(path)) for path in LSL_CONFIG_PATHS):
        pylsl.set_config_content(SILENT_LOG_CONFIG)
    return pylsl


def format_lsl_error(error: Exception) -> str:
    return f"LSL has stopped ({type(error).__name__}: {error})"


def measure_clock_offset_s() -> float:
    """Return the LSL clock minus `time.perf_counter`, from the least delayed of three readings."""
    local_clock = load_pylsl().local_clock
    return min(-time.perf_counter() + float(local_clock()) for _ in range(3))


def compute_source_id(block: Recording) -> str:
    """Return an ID of the board and channel layout of `block`. Inlets reconnect by it, with old labels."""
    layout = _describe_raw_channels(block), block.sample_rate_hz, block.standard_mounting
    return f"chestwave-{block.metadata['source']['board']}-{zlib.crc32(repr(layout).encode()):08x}"


class LslOutlets:
    """The outlets for recordings in the format of `block`.

    A push only enqueues, so no consumer can delay it. A sample whose timestamp is NaN is not published.
    """

    def __init__(self, block: Recording) -> None:
        self.source_id = compute_source_id(block)
        waveform_rate_hz = StreamingDecimator(block.sample_rate_hz, 1).sample_rate_hz
        self._breathing = _create_outlet(
            block, f"{MANUFACTURER} breathing", "Respiration", waveform_rate_hz, BREATHING_CHANNELS
        )
        self._markers = _create_outlet(block, f"{MANUFACTURER} markers", "Markers", 0, MARKER_CHANNELS)
        self._raw = _create_outlet(
            block, MANUFACTURER, "Accelerometer", block.sample_rate_hz, _describe_raw_channels(block)
        )

    @property
    def has_consumers(self) -> bool:
        return any(outlet.have_consumers() for outlet in (self._raw, self._breathing, self._markers))

    def push_raw(self, block: Recording, timestamps_s: Floats) -> None:
        reference = [block.reference.values] if block.reference else []
        _push_columns(self._raw, [block.acceleration_g.reshape(block.samples, -1), *reference], timestamps_s)

    def push_breathing(self, update: Update, timestamps_s: Floats) -> None:
        rate_and_quality = (np.nan, np.nan) if update.rate_bpm is None else (update.rate_bpm, update.quality)
        columns = np.broadcast_arrays(update.flow, update.volume, *rate_and_quality, update.pause_s)
        _push_columns(self._breathing, columns, timestamps_s)

    def push_marker(self, text: str, timestamp_s: float) -> None:
        self._markers.push_sample([text.encode(errors="replace")], timestamp_s)


def _push_columns(outlet: Any, columns: Sequence[Floats], timestamps_s: Floats) -> None:
    row_mask = np.isfinite(timestamps_s)
    outlet.push_chunk(np.column_stack(columns)[row_mask], timestamps_s[row_mask].tolist())


def _describe_raw_channels(block: Recording) -> list[dict[str, str]]:
    """Return the metadata of each channel, labelled like the columns of an exported table."""
    channels = [
        {"label": f"a{n}_{axis}", "unit": "g", "type": "Accelerometer", "placement": POSITION_NAMES[n]}
        for n in block.sensors
        for axis in "xyz"
    ]
    if reference := block.reference:
        unit = "L/s" if reference.calibrated else FRONT_ENDS[block.metadata.get("front_end", ADC)].unit
        channels.append({"label": reference.kind, "unit": unit, "type": "Airflow"})
    return channels


def _create_outlet(
    block: Recording, name: str, content_type: str, rate_hz: float, channels: Sequence[Mapping[str, str]]
) -> Any:
    pylsl, source = load_pylsl(), block.metadata["source"]
    source_id = f"{compute_source_id(block)}-{content_type.lower()}"
    channel_format = "float32" if rate_hz else "string"
    info = pylsl.StreamInfo(name, content_type, len(channels), rate_hz, channel_format, source_id)
    channels_node = info.desc().append_child("channels")
    for channel in channels:
        _append_metadata(channels_node, "channel", channel)
    device = {"model": source["platform"], "serial_number": source["board"], "version": __version__}
    _append_metadata(info.desc(), "acquisition", {"manufacturer": MANUFACTURER, **device})
    _append_metadata(info.desc(), "setup", {"standard_mounting": str(block.standard_mounting).lower()})
    # Otherwise pyxdf would dejitter the samples across the time between two recordings.
    _append_metadata(info.desc(), "synchronization", {"can_drop_samples": "true"})
    return pylsl.StreamOutlet(info)


def _append_metadata(node: Any, name: str, fields: Mapping[str, str]) -> None:
    child = node.append_child(name)
    for key, value in fields.items():
        child.append_child_value(key, value)
