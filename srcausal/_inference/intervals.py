"""Confidence intervals and p-values, for single estimates and for the hull of several."""

from dataclasses import dataclass
from typing import Any

import numpy as np
lazy from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._numerics.arrays import Array


@dataclass(frozen=True)
class Estimates:
    """Point estimates, each with its standard error and degrees of freedom.

    Usually there is one for each adjustment set. Their *hull* runs from the lowest confidence limit
    to the highest, so it covers the true effect whenever any one of the intervals does.
    """

    values: Array
    se: Array
    df: Array  # of the t distribution; infinite for the normal distribution
    missing_information: Array | float = 0.0  # the share of the variance due to imputation

    def __getitem__(self, index: Any) -> Estimates:
        missing_information = np.broadcast_to(self.missing_information, self.values.shape)
        return Estimates(
            self.values[index], self.se[index], self.df[index], missing_information[index]
        )

    def compute_intervals(self, alpha: float) -> tuple[Array, Array]:
        """Return the lower and the upper confidence limits at level ``1 - alpha``."""
        margin = compute_critical_value(alpha / 2, self.df) * self.se
        return self.values - margin, self.values + margin

    def compute_hull(self, alpha: float) -> tuple[float, float]:
        """Return the limits of the convex hull of the intervals at level ``1 - alpha``."""
        lower, upper = self.compute_intervals(alpha)
        return float(lower.min()), float(upper.max())

    def compute_hull_width(self, alpha: float = 0.05) -> float:
        """Return the width of the convex hull of the intervals at level ``1 - alpha``."""
        lower, upper = self.compute_hull(alpha)
        return upper - lower

    @property
    def t_statistics(self) -> Array:
        """The t statistics for the hypothesis of no effect."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.se

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values for the hypothesis of no effect."""
        negative_t = -np.abs(self.t_statistics)
        return 2 * np.where(np.isinf(self.df), ndtr(negative_t), stdtr(self.df, negative_t))

    @property
    def hull_pvalue(self) -> float:
        """The smallest ``alpha`` at which the hull excludes zero."""
        has_same_sign = (self.values > 0).all() or (self.values < 0).all()
        return float(self.pvalues.max()) if has_same_sign else 1.0


def compute_critical_value(tail: float | Array, df: Array) -> Array:
    """Return the t quantile on ``df`` degrees of freedom with upper tail probability ``tail``."""
    if df.size and df.min() == df.max():  # compute one quantile for possibly thousands of sets
        df = df.flat[0]
    return -np.where(np.isinf(df), ndtri(tail), stdtrit(df, tail))
