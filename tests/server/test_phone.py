"""Sensor Logger pushes, their journal, and its conversion."""

import copy
import random
from pathlib import Path

import numpy as np
import pytest

import chestwave
from chestwave.server import phone
from chestwave.server.monitoring import catalogue
from chestwave.server.monitoring.tails import PhoneTailReader
from chestwave.server.phone import convert_journal_to_cwr
from chestwave.study.manifest import read_manifest
from tests.server.serving import (
    EPOCH_NS,
    MARKUP_TEXT,
    STEADY_TORSO,
    build_pushes,
    ending_now_ns,
    set_stale_s,
    wait_until,
)

DATA_DIRECTORY = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def messages():
    return build_pushes(40)


def download_recording(lab):
    path = lab.directory.parent / "phone.cwr"
    path.write_bytes(lab.get(f"/api/recordings/{lab.get_rows()[0]['id']}/file").content)
    return chestwave.read(path)


def find_journal(lab):
    return next(lab.directory.glob("bed/*.push"))


def test_reordered_and_repeated_pushes_give_same_recording(lab, monkeypatch):
    set_stale_s(monkeypatch, 1e6)
    messages = build_pushes(40, start_ns=(start_ns := ending_now_ns(40)))
    for message in random.Random(0).sample(messages + messages[5:15], 50):
        assert lab.push(message).status_code == 200
    row = lab.wait_for_row(lambda row: row["rate_bpm"] == pytest.approx(15, abs=1))
    assert (row["subject"], row["live"], row["phone"]) == ("bed", True, True)
    shuffled = download_recording(lab)
    for message in messages:
        lab.push(message | {"sessionId": "in order"})
    assert len(lab.get_rows()) == 2
    np.testing.assert_array_equal(shuffled.acceleration_g, download_recording(lab).acceleration_g)
    expected_g = STEADY_TORSO.acceleration_g(shuffled.time_s, [2])
    assert (shuffled.sample_rate_hz, shuffled.lost_frames) == (50, 0)
    assert shuffled.started.timestamp() == pytest.approx(start_ns / 1e9, abs=0.01)
    assert np.sqrt(np.mean((shuffled.acceleration_g - expected_g) ** 2)) < 0.003


def test_missing_push_is_gap_until_it_arrives(idle_lab, messages):
    for message in messages[:4] + messages[5:10]:
        idle_lab.push(message)
    (gap,) = download_recording(idle_lab).gaps
    assert (gap.start_s, gap.end_s) == pytest.approx((4, 5), abs=0.05)
    idle_lab.start().push(messages[4])
    assert download_recording(idle_lab).gaps == ()


def test_tail_reader_waits_for_reordered_push_but_not_lost_one(idle_lab, messages):
    idle_lab.push(messages[0])
    tail = PhoneTailReader(find_journal(idle_lab))
    tail_blocks = [tail.read()]
    for number in (2, 1, 3, 3, 5, 4, 6, 8, 9, 10, 11, 12):
        idle_lab.push(messages[number])
        tail_blocks += filter(None, [tail.read()])
    assert [tail_block.is_restart for tail_block in tail_blocks] == [True] + [False] * (len(tail_blocks) - 1)
    missing = np.isnan(
        np.concatenate([tail_block.block.acceleration_g[:, 0, 0] for tail_block in tail_blocks])
    )
    assert np.flatnonzero(missing)[[0, -1]] / 40 == pytest.approx([7, 8], abs=0.06)
    idle_lab.push(messages[7])
    restart_block = tail.read()
    assert (restart_block.is_restart, restart_block.block.gaps) == (True, ())


def test_delayed_pushes_are_not_live(idle_lab, messages, monkeypatch):
    idle_lab.push(messages[0])
    later = catalogue.time.time() + 600
    monkeypatch.setattr(catalogue.time, "time", lambda: later)
    idle_lab.start().push(messages[1])
    assert idle_lab.wait_for_row()["state"] == "behind"


@pytest.mark.parametrize(
    ("query", "sign", "posture"), [("", 1, ""), ("?axes=android", 1, "supine"), ("?axes=ios", -1, "supine")]
)
def test_posture_requires_axes_parameter(lab, query, sign, posture, monkeypatch):
    set_stale_s(monkeypatch, 1e6)
    for message in build_pushes(8, sign=sign, start_ns=ending_now_ns(8)):
        lab.push(message, query)
    assert lab.wait_for_row(lambda row: row["now"] and row["duration_s"] > 6)["now"]["posture"] == posture
    recording = download_recording(lab)
    assert (recording.standard_mounting, recording.acceleration_g[0, 0, 2] > 0.9) == (bool(query), True)


def test_annotations_are_stored_and_location_is_not(lab, messages, monkeypatch):
    extra = [
        {"name": "annotation", "time": EPOCH_NS + 3 * 10**9, "values": {"text": MARKUP_TEXT}},
        {"name": "location", "time": EPOCH_NS, "values": {"latitude": 47.123456}},
    ]
    for message in messages[:20]:
        lab.push(message | {"payload": message["payload"] + extra, "sessionId": "../../x"})
    monkeypatch.setattr(catalogue, "INACTIVITY_TIMEOUT_S", 0)
    wait_until((lab.directory / "manifest.csv").exists)
    (entry,) = read_manifest(lab.directory / "manifest.csv").entries
    (marker,) = chestwave.read(entry.path).markers
    assert (entry.subject, marker.text, marker.time_s) == ("bed", MARKUP_TEXT, pytest.approx(3, abs=0.03))
    assert b"47.12" not in find_journal(lab).read_bytes()
    assert len(lab.start().get_rows()) == 1


@pytest.mark.parametrize("retained_bytes", [3, 25, 400, -100])
def test_torn_write_is_repaired_by_resending(idle_lab, messages, retained_bytes):
    idle_lab.push(messages[0])
    path = find_journal(idle_lab)
    idle_lab.stop()
    path.write_bytes(path.read_bytes()[:retained_bytes])
    assert [idle_lab.start().push(messages[0]).status_code, idle_lab.push(messages[1]).status_code] == [
        200,
        200,
    ]
    recording = download_recording(idle_lab)
    assert (recording.duration_s, recording.lost_frames) == (pytest.approx(2, abs=0.05), 0)


@pytest.mark.parametrize("payload", [[], [{"name": "test", "time": 0, "values": []}]])
def test_app_test_push_creates_no_recording(idle_lab, payload):
    assert idle_lab.push({"payload": payload}).status_code == 200
    assert idle_lab.get_rows() == []


@pytest.mark.parametrize("name", ["accelerometer", "gyroscope"])
def test_missing_sensors_are_reported(idle_lab, messages, name):
    response = idle_lab.push(
        messages[0] | {"payload": [entry | {"name": name} for entry in messages[0]["payload"]]}
    )
    assert (response.status_code, "Accelerometer and Gravity" in response.text) == (499, True)
    assert not any(row["live"] for row in idle_lab.get_rows())


@pytest.mark.parametrize(
    "change",
    [
        {"time": 1_700_000_000_000},
        {"time": "1"},
        {"time": EPOCH_NS + 10**15},
        {"values": {"x": 1e30, "y": 0, "z": 0}},
        {"values": {"x": 1}},
        {"values": [1, 2, 3]},
        {"name": "annotation"},
        {"name": []},
    ],
)
def test_malformed_push_changes_nothing(idle_lab, messages, change):
    idle_lab.push(messages[0])
    before, message = find_journal(idle_lab).read_bytes(), copy.deepcopy(messages[1])
    message["payload"][7] |= change
    assert idle_lab.push(message).status_code == 499
    assert find_journal(idle_lab).read_bytes() == before


@pytest.mark.parametrize("value", ["null", "NaN"])
def test_unmeasured_axis_becomes_nan(value):
    entry = f'{{"name": "gravity", "time": {EPOCH_NS + 1}, "values": {{"x": {value}, "y": 1, "z": 2.5}}}}'
    (reading,) = phone.parse_push(
        f'{{"deviceId": "d", "sessionId": "s", "payload": [{entry}]}}'.encode()
    ).readings
    assert reading["time_ns"] == EPOCH_NS + 1
    np.testing.assert_array_equal(reading["m_s2"], [np.nan, 1, 2.5])


def test_journal_with_damaged_header_is_not_overwritten(idle_lab, messages):
    idle_lab.push(messages[0])
    path = find_journal(idle_lab)
    path.write_bytes(damaged := path.read_bytes().replace(b'"bed"', b'"bad"'))
    assert "is damaged" in idle_lab.push(messages[1]).text
    assert path.read_bytes() == damaged


def test_real_readings_sum_to_total_acceleration(idle_lab, real_data):
    directory, payload = real_data / "imports" / "sensor-logger", []
    for name in ("Accelerometer", "Gravity"):
        for line in (directory / f"{name}.csv").read_text().splitlines()[1:]:
            time_ns, _, *values = line.split(",")
            values = dict(zip("zyx", map(float, values), strict=True))
            payload.append({"name": name.lower(), "time": int(time_ns), "values": values})
    random.Random(0).shuffle(payload)
    for start in range(0, len(payload), 2000):
        idle_lab.push({"sessionId": "s", "deviceId": "d", "payload": payload[start : start + 2000]})
    pushed, exported = download_recording(idle_lab), chestwave.read(directory / "TotalAcceleration.csv")
    assert pushed.duration_s == pytest.approx(exported.duration_s, abs=0.1)
    means_g = [np.nanmean(recording.acceleration_g, axis=0) for recording in (pushed, exported)]
    np.testing.assert_allclose(*means_g, atol=0.002)


def test_journal_version_1_opens(tmp_path):
    convert_journal_to_cwr(DATA_DIRECTORY / f"version-1{phone.JOURNAL_SUFFIX}", tmp_path / "a.cwr")
    recording = chestwave.read(tmp_path / "a.cwr")
    assert (recording.subject, recording.sample_rate_hz, recording.samples) == ("bed", 10, 10)
    assert [marker.text for marker in recording.markers] == ["lights off"]
    np.testing.assert_allclose(recording.acceleration_g[:, 0], [[0, 0, 1]] * 10, atol=1e-3)
