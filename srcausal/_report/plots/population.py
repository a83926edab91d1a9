"""Plots that compare the reweighted population with the original one, or else the two arms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..._design.design import Covariate
from ..._diagnostics import balance
from ..._diagnostics.balance import get_population_rows
from ..._fit.fit import Fit
from ..._numerics.arrays import Array, weighted_quantiles
from ..._text import format_percent, suggest_names
from ...errors import SRCausalError
from ..labels import Labels
from . import style
from .style import BLACK, BLUE, LIGHT_GREY, VERMILLION, format_axes, wrap_label

_MAX_BARS = 13
_MAX_BINS = 30

type PatchStyles = Sequence[Mapping[str, Any]]

_FILLED_STYLE = frozendict(fill=True, facecolor=LIGHT_GREY, lw=0)
_POPULATION_STYLES: PatchStyles = (_FILLED_STYLE, frozendict(fill=False, edgecolor=BLUE, lw=1.5))
_ARM_STYLES: PatchStyles = (_FILLED_STYLE, frozendict(fill=False, edgecolor=VERMILLION, lw=1.5))


def plot_balance(
    fit: Fit, names: str | Sequence[str] | None, labels: Labels, ax: Axes | None
) -> Figure:
    """Draw the covariates ``names`` in both populations, or in both arms if there is only one."""
    if fit.is_reweighted:
        groups = list(get_population_rows(fit.sample, fit.population.weights))
        styles = _POPULATION_STYLES
        differences = balance.compare_populations(fit.design, fit.population.weights)
        suffix = fit.quantity.population_suffix.replace(" among", ",")
        legend = [f"original{suffix}", f"reweighted{suffix}"]
    else:
        groups = balance.get_arm_rows(fit.sample, fit.arms)
        styles = _ARM_STYLES
        differences = balance.compare_arms(fit.design, fit.arms)
        legend = _format_arm_labels(fit, labels)
    differences_by_name = {
        difference.covariate.name: difference for difference in balance.rank_by_smd(differences)
    }
    ranked_names = [name for name in differences_by_name if labels.get(name) is not None]
    selected_names = (
        ranked_names[: style.MAX_PANELS] if names is None else style.to_name_list(names)
    )
    if not selected_names:
        raise SRCausalError("There is no covariate to plot. In covariates=, name one of a set.")
    for name in selected_names:
        if name not in differences_by_name:
            raise SRCausalError(f"No set uses {name!r}. {suggest_names(name, differences_by_name)}")
    grid = style.create_axes_grid(len(selected_names), ax)
    texts = style.wrap_labels(list(map(labels.get_variable_label, selected_names)), 26)
    for axes, name, text in zip(grid, selected_names, texts, strict=True):
        covariate = differences_by_name[name].covariate
        title = text + "\n(mean protected)" * covariate.is_protected
        if not fit.is_reweighted:
            qualifier = "largest " if len(covariate.levels or ()) > 2 else ""
            title = f"{text}\n{qualifier}std. difference {abs(differences_by_name[name].smd):.2f}"
        format_axes(axes, title=title)
        _draw_distribution(
            axes, covariate, *_stack_groups(covariate.get_values(fit.sample), groups), styles
        )
    _add_patch_legend(grid[0], legend, styles)
    return style.get_root_figure(grid[0])


def _format_arm_labels(fit: Fit, labels: Labels) -> list[str]:
    if fit.sample.has_arms:
        return [f"{arm}, before adjustment" for arm in style.wrap_labels(labels.arms, 24)]
    treatment = wrap_label(labels.treatment, 24)
    cut_point = balance.compute_median_split(fit.sample)
    return [f"{treatment} ≤ {cut_point:.4g}", f"{treatment} > {cut_point:.4g}"]


def _stack_groups(values: Array, groups: list[balance.WeightedRows]) -> tuple[Array, list[Array]]:
    """Concatenate the observed ``values`` of two ``groups``, and zero-pad their weights."""
    (first, first_weights), (second, second_weights) = (
        balance.select_observed(values, group) for group in groups
    )
    values = np.concatenate([first, second])
    weightings = np.pad(first_weights, (0, len(second))), np.pad(second_weights, (len(first), 0))
    is_observed = ~np.isnan(values)  # the covariate may be missing in all rows of a group
    return values[is_observed], [weights[is_observed] for weights in weightings]


def _add_patch_legend(axes: Axes, labels: list[str], styles: PatchStyles) -> None:
    patches = zip(labels, styles, strict=False)
    style.add_legend(axes, [Patch(label=label, **patch_style) for label, patch_style in patches])


def _draw_distribution(
    axes: Axes,
    covariate: Covariate,
    values: Array,
    weightings: Sequence[Array],
    styles: PatchStyles,
) -> None:
    """Draw the distribution of ``covariate`` in each group, as bars if it has few ``values``.

    ``weightings`` holds each group's weights on the rows, which sum to 1.
    """
    levels = covariate.levels
    distinct = np.unique(values)
    if levels is None and len(distinct) <= _MAX_BARS:
        levels = [f"{value:.6g}" for value in distinct]
        values = np.searchsorted(distinct, values)
    if levels is None:
        _draw_histograms(
            axes, values, weightings, _compute_bin_edges(values, distinct, weightings), styles
        )
        style.space_ticks(axes, inches=1.7)
        return
    shares = np.array([np.bincount(values, row_weights, len(levels)) for row_weights in weightings])
    drawn_levels = np.sort(np.argsort(-shares.max(axis=0), kind="stable")[:_MAX_BARS])
    suffix = (
        ""
        if len(drawn_levels) == len(levels)
        else f" ({len(drawn_levels)} of {len(levels)} levels)"
    )
    if len(levels) == 2:  # one share is enough, since the two sum to 1
        drawn_levels = drawn_levels[1:]
        axes.set(xlim=(0, 1), ylim=(-1, 1))
    positions = np.arange(len(drawn_levels))
    for group_shares, offset, patch_style in zip(shares, (-0.2, 0.2), styles, strict=True):
        axes.barh(positions + offset, group_shares[drawn_levels], 0.36, **patch_style)
    texts = style.wrap_labels([levels[level] for level in drawn_levels], 14, 1)
    axes.set_yticks(positions, list(map(style.escape_text, texts)))
    axes.invert_yaxis()
    style.format_percent_axis(axes, "x", "Share" + suffix)
    if len(levels) == 2:
        axes.set_xticks([0, 0.5, 1])


def _draw_histograms(
    axes: Axes, values: Array, weightings: Sequence[Array], edges: Array, styles: PatchStyles
) -> None:
    for row_weights, patch_style in zip(weightings, styles, strict=False):
        axes.stairs(np.histogram(values, edges, weights=row_weights)[0], edges, **patch_style)
    style.format_percent_axis(axes, "y")


def _compute_bin_edges(values: Array, distinct: Array, weightings: Sequence[Array]) -> Array:
    """Return the edges of histogram bins that cover the middle 99.8% of each group.

    For integer ``values``, every bin spans the same number of possible values. Heaping at round
    numbers would make tall and short bins alternate, so the bins are widened until they do not.
    """
    quantiles = np.concatenate(
        [
            weighted_quantiles(values, weights, [0.001, 0.999])
            for weights in weightings
            if weights.any()
        ]
    )
    lowest, highest = (quantiles.min(), quantiles.max()) if np.ptp(quantiles) else distinct[[0, -1]]
    if (distinct != np.round(distinct)).any() or np.abs(distinct).max() > 1e15:
        return np.linspace(lowest, highest, np.clip(len(distinct) // 4, 8, _MAX_BINS) + 1)
    resolution = np.gcd.reduce(np.diff(distinct).astype(np.int64))
    multiples = np.outer(10.0 ** np.arange(17), [1, 2, 5]).ravel()
    for step in resolution * multiples[multiples * resolution * _MAX_BINS >= highest - lowest]:
        edges = np.arange(lowest - resolution / 2, highest + step, step)
        shares = np.histogram(values, edges, weights=weightings[0])[0]
        lower_neighbor = np.minimum(shares[:-2], shares[2:])
        is_dip = lower_neighbor > 2 * shares[1:-1] + 0.02  # far shorter than both of its neighbours
        if np.count_nonzero(is_dip) < 2:
            break
    return edges


def plot_weights(fit: Fit, ax: Axes | None) -> Figure:
    """Draw the distribution of the transfer weights in each population."""
    weights = fit.population.weights[fit.sample.target.rows]
    title = "Nothing was reweighted: every weight is 1"
    edges = np.linspace(0, 2, 42)
    if fit.is_reweighted:
        title = f"{format_percent(fit.ess)} of the effective sample size retained"
        title = title if fit.ess <= 1 else "No effective sample size lost"
        title += f"; largest weight {weights.max():.1f}"
        edges = np.linspace(0, max(weights.max(), 2), 41)
    xlabel = f"Reweighting factor (transfer weight){fit.quantity.population_suffix}"
    axes = format_axes(style.get_or_create_axes(ax, 3.2, 5.5), xlabel, title=title)
    populations = get_population_rows(fit.sample, fit.population.weights)[: 1 + fit.is_reweighted]
    weightings = [row_weights for _, row_weights in populations]
    _draw_histograms(axes, weights, weightings, edges, _POPULATION_STYLES)
    if fit.is_reweighted:
        axes.axvline(1, color=BLACK, lw=0.8, ls=":")
    labels = ["of the original population", "of the reweighted population"]
    _add_patch_legend(axes, labels[: len(weightings)], _POPULATION_STYLES)
    return style.get_root_figure(axes)
