"""Arrival timestamps, several clocks in one table, and rate changes."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.io.read import read_recording
from tests.io.tables import assert_clean, format_timestamped_table, save, signals, text

RATE_HZ, PACKET_SIZE, PACKET_COUNT = 50, 25, 160
TIME_S = np.arange(PACKET_SIZE * PACKET_COUNT) / RATE_HZ
#: The step between the timestamps that a receiver gives to the samples of one packet.
STEPS_S = {"on unpacking": 2e-5, "identical": 0, "backdated": 1 / RATE_HZ}
RATE_PREAMBLE = f"# Sample rate: {RATE_HZ} Hz\n"


def simulate_arrivals(step_s, link="jitter", rate_ratio=1.0):
    rng = np.random.default_rng(1)
    sent_s = TIME_S[PACKET_SIZE - 1 :: PACKET_SIZE] / rate_ratio
    arrival_s = sent_s + rng.uniform(0, 0.06, PACKET_COUNT)
    if link == "late":
        arrival_s += (rng.random(PACKET_COUNT) < 0.15) * rng.uniform(0.2, 0.9, PACKET_COUNT)
    arrival_s[40] += {"stalled": 6, "overlapping": 1.4}.get(link, 0)
    if link != "overlapping":
        arrival_s = np.maximum.accumulate(arrival_s) + np.arange(PACKET_COUNT) * 1e-6
    return (100 + arrival_s[:, None] + np.arange(1 - PACKET_SIZE, 1) * step_s).ravel().round(6)


def read_table(directory, timestamps_s, selection=slice(None), preamble=""):
    return read_recording(
        save(directory, preamble + format_timestamped_table(timestamps_s[selection], TIME_S[selection]))
    )


@pytest.mark.parametrize("preamble", ["", RATE_PREAMBLE], ids=["no rate", "stated rate"])
@pytest.mark.parametrize("link", ["jitter", "late", "stalled", "overlapping"])
@pytest.mark.parametrize("style", STEPS_S)
def test_packets_are_uniform_with_gaps_only_at_losses(tmp_path, style, link, preamble):
    timestamps_s = simulate_arrivals(STEPS_S[style], link)
    assert_clean(read_table(tmp_path, timestamps_s, preamble=preamble), len(TIME_S), RATE_HZ)
    # No loss follows the late packet directly, since its position would be ambiguous there.
    selection = np.r_[:1500, 1525:3000, 3200:4000]
    recording = read_table(tmp_path, timestamps_s, selection, preamble)
    gaps = [(gap.start_s, gap.end_s) for gap in recording.gaps]
    np.testing.assert_allclose(gaps, [(30, 30.5), (60, 64)], atol=0.07)
    values = recording.reference.values
    np.testing.assert_allclose(values[np.isfinite(values)], signals(TIME_S[selection])[:, 3], atol=2e-6)


@pytest.mark.parametrize("style", STEPS_S)
@pytest.mark.parametrize("rate_ratio", [0.985, 1.02])
def test_rate_error_causes_no_gaps(tmp_path, style, rate_ratio):
    recording = read_table(
        tmp_path, simulate_arrivals(STEPS_S[style], rate_ratio=rate_ratio), preamble=RATE_PREAMBLE
    )
    assert (recording.samples, recording.gaps) == (len(TIME_S), ())
    assert recording.sample_rate_hz == pytest.approx(RATE_HZ * rate_ratio, rel=1e-3)


def test_regular_bursts_are_not_a_high_rate_with_gaps(tmp_path):
    rows = np.arange(len(TIME_S))
    assert_clean(read_table(tmp_path, rows // PACKET_SIZE * 500 + rows % PACKET_SIZE), len(TIME_S), RATE_HZ)


def test_first_timestamp_of_a_packet_applies_to_all_its_rows(tmp_path):
    timestamps = np.array([f"{t:.3f}" * (n % 5 == 0) for n, t in enumerate(TIME_S)])
    assert_clean(read_table(tmp_path, timestamps), len(TIME_S), RATE_HZ)


@pytest.mark.parametrize("preamble", ["", RATE_PREAMBLE])
def test_periodic_gaps_are_preserved(tmp_path, preamble):
    jittered_s = TIME_S + np.random.default_rng(0).uniform(0, 0.008, len(TIME_S))
    assert len(read_table(tmp_path, jittered_s, TIME_S % 10 < 9, preamble).gaps) == 7


def test_out_of_order_packets_are_sorted(tmp_path):
    order = np.r_[:1000, 1100:1200, 1000:1100, 1200:4000]
    assert_clean(read_table(tmp_path, TIME_S, order, RATE_PREAMBLE), len(TIME_S), RATE_HZ)


@pytest.mark.parametrize("reset_s", [2, 30, 60])
def test_clock_reset_is_rejected(tmp_path, reset_s):
    with pytest.raises(ChestwaveError, match="goes back"):
        read_table(tmp_path, TIME_S - reset_s * (TIME_S >= 60), preamble=RATE_PREAMBLE)


@pytest.mark.parametrize("preamble", ["", RATE_PREAMBLE])
@pytest.mark.parametrize("rates_hz", [(50, 5), (5, 50), (50, 25, 50), (50, 10, 2)])
def test_rate_change_is_not_a_gap_and_real_gap_is_preserved(tmp_path, rates_hz, preamble):
    time_s = np.concatenate([30 * n + np.arange(30 * hz) / hz for n, hz in enumerate(rates_hz)])
    time_s = time_s[(time_s <= 40) | (time_s >= 45)]
    recording = read_recording(save(tmp_path, preamble + format_timestamped_table(time_s.round(4), time_s)))
    np.testing.assert_allclose([(gap.start_s, gap.end_s) for gap in recording.gaps], [(40, 45)], atol=0.05)
    assert np.nanmax(np.abs(recording.reference.values - signals(recording.time_s)[:, 3])) < 0.06
    assert any("the rate changes" in notice for notice in recording.notices)


START = datetime(2024, 3, 14, 10)


def read_two_clock_table(directory, header, sensor_s, phone_s):
    phone = [(START + timedelta(seconds=t)).isoformat(timespec="microseconds") for t in phone_s]
    body = [[p, round(t * 1e9), *row] for p, t, row in zip(phone, sensor_s, signals(TIME_S), strict=True)]
    return read_recording(save(directory, text([*header, "x", "y", "z", "flow"], body)))


@pytest.mark.parametrize("header", [("Phone timestamp", "sensor timestamp [ns]"), ("time", "timestamp_ns")])
def test_sensor_clock_is_preferred_and_host_clock_gives_the_date(tmp_path, header):
    phone_s = simulate_arrivals(1 / RATE_HZ) * 1.05
    recording = read_two_clock_table(tmp_path, header, 7000 + TIME_S, phone_s - phone_s[0])
    assert_clean(recording, len(TIME_S), RATE_HZ)
    assert recording.started == START


def test_host_clock_measures_the_gap_of_a_sensor_restart(tmp_path):
    header = ("Phone timestamp", "sensor timestamp [ns]")
    recording = read_two_clock_table(tmp_path, header, TIME_S % 50, TIME_S + 12 * (TIME_S >= 50))
    assert [(gap.start_s, gap.end_s) for gap in recording.gaps] == [(50, 62)]


SIGNALS = ("EMG 1 (mV)", "ACC X (G)", "ACC Y (G)", "ACC Z (G)", "Resp (V)")
TIME_COLUMN_NAMES = {
    "one name for all": ["X[s]"] * 5,
    "numbered": [f"time_{n}" for n in range(5)],
    "named for each": [f"{name.partition(' (')[0]} Time Series (s)" for name in SIGNALS],
}


@pytest.mark.parametrize("padding_cell", ["", " ", "0"])
@pytest.mark.parametrize("clocks", TIME_COLUMN_NAMES)
def test_channels_use_their_dedicated_time_columns(tmp_path, clocks, padding_cell):
    columns = []
    for clock, name, rate_hz, signal_index in zip(
        TIME_COLUMN_NAMES[clocks], SIGNALS, (200, 80, 80, 80, 40), (2, 0, 1, 2, 3), strict=True
    ):
        time_s = np.arange(5 * rate_hz) / rate_hz
        padding = [padding_cell] * (1000 - len(time_s))
        columns += [[clock, *time_s, *padding], [name, *signals(time_s)[:, signal_index].round(6), *padding]]
    recording = read_recording(save(tmp_path, text(None, [*zip(*columns, strict=True)])))
    assert_clean(recording, reference=False)
    np.testing.assert_allclose(recording.reference.values[:-1], signals(recording.time_s)[:-1, 3], atol=2e-3)
