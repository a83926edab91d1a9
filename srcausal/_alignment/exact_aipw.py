"""Exact alignment under AIPW, which is the paper's Algorithm 2, or A.1 with protected terms.

Each fold's weights are fitted on the other folds. There is no single weight function, so this
estimator cannot be written in terms of a model's totals, as the others are.
"""

from typing import NamedTuple

import numpy as np

from .._inference.intervals import Estimates
from .._models.aipw.crossfit import CrossFit
from .._models.aipw.model import PAPER_WINSOR_QUANTILES, compute_effect_scores, winsorize_values
from .._numerics.arrays import Array, weighted_quantiles
from .exact import ExactAlignment, build_normal_equations, compute_constraint_slopes
from .projection import Projection
from .tilt import calibrate_weights


class _SplitResult(NamedTuple):
    value: float
    influence: Array  # b ψ
    weights: Array  # each row's out-of-fold transfer weight
    set_multipliers: Array  # η, averaged over the folds


def align_cross_fitted(cross_fit: CrossFit, projection: Projection) -> ExactAlignment | None:
    """Return the median over the splits, or None if half or more of them are infeasible."""
    sample = projection.effects.sample
    aligner = _SplitAligner(cross_fit, projection)
    results: list[_SplitResult] = []
    for split in range(cross_fit.split_count):
        results += filter(None, [aligner.align_split(split)])
        if 2 * (split + 1 - len(results)) >= cross_fit.split_count:
            return None
    values, influences, weights, multipliers = map(np.array, zip(*results, strict=True))
    median = np.median(values)
    split_se = sample.variance.compute_standard_errors(sample.split_by_arm(influences))
    se = np.sqrt(np.median(split_se**2 + (values - median) ** 2))
    # Held-out weights preserve the protected means only approximately, so recalibrate them.
    mean_weights = weights.mean(axis=0)
    tilt = calibrate_weights(projection.protected, sample.sampling_weights * mean_weights)
    if tilt is None:
        return None
    return ExactAlignment(
        Estimates(np.array([median]), np.array([se]), np.array([sample.variance.df])),
        influences.mean(axis=0),
        mean_weights * tilt.compute_weights(projection.protected),
        multipliers.mean(axis=0),
    )


class _SplitAligner:
    """Aligns the sets exactly within one split into folds."""

    def __init__(self, cross_fit: CrossFit, projection: Projection) -> None:
        self._cross_fit = cross_fit
        self._projection = projection
        self._sampling_weights = projection.effects.sample.sampling_weights
        self._scores = compute_effect_scores(projection.effects.sample, cross_fit)  # A
        self._set_count = self._scores.shape[1]
        self._shared = projection.basis.evaluate(np.eye(len(projection.basis)))  # Z

    def align_split(self, split: int) -> _SplitResult | None:
        """Return one split's estimate ``P[w U]``, or None if some fold is infeasible.

        The training rows give ``λ``, ``t`` and ``ν``, as for a regression. At the held-out rows,
        ``Δ`` is ``g`` with the scores ``A`` in place of the projections ``M``, and each row
        has the pseudo-outcome::

            U = A_1 - Δ'ν + λ'(Δ - g) (M_1 - t - g'ν)
        """
        b = self._sampling_weights
        folds = self._cross_fit.folds
        difference_count = self._set_count - 1
        w, pseudo_outcome, protected_influence = np.empty((3, len(b)))
        multipliers = np.zeros(difference_count)
        for fold in range(folds.fold_count):
            training = folds.get_tilting_mask(split, fold)
            held_out = folds.get_held_out_mask(split, fold)
            projected = self._project_effects(split, fold)
            g = self._build_constraints(projected, slice(None))
            g_training = g[:, training]
            weights = b[training] / b[training].sum()
            tilt = calibrate_weights(g_training, weights)
            if tilt is None:
                return None
            weights = weights * self._normalize_weights(tilt.compute_weights(g_training), weights)
            centred = projected[0] - weights @ projected[0, training]  # M_1 - t
            nu = self._compute_constraint_slopes(g_training, centred[training], weights)

            scores = self._scores[split][:, held_out]
            g = g[:, held_out]
            delta = self._build_constraints(scores, held_out)
            correction = (tilt.multipliers @ (delta - g)) * (centred[held_out] - nu @ g)
            pseudo_outcome[held_out] = scores[0] - nu @ delta + correction
            exponents = tilt.multipliers @ g
            w[held_out] = self._normalize_weights(np.exp(exponents - exponents.max()), b[held_out])
            protected_influence[held_out] = nu[difference_count:] @ g[difference_count:]
            multipliers += tilt.multipliers[:difference_count] / folds.fold_count
        effect = b @ (w * pseudo_outcome)
        influence = w * (pseudo_outcome - effect) + protected_influence
        if self._cross_fit.uses_paper_settings:
            influence = winsorize_values(influence, b)
        eta = np.r_[multipliers.sum(), -multipliers] / self._projection.residual_scale
        return _SplitResult(float(effect), b * influence, w, eta)

    def _project_effects(self, split: int, fold: int) -> Array:
        """Return ``M`` at every row, fitted on the training rows of ``fold``: sets × rows."""
        cross_fit = self._cross_fit
        shared = self._shared
        if cross_fit.projected is not None:
            return cross_fit.projected[split, fold]
        assert cross_fit.effects is not None
        weighted = shared * (self._sampling_weights * cross_fit.folds.get_fitting_mask(split, fold))
        cross = weighted @ cross_fit.effects[split, fold].T
        return np.linalg.lstsq(weighted @ shared.T, cross, rcond=1e-10)[0].T @ shared

    def _build_constraints(self, effects: Array, rows: Array | slice) -> Array:
        """Stack the first set's differences from the others, on a scale of 1, and ``f - P[f]``."""
        differences = (effects[0] - effects[1:]) / self._projection.residual_scale
        return np.vstack([differences, self._projection.protected[:, rows]])

    def _normalize_weights(self, w: Array, base_weights: Array) -> Array:
        """Scale ``w`` to a mean of 1 under ``base_weights``. `AIPW.paper` first caps it."""
        if self._cross_fit.uses_paper_settings:
            w = np.minimum(w, weighted_quantiles(w, base_weights, PAPER_WINSOR_QUANTILES)[1])
        return w / np.average(w, weights=base_weights)

    def _compute_constraint_slopes(
        self, constraints: Array, effects: Array, weights: Array
    ) -> Array:
        """Return ``ν``. `AIPW.paper` shrinks it towards equal weights on the sets, by a ridge."""
        if not self._cross_fit.uses_paper_settings:
            return compute_constraint_slopes(constraints, effects, weights)
        gram, cross = build_normal_equations(constraints, effects, weights)
        ridge = np.zeros(len(gram))
        ridge[: self._set_count - 1] = np.diag(gram)[: self._set_count - 1].mean()
        cross += ridge * self._projection.residual_scale / self._set_count
        return np.linalg.lstsq(gram + np.diag(ridge), cross, rcond=1e-13)[0]
