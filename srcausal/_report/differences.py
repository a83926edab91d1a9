"""The tables and the note on which sets differ, and which terms explain the difference."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._diagnostics.differences import compute_pairwise_differences
from .._diagnostics.explanation import (
    compute_contribution_shares,
    decompose_set_pair,
    resolve_set_pair,
    sum_contributions,
)
from .._fit.fit import Fit
from .._text import format_count, quote_name
from ..errors import DataError
from .labels import Labels
from .number_formats import make_effect_formatter

_MAX_UNPOOLED_CONTRIBUTIONS = 6  # a plot of more pools the small ones
_MAX_CONTRIBUTIONS = 10  # that are drawn beside a pooled bar
_MIN_RELATIVE_CONTRIBUTION = 0.05  # of the largest; a smaller contribution is pooled


def build_differences_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `SRResults.differences`."""
    differences = compute_pairwise_differences(fit.effects)
    estimates = differences.estimates
    names = np.array(fit.set_names)
    lower, upper = fit.scale.to_reported_scale(estimates.compute_intervals(fit.options.alpha))
    columns = {
        "first": names[differences.first].tolist(),
        "second": names[differences.second].tolist(),
        "difference": fit.scale.to_reported_scale(estimates.values),
        "se": estimates.se,
        "lower": lower,
        "upper": upper,
        "pvalue": differences.pvalues,
    }
    return pd.DataFrame(columns)


def build_explain_table(fit: Fit, pair: tuple[str, str]) -> pd.DataFrame:
    """Build the table of `SRResults.explain` for a ``pair`` of set names."""
    decomposition = decompose_set_pair(fit, pair)
    columns = {
        "contribution": decomposition.contributions,
        "se": fit.sample.variance.compute_standard_errors(decomposition.influence()),
        "share": compute_contribution_shares(fit, decomposition),
    }
    table = pd.DataFrame(columns, pd.Index(decomposition.labels, name="term"))
    table.attrs.update(first=pair[0], second=pair[1])
    return table


def rank_contributions(fit: Fit, pair: tuple[str, str], labels: Labels) -> pd.DataFrame:
    """Return the ``contribution`` and ``se`` of each of ``labels`` for a plot, the largest first.

    Small contributions and dropped terms are pooled, so the rows still sum to the difference.
    """
    decomposition = decompose_set_pair(fit, pair)
    names = decomposition.labels
    terms = names[: len(names) - decomposition.has_remainder]
    masks = {label: np.isin(names, group) for label, group in labels.group_terms(terms).items()}
    sizes = {label: abs(decomposition.contributions[mask].sum()) for label, mask in masks.items()}
    ranked = sorted(sizes, key=sizes.__getitem__, reverse=True)
    if len(ranked) > _MAX_UNPOOLED_CONTRIBUTIONS:
        threshold = _MIN_RELATIVE_CONTRIBUTION * sizes[ranked[0]]
        largest = [label for label in ranked if sizes[label] >= threshold][:_MAX_CONTRIBUTIONS]
        if len(largest) < len(ranked) - 1:  # pooling a single label would save no row
            ranked = largest
    row_masks = {label: masks[label] for label in ranked}
    is_term = np.isin(names, terms)
    is_pooled = is_term & ~np.any([np.zeros_like(is_term), *row_masks.values()], axis=0)
    if is_pooled.any():
        row_masks[format_count(int(is_pooled.sum()), "other term")] = is_pooled
    if decomposition.has_remainder:
        row_masks[names[-1]] = ~is_term
    sums, se = sum_contributions(fit, decomposition, list(row_masks.values()))
    return pd.DataFrame({"contribution": sums, "se": se}, list(row_masks))


def describe_main_contribution(fit: Fit) -> Iterator[str]:
    """Name the term that contributes most to the difference between the highest and lowest set."""
    highest, lowest = pair = resolve_set_pair(fit, None, None)
    try:
        decomposition = decompose_set_pair(fit, pair)
    except DataError:  # explain() raises it
        return
    contributions, has_remainder = decomposition.contributions, decomposition.has_remainder
    total = contributions.sum()
    formatter = make_effect_formatter(fit, 2)
    index = int(np.argmax(contributions[:-1] if has_remainder else contributions))
    term, contribution = decomposition.labels[index], contributions[index]
    prefix = f"{quote_name(highest)} is higher than {quote_name(lowest)} by {formatter(total)}"
    prefix += " on the log scale" if fit.scale.is_ratio else ""
    amount = formatter(contribution) + (", by a linear approximation" if has_remainder else "")
    if fit.method.is_conditional_odds_ratio and contributions[-1] > total / 2:
        cause = "an odds ratio changes when any predictor of the outcome is added"
        yield f"{prefix}, mostly because {cause} (non-collapsibility); see explain()."
    elif len(decomposition.labels) - has_remainder == 1:
        yield f"{prefix}, and they differ only in {term}."
    elif contribution > total:
        yield f"{prefix}. {term} accounts for more than that ({amount}); see explain()."
    elif contribution > total / 2:
        yield f"{prefix}, and {term} accounts for most of that ({amount}); see explain()."
    else:
        yield f"{prefix}. Several terms contribute, and {term} the most ({amount}); see explain()."
