"""Row weightings, and the basis of the shared terms from which they are built."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array
from .._numerics.table import Table


class Moments(NamedTuple):
    """``P[v h x]`` for the columns ``x`` of ``table``. They are invalid for any other table."""

    table: Table
    values: Array  # weightings × columns


@dataclass
class Weightings:
    """One or more row weightings ``v``, which multiply the sampling weights.

    Transfer weights are the usual example, but a weighting may be any function of the shared
    terms, and may be negative. The values are computed one chunk at a time, to save memory.
    """

    count: int
    evaluate: Callable[[slice], Array]  # maps a chunk of rows to an array of weightings × rows
    cached_moments: Moments | None = None  # the latest result of `Sample.compute_moments`

    @classmethod
    def from_array(cls, weights: Array) -> Weightings:
        stack = np.atleast_2d(weights)
        return cls(len(stack), lambda rows: stack[:, rows])


@dataclass(frozen=True)
class Basis:
    """The functions ``Z = loadings @ table``, orthonormal over the target. The first is 1.

    ``Z`` is as large as the data, so the methods work with it without forming it.
    """

    table: Table
    loadings: Array
    moments: Array  # P[Z h x], as from `Sample.compute_moments`

    def __len__(self) -> int:
        return len(self.loadings)

    def evaluate(self, coefficients: Array, rows: slice = slice(None)) -> Array:
        """Return ``coefficients @ Z`` at ``rows``."""
        return (coefficients @ self.loadings) @ self.table.select_rows(rows)

    def to_weightings(self, coefficients: Array) -> Weightings:
        """Return the weightings ``v = coefficients @ Z``."""
        loadings = coefficients @ self.loadings
        moments = Moments(self.table, coefficients @ self.moments)
        return Weightings(
            len(loadings), lambda rows: loadings @ self.table.select_rows(rows), moments
        )

    def compute_sums(self, values: Array, rows: slice) -> Array:
        """Return ``Σ value · Z`` over ``rows``. ``values`` has entries for those rows only."""
        return self.table.select_rows(rows).compute_weighted_sums(values) @ self.loadings.T
