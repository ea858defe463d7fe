"""Phone recordings from the Sensor Logger app: its HTTP pushes, their journal, and its ``.cwr`` conversion.

The journal stores pushes in arrival order, including duplicates. It consists of the checksummed blocks of a
``.cwr``, so a torn write loses only that write. docs/server-api.md specifies it.
"""

import json
import struct
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats
from chestwave.dsp.resampling import compute_mean_rate_hz, resample_signal
from chestwave.io.documents import MALFORMED_DATA_ERRORS
from chestwave.io.formats import cwr_layout as cwr
from chestwave.io.formats.cwr_read import iter_cwr_blocks, read_cwr_header
from chestwave.io.formats.cwr_write import CwrWriter
from chestwave.io.importing.names import STANDARD_GRAVITY_M_S2
from chestwave.io.output import write_atomically
from chestwave.server.limits import HttpError

#: ``accelerometer`` excludes gravity. ``totalacceleration``, which only Android has, is the sum of the two.
SENSOR_CODES = {"accelerometer": 0, "gravity": 1, "totalacceleration": 2}
LINEAR_ACCELERATION_SENSOR, GRAVITY_SENSOR, TOTAL_ACCELERATION_SENSOR = SENSOR_CODES.values()
READING_DTYPE = np.dtype([("time_ns", "<i8"), ("sensor", "u1"), ("m_s2", "<f4", (3,))])
MAX_ID_LENGTH = 200
JOURNAL_SUFFIX = ".push"
JOURNAL_MAGIC = b"\x89CWP\r\n\x1a\n"
JOURNAL_VERSION = 1
# Covers the largest header and the start of the next block.
JOURNAL_PREFIX_BYTES = 2 * cwr.MAX_PAYLOAD_BYTES
#: The factor that gives the standard mounting, with the screen facing out and the top towards the head.
PLATFORM_SIGNS = {"": 1, "android": 1, "ios": -1}
# A resolution of 0.12 mg is below a phone's noise, and gives 16 bits a range of 4 g.
PHONE_COUNTS_PER_G, PHONE_RANGE_G = 8192, 4
# The mid sternum, as the page instructs.
PHONE_POSITION = 2
PHONE_SOURCE_KEY = "sensor_logger"
# A lag counts as a clock offset once it has stayed within this jitter for this duration.
MAX_LAG_JITTER_S, MIN_STABLE_LAG_DURATION_S = 1.0, 5.0
NO_GRAVITY_MESSAGE = (
    "no gravity came with the acceleration: switch on both Accelerometer and Gravity in the app"
)

# The years 2001 to 2096. A timestamp outside them is in another unit.
type _TimestampNs = Annotated[float, msgspec.Meta(ge=1e18, le=4e18)]
type _AccelerationMS2 = Annotated[float, msgspec.Meta(ge=-1e4, le=1e4)] | None


@dataclass(frozen=True, eq=False)
class PushMessage:
    """The motion data and annotations of one push. Location, audio and other sensors are discarded."""

    device: str
    session: str
    #: An array of `READING_DTYPE`.
    readings: NDArray[np.void]
    #: Pairs of a POSIX time in nanoseconds and a text.
    annotations: list[tuple[int, str]]
    discarded_count: int


@dataclass(frozen=True)
class JournalHeader:
    # The field names are the keys of the stored JSON.
    subject: str
    device: str
    session: str
    #: A key of `PLATFORM_SIGNS`. Empty if the orientation is unknown.
    axes: str
    #: The newest timestamp in the first push to arrive.
    first_ns: Annotated[int, msgspec.Meta(ge=10**18, le=4 * 10**18)]
    #: The arrival time of that push, by the server's clock.
    received: float

    def encode_block(self) -> bytes:
        return cwr.encode_block(cwr.HEADER_BLOCK, 0, cwr.encode_json(asdict(self)))

    @property
    def crc(self) -> int:
        return zlib.crc32(self.encode_block()[: -cwr.CRC_STRUCT.size])


@dataclass(frozen=True, eq=False)
class JournalContents:
    #: The offset after the last valid block.
    end_offset: int
    readings: NDArray[np.void]
    annotations: set[tuple[int, str]]


class PhoneClock:
    """Distinguishes a phone with a wrong clock from one that uploads a backlog.

    Both push old timestamps. A backlog arrives faster than real time, so its lag shrinks, whereas a clock
    offset is constant. Timestamps are therefore trusted until the lag has been stable. A negative lag is
    always a clock offset. `newest_s` is a POSIX time by the phone's clock, and `arrived_at` by the server's.
    """

    def __init__(self, newest_s: float, arrived_at: float) -> None:
        self.newest_s = newest_s
        self.min_lag_s = arrived_at - newest_s
        self._stable_lag_s, self._stable_since = self.min_lag_s, arrived_at
        self._confirmed_lag_s = float("inf")

    def record_arrival(self, newest_s: float, arrived_at: float) -> None:
        if newest_s <= self.newest_s:
            return
        self.newest_s, lag_s = newest_s, arrived_at - newest_s
        self.min_lag_s = min(self.min_lag_s, lag_s)
        if abs(lag_s - self._stable_lag_s) > MAX_LAG_JITTER_S:
            self._stable_lag_s, self._stable_since = lag_s, arrived_at
        elif (
            arrived_at - self._stable_since >= MIN_STABLE_LAG_DURATION_S
            and lag_s - self.min_lag_s <= 2 * MAX_LAG_JITTER_S
        ):
            self._confirmed_lag_s = self.min_lag_s

    @property
    def offset_s(self) -> float | None:
        """The server's clock minus the phone's, or None while the lag may be a backlog."""
        is_confirmed = self._confirmed_lag_s - self.min_lag_s <= MAX_LAG_JITTER_S
        return self.min_lag_s if is_confirmed or self.min_lag_s < 0 else None

    @property
    def measured_at(self) -> float:
        """The time of the newest reading, by the server's clock."""
        return self.newest_s + (self.offset_s or 0.0)


def parse_push(body: bytes) -> PushMessage:
    """Parse the JSON `body` of a push. A null or non-finite axis value becomes NaN, which is a gap."""
    readings, annotations = [], []
    try:
        # msgspec's own decoder rejects NaN and lone surrogates, which a phone can send.
        message = json.loads(body, parse_constant=lambda _: None)
        entries = msgspec.convert(message["payload"], list[dict[str, Any]])
        for entry in entries:
            name, values = entry.get("name"), entry.get("values", entry)
            if name in SENSOR_CODES:
                axes = msgspec.convert([values[axis] for axis in "xyz"], list[_AccelerationMS2])
                readings.append((_parse_timestamp_ns(entry), SENSOR_CODES[name], axes))
            elif name == "annotation":
                text = cwr.sanitize_text(values["text"])[: cwr.MAX_TEXT_LENGTH]
                annotations.append((_parse_timestamp_ns(entry), text))
        if not (readings or annotations):  # The app's test push need not identify a recording.
            message = {"deviceId": "", "sessionId": ""} | message
        device, session = (
            cwr.sanitize_text(message[key])[:MAX_ID_LENGTH] for key in ("deviceId", "sessionId")
        )
    except MALFORMED_DATA_ERRORS as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else f"{error!s:.100}"
        raise HttpError(
            400, f"the request is not a Sensor Logger push ({cause}): use the app's HTTP Push"
        ) from None
    discarded_count = len(entries) - len(readings) - len(annotations)
    return PushMessage(device, session, np.array(readings, READING_DTYPE), annotations, discarded_count)


def get_timestamps_ns(push: PushMessage) -> list[int]:
    return [*push.readings["time_ns"].tolist(), *(time_ns for time_ns, _ in push.annotations)]


def encode_push(push: PushMessage, header: JournalHeader, include_header: bool) -> bytes:
    """Return the blocks that store `push` in the journal of `header`, preceded by that for a new file."""
    elapsed_h = max(abs(time_ns - header.first_ns) for time_ns in get_timestamps_ns(push)) / 3600e9
    if elapsed_h > cwr.MAX_DURATION_H:
        raise ChestwaveError(f"a recording is limited to {cwr.MAX_DURATION_H} hours: start a new one")
    prefix = cwr.PREAMBLE_STRUCT.pack(JOURNAL_MAGIC, JOURNAL_VERSION) + header.encode_block()
    block_size, crc = cwr.MAX_PAYLOAD_BYTES // READING_DTYPE.itemsize, header.crc
    reading_blocks = [
        cwr.encode_block(cwr.DATA_BLOCK, 0, push.readings[start : start + block_size].tobytes(), crc)
        for start in range(0, len(push.readings), block_size)
    ]
    annotation_blocks = [
        cwr.encode_block(cwr.MARKER_BLOCK, 0, cwr.encode_json({"time_ns": time_ns, "text": text}), crc)
        for time_ns, text in push.annotations
    ]
    return b"".join([prefix if include_header else b"", *reading_blocks, *annotation_blocks])


def is_journal_empty(path: Path) -> bool:
    """Return whether the first write to the journal `path` was torn before any readings or annotations."""
    return path.stat().st_size < JOURNAL_PREFIX_BYTES and not any(
        cwr.BLOCK_SYNC + kind in path.read_bytes() for kind in (cwr.DATA_BLOCK, cwr.MARKER_BLOCK)
    )


def read_journal_header(path: Path) -> JournalHeader:
    with path.open("rb") as file:
        prefix = file.read(JOURNAL_PREFIX_BYTES)
    with suppress(struct.error, *MALFORMED_DATA_ERRORS):
        magic, version = cwr.PREAMBLE_STRUCT.unpack_from(prefix)
        if magic == JOURNAL_MAGIC and version > JOURNAL_VERSION:
            raise ChestwaveError(
                f"it is of version {version}, and this Chestwave reads up to {JOURNAL_VERSION}: "
                "upgrade Chestwave"
            )
        block = prefix[cwr.PREAMBLE_STRUCT.size :]
        payload = block[cwr.BLOCK_STRUCT.size :][: cwr.BLOCK_STRUCT.unpack_from(block)[-1]]
        header = msgspec.convert(json.loads(payload), JournalHeader)
        # Encoding the block again verifies its CRC.
        if (
            magic == JOURNAL_MAGIC
            and block.startswith(header.encode_block())
            and header.axes in PLATFORM_SIGNS
        ):
            return header
    raise ChestwaveError("the start of this phone's journal is damaged: start a new recording")


def find_first_reading_ns(path: Path, header: JournalHeader) -> int:
    """Return the earliest timestamp in the first block of readings in the journal `path`."""
    with path.open("rb") as file:
        for _, kind, _, payload in iter_cwr_blocks(file, header.crc):
            if kind == cwr.DATA_BLOCK and payload and not len(payload) % READING_DTYPE.itemsize:
                return int(np.frombuffer(payload, READING_DTYPE)["time_ns"].min())
    return header.first_ns


def read_journal(path: Path, header: JournalHeader, start: int = cwr.PREAMBLE_STRUCT.size) -> JournalContents:
    """Read the valid blocks of the journal `path` from the byte offset `start`."""
    end_offset, data, annotations = start, bytearray(), set()
    with path.open("rb") as file:
        for offset, kind, _, payload in iter_cwr_blocks(file, header.crc, start):
            if kind == cwr.DATA_BLOCK and not len(payload) % READING_DTYPE.itemsize:
                data += payload
            elif kind == cwr.MARKER_BLOCK:
                annotation = json.loads(payload)
                annotations.add((annotation["time_ns"], annotation["text"]))
            end_offset = offset + cwr.BLOCK_STRUCT.size + len(payload) + cwr.CRC_STRUCT.size
    return JournalContents(end_offset, np.frombuffer(data, READING_DTYPE), annotations)


def split_sensor_series(readings: NDArray[np.void]) -> list[NDArray[np.void]]:
    """Return the sorted, deduplicated series in `readings` whose sum is the total acceleration, if any."""
    for sensors in ((LINEAR_ACCELERATION_SENSOR, GRAVITY_SENSOR), (TOTAL_ACCELERATION_SENSOR,)):
        unsorted = [readings[readings["sensor"] == sensor] for sensor in sensors]
        sensor_series = [series[np.unique(series["time_ns"], return_index=True)[1]] for series in unsorted]
        if all(len(series) > 1 for series in sensor_series):
            return sensor_series
    return []


def resample_readings(
    sensor_series: list[NDArray[np.void]], start_ns: int, rate_hz: float, sample_count: int, axes: str
) -> Floats:
    """Return the sum of `sensor_series` in g, with shape (sample_count, 1, 3) and NaN where one has a gap."""
    total = np.zeros((sample_count, 1, 3), np.float32)
    for series in sensor_series:
        time_s = (series["time_ns"] - start_ns) / 1e9
        for axis in range(3):
            total[:, 0, axis] += resample_signal(time_s, series["m_s2"][:, axis], rate_hz, sample_count)
    total[np.isnan(total).any(axis=2)] = np.nan
    return total * np.float32(PLATFORM_SIGNS[axes] / STANDARD_GRAVITY_M_S2)


def convert_journal_to_cwr(source: Path, path: Path) -> None:
    """Resample the journal `source` at its mean rate into the ``.cwr`` `path`, unless that is up to date."""
    size = source.stat().st_size
    with suppress(OSError, ChestwaveError, KeyError, TypeError):
        if read_cwr_header(path).source[PHONE_SOURCE_KEY]["journal_bytes"] == size:
            return
    journal_header = read_journal_header(source)
    contents = read_journal(source, journal_header)
    if not (sensor_series := split_sensor_series(contents.readings)):
        raise ChestwaveError(NO_GRAVITY_MESSAGE)
    start_ns = int(sensor_series[0]["time_ns"][0])
    time_s = (sensor_series[0]["time_ns"] - start_ns) / 1e9
    rate_hz = float(np.clip(round(compute_mean_rate_hz(time_s)), 1, max(protocol.RATES_HZ)))
    sample_count = round(time_s[-1] * rate_hz) + 1
    provenance = {"device": journal_header.device, "session": journal_header.session, "journal_bytes": size}
    header = cwr.CwrHeader(
        rate_hz,
        {PHONE_POSITION: PHONE_RANGE_G},
        airflow=False,
        standard_mounting=bool(journal_header.axes),
        subject=journal_header.subject,
        started=datetime.fromtimestamp(start_ns / 1e9).astimezone(),
        source={PHONE_SOURCE_KEY: provenance},
        counts_per_g=PHONE_COUNTS_PER_G,
    )
    acceleration_g = resample_readings(sensor_series, start_ns, rate_hz, sample_count, journal_header.axes)
    indices = np.flatnonzero(~np.isnan(acceleration_g[:, 0, 0]))
    counts = np.rint(acceleration_g[indices] * PHONE_COUNTS_PER_G)
    max_count = PHONE_RANGE_G * PHONE_COUNTS_PER_G - 1
    clipped_mask = (abs(counts) > max_count).any(axis=2)
    rows = np.zeros(len(indices), header.row_dtype)
    rows["counts"] = counts.clip(-max_count, max_count)
    rows["status"] = np.where(clipped_mask, protocol.STATUS_CLIPPED, protocol.STATUS_OK)
    with write_atomically(path) as temporary_path, CwrWriter(temporary_path, header) as writer:
        writer.append(indices, rows)
        for time_ns, text in sorted(contents.annotations)[: cwr.MAX_MARKER_COUNT]:
            writer.add_marker(
                min(max(0, round((time_ns - start_ns) / 1e9 * rate_hz)), sample_count - 1), text
            )
        writer.finish(sample_count)


def _parse_timestamp_ns(entry: dict[str, Any]) -> int:
    msgspec.convert(entry["time"], _TimestampNs)  # The result is a float, which would lose precision.
    return int(entry["time"])
