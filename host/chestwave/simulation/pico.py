"""Model of the Pico as the firmware observes it: clock, timer, USB and the MicroPython interpreter.

The firmware runs in a thread that alternates strictly with its caller, so a run is reproducible. Code takes
no simulated time; only transfers, conversions and waits do.
"""

import __future__

import builtins
import errno
import io
import math
import threading
import traceback
from collections.abc import Callable, Mapping
from functools import lru_cache
from importlib import import_module
from types import CodeType, ModuleType

from chestwave.device.flash import MAIN_FILE

#: The size of MicroPython's transmit FIFO, and how long a write waits for space in it.
USB_FIFO_BYTES = 256
USB_WRITE_TIMEOUT_US = 500_000
#: The time from a bus reset until the host has configured the port.
USB_ENUMERATION_US = 100_000
CTRL_C, CTRL_D, CR = 0x03, 0x04, 0x0D
PROMPT = "\n>>> "
#: Modules that behave identically in CPython.
STANDARD_MODULES = ("array", "binascii", "json", "struct")


class PowerOff(BaseException):
    """Unwinds the firmware's thread."""


class Pico:
    def __init__(self) -> None:
        self.model = "Raspberry Pi Pico with RP2040"
        self.now_us = 0.0
        #: The board's clock reading at `now_us` 0, and its relative frequency error.
        self.clock_offset_us = 0.0
        self.clock_error = 0.0
        self.from_host = bytearray()
        self.to_host = bytearray()
        #: The DTR state that the host last set.
        self.port_open = False
        self.host_reading = True
        self._suspended_us = math.inf
        self._configured_us = 0.0
        self._spinning = False
        #: Runs the pending hard interrupts.
        self.dispatch_interrupts: Callable[[], None] = lambda: None
        self.interrupted = False
        self._fifo = bytearray()
        self.set_timer(None)
        self._until_us = 0.0
        self._thread: threading.Thread | None = None
        self.powered = False
        self._firmware_turn, self._host_turn = threading.Semaphore(0), threading.Semaphore(0)
        self._firmware_has_turn = False

    # Called from the host's thread.

    def power_on(self, program: Callable[[], None]) -> None:
        self.clock_offset_us = -self.now_us * (1 + self.clock_error)
        self.powered = True
        self._thread = threading.Thread(target=self._run, args=(program,), name="virtual Pico", daemon=True)
        self._thread.start()

    def power_off(self) -> None:
        self._await_firmware()
        if self._thread is not None:
            self.powered = False
            self._firmware_turn.release()
            self._thread.join()
            self._thread = None
        self.set_timer(None)
        self.interrupted = self._spinning = False
        self.dispatch_interrupts = lambda: None
        self.from_host.clear()
        self._fifo.clear()

    def run_until(self, time_us: float) -> None:
        self._await_firmware()
        if self._thread is None:
            self.now_us = max(self.now_us, time_us)
            return
        self._until_us = time_us
        self._flush()
        self._firmware_has_turn = True
        self._firmware_turn.release()
        self._await_firmware()

    def receive(self, data: bytes) -> None:
        self._await_firmware()
        if CTRL_C in data:
            self.from_host.clear()
            self.interrupted = True
        self.from_host += data[data.rfind(CTRL_C) + 1 :]

    def suspend(self) -> None:
        """Suspend USB, as when the host sleeps or the data lines are disconnected."""
        self._suspended_us = min(self._suspended_us, self.now_us)

    def resume(self) -> None:
        self._suspended_us = math.inf

    def reset_bus(self) -> None:
        self.resume()
        self._fifo.clear()
        self.port_open, self._configured_us = False, self.now_us + USB_ENUMERATION_US

    def _await_firmware(self) -> None:
        # Ctrl-C on the host can end this wait early, so every host-side operation starts with it.
        while self._firmware_has_turn:
            self._host_turn.acquire(timeout=0.1)

    # Called from the firmware's thread.

    def read_clock_us(self) -> int:
        return int(self.now_us * (1 + self.clock_error) + self.clock_offset_us)

    @property
    def suspended(self) -> bool:
        return self._suspended_us < math.inf

    @property
    def configured(self) -> bool:
        return self.now_us >= self._configured_us

    @property
    def packet_waiting(self) -> bool:
        return bool(self._fifo) and self.configured and not self.suspended

    def read_usb_frame(self) -> int:
        return int(min(self.now_us, self._suspended_us) // 1000) % 2048

    def set_timer(self, callback: Callable[[], None] | None, period_us: float = math.inf) -> None:
        self._timer_callback, self._timer_period_us = callback, period_us / (1 + self.clock_error)
        # The extra microsecond models interrupt latency.
        self.timer_deadline_us = self.now_us + self._timer_period_us + 1

    def wait(self, timeout_us: float, is_done: Callable[[], object] = lambda: False) -> None:
        """Advance time and run the timer until `is_done` returns true, for at most `timeout_us`."""
        end_us = self.now_us + timeout_us
        while not is_done() and self.now_us < end_us:
            self._idle(end_us)

    def _idle(self, deadline_us: float) -> None:
        """Advance to the next event, or yield to the host if its requested time has been reached."""
        if not self.powered:
            raise PowerOff
        if self.now_us >= self._until_us:
            self._firmware_has_turn = False
            self._host_turn.release()
            self._firmware_turn.acquire()
            if not self.powered:
                raise PowerOff
        elif self.interrupted:
            self.interrupted = False
            raise KeyboardInterrupt
        else:
            timer_us = math.inf if self._spinning else self.timer_deadline_us
            self.now_us = max(self.now_us, min(deadline_us, self._until_us, timer_us))
            self.dispatch_interrupts()
            if self._timer_callback and self.now_us >= timer_us:
                self.timer_deadline_us += self._timer_period_us
                self._timer_callback()

    def write(self, data: bytes) -> int:
        """Write `data` to USB as MicroPython does, and return the number of bytes written.

        The write is partial if the host does not read, lossy on a closed port, and blocks during a suspend.
        """
        if not self.suspended:
            self.wait(USB_WRITE_TIMEOUT_US, lambda: self._has_capacity(len(data)))
        if self.suspended and not self._has_capacity(len(data)):
            self._spinning = True
            self.wait(math.inf, lambda: not self.suspended)
            self._spinning = False
        if not self._has_capacity(len(data)):
            data = data[: USB_FIFO_BYTES - len(self._fifo)]
        self._fifo += data
        self._flush()
        return len(data)

    def _has_capacity(self, size: int) -> bool:
        return self._is_host_draining() or not self.port_open or len(self._fifo) + size <= USB_FIFO_BYTES

    def _is_host_draining(self) -> bool:
        return self.port_open and self.host_reading and not self.suspended

    def _flush(self) -> None:
        if self._is_host_draining():
            self.to_host += self._fifo
            self._fifo.clear()
        del self._fifo[:-USB_FIFO_BYTES]

    def _run(self, program: Callable[[], None]) -> None:
        self._firmware_turn.acquire()
        try:
            if self.powered:
                program()
        except PowerOff:
            pass
        finally:
            self._firmware_has_turn = False


@lru_cache
def _compile_source(source: str, file: str) -> CodeType:
    # MicroPython does not evaluate annotations.
    code: CodeType = compile(source, file, "exec", __future__.annotations.compiler_flag)
    return code


class Interpreter:
    """Runs the firmware as MicroPython does: main.py, a traceback if it fails, then the REPL.

    Each instance keeps its modules out of `sys.modules`, so boards are isolated from each other and the host.
    """

    def __init__(self, pico: Pico, files: Mapping[str, str], builtin_modules: Mapping[str, object]) -> None:
        self._pico, self._files, self._builtin_modules = pico, files, builtin_modules
        self._modules: dict[str, object] = {}
        self._builtins = {
            **vars(builtins),
            **vars(builtin_modules["builtins"]),
            "__import__": self._import,
            "open": self._open,
        }

    def run(self) -> None:
        while True:
            self._modules = dict(self._builtin_modules)
            self._pico.set_timer(None)
            try:
                if MAIN_FILE in self._files:
                    self._import(MAIN_FILE.removesuffix(".py"))
            except (Exception, KeyboardInterrupt) as error:
                self._print_traceback(error)
            self._run_repl()

    def _import(self, name: str, *_: object) -> object:
        if name in STANDARD_MODULES:
            return import_module(name)
        if name not in self._modules:
            file = f"{name}.py"
            if file not in self._files:
                raise ImportError(f"no module named '{name}'")
            module = self._modules[name] = ModuleType(name)
            vars(module)["__builtins__"] = self._builtins
            exec(_compile_source(self._files[file], file), vars(module))
        return self._modules[name]

    def _open(self, name: str) -> io.StringIO:
        if name not in self._files:
            raise OSError(errno.ENOENT)
        return io.StringIO(self._files[name])

    def _print_traceback(self, error: BaseException) -> None:
        lines = "".join(
            f'  File "{frame.filename}", line {frame.lineno}, in {frame.name}\n'
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename in self._files
        )
        self._print(f"Traceback (most recent call last):\n{lines}{type(error).__name__}: {error}\n")

    def _run_repl(self) -> None:
        """Print a prompt for each input line, without evaluating it, until Ctrl-D."""
        key = CR
        while key != CTRL_D:
            if key == CR:
                self._print(PROMPT)
            try:
                self._pico.wait(math.inf, lambda: self._pico.from_host)
                key = self._pico.from_host.pop(0)
            except KeyboardInterrupt:
                key = CR

    def _print(self, text: str) -> None:
        self._pico.write(text.replace("\n", "\r\n").encode())
