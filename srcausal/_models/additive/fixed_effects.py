"""Absorbs fixed effects: demeans variables without forming a dummy for each level.

The solver is pyfixest's, from the small package ``within-py``. On a poorly connected panel of
100,000 rows it took 0.25 seconds, where alternating projections and pyhdfe did not converge.
"""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
lazy import within
lazy from scipy.sparse import csr_array, hstack
lazy from scipy.sparse.linalg import lsmr

from ..._numerics.arrays import Array
from ...errors import DataError, SRCausalError

_TOLERANCE = 1e-12
_MAX_ITERATIONS = 10_000
_MAX_BATCH_ELEMENTS = 2**23  # bounds memory, since the solver makes several copies of a batch
_PRECISION = 1e-8  # the relative error that the iteration may leave in a variable


class NotConvergedError(DataError):
    """The solver that absorbs the fixed effects reached its iteration limit."""


@dataclass(frozen=True)
class FixedEffects:
    """The fixed effects of one regression. If it has none, only the intercept is absorbed."""

    labels: list[str]
    codes: list[Array]  # each row's level of each fixed effect; some levels may not occur
    weights: Array

    def demean_variables(self, variables: Array | Sequence[Array]) -> Array:
        """Return the residuals of weighted least squares on all the levels: variables × rows."""
        residuals = np.empty((len(variables), len(self.weights)))
        batch_size = max(_MAX_BATCH_ELEMENTS // len(self.weights), 1)
        for batch_start in range(0, len(variables), batch_size):
            batch = slice(batch_start, batch_start + batch_size)
            residuals[batch] = self._demean_batch(np.asarray(variables[batch]))
        return residuals

    def _demean_batch(self, variables: Array) -> Array:
        centered = variables - (variables @ self.weights / self.weights.sum())[:, None]
        if not self.codes:
            return centered
        # The solver treats very small numbers as zero, so scale each variable to a maximum of 1.
        scales = np.maximum(np.abs(centered).max(axis=1), np.finfo(float).tiny)[:, None]
        centered /= scales
        self._check_not_forked()
        options = within.LsmrOptions(tol=_TOLERANCE, maxiter=_MAX_ITERATIONS)
        levels = np.array(self.codes, dtype=np.uint32).T
        # The solver is faster without weights.
        weights = self.weights / self.weights.mean() if np.ptp(self.weights) else None
        solution = within.solve_batch(levels, centered.T, weights, options)
        if not all(solution.converged):
            raise NotConvergedError(
                f"Absorbing {' + '.join(self.labels)} did not converge in {_MAX_ITERATIONS:,} "
                "iterations, as few rows connect their levels. Use fewer or coarser fixed effects."
            )
        return np.multiply(solution.demeaned.T, scales, out=centered)

    def _check_not_forked(self) -> None:
        """Raise an error in a forked child, where `within` would wait on its parent's threads."""
        if _get_solver_pid() != os.getpid():
            # Not a DataError, which callers treat as a failure of one subgroup or draw.
            raise SRCausalError(
                f"Cannot absorb {' + '.join(self.labels)} in a forked process, where the solver's "
                "thread pool would deadlock. Use joblib's default backend, 'loky', or start the "
                "workers with multiprocessing.get_context('spawn')."
            )

    @cached_property
    def dummies(self) -> tuple[Any, list[Array]]:
        """A sparse array of all levels' weighted dummies, scaled to unit norm, and those scales."""

        tiny = np.finfo(float).tiny
        row_pointers = np.arange(len(self.weights) + 1)
        scales = [
            1 / np.sqrt(np.maximum(np.bincount(codes, self.weights), tiny)) for codes in self.codes
        ]
        blocks = [
            csr_array((np.sqrt(self.weights) * level_scales[codes], codes, row_pointers))
            for codes, level_scales in zip(self.codes, scales, strict=True)
        ]
        return hstack(blocks, "csr"), scales

    @property
    def precision(self) -> float:
        """The error of `demean_variables`, relative to a variable's magnitude."""
        return _PRECISION if self.codes else 0.0

    @cached_property
    def singleton_mask(self) -> Array:
        """Whether each row is the only one in a level, after iteratively removing such rows."""
        is_singleton = np.zeros(len(self.weights), dtype=bool)
        while True:
            previous_count = np.count_nonzero(is_singleton)
            for codes in self.codes:
                is_singleton |= (np.bincount(codes, ~is_singleton) == 1)[codes]
            if np.count_nonzero(is_singleton) == previous_count:
                return is_singleton

    def count_parameters(
        self, clusters: Array | None, average_over_imputations: Callable[[int], float]
    ) -> float:
        """Count the absorbed parameters per imputed data set, as fixest does.

        The count excludes the levels of singletons, and any fixed effect that is nested in
        ``clusters``.
        """
        rows = ~self.singleton_mask if self.singleton_mask.any() else slice(None)
        return 1 + sum(
            average_over_imputations(count_levels(codes[rows])) - 1
            for codes in self.codes
            if clusters is None or not is_nested(codes[rows], clusters[rows])
        )

    def compute_rank(self) -> int:
        """Count the intercept and the absorbed levels, excluding redundant fixed effects."""
        nonredundant = drop_redundant_fixed_effects(self.codes, list(range(len(self.codes))))
        return 1 + sum(count_levels(self.codes[index]) - 1 for index in nonredundant)

    def compute_leverages(self) -> Array:
        """Return each row's share of its level's weight. This requires exactly one fixed effect."""
        (codes,) = self.codes
        return self.weights / np.bincount(codes, self.weights)[codes]


@cache
def _get_solver_pid() -> int:
    """Return the ID of the process that may own `within`'s thread pool. A fork inherits the ID."""
    return os.getpid()


def _record_solver_pid() -> None:
    """Record the process ID before a fork, if another library may have started the thread pool.

    A fork server imports ``__main__``, and so perhaps `within`, but runs no tasks.
    """
    is_fork_server = any("multiprocessing.forkserver" in argument for argument in sys.orig_argv)
    if "within" in sys.modules and not is_fork_server:
        _get_solver_pid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_record_solver_pid)


def solve_sparse(matrix: Any, values: Array) -> Array:
    """Return the minimum-norm least-squares solution of ``matrix @ x = values``, by LSMR."""
    tolerance = _TOLERANCE / 10
    return np.asarray(lsmr(matrix, values, 0, tolerance, tolerance, maxiter=_MAX_ITERATIONS)[0])


def count_levels(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def is_nested(fine: Array, coarse: Array) -> bool:
    """Return whether each level of ``fine`` lies within one level of ``coarse``."""
    parent_levels = np.zeros(fine.max(initial=0) + 1, dtype=coarse.dtype)
    parent_levels[fine] = coarse
    return bool((parent_levels[fine] == coarse).all())


def count_units_per_level(codes: Array, units: Array) -> Array:
    """Return, for each row, the number of sampling units that have rows in its level."""
    unit_count = units.max() + 1
    pairs = np.unique(codes.astype(np.int64) * unit_count + units)
    return np.bincount(pairs // unit_count)[codes]


def drop_redundant_fixed_effects(codes: Sequence[Array], fixed_effects: list[int]) -> list[int]:
    """Drop each of ``fixed_effects`` in which another is nested. Of duplicates, keep the first."""
    nonredundant = list(fixed_effects)
    for effect in reversed(fixed_effects):
        if any(is_nested(codes[other], codes[effect]) for other in nonredundant if other != effect):
            nonredundant.remove(effect)
    return sorted(nonredundant)
