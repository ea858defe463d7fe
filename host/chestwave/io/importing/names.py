"""Parse the name of a column or channel into its tokens, its unit and its probable role."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

type ReferenceKind = Literal["flow", "belt"]

STANDARD_GRAVITY_M_S2 = 9.80665
UNITS_PER_G = {
    **dict.fromkeys(("g", "gs", "gn"), 1.0),
    **dict.fromkeys(("mg", "millig"), 1000.0),
    **dict.fromkeys(("ug", "microg"), 1e6),
    "gal": 100 * STANDARD_GRAVITY_M_S2,
    **{
        length + suffix: per_metre * STANDARD_GRAVITY_M_S2
        for length, per_metre in {"m": 1, "cm": 100, "mm": 1000, "ft": 1 / 0.3048, "in": 1 / 0.0254}.items()
        for suffix in ("/s2", "s-2", "s2", "ps2", "/s/s", "/sec2", "/sec/sec", "/ss", ".s-2")
    },
}
#: The value in each unit of a flow of 1 L/s, or of a belt volume of 1 L.
UNITS_PER_LITRE: dict[ReferenceKind, dict[str, float]] = {
    "flow": {
        **dict.fromkeys(("l/s", "l/sec", "lps", "ls-1"), 1.0),
        **dict.fromkeys(("l/min", "l/m", "lpm", "slm", "slpm", "lmin-1"), 60.0),
        **dict.fromkeys(("ml/s", "ml/sec"), 1000.0),
        "ml/min": 60_000.0,
    },
    "belt": {"l": 1.0, "ml": 1000.0},
}
SECONDS_PER_UNIT = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
NON_ACCELERATION_UNITS = {
    "rad/s", "deg/s", "°/s", "dps", "deg", "rad", "°",
    "ut", "nt", "mt", "tesla", "microtesla", "gauss", "mgauss", "mgs", "milligauss", "oe",
}  # fmt: skip
UNIT_ABBREVIATIONS = {
    r"met(er|re)s?": "m",
    r"lit(er|re)s?": "l",
    r"^milli(?=[ml])": "m",
    r"per(?=sec|min)": "/",
    r"(?<=/)seconds?": "s",
    r"(?<=/)minutes?": "min",
    r"squared": "2",
}
UNIT_SUFFIX_PATTERN = re.compile(
    r"(?i)[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]$"
    r"|[ _/]([cm]?m[/_ ]?s\^?-?2|m?l[/_](?:s|min)|lp[sm]|slm|(?<=volume.)m?l)$"
)

TIME_TOKENS = {
    "time", "timestamp", "timestamps", "datetime", "elapsed", "epoch", "zeit", "temps", "tiempo", "时间",
}  # fmt: skip
#: These denote time only as the whole name.
TIME_NAMES = {"t", "ts", "date", "tempo", "clock", "xvalue", *SECONDS_PER_UNIT} - {"min"}
COUNTER_PATTERN = re.compile(
    r"(packet|sample|frame)?(counter|count|cnt|index|idx|n?seq|sequence)(no|num|number)?"
)

ACCELERATION_PATTERN = re.compile(
    r"|a|ac|norm|gf|gforce|sensor|.*(acc|accl|raw)|.*accel.*|accl?(ln|wr|cal|uncal|low|high).*"
)
LINEAR_ACCELERATION_PATTERN = re.compile(r"linear|linacc|acclin|useracc|freeacc|withoutg")
NON_ACCELEROMETER_PATTERN = re.compile(
    r"^([gwbmq]|gy|as)$|gyr|^(motion)?grav|rotation|angular|^(?!.*acc).*(mag|rot|orient|quat|angle|euler)"
)
#: A small number beside these letters is a sensor number. Elsewhere it is part of a name, as in H10 or AB7C.
SENSOR_NUMBER_AFFIX_PATTERN = re.compile(
    r"([xyz]?(a|acc|accl|accel|acceleration|accelerometer|raw|gf)[xyz]?|[xyz]|axis|s|p|ch|channel"
    r"|sensor|sens|imu|mpu|adxl|node|pos|position|chest|abdomen|belly|val|values?){0,3}"
)

FLOW_TOKENS = {
    "flow", "airflow", "nasal", "oronasal", "cannula", "thermistor", "pneumotach", "spirometer", "cflow",
    "pflow", "tflow", "ptaf",
}  # fmt: skip
BELT_TOKENS = {
    "belt", "resp", "rsp", "respiration", "respiratory", "breathing", "volume", "effort", "rip", "pzt",
    "respirationbelt", "respbelt", "breath", "thor", "thorax", "thoracic", "chest", "ribcage", "abd", "abdo",
    "abdomen", "abdominal",
}  # fmt: skip
#: These mark a quantity derived from breathing, or another signal from the same body site.
DERIVED_TOKENS = {
    "rate", "bpm", "rr", "phase", "quality", "event", "events", "frequency", "freq", "period", "limitation",
    "limit", "lim", "limited", "flattening", "leak", "snore", "snoring", "index", "score", "status", "flag",
    "peak", "peaks", "onset", "onsets", "minute", "ratio", "setting",
    "ecg", "ekg", "emg", "eda", "ppg", "temp", "temperature", "blood", "oxygen", "position",
}  # fmt: skip
# Longer names are truncated, which bounds the run time of the patterns and the length of messages.
MAX_NAME_LENGTH = 100
MAX_LISTED_NAME_COUNT = 24


class AxisName(NamedTuple):
    """The parts of an axis name: ``MPU6050_acc2_y`` gives ``("acc", "mpu6050", 2, 1)``."""

    stem: str
    device: str
    number: int | None
    axis_index: int


@dataclass(frozen=True)
class ChannelName:
    """The parsed name of a column or channel."""

    text: str
    tokens: tuple[str, ...]
    unit: str
    #: The text without its unit.
    base_name: str = ""
    #: The stream that the channel belongs to, in a file with several.
    source: str = ""
    #: The name is a bare axis whose unit has a capital G.
    may_be_gauss: bool = False

    @classmethod
    def parse(cls, text: str, unit: str = "") -> ChannelName:
        """Parse the name `text`. A `unit` that the file states elsewhere overrides the one in `text`."""
        text = text.strip()[:MAX_NAME_LENGTH]
        base_name = unicodedata.normalize("NFKC", text)
        # A bracketed axis or index, as in "accel(x)" and "acc[0]", is not a unit.
        if (match := UNIT_SUFFIX_PATTERN.search(base_name)) and not re.fullmatch(
            "[xyzXYZ0-3]", match[1] or ""
        ):
            base_name = base_name[: match.start()]
            unit = unit or (match[1] or match[2] or "").replace("_", "/")
        tokens = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", base_name).casefold())
        if len(tokens) > 1 and not unit and (tokens[-1] in SECONDS_PER_UNIT or tokens[-1] in UNITS_PER_G):
            unit = tokens.pop()
            base_name = re.sub(rf"(?i){unit}[\W_]*$", "", base_name)
        may_be_gauss = unit.strip("()[] ") in ("G", "mG", "Gs") and tokens in (["x"], ["y"], ["z"])
        return cls(text, tuple(tokens), normalize_unit(unit), base_name, may_be_gauss=may_be_gauss)

    @property
    def is_counter(self) -> bool:
        return bool(COUNTER_PATTERN.fullmatch("".join(self.tokens)))

    @property
    def is_time(self) -> bool:
        return bool(TIME_TOKENS.intersection(self.tokens)) or "".join(self.tokens) in TIME_NAMES

    @property
    def is_derived(self) -> bool:
        return bool(DERIVED_TOKENS.intersection(self.tokens)) or self.unit in ("bpm", "rpm", "1/min")

    @property
    def seconds_per_unit(self) -> float | None:
        return next(filter(None, map(SECONDS_PER_UNIT.get, (self.unit, *self.tokens))), None)

    @property
    def reference_kind(self) -> ReferenceKind | None:
        if self.is_derived or (FLOW_TOKENS | BELT_TOKENS).isdisjoint(self.tokens):
            return None
        return "belt" if FLOW_TOKENS.isdisjoint(self.tokens) else "flow"

    @cached_property
    def axis(self) -> AxisName | None:
        tokens, device, numbers = tokenize_name(self.base_name)
        tokens = [token for token in tokens if token != "axis"]
        letters = [token for token in tokens if token in ("x", "y", "z")]
        if len(letters) == 1:
            letter, stem = letters[0], "".join(token for token in tokens if token != letters[0])
        elif match := re.fullmatch(r"(.*)([xyz])|([xyz])(acc.*|a|g|raw|norm|out|val|value)", "".join(tokens)):
            letter, stem = match[2] or match[3], match[1] or match[4] or ""
        else:
            return None
        # These numbers identify a device: a MAC address, Axivity's AX3, or a device named A7.
        if len(numbers) > 1 or stem == "ax" or (numbers and "a" in tokens and "acc" in stem):
            device, numbers = f"{device}#{'.'.join(map(str, numbers))}", []
        return AxisName(stem, device, numbers[0] if numbers else None, "xyz".index(letter))


def normalize_unit(text: str) -> str:
    """Return the canonical spelling of the unit `text`, such as ``m/s2`` for ``[M/S^2]``."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    text = re.sub(r"[\s^*·_()\[\]]", "", text).replace("\N{MINUS SIGN}", "-")
    for pattern, abbreviation in UNIT_ABBREVIATIONS.items():
        text = re.sub(pattern, abbreviation, text)
    return text


def format_names(texts: Sequence[str]) -> str:
    """Return `texts` as a quoted list of bounded length, for a message."""
    suffix = ", ..." if len(texts) > MAX_LISTED_NAME_COUNT else ""
    return ", ".join(map(repr, texts[:MAX_LISTED_NAME_COUNT])) + suffix


def normalize_name_path(text: str) -> str:
    """Return `text` as a path between slashes: ``/data/acc/`` for ``data/acc`` and MATLAB's ``Data.acc``."""
    return f"/{text.casefold().replace('.', '/').strip('/')}/"


def tokenize_name(text: str) -> tuple[list[str], str, list[int]]:
    """Split `text` into its words, its chip and device names, and its sensor or channel numbers."""
    tokens, devices, numbers = [], [], []
    for word in re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\d)(?=[AGM][a-z])", " ", text)):
        match = re.fullmatch(r"(\D*)([0-9]{1,2})(\D*)", part := word.casefold())
        if part.isalpha():
            tokens.append(part)
        elif match and all(map(SENSOR_NUMBER_AFFIX_PATTERN.fullmatch, match.group(1, 3))):
            tokens += filter(None, match.group(1, 3))
            numbers.append(int(match[2]))
        else:
            # An axis may follow a part number, as in adxl345x.
            axis_tokens = re.findall(r"(?<=\d\d\d)(?:[agm]|acc|accel|gyro?)?[xyz]$", part)
            devices.append(part.removesuffix("".join(axis_tokens)))
            tokens += axis_tokens
    return tokens, " ".join(devices), numbers
