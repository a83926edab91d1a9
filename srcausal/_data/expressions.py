"""Evaluates an expression as pandas would, but without overflow or loss of precision."""

import datetime
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from .._formula.factors import MAX_COLUMNS, DerivedName, Factor
from .._text import format_list
from ..errors import DataError, FormulaError, SRCausalError
from .columns import Column, read_column
from .screening import DATE_HINT


def evaluate_expression(
    factor: Factor, columns: Mapping[str, Column], functions: Mapping[str, Any]
) -> Any:
    """Return the value of ``factor``, evaluated on a copy of each of ``columns`` with ``functions``
    in scope.

    The columns first have the dtypes of the user's frame. If that fails, as ``log(x)`` does for a
    categorical of numbers, the evaluation is retried with plain numbers, text or dates.
    """
    errors: list[Exception] = []
    for convert in (to_native_series, _to_plain_series):
        try:
            series = {name: convert(column) for name, column in columns.items()}
            for name, value in factor.comparisons:
                if isinstance(value, str) and columns[name].has_level_type(pd.Interval):
                    series[name] = series[name].astype("category").cat.rename_categories(str)
            with np.errstate(all="ignore"):
                return eval(factor.key, {**functions, "__columns__": series})
        except SRCausalError:
            raise
        except Exception as error:
            errors.append(error)
            if "ordered" in str(error) and not all(
                column.is_numeric for column in columns.values()
            ):
                break  # as plain text, an unordered categorical would be ranked alphabetically
    hint = "Check its arguments."
    if non_numeric := [name for name, column in columns.items() if not column.is_numeric]:
        hint = f"Note that {format_list(non_numeric)} is not numeric."
    hint += f" {DATE_HINT}" if any(column.is_temporal for column in columns.values()) else ""
    cause = f"{type(errors[0]).__name__}: {errors[0]}".replace("OverflowSafeSeries", "Series")
    raise FormulaError(f"{factor.label} cannot be computed ({cause}). {hint}") from errors[0]


def to_native_series(column: Column) -> pd.Series:
    """Return a copy of ``column`` as a series of the dtype that pandas would use."""
    if column.is_categorical:
        levels = pd.Index(list(column.labels), tupleize_cols=False)
        return OverflowSafeSeries(pd.Categorical.from_codes(column.values, levels, column.ordered))
    if column.is_coded:
        return _to_plain_series(column)
    values = OverflowSafeSeries(column.values, copy=True)
    values = _widen_integers(values) if values.dtype.kind in "iu" else values
    return values if column.missing_mask is None else values.mask(column.missing_mask)


def _to_plain_series(column: Column) -> pd.Series:
    """Return a copy of ``column`` as a series of float64, text or dates."""
    if column.is_numeric:
        return OverflowSafeSeries(column.to_floats(), copy=True)
    if column.ordered:
        return to_native_series(column)
    labels = (
        pd.to_datetime(column.labels)
        if column.has_level_type(datetime.date)
        else list(column.labels)
    )
    return OverflowSafeSeries(pd.Series(labels).array.take(column.values, allow_fill=True))


def _make_overflow_safe(name: str) -> Callable[..., Any]:
    """Wrap the series method ``name``, so that it returns floats where integers would overflow."""
    operation = getattr(pd.Series, name)

    def apply_operation(self: pd.Series, other: Any) -> Any:
        if _get_dtype_kind(self) != "i" or not (
            isinstance(other, int) or _get_dtype_kind(other) in "biu"
        ):
            return operation(self, other)
        as_floats = operation(self.astype(float), other)
        if (np.abs(as_floats.to_numpy()) < 2**62).all():
            with suppress(ValueError, OverflowError):  # such as a negative power
                return operation(self.astype(np.int64), other)
        return as_floats

    return apply_operation


class OverflowSafeSeries(pd.Series):
    """A series whose integers become floats where they would overflow.

    User-defined functions also receive such series, and so have the same protection.
    """

    @property
    def _constructor(self) -> type:
        return OverflowSafeSeries

    __add__, __radd__ = _make_overflow_safe("__add__"), _make_overflow_safe("__radd__")
    __sub__, __rsub__ = _make_overflow_safe("__sub__"), _make_overflow_safe("__rsub__")
    __mul__, __rmul__ = _make_overflow_safe("__mul__"), _make_overflow_safe("__rmul__")
    __pow__, __rpow__ = _make_overflow_safe("__pow__"), _make_overflow_safe("__rpow__")

    def fillna(self, value: Any = None, *arguments: Any, **options: Any) -> Any:
        """Fill as pandas does, but add a new ``value`` to an ordered categorical as its lowest
        level.
        """
        if getattr(self.dtype, "ordered", False) and np.isscalar(value):
            levels = list(self.dtype.categories)
            if value not in levels:
                self = OverflowSafeSeries(self.cat.set_categories([value, *levels]))
        return pd.Series.fillna(self, value, *arguments, **options)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        result = super().__array_ufunc__(ufunc, method, *inputs, **options)
        if _get_dtype_kind(self) in "bi" and (
            ufunc in (np.square, np.reciprocal) or getattr(result, "dtype", None) == np.float16
        ):
            return getattr(ufunc, method)(*(operand * 1.0 for operand in inputs), **options)
        return result


def _get_dtype_kind(value: Any) -> str:
    """Return the dtype kind of ``value``, such as "f" for floats, or "O" if it has no dtype."""
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _to_boolean(value: Any) -> Any:
    """Cast ``value``, an operand of ``&``, ``|`` or ``~``, to booleans, so that these are never
    bitwise.
    """
    if not np.isin(value, (0, 1)).all():
        raise ValueError("&, | and ~ need true/false or 0/1 values. Write (x > 0) & (z > 0)")
    return value != 0


def _widen_integers(value: Any) -> Any:
    """Widen a boolean or integer ``value``. In NumPy, True + True is True, and int8 overflows."""
    if _get_dtype_kind(value) not in "biu":
        return value
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, pd.Series) or value.hasnans:
        return value.astype(float)
    exceeds_int64 = _get_dtype_kind(value) == "u" and len(value) and int(value.max()) >= 2**63
    return OverflowSafeSeries(value.astype(object if exceeds_int64 else np.int64))


def _widen_numbers(value: Any) -> Any:
    """Cast a float ``value`` to float64, and pass any other to `_widen_integers`."""
    return value.astype(float) if _get_dtype_kind(value) == "f" else _widen_integers(value)


def _mask_where_missing(value: Any, *columns: pd.Series) -> Any:
    """Return ``value`` masked where any of ``columns`` is missing, if it has one entry for each
    row.
    """
    missing_mask = np.any([column.isna() for column in columns], axis=0)
    is_row_aligned = isinstance(value, pd.Series) and value.index.equals(columns[0].index)
    if not (is_row_aligned and missing_mask.any()):
        return value
    return (value.astype(float) if _get_dtype_kind(value) == "b" else value).mask(missing_mask)


@dataclass(frozen=True)
class CategoricalSpec:
    """The result of ``C()``: the values to treat as levels, and their contrast coding."""

    data: Any
    contrasts: Any = None
    levels: Any = None


# The columns by name, and any C() around them.
type EvaluatedFactor = tuple[dict[str, Column], CategoricalSpec | None]


def read_result(value: Any, label: str, inputs: dict[str, Column]) -> EvaluatedFactor:
    """Convert ``value``, the result of the expression ``label`` on ``inputs``, to named columns."""
    row_count = len(next(iter(inputs.values())).values)
    if isinstance(value, FactorValues):
        is_category = value.__formulaic_metadata__.kind.name == "CATEGORICAL"
        value = CategoricalSpec(value.__wrapped__) if is_category else value.__wrapped__
    if isinstance(value, CategoricalSpec):
        return {label: _read_row_values(value.data, label, row_count)}, value
    if isinstance(value, np.ndarray) and value.ndim == 2:
        value = dict(enumerate(value.T, 1))
    if isinstance(value, dict | pd.DataFrame):
        columns = {
            f"{label}[{key}]": _read_row_values(values, label, row_count)
            for key, values in value.items()
        }
        return columns, None
    column = _read_row_values(value, label, row_count)
    has_nominal_input = any(
        source.is_categorical and not source.ordered for source in inputs.values()
    )
    is_passed_through = any(  # as for the lag of a categorical
        isinstance(name, DerivedName) and np.array_equal(source.labels, column.labels)
        for name, source in inputs.items()
    )
    is_numeric_categorical = column.is_categorical and column.is_numeric and not column.ordered
    if is_numeric_categorical and has_nominal_input and not is_passed_through:
        # These are scores, as from c.map({"low": 1, ...}).
        column = Column(column.to_floats(), column.missing_mask)
    return {label: column}, None


def _read_row_values(value: Any, label: str, row_count: int) -> Column:
    """Convert ``value`` to a `Column`. It must have ``row_count`` entries, in the original row
    order.
    """
    value = value.__wrapped__ if isinstance(value, FactorValues) else value
    if ((len(value),) if isinstance(value, list) else getattr(value, "shape", None)) != (
        row_count,
    ):
        raise FormulaError(f"{label} must give one value for each row. Check its arguments.")
    if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(row_count)):
        raise FormulaError(f"{label} reorders the rows. It must preserve their order.")
    return read_column(value, label)


def _count_spline_columns(
    x: Any, df: Any = None, knots: Any = None, *_: Any, **options: Any
) -> int:
    return int(df) if df else options.get("degree", 3) + (0 if knots is None else len(knots))


# For each basis, a function of the same arguments that counts its columns without building them.
BASIS_WIDTHS: Mapping[str, Callable[..., int]] = frozendict(
    dict.fromkeys(("bs", "cc", "cr", "cs"), _count_spline_columns),
    poly=lambda x, degree=1, *_, **options: int(degree),
)
# The transforms that estimate their knots, or their mean and scale, from the data.
STATEFUL_TRANSFORMS = (*BASIS_WIDTHS, "center", "scale", "standardize")


def _check_knots(name: str, x: Any, knots: Any, **options: Any) -> None:
    """Reject ``knots`` of the cubic spline ``name`` that are not strictly between its boundary
    knots.
    """
    lowest, highest = options.get("lower_bound", x.min()), options.get("upper_bound", x.max())
    if invalid_knots := [knot for knot in np.ravel(knots) if not lowest < knot < highest]:
        raise FormulaError(
            f"{name}() places its boundary knots at {lowest:g} and {highest:g}, so knots= must "
            "lie strictly between them. Remove "
            f"{format_list(f'{knot:g}' for knot in invalid_knots)}."
        )


def _wrap_transform(name: str) -> Callable[..., Any]:
    """Wrap formulaic's transform ``name``, so that it receives floats and cannot exceed
    `MAX_COLUMNS`.
    """

    def apply_transform(*arguments: Any, **options: Any) -> Any:
        width = BASIS_WIDTHS[name](*arguments, **options) if name in BASIS_WIDTHS else 1
        if width > MAX_COLUMNS:
            raise DataError(
                f"{name}() would give {width:,} columns; the limit is {MAX_COLUMNS:,}. "
                "Request fewer."
            )
        data = [x.astype(float) if _get_dtype_kind(x) in "biuf" else x for x in arguments[:1]]
        if name in ("cc", "cr", "cs") and options.get("knots") is not None:
            _check_knots(name, data[0], **options)
        return TRANSFORMS[name](*data, *arguments[1:], **options)  # type: ignore[operator]

    return apply_transform


FUNCTIONS: Mapping[str, Any] = frozendict(
    {
        # Formulaic's lag() ignores panel units. `DataScope` replaces lag() before evaluation.
        **{name: function for name, function in TRANSFORMS.items() if name != "lag"},
        **{name: _wrap_transform(name) for name in STATEFUL_TRANSFORMS},
        "C": CategoricalSpec,
        "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
        "sqrt": np.sqrt,
        "common": lambda x: x,  # marks a term that has one coefficient for all arms
        "exp10": lambda x: 10.0**x,  # formulaic 1.2 computes x**10
        "__truth__": _to_boolean,
        "__number__": _widen_integers,
        "__wide__": _widen_numbers,
        "__where_observed__": _mask_where_missing,
    }
)
