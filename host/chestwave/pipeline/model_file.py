"""Reading and writing a `VolumeModel` as versioned JSON. docs/models.md describes the format."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from chestwave.core.errors import ChestwaveError
from chestwave.core.identity import DIGESTS_KEY
from chestwave.core.version import __version__
from chestwave.estimation.model import VolumeModel
from chestwave.io.documents import Document, convert_document
from chestwave.io.output import write_json

MODEL_FORMAT, MODEL_FORMAT_VERSION = "chestwave-model", 1
# A model of ten sensors takes 5 kB. The limit avoids parsing a recording that is given by mistake.
MAX_MODEL_BYTES = 1_000_000
VECTOR_FIELDS = ("weights", "gravity_g", "response_g")
SCALAR_FIELDS = ("calibrated", "nmse", "cv_nmse", "fitted_s", "subject", "posture")

# The bound is far beyond any unit of volume, and small enough that no sum of squares overflows.
type FiniteNumber = Annotated[float, Meta(ge=-1e30, le=1e30)]
type Vector = tuple[FiniteNumber, FiniteNumber, FiniteNumber]


class _SensorSchema(Struct):
    position: int
    weights: Vector
    gravity_g: Vector
    response_g: Vector


class _ModelSchema(Struct):
    version: Annotated[int, Meta(ge=1)]
    calibrated: bool
    nmse: FiniteNumber
    cv_nmse: FiniteNumber
    fitted_s: FiniteNumber
    subject: str
    posture: str
    sensors: list[_SensorSchema]

    def __post_init__(self) -> None:
        if not 0 < len(self.sensors) == len({sensor.position for sensor in self.sensors}):
            raise ValueError("it must list one sensor or more, each once")
        if not any(any(sensor.weights) for sensor in self.sensors):
            raise ValueError("its weights are all zero")


def load_model(path: Path | str) -> VolumeModel:
    """Read a model, with which `analyze` estimates volumes without the mask.

    Parameters
    ----------
    path
        A file written by ``chestwave analyze FILE --save-model model.json``.

    Examples
    --------
    >>> model = chestwave.load_model("model.json")
    >>> chestwave.analyze(recording, model=model).waveform.calibrated
    True
    """
    document = read_model_document(Path(path))
    if document is None:
        raise ChestwaveError(f"{path} is not a model, or not JSON: give a file made by analyze --save-model")
    # A later version may have another schema.
    if isinstance(version := document.get("version"), int) and version > MODEL_FORMAT_VERSION:
        raise ChestwaveError(
            f"{path} is a model of version {version}, and this Chestwave reads up to "
            f"{MODEL_FORMAT_VERSION}: upgrade it"
        )
    stored = convert_document(document, _ModelSchema, f"the model {path}", "restore it, or fit it again")
    return VolumeModel(
        tuple(sensor.position for sensor in stored.sensors),
        *(np.array([getattr(sensor, name) for sensor in stored.sensors]) for name in VECTOR_FIELDS),
        **{name: getattr(stored, name) for name in SCALAR_FIELDS},
    )


def save_model(model: VolumeModel, path: Path, digests: Sequence[str] = ()) -> None:
    """Write `model`, with the `digests` of its recording. An existing `path` must be empty or a model."""
    if path.exists() and path.stat().st_size and read_model_document(path) is None:
        raise ChestwaveError(f"{path} exists and is not a model: choose another name")
    document = {
        "format": MODEL_FORMAT,
        "version": MODEL_FORMAT_VERSION,
        "written_by": f"chestwave {__version__}",
        **{name: getattr(model, name) for name in SCALAR_FIELDS},
        "sensors": [
            {"position": sensor} | {name: getattr(model, name)[index] for name in VECTOR_FIELDS}
            for index, sensor in enumerate(model.sensors)
        ],
        DIGESTS_KEY: digests,
    }
    write_json(path, document)


def read_model_document(path: Path) -> Document | None:
    """Return the JSON object at `path` without validating it, or None if its format is not a model's."""
    with path.open("rb") as file:
        try:
            document = json.loads(file.read(MAX_MODEL_BYTES))
        except ValueError, RecursionError:
            return None
    return document if isinstance(document, dict) and document.get("format") == MODEL_FORMAT else None
