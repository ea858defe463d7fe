import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.core.recording import Recording
from chestwave.estimation.model import apply_model
from chestwave.pipeline.model_file import load_model, save_model

VERSION_1_PATH = Path(__file__).parent / "data" / "model-v1.json"


def test_version_1_model_gives_the_same_volume():
    """The file says that 0.1 g on the z of sensor 5 is 0.6 L."""
    model = load_model(VERSION_1_PATH)
    acceleration_g = np.tile(model.gravity_g, (1200, 1, 1))
    acceleration_g[:, 0, 2] += 0.05 * np.sin(2 * np.pi * 0.25 * np.arange(1200) / 10)
    waveform = apply_model(model, Recording(acceleration_g, 10, (5, 7)))
    assert np.ptp(waveform.volume[500:700]) == pytest.approx(0.6, rel=0.01)
    assert (waveform.calibrated, model.cv_nmse, model.subject) == (True, 0.03, "S01")


def test_model_round_trips_over_an_earlier_one(tmp_path):
    model, path = load_model(VERSION_1_PATH), tmp_path / "new" / "model.json"
    save_model(model, path)
    save_model(model, path)
    np.testing.assert_equal(asdict(load_model(str(path))), asdict(model))


def test_save_never_replaces_another_kind_of_file(tmp_path):
    path = tmp_path / "night.csv"
    path.write_text("time,flow\n")
    with pytest.raises(ChestwaveError, match="is not a model"):
        save_model(load_model(VERSION_1_PATH), path)
    assert path.read_text() == "time,flow\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_model_with_a_byte_order_mark_loads(tmp_path, encoding):
    (tmp_path / "m.json").write_text(VERSION_1_PATH.read_text(), encoding=encoding, newline="\r\n")
    assert load_model(tmp_path / "m.json").sensors == (5, 7)


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda m: m.update(version=2), "version 2.*upgrade"),
        (lambda m: m.update(version=0), "version"),
        (lambda m: m.update(format="other"), "not a model"),
        (lambda m: m.update(calibrated="no"), "calibrated"),
        (lambda m: m.pop("cv_nmse"), "cv_nmse"),
        (lambda m: m.update(sensors=[]), "one sensor or more"),
        (lambda m: m.update(sensors=[3]), r"`object`, got `int`.*sensors\[0\]"),
        (lambda m: m["sensors"][1].update(position=5), "each once"),
        (lambda m: m["sensors"][0].update(weights=[1, 2]), r"length 3.*sensors\[0\].weights"),
        (lambda m: m["sensors"][0].update(weights=[1, 2, "3"]), r"got `str`.*weights\[2\]"),
        (lambda m: m["sensors"][0].update(gravity_g=[1, 2, float("nan")]), r"gravity_g\[2\]"),
        (lambda m: m.update(nmse=10**400), "nmse"),
        (lambda m: m.update(fitted_s=True), "fitted_s"),
        (lambda m: [row.update(weights=[0, 0, 0]) for row in m["sensors"]], "all zero"),
    ],
)
def test_invalid_model_is_rejected_with_the_cause(tmp_path, corrupt, message):
    content = json.loads(VERSION_1_PATH.read_text())
    corrupt(content)
    (tmp_path / "m.json").write_text(json.dumps(content))
    with pytest.raises(ChestwaveError, match=message):
        load_model(tmp_path / "m.json")


@pytest.mark.parametrize("data", [b"", b"\xff\xfe\x00\xd8\x01", b"[1]", VERSION_1_PATH.read_bytes()[:200]])
def test_other_file_is_not_loaded_as_a_model(tmp_path, data):
    (tmp_path / "m.json").write_bytes(data)
    with pytest.raises(ChestwaveError, match="not a model"):
        load_model(tmp_path / "m.json")
