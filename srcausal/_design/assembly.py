"""Assembles a new `Design` from the selected rows."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._data.rows import RowSelection
from .._diagnostic import Diagnostic
from .._formula.factors import Factor, Terms, format_term, list_factors
from .._formula.specification import Specification
from .._numerics.arrays import Array
from .._options import Options
from .._sample.common_support import find_unsupported_rows
from .._sample.layout import Layout
from .._sample.treatment import FailedLevels
from ..errors import FormulaError
from .covariates import describe_covariates
from .design import Design
from .draft import DraftDesign, build_draft
from .identification import check_sizes, deduplicate_sets, drop_redundant_columns
from .inputs import Inputs
from .ordering import sort_canonically
from .shared_terms import SharedTerms
from .stored import (
    StoredColumn,
    StoredData,
    TransientContext,
    store_outcome_variables,
    store_terms,
    store_variables,
)
from .trimming import trim_to_common_support


class AssembledDesign(NamedTuple):
    """A design with the notes from its construction, as cached across outcomes."""

    design: Design
    kept_mask: Array  # marks the rows of the frame that are in the design
    diagnostics: list[Diagnostic]  # valid for every outcome on these rows
    outcome_diagnostics: list[Diagnostic]


def assemble_design(
    inputs: Inputs,
    spec: Specification,
    rows: RowSelection,
    options: Options,
    failed_levels: FailedLevels,
) -> AssembledDesign:
    """Build the design of the candidate sets, and of the shown sets that can use all ``rows``.

    Under regression standardisation, the rows are first trimmed to the common support.
    """
    frame, scope = inputs.frame, inputs.scope
    diagnostics: list[Diagnostic] = []
    absorbed = _list_absorbed_effects(spec.terms) if options.method.absorbs_fixed_effects else []
    if options.missing != "indicator":
        compute_missing_mask = rows.build_evaluator(scope, diagnostics).compute_missing_mask
        spec = _filter_shown_sets(
            spec, lambda terms: compute_missing_mask(list_factors(terms)) is None
        )
    build_draft_for = partial(build_draft, frame, scope, spec, absorbed, options, failed_levels)
    draft = build_draft_for(rows)
    if options.method.standardises:
        draft, only_structural = trim_to_common_support(
            draft, build_draft_for, spec, options, diagnostics
        )
        get_columns = draft.matrix.get_columns
        spec = _filter_shown_sets(
            spec,
            lambda terms: (
                not any(find_unsupported_rows(draft.sample, [get_columns(terms)], only_structural))
            ),
        )
    diagnostics.extend(draft.diagnostics)

    layout, shown_layout, shared = _lay_out_sets(spec, draft, options, diagnostics)
    rows, terms, matrix = draft.rows, draft.terms, draft.matrix
    sample, order = draft.sample, draft.order
    if options.is_random:
        sample, permutation = sort_canonically(
            sample, layout, shown_layout, [factor.key for factor in absorbed]
        )
        order = order[permutation]

    stored = _store_data(inputs, spec, draft, shared, layout, order, options)
    design = Design(
        sample=sample,
        layout=layout,
        shown_layout=shown_layout,
        index=frame.index if rows.used_mask.all() else frame.index[rows.used_mask],
        order=order,
        spec=spec,
        factors={
            label: terms.all_terms[term]
            for term, label in terms.labels.items()
            if term in spec.terms
        },
        sets={name: terms.get_labels(set_terms) for name, set_terms in shared.sets.items()},
        shown={name: terms.get_labels(set_terms) for name, set_terms in spec.shown.items()},
        terms={label: matrix.columns_by_term[term] for term, label in terms.labels.items()},
        covariates=describe_covariates(
            stored, terms.candidate_terms, terms.protect, matrix, layout, sample
        ),
        reweighted_on=terms.get_labels(
            shared.terms if options.reweight_on is None else terms.reweight_on
        ),
        protected=terms.get_labels(terms.protect),
        stored=stored,
    )
    return AssembledDesign(design, rows.used_mask, diagnostics, draft.outcome_diagnostics)


def _filter_shown_sets(spec: Specification, can_use_rows: Callable[[Terms], bool]) -> Specification:
    """Return ``spec`` with only the shown sets whose terms satisfy ``can_use_rows``."""
    shown = {name: terms for name, terms in spec.shown.items() if can_use_rows(terms)}
    return spec if len(shown) == len(spec.shown) else replace(spec, shown=shown)


def _list_absorbed_effects(all_terms: Terms) -> list[Factor]:
    """List the fixed effects in ``all_terms``. Raise `FormulaError` if one is interacted."""
    fixed_effect_terms = [
        term for term in all_terms.values() if any(factor.crossed_factors for factor in term)
    ]
    for term in fixed_effect_terms:
        if len(term) > 1:
            raise FormulaError(
                "method='additive' absorbs fixed effects, so they cannot be interacted as in "
                f"{format_term(term)}. Write fe(state:year) for cells, or C(state):x for a slope "
                "at each level."
            )
    return [term[0] for term in fixed_effect_terms]


def _lay_out_sets(
    spec: Specification, draft: DraftDesign, options: Options, diagnostics: list[Diagnostic]
) -> tuple[Layout, Layout, SharedTerms]:
    """Drop redundant columns and duplicate sets.

    Return the layouts of the candidate and of the shown sets, and the candidates' shared terms.
    """
    terms, matrix, sample = draft.terms, draft.matrix, draft.sample
    sets = spec.sets | spec.shown
    written_columns = {name: matrix.get_columns(set_terms) for name, set_terms in sets.items()}
    usable_columns = drop_redundant_columns(
        sample, written_columns, matrix, diagnostics, options.method.uses_learners
    )
    for name, columns in usable_columns.items():
        check_sizes(sample, name, len(columns) + 1, options.method)
    absorbed = {name: terms.get_absorbed_indices(set_terms) for name, set_terms in sets.items()}
    names = deduplicate_sets(
        {name: (usable_columns[name], absorbed[name]) for name in spec.sets}, diagnostics
    )
    shared = terms.shared.select_sets(names)
    if options.reweight_on is None and len(names) > 1 and options.method.standardises:
        diagnostics += shared.check_partly_shared()
    protected_columns = []
    if terms.protect:
        protected_columns = sample.find_independent_columns(matrix.get_columns(terms.protect))[1:]
    layout = Layout(
        sets=[usable_columns[name] for name in names],
        written_columns=[written_columns[name] for name in names],
        adjusts_fully_for=[shared.adjustments[name].adjusts_fully_for for name in names],
        absorbed=[absorbed[name] for name in names],
        names=matrix.names,
        keys=matrix.keys,
        variables=matrix.variables,
        numeric_columns=frozenset(matrix.numeric_columns),
        reweight_on=None if options.reweight_on is None else matrix.get_columns(terms.reweight_on),
        protect=protected_columns,
        fixed_effect_names=[terms.labels[frozenset([factor])] for factor in terms.absorbed],
        outcome_name=spec.outcome.label,
    )
    shown_layout = layout.with_shown_sets(
        [usable_columns[name] for name in spec.shown], [absorbed[name] for name in spec.shown]
    )
    return layout, shown_layout, shared


def _store_data(
    inputs: Inputs,
    spec: Specification,
    draft: DraftDesign,
    shared: SharedTerms,
    layout: Layout,
    order: Array,
    options: Options,
) -> StoredData:
    """Copy the columns that the reports need, with their rows in ``order``."""
    evaluator, terms, matrix = draft.evaluator, draft.terms, draft.matrix
    frame, scope = inputs.frame, inputs.scope
    context = {
        name: value for name, value in options.context.items() if name not in frame.extra_names
    }
    factors = list_factors(terms.candidate_terms)
    variables = store_variables(evaluator.columns, factors, matrix, order)
    context_factors = [
        factor
        for outer_factor in factors
        for factor in outer_factor.crossed_factors or [outer_factor]
        if (
            factor.call_placeholders
            or not context.keys().isdisjoint(re.findall(r"\w+", factor.label))
        )
        and not factor.is_column
        and shared.variables.issuperset(factor.variables)
        and evaluator.count_columns(factor) == 1
    ]
    other_names = [
        *(name for factor in [spec.treatment, *list_factors(spec.terms)] for name in factor.inputs),
        *(options.cluster, options.strata, options.weights, options.imputations),
    ]
    return StoredData(
        shared=shared,
        variables=variables,
        terms=store_terms(evaluator, matrix, layout.shared_by_all, shared.variables, order),
        computed={
            factor: StoredColumn.from_column(evaluator.evaluate_column(factor), order)
            for factor in context_factors
        },
        by_variables={
            name: StoredColumn.from_column(scope.get_column(name)[draft.rows.used_mask], order)
            for name in inputs.by_variables
            if name not in variables
        },
        outcome_variables=store_outcome_variables(evaluator.columns, spec.outcome, order),
        other_variables={
            name: StoredColumn.from_column(evaluator.columns[name], order)
            for name in dict.fromkeys(filter(None, other_names))
            if name not in variables
        },
        column_names=list(frame.names),
        derived_names=[name for name in scope.derived.values() if not name.is_call_placeholder],
        context=TransientContext(context),
        absorbs_fixed_effects=options.method.absorbs_fixed_effects,
        weights=evaluator.columns[options.weights].to_floats()[order] if options.weights else None,
    )
