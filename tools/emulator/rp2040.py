"""rp2040py's RP2040, with the circuit on its pins and a USB host. Runs are reproducible.

This module and `usb_host` use rp2040py's private attributes, which is why its version is pinned.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, cast

from rp2040py.boards import BOARDS
from rp2040py.device.base_device import BaseDevice, ResetCause
from rp2040py.gpio_pin import GPIOPinState
from rp2040py.memory_map import FLASH_START_ADDRESS
from rp2040py.peripherals.i2c import R_TX_EMPTY, I2CMode

from chestwave.simulation.circuit import REGULATOR_GPIO, Circuit
from emulator.usb_host import UsbHost

FIRST_ADC_GPIO = 26
SPI_FUNCTION, I2C_FUNCTION = 1, 3
SYSTEM_HZ = 125e6
#: MicroPython runs the peripherals from the USB clock. rp2040py reports the system clock instead.
PERIPHERAL_HZ = 48e6
TIMER_BLOCK = 0x40054
STEP_S = 0.002
TIMEOUT_S = 20


class Rp2040:
    def __init__(self, image: Path, circuit: Circuit) -> None:
        self._device = cast(Any, BaseDevice(board=dataclasses.replace(BOARDS["pico"], image=image)))
        self._mcu, self._clock, self._circuit = self._device.mcu, self._device.mcu.clock, circuit
        self._halt_alarm = self._clock.create_alarm(self._device.simulator.stop)
        self._edge_alarm = self._clock.create_alarm(self._on_sync_edge)
        self.usb = UsbHost(self._mcu, self._device.cdc)
        pins = self._pins = circuit.build.pins
        for gpio in {*pins.address, pins.select, REGULATOR_GPIO}:
            self._mcu.gpio[gpio].add_listener(partial(self._on_pin, gpio))
        if circuit.front_end:
            for gpio in (pins.sda, pins.scl):
                self._mcu.gpio[gpio].add_listener(partial(self._on_i2c_pin, gpio))
        self._spi = self._mcu.spi[pins.sck // 8 % 2]
        self._spi.on_transmit = self._on_spi_byte
        self._attach_i2c(self._mcu.i2c[pins.sda // 2 % 2])
        self._mcu.adc.on_adc_read = self._on_adc_start
        self._mcu.watchdog.on_watchdog_trigger = partial(self.reset, ResetCause.WATCHDOG)
        # rp2040py polls both PIO blocks after every instruction, but the firmware never uses them.
        self._pio_blocks, self._mcu.pio = self._mcu.pio, []
        self._mcu.core.pc = FLASH_START_ADDRESS

    @property
    def now_us(self) -> float:
        return float(self._clock.micros)

    def write_flash(self, offset: int, data: bytes) -> None:
        self._mcu.flash[offset : offset + len(data)] = data

    def run(self, seconds: float) -> None:
        self.usb.send_pending()
        self._schedule_sync_edge()
        self._update_sda_input()
        simulator = self._device.simulator
        self._halt_alarm.schedule(seconds * 1e9)
        simulator.stopped = False
        while not simulator.stopped:
            simulator._execute_batch()

    def run_until(self, condition: Callable[[], bool]) -> None:
        for _ in range(round(TIMEOUT_S / STEP_S)):
            if condition():
                return
            self.run(STEP_S)
        raise TimeoutError(f"the emulated board timed out after sending {bytes(self.usb.to_host[-300:])!r}")

    def reset(self, cause: ResetCause = ResetCause.RUN_PIN) -> None:
        self._mcu.pio = self._pio_blocks
        self._device.hard_reset(cause=cause)
        self._mcu.pio = []
        self._circuit.release_pins()

    def hold_in_reset(self, seconds: float) -> None:
        """Advance time by `seconds` without running any code."""
        self._clock.tick(seconds * 1e9)

    def set_dtr(self, high: bool) -> None:
        self._device.cdc.set_control_lines(dtr=high, rts=high)
        self.run(STEP_S)

    def advance_timer(self, to_wrap_us: float, wrap_us: int) -> None:
        """Move the microsecond counter forward, to `to_wrap_us` short of a multiple of `wrap_us`."""
        timer = self._mcu.peripherals[TIMER_BLOCK]
        timer._epoch_nanos -= 1000 * round((-to_wrap_us - timer._micros()) % wrap_us)

    def _has_function(self, function: int, *gpios: int) -> bool:
        return all(self._mcu.gpio[gpio].function_select == function for gpio in gpios)

    def _attach_i2c(self, i2c: Any) -> None:
        circuit, clock = self._circuit, self._clock

        def complete_after_byte(complete: Callable[[Any], None], result: object) -> None:
            # As for SPI, the processor is halted during the byte.
            clock.tick(9e9 * (i2c.scl_low_period + i2c.scl_high_period) / SYSTEM_HZ)
            complete(result)

        def on_connect(address: int, mode: I2CMode) -> None:
            if not circuit.i2c.is_idle:
                i2c.arbitration_lost()  # No STOP follows, so MicroPython waits for its timeout.
                return
            wired = self._has_function(I2C_FUNCTION, self._pins.sda, self._pins.scl)
            acknowledged = wired and circuit.i2c_start(address, mode == I2CMode.READ, clock.micros)
            complete_after_byte(i2c.complete_connect, acknowledged)
            if not acknowledged:
                # The abort has flushed the FIFO, which rp2040py does not flag.
                i2c._set_interrupts(R_TX_EMPTY)

        i2c.on_connect = on_connect
        i2c.on_write_byte = lambda byte: complete_after_byte(
            i2c.complete_write, circuit.i2c_write(byte, clock.micros)
        )
        i2c.on_read_byte = lambda _: complete_after_byte(i2c.complete_read, circuit.i2c_read())

    def _schedule_sync_edge(self) -> None:
        if edges := self._circuit.sync_edges:
            self._edge_alarm.schedule(1000 * max(0, edges[0][0] - self._clock.micros))

    def _on_sync_edge(self) -> None:
        _, self._circuit.sync_high = self._circuit.sync_edges.popleft()
        self._mcu.gpio[self._pins.sync].set_input_value(self._circuit.sync_high)
        self._schedule_sync_edge()

    def _on_pin(self, gpio: int, state: GPIOPinState, _: GPIOPinState) -> None:
        # An undriven enable line is pulled up on the board.
        high = state != GPIOPinState.LOW if gpio == self._pins.select else state == GPIOPinState.HIGH
        self._circuit.drive_pin(gpio, high, self._clock.micros)

    def _on_i2c_pin(self, gpio: int, state: GPIOPinState, _: GPIOPinState) -> None:
        if state == GPIOPinState.HIGH:
            self._circuit.violations.add("an I2C line was driven high")
        self._circuit.drive_pin(gpio, state != GPIOPinState.LOW, self._clock.micros)
        self._update_sda_input()

    def _update_sda_input(self) -> None:
        if self._circuit.front_end:
            self._mcu.gpio[self._pins.sda].set_input_value(self._circuit.i2c.sda_high)

    def _on_spi_byte(self, byte: int) -> None:
        spi = self._spi
        control = spi._control0  # rp2040py's own `spi_mode` and `clock_frequency` are wrong.
        mode = (control >> 5 & 2) | (control >> 7 & 1)
        clock_hz = PERIPHERAL_HZ / spi._clock_divisor / (1 + (control >> 8))
        received = 0xFF
        if self._has_function(SPI_FUNCTION, self._pins.sck, self._pins.mosi, self._pins.miso):
            (received,) = self._circuit.transfer(bytes((byte,)), self._clock.micros, mode, clock_hz)
        # The processor is halted during the byte instead of polling, which is much quicker to emulate.
        # The polling loop then no longer overlaps the transfer, so times are overestimated.
        self._clock.tick(8e9 / clock_hz)
        spi.complete_transmit(received)

    def _on_adc_start(self, channel: int) -> None:
        adc = self._mcu.adc
        code = self._circuit.convert_adc(FIRST_ADC_GPIO + channel, self._clock.micros)
        self._clock.tick(adc.sample_time * 1000)
        adc.complete_adc_read(code, False)
