"""The Pico's file system, built on the host: copying files through the emulated USB takes half a minute."""

import subprocess
import sys
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from littlefs import LittleFS, UserContext

from chestwave.device.flash import MAIN_FILE, list_firmware_files

# The location and geometry of MicroPython's littlefs volume in the Pico's flash.
FLASH_OFFSET = 0xA0000
BLOCK_BYTES, BLOCK_COUNT, PAGE_BYTES = 4096, 352, 256


def build_file_system(files: Mapping[str, bytes]) -> bytes:
    context = UserContext(BLOCK_BYTES * BLOCK_COUNT)
    volume = LittleFS(context=context, block_size=BLOCK_BYTES, block_count=BLOCK_COUNT, prog_size=PAGE_BYTES)
    for name, content in files.items():
        if directory := name.rpartition("/")[0]:
            volume.makedirs(directory, exist_ok=True)
        with volume.open(name, "wb") as file:
            file.write(content)
    volume.unmount()
    return bytes(context.buffer)


def compile_module(source: Path) -> bytes:
    """Return the .mpy file for `source`, with native code for the RP2040."""
    with tempfile.TemporaryDirectory() as directory:
        target = Path(directory) / "module.mpy"
        options = ["-march=armv6m", "-s", source.name, "-o", str(target)]
        subprocess.run([sys.executable, "-m", "mpy_cross", *options, str(source)], check=True)
        return target.read_bytes()


@cache
def compile_firmware() -> Mapping[str, bytes]:
    """Return the precompiled firmware. The emulated board would compile it for half a minute per reset."""
    sources = list_firmware_files()
    main = sources.pop(MAIN_FILE)
    return {
        MAIN_FILE: main.read_bytes(),
        **{f"{path.stem}.mpy": compile_module(path) for path in sources.values()},
    }
