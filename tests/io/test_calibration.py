import json
from dataclasses import replace
from pathlib import Path

import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.io.calibration import AirflowCalibration, load_calibration, save_calibration

VERSION_1 = (Path(__file__).parent / "data" / "calibration-version-1.json").read_text()
BOARD = "e6614103e7452d2f"


@pytest.fixture(autouse=True)
def saved_path(tmp_path, monkeypatch):
    monkeypatch.setenv("CHESTWAVE_CALIBRATIONS", str(tmp_path))
    (path := tmp_path / f"{BOARD}.json").write_text(VERSION_1)
    return path


def test_version_1_is_readable():
    calibration = load_calibration(BOARD)
    assert calibration.sensors[2].matrix == ((2, 0, 0), (0, 2, 0), (0, 0, 2), (0.5, 0, 0))
    assert calibration.airflow == AirflowCalibration(20000, -0.001, 0.01, "2026-01-01")


def test_board_id_selects_file_and_cannot_traverse_directories(tmp_path):
    other = replace(load_calibration(BOARD), board="../other", airflow=None)
    assert load_calibration(other.board) is None
    assert save_calibration(other).parent == tmp_path
    assert load_calibration(other.board) == other != load_calibration(BOARD)


def test_version_2_is_readable_and_applies_only_to_its_front_end(saved_path):
    saved_path.write_text((Path(__file__).parent / "data" / "calibration-version-2.json").read_text())
    calibration = load_calibration(BOARD)
    assert (calibration.airflow.front_end, calibration.airflow.l_s_per_count) == ("sdp810", 0.001)
    assert calibration.for_front_end("sdp810") == calibration
    assert calibration.for_front_end("adc").airflow is None


@pytest.mark.parametrize("version", [1, 2])
def test_saving_reproduces_stored_document(saved_path, version):
    stored_text = (Path(__file__).parent / "data" / f"calibration-version-{version}.json").read_text()
    saved_path.write_text(stored_text)
    assert json.loads(save_calibration(load_calibration(BOARD)).read_text()) == json.loads(stored_text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "version 3.*upgrade"),
        ("0.5", "NaN", "is damaged"),
        ('"2"', '"11"', "is damaged"),
        ("}", "", "is damaged"),
        ('"sensors"', '"sensor"', "is damaged"),
        (BOARD, "another", "belongs to board another"),
    ],
)
def test_invalid_file_is_rejected_by_name(saved_path, old, new, message):
    saved_path.write_text(VERSION_1.replace(old, new))
    with pytest.raises(ChestwaveError, match=f"{BOARD}.json.*{message}"):
        load_calibration(BOARD)
