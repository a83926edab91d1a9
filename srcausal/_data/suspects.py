"""Finds *suspects*: extreme values that may be missing-value codes.

A suspect is not an error. The pipeline refits without the suspects, and raises one only if an
estimate depends on them. Real outliers also move estimates, and repeat in a panel or a resample. So
a group of values needs a wider gap the less it looks like a code.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._formula.factors import DerivedName, Factor
from .._formula.specification import Specification
from .._numerics.arrays import Array
from .codes import is_declared_intentional, walk_factors
from .columns import Column, format_level

type Suspects = Mapping[str, list[float]]  # the suspect values of each column

# The digits of a number that was chosen to be impossible, as in 9, 77, 99.9, 996 or 11111.
_REPEATED_DIGITS = re.compile(r"([6-9])\1*|9+[5-9]|99+\d0*|(\d)\2{3,}")
_MAX_GROUP_SIZE = 10  # distinct values
_MIN_ROWS = 5  # in a group of repeated digits, or of negative integers
_MIN_SPIKE_ROWS = 10  # for each value of any other group
_MAX_MINORITY_SHARE = 0.15  # of the rows; a larger group may be one of a column's few levels
# Each gap is relative to the range of the remaining values.
_NARROW_GAP, _WIDE_GAP, _VERY_WIDE_GAP, _EXTREME_GAP = 1 / 6, 1, 5, 100


def find_suspect_columns(
    specifications: Sequence[Specification],
    get_column: Callable[[str], Column],
    weights: str | None,
) -> Suspects:
    """Return the suspects of ``weights``, and of each column that a formula uses as a number."""
    uses: dict[str, list[Factor]] = defaultdict(list)
    factors = dict.fromkeys(factor for spec in specifications for factor in spec.factors)
    for factor in walk_factors(list(factors)):
        for name in factor.variables:
            uses[name].append(factor)
    suspects = {}
    for name, name_uses in uses.items():
        if isinstance(name, DerivedName) or is_declared_intentional(name, name_uses):
            continue
        # A term such as I(x == -999) shows that the user is aware of the code.
        numbers = re.findall(r"(?<![\w.])[\d.]{2,}", " ".join(use.label for use in name_uses))
        values = _find_column_suspects(get_column(name))
        if any(format_level(abs(value)) not in numbers for value in values):
            suspects[name] = values
    if weights is not None:
        values = _find_column_suspects(get_column(weights))
        if codes := [value for value in values if value > 9 and _has_repeated_digits(value)]:
            suspects[weights] = codes
    return suspects


def _find_column_suspects(column: Column) -> list[float]:
    if column.is_coded or column.values.dtype.kind not in "iuf":
        return []
    return find_suspects(column.drop_missing().values)


def find_suspects(values: Array) -> list[float]:
    """Return the distinct suspects among ``values``, which have no NaN, in ascending order."""
    if not len(values):
        return []
    lowest, highest = float(values.min()), float(values.max())
    if not 2 < highest - lowest < np.inf or not any(map(_is_possible_code, (lowest, highest))):
        return []
    if values.dtype == np.int64 and highest - lowest < len(values):  # this avoids a sort
        counts = np.bincount(values - values.min())
        distinct, counts = np.flatnonzero(counts) + lowest, counts[counts > 0]
    else:
        distinct, counts = np.unique(values, return_counts=True)
        distinct = distinct.astype(float)
    start, stop = 0, len(distinct)
    for _ in range(2):  # a code in one tail inflates the range for the other
        stop -= _count_outlying(distinct[start:stop][::-1], counts[start:stop][::-1])
        start += _count_outlying(distinct[start:stop], counts[start:stop])
    start += _count_negative_codes(distinct[start:stop], counts[start:stop])
    return [*distinct[:start].tolist(), *distinct[stop:].tolist()]


def _has_repeated_digits(value: float) -> bool:
    return bool(_REPEATED_DIGITS.fullmatch(format_level(abs(value)).replace(".", "", 1)))


def _is_possible_code(value: float) -> bool:
    return value.is_integer() or (abs(value) >= 9.9 and _has_repeated_digits(value))


def _count_outlying(distinct: Array, counts: Array) -> int:
    """Return how many of ``distinct``, which starts at one extreme, a gap separates as suspects."""
    group_size = 0
    for size in range(1, min(_MAX_GROUP_SIZE, len(distinct) - 2) + 1):
        if not _is_possible_code(float(distinct[size - 1])):
            break
        if _is_outlying_group(distinct[:size], counts[:size], distinct[size:], counts[size:]):
            group_size = size
    return group_size


def _is_outlying_group(group: Array, counts: Array, inliers: Array, inlier_counts: Array) -> bool:
    """Return whether ``group`` is suspect. ``inliers`` starts with the value that is nearest."""
    distance, spread = abs(group[-1] - inliers[0]), abs(inliers[0] - inliers[-1])
    relative_distance, row_count = distance / spread, counts.sum()
    if relative_distance <= _NARROW_GAP or distance < 2 or np.abs(group).min() < 2:
        return False
    # A scale is a run of consecutive integers, with no sparse tail on this side.
    is_scale = spread == len(inliers) - 1 and inlier_counts[0] >= 0.01 * inlier_counts.sum()
    is_minority = row_count <= _MAX_MINORITY_SHARE * (row_count + inlier_counts.sum())
    is_spike = counts.max() >= 3 * np.median(inlier_counts[:5])
    if len(inliers) < 5 and not is_scale:  # a few levels, such as prices, have no typical spacing
        return bool(
            relative_distance > _VERY_WIDE_GAP and all(map(_has_repeated_digits, group.tolist()))
        )
    if not all(map(_has_repeated_digits, group.tolist())):
        if np.ptp(group) > distance:  # a long tail, and not one group
            return False
        is_repeated = counts.mean() >= _MIN_SPIKE_ROWS
        is_isolated = relative_distance > _WIDE_GAP and (is_spike or is_scale) and is_minority
        return bool(
            relative_distance > _EXTREME_GAP
            or (is_repeated and (is_isolated or relative_distance > 2 * _VERY_WIDE_GAP))
        )
    if row_count < _MIN_ROWS:
        return bool(
            relative_distance > (_WIDE_GAP if np.abs(group).max() >= 99 else _VERY_WIDE_GAP)
        )
    if relative_distance > _WIDE_GAP:
        return bool(
            is_minority
            or len(inliers) >= 5
            or relative_distance > _VERY_WIDE_GAP
            or abs(group[0]) == 9
        )
    if row_count < _MIN_SPIKE_ROWS or format_level(abs(float(group[0])))[0] not in "89":
        return False
    return bool((is_scale and is_minority) or (is_spike and len(inliers) > 20))


def _count_negative_codes(distinct: Array, counts: Array) -> int:
    """Return how many of the ascending ``distinct`` are stray negative integers."""
    size = int(np.searchsorted(distinct, 0))
    negatives, inliers = distinct[:size], distinct[size:]
    if not 0 < size <= _MAX_GROUP_SIZE or len(inliers) < 2 or (negatives % 1).any():
        return 0
    if np.array_equal(distinct, -distinct[::-1]):  # a symmetric coding, such as -3, -1, 1 and 3
        return 0
    # On a scale such as -2 to 2, or in a change of score, the integers run through 0.
    is_unbroken = negatives[0] == -size and inliers[0] == 0
    is_tapering = size > 1 and (np.diff(counts[: size + 1]) > 0).all() and inliers[-1] <= 10 * size
    if is_unbroken and (inliers[-1] <= 3 * size or is_tapering):
        return 0
    is_repeated = counts[:size].sum() >= _MIN_ROWS and counts[:size].mean() >= _MIN_ROWS / 2
    is_code = all(value >= -9 or _has_repeated_digits(value) for value in negatives.tolist())
    if is_code:
        return size if is_repeated or negatives[0] <= -7 else 0
    return size if counts[:size].mean() >= _MIN_SPIKE_ROWS else 0


def mask_suspects(column: Column, values: list[float], is_weight: bool) -> Column:
    """Return ``column`` with ``values`` missing, or with 0 in their place if ``is_weight``."""
    mask = np.isin(column.to_floats(), values)
    if is_weight:
        return Column(np.where(mask, 0, column.values), column.missing_mask)
    return column.mask_rows(mask)
