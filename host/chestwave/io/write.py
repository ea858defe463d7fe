"""Export a recording in the format that the output's suffix selects. `OUTPUT_FORMATS` lists the formats."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from chestwave.core.annotations import Span
from chestwave.core.chunked import AnyRecording, ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.io.formats.bids import BIDS_SUFFIX, list_output_paths, write_bids
from chestwave.io.formats.edf_write import write_edf
from chestwave.io.formats.table.write import write_recording_csv
from chestwave.io.sidecar import get_sidecar_path


@dataclass(frozen=True)
class OutputFormat:
    suffix: str
    #: Takes the recording, the path, and the annotations or None.
    writer: Callable[[ChunkedRecording, Path, Sequence[Span] | None], None]
    #: Takes the path and whether there are annotations. Returns each file that `writer` may write or delete.
    list_paths: Callable[[Path, bool], list[Path]] = lambda path, _: [path]
    supports_annotations: bool = True


OUTPUT_FORMATS = (
    OutputFormat(".edf", write_edf),
    OutputFormat(BIDS_SUFFIX, write_bids, list_output_paths),
    OutputFormat(
        ".csv",
        lambda chunked, path, _: write_recording_csv(chunked, path),
        lambda path, _: [path, get_sidecar_path(path)],
        supports_annotations=False,
    ),
)


def validate_output_path(
    path: Path, input_paths: Sequence[Path], overwrite: bool, annotated: bool = False
) -> None:
    """Raise if exporting to `path` would replace an input or, without `overwrite`, any other file."""
    for target in filter(Path.exists, _find_format(path, annotated).list_paths(path, annotated)):
        sources = filter(Path.exists, input_paths)
        if any(target.samefile(source) or target.parent.samefile(source) for source in sources):
            raise ChestwaveError(f"{target} is part of the input: give the output another name")
        if target.is_dir():
            raise ChestwaveError(f"{target} is a directory: give the output another name")
        if not overwrite:
            raise ChestwaveError(
                f"{target} exists: give another name, or replace it with --force (in Python, overwrite=True)"
            )


def write_recording(
    recording: AnyRecording, path: Path, annotations: Sequence[Span] | None = None
) -> list[Path]:
    """Export `recording`, and return the paths of the files written.

    Parameters
    ----------
    recording
        Written chunk by chunk.
    path
        Its suffix selects the format. Existing files are replaced: call `validate_output_path` first.
    annotations
        The events of an analysis, from `build_annotations`.
    """
    output_format = _find_format(path, annotations is not None)
    output_paths = output_format.list_paths(path, annotations is not None)
    chunked = ChunkedRecording.from_recording(recording)
    if not chunked.samples or not (chunked.sensors or chunked.header.reference):
        raise ChestwaveError("the recording holds no samples, so there is nothing to export: check the input")
    output_format.writer(chunked, path, annotations)
    return list(filter(Path.exists, output_paths))


def _find_format(path: Path, annotated: bool) -> OutputFormat:
    for output_format in OUTPUT_FORMATS:
        if path.name.casefold().endswith(output_format.suffix):
            if annotated and not output_format.supports_annotations:
                raise ChestwaveError(
                    f"a table cannot hold annotations: end the name in .edf or {BIDS_SUFFIX}"
                )
            return output_format
    raise ChestwaveError(
        f"{path.name} does not name a format: end it in .edf, .csv or, for BIDS, {BIDS_SUFFIX} "
        f"(as in sub-01_task-rest{BIDS_SUFFIX})"
    )
