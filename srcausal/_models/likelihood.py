"""Maximum likelihood for logit and Poisson regression, by Newton's method.

Statsmodels' GLM fits one problem at a time, and stops or warns under separation. This module fits
a batch of bootstrap draws at once, and under separation it only takes a few more iterations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array, iter_chunks
from .._numerics.linalg import compute_weighted_grams

_MAX_LINEAR_PREDICTOR = 300  # keeps its exponential, and the square of that, finite
_DIVERGENCE_THRESHOLD = 100  # a linear predictor that no finite solution reaches


@dataclass(frozen=True)
class Family:
    """An exponential family with its canonical link."""

    name: str
    max_outcome: float  # the minimum is 0
    link: Callable[[Array], Array]
    inverse_link: Callable[[Array], Array]
    variance: Callable[[Array], Array]  # V(μ)
    cumulant: Callable[[Array, Array], Array]  # of the linear predictor and μ

    def compute_mean(self, predictor: Array) -> Array:
        """Return ``μ`` for the linear ``predictor``, which is clipped in place."""
        np.clip(predictor, -_MAX_LINEAR_PREDICTOR, _MAX_LINEAR_PREDICTOR, out=predictor)
        return self.inverse_link(predictor)


def _logit(mean: Array) -> Array:
    return np.log(mean / (1 - mean))


def _expit(predictor: Array) -> Array:
    return 1 / (1 + np.exp(-predictor))


def _compute_bernoulli_variance(mean: Array) -> Array:
    return mean * (1 - mean)


def _compute_bernoulli_cumulant(predictor: Array, mean: Array) -> Array:
    return predictor - np.log(mean)


def _compute_poisson_cumulant(predictor: Array, mean: Array) -> Array:
    return mean


FAMILIES = frozendict(
    logit=Family(
        "logit", 1, _logit, _expit, _compute_bernoulli_variance, _compute_bernoulli_cumulant
    ),
    poisson=Family("Poisson", np.inf, np.log, np.exp, np.asarray, _compute_poisson_cumulant),
)


class NewtonSolution(NamedTuple):
    """The solutions of a batch of problems, which lie along the first axis of each field."""

    coefficients: Array
    whitener: Array  # T, for which T'T is the inverse of the information Σ weight · V x x'
    last_step: Array  # rounding error, except along a direction of separation
    converged: Array  # false if there is no solution, as can happen with pseudo-observations


def maximize_likelihood(
    family: Family,
    design: Array,
    outcome: Array,
    weights: Array,
    start: Array,
    variance: float,
    tolerance: float = 1e-13,
    max_iterations: int = 200,
) -> NewtonSolution:
    """Regress ``outcome`` on an orthonormal ``design`` under each vector of ``weights``.

    A step that lowers the likelihood is halved. A problem has converged when its squared Newton
    decrement is below ``tolerance``, relative to a typical ``variance`` of the outcome. Under
    separation some coefficients are then still diverging, but the fitted means have converged.
    """
    problem_count = len(weights)
    column_count = len(design)
    coefficients = np.tile(start, (problem_count, 1))
    steps = np.zeros((problem_count, column_count))
    whiteners = np.zeros((problem_count, column_count, column_count))
    best_log_likelihood = np.full(problem_count, -np.inf)
    typical_gain = variance * weights.sum(axis=1).mean()
    active = np.arange(problem_count)
    for _ in range(max_iterations):
        active_weights = weights if len(active) == problem_count else weights[active]
        trial = coefficients[active] + steps[active]
        log_likelihood, gradient, information = _compute_likelihood_derivatives(
            family, design, outcome, active_weights, trial
        )
        is_improved = log_likelihood >= best_log_likelihood[active] - 1e-12 * (
            np.abs(best_log_likelihood[active]) + typical_gain
        )
        steps[active[~is_improved]] /= 2
        accepted = active[is_improved]
        coefficients[accepted] = trial[is_improved]
        best_log_likelihood[accepted] = log_likelihood[is_improved]
        eigenvalues, eigenvectors = np.linalg.eigh(information[is_improved])
        eigenvalues = np.maximum(eigenvalues, 1e-15 * np.maximum(eigenvalues[:, -1:], variance))
        whiteners[accepted] = eigenvectors.swapaxes(1, 2) / np.sqrt(eigenvalues)[..., None]
        whitened_gradient = np.einsum("bij,bj->bi", whiteners[accepted], gradient[is_improved])
        steps[accepted] = np.einsum("bij,bi->bj", whiteners[accepted], whitened_gradient)
        active = np.setdiff1d(
            active, accepted[(whitened_gradient**2).sum(axis=1) < tolerance * typical_gain]
        )
        if len(active) == 0:
            break
    return NewtonSolution(
        coefficients + steps, whiteners, steps, ~np.isin(np.arange(problem_count), active)
    )


def maximize_with_outcome_clipping(
    family: Family, design: Array, outcome: Array, weights: Array, start: Array, variance: float
) -> tuple[NewtonSolution, bool]:
    """Return `maximize_likelihood` of a single problem, and whether any outcome was replaced.

    Pseudo-observations can average below 0, or above 1, in rows that the covariates isolate. The
    linear predictor then diverges there. The outcome of those rows is set to 0, or 1, which makes
    this an ordinary case of separation.
    """
    original_outcome = outcome
    while True:
        solution = maximize_likelihood(family, design, outcome, weights[None], start, variance)
        if solution.converged[0]:
            break
        predictor = (solution.coefficients[0] - solution.last_step[0]) @ design
        clipped_outcome = np.where(
            np.abs(predictor) > _DIVERGENCE_THRESHOLD, predictor > 0, outcome
        )
        if np.array_equal(clipped_outcome, outcome):
            break
        outcome = clipped_outcome
    return solution, outcome is not original_outcome


def _compute_likelihood_derivatives(
    family: Family, design: Array, outcome: Array, weights: Array, coefficients: Array
) -> tuple[Array, Array, Array]:
    """Return the log likelihood, its gradient, and the information."""
    problem_count, column_count = coefficients.shape
    log_likelihood = np.zeros(problem_count)
    gradient = np.zeros((problem_count, column_count))
    information = np.zeros((problem_count, column_count, column_count))
    for rows in iter_chunks(0, len(outcome), 2 * problem_count + column_count):
        x = design[:, rows]
        y = outcome[rows]
        chunk_weights = weights[:, rows]
        predictor = coefficients @ x
        mean = family.compute_mean(predictor)
        log_likelihood += np.einsum(
            "bi,bi->b", chunk_weights, y * predictor - family.cumulant(predictor, mean)
        )
        gradient += (chunk_weights * (y - mean)) @ x.T
        information += compute_weighted_grams(x, chunk_weights * family.variance(mean))
    return log_likelihood, gradient, information
