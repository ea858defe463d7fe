"""The datasheet's self-test: the response of each axis to the chip's electrostatic test force."""

from struct import unpack_from
from time import sleep_ms

from micropython import const

from adxl345 import DEVICE_ID, FIFO_DEPTH, RECORD_BYTES, RECORDS, Adxl345, FifoCounter
from bus import Bus

# The force is up to 5 g, on top of gravity.
_RANGE_G = const(16)
# The datasheet specifies four conversions to settle, and a tenth of a second to average.
_SETTLE_MS = const(30)
_AVERAGE_MS = const(100)


def _read_mean_lsb(chip: Adxl345) -> "list[float] | None":
    """Return the mean of the counted conversions. A full FIFO holds the latest ones."""
    entry_count = chip.read(FIFO_DEPTH)
    if entry_count <= 0:
        return None
    axes = zip(*(unpack_from("<hhh", RECORDS, index * RECORD_BYTES + 1) for index in range(entry_count)))
    return [sum(axis) / entry_count for axis in axes]


def _measure_means_lsb(counter: FifoCounter, chips: "list[Adxl345]") -> "list[list[float] | None]":
    sleep_ms(_SETTLE_MS)
    counter.read_counts()
    for chip in chips:
        chip.read(FIFO_DEPTH)
    sleep_ms(_AVERAGE_MS)
    counter.read_counts()
    return [_read_mean_lsb(chip) for chip in chips]


def measure_deflections_lsb(bus: Bus, chips: "list[Adxl345]") -> "dict[int, list[int]]":
    """Return the deflections by position, for the chips that responded. Leaves them in standby."""
    chips = [chip for chip in chips if chip.read_device_id() == DEVICE_ID and chip.start_measuring(_RANGE_G)]
    counter = FifoCounter(bus, chips)
    baseline = _measure_means_lsb(counter, chips)
    for chip in chips:
        chip.enable_self_test()
    deflected = _measure_means_lsb(counter, chips)
    for chip in chips:
        chip.enter_standby()
    return {
        chip.position: [round(new - old) for old, new in zip(before, after)]
        for chip, before, after in zip(chips, baseline, deflected)
        if before and after
    }
