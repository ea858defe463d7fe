"""Decode the text files that users supply, and parse and validate JSON and TOML documents."""

import re
import tomllib
from pathlib import Path
from typing import Any

import msgspec

from chestwave.core.errors import ChestwaveError

type Document = dict[str, Any]

#: The exceptions that parsing or indexing a malformed document can raise.
MALFORMED_DATA_ERRORS = (ValueError, TypeError, KeyError, OverflowError, RecursionError)
#: The supported encodings. Of those that fit, the lowest rank is used: on short files, charset-normalizer's
#: own ranking can prefer a code page to valid UTF-8.
ENCODING_RANKS = {
    **dict.fromkeys(("utf_8", "utf_16", "utf_32"), 0),
    "cp1252": 1,
    "latin_1": 2,
    **dict.fromkeys(("utf_16_le", "utf_16_be"), 3),
}
# charset-normalizer's mess ratio is 4 for UTF-16 decoded as single bytes, and below 1 for unusual text.
MAX_MESS_RATIO = 3.0
MAX_TOML_BYTES = 1_000_000
#: Syntax errors that word processors and web pages introduce, and the fix for each.
SYNTAX_ERROR_HINTS = {
    r"^[^#]*\ufffd": "save it as UTF-8",
    r"^[^\"'#]*[\u2018-\u201f]": "replace its curly quotes with straight ones",
    r"^[^\"'#]*[\u00a0\u2000-\u200b\u202f\u3000]": "replace its special spaces with ordinary ones",
    r"^\s*```": "delete that line, and the one like it at the end",
    r"^[^\"'#\[{]*=\s*\d+,\d": "write the number with a decimal point, and no comma",
}


def detect_encoding(data: bytes) -> str:
    """Return the name of the codec that decodes `data` and strips its byte order mark."""
    from charset_normalizer import from_bytes

    matches = from_bytes(
        data, steps=1, threshold=MAX_MESS_RATIO, cp_isolation=[*ENCODING_RANKS], preemptive_behaviour=False
    )
    encoding = min((match.encoding for match in matches), key=ENCODING_RANKS.__getitem__, default="latin_1")
    return encoding.replace("utf_8", "utf_8_sig")


def read_toml(path: Path, hint: str) -> Document:
    """Parse the TOML file at `path`.

    Raises
    ------
    ChestwaveError
        Without the file's name, which the caller adds. `hint` is the fix if no specific one is known.
    """
    with path.open("rb") as file:
        data = file.read(MAX_TOML_BYTES + 1)
    if len(data) > MAX_TOML_BYTES:
        raise ChestwaveError(f"it is over {MAX_TOML_BYTES} bytes, too large to be the TOML file: {hint}")
    if data.startswith(b"{\\rtf"):
        raise ChestwaveError("it is rich text: save it as plain text")
    encoding = detect_encoding(data)
    # A wrong code page would garble a prompt, so non-ASCII characters of one are allowed in comments only.
    lines = re.split(r"\r\n?|\n", data.decode(encoding if encoding.startswith("utf") else "ascii", "replace"))
    try:
        document = tomllib.loads("\n".join(lines))
    except MALFORMED_DATA_ERRORS as error:
        line_match = re.search(r"at line (\d+)", str(error))
        line = lines[int(line_match[1]) - 1] if line_match else ""
        hint = next((fix for pattern, fix in SYNTAX_ERROR_HINTS.items() if re.search(pattern, line)), hint)
        raise ChestwaveError(f"it is not TOML ({error}): {hint}") from None
    if "\N{REPLACEMENT CHARACTER}" in repr(document):
        raise ChestwaveError("it is not text in UTF-8: save it as UTF-8")
    return document


def convert_document[T](document: object, schema: type[T], description: str, hint: str) -> T:
    """Return parsed JSON or TOML as an instance of `schema`, with every type and constraint validated.

    Raises
    ------
    ChestwaveError
        With `description`, the path and the fault of the first invalid value, and `hint` as the fix.
    """
    try:
        return msgspec.convert(document, schema)
    except msgspec.ValidationError as error:
        raise ChestwaveError(f"{description} is invalid ({error!s:.200}): {hint}") from None
