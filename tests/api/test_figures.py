"""The ``plot`` methods of the Python API."""

import io
import json
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import chestwave
from chestwave import ChestwaveError, Marker

# IPython's shell with the inline backend, as in a kernel. It prints the image count of each cell.
NOTEBOOK_PROGRAM = """
import json, sys
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
from traitlets.config import Config

shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
shell.enable_gui = lambda gui: None
shell.display_formatter.active_types = shell.display_formatter.format_types
shell.displayhook.write_format_data = lambda data, metadata: shell.display_pub.publish(data)
counts = []
for cell in sys.argv[1:]:
    with capture_output() as captured:
        shell.run_cell(cell).raise_error()
    counts.append(sum("image/png" in output.data for output in captured.outputs))
print(json.dumps(counts))
"""


def find_panel(figure, name):
    return next(axes for axes in figure.axes if axes.get_ylabel().startswith(name))


def get_legend_labels(figure):
    return {text.get_text() for text in figure.legends[0].get_texts()}


def test_notebook_displays_a_figure_once(recording, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    chestwave.write(recording.between(0, 30), tmp_path / "a.edf")
    cells = {
        "import chestwave; result = chestwave.analyze(chestwave.read('a.edf'))": 0,
        "result.plot()": 1,
        "figure = result.plot()": 1,
        "for start in (0, 10): result.plot(start)": 2,
        "from matplotlib import pyplot; lines = pyplot.plot([1, 2])": 1,
        "1 + 1": 0,
    }
    command = [sys.executable, "-c", NOTEBOOK_PROGRAM, *cells]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert json.loads(process.stdout) == list(cells.values())


def test_figure_is_registered_with_pyplot_and_preserves_rc_parameters(result):
    original_parameters = matplotlib.rcParams.copy()
    figure = result.plot()
    assert pyplot.get_fignums() == [figure.number]
    assert matplotlib.rcParams == original_parameters
    assert {axes.get_xlim() for axes in figure.axes} == {(0, 150)}
    assert get_legend_labels(figure) >= {"estimate", "reference", "pause", "gap"}


def test_interval_shows_only_its_samples_and_events(result):
    figure = result.plot(90, 110)
    time_s, drawn_values = find_panel(figure, "Volume").lines[0].get_data()
    assert (time_s.min(), time_s.max()) == pytest.approx((90, 110), abs=0.3)
    np.testing.assert_allclose(
        drawn_values, result.waveform.volume[np.rint(time_s * result.waveform.sample_rate_hz).astype(int)]
    )
    assert np.isnan(drawn_values[(time_s > 100.5) & (time_s < 104.5)]).all()
    assert get_legend_labels(figure) & {"pause", "gap"} == {"gap"}


def test_panels_zoom_together_and_update_their_ticks(result):
    figure = result.plot(100, 1000)
    assert figure.axes[0].get_xlim() == (100, 150)
    figure.axes[0].set_xlim(111, 112)
    assert figure.axes[-1].get_xlim() == (111, 112)
    assert "111.5" in [text.get_text() for text in figure.axes[-1].get_xticklabels()]


@pytest.mark.parametrize("interval", [(150,), (30, 20), (-1, 5), (np.nan,), (0, np.nan)])
def test_empty_interval_is_rejected_and_leaves_no_figure(result, interval):
    with pytest.raises(ChestwaveError, match="150 s"):
        result.plot(*interval)
    assert pyplot.get_fignums() == []


@pytest.mark.parametrize("interval", [(101, 104), (149.99, 150), (10, 10.001)])
def test_very_short_or_missing_interval_is_drawn(result, interval):
    figure = result.plot(*interval)
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_xlim() == interval


def test_reference_only_and_sensors_only_recordings_are_drawn(recording):
    for part, name in ((recording.select([]), "reference"), (replace(recording, reference=None), "estimate")):
        assert get_legend_labels(chestwave.analyze(part).plot()) & {"reference", "estimate"} == {name}


def test_labels_are_not_parsed_as_mathtext(result):
    recording = replace(result.recording, name=r"$\bad{$", markers=(Marker(5, r"$\worse{$"),))
    figure = replace(result, recording=recording).plot()
    figure.savefig(io.BytesIO())
    assert figure.texts[0].get_text() == r"$\bad{$ (simulated)"


def test_placement_plot_shows_the_nmse_of_every_subset(placement_result):
    np.testing.assert_array_equal(
        find_panel(placement_result.plot(), "NMSE").lines[0].get_ydata(), placement_result.nmse[1:]
    )


@pytest.mark.parametrize("parameter", ["figure.autolayout", "figure.constrained_layout.use"])
def test_users_default_layout_engine_does_not_move_the_panels(result, parameter):
    expected = [axes.get_position().bounds for axes in result.plot().axes]
    with matplotlib.rc_context({parameter: True}):
        figure = result.plot()
        figure.savefig(io.BytesIO())
    assert [axes.get_position().bounds for axes in figure.axes] == expected
