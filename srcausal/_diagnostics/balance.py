"""Covariate balance: the standardised mean differences between two groups.

The groups are either the original and the reweighted population, or two arms. A continuous
treatment is split at its median into two arms.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._design.design import Covariate, Design
from .._numerics.arrays import Array, weighted_quantiles
from .._sample.sample import Sample

type WeightedRows = tuple[slice | Array, Array]  # a slice or mask of rows, and their weights


@dataclass(frozen=True)
class MeanDifference:
    """A covariate's mean, or the proportion at one ``level``, in a first and a second group."""

    covariate: Covariate
    level: str | None
    first: float
    second: float
    sd: float

    @property
    def smd(self) -> float:
        """The standardised mean difference."""
        return (self.second - self.first) / self.sd if self.sd > 0 else 0.0

    @property
    def label(self) -> str:
        return self.covariate.name + ("" if self.level is None else f"[{self.level}]")


def get_population_rows(sample: Sample, weights: Array) -> tuple[WeightedRows, WeightedRows]:
    """Return the original population, and its reweighting by the transfer ``weights``."""
    target = sample.target
    return (target.rows, target.weights), (target.rows, target.compute_tilted_weights(weights))


def get_arm_rows(sample: Sample, arms: list[int]) -> list[WeightedRows]:
    """Return the rows and sampling weights of ``arms``.

    For a continuous treatment, return the rows up to and above its median instead.
    """
    weights = sample.sampling_weights
    if sample.has_arms:
        return [(sample.arms[arm], weights[sample.arms[arm]]) for arm in arms]
    is_high = sample.treatment.values > compute_median_split(sample)
    return [(rows, weights[rows]) for rows in (~is_high, is_high)]


def compute_median_split(sample: Sample) -> float:
    """Return the treatment's weighted median, or the next lower value if that is its maximum."""
    values = sample.treatment.values
    median = weighted_quantiles(values, sample.sampling_weights, [0.5])[0]
    return float(min(median, values[values < values.max()].max()))


def compare_populations(design: Design, weights: Array) -> Iterator[MeanDifference]:
    """Yield the differences that the transfer ``weights`` make, in the original SDs."""
    groups = get_population_rows(design.sample, weights)
    return _compare_groups(design, groups, variance_weights=[1, 0])


def compare_arms(design: Design, arms: list[int]) -> Iterator[MeanDifference]:
    """Yield the differences between two ``arms``, in pooled standard deviations."""
    groups = get_arm_rows(design.sample, arms)
    return _compare_groups(design, groups, variance_weights=[0.5, 0.5])


def rank_by_smd(differences: Iterable[MeanDifference]) -> list[MeanDifference]:
    """Sort ``differences`` by descending absolute SMD, keeping the largest of each covariate."""
    largest_by_name: dict[str, MeanDifference] = {}
    for difference in sorted(differences, key=lambda difference: -round(abs(difference.smd), 9)):
        largest_by_name.setdefault(difference.covariate.name, difference)
    return list(largest_by_name.values())


def select_observed(values: Array, group: WeightedRows) -> tuple[Array, Array]:
    """Return the non-missing ``values`` of ``group``, and their weights normalised to sum to 1."""
    values = values[group[0]]
    weights = group[1]
    if np.isnan(values).any():
        values, weights = values[~np.isnan(values)], weights[~np.isnan(values)]
    return (values, weights / weights.sum()) if len(values) else (np.array([np.nan]), np.ones(1))


def _compare_groups(
    design: Design, groups: Iterable[WeightedRows], variance_weights: list[float]
) -> Iterator[MeanDifference]:
    """Yield a difference for each covariate or level between the two ``groups``.

    Its SD pools their variances with ``variance_weights``.
    """
    for covariate in design.covariates:
        values = covariate.get_values(design.sample)
        moments = (
            _compute_covariate_moments(covariate, *select_observed(values, group))
            for group in groups
        )
        means, variances = zip(*moments, strict=True)
        sds = np.sqrt(np.dot(variance_weights, variances))
        levels: list[str | None] = [*covariate.levels] if covariate.levels else [None]
        for level, first, second, sd in zip(levels, *means, sds, strict=True):
            yield MeanDifference(covariate, level, first, second, sd)


def compute_mean_and_variance(values: Array, weights: Array) -> tuple[float, float]:
    """Return the mean and the variance of ``values``, under ``weights`` that sum to 1."""
    centred = values - values[0]  # so that a constant has a variance of exactly 0
    mean = weights @ centred
    return values[0] + mean, weights @ (centred - mean) ** 2


def _compute_covariate_moments(
    covariate: Covariate, values: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the mean and variance of ``values``, or of each level's indicator."""
    if covariate.levels is None:
        mean, variance = compute_mean_and_variance(values, weights)
        return np.array([mean]), np.array([variance])
    proportions = np.bincount(values, weights, len(covariate.levels))
    proportions = proportions / proportions.sum()
    return proportions, proportions * (1 - proportions)
