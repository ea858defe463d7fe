import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from chestwave.io.output import (
    name_output_directories,
    to_json,
    write_atomically,
    write_csv,
    write_numeric_csv,
    write_text,
)
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import Torso


def test_failed_write_keeps_old_file_and_leaves_no_temporary_file(tmp_path):
    def write_and_fail(path):
        with write_atomically(path) as temporary_path:
            temporary_path.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(OSError, match=r"a\.txt"):
        write_and_fail(tmp_path / "a.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_csv_escapes_formulas_but_not_numbers(tmp_path):
    write_csv(tmp_path / "t.csv", {"text": ["=1+1", " @x", "-a", "fine"], "number": [-1.5, np.nan, None, 2]})
    assert (tmp_path / "t.csv").read_text() == "text,number\n'=1+1,-1.5\n' @x,\n'-a,\nfine,2\n"


def test_nan_is_empty_cell_or_null(tmp_path):
    write_numeric_csv(tmp_path / "t.csv", {"a": np.array([0.5, 1]), "b": np.array([np.nan, 2])})
    assert (tmp_path / "t.csv").read_text() == "a,b\n0.5,\n1,2\n"
    assert to_json(np.float32("nan")) == "null"


def test_long_numeric_table_has_same_layout_as_short_one(tmp_path, monkeypatch):
    monkeypatch.setattr("chestwave.io.output.MIN_PYARROW_ROW_COUNT", 1)
    write_numeric_csv(tmp_path / "t.csv", {"a": np.array([0.1, 1], np.float32), "b": np.array([np.inf, 2])})
    assert (tmp_path / "t.csv").read_text() == "a,b\n0.1,\n1,2\n"


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ("pp/P01/resp.csv pp/P02/resp.csv pp/P02/ecg.csv", "P01-resp P02-resp ecg"),
        (
            "P01/day1/resp.csv P01/day2/resp.csv P02/day1/resp.csv",
            "P01-day1-resp P01-day2-resp P02-day1-resp",
        ),
        ("x/a.csv y/A.cwr x-a-2.csv x-a.csv ...", "x-a y-A x-a-2 x-a-3 recording"),
        ("night.cwr night.edf old/night.cwr", "night-cwr night-edf old-night"),
        ("a.csv x/../a.csv", "a a-2"),
    ],
)
def test_inputs_with_same_stem_get_distinct_directories(inputs, expected):
    directories = name_output_directories(Path("out"), [Path(name) for name in inputs.split()])
    assert directories == [Path("out", name) for name in expected.split()]


def test_symlink_directory_is_not_named_after_target(tmp_path):
    (tmp_path / "night.cwr").symlink_to("MD5E-s1--0f3c.cwr")
    assert name_output_directories(Path("out"), [tmp_path / "night.cwr"]) == [Path("out/night")]


# The command is killed once its output holds data, while the importer's samples are spooled to disk.
KILLED_COMMAND = """
import os, signal, sys
from chestwave.cli.app import main
from chestwave.io import output
from chestwave.io.importing import timeline

assert timeline.MAX_IN_MEMORY_BYTES
timeline.MAX_IN_MEMORY_BYTES = 1
if sys.argv[1] == "named":
    output._open_unnamed_file = lambda directory: None
os.link = os.replace = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[2:])
"""


def run_killed_export(mode, source, target):
    environment = os.environ | {"TMPDIR": str(target.parent)}
    command = [sys.executable, "-c", KILLED_COMMAND, mode, "export", source, target]
    assert subprocess.run(command, env=environment, check=False).returncode == -signal.SIGKILL


@pytest.fixture
def source(cli, tmp_path):
    write_simulation(tmp_path / "a.cwr", Torso(), 10, sensors=(5,))
    cli("export", tmp_path / "a.cwr", tmp_path / "a.edf")
    (tmp_path / "out").mkdir()
    return tmp_path / "a.edf"


@pytest.mark.skipif(sys.platform != "linux", reason="needs O_TMPFILE")
@pytest.mark.parametrize("name", ["b.csv", "b.edf", "b_physio.tsv.gz"])
def test_killed_export_leaves_no_output_or_spool_file(source, tmp_path, name):
    run_killed_export("unnamed", source, tmp_path / "out" / name)
    assert os.listdir(tmp_path / "out") == []


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_partial_file_without_o_tmpfile_is_removed_by_next_export(cli, source, tmp_path):
    target = tmp_path / "out" / "b.edf"
    run_killed_export("named", source, target)
    (partial_path,) = target.parent.iterdir()
    assert partial_path.match("b.edf.*.partial")
    # As version 0.3 named it.
    target.with_name(f".{partial_path.suffixes[1][1:]}.b.edf").write_text("samples")
    assert cli("export", source, target).status == 0
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.skipif(sys.platform == "win32", reason="there an open handle protects the file")
def test_partial_file_of_running_writer_is_not_deleted(tmp_path):
    (partial_path := tmp_path / f"a.txt.{os.getppid()}.partial").touch()
    write_text(tmp_path / "a.txt", "text")
    assert sorted(tmp_path.iterdir()) == [tmp_path / "a.txt", partial_path]
