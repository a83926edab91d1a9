"""Maps each set to its columns of the design matrix."""

from collections.abc import Hashable, Iterable, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any


@dataclass(frozen=True)
class Adjustment:
    """What one set adjusts for."""

    contents: Set[Hashable]  # its terms with the main effects that they span, or its design columns
    adjusts_fully_for: frozenset[str]  # variables, as defined in `full_adjustment`

    def covers(self, term_or_column: Hashable, variables: Iterable[str]) -> bool:
        """Return whether the set adjusts for a term or column, which depends on ``variables``."""
        return term_or_column in self.contents or self.adjusts_fully_for.issuperset(variables)


@dataclass(frozen=True)
class Layout:
    """The role of each column of `Sample.table`. No column list includes the intercept."""

    # One entry for each set.
    sets: list[list[int]]  # its linearly independent columns
    written_columns: list[list[int]]  # its columns before the redundant ones were dropped
    adjusts_fully_for: list[frozenset[str]]  # the variables that it adjusts for in full
    absorbed: list[list[int]]  # its fixed effects, as indices into `Sample.fixed_effects`

    # One entry for each column.
    names: Sequence[str]
    keys: Sequence[Any]  # sort keys that do not depend on the order in which terms were written
    variables: list[frozenset[str]]  # the data columns that it depends on

    numeric_columns: frozenset[int]  # single numeric columns, not dummies or spline bases
    reweight_on: list[int] | None  # None unless ``reweight_on=`` was passed
    protect: list[int]
    fixed_effect_names: list[str]  # one for each of `Sample.fixed_effects`
    outcome_name: str

    def with_shown_sets(self, sets: list[list[int]], absorbed: list[list[int]]) -> Layout:
        """Return the layout of other ``sets`` on the same columns, with no terms to reweight on."""
        return replace(
            self,
            sets=sets,
            written_columns=sets,
            adjusts_fully_for=[],
            absorbed=absorbed,
            reweight_on=[],
            protect=[],
        )

    def sort_by_name(self, columns: Iterable[int]) -> list[int]:
        return sorted(columns, key=self.keys.__getitem__)

    def sort_by_complexity(self, columns: Iterable[int]) -> list[int]:
        return sort_columns_by_complexity(columns, self.names, self.keys)

    def get_shared_columns(self, group: Sequence[int]) -> list[int]:
        """List the columns on which the transfer weights of the sets in ``group`` may depend.

        They are those of ``reweight_on=`` if it was passed, or else all that the group shares.
        """
        if self.reweight_on is not None:
            return self.reweight_on
        return self._find_shared_columns(group)

    @cached_property
    def shared_by_all(self) -> frozenset[int]:
        """The columns that all the sets share, regardless of ``reweight_on=``."""
        return frozenset(self._find_shared_columns(range(len(self.sets))))

    def _find_shared_columns(self, group: Sequence[int]) -> list[int]:
        adjustments = [self._adjustments[k] for k in group]
        return [
            column
            for column in sorted(set().union(*(self.written_columns[k] for k in group)))
            if all(adjustment.covers(column, self.variables[column]) for adjustment in adjustments)
        ]

    @cached_property
    def _adjustments(self) -> list[Adjustment]:
        # A layout of shown sets has no ``adjusts_fully_for``, and so no adjustments.
        return [
            Adjustment(frozenset(columns), variables)
            for columns, variables in zip(
                self.written_columns, self.adjusts_fully_for, strict=False
            )
        ]


def sort_columns_by_complexity(
    columns: Iterable[int], names: Sequence[str], keys: Sequence[Any]
) -> list[int]:
    """Sort ``columns`` into dummies, untransformed variables and the rest, each by ``keys``.

    Of several collinear columns the last is dropped. For a learner or a spline it matters whether
    that is ``x1``, ``x2`` or their sum, so it must not depend on the order of the terms.
    """

    def get_sort_key(column: int) -> tuple[bool, bool, Any]:
        name = names[column]
        return "[T." not in name or ":" in name, not name.isidentifier(), keys[column]

    return sorted(columns, key=get_sort_key)
