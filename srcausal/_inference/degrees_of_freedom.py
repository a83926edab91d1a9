"""Each estimate's effective degrees of freedom, from its effective units and its skewness.

An estimate is ``Σ ω y``, for implied weights ``ω``. If a few units hold most of that weight, its
standard error is itself uncertain. If the outcome is skewed, the estimate and its standard error
are correlated. In both cases the t statistic has heavier tails than the normal distribution::

    γ_g    = Σ ω² over unit g
    G*     = (Σ γ)² / Σ γ²                     the effective units
    s      = skew(r) · Σ ω³ / (Σ ω²)^(3/2)     the estimate's skewness
    1 / df = 1 / (G* - 1) + min(s², 0.25)

The effective units are those of Carter, Schnepel and Steigerwald. The second term is the two-sided
Edgeworth correction for a Studentised mean, written as degrees of freedom. Its cap is empirical.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Array, iter_chunks
from .sampling import SamplingDesign
from .variance import add_to_cluster_totals

MIN_EFFECTIVE_UNITS = 3  # with fewer effective units, no interval is reliable
SEVERE_SKEWNESS = 0.5  # above this, the degrees of freedom do not fully correct for skewness

_MAX_SQUARED_SKEWNESS = SEVERE_SKEWNESS**2


@dataclass(frozen=True)
class EffectiveSample:
    """The effective sample size and skewness, with one value for each estimate."""

    bias_scale: Array  # σ ν, which scales the bound on the bias from an unmeasured confounder
    effective_units: Array  # G*
    skewness: Array  # s
    rare_event_variance: Array | float = 0.0  # what the sandwich omits if events are few

    def with_residual_moments(self, variance: Array, skewness: Array) -> EffectiveSample:
        """Return a copy rescaled from unit residual moments to ``variance`` and ``skewness``."""
        bias_scale = self.bias_scale * np.sqrt(variance)
        return replace(self, bias_scale=bias_scale, skewness=self.skewness * skewness)

    def compute_df(self, design_df: Array | float) -> Array:
        """Return the effective degrees of freedom, clipped to the range from 1 to ``design_df``."""
        skewness_term = np.minimum(self.skewness**2, _MAX_SQUARED_SKEWNESS)
        inverse_df = 1 / np.maximum(self.effective_units - 1, 1) + skewness_term
        return np.maximum(np.minimum(1 / inverse_df, design_df), 1)


def compute_effective_sample(
    implied_weights: Iterable[tuple[slice, Array]],
    set_count: int,
    sampling: SamplingDesign,
    max_effective_units: float,
) -> EffectiveSample:
    """Compute ``G*`` and ``s`` for every set, from chunks of ``implied_weights``: sets × rows.

    The same pass gives ``σ ν``, where ``σ² = P[r²]`` and ``ν² = Σ ω² / b``. ``G*`` is capped at
    ``max_effective_units``, the number that any replicate weights imply. The residuals are assumed
    to have variance 1 and skewness 1, so the result does not depend on the outcome.
    """
    clusters = sampling.clusters
    square_sums, cube_sums, fourth_power_sums = np.zeros((3, set_count))  # Σ ω², Σ ω³ and Σ ω⁴
    nu_squared = np.zeros(set_count)
    gammas = np.zeros((set_count, 0 if clusters is None else sampling.unit_count))
    for rows, omega in implied_weights:
        squares = omega * omega
        square_sums += squares.sum(axis=1)
        nu_squared += squares @ (1 / sampling.weights[rows])
        cube_sums += np.einsum("ki,ki->k", squares, omega)
        if clusters is None:
            fourth_power_sums += np.einsum("ki,ki->k", squares, squares)
        else:
            add_to_cluster_totals(gammas, squares, clusters[rows])
    bias_scale = np.sqrt(nu_squared)
    effective_units = square_sums**2 / (
        fourth_power_sums if clusters is None else (gammas**2).sum(axis=1)
    )
    # G* and s refer to one imputed data set, and not to the stack.
    imputation_share = sampling.average_over_imputations(1)
    skewness = cube_sums / square_sums**1.5 / imputation_share**0.5
    return EffectiveSample(
        bias_scale, np.minimum(effective_units * imputation_share, max_effective_units), skewness
    )


def compute_skewness(values: Array, weights: Array) -> Array:
    """Return the weighted skewness of ``values`` (variables × rows), or 0 for a constant."""
    total_weight = weights.sum()
    means = values @ weights / total_weight
    square_sums, cube_sums = np.zeros((2, len(values)))
    for rows in iter_chunks(0, len(weights), 3 * len(values)):
        centered = values[:, rows] - means[:, None]
        powers = centered * centered
        square_sums += powers @ weights[rows]
        powers *= centered
        cube_sums += powers @ weights[rows]
    return (
        cube_sums
        / total_weight
        / np.maximum((square_sums / total_weight) ** 1.5, np.finfo(float).tiny)
    )
