import csv
import json
import re
import socket
from dataclasses import replace

import pytest

import chestwave
from chestwave.core.annotations import Span
from chestwave.io.formats.table.write import write_recording_csv
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import Torso

MANIFEST = """file,subject,posture
0.cwr,=1+1,<i>lying $x^$
broken.cwr,b,<i>lying $x^$
1.cwr,c,<i>lying $x^$
absent.cwr,d,sitting
"""


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    directory = tmp_path_factory.mktemp("cohort")
    for seed in range(2):
        write_simulation(directory / f"{seed}.cwr", Torso(seed), 35, sensors=(4, 5))
    (directory / "broken.cwr").write_bytes(b"\0\1\2" * 50)
    (directory / "manifest.csv").write_text(MANIFEST)
    return directory / "manifest.csv"


def test_invalid_files_are_reported_the_others_are_used_and_names_are_escaped(cli, manifest, tmp_path):
    outcome = cli("study", manifest, "--out", tmp_path, "--jobs", 1)
    assert outcome.status == 1
    assert "2 of 4 recordings used" in outcome.out
    assert "only 2 subjects" in outcome.err
    assert "count from 1" not in outcome.err
    summary = json.loads((tmp_path / "summary.json").read_text())
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [failure["file"] for failure in summary["failures"]] == ["broken.cwr", "absent.cwr"]
    for name in ("broken.cwr", "absent.cwr"):
        assert name in outcome.err
        assert name in page
    assert summary["postures"]["<i>lying $x^$"]["recommended"] == [4, 5]
    assert "use two sensors, at positions 4 and 5 (" in outcome.out
    assert "Two sensors, at positions 4 and 5" in page
    assert re.search(
        r"lowest NMSE is (one sensor, at position [45]|two sensors, at positions 4 and 5)\.", page
    )
    assert "&lt;i&gt;lying" in page
    assert "<i>lying" not in page
    assert "other than the defaults" not in page
    assert [row["subject"] for row in read_rows(tmp_path / "recordings.csv")] == ["'=1+1", "c", "b", "d"]


@pytest.mark.parametrize("other_rows", ["", "0.cwr,b,lying\n"])
def test_recording_without_a_reference_gets_a_row_and_no_placement(cli, manifest, tmp_path, other_rows):
    torso = Torso(2, posture="supine", pauses=[Span(60, 80)])
    write_simulation(manifest.parent / "home.cwr", torso, 180, sensors=(2, 8), reference=False)
    (manifest.parent / "home.csv").write_text(f"file,subject,posture\nhome.cwr,a,lying\n{other_rows}")
    outcome = cli("study", manifest.parent / "home.csv", "--out", tmp_path, "--jobs", 1)
    assert outcome.status == 0
    assert "in home.cwr: there is no reference" in outcome.err
    row = read_rows(tmp_path / "recordings.csv")[0]
    assert float(row["rate_bpm"]) == pytest.approx(15, abs=1)
    assert (row["pauses"], row["pauses_per_h"], row["shallow_episodes"], row["error"]) == ("1", "20", "0", "")
    assert "home.cwr,a,lying,,,supine,180," in (tmp_path / "measured_postures.csv").read_text()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "not an apnoea index" in page
    assert ("Rate against the reference" in page) == (tmp_path / "agreement.csv").exists() == bool(other_rows)
    assert not other_rows or "home.cwr" not in (tmp_path / "best_subsets.csv").read_text()


@pytest.fixture(scope="module")
def pause_manifest(tmp_path_factory):
    """One recording at 15 breaths per minute, with a pause of 15 s."""
    directory = tmp_path_factory.mktemp("pause")
    write_simulation(directory / "a.cwr", Torso(1, pauses=[Span(40, 55)]), 100, sensors=(5,))
    (directory / "manifest.csv").write_text("file,subject,posture\na.cwr,a,sitting\n")
    return directory / "manifest.csv"


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--min-pause 25", {"min_pause_s": 25.0}),
        ("--window 12 --rate-method peak-count", {"window_s": 12.0, "rate_method": "peak-count"}),
        ("--min-quality 1", {"min_quality": 1.0}),
        ("--rate-range 40-90", {"rate_range_bpm": (40.0, 90.0)}),
    ],
)
def test_analysis_options_take_effect_and_are_stated(cli, pause_manifest, tmp_path, flags, options):
    outcome = cli("study", pause_manifest, "--out", tmp_path, "--no-report", *flags.split())
    recording = chestwave.read(pause_manifest.with_name("a.cwr"))
    expected, default = chestwave.analyze(recording, **options), chestwave.analyze(recording)
    (row,) = read_rows(tmp_path / "recordings.csv")
    actual = (float(row["rate_bpm"] or 0), int(row["pauses"]))
    assert actual == pytest.approx((expected.rate_bpm or 0, len(expected.pauses)), abs=0.006)
    assert actual != pytest.approx((default.rate_bpm, len(default.pauses)), abs=0.006)
    auto_trial = read_rows(tmp_path / "methods.csv")[-1]
    assert float(auto_trial["nmse"]) == pytest.approx(expected.score.nmse, rel=0.001)
    notice = json.loads((tmp_path / "summary.json").read_text())["notices"][0]
    assert notice.endswith(", ".join(f"{name} = {value}" for name, value in options.items()))
    assert notice in outcome.err


def test_method_is_not_an_option_since_the_tables_label_the_estimate_auto(cli, pause_manifest, tmp_path):
    outcome = cli("study", pause_manifest, "--out", tmp_path, "--method", "mmse")
    assert (outcome.status, list(tmp_path.iterdir())) == (2, [])


def test_dask_cluster_gives_the_same_tables(cli, manifest, cluster, tmp_path):
    cluster_options = ("--no-report", "--scheduler", cluster.scheduler_address)
    outcome = cli("study", manifest, "--out", tmp_path / "dask", *cluster_options)
    assert cluster.scheduler.n_tasks == 6
    assert (
        outcome.status
        == cli("study", manifest, "--out", tmp_path / "local", "--no-report", "--jobs", 1).status
    )
    local, remote = (
        {p.name: p.read_text() for p in (tmp_path / name).iterdir()} for name in ("local", "dask")
    )
    assert "methods.csv" in local
    assert local == remote


@pytest.mark.parametrize(
    ("scheme", "message"), [("tcp", "no Dask"), ("http", "no Dask"), ("tls", "certificates")]
)
def test_absent_scheduler_is_a_one_line_error(cli, manifest, tmp_path, monkeypatch, scheme, message):
    pytest.importorskip("distributed")
    monkeypatch.setattr("chestwave.pipeline.cluster.CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as bound_socket:
        bound_socket.bind(("127.0.0.1", 0))
        address = f"{scheme}://127.0.0.1:{bound_socket.getsockname()[1]}"
        outcome = cli("study", manifest, "--out", tmp_path, "--scheduler", address)
    assert outcome.status == 1
    assert message in outcome.err
    assert outcome.err.count("\n") == 1


def test_sequential_sensor_numbers_get_a_notice(cli, manifest, tmp_path):
    single = chestwave.read(manifest.parent / "0.cwr").select([4])
    write_recording_csv(
        replace(single, sensors=(1,), standard_mounting=False, metadata={}), tmp_path / "phone.csv"
    )
    (tmp_path / "m.csv").write_text("file,subject,posture\nphone.csv,a,lying\n")
    assert "count from 1" in cli("study", tmp_path / "m.csv", "--out", tmp_path / "out", "--no-report").err


def test_manifest_is_never_overwritten_by_a_result(cli, tmp_path):
    (tmp_path / "recordings.csv").write_text(MANIFEST)
    assert "overwrite" in cli("study", tmp_path / "recordings.csv", "--out", tmp_path).err
    assert (tmp_path / "recordings.csv").read_text() == MANIFEST


def test_cohort_without_a_usable_file_writes_no_results(cli, tmp_path):
    (tmp_path / "m.csv").write_text("file,subject,posture\nabsent.cwr,,lying\n")
    outcome = cli("study", tmp_path / "m.csv", "--out", tmp_path / "out")
    assert outcome.status == 1
    assert "line 2 of the manifest has no subject" in outcome.err
    assert not list((tmp_path / "out").iterdir())
