"""Reading corrections: spreadsheet variants, ambiguous times, format versions and limits."""

import csv
from dataclasses import replace
from itertools import repeat
from pathlib import Path

import pandas as pd
import pytest

from chestwave import ChestwaveError, Span
from chestwave.pipeline.corrections import MAX_ROW_COUNT, Correction
from chestwave.pipeline.corrections_file import (
    MAX_FILE_BYTES,
    attribute_corrections,
    read_corrections,
    to_corrections,
    write_corrections,
)

HEADER = "start_s,end_s,action,kind,note\n"


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_table(directory, text, encoding="utf-8"):
    (path := directory / "corrections.csv").write_bytes(text.encode(encoding))
    return path


def write_exclusions(directory, delimiter, *rows):
    """Each of `rows` has the start and the end of an exclusion."""
    lines = [f"start_s{delimiter}end_s{delimiter}action", *(f"{row}{delimiter}exclude" for row in rows)]
    (path := directory / "corrections.csv").write_text("\n".join(lines), encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("delimiter", "rows", "expected"),
    [
        (";", ["3.600;4.200"], "write 3600 if '.' separates thousands, or 3.6000"),
        (";", ["3,600;4,200"], "write 3600 if ',' separates thousands, or 3,6000"),
        ("\t", ["900\t4.200 s"], "end_s is '4.200 s'"),
        (",", ['"3,600","4,200"'], "start_s is '3,600'"),
        (";", ["3.600;4.200", "1,5;20.5"], "start_s is '3.600'"),
        (";", ["0,041666667;0,048611111"], "fractions of a day"),
        (",", ["0.25,0.5"], "fractions of a day"),
        (",", ["0,4.17E-02"], "fractions of a day"),
        (",", ["0.9791667,1.0208333"], "fractions of a day"),
    ],
)
def test_ambiguous_time_is_rejected_with_its_line_and_cause(tmp_path, delimiter, rows, expected):
    with pytest.raises(ChestwaveError, match=r"line 2: .*ambiguous") as error:
        read_corrections(write_exclusions(tmp_path, delimiter, *rows))
    assert expected in str(error.value)


@pytest.mark.parametrize(
    ("delimiter", "rows", "expected_s"),
    [
        (";", ["3.600;4.200", "10,5;20"], (3600, 4200)),
        (",", ["3.600,4.200", '"10,5",20'], (3600, 4200)),
        (";", ["3.600,5;4.200,25"], (3600.5, 4200.25)),
        (";", ["3,600.5;4,200.25"], (3600.5, 4200.25)),
        (";", ["3'600;4\N{NARROW NO-BREAK SPACE}200"], (3600, 4200)),
        (";", ["3.6000;4,2000"], (3.6, 4.2)),
        (";", ["60,125;80,5"], (60.125, 80.5)),
        ("\t", ["60.125\t80.250", "1000.000\t1020.000"], (60.125, 80.25)),
        (",", ["60.125,80.250"], (60.125, 80.25)),
        (",", ["0,0.5 s"], (0, 0.5)),
        (",", ["0:00:00,0:00:00.5"], (0, 0.5)),
        (",", ["0,1"], (0, 1)),
    ],
)
def test_unambiguous_time_is_parsed(tmp_path, delimiter, rows, expected_s):
    row = read_corrections(write_exclusions(tmp_path, delimiter, *rows))[0]
    assert (row.start_s, row.end_s) == expected_s


def test_written_file_is_never_ambiguous(tmp_path):
    rows = (
        Correction(0, 0.5, "exclude"),
        Correction(0.04167, 0.05, "exclude"),
        Correction(3.125, 4.375, "exclude"),
    )
    write_corrections(path := tmp_path / "corrections.csv", rows)
    assert read_corrections(path) == rows


def test_viewer_rows_do_not_determine_the_decimal_separator(tmp_path):
    path = tmp_path / "corrections.csv"
    path.write_text("start_s;end_s;action;format_version\n60.25;80.5;exclude;1\n3.600;4.200;exclude;\n")
    with pytest.raises(ChestwaveError, match=r"line 3: .*ambiguous"):
        read_corrections(path)


def test_fractions_of_a_day_are_rejected_in_a_data_frame():
    with pytest.raises(ChestwaveError, match=r"row 0 .*fractions of a day"):
        to_corrections(pd.DataFrame({"start_s": [1 / 24], "end_s": [2 / 24], "action": ["exclude"]}))


@pytest.mark.parametrize(
    "load",
    [
        read_corrections,
        lambda path: attribute_corrections(path.read_text(), [], "name", "time"),
        lambda path: to_corrections(pd.read_csv(path)),
    ],
    ids=["file", "server", "data_frame"],
)
def test_row_limit_is_the_same_for_every_source(tmp_path, load):
    assert len(load(write_exclusions(tmp_path, ",", *["10,20"] * MAX_ROW_COUNT))) == MAX_ROW_COUNT
    with pytest.raises(ChestwaveError, match="more than 10,000 corrections"):
        load(write_exclusions(tmp_path, ",", *["10,20"] * (MAX_ROW_COUNT + 1)))


def test_oversized_input_is_rejected_without_reading_all_of_it(tmp_path):
    with pytest.raises(ChestwaveError, match="more than 10,000 corrections"):
        to_corrections(repeat(Correction(10, 20, "exclude")))
    with (path := tmp_path / "corrections.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ChestwaveError, match="50,000,001 bytes"):
        read_corrections(path)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Night 1\r\n\r\nStart (s);End (s);Action;Kind;Note\r\n60,5;80;REJECT;Pause;é\r\n;;;;\r\n", "cp1252"),
        ('note\taction\tend_s\tstart_s\tkind\n"é"\treject\t0:01:20\t00:01:00.5\tapnea', "utf-16"),
        (HEADER + "# checked twice\n 60.5, 80 , reject, pause, é\n", "utf-8-sig"),
        (HEADER + "#1,2,exclude,,\n60.5 s,80s,reject,pause,é\n", "utf-8"),
    ],
)
def test_spreadsheet_variants_are_read(tmp_path, text, encoding):
    assert read_corrections(write_table(tmp_path, text, encoding)) == (
        Correction(60.5, 80, "reject", "pause", "é"),
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2,delete,,", "the action is 'delete'"),
        ("1,2,add,,", "the kind to add is ''"),
        ("1,2,reject,puase,", "the kind to reject is 'puase'"),
        ("2,1,exclude,,", "end_s is 1"),
        ("nan,1,exclude,,", "start_s is nan"),
        ("#N/A,1,exclude,,", "start_s is '#N/A'"),
        ("#WERT!,1,exclude,,", "start_s is '#WERT!'"),
        ("1:30,200,exclude,,", "start_s is '1:30'"),
        ('"1,200",2000,exclude,,', "start_s is '1,200'"),
        ("1,2,exclude,,a, b", "more cells"),
        ('1,2,exclude,,"open\n3,4,exclude,,', "quotation mark"),
    ],
)
def test_invalid_row_error_has_its_line_number(tmp_path, row, message):
    with pytest.raises(ChestwaveError, match=f"corrections.csv: line 4: .*{message}"):
        read_corrections(write_table(tmp_path, f'{HEADER}1,2,exclude,,"two\nlines"\n{row}\n'))


def test_version_1_loads_and_a_later_version_is_rejected(tmp_path):
    stored = Path(__file__).with_name("data") / "corrections-version-1.csv"
    first, second, _ = read_corrections(stored)
    assert first == Correction(
        60.25, 80, "reject", "pause", '=a, "b"', "scorer", "2026-01-02T03:04:05Z", "night"
    )
    assert second.span == Span(100, 130)
    write_corrections(tmp_path / "again.csv", read_corrections(stored))
    assert read_rows(tmp_path / "again.csv") == read_rows(stored)
    with pytest.raises(ChestwaveError, match="line 2: format_version is '2'"):
        read_corrections(write_table(tmp_path, "start_s,end_s,action,format_version\n1,2,exclude,2\n"))


def test_client_cannot_set_the_author_or_time():
    old = Correction(1, 2, "exclude", by="first", at="then")
    submitted = "start_s,end_s,action,by\r\n1,2,exclude,forged\r\n3,4,exclude,forged\r\n"
    assert attribute_corrections(submitted, [old], "second", "now") == (
        old,
        replace(old, start_s=3, end_s=4, by="second", at="now"),
    )
    with pytest.raises(ChestwaveError, match="line 2: start_s is"):
        attribute_corrections(HEADER + "soon,1,exclude", [], "second", "now")
