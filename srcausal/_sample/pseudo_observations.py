"""Pseudo-observations, which replace an outcome that is censored in some rows.

Their closed form costs one sort and accepts weights, whereas a jackknife refits for every row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._numerics.arrays import Array, group_rows_by_code
from .._numerics.cache import get_cached
from .attrition import CoxModel, count_passed_times
from .nuisance_design import NuisanceDesign

_INTERVAL_COUNT = 10  # time intervals, within which Q is constant under the Cox model


@dataclass(frozen=True)
class Censoring:
    """Each row's follow-up time, from which its pseudo-observation is computed."""

    horizon_time: float
    horizon_label: str  # such as "365 days"
    time: Array
    censored: Array  # whether the row was censored before the horizon
    groups: Array  # codes each row's arm, imputed data set and ``by`` group
    design: NuisanceDesign | None = None  # the predictors of censoring, if it is to be modelled

    def __getitem__(self, rows: Array) -> Censoring:
        return replace(
            self,
            time=self.time[rows],
            censored=self.censored[rows],
            groups=self.groups[rows],
            design=self.design and self.design[rows],
        )

    @property
    def _group_rows(self) -> list[Array]:
        return get_cached("groups", [self.groups], partial(group_rows_by_code, self.groups))

    def find_last_row_before_horizon(self, row_mask: Array) -> int | None:
        """Return the last row of the group whose follow-up ends earliest before the horizon.

        Only censored groups in ``row_mask`` count. Return None if all of them reach the horizon.
        """
        short_groups = (
            rows
            for rows in self._group_rows
            if row_mask[rows[0]] and self._ends_before_horizon(rows)
        )
        last_rows = [int(rows[np.argmax(self.time[rows])]) for rows in short_groups]
        return min(last_rows, key=self.time.__getitem__, default=None)

    def _ends_before_horizon(self, rows: Array) -> bool:
        return bool(self.censored[rows].any() and self.time[rows].max() < self.horizon_time)

    def count_at_horizon(self, rows: Array | slice) -> float:
        """Count the ``rows`` at risk at the horizon. Return infinity if none is censored."""
        if not self.censored[rows].any():
            return np.inf
        return int((self.time[rows] >= self.horizon_time).sum())

    def compute_outcome(self, events: Array, weights: Array, is_risk: bool) -> Array:
        """Return the pseudo-observations of a risk if ``is_risk``, or else of a restricted mean."""
        # A restricted mean is the horizon minus the mean time lost to the event.
        event_outcome = self.compute_event_outcome(events, is_risk)
        values = np.zeros(len(event_outcome))
        for rows in self._group_rows:
            if self._ends_before_horizon(rows):
                continue  # its level has failed, so no model reads these outcomes
            values[rows] = compute_pseudo_observations(
                event_outcome[rows], self.time[rows], self.censored[rows], weights[rows]
            )
        return values if is_risk else self.horizon_time - values

    def compute_event_outcome(self, events: Array, is_risk: bool) -> Array:
        """Return ``events`` if ``is_risk``, or else the time before the horizon that they lose."""
        return np.asarray(events * (1.0 if is_risk else self.horizon_time - self.time))

    def iter_censored_groups(self) -> Iterator[Array]:
        """Yield the rows of each group that has censoring, and reaches the horizon."""
        for rows in self._group_rows:
            if self.censored[rows].any() and not self._ends_before_horizon(rows):
                yield rows


def compute_cox_pseudo_observations(
    outcome: Array, censored: Array, weights: Array, cox: CoxModel
) -> Array:
    """Return pseudo-observations with each row's uncensored probability ``G`` from ``cox``.

    ``Q`` is held constant over a few time intervals. A row that reaches interval m has the value

        Q_0 + Σ_{0 < j ≤ m} (Q_j - Q_{j - 1}) / G(start of j) + (y - Q_m) / G(its end),

    without the last term if it is censored. Its mean is that of ``y`` for any ``Q``.
    """
    inverse_weights = ~censored / cox.predict_survival(cox.passed_counts)
    probabilities = np.arange(_INTERVAL_COUNT) / _INTERVAL_COUNT
    starts = np.unique(
        np.append(0, np.quantile(cox.passed_counts[censored], probabilities, method="lower"))
    )
    values, q = np.zeros((2, len(outcome)))
    for start in starts:
        at_risk_mask = cox.passed_counts >= start
        mean = np.average(outcome[at_risk_mask], weights=(weights * inverse_weights)[at_risk_mask])
        values += at_risk_mask * (mean - q) / cox.predict_survival(start)
        q[at_risk_mask] = mean
    return np.asarray(values + inverse_weights * (outcome - q))


def compute_pseudo_observations(
    outcome: Array, time: Array, censored: Array, weights: Array
) -> Array:
    """Return the estimate of the mean of ``outcome`` plus each row's influence on that estimate.

    The estimate weights each uncensored row by the inverse of ``G``, its Kaplan-Meier probability
    of remaining uncensored. That is the Aalen-Johansen estimate if ``outcome`` marks an event by a
    horizon. Let ``h_j`` be the hazard of censoring at the j-th censoring time, and ``Q_j`` the
    estimated mean among the rows that are followed beyond it. A row that is followed beyond k such
    times has the value

        y / G_k - Σ_{j < k} h_j Q_j / G_{j + 1},        G_k = Π_{j < k} (1 - h_j),

    where a censored row takes ``Q_k`` for its unknown ``y``. At a tie, events come before
    censoring. Some row must be followed beyond the last censoring time.
    """
    times, k = count_passed_times(time, censored)

    def sum_by_time(values: Array) -> Array:
        return np.bincount(k, weights * values, minlength=len(times) + 1)

    def sum_beyond_time(totals: Array) -> Array:
        return np.cumsum(totals[:0:-1])[::-1]

    censored_weights = sum_by_time(censored)[:-1]
    remaining_weights = sum_beyond_time(sum_by_time(np.ones(1)))
    hazard = censored_weights / (censored_weights + remaining_weights)
    uncensored_probability = np.append(
        1, np.cumprod(remaining_weights / (censored_weights + remaining_weights))
    )
    later_mean = (
        sum_beyond_time(sum_by_time(outcome * ~censored) / uncensored_probability)
        * uncensored_probability[1:]
        / remaining_weights
    )
    correction = np.append(0, np.cumsum(hazard * later_mean / uncensored_probability[1:]))
    imputed_outcome = np.where(censored, np.append(later_mean, 0)[k], outcome)
    return imputed_outcome / uncensored_probability[k] - correction[k]
