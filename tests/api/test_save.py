"""Saving results and recordings through the Python API."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import chestwave
from chestwave import ChestwaveError

TABLES = ["waveform", "rates", "breaths", "pauses", "posture", "asynchrony"]


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def assert_matches_csv(table, path):
    """Assert that `table` has the columns of the file at `path`, and its values up to rounding."""
    frame = table.to_pandas()
    text_columns = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    stored = pd.read_csv(path, dtype=dict.fromkeys(text_columns, str)).fillna(dict.fromkeys(text_columns, ""))
    assert len(frame)
    pd.testing.assert_frame_equal(frame, stored, check_dtype=False, atol=0.051)


@pytest.mark.parametrize("command", ["analyze", "placement"])
def test_save_writes_what_the_command_writes(recording, cli, tmp_path, command):
    (path,) = chestwave.write(recording.between(0, 70), tmp_path / "a.edf")
    assert cli(command, path, "--out", tmp_path / "command").status == 0
    directory = getattr(chestwave, command)(chestwave.read(path)).save(str(tmp_path / "new" / "directory"))
    assert "report.html" in read_files(directory)
    assert read_files(directory) == read_files(tmp_path / "command" / "a")


@pytest.fixture(scope="module")
def saved_directory(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("saved"), report=False)


@pytest.mark.parametrize("name", TABLES)
def test_dataframe_matches_its_csv_file(result, saved_directory, name):
    assert_matches_csv(getattr(result, name), saved_directory / f"{name}.csv")


def test_reference_and_placement_dataframes_match_their_csv_files(
    result, saved_directory, placement_result, tmp_path
):
    assert_matches_csv(result.reference.pauses, saved_directory / "reference_pauses.csv")
    placement_result.save(tmp_path, report=False)
    assert_matches_csv(placement_result, tmp_path / "subsets.csv")
    assert_matches_csv(placement_result.best, tmp_path / "best.csv")


def test_pauses_and_health_are_tuples(result):
    for rows in (result.pauses, result.measures.pauses, result.health):
        builtin_tuple = tuple(rows)
        assert isinstance(rows, tuple)
        assert (rows, repr(rows), hash(rows), rows + builtin_tuple) == (
            builtin_tuple,
            repr(builtin_tuple),
            hash(builtin_tuple),
            builtin_tuple * 2,
        )
        assert pickle.loads(pickle.dumps(rows)).to_pandas().equals(rows.to_pandas())
    assert result.health.to_pandas().to_dict("records") == [vars(row) for row in result.health]


def test_empty_table_retains_its_columns_and_dtypes(result):
    empty = replace(result, measures=replace(result.measures, pauses=()), health=())
    for name in ("pauses", "health"):
        frame = getattr(empty, name).to_pandas()
        assert getattr(empty, name) == ()
        assert frame.dtypes.equals(getattr(result, name).to_pandas().dtypes)


def test_save_rejects_other_results_and_a_file_path(result, placement_result, tmp_path):
    placement_result.save(tmp_path, report=False)
    with pytest.raises(ChestwaveError, match="results of `placement`"):
        result.save(tmp_path, report=False)
    with pytest.raises(ChestwaveError, match="give a directory"):
        result.save(tmp_path / "summary.json")


@pytest.mark.parametrize("name", ["a.csv", "a.edf", "a_physio.tsv.gz"])
def test_write_round_trips_and_replaces_only_with_overwrite(recording, tmp_path, name):
    path = chestwave.write(recording, str(tmp_path / name))[0]
    with pytest.raises(ChestwaveError, match="exists"):
        chestwave.write(recording.between(0, 10), path)
    restored = chestwave.read(path)
    assert (restored.markers, restored.gaps) == (recording.markers, recording.gaps)
    np.testing.assert_allclose(restored.acceleration_g, recording.acceleration_g, atol=1e-4)
    chestwave.write(recording.between(0, 10), path, overwrite=True)
    assert chestwave.read(path).duration_s == 10


def test_tilde_expands_to_the_home_directory(recording, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert chestwave.write(recording, "~/a.edf") == [tmp_path / "a.edf"]


def test_invalid_argument_of_write_or_placement_is_named(recording, tmp_path):
    with pytest.raises(ChestwaveError, match="give a Recording"):
        chestwave.write(tmp_path / "a.csv", recording)
    with pytest.raises(ChestwaveError, match="sensor 0"):
        chestwave.write(replace(recording, sensors=(0, 1, 2)), tmp_path / "a.edf")
    with pytest.raises(ChestwaveError, match="give a Recording"):
        chestwave.placement("a.cwr")
    with pytest.raises(ChestwaveError, match="no reference"):
        chestwave.placement(replace(recording, reference=None))
    assert list(tmp_path.iterdir()) == []
