"""The plot of the interval and its width against the effective sample size under alignment."""

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..._fit.fit import Fit
from ..labels import Labels
from ..tables import build_frontier_table
from . import style
from .style import BLACK, BLUE, LIGHT_BLUE, VERMILLION, format_axes

_ALIGNMENT_LABELS = frozendict(
    none="original population", partial="partial", exact="exact alignment"
)


def plot_frontier(fit: Fit, labels: Labels) -> Figure:
    """Draw the frontier's intervals and their widths in two panels, and mark the chosen point."""
    table = build_frontier_table(fit)
    figure = style.create_figure(3.4)
    interval_axes, width_axes = figure.subplots(1, 2, sharex=True)
    xlabel = "Effective sample size retained"
    if max(table.ess.max(), fit.ess) > 1.005:
        xlabel += "\n(over 100% if weights become more equal)"
    format_axes(interval_axes, xlabel, style.format_effect_label(fit, labels, 34))
    format_axes(
        width_axes, xlabel, "Width of the interval" + (", log scale" if fit.scale.is_ratio else "")
    )

    if len(table) > 1:
        for segment in table.rolling(2):  # segment by segment, as the ESS need not be monotonic
            interval_axes.fill_between(segment.ess, segment.lower, segment.upper, color=LIGHT_BLUE)
        interval_axes.plot(table.ess, table[["lower", "upper"]].to_numpy(), color=BLUE, lw=1.2)
        width_axes.plot(
            table.ess, table.width, ".-", color=BLUE, lw=1.2, ms=4, label="partial alignment"
        )

    label = f"chosen: {_ALIGNMENT_LABELS[fit.population.alignment]}"
    points = [(fit.ess, fit.population.reported, label, BLACK, "D")]
    if fit.is_reweighted:
        points.insert(0, (1.0, fit.population.original, "original population", VERMILLION, "o"))
    for ess, estimates, label, color, marker in points:
        limits = fit.compute_confidence_limits(estimates)
        interval_axes.plot([ess, ess], limits, color=color, lw=2, marker=marker, ms=4)
        width = estimates.compute_hull_width(fit.options.alpha)
        width_axes.plot(ess, width, marker, color=color, ms=7, label=label)

    style.format_effect_axis(interval_axes, fit, vertical=True)
    min_ess, max_ess = min(table.ess.min(), fit.ess), max(table.ess.max(), fit.ess)
    margin = 0.05 * max(max_ess - min_ess, 0.2)
    width_axes.set_xlim(max_ess + margin, min(min_ess, 0.8) - margin)
    width_axes.set_ylim(0, 1.1 * width_axes.dataLim.ymax)
    width_axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    width_axes.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
    style.add_legend(width_axes)
    return figure
