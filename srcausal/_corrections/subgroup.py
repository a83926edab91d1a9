"""Fits the sets as written to a subgroup's rows, as if those were the full sample."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._design.design import Design
from .._models.subgroup import fit_subgroup_model
from .._numerics.arrays import Array
from .._options import Options
from .._sample.sample import Sample
from ..errors import DataError
from .fitted_sets import FittedSets

_MIN_ROWS = 30
_MIN_CLUSTERS = 10


def fit_subgroup_sets(
    full_sample: FittedSets, row_mask: Array, options: Options, includes_shown: bool
) -> tuple[FittedSets, Array]:
    """Refit ``full_sample`` to the rows of ``row_mask``, at each level that has enough of them.

    Also returns the indices of the rows that were used, since a few may lack common support. The
    shown sets are refitted only if ``includes_shown``.
    """
    sample = full_sample.design.sample
    small_arms = find_small_arms(sample, row_mask)
    reason = (
        f"It is too small. A group needs {describe_min_size(sample, options)}. Use coarser groups."
    )
    if 0 in small_arms or (small_arms and set(sample.treatment.usable_arms) <= {0, *small_arms}):
        raise DataError(reason)
    failed_levels = {sample.treatment.levels[arm]: reason for arm in small_arms}
    candidate_effects, *shown_effects = full_sample.first_effects
    model, rows = fit_subgroup_model(candidate_effects, np.flatnonzero(row_mask), failed_levels)
    design = full_sample.design.select_rows(rows, model.sample)
    # The subgroup has its own pseudo-observations, so it decides for itself whether to use IPCW.
    causes = tuple(cause for cause in design.weighted_for if cause != "censoring")
    design, models = replace(design, shown={}, weighted_for=causes), [model]
    with suppress(DataError):  # a shown set that the subgroup cannot support has no estimate there
        for effects in shown_effects if includes_shown else ():
            models.append(effects.model.fit_subsample(model.sample, rows))
            design = replace(design, shown=full_sample.design.to_shown_design().sets)
    return FittedSets.from_models(design, models, options), rows


def refit_subgroup_sets(subgroup: FittedSets, options: Options, design: Design) -> FittedSets:
    """Refit ``subgroup`` to a ``design`` that has the same rows and other weights."""
    rows = np.arange(design.sample.n)
    models = [model.fit_subsample(design.sample, rows) for model in subgroup.models]
    return FittedSets.from_models(design, models, options)


def find_small_arms(sample: Sample, row_mask: Array) -> list[int]:
    """List the arms in which the subgroup ``row_mask`` has too few rows or clusters."""
    return [
        arm
        for arm, arm_rows in enumerate(sample.arms)
        if not _is_large_enough(sample, arm_rows, row_mask)
    ]


def describe_min_size(sample: Sample, options: Options) -> str:
    """Return the size that a subgroup needs, as in "30 rows in each arm"."""
    clusters = "" if options.cluster is None else f" from {_MIN_CLUSTERS} clusters"
    return f"{_MIN_ROWS} rows{clusters}" + (" in each arm" if sample.has_arms else "")


def _is_large_enough(sample: Sample, arm_rows: slice, row_mask: Array) -> bool:
    sampling = sample.sampling
    rows = np.flatnonzero(row_mask[arm_rows]) + arm_rows.start
    if not sampling.has_enough_rows(rows, _MIN_ROWS):
        return False
    if sampling.clusters is None:
        return True
    arm_clusters, subgroup_clusters = (
        sampling.count_per_imputation(sampling.mark_units(index).sum())
        for index in (arm_rows, rows)
    )
    return bool(subgroup_clusters >= np.clip(arm_clusters / 2, 2, _MIN_CLUSTERS))
