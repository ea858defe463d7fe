"""A recording that is read in chunks, so that a long one need not fit in memory."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chestwave.core.annotations import Span
from chestwave.core.identity import list_probe_indices
from chestwave.core.progress import report_progress
from chestwave.core.recording import Recording, Reference, compute_gap_mask, take_samples
from chestwave.dsp.arrays import Floats, RunFinder

#: Half a megabyte for ten sensors, which fits in the processor's cache.
CHUNK_SAMPLE_COUNT = 4096

#: Yields chunks, and returns the notices that reading them raised.
type ChunkGenerator = Generator[Recording, None, tuple[str, ...]]
#: Both have the metadata, `reference`, `gaps`, `select`, `with_fields` and `read_acceleration`.
type AnyRecording = Recording | ChunkedRecording


@dataclass(frozen=True)
class _ScanResult:
    notices: tuple[str, ...]
    #: In samples, since `with_fields` can change the sample rate.
    gap_ranges: list[tuple[int, int]]
    excerpt_arrays: list[np.ndarray]


class ChunkedRecording:
    """A recording whose samples stay in their source, and can be iterated any number of times.

    It has the attributes of a `Recording`, except for the sample arrays. `notices`, `gaps`, `excerpt` and
    `reference` need a complete pass over the samples, and make one unless there has been one.

    Parameters
    ----------
    header
        A recording without samples that holds all the metadata.
    samples
        The total number of samples.
    chunk_reader
        Takes a chunk size, and reads the samples from the start. The metadata of its chunks may be stale.
    """

    def __init__(
        self, header: Recording, samples: int, chunk_reader: Callable[[int], ChunkGenerator]
    ) -> None:
        self.header, self.samples, self._chunk_reader = header, samples, chunk_reader
        self._loaded: Recording | None = None
        self._scan_result: _ScanResult | None = None
        self._reference: Reference | None = None
        # The state of `read_acceleration`: the unread chunks, and the samples from `_buffer_start` on.
        self._cursor: Iterator[Recording] | None = None
        self._buffer_start, self._buffer = 0, header.acceleration_g

    @staticmethod
    def from_recording(recording: AnyRecording) -> ChunkedRecording:
        """Return `recording` in chunks. Those of a recording in memory are views of its arrays."""
        if isinstance(recording, ChunkedRecording):
            return recording

        def read_chunks(chunk_size: int) -> ChunkGenerator:
            for start in range(0, recording.samples, chunk_size):
                yield take_samples(recording, slice(start, start + chunk_size))
            return ()

        chunked = ChunkedRecording(take_samples(recording, slice(0)), recording.samples, read_chunks)
        chunked._loaded, chunked._reference = recording, recording.reference
        return chunked

    def __getattr__(self, name: str) -> Any:
        if name not in Recording.__dataclass_fields__ or name in ("acceleration_g", "clipped"):
            raise AttributeError(f"ChunkedRecording has no attribute {name!r}")
        return getattr(self.header, name)

    def __iter__(self) -> Iterator[Recording]:
        return self.iter_chunks(CHUNK_SAMPLE_COUNT)

    @property
    def duration_s(self) -> float:
        return self.samples / self.header.sample_rate_hz

    @property
    def notices(self) -> tuple[str, ...]:
        return (*self._scan().notices, *self.header.notices)

    @property
    def gaps(self) -> tuple[Span, ...]:
        rate_hz = self.header.sample_rate_hz
        return tuple(Span(start / rate_hz, stop / rate_hz, "gap") for start, stop in self._scan().gap_ranges)

    @property
    def excerpt(self) -> Recording:
        """The samples at `list_probe_indices`, which identify the recording."""
        return _replace_sample_arrays(self.header, self._scan().excerpt_arrays)

    @property
    def reference(self) -> Reference | None:
        """The complete reference, which stays in memory once it has been read."""
        if self.header.reference and not self._reference:
            deque(self.iter_chunks(keep_reference=True), maxlen=0)
        return self._reference

    def with_fields(self, **changes: Any) -> ChunkedRecording:
        """Return the same samples with the metadata in `changes`, or with another complete ``reference``."""
        result = self._with_reference(changes.pop("reference")) if "reference" in changes else copy(self)
        result.header, result._cursor = replace(result.header, **changes), None
        result._loaded = result._loaded and replace(result._loaded, **changes)
        return result

    def with_notices(self, *notices: str) -> ChunkedRecording:
        return self.with_fields(notices=(*self.header.notices, *notices))

    def with_clipping(self, slices_by_sensor: Sequence[Sequence[slice]]) -> ChunkedRecording:
        """Return the same samples, with each sensor marked as clipped in its `slices_by_sensor`."""
        clipped_mask = np.zeros((self.samples, len(slices_by_sensor)), bool)
        for sensor_index, sensor_slices in enumerate(slices_by_sensor):
            for sample_slice in sensor_slices:
                clipped_mask[sample_slice, sensor_index] = True
        packed = np.packbits(clipped_mask, axis=1)

        def add_mask(chunk: Recording, sample_slice: slice) -> Recording:
            bits = np.unpackbits(packed[sample_slice], axis=1, count=len(slices_by_sensor))
            return replace(chunk, clipped=bits.view(bool))

        return self._map_chunks(add_mask, self._reference)

    def select(self, sensors: Iterable[int]) -> ChunkedRecording:
        """Return the same recording with only `sensors`."""
        if (selected_sensors := tuple(sensors)) == self.header.sensors:
            return self
        return self._map_chunks(lambda chunk, _: chunk.select(selected_sensors), self._reference)

    def iter_chunks(
        self, chunk_size: int = CHUNK_SAMPLE_COUNT, *, keep_reference: bool = False
    ) -> Iterator[Recording]:
        """Yield consecutive chunks of `chunk_size` samples, and report the progress. The last may be shorter.

        With `keep_reference`, this pass also fills `reference`, which saves another.
        """
        reference = self.header.reference if keep_reference and not self._reference else None
        reference = reference and replace(reference, values=np.empty(self.samples, reference.values.dtype))
        chunks, offset = self._chunk_reader(chunk_size), 0
        for chunk in chunks if self._scan_result else self._iter_and_scan(chunks):
            if reference and chunk.reference:
                reference.values[offset : offset + chunk.samples] = chunk.reference.values
            offset += chunk.samples
            yield chunk
            report_progress(offset / self.samples)
        self._reference = self._reference or reference

    def read_acceleration(self, start: int, stop: int) -> Floats:
        """Return the acceleration from sample index `start` to `stop`.

        Calls should go forward in time: a `start` before the previous one reads the source again.
        """
        if self._cursor is None or start < self._buffer_start:
            self._cursor = self._chunk_reader(CHUNK_SAMPLE_COUNT)
            self._buffer_start, self._buffer = 0, self.header.acceleration_g
        parts = [self._buffer[start - self._buffer_start :]]
        buffer_stop = self._buffer_start + len(self._buffer)
        while buffer_stop < min(stop, self.samples):
            chunk = next(self._cursor)
            # A view, even an empty one, would keep every skipped chunk in memory.
            parts.append(chunk.acceleration_g[max(0, start - buffer_stop) :].copy())
            buffer_stop += chunk.samples
        self._buffer_start, self._buffer = start, np.concatenate(parts)
        return self._buffer[: stop - start]

    def load(self) -> Recording:
        """Return the complete recording in memory."""
        if self._loaded:
            return self._loaded
        arrays = [np.empty((self.samples, *a.shape[1:]), a.dtype) for a in _get_sample_arrays(self.header)]
        for chunk_index, chunk in enumerate(self):
            for array, chunk_array in zip(arrays, _get_sample_arrays(chunk), strict=True):
                array[_get_chunk_slice(chunk_index, CHUNK_SAMPLE_COUNT)] = chunk_array
        return replace(_replace_sample_arrays(self.header, arrays), notices=self.notices)

    def _with_reference(self, reference: Reference | None) -> ChunkedRecording:
        def replace_reference(chunk: Recording, sample_slice: slice) -> Recording:
            part = reference and replace(reference, values=reference.values[sample_slice])
            return replace(chunk, reference=part)

        return self._map_chunks(replace_reference, reference)

    def _map_chunks(
        self, transform: Callable[[Recording, slice], Recording], reference: Reference | None
    ) -> ChunkedRecording:
        """Apply ``transform(chunk, sample_slice)`` lazily. `reference` is the result's, if it is known."""

        def read_chunks(chunk_size: int) -> ChunkGenerator:
            for chunk_index, chunk in enumerate(self.iter_chunks(chunk_size)):
                yield transform(chunk, _get_chunk_slice(chunk_index, chunk_size))
            return self._scan().notices

        result = ChunkedRecording(transform(self.header, slice(0)), self.samples, read_chunks)
        result._reference = reference
        return result

    def _iter_and_scan(self, chunks: ChunkGenerator) -> Iterator[Recording]:
        gap_finder, offset = RunFinder(), 0
        probe_indices = np.array(list_probe_indices(self.samples), int)
        excerpts = [_get_sample_arrays(self.header)]
        # A for loop would discard the generator's return value.
        try:
            while True:
                chunk = next(chunks)
                gap_finder.add(compute_gap_mask(chunk))
                first, stop = probe_indices.searchsorted([offset, offset + chunk.samples])
                excerpts.append(_get_sample_arrays(take_samples(chunk, probe_indices[first:stop] - offset)))
                offset += chunk.samples
                yield chunk
        except StopIteration as end:
            arrays = [np.concatenate(parts) for parts in zip(*excerpts, strict=True)]
            self._scan_result = _ScanResult(end.value, gap_finder.ranges, arrays)

    def _scan(self) -> _ScanResult:
        if self._scan_result is None:
            deque(self, maxlen=0)
        assert self._scan_result is not None
        return self._scan_result


def _get_chunk_slice(chunk_index: int, chunk_size: int) -> slice:
    return slice(chunk_index * chunk_size, (chunk_index + 1) * chunk_size)


def _get_sample_arrays(recording: Recording) -> list[np.ndarray]:
    reference = None if recording.reference is None else recording.reference.values
    return [array for array in (recording.acceleration_g, reference, recording.clipped) if array is not None]


def _replace_sample_arrays(recording: Recording, sample_arrays: list[np.ndarray]) -> Recording:
    """Return `recording` with `sample_arrays`, which are ordered as by `_get_sample_arrays`."""
    return replace(
        recording,
        acceleration_g=sample_arrays[0],
        reference=recording.reference and replace(recording.reference, values=sample_arrays[1]),
        clipped=None if recording.clipped is None else sample_arrays[-1],
    )
