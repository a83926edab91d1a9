"""Builds the `NuisanceDesign` of some terms, with the code that builds the outcome model's matrix.

It reads only the terms' values. So ``C(g)`` and ``fe(g)`` give the same design, and so do an
expression and a column that stores it.
"""

from collections.abc import Iterable

import numpy as np

from .._data.columns import Column
from .._data.encoding import CategoricalEncoding, NumericEncoding
from .._data.evaluation import Evaluator
from .._formula.factors import Terms, list_factors
from .._numerics.arrays import Array, iter_chunks
from .._sample.nuisance_design import NuisanceDesign, Predictor
from .matrix import build_matrix, plan_blocks


def build_nuisance_design(terms: Terms, evaluator: Evaluator, order: Array) -> NuisanceDesign:
    """Return the predictors of ``terms``, at the rows ``order`` of ``evaluator``."""
    design, matrix_terms = NuisanceDesign(), {}
    for term, factors in terms.items():
        if len(factors) == 1 and isinstance(encoding := evaluator[factors[0]], CategoricalEncoding):
            design += build_categorical_design(encoding.levels[order], factors[0].variables)
        else:
            matrix_terms[term] = factors
    matrix = build_matrix(plan_blocks(matrix_terms, evaluator, []), matrix_terms, evaluator, order)
    for index in range(1, len(matrix.names)):
        column = (_to_predictor(matrix.table[index], matrix.variables[index]),)
        is_variable = index in matrix.numeric_columns | matrix.indicator_columns
        design += NuisanceDesign(columns=column, variables=column if is_variable else ())
    for factor in list_factors(matrix_terms):
        encoding = evaluator[factor]
        if isinstance(encoding, NumericEncoding) and np.ndim(encoding.argument) == 1:
            argument = np.asarray(encoding.argument, dtype=float)
            if (missing_mask := evaluator.compute_missing_mask([factor])) is not None:
                observed, argument = argument, np.full(len(missing_mask), np.median(argument))
                argument[~missing_mask] = observed
            design += NuisanceDesign(variables=(_to_predictor(argument[order], factor.variables),))
    return design


def build_categorical_design(levels: Column, sources: Iterable[str]) -> NuisanceDesign:
    """Return the design of one categorical variable. With two ``levels`` it is a dummy."""
    codes = levels.with_missing_level().values
    if codes.max() < 2:
        return build_numeric_design([codes], sources)
    return NuisanceDesign(categories=(Predictor(codes, frozenset(sources)),))


def build_numeric_design(columns: Iterable[Array], sources: Iterable[str]) -> NuisanceDesign:
    """Return the design in which each of ``columns`` is both a column and a variable."""
    predictors = tuple(_to_predictor(values, sources) for values in columns)
    return NuisanceDesign(columns=predictors, variables=predictors)


def _to_predictor(values: Array, sources: Iterable[str]) -> Predictor:
    minimum, maximum = float(values.min()), float(values.max())
    scaled = np.empty(len(values), np.float32)
    for rows in iter_chunks(0, len(values), 4):
        scaled[rows] = (values[rows] - minimum) / ((maximum - minimum) or 1)
    return Predictor(scaled, frozenset(sources))
