import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.io.documents import MAX_TOML_BYTES, detect_encoding, read_toml


@pytest.fixture
def parse_toml(tmp_path):
    def parse(text, encoding="utf-8"):
        (tmp_path / "a.toml").write_bytes(text.encode(encoding))
        return read_toml(tmp_path / "a.toml", "see the example")

    return parse


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("word", ["a", "Zoë", "ÄÖÜ", "\u200b", "çğ", "加速度"])
def test_short_unicode_text_is_not_taken_for_a_code_page(word, encoding):
    data = f'a = "{word}"'.encode(encoding)
    assert data.decode(detect_encoding(data)) == f'a = "{word}"'


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("word", ["Zoë", "m/s²", "5 €"])
def test_text_without_a_byte_order_mark_is_decoded(word, encoding):
    data = f"file,subject\na.cwr,{word}\n".encode(encoding)
    assert data.decode(detect_encoding(data)) == f"file,subject\na.cwr,{word}\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_ending", ["\n", "\r\n", "\r"])
def test_comments_accept_any_encoding_and_line_ending(parse_toml, encoding, line_ending):
    assert parse_toml(f"# Zoë{line_ending}a = 1{line_ending}", encoding) == {"a": 1}


def test_curly_quotes_and_special_spaces_are_preserved_in_strings(parse_toml):
    assert parse_toml('a = "\u201cin\u201d\u00a0\u2028out"') == {"a": "\u201cin\u201d\u00a0\u2028out"}


@pytest.mark.parametrize(
    ("line", "encoding", "expected_hint"),
    [
        ("a = \u201csitting\u201d", "utf-8", r"line 2.*straight"),
        ("a =\u00a01", "utf-8", r"line 2.*special spaces"),
        ("```toml", "utf-8", r"line 2.*delete that line"),
        ("a = 2,5", "utf-8", r"line 2.*decimal point"),
        ("a = sitting  # \u201cstill\u201d", "utf-8", "see the example"),
        ('a = "Zoë"', "cp1252", "save it as UTF-8"),
        ("a = \u201csitting\u201d", "cp1252", "save it as UTF-8"),
    ],
)
def test_syntax_error_names_its_fix(parse_toml, line, encoding, expected_hint):
    with pytest.raises(ChestwaveError, match=expected_hint):
        parse_toml(f"b = 1\n{line}\n", encoding)


def test_rich_text_and_oversized_files_are_rejected(parse_toml):
    with pytest.raises(ChestwaveError, match="save it as plain text"):
        parse_toml("{\\rtf1\\ansi a = 1}")
    with pytest.raises(ChestwaveError, match="too large"):
        parse_toml("#" * (MAX_TOML_BYTES + 1))
