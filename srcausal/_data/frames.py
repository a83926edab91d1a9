"""Read-only access to the columns of a pandas, Polars or PyArrow table.

Narwhals' conversion to pandas is not used, because it requires PyArrow.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._diagnostic import Diagnostic, make_detail
from .._text import format_count
from ..errors import DataError
from .columns import INFERRED_LEVELS_KEY, Column, read_column
from .screening import make_non_numeric_error

_SAS_ZERO = 2.0**-260  # pandas reads a zero in a SAS transport file as this
_MAX_REPEATED_ROW_COUNT = 20_000_000


class Frame:
    """The caller's data frame, whose columns are looked up by name.

    Named index levels also count as columns, as do arrays in ``context`` with one value for each
    row. ``extra_names`` lists both kinds.
    """

    def __init__(self, data: Any, context: Mapping[str, Any]) -> None:
        type_name = type(data).__name__
        if isinstance(data, pd.DataFrame):
            names = data.columns
            self._get_series_at = lambda position: data.iloc[:, position]
        elif nw.dependencies.is_polars_dataframe(data):
            names = data.columns
            self._get_series_at = lambda position: _to_pandas_series(data.to_series(position))
        elif (arrow := nw.dependencies.get_pyarrow()) and type_name in ("Table", "RecordBatch"):
            data = arrow.table(data)
            names = data.column_names
            self._get_series_at = lambda position: _to_pandas_series(data[position])
        else:
            hint = (
                "Call .collect() first." if "Lazy" in type_name else "Try pandas.DataFrame(data)."
            )
            if isinstance(data, str | os.PathLike):
                hint = f"Read the file first, as with pandas.read_csv({os.fspath(data)[:80]!r})."
            raise DataError(
                f"data must be a pandas or Polars DataFrame or a PyArrow Table, not {type_name}. "
                + hint
            )
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
        if len(self.index) == 0:
            raise DataError("The data has no rows. Check how it was read and filtered.")
        self._column_indices: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._column_indices.setdefault(str(name), []).append(position)
        self._context = context
        index_levels = [name for name in self.index.names if isinstance(name, str)]
        arrays = [name for name, value in context.items() if self._is_column(value)]
        extra = [*arrays, *(name for name in index_levels if name not in context)]
        self.extra_names = [name for name in extra if name not in self._column_indices]
        self.names = dict.fromkeys([*self._column_indices, *self.extra_names])

    def _is_column(self, value: Any) -> bool:
        return not isinstance(value, type) and getattr(value, "shape", ())[:1] == (len(self.index),)

    def read_column(self, name: str, diagnostics: list[Diagnostic]) -> Column:
        """Return the `Column` ``name``, with the zeros of a SAS transport file restored."""
        column = read_column(self.get_series(name), name)
        if column.values.dtype == float and (zeros := column.values == _SAS_ZERO).any():
            diagnostics.append(make_detail("sas_zero", variable=name))
            return replace(column, values=np.where(zeros, 0.0, column.values))
        return column

    def get_series(self, name: str) -> pd.Series:
        """Return the column ``name`` as a series, with an Arrow dictionary as a categorical."""
        series = self._find_series(name)
        arrow_type = getattr(series.dtype, "pyarrow_dtype", None)
        if str(arrow_type) in ("string_view", "binary_view"):  # pandas has no kernels for these
            return pd.Series(series.array.__arrow_array__().to_pylist(), dtype=object)
        is_dictionary = hasattr(arrow_type, "index_type")
        return (
            _convert_arrow_dictionary(series.array.__arrow_array__()) if is_dictionary else series
        )

    def _find_series(self, name: str) -> pd.Series:
        """Look up ``name`` among the columns, then in ``context``, and then in the index levels."""
        if name in self._column_indices:
            position, *duplicates = self._column_indices[name]
            if duplicates:
                raise DataError(
                    f"The data has {len(duplicates) + 1} columns named {name!r}. Keep only one."
                )
            return self._get_series_at(position)
        if name not in self._context:
            return pd.Series(self.index.get_level_values(self.index.names.index(name)))
        value = self._context[name]
        if np.ndim(value) != 1 or (
            isinstance(value, pd.Series) and not value.index.equals(self.index)
        ):
            raise DataError(
                f"context[{name!r}] has a value for each row but cannot be aligned with the rows. "
                "Put it in the data as one or more columns."
            )
        return pd.Series(value)


class RepeatedFrame(Frame):
    """A view of ``frame`` in which each row is repeated according to the column ``counts``."""

    def __init__(self, frame: Frame, counts: str, diagnostics: list[Diagnostic]) -> None:
        column = frame.read_column(counts, diagnostics)
        if not column.is_numeric:
            raise make_non_numeric_error(column, counts, "column of counts", "Convert it.")
        repeat_counts = column.to_floats()
        if invalid_count := int(
            (~((repeat_counts >= 0) & (repeat_counts == np.floor(repeat_counts)))).sum()
        ):
            raise DataError(
                f"The counts in {counts!r} are missing, negative or not integers in "
                f"{format_count(invalid_count, 'row')}. Correct them. If they are sampling "
                f"weights, pass weights={counts!r} in place of counts."
            )
        if not 0 < repeat_counts.sum() <= _MAX_REPEATED_ROW_COUNT:
            raise DataError(
                f"The counts in {counts!r} sum to {repeat_counts.sum():,.0f}, and must sum to "
                f"between 1 and {_MAX_REPEATED_ROW_COUNT:,}. If they are sampling weights, pass "
                f"weights={counts!r} in place of counts."
            )
        self._frame = frame
        self._source_indices = np.arange(len(repeat_counts)).repeat(repeat_counts.astype(int))
        self.index = frame.index.take(self._source_indices)
        self.names, self.extra_names = frame.names, frame.extra_names

    def get_series(self, name: str) -> pd.Series:
        return self._frame.get_series(name).take(self._source_indices)


def _to_pandas_series(native: Any) -> pd.Series:
    """Convert the Polars or Arrow column ``native``. Polars' conversion requires PyArrow."""
    if hasattr(getattr(native, "type", None), "index_type"):
        return _convert_arrow_dictionary(native)
    column = nw.from_native(native, series_only=True)
    dtype = column.dtype
    if dtype.is_nested() or dtype in (nw.Int128, nw.UInt128):
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        values = np.array(column.fill_null(0).to_numpy())
        return pd.Series(pd.arrays.IntegerArray(values, column.is_null().to_numpy()))
    if not column.implementation.is_polars():
        return native.to_pandas()
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories, ordered=True))
    if dtype == nw.Categorical:
        return _mark_inferred_levels(pd.Series(column.to_numpy(), dtype="category"))
    series = pd.Series(column.to_numpy())
    zone = getattr(dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def _convert_arrow_dictionary(chunked: Any) -> pd.Series:
    """Convert the Arrow dictionary array ``chunked`` to a categorical. Its levels may include a
    null.
    """
    levels = [level for chunk in chunked.chunks for level in chunk.dictionary.to_pylist()]
    if pd.isna(np.array(levels, dtype=object)).any():
        levels = [level for level in dict.fromkeys(levels) if not pd.isna(level)]
        series = pd.Series(pd.Categorical(chunked.to_pylist(), levels, chunked.type.ordered))
    else:
        series = chunked.to_pandas()
    return series if chunked.type.ordered else _mark_inferred_levels(series)


def _mark_inferred_levels(category: pd.Series) -> pd.Series:
    """Return ``category`` with sorted levels, flagged as having no user-specified level order."""
    category = category.cat.reorder_categories(category.cat.categories.sort_values())
    category.attrs[INFERRED_LEVELS_KEY] = True
    return category
