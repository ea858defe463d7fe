"""The registry of estimators by command-line name, and their common entry point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from chestwave.core.annotations import mask_to_spans, spans_to_mask
from chestwave.core.chunked import AnyRecording, ChunkedRecording
from chestwave.core.recording import Recording
from chestwave.dsp.running import remove_spikes
from chestwave.estimation import blind, jin_2009, lee_2020, mmse, siqueira_2019
from chestwave.estimation.axis_fusion import fuse_segments
from chestwave.estimation.decimation import SPIKE_THRESHOLD_G, DecimatedAcceleration, SensorStatistics
from chestwave.estimation.model import VolumeModel, apply_model
from chestwave.estimation.movement import compute_motion_mask
from chestwave.estimation.polarity import orient_waveform
from chestwave.estimation.waveform import Waveform


@dataclass(frozen=True)
class EstimationMethod:
    """An estimator. `estimate` expects only active sensors, and no reference if the method is `blind`."""

    estimate: Callable[[Recording], Waveform]
    description: str
    blind: bool = True
    #: Set for a method that needs only the decimated signal, and handles motion and polarity itself.
    estimate_from_decimated: Callable[[DecimatedAcceleration], Waveform] | None = None
    #: Whether its output may be read as litres, and must therefore be NaN during motion.
    gives_volumes: bool = False


ESTIMATION_METHODS = {
    "auto": EstimationMethod(
        blind.estimate_auto,
        "the mix of axes that keeps closest to one rhythm (Chestwave)",
        estimate_from_decimated=lambda decimated: blind.estimate_from_decimated(decimated)[0],
    ),
    "mmse": EstimationMethod(
        mmse.estimate_mmse, "least squares on the delayed reference (Siqueira 2019)", blind=False
    ),
    "robustica": EstimationMethod(
        siqueira_2019.estimate_robustica, "first sub-Gaussian independent component (Siqueira 2019)"
    ),
    "best-axis": EstimationMethod(
        partial(fuse_segments, fusion=jin_2009.fuse_best_axis), "the axis with the highest SNR (Jin 2009)"
    ),
    "rss": EstimationMethod(
        partial(fuse_segments, fusion=lee_2020.fuse_rss), "root sum square of one sensor's axes (Lee 2020)"
    ),
    "pca": EstimationMethod(
        partial(fuse_segments, fusion=jin_2009.fuse_pca),
        "first principal component of the band-passed axes (Jin 2009)",
    ),
    "full-angle": EstimationMethod(
        partial(fuse_segments, fusion=jin_2009.fuse_full_angle),
        "magnitude of the movement in three planes (Jin 2009)",
    ),
    "hybrid-pca": EstimationMethod(
        partial(fuse_segments, fusion=jin_2009.fuse_hybrid_pca),
        "PCA of the movement in three planes (Jin 2009)",
    ),
    "lowpass-ica": EstimationMethod(
        partial(fuse_segments, fusion=lee_2020.fuse_lowpass_ica),
        "ICA of one sensor's axes below 0.4 Hz (Lee 2020)",
    ),
}


def build_model_method(model: VolumeModel) -> EstimationMethod:
    """Return the method that applies the saved `model`."""
    return EstimationMethod(partial(apply_model, model), "a saved model", gives_volumes=True)


def estimate_waveform(
    method: EstimationMethod,
    recording: AnyRecording,
    decimated: DecimatedAcceleration,
    statistics: SensorStatistics,
) -> Waveform:
    """Estimate the waveform, with motion withheld and inspiration positive where the polarity is resolved.

    Parameters
    ----------
    method
        The estimator.
    recording
        The full-rate samples. They are loaded only if `method` needs them.
    decimated, statistics
        The result of `decimate_recording`. The sensors of `decimated` are the ones used.
    """
    if method.estimate_from_decimated:
        return method.estimate_from_decimated(decimated)
    selected = ChunkedRecording.from_recording(recording).load().select(decimated.sensors)
    if statistics.spike_counts.any():
        selected = replace(
            selected, acceleration_g=remove_spikes(selected.acceleration_g, SPIKE_THRESHOLD_G)[0]
        )
    waveform = method.estimate(replace(selected, reference=None) if method.blind else selected)
    motion_spans = mask_to_spans(compute_motion_mask(decimated), decimated.sample_rate_hz, "movement")
    if method.gives_volumes:
        motion_mask = spans_to_mask(motion_spans, len(waveform.flow), waveform.sample_rate_hz)
        waveform.flow[motion_mask] = waveform.volume[motion_mask] = np.nan
    waveform = replace(waveform, withheld=waveform.withheld + motion_spans)
    return waveform if waveform.fit else orient_waveform(waveform, decimated.inhale_s)
