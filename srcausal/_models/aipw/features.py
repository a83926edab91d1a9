"""A set's design columns, as a learner receives them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import Array
from ..._sample.layout import Layout
from ..._sample.sample import Sample

_FORBIDDEN_CHARACTERS = re.compile(
    r'[\[\]{}<>:,"]|[^\S ]'
)  # XGBoost or LightGBM rejects these in a feature name.


@dataclass(frozen=True)
class Features:
    """Design columns, stored by their unique rows so that a learner predicts each only once."""

    names: list[str]
    unique_rows: Array  # unique rows × columns
    inverse: Array  # each row's index in ``unique_rows``

    @classmethod
    def from_columns(cls, sample: Sample, layout: Layout, columns: Iterable[int]) -> Features:
        """Return the features for the table's ``columns``, sorted by name."""
        columns = layout.sort_by_name(columns)
        if not columns:
            return cls([], np.empty((1, 0)), np.zeros(sample.n, dtype=int))
        unique_rows, inverse = np.unique(sample.get_values(columns).T, axis=0, return_inverse=True)
        return cls(
            _sanitize_names([layout.names[column] for column in columns]),
            unique_rows,
            inverse.ravel(),
        )

    def __getitem__(self, rows: Array) -> Array:
        return self.unique_rows[self.inverse[rows]]

    def find_unique_rows(self, rows: Array | slice) -> tuple[Array, Array]:
        """Return the unique feature vectors among ``rows``, and each row's index among them."""
        indices, inverse = np.unique(self.inverse[rows], return_inverse=True)
        return self.unique_rows[indices], inverse


def _sanitize_names(names: list[str]) -> list[str]:
    """Return unique versions of ``names`` that every learner accepts.

    If two names collide, an unmodified one is kept, and the other gains a trailing underscore.
    """
    sanitized = [_FORBIDDEN_CHARACTERS.sub("_", name) for name in names]
    used_names = set()
    for index in sorted(
        range(len(names)), key=lambda j: (sanitized[j] != names[j], " " in names[j])
    ):
        while (
            sanitized[index].replace(" ", "_") in used_names
        ):  # LightGBM reads a space as an underscore
            sanitized[index] += "_"
        used_names.add(sanitized[index].replace(" ", "_"))
    return sanitized
