"""The design: arrays for the models, and names for the reports."""

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._diagnostic import Diagnostic
from .._numerics.arrays import Array, renumber_codes
from .._sample.layout import Layout
from .._sample.sample import Sample

if TYPE_CHECKING:  # they import formulaic, which is slow to load
    from .._formula.factors import Factor
    from .._formula.specification import Specification
    from .stored import StoredData


@dataclass(frozen=True)
class Covariate:
    """A variable that describes the population, as in the balance table."""

    name: str
    is_shared: bool  # whether every set adjusts for it
    is_protected: bool
    source: int | Array  # a column index of `Sample.table`, or values with NaN if missing
    levels: list[str] | None = None  # if categorical, the label of each code

    def get_values(self, sample: Sample) -> Array:
        return sample.get_values(self.source) if isinstance(self.source, int) else self.source

    def __getitem__(self, rows: Array) -> Covariate:
        return self if isinstance(self.source, int) else replace(self, source=self.source[rows])


@dataclass(frozen=True)
class SubgroupRule:
    """A subgroup, defined by variables that every set adjusts for."""

    variable: str  # the label of the term that defines it
    text: str  # such as "age <= 33"
    row_mask: Array  # marks the subgroup's rows in the sample


@dataclass(frozen=True)
class Design:
    """The sample, the layout of its sets, and their names. It holds data only."""

    sample: Sample
    layout: Layout
    shown_layout: Layout  # of the sets shown for comparison only
    index: pd.Index  # of the rows used, in the caller's order
    order: Array  # for each row of the sample, its position in ``index``
    spec: Specification
    factors: dict[str, tuple[Factor, ...]]  # of each term of the sets
    sets: dict[str, list[str]]  # the terms of each set, as written
    shown: dict[str, list[str]]  # the same for the sets shown for comparison only
    terms: dict[str, list[int]]  # each term's columns, with its missingness indicator
    covariates: list[Covariate]
    reweighted_on: list[str]  # the terms that the transfer weights may depend on
    protected: list[str]  # the terms whose means are held fixed
    stored: StoredData  # the columns from which subgroups are defined
    #: The design of each shown set that can use only a subset of these rows.
    standalone: dict[str, Design] = field(default_factory=dict)
    #: Inverse probability weights for incomplete cases, until they are applied.
    missingness_weights: Array | None = None
    weighted_for: tuple[str, ...] = ()  # "missing values" or "censoring", if such weights are used
    #: The values of each propensity index that an added term uses, under its name in formulas.
    index_columns: frozendict[str, Array] = frozendict()
    diagnostics: tuple[Diagnostic, ...] = ()  # from reading the data and building the matrix

    @property
    def outcome(self) -> str:
        return self.spec.outcome.label

    @property
    def treatment(self) -> str:
        return self.spec.treatment.label

    def with_diagnostics(self, *diagnostics: Diagnostic) -> Design:
        """Return a copy with further ``diagnostics``."""
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics))

    def to_shown_design(self) -> Design:
        """Return the design whose sets are the shown sets that use these rows."""
        sets = {name: terms for name, terms in self.shown.items() if name not in self.standalone}
        return replace(self, layout=self.shown_layout, sets=sets, shown={}, standalone={})

    @property
    def subdesigns(self) -> list[Design]:
        """The design of the candidate sets, then that of any shown sets on the same rows."""
        has_shown_sets = bool(self.shown.keys() - self.standalone.keys())
        return [self, self.to_shown_design()] if has_shown_sets else [self]

    def with_sets(self, sets: list[list[list[int]]]) -> Design:
        """Return a copy with new column lists. ``sets`` has one entry for each of `subdesigns`."""
        shown = replace(self.shown_layout, sets=sets[1]) if sets[1:] else self.shown_layout
        return replace(self, layout=replace(self.layout, sets=sets[0]), shown_layout=shown)

    def get_added_columns(self, name: str) -> list[int]:
        """List the columns that basis expansion added to the set ``name``."""
        if name in self.standalone:
            return self.standalone[name].get_added_columns(name)
        return list(filter(self.sample.is_added, self._columns_by_set.get(name, ())))

    @cached_property
    def _columns_by_set(self) -> dict[str, list[int]]:
        return {
            name: columns
            for subdesign in self.subdesigns
            for name, columns in zip(subdesign.sets, subdesign.layout.sets, strict=True)
        }

    def list_added_variables(self, name: str) -> list[str]:
        """List the variables in the added columns of the set ``name``, most frequent first."""
        variables = self.standalone.get(name, self).layout.variables
        counts = Counter(
            variable
            for column in self.get_added_columns(name)
            for variable in sorted(variables[column])
        )
        return [variable for variable, _ in counts.most_common()]

    def get_term_variables(self, term: str) -> set[str]:
        return {name for factor in self.factors[term] for name in factor.variables}

    def format_formula(self, name: str, common_columns: Container[int] = ()) -> str:
        """Return the full formula of the set ``name``, including any added terms.

        An added term among ``common_columns`` is written with ``common()`` in place of ``I()``.
        """

        def format_factors(*factors: Factor) -> str:
            return ":".join(factor.code if factor.is_column else factor.label for factor in factors)

        terms = [format_factors(*self.factors[term]) for term in self.sets[name]]
        for column in self.get_added_columns(name):
            label = self.layout.names[column]
            terms.append(f"common{label.removeprefix('I')}" if column in common_columns else label)
        outcome, treatment = format_factors(self.spec.outcome), format_factors(self.spec.treatment)
        return f"{outcome} ~ {treatment} | {' + '.join(terms) or 1}"

    def select_rows(self, rows: Array, sample: Sample) -> Design:
        """Return the design restricted to ``rows``. ``sample`` must hold only those rows."""
        order, positions = renumber_codes(self.order[rows])
        weights = self.missingness_weights
        return replace(
            self,
            sample=sample,
            index=self.index.take(positions),
            order=order,
            covariates=[covariate[rows] for covariate in self.covariates],
            stored=self.stored[rows],
            standalone={},
            missingness_weights=None if weights is None else weights[rows],
        )

    def to_caller_order(self, values: Array) -> Array:
        """Reorder the last axis of ``values`` from the sample's row order to that of the frame."""
        reordered = np.empty(values.shape, values.dtype)
        reordered[..., self.order] = values
        return reordered
