"""A regression's residuals, and the score tests of further columns against them.

Every row is scaled by the square root of its working weight ``b V``. A logit or Poisson regression
is then a least-squares problem too, with Pearson residuals ``r``. For a column ``c`` that is
orthogonal to the design, the score is ``Σ c r``, and ``z`` is the score over its standard error.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
lazy from scipy.sparse import csc_array
lazy from scipy.special import ndtri, stdtrit

from .._models.additive.fixed_effects import FixedEffects
from .._models.likelihood import Family, maximize_likelihood
from .._numerics.arrays import Array
from .._numerics.cache import get_cached
from .._numerics.linalg import compute_norms, compute_orthonormal_basis
from .basis_functions import BasisLibrary

_SINGLE_ARM_PENALTY = 0.2  # subtracted from one arm's z, per doubling of the number of arms
_MIN_RELATIVE_VARIANCE = 0.004  # of a row's response, relative to the variance at the mean
_TAIL_PROBABILITY = 5e-4  # about that of a Bonferroni critical value
_COLUMN_BATCH_SIZE = 16  # so that a batch stays in the CPU cache while it is transposed
_REDUNDANCY_TOLERANCE = 1e-4  # a smaller share of a sum of squares is float32 rounding error


@dataclass(frozen=True)
class SearchRegression:
    """A regression of the outcome or the treatment, which is fitted separately in each arm."""

    name: Hashable  # its cache key among the search's regressions
    design: Array  # with the intercept: columns × rows
    response: Array
    arms: Sequence[slice]
    family: Family | None  # None for least squares
    weights: Array  # b, with a mean of about 1
    #: Proportional to each row's expected ``r²`` under the model's variance function.
    expected_noise: Array
    multiplicity: Array | float  # the expected number of each row's imputations in the subsample
    clusters: Array | None
    fixed_effects: FixedEffects | None = None

    @cached_property
    def cluster_dummies(self) -> csc_array:
        assert self.clusters is not None
        return _build_sparse_dummies(self.clusters)

    @cached_property
    def level_dummies(self) -> list[csc_array]:
        """For each fixed effect, orthonormal dummies of its levels on the scaled rows."""
        effect_codes = [] if self.fixed_effects is None else self.fixed_effects.codes
        shares = (self.weights / np.bincount(codes, self.weights)[codes] for codes in effect_codes)
        return [
            _build_sparse_dummies(codes, np.sqrt(level_shares))
            for codes, level_shares in zip(effect_codes, shares, strict=True)
        ]


class Residuals:
    """The residuals of ``regression`` with the ``added`` columns, and a basis of its design."""

    predictor: Array  # linear predictor of a GLM; the next fit's starting value

    def __init__(self, regression: SearchRegression, added: Array, start: Residuals | None) -> None:
        self.regression = regression
        self.arms = regression.arms
        b, family = regression.weights, regression.family
        design, response = regression.design, regression.response
        if len(added):
            design = np.vstack([design, added])
        if regression.fixed_effects is not None:
            demeaned = regression.fixed_effects.demean_variables(np.vstack([design, response]))
            design = demeaned[:-1] * _has_residual_variation(demeaned[:-1], design)
            response = demeaned[-1]
        mean = np.average(response, weights=b)
        fitted, variances = mean, np.ones(len(b))
        if family is not None:
            self.predictor = (
                np.full(len(b), family.link(mean)) if start is None else start.predictor
            )
            for arm in self.arms:
                self._fit_predictor(design[:, arm], arm, float(mean))
            fitted = family.compute_mean(self.predictor.copy())
            variances = np.maximum(
                family.variance(fitted), _MIN_RELATIVE_VARIANCE * family.variance(mean)
            )
        sqrt_weights = np.sqrt(b * variances)
        r = (response - fitted) * np.sqrt(b / variances)
        r /= compute_norms(r) / np.sqrt(len(r))
        bases = self._get_cached(
            "bases",
            [sqrt_weights, design],
            lambda: [
                compute_orthonormal_basis(design[:, arm] * sqrt_weights[arm]) for arm in self.arms
            ],
        )
        for arm, basis in zip(self.arms, bases, strict=True):
            r[arm] -= basis @ r[arm] @ basis
        self.bases = [basis.astype(np.float32) for basis in bases]
        self.r = r.astype(np.float32)
        # The library's sums of squares explained by each basis's first `_projected_counts` vectors.
        self._explained: list[Any] = [0.0] * len(bases)
        self._projected_counts = [0] * len(bases)
        self.sqrt_weights = (sqrt_weights / np.sqrt(np.mean(sqrt_weights**2))).astype(np.float32)

    def _get_cached[T](self, key: Hashable, inputs: list[Any], compute: Callable[[], T]) -> T:
        """Return ``compute()``, cached across outcomes under least squares, whose weights agree."""
        regression = self.regression
        if regression.family is not None:
            return compute()
        return get_cached((key, regression.name), [regression.arms, *inputs], compute)

    def _fit_predictor(self, design: Array, arm: slice, mean: float) -> None:
        """Approximately maximise the likelihood in ``arm``, starting from the last `predictor`."""
        regression = self.regression
        assert regression.family is not None
        b, variance = regression.weights[arm], float(regression.family.variance(np.array(mean)))
        design = compute_orthonormal_basis(design * np.sqrt(b)) / np.sqrt(b)
        start = design @ (b * self.predictor[arm])
        problem = design.astype(np.float32), regression.response[arm], b[None], start
        # It stops at a step of about one standard error, whatever the response's units.
        dispersion = np.mean(b * (regression.response[arm] - mean) ** 2) / variance
        tolerance = float(np.mean(regression.multiplicity) * dispersion / (b.sum() * variance))
        with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is halved
            solution = maximize_likelihood(regression.family, *problem, variance, tolerance, 12)
        self.predictor[arm] = (solution.coefficients[0] - solution.last_step[0]) @ design

    @cached_property
    def noise(self) -> Array:
        """Each row's variance: the average of its own ``r²`` and the model-based value.

        The first alone is too small where a rare event has not occurred, and the second at an
        outlier. The floor keeps a perfect fit from selecting terms for its rounding errors.
        """
        regression = self.regression
        squares = self.r**2 + 1e-8
        column_count = sum(map(len, self.bases)) * np.mean(regression.multiplicity)
        factor = regression.multiplicity / max(1 - column_count / len(squares), 0.1)
        noise = (squares + regression.expected_noise * squares.mean()) / 2 * factor
        return np.asarray(noise, dtype=np.float32)

    def scale_columns(self, values: Array) -> Array:
        """Return ``values`` times `sqrt_weights`, after one demeaning sweep per fixed effect."""
        columns = values * self.sqrt_weights
        for dummies in self.regression.level_dummies:
            for start in range(0, len(columns), _COLUMN_BATCH_SIZE):
                batch = columns[start : start + _COLUMN_BATCH_SIZE]
                batch -= (dummies.T @ (dummies @ batch.T)).T
        return columns

    def orthogonalize_columns(self, values: Array) -> Array:
        """Return the residuals of ``values`` on the design in each arm, or 0 where collinear."""
        columns = self.scale_columns(values)
        for arm, basis in zip(self.arms, self.bases, strict=True):
            arm_columns = columns[:, arm]
            arm_columns -= arm_columns @ basis.T @ basis
            arm_columns *= _has_residual_variation(
                arm_columns, values[:, arm] * self.sqrt_weights[arm], _REDUNDANCY_TOLERANCE
            )
        return columns

    def add_column(self, column: Array, remaining: Array) -> None:
        """Add the orthogonalised ``column`` to the design, and update ``remaining`` in place."""
        vars(self).pop("noise", None)
        for arm_index, arm in enumerate(self.arms):
            if column[arm].any():
                direction = column[arm] / compute_norms(column[arm])
                self.bases[arm_index] = np.vstack([self.bases[arm_index], direction])
                self.r[arm] -= direction * (direction @ self.r[arm])
                remaining[:, arm] -= np.outer(remaining[:, arm] @ direction, direction)

    def compute_slopes(self, column: Array) -> Array:
        """Return, for each row, the coefficient of the orthogonalised ``column`` in its arm."""
        slopes = np.empty(len(column))
        for arm in self.arms:
            slopes[arm] = column[arm] @ self.r[arm] / compute_norms(column[arm]) ** 2
        return slopes

    def compute_gains(self, columns: Array) -> Array:
        """Return the square root of each orthogonalised column's reduction of the sum of squares.

        It is discounted if the column depends on one or two rows in some arm, which would inflate
        an estimate's variance. With ``m`` effective rows there, the factor is ``1 - 1 / (2 m)``.
        """
        squares, concentration = np.zeros((2, len(columns)))
        for arm in self.arms:
            directions = columns[:, arm] / compute_norms(columns[:, arm])[:, None]
            squares += (directions @ self.r[arm]) ** 2
            directions *= directions
            concentration = np.maximum(concentration, np.einsum("ij,ij->i", directions, directions))
        concentration = np.minimum(concentration * np.mean(self.regression.multiplicity), 1)
        return np.asarray(np.sqrt(squares) * (1 - concentration / 2))

    def compute_z(self, columns: Array) -> Array:
        """Return the robust z of each of the orthogonalised ``columns``."""
        squares, noise = columns**2, self.noise
        scores = np.array([columns[:, arm] @ self.r[arm] for arm in self.arms])
        variances = _append_total([squares[:, arm] @ noise[arm] for arm in self.arms])
        if self.regression.clusters is not None:
            variances = self._compute_cluster_variances(columns, squares, variances)
        return self._combine_arm_z(_append_total(scores), variances)

    def approximate_z(self, library: BasisLibrary, span: slice) -> Array:
        """Approximate the z of the functions ``span`` of ``library``, the same in every call."""
        sqrt_weights, noise = self.sqrt_weights, self.noise
        values, squares = (array[span] for array in self._demean_library(library))
        scores, variances = [], []
        for arm_index, (arm, basis) in enumerate(zip(self.arms, self.bases, strict=True)):
            new_vectors = basis[self._projected_counts[arm_index] :]
            self._projected_counts[arm_index] = len(basis)
            explained, total_squares = self._get_cached(
                ("explained", arm_index, len(new_vectors) == len(basis)),
                [new_vectors, sqrt_weights, values[:, arm]],
                partial(
                    _compute_sums_of_squares,
                    values[:, arm],
                    squares[:, arm],
                    new_vectors,
                    sqrt_weights[arm],
                ),
            )
            self._explained[arm_index] += explained
            raw_variances = squares[:, arm] @ (sqrt_weights**2 * noise)[arm]
            residual_share = 1 - self._explained[arm_index] / np.maximum(total_squares, 1e-20)
            scores.append(
                values[:, arm]
                @ (self.r * sqrt_weights)[arm]
                * (residual_share > _REDUNDANCY_TOLERANCE)
            )
            variances.append(
                raw_variances * residual_share * (residual_share > _REDUNDANCY_TOLERANCE)
            )
        return self._combine_arm_z(_append_total(scores), _append_total(variances))

    def _demean_library(self, library: BasisLibrary) -> tuple[Array, Array]:
        """Return the values of ``library`` with any fixed effects removed, and their squares."""
        if (fixed_effects := self.regression.fixed_effects) is None:
            return library.values, library.squares

        def compute_demeaned() -> tuple[Array, Array]:
            values = self.scale_columns(library.values) / self.sqrt_weights
            return values, values**2

        return get_cached(
            "within", [self.sqrt_weights, *fixed_effects.codes, library.variables], compute_demeaned
        )

    def approximate_interaction_z(self, first: Array, second: Array, variances: Array) -> Array:
        """Approximate the z of every product of two centred columns: ``first`` × ``second``."""
        weighted = first * (self.sqrt_weights * self.r)
        scores = _append_total([weighted[:, arm] @ second[:, arm].T for arm in self.arms])
        return self._combine_arm_z(scores, variances * self.noise.mean())

    def compute_interaction_variances(self, first: Array, second: Array) -> Array:
        """Return the score variances of those products, in units of the mean `noise`.

        ``first`` and ``second`` hold the squares of the columns.
        """
        weighted = first * (self.sqrt_weights**2 * self.noise / self.noise.mean())
        return _append_total([weighted[:, arm] @ second[:, arm].T for arm in self.arms])

    def _combine_arm_z(self, scores: Array, variances: Array) -> Array:
        """Return the pooled z, from the last of ``scores``, or one arm's if clearly larger."""
        variance_floor = 1e-3 * self.noise.mean() * np.mean(self.regression.multiplicity)
        z = np.abs(scores) / np.sqrt(variances + variance_floor)
        z[:-1] -= _SINGLE_ARM_PENALTY * np.log2(len(self.arms))
        return np.asarray(z.max(axis=0))

    def _compute_cluster_variances(self, columns: Array, squares: Array, variances: Array) -> Array:
        """Return ``variances`` plus a cluster random effect, or the cluster sandwich if larger.

        With few clusters, the sandwich alone would be too small for some of the many ``columns``.
        """
        dummies, sqrt_weights, r = self.regression.cluster_dummies, self.sqrt_weights, self.r
        loadings, scores, diagonal_terms = [], [], []
        for arm in self.arms:
            arm_columns = columns[:, arm]
            slopes = (arm_columns @ r[arm] / compute_norms(arm_columns) ** 2)[:, None]
            loadings.append(dummies[:, arm] @ (arm_columns * sqrt_weights[arm]).T)
            scores.append(dummies[:, arm] @ (arm_columns * r[arm] - slopes * squares[:, arm]).T)
            diagonal_terms.append(squares[:, arm] @ sqrt_weights[arm] ** 2)
        random_effect = self._compute_between_variance() * (
            (_append_total(loadings) ** 2).sum(axis=1) - _append_total(diagonal_terms)
        )
        sandwich = (_append_total(scores) ** 2).sum(axis=1)
        multiplicity = np.mean(self.regression.multiplicity)
        return np.asarray(
            np.maximum(variances + multiplicity * random_effect.clip(0), multiplicity * sandwich)
        )

    def _compute_between_variance(self) -> float:
        """Return the variance of a cluster random effect, enlarged for its degrees of freedom.

        The design's cluster-level columns use some of them. With few left, the estimate is too
        small on average, and a z that divides by it has the tails of a t distribution.
        """
        dummies, sqrt_weights, r = self.regression.cluster_dummies, self.sqrt_weights, self.r
        totals, sizes = dummies @ (sqrt_weights * r), dummies @ sqrt_weights**2
        pair_weight = max(sizes @ sizes - np.sum(sqrt_weights**4), 1e-6)
        variance = max(totals @ totals - np.sum((sqrt_weights * r) ** 2), 0) / pair_weight
        explained = np.zeros(len(sizes))
        for arm, basis in zip(self.arms, self.bases, strict=True):
            explained += ((dummies[:, arm] @ (basis * sqrt_weights[arm]).T) ** 2).sum(axis=1)
        df = max(float(np.sum(1 - explained[sizes > 0] / sizes[sizes > 0])), 1)
        tail_ratio = stdtrit(df, _TAIL_PROBABILITY) / ndtri(_TAIL_PROBABILITY)
        return float(variance * np.count_nonzero(sizes) / df * tail_ratio**2)


def _compute_sums_of_squares(
    values: Array, squares: Array, basis: Array, sqrt_weights: Array
) -> tuple[Array, Array]:
    """Return the sums of squares of the scaled ``values``: explained by ``basis``, and total."""
    return ((values @ (basis * sqrt_weights).T) ** 2).sum(axis=1), squares @ sqrt_weights**2


def _append_total(by_arm: Any) -> Array:
    """Stack the entries of ``by_arm``, followed by their sum if there are several."""
    return np.array([*by_arm, sum(by_arm)] if len(by_arm) > 1 else by_arm)


def _has_residual_variation(residuals: Array, columns: Array, tolerance: float = 1e-12) -> Array:
    """Mark the columns whose ``residuals`` keep over ``tolerance`` of the sum of squares."""
    residual_squares = np.einsum("ij,ij->i", residuals, residuals)
    total_squares = np.einsum("ij,ij->i", columns, columns)
    return np.asarray(residual_squares > tolerance * total_squares)[:, None]


def _build_sparse_dummies(codes: Array, values: Array | None = None) -> csc_array:
    """Return a sparse array of levels × rows, with each row's entry of ``values`` at its level."""
    values = np.ones(len(codes)) if values is None else values
    return csc_array((values.astype(np.float32), codes, np.arange(len(codes) + 1)))
