"""Airflow front-end drivers. A reading is `status << 16 | word`. Reading does not allocate."""

from time import sleep_ms

import micropython
from machine import ADC, Pin
from micropython import const

import chestwave_protocol as protocol
from i2c import I2cBus

TYPE_CHECKING = False
if TYPE_CHECKING:
    from settings import Settings

OK = protocol.STATUS_OK << 16
CLIPPED = protocol.STATUS_CLIPPED << 16
_OFF = protocol.STATUS_OFF << 16
_MISSING = protocol.STATUS_MISSING << 16
SETTLING = protocol.STATUS_SETTLING << 16
_GARBLED = protocol.STATUS_GARBLED << 16

# Sixteen 12-bit conversions add up to 16 bits; twice as many reduce the ADC's noise by 30 %.
_EXTRA_BITS = const(1)
_CONVERSIONS = const(16 << _EXTRA_BITS)

# After this many consecutive failures the bus is cleared, even if SDA is high.
_MAX_FAILURES = const(4)

# The SDP800 and SDP810 use the first address, the SDP801 and SDP811 the second.
_SDP810, _SDP811 = 0x25, 0x26
_START = b"\x36\x15"  # Differential pressure, averaged until it is read.
_STOP = b"\x3f\xf9"
_READ_PRODUCT = (b"\x36\x7c", b"\xe1\x02")
_POWER_UP_MS = const(25)
_PRODUCT_MS = const(1)  # As in Sensirion's own driver.
_SDP810_RANGE = const(30_000)  # 500 Pa at 60 counts each, or 125 Pa at 240.
# SDP810 states, one per tick. It accepts a start only when stopped, has no data for 8 ms, and settles in 20.
_UNKNOWN = const(0)
_STOPPED = const(1)
_STARTED = const(2)
_SETTLED = const(3)
_MEASURING = const(4)

_ADS1115 = const(0x48)
_RESULT = const(0)
# To register 1: one conversion of A0 against A1, within 2.048 V, at 128 samples/s.
_CONVERT = b"\x01\x85\x83"
_DONE = b"\x85\x83"
_BUSY = b"\x05\x83"
_CONVERSION_MIDDLE_US = const(4250)  # From the start of the tick that requests it.


class FrontEnd:
    """The base class, also used by a board without airflow."""

    def get_delay_us(self, tick_us: int) -> int:
        """Return the age of a reading, with one read every `tick_us`."""
        return 0

    def restart(self) -> None:
        """Discard any measurement in progress."""

    def read(self) -> int:
        return _OFF

    def stop(self) -> None:
        pass

    def read_product_id(self) -> "int | None":
        return None


class PicoAdc(FrontEnd):
    def __init__(self, gpio: int) -> None:
        self._read_u16 = ADC(Pin(gpio)).read_u16

    @micropython.viper
    def read(self) -> int:
        read_u16 = self._read_u16
        total = 0
        for _ in range(_CONVERSIONS):
            total += int(read_u16()) >> 4
        word = total >> _EXTRA_BITS
        margin = int(protocol.ADC_MARGIN)
        return word | int(CLIPPED if word < margin or word + margin > 0xFFFF else OK)


class I2cChip(FrontEnd):
    def __init__(self, sda: int, scl: int) -> None:
        self._bus = I2cBus(sda, scl)
        self._i2c, self._sda = self._bus.controller, self._bus.sda
        self._failure_count = 0
        self._recover_bus()

    def read(self) -> int:
        # A chip that does not respond raises OSError. With the heap locked, it is preallocated.
        micropython.heap_lock()
        try:
            if self._failure_count == _MAX_FAILURES or not self._sda():
                self._recover_bus()  # Replaces the transfer, so the tick takes no longer.
                return _MISSING
            reading = self._poll_chip()
            self._failure_count = 0
            return reading
        except OSError:
            self._failure_count += 1
            return _MISSING
        finally:
            micropython.heap_unlock()

    def _recover_bus(self) -> None:
        self._bus.clear()
        self._failure_count = 0
        self.restart()

    def _poll_chip(self) -> int:
        raise NotImplementedError


@micropython.viper
def _decode_word(data: object, offset: int) -> int:
    """Return the SDP810 word at `offset` in `data`, or -1 if its CRC is wrong."""
    octets = ptr8(data)  # type: ignore[arg-type]  # Viper has no narrower annotation.
    crc = 0xFF
    for index in range(3):
        crc ^= octets[offset + index]
        for _ in range(8):
            crc <<= 1
            if crc & 0x100:
                crc ^= 0x131
    return -1 if crc else octets[offset] << 8 | octets[offset + 1]


class Sdp810(I2cChip):
    _data = bytearray(3)
    _address = _SDP810

    def get_delay_us(self, tick_us: int) -> int:
        return tick_us // 2

    def restart(self) -> None:
        self._state = _UNKNOWN

    def stop(self) -> None:
        self.restart()
        self.read()

    def read_product_id(self) -> "int | None":
        self._recover_bus()
        for address in (_SDP811, _SDP810):
            self._address = address
            self.stop()
            sleep_ms(_POWER_UP_MS)
            try:
                for command in _READ_PRODUCT:
                    self._i2c.writeto(address, command)
                sleep_ms(_PRODUCT_MS)
                self._i2c.readfrom_into(address, data := bytearray(6))
            except OSError:
                continue
            high, low = _decode_word(data, 0), _decode_word(data, 3)
            return None if min(high, low) < 0 else high << 16 | low
        return None

    @micropython.native
    def _poll_chip(self) -> int:
        state, address = self._state, self._address
        if state == _UNKNOWN:
            self._state = _STOPPED  # Even after a NACK, because it may already be stopped.
            self._i2c.writeto(address, _STOP)
            return SETTLING
        self._state = _UNKNOWN  # Remains so if a transfer raises.
        if state == _STOPPED:
            self._address = _SDP810 + _SDP811 - address  # After a NACK, try the other address next.
            self._i2c.writeto(address, _START)
            self._address = address
        elif state != _STARTED:
            self._i2c.readfrom_into(address, self._data)
        if state != _MEASURING:
            self._state = state + 1
            return SETTLING
        self._state = state
        word = _decode_word(self._data, 0)
        if word < 0:
            return _GARBLED
        word ^= 0x8000
        return word | (OK if -_SDP810_RANGE < word - 0x8000 < _SDP810_RANGE else CLIPPED)


class Ads1115(I2cChip):
    """Each tick reads the conversion that the previous tick started, twice, because there is no CRC."""

    _configuration, _result, _second_result = bytearray(2), bytearray(2), bytearray(2)

    def get_delay_us(self, tick_us: int) -> int:
        return tick_us - _CONVERSION_MIDDLE_US

    def restart(self) -> None:
        self._converting = False

    @micropython.native
    def _poll_chip(self) -> int:
        i2c = self._i2c
        converting = self._converting
        self._converting = False  # Remains so if a transfer raises.
        # The register pointer is still at the configuration, unless the chip has lost power.
        i2c.readfrom_into(_ADS1115, self._configuration)
        i2c.readfrom_mem_into(_ADS1115, _RESULT, self._result)
        i2c.readfrom_into(_ADS1115, self._second_result)
        if converting and self._configuration == _BUSY:
            return SETTLING  # The previous tick was late.
        i2c.writeto(_ADS1115, _CONVERT)
        self._converting = True
        if not converting:
            return SETTLING
        if self._configuration != _DONE or self._result != self._second_result:
            return _GARBLED
        word = (self._result[0] << 8 | self._result[1]) ^ 0x8000
        return word | (OK if 0 < word < 0xFFFF else CLIPPED)


def create_front_end(settings: "Settings") -> FrontEnd:
    name, pins = settings["airflow"], settings["pins"]
    if name == protocol.NO_AIRFLOW:
        return FrontEnd()
    if name == protocol.ADC:
        return PicoAdc(pins["adc"])
    return (Ads1115 if name == protocol.ADS1115 else Sdp810)(pins["sda"], pins["scl"])
