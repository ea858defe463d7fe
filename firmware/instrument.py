"""The main loop: send the sampled frames, and handle commands."""

import sys
from time import ticks_us

from machine import Pin
from micropython import const

import chestwave_protocol as protocol
from adxl345 import Adxl345
from bus import Bus
from commands import Commands
from link import Link
from meters import HeapMeter, Stopwatch
from ring import Ring
from sampler import Sampler
from settings import load_settings

_IDLE_WAIT_MS = const(1000)
# High, it keeps a Pico's regulator out of its power-saving mode, whose ripple reaches the ADC.
_REGULATOR_GPIO = const(23)


class Instrument:
    def __init__(self) -> None:
        self._ring = Ring()  # First, while the heap has a contiguous block for it.
        settings = load_settings()
        if " W " not in sys.implementation._machine:  # On a Pico W, the pin powers the radio.
            Pin(_REGULATOR_GPIO, Pin.OUT, value=1)
        bus = Bus(settings)
        chips = [Adxl345(bus, position) for position in range(1, protocol.SENSOR_COUNT + 1)]
        self._sampler = Sampler(bus, chips, self._ring, settings)
        self._link = Link()
        self._send_stopwatch = Stopwatch()
        self._heap = HeapMeter()
        self._commands = Commands(
            settings, bus, chips, self._sampler, self._ring, self._send_stopwatch, self._heap
        )

    def run(self) -> None:
        """Run until Ctrl-C or an exception, then stop sampling and return to the REPL."""
        sampler = self._sampler
        link = self._link
        try:
            sampler.stop()  # The chips keep converting through a reset of the Pico.
            while True:
                self._send_frames()
                is_readable = link.is_readable(0 if sampler.running else _IDLE_WAIT_MS)
                # Checked before every byte, because input after a Ctrl-C belongs to the REPL.
                sampler.raise_timer_error()
                if not is_readable:
                    sampler.wait_for_frame()
                elif link.receive_byte():
                    self._handle_command()
        finally:
            sampler.stop()

    def _send_frames(self) -> None:
        sampler = self._sampler
        while self._ring.get_length():
            sampler.raise_timer_error()
            sequence = sampler.sequence
            start_us = ticks_us()
            # If the timer has run meanwhile, the lap would include its time.
            if self._link.send_frame(self._ring) and sequence == sampler.sequence:
                self._send_stopwatch.record_lap(start_us)

    def _handle_command(self) -> None:
        # The timer cannot interrupt C code, and JSON and garbage collection take milliseconds,
        # so each such step starts just after a frame.
        sampler = self._sampler
        sampler.wait_for_frame()
        self._heap.before_command()
        sampler.wait_for_frame()
        response = self._commands.execute(self._link.pop_line())
        sampler.wait_for_frame()
        line = protocol.encode_line(protocol.RESPONSE_PREFIX, response)
        self._send_frames()
        sent_count = 0
        while sent_count < len(line):
            sampler.raise_timer_error()
            sent_count = self._link.send_chunk(line, sent_count)
        sampler.wait_for_frame()
        self._heap.after_command()
