"""Refits a model to a subgroup, as if the subgroup were the full sample."""

from functools import partial

import numpy as np

from .._numerics.arrays import Array
from .._sample.common_support import find_rows_to_trim
from .._sample.treatment import FailedLevels, Treatment, retry_without_failed_levels
from ..errors import DataError
from .base import OutcomeModel
from .effects import Effects
from .least_squares import reduce_to_estimable_sets


def fit_subgroup_model(
    full_effects: Effects, rows: Array, small_levels: FailedLevels
) -> tuple[OutcomeModel, Array]:
    """Return the model fitted to ``rows`` only, and the indices of the rows that it used.

    As in a full sample, a few rows outside the common support are excluded. A level gets no model
    if it is in ``small_levels`` or cannot be fitted. Raises a `DataError` if no effect is
    estimable.
    """
    failed_levels = {**small_levels, **full_effects.sample.treatment.failed_levels}
    return retry_without_failed_levels(
        partial(_fit_usable_levels, full_effects, rows), failed_levels
    )


def find_subgroup_arm(full_effects: Effects, treatment: Treatment) -> int:
    """Return the arm that the level of ``full_effects`` has in a subgroup's ``treatment``.

    Raises a `DataError` if the subgroup has no model for that level.
    """
    contrast = full_effects.contrast
    if curve := treatment.curve:
        for dose in (curve.doses[arm] for arm in contrast.arms):
            if not treatment.values.min() <= dose <= treatment.values.max():
                raise DataError(f"The treatment's range in the subgroup excludes dose {dose:g}.")
    if not treatment.has_arms:
        return contrast.treated
    level = full_effects.sample.treatment.levels[contrast.treated]
    if level in treatment.failed_levels or level not in treatment.levels:
        raise DataError(
            treatment.failed_levels.get(level, "No row of that level remains in the subgroup.")
        )
    return treatment.levels.index(level)


def _fit_usable_levels(
    full_effects: Effects, rows: Array, failed_levels: FailedLevels
) -> tuple[OutcomeModel, Array]:
    """Fit ``rows`` except at ``failed_levels``, trimming to the common support if necessary."""
    treatment = full_effects.sample.with_failed_levels(failed_levels).treatment[rows]
    outcome = full_effects.sample.outcome[rows]
    events = full_effects.sample.events[rows]
    usable_masks = {arm: treatment.row_arms == arm for arm in treatment.usable_arms}
    arm_masks = {arm: in_arm for arm, in_arm in usable_masks.items() if in_arm.any()}
    if all(np.ptp(outcome[in_arm]) == 0 for in_arm in arm_masks.values()):
        raise DataError("The outcome does not vary within the arms of the subgroup.")
    if full_effects.sample.measure is not None and not events.any():
        raise DataError("The subgroup has no events.")
    # An AIPW mean can be positive even with no events, so the events are checked directly.
    for arm, in_arm in arm_masks.items():
        if full_effects.scale.is_ratio and not events[in_arm].any():
            raise treatment.build_error(
                "An arm has no events in the subgroup. Use scale='difference'.", arm
            )
    sample = full_effects.sample.with_failed_levels(failed_levels).build_standalone_sample(rows)
    model = full_effects.model
    if model.method.standardises and not model.method.uses_learners:
        trimmed = find_rows_to_trim(sample, reduce_to_estimable_sets(sample, model.sets))
        if trimmed.exceeds_limit:
            raise sample.treatment.build_error(
                "The arms lack common support in the subgroup: a term varies in one arm only. Use "
                "coarser subgroups, or merge rare levels.",
                max(trimmed.causes, key=lambda cause: cause.row_mask.sum()).arm,
            )
        if trimmed.causes:
            return _fit_usable_levels(full_effects, rows[~trimmed.row_mask], failed_levels)
    return model.fit_subsample(sample, rows), rows
