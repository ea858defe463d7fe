"""The airflow front end's I2C bus, with bus recovery.

A chip that is interrupted while it sends can hold SDA low indefinitely, even through a reset of the Pico. It
releases SDA within nine clock pulses (NXP UM10204, "bus clear"), which the RP2040's controller never sends.
"""

from time import sleep_us

import micropython
from machine import I2C, Pin
from micropython import const

import chestwave_protocol as protocol

_CLOCK_HZ = const(400_000)
# A transfer that hangs must not delay a frame. The longest valid one takes 430 us.
_TIMEOUT_US = const(1000)
_MAX_PULSES = const(9)
# Exceeds fast mode's minimum pulse width and the rise time.
_EDGE_US = const(2)


class I2cBus:
    def __init__(self, sda: int, scl: int) -> None:
        self._block = protocol.get_i2c_block(sda)
        #: Calling it returns the level, which is high on an idle bus.
        self.sda = Pin(sda)
        self._scl = Pin(scl)
        self.controller = self._init_controller()

    @micropython.native
    def clear(self) -> None:
        """Bit-bang clock pulses until a STOP succeeds. Does not allocate."""
        sda, scl = self.sda, self._scl
        scl.init(Pin.OPEN_DRAIN, Pin.PULL_UP, value=1)
        sda.init(Pin.OPEN_DRAIN, Pin.PULL_UP, value=1)
        # Every pulse ends in a STOP, as a chip that sends a 1 may pull SDA low again for its next bit.
        for _ in range(_MAX_PULSES):
            scl(0)
            sda(0)
            sleep_us(_EDGE_US)
            scl(1)
            sleep_us(_EDGE_US)
            sda(1)
            sleep_us(_EDGE_US)
            if sda():
                break
        self._init_controller()

    def _init_controller(self) -> I2C:
        """Reset the controller and assign its pins. MicroPython has one object for each controller."""
        controller: I2C = I2C(self._block, sda=self.sda, scl=self._scl, freq=_CLOCK_HZ, timeout=_TIMEOUT_US)
        return controller
