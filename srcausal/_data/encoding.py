"""Encodes a factor as design columns: numeric values unchanged, and categoricals by contrasts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from formulaic.transforms import ContrastsRegistry as contr

from .._numerics.arrays import Array
from .._text import format_list
from ..errors import FormulaError
from .columns import Column, format_level, quote_level


@dataclass(frozen=True)
class NumericEncoding:
    """A factor with one or more numeric columns.

    The columns are built lazily, so that their number, ``width``, can be checked against the limit
    before any memory is allocated.
    """

    width: int
    # Returns the columns by name, with NaN at missing rows.
    build_columns: Callable[[], dict[str, Array]]
    argument: Any = None  # for a basis such as bs(log(x), df=4), the values of log(x)

    @cached_property
    def columns(self) -> dict[str, Array]:
        return self.build_columns()

    def build_column(self, name: str, order: Array, out: Array | None = None) -> Array:
        """Return the design column ``name``, with its rows in ``order``, written to ``out`` if
        given.
        """
        return np.take(self.columns[name], order, out=out, mode="clip")


@dataclass(frozen=True)
class CategoricalEncoding:
    """A factor that is coded by contrasts between its levels."""

    label: str
    levels: Column
    contrasts: Any = None
    # Whether the first level replaces a reference level that has no rows.
    allows_absent_reference: bool = False

    @cached_property
    def width(self) -> int:
        """The number of design columns: the level count minus one. Missing counts as a level."""
        level_count = int(np.count_nonzero(self.levels.count_by_level()))
        return level_count - (self.levels.missing_mask is None)

    @cached_property
    def ordered_levels(self) -> Column:
        """The levels in use, in the order to which the contrasts refer.

        They are sorted, unless the categorical is ordered or the contrasts assign scores to its
        levels.
        """
        is_nominal_coding = isinstance(
            self.coder, (contr.treatment, contr.sum, contr.helmert, contr.diff)
        )
        ordered = self.levels.ordered or (self.levels.is_categorical and not is_nominal_coding)
        return replace(self.levels, ordered=ordered).with_sorted_levels()

    @cached_property
    def coder(self) -> Any:
        """Formulaic's contrasts object, by default treatment (dummy) coding."""
        contrasts = contr.treatment if self.contrasts is None else self.contrasts
        return contrasts() if isinstance(contrasts, type) else contrasts

    @cached_property
    def columns(self) -> dict[str, Array]:
        """For each contrast, its value at each level, followed by its value at the missing rows."""
        labels = list(self.ordered_levels.labels)
        try:
            coder = self.coder
            if not hasattr(coder, "get_coding_matrix"):
                coder = contr.custom(coder)
            if type(coder) is contr.treatment and (
                reference_codes := self.ordered_levels.find_level_codes(coder.base)
            ):
                coder = contr.treatment(labels[reference_codes[0]])
            elif type(coder) is contr.treatment and self.allows_absent_reference:
                coder = contr.treatment()
            matrix = coder.get_coding_matrix(labels, reduced_rank=True)
        except Exception as error:
            raise FormulaError(
                f"The contrasts of {self.label} do not match its levels, "
                f"{format_list(map(quote_level, labels))}: {error}"
            ) from error
        prefix = "T." if isinstance(coder, contr.treatment) else ""
        columns = {
            f"{self.label}[{prefix}{format_level(name)}]": np.append(column, 0)
            for name, column in zip(matrix.columns, matrix.to_numpy(dtype=float).T, strict=True)
        }
        if self.levels.missing_mask is not None:
            columns[f"{self.label}[(missing)]"] = np.append(np.zeros(len(labels)), 1)
        return columns

    def build_column(self, name: str, order: Array, out: Array | None = None) -> Array:
        """Return the design column ``name``, with its rows in ``order``, written to ``out`` if
        given.
        """
        return np.take(self.columns[name], self.ordered_levels.values[order], out=out, mode="wrap")


type Encoding = NumericEncoding | CategoricalEncoding
