import json
import re
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.device.responses import BoardIdentity
from chestwave.device.settings import DEFAULT_BOARD_SETTINGS, BoardSettings, read_board_settings

DATA = Path(__file__).parent / "data"


@pytest.fixture
def read_settings(tmp_path):
    def read_settings(text, encoding="utf-8"):
        (tmp_path / "board.toml").write_bytes(text.encode(encoding))
        return read_board_settings(tmp_path / "board.toml")

    return read_settings


def test_version_1_toml_and_stored_json_are_readable():
    settings = read_board_settings(DATA / "board-version-1.toml")
    assert (settings.sensors, settings.spi_hz, settings.airflow) == ((1, 4, 5, 7), 1_000_000, "ads1115")
    assert (settings.airflow_delay_ms, settings.pins.sda, settings.pins.sync) == (2.5, 14, False)
    assert BoardSettings.from_mapping(json.loads((DATA / "chestwave-version-1.json").read_text())) == settings


def test_documented_examples_are_valid_and_full_example_is_default(read_settings):
    docs = Path(__file__).parents[2] / "docs"
    page = "".join(
        path.read_text(encoding="utf-8") for path in [*docs.glob("walks/board.md"), docs / "hardware.md"]
    )
    examples = [read_settings(text) for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    assert not examples[0].decoder
    assert examples[-1] == DEFAULT_BOARD_SETTINGS == read_settings("")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_encodings_are_read(read_settings, encoding):
    assert read_settings('# Zoë\r\nairflow = "sdp810"\r\n', encoding).airflow == "sdp810"


@pytest.mark.parametrize(
    ("text", "expected_text"),
    [
        ("airflow = sdp810", "is not TOML"),
        ('airflow = "sdp800"', "give one of 'adc', 'ads1115', 'sdp810'"),
        ("spi_Hz = 1000000", "spi_Hz is not a setting: write spi_hz"),
        ("spi_hz = 2", "from 500_000 to 3_000_000"),
        ("sck = 2", r"put it under a line \[pins\]"),
        ("[pins]\nspi_hz = 1000000", r"move it above the line \[pins\]"),
        ("sensors = [1, 1]", "different positions"),
        ("decoder = false", r"as sensors = \[5\]"),
        ("sensors = []", "different positions"),
        ("sensors = [1, 11]", r"cannot be \[1, 11\]"),
        ("airflow_delay_ms = nan", "from 0 to 20"),
        ("pins = 3", r"a \[pins\] table"),
        ("[pins]\naddress = [2, 3, 4, 5.0]", "pins.address cannot be .*four GPIO numbers"),
        ("version = 2", "upgrade"),
        ('spi_hz = "1000000"', "without quotes"),
        ('[pins]\nsync = "none"', "or false"),
        ("[pins]\nsync = 23", "0 to 22, or 26 to 28"),
        ("[pins]\nsync = true", "pins.sync cannot be True"),
        ("[pins]\nadc = 22", "26, 27, 28"),
        ("[pins]\nselect = 2", "GP2 is both pins.select and pins.address"),
        ("[pins]\nsck = 10", "one SPI block"),
        ('airflow = "sdp810"\n[pins]\nsda = 14', "one I2C block"),
    ],
)
def test_invalid_setting_is_rejected_with_cause(read_settings, text, expected_text):
    with pytest.raises(ChestwaveError, match=f"board.toml.*{expected_text}"):
        read_settings(text)


def test_unused_pin_can_be_reassigned(read_settings):
    text = 'decoder = false\nsensors = [2]\nairflow = "none"\n[pins]\nsync = 26\nselect = 2'
    assert read_settings(text).pins.sync == 26


VALUES = st.recursive(
    st.booleans() | st.integers(-1, 30) | st.floats() | st.text(max_size=3) | st.dates(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=4,
)


@given(VALUES)
def test_any_value_is_rejected_or_round_trips(value):
    defaults = protocol.DEFAULT_SETTINGS
    for overrides in [
        *({name: value} for name in defaults),
        *({"pins": {pin: value}} for pin in defaults["pins"]),
    ]:
        try:
            settings = BoardSettings.from_mapping(overrides)
        except ChestwaveError:
            continue
        stored = json.dumps(settings.to_json(), allow_nan=False)
        assert msgspec.json.decode(stored, type=BoardSettings) == settings


@pytest.mark.parametrize(
    ("version", "has_warning"),
    [("1.25.0", True), ("1.26.0", True), ("1.26.1", False), ("1.100.0-preview", False)],
)
def test_micropython_with_suspend_bug_gives_warning(version, has_warning):
    identity = BoardIdentity("", "", "rp2", f"MicroPython v{version} on 2025-04-15", False, [2] * 10, 80)
    assert bool(identity.runtime_warning) == has_warning
