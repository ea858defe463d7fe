"""The result types of `measure_waveform`. A table is a set of equally long arrays, with NaN if withheld."""

from dataclasses import dataclass, field

import numpy as np

from chestwave.core.annotations import Span
from chestwave.core.tables import RowTuple, Tabular
from chestwave.dsp.arrays import Floats, Ints, Mask
from chestwave.estimation.waveform import Waveform


@dataclass(frozen=True, eq=False)
class Breaths(Tabular):
    """One row per breath. The onset is the start of inspiration; the amplitude is in the volume's unit."""

    onset_s: Floats
    ti_s: Floats
    te_s: Floats
    amplitude: Floats
    #: 0 to 1.
    quality: Floats

    _COLUMN_NAMES = ("onset_s", "ti_s", "te_s", "ttot_s", "amplitude", "quality")

    @property
    def ttot_s(self) -> Floats:
        return self.ti_s + self.te_s

    def select(self, rows: Mask | Ints) -> Breaths:
        return Breaths(*(column[rows] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.onset_s)


@dataclass(frozen=True, eq=False)
class Rates(Tabular):
    """One row per window. ``reason`` says why its rate is withheld, and is empty if it has one."""

    start_s: Floats
    end_s: Floats
    rate_bpm: Floats
    #: The probability that the counted rate is correct.
    quality: Floats
    #: The coefficient of variation of the window's breath periods.
    variability: Floats
    reason: tuple[str, ...]

    _COLUMN_NAMES = ("start_s", "end_s", "rate_bpm", "quality", "variability", "reason")


class Pauses(RowTuple[Span]):
    _COLUMN_TYPES = (("start_s", float), ("end_s", float), ("duration_s", float))


@dataclass(frozen=True, eq=False)
class Measures:
    """A waveform and the measures derived from it."""

    waveform: Waveform
    breaths: Breaths
    rates: Rates
    pauses: tuple[Span, ...]
    #: The rate of the entire recording, or None with the cause in ``reason``.
    rate_bpm: float | None
    reason: str
    #: The fraction of the time that is observed, in windows that have a rate or only a pause.
    trusted_fraction: float
    #: Only for a calibrated waveform.
    tidal_volume_l: float | None = None
    minute_ventilation_l_min: float | None = None
    shallow: tuple[Span, ...] = ()
    #: Where a pause or shallow breathing could have been detected. That requires respiration, but no rate.
    scorable_spans: tuple[Span, ...] = ()
    #: The depth of each breath relative to the baseline, or NaN if it is not scorable.
    depth: Floats = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        object.__setattr__(self, "pauses", Pauses(self.pauses))
