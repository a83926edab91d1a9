"""Event counts, and the variance floor and the checks for outcomes with few events."""

from collections.abc import Iterator

import numpy as np

from .._diagnostic import Diagnostic, make_warning
from .._numerics.arrays import Array
from .._sample.sample import OUTCOME, Sample
from ..errors import DataError

MIN_EVENTS_PER_TERM = 5
_FEW_EVENTS_THRESHOLD = 10


def count_events(sample: Sample, rows: slice) -> dict[str, int]:
    """Count the events in ``rows``, and for a risk or a binary outcome also the non-events."""
    if sample.has_two_valued_outcome:
        is_event = sample.event_mask[rows]
        count = sample.sampling.count_per_imputation
        return {"event": count(is_event.sum()), "non-event": count((~is_event).sum())}
    counts = {"event": sample.sampling.count_per_imputation(sample.events[rows].sum())}
    if sample.is_risk:
        counts["non-event"] = sample.sampling.count_per_imputation((sample.outcome[rows] < 1).sum())
    return counts


def has_few_events(sample: Sample, arm: int) -> bool:
    """Return whether ``arm`` has few events or non-events, or few positive values among zeros."""
    if not (sample.has_events or sample.has_two_valued_outcome):
        return False
    is_zero_inflated = sample.measure is None and not sample.has_two_valued_outcome
    threshold = (
        min(_FEW_EVENTS_THRESHOLD, sample.arm_sizes[arm] / 2)
        if is_zero_inflated
        else _FEW_EVENTS_THRESHOLD
    )
    return min(count_events(sample, sample.arms[arm]).values()) < threshold


def compute_variance_floor(sample: Sample, rows: slice, omega: Array) -> Array:
    """Return each set's lower bound on the variance of ``Σ ω y`` over the ``rows`` of one arm.

    With few events the sandwich variance is too small, and with none it is 0. So, following Agresti
    and Caffo, two events and two non-events are added to the arm's ``n`` effective rows. A row's
    variance is then ``p (1 - p) n / (n - 1)``. Any other outcome gains two events of typical size,
    and uses the Poisson variance.
    """
    row_count, measure = sample.sampling.average_over_imputations(omega.shape[1]), sample.measure
    squared_weight_sums = (omega**2).sum(axis=1) * sample.sampling.imputation_count
    event_count = min(count_events(sample, rows).values())
    if sample.person_time is not None:
        person_time = sample.person_time[rows]
        return np.asarray(
            (omega**2 / person_time).sum(axis=1)
            * (event_count + 2)
            / person_time.mean()
            / row_count
            * sample.sampling.imputation_count
        )
    if not (sample.has_two_valued_outcome or measure):
        squared_event_size = (
            np.mean(sample.outcome[sample.events] ** 2) if sample.events.dtype == bool else 1
        )
        return np.asarray(squared_event_size * squared_weight_sums * (event_count + 2) / row_count)
    n = np.maximum(omega.sum(axis=1) ** 2 / squared_weight_sums, 2)
    p = (event_count * n / row_count + 2) / (n + 4)
    squared_event_size = np.ptp(sample.outcome_range) ** 2
    if measure is not None and measure.censoring is not None and not measure.is_risk:
        # The mean squared loss of time, for an event that is uniform up to the horizon.
        squared_event_size = measure.censoring.horizon_time**2 / 3
    return np.asarray(squared_event_size * squared_weight_sums * p * (1 - p) * n / (n - 1))


def check_events(
    sample: Sample, arm: int | None, term_count: int = 0, set_name: str = ""
) -> Iterator[Diagnostic]:
    """Warn if ``arm`` has too few events for the ``term_count`` terms of the set ``set_name``.

    If ``arm`` is None, the events of the full sample are counted.
    """
    if sample.has_arms and not term_count:  # `compute_variance_floor` corrects for few events
        return
    counts = count_events(sample, slice(None) if arm is None else sample.arms[arm])
    rarest_class = min(counts, key=counts.__getitem__)
    if counts[rarest_class] >= MIN_EVENTS_PER_TERM * max(term_count, 1):
        return
    yield make_warning(
        "few_events",
        scope="sample" if arm is None else sample.treatment.format_arm(arm),
        count=counts[rarest_class],
        noun=rarest_class,
        term_count=term_count,
        set_name=set_name,
    )


def check_outcome_variation(sample: Sample, arms: list[int]) -> None:
    """Raise a `DataError` if the outcome is constant across ``arms``, as when neither has events.

    The estimate would be exactly null, with a standard error of 0.
    """
    if sample.treatment.has_many_levels:  # with two levels, input validation rejects this
        outcomes = np.concatenate([sample.table[OUTCOME, sample.arms[arm]] for arm in arms])
        if np.ptp(outcomes) == 0:
            control_name, treated_name = map(sample.treatment.format_arm, arms)
            raise DataError(
                f"The outcome is constant across the {control_name} and the {treated_name}, so "
                "they cannot be compared. Merge levels, or choose another reference with control=."
            )
