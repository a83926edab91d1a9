"""Least squares within each arm, for all sets at once, and the weights that it implies."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array
from .._numerics.linalg import find_independent_columns, solve_least_squares
from .._sample.sample import INTERCEPT, OUTCOME, Sample
from .._sample.weightings import Weightings
from .slopes import JointDesign, build_joint_design, needs_joint_design

#: The implied weights ``ω``, a chunk at a time: the arm, the rows, and sets × rows. Over an arm
#: they sum to its factor, such as -1 for the controls. An arm with a factor of 0 may be skipped.
type ImpliedWeights = Iterator[tuple[int, slice, Array]]


@dataclass(frozen=True)
class SetDesigns:
    """Every set's design ``W_k``, stacked so that one product solves all their normal equations.

    The stack is as wide as the largest set. Smaller sets are padded with the outcome's column,
    to which their whiteners give no weight.
    """

    columns: Array  # of the table, the intercept first: arms × sets × width
    sizes: Array  # the number of those columns, without the padding: arms × sets
    #: For each arm and set, the ``T`` for which ``T'T`` is the inverse of ``P[arm · V W_k W_k']``.
    #: It is zero in an arm that has no model. The shape is arms × sets × width × width.
    whiteners: Array
    #: The design of each set that has common slopes, which replaces its entries above.
    joint: tuple[JointDesign | None, ...]

    @classmethod
    def fit_least_squares(
        cls, sample: Sample, sets: Sequence[list[int]]
    ) -> tuple[SetDesigns, Array]:
        """Return the designs of ``sets``, and the OLS coefficients: arms × sets × columns."""
        width = 1 + max(map(len, sets))
        columns = np.full((len(sample.arms), len(sets), width), OUTCOME)
        sizes = np.ones(columns.shape[:2], dtype=int)
        whiteners = np.zeros((*columns.shape, width))
        coefficients = np.zeros((*sizes.shape, sample.column_count))
        union = sorted(set().union(*sets))
        written = [column for column in union if not sample.is_added(column)]
        is_separable = not needs_joint_design(sample, written)  # then so is any subset
        joint = tuple(
            build_joint_design(sample, set_columns)
            if (sample.is_expanded(set_columns) or not is_separable)
            and needs_joint_design(sample, set_columns)
            else None
            for set_columns in sets
        )
        batches = defaultdict(list)  # sets of one size are solved as one stack
        for k, design in enumerate(joint):
            if design is None:
                batches[1 + len(sets[k])].append(k)
            else:
                coefficients[:, k] = design.fit_least_squares(sample)
        for arm in sample.modelled_arms:
            for size, batch in batches.items():
                batch_columns = np.array([[INTERCEPT, *sets[k]] for k in batch])
                sizes[arm, batch], columns[arm, batch, :size] = size, batch_columns
                batch_coefficients, whitener = solve_least_squares(
                    sample.arm_qr_factors[arm], batch_columns
                )
                coefficients[arm, np.c_[batch], batch_columns] = batch_coefficients
                whiteners[arm, batch, :size, :size] = whitener
        return cls(columns, sizes, whiteners, joint), coefficients

    def select_sets(self, sets: Sequence[int]) -> SetDesigns:
        joint = tuple(self.joint[k] for k in sets)
        return SetDesigns(
            self.columns[:, sets], self.sizes[:, sets], self.whiteners[:, sets], joint
        )

    def iter_regressions(
        self, sample: Sample, k: int, arms: Sequence[int]
    ) -> Iterator[dict[int, Array]]:
        """Yield each regression of set ``k`` that the models of ``arms`` need.

        A regression maps each arm in it to its orthonormal design: parameters × table's columns.
        """
        if (joint := self.joint[k]) is not None:
            yield {arm: joint.loadings[arm] for arm in sample.treatment.usable_arms}
            return
        for arm in arms:
            columns, whitener = self.get_set_design(arm, k)
            yield {arm: whitener @ np.eye(sample.column_count)[columns]}

    def get_set_design(self, arm: int, k: int) -> tuple[Array, Array]:
        """Return set ``k``'s columns in ``arm``, and the whitener that orthonormalises them."""
        size = self.sizes[arm, k]
        return self.columns[arm, k, :size], self.whiteners[arm, k, :size, :size]

    def solve_normal_equations(self, sample: Sample, moments: Array, factors: Array) -> Array:
        """Return how each arm's residuals act on ``Σ_a factor_a m_a'θ_a``, for the ``moments`` m.

        The result is arms × weightings × sets × columns, to which the moments broadcast, as
        ``factors`` do to its first three axes. With separate slopes it is
        ``factor_a P[arm · V W_k W_k']⁻¹ m_a``. It is 0 where a set lacks a column.
        """
        arm_count, set_count = self.sizes.shape
        solutions = np.zeros((arm_count, moments.shape[1], set_count, moments.shape[3]))
        index = np.s_[
            np.arange(arm_count)[:, None, None], :, np.arange(set_count)[:, None], self.columns
        ]
        moments = np.broadcast_to(moments, solutions.shape) * factors[..., None]
        solutions[index] = self.whiteners.swapaxes(-1, -2) @ (self.whiteners @ moments[index])
        arms = sample.modelled_arms
        for k, design in enumerate(self.joint):
            if design is not None:
                whitened = (moments[arms, :, k] @ design.loadings[arms].swapaxes(1, 2)).sum(axis=0)
                solutions[:, :, k] = whitened @ design.loadings
        return solutions

    def iter_implied_weights(self, sample: Sample, w: Weightings, factors: Array) -> ImpliedWeights:
        """Yield ``ω = factor · b P[w h W]' P[arm · W W']⁻¹ W / P[h]``, for one population ``w``.

        The target arm is averaged without a model, so there ``ω = factor · b w / P[h]``.
        """
        return self.iter_gradient_weights(
            sample, w, factors, sample.compute_moments(w)[None, :, None]
        )

    def iter_gradient_weights(
        self, sample: Sample, w: Weightings, factors: Array, gradients: Array
    ) -> ImpliedWeights:
        """Yield the implied weights with the totals' ``gradients`` in place of ``P[w h W]``."""
        target_share = sample.target.share
        set_count = self.sizes.shape[1]
        factors = np.broadcast_to(factors, (len(factors), set_count)) / target_share
        loadings = self.solve_normal_equations(sample, gradients, factors[:, None])[:, 0]
        for arm, rows, table in sample.iter_chunks(sample.column_count + set_count):
            is_fitted = loadings[arm].any()
            if is_fitted or factors[arm].any():
                omega = (
                    loadings[arm] @ table if is_fitted else np.zeros((set_count, table.row_count))
                )
                if arm == sample.estimand.arm:
                    omega += factors[arm, :, None] * w.evaluate(rows)
                omega *= sample.sampling_weights[rows]
                yield arm, rows, omega


def reduce_to_estimable_sets(sample: Sample, sets: list[list[int]]) -> list[list[int]]:
    """Return ``sets`` without the columns that are collinear in ``sample``, such as a subgroup."""
    shared_columns = sorted(set(sets[0]).intersection(*sets))
    redundant = set(shared_columns).difference(sample.find_independent_columns(shared_columns))
    sets = [[column for column in columns if column not in redundant] for columns in sets]
    union = sorted(set().union(*sets))
    if len(sample.find_independent_columns(union)) > len(union):  # then every set has full rank
        return sets
    return [sample.find_independent_columns(columns)[1:] for columns in sets]


def compute_least_squares_residuals(sample: Sample, sets: Sequence[list[int]], arm: int) -> Array:
    """Return each set's least-squares residuals in ``arm``, where its columns may be collinear."""
    qr_factor = sample.arm_qr_factors[arm]
    loadings = np.zeros((len(sets), sample.column_count))
    loadings[:, OUTCOME] = 1
    for set_loadings, columns in zip(loadings, sets, strict=True):
        arm_columns = sample.select_arm_columns(arm, columns)
        set_loadings[arm_columns] = -solve_least_squares(qr_factor, arm_columns)[0]
    return loadings @ sample.table.select_rows(sample.arms[arm])


@dataclass(frozen=True)
class Regressors:
    """The variables of one regression over all arms, in the order that a table prints them."""

    values: Array  # the intercept if any, the treatment, the covariates, then the interactions
    outcome: Array
    has_intercept: bool
    covariates: list[int]  # their columns of the sample's table
    interactions: list[tuple[int, int]]  # each arm and column that are multiplied
    corrected_residuals: Array | None = None  # if statsmodels lacks the correction
    absorbed_count: int = 0  # the number of parameters that were partialled out


def build_interacted_regressors(
    sample: Sample, columns: list[int], joint: JointDesign | None
) -> Regressors:
    """Write the arms' regressions on ``columns`` as one, with the slopes of any ``joint`` design.

    The covariates are centred over the target, so the treatment's coefficient is the linear
    estimate of the effect.
    """
    identity = np.eye(sample.column_count)
    if joint is None:
        # Only a column that varies over the target needs a separate coefficient in each arm.
        varying_columns = find_independent_columns(
            sample.target_qr_factor, [INTERCEPT, *columns], sample.rounding_error
        )
        arms = range(1, len(sample.arms))
        interactions = {(arm, c): identity[c] for arm in arms for c in varying_columns[1:]}
    else:
        interactions = joint.interactions
    variables = np.array([*identity[columns], *interactions.values()]).reshape(-1, len(identity))
    centered = variables @ sample.table
    centered -= sample.target.compute_mean(centered)[:, None]
    dummies = sample.treatment.columns
    centered[len(columns) :] *= dummies[[arm - 1 for arm, _ in interactions]]
    values = np.vstack([sample.table[INTERCEPT], dummies, centered])
    return Regressors(values, sample.outcome, True, columns, list(interactions))
