"""The variance that is lost when a set adjusts for the survey's strata.

The variance rule centres each unit's total at its stratum's mean. If the regression has already
removed that mean, as fe(pair) does under strata="pair", the centring happens twice. A comparison
between the ``G_s`` units of a stratum then loses a share ``1 / (G_s - 1)`` of its variance.
"""

import numpy as np

from .._inference.variance import compute_cluster_totals
from .._numerics.arrays import Array
from .._sample.sample import Sample
from .least_squares import ImpliedWeights


def compute_stratum_variance_loss(sample: Sample, implied_weights: ImpliedWeights) -> Array:
    """Return the share of each set's variance that is lost, computed from ``implied_weights``.

    A set adjusts for the strata, however it codes them, if those weights sum to 0 in each stratum.
    Only the between-unit component of the weights, which is constant within a unit, is affected.
    """
    sampling = sample.sampling
    assert sampling.strata is not None
    powers = ((rows, np.array([omega, omega**2])) for _, rows, omega in implied_weights)
    totals, squares = compute_cluster_totals(powers, sampling.units, sampling.unit_count)
    stratum_totals = np.array(
        [np.bincount(sampling.unit_strata, set_totals) for set_totals in totals]
    )
    adjusts_for_strata = np.abs(stratum_totals).sum(axis=1) < 1e-6 * np.abs(totals).sum(axis=1)
    between_unit_squares = totals**2 / np.bincount(sampling.units)
    stratum_df = np.maximum(sampling.strata.sizes - 1, 1)[sampling.unit_strata]
    return (
        adjusts_for_strata * (between_unit_squares / stratum_df).sum(axis=1) / squares.sum(axis=1)
    )
