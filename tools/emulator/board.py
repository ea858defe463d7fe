"""The emulated board as a `Port`, with the same fault injection as the virtual board."""

import json
from collections.abc import Mapping

import chestwave_protocol as protocol
from chestwave.device.port import BoardDisconnectedError
from chestwave.device.settings import DEFAULT_BOARD_SETTINGS, BoardSettings
from chestwave.simulation.circuit import Circuit, Subject
from chestwave.simulation.machine import TICKS_PERIOD
from chestwave.simulation.torso import Torso
from emulator.image import get_micropython_image
from emulator.rp2040 import Rp2040
from emulator.storage import FLASH_OFFSET, build_file_system, compile_firmware


class EmulatedBoard:
    """A Pico with stock MicroPython and `files`, by default the firmware. Its clock is emulated time."""

    name = "emulated"

    def __init__(
        self,
        subject: Subject | None = None,
        *,
        files: Mapping[str, bytes] | None = None,
        build: BoardSettings = DEFAULT_BOARD_SETTINGS,
    ) -> None:
        self.circuit = Circuit(subject or Torso(), build=build)
        if files is None:
            files = {**compile_firmware(), protocol.SETTINGS_FILE: json.dumps(build.to_json()).encode()}
        self.chip = Rp2040(get_micropython_image(), self.circuit)
        self.chip.write_flash(FLASH_OFFSET, build_file_system(files))
        self._is_open = False
        self._plugged = self._powered = True

    def open(self) -> None:
        if not self._plugged:
            raise BoardDisconnectedError("the emulated board is unplugged: plug it in again")
        self.chip.run_until(lambda: self.chip.usb.enumerated)
        self.chip.run(0.002)  # The request that ends enumeration is still in progress.
        self.chip.usb.to_host.clear()
        self.chip.set_dtr(True)
        self.chip.usb.set_reading(True)
        self._is_open = True

    def close(self) -> None:
        if self._is_open and self.chip.usb.enumerated:
            self.chip.set_dtr(False)
            self.chip.usb.set_reading(False)
        self._is_open = False

    def write(self, data: bytes) -> None:
        self._require_open()
        self.chip.usb.from_host += data

    def read(self, wait_s: float) -> bytes:
        self._require_open()
        self.chip.run(wait_s)
        data = bytes(self.chip.usb.to_host)
        self.chip.usb.to_host.clear()
        return data

    def now_s(self) -> float:
        return self.chip.now_us / 1e6

    def sleep(self, seconds: float) -> None:
        if self._powered:
            self.chip.run(seconds)
        else:
            self.chip.hold_in_reset(seconds)

    def stall(self, seconds: float, then_suspend_s: float = 0) -> None:
        self.chip.usb.set_reading(False)
        self.chip.run(seconds)
        if then_suspend_s:
            self.chip.usb.suspend()
            self.chip.run(then_suspend_s)
            self.chip.usb.resume()
        self.chip.usb.set_reading(True)

    def reset(self) -> None:
        self._is_open = False
        self.chip.reset()

    def unplug_cable(self, *, keep_power: bool = False) -> None:
        self._is_open, self._plugged, self._powered = False, False, keep_power
        self.chip.usb.set_reading(False)
        if keep_power:
            self.chip.usb.suspend()
        else:
            self.reset()

    def plug_cable(self) -> None:
        if not self._powered:
            self.circuit.power_cycle(self.now_s())
        elif not self._plugged:
            self.chip.usb.reset_bus()
        self._plugged = self._powered = True

    def wrap_ticks_in(self, seconds: float) -> None:
        self.chip.advance_timer(seconds * 1e6, TICKS_PERIOD)

    def _require_open(self) -> None:
        if not (self._is_open and self.chip.usb.enumerated):
            raise BoardDisconnectedError("the emulated board is gone: check its USB cable")
