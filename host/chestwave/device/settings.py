"""Board settings: fitted sensors, pins, SPI clock and airflow front end, as listed in docs/hardware.md."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.core.positions import ALL_SENSORS, format_sensors
from chestwave.io.documents import read_toml

SETTINGS_VERSION = 1
#: Below the minimum, reading ten sensors takes almost a whole period. Above the maximum, the transfer time
#: no longer guarantees the 5 us that the FIFO needs between reads.
MIN_SPI_HZ, MAX_SPI_HZ = 500_000, 3_000_000
MAX_AIRFLOW_DELAY_MS = 20
AIRFLOW_CHOICES = (*protocol.FRONT_ENDS, protocol.NO_AIRFLOW)
DEFAULT_PINS = protocol.DEFAULT_SETTINGS["pins"]
#: The GPIOs on a Pico's header.
AVAILABLE_GPIOS = (*range(23), 26, 27, 28)
#: The GPIOs that support each peripheral function of the RP2040. The other pins can use any GPIO.
GPIOS_BY_FUNCTION = {
    "miso": (0, 4, 8, 12, 16, 20, 28),
    "sck": (2, 6, 10, 14, 18, 22, 26),
    "mosi": (3, 7, 11, 15, 19, 27),
    "sda": tuple(gpio for gpio in AVAILABLE_GPIOS if gpio % 2 == 0),
    "scl": tuple(gpio for gpio in AVAILABLE_GPIOS if gpio % 2 == 1),
    "adc": (26, 27, 28),
}
#: The valid values of each setting, for error messages.
EXPECTED_VALUES = {
    "sensors": "a list of different positions from 1 to 10, such as [4, 5]",
    "decoder": "true or false",
    "spi_hz": f"an integer from {MIN_SPI_HZ:_} to {MAX_SPI_HZ:_}",
    "airflow": f"one of {', '.join(map(repr, AIRFLOW_CHOICES))}",
    "airflow_delay_ms": f"a number from 0 to {MAX_AIRFLOW_DELAY_MS}",
    "pins": "a [pins] table",
    "pins.select": "a GPIO number from 0 to 22, or 26 to 28",
    "pins.address": "a list of four GPIO numbers from 0 to 22, or 26 to 28, A0 first",
    "pins.sync": "a GPIO number from 0 to 22, or 26 to 28; or false",
    **{
        f"pins.{name}": f"one of the GPIO numbers {', '.join(map(str, gpios))}"
        for name, gpios in GPIOS_BY_FUNCTION.items()
    },
}
RECONFIGURE_HINT = "in board.toml and run `chestwave flash --config board.toml`"


class PinAssignment(msgspec.Struct, frozen=True):
    """The GPIO number of each signal."""

    sck: int = DEFAULT_PINS["sck"]
    mosi: int = DEFAULT_PINS["mosi"]
    miso: int = DEFAULT_PINS["miso"]
    #: The decoder's active-low enable, or the chip select of the only sensor if there is no decoder.
    select: int = DEFAULT_PINS["select"]
    #: The decoder's address lines, A0 first.
    address: tuple[int, int, int, int] = tuple(DEFAULT_PINS["address"])
    adc: int = DEFAULT_PINS["adc"]
    sda: int = DEFAULT_PINS["sda"]
    scl: int = DEFAULT_PINS["scl"]
    #: False if there is no sync input.
    sync: int | Literal[False] = DEFAULT_PINS["sync"]

    def iter_pins(self) -> Iterator[tuple[str, int]]:
        for name, value in msgspec.structs.asdict(self).items():
            gpios = value if name == "address" else [value]
            yield from ((name, gpio) for gpio in gpios if gpio is not False)


class BoardSettings(msgspec.Struct, frozen=True):
    """The contents of a board.toml. The defaults describe the standard build."""

    #: The positions that are fitted.
    sensors: Annotated[tuple[int, ...], msgspec.Meta(min_length=1)] = ALL_SENSORS
    decoder: bool = protocol.DEFAULT_SETTINGS["decoder"]
    spi_hz: Annotated[int, msgspec.Meta(ge=MIN_SPI_HZ, le=MAX_SPI_HZ)] = protocol.DEFAULT_SETTINGS["spi_hz"]
    airflow: str = protocol.DEFAULT_SETTINGS["airflow"]
    #: The delay of the airflow transducer and its filter.
    airflow_delay_ms: Annotated[float, msgspec.Meta(ge=0, le=MAX_AIRFLOW_DELAY_MS)] = (
        protocol.DEFAULT_SETTINGS["airflow_delay_ms"]
    )
    pins: PinAssignment = PinAssignment()

    def __post_init__(self) -> None:
        if len(set(self.sensors) & set(ALL_SENSORS)) < len(self.sensors):
            raise _make_value_error("sensors", list(self.sensors))
        if not self.decoder and len(self.sensors) > 1:
            raise ChestwaveError("decoder = false allows one sensor: give its position, as sensors = [5]")
        if self.airflow not in AIRFLOW_CHOICES:
            raise _make_value_error("airflow", self.airflow)
        self._validate_pins()

    @staticmethod
    def from_mapping(document: Mapping[str, Any]) -> BoardSettings:
        """Validate `document`, a parsed board.toml or its JSON copy. Omitted settings take the defaults."""
        version = document.get("version", SETTINGS_VERSION)
        if type(version) is not int or version > SETTINGS_VERSION:
            raise ChestwaveError(
                f"version {version!r:.40} is not supported: give {SETTINGS_VERSION} without quotes, "
                "or upgrade Chestwave"
            )
        _reject_unknown_names(document, ("version", *protocol.DEFAULT_SETTINGS))
        if isinstance(document.get("pins"), dict):
            _reject_unknown_names(document["pins"], tuple(DEFAULT_PINS), "pins.")
        if document.get("airflow", protocol.ADC) != protocol.ADC:
            # The default delay is that of the 40 Hz filter, which only the Pico's ADC has.
            document = {"airflow_delay_ms": 0.0, **document}
        try:
            return msgspec.convert(document, BoardSettings)
        except msgspec.ValidationError as error:
            name = re.findall(r"at `\$\.([\w.]+)", str(error))[-1]
            raise _make_value_error(name, reduce(getitem, name.split("."), document)) from None

    def to_json(self) -> dict[str, Any]:
        return {"version": SETTINGS_VERSION, **msgspec.to_builtins(self)}

    @property
    def has_airflow(self) -> bool:
        return self.airflow != protocol.NO_AIRFLOW

    def describe(self) -> str:
        sensors = "sensors 1 to 10" if self.sensors == ALL_SENSORS else format_sensors(self.sensors)
        sync = "no sync input" if self.pins.sync is False else f"sync on GP{self.pins.sync}"
        return (
            f"{sensors}{'' if self.decoder else ' with no decoder'}, "
            f"SPI at {self.spi_hz / 1e6:g} MHz, airflow {self.airflow}, {sync}"
        )

    def _validate_pins(self) -> None:
        uses_adc = self.airflow == protocol.ADC
        uses_i2c = self.has_airflow and not uses_adc
        is_used = {"address": self.decoder, "adc": uses_adc, "sda": uses_i2c, "scl": uses_i2c}
        names_by_gpio: dict[int, str] = {}
        for name, gpio in self.pins.iter_pins():
            if gpio not in GPIOS_BY_FUNCTION.get(name, AVAILABLE_GPIOS):
                raise _make_value_error(f"pins.{name}", gpio)
            if is_used.get(name, True):
                if gpio in names_by_gpio:
                    raise ChestwaveError(
                        f"GP{gpio} is both pins.{names_by_gpio[gpio]} and pins.{name}: "
                        "give one of them another GPIO"
                    )
                names_by_gpio[gpio] = name
        if len(set(map(protocol.get_spi_block, (self.pins.sck, self.pins.mosi, self.pins.miso)))) > 1:
            raise ChestwaveError(
                "pins.sck, mosi and miso do not belong to one SPI block: choose all three from GP0 to 7 and "
                "16 to 22, or all from GP8 to 15 and 26 to 28"
            )
        if uses_i2c and protocol.get_i2c_block(self.pins.sda) != protocol.get_i2c_block(self.pins.scl):
            raise ChestwaveError(
                "pins.sda and scl do not belong to one I2C block: choose a pair such as 20 and 21"
            )


DEFAULT_BOARD_SETTINGS = BoardSettings()


def read_board_settings(path: Path) -> BoardSettings:
    """Read and validate the board.toml at `path`."""
    try:
        return BoardSettings.from_mapping(read_toml(path, 'write lines such as airflow = "sdp810"'))
    except ChestwaveError as error:
        raise ChestwaveError(f"{path}: {error}") from None


def _make_value_error(name: str, value: object) -> ChestwaveError:
    quote_hint = ", without quotes" if isinstance(value, str) and name != "airflow" else ""
    return ChestwaveError(f"{name} cannot be {value!r:.60}: give {EXPECTED_VALUES[name]}{quote_hint}")


def _reject_unknown_names(table: Mapping[str, Any], valid_names: tuple[str, ...], prefix: str = "") -> None:
    for name in sorted(table.keys() - valid_names):
        if name in protocol.DEFAULT_SETTINGS:
            hint = "move it above the line [pins]"
        elif name in DEFAULT_PINS:
            hint = "put it under a line [pins]"
        else:
            hint = f"write {', '.join(get_close_matches(name.lower(), valid_names, 1) or valid_names)}"
        raise ChestwaveError(f"{prefix}{name:.40} is not a setting: {hint}")
