"""Gelbach's decomposition for the additive regression, with fixed effects as terms.

Regress the outcome on the union of the two sets, which is the *long* regression. Let ``H`` be one
term's component of its fitted values, and let ``ω_s`` be the implied weights of set s. The term's
contribution to the difference between the sets' coefficients is ``(ω_1 - ω_2)'H``.

``H`` is linear in the outcome, so a contribution can also be written ``q'y``. These implied weights
``q`` of the contribution give the component of its influence that comes from the long regression.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from ..._inference.variance import Influence
from ..._numerics.arrays import Array
from ..._sample.sample import OUTCOME, Sample
from ...errors import DataError
from .fixed_effects import drop_redundant_fixed_effects, solve_sparse
from .regression import AdditiveRegression

type ColumnsAndFixedEffects = tuple[list[int], list[int]]
#: Fits the regression on some columns and fixed effects. Returns None if it is not estimable.
type RegressionFitter = Callable[[list[int], list[int]], AdditiveRegression | None]


def fit_long_regression(
    fit_regression: RegressionFitter, columns: list[list[int]], absorbed: list[int]
) -> AdditiveRegression:
    """Regress on the union of both sets' ``columns``, and on the fixed effects ``absorbed``.

    The shared columns come first, so that they are never dropped as collinear.
    """
    first_columns, second_columns = map(set, columns)
    long_fit = fit_regression(
        sorted(first_columns & second_columns) + sorted(first_columns ^ second_columns), absorbed
    )
    if long_fit is None:
        raise DataError(
            "The treatment is collinear with the union of the two sets' terms, so their difference "
            "cannot be decomposed. Compare each with a set of the terms that they have in common."
        )
    return long_fit


class AdditiveDecomposition:
    """The contribution of each of ``terms``, which are the terms that only one of ``sets`` has.

    ``weight_difference`` is ``ω_1 - ω_2`` for the effect of ``arm``. A fixed effect has no columns.
    """

    def __init__(
        self,
        sample: Sample,
        fit_regression: RegressionFitter,
        sets: Sequence[ColumnsAndFixedEffects],
        weight_difference: Array,
        terms: Mapping[str, list[int]],
        fixed_effect_names: list[str],
        arm: int,
    ) -> None:
        self._loadings = sample.treatment.get_loadings(arm)
        self._sample = sample
        self._fit_regression = fit_regression
        self._sets = sets
        self._weight_difference = weight_difference
        first_absorbed, second_absorbed = (set(absorbed) for _, absorbed in sets)
        all_absorbed = [
            *sorted(first_absorbed & second_absorbed),
            *sorted(first_absorbed ^ second_absorbed),
        ]
        self._absorbed = drop_redundant_fixed_effects(sample.fixed_effects, all_absorbed)
        self._long_regression = long_fit = fit_long_regression(
            fit_regression, [columns for columns, _ in sets], self._absorbed
        )
        self._covariates = sample.table[long_fit.columns]
        self.labels = list(terms)
        # Which of the long regression's covariates belong to each term: terms × covariates.
        self._term_mask = np.array(
            [np.isin(long_fit.columns, columns) for columns in terms.values()]
        )
        self._slopes = long_fit.coefficients[: len(long_fit.columns)]
        self._fitted_components = (self._term_mask * self._slopes) @ self._covariates  # H
        # The fixed effects that only one set has, and their indices among the terms.
        self._differing_fixed_effects = [
            effect for effect in self._absorbed if effect in first_absorbed ^ second_absorbed
        ]
        self._fixed_effect_indices = [
            self.labels.index(fixed_effect_names[effect])
            for effect in self._differing_fixed_effects
        ]
        if self._fixed_effect_weights is None:
            self._merge_fixed_effects()
        if self._differing_fixed_effects:
            self._split_fixed_effects()
        self.contributions = self._fitted_components @ weight_difference

    def iter_influence(self) -> Influence:
        """Yield ``b ψ``, from the long regression and from each set's short one: terms × rows."""
        long_fit = self._long_regression
        influence = self._compute_contribution_weights() * long_fit.correct_residuals(
            long_fit.residuals
        )
        for sign, (columns, absorbed) in zip((1, -1), self._sets, strict=True):
            if set(absorbed) == set(self._absorbed):  # its columns are demeaned already
                short_fit = long_fit.data.regress_outcome(columns)
            else:
                short_fit = self._fit_regression(columns, absorbed)
            assert short_fit is not None
            residuals = short_fit.residualize_variables(self._fitted_components)
            residuals = np.array(list(map(short_fit.correct_residuals, residuals)))
            influence += sign * (self._loadings @ short_fit.implied_weights) * residuals
        return self._sample.split_by_arm(influence)

    def _compute_contribution_weights(self) -> Array:
        """Return ``q`` for every term: terms × rows."""
        long_fit = self._long_regression
        imbalances = self._covariates @ self._weight_difference
        padding = [(0, 0), (0, len(long_fit.effects))]
        weights = long_fit.compute_contrast_weights(np.pad(self._term_mask * imbalances, padding))
        if self._fixed_effect_indices:
            design = np.vstack([self._covariates, self._sample.treatment.columns])
            for index, effect_weights in zip(
                self._fixed_effect_indices, self._fixed_effect_weights or [], strict=False
            ):
                weights[index] = effect_weights - long_fit.compute_contrast_weights(
                    design @ effect_weights
                )
            weights[self._fixed_effect_indices[-1]] = self._weight_difference - weights.sum(axis=0)
        return weights

    def _split_fixed_effects(self) -> None:
        """Compute the component ``H`` of the fitted values for each fixed effect that only one set
        has.

        The last one takes the remainder. That includes the shared fixed effects, which contribute
        nothing, because ``ω_1`` and ``ω_2`` both sum to zero within their levels.
        """
        sample = self._sample
        long_fit = self._long_regression
        remainder = (
            sample.table[OUTCOME] - long_fit.effects @ sample.treatment.columns - long_fit.residuals
        )
        remainder -= self._slopes @ self._covariates
        if len(self._fixed_effect_indices) > 1:
            dummies, scales, level_slices = self._dummies
            coefficients = (
                solve_sparse(dummies, remainder * np.sqrt(sample.sampling_weights)) * scales
            )
            for index, effect in zip(
                self._fixed_effect_indices[:-1], self._differing_fixed_effects, strict=False
            ):
                level_effects = coefficients[level_slices[effect]]
                self._fitted_components[index] = level_effects[sample.fixed_effects[effect]]
                remainder -= self._fitted_components[index]
        self._fitted_components[self._fixed_effect_indices[-1]] = remainder

    def _merge_fixed_effects(self) -> None:
        """Merge fixed effects that overlap, such as fe(state:year) and fe(trade:year)."""
        merged_index, *removed_indices = self._fixed_effect_indices = sorted(
            self._fixed_effect_indices
        )
        self.labels[merged_index] = " + ".join(
            self.labels[index] for index in self._fixed_effect_indices
        )
        self.labels = [
            label for index, label in enumerate(self.labels) if index not in removed_indices
        ]
        self._term_mask = np.delete(self._term_mask, removed_indices, axis=0)
        self._fitted_components = np.delete(self._fitted_components, removed_indices, axis=0)
        self._fixed_effect_indices = [merged_index]

    @cached_property
    def _fixed_effect_weights(self) -> list[Array] | None:
        """``q`` of each differing fixed effect but the last, as if there were no covariates.

        None means that no such ``q`` exists, so their components are not separately identified.
        """
        sample = self._sample
        weights = []
        sqrt_weights = np.sqrt(sample.sampling_weights)
        tolerance = 1e-7 * np.linalg.norm(self._weight_difference / sqrt_weights)
        for effect in self._differing_fixed_effects[:-1]:
            # q has the totals of ω_1 - ω_2 in this effect's levels, and totals of 0 in all others.
            dummies, scales, level_slices = self._dummies
            totals = np.zeros(len(scales))
            totals[level_slices[effect]] = np.bincount(
                sample.fixed_effects[effect], self._weight_difference
            )
            solution = solve_sparse(dummies.T, totals * scales)
            if np.linalg.norm(dummies.T @ solution - totals * scales) >= tolerance:
                return None
            weights.append(solution * sqrt_weights)
        return weights

    @cached_property
    def _dummies(self) -> tuple[Any, Array, dict[int, slice]]:
        """The long regression's dummies, their scales, and each fixed effect's slice."""
        dummies, scales = self._long_regression.data.fixed_effects.dummies
        boundaries = np.cumsum([0, *map(len, scales)])
        level_slices = dict(zip(self._absorbed, starmap(slice, pairwise(boundaries)), strict=True))
        return dummies, np.concatenate(scales), level_slices
