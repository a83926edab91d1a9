"""The agreement test, whose null hypothesis is that all adjustment sets have the same estimand."""

from typing import NamedTuple

import numpy as np
lazy from scipy.linalg.lapack import dpstrf
lazy from scipy.special import chdtrc, fdtrc

from .._numerics.arrays import Array

_VARIANCE_TOLERANCE = 1e-13  # a variance below this share of the total is rounding error


class Agreement(NamedTuple):
    """The result of the Wald test that all sets have the same estimand."""

    statistic: float
    df: int
    pvalue: float


def run_agreement_test(values: Array, covariance: Array, design_df: float) -> Agreement:
    """Test that the estimates ``values`` are equal, by the Wald statistic ``d' cov(d)⁺ d``.

    ``d`` holds their deviations from their mean. The reference distribution is chi-square on the
    rank of ``cov(d)``, or Hotelling's F if ``design_df`` is finite.
    """
    deviation_covariance = covariance - covariance.mean(axis=0)
    deviation_covariance -= deviation_covariance.mean(axis=1, keepdims=True)
    tolerance = _VARIANCE_TOLERANCE * float(np.trace(covariance))
    cholesky_factor = _compute_pivoted_cholesky(deviation_covariance, tolerance / 1e4)
    variances, eigenvectors = np.linalg.eigh(cholesky_factor.T @ cholesky_factor)
    is_nonzero = variances > tolerance
    rank = int(is_nonzero.sum())
    if rank == 0:
        return Agreement(0.0, 0, 1.0)
    deviations = (values - values.mean()) @ cholesky_factor @ eigenvectors[:, is_nonzero]
    statistic = float(np.sum((deviations / variances[is_nonzero]) ** 2))
    if np.isinf(design_df):
        return Agreement(statistic, rank, float(chdtrc(rank, statistic)))
    denominator_df = max(design_df + 1 - rank, 1)
    f_statistic = statistic * denominator_df / (rank * design_df)
    return Agreement(statistic, rank, float(fdtrc(rank, denominator_df, f_statistic)))


def _compute_pivoted_cholesky(covariance: Array, tolerance: float) -> Array:
    """Return ``L`` with ``L L' = covariance``, stopping at pivots below ``tolerance``.

    With thousands of sets, ``L`` has far fewer columns than rows, which saves time. ``covariance``
    may be overwritten.
    """
    factor, pivots, rank, _ = dpstrf(covariance.T, tolerance, lower=True, overwrite_a=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]
