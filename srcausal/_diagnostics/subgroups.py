"""Every set's effect in each subgroup, and a band that holds for all subgroups at once.

A subgroup is fitted on its own rows, as if they were the full sample. Only the band considers the
subgroups together, through the correlations between their estimates.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
lazy from scipy.special import ndtr, ndtri

from .._corrections.subgroup import describe_min_size, find_small_arms
from .._design.design import SubgroupRule
from .._diagnostic import Diagnostic, make_warning
from .._fit.collection import FULL_SAMPLE, LevelFits
from .._fit.fit import Fit
from .._inference.intervals import Estimates, compute_critical_value
from .._inference.variance import Influence
from .._numerics.arrays import Array
from .._numerics.parallel import Seed, Workers
from .._sample.sample import Sample
from ..errors import DataError
lazy from .._design.subgroup_rules import build_subgroup_rules  # it loads formulaic

_MIN_DEFAULT_SHARE = 0.1  # of the target, for a subgroup that was not asked for
_MAX_TESTED_SETS = 512  # the agreement test factorises a matrix of sets × sets
_GAUSSIAN_DRAWS = 40_000  # the critical value's own standard error is then under 0.01

#: The pipeline's step that repeats some fits on the rows of a subgroup.
type SubgroupEstimator = Callable[[LevelFits, SubgroupRule], LevelFits]


@dataclass(frozen=True)
class SubgroupEstimates:
    """What the table needs of one subgroup's fit. The fits would take too much memory."""

    rows: Array  # indices in the full sample
    estimates: Estimates  # of each set
    standardized_influence: Array  # b ψ over the standard error: sets × rows
    agreement_pvalue: float
    extrapolation: float  # the largest over the sets and the arms
    diagnostics: tuple[Diagnostic, ...]


@dataclass(frozen=True)
class SubgroupAnalysis:
    """The subgroups of one fit. The first is the full sample."""

    rules: list[SubgroupRule]
    shares: Array  # of the target
    results: list[SubgroupEstimates | DataError | None]  # None if the subgroup is too small
    joint_limits: tuple[Array, Array]  # of the subgroups that have estimates
    diagnostics: list[Diagnostic]


def analyze_subgroups(fit: Fit, by: str | None, estimate: SubgroupEstimator) -> SubgroupAnalysis:
    """Estimate the subgroups of ``by``, or else the default ones that are large enough."""
    sample = fit.sample
    rules = [SubgroupRule("", FULL_SAMPLE, np.ones(sample.n, dtype=bool))]
    diagnostics: list[Diagnostic] = []
    rules += build_subgroup_rules(fit.design, by, diagnostics)
    target = sample.target
    shares = np.array([np.einsum("i,i", r.row_mask[target.rows], target.weights) for r in rules])
    is_large = np.array([True, *(is_large_enough(fit, rule.row_mask) for rule in rules[1:])])
    if by is None:
        is_large &= shares >= _MIN_DEFAULT_SHARE - 1e-12
    tasks = [(fit, rules[index], estimate) for index in np.flatnonzero(is_large)]
    outputs = iter(Workers(1, fit.progress).map_tasks(summarize_subgroup, tasks, "Subgroups"))
    results = [next(outputs) if is_tried else None for is_tried in is_large]
    fitted = [result for result in results if isinstance(result, SubgroupEstimates)]
    min_size = describe_min_size(sample, fit.options)
    if by is not None:
        diagnostics += _check_requested_subgroups(rules, results, min_size)
    else:
        kept = [isinstance(result, SubgroupEstimates) for result in results]
        rules = [rule for rule, is_kept in zip(rules, kept, strict=True) if is_kept]
        shares, results = shares[kept], list(fitted)
        if len(fitted) == 1:
            diagnostics.append(make_warning("no_subgroups", min_size=min_size))
    joint_limits = compute_joint_band(sample, fitted, fit.options.alpha, fit.seed)
    return SubgroupAnalysis(rules, shares, results, joint_limits, diagnostics)


def is_large_enough(fit: Fit, row_mask: Array) -> bool:
    """Return whether both compared arms have enough rows and clusters in ``row_mask``."""
    return set(fit.arms).isdisjoint(find_small_arms(fit.sample, row_mask))


def summarize_subgroup(
    full_sample_fit: Fit, rule: SubgroupRule, estimate: SubgroupEstimator
) -> SubgroupEstimates | DataError:
    """Return the estimates on the rows of ``rule`` in the original population, or the error."""
    fit: Fit | DataError = full_sample_fit
    if not rule.row_mask.all():
        fit = estimate({None: replace(full_sample_fit, shown=None)}, rule)[None]
    if isinstance(fit, DataError):
        return fit
    estimates = fit.effects.original_with_effective_df
    influence = np.hstack([chunk for _, chunk in fit.effects.iter_original_influence()])
    influence /= np.maximum(estimates.se, np.finfo(float).tiny)[:, None]
    return SubgroupEstimates(
        np.arange(fit.sample.n) if fit is full_sample_fit else np.asarray(fit.sample_rows),
        estimates,
        influence.astype(np.float32),
        fit.analysis.agreement.pvalue if len(fit.set_names) <= _MAX_TESTED_SETS else np.nan,
        float(fit.extrapolation.max()) if fit.sample.has_arms else np.nan,
        # The table is about the original population, whatever the full sample's fit chose.
        tuple(
            diagnostic
            for diagnostic in fit.diagnostics
            if not diagnostic.values.get("is_reweighted")
        ),
    )


def _check_requested_subgroups(
    rules: list[SubgroupRule], results: list[Any], min_size: str
) -> Iterator[Diagnostic]:
    """Warn of the subgroups that are too small, and once for each reason why others failed."""
    groups_by_reason: dict[str | None, list[str]] = {None: []}
    for rule, result in zip(rules, results, strict=True):
        if not isinstance(result, SubgroupEstimates):
            groups_by_reason.setdefault(result and str(result), []).append(repr(rule.text))
    for reason, groups in groups_by_reason.items():
        if reason is not None:
            yield make_warning("subgroups_failed", groups=groups, reason=reason)
        elif groups:
            yield make_warning("subgroups_too_small", groups=groups, min_size=min_size)


def compute_joint_band(
    sample: Sample, subgroups: list[SubgroupEstimates], alpha: float, seed: Seed
) -> tuple[Array, Array]:
    """Return the lower and upper limits of a band that covers all the ``subgroups`` at once.

    For each set, find the ``1 - alpha`` quantile of the largest ``|z|`` over the subgroups, by
    Gaussian draws. Each subgroup then takes the t quantile with the same tail probability, on its
    own degrees of freedom. The band is the hull of those intervals over the sets.
    """
    rng = np.random.default_rng(copy.deepcopy(seed))
    draws = rng.standard_normal((len(subgroups), _GAUSSIAN_DRAWS), dtype=np.float32)
    quantiles = []
    for covariance in sample.variance.compute_covariance(_iter_joint_influence(sample, subgroups)):
        max_z = np.abs(_compute_correlation_sqrt(covariance) @ draws).max(axis=0)
        quantiles.append(float(np.quantile(max_z, 1 - alpha)))
    # Whatever the draws give, the quantile lies between a single subgroup's and Bonferroni's.
    tails = ndtr(-np.clip(quantiles, *-ndtri([alpha / 2, alpha / 2 / len(subgroups)])))
    all_estimates = [subgroup.estimates for subgroup in subgroups]
    values = np.array([estimates.values for estimates in all_estimates])
    margins = np.array(
        [compute_critical_value(tails, estimates.df) * estimates.se for estimates in all_estimates]
    )
    return (values - margins).min(axis=1), (values + margins).max(axis=1)


def _iter_joint_influence(sample: Sample, subgroups: list[SubgroupEstimates]) -> Influence:
    """Yield sets × subgroups × rows. A row has no influence on a subgroup that it is not in."""
    set_count = len(subgroups[0].standardized_influence)
    for _, rows, _ in sample.iter_chunks(set_count * len(subgroups) // 8):
        chunk = np.zeros((set_count, len(subgroups), rows.stop - rows.start))
        for index, subgroup in enumerate(subgroups):
            span = slice(*np.searchsorted(subgroup.rows, [rows.start, rows.stop]))
            offsets = subgroup.rows[span] - rows.start
            chunk[:, index, offsets] = subgroup.standardized_influence[:, span]
        yield rows, chunk


def _compute_correlation_sqrt(covariance: Array) -> Array:
    """Return the symmetric square root of the correlations, which are singular for a partition."""
    sd = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
    eigenvalues, axes = np.linalg.eigh(covariance / sd / sd[:, None])
    return np.asarray(axes * np.sqrt(np.maximum(eigenvalues, 0)) @ axes.T, dtype=np.float32)
