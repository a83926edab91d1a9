"""The projection of each set's effect on the shared terms, from which the weights are built."""

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
lazy from scipy.interpolate import BSpline

from .._inference.variance import Influence
from .._models.effects import Effects
from .._numerics.arrays import Array, weighted_quantiles
from .._numerics.table import Table
from .._sample.sample import INTERCEPT, OUTCOME, Sample
from .._sample.target import Target
from .._sample.weightings import Basis
from .tilt import ZERO_TOLERANCE

_MIN_CONTINUOUS_VALUES = 11  # distinct values for a column to be treated as continuous


@dataclass(frozen=True)
class Projection:
    """``M_k = β_k'Z``: the regression of set k's effect on the shared terms ``Z``, in the target.

    ``Z`` is orthonormal over the target, so ``β_k = (T_1k(Z) - T_0k(Z)) / P[h]``. Its first term
    is the constant 1, so the first coefficient is the set's effect in the original population.
    """

    effects: Effects
    basis: Basis  # Z
    protected: Array  # the protected terms f - P[f], made orthonormal: terms × rows
    residual_scale: float  # see `Effects.residual_scale`

    @cached_property
    def arm_coefficients(self) -> Array:
        """``T_ak(Z) / P[h]``, the projection of each arm's predictions: arms × sets × terms."""
        term_weightings = self.basis.to_weightings(np.eye(len(self.basis)))
        return self.effects.compute_averages(term_weightings).swapaxes(1, 2)

    @cached_property
    def coefficients(self) -> Array:
        """``β``, as sets × terms. A log ratio is first linearised at the original means."""
        contrast = self.effects.contrast
        means = self.arm_coefficients[..., 0]
        derivatives = contrast.compute_derivative(means)[..., None]
        coefficients = (derivatives * self.arm_coefficients).sum(axis=0)
        coefficients[:, 0] = contrast.compute_effect(means)
        return coefficients

    @property
    def deviations(self) -> Array:
        """The coefficients of ``D_k = M_k - mean_j M_j``, each set's deviation from the mean."""
        return self.coefficients - self.coefficients.mean(axis=0)

    @cached_property
    def contrasts(self) -> Array:
        """The matrix ``A`` for which ``A M`` is an orthonormal basis of the sets' differences."""
        left_vectors, singular_values, _ = np.linalg.svd(self.deviations, full_matrices=False)
        is_nonzero = singular_values > ZERO_TOLERANCE * max(self.residual_scale, singular_values[0])
        contrasts = left_vectors[:, is_nonzero].T / singular_values[is_nonzero, None]
        return contrasts - contrasts.mean(axis=1, keepdims=True)

    def build_constraints(self, coefficients: Array) -> Array:
        """Return a tilt's constraints: ``coefficients @ Z``, then the protected terms."""
        columns = self.basis.evaluate(coefficients)
        return np.vstack([columns, self.protected]) if len(self.protected) else columns

    def iter_influence(self, directions: Array, factors: Array) -> Influence:
        """Yield ``b ψ`` of ``Σ_a Σ_k factor_ak · direction'β_ak``: directions × rows.

        ``β_ak`` are the `arm_coefficients`. A row's influence on them is its influence on
        ``T_ak(Z)``, minus ``h Z M_ak``, over ``P[h]``. ``directions`` is directions × terms, and
        ``factors`` broadcasts to arms × directions × sets.
        """
        model = self.effects.model
        v = self.basis.to_weightings(directions)
        sample = model.sample
        factors = factors / sample.target.share
        projected = self.basis.to_weightings((factors @ self.arm_coefficients).sum(axis=0))
        for rows, set_influence in model.iter_influence(v, factors, centers=np.zeros((1, 1))):
            influence = set_influence.sum(axis=1)
            if sample.target.contains_chunk(rows):
                influence -= (
                    v.evaluate(rows) * projected.evaluate(rows) * model.averaging_weights[rows]
                )
            yield rows, influence


def build_spline_basis(
    sample: Sample, columns: list[int], numeric_columns: Container[int]
) -> Basis:
    """Return AIPW's default ``Z``, in which a cubic spline replaces each continuous column.

    Only those ``columns`` that are in ``numeric_columns`` may be replaced.
    """
    variables = [sample.table[INTERCEPT]]
    target = sample.target
    for column in sample.find_independent_columns(columns)[1:]:
        values = sample.table[column]
        is_continuous = (
            column in numeric_columns
            and len(np.unique(values[target.rows])) >= _MIN_CONTINUOUS_VALUES
        )
        variables.extend(_evaluate_cubic_spline(values, target) if is_continuous else [values])
    table = Table(np.array(variables), sample.table[[OUTCOME]])
    spline_sample = replace(sample, table=table, offsets=np.zeros(len(table)))
    return spline_sample.build_basis(range(1, len(variables)))


def _evaluate_cubic_spline(values: Array, target: Target) -> Array:
    """Return ``bs(x, df=4)`` with its knot at the target's median, constant beyond its range."""
    target_values = values[target.rows]
    scaled = np.clip((values - target_values.min()) / np.ptp(target_values), 0, 1)
    median_bounds = weighted_quantiles(
        scaled[target.rows], target.weights, [0.5 - 1e-9, 0.5 + 1e-9]
    )
    median = median_bounds.mean()
    knots = [0.0] * 4 + ([median] if 0 < median < 1 else []) + [1.0] * 4
    return BSpline(knots, np.eye(len(knots) - 4), 3)(scaled).T[1:]
