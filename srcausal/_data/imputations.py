"""Reads and validates multiply imputed data, given as a list of frames or as one long frame."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostic import Diagnostic, make_note
from .._numerics.arrays import Array
from .._options import IMPUTATION_LIST_COLUMN
from .._sample.treatment import Treatment
from .._text import format_count, format_list
from ..errors import DataError
from .columns import Column, format_level, quote_level
from .frames import Frame
from .within_imputations import stack_series

#: The row identifiers that mice and Stata add to each data set. They are not covariates.
ROW_ID_COLUMNS = (".id", "_mi_id", "_mi_miss", "_mi")
# The column that numbers the imputed data sets in R's mice, Stata's mi and ice, SAS and SPSS.
_STANDARD_IMPUTATION_NAME = re.compile(r"X?\.imp|_mi_m|_mj|_?Imputation_", re.IGNORECASE)
_POSSIBLE_IMPUTATION_NAME = re.compile(
    r"_?(imp|imputation|implicate|mi_m)(_?(id|num|number|no))?", re.I
)


class StackedFrames(Frame):
    """A list of imputed data sets, viewed as one long frame whose index numbers them from 1."""

    def __init__(self, frames: Sequence[Any], context: Mapping[str, Any]) -> None:
        self._frames = [Frame(data, context) for data in frames]
        first = self._frames[0]
        for number, frame in enumerate(self._frames[1:], 2):
            if differing := sorted(first.names.keys() ^ frame.names.keys()):
                raise DataError(
                    f"Imputed data sets 1 and {number} have different columns: only one of them "
                    f"has {format_list(map(repr, differing))}. Give all of them the same columns."
                )
        ids_by_imputation = {
            number: pd.Series(number, frame.index) for number, frame in enumerate(self._frames, 1)
        }
        self._imputation_ids = pd.concat(ids_by_imputation, names=["imputation"])
        self.index = self._imputation_ids.index
        self.extra_names = [*first.extra_names, IMPUTATION_LIST_COLUMN]
        self.names = first.names | {IMPUTATION_LIST_COLUMN: None}

    def get_series(self, name: str) -> pd.Series:
        if name == IMPUTATION_LIST_COLUMN:
            return self._imputation_ids
        return stack_series([frame.get_series(name) for frame in self._frames], name)


def read_imputation_ids(imputation_ids: Column, name: str) -> Column:
    """Return ``imputation_ids``, the column ``name``, as a coded column. It must have no missing
    value.
    """
    if imputation_ids.missing_mask is not None:
        row_count = format_count(int(imputation_ids.missing_mask.sum()), "row")
        raise DataError(
            f"{name!r} is missing in {row_count}, so their imputed data set is unknown. Number "
            "them, with 0 for the incomplete original data."
        )
    return imputation_ids.with_sorted_levels()


def find_imputed_rows(
    columns: Mapping[str, Column], name: str, diagnostics: list[Diagnostic]
) -> Array:
    """Return the mask of rows in the imputed data sets, which excludes the incomplete original.

    The original has 0 in the column ``name``, or else lacks values that all other data sets have.
    """
    imputation_ids = columns[name].with_sorted_levels()
    is_original = np.array([format_level(label) == "0" for label in imputation_ids.labels])
    if not is_original.any():
        is_original = _find_incomplete_original(imputation_ids, columns.values())
    if is_original.any():
        original_id = format_list(map(quote_level, imputation_ids.labels[is_original]))
        original_size = imputation_ids.count_by_level()[is_original].sum()
        imputed_sizes = imputation_ids.count_by_level()[~is_original]
        if len(imputed_sizes) > 1 and imputed_sizes.min() == imputed_sizes.max() < original_size:
            raise DataError(
                f"Data set {original_id} has {original_size:,} rows and the others only "
                f"{imputed_sizes[0]:,}, so they seem to contain only the imputed rows. Each "
                "imputed data set must contain all rows: in Stata, run 'mi convert flong' first. "
                f"If they do, drop data set {original_id}."
            )
        diagnostics.append(make_note("unimputed_original", count=original_size, label=original_id))
    return ~is_original[imputation_ids.values]


def _find_incomplete_original(imputation_ids: Column, columns: Iterable[Column]) -> Array:
    """Return a mask over the data sets, true for one that has more missing values than the others.

    It must be so in one of ``columns``, in which all the others have the same missing count.
    """
    sizes = imputation_ids.count_by_level()
    is_original = np.zeros(len(sizes), dtype=bool)
    for missing_mask in (
        column.missing_mask for column in columns if column.missing_mask is not None
    ):
        missing_counts = np.bincount(imputation_ids.values[missing_mask], minlength=len(sizes))
        has_max_missing = missing_counts == missing_counts.max()
        if has_max_missing.sum() == 1 and len(set(missing_counts)) == 2:
            # a data set may have more missing values only because it has more rows
            observed_counts = sizes - missing_counts
            is_original |= has_max_missing & (
                observed_counts < observed_counts[~has_max_missing].min()
            )
    return is_original


def encode_imputations(imputation_ids: Column, name: str, treatment: Treatment) -> Array:
    """Return each row's imputation code from 0, after checking that each data set can be a full
    sample.
    """
    coded_ids = imputation_ids.with_sorted_levels()
    if len(coded_ids.labels) < 2:
        raise DataError(
            "There is only one imputed data set, so the between-imputation variance cannot be "
            "estimated. Impute at least five times, and preferably twenty."
        )
    if len(coded_ids.values) < 3 * len(coded_ids.labels):
        raise DataError(
            f"{name!r} has {len(coded_ids.labels):,} values in {len(coded_ids.values):,} rows. "
            "imputations= must name the column that numbers the imputed data sets, not the rows."
        )
    _check_arms(coded_ids.values, treatment)
    return coded_ids.values


def _check_arms(imputation_codes: Array, treatment: Treatment) -> None:
    """Raise an error unless every imputed data set has rows in each usable arm of ``treatment``."""
    for arm in treatment.usable_arms:
        if len(np.unique(imputation_codes[treatment.row_arms == arm])) <= imputation_codes.max():
            description = "only treated rows or only controls"
            if treatment.has_many_levels:
                description = f"no rows in the {treatment.format_arm(arm)}"
            raise treatment.build_error(
                f"An imputed data set has {description}. Each must be a completed version of the "
                "full sample. Check the column that imputations= names.",
                arm,
            )


def reject_undeclared_imputations(frame: Frame) -> None:
    """Raise `DataError` if a column of ``frame`` seems to number imputed data sets, whose rows are
    not independent.
    """
    for name in frame.names:
        if not (
            _STANDARD_IMPUTATION_NAME.fullmatch(name) or _POSSIBLE_IMPUTATION_NAME.fullmatch(name)
        ):
            continue
        counts = (
            frame.get_series(name).value_counts(sort=False).loc[lambda count: count > 0].to_numpy()
        )
        # the incomplete original may have another size
        size = np.median(counts) if len(counts) else 0
        is_stacked = (counts == size).sum() >= max(len(counts) - 1, 2) and size > 2 * len(counts)
        if is_stacked or (len(counts) > 1 and _STANDARD_IMPUTATION_NAME.fullmatch(name)):
            raise DataError(
                f"{name!r} seems to number imputed data sets. Treated as independent rows, they "
                f"would give standard errors that are much too small. Pass imputations={name!r} "
                "to combine them by Rubin's rules. If the column means something else, rename "
                f"it: data = data.rename(columns={{{name!r}: 'renamed'}})"
            )
