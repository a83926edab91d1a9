"""Pairwise differences between the sets' estimates in the original population."""

from dataclasses import dataclass

import numpy as np

from .._inference.intervals import Estimates
from .._models.effects import Effects
from .._numerics.arrays import Array

ROUNDING_TOLERANCE = 1e-6  # a difference of at most this many standard errors is rounding error
_MAX_SETS_FOR_ALL_PAIRS = 20


@dataclass(frozen=True)
class PairwiseDifferences:
    first: Array  # the set indices of each pair
    second: Array
    estimates: Estimates  # the first set's effect minus the second's
    pvalues: Array


def compute_pairwise_differences(effects: Effects) -> PairwiseDifferences:
    """Test each pair of sets. Beyond `_MAX_SETS_FOR_ALL_PAIRS`, test only pairs with the first."""
    estimates = effects.original_with_effective_df
    covariance = effects.covariance
    set_count = len(covariance)
    first, second = np.triu_indices(set_count, 1)
    if set_count > _MAX_SETS_FOR_ALL_PAIRS:
        first, second = first[first == 0], second[first == 0]
    variances = covariance[first, first] + covariance[second, second]
    se = np.sqrt(np.maximum(variances - 2 * covariance[first, second], 0))
    df = np.minimum(estimates.df[first], estimates.df[second])
    if (between := effects.between_terms) is not None:
        # A difference may have a larger fraction of missing information than either set.
        between_variance = ((between[first] - between[second]) ** 2).sum(axis=1)
        missing_fraction = np.minimum(between_variance / np.maximum(se**2, 1e-300), 1)
        pooled_df = effects.sample.variance.compute_pooled_df(np.array(np.inf), missing_fraction)
        df = np.minimum(df, pooled_df)
    differences = Estimates(estimates.values[first] - estimates.values[second], se, df)
    is_identical = np.abs(differences.values) <= ROUNDING_TOLERANCE * np.sqrt(variances)
    pvalues = np.where(is_identical, 1.0, differences.pvalues)
    return PairwiseDifferences(first, second, differences, pvalues)
