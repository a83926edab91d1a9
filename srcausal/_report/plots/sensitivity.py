"""The contour plot of a confidence limit against the strength of an unmeasured confounder."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Locator, LogLocator, MaxNLocator

from ..._diagnostics.sensitivity import (
    BenchmarkCovariates,
    PartialR2,
    Sensitivity,
    Side,
    compute_bias_factor,
    compute_sensitivities,
    parse_benchmark_names,
    resolve_population,
)
from ..._fit.fit import Fit
from ..._numerics.arrays import Array
from ..._text import format_list, format_percent
from ..labels import Labels
from . import style
from .style import BLACK, BLUE, GREY, LIGHT_BLUE, SMALL_FONT, VERMILLION

_MAX_DEFAULT_BENCHMARKS = 3
_MIN_CONTOUR_FRACTION = 0.15  # of the largest bias; a label nearer to the axes would be cut off
_MARKERS = "Ds^vPX*<>"


def plot_sensitivity(
    fit: Fit,
    like: str | Sequence[str] | None,
    labels: Labels,
    ax: Axes | None,
    population: str | None,
) -> Figure:
    """Draw the contours of the confidence limit nearest the null, and the benchmarks ``like``."""
    population = resolve_population(fit, population)
    robust = compute_sensitivities(fit, population)[1]
    benchmarks = _select_benchmarks(fit, like)
    robustness_value = robust.compute_robustness_values()[1]
    lower, upper = robust.estimates.compute_hull(robust.alpha)
    side: Side = "lower" if abs(lower) < abs(upper) else "upper"
    axis_limits = _compute_axis_limits(
        robustness_value, [strength for strength in benchmarks.values() if max(strength) < 1]
    )

    axes = style.get_or_create_axes(ax, 4.6, 6.0)
    style.format_axes(
        axes,
        title=_format_title(fit, labels, side, population, includes_null=robustness_value == 0),
    )
    _draw_contours(axes, fit, robust, side, axis_limits)
    if robustness_value > 0:
        axes.plot(
            robustness_value,
            robustness_value,
            "o",
            color=BLUE,
            label=f"robustness value, {format_percent(robustness_value)}",
        )
    _draw_benchmarks(
        axes, {labels.label_expression(name): strength for name, strength in benchmarks.items()}
    )
    axes.set(xlim=(0, axis_limits.treatment), ylim=(0, axis_limits.outcome))
    style.format_percent_axis(axes, "x", "Partial R² of the confounder\nwith the treatment")
    style.format_percent_axis(axes, "y", "Partial R² of the confounder\nwith the outcome")
    if robustness_value > 0 or benchmarks:
        style.add_legend(axes, columns=2)
    return style.get_root_figure(axes)


def _compute_axis_limits(robustness_value: float, benchmarks: list[PartialR2]) -> PartialR2:
    """Return upper axis limits that leave a margin around every point, and stay below 1."""
    largest = np.max([(robustness_value, robustness_value), *benchmarks], axis=0)
    padded = np.maximum(1.2 * largest, max(2.5 * robustness_value, 0.05))
    return PartialR2(*np.minimum(padded, np.minimum((1 + largest) / 2, 0.999)))


def _draw_benchmarks(axes: Axes, benchmarks: dict[str, PartialR2]) -> None:
    """Mark each of ``benchmarks``. One with a partial R² of 1 or more is only in the legend."""
    out_of_range = [name for name, strength in benchmarks.items() if max(strength) >= 1]
    for (name, strength), marker in zip(benchmarks.items(), itertools.cycle(_MARKERS)):
        if name not in out_of_range:
            label = style.wrap_label(f"as strong as {name}", 34)
            (mark,) = axes.plot(strength.treatment, strength.outcome, marker, label=label)
            mark.set(color=VERMILLION, mec=BLACK, mew=0.5, clip_on=False, zorder=4)
    if out_of_range:
        label = style.wrap_label(
            f"partial R² of 100% or more: {format_list(out_of_range, max_items=3)}", 34
        )
        axes.plot([], [], " ", label=label)


def _select_benchmarks(fit: Fit, like: str | Sequence[str] | None) -> dict[str, PartialR2]:
    """Return the confounder strength of each name in ``like``, or of the strongest variables.

    A default variable with a partial R² of 1 or more cannot be drawn, but is kept for the legend.
    Fixed effects are not defaults, because their many levels inflate the partial R².
    """
    covariates = BenchmarkCovariates(fit)
    if like is not None:
        names = parse_benchmark_names(like)
        return {name: covariates.compute_confounder_strength(name) for name in names}
    strengths = {name: covariates.compute_partial_r2(name) for name in covariates.variables}
    strengths |= {name: r2.to_confounder(1) for name, r2 in strengths.items() if max(r2) < 1}
    factors = {
        name: float(compute_bias_factor(*r2)) for name, r2 in strengths.items() if max(r2) < 1
    }
    strongest = sorted(factors, key=factors.__getitem__, reverse=True)[:_MAX_DEFAULT_BENCHMARKS]
    out_of_range = [name for name in strengths if name not in factors]
    return {name: strengths[name] for name in strongest + out_of_range}


def _format_title(
    fit: Fit, labels: Labels, side: Side, population: str, includes_null: bool
) -> str:
    lines = [
        style.wrap_label(labels.effect, 66),
        f"{side.title()} limit of the {fit.confidence_level} specification-robust interval, "
        f"{population} population",
    ]
    if includes_null:
        lines.append(
            f"(the interval includes {fit.scale.to_reported_scale(0):g} even with no confounder)"
        )
    return "\n".join(lines)


def _draw_contours(
    axes: Axes, fit: Fit, robust: Sensitivity, side: Side, axis_limits: PartialR2
) -> None:
    """Draw where the confidence limit on ``side`` has round values, and in bold the null.

    The limit depends on the partial R² values only through the bias factor, so these are that
    factor's contours.
    """
    steps = np.linspace(0, 1, 200) ** 2  # the curvature is greatest near the axes
    x, y = axis_limits.treatment * steps, axis_limits.outcome * steps
    factors = compute_bias_factor(y[:, None], x)
    limit_index = ("lower", "upper").index(side)
    limit_range = [
        robust.compute_widened_limits(strength)[limit_index]
        for strength in (PartialR2(0, 0), axis_limits)
    ]
    labels = {}
    tolerance = 1e-9 * np.ptp(limit_range)
    for level in _choose_contour_levels(fit, *sorted(fit.scale.to_reported_scale(limit_range))):
        link_value = np.log(level) if fit.scale.is_ratio else level
        factor = robust.solve_bias_factor(link_value, side)
        is_null = abs(link_value) < tolerance
        if factor > _MIN_CONTOUR_FRACTION * factors.max() and not is_null:
            labels[factor] = f"{level:g}".replace("-", "−")
    if labels:
        lines = axes.contour(x, y, factors, sorted(labels), colors=GREY, linewidths=0.7)
        axes.clabel(lines, fmt=labels, fontsize=SMALL_FONT, colors=BLACK)
    if 0 < (null_factor := robust.solve_bias_factor(0, side)) < factors.max():
        axes.contourf(x, y, factors, [0, null_factor], colors=LIGHT_BLUE, zorder=0)
        axes.contour(x, y, factors, [null_factor], colors=BLUE, linewidths=2)
        label = f"the interval reaches {fit.scale.to_reported_scale(0):g}"
        axes.plot([], [], color=BLUE, lw=2, label=label)


def _choose_contour_levels(fit: Fit, low: float, high: float) -> Array:
    """Return round values strictly between ``low`` and ``high``, on the reported scale."""
    locator: Locator = MaxNLocator(8, steps=[1, 2, 5, 10])
    if fit.scale.is_ratio and high > 5 * low:
        locator = LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,), numticks=9)
    levels = np.asarray(locator.tick_values(low, high))
    return levels[(low < levels) & (levels < high)]
