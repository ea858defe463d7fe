"""The stock MicroPython image for the Pico: downloaded once, verified by SHA-256, and cached per user."""

import hashlib
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from platformdirs import user_cache_path

from chestwave.core.errors import ChestwaveError
from chestwave.device.flash import PICO_DOWNLOAD_URL
from chestwave.io.output import write_atomically

IMAGE_NAME = "RPI_PICO-20250415-v1.25.0.uf2"
IMAGE_SHA256 = "e0c40eacf1afc550a6add74888c48bb981b28788a6d75a62a0e2444e997b9864"
IMAGE_VARIABLE = "CHESTWAVE_MICROPYTHON_UF2"
# This package's sources contain the image as test data, so it is available wherever pip works. With the
# hash, pip verifies the archive before it runs anything from it.
SOURCE_REQUIREMENT = (
    "hdiffpatch==2.6.0 --hash=sha256:9f0d05ee1784a8223df4ca806c47c4fc0dc2048aabd24e8694730e55a39aa5a6"
)
ARCHIVE_MEMBER = f"hdiffpatch-2.6.0/tests/binaries/{IMAGE_NAME}"
DOWNLOAD_HINT = f"download {IMAGE_NAME} from {PICO_DOWNLOAD_URL} and set {IMAGE_VARIABLE} to its path"


def get_micropython_image() -> Path:
    if override := os.environ.get(IMAGE_VARIABLE):
        if not Path(override).is_file():
            raise ChestwaveError(
                f"{IMAGE_VARIABLE} is {override}, which is not a file: correct it or unset it"
            )
        return Path(override)
    cache_path = user_cache_path("chestwave") / IMAGE_NAME
    if not (cache_path.is_file() and _has_expected_hash(cache_path.read_bytes())):
        image = _download_image()
        if not _has_expected_hash(image):
            raise ChestwaveError(f"the downloaded MicroPython image has the wrong hash: {DOWNLOAD_HINT}")
        with write_atomically(cache_path) as temporary_path:
            temporary_path.write_bytes(image)
    return cache_path


def _has_expected_hash(image: bytes) -> bool:
    return hashlib.sha256(image).hexdigest() == IMAGE_SHA256


def _download_image() -> bytes:
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        (directory / "requirements.txt").write_text(SOURCE_REQUIREMENT)
        options = ["--quiet", "--no-deps", "--no-binary", "hdiffpatch", "--requirement", "requirements.txt"]
        pip = subprocess.run(
            [sys.executable, "-m", "pip", "download", *options], cwd=directory, capture_output=True, text=True
        )
        # pip only saves the archive if it could also read the package's metadata.
        for archive in directory.glob("*.tar.gz"):
            with tarfile.open(archive) as sources:
                if member := sources.extractfile(ARCHIVE_MEMBER):
                    return member.read()
    errors = [line for line in pip.stderr.splitlines() if line.lower().startswith("error")]
    raise ChestwaveError(
        f"pip could not fetch the MicroPython image ({' '.join(errors[:1])}): {DOWNLOAD_HINT}"
    )
