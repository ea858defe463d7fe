"""The firmware on the virtual board, in cases too slow to emulate or that need access to its internals."""

import numpy as np
import pytest

import chestwave_protocol as protocol
from bench.reduction import capture_tone, fit_tone
from chestwave.device.link import BoardLink, FirmwareError
from chestwave.device.responses import SamplingConfiguration
from chestwave.simulation.adxl345 import NOISE_G_RTHZ, BitFlip
from chestwave.simulation.board import VirtualBoard
from schedules.truth import RotatingSubject
from tests.hil.helpers import (
    StaticSubject,
    assert_values_match_truth,
    list_status_runs,
    read_frames,
    stop_and_collect,
)


@pytest.fixture
def board():
    return VirtualBoard(StaticSubject(), paced=False)


@pytest.fixture
def link(board):
    with BoardLink(board) as link:
        yield link


def test_resampled_tone_is_undistorted_for_any_chip_clock(board):
    for chip, error in zip(board.circuit.chips.values(), np.linspace(-0.1, 0.1, 10), strict=True):
        chip.clock_error = error
    time_s, frames = capture_tone(board, 5, 3)
    tone = fit_tone(time_s, frames.acceleration_g[:, :, 0], 5)
    assert tone.distortion.max() < 0.01  # An unweighted mean of the arrivals gives 0.025.
    assert tone.gain == pytest.approx(0.99, abs=0.01)
    assert tone.delay_s == pytest.approx(0.0112, abs=0.0012)


def test_every_conversion_is_read_once(board, link):
    link.start()
    link.read(3)
    link.stop()
    statistics = link.read_statistics()
    for sensor, chip in board.circuit.chips.items():
        assert statistics.conversions[sensor - 1] == chip.popped_count
        converted = (statistics.frame_count + 8) / 80 * 200 * (1 + chip.clock_error)
        assert chip.popped_count == pytest.approx(converted, abs=1.5)


def test_impulse_area_is_independent_of_phase(board, link):
    class ImpulseSubject(StaticSubject):
        def acceleration_g(self, time_s, sensors):
            return np.where(np.arange(len(time_s)) % 32 == 0, 1.0, 0)[:, None, None] * np.ones(3)

    board.circuit.subject, chip = ImpulseSubject(), board.circuit.chips[1]
    chip.noise_factor, chip.gain, chip.offset_g, chip.clock_error = 0, 1, 0, 0.03
    link.configure(SamplingConfiguration({1: 2}))
    link.start()
    x_g = link.read(5).acceleration_g[80:, 0, 0]
    zero_indices = np.flatnonzero(x_g == 0)
    areas = np.diff(x_g.cumsum()[zero_indices])
    assert areas[areas > 0] == pytest.approx(80 / 206, rel=0.02)
    assert (areas > 0).sum() > 20


def test_averaging_keeps_sub_lsb_resolution_and_datasheet_noise(board, link):
    link.start()
    frames = link.read(5)
    assert len(np.unique(frames.counts % 8)) == 8
    noise_g = frames.acceleration_g.std(axis=0).mean(axis=0)
    assert noise_g == pytest.approx(NOISE_G_RTHZ * 40**0.5, rel=0.1)


def test_minus_16_g_is_distinct_from_no_value(board, link):
    board.circuit.subject = StaticSubject(scale=40)
    link.configure(SamplingConfiguration({5: 16}))
    link.start()
    frames = read_frames(link, 2)
    assert (frames.counts[:, 4, 0] == -32767).all()
    assert (frames.status[:, 4] == protocol.STATUS_CLIPPED).all()


@pytest.mark.parametrize("delay_s", [0.005, 0.03, 0.1])
def test_delayed_timer_loses_only_missed_frames(board, link, delay_s):
    link.start()
    before = read_frames(link, 20)
    board.pico.now_us = board.pico.timer_deadline_us + delay_s * 1e6
    frames = stop_and_collect(link, before, read_frames(link, 20))
    assert link.lost_frames == link.read_statistics().missed_count == int(delay_s * 80)
    assert (frames.time_us // 12_500 == frames.sequence).all()
    assert frames.valid_mask.all()
    assert_values_match_truth(frames, board.circuit)
    assert not board.circuit.violations


def test_fifo_overrun_is_flagged_and_recovered(board, link):
    link.start()
    read_frames(link, 2)
    board.pico.now_us += 0.3e6
    frames = read_frames(link, 25)
    assert (frames.status[0] == protocol.STATUS_OVERRUN).all()
    assert frames.valid_mask[-1].all()
    assert set(link.read_statistics().overruns) == {1}
    assert "sensor 1: FIFO overrun" in board.circuit.violations


def test_chip_power_loss_is_detected(board, link):
    link.start()
    read_frames(link, 2)
    board.circuit.plug(4)
    frames = read_frames(link, 25)
    assert frames.status[0, 3] == protocol.STATUS_MISSING
    assert frames.valid_mask[-1, 3]
    assert_values_match_truth(frames, board.circuit)


@pytest.mark.parametrize("transfer_count", range(1, 6))
def test_chip_unplugged_during_transfer_gives_no_wrong_value(board, link, transfer_count):
    link.configure(SamplingConfiguration({1: 2}))
    link.start()
    before, circuit, countdown = read_frames(link, 2), board.circuit, iter(range(transfer_count, -100, -1))
    original_transfer = circuit.transfer

    def interrupt_transfer(sent, *timing):
        if next(countdown) != 1:
            return original_transfer(sent, *timing)
        received = original_transfer(sent[:-2], *timing)
        circuit.unplug(1)
        return received + b"\xff\xff"

    circuit.transfer = interrupt_transfer
    frames = stop_and_collect(link, before, read_frames(link, 4))
    assert not frames.valid_mask[-1, 0]
    assert_values_match_truth(frames, circuit)


def test_chip_without_conversions_has_no_value(board, link):
    board.circuit.chips[2].clock_error = -1
    link.start()
    assert read_frames(link, 40).valid_mask.any(axis=0).tolist() == [True, False, *[True] * 8]


@pytest.mark.parametrize("rate_hz", [20, 100])
@pytest.mark.parametrize("halt_phase", [0.1, 0.3, 0.5, 0.7, 0.9, None])
def test_halted_or_miscounted_chip_gives_no_mistimed_value(rate_hz, halt_phase):
    board = VirtualBoard(RotatingSubject(), paced=False)
    chip, period_s = board.circuit.chips[1], 1 / rate_hz
    chip.gain, chip.offset_g, chip.clock_error = np.ones(3), np.zeros(3), -0.03
    link = BoardLink(board)
    link.configure(SamplingConfiguration({1: 2}, rate_hz))
    link.start()
    before = read_frames(link, 20)
    if halt_phase:
        board.sleep(halt_phase * period_s)
        chip.halt_conversions(board.pico.now_us)
    else:
        board.circuit.cables[1].schedule_flip(BitFlip(0xF8, 2, 0x04))
    frames = stop_and_collect(link, before, read_frames(link, 40))
    phase_cycles = (
        np.angle(frames.acceleration_g[:, 0] @ [1, 1j, 0]) / (2 * np.pi) - frames.sequence * period_s
    )
    assert np.nanmax(abs((phase_cycles - phase_cycles[10] + 0.5) % 1 - 0.5)) < 0.005
    assert list_status_runs(frames.status[:, 0]) == ["ok", "missing", "settling", "ok"]


def test_positions_sharing_a_chip_have_no_value(board, link):
    board.circuit.miswire(2, target_sensor=1)
    link.start()
    assert (read_frames(link, 30).status == [protocol.STATUS_SHARED] * 2 + [protocol.STATUS_OK] * 8).all()


def test_position_aliased_during_stream_has_no_value(board, link):
    link.start()
    read_frames(link, 2)
    board.circuit.miswire(2, target_sensor=1)
    frames = read_frames(link, 30)
    assert frames.valid_mask[:, 0].all()
    assert not frames.valid_mask[:, 1].any()
    assert frames.status[-1, 1] == protocol.STATUS_SHARED


CONFIGURATION_WRITES = [
    (0x38, 0),
    (0x38, 1),
    (0x31, 0),
    (0x31, 1),
    (0x2D, 0),
    (0x2D, 1),
    (0x2C, 0),
    (0x1E, 0),
]


@pytest.mark.parametrize(("register", "skip_count"), CONFIGURATION_WRITES)
def test_bit_error_in_configuration_is_recovered(board, link, register, skip_count):
    link.configure(SamplingConfiguration({1: 2, 2: 2, 3: 2}))
    link.start()
    read_frames(link, 1)
    for bit in range(16):
        board.circuit.plug(3)
        board.circuit.cables[3].schedule_flip(
            BitFlip(register, bit // 8, 1 << bit % 8, to_chip=True, skip_count=skip_count)
        )
        frames = read_frames(link, 42)
        assert frames.valid_mask[:, :2].all()
        assert frames.valid_mask[-1, 2], bit
        assert_values_match_truth(frames, board.circuit)


def test_corrupt_position_tag_is_not_reported_as_shared(board, link):
    board.circuit.cables[3].schedule_flip(BitFlip(0x38, 1, 0x02, to_chip=True))  # Position 3 becomes 1.
    link.start()
    assert read_frames(link, 2).valid_mask.all()


def test_sensor_recovers_after_transient_bit_errors(board, link):
    link.start()
    board.circuit.cables[4].error_rate = 0.02
    assert not link.read(10).valid_mask[:, 3].all()
    board.circuit.cables[4].error_rate = 0
    link.read(2)
    frames = read_frames(link, 5)
    assert frames.valid_mask.all()
    assert_values_match_truth(frames, board.circuit)


def test_data_bit_flip_is_stored_as_spike(board, link):
    link.start()
    before = read_frames(link, 20)
    board.circuit.cables[2].schedule_flip(BitFlip(0xF2, 2, 0x01))  # 256 LSB of one conversion in 2.5.
    frames = read_frames(link, 4)
    spike_g = frames.acceleration_g[:, 1, 0] - before.acceleration_g[:, 1, 0].mean()
    assert frames.valid_mask.all()
    assert abs(spike_g.sum()) == pytest.approx(0.4, abs=0.04)


def test_timestamp_carries_into_high_half(link):
    link.configure(SamplingConfiguration({}, 20))
    link.start()
    frames = link.read(18)
    assert frames.time_us[-1] > 2**24
    assert (np.diff(frames.time_us) == 50_000).all()


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
def test_timer_exception_is_propagated(board, link, fault):
    def raise_fault(*_):
        raise fault

    link.start()
    board.circuit.convert_adc = raise_fault
    with pytest.raises(
        FirmwareError, match=rf'{fault.__name__}.*"main.py".*"frontends.py", line \d+, in read'
    ):
        read_frames(link, 1)
