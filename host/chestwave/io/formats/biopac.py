"""Read BIOPAC AcqKnowledge files with bioread."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np

from chestwave.core.annotations import Marker
from chestwave.core.chunked import ChunkedRecording
from chestwave.io.importing.assemble import SourceChannel, assemble_recording, resample_to_uniform_grid
from chestwave.io.importing.layout import ImportOptions, find_layout
from chestwave.io.importing.limits import (
    capture_logged_errors,
    import_optional_module,
    translate_parse_errors,
    validate_decompressed_size,
    validate_size,
)
from chestwave.io.importing.names import ChannelName

#: The type of the marker that AcqKnowledge sets where acquisition starts or resumes.
APPEND_MARKER_TYPE = "apnd"


def read_acq(path: Path, options: ImportOptions) -> ChunkedRecording:
    bioread = import_optional_module("bioread", "BIOPAC files")
    notices: list[str] = []
    with (
        capture_logged_errors("bioread"),
        translate_parse_errors("BIOPAC file"),
        path.open("rb") as file,
        warnings.catch_warnings(),
        np.errstate(all="ignore"),  # A damaged scale factor overflows.
    ):
        # bioread declares a packed ctypes structure for each header, in a form that Python 3.14 deprecates.
        warnings.filterwarnings("ignore", "Due to '_pack_'", DeprecationWarning)
        header = bioread.read_headers(file)
        if header is None or not header.channels:
            raise ValueError("no channels")
        # bioread allocates the size that the header declares before it reads any sample.
        point_count = sum(abs(channel.point_count) for channel in header.channels)
        validate_size(point_count, 1)
        validate_decompressed_size(point_count, path.stat().st_size)
        names = [ChannelName.parse(channel.name or "", channel.units or "") for channel in header.channels]
        layout = find_layout(names, options)
        file.seek(0)
        data = bioread.read(file, channel_indexes=sorted(layout.signal_columns.values()))
        channels = [
            SourceChannel(partial(np.asarray, channel.data, float), channel.samples_per_second)
            for channel in data.channels
        ]
        uniform = resample_to_uniform_grid(channels, layout, options, notices)
        events = [(event.sample_index / data.samples_per_second, event) for event in data.event_markers or ()]
    # A cropped file keeps the markers of the removed part.
    events = [(time_s, event) for time_s, event in events if 0 <= time_s <= uniform.end_s]
    segment_starts = [(time_s, event) for time_s, event in events if event.type_code == APPEND_MARKER_TYPE]
    if boundaries := ", ".join(f"{time_s:.1f} s" for time_s, _ in segment_starts if time_s):
        notices.append(f"the file joins separate segments at {boundaries}, without the time between them")
    return assemble_recording(
        uniform,
        layout,
        options,
        file_format="BIOPAC",
        notices=notices,
        started=next((event.date_created_utc for time_s, event in segment_starts if not time_s), None),
        markers=[Marker(time_s, event.text or "") for time_s, event in events],
    )
