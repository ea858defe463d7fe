"""The examples in the manual and in the docstrings work, as typed, after ``chestwave demo``."""

import doctest
import inspect
import re
import shutil
import textwrap
from annotationlib import Format
from contextlib import suppress
from functools import partial
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import chestwave
from chestwave.cli.app import main
from chestwave.core.tables import Tabular
from chestwave.simulation import board

ROOT = Path(__file__).parents[1]
EXAMPLE_PATTERN = re.compile(r"^( *)```py(?:thon)?\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
#: Users receive these, and do not construct them.
RESULT_TYPES = {"Analysis", "ChestwaveError", "PlacementResult", "Update"}
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


def iter_public_objects():
    yield "to_pandas", Tabular.to_pandas
    for name in sorted(set(chestwave.__all__) - {"__version__"}):
        public_object = getattr(chestwave, name)
        yield name, public_object
        for member, value in vars(public_object).items():
            if inspect.isfunction(value) and not member.startswith("_"):
                yield f"{name}.{member}", value


PUBLIC_OBJECTS = dict(iter_public_objects())


@pytest.fixture(scope="module")
def demo_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("demo")
    recording = str(directory / "chestwave-demo" / "demo.cwr")
    model = ["--no-report", "--save-model", str(directory / "model.json")]
    for command in (
        ["demo", "--out", str(directory / "chestwave-demo")],
        ["analyze", recording, "--out", str(directory / "fitted"), *model],
    ):
        with suppress(SystemExit):
            main(command)
    return directory


@pytest.fixture(autouse=True)
def _enter_demo_directory(demo_directory, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo_directory, tmp_path / "copy"))
    # Without pacing, the examples do not wait for real time to pass.
    monkeypatch.setattr(board, "VirtualBoard", partial(board.VirtualBoard, paced=False))
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def run_examples(name, docstring, names):
    """Run the examples in `docstring` with the globals `names`, and return the resulting globals."""
    examples = doctest.DocTestParser().get_doctest(docstring or "", names, name, None, 0)
    assert examples.examples, f"{name} has no example"
    assert doctest.DocTestRunner(verbose=False).run(examples, clear_globs=False).failed == 0
    return examples.globs


@pytest.mark.parametrize("name", PUBLIC_OBJECTS)
def test_public_name_has_a_working_example(name):
    run_examples(name, PUBLIC_OBJECTS[name].__doc__, run_examples("chestwave", chestwave.__doc__, {}))


@pytest.mark.parametrize("name", sorted(PUBLIC_OBJECTS.keys() - RESULT_TYPES))
def test_public_name_documents_its_parameters(name):
    signature = inspect.signature(PUBLIC_OBJECTS[name], annotation_format=Format.STRING)
    parameters = signature.parameters.keys() - {"self"}
    docstring = inspect.getdoc(PUBLIC_OBJECTS[name])
    # A parameter is named in backticks, or on a heading line of a NumPy-style section.
    headings = " ".join(re.findall(r"^\w+(?:, \w+)*$", docstring, re.MULTILINE))
    assert parameters <= {*re.findall(r"\w+", headings), *re.findall(r"`(\w+)`", docstring)}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if EXAMPLE_PATTERN.search(text)])
def test_page_examples_run_in_order(page):
    names = {}
    for example in EXAMPLE_PATTERN.finditer(PAGES[page]):
        line_padding = "\n" * PAGES[page].count("\n", 0, example.start(2))
        exec(compile(line_padding + textwrap.dedent(example[2]), ROOT / page, "exec"), names)


def test_every_example_is_in_a_python_block():
    code = re.compile(r"^ *(>>> |(import|from) chestwave\b)", re.MULTILINE)
    assert [page for page, text in PAGES.items() if code.search(EXAMPLE_PATTERN.sub("", text))] == []
