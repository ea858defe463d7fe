"""Generation of a board, its sampling configuration and a sequence of faults from a seed."""

import random
from dataclasses import dataclass

import chestwave_protocol as protocol
from chestwave.core.positions import ALL_SENSORS
from chestwave.device.responses import SamplingConfiguration
from chestwave.device.settings import BoardSettings
from schedules.faults import FAULT_KINDS, Fault

FAULT_COUNT_RANGE = (3, 12)
#: A fault that is not chained to another starts within this time.
INJECTION_WINDOW_S = 6.0
#: Recovery code is error-prone, so this fraction of the faults starts soon after the previous one ends.
CHAINED_PROBABILITY = 0.5
MAX_CHAINED_DELAY_S = 0.6
#: A long fault exceeds the capacity of the board's ring buffer at 80 Hz, and each of the link's timeouts.
LONG_PROBABILITY = 0.05
LONG_DURATION_RANGE_S = (4.0, 8.0)
SHORT_DURATION_RANGE_S = (0.01, 1.5)
#: The time after the last recovery, which must be recorded without a gap.
FAULT_FREE_TAIL_S = 1.0


@dataclass(frozen=True)
class Schedule:
    seed: int
    board_settings: BoardSettings
    configuration: SamplingConfiguration
    faults: tuple[Fault, ...]

    @property
    def duration_s(self) -> float:
        recovery_end_s = max((fault.recovery_end_s for fault in self.faults), default=INJECTION_WINDOW_S)
        return recovery_end_s + FAULT_FREE_TAIL_S

    def __str__(self) -> str:
        settings, rate_hz = self.board_settings, self.configuration.rate_hz
        title = f"seed {self.seed}: sensors {settings.sensors}, {settings.airflow}, {rate_hz} Hz"
        return "\n".join([title, *(f"  {fault}" for fault in self.faults)])


def generate_schedule(seed: int) -> Schedule:
    """Return the random schedule that `seed` determines."""
    rng = random.Random(seed)
    # Most boards have few sensors, because the simulation time grows with their number.
    (sensor_count,) = rng.choices((1, 2, 3, 10), weights=(10, 10, 4, 1))
    sensors = sorted(rng.sample(ALL_SENSORS, sensor_count))
    settings = BoardSettings.from_mapping({"sensors": sensors, "airflow": rng.choice(protocol.FRONT_ENDS)})
    ranges_g = {sensor: rng.choice(protocol.RANGES_G) for sensor in sensors}
    # All airflow faults are I2C faults, and the Pico's internal ADC does not use I2C.
    kinds = [kind for kind in FAULT_KINDS if kind.scope != "flow" or settings.airflow != protocol.ADC]
    # A random subset of the kinds makes repeated interactions between the same kinds likely.
    kinds = rng.sample(kinds, rng.randint(2, len(FAULT_KINDS) // 2))
    faults: list[Fault] = []
    for _ in range(rng.randint(*FAULT_COUNT_RANGE)):
        if faults and rng.random() < CHAINED_PROBABILITY:
            start_s = faults[-1].end_s + rng.uniform(0, MAX_CHAINED_DELAY_S)
        else:
            start_s = rng.uniform(0, INJECTION_WINDOW_S)
        kind = rng.choice(kinds)
        is_long = rng.random() < LONG_PROBABILITY
        duration_s = rng.uniform(*LONG_DURATION_RANGE_S if is_long else SHORT_DURATION_RANGE_S)
        end_s = start_s + duration_s if kind.has_duration else start_s
        fault = Fault(kind, start_s, end_s, rng.choice(sensors))
        if not any(fault.conflicts_with(other) for other in faults):
            faults.append(fault)
    faults.sort(key=lambda fault: fault.start_s)
    configuration = SamplingConfiguration(ranges_g, rng.choice(protocol.RATES_HZ))
    return Schedule(seed, settings, configuration, tuple(faults))
