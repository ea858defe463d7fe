"""Measure breathing from body-worn accelerometers.

The names here are the complete public interface (docs/python.md). The modules that define them are internal.
The examples in their docstrings follow ``chestwave demo`` and these lines:

>>> import chestwave
>>> recording = chestwave.read("chestwave-demo/demo.cwr")
>>> result = chestwave.analyze(recording)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from chestwave.core.errors import ChestwaveError
from chestwave.core.version import __version__

if TYPE_CHECKING:
    from chestwave.api import PlacementResult, analyze, placement, read, read_board, write
    from chestwave.core.annotations import Marker, Span
    from chestwave.core.recording import Recording, Reference
    from chestwave.pipeline.model_file import load_model
    from chestwave.pipeline.result import Analysis
    from chestwave.pipeline.streaming import Stream, Update

__all__ = [
    "Analysis",
    "ChestwaveError",
    "Marker",
    "PlacementResult",
    "Recording",
    "Reference",
    "Span",
    "Stream",
    "Update",
    "__version__",
    "analyze",
    "load_model",
    "placement",
    "read",
    "read_board",
    "write",
]

# Imported on first use, so that the command line starts without NumPy.
_MODULE_BY_NAME = {
    "Analysis": "pipeline.result",
    "Marker": "core.annotations",
    "PlacementResult": "api",
    "Recording": "core.recording",
    "Reference": "core.recording",
    "Span": "core.annotations",
    "Stream": "pipeline.streaming",
    "Update": "pipeline.streaming",
    "analyze": "api",
    "load_model": "pipeline.model_file",
    "placement": "api",
    "read": "api",
    "read_board": "api",
    "write": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module 'chestwave' has no attribute {name!r}")
    return getattr(import_module(f"chestwave.{_MODULE_BY_NAME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
