"""The notes under the summary's table: a description of the fit, and its diagnostics."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from .._diagnostic import Diagnostic
from .._diagnostics.balance import MeanDifference, compare_populations, rank_by_smd
from .._diagnostics.learner_fit import compute_learner_metrics
from .._diagnostics.linearity import compare_expanded_sets
from .._diagnostics.overlap import find_clipped_sets, list_overlap_notes
from .._diagnostics.precision import list_precision_notes
from .._fit.fit import Fit
from .._text import format_count, format_list, format_percent, quote_name
from .alignment_notes import Note, NoteText, describe_alignment
from .differences import describe_main_contribution
from .labels import Labels
from .messages.catalog import format_diagnostic, get_section
from .messages.message import Section
from .number_formats import (
    format_number,
    make_effect_formatter,
    make_mean_formatter,
    make_number_formatter,
)
from .sensitivity import describe_robustness_value

_MAX_LISTED_MEANS = 4
_MAX_LISTED_EXPANSIONS = 3
#: Each sentence of these sections is a note of its own.
_ITEMIZED_SECTIONS = (Section.WARNING, Section.EXCLUSION, Section.CORRECTION)
#: The sentences of each of these are joined into one note.
_JOINED_SECTIONS = (Section.ASSUMPTION, Section.POPULATION, Section.DIFFERENCE, Section.SENSITIVITY)
_ALIGNMENT_DESCRIPTIONS = frozendict(
    exact=(
        "The weights make the sets' estimates equal (exact alignment). The convex hull spans their "
        "intervals in the original population."
    ),
    partial=(
        "The weights bring the sets closer (partial alignment), and the interval spans theirs. The "
        "convex hull does so in the original population."
    ),
)
_PAPER_SETTINGS_NOTE = (
    "AIPW.paper() exists to reproduce the paper, and its standard errors are too small. Use "
    "method='aipw' for inference."
)


class SummaryNotes:
    """A fit's notes: the `main` ones, which every summary prints, and then the `details`."""

    def __init__(self, fit: Fit) -> None:
        texts: dict[Section, list[NoteText]] = {section: [] for section in Section}
        for section, text in dict.fromkeys(_iter_notes(fit)):
            texts[section].append(text)
        joined_sections = list(_JOINED_SECTIONS)
        if _locate_against_hull(fit):  # the population is then what matters most
            joined_sections.sort(key=lambda section: section is not Section.POPULATION)
        self.main = [_resolve(text) for section in _ITEMIZED_SECTIONS for text in texts[section]]
        self.main += [
            " ".join(map(_resolve, texts[section])) for section in joined_sections if texts[section]
        ]
        self._details = texts[Section.DETAIL]

    @property
    def detail_count(self) -> int:
        return len(self._details)

    @cached_property
    def details(self) -> list[str]:
        return list(map(_resolve, self._details))


def _resolve(text: NoteText) -> str:
    return text if isinstance(text, str) else text()


def _word_diagnostics(diagnostics: Iterable[Diagnostic]) -> list[tuple[Section, str]]:
    return [(get_section(diagnostic), format_diagnostic(diagnostic)) for diagnostic in diagnostics]


def _iter_notes(fit: Fit) -> Iterator[Note]:
    """Yield every sentence with its section. Those of one section are printed in this order."""
    overlap_notes = _word_diagnostics(list_overlap_notes(fit))
    if fit.cross_fit is not None and fit.cross_fit.uses_paper_settings:
        yield Section.ASSUMPTION, _PAPER_SETTINGS_NOTE
    extrapolates = bool(overlap_notes or find_clipped_sets(fit))
    yield Section.ASSUMPTION, _describe_assumption(fit, extrapolates)
    yield from overlap_notes
    if fit.is_reweighted or len(fit.set_names) == 1:
        yield Section.POPULATION, _describe_population(fit)
    if len(fit.set_names) > 1:
        yield Section.DIFFERENCE, _describe_agreement(fit)
        yield from describe_alignment(fit)
    yield from ((Section.POPULATION, text) for text in _describe_levels(fit))
    yield from _word_diagnostics([*fit.all_diagnostics, *list_precision_notes(fit)])
    prints_means = fit.scale.is_ratio or fit.sample.measure
    for section, texts in (
        (Section.CORRECTION, _describe_expansion(fit)),
        (Section.POPULATION, _describe_coefficient(fit)),
        (Section.DIFFERENCE, filter(None, [Labels(fit).base_note])),
        (Section.SENSITIVITY, describe_robustness_value(fit)),
        (Section.DETAIL, _describe_shown_sets(fit)),
        (Section.POPULATION if prints_means else Section.DETAIL, _describe_arm_means(fit)),
        (Section.DETAIL, _describe_learners(fit)),
    ):
        yield from ((section, text) for text in texts)


def list_effect_notes(fit: Fit) -> Iterator[str]:
    """Yield what a summary of several effects says about ``fit``, apart from its warnings."""
    if fit.cross_fit is not None and fit.cross_fit.uses_paper_settings:
        yield _PAPER_SETTINGS_NOTE
    diagnostics = [*fit.all_diagnostics, *list_overlap_notes(fit), *list_precision_notes(fit)]
    for section, text in sorted(_word_diagnostics(diagnostics), key=lambda note: note[0].value):
        if section not in (Section.WARNING, Section.DETAIL):
            yield text
    yield from _describe_coefficient(fit)
    yield from _describe_expansion(fit)


def _describe_expansion(fit: Fit) -> Iterator[str]:
    """Describe the sets that basis expansion moved the most, and name the other expanded ones."""
    design, expansions = fit.design, compare_expanded_sets(fit)
    if not expansions:
        return
    ranked = sorted(expansions, key=lambda name: -np.ptp(expansions[name]))[:_MAX_LISTED_EXPANSIONS]
    listed = [name for name in expansions if name in ranked]
    counts = [len(design.get_added_columns(name)) for name in listed]
    if len(listed) == 1:
        subject = (
            f"{quote_name(listed[0])} was expanded by {format_count(counts[0], 'nonlinear term')}"
        )
    else:
        names = format_list(map(quote_name, listed))
        terms = f"{format_list(counts)} nonlinear terms"
        if len(set(counts)) == 1:
            terms = f"{format_count(counts[0], 'nonlinear term')} each"
        subject = f"{names} were expanded by {terms}"
    variables = dict.fromkeys(
        "the propensity index"
        if variable in fit.locate_set(name)[0].design.index_columns
        else variable
        for name in ranked
        for variable in design.list_added_variables(name)
    )
    values = fit.scale.to_reported_scale(np.array([expansions[name] for name in listed])).T
    written, expanded = (format_list(map(make_effect_formatter(fit, 2), row)) for row in values)
    unlisted = format_list(quote_name(name) for name in expansions if name not in listed)
    yield (
        f"{subject} in {format_list(variables, 4)}, chosen by double selection. As written "
        f"{'they give' if listed[1:] else 'it gives'} {written}, not {expanded}."
        f"{f' Also expanded: {unlisted}.' if unlisted else ''} See linearity()."
    )


def _describe_levels(fit: Fit) -> Iterator[str]:
    if fit.levels is not None:
        control, treated = fit.levels
        yield f"The effect is that of {Labels(fit).treatment} = {treated} against {control}."
    if fit.sample.treatment.has_many_levels and fit.sample.estimand.arm is None:
        yield "The population holds the rows at all of the levels, and not just at these two."


def _describe_assumption(fit: Fit, extrapolates: bool) -> str:
    """Return the assumption under which the last interval holds."""
    validity = "is valid (removes all confounding)"
    if extrapolates:
        validity += " and its model is correct where the arms do not overlap"
    if len(fit.set_names) == 1:
        return (
            "Only one adjustment set was given, so nothing was compared. The interval holds only "
            f"if that set {validity}."
        )
    if fit.is_reweighted:
        return f"The specification-robust interval holds if at least one of the sets {validity}."
    return (
        f"The last interval spans all the sets' intervals. It is for {_describe_estimand(fit)}, "
        f"and holds if at least one set {validity}."
    )


def _describe_agreement(fit: Fit) -> str:
    """Say whether the sets agree in the original population, and if they do not, why."""
    pvalue = fit.analysis.agreement.pvalue
    test = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
    population = " in the original population" if fit.is_reweighted else ""
    if fit.analysis.has_agreement:
        return f"The sets agree within noise ({test}){population}. They may still share a bias."
    sentences = [f"The sets disagree ({test}){population}.", _describe_signs(fit)]
    return " ".join([*sentences, *describe_main_contribution(fit)])


def _describe_estimand(fit: Fit) -> str:
    weights = f", as weighted by {fit.weight_description}" if fit.weight_description else ""
    return f"the {fit.quantity.name} in the original population{weights}"


def _describe_population(fit: Fit) -> str:
    """Say which population the last interval is for."""
    if len(fit.set_names) == 1:
        return f"The estimate is of {_describe_estimand(fit)}."
    sentences = [
        f"The last interval is for the {fit.quantity.name} in a reweighted population, not the "
        f"original one: {describe_population_change(fit, Labels(fit))}."
    ]
    if side := _locate_against_hull(fit):
        sentences.append(
            f"It lies wholly {side} the sets' original intervals, so the effect in this population "
            "differs from the original one's under every set."
        )
    if fit.scale.is_ratio:
        sentences.append(_describe_baseline_change(fit))
    if fit.design.protected:
        sentences.append(f"Protected means do not move: {format_list(fit.design.protected)}.")
    alignment = _ALIGNMENT_DESCRIPTIONS[fit.population.alignment]
    return " ".join([*sentences, alignment, "See balance()."])


def describe_population_change(fit: Fit, labels: Labels) -> str:
    """Describe the one or two covariates that reweighting moves the most."""
    largest, *smaller = rank_by_smd(compare_populations(fit.design, fit.population.weights))
    changes = [largest, *(change for change in smaller[:1] if abs(change.smd) >= 0.1)]
    return ", and ".join(
        _describe_mean_change(change, labels.get_variable_label(change.covariate.name))
        for change in changes
    )


def _locate_against_hull(fit: Fit) -> str | None:
    """Return "above" or "below" if the last interval lies wholly outside the original hull."""
    lower, upper = fit.compute_confidence_limits(fit.population.reported)
    hull_lower, hull_upper = fit.compute_confidence_limits(fit.population.original)
    return "above" if lower > hull_upper else "below" if upper < hull_lower else None


def _describe_baseline_change(fit: Fit) -> str:
    """Say how the mean without treatment moves, since that alone can change a ratio."""
    before, after = fit.arm_means[0].mean(), fit.reweighted_arm_means[0].mean()
    format_mean = make_number_formatter(max(before, after), min(before, after), 2)
    return (
        f"A ratio depends on the {fit.quantity.mean_noun} without treatment, which moves from "
        f"{format_mean(before)} to {format_mean(after)} (averaged over the sets)."
    )


def _describe_mean_change(change: MeanDifference, name: str) -> str:
    before, after = change.first, change.second
    if change.level is not None:
        return (
            f"the share with {name} = {change.level} moves from "
            f"{format_percent(before)} to {format_percent(after)}"
        )
    format_mean = make_number_formatter(max(abs(before), abs(after)), change.sd, 2)
    return f"the mean of {name} moves from {format_mean(before)} to {format_mean(after)}"


def _describe_signs(fit: Fit) -> str:
    """Say whether the sets agree on the sign, in the original population."""
    original = fit.population.original
    sides = ("below 1", "above 1") if fit.scale.is_ratio else ("negative", "positive")
    side = sides[bool(original.values[0] > 0)]
    if original.hull_pvalue < fit.options.alpha:
        return f"Still, all sets agree on the sign: the {fit.quantity.noun} is {side}."
    if original.hull_pvalue < 1:
        return (
            f"Every set's estimate is {side}, but at least one set's interval includes "
            f"{fit.scale.to_reported_scale(0):g}, so there may be no effect."
        )
    return "Their estimates differ even in sign."


def _describe_coefficient(fit: Fit) -> Iterator[str]:
    """Say what the coefficient of the additive method estimates."""
    if fit.method.standardises:
        return
    if fit.sample.treatment.curve:
        yield "The regression takes the dose-response curve to be the same for everyone."
    else:
        yield (
            "The regression takes the effect to be constant. If it varies, a coefficient is not "
            "the ATE, but an average of effects weighted by the treatment's conditional variance, "
            "which differs from set to set."
        )
    if fit.method.is_conditional_odds_ratio:
        yield (
            "An odds ratio is conditional on its set, so sets can differ without any confounding. "
            "The interval covers the valid set's own odds ratio."
        )
    if any(len(absorbed) > 1 for absorbed in fit.design.layout.absorbed):
        yield "With several fixed effects some of those weights can be negative."


def _describe_shown_sets(fit: Fit) -> Iterator[str]:
    if fit.design.shown:
        names = format_list(map(quote_name, fit.design.shown))
        yield (
            "For comparison only, with no part in the last interval or the agreement test: "
            f"{names}."
        )


def _describe_arm_means(fit: Fit) -> Iterator[str]:
    """Give the two standardised means behind each effect."""
    control_means, treated_means = arm_means = fit.arm_means
    if np.isnan(arm_means).any():
        return
    format_mean = make_mean_formatter(fit)
    if len(fit.set_names) > _MAX_LISTED_MEANS:
        control_range, treated_range = (
            _format_range(format_mean(means.min()), format_mean(means.max())) for means in arm_means
        )
        values = f"{treated_range} against {control_range}. See sets"
    else:
        values = ", ".join(
            f"{format_mean(treated)} against {format_mean(control)} ({name})"
            for name, treated, control in zip(
                fit.quoted_names, treated_means, control_means, strict=True
            )
        )
    population = " in the original population" if fit.is_reweighted else ""
    yield (
        f"Standardised {fit.quantity.mean_noun}s{fit.quantity.population_suffix}{population}, with "
        f"treatment against without: {values}."
    )


def _format_range(lowest: str, highest: str) -> str:
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _describe_learners(fit: Fit) -> Iterator[str]:
    """Give the range of the propensities, and the learners' held-out R²."""
    if fit.cross_fit is None:
        return
    if fit.cross_fit.uses_paper_settings:
        yield (
            "The paper's settings winsorise scores and influence values, which about halves the "
            "standard errors. The estimate moves by far more than they suggest from seed to seed."
        )
    metrics = compute_learner_metrics(fit.sample, fit.cross_fit, fit.arms)
    outcome_r2, propensity_r2 = (
        _format_range(format_number(r2.min(), ".2f"), format_number(r2.max(), ".2f"))
        for r2 in (metrics["outcome_r2"], metrics["propensity_r2"])
    )
    share = metrics["clipped"].max()
    clipping = (
        f"the largest share clipped is {format_percent(share)}" if share else "none was clipped"
    )
    yield (
        f"Propensities run from {metrics['propensity_min'].min():.3f} to "
        f"{metrics['propensity_max'].max():.3f}; {clipping}. Held-out R-squared is {outcome_r2} "
        f"for the outcome and {propensity_r2} for the treatment. See sets and plot_overlap()."
    )
