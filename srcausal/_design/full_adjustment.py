"""Determines from the data which variables each set adjusts for in full.

A set adjusts fully for ``x`` if it contains ``x`` itself or a one-to-one transform, such as
``log(x)`` or a spline basis. Neither ``I(x > 0)`` nor the interaction ``x:z`` counts.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from .._data.columns import Column, read_column
from .._data.encoding import CategoricalEncoding, NumericEncoding
from .._data.evaluation import Evaluator
from .._formula.factors import Factor, Term, Terms
from .._numerics.arrays import Array, RowIndex, group_rows_by_code
from .._sample.layout import Adjustment
from .shared_terms import SharedTerms

_RELATIVE_TOLERANCE = 1e-9  # as a share of a variable's range
_MAX_DISCRETE_VALUES = 20  # an integer variable with more values is treated as continuous


def find_shared_terms(sets: dict[str, Terms], evaluator: Evaluator) -> SharedTerms:
    """Return the `SharedTerms` of ``sets``, from the `Adjustment` of each."""
    get_main_effects = cache(lambda term: _find_main_effects(term, evaluator))
    is_one_to_one = cache(lambda factor: _is_one_to_one(factor, evaluator))
    main_effects = {
        name: set().union(*map(get_main_effects, terms)) for name, terms in sets.items()
    }
    all_main_effects = set().union(*main_effects.values())
    variable_by_term = {
        term: factor.label for term in all_main_effects for factor in term if factor.is_column
    }
    adjustments = {}
    for name, terms in sets.items():
        fully_adjusted = {
            variable_by_term[term] for term in main_effects[name] if term in variable_by_term
        }
        for (factor,) in main_effects[name].difference(variable_by_term):
            variable, *other_variables = factor.variables
            if not other_variables and variable not in fully_adjusted and is_one_to_one(factor):
                fully_adjusted.add(variable)
        adjustments[name] = Adjustment(main_effects[name].union(terms), frozenset(fully_adjusted))
    return SharedTerms(sets, adjustments)


def _find_main_effects(term: Term, evaluator: Evaluator) -> set[Term]:
    """Return the single-factor terms that lie in the span of ``term``.

    Crossed categorical factors span the main effect of each. ``x:C(g)`` spans ``x``, which is the
    sum of its columns, but not ``C(g)``. A product of two numeric factors spans neither.
    """
    numeric = [
        factor
        for factor in term
        if not factor.crossed_factors and isinstance(evaluator[factor], NumericEncoding)
    ]
    factors = [] if len(numeric) > 1 else numeric or list(term)
    return {
        frozenset([main_factor])
        for factor in factors
        for main_factor in (factor, *factor.crossed_factors)
    }


def _is_one_to_one(factor: Factor, evaluator: Evaluator) -> bool:
    """Return whether ``factor`` is a one-to-one function of its single variable.

    The test must pass in every imputed data set.
    """
    variable = evaluator.columns[factor.variables[0]]
    if factor.crossed_factors or (factor.nullable_variables and variable.missing_mask is not None):
        return False
    rows = slice(None) if variable.missing_mask is None else ~variable.missing_mask
    encoding = evaluator[factor]
    curves = []
    if isinstance(encoding, CategoricalEncoding):
        if factor.is_untransformed_column and encoding.contrasts is None:
            return True
        codes = encoding.ordered_levels.values[rows]
        if encoding.contrasts is not None and encoding.width:  # two levels may have the same score
            scores = np.array(list(encoding.columns.values())).T
            codes = np.unique(scores, axis=0, return_inverse=True)[1].ravel()[codes]
        columns = [codes]
    else:
        columns = curves = [column[rows] for column in encoding.columns.values()]
        if encoding.argument is not None and factor.function != "cc":  # cc() is cyclic
            curves = [read_column(encoding.argument, factor.label).to_floats()]
    has_levels = isinstance(encoding, CategoricalEncoding) or (
        variable.is_coded and not variable.is_temporal
    )
    observed = variable.drop_missing()
    imputation_rows: Sequence[RowIndex] = [slice(None)]
    if evaluator.imputation_codes is not None:
        imputation_rows = group_rows_by_code(evaluator.imputation_codes[rows])
    return all(
        _is_injective(
            observed[indices],
            [column[indices] for column in columns],
            [curve[indices] for curve in curves],
            has_levels,
        )
        for indices in imputation_rows
    )


def _is_injective(
    variable: Column, columns: list[Array], curves: list[Array], has_levels: bool
) -> bool:
    """Return whether ``columns`` are one-to-one in ``variable``, structurally and not by accident.

    Almost any function of a continuous variable, even ``x**2``, is distinct in all rows of a
    sample. So one of ``curves``, which are the columns themselves or the argument of a spline
    basis, must also be strictly monotone in ``variable``. That is not required if ``has_levels`` is
    true, or if the variable takes a few integer values. The frequency of a value is irrelevant.
    """
    x = variable.to_floats() if variable.is_numeric else variable.with_sorted_levels().values
    order = np.argsort(x)
    spacings = np.diff(x[order])
    is_tied = spacings == 0
    is_distinct = spacings > _RELATIVE_TOLERANCE * np.ptp(x)
    has_changed = np.zeros(len(spacings), dtype=bool)
    for column in columns:
        change = np.abs(np.diff(column[order]))
        if (change[is_tied] > _RELATIVE_TOLERANCE * np.ptp(column)).any():
            return False  # the column is not a function of the variable
        has_changed |= change > 0
    if not has_changed[is_distinct].all():
        return False
    for curve in curves:
        change = np.diff(curve[order])[is_distinct]
        if (change > 0).all() or (change < 0).all():
            return True
    first_rows = np.flatnonzero(np.append(True, is_distinct))
    if not (has_levels or (len(first_rows) <= _MAX_DISCRETE_VALUES and (x % 1 == 0).all())):
        return False
    images = np.array([column[order[first_rows]] / (np.ptp(column) or 1) for column in columns])
    return len(np.unique(images.round(9).T, axis=0)) == len(first_rows)
