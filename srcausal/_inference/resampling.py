"""Bootstrap draws and cross-fitting folds. Both are stratified, and never split a cluster."""

import numpy as np

from .._numerics.arrays import Array
from .sampling import SamplingDesign


def draw_bootstrap_weights(sampling: SamplingDesign, draw_count: int, seed: int) -> Array:
    """Return each draw's weights, ``b`` times the resampling count and normalised: draws × rows."""
    rng = np.random.default_rng(seed)
    if sampling.strata is None:
        counts = _draw_counts(rng, draw_count, sampling.unit_count, sampling.unit_count)
    else:
        counts = _draw_rao_wu_counts(rng, draw_count, sampling.unit_strata, sampling.strata.sizes)
    weights = sampling.broadcast_to_rows(counts) * sampling.weights
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)


def assign_balanced_folds(
    sampling: SamplingDesign, unit_classes: Array, n_folds: int, seed: int
) -> Array:
    """Return each row's fold, balanced over the strata and over ``unit_classes``.

    The units are shuffled, sorted by class and then by stratum, and assigned to folds round-robin.
    """
    shuffled = np.random.default_rng(seed).permutation(sampling.unit_count)
    order = shuffled[np.lexsort((sampling.unit_strata[shuffled], unit_classes[shuffled]))]
    folds = np.empty(sampling.unit_count, dtype=int)
    folds[order] = np.arange(sampling.unit_count) % n_folds
    return sampling.broadcast_to_rows(folds)


def _draw_rao_wu_counts(
    rng: np.random.Generator, draw_count: int, unit_strata: Array, stratum_sizes: Array
) -> Array:
    """Draw ``G_s - 1`` units in each stratum, and count each ``G_s / (G_s - 1)`` times.

    This is Rao and Wu's rescaled bootstrap. The only unit of a single-unit stratum has a count of 0
    or 2, which gives it the same variance as the sandwich estimator.
    """
    counts = np.empty((draw_count, len(unit_strata)))
    order = np.argsort(unit_strata, kind="stable")
    units_by_stratum = np.split(order, np.cumsum(np.bincount(unit_strata))[:-1])
    for units, size in zip(units_by_stratum, np.maximum(stratum_sizes, 2), strict=True):
        stratum_counts = _draw_counts(rng, draw_count, size - 1, size)
        counts[:, units] = stratum_counts[:, : len(units)] * size / (size - 1)
    return counts


def _draw_counts(
    rng: np.random.Generator, draw_count: int, sample_size: int, unit_count: int
) -> Array:
    """Return each unit's count in samples of ``sample_size`` with replacement: draws × units."""
    sampled_units = rng.integers(unit_count, size=(draw_count, sample_size))
    sampled_units += unit_count * np.arange(draw_count)[:, None]
    return np.bincount(sampled_units.ravel(), minlength=draw_count * unit_count).reshape(
        draw_count, unit_count
    )
