"""The messages about a finished fit: overlap, precision, alignment and subgroups."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..._sample.target import ESTIMANDS
from ..._text import format_list, format_percent, quote_name
from ...errors import (
    AlignmentWarning,
    DataWarning,
    OverlapWarning,
    SmallSampleWarning,
    SpecificationWarning,
)
from .message import Message, Section, render_template

_EXTRAPOLATION = (
    "{set_name:set} extrapolates beyond the data of the {arm_name} (extrapolation {amount:.2f}), "
    "so the results depend on the regression's functional form"
)


def _format_overlap_hints(
    covariates: Sequence[str], estimand: tuple[str, float] | None, aipw_hint: str | None
) -> str:
    hints = ["restrict the data to the common support", *filter(None, [aipw_hint])]
    if estimand is not None:
        name, amount = estimand
        population = ESTIMANDS[name].population_label
        hints.insert(
            0, f"ask only about {population} (estimand={name!r}, extrapolation {amount:.2f})"
        )
    cause = f"The arms differ most in {format_list(covariates)}. " if covariates else ""
    return f"{cause}You can {format_list(hints, conjunction=', or ')}. See plot_overlap()."


def _format_poor_overlap(hints: Mapping[str, Any], **maximum: Any) -> str:
    extrapolation = render_template(_EXTRAPOLATION, maximum)
    return f"The arms overlap poorly: {extrapolation}. {_format_overlap_hints(**hints)}"


def _format_clipping(shares: Mapping[str, float], hints: Mapping[str, Any]) -> str:
    sets = (f"{quote_name(name)} ({format_percent(share)})" for name, share in shares.items())
    return (
        f"More than 1% of propensities were clipped in {format_list(sets)}. Positivity nearly "
        "fails at those rows, so the estimate may be biased, and the interval too narrow. "
        f"{_format_overlap_hints(**hints)}"
    )


def _name_estimate(set_name: str, is_reweighted: bool) -> str:
    return quote_name(set_name) + (" in the reweighted population" if is_reweighted else "")


def _format_few_units(set_name: str, is_reweighted: bool, count: float, units: str) -> str:
    return (
        f"The estimate of {_name_estimate(set_name, is_reweighted)} rests on only {count:.1f} "
        f"effective {units}, so no interval is reliable. It needs more {units} in which the "
        "treatment differs, or more even weights."
    )


def _format_skewness(skewness: float, is_reweighted: bool, can_transform: bool) -> str:
    text = (
        f"The {'reweighted ' if is_reweighted else ''}estimate is so skewed ({skewness:.1f}) that "
        "the interval may miss the effect more often than its level says."
    )
    return (
        f"{text} A logarithm or a cap would shorten the outcome's tail." if can_transform else text
    )


def _format_few_degrees_of_freedom(
    set_name: str | None,
    is_reweighted: bool,
    df: float,
    causes: Sequence[str],
    effective_units: float,
    unit_count: int | None,
    units: str,
) -> str:
    total = "survey's" if unit_count is None else f"{unit_count:,}"
    cause_texts = {
        "imputations": "the imputed data sets are few, and differ widely",
        "design": "the sampling design has no more",
        "units": f"it rests on about {effective_units:.0f} of the {total} {units}",
        "events": "events or non-events are few",
        "tail": "the outcome has a long tail",
        "overfitting": "part of the difference that the weights remove is noise",
    }
    interval = "The specification-robust interval"
    if set_name is not None:
        interval = f"The interval of {_name_estimate(set_name, is_reweighted)}"
    return (
        f"{interval} has only {df:.1f} degrees of freedom, because "
        f"{' and '.join(cause_texts[cause] for cause in causes)}, and it is widened to allow for "
        "that."
    )


def _format_influential_row(
    label: object, share: float, set_name: str | None, is_reweighted: bool
) -> str:
    estimate = "the specification-robust estimate"
    if set_name is not None:
        estimate = _name_estimate(set_name, is_reweighted)
    return (
        f"One row, at index {label!r}, accounts for {format_percent(share)} of the variance of "
        f"{estimate}, so the interval may be too narrow. Check that row's values."
    )


def _format_unused_n_boot(can_bootstrap: bool) -> str:
    hint = "Pass cov_type='bootstrap' to resample" if can_bootstrap else "Omit n_boot"
    return f"n_boot was not used. {hint}."


MESSAGES = frozendict(
    # Overlap
    poor_overlap=Message(_format_poor_overlap, OverlapWarning, label="poor overlap"),
    moderate_extrapolation=Message(_format_poor_overlap, section=Section.ASSUMPTION),
    clipped_propensities=Message(_format_clipping, OverlapWarning, label="poor overlap"),
    reweighted_extrapolation=Message(
        f"For the reweighted population, {_EXTRAPOLATION}. To reweight less, raise min_ess.",
        section=Section.ASSUMPTION,
    ),
    extrapolation_definition=Message(
        "A regression estimates each arm's mean as a weighted sum of its outcomes. Extrapolation "
        "is the total of the weights that are negative, and is 0 if the regression stays within "
        "the data."
    ),
    determined_treatment=Message(
        "In {set_names:sets}, {terms:and} determine the treatment, so the arms have no common "
        "support. The estimate assumes that the effects of those terms are additive, as parallel "
        "trends do.",
        section=Section.ASSUMPTION,
    ),
    negative_weights=Message(
        "In {set_names:sets}, some treated rows have negative weights, which add up to "
        "{total:.2g}, as under staggered adoption. If the effect grows or fades, the coefficient "
        "can even have the wrong sign. Pass method='linear', estimand='att' to compare each "
        "treated row only with untreated ones.",
        SpecificationWarning,
        label="negative weights",
    ),
    # Precision
    few_effective_units=Message(_format_few_units, SmallSampleWarning, label="few effective units"),
    skewed_estimate=Message(
        _format_skewness, section=Section.ASSUMPTION, label="a skewed estimate"
    ),
    uneven_weights=Message(
        "The weights ({sources:and}) are so uneven that the effective sample size is about "
        "{size:.0f}, too small for reliable intervals. Check them.",
        SmallSampleWarning,
    ),
    stratum_variance_loss=Message(
        "{set_name:set} adjusts for the strata of {strata!r}, which have so few {units} that about "
        "{share:percent} of its variance is omitted. For matched pairs or blocks, pass "
        "cluster={strata!r} in place of strata=.",
        DataWarning,
    ),
    unused_n_boot=Message(_format_unused_n_boot, SpecificationWarning),
    few_degrees_of_freedom=Message(_format_few_degrees_of_freedom, section=Section.ASSUMPTION),
    few_imputations=Message(
        "The {count} imputed data sets are too few when {required_count}% of the information is "
        "missing: other imputations would give another interval. About {required_count} would "
        "suffice.",
        section=Section.ASSUMPTION,
    ),
    narrow_cov_type=Message(
        "With the default cov_type, the interval of {set_name:set} would be {widening:percent} "
        "wider. {cov_type} does not allow for few effective {units} or a skewed outcome, so it is "
        "probably too narrow here. Omit cov_type, unless you must match another program.",
        section=Section.ASSUMPTION,
    ),
    influential_row=Message(_format_influential_row, section=Section.ASSUMPTION),
    # Alignment
    low_ess=Message(
        "Exact alignment keeps only {ess:percent} of the effective sample size, below "
        "min_ess={min_ess:g}, so it depends on few rows. Try align='auto'.",
        AlignmentWarning,
    ),
    wider_than_hull=Message(
        "The specification-robust interval is wider than the convex hull, so the reweighting "
        "gains nothing. Try align='auto'.",
        AlignmentWarning,
    ),
    overfitted_alignment=Message(
        "Exact alignment is driven by noise: fitting the weights on the same rows hides a "
        "difference between the sets of {ratio:.1f} standard errors, so the interval may not "
        "hold. Use align='partial', or give reweight_on fewer terms.",
        AlignmentWarning,
    ),
    nonlinear_projection=Message(
        "Averaged directly over the reweighted population, {set_name:set} gives {estimate:.3g}, "
        "far from the specification-robust estimate. The effects may not be linear in the terms "
        "reweighted on: give reweight_on more flexible terms, or use align='partial', which does "
        "not assume that.",
        AlignmentWarning,
    ),
    # Subgroups
    no_subgroups=Message(
        "No subgroup has a tenth of the population and {min_size}, and can be fitted on its own "
        "rows. Name some in by= to see why.",
        SmallSampleWarning,
    ),
    subgroups_too_small=Message(
        "Too small to estimate: {groups:and}. A subgroup needs {min_size}. Use coarser terms.",
        SmallSampleWarning,
    ),
    subgroups_failed=Message("There is no estimate for {groups:and}. {reason}", DataWarning),
)
