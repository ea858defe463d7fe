import json

import pytest

from chestwave.core.progress import track_progress
from chestwave.device.bench import run_bench
from chestwave.device.link import BoardLink
from chestwave.device.responses import SamplingConfiguration
from chestwave.pipeline import acquisition
from chestwave.simulation.board import VirtualBoard
from tests.hil.helpers import StaticSubject


@pytest.fixture
def board(monkeypatch):
    board = VirtualBoard(StaticSubject(), paced=False)
    monkeypatch.setattr(acquisition, "open_board", lambda _: BoardLink(board))
    return board


def list_failed_checks(result):
    return [check.name for check in result.checks if check.passed is False]


def test_json_has_documented_fields_and_no_hardware_figures_on_virtual_board(board, cli):
    output = cli("bench", "--seconds", 0.5, "--json")
    result = json.loads(output.out)
    assert (output.status, result["passed"], result["lost_frames"]) == (0, True, 0)
    assert result["frames"] >= 40
    assert (result["rate_hz"], result["jitter_p99_us"]) == (pytest.approx(80), pytest.approx(0, abs=1))
    assert result["busy_fraction"] is result["heap_growth_bytes"] is None
    assert sum(result["jitter_histogram_us"].values()) == result["frames"] - 1


def test_missing_sensor_fails_only_if_requested(board, cli):
    board.circuit.unplug(3)
    default_result = cli("bench", "--seconds", 0.25)
    assert (default_result.status, default_result.out.splitlines()[-1]) == (0, "PASS")
    assert "no sensor responds at 3" in default_result.err
    assert "########" in default_result.out
    explicit_result = cli("bench", "--seconds", 0.25, "--sensors", "2,3")
    assert explicit_result.status == 1
    assert "FAIL: frames short of a sensor" in explicit_result.out


def test_invalid_duration_and_no_sensors_are_rejected(board, cli):
    assert "give 0.25 to 3600 seconds" in cli("bench", "--seconds", "nan").err
    for sensor in board.circuit.chips:
        board.circuit.unplug(sensor)
    assert "no sensor responds" in cli("bench").err


def test_late_and_lost_frames_fail(board):
    delays_us = {0.3: 300, 0.6: 14_000}

    def delay_timer(fraction):
        if delays_us and fraction >= min(delays_us):
            board.pico.now_us = board.pico.timer_deadline_us + delays_us.pop(min(delays_us))

    with BoardLink(board) as link, track_progress(delay_timer):
        result = run_bench(link, 1, SamplingConfiguration())
    assert list_failed_checks(result) == ["lost frames", "jitter p99", "jitter max"]
    assert (result.lost_frames, result.missed_frames, result.dropped_frames) == (1, 1, 0)
    assert result.jitter_max_us == pytest.approx(1500, abs=2)
    assert result.jitter_histogram_us[200] == 2


def test_crystal_error_and_chip_clock_error_fail(board):
    board.pico.clock_error = 2000e-6
    board.circuit.chips[1].clock_error = 0.15
    with BoardLink(board) as link:
        result = run_bench(link, 4, SamplingConfiguration({1: 2}))
    assert result.clock_error_ppm == pytest.approx(2000, abs=300)
    assert list_failed_checks(result) == ["worst chip clock", "board against host clock"]
