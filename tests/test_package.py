"""The public names of the package, and what importing it loads. `lint-imports` checks its layers."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import chestwave

HEAVY_LIBRARIES = ("numpy", "scipy", "matplotlib", "pandas", "pyarrow", "httpx", "starlette", "PySide6")
PACKAGE = Path(chestwave.__file__).parent


def test_class_names_are_unique():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def test_every_public_name_exists_and_is_documented():
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    assert all(getattr(chestwave, name) for name in chestwave.__all__)
    assert [name for name in chestwave.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize("arguments", [["--help"], ["analyze", "--help"]])
def test_help_imports_no_heavy_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "chestwave", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "analyze" in result.stdout
    assert not any(f" {name}\n" in result.stderr for name in HEAVY_LIBRARIES)


def test_public_names_import_no_optional_library():
    program = (
        "import sys; from chestwave import *; print(*{'pandas', 'mne', 'matplotlib'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert result.stdout.split() == []
