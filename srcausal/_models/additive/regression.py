"""One additive regression, computed by the Frisch-Waugh theorem.

The fixed effects are first partialled out of every variable. Least squares on the demeaned
variables gives the same coefficients and residuals as least squares with a dummy for every level.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._inference.degrees_of_freedom import compute_skewness
from ..._inference.leverage import (
    UNIT_LEVERAGE_THRESHOLD,
    HatMatrix,
    ResidualCorrection,
    choose_additive_correction,
    fill_unit_leverage_residuals,
    has_leverage_correction,
    resolve_cov_type,
)
from ..._numerics.arrays import Array, RowIndex
from ..._numerics.cache import get_cached
from ..._numerics.linalg import (
    compute_norms,
    compute_triangular_factor,
    find_independent_columns,
    solve_least_squares,
)
from ..._numerics.table import Table
from ..._sample.sample import INTERCEPT, OUTCOME, Sample
from ..least_squares import Regressors
from .fixed_effects import FixedEffects, count_levels


class DemeanedData:
    """The variables of a regression, with the fixed effects partialled out.

    ``table.common`` holds the written covariates and then the treatment's columns.
    ``table.specific`` holds any added terms and then the outcome.
    """

    def __init__(
        self,
        sample: Sample,
        rows: RowIndex,
        columns: list[int],
        fixed_effects: FixedEffects,
        cov_type: str,
    ) -> None:
        self.sample = sample
        self.fixed_effects = fixed_effects
        self.weights = fixed_effects.weights
        self.cov_type = cov_type
        clusters = sample.sampling.clusters
        self.clusters = None if clusters is None else clusters[rows]
        treatment = sample.treatment.columns[:, rows]
        written_columns = [column for column in columns if not sample.is_added(column)]
        specific_columns = [*filter(sample.is_added, columns), OUTCOME]
        self.treatment_indices = list(
            range(len(written_columns), len(written_columns) + len(treatment))
        )
        #: The sample's column for each index of the table. INTERCEPT is a placeholder for the
        #: treatment.
        self.columns = [*written_columns, *[INTERCEPT] * len(treatment), *specific_columns]

        def demean_common_block() -> tuple[Array, Array]:
            variables = [*(sample.table[column, rows] for column in written_columns), *treatment]
            demeaned = fixed_effects.demean_variables(variables)
            return demeaned, _compute_weighted_norms(variables, self.weights)

        cache_inputs = [sample.table.common, rows, treatment, self.weights, *fixed_effects.codes]
        common, norms = get_cached(
            ("demeaned", *written_columns, *fixed_effects.labels), cache_inputs, demean_common_block
        )
        variables = [sample.table[column, rows] for column in specific_columns]
        norms = np.append(norms, _compute_weighted_norms(variables, self.weights))
        treatment_error = [
            _estimate_treatment_rounding_error(values, self.weights) for values in treatment
        ]
        self.table = Table(common, fixed_effects.demean_variables(variables))
        self.triangular_factor = compute_triangular_factor(self.table, self.weights)
        # Demeaning shrinks a variable but not its absolute error, so its relative error grows.
        errors = np.maximum(sample.rounding_error[self.columns], fixed_effects.precision)
        errors *= norms
        errors[self.treatment_indices] = np.maximum(errors[self.treatment_indices], treatment_error)
        self._rounding_error = errors / compute_norms(self.triangular_factor.T)

    def regress_outcome(self, columns: Sequence[int]) -> AdditiveRegression | None:
        """Regress the outcome on ``columns`` and the treatment; None if that is collinear."""
        requested = [*map(self.columns.index, columns), *self.treatment_indices]
        indices = find_independent_columns(self.triangular_factor, requested, self._rounding_error)
        if not set(indices).issuperset(self.treatment_indices):
            return None
        return AdditiveRegression(
            self, indices, *solve_least_squares(self.triangular_factor, indices)
        )

    @cached_property
    def row_count(self) -> float:
        """The number of rows per imputed data set, excluding singletons."""
        return self.sample.sampling.average_over_imputations(
            np.count_nonzero(~self.fixed_effects.singleton_mask)
        )

    @cached_property
    def absorbed_count(self) -> float:
        """The number of absorbed parameters, including the intercept."""
        return self.fixed_effects.count_parameters(
            self.clusters, self.sample.sampling.average_over_imputations
        )

    @cached_property
    def cluster_count(self) -> int:
        """The number of clusters that contain a non-singleton row, or 0 if the design has none."""
        if self.clusters is None:
            return 0
        count = count_levels(self.clusters[~self.fixed_effects.singleton_mask])
        return self.sample.sampling.count_per_imputation(count)

    @property
    def design_df(self) -> float:
        """The design's degrees of freedom, excluding the clusters that contain only singletons."""
        sampling = self.sample.sampling
        if sampling.has_unstratified_clusters:
            return self.cluster_count - 1
        return sampling.variance_rule.df

    def is_absorbed(self, index: int) -> bool:
        """Return whether demeaning reduced the variable at ``index`` to rounding error."""
        return bool(self._rounding_error[index] >= 1 or not self.triangular_factor[:, index].any())


@dataclass(frozen=True)
class AdditiveRegression:
    """One set's regression. ``X`` is its demeaned design, with the treatment's columns last."""

    data: DemeanedData
    indices: list[int]  # of X's columns in the demeaned table
    coefficients: Array
    whitener: Array  # T, for which T'T is the inverse of P[X X']

    @property
    def effects(self) -> Array:
        """The coefficient of each of the treatment's columns."""
        return self.coefficients[len(self.columns) :]

    @property
    def columns(self) -> list[int]:
        """The covariates that were not dropped as collinear, as columns of the sample's table."""
        return [
            self.data.columns[index] for index in self.indices[: -len(self.data.treatment_indices)]
        ]

    @property
    def df_resid(self) -> float:
        return self.data.row_count - self.data.absorbed_count - len(self.indices)

    @cached_property
    def residuals(self) -> Array:
        return self.data.table[OUTCOME] - self._multiply_design(self.coefficients)

    @cached_property
    def implied_weights(self) -> Array:
        """``ω = b ã / P[ã²]``, for which ``Σ ω y`` is each of the `effects`: effects × rows."""
        return self.compute_contrast_weights(np.eye(len(self.indices))[len(self.columns) :])

    @property
    def skewness(self) -> float:
        """The skewness of the residuals, without the singletons."""
        weights = self.data.weights * ~self.data.fixed_effects.singleton_mask
        pearson_residuals = self.data.sample.to_pearson_residuals(self.residuals)
        return float(compute_skewness(pearson_residuals[None], weights)[0])

    def compute_contrast_weights(self, contrasts: Array) -> Array:
        """Return ``b X' P[X X']⁻¹ c``, the implied weights of any contrast of the coefficients."""
        return (
            self._multiply_design(contrasts @ self.whitener.T @ self.whitener) * self.data.weights
        )

    def residualize_variables(self, variables: Array) -> Array:
        """Return the residuals of ``variables`` on this design and its fixed effects."""
        demeaned = self.data.fixed_effects.demean_variables(variables)
        cross_products = self.data.table.compute_weighted_sums(demeaned * self.data.weights)[
            :, self.indices
        ]
        return demeaned - self._multiply_design(cross_products @ self.whitener.T @ self.whitener)

    def correct_residuals(self, residuals: Array) -> Array:
        """Return ``residuals`` on this design with the small-sample correction applied."""
        weights = self.data.weights
        corrected = self.correction.correct_residuals(weights * residuals, self._hat_matrix)
        if self._unit_leverage_mask.any():
            pooling_weights = weights * ~self.data.fixed_effects.singleton_mask
            corrected = fill_unit_leverage_residuals(
                corrected, pooling_weights, self._unit_leverage_mask
            )
        return corrected / weights

    @property
    def correction(self) -> ResidualCorrection:
        data = self.data
        return choose_additive_correction(
            resolve_cov_type(data.cov_type, data.sample.is_expanded(self.columns)),
            data.sample.sampling,
            fixed_effect_count=len(data.fixed_effects.codes),
            cluster_count=data.cluster_count,
            absorbed_share=data.absorbed_count / data.row_count,
        )

    @cached_property
    def _unit_leverage_mask(self) -> Array:
        """Whether each row has leverage 1 and affects the estimate, if leverages are used."""
        data = self.data
        has_leverages = data.sample.sampling.is_simple and len(data.fixed_effects.codes) <= 1
        if not (has_leverages and has_leverage_correction(data.cov_type)):
            return np.zeros(1, dtype=bool)
        weight_magnitudes = np.abs(self.implied_weights).max(axis=0)
        affects_estimate = weight_magnitudes > 1e-6 * weight_magnitudes.max()
        return affects_estimate & (self._hat_matrix.leverages > UNIT_LEVERAGE_THRESHOLD)

    def build_regressors(self) -> Regressors:
        """Return the original variables, or the demeaned ones if there are fixed effects."""
        data = self.data
        sample = self.data.sample
        has_intercept = not data.fixed_effects.codes
        if has_intercept:
            blocks = [
                sample.table[INTERCEPT],
                sample.treatment.columns,
                sample.get_values(self.columns),
            ]
            values = np.vstack(blocks)
            outcome = sample.outcome
        else:
            values = data.table[np.roll(self.indices, len(data.treatment_indices))]
            outcome = data.table[OUTCOME]
        corrected = self.correct_residuals(self.residuals)
        absorbed_count = 0 if has_intercept else data.fixed_effects.compute_rank()
        return Regressors(
            values, outcome, has_intercept, self.columns, [], corrected, absorbed_count
        )

    @cached_property
    def _hat_matrix(self) -> HatMatrix:
        """The hat matrix of ``X``, and of the intercept unless fixed effects have absorbed it."""
        data = self.data
        factor = np.sqrt(data.sample.sampling.leverage_factor)
        whitener = factor * self.whitener
        has_fixed_effects = bool(data.fixed_effects.codes)
        read_design = data.table.make_column_reader(self.indices)

        def get_whitened_design(rows: RowIndex) -> Array:
            z = whitener @ read_design(rows)
            return z if has_fixed_effects else np.vstack([z, np.full(z.shape[1], factor)])

        cache_key = "additive hat", *data.fixed_effects.labels
        return HatMatrix(
            weights=data.weights,
            get_whitened_design=get_whitened_design,
            column_count=len(self.indices),
            row_count=data.row_count,
            parameter_count=data.absorbed_count + len(self.indices),
            clusters=data.clusters,
            compute_absorbed_leverages=data.fixed_effects.compute_leverages
            if has_fixed_effects
            else None,
            cache_lookup=partial(data.sample.cache_across_outcomes, cache_key, [self.columns]),
        )

    def _multiply_design(self, coefficients: Array) -> Array:
        """Return ``coefficients @ X``, without copying ``X`` out of the table."""
        loadings = np.zeros((*coefficients.shape[:-1], len(self.data.table)))
        loadings[..., self.indices] = coefficients
        return loadings @ self.data.table


def _compute_weighted_norms(variables: list[Array], weights: Array) -> Array:
    return np.sqrt([np.einsum("i,i,i", values, values, weights) for values in variables])


def _estimate_treatment_rounding_error(treatment: Array, weights: Array) -> float:
    """Return the norm of the rounding error that the stored ``treatment`` may contain.

    Data files often hold seven digits. After demeaning, such a treatment may be pure rounding
    error, which would give a huge and meaningless coefficient. Single precision is detected from
    the values and not from the dtype, so a conversion to float64 makes no difference.
    """
    with np.errstate(over="ignore"):
        is_float32 = (treatment.astype(np.float32) == treatment).all() and (
            treatment != np.round(treatment)
        ).any()
    centered = treatment - np.average(treatment, weights=weights)
    storage_error = is_float32 * np.finfo(np.float32).eps * np.sqrt(weights @ treatment**2)
    return float(max(storage_error, 1e-6 * np.sqrt(weights @ centered**2)))
