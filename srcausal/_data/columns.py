"""One representation for a column of any type, from any data frame library."""

import datetime
import numbers
import operator
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.arrays import Array
from ..errors import DataError

_NUMBER_TYPES = (numbers.Real, Decimal, np.bool_)
_DATE_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)
# The key in a series' ``attrs`` that sets `Column.has_inferred_levels`.
INFERRED_LEVELS_KEY = "has_inferred_levels"


@dataclass(frozen=True)
class Column:
    """A column of the data.

    Numbers are stored in ``values`` in their original dtype. Any other column, such as text, dates
    or a categorical, is *coded*: ``values`` then has indices into ``labels``, and -1 where it is
    missing.
    """

    values: Array
    missing_mask: Array | None = None  # whether each row is missing, or None if none is
    labels: Any = None  # the level of each code, or None for a numeric column
    is_categorical: bool = False  # whether the user stored it as a categorical
    ordered: bool = False  # whether the levels are ordinal
    # Whether it is a categorical whose level order the user did not specify, as in Polars.
    has_inferred_levels: bool = False

    def __getitem__(self, rows: Array | slice) -> Column:
        missing_mask = (
            None if self.missing_mask is None else _get_mask_or_none(self.missing_mask[rows])
        )
        return replace(self, values=self.values[rows], missing_mask=missing_mask)

    @property
    def is_coded(self) -> bool:
        return self.labels is not None

    def has_level_type(self, level_type: Any) -> bool:
        """Return whether the column is coded, with levels of the type ``level_type``."""
        return self.is_coded and len(self.labels) > 0 and isinstance(self.labels[0], level_type)

    @property
    def is_temporal(self) -> bool:
        return self.has_level_type(_DATE_TYPES)

    @property
    def is_numeric(self) -> bool:
        has_no_levels = not self.is_coded or len(self.labels) == 0
        return has_no_levels or (self.has_level_type(_NUMBER_TYPES) and not self.is_temporal)

    def drop_missing(self) -> Column:
        """Return the column without its missing rows."""
        return self if self.missing_mask is None else self[~self.missing_mask]

    def count_by_level(self) -> Array:
        """Return the row count of each level of a coded column."""
        return np.bincount(self.drop_missing().values, minlength=len(self.labels))

    def to_floats(self) -> Array:
        """Return the values as float64, with NaN where they are missing."""
        if self.is_coded:
            return np.append(self.labels.astype(float), np.nan)[self.values]
        values = np.asarray(self.values, dtype=float)
        return values if self.missing_mask is None else np.where(self.missing_mask, np.nan, values)

    def to_coded(self) -> Column:
        """Return a coded column, in which each distinct value is a level."""
        if self.is_coded:
            return self
        codes, distinct_values = pd.factorize(self.values)
        labels = (
            distinct_values.astype(int) if distinct_values.dtype == bool else distinct_values
        ).astype(object)
        codes = codes if self.missing_mask is None else np.where(self.missing_mask, -1, codes)
        return Column(codes, self.missing_mask, labels)

    def with_sorted_levels(self) -> Column:
        """Return a coded column without unused levels, sorted unless ``ordered`` is set."""
        column = self.to_coded()
        used_codes = np.flatnonzero(column.count_by_level())
        if not self.ordered:
            sort_keys = column.labels if self.is_coded else column.labels.astype(self.values.dtype)
            used_codes = used_codes[np.argsort(sort_keys[used_codes], kind="stable")]
        new_codes = np.full(len(column.labels) + 1, -1)
        new_codes[used_codes] = np.arange(len(used_codes))
        return replace(column, values=new_codes[column.values], labels=column.labels[used_codes])

    def with_missing_level(self) -> Column:
        """Return `with_sorted_levels`, with a last level ``(missing)`` for any missing rows."""
        sorted_column = self.with_sorted_levels()
        if self.missing_mask is None:
            return sorted_column
        labels = np.append(sorted_column.labels, "(missing)")
        return Column(
            sorted_column.values % len(labels), None, labels, is_categorical=True, ordered=True
        )

    def insert_missing(self, missing_mask: Array) -> Column:
        """Return the inverse of `drop_missing`: the values fill the rows where ``missing_mask`` is
        false.
        """
        values = np.full(len(missing_mask), -1 if self.is_coded else 0).astype(self.values.dtype)
        values[~missing_mask] = self.values
        return replace(self, values=values, missing_mask=missing_mask)

    def mask_rows(self, row_mask: Array) -> Column:
        """Return the column with the rows in ``row_mask`` set to missing."""
        missing_mask = row_mask if self.missing_mask is None else row_mask | self.missing_mask
        return self[~missing_mask].insert_missing(missing_mask)

    def find_level_codes(self, level: Any) -> list[int]:
        """Return the codes of the levels that match ``level``.

        An interval matches its printed form, and a float32 level matches the nearest decimal.
        """
        if self.has_level_type(pd.Interval) and isinstance(level, str):
            return [code for code, label in enumerate(self.labels) if str(label) == level]
        level = unicodedata.normalize("NFC", level) if isinstance(level, str) else level
        codes = [code for code, label in enumerate(self.labels) if label == level]
        if codes or not isinstance(level, float) or level == float(np.float32(level)):
            return codes
        return self.find_level_codes(float(np.float32(level)))


def read_column(values: Any, name: str) -> Column:
    """Convert the series or array ``values`` to a `Column`, stripping whitespace. Errors cite
    ``name``.
    """
    if not isinstance(getattr(values, "dtype", None), np.dtype) or values.dtype.kind not in "biuf":
        series = values if isinstance(values, pd.Series) else pd.Series(values)
        if pd.api.types.is_complex_dtype(series.dtype):
            raise DataError(f"{name!r} contains complex numbers. Use their real part or modulus.")
        if series.dtype.kind not in "biuf":
            return _read_labels(series, name)
        observed_mask = series.notna().to_numpy(dtype=bool)
        dtype = getattr(series.dtype, "numpy_dtype", getattr(series.dtype, "subtype", series.dtype))
        values = np.zeros(len(series), dtype)
        values[observed_mask] = np.asarray(series[observed_mask], dtype=dtype)
        # Arrow distinguishes NaN from null, and both are missing.
        return Column(values, _get_mask_or_none(~observed_mask | pd.isna(values)))
    values = np.asarray(values)
    return Column(values, _get_mask_or_none(np.isnan(values)) if values.dtype.kind == "f" else None)


def _read_labels(series: pd.Series, name: str) -> Column:
    """Convert a ``series`` of non-numeric dtype to a `Column`. It may contain numbers as Python
    objects.
    """
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    if is_categorical:
        codes = series.array.codes
        distinct_values = series.array.categories
    else:
        try:
            codes, distinct_values = pd.factorize(series)
        except (TypeError, NotImplementedError) as error:
            stata_missing_mask = [type(value).__name__ == "StataMissingValue" for value in series]
            if any(stata_missing_mask):
                return _read_labels(series.mask(np.array(stata_missing_mask)), name)
            raise DataError(
                f"{name!r} contains lists or other containers. Give each row one number or string."
            ) from error
    labels = np.asarray(distinct_values.astype(object))
    label_types = set(map(type, labels))
    if not any(
        all(issubclass(label_type, base_type) for label_type in label_types)
        for base_type in (_NUMBER_TYPES, _DATE_TYPES, pd.Interval)
    ):
        texts = [
            _normalize_text(label) if type(label) is str else format_level(label)
            for label in labels
        ]
        if not all(map(operator.is_, texts, labels, strict=True)):
            merged_codes, labels = pd.factorize(np.array(texts, dtype=object))
            codes = np.append(merged_codes, -1)[codes]
    ordered = is_categorical and series.array.ordered
    column = Column(
        codes,
        _get_mask_or_none(codes < 0),
        labels,
        is_categorical,
        ordered,
        INFERRED_LEVELS_KEY in series.attrs,
    )
    if column.is_temporal and len({getattr(label, "tzinfo", None) is None for label in labels}) > 1:
        raise DataError(f"{name!r} mixes times with and without a time zone. Localise all of them.")
    if is_categorical or not column.is_numeric:
        return column
    values = np.array(labels.tolist() or [np.nan])
    if not all(issubclass(base_type, numbers.Integral | np.bool_) for base_type in label_types):
        values = values if values.dtype.kind == "f" else values.astype(float)
    elif label_types and values.dtype.kind == "f":  # integers that do not fit in 64 bits
        values = labels
    return Column(values[codes], column.missing_mask)


def cross_columns(columns: list[Column]) -> Array:
    """Return each row's code for its combination of levels in ``columns``, in sorted order."""
    codes = columns[0].with_missing_level().values
    for column in map(Column.with_missing_level, columns[1:]):
        codes = np.unique(codes * len(column.labels) + column.values, return_inverse=True)[1]
    return codes


def combine_missing_masks(columns: Iterable[Column]) -> Array | None:
    """Return the mask of rows in which any of ``columns`` is missing, or None if there are none."""
    masks = [column.missing_mask for column in columns if column.missing_mask is not None]
    return np.any(masks, axis=0) if masks else None


def _get_mask_or_none(mask: Array) -> Array | None:
    return mask if mask.any() else None


def format_level(label: Any) -> str:
    """Return ``label`` as text, which is the same for the integer 2 and the float 2.0."""
    if isinstance(label, bytes):
        return _normalize_text(label.decode(errors="backslashreplace"))
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    if isinstance(label, float) and len(str(label)) > 12 and abs(label) < 1e38:
        as_float32 = np.float32(label)  # a float32 0.3 became 0.30000001192092896 when widened
        label = as_float32 if float(as_float32) == label else label
    return _normalize_text(str(label))


def _normalize_text(text: str) -> str:
    """Return ``text`` stripped of surrounding whitespace, in Unicode normal form NFC."""
    return unicodedata.normalize("NFC", text.strip())


def quote_level(label: Any) -> str:
    """Return ``label`` as a Python literal."""
    return format_level(label) if isinstance(label, _NUMBER_TYPES) else repr(format_level(label))
