"""Builds the outcome column of ``risk()``, ``rmst()`` and ``rate()``, and validates their
arguments.
"""

import datetime
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._diagnostic import Diagnostic, make_detail, make_note
from .._formula.factors import Factor, collect_variables, list_source_columns
from .._formula.follow_up import FollowUpCall, is_number
from .._inference.sampling import SamplingDesign
from .._numerics.arrays import Array
from .._numerics.cache import get_cached
from .._sample.measure import AGGREGATE_DATA_HINT, Measure
from .._sample.pseudo_observations import Censoring
from .._sample.sample import Sample
from .._sample.size_checks import check_rows_at_horizon
from .._sample.treatment import Treatment
from .._text import format_count, format_list, format_percent
from ..errors import DataError
from .codes import reject_nonzero_binary_coding
from .columns import Column, cross_columns, format_level, quote_level
from .evaluation import Evaluator
from .screening import make_non_numeric_error, require_finite

_DURATION_TYPES = (datetime.timedelta, np.timedelta64)
_DAY = pd.Timedelta(days=1)
_RELATIVE_TIME_TOLERANCE = 1e-8
_AGGREGATE_MIN_MEAN_EVENTS = 10  # per row
_AGGREGATE_MAX_ROW_COUNT = 100
_MIN_START_STOP_CLUSTERS = 15  # with an event, and an earlier row without one


class OutcomeData(NamedTuple):
    """The outcome on the rows in use, in the caller's order."""

    values: Array
    measure: Measure | None  # None without follow-up time
    sampling: SamplingDesign  # for a rate, its weights are multiplied by the person-time


def read_follow_up(
    evaluator: Evaluator,
    call: FollowUpCall,
    treatment: Treatment,
    sampling: SamplingDesign,
    diagnostics: list[Diagnostic],
) -> OutcomeData:
    """Return the outcome of ``call``: a rate, or the pseudo-observations of a risk or restricted
    mean.
    """
    groups = _FollowUpGroups(
        treatment, sampling, {factor.label: evaluator.evaluate_column(factor) for factor in call.by}
    )
    read_measure = _read_rate if call.function == "rate" else _read_time_to_event
    return read_measure(evaluator, call, groups, diagnostics)


def find_zero_person_time(evaluator: Evaluator, call: FollowUpCall) -> Array:
    """Return the mask of rows with no person-time in ``call``. They must have no events."""
    time = call.arguments["time"]
    events = call.arguments["events"]
    zero_time_mask = _read_times(evaluator, time) == 0
    if invalid_count := int(
        np.count_nonzero(_read_event_counts(evaluator, events)[zero_time_mask])
    ):
        raise DataError(
            f"In {call.label}, {time.label} is 0 in {format_count(invalid_count, 'row')} with "
            "events. An event requires positive person-time: give those rows a short time, such as "
            "half a day, or drop them. The events are the first argument, and the time is the "
            "second."
        )
    if zero_time_mask.all():
        raise DataError(f"In {call.label}, {time.label} is 0 in every row. Check the column.")
    return zero_time_mask


def reject_start_stop_rows(call: FollowUpCall, sample: Sample, cluster: str) -> None:
    """Raise `DataError` if, in many clusters, only the row with the longest time has an event."""
    measure, clusters = sample.measure, sample.sampling.clusters
    if measure is None or measure.censoring is None or clusters is None:
        return
    time, event_mask = measure.censoring.time, measure.events > 0
    longest = np.zeros(clusters.max() + 1)
    np.maximum.at(longest, clusters, time)
    is_earlier = time < longest[clusters]
    has_both = (np.bincount(clusters, is_earlier) > 0) & (np.bincount(clusters, event_mask) > 0)
    count = sample.sampling.count_per_imputation(int(has_both.sum()))
    if count < _MIN_START_STOP_CLUSTERS or (is_earlier & event_mask).any():
        return
    time_columns = list_source_columns(call.arguments["time"].variables)
    columns = list(dict.fromkeys(list_source_columns(collect_variables([call.components]))))
    raise DataError(
        f"In {call.label}, the rows look like start-stop intervals: in all {count:,} clusters of "
        f"{cluster!r} with an event and several times, only the longest time has the event. Each "
        "earlier row would count as a censored observation. Keep one row for each, with its first "
        f"covariates and its last time and event: data = data.sort_values({time_columns!r}); "
        f"data[{columns!r}] = data.groupby({cluster!r})[{columns!r}].transform('last'); "
        f"data = data.drop_duplicates({cluster!r})"
    )


@dataclass(frozen=True)
class _FollowUpGroups:
    """The arms and ``by`` groups of the rows, with their names for messages."""

    treatment: Treatment
    sampling: SamplingDesign
    by: dict[str, Column]

    def compute_codes(self) -> Array:
        """Return each row's code for the group within which pseudo-observations are computed."""
        arms = Column(self.treatment.row_arms)
        codes = self.sampling.split_codes_by_imputation(cross_columns([arms, *self.by.values()]))
        return codes.astype(np.min_scalar_type(-codes.max() - 1))

    def iterate_arms(self) -> Iterator[tuple[str, Array]]:
        """Yield each arm's name and row mask, treated first. A continuous treatment has one arm."""
        arms = self.treatment.row_arms
        for arm in range(arms.max(), -1, -1):
            yield f"the {self.treatment.format_arm(arm)}", arms == arm

    def describe_group(self, row: int) -> str:
        """Return the name of the group that contains ``row``."""
        arm = f"the {self.treatment.format_arm(int(self.treatment.row_arms[row]))}"
        row_levels = {
            by: column[row : row + 1].with_sorted_levels() for by, column in self.by.items()
        }
        levels = [f"{by} is {quote_level(column.labels[0])}" for by, column in row_levels.items()]
        return f"{arm} where {format_list(levels)}" if levels else arm


def _read_rate(
    evaluator: Evaluator, call: FollowUpCall, groups: _FollowUpGroups, diagnostics: list[Diagnostic]
) -> OutcomeData:
    """Return the outcome ``events / time``, with the weights ``b · time``."""
    counts = call.arguments["events"]
    duration = call.arguments["time"]
    events = _read_event_counts(evaluator, counts)
    time = _read_times(evaluator, duration)
    reject_nonzero_binary_coding(counts, events, "a number of events")
    unit = "day" if evaluator.evaluate_column(duration).is_temporal else f"unit of {duration.label}"
    diagnostics += [make_note("rate_population", unit=unit), make_detail("rate_weights")]
    is_aggregated = (
        events.mean() > _AGGREGATE_MIN_MEAN_EVENTS
        and groups.sampling.count_per_imputation(len(events)) < _AGGREGATE_MAX_ROW_COUNT
    )
    if is_aggregated:
        diagnostics.append(make_note("aggregate_rows"))
    summary_entry = ("Population:", "person-time")
    weights = groups.sampling.weights * (time / time.max())
    sampling = replace(groups.sampling, weights=weights, is_weighted=True)
    measure = Measure(
        "rate",
        "",
        summary_entry,
        events,
        person_time=time,
        hint=AGGREGATE_DATA_HINT if is_aggregated else "",
    )
    return OutcomeData(events / time, measure, sampling)


def _read_time_to_event(
    evaluator: Evaluator, call: FollowUpCall, groups: _FollowUpGroups, diagnostics: list[Diagnostic]
) -> OutcomeData:
    """Return the pseudo-observations of a risk or of a restricted mean survival time."""
    time = _read_times(evaluator, call.arguments["time"])
    at, unit = _read_horizon(call, evaluator.evaluate_column(call.arguments["time"]))
    precision = _compute_time_precision(evaluator, call.arguments["time"])
    time = get_cached("ties", [time, precision], partial(_restore_ties, time, precision))
    if (is_at_horizon := np.abs(time - at) <= max(_RELATIVE_TIME_TOLERANCE * at, precision)).any():
        time = np.where(is_at_horizon, at, time)
    horizon = f"{at:.7g}{unit}"
    is_risk = call.function == "risk"
    event, competing = _read_event_indicators(evaluator, call)
    events = event & (time <= at)
    censored = ~event & ~competing & (time < at)
    if not events.any():
        raise DataError(
            f"{call.label} has no event by {horizon}, so there is nothing to estimate. Check the "
            "event, and that the horizon is in the units of the time."
        )
    censoring = Censoring(at, horizon, time, censored, groups.compute_codes())
    if (row := censoring.find_last_row_before_horizon(groups.treatment.usable_mask)) is not None:
        raise groups.treatment.build_error(
            f"The horizon of {call.label} lies beyond the follow-up of "
            f"{groups.describe_group(row)}. The maximum is {format_level(float(time[row]))}{unit}. "
            f"Choose an earlier horizon{', or coarser groups in by=' if call.by else ''}.",
            int(groups.treatment.row_arms[row]),
        )
    diagnostics += check_rows_at_horizon(groups.treatment, groups.sampling, censoring)
    diagnostics += _describe_censoring(call, censored, horizon, groups)
    summary_entry = ("Censored before horizon:", format_percent(censored.mean()))
    name, horizon_phrase = (
        ("risk", f"by {horizon}") if is_risk else ("restricted mean", f"up to {horizon}")
    )
    measure = Measure(name, horizon_phrase, summary_entry, events, is_risk, censoring=censoring)
    values = censoring.compute_outcome(events, groups.sampling.weights, is_risk)
    return OutcomeData(values, measure, groups.sampling)


def _describe_censoring(
    call: FollowUpCall, censored: Array, horizon: str, groups: _FollowUpGroups
) -> Iterator[Diagnostic]:
    """Note the assumption about the ``censored`` rows, and their share in each arm."""
    if censored.any():
        conditions = [*["the arm"] * groups.treatment.has_arms, *groups.by, "the sets' covariates"]
        yield make_note("independent_censoring", conditions=conditions)
    yield make_detail(
        "follow_up",
        function=call.function,
        has_competing="competing" in call.arguments,
        horizon=horizon,
        censored_shares={arm: float(censored[rows].mean()) for arm, rows in groups.iterate_arms()},
    )


def _read_times(evaluator: Evaluator, factor: Factor) -> Array:
    """Return the follow-up times in ``factor`` as floats, with durations in days."""
    column = evaluator.evaluate_column(factor)
    if column.has_level_type(_DURATION_TYPES):
        column = replace(column, labels=np.asarray(pd.to_timedelta(column.labels) / _DAY))
    elif column.is_temporal:
        raise DataError(
            f"The time, {factor.label!r}, contains dates, but must be the length of follow-up. "
            f"Subtract the date on which follow-up began, as in {factor.code} - start."
        )
    return _to_nonnegative_floats(column, factor, "time", "Convert it.")


def _compute_time_precision(evaluator: Evaluator, factor: Factor) -> float:
    """Return the maximum rounding difference between equal times, or 0 if no input is float32."""
    columns = (evaluator.columns[name].drop_missing().values for name in factor.variables)
    float32_maxima = [np.abs(values).max() for values in columns if values.dtype == np.float32]
    return 2 * float(np.finfo(np.float32).eps * max(float32_maxima, default=0))


def _restore_ties(time: Array, precision: float) -> Array:
    """Return ``time`` with values that differ only by rounding error, up to ``precision``, made
    equal.
    """
    values = np.unique(time)
    tolerance = max(_RELATIVE_TIME_TOLERANCE * values[len(values) // 2], precision)
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > tolerance)
    lowest, highest = values[starts], values[np.append(starts[1:], len(values)) - 1]
    # A long chain of close values is continuous time, not a tie broken by rounding.
    is_tie = (lowest < highest) & (highest - lowest <= 2 * tolerance)
    if not is_tie.any():
        return time
    lowest, highest = lowest[is_tie], highest[is_tie]
    tie_indices = np.searchsorted(lowest, time, side="right") - 1
    return np.where((tie_indices >= 0) & (time <= highest[tie_indices]), lowest[tie_indices], time)


def _read_event_counts(evaluator: Evaluator, factor: Factor) -> Array:
    hint = f"For a single event, compare it with a level, as in {factor.code} == 'level'."
    return _to_nonnegative_floats(
        evaluator.evaluate_column(factor), factor, "count of events", hint
    )


def _to_nonnegative_floats(column: Column, factor: Factor, role: str, hint: str) -> Array:
    """Return ``column`` as finite, nonnegative floats. Errors cite ``role``, and ``hint`` if it is
    text.
    """
    if not column.is_numeric:
        raise make_non_numeric_error(column, factor.label, role, hint)
    values = require_finite(column.to_floats(), factor.label)
    if negative_count := int(np.count_nonzero(values < 0)):
        raise DataError(
            f"The {role}, {factor.label!r}, is negative in {format_count(negative_count, 'row')}. "
            "Correct those rows, or set them to NaN if they are unknown."
        )
    return values


def _read_horizon(call: FollowUpCall, time: Column) -> tuple[float, str]:
    """Return the horizon in the units of `_read_times`, and the suffix that names those units, if
    known.
    """
    at = call.at
    label = call.arguments["time"].label
    if time.is_temporal:
        with suppress(ValueError):
            has_unit = isinstance(at, _DURATION_TYPES) or (
                isinstance(at, str) and at[-1:].isalpha()
            )
            if has_unit and pd.Timedelta(at) / _DAY > 0:
                return pd.Timedelta(at) / _DAY, " days"
        requirement = "is a duration, so the horizon must be a positive duration such as '365 days'"
    elif is_number(at) and 0 < at < np.inf:
        # A float32 time of 0.7 must still equal a horizon of 0.7.
        return float(np.float32(at) if time.values.dtype == np.float32 else at), ""
    else:
        requirement = "is numeric, so the horizon must be a positive number in the same units"
    raise DataError(f"In {call.label}, {label} {requirement}, not {at!r}.")


def _read_event_indicators(evaluator: Evaluator, call: FollowUpCall) -> tuple[Array, Array]:
    """Return the masks of rows that end in the event, and of rows that end in a competing event."""
    event = _read_indicator(evaluator, call.arguments["event"], "event")
    if "competing" not in call.arguments:
        return event, np.zeros(len(event), dtype=bool)
    competing_factor = call.arguments["competing"]
    competing = _read_indicator(evaluator, competing_factor, "competing event")
    if conflict_count := int(np.count_nonzero(event & competing)):
        raise DataError(
            f"In {call.label}, the event and the competing event both occur in "
            f"{format_count(conflict_count, 'row')}. Mark only the one that came first. If "
            f"{competing_factor.label} includes the event, write "
            f"competing={competing_factor.code} & ~{call.arguments['event'].code}."
        )
    return event, competing


def _read_indicator(evaluator: Evaluator, factor: Factor, role: str) -> Array:
    """Return the 0/1 ``factor`` as booleans, or raise an error that shows how to recode it."""
    column = evaluator.evaluate_column(factor)
    if column.is_numeric and np.isin(values := column.to_floats(), (0, 1)).all():
        return values == 1
    labels = list(column.with_sorted_levels().labels)
    if column.is_temporal:
        hint = f"If it is missing where there was no event, write {factor.code}.notna()."
    elif labels == [1, 2]:
        hint = f"If 2 is the {role}, as in R, write {factor.code} == 2."
    elif len(labels) > 6 and column.is_numeric:
        hint = "The time is the first argument, and the event is the second."
    else:
        choices = format_list(
            (f"{factor.code} == {quote_level(label)}" for label in labels), conjunction=" or "
        )
        hint = f"Name the level that is the {role}, as in {choices}."
    if not column.is_temporal:
        hint += f" The expression must be true where the {role} occurred, and false elsewhere."
    raise DataError(
        f"The {role}, {factor.label!r}, must be 0/1 or true/false, but contains "
        f"{format_list(map(quote_level, labels))}. {hint}"
    )
