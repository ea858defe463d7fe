"""The charts of a placement search and of a cohort study.

A study chart displays one posture in a third of the page's width, so that any number of postures line up.
"""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.constants import golden_ratio

from chestwave.core.recording import Recording
from chestwave.core.text import truncate_label
from chestwave.dsp.arrays import Floats
from chestwave.estimation.mmse import estimate_mmse
from chestwave.estimation.score import align_to_reference
from chestwave.report import palette, panels
from chestwave.report.page import html_chart
from chestwave.report.timeline import Timeline
from chestwave.study.cohort import PostureStudy
from chestwave.study.placement import Placement
from chestwave.study.rate_agreement import AgreementCell, RatePair

EXCERPT_DURATION_S = 60.0
PANEL_WIDTH_IN = 2.95
METHOD_LABELS = {"mmse": "MMSE", "robustica": "RobustICA", "auto": "auto"}
AXIS_STYLES = {"x": (palette.BLUE, "o"), "y": (palette.ORANGE, "s"), "z": (palette.GREEN, "^")}
# With a narrower axis, negligible differences between rates would fill the chart.
MIN_AXIS_LIMIT_BPM = 1.0


def draw_selected_sensors(axes: Axes, placement: Placement) -> None:
    """Draw each sensor on the torso with its NMSE alone. The smallest sufficient subset is highlighted."""
    selected = placement.enough.sensors if placement.enough else ()
    symbols = {
        sensor: panels.SensorSymbol(
            palette.BLUE if sensor in selected else palette.GRID_COLOUR,
            float(sensor in selected),
            f"{placement.nmse_of([sensor]):.2f}",
        )
        for sensor in placement.sensors
    }
    panels.draw_torso(axes, symbols)


def draw_subset_errors(axes: Axes, placement: Placement) -> None:
    """Draw the NMSE of every subset against its size, and connect the best subsets."""
    best = placement.best
    sizes = range(1, len(best) + 1)
    # Multiples of the golden ratio give an even and reproducible jitter. The full set needs none.
    jitter = 0.4 * (np.arange(len(placement.nmse)) * golden_ratio % 1 - 0.5) * (placement.sizes < len(best))
    axes.plot(
        (placement.sizes + jitter)[1:], placement.nmse[1:], ".", c=palette.GREY, ms=3, label="every subset"
    )
    axes.plot(sizes, [subset.score.nmse for subset in best], "o-", c=palette.BLUE, label="the best")
    axes.plot(
        sizes,
        [subset.cv_nmse for subset in best],
        "s--",
        c=palette.VERMILLION,
        label="the best, cross-validated",
    )
    # The upper margin is then proportional to the range from zero.
    axes.update_datalim([(1, 0)])
    axes.set(xlabel="Number of sensors", ylabel="NMSE", xticks=sizes, ylim=(0, None))


@html_chart("The positions on a torso, with the chosen ones filled", 3.3, 3.0)
def render_selection_chart(figure: Figure, placement: Placement) -> None:
    draw_selected_sensors(figure.subplots(), placement)


@html_chart("NMSE against the number of sensors", 3.3, 5.8)
def render_subset_error_chart(figure: Figure, placement: Placement) -> None:
    draw_subset_errors(figure.subplots(), placement)
    figure.legend(loc="outside upper center", ncols=3)


@html_chart("The estimate over the reference, and their difference")
def render_excerpt_chart(figure: Figure, recording: Recording) -> None:
    waveform = estimate_mmse(recording)
    alignment = align_to_reference(waveform, recording)
    # The median valid time avoids both the subject's settling at the start and a gap in the middle.
    centre_s = float(np.quantile(alignment.time_s[~np.isnan(alignment.residual)], 0.5, method="higher"))
    start_s = max(0.0, min(centre_s - EXCERPT_DURATION_S / 2, recording.duration_s - EXCERPT_DURATION_S))
    timeline = Timeline(start_s, min(start_s + EXCERPT_DURATION_S, recording.duration_s))
    comparison_axes, residual_axes = timeline.create_panels(figure, 1.1, 1.1)
    panels.draw_comparison(comparison_axes, alignment, timeline, waveform.calibrated, residual_axes)


def _create_titled_axes(figure: Figure, title: str, row_count: int = 1) -> Axes:
    return figure.add_subplot(row_count, 1, 1, title=truncate_label(title, 32))


def _draw_box_plots(
    axes: Axes,
    groups: Sequence[Floats],
    positions: Sequence[float],
    colour: str,
    width: float,
    label: str | None = None,
    show_outliers: bool = True,
) -> None:
    line_style = {"color": palette.MUTED_TEXT_COLOUR, "linewidth": 0.8}
    axes.boxplot(
        groups,
        positions=positions,
        widths=width,
        label=label,
        patch_artist=True,
        manage_ticks=False,
        showfliers=show_outliers,
        boxprops={"facecolor": palette.tint(colour, 0.45), "edgecolor": palette.MUTED_TEXT_COLOUR, "lw": 0.8},
        medianprops={"color": palette.TEXT_COLOUR},
        whiskerprops=line_style,
        capprops=line_style,
        flierprops={"markersize": 2.5, "markeredgecolor": palette.MUTED_TEXT_COLOUR},
    )
    axes.grid(visible=False, axis="x")


@html_chart("How often each position is in the best subsets, on a torso", 3.3, PANEL_WIDTH_IN)
def render_position_frequency_chart(figure: Figure, posture: PostureStudy) -> None:
    symbols = {
        rank.sensor: panels.SensorSymbol(
            palette.BLUE if rank.sensor in posture.recommended else palette.GRID_COLOUR,
            float(np.nan_to_num(rank.occurrence_fraction)),
            f"{rank.occurrence_fraction:.0%}{'*' * rank.is_significant}" if rank.opportunities else "",
        )
        for rank in posture.position_ranks
    }
    panels.draw_torso(_create_titled_axes(figure, posture.posture), symbols)


@html_chart("NMSE against the number of sensors", 3.2, PANEL_WIDTH_IN)
def render_subset_size_chart(figure: Figure, posture: PostureStudy, y_max: float) -> None:
    axes = _create_titled_axes(figure, posture.posture)
    sizes = [result.size for result in posture.sizes]
    _draw_box_plots(
        axes, [result.nmse for result in posture.sizes], sizes, palette.GREY, 0.6, show_outliers=False
    )
    best, ranked = np.array([(result.best_cv_nmse, result.ranked_cv_nmse) for result in posture.sizes]).T
    axes.plot(sizes, ranked, "o-", c=palette.BLUE, ms=3, zorder=3, label="most frequent positions")
    axes.plot(sizes, best, "s--", c=palette.VERMILLION, ms=3, zorder=3, label="each recording's best")
    axes.set(xlabel="Number of sensors", ylabel="NMSE", xticks=sizes, ylim=(0, y_max))
    figure.legend(loc="outside lower center", fontsize=7)


@html_chart("Each subject's NMSE on the right and on the left", 2.5, PANEL_WIDTH_IN)
def render_side_chart(figure: Figure, posture: PostureStudy, y_max: float) -> None:
    axes = _create_titled_axes(figure, posture.posture)
    right, left = posture.side_errors
    _draw_box_plots(axes, [right.pooled, left.pooled], [-0.3, 1.3], palette.BLUE, 0.3)
    for subject, error in right.by_subject.items():
        axes.plot(
            [error, left.by_subject[subject]], ".-", c=palette.MUTED_TEXT_COLOUR, lw=0.5, ms=3, alpha=0.6
        )
    axes.set_xticks([-0.15, 1.15], ["right: 1, 4, 7", "left: 3, 6, 9"])
    axes.set(ylabel="NMSE", ylim=(0, y_max), xlim=(-0.7, 1.7))


@html_chart("The NMSE of each method on the best positions", 2.6, PANEL_WIDTH_IN)
def render_method_chart(figure: Figure, posture: PostureStudy, y_max: float) -> None:
    axes = _create_titled_axes(figure, posture.posture)
    methods, sizes = (list(dict.fromkeys(keys)) for keys in zip(*posture.method_errors, strict=True))
    for index, (size, colour) in enumerate(
        zip(sizes, (palette.BLUE, palette.ORANGE, palette.GREEN), strict=False)
    ):
        positions = np.arange(len(methods)) + 0.36 * (index - (len(sizes) - 1) / 2)
        groups = [posture.method_errors[method, size].pooled for method in methods]
        _draw_box_plots(axes, groups, positions.tolist(), colour, 0.3, f"best {size}")
    axes.set_xticks(range(len(methods)), [METHOD_LABELS[method] for method in methods])
    axes.set(ylabel="NMSE", ylim=(0, y_max))
    figure.legend(loc="outside lower center", ncols=2)


@html_chart("Bland-Altman and regression plots of the rate against the reference's", 4.6, PANEL_WIDTH_IN)
def render_rate_agreement_chart(
    figure: Figure, cell: AgreementCell, title: str, pairs: Sequence[RatePair], y_max: float
) -> None:
    agreement = cell.agreement
    reference, estimate = np.array([(pair.reference_bpm, pair.estimate_bpm) for pair in pairs]).T
    axes = _create_titled_axes(figure, title, row_count=2)
    axes.plot((reference + estimate) / 2, estimate - reference, "o", c=palette.BLUE, ms=3, alpha=0.7)
    axes.axhline(agreement.bias_bpm, c=palette.VERMILLION, lw=0.9)
    for limit_bpm in (agreement.lower_limit_bpm, agreement.upper_limit_bpm):
        axes.axhline(limit_bpm, c=palette.VERMILLION, ls="--", lw=0.9)
    y_max = max(y_max, MIN_AXIS_LIMIT_BPM)
    axes.set(xlabel="Mean of the two (breaths/min)", ylabel="Difference (breaths/min)", ylim=(-y_max, y_max))

    axes = figure.add_subplot(2, 1, 2)
    limits = np.array([np.nanmin([reference, estimate]) - 1, np.nanmax([reference, estimate]) + 1])
    axes.plot(limits, limits, ":", c=palette.MUTED_TEXT_COLOUR)
    axes.plot(limits, agreement.intercept_bpm + agreement.slope * limits, c=palette.VERMILLION, lw=0.9)
    axes.plot(reference, estimate, "o", c=palette.BLUE, ms=3, alpha=0.7)
    axes.set(xlabel="Reference (breaths/min)", ylabel="Estimate (breaths/min)", xlim=limits, ylim=limits)


def render_agreement_limits_chart(
    cells: Sequence[AgreementCell], x_limits_bpm: tuple[float, float]
) -> Markup:
    """Render the bias and the limits of agreement of `cells`, which are the sites and axes of one posture."""
    sites = list(dict.fromkeys(cell.site for cell in cells))

    @html_chart("Bias and limits of agreement by site and axis", 1.2 + 0.28 * len(sites), PANEL_WIDTH_IN)
    def render_chart(figure: Figure) -> None:
        axes = _create_titled_axes(figure, cells[0].posture)
        for index, (axis, (colour, marker)) in enumerate(AXIS_STYLES.items()):
            agreements = {cell.site: cell.agreement for cell in cells if cell.axis == axis}
            axes.errorbar(
                [agreement.bias_bpm for agreement in agreements.values()],
                [sites.index(site) + 0.25 * (index - 1) for site in agreements],
                xerr=[agreement.upper_limit_bpm - agreement.bias_bpm for agreement in agreements.values()],
                fmt=marker,
                c=colour,
                ms=3,
                lw=1,
                label=axis,
            )
        axes.axvline(0, c=palette.MUTED_TEXT_COLOUR, lw=0.7)
        axes.set_yticks(range(len(sites)), [truncate_label(site, 19) for site in sites], size=7)
        axes.set(xlabel="Error (breaths/min)", xlim=x_limits_bpm, ylim=(len(sites) - 0.5, -0.5))
        axes.grid(visible=False, axis="y")
        figure.legend(loc="outside lower right", ncols=3)

    return render_chart()
