import pytest

import chestwave_protocol
from chestwave.device.flash import list_firmware_files
from emulator.storage import compile_module


@pytest.mark.parametrize("name", list_firmware_files())
def test_mpy_cross_compiles_each_file_for_rp2040(name):
    assert compile_module(list_firmware_files()[name]).startswith(b"M\x06")


def test_firmware_files_are_python_and_share_protocol_module():
    files = list_firmware_files()
    assert all(name.endswith(".py") for name in files)
    assert next(iter(files.values())).samefile(chestwave_protocol.__file__)
    assert "main.py" in files
