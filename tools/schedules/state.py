"""The state that faults modify and the simulator reads."""

import random
from dataclasses import dataclass, field
from typing import Literal

from chestwave.simulation.board import VirtualBoard


@dataclass
class SystemState:
    board: VirtualBoard
    rng: random.Random
    #: True while USB is disconnected but the board has external power.
    is_self_powered: bool = False
    #: The probability that a byte on USB has a flipped bit, or starts a run of dropped bytes.
    byte_error_rate: float = 0.0
    #: The number of active faults that prevent the host from running code.
    host_pause_count: int = 0
    #: The total time that the host has spent in system sleep.
    suspended_s: float = 0.0
    #: The free space on the recorder's disk. None means unlimited.
    free_bytes: int | None = None
    #: When the recorder is to be killed, if at all.
    pending_kill: Literal["immediately", "during write"] | None = None
    #: The names of the active faults between the upload client and the server's disk.
    network_faults: set[str] = field(default_factory=set)
