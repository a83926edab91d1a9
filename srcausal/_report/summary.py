"""The contents of the summary of one fit or of several. The module `render` lays them out."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from .._fit.collection import EffectBlock, EffectEntry, FitCollection, JointTest
from .._fit.fit import HULL, Fit
from .._text import format_count, format_list, format_percent
from .footnote import describe_adjustment_sets, describe_population
from .labels import Labels
from .merging import build_collection_warnings, deduplicate_notes
from .notes import SummaryNotes, list_effect_notes
from .number_formats import NumberFormatter, format_number, make_effect_formatter
from .outline import COMPARISON_HEADING, ROBUST_INTERVAL, ReportRow, build_fit_rows
from .render import MetadataRow, Summary, SummarySection

_MAX_SETS = 16  # a summary of more lists only the lowest and the highest
_EXTREME_SET_COUNT = 4  # the number of lowest sets, and of highest, that it then lists
_MAX_DESCRIBED_SETS = 8  # a summary of several effects lists the terms of at most this many sets
_BLANK_CELLS = ("",) * 6


def build_fit_summary(fit: Fit, notes: SummaryNotes, detail: bool) -> Summary:
    """Build the summary of ``fit``. Without ``detail``, the minor ``notes`` are only counted."""
    labels = Labels(fit)
    effect = fit.quantity.title
    if not fit.method.standardises:
        effect = labels.effect[0].lower() + labels.effect[1:]
    statistic = "z" if np.isinf(fit.population.original.df).all() else "t"
    estimate_headings = ["ratio", "se of log"] if fit.scale.is_ratio else ["coef", "std err"]
    header = ["", *estimate_headings, statistic, f"P>|{statistic}|", *_format_limit_headings(fit)]
    title = f"Specification-robust {effect}"
    tables = title, _build_metadata(fit), header, _format_sections(fit, labels)
    if detail or not notes.detail_count:
        return Summary(*tables, notes.main + notes.details)
    last_line = f"Use summary(detail=True) to see {format_count(notes.detail_count, 'more note')}."
    return Summary(*tables, notes.main, last_line)


def _format_sections(fit: Fit, labels: Labels) -> list[SummarySection]:
    """Format the rows of `build_fit_rows`, except for those of the reweighted sets."""
    formatter = make_effect_formatter(fit)
    set_labels = labels.label_sets_with_terms()
    quantity = fit.quantity
    if len(fit.set_names) == 1 and quantity.name != "effect" and fit.method.standardises:
        set_labels[fit.set_names[0]] += f" ({quantity.name})"  # no interval row names it
    for name, standalone_fit in fit.standalone.items():
        set_labels[name] += f" (N = {standalone_fit.sample.nobs:,})"
    interval_label = quantity.label if fit.method.standardises else ROBUST_INTERVAL.lower()

    sections: list[SummarySection] = []
    for kind, group in itertools.groupby(build_fit_rows(fit, labels), lambda row: row.kind):
        rows = list(group)
        first_row = rows[0]
        if kind == "heading":
            suffix = " (original population)" if first_row.name == COMPARISON_HEADING else ""
            body: list[list[str]] = []
            sections.append((first_row.name + suffix, body))
        elif kind == "shown":
            body += [_format_row(row, set_labels[row.name], formatter) for row in rows]
        elif kind == "set" and not first_row.is_reweighted:
            body += _format_set_rows(fit, rows, set_labels, formatter)
        elif kind == "interval" and first_row.name == ROBUST_INTERVAL:
            body.append(_format_row(first_row, interval_label, formatter))
        elif kind == "interval":  # the hull before reweighting, which is given without a p-value
            body.append([HULL, "", "", "", "", *_format_row(first_row, HULL, formatter)[-2:]])
    return sections


def _format_set_rows(
    fit: Fit, rows: list[ReportRow], set_labels: dict[str, str], formatter: NumberFormatter
) -> list[list[str]]:
    """Format the sets' ``rows``, or beyond `_MAX_SETS` only the lowest and the highest."""
    if len(rows) <= _MAX_SETS:
        return [_format_row(row, set_labels[row.name], formatter) for row in rows]
    ranked = [rows[k] for k in np.argsort(fit.population.original.values)]
    extremes = ranked[:_EXTREME_SET_COUNT] + ranked[-_EXTREME_SET_COUNT:]
    body = _format_set_rows(fit, extremes, set_labels, formatter)
    ellipsis = f"... {len(rows) - len(extremes):,} sets between these: see tidy()"
    body.insert(_EXTREME_SET_COUNT, [ellipsis, *_BLANK_CELLS])
    return body


def _format_row(row: ReportRow, label: str, formatter: NumberFormatter) -> list[str]:
    """Return ``label``, and the estimate, error, statistic, p-value and limits of ``row``."""
    assert row.fit is not None
    assert row.estimates is not None
    estimate, se, statistic, pvalue, lower, upper = row.fit.build_estimate_row(row.estimates)
    cells = ["", "", ""]  # a hull has no estimate
    if len(row.estimates.values) == 1:
        spec = ".3f" if abs(statistic) < 1000 else ".1e"
        cells = [formatter(estimate), formatter(se), format_number(statistic, spec)]
    return [label, *cells, f"{pvalue:.3f}", formatter(lower), formatter(upper)]


def build_effects_summary(collection: FitCollection) -> Summary:
    """Build the summary of ``collection``: each effect under its mapping key, and each test."""
    header = ["", "N", "lowest", "highest", "P>|t|", *_format_limit_headings(collection.first_fit)]
    sections = [
        (heading, [_format_effect_row(entry) for block in blocks for entry in block.entries])
        for heading, blocks in itertools.groupby(collection.blocks, _format_block_heading)
    ]
    test_rows = [
        _format_test_row(collection, block, test)
        for block in collection.blocks
        for test in block.tests
    ]
    if test_rows:
        sections.append(("Tests", test_rows))
    notes = [*map(str, build_collection_warnings(collection)), *_build_effects_notes(collection)]
    metadata = _build_shared_metadata(collection)
    return Summary("Specification-robust effects", metadata, header, sections, notes)


def _format_limit_headings(fit: Fit) -> list[str]:
    return [f"[{fit.options.alpha / 2:.6g}", f"{1 - fit.options.alpha / 2:.6g}]"]


def _format_block_heading(block: EffectBlock) -> str:
    if block.representative_fit is None:
        return block.key
    labels = Labels(block.representative_fit)
    return labels.effect_on_outcome + labels.format_contrast_and_target(block)


def _format_effect_row(entry: EffectEntry) -> list[str]:
    """Return the label of ``entry``, its N, range of estimates, p-value and confidence limits."""
    if (fit := entry.fit) is None:
        return [f"{entry.label}: no estimate", *_BLANK_CELLS]
    formatter = make_effect_formatter(fit)
    values = fit.scale.to_reported_scale(fit.population.reported.values)
    row = fit.build_estimate_row(fit.population.reported)
    return [
        entry.label + " (reweighted population)" * fit.is_reweighted,
        str(fit.sample.nobs),
        *map(formatter, (values.min(), values.max())),
        f"{row.pvalue:.3f}",
        *map(formatter, (row.lower, row.upper)),
    ]


def _format_test_row(collection: FitCollection, block: EffectBlock, test: JointTest) -> list[str]:
    """Return the label of ``test``, its p-value and any confidence limits."""
    key = test.key
    level = key.level if block.names_levels else None
    group = key.by if key.group is None else key.by and key.group
    outcome = block.key if len(collection.blocks) > 1 else None
    subject = ", ".join(filter(None, [block.section, outcome, level, group]))
    label = f"{test.test}: {subject}" if subject else test.test
    if np.isnan(test.pvalue):
        return [f"{label} (needs an effect that failed)", *_BLANK_CELLS]
    formatter = make_effect_formatter(block.fits[0])
    limits = ["" if np.isnan(limit) else formatter(limit) for limit in test.confidence_limits]
    return [label, "", "", "", f"{test.pvalue:.3f}", *limits]


def describe_covariance_type(fit: Fit) -> str:
    """Return a short name of the variance estimator, such as "HC2" or "cluster (CR2)"."""
    sampling = fit.sample.sampling
    cov_type = "bootstrap" if fit.options.cov_type == "bootstrap" else fit.effects.model.cov_type
    if sampling.is_simple:
        return cov_type
    design = "cluster" if fit.options.strata is None else "stratified"
    if sampling.replicates is not None:
        design = f"{len(sampling.replicates.scales)} replicates"
    if fit.options.cov_type == "bootstrap":
        return f"{design} bootstrap"
    return f"{design} ({cov_type})" if "CR" in cov_type else design


def _build_metadata(fit: Fit) -> list[MetadataRow]:
    """Return the rows above the estimates, which describe the data and the options of ``fit``."""
    design, sample, options = fit.design, fit.sample, fit.options
    sampling = sample.sampling
    arms = fit.arms[::-1] if sample.has_arms else [0]
    if sample.has_arms:
        arm_entry = "Treated / control:", " / ".join(str(sample.arm_sizes[arm]) for arm in arms)
    else:
        values = sample.treatment.values
        arm_entry = "Range of treatment:", f"{values.min():.4g} to {values.max():.4g}"
    rows = [
        ("Outcome:", design.outcome, "No. observations:", str(sample.nobs)),
        ("Treatment:", design.treatment, *arm_entry),
        ("Method:", fit.effects.model.name, "Covariance type:", describe_covariance_type(fit)),
    ]
    if sample.measure is not None:
        heading = "Events, treated / control:" if sample.has_arms else "No. events:"
        events = " / ".join(str(fit.count_events(arm)) for arm in arms)
        rows.append((*sample.measure.header_entry, heading, events))
    if options.cluster is not None:
        rows.append(("Clustered by:", options.cluster, "No. clusters:", str(fit.unit_count)))
    if options.strata is not None and sampling.strata is not None:
        stratum_count = sampling.count_per_imputation(len(sampling.strata.sizes))
        counts = f"{stratum_count} / {sample.variance.df}"
        rows.append(("Stratified by:", options.strata, "No. strata / df:", counts))
    if options.weights is not None:
        kish_size = f"{sampling.kish_size:.0f}"
        rows.append(("Sampling weights:", options.weights, "Effective size as sampled:", kish_size))
    if sampling.imputations is not None:
        count = str(sampling.imputation_count)
        fraction = f"up to {format_percent(fit.missing_information)}"
        rows.append(("Imputed data sets:", count, "Missing information:", fraction))
    if np.isfinite(df := fit.population.reported.df.min()):
        set_count = str(len(fit.set_names))
        rows.append(("No. adjustment sets:", set_count, "Degrees of freedom:", _format_df(df)))
    return rows + _build_reweighting_metadata(fit) if fit.is_reweighted else rows


def _build_reweighting_metadata(fit: Fit) -> list[MetadataRow]:
    sample = fit.sample
    target_noun = sample.estimand.population_label.split()[-1]
    size_name = "sample size" if sample.estimand.arm is None else f"no. {target_noun}"
    size = f"{fit.effective_size:.0f}"
    if fit.ess <= 1:  # it exceeds 1 if reweighting equalises sampling weights; a note says so
        size += f" ({format_percent(fit.ess)})"
    terms = " + ".join(fit.design.reweighted_on)
    max_weight = fit.population.weights[sample.target.rows].max()
    return [
        ("Alignment:", fit.population.alignment, f"Effective {size_name}:", size),
        ("Reweighted on:", terms, "Largest reweighting factor:", f"{max_weight:.1f}"),
    ]


def _format_df(df: float) -> str:
    return f"{df:.0f}" if df >= 100 or df == round(df) else f"{df:.1f}"


def _build_shared_metadata(collection: FitCollection) -> list[MetadataRow]:
    """Return the rows above the estimates, with the distinct values among the fits."""
    fits = list(collection.fits.values())
    full_sample_fits = [fit for fit in fits if fit.group is None] or fits
    imputed_fits = [fit for fit in fits if fit.options.imputations]
    values_by_name: dict[str, Iterable[object]] = {
        "Treatment:": (fit.design.treatment for fit in fits),
        "No. effects:": [len(fits)],
        "Method:": (fit.effects.model.name for fit in fits),
        "Covariance type:": map(describe_covariance_type, full_sample_fits),
        "No. adjustment sets:": (len(fit.set_names) for fit in fits),
        "Clustered by:": (fit.options.cluster for fit in fits),
        "Stratified by:": (fit.options.strata for fit in fits),
        "Sampling weights:": (fit.options.weights for fit in fits),
        "Imputed data sets:": (fit.sample.sampling.imputation_count for fit in imputed_fits),
    }
    entries = []
    for name, values in values_by_name.items():
        if distinct := dict.fromkeys(value for value in values if value is not None):
            entries.append((name, format_list(distinct, max_items=3)))
    pairs = itertools.zip_longest(entries[::2], entries[1::2], fillvalue=("", ""))
    return [(*left_entry, *right_entry) for left_entry, right_entry in pairs]


def _build_effects_notes(collection: FitCollection) -> Iterator[str]:
    """Yield the notes that follow the warnings, merging those that several effects have."""
    fits = collection.fits
    yield (
        "Each row gives the lowest and the highest of the sets' estimates, and the "
        "specification-robust interval with its p-value. The interval holds if at least one set is "
        "valid (removes all confounding)."
    )
    set_notes, population_notes = {}, {}
    for entry in collection.entries:
        if entry.fit and entry.key.by is None:
            labels = Labels(entry.fit)
            if len(entry.fit.set_names) <= _MAX_DESCRIBED_SETS:
                set_notes[entry.label] = [" ".join(describe_adjustment_sets(entry.fit, labels))]
            population_notes[entry.label] = [describe_population(entry.fit, labels)]
    yield from deduplicate_notes(set_notes)
    yield from deduplicate_notes(population_notes)
    if test_notes := dict.fromkeys(_describe_tests(collection)):
        yield " ".join(test_notes)
    yield from deduplicate_notes({label: list_effect_notes(fit) for label, fit in fits.items()})
    disagreement = "The sets disagree (p < 0.05). See that effect's explain()."
    disagreement_notes = {
        label: [] if fit.analysis.has_agreement else [disagreement] for label, fit in fits.items()
    }
    yield from deduplicate_notes(disagreement_notes, always_names=len(fits) > 1)


def _describe_tests(collection: FitCollection) -> Iterator[str]:
    """Yield the definition and the assumptions of each kind of joint test, once for each block."""
    for block in collection.blocks:
        if (fit := block.representative_fit) is None:
            continue
        treatment, kinds = fit.sample.treatment, {test.test for test in block.tests}
        curve = treatment.curve
        operator = "divided by" if fit.scale.is_ratio else "minus"
        level_noun = "doses" if curve else "levels"
        definitions = {
            "any level": f"The test of any level compares all the {level_noun}.",
            "trend": "The trend is the slope of the effects on the levels' ranks, in the order "
            f"{' < '.join(treatment.trend_levels)}. It weights each level by its size.",
            "nonlinear": "The null hypothesis of the nonlinearity test is an effect that is linear "
            f"in {curve and curve.argument}.",
            "any group": "The test of any group compares the effects in a variable's subgroups.",
            "difference": f"A difference is a subgroup's effect {operator} that of the variable's "
            "first subgroup.",
        }
        yield from (text for kind, text in definitions.items() if kind in kinds)
        if kinds and len(fit.set_names) > 1:
            yield "A test's p-value holds if at least one of the sets is valid."
        if any(block_fit.group for block_fit in block.fits):
            yield "A subgroup's effect is for the population of that subgroup."
        if kinds and fit.options.cov_type == "bootstrap":
            yield (
                "Tests, subgroups, risks and curves use sandwich standard errors, not the "
                "bootstrap."
            )
