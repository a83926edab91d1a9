"""Lists the variables of a set's basis expansion, and adds its terms to the design as formulas."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from .._formula.factors import Factor, to_formula_code
from .._numerics.arrays import Array, RowIndex
from .._sample.layout import Layout
from .._search.basis_functions import BasisFunction, BasisTerm, evaluate_basis_term
from .design import Design

_MIN_LEVEL_SHARE = 0.01  # of the rows; a rarer level's dummy enters no interaction
_MAX_KNOT_DIGITS = 7  # significant digits; a longer threshold is rounded in its formula


@dataclass(frozen=True)
class ExpansionVariable:
    """A numeric variable or a dummy. Two are equal if they have the same formula ``code``."""

    code: str
    sources: frozenset[str] = field(compare=False)  # the data columns that it depends on
    get_values: Callable[[RowIndex], Array] = field(compare=False)  # maps rows to its values
    is_condition: bool = field(default=False, compare=False)  # true for ``(region == 'west')``
    #: The propensity index that it is a function of, if any. The data has no such column.
    index: ExpansionVariable | None = field(default=None, compare=False)


def list_expansion_variables(
    design: Design, names: Sequence[str]
) -> dict[str, list[ExpansionVariable]]:
    """Return, for each set in ``names``, the variables from which its added terms may be built.

    A spline contributes its argument, and a categorical variable a dummy for each level. An
    expression such as ``I(age > 40)`` contributes only itself, because the set does not adjust for
    age. An absorbed fixed effect has no columns, and contributes nothing.
    """
    get_term_variables = cache(lambda label: list(_iter_term_variables(design, label)))
    variables_by_set = {}
    for name in names:
        variables = dict.fromkeys(
            variable for label in design.sets[name] for variable in get_term_variables(label)
        )
        untransformed = {
            source
            for variable in variables
            for source in variable.sources
            if variable.code == to_formula_code(source)
        }
        # If x and z are themselves variables, I(x**2) and x:z are redundant as further ones.
        variables_by_set[name] = [
            variable
            for variable in variables
            if variable.is_condition
            or not variable.sources <= untransformed
            or (variable.code == to_formula_code(min(variable.sources)))
            or (len(variable.sources) > 1 and " * " not in variable.code)
        ]
    return variables_by_set


def _iter_term_variables(design: Design, label: str) -> Iterator[ExpansionVariable]:
    """Yield the expansion variables that the term ``label`` contributes."""
    factors, columns = design.factors[label], design.terms[label]
    layout, stored = design.layout, design.stored.variables
    names = [name for factor in factors for name in factor.variables]
    margins = [margin for factor in factors for margin in factor.crossed_factors or [factor]]
    if len(design.sample.find_independent_columns(columns)) == 1:  # constant, up to rounding
        return
    is_stored = all(name in stored for name in names)
    if is_stored and all(
        margin.is_untransformed_column and stored[margin.variables[0]].is_category
        for margin in margins
    ):
        for name in names:
            yield from _iter_dummy_variables(design, name)
    elif len(columns) == 1 and columns[0] in layout.numeric_columns:
        code = " * ".join(factor.code for factor in factors)
        get_values = partial(_get_design_column, design, columns[0])
        yield ExpansionVariable(
            code if len(factors) == 1 else f"({code})", frozenset(names), get_values
        )
    elif is_stored and len(names) == 1 and _is_column_or_spline(factors[0]):
        yield from _iter_numeric_variables(design, names[0])


def _is_column_or_spline(factor: Factor) -> bool:
    return factor.is_column or factor.function in ("bs", "cr", "cs", "cc", "poly")


def _get_design_column(design: Design, column: int, rows: RowIndex) -> Array:
    return np.asarray(design.sample.table[column, rows] + design.sample.offsets[column])


def _iter_numeric_variables(design: Design, name: str) -> Iterator[ExpansionVariable]:
    """Yield the numeric column ``name``, median-imputed, after any missingness indicator."""
    column = design.stored.variables[name].to_column(design.sample)
    if column.is_numeric:
        values, code, sources = column.to_floats(), to_formula_code(name), frozenset([name])
        if (missing_mask := column.missing_mask) is not None:
            median = float(np.quantile(values[~missing_mask], 0.5, method="lower"))
            yield ExpansionVariable(
                f"{code}.isna()", sources, (1.0 * missing_mask).__getitem__, True
            )
            values, code = np.where(missing_mask, median, values), f"{code}.fillna({median!r})"
        yield ExpansionVariable(code, sources, values.__getitem__)


def _iter_dummy_variables(design: Design, name: str) -> Iterator[ExpansionVariable]:
    """Yield a dummy for each sufficiently frequent level of ``name``, counting missing as one."""
    column = design.stored.variables[name].to_column(design.sample).with_sorted_levels()
    labels = [_format_literal(label) for label in column.labels]
    conditions = {}
    for level, label in enumerate(labels):
        fill_call = "" if column.missing_mask is None else f".fillna({labels[level - 1]})"
        conditions[level] = f"({to_formula_code(name)}{fill_call} == {label})"
    if column.missing_mask is not None:
        conditions[-1] = f"{to_formula_code(name)}.isna()"
    shares = np.bincount(column.values + 1, minlength=len(labels) + 1) / len(column.values)
    start = 1 if len(conditions) == 2 else 0  # two dummies are each other's complement
    for level, code in list(conditions.items())[start:]:
        if _MIN_LEVEL_SHARE <= shares[level + 1] < 1:
            get_values = partial(_compute_level_dummy, column.values, level)
            yield ExpansionVariable(code, frozenset([name]), get_values, is_condition=True)


def _compute_level_dummy(codes: Array, level: int, rows: RowIndex) -> Array:
    return np.asarray(codes[rows] == level, dtype=float)


def _format_literal(label: Any) -> str:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return repr(label if isinstance(label, int | float) else str(label))


@dataclass(frozen=True)
class AddedTerm:
    """A selected term. Each of its ``basis_functions`` holds an index into ``variables``."""

    basis_functions: BasisTerm
    variables: tuple[ExpansionVariable, ...]

    @classmethod
    def from_basis_term(cls, term: BasisTerm, variables: Sequence[ExpansionVariable]) -> AddedTerm:
        functions = tuple(function._replace(variable=index) for index, function in enumerate(term))
        return cls(functions, tuple(variables[function.variable] for function in term))


def add_expansion_terms(design: Design, terms: Mapping[str, Sequence[AddedTerm]]) -> Design:
    """Return ``design`` with a column for each of ``terms``, which maps set names to terms.

    The sets may be candidate or shown sets. A term that several sets use is stored once.
    """
    distinct_terms = list(dict.fromkeys(term for added in terms.values() for term in added))
    first_column = design.sample.column_count - 1
    sample = design.sample.allocate_columns(len(distinct_terms))
    get_values = cache(lambda variable: variable.get_values(slice(None)))
    column_by_term = {term: column for column, term in enumerate(distinct_terms, first_column)}
    labels = []
    for term, column in column_by_term.items():
        values = list(map(get_values, term.variables))
        sample.table[column][:] = evaluate_basis_term(term.basis_functions, values)
        code = " * ".join(
            map(_format_basis_function, term.basis_functions, term.variables, values, strict=True)
        )
        labels.append(f"I{code}" if len(values) == 1 and code[0] == "(" else f"I({code})")
    sources = [
        frozenset[str]().union(*(variable.sources for variable in term.variables))
        for term in distinct_terms
    ]

    def expand_layout(subdesign: Design) -> Layout:
        layout = subdesign.layout
        return replace(
            layout,
            sets=[
                columns + [column_by_term[term] for term in terms.get(name, ())]
                for name, columns in zip(subdesign.sets, layout.sets, strict=True)
            ],
            names=[*layout.names, *labels],
            keys=[*layout.keys, *(((label, 0),) for label in labels)],
            variables=[*layout.variables, *sources],
        )

    layouts = list(map(expand_layout, design.subdesigns))
    variables = (variable for term in distinct_terms for variable in term.variables)
    index_columns = frozendict({v.index.code: get_values(v.index) for v in variables if v.index})
    return replace(
        design,
        sample=sample,
        layout=layouts[0],
        shown_layout=layouts[-1],
        index_columns=index_columns,
    )


def _format_basis_function(
    function: BasisFunction, variable: ExpansionVariable, values: Array
) -> str:
    """Return formula code that reproduces ``function`` of ``variable`` exactly at ``values``."""
    x, is_above = variable.code, function.high == np.inf
    if variable.is_condition:
        return x if is_above else x.replace(" == ", " != ", 1).replace(".isna()", ".notna()")
    if function.is_threshold:
        return f"({x} {'>' if is_above else '<'} {_format_threshold(function, values)})"
    sign = "+" if function.knot < 0 else "-"
    shift = f" {sign} {_format_number(abs(function.knot))}" if function.knot != 0 else ""
    if function.low == -np.inf or is_above:
        return f"np.{'maximum' if is_above else 'minimum'}({x}{shift}, 0)"
    return f"(np.clip({x}, {_format_number(function.low)}, {_format_number(function.high)}){shift})"


def _format_threshold(threshold: BasisFunction, values: Array) -> str:
    """Format the knot of ``threshold``, or a shorter number that splits ``values`` identically."""
    if float(f"{threshold.knot:.{_MAX_KNOT_DIGITS}g}") != threshold.knot:
        active_values = values[threshold.evaluate(values)]
        low, high = sorted(
            [
                threshold.knot,
                active_values.min() if threshold.high == np.inf else active_values.max(),
            ]
        )
        for digits in range(1, 17):
            if low < (cut_point := float(f"{(low + high) / 2:.{digits}g}")) < high:
                return _format_number(cut_point)
    return _format_number(threshold.knot)


def _format_number(value: float) -> str:
    return repr(value).removesuffix(".0")
