"""Factors and terms, into which a formula is parsed.

A *factor* is a column of the data, or a Python expression of columns such as ``bs(age, df=4)``. A
*term* is a product of factors, such as ``age:C(region)``. An adjustment set is a sum of terms. The
columns of the data that a factor uses are its *variables*.
"""

import keyword
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

MAX_COLUMNS = 2000  # of the design matrix; checked before any memory is allocated
MAX_EFFECTS = 200  # of one call, over its outcomes, levels and groups
TOO_MANY_TERMS_MESSAGE = (
    f"this expands to more than {MAX_COLUMNS:,} design columns, which is the limit. Use fewer "
    "covariates or interactions."
)

# The functions that define an outcome with follow-up time.
FOLLOW_UP_SIGNATURES = frozendict(
    risk="risk(time, event, at)",
    rmst="rmst(time, event, at)",
    rate="rate(events, time)",
)


class ParseError(Exception):
    """An error in a fragment of a formula. The caller converts it to a `FormulaError` with the
    position.
    """


class DerivedName(str):
    """The name of a variable that is not in the data, but is computed on the full frame.

    The name is the code that computes the variable, such as ``lag(x, id, year)`` or
    ``p.fillna(q)``.
    """

    factors: list[Factor]  # the inputs of the computation
    is_lag: bool
    # Whether it only caches the values of a user-defined function, such as half(age). A factor that
    # uses it then has the variable age, as log(age) does.
    is_call_placeholder: bool

    @classmethod
    def from_factors(
        cls,
        name: str,
        factors: list[Factor],
        is_lag: bool = False,
        is_call_placeholder: bool = False,
    ) -> DerivedName:
        derived = cls(name)
        derived.factors = factors
        derived.is_lag = is_lag
        derived.is_call_placeholder = is_call_placeholder
        return derived


def list_source_columns(variables: Iterable[str], include_lags: bool = True) -> list[str]:
    """Return the data columns behind ``variables``, following lags only if ``include_lags``."""
    columns = []
    for name in variables:
        if not isinstance(name, DerivedName):
            columns.append(name)
        elif include_lags or not name.is_lag:
            columns += list_source_columns(collect_variables([name.factors]), include_lags)
    return columns


@dataclass(frozen=True)
class Factor:
    """A column of the data, or an expression of columns.

    Factors are compared by ``key``, which does not depend on whitespace. The key of an expression
    is Python code that computes it from a mapping called ``__columns__``.
    """

    key: str
    label: str = field(compare=False)  # as the user wrote it
    variables: tuple[str, ...] = field(compare=False)
    # The name of the outermost function, such as "bs", if the expression is a call.
    function: str | None = field(default=None, compare=False)
    # The variables that appear only inside C().
    categorical_variables: frozenset[str] = field(default=frozenset(), compare=False)
    # The variables whose missing values the expression handles, as in x.fillna(0).
    nullable_variables: frozenset[str] = field(default=frozenset(), compare=False)
    # Each variable that is tested for equality with a constant, and that constant.
    comparisons: tuple[tuple[str, Any], ...] = field(default=(), compare=False)
    # The variables written as I(x), which exempts their values from screening.
    as_is_variables: frozenset[str] = field(default=frozenset(), compare=False)
    # The derived variables that replace calls of user-defined functions.
    call_placeholders: tuple[str, ...] = field(default=(), compare=False)
    # For a fixed effect, the factors that it crosses; otherwise empty.
    crossed_factors: tuple[Factor, ...] = field(default=(), compare=False)

    @classmethod
    def from_column(cls, name: str) -> Factor:
        return cls(f"`{name}`", name, (name,))

    @classmethod
    def from_crossed_factors(cls, label: str, factors: Iterable[Factor]) -> Factor:
        """Return ``fe(a:b)``, which has a level for each combination of levels of ``factors``."""
        factors = tuple(sorted(factors, key=lambda factor: factor.key))
        names = tuple(collect_variables([factors]))
        key = f"fe({':'.join(factor.key for factor in factors)})"
        placeholders = tuple(name for factor in factors for name in factor.call_placeholders)
        return cls(
            key,
            label,
            names,
            categorical_variables=frozenset(names),
            call_placeholders=placeholders,
            crossed_factors=factors,
        )

    @classmethod
    def from_missingness(cls, names: Iterable[str]) -> Factor:
        """Return the indicator of the rows in which any of the columns ``names`` is missing."""
        names = tuple(sorted(names))
        return cls(f"missing{names!r}", f"missing({', '.join(names)})", names)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the columns and placeholders from which the factor is computed."""
        return self.variables + self.call_placeholders

    @property
    def required_variables(self) -> list[str]:
        """The variables that must be observed in a row for the factor to have a value there."""
        return [name for name in self.variables if name not in self.nullable_variables]

    @property
    def components(self) -> list[Factor]:
        """The factors that make up an outcome. ``.`` excludes their columns."""
        return [self]

    @property
    def forbidden_components(self) -> list[Factor]:
        """The components of an outcome or a treatment that no adjustment set may contain."""
        return self.components

    @property
    def is_column(self) -> bool:
        return self.key.startswith("`")

    @property
    def is_untransformed_column(self) -> bool:
        """Whether this is a column, or ``C()`` of a column."""
        prefix = f"C(__columns__[{self.variables[0]!r}]"
        return self.is_column or self.key.startswith((prefix + ")", prefix + ","))

    @property
    def code(self) -> str:
        """The factor as the user would write it inside another expression."""
        if self.is_column:
            return to_formula_code(self.label)
        return self.label if self.function else f"({self.label})"


type Term = frozenset[Factor]
# An ordered set of terms. Each maps to its factors in the order in which they were written.
type Terms = dict[Term, tuple[Factor, ...]]


def to_formula_code(name: str) -> str:
    """Return the column ``name`` as formula text, in back-quotes if it is not an identifier."""
    if isinstance(name, DerivedName):
        return f"I({name})"
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def format_term(factors: Iterable[Factor]) -> str:
    return ":".join(factor.label for factor in factors)


def collect_variables(terms: Iterable[Iterable[Factor]]) -> dict[str, None]:
    """Return the variables of ``terms`` as an ordered set, in order of first appearance."""
    return {name: None for term in terms for factor in term for name in factor.variables}


def merge_terms(sets: Iterable[Terms]) -> Terms:
    """Return the union of ``sets`` in order of first appearance. A repeated term keeps its last
    factor order.
    """
    merged: Terms = {}
    for terms in sets:
        merged |= terms
    return merged


def list_factors(terms: Terms) -> list[Factor]:
    """Return the distinct factors of ``terms``, in order of first appearance."""
    return list(dict.fromkeys(factor for factors in terms.values() for factor in factors))


def find_declared_categoricals(factors: list[Factor]) -> set[str]:
    """Return the columns that ``factors`` use only inside ``C()`` or ``fe()``."""
    non_categorical = {
        name
        for factor in factors
        for name in factor.variables
        if name not in factor.categorical_variables
    }
    return collect_variables([factors]).keys() - non_categorical
