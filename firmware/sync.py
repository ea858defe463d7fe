"""The sync input. A hard interrupt timestamps an edge, then stays disabled until the next frame.

The pin therefore costs at most one short interrupt per period. An edge is valid only after a debounce time
without edges, which accepts the first edge of a bounce and rejects continuous hum.
"""

from time import ticks_add, ticks_diff, ticks_us

import micropython
from machine import Pin
from micropython import const

import chestwave_protocol as protocol

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# Longer than one mains cycle.
_DEBOUNCE_US = const(25_000)
_BOTH_EDGES = Pin.IRQ_RISING | Pin.IRQ_FALLING


class SyncInput:
    def __init__(self, gpio: int) -> None:
        # All are set here, as a hard interrupt may not allocate.
        self._flags = self._edge_us = self._high = self._quiet_since_us = 0
        self._irq: Any = Pin(gpio, Pin.IN, Pin.PULL_DOWN).irq(self._on_edge, 0, hard=True)

    def enable(self) -> None:
        self._flags = 0
        self._quiet_since_us = ticks_us()
        self._irq.trigger(_BOTH_EDGES)

    def stop(self) -> None:
        self._irq.trigger(0)

    @micropython.native
    def pop_edge(self, start_us: int) -> int:
        """Return the edge since the last call in the format of a frame's extras, relative to `start_us`."""
        flags = self._flags
        if not flags:
            if ticks_diff(start_us, self._quiet_since_us) > _DEBOUNCE_US:
                self._quiet_since_us = ticks_add(start_us, -_DEBOUNCE_US)  # Stay within ticks_diff's range.
            return 0
        if ticks_diff(self._edge_us, self._quiet_since_us) < _DEBOUNCE_US:
            edge = protocol.EDGE_BOUNCE
        # Both flags with a low pin mean that a short pulse has already ended.
        elif flags == Pin.IRQ_RISING or (flags == _BOTH_EDGES and not self._high):
            edge = protocol.EDGE_RISING
        else:
            edge = protocol.EDGE_FALLING
        # Clamped so that the result is a small integer. Only a timer delayed by seconds reaches the limit.
        offset_us = max(ticks_diff(self._edge_us, start_us), -0x3FFFFF)
        self.enable()
        return offset_us << 8 | edge << 4

    @micropython.native
    def _on_edge(self, pin: Pin) -> None:
        self._edge_us = ticks_us()
        self._high = pin()
        self._flags = self._irq.flags()
        self._irq.trigger(0)
