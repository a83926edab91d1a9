"""Plots of standardised risks over time, and of dose-response curves."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..._diagnostics.curves import estimate_arm_mean, estimate_dose_response
from ..._fit.collection import EffectBlock, FitCollection
from ..._fit.fit import Fit
from ..._sample.pseudo_observations import Censoring
from ...errors import SRCausalError
from ..labels import Labels
from ..outline import get_series_key
from . import style
from .style import BLACK, BLUE, GREY, LIGHT_GREY, SMALL_FONT, VERMILLION, format_axes, wrap_label

_COLORS = [BLACK, VERMILLION, BLUE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", GREY]
_LINE_STYLES: list[Any] = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))]
_RISK_TABLE_LINE_HEIGHT = 11  # points, for a line of the numbers at risk
_HISTOGRAM_HEIGHT_FRACTION = 0.16  # the fraction of the axes' height under the curve


def plot_curves(collection: FitCollection, user_labels: Any, ax: Axes | None) -> Figure:
    """Draw a panel for each outcome and subgroup of ``collection``."""
    curves = _group_fits_by_curve(collection, user_labels)
    if ax is not None and len(curves) > 1:
        raise SRCausalError(
            f"ax= takes one panel, and these outcomes and subgroups need {len(curves)}. Omit ax=."
        )
    first_fit = curves[0][1][0]
    column_count = min(len(curves), 2)
    row_count = math.ceil(len(curves) / column_count)
    height = 0.6 + row_count * (
        3 + len(first_fit.sample.treatment.levels) * _RISK_TABLE_LINE_HEIGHT / 72
    )
    grid = [style.get_or_create_axes(ax, height, 5.5)] if len(curves) == 1 else []
    if not grid:
        figure = style.create_figure(height)
        grid = [
            figure.add_subplot(row_count, column_count, index + 1) for index in range(len(curves))
        ]
    legend_indices: dict[
        str, int
    ] = {}  # each line's legend index, which selects its colour and style
    handles: dict[str, Line2D] = {}
    for axes, (title, fits) in zip(grid, curves, strict=True):
        draw = _draw_dose_response if fits[0].sample.treatment.curve else _draw_risk_curves
        handles |= draw(axes, fits, Labels(fits[0], user_labels), legend_indices)
        if len(curves) > 1:
            axes.set_title(style.escape_text(wrap_label(title, 40)), fontsize=style.NORMAL_FONT)
    lines = [handles[key] for key in legend_indices]
    for line, name in zip(lines, style.wrap_labels(list(legend_indices), 22), strict=True):
        line.set_label(name)
    color = VERMILLION if first_fit.sample.treatment.curve else GREY
    qualifier = "\nspecification-robust" if len(first_fit.set_names) > 1 else ""
    band_label = f"Pointwise {first_fit.confidence_level}{qualifier} band"
    band = Patch(color=color, alpha=0.2, lw=0, label=band_label)
    style.add_legend(grid[0], [*lines, band], columns=4 if len(lines) < 4 else 3)
    return style.get_root_figure(grid[0])


def _group_fits_by_curve(
    collection: FitCollection, user_labels: Any
) -> list[tuple[str, list[Fit]]]:
    """Return the title and the fits of each panel. Raise `SRCausalError` if there is no curve."""
    fits_by_panel: dict[tuple[Any, ...], list[tuple[EffectBlock, Fit]]] = defaultdict(list)
    for block in collection.blocks:
        for fit in block.fits if block.outcome else ():
            labels = Labels(fit, user_labels)
            is_dose_response = fit.sample.treatment.curve is not None
            is_included = (
                labels.get(block.key) is not None and labels.get_group_label(fit) is not None
            )
            if is_included and (
                is_dose_response or (fit.method.standardises and _get_censoring(fit))
            ):
                outcome = block.key if is_dose_response else get_series_key(block)
                fits_by_panel[block.section, outcome, fit.group].append((block, fit))
    curves = []
    for (section, *_), panel_fits in fits_by_panel.items():
        block, fit = panel_fits[0]
        if fit.sample.treatment.curve or len({block.key for block, _ in panel_fits}) > 1:
            labels = Labels(fit, user_labels)
            group = labels.get_group_label(fit) if any(key[-1] for key in fits_by_panel) else None
            title = ", ".join(filter(None, [labels.get_required(section), group]))
            curves.append((title, [fit for _, fit in panel_fits]))
    if not curves:
        raise SRCausalError(
            "plot_curve() needs effects at several horizons or doses. For risks over time, give a "
            "list of horizons, as in risk(time, event, [1, 2, 5]), with any method but 'additive'. "
            "For a dose-response curve, write bs(dose, df=4) as the treatment, with "
            "method='additive'. For other effects, use plot()."
        )
    return curves


def _get_censoring(fit: Fit) -> Censoring | None:
    return fit.sample.measure.censoring if fit.sample.measure else None


def _draw_dose_response(
    axes: Axes, fits: list[Fit], labels: Labels, legend_indices: dict[str, int]
) -> dict[str, Line2D]:
    """Draw each set's curve and their band, above a histogram of the treatment.

    Add each new line to ``legend_indices``, and return the legend's handles by label.
    """
    fit = fits[0]
    alpha, to_reported_scale = fit.options.alpha, fit.scale.to_reported_scale
    doses, band = estimate_dose_response(fit.effects, alpha)
    limits = to_reported_scale(band.lower), to_reported_scale(band.upper)
    axes.fill_between(doses, *limits, color=VERMILLION, alpha=0.2, lw=0)
    axes.update_datalim(np.column_stack([np.tile(doses, 2), np.concatenate(limits)]))
    handles = {}
    has_distinct_styles = len(fit.set_names) <= len(_LINE_STYLES)
    for name, values in zip(fit.set_names, to_reported_scale(band.values.T), strict=True):
        key = labels.get_required(name) if has_distinct_styles else "Each set"
        line_style = _LINE_STYLES[
            legend_indices.setdefault(key, len(legend_indices)) % len(_LINE_STYLES)
        ]
        (handles[key],) = axes.plot(
            doses, values, color=BLACK, ls=line_style, lw=1.2 if has_distinct_styles else 0.5
        )
    ylabel_lines = (
        wrap_label(f"{labels.effect_on_outcome},", 40),
        wrap_label(f"vs {labels.arms[0]}", 40),
    )
    format_axes(axes, wrap_label(labels.treatment, 50), "\n".join(ylabel_lines))
    style.format_effect_axis(axes, fit, vertical=True)
    axes.set_xlim(doses[0], doses[-1])
    transform = axes.yaxis.get_transform()
    low, high = transform.transform(axes.get_ylim())
    axes.set_yticks([y for y in axes.get_yticks() if low <= transform.transform([y])[0] <= high])
    lowest = low - (high - low) * _HISTOGRAM_HEIGHT_FRACTION / (1 - _HISTOGRAM_HEIGHT_FRACTION)
    axes.set_ylim(*transform.inverted().transform([lowest, high]))
    counts, edges = np.histogram(
        fit.sample.treatment.values, _compute_bin_edges(fit, doses[0], doses[-1])
    )
    heights = 0.9 * _HISTOGRAM_HEIGHT_FRACTION * counts / counts.max()
    axes.stairs(heights, edges, fill=True, color=LIGHT_GREY, transform=axes.get_xaxis_transform())
    return handles


def _compute_bin_edges(fit: Fit, low: float, high: float) -> Any:
    """Return the edges of about 40 bins, each spanning equally many integers if the data are so."""
    doses = fit.sample.treatment.values
    if (doses != np.round(doses)).any():
        return np.linspace(low, high, 41)
    step = np.ceil((high - low) / 40)
    return np.arange(np.floor(low) - 0.5, high + step, step)


def _draw_risk_curves(
    axes: Axes, fits: list[Fit], labels: Labels, legend_indices: dict[str, int]
) -> dict[str, Line2D]:
    """Draw each level's standardised mean at every horizon, with the numbers at risk beneath.

    Add each new line to ``legend_indices``, and return the legend's handles by label.
    """
    points: dict[str, dict[float, tuple[Fit, int]]] = defaultdict(dict)  # by level and horizon
    for fit in fits:
        censoring = _get_censoring(fit)
        assert censoring is not None
        for arm in fit.arms:
            points[fit.sample.treatment.levels[arm]][censoring.horizon_time] = fit, arm
    fit = fits[0]
    max_horizon = max(max(level_points) for level_points in points.values())
    locator = MaxNLocator(6, steps=[1, 2, 5, 10])
    ticks = [tick for tick in locator.tick_values(0, max_horizon) if tick <= max_horizon]
    ylabel = wrap_label(labels.mean_over_time, 40)
    if fit.levels:
        ylabel += ",\n" + wrap_label(f"by {labels.treatment}", 40)
    format_axes(axes, wrap_label(labels.time, 50), ylabel)
    axes.set_xticks(ticks)

    def write_risk_table_cell(text: str, x: float, line: int, **font: Any) -> None:
        coords: Any = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
        offset = -22 * (font["ha"] == "right"), -40 - _RISK_TABLE_LINE_HEIGHT * line
        axes.annotate(style.escape_text(text), (x, 0), offset, size=SMALL_FONT, **coords, **font)

    write_risk_table_cell("At risk", 0, 0, ha="right", weight="bold")
    handles = {}
    level_labels = {
        level: label
        for level in fit.sample.treatment.level_order
        if level in points and (label := labels.get_level_label(level))
    }
    for line, (level, label) in enumerate(level_labels.items(), 1):
        index = legend_indices.setdefault(label, len(legend_indices))
        color, line_style = _COLORS[index % len(_COLORS)], _LINE_STYLES[index % len(_LINE_STYLES)]
        times = sorted(points[level])
        horizon_fits, arms = zip(*(points[level][time] for time in times), strict=True)
        bands = [
            estimate_arm_mean(horizon_fit.effects, arm, fit.options.alpha)
            for horizon_fit, arm in zip(horizon_fits, arms, strict=True)
        ]
        lower, upper = np.transpose([(0, 0), *(band[1:] for band in bands)])
        axes.fill_between([0, *times], lower, upper, color=color, alpha=0.15, lw=0)
        for set_name in fit.set_names:
            # A fit has dropped any set that duplicates another on its rows.
            values = [
                band.values[horizon_fit.get_set_index(set_name)]
                if set_name in horizon_fit.set_names
                else np.nan
                for band, horizon_fit in zip(bands, horizon_fits, strict=True)
            ]
            (handles[label],) = axes.plot(
                [0, *times], [0, *values], color=color, ls=line_style, lw=1, marker="o", ms=2
            )
        sample = horizon_fits[-1].sample
        follow_up_times = sample.measure.censoring.time[sample.arms[arms[-1]]]
        write_risk_table_cell(wrap_label(label, 18, 1), 0, line, ha="right", color=color)
        for tick in ticks:
            count = sample.sampling.count_per_imputation(np.count_nonzero(follow_up_times >= tick))
            write_risk_table_cell(f"{count:,}", tick, line, ha="center")
    axes.set_xlim(0, 1.02 * max_horizon)
    axes.set_ylim(bottom=0)
    if fit.sample.is_risk:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return handles
