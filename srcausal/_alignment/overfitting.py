"""Corrects the estimates for having fitted the weights on the same rows.

The tilt removes the sample's differences between the sets, which are partly noise. So the sets
appear closer in the reweighted population than they are. The weights are ``exp(γ'Z)`` with
``γ = Σ_j η_j β_j``. With ``η`` held fixed, an infinitesimal jackknife estimates each set's bias::

    u      = Σ_j η_j IB_j       a row's influence on γ, where IB_j is its influence on β_j
    J_k    = ∂ψ_k / ∂γ          how its influence on set k's estimate changes with γ
    bias_k = Σ (b u)'(b J_k)    their covariance, by the design's variance rule
"""

import numpy as np

from .._inference.intervals import Estimates
from .._inference.variance import Influence
from .._numerics.arrays import Array
from .._sample.weightings import Weightings
from .projection import Projection


def estimate_overfitting_bias(projection: Projection, w: Weightings, eta: Array) -> Array:
    """Return each set's ``bias_k`` under the transfer weights ``w``."""
    return _compute_bias_terms(projection, w, _compute_gamma_influence(projection, eta)).sum(axis=1)


def correct_overfitting(projection: Projection, w: Weightings, eta: Array) -> Estimates:
    """Return ``t_k - bias_k``. Each row's term of the bias is subtracted from its ``b ψ_k``."""
    effects = projection.effects
    means = projection.effects.compute_means(w)
    bias_terms = _compute_bias_terms(projection, w, _compute_gamma_influence(projection, eta))

    def iter_influence() -> Influence:
        for rows, chunk_influence in effects.iter_influence(w, means):
            yield rows, chunk_influence[0] - bias_terms[:, rows]

    return effects.build_estimates(
        effects.contrast.compute_effect(means)[0] - bias_terms.sum(axis=1), iter_influence
    )


def _compute_gamma_influence(projection: Projection, eta: Array) -> Array:
    """Return ``b u`` as covariance weights, for each shared term but the constant: terms × rows."""
    effects = projection.effects
    variance = effects.sample.variance
    contrast = effects.contrast
    arm_coefficients = projection.arm_coefficients
    directions = np.eye(len(projection.basis))[1:]
    means = arm_coefficients[:, None, :, 0]
    influence = projection.iter_influence(directions, eta * contrast.compute_derivative(means))
    u = variance.compute_covariance_weights(influence)
    if contrast.scale.is_ratio:
        # The means at which the log ratio was linearised are estimates too.
        factors = (
            eta
            * contrast.compute_second_derivative(means)
            * arm_coefficients[..., 1:].swapaxes(1, 2)
        )
        for arm, arm_factors in enumerate(factors):
            mean_influence = effects.iter_mean_influence(effects.sample.unweighted, means, arm)
            u += variance.compute_covariance_weights(
                (rows, arm_factors @ chunk_influence[0]) for rows, chunk_influence in mean_influence
            )
    return u


def _compute_bias_terms(projection: Projection, w: Weightings, u: Array) -> Array:
    """Return each row's term ``(b u)'(b J_k)`` of the bias: sets × rows."""
    effects = projection.effects
    sample = effects.sample
    contrast = effects.contrast
    means = effects.compute_means(w)
    dw = _compute_weight_derivatives(projection, w)
    dm = effects.compute_averages(dw)  # ∂m_ak / ∂γ: arms × terms × sets
    dt = (contrast.compute_derivative(means) * dm).sum(axis=0)  # ∂t_k / ∂γ
    bias_terms = np.empty((means.shape[-1], sample.n))
    for rows, chunk_influence in effects.iter_influence(dw, means):  # ψ is linear in the weights
        np.einsum("pi,pki->ki", u[:, rows], chunk_influence, out=bias_terms[:, rows])
        if sample.target.contains_chunk(rows):
            # ψ is centred on the estimate, which changes with γ too.
            tilted_weights = (
                w.evaluate(rows) * effects.model.averaging_weights[rows] / sample.target.share
            )
            bias_terms[:, rows] -= (dt.T @ u[:, rows]) * tilted_weights
    if contrast.scale.is_ratio:  # the link's derivative changes with γ as well
        for arm, curvatures in enumerate(contrast.compute_second_derivative(means) * dm):
            for rows, chunk_influence in effects.iter_mean_influence(w, means, arm):
                bias_terms[:, rows] += (curvatures.T @ u[:, rows]) * chunk_influence[0]
    return bias_terms


def _compute_weight_derivatives(projection: Projection, w: Weightings) -> Weightings:
    """Return ``∂w / ∂γ = w (Z - P[w Z])``.

    The tilt holds the protected means fixed whatever γ is. So with protected terms, ``Z`` is
    replaced by its residual on them.
    """
    sample = projection.effects.sample
    basis = projection.basis
    protected = projection.protected
    target_rows = sample.target.rows
    tilted_weights = sample.target.weights * w.evaluate(target_rows)[0]
    weighted = (
        protected[:, target_rows] * tilted_weights
    )  # these terms have mean 0 under the weights
    cross = basis.compute_sums(weighted, target_rows)[:, 1:]
    protected_slopes = np.linalg.lstsq(weighted @ protected[:, target_rows].T, cross, rcond=1e-12)[
        0
    ].T
    centring = np.eye(len(basis))[1:]
    centring[:, 0] = -basis.compute_sums(tilted_weights, target_rows)[1:]
    centred = basis.to_weightings(centring)

    def evaluate_derivatives(rows: slice) -> Array:
        residuals = centred.evaluate(rows)
        if len(protected):
            residuals -= protected_slopes @ protected[:, rows]
        return residuals * w.evaluate(rows)

    return Weightings(centred.count, evaluate_derivatives)
