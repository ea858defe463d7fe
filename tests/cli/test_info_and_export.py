import json

import pytest

from chestwave.io.read import read_recording
from tests.io.tables import assert_clean, rows, save, text


def test_info_has_the_documented_keys(cli, tmp_path):
    description = json.loads(cli("info", save(tmp_path, text(body=rows()[:80] + rows()[120:])), "--json").out)
    expected = {"samples": 400, "duration_s": 5, "sample_rate_hz": 80, "sensors": [1], "lost_frames": 40}
    assert expected.items() <= description.items()
    assert description["gaps"] == [{"start_s": 1, "end_s": 1.5}]


def test_info_lists_assumptions_and_prints_no_escape_code(cli, tmp_path):
    path = save(tmp_path, text(["n", "x", "y", "z", "Nasal \x1b[2J[red]"]))
    outcome = cli("info", path, "--rate", 80)
    assert "400 samples at 80 Hz" in outcome.out
    assert "as the flow reference" in outcome.out
    assert "\x1b" not in outcome.out


@pytest.mark.parametrize(
    "arguments", [["absent.csv"], ["table.csv", "--units", "ft"], ["table.csv", "--reference-offset", 1]]
)
def test_invalid_input_is_a_one_line_error(cli, tmp_path, arguments):
    save(tmp_path, text())
    outcome = cli("info", tmp_path / arguments[0], *arguments[1:])
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (1, "", 1)


def test_export_joins_a_reference_with_separate_read_options(cli, tmp_path):
    phone = save(tmp_path, text(None, [row[:4] for row in rows()]))
    mask = save(tmp_path, text(None, [row[4:] for row in rows()]), "mask.txt")
    flags = ["--reference", mask, "--reference-rate=80", "--reference-columns=flow", "--reference-offset=0"]
    assert cli("export", phone, tmp_path / "both.csv", *flags).status == 0
    joined = read_recording(tmp_path / "both.csv")
    assert_clean(joined, reference=False)
    assert joined.reference.values == pytest.approx([float(row[4]) for row in rows()], abs=2e-3)


def test_export_replaces_a_file_only_when_forced_and_never_its_input(cli, tmp_path):
    source, existing = save(tmp_path, text()), save(tmp_path, "original", "existing.edf")
    assert "--force" in cli("export", source, existing).err
    assert existing.read_text() == "original"
    assert cli("export", source, existing, "--force").status == 0
    assert read_recording(existing).samples == 400
    (tmp_path / "link.csv").hardlink_to(source)
    for alias in (source, tmp_path / "link.csv"):
        assert "part of the input" in cli("export", source, alias, "--force").err
    assert source.read_text() == text()


def test_unknown_export_suffix_lists_the_formats(cli, tmp_path):
    assert "_physio.tsv.gz" in cli("export", save(tmp_path, text()), tmp_path / "out.mat").err
