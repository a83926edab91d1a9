"""A data matrix in two blocks, so that several outcomes can share the large one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Array, RowIndex, iter_chunks, to_slice
from .cache import get_cached

type ColumnIndex = int | Sequence[int] | Array


@dataclass(frozen=True, eq=False)
class Table:
    """The matrix ``np.vstack([common, specific])``, of shape columns × rows, without forming it.

    ``table[columns]``, ``table[columns, rows]`` and ``loadings @ table`` return plain arrays.
    """

    common: Array  # read-only, since other tables may share it
    specific: Array  # the columns that belong to this table only

    __array_ufunc__ = None  # makes NumPy defer ``loadings @ table`` to __rmatmul__

    def __post_init__(self) -> None:
        self.common.flags.writeable = False

    def __len__(self) -> int:
        return len(self.common) + len(self.specific)

    @property
    def row_count(self) -> int:
        return self.specific.shape[1]

    def __getitem__(self, index: ColumnIndex | tuple[ColumnIndex, RowIndex]) -> Array:
        columns, rows = index if isinstance(index, tuple) else (index, slice(None))
        if isinstance(columns, int | np.integer):
            offset = columns % len(self) - len(self.common)
            return (self.common if offset < 0 else self.specific)[offset, rows]
        return self.make_column_reader(columns)(rows)

    def make_column_reader(self, columns: Sequence[int] | Array) -> Callable[[RowIndex], Array]:
        """Return a function from rows to the values of ``columns``, as a view where possible."""
        indices = np.asarray(columns, dtype=int) % len(self)
        if (indices < len(self.common)).all():
            selection = to_slice(indices)
            return lambda rows: self.common[:, rows][selection]
        views = [*self.common, *self.specific]
        return lambda rows: np.array([views[index][rows] for index in indices.tolist()])

    def select_rows(self, rows: RowIndex) -> Table:
        """Return the table restricted to ``rows``."""
        if isinstance(rows, slice):
            return Table(self.common[:, rows], self.specific[:, rows])
        common = get_cached(
            ("rows", len(rows)), [self.common, rows], lambda: self.common.take(rows, 1)
        )
        return Table(common, self.specific.take(rows, 1))

    def scale_rows(self, factors: Array) -> Array:
        """Return the table as one array, with each row multiplied by its entry of ``factors``."""
        product = np.empty((len(self), self.row_count))
        np.multiply(self.common, factors, out=product[: len(self.common)])
        np.multiply(self.specific, factors, out=product[len(self.common) :])
        return product

    def compute_weighted_sums(self, weights: Array) -> Array:
        """Return ``weights @ table.T``, which sums each column over the rows."""
        return np.concatenate([weights @ self.common.T, weights @ self.specific.T], axis=-1)

    def __rmatmul__(self, loadings: Array) -> Array:
        if not loadings[..., len(self.common) :].any():
            return np.asarray(loadings[..., : len(self.common)] @ self.common)
        product = np.empty((*loadings.shape[:-1], self.row_count))
        for rows in iter_chunks(0, self.row_count, len(self)):
            chunk = np.concatenate([self.common[:, rows], self.specific[:, rows]])
            np.matmul(loadings, chunk, out=product[..., rows])
        return product
