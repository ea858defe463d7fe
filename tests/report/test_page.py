"""Rendering of charts and templates."""

import subprocess
import sys
from base64 import b64decode
from xml.etree import ElementTree

import matplotlib
import pytest

from chestwave.report.page import html_chart
from chestwave.report.timeline import Timeline
from chestwave.simulation.simulate import write_simulation
from chestwave.simulation.torso import Torso

WRITE_TABLES_PROGRAM = """
import sys
import chestwave.report.palette, chestwave.report.tables, chestwave.report.viewer.data
from chestwave.cli.app import main
try:
    main(["analyze", "a.cwr", "--out", ".", "--no-report"])
finally:
    print({"matplotlib", "jinja2"} & set(sys.modules))
"""


def extract_labels(html):
    svg = ElementTree.fromstring(b64decode(html.split("base64,")[1].rstrip('">')))
    return [element.text for element in svg.iter("{http://www.w3.org/2000/svg}text")]


@html_chart('a "chart"', 1.5, 3)
def render_titled_chart(figure, title):
    figure.subplots().set_title(title)


@pytest.mark.parametrize("title", [r"$\frac{$ and $x^$", "</text><script>&", "呼吸 नमस्ते 🫁"])
def test_label_is_rendered_verbatim_without_a_warning(title):
    assert title in extract_labels(render_titled_chart(title))


def test_control_character_in_a_label_leaves_valid_xml():
    assert "a b" in extract_labels(render_titled_chart("a\x01b"))


def test_chart_ignores_and_preserves_the_users_rc_parameters():
    expected = render_titled_chart("x")
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black", "font.size": 30}):
        assert render_titled_chart("x") == expected
        assert matplotlib.rcParams["font.size"] == 30


def test_timeline_chart_is_drawn_once_per_width():
    drawn_widths_in = []

    @html_chart("panels")
    def render_panels(figure):
        Timeline(0, 60).create_panels(figure, 1.0)
        figure.canvas.mpl_connect("draw_event", lambda _: drawn_widths_in.append(figure.get_figwidth()))

    assert render_panels().count("<img") == 2
    assert drawn_widths_in == [9, 4]


def test_result_tables_and_palette_do_not_import_matplotlib(tmp_path):
    write_simulation(tmp_path / "a.cwr", Torso(), 35, sensors=(2,))
    output = subprocess.check_output([sys.executable, "-c", WRITE_TABLES_PROGRAM], cwd=tmp_path, text=True)
    assert (tmp_path / "a" / "summary.json").exists()
    assert output.splitlines()[-1] == "set()"
