"""Table 1: the baseline characteristics at each level of the treatment."""

import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from .._design.design import Covariate
from .._diagnostics.balance import (
    WeightedRows,
    compute_mean_and_variance,
    compute_median_split,
    get_arm_rows,
    select_observed,
)
from .._fit.fit import Fit
from .._formula.factors import Factor
from .._text import format_list
from .footnote import count_exclusions
from .labels import Labels
from .number_formats import NumberFormatter, make_fixed_formatter, make_number_formatter
from .table_formats import PaperTable, TableRow
from .writers import INDENT

_REWEIGHTED_KEY = -1  # the reweighted population's column; the other keys are arm indices


def build_baseline_table(
    fit: Fit, user_labels: Any, digits: int | None, analysis_name: str = ""
) -> PaperTable:
    """Build Table 1 from the rows of ``fit``.

    ``analysis_name`` goes in the footnote, where a collection has analyses on different rows.
    """
    labels = Labels(fit, user_labels)
    groups, headings = _build_columns(fit, labels)
    has_two_levels = len(groups) - fit.is_reweighted == 2
    difference_heading = (
        "Standardised difference" if has_two_levels else "Largest standardised difference"
    )
    headings["difference"] = labels.get(difference_heading)
    rows = [
        row
        for covariate in _select_covariates(fit)
        if labels.get(covariate.name) is not None
        for row in _build_covariate_rows(fit, covariate, groups, labels, digits)
    ]
    return PaperTable.from_rows(
        headings, rows, " ".join(_build_footnote(fit, labels, has_two_levels, analysis_name))
    )


def _build_columns(
    fit: Fit, labels: Labels
) -> tuple[dict[int, WeightedRows], dict[Hashable, str | None]]:
    """Return each column's weighted rows and its heading, both by column key.

    A continuous treatment is split at its median.
    """
    sample, treatment = fit.sample, fit.sample.treatment
    if sample.has_arms:
        levels = (level for level in treatment.level_order if level in treatment.levels)
        names = {treatment.levels.index(level): labels.get_level_label(level) for level in levels}
    else:
        cut_point = f"{float(f'{compute_median_split(sample):.4g}'):.10g}"
        names = {0: f"{labels.treatment} ≤ {cut_point}", 1: f"{labels.treatment} > {cut_point}"}
    weights = fit.design.stored.weights
    weights = np.ones(sample.n) if weights is None else weights
    arm_rows = get_arm_rows(sample, sorted(names))
    groups = {arm: (rows, weights[rows]) for arm, (rows, _) in enumerate(arm_rows)}
    headings: dict[Hashable, str | None] = {
        arm: name and f"{name} (n = {sample.sampling.count_per_imputation(len(groups[arm][1])):,})"
        for arm, name in names.items()
    }
    if fit.is_reweighted:
        weights = sample.observation_weights * fit.population.weights
        groups[_REWEIGHTED_KEY] = sample.target.rows, weights[sample.target.rows]
        headings[_REWEIGHTED_KEY] = labels.get("Reweighted population")
    return groups, headings


def _select_covariates(fit: Fit) -> Iterator[Covariate]:
    """Yield the covariates, excluding the terms of ``protect`` and missingness indicators."""
    variables = fit.design.stored.variables
    derived_terms = {Factor.from_missingness([name]).label for name in variables} | {
        *fit.design.protected
    }
    return (c for c in fit.design.covariates if c.name in variables or c.name not in derived_terms)


def _build_covariate_rows(
    fit: Fit,
    covariate: Covariate,
    groups: dict[int, WeightedRows],
    labels: Labels,
    digits: int | None,
) -> Iterator[TableRow]:
    """Yield the rows of ``covariate``: mean (SD) if it is continuous, and otherwise n (%)."""
    name, sampling = labels.get_variable_label(covariate.name), fit.sample.sampling
    values = covariate.get_values(fit.sample)
    format_percentage = make_fixed_formatter(1 if digits is None else digits)
    format_smd = make_fixed_formatter(2 if digits is None else digits)

    def build_row(
        label: str | None, values: Any, format_mean: NumberFormatter | None = None
    ) -> TableRow:
        """Return a row of mean (SD) if ``format_mean`` is given, and otherwise of n (%) of 1s."""
        cells, moments = {}, {}
        for key, group in groups.items():
            observed, weights = select_observed(values, group)
            mean, variance = compute_mean_and_variance(observed, weights)
            n = sampling.average_over_imputations(len(observed))
            variance *= n / (n - 1) if format_mean and n > 1 else 1
            moments[key] = mean, variance
            if np.isnan(mean):
                continue
            if format_mean:
                cells[key] = f"{format_mean(mean)} ({format_mean(variance**0.5)})"
            elif key == _REWEIGHTED_KEY:
                cells[key] = f"{format_percentage(100 * mean)}%"
            else:
                count = round(sampling.average_over_imputations(observed.sum()))
                cells[key] = f"{count:,} ({format_percentage(100 * mean)}%)"
        moments.pop(_REWEIGHTED_KEY, None)
        smd = _compute_standardized_difference(list(moments.values()))
        return TableRow(label, cells | {"difference": format_smd(smd) if np.isfinite(smd) else ""})

    if covariate.levels is not None:
        yield TableRow(name, {})
        for code, level in enumerate(covariate.levels):
            level_label = labels.get("Missing" if level == "(missing)" else level)
            label = labels.get(f"{covariate.name} = {level}", level_label) if level_label else None
            yield build_row(label and INDENT + label, 1.0 * (values == code))
        return
    is_missing = np.isnan(values)
    if ((values == 0) | (values == 1) | is_missing).all():
        key = f"{covariate.name} = 1"
        yield build_row(labels.get(key, key if name == covariate.name else name), values)
    elif digits is None:
        max_magnitude, sd = np.nanmax(np.abs(values)), float(np.nanstd(values))
        yield build_row(name, values, make_number_formatter(max_magnitude, sd, 1))
    else:
        yield build_row(name, values, make_fixed_formatter(digits))
    if is_missing.any():
        label = labels.get("Missing")
        yield build_row(label and INDENT + label, 1.0 * is_missing)


def _compute_standardized_difference(moments: list[tuple[float, float]]) -> float:
    """Return the difference between two means in pooled standard deviations.

    ``moments`` holds each group's mean and variance. With more than two groups, return the largest
    absolute pairwise difference.
    """
    differences = [
        0
        if mean_a == mean_b
        else (mean_b - mean_a) / (np.sqrt((variance_a + variance_b) / 2) or np.nan)
        for (mean_a, variance_a), (mean_b, variance_b) in itertools.combinations(moments, 2)
    ]
    return float(differences[0] if len(moments) == 2 else np.max(np.abs(differences)))


def _build_footnote(
    fit: Fit, labels: Labels, has_two_levels: bool, analysis_name: str
) -> Iterator[str]:
    """Yield the sentences of Table 1's footnote, ending with the counts of excluded rows."""
    sampling = fit.sample.sampling
    if fit.options.weights is None:
        yield "Values are mean (SD) or n (%)."
    else:
        yield "Values are weighted mean (SD) or unweighted n (weighted %)."
        yield f"Observations are weighted by {labels.get_required(fit.options.weights)}."
    if sampling.imputations is not None:
        yield f"Values are averaged over {sampling.imputation_count} imputed data sets."
    if not has_two_levels:
        yield "The standardised difference is the largest between any two levels."
    if fit.is_reweighted:
        yield "The specification-robust interval is for the reweighted population."
    analysed = f"{fit.sample.nobs:,} were analysed{analysis_name and f' for {analysis_name}'}"
    subgroup = f" where {labels.label_expression(fit.group)}" if fit.group else ""
    if exclusions := count_exclusions(fit, labels):
        total = fit.sample.nobs + sum(exclusions.values())
        counts = (f"{count:,} {reason}" for reason, count in exclusions.items())
        excluded = format_list(counts, conjunction=", and ")
        yield f"Of {total:,} observations{subgroup}, {excluded} were excluded, and {analysed}."
    else:
        yield f"Of {fit.sample.nobs:,} observations{subgroup}, all {analysed}."
