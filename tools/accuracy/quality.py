"""Fit the quality model, cross-validate it by device, and rewrite its weights, tables and plot.

usage: python tools/accuracy/quality.py RECORDINGS
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize
from threadpoolctl import threadpool_limits

from accuracy.decoys import RATE_HZ, SIMULATORS, simulate_decoy
from accuracy.irregular import GROUPS, iter_cases
from accuracy.recordings import (
    ACCURACY_PAGE,
    MIN_PAUSE_S,
    WINDOW_S,
    load_cases,
    parse_paced_rate_bpm,
    parse_recordings_directory,
    rewrite_table,
)
from accuracy.scoring import compute_true_rates_bpm
from chestwave.core.recording import Recording, Reference
from chestwave.dsp.arrays import Floats, Mask
from chestwave.estimation.blind import estimate_auto
from chestwave.estimation.reference import build_reference_waveform, require_reference, upsample_waveform
from chestwave.io.output import write_text
from chestwave.measures import quality
from chestwave.measures.events import find_events
from chestwave.measures.quality import compute_quality_features, compute_tolerance_bpm
from chestwave.measures.rates import MAX_RATE_BPM, MIN_CYCLE_COVERAGE, MIN_QUALITY, make_rate_windows
from chestwave.report import palette
from chestwave.simulation.simulate import simulate_recording
from chestwave.simulation.torso import Torso

DEVICES = {
    "ADXL345 rig": ("rig",),
    "two IMUs": ("still", "walking"),
    "Hexoskin": ("shirt", "exercise", "unworn"),
    "one IMU": ("keyed",),
    "Equivital": ("noisy",),
    "RESpeck": ("patch", "fast"),
    "phones": ("paced", "shallow"),
    "chest impedance": ("icu",),
    "one axis": ("manoeuvres",),
}
ANNOTATED_GROUPS = ("icu", "manoeuvres")
TORSOS, BELTS = "simulated torsos", "belts on nothing"
# The weight of a simulated window relative to a real one, which sets the prior of each kind. Sway and rocking
# are weighted to get a rate in under 3 % of their windows, at the cost of some weak breathing.
SIMULATED_WEIGHTS = {
    "noise": 0.7,
    "drift": 0.7,
    "hum": 0.3,
    "heartbeat": 0.3,
    "stride": 0.4,
    "sway": 0.4,
    "rocking": 0.4,
    "leaning": 0.05,
    BELTS: 0.1,
    TORSOS: 0.3,
}
# The patients have as many windows as all accelerometer groups together.
SAMPLE_WEIGHTS = SIMULATED_WEIGHTS | {"icu": 0.3}
SEED_COUNT = 40
# The L2 penalty on the weights of the standardized features.
RIDGE_PENALTY = 0.3
CALIBRATION_BINS = (0, 0.1, 0.35, MIN_QUALITY, 0.8, 0.95, 1.001)
QUALITY_THRESHOLDS = (0, 0.3, MIN_QUALITY, 0.8, 0.9)


@dataclass(frozen=True)
class Windows:
    features: dict[str, Floats]
    group: np.ndarray
    is_breathing: Mask
    is_counted: Mask
    is_correct: Mask


def _extract_windows(group: str, recording: Recording, true_bpm: dict[float, float] | None) -> Windows:
    """Return the features and labels of each window. Without `true_bpm`, all are negative examples."""
    if recording.sensors:
        waveform = estimate_auto(replace(recording, reference=None))
    else:
        waveform = upsample_waveform(
            build_reference_waveform(require_reference(recording), recording.sample_rate_hz)
        )
    events = find_events(waveform, MIN_PAUSE_S)
    start_s = np.array(list(true_bpm)) if true_bpm else make_rate_windows(recording.duration_s, WINDOW_S)[0]
    end_s = np.minimum(start_s + WINDOW_S, recording.duration_s)
    truth = np.array(list(true_bpm.values())) if true_bpm else np.full(len(start_s), np.nan)
    statistics = events.cycles.summarize_windows(start_s, end_s)
    return Windows(
        compute_quality_features(events.trace, events.cycles, (start_s + end_s) / 2),
        np.full(len(start_s), group),
        ~np.isnan(truth),
        (statistics.coverage >= MIN_CYCLE_COVERAGE) & (statistics.rate_bpm <= MAX_RATE_BPM),
        np.abs(statistics.rate_bpm - truth) <= compute_tolerance_bpm(truth),
    )


def _iter_torso_windows() -> Iterator[Windows]:
    """Yield simulated windows at the rates that the real recordings lack."""
    for seed, rate_bpm in enumerate(np.geomspace(2, 150, 30)):
        torso = Torso(
            seed, rate_bpm=rate_bpm, posture=("sitting", "supine", "standing", "left-side")[seed % 4]
        )
        recording = simulate_recording(
            torso, 150, sensors=((5,), (2,), (3, 4, 5, 7))[seed % 3], sample_rate_hz=20
        )
        onsets_s, edges_s = torso.compute_onsets_s(0, 250), np.arange(1, 5) * WINDOW_S
        breaths = np.diff(np.interp(edges_s, onsets_s, np.arange(len(onsets_s))))
        yield _extract_windows(TORSOS, recording, dict(zip(edges_s, breaths * 60 / WINDOW_S, strict=False)))


def _iter_belt_windows() -> Iterator[Windows]:
    for kind, seed in product(
        ("noise", "drift", "sway", "rocking"), range(SEED_COUNT, SEED_COUNT + SEED_COUNT // 2)
    ):
        axis = simulate_decoy(kind, seed).acceleration_g[:, 0, 0].astype(float)
        belt = Recording(np.empty((len(axis), 0, 3)), RATE_HZ, (), reference=Reference(axis, "belt"))
        yield _extract_windows(BELTS, belt, None)


def _iter_annotated_windows(directory: Path) -> Iterator[Windows]:
    for group in ANNOTATED_GROUPS:
        for truth, recording in iter_cases(directory.parent, GROUPS[group]):
            windows_s = np.column_stack(make_rate_windows(recording.duration_s, WINDOW_S))
            if true_bpm := compute_true_rates_bpm(truth, windows_s):
                yield _extract_windows(
                    group, recording, {windows_s[row, 0]: bpm for row, bpm in true_bpm.items()}
                )


def collect_windows(directory: Path) -> Windows:
    batches = [
        *_iter_torso_windows(),
        *_iter_belt_windows(),
        *_iter_annotated_windows(directory),
        *(
            _extract_windows(kind, simulate_decoy(kind, seed), None)
            for kind in SIMULATORS
            for seed in range(SEED_COUNT)
        ),
    ]
    for group, group_cases in load_cases(
        directory, tuple(name for name in sum(DEVICES.values(), ()) if name not in ANNOTATED_GROUPS)
    ).items():
        for case in group_cases:
            true_bpm = case.rates_bpm
            if group in DEVICES["phones"]:
                starts_s = np.arange(0, max(1, case.recording.duration_s - WINDOW_S), WINDOW_S)
                true_bpm = dict.fromkeys(starts_s.tolist(), parse_paced_rate_bpm(case))
            if true_bpm or group == "unworn":
                batches.append(_extract_windows(group, case.recording, true_bpm))
    features = {
        name: np.nan_to_num(np.concatenate([batch.features[name] for batch in batches]))
        for name in batches[0].features
    }
    columns = (
        np.concatenate([getattr(batch, name) for batch in batches])
        for name in ("group", "is_breathing", "is_counted", "is_correct")
    )
    return Windows(features, *columns)


def _fit_logistic_regression(names: list[str], windows: Windows, row_mask: Mask) -> dict[str, float]:
    x = np.column_stack([windows.features.get(name, np.ones(len(row_mask))) for name in names])[row_mask]
    sign = np.where(windows.is_correct[row_mask], 1, -1)
    sample_weights = np.array([SAMPLE_WEIGHTS.get(name, 1) for name in windows.group[row_mask]])
    penalty = RIDGE_PENALTY * x.var(axis=0) + 1e-3

    def compute_loss(weights: Floats) -> float:
        return float(sample_weights @ np.logaddexp(0, -sign * (x @ weights)) + penalty @ weights**2 / 2)

    return dict(
        zip(names, optimize.minimize(compute_loss, np.zeros(len(names))).x.round(2).tolist(), strict=True)
    )


def fit_models(windows: Windows, row_mask: Mask) -> tuple[dict[str, float], dict[str, float]]:
    """Fit correct counts against non-breathing, and then correct against wrong counts of breathing."""
    row_mask = row_mask & windows.is_counted
    return (
        _fit_logistic_regression(
            list(quality.BREATHING_MODEL_WEIGHTS),
            windows,
            row_mask & (windows.is_correct | ~windows.is_breathing),
        ),
        _fit_logistic_regression(
            list(quality.COUNT_ACCURACY_MODEL_WEIGHTS), windows, row_mask & windows.is_breathing
        ),
    )


def predict_quality(windows: Windows, models: tuple[dict[str, float], ...]) -> Floats:
    return np.asarray(quality.compute_quality(windows.features, models) * windows.is_counted)


def _format_cell(
    windows: Windows, predicted: Floats, row_mask: Mask, min_quality: float = MIN_QUALITY
) -> str:
    rated_mask, correct_mask = predicted[row_mask] >= min_quality, windows.is_correct[row_mask]
    if not windows.is_breathing[row_mask].any():
        return f"{rated_mask.sum()} invented"
    return f"{np.mean(rated_mask & correct_mask):.2f}, {np.mean(rated_mask & ~correct_mask):.3f}"


def _iter_tables(
    windows: Windows, in_sample: Floats, cross_validated: Floats, real_mask: Mask
) -> Iterator[tuple[str, list[list[str]]]]:
    lines = [["group", "device", "windows", "right, wrong", "with the device left out"]]
    for device, groups in (DEVICES | {"simulated": tuple(SIMULATED_WEIGHTS)}).items():
        for group in groups:
            row_mask = windows.group == group
            cross_validated_cell = (
                _format_cell(windows, cross_validated, row_mask) if device in DEVICES else ""
            )
            lines.append(
                [
                    group,
                    device,
                    str(row_mask.sum()),
                    _format_cell(windows, in_sample, row_mask),
                    cross_validated_cell,
                ]
            )
    yield "groups", lines
    yield (
        "trade",
        [
            ["`--min-quality`", *map(str, QUALITY_THRESHOLDS)],
            [
                "right, wrong",
                *(
                    _format_cell(windows, cross_validated, real_mask & windows.is_breathing, min_quality)
                    for min_quality in QUALITY_THRESHOLDS
                ),
            ],
        ],
    )


def _plot_calibration(predicted: Floats, correct_mask: Mask, path: Path) -> None:
    bin_index = np.digitize(predicted, CALIBRATION_BINS) - 1
    count = np.bincount(bin_index)
    mean_predicted, observed = (
        np.bincount(bin_index, predicted) / count,
        np.bincount(bin_index, correct_mask) / count,
    )
    # The 95 % Wilson score interval.
    centre = (count * observed + 1.92) / (count + 3.84)
    half_width = 1.96 * np.sqrt(count * observed * (1 - observed) + 0.96) / (count + 3.84)
    axes = (figure := Figure((4.6, 3.8), layout="constrained")).subplots()
    axes.plot([0, 1], [0, 1], color=palette.MUTED_TEXT_COLOUR, lw=0.8)
    axes.axvline(MIN_QUALITY, color=palette.MUTED_TEXT_COLOUR, lw=0.8, ls="--")
    axes.vlines(mean_predicted, centre - half_width, centre + half_width, color=palette.ESTIMATE_COLOUR)
    axes.plot(mean_predicted, observed, "o", color=palette.ESTIMATE_COLOUR)
    for x, low, windows_in_bin in zip(mean_predicted, centre - half_width, count, strict=True):
        axes.annotate(
            str(windows_in_bin), (x, low), (0, -10), textcoords="offset points", ha="center", size=8
        )
    axes.set(xlabel="predicted: quality", ylabel="observed: fraction of correct rates", ylim=(-0.08, 1.03))
    axes.set_title("Real windows, each device left out of the fit", size=10)
    figure.savefig(path, dpi=110)


def _rewrite_weights(models: tuple[dict[str, float], ...]) -> None:
    source = Path(quality.__file__)
    text = source.read_text(encoding="utf-8")
    for name, weights in zip(
        ("BREATHING_MODEL_WEIGHTS", "COUNT_ACCURACY_MODEL_WEIGHTS"), models, strict=True
    ):
        body = "".join(f'    "{feature}": {weight},\n' for feature, weight in weights.items())
        text = re.sub(rf"{name} = {{.*?}}", f"{name} = {{\n{body}}}", text, count=1, flags=re.DOTALL)
    write_text(source, text)


def main() -> None:
    with threadpool_limits(1):
        windows = collect_windows(parse_recordings_directory(__doc__))
    models = fit_models(windows, np.ones(len(windows.group), bool))
    in_sample, cross_validated = predict_quality(windows, models), np.full(len(windows.group), np.nan)
    for groups in DEVICES.values():
        device_mask = np.isin(windows.group, groups)
        cross_validated[device_mask] = predict_quality(windows, fit_models(windows, ~device_mask))[
            device_mask
        ]
    real_mask = ~np.isnan(cross_validated)
    _rewrite_weights(models)
    _plot_calibration(
        cross_validated[real_mask & windows.is_counted],
        windows.is_correct[real_mask & windows.is_counted],
        ACCURACY_PAGE.parent / "images" / "quality.png",
    )
    for name, lines in _iter_tables(windows, in_sample, cross_validated, real_mask):
        rewrite_table(name, lines)


if __name__ == "__main__":
    main()
