"""Finds the maximal groups of sets that already agree, or whose exact alignment is acceptable."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from .._inference.intervals import Estimates
from .analysis import MAX_RELATIVE_WIDTH, Analysis

_MAX_EXHAUSTIVE_SETS = 8
_MAX_CONSECUTIVE_REJECTIONS = 8  # after which a greedy group stops growing


@dataclass(frozen=True)
class CompatibleGroup:
    """Compatible sets, with their estimates in the population in which they agree."""

    members: list[int]
    alignment: Literal["exact", "none"]
    estimates: Estimates
    ess: float


#: Returns the group of some sets, or None if they cannot be reconciled.
type _Reconciler = Callable[[list[int]], CompatibleGroup | None]


def find_compatible_groups(
    selected: Analysis, expanded: Analysis
) -> tuple[list[CompatibleGroup], str]:
    """Return the groups, largest first, and whether the search was exhaustive or greedy.

    ``selected`` and ``expanded`` are as for `choose_population`, whose result each group has.
    """
    reconcile = partial(_reconcile_sets, selected, expanded)
    if len(selected.group) <= _MAX_EXHAUSTIVE_SETS:
        groups = _search_exhaustively(selected, reconcile)
        search = "exhaustive"
    else:
        groups = _search_greedily(selected, reconcile)
        search = "greedy"
    return sorted(groups, key=lambda group: (-len(group.members), group.members)), search


def _reconcile_sets(
    selected: Analysis, expanded: Analysis, members: list[int]
) -> CompatibleGroup | None:
    """Return the group of ``members`` if they agree or can be aligned exactly, or else None."""
    members = sorted(members)
    unaligned, group_analysis = selected.with_group(members), expanded.with_group(members)
    if unaligned.has_agreement or group_analysis.has_agreement:
        return CompatibleGroup(members, "none", unaligned.original_with_effective_df, 1.0)
    if group_analysis.is_exact_acceptable and (
        group_analysis.exact_with_effective_df.compute_hull_width()
        <= MAX_RELATIVE_WIDTH * group_analysis.original_with_effective_df.compute_hull_width()
    ):
        return CompatibleGroup(
            members, "exact", group_analysis.exact_with_effective_df, group_analysis.exact_ess
        )
    return None


def _search_exhaustively(analysis: Analysis, reconcile: _Reconciler) -> list[CompatibleGroup]:
    """Test every group, largest first, except the subsets of a group that was accepted."""
    groups: list[CompatibleGroup] = []
    for size in range(len(analysis.group), 0, -1):
        for members in itertools.combinations(analysis.group, size):
            if not any(set(members) <= set(group.members) for group in groups):
                groups.extend(filter(None, [reconcile(list(members))]))
    return groups


def _search_greedily(analysis: Analysis, reconcile: _Reconciler) -> list[CompatibleGroup]:
    """Start each group at the lowest remaining estimate, and add the nearest compatible sets.

    The number of sets tried at once doubles after a success, and halves after a failure.
    """
    full_group = reconcile(analysis.group)
    if full_group is not None:
        return [full_group]
    groups = []
    pending = np.argsort(analysis.original.values).tolist()
    while pending:
        group = reconcile([pending.pop(0)])
        assert group is not None  # one set agrees with itself
        rejected_count = 0
        step = 1
        consecutive_rejections = 0
        while (
            rejected_count < len(pending) and consecutive_rejections < _MAX_CONSECUTIVE_REJECTIONS
        ):
            extended_group = reconcile(
                group.members + pending[rejected_count : rejected_count + step]
            )
            if extended_group is not None:
                del pending[rejected_count : rejected_count + step]
                group = extended_group
                step *= 2
                consecutive_rejections = 0
            elif step > 1:
                step //= 2
            else:
                rejected_count += 1
                consecutive_rejections += 1
        groups.append(group)
    return groups
