"""Builds the sample and the design matrix from selected rows, before the sets are laid out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._data.codes import reject_numeric_identifiers, screen_variables
from .._data.data_scope import DataScope
from .._data.encoding import CategoricalEncoding
from .._data.evaluation import Evaluator
from .._data.frames import Frame
from .._data.outcome import read_outcome
from .._data.rows import RowSelection, check_missingness_indicators
from .._data.survey import build_sampling_design
from .._data.treatment import read_treatment
from .._diagnostic import Diagnostic, make_detail
from .._formula.factors import Factor, Term, Terms, format_term, list_factors
from .._formula.scope import Scope
from .._formula.specification import Specification, parse_option_terms
from .._numerics.arrays import Array
from .._numerics.table import Table
from .._options import Options
from .._sample.sample import Sample, SlopeStructure
from .._sample.target import ESTIMANDS
from .._sample.treatment import FailedLevels
from .full_adjustment import find_shared_terms
from .identification import check_no_matched_sets
from .matrix import DesignMatrix, build_matrix, compute_offset, plan_blocks
from .ordering import argsort_by_arm
from .shared_terms import SharedTerms


@dataclass(frozen=True)
class TermPlan:
    """The terms that the sets and the options name, grouped by role."""

    all_terms: Terms
    candidate_terms: Terms  # of the candidate sets, ``reweight_on`` and ``protect``
    reweight_on: Terms
    protect: Terms
    absorbed: list[Factor]  # the fixed effects that get no design columns
    blocks: dict[Term, Terms]  # the result of `plan_blocks`
    shared: SharedTerms

    @cached_property
    def labels(self) -> dict[Term, str]:
        return {term: format_term(factors) for term, factors in self.all_terms.items()}

    def get_labels(self, terms: Terms) -> list[str]:
        return [self.labels[term] for term in terms]

    def get_absorbed_indices(self, terms: Terms) -> list[int]:
        """List the fixed effects in ``terms``, as indices into ``absorbed``."""
        return [index for index, factor in enumerate(self.absorbed) if frozenset([factor]) in terms]


@dataclass(frozen=True)
class DraftDesign:
    """The sample and design matrix for one row selection. Trimming rebuilds it on fewer rows."""

    rows: RowSelection
    evaluator: Evaluator  # evaluates any factor at ``rows``, in the caller's order
    terms: TermPlan
    matrix: DesignMatrix
    sample: Sample
    order: Array  # for each row of the sample, its index among the selected rows
    diagnostics: list[Diagnostic]  # valid for every outcome on these rows
    outcome_diagnostics: list[Diagnostic]


def build_draft(
    frame: Frame,
    scope: DataScope,
    spec: Specification,
    absorbed: list[Factor],
    options: Options,
    failed_levels: FailedLevels,
    rows: RowSelection,
) -> DraftDesign:
    """Read and validate the treatment, sampling design, outcome and covariates at ``rows``."""
    diagnostics: list[Diagnostic] = []
    evaluator = rows.build_evaluator(scope, diagnostics)
    full_evaluator = Evaluator(rows.full_columns, scope.functions, [], rows.imputation_codes)
    treatment = read_treatment(
        evaluator, spec.treatment, options, None if rows.used_mask.all() else full_evaluator
    )
    treatment = replace(treatment, failed_levels=failed_levels)
    sampling = build_sampling_design(frame, rows, treatment, options, diagnostics)
    predictor_factors = [spec.treatment, *list_factors(spec.terms)]
    screen_variables(predictor_factors, rows.columns, scope.get_column, spec, diagnostics)
    outcome_diagnostics: list[Diagnostic] = []
    outcome_values, measure, sampling = read_outcome(
        rows, scope, spec, treatment, sampling, options.scale, outcome_diagnostics
    )
    row_count = sampling.count_per_imputation(len(outcome_values))
    reject_numeric_identifiers(spec.terms, rows.columns, row_count, options)
    diagnostics += check_missingness_indicators(rows, list_factors(spec.candidate_terms), options)
    if options.method.is_conditional_odds_ratio:
        check_no_matched_sets(list_factors(spec.terms), evaluator, row_count)
    terms = _plan_terms(spec, absorbed, evaluator, scope, options, diagnostics)

    order = argsort_by_arm(treatment, sampling)
    offset = compute_offset(outcome_values, spec.outcome.label)
    matrix = build_matrix(terms.blocks, terms.candidate_terms, evaluator, order)
    sampling = sampling.select_rows(order)  # this also normalises the weights to sum to 1
    level_codes = (evaluator.encode_fixed_effect(factor)[order] for factor in absorbed)
    sample = Sample(
        Table(matrix.table, outcome_values[None, order] - offset),
        np.append(matrix.offsets, offset),
        treatment[order],
        sampling,
        ESTIMANDS[options.estimand],
        fixed_effects=tuple(map(sampling.split_codes_by_imputation, level_codes)),
        measure=measure and measure[order],
        slopes=_describe_slopes(matrix, evaluator, options),
    )
    return DraftDesign(
        rows, evaluator, terms, matrix, sample, order, diagnostics, outcome_diagnostics
    )


def _describe_slopes(
    matrix: DesignMatrix, evaluator: Evaluator, options: Options
) -> SlopeStructure:
    """Return the columns of ``matrix`` that are declared common, and those of each category."""
    common_columns, categories = set[int](), []
    for factors, columns in matrix.columns_by_block.items():
        if any(factor.function == "common" for factor in factors):
            common_columns.update(columns)
        elif len(factors) == 1 and isinstance(evaluator[factors[0]], CategoricalEncoding):
            categories.append(columns)
    return SlopeStructure(options.slopes == "common", frozenset(common_columns), tuple(categories))


def _plan_terms(
    spec: Specification,
    absorbed: list[Factor],
    evaluator: Evaluator,
    scope: Scope,
    options: Options,
    diagnostics: list[Diagnostic],
) -> TermPlan:
    """Validate the sets' terms, find the shared terms, and add those of the options."""
    # Planning checks the matrix size, so it precedes the steps that evaluate the terms.
    blocks = plan_blocks(spec.terms, evaluator, absorbed)
    for factor in list_factors(spec.terms):
        if factor not in absorbed and evaluator[factor].width == 0:
            diagnostics.append(make_detail("constant_term", term=factor.label))
    shared = find_shared_terms(spec.sets, evaluator)
    reweight_on = _read_shared_terms("reweight_on", options.reweight_on, scope, shared)
    protect = _read_shared_terms("protect", options.protect, scope, shared)
    candidate_terms = spec.candidate_terms | reweight_on | protect
    # The candidate terms come first, and keep their spelling.
    all_terms = candidate_terms | spec.terms | candidate_terms
    if reweight_on or protect or spec.shown:
        blocks = plan_blocks(all_terms, evaluator, absorbed)
    return TermPlan(all_terms, candidate_terms, reweight_on, protect, absorbed, blocks, shared)


def _read_shared_terms(option: str, text: Any, scope: Scope, shared: SharedTerms) -> Terms:
    """Parse ``text``, the value of ``option``. Raise `FormulaError` if a term is not shared."""
    terms = {} if text is None else parse_option_terms(option, text, scope, shared.variables)
    for term in terms:
        shared.require_shared(option, term)
    return terms
