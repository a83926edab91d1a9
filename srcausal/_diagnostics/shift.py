"""The paper's two bounds on the shift in the average effect that reweighting causes."""

import numpy as np

from .._alignment.projection import Projection
from .._numerics.arrays import Array


def compute_global_bound(projection: Projection, weights: Array) -> float:
    """Return ``σ √(2 kl)``, where σ is the largest standard deviation of any set's ``M_k``."""
    largest_sd = np.linalg.norm(projection.coefficients[:, 1:], axis=1).max()
    return float(largest_sd * np.sqrt(2 * projection.effects.sample.target.compute_kl(weights)))


def compute_local_bounds(projection: Projection, weights: Array) -> Array:
    """Return ``(P[w g] - P[g])' var(g)⁺ cov(g, M_j)``, the shift to first order if set j is valid.

    Under exact alignment ``P[w g] = 0``, which gives the paper's formula. This form also holds
    under partial alignment.
    """
    target = projection.effects.sample.target
    differences = projection.contrasts @ projection.coefficients
    differences[:, 0] = 0  # this centres them, as the other terms of Z have mean 0
    centred = projection.build_constraints(differences)[:, target.rows]
    weighted = centred * target.weights
    change_in_means = weighted @ (weights[target.rows] - 1)
    direction = np.linalg.lstsq(weighted @ centred.T, change_in_means, rcond=1e-12)[0]
    basis_sums = projection.basis.compute_sums(direction @ weighted, target.rows)
    return projection.coefficients @ basis_sums
