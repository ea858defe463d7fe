"""The three front ends through the firmware, on the virtual board."""

import numpy as np
import pytest

import chestwave_protocol as protocol
from bench.reduction import capture_tone, fit_tone
from chestwave.device.link import BoardLink
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.settings import BoardSettings
from chestwave.simulation.board import VirtualBoard
from chestwave.simulation.i2c_chips import encode_with_crcs
from tests.hil.helpers import (
    StaticSubject,
    assert_contiguous_and_on_time,
    assert_values_match_truth,
    convert_airflow_l_s,
    list_status_runs,
    read_frames,
    stop_and_collect,
)

FRONT_ENDS = ("adc", "ads1115", "sdp810")


def create_board(airflow, **settings):
    return VirtualBoard(
        StaticSubject(), paced=False, build=BoardSettings.from_mapping({"airflow": airflow, **settings})
    )


def start_stream(board, rate_hz=80):
    link = BoardLink(board)
    link.configure(SamplingConfiguration({1: 2}, rate_hz))
    link.start()
    return link


def test_model_crc_matches_datasheet():
    assert encode_with_crcs(0xBEEF) == b"\xbe\xef\x92"


@pytest.mark.parametrize("rate_hz", protocol.RATES_HZ)
@pytest.mark.parametrize("airflow", FRONT_ENDS)
def test_airflow_and_acceleration_have_equal_delay(airflow, rate_hz):
    board = create_board(airflow)
    time_s, frames = capture_tone(board, 2, 2, SamplingConfiguration({1: 2}, rate_hz))
    flow, acceleration = (
        fit_tone(time_s, convert_airflow_l_s(frames, airflow), 2),
        fit_tone(time_s, frames.acceleration_g[:, 0, 0], 2),
    )
    assert acceleration.delay_s == pytest.approx(0.5 / rate_hz + 0.005, abs=0.0006)
    assert flow.delay_s == pytest.approx(acceleration.delay_s, abs=0.0006)
    assert flow.gain == pytest.approx(acceleration.gain, abs=0.005)
    assert (read_frames(start_stream(board, rate_hz), 2).airflow_status == protocol.STATUS_OK).all()
    assert not board.circuit.violations


@pytest.mark.parametrize(("rate_hz", "mains_hz"), [(25, 50.1), (50, 49.9), (20, 60.1)])
@pytest.mark.parametrize("airflow", ["adc", "ads1115"])
def test_hum_does_not_alias_into_breathing_band(airflow, rate_hz, mains_hz):
    board = create_board(airflow)
    board.circuit.hum_v, board.circuit.hum_hz = 0.25, mains_hz  # 0.5 L/s, which would alias to 6/min.
    assert np.ptp(convert_airflow_l_s(start_stream(board, rate_hz).read(10), airflow)) < 0.015


@pytest.mark.parametrize(
    ("airflow", "flow"), [("adc", 3.2), ("ads1115", 4.2), ("sdp810", 10.2), ("sdp810-125", 2.6)]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_only_flow_beyond_range_is_flagged_clipped(airflow, flow, sign):
    for fraction, status in ((1, "clipped"), (0.94, "ok")):
        board = create_board(airflow)
        board.circuit.subject.flow = sign * fraction * flow
        assert list_status_runs(read_frames(start_stream(board), 3).airflow_status) == [status]


@pytest.mark.parametrize(("airflow", "bytes_read"), [("sdp810", 3), ("ads1115", 6)])
def test_i2c_bit_flip_is_detected(airflow, bytes_read):
    board = create_board(airflow)
    link = start_stream(board)
    read_frames(link, 1)
    for bit in range(8 * bytes_read):
        board.circuit.front_end_flips.extend([0] * (bit // 8) + [1 << bit % 8])
        frames = read_frames(link, 8)
        assert (frames.airflow_status != protocol.STATUS_OK).any()
        assert_values_match_truth(frames, board.circuit)


@pytest.mark.parametrize("airflow", ["sdp810", "ads1115"])
def test_front_end_power_loss_is_detected(airflow):
    board = create_board(airflow)
    link = start_stream(board)
    read_frames(link, 2)
    board.circuit.plug_front_end(board.now_s())
    frames = read_frames(link, 15)
    assert frames.airflow_status[0] not in (protocol.STATUS_OK, protocol.STATUS_CLIPPED)
    assert_values_match_truth(frames, board.circuit)


def test_sdp810_is_restarted_after_reset():
    board = create_board("sdp810")
    read_frames(start_stream(board), 1)
    board.reset()
    assert list_status_runs(read_frames(start_stream(board), 3).airflow_status) == ["ok"]


def test_ads1115_at_minimum_clock_supports_100_hz():
    board = create_board("ads1115")
    board.circuit.front_end.clock_error = -0.1
    assert list_status_runs(read_frames(start_stream(board, 100), 20).airflow_status) == ["ok"]


@pytest.mark.parametrize("airflow", FRONT_ENDS)
@pytest.mark.parametrize(("rate_hz", "delay_us"), [(50, 110_000), (20, 145_000), (20, 190_000)])
def test_delayed_timer_gives_no_stale_flow(airflow, rate_hz, delay_us):
    board = create_board(airflow)
    board.circuit.subject.flow_l_s = lambda time_s: time_s - 1
    link = start_stream(board, rate_hz)
    read_frames(link, 5)
    board.pico.now_us += delay_us
    frames = read_frames(link, 10)
    valid_frames = frames[frames.airflow_status == protocol.STATUS_OK]
    assert len(valid_frames) > 5
    assert np.ptp(convert_airflow_l_s(valid_frames, airflow) - valid_frames.time_us / 1e6) < 0.01
    assert link.lost_frames == link.read_statistics().missed_count > 0


@pytest.mark.parametrize(("model", "driven"), [("Pico with RP2040", True), ("Pico W with RP2040", False)])
def test_regulator_pin_is_driven_except_on_pico_w(model, driven):
    board = create_board("adc")
    board.pico.model = f"Raspberry Pi {model}"
    board.reset()
    BoardLink(board)
    assert board.circuit.regulator_pwm_mode == driven


@pytest.mark.parametrize("bits", ["0", "000000000", "010101010", "100000000"])
@pytest.mark.parametrize("airflow", ["sdp810", "ads1115"])
def test_hung_i2c_bus_is_cleared_without_late_frame(airflow, bits):
    board = create_board(airflow)
    link = start_stream(board)
    before = read_frames(link, 2)
    board.circuit.i2c.hang(bits)
    frames = stop_and_collect(link, before, read_frames(link, 14))
    assert list_status_runs(frames.airflow_status) == ["ok", "missing", "settling", "ok"]
    assert_contiguous_and_on_time(frames)
    assert_values_match_truth(frames, board.circuit)
    assert not board.circuit.violations


def test_bus_hung_before_reset_is_cleared_at_boot():
    board = create_board("sdp810")
    read_frames(start_stream(board), 1)
    board.circuit.i2c.hang("100000000")
    board.reset()
    assert list_status_runs(read_frames(start_stream(board), 3).airflow_status) == ["ok"]


def test_sda_short_affects_only_airflow_while_present():
    board = create_board("sdp810")
    board.circuit.i2c.shorted = True
    link = start_stream(board)
    before = read_frames(link, 20)
    board.circuit.i2c.shorted = False
    frames = stop_and_collect(link, before, read_frames(link, 10))
    assert list_status_runs(frames.airflow_status) == ["missing", "settling", "ok"]
    assert frames.valid_mask[:, 0].all()
    assert_contiguous_and_on_time(frames)


def test_idle_bus_is_not_cleared():
    board = create_board("sdp810")
    link = start_stream(board)
    stop_count = board.circuit.i2c.stop_count
    read_frames(link, 40)
    assert board.circuit.i2c.stop_count == stop_count == 1


@pytest.mark.parametrize("rate_hz", [20, 80, 100])
def test_sdp811_is_detected_at_its_address(rate_hz):
    board = create_board("sdp810")
    board.circuit.front_end.address, board.circuit.front_end.product = 0x26, 0x03020D01
    link = start_stream(board, rate_hz)
    frames = read_frames(link, 3)
    assert list_status_runs(frames.airflow_status) == ["ok"]
    assert_values_match_truth(frames, board.circuit)
    assert link.read_airflow_id() == 0x03020D01
