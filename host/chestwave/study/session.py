"""A recording protocol: the session of Siqueira et al. 2019, or another from a TOML file."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct, field

from chestwave.core.annotations import INHALE_MARKER_TEXT, Marker
from chestwave.core.errors import prefix_errors
from chestwave.io.documents import convert_document, read_toml
from chestwave.io.formats.cwr_layout import MAX_DURATION_H, MAX_TEXT_LENGTH

MAX_STEP_S = MAX_DURATION_H * 3600
# An inspiration can start on cue only after an expiration, which is cued this much earlier.
EXHALE_S = 3.0
FORMAT_HINT = (
    "write each [[step]], in double brackets, with a posture in quotes and seconds as a number; "
    "see docs/recording.md for the other keys"
)

type NonblankText = Annotated[str, Meta(pattern=r"\S", max_length=MAX_TEXT_LENGTH)]


class _Cue(Struct, forbid_unknown_fields=True):
    at_s: Annotated[float, Meta(ge=0)]
    text: NonblankText


class SessionStep(Struct, forbid_unknown_fields=True):
    """One recording of a session, and one ``[[step]]`` table of its file."""

    posture: NonblankText
    duration_s: Annotated[float, Meta(ge=0.1, le=MAX_STEP_S)] = field(name="seconds")
    prompt: Annotated[str, Meta(max_length=MAX_TEXT_LENGTH)] = ""
    text_cues: tuple[_Cue, ...] = field(default=(), name="cues")
    inhale_at_s: Annotated[float, Meta(ge=EXHALE_S)] | None = None

    def __post_init__(self) -> None:
        self.posture, self.prompt = self.posture.strip(), self.prompt.strip()
        if (last_cue_s := max((cue.time_s for cue in self.cues), default=0)) > self.duration_s:
            raise ValueError(f"the cue at {last_cue_s:g} s is after the step's end at {self.duration_s:g} s")

    @property
    def cues(self) -> list[Marker]:
        """The texts to display and to store as markers, in time order."""
        cues = [Marker(cue.at_s, cue.text.strip()) for cue in self.text_cues]
        if self.inhale_at_s is not None:
            cues.append(Marker(self.inhale_at_s - EXHALE_S, "breathe out, and wait"))
            cues.append(Marker(self.inhale_at_s, INHALE_MARKER_TEXT))
        return sorted(cues, key=lambda cue: cue.time_s)


class Session(Struct, forbid_unknown_fields=True):
    steps: tuple[SessionStep, ...] = field(default=(), name="step")
    #: The minimum time between two steps.
    rest_s: Annotated[float, Meta(ge=0, le=MAX_STEP_S)] = 30.0

    def __post_init__(self) -> None:
        if not self.steps:
            raise ValueError("it has no step")


PAPER_SESSION = Session(
    (
        SessionStep("standing", 360, "Stand still, and breathe as feels most comfortable."),
        SessionStep("sitting", 360, "Sit still, and breathe as feels most comfortable."),
        SessionStep("lying", 360, "Lie on your back, and breathe as feels most comfortable."),
    )
)


def read_session(path: Path) -> Session:
    """Read and validate the protocol file at `path`."""
    with prefix_errors(path):
        return convert_document(read_toml(path, FORMAT_HINT), Session, "the protocol", FORMAT_HINT)
