"""Exact alignment of regressions: the paper's linear estimator, and its influence values.

The constraints ``g`` are the differences between the sets' projections ``M_k``, and then the
protected terms. The tilt gives them mean 0, so every set has the same ``t = P[w M_k]``.
"""

from dataclasses import dataclass

import numpy as np

from .._inference.intervals import Estimates
from .._numerics.arrays import Array, iter_chunks
from .projection import Projection
from .tilt import calibrate_weights


@dataclass(frozen=True)
class ExactAlignment:
    """The population in which all sets agree, and the effect in it."""

    estimate: Estimates  # of length 1
    influence: Array  # its b ψ
    weights: Array  # the transfer weights w
    set_multipliers: Array  # η, for which log w is Σ η_k M_k, up to protected terms and a constant


def align_regressions(projection: Projection) -> ExactAlignment | None:
    """Align the sets of ``projection`` exactly, or return None if that is infeasible.

    Where the paper uses the first set's ``M_1``, this uses the mean ``M`` of all the sets. The
    result is the same, because the two differ by a linear combination of the constraints.
    """
    sample = projection.effects.sample
    contrasts = projection.contrasts
    if len(contrasts) >= len(projection.basis):
        return None  # the differences then span the constant 1, which no weights average to 0
    target = sample.target
    constraints = projection.build_constraints(contrasts @ projection.coefficients)
    tilt = calibrate_weights(constraints[:, target.rows], target.weights)
    if tilt is None:
        return None
    w = tilt.compute_weights(constraints)
    eta = tilt.multipliers[: len(contrasts)] @ contrasts
    tilted_weights = target.compute_tilted_weights(w)
    projected = projection.basis.evaluate(projection.coefficients.mean(axis=0), target.rows)
    effect = tilted_weights @ projected
    centred = projected - effect
    influence = _compute_influence(
        projection, constraints[:, target.rows], centred, tilted_weights, eta
    )
    estimate = sample.variance.build_estimates(
        np.array([effect]), lambda: sample.split_by_arm(influence[None]), sample.variance.df
    )
    return ExactAlignment(estimate, influence, w, eta)


def _compute_influence(
    projection: Projection, constraints: Array, centred: Array, tilted_weights: Array, eta: Array
) -> Array:
    """Return ``b ψ``, given ``g``, ``M - t`` and ``b w`` at the target's rows.

    With ``φ = M - t - g'ν``, a row acts on the estimate in three ways::

        ψ = w φ                                           as one of the rows that are averaged
          + (f - P[f])'ν_f                                through the protected means
          + Σ_k IB_k'(η_k P[w φ Z] + (1/K - c_k) P[w Z])  through each projection's β_k

    ``IB_k`` is its influence on ``β_k``, and ``c_k`` is the coefficient of ``M_k`` in ``g'ν``.
    """
    sample = projection.effects.sample
    basis = projection.basis
    contrasts = projection.contrasts
    target = sample.target
    difference_count = len(contrasts)
    nu = compute_constraint_slopes(constraints, centred, tilted_weights)
    weighted_phi = tilted_weights * (centred - nu @ constraints)
    influence = np.zeros(sample.n)
    influence[target.rows] = weighted_phi
    if len(projection.protected):
        protected_influence = nu[difference_count:] @ constraints[difference_count:]
        influence[target.rows] += target.weights * protected_influence
    influence *= projection.effects.model.averaging_weights / sample.sampling_weights

    directions = np.array(
        [basis.compute_sums(weights, target.rows) for weights in (tilted_weights, weighted_phi)]
    )
    factors = np.array([1 / len(eta) - nu[:difference_count] @ contrasts, eta])
    signs = projection.effects.contrast.signs[..., None]
    for rows, chunk_influence in projection.iter_influence(directions, signs * factors):
        influence[rows] += chunk_influence.sum(axis=0)
    return influence


def compute_constraint_slopes(constraints: Array, centred: Array, tilted_weights: Array) -> Array:
    """Return the paper's ``ν = P[w g g']⁺ P[w g (M - t)]``, for constraints on a scale of 1."""
    gram, cross = build_normal_equations(constraints, centred, tilted_weights)
    return np.linalg.lstsq(gram, cross, rcond=1e-13)[0]


def build_normal_equations(
    constraints: Array, centred: Array, weights: Array
) -> tuple[Array, Array]:
    """Return ``Σ weight · g g'`` and ``Σ weight · g (M - t)``."""
    gram = np.zeros((len(constraints),) * 2)
    cross = np.zeros(len(constraints))
    for rows in iter_chunks(0, len(weights), 2 * len(constraints)):
        weighted = constraints[:, rows] * weights[rows]
        gram += weighted @ constraints[:, rows].T
        cross += weighted @ centred[rows]
    return gram, cross
