import json
import re

import numpy as np
import pytest

from chestwave.device.link import BoardLink
from chestwave.device.settings import BoardSettings
from chestwave.simulation.board import VirtualBoard

STARTER = {"decoder": False, "sensors": [5], "pins": {"select": 17}}


@pytest.fixture
def build(monkeypatch):
    def build(**settings):
        board = VirtualBoard(paced=False, build=BoardSettings.from_mapping(settings))
        monkeypatch.setattr("chestwave.pipeline.acquisition.open_board", lambda port: BoardLink(board))
        return board

    return build


@pytest.fixture
def board(build):
    return build()


def test_healthy_board_passes_with_correct_measurements(cli, board):
    output = cli("doctor", "--json")
    result = json.loads(output.out)
    assert (output.status, result["passed"], result["faults"], len(result["sensors"])) == (0, True, [], 10)
    for row in result["sensors"]:
        chip = board.circuit.chips[row["sensor"]]
        assert row["clock_error_percent"] == pytest.approx(100 * chip.clock_error, abs=0.2)
        assert row["gravity_g"] == pytest.approx(1, abs=0.06)
        assert row["noise_mg"] == pytest.approx(2.7, abs=0.7)
    assert result["airflow"]["level_v"] == pytest.approx(1.65, abs=0.2)
    assert (result["cables"]["recommended_hz"], result["warnings"]) == (2_000_000, [])
    assert result["cables"]["errors"]["7"] == {"500000": 0, "1000000": 0, "2000000": 0, "4000000": 0}


@pytest.mark.parametrize(
    ("max_clock_hz", "status", "expected_text"),
    [
        (3e6, 0, "WARNING: the 2 MHz in use has too little margin.*sensor 4: put spi_hz = 1_000_000"),
        (
            1.8e6,
            1,
            "FAULT: bit errors occur at or below the 2 MHz in use, for sensor 4: put spi_hz = 500_000",
        ),
        (0.9e6, 1, "no speed has a margin"),
    ],
)
def test_slow_cable_is_reported_with_recommended_speed(cli, board, max_clock_hz, status, expected_text):
    board.circuit.cables[4].max_clock_hz = max_clock_hz
    result = cli("doctor", "--sensors", "3,4")
    assert result.status == status
    assert re.search(expected_text, result.out)
    assert re.search(r"4 MHz +0 +[1-9]\d+", result.out)


@pytest.mark.parametrize("volts", [0.016, 0.05, 3.25])
def test_saturated_analogue_stage_fails(cli, build, volts):
    circuit = build(**STARTER).circuit
    circuit.airflow_zero_v, circuit.airflow_v_per_l_s = volts, 0
    assert "FAULT: the airflow input is clipping" in cli("doctor").out


@pytest.mark.parametrize(("airflow", "title"), [("sdp810", "SDP810-500Pa"), ("ads1115", "ADS1115")])
def test_digital_front_end_faults_are_distinguished(cli, build, airflow, title):
    circuit = build(**STARTER, airflow=airflow).circuit
    result = cli("doctor")
    assert (result.status, f"of noise ({title})" in result.out) == (0, True)
    circuit.front_end_flips.extend([0] * 60 + [2])
    assert f"FAULT: the {title} gave corrupt readings" in cli("doctor").out
    circuit.unplug_front_end()
    summary = json.loads(cli("doctor", "--json").out)
    assert summary["faults"][0].startswith(f"the {title} does not respond: check 3.3 V, ground, SDA on GP20")
    assert (len(summary["faults"]), summary["airflow"]["level"]) == (1, None)


@pytest.mark.parametrize(
    ("address", "product", "expected_text"),
    [(0x25, 0x03020B01, 'put airflow = "sdp810-125"'), (0x26, 0x03020D01, "No fault found")],
)
def test_sdp8xx_is_identified_by_product_number(cli, build, address, product, expected_text):
    chip = build(**STARTER, airflow="sdp810").circuit.front_end
    chip.address, chip.product = address, product
    assert expected_text in cli("doctor").out


@pytest.mark.parametrize(("sync", "has_warning"), [(22, True), (False, False)])
def test_pico_2_sync_input_gives_pull_down_warning(cli, build, sync, has_warning):
    board = build(**STARTER | {"pins": {"select": 17, "sync": sync}})
    board.pico.model = "Raspberry Pi Pico2 with RP2350"
    board.reset()
    result = cli("doctor")
    assert (result.status, "4.7 kOhm from GP22 to ground" in result.out) == (0, has_warning)


def test_starter_build_hint_names_its_pins(cli, build):
    build(**STARTER, airflow="none").circuit.unplug(5)
    (fault,) = json.loads(cli("doctor", "--json").out)["faults"]
    assert fault.endswith("and CS on GP17")


def test_noisy_sync_input_gives_warning(cli, build):
    build(**STARTER).circuit.toggle_sync(np.arange(500) / 100)
    assert "WARNING: the sync input changes too fast: check the wire on GP22" in cli("doctor").out


def test_each_fault_has_specific_hint_and_affects_one_sensor(cli, board):
    circuit, chips = board.circuit, board.circuit.chips
    circuit.unplug(7)
    circuit.miswire(3, target_sensor=1)
    chips[2].device_id = 0xCB
    chips[4].self_test_g[1] = 0
    chips[5].noise_factor = 8
    chips[6].clock_error = 0.15
    chips[8].gain = np.full(3, 0.5)
    circuit.airflow_zero_v = 4.0
    result = cli("doctor")
    faults = [line for line in result.out.splitlines() if line.startswith("FAULT")]
    expected = [
        "sensor 1 selects the same chip as sensor 3",
        "sensor 2 returned device ID 0xCB, expected 0xE5: check its SCK",
        "stuck or open address line A1",
        "sensor 4 fails its self-test on y",
        "mg of noise",
        "sensor 6 has a clock error of +15 %",
        "sensor 7 returned device ID 0xFF, expected 0xE5: check its cable and decoder output Y6",
        "sensor 8 reads 0.5",
        "airflow input is clipping",
    ]
    assert [expected_text in fault for expected_text, fault in zip(expected, faults, strict=True)] == [
        True
    ] * 9
    assert result.status == 1
    assert cli("doctor", "--sensors", "9,10", "--no-airflow").status == 0


def test_bus_fault_replaces_sensor_faults(cli, board):
    for sensor in board.circuit.chips:
        board.circuit.unplug(sensor)
    (fault,) = json.loads(cli("doctor", "--json").out)["faults"]
    assert fault.startswith("no sensor responds")


def test_firmware_traceback_is_reported(cli, board):
    board.files["main.py"] = "raise ValueError('a bad constant')"
    board.reset()
    result = cli("doctor")
    assert result.status == 1
    assert "ValueError: a bad constant" in result.err
