"""Every test that uses the shared emulated board.

Its heap and clock carry over from test to test. Keeping the tests in one file fixes their order, however
files are distributed to parallel workers, so every run executes the same instructions.
"""

import re
from functools import partial

import numpy as np
import pytest

import chestwave_protocol as protocol
from chestwave.device.bench import run_bench
from chestwave.device.doctor import DEVICE_ID, check_cables, list_self_test_faults
from chestwave.device.flash import get_firmware_version
from chestwave.device.link import RESPONSE_PATTERN, BoardLink, FirmwareError
from chestwave.device.recorder import Recorder
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.settings import DEFAULT_BOARD_SETTINGS
from chestwave.device.stream import RecordingSettings
from chestwave.io.calibration import Calibration
from chestwave.io.read import read_recording
from chestwave.simulation.adxl345 import BitFlip
from tests.hil.helpers import (
    ScriptedPort,
    StaticSubject,
    assert_contiguous_and_on_time,
    assert_values_match_truth,
    list_status_runs,
    read_frames,
    read_released_files,
    stop_and_collect,
    virtual_only,
)

# Commands.


def encode_command(**message):
    return protocol.encode_line(protocol.COMMAND_PREFIX, message)


def read_responses(port, data, count):
    port.write(data)
    text, deadline_s = b"", port.now_s() + 3
    while len(RESPONSE_PATTERN.findall(text)) < count and port.now_s() < deadline_s:
        text += port.read(0.02)
    return [protocol.decode_line(match) for match in RESPONSE_PATTERN.findall(text)]


def test_identify_reports_version_id_and_configuration(link, kind):
    configuration = SamplingConfiguration({1: 4, 7: 16}, 50)
    link.configure(configuration)
    identity = link.identify()
    assert (identity.firmware, identity.configuration) == (get_firmware_version(), configuration)
    assert len(bytes.fromhex(identity.board_id)) == 8
    assert not identity.streaming
    if kind != "physical":
        assert identity.settings == DEFAULT_BOARD_SETTINGS
        assert link.port.circuit.regulator_pwm_mode
        assert ("1.26.1" in identity.runtime_warning) == ("v1.25." in identity.runtime)
    assert identity.platform == ("virtual" if kind == "virtual" else "rp2")
    assert identity.runtime.startswith("MicroPython") == (kind != "virtual")


def test_invalid_command_returns_error_code_and_changes_nothing(link):
    cases = [
        (encode_command(tag=1, command="invalid"), "unknown_command"),
        (encode_command(tag=2, command=["start"]), "unknown_command"),
        (encode_command(tag=3, command="configure", rate_hz=81), "bad_rate"),
        (encode_command(tag=4, command="configure", rate_hz=80.0), "bad_rate"),
        (encode_command(tag=5, command="configure", ranges_g=[2] * 9), "bad_ranges"),
        (encode_command(tag=6, command="configure", ranges_g=[3] * 10, rate_hz=20), "bad_ranges"),
        (encode_command(tag=7, command="start").replace(b"start", b"stars"), "bad_line"),
        (encode_command(tag=8, command="start", padding="x" * 200), "bad_line"),
        (encode_command(command="start"), "bad_line"),
        (encode_command(tag=9, command="start", frame_version=3), "bad_argument"),
        (encode_command(tag=10, command="bus_test", sensor=1, spi_hz=6_000_000, patterns=8), "bad_argument"),
    ]
    for sent, error in cases:
        assert [response["error"] for response in read_responses(link.port, sent, 1)] == [error]
    assert link.identify() == link.identity


@virtual_only
def test_idle_only_commands_are_rejected_while_streaming(single_sensor_link):
    single_sensor_link.start()
    sent = b"".join(
        encode_command(tag=1, command=name)
        for name in ("configure", "start", "self_test", "bus_test", "airflow_id")
    )
    assert [response["error"] for response in read_responses(single_sensor_link.port, sent, 5)] == [
        "streaming"
    ] * 5


def test_garbage_and_commands_do_not_disturb_stream(single_sensor_link):
    single_sensor_link.start()
    first = read_frames(single_sensor_link, 2)
    garbage = np.random.default_rng(0).bytes(300).replace(b"\x03", b"")  # Ctrl-C is meant to stop it.
    single_sensor_link.port.write(garbage + b"#\xff\xfe\r\n#\r\n#{" + b"\x04\x01\x02")
    assert single_sensor_link.read_statistics().frame_count > 2
    assert_contiguous_and_on_time(stop_and_collect(single_sensor_link, first))
    assert single_sensor_link.lost_frames == 0


def test_self_test_distinguishes_healthy_and_faulty_chips(link, board):
    circuit = board.circuit
    circuit.unplug(3)
    circuit.miswire(9, target_sensor=1)
    original_g, circuit.chips[5].self_test_g = circuit.chips[5].self_test_g, np.array([1.9, -1.9, 0.1])
    response = link.run_self_test()
    circuit.chips[5].self_test_g = original_g
    deflections_lsb = dict(enumerate(response.deflection_lsb, 1))
    passed = [sensor for sensor, lsb in deflections_lsb.items() if not list_self_test_faults(lsb)]
    assert passed == [2, 4, 6, 7, 8, 10]
    assert response.device_id == [DEVICE_ID] * 2 + [0xFF] + [DEVICE_ID] * 7
    assert response.shared_with == [[9], *[[]] * 7, [1], []]
    np.testing.assert_allclose(deflections_lsb[2], 256 * circuit.chips[2].self_test_g, atol=2)


def test_each_sensor_has_correct_column_from_frame_0(link, board):
    link.configure(SamplingConfiguration())
    assert set(link.start().values()) == {protocol.STATUS_SETTLING}
    frames = stop_and_collect(link, read_frames(link, 1))
    assert (frames.status == protocol.STATUS_OK).all()
    assert_values_match_truth(frames, board.circuit)


def test_largest_sums_do_not_overflow_and_clipping_follows_range(link, board):
    """At 20 Hz and 16 g, the firmware's 32-bit sums are at their largest."""
    board.circuit.subject = StaticSubject(scale=19)  # 4: (-11, 10, -11) g. 5 and 10: x is -15 and 15 g.
    link.configure(SamplingConfiguration({4: 8, 5: 16, 10: 16}, 20))
    link.start()
    frames = stop_and_collect(link, read_frames(link, 2))
    assert_contiguous_and_on_time(frames, 50_000)
    assert (frames.status == [0, 0, 0, 2, 1, 0, 0, 0, 0, 1]).all()
    assert (frames.counts[:, 3] == [-8 * 2048, 8 * 2048 - 8, -8 * 2048]).all()
    assert (frames.counts[:, 0] == protocol.NO_VALUE).all()
    frames.status[:, 3] = protocol.STATUS_OFF
    assert_values_match_truth(frames, board.circuit)


@virtual_only
@pytest.mark.parametrize("rate_hz", protocol.RATES_HZ)
def test_every_rate_gives_true_values_on_time(link, board, rate_hz):
    link.configure(SamplingConfiguration(rate_hz=rate_hz))
    link.start()
    frames = stop_and_collect(link, read_frames(link, 40))
    assert frames.valid_mask.all()
    assert_contiguous_and_on_time(frames, 1e6 / rate_hz)
    assert_values_match_truth(frames, board.circuit)


def test_released_decoder_reads_default_frames(single_sensor_link):
    namespace, port = {}, single_sensor_link.port
    exec(re.search(r"```python\n(.*?)```", read_released_files()["protocol.md"], re.DOTALL)[1], namespace)
    single_sensor_link.start()  # Requests frame version 2, which must not persist.
    single_sensor_link.stop()
    port.write(encode_command(tag=1, command="start"))
    data = port.read(0.3)
    port.write(encode_command(tag=2, command="stop"))
    data += port.read(0.1)
    sequences, _, airflow, counts, statuses = zip(*namespace["frames"](data), strict=True)
    started, stopped = map(protocol.decode_line, RESPONSE_PATTERN.findall(data))
    assert started["status"] == [4] + [0] * 9
    assert sequences == tuple(range(stopped["frames"])) != ()
    assert len(data) == 84 * len(sequences) + sum(len(match[0]) for match in RESPONSE_PATTERN.finditer(data))
    assert set(map(tuple, statuses)) == {(1, *[0] * 9)}
    assert np.linalg.norm(counts[0][:3]) / 2048 == pytest.approx(1, abs=0.4)
    if hasattr(port, "circuit"):
        assert np.array(airflow) / 65536 * 3.3 == pytest.approx(2.05, abs=0.003)


# The sync input.


def get_edges(frames):
    edge_mask = np.isin(frames.edge, (protocol.EDGE_RISING, protocol.EDGE_FALLING))
    return frames.edge[edge_mask].tolist(), frames.edge_us[edge_mask]


def test_sync_edges_are_debounced_and_timed_to_microseconds(single_sensor_link, board):
    single_sensor_link.start()
    first = read_frames(single_sensor_link, 1)
    bounce_s = np.array([0, 0.0002, 0.0005, 0.004, 0.015])
    times_s = board.now_s() + np.array([0.012_345, 0.100_001, 0.171_717, 0.222_222])
    pulse_s = [times_s[2], times_s[2] + 1e-6]
    board.circuit.toggle_sync([*times_s[0] + bounce_s, *times_s[1] + bounce_s, *pulse_s, times_s[3]])
    board.circuit.toggle_sync([times_s[3] + 0.001])
    frames = stop_and_collect(single_sensor_link, first, read_frames(single_sensor_link, 21))
    edges, edges_us = get_edges(frames)
    assert edges == [protocol.EDGE_RISING, protocol.EDGE_FALLING] + [protocol.EDGE_RISING] * 2
    np.testing.assert_allclose(np.diff(edges_us), 1e6 * np.diff(times_s), atol=10)
    assert_contiguous_and_on_time(frames)


@pytest.mark.parametrize("edges_per_s", [100, 20_000], ids=["hum", "oscillation"])
def test_floating_sync_pin_gives_one_edge_without_jitter(single_sensor_link, board, edges_per_s):
    single_sensor_link.start()
    first = read_frames(single_sensor_link, 1)
    board.circuit.toggle_sync(board.now_s() + np.arange(1, 1 + edges_per_s // 5) / edges_per_s)
    frames = stop_and_collect(single_sensor_link, first, read_frames(single_sensor_link, 20))
    assert get_edges(frames)[0] == [protocol.EDGE_RISING]
    assert (frames.edge == protocol.EDGE_BOUNCE).sum() > 10
    assert abs(np.diff(frames.time_us) - 12_500).max() <= 100
    assert (single_sensor_link.lost_frames, single_sensor_link.read_statistics().heap_growth_bytes) == (0, 0)


# The cables.


def test_bus_test_detects_slow_cable_and_recommends_speed(link, board, request):
    cable = board.circuit.cables[2]
    cable.max_clock_hz = 2.2e6
    request.addfinalizer(lambda: setattr(cable, "max_clock_hz", np.inf))
    cables = check_cables(link, [1, 2], pattern_count=40)
    board.circuit.violations.clear()  # Corrupt addresses select reserved registers.
    assert {s: [hz for hz, n in row.items() if n] for s, row in cables.errors.items()} == {1: [], 2: [4e6]}
    assert cables.recommended_hz == 1e6
    link.configure(SamplingConfiguration({2: 2}))
    link.start()
    assert_values_match_truth(stop_and_collect(link, read_frames(link, 1)), board.circuit)


def test_corrupt_fifo_ctl_write_is_recovered(link, board):
    link.configure(SamplingConfiguration({1: 2, 3: 2}))
    link.start()
    first = read_frames(link, 1)
    board.circuit.plug(3)
    flip = BitFlip(0x38, 1, 0x10, to_chip=True, skip_count=1)  # Position 3 becomes 19.
    board.circuit.cables[3].schedule_flip(flip)
    frames = stop_and_collect(link, first, read_frames(link, 32))
    assert list_status_runs(frames.status[:, 2]) == ["ok", "missing", "settling", "ok"]
    assert (frames.status[:, 2] == protocol.STATUS_MISSING).sum() > 10
    assert frames.valid_mask[:, 0].all()
    assert_values_match_truth(frames, board.circuit)


# Timing.


def test_timing_targets_hold_at_80_hz(link, kind):
    physical = kind == "physical"
    result = run_bench(link, 10 if physical else 0.6, SamplingConfiguration(), require_all=not physical)
    assert result.frames >= 48
    assert (result.lost_frames, result.incomplete_frames) == (0, 0)
    assert result.rate_hz == pytest.approx(80, abs=0.01)
    assert result.jitter_p99_us <= 100
    assert result.jitter_max_us <= 1000
    if kind != "virtual":
        assert 0 < result.busy_fraction <= result.busy_fraction_max <= (0.5 if physical else 0.33)
        assert result.heap_growth_bytes == 0
    assert result.passed
    if not physical:
        true_hz = {sensor: 200 * (1 + chip.clock_error) for sensor, chip in link.port.circuit.chips.items()}
        assert result.chip_rate_hz == pytest.approx(true_hz, rel=0.005)


# The host's faults.


@virtual_only  # On the emulator, the next test covers this too.
def test_host_stall_of_5_s_loses_no_frame(single_sensor_link, kind):
    single_sensor_link.start()
    first = read_frames(single_sensor_link, 1)
    (single_sensor_link.port.sleep if kind == "physical" else single_sensor_link.port.stall)(5)
    frames = stop_and_collect(single_sensor_link, first)
    assert len(frames) > 400
    assert_contiguous_and_on_time(frames)
    assert single_sensor_link.lost_frames == 0


def test_longer_stall_keeps_first_5_s_and_counts_dropped_frames(single_sensor_link, board):
    single_sensor_link.start()
    first = read_frames(single_sensor_link, 1)
    board.stall(6.7)
    frames = stop_and_collect(single_sensor_link, first, read_frames(single_sensor_link, 515))
    statistics = single_sensor_link.read_statistics()
    assert_contiguous_and_on_time(frames[: len(first) + 5 * 80])
    assert (
        0 < single_sensor_link.lost_frames == statistics.dropped_count == statistics.frame_count - len(frames)
    )
    assert statistics.ring_peak == statistics.ring_capacity
    assert (statistics.missed_count, statistics.heap_growth_bytes) == (0, 0)
    assert np.abs(frames.time_us - 12_500 * frames.sequence).max() < 1000
    assert frames.valid_mask[:, 0].all()
    assert_values_match_truth(frames, board.circuit)


def test_reopened_port_continues_with_buffered_frames(single_sensor_link):
    single_sensor_link.start()
    before = read_frames(single_sensor_link, 2)
    single_sensor_link.port.close()
    single_sensor_link.port.sleep(0.25)
    single_sensor_link.reopen()
    assert single_sensor_link.streaming
    frames = stop_and_collect(single_sensor_link, before, read_frames(single_sensor_link, 2))
    assert (np.diff(frames.sequence) > 0).all()
    assert len(frames) > 20
    # The operating system discards input while it opens a port.
    assert (
        single_sensor_link.lost_frames == single_sensor_link.read_statistics().frame_count - len(frames) < 10
    )


@pytest.mark.parametrize("stall_s", [0, 0.1], ids=["while reading", "while not reading"])
def test_short_suspend_loses_no_frame(single_sensor_link, board, stall_s):
    single_sensor_link.start()
    first = read_frames(single_sensor_link, 2)
    board.stall(stall_s, then_suspend_s=0.6)
    frames = stop_and_collect(single_sensor_link, first, read_frames(single_sensor_link, 50))
    assert_contiguous_and_on_time(frames)
    assert frames.valid_mask[:, 0].all()
    statistics = single_sensor_link.read_statistics()
    assert (single_sensor_link.lost_frames, statistics.missed_count, statistics.heap_growth_bytes) == (
        0,
        0,
        0,
    )
    assert statistics.ring_peak >= 46


@virtual_only
def test_longer_suspend_keeps_first_6_s_and_counts_dropped_frames(single_sensor_link, board):
    single_sensor_link.start()
    first = read_frames(single_sensor_link, 1)
    board.stall(0, then_suspend_s=60)
    frames = stop_and_collect(single_sensor_link, first, read_frames(single_sensor_link, 520))
    statistics = single_sensor_link.read_statistics()
    assert_contiguous_and_on_time(frames[:512])
    assert single_sensor_link.lost_frames == statistics.dropped_count == statistics.frame_count - len(frames)
    assert statistics.dropped_count == pytest.approx(60 * 80 - 512, abs=2)
    assert (frames.time_us // 12_500 == frames.sequence).all()
    assert frames.valid_mask[:, 0].all()


@virtual_only
def test_stale_stream_does_not_leak_into_next(single_sensor_link):
    single_sensor_link.start()
    single_sensor_link.port.close()
    single_sensor_link.port.sleep(0.2)
    with BoardLink(single_sensor_link.port) as link:
        assert link.identity.streaming
        link.start()
        assert_contiguous_and_on_time(stop_and_collect(link, read_frames(link, 2)))
        assert link.lost_frames == 0


# The board's faults.


def test_unplugged_sensor_is_flagged_and_reinitialized(link, board):
    link.configure(SamplingConfiguration({2: 2, 5: 4, 7: 2}))
    board.circuit.unplug(7)
    assert link.start()[7] == protocol.STATUS_MISSING
    chunks = [read_frames(link, 2)]
    board.circuit.unplug(5)
    chunks.append(read_frames(link, 3))
    board.circuit.plug(5)
    board.circuit.plug(7)
    frames = stop_and_collect(link, *chunks, read_frames(link, 18))
    assert list_status_runs(frames.status[:, 1]) == ["ok"]
    assert list_status_runs(frames.status[:, 4]) == ["ok", "missing", "settling", "ok"]
    assert list_status_runs(frames.status[:, 6]) == ["missing", "settling", "ok"]
    assert (frames.counts[~frames.valid_mask] == protocol.NO_VALUE).all()
    assert_contiguous_and_on_time(frames)
    assert_values_match_truth(frames, board.circuit)
    statistics = link.read_statistics()
    assert (statistics.dropouts[4], statistics.heap_growth_bytes) == (1, 0)


def test_timestamps_are_continuous_across_ticks_wrap(single_sensor_link, board):
    board.wrap_ticks_in(0.2)
    single_sensor_link.start()
    frames = stop_and_collect(single_sensor_link, read_frames(single_sensor_link, 12))
    assert_contiguous_and_on_time(frames)
    assert frames.valid_mask[:, 0].all()
    assert max(stage.max_us for stage in single_sensor_link.read_statistics().stages.values()) < 12_500


@pytest.mark.parametrize(("fault", "seconds"), [("cable", 1.05), ("cable, power kept", 0.9), ("reset", 0.8)])
def test_recording_continues_and_marks_link_loss(single_sensor_link, board, fault, seconds, tmp_path):
    events = {
        "cable": [(0.25, board.unplug_cable), (0.4, board.plug_cable)],
        "cable, power kept": [(0.25, partial(board.unplug_cable, keep_power=True)), (0.4, board.plug_cable)],
        "reset": [(0.25, board.reset)],
    }[fault]
    single_sensor_link.port = ScriptedPort(board, *events)
    settings = RecordingSettings(
        SamplingConfiguration({1: 2}), calibration=Calibration(single_sensor_link.identity.board_id)
    )
    Recorder(single_sensor_link, tmp_path / "a.cwr", settings, seconds).run()
    recording = read_recording(tmp_path / "a.cwr")
    lost, restored = recording.markers
    assert (lost.text.split(":")[0], restored.text.split(":")[0]) == ("link lost", "link restored")
    assert recording.duration_s == seconds
    assert all(lost.time_s <= gap.start_s < gap.end_s <= restored.time_s + 0.05 for gap in recording.gaps)
    assert recording.lost_frames == round(80 * sum(gap.duration_s for gap in recording.gaps))
    # With power, only the frames in transit are lost.
    assert recording.lost_frames <= 3 if "power" in fault else recording.lost_frames > 10
    assert np.nanstd(recording.acceleration_g, axis=0).max() < 0.005


@pytest.mark.parametrize("phase", ["sampling", "sleeping", "sending to a host that does not read"])
def test_ctrl_c_reaches_repl_and_reports_traceback(single_sensor_link, board, phase):
    single_sensor_link.start()
    while not len(single_sensor_link.read(0.0003)):
        pass
    board.sleep(0.0115 if phase == "sampling" else 0.003)
    if "host" in phase:
        board.stall(0.1)
    board.write(b"\x03")
    with pytest.raises(FirmwareError, match=r'KeyboardInterrupt \(File .*"instrument.py", line \d+'):
        read_frames(single_sensor_link, 20)
    if board.name == "emulated":
        board.write(b"Instrument().run()\r")  # Much quicker than the soft reset that `reopen` would make.
        board.sleep(0.1)
    single_sensor_link.reopen()
    assert not single_sensor_link.streaming
    assert single_sensor_link.identity.configuration == SamplingConfiguration()
