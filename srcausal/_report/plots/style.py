"""The colours, sizes, axes and labels that all figures have in common.

The colours are from Okabe and Ito's palette, and are distinguishable in greyscale.
"""

import io
import math
import textwrap
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from typing import Any, Literal

from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import (
    FixedLocator,
    MaxNLocator,
    NullLocator,
    PercentFormatter,
    ScalarFormatter,
)
lazy import matplotlib.pyplot as plt

from ..._fit.fit import Fit
from ...errors import SRCausalError
from .. import escaping
from ..labels import Labels

BLACK, GREY, LIGHT_GREY = "#222222", "#8c8c8c", "#c9c9c9"
BLUE, LIGHT_BLUE, VERMILLION = "#0072b2", "#e6f1f8", "#d55e00"
FIGURE_WIDTH = 7.0  # inches: a journal's full text width
SMALL_FONT, NORMAL_FONT = 8, 9
MAX_PANELS = 9
_MAX_TICKS = 7
_DIGIT_WIDTH = 0.07  # inches, at the small size


class UnmanagedFigure(Figure):
    """A figure that is not registered with pyplot, so that it never has to be closed.

    A notebook still displays it, and `show` registers it with pyplot to open a window.
    """

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()

    def show(self, warn: bool = True) -> None:
        if self.canvas.manager is None:
            # pyplot registers whatever its FigureClass returns, which here is this figure.
            figure_factory: Any = lambda *_, **__: self  # noqa: E731
            plt.figure(FigureClass=figure_factory)
        plt.show()


def create_figure(height: float, width: float = FIGURE_WIDTH) -> Figure:
    return UnmanagedFigure(figsize=(width, height), layout=ConstrainedLayoutEngine(hspace=0.06))


def get_or_create_axes(ax: Axes | None, height: float, width: float = FIGURE_WIDTH) -> Axes:
    """Return ``ax``, or if it is None the axes of a new figure of ``width`` × ``height`` inches."""
    if ax is not None and not isinstance(ax, Axes):
        raise SRCausalError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return create_figure(height, width).add_subplot() if ax is None else ax


def create_axes_grid(count: int, ax: Axes | None) -> list[Axes]:
    """Return ``count`` axes in a grid, with space for a legend. ``ax`` requires a count of 1."""
    if count == 1:
        return [get_or_create_axes(ax, 2.6, 4.2)]
    if ax is not None:
        raise SRCausalError(f"ax= takes one panel, and this plot has {count}. Name one to draw.")
    column_count = 2 if count == 4 else min(count, 3)
    row_count = math.ceil(count / column_count)
    figure = create_figure(0.5 + 2.1 * row_count)
    return [figure.add_subplot(row_count, column_count, index + 1) for index in range(count)]


def get_root_figure(axes: Axes) -> Figure:
    figure: Any = axes.figure
    return figure.figure  # the root figure, even if the axes are in a subfigure


def format_axes(axes: Axes, xlabel: str = "", ylabel: str = "", title: str = "") -> Axes:
    """Label ``axes``, set their font sizes, and hide the top and right spines."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL_FONT)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(SMALL_FONT)
    axes.set_xlabel(escape_text(xlabel), fontsize=NORMAL_FONT)
    axes.set_ylabel(escape_text(ylabel), fontsize=NORMAL_FONT)
    axes.set_title(escape_text(title), fontsize=NORMAL_FONT)
    return axes


def format_effect_axis(
    axes: Axes, fit: Fit, vertical: bool = False, width_fraction: float = 0.55
) -> None:
    """Set the scale and ticks of the axis of effects, and draw the null line.

    ``width_fraction`` is the fraction of the figure's width that remains beside the row labels.
    """
    axis = axes.yaxis if vertical else axes.xaxis
    null_value = fit.scale.to_reported_scale(0.0)
    (axes.axhline if vertical else axes.axvline)(null_value, color=GREY, lw=0.8, ls=":", zorder=1)
    axes.update_datalim([(null_value, null_value)], updatex=not vertical, updatey=vertical)
    siblings = (axes.get_shared_y_axes if vertical else axes.get_shared_x_axes)().get_siblings(axes)
    axes_with_data = [sibling for sibling in siblings if sibling is axes or sibling.has_data()]
    # A log axis cannot show a difference, so a ratio that shares its axis stays linear.
    is_log = fit.scale.is_ratio and all(
        _get_data_limits(sibling, vertical)[0] > 0
        for sibling in axes_with_data
        if sibling is not axes
    )
    if is_log or axis.get_scale() == "log":
        (axes.set_yscale if vertical else axes.set_xscale)("log" if is_log else "linear")
    axes.autoscale(axis="y" if vertical else "x")
    if is_log:
        limits = [
            limit for sibling in axes_with_data for limit in _get_data_limits(sibling, vertical)
        ]
        ticks = _choose_ratio_ticks(min(limits), max(limits))
        margin_factor = (ticks[-1] / ticks[0]) ** 0.03
        (axes.set_ylim if vertical else axes.set_xlim)(
            ticks[0] / margin_factor, ticks[-1] * margin_factor
        )
        axis.set_major_locator(FixedLocator(ticks))
        axis.set_major_formatter("{x:.12g}")
        axis.set_minor_locator(NullLocator())
    elif not vertical:
        space_ticks(axes, inches=width_fraction * get_axes_width(axes))


def _get_data_limits(axes: Axes, vertical: bool) -> Any:
    """Return the data range of ``axes`` along y if ``vertical``, and otherwise along x."""
    return axes.dataLim.intervaly if vertical else axes.dataLim.intervalx


def _choose_ratio_ticks(low: float, high: float) -> list[float]:
    """Return a few round ratios, from at most ``low`` to at least ``high``."""
    low, high = max(low, 1e-12), min(high, 1e12)
    if high < 2.5 * low:
        max_intervals = _MAX_TICKS - 2 if high > 1.01 * low else 2  # close ratios need long labels
        return list(MaxNLocator(max_intervals, steps=[1, 2, 5, 10]).tick_values(low, high))
    schemes = [((1, 1.5, 2, 3, 5, 7), 1), ((1, 2, 5), 1), ((1,), 1), ((1,), 2), ((1,), 4)]
    for multiples, step in schemes:
        candidates = [
            multiple * 10.0**power for power in range(-12, 13, step) for multiple in multiples
        ]
        ticks = candidates[
            max(bisect_right(candidates, low) - 1, 0) : bisect_left(candidates, high) + 1
        ]
        if len(ticks) <= _MAX_TICKS:
            break
    return ticks


def get_axes_width(axes: Axes) -> float:
    """Return the width in inches of the grid cells of ``axes``, labels included."""
    spec = axes.get_subplotspec()
    fraction = 1 if spec is None else len(spec.colspan) / spec.get_gridspec().ncols
    return float(fraction * axes.figure.bbox.width / axes.figure.dpi)


def space_ticks(axes: Axes, inches: float) -> None:
    """Set as many x ticks as fit in a width of ``inches`` without overlapping labels."""
    # Each tick is written in full, as a common factor in the corner would overprint the label.
    axes.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    axes.ticklabel_format(axis="x", style="plain")
    if not 1e-4 < max(map(abs, axes.get_xlim())) < 1e8:
        axes.xaxis.set_major_formatter("{x:.8g}")
    for max_intervals in range(8, 0, -1):
        axes.xaxis.set_major_locator(MaxNLocator(max_intervals, steps=[1, 2, 5, 10]))
        labels = axes.xaxis.get_major_formatter().format_ticks(list(axes.get_xticks()))
        if max_intervals * _DIGIT_WIDTH * (max(map(len, labels)) + 2) < inches:
            return


def format_percent_axis(axes: Axes, which: Literal["x", "y"], label: str = "Share") -> None:
    """Format the axis ``which`` as percentages, and set its ``label``."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(PercentFormatter(1, decimals=0))
    axis.label.set_text(escape_text(label))


def set_row_labels(
    axes: Axes, positions: Any, texts: Sequence[str], limits: tuple[float, float]
) -> list[Text]:
    """Label the rows at ``positions`` on the y-axis with ``texts``, and return the artists.

    Shared axes have one set of ticks. If those label another chart's rows, ``texts`` are drawn as
    annotations instead.
    """
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    is_shared = any(
        sibling.has_data()
        for sibling in axes.get_shared_y_axes().get_siblings(axes)
        if sibling is not axes
    )
    tick_labels = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
    if is_shared:
        limits = max(limits[0], *axes.get_ylim()), min(limits[1], *axes.get_ylim())
    axes.set_ylim(*limits)
    if is_shared and tick_labels != list(map(escape_text, texts)):
        axes.tick_params(axis="y", labelleft=False)
        return [
            annotate_row(axes, text, 0, position, -4, ha="right")
            for text, position in zip(texts, positions, strict=True)
        ]
    axes.set_yticks(positions, list(map(escape_text, texts)), fontsize=NORMAL_FONT)
    return [tick.label1 for tick in axes.yaxis.get_major_ticks(len(texts))]


def annotate_row(
    axes: Axes, text: str, side: int, position: float, offset: float, **font: Any
) -> Text:
    """Draw ``text`` ``offset`` points to the right of the axes' left (0) or right (1) ``side``."""
    coordinates: dict[str, Any] = {
        "xycoords": axes.get_yaxis_transform(),
        "textcoords": "offset points",
    }
    return axes.annotate(
        escape_text(text),
        (side, position),
        (offset, 0),
        va="center",
        size=NORMAL_FONT,
        **coordinates | font,
    )


def measure_text_width(text: str, weight: str = "normal") -> float:
    """Return the width in points of the longest line of ``text``."""
    font = FontProperties(size=NORMAL_FONT, weight=weight)
    lines = text.split("\n")
    return max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)


def add_legend(axes: Axes, handles: Sequence[Artist] | None = None, columns: int = 3) -> None:
    """Add a legend above the figure, or inside the axes if the figure is the caller's."""
    handles = axes.get_legend_handles_labels()[0] if handles is None else handles
    labels = [escape_text(str(handle.get_label())) for handle in handles]
    if isinstance(axes.figure, UnmanagedFigure):
        axes.figure.legend(
            handles,
            labels,
            loc="outside upper center",
            ncols=columns,
            frameon=False,
            fontsize=NORMAL_FONT,
        )
    else:
        axes.legend(handles, labels, fontsize=SMALL_FONT)


def wrap_label(text: str, width: int, max_lines: int = 2) -> str:
    """Wrap ``text`` to ``width`` characters, and truncate it with "…" beyond ``max_lines``."""
    has_long_word = any(len(word) > width for word in text.split())  # best broken at a hyphen
    wrapped = textwrap.wrap(text, width, break_on_hyphens=has_long_word)
    if len(wrapped) > max_lines:
        wrapped[max_lines - 1 :] = [" ".join(wrapped[max_lines - 1 :])[: width - 1] + "…"]
    return "\n".join(wrapped)


def escape_text(text: str) -> str:
    """Escape ``text``, so that it renders literally under the user's matplotlib settings."""
    if rcParams["text.usetex"]:
        return "\n".join(map(escaping.escape_latex, text.split("\n")))
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def shorten_distinctly(
    texts: Sequence[str], shorten: Callable[[str, int], str], max_lines: int
) -> list[str]:
    """Apply ``shorten`` to ``texts`` with ``max_lines``, or more to keep them distinct."""
    for line_count in range(max_lines, max_lines + 20):
        shortened = [shorten(text, line_count) for text in texts]
        if len(set(shortened)) == len(set(texts)):
            break
    return shortened


def wrap_labels(texts: Sequence[str], width: int, max_lines: int = 2) -> list[str]:
    """Apply `wrap_label` to ``texts``, keeping different ones distinct."""
    return shorten_distinctly(
        texts, lambda text, line_count: wrap_label(text, width, line_count), max_lines
    )


def wrap_row_labels(ax: Axes | None, texts: Sequence[str], max_lines: int = 3) -> list[str]:
    """Wrap the row labels ``texts`` to suit the width of ``ax``, or that of a new figure."""
    inches = FIGURE_WIDTH if ax is None else get_axes_width(get_or_create_axes(ax, 0))
    return shorten_distinctly(
        texts, lambda text, line_count: _wrap_row_label(text, inches, line_count), max_lines
    )


def _wrap_row_label(text: str, inches: float, max_lines: int) -> str:
    """Wrap ``text`` to under 30% of a figure that is ``inches`` wide."""
    for width in range(min(len(text) + 1, 45), 6, -1):
        label = wrap_label(text, width, max_lines)
        if measure_text_width(label) / 72 < 0.3 * inches:
            return label
    return wrap_label(text, 6, max_lines)


def format_effect_label(fit: Fit, labels: Labels, width: int, ci_prefix: str = "") -> str:
    """Return the label of an axis of effects, wrapped to ``width`` characters.

    ``ci_prefix`` goes inside the parentheses, before the confidence level.
    """
    effect = wrap_label(labels.effect, width, 4)
    level = f"({ci_prefix}{fit.confidence_level} CI)"
    return effect + (" " if len(effect.rpartition("\n")[2] + level) < width else "\n") + level


def to_name_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]
