"""Boards that are not the standard build. Each takes seconds to boot in the emulator, so they are few."""

import numpy as np
import pytest

import chestwave_protocol as protocol
from chestwave.device.bench import run_bench
from chestwave.device.link import BoardLink
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.settings import BoardSettings
from chestwave.simulation.board import VirtualBoard
from tests.hil.helpers import (
    StaticSubject,
    assert_contiguous_and_on_time,
    assert_values_match_truth,
    list_status_runs,
    read_frames,
    stop_and_collect,
)

STARTER = {"decoder": False, "sensors": [5], "airflow": "sdp810", "pins": {"select": 17}}
OTHER_PINS = {"sck": 10, "mosi": 11, "miso": 12, "select": 0, "address": [9, 1, 28, 7], "sda": 2, "scl": 3}
BUILDS = {
    "sdp810 on the starter": STARTER,
    "ads1115 on other pins": {"airflow": "ads1115", "pins": OTHER_PINS | {"sync": False}},
}


@pytest.fixture(params=BUILDS)
def board(kind, request):
    if kind == "physical":
        pytest.skip("needs a modelled circuit")
    build = BoardSettings.from_mapping(BUILDS[request.param])
    if kind == "virtual":
        return VirtualBoard(StaticSubject(), paced=False, build=build)
    from emulator.board import EmulatedBoard

    return EmulatedBoard(StaticSubject(), build=build)


def test_build_meets_timing_and_flags_invalid_airflow(board, kind):
    circuit, build = board.circuit, board.circuit.build
    circuit.i2c.hang()  # Since before the Pico was reset.
    with BoardLink(board) as link:
        assert link.identity.settings == build
        assert link.read_airflow_id() == (0x03020A01 if build.airflow == "sdp810" else None)
        result = run_bench(link, 0.25, SamplingConfiguration(), require_all=False)
        assert (result.passed, result.sensors, result.airflow_gaps) == (True, build.sensors, 0)
        assert kind == "virtual" or result.busy_fraction_max <= 0.35

        link.configure(SamplingConfiguration({5: 2}))
        link.start()
        chunks = [read_frames(link, 2)]
        circuit.front_end_flips.extend([0, 0, 0x04] if build.airflow == "ads1115" else [0x04])
        chunks.append(read_frames(link, 4))
        circuit.unplug_front_end()
        chunks.append(read_frames(link, 4))
        circuit.plug_front_end(board.now_s())
        chunks.append(read_frames(link, 12))
        circuit.i2c.hang()
        frames = stop_and_collect(link, *chunks, read_frames(link, 9))
        assert link.read_statistics().heap_growth_bytes == 0
    assert list_status_runs(frames.airflow_status) == [
        "ok",
        "garbled",
        "ok",
        *["missing", "settling", "ok"] * 2,
    ]
    assert not frames.airflow[frames.airflow_status != protocol.STATUS_OK].any()
    assert frames.valid_mask[:, 4].all()
    assert abs(np.diff(frames.time_us) - 12_500).max() <= 100
    assert_contiguous_and_on_time(frames)
    assert_values_match_truth(frames, circuit)
    assert not circuit.violations
