"""Fits the model that the options select, and checks it against the outcome and each effect."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from .._diagnostic import Diagnostic
from .._inference.leverage import has_leverage_correction
from .._numerics.parallel import Seed, Workers
from .._options import Options
from .._sample.layout import Layout
from .._sample.sample import Sample
from ..errors import DataError
from .additive.model import Additive
from .additive.ratio import AdditiveRatio
from .aipw.crossfit import cross_fit_learners
from .aipw.model import CrossFittedAIPW
from .base import OutcomeModel, RowLocator
from .contrast import Contrast, LinearCombination
from .effects import Effects
from .events import check_outcome_variation
from .glm import GeneralizedLinear
from .likelihood import FAMILIES
from .linear import Linear
from .scale import SCALES

_MANY_LEVELS_THRESHOLD = 10


def fit_model(
    sample: Sample,
    layout: Layout,
    names: Sequence[str],
    options: Options,
    seed: Seed,
    workers: Workers,
) -> OutcomeModel:
    """Fit ``options.method`` for every set of ``layout``. ``names`` identify the sets in errors."""
    method = options.method
    if method.family is not None and method.standardises:
        max_outcome = FAMILIES[method.family].max_outcome
        _check_outcome_range(
            sample, layout, max_outcome, f"method={method.name!r}", "method='linear'"
        )
    if options.scale == "odds_ratio":
        alternative = "scale='ratio'" if sample.outcome_range[0] >= 0 else "scale='difference'"
        _check_outcome_range(sample, layout, 1, "scale='odds_ratio'", alternative)
    if method.family is not None and not method.standardises:
        _check_outcome_range(sample, layout, np.inf, "scale='ratio'", "scale='difference'")
        return AdditiveRatio(sample, layout, names, options.sandwich_type, method)
    if method.uses_learners:
        may_align = is_exact_alignment_available(sample, options) and len(layout.sets) > 1
        cross_fit = cross_fit_learners(
            sample, layout, options.aipw_settings, may_align, seed, workers
        )
        return CrossFittedAIPW(sample, layout.sets, cross_fit)
    if not method.standardises:
        return Additive(sample, layout, names, options.sandwich_type)
    if method.family is not None:
        return GeneralizedLinear(sample, layout.sets, options.sandwich_type, method)
    return Linear(sample, layout.sets, options.sandwich_type)


def is_exact_alignment_available(sample: Sample, options: Options) -> bool:
    return options.exact_alignment_obstacle is None and not sample.treatment.has_many_levels


def build_effects(model: OutcomeModel, arm: int, options: Options) -> Effects:
    """Return the effects of ``arm`` against the controls, on the scale ``options.scale``."""
    scale = SCALES[options.scale]
    # An additive model's coefficient is already on the link scale.
    contrast_scale = scale if model.method.standardises else SCALES["difference"]
    treatment = model.sample.treatment
    contrast = Contrast(contrast_scale, arm, 1 + len(treatment.get_loadings(arm)))
    if treatment.curve:
        contrast = LinearCombination(
            contrast_scale, arm, contrast.arm_count, loadings=(0, *treatment.get_loadings(arm))
        )
    return Effects(
        model, contrast, scale, uses_effective_df=has_leverage_correction(options.sandwich_type)
    )


def check_effects(
    effects: Effects,
    layout: Layout,
    names: Sequence[str],
    options: Options,
    locate_rows: RowLocator,
) -> Iterator[Diagnostic]:
    """Check that the fits of the compared arms support the contrast of ``effects``."""
    check_outcome_variation(effects.sample, effects.contrast.arms)
    yield from effects.model.check_fit(names, locate_rows, effects.contrast.arms)
    _check_means(effects, names, options)
    if options.method.is_conditional_odds_ratio:
        _check_rows_per_level(effects, layout, names)


def _check_rows_per_level(effects: Effects, layout: Layout, names: Sequence[str]) -> None:
    """Raise a `DataError` if incidental parameters would bias a conditional odds ratio.

    With a coefficient for each of many levels, the bias of the log odds ratio ``τ`` is about ``τ``
    divided by the number of rows per level.
    """
    for k, columns in enumerate(effects.model.sets):
        columns_by_term = defaultdict(list)
        for column in columns:
            columns_by_term[tuple(key for key, _ in layout.keys[column])].append(column)
        large_terms = [
            dummies
            for dummies in columns_by_term.values()
            if len(dummies) + 1 >= _MANY_LEVELS_THRESHOLD
        ]
        level_count = sum(len(dummies) + 1 for dummies in large_terms)
        if (
            abs(effects.original.values[k]) * level_count
            > effects.original.se[k] * effects.sample.nobs / 2
        ):
            term = layout.names[max(large_terms, key=len)[0]].rpartition("[")[0]
            raise DataError(
                f"In {names[k]}, {term} has only {effects.sample.nobs / level_count:.1f} rows per "
                "level, which biases an odds ratio by over half its standard error. Use "
                "scale='ratio' or scale='difference', which have no such bias, or merge levels."
            )


def _check_outcome_range(
    sample: Sample, layout: Layout, upper_limit: float, option: str, alternative: str
) -> None:
    """Raise a `DataError` unless the outcome is from 0 to ``upper_limit``, as ``option`` requires.

    The message suggests the option ``alternative``.
    """
    minimum, maximum = sample.outcome_range
    if sample.measure is not None and maximum > upper_limit:
        raise DataError(
            f"{option} requires a risk, but {layout.outcome_name} is a {sample.measure.name}. Use "
            f"{alternative}, or make the outcome risk(time, event, at)."
        )
    if minimum < 0 or maximum > upper_limit:
        raise DataError(
            f"{option} requires an outcome "
            f"{'from 0 to 1' if upper_limit == 1 else 'of 0 or more'}, but "
            f"{layout.outcome_name} ranges from {minimum:g} to {maximum:g}. Recode it"
            f"{', with 1 for the event,' if upper_limit == 1 else ''} or use {alternative}."
        )


def _check_means(effects: Effects, names: Sequence[str], options: Options) -> None:
    """Raise a `DataError` for a mean outside the link's domain, such as a negative risk."""
    means = effects.original_means
    sample = effects.sample
    for arm, k in np.argwhere(np.isnan(effects.contrast.mask_out_of_range(means))).tolist():
        outcome = sample.outcome
        minimum, maximum = sample.outcome_range
        cause = ""
        hint = "scale='difference'"
        if np.ptp(outcome[sample.arms[arm]]) == 0:
            cause = f", as the outcome is {outcome[sample.arms[arm]][0]:g} in all its rows"
        elif options.method.family is None and minimum >= 0:
            method = "logit" if maximum <= 1 else "poisson"
            hint = f"method={method!r}, whose means stay in range, or {hint}"
        raise DataError(
            f"scale={options.scale!r} requires means {effects.scale.range_description}, but "
            f"{names[k]} gives {round(means[arm, k], 9) + 0:.3g} for the "
            f"{sample.treatment.format_arm(arm)}{cause}. Use {hint}."
        )
