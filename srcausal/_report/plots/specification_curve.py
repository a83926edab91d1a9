"""The specification curve: the intervals of many sets, in order of their estimates."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._fit.fit import Fit
from ..._text import format_list
from ..labels import Labels
from ..number_formats import NumberFormatter, format_estimate_with_interval, make_journal_formatter
from ..outline import ROBUST_INTERVAL, build_fit_rows, get_hull_name
from . import style
from .forest import draw_interval
from .style import BLACK, GREY, LIGHT_BLUE, LIGHT_GREY, VERMILLION, format_axes, wrap_label

_MAX_TERMS = 24


def plot_specification_curve(
    fit: Fit, labels: Labels, digits: int | None, ax: Axes | None
) -> Figure:
    """Draw a specification curve: the ranked intervals, above a grid of each set's terms.

    The grid needs a second panel, so it is omitted if ``ax`` is given.
    """
    formatter = make_journal_formatter(fit, digits)
    order = np.argsort(fit.population.original.values)
    if ax is not None:
        _draw_ranked_intervals(style.get_or_create_axes(ax, 0), fit, labels, formatter, order)
        return style.get_root_figure(ax)
    sets = list(fit.design.sets.values())
    varying_terms = labels.group_terms(
        term for terms in sets for term in terms if term not in labels.base_terms
    )
    term_labels = list(varying_terms)[:_MAX_TERMS]
    grid_height = 0.2 * len(term_labels) + 0.1
    figure = style.create_figure(4 + grid_height)
    interval_axes, term_axes = figure.subplots(2, sharex=True, height_ratios=(2.8, grid_height))
    marker_size = _draw_ranked_intervals(interval_axes, fit, labels, formatter, order)

    caption = f"{len(order):,} sets, ranked by estimate. Marks show the terms of each set."
    if len(term_labels) < len(varying_terms):
        caption += f" Not shown: {len(varying_terms) - len(term_labels):,} more terms."
    if base := labels.group_terms(labels.base_terms):
        caption += f" Every set has {' + '.join(base)}."
    format_axes(term_axes, wrap_label(caption, 62, 4))
    for row, label in enumerate(term_labels):
        ranks = np.flatnonzero([not set(varying_terms[label]).isdisjoint(sets[k]) for k in order])
        term_axes.vlines(ranks, row - 0.3, row + 0.3, color=BLACK, lw=0.8 * marker_size)
        term_axes.axhline(row, color=LIGHT_GREY, lw=0.4, zorder=0)
    term_axes.set_yticks(
        range(len(term_labels)), list(map(style.escape_text, style.wrap_labels(term_labels, 24, 1)))
    )
    term_axes.set_ylim(max(len(term_labels), 1) - 0.5, -0.5)
    term_axes.tick_params(length=0)
    term_axes.spines[["left", "bottom"]].set_visible(False)
    return figure


def _draw_ranked_intervals(
    axes: Axes, fit: Fit, labels: Labels, formatter: NumberFormatter, order: np.ndarray
) -> float:
    """Draw the intervals of the sets in ``order`` with their hull, and return the marker size."""
    original = fit.population.original
    set_count = len(order)
    to_reported_scale = fit.scale.to_reported_scale
    positions = np.arange(set_count)
    marker_size = float(np.clip(250 / set_count, 0.8, 4.5))
    format_axes(axes, ylabel=style.format_effect_label(fit, labels, 34))
    lower, upper = to_reported_scale(original.compute_intervals(fit.options.alpha))
    axes.vlines(positions, lower[order], upper[order], color=GREY, lw=marker_size / 2.5)
    axes.plot(
        positions,
        to_reported_scale(original.values[order]),
        "o",
        color=BLACK,
        ms=marker_size,
        mew=0,
    )
    hull = axes.hlines(
        fit.compute_confidence_limits(original), -1, set_count, color=VERMILLION, ls="--", lw=1.3
    )
    hull_text = format_estimate_with_interval(fit, original, formatter)
    hull.set_label(f"{get_hull_name(fit)},\noriginal population: {hull_text}")
    set_handle = Line2D([], [], color=GREY, marker="o", ms=4, mfc=BLACK, mew=0, label="Each set")
    handles = [set_handle, hull]
    rows = list(build_fit_rows(fit, labels))
    x_max = set_count
    if fit.is_reweighted:
        x_max = round(1.12 * set_count) + 1
        axes.axvspan(set_count, x_max, color=LIGHT_BLUE, lw=0, zorder=0)
        handles.append(draw_interval(axes, rows[-1], (set_count + x_max) / 2, vertical=True))
        handles[-1].set_label(
            f"{ROBUST_INTERVAL},\nreweighted population: {rows[-1].format_result(formatter)}"
        )
    shown_rows = [row for row in rows if row.kind == "shown" and row.label is not None]
    shown_names = format_list(filter(None, map(labels.get, fit.design.shown)))
    step = max(set_count / 30, 1)
    for index, row in enumerate(shown_rows):
        line = draw_interval(axes, row, step * (index - len(shown_rows)) - 1, vertical=True)
        line.set(linestyle=":", label=wrap_label(f"For comparison only: {shown_names}", 40))
    handles += [line] if shown_rows else []
    style.format_effect_axis(axes, fit, vertical=True)
    axes.set(xlim=(-1 - step * (len(shown_rows) + bool(shown_rows)), x_max), xticks=[])
    style.add_legend(axes, handles, columns=2)
    return marker_size
