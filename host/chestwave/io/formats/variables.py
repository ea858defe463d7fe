"""Read a tree of named variables, as in MATLAB and HDF5 files. Long numeric variables become channels.

A signal's time, rate, unit and labels come from the nearest variable in the tree with a matching name.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import takewhile
from typing import Any

import numpy as np

from chestwave.core.chunked import ChunkedRecording
from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats
from chestwave.io.importing.assemble import SourceChannel, assemble_recording, resample_to_uniform_grid
from chestwave.io.importing.grid import Timestamps
from chestwave.io.importing.layout import ImportOptions, NoSignalError, find_layout
from chestwave.io.importing.limits import MAX_CHANNEL_COUNT, validate_size
from chestwave.io.importing.names import (
    ACCELERATION_PATTERN,
    SECONDS_PER_UNIT,
    TIME_NAMES,
    TIME_TOKENS,
    ChannelName,
    format_names,
    normalize_unit,
)
from chestwave.io.importing.timestamps import parse_timestamps

MAX_NESTING_DEPTH, MAX_VARIABLE_COUNT = 32, 50_000
# A shorter variable is an attribute.
MIN_SIGNAL_SAMPLE_COUNT = 20
# An unlabelled column is a time if it does not decrease in this fraction of its steps.
MIN_TIME_INCREASING_FRACTION = 0.9
RATE_PATTERN = re.compile(r"fs|sr|s?rate|s?freq|frequency|hz|fsample|fsamp|sampl(e|ing)(rate|freq|frequency)")
INTERVAL_PATTERN = re.compile(r"dt|isi|interval|sampl(e|ing)(interval|period)")
UNIT_PATTERN = re.compile(r"units?")
LABELS_PATTERN = re.compile(
    r"labels?|titles?|names?|columns|channels|items|sensor|(ch|chan|channel|col)(names|labels)"
)
#: Names without a meaning, for which the parent's name is used.
GENERIC_PATTERN = re.compile(r"\d+|v|val|values?|data|wave|signals?|samples|raw")
#: A rate or an interval with one of these in its name is not that of the sampling.
OTHER_RATE_TOKENS = {"heart", "pulse", "breath", "cutoff", "filter"}


@dataclass(frozen=True, eq=False)
class FileVariable:
    """A numeric array, which `load` reads, or else `texts`. An HDF5 attribute is a child of its owner."""

    path: tuple[str, ...]
    shape: tuple[int, ...] = ()
    load: Callable[[], Any] = list
    texts: tuple[str, ...] = ()

    @property
    def full_name(self) -> str:
        return "/".join(self.path)

    @cached_property
    def dimensions(self) -> tuple[int, ...]:
        """The squeezed shape with the longest axis, that of the samples, first."""
        return tuple(sorted((length for length in self.shape if length != 1), reverse=True))

    @property
    def column_count(self) -> int:
        return self.dimensions[1] if len(self.dimensions) > 1 else 1

    @cached_property
    def tokens(self) -> frozenset[str]:
        return frozenset(token for part in self.path for token in _tokenize(part))

    @property
    def is_signal(self) -> bool:
        return (
            len(self.dimensions) in (1, 2)
            and self.dimensions[0] >= MIN_SIGNAL_SAMPLE_COUNT
            and 0 < self.column_count < MAX_CHANNEL_COUNT
        )

    @cached_property
    def _matrix(self) -> Any:
        validate_size(self.dimensions[0], self.column_count)
        values = np.squeeze(self.load())
        return (values if len(values) == self.dimensions[0] else values.T).reshape(-1, self.column_count)

    def read_column(self, column: int) -> Floats:
        return np.array(self._matrix[:, column], float)

    def read_scalar(self, column: int) -> float:
        """Return the only value, or that for `column`. A text like ``80 Hz`` is parsed; any other gives 0."""
        if self.texts:
            match = re.fullmatch(r"(?i)(\d+\.?\d*)\s*(hz)?", self.texts[0])
            return float(match[1]) if match else 0
        return float(np.ravel(self.load())[column if self.dimensions else 0])


def validate_nesting(depth: int, variable_count: int) -> None:
    if depth > MAX_NESTING_DEPTH or variable_count > MAX_VARIABLE_COUNT:
        raise ChestwaveError(
            f"it is nested deeper than {MAX_NESTING_DEPTH} levels, or has over {MAX_VARIABLE_COUNT:,} "
            "variables: save the signals alone"
        )


def read_variables(
    variables: Sequence[FileVariable], options: ImportOptions, file_format: str, notices: list[str]
) -> ChunkedRecording:
    """Build a recording from all the `variables` of a file. `notices` are those of its reader so far."""
    tree = _VariableTree(variables)
    if sum(signal.column_count for signal in tree.signals) > MAX_CHANNEL_COUNT:
        raise ChestwaveError(f"it has over {MAX_CHANNEL_COUNT:,} channels: save the signals alone")
    sources = [(signal, column) for signal in tree.signals for column in range(signal.column_count)]
    try:
        layout = find_layout(tree.build_channel_names(), options)
    except NoSignalError:
        listing = [
            f"{v.full_name} ({'x'.join(map(str, v.dimensions)) or 1})" for v in tree.signals or variables
        ]
        raise ChestwaveError(
            f"none of its variables ({format_names(listing)}) is named as acceleration, flow or belt: say "
            f"which to read, as in {options.format_flag('columns')} belt=NAME, a1=MATRIX or "
            "x=MATRIX/1,y=MATRIX/2,z=MATRIX/3" + "".join(f"; {notice}" for notice in notices)
        ) from None

    @cache  # Channels are timed together if they have the same loader object.
    def make_time_loader(channel: int, rate_hz: float | None) -> Callable[[], Timestamps]:
        variable, column = sources[channel]
        return lambda: parse_timestamps(variable.read_column(column), layout, channel, options, rate_hz)

    time_channels = {sources[channel][0]: channel for channel in reversed(layout.time_columns)}
    channels = {}
    for channel in layout.signal_columns.values():
        signal, column = sources[channel]
        rate_hz = tree.find_rate_hz(signal, column)
        candidates = [time_channels[variable] for variable in tree.find_times(signal, list(time_channels))]
        load_times = (
            make_time_loader(min(candidates, key=layout.time_columns.index), rate_hz) if candidates else None
        )
        channels[channel] = SourceChannel(partial(signal.read_column, column), rate_hz, load_times)
    uniform = resample_to_uniform_grid(channels, layout, options, notices)
    return assemble_recording(uniform, layout, options, file_format=file_format, notices=notices)


class _VariableTree:
    """Associates each signal with the variables that describe it."""

    def __init__(self, variables: Sequence[FileVariable]) -> None:
        self.signals = [variable for variable in variables if variable.is_signal]
        self._signal_tokens = {token for signal in self.signals for token in signal.tokens}
        keywords = {variable: _list_keywords(variable) for variable in variables if not variable.is_signal}
        self._attributes = {
            pattern: [variable for variable, words in keywords.items() if any(map(pattern.fullmatch, words))]
            for pattern in (RATE_PATTERN, INTERVAL_PATTERN, UNIT_PATTERN, LABELS_PATTERN)
        }

    def build_channel_names(self) -> list[ChannelName]:
        """Return a name for each column of each signal."""
        groups = [
            self._name_columns(s) if s.column_count > 1 else [self._name_vector(s)] for s in self.signals
        ]
        triaxial_groups = [names for names in groups if len(names) == 3]
        # If no name is recognised, the only matrix of three columns is the acceleration.
        if len(triaxial_groups) == 1 and not any(
            n.axis or n.reference_kind for names in groups for n in names
        ):
            triaxial_groups[0][:] = [
                replace(
                    ChannelName.parse(f"{name.base_name} {axis}", name.unit),
                    text=name.text,
                    source=name.source,
                )
                for name, axis in zip(triaxial_groups[0], "xyz", strict=True)
            ]
        return [name for names in groups for name in names]

    def find_times(self, signal: FileVariable, time_variables: list[FileVariable]) -> list[FileVariable]:
        """Return the nearest of the `time_variables` with the length of `signal`, or the only one."""
        candidates = [
            variable for variable in time_variables if variable.dimensions[0] == signal.dimensions[0]
        ]
        return candidates if len(candidates) == 1 else self._find_nearest(signal, candidates, GENERIC_PATTERN)

    def find_rate_hz(self, signal: FileVariable, column: int) -> float | None:
        """Return the sample rate of a `column` of `signal`, or None if it is absent or ambiguous."""
        for pattern in (RATE_PATTERN, INTERVAL_PATTERN):
            candidates = [
                variable
                for variable in self._attributes[pattern]
                if variable.dimensions in ((), (signal.column_count,))
                and variable.read_scalar(column)
                and not OTHER_RATE_TOKENS & variable.tokens
            ]
            nearest = self._find_nearest(signal, candidates, pattern)
            values = {variable.read_scalar(column) for variable in nearest}
            if len(values) == 1 and (value := values.pop()) > 0:
                return value if pattern is RATE_PATTERN else self._interval_to_rate_hz(value, nearest[0])
        return None

    def _interval_to_rate_hz(self, value: float, interval: FileVariable) -> float:
        texts = [
            text for v in self._attributes[UNIT_PATTERN] if interval.tokens <= v.tokens for text in v.texts
        ]
        units = [*map(normalize_unit, texts), *interval.tokens]
        unit_s = next((SECONDS_PER_UNIT[unit] for unit in units if unit in SECONDS_PER_UNIT), 1.0)
        return float(f"{1 / (value * unit_s):.12g}")

    def _find_nearest(
        self, signal: FileVariable, candidates: Sequence[FileVariable], pattern: re.Pattern[str]
    ) -> list[FileVariable]:
        """Return the `candidates` nearest to `signal`, except those named after another signal."""
        other_tokens = self._signal_tokens - signal.tokens - TIME_TOKENS - TIME_NAMES
        scores = {
            candidate: _score_proximity(signal, candidate)
            for candidate in candidates
            if candidate is signal or all(map(pattern.fullmatch, candidate.tokens & other_tokens))
        }
        best_score = max(scores.values(), default=None)
        return [candidate for candidate, score in scores.items() if score == best_score]

    def _find_column_texts(self, signal: FileVariable, pattern: re.Pattern[str]) -> tuple[str, ...]:
        """Return a label or a unit for each column of `signal`. One unit may apply to all."""
        lengths = (signal.column_count, 1) if pattern is UNIT_PATTERN else (signal.column_count,)
        candidates = [
            variable
            for variable in self._attributes[pattern]
            if len(variable.texts) in lengths
            # A single text elsewhere in the tree describes something else, such as the subject.
            and (len(variable.texts) > 1 or variable.path[:-1] in (signal.path, signal.path[:-1]))
            and not any(map(INTERVAL_PATTERN.fullmatch, variable.tokens - signal.tokens))
        ]
        nearest = self._find_nearest(signal, candidates, pattern)
        texts = nearest[0].texts if nearest else ("",)
        return texts * signal.column_count if len(texts) == 1 else texts

    def _name_vector(self, signal: FileVariable) -> ChannelName:
        parts = _list_specific_parts(signal)
        (label,) = self._find_column_texts(signal, LABELS_PATTERN)
        (unit,) = self._find_column_texts(signal, UNIT_PATTERN)
        name = ChannelName.parse(" ".join(parts[-1:]), unit)
        if not (name.is_time or (name.axis and name.axis.stem and name.axis.number)):
            name = ChannelName.parse(" ".join(parts[-2:]), unit)
        if label and not (name.is_time or name.axis or name.reference_kind):
            name = ChannelName.parse(label, unit)
        return replace(name, text=signal.full_name, source="/".join(parts[:-1]))

    def _name_columns(self, signal: FileVariable) -> list[ChannelName]:
        parts = _list_specific_parts(signal)
        labels = self._find_column_texts(signal, LABELS_PATTERN)
        word = "".join(filter(str.isalpha, ChannelName.parse(" ".join(parts[-1:])).tokens))
        if not any(labels) and word and ACCELERATION_PATTERN.fullmatch(word) and len(labels) in (3, 4):
            has_time = len(labels) == 4 and _is_increasing(signal.read_column(0))
            labels = ("time", "x", "y", "z") if has_time else ("x", "y", "z", "")[: len(labels)]
        names = []
        for index, unit in enumerate(self._find_column_texts(signal, UNIT_PATTERN)):
            name = ChannelName.parse(label := labels[index], unit)
            if not label or (name.axis and not name.axis.stem):
                parent = ChannelName.parse(" ".join(parts[-2:]), unit)
                name = ChannelName.parse(f"{parent.base_name} {name.base_name}", name.unit or parent.unit)
            elif name.is_time and name.unit not in SECONDS_PER_UNIT:
                name = replace(name, unit="")
            text = f"{signal.full_name}/{label if len(label) > 1 else index + 1}"
            names.append(replace(name, text=text, source=signal.full_name))
        return names


def _tokenize(part: str) -> tuple[str, ...]:
    # The dot keeps a last token such as "ms" or "hz" from being parsed as the unit.
    return ChannelName.parse(f"{part} .").tokens


def _list_keywords(variable: FileVariable) -> tuple[str, ...]:
    tokens = _tokenize(variable.path[-1])
    return "".join(tokens), *tokens, variable.path[-2:][0].lower()


def _list_specific_parts(variable: FileVariable) -> list[str]:
    return [part for part in variable.path if not GENERIC_PATTERN.fullmatch(part.casefold())]


def _score_proximity(signal: FileVariable, other: FileVariable) -> tuple[int, int, int]:
    common_prefix = takewhile(lambda pair: pair[0] == pair[1], zip(signal.path, other.path, strict=False))
    return len(list(common_prefix)), len(other.tokens & signal.tokens), -len(other.path)


def _is_increasing(values: Floats) -> bool:
    return bool(np.mean(np.diff(values) >= 0) > MIN_TIME_INCREASING_FRACTION)
