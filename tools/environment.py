"""The project's virtual environment, created on first use with the Python that .python-version names.

The interpreter that imports this module may be another one, such as the system's default.
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PYTHON_VERSION = (ROOT / ".python-version").read_text().strip()


def has_required_version(command: list[str]) -> bool:
    """Return whether `command` starts an interpreter of `PYTHON_VERSION`."""
    if not shutil.which(command[0]):
        return False
    result = subprocess.run([*command, "--version"], cwd=ROOT, capture_output=True, text=True)
    return result.stdout.startswith(f"Python {PYTHON_VERSION}.")


def find_interpreter() -> list[str]:
    """Return the command that starts `PYTHON_VERSION`, or exit with the way to install it."""
    for command in ([sys.executable], [f"python{PYTHON_VERSION}"], ["py", f"-{PYTHON_VERSION}"]):
        if has_required_version(command):
            return command
    sys.exit(
        f"Python {PYTHON_VERSION} is not on PATH: install it from python.org, or with "
        f"`uv python install {PYTHON_VERSION}`, and run this again"
    )


def create_environment() -> None:
    """Create `VENV`, or replace one that these tools created with another Python."""
    if has_required_version([str(PYTHON)]):
        return
    if VENV.exists() and not any(VENV.glob("installed-*")):
        sys.exit(f"{VENV} does not run Python {PYTHON_VERSION}: rename or delete it, and run this again")
    if subprocess.call([*find_interpreter(), "-m", "venv", "--clear", str(VENV)], cwd=ROOT):
        sys.exit(f"{VENV} could not be created: see the message above")


def install_packages(description: str, *pip_arguments: str) -> None:
    """Install into the environment, unless that was done for this pyproject.toml and these arguments.

    uv takes seconds where pip takes minutes. It does not read pip's settings, so pip tries if it fails.
    """
    create_environment()
    digest_path = VENV / f"installed-{description}"
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + repr(pip_arguments).encode()).hexdigest()
    if digest_path.exists() and digest_path.read_text() == digest:
        return
    print(f"Installing the {description} into {VENV.name} ...", flush=True)
    if not ((_run_pip("uv") and _run_pip(*pip_arguments, frontend=("uv",))) or _run_pip(*pip_arguments)):
        sys.exit("pip failed: see its message above, check the network, and run this again")
    digest_path.write_text(digest)


def _run_pip(*arguments: str, frontend: tuple[str, ...] = ()) -> bool:
    return not subprocess.call([PYTHON, "-m", *frontend, "pip", "install", "--quiet", *arguments], cwd=ROOT)
