"""The exponential tilt: the weights nearest to 1, in KL divergence, under which ``g`` has mean 0.

They are ``w ∝ exp(g'λ)``, where the multipliers ``λ`` minimise ``log P[exp(g'λ)]``. The columns of
``g`` are called the constraints.

Unlike a general optimiser, this solver finds a certificate of infeasibility if no weights exist.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Array, iter_chunks
from .._numerics.linalg import compute_triangular_factor

ZERO_TOLERANCE = 1e-8  # on a scale of 1, a constraint this small is rounding error
_MAX_STEPS = 300
_GRADIENT_TOLERANCE = 1e-9  # accepted once rounding stops Newton's method from improving
_MAX_LOG_WEIGHT = 100


@dataclass(frozen=True)
class Tilt:
    """The transfer weights ``w = exp(g'λ - log_mean)``."""

    multipliers: Array  # λ
    log_mean: float  # log P[exp(g'λ)], which gives the weights a mean of 1
    kl: float
    kish_size: float  # 1 / Σ (b w)², the effective sample size under the weights

    def compute_weights(self, constraints: Array) -> Array:
        """Return ``w`` at the rows of ``constraints``. Its mean is 1 over the fitted rows."""
        return compute_tilt_weights([self], constraints)[0]


def compute_tilt_weights(tilts: Sequence[Tilt], constraints: Array) -> Array:
    """Return the weights of several tilts of the same constraints: tilts × rows."""
    exponents = np.array([tilt.multipliers for tilt in tilts]) @ constraints
    exponents -= np.array([[tilt.log_mean] for tilt in tilts])
    if exponents.max() > _MAX_LOG_WEIGHT:  # only for a row far outside the fitted rows
        np.minimum(exponents, _MAX_LOG_WEIGHT, out=exponents)
    return np.exp(exponents, out=exponents)


@dataclass(frozen=True)
class _Iterate:
    """The objective ``log P[exp(g'λ)]`` and its derivatives at one ``λ``."""

    multipliers: Array
    value: float
    gradient: Array  # the mean of g under the weights
    hessian: Array  # the covariance of g under the weights
    sum_of_squares: float  # Σ (b w)²
    squares_mean: Array  # the mean of g under the weights (b w)²
    max_exponent: float  # the largest g'λ of any row

    def extrapolate_tilt(self, step: Array) -> Tilt:
        """Return the tilt after a very short ``step``, by a Taylor expansion."""
        multipliers = self.multipliers + step
        gradient = self.gradient + self.hessian @ step
        value = self.value + step @ (self.gradient + gradient) / 2
        sum_of_squares = self.sum_of_squares * np.exp(
            2 * step @ (self.squares_mean - self.gradient)
        )
        return Tilt(
            multipliers, value, max(float(multipliers @ gradient - value), 0.0), 1 / sum_of_squares
        )


class TiltSolver:
    """Minimises ``log P[exp(g'λ)] + Σ penalty · λ² / 2`` by damped Newton steps.

    The constraints must be on a scale of about 1. Each call of `solve` starts from the last
    solution, so a sequence of slowly changing penalties is cheap.
    """

    def __init__(self, constraints: Array, base_weights: Array) -> None:
        self._constraints = constraints
        self._base_weights = base_weights
        self._last_solution = self._evaluate_objective(np.zeros(len(constraints)))

    def solve(self, penalty: Array, tolerance: float = 1e-13) -> Tilt | None:
        """Return the minimum, or None if no weights meet the constraints.

        If ``g'λ < 0`` on every row, then no weights can average ``g`` to 0. Without a penalty, the
        objective has no lower bound exactly when such a λ exists, so the descent finds one, and
        that proves infeasibility. Otherwise the steps run out only if 0 lies on the edge of the
        convex hull of the rows, to within rounding, and then there are no positive weights either.
        """
        current = self._last_solution
        previous_norm = np.inf
        for _ in range(_MAX_STEPS):
            if current.max_exponent < -ZERO_TOLERANCE and not penalty.any():
                return None
            gradient = current.gradient + penalty * current.multipliers
            gradient_norm = np.abs(gradient).max(initial=0)
            if (
                gradient_norm <= tolerance
                or previous_norm / 2 < gradient_norm < _GRADIENT_TOLERANCE
            ):
                self._last_solution = current
                return current.extrapolate_tilt(np.zeros(len(gradient)))
            curvatures, axes = np.linalg.eigh(current.hessian + np.diag(penalty))
            step = -axes @ (gradient @ axes / np.maximum(curvatures, 1e-14))
            if step @ step <= tolerance:  # Newton's method then leaves an error of about that size
                self._last_solution = current
                return current.extrapolate_tilt(step)
            current = self._run_line_search(current, step, gradient, penalty)
            previous_norm = gradient_norm
        return None

    def _run_line_search(
        self, current: _Iterate, step: Array, gradient: Array, penalty: Array
    ) -> _Iterate:
        """Halve ``step`` until the objective decreases enough for Armijo's rule."""
        # Where the objective is nearly flat, the Newton step is very long, so cap it first.
        step *= min(1, (10 + 2 * np.linalg.norm(current.multipliers)) / np.linalg.norm(step))
        predicted_decrease = -gradient @ step
        current_objective = current.value + penalty @ current.multipliers**2 / 2
        rounding_error = 1e-14 * (1 + abs(current_objective) + np.abs(current.multipliers).sum())
        for halvings in range(60):
            trial = self._evaluate_objective(current.multipliers + step / 2**halvings)
            trial_objective = trial.value + penalty @ trial.multipliers**2 / 2
            if (
                trial_objective
                <= current_objective - 1e-4 * predicted_decrease / 2**halvings + rounding_error
            ):
                break
        return trial

    def _evaluate_objective(self, multipliers: Array) -> _Iterate:
        """Evaluate at ``multipliers`` in one pass. Sums are scaled by the largest term's size.

        That scaling, as in log-sum-exp, prevents overflow.
        """
        max_exponent = -np.inf
        sums = np.zeros((len(multipliers) + 1,) * 2)
        squared_sums = np.zeros(len(multipliers) + 1)
        for rows in iter_chunks(0, len(self._base_weights), len(multipliers) + 2):
            g = self._constraints[:, rows]
            exponents = multipliers @ g
            if (chunk_max := exponents.max()) > max_exponent:
                rescaling = np.exp(max_exponent - chunk_max)
                max_exponent = chunk_max
                sums = sums * rescaling
                squared_sums = squared_sums * rescaling**2
            exponents -= max_exponent
            weights = np.exp(exponents, out=exponents)
            weights *= self._base_weights[rows]
            sums += _compute_moments(g, weights)
            weights *= weights
            squared_sums[0] += weights.sum()
            squared_sums[1:] += g @ weights
        total = sums[0, 0]
        mean = sums[1:, 0] / sums[0, 0]
        return _Iterate(
            multipliers,
            value=max_exponent + np.log(total),
            gradient=mean,
            hessian=sums[1:, 1:] / total - np.outer(mean, mean),
            sum_of_squares=squared_sums[0] / total**2,
            squares_mean=squared_sums[1:] / squared_sums[0],
            max_exponent=max_exponent,
        )


def _compute_moments(g: Array, weights: Array) -> Array:
    """Return the weighted cross-product of 1 and ``g``, omitting the entries [0, 1:]."""
    sums = np.zeros((len(g) + 1,) * 2)
    weighted = g * weights
    sums[0, 0] = weights.sum()
    sums[1:, 0] = g @ weights
    # With few constraints, matrix-vector products are faster in BLAS than one matrix product.
    sums[1:, 1:] = (
        [g @ weighted_column for weighted_column in weighted] if 0 < len(g) < 6 else weighted @ g.T
    )
    return sums


def calibrate_weights(constraints: Array, base_weights: Array) -> Tilt | None:
    """Return the tilt under which all ``constraints`` have mean 0, or None if infeasible.

    The constraints must be on a scale of about 1, and may be collinear.
    """
    if len(constraints) == 0:
        return Tilt(np.zeros(0), 0.0, 0.0, 1 / (base_weights @ base_weights))
    _, singular_values, axes = np.linalg.svd(compute_triangular_factor(constraints, base_weights))
    is_nonzero = singular_values > ZERO_TOLERANCE * max(singular_values[0], 1)
    whitener = axes[is_nonzero] / singular_values[is_nonzero, None]
    tilt = TiltSolver(whitener @ constraints, base_weights).solve(np.zeros(len(whitener)))
    return None if tilt is None else replace(tilt, multipliers=tilt.multipliers @ whitener)


def calibrate_batch(constraints: Array, base_weights: Array, start: Array) -> Array:
    """Solve a stack of similar problems, such as bootstrap draws, from the multipliers ``start``.

    Return each problem's ``base_weights`` times its transfer weights, or NaN if it is infeasible. A
    few undamped Newton steps on the stack solve nearly all, and `calibrate_weights` the rest.
    """
    multipliers = np.tile(start, (len(base_weights), 1))
    ridge = 1e-12 * np.eye(len(start))
    with np.errstate(all="ignore"):
        for _ in range(8):
            exponents = np.einsum("bd,bdn->bn", multipliers, constraints)
            tilted = np.exp(exponents, out=exponents)
            tilted *= base_weights
            totals = tilted.sum(axis=1, keepdims=True)
            means = np.einsum("bdn,bn->bd", constraints, tilted) / totals
            gradient_norms = np.abs(means).max(axis=1, initial=0)
            is_solved = (gradient_norms < _GRADIENT_TOLERANCE) & np.isfinite(totals[:, 0])
            if is_solved.mean() > 0.95:
                break
            second_moments = (constraints * tilted[:, None]) @ constraints.transpose(0, 2, 1)
            hessians = (
                second_moments / totals[..., None] - means[:, :, None] * means[:, None] + ridge
            )
            is_nonsingular = np.linalg.det(hessians) > 0  # false for NaN too
            steps = np.linalg.solve(hessians[is_nonsingular], means[is_nonsingular, :, None])
            multipliers[is_nonsingular] -= steps[..., 0]
        tilted /= totals
    for draw in np.flatnonzero(~is_solved):
        drawn_mask = base_weights[draw] > 0
        draw_constraints = constraints[draw][:, drawn_mask]
        weights = base_weights[draw, drawn_mask]
        tilt = calibrate_weights(draw_constraints, weights)
        tilted[draw] = 0
        tilted[draw, drawn_mask] = (
            np.nan if tilt is None else tilt.compute_weights(draw_constraints) * weights
        )
    return tilted
