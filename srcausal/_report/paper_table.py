"""Formats the rows of `outline` as a publication table."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
lazy from statsmodels.stats.multitest import multipletests

from .._diagnostics.curves import estimate_arm_mean
from .._fit.collection import FitCollection
from .._fit.fit import Fit
from .._options import match_choice
from .footnote import build_effects_footnote, build_fit_footnote, get_effect_measure
from .labels import Labels
from .number_formats import (
    NumberFormatter,
    format_pvalue,
    make_effect_formatter,
    make_fixed_formatter,
    make_journal_formatter,
    make_mean_formatter,
    make_number_formatter,
    make_risk_formatter,
)
from .outline import ROBUST_INTERVAL, ReportRow, build_block_rows, build_fit_rows
from .table_formats import PaperTable, TableRow
from .writers import INDENT

#: Text by column key. A set's key is its name in a tuple, so that it cannot collide with another.
type Cells = dict[Hashable, str]


def build_fit_table(fit: Fit, layout: str, user_labels: Any, digits: int | None) -> PaperTable:
    """Build the table of `SRResults.table`."""
    is_row_layout = match_choice("layout", layout, ["columns", "rows"]) == "rows"
    build_layout = _build_row_layout if is_row_layout else _build_column_layout
    return build_layout(fit, Labels(fit, user_labels), digits)


def _build_row_layout(fit: Fit, labels: Labels, digits: int | None) -> PaperTable:
    """Build a medical journal's table of ``fit``, with a row for each set."""
    formatter = make_journal_formatter(fit, digits)
    arms = [1, 0] if fit.method.standardises else []
    headings: Cells = {"terms": "Adjusted for"}
    headings |= {arm: f"{fit.quantity.mean_noun.capitalize()}, {labels.arms[arm]}" for arm in arms}
    headings["result"] = f"{labels.heading} ({fit.confidence_level} CI)"
    set_terms = labels.format_set_terms(", ", "no covariates", abbreviate_base=False)
    format_mean = _make_arm_formatter(fit, digits) if arms else str
    rows = []
    for row in _select_set_rows(fit, labels):
        assert row.fit is not None
        means = row.fit.arm_means[:, row.fit.get_set_index(row.name)]
        cells: Cells = {"terms": set_terms[row.name], "result": row.format_result(formatter)}
        rows.append(TableRow(row.label, cells | {arm: format_mean(means[arm]) for arm in arms}))
    span = ["terms", *arms] if labels.get("Adjusted for") is not None else []
    for row in build_fit_rows(fit, labels):
        if row.kind == "interval":
            label = labels.get(_name_with_population(row)) if fit.is_reweighted else row.label
            cells = {"terms": labels.candidate_alternatives, "result": row.format_result(formatter)}
            rows.append(TableRow(label, cells, is_footer=True, span=span))
    footnote = build_fit_footnote(fit, labels)
    return PaperTable.from_rows(_label_headings(headings, labels), rows, footnote, ["terms"])


def _build_column_layout(fit: Fit, labels: Labels, digits: int | None) -> PaperTable:
    """Build an economics journal's table of ``fit``, with a column for each set."""
    formatter = _make_coefficient_formatter(fit, digits)
    headings: Cells = {(row.name,): row.name for row in _select_set_rows(fit, labels)}
    estimates, errors = _format_estimates_and_errors(fit, formatter)
    counts = {key: f"{fit.locate_set(name)[0].sample.nobs:,}" for key, name in headings.items()}
    rows = [
        TableRow(_get_estimate_label(fit, labels), estimates),
        TableRow(labels.get("Standard error" + " of its log" * fit.scale.is_ratio), errors),
        *_build_term_rows(fit, labels),
        TableRow(labels.get("N"), counts),
    ]
    if fit.options.cluster is not None:
        cluster_counts = dict.fromkeys(headings, f"{fit.unit_count:,}")
        rows.append(TableRow(labels.get("Clusters"), cluster_counts))
    rows += _build_candidate_row(fit, labels)
    intervals = {
        _name_with_population(row): row.estimates
        for row in build_fit_rows(fit, labels)
        if row.kind == "interval" and row.estimates is not None
    } or {"Interval, original population": fit.population.reported}  # a single set
    footer = {"Confidence level": f"{1 - fit.options.alpha:.6g}"} | {
        name: _format_limits(fit.compute_confidence_limits(interval), formatter)
        for name, interval in intervals.items()
    }
    span = [(name,) for name in fit.set_names if labels.get(name) is not None]
    for name, text in footer.items():
        cells = dict.fromkeys(span[:1], text)
        rows.append(TableRow(labels.get(name), cells, is_footer=True, span=span))
    footnote = build_fit_footnote(fit, labels)
    return PaperTable.from_rows(_label_headings(headings, labels), rows, footnote)


def build_effects_table(
    collection: FitCollection, layout: str, user_labels: Any, digits: int | None, adjust: str | None
) -> PaperTable:
    """Build the table of `SREffects.table`: a row for each effect and a column for each set."""
    is_row_layout = match_choice("layout", layout, ["rows", "columns"]) == "rows"
    adjusted_pvalues = {}
    if adjust is not None:
        adjusted_pvalues = _adjust_pvalues(collection, match_choice("adjust", adjust, ["holm"]))
    first_fit = collection.first_fit
    labels = Labels(first_fit, user_labels)
    fits = list(collection.fits.values())
    shown_names = [name for fit in fits for name in fit.design.shown]
    candidate_names = [name for fit in fits for name in fit.set_names]
    set_names = list(dict.fromkeys(shown_names + candidate_names))
    outline = list(build_block_rows(collection, user_labels))
    make_formatter = make_journal_formatter if is_row_layout else _make_coefficient_formatter
    absolute_heading, rate_denominator = _choose_absolute_scale(fits, user_labels)

    rows = []
    absolute_headings: Cells = {}  # of the columns of person-time, risks and rates
    for block, block_rows in outline:
        formatter = make_formatter(block.representative_fit or first_fit, digits)
        for row in block_rows:
            cells, errors = _format_cells(row, formatter, is_row_layout, set_names, first_fit)
            absolute_cells = _format_absolute_cells(
                row, user_labels, absolute_heading, rate_denominator, digits
            )
            cells |= absolute_cells
            absolute_headings |= {heading: str(heading) for heading in absolute_cells}
            if row.kind == "effect" and adjusted_pvalues:
                cells["p (Holm)"] = format_pvalue(adjusted_pvalues[row.name])
            rows.append(TableRow(f"{INDENT * row.depth}{row.label}", cells))
            if errors:
                rows.append(TableRow("", errors))
    has_term_rows = not is_row_layout and _has_common_sets(collection)
    if has_term_rows:
        footer = [*_build_term_rows(first_fit, labels), *_build_candidate_row(first_fit, labels)]
        rows += [row._replace(is_footer=True) for row in footer]

    headings: Cells = {}
    if len(set(map(get_effect_measure, fits))) > 1:
        headings["Quantity"] = "Quantity"
    if is_row_layout and any(row.arms for _, block_rows in outline for row in block_rows):
        headings["count"] = "N (events)" if any(map(_has_events, fits)) else "N"
    headings |= absolute_headings | {(name,): name for name in set_names}
    is_included = {
        ROBUST_INTERVAL: any(len(fit.set_names) > 1 for fit in fits),
        "Population of the interval": any(fit.is_reweighted for fit in fits),
        "p (Holm)": bool(adjusted_pvalues),
        "N": not is_row_layout,
    }
    headings |= {heading: heading for heading in is_included if is_included[heading]}

    sentences = list(
        build_effects_footnote(
            collection, user_labels, is_row_layout, not has_term_rows, bool(adjusted_pvalues)
        )
    )
    if any("–" in row.cells.get(key, "") for row in rows for key in absolute_headings):
        sentences.insert(1, "Ranges span the adjustment sets.")
    footnote = " ".join(sentences)
    table = PaperTable.from_rows(_label_headings(headings, labels), rows, footnote, ["Quantity"])
    if len(outline) == 1 and outline[0][0].levels and first_fit.sample.treatment.has_named_levels:
        table.index.name = labels.treatment
    return table


def _has_common_sets(collection: FitCollection) -> bool:
    """Return whether all blocks of ``collection`` have the same candidate and shown sets."""
    fits = (block.representative_fit for block in collection.blocks)
    sets = [(fit.design.sets, fit.design.shown) for fit in fits if fit is not None]
    return all(block_sets == sets[0] for block_sets in sets)


def _format_cells(
    row: ReportRow,
    formatter: NumberFormatter,
    is_row_layout: bool,
    set_names: list[str],
    first_fit: Fit,
) -> tuple[Cells, Cells]:
    """Return the cells of ``row``, and those of any row of standard errors beneath it."""
    fit = row.fit
    if row.test is not None:
        cells: Cells = {(name,): format_pvalue(p) for name, p in row.test.pvalues.items()}
        return cells | {ROBUST_INTERVAL: row.format_result(formatter)}, {}
    if fit is None:
        return {(first_fit.set_names[0],): row.format_result(formatter)}, {}
    cells = {"count": _format_count_cell(row, fit)}
    if row.kind == "reference":
        cells |= {(name,): f"{fit.scale.to_reported_scale(0):g}" for name in set_names}
        return cells | {(set_names[0],): row.format_result(formatter)}, {}
    limits = fit.compute_confidence_limits(fit.population.reported)
    cells |= {
        "Quantity": get_effect_measure(fit),
        "Population of the interval": fit.population_name,
        "N": f"{fit.sample.nobs:,}",
    }
    if is_row_layout:
        for set_row in _select_set_rows(fit, Labels(fit)):
            cells[set_row.name,] = set_row.format_result(formatter)
        return cells | {ROBUST_INTERVAL: " to ".join(map(formatter, limits))}, {}
    estimates, errors = _format_estimates_and_errors(fit, formatter)
    return cells | estimates | {ROBUST_INTERVAL: _format_limits(limits, formatter)}, errors


def _label_headings(headings: Cells, labels: Labels) -> dict[Hashable, str | None]:
    return {key: labels.get_heading(heading) for key, heading in headings.items()}


def _select_set_rows(fit: Fit, labels: Labels) -> list[ReportRow]:
    """Return each set's row in the original population. The shown sets come first."""
    rows = build_fit_rows(fit, labels)
    return [row for row in rows if row.kind in ("shown", "set") and not row.is_reweighted]


def _name_with_population(row: ReportRow) -> str:
    return f"{row.name}, {'reweighted' if row.is_reweighted else 'original'} population"


def _make_coefficient_formatter(fit: Fit, digits: int | None) -> NumberFormatter:
    return make_effect_formatter(fit) if digits is None else make_fixed_formatter(digits)


def _format_limits(limits: tuple[float, float], formatter: NumberFormatter) -> str:
    return "[{}, {}]".format(*map(formatter, limits))


def _format_estimates_and_errors(fit: Fit, formatter: NumberFormatter) -> tuple[Cells, Cells]:
    """Return the cells of each set's estimate, and those of its parenthesised standard error."""
    estimate_rows = {
        row.name: fit.build_estimate_row(row.estimates)
        for row in _select_set_rows(fit, Labels(fit))
        if row.estimates
    }
    return (
        {(name,): formatter(row.estimate) for name, row in estimate_rows.items()},
        {(name,): f"({formatter(row.se)})" for name, row in estimate_rows.items()},
    )


def _build_term_rows(fit: Fit, labels: Labels) -> Iterator[TableRow]:
    """Yield the Yes/No rows that give the terms of each set.

    A labelled term or a fixed effect has a separate row. Other terms share a row if they are in
    the same sets.
    """
    sets = fit.design.shown | fit.design.sets
    all_terms = (term for set_terms in sets.values() for term in set_terms)
    labels_by_row = defaultdict(list)
    for label, terms in labels.group_terms(all_terms).items():
        cells = tuple(((name,), labels.format_inclusion(sets[name], terms)) for name in sets)
        has_separate_row = labels.is_labelled(terms[0]) or label.startswith("fe(")
        labels_by_row[cells, label if has_separate_row else None].append(label)
    for (cells, separate_label), term_labels in labels_by_row.items():
        yield TableRow(separate_label or labels.get(", ".join(term_labels)), dict(cells))


def _build_candidate_row(fit: Fit, labels: Labels) -> list[TableRow]:
    """Return the Yes/No row that marks the candidate sets, or no row if all sets are candidates."""
    if not fit.design.shown:
        return []
    cells = {(name,): "No" for name in fit.design.shown}
    cells |= {(name,): "Yes" for name in fit.set_names}
    return [TableRow(labels.get_heading("Candidate set"), cells)]


def _has_events(fit: Fit) -> bool:
    return fit.sample.measure is not None or fit.sample.has_binary_outcome


def _format_count_cell(row: ReportRow, fit: Fit) -> str:
    events = f" ({sum(map(fit.count_events, row.arms)):,})" if row.arms and _has_events(fit) else ""
    return row.formatted_count + events


def _choose_absolute_scale(fits: list[Fit], user_labels: Any) -> tuple[str, int]:
    """Return the heading of the absolute risks and rates, and the rates' person-time denominator.

    The denominator is the smallest round one at which every crude rate is at least 1.
    """
    fits = [fit for fit in fits if _has_absolute_measure(fit)]
    rate_fits = [fit for fit in fits if fit.quantity.mean_noun == "rate"]
    min_rate = min(
        (fit.sample.sampling_weights @ fit.sample.outcome for fit in rate_fits), default=1
    )
    denominator = next((d for d in (1, 10**3, 10**5, 10**6) if d * min_rate >= 1), 10**9)
    measures = ["risk"] if len(rate_fits) < len(fits) else []
    if rate_fits:
        unit, *other_units = {Labels(fit, user_labels).person_time for fit in rate_fits}
        unit = "units of time" if other_units or unit == "person-time" else unit
        measures.append(f"rate per {denominator:,} {unit}" if denominator > 1 else "rate")
    return ", or ".join(measures).capitalize(), denominator


def _has_absolute_measure(fit: Fit) -> bool:
    """Return whether the table gives the standardised risks or rates of ``fit``.

    A reweighted fit has none, because they would be for another population than its interval.
    """
    is_supported = fit.method.standardises and not fit.is_reweighted
    return is_supported and fit.quantity.mean_noun in ("risk", "rate")


def _format_absolute_cells(
    row: ReportRow, user_labels: Any, heading: str, rate_denominator: int, digits: int | None
) -> Cells:
    """Return the person-time of ``row`` and its arms' risks or rates, keyed by column heading."""
    if (fit := row.fit) is None or not row.arms:
        return {}
    sample, labels = fit.sample, Labels(fit, user_labels)
    cells: Cells = {}
    unit, multiplier = "%", 100
    if (person_time := sample.person_time) is not None:
        stacked_time = sum(person_time[sample.arms[arm]].sum() for arm in row.arms)
        time = sample.sampling.average_over_imputations(stacked_time)
        cells[labels.person_time.capitalize()] = f"{time:,.0f}" if time >= 100 else f"{time:.3g}"
        unit, multiplier = "", rate_denominator
    if not _has_absolute_measure(fit):
        return cells
    suffixes = {row.arms[0]: ""}
    if len(row.arms) > 1:
        suffixes = {arm: f", {name}" for arm, name in zip(fit.arms, labels.arms, strict=True)}
    for arm, suffix in reversed(suffixes.items()):
        band = estimate_arm_mean(fit.effects, arm, fit.options.alpha)
        means, lower, upper = (multiplier * field for field in band)
        if digits is None:
            formatter = make_number_formatter(upper, upper, 1)
        else:
            formatter = make_fixed_formatter(digits)
        mean_range = "–".join(dict.fromkeys([formatter(means.min()), formatter(means.max())]))
        text = f"{mean_range}{unit} ({formatter(lower)}, {formatter(upper)})"
        cells[f"{heading}{suffix} ({fit.confidence_level} CI)"] = text
    return cells


def _adjust_pvalues(collection: FitCollection, method: str) -> dict[str, float]:
    """Return each effect's p-value by its label, adjusted for multiplicity by ``method``."""
    pvalues = [
        fit.build_estimate_row(fit.population.reported).pvalue for fit in collection.fits.values()
    ]
    return dict(zip(collection.fits, multipletests(pvalues, method=method)[1], strict=True))


def _get_estimate_label(fit: Fit, labels: Labels) -> str | None:
    """Return the label of the row of estimates, such as "Effect of a among the treated"."""
    quantity = fit.quantity
    design = fit.design
    # A labelled outcome states its horizon in the footnote, so the row omits it.
    noun = quantity.short_noun if design.outcome in labels else quantity.noun
    treatment = design.treatment
    if any(name in labels for name in (treatment, *design.spec.treatment.variables)):
        treatment = labels.treatment
    key = f"{quantity.noun.capitalize()} of {design.treatment}{quantity.population_suffix}"
    if not fit.method.standardises and noun != "coefficient":
        return labels.get(key, labels.effect)
    if fit.sample.treatment.has_many_levels:
        treatment = "{1} vs {0}".format(*labels.arms)
    return labels.get(key, f"{noun.capitalize()} of {treatment}{quantity.population_suffix}")


def _make_arm_formatter(fit: Fit, digits: int | None) -> NumberFormatter:
    """Return a formatter for the standardised means. Risks are percentages, whatever ``digits``."""
    if fit.quantity.mean_noun == "risk":
        return make_risk_formatter(3 if np.abs(fit.arm_means).max() < 0.01 else 1)
    if digits is None:
        return make_mean_formatter(fit, se_multiple=10)
    return make_fixed_formatter(digits)
