"""The server's live measures depend only on the samples, and its status reflects their true age."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from chestwave.core.annotations import INHALE_MARKER_TEXT, Marker, Span
from chestwave.estimation.spatial_filter import FIT_BLOCK_S
from chestwave.io.formats.cwr_read import read_cwr
from chestwave.pipeline.live import LiveEstimator
from chestwave.pipeline.settings import AnalysisSettings
from chestwave.server import phone
from chestwave.server.monitoring import live, tails
from chestwave.server.phone import PhoneClock, parse_push
from chestwave.simulation.torso import Torso
from tests.server.serving import SimulatedRecorder, build_pushes, ending_now_ns, set_stale_s

EIGHT_HOURS_S = 8 * 3600
SLOW_TORSO = Torso(2, posture="supine", rate_bpm=6)


def get_main_measures(now):
    assert now["rate_bpm"]
    return [now[name] for name in ("rate_bpm", "quality", "ti_s", "te_s")]


def encode_journal(messages):
    parsed = [parse_push(json.dumps(message).encode()) for message in messages]
    header = phone.JournalHeader("S01", "phone", "night", "", max(phone.get_timestamps_ns(parsed[0])), 0.0)
    return [phone.encode_push(push, header, include_header=not index) for index, push in enumerate(parsed)]


def append_and_update(path, parts):
    """Append each of `parts` to `path`, and return the live updates."""
    updates = []
    for part in parts:
        with path.open("ab") as file:
            file.write(part)
        updates.append(live.compute_live_update(path, None))
    return [*filter(None, updates)]


def test_phone_burst_gives_the_measures_of_single_pushes(lab, tmp_path, monkeypatch):
    set_stale_s(monkeypatch, 1e6)
    messages = build_pushes(100, SLOW_TORSO, rate_hz=25, start_ns=ending_now_ns(100))
    parts = encode_journal(messages)
    incremental = append_and_update(tmp_path / "a.push", parts)
    (burst,) = append_and_update(tmp_path / "b.push", [b"".join(parts)])
    expected = pytest.approx(get_main_measures(incremental[-1].measures), abs=1e-4)
    assert get_main_measures(burst.measures) == expected
    volume = [value for update in incremental for value in update.volume]
    np.testing.assert_allclose(np.array(burst.volume, float), np.array(volume, float), atol=2e-3)
    # Through the server, without delays and out of order.
    for number in [*range(40), *range(60, 80), *range(40, 60), *range(80, 100)]:
        lab.push(messages[number])
    assert (
        get_main_measures(
            lab.wait_for_row(lambda row: row["now"] and row["duration_s"] == burst.end_s)["now"]
        )
        == expected
    )


def test_backlog_longer_than_warmup_gives_the_same_measures(tmp_path):
    assert tails.WARMUP_DURATION_S > FIT_BLOCK_S + 30, "the warm-up must exceed the window of a refit"
    with SimulatedRecorder(tmp_path / "night.cwr") as recorder:
        data = recorder.record(tails.WARMUP_DURATION_S + 28).path.read_bytes()
    incremental = append_and_update(
        tmp_path / "a.cwr", [data[offset : offset + 7777] for offset in range(0, len(data), 7777)]
    )
    (burst,) = append_and_update(tmp_path / "b.cwr", [data])
    assert burst.time_s[0] > 20
    assert get_main_measures(burst.measures) == pytest.approx(
        get_main_measures(incremental[-1].measures), abs=1e-4
    )


def get_volume_after(updates, start_s):
    time_s, volume = (
        np.concatenate([getattr(update, name) for update in updates]) for name in ("time_s", "volume")
    )
    return time_s[time_s > start_s], volume[time_s > start_s].astype(float)


def find_expiration_s(updates):
    """Return a time at which the waveform falls steeply, so that an inhale marker there inverts it."""
    time_s, volume = get_volume_after(updates, 20)
    return float(time_s[np.nanargmin(np.gradient(volume)[time_s < 26])])


@pytest.mark.parametrize(("marker_written_at_s", "chunk_bytes"), [(15, 2000), (36, 2000), (36, 10**6)])
def test_inhale_marker_gives_the_polarity_of_the_live_window(tmp_path, marker_written_at_s, chunk_bytes):
    with SimulatedRecorder(tmp_path / "unmarked.cwr") as recorder:
        unmarked = [live.compute_live_update(recorder.record(60).path, None)]
    marker = Marker(find_expiration_s(unmarked), INHALE_MARKER_TEXT)
    with SimulatedRecorder(tmp_path / "marked.cwr") as recorder:
        recorder.record(marker_written_at_s).writer.add_marker(marker.time_s * 80, marker.text)
        data = recorder.record(60 - marker_written_at_s).path.read_bytes()
    chunks = [data[offset : offset + chunk_bytes] for offset in range(0, len(data), chunk_bytes)]
    time_s, volume = get_volume_after(append_and_update(tmp_path / "received.cwr", chunks), 45)
    window = LiveEstimator().push(read_cwr(recorder.path), [marker])
    assert np.corrcoef(volume, np.interp(time_s, window.time_s, window.volume))[0, 1] > 0.9
    assert np.corrcoef(volume, get_volume_after(unmarked, 45)[1])[0, 1] < -0.9


def test_phone_inhale_annotation_sets_polarity_after_restart(tmp_path):
    def receive(name, messages):
        return append_and_update(tmp_path / name, encode_journal(messages))

    messages = build_pushes(60, rate_hz=25)
    unmarked = receive("unmarked.push", messages)
    time_ns = messages[0]["payload"][0]["time"] + round(find_expiration_s(unmarked) * 1e9)
    annotation = messages[0] | {
        "payload": [{"name": "annotation", "time": time_ns, "values": {"text": INHALE_MARKER_TEXT}}]
    }
    marked = receive(
        "marked.push",
        [*messages[:28], annotation, *messages[28:34], *messages[35:42], messages[34], *messages[42:]],
    )
    assert sum(update.is_restart for update in marked) == 2
    assert np.corrcoef(get_volume_after(marked, 45)[1], get_volume_after(unmarked, 45)[1])[0, 1] < -0.9


def test_pause_keeps_amplitude_and_is_listed_after_its_end(tmp_path):
    with SimulatedRecorder(tmp_path / "a.cwr", Torso(1, posture="supine", pauses=[Span(40, 90)])) as recorder:
        during = live.compute_live_update(recorder.record(88).path, None)
        after = live.compute_live_update(recorder.record(15).path, None)
    assert (during.measures["pause_s"] > 40, during.measures["recent_pauses"]) == (True, [])
    assert np.ptp(np.array(during.volume, float)[np.array(during.time_s) > 58]) < 0.3 * during.amplitude
    assert after.measures["recent_pauses"] == [pytest.approx({"ago_s": 13, "length_s": 50}, abs=4)]


def test_cough_is_listed_with_its_age_after_backlog(tmp_path):
    with SimulatedRecorder(tmp_path / "a.cwr", Torso(3, posture="supine", coughs_s=[170])) as recorder:
        now = live.compute_live_update(recorder.record(190).path, None).measures
    assert now["activity"] == [{"kind": "cough", "ago_s": pytest.approx(19, abs=3)}]


def test_settings_are_passed_to_the_estimator(tmp_path):
    with SimulatedRecorder(tmp_path / "a.cwr") as recorder:
        path = recorder.record(31).path
    assert live.compute_live_update(path, 1).measures["rate_bpm"]
    settings = AnalysisSettings(rate_range_bpm=(30, 90))
    assert live.compute_live_update(path, 2, settings).measures["rate_bpm"] is None


def test_phase_hint_applies_to_the_web_page(lab, tmp_path, monkeypatch):
    set_stale_s(monkeypatch, 1e6)
    with SimulatedRecorder(tmp_path / "a.cwr", standard_mounting=False) as recorder:
        lab.send(recorder.record(31).path)
    assert "--standard-mounting" in lab.wait_for_row(lambda row: row["rate_bpm"])["now"]["phase_reason"]


def compute_ages_s(late_s, arrivals_s):
    """Return the estimated age of the data after each push of one second of readings."""
    clock, ages = PhoneClock(-late_s, 0), []
    for number, arrived_at in enumerate(arrivals_s, 1):
        clock.record_arrival(number - late_s, arrived_at)
        ages.append(arrived_at - clock.measured_at)
    return np.array(ages)


@pytest.mark.parametrize("speed", [100, 3, 1.3])
def test_backlog_stays_old_at_any_speed_and_through_a_stall(speed):
    arrivals_s = np.arange(1, 600) / speed
    assert compute_ages_s(EIGHT_HOURS_S, arrivals_s + 6 * (np.arange(599) > 300)).min() > EIGHT_HOURS_S - 600


@pytest.mark.parametrize("late_s", [EIGHT_HOURS_S, 45, 0, -EIGHT_HOURS_S])
def test_clock_offset_is_compensated_and_delay_is_still_detected(late_s):
    arrivals_s = np.arange(1, 60) + np.random.default_rng(0).uniform(0, 0.6, 59) + 30 * (np.arange(59) > 30)
    ages = compute_ages_s(late_s, arrivals_s)
    assert ages[6:31].max() < 1 < 29 < ages[31:].min()


@pytest.mark.parametrize(
    ("late_s", "state", "expected"), [(EIGHT_HOURS_S, "behind", "8 h ago"), (-600, "live", "10 min ahead")]
)
def test_phone_clock_offset_gives_warning(idle_lab, monkeypatch, late_s, state, expected):
    set_stale_s(monkeypatch, 200)
    for message in build_pushes(3, start_ns=ending_now_ns(late_s + 3)):
        idle_lab.push(message)
    row = idle_lab.wait_for_row()
    assert (row["state"], expected in row["warnings"][0], "clock" in row["warnings"][0]) == (
        state,
        True,
        True,
    )


def test_two_phones_on_one_token_give_warning_but_consecutive_sessions_do_not(idle_lab, monkeypatch):
    set_stale_s(monkeypatch, 1e6)

    def count_warnings(device, session, ago_s):
        for message in build_pushes(4, session=session, start_ns=ending_now_ns(ago_s)):
            idle_lab.push(message | {"deviceId": device})
        return sum("another phone" in str(row["warnings"]) for row in idle_lab.get_rows())

    assert (count_warnings("hers", "first", 1000), count_warnings("hers", "second", 4)) == (0, 0)
    set_stale_s(monkeypatch, 0)
    assert len(idle_lab.get("/api/live").json()["recordings"]) == 1
    for message in build_pushes(
        4, start_ns=round(datetime.fromisoformat(idle_lab.wait_for_row()["started"]).timestamp() * 1e9)
    ):
        idle_lab.push(message | {"deviceId": "his"})
    assert sum("another phone" in str(row["warnings"]) for row in idle_lab.get_rows()) == 2


def test_overlapping_senders_give_warning_only_within_their_study(idle_lab, tmp_path):
    now = datetime.now().astimezone()
    for name, study, ago_s in (("a", "A", 10), ("b", "A", 8), ("c", "B", 10), ("d", "A", 1000)):
        with SimulatedRecorder(tmp_path / f"{name}.cwr", started=now - timedelta(seconds=ago_s)) as recorder:
            data = recorder.record(10).path.read_bytes()
        idle_lab.put(data, token=idle_lab.tokens.add(name, "sender", study))
    for rows in (idle_lab.get_rows(), idle_lab.start().get_rows()):
        assert {row["file"][0] for row in rows if "(sent by a, b)" in str(row["warnings"])} == {"a", "b"}
        assert sum(bool(row["warnings"]) for row in rows) == 2
