"""Each common dialect reads as the clean table, and an ambiguous one is rejected with its cause."""

import gzip

import numpy as np
import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.io.formats.table import cells
from chestwave.io.read import read_recording
from tests.io.tables import HEADER, assert_clean, rows, save, signals, text

CLEAN_TABLE = text()
DIALECTS = {
    "clean": CLEAN_TABLE,
    "semicolons": text(separator=";"),
    "tabs": text(separator="\t"),
    "bars": text(separator="|"),
    "aligned spaces": "  " + text(separator="   ").replace("\n", " \n  "),
    "spaces and units": text(["time (s)", "x (g)", "y (g)", "z (g)", "flow"], separator=" "),
    "spaces after commas": text(separator=", "),
    "decimal commas": text(separator=";").replace(".", ","),
    "decimal commas and spaces": text(separator=" ").replace(".", ","),
    "quoted decimal commas": text(body=[[f'"{cell.replace(".", ",")}"' for cell in row] for row in rows()]),
    "byte order mark": CLEAN_TABLE.encode("utf-8-sig"),
    "utf-16": CLEAN_TABLE.encode("utf-16"),
    "utf-16 without a byte order mark": CLEAN_TABLE.encode("utf-16-be"),
    "code page": ("Mesure à 20 °C\n" + CLEAN_TABLE).encode("cp1252"),
    "gzip": gzip.compress(CLEAN_TABLE.encode()),
    "windows": CLEAN_TABLE.replace("\n", "\r\n"),
    "old mac": CLEAN_TABLE.replace("\n", "\r"),
    "doubled line endings": CLEAN_TABLE.replace("\n", "\r\r\n"),
    "no final line ending": CLEAN_TABLE[:-1],
    "zeros after a power cut": CLEAN_TABLE + "\0" * 200_000,
    "title": "Breathing, day 2\n\nRate,80\nExported,2025-01-02 10:11:12\n" + CLEAN_TABLE,
    "padded title": "Subject,7,,,\n2025-01-02 10:11,,,,\n,,,,\n" + CLEAN_TABLE + ",,,,\n",
    "separator line": "sep=;\n" + text(separator=";"),
    "comments": "# made by hand\n" + text(body=[*rows()[:9], ["# 1", 2, 3, 4, 5], [" "], *rows()[9:]]),
    "header as a comment": "# " + text(separator=" "),
    "repeated header": text(body=[*rows()[:200], HEADER, *rows()[200:]]),
    "row of units": text(body=[["s", "g", "g", "g", "V"], *rows()]),
    "row of unknown units": text(body=[["-"] * 5, *rows()]),
    "groups above the header": "clock,chest,,,mask\n" + CLEAN_TABLE,
    "capitals and spaces": text([" TIME", "A1 X ", "A1 Y", "A1_Z", "Flow"]),
    "other order": text(HEADER[::-1], [row[::-1] for row in rows()]),
    "index and notes": text(
        ["", *HEADER, "note"], [[n, *row, '"a, b"' * (n % 9 == 0)] for n, row in enumerate(rows())]
    ),
    "notes only where there are some": text(
        [*HEADER, "note"], [r + ["hi"] * (n == 7) for n, r in enumerate(rows())]
    ),
    "trailing separator": CLEAN_TABLE.replace("\n", ",\n"),
    "typographic minus": CLEAN_TABLE.replace("-", "\N{MINUS SIGN}"),
    "exponents": text(body=[[f"{float(cell):.8E}" for cell in row] for row in rows()]),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialect_reads_as_the_clean_table(tmp_path, dialect):
    assert_clean(read_recording(save(tmp_path, DIALECTS[dialect])))


def test_clean_table_has_no_notice(tmp_path):
    recording = read_recording(str(save(tmp_path, CLEAN_TABLE)))
    assert (recording.notices, recording.name, recording.lost_frames) == ((), "table", 0)
    assert recording.acceleration_g.dtype == np.float32


def test_rows_and_line_numbers_continue_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "BLOCK_CHARACTERS", 1000)
    assert_clean(read_recording(save(tmp_path, CLEAN_TABLE)))
    body = rows()
    body[300][2] = "oops"
    assert "line 302 has 'oops' in column 3" in read_recording(save(tmp_path, text(body=body))).notices[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32"])
def test_encoding_is_detected_wherever_the_first_block_ends(tmp_path, monkeypatch, encoding):
    path = save(tmp_path, DIALECTS["typographic minus"].encode(encoding))
    for block_size in range(1000, 1060, 4):
        monkeypatch.setattr(cells, "BLOCK_CHARACTERS", block_size)
        assert_clean(read_recording(path))


@pytest.mark.parametrize("truncated_count", [3, 8, 12, 30])
def test_truncated_last_line_is_dropped(tmp_path, truncated_count):
    recording = read_recording(save(tmp_path, CLEAN_TABLE[:-truncated_count]))
    assert_clean(recording, samples=399)
    assert "cut short" in recording.notices[0]


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "inf", "#DIV/0!", "about 3", "-9999", "1e300"])
def test_invalid_cell_is_missing_and_other_columns_are_preserved(tmp_path, cell):
    body = rows()
    body[100][2] = cell
    recording = read_recording(save(tmp_path, text(body=body)))
    assert np.flatnonzero(np.isnan(recording.acceleration_g).all(axis=(1, 2))).tolist() == [100]
    assert np.isfinite(recording.reference.values).all()


@pytest.mark.parametrize("has_time", [True, False])
def test_malformed_line_becomes_a_gap(tmp_path, has_time):
    body = [row[not has_time :] for row in rows()]
    del body[100][1]
    recording = read_recording(save(tmp_path, text(HEADER[not has_time :], body)), rate_hz=80)
    assert (recording.samples, recording.lost_frames, recording.gaps[0].start_s) == (400, 1, 1.25)


@pytest.mark.parametrize(("mark", "separator"), [(",", "\t"), (".", ";")])
def test_thousands_separator_is_not_a_decimal_mark(tmp_path, mark, separator):
    body = [
        [f"{value:,}".replace(",", mark) for value in (20 * n, 150 + n % 3, -200, 1002)] for n in range(200)
    ]
    recording = read_recording(save(tmp_path, text(["time", "x", "y", "z"], body, separator)))
    assert recording.sample_rate_hz == 50
    np.testing.assert_allclose(recording.acceleration_g[-1, 0], [0.151, -0.2, 1.002], atol=1e-6)


INVALID_TABLES = {
    "empty": ("", "empty"),
    "blank": (" \n\n", "empty"),
    "header only": (text(body=[]), "no rows of numbers"),
    "one row": (text(body=rows(1)), "fewer than two rows"),
    "all NaN": (text(body=[[row[0], *["nan"] * 4] for row in rows()]), "empty or NaN"),
    "all empty": (text(body=[[row[0], *[""] * 4] for row in rows()]), "empty or NaN"),
    "binary": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1", "format is unknown"),
    "commas for both": (CLEAN_TABLE.replace(".", ","), "5 names, but the rows have 10"),
    "accountants' negatives": (CLEAN_TABLE.replace("-0.4", "(0.4"), "line 2 has"),
    "mixed decimal marks": (text(separator=";").replace("0.8000", "0,8000"), "one decimal mark"),
    "numbers turned into dates": (text(separator=";").replace("0.800000", "08.Jan"), "'08.Jan'"),
}


@pytest.mark.parametrize("case", INVALID_TABLES)
def test_invalid_table_is_rejected_with_its_cause(tmp_path, case):
    content, expected_error = INVALID_TABLES[case]
    with pytest.raises(ChestwaveError, match=f"^table.csv: .*{expected_error}"):
        read_recording(save(tmp_path, content))


def test_constant_table_is_read_with_a_notice(tmp_path):
    recording = read_recording(save(tmp_path, text(body=[[row[0], 0, 0, 1, 0] for row in rows()])))
    assert "constant" in recording.notices[0]


def test_sparse_column_is_interpolated_with_a_notice(tmp_path):
    body = [[*row[:4], row[4] if n % 4 == 0 else ""] for n, row in enumerate(rows(401))]
    recording = read_recording(save(tmp_path, text(body=body)))
    np.testing.assert_allclose(recording.reference.values, signals(recording.time_s)[:, 3], atol=2e-3)
    assert "interpolated flow" in recording.notices[0]
