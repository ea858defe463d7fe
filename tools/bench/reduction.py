"""Measure the gain, delay and distortion of the firmware's resampling from 200 Hz to 80 Hz.

This is a simulation: the virtual board's ten sensors, each with its own clock error, measure a sinusoid. Two
simpler resamplers are computed for the same clocks. Each figure is that of the worst sensor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import chestwave_protocol as protocol
from chestwave.device.frames import Frames
from chestwave.device.link import BoardLink
from chestwave.device.responses import SamplingConfiguration
from chestwave.dsp.arrays import Floats
from chestwave.simulation.board import VirtualBoard

PERIOD_S = 1 / protocol.DEFAULT_RATE_HZ
#: The time that the resampler needs to lock to the sensors' clocks.
SETTLING_S = 2


@dataclass(frozen=True)
class ToneSubject:
    """A subject with the same unit sinusoid on every axis and in the flow."""

    tone_hz: float

    def acceleration_g(self, time_s: Floats, sensors: Sequence[int]) -> Floats:
        return np.tile(self.flow_l_s(time_s)[:, None, None], (len(sensors), 3))

    def flow_l_s(self, time_s: Floats) -> Floats:
        tone: Floats = np.sin(2 * np.pi * self.tone_hz * time_s)
        return tone


@dataclass(frozen=True)
class ToneFit:
    """The parameters of a fitted sinusoid, with one element per column of the input."""

    gain: Floats
    delay_s: Floats
    #: The RMS of the residual, relative to that of the input tone.
    distortion: Floats


def fit_tone(time_s: Floats, values: Floats, tone_hz: float) -> ToneFit:
    """Fit a sinusoid of `tone_hz` and an offset to each column of `values`, by least squares."""
    phase_rad = 2 * np.pi * tone_hz * time_s
    basis = np.column_stack([np.sin(phase_rad), np.cos(phase_rad), np.ones_like(phase_rad)])
    weights = np.linalg.lstsq(basis, values)[0]
    sine, cosine, _ = weights
    delay_s = np.arctan2(-cosine, sine) / (2 * np.pi * tone_hz)
    residual_rms = (values - basis @ weights).std(axis=0)
    return ToneFit(np.hypot(sine, cosine), delay_s, residual_rms * 2**0.5)


def capture_tone(
    board: VirtualBoard, tone_hz: float, seconds: float, configuration: SamplingConfiguration | None = None
) -> tuple[Floats, Frames]:
    """Capture `seconds` of a tone of `tone_hz` with noise-free sensors. Return the true times and frames."""
    configuration = configuration or SamplingConfiguration()
    board.circuit.subject = ToneSubject(tone_hz)
    for chip in board.circuit.chips.values():
        chip.noise_factor, chip.gain = 0.0, np.ones(3)
    with BoardLink(board) as link:
        link.configure(configuration)
        link.start()
        board.sleep(SETTLING_S)
        link.read(0)
        frames = link.read(seconds)
        # Immediately after a frame, the timer's deadline is one tick after that frame's time.
        while not len(latest_frames := link.read(0.001)):
            pass
        tick_s = 1 / configuration.rate_hz / (100 // configuration.rate_hz)
        latest_s = board.pico.timer_deadline_us / 1e6 - tick_s
    return latest_s - (latest_frames.sequence[-1] - frames.sequence) / configuration.rate_hz, frames


def compute_baselines(time_s: Floats, chip_hz: float, tone_hz: float) -> dict[str, Floats]:
    """Return the output at `time_s` of two simple resamplers, for a sensor that converts at `chip_hz`."""
    conversion_times_s = np.arange(round(time_s[-1] * chip_hz) + 1) / chip_hz
    conversions = np.sin(2 * np.pi * tone_hz * conversion_times_s)
    end_indices = np.floor(time_s * chip_hz).astype(int)
    start_indices = np.floor((time_s - PERIOD_S) * chip_hz).astype(int)
    sums = conversions.cumsum()
    means = (sums[end_indices] - sums[start_indices]) / (end_indices - start_indices)
    return {"unweighted mean": means, "latest conversion": conversions[end_indices]}


def main() -> None:
    board = VirtualBoard(paced=False)
    chip_rates_hz = [protocol.CHIP_RATE_HZ * (1 + chip.clock_error) for chip in board.circuit.chips.values()]
    print("tone Hz  gain  delay ms        distortion: firmware  unweighted mean  latest conversion")
    for tone_hz in (0.25, 2, 10, 30):
        time_s, frames = capture_tone(board, tone_hz, 20)
        fit = fit_tone(time_s, frames.acceleration_g[:, :, 0], tone_hz)
        baselines = [compute_baselines(time_s, chip_hz, tone_hz) for chip_hz in chip_rates_hz]
        delays_ms = 1000 * fit.delay_s
        line = f"{tone_hz:7} {fit.gain.min():5.3f}  {delays_ms.min():4.1f}..{delays_ms.max():4.1f}"
        line += f"{fit.distortion.max():26.2%}"
        for name in baselines[0]:
            values = np.column_stack([baseline[name] for baseline in baselines])
            line += f"{fit_tone(time_s, values, tone_hz).distortion.max():{len(name) + 2}.2%}"
        print(line)


if __name__ == "__main__":
    main()
