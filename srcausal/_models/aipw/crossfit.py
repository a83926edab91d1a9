"""Repeated cross-fitting: each row is predicted by learners that were fitted without its fold."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..._inference.resampling import assign_balanced_folds
from ..._numerics.arrays import Array
from ..._numerics.parallel import Seed, Workers, spawn_seeds
from ..._sample.layout import Layout
from ..._sample.sample import Sample
from ..._sample.treatment import Treatment
from ..._text import format_count
from ...errors import DataError
from .features import Features
from .settings import AIPW, DefaultClip, PaperSettings
lazy from .learners import choose_learners  # scikit-learn is slow to import

if TYPE_CHECKING:
    from .learners import Learners


_MAX_CALIBRATION_ERROR = 0.25  # of an arm's mean propensity, relative to its share of the rows


@dataclass(frozen=True)
class Folds:
    """Each row's fold in each split, and the rows that are used when one fold is held out.

    By default all the other folds both train the learners and determine the weights of exact
    alignment. The paper instead rotates three folds: one for training, one for tilting and one held
    out.
    """

    labels: Array  # splits × rows
    fold_count: int
    is_rotating: bool

    def get_held_out_mask(self, split: int, fold: int) -> Array:
        return self.labels[split] == fold

    def get_fitting_mask(self, split: int, fold: int) -> Array:
        return self._get_training_mask(split, fold, step=1)

    def get_tilting_mask(self, split: int, fold: int) -> Array:
        return self._get_training_mask(split, fold, step=2)

    def _get_training_mask(self, split: int, fold: int, step: int) -> Array:
        if self.is_rotating:
            return self.get_held_out_mask(split, (fold + step) % self.fold_count)
        return ~self.get_held_out_mask(split, fold)


@dataclass(frozen=True)
class CrossFit:
    """The learners' predictions for every set."""

    folds: Folds
    min_propensities: Array  # for each arm, the lower clipping limit
    outcomes: Array  # held-out μ, or NaN for an arm with no model: arms × splits × sets × rows
    propensities: Array  # held-out e, before clipping, in the same shape
    is_shifted: Array  # for each set, whether its log odds were shifted for calibration
    # The remaining fields are set only if exact alignment is available.
    effects: Array | None = None  # μ_1 - μ_0 by each fold's learners: splits × folds × sets × rows
    projected: Array | None = None  # the projection learner's fit to those effects, if there is one

    @property
    def split_count(self) -> int:
        return len(self.folds.labels)

    @property
    def uses_paper_settings(self) -> bool:
        """Whether the settings are those of `AIPW.paper`."""
        return self.folds.is_rotating

    def get_clip_limits(self, arm: int) -> tuple[float, float]:
        """Return the clipping limits of ``arm``, which leave the other arms their minimums."""
        return self.min_propensities[arm], 1 - np.delete(self.min_propensities, arm).sum()

    @cached_property
    def clipped_propensities(self) -> Array:
        return np.array(
            [np.clip(e, *self.get_clip_limits(arm)) for arm, e in enumerate(self.propensities)]
        )

    def compute_clipped_share(self, arms: list[int]) -> Array:
        """Return each set's share of rows at which the propensity of any of ``arms`` is clipped."""
        is_clipped = self.clipped_propensities[arms] != self.propensities[arms]
        return is_clipped.any(axis=0).mean(axis=(0, 2))

    def select_rows(self, rows: Array, arms: list[int] | slice = slice(None)) -> CrossFit:
        """Return the predictions for ``rows`` and ``arms``, without those for alignment."""
        folds = replace(self.folds, labels=self.folds.labels[:, rows])
        predictions = self.outcomes[..., rows][arms], self.propensities[..., rows][arms]
        return CrossFit(folds, self.min_propensities[arms], *predictions, self.is_shifted)

    def select_sets(self, sets: Sequence[int]) -> CrossFit:
        """Keep only ``sets``. Their shared terms differ, so ``projected`` is dropped."""
        effects = None if self.effects is None else self.effects[:, :, sets]
        set_fields = self.outcomes[:, :, sets], self.propensities[:, :, sets], self.is_shifted[sets]
        return CrossFit(self.folds, self.min_propensities, *set_fields, effects)


def cross_fit_learners(
    sample: Sample, layout: Layout, settings: AIPW, may_align: bool, seed: Seed, workers: Workers
) -> CrossFit:
    """Cross-fit the learners of ``settings`` for every set of ``layout``.

    Each imputed data set is cross-fitted separately, in a single split. Pooling them would leak an
    observation's other imputations into the training rows that predict it.
    """
    learners = choose_learners(settings, sample.has_binary_outcome, sample.sampling.is_weighted)
    split_count = settings.n_rep if sample.sampling.imputations is None else 1
    seeds = np.reshape(spawn_seeds(seed, split_count * (settings.n_folds + 1)), (split_count, -1))
    if sample.sampling.imputations is None:
        return _cross_fit_data_set(sample, layout, settings, learners, may_align, seeds, workers)
    imputation_rows = sample.sampling.imputation_rows
    fits = [
        _cross_fit_data_set(
            sample.select_rows(data_set_rows), layout, settings, learners, may_align, seeds, workers
        )
        for data_set_rows in imputation_rows
    ]
    stacked = CrossFit(
        replace(fits[0].folds, labels=np.hstack([fit.folds.labels for fit in fits])),
        fits[0].min_propensities,
        np.concatenate([fit.outcomes for fit in fits], axis=-1),
        np.concatenate([fit.propensities for fit in fits], axis=-1),
        np.any([fit.is_shifted for fit in fits], axis=0),
    )
    return stacked.select_rows(np.argsort(np.concatenate(imputation_rows)))


def _cross_fit_data_set(
    sample: Sample,
    layout: Layout,
    settings: AIPW,
    learners: Learners,
    may_align: bool,
    seeds: Array,
    workers: Workers,
) -> CrossFit:
    """Fit the learners for each split, fold and set, as independent tasks.

    ``seeds`` is splits × (folds + 1): a seed for each fold, and a last one for the fold assignment.
    """
    if not isinstance(settings.clip, DefaultClip) and settings.clip * len(sample.arms) >= 1:
        raise DataError(
            f"The propensities of {len(sample.arms)} levels sum to 1, so they cannot all exceed "
            f"clip={settings.clip:g}. Omit clip, or pass a value well below "
            f"{1 / len(sample.arms):.2g}."
        )
    split_count = len(seeds)
    n_folds = settings.n_folds
    set_count = len(layout.sets)
    labels = np.array(
        [_assign_folds(sample, n_folds, int(split_seeds[-1])) for split_seeds in seeds]
    )
    folds = Folds(labels, n_folds, is_rotating=isinstance(settings, PaperSettings))
    features = [Features.from_columns(sample, layout, columns) for columns in layout.sets]
    shared_features = None
    if learners.projection is not None and may_align:
        columns = layout.sort_by_complexity(layout.get_shared_columns(range(set_count)))
        shared_features = Features.from_columns(
            sample, layout, sample.find_independent_columns(columns)[1:]
        )

    data = sample.outcome, sample.treatment, sample.sampling_weights, sample.modelled_arms
    fitter = _FoldFitter(learners, folds, may_align, shared_features, *data)
    task_indices = list(itertools.product(range(split_count), range(n_folds), range(set_count)))
    # A fold's seed is the same for every set, so that the order of the sets does not matter.
    tasks = [(features[k], split, fold, int(seeds[split, fold])) for split, fold, k in task_indices]
    held_out = np.empty((2, len(sample.arms), split_count, set_count, sample.n))  # μ and e
    effects = np.empty(
        (may_align + (shared_features is not None), split_count, n_folds, set_count, sample.n)
    )
    results = workers.map_tasks(fitter.fit_fold, tasks, "Cross-fitting")
    for (split, fold, k), (held_out_predictions, predicted_effects) in zip(
        task_indices, results, strict=True
    ):
        held_out[:, :, split, k][..., folds.get_held_out_mask(split, fold)] = held_out_predictions
        if may_align:
            effects[:, split, fold, k] = predicted_effects

    outcomes, propensities = held_out
    b = sample.sampling_weights
    arm_shares = np.array([b[rows].sum() for rows in sample.arms])
    arms = sample.treatment.usable_arms
    is_shifted = np.array(
        [
            _calibrate_propensities(arm_shares, propensities[:, :, k], b, arms)
            for k in range(set_count)
        ]
    )
    # A propensity is clipped only where it is a denominator, which is in a modelled arm.
    min_propensities = settings.clip * np.isin(range(len(arm_shares)), sample.modelled_arms)
    if isinstance(settings.clip, DefaultClip):
        min_propensities = np.minimum(min_propensities, arm_shares / 10)
    return CrossFit(folds, min_propensities, outcomes, propensities, is_shifted, *effects)


def _calibrate_propensities(
    arm_shares: Array, propensities: Array, weights: Array, arms: list[int]
) -> bool:
    """Shift the log odds until the mean propensities equal ``arm_shares``, if they are far from
    them.

    ``propensities`` (arms × splits × rows) is modified in place. Only the errors of ``arms``
    trigger a shift. Returns whether there was a shift.
    """

    def compute_ratios() -> Array:
        return arm_shares / np.maximum(
            propensities.mean(axis=1) @ weights, np.finfo(float).tiny ** 0.5
        )

    if np.abs(1 / compute_ratios() - 1)[arms].max() <= _MAX_CALIBRATION_ERROR:
        return False
    for _ in range(1000):
        if np.abs(np.log(factors := compute_ratios())).max() < 1e-9:
            break
        propensities *= factors[:, None, None]
        propensities /= np.maximum(propensities.sum(axis=0), np.finfo(float).tiny)
    return True


def _assign_folds(sample: Sample, n_folds: int, seed: int) -> Array:
    """Return each row's fold, balanced over each arm's units and those that span arms."""
    sampling = sample.sampling
    in_arm = np.array([sampling.mark_units(rows) for rows in sample.arms])
    mean_arms = np.arange(len(in_arm)) @ in_arm / in_arm.sum(axis=0)
    folds = assign_balanced_folds(sampling, mean_arms, n_folds, seed)
    for arm in sample.treatment.usable_arms:
        if (unit_count := int(in_arm[arm].sum())) < n_folds or np.ptp(folds[sample.arms[arm]]) == 0:
            unit_noun = "row" if sampling.clusters is None else "cluster"
            raise sample.build_size_error(
                f"The {sample.treatment.format_arm(arm)} has "
                f"{format_count(unit_count, unit_noun)}, too few for {n_folds} folds. Lower "
                "n_folds in AIPW(...), or use method='linear'.",
                arm,
            )
    return folds


@dataclass(frozen=True)
class _FoldFitter:
    """The state that all tasks share. It is sent to each worker, so it excludes the table."""

    learners: Learners
    folds: Folds
    may_align: bool
    shared_features: Features | None  # for the projection learner, if there is one
    outcome: Array
    treatment: Treatment
    weights: Array
    modelled_arms: list[int]

    def fit_fold(self, features: Features, split: int, fold: int, seed: int) -> tuple[Array, Array]:
        """Fit one set's learners on ``features``, with ``fold`` of ``split`` held out.

        Returns each arm's ``μ`` and ``e`` at the held-out rows. For exact alignment it also
        returns, at all rows, the effects ``μ_1 - μ_0`` and any projection learner's fit to them.
        """
        learners, y, b, arms = self.learners, self.outcome, self.weights, self.treatment.values
        training = self.folds.get_fitting_mask(split, fold)
        held_out = self.folds.get_held_out_mask(split, fold)
        prediction_rows = held_out | self.may_align
        predicted = np.full((len(self.treatment.levels), np.count_nonzero(prediction_rows)), np.nan)
        for arm in self.modelled_arms:
            rows = training & (arms == arm)
            predicted[arm] = learners.outcome.fit_predict(
                features, y, b, rows, seed, prediction_rows
            )
        if learners.has_binary_outcome:  # a regressor may predict outside the range 0 to 1
            np.clip(predicted, 0, 1, out=predicted)

        def predict_propensity(arm: int) -> Array:
            in_arm = arms == arm
            return learners.propensity.fit_predict(features, in_arm, b, training, seed, held_out)

        if len(predicted) == 2:
            propensities = np.array([1 - (treated := predict_propensity(1)), treated])
        else:  # one-versus-rest, normalised to sum to 1
            propensities = np.array(list(map(predict_propensity, range(len(predicted)))))
            propensities /= np.maximum(propensities.sum(axis=0), np.finfo(float).tiny)
        effects = [predicted[1] - predicted[0]] if self.may_align else []
        if learners.projection and self.shared_features:
            effects += [
                learners.projection.fit_predict(self.shared_features, effects[0], b, training, seed)
            ]
        return np.array([predicted[:, held_out[prediction_rows]], propensities]), np.array(effects)
