"""Parse the data rows of a table: well-formed blocks with PyArrow, and the others line by line."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from chestwave.core.errors import ChestwaveError
from chestwave.dsp.arrays import Floats, Ints
from chestwave.io.formats.table.cells import (
    MISSING_VALUE_TEXTS,
    WHITESPACE_SEPARATOR,
    Opener,
    is_comment_line,
    is_value,
    iter_text_blocks,
    parse_number,
    split_line,
)
from chestwave.io.formats.table.dialect import TableDialect
from chestwave.io.importing.limits import validate_size
from chestwave.io.importing.timeline import SpooledArray

# PyArrow takes 24 MB, so it is imported only when a table is read or written.
if TYPE_CHECKING:
    import pyarrow as pa

#: A dictionary-encoded text column: the distinct texts, and each row's index into them.
type LabelColumn = tuple[list[str], Ints]

# A logger corrupts a line occasionally. More errors indicate a format that would be misread.
MAX_MALFORMED_FRACTION, TOLERATED_MALFORMED_COUNT = 0.02, 3
# The last cell of the file is compared with the cells above it in this many rows.
TRUNCATION_CHECK_ROW_COUNT = 1000
PREFETCH_BLOCK_COUNT = 2
#: A comment after the last cell. LabChart follows the ``#`` with the channel number, or ``*`` for all.
TRAILING_COMMENT_PATTERN = re.compile(r"#(?:[*\d]+ )?\s*(\S.*)")


class UnreadableRowsError(ChestwaveError):
    """Too many lines are malformed in the requested columns."""


@dataclass
class TableColumns:
    """The parsed data rows, by column."""

    #: One array for each signal.
    values: list[SpooledArray]
    #: The time column: numbers, or text if it holds dates.
    timestamps: Floats | pa.ChunkedArray | None = None
    notices: list[str] = field(default_factory=list)
    labels: dict[int, LabelColumn] = field(default_factory=dict)
    #: Trailing comments such as ``#* stand up``, each with the index of its row.
    comments: list[tuple[int, str]] = field(default_factory=list)
    #: Lines such as ``Interval=``, each with the index of the next row.
    settings: list[tuple[int, str]] = field(default_factory=list)

    def select_rows(self, indices: Ints) -> TableColumns:
        """Return the values and the timestamps of the rows at the increasing `indices`."""
        if len(indices) == len(self.values[0]):
            return self
        timestamps = None if self.timestamps is None else self.timestamps.take(indices)
        return TableColumns([SpooledArray(array.read()[indices]) for array in self.values], timestamps)


@dataclass
class _ErrorCounter:
    count: int = 0
    first_message: str = ""

    def add(self, message: str) -> None:
        self.count += 1
        self.first_message = self.first_message or message


@dataclass
class RowReader:
    """Reads the selected columns of a table, once."""

    dialect: TableDialect
    signal_columns: list[int]
    #: A numeric column, or if `is_datetime`, text columns that are joined into one timestamp.
    time_columns: list[int]
    label_columns: list[int]
    is_datetime: bool
    #: False if the time column is absent or only counts samples, so that every row is a sample.
    has_timestamps: bool

    def __post_init__(self) -> None:
        import pyarrow as pa

        self._column_types = (
            dict.fromkeys(self.signal_columns, pa.float32())
            | dict.fromkeys(self.time_columns, pa.string() if self.is_datetime else pa.float64())
            | dict.fromkeys(self.label_columns, pa.string())
        )
        self._preview_labels = {(c, text) for c in self.label_columns for text in self.dialect.get_column(c)}
        self._malformed_lines, self._text_lines = _ErrorCounter(), _ErrorCounter()
        self._rows = TableColumns([SpooledArray() for _ in self.signal_columns])

    def read(self, opener: Opener) -> TableColumns:
        """Parse the table of `opener`, or raise `UnreadableRowsError` if too many lines are malformed."""
        import pyarrow as pa

        rows, malformed, skipped = self._rows, self._malformed_lines, self._text_lines
        chunks: dict[int, list[pa.Array]] = {c: [] for c in (*self.time_columns, *self.label_columns)}
        for columns in self._iter_parsed_blocks(opener):
            for array, column in zip(rows.values, self.signal_columns, strict=True):
                array.append(_convert_to_numpy(columns[column]))
            for column in chunks:
                chunks[column].append(columns[column])
            row_count, error_count = len(rows.values[0]), malformed.count + skipped.count
            validate_size(row_count, len(self.signal_columns))
            max_error_count = max(TOLERATED_MALFORMED_COUNT, MAX_MALFORMED_FRACTION * row_count)
            if malformed.count and error_count > max_error_count:
                raise UnreadableRowsError(
                    f"{malformed.first_message}, and {error_count} lines cannot be read: "
                    "save plain numbers with one decimal mark, and the same columns in every row"
                )
        if malformed.count:
            rows.notices.append(
                f"took what cannot be read as missing (lines: {malformed.count}): {malformed.first_message}"
            )
        if skipped.count:
            rows.notices.append(f"skipped lines without numbers ({skipped.count}): {skipped.first_message}")
        rows.labels = {column: _encode_labels(chunks[column]) for column in self.label_columns}
        if self.is_datetime:
            from pyarrow import compute

            parts = [pa.chunked_array(chunks[column]) for column in self.time_columns]
            rows.timestamps = compute.binary_join_element_wise(*parts, " ")
        elif self.time_columns:
            rows.timestamps = np.concatenate([*map(_convert_to_numpy, chunks[self.time_columns[0]])])
        # PyArrow would otherwise keep the memory of the parsed blocks while the timestamps are processed.
        del chunks
        pa.default_memory_pool().release_unused()
        return rows

    def _iter_parsed_blocks(self, opener: Opener) -> Iterator[dict[int, pa.Array]]:
        line_number = self.dialect.skip_line_count + 1
        with ThreadPoolExecutor(PREFETCH_BLOCK_COUNT) as pool:
            for block, columns in pool.map(
                lambda block: (block, self._parse_with_pyarrow(block)),
                self._iter_body_blocks(opener),
                buffersize=PREFETCH_BLOCK_COUNT,
            ):
                yield columns or self._parse_line_by_line(block, line_number)
                line_number += block.count("\n")

    def _iter_body_blocks(self, opener: Opener) -> Iterator[str]:
        for block_index, block in enumerate(iter_text_blocks(opener)):
            body = block if block_index else block.split("\n", self.dialect.skip_line_count)[-1]
            yield body if body.endswith("\n") else self._terminate_last_line(body)

    def _terminate_last_line(self, block: str) -> str:
        """Append the missing line feed to `block`, or drop its last line if that is truncated."""
        *previous_lines, last_line = block.rsplit("\n", TRUNCATION_CHECK_ROW_COUNT)
        cells = split_line(last_line, self.dialect.separator)
        if not any(cells) or is_comment_line(last_line):
            return block + "\n"
        previous_rows = (split_line(line, self.dialect.separator) for line in previous_lines[1:])
        lengths = [len(row[-1].lstrip("-")) for row in previous_rows if len(row) == len(cells)]
        is_partial_cell = (
            len(cells) - 1 in self._column_types
            and len(lengths) >= TOLERATED_MALFORMED_COUNT
            and (len(cells[-1].lstrip("-")) < min(lengths) or cells[-1].endswith((".", ",", "-", "e", "E")))
        )
        if len(cells) >= self.dialect.min_cell_count and not is_partial_cell:
            return block + "\n"
        self._rows.notices.append("left out the last line, which is cut short")
        return block.removesuffix(last_line)

    def _parse_with_pyarrow(self, block: str) -> dict[int, pa.Array] | None:
        """Return the columns of `block`, or None if it must be parsed line by line."""
        import pyarrow as pa
        from pyarrow import csv

        if self.dialect.separator == WHITESPACE_SEPARATOR:
            block = "\n".join(" ".join(line.split()) for line in block.split("\n"))
        if ("#" in block or "%" in block) and re.search(r"(?m)^[#%]|\t#", block):
            return None
        column_types = {str(column): column_type for column, column_type in self._column_types.items()}
        try:
            table = csv.read_csv(
                pa.py_buffer(block.encode(errors="replace")),
                csv.ReadOptions(
                    column_names=[str(column) for column in range(self.dialect.cell_count)],
                    use_threads=False,
                    block_size=4 * len(block) + 1,
                ),
                csv.ParseOptions(delimiter=self.dialect.separator),
                csv.ConvertOptions(
                    column_types=column_types,
                    include_columns=list(column_types),
                    null_values=MISSING_VALUE_TEXTS,
                    decimal_point=self.dialect.decimal,
                ),
            )
        except pa.ArrowInvalid, pa.ArrowKeyError:
            return None
        # An unbalanced quotation mark merges lines, and a row of bare separators is not a sample.
        has_merged_lines = '"' in block and len(table) != block.count("\n")
        may_have_empty_rows = all(table[str(column)].null_count for column in self.signal_columns)
        if not len(table) or has_merged_lines or (may_have_empty_rows and not self.has_timestamps):
            return None
        return dict(zip(self._column_types, table.combine_chunks().to_batches()[0].columns, strict=True))

    def _parse_line_by_line(self, block: str, first_line_number: int) -> dict[int, pa.Array]:
        import pyarrow as pa

        rows: list[dict[int, float | str | None]] = []
        width = self.dialect.min_cell_count
        for line_number, line in enumerate(block.split("\n"), first_line_number):
            cells = [] if is_comment_line(line) else split_line(line.rstrip("\x1a"), self.dialect.separator)
            row_index = len(self._rows.values[0]) + len(rows)
            if cells and cells[0].endswith("="):
                self._rows.settings.append((row_index, line))
            elif any(map(is_value, cells)):
                if comment := TRAILING_COMMENT_PATTERN.fullmatch(" ".join(cells[width:]).strip()):
                    self._rows.comments.append((row_index, comment[1]))
                rows.append(self._parse_row(cells[:width] if comment else cells, line_number))
            elif any(cells) or (len(cells) > 1 and not self.has_timestamps):
                self._text_lines.add(f"line {line_number} is {line[:40]!r}")
        return {c: pa.array([row.get(c) for row in rows], dtype) for c, dtype in self._column_types.items()}

    def _parse_row(self, cells: list[str], line_number: int) -> dict[int, float | str | None]:
        import pyarrow as pa

        dialect = self.dialect
        labels = {c: cells[c] for c in self.label_columns if c < len(cells) and c in dialect.text_columns}
        is_new_label = not labels.items() <= self._preview_labels and not any(map(is_value, labels.values()))
        # Another type of sensor may have a different number of values.
        if is_new_label and len(cells) != dialect.cell_count:
            return dict(labels)
        if len(cells) < dialect.min_cell_count or any(cells[len(dialect.preview_rows[0]) :]):
            self._malformed_lines.add(f"line {line_number} has {len(cells)} cells, not {dialect.cell_count}")
            return {}
        row = {
            c: cells[c] if pa.types.is_string(dtype) else parse_number(cells[c], dialect.decimal)
            for c, dtype in self._column_types.items()
            if c < len(cells)
        }
        if invalid := [column for column, value in row.items() if value is None]:
            self._malformed_lines.add(
                f"line {line_number} has {cells[invalid[0]][:40]!r} in column {invalid[0] + 1}"
            )
        return row


def _convert_to_numpy(array: pa.Array) -> Floats:
    # DLPack cannot represent nulls, but `to_numpy` imports pandas, which slows short commands by over 10 %.
    return np.asarray(array.to_numpy(zero_copy_only=False) if array.null_count else np.from_dlpack(array))


def _encode_labels(chunks: list[pa.Array]) -> LabelColumn:
    import pyarrow as pa
    from pyarrow import compute

    encoded = compute.utf8_trim_whitespace(pa.concat_arrays(chunks).fill_null("")).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
