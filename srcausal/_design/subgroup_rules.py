"""Builds the rules that define subgroups, from the shared terms."""

import ast
import decimal
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._data.columns import Column, cross_columns, format_level
from .._data.data_scope import DataScope
from .._data.evaluation import Evaluator
from .._diagnostic import Diagnostic
from .._formula.factors import MAX_COLUMNS, Factor, format_term
from .._formula.specification import parse_option_terms
from .._numerics.arrays import Array, weighted_quantiles
from .._sample.sample import Sample
from .._text import normalize_term_name
from ..errors import DataError, FormulaError
from .covariates import MAX_DESCRIBED_LEVELS
from .design import Design, SubgroupRule
from .stored import StoredColumn

_MAX_DISCRETE_VALUES = 5
_MAX_GROUPS = 20
_NEGATED_OPERATORS = frozendict(
    {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
)

type RowCondition = tuple[str, Array]  # its text, and the mask of the rows that satisfy it
type TermSplit = tuple[str, list[RowCondition]]  # a term's label, and the conditions on that term
#: Splits a continuous column, given its label, the column, its observed rows and the sample.
type Discretizer = Callable[[str, Column, Array, Sample], Iterator[RowCondition]]


def build_subgroup_rules(
    design: Design, by: str | None, diagnostics: list[Diagnostic]
) -> list[SubgroupRule]:
    """Return the rules for the terms in ``by``, or by default for all the shared terms."""
    _require_shared_terms(design)
    splits = (
        _iter_default_splits(design)
        if by is None
        else _iter_requested_splits(design, by, _split_at_quartiles, diagnostics)
    )
    rules: dict[str | bytes, SubgroupRule] = {}
    for variable, conditions in splits:
        for text, row_mask in conditions:
            if by is not None:
                rules.setdefault(text, SubgroupRule(variable, text, row_mask))
            elif row_mask.any():  # deduplicated by rows, as age and its square give the same splits
                rules.setdefault(
                    np.packbits(row_mask).tobytes(), SubgroupRule(variable, text, row_mask)
                )
    return list(rules.values())


def build_group_rules(
    design: Design, by: list[str], diagnostics: list[Diagnostic]
) -> dict[str, list[SubgroupRule]]:
    """Map each term of ``by`` to rules that partition the rows."""
    groups: dict[str, list[SubgroupRule]] = {}
    for text in by:
        _require_shared_terms(design)
        for variable, conditions in _iter_requested_splits(
            design, text, _split_into_tertiles, diagnostics
        ):
            if len(conditions) > _MAX_GROUPS:
                raise DataError(
                    f"{variable} makes {len(conditions):,} groups, and the limit is "
                    f"{_MAX_GROUPS}. Merge some of them."
                )
            used_labels = {rule.text for rules in groups.values() for rule in rules}
            if not used_labels.issuperset(dict(conditions)):  # C(sex) would duplicate sex
                groups[variable] = [
                    SubgroupRule(
                        variable,
                        f"{label} ({variable})" if label in used_labels else label,
                        row_mask,
                    )
                    for label, row_mask in conditions
                ]
    return groups


def _require_shared_terms(design: Design) -> None:
    if not design.stored.shared.variables and not design.stored.terms:
        raise FormulaError(
            "The sets share no variable, so no subgroup is covered by all of them. Add the "
            "variable that defines the subgroups to every set."
        )


def _iter_default_splits(design: Design) -> Iterator[TermSplit]:
    """Split by each shared variable and term, except absorbed fixed effects with many levels."""
    stored = design.stored
    shared_names = (name for name in stored.variables if name in stored.shared.variables)
    stored_by_term = {
        (Factor.from_column(name),): stored.variables[name] for name in shared_names
    } | stored.terms
    for factors, stored_column in stored_by_term.items():
        column = stored_column.to_column(design.sample)
        is_absorbed = stored.absorbs_fixed_effects and stored_column.is_category
        if not (is_absorbed and _count_distinct_values(column) > MAX_DESCRIBED_LEVELS):
            conditions = _build_conditions(
                design, factors, column, stored_column.is_category, _split_at_quartiles
            )
            yield format_term(factors), conditions


class _StoredScope(DataScope):
    """The scope of ``by``. It resolves the sets' stored factors without their original context."""

    def __init__(self, design: Design) -> None:
        stored = design.stored
        get_column = partial(_get_adjusted_column, design)
        imputation_codes = design.sample.sampling.imputations
        super().__init__(
            stored.column_names, stored.context, get_column, imputation_codes, stored.derived_names
        )
        factors = itertools.chain(stored.computed, *stored.terms)
        self._known = {normalize_term_name(factor.label): factor for factor in factors}

    def resolve_expression(self, text: str) -> Factor:
        known = self._known.get(normalize_term_name(text))
        return replace(known, label=text) if known else super().resolve_expression(text)


def _get_adjusted_column(design: Design, name: str) -> Column:
    """Return the column ``name``, which must be shared or nested in a shared fixed effect."""
    stored, sample = design.stored, design.sample
    stored_column = (stored.variables | stored.by_variables).get(name)
    if stored_column is None or not (
        name in stored.shared.variables or _is_nested(design, stored_column)
    ):
        stored.shared.require_shared("by", frozenset([Factor.from_column(name)]))
    assert stored_column is not None
    return stored_column.to_column(sample)


def _is_nested(design: Design, variable: StoredColumn) -> bool:
    """Return whether ``variable`` is constant within each level of a shared fixed effect."""
    stored, sample = design.stored, design.sample
    for factor, *other_factors in stored.shared.terms.values():
        is_category = factor.crossed_factors or stored.variables[factor.variables[0]].is_category
        if (
            is_category
            and not other_factors
            and all(margin.is_untransformed_column for margin in factor.crossed_factors or [factor])
        ):
            cells = cross_columns(
                [stored.variables[name].to_column(sample) for name in factor.variables]
            )
            levels = Column(sample.sampling.split_codes_by_imputation(cells))
            joint_codes = cross_columns([levels, variable.to_column(sample)])
            if joint_codes.max() == cross_columns([levels]).max():
                return True
    return False


def _iter_requested_splits(
    design: Design, by: str, discretize: Discretizer, diagnostics: list[Diagnostic]
) -> Iterator[TermSplit]:
    """Split by each term of ``by``. An interaction gives its non-empty cells."""
    stored = design.stored
    scope = _StoredScope(design)
    for term in parse_option_terms("by", by, scope, stored.shared.variables).values():
        stored_term = next((factors for factors in stored.terms if set(factors) == set(term)), None)
        if stored_term:
            margin_terms = [stored_term]
        else:
            margin_terms = [
                (factor,) for outer in term for factor in outer.crossed_factors or [outer]
            ]
        margins = [
            _build_conditions(
                design,
                factors,
                *_evaluate_margin(design, factors, scope, term, diagnostics),
                discretize,
            )
            for factors in margin_terms
        ]
        _check_subgroup_count(int(np.prod([float(len(margin)) for margin in margins])), term)
        cells = (
            (
                ", ".join(text for text, _ in cell),
                np.all([row_mask for _, row_mask in cell], axis=0),
            )
            for cell in itertools.product(*margins)
        )
        yield format_term(term), [cell for cell in cells if len(margins) == 1 or cell[1].any()]


def _evaluate_margin(
    design: Design,
    factors: tuple[Factor, ...],
    scope: DataScope,
    term: tuple[Factor, ...],
    diagnostics: list[Diagnostic],
) -> tuple[Column, bool]:
    """Return the column of ``factors``, one margin of ``term``, and whether it is categorical."""
    stored = design.stored
    factor = factors[0]
    if stored_column := stored.terms.get(factors):
        return stored_column.to_column(design.sample), stored_column.is_category
    if stored_column := stored.computed.get(factor):
        column = stored_column.to_column(design.sample)
    else:
        columns = {name: scope.get_column(name) for name in factor.inputs}
        for name in factor.variables:
            _get_adjusted_column(design, name)  # raises for a lag that no set contains
        evaluator = Evaluator(columns, scope.functions, diagnostics, scope.imputation_codes)
        column = evaluator.evaluate_column(factor)
    variables = stored.variables | stored.by_variables
    is_category = factor.is_column and variables[factor.label].is_category
    is_fixed_effect = any(factor in outer.crossed_factors for outer in term)
    return column, is_category or factor.function == "C" or is_fixed_effect


def _build_conditions(
    design: Design,
    factors: tuple[Factor, ...],
    column: Column,
    is_category: bool,
    discretize: Discretizer,
) -> list[RowCondition]:
    """Split ``column`` by level, or if continuous with ``discretize``. Missing values come last."""
    sample = design.sample
    variables = design.stored.variables | design.stored.by_variables
    subject = (
        " * ".join(factor.code for factor in factors)
        if factors[1:]
        else _format_subject(factors[0])
    )
    observed_mask = (
        np.ones(sample.n, dtype=bool) if column.missing_mask is None else ~column.missing_mask
    )
    value_count = _count_distinct_values(column)
    if column.values.dtype == bool and not factors[0].is_untransformed_column:
        conditions = [(_negate_condition(subject), ~column.values), (subject, column.values)]
    elif (
        is_category
        or value_count <= _MAX_DISCRETE_VALUES
        or (column.is_coded and not column.is_temporal)
    ):
        _check_subgroup_count(value_count, factors)
        levels = column.with_sorted_levels()
        labels = levels.labels if column.is_coded else levels.labels.astype(column.values.dtype)
        conditions = [
            (f"{subject} = {_format_value(label)}", levels.values == code)
            for code, label in enumerate(labels)
        ]
    else:
        conditions = list(discretize(subject, column, observed_mask, sample))
    conditions = [(text, row_mask & observed_mask) for text, row_mask in conditions]
    if column.missing_mask is not None:
        required_names = dict.fromkeys(
            name for factor in factors for name in factor.required_variables
        )
        incomplete = (
            name for name in required_names if variables[name].column.missing_mask is not None
        )
        conditions.append((f"{' or '.join(incomplete)} is missing", ~observed_mask))
    return conditions


def _split_at_quartiles(
    subject: str, column: Column, observed_mask: Array, sample: Sample
) -> Iterator[RowCondition]:
    """Yield the conditions below and above each quartile of the target population."""
    for text, above_mask in _iter_cut_points(column, observed_mask, sample, [0.25, 0.5, 0.75]):
        yield f"{subject} <= {text}", ~above_mask
        yield f"{subject} > {text}", above_mask


def _split_into_tertiles(
    subject: str, column: Column, observed_mask: Array, sample: Sample
) -> Iterator[RowCondition]:
    """Yield the tertile groups of the target population, or fewer groups if cut points tie."""
    cut_points = list(_iter_cut_points(column, observed_mask, sample, [1 / 3, 2 / 3]))
    for text, above_mask in cut_points[:1]:
        yield f"{subject} <= {text}", ~above_mask
    for (low, above_mask), (high, above_high) in itertools.pairwise(cut_points):
        yield f"{low} < {subject} <= {high}", above_mask & ~above_high
    for text, above_mask in cut_points[-1:]:
        yield f"{subject} > {text}", above_mask


def _iter_cut_points(
    column: Column, observed_mask: Array, sample: Sample, probabilities: list[float]
) -> Iterator[RowCondition]:
    """Yield each quantile of the target as text, with the mask of the rows above it.

    If every quantile equals the maximum, the cut point is the next lower value.
    """
    dates = column.with_sorted_levels() if column.is_coded else None
    values = (dates or column).values
    target = sample.target
    observed_in_target = observed_mask[target.rows]
    if not observed_in_target.any():
        return
    cut_points = weighted_quantiles(
        values[target.rows][observed_in_target], target.weights[observed_in_target], probabilities
    )
    if cut_points.min() == values[observed_mask].max():
        cut_points = values[observed_mask & (values < cut_points.min())].max(keepdims=True)
    for cut_point in np.unique(cut_points):
        above_mask = (values > cut_point) & observed_mask
        if not above_mask.any():
            continue
        if dates:
            yield format_level(dates.labels[cut_point]), above_mask
        else:
            yield _format_cut_point(cut_point, values[above_mask].min()), above_mask


def _format_cut_point(cut_point: Any, next_value: Any) -> str:
    """Format a short number that lies in [``cut_point``, ``next_value``) in their dtype."""
    exact = _format_value(cut_point)
    if len(exact) > 7 and isinstance(cut_point, np.floating):
        for digits in range(3, 16):
            rounded = float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(exact))
            if cut_point <= type(cut_point)(rounded) < next_value:
                return _format_value(rounded)
    return exact


def _format_value(value: Any) -> str:
    """Format ``value`` with no more digits than its dtype holds."""
    return format_level(float(str(value)) if isinstance(value, np.floating) else value)


def _format_subject(factor: Factor) -> str:
    """Name ``factor`` in a rule: ``age > 40`` for ``I(age > 40)``, and ``educ`` for ``C(educ)``."""
    if factor.is_untransformed_column:
        return factor.variables[0]
    if factor.function in ("I", "C"):
        call: Any = ast.parse(factor.key, mode="eval").body
        if len(call.args) == 1 and not call.keywords:
            return factor.label[2:-1].strip()
    return factor.label


def _negate_condition(condition: str) -> str:
    """Return the negation of ``condition``, such as ``age <= 40`` for ``age > 40``."""
    comparison = re.fullmatch(r"([\w.]+) *(<=|>=|==|!=|<|>) *(-?[\w.]+|'[^']*')", condition)
    if comparison is None:
        return f"not ({condition})"
    return f"{comparison[1]} {_NEGATED_OPERATORS[comparison[2]]} {comparison[3]}"


def _count_distinct_values(column: Column) -> int:
    return len(np.unique(column.drop_missing().values))


def _check_subgroup_count(subgroup_count: int, factors: tuple[Factor, ...]) -> None:
    if subgroup_count > MAX_COLUMNS + 1:
        raise DataError(
            f"{format_term(factors)} would make {subgroup_count:,} subgroups; the limit is "
            f"{MAX_COLUMNS:,}. Use fewer levels."
        )
