"""Inverse probability weights (IPW) for the complete cases.

Missingness is modelled sequentially, one factor at a time, with the outcome last. At each step, a
logit in each arm gives the probability of being observed, given the sets' terms that are still
complete. So a few missing values in one covariate do not stop it from predicting those of another.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._data.columns import Column
from .._data.evaluation import Evaluator
from .._data.missingness_errors import make_positivity_error, reject_informative_missing_time
from .._data.rows import RowSelection
from .._formula.factors import DerivedName, Factor, Terms, list_factors
from .._formula.follow_up import FollowUpCall
from .._formula.scope import Scope
from .._formula.specification import Specification
from .._numerics.arrays import Array, RowIndex
from .._options import Options
from .._sample.attrition import (
    MAX_POSITIVITY_VIOLATION_SHARE,
    MIN_PROBABILITY,
    SCORE_TEST_ALPHA,
    LogitLikelihood,
    compute_level_pvalue,
    scale_to_kish_size,
)
from .._sample.nuisance_design import NuisanceDesign
from .._sample.target import ESTIMANDS
from .._search.nuisance_model import SamplingUnits, fit_nuisance_model
from ..errors import DataError
from .nuisance import build_nuisance_design, build_numeric_design

_MIN_EMPTY_LEVEL_UNITS = 20  # a smaller level with no complete case does not violate positivity
_MIN_FIXED_EFFECT_LEVELS = 10


@dataclass(frozen=True)
class _RiskSet:
    """The rows that are complete in every earlier step, with the terms that they all have."""

    rows: Array  # indices into the frame
    weights: Array
    units: SamplingUnits
    design: NuisanceDesign

    def __getitem__(self, rows: RowIndex) -> _RiskSet:
        return _RiskSet(
            self.rows[rows], self.weights[rows], self.units.select_rows(rows), self.design[rows]
        )


def compute_missingness_weights(
    rows: RowSelection,
    scope: Scope,
    treatment: Column,
    arms: Array | None,
    spec: Specification,
    options: Options,
) -> Array | None:
    """Return the inverse of each used row's probability of being complete, or None if nothing
    predicts it.

    ``treatment`` has all rows of the frame. ``arms`` gives the arm of each used row, or is None for
    a continuous treatment.
    """
    # A lag is missing because of the row's period, so that row is outside the population.
    missing_masks = {
        variable: mask
        for variable, mask in rows.missing_masks.items()
        if not (isinstance(variable, DerivedName) and variable.is_lag)
    }
    if not missing_masks:
        return None
    is_at_risk = rows.used_mask | np.any(list(missing_masks.values()), axis=0)
    for name in rows.missing_masks.keys() - missing_masks.keys():
        is_at_risk &= ~rows.missing_masks[name]
    is_target, row_arms = np.ones(len(is_at_risk), dtype=bool), None
    if arms is not None:
        row_arms = _assign_arms(treatment, rows.used_mask, arms)
        is_at_risk &= row_arms != -2
        if (target := ESTIMANDS[options.estimand].arm) is not None:
            is_target = row_arms == target
    risk_set = _build_risk_set(rows, is_at_risk, row_arms, options)

    probabilities, is_predicted = np.ones(len(is_at_risk)), False
    pending_terms, is_treatment_pending = spec.candidate_terms, True
    is_observed = None
    for factor, missing_mask in _list_steps(spec, missing_masks):
        if is_observed is not None:
            risk_set, is_observed = risk_set[np.flatnonzero(is_observed)], None
        indices = risk_set.rows
        if not missing_mask[indices].any():
            continue
        is_observed = ~missing_mask[indices]
        incomplete = {name for name, mask in missing_masks.items() if mask[indices].any()}
        terms = {
            term: factors
            for term, factors in pending_terms.items()
            if all(incomplete.isdisjoint(member.variables) for member in factors)
        }
        pending_terms = {term: pending_terms[term] for term in pending_terms if term not in terms}
        design = risk_set.design + _evaluate_terms(terms, rows, indices, scope)
        if is_treatment_pending and incomplete.isdisjoint(spec.treatment.required_variables):
            is_treatment_pending = False
            if row_arms is None:
                design += build_numeric_design([treatment.to_floats()[indices]], [])
        risk_set = replace(risk_set, design=design)

        step_arms = None if row_arms is None or is_treatment_pending else row_arms[indices]
        step = _fit_step(risk_set, step_arms, is_observed, options.method.standardises)
        if isinstance(call := spec.outcome, FollowUpCall) and factor == call.arguments["time"]:
            evaluator = _build_evaluator(call.components, rows, indices, scope)
            counts = scale_to_kish_size(risk_set.weights) / risk_set.units.imputation_count
            reject_informative_missing_time(call, evaluator, is_observed, step, counts)
        if step is not None:
            is_predicted = True
            target_weights = risk_set.weights * is_target[indices] / probabilities[indices]
            probabilities[indices] *= step
            violation_mask = probabilities[indices] < MIN_PROBABILITY
            share = target_weights @ violation_mask / target_weights.sum()
            # A flexible model gives a few rows a low probability by chance.
            margin = 2 * np.sqrt(share * risk_set.units.imputation_count / len(indices))
            if share - margin > MAX_POSITIVITY_VIOLATION_SHARE:
                raise make_positivity_error(factor, share, indices, violation_mask, rows, spec)
    return 1 / probabilities[rows.used_mask] if is_predicted else None


def _build_risk_set(
    rows: RowSelection, is_at_risk: Array, arms: Array | None, options: Options
) -> _RiskSet:
    """Return the rows of ``is_at_risk`` that have a positive weight, sorted by any ``arms``."""
    weights, clusters, imputation_count = np.ones(len(is_at_risk)), None, 1
    if options.weights is not None:
        weights = np.nan_to_num(rows.full_columns[options.weights].to_floats(), posinf=0).clip(0)
    if options.cluster is not None:
        clusters = rows.full_columns[options.cluster].with_missing_level().values
    if rows.imputation_codes is not None:
        imputation_count = len(np.unique(rows.imputation_codes[rows.used_mask]))
    indices = np.flatnonzero(is_at_risk & (weights > 0))
    if arms is not None:
        indices = indices[np.argsort(arms[indices], kind="stable")]
    units = SamplingUnits(clusters, imputation_count)
    return _RiskSet(indices, weights[indices], units.select_rows(indices), NuisanceDesign())


def _assign_arms(treatment: Column, used_mask: Array, arms: Array) -> Array:
    """Return every row's arm: -1 where ``treatment`` is missing, and -2 at a level with no complete
    case.
    """
    codes = treatment.to_coded()
    level_arms = np.append(np.full(len(codes.labels), -2), -1).astype(np.int8)
    level_arms[codes.values[used_mask]] = arms
    return np.asarray(level_arms[codes.values])


def _list_steps(spec: Specification, masks: dict[str, Array]) -> list[tuple[Factor, Array]]:
    """List each incomplete factor with its missing mask, the least incomplete first.

    The outcome comes last, and of its arguments the follow-up time.
    """
    outcome = spec.outcome
    time = outcome.arguments["time"] if isinstance(outcome, FollowUpCall) else None
    factors = [spec.treatment, *list_factors(spec.candidate_terms), *outcome.components]
    covered = {name for factor in factors for name in factor.required_variables}
    factors += map(Factor.from_column, masks.keys() - covered)
    steps = {
        factor: np.any([masks[name] for name in names], axis=0)
        for factor in factors
        if (names := masks.keys() & factor.required_variables)
    }

    def get_sort_key(factor: Factor) -> tuple[bool, bool, int, str]:
        return factor in outcome.components, factor == time, int(steps[factor].sum()), factor.key

    return [(factor, steps[factor]) for factor in sorted(steps, key=get_sort_key)]


def _build_evaluator(
    factors: list[Factor], rows: RowSelection, indices: Array, scope: Scope
) -> Evaluator:
    """Return an evaluator of ``factors`` at the rows ``indices`` of the frame."""
    names = {name for factor in factors for name in factor.inputs}
    columns = {name: rows.full_columns[name][indices] for name in names}
    codes = None if rows.imputation_codes is None else rows.imputation_codes[indices]
    return Evaluator(columns, scope.functions, [], codes, is_trimmed=True)


def _evaluate_terms(
    terms: Terms, rows: RowSelection, indices: Array, scope: Scope
) -> NuisanceDesign:
    """Return the design of ``terms`` at ``indices``, which validates the incomplete rows too."""
    evaluator = _build_evaluator(list_factors(terms), rows, indices, scope)
    try:
        return build_nuisance_design(terms, evaluator, np.arange(len(indices)))
    except DataError as error:
        raise DataError(
            f"{error} Incomplete rows count too, because they enter the model of missingness. To "
            "ignore them, pass missing='drop' for a complete-case analysis."
        ) from None


def _fit_step(
    risk_set: _RiskSet, arms: Array | None, is_observed: Array, has_target: bool
) -> Array | None:
    """Return the probability of ``is_observed`` given the arm, and given the terms within each arm.

    Return None if neither predicts it.
    """
    counts = scale_to_kish_size(risk_set.weights) / risk_set.units.imputation_count
    if not is_observed.any():
        return None
    risk_set = replace(risk_set, weights=counts)
    arms = np.zeros(len(counts), dtype=np.int8) if arms is None else arms.astype(np.int8)
    stops = np.cumsum(np.bincount(arms)).tolist()
    groups = [slice(start, stop) for start, stop in pairwise([0, *stops]) if start < stop]
    alpha = SCORE_TEST_ALPHA / (len(groups) + (len(groups) > 1))
    cell_counts = np.bincount(2 * arms + is_observed, counts, 2 * arms.max() + 2)
    cell_arms, cell_observed = np.divmod(np.arange(len(cell_counts)), 2)
    cells = LogitLikelihood(cell_observed == 1, cell_counts)
    null_derivatives = cells.compute_derivatives(np.zeros(len(cell_counts)))
    is_predicted = len(groups) > 1 and compute_level_pvalue(null_derivatives, cell_arms) < alpha
    probabilities = np.ones(len(counts))
    for arm_rows in groups:
        arm_set, arm_observed = risk_set[arm_rows], is_observed[arm_rows]
        for rows, design, event_mask in _iter_stages(arm_set, arm_observed, has_target):
            weights = arm_set.weights[rows]
            if event_mask.all() or not event_mask.any():
                continue
            likelihood = LogitLikelihood(event_mask, weights)
            units = arm_set.units.select_rows(rows)
            fit = fit_nuisance_model(likelihood, design, units, alpha)
            is_predicted |= fit is not None
            probabilities[arm_rows][rows] *= likelihood.predict_probabilities(
                np.zeros(1) if fit is None else fit.predictor
            )
    return probabilities if is_predicted else None


def _iter_stages(
    risk_set: _RiskSet, is_observed: Array, has_target: bool
) -> Iterator[tuple[RowIndex, NuisanceDesign, Array]]:
    """Yield the rows, design and event of each logit, whose product is the step's probability.

    A small level may lack a complete case by chance, and then has no coefficient of its own. So the
    other terms first predict which rows lie in such levels, and then all terms predict the rest.
    Without a target, a large empty level of a fixed effect is outside the population.
    """
    design, (clusters, imputation_count) = risk_set.design, risk_set.units
    is_pooled, is_outside = np.zeros((2, len(is_observed)), dtype=bool)
    complete_categories = []
    for category in design.categories:
        codes = category.values
        is_empty = np.bincount(codes, is_observed) == 0
        if not is_empty.any():
            complete_categories.append(category)
            continue
        empty_mask = is_empty[codes]
        unit_codes = codes[empty_mask]
        if clusters is not None:
            unit_codes = np.unique([unit_codes, clusters[empty_mask]], axis=1)[0]
        sizes = np.bincount(unit_codes, minlength=codes.max() + 1)
        max_size = _MIN_EMPTY_LEVEL_UNITS * (imputation_count if clusters is None else 1)
        small_mask = empty_mask & (sizes < max_size)[codes]
        is_pooled |= small_mask
        if not has_target and len(sizes) >= _MIN_FIXED_EFFECT_LEVELS:
            is_outside |= empty_mask & ~small_mask
        if not small_mask.any():
            complete_categories.append(category)
    if not (is_pooled | is_outside).any():
        yield slice(None), design, is_observed
        return
    rows = np.flatnonzero(~is_outside)
    yield rows, replace(design, categories=tuple(complete_categories))[rows], ~is_pooled[rows]
    rows = np.flatnonzero(~is_outside & ~is_pooled)
    yield rows, design[rows], is_observed[rows]
