"""The treatment: each row's arm, or its value of a continuous treatment."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._numerics.arrays import Array, renumber_codes
from ..errors import DataError

#: Maps each level that cannot be fitted to its error message. Its rows stay in the population.
type FailedLevels = Mapping[str, str]


class _FailedLevelError(DataError):
    """One ``level`` of the treatment cannot be fitted, but the other levels may be."""

    level: str

    def __init__(self, message: str, level: str) -> None:
        super().__init__(message)
        self.level = level

    def __reduce__(self) -> tuple[object, ...]:
        # The default passes only ``args`` to the constructor, which would omit ``level``.
        return type(self), (*self.args, self.level), vars(self)


@dataclass(frozen=True)
class DoseCurve:
    """The doses at which a spline ``B`` is compared with a reference dose, which comes first."""

    name: str  # of the treatment variable
    argument: str  # of the spline: the treatment or a function of it
    levels: tuple[str, ...]  # the doses that are reported, as text
    doses: tuple[float, ...]  # the same as numbers
    grid: Array  # those doses and many more, at which the curve is plotted
    loadings: Array  # ``B(dose) - B(reference)``: grid × columns


@dataclass(frozen=True)
class Treatment:
    """An *arm* holds the rows at one level of the treatment. Arm 0 is that of the controls."""

    values: Array  # each row's arm, or its value of a continuous treatment
    levels: tuple[str, ...] = ()  # each arm's level as text; empty for a continuous treatment
    has_named_levels: bool = False  # whether reports name the levels, as 0 and 1 need not be
    level_order: tuple[str, ...] = ()  # the levels in the column's own order
    trend_levels: tuple[str, ...] = ()  # the levels of a trend, in order, even if some have no rows
    unreported_levels: frozenset[str] = frozenset()  # levels whose effects were not requested
    failed_levels: FailedLevels = field(default_factory=dict)
    knots: tuple[float, ...] = ()  # of a continuous treatment's hinge terms; the last clips them
    curve: DoseCurve | None = None  # set if a continuous treatment enters as a spline
    basis: Array | None = None  # the spline's linear, then nonlinear, terms: columns × rows

    def __getitem__(self, rows: Array) -> Treatment:
        basis = None if self.basis is None else np.take(self.basis, rows, axis=1)
        return replace(self, values=self.values[rows], basis=basis)

    def drop_empty_arms(self) -> Treatment:
        """Return a copy without the levels that have no rows, with its arms renumbered."""
        if not self.has_arms:
            return self
        values, used_arms = renumber_codes(self.values)
        return replace(
            self, values=values.astype(np.int8), levels=tuple(self.levels[arm] for arm in used_arms)
        )

    @property
    def has_arms(self) -> bool:
        return bool(self.levels)

    @property
    def has_many_levels(self) -> bool:
        """Whether there are more than two levels, so that "the treated" would be ambiguous."""
        return self.has_arms and max(len(self.levels), len(self.level_order)) > 2

    @property
    def compared_levels(self) -> tuple[str, ...]:
        """The reference, and then the level or dose of effect 1, 2, ... A slope has none."""
        return self.curve.levels if self.curve else self.levels

    @property
    def usable_effects(self) -> list[int]:
        """The effects whose level has not failed, numbered from 1. A slope is effect 1."""
        levels = enumerate(self.compared_levels[1:], 1)
        return [effect for effect, level in levels if level not in self.failed_levels] or [1]

    def get_loadings(self, effect: int) -> Array:
        """Return the vector that maps the coefficients of `columns` to the effect ``effect``."""
        if self.curve is None:
            return np.eye(max(len(self.levels) - 1, len(self.knots), 1))[effect - 1]
        return self.curve.loadings[np.searchsorted(self.curve.grid, self.curve.doses[effect])]

    @property
    def usable_arms(self) -> list[int]:
        """The arms that have not failed. A continuous treatment has the single arm 0."""
        return [
            arm for arm, level in enumerate(self.levels or [""]) if level not in self.failed_levels
        ]

    @property
    def usable_mask(self) -> Array:
        """Marks the rows of the `usable_arms`."""
        return np.isin(self.row_arms, self.usable_arms)

    @property
    def row_arms(self) -> Array:
        """Each row's arm. A continuous treatment has the single arm 0."""
        return self.values if self.has_arms else np.zeros(len(self.values), dtype=np.int8)

    @property
    def columns(self) -> Array:
        """The regressors: a dummy for each arm but 0, or a continuous treatment and its basis."""
        if self.basis is not None:
            return self.basis
        if not self.has_arms:
            hinges = (np.clip(self.values, knot, self.knots[-1]) - knot for knot in self.knots[:-1])
            return np.array([self.values, *hinges])
        return np.equal.outer(np.arange(1, len(self.levels)), self.values).astype(float)

    def format_arm(self, arm: int) -> str:
        """Name ``arm`` in a message: "treated arm", or for a continuous treatment "sample"."""
        if self.has_many_levels:
            return f"{self.levels[arm]!r} arm"
        return ("control arm", "treated arm")[arm] if self.has_arms else "sample"

    def build_error(self, problem: str, arm: int | None) -> DataError:
        """Return the error for ``problem`` in ``arm``.

        With more than two levels, `retry_without_failed_levels` can skip any arm but the reference.
        """
        if arm and self.has_many_levels:
            return _FailedLevelError(problem, self.levels[arm])
        return DataError(problem)


def retry_without_failed_levels[T](
    attempt: Callable[[FailedLevels], T], known_failures: FailedLevels
) -> T:
    """Call ``attempt`` until it succeeds, adding each level that fails to ``known_failures``.

    Any other error propagates, as does a second failure of the same level.
    """
    failed_levels = dict(known_failures)
    while True:
        try:
            return attempt(failed_levels)
        except _FailedLevelError as error:
            if error.level in failed_levels:
                raise
            failed_levels = failed_levels | {error.level: str(error)}
