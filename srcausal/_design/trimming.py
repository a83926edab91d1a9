"""Trims a few rows outside the common support and reports why, or raises if there are many."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.columns import Column, format_level
from .._data.encoding import CategoricalEncoding
from .._data.evaluation import Evaluator
from .._data.rows import RowSelection
from .._diagnostic import Diagnostic, make_note, make_warning
from .._formula.factors import Factor, Term, Terms, list_factors, to_formula_code
from .._formula.specification import Specification
from .._models.slopes import build_joint_design
from .._numerics.arrays import Array
from .._options import Options
from .._sample.common_support import (
    MAX_TRIMMED_SHARE,
    TrimmedRows,
    UnsupportedRows,
    find_unsupported_rows,
    list_trimming_rules,
    trim_iteratively,
)
from .._sample.sample import Sample, SlopeStructure
from .._sample.target import ESTIMANDS
from .._text import format_count, format_list, format_percent, quote_name
from ..errors import DataError
from .draft import DraftDesign
from .identification import check_sizes
from .levels import ExclusiveLevels, find_exclusive_levels, has_levels
from .matrix import DesignMatrix

_MIN_FIXED_EFFECT_LEVELS = 10  # with this many levels, the hint also suggests a fixed effect
_COMMON_SUPPORT_HINT = "Remove it from the sets, or restrict the data to the common support."


class _ViolationCause(NamedTuple):
    """A level or column that explains why some rows are outside the support of one arm."""

    arm: int
    problem: str
    hint: str
    row_mask: Array  # of the sample in the round of trimming that found it
    is_level: bool = False


def trim_to_common_support(
    untrimmed: DraftDesign,
    build_draft: Callable[[RowSelection], DraftDesign],
    spec: Specification,
    options: Options,
    diagnostics: list[Diagnostic],
) -> tuple[DraftDesign, bool]:
    """Return ``untrimmed`` without the rows outside the common support of the candidate sets.

    Also return whether common slopes were preferred to trimming. ``build_draft`` rebuilds the
    draft, so the result is as if the data had never held those rows. Raise `DataError` if an arm
    truly lacks a level that cannot be trimmed, or if the covariates determine the treatment.
    """
    errors = []
    for only_structural in list_trimming_rules(untrimmed.sample):
        draft, trimmed = _trim_rows(untrimmed, build_draft, spec, options, only_structural)
        if trimmed.exceeds_limit:
            errors.append(_build_positivity_error(trimmed, untrimmed, spec, options))
        elif error := _find_constant_term_error(untrimmed, draft, spec, trimmed, options):
            errors.append(error)
        else:
            break
    else:
        raise errors[-1]
    for name, terms in spec.sets.items() if only_structural else ():
        columns = draft.sample.find_independent_columns(draft.matrix.get_columns(terms))[1:]
        check_sizes(draft.sample, name, len(columns) + 1, options.method)
        try:
            build_joint_design(draft.sample, columns)
        except DataError as error:
            raise (errors or [error])[0] from None  # an earlier error names the level
    if trimmed.causes:
        diagnostics.append(_report_trimming(trimmed, options))
    return draft, only_structural


def _trim_rows(
    untrimmed: DraftDesign,
    build_draft: Callable[[RowSelection], DraftDesign],
    spec: Specification,
    options: Options,
    only_structural: bool,
) -> tuple[DraftDesign, TrimmedRows]:
    """Apply `trim_iteratively`, and return the last draft that it built with the trimmed rows."""
    draft = untrimmed

    def find_violations(rows: Array) -> tuple[Array, list[_ViolationCause]]:
        nonlocal draft
        if len(rows) < untrimmed.sample.n:
            used_mask = np.zeros_like(untrimmed.rows.used_mask)
            used_mask[np.flatnonzero(untrimmed.rows.used_mask)[untrimmed.order[rows]]] = True
            draft = build_draft(replace(untrimmed.rows, used_mask=used_mask, is_trimmed=True))
        set_columns = [draft.matrix.get_columns(terms) for terms in spec.sets.values()]
        if violations := list(find_unsupported_rows(draft.sample, set_columns, only_structural)):
            row_mask = np.any([violation.row_mask for violation in violations], axis=0)
            return row_mask, list(_iter_causes(violations, spec.sets, draft, options))
        return rows[:0], []

    missing_mask = untrimmed.evaluator.compute_missing_mask(list_factors(spec.candidate_terms))
    incomplete_mask = None if missing_mask is None else missing_mask[untrimmed.order]
    trimmed = trim_iteratively(
        untrimmed.sample, find_violations, incomplete_mask, may_drop=options.missing != "raise"
    )
    return draft, trimmed


def _find_constant_term_error(
    before: DraftDesign,
    after: DraftDesign,
    spec: Specification,
    trimmed: TrimmedRows,
    options: Options,
) -> DataError | None:
    """Return an error if a term varies in the draft ``before`` trimming but not ``after`` it.

    With two arms, a term that is in every set may become constant. Its few rows are then all in one
    arm, and no comparison of the sets depends on them.
    """

    def has_variation(draft: DraftDesign, term: Term) -> bool:
        return len(draft.sample.find_independent_columns(draft.matrix.columns_by_term[term])) > 1

    has_many_levels = before.sample.treatment.has_many_levels
    for term in spec.candidate_terms if trimmed.causes else ():
        is_exempt = not has_many_levels and all(term in terms for terms in spec.sets.values())
        if not is_exempt and not has_variation(after, term) and has_variation(before, term):
            label = before.terms.labels[term]
            merge_hint = ", or merge levels of the treatment" if has_many_levels else ""
            return DataError(
                f"Positivity violation: {_get_main_cause(trimmed, before.sample).problem}. "
                f"Excluding the {_format_trimmed_rows(trimmed, options)} outside the common "
                f"support would make {label} constant, so no set would adjust for it. Remove "
                f"{label} from the sets, or drop those rows yourself{merge_hint}."
            )
    return None


def _report_trimming(trimmed: TrimmedRows, options: Options) -> Diagnostic:
    """Return a note on the ``trimmed`` rows, or a warning above `MAX_TRIMMED_SHARE`."""
    is_large = trimmed.share > MAX_TRIMMED_SHARE
    return (make_warning if is_large else make_note)(
        "trimmed",
        count=int(trimmed.row_mask.sum()),
        amount=_format_trimmed_rows(trimmed, options),
        problems=list(dict.fromkeys(cause.problem for cause in trimmed.causes)),
        is_large=is_large,
    )


def _format_trimmed_rows(trimmed: TrimmedRows, options: Options) -> str:
    """Format the count and share of the ``trimmed`` rows, as in "3 rows (1% of the treated)"."""
    estimand = ESTIMANDS[options.estimand]
    population = "the population" if estimand.arm is None else estimand.population_label
    rows = format_count(int(trimmed.row_mask.sum()), "row")
    return f"{rows}{options.row_count_suffix} ({format_percent(trimmed.share)} of {population})"


def _get_main_cause(trimmed: TrimmedRows, sample: Sample) -> _ViolationCause:
    """Return the first cause, or with more than two arms the cause with the most rows."""
    if sample.treatment.has_many_levels:
        return max(trimmed.causes, key=lambda cause: cause.row_mask.sum())
    return trimmed.causes[0]


def _build_positivity_error(
    trimmed: TrimmedRows, draft: DraftDesign, spec: Specification, options: Options
) -> DataError:
    """Return the error for rows that may not be trimmed, with what would identify an effect."""
    sample = draft.sample
    main_cause = _get_main_cause(trimmed, sample)
    arm = main_cause.arm
    limit = f"and at most {MAX_TRIMMED_SHARE:.0%} are excluded automatically"
    if trimmed.share <= MAX_TRIMMED_SHARE:
        limit = "which missing='auto' would exclude"
    text = (
        f"Positivity violation: {main_cause.problem}, so the effect there cannot be estimated. "
        f"There is no common support for {_format_trimmed_rows(trimmed, options)}, {limit}. "
        f"{main_cause.hint}"
    )
    has_estimand = arm == 0 or not sample.treatment.has_many_levels
    if has_estimand and all(cause.arm == arm for cause in trimmed.causes):
        name = next(name for name, estimand in ESTIMANDS.items() if estimand.arm == arm)
        population = ESTIMANDS[name].population_label
        text += f" The effect on {population} does not need those rows: pass estimand={name!r}."
    if "method='additive'" not in text and _is_constant_effect_identified(draft, spec):
        text += f" To assume a constant effect instead, {options.format_additive_hint()}."
    return sample.build_size_error(text, arm)


def _is_constant_effect_identified(draft: DraftDesign, spec: Specification) -> bool:
    """Return whether no set of ``spec`` is collinear with the treatment."""
    sample = replace(draft.sample, slopes=SlopeStructure(is_common=True))
    try:
        for terms in spec.sets.values():
            build_joint_design(sample, draft.matrix.get_columns(terms))
    except DataError:
        return False
    return True


def _iter_causes(
    violations: list[UnsupportedRows], sets: dict[str, Terms], draft: DraftDesign, options: Options
) -> Iterator[_ViolationCause]:
    """Attribute each row of ``violations`` to a level or cell if possible, or else to a column."""
    evaluator, order, sample = draft.evaluator, draft.order, draft.sample
    names = list(sets)
    for arm in sorted({violation.arm for violation in violations}):
        arm_violations = [violation for violation in violations if violation.arm == arm]
        unexplained_mask = np.any([violation.row_mask for violation in arm_violations], axis=0)
        affected_sets = [sets[names[violation.set_index]] for violation in arm_violations]
        columns, terms = _find_categories(affected_sets, evaluator, order)
        for levels in find_exclusive_levels(unexplained_mask, ~unexplained_mask, columns, terms):
            arm_label = sample.treatment.format_arm(arm).removesuffix(" arm")
            problem = f"{levels.term} has no {arm_label} rows at level {format_list(levels.values)}"
            hint = _format_level_hint(levels, draft, columns, options)
            yield _ViolationCause(arm, problem, hint, levels.row_mask, is_level=True)
            unexplained_mask = unexplained_mask & ~levels.row_mask
        for violation in arm_violations:
            if (violation.row_mask & unexplained_mask).any():
                set_name = quote_name(names[violation.set_index])
                yield _build_column_cause(violation, set_name, draft.matrix, sample)
                unexplained_mask = unexplained_mask & ~violation.row_mask


def _find_categories(
    sets: list[Terms], evaluator: Evaluator, order: Array
) -> tuple[dict[str, Column], list[tuple[str, ...]]]:
    """Return the discrete columns of ``sets`` by label, and the combinations that terms cross.

    A dummy counts as discrete only inside an interaction. The columns have their rows in ``order``.
    """

    def get_discrete_column(factor: Factor) -> Column | None:
        encoding = evaluator[factor]
        if isinstance(encoding, CategoricalEncoding):
            return encoding.ordered_levels
        is_dummy = encoding.width == 1 and has_levels(evaluator.evaluate_column(factor))
        return evaluator.evaluate_column(factor) if is_dummy else None

    columns: dict[str, Column] = {}
    terms: list[tuple[str, ...]] = []
    for factors in dict.fromkeys(factors for set_terms in sets for factors in set_terms.values()):
        if len(factors) > 1 or isinstance(evaluator[factors[0]], CategoricalEncoding):
            term_columns = {
                factor.label: column[order]
                for factor in factors
                if (column := get_discrete_column(factor)) is not None
            }
            columns |= term_columns
            terms += [*((label,) for label in term_columns), tuple(term_columns)]
    return columns, terms


def _format_level_hint(
    levels: ExclusiveLevels, draft: DraftDesign, columns: dict[str, Column], options: Options
) -> str:
    """Return the hint for ``levels`` that an arm lacks, with a query that drops them if any."""
    label = levels.term
    hint = "Merge rare levels, or drop their rows."
    factors = list_factors(draft.terms.all_terms)
    factor = next((factor for factor in factors if factor.label == label), None)
    if factor and all(
        margin.is_untransformed_column for margin in factor.crossed_factors or [factor]
    ):
        name = factor.variables[0]
        column = draft.rows.columns[name][draft.order[levels.row_mask]].with_sorted_levels()
        is_queryable = len(factor.variables) == 1 and column.missing_mask is None
        if is_queryable and (column.is_numeric or column.has_level_type(str)):
            query = f"{to_formula_code(name)} not in {np.array(column.labels.tolist()).tolist()}"
            hint = f"Merge rare levels, or drop their rows with data.query({query!r})."
    if draft.sample.estimand.arm is not None and label.startswith("fe("):
        return hint  # with fixed effects, the ATT is the imputation estimator
    if label in columns and len(columns[label].to_coded().labels) >= _MIN_FIXED_EFFECT_LEVELS:
        argument = label[2:-1] if label.startswith("C(") else label
        effect = argument if argument.startswith("fe(") else f"fe({argument})"
        hint += f" For fixed effects, write {effect} and {options.format_additive_hint()}."
    return hint


def _build_column_cause(
    violation: UnsupportedRows, set_name: str, matrix: DesignMatrix, sample: Sample
) -> _ViolationCause:
    """Describe the column of ``violation``, which is constant or collinear in one arm."""
    label = matrix.names[violation.column]
    values = sample.get_values(violation.column)
    arm = f"the {sample.treatment.format_arm(violation.arm)}"
    arm_values = values[sample.arms[violation.arm]]
    if violation.column in matrix.indicator_columns and not arm_values.any():
        problem = f"{label} marks {format_count(int(values.sum()), 'row')}, none of them in {arm}"
        hint = "Drop those rows, as missing='auto' does, or impute their values."
        return _ViolationCause(violation.arm, problem, hint, violation.row_mask)
    problem = f"{label} is collinear with other covariates of {set_name} in {arm} only"
    if np.ptp(arm_values) == 0:
        problem = f"{label} does not vary in {arm}"
        if has_levels(Column(values[violation.row_mask])):
            absent_levels = map(format_level, np.unique(values[violation.row_mask]).tolist())
            problem += f", which lacks its level {format_list(absent_levels)}"
    return _ViolationCause(violation.arm, problem, _COMMON_SUPPORT_HINT, violation.row_mask)
