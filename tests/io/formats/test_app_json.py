"""Reading the JSON exports of Movesense and Sensor Logger."""

import gzip
import json

import numpy as np
import pytest

from chestwave.core.annotations import Marker
from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import assert_clean, save, signals, zipped

TIME_S = np.arange(400) / 80
VALUES = signals(TIME_S)


def make_packets(lost=()):
    def to_vectors(rows):
        return [dict(zip("xyz", row, strict=True)) for row in rows.tolist()]

    return [
        {
            "ArrayGyro": to_vectors(rows / 3),
            "Timestamp": 48_200 + 100 * n,
            "ArrayAcc": to_vectors(9.80665 * rows),
        }
        for n, rows in enumerate(VALUES[:, :3].reshape(-1, 8, 3))
        if n not in lost
    ]


MOVESENSE = {
    "logbook": json.dumps({"Meas": {"IMU6": make_packets()}}),
    "Showcase": json.dumps({"data": [{"acc": packet} for packet in make_packets()]}, indent=1),
    "a line for each": "".join(
        json.dumps({"Body": packet, "Uri": "/Meas"}) + "\n" for packet in make_packets()
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("layout", MOVESENSE)
def test_movesense_packets_are_located_at_any_nesting(tmp_path, layout, encoding):
    content = MOVESENSE[layout].replace("\n", "\r" if encoding == "utf-16" else "\r\n").encode(encoding)
    assert_clean(read_recording(save(tmp_path, content, "log.json")), reference=False)


def test_lost_movesense_packet_is_gap(tmp_path):
    recording = read_recording(save(tmp_path, json.dumps(make_packets(lost=[20])), "log.json"))
    assert [(gap.start_s, gap.end_s) for gap in recording.gaps] == [(2, 2.1)]


def make_logger_rows(sensor, values):
    return [
        {"sensor": sensor, "time": str(17 * 10**17 + round(t * 1e9)), "seconds_elapsed": str(t)}
        | dict(zip("zyx", map(str, 9.80665 * row[::-1]), strict=True))
        for t, row in zip(TIME_S, values, strict=True)
    ]


def test_sensor_logger_json_equals_its_tables(tmp_path):
    xyz = VALUES[:, :3]
    rows = [
        *make_logger_rows("Gyroscope", xyz),
        *make_logger_rows("Accelerometer", -xyz / 4),
        *make_logger_rows("Gravity", -xyz * 3 / 4),
    ]
    rows += [{"sensor": "Annotation", "time": str(17 * 10**17 + 2 * 10**9), "text": 'hold, "é"'}]
    content = json.dumps([*rows, {"sensor": "Metadata", "platform": "ios"}], ensure_ascii=False)
    sources = (
        save(tmp_path, content.encode("cp1252"), "a.json"),
        save(tmp_path, gzip.compress(content.encode()), "a.json.gz"),
        zipped(tmp_path, {"a.json": content}),
    )
    for recording in map(read_recording, sources):
        assert_clean(recording, reference=False)
        assert recording.markers == (Marker(2, 'hold, "é"'),)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json.dumps(make_logger_rows("Accelerometer", 0 * VALUES[:, :3])), "gravity was removed"),
        (json.dumps(make_logger_rows("Gyroscope", VALUES[:, :3])), "only 'Gyroscope'"),
        (json.dumps({"values": [0.123456] * 20_000}), "Sensor Logger and Movesense"),
        (MOVESENSE["logbook"][:-40], "cut short"),
        ("[" * 100_000, "damaged"),
    ],
    ids=range(5),
)
def test_other_json_is_rejected_with_cause(tmp_path, content, cause):
    with pytest.raises(ChestwaveError, match=cause):
        read_recording(save(tmp_path, content, "a.json"))
