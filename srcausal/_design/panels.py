"""Detects panel data, whose errors are serially correlated and must be clustered by unit."""

import itertools
import re
from dataclasses import replace

import numpy as np

from .._data.columns import Column, combine_missing_masks, cross_columns
from .._data.data_scope import DataScope
from .._diagnostic import Diagnostic, make_note
from .._formula.factors import find_declared_categoricals, list_factors
from .._formula.specification import Specification
from .._numerics.arrays import Array
from .._options import Options

_MIN_UNITS = 5  # of a fixed effect; any other categorical variable needs twice as many
_MAX_PERIODS = 400  # distinct values of a period variable that is not a fixed effect
_SCREENING_ROWS = 3000  # a first pass on this many rows rejects most variable pairs


def cluster_by_panel_unit(
    spec: Specification, scope: DataScope, options: Options, diagnostics: list[Diagnostic]
) -> Options:
    """Return ``options`` with ``cluster`` set to the panel's unit, if the data is a panel.

    An explicit sampling design is kept, as are HC0 and HC1, which must match other software.
    """
    has_design = options.cluster or options.strata or options.replicates is not None
    if has_design or options.cov_type in ("HC0", "HC1"):
        return options
    unit = _find_unit_from_lags(scope) or _find_unit_from_effects(spec, scope)
    if unit is None:
        return options
    diagnostics.append(make_note("default_clusters", unit=unit))
    return replace(options, cluster=unit)


def _find_unit_from_lags(scope: DataScope) -> str | None:
    """Return the first column that a lag uses as its unit. A lag's last argument is its time."""
    for lag in (name for name in scope.derived.values() if name.is_lag):
        for key in lag.factors[1].crossed_factors:
            is_time = re.search(rf", {re.escape(key.label)}(, k=-?\d+)?\)$", lag)
            name = key.variables[0]
            if (
                not is_time
                and name in scope.columns
                and _count_levels(scope.get_column(name)) >= _MIN_UNITS
            ):
                return name
    return None


def _find_unit_from_effects(spec: Specification, scope: DataScope) -> str | None:
    """Return the categorical variable that forms a panel grid with a period variable, or None."""
    factors = list_factors(spec.candidate_terms)
    one_way_effects = (
        factor.crossed_factors[0] for factor in factors if len(factor.crossed_factors) == 1
    )
    fixed_effects = [cell.label for cell in one_way_effects if cell.is_column]
    untransformed = [factor.variables[0] for factor in factors if factor.is_untransformed_column]
    columns = {
        name: scope.get_column(name)
        for name in [*fixed_effects, *untransformed]
        if name in scope.columns
    }
    declared = find_declared_categoricals(factors)
    units = [
        name
        for name, column in columns.items()
        if (name in declared or column.is_coded)
        and _count_levels(column) >= _MIN_UNITS * (1 if name in fixed_effects else 2)
    ]
    if not units:
        return None
    treatment = [scope.get_column(name) for name in spec.treatment.variables]
    periods = [
        name
        for name, column in columns.items()
        if name in fixed_effects or _count_levels(column[:_SCREENING_ROWS]) < _MAX_PERIODS
    ]
    pairs = [
        (unit, period)
        for unit, period in itertools.product(units, periods)
        if unit != period
        and _is_grid(
            columns[unit],
            columns[period],
            treatment,
            scope.imputation_codes,
            {unit, period} <= {*fixed_effects},
        )
    ]
    outcome = scope.get_column(spec.outcome.variables[0])

    def rank_pair(pair: tuple[str, str]) -> tuple[bool, bool, int]:
        """Prefer ordered periods, then serial correlation within units, then more units."""
        unit, period = map(columns.__getitem__, pair)
        has_order = period.is_numeric or period.is_temporal or period.ordered
        return (
            has_order,
            _has_serial_correlation(outcome, unit, period, treatment[0]),
            _count_levels(unit),
        )

    return max(pairs, key=rank_pair)[0] if pairs[1:] else pairs[0][0] if pairs else None


def _count_levels(column: Column) -> int:
    return int(np.count_nonzero(column.to_coded().count_by_level()))


def _is_grid(
    unit: Column,
    period: Column,
    treatment: list[Column],
    imputation_codes: Array | None,
    may_be_sparse: bool,
) -> bool:
    """Return whether ``unit`` and ``period`` are crossed, with one row or treatment per cell."""
    missing_mask = combine_missing_masks([unit, period, *treatment])
    rows = np.arange(len(unit.values)) if missing_mask is None else np.flatnonzero(~missing_mask)
    if imputation_codes is not None and len(rows):
        rows = rows[imputation_codes[rows] == imputation_codes[rows].max()]
    for checked_rows in (rows[:_SCREENING_ROWS], rows) if len(rows) else ():
        cells = cross_columns([unit[checked_rows], period[checked_rows]])
        cell_count = cells.max() + 1
        is_constant_in_cells = (
            cross_columns([Column(cells), *(column[checked_rows] for column in treatment)]).max()
            < cell_count
        )
        if not (is_constant_in_cells or cell_count > 0.98 * len(checked_rows)):
            return False
    unit_count, period_count = _count_levels(unit[rows]), _count_levels(period[rows])
    if not len(rows) or cell_count == max(
        unit_count, period_count
    ):  # then one is nested in the other
        return False
    if cell_count <= 0.98 * len(rows) and unit_count < 2 * _MIN_UNITS:  # a few large groups
        return False
    return may_be_sparse or bool(2 * cell_count >= unit_count * period_count)


def _has_serial_correlation(
    outcome: Column, unit: Column, period: Column, treatment: Column
) -> bool:
    """Return whether the residuals of a unit's adjacent periods are significantly correlated."""
    missing_mask = combine_missing_masks([outcome, unit, period, treatment])
    rows = slice(None) if missing_mask is None else ~missing_mask
    units, periods = (column[rows].with_sorted_levels().values for column in (unit, period))

    def demean_column(column: Column) -> Array:
        values = column.to_floats() if column.is_numeric else column.with_sorted_levels().values
        for codes in (units, periods):
            values = values - (np.bincount(codes, values) / np.bincount(codes))[codes]
        return values

    y, a = demean_column(outcome[rows]), demean_column(treatment[rows])
    order = np.lexsort([periods, units])
    r = (y - a * (a @ y) / max(a @ a, 1e-300))[order]
    # Demeaning alone gives a unit's residuals a correlation of -1 / (periods - 1).
    products = (r[1:] * r[:-1] + np.mean(r**2) / max(periods.max(), 1))[np.diff(units[order]) == 0]
    return bool(products.sum() > 3 * np.linalg.norm(products))
