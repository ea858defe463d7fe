"""The manual's links lead somewhere, and its commands, extras and settings are those of the code."""

import re
import tomllib
from pathlib import Path

import pytest
import typer

from chestwave.cli.app import create_app
from chestwave.study.session import read_session

ROOT = Path(__file__).resolve().parents[1]
README, INDEX = ROOT / "README.md", ROOT / "docs" / "README.md"
PAGES = {path: path.read_text(encoding="utf-8") for path in [README, *sorted(INDEX.parent.rglob("*.md"))]}
FENCE = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
parametrize_by_page = pytest.mark.parametrize(
    "page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix()
)


def iter_links(page):
    """Each local link, as the file and the anchor in it."""
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCE.sub("", PAGES[page])):
        yield (page.parent / name).resolve() if name else page, anchor


def list_anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", PAGES[page]), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def options():
    return {
        name: {"--help", *(flag for option in command.params for flag in option.opts + option.secondary_opts)}
        for name, command in typer.main.get_command(create_app()).commands.items()
    }


@parametrize_by_page
def test_every_link_and_anchor_exists(page):
    assert [path for path, _ in iter_links(page) if not path.exists()] == []
    assert [
        (path, anchor) for path, anchor in iter_links(page) if anchor and anchor not in list_anchors(path)
    ] == []


def test_the_index_has_every_page_and_every_picture_is_shown():
    assert set(PAGES) - {path for path, _ in iter_links(INDEX)} == {INDEX}
    assert set((INDEX.parent / "images").iterdir()) <= {
        path for page in PAGES for path, _ in iter_links(page)
    }


@parametrize_by_page
def test_every_command_takes_the_options_that_it_is_shown_with(page, options):
    commands = re.findall(r"(?:^ *|`|\$ |&& )chestwave ([a-z]+)\b([^`#&\n]*)", PAGES[page], re.MULTILINE)
    for command, rest in commands:
        assert set(re.findall(r"--[a-z][\w-]*", rest)) <= options[command], command + rest


@parametrize_by_page
def test_every_script_and_test_that_is_named_exists(page):
    named = re.findall(r"\b(?:tools|tests)/[\w/.-]*\w", PAGES[page])
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_pages_that_the_code_names_exist():
    sources = [path for top in ("firmware", "host", "shared", "tools") for path in (ROOT / top).rglob("*.py")]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8"))}
    assert named
    assert {ROOT / name for name in named} <= set(PAGES)


def test_the_readme_names_every_extra():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    assert [extra for extra in extras if f"`{extra}`" not in PAGES[README]] == []


def test_the_protocol_of_the_walk_is_accepted(tmp_path):
    example = re.search(r"```toml\n(.*?)```", PAGES[INDEX.parent / "walks" / "study.md"], re.DOTALL)[1]
    (tmp_path / "session.toml").write_text(example, encoding="utf-8")
    assert [step.posture for step in read_session(tmp_path / "session.toml").steps] == ["sitting", "supine"]
