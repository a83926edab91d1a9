"""``lag(x, unit, time, k=1)``, which looks up a unit's value in another period."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostic import Diagnostic, make_note, make_warning
from .._formula.factors import ParseError
from .._numerics.arrays import Array
from .._text import format_count, format_list
from ..errors import DataError
from .columns import Column, combine_missing_masks, cross_columns, format_level, quote_level

_PARAMETERS = ("x", "unit", "time", "k")
_MAX_SKIPPED_SHARE = 0.1  # of all rows
_RENUMBER_HINT = "If the periods are in fact consecutive, number them 1, 2, 3 and so on."


@dataclass(frozen=True)
class LagCall:
    """The arguments of one call of ``lag``."""

    x: ast.expr
    unit: ast.expr
    time: ast.expr
    k: int

    @classmethod
    def from_call(cls, call: ast.Call, constants: Mapping[str, Any]) -> LagCall:
        """Bind the arguments of ``call``. ``k`` is evaluated with ``constants``, and must be an
        integer.
        """
        nodes = dict(zip(_PARAMETERS, call.args, strict=False))
        nodes |= {str(keyword.arg): keyword.value for keyword in call.keywords}
        is_repeated = len(nodes) < len(call.args) + len(call.keywords)
        if is_repeated or nodes.keys() | {"k"} != set(_PARAMETERS):
            raise ParseError("lag() requires the unit and the time, as in lag(x, id, year, k=1).")
        k_text = ast.unparse(nodes.pop("k", ast.Constant(1)))
        try:
            k = range(eval(k_text, dict(constants))).stop
        except Exception as error:
            raise ParseError(
                f"in lag(), k must be an integer number of periods, not {k_text}."
            ) from error
        return cls(**nodes, k=k)

    @property
    def name(self) -> str:
        """The canonical text of the call."""
        arguments = ", ".join(map(ast.unparse, (self.x, self.unit, self.time)))
        return f"lag({arguments}{'' if self.k == 1 else f', k={self.k}'})"

    def compute_values(
        self, x: Column, units: list[Column], time: Column, imputation_codes: Array | None
    ) -> tuple[Column, list[Diagnostic]]:
        """Return ``x`` at ``time - k`` for the same ``units`` and imputed data set, missing if
        there is no such row.

        Also returns notes on the rows without a lag, other than each unit's first periods.
        """
        missing_key_mask = combine_missing_masks([*units, time])
        keyed_rows = (
            np.arange(len(x.values))
            if missing_key_mask is None
            else np.flatnonzero(~missing_key_mask)
        )
        unit_codes = cross_columns(
            units if imputation_codes is None else [Column(imputation_codes), *units]
        )[keyed_rows]
        periods, step = self._encode_periods(time[keyed_rows])
        index = pd.MultiIndex.from_arrays([unit_codes, periods])
        if not index.is_unique:
            raise self._make_duplicates_error(keyed_rows[index.duplicated()], units, time)
        span = int(periods.max(initial=0)) - int(periods.min(initial=0))
        source_periods = periods - max(
            -span - 1, min(self.k * step, span + 1)
        )  # clipped to avoid overflow
        matches = index.get_indexer(pd.MultiIndex.from_arrays([unit_codes, source_periods]))
        if (matches < 0).all():
            reason = self._explain_missing_lags(unit_codes, periods, step)
            raise DataError(f"{self.name} is missing in every row, {reason}")
        source_rows = np.full(len(x.values), -1)
        source_rows[keyed_rows] = np.where(matches < 0, -1, keyed_rows[matches])
        lagged = x[source_rows]
        lagged = lagged.mask_rows(source_rows < 0) if (source_rows < 0).any() else lagged
        return lagged, list(
            self._check_spacing(time[keyed_rows], unit_codes, periods, step, matches >= 0)
        )

    def _check_spacing(
        self, time: Column, unit_codes: Array, periods: Array, step: int, has_lag: Array
    ) -> Iterator[Diagnostic]:
        """Yield a note on the times at which no row has a lag, and a warning if the spacing affects
        many rows.
        """
        source_periods = periods - self.k * step
        is_in_range = (periods.min() <= source_periods) & (source_periods <= periods.max())
        if has_lag[is_in_range].all():  # as in a balanced panel
            return
        if (is_unlagged_period := is_in_range & ~np.isin(periods, periods[has_lag])).any():
            labels = time[is_unlagged_period].with_sorted_levels().labels
            yield make_note(
                "period_without_lag",
                lag=self.name,
                time=ast.unparse(self.time),
                periods=list(map(format_level, labels)),
                hint=_RENUMBER_HINT,
            )
        unit_periods = pd.Series(periods).groupby(unit_codes)
        is_skipped = (
            ~has_lag
            & (unit_periods.transform("min") < source_periods)
            & (source_periods < unit_periods.transform("max"))
        )
        # Sporadic skipped periods in an unbalanced panel are ordinary missing values.
        if (is_skipped.groupby(periods).transform("mean") > 0.5).mean() > _MAX_SKIPPED_SHARE:
            reason = self._explain_missing_lags(unit_codes, periods, step)
            share = float(is_skipped.mean())
            yield make_warning("skipped_periods", lag=self.name, share=share, reason=reason)

    def _explain_missing_lags(self, unit_codes: Array, periods: Array, step: int) -> str:
        """Return a clause that says why lags are missing, with the ``k`` that matches the spacing
        of ``periods``.
        """
        order = np.lexsort([periods, unit_codes])
        differences = np.diff(periods[order])[np.diff(unit_codes[order]) == 0]
        if len(differences) == 0:
            return "as each unit has a single row. Check the unit."
        spacings, counts = np.unique(differences, return_counts=True)
        spacing = int(spacings[np.argmax(counts)])
        unit_periods = pd.Series(periods).groupby(unit_codes)
        max_span = (unit_periods.max() - unit_periods.min()).max()
        if self.k * step % spacing and spacing % step == 0:
            wave_count = self.k if abs(self.k) * spacing <= max_span else int(np.sign(self.k))
            return (
                f"as a unit's values of {ast.unparse(self.time)} are usually {spacing // step} "
                f"apart. Write {replace(self, k=wave_count * spacing // step).name}."
            )
        if abs(self.k) * step > max_span:
            return "as no unit has two rows that far apart. Use a smaller k."
        return f"as their units skip the period that it needs. {_RENUMBER_HINT}"

    def _encode_periods(self, time: Column) -> tuple[Array, int]:
        """Return ``time`` as integers, and the step between periods, which is 2 for pandas periods
        of "2M".
        """
        step = 1
        if time.has_level_type(pd.Period) and len({period.freq for period in time.labels}) == 1:
            step = time.labels[0].freq.n
            time = replace(
                time, labels=np.array([period.ordinal for period in time.labels], object)
            )
        if time.is_numeric and (time.to_floats() % 1 == 0).all():
            return time.to_floats().astype(np.int64), step
        text = ast.unparse(self.time)
        hint = "Number the periods 1, 2, 3 and so on."
        if time.is_temporal:
            hint = f"For monthly dates write {text}.dt.to_period('M'), and for years 'Y'."
        raise DataError(f"In {self.name}, {text} must be integers or pandas periods. {hint}")

    def _make_duplicates_error(self, rows: Array, units: list[Column], time: Column) -> DataError:
        """Return the error for ``rows`` that repeat the unit and time of an earlier row."""
        keys = [column[rows[:50]].to_coded() for column in (*units, time)]
        texts = zip(*(map(quote_level, key.labels[key.values]) for key in keys), strict=True)
        duplicate_keys = dict.fromkeys(f"({', '.join(key_texts)})" for key_texts in texts)
        return DataError(
            f"{self.name} requires one row for each unit and time, but there are duplicates in "
            f"{format_count(len(rows), 'row')}, such as {format_list(list(duplicate_keys)[:5])}. "
            "Drop the duplicates, or name a finer unit or time."
        )
