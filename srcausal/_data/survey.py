"""Builds the sampling design from the columns of weights, clusters, strata and imputations."""

import numpy as np

from .._diagnostic import Diagnostic, make_warning
from .._inference.sampling import SamplingDesign, Strata
from .._numerics.arrays import Array, renumber_codes
from .._options import Options
from .._sample.size_checks import check_cluster_counts
from .._sample.treatment import Treatment
from .._text import format_count, format_list
from ..errors import DataError
from .columns import Column, combine_missing_masks, cross_columns, format_level, quote_level
from .frames import Frame
from .imputations import encode_imputations
from .replicates import read_replicates
from .rows import RowSelection
from .screening import find_missing_markers

_MIN_DESIGN_DF = 10  # a cycle of NHANES has about 15


def build_sampling_design(
    frame: Frame,
    rows: RowSelection,
    treatment: Treatment,
    options: Options,
    diagnostics: list[Diagnostic],
) -> SamplingDesign:
    """Return the sampling design of the ``rows`` in use, in the caller's order.

    The weights are not yet normalised to sum to 1.
    """
    cluster = options.cluster
    is_weighted = options.weights is not None
    weights = np.ones(len(treatment.values))
    replicates = None
    imputation_codes = None
    if options.weights is not None:
        raw_weights = rows.columns[options.weights].to_floats()
        weights = _validate_weights(raw_weights, options.weights)
        replicates = read_replicates(frame, rows.used_mask, raw_weights, options, diagnostics)
    ids = [
        _validate_ids(rows.columns[name], name, role)
        for role, name in (("strata", options.strata), ("cluster", cluster))
        if name is not None
    ]
    if options.imputations is not None:
        imputation_codes = encode_imputations(
            rows.columns[options.imputations], options.imputations, treatment
        )
        ids.insert(0, Column(imputation_codes))
    clusters = cross_columns(ids) if cluster is not None else None
    strata = None if options.strata is None else _build_strata(rows, options, diagnostics)
    sampling = SamplingDesign(weights, is_weighted, clusters, strata, replicates, imputation_codes)
    if clusters is not None:
        diagnostics += check_cluster_counts(treatment, sampling, str(cluster))
    if strata is not None and sampling.variance_rule.df < _MIN_DESIGN_DF:
        df, units = int(sampling.variance_rule.df), "rows" if cluster is None else "clusters"
        diagnostics.append(make_warning("few_design_df", df=df, units=units))
    return sampling


def _validate_weights(weights: Array, name: str) -> Array:
    """Return ``weights`` scaled to a maximum of 1. They must be finite and nonnegative."""
    invalid_masks = {
        "missing": np.isnan(weights),
        "negative": weights < 0,
        "infinite": np.isinf(weights),
    }
    for description, mask in invalid_masks.items():
        if mask.any():
            raise DataError(
                f"The weights in {name!r} are {description} in "
                f"{format_count(int(mask.sum()), 'row')}. Correct them, or give those rows weight "
                "0 to exclude them."
            )
    return weights / weights.max()


def _validate_ids(ids: Column, name: str, role: str) -> Column:
    """Return the cluster or stratum ``ids`` as a coded column. No label may be a missing-value
    marker.
    """
    ids = ids.with_sorted_levels()
    # Among numeric labels, only the minimum can be a missing-value code such as -99.
    markers = find_missing_markers(
        list(ids.labels) if ids.has_level_type(str) else [format_level(ids.labels[0])]
    )
    if markers:
        raise DataError(
            f"The {role} column {name!r} has {format_list(map(repr, markers))}, which looks like a "
            f"missing value. Read the file with na_values={markers!r}, or rename it."
        )
    return ids


def _build_strata(rows: RowSelection, options: Options, diagnostics: list[Diagnostic]) -> Strata:
    """Return the stratum codes, and each stratum's number of sampling units (clusters, or else
    rows).

    Every unit in the frame counts towards its stratum's size, whether or not its rows are in use.
    """
    name = str(options.strata)
    unit = "row" if options.cluster is None else "cluster"
    stratum_columns = [
        rows.full_columns[column_name]
        for column_name in (options.imputations, name)
        if column_name is not None
    ]
    design_columns = (
        stratum_columns
        if options.cluster is None
        else [*stratum_columns, rows.full_columns[options.cluster]]
    )
    full_frame_codes = cross_columns(stratum_columns)
    missing_mask = combine_missing_masks(design_columns)
    unit_rows = (
        np.arange(len(full_frame_codes)) if missing_mask is None else np.flatnonzero(~missing_mask)
    )
    if options.cluster is not None:
        unit_rows = unit_rows[
            np.unique(cross_columns(design_columns)[unit_rows], return_index=True)[1]
        ]
    codes, used_codes = renumber_codes(full_frame_codes[rows.used_mask])
    sizes = np.bincount(full_frame_codes[unit_rows])[used_codes]
    singleton_strata = rows.columns[name][sizes[codes] == 1].with_sorted_levels().labels
    if (sizes == 1).all():
        raise DataError(
            f"Every stratum of {name!r} has a single {unit}, which leaves no degrees of freedom. "
            "Merge strata, or omit strata=."
        )
    if len(singleton_strata):
        labels = list(map(quote_level, singleton_strata))
        diagnostics.append(make_warning("singleton_strata", unit=unit, column=name, strata=labels))
    return Strata(codes, sizes)
