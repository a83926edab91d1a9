"""The definition of shared terms, on which alone transfer weights and subgroups may depend.

A set *covers* a term if it contains the term, or adjusts fully for every variable in the term.
A term is *shared* if every set covers it. The same rule applies to a column of the design matrix.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from .._diagnostic import Diagnostic, make_detail
from .._formula.factors import (
    Term,
    Terms,
    collect_variables,
    format_term,
    merge_terms,
    to_formula_code,
)
from .._sample.layout import Adjustment
from .._text import format_list, quote_name
from ..errors import FormulaError


@dataclass(frozen=True)
class SharedTerms:
    """The terms that the candidate sets share, and the messages about those that they do not."""

    sets: dict[str, Terms]
    adjustments: dict[str, Adjustment]

    def select_sets(self, names: Iterable[str]) -> SharedTerms:
        """Return the shared terms of the sets in ``names``."""
        sets = {name: self.sets[name] for name in names}
        return SharedTerms(sets, {name: self.adjustments[name] for name in sets})

    @cached_property
    def variables(self) -> frozenset[str]:
        """The variables for which every set adjusts fully."""
        return frozenset.intersection(
            *(adjustment.adjusts_fully_for for adjustment in self.adjustments.values())
        )

    @property
    def terms(self) -> Terms:
        """The terms that are in some set, and that every set covers."""
        all_terms = merge_terms(self.sets.values())
        return {term: factors for term, factors in all_terms.items() if self.is_shared(term)}

    def is_shared(self, term: Term) -> bool:
        variables = collect_variables([term])
        return all(adjustment.covers(term, variables) for adjustment in self.adjustments.values())

    def require_shared(self, option: str, term: Term) -> None:
        """Raise `FormulaError` if ``term``, which ``option`` (such as "protect") uses, is not
        shared.
        """
        if self.is_shared(term):
            return
        noncovering_sets = [
            name for name in self.sets if not self.select_sets([name]).is_shared(term)
        ]
        covered = self.adjustments[noncovering_sets[0]].adjusts_fully_for
        variable = min(collect_variables([term]).keys() - covered)
        reason = self._explain_not_shared(variable, noncovering_sets)
        raise FormulaError(
            f"{option} uses {variable!r}, which {reason}. It may depend only on shared terms, "
            f"which every set adjusts for: add {to_formula_code(variable)} to every set, or "
            f"remove it from {option}."
        )

    def check_partly_shared(self) -> Iterator[Diagnostic]:
        """Note each variable that occurs in every set but is not shared."""
        for variable in collect_variables(next(iter(self.sets.values())).values()):
            occurrences = (variable in collect_variables(terms) for terms in self.sets.values())
            if variable not in self.variables and all(occurrences):
                noncovering_sets = [
                    name for name in self.sets if variable not in self.select_sets([name]).variables
                ]
                yield make_detail(
                    "partly_shared",
                    variable=str(variable),
                    reason=self._explain_not_shared(variable, noncovering_sets),
                    expression=to_formula_code(variable),
                    set_names=noncovering_sets,
                )

    def _explain_not_shared(self, variable: str, names: list[str]) -> str:
        """Return a clause on why the sets in ``names`` do not adjust fully for ``variable``."""
        labels_by_set = {
            name: [
                format_term(term)
                for term in self.sets[name].values()
                if variable in collect_variables([term])
            ]
            for name in names
        }
        if omitting_sets := [name for name, labels in labels_by_set.items() if not labels]:
            return f"is not in {format_list(map(quote_name, omitting_sets))}"
        return (
            f"{quote_name(names[0])} contains only through {format_list(labels_by_set[names[0]])}"
        )
