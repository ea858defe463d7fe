"""Self-contained HTML pages: Jinja templates with autoescaping, and Matplotlib charts embedded as SVG."""

import re
import warnings
from base64 import b64encode
from collections.abc import Callable
from io import StringIO
from pathlib import Path
from typing import Any, Concatenate

import jinja2
from markupsafe import Markup
from matplotlib import style
from matplotlib.figure import Figure

from chestwave.core import text
from chestwave.core.version import __version__
from chestwave.io.output import write_text
from chestwave.report import palette
from chestwave.report.timeline import fit_panels

#: A chart of this width fills the page. All charts have one scale, so narrower ones stand side by side.
PAGE_WIDTH_IN = 9.0
#: A wider chart also gets a variant of this width, in which 7 pt text is 9 px high on a 390 px screen.
NARROW_WIDTH_IN = 4.0
# Matplotlib writes each vertex of a path on its own line, to six decimals of a point. Two are sufficient.
PATH_VERTEX_PATTERN = re.compile(r"^([LM] -?\d+\.\d\d)\d* (-?\d+\.\d\d)\d* \n", re.MULTILINE)

MATPLOTLIB_STYLE = {
    "axes.axisbelow": True,
    "axes.edgecolor": palette.GREY,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.labelcolor": palette.TEXT_COLOUR,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    # Matplotlib measures text in the first font, which it ships. The fallbacks are narrower, so they fit.
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 8.5,
    "grid.color": palette.GRID_COLOUR,
    "grid.linewidth": 0.5,
    "legend.columnspacing": 1.2,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 1.5,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.25,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    # The browser renders the text, which keeps files small and supports every script.
    "svg.fonttype": "none",
    # A fixed salt makes the output reproducible.
    "svg.hashsalt": "chestwave",
    "text.color": palette.TEXT_COLOUR,
    "text.hinting": "no_hinting",
    # A user's label may contain dollar signs.
    "text.parse_math": False,
    "xtick.color": palette.MUTED_TEXT_COLOUR,
    "ytick.color": palette.MUTED_TEXT_COLOUR,
}


def write_page(path: Path, template_name: str, **values: Any) -> None:
    """Render a template that extends ``base.html`` with `values`, and write it to `path` atomically."""
    write_text(
        path, text.UNPRINTABLE_PATTERN.sub(" ", ENVIRONMENT.get_template(template_name).render(values))
    )


def html_chart[**P](
    description: str, height_in: float | None = None, width_in: float = PAGE_WIDTH_IN
) -> Callable[[Callable[Concatenate[Figure, P], None]], Callable[P, Markup]]:
    """Return a decorator that turns ``draw(figure, *args)`` into ``render(*args)``, which returns HTML.

    Parameters
    ----------
    description
        The alternative text of the image.
    height_in
        The height of a chart with Matplotlib's constrained layout, or None for `Timeline` panels.
    width_in
        The width on a wide screen and in print.
    """

    def decorate(draw: Callable[Concatenate[Figure, P], None]) -> Callable[P, Markup]:
        def render_chart(*args: P.args, **kwargs: P.kwargs) -> Markup:
            # `after_reset` discards the user's matplotlibrc.
            with style.context(MATPLOTLIB_STYLE, after_reset=True), warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Glyph \d+ .*missing")
                # `savefig` draws a figure twice if it has a layout engine, or has ever had one.
                # At 72 dpi pixels are points, the unit in which the SVG renderer measures text.
                figure = Figure((width_in, height_in or 1), 72, layout="constrained" if height_in else None)
                draw(figure, *args, **kwargs)
                return _embed_figure(figure, description, width_in)

        return render_chart

    return decorate


def _embed_figure(figure: Figure, description: str, width_in: float) -> Markup:
    # CSS selects the variant. With <picture>, Chromium would print the one that is on the screen.
    has_variants = width_in > NARROW_WIDTH_IN
    widths_in = (
        {"chart full": width_in, "chart narrow": NARROW_WIDTH_IN} if has_variants else {"chart": width_in}
    )
    # An SVG in an <img> shares no IDs with the page or the other charts, and cannot run scripts.
    image = Markup('<img class="{}" style="--width-fraction:{:.3f}" alt="{}" src="{}">')
    return Markup().join(
        image.format(classes, width_in / PAGE_WIDTH_IN, description, _render_data_uri(figure, variant_in))
        for classes, variant_in in widths_in.items()
    )


def _render_data_uri(figure: Figure, width_in: float) -> str:
    if figure.get_layout_engine():
        figure.set_figwidth(width_in)
    else:
        fit_panels(figure, width_in)
    buffer = StringIO()
    # `dpi` applies only to rasterized artists.
    figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    # One control character in a label would make the document invalid XML.
    svg = text.UNPRINTABLE_PATTERN.sub(" ", PATH_VERTEX_PATTERN.sub(r"\1 \2", buffer.getvalue()))
    return f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}"


ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("chestwave.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
ENVIRONMENT.globals.update(palette=palette, version=__version__)
ENVIRONMENT.filters.update(
    describe_sensor_set=text.describe_sensor_set,
    format_count=text.format_count,
    format_duration=text.format_duration,
    format_number=text.format_number,
    format_percent=text.format_percent,
    format_sensor_numbers=text.format_sensor_numbers,
    format_sentence=text.format_sentence,
    truncate_label=text.truncate_label,
)
