"""The tests across levels and groups. Each is run within every set, and then combined over sets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._design.design import Design, SubgroupRule
from .._fit.collection import FULL_SAMPLE, EffectKey, GroupFits, JointTest, LevelFits
from .._fit.fit import Fit
from .._numerics.arrays import Array
from .._sample.sample import Sample
from ..errors import DataError
from .joint_effects import JointEffects

#: A fit of the candidate sets with their joint effects, and then the same for any shown sets.
#: It is empty if an effect that the test needs has failed.
type _JointFits = list[tuple[Fit, JointEffects]]


def compute_joint_tests(
    design: Design, rules: Mapping[str, list[SubgroupRule]], fits: GroupFits
) -> Iterator[JointTest]:
    """Test across the levels within each group of ``rules``, and across groups at each level."""
    sample = design.sample
    row_masks = {rule.text: rule.row_mask for group in rules.values() for rule in group}
    for (variable, group), level_fits in fits.items():
        key = EffectKey(design.outcome, None, variable, group)
        if sample.treatment.curve:
            yield from _test_curve(key, sample, level_fits)
        if sample.treatment.has_many_levels:
            yield from _test_levels(key, sample, level_fits, row_masks.get(group))
    for level in fits[None, FULL_SAMPLE]:
        if level not in sample.treatment.unreported_levels:
            for variable, group_rules in rules.items():
                group_fits = {rule.text: fits[variable, rule.text][level] for rule in group_rules}
                key = EffectKey(design.outcome, level, variable)
                yield from _test_groups(key, sample, group_fits)


def _test_levels(
    key: EffectKey, sample: Sample, fits: LevelFits, row_mask: Array | None
) -> Iterator[JointTest]:
    """Test the levels for any difference from the reference, and for a trend in their ranks."""
    treatment = sample.treatment
    fits = {  # the failure of a level that was not asked for must not cost a test
        level: fit
        for level, fit in fits.items()
        if isinstance(fit, Fit) or level not in treatment.unreported_levels
    }
    joint_fits = _join_fits(sample, list(fits.values())) if fits else []
    yield _run_wald_test(JointTest(key, "any level"), joint_fits, np.eye(len(fits)))
    levels = [treatment.levels[0], *map(str, fits)]
    is_ranked = np.isin(np.array(levels), treatment.trend_levels)
    if is_ranked.sum() < 3:
        return
    test = JointTest(key, "trend")
    if joint_fits:
        weights = sample.observation_weights * (1 if row_mask is None else row_mask)
        sizes = [weights[sample.arms[treatment.levels.index(level)]].sum() for level in levels]
        ranks = np.array([[*treatment.trend_levels, level].index(level) for level in levels])
        coefficients = _compute_trend_coefficients(ranks, is_ranked * sizes)
        test = _run_contrast_test(test, joint_fits, coefficients[1:])
    yield test


def _compute_trend_coefficients(ranks: Array, sizes: Array) -> Array:
    """Return the ``c`` for which ``Σ c link(m)`` is the slope on ``ranks``, weighted by ``sizes``.

    They sum to 0, so they apply as well to the effects, of which the controls' is 0.
    """
    centered = ranks - np.average(ranks, weights=sizes)
    return sizes * centered / (sizes @ centered**2)


def _test_curve(key: EffectKey, sample: Sample, fits: LevelFits) -> Iterator[JointTest]:
    """Test all the coefficients of a dose-response curve, and then the nonlinear ones."""
    fit = next((fit for fit in fits.values() if isinstance(fit, Fit)), None)
    set_fits = filter(None, [fit, fit and fit.shown])
    joint_fits = [(set_fit, JointEffects.from_curve(set_fit.effects)) for set_fit in set_fits]
    contrasts = np.eye(len(sample.treatment.columns))
    yield _run_wald_test(JointTest(key, "any level"), joint_fits, contrasts)
    if len(contrasts) > 1:
        yield _run_wald_test(JointTest(key, "nonlinear"), joint_fits, contrasts[1:])


def _test_groups(
    key: EffectKey, sample: Sample, fits: Mapping[str, Fit | DataError]
) -> Iterator[JointTest]:
    """Test the groups of one variable for any difference, and each of them against the first."""
    first_group, *later_groups = fits
    if not later_groups:
        return
    joint_fits = _join_fits(sample, list(fits.values()))
    contrasts = np.eye(len(fits))[1:] - np.eye(len(fits))[0]
    yield _run_wald_test(JointTest(replace(key, group=None), "any group"), joint_fits, contrasts)
    for group, coefficients in zip(later_groups, contrasts, strict=True):
        test = JointTest(replace(key, group=group), "difference")
        if joint_fits:
            yield _run_contrast_test(test, joint_fits, coefficients)
        else:  # both effects of this pair may still have an estimate
            pair = _join_fits(sample, [fits[first_group], fits[group]])
            yield _run_contrast_test(test, pair, np.array([-1, 1]))


def _join_fits(sample: Sample, results: Sequence[Fit | DataError]) -> _JointFits:
    fits = [fit for fit in results if isinstance(fit, Fit)]
    shown_fits = [fit.shown for fit in fits if fit.shown is not None]
    rows = [fit.sample_rows for fit in fits]
    return [
        (set_fits[0], JointEffects.from_effects(sample, [fit.effects for fit in set_fits], rows))
        for set_fits in (fits, shown_fits)
        if len(set_fits) == len(results)
    ]


def _run_wald_test(test: JointTest, joint_fits: _JointFits, contrasts: Array) -> JointTest:
    """Return ``test`` with the p-values for all ``contrasts`` being 0."""
    if not joint_fits:
        return test
    pvalues = [effects.compute_wald_pvalues(contrasts) for _, effects in joint_fits]
    return replace(test, pvalue=float(pvalues[0].max()), pvalues=_key_by_set(joint_fits, pvalues))


def _run_contrast_test(test: JointTest, joint_fits: _JointFits, coefficients: Array) -> JointTest:
    """Return ``test`` with the hull and the p-values of the contrast ``coefficients``."""
    if not joint_fits:
        return test
    is_trend = test.test == "trend"
    estimate = JointEffects.estimate_trend if is_trend else JointEffects.estimate_contrast
    all_estimates = [estimate(effects, coefficients) for _, effects in joint_fits]
    candidate_fit, candidate_estimates = joint_fits[0][0], all_estimates[0]
    return replace(
        test,
        pvalue=candidate_estimates.hull_pvalue,
        confidence_limits=candidate_fit.compute_confidence_limits(candidate_estimates),
        pvalues=_key_by_set(joint_fits, [estimates.pvalues for estimates in all_estimates]),
    )


def _key_by_set(joint_fits: _JointFits, pvalues: list[Array]) -> dict[str, float]:
    names = (name for fit, _ in joint_fits for name in fit.set_names)
    return dict(zip(names, np.concatenate(pvalues).tolist(), strict=True))
