"""Inverse probability of censoring weights (IPCW), from a Cox model in each arm and group."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array
from .._sample.attrition import (
    MAX_POSITIVITY_VIOLATION_SHARE,
    MIN_PROBABILITY,
    SCORE_TEST_ALPHA,
    CoxLikelihood,
    CoxModel,
    WhitenedColumns,
    compute_level_pvalue,
    fit_linear_predictor,
    scale_to_kish_size,
)
from .._sample.nuisance_design import NuisanceDesign
from .._sample.pseudo_observations import Censoring, compute_cox_pseudo_observations
from .._sample.sample import Sample
from .._search.nuisance_model import SamplingUnits, fit_nuisance_model
from .._text import format_percent

_EVENT_TEST_ALPHA = 0.01
_MAX_EXCLUDED_VARIABLES = 3


class CensoringCorrection(NamedTuple):
    """The result of modelling the censoring of a sample."""

    outcome: Array | None  # the pseudo-observations, or None if nothing predicts censoring
    excluded_variables: tuple[str, ...] = ()  # they determine censoring, and predict no event


class _CensoringFit(NamedTuple):
    outcome: Array | None
    violation_shares: Array  # of each arm; 0 if it is within the limit
    sources: list[str]  # the variables that best explain the hazard in the worst group


def correct_for_censoring(sample: Sample) -> CensoringCorrection:
    """Model the censoring of ``sample``. Raise `DataError` if that violates positivity.

    The variables that cause a violation are first excluded in turn, unless they predict an event.
    """
    censoring = None if sample.measure is None else sample.measure.censoring
    if censoring is None or (design := censoring.design) is None:
        return CensoringCorrection(None)
    fit = _fit_censoring(sample, censoring, design)
    if not fit.violation_shares.any():
        return CensoringCorrection(fit.outcome)
    excluded, predictive = [], []
    for name in fit.sources:
        dependent, remaining = design.split_by_source(name)
        if _is_event_predicted(sample, censoring, dependent, remaining):
            predictive.append(name)
            continue
        design = remaining
        excluded.append(name)
        reduced_fit = _fit_censoring(sample, censoring, design)
        if not reduced_fit.violation_shares.any():
            return CensoringCorrection(reduced_fit.outcome, tuple(excluded))
    cause = ""
    if predictive:
        cause = f"Censoring depends on {predictive[0]}, which also predicts the event. "
    treatment, arm = sample.treatment, int(np.flatnonzero(fit.violation_shares)[0])
    raise treatment.build_error(
        f"Positivity violation: at least {format_percent(fit.violation_shares[arm])} of the "
        f"{treatment.format_arm(arm)} has a probability below {MIN_PROBABILITY:g} of being "
        f"followed to an event or to {censoring.horizon_label}, given the covariates. "
        f"{cause}Choose an earlier horizon, or pass missing='drop' to assume that "
        "censoring is independent of the covariates.",
        arm,
    )


def _fit_censoring(sample: Sample, censoring: Censoring, design: NuisanceDesign) -> _CensoringFit:
    """Fit the Cox model of ``design`` in each group, and replace its pseudo-observations."""
    assert sample.measure is not None
    measure, b, treatment = sample.measure, sample.sampling_weights, sample.treatment
    event_outcome = censoring.compute_event_outcome(measure.events, measure.is_risk)
    outcome, shares = None, np.zeros(len(sample.arms))
    worst_share, sources = 0.0, []
    for rows in censoring.iter_censored_groups():
        time, censored, weights = censoring.time[rows], censoring.censored[rows], b[rows]
        likelihood = CoxLikelihood(time, censored, scale_to_kish_size(weights))
        group_design, units = design[rows], SamplingUnits(sample.sampling.clusters)
        fit = fit_nuisance_model(
            likelihood, group_design, units.select_rows(rows), SCORE_TEST_ALPHA
        )
        if fit is None:
            continue
        cox = likelihood.build_model(fit.predictor)
        values = compute_cox_pseudo_observations(event_outcome[rows], censored, weights, cox)
        outcome = sample.outcome if outcome is None else outcome
        outcome[rows] = values if measure.is_risk else censoring.horizon_time - values
        arm = treatment.row_arms[rows[0]]
        cox = _discount_level_noise(cox, likelihood, fit.categories)
        share = _compute_violation_share(
            cox, likelihood, time, censoring.horizon_time, group_design
        )
        share *= weights.sum() / b[sample.arms[arm]].sum() * (arm in treatment.usable_arms)
        shares[arm] += share
        if share > worst_share:
            worst_share, sources = share, _list_main_sources(group_design, fit.predictor)
    return _CensoringFit(outcome, shares * (shares > MAX_POSITIVITY_VIOLATION_SHARE), sources)


def _discount_level_noise(
    cox: CoxModel, likelihood: CoxLikelihood, categories: list[Array]
) -> CoxModel:
    """Return ``cox`` with the coefficient of each level lowered by its standard error.

    Among many small levels, some would otherwise seem to violate positivity by chance.
    """
    counts = likelihood.weights * likelihood.event_mask
    variances = sum(1 / np.bincount(codes, counts).clip(1)[codes] for codes in categories)
    return replace(cox, relative_risks=cox.relative_risks * np.exp(-np.sqrt(variances)))


def _compute_violation_share(
    cox: CoxModel, likelihood: CoxLikelihood, time: Array, horizon: float, design: NuisanceDesign
) -> float:
    """Return the share still event-free when its uncensored probability falls too low.

    The limit is `MIN_PROBABILITY`. A row that reaches it in the last tenth of the time to the
    horizon counts only in part, since little of its follow-up is unobserved.
    """
    weights, violation_mask = likelihood.weights, cox.predict_survival(-1) < MIN_PROBABILITY
    if np.average(violation_mask, weights=weights) <= MAX_POSITIVITY_VIOLATION_SHARE:
        return 0.0
    hazards = -np.log(MIN_PROBABILITY) / cox.relative_risks
    time_indices = np.searchsorted(cox.cumulative_hazard[1:], hazards)
    violation_times = np.append(cox.times, horizon)[time_indices]
    survival: Array | float = 1.0
    if (event_mask := ~likelihood.event_mask & (time < horizon)).any():
        events = CoxLikelihood(time, event_mask, weights)
        columns = WhitenedColumns.from_columns([values for values, _ in design.columns], weights)
        event_model = events.build_model(fit_linear_predictor(events, columns))
        survival = event_model.predict_survival(
            np.searchsorted(event_model.times, violation_times, side="right")
        )
    time_factors = np.minimum(10 * (1 - violation_times / horizon), 1)
    return float(np.average(violation_mask * survival * time_factors, weights=weights))


def _list_main_sources(design: NuisanceDesign, predictor: Array) -> list[str]:
    """List the few data columns that explain the most variance of the linear ``predictor``."""
    explained: dict[str, float] = {}
    deviations = predictor - predictor.mean()
    deciles = np.arange(1, 10) / 10
    binned = [
        (np.digitize(values, np.quantile(values, deciles)) + (values > values.min()), sources)
        for values, sources in design.variables + design.columns
    ]
    for codes, sources in [*binned, *design.categories]:
        sum_of_squares = (np.bincount(codes, deviations) ** 2 / np.bincount(codes).clip(1)).sum()
        for name in sources:
            explained[name] = max(explained.get(name, 0), sum_of_squares)
    return sorted(explained, key=lambda name: (-explained[name], name))[:_MAX_EXCLUDED_VARIABLES]


def _is_event_predicted(
    sample: Sample, censoring: Censoring, tested: NuisanceDesign, remaining: NuisanceDesign
) -> bool:
    """Return whether ``tested`` predicts the hazard of the event or of a competing event.

    Each is a score test in a Cox model that adjusts for ``remaining`` and the treatment.
    """
    assert sample.measure is not None
    weights = scale_to_kish_size(sample.sampling_weights) / sample.sampling.imputation_count
    columns = [
        *(values for values, _ in remaining.columns),
        *sample.treatment.columns.astype(float),
    ]
    restricted = WhitenedColumns.from_columns(columns, weights)
    full = WhitenedColumns.from_columns(
        [*columns, *(values for values, _ in tested.columns)], weights
    )
    event_mask = sample.measure.events > 0
    competing_mask = ~event_mask & ~censoring.censored & (censoring.time < censoring.horizon_time)
    for mask in filter(np.any, (event_mask, competing_mask)):
        likelihood = CoxLikelihood(censoring.time, mask, weights)
        categories = [codes for codes, _ in remaining.categories]
        predictor = fit_linear_predictor(likelihood, restricted, categories)
        derivatives = likelihood.compute_derivatives(predictor)
        pvalues = [compute_level_pvalue(derivatives, codes) for codes, _ in tested.categories]
        if (
            min(full.compute_score_pvalue(derivatives, restricted.rank), 1, *pvalues)
            < _EVENT_TEST_ALPHA
        ):
            return True
    return False
