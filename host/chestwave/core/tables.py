"""Base classes of result tables, which convert to pandas, and the HTML that a notebook displays."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from chestwave.core.errors import import_required_module
from chestwave.core.text import truncate_label

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_CELL_TEXT_LENGTH = 300
MAX_LISTED_ITEM_COUNT = 5


class Tabular:
    """A table of equally long columns, which are named and ordered as in its CSV file."""

    #: The attributes that are columns. A subclass with computed columns overrides `_get_columns` instead.
    _COLUMN_NAMES: ClassVar[tuple[str, ...]] = ()

    def _get_columns(self) -> Mapping[str, Any]:
        return {name: getattr(self, name) for name in self._COLUMN_NAMES}

    def to_pandas(self) -> DataFrame:
        """Return a copy as a DataFrame with the columns of the CSV file, unrounded and NaN where withheld.

        Examples
        --------
        >>> list(result.rates.to_pandas())
        ['start_s', 'end_s', 'rate_bpm', 'quality', 'variability', 'reason']
        >>> good_breaths = result.breaths.to_pandas().query("quality >= 0.5")
        """
        # Text columns are tuples, and pandas cannot infer the type of an empty one.
        columns = {
            name: np.array(values, str) if isinstance(values, tuple) else values
            for name, values in self._get_columns().items()
        }
        return import_required_module("pandas").DataFrame(columns, copy=True)

    def _repr_html_(self) -> str:
        return f"<div>{self.to_pandas().to_html(max_rows=10, show_dimensions=True, border=0)}</div>"


class RowTuple[Row](tuple[Row, ...], Tabular):
    """A tuple whose items are the rows of a table."""

    #: The row attributes that are columns, with the dtype that they have even in an empty table.
    _COLUMN_TYPES: ClassVar[tuple[tuple[str, type], ...]] = ()

    def _get_columns(self) -> Mapping[str, Any]:
        return {
            name: np.array([getattr(row, name) for row in self], dtype) for name, dtype in self._COLUMN_TYPES
        }


def truncate_list(texts: Sequence[str]) -> Sequence[str]:
    """Replace the `texts` after the first `MAX_LISTED_ITEM_COUNT` with their count, if there are several."""
    omitted_count = len(texts) - MAX_LISTED_ITEM_COUNT
    return [*texts[:MAX_LISTED_ITEM_COUNT], f"and {omitted_count:,} more"] if omitted_count > 1 else texts


def render_card(
    kind: str, name: str, simulated: bool, rows: Iterable[tuple[str, str]], notices: Sequence[str]
) -> str:
    """Render a notebook summary titled `kind` and `name`. Text is escaped, and empty `rows` are omitted."""
    cells = [(label, _escape_text(value)) for label, value in rows]
    cells.append(("Notices", "<br>".join(map(_escape_text, truncate_list(notices)))))
    cell_style = 'style="text-align:left;vertical-align:top"'
    body = "".join(
        f"<tr><th {cell_style}>{escape(label)}</th><td {cell_style}>{html}</td></tr>"
        for label, html in cells
        if html
    )
    title = f"<strong>{kind}</strong> {_escape_text(name)}" + " (simulated)" * simulated
    # Without these classes, Jupyter typesets text between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{title}</p><table>{body}</table></div>'


def _escape_text(text: str) -> str:
    return escape(truncate_label(text, MAX_CELL_TEXT_LENGTH))
