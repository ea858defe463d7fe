"""The timer callback: pushes one frame per period into the ring, regardless of the host. Never allocates."""

from time import sleep_ms, ticks_add, ticks_diff, ticks_us

import micropython
from machine import Timer
from micropython import const

import chestwave_protocol as protocol
from adxl345 import Adxl345, FifoCounter, find_shared_positions
from airflow import Airflow
from bus import Bus
from frame import Frame
from meters import Stopwatch
from resampler import SETTLING_PERIODS
from ring import Ring
from sensor import Sensor
from sync import SyncInput

TYPE_CHECKING = False
if TYPE_CHECKING:
    from settings import Settings

# The 48-bit time is kept in two halves, as integers above 30 bits allocate.
_HALF_BYTES = const(3)
_HALF_BITS = const(8 * _HALF_BYTES)
# The airflow is read at every tick, and a period has the most ticks that this rate allows.
_MAX_TICK_RATE_HZ = const(100)


class Sampler:
    def __init__(self, bus: Bus, chips: "list[Adxl345]", ring: Ring, settings: "Settings") -> None:
        self._frame = Frame()
        self._write_int = self._frame.write_int
        self.sensors = [Sensor(chip, chips, self._frame) for chip in chips]
        self.stages = [Stopwatch() for _ in protocol.STAGES[:-1]]
        self._laps = [stage.record_lap for stage in self.stages]
        self.running = False
        #: The number of the next frame. Negative while the resamplers settle.
        self.sequence = 0
        #: Periods without a frame, because the timer was delayed.
        self.missed_count = 0
        self._bus = bus
        self._chips = chips
        self._ring = ring
        self.airflow = Airflow(settings)
        gpio = settings["pins"]["sync"]
        self._sync = None if gpio is False else SyncInput(gpio)
        self._timer = Timer(-1)
        self._error: BaseException | None = None

    def start(self, ranges_g: "list[int]", rate_hz: int, frame_version: int) -> None:
        for sensor, range_g, others in zip(self.sensors, ranges_g, find_shared_positions(self._chips)):
            sensor.configure(range_g, rate_hz, bool(others))
        in_use = [index for index, range_g in enumerate(ranges_g) if range_g]
        self._read_counts = FifoCounter(self._bus, [self._chips[index] for index in in_use]).read_counts
        self._drain_callbacks = [self.sensors[index].drain_fifo for index in in_use]
        self._resample_callbacks = [self.sensors[index].resample for index in in_use]
        self._frame.configure(frame_version)
        self._ring.clear(self._frame.size)
        self.sequence = -SETTLING_PERIODS
        self.missed_count = self._time_low = self._time_high = 0
        self._tick_count = tick_count = _MAX_TICK_RATE_HZ // rate_hz
        self._tick_us = tick_us = 1_000_000 // (rate_hz * tick_count)
        self._tick_index = self._airflow_us = 0
        self.airflow.configure(tick_us, tick_count)
        if self._sync and frame_version > 1:
            self._sync.enable()
        # An allocation can take a millisecond, so none comes between reading the clock and setting the timer.
        on_timer = self._on_timer
        deadline_us = ticks_add(ticks_us(), tick_us)
        self._timer.init(mode=Timer.PERIODIC, freq=rate_hz * tick_count, callback=on_timer)
        self._deadline_us = deadline_us
        self._timestamp_us = ticks_add(deadline_us, ((SETTLING_PERIODS + 1) * tick_count - 1) * tick_us)
        self.running = True

    def stop(self) -> None:
        self.running = False
        self._timer.deinit()
        if self._sync:
            self._sync.stop()
        self.airflow.front_end.stop()
        for chip in self._chips:
            chip.enter_standby()

    def raise_timer_error(self) -> None:
        """Re-raise in the main loop an exception from the timer callback."""
        if self._error is not None:
            raise self._error

    def wait_for_frame(self) -> None:
        """Sleep until just after the next frame, which leaves the most time before the following one."""
        sequence = self.sequence
        while self.running and sequence == self.sequence:
            sleep_ms(max(0, ticks_diff(self._deadline_us, ticks_us())) // 1000 + 1)
        self.raise_timer_error()

    def _on_timer(self, _: Timer) -> None:
        # MicroPython would print and discard an exception here, even Ctrl-C, and mpremote could not connect.
        try:
            if self.running:
                self._on_tick()
        except BaseException as error:
            self._error = error
            self.running = False

    @micropython.native
    def _on_tick(self) -> None:
        start_us = ticks_us()
        late_us = ticks_diff(start_us, self._deadline_us)
        if late_us < 0:
            return  # This call was queued behind a late one, which counted it as missed.
        tick_us = self._tick_us
        missed_count = late_us // tick_us
        late_us -= missed_count * tick_us
        self._deadline_us = ticks_add(start_us, tick_us - late_us)
        self.airflow.sample(missed_count)
        tick_index = self._tick_index + missed_count + 1
        self._tick_index = tick_index % self._tick_count
        if tick_index < self._tick_count:
            self._airflow_us += ticks_diff(ticks_us(), start_us)
        else:
            self._sample_frame(
                start_us, tick_index // self._tick_count - 1, late_us + self._tick_index * tick_us
            )

    @micropython.native
    def _sample_frame(self, start_us: int, missed_count: int, late_us: int) -> None:
        """Sample the period that ended `late_us` before `start_us`, after `missed_count` missed periods."""
        sequence = self.sequence + missed_count
        if missed_count:
            self.missed_count += max(0, sequence) - max(0, self.sequence)
        count_lap, airflow_lap, read_lap, resample_lap, pack_lap = self._laps
        now_us = airflow_lap(ticks_add(start_us, -self._airflow_us))
        self._airflow_us = 0
        self._read_counts()  # This fixes each sensor's sampling instant.
        now_us = count_lap(now_us)
        for drain_fifo in self._drain_callbacks:
            drain_fifo()
        now_us = read_lap(now_us)
        for resample in self._resample_callbacks:
            resample(missed_count, late_us)
        now_us = resample_lap(now_us)
        edge = self._sync.pop_edge(start_us) if self._sync else 0
        if sequence >= 0:
            self._push_frame(sequence, start_us, edge)
        # One position per period, so that ten sensors connected at once cannot overrun it.
        self.sensors[sequence % protocol.SENSOR_COUNT].reinitialize()
        pack_lap(now_us)
        if sequence < 0:
            for stage in self.stages:
                stage.clear()
        self.sequence = sequence + 1

    @micropython.native
    def _push_frame(self, sequence: int, start_us: int, edge: int) -> None:
        time_low = self._time_low + ticks_diff(start_us, self._timestamp_us)
        self._timestamp_us = start_us
        self._time_high += time_low >> _HALF_BITS
        self._time_low = time_low & ((1 << _HALF_BITS) - 1)
        frame = self._frame
        write_int = self._write_int
        write_int(protocol.SEQUENCE_OFFSET, 4, sequence)
        write_int(protocol.TIME_OFFSET, _HALF_BYTES, self._time_low)
        write_int(protocol.TIME_OFFSET + _HALF_BYTES, _HALF_BYTES, self._time_high)
        airflow = self.airflow.get_mean()
        write_int(protocol.AIRFLOW_OFFSET, 2, airflow)
        write_int(protocol.EXTRAS_OFFSET, 4, edge | airflow >> 16)
        frame.append_crc()
        self._ring.push(frame.data)
