"""Install the development tools, then run all steps or those named: ``python tools/check.py [STEP...]``."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from environment import PYTHON, ROOT, VENV, install_packages

# The stubs replace the standard library's, so they are not installed in site-packages.
STUBS_DIRECTORY = VENV / "micropython-stubs"
STUBS_REQUIREMENT = "micropython-rp2-rpi-pico-stubs==1.29.*"

# Only the standard library differs between platforms, and NumPy's overloads take nearly all of mypy's time.
# So the other platforms are checked without the libraries, and without the errors that their absence causes.
OTHER_PLATFORMS = ("darwin", "win32")
NO_LIBRARY_FLAGS = [
    *("--no-site-packages", "--ignore-missing-imports", "--no-warn-return-any", "--no-warn-unused-ignores"),
    *("--allow-subclassing-any", "--allow-untyped-decorators", "--disable-error-code=call-arg"),
]

WORKER_COUNT = 2

STEPS = {
    "lint": [
        ["ruff", "check", "."],
        ["ruff", "format", "--check", "."],
        ["lint-imports", "--no-logo", "--no-cache"],
    ],
    "types": [
        ["mypy", "--platform", "linux", "--cache-dir", ".mypy_cache/linux", "--num-workers", "2"],
        *(
            ["mypy", "--platform", platform, "--cache-dir", f".mypy_cache/{platform}", *NO_LIBRARY_FLAGS]
            for platform in OTHER_PLATFORMS
        ),
        ["mypy", "--config-file", "firmware/mypy.ini"],
    ],
    # The tests of one file share an emulated board, which is deterministic only if they run in order.
    "tests": [["pytest", "-q", "--numprocesses", str(WORKER_COUNT), "--dist", "loadfile"]],
}


def run_command(command: list[str], capture_output: bool = True) -> bool:
    """Run `command` from the environment, and return whether it succeeded.

    With `capture_output`, its output is printed when it ends, so that parallel commands do not interleave.
    """
    start_s = time.monotonic()
    program = PYTHON.with_name(command[0])
    stdout = subprocess.PIPE if capture_output else None
    result = subprocess.run(
        [program, *command[1:]], cwd=ROOT, stdout=stdout, stderr=subprocess.STDOUT, text=True
    )
    print(f"{result.stdout or ''}== {' '.join(command)}: {time.monotonic() - start_s:.0f} s", flush=True)
    return result.returncode == 0


def main(step_names: list[str]) -> int:
    if unknown_names := set(step_names) - set(STEPS):
        sys.exit(f"unknown step {unknown_names.pop()!r}: choose from {', '.join(STEPS)}")
    install_packages("development tools", "--editable", ".[dev]")
    install_packages("MicroPython stubs", "--upgrade", "--target", str(STUBS_DIRECTORY), STUBS_REQUIREMENT)
    # uv does not compile bytecode. With this variable set, every process would recompile the libraries.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    step_names = step_names or list(STEPS)
    # The tests use all workers, so they run after the other steps.
    commands = [command for name in step_names if name != "tests" for command in STEPS[name]]
    with ThreadPoolExecutor(WORKER_COUNT) as executor:
        results = zip(commands, executor.map(run_command, commands), strict=True)
        failed_commands = [command for command, has_passed in results if not has_passed]
    if "tests" in step_names:
        failed_commands += [
            command for command in STEPS["tests"] if not run_command(command, capture_output=False)
        ]
    for command in failed_commands:
        print(f"failed: {' '.join(command)}", file=sys.stderr)
    return 1 if failed_commands else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
