"""The footnote of a publication table.

It is for the reader of a paper, so it has no hints, no code, and nothing that the table shows.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from .._fit.collection import EffectBlock, FitCollection
from .._fit.fit import Fit
from .._text import format_count, format_list
from .labels import Labels
from .merging import deduplicate_notes, group_paragraph_notes
from .messages.catalog import count_excluded_rows
from .notes import describe_population_change
from .outline import get_series_key


def build_fit_footnote(fit: Fit, labels: Labels) -> str:
    """Return the footnote of the table of one ``fit``."""
    sentences = [
        f"Outcome: {labels.outcome}.",
        _describe_arms(fit, labels),
        *_describe_methods([fit], labels),
    ]
    if fit.is_reweighted or fit.quantity.population_suffix or fit.sample.treatment.has_many_levels:
        sentences.append(describe_population(fit, labels))
    return " ".join([*sentences, *_describe_exclusions(fit, labels)])


def build_effects_footnote(
    collection: FitCollection,
    user_labels: Any,
    is_row_layout: bool,
    lists_sets: bool,
    is_adjusted: bool,
) -> Iterator[str]:
    """Yield the sentences that apply to all rows, and then those that apply to only some.

    With ``lists_sets`` they give each set's terms, and with ``is_adjusted`` Holm's adjustment.
    """
    first_fit = collection.first_fit
    fits = collection.fits.values()
    measures = set(map(get_effect_measure, fits))
    measure = measures.pop() if len(measures) == 1 else "estimate"
    is_only_outcome = len(collection.blocks) == 1
    outcome = f" for {Labels(first_fit, user_labels).short_outcome}" if is_only_outcome else ""
    if is_row_layout:
        yield f"Cells give the {measure} ({first_fit.confidence_level} CI){outcome}."
    else:
        log_suffix = ", of the log for a ratio" * any(fit.scale.is_ratio for fit in fits)
        yield f"Cells give the {measure} (SE{log_suffix}){outcome}."
        yield f"Intervals are at the {first_fit.confidence_level} level."

    # The blocks of each collected result, by outcome. An outcome has a block for each horizon.
    results: dict[str, dict[str, list[EffectBlock]]] = defaultdict(lambda: defaultdict(list))
    for block in collection.blocks:
        if block.representative_fit:
            results[block.section or block.name or ""][get_series_key(block)].append(block)
    sentences_by_result, outcome_specific = {}, []
    for result_name, blocks_by_outcome in results.items():
        sentences_by_outcome = {}
        for blocks in blocks_by_outcome.values():
            labels = Labels(blocks[0].representative_fit or first_fit, user_labels)
            name = labels.event if len(blocks) > 1 else labels.get_block_label(blocks[0])
            name = ", ".join(filter(None, [labels.get_required(blocks[0].section), name]))
            sentences = _describe_outcome(blocks, labels, lists_sets, is_only_outcome)
            sentences_by_outcome[name] = list(sentences)
        common, specific = group_paragraph_notes(sentences_by_outcome)
        sentences_by_result[labels.get_required(result_name)] = common
        outcome_specific += specific
    common, result_specific = group_paragraph_notes(sentences_by_result)
    yield from common
    if is_adjusted:
        yield f"The specification-robust p-values are Holm-adjusted for all {len(fits)} effects."
    yield from result_specific + outcome_specific
    yield from _describe_individual_effects(collection, user_labels)


def _describe_outcome(
    blocks: list[EffectBlock], labels: Labels, lists_sets: bool, is_only_outcome: bool
) -> Iterator[str]:
    """Describe the fits of one outcome, whose ``blocks`` differ only in their horizon."""
    fit = blocks[0].representative_fit
    assert fit is not None
    if blocks[0].name is not None and not is_only_outcome:
        yield f"Outcome: {labels.outcome}."
    if fit.sample.treatment.curve:
        yield _describe_arms(fit, labels)
    elif not fit.sample.has_arms:
        yield f"Effects are per unit of {labels.treatment}."
    elif not blocks[0].levels:  # otherwise each level has a row
        yield "Treated: {1}. Comparison group: {0}.".format(*_get_arm_names(fit, labels))
    elif not (is_only_outcome and (fit.levels or fit.design.treatment in labels)):
        yield f"Treatment: {labels.treatment}."
    if lists_sets:
        yield from describe_adjustment_sets(fit, labels)
    all_fits = [block_fit for block in blocks for block_fit in block.fits]
    yield from _describe_methods([fit, *all_fits], labels)
    if fit.is_reweighted or fit.group:
        yield describe_population(fit, labels)
    yield from _describe_exclusions(fit, labels)


def _describe_individual_effects(collection: FitCollection, user_labels: Any) -> Iterator[str]:
    """Yield each subgroup's exclusions, and each failed effect's reason unless it contains code."""
    labels = Labels(collection.first_fit, user_labels)
    sentences_by_effect = {}
    for block in collection.blocks:
        for entry in block.entries:
            key = entry.key
            name_components = [labels.get_required(block.section)]
            if len(collection.blocks) > 1:
                fit = entry.fit or block.representative_fit or collection.first_fit
                name_components.append(Labels(fit, user_labels).get_block_label(block))
            if block.names_levels:
                name_components.append(labels.get_required(str(key.level)))
            if key.by is not None:
                name_components.append(labels.label_expression(str(key.group)))
            name = ", ".join(filter(None, name_components))
            if entry.fit is None:
                reason = re.split(r"(?<=\.) ", entry.failure.replace(block.key, "the outcome"))[0]
                has_code = re.search(r"\w=|\w\(", reason)
                sentences_by_effect[name] = ["No estimate." + ("" if has_code else f" {reason}")]
            elif key.by is not None:
                sentences_by_effect[name] = list(_describe_exclusions(entry.fit, labels))
    yield from deduplicate_notes(sentences_by_effect, always_names=True)


def get_effect_measure(fit: Fit) -> str:
    """Return a phrase such as "risk ratio among the treated", without any horizon or subgroup."""
    quantity = fit.quantity
    noun = quantity.short_noun
    if noun in ("effect", "coefficient"):
        noun = "risk difference" if quantity.mean_noun == "risk" else "difference in means"
    estimand = quantity.estimand
    return noun if estimand.arm is None else f"{noun} among {estimand.population_label}"


def describe_adjustment_sets(fit: Fit, labels: Labels) -> Iterator[str]:
    """Yield a sentence with each set's terms. A nested set lists what it adds to the previous."""
    for name, terms in labels.format_set_terms(", ", "", abbreviate_base=False).items():
        if (label := labels.get(name)) is None:
            continue
        if terms.startswith("+ "):
            yield f"{label} adds {terms.removeprefix('+ ')}."
        else:
            yield f"{label} adjusts for {terms}." if terms else f"{label} is unadjusted."


def _describe_methods(fits: list[Fit], labels: Labels) -> Iterator[str]:
    """Describe the estimator and the standard errors of ``fits``, and what the interval assumes."""
    first_fit = fits[0]
    yield f"Estimator: {first_fit.method.description or first_fit.effects.model.name}."
    if any(diagnostic.code == "common_slopes" for fit in fits for diagnostic in fit.diagnostics):
        yield "A term that an arm cannot estimate has a common slope."
    yield from _describe_expansion(fits, labels)
    yield from _describe_sampling(fits, labels)
    has_several_sets = len(first_fit.set_names) > 1
    sets = "any one set" if has_several_sets else "the adjustment set"
    if first_fit.design.shown:
        sets = labels.candidate_alternatives
    interval = "specification-robust interval" if has_several_sets else "interval"
    yield f"The {interval} holds if {sets} removes all confounding and its model is correct."
    for name, standalone_fit in first_fit.standalone.items():
        count = format_count(standalone_fit.sample.nobs, "complete case")
        yield f"{labels.get_required(name)} has {count}."
    if causes := dict.fromkeys(cause for fit in fits for cause in fit.design.weighted_for):
        applies_to_all = all(len(fit.design.weighted_for) == len(causes) for fit in fits)
        qualifier = "" if applies_to_all else ", where that matters"
        yield f"Inverse probability weights account for {format_list(causes)}{qualifier}."
    measures = filter(None, (fit.sample.measure for fit in fits))
    if any(measure.censoring and measure.censoring.censored.any() for measure in measures):
        yield "Censoring is assumed independent, given the covariates."
    if "competing" in getattr(first_fit.design.spec.outcome, "arguments", ()):
        yield "Risks are cumulative incidences, which account for competing events."


def _describe_expansion(fits: list[Fit], labels: Labels) -> Iterator[str]:
    """Yield the sentence on basis expansion, which names the sets if all ``fits`` have the same."""
    set_names = [*fits[0].design.shown, *fits[0].set_names]
    expanded_sets = {
        tuple(labels.get_required(name) for name in set_names if fit.design.get_added_columns(name))
        for fit in fits
    }
    selection = "terms and interactions were chosen by double selection."
    if len(expanded_sets) > 1:
        yield f"Where the linear specification was rejected, nonlinear {selection}"
    elif len(expanded_names := expanded_sets.pop()) == len(set_names):
        yield f"Nonlinear {selection}"
    elif expanded_names:
        yield f"In {format_list(expanded_names)}, nonlinear {selection}"


def _get_arm_names(fit: Fit, labels: Labels) -> tuple[str, ...]:
    """Return the names of the control and the treated arm, such as "a = 0" and "a = 1"."""
    treatment = labels.treatment
    if fit.levels is not None or fit.design.treatment in labels:
        return labels.arms
    if fit.design.spec.treatment.is_column:
        return f"{treatment} = 0", f"{treatment} = 1"
    return f"not {treatment}", treatment


def _describe_arms(fit: Fit, labels: Labels) -> str:
    """Name the arms, or a continuous treatment's range, with counts of observations and events."""
    sample = fit.sample

    def format_counts(arm: int) -> str:
        text = format_count(sample.arm_sizes[arm], "observation")
        if sample.measure is not None or sample.has_binary_outcome:
            text += f", {format_count(fit.count_events(arm), 'event')}"
        return text

    if not sample.has_arms:
        value_range = f"{sample.treatment.values.min():.3g} to {sample.treatment.values.max():.3g}"
        basis = "polynomial" if fit.design.spec.treatment.function == "poly" else "spline"
        curve = f", as a {basis}" if sample.treatment.curve else ""
        return f"Treatment: {labels.treatment}{curve}, from {value_range} ({format_counts(0)})."
    control, treated = _get_arm_names(fit, labels)
    return (
        f"Treated: {treated} ({format_counts(fit.arms[1])}). "
        f"Comparison group: {control} ({format_counts(0)})."
    )


def _describe_sampling(fits: list[Fit], labels: Labels) -> Iterator[str]:
    """Describe the sampling weights, the variance estimator and any imputations of ``fits``."""
    first_fit = fits[0]
    options, sampling = first_fit.options, first_fit.sample.sampling
    if options.weights is not None:
        yield f"Observations are weighted by {labels.get_required(options.weights)}."
    features = []
    if options.cluster is not None:
        cluster = labels.get_required(options.cluster)
        features.append(f"clustered by {cluster} ({first_fit.unit_count:,} clusters)")
    if options.strata is not None:
        features.append(f"stratified by {labels.get_required(options.strata)}")
    if sampling.replicates is not None:
        features.append(f"from {len(sampling.replicates.scales)} replicate weights")
    cov_types = {name for fit in fits for name in fit.effects.model.cov_type.split(", ")}
    correction = " or ".join(sorted(cov_types))
    text = f"Standard errors are {format_list(features) or 'robust'}"
    if options.cov_type == "bootstrap":
        text += f", from {options.n_boot:,} bootstrap draws"
    elif not first_fit.method.uses_learners and (sampling.is_simple or "CR" in correction):
        text += f", with the {correction} correction" if "CR" in correction else f" ({correction})"
    yield text + "."
    if sampling.imputations is not None:
        yield f"Results pool {sampling.imputation_count} imputed data sets by Rubin's rules."


def describe_population(fit: Fit, labels: Labels) -> str:
    """Return the sentences that say which population each result of ``fit`` is for."""
    suffix = labels.label_expression(fit.quantity.population_suffix).replace(" among", " of")
    original = "the original population" + suffix.replace("the controls", "the comparison group")
    if fit.sample.treatment.has_many_levels and fit.sample.estimand.arm is None:
        original += f", which includes all levels of {labels.treatment}"
    if not fit.is_reweighted:
        return f"All results are for {original}."
    return (
        f"Each set's estimate and the convex hull are for {original}. The specification-robust "
        "interval is for a reweighted population, in which "
        f"{describe_population_change(fit, labels)} (effective sample size "
        f"{fit.effective_size:,.0f})."
    )


def count_exclusions(fit: Fit, labels: Labels) -> dict[str, int]:
    """Return the number of excluded rows by reason, such as "with missing values"."""
    diagnostics = fit.diagnostics
    if fit.group is not None:  # the design's counts are those of the full sample
        diagnostics = tuple(d for d in diagnostics if d.code == "subgroup_trimmed")
    return {
        labels.label_expression(reason): fit.sample.sampling.count_per_imputation(row_count)
        for reason, row_count in count_excluded_rows(diagnostics).items()
    }


def _describe_exclusions(fit: Fit, labels: Labels) -> Iterator[str]:
    if exclusions := count_exclusions(fit, labels):
        counts = (f"{format_count(n, 'observation')} {reason}" for reason, n in exclusions.items())
        yield f"Excluded: {format_list(counts, conjunction=', and ')}."
