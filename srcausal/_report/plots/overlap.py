"""Plots of overlap: AIPW's propensity scores, or a regression's implied weights."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._fit.fit import Fit
from ..._models.aipw.crossfit import CrossFit
from ..._numerics.arrays import Array
from ..._text import format_percent
from ...errors import SRCausalError
from ..labels import Labels
from . import style
from .style import BLACK, LIGHT_GREY, VERMILLION, format_axes

_BIN_COUNT = 40
_ARM_NAMES = ("control", "treated")


def plot_overlap(
    fit: Fit, names: str | Sequence[str] | None, labels: Labels, ax: Axes | None
) -> Figure:
    """Draw a panel for each set in ``names``, by default those with the least overlap."""
    if not fit.sample.has_arms:
        raise SRCausalError(
            f"plot_overlap() compares two arms, and {fit.design.treatment} is a continuous "
            "treatment. Dichotomise it to see how the arms overlap."
        )
    if names is None:
        set_indices = sorted(np.argsort(_compute_overlap_scores(fit))[: style.MAX_PANELS].tolist())
    else:
        set_indices = [fit.get_set_index(name) for name in style.to_name_list(names)]
    if not set_indices:
        raise SRCausalError("sets= is empty, so there is no set to plot. Name at least one.")
    grid = style.create_axes_grid(len(set_indices), ax)
    if fit.cross_fit is None:
        _draw_implied_weights(grid, fit, set_indices)
    else:
        _draw_propensities(grid, fit, fit.cross_fit, set_indices)
    titles = style.wrap_labels([labels.get_required(fit.set_names[k]) for k in set_indices], 26)
    for axes, title in zip(grid, titles, strict=True):
        axes.title.set_text(f"{style.escape_text(title)}\n{axes.get_title()}")
    handles, texts = grid[0].get_legend_handles_labels()
    arms = dict(zip(_ARM_NAMES, style.wrap_labels(labels.arms, 24), strict=True))
    for handle, text in zip(handles, texts, strict=True):
        handle.set_label(arms.get(text, text))
    style.add_legend(grid[0], handles)
    return style.get_root_figure(grid[0])


def _compute_overlap_scores(fit: Fit) -> Array:
    """Return a score for each set, which is larger where the arms overlap better."""
    if fit.cross_fit is None:
        return -fit.extrapolation.max(axis=0)
    return fit.cross_fit.propensities[fit.arms].prod(axis=0).mean(axis=(0, 2))


def _draw_histogram(axes: Axes, arm: int, values: Array, weights: Array, edges: Array) -> None:
    shares = np.histogram(values, edges, weights=weights / weights.sum())[0]
    if arm:
        axes.stairs(shares, edges, color=VERMILLION, lw=1.5, label=_ARM_NAMES[1])
    else:
        axes.stairs(shares, edges, fill=True, color=LIGHT_GREY, label=_ARM_NAMES[0])
    style.format_percent_axis(axes, "y", "Share of the arm")


def _draw_propensities(
    grid: list[Axes], fit: Fit, cross_fit: CrossFit, set_indices: list[int]
) -> None:
    """Draw each arm's propensity scores and the clipping limits, a panel per set."""
    sample = fit.sample
    clipped = cross_fit.compute_clipped_share(fit.arms)
    treated = fit.arms[1]
    for axes, k in zip(grid, set_indices, strict=True):
        format_axes(axes, "Propensity score", title=f"{format_percent(clipped[k])} clipped")
        for arm in fit.arms:
            rows = sample.arms[arm]
            values = np.clip(cross_fit.propensities[treated, :, k, rows], 0, 1)
            weights = np.tile(sample.sampling_weights[rows], len(values))
            _draw_histogram(axes, arm, values.ravel(), weights, np.linspace(0, 1, _BIN_COUNT + 1))
        limits = [limit for limit in cross_fit.get_clip_limits(treated) if 0 < limit < 1]
        for limit, label in zip(limits, ["clipping limit", None], strict=False):
            axes.axvline(limit, color=BLACK, lw=0.8, ls=":", label=label)
        axes.set_xticks([0, 0.5, 1])


def _draw_implied_weights(grid: list[Axes], fit: Fit, set_indices: list[int]) -> None:
    """Draw each row's implied weight, relative to its weight in the simple mean of its arm."""
    sample = fit.sample
    modelled_arms = fit.effects.modelled_arms
    signs = fit.effects.contrast.signs
    relative_weights = np.ones((len(set_indices), sample.n))
    arm_shares = [sample.sampling_weights[rows].sum() for rows in sample.arms]
    for arm, rows, weights in fit.effects.model.iter_least_squares_weights(
        sample.unweighted, signs
    ):
        relative_weights[:, rows] = (
            signs[arm] * weights[set_indices] * arm_shares[arm] / sample.sampling_weights[rows]
        )
    for axes, k, values in zip(grid, set_indices, relative_weights, strict=True):
        title = f"extrapolation {fit.extrapolation[:, k].max():.2f}"
        format_axes(axes, "Implied weight", title=title)
        quantiles = [np.quantile(values[sample.arms[arm]], [0.005, 0.995]) for arm in modelled_arms]
        low, high = min(np.min(quantiles), 0), max(np.max(quantiles), 2)
        step = (high - low) / _BIN_COUNT
        # Zero is an edge, so that no bin mixes negative and positive weights.
        edges = step * np.arange(np.floor(low / step) - 1, np.ceil(high / step) + 1)
        for arm in modelled_arms:
            rows = sample.arms[arm]
            _draw_histogram(
                axes, arm, np.clip(values[rows], low, high), sample.sampling_weights[rows], edges
            )
        axes.axvline(0, color=BLACK, lw=0.8, ls=":", label="zero weight")
        style.space_ticks(axes, inches=1.7)
