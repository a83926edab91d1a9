"""Array conventions, and chunked iteration over the observations.

Throughout the package, a data matrix has the shape variables × rows, so that each variable is
contiguous in memory. A *row* always means an observation, and a *column* a variable, as they do in
the user's data frame. Shapes in docstrings are written in the order of the array's axes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type RowIndex = Array | slice

CPU_CACHE_ELEMENTS = 2**17  # the number of floats that fit in the CPU cache
_MIN_CHUNK_SIZE = 256


def iter_chunks(start: int, stop: int, variable_count: int) -> Iterator[slice]:
    """Yield slices of rows so short that ``variable_count`` columns fit in the CPU cache."""
    chunk_size = max(CPU_CACHE_ELEMENTS // max(variable_count, 1), _MIN_CHUNK_SIZE)
    for chunk_start in range(start, stop, chunk_size):
        yield slice(chunk_start, min(chunk_start + chunk_size, stop))


def weighted_quantiles(values: Array, weights: Array, levels: Array | list[float]) -> Array:
    """Return the smallest ``values`` whose cumulative share of ``weights`` reaches ``levels``."""
    # The margin keeps rounding from deciding a level that equals a cumulative share exactly.
    thresholds = np.asarray(levels) - 1e-10
    if weights.min() == weights.max():  # np.sort is much faster than np.argsort
        return np.sort(values)[np.maximum(np.ceil(thresholds * len(values)).astype(int) - 1, 0)]
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return values[order[np.searchsorted(cumulative, thresholds * cumulative[-1])]]


def renumber_codes(codes: Array) -> tuple[Array, Array]:
    """Return ``codes`` renumbered consecutively from 0, and the sorted distinct original codes."""
    is_present = np.bincount(codes) > 0
    return (np.cumsum(is_present) - 1)[codes], np.flatnonzero(is_present)


def to_slice(indices: Array) -> RowIndex:
    """Return consecutive ``indices`` as a slice, which avoids a copy, and others unchanged."""
    is_consecutive = len(indices) and (indices[1:] == indices[:-1] + 1).all()
    return slice(indices[0], indices[-1] + 1) if is_consecutive else indices


def group_rows_by_code(codes: Array) -> list[Array]:
    """Return the row indices of each distinct value of ``codes``, in ascending order of code."""
    boundaries = np.cumsum(np.bincount(codes))[:-1]
    return [rows for rows in np.split(np.argsort(codes, kind="stable"), boundaries) if len(rows)]
