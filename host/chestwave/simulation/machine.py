"""The parts of MicroPython's built-in modules that the firmware uses, implemented on the modelled Pico."""

import errno
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

from chestwave.simulation.circuit import Circuit
from chestwave.simulation.pico import Pico

TICKS_PERIOD = 1 << 30
ADC_CONVERSION_US = 2
MAX_I2C_HZ = 400_000
GPIO_OUT = 0xD0000010
USB_SOF_RD, USB_ENDPOINT_CONTROL, USB_BUFFER_CONTROL = 0x50110048, 0x50100010, 0x50100090
USB_ENABLED, USB_AVAILABLE = 1 << 31, 1 << 10


@dataclass
class GpioOutputRegister:
    """The SIO register that holds the level of every output pin, as accessed through viper's ptr32."""

    _pico: Pico
    _circuit: Circuit
    _levels: int = 0
    _enabled: int = 0

    def __getitem__(self, _: int) -> int:
        return self._levels

    def __setitem__(self, _: int, levels: int) -> None:
        changed, self._levels = (levels ^ self._levels) & self._enabled, levels
        while changed:
            gpio = changed.bit_length() - 1
            changed ^= 1 << gpio
            self._circuit.drive_pin(gpio, bool(levels >> gpio & 1), self._pico.now_us)

    def drive(self, gpio: int, high: bool) -> None:
        self._enabled |= 1 << gpio
        self._levels = self._levels & ~(1 << gpio) | high << gpio
        self._circuit.drive_pin(gpio, high, self._pico.now_us)


class _Peripheral:
    """`create_builtin_modules` binds these attributes in a subclass of each peripheral for each board."""

    pico: Pico
    circuit: Circuit
    outputs: GpioOutputRegister


class Pin(_Peripheral):
    IN, OUT, OPEN_DRAIN, PULL_UP, PULL_DOWN, IRQ_FALLING, IRQ_RISING = 0, 1, 2, 1, 2, 4, 8

    def __init__(self, gpio: int, mode: int = IN, pull: int | None = None, *, value: int = 0) -> None:
        self.gpio = gpio
        self.init(mode, pull, value=value)

    def init(self, mode: int, pull: int | None = None, *, value: int = 0) -> None:
        #: False while a hardware controller drives the pin.
        self.software_controlled = True
        if mode != self.IN:
            self(value)

    def __call__(self, value: int | None = None) -> bool:
        if value is not None and self.software_controlled:
            self.outputs.drive(self.gpio, bool(value))
        return self.circuit.read_pin(self.gpio)

    def irq(self, handler: Callable[[Pin], None], trigger: int, *, hard: bool) -> PinInterrupt:
        interrupt = PinInterrupt(self, handler, trigger)
        if self.gpio == self.circuit.build.pins.sync:
            self.pico.dispatch_interrupts = interrupt.dispatch_pending
        return interrupt


@dataclass
class PinInterrupt:
    """A hard interrupt. Its handler runs late, with the clock temporarily set back to the edge."""

    _pin: Pin
    _handler: Callable[[Pin], None]
    _trigger: int
    _flags: int = 0

    def flags(self) -> int:
        return self._flags

    def trigger(self, trigger: int) -> None:
        self._pin.pico.dispatch_interrupts()
        self._trigger, self._flags = trigger, 0

    def dispatch_pending(self) -> None:
        pico, circuit = self._pin.pico, self._pin.circuit
        now_us = pico.now_us
        while circuit.sync_edges and circuit.sync_edges[0][0] <= now_us:
            pico.now_us, circuit.sync_high = circuit.sync_edges.popleft()
            self._flags = self._trigger & (Pin.IRQ_RISING if circuit.sync_high else Pin.IRQ_FALLING)
            if self._flags:
                self._handler(self._pin)
        pico.now_us = now_us


class SPI(_Peripheral):
    def __init__(self, block: int, baudrate: int, *, polarity: int = 0, phase: int = 0, **pins: Pin) -> None:
        if any(pin.gpio // 8 % 2 != block for pin in pins.values()):
            raise ValueError("bad SPI pin")
        self._wired = all(pin.gpio == getattr(self.circuit.build.pins, name) for name, pin in pins.items())
        self._mode, self._clock_hz = 2 * polarity + phase, baudrate

    def init(self, *, baudrate: int) -> None:
        self._clock_hz = baudrate

    def write(self, sent: bytes) -> None:
        self.write_readinto(sent, bytearray(len(sent)))

    def write_readinto(self, sent: bytes, received: bytearray) -> None:
        if len(sent) != len(received):
            raise ValueError("buffers must be the same length")
        received[:] = (
            self.circuit.transfer(bytes(sent), self.pico.now_us, self._mode, self._clock_hz)
            if self._wired
            else b"\xff" * len(sent)
        )
        self.pico.now_us += len(sent) * 8e6 / self._clock_hz


class I2C(_Peripheral):
    def __init__(self, block: int, *, sda: Pin, scl: Pin, freq: int, timeout: int) -> None:
        if (sda.gpio % 4, scl.gpio % 4) != (2 * block, 2 * block + 1):
            raise ValueError("bad I2C pin")
        if freq > MAX_I2C_HZ:
            self.circuit.violations.add(f"I2C at {freq / 1000:g} kHz, above {MAX_I2C_HZ / 1000:g}")
        self._wired = (sda.gpio, scl.gpio) == (self.circuit.build.pins.sda, self.circuit.build.pins.scl)
        self._byte_us, self._timeout_us, self._pins = 9e6 / freq, timeout, (sda, scl)
        sda.software_controlled = scl.software_controlled = False

    def writeto(self, address: int, data: bytes) -> None:
        self._start(address, False)
        for byte in data:
            self._require_ack(self.circuit.i2c_write(byte, self.pico.now_us))

    def readfrom_into(self, address: int, target: bytearray) -> None:
        self._start(address, True)
        target[:] = bytes(self.circuit.i2c_read() for _ in target)
        self.pico.now_us += len(target) * self._byte_us

    def readfrom_mem_into(self, address: int, register: int, target: bytearray) -> None:
        self.writeto(address, bytes((register,)))
        self.readfrom_into(address, target)

    def _start(self, address: int, reading: bool) -> None:
        if not self.circuit.i2c.is_idle or any(pin.software_controlled for pin in self._pins):
            self.pico.now_us += self._timeout_us
            raise OSError(errno.ETIMEDOUT)
        self._require_ack(self._wired and self.circuit.i2c_start(address, reading, self.pico.now_us))

    def _require_ack(self, acknowledged: bool) -> None:
        self.pico.now_us += self._byte_us
        if not acknowledged:
            raise OSError(errno.EIO)


class ADC(_Peripheral):
    def __init__(self, pin: Pin) -> None:
        self._gpio = pin.gpio

    def read_u16(self) -> int:
        code = self.circuit.convert_adc(self._gpio, self.pico.now_us)
        self.pico.now_us += ADC_CONVERSION_US
        return code << 4 | code >> 8


@dataclass
class Timer(_Peripheral):
    PERIODIC = 1
    number: int

    def init(self, *, mode: int, freq: int, callback: Callable[[Timer], None]) -> None:
        self.pico.set_timer(partial(callback, self), 1e6 / freq)

    def deinit(self) -> None:
        self.pico.set_timer(None)


class UsbConsole:
    """`sys.stdin` and `sys.stdout`."""

    def __init__(self, pico: Pico) -> None:
        self._pico = pico
        self.buffer = self

    def write(self, data: bytes, offset: int, size: int) -> int:
        return self._pico.write(data[offset : offset + size])

    def readinto(self, target: bytearray) -> None:
        input_buffer = self._pico.from_host
        self._pico.wait(float("inf"), lambda: len(input_buffer) >= len(target))
        target[:] = input_buffer[: len(target)]
        del input_buffer[: len(target)]

    def ipoll(self, wait_ms: int) -> list[UsbConsole]:
        self._pico.wait(1000 * wait_ms, self._is_readable)
        return [self] if self._is_readable() else []

    def _is_readable(self) -> bool:
        return bool(self._pico.from_host) and not self._pico.interrupted


def create_builtin_modules(pico: Pico, circuit: Circuit, unique_id: bytes) -> dict[str, SimpleNamespace]:
    """Return the built-in modules by name, bound to `pico` and `circuit`."""
    outputs = GpioOutputRegister(pico, circuit)
    registers: dict[int, Callable[[], object]] = {
        GPIO_OUT: lambda: outputs,
        # The firmware dereferences these read-only registers immediately, so a snapshot is enough.
        USB_SOF_RD: lambda: [pico.read_usb_frame()],
        USB_ENDPOINT_CONTROL: lambda: [USB_ENABLED * pico.configured],
        USB_BUFFER_CONTROL: lambda: [USB_AVAILABLE * pico.packet_waiting],
    }

    def identity(value: Any) -> Any:
        return value

    def ptr32(target: Any) -> Any:
        if isinstance(target, int):
            return registers[target]()
        return memoryview(target).cast("i") if isinstance(target, bytearray) else target

    def sleep_us(microseconds: int) -> None:
        pico.now_us += microseconds  # A busy wait, during which timers do not run.

    peripherals = {
        base.__name__: type(base.__name__, (base,), {"pico": pico, "circuit": circuit, "outputs": outputs})
        for base in (Pin, SPI, I2C, ADC, Timer)
    }
    console = UsbConsole(pico)
    return {
        "machine": SimpleNamespace(**peripherals, unique_id=lambda: unique_id),
        "builtins": SimpleNamespace(ptr8=identity, ptr32=ptr32),
        "micropython": SimpleNamespace(
            const=identity, native=identity, viper=identity, heap_lock=lambda: 0, heap_unlock=lambda: 0
        ),
        "time": SimpleNamespace(
            ticks_us=lambda: pico.read_clock_us() % TICKS_PERIOD,
            ticks_add=lambda ticks, delta: (ticks + delta) % TICKS_PERIOD,
            ticks_diff=lambda end, start: (
                (end - start + TICKS_PERIOD // 2) % TICKS_PERIOD - TICKS_PERIOD // 2
            ),
            sleep_us=sleep_us,
            sleep_ms=lambda ms: pico.wait(1000 * ms),
        ),
        "sys": SimpleNamespace(
            stdin=console,
            stdout=console,
            platform="virtual",
            version=f"Python {platform.python_version()}",
            implementation=SimpleNamespace(_machine=pico.model),
        ),
        "select": SimpleNamespace(
            poll=lambda: SimpleNamespace(register=lambda stream, events: None, ipoll=console.ipoll), POLLIN=1
        ),
        # The heap is not modelled. Only the emulator and a physical board can measure it.
        "gc": SimpleNamespace(collect=lambda: None, mem_alloc=lambda: 0, mem_free=lambda: 0),
    }
