import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from chestwave import Span
from chestwave.cli import batch
from chestwave.cli.options import SETTINGS_OPTIONS
from chestwave.estimation.methods import ESTIMATION_METHODS
from chestwave.measures.rate_methods import RATE_METHODS
from chestwave.pipeline.settings import AnalysisSettings
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import Torso


@pytest.fixture(scope="module")
def breath_hold_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("in") / "hold.cwr"
    write_simulation(path, Torso(1, pauses=[Span(60, 90)]), 120, sensors=(1, 4, 5, 7))
    return path


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def read_summary(directory):
    return json.loads((directory / "summary.json").read_text())


def test_documented_files_and_columns_are_written(cli, breath_hold_path, tmp_path):
    assert cli("analyze", breath_hold_path, "--out", tmp_path, "--sensors", "4,5,7").status == 0
    directory = tmp_path / "hold"
    summary = read_summary(directory)
    assert (summary["method"], summary["sensors"], summary["duration_s"]) == ("auto", [4, 5, 7], 120)
    assert summary["rate_bpm"] == pytest.approx(summary["reference"]["rate_bpm"], abs=0.2)
    assert summary["nmse"] < 0.1
    assert summary["settings"]["window_s"] == 30
    assert list(read_rows(directory / "waveform.csv")[0]) == ["time", "flow", "volume"]
    assert ",".join(read_rows(directory / "breaths.csv")[0]) == "onset_s,ti_s,te_s,ttot_s,amplitude,quality"
    withheld = read_rows(directory / "rates.csv")[2]
    assert (withheld["start_s"], withheld["rate_bpm"], withheld["reason"]) == ("60", "", "pause")
    (pause,) = read_rows(directory / "pauses.csv")
    assert (float(pause["start_s"]), float(pause["end_s"])) == pytest.approx((60, 90), abs=1)
    assert (directory / "report.html").exists()


def test_invalid_file_gets_one_line_and_the_others_get_separate_directories(cli, breath_hold_path, tmp_path):
    (tmp_path / "empty.csv").touch()
    result = cli(
        "analyze",
        tmp_path / "empty.csv",
        breath_hold_path,
        breath_hold_path,
        "--out",
        tmp_path / "out",
        "--no-report",
    )
    assert result.status == 1
    assert [line for line in result.err.splitlines() if "empty.csv" in line] == result.err.splitlines()[:1]
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["hold", "hold-2"]


def test_stale_result_file_is_removed(cli, breath_hold_path, tmp_path):
    (tmp_path / "hold").mkdir()
    (tmp_path / "hold" / "report.html").touch()
    cli("analyze", breath_hold_path, "--out", tmp_path, "--no-report")
    assert not (tmp_path / "hold" / "report.html").exists()


def test_saved_model_gives_volumes_without_the_mask(cli, breath_hold_path, tmp_path):
    model, later = tmp_path / "model.json", tmp_path / "later.cwr"
    fitted = cli(
        "analyze", breath_hold_path, "--out", tmp_path, "--no-report", "--save-model", model, "--fit", "0-60"
    )
    assert "cross-validated" in fitted.out
    torso = Torso(1, rate_bpm=24, tidal_volume_l=0.8)
    write_simulation(later, torso, 90, sensors=(1, 4, 5, 7), reference=False)
    assert cli("analyze", later, "--out", tmp_path, "--no-report", "--model", model).status == 0
    summary = read_summary(tmp_path / "later")
    assert summary["tidal_volume_l"] == pytest.approx(0.8, rel=0.15)
    assert summary["minute_ventilation_l_min"] == pytest.approx(0.8 * 24, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [["--method", "x"], ["--sensors", "11"], ["--window", "-1"], ["--fit", "0-9"], ["--normal", "9"]],
)
def test_invalid_option_is_reported_once_for_all_files(cli, breath_hold_path, tmp_path, options):
    result = cli("analyze", breath_hold_path, breath_hold_path, "--out", tmp_path, *options)
    assert (result.status, result.err.count("\n")) == (1, 1)


@pytest.mark.parametrize(("name", "nmse", "samples"), [("regular", 0.1192, 53), ("holds", 0.2274, 50)])
def test_mmse_gives_the_expected_errors(cli, real_data, tmp_path, name, nmse, samples):
    path = real_data / f"recordings/rig/{name}.csv"
    cli("analyze", path, "--method", "mmse", "--out", tmp_path, "--no-report")
    summary = read_summary(tmp_path / name)
    assert summary["nmse"] == pytest.approx(nmse, abs=0.001)
    assert summary["delay_s"] == samples / 80
    assert summary["cv_nmse"] > summary["nmse"]


def test_help_lists_every_method():
    assert all(name in SETTINGS_OPTIONS["method"].help for name in ESTIMATION_METHODS)
    assert all(name in SETTINGS_OPTIONS["rate_method"].help for name in RATE_METHODS)


def test_option_defaults_equal_the_settings_defaults():
    defaults = {name: option.default for name, option in SETTINGS_OPTIONS.items()}
    assert defaults | {"inhale_at_s": ()} == vars(AnalysisSettings())


def test_worker_count_does_not_change_the_output(cli, breath_hold_path, tmp_path):
    write_simulation(short := tmp_path / "short.cwr", Torso(2), 40, sensors=(5,))
    (invalid_path := tmp_path / "bad.cwr").write_text("nothing")
    outcomes, written = [], []
    for jobs in (1, 2):
        files = breath_hold_path, invalid_path, short, tmp_path / "absent.csv", short
        out = tmp_path / "out"
        outcomes.append(cli("analyze", *files, "--out", out, "--no-report", "--jobs", jobs))
        written.append({path: path.read_bytes() for path in out.glob("*/*.csv")})
        shutil.rmtree(out)
    assert outcomes[0] == outcomes[1]
    assert written[0] == written[1] != {}
    assert [line.split(":")[0] for line in outcomes[1].out.splitlines()] == ["hold.cwr", *["short.cwr"] * 2]
    assert (outcomes[1].status, outcomes[1].err.count("error: ")) == (1, 2)


@pytest.mark.parametrize(
    ("megabytes", "method", "worker_count"),
    [
        ([0.3] * 3, "auto", 1),
        ([0.3] * 200, "auto", 8),
        ([170, 0.3], "auto", 1),
        ([170] * 20, "auto", 8),
        ([1500] * 20, "auto", 3),
        ([1500] * 20, "pca", 1),
    ],
)
def test_worker_count_depends_on_time_saved_and_memory(monkeypatch, megabytes, method, worker_count):
    monkeypatch.setattr("chestwave.pipeline.executors.get_core_count", lambda: 8)
    monkeypatch.setattr("chestwave.pipeline.executors.get_memory_bytes", lambda: 8e9)
    monkeypatch.setattr(batch, "_get_size_bytes", lambda path: float(path.stem) * 1e6)
    job = batch.AnalysisJob({}, AnalysisSettings(method))
    assert job.choose_worker_count([Path(f"{size}.cwr") for size in megabytes]) == worker_count


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize("has_started", [False, True])
def test_sigint_stops_the_workers_without_a_traceback(breath_hold_path, tmp_path, has_started):
    command = [
        sys.executable,
        "-m",
        "chestwave",
        "analyze",
        *[breath_hold_path] * 300,
        "--out",
        tmp_path,
        "--jobs",
        "2",
    ]
    with subprocess.Popen(
        [*command, "--no-report"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
    ) as process:
        # The resource tracker, two workers and, on Linux, the fork server.
        child_count = 4 if sys.platform == "linux" else 3
        while (
            len(children := psutil.Process(process.pid).children(recursive=True)) < child_count
            and process.poll() is None
        ):
            time.sleep(0.02)
        if has_started:
            process.stdout.readline()
        os.killpg(process.pid, signal.SIGINT)
        _, err = process.communicate()
    assert (process.returncode, b"Traceback" in err, len(children)) == (130, False, child_count)
    assert len(list(tmp_path.iterdir())) < 300
    assert not list(tmp_path.glob("*/.*"))


def test_dask_cluster_gives_the_same_output(cli, breath_hold_path, cluster, tmp_path):
    (invalid_path := tmp_path / "bad.cwr").write_text("nothing")
    outcomes, written, out = [], [], tmp_path / "out"
    for executor_options in (("--jobs", 1), ("--scheduler", cluster.scheduler_address)):
        outcomes.append(
            cli("analyze", breath_hold_path, invalid_path, "--out", out, "--no-report", *executor_options)
        )
        written.append({path: path.read_bytes() for path in out.glob("*/*.*")})
        shutil.rmtree(out)
    assert cluster.scheduler.n_tasks == 2
    assert written[0] == written[1] != {}
    assert [(o.status, o.out, "error: bad.cwr" in o.err) for o in outcomes] == [
        (1, outcomes[0].out, True)
    ] * 2
