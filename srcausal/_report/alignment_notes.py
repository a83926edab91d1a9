"""The notes on what alignment gained, or on why the population was not reweighted."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._alignment.analysis import MAX_RELATIVE_WIDTH
from .._diagnostics.alignment import explain_infeasibility
from .._fit.fit import Fit
from .._inference.intervals import Estimates
from .._text import format_percent
from .messages.message import Section
from .number_formats import format_interval, make_effect_formatter

_MAX_SE_RATIO = 1.2  # if the true standard error is this much larger, a 95% interval covers 90%

#: A detail that is costly to compute is a function, which is called only if it is printed.
type NoteText = str | Callable[[], str]
type Note = tuple[Section, NoteText]


def describe_alignment(fit: Fit) -> Iterator[Note]:
    """Yield the notes on the choice of population, for a fit of several sets."""
    analysis = fit.expanded_analysis
    if fit.population.alignment == "exact":
        yield Section.DETAIL, f"The sets were aligned exactly. {_describe_gain(fit)}"
        yield from ((Section.POPULATION, text) for text in _describe_fitted_population(fit))
    elif fit.is_reweighted:
        gain = _describe_gain(fit)
        yield Section.DETAIL, f"The sets were partially aligned. {gain} See frontier()."
    elif fit.analysis.has_agreement or not fit.options.can_reweight:
        return
    else:
        yield Section.DETAIL, _explain_no_reweighting(fit)
    is_exact_offered = fit.options.align == "auto" and analysis.supports_exact
    is_exact_declined = fit.population.alignment != "exact" and not analysis.has_agreement
    if is_exact_offered and is_exact_declined and analysis.can_reweight:
        yield Section.DETAIL, partial(_explain_no_exact_alignment, fit)
    if round(fit.ess, 3) > 1:
        yield (
            Section.DETAIL,
            "Reweighting raised the effective sample size, because it evens out the weights that "
            f"the rows already had ({fit.weight_description}).",
        )


def _describe_gain(fit: Fit) -> str:
    """Say how much closer the estimates came, and how much narrower the interval became.

    Both are given, because an interval also narrows if the new population has less noise.
    """
    population, alpha = fit.population, fit.options.alpha
    format_effect = make_effect_formatter(fit, 2)

    def format_change(before: float, after: float) -> str:
        reduction = 1 - after / before if before > 0 else 0
        share = f" ({format_percent(round(reduction, 4))} less)" if reduction >= 0.005 else ""
        return f"from {format_effect(before)} to {format_effect(after)}{share}"

    spread = format_change(np.ptp(population.original.values), np.ptp(population.reweighted.values))
    width = format_change(
        population.original.compute_hull_width(alpha), population.reported.compute_hull_width(alpha)
    )
    return (
        f"{'On the log scale, the' if fit.scale.is_ratio else 'The'} spread of their estimates "
        f"went {spread}, and the interval's width {width}."
    )


def _explain_no_reweighting(fit: Fit) -> str:
    analysis = fit.expanded_analysis
    if fit.options.align == "none":
        return "Nothing was reweighted, as align='none' asks."
    if fit.options.align == "auto" and fit.scale.is_ratio:
        return (
            "Nothing was reweighted, because a ratio shrinks wherever the outcome is common, and "
            "that is no agreement. align='partial' would reweight."
        )
    if not analysis.can_reweight:
        return f"Nothing was reweighted. {explain_infeasibility(fit.design, analysis)}."
    if fit.population.declined_width is None:
        return (
            "Nothing was reweighted, because the sets agree once they have all their selected "
            "terms. See linearity()."
        )
    gain = math.floor(100 * (1 - fit.population.declined_width))  # 9.6% must not read as 10%
    narrowing = "would gain next to nothing"
    if gain > 0:
        required_gain = 1 - MAX_RELATIVE_WIDTH
        narrowing = f"would narrow the hull by {gain}%, short of the {required_gain:.0%} required"
    limit = (
        f" within min_ess={fit.options.min_ess:g}" if analysis.frontier.stopped_by_min_ess else ""
    )
    return (
        f"Nothing was reweighted: weights that bring the sets closer (partial alignment){limit} "
        f"{narrowing}. See frontier()."
    )


def _explain_no_exact_alignment(fit: Fit) -> str:
    analysis = fit.expanded_analysis
    if analysis.exact is None:
        return f"{explain_infeasibility(fit.design, analysis)}. See compatible()."
    if analysis.is_exact_overfitted:
        return (
            "Weights could make the sets' estimates equal (exact alignment). That was declined, "
            "because much of the difference that it removes is noise. Fewer terms in reweight_on "
            "would lessen that."
        )
    if analysis.outlying_set is not None:
        return (
            "Exact alignment was declined, because the effects are not linear in the terms "
            f"reweighted on: under its weights, {fit.quoted_names[analysis.outlying_set]} differs "
            "from the aligned estimate."
        )
    estimate = analysis.exact_with_effective_df
    size = ""
    if analysis.exact_ess <= 1:
        only = "only " if analysis.exact_ess < fit.options.min_ess else ""
        size = f" with {only}{format_percent(analysis.exact_ess)} of the effective sample size"
    return (
        "Reweighting until the sets' estimates are equal (exact alignment) costs too much for what "
        f"it gains. It would give {make_effect_formatter(fit, 2)(estimate.values[0])} "
        f"{format_interval(fit, estimate)}, which is {_compare_with_hull(fit, estimate)}, for a "
        f"reweighted population{size}."
    )


def _compare_with_hull(fit: Fit, estimates: Estimates) -> str:
    hull_width = fit.analysis.original_with_effective_df.compute_hull_width()
    ratio = estimates.compute_hull_width() / hull_width
    if ratio >= 2:
        return f"{ratio:,.1f} times as wide as the hull"
    if abs(ratio - 1) < 0.01:
        return "as wide as the hull"
    direction = "narrower" if ratio < 1 else "wider"
    return f"{math.floor(100 * abs(1 - ratio))}% {direction} than the hull"


def _describe_fitted_population(fit: Fit) -> Iterator[str]:
    """Give the interval for the population as weighted, if that is clearly less precise.

    Exact alignment is about the ideal population, which the fitted weights only estimate.
    """
    exact, direct = fit.population.reported, fit.population.reweighted
    if direct.se.max() > _MAX_SE_RATIO * exact.se[0]:
        as_weighted = replace(fit.analysis.corrected_exact_estimates, df=direct.df)
        yield (
            "The interval is for the population in which the sets truly agree, which the weights "
            "only estimate. For the population exactly as weighted, the interval is "
            f"{format_interval(fit, as_weighted)}."
        )
