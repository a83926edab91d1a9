"""Rejects numbers that are not quantities: misread thousands, identifiers and binary codes.

The checks are heuristics, so each error also shows how to declare that the values are valid.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .._diagnostic import Diagnostic
from .._formula.factors import (
    DerivedName,
    Factor,
    Terms,
    collect_variables,
    find_declared_categoricals,
    list_factors,
    to_formula_code,
)
from .._formula.follow_up import FollowUpCall
from .._formula.specification import Specification
from .._numerics.arrays import Array
from .._options import Options
from .._text import format_list
from ..errors import DataError
from .columns import Column, cross_columns
from .screening import require_finite, screen_text

_MIN_PANEL_UNITS = 10
_RECODING_CALL = re.compile(r"\.(clip|where|mask|replace|map|maximum|minimum)\(")


def screen_variables(
    factors: list[Factor],
    columns: Mapping[str, Column],
    get_full_column: Callable[[str], Column],
    spec: Specification,
    diagnostics: list[Diagnostic],
) -> None:
    """Screen the ``columns`` that ``factors`` use. ``get_full_column`` supplies the inputs of any
    lag.
    """
    all_factors = list(walk_factors(spec.factors))
    uses = defaultdict(list)
    for factor in all_factors:
        for name in factor.variables:
            uses[name].append(factor)
    categoricals = find_declared_categoricals(all_factors)
    # A text treatment is screened when its levels are read.
    non_treatment_variables = collect_variables(
        [walk_factors([spec.outcome, *list_factors(spec.terms)])]
    )
    for name in collect_variables([walk_factors(factors)]):
        column = (columns[name] if name in columns else get_full_column(name)).drop_missing()
        if (
            column.has_level_type(str)
            and name in non_treatment_variables
            and not isinstance(name, DerivedName)
        ):
            screen_text(name, column, name in categoricals, diagnostics)
        elif not column.is_coded:
            values = column.to_floats()
            values = (
                require_finite(values, name) if name in columns else values[np.isfinite(values)]
            )
            _screen_numbers(name, values, uses[name])


def walk_factors(factors: list[Factor]) -> Iterator[Factor]:
    """Yield ``factors``, the arguments of follow-up calls, and the inputs of derived variables."""
    for factor in factors:
        if isinstance(factor, FollowUpCall):
            yield from walk_factors(
                [
                    *factor.components,
                    *(Factor.from_crossed_factors("", [group]) for group in factor.by),
                ]
            )
            continue
        yield factor
        for name in factor.variables:
            yield from walk_factors(name.factors) if isinstance(name, DerivedName) else ()


def _screen_numbers(name: str, values: Array, uses: list[Factor]) -> None:
    """Reject misread thousands in ``values``, unless ``uses`` declare them valid."""
    if isinstance(name, DerivedName) or is_declared_intentional(name, uses):
        return
    term = to_formula_code(name)
    override_hint = f"If the values are valid, write I({term}) in place of {term}."
    if _has_thousands_separators(values[:: len(values) // 5000 + 1]):
        raise DataError(
            f"{name!r} has integers in the hundreds, and small values with decimals. If the "
            f"file wrote 1200 as 1.200, read it with thousands='.' and decimal=','. {override_hint}"
        )


def is_declared_intentional(name: str, uses: list[Factor]) -> bool:
    """Return whether one of ``uses`` is ``I(name)``, or all of them treat ``name`` as levels or
    recode it.
    """

    def is_level_use(factor: Factor) -> bool:
        is_category = factor.crossed_factors or (
            factor.is_untransformed_column and not factor.is_column
        )
        return bool(
            is_category or name in dict(factor.comparisons) or _RECODING_CALL.search(factor.label)
        )

    return any(name in factor.as_is_variables for factor in uses) or all(map(is_level_use, uses))


def _has_thousands_separators(values: Array) -> bool:
    """Return whether ``values`` suggest that 1200 was written ``1.200``, while 950 was written
    ``950``.
    """
    values = np.abs(values)
    fractional = values[values != np.round(values)]
    if not (len(fractional) and 1 < fractional.min() < 10 and values.max() < 1000):
        return False
    large_values = values[values > fractional.max() + 1]

    def has_decimals(count: int) -> bool:
        return np.allclose(fractional, fractional.round(count), rtol=2e-7, atol=0)

    if len(np.unique(large_values)) < 3 or np.median(large_values) <= 100 or not has_decimals(3):
        return False
    return not has_decimals(2) or np.median(large_values) > 4 * fractional.max()


def reject_numeric_identifiers(
    terms: Terms, columns: Mapping[str, Column], row_count: int, options: Options
) -> None:
    """Reject fixest's ``| id + year``, which here would fit a slope on each identifier.

    A term is an identifier if it has integer values that repeat among the ``row_count`` rows, and
    is the cluster or strata column, or indexes a panel together with another such term.
    """
    factors = list_factors(terms)
    declared_names = {
        name
        for factor in factors
        for name in (factor.variables if factor.crossed_factors else factor.as_is_variables)
    }
    main_effects = [
        factor.label
        for factor, *interacted in terms.values()
        if factor.is_column and not interacted
    ]

    def is_identifier(name: str) -> bool:
        distinct_values = np.unique(columns[name].drop_missing().to_floats())
        return (
            bool((distinct_values == distinct_values.round()).all())
            and 2 < len(distinct_values) < 0.9 * row_count
        )

    numeric = {
        name: columns[name]
        for name in main_effects
        if not columns[name].is_coded and name not in declared_names
    }
    design_columns = [name for name in (options.cluster, options.strata) if name in numeric]
    panel_indices = _find_panel_indices(numeric, row_count)
    if identifiers := list(filter(is_identifier, dict.fromkeys(design_columns + panel_indices))):
        fixed_effects = " + ".join(f"fe({to_formula_code(name)})" for name in identifiers)
        raise DataError(
            f"The values of {format_list(identifiers)} look like identifiers, but would be fitted "
            "as a slope: what follows '|' is an adjustment set. For fixed effects as in fixest, "
            f"write {fixed_effects} and {options.format_additive_hint()}. If a slope is intended, "
            f"write {' + '.join(f'I({to_formula_code(name)})' for name in identifiers)}."
        )


def _find_panel_indices(columns: Mapping[str, Column], row_count: int) -> list[str]:
    """Return two of ``columns`` whose pairs of values identify the rows and fill a grid."""
    # In a balanced panel, the rows of one unit times the rows of one period are all the rows.
    first_rows = {
        name: np.flatnonzero(column.values[:row_count] == column.values[0])
        for name, column in columns.items()
    }
    for first, second in itertools.combinations(columns, 2):
        unit, period = sorted([first, second], key=lambda name: len(first_rows[name]))
        unit_rows, period_rows = first_rows[unit], first_rows[period]
        if len(unit_rows) < 2 or not 1 / 4 <= len(unit_rows) * len(period_rows) / row_count <= 2:
            continue
        pairs = (columns[period].values[unit_rows], columns[unit].values[period_rows])
        if any(len(np.unique(values)) < len(values) for values in pairs):
            continue
        levels = [columns[name].with_missing_level() for name in (first, second)]
        sizes = [len(column.labels) for column in levels]
        is_grid = max(sizes) >= _MIN_PANEL_UNITS and sizes[0] * sizes[1] <= 2 * row_count
        if is_grid and cross_columns(levels).max() + 1 == row_count:
            return [first, second]
    return []


def reject_nonzero_binary_coding(factor: Factor, values: Array, interpretation: str) -> None:
    """Reject a binary column coded 1/2 or similarly. ``interpretation`` says how it would be
    misread.
    """
    lowest, highest = values.min(), values.max()
    is_code = lowest != 0 and lowest % 1 == highest % 1 == 0 and lowest < highest
    is_column = factor.is_column or factor.key == f"__columns__[{str(factor.variables[0])!r}]"
    if is_column and is_code and np.isin(values, (lowest, highest)).all():
        raise DataError(
            f"{factor.label} is always {lowest:g} or {highest:g}, and would be read as "
            f"{interpretation}. If {highest:g} marks the event, write I({factor.code} == "
            f"{highest:g}), and if {lowest:g} does, I({factor.code} == {lowest:g}). If the values "
            f"are quantities, write I({factor.code})."
        )
