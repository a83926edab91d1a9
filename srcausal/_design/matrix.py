"""Builds one design matrix that holds every column of every set once.

A term is split into *blocks*: its numeric factors times each subset of its categorical factors,
which are coded by contrasts. So ``x:C(g)`` has the blocks ``x`` and ``x:C(g)``. The blocks of a
set's terms have the same span as formulaic's matrix for that set. Unlike formulaic's columns, a
block is the same in every set, so the sets can share it.

Where a numeric factor is missing, its blocks are imputed and the term gains an indicator.

Formulaic's ``model_matrix`` takes 2.7 seconds for 256 sets on 10,000 rows, and this takes 0.015.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .._data.encoding import CategoricalEncoding, Encoding, NumericEncoding
from .._data.evaluation import Evaluator
from .._data.screening import require_finite
from .._formula.factors import MAX_COLUMNS, Factor, Term, Terms, collect_variables, format_term
from .._numerics.arrays import Array
from ..errors import DataError


@dataclass
class DesignMatrix:
    """The design matrix, laid out as in `Sample` but without the outcome, with column metadata.

    ``names``, ``keys``, ``variables`` and ``numeric_columns`` are as in `Layout`.
    """

    table: Array
    offsets: Array
    names: list[str] = field(default_factory=lambda: ["Intercept"])
    keys: list[tuple[tuple[str, int], ...]] = field(default_factory=lambda: [()])
    variables: list[frozenset[str]] = field(default_factory=lambda: [frozenset()])
    numeric_columns: set[int] = field(default_factory=set)
    columns_by_term: dict[Term, list[int]] = field(default_factory=dict)
    columns_by_block: dict[tuple[Factor, ...], range] = field(default_factory=dict)
    indicator_columns: set[int] = field(default_factory=set)  # the missingness indicators

    def get_columns(self, terms: Iterable[Term]) -> list[int]:
        """List the distinct column indices of ``terms``."""
        return list(
            dict.fromkeys(column for term in terms for column in self.columns_by_term[term])
        )


def plan_blocks(terms: Terms, evaluator: Evaluator, absorbed: list[Factor]) -> dict[Term, Terms]:
    """Map each of ``terms`` to its blocks. Raise `DataError` beyond `MAX_COLUMNS` columns.

    A fixed effect in ``absorbed`` has no columns, and so no blocks.
    """
    plan: dict[Term, Terms] = {}
    widths: dict[Term, int] = {}
    column_count = 0
    for term, factors in terms.items():
        plan[term] = {}
        if factors[0] in absorbed:
            continue
        numeric = {factor for factor in factors if isinstance(evaluator[factor], NumericEncoding)}
        categorical = [
            factor for factor in factors if factor not in numeric and evaluator[factor].width > 0
        ]
        subsets = (
            subset
            for size in range(len(categorical) + 1)
            for subset in itertools.combinations(categorical, size)
        )
        blocks = (
            tuple(factor for factor in factors if factor in numeric or factor in subset)
            for subset in subsets
        )
        indicator = evaluator.build_missingness_indicator(numeric)
        for block in filter(None, itertools.chain(blocks, [(indicator,)] if indicator else [])):
            key = frozenset(block)
            plan[term][key] = block
            if key not in widths:
                widths[key] = math.prod(evaluator[factor].width for factor in block)
                column_count += widths[key]
            if column_count > MAX_COLUMNS:
                raise _build_column_limit_error(widths)
    return plan


def build_matrix(
    plan: dict[Term, Terms], candidate_terms: Terms, evaluator: Evaluator, order: Array
) -> DesignMatrix:
    """Return the matrix of the blocks in ``plan``, with its rows in ``order``.

    A block with several spellings is named as in the last of ``candidate_terms`` that has it.
    """
    blocks = {
        block: factors
        for term in (*plan, *candidate_terms)
        for block, factors in plan[term].items()
    }
    column_count = 1 + sum(
        math.prod(len(evaluator[factor].columns) for factor in block) for block in blocks
    )
    matrix = DesignMatrix(np.empty((column_count, len(order))), np.zeros(column_count))
    matrix.table[0] = 1
    block_columns: dict[Term, range] = {}
    for block, factors in blocks.items():
        first_column = len(matrix.names)
        encodings = [evaluator[factor] for factor in factors]
        is_indicator = factors[0] == Factor.from_missingness(factors[0].variables)
        numeric = [
            factor
            for factor in factors
            if isinstance(evaluator[factor], NumericEncoding) and not is_indicator
        ]
        missing_mask = evaluator.compute_missing_mask(numeric)
        for combination in itertools.product(
            *(enumerate(encoding.columns) for encoding in encodings)
        ):
            indices, names = zip(*combination, strict=True)
            _append_column(
                matrix,
                encodings,
                names,
                order,
                None if missing_mask is None else missing_mask[order],
            )
            matrix.keys.append(
                tuple(sorted(zip((factor.key for factor in factors), indices, strict=True)))
            )
            matrix.variables.append(frozenset(collect_variables([factors])))
        block_columns[block] = matrix.columns_by_block[factors] = range(
            first_column, len(matrix.names)
        )
        is_categorical = any(isinstance(encoding, CategoricalEncoding) for encoding in encodings)
        if len(block_columns[block]) == 1 and not is_categorical:
            matrix.numeric_columns.add(first_column)
        if is_indicator:
            matrix.indicator_columns.add(first_column)
    matrix.columns_by_term = {
        term: [column for block in term_blocks for column in block_columns[block]]
        for term, term_blocks in plan.items()
    }
    return matrix


def _append_column(
    matrix: DesignMatrix,
    encodings: list[Encoding],
    names: Iterable[str],
    order: Array,
    missing_mask: Array | None = None,
) -> None:
    """Append to ``matrix`` the product of the columns ``names``, one from each of ``encodings``."""
    index = len(matrix.names)
    label = ":".join(names)
    (first_encoding, name), *remaining = zip(encodings, names, strict=True)
    values = first_encoding.build_column(name, order, out=matrix.table[index])
    with np.errstate(over="ignore", invalid="ignore"):
        for encoding, name in remaining:
            values *= encoding.build_column(name, order)
    if missing_mask is not None:
        # Any constant gives the same regression, and the median suits the learners.
        values[missing_mask] = (
            0 if missing_mask.all() else np.quantile(values[~missing_mask], 0.5, method="lower")
        )
    if offset := compute_offset(values, label):
        matrix.offsets[index] = offset
        values -= offset
    matrix.names.append(label)


def compute_offset(values: Array, label: str) -> float:
    """Return the offset to subtract from ``values`` to preserve precision, which is usually 0.

    Raise `DataError`, naming ``label``, if their magnitude is out of range.
    """
    minimum, maximum = values.min(), values.max()
    magnitude = max(-minimum, maximum)
    if not magnitude < 1e70 or 0 < magnitude < 1e-70:
        require_finite(values, label)
        raise DataError(
            f"{label} has values of magnitude {magnitude:.0e}, outside the supported range of "
            "1e-70 to 1e+70. Rescale it."
        )
    # The values of a column that lies far from zero are within a factor of two of each other, so
    # the subtraction is exact and can be undone.
    return float(minimum + maximum) / 2 if maximum - minimum < magnitude / 2 else 0.0


def _build_column_limit_error(widths: dict[Term, int]) -> DataError:
    widest = max(widths, key=widths.__getitem__)
    return DataError(
        f"The sets exceed the limit of {MAX_COLUMNS:,} design columns; "
        f"{format_term(sorted(widest, key=lambda factor: factor.key))} alone makes "
        f"{widths[widest]:,}. If it is an identifier, pass it as cluster=, or absorb it with "
        "fe() and method='additive', on the difference scale; otherwise use fewer levels or "
        "interactions."
    )
