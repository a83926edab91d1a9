"""The sample that the models fit: validated numbers, with no names and no missing values."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._inference.sampling import SamplingDesign
from .._inference.variance import Influence, VarianceRule
from .._numerics.arrays import Array, iter_chunks
from .._numerics.cache import get_cached
from .._numerics.linalg import (
    compute_norms,
    compute_qr_factor,
    compute_triangular_factor,
    find_independent_columns,
    solve_least_squares,
)
from .._numerics.table import Table
from ..errors import DataError
from .measure import Measure
from .target import ESTIMANDS, Estimand, Target
from .treatment import FailedLevels, Treatment
from .weightings import Basis, Moments, Weightings

INTERCEPT, OUTCOME = 0, -1  # column indices in `Sample.table`
_MAX_EXTRAPOLATION_VARIANCE = 1 / 30  # per added column, in units of the residual variance


@dataclass(frozen=True)
class SlopeStructure:
    """What decides which columns have one coefficient for all arms."""

    is_common: bool = False  # whether every column has, under ``slopes="common"``
    common_columns: frozenset[int] = frozenset()  # those that a formula wraps in ``common()``
    categories: tuple[range, ...] = ()  # the columns of each categorical main effect


@dataclass(frozen=True)
class Sample:
    """The rows in use, sorted by arm, and within each arm by imputed data set and cluster.

    ``table`` has the shape columns × rows. Its columns are the intercept, every design column of
    every set once, and the outcome. A column that lies far from zero, such as a calendar year, is
    stored minus its entry in ``offsets``, which keeps the cross-products accurate.

    The columns of the formulas are in ``table.common``, which all outcomes on these rows may share.
    ``table.specific`` holds any columns added by basis expansion, and then the outcome.
    """

    table: Table
    offsets: Array
    treatment: Treatment
    sampling: SamplingDesign
    estimand: Estimand = ESTIMANDS["ate"]
    fixed_effects: tuple[Array, ...] = ()  # for each absorbed effect, the rows' level codes
    measure: Measure | None = None  # set for a time-to-event outcome
    slopes: SlopeStructure = SlopeStructure()

    @property
    def n(self) -> int:
        return self.table.row_count

    @property
    def column_count(self) -> int:
        return len(self.table)

    @property
    def ones(self) -> Array:
        """A read-only vector of ones, which allocates no memory."""
        return self.table[INTERCEPT]

    @property
    def sampling_weights(self) -> Array:
        return self.sampling.weights

    @property
    def observation_weights(self) -> Array:
        """The sampling weights without the person-time factor that a rate gives them."""
        return self.sampling_weights / (1 if self.person_time is None else self.person_time)

    @property
    def variance(self) -> VarianceRule:
        return self.sampling.variance_rule

    @property
    def outcome(self) -> Array:
        """The outcome in its original units."""
        return self.get_values(OUTCOME)

    @cached_property
    def has_binary_outcome(self) -> bool:
        outcome = self.outcome
        return bool(((outcome == 0) | (outcome == 1)).all())

    @cached_property
    def has_two_valued_outcome(self) -> bool:
        """Whether the outcome has only two values, in any coding, such as 1 and 2."""
        minimum, maximum = self.outcome_range
        outcome = self.outcome
        return self.measure is None and bool(((outcome == minimum) | (outcome == maximum)).all())

    @cached_property
    def is_risk(self) -> bool:
        """Whether every mean of the outcome lies in [0, 1]."""
        minimum, maximum = self.outcome_range
        return minimum >= 0 and maximum <= 1

    @property
    def has_events(self) -> bool:
        """Whether the outcome's minimum is 0, as for a count or a zero-inflated amount."""
        return self.outcome_range[0] == 0

    @cached_property
    def events(self) -> Array:
        """Each row's event count. A non-integer outcome has one event where it is positive."""
        if self.measure is not None:
            return self.measure.events
        outcome = self.outcome
        return outcome if (outcome == np.round(outcome)).all() else outcome > 0

    @property
    def event_mask(self) -> Array:
        """Marks the rows with an event, which for a two-valued outcome is the higher value."""
        if self.has_two_valued_outcome:
            return self.outcome > self.outcome_range[0]
        return self.events > 0

    @cached_property
    def outcome_range(self) -> tuple[float, float]:
        """The bounds of any mean of the outcome. A pseudo-observation may lie outside them."""
        if self.measure is not None:
            return 0, 1 if self.measure.is_risk else np.inf
        return self.outcome.min(), self.outcome.max()

    @property
    def person_time(self) -> Array | None:
        """Each row's person-time if the outcome is a rate, and otherwise None."""
        return None if self.measure is None else self.measure.person_time

    def to_pearson_residuals(self, residuals: Array) -> Array:
        """Scale ``residuals`` to a common variance. A rate's is inverse to its person-time."""
        return residuals if self.person_time is None else residuals * np.sqrt(self.person_time)

    def to_pearson_weights(self, implied_weights: Array, rows: slice) -> Array:
        """Convert ``implied_weights`` at ``rows`` to weights on the Pearson residuals."""
        time = self.person_time
        return implied_weights if time is None else implied_weights / np.sqrt(time[rows])

    def get_values(self, columns: int | Sequence[int]) -> Array:
        """Return ``columns`` of the table in their original units, with the offsets added back."""
        return self.table[columns] + self.offsets[columns, None]  # type: ignore[index]

    @property
    def has_arms(self) -> bool:
        return self.treatment.has_arms

    @cached_property
    def arms(self) -> tuple[slice, ...]:
        """The rows of each arm. For a continuous treatment, one slice holds all rows."""
        treated_arms = np.arange(1, len(self.treatment.levels), dtype=np.int8)
        starts = np.searchsorted(self.treatment.values, treated_arms).tolist()
        return tuple(slice(start, stop) for start, stop in pairwise([0, *starts, self.n]))

    @property
    def modelled_arms(self) -> list[int]:
        """The arms that need an outcome model. The target's own arm is observed, and needs none."""
        return [arm for arm in self.treatment.usable_arms if arm != self.estimand.arm]

    def with_failed_levels(self, failed_levels: FailedLevels) -> Sample:
        """Return the same rows, with the arms of ``failed_levels`` excluded from modelling."""
        if failed_levels == self.treatment.failed_levels:
            return self
        return replace(self, treatment=replace(self.treatment, failed_levels=failed_levels))

    def build_size_error(self, problem: str, arm: int | None = None) -> DataError:
        """Return the error for ``problem``, a lack of rows in ``arm``, with the measure's hint."""
        hint = self.measure.hint if self.measure else ""
        return self.treatment.build_error(f"{problem} {hint}".rstrip(), arm)

    @property
    def nobs(self) -> int:
        """The number of rows in one imputed data set. `n` counts the rows of all of them."""
        return self.sampling.count_per_imputation(self.n)

    @property
    def arm_sizes(self) -> list[int]:
        """The number of rows in each arm, in one imputed data set."""
        return [self.sampling.count_per_imputation(rows.stop - rows.start) for rows in self.arms]

    @cached_property
    def target(self) -> Target:
        if self.estimand.arm is None:
            return Target(slice(0, self.n), 1.0, self.sampling_weights)
        rows = self.arms[self.estimand.arm]
        share = float(self.sampling_weights[rows].sum())
        return Target(rows, share, self.sampling_weights[rows] / share)

    def count_expected_units(self, arm: int, row_mask: Array) -> float:
        """Return how many units of ``arm`` its share would put among the rows of ``row_mask``."""
        sampling = self.sampling
        marked_count, arm_count = (
            sampling.count_per_imputation(sampling.mark_units(rows).sum())
            for rows in (row_mask, self.arms[arm])
        )
        return marked_count * arm_count / sampling.sampled_unit_count

    def count_replicate_units(self, arm: int) -> float:
        """Return the effective unit count implied by replicate weights, or infinity without them.

        It is computed for the unadjusted effect of ``arm``, so that one pass serves every set.
        """
        if self.sampling.replicates is None:
            return np.inf
        b = self.sampling_weights * np.isin(self.treatment.row_arms, [0, arm])
        treated = self.treatment.columns[arm - 1 if self.has_arms else 0]
        return self.sampling.replicates.compute_effective_units(
            b * (treated - b @ treated / b.sum())
        )

    def select_rows(self, rows: Array) -> Sample:
        """Return a copy restricted to ``rows``, which must be sorted by arm."""
        return replace(
            self,
            table=self.table.select_rows(rows),
            treatment=self.treatment[rows],
            sampling=self.sampling.select_rows(rows),
            fixed_effects=tuple(codes[rows] for codes in self.fixed_effects),
            measure=self.measure and self.measure[rows],
        )

    def with_weights(self, factors: Array) -> Sample:
        """Multiply the sampling weights by ``factors``, and recompute any pseudo-observations."""
        sampling = replace(self.sampling, weights=self.sampling_weights * factors, is_weighted=True)
        sample = replace(self, sampling=sampling.select_rows(np.arange(self.n)))
        if self.measure is None or self.measure.censoring is None:
            return sample
        return sample.build_standalone_sample(np.arange(self.n))

    def with_outcome(self, values: Array, offset: float) -> Sample:
        """Return the same rows with the outcome ``values``, stored minus ``offset``."""
        table = Table(
            self.table.common, np.vstack([self.table.specific[:OUTCOME], values - offset])
        )
        return replace(self, table=table, offsets=np.append(self.offsets[:OUTCOME], offset))

    def allocate_columns(self, count: int) -> Sample:
        """Return a copy with ``count`` uninitialised columns before the outcome, to be filled."""
        specific = np.empty((len(self.table.specific) + count, self.n))
        specific[: -1 - count], specific[OUTCOME] = (
            self.table.specific[:OUTCOME],
            self.table[OUTCOME],
        )
        offsets = np.insert(self.offsets, OUTCOME, np.zeros(count))
        return replace(self, table=Table(self.table.common, specific), offsets=offsets)

    def is_added(self, column: int) -> bool:
        """Return whether ``column`` was added by basis expansion."""
        return column >= len(self.table.common)

    def cache_across_outcomes[T](
        self, key: Hashable, sets: Sequence[list[int]], compute: Callable[[], T]
    ) -> T:
        """Return ``compute()``, cached under ``key`` for outcomes with these rows and weights.

        The result must depend on ``sets`` but not on the outcome. Expanded sets are not cached.
        """
        if any(map(self.is_expanded, sets)):
            return compute()
        return get_cached((key, *map(tuple, sets)), self.design_cache_inputs, compute)

    @cached_property
    def design_cache_inputs(self) -> list[object]:
        """The values that two samples must share for their regressions to have the same design."""
        sampling, treatment = self.sampling, self.treatment
        row_inputs = [sampling.weights, sampling.clusters, sampling.imputations, self.person_time]
        arm_inputs = [treatment.values, treatment.knots, treatment.usable_arms, self.estimand]
        return [*arm_inputs, *row_inputs, *self.fixed_effects, self.table.common]

    def is_expanded(self, columns: Sequence[int]) -> bool:
        """Return whether a set's ``columns`` include added ones, which always come last."""
        return len(columns) > 0 and self.is_added(columns[-1])

    def select_arm_columns(self, arm: int, columns: Sequence[int]) -> list[int]:
        """Return the intercept, and those of a set's ``columns`` that ``arm`` can estimate.

        Columns that are collinear in the arm are excluded. So are added columns that it cannot
        support: any beyond half its row count, and any whose extrapolation would add more variance
        to its mean than a mean of 30 rows has.
        """
        qr_factor = self.arm_qr_factors[arm]
        independent = find_independent_columns(
            qr_factor, [INTERCEPT, *columns], self.rounding_error
        )
        max_columns = self.arm_sizes[arm] // 2
        selected = [
            column
            for index, column in enumerate(independent)
            if index < max_columns or not self.is_added(column)
        ]
        target_means = self.target_qr_factor[0] * self.target_qr_factor[0, 0]
        while self.is_expanded(selected):
            whitened_means = solve_least_squares(qr_factor, selected)[1] @ target_means[selected]
            variances = whitened_means**2 / self.sampling.kish_size
            extrapolated = [
                column
                for column, variance in zip(selected, variances, strict=True)
                if variance > _MAX_EXTRAPOLATION_VARIANCE and self.is_added(column)
            ]
            if not extrapolated:
                break
            selected.remove(extrapolated[0])
        return selected

    def build_standalone_sample(self, rows: Array) -> Sample:
        """Return `select_rows` of ``rows``, with its arms and pseudo-observations recomputed."""
        subsample = self.select_rows(rows)
        subsample = replace(subsample, treatment=subsample.treatment.drop_empty_arms())
        measure = subsample.measure
        if measure is not None and measure.censoring is not None:
            treatment = subsample.treatment
            row = measure.censoring.find_last_row_before_horizon(treatment.usable_mask)
            if row is not None:
                raise treatment.build_error(
                    "The horizon lies beyond the follow-up there, which in one group ends at "
                    f"{measure.censoring.time[row]:.7g}. Choose an earlier one.",
                    int(treatment.row_arms[row]),
                )
            values = measure.censoring.compute_outcome(
                measure.events, subsample.sampling_weights, measure.is_risk
            )
            subsample = subsample.with_outcome(values, subsample.offsets[OUTCOME])
        return subsample

    def iter_chunks(self, variable_count: int) -> Iterator[tuple[int, slice, Table]]:
        """Yield the arm, rows and table of each chunk, sized for ``variable_count`` variables."""
        for arm, arm_rows in enumerate(self.arms):
            for rows in iter_chunks(arm_rows.start, arm_rows.stop, variable_count):
                yield arm, rows, self.table.select_rows(rows)

    def iter_target_chunks(self, variable_count: int) -> Iterator[tuple[int, slice, Table]]:
        """Yield the chunks of `iter_chunks` that belong to the target."""
        return (
            chunk for chunk in self.iter_chunks(variable_count) if self.estimand.includes(chunk[0])
        )

    def split_by_arm(self, influence: Array) -> Influence:
        """Split ``influence``, an array of ``b ψ``, into the chunks that a variance rule takes."""
        return ((rows, influence[..., rows]) for rows in self.arms)

    @cached_property
    def arm_qr_factors(self) -> list[Array]:
        """For each arm, the triangular ``R`` with ``R'R = P[arm · x x']``, for all columns x."""
        weights = self.sampling_weights
        return [
            compute_triangular_factor(self.table.select_rows(rows), weights[rows])
            for rows in self.arms
        ]

    @cached_property
    def qr_factor(self) -> Array:
        """The triangular ``R`` with ``R'R = P[x x']``."""
        return compute_qr_factor(np.vstack(self.arm_qr_factors))

    @property
    def target_qr_factor(self) -> Array:
        """The triangular ``R`` with ``R'R = P[h x x'] / P[h]``."""
        arm = self.estimand.arm
        if arm is None:
            return self.qr_factor
        return self.arm_qr_factors[arm] / np.sqrt(self.target.share)

    @cached_property
    def rounding_error(self) -> Array:
        """Each column's rounding error, relative to its norm as stored."""
        relative_offsets = np.abs(self.offsets) / compute_norms(self.qr_factor.T)
        return 32 * np.finfo(float).eps * (1 + relative_offsets)

    def find_independent_columns(self, columns: Iterable[int]) -> list[int]:
        """Return the intercept, and the ``columns`` that are not collinear with earlier ones."""
        return find_independent_columns(self.qr_factor, [INTERCEPT, *columns], self.rounding_error)

    def build_basis(self, columns: Iterable[int]) -> Basis:
        """Return a basis of the intercept and ``columns`` that is orthonormal over the target."""
        independent = find_independent_columns(
            self.target_qr_factor, [INTERCEPT, *columns], self.rounding_error
        )
        loadings = np.zeros((len(independent), self.column_count))
        loadings[:, independent] = solve_least_squares(self.target_qr_factor, independent)[1]
        return Basis(self.table, loadings, self._compute_combination_moments(loadings))

    @property
    def unweighted(self) -> Weightings:
        """The single weighting ``v = 1``, which gives the original population."""
        moments = Moments(
            self.table, self._compute_combination_moments(np.eye(1, self.column_count))
        )
        return Weightings(1, lambda rows: self.ones[None, rows], moments)

    def compute_moments(self, v: Weightings) -> Array:
        """Return ``P[v h x]`` for every column ``x`` of the table: weightings × columns."""
        if v.cached_moments is None or v.cached_moments.table is not self.table:
            chunk_sums = (
                _compute_weighted_product(v.evaluate(rows), table, self.sampling_weights[rows])
                for _, rows, table in self.iter_target_chunks(self.column_count + v.count)
            )
            v.cached_moments = Moments(self.table, np.asarray(sum(chunk_sums)))
        return v.cached_moments.values

    def _compute_combination_moments(self, loadings: Array) -> Array:
        """Return `compute_moments` of ``v = loadings @ table``, without a pass over the rows."""
        return self.target.share * (loadings @ self.target_qr_factor.T) @ self.target_qr_factor


def _compute_weighted_product(first: Array, second: Table, weights: Array) -> Array:
    """Return ``Σ weight · first second'``, applying ``weights`` to the smaller operand."""
    if len(first) <= len(second):
        return second.compute_weighted_sums(first * weights)
    return first @ second.scale_rows(weights).T
