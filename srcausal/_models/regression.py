"""Regression standardisation (g-computation): the base of the linear, logit and Poisson models."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from .._inference.leverage import (
    UNIT_LEVERAGE_THRESHOLD,
    HatMatrix,
    ResidualCorrection,
    choose_correction,
    fill_unit_leverage_residuals,
    has_leverage_correction,
    resolve_cov_type,
)
from .._inference.variance import Influence
from .._numerics.arrays import Array, RowIndex
from .._numerics.table import Table
from .._sample.sample import Sample
from .._sample.weightings import Weightings
from .base import OutcomeModel
from .least_squares import SetDesigns, reduce_to_estimable_sets


class ArmRegressions(OutcomeModel):
    """The score is ``S_ak = h μ_ak``, where ``μ_ak`` is the outcome's regression on set k in arm a.

    Under the ATT or ATC, ``μ_ak`` in the target arm is the observed outcome.
    """

    _unit_leverage_threshold = UNIT_LEVERAGE_THRESHOLD

    def __init__(
        self,
        sample: Sample,
        sets: list[list[int]],
        cov_type: str,
        designs: SetDesigns,
        coefficients: Array,
    ) -> None:
        self.sample = sample
        self.sets = sets
        self.designs = designs
        self.coefficients = coefficients  # on the table's columns: arms × sets × columns
        self._requested_cov_type = cov_type

    @property
    def cov_type(self) -> str:  # type: ignore[override]
        return ", ".join(
            sorted({self._choose_set_correction(k).name for k in range(len(self.sets))})
        )

    def list_common_columns(self, k: int, arm: int) -> list[int]:
        joint = self.designs.joint[k]
        return [] if joint is None else joint.common_columns[arm]

    def is_adaptive(self, k: int) -> bool:
        has_chosen_slopes = self.designs.joint[k] is not None and not self.sample.slopes.is_common
        return has_chosen_slopes or super().is_adaptive(k)

    def _choose_set_correction(self, k: int) -> ResidualCorrection:
        cov_type = resolve_cov_type(self._requested_cov_type, self.is_adaptive(k))
        return choose_correction(cov_type, self.sample.sampling)

    @cached_property
    def _weighted_residuals(self) -> Array:
        """``b r``, corrected for leverage: sets × rows."""
        sample = self.sample
        b = sample.sampling_weights
        corrected = np.zeros((len(self.sets), sample.n))
        has_unit_leverage = np.zeros(corrected.shape, dtype=bool)
        joint = self.designs.joint
        fitted_arms = sample.treatment.usable_arms if any(joint) else sample.modelled_arms
        for arm in fitted_arms:
            rows = sample.arms[arm]
            np.multiply(self.compute_arm_residuals(arm), b[rows], out=corrected[:, rows])
        for k, design in enumerate(joint):
            correction = self._choose_set_correction(k)
            for rows, hat in self._iter_hat_matrices(k):
                corrected[k, rows] = correction.correct_residuals(corrected[k, rows], hat)
                if has_leverage_correction(self._requested_cov_type):
                    has_unit_leverage[k, rows] = hat.leverages > self._unit_leverage_threshold
            if has_unit_leverage[k].any():
                arms = sample.modelled_arms if design is None else fitted_arms
                weights = b * np.isin(sample.treatment.values, arms)
                corrected[k] = fill_unit_leverage_residuals(
                    corrected[k], weights, has_unit_leverage[k]
                )
        return corrected

    @abstractmethod
    def _compute_working_weights(self, arm: int, k: int) -> Array:
        """Return ``b V`` of set ``k`` at the rows of ``arm``."""

    @abstractmethod
    def _make_centered_predictor(
        self, arm_factors: Array, centers: Array
    ) -> Callable[[Table], Array]:
        """Return a function from a chunk of the table to ``Σ_a factor_a μ_ak - center``."""

    @abstractmethod
    def _compute_total_gradients(self, v: Weightings) -> Array:
        """Return ``P[v h V W]``, the derivative of each total in its regression's coefficients.

        It broadcasts to arms × weightings × sets × columns.
        """

    @cached_property
    def averaging_weights(self) -> Array:
        correction = choose_correction(self._requested_cov_type, self.sample.sampling)
        return _compute_averaging_weights(self.sample, correction)

    @cached_property
    def _set_averaging_weights(self) -> Array:
        """`averaging_weights` under each set's correction: sets × rows, or 1 × rows for all."""
        sample = self.sample
        indices = range(len(self.sets))
        if sample.sampling.clusters is None or not any(map(self.is_adaptive, indices)):
            return self.averaging_weights[None]
        return np.array(
            [_compute_averaging_weights(sample, self._choose_set_correction(k)) for k in indices]
        )

    def iter_influence(self, v: Weightings, arm_factors: Array, centers: Array) -> Influence:
        """Yield ``b ψ``, where ``ψ = P[v h V W]' P[arm · V W W']⁻¹ W r + v h (μ - center)``.

        The first term comes from estimating the coefficients, and the second from averaging the
        predictions over a sample of the target.
        """
        sample = self.sample
        gradients = self._compute_total_gradients(v)
        loadings = self.designs.solve_normal_equations(sample, gradients, arm_factors)
        shape = loadings.shape[1:3]
        predict_centered = self._make_centered_predictor(arm_factors, centers)
        for arm, rows, table in sample.iter_chunks(max(shape[0] * shape[1], sample.column_count)):
            influence = None
            if sample.estimand.includes(arm):
                influence = predict_centered(table)
                influence = influence * (
                    v.evaluate(rows)[:, None] * self._set_averaging_weights[:, rows]
                )
            if influence is None or loadings[arm].any():  # else the arm's residuals have no effect
                fit_term = (loadings[arm].reshape(-1, sample.column_count) @ table).reshape(
                    *shape, -1
                )
                fit_term *= self._weighted_residuals[:, rows]
                influence = (
                    fit_term if influence is None else np.add(fit_term, influence, out=fit_term)
                )
            yield rows, influence

    def fit_subsample(self, sample: Sample, rows: Array) -> OutcomeModel:
        return self.refit(sample, reduce_to_estimable_sets(sample, self.sets))

    def select_sets(self, sets: Sequence[int]) -> ArmRegressions:
        model = self.copy_with_sets(self.sample, [self.sets[k] for k in sets])
        model.designs = self.designs.select_sets(sets)
        model.coefficients = self.coefficients[:, sets]
        vars(model).pop("_set_averaging_weights", None)
        model._weighted_residuals = self._weighted_residuals[sets]
        return model

    def _iter_hat_matrices(self, k: int) -> Iterator[tuple[slice, HatMatrix]]:
        """Yield the rows and the hat matrix of each regression of set ``k``."""
        sample, joint = self.sample, self.designs.joint[k]
        sampling = sample.sampling
        if joint is None:
            for arm in sample.modelled_arms:
                yield sample.arms[arm], self._build_hat_matrix(arm, k)
            return
        scaled = joint.with_whitener(
            np.sqrt(sampling.leverage_factor) * np.eye(joint.parameter_count)
        )
        arms = range(len(sample.arms))
        hat = HatMatrix(
            weights=np.concatenate([self._compute_working_weights(arm, k) for arm in arms]),
            get_whitened_design=partial(scaled.evaluate, sample),
            column_count=joint.parameter_count,
            row_count=sampling.average_over_imputations(sample.n),
            parameter_count=joint.parameter_count,
            clusters=sampling.clusters,
        )
        yield slice(None), hat

    def _build_hat_matrix(self, arm: int, k: int) -> HatMatrix:
        """Return the hat matrix of set ``k`` in ``arm``."""
        sample = self.sample
        sampling = sample.sampling
        columns, whitener = self.designs.get_set_design(arm, k)
        whitener = np.sqrt(sampling.leverage_factor) * whitener
        read_design = sample.table.select_rows(sample.arms[arm]).make_column_reader(columns)

        def get_whitened_design(rows: RowIndex) -> Array:
            """Return the orthonormalised design at ``rows``, which are indexed within the arm."""
            return whitener @ read_design(rows)

        # The leverages can be cached only for least squares. Otherwise V depends on the outcome.
        cache_lookup = partial(sample.cache_across_outcomes, ("hat", arm), [self.sets[k]])
        return HatMatrix(
            weights=self._compute_working_weights(arm, k),
            get_whitened_design=get_whitened_design,
            column_count=len(columns),
            row_count=sampling.average_over_imputations(sample.n),
            parameter_count=len(columns) * len(sample.modelled_arms),
            clusters=None if sampling.clusters is None else sampling.clusters[sample.arms[arm]],
            cache_lookup=cache_lookup if self.method.is_least_squares else None,
        )


def _compute_averaging_weights(sample: Sample, correction: ResidualCorrection) -> Array:
    """Return ``b``, corrected at the target's rows for their leverage on the target's mean."""
    weights = sample.sampling_weights
    target = sample.target
    clusters = sample.sampling.clusters
    if clusters is not None:
        weights = weights.copy()
        weights[target.rows] *= correction.compute_averaging_factors(
            target.weights * sample.sampling.leverage_factor, clusters[target.rows]
        )
    return weights
