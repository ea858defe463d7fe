"""`Analysis`, the result of analysing a recording."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from chestwave.core.annotations import Span, sum_durations
from chestwave.core.chunked import AnyRecording
from chestwave.core.tables import RowTuple
from chestwave.core.text import format_count
from chestwave.estimation.decimation import DecimatedAcceleration
from chestwave.estimation.health import SensorHealth
from chestwave.estimation.model import VolumeModel
from chestwave.estimation.score import Alignment
from chestwave.estimation.waveform import Score, Waveform
from chestwave.measures.activity import NO_SENSOR_REASON, Activity
from chestwave.measures.agreement import Agreement
from chestwave.measures.asynchrony import Asynchrony
from chestwave.measures.by_posture import PostureSummary, summarize_by_posture
from chestwave.measures.episodes import Episodes, find_episodes
from chestwave.measures.posture import Posture
from chestwave.measures.results import Breaths, Measures, Pauses, Rates
from chestwave.pipeline.corrections import Corrections
from chestwave.pipeline.settings import AnalysisSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Presenter(Protocol):
    """Draws and saves an `Analysis`. It is implemented in `chestwave.report`, which is a higher layer."""

    def plot(self, analysis: Analysis, start_s: float, end_s: float | None) -> Figure: ...
    def save(self, analysis: Analysis, directory: Path, report: bool, overwrite: bool) -> Path: ...
    def render_html(self, analysis: Analysis) -> str: ...


class SensorHealthTable(RowTuple[SensorHealth]):
    _COLUMN_TYPES = tuple((f.name, f.type if isinstance(f.type, type) else str) for f in fields(SensorHealth))


@dataclass(frozen=True, eq=False)
class AnalysisSignals:
    """The inputs of the measuring step, which are kept for display and for measuring with corrections."""

    #: The estimate. In a recording without sensors it is the reference, and the other fields are unset.
    waveform: Waveform
    reference: Waveform | None = None
    decimated: DecimatedAcceleration | None = None
    #: The intervals to withhold from the estimate.
    activity: Activity = field(default_factory=lambda: Activity(reason=NO_SENSOR_REASON))


@dataclass(frozen=True, eq=False)
class AppliedCorrections:
    """The effect of manual corrections. The ``reason`` of an event's span is its kind."""

    corrections: Corrections
    uncorrected: Analysis
    episodes: Episodes
    excluded: tuple[Span, ...]
    #: The events that were rejected, or replaced by an added one.
    rejected: tuple[Span, ...]
    added: tuple[Span, ...]
    #: The events that were removed because they lie in an excluded interval.
    dropped: tuple[Span, ...]
    #: The index in `corrections` of the row that rejected or replaced each of `rejected`.
    rejected_by: Mapping[Span, int]
    #: The index of the row that added each of `added`.
    added_by: Mapping[Span, int]

    def compute_totals(self) -> dict[str, float]:
        return {
            "excluded_s": round(sum_durations(self.excluded), 2),
            "rejected_events": len(self.rejected),
            "added_events": len(self.added),
        }


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of `analyze`. Each table has ``to_pandas()``, and its columns as array attributes.

    Attributes
    ----------
    rate_bpm
        The overall rate, or None if it is withheld.
    waveform, rates, breaths, pauses, episodes, activity, by_posture, health
        Tables, with the columns of their result files.
    posture, asynchrony
        Tables, or None if the sensors do not allow them.
    measures, reference
        The waveform and measures of the estimate, and of the reference. In a recording without sensors,
        `measures` are those of the reference.
    score, agreement
        The comparison of the waveforms, and of their measures. Like `reference`, they are None unless there
        are both sensors and a reference.
    notices
        What the reader and the analysis assumed, left out or found doubtful.
    corrections, uncorrected
        The manual corrections, each with its ``outcome``, and the result without them.

    Examples
    --------
    >>> result = chestwave.analyze(recording)
    >>> round(result.rate_bpm), len(result.pauses)
    (15, 1)
    >>> breaths = result.breaths.to_pandas()
    >>> list(result.activity.to_pandas())
    ['start_s', 'end_s', 'kind', 'probability']
    """

    #: Chunked if it was analysed from a file without being loaded, as the command line does.
    recording: AnyRecording
    settings: AnalysisSettings
    signals: AnalysisSignals
    measures: Measures
    reference: Measures | None = None
    alignment: Alignment | None = None
    agreement: Agreement | None = None
    posture: Posture | None = None
    asynchrony: Asynchrony | None = None
    health: tuple[SensorHealth, ...] = ()
    model: VolumeModel | None = None
    notices: tuple[str, ...] = ()
    review: AppliedCorrections | None = None
    _presenter: Presenter | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "health", SensorHealthTable(self.health))

    @property
    def waveform(self) -> Waveform:
        return self.measures.waveform

    @property
    def rate_bpm(self) -> float | None:
        return self.measures.rate_bpm

    @property
    def rates(self) -> Rates:
        return self.measures.rates

    @property
    def breaths(self) -> Breaths:
        return self.measures.breaths

    @property
    def pauses(self) -> Pauses:
        return Pauses(self.measures.pauses)

    @cached_property
    def episodes(self) -> Episodes:
        if self.review:
            return self.review.episodes
        return find_episodes(self.measures, self.posture, self.asynchrony)

    @property
    def activity(self) -> Activity:
        return self.signals.activity

    @property
    def corrections(self) -> Corrections:
        return self.review.corrections if self.review else Corrections()

    @property
    def uncorrected(self) -> Analysis:
        original = self.review.uncorrected if self.review else self
        return original if original._presenter else replace(original, _presenter=self._presenter)

    @cached_property
    def by_posture(self) -> PostureSummary:
        excluded = self.review.excluded if self.review else ()
        return summarize_by_posture(self.measures, self.posture, self.asynchrony, self.episodes, excluded)

    @property
    def score(self) -> Score | None:
        return self.alignment.score if self.alignment else None

    def plot(self, start_s: float = 0.0, end_s: float | None = None) -> Figure:
        """Plot flow, volume, rate and posture, with the reference, pauses, withheld intervals and markers.

        A notebook displays the figure; a script calls ``matplotlib.pyplot.show()``, or saves it. The x
        coordinate is in seconds, although the ticks show h:mm:ss.

        Parameters
        ----------
        start_s, end_s
            The interval to show, by default all. Over 15 minutes, signals are drawn as their envelope.

        Examples
        --------
        >>> figure = result.plot(20, 40)
        >>> figure.savefig("pause.png", dpi=200)
        """
        return self._get_presenter().plot(self, start_s, end_s)

    def save(self, folder: str | Path, *, report: bool = True, overwrite: bool = False) -> Path:
        """Write the files of ``chestwave analyze``, and return their directory.

        Parameters
        ----------
        folder
            The output directory. Earlier results of this recording in it are replaced.
        report
            Whether to write report.html too.
        overwrite
            Whether to replace the results of another recording.

        Examples
        --------
        >>> directory = result.save("results/demo", report=False)
        >>> (directory / "summary.json").exists()
        True
        """
        return self._get_presenter().save(self, Path(folder).expanduser(), report, overwrite)

    def _repr_html_(self) -> str:
        return self._get_presenter().render_html(self)

    def _get_presenter(self) -> Presenter:
        assert self._presenter, "chestwave.analyze supplies the presenter"
        return self._presenter

    def __repr__(self) -> str:
        notices = f"; {format_count(len(self.notices), 'notice')}" if self.notices else ""
        return f"<Analysis of {self.recording.name!r}: {format_headline(self)}{notices}>"


def format_headline(analysis: Analysis) -> str:
    """Summarise `analysis` in one line."""
    measures, score = analysis.measures, analysis.score
    if measures.rate_bpm is None:
        parts = [f"no rate ({measures.reason})"]
    else:
        parts = [f"{measures.rate_bpm:.1f} breaths/min", f"{measures.trusted_fraction:.0%} trusted"]
    if measures.pauses:
        parts.append(format_count(len(measures.pauses), "pause"))
    if measures.tidal_volume_l is not None:
        parts.append(f"tidal volume {measures.tidal_volume_l:.2f} L")
    if score:
        cv_text = "" if score.cv_nmse is None else f" (cross-validated {score.cv_nmse:.3f})"
        parts.append(f"NMSE {score.nmse:.3f}{cv_text}")
    if analysis.corrections:
        parts.append(f"after {format_count(len(analysis.corrections), 'correction')}")
    return ", ".join(parts)
