"""A forest plot of the rows of `outline`: the sets of one fit, or several effects."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from ..._fit.collection import EffectBlock, FitCollection
from ..._fit.fit import Fit
from ...errors import SRCausalError
from ..labels import Labels
from ..number_formats import NumberFormatter, make_journal_formatter
from ..outline import ROBUST_INTERVAL, ReportRow, build_block_rows, build_fit_rows
from . import style
from .style import BLACK, BLUE, GREY, LIGHT_BLUE, SMALL_FONT, VERMILLION, format_axes, wrap_label

MAX_FOREST_SETS = 12  # more sets are drawn as a specification curve
_MARKERS = "osD^vP"
_INDENT_POINTS = 9
_MAX_RELATIVE_WIDTH = 8  # times the median width; a wider interval is clipped by an arrow

#: An axis label, a fit that sets the axis scale, and the rows with their formatters.
type _Panel = tuple[str, Fit, list[tuple[ReportRow, NumberFormatter]]]


def plot_fit_forest(fit: Fit, labels: Labels, digits: int | None, ax: Axes | None) -> Figure:
    """Draw a row for each set and interval. A set without a name or label lists its terms."""
    formatter = make_journal_formatter(fit, digits)
    default_labels = {
        name: text
        for name, text in labels.label_sets_with_terms().items()
        if not labels.is_named(name)
    }
    rows = [
        (
            row
            if row.is_reweighted
            else replace(row, label=default_labels.get(row.name, row.label)),
            formatter,
        )
        for row in build_fit_rows(fit, labels)
        if row.label is not None
    ]
    note = None if all(map(labels.is_named, fit.set_names)) else labels.base_note
    panel = style.format_effect_label(fit, labels, 48), fit, rows
    (axes,) = _draw_panels([panel], ax, {}, margin=0.45 if note else 0.15)
    if note and ax is None:
        axes.figure.supxlabel(style.escape_text(wrap_label(note, 110)), fontsize=SMALL_FONT)
    return style.get_root_figure(axes)


def plot_effects_forest(
    collection: FitCollection, user_labels: Any, digits: int | None, ax: Axes | None
) -> Figure:
    """Draw a row for each effect of ``collection``, with a panel per unit of measurement."""
    first_fit = collection.first_fit
    blocks_by_unit = defaultdict(list)
    for block, _ in build_block_rows(collection, user_labels):
        blocks_by_unit[_get_effect_unit(block.representative_fit or first_fit)].append(block)
    if not blocks_by_unit:
        raise SRCausalError("labels= drops every row, so there is nothing to plot.")
    if ax is not None and len(blocks_by_unit) > 1:
        raise SRCausalError(
            f"ax= takes one panel, and these effects need {len(blocks_by_unit)}, as their units "
            "differ. Omit ax=, or plot each outcome separately."
        )
    panels: list[_Panel] = []
    for blocks in blocks_by_unit.values():
        block_fits = [(block, block.representative_fit or first_fit) for block in blocks]
        rows = [
            (row, make_journal_formatter(block.representative_fit or first_fit, digits))
            for block, block_rows in build_block_rows(collection, user_labels, blocks)
            for row in block_rows
        ]
        panels.append((_format_axis_label(block_fits, user_labels), block_fits[0][1], rows))
    names = list(dict.fromkeys(name for fit in collection.fits.values() for name in fit.set_names))
    markers = dict(zip(names, _MARKERS, strict=False)) if len(names) <= len(_MARKERS) else {}
    labels = Labels(first_fit, user_labels)
    top_axes, *_ = _draw_panels(panels, ax, markers, 0.6, labels.get_heading("N"))
    style.add_legend(top_axes, _build_legend_handles(collection, labels, markers), columns=4)
    return style.get_root_figure(top_axes)


def _draw_panels(
    panels: list[_Panel],
    ax: Axes | None,
    markers: dict[str, str],
    margin: float,
    count_heading: str | None = None,
) -> list[Axes]:
    """Draw ``panels`` one below another, with ``margin`` inches for a legend or a note.

    ``markers`` maps each set to its marker. ``count_heading`` heads a column of observation
    counts between the labels and the axes, which is omitted if it is None.
    """
    all_rows = [row for _, _, rows in panels for row, _ in rows]
    labels = [str(row.label) for row in all_rows]
    wrapped = dict(zip(labels, style.wrap_row_labels(ax, labels), strict=True))
    label_widths = (
        _INDENT_POINTS * row.depth + style.measure_text_width(wrapped[label], _get_font_weight(row))
        for row, label in zip(all_rows, labels, strict=True)
    )
    label_width = max(label_widths, default=0)
    counts = [row.formatted_count for row in all_rows]
    if not any(counts):
        count_heading = None
    if count_heading:
        label_width += 8 + max(map(style.measure_text_width, [count_heading, *counts]))
    reference_levels: set[str] = set()
    texts = [[wrapped[str(row.label)] for row, _ in rows] for _, _, rows in panels]
    heights = [
        np.array([0.08 + 0.14 * (text.count("\n") + 1) for text in row_labels])
        for row_labels in texts
    ]
    grid = (
        [ax]
        if ax is not None
        else _create_stacked_axes(heights, [panel[0] for panel in panels], margin)
    )
    for axes, (xlabel, fit, rows), row_labels, row_heights in zip(
        grid, panels, texts, heights, strict=True
    ):
        format_axes(axes, xlabel)
        positions = np.cumsum(row_heights) - row_heights / 2
        limits = _compute_axis_limits(
            [row.fit for row, _ in rows if row.kind == "effect" and row.fit]
        )
        for (row, formatter), position, row_height in zip(
            rows, positions, row_heights, strict=True
        ):
            if row.kind != "heading":
                text = _draw_row(axes, row, position, formatter, markers, limits)
                if row.kind == "reference" and row.fit:  # "(reference)" is printed once per level
                    level = row.fit.sample.treatment.compared_levels[0]
                    text = text.partition(" ")[0] if level in reference_levels else text
                    reference_levels.add(level)
                style.annotate_row(axes, text, 1, position, 8)
                if count_heading and row.formatted_count:
                    style.annotate_row(axes, row.formatted_count, 0, position, -8, ha="right")
            elif row.is_reweighted:
                axes.axhspan(
                    position - row_height / 2, row_heights.sum(), color=LIGHT_BLUE, lw=0, zorder=0
                )
        if count_heading and axes is grid[0]:
            style.annotate_row(axes, count_heading, 0, -0.1, -8, ha="right", annotation_clip=False)
        style.format_effect_axis(axes, fit, width_fraction=0.36)
        axes.tick_params(axis="y", pad=label_width + 10)
        label_artists = style.set_row_labels(axes, positions, row_labels, (row_heights.sum(), 0))
        ticks = axes.get_yticklabels()
        for artist, (row, _) in zip(label_artists, rows, strict=True):
            artist.set_fontweight(_get_font_weight(row))
            if artist in ticks:  # it is an annotation if shared axes have other rows
                indent = ScaledTranslation(
                    _INDENT_POINTS * row.depth / 72, 0, axes.figure.dpi_scale_trans
                )
                artist.set(ha="left", transform=artist.get_transform() + indent)
    return grid


def _get_font_weight(row: ReportRow) -> str:
    return "bold" if row.kind == "heading" and not row.depth else "normal"


def _get_effect_unit(fit: Fit) -> str:
    """Return a key that is equal for effects that can share an axis, such as all risk ratios."""
    if fit.scale.is_ratio:
        return fit.scale.contrast_name
    return "risk" if fit.quantity.mean_noun == "risk" else f"units of {fit.design.outcome}"


def _format_axis_label(blocks: list[tuple[EffectBlock, Fit]], user_labels: Any) -> str:
    """Return the axis label. It names the outcome, contrast and target only if all share them."""
    blocks = [(block, fit) for block, fit in blocks if block.representative_fit] or blocks
    fits = [fit for _, fit in blocks]
    effects = {Labels(fit, user_labels).effect_on_outcome for fit in fits}
    nouns = {fit.quantity.short_noun for fit in fits}
    if len(effects) == 1:
        text = effects.pop()
    elif len(nouns) == 1 and "coefficient" not in nouns:
        text = nouns.pop().capitalize()
    else:
        text = fits[0].scale.contrast_name.capitalize()
    suffixes = {
        Labels(fit, user_labels).format_contrast_and_target(block, True) for block, fit in blocks
    }
    if len(suffixes) == 1:
        text += suffixes.pop()
    return wrap_label(f"{text} ({fits[0].confidence_level}\0CI)", 52, 4).replace("\0", " ")


def _create_stacked_axes(heights: list[Any], xlabels: list[str], margin: float) -> list[Axes]:
    """Return a new figure's panels, each as tall as its row ``heights`` in inches."""
    panel_heights = [max(float(row_heights.sum()), 0.1) for row_heights in heights]
    xlabel_height = sum(0.5 + 0.15 * xlabel.count("\n") for xlabel in xlabels)
    figure = style.create_figure(sum(panel_heights) + xlabel_height + margin)
    figure.get_layout_engine().set(hspace=0)  # type: ignore[union-attr, call-arg]
    return list(
        figure.subplots(len(panel_heights), squeeze=False, height_ratios=panel_heights)[:, 0]
    )


def _compute_axis_limits(fits: list[Fit]) -> tuple[float, float]:
    """Return a range with every estimate, and every interval within `_MAX_RELATIVE_WIDTH`."""
    if not fits:
        return -np.inf, np.inf
    hulls = np.array([fit.population.reported.compute_hull(fit.options.alpha) for fit in fits])
    widths = np.ptp(hulls, axis=1)
    included_limits = hulls[widths <= _MAX_RELATIVE_WIDTH * np.median(widths)].ravel()
    values = np.concatenate(
        [[0], included_limits, *(fit.population.reweighted.values for fit in fits)]
    )
    margin = 0.1 * np.ptp(values)
    to_reported_scale = fits[0].scale.to_reported_scale
    return to_reported_scale(values.min() - margin), to_reported_scale(values.max() + margin)


def _draw_row(
    axes: Axes,
    row: ReportRow,
    position: float,
    formatter: NumberFormatter,
    markers: dict[str, str],
    axis_limits: tuple[float, float],
) -> str:
    """Draw ``row`` at ``position``, clipped to ``axis_limits``, and return the text beside it."""
    text = row.format_result(formatter)
    if row.kind == "test":
        return text and (f"p < {text[1:]}" if text[0] == "<" else f"p = {text}")
    if (fit := row.fit) is None:
        return text
    if row.kind == "reference":
        axes.plot(fit.scale.to_reported_scale(0.0), position, "|", color=GREY, ms=8, mew=1.5)
        return text
    if row.kind != "effect":
        draw_interval(axes, row, position)
        return text
    color = BLUE if fit.is_reweighted else VERMILLION
    confidence_limits = fit.compute_confidence_limits(fit.population.reported)
    clipped_limits = np.clip(confidence_limits, *axis_limits)
    axes.plot(clipped_limits, (position, position), color=color, lw=3, solid_capstyle="butt")
    for clipped, unclipped, arrow in zip(clipped_limits, confidence_limits, "<>", strict=True):
        if clipped != unclipped:
            axes.plot(clipped, position, arrow, color=color, ms=6)
    values = fit.scale.to_reported_scale(fit.population.reweighted.values)
    for name, value in zip(fit.set_names, values, strict=True) if markers else ():
        axes.plot(value, position, markers[name], ms=4, mfc="white", mec=BLACK, mew=0.8)
    if not markers:
        axes.plot(values, np.full(len(values), position), "|", color=BLACK, ms=6, mew=0.6)
    return text + ", reweighted" * fit.is_reweighted


def draw_interval(axes: Axes, row: ReportRow, position: float, vertical: bool = False) -> Line2D:
    """Draw the interval of ``row`` at ``position``, with its point estimate if it has one."""
    assert row.fit is not None
    assert row.estimates is not None
    is_thick = row.kind == "interval"
    color = BLUE if row.is_reweighted else {"shown": GREY, "set": BLACK}.get(row.kind, VERMILLION)
    xy_order = slice(None, None, -1 if vertical else 1)
    segment = (row.fit.compute_confidence_limits(row.estimates), (position, position))[xy_order]
    (line,) = axes.plot(*segment, color=color, lw=4 if is_thick else 1.5, solid_capstyle="butt")
    if len(row.estimates.values) == 1:  # a hull has no point estimate
        point = (row.fit.scale.to_reported_scale(row.estimates.values), [position])[xy_order]
        marker, size = ("D", 7) if is_thick else ("o", 5)
        axes.plot(*point, marker, ms=size, mfc="white", mec=color, mew=1.4)
    return line


def _build_legend_handles(
    collection: FitCollection, labels: Labels, markers: dict[str, str]
) -> list[Line2D]:
    """Return a handle for the interval in each population, and one for each of ``markers``."""
    fits = collection.fits.values()
    handles = []
    if not all(fit.is_reweighted for fit in fits):
        handles.append(Line2D([], [], color=VERMILLION, lw=3, label=ROBUST_INTERVAL))
    if any(fit.is_reweighted for fit in fits):
        handles.append(Line2D([], [], color=BLUE, lw=3, label="In a reweighted population"))
    names = style.wrap_labels(list(map(labels.get_required, markers)), 22)
    marker_style: dict[str, Any] = {"ls": "", "ms": 4, "mfc": "white", "mec": BLACK, "mew": 0.8}
    for marker, name in zip(markers.values() or "|", names or ["Each set"], strict=True):
        handles.append(Line2D([], [], marker=marker, label=name, **marker_style))
    return handles
