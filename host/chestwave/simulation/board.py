"""The virtual board, a `Port` that runs the firmware on the modelled Pico, and a jig to calibrate it."""

import json
import time
import weakref
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import chestwave_protocol as protocol
from chestwave.core.errors import ChestwaveError
from chestwave.device.calibration import POSES, STROKE_STEP
from chestwave.device.flash import list_firmware_files
from chestwave.device.port import BoardDisconnectedError
from chestwave.device.settings import DEFAULT_BOARD_SETTINGS, BoardSettings
from chestwave.dsp.arrays import Floats
from chestwave.simulation.circuit import Circuit, Subject
from chestwave.simulation.machine import TICKS_PERIOD, create_builtin_modules
from chestwave.simulation.pico import Interpreter, Pico
from chestwave.simulation.torso import Torso

# The delay before the jig's first syringe stroke, and the duration of each stroke.
REACTION_S, STROKE_S = 0.5, 2.5


class VirtualBoard:
    """A simulated board for a `BoardLink`. Its time advances while the host reads or sleeps.

    Parameters
    ----------
    subject
        What the sensors measure, as a function of `now_s()`. By default, ``Torso(seed)``.
    seed
        Determines the chips' errors and noise, and the board's ID.
    paced
        If true, simulated time follows the wall clock. Otherwise it runs as fast as it can be computed.
    build
        Both the wiring of the circuit and the settings stored on the board.
    """

    name = "virtual"

    def __init__(
        self,
        subject: Subject | None = None,
        *,
        seed: int = 0,
        paced: bool = True,
        build: BoardSettings = DEFAULT_BOARD_SETTINGS,
    ) -> None:
        self.circuit = Circuit(subject or Torso(seed), seed, build)
        self.pico = Pico()
        #: The files on the board, as text. A change takes effect after the next reset.
        self.files = {name: path.read_text(encoding="utf-8") for name, path in list_firmware_files().items()}
        if build != DEFAULT_BOARD_SETTINGS:
            self.files[protocol.SETTINGS_FILE] = json.dumps(build.to_json())
        self._unique_id = b"virt" + zlib.crc32(str(seed).encode()).to_bytes(4)
        self._paced = paced
        self._created_s = time.perf_counter()
        self._plugged, self._is_open = True, False
        # The firmware's thread holds no reference to this object, so the finalizer can end it.
        weakref.finalize(self, self.pico.power_off).atexit = False
        self.reset()

    def open(self) -> None:
        if not self._plugged:
            raise BoardDisconnectedError("the virtual board is unplugged: plug it in again")
        if self._is_open:
            raise ChestwaveError("the virtual board is busy: close its other link first")
        self._advance_time(0)
        while not self.pico.configured:
            self._advance_time(0.01)
        self.pico.to_host.clear()
        self.pico.port_open = self._is_open = True

    def close(self) -> None:
        self._is_open = False
        if self._plugged:
            self.pico.port_open = False

    def write(self, data: bytes) -> None:
        self._require_open()
        self._advance_time(0)
        self.pico.receive(data)

    def read(self, wait_s: float) -> bytes:
        if not self.pico.to_host:
            self._require_open()
        self._advance_time(wait_s)
        data = bytes(self.pico.to_host)
        self.pico.to_host.clear()
        return data

    def now_s(self) -> float:
        return self.pico.now_us / 1e6

    def sleep(self, seconds: float) -> None:
        self._advance_time(seconds)

    # Fault injection. `circuit` has the faults of the sensors.

    def stall(self, seconds: float, then_suspend_s: float = 0) -> None:
        """Stop reading USB for `seconds`, then suspend the bus for `then_suspend_s`, as a sleeping host does.

        The port stays open throughout.
        """
        self.pico.host_reading = False
        self._advance_time(seconds)
        if then_suspend_s:
            self.pico.suspend()
            self._advance_time(then_suspend_s)
            self.pico.resume()
        self.pico.host_reading = True

    def reset(self) -> None:
        """Reset the Pico but not the chips. The port must then be reopened."""
        self.close()
        self.pico.power_off()
        self.pico.port_open = False
        self.circuit.release_pins()
        modules = create_builtin_modules(self.pico, self.circuit, self._unique_id)
        self.pico.power_on(Interpreter(self.pico, self.files, modules).run)

    def unplug_cable(self, *, keep_power: bool = False) -> None:
        """Disconnect USB. With `keep_power`, as behind a self-powered isolator, the board stays on."""
        self._plugged = self._is_open = False
        if keep_power:
            self.pico.suspend()
        else:
            self.pico.power_off()

    def plug_cable(self) -> None:
        self._plugged = True
        if not self.pico.powered:
            self.circuit.power_cycle(self.now_s())
            self.reset()
        elif self.pico.suspended:
            self.pico.reset_bus()

    def wrap_ticks_in(self, seconds: float) -> None:
        """Set the board's clock so that `ticks_us` wraps after `seconds`. Call it while not streaming."""
        self.pico.clock_offset_us += TICKS_PERIOD - self.pico.read_clock_us() % TICKS_PERIOD - seconds * 1e6

    def _require_open(self) -> None:
        if not self._is_open:
            raise BoardDisconnectedError("the virtual board is gone: check its USB cable")

    def _advance_time(self, seconds: float) -> None:
        if self._paced:
            until_s = time.perf_counter() - self._created_s + seconds
            self.pico.run_until(until_s * 1e6)
            time.sleep(max(0, until_s - (time.perf_counter() - self._created_s)))
        else:
            self.pico.run_until(self.pico.now_us + seconds * 1e6)


@dataclass
class CalibrationJig:
    """A `Subject` that holds all sensors in one pose, and operates a syringe."""

    syringe_l: float = 3.0
    _up_g: tuple[int, int, int] = POSES["z up"]
    _strokes_start_s: float = np.inf

    def perform_step(self, step: str, now_s: float) -> None:
        self._up_g = POSES.get(step, self._up_g)
        self._strokes_start_s = now_s + REACTION_S if step == STROKE_STEP else np.inf

    def acceleration_g(self, time_s: Floats, sensors: Sequence[int]) -> Floats:
        return np.full((len(time_s), len(sensors), 3), self._up_g, dtype=np.float64)

    def flow_l_s(self, time_s: Floats) -> Floats:
        strokes = np.maximum(time_s - self._strokes_start_s, 0) / STROKE_S
        flow_l_s: Floats = self.syringe_l * np.pi / 2 / STROKE_S * np.sin(np.pi * strokes)
        return flow_l_s
