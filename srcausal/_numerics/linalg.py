"""Least squares from triangular factors.

The *triangular factor* of some variables is the upper triangular ``R`` for which ``R'R`` is their
weighted Gram matrix. ``R`` is square, yet any regression among the variables gives the same
coefficients on ``R`` as on the data. So one pass over the data serves every adjustment set.
"""

from collections.abc import Sequence

import numpy as np
lazy from scipy.linalg.lapack import dpstrf, dtrtri

from .arrays import CPU_CACHE_ELEMENTS, Array, iter_chunks
from .cache import get_cached
from .table import Table

_MAX_CHOLESKY_CONDITION = 2e3  # Cholesky loses condition² · eps of accuracy, which is 1e-9 here
_COLLINEARITY_TOLERANCE = 1e-9


def compute_norms(vectors: Array) -> Array:
    """Return the Euclidean norms along the last axis, with 0 replaced by 1 for safe division."""
    norms = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return np.where(norms > 0, norms, 1.0)


def compute_qr_factor(matrix: Array) -> Array:
    """Return the factor ``R`` of the QR decomposition of ``matrix``."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def compute_triangular_factor(variables: Table | Array, weights: Array) -> Array:
    """Return the upper triangular ``R`` with ``R'R = Σ weight · x x'``.

    Well-conditioned ``variables`` use the Cholesky factor of their Gram matrix. Otherwise a slower
    but more accurate QR decomposition is updated chunk by chunk. Neither path copies the data.
    """
    if not isinstance(variables, Table):
        variables = Table(variables[:], variables[:0])
    variable_count, row_count = len(variables), len(weights)
    try:
        factor = np.linalg.cholesky(_compute_table_gram(variables, weights)).T
        if np.linalg.cond(factor / compute_norms(factor.T)) < _MAX_CHOLESKY_CONDITION:
            return factor
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros((variable_count, variable_count))
    chunk_size = max(CPU_CACHE_ELEMENTS // variable_count, 4 * variable_count)
    for chunk_start in range(0, row_count, chunk_size):
        rows = slice(chunk_start, chunk_start + chunk_size)
        scaled_chunk = variables.select_rows(rows).scale_rows(np.sqrt(weights[rows]))
        factor = compute_qr_factor(np.hstack([factor.T, scaled_chunk]).T)
    return factor


def _compute_table_gram(table: Table, weights: Array) -> Array:
    """Return ``Σ weight · x x'``. The block of ``table.common`` is cached across outcomes."""
    common, gram = table.common, np.zeros((len(table), len(table)))
    gram[: len(common), : len(common)] = get_cached(
        ("gram", *common.shape),
        [common, weights],
        lambda: compute_weighted_grams(common, weights[None])[0],
    )
    for rows in iter_chunks(0, len(weights), len(table.specific)):
        gram[len(common) :] += table.select_rows(rows).compute_weighted_sums(
            table.specific[:, rows] * weights[rows]
        )
    return np.tril(gram) + np.tril(gram, -1).T


def find_independent_columns(
    triangular_factor: Array, columns: Sequence[int], rounding_error: Array
) -> list[int]:
    """Return those of ``columns`` that are not linear combinations of earlier ones.

    ``rounding_error`` holds the error of each column of ``triangular_factor``, relative to its
    norm. A column is kept if its residual on the earlier ones exceeds both its rounding error and
    theirs.
    """
    unit_columns = triangular_factor[:, columns] / compute_norms(triangular_factor[:, columns].T)
    thresholds = np.maximum(rounding_error[columns], _COLLINEARITY_TOLERANCE)
    if np.abs(np.diag(compute_qr_factor(unit_columns))).min() > thresholds.max():
        return list(columns)
    independent: list[int] = []
    directions = np.empty(unit_columns.T.shape)
    threshold = 0.0
    for column, residual, column_threshold in zip(columns, unit_columns.T, thresholds, strict=True):
        basis = directions[: len(independent)]
        for _ in range(2):  # Gram-Schmidt, with one pass of reorthogonalisation
            residual = residual - (basis @ residual) @ basis
        residual_norm = np.linalg.norm(residual)
        if residual_norm > max(threshold, column_threshold):
            directions[len(independent)] = residual / residual_norm
            independent.append(column)
            threshold = max(threshold, column_threshold)
    return independent


def compute_orthonormal_basis(variables: Array) -> Array:
    """Return an orthonormal basis of the span of ``variables``, fast but to low precision."""
    if not variables.any():
        return variables[:0]
    norms = compute_norms(variables)
    correlations = variables @ variables.T / norms / norms[:, None]
    factor, pivots, rank, _ = dpstrf(correlations, 1e-11, lower=True)
    whitener = np.zeros((rank, len(variables)))
    whitener[:, pivots[:rank] - 1] = np.tril(dtrtri(factor[:rank, :rank], True)[0])
    return np.asarray(whitener / norms @ variables)


def solve_least_squares(
    triangular_factor: Array, columns: Sequence[int] | Array
) -> tuple[Array, Array]:
    """Regress the last variable of ``triangular_factor`` on ``columns``, a list or a stack of
    lists.

    Returns the coefficients and the *whitener*: the lower triangular ``T`` for which ``T x`` is
    orthonormal, where ``x`` holds those columns. ``T'T`` is the inverse of their Gram matrix.
    """
    variables = triangular_factor.T[np.insert(columns, np.shape(columns)[-1], -1, axis=-1)]
    norms = compute_norms(variables)[..., None]
    factor = compute_qr_factor((variables / norms).swapaxes(-1, -2))[..., :-1, :]
    factor *= np.sign(np.diagonal(factor, axis1=-2, axis2=-1))[..., None]
    inverse = np.linalg.inv(factor[..., :-1]) / norms[..., :-1, :]
    return (inverse @ factor[..., -1:])[..., 0] * norms[..., -1, :], inverse.swapaxes(-1, -2)


def compute_weighted_grams(variables: Array, weights: Array) -> Array:
    """Return ``Σ weight · x x'`` for a stack of ``weights``: stack × variables × variables."""
    variable_count = len(variables)
    gram_count = len(weights)
    grams = np.zeros(gram_count * variable_count * variable_count)
    for rows in iter_chunks(
        0, variables.shape[1], min(gram_count, variable_count) * variable_count
    ):
        chunk = variables[:, rows]
        if gram_count == 1:  # a symmetric product is twice as fast, and preserves the dtype
            chunk = chunk * np.sqrt(weights[0, rows], dtype=chunk.dtype)
            grams += (chunk @ chunk.T).ravel()
        elif (
            gram_count > variable_count
        ):  # the pairwise products are then the smaller temporary array
            grams += (
                weights[:, rows] @ (chunk[:, None] * chunk).reshape(variable_count**2, -1).T
            ).ravel()
        else:
            grams += (
                (weights[:, None, rows] * chunk).reshape(gram_count * variable_count, -1) @ chunk.T
            ).ravel()
    return grams.reshape(gram_count, variable_count, variable_count)


def solve_if_identified(grams: Array, right_sides: Array, prediction_gram: Array) -> Array:
    """Solve a stack of normal equations, whose variables are close to orthonormal.

    A singular system gives NaN only if the predictions depend on its null space.
    ``prediction_gram`` is the Gram matrix of the rows at which predictions are made.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(grams)
    is_null = eigenvalues < 1e-9
    affects_predictions = (eigenvectors * (prediction_gram @ eigenvectors)).sum(axis=1) > 1e-9
    inverse_eigenvalues = np.where(
        is_null, np.where(affects_predictions, np.nan, 0), 1 / np.where(is_null, 1, eigenvalues)
    )
    return eigenvectors @ (
        inverse_eigenvalues[..., None] * (eigenvectors.swapaxes(1, 2) @ right_sides)
    )
