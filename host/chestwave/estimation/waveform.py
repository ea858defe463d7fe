"""`Waveform`, the result of every estimator, and conversions between flow and volume."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from chestwave.core.annotations import Span, spans_to_mask
from chestwave.core.tables import Tabular
from chestwave.dsp.arrays import Floats, Mask
from chestwave.dsp.filters import apply_bandpass, integrate_cumulative, interpolate_gaps
from chestwave.estimation.shaping import UnfilteredSignal

type Polarity = Literal["measured", "inferred", "unknown"]
POLARITY_RANK: dict[Polarity, int] = {"unknown": 0, "inferred": 1, "measured": 2}

# Below the minimum rate of 2 breaths per minute (0.033 Hz): removes the drift of an integral.
DRIFT_CUTOFF_HZ = 0.015
# Above the maximum respiratory rate: limits the noise of a derivative.
FLOW_BANDWIDTH_HZ = 3.5


@dataclass(frozen=True)
class Score:
    """The normalized mean square error of a waveform (Siqueira et al. 2019, equations 7 and 8).

    ``delay_s`` is positive when the sensors lag the reference. ``cv_nmse`` is the cross-validated error,
    which only a supervised fit has.
    """

    nmse: float
    delay_s: float
    cv_nmse: float | None = None


@dataclass(frozen=True, eq=False)
class Waveform(Tabular):
    """Flow and volume from the recording's first sample on, NaN where there is no estimate.

    Inspiration is positive unless ``polarity`` is "unknown". If ``calibrated``, the units are L/s and L;
    otherwise they are arbitrary, and flow is the derivative of volume.
    """

    flow: Floats
    volume: Floats
    sample_rate_hz: float
    _: KW_ONLY
    sensors: tuple[int, ...] = ()
    polarity: Polarity = "unknown"
    calibrated: bool = False
    #: An airflow from an unknown transducer, perhaps a thermistor or a nasal pressure. Its integral need
    #: not be a volume.
    airflow_only: bool = False
    #: The score of a supervised estimator.
    fit: Score | None = None
    #: The input of the default estimator's tracking filters.
    unfiltered: UnfilteredSignal | None = None
    #: The gain of the default estimator's artifact limiter for each sample, from 0 to 1.
    artifact_power_gain: Floats | None = None
    #: The intervals that have samples but must not be measured, with their reasons.
    withheld: tuple[Span, ...] = ()
    #: The intervals of walking, in which at most slow respiration is observable.
    walking_spans: tuple[Span, ...] = ()
    #: The times at which a long dropout of a sensor starts or ends, which changes the amplitude scale.
    sensor_changes_s: tuple[float, ...] = ()
    notices: tuple[str, ...] = ()

    @property
    def time_s(self) -> Floats:
        return np.arange(len(self.flow)) / self.sample_rate_hz

    def _get_columns(self) -> dict[str, Any]:
        return {"time": self.time_s, "flow": self.flow, "volume": self.volume}


def build_waveform_from_volume(volume: Floats, sample_rate_hz: float, **fields: Any) -> Waveform:
    """Differentiate a `volume`-like signal, such as tilt or a belt. `fields` are passed to `Waveform`."""
    lowpassed = apply_bandpass(interpolate_gaps(volume), sample_rate_hz, None, FLOW_BANDWIDTH_HZ, order=4)
    flow = np.where(np.isnan(volume), np.nan, np.gradient(lowpassed) * sample_rate_hz)
    return Waveform(flow, volume, sample_rate_hz, **fields)


def build_waveform_from_flow(flow: Floats, sample_rate_hz: float, **fields: Any) -> Waveform:
    """Integrate a `flow`-like signal without offset. `fields` are passed to `Waveform`."""
    integrated = integrate_cumulative(np.nan_to_num(flow), sample_rate_hz)
    volume = np.where(
        np.isnan(flow), np.nan, apply_bandpass(integrated, sample_rate_hz, DRIFT_CUTOFF_HZ, None)
    )
    return Waveform(flow, volume, sample_rate_hz, **fields)


def compute_observed_mask(waveform: Waveform) -> Mask:
    """Return where `waveform` is neither NaN nor withheld. A withheld span may contain values."""
    withheld_mask = spans_to_mask(waveform.withheld, len(waveform.volume), waveform.sample_rate_hz)
    return ~(np.isnan(waveform.volume) | withheld_mask)
