"""Inverse probability weights for incomplete cases (IPW) and for censoring (IPCW)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._design.design import Design
from .._diagnostic import Diagnostic, make_note
from .._models.effects import Effects
from .._sample.sample import OUTCOME
from .censoring import correct_for_censoring
from .fitted_sets import FittedSets, mark_moved_sets


def apply_inverse_probability_weights(
    unweighted: FittedSets, refit: Callable[[Design], FittedSets]
) -> FittedSets:
    """Return the sets under inverse probability weights if those move any estimate.

    ``refit`` fits the same sets to a design with other weights. If no estimate moves, the models
    of ``unweighted`` are returned.
    """
    design, notes = _build_weighted_design(unweighted.design)
    if design is not None:
        weighted = refit(design)
        pairs = {
            arm: (unweighted.effects[arm][0], weighted.effects[arm][0]) for arm in weighted.effects
        }
        # A move counts by either fit's error. The weighted one is first, as it is needed anyway.
        if any(
            mark_moved_sets(after, before).any() or mark_moved_sets(before, after).any()
            for before, after in pairs.values()
        ):
            moves = (_report_largest_move(design, arm, *pair) for arm, pair in pairs.items())
            return replace(weighted, diagnostics=(*moves, *notes))
    if causes := unweighted.design.weighted_for:  # a subgroup keeps the full sample's weights
        notes = (make_note("ipw_inherited", causes=causes), *notes)
    return replace(unweighted, diagnostics=notes) if notes else unweighted


def _report_largest_move(
    design: Design, arm: int, unweighted: Effects, weighted: Effects
) -> Diagnostic:
    """Return a note with both estimates of the set that the weights move the most."""
    values = np.array([unweighted.compute_values(), weighted.compute_values()])
    k = int(np.argmax(np.nan_to_num(np.ptp(values, axis=0))))
    before, after = weighted.scale.to_reported_scale(values[:, k]).tolist()
    return make_note(
        "ipw_applied",
        arm,
        causes=design.weighted_for,
        set_name=list(design.sets)[k],
        unweighted=before,
        weighted=after,
    )


def _build_weighted_design(design: Design) -> tuple[Design | None, tuple[Diagnostic, ...]]:
    """Return ``design`` with its weights for missingness and censoring, or None if it has none.

    Also return a note on any variable that the model of censoring excludes.
    """
    sample, causes = design.sample, []
    if design.missingness_weights is not None:
        sample = sample.with_weights(design.missingness_weights)
        causes.append("missing values")
    outcome, excluded = correct_for_censoring(sample)
    notes = tuple(make_note("censoring_excludes", variable=str(name)) for name in excluded)
    if outcome is not None:
        sample = sample.with_outcome(outcome, sample.offsets[OUTCOME])
        causes.append("censoring")
    if not causes:
        return None, notes
    weighted_for = tuple(dict.fromkeys([*design.weighted_for, *causes]))
    return replace(
        design, sample=sample, missingness_weights=None, weighted_for=weighted_for
    ), notes
