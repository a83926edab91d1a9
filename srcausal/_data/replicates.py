"""Finds, reads and validates the columns of replicate weights."""

import re
from itertools import takewhile
from string import digits

import numpy as np

from .._diagnostic import Diagnostic, make_warning
from .._inference.replicates import ReplicateWeights
from .._numerics.arrays import Array, iter_chunks
from .._options import Options
from .._text import format_count, format_list, suggest_names
from ..errors import DataError, SRCausalError
from .frames import Frame
from .screening import make_non_numeric_error


def find_replicate_columns(frame: Frame, options: Options) -> list[str]:
    """Return the columns of ``frame`` that ``options.replicates`` names or matches."""
    selector = options.replicates
    if selector is None:
        return []
    if isinstance(selector, str | re.Pattern):
        pattern = _compile_pattern(selector)
        names = list(filter(pattern.fullmatch, frame.names))
        if not names:
            raise DataError(
                f"replicates={pattern.pattern!r} matches no column. It is a regular expression "
                r"for the entire name, such as r'REPWT\d+' for REPWT1, REPWT2 and so on."
            )
    else:
        names = list(selector)
    for name in names:
        if name not in frame.names:
            raise DataError(
                f"In replicates=: there is no column {name!r}. {suggest_names(name, frame.names)}"
            )
    if options.weights in names:
        raise DataError(
            f"replicates= includes the main weight, {options.weights!r}. Name only the replicates, "
            r"as in r'WT\d+' in place of 'WT.*'."
        )
    if len(set(names)) < max(len(names), 2):
        raise DataError("replicates= must name at least two columns, and each only once.")
    return names


def read_replicates(
    frame: Frame,
    used_mask: Array,
    main_weights: Array,
    options: Options,
    diagnostics: list[Diagnostic],
) -> ReplicateWeights | None:
    """Return the replicate weights at the rows in ``used_mask``, or None. ``main_weights`` must be
    unscaled.
    """
    names = find_replicate_columns(frame, options)
    if not names:
        return None
    scales = np.asarray(options.replicate_scale, dtype=float)
    if scales.ndim and len(scales) != len(names):
        raise SRCausalError(
            f"replicate_scale has {format_count(len(scales), 'value')} for {len(names)} "
            "replicates. Give one number, or one for each replicate."
        )
    _reject_omitted_replicates(names, frame, options)
    ratios = np.empty((len(main_weights), len(names)))
    # in blocks, to bound memory if reading a column copies it
    for start in range(0, len(names), 16):
        block = slice(start, start + 16)
        columns = [_read_replicate(frame, name, used_mask, diagnostics) for name in names[block]]
        for chunk in iter_chunks(0, len(ratios), 2 * len(columns)):
            ratios[chunk, block] = (
                np.array([column[chunk] for column in columns]) / main_weights[chunk]
            ).T
    means = ratios.mean(axis=1)
    _check_against_main_weights(ratios, means, main_weights, options, diagnostics)
    scales = np.broadcast_to(scales, len(names))
    return ReplicateWeights(ratios, means, np.arange(len(ratios)), scales)


def _reject_omitted_replicates(names: list[str], frame: Frame, options: Options) -> None:
    """Raise `DataError` if ``names`` omits columns that differ from them only in their number.

    Number 0 may be omitted if it equals the main weight, as in some surveys.
    """
    prefix = _find_common_prefix(names)
    suffix = _find_common_prefix([name[::-1] for name in names])[::-1]
    zeroth_name, main_weights = f"{prefix}0{suffix}", frame.get_series(str(options.weights))
    number_pattern = (
        r"[1-9]\d*"
        if zeroth_name in frame.names and frame.get_series(zeroth_name).equals(main_weights)
        else r"\d+"
    )
    name_pattern = re.compile(rf"{re.escape(prefix)}{number_pattern}{re.escape(suffix)}")
    omitted = [
        name
        for name in frame.names
        if name_pattern.fullmatch(name) and name not in {*names, options.weights}
    ]
    if omitted and all(map(name_pattern.fullmatch, names)):
        raise DataError(
            f"replicates= names {len(names)} columns, and omits {format_list(omitted)}. If those "
            "are replicates too, the standard errors would be too small: pass "
            f"replicates=r'{name_pattern.pattern}'. If they are not, drop them: "
            f"data = data.drop(columns={omitted!r})"
        )


def _find_common_prefix(names: list[str]) -> str:
    """Return the longest common prefix of ``names``, without trailing digits."""
    shared = takewhile(lambda characters: len(set(characters)) == 1, zip(*names, strict=False))
    return "".join(characters[0] for characters in shared).rstrip(digits)


def _compile_pattern(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except re.PatternError as error:
        raise SRCausalError(
            f"replicates={pattern!r} is not a regular expression ({error}). Write one such as "
            r"r'REPWT\d+', or give a list of names."
        ) from error


def _read_replicate(
    frame: Frame, name: str, used_mask: Array, diagnostics: list[Diagnostic]
) -> Array:
    """Return the replicate weights ``name`` at the rows in ``used_mask``. They must be finite."""
    column = frame.read_column(name, diagnostics)
    if not column.is_numeric:
        raise make_non_numeric_error(column, name, "replicate weights", "Convert it.")
    weights = column.to_floats() if used_mask.all() else column.to_floats()[used_mask]
    if not np.isfinite(weights.sum()):  # a negative weight is allowed, as the ACS has some
        description = "missing" if np.isnan(weights).any() else "infinite"
        invalid_mask = np.isnan(weights) if description == "missing" else np.isinf(weights)
        row_count = format_count(int(invalid_mask.sum()), "row")
        raise DataError(
            f"The replicate weights in {name!r} are {description} in {row_count}. Correct them. A "
            "row that a replicate excludes has the weight 0."
        )
    return weights


def _check_against_main_weights(
    ratios: Array,
    means: Array,
    main_weights: Array,
    options: Options,
    diagnostics: list[Diagnostic],
) -> None:
    """Check that each row's replicates average to its main weight, up to a common factor.

    Multipliers average to 1 instead, and are rejected. ``means`` are the row means of ``ratios``.
    """
    average = means * main_weights
    name = options.weights
    if average.mean() > 0:
        average /= average.mean()
    distance_from_one = np.abs(average - 1).mean()
    distance_from_main = np.abs(average - main_weights / main_weights.mean()).mean()
    if average.mean() <= 0 or distance_from_one < distance_from_main / 2 - 1e-9:
        raise DataError(
            f"The replicates do not look like versions of {name!r}. If they are multipliers, "
            f"multiply each by {name!r} first. Otherwise check that they belong to that weight."
        )
    subsample = ratios[:: len(ratios) // 1000 + 1]
    sampling_variance = subsample.var(axis=1).mean() / ratios.shape[1]
    if means.var() > 9 * sampling_variance + (0.01 * means.mean()) ** 2:
        diagnostics.append(make_warning("mismatched_replicates", column=name))
