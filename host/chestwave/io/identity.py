"""Compute the `Identity` of a recording, from the bytes of its file and from its samples."""

import zlib
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from chestwave.core.chunked import AnyRecording, ChunkedRecording
from chestwave.core.identity import Identity, list_probe_indices
from chestwave.core.recording import Recording
from chestwave.dsp.arrays import Floats
from chestwave.io.importing.limits import is_within_dataset

WINDOW_BYTES = 4096
#: Two recordings can have identical headers, so a file with one of these suffixes identifies nothing.
HEADER_SUFFIXES = (".hea", ".vhdr", ".ahdr", ".vmrk", ".set", ".lay", ".hdr", ".dap", ".rs3", ".cef", ".dpa")
#: The suffixes of the files that hold the samples for a header with the same stem.
SAMPLE_SUFFIXES = (".dat", ".mat", ".eeg", ".fdt", ".cdt")
# A dead or stuck sensor has fewer changes between its probed samples, and is the same in every recording.
MIN_CHANGE_COUNT = 16


def read_file_identity(path: Path) -> Identity:
    """Return the identity of the file or directory at `path`. It is empty if no sample file is found."""
    return Identity(b"".join(crc for file in _find_sample_files(path) for crc in _iter_window_crcs(file)))


def compute_identity(recording: AnyRecording) -> Identity:
    """Return the identity of `recording`, which takes a pass over its samples unless there has been one.

    The identity that `recording` carries is kept, unless its samples have been replaced since.
    """
    excerpt = ChunkedRecording.from_recording(recording).excerpt
    probes = _encode_probes(excerpt.acceleration_g)
    # The reference is only a fallback, as two recordings can share one: a pacing signal, or a joined file.
    if not probes and excerpt.reference and "joined_reference" not in excerpt.metadata:
        probes = _encode_probes(excerpt.reference.values[:, None, None])
    if not excerpt.identity.signal_probes:
        return Identity(excerpt.identity.file_probe, probes)
    computed = Identity(signal_probes=probes)
    return excerpt.identity if excerpt.identity.matches_any(computed.digests) else computed


def attach_identity[R: (Recording, ChunkedRecording, AnyRecording)](recording: R) -> R:
    """Return `recording`, with the same arrays, carrying its complete identity."""
    return recording.with_fields(identity=compute_identity(recording))


def _find_sample_files(path: Path) -> list[Path]:
    if path.is_dir():
        candidates = sorted(path.glob("[!.]*"))
        # The samples may be in a subdirectory, with only metadata at the top level.
        if any(candidate.is_dir() for candidate in candidates):
            return []
    elif path.suffix.casefold() in HEADER_SUFFIXES:
        candidates = [path.with_suffix(suffix) for suffix in SAMPLE_SUFFIXES]
    else:
        return [path] if path.is_file() else []
    return [file for file in candidates if file.is_file() and is_within_dataset(path, file)]


def _iter_window_crcs(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        for start, stop in pairwise(list_probe_indices(path.stat().st_size)):
            file.seek(start)
            yield zlib.crc32(file.read(min(stop - start, WINDOW_BYTES))).to_bytes(4)


def _encode_probes(signals: Floats) -> tuple[bytes, ...]:
    """Return a probe for each signal that varies. `signals` has the shape (samples, signals, axes)."""
    # NaN and zero each have several bit patterns.
    values = np.where(np.isnan(signals), np.inf, signals + 0.0).astype("<f4")
    change_counts = (values[1:] != values[:-1]).any(axis=2).sum(axis=0)
    return tuple(values[:, index].tobytes() for index in np.flatnonzero(change_counts >= MIN_CHANGE_COUNT))
