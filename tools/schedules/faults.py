"""The kinds of fault.

Each is a generator: the code before its ``yield`` injects the fault, and the code after it removes the fault.
A seed's schedule depends on the order of the definitions.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from chestwave.simulation.adxl345 import BitFlip
from schedules.state import SystemState

#: Called with the state and the sensor to affect.
type FaultInjector = Callable[[SystemState, int], Iterator[None]]
#: The channels that may be missing during a fault and its recovery.
type FaultScope = Literal["none", "sensor", "flow", "all"]

#: Long enough to overflow the sensors' FIFOs.
MAX_TIMER_DELAY_S = 0.3
#: `Network` implements these.
NETWORK_FAULT_NAMES = (
    "dropped request",
    "dropped response",
    "duplicate request",
    "corrupt request",
    "sender kill",
    "server kill",
    "server disk full",
)


@dataclass(frozen=True)
class FaultKind:
    name: str
    inject: FaultInjector
    scope: FaultScope
    has_duration: bool
    recovery_s: float


@dataclass(frozen=True)
class Fault:
    kind: FaultKind
    start_s: float
    end_s: float
    #: Used only if the scope is "sensor".
    sensor: int

    @property
    def recovery_end_s(self) -> float:
        return self.end_s + self.kind.recovery_s

    def conflicts_with(self, other: Fault) -> bool:
        """Return whether `other` is an overlapping fault of the same kind. Injectors are not reentrant."""
        return self.kind == other.kind and self.start_s <= other.end_s and other.start_s <= self.end_s

    def __str__(self) -> str:
        end_text = f" to {self.end_s:.3f}" if self.kind.has_duration else ""
        sensor_text = f" (sensor {self.sensor})" if self.kind.scope == "sensor" else ""
        return f"{self.start_s:.3f}{end_text} s: {self.kind.name}{sensor_text}"


FAULT_KINDS: list[FaultKind] = []


def _register_fault(
    scope: FaultScope, *, has_duration: bool = True, recovery_s: float = 1.5
) -> Callable[[FaultInjector], FaultInjector]:
    def register(inject: FaultInjector) -> FaultInjector:
        name = inject.__name__.removeprefix("inject_").replace("_", " ")
        FAULT_KINDS.append(FaultKind(name, inject, scope, has_duration, recovery_s))
        return inject

    return register


# The board and its USB cable.


@_register_fault("all", has_duration=False)
def inject_board_reset(state: SystemState, _: int) -> Iterator[None]:
    if state.board.pico.powered:
        state.board.reset()
        # The tick counter wraps within seconds, as it does at the start of every schedule.
        state.board.wrap_ticks_in(state.rng.uniform(0, 3))
    yield


@_register_fault("all")
def inject_usb_disconnection(state: SystemState, _: int) -> Iterator[None]:
    state.is_self_powered = state.rng.random() < 0.5
    state.board.unplug_cable(keep_power=state.is_self_powered)
    yield
    state.is_self_powered = False
    state.board.plug_cable()


# A lost command or response has to time out, and so does the handshake that follows it.
@_register_fault("all", recovery_s=6)
def inject_usb_corruption(state: SystemState, _: int) -> Iterator[None]:
    state.byte_error_rate = 10 ** state.rng.uniform(-3.5, -1.5)
    yield
    state.byte_error_rate = 0


@_register_fault("all", has_duration=False)
def inject_timer_delay(state: SystemState, _: int) -> Iterator[None]:
    max_delay_us = 1e6 * MAX_TIMER_DELAY_S * state.rng.choice((0.01, 0.1, 1))
    state.board.pico.now_us += max_delay_us * state.rng.random()
    yield


# The sensors and the airflow front end.


@_register_fault("sensor")
def inject_sensor_disconnection(state: SystemState, sensor: int) -> Iterator[None]:
    state.board.circuit.unplug(sensor)
    yield
    state.board.circuit.plug(sensor)


@_register_fault("sensor", has_duration=False)
def inject_sensor_halt(state: SystemState, sensor: int) -> Iterator[None]:
    state.board.circuit.chips[sensor].halt_conversions(state.board.pico.now_us)
    yield


@_register_fault("sensor")
def inject_sensor_bit_flip(state: SystemState, sensor: int) -> Iterator[None]:
    """Flip one bit, in either direction, of an SPI read of the FIFO count or of a conversion."""
    rng = state.rng
    command, byte_count = rng.choice(((0xF8, 3), (0xF2, 8)))
    flip = BitFlip(command, rng.randrange(byte_count), 1 << rng.randrange(8), to_chip=rng.random() < 0.3)
    state.board.circuit.cables[sensor].schedule_flip(flip)
    yield
    state.board.circuit.cables[sensor].schedule_flip(None)


@_register_fault("flow")
def inject_front_end_disconnection(state: SystemState, _: int) -> Iterator[None]:
    state.board.circuit.unplug_front_end()
    yield
    state.board.circuit.plug_front_end(state.board.now_s())


@_register_fault("flow", has_duration=False)
def inject_i2c_hang(state: SystemState, _: int) -> Iterator[None]:
    state.board.circuit.i2c.hang("".join(state.rng.choices("01", k=state.rng.randint(1, 9))))
    yield


@_register_fault("flow")
def inject_i2c_short_circuit(state: SystemState, _: int) -> Iterator[None]:
    state.board.circuit.i2c.shorted = True
    yield
    state.board.circuit.i2c.shorted = False


@_register_fault("flow")
def inject_airflow_bit_flips(state: SystemState, _: int) -> Iterator[None]:
    """Flip ten bits, at most one per reading. A reading has up to six bytes."""
    xor_masks = state.board.circuit.front_end_flips
    for _ in range(10):
        xor_masks.extend([0] * state.rng.randrange(6, 30) + [1 << state.rng.randrange(8)])
    yield
    xor_masks.clear()


# The host that runs the recorder.


@_register_fault("all")
def inject_recorder_stall(state: SystemState, _: int) -> Iterator[None]:
    """Pause the recorder. In half of the cases, the operating system continues to read the port."""
    state.host_pause_count += 1
    state.board.pico.host_reading = state.rng.random() < 0.5
    yield
    state.host_pause_count -= 1
    state.board.pico.host_reading = True


@_register_fault("all")
def inject_host_suspend(state: SystemState, _: int) -> Iterator[None]:
    """Suspend the host. Its monotonic clock stops, as on Linux and macOS."""
    state.host_pause_count += 1
    state.board.pico.suspend()
    start_s = state.board.now_s()
    yield
    state.host_pause_count -= 1
    state.suspended_s += state.board.now_s() - start_s
    if not state.is_self_powered:
        state.board.pico.resume()


@_register_fault("all")
def inject_recorder_disk_full(state: SystemState, _: int) -> Iterator[None]:
    state.free_bytes = state.rng.randrange(600)
    yield
    state.free_bytes = None


@_register_fault("all", has_duration=False)
def inject_recorder_kill(state: SystemState, _: int) -> Iterator[None]:
    state.pending_kill = state.rng.choice(("immediately", "during write"))
    yield


# The network and the server.


def _create_network_fault(name: str) -> FaultKind:
    def inject(state: SystemState, _: int) -> Iterator[None]:
        state.network_faults.add(name)
        yield
        state.network_faults.remove(name)

    return FaultKind(name, inject, "none", has_duration=True, recovery_s=0)


FAULT_KINDS += map(_create_network_fault, NETWORK_FAULT_NAMES)
