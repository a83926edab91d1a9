"""Checks positivity in each numeric covariate, by the target's share outside an arm's range."""

from dataclasses import replace

import numpy as np

from .._formula.factors import DerivedName, to_formula_code
from .._numerics.arrays import Array
from .._options import Options
from .._sample.common_support import MIN_EXPECTED_UNITS
from .._sample.sample import Sample
from .._sample.target import ESTIMANDS
from .._text import format_percent
from ..errors import DataError
from .design import Design

_MAX_OUT_OF_RANGE_SHARE = 0.2  # of the target


def check_ranges(design: Design, options: Options) -> None:
    """Raise `DataError` if too much of the target is outside a modelled arm's covariate range.

    ``form="written"`` declares that the regressions may extrapolate, so it skips the check.
    """
    sample = design.sample
    if options.form == "written" or not options.method.standardises:
        return
    for name in sorted(set().union(*design.layout.adjusts_fully_for)):
        stored = design.stored.variables[name]
        if stored.is_category or stored.column.is_coded:
            continue
        if stored.column_index is not None and stored.column.missing_mask is None:
            values, offset = sample.table[stored.column_index], sample.offsets[stored.column_index]
        else:
            values, offset = stored.to_column(sample).to_floats(), 0.0
        for arm in sample.modelled_arms:
            if share := _compute_out_of_range_share(sample, values, arm):
                raise _build_range_error(name, values + offset, arm, share, sample, options)


def _compute_arm_range(sample: Sample, values: Array, arm: int) -> tuple[float, float]:
    """Return the minimum and maximum of ``values`` in ``arm``, ignoring NaN."""
    arm_values = values[sample.arms[arm]]
    return float(np.fmin.reduce(arm_values)), float(np.fmax.reduce(arm_values))


def _compute_out_of_range_share(sample: Sample, values: Array, arm: int) -> float:
    """Return the target's share below or above the range of ``arm``, or 0 if within tolerance."""
    low, high = _compute_arm_range(sample, values, arm)
    for outside_mask in (values < low, values > high):
        share = sample.target.compute_mean(outside_mask) if outside_mask.any() else 0.0
        if (
            share > _MAX_OUT_OF_RANGE_SHARE
            and sample.count_expected_units(arm, outside_mask) >= MIN_EXPECTED_UNITS
        ):
            return float(share)
    return 0.0


def _build_range_error(
    name: str, values: Array, arm: int, share: float, sample: Sample, options: Options
) -> DataError:
    """Return the error for the covariate ``name``, with the hints that would resolve it."""
    low, high = _compute_arm_range(sample, values, arm)
    lows, highs = zip(
        *(
            _compute_arm_range(sample, values, usable_arm)
            for usable_arm in sample.treatment.usable_arms
        ),
        strict=True,
    )
    hints = []
    for estimand in ("atc",) if sample.treatment.has_many_levels else ("att", "atc"):
        retargeted = replace(sample, estimand=ESTIMANDS[estimand])
        if not any(
            _compute_out_of_range_share(retargeted, values, modelled_arm)
            for modelled_arm in retargeted.modelled_arms
        ):
            hints.append(
                f"estimate the effect on {retargeted.estimand.population_label} only, with "
                f"estimand={estimand!r}"
            )
    if max(lows) < min(highs) and not isinstance(name, DerivedName):
        query = f"{max(lows)!r} <= {to_formula_code(name)} <= {min(highs)!r}"
        hints.append(f"restrict the data to the common support, with data.query({query!r})")
    method_hint = " and a regression as the method" if options.method.uses_learners else ""
    hints.append(f"extrapolate linearly, with form='written'{method_hint}")
    hints.append(f"assume a constant effect, and {options.format_additive_hint()}")
    return sample.treatment.build_error(
        f"Positivity violation: the {sample.treatment.format_arm(arm)} has {name} only from "
        f"{low:.6g} to {high:.6g}, and {format_percent(share)} of the population lies outside that "
        f"range, so its outcomes in that arm are not identified. You can {'; or '.join(hints)}.",
        arm,
    )
