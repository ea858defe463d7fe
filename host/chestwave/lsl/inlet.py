"""Receiving the markers of an experiment from LSL."""

import math
import threading
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

from chestwave.io.formats.cwr_layout import MAX_MARKER_COUNT, MAX_TEXT_LENGTH
from chestwave.lsl.outlets import format_lsl_error, load_pylsl

#: A marker outlet reuses the buffer of a sample after this many other samples.
SAMPLE_POOL_SIZE = 128
POLL_INTERVAL_S = 0.05
OPEN_TIMEOUT_S = 2.0
RETRY_DELAY_S = 1.0
# A timestamp that is further than this from the arrival time comes from a clock other than LSL's.
MAX_TIMESTAMP_OFFSET_S = 60.0


class MarkerSample(NamedTuple):
    arrival_s: float
    timestamp_s: float
    text: str

    @property
    def is_blank(self) -> bool:
        return set(self.text.split()) <= {"0"}


class SpuriousMarkerFilter:
    """Removes the spurious sample that an outlet of liblsl before 1.17.4 sends when it closes.

    Streams do not report their library version, and the sample has a normal timestamp. Its values are an
    uninitialized buffer: blank or zero at first, later those of an old marker. A sample that matches is held
    in `suspect_samples` until another sample arrives or the outlet is known to be open.
    """

    def __init__(self) -> None:
        self.suspect_samples: list[MarkerSample] = []
        self.confirmed_samples: deque[MarkerSample] = deque()
        self._recent_texts: deque[str] = deque()
        self._recycled_texts: set[str] = set()

    def push(self, sample: MarkerSample) -> None:
        if len(self._recent_texts) == SAMPLE_POOL_SIZE:
            self._recycled_texts.add(self._recent_texts.popleft())
        self._recent_texts.append(sample.text)
        self.confirm()
        is_suspect = sample.is_blank or sample.text in self._recycled_texts
        (self.suspect_samples if is_suspect else self.confirmed_samples).append(sample)

    def confirm(self) -> None:
        self.confirmed_samples += self.suspect_samples
        self.suspect_samples.clear()


class MarkerInlet:
    """Receives from every stream called `name`, whenever it appears, on background threads."""

    def __init__(self, name: str) -> None:
        self.name = name
        #: The timestamp on the local LSL clock and the text of each marker. The caller removes them.
        self.received_markers: deque[tuple[float, str]] = deque(maxlen=MAX_MARKER_COUNT)
        self.problem = ""
        self._hosts: dict[str, str] = {}
        self._pylsl, self._closing = load_pylsl(), threading.Event()
        self._thread = threading.Thread(target=self._discover_streams, name="LSL search", daemon=True)
        self._thread.start()

    @property
    def hosts(self) -> tuple[str, ...]:
        """The host name of each connected stream."""
        return tuple(self._hosts.copy().values())

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _discover_streams(self) -> None:
        receivers: dict[str, threading.Thread] = {}
        rejected_uids: set[str] = set()
        try:
            # The name is compared below, because a resolver's query would interpret it as XPath.
            resolver = self._pylsl.ContinuousResolver()
            while not self._closing.wait(POLL_INTERVAL_S):
                receivers = {uid: thread for uid, thread in receivers.items() if thread.is_alive()}
                for info in resolver.results():
                    if info.name() != self.name or info.uid() in receivers.keys() | rejected_uids:
                        continue
                    if (rate_hz := info.nominal_srate()) and info.channel_format() != self._pylsl.cf_string:
                        rejected_uids.add(info.uid())
                        self.problem = f"{self.name} is a signal at {rate_hz:g} Hz: name a marker stream"
                    else:
                        receivers[info.uid()] = threading.Thread(
                            target=self._receive_markers, args=(info,), name="LSL markers", daemon=True
                        )
                        receivers[info.uid()].start()
            for thread in receivers.values():
                thread.join()
        except Exception as error:
            self.problem = format_lsl_error(error)

    def _receive_markers(self, info: Any) -> None:
        marker_filter, timeout_s = SpuriousMarkerFilter(), POLL_INTERVAL_S
        with suppress(RuntimeError):  # The stream has closed.
            # liblsl's recovery would wait for the same source ID, which a restarted script seldom has.
            inlet = self._pylsl.StreamInlet(info, recover=False, as_numpy=True)
            inlet.open_stream(OPEN_TIMEOUT_S)
            self._hosts[info.uid()] = info.hostname()
            self.problem = ""
            while not self._closing.is_set():
                # Block in the pull instead of sleeping: liblsl discards queued samples when a stream closes.
                values, timestamp_s = inlet.pull_sample(timeout_s)
                if timestamp_s is not None:
                    arrival_s = self._pylsl.local_clock()
                    marker_filter.push(MarkerSample(arrival_s, timestamp_s, _decode_marker_text(values)))
                elif not timeout_s and self._is_reachable(info):
                    marker_filter.confirm()
                is_new_suspect = timestamp_s is not None and marker_filter.suspect_samples
                timeout_s = 0.0 if is_new_suspect else POLL_INTERVAL_S
                with suppress(self._pylsl.util.TimeoutError):  # The first clock correction takes 0.6 s.
                    self._enqueue_markers(marker_filter.confirmed_samples, inlet.time_correction(0.0))
        self._enqueue_markers(marker_filter.confirmed_samples, math.nan)
        if any(not sample.is_blank for sample in marker_filter.suspect_samples):
            self.problem = f"the last marker of {self.name} is left out, as liblsl may have generated it"
        self._hosts.pop(info.uid(), None)
        self._closing.wait(RETRY_DELAY_S)

    def _is_reachable(self, info: Any) -> bool:
        """Try a new connection, because an old liblsl leaves existing ones open when its outlet closes."""
        with suppress(RuntimeError):
            self._pylsl.StreamInlet(info, recover=False).info(OPEN_TIMEOUT_S)
            return True
        return False

    def _enqueue_markers(self, samples: deque[MarkerSample], correction_s: float) -> None:
        while samples:
            arrival_s, timestamp_s, text = samples.popleft()
            if abs(timestamp_s + correction_s - arrival_s) <= MAX_TIMESTAMP_OFFSET_S:
                self.received_markers.append((timestamp_s + correction_s, text))
            else:
                self.received_markers.append((arrival_s, text))
                self.problem = f"markers of {self.name} are timed by their arrival, as their clock is unknown"


def _decode_marker_text(values: Any) -> str:
    tokens = [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]
    if values.dtype.kind == "f":  # Integer trigger codes often come as floats.
        tokens = [token.removesuffix(".0") for token in tokens]
    return " ".join(tokens)[:MAX_TEXT_LENGTH]
