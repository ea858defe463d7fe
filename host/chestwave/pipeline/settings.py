"""The options of an analysis, and their validation."""

import math
from dataclasses import dataclass, replace

from chestwave.core.annotations import Span
from chestwave.core.errors import ChestwaveError
from chestwave.estimation.methods import ESTIMATION_METHODS
from chestwave.measures.rate_methods import RATE_METHODS
from chestwave.measures.rates import MIN_QUALITY

# A shorter window or pause holds only a part of an ordinary breath.
MIN_WINDOW_S, MIN_PAUSE_S = 5.0, 2.0
MIN_SUPPORTED_RATE_BPM, MAX_SUPPORTED_RATE_BPM = 2, 150


@dataclass(frozen=True)
class AnalysisSettings:
    """The options of `chestwave.analyze`, which documents them. The field names are keys of summary.json."""

    #: In a result, this is "model" for a saved model, and "reference" for a recording without sensors.
    method: str = "auto"
    window_s: float = 30.0
    min_pause_s: float = 10.0
    rate_method: str = "auto"
    normal: Span | None = None
    min_quality: float = MIN_QUALITY
    inhale_at_s: tuple[float, ...] = ()
    reference_sign: str | None = None
    rate_range_bpm: tuple[float, float] | None = None


DEFAULT_SETTINGS = AnalysisSettings()


def validate_settings(settings: AnalysisSettings, has_model: bool = False) -> AnalysisSettings:
    """Return `settings` normalised, or raise `ChestwaveError`. With `has_model`, the method is "model"."""
    for label, name, choices in (
        ("method", settings.method, ESTIMATION_METHODS),
        ("rate method", settings.rate_method, ["auto", *RATE_METHODS]),
        ("reference sign", settings.reference_sign or "up", ["up", "down"]),
    ):
        if name not in choices:
            raise ChestwaveError(f"there is no {label} {name!r}: choose from {', '.join(choices)}")
    for label, value, minimum in (
        ("window", settings.window_s, MIN_WINDOW_S),
        ("minimum pause", settings.min_pause_s, MIN_PAUSE_S),
        *(("inhale time", time_s, 0) for time_s in settings.inhale_at_s),
    ):
        if not minimum <= value < math.inf:
            raise ChestwaveError(f"the {label} is {value:g} s: give {minimum:g} s or more")
    if not 0 <= settings.min_quality <= 1:
        raise ChestwaveError(
            f"the minimum quality is {settings.min_quality:g}: give a probability from 0 to 1"
        )
    if settings.rate_range_bpm is not None:
        settings = replace(settings, rate_range_bpm=_validate_rate_range(settings.rate_range_bpm))
    if has_model and settings.method != "auto":
        raise ChestwaveError(f"both a model and the method {settings.method} were given: leave one out")
    return replace(settings, method="model") if has_model else settings


def _validate_rate_range(rate_range_bpm: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, rate_range_bpm)
    except TypeError, ValueError:
        raise ChestwaveError(f"the range of rates is {rate_range_bpm!r}: give two, as in (30, 90)") from None
    if not (0 < low < high < math.inf and high >= MIN_SUPPORTED_RATE_BPM and low <= MAX_SUPPORTED_RATE_BPM):
        raise ChestwaveError(
            f"the range of rates is {low:g} to {high:g} a minute: "
            f"give an increasing range that overlaps {MIN_SUPPORTED_RATE_BPM} to {MAX_SUPPORTED_RATE_BPM}"
        )
    return low, high
