import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.io.sheet import SheetSchema

SCHEMA = SheetSchema({"file": ["file"], "subject": ["subject"], "run": ["run"]}, ["file", "subject"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("file,\tsubject\n", (1, ",", ["file", "subject"])),
        ("file;subject;height, weight, age\n", (1, ";", ["file", "subject", "height, weight, age"])),
        ("Subject;7\nRun;2\nfile|subject\n", (3, "|", ["file", "subject"])),
        ('id;"notes\n(free)";file;subject\n', (2, ";", ["id", "notes\n(free)", "file", "subject"])),
    ],
)
def test_separator_is_the_one_that_splits_the_column_names(text, expected):
    assert SCHEMA.find_header(text) == expected


def test_error_names_only_the_missing_column():
    with pytest.raises(ChestwaveError, match="it has no subject column"):
        SCHEMA.find_header("file;person\n")
