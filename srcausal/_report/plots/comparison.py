"""Plots of the terms' contributions to a difference between sets, and of subgroup effects."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._fit.collection import FULL_SAMPLE
from ..._fit.fit import Fit
from ..._inference.intervals import Estimates
from ..._text import quote_name
from ..differences import rank_contributions
from ..labels import Labels
from ..subgroups import SubgroupReport
from . import style
from .style import (
    BLACK,
    BLUE,
    GREY,
    LIGHT_GREY,
    NORMAL_FONT,
    SMALL_FONT,
    VERMILLION,
    format_axes,
    wrap_label,
)

_MAX_MARKERS = 6
_MARKERS = "osD^vP"
_MAX_FULL_HEIGHT_ROWS = 30  # beyond this the rows are compact, so that 60 still fit on a page


def plot_explain(fit: Fit, pair: tuple[str, str], labels: Labels, ax: Axes | None) -> Figure:
    """Draw each term's contribution to the difference of ``pair``, in blue if it has its sign."""
    contributions = rank_contributions(fit, pair, labels)
    total = contributions.contribution.sum()
    measure = "log " * fit.scale.is_ratio + fit.quantity.short_noun + fit.quantity.population_suffix
    first, second = (quote_name(labels.get_required(name)) for name in pair)
    label = wrap_label(
        f"Contribution to the change in the {measure}, {first} minus {second}", 60, 4
    )
    label += f"\n(original population, {fit.confidence_level} CI)"
    texts = style.wrap_row_labels(ax, [*contributions.index, "Total"], max_lines=2)
    row_height = 0.16 + 0.14 * max(text.count("\n") + 1 for text in texts)
    height = row_height * len(texts) + 0.7 + 0.15 * label.count("\n")
    axes = format_axes(style.get_or_create_axes(ax, height), label)
    values = contributions.contribution.to_numpy()
    positions = np.arange(len(texts))
    colors = [BLUE if value * total >= 0 else VERMILLION for value in values]
    axes.barh(positions, [*values, total], 0.6, color=[*colors, LIGHT_GREY])
    df = min(set_fit.population.original.df[k] for set_fit, k in map(fit.locate_set, pair))
    estimates = Estimates(values, contributions.se.to_numpy(), np.full(len(values), df))
    axes.hlines(
        positions[:-1], *estimates.compute_intervals(fit.options.alpha), color=BLACK, lw=1.2
    )
    axes.use_sticky_edges = False
    axes.axvline(0, color=GREY, lw=0.8, ls=":")
    style.set_row_labels(axes, positions, texts, (len(texts) - 0.5, -0.5))
    style.space_ticks(axes, inches=0.55 * style.get_axes_width(axes))
    return style.get_root_figure(axes)


def plot_subgroups(fit: Fit, report: SubgroupReport, labels: Labels, ax: Axes | None) -> Figure:
    """Draw each subgroup's hull as a thick line, over the thin line of the simultaneous band."""
    table = report.table
    label = style.format_effect_label(fit, labels, 48, "original population, ")
    row_labels = [
        "Overall" if name == FULL_SAMPLE and name not in labels else labels.label_expression(name)
        for name in table.index
    ]
    texts = style.wrap_row_labels(ax, row_labels, max_lines=2)
    names = style.wrap_labels(list(map(labels.get_required, fit.set_names[:_MAX_MARKERS])), 26)
    legend_height = 0.3 * max(name.count("\n") for name in names)
    starts_variable = [False, *(a != b for a, b in itertools.pairwise(report.variables))]
    is_compact = len(table) > _MAX_FULL_HEIGHT_ROWS
    font_size, row_height, spacing = (7, 0.125, 0.03) if is_compact else (NORMAL_FONT, 0.21, 0.08)
    heights = np.array([row_height + font_size / 60 * text.count("\n") for text in texts])  # inches
    bottoms = np.cumsum(heights + spacing * np.array(starts_variable))
    positions = bottoms - heights / 2
    height = bottoms[-1] + 1.25 + legend_height + 0.15 * label.count("\n")
    axes = format_axes(style.get_or_create_axes(ax, height), label)
    for top in (bottoms - heights - spacing / 2)[starts_variable]:
        axes.axhline(top, color=LIGHT_GREY, lw=0.5)
    has_sign = table.sign.abs().to_numpy() == 1
    colors = [BLUE if row_has_sign else GREY for row_has_sign in has_sign]
    axes.hlines(positions, table.joint_lower, table.joint_upper, colors=colors, lw=1)
    axes.hlines(positions, table.lower, table.upper, colors=colors, lw=4)
    handles = [
        Line2D([], [], color=BLUE, lw=4, label="CI, sign established"),
        Line2D([], [], color=GREY, lw=4, label="CI, sign not established"),
        Line2D([], [], color=GREY, lw=1, label="simultaneous band"),
        *_draw_set_markers(axes, names, report.estimates, positions),
    ]
    placement: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "va": "center"}
    for position, lower, reasons in zip(positions, table.lower, table.caution, strict=True):
        if np.isnan(lower):
            axes.text(0.01, position, "no estimate", size=SMALL_FONT, c=GREY, **placement)
        elif reasons:
            first_reason = style.escape_text(reasons.partition(",")[0])
            axes.text(1.01, position, first_reason, size=7, c=GREY, **placement)
    style.format_effect_axis(axes, fit)
    ticks = style.set_row_labels(axes, positions, texts, (bottoms[-1] + 0.04, -0.04))
    axes.tick_params(axis="y", labelsize=font_size)
    if is_compact:  # repeat the ticks at the top, near the upper rows
        axes.tick_params(axis="x", top=True, labeltop=True)
        axes.grid(axis="x", color=LIGHT_GREY, lw=0.3)
        axes.set_axisbelow(True)
    for tick, row_has_sign in zip(ticks, has_sign, strict=True):
        tick.set_color(BLUE if row_has_sign else BLACK)
    # A legend fills its columns first, so this puts the lines in the top row.
    order = sorted(range(len(handles)), key=lambda index: index % 3)
    style.add_legend(axes, [handles[index] for index in order])
    return style.get_root_figure(axes)


def _draw_set_markers(
    axes: Axes, names: list[str], estimates: np.ndarray, positions: np.ndarray
) -> list[Line2D]:
    """Mark ``estimates`` (subgroups × sets) at the rows' ``positions``; return legend handles."""
    if estimates.shape[1] > _MAX_MARKERS:
        rows = np.repeat(positions, estimates.shape[1])
        return axes.plot(estimates.ravel(), rows, "|", color=BLACK, ms=6, mew=0.6, label="each set")
    return [
        axes.plot(
            set_estimates, positions, marker, ms=4, mfc="white", mec=BLACK, mew=0.8, label=name
        )[0]
        for name, set_estimates, marker in zip(names, estimates.T, _MARKERS, strict=False)
    ]
