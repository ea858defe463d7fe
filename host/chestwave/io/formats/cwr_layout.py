"""The layout of a ``.cwr`` recording, its header, and the airflow front ends. docs/cwr.md is the reference.

A file is `CWR_MAGIC`, a 16-bit version, then blocks, the first of which is the header. Little-endian:

    offset  bytes  field
         0      3  BLOCK_SYNC
         3      1  kind
         4      4  sample index
         8      2  n, the length of the payload
        10      n  payload
    10 + n      4  CRC-32 of the preceding 10 + n bytes

The CRC of every block but a header is seeded with the header's CRC, so that a block from another recording
is detected as damage.
"""

import json
import struct
import zlib
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.core.version import __version__
from chestwave.dsp.arrays import Floats, Ints
from chestwave.io.calibration import Calibration, SensorNumber
from chestwave.io.output import to_json_value

# As in PNG, the non-letter bytes detect a transfer that changed line endings or dropped the eighth bit.
CWR_MAGIC = b"\x89CWR\r\n\x1a\n"
CWR_VERSION = 2
PREAMBLE_STRUCT = struct.Struct("<8sH")
BLOCK_SYNC = b"\xc5\x9aB"
BLOCK_STRUCT = struct.Struct("<3scIH")
CRC_STRUCT = struct.Struct("<I")
#: The CRC-32 of any bytes followed by their own CRC-32.
CRC_RESIDUE = 0x2144DF1C
MAX_PAYLOAD_BYTES = 0xFFFF
HEADER_BLOCK, DATA_BLOCK, MARKER_BLOCK, END_BLOCK = b"H", b"D", b"M", b"E"

# Limits well above real use, so that a small file cannot exhaust the memory.
MAX_DURATION_H = 72
MAX_TOTAL_GAP_H = 12
MAX_MARKER_COUNT = 100_000
#: For markers from another instrument. The remainder is reserved for the user's.
MAX_EXTERNAL_MARKER_COUNT = MAX_MARKER_COUNT * 9 // 10
MAX_TEXT_LENGTH = 1000

ADC_REFERENCE_V = 3.3

#: Stored samples: an array of `CwrHeader.row_dtype`.
type SampleRows = NDArray[np.void]


@dataclass(frozen=True)
class AirflowFrontEnd:
    """The circuit that digitises the airflow, with its uncalibrated scale."""

    title: str
    unit: str
    zero_counts: int
    units_per_count: float
    #: The largest acceptable noise in `unit`: several times the part's own, and far below a breath.
    max_noise: float

    def convert_counts(self, counts: Ints) -> Floats:
        return (counts.astype(np.float64) - self.zero_counts) * self.units_per_count


FRONT_ENDS = {
    protocol.ADC: AirflowFrontEnd(
        "the Pico's ADC", "V", 0, ADC_REFERENCE_V / protocol.AIRFLOW_FULL_SCALE, 0.02
    ),
    protocol.ADS1115: AirflowFrontEnd("ADS1115", "V", protocol.AIRFLOW_ZERO, 2.048 / 2**15, 0.02),
    protocol.SDP810: AirflowFrontEnd("SDP810-500Pa", "Pa", protocol.AIRFLOW_ZERO, 1 / 60, 1.0),
    protocol.SDP810_125: AirflowFrontEnd("SDP810-125Pa", "Pa", protocol.AIRFLOW_ZERO, 1 / 240, 1.0),
}


@dataclass(frozen=True)
class CwrHeader:
    """The metadata of a recording. The field names are the stored keys."""

    sample_rate_hz: Annotated[float, msgspec.Meta(ge=1, le=max(protocol.RATES_HZ))]
    #: The range of each sensor, in the order of the columns.
    ranges_g: Mapping[SensorNumber, int]
    _: KW_ONLY
    #: False if no mask was attached. The counts are stored regardless.
    airflow: bool = True
    #: A key of `FRONT_ENDS`. None in a simulation and from Chestwave 0.1, whose counts are those of the ADC.
    front_end: str | None = None
    standard_mounting: bool = False
    subject: str = ""
    posture: str = ""
    started: datetime | None = None
    calibration: Calibration | None = None
    #: The board, or the simulated torso. Nothing is computed from it.
    source: Mapping[str, Any] = field(default_factory=dict)
    counts_per_g: Annotated[float, msgspec.Meta(ge=1, le=2**15)] = protocol.COUNTS_PER_G
    software: str = f"chestwave {__version__}"

    @property
    def sensors(self) -> tuple[int, ...]:
        return tuple(self.ranges_g)

    @property
    def version(self) -> int:
        """The lowest format version that can hold the recording, for the sake of older readers."""
        return 1 if self.front_end in (None, protocol.ADC) else 2

    @property
    def row_dtype(self) -> np.dtype[np.void]:
        count = len(self.ranges_g)
        fields = [("airflow", "<u2", ()), ("counts", "<i2", (count, 3)), ("status", "u1", (count,))]
        return np.dtype([*fields, ("airflow_status", "u1", ())] if self.version > 1 else fields)

    def find_limit_violation(self, sample_count: int, received_count: int) -> str:
        """Return the limit that `sample_count` samples exceed, if only `received_count` have data, or ""."""
        if (duration_h := sample_count / self.sample_rate_hz / 3600) > MAX_DURATION_H:
            return f"it spans {duration_h:.1f} hours, and the limit is {MAX_DURATION_H}"
        if (gaps_h := (sample_count - received_count) / self.sample_rate_hz / 3600) > MAX_TOTAL_GAP_H:
            return f"its gaps add up to {gaps_h:.1f} hours, and the limit is {MAX_TOTAL_GAP_H}"
        return ""

    def to_json(self) -> dict[str, Any]:
        document = {
            "sample_rate_hz": self.sample_rate_hz,
            "sensors": self.sensors,
            "ranges_g": list(self.ranges_g.values()),
            "counts_per_g": self.counts_per_g,
            "airflow": self.airflow,
            "standard_mounting": self.standard_mounting,
            "subject": self.subject,
            "posture": self.posture,
            "started": self.started and self.started.isoformat(),
            "calibration": self.calibration and self.calibration.to_json(),
            "source": self.source,
            "software": self.software,
        }
        return {**to_json_value(document), **({"front_end": self.front_end} if self.front_end else {})}

    @staticmethod
    def from_json(document: Any) -> CwrHeader:
        """Parse `document`, or raise one of `MALFORMED_DATA_ERRORS`."""
        started, calibration = document["started"], document["calibration"]
        parsed_fields = {
            "ranges_g": dict(zip(document["sensors"], document["ranges_g"], strict=True)),
            "started": None if started is None else datetime.fromisoformat(started),
            "calibration": None if calibration is None else Calibration.from_json(calibration),
            **{key: sanitize_text(document[key]) for key in ("subject", "posture", "software")},
        }
        header = msgspec.convert(document | parsed_fields, CwrHeader)
        if not 0 < len(header.sensors) == len(document["sensors"]):
            raise ValueError(f"sensors is {document['sensors']!r:.40}, expected distinct numbers")
        if header.front_end not in (None, *FRONT_ENDS):
            raise ValueError(
                f"front_end is {header.front_end!r:.40}, expected one of {', '.join(FRONT_ENDS)}"
            )
        # `to_json` also raises RecursionError if the source is nested too deeply to be passed on.
        if missing_keys := header.to_json().keys() - document.keys():
            raise ValueError(f"it lacks {', '.join(sorted(missing_keys))}")
        return header


def compute_adc_status(counts: Ints, margin_counts: int = protocol.ADC_MARGIN) -> NDArray[np.uint8]:
    """Return the status of `counts` from the Pico's ADC: clipped within `margin_counts` of either end."""
    in_range = (margin_counts <= counts) & (counts < protocol.AIRFLOW_FULL_SCALE - margin_counts)
    return np.where(in_range, protocol.STATUS_OK, protocol.STATUS_CLIPPED).astype(np.uint8)


def duration_to_sample_count(seconds: float, sample_rate_hz: float) -> int:
    """Return the sample count of a new recording, or raise if `seconds` is outside the format's limits."""
    if not 0 < seconds <= MAX_DURATION_H * 3600:
        raise ChestwaveError(
            f"a recording cannot last {seconds:g} s: give more than 0 and at most {MAX_DURATION_H * 3600} "
            f"({MAX_DURATION_H} hours)"
        )
    return max(1, round(seconds * sample_rate_hz))


def sanitize_text(text: object) -> str:
    """Replace the unpaired surrogates in `text`, which JSON can hold and UTF-8 cannot. It must be a str."""
    return msgspec.convert(text, str).encode(errors="replace").decode()


def validate_text_length(field_name: str, text: str) -> None:
    if len(text) > MAX_TEXT_LENGTH:
        raise ChestwaveError(f"{field_name} has {len(text)} characters: shorten it to {MAX_TEXT_LENGTH}")


def encode_json(value: Any) -> bytes:
    """Encode `value` in ASCII, so that no text can contain `BLOCK_SYNC`."""
    return json.dumps(value, allow_nan=False).encode("ascii")


def encode_block(kind: bytes, sample_index: int, payload: bytes, header_crc: int = 0) -> bytes:
    body = BLOCK_STRUCT.pack(BLOCK_SYNC, kind, sample_index, len(payload)) + payload
    return body + CRC_STRUCT.pack(zlib.crc32(body, header_crc))
