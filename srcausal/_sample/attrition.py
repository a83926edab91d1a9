"""The likelihoods of attrition: a logit for incomplete cases, and a Cox model for censoring.

Neither uses a library, because both must tolerate separation, take thousands of levels, and fit a
million rows in a fraction of a second.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
lazy from scipy.sparse import csc_array
lazy from scipy.special import chdtrc

from .._numerics.arrays import Array
from .._numerics.cache import get_cached
from .._numerics.linalg import compute_weighted_grams

SCORE_TEST_ALPHA = 0.05
MIN_PROBABILITY = 0.05  # a lower probability of being observed violates positivity
MAX_POSITIVITY_VIOLATION_SHARE = 0.02  # of the target
_MAX_INTERVALS = 250  # of time, within which the Cox information matrix uses one risk-set mean
#: Of a whitened column's coefficient, or a level's. It keeps them finite under separation. A
#: stronger prior leaves bias where levels are small, and hides a violation of positivity.
_PRIOR_VARIANCE = 25
_MAX_ITERATIONS = 50


class Derivatives(NamedTuple):
    """A log likelihood, and its derivatives by each row's linear predictor."""

    value: float
    scores: Array
    curvatures: Array
    compute_information: Callable[[Array], Array]  # of the coefficients of some columns


class AttritionLikelihood(Protocol):
    """A weighted likelihood, in which a linear predictor of 0 is the model with no predictors."""

    @property
    def event_mask(self) -> Array: ...

    @property
    def weights(self) -> Array: ...

    def compute_derivatives(self, predictor: Array) -> Derivatives: ...

    def select_rows(self, rows: Array, weights: Array) -> AttritionLikelihood: ...


class LogitLikelihood:
    """The likelihood of ``event_mask``, which must be true in some rows and false in others."""

    def __init__(self, event_mask: Array, weights: Array) -> None:
        self.event_mask, self.weights = event_mask, weights
        self._nonevent_weights = weights * ~event_mask
        self._intercept = float(np.log(weights @ event_mask / self._nonevent_weights.sum()))

    def select_rows(self, rows: Array, weights: Array) -> LogitLikelihood:
        return LogitLikelihood(self.event_mask[rows], weights)

    def predict_probabilities(self, predictor: Array) -> Array:
        return np.asarray(1 / (1 + np.exp(-self._intercept - predictor)))

    def compute_derivatives(self, predictor: Array) -> Derivatives:
        p = self.predict_probabilities(predictor)
        remainders = self.weights * (1 - p)
        curvatures = remainders * p
        return Derivatives(
            self.weights @ np.log(p) - self._nonevent_weights @ predictor,
            remainders - self._nonevent_weights,
            curvatures,
            lambda design: compute_weighted_grams(design, curvatures[None])[0],
        )


@dataclass(frozen=True)
class CoxModel:
    """A Cox model: a row survives the first k ``times`` with probability ``exp(-H_k r)``."""

    times: Array  # the distinct times of the modelled event
    passed_counts: Array  # for each row, the number of ``times`` before its exit
    cumulative_hazard: Array  # H, with a leading 0
    relative_risks: Array  # r, for each row

    def predict_survival(self, passed_counts: Array | int) -> Array:
        """Return each row's probability of surviving the first ``passed_counts`` event times."""
        return np.exp(-np.minimum(self.cumulative_hazard[passed_counts] * self.relative_risks, 50))


class CoxLikelihood:
    """The partial likelihood of the event that ``event_mask`` marks, which may be censoring.

    At a tied time, rows without the event exit first. Tied events follow Efron's approximation.
    """

    def __init__(self, time: Array, event_mask: Array, weights: Array) -> None:
        self.event_mask, self.weights = event_mask, weights
        self._times, self._passed_counts = count_passed_times(time, event_mask)
        # Stage 2k holds the rows that exit just before time k, and 2k + 1 the events at time k.
        self._stages = 2 * self._passed_counts + event_mask
        self._event_counts = np.bincount(self._stages, weights, 2 * len(self._times))[1::2]
        self._observed = weights * event_mask

    def select_rows(self, rows: Array, weights: Array) -> CoxLikelihood:
        return CoxLikelihood(self._stages[rows], self.event_mask[rows], weights)

    @property
    def exit_ranks(self) -> Array:
        """Orders the rows by their exit. It is 0 for those that exit before the first event."""
        return np.asarray(self._stages)

    def _sum_risks(self, risks: Array) -> tuple[Array, Array]:
        return _sum_risk_sets(np.bincount(self._stages, risks, 2 * len(self._times) + 2))

    def compute_derivatives(self, predictor: Array) -> Derivatives:
        stages, event_counts = self._stages, self._event_counts
        risks = self.weights * np.exp(predictor)
        at_risk, event_risks = self._sum_risks(risks)
        at_risk -= event_risks / 2
        # Each row's expected number of events under the model.
        expected = np.append(0, np.cumsum(np.repeat(event_counts / at_risk / 2, 2)))[stages]
        expected *= risks

        def compute_information(design: Array) -> Array:
            information = compute_weighted_grams(design, expected[None])[0]
            information -= _compute_risk_set_gram(design, risks, stages, event_counts)
            # The partial likelihood ignores the intercept, so its entries are rounding error.
            information[0] = information[:, 0] = 0
            information[0, 0] = expected.sum()
            return np.asarray(information)

        value = self._observed @ predictor - event_counts @ np.log(at_risk)
        return Derivatives(value, self._observed - expected, expected, compute_information)

    def build_model(self, predictor: Array) -> CoxModel:
        """Return the model with the linear ``predictor``, and its baseline hazard."""
        risks = np.exp(predictor)
        at_risk, event_risks = self._sum_risks(self.weights * risks)
        shares = np.minimum(event_risks / at_risk, 1 - 1e-12)
        hazards = -self._event_counts / event_risks * np.log1p(-shares)
        return CoxModel(self._times, self._passed_counts, np.append(0, np.cumsum(hazards)), risks)


def _compute_risk_set_gram(
    design: Array, risks: Array, stages: Array, event_counts: Array
) -> Array:
    """Return ``Σ event_counts · m m'`` over the times, where ``m`` is the risk set's mean.

    ``m`` changes slowly, so adjacent times share one value. That does not move the maximum.
    """
    interval_count = min(len(event_counts), _MAX_INTERVALS)
    intervals = np.arange(len(event_counts) + 1) * interval_count // len(event_counts)
    coarse_stages = np.add.outer(2 * intervals, [0, 1]).ravel()[stages]
    entries = risks.astype(np.float32), coarse_stages, np.arange(len(risks) + 1)
    by_stage = csc_array(entries, (2 * interval_count + 2, len(risks))) @ design.T
    totals, event_totals = _sum_risk_sets(by_stage.astype(float))
    totals -= event_totals / 2
    return np.asarray(
        compute_weighted_grams(
            totals.T / totals[:, 0], np.bincount(intervals[:-1], event_counts)[None]
        )[0]
    )


def count_passed_times(time: Array, event_mask: Array) -> tuple[Array, Array]:
    """Return the distinct event times, and for each row the number that precede its ``time``."""
    key = "ranks", len(time), time[0], time[-1]
    distinct_times, ranks = get_cached(key, [time], lambda: np.unique(time, return_inverse=True))
    is_event_time = np.zeros(len(distinct_times), dtype=bool)
    is_event_time[ranks[event_mask]] = True
    return distinct_times[is_event_time], (np.cumsum(is_event_time) - is_event_time)[ranks]


def _sum_risk_sets(by_stage: Array) -> tuple[Array, Array]:
    """Return the totals of ``by_stage`` over each time's risk set, and over its events."""
    return np.cumsum(by_stage[::-1], axis=0)[::-1][1:-1:2], by_stage[1:-1:2]


def scale_to_kish_size(weights: Array) -> Array:
    """Scale ``weights`` to sum to Kish's effective sample size."""
    return np.asarray(weights * weights.sum() / (weights @ weights))


@dataclass(frozen=True)
class WhitenedColumns:
    """An intercept and centred columns in float32, with axes that make them uncorrelated."""

    design: Array  # columns × rows
    axes: Array  # columns × rank

    @classmethod
    def from_columns(cls, columns: Sequence[Array], weights: Array) -> WhitenedColumns:
        shares = (weights / weights.sum()).astype(np.float32)
        design = np.empty((1 + len(columns), len(weights)), np.float32)
        design[0] = 1
        for centred, values in zip(design[1:], columns, strict=True):
            # Subtracting the minimum first makes a constant column exactly 0.
            np.subtract(values, values.min(), out=centred, dtype=np.float32)
            centred -= centred @ shares
        covariance = compute_weighted_grams(design, shares[None])[0]
        sd = np.sqrt(np.diag(covariance)) + (np.diag(covariance) == 0)
        variances, axes = np.linalg.eigh(covariance / sd / sd[:, None])
        is_kept = variances > 1e-4
        return cls(design, axes[:, is_kept] / np.sqrt(variances[is_kept]) / sd[:, None])

    def __getitem__(self, rows: Array) -> WhitenedColumns:
        return WhitenedColumns(self.design.take(rows, 1), self.axes)

    @property
    def rank(self) -> int:
        return self.axes.shape[1]

    def compute_predictor(self, slopes: Array) -> Array:
        return np.asarray((self.axes @ slopes).astype(np.float32) @ self.design, dtype=float)

    def compute_newton_step(self, derivatives: Derivatives, slopes: Array) -> tuple[Array, float]:
        """Return the step from ``slopes``, and its squared length in standard errors."""
        gradient = self.design @ derivatives.scores.astype(np.float32) @ self.axes
        gradient -= slopes / _PRIOR_VARIANCE
        information = self.axes.T @ derivatives.compute_information(self.design) @ self.axes
        step = np.linalg.solve(information + np.eye(self.rank) / _PRIOR_VARIANCE, gradient)
        return step, float(step @ gradient)

    def compute_score_pvalue(self, derivatives: Derivatives, fitted_rank: int = 1) -> float:
        """Test the columns at the ``derivatives`` of a fit to ``fitted_rank`` of them."""
        if self.rank <= fitted_rank:
            return 1.0
        statistic = self.compute_newton_step(derivatives, np.zeros(self.rank))[1]
        return float(chdtrc(self.rank - fitted_rank, max(statistic, 0)))


def compute_level_pvalue(derivatives: Derivatives, codes: Array) -> float:
    """Return the p-value of the score test that the levels ``codes`` have equal coefficients.

    A level that expects under one event counts only in part, or one event there would decide.
    """
    scores = np.bincount(codes, derivatives.scores)
    information = np.bincount(codes, derivatives.curvatures)
    df = (information / np.maximum(information, 1)).sum() - 1
    statistic = (scores**2 / np.maximum(information, 1)).sum()
    return float(chdtrc(df, statistic)) if df > 0 else 1.0


def allocate_coefficients(columns: WhitenedColumns, categories: Sequence[Array]) -> list[Array]:
    """Return zero coefficients for ``columns``, and for the levels of each of ``categories``."""
    return [np.zeros(columns.rank), *(np.zeros(codes.max() + 1) for codes in categories)]


def fit_linear_predictor(
    likelihood: AttritionLikelihood,
    columns: WhitenedColumns,
    categories: Sequence[Array] = (),
    coefficient_blocks: list[Array] | None = None,
) -> Array:
    """Return each row's linear predictor at the posterior mode, under weak normal priors.

    Newton steps in ``columns`` alternate with steps in the levels of each of ``categories``. They
    start from any ``coefficient_blocks``, which they update in place.
    """
    blocks = coefficient_blocks or allocate_coefficients(columns, categories)
    predictor = columns.compute_predictor(blocks[0])
    for coefficients, level_codes in zip(blocks[1:], categories, strict=True):
        predictor += coefficients[level_codes]
    derivatives = likelihood.compute_derivatives(predictor.clip(-30, 30))
    for _ in range(_MAX_ITERATIONS):
        total_squared_length = 0.0
        for coefficients, codes in zip(blocks, [None, *categories], strict=True):
            if codes is None:
                step, squared_length = columns.compute_newton_step(derivatives, coefficients)
                change = columns.compute_predictor(step)
            else:
                gradient = np.bincount(codes, derivatives.scores, len(coefficients))
                gradient -= coefficients / _PRIOR_VARIANCE
                information = np.bincount(codes, derivatives.curvatures, len(coefficients))
                step = (gradient / (information + 1 / _PRIOR_VARIANCE)).clip(-2, 2)
                change, squared_length = step[codes], float(step @ gradient)
            if squared_length < 1 and not categories:  # the error after this step is negligible
                coefficients += step
                return np.asarray((predictor + change).clip(-30, 30))
            while squared_length > 1e-3:
                trial = likelihood.compute_derivatives((predictor + change).clip(-30, 30))
                penalty = step @ (coefficients + step / 2) / _PRIOR_VARIANCE
                if trial.value - derivatives.value > penalty:
                    predictor, derivatives = predictor + change, trial
                    coefficients += step
                    break
                step, change, squared_length = step / 2, change / 2, squared_length / 4
            total_squared_length += squared_length
        if total_squared_length < 0.3:
            break
    return predictor.clip(-30, 30)
