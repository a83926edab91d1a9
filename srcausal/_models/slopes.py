"""Common slopes: one regression over all arms, for a set that some arm cannot fit by itself.

The regression is ``y ~ a * (separate variables) + common columns``. An arm has its own coefficient
for a variable only if both it and the controls can estimate one. Otherwise it shares the controls'
coefficient. So a small third arm does not take the separate slopes from the large ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Array, RowIndex
from .._numerics.linalg import (
    compute_norms,
    compute_qr_factor,
    find_independent_columns,
    solve_least_squares,
)
from .._sample.sample import INTERCEPT, OUTCOME, Sample

_RELATIVE_TOLERANCE = 1e-6
_MIN_LEVEL_SHARE = 1e-12  # of an arm; a smaller one is rounding error

#: Pairs of an arm and a column. A category's reference level is the negative of its first column.
type ArmColumns = frozenset[tuple[int, int]]


@dataclass(frozen=True)
class JointDesign:
    """The design of one set's regression over all arms. In arm a it is ``loadings[a] @ table``."""

    columns: list[int]  # the intercept and the set's columns
    #: Arms × parameters × the table's columns. The design is orthonormal under the fit's weights.
    loadings: Array
    #: For each treated arm and column with a separate slope, its variable on the table's columns.
    interactions: dict[tuple[int, int], Array]
    #: For each treated arm, the columns whose coefficient it shares with the controls.
    common_columns: dict[int, list[int]]

    @property
    def parameter_count(self) -> int:
        return self.loadings.shape[1]

    def with_whitener(self, whitener: Array) -> JointDesign:
        """Return the design multiplied by ``whitener``, which orthonormalises it anew."""
        return replace(self, loadings=whitener @ self.loadings)

    def evaluate(self, sample: Sample, rows: RowIndex = slice(None)) -> Array:
        """Return the design at ``rows`` of ``sample``: parameters × rows."""
        values, row_arms = sample.table[self.columns, rows], sample.treatment.values[rows]
        design = np.empty((self.parameter_count, len(row_arms)))
        for arm, arm_loadings in enumerate(self.loadings[..., self.columns]):
            in_arm = row_arms == arm
            design[:, in_arm] = arm_loadings @ values[:, in_arm]
        return design

    def fit_least_squares(self, sample: Sample) -> Array:
        """Return each arm's least-squares coefficients on the table's columns."""
        moments = np.array([factor.T @ factor[:, OUTCOME] for factor in sample.arm_qr_factors])
        return np.asarray(np.einsum("apc,ac->p", self.loadings, moments) @ self.loadings)


def needs_joint_design(sample: Sample, columns: list[int]) -> bool:
    """Return whether a set of ``columns`` has a common slope, by request or by necessity."""
    if sample.slopes.is_common or not sample.slopes.common_columns.isdisjoint(columns):
        return True
    return any(
        sample.arm_sizes[arm] <= 1 + len(columns)
        or len(sample.select_arm_columns(arm, columns)) <= len(columns)
        for arm in sample.modelled_arms
    )


def build_joint_design(
    sample: Sample, columns: list[int], separating: ArmColumns = frozenset()
) -> JointDesign:
    """Return the design of the set ``columns``. Raise `DataError` if an effect is not identified.

    ``separating`` holds the columns whose separate slope has no maximum likelihood estimate.
    """
    arms = sample.treatment.usable_arms
    interactions: dict[tuple[int, int], Array] = {}
    common_columns = {}
    for arm in arms[1:]:
        variables = _find_separate_variables(sample, arm, columns, separating)
        interactions |= {(arm, column): variable for column, variable in variables.items()}
        common_columns[arm] = [column for column in columns if column not in variables]
    identity = np.eye(sample.column_count)
    parameters = [
        *(([arm], identity[INTERCEPT]) for arm in arms),
        *((arms, identity[column]) for column in columns),
        *(([arm], variable) for (arm, _), variable in interactions.items()),
    ]
    loadings = np.zeros((len(sample.arms), len(parameters), sample.column_count))
    for index, (parameter_arms, variable) in enumerate(parameters):
        loadings[parameter_arms, index] = variable
    stacked = np.vstack([sample.arm_qr_factors[arm] @ loadings[arm].T for arm in arms])
    independent, whitener, null_vectors = factorize_design(
        stacked, sample.rounding_error[[INTERCEPT, *columns]].max()
    )
    _check_identified(sample, null_vectors @ loadings, len(independent))
    kept = {index - len(arms) - len(columns) for index in independent}
    interactions = {key: interactions[key] for j, key in enumerate(interactions) if j in kept}
    whitened = whitener @ loadings[:, independent]
    return JointDesign([INTERCEPT, *columns], whitened, interactions, common_columns)


def find_separating_columns(sample: Sample, columns: list[int], steps: Array) -> ArmColumns:
    """Return the columns whose slope in an arm diverges from that in the controls.

    ``steps`` holds the last Newton step of each arm's coefficients, on the table's columns.
    """
    scales = compute_norms(sample.qr_factor[1:].T)
    separating = set()
    for arm in sample.treatment.usable_arms[1:]:
        step = steps[arm] - steps[0]
        changes = {column: step[column] * scales[column] for column in columns}
        for dummies in _iter_categories(sample, columns):
            changes[-dummies[0]] = step[INTERCEPT]
            changes |= {column: step[INTERCEPT] + step[column] for column in dummies}
        separating |= {(arm, column) for column, change in changes.items() if abs(change) > 1e-4}
    return frozenset(separating)


def _find_separate_variables(
    sample: Sample, arm: int, columns: list[int], separating: ArmColumns
) -> dict[int, Array]:
    """Return the variables that have their own slope in ``arm``, each under its column."""
    if sample.slopes.is_common:
        return {}
    pair = (0, arm)
    eligible = [column for column in columns if column not in sample.slopes.common_columns]
    for compared_arm in pair if sample.is_expanded(eligible) else ():
        supported = set(sample.select_arm_columns(compared_arm, eligible))
        eligible = [c for c in eligible if c in supported or not sample.is_added(c)]
    identity = np.eye(sample.column_count)
    variables = {column: identity[column] for column in eligible if (arm, column) not in separating}
    for dummies in _iter_categories(sample, eligible):
        levels = {-dummies[0]: identity[INTERCEPT] - identity[dummies].sum(axis=0)}
        levels |= {column: identity[column] for column in dummies}
        is_supported = [
            (arm, key) not in separating and _has_level(sample, pair, indicator)
            for key, indicator in levels.items()
        ]
        supported_levels = _pool_absent_levels(sample, levels, is_supported)
        variables = {c: variable for c, variable in variables.items() if c not in dummies}
        variables |= dict(list(supported_levels.items())[1:])
    is_estimable = np.ones(len(variables), dtype=bool)
    for compared_arm in pair:
        is_estimable &= _mark_estimable(sample, compared_arm, variables)
    if min(sample.arm_sizes[compared_arm] for compared_arm in pair) <= 1 + is_estimable.sum():
        return {}  # an arm would have no residual
    estimable = {
        c: variables[c] for c, is_kept in zip(variables, is_estimable, strict=True) if is_kept
    }
    return {column: estimable[column] for column in columns if column in estimable}


def _iter_categories(sample: Sample, columns: Sequence[int]) -> Iterator[list[int]]:
    """Yield the dummies among ``columns`` of each category that has over two levels."""
    for category in sample.slopes.categories:
        dummies = [column for column in category if column in columns]
        factor = sample.qr_factor[:, dummies]
        shares = sample.qr_factor[:, INTERCEPT] @ factor
        if len(dummies) > 1 and np.allclose(factor.T @ factor, np.diag(shares), atol=1e-12):
            yield dummies


def _has_level(sample: Sample, arms: Sequence[int], indicator: Array) -> bool:
    factors = (sample.arm_qr_factors[arm] for arm in arms)
    return all(factor[0] @ indicator / factor[0, 0] > _MIN_LEVEL_SHARE for factor in factors)


def _pool_absent_levels(
    sample: Sample, levels: dict[int, Array], is_supported: list[bool]
) -> dict[int, Array]:
    """Return the indicators of the supported ``levels``, each with its share at the other levels.

    An unsupported level then has the average effect of the supported ones. With plain dummies it
    would have that of the reference level, which depends on how the levels are labelled.
    """
    indicators = np.array(list(levels.values()))
    shares = sample.qr_factor[0] @ indicators.T / sample.qr_factor[0, 0] * is_supported
    unsupported = indicators[np.logical_not(is_supported)].sum(axis=0)
    return {
        key: indicator + share / shares.sum() * unsupported
        for (key, indicator), share in zip(levels.items(), shares, strict=True)
        if share > 0
    }


def _mark_estimable(sample: Sample, arm: int, variables: dict[int, Array]) -> Array:
    """Mark the ``variables`` that take part in no collinearity in ``arm``, whatever their order."""
    factor = sample.arm_qr_factors[arm]
    design = np.column_stack(
        [factor[:, INTERCEPT], *(factor @ variable for variable in variables.values())]
    )
    null_vectors = factorize_design(design, sample.rounding_error[[INTERCEPT, *variables]].max())[2]
    return np.asarray(
        (np.abs(null_vectors) * compute_norms(design.T) < _RELATIVE_TOLERANCE).all(0)[1:]
    )


def factorize_design(design: Array, rounding_error: float) -> tuple[list[int], Array, Array]:
    """Return the independent columns of ``design``, their whitener, and a basis of its null space.

    ``rounding_error`` is relative to a column's norm. Each null vector is 1 at its dependent
    column, when the columns are scaled to a norm of 1.
    """
    width = design.shape[1]
    factor = compute_qr_factor(np.column_stack([design, np.zeros(len(design))]))
    independent = find_independent_columns(
        factor, list(range(width)), np.full(width, rounding_error)
    )
    whitener = solve_least_squares(factor, independent)[1]
    dependent = np.setdiff1d(np.arange(width), independent)
    null_vectors = np.eye(width)[dependent]
    projections = factor[:, dependent].T @ (factor[:, independent] @ whitener.T)
    null_vectors[:, independent] = -projections @ whitener
    return independent, whitener, null_vectors / compute_norms(design.T)[dependent, None]


def _check_identified(sample: Sample, null_loadings: Array, parameter_count: int) -> None:
    """Raise `DataError` if a prediction in the target depends on a null vector of the design."""
    if parameter_count >= sum(sample.arm_sizes[arm] for arm in sample.treatment.usable_arms):
        raise sample.build_size_error("There are too few rows for the sets' terms.")
    for arm in reversed(sample.modelled_arms):
        changes = np.abs(null_loadings[arm] @ sample.target_qr_factor.T)
        if (changes > _RELATIVE_TOLERANCE).any():
            raise sample.treatment.build_error(
                "Positivity violation: the covariates determine the treatment, so the effect is "
                "not identified. Use fewer terms or coarser groups, or merge rare levels.",
                arm,
            )
