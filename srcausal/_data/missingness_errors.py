"""The errors for missing values that inverse probability weights cannot correct."""

from collections.abc import Iterator

import numpy as np

from .._formula.factors import Factor, collect_variables, list_factors
from .._formula.follow_up import FollowUpCall, format_horizon, is_number
from .._formula.specification import Specification
from .._numerics.arrays import Array
from .._sample.attrition import MIN_PROBABILITY
from .._text import format_list, format_percent
from ..errors import DataError
from .columns import Column, quote_level
from .evaluation import Evaluator
from .rows import RowSelection, suggest_fillna

_MAX_DESCRIBED_VALUES = 5  # a numeric column with more is described by a threshold
_MIN_JACCARD_INDEX = 0.25  # of a named group and the rows that violate positivity
_CRITICAL_Z = 3.29  # the 0.1% level
_MIN_SHIFT = 0.5  # standard errors of the share of rows with an event


def make_positivity_error(
    factor: Factor,
    share: float,
    indices: Array,
    violation_mask: Array,
    rows: RowSelection,
    spec: Specification,
) -> DataError:
    """Return the error for ``factor``, which ``violation_mask`` of the rows ``indices`` lack.

    It names the group, defined by one complete variable, that best matches those rows.
    """
    masks = {
        name: mask for name, mask in rows.missing_masks.items() if name in factor.required_variables
    }
    missing_mask = np.any(list(masks.values()), axis=0)[indices]
    best_index, group = _MIN_JACCARD_INDEX, ""
    for name in collect_variables([[spec.treatment, *list_factors(spec.candidate_terms)]]):
        if (column := rows.full_columns[name][indices]).missing_mask is not None:
            continue
        for condition, mask in _iter_groups(column, violation_mask):
            if (
                index := (mask & violation_mask).sum() / (mask | violation_mask).sum()
            ) > best_index:
                rate = format_percent(missing_mask[mask].mean())
                best_index = index
                group = f"It is missing in {rate} of the rows with {name} {condition}. "
    hint = suggest_fillna(spec.factors, rows.full_columns, masks)
    return DataError(
        f"Positivity violation: {format_list(masks, conjunction=' or ')} is nearly always missing "
        f"in part of the population. {group}For {format_percent(share)} of the target, the "
        f"probability of a complete case is below {MIN_PROBABILITY:g}. "
        f"{f'{hint} ' if hint else ''}Restrict the data to the rows that could have a value, or "
        "impute the missing values, or pass missing='drop' for a complete-case analysis."
    )


def _iter_groups(column: Column, violation_mask: Array) -> Iterator[tuple[str, Array]]:
    """Yield conditions on ``column`` that may describe ``violation_mask``, with their rows."""
    levels = column.with_sorted_levels()
    counts = np.bincount(levels.values, violation_mask)
    codes = np.flatnonzero(counts > levels.count_by_level() / 2)
    if not 0 < len(codes) <= _MAX_DESCRIBED_VALUES:
        codes = counts.argmax(keepdims=True)
    labels = format_list(map(quote_level, levels.labels[codes]), conjunction=" or ")
    yield f"= {labels}", np.isin(levels.values, codes)
    if not column.is_coded:
        values = column.to_floats()
        low, high = np.quantile(values[violation_mask], [0.05, 0.95], method="nearest")
        yield f">= {low:.4g}", values >= low
        yield f"<= {high:.4g}", values <= high


def reject_informative_missing_time(
    call: FollowUpCall,
    evaluator: Evaluator,
    has_time: Array,
    probabilities: Array | None,
    counts: Array,
) -> None:
    """Raise `DataError` if an event of ``call`` predicts ``has_time``, given the covariates.

    ``probabilities`` are those of ``has_time``, or None if they are constant. The test compares the
    share of events in all rows with its weighted estimate from the rows that have a time.
    """
    time = call.arguments["time"]
    p = np.average(has_time, weights=counts) if probabilities is None else probabilities
    for factor in (factor for factor in call.components if factor != time):
        column = evaluator.evaluate_column(factor)
        event_mask = column.to_floats() > 0
        deviations = event_mask - np.average(event_mask, weights=counts)
        shift = counts * has_time / p @ deviations
        null_variance = counts * (1 - p) / np.maximum(p, MIN_PROBABILITY) @ deviations**2
        variance = max(_CRITICAL_Z**2 * null_variance, _MIN_SHIFT**2 * counts @ deviations**2)
        if shift**2 <= variance + 1e-9:
            continue
        with_event, without_event = (
            format_percent(1 - has_time[mask].mean()) for mask in (event_mask, ~event_mask)
        )
        hint = "Give every row the time at which its follow-up ended."
        if call.function != "rate" and has_time[event_mask].all():
            at = format_horizon(call.at) if is_number(call.at) else repr(format_horizon(call.at))
            term = call.format_call({"time": f"{time.code}.fillna({at})"})
            hint += f" If all those without one were followed to the horizon, write {term}."
        raise DataError(
            f"In {call.label}, the event predicts a missing time: {time.label} is missing in "
            f"{with_event} of the rows with {factor.label}, and in {without_event} of the others. "
            f"Excluding them would bias the estimate. {hint} To exclude them anyway, pass "
            "missing='drop'."
        )
