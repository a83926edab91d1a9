"""The propensity index: the direction in a set's columns along which the arms differ the most.

A nonlinearity along it biases an estimate more than any other, and no term in one or two covariates
finds it. See Hahn, Murray and Carvalho (2020). It is a function of the set's own variables, so a
valid set stays valid.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
lazy from scipy.special import chdtrc

from .._models.likelihood import FAMILIES, maximize_likelihood
from .._numerics.arrays import Array
from .._numerics.linalg import (
    compute_norms,
    compute_triangular_factor,
    find_independent_columns,
    solve_least_squares,
)

#: The log odds of a propensity of 0.999. The search is offered the index both as it is and clipped
#: here, so that the outcome decides whether a curve keeps growing or levels off.
CLIP_LIMIT = 6.9
_ALPHA = 0.01  # for a term to stay in the index
_LABEL_SMOOTHING = 1e-4  # keeps the logit's coefficients finite under separation
_DECIMALS = 6  # so that rounding error cannot put equal rows on either side of a threshold


class PropensityIndex(NamedTuple):
    """The log odds of a level, or the fitted value of a continuous treatment."""

    intercept: float
    slopes: Array  # of the set's columns, and then of its added terms

    def evaluate(self, predictors: Iterable[Array]) -> Array:
        """Return the index, given the values of the columns that `slopes` multiplies."""
        terms = (slope * values for slope, values in zip(self.slopes, predictors, strict=True))
        index = self.intercept + np.asarray(sum(terms))
        return np.round(index, _DECIMALS)


def fit_propensity_index(
    predictors: Array, blocks: Array, treatment: Array, weights: Array, is_binary: bool
) -> PropensityIndex:
    """Regress ``treatment`` on ``predictors`` × rows, by logit if it ``is_binary``.

    ``blocks`` numbers the term of each predictor. A term that does not predict the treatment is
    dropped, since its noise would blur the index. ``weights`` sum to the effective sample size.
    """
    means = np.average(predictors, axis=1, weights=weights)
    centered = predictors - means[:, None]
    columns, coefficients, covariance = _fit_treatment_model(
        centered, treatment, weights, is_binary
    )
    is_kept = _eliminate_blocks(coefficients[1:], covariance[1:, 1:], blocks[columns])
    if not is_kept.all():
        kept = columns[is_kept]
        columns, coefficients, _ = _fit_treatment_model(
            centered[kept], treatment, weights, is_binary
        )
        columns = kept[columns]
    slopes = np.zeros(len(predictors))
    slopes[columns] = coefficients[1:]
    return PropensityIndex(coefficients[0] - slopes @ means, slopes)


def _fit_treatment_model(
    predictors: Array, treatment: Array, weights: Array, is_binary: bool
) -> tuple[Array, Array, Array]:
    """Return the independent ``predictors``, and their coefficients and covariance.

    The intercept comes first in both. A continuous treatment is scaled to a residual of 1.
    """
    mean = np.average(treatment, weights=weights)
    variables = np.vstack([np.ones(len(weights)), predictors, treatment - mean])
    factor = compute_triangular_factor(variables, weights)
    columns = list(range(len(predictors) + 1))
    columns = find_independent_columns(factor, columns, np.full(len(variables), 1e-7))
    coefficients, whitener = solve_least_squares(factor, columns)
    if is_binary:
        family, design = FAMILIES["logit"], whitener @ variables[columns]
        labels = np.clip(treatment, _LABEL_SMOOTHING, 1 - _LABEL_SMOOTHING)
        start, variance = family.link(mean) * (design @ weights), float(family.variance(mean))
        solution = maximize_likelihood(
            family, design, labels, weights[None], start, variance, 1e-6, 30
        )
        coefficients, whitener = (
            solution.coefficients[0] @ whitener,
            solution.whitener[0] @ whitener,
        )
    else:
        residuals = factor[:, -1] - factor[:, columns] @ coefficients
        coefficients *= np.sqrt(weights.sum()) / compute_norms(residuals)
    return np.array(columns[1:], dtype=int) - 1, coefficients, whitener.T @ whitener


def _eliminate_blocks(coefficients: Array, covariance: Array, blocks: Array) -> Array:
    """Mark the ``coefficients`` that backward elimination of ``blocks`` keeps, by Wald's test."""
    sd = np.sqrt(np.diag(covariance))
    z, correlation = coefficients / sd, covariance / sd / sd[:, None]
    pending = {block: np.flatnonzero(blocks == block) for block in np.unique(blocks).tolist()}

    def compute_statistic(members: Array) -> float:
        if len(members) == 1:
            return float(z[members[0]] ** 2 / correlation[members[0], members[0]])
        return float(
            z[members] @ np.linalg.solve(correlation[np.ix_(members, members)], z[members])
        )

    while pending:
        statistics = list(map(compute_statistic, pending.values()))
        pvalues = chdtrc(list(map(len, pending.values())), statistics)
        if pvalues.max() < _ALPHA:
            break
        members = pending.pop(list(pending)[np.argmax(pvalues)])
        slopes = np.linalg.solve(correlation[np.ix_(members, members)], correlation[members]).T
        z, correlation = z - slopes @ z[members], correlation - slopes @ correlation[members]
    return np.isin(blocks, list(pending))
