"""The AIPW model, whose scores add weighted residuals to the learners' held-out predictions."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from ..._diagnostic import Diagnostic, make_warning
from ..._inference.variance import Influence
from ..._methods import METHODS
from ..._numerics.arrays import Array, weighted_quantiles
from ..._sample.sample import Sample
from ..._sample.weightings import Weightings
from ...errors import DataError
from ..base import OutcomeModel, RowLocator
from ..least_squares import ImpliedWeights
from .crossfit import CrossFit

PAPER_WINSOR_QUANTILES = [0.01, 0.99]  # the quantiles at which `AIPW.paper` winsorises


class CrossFittedAIPW(OutcomeModel):
    """``S_ak = h μ_ak + arm · (y - μ_ak) · e_h / e_a``, averaged over the splits.

    ``e_a`` is the probability of being in arm a, and ``e_h`` that of being in the target.
    """

    method = METHODS["aipw"]
    cov_type = "influence function"
    cross_fit: CrossFit

    def __init__(self, sample: Sample, sets: list[list[int]], cross_fit: CrossFit) -> None:
        self.sample = sample
        self.sets = sets
        self.cross_fit = cross_fit
        splits = f"{cross_fit.split_count} x {cross_fit.folds.fold_count} folds"
        self.name = "AIPW, " + ("paper settings" if cross_fit.uses_paper_settings else splits)
        self._scores = compute_arm_scores(sample, cross_fit).mean(axis=1)  # arms × sets × rows

    def compute_totals(self, v: Weightings) -> Array:
        chunk_totals = (
            self._scores[..., rows] @ (v.evaluate(rows) * self.sample.sampling_weights[rows]).T
            for _, rows, _ in self.sample.iter_chunks(v.count + self._scores[..., 0].size)
        )
        return np.asarray(sum(chunk_totals)).swapaxes(1, 2)

    def iter_influence(self, v: Weightings, arm_factors: Array, centers: Array) -> Influence:
        """Yield ``b v (S - h · center)``. The learners' errors have no first-order effect."""
        sample = self.sample
        for arm, rows, _ in sample.iter_chunks(v.count * len(self.sets)):
            scores = (arm_factors[..., None] * self._scores[:, None, :, rows]).sum(axis=0)
            centered = scores - sample.estimand.includes(arm) * centers[..., None]
            yield rows, centered * (v.evaluate(rows) * sample.sampling_weights[rows])[:, None]

    def compute_arm_residuals(self, arm: int) -> Array:
        rows = self.sample.arms[arm]
        return self.sample.outcome[rows] - self.cross_fit.outcomes[arm][..., rows].mean(axis=0)

    @property
    def can_extrapolate(self) -> bool:
        return False

    def iter_implied_weights(self, w: Weightings, factors: Array) -> ImpliedWeights:
        """Yield ``ω = factor · b w e_h / (e_a P[h])``, the weights on the residuals."""
        sample = self.sample
        for arm, rows, _ in sample.iter_chunks(self.cross_fit.split_count * len(self.sets)):
            if factors[arm].any():
                ratios = _compute_propensity_ratios(sample, self.cross_fit, arm, rows).mean(axis=0)
                weights = w.evaluate(rows) * sample.sampling_weights[rows] / sample.target.share
                yield arm, rows, factors[arm, :, None] * ratios * weights

    def check_fit(
        self, names: Sequence[str], locate_rows: RowLocator, arms: list[int]
    ) -> Iterator[Diagnostic]:
        yield from super().check_fit(names, locate_rows, arms)
        if shifted_sets := list(compress(names, self.cross_fit.is_shifted)):
            yield make_warning("shifted_propensities", sets=shifted_sets)

    def fit_subsample(self, sample: Sample, rows: Array) -> CrossFittedAIPW:
        """Keep the scores of ``rows``. The learners are flexible, so they are not refitted."""
        model = self.copy_with_sets(sample, self.sets)
        arms = list(map(self.sample.treatment.levels.index, sample.treatment.levels))
        model.cross_fit = self.cross_fit.select_rows(rows, arms)
        model._scores = self._scores[..., rows][arms]
        return model

    def select_sets(self, sets: Sequence[int]) -> CrossFittedAIPW:
        model = self.copy_with_sets(self.sample, [self.sets[k] for k in sets])
        model.cross_fit = self.cross_fit.select_sets(sets)
        model._scores = self._scores[:, sets]
        return model


def compute_arm_scores(sample: Sample, cross_fit: CrossFit) -> Array:
    """Return the held-out scores ``S_ak``: arms × splits × sets × rows."""
    outcome = sample.outcome
    target = sample.target.rows
    scores = np.zeros(cross_fit.outcomes.shape)
    if sample.estimand.arm is not None:
        scores[sample.estimand.arm, ..., target] = outcome[target]
    for arm in sample.modelled_arms:
        rows = sample.arms[arm]
        predicted = cross_fit.outcomes[arm]
        ratios = _compute_propensity_ratios(sample, cross_fit, arm, rows)
        scores[arm, ..., target] = predicted[..., target]
        scores[arm, ..., rows] += (outcome[rows] - predicted[..., rows]) * ratios
    if cross_fit.uses_paper_settings:
        effects, b = scores[1:] - scores[0], sample.sampling_weights
        scores[1:] = scores[0] + np.apply_along_axis(winsorize_values, -1, effects, b)
    return scores


def compute_effect_scores(sample: Sample, cross_fit: CrossFit, arm: int = 1) -> Array:
    """Return the held-out scores ``S_ak - S_0k`` of the effect of ``arm``: splits × sets × rows."""
    scores = compute_arm_scores(sample, cross_fit)
    return scores[arm] - scores[0]


def winsorize_values(values: Array, weights: Array) -> Array:
    """Return ``values`` clipped at their weighted `PAPER_WINSOR_QUANTILES`."""
    lower_limit, upper_limit = weighted_quantiles(values, weights, PAPER_WINSOR_QUANTILES)
    return np.clip(values, lower_limit, upper_limit)


def _compute_propensity_ratios(sample: Sample, cross_fit: CrossFit, arm: int, rows: slice) -> Array:
    """Return ``e_h / e_a`` at ``rows`` of ``arm``: splits × sets × rows."""
    probabilities = cross_fit.clipped_propensities[..., rows]
    target_arm = sample.estimand.arm
    if arm == target_arm:
        return np.ones(probabilities.shape[1:])
    if not probabilities[arm].all():
        raise DataError(
            "A propensity of exactly 0 or 1 makes a score infinite. Set clip above 0 in "
            "AIPW(...), or use a smoother propensity_learner."
        )
    return (1 if target_arm is None else probabilities[target_arm]) / probabilities[arm]
