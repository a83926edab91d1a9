"""The logit and Poisson methods: a generalised linear model in each arm."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._diagnostic import Diagnostic, make_detail, make_warning
from .._methods import Method
from .._numerics.arrays import Array, iter_chunks, to_slice
from .._numerics.linalg import compute_norms, compute_weighted_grams, solve_if_identified
from .._numerics.table import Table
from .._sample.sample import OUTCOME, Sample
from .._sample.weightings import Weightings
from .._text import format_list
from .base import RowLocator
from .events import count_events
from .least_squares import ImpliedWeights, SetDesigns, reduce_to_estimable_sets
from .likelihood import (
    FAMILIES,
    NewtonSolution,
    maximize_likelihood,
    maximize_with_outcome_clipping,
)
from .regression import ArmRegressions
from .slopes import ArmColumns, JointDesign, build_joint_design, find_separating_columns

_SEPARATION_HINT = "Merge rare levels, use fewer terms, or use method='linear'."
# Under separation, the last Newton step may still change an arm's mean. Relative to the outcome's
# mean, a change above the first limit gives a warning, and one above the second an error.
_MAX_CONVERGED_CHANGE = 1e-6
_MIN_DIVERGING_CHANGE = 0.05


class GeneralizedLinear(ArmRegressions):
    """``μ_ak = link⁻¹(W_k θ_ak)``, with ``V = μ (1 - μ)`` for logit and ``V = μ`` for Poisson."""

    _unit_leverage_threshold = 1 - 1e-5  # the leverages lag one Newton step behind

    def __init__(
        self,
        sample: Sample,
        sets: list[list[int]],
        cov_type: str,
        method: Method,
        max_change: float = _MIN_DIVERGING_CHANGE,
    ) -> None:
        """Fit each set. Its separating columns take common slopes if it has any others, or if the
        last Newton step changes its predictions by ``max_change``.
        """
        self.method = method
        self.family = FAMILIES[str(method.family)]
        slopes = "with common slopes" if sample.slopes.is_common else "in each arm"
        self.name = f"{self.family.name} {slopes}"
        self._max_change = max_change
        self._clipped_fits: set[tuple[int, int]] = set()  # each arm and set with clipped outcomes
        self._outcome_mean = sample.sampling_weights @ sample.outcome
        # Least squares provides the orthonormal coordinates in which the likelihood is maximised.
        designs, _ = SetDesigns.fit_least_squares(sample, sets)
        self._least_squares_designs = designs
        coefficients, self._last_steps = np.zeros((2, *designs.sizes.shape, sample.column_count))
        whiteners = np.zeros(designs.whiteners.shape)
        super().__init__(
            sample, sets, cov_type, replace(designs, whiteners=whiteners), coefficients
        )
        least_squares_joint, weighted_joint = list(designs.joint), list(designs.joint)
        for k, joint in enumerate(designs.joint):
            if joint is None:
                for arm in sample.modelled_arms:
                    self._fit_arm(arm, k)
                changes = (self._compute_last_step_change(a, [k]) for a in sample.modelled_arms)
                if all(change < max_change for change in changes):
                    continue
            least_squares_joint[k], weighted_joint[k] = self._fit_common_slopes(k, joint)
        self._least_squares_designs = replace(designs, joint=tuple(least_squares_joint))
        self.designs = replace(self.designs, joint=tuple(weighted_joint))

    def _fit_arm(self, arm: int, k: int) -> None:
        """Fit set ``k`` to the rows of ``arm``, and store its coefficients and its whitener."""
        sample = self.sample
        rows = sample.arms[arm]
        outcome, weights = sample.outcome[rows], sample.sampling_weights[rows]
        columns, whitener = self._least_squares_designs.get_set_design(arm, k)
        read_columns = sample.table.select_rows(rows).make_column_reader(columns)
        design = np.empty((len(columns), len(outcome)))
        for chunk in iter_chunks(0, len(outcome), 2 * len(columns)):
            design[:, chunk] = whitener @ read_columns(chunk)
        # Start at the arm's mean, perturbed so that its link is finite even with no events.
        mean_difference = weights @ outcome / weights.sum() - self._outcome_mean
        start = self._compute_null_coefficients(
            self._outcome_mean + (1 - 1e-12) * mean_difference, design, weights
        )
        solution = self._maximize_likelihood([arm], k, design, outcome, weights, start)
        self.coefficients[arm, k, columns] = solution.coefficients[0] @ whitener
        self._last_steps[arm, k, columns] = solution.last_step[0] @ whitener
        self.designs.whiteners[arm, k, : len(columns), : len(columns)] = (
            solution.whitener[0] @ whitener
        )

    def _fit_common_slopes(
        self, k: int, joint: JointDesign | None
    ) -> tuple[JointDesign, JointDesign]:
        """Fit set ``k`` over all arms, until no separate slope diverges.

        ``joint`` is None if the set has just been fitted in each arm. Returns its final design,
        orthonormal under ``b`` and under ``b V``.
        """
        sample, columns = self.sample, self.sets[k]
        arms, b = sample.treatment.usable_arms, sample.sampling_weights
        separating: ArmColumns = frozenset()
        if joint is None:
            separating = find_separating_columns(sample, columns, self._last_steps[:, k])
            joint = build_joint_design(sample, columns, separating)
        while True:
            design = joint.evaluate(sample)
            start = self._compute_null_coefficients(self._outcome_mean, design, b)
            solution = self._maximize_likelihood(arms, k, design, sample.outcome, b, start)
            self.coefficients[:, k] = solution.coefficients[0] @ joint.loadings
            self._last_steps[:, k] = solution.last_step[0] @ joint.loadings
            diverging = find_separating_columns(sample, columns, self._last_steps[:, k])
            if diverging <= separating or not joint.interactions:
                return joint, joint.with_whitener(solution.whitener[0])
            separating |= diverging
            joint = build_joint_design(sample, columns, separating)

    def _maximize_likelihood(
        self, arms: list[int], k: int, design: Array, outcome: Array, weights: Array, start: Array
    ) -> NewtonSolution:
        """Solve the regression of set ``k`` on the rows of ``arms``, or raise `DataError`."""
        solution, has_clipped_outcomes = maximize_with_outcome_clipping(
            self.family, design, outcome, weights, start, self._typical_variance
        )
        if not solution.converged[0]:
            arm = None if arms[1:] else arms[0]
            scope = "sample" if arm is None else self.sample.treatment.format_arm(arm)
            raise self.sample.build_size_error(
                f"The {self.family.name} model did not converge in the {scope}. {_SEPARATION_HINT}",
                arm,
            )
        self._clipped_fits -= {(arm, k) for arm in arms}
        if has_clipped_outcomes:
            self._clipped_fits |= {(arm, k) for arm in arms}
        return solution

    @property
    def _arms_with_clipped_outcomes(self) -> set[int]:
        return {arm for arm, _ in self._clipped_fits}

    def compute_totals(self, v: Weightings) -> Array:
        sample = self.sample
        chunk_totals = (
            self._predict_outcomes(table) @ (v.evaluate(rows) * sample.sampling_weights[rows]).T
            for _, rows, table in sample.iter_target_chunks(
                len(sample.arms) * len(self.sets) + v.count + sample.column_count
            )
        )
        return np.asarray(sum(chunk_totals)).swapaxes(1, 2)

    def compute_arm_residuals(self, arm: int) -> Array:
        rows = self.sample.arms[arm]
        predictions = self.family.compute_mean(
            self.coefficients[arm] @ self.sample.table.select_rows(rows)
        )
        residuals = self.sample.outcome[rows] - predictions
        for k in self._find_separated_sets(arm):
            residuals[k, self._mark_separated_rows(arm, k)] = 0
        return residuals

    def iter_residual_weights(self, w: Weightings, factors: Array) -> ImpliedWeights:
        return self.designs.iter_gradient_weights(
            self.sample, w, factors, self._compute_total_gradients(w)
        )

    def refit(
        self, sample: Sample, sets: list[list[int]], cov_type: str | None = None
    ) -> GeneralizedLinear:
        cov_type = cov_type or self._requested_cov_type
        return GeneralizedLinear(sample, sets, cov_type, self.method, self._max_change)

    def fit_subsample(self, sample: Sample, rows: Array) -> GeneralizedLinear:
        treatment = sample.treatment
        for arm in treatment.usable_arms:
            for event_class, count in count_events(sample, sample.arms[arm]).items():
                if count == 0:
                    arm_name = treatment.format_arm(arm)
                    raise treatment.build_error(
                        f"The {arm_name} has no {event_class}s in the subgroup.", arm
                    )
        sets = reduce_to_estimable_sets(sample, self.sets)
        model = GeneralizedLinear(
            sample, sets, self._requested_cov_type, self.method, _MAX_CONVERGED_CHANGE
        )
        for arm in sample.modelled_arms:
            if not model._compute_last_step_change(arm) <= _MAX_CONVERGED_CHANGE:
                raise treatment.build_error(
                    "The covariates predict some outcomes perfectly in the subgroup (separation), "
                    "which makes the predictions for other rows arbitrary.",
                    arm,
                )
        return model

    def find_diverging_columns(self, k: int) -> set[int]:
        arms = [
            arm
            for arm in self.sample.modelled_arms
            if arm in self._arms_with_clipped_outcomes
            or self._compute_last_step_change(arm, [k]) > _MAX_CONVERGED_CHANGE
        ]
        changes = np.abs(self._last_steps[arms, k]) * compute_norms(self.sample.qr_factor.T)
        return set(np.nonzero(changes > 1e-4)[1].tolist())

    def get_least_squares_designs(self) -> SetDesigns:
        return self._least_squares_designs

    def select_sets(self, sets: Sequence[int]) -> GeneralizedLinear:
        model = super().select_sets(sets)
        assert isinstance(model, GeneralizedLinear)
        model._least_squares_designs = self._least_squares_designs.select_sets(sets)
        model._last_steps = self._last_steps[:, sets]
        return model

    def compute_bootstrap_totals(self, v: Array, draws: Array, arms: list[int]) -> Array:
        sample = self.sample
        target = self.sample.target.rows
        outcome = self.sample.outcome
        totals = np.empty((len(sample.arms), len(draws), len(v), len(self.sets)))
        totals[:] = ((draws * outcome)[:, target] @ v[:, target].T)[..., None]  # unmodelled arms
        modelled_arms = sorted(set(arms).intersection(sample.modelled_arms))
        for k in range(len(self.sets)):
            for loadings in self._least_squares_designs.iter_regressions(sample, k, modelled_arms):
                predicted = {arm: loadings[arm] for arm in modelled_arms if arm in loadings}
                coefficients = self._refit_draws(k, loadings, list(predicted), draws)
                for arm, arm_loadings in predicted.items():
                    target_design = arm_loadings @ sample.table.select_rows(target)
                    predictions = self.family.compute_mean(coefficients @ target_design)
                    totals[arm, :, :, k] = (predictions * draws[:, target]) @ v[:, target].T
        return totals

    def _refit_draws(
        self, k: int, loadings: dict[int, Array], predicted_arms: list[int], draws: Array
    ) -> Array:
        """Return the coefficients of one regression of set ``k`` in each of ``draws``, or NaN.

        ``loadings`` gives its design in each of its arms, as `SetDesigns.iter_regressions` does.
        """
        sample = self.sample
        tables = {arm: sample.table.select_rows(sample.arms[arm]) for arm in loadings}
        rows = to_slice(np.flatnonzero(np.isin(sample.treatment.values, list(loadings))))
        design = np.hstack([loadings[arm] @ table for arm, table in tables.items()])
        predictor = np.hstack([self.coefficients[arm, k] @ table for arm, table in tables.items()])
        outcome, b, draws = sample.outcome[rows], sample.sampling_weights[rows], draws[:, rows]
        start = design @ (b * predictor)
        if any(self._is_separated(arm, k) for arm in loadings):  # too large to start from
            is_separated = np.hstack([self._mark_separated_rows(arm, k) for arm in loadings])
            outcome = np.where(is_separated, predictor > 0, outcome)
            start = self._compute_null_coefficients(self._outcome_mean, design, b)
        solution = maximize_likelihood(
            self.family, design, outcome, draws, start, self._typical_variance
        )
        coefficients = solution.coefficients
        if not self.is_adaptive(k):
            # Solving G x = G c returns the coefficients c, or NaN if G is singular.
            grams = compute_weighted_grams(design, draws)
            target_factor = sample.target_qr_factor
            target_design = np.vstack([target_factor @ loadings[arm].T for arm in predicted_arms])
            coefficients = solve_if_identified(
                grams, grams @ coefficients[..., None], target_design.T @ target_design
            )[..., 0]
        coefficients[~solution.converged] = np.nan
        return coefficients

    def check_fit(
        self, names: Sequence[str], locate_rows: RowLocator, arms: list[int]
    ) -> Iterator[Diagnostic]:
        yield from super().check_fit(names, locate_rows, arms)
        for arm in filter(self.sample.modelled_arms.__contains__, arms):
            if separated_sets := self._find_separated_sets(arm):
                yield from self._check_separation(arm, separated_sets, names, locate_rows)

    def _get_largest_set_size(self, arm: int, names: Sequence[str]) -> tuple[int, str]:
        is_modelled = arm in self.sample.modelled_arms
        counts = [  # a common slope counts towards the controls
            (len(columns) - len(self.list_common_columns(k, arm) if arm else ())) * is_modelled
            for k, columns in enumerate(self.sets)
        ]
        largest = int(np.argmax(counts))
        return counts[largest], names[largest]

    @property
    def _typical_variance(self) -> float:
        """``V`` at the outcome's mean, which scales the convergence criterion."""
        return float(self.family.variance(self._outcome_mean))

    def _compute_null_coefficients(self, mean: Array, design: Array, weights: Array) -> Array:
        """Return the coefficients that predict ``mean``, for an orthonormal ``design``."""
        return np.asarray(self.family.link(mean) * (design @ weights))

    def _predict_outcomes(self, table: Table) -> Array:
        """Return ``μ_ak`` for a chunk of the target: arms × sets × rows."""
        predictions = self.family.compute_mean(self.coefficients @ table)
        target_arm = self.sample.estimand.arm
        if target_arm is not None:
            predictions[target_arm] = table[OUTCOME] + self.sample.offsets[OUTCOME]
        return predictions

    def _compute_working_weights(self, arm: int, k: int) -> Array:
        rows = self.sample.arms[arm]
        predictions = self.family.compute_mean(
            self.coefficients[arm, k] @ self.sample.table.select_rows(rows)
        )
        return self.family.variance(predictions) * self.sample.sampling_weights[rows]

    def _make_centered_predictor(
        self, arm_factors: Array, centers: Array
    ) -> Callable[[Table], Array]:
        def predict_centered(table: Table) -> Array:
            arm_terms = arm_factors[..., None] * self._predict_outcomes(table)[:, None]
            return arm_terms.sum(axis=0) - centers[..., None]

        return predict_centered

    def _compute_total_gradients(self, v: Weightings) -> Array:
        sample = self.sample
        gradients = np.zeros((len(sample.arms), v.count, *self.coefficients.shape[1:]))
        for _, rows, table in sample.iter_target_chunks(
            gradients[..., 0].size + sample.column_count
        ):
            variances = self.family.variance(self._predict_outcomes(table))[:, None]
            weighted_variances = (
                variances * (v.evaluate(rows) * sample.sampling_weights[rows])[:, None]
            )
            sums = table.compute_weighted_sums(weighted_variances.reshape(-1, table.row_count))
            gradients += sums.reshape(gradients.shape)
        return gradients

    def _is_separated(self, arm: int, k: int) -> bool:
        """Return whether set ``k``'s linear predictor in ``arm`` changed in the last Newton step.

        Under separation it changes by about 1 in each step, and otherwise only by rounding error.
        """
        change = self.sample.arm_qr_factors[arm] @ self._last_steps[arm, k]
        return bool(np.linalg.norm(change) > 1e-5)

    def _mark_separated_rows(self, arm: int, k: int) -> Array:
        """Return a mask of the rows of ``arm`` at which set ``k``'s linear predictor diverges."""
        table = self.sample.table.select_rows(self.sample.arms[arm])
        return np.abs(self._last_steps[arm, k] @ table) > 0.1

    def _find_separated_sets(self, arm: int) -> list[int]:
        return [k for k in range(len(self.sets)) if self._is_separated(arm, k)]

    def _compute_last_step_change(
        self, arm: int, set_indices: Sequence[int] | None = None
    ) -> float:
        """Return the largest relative change of the target's predictions in the last Newton step.

        The maximum is over the sets of ``set_indices`` (by default all) that are separated in
        ``arm``.
        """
        set_indices = range(len(self.sets)) if set_indices is None else set_indices
        if not (separated_sets := [k for k in set_indices if self._is_separated(arm, k)]):
            return 0.0
        target = self.sample.target
        coefficients = self.coefficients[arm, separated_sets]
        table = self.sample.table.select_rows(target.rows)
        previous_means = self.family.compute_mean(
            (coefficients - self._last_steps[arm, separated_sets]) @ table
        )
        final_means = self.family.compute_mean(coefficients @ table)
        return float(
            (np.abs(final_means - previous_means) @ target.weights).max() / self._outcome_mean
        )

    def _check_separation(
        self, arm: int, sets: list[int], names: Sequence[str], locate_rows: RowLocator
    ) -> Iterator[Diagnostic]:
        """Report separation of ``sets`` in ``arm`` as an error, a warning or a note.

        The severity depends on how much the last Newton step changed the predictions.
        """
        change = self._compute_last_step_change(arm)
        in_arm = self.sample.treatment.values == arm
        is_separated = in_arm.copy()
        is_separated[in_arm] = np.any([self._mark_separated_rows(arm, k) for k in sets], axis=0)
        problem = (
            f"In the {self.sample.treatment.format_arm(arm)} the covariates of "
            f"{format_list(names[k] for k in sets)} predict some outcomes perfectly "
            f"(separation){locate_rows(is_separated, in_arm & ~is_separated)}"
        )
        if not change < _MIN_DIVERGING_CHANGE:
            raise self.sample.build_size_error(
                f"{problem}, and predictions for other rows diverge. {_SEPARATION_HINT}"
            )
        if change > _MAX_CONVERGED_CHANGE:
            yield make_warning("arbitrary_predictions", problem=problem, hint=_SEPARATION_HINT)
        elif arm in self._arms_with_clipped_outcomes:
            yield make_warning("clipped_outcomes", problem=problem, hint=_SEPARATION_HINT)
        else:
            yield make_detail("separated_means", problem=problem)
