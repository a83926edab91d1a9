"""The additive stage of the default learner: a spline basis, and penalised regressions on it.

Scikit-learn's ``RidgeCV`` gives the same fit, but makes the outcome learner 1.4 to 3.6 times
slower. SciPy's ``BSpline`` adds a fifth to the run time of a call.
"""

import numpy as np
from scipy.interpolate import BSpline
from sklearn.linear_model import LogisticRegression, RidgeCV

from ..._numerics.arrays import Array

_KNOTS = np.r_[0, 0, 0, np.linspace(0, 1, 5), 1, 1, 1]
_MIN_DISTINCT_VALUES = 6  # for a column to get a spline
_PENALTIES = np.logspace(-2, 3, 11)


class AdditiveBasis:
    """A linear term for each standardised column, and a spline in each continuous column's rank.

    A discrete column's coefficient may be estimated from a few rows, so the column is clipped at
    one range below its minimum and one range above its maximum.

    ``limit_extremes`` guards against extreme predictions in two more ways. It shrinks a discrete
    column to a range of 2, because a standardised dummy for a single row is about √n at that row,
    and would escape the penalty. It also clips a continuous column at its 5th and 95th percentiles.
    """

    def __init__(self, features: Array, limit_extremes: bool) -> None:
        quantiles = np.quantile(features, np.linspace(0, 1, 21), axis=0)
        self.quantiles = {
            column: unique_quantiles
            for column, column_quantiles in enumerate(quantiles.T)
            if len(unique_quantiles := np.unique(column_quantiles)) >= _MIN_DISTINCT_VALUES
        }
        continuous_columns = list(self.quantiles)
        ranges = np.ptp(features, axis=0)
        self.limits = np.array([quantiles[0] - ranges, quantiles[-1] + ranges])
        self.limits[:, continuous_columns] = [[-np.inf], [np.inf]]
        self.scales = np.ones(features.shape[1])
        if limit_extremes:
            self.limits[:, continuous_columns] = quantiles[[1, -2]][:, continuous_columns]
            self.scales = 2 / np.maximum(ranges, 2)
            self.scales[continuous_columns] = 1

    def __call__(self, features: Array) -> Array:
        linear_terms, ranks = self._compute_linear_terms_and_ranks(features)
        return np.vstack(
            [linear_terms.T, *(_SPLINES.T @ _compute_truncated_powers(rank) for rank in ranks)]
        ).T

    def multiply_coefficients(self, features: Array, coefficients: Array) -> Array:
        """Return ``self(features) @ coefficients``, without forming the basis."""
        linear_terms, ranks = self._compute_linear_terms_and_ranks(features)
        slopes, spline_coefficients = np.split(coefficients, [features.shape[1]])
        spline_terms = (
            _SPLINES @ column_coefficients @ _compute_truncated_powers(rank)
            for column_coefficients, rank in zip(
                spline_coefficients.reshape(-1, len(_SPLINES)), ranks, strict=True
            )
        )
        return linear_terms @ slopes + sum(spline_terms)

    def _compute_linear_terms_and_ranks(self, features: Array) -> tuple[Array, list[Array]]:
        features = np.clip(features, *self.limits)
        ranks = [
            np.interp(features[:, column], quantiles, np.linspace(0, 1, len(quantiles)))
            for column, quantiles in self.quantiles.items()
        ]
        return features * self.scales, ranks


def _compute_truncated_powers(ranks: Array) -> Array:
    """Return 1, r, r², r³ and ``max(r - knot, 0)³`` for each inner knot: 7 × ``len(ranks)``."""
    shifted = np.maximum(ranks - _KNOTS[3:-4, None], 0)
    return np.vstack([np.ones(len(ranks)), ranks, ranks * ranks, shifted * shifted * shifted])


def _compute_spline_coefficients() -> Array:
    """Return the cubic B-splines in the truncated power basis, which is several times faster to
    evaluate.

    They are scaled down, so that the ridge penalises a spline more than a linear term.
    """
    grid = np.linspace(0, 1, 33)
    values = 0.3 * BSpline.design_matrix(grid, _KNOTS, 3).toarray()
    return np.linalg.lstsq(_compute_truncated_powers(grid).T, values, rcond=None)[0]


_SPLINES = _compute_spline_coefficients()


def fit_logistic(basis: Array, target: Array, weights: Array | None) -> tuple[Array, float]:
    """Return the coefficients and intercept of a logistic regression with a ridge penalty of 1."""
    model = LogisticRegression(solver="newton-cholesky").fit(basis, target, weights)
    return model.coef_[0], model.intercept_[0]


def fit_ridge(basis: Array, target: Array, weights: Array | None) -> tuple[Array, float]:
    """Return the coefficients and intercept of a ridge regression, tuned by leave-one-out error.

    The result equals that of ``RidgeCV``. Evaluating all penalties at once is several times faster.
    """
    if basis.shape[1] >= len(basis):  # RidgeCV then decomposes the smaller matrix
        model = RidgeCV(_PENALTIES).fit(basis, target, weights)
        return model.coef_, model.intercept_
    weights = np.ones(len(target)) if weights is None else weights
    normalized_weights = weights / weights.sum()
    sqrt_weights = np.sqrt(weights)
    basis_means, target_mean = normalized_weights @ basis, normalized_weights @ target
    x, y = (basis - basis_means) * sqrt_weights[:, None], (target - target_mean) * sqrt_weights
    eigenvalues, eigenvectors = np.linalg.eigh(x.T @ x)
    components = x @ eigenvectors
    inverses = 1 / (eigenvalues + _PENALTIES[:, None])  # penalties × components
    component_coefficients = inverses * (y @ components)
    leverages = normalized_weights + inverses @ components.T**2  # penalties × rows
    loo_residuals = (y - component_coefficients @ components.T) / (1 - leverages)
    coefficients = eigenvectors @ component_coefficients[np.argmin((loo_residuals**2).sum(axis=1))]
    return coefficients, target_mean - basis_means @ coefficients
