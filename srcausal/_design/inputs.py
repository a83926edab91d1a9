"""Reads the data frame and the formulas, once for all the outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._data.columns import Column
from .._data.data_scope import DataScope
from .._data.frames import Frame, RepeatedFrame
from .._data.imputations import (
    ROW_ID_COLUMNS,
    StackedFrames,
    read_imputation_ids,
    reject_undeclared_imputations,
)
from .._data.replicates import find_replicate_columns
from .._data.suspects import Suspects, mask_suspects
from .._diagnostic import Diagnostic
from .._formula.factors import collect_variables
from .._formula.scope import Scope
from .._formula.specification import Specification, parse_option_terms, parse_specifications
from .._options import IMPUTATION_LIST_COLUMN, Options
from ..errors import DataError
from .panels import cluster_by_panel_unit


@dataclass(frozen=True)
class Inputs:
    """The data and the parsed formulas, which all the outcomes share."""

    frame: Frame
    scope: DataScope
    specifications: list[Specification]  # one for each outcome
    by_variables: list[str]  # the columns that define the groups of `sr_effects`
    options: Options  # with ``cluster`` set to the unit of a detected panel
    diagnostics: list[Diagnostic]  # ``scope`` appends to these as it reads further columns


def read_inputs(
    data: Any, options: Options, by: Sequence[Any] = (), masked: Suspects = frozendict()
) -> Inputs:
    """Read ``data`` as a frame, and parse the formulas of ``options`` and the terms of ``by``.

    The values in ``masked`` are read as missing.
    """
    diagnostics: list[Diagnostic] = []
    frame, weights = _read_frame(data, options, diagnostics), options.weights

    def read_column(name: str) -> Column:
        column = frame.read_column(name, diagnostics)
        return mask_suspects(column, masked[name], name == weights) if name in masked else column

    scope = DataScope(frame.names, options.context, read_column)
    if (imputation_column := options.imputations) is not None:
        scope.imputation_codes = read_imputation_ids(
            scope.get_column(imputation_column), imputation_column
        ).values
    reserved_names = [
        *_get_option_columns(options).values(),
        *find_replicate_columns(frame, options),
        *frame.extra_names,
        *(ROW_ID_COLUMNS if options.imputations else ()),
    ]
    specifications = parse_specifications(scope, reserved_names, options)
    diagnostics += scope.lag_diagnostics
    options = cluster_by_panel_unit(specifications[0], scope, options, diagnostics)
    by_terms = (term for text in by for term in parse_option_terms("by", text, scope, ()))
    return Inputs(
        frame, scope, specifications, list(collect_variables(by_terms)), options, diagnostics
    )


def _get_option_columns(options: Options) -> dict[str, str]:
    """Map each option that is set to a column name to that name."""
    option_names = ("cluster", "strata", "weights", "counts", "imputations")
    return {
        option: name for option in option_names if (name := getattr(options, option)) is not None
    }


def _read_frame(data: Any, options: Options, diagnostics: list[Diagnostic]) -> Frame:
    """Read ``data`` as one frame, and check that it has the columns that ``options`` names."""
    reader = StackedFrames if options.imputations == IMPUTATION_LIST_COLUMN else Frame
    frame = reader(data, options.context)
    for option, name in _get_option_columns(options).items():
        if name not in frame.names:
            raise DataError(f"In {option}=: {Scope(frame.names, {}).describe_unknown_column(name)}")
    if options.imputations is None:
        reject_undeclared_imputations(frame)
    return frame if options.counts is None else RepeatedFrame(frame, options.counts, diagnostics)
