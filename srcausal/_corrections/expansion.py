"""Basis expansion: adds the nonlinear terms that the search selects for each set."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace

from .._design.added_terms import AddedTerm, add_expansion_terms
from .._design.design import Design
from .._models.base import OutcomeModel
from .._models.effects import Effects
from .._numerics.cache import cache_scope
from .._options import Options
from ..errors import DataError
from .fitted_sets import FittedSets, mark_moved_sets
from .term_selection import select_set_terms


@dataclass(frozen=True)
class BasisExpansion:
    """Three fits of the same sets. They are one object if the search selects no term."""

    written: FittedSets
    expanded: FittedSets  # every set has all its selected terms; alignment works on these
    selected: FittedSets  # only the moved sets have them; the original population reports these


def expand_basis(written: FittedSets, options: Options) -> BasisExpansion:
    """Search the ``written`` sets for nonlinear terms, and decide which sets to expand.

    A set is expanded if that moves its estimate by half of the smaller standard error. A wrong
    form inflates the written fit's error, which alone would hide its own bias.
    """
    if not options.searches_terms:
        return BasisExpansion(written, written, written)
    expanded = add_selected_terms(written, options)
    moved_sets: set[str] = set()
    for names, before, after in _pair_effects(written, expanded):
        is_moved = mark_moved_sets(after, before)
        if not is_moved.all():  # otherwise the written fit's variance is never needed
            is_moved |= mark_moved_sets(before, after)
        moved_sets.update(name for name, moved in zip(names, is_moved, strict=True) if moved)
    selected = _combine_fits(written, expanded, moved_sets, options) if moved_sets else written
    return BasisExpansion(written, expanded, selected)


def add_selected_terms(written: FittedSets, options: Options) -> FittedSets:
    """Return the sets with every term that the search selects, or ``written`` if there is none."""
    terms: dict[str, list[AddedTerm]] = {}
    for subdesign, effects in zip(written.design.subdesigns, written.first_effects, strict=True):
        with cache_scope():
            terms |= select_set_terms(subdesign, effects, first_number=len(terms) + 1)
    if not any(terms.values()):
        return written
    design = add_expansion_terms(written.design, terms)
    models = list(map(_refit_with_terms, written.models, design.subdesigns, strict=True))
    return written.with_models(design, models, options)


def _pair_effects(
    written: FittedSets, expanded: FittedSets
) -> Iterator[tuple[list[str], Effects, Effects]]:
    """Yield the sets' names and both effects, for each arm and each model that has added terms."""
    for arm, written_effects in written.effects.items():
        for subdesign, before, after in zip(
            written.design.subdesigns, written_effects, expanded.effects[arm], strict=True
        ):
            if after.model.sets != before.model.sets:
                yield list(subdesign.sets), before, after


def _combine_fits(
    written: FittedSets, expanded: FittedSets, expanded_names: Container[str], options: Options
) -> FittedSets:
    """Return the sets in ``expanded_names`` with their added terms, and the others as written."""
    models = []
    for subdesign, before, after in zip(
        expanded.design.subdesigns, written.models, expanded.models, strict=True
    ):
        sets = [
            (after if name in expanded_names else before).sets[k]
            for k, name in enumerate(subdesign.sets)
        ]
        models.append(after if sets == after.sets else after.refit(subdesign.sample, sets))
    if models == expanded.models:
        return expanded
    return expanded.with_models(expanded.design, models, options)


def _refit_with_terms(model: OutcomeModel, design: Design) -> OutcomeModel:
    """Refit ``model`` to the sets of ``design``, less any added terms that leave no solution."""
    sample, sets = design.sample, design.layout.sets
    try:
        expanded = model.refit(sample, sets)
        solvable_sets = [
            [
                column
                for column in columns
                if not (sample.is_added(column) and column in expanded.find_diverging_columns(k))
            ]
            for k, columns in enumerate(sets)
        ]
    except DataError:  # as when an interaction of dummies is the treatment itself
        solvable_sets = [
            _keep_solvable_columns(model.select_sets([k]), design, columns)
            for k, columns in enumerate(sets)
        ]
    if solvable_sets == sets:
        return expanded
    layout = replace(design.layout, sets=solvable_sets)
    return _refit_with_terms(model, replace(design, layout=layout))


def _keep_solvable_columns(model: OutcomeModel, design: Design, columns: list[int]) -> list[int]:
    """Add ``columns`` to the one set of ``model`` in turn, and skip any that cannot be fitted."""
    kept = model.sets[0]
    for column in columns[len(kept) :]:
        try:
            kept = model.refit(design.sample, [[*kept, column]]).sets[0]
        except DataError:
            continue
    return kept
