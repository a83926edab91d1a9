"""The bootstrap, which refits the regressions and the exact tilt on resampled units.

A draw is a vector of sampling weights, so a batch of draws takes only a few stacked matrix
products. The bootstrap replaces only the standard errors.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._diagnostic import make_detail, make_warning
from .._inference.intervals import Estimates
from .._inference.resampling import draw_bootstrap_weights
from .._models.base import OutcomeModel
from .._models.effects import Effects
from .._numerics.arrays import Array
from .._numerics.linalg import compute_weighted_grams, solve_if_identified
from .._numerics.parallel import Seed, Workers, spawn_seeds
from .._text import format_percent
from ..errors import DataError
from .analysis import Analysis
from .choice import Population
from .tilt import calibrate_batch, calibrate_weights

_MAX_BATCH_CELLS = 2**21  # floats in one batch of draws
_MAX_BATCH_DRAWS = 100
_MAX_FAILURE_SHARE = 0.02


class BootstrapDraws(NamedTuple):
    """The estimates of each draw, along the first axis. A singular or infeasible draw has NaN."""

    original: Array  # each set's estimate in the original population
    reweighted: Array  # the same under the full sample's transfer weights, which are held fixed
    exact: Array  # the exact estimate with its tilt refitted; empty unless it is reported


@dataclass(frozen=True)
class _ExactProblem:
    """The inputs of exact alignment in a draw. The arrays hold the target's rows."""

    shared: Array  # Z
    protected: Array
    contrasts: Array  # see `Projection.contrasts`
    start: Array  # the full sample's multipliers

    def compute_estimates(self, totals: Array, draws: Array) -> Array:
        """Return the exact estimate of each of ``draws``. ``totals`` is ``T_1k(Z) - T_0k(Z)``."""
        shared = self.shared
        target_shares = draws.sum(axis=1, keepdims=True)
        grams = compute_weighted_grams(shared, draws)
        coefficients = solve_if_identified(grams, totals, np.eye(len(shared)))
        estimates = np.full(len(draws), np.nan)
        is_identified = np.isfinite(coefficients).all(axis=(1, 2))
        if is_identified.any():
            coefficients = coefficients[is_identified].swapaxes(1, 2)
            draws = draws[is_identified] / target_shares[is_identified]
            centred = self.protected - (draws @ self.protected.T)[..., None]
            differences = (self.contrasts @ coefficients) @ shared
            constraints = np.concatenate([differences, centred], axis=1)
            tilted_weights = calibrate_batch(constraints, draws, self.start)
            estimates[is_identified] = np.einsum(
                "bp,bp->b", coefficients.mean(axis=1), tilted_weights @ shared.T
            )
        return estimates


def run_bootstrap(
    analysis: Analysis,
    population: Population,
    draw_count: int,
    seed: Seed,
    workers: Workers,
    refit_cache: dict[OutcomeModel, list[Array]] | None = None,
) -> BootstrapDraws:
    """Recompute the estimates of ``population`` in each of ``draw_count`` bootstrap draws.

    ``refit_cache`` holds each model's refits in the original population, for all its effects.
    """
    model, contrast = analysis.effects.model, analysis.effects.contrast
    refits = refit_cache if refit_cache is not None and population.alignment == "none" else {}
    if model not in refits:
        refits[model] = _refit_draws(analysis, population, draw_count, seed, workers)
    means, exact = refits[model]
    effects = contrast.compute_effect(contrast.mask_out_of_range(means.swapaxes(0, 1)))
    return BootstrapDraws(effects[:, 0], effects[:, 1], exact)


def _refit_draws(
    analysis: Analysis, population: Population, draw_count: int, seed: Seed, workers: Workers
) -> list[Array]:
    """Return the means, as draws × arms × both populations × sets, and any exact estimates."""
    effects = analysis.effects
    target = analysis.effects.sample.target
    v = np.array([np.ones(effects.sample.n), population.weights])
    exact = None
    if population.exact is not None:
        projection = analysis.projection
        shared = projection.basis.evaluate(np.eye(len(projection.basis)))
        constraints = projection.build_constraints(projection.contrasts @ projection.coefficients)
        tilt = calibrate_weights(constraints[:, target.rows], target.weights)
        assert tilt is not None
        target_arrays = shared[:, target.rows], projection.protected[:, target.rows]
        v = np.vstack([v, shared])
        exact = _ExactProblem(*target_arrays, projection.contrasts, tilt.multipliers)
    batch_size = _compute_batch_size(
        analysis, constraint_count=0 if exact is None else len(exact.start)
    )
    batch_sizes = [
        min(batch_size, draw_count - start) for start in range(0, draw_count, batch_size)
    ]
    seeds = spawn_seeds(seed, len(batch_sizes))
    tasks = [
        (effects, v, exact, count, batch_seed)
        for count, batch_seed in zip(batch_sizes, seeds, strict=True)
    ]
    batches = list(workers.map_tasks(_run_batch, tasks, "Bootstrap"))
    return [np.concatenate(arrays) for arrays in zip(*batches, strict=True)]


def _compute_batch_size(analysis: Analysis, constraint_count: int) -> int:
    """Return the number of draws that fit in `_MAX_BATCH_CELLS`.

    Each batch has its own seed, so this size determines the draws. It therefore ignores whatever
    does not affect the estimates, such as redundant columns and the sets shown for comparison only.
    """
    sample = analysis.effects.sample
    layout = analysis.layout
    used_columns = set(layout.protect).union(layout.reweight_on or [], *layout.sets)
    column_count = len(sample.find_independent_columns(sorted(used_columns))) + 1
    cells_per_draw = sample.n * (1 + constraint_count) + column_count * (
        column_count + len(layout.sets)
    )
    return int(np.clip(_MAX_BATCH_CELLS // cells_per_draw, 1, _MAX_BATCH_DRAWS))


def _run_batch(
    effects: Effects, v: Array, exact: _ExactProblem | None, draw_count: int, seed: int
) -> tuple[Array, Array]:
    """Return the means and any exact estimates of ``draw_count`` draws.

    The weightings ``v`` are 1, ``w``, and for exact alignment ``Z``.
    """
    target_rows = effects.sample.target.rows
    draws = draw_bootstrap_weights(effects.sample.sampling, draw_count, seed)
    totals = effects.model.compute_bootstrap_totals(v, draws, effects.sample.treatment.usable_arms)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = totals[:, :, :2] / (draws[:, target_rows] @ v[:2, target_rows].T)[..., None]
    if exact is None:
        return means.swapaxes(0, 1), np.empty((draw_count, 0))
    exact_estimates = exact.compute_estimates(
        effects.contrast.compute_effect(totals[:, :, 2:]), draws[:, target_rows]
    )
    return means.swapaxes(0, 1), exact_estimates[:, None]


def apply_bootstrap_errors(
    analysis: Analysis, population: Population, draws: BootstrapDraws
) -> Population:
    """Return ``population`` with the standard deviations of ``draws`` as its standard errors.

    Its notes report any failed draws. Raise `DataError` if an estimate has under 5 valid draws.
    """
    all_estimates = np.hstack(draws)
    failed_mask = np.isnan(all_estimates).any(axis=1)
    draw_count = len(all_estimates)
    singular_count = int(np.isnan(draws.original).any(axis=1).sum())
    failure_summary = (
        f"{failed_mask.sum():,} of {draw_count:,} bootstrap draws "
        f"({format_percent(failed_mask.mean())}) failed: "
        f"{singular_count:,} singular, {failed_mask.sum() - singular_count:,} infeasible."
    )
    if np.isfinite(all_estimates).sum(axis=0).min() < 5:
        raise DataError(f"{failure_summary} Merge rare levels, or use cov_type='HC2'.")
    diagnostics = []
    if failed_mask.any():
        is_large = bool(failed_mask.mean() > _MAX_FAILURE_SHARE)
        diagnostics.append(
            (make_warning if is_large else make_detail)(
                "failed_draws", description=failure_summary, is_large=is_large
            )
        )

    def replace_se(
        estimates: Estimates, values: Array, rare_event_variance: Array | float
    ) -> Estimates:
        """Add ``rare_event_variance``, which the bootstrap misses just as the sandwich does."""
        return replace(
            estimates, se=np.sqrt(np.nanvar(values, axis=0, ddof=1) + rare_event_variance)
        )

    original_sample = analysis.effects.original_effective_sample
    rare_event_variance = (population.effective_sample or original_sample).rare_event_variance
    return replace(
        population,
        diagnostics=tuple(diagnostics),
        original=replace_se(
            population.original, draws.original, original_sample.rare_event_variance
        ),
        reweighted=replace_se(population.reweighted, draws.reweighted, rare_event_variance),
        exact=population.exact
        and replace_se(population.exact, draws.exact, np.max(rare_event_variance)),
    )
