import csv
import json

import numpy as np
import pytest

from chestwave import Recording, Reference
from chestwave.io.formats.table.write import write_recording_csv
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import Torso


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_every_subset_is_listed_and_the_summary_agrees_with_analyze(cli, tmp_path):
    write_simulation(tmp_path / "a.cwr", Torso(), 40, sensors=(4, 5, 10), subject="<b>Jo</b>")
    assert cli("placement", tmp_path / "a.cwr", "--out", tmp_path / "p").status == 0
    cli("analyze", tmp_path / "a.cwr", "--method", "mmse", "--no-report", "--out", tmp_path / "m")
    subsets = read_rows(tmp_path / "p/a/subsets.csv")
    assert sorted(row["sensors"] for row in subsets) == ["10", "4", "4 10", "4 5", "4 5 10", "5", "5 10"]
    summary, expected = (json.loads((tmp_path / name / "a/summary.json").read_text()) for name in "pm")
    for key in ("method", "sensors", "duration_s", "nmse", "cv_nmse", "delay_s"):
        assert summary[key] == pytest.approx(expected[key])
    assert [" ".join(map(str, best["sensors"])) for best in summary["best"]] == [
        subsets[n]["sensors"] for n in (0, 3, 6)
    ]
    page = (tmp_path / "p/a/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Jo" in page
    assert "<b>Jo" not in page


def test_invalid_files_are_reported_and_the_other_workers_continue(cli, tmp_path):
    write_simulation(tmp_path / "good.cwr", Torso(), 30)
    write_simulation(tmp_path / "maskless.cwr", Torso(), 30, sensors=(5,), reference=False)
    files = [tmp_path / name for name in ("absent.csv", "maskless.cwr", "good.cwr")]
    outcome = cli("placement", *files, "--out", tmp_path, "--jobs", 2, "--no-report", "--sensors", "5")
    absent, maskless = outcome.err.splitlines()
    assert outcome.status == 1
    assert "absent.csv" in absent
    assert "maskless.cwr: there is no reference" in maskless
    assert sorted(path.name for path in (tmp_path / "good").iterdir()) == [
        "best.csv",
        "subsets.csv",
        "summary.json",
    ]
    assert [row["sensors"] for row in read_rows(tmp_path / "good/subsets.csv")] == ["5"]


def test_poor_fit_recommends_no_subset_and_sequential_sensors_get_no_torso(cli, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, (1200, 7))
    gravity_g = np.add(noise[:, :6].reshape(-1, 2, 3), [0, 0, 1])
    write_recording_csv(
        Recording(gravity_g, 20, (1, 2), reference=Reference(noise[:, 6], "flow")), tmp_path / "a.csv"
    )
    outcome = cli("placement", tmp_path / "a.csv", "--out", tmp_path)
    assert "no set of sensors will do" in outcome.out
    assert json.loads((tmp_path / "a/summary.json").read_text())["enough"] is None
    page = (tmp_path / "a/report.html").read_text(encoding="utf-8")
    assert "no subset fits" in page
    assert "torso" not in page


def test_position_of_a_single_sensor_does_not_read_as_a_count(cli, tmp_path):
    write_simulation(tmp_path / "a.cwr", Torso(), 30, sensors=(9,))
    assert cli("placement", tmp_path / "a.cwr", "--out", tmp_path).status == 0
    page = (tmp_path / "a/report.html").read_text(encoding="utf-8")
    assert '<p class="value">One sensor, at position 9 ' in page
    assert "sensors 9" not in page


def test_results_of_another_command_are_not_replaced(cli, tmp_path):
    write_simulation(tmp_path / "a.cwr", Torso(), 30, sensors=(5,))
    arguments = tmp_path / "a.cwr", "--out", tmp_path, "--no-report"
    assert [cli("placement", *arguments).err for _ in range(2)] == ["", ""]
    assert "holds the results of `placement`" in cli("analyze", *arguments).err
    assert cli("analyze", *arguments, "--force").status == 0
    assert "holds the results of `analyze`" in cli("placement", *arguments).err
