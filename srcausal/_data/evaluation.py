"""Evaluates factors on the rows in use."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostic import Diagnostic, make_warning
from .._formula.factors import Factor
from .._numerics.arrays import Array
from .._text import format_list
from ..errors import DataError, FormulaError
from .columns import Column, combine_missing_masks, cross_columns, format_level, quote_level
from .encoding import CategoricalEncoding, Encoding, NumericEncoding
from .expressions import BASIS_WIDTHS, FUNCTIONS, EvaluatedFactor, evaluate_expression
from .screening import DATE_HINT, make_non_finite_error, require_finite
from .within_imputations import evaluate_factor_by_imputation


class Evaluator:
    """Evaluates each factor once, on the rows in which its variables are observed.

    ``evaluator[factor]`` returns the factor's `Encoding` for the design matrix.
    ``imputation_codes`` gives each row's imputed data set, or is None. ``is_trimmed`` means that
    the factors were already validated on more rows, so a reference level may be absent.
    """

    def __init__(
        self,
        columns: Mapping[str, Column],
        functions: Mapping[str, Any],
        diagnostics: list[Diagnostic],
        imputation_codes: Array | None = None,
        is_trimmed: bool = False,
    ) -> None:
        self.columns = columns
        self.imputation_codes = imputation_codes
        self._functions = functions
        self._diagnostics = diagnostics
        self._is_trimmed = is_trimmed
        self._evaluated: dict[Factor, EvaluatedFactor] = {}
        self._encoded: dict[Factor, Encoding] = {}

    def __getitem__(self, factor: Factor) -> Encoding:
        if factor not in self._encoded:
            self._encoded[factor] = self._encode_factor(factor)
        return self._encoded[factor]

    def evaluate_column(self, factor: Factor) -> Column:
        """Return the values of ``factor``, which must be one column, as for the outcome or the
        treatment.
        """
        columns = list(self._evaluate_factor(factor)[0].values())
        if len(columns) != 1:
            raise FormulaError(f"{factor.label} must give one value for each row.")
        return columns[0]

    def count_columns(self, factor: Factor) -> int:
        """Return the number of columns that ``factor`` gives, before contrast coding."""
        return len(self._evaluate_factor(factor)[0])

    def compute_missing_mask(self, factors: Iterable[Factor]) -> Array | None:
        """Return the mask of rows in which any of ``factors`` is missing, or None if there are
        none.
        """
        return combine_missing_masks(
            self.columns[name] for factor in factors for name in factor.required_variables
        )

    def build_missingness_indicator(self, factors: Iterable[Factor]) -> Factor | None:
        """Return the indicator of rows in which any of ``factors`` is missing, or None if there are
        none.
        """
        names = {
            name
            for factor in factors
            for name in factor.required_variables
            if self.columns[name].missing_mask is not None
        }
        if not names:
            return None
        indicator = Factor.from_missingness(names)
        columns = {indicator.label: np.asarray(self.compute_missing_mask([indicator]), dtype=float)}
        self._encoded.setdefault(indicator, NumericEncoding(1, lambda: columns))
        return indicator

    def encode_fixed_effect(self, factor: Factor) -> Array:
        """Return each row's level code, from 0, for the fixed effect ``factor``."""
        return cross_columns(
            [
                _to_categorical(self.evaluate_column(component), None, factor.label)
                for component in factor.crossed_factors
            ]
        )

    def _encode_factor(self, factor: Factor) -> Encoding:
        """Return the encoding of ``factor``. The columns of a basis are not built until they are
        used.
        """
        label = factor.label
        name = str(factor.function)
        if factor.crossed_factors:
            return CategoricalEncoding(label, self._label_fixed_effect(factor))
        if name in BASIS_WIDTHS and self._functions[name] is FUNCTIONS[name]:
            # Find the argument and the width of the basis without building it.
            width_probe = {
                name: lambda x, *args, **kwargs: (x, BASIS_WIDTHS[name](x, *args, **kwargs))
            }
            functions = {**self._functions, **width_probe}
            argument, width = evaluate_expression(
                factor, self._get_observed_inputs(factor), functions
            )
            return NumericEncoding(
                width, lambda: _to_float_columns(self._evaluate_factor(factor)[0], label), argument
            )
        columns, category = self._evaluate_factor(factor)
        if not category and (len(columns) != 1 or not self.evaluate_column(factor).is_coded):
            return NumericEncoding(len(columns), lambda: _to_float_columns(columns, label))
        column = self.evaluate_column(factor)
        if category:
            levels = _to_categorical(column, category.levels, label)
            return CategoricalEncoding(label, levels, category.contrasts, self._is_trimmed)
        if column.is_temporal:
            raise DataError(f"{label!r} contains dates or durations. {DATE_HINT}")
        return CategoricalEncoding(label, column)

    def _label_fixed_effect(self, factor: Factor) -> Column:
        """Return the fixed effect ``factor`` as a categorical, labelled as in ``west, 2001``."""
        if len(factor.crossed_factors) == 1:
            return _to_categorical(
                self.evaluate_column(factor.crossed_factors[0]), None, factor.label
            )
        codes = self.encode_fixed_effect(factor)
        first_rows = np.unique(codes, return_index=True)[1]
        columns = map(Column.with_missing_level, map(self.evaluate_column, factor.crossed_factors))
        names = [map(format_level, column.labels[column.values[first_rows]]) for column in columns]
        labels = np.array(list(map(", ".join, zip(*names, strict=True))), dtype=object)
        return Column(codes, None, labels, is_categorical=True, ordered=True)

    def _get_observed_inputs(self, factor: Factor) -> dict[str, Column]:
        """Return the inputs of ``factor`` on the rows in which it is not missing."""
        missing_mask = self.compute_missing_mask([factor])
        if missing_mask is None:
            return {name: self.columns[name] for name in factor.inputs}
        if missing_mask.all():
            raise DataError(f"{factor.label} is missing in every row. Remove it from the formula.")
        return {name: self.columns[name][~missing_mask] for name in factor.inputs}

    def _evaluate_factor(self, factor: Factor) -> EvaluatedFactor:
        """Return the cached columns of ``factor`` on the rows in use, and any enclosing ``C()``."""
        if factor not in self._evaluated:
            inputs = self._get_observed_inputs(factor)
            missing_mask = self.compute_missing_mask([factor])
            columns, category = (
                (inputs, None) if factor.is_column else self._evaluate_checked(factor, inputs)
            )
            if missing_mask is not None:
                columns = {
                    name: column.insert_missing(missing_mask) for name, column in columns.items()
                }
            self._evaluated[factor] = columns, category
        return self._evaluated[factor]

    def _evaluate_checked(self, factor: Factor, inputs: dict[str, Column]) -> EvaluatedFactor:
        """Evaluate ``factor`` on ``inputs``, and reject missing or infinite results."""
        missing_mask = self.compute_missing_mask([factor])
        imputation_codes = self.imputation_codes
        if imputation_codes is not None and missing_mask is not None:
            imputation_codes = imputation_codes[~missing_mask]
        columns, category = evaluate_factor_by_imputation(
            factor, inputs, self._functions, imputation_codes
        )
        for name, column in columns.items():
            if column.missing_mask is not None:
                raise make_non_finite_error(name, int(column.missing_mask.sum()))
            if column.values.dtype.kind == "f":
                require_finite(column.values, name)
        self._check_comparisons(factor, columns)
        return columns, category

    def _check_comparisons(self, factor: Factor, outputs: dict[str, Column]) -> None:
        """Report a comparison in ``factor`` with a value that is not a level, which is false in
        every row.
        """
        for name, value in factor.comparisons:
            column = self.columns[name]
            can_match = (
                column.find_level_codes(value) if column.is_coded else not isinstance(value, str)
            )
            if can_match or column.is_temporal:
                continue
            levels = format_list(map(quote_level, column.with_sorted_levels().labels), max_items=12)
            problem = f"{factor.label} compares {name} with {value!r}, but its levels are {levels}."
            casefolded_levels = {
                format_level(level).casefold() for level in column.to_coded().labels
            }
            is_constant = all(
                (output.values == output.values[0]).all() for output in outputs.values()
            )
            if is_constant or format_level(value).casefold() in casefolded_levels:
                raise DataError(f"{problem} Use one of those.")
            self._diagnostics.append(make_warning("absent_level", problem=problem))


def _to_float_columns(columns: dict[str, Column], label: str) -> dict[str, Array]:
    if any(column.is_coded for column in columns.values()):
        raise FormulaError(f"{label} gives several columns, so they must all be numbers.")
    return {name: column.to_floats() for name, column in columns.items()}


def _to_categorical(column: Column, levels: Any, label: str) -> Column:
    """Return ``column`` as a categorical. ``levels`` lists its levels in order, or is None. Errors
    cite ``label``.
    """
    if column.values.dtype.kind == "f" and np.abs(column.drop_missing().values).max() > 2**53:
        raise DataError(
            f"The codes in {label} exceed 2**53, so floats cannot distinguish them. Convert them "
            "to strings."
        )
    column = column.to_coded()
    if levels is None:
        return column
    levels = np.ravel(np.array(levels, dtype=object))
    listed_codes = list(
        dict.fromkeys(code for level in levels for code in column.find_level_codes(level))
    )
    omitted_codes = np.setdiff1d(column.drop_missing().values, listed_codes)
    if len(omitted_codes):
        raise DataError(
            f"{label} omits the levels "
            f"{format_list(map(quote_level, column.labels[omitted_codes]))}, which occur in the "
            "data. Add them to levels=, or drop their rows."
        )
    codes = pd.Index(listed_codes).get_indexer(column.values)
    return Column(
        codes, column.missing_mask, column.labels[listed_codes], is_categorical=True, ordered=True
    )
