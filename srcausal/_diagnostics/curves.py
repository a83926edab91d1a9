"""An arm's standardised mean and a dose-response curve, each with the hull over the sets."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._inference.intervals import Estimates, compute_critical_value
from .._models.contrast import ArmMean, LinearCombination
from .._models.effects import Effects
from .._models.scale import SCALES
from .._numerics.arrays import Array
from .joint_effects import JointEffects

#: Degrees of freedom are computed at this many points of a curve, besides the reported doses.
_DF_GRID_SIZE = 5


class HullBand(NamedTuple):
    """Each set's estimate, and the hull's limits. A curve's points are the first axis."""

    values: Any
    lower: Any
    upper: Any


def estimate_arm_mean(effects: Effects, arm: int, alpha: float) -> HullBand:
    """Estimate the standardised mean of ``arm`` in the original population, at level ``1 - alpha``.

    The variance of a risk or a rate depends on its value. So, as in Wilson's interval, a confidence
    limit ``μ`` uses the variance at that limit, ``se² + (V(μ) - V(m)) / n``, for the arm's ``n``
    effective rows.
    """
    sample = effects.sample
    estimates = _estimate_combination(effects, ArmMean, np.eye(effects.contrast.arm_count)[arm])
    means = np.clip(estimates.values, *sample.outcome_range)
    t = compute_critical_value(alpha / 2, estimates.df)
    b = sample.sampling_weights[sample.arms[arm]]
    time = 1 if sample.person_time is None else sample.person_time[sample.arms[arm]]
    k = t**2 / sample.sampling.average_over_imputations(b.sum() ** 2 / np.sum(b**2 / time))
    slope, curvature = (1 - 2 * means, 1) if sample.is_risk else (sample.person_time is not None, 0)
    a, shift = 1 + k * curvature, k * slope / 2
    margin = np.sqrt(shift**2 + a * (t * estimates.se) ** 2)
    limits = np.clip(
        [means + (shift - margin) / a, means + (shift + margin) / a], *sample.outcome_range
    )
    return HullBand(estimates.values, limits[0].min(), limits[1].max())


def estimate_dose_response(effects: Effects, alpha: float) -> tuple[Array, HullBand]:
    """Return the doses from the 1st to the 99th percentile, and the effect at each.

    The standard errors come from the coefficients' covariance, so a point needs no pass over the
    rows. The degrees of freedom do need one, and are interpolated between a few doses.
    """
    treatment = effects.sample.treatment
    curve = treatment.curve
    assert curve is not None
    low, high = np.quantile(treatment.values, [0.01, 0.99])
    is_in_range = (low <= curve.grid) & (curve.grid <= high)
    doses, loadings = curve.grid[is_in_range], curve.loadings[is_in_range]
    joint = JointEffects.from_curve(effects)
    se = np.sqrt(np.maximum(np.einsum("pi,kij,pj->pk", loadings, joint.covariance, loadings), 0))
    has_exact_df = np.isin(doses, curve.doses)
    has_exact_df[np.linspace(0, len(doses) - 1, _DF_GRID_SIZE).astype(int)] = True
    has_exact_df &= doses != curve.doses[0]
    df = [
        _estimate_combination(effects, LinearCombination, np.append(0, dose_loadings)).df
        for dose_loadings in loadings[has_exact_df]
    ]
    t = compute_critical_value(alpha / 2, np.array(df)) * np.ones((len(df), se.shape[1]))
    margins = se * np.transpose([np.interp(doses, doses[has_exact_df], set_t) for set_t in t.T])
    values = loadings @ joint.values.T
    return doses, HullBand(values, (values - margins).min(axis=1), (values + margins).max(axis=1))


def _estimate_combination(
    effects: Effects, combination_class: type[LinearCombination], loadings: Array
) -> Estimates:
    """Estimate the combination with ``loadings`` in each set, on the difference scale."""
    scale, contrast = SCALES["difference"], effects.contrast
    combination = combination_class(
        scale, contrast.treated, contrast.arm_count, loadings=tuple(loadings)
    )
    return replace(effects, contrast=combination).original_with_effective_df
