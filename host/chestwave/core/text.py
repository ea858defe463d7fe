"""Formatting of numbers, times and user-supplied text, shared by the terminal, the reports and notebooks."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from chestwave.core.annotations import Span

#: Characters that XML forbids, and the bidirectional controls, which reorder the text that follows them.
UNPRINTABLE_PATTERN = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
COUNT_WORDS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")


def truncate_label(text: str, max_length: int = 24) -> str:
    """Return `text` as one printable line of at most `max_length` characters, ellipsis included."""
    text = " ".join(UNPRINTABLE_PATTERN.sub(" ", text).split())
    return text if len(text) <= max_length else text[: max_length - 1] + "…"


def format_number(value: float | None, spec: str = ".1f") -> str:
    """Format `value` with the format specification `spec`, or return a dash if it is None or not finite.

    Zero has no sign, and the type ``g`` gives positional notation instead of an exponent.
    """
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    text = format(value, spec)
    if spec.endswith("g"):
        text = format(Decimal(text), ",f")
    if not text.strip("+-0.%"):
        text = text.lstrip("+-")
    return text.replace("-", "\N{MINUS SIGN}")


def format_duration(duration_s: float) -> str:
    """Format `duration_s` as ``45 s``, ``3 min 10 s`` or ``1 h 10 min``, with no-break spaces."""
    minutes, seconds = divmod(round(duration_s), 60)
    if minutes < 2:
        text = f"{format_number(duration_s, '.2g')} s" if duration_s < 10 else f"{round(duration_s)} s"
    elif minutes < 60:
        text = f"{minutes} min {seconds} s".removesuffix(" 0 s")
    else:
        text = "{} h {} min".format(*divmod(round(duration_s / 60), 60)).removesuffix(" 0 min")
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def format_timestamp(time_s: float, digits: int = 0) -> str:
    """Format `time_s`, the time since the first sample, as ``h:mm:ss`` with `digits` decimals."""
    minutes, seconds = divmod(max(0, round(time_s, digits) if digits else int(time_s)), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:0{2 + bool(digits) + digits}.{digits}f}"


def format_time_range(span: Span) -> str:
    return f"{format_timestamp(span.start_s)} to {format_timestamp(span.end_s)}"


def format_percent(fraction: float) -> str:
    """Format `fraction` as an integer percentage without the unit. Nothing is rounded to 0 or to 100."""
    text = f"{100 * fraction:.0f}"
    return {"0": "<1", "100": ">99"}.get(text, text) if 0 < fraction < 1 else text


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else pluralize(noun)}"


def pluralize(noun: str) -> str:
    """Inflect the head of the noun phrase `noun`, which ends at its first preposition."""
    head = re.split(" (?:of|in|with|without) ", noun)[0]
    return head + ("es" if head.endswith(("s", "x", "ch", "sh")) else "s") + noun.removeprefix(head)


def format_sensor_numbers(sensors: Iterable[int], noun: str = "sensor") -> str:
    """Return ``sensor 9`` or ``sensors 4, 5 and 9``. Without `noun`, one number would read as a count."""
    *leading, last = map(str, sorted(sensors))
    return f"{pluralize(noun)} {', '.join(leading)} and {last}" if leading else f"{noun} {last}"


def describe_sensor_set(sensors: tuple[int, ...], has_positions: bool = True) -> str:
    """Return the count in words and the members in digits, as in ``one sensor, at position 9``.

    With `has_positions` false, the numbers in `sensors` are only their order in the file.
    """
    count = len(sensors)
    count_text = COUNT_WORDS[count] if count < len(COUNT_WORDS) else str(count)
    members = (
        f"at {format_sensor_numbers(sensors, 'position')}"
        if has_positions
        else f"{format_sensor_numbers(sensors, 'number')} in the file"
    )
    return f"{count_text} {'sensor' if count == 1 else 'sensors'}, {members}"


def format_sentence(text: str) -> str:
    """Capitalize `text`, a notice that is worded to follow a colon, and end it with a full stop."""
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."


def normalize_label(text: str) -> str:
    """Return the key by which a subject or a study is compared, which ignores case and white space."""
    return unicodedata.normalize("NFKC", " ".join(text.split())).casefold()
