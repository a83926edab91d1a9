"""The columns that a result stores, to describe the population and to define subgroups.

They are copied, so that later changes to the caller's frame cannot affect the result.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.columns import Column
from .._data.encoding import CategoricalEncoding
from .._data.evaluation import Evaluator
from .._formula.factors import DerivedName, Factor, collect_variables, find_declared_categoricals
from .._numerics.arrays import Array
from .._sample.sample import OUTCOME, Sample
from .matrix import DesignMatrix
from .shared_terms import SharedTerms


@dataclass(frozen=True)
class StoredData:
    """The stored columns and terms, from which ``subgroups()`` builds its rules."""

    shared: SharedTerms
    variables: dict[str, StoredColumn]  # of the candidate sets
    terms: dict[tuple[Factor, ...], StoredColumn]  # shared terms whose variables are not shared
    computed: dict[Factor, StoredColumn]  # shared factors that need the context to evaluate
    by_variables: dict[str, StoredColumn]  # used by ``by=`` in `sr_effects` but by no set
    outcome_variables: dict[str, StoredColumn]
    other_variables: dict[str, StoredColumn]  # of the treatment, shown sets and sampling design
    column_names: list[str]  # of all the frame's columns
    derived_names: list[DerivedName]  # of the formulas' derived columns, such as lags
    context: TransientContext
    absorbs_fixed_effects: bool
    weights: Array | None  # the user's sampling weights, before any IPW factors

    def __getitem__(self, rows: Array) -> StoredData:
        def select_rows(columns: dict[Any, StoredColumn]) -> dict[Any, StoredColumn]:
            return {key: column[rows] for key, column in columns.items()}

        return replace(
            self,
            variables=select_rows(self.variables),
            terms=select_rows(self.terms),
            computed=select_rows(self.computed),
            by_variables=select_rows(self.by_variables),
            outcome_variables=select_rows(self.outcome_variables),
            other_variables=select_rows(self.other_variables),
            weights=None if self.weights is None else self.weights[rows],
        )

    def make_unique_name(self, name: str) -> str:
        """Return ``name``, with as many trailing underscores as make it no column of the frame."""
        while name in self.column_names:
            name += "_"
        return name


@dataclass(frozen=True)
class StoredColumn:
    """A column in the sample's order. If the design matrix has its values, they are not copied."""

    column: Column
    column_index: int | None = None  # of the design column that holds its values, if any
    is_category: bool = False

    @classmethod
    def from_column(
        cls,
        column: Column,
        order: Array,
        column_index: int | None = None,
        is_category: bool = False,
    ) -> StoredColumn:
        """Store ``column`` compactly, with its rows in ``order``.

        Numeric values are omitted if the design column ``column_index`` holds them exactly.
        """
        if column.is_coded:
            codes = column.values.astype(np.min_scalar_type(-len(column.labels) - 1))
            return cls(
                replace(column, values=codes)[order], None, is_category or not column.is_temporal
            )
        if column_index is None or (
            column.values.dtype.kind not in "bf" and abs(column.values).max() > 2**53
        ):
            return cls(column[order], None, is_category)
        missing_mask = None if column.missing_mask is None else column.missing_mask[order]
        return cls(
            Column(np.empty(0, column.values.dtype), missing_mask), column_index, is_category
        )

    def __getitem__(self, rows: Array) -> StoredColumn:
        if self.column_index is None:
            return replace(self, column=self.column[rows])
        missing_mask = self.column.missing_mask
        missing_mask = (
            missing_mask[rows] if missing_mask is not None and missing_mask[rows].any() else None
        )
        return replace(self, column=replace(self.column, missing_mask=missing_mask))

    def to_column(self, sample: Sample) -> Column:
        """Return the column in its original dtype. Omitted values are read from ``sample``."""
        if self.column_index is None:
            return self.column
        return replace(
            self.column,
            values=sample.get_values(self.column_index).astype(self.column.values.dtype),
        )


def store_outcome_variables(
    columns: Mapping[str, Column], outcome: Factor, order: Array
) -> dict[str, StoredColumn]:
    """Store the variables of ``outcome``. If it is a plain column, the sample has its values."""
    is_exact = outcome.is_column and columns[outcome.variables[0]].values.dtype.kind == "f"
    return {
        name: StoredColumn.from_column(columns[name], order, OUTCOME if is_exact else None)
        for name in outcome.inputs
    }


def store_variables(
    columns: Mapping[str, Column], factors: list[Factor], matrix: DesignMatrix, order: Array
) -> dict[str, StoredColumn]:
    """Store each of ``columns`` that ``factors`` use, with its rows in ``order``."""
    untransformed = {
        factor.variables[0]
        for outer_factor in factors
        for factor in outer_factor.crossed_factors or [outer_factor]
        if factor.is_untransformed_column
    }
    declared = find_declared_categoricals(factors)
    categorical = {name for name in untransformed if name in declared or columns[name].is_coded}
    columns_by_variable = {
        factor.label: matrix.columns_by_block.get((factor,))
        for factor in factors
        if factor.is_column
    }
    return {
        name: StoredColumn.from_column(
            columns[name], order, (columns_by_variable.get(name) or [None])[0], name in categorical
        )
        for name in collect_variables([factors])
    }


def store_terms(
    evaluator: Evaluator,
    matrix: DesignMatrix,
    shared_columns: frozenset[int],
    shared_variables: frozenset[str],
    order: Array,
) -> dict[tuple[Factor, ...], StoredColumn]:
    """Store the shared terms, such as ``I(age > 40)``, that use more than ``shared_variables``.

    Only a categorical term or a single numeric column can define subgroups, so others are skipped.
    """
    stored: dict[tuple[Factor, ...], StoredColumn] = {}
    for factors, indices in matrix.columns_by_block.items():
        if (
            not indices
            or indices[0] not in shared_columns - matrix.indicator_columns
            or matrix.variables[indices[0]] <= shared_variables
        ):
            continue
        first_encoding = evaluator[factors[0]]
        if (
            len(factors) == 1
            and isinstance(first_encoding, CategoricalEncoding)
            and len(indices) == first_encoding.width
        ):
            column = (
                first_encoding.levels
                if factors[0].crossed_factors
                else evaluator.evaluate_column(factors[0])
            )
            stored[factors] = StoredColumn.from_column(column, order, None, True)
        elif indices[0] in matrix.numeric_columns:
            product = Column(np.empty(0), evaluator.compute_missing_mask(factors))
            column = evaluator.evaluate_column(factors[0]) if len(factors) == 1 else product
            stored[factors] = StoredColumn.from_column(column, order, indices[0], False)
    return stored


class TransientContext(dict[str, Any]):
    """The caller's ``context``, which ``by`` may also use. It pickles as an empty mapping."""

    def __reduce__(self) -> tuple[Any, ...]:
        return TransientContext, ()
