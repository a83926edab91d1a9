"""A two-block `Table` behaves as the stacked array does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srcausal._numerics.linalg import compute_triangular_factor
from srcausal._numerics.table import Table


@given(st.integers(1, 5), st.lists(st.integers(-1, 5)), st.sampled_from([20, 30_000]))
def test_table_operations_match_the_stacked_array(split, columns, n):
    rng = np.random.default_rng(split)
    array, weights = rng.standard_normal((6, n)), rng.random(n)
    table = Table(array[:split], array[split:])
    loadings = rng.standard_normal((2, 3, 6)) * np.isin(np.arange(6), columns)
    for rows in (slice(3, n - 2), np.array([7, 2, 2])):
        np.testing.assert_array_equal(table[columns, rows], array[columns][:, rows])
        np.testing.assert_array_equal(table[split - 1, rows], array[split - 1, rows])
        np.testing.assert_allclose(
            loadings @ table.select_rows(rows), loadings @ array[:, rows], atol=1e-12
        )
    np.testing.assert_allclose(table.compute_weighted_sums(weights), array @ weights)
    triangular_factor = compute_triangular_factor(table, weights)
    np.testing.assert_allclose(
        triangular_factor.T @ triangular_factor, table.scale_rows(weights) @ array.T
    )


def test_common_block_is_read_only():
    table = Table(np.ones((2, 3)), np.ones((1, 3)))
    with pytest.raises(ValueError, match="read-only"):
        table[[0, 1]][0] = 2
