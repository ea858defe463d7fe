"""The SPI bus. Chip selects come from a 4-to-16 decoder, or from one GPIO for a single sensor."""

from array import array

import micropython
from machine import SPI, Pin
from micropython import const

import chestwave_protocol as protocol

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from settings import Settings

# The levels of all outputs, in one register. Calling a Pin for each line would take 6 % of the period.
_GPIO_OUT = const(0xD0000010)


class Bus:
    def __init__(self, settings: "Settings") -> None:
        pins = settings["pins"]
        address = pins["address"] if settings["decoder"] else ()
        Pin(pins["select"], Pin.OUT, value=1)
        for gpio in address:
            Pin(gpio, Pin.OUT, value=0)
        # Masks for GPIO_OUT: all the address lines, then for each output its address and its select line.
        masks = [sum(1 << gpio for gpio in address)]
        for output in range(protocol.SENSOR_COUNT):
            masks.append(sum((output >> bit & 1) << gpio for bit, gpio in enumerate(address)))
            masks.append(1 << pins["select"] if address or output + 1 in settings["sensors"] else 0)
        self._masks = array("i", masks)
        self._default_hz = settings["spi_hz"]
        self._spi = SPI(
            protocol.get_spi_block(pins["sck"]),
            self._default_hz,
            polarity=1,
            phase=1,
            sck=Pin(pins["sck"]),
            mosi=Pin(pins["mosi"]),
            miso=Pin(pins["miso"], Pin.IN, Pin.PULL_UP),  # An empty socket then reads 0xFF, not noise.
        )
        self._write_readinto: Any = self._spi.write_readinto
        self.set_speed()

    def set_speed(self, hz: int = 0) -> None:
        """Set the clock to `hz`, by default to that of the settings."""
        self._spi.init(baudrate=hz or self._default_hz)
        # The RP2040's clock idles low until its first transfer, even in mode 3.
        self._spi.write(b"\xff")

    @micropython.viper
    def exchange(self, outputs: object, sent: object, received: object, count: int) -> object:
        """Transfer `sent` `count` times, each with the next of `outputs` and of the buffers `received`."""
        gpio = ptr32(_GPIO_OUT)
        masks = ptr32(self._masks)
        output = ptr8(outputs)  # type: ignore[arg-type]  # Viper has no narrower annotation.
        write_readinto = self._write_readinto
        other_levels = (gpio[0] | masks[0]) ^ masks[0]
        for index in range(count):
            offset = output[index] << 1
            idle = other_levels | masks[offset + 1]
            gpio[0] = idle
            # This takes about a microsecond, in which the decoder settles and CS stays high.
            buffer = received[index]  # type: ignore[index]
            gpio[0] = idle ^ masks[offset + 2]
            write_readinto(sent, buffer)
            gpio[0] = idle
