"""Read the export of a Hexoskin shirt: a directory or a zip archive with a WAV file for each channel."""

import io
import re
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.io.formats.table.bundle import filter_by_suffix, list_directory_members, make_file_opener
from chestwave.io.formats.table.cells import Opener
from chestwave.io.importing.assemble import SourceChannel, assemble_recording, resample_to_uniform_grid
from chestwave.io.importing.layout import ImportOptions, find_layout
from chestwave.io.importing.limits import translate_parse_errors
from chestwave.io.importing.names import ChannelName

#: The files that identify an export.
MEMBER_PATTERN = re.compile(r"(^|/)(acceleration_[XYZ]|respiration_\w+)\.wav$")
COUNTS_PER_G = 256


def read_wav(path: Path, options: ImportOptions) -> ChunkedRecording:
    """Read a belt's WAV file alone, or an axis's together with the other WAV files in its directory."""
    siblings = list_directory_members(path.parent) if path.name.startswith("acceleration_") else {}
    return read_hexoskin(filter_by_suffix(siblings, (".wav",)) | {path.name: make_file_opener(path)}, options)


def read_hexoskin(wav_files: Mapping[str, Opener], options: ImportOptions) -> ChunkedRecording:
    """Read one record from `wav_files`, which are given by relative path."""
    from scipy.io import wavfile

    openers = {PurePosixPath(name).stem: opener for name, opener in wav_files.items()}
    if len(openers) < len(wav_files):
        raise ChestwaveError("it holds several records: give the directory of one")
    # The first reference is used: the thoracic belt, then the abdominal one, then the derived channels.
    stems = sorted(
        openers, key=lambda stem: (stem != "respiration_thoracic", "respiration" not in stem, stem)
    )
    layout = find_layout([ChannelName.parse(stem) for stem in stems], options)
    channels, notices = {}, []
    for role, column in layout.signal_columns.items():
        name = f"{stems[column]}.wav"
        with (
            translate_parse_errors(f"file's {name}"),
            warnings.catch_warnings(record=True, action="always") as log,
            openers[stems[column]]() as file,
        ):
            rate_hz, counts = wavfile.read(io.BytesIO(file.read()))
        if counts.ndim > 1:
            raise ChestwaveError(f"{name} has {counts.shape[1]} channels: give a WAV file for each")
        if any("EOF" in str(warning.message) for warning in log):
            notices.append(f"{name} is not as long as its header says: read what is there")
        scale = 1 if role == layout.reference_kind or options.units or options.zero else COUNTS_PER_G
        channels[column] = SourceChannel(partial(np.divide, counts, scale), float(rate_hz))
    uniform = resample_to_uniform_grid(channels, layout, options, notices)
    return assemble_recording(uniform, layout, options, file_format="Hexoskin", notices=notices)
