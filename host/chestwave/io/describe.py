"""Summarise the contents of a recording for ``chestwave info``."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from chestwave.core.chunked import CHUNK_SAMPLE_COUNT, AnyRecording, ChunkedRecording
from chestwave.core.progress import scale_progress
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats, Ints
from chestwave.io.importing.units import (
    compute_nonzero_mask,
    estimate_gravity_from_probes,
    get_probe_indices,
    get_window_indices,
)

# The first pass counts samples, which takes most of the time. The second only selects a few.
FIRST_PASS_PROGRESS_FRACTION = 0.7


def describe_recording(recording: AnyRecording) -> dict[str, Any]:
    """Return the metadata of `recording` and the statistics of each sensor, as JSON-ready values."""
    chunked = ChunkedRecording.from_recording(recording)
    header, rate_hz = chunked.header, chunked.sample_rate_hz
    missing_counts, clipped_counts, nonzero_counts = np.zeros((3, len(header.sensors)), np.int64)
    reference_missing_count, probes = 0, [header.acceleration_g]
    with scale_progress(0, FIRST_PASS_PROGRESS_FRACTION):
        for chunk, chunk_probes in _iter_chunks_and_rows(chunked, get_probe_indices(chunked.samples)):
            probes.append(chunk_probes)
            # Each count is skipped where it can be, which halves the time of the pass.
            if (missing_mask := np.isnan(chunk.acceleration_g[:, :, 0])).any():
                missing_counts += missing_mask.sum(axis=0)
            for index in np.flatnonzero(nonzero_counts == 0):
                nonzero_counts[index] = np.count_nonzero(np.abs(chunk.acceleration_g[:, index]) > 0)
            if chunk.clipped is not None and chunk.clipped.any():
                clipped_counts += chunk.clipped.sum(axis=0)
            if chunk.reference:
                reference_missing_count += int(np.isnan(chunk.reference.values).sum())
    with scale_progress(FIRST_PASS_PROGRESS_FRACTION, 1):
        gravity_g = _estimate_gravity(chunked, np.concatenate(probes))
    sensor_details = [
        {
            "sensor": sensor,
            "gravity_g": gravity_g.get(index, np.nan),
            "all_zero": bool(missing_counts[index] < chunked.samples and not nonzero_counts[index]),
            "missing_s": missing_counts[index] / rate_hz,
            "clipped_s": None if header.clipped is None else clipped_counts[index] / rate_hz,
        }
        for index, sensor in enumerate(header.sensors)
    ]
    reference_details = header.reference and {
        "kind": header.reference.kind,
        "calibrated": header.reference.calibrated,
        "missing_s": reference_missing_count / rate_hz,
    }
    return {
        "name": header.name,
        "format": header.metadata.get("format"),
        "samples": chunked.samples,
        "duration_s": chunked.duration_s,
        "sample_rate_hz": rate_hz,
        "sensors": list(header.sensors),
        "lost_frames": header.lost_frames,
        "sensor_details": sensor_details,
        "reference": reference_details,
        "started": header.started and header.started.isoformat(),
        "start_time_s": header.start_time_s,
        "subject": header.subject,
        "posture": header.posture,
        "standard_mounting": header.standard_mounting,
        "gaps": [{"start_s": gap.start_s, "end_s": gap.end_s} for gap in chunked.gaps],
        "markers": [{"time_s": marker.time_s, "text": marker.text} for marker in header.markers],
        "notices": list(chunked.notices),
        "metadata": header.metadata,
    }


def _iter_chunks_and_rows(chunked: ChunkedRecording, indices: Ints) -> Iterator[tuple[Recording, Floats]]:
    """Yield each chunk with its acceleration at those of the sorted sample `indices` that it contains."""
    for chunk_index, chunk in enumerate(chunked.iter_chunks(CHUNK_SAMPLE_COUNT)):
        offset = chunk_index * CHUNK_SAMPLE_COUNT
        start, stop = indices.searchsorted([offset, offset + chunk.samples])
        yield chunk, chunk.acceleration_g[indices[start:stop] - offset]


def _estimate_gravity(chunked: ChunkedRecording, probes: Floats) -> dict[int, float]:
    """Return the magnitude of gravity by sensor index, for the sensors whose `probes` are not all zero."""
    nonzero_mask, probe_indices = compute_nonzero_mask(probes), get_probe_indices(chunked.samples)
    windows = {
        index: get_window_indices(probe_indices[mask], chunked.samples, chunked.sample_rate_hz)
        for index, mask in enumerate(nonzero_mask.T)
        if mask.any()
    }
    if not windows:
        return {}
    sample_indices = np.unique(list(windows.values()))
    values = np.concatenate([rows for _, rows in _iter_chunks_and_rows(chunked, sample_indices)])
    return {
        index: estimate_gravity_from_probes(
            probes[nonzero_mask[:, index], index], values[sample_indices.searchsorted(window_indices), index]
        )
        for index, window_indices in windows.items()
    }
