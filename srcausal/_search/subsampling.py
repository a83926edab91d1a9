"""Subsamples a large sample, so that selection is fast and still detects the relevant terms.

A term that ``m`` rows detect in neither the outcome nor the treatment biases an estimate from ``n``
rows by at most about ``16 √n / m`` of its standard errors. So ``m`` grows with ``√n``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array
from .._numerics.linalg import compute_norms
from .._sample.sample import OUTCOME, Sample

_MIN_ROWS = 20_000
_ROWS_PER_SQRT_N = 20
_ROWS_PER_COLUMN = 20
_MAX_FULL_QUOTA_COLUMNS = 50  # with more columns, the quota of rows falls in proportion
_MAX_RARE_EVENT_SHARE = 0.05  # of an arm
_TIE_TOLERANCE = 1e-11  # sort keys that differ by less are tied
_MIN_SPLIT_LEVEL_ROWS = 1000  # a fixed effect with smaller levels is sampled by whole levels


class Subsample(NamedTuple):
    """A subsample whose weights make it representative of the full sample within each arm."""

    sample: Sample
    rows: Array  # indices into the full sample
    probabilities: Array  # each row's inclusion probability
    event_probabilities: Array  # the same for a row of its arm with the rarer outcome


def draw_subsample(sample: Sample, columns: list[int], absorbed: list[int]) -> Subsample:
    """Select an equal number of rows from each arm of ``sample``, oversampling rare events.

    ``columns`` and ``absorbed`` are the design columns and the fixed effects that will be fitted.
    """
    quota = max(_MIN_ROWS, _ROWS_PER_SQRT_N * np.sqrt(sample.nobs))
    quota = max(
        quota * min(_MAX_FULL_QUOTA_COLUMNS / max(len(columns), 1), 1),
        _ROWS_PER_COLUMN * len(columns),
    )
    if sample.n <= quota:
        return Subsample(sample, np.arange(sample.n), *np.ones((2, sample.n)))
    outcome = sample.table[OUTCOME]
    levels = max((sample.fixed_effects[index] for index in absorbed), key=np.max, default=None)
    if levels is not None and sample.n < _MIN_SPLIT_LEVEL_ROWS * levels.max():
        is_selected = np.zeros(levels.max() + 1, dtype=bool)
        ranking = _rank_keys(np.bincount(levels, _compute_sort_keys(sample, columns)))
        level_order = _break_ties(*ranking, np.bincount(levels, outcome))
        is_selected[_sample_systematically(level_order, quota / sample.n)] = True
        rows = np.flatnonzero(is_selected[levels])
        return Subsample(sample.select_rows(rows), rows, *np.full((2, len(rows)), quota / sample.n))

    def rank_arms() -> list[tuple[Array, Array]]:
        keys = _compute_sort_keys(sample, columns)
        return [_rank_keys(keys[arm_rows]) for arm_rows in sample.arms]

    rankings = sample.cache_across_outcomes("rankings", [columns], rank_arms)
    arm_selections = [
        _subsample_arm(
            sample, arm_rows.start + _break_ties(*ranking, outcome[arm_rows]), quota / len(rankings)
        )
        for arm_rows, ranking in zip(sample.arms, rankings, strict=True)
    ]
    rows, probabilities, event_probabilities, factors = np.hstack(arm_selections)
    rows = rows.astype(int)
    subsample = sample.select_rows(rows)
    weights = subsample.sampling_weights * factors
    sampling = replace(subsample.sampling, weights=weights / weights.sum())
    return Subsample(
        replace(subsample, sampling=sampling), rows, probabilities, event_probabilities
    )


def _subsample_arm(sample: Sample, order: Array, quota: float) -> Array:
    """Select about ``quota`` of one arm's rows, which ``order`` lists.

    Return a stack of the rows, the two probabilities of `Subsample`, and the weight multipliers.
    """
    base_probability = rare_probability = min(quota / len(order), 1)
    is_rare = np.zeros(len(order), dtype=bool)
    if sample.has_events or sample.has_two_valued_outcome:
        has_event = sample.event_mask[order]
        is_rarer = has_event if has_event.mean() < 0.5 else ~has_event
        if 0 < is_rarer.mean() < _MAX_RARE_EVENT_SHARE:
            is_rare, rare_probability = is_rarer, min(quota / 4 / is_rarer.sum(), 1)
    strata_rows = (
        _sample_systematically(order[~is_rare], base_probability),
        _sample_systematically(order[is_rare], rare_probability),
    )
    probabilities = np.repeat([base_probability, rare_probability], list(map(len, strata_rows)))
    return np.array(
        [
            np.hstack(strata_rows),
            probabilities,
            np.full(len(probabilities), rare_probability),
            base_probability / probabilities,
        ]
    )


def _compute_sort_keys(sample: Sample, columns: list[int]) -> Array:
    """Return a key for each row that depends only on its values, and not on the row order."""
    loadings = np.zeros(sample.column_count)
    loadings[columns] = np.sqrt(np.arange(len(columns)) + np.pi) / compute_norms(
        sample.qr_factor[1:, columns].T
    )
    treatment_values, weights = sample.treatment.values, sample.sampling_weights
    return (
        loadings @ sample.table
        + treatment_values / np.ptp(treatment_values)
        + weights / weights.max()
    )


def _rank_keys(keys: Array) -> tuple[Array, Array]:
    """Return the permutation that sorts ``keys``, and their dense ranks in that order."""
    order = np.argsort(keys)
    return order, np.cumsum(np.diff(keys[order], prepend=-np.inf) > _TIE_TOLERANCE)


def _break_ties(order: Array, ranks: Array, outcome: Array) -> Array:
    """Return ``order`` with tied ``ranks`` sorted by ``outcome``.

    Every outcome then has the same sequence of covariate values.
    """
    if ranks[-1] == len(ranks):  # no ties
        return order
    fractions = (outcome - outcome.min()) / (2 * np.ptp(outcome) or 1)
    return order[np.argsort(ranks + fractions[order], kind="stable")]


def _sample_systematically(order: Array, probability: float) -> Array:
    """Return the share ``probability`` of ``order``, at equal intervals."""
    return order[np.arange(0.5 / probability, len(order), 1 / probability).astype(int)]
