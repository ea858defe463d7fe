"""The interactive viewer of the report and of the server's page: its scripts, style sheet and data."""

import re
from functools import cache
from importlib.resources import files

IMPORT_PATTERN = re.compile(r'^import \{[^}]*\} from "\./(\w+\.js)";\n', re.MULTILINE)


@cache
def read_asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def bundle_script(entry: str) -> str:
    """Concatenate the ES module `entry` and its imports in dependency order, for a self-contained page.

    The modules share one scope in the result, so their top-level names must be unique.
    """
    script = "\n".join(map(read_asset, dict.fromkeys(_list_modules(entry))))
    return re.sub(r"^export ", "", IMPORT_PATTERN.sub("", script), flags=re.MULTILINE)


def _list_modules(name: str) -> list[str]:
    imports = IMPORT_PATTERN.findall(read_asset(name))
    return [*(module for imported in imports for module in _list_modules(imported)), name]
