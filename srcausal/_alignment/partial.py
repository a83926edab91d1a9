"""Partial alignment: a path of populations from the original one towards exact agreement.

Let ``D_k = M_k - mean_j M_j``, ``s² = Σ_k var(D_k)`` and ``d = |P[D]|``. For a degree ``ρ > 0``,
the weights are ``w ∝ exp(D'λ / s)``, where λ minimises::

    log P[exp(D'λ / s)] + d |λ|² / (2 s ρ)

The penalty keeps λ finite, so there is always a solution. Protected terms join as constraints with
no penalty. In each population, the interval is the hull of the sets' intervals.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._inference.degrees_of_freedom import EffectiveSample
from .._inference.intervals import Estimates
from .._numerics.arrays import Array
from .._sample.weightings import Moments, Weightings
from .overfitting import correct_overfitting
from .projection import Projection
from .tilt import ZERO_TOLERANCE, Tilt, TiltSolver, compute_tilt_weights

DEGREES = 0.05 * 1.25 ** np.arange(45)  # the values of ρ
_MAX_WIDTH_RATIO = 1.1  # of the selected hull to the narrowest
_MAX_BATCH_POINTS = 8  # populations that share one pass over the data
_EXTREME_SET_COUNT = 4  # lowest and highest sets, whose hull bounds the full hull's width


@dataclass(eq=False)
class FrontierPoint:
    """One population on the frontier. Its estimates are computed on demand."""

    degree: float  # ρ
    ess: float
    tilt: Tilt
    means: Array  # arms × sets
    moments: Array | None = None  # P[w h x], if the model needed them for the means
    estimates: Estimates | None = None  # with the weights held fixed
    corrected: Estimates | None = None  # corrected for overfitting of the weights


class Frontier:
    """The populations at ``ρ = 0`` and at `DEGREES`, as far as ``min_ess`` allows.

    Standard errors dominate the run time, so a point gets them only if it might be selected.
    """

    def __init__(self, projection: Projection, min_ess: float) -> None:
        self._projection = projection
        self._effects = projection.effects
        deviations = projection.deviations
        self._sd = float(np.linalg.norm(deviations[:, 1:]))  # s
        self._distance = float(np.linalg.norm(deviations[:, 0]))  # d
        # The penalty is invariant to a rotation of D, which needs no more columns than Z has.
        left_vectors, singular_values, _ = np.linalg.svd(deviations[:, 1:], full_matrices=False)
        is_nonzero = singular_values > ZERO_TOLERANCE * max(projection.residual_scale, self._sd)
        self._penalized_count = int(is_nonzero.sum())
        self._constraints = projection.build_constraints(
            left_vectors[:, is_nonzero].T @ deviations / (self._sd or 1)
        )
        no_tilt = Tilt(
            np.zeros(len(self._constraints)), 0.0, 0.0, self._effects.sample.target.kish_size
        )
        original = self._effects.original
        means = self._effects.original_means
        self.points = [
            FrontierPoint(0.0, 1.0, no_tilt, means, estimates=original, corrected=original)
        ]
        self.stopped_by_min_ess = False
        if is_nonzero.any() and self._distance > 0:
            self.points += self._trace_points(min_ess)

    def compute_weights(self, point: FrontierPoint) -> Array:
        return point.tilt.compute_weights(self._constraints)

    def get_estimates(self, point: FrontierPoint) -> Estimates:
        """Return each set's estimate at ``point``, with the weights held fixed."""
        self._add_estimates([point])
        assert point.estimates is not None
        return point.estimates

    def get_corrected_estimates(self, point: FrontierPoint) -> Estimates:
        """Return each set's estimate at ``point``, corrected for overfitting of the weights."""
        if point.corrected is None:
            projection = self._projection
            weights = self.compute_weights(point)
            target = self._effects.sample.target
            w = replace(
                Weightings.from_array(weights), cached_moments=self._get_cached_moments([point])
            )
            means_of_z = projection.basis.compute_sums(
                target.compute_tilted_weights(weights), target.rows
            )
            # At the minimum, the multipliers η = λ / s are proportional to P[w D].
            eta = -point.degree * (projection.deviations @ means_of_z) / (self._distance * self._sd)
            point.corrected = correct_overfitting(projection, w, eta)
        return point.corrected

    def compute_effective_sample(self, point: FrontierPoint) -> EffectiveSample:
        if point is self.points[0]:
            return self._effects.original_effective_sample
        return self._effects.compute_effective_sample(self._build_point_weightings([point]))

    @cached_property
    def selected_point(self) -> FrontierPoint:
        """The first point whose hull is at most `_MAX_WIDTH_RATIO` times as wide as the narrowest.

        Points are evaluated in the order of a lower bound on their width, until no remaining point
        can be the narrowest.
        """
        lower_bounds = {point: self._compute_width_lower_bound(point) for point in self.points}
        min_width = np.inf
        pending = sorted(self.points, key=lower_bounds.__getitem__)
        batch_size = int(np.clip(32 // len(self._effects.model.sets), 1, _MAX_BATCH_POINTS))
        while candidates := [
            point for point in pending[:batch_size] if lower_bounds[point] < min_width
        ]:
            self._add_estimates(candidates)
            min_width = min(
                min_width, *(self.get_estimates(point).compute_hull_width() for point in candidates)
            )
            del pending[:batch_size]
        max_width = _MAX_WIDTH_RATIO * min_width
        return next(
            point
            for point in self.points
            if lower_bounds[point] <= max_width
            and self.get_estimates(point).compute_hull_width() <= max_width
        )

    def _compute_width_lower_bound(self, point: FrontierPoint) -> float:
        """Return the range of the estimates at ``point``, or with many sets the extreme sets' hull.

        The extreme sets are predicted from the standard errors at the last point.
        """
        values = self._effects.contrast.compute_effect(point.means)
        if len(values) <= 4 * _EXTREME_SET_COUNT:
            return float(np.ptp(values))
        approximation = replace(self.get_estimates(self.points[-1]), values=values)
        by_lower, by_upper = (
            np.argsort(limits).tolist() for limits in approximation.compute_intervals(0.05)
        )
        sets = by_lower[:_EXTREME_SET_COUNT] + by_upper[-_EXTREME_SET_COUNT:]
        extreme_effects = self._effects.select_sets(sets)
        means = point.means[:, None, sets]
        estimates = extreme_effects.compute_estimates(self._build_point_weightings([point]), means)
        return estimates.compute_hull_width() * (1 - 1e-9)

    def _add_estimates(self, points: list[FrontierPoint]) -> None:
        """Compute the estimates of those ``points`` that have none, in one pass over the rows."""
        if pending := [point for point in points if point.estimates is None]:
            means = np.stack([point.means for point in pending], axis=1)
            estimates = self._effects.compute_estimates(
                self._build_point_weightings(pending), means
            )
            for index, point in enumerate(pending):
                point.estimates = estimates[index]

    def _build_point_weightings(self, points: list[FrontierPoint]) -> Weightings:
        w = self._build_tilt_weightings([point.tilt for point in points])
        return replace(w, cached_moments=self._get_cached_moments(points))

    def _get_cached_moments(self, points: list[FrontierPoint]) -> Moments | None:
        if any(point.moments is None for point in points):
            return None
        return Moments(self._effects.sample.table, np.array([point.moments for point in points]))

    def _build_tilt_weightings(self, tilts: list[Tilt]) -> Weightings:
        return Weightings(
            len(tilts), lambda rows: compute_tilt_weights(tilts, self._constraints[:, rows])
        )

    def _trace_points(self, min_ess: float) -> Iterator[FrontierPoint]:
        """Yield the points, until ``ess`` is below ``min_ess`` or a mean is outside its range."""
        degrees = []
        tilts = []
        kish_size = self._effects.sample.target.kish_size
        for degree, tilt in self._solve_path():
            if tilt.kish_size < min_ess * kish_size:
                self.stopped_by_min_ess = True
                break
            degrees.append(degree)
            tilts.append(tilt)
        if not tilts:
            return
        w = self._build_tilt_weightings(tilts)
        for index, means in enumerate(self._effects.compute_means(w).swapaxes(0, 1)):
            if not np.isfinite(means).all():
                return
            tilt = tilts[index]
            moments = None if w.cached_moments is None else w.cached_moments.values[index]
            yield FrontierPoint(degrees[index], tilt.kish_size / kish_size, tilt, means, moments)

    def _solve_path(self) -> Iterator[tuple[float, Tilt]]:
        """Yield the minimum of ``log P[exp(D'λ / s)] + d |λ|² / (2 s ρ)`` at each degree ``ρ``."""
        target = self._effects.sample.target
        solver = TiltSolver(self._constraints[:, target.rows], target.weights)
        is_penalized = np.arange(len(self._constraints)) < self._penalized_count
        tolerance = 1e-10 if is_penalized.all() else 1e-13  # protected means must be held exactly
        for degree in DEGREES:
            tilt = solver.solve(is_penalized * self._distance / (self._sd * degree), tolerance)
            if tilt is None:  # the weights have become too extreme for floating point
                return
            yield float(degree), tilt
