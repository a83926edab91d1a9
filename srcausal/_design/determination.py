"""Finds the sets whose terms determine the treatment, as a group and a period do in a panel."""

import itertools
from functools import cache

import numpy as np

from .._numerics.arrays import Array
from .design import Design

_MAX_DISCRETE_VALUES = 5  # a column with at most this many values has levels
_SCREENING_ROWS = 500  # on which nearly every pair of terms is ruled out
_MIN_ROWS_PER_CELL = 10
_MIN_SINGLE_ARM_SHARE = 0.05  # of the rows, in the levels of one term


def find_determining_terms(design: Design) -> dict[int, list[str]]:
    """Return, by the index of each set that has them, the terms whose cells determine the arm.

    The arms then have no common support. Pairs of terms are tried first, and then all the terms
    of a set, unless their cells are so small that they would determine the arm by accident.
    """
    sample = design.sample
    arms, screening_rows = sample.treatment.row_arms, _get_screening_rows(design)
    screened_codes = _screen_discrete_terms(design)
    get_codes = cache(lambda term: _encode_levels(design, term, slice(None)))

    def is_determining(terms: list[str], max_cells: float) -> bool:
        screened_cells = _cross_codes([screened_codes[term] for term in terms])
        if not _is_constant_in_cells(arms[screening_rows], screened_cells):
            return False
        term_codes = [codes for term in terms if (codes := get_codes(term)) is not None]
        if len(term_codes) < len(terms):
            return False
        cells = _cross_codes(term_codes)
        return cells.max() < max_cells and _is_constant_in_cells(arms, cells)

    pairs = [list(pair) for pair in itertools.combinations(screened_codes, 2)]
    pairs = [pair for pair in pairs if is_determining(pair, np.inf)]
    determining_terms = {}
    for k, set_terms in enumerate(design.sets.values()):
        discrete_terms = [term for term in set_terms if term in screened_codes]
        if pair := next((pair for pair in pairs if set(pair) <= set(discrete_terms)), None):
            determining_terms[k] = pair
        elif len(discrete_terms) > 2 and is_determining(
            discrete_terms, sample.nobs / _MIN_ROWS_PER_CELL
        ):
            determining_terms[k] = discrete_terms
    return determining_terms


def has_single_arm_levels(design: Design) -> bool:
    """Return whether some term has many rows in levels with one arm, such as earlier periods.

    It is a quick condition that holds in difference-in-differences.
    """
    arms = design.sample.treatment.row_arms[_get_screening_rows(design)]
    for codes in _screen_discrete_terms(design).values():
        level_arms = np.zeros(codes.max() + 1, dtype=arms.dtype)
        level_arms[codes] = arms
        is_mixed = np.bincount(codes, level_arms[codes] != arms) > 0
        if 1 - is_mixed[codes].mean() >= _MIN_SINGLE_ARM_SHARE:
            return True
    return False


def _get_screening_rows(design: Design) -> slice:
    return slice(None, None, -(-design.sample.n // _SCREENING_ROWS))


def _screen_discrete_terms(design: Design) -> dict[str, Array]:
    """Return the level codes at the screening rows, for each term that is discrete there."""
    terms = itertools.chain.from_iterable(design.sets.values()) if design.sample.has_arms else ()
    rows = _get_screening_rows(design)
    term_codes = {term: _encode_levels(design, term, rows) for term in dict.fromkeys(terms)}
    return {term: codes for term, codes in term_codes.items() if codes is not None}


def _encode_levels(design: Design, term: str, rows: slice) -> Array | None:
    """Return the code of the level of ``term`` at each of ``rows``, or None if it is continuous."""
    if term in design.layout.fixed_effect_names:
        return design.sample.fixed_effects[design.layout.fixed_effect_names.index(term)][rows]
    columns = design.terms[term]
    # Rows with the same values, and in practice no others, have the same such sum.
    table = design.sample.table
    hashes = sum(np.sqrt(j + np.pi) * table[column, rows] for j, column in enumerate(columns))
    values, codes = np.unique(hashes, return_inverse=True)
    return codes if len(values) <= _MAX_DISCRETE_VALUES * len(columns) else None


def _cross_codes(term_codes: list[Array]) -> Array:
    """Return each row's cell in the cross-classification of ``term_codes``."""
    cells = term_codes[0].astype(np.int64)
    for codes in term_codes[1:]:
        cells = np.unique(cells * (int(codes.max()) + 1) + codes, return_inverse=True)[1]
    return cells


def _is_constant_in_cells(values: Array, cells: Array) -> bool:
    cell_values = np.zeros(cells.max() + 1, dtype=values.dtype)
    cell_values[cells] = values
    return bool((cell_values[cells] == values).all())
