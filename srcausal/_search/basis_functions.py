"""The basis functions from which forward selection builds its terms.

They are the hinge functions of Friedman's MARS, plus threshold indicators. A *basis term* is a
product of up to three basis functions.
"""

import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array, RowIndex

_KNOT_TAIL_SHARES = (0.015, 0.03, 0.0625, 0.125, 0.25, 0.375, 0.5)  # of the rows, beyond a knot
_COARSE_TAIL_SHARES = (0.25, 0.5)
_CLIPPED_TAIL_SHARE = 0.005


class BasisFunction(NamedTuple):
    """A linear, hinge or threshold function of one variable ``x``.

    A linear or hinge function is ``clip(x, low, high) - knot``. A threshold is 1 where ``low < x <
    high``. A hinge or a threshold has one infinite limit, and the other is its knot. A dummy is a
    threshold.
    """

    variable: int
    low: float
    high: float
    knot: float
    is_threshold: bool = False

    def evaluate(self, x: Array) -> Array:
        if self.is_threshold:
            return x > self.low if self.high == np.inf else x < self.high
        return np.asarray(np.clip(x, self.low, self.high) - self.knot)

    def with_knot(self, knot: float) -> BasisFunction:
        """Return this threshold moved to ``knot``."""
        low, high = (knot, np.inf) if self.high == np.inf else (-np.inf, knot)
        return self._replace(low=low, high=high, knot=knot)


type BasisTerm = tuple[BasisFunction, ...]  # sorted by variable


def evaluate_basis_term(term: BasisTerm, variables: Sequence[Array] | Array) -> Array:
    """Return the unscaled values of ``term``, whose functions index into ``variables``."""
    values = np.ones(1)
    for function in term:
        values = values * function.evaluate(variables[function.variable])
    return values


class BasisLibrary:
    """All basis functions of ``variables``, with their values at the searched rows.

    The values are centred, scaled to about 1 and stored as float32, which is twice as fast. A
    *coarse* function is linear, a dummy, or a threshold at a quartile.
    """

    def __init__(self, variables: Array) -> None:
        self.variables = variables
        self._sd = variables.std(axis=1)
        sorted_variables, row_count = np.sort(variables, axis=1), variables.shape[1]
        self._medians = sorted_variables[:, [(row_count - 1) // 2, row_count // 2]].tolist()
        entries = [
            entry
            for index, x in enumerate(sorted_variables)
            for entry in _iter_basis_functions(index, x)
        ]
        self.functions = [function for function, _ in entries]
        self.is_coarse = np.array([is_coarse for _, is_coarse in entries], dtype=bool)
        self.is_linear = np.isfinite([function.low + function.high for function in self.functions])
        self.variable_indices = np.array(
            [function.variable for function in self.functions], dtype=int
        )
        self._function_counts = np.bincount(self.variable_indices, minlength=len(variables))
        self._sort_orders: dict[int, Array] = {}
        self.values = self.evaluate_terms([(function,) for function in self.functions])
        self.values -= self.values.mean(axis=1, keepdims=True)
        self.squares = self.values**2

    def evaluate_terms(self, terms: Sequence[BasisTerm]) -> Array:
        """Return the values of ``terms``, scaled but not centred: terms × rows."""
        values = np.empty((len(terms), self.variables.shape[1]), np.float32)
        for term_values, (first, *remaining) in zip(values, terms, strict=True):
            term_values[:] = self._evaluate_scaled(first)
            for function in remaining:
                term_values *= self._evaluate_scaled(function)
        return values

    def select_rows(self, rows: RowIndex) -> BasisLibrary:
        """Return the same basis functions, restricted to ``rows``."""
        library = copy.copy(self)
        library._sort_orders = {}
        library.variables = self.variables[:, rows]
        library.values = self.values[:, rows]
        library.squares = self.squares[:, rows]
        return library

    def is_movable_threshold(self, function: BasisFunction) -> bool:
        """Return whether ``function`` is a threshold with other possible knots, unlike a dummy."""
        return function.is_threshold and bool(self._function_counts[function.variable] > 2)

    def is_median_split(self, function: BasisFunction) -> bool:
        """Return whether ``function`` is a threshold at its variable's median, on either side."""
        low, high = self._medians[function.variable]
        return self.is_movable_threshold(function) and low <= function.knot <= high

    def list_orthants(self, term: BasisTerm) -> list[BasisTerm]:
        """List ``term`` and its variants with any subset of its thresholds complemented."""
        if not any(map(self.is_movable_threshold, term)):
            return [term]  # all orthants of dummies give the same fit
        sides = [
            [function, self._complement_threshold(function)]
            if function.is_threshold
            else [function]
            for function in term
        ]
        return list(itertools.product(*sides))

    def _complement_threshold(self, threshold: BasisFunction) -> BasisFunction:
        """Return the threshold that is 1 in exactly the rows where ``threshold`` is 0."""
        x = self.variables[threshold.variable]
        if threshold.high == np.inf:
            knot = float(x[threshold.evaluate(x)].min(initial=x.max()))
            return threshold._replace(low=-np.inf, high=knot, knot=knot)
        knot = float(x[threshold.evaluate(x)].max(initial=x.min()))
        return threshold._replace(low=knot, high=np.inf, knot=knot)

    def get_sort_order(self, variable: int) -> Array:
        if variable not in self._sort_orders:
            self._sort_orders[variable] = np.argsort(self.variables[variable])
        return self._sort_orders[variable]

    def _evaluate_scaled(self, function: BasisFunction) -> Array:
        values = function.evaluate(self.variables[function.variable])
        return values if function.is_threshold else values / self._sd[function.variable]


def _iter_basis_functions(variable: int, x: Array) -> Iterator[tuple[BasisFunction, bool]]:
    """Yield each basis function of ``variable``, whose sorted values are ``x``, and if it is
    coarse.

    A threshold or hinge is 0 in the majority of the rows, so that a product is nonzero in one
    orthant.
    """

    def get_quantiles(tail_share: float) -> tuple[float, float]:
        tail_count = int(tail_share * len(x))
        return float(x[tail_count]), float(x[-1 - tail_count])

    minimum, maximum = get_quantiles(0)
    thresholds: dict[BasisFunction, bool] = {}
    for tail_share in _KNOT_TAIL_SHARES:
        lower_knot, upper_knot = get_quantiles(tail_share)
        if tail_share == 0.5:  # one knot, so that the two hinges have the same span
            lower_knot = upper_knot = (lower_knot + upper_knot) / 2
        if minimum < lower_knot:
            thresholds[BasisFunction(variable, -np.inf, lower_knot, lower_knot, True)] = (
                tail_share in _COARSE_TAIL_SHARES
            )
        if upper_knot < maximum:
            # Once centred, the indicators of the two halves of the rows are the same function.
            is_complement = (
                tail_share == 0.5 and np.searchsorted(x, upper_knot, "right") <= len(x) // 2 + 1
            )
            thresholds[BasisFunction(variable, upper_knot, np.inf, upper_knot, True)] = (
                tail_share in _COARSE_TAIL_SHARES and not is_complement
            )
    if x[np.searchsorted(x, minimum, "right") - (minimum == maximum)] == maximum:  # x is binary
        yield from ((threshold, True) for threshold in thresholds)
        return
    low, high = get_quantiles(_CLIPPED_TAIL_SHARE)  # so one outlier cannot drive an interaction
    low, high = (low, high) if low < high else (minimum, maximum)
    yield BasisFunction(variable, low, high, sum(get_quantiles(0.5)) / 2), True
    yield from thresholds.items()
    for threshold in thresholds:
        if minimum < threshold.knot < maximum:
            yield threshold._replace(is_threshold=False), False
