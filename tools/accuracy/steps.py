"""Plot each stage of the default estimator on one real recording, for docs/estimator.md.

usage: python tools/accuracy/steps.py RECORDINGS
"""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from accuracy.recordings import ACCURACY_PAGE, MIN_PAUSE_S, parse_recordings_directory
from chestwave import analyze, read
from chestwave.estimation.decimation import decimate_recording
from chestwave.measures.events import NOISE_AMPLITUDE_RATIO, SHALLOW_AMPLITUDE_RATIO, find_events
from chestwave.report import palette

TITLES = (
    "Input: the three axes of each sensor, at about 10 Hz",
    "Steps 1 to 3: the output of the MVDR spatial filter",
    "Steps 3 and 4: flow, with a dot at each breath onset; the mask is shown for comparison only",
    "The amplitude envelope relative to its baseline, with the detected pause",
)


def main() -> None:
    recording = read(parse_recordings_directory(__doc__) / "rig" / "holds.csv")
    assert recording.reference
    analysis = analyze(replace(recording, reference=None), min_pause_s=MIN_PAUSE_S)
    waveform, events = analysis.waveform, find_events(analysis.waveform, MIN_PAUSE_S)
    gravity_g = decimate_recording(recording.select(waveform.sensors))[0].gravity_g
    time_s = np.arange(len(gravity_g)) / events.trace.sample_rate_hz

    figure = Figure((8.5, 7), layout="constrained")
    input_axes, spatial_axes, flow_axes, envelope_axes = panels = figure.subplots(
        4, sharex=True, height_ratios=(2, 1, 1, 1)
    )
    for row, axes_mg in enumerate(1e3 * (gravity_g - np.nanmedian(gravity_g, axis=0)).swapaxes(0, 1)):
        input_axes.plot(time_s, axes_mg - 150 * row, color=palette.MUTED_TEXT_COLOUR, lw=0.6)
    input_axes.set_yticks(
        -150 * np.arange(len(waveform.sensors)), [f"sensor {sensor}" for sensor in waveform.sensors]
    )
    spatial_axes.plot(
        time_s, 1e3 * events.trace.unfiltered.tilt_rate, color=palette.MUTED_TEXT_COLOUR, lw=0.8
    )
    mask = recording.reference.values - np.nanmedian(recording.reference.values)
    mask *= 1e3 * np.nanstd(waveform.flow) / np.nanstd(mask)
    mask *= np.sign(np.nansum(waveform.flow * np.interp(waveform.time_s, recording.time_s, mask)))
    flow_axes.plot(recording.time_s, mask, color=palette.REFERENCE_COLOUR, lw=0.8, label="mask, scaled")
    flow_axes.plot(waveform.time_s, 1e3 * waveform.flow, color=palette.ESTIMATE_COLOUR, label="flow")
    flow_axes.plot(
        analysis.breaths.onset_s, 0 * analysis.breaths.onset_s, "o", color=palette.TEXT_COLOUR, ms=3
    )
    flow_axes.legend(loc="upper left", bbox_to_anchor=(0.17, 1.05), frameon=False, fontsize=8)
    envelope_axes.plot(time_s, events.envelope.normalized_amplitude, color=palette.ESTIMATE_COLOUR)
    envelope_axes.hlines(
        (NOISE_AMPLITUDE_RATIO, SHALLOW_AMPLITUDE_RATIO), 0, time_s[-1], palette.GREY, "dashed", lw=0.8
    )
    for pause in analysis.pauses:
        envelope_axes.axvspan(pause.start_s, pause.end_s, color=palette.YELLOW, alpha=0.4, lw=0)
    for panel, title, unit in zip(panels, TITLES, ("", "mg/s", "mg/s", "ratio"), strict=True):
        panel.set_title(title, loc="left", size=10)
        panel.set(ylabel=unit, xlim=(0, time_s[-1]))
    envelope_axes.set(xlabel="seconds", ylim=(0, None))
    figure.savefig(ACCURACY_PAGE.parent / "images" / "steps.png", dpi=100)


if __name__ == "__main__":
    main()
