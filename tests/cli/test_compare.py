import json
from dataclasses import replace

import numpy as np
import pytest

from chestwave import analyze
from chestwave.core.errors import ChestwaveError
from chestwave.core.progress import track_progress
from chestwave.core.recording import Reference
from chestwave.estimation.methods import ESTIMATION_METHODS
from chestwave.io.read import read_recording
from chestwave.measures.rate_methods import RATE_METHODS
from chestwave.simulation.simulate import simulate_recording, write_simulation
from chestwave.simulation.torso import Torso
from chestwave.study.method_ranking import compare_methods, score_rate_errors


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("compare") / "sitting.cwr"
    write_simulation(path, Torso(2), 60, sensors=(2, 5, 7))
    return path


def make_recording(seconds):
    return simulate_recording(Torso(2), seconds, sensors=(5,), sample_rate_hz=10)


def test_every_method_is_ranked_with_the_values_of_analyze(cli, path):
    outcome = cli("compare", path, "--json", "--sensors", "5,7", "--window", "20")
    ranking = json.loads(outcome.out)
    assert (outcome.status, ranking["sensors"], ranking["windows"]) == (0, [5, 7], 3)
    rows = {row["method"]: row for row in ranking["waveforms"]}
    assert rows.keys() == ESTIMATION_METHODS.keys()
    errors = [row["cv_nmse"] or row["nmse"] for row in rows.values()]
    assert errors == sorted(errors)
    assert rows["mmse"]["cv_nmse"] > rows["mmse"]["nmse"]
    assert rows["pca"]["nmse"] == pytest.approx(
        analyze(read_recording(path), method="pca", sensors=(5, 7)).score.nmse
    )
    assert rows["rss"]["relative_snr_db"] < -5 < rows["pca"]["relative_snr_db"]
    assert {(row["method"], row["rate_method"]) for row in ranking["rates"]} == {
        (name, rate) for name in ESTIMATION_METHODS if name != "mmse" for rate in ("auto", *RATE_METHODS)
    }
    assert ranking["rates"][0]["right"] == 1
    assert ranking["rates"][-1]["method"] == "rss"


def test_tables_list_every_method_within_80_columns(cli, path):
    outcome = cli("compare", path, "--sensors", "5")
    assert all(
        name in outcome.out for name in (*ESTIMATION_METHODS, *RATE_METHODS, "cross-validated", "not blind")
    )
    assert max(map(len, outcome.out.splitlines())) <= 80


def test_invalid_option_is_a_one_line_error(cli, path):
    outcome = cli("compare", path, "--window", "0")
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    assert "window" in outcome.err


def test_withheld_window_is_neither_right_nor_wrong():
    assert score_rate_errors(np.array([0, -2, 4, np.nan])) == (0.5, 0.25, 2)
    assert score_rate_errors(np.array([np.nan])) == (0, 0, None)


def test_failing_method_does_not_stop_the_others():
    ranking = compare_methods(make_recording(8))
    assert len(ranking.waveforms) == len(ESTIMATION_METHODS) - 1
    assert any(notice.startswith("left out mmse") for notice in ranking.notices)


def test_methods_report_progress_in_consecutive_ranges():
    fractions = []
    with track_progress(fractions.append):
        compare_methods(make_recording(8))
    method_indices = [int(fraction * len(ESTIMATION_METHODS)) for fraction in fractions]
    assert method_indices == sorted(method_indices)
    assert set(method_indices) == set(range(len(ESTIMATION_METHODS)))


def test_reference_without_breaths_ranks_no_rates():
    noise = Reference(np.random.default_rng(0).normal(size=300), "flow")
    ranking = compare_methods(replace(make_recording(30), reference=noise))
    assert (ranking.windows, ranking.rates) == (0, ())
    assert "cannot be ranked" in ranking.notices[-1]


def test_sensors_and_a_reference_are_required():
    with pytest.raises(ChestwaveError, match="no reference"):
        compare_methods(replace(make_recording(30), reference=None))
    with pytest.raises(ChestwaveError, match="no live sensor"):
        compare_methods(make_recording(30).select([]))
