"""Sorts the rows of a sample: by arm, and for randomised methods also by their values."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._inference.sampling import SamplingDesign
from .._numerics.arrays import Array
from .._sample.layout import Layout
from .._sample.sample import Sample
from .._sample.treatment import Treatment


def argsort_by_arm(treatment: Treatment, sampling: SamplingDesign) -> Array:
    """Return the permutation that sorts the rows by arm, and by cluster within each arm."""
    return np.lexsort([*sampling.sort_keys, treatment.row_arms])


def sort_canonically(
    sample: Sample, layout: Layout, shown_layout: Layout, fixed_effect_keys: list[str]
) -> tuple[Sample, Array]:
    """Sort the rows by their values, so that a seed gives the same draws for any input order.

    Ties are broken by stratum, fixed effect and cluster, and only then by the columns of
    ``shown_layout``. Those groups are also renumbered, so that their labels do not matter either.
    Return the sorted sample and the permutation that was applied.
    """
    columns = layout.sort_by_name(set().union(*layout.sets))
    groups = sorted(set().union(*layout.absorbed), key=fixed_effect_keys.__getitem__)
    shown_columns = layout.sort_by_name(set().union(*shown_layout.sets).difference(columns))
    sampling = sample.sampling
    table = sample.table
    # Pseudo-observations that are equal can differ by rounding, which must not decide the order.
    outcome = sample.outcome if sample.measure is None else sample.outcome.astype(np.float32)
    keys = [
        sample.sampling_weights,
        *(table[column] for column in columns),
        outcome,
        sample.treatment.values,
    ]
    tie_breakers = [] if sampling.clusters is None else [sampling.clusters]
    if groups or sampling.strata:
        tie_breakers = _build_content_keys(
            sample, keys, [sample.fixed_effects[group] for group in groups]
        )
    order = np.lexsort([*(table[column] for column in shown_columns), *tie_breakers, *keys])
    if sampling.clusters is not None:
        clusters = _rank_by_first_occurrence(sampling.clusters, order)[sampling.clusters]
        sampling = replace(sampling, clusters=clusters)
    order = order[argsort_by_arm(sample.treatment[order], sampling.select_rows(order))]
    if strata := sampling.strata:
        new_codes = _rank_by_first_occurrence(strata.codes, order)
        strata = replace(
            strata, codes=new_codes[strata.codes], sizes=strata.sizes[np.argsort(new_codes)]
        )
        sampling = replace(sampling, strata=strata)
    sorted_sample = replace(
        sample,
        table=table.select_rows(order),
        treatment=sample.treatment[order],
        sampling=sampling.select_rows(order),
        measure=sample.measure and sample.measure[order],
        fixed_effects=tuple(
            _rank_by_first_occurrence(codes, order)[codes[order]] for codes in sample.fixed_effects
        ),
    )
    return sorted_sample, order


def _rank_by_first_occurrence(codes: Array, order: Array) -> Array:
    """Return the rank of each code's first occurrence in ``codes[order]``."""
    return np.argsort(np.argsort(np.unique(codes[order], return_index=True)[1]))


def _build_content_keys(sample: Sample, keys: list[Array], groups: list[Array]) -> list[Array]:
    """Return sort keys that identify clusters, fixed effects and strata by the rows they contain.

    Each row starts with its rank on ``keys``, and gains a hash of the total of each group that it
    is in. The groups' labels break only the remaining ties.
    """
    order = np.lexsort(keys)
    hashes = np.zeros(sample.n, dtype=np.uint64)
    hashes[order[1:]] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0).cumsum()
    clusters = sample.sampling.clusters
    strata = sample.sampling.strata
    labels = groups if clusters is None else [clusters, *groups]
    if strata:
        labels = [*labels, strata.codes]
        hashes = pd.util.hash_array(hashes) + strata.sizes[strata.codes].astype(np.uint64)
    for codes in labels * 2:  # two passes, so that a cluster's hash includes its stratum's
        totals = np.zeros(codes.max() + 1, dtype=np.uint64)
        np.add.at(totals, codes, pd.util.hash_array(hashes))
        hashes = hashes + pd.util.hash_array(totals)[codes]
    return [*labels, hashes]
