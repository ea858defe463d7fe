"""The functions that `import chestwave` offers (docs/python.md). They connect the layers below."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import chestwave_protocol as protocol
from chestwave.core.annotations import Marker, Span
from chestwave.core.errors import ChestwaveError, import_required_module
from chestwave.core.identity import DIGESTS_KEY
from chestwave.core.positions import ALL_SENSORS
from chestwave.core.recording import Recording
from chestwave.core.tables import Tabular
from chestwave.device.link import BoardLink
from chestwave.device.port import BoardDisconnectedError
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.stream import FrameStream, RecordingSettings
from chestwave.estimation.model import VolumeModel
from chestwave.io.annotations import build_annotations
from chestwave.io.formats.cwr_layout import MAX_DURATION_H, duration_to_sample_count
from chestwave.io.identity import attach_identity, compute_identity
from chestwave.io.read import read_recording
from chestwave.io.write import validate_output_path, write_recording
from chestwave.measures.rates import MIN_QUALITY
from chestwave.pipeline.acquisition import open_board
from chestwave.pipeline.corrections import Correction
from chestwave.pipeline.corrections_file import to_corrections
from chestwave.pipeline.offline import analyze_recording
from chestwave.pipeline.result import Analysis
from chestwave.pipeline.settings import AnalysisSettings, validate_settings
from chestwave.report.presenter import ReportPresenter, render_placement_html, write_placement_results
from chestwave.report.study_files import build_subset_columns
from chestwave.study.matching import check_corrections, matches_recording
from chestwave.study.placement import Placement, format_placement_summary, search_placement

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# `read_board` yields nothing while the board is disconnected, so a longer wait would look like a hang.
RECONNECT_TIMEOUT_S = 30


def read(
    path: str | Path,
    *,
    rate_hz: float | None = None,
    columns: str | Mapping[str, str | int] | None = None,
    units: str | float | None = None,
    zero: str | float | Sequence[float] | None = None,
    time_unit: str | None = None,
    reference: str | Path | None = None,
    reference_offset_s: float | None = None,
    reference_rate_hz: float | None = None,
    reference_columns: str | Mapping[str, str | int] | None = None,
    reference_time_unit: str | None = None,
) -> Recording:
    """Read a recording into memory.

    Assumptions are listed in the result's ``notices``. An ambiguous file raises a `ChestwaveError` that names
    the option to give.

    Parameters
    ----------
    path
        A ``.cwr``, a table, or the file or directory of an app, a wearable or a lab system.
    rate_hz
        The sample rate of a table without usable timestamps.
    columns
        Roles (``time``, ``x``, ``y``, ``z``, ``a1_x`` to ``a10_z``, ``flow``, ``belt``) and their columns, by
        name or by number from 1: ``{"x": "ax", "y": "ay", "z": 4}``, ``"x=ax,y=ay,z=4"``, or the roles in
        order, ``"time,x,y,z,-,flow"``. ``{"a2": "chest"}`` assigns position 2 to the sensor whose columns,
        rows or stream have that name, and the role ``sensor`` is the column that labels the rows.
    units
        The unit of acceleration: ``"g"``, ``"mg"``, ``"m/s2"``, or the counts in 1 g.
    zero
        What an axis reads at 0 g, if that is not 0: one number, or one for each of x, y and z.
    time_unit
        The unit of the timestamps: ``"s"``, ``"ms"``, ``"us"``, ``"ns"`` or ``"min"``.
    reference
        A file with a flow or belt from another device. Its offset and clock drift are estimated from the
        breathing.
    reference_offset_s
        The time in the recording at which the reference starts, if it is known.
    reference_rate_hz, reference_columns, reference_time_unit
        As `rate_hz`, `columns` and `time_unit`, for the reference's file.

    Examples
    --------
    >>> recording = chestwave.read("chestwave-demo/demo.cwr")
    >>> recording.duration_s, recording.sample_rate_hz, recording.reference.kind
    (60.0, 80.0, 'flow')
    """
    recording = read_recording(
        path,
        rate_hz=rate_hz,
        columns=columns,
        units=units,
        zero=zero,
        time_unit=time_unit,
        reference=reference,
        reference_offset_s=reference_offset_s,
        reference_rate_hz=reference_rate_hz,
        reference_columns=reference_columns,
        reference_time_unit=reference_time_unit,
    )
    return attach_identity(recording)


def write(
    recording: Recording, path: str | Path, *, overwrite: bool = False, annotations: Analysis | None = None
) -> list[Path]:
    """Export a recording, as ``chestwave export`` does, and return the paths of the files written.

    Parameters
    ----------
    recording
        The recording, which `read` restores with its markers and gaps.
    path
        ``NAME.csv``, ``NAME.edf`` or, for BIDS, ``NAME_physio.tsv.gz``.
    overwrite
        Whether to replace an existing file.
    annotations
        The analysis of `recording`, whose pauses, episodes and activity are added to an EDF+ or BIDS file.

    Examples
    --------
    >>> [path.name for path in chestwave.write(recording.between(0, 30), "first-half.edf")]
    ['first-half.edf']
    >>> chestwave.read("first-half.edf").duration_s
    30.0
    """
    if invalid_sensors := set(_require_recording(recording).sensors).difference(ALL_SENSORS):
        raise ChestwaveError(
            f"a file cannot hold a sensor {min(invalid_sensors)}: number the sensors from 1 to 10"
        )
    path = Path(path).expanduser()
    spans = None if annotations is None else _collect_annotations(annotations, recording)
    validate_output_path(path, (), overwrite=overwrite, annotated=spans is not None)
    return write_recording(recording, path, annotations=spans)


def analyze(
    recording: Recording,
    *,
    method: str = "auto",
    sensors: Iterable[int] | None = None,
    window_s: float = 30.0,
    min_pause_s: float = 10.0,
    rate_method: str = "auto",
    model: VolumeModel | None = None,
    normal: Span | None = None,
    min_quality: float = MIN_QUALITY,
    inhale_at_s: float | Iterable[float] = (),
    reference_sign: str | None = None,
    corrections: str | Path | Iterable[Correction] | None = None,
    rate_range_bpm: tuple[float, float] | None = None,
) -> Analysis:
    """Estimate the breathing waveform and measure it, as ``chestwave analyze`` does, but write no files.

    Parameters
    ----------
    recording
        The recording. If it has a reference, that is measured and compared too.
    method
        The waveform estimator: ``"auto"``, ``"mmse"``, ``"robustica"``, ``"best-axis"``, ``"rss"``,
        ``"pca"``, ``"full-angle"``, ``"hybrid-pca"`` or ``"lowpass-ica"``.
    sensors
        The positions to use, by default all.
    window_s
        The length of each window of the rate, at least 5 s.
    min_pause_s
        The shortest absence of breathing that counts as a pause, at least 2 s.
    rate_method
        ``"auto"``, ``"peak-count"``, ``"spectral-peak"``, ``"autocorrelation"``, ``"cepstrum"`` or
        ``"wavelet"``.
    model
        A model from `load_model`, which replaces `method`.
    normal
        An interval of normal breathing. It gives the phase angle between rib cage and abdomen its sign if
        the mounting is unknown.
    min_quality
        A rate is withheld if the probability that it is correct is below this.
    inhale_at_s
        Times at which an inspiration starts. They determine the waveform's polarity.
    reference_sign
        ``"up"`` or ``"down"``: the direction in which the reference moves on inspiration.
    corrections
        The path of a ``corrections.csv``, or a DataFrame with its columns.
    rate_range_bpm
        The lowest and the highest rate to expect, by default 2 and 150.

    Examples
    --------
    >>> result = chestwave.analyze(recording, sensors=[5, 8], window_s=20)
    >>> round(result.rate_bpm), result.waveform.sensors
    (15, (5, 8))
    """
    _require_recording(recording)
    settings = AnalysisSettings(
        method=method,
        window_s=window_s,
        min_pause_s=min_pause_s,
        rate_method=rate_method,
        normal=normal,
        min_quality=min_quality,
        inhale_at_s=tuple(map(float, inhale_at_s if isinstance(inhale_at_s, Iterable) else [inhale_at_s])),
        reference_sign=reference_sign,
        rate_range_bpm=rate_range_bpm,
    )
    settings = validate_settings(settings, has_model=model is not None)
    rows = to_corrections(corrections)
    check_corrections(rows, recording)
    return replace(analyze_recording(recording, settings, sensors, model, rows), _presenter=ReportPresenter())


@dataclass(frozen=True, eq=False, repr=False)
class PlacementResult(Placement, Tabular):
    """The result of `placement`. ``to_pandas()`` has a row for every subset.

    Attributes
    ----------
    best
        A table of the best subset of each size, each with ``sensors`` and ``score``.
    enough
        The smallest of `best` whose cross-validated NMSE is within 0.02 of the lowest, or None if none fits.
    sensors
        The positions that were searched.
    notices
        What the search left out or found doubtful.

    Examples
    --------
    >>> search = chestwave.placement(recording, sensors=[2, 5, 8])
    >>> len(search.to_pandas()), len(search.best.to_pandas())
    (7, 3)
    >>> search.best[-1].sensors
    (2, 5, 8)
    """

    #: Not a field of `Placement`, since a study keeps hundreds of those.
    recording: Recording

    def plot(self) -> Figure:
        """Plot the error against the number of sensors, and the sensors of `enough` on a torso.

        Examples
        --------
        >>> figure = chestwave.placement(recording, sensors=[2, 5, 8]).plot()
        >>> figure.savefig("placement.png")
        """
        import_required_module("matplotlib")
        from chestwave.report.figures import plot_placement

        return plot_placement(self, self.recording)

    def save(self, folder: str | Path, *, report: bool = True, overwrite: bool = False) -> Path:
        """Write the files of ``chestwave placement``, and return their directory.

        Parameters
        ----------
        folder
            The output directory. An earlier search of this recording in it is replaced.
        report
            Whether to write report.html too.
        overwrite
            Whether to replace any other results.

        Examples
        --------
        >>> directory = chestwave.placement(recording, sensors=[2, 5, 8]).save("search", report=False)
        >>> sorted(path.name for path in directory.iterdir())
        ['best.csv', 'subsets.csv', 'summary.json']
        """
        directory = Path(folder).expanduser()
        write_placement_results(self, attach_identity(self.recording), directory, report, overwrite)
        return directory

    def _get_columns(self) -> dict[str, Any]:
        return build_subset_columns(self)

    def _repr_html_(self) -> str:
        return render_placement_html(self, self.recording, format_placement_summary(self, self.recording))

    def __repr__(self) -> str:
        return (
            f"<PlacementResult of {self.recording.name!r}: {format_placement_summary(self, self.recording)}>"
        )


def placement(recording: Recording, *, sensors: Iterable[int] | None = None) -> PlacementResult:
    """Fit every subset of the sensors to the reference, as ``chestwave placement`` does, but write no files.

    Parameters
    ----------
    recording
        A recording with a mask or a belt.
    sensors
        The positions to search, by default all.

    Examples
    --------
    >>> search = chestwave.placement(recording)
    >>> len(search.to_pandas())
    1023
    >>> result = chestwave.analyze(recording, sensors=search.enough.sensors)
    """
    return PlacementResult(
        **vars(search_placement(_require_recording(recording), sensors)), recording=recording
    )


def read_board(
    port: str | BoardLink | None = None,
    *,
    seconds: float | None = None,
    sensors: Iterable[int] = ALL_SENSORS,
    range_g: int = protocol.DEFAULT_RANGE_G,
    sample_rate_hz: int = protocol.DEFAULT_RATE_HZ,
    airflow: bool = True,
    standard_mounting: bool = False,
) -> Iterator[Recording]:
    """Yield consecutive, calibrated blocks of about 0.1 s from a board, with NaN for lost samples.

    Nothing is stored. The board buffers 5 s for a slow consumer. If it is disconnected for over 30 s, this
    raises a `ChestwaveError`.

    Parameters
    ----------
    port
        The serial port, ``"virtual"`` for a simulated board, or None to find the Pico.
    seconds
        The duration. By default, blocks are yielded until the caller stops iterating.
    sensors
        The positions to sample.
    range_g
        The accelerometers' range: 2, 4, 8 or 16.
    sample_rate_hz
        20, 25, 40, 50, 80 or 100.
    airflow
        Whether a mask is attached, which becomes the reference.
    standard_mounting
        Whether every sensor has x to the subject's left, y to the head and z out of the skin.

    Examples
    --------
    >>> blocks = chestwave.read_board("virtual", seconds=0.5, sensors=[5])
    >>> sum(block.samples for block in blocks)
    40
    """
    configuration = SamplingConfiguration(dict.fromkeys(sensors, range_g), sample_rate_hz)
    duration_s = MAX_DURATION_H * 3600 if seconds is None else seconds
    sample_count = duration_to_sample_count(duration_s, sample_rate_hz)
    with nullcontext(port) if isinstance(port, BoardLink) else open_board(port) as link:
        stream = FrameStream(link, RecordingSettings(configuration, airflow, standard_mounting), sample_count)
        try:
            while not stream.has_ended:
                start = stream.sample_count
                for block in stream.read().iter_blocks(start):
                    events = [event for event in stream.events if event[0] < start + block.samples]
                    stream.events = [event for event in stream.events if event not in events]
                    markers = tuple(Marker((index - start) / sample_rate_hz, text) for index, text in events)
                    yield replace(block, markers=markers)
                    start += block.samples
                overdue_sample_count = stream.get_sample_index(link.port.now_s()) - stream.sample_count
                if stream.link_error and overdue_sample_count > RECONNECT_TIMEOUT_S * sample_rate_hz:
                    break
            if stream.link_error:
                raise BoardDisconnectedError(stream.link_error)
        finally:
            stream.stop()


def _require_recording(value: object) -> Recording:
    if not isinstance(value, Recording):
        raise ChestwaveError(
            f"the first argument is of type {type(value).__name__}: give a Recording, as from chestwave.read"
        )
    return value


def _collect_annotations(analysis: object, recording: Recording) -> tuple[Span, ...]:
    """Return the events and withheld intervals of `analysis`, which must be the analysis of `recording`."""
    if not isinstance(analysis, Analysis):
        raise ChestwaveError(f"the annotations are {analysis!r:.60}: give the result of analyze")
    source = analysis.recording
    spans = (*analysis.pauses, *analysis.episodes.spans, *analysis.waveform.withheld)
    annotations = build_annotations(spans, source.duration_s, recording.duration_s)
    document = {"subject": source.subject, DIGESTS_KEY: compute_identity(source).digests}
    if source is not recording and not matches_recording(document, attach_identity(recording)):
        raise ChestwaveError(
            f"annotations is the analysis of another recording ({source.name}): give that of this one"
        )
    return annotations
