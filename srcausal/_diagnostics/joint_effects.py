"""The covariance of several effects within each set, and the contrasts and Wald tests on it.

A contrast's influence values are the same contrast of the effects' influence values. So the
design's variance rule allows for any clusters, replicates or imputations that the effects share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
lazy from scipy.special import chdtrc, fdtrc

from .._inference.intervals import Estimates, compute_critical_value
from .._inference.variance import Influence
from .._models.contrast import Contrast
from .._models.effects import Effects
from .._numerics.arrays import Array, RowIndex
from .._sample.sample import Sample

_MAX_INFLUENCE_VALUES = 2**25  # that are held at once
_VARIANCE_TOLERANCE = 1e-10  # a variance below this share of the largest is rounding error


@dataclass(frozen=True)
class JointEffects:
    """Several effects, with their covariance within each set."""

    values: Array  # sets × effects
    covariance: Array  # sets × effects × effects
    df: Array  # sets × effects
    design_df: Array  # of each set
    covariance_df: float  # for `run_wald_test`

    @classmethod
    def from_effects(
        cls, sample: Sample, all_effects: Sequence[Effects], rows: Sequence[RowIndex]
    ) -> JointEffects:
        """Join ``all_effects``, each of which was fitted on its own ``rows`` of ``sample``.

        Each keeps its own standard error, and the full sample's design gives the correlations.
        """
        all_estimates = [effects.original_with_effective_df for effects in all_effects]
        values = np.array([estimates.values for estimates in all_estimates]).T
        se = np.array([estimates.se for estimates in all_estimates]).T
        df = np.array([estimates.df for estimates in all_estimates]).T
        batch_size = max(_MAX_INFLUENCE_VALUES // (len(all_effects) * sample.n), 1)
        covariances = []
        for sets in np.split(np.arange(len(values)), range(batch_size, len(values), batch_size)):
            batch = [effects.select_sets(sets.tolist()) for effects in all_effects]
            influence = _iter_joint_influence(sample, batch, rows)
            covariances.append(sample.variance.compute_covariance(influence))
        covariance = np.concatenate(covariances)
        factors = se / np.sqrt(np.maximum(np.einsum("kee->ke", covariance), np.finfo(float).tiny))
        covariance *= factors[..., None] * factors[:, None]
        design_df = np.min([effects.model.design_df for effects in all_effects], axis=0)
        return cls(values, covariance, df, design_df, get_covariance_df(all_effects[0], sample))

    @classmethod
    def from_curve(cls, effects: Effects) -> JointEffects:
        """Join the coefficients of a dose-response curve: the linear one, and then the others."""
        link, count = effects.contrast.scale, effects.contrast.arm_count
        terms = [replace(effects, contrast=Contrast(link, j, count)) for j in range(1, count)]
        return cls.from_effects(effects.sample, terms, [slice(None)] * len(terms))

    def estimate_contrast(self, coefficients: Array) -> Estimates:
        """Estimate ``coefficients`` times the effects in each set, on their smallest ``df``."""
        variances = np.maximum(coefficients @ self.covariance @ coefficients, 0)
        df = self.df[:, coefficients != 0].min(axis=1)
        return Estimates(self.values @ coefficients, np.sqrt(variances), df)

    def estimate_trend(self, coefficients: Array) -> Estimates:
        """Estimate a contrast on Satterthwaite's ``df``, so that a small level costs little.

        The effects share rows, so the trend's ``df`` is at most the largest of theirs.
        """
        variances = coefficients**2 * np.einsum("kee->ke", self.covariance) + np.finfo(float).tiny
        shares = variances / variances.sum(axis=1, keepdims=True)
        with np.errstate(divide="ignore"):
            df = np.minimum(1 / (shares**2 / self.df).sum(axis=1), self.df.max(axis=1))
        return replace(self.estimate_contrast(coefficients), df=df)

    def compute_wald_pvalues(self, contrasts: Array) -> Array:
        """Return each set's p-value for all of ``contrasts`` times the effects being 0.

        An effect with few degrees of freedom has its error widened, as its interval is. So it
        neither rejects too often nor weakens what the other effects show.
        """
        widening = compute_critical_value(0.025, self.df)
        widening = widening / compute_critical_value(0.025, self.design_df[:, None])
        scaled = contrasts * np.maximum(widening, np.ones(self.df.shape))[:, None]
        covariance = scaled @ self.covariance @ scaled.swapaxes(1, 2)
        values = self.values @ contrasts.T
        return run_wald_test(values, covariance, self.design_df, self.covariance_df)[1]


def _iter_joint_influence(
    sample: Sample, all_effects: list[Effects], rows: Sequence[RowIndex]
) -> Influence:
    """Yield ``b ψ`` as sets × effects × rows. A row has none on an effect that did not use it."""
    streams = [effects.iter_original_influence() for effects in all_effects]
    if all(isinstance(index, slice) for index in rows):
        return (  # these are the levels of one model, so their chunks are the same
            (chunks[0][0], np.stack([chunk for _, chunk in chunks], axis=1))
            for chunks in zip(*streams, strict=True)
        )
    influence = np.zeros((len(all_effects[0].model.sets), len(all_effects), sample.n))
    for effect_index, (stream, effect_rows) in enumerate(zip(streams, rows, strict=True)):
        influence[:, effect_index, effect_rows] = np.hstack([chunk for _, chunk in stream])
    return sample.split_by_arm(influence)


def get_covariance_df(effects: Effects, sample: Sample) -> float:
    """Return the design's degrees of freedom. HC0 and HC1 ignore them, to match other programs."""
    return sample.variance.df if effects.uses_effective_df else np.inf


def run_wald_test(
    values: Array, covariance: Array, df: Array, design_df: float
) -> tuple[Array, Array]:
    """Return Wald's statistic for ``values`` being 0, and its p-value, along the first axis.

    The ``covariance`` of ``q`` values is noisy if ``design_df`` is a small number ``d``, and that
    inflates the statistic. As in Hotelling's test, it is multiplied by ``(d - q + 1) / d``, and F
    has at most ``d - q + 1`` degrees of freedom.
    """
    sd = np.sqrt(np.maximum(np.einsum("kee->ke", covariance), np.finfo(float).tiny))
    variances, axes = np.linalg.eigh(covariance / sd[..., None] / sd[:, None])
    is_positive = variances > _VARIANCE_TOLERANCE * variances[:, -1:]
    components = np.einsum("ke,kej->kj", values / sd, axes)
    statistics = (is_positive * components**2 / np.where(is_positive, variances, 1)).sum(axis=1)
    rank = np.maximum(is_positive.sum(axis=1), 1)
    shrinkage = np.maximum(1 - (rank - 1) / design_df, 1 / design_df)
    df = np.minimum(df, shrinkage * design_df)
    f_pvalues = fdtrc(rank, np.minimum(df, 1e9), shrinkage * statistics / rank)
    return statistics, np.where(np.isinf(df), chdtrc(rank, statistics), f_pvalues)
