"""Parse the small tables that users type in a spreadsheet: study manifests and corrections."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from chestwave.core.errors import ChestwaveError
from chestwave.io.formats.table.cells import detect_separator, iter_text_blocks
from chestwave.io.output import FORMULA_PREFIXES

# A title and notes may precede the header.
MAX_HEADER_SEARCH_LINES = 50
#: A spreadsheet's error value in any language, such as #N/A, #DIV/0! or #WERT!.
FORMULA_ERROR_PATTERN = re.compile(r"#(N/?[ADV]|[^\sa-z]+[!?]|#{3,})")


@dataclass(frozen=True)
class SheetSchema:
    """The columns of one kind of sheet."""

    #: The accepted names of each column in order of preference, in lower case and without punctuation.
    column_aliases: Mapping[str, Sequence[str]]
    required_columns: Sequence[str]

    @property
    def format_hint(self) -> str:
        return f"save it as CSV, with the header {','.join(self.required_columns)}"

    def read_text(self, path: Path) -> str:
        """Return the decoded content of `path`, with normalized line endings."""
        try:
            return "".join(iter_text_blocks(lambda: path.open("rb")))
        except ChestwaveError:
            raise ChestwaveError(f"{path} is not a text table: {self.format_hint}") from None

    def find_column_indices(self, cells: Sequence[str]) -> dict[str, int]:
        """Return the index of each column that the header `cells` name."""
        keys = [re.sub(r"[\W_]", "", cell).casefold() for cell in cells]
        return {
            column: indices[0]
            for column, aliases in self.column_aliases.items()
            if (indices := [keys.index(alias) for alias in aliases if alias in keys])
        }

    def find_header(self, text: str) -> tuple[int, str, list[str]]:
        """Return the index of the first line after the header in `text`, the separator and the header."""
        best_columns: dict[str, int] = {}
        lines = text.split("\n", MAX_HEADER_SEARCH_LINES)[:MAX_HEADER_SEARCH_LINES]
        for line_index in range(len(lines)):
            # A quoted cell may continue on the next line.
            record = re.findall(r'\A(?:"[^"]*"|.)*', "\n".join(lines[line_index:]))[0].replace("\n", " ")
            separator = detect_separator([record], ",;\t|", lambda cell: self.find_column_indices([cell]))
            rows = iter_sheet_rows("\n".join(lines), separator, line_index)
            line_range, cells = next(rows, (range(0), []))
            columns = self.find_column_indices(cells)
            if columns.keys() >= set(self.required_columns):
                return line_range.stop, separator, cells
            best_columns = max(best_columns, columns, key=len)
        missing = " or ".join(column for column in self.required_columns if column not in best_columns)
        raise ChestwaveError(f"it has no {missing} column: {self.format_hint}")


def iter_sheet_rows(
    text: str, separator: str, skip_line_count: int = 0, strict: bool = False
) -> Iterator[tuple[range, list[str]]]:
    """Yield the zero-based line range and the cells of each row of `text` after `skip_line_count` lines.

    If `strict`, invalid quoting raises `csv.Error`.
    """
    lines = io.StringIO(text).readlines()[skip_line_count:]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line_range = range(skip_line_count)
    for cells in reader:
        line_range = range(line_range.stop, skip_line_count + reader.line_num)
        yield line_range, [_clean_cell(cell) for cell in cells]


def is_comment_row(cells: Sequence[str]) -> bool:
    """Return whether `cells` start with a ``#`` that is not part of a spreadsheet's error value."""
    is_formula_error = any(cells[1:]) and FORMULA_ERROR_PATTERN.fullmatch(cells[0])
    return any(cells) and cells[0].startswith("#") and not is_formula_error


def _clean_cell(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b\x1a").strip()
    # A leading apostrophe escapes text that a spreadsheet would evaluate as a formula.
    return cell[1:].strip() if cell[:1] == "'" and cell[1:].lstrip(" ").startswith(FORMULA_PREFIXES) else cell
