"""Finds the rows that lie outside the support of another arm, and so violate positivity.

An arm's regression cannot predict at a row whose design ``W_k`` lies outside the span of that arm's
rows. One test covers a level that the arm lacks, a dummy that is constant in it, an empty cell of
an interaction, and a missingness indicator: find the directions ``v`` with ``W_k'v = 0``
throughout the arm, and mark the target's rows at which some ``W_k'v`` is not 0.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import Array
from .._numerics.linalg import find_independent_columns, solve_least_squares
from .sample import INTERCEPT, Sample

MAX_TRIMMED_SHARE = 0.02  # of the target's weight; with more, the call fails

_MAX_EXEMPT_INCOMPLETE_SHARE = 0.01  # of the rows; may be trimmed too under missing="indicator"
#: An arm truly lacks a level or a range if its share would have put this many units there.
MIN_EXPECTED_UNITS = 20
_RELATIVE_TOLERANCE = 1e-6  # relative to the largest |W'v|


class UnsupportedRows(NamedTuple):
    """Rows at which one set's regression in one arm cannot predict."""

    arm: int
    set_index: int
    column: int  # collinear with the set's earlier columns, in that arm only
    row_mask: Array  # marks the rows in the sample


def find_unsupported_rows(
    sample: Sample, sets: Sequence[list[int]], only_structural: bool = False
) -> Iterator[UnsupportedRows]:
    """Yield the rows marked by each null direction ``v`` of each of ``sets``. Usually none is.

    With ``only_structural``, yield only a level that an arm truly lacks. A column of ``common()``
    is skipped, since no arm has to estimate it.
    """
    sets = [[c for c in columns if c not in sample.slopes.common_columns] for columns in sets]
    union = list(dict.fromkeys(column for columns in sets for column in columns))
    for arm in sample.modelled_arms:
        if len(sets) > 1 and not _find_unidentified_columns(sample, arm, union)[0]:
            continue  # if the union is identified, so is every set
        for set_index, columns in enumerate(sets):
            unidentified, independent = _find_unidentified_columns(sample, arm, columns)
            if unidentified:
                row_masks, is_level = _mark_rows_outside_span(
                    sample, arm, unidentified, independent
                )
                if only_structural:
                    row_masks = _keep_structural_levels(sample, arm, row_masks * is_level[:, None])
                for column, row_mask in zip(unidentified, row_masks, strict=True):
                    if row_mask.any():
                        yield UnsupportedRows(arm, set_index, column, row_mask)


def _keep_structural_levels(sample: Sample, arm: int, row_masks: Array) -> Array:
    """Clear each of ``row_masks`` whose level ``arm`` may lack by accident.

    The direction of a reference level also marks the category's other absent levels, so a row
    counts only towards the smallest mask that has it.
    """
    structural_masks = np.zeros_like(row_masks)
    is_counted = np.zeros(sample.n, dtype=bool)
    for index in np.argsort(row_masks.sum(axis=1), kind="stable"):
        level_mask = row_masks[index] & ~is_counted
        if sample.count_expected_units(arm, level_mask) >= MIN_EXPECTED_UNITS:
            structural_masks[index] = level_mask
        is_counted |= level_mask
    return structural_masks


class TrimmedRows(NamedTuple):
    """The rows of a sample that are outside the common support."""

    row_mask: Array  # marks the rows in the sample
    causes: list[Any]
    share: float  # of the target
    exceeds_limit: bool


#: Maps the remaining rows to a mask of the unsupported ones among them, and the causes.
type SupportSearch = Callable[[Array], tuple[Array, list[Any]]]


def trim_iteratively(
    sample: Sample,
    search: SupportSearch,
    incomplete_mask: Array | None = None,
    may_drop: bool = True,
) -> TrimmedRows:
    """Trim rows until ``search`` finds no more, or until they exceed `MAX_TRIMMED_SHARE`.

    Trimming one row can remove the only support of another, so several rounds may be needed. A few
    rows of ``incomplete_mask`` do not count towards the limit, as ``missing="drop"`` would exclude
    them anyway. Without ``may_drop``, any row exceeds the limit.
    """
    trimmed_mask = np.zeros(sample.n, dtype=bool)
    causes: list[Any] = []

    def compute_share(row_mask: Array) -> float:
        return round(float(sample.target.compute_mean(row_mask)), 12) if causes else 0.0

    while True:
        remaining_rows = np.flatnonzero(~trimmed_mask)
        unsupported_mask, new_causes = search(remaining_rows)
        if not new_causes:
            return TrimmedRows(
                trimmed_mask, causes, compute_share(trimmed_mask), exceeds_limit=False
            )
        trimmed_mask[remaining_rows[unsupported_mask]] = True
        causes += new_causes
        counted_mask = trimmed_mask
        if (
            incomplete_mask is not None
            and (trimmed_mask & incomplete_mask).sum() < _MAX_EXEMPT_INCOMPLETE_SHARE * sample.n
        ):
            counted_mask = trimmed_mask & ~incomplete_mask
        if not may_drop or compute_share(counted_mask) > MAX_TRIMMED_SHARE:
            return TrimmedRows(
                trimmed_mask, causes, compute_share(trimmed_mask), exceeds_limit=True
            )


def list_trimming_rules(sample: Sample) -> tuple[bool, ...]:
    """List the values of ``only_structural`` to try in turn, until the trimming is within limits.

    If few rows lack support, all of them are trimmed. Otherwise only those of a level that an arm
    truly lacks are, and common slopes cover the rest.
    """
    return (True,) if sample.slopes.is_common else (False, True)


def find_rows_to_trim(sample: Sample, sets: Sequence[list[int]]) -> TrimmedRows:
    """Apply `trim_iteratively` to a ``sample`` whose columns are not rebuilt, as in a subgroup."""

    def find_violations(only_structural: bool, rows: Array) -> tuple[Array, list[Any]]:
        subsample = sample if len(rows) == sample.n else sample.select_rows(rows)
        violations = list(find_unsupported_rows(subsample, sets, only_structural))
        return np.any([violation.row_mask for violation in violations], axis=0), violations

    for only_structural in list_trimming_rules(sample):
        trimmed = trim_iteratively(sample, partial(find_violations, only_structural))
        if not trimmed.exceeds_limit:
            break
    return trimmed


def _find_unidentified_columns(
    sample: Sample, arm: int, columns: list[int]
) -> tuple[list[int], list[int]]:
    """List the ``columns`` that are collinear in ``arm`` but not in the full sample.

    Also return the columns that are linearly independent in ``arm``, which span them there.
    """
    qr_factor = sample.arm_qr_factors[arm]
    in_arm = find_independent_columns(qr_factor, [INTERCEPT, *columns], sample.rounding_error)
    if len(in_arm) > len(columns):
        return [], in_arm
    identified = set(in_arm)
    in_sample = sample.find_independent_columns(columns)
    return [column for column in in_sample if column not in identified], in_arm


def _mark_rows_outside_span(
    sample: Sample, arm: int, columns: list[int], independent: list[int]
) -> tuple[Array, Array]:
    """Mark the other arms' rows that violate the linear relations of ``arm``: columns × rows.

    In ``arm``, each of ``columns`` is a linear combination of ``independent``. Also return whether
    each relation describes a level: a column is constant in the arm, or all the other rows deviate
    to one side. An accidental relation, as in an arm with few rows, has deviations on both.
    """
    qr_factor = sample.arm_qr_factors[arm]
    whitener = solve_least_squares(qr_factor, independent)[1] if independent else np.zeros((0, 0))
    directions = np.zeros((len(columns), sample.column_count))
    directions[:, independent] = (
        -(qr_factor[:, columns].T @ (qr_factor[:, independent] @ whitener.T)) @ whitener
    )
    directions[range(len(columns)), columns] = 1
    row_masks = np.zeros((len(columns), sample.n), dtype=bool)
    other_arm_rows = [rows for other_arm, rows in enumerate(sample.arms) if other_arm != arm]
    deviations = np.hstack([directions @ sample.table.select_rows(rows) for rows in other_arm_rows])
    tolerances = _RELATIVE_TOLERANCE * np.abs(deviations).max(axis=1, keepdims=True)
    is_above, is_below = deviations >= tolerances, deviations <= -tolerances
    row_masks[:, sample.treatment.values != arm] = is_above | is_below
    arm_sd = np.linalg.norm(qr_factor[1:, columns], axis=0)
    is_constant = arm_sd <= _RELATIVE_TOLERANCE * np.linalg.norm(
        sample.qr_factor[1:, columns], axis=0
    )
    return row_masks, is_constant | ~(is_above.any(axis=1) & is_below.any(axis=1))
