"""Builds each outcome's `Design`. Outcomes with the same rows share everything else."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.data_scope import DataScope
from .._data.evaluation import Evaluator
from .._data.follow_up import reject_start_stop_rows
from .._data.outcome import read_outcome
from .._data.rows import RowSelection, select_rows
from .._data.treatment import evaluate_treatment
from .._diagnostic import Diagnostic
from .._formula.factors import Factor, list_factors
from .._formula.follow_up import FollowUpCall
from .._formula.specification import Specification
from .._numerics.arrays import Array
from .._numerics.cache import get_cached
from .._options import Options
from .._sample.nuisance_design import NuisanceDesign
from .._sample.treatment import FailedLevels
from ..errors import DataError
from .assembly import assemble_design
from .design import Design
from .inputs import Inputs
from .matrix import compute_offset
from .missingness_weights import compute_missingness_weights
from .nuisance import build_nuisance_design, build_numeric_design
from .stored import store_outcome_variables


def build_design(inputs: Inputs, spec: Specification, failed_levels: FailedLevels) -> Design:
    """Select and validate the rows for the outcome of ``spec``, and return their design.

    A shown set that cannot use all those rows gets a standalone design.
    """
    options = inputs.options
    design = _build_outcome_design(
        inputs, spec, list_factors(spec.candidate_terms), options, failed_levels
    )
    standalone, factors = {}, dict(design.factors)
    if curve := design.sample.treatment.curve:  # the reference dose must not depend on a set's rows
        options = replace(options, control=curve.doses[0], treated=curve.doses[1:])
    for name in (name for name in spec.shown if name not in design.shown):
        standalone_spec = replace(spec, sets={name: spec.shown[name]}, shown=spec.sets)
        standalone[name] = _build_standalone_design(
            inputs, standalone_spec, replace(options, reweight_on=None, protect=None), failed_levels
        )
        factors = standalone[name].factors | factors
    shown = {
        name: (standalone[name].sets if name in standalone else design.shown)[name]
        for name in spec.shown
    }
    return replace(design, shown=shown, standalone=standalone, factors=factors)


def _build_standalone_design(
    inputs: Inputs, spec: Specification, options: Options, failed_levels: FailedLevels
) -> Design:
    """Build the design of a shown set that cannot use all the rows of the candidate sets."""
    build = partial(
        _build_outcome_design,
        inputs,
        spec,
        list_factors(spec.terms),
        failed_levels=failed_levels,
    )
    try:
        design = build(options=options)
    except DataError:  # a positivity violation here must not fail the candidate sets
        if options.missing == "raise":
            raise
        design = build(options=replace(options, missing="drop"))
    return replace(design, shown={})


def _build_outcome_design(
    inputs: Inputs,
    spec: Specification,
    required_factors: list[Factor],
    options: Options,
    failed_levels: FailedLevels,
) -> Design:
    """Build the design on the rows that are complete for ``required_factors``.

    The cached design of an earlier outcome is reused if it has the same rows and weights.
    """
    diagnostics: list[Diagnostic] = []
    rows = select_rows(spec, required_factors, inputs.scope, options, diagnostics)
    build = partial(assemble_design, inputs, spec, rows, options, failed_levels)
    if options.is_random:  # the canonical row order then depends on the outcome
        assembled = build()
    else:
        packed_mask = np.packbits(rows.used_mask).tobytes()
        key = (
            "design",
            packed_mask,
            _get_person_time_factor(spec.outcome),
            *spec.sets,
            *failed_levels,
        )
        assembled = get_cached(key, [options.missing, options.control, options.treated], build)
    diagnostics.extend(assembled.diagnostics)
    design, rows = assembled.design, replace(rows, used_mask=assembled.kept_mask)
    if design.spec.outcome is spec.outcome:
        diagnostics.extend(assembled.outcome_diagnostics)
    else:
        design = _replace_outcome(
            design, spec.outcome, rows, inputs.scope, options, failed_levels, diagnostics
        )
    if isinstance(spec.outcome, FollowUpCall) and options.cluster is not None:
        reject_start_stop_rows(spec.outcome, design.sample, options.cluster)
    if options.missing != "drop":
        design = _attach_censoring_design(design, rows, inputs.scope)
    weights = _get_missingness_weights(inputs, design, rows, options)
    return replace(
        design, missingness_weights=weights, diagnostics=(*inputs.diagnostics, *diagnostics)
    )


def _get_person_time_factor(outcome: Factor) -> Factor | None:
    if isinstance(outcome, FollowUpCall) and outcome.function == "rate":
        return outcome.arguments["time"]
    return None


def _replace_outcome(
    design: Design,
    outcome: Factor,
    rows: RowSelection,
    scope: DataScope,
    options: Options,
    failed_levels: FailedLevels,
    diagnostics: list[Diagnostic],
) -> Design:
    """Return ``design`` with its outcome replaced by ``outcome``, evaluated at the same rows."""
    spec, sample = (
        replace(design.spec, outcome=outcome),
        design.sample.with_failed_levels(failed_levels),
    )
    outcome_rows = rows.select_columns(outcome.inputs, design.order)
    values, measure, _ = read_outcome(
        outcome_rows, scope, spec, sample.treatment, sample.sampling, options.scale, diagnostics
    )
    sample = sample.with_outcome(values, compute_offset(values, outcome.label))
    variables = store_outcome_variables(outcome_rows.columns, outcome, np.arange(sample.n))
    return replace(
        design,
        sample=replace(sample, measure=measure),
        spec=spec,
        stored=replace(design.stored, outcome_variables=variables),
        layout=replace(design.layout, outcome_name=outcome.label),
        shown_layout=replace(design.shown_layout, outcome_name=outcome.label),
    )


def _attach_censoring_design(design: Design, rows: RowSelection, scope: DataScope) -> Design:
    """Return ``design`` with the predictors of censoring, if any of its ``rows`` is censored."""
    sample, measure = design.sample, design.sample.measure
    if measure is None or measure.censoring is None or not measure.censoring.censored.any():
        return design

    def build_predictors() -> NuisanceDesign:
        evaluator = replace(rows, is_trimmed=True).build_evaluator(scope, [])
        predictors = build_nuisance_design(design.spec.candidate_terms, evaluator, design.order)
        treatment_columns = () if sample.has_arms else sample.treatment.columns
        return predictors + build_numeric_design(treatment_columns, [])

    predictors = get_cached("censoring design", [sample.table.common], build_predictors)
    measure = replace(measure, censoring=replace(measure.censoring, design=predictors))
    return replace(design, sample=replace(sample, measure=measure))


def _get_missingness_weights(
    inputs: Inputs, design: Design, rows: RowSelection, options: Options
) -> Array | None:
    """Return the inverse probability weights for incomplete cases in sample order, or None."""
    if options.missing == "drop" or not rows.missing_masks:
        return None
    spec, sample = design.spec, design.sample

    def compute_weights() -> Array | None:
        full_evaluator = Evaluator(
            rows.full_columns, inputs.scope.functions, [], rows.imputation_codes
        )
        treatment = evaluate_treatment(full_evaluator, spec.treatment, options)
        arms = design.to_caller_order(sample.treatment.values) if sample.has_arms else None
        weights = compute_missingness_weights(rows, inputs.scope, treatment, arms, spec, options)
        return None if weights is None else weights[design.order]

    outcome_flags = [name in spec.outcome.variables for name in rows.missing_masks]
    cache_inputs = [outcome_flags, rows.used_mask, design.order, *rows.missing_masks.values()]
    call = spec.outcome if isinstance(spec.outcome, FollowUpCall) else None
    key = "weights", sample.n, call and call.series_key, *spec.sets
    return get_cached(key, cache_inputs, compute_weights)
