"""Finds the levels that distinguish a set of rows, for a message about those rows."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._data.columns import Column, cross_columns, quote_level
from .._numerics.arrays import Array
from .._text import format_list
from .design import Design

_MAX_DISCRETE_VALUES = 5  # a numeric column with at most this many values is discrete


class ExclusiveLevels(NamedTuple):
    """Levels of one categorical variable, or cells of several, that only the marked rows have."""

    term: str
    values: list[str]
    row_mask: Array  # marks the rows at those levels


def find_exclusive_levels(
    row_mask: Array,
    reference_mask: Array,
    columns: Mapping[str, Column],
    terms: Iterable[tuple[str, ...]],
) -> Iterator[ExclusiveLevels]:
    """Yield the levels that occur in ``row_mask`` but not in ``reference_mask``.

    Each of ``terms`` names the ``columns`` whose cells are tried. Lower-order terms come first, and
    each row is attributed to at most one term.
    """
    unexplained_mask = row_mask.copy()
    for names in sorted(dict.fromkeys(filter(None, terms)), key=len):
        margins = [columns[name].with_missing_level() for name in names]
        codes = cross_columns(margins)
        exclusive_mask = unexplained_mask & ~np.isin(codes, codes[reference_mask])
        if exclusive_mask.any():
            first_rows = np.flatnonzero(exclusive_mask)[
                np.unique(codes[exclusive_mask], return_index=True)[1]
            ]
            cells = [
                [quote_level(margin.labels[margin.values[row]]) for margin in margins]
                for row in first_rows
            ]
            yield ExclusiveLevels(
                ":".join(names), [":".join(cell) for cell in cells], exclusive_mask
            )
            unexplained_mask &= ~exclusive_mask


def has_levels(column: Column) -> bool:
    """Return whether ``column`` is coded, or numeric with few distinct values."""
    return column.is_coded or len(np.unique(column.drop_missing().values)) <= _MAX_DISCRETE_VALUES


def describe_row_location(design: Design, row_mask: Array, reference_mask: Array) -> str:
    """Return a clause such as " where region is 'west'" that locates the rows of ``row_mask``.

    It is empty if no level or design column distinguishes them from those of ``reference_mask``.
    """
    sample = design.sample
    columns = {}
    for name, stored in design.stored.variables.items():
        column = stored.to_column(sample)
        if stored.is_category or has_levels(column):
            columns[name] = column
    terms: list[tuple[str, ...]] = [(name,) for name in columns]
    terms += [tuple(sorted(variables & columns.keys())) for variables in design.layout.variables]
    clauses = [
        f"{levels.term} is {format_list(levels.values, conjunction=' or ')}"
        for levels in find_exclusive_levels(row_mask, reference_mask, columns, terms)
    ]
    if not clauses and reference_mask.any():
        for index in sorted(set().union(*design.layout.sets)):
            values = sample.get_values(index)
            if (
                np.ptp(values[reference_mask]) == 0
                and (values[row_mask] != values[reference_mask][0]).any()
            ):
                clauses.append(f"{design.layout.names[index]} is not {values[reference_mask][0]:g}")
    return f" where {format_list(clauses, conjunction=' or where ')}" if clauses else ""
