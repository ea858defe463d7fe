"""Installation of MicroPython through the BOOTSEL drive, and of the firmware with mpremote.

`main.py` is removed first and copied last, after the other files are verified. An interrupted installation
therefore leaves either complete firmware or none, and flashing again completes it.
"""

import hashlib
import json
import os
import runpy
import string
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from glob import glob
from pathlib import Path

import msgspec

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.device.link import BoardLink
from chestwave.device.port import BoardDisconnectedError, SerialPort, find_pico
from chestwave.device.responses import BoardIdentity
from chestwave.device.settings import BoardSettings

MAIN_FILE = "main.py"
PROTOCOL_FILE = "chestwave_protocol.py"

PICO_DOWNLOAD_URL = "https://micropython.org/download/RPI_PICO/"
PICO_2_DOWNLOAD_URL = "https://micropython.org/download/RPI_PICO2/"
#: The mount points of removable drives on Linux, macOS and Windows.
DRIVE_PATTERNS = (
    "/media/*",
    "/media/*/*",
    "/run/media/*/*",
    "/mnt/*",
    "/Volumes/*",
    *(f"{letter}:/" for letter in string.ascii_uppercase[3:] if os.name == "nt"),
)
UF2_BLOCK_BYTES = 512
UF2_MAGIC = b"UF2\nWQ]\x9e"
RP2040_FAMILY = 0xE48BFF56

MIN_MICROPYTHON_VERSION = (1, 25)
MPREMOTE_TIMEOUT_S = 300
#: Allows the Pico to write its image and restart, and the system to set the new port's permissions.
PORT_TIMEOUT_S = 30.0
#: Long, because the firmware is known to be present and an emulated board compiles it for half a minute.
FIRST_BOOT_TIMEOUT_S = 120.0

#: Runs on the board, and prints a `BoardInfo`.
INSPECTION_SCRIPT = """
import binascii, hashlib, json, os, sys
def read_file(name):
    with open(name, "rb") as file:
        return file.read()
def to_hex(data):
    return binascii.hexlify(data).decode()
files = os.listdir()
print("BOARD_INFO", json.dumps({
    "platform": sys.platform, "version": sys.implementation.version[:2], "files": files,
    "sha256": {name: to_hex(hashlib.sha256(read_file(name)).digest()) for name in %r if name in files},
    "settings_hex": [to_hex(read_file(name)) for name in files if name == %r],
}))
"""


class BoardInfo(msgspec.Struct):
    platform: str
    #: MicroPython's major and minor version.
    version: tuple[int, int]
    files: list[str]
    sha256: dict[str, str]
    #: The content of the settings file, or an empty list if there is none.
    settings_hex: list[str]


def flash_firmware(
    device: str | None,
    uf2: Path | None,
    print_line: Callable[[str], None],
    settings: BoardSettings | None = None,
) -> BoardIdentity:
    """Install the firmware, restart the board and return its identity.

    Parameters
    ----------
    device
        The serial port, or None for the only Pico on USB.
    uf2
        A MicroPython image to install first, on a Pico in BOOTSEL mode.
    print_line
        Receives progress messages.
    settings
        The settings to store on the board, or None to keep its current ones.
    """
    port = _find_board(device) if uf2 is None else _install_micropython(uf2, device, print_line)
    files = list_firmware_files()
    with tempfile.TemporaryDirectory() as directory:
        if settings:
            files[protocol.SETTINGS_FILE] = Path(directory, protocol.SETTINGS_FILE)
            files[protocol.SETTINGS_FILE].write_text(json.dumps(settings.to_json()), encoding="ascii")
        _install_files(port.name, files, print_line)
    print_line("Restarting the board")
    # The link detects MicroPython's REPL, and resets the board.
    with BoardLink(port, FIRST_BOOT_TIMEOUT_S) as link:
        if link.identity.firmware != get_firmware_version():
            raise ChestwaveError(
                f"the board runs firmware {link.identity.firmware}, expected {get_firmware_version()}: "
                "remove its boot.py, which may start another copy, and flash again"
            )
        return link.identity


def list_firmware_files() -> dict[str, Path]:
    """Return the firmware's files by their names on the board, with the protocol module first."""
    package = Path(__file__).parents[1]
    # An installed package bundles the firmware; a checkout has it at the top level.
    directory = package / "_firmware" if (package / "_firmware").is_dir() else package.parents[1] / "firmware"
    return {
        PROTOCOL_FILE: Path(protocol.__file__),
        **{path.name: path for path in sorted(directory.glob("*.py"))},
    }


def get_firmware_version() -> str:
    return str(runpy.run_path(str(list_firmware_files()["version.py"]))["VERSION"])


def _find_drives(board_id: bytes) -> list[Path]:
    drives = set()
    for mount_point in (Path(match) for pattern in DRIVE_PATTERNS for match in glob(pattern)):
        with suppress(OSError):
            if board_id in (mount_point / "INFO_UF2.TXT").read_bytes():
                drives.add(mount_point.resolve())
    return sorted(drives)


def _find_bootsel_drive() -> Path | None:
    drives = _find_drives(b"RPI-RP2")
    if len(drives) > 1:
        raise ChestwaveError(f"{len(drives)} Picos are in BOOTSEL mode: unplug all but one")
    if not drives and (pico_2_drives := _find_drives(b"RP2350")):
        raise ChestwaveError(
            f"the board at {pico_2_drives[0]} is a Pico 2, on which the firmware is untested: use a Pico, "
            f"or to try it, copy the image from {PICO_2_DOWNLOAD_URL} to that drive and run `chestwave flash`"
        )
    return drives[0] if drives else None


def _read_uf2_image(uf2: Path) -> bytes:
    """Read and validate an image, because the Pico silently ignores an invalid one."""
    image = uf2.read_bytes()
    if not image.startswith(UF2_MAGIC) or len(image) < UF2_BLOCK_BYTES:
        raise ChestwaveError(f"{uf2} is not a UF2 image: get one from {PICO_DOWNLOAD_URL}")
    block_count, family = struct.unpack_from("<II", image, 24)
    if family != RP2040_FAMILY:
        raise ChestwaveError(f"{uf2} is not for the RP2040: get the Pico's image from {PICO_DOWNLOAD_URL}")
    if len(image) < block_count * UF2_BLOCK_BYTES:
        raise ChestwaveError(f"{uf2} is truncated: download it again from {PICO_DOWNLOAD_URL}")
    return image


def _probe_port(device: str | None) -> SerialPort:
    port = SerialPort(device or find_pico())
    port.open()  # mpremote does not report why a port fails to open.
    port.close()
    return port


def _find_board(device: str | None) -> SerialPort:
    try:
        return _probe_port(device)
    except BoardDisconnectedError:
        download_hint = f"download the UF2 file from {PICO_DOWNLOAD_URL} and run `chestwave flash --uf2 FILE`"
        if drive := _find_bootsel_drive():
            raise ChestwaveError(f"the Pico at {drive} needs MicroPython first: {download_hint}") from None
        if device:
            raise
        raise ChestwaveError(
            "no Pico is on USB: plug it in with a data cable; if it has no MicroPython yet, hold BOOTSEL "
            f"as you do, {download_hint}"
        ) from None


def _install_micropython(uf2: Path, device: str | None, print_line: Callable[[str], None]) -> SerialPort:
    drive = _find_bootsel_drive()
    if drive is None:
        raise ChestwaveError(
            "no Pico is in BOOTSEL mode: hold its button while plugging it in, and open the drive RPI-RP2"
        )
    image = _read_uf2_image(uf2)
    with (drive / "micropython.uf2").open("wb") as file:
        file.write(image)
        file.flush()
        with suppress(OSError):  # The drive disconnects after the last block.
            os.fsync(file.fileno())
    print_line(f"Copied {uf2.name} to {drive}; waiting for MicroPython")
    deadline_s = time.monotonic() + PORT_TIMEOUT_S
    while time.monotonic() < deadline_s:
        with suppress(ChestwaveError):
            return _probe_port(device)
        time.sleep(0.5)
    return _probe_port(device)


def _install_files(device: str, files: dict[str, Path], print_line: Callable[[str], None]) -> None:
    board = _inspect_board(device, list(files))
    if board.platform != "rp2" or board.version < MIN_MICROPYTHON_VERSION:
        raise ChestwaveError(
            f"{device} runs MicroPython {'.'.join(map(str, board.version))} for {board.platform}, and the "
            f"firmware needs {'.'.join(map(str, MIN_MICROPYTHON_VERSION))} or later for rp2: get it from "
            f"{PICO_DOWNLOAD_URL}, plug in with BOOTSEL held, and give --uf2"
        )
    if board.settings_hex and protocol.SETTINGS_FILE not in files:
        try:
            BoardSettings.from_mapping(msgspec.json.decode(bytes.fromhex(board.settings_hex[0]), type=dict))
        except ChestwaveError, ValueError, RecursionError:
            raise ChestwaveError(
                f"the settings on {device} are corrupt, or from a later Chestwave: "
                "give them again with --config"
            ) from None
    stale_files = _find_stale_files(files, board)
    if not stale_files:
        print_line(f"All {len(files)} files on {device} are up to date")
        return

    # The protocol module is copied first, so on a board without it, files with the same names are the user's.
    user_files = [name for name in stale_files if name in board.files and PROTOCOL_FILE not in board.files]
    cleanup_lines = ["import os"]
    for name in user_files:
        backup_name = f"{name}.old"
        while backup_name in board.files:
            backup_name += ".old"
        cleanup_lines.append(f"os.rename({name!r}, {backup_name!r})")
        print_line(f"Keeping the board's existing {name} as {backup_name}")
    if MAIN_FILE in board.files and MAIN_FILE not in user_files:
        cleanup_lines.append(f"os.remove({MAIN_FILE!r})")
    modules = {name: files[name] for name in stale_files if name != MAIN_FILE}
    print_line(f"Copying {len(modules) + 1} of {len(files)} files to {device}")
    _copy_files(device, modules, "exec", "\n".join(cleanup_lines), "+")
    _copy_files(device, {MAIN_FILE: files[MAIN_FILE]})
    print_line("Verified by SHA-256")


def _find_stale_files(files: dict[str, Path], board: BoardInfo) -> list[str]:
    return [
        name
        for name, path in files.items()
        if board.sha256.get(name) != hashlib.sha256(path.read_bytes()).hexdigest()
    ]


def _copy_files(device: str, files: dict[str, Path], *setup_commands: str) -> None:
    commands = [
        token for name, path in files.items() for token in ("cp", "--force", str(path), f":{name}", "+")
    ]
    if stale_files := _find_stale_files(
        files, _inspect_board(device, list(files), *setup_commands, *commands)
    ):
        raise ChestwaveError(
            f"{stale_files[0]} was corrupted on its way to the board: try another cable, and flash again"
        )


def _inspect_board(device: str, names: list[str], *setup_commands: str) -> BoardInfo:
    """Run the mpremote `setup_commands`, then describe the board and hash the files `names`."""
    output = _run_mpremote(
        device, *setup_commands, "exec", INSPECTION_SCRIPT % (names, protocol.SETTINGS_FILE)
    )
    try:
        # In a pipe, mpremote's own output follows the board's, so parse only that one line.
        return msgspec.json.decode(output.rpartition("BOARD_INFO")[2].partition("\n")[0], type=BoardInfo)
    except msgspec.DecodeError:
        raise ChestwaveError(
            f"the response of {device} is corrupt: try another cable, and flash again"
        ) from None


def _run_mpremote(device: str, *commands: str) -> str:
    try:
        return subprocess.run(
            [sys.executable, "-m", "mpremote", "connect", f"port:{device}", *commands],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=MPREMOTE_TIMEOUT_S,
            check=True,
        ).stdout
    except subprocess.TimeoutExpired:
        cause = "no response"
    except subprocess.CalledProcessError as error:
        cause = (error.stderr.strip() or error.stdout.strip()).rpartition("\n")[2]
    raise ChestwaveError(
        f"mpremote failed on {device} ({cause}): check that it is a Pico with MicroPython and enough free "
        "space, plug it in again, and flash again"
    )
