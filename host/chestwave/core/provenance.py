"""Facts about the origin of a recording that reports and corrections refer to."""

from chestwave.core.chunked import AnyRecording
from chestwave.core.positions import ALL_SENSORS


def format_recording_label(recording: AnyRecording) -> str:
    """Return the name and first two digests of `recording`, for the ``recording`` cell of a correction."""
    return " #".join([recording.name, *recording.identity.digests[:2]]).strip()


def has_sensor_positions(recording: AnyRecording) -> bool:
    """Return whether the sensor numbers of `recording` are torso positions, and not an importer's 1, 2, 3."""
    is_sequential = recording.sensors == ALL_SENSORS[: len(recording.sensors)] != ALL_SENSORS
    return recording.standard_mounting or recording.metadata.get("format") == "cwr" or not is_sequential
