"""Install Chestwave in a new environment outside the checkout, as users do, and smoke-test it there.

First the core is installed from this repository's git URL, which contains only committed files, and from a
built wheel. Then each extra is added: while it is absent, its commands must print a one-line installation
hint, and following that hint must make them work. Finally all extras are installed from the git URL.
The flashed board is an emulated Pico, and only the installers connect beyond loopback. Linux and macOS only.
"""

import argparse
import os
import re
import runpy
import subprocess
import sys
import tempfile
import time
import tomllib
import venv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx

from chestwave.device.flash import list_firmware_files
from emulator.board import EmulatedBoard
from emulator.storage import compile_firmware
from emulator.terminal import open_serial_device
from environment import ROOT
from loopback import LSL_SETTINGS

TIMEOUT_S = 600
UV_COMMAND = (sys.executable, "-m", "uv", "--quiet")
INSTALL_COMMAND = ("pip", "install", "--quiet", "--no-compile")
RECORD_COMMAND = ("chestwave", "record", "--port", "virtual", "--sensors", "2")
STUDY_COMMAND = ("chestwave", "study", "manifest.csv", "--out", "study", "--no-report", "--scheduler")

MNE_SCRIPT = """
import sys, chestwave
try:
    print(chestwave.read("short.cwr").to_mne())
except chestwave.ChestwaveError as error:
    sys.exit(str(error))
"""
API_SCRIPT = """
import chestwave
recording = chestwave.read("chestwave-demo/demo.cwr")
result = chestwave.analyze(recording)
result.plot().savefig("plot.png")
chestwave.write(recording, "demo.edf")
print(result.breaths.to_pandas().shape, chestwave.placement(recording, sensors=[2, 5]))
"""
LSL_INLET_SCRIPT = """
import pylsl
(stream,) = pylsl.resolve_byprop("type", "Accelerometer", timeout=120)
sample, _ = pylsl.StreamInlet(stream).pull_sample(timeout=120)
print(len(sample), "channels")
"""
CLUSTER_SCRIPT = """
import time, distributed
with distributed.LocalCluster(
    n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None,
    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
) as cluster:
    print(cluster.scheduler_address, flush=True)
    time.sleep(600)
"""


def require_true(condition: object, message: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {message}")


class Sandbox:
    """A new virtual environment in `root_directory`, whose programs cannot import the checkout's code."""

    def __init__(self, root_directory: Path) -> None:
        self._root_directory = root_directory
        self._bin_directory = root_directory / "env" / "bin"
        venv.create(self._bin_directory.parent, with_pip=True, symlinks=True)
        (settings_path := root_directory / "lsl.cfg").write_text(LSL_SETTINGS)
        self.variables = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        self.variables |= {"LSLAPICFG": str(settings_path), "QT_QPA_PLATFORM": "offscreen"}
        # Isolate the programs from the desktop's power manager and the saved calibrations.
        self.variables |= {
            "WAKEPY_FAKE_SUCCESS": "1",
            "CHESTWAVE_CALIBRATIONS": str(root_directory / "calibrations"),
        }
        self.working_directory = root_directory

    def install_package(self, source: str, *extras: str) -> None:
        """Reinstall Chestwave from `source` with `extras`, and switch to a new working directory."""
        requirement = f"chestwave[{','.join(extras)}] @ {source}" if extras else source
        print(f"== {requirement}", flush=True)
        self.run_program("pip", "uninstall", "--quiet", "--yes", "chestwave")
        self.run_program(*INSTALL_COMMAND, requirement)
        self._create_working_directory()

    def _create_working_directory(self) -> None:
        self.working_directory = Path(tempfile.mkdtemp(dir=self._root_directory))
        self.run_program("chestwave", "simulate", "--out", "short.cwr", "--sensors", "2,5")
        write_input_files(self.working_directory)
        (self.working_directory / "manifest.csv").write_text("file,subject,posture\nshort.cwr,a,sitting\n")

    def run_program(self, program: str, *arguments: str, expected_status: int = 0) -> str:
        """Run `program` with `arguments`, require `expected_status`, and return its stdout and stderr."""
        start_s, name = time.perf_counter(), f"{program} {arguments[0]}"
        with self.start_program(program, *arguments) as process:
            output = process.communicate(timeout=TIMEOUT_S)[0]
        print(f"-- {name}: {time.perf_counter() - start_s:.1f} s\n{output}", end="", flush=True)
        require_true(
            process.returncode == expected_status,
            f"{name} exited with status {process.returncode}, expected {expected_status}",
        )
        require_true("Traceback" not in output, f"{name} printed a traceback")
        return output

    @contextmanager
    def start_program(self, program: str, *arguments: str) -> Iterator[subprocess.Popen[str]]:
        with subprocess.Popen(
            [self._bin_directory / program, *arguments],
            cwd=self.working_directory,
            env=self.variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    @contextmanager
    def start_server(self, program: str, *arguments: str) -> Iterator[str]:
        """Start `program` with `arguments`, and yield the first loopback address that it prints."""
        with self.start_program(program, *arguments) as process:
            for line in process.stdout or ():
                print(line, end="", flush=True)
                if address := re.search(r"\w+://127\.0\.0\.1:\d+", line):
                    yield address[0]
                    return
        sys.exit(f"FAILED: {program} {arguments[0]} printed no address")


def write_input_files(directory: Path) -> None:
    """Write a workbook and an XDF file with the tests' helpers, and a truncated BIOPAC file."""
    tables, xdfs = (runpy.run_path(str(ROOT / "tests/io" / name)) for name in ("tables.py", "xdfs.py"))
    tables["workbook"](directory, [tables["HEADER"], *tables["rows"]()])
    header = xdfs["info"]("chest", "Accelerometer", 50, [(axis, "g") for axis in "xyz"])
    stream = header, [index / 50 for index in range(500)], [(0, index % 2 / 100, 1) for index in range(500)]
    (directory / "lab.xdf").write_bytes(xdfs["xdf"](stream))
    (directory / "truncated.acq").write_bytes(bytes(3))


def check_core(sandbox: Sandbox) -> None:
    sandbox.run_program(
        "python", "-c", "import importlib.resources as r; (r.files('chestwave') / 'py.typed').stat()"
    )
    sandbox.run_program("chestwave", "--help")
    sandbox.run_program("chestwave", "analyze", "--help")
    sandbox.run_program("chestwave", "demo")
    sandbox.run_program("chestwave", "analyze", "chestwave-demo/demo.cwr")
    output = sandbox.run_program("chestwave", "analyze", "--bogus", expected_status=2)
    require_true(re.fullmatch("error: .*\n", output), "an unknown option did not produce a one-line error")
    sandbox.run_program("chestwave", "study", "manifest.csv", "--out", "study")
    sandbox.run_program("python", "-c", API_SCRIPT)


def check_flash(sandbox: Sandbox) -> None:
    """Flash a board that lacks two of the checkout's files. `flash` skips the others only if identical.

    The board boots from bytecode, because emulating the compiler can exceed the timeout of `flash`.
    """
    files = {name: path.read_bytes() for name, path in list_firmware_files().items()}
    del files["main.py"], files["ring.py"]
    files["boot.py"] = b"import sys\nsys.path.insert(0, '/compiled')\n"
    files |= {f"compiled/{name}": code for name, code in compile_firmware().items()}
    with open_serial_device(EmulatedBoard(files=files)) as device:
        output = sandbox.run_program("chestwave", "flash", "--port", device)
    expected_text = f"Copying 2 of {len(list_firmware_files())} "
    require_true(expected_text in output, "the installed firmware differs from the checkout's")


def check_gui(sandbox: Sandbox) -> None:
    output = sandbox.run_program(*RECORD_COMMAND, "--seconds", "8", "--live", "--out", "window.cwr")
    require_true("the window" not in output, "the window did not stay open")


def check_formats(sandbox: Sandbox) -> None:
    sandbox.run_program("chestwave", "info", "book.xlsx")
    output = sandbox.run_program("chestwave", "info", "truncated.acq", expected_status=1)
    require_true("extra" not in output, "the BIOPAC reader is missing")


def check_cluster(sandbox: Sandbox) -> None:
    with sandbox.start_server("python", "-c", CLUSTER_SCRIPT) as address:
        sandbox.run_program(*STUDY_COMMAND, address)


def check_server(sandbox: Sandbox) -> None:
    viewer_token, sender_token = (
        sandbox.run_program("chestwave", "token", "served", "--add", role, "--role", role).partition("\n")[0]
        for role in ("viewer", "sender")
    )
    sandbox.variables["CHESTWAVE_TOKEN"] = sender_token
    with (
        sandbox.start_server("chestwave", "serve", "served", "--port", "0") as address,
        httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {viewer_token}"},
            timeout=TIMEOUT_S,
            trust_env=False,
        ) as client,
    ):
        sandbox.run_program("chestwave", "send", "short.cwr", "--to", address)
        linked_paths = re.findall(r'"(page/[^"]+)"', client.get("/").raise_for_status().text)
        require_true(linked_paths, "the page links to no file")
        scripts = (ROOT / "host/chestwave/server/web/page").glob("*.js")
        for path in ("login", *linked_paths, *(f"page/{script.name}" for script in scripts)):
            client.get(path).raise_for_status()
        (recording,) = client.get("api/recordings").raise_for_status().json()
        content = client.get(f"api/recordings/{recording['id']}/file").content
        require_true(
            content == (sandbox.working_directory / "short.cwr").read_bytes(),
            "the server's copy differs from short.cwr",
        )


def check_lsl(sandbox: Sandbox) -> None:
    sandbox.run_program("chestwave", "info", "lab.xdf")
    with sandbox.start_program(*RECORD_COMMAND, "--seconds", str(TIMEOUT_S), "--lsl"):
        output = sandbox.run_program("python", "-c", LSL_INLET_SCRIPT)
    require_true("4 channels" in output, "the LSL stream does not have three axes and the flow")


def check_mne(sandbox: Sandbox) -> None:
    sandbox.run_program("python", "-c", MNE_SCRIPT)


#: For each extra, its smoke test, and the commands that must print an installation hint while it is absent.
EXTRAS: dict[str, tuple[Callable[[Sandbox], None], list[tuple[str, ...]]]] = {
    "formats": (check_formats, [("chestwave", "info", "book.xlsx"), ("chestwave", "info", "truncated.acq")]),
    "server": (check_server, [("chestwave", "serve", "served"), ("chestwave", "demo", "--serve")]),
    "lsl": (check_lsl, [(*RECORD_COMMAND, "--seconds", "1", "--lsl"), ("chestwave", "info", "lab.xdf")]),
    "gui": (check_gui, [("chestwave", "live")]),
    "cluster": (check_cluster, [(*STUDY_COMMAND, "tcp://127.0.0.1:0")]),
    "mne": (check_mne, [("python", "-c", MNE_SCRIPT)]),
}


def get_suggested_requirement(sandbox: Sandbox, extra: str, command: tuple[str, ...]) -> str:
    """Run `command` without `extra`, and return what its error says to install: the extra or its library."""
    output = sandbox.run_program(*command, expected_status=1)
    if match := re.fullmatch(rf'.* run pip install "?(chestwave\[{extra}\]|{extra})[" ].*\n', output):
        return match[1]
    sys.exit(f"FAILED: {command[:2]} printed no one-line installation hint for {extra}")


def build_wheel(root_directory: Path) -> Path:
    """Build the wheel in `root_directory` from the source distribution, as for a release."""
    subprocess.run([*UV_COMMAND, "build", "--out-dir", root_directory, ROOT], check=True)
    return next(root_directory.glob("*.whl"))


def check_installations(root_directory: Path) -> None:
    wheel_url = build_wheel(root_directory).as_uri()
    git_url = f"git+{ROOT.as_uri()}"
    sandbox = Sandbox(root_directory)
    for source in (git_url, wheel_url):
        sandbox.install_package(source)
        check_core(sandbox)
    check_flash(sandbox)
    for extra, (check_extra, commands) in EXTRAS.items():
        (requirement,) = {get_suggested_requirement(sandbox, extra, command) for command in commands}
        sandbox.run_program(*INSTALL_COMMAND, requirement)
        check_extra(sandbox)
    sandbox.install_package(git_url, *EXTRAS)
    for check_extra, _ in EXTRAS.values():
        check_extra(sandbox)
    print("All installations passed.")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    declared_extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    require_true(
        set(declared_extras) == {*EXTRAS, "dev"}, "EXTRAS does not list the extras of pyproject.toml"
    )
    with tempfile.TemporaryDirectory() as directory:
        check_installations(Path(directory))


if __name__ == "__main__":
    main()
