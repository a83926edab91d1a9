"""Evaluates an expression within each imputed data set, so that none uses the rows of another."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from .._formula.factors import Factor
from .._numerics.arrays import Array, group_rows_by_code
from .._text import format_list
from ..errors import DataError, FormulaError
from .columns import Column, read_column
from .expressions import (
    FUNCTIONS,
    STATEFUL_TRANSFORMS,
    EvaluatedFactor,
    evaluate_expression,
    read_result,
    to_native_series,
)

type ColumnsByName = dict[str, Column]


def evaluate_factor_by_imputation(
    factor: Factor,
    inputs: ColumnsByName,
    functions: Mapping[str, Any],
    imputation_codes: Array | None,
) -> EvaluatedFactor:
    """Evaluate ``factor`` on ``inputs``, within each imputed data set unless ``imputation_codes``
    is None.
    """

    def evaluate_factor(columns: ColumnsByName) -> EvaluatedFactor:
        return read_result(evaluate_expression(factor, columns, functions), factor.label, columns)

    # With imputations, this pass validates the expression and reads the arguments of C().
    columns, category = evaluate_factor(inputs)
    if imputation_codes is None:
        return columns, category
    name = str(factor.function)
    if name in STATEFUL_TRANSFORMS and functions[name] is FUNCTIONS[name]:
        basis = _build_common_basis(factor, inputs, functions, imputation_codes)
        return read_result(basis, factor.label, inputs)
    columns = apply_by_imputation(
        lambda subset: evaluate_factor(subset)[0], inputs, imputation_codes
    )
    return columns, category


def apply_by_imputation(
    evaluate: Callable[[ColumnsByName], ColumnsByName],
    inputs: ColumnsByName,
    imputation_codes: Array | None,
) -> ColumnsByName:
    """Apply ``evaluate`` to ``inputs`` in each imputed data set, and return the results in row
    order.
    """
    if imputation_codes is None:
        return evaluate(inputs)
    row_groups = group_rows_by_code(imputation_codes)
    results = [
        evaluate({name: column[indices] for name, column in inputs.items()})
        for indices in row_groups
    ]
    if any(result.keys() != results[0].keys() for result in results):
        raise FormulaError(
            f"An expression of {format_list(inputs)} gives different columns in different imputed "
            "data sets. Compute those columns in each data set first."
        )
    order = np.argsort(np.concatenate(row_groups))
    columns = {}
    for name in results[0]:
        series = stack_series(_align_bins([result[name] for result in results]), name)
        columns[name] = read_column(series, name)[order]
    return columns


def _build_common_basis(
    factor: Factor, inputs: ColumnsByName, functions: Mapping[str, Any], imputation_codes: Array
) -> Any:
    """Return a stateful transform whose argument is evaluated by imputed data set, with common
    knots.
    """
    name = str(factor.function)
    probe_functions = {**functions, name: lambda x, *args, **options: (x, args, options)}

    def evaluate_argument(columns: ColumnsByName) -> ColumnsByName:
        return {
            name: read_column(
                evaluate_expression(factor, columns, probe_functions)[0], factor.label
            )
        }

    x = apply_by_imputation(evaluate_argument, inputs, imputation_codes)[name].to_floats()
    # Every M-th sorted value represents one data set, exactly so if all M are identical.
    indices = (
        np.linspace(0, len(x) - 1, len(x) // len(np.unique(imputation_codes))).round().astype(int)
    )
    _, args, options = evaluate_expression(factor, inputs, probe_functions)
    state: dict[str, Any] = {}  # formulaic stores the knots here
    functions[name](np.sort(x)[indices], *args, **options, _state=state)
    return functions[name](x, *args, **options, _state=state)


def stack_series(imputed_series: Sequence[pd.Series], name: str) -> pd.Series:
    """Concatenate ``imputed_series``, the versions of the column ``name``. The result is
    categorical if any of them is.
    """
    stacked = pd.concat(imputed_series, ignore_index=True)
    dtypes = [
        series.dtype for series in imputed_series if isinstance(series.dtype, pd.CategoricalDtype)
    ]
    if not dtypes or isinstance(stacked.dtype, pd.CategoricalDtype):
        return stacked
    ordered = any(dtype.ordered for dtype in dtypes)
    level_lists = [dtype.categories for dtype in dtypes if dtype.ordered == ordered]
    values = pd.concat([series.astype(object) for series in imputed_series], ignore_index=True)
    levels = _merge_level_orders(level_lists, name) if ordered else itertools.chain(*level_lists)
    all_levels = list(dict.fromkeys([*levels, *values.dropna().unique()]))
    values = values.astype(pd.CategoricalDtype(pd.Index(all_levels, dtype=object), ordered))
    values.attrs = stacked.attrs
    return values


def _merge_level_orders(orders: list[pd.Index], name: str) -> list[Any]:
    """Return the levels of the column ``name`` in an order that is consistent with each of
    ``orders``.
    """
    if all(order.is_monotonic_increasing and order.dtype.kind in "iuf" for order in orders):
        return sorted(set().union(*orders))
    sorter: TopologicalSorter[Any] = TopologicalSorter()
    for order in orders:
        for index, level in enumerate(order):
            sorter.add(level, *order[:index][-1:])
    try:
        return list(sorter.static_order())
    except CycleError:
        raise DataError(
            f"The imputed data sets order the levels of {name!r} differently. Use the same order "
            "in all of them."
        ) from None


def _align_bins(columns: list[Column]) -> list[pd.Series]:
    """Convert ``columns`` to series, matching bins such as quartiles by rank."""
    series = [pd.Series(to_native_series(column)) for column in columns]
    first_column = columns[0]
    if first_column.ordered and all(
        column.has_level_type(pd.Interval) and len(column.labels) == len(first_column.labels)
        for column in columns
    ):
        return [column.cat.rename_categories(series[0].cat.categories) for column in series]
    return series
