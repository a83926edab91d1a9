"""Runs the search on the sets of a design, and returns its terms as variables of that design."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from .._design.added_terms import AddedTerm, ExpansionVariable, list_expansion_variables
from .._design.design import Design
from .._design.determination import find_determining_terms, has_single_arm_levels
from .._models.effects import Effects
from .._numerics.arrays import Array, RowIndex
from .._search.basis_functions import BasisTerm, evaluate_basis_term
from .._search.double_selection import DoubleSelection, IndexTerms, Selection, WrittenSet
from .._search.propensity_index import CLIP_LIMIT
from .._search.subsampling import draw_subsample

_MAX_SEARCHED_SETS = 32  # up to this many, each set has a search of its own
_EXTREME_SET_COUNT = 4  # among more, this many are searched at each extreme


def select_set_terms(
    design: Design, effects: Effects, first_number: int
) -> dict[str, list[AddedTerm]]:
    """Return the added terms of each set. Their indexes are numbered from ``first_number``.

    Among many sets, those that no other set contains are searched, so every variable and every
    pair within a set is. So are those with the most extreme estimates. Any other set takes the
    selected terms that are functions of its own variables.
    """
    variables, sets = _list_written_sets(design)
    if not variables:
        return {name: [] for name in design.sets}
    layout = design.layout
    columns = layout.sort_by_name(set().union(*layout.sets))
    subsample = draw_subsample(design.sample, columns, sorted(set().union(*layout.absorbed)))
    values = np.array([variable.get_values(subsample.rows) for variable in variables])
    search = DoubleSelection(subsample, values, effects.model.method)

    is_few = len(sets) <= _MAX_SEARCHED_SETS
    searched = range(len(sets)) if is_few else _list_maximal_sets(sets)
    selections = {k: search.select_terms(sets[k]) for k in searched}
    for k in () if is_few else _list_extreme_sets(effects):
        if k not in selections:
            selections[k] = search.select_terms(sets[k], _filter_terms(selections, sets[k]))

    added_terms = {}
    for k, (name, written_set) in enumerate(zip(design.sets, sets, strict=True)):
        selection = selections.get(k) or Selection(_filter_terms(selections, written_set), [])
        added_terms[name] = [AddedTerm.from_basis_term(term, variables) for term in selection.terms]
        for index_terms in selection.index_terms:
            get_values = partial(_evaluate_index, design, written_set, variables, index_terms)
            indexes = _make_index_variables(design, first_number + k, index_terms.arm, get_values)
            added_terms[name] += (AddedTerm.from_basis_term(t, indexes) for t in index_terms.terms)
    return added_terms


def _list_written_sets(design: Design) -> tuple[list[ExpansionVariable], list[WrittenSet]]:
    """Return all the variables that terms may be built from, and the sets in terms of them."""
    set_variables = list_expansion_variables(design, list(design.sets))
    variables = sorted(set().union(*set_variables.values()), key=lambda variable: variable.code)
    indices = {variable: index for index, variable in enumerate(variables)}
    may_be_determined = (
        variables and not design.sample.fixed_effects and has_single_arm_levels(design)
    )
    determining_terms = find_determining_terms(design) if may_be_determined else {}

    def get_factors(column: int) -> tuple[str, ...]:
        return tuple(factor for factor, _ in design.layout.keys[column])

    sets, blocks = [], dict[tuple[str, ...], int]()
    for k, name in enumerate(design.sets):
        sources = set().union(*map(design.get_term_variables, determining_terms.get(k, ())))
        sets.append(
            WrittenSet(
                design.layout.sets[k],
                [blocks.setdefault(get_factors(c), len(blocks)) for c in design.layout.sets[k]],
                design.layout.absorbed[k],
                [indices[variable] for variable in set_variables[name]],
                [
                    indices[variable]
                    for variable in set_variables[name]
                    if variable.sources & sources
                ],
            )
        )
    return variables, sets


def _list_maximal_sets(sets: Sequence[WrittenSet]) -> list[int]:
    """List the ``sets`` whose variables are not all in one larger or earlier set."""
    maximal: dict[int, set[int]] = {}
    for k in sorted(range(len(sets)), key=lambda k: -len(sets[k].variables)):
        if not any(variables.issuperset(sets[k].variables) for variables in maximal.values()):
            maximal[k] = set(sets[k].variables)
    return list(maximal)


def _list_extreme_sets(effects: Effects) -> list[int]:
    """List the sets with the lowest and the highest estimates."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ranked = np.argsort(effects.compute_values()).tolist()
    return [*ranked[:_EXTREME_SET_COUNT], *ranked[-_EXTREME_SET_COUNT:]]


def _filter_terms(selections: dict[int, Selection], written_set: WrittenSet) -> list[BasisTerm]:
    """Return the terms of any of ``selections`` that use only the variables of ``written_set``."""
    variables = set(written_set.variables)
    return [
        term
        for term in dict.fromkeys(
            chain.from_iterable(selection.terms for selection in selections.values())
        )
        if all(function.variable in variables for function in term)
    ]


def _make_index_variables(
    design: Design, number: int, arm: int, get_values: Callable[[RowIndex], Array]
) -> list[ExpansionVariable]:
    """Return the index of ``arm`` in the set ``number``, and then the same index clipped."""
    level = f"_{arm}" if design.sample.treatment.has_many_levels else ""
    name = design.stored.make_unique_name(f"propensity_index_{number}{level}")
    index = ExpansionVariable(name, frozenset([name]), get_values)
    clipped = replace(
        index,
        code=f"np.clip({name}, {-CLIP_LIMIT}, {CLIP_LIMIT})",
        get_values=lambda rows: np.clip(get_values(rows), -CLIP_LIMIT, CLIP_LIMIT),
    )
    return [replace(variable, index=index) for variable in (index, clipped)]


def _evaluate_index(
    design: Design,
    written_set: WrittenSet,
    variables: list[ExpansionVariable],
    index_terms: IndexTerms,
    rows: RowIndex,
) -> Array:
    """Return the index of ``index_terms`` at ``rows``, computing one predictor at a time."""

    def iter_predictors() -> Iterator[Array]:
        yield from (design.sample.table[column, rows] for column in written_set.columns)
        for basis_term in index_terms.predictor_terms:
            term = AddedTerm.from_basis_term(basis_term, variables)
            values = [variable.get_values(rows) for variable in term.variables]
            yield evaluate_basis_term(term.basis_functions, values)

    return index_terms.propensity_index.evaluate(iter_predictors())
