import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.io.output import write_csv
from chestwave.study.manifest import read_manifest

CLEAN_TEXT = "file,subject,posture\ndata/a.cwr,Zoë,sitting\ndata/b.cwr,007,lying\n"


def parse_manifest(directory, text, encoding="utf-8"):
    path = directory / "manifest.csv"
    path.write_bytes(text.encode(encoding))
    return read_manifest(path)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN_TEXT, "utf-8"),
        (CLEAN_TEXT, "utf-8-sig"),
        (CLEAN_TEXT.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("sep=;\n" + CLEAN_TEXT.replace(",", ";"), "cp1252"),
        ("Our cohort,,\n\n" + CLEAN_TEXT + ",,\n# left early, come back, maybe\n", "utf-8"),
        (CLEAN_TEXT.replace(",", " , ").replace("\n", "\r").rstrip(), "utf-8"),
        (CLEAN_TEXT.replace("/", "\\"), "utf-8"),
        ('Age,Posture,File name,Subject ID\n3,sitting,"data/a.cwr",Zoë\n4,lying,data/b.cwr,007\n', "utf-8"),
        (CLEAN_TEXT.replace("data/b", "file,subject,posture\ndata/b"), "utf-8"),
    ],
)
def test_spreadsheet_variants_give_the_same_entries(tmp_path, text, encoding):
    assert [
        (e.path, e.subject, e.posture, e.error_message)
        for e in parse_manifest(tmp_path, text, encoding).entries
    ] == [
        (tmp_path / "data/a.cwr", "Zoë", "sitting", ""),
        (tmp_path / "data/b.cwr", "007", "lying", ""),
    ]


def test_only_the_formula_guard_apostrophe_is_removed(tmp_path):
    columns = {"file": ["-a.cwr"], "subject": ["=1+1"], "posture": ["'tis"], "site": ["@rib"], "run": [2]}
    write_csv(tmp_path / "m.csv", columns)
    (entry,) = read_manifest(tmp_path / "m.csv").entries
    assert (entry.path.name, entry.subject, entry.site) == ("-a.cwr", "=1+1", "@rib")
    assert (entry.posture, entry.run) == ("'tis", "2")


def test_labels_are_case_insensitive(tmp_path):
    last = parse_manifest(tmp_path, CLEAN_TEXT + "c.cwr,ZOË,Sitting\n").entries[-1]
    assert (last.subject, last.posture) == ("Zoë", "sitting")


def test_invalid_row_has_its_line_number_and_other_rows_remain(tmp_path):
    errors = [
        entry.error_message
        for entry in parse_manifest(tmp_path, CLEAN_TEXT + "c.cwr,,lying\nd.cwr,Doe,Jo,lying\n").entries
    ]
    assert errors[:2] == ["", ""]
    assert "line 4 of the manifest has no subject" in errors[2]
    assert "line 5 of the manifest has more cells" in errors[3]


@pytest.mark.parametrize(("encoding", "notice_count"), [("cp1252", 1), ("utf-8", 0), ("utf-16", 0)])
def test_guessed_code_page_gets_a_notice(tmp_path, encoding, notice_count):
    assert ["'Zoë'" in text for text in parse_manifest(tmp_path, CLEAN_TEXT, encoding).notices] == [
        True
    ] * notice_count


def test_quoted_cell_may_contain_a_line_break(tmp_path):
    text = '"notes\n(any)",file,subject,posture\n"a cough\nat 3, 4, 5 s",a.cwr,Jo,"left\nside"\n,b.cwr,,x\n'
    first, second = parse_manifest(tmp_path, text).entries
    assert (first.subject, first.posture, first.error_message) == ("Jo", "left side", "")
    assert "line 6 " in second.error_message


def test_duplicate_file_gets_a_notice(tmp_path):
    assert "more than once" in parse_manifest(tmp_path, CLEAN_TEXT + "./data/a.cwr,x,lying\n").notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no file or subject or posture column"),
        ("file,subject\na,b\n", "no posture column"),
        ("file,subject,posture\n", "lists no recording"),
        ("PK\x03\x04\0\0\0\0\1\0\0\0", "not a text table"),
        (CLEAN_TEXT + 'c.cwr,"Jo,lying\nd.cwr,Al,lying\n', "quotation mark"),
        (CLEAN_TEXT + 'c.cwr,"Jo,lying\nd.cwr,"Al",lying\n', "quotation mark"),
        (CLEAN_TEXT + 'c.cwr,"Jo,lying\nd.cwr,Al,lying"\n', "quotation mark"),
        ('file,subject,posture,notes\na.cwr,Jo,lying,"tall\nb.cwr,Al,lying,\n', "quotation mark"),
    ],
)
def test_invalid_manifest_is_rejected_with_the_cause(tmp_path, text, message):
    with pytest.raises(ChestwaveError, match=message):
        parse_manifest(tmp_path, text)
