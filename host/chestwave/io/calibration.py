"""A board's calibration, and its JSON form in a recording's header and in the user's configuration."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS
from chestwave.io.documents import MALFORMED_DATA_ERRORS
from chestwave.io.output import write_json

CALIBRATION_VERSION = 2

type SensorNumber = Annotated[int, Meta(ge=min(ALL_SENSORS), le=max(ALL_SENSORS))]
# Real coefficients are near 0 or 1. The bounds only prevent a damaged one from overflowing.
type MatrixRow = Annotated[
    tuple[Annotated[float, Meta(ge=-100, le=100)], ...], Meta(min_length=3, max_length=3)
]


@dataclass(frozen=True)
class SensorCalibration:
    """An affine correction (Fekr et al. 2014): true g = [x, y, z, 1] @ matrix, with x, y, z in nominal g."""

    matrix: Annotated[tuple[MatrixRow, ...], Meta(min_length=4, max_length=4)]
    #: The RMS distance of the six corrected poses from gravity.
    residual_g: Annotated[float, Meta(ge=0, le=1)]
    #: The time of the calibration, in ISO 8601.
    made: str = ""


@dataclass(frozen=True)
class AirflowCalibration:
    """A linear scale: flow in L/s, inspiration positive = (counts - zero_counts) * l_s_per_count."""

    zero_counts: Annotated[float, Meta(ge=0, le=2**16)]
    l_s_per_count: Annotated[float, Meta(ge=-1, le=1)]
    #: The largest error of a stroke's volume, as a fraction of the syringe's.
    stroke_error: Annotated[float, Meta(ge=0, le=1)] = 0.0
    made: str = ""
    front_end: str = protocol.ADC


@dataclass(frozen=True)
class Calibration:
    """The field names, and those of the nested classes, are the stored keys (docs/cwr.md)."""

    board: str
    sensors: Mapping[SensorNumber, SensorCalibration] = field(default_factory=dict)
    airflow: AirflowCalibration | None = None

    def for_front_end(self, front_end: str) -> Calibration:
        """Return the calibration without an airflow part that was made with another `front_end`."""
        return replace(self, airflow=None) if self.airflow and self.airflow.front_end != front_end else self

    def to_json(self) -> dict[str, Any]:
        """Return the document in the lowest possible version. Only digital front ends need version 2."""
        document = {"version": CALIBRATION_VERSION, **asdict(self)}
        if self.airflow and self.airflow.front_end == protocol.ADC:
            del document["airflow"]["front_end"]
        return document if "front_end" in (document["airflow"] or ()) else document | {"version": 1}

    @staticmethod
    def from_json(document: Any) -> Calibration:
        """Parse `document`, or raise one of `MALFORMED_DATA_ERRORS`."""
        if (version := msgspec.convert(document["version"], int)) > CALIBRATION_VERSION:
            raise ChestwaveError(
                f"the calibration is of version {version}, and this Chestwave reads up to "
                f"{CALIBRATION_VERSION}: upgrade Chestwave"
            )
        # A missing key is an error. The field's default would silently drop a part of the calibration.
        required = {key: document[key] for key in ("board", "sensors", "airflow")}
        return msgspec.convert(required, Calibration, str_keys=True)


def load_calibration(board_id: str) -> Calibration | None:
    """Return the saved calibration of the board `board_id`, or None if there is none."""
    path = _get_calibration_path(board_id)
    try:
        calibration = Calibration.from_json(json.loads(path.read_bytes()))
    except FileNotFoundError, NotADirectoryError:
        return None
    except ChestwaveError as error:
        raise ChestwaveError(f"{path}: {error}") from None
    except MALFORMED_DATA_ERRORS as error:
        raise ChestwaveError(
            f"{path} is damaged ({error!s:.200}): delete it and run `chestwave calibrate` again"
        ) from None
    if calibration.board != board_id:
        raise ChestwaveError(
            f"{path} belongs to board {calibration.board}: delete it and run `chestwave calibrate`"
        )
    return calibration


def save_calibration(calibration: Calibration) -> Path:
    """Save `calibration` as that of its board, and return the file's path."""
    path = _get_calibration_path(calibration.board)
    write_json(path, calibration.to_json())
    return path


def _get_calibration_path(board_id: str) -> Path:
    import typer

    directory = os.environ.get("CHESTWAVE_CALIBRATIONS") or Path(
        typer.get_app_dir("chestwave"), "calibrations"
    )
    # The ID is untrusted input from the serial port, so it must not traverse directories.
    return Path(directory) / f"{re.sub(r'[^0-9A-Za-z-]', '_', board_id)[:64]}.json"
