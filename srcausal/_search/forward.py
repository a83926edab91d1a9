"""Forward selection: adds the terms that significantly predict a regression's residuals.

Each round screens all terms by an approximate z, and then selects from a shortlist by the exact z.
A term enters if its robust z exceeds the Bonferroni critical value, which is computed separately
for single basis functions and for interactions.
"""

from collections import Counter
from collections.abc import Container, Iterable, Sequence

import numpy as np
lazy from scipy.special import ndtri

from .._numerics.arrays import Array
from .basis_functions import BasisFunction, BasisLibrary, BasisTerm
from .residuals import Residuals, SearchRegression

_MAX_ROUNDS = 12
_SHORTLIST_SIZE = 80  # single basis functions, and as many interactions
_MAX_TERMS_PER_VARIABLE_SET = 6  # in the shortlist
_MAX_PARENTS = 8  # coarse interactions whose factors are crossed with every basis function
_SCREENING_MARGIN = 1.2  # by which an approximate z may be below the critical value
_MIN_RELATIVE_Z = 0.4  # times a round's first z; below it, the library is screened again
#: Times the best gain. Above it, a threshold term may still win once its knot is optimised.
_MIN_RELATIVE_THRESHOLD_GAIN = 0.7
_THRESHOLD_DISCOUNT = 0.9  # a threshold must clearly beat a hinge, as few rows may lie beyond it


def run_forward_selection(
    regression: SearchRegression,
    library: BasisLibrary,
    variables: Sequence[int],
    initial_terms: Sequence[BasisTerm],
    max_terms: int,
    alpha: float,
    exclusive_variables: Container[int] = (),
) -> list[BasisTerm]:
    """Return up to ``max_terms`` terms in ``variables`` that ``regression`` lacks.

    The regression already includes ``initial_terms``. ``alpha`` is the family-wise error rate.
    A term has at most one of ``exclusive_variables``.
    """
    screen = _TermScreen(library, variables, alpha)
    selected_terms: list[BasisTerm] = []
    residuals = None
    for _ in range(_MAX_ROUNDS):
        if residuals is None or regression.family is not None:
            residuals = Residuals(
                regression, library.evaluate_terms([*initial_terms, *selected_terms]), residuals
            )
        shortlist = sorted(screen.build_shortlist(residuals, [*initial_terms, *selected_terms]))
        shortlist = [
            term
            for term in shortlist
            if sum(function.variable in exclusive_variables for function in term) < 2
        ]
        if not shortlist:
            break
        critical_values = np.array([screen.get_critical_z(term) for term in shortlist])
        new_terms = _select_from_shortlist(
            residuals, library, shortlist, critical_values, max_terms - len(selected_terms)
        )
        selected_terms += new_terms
        if not new_terms or len(selected_terms) == max_terms:
            break
    return selected_terms


class _TermScreen:
    """Shortlists, from tens of thousands of terms, the few whose exact z is worth computing."""

    def __init__(self, library: BasisLibrary, variables: Sequence[int], alpha: float) -> None:
        self._library = library
        self._is_allowed = np.isin(library.variable_indices, variables)
        self._span = slice(self._is_allowed.argmax(), np.flatnonzero(self._is_allowed)[-1] + 1)
        coarse_indices = np.flatnonzero(self._is_allowed & library.is_coarse)
        self._coarse = [library.functions[index] for index in coarse_indices]
        self._coarse_values = library.values[coarse_indices]
        self._coarse_variances: Array | None = None  # computed in the first round only
        function_count = self._is_allowed.sum()
        self._single_critical_z, self._interaction_critical_z = -ndtri(
            alpha / function_count / np.array([2, max(len(coarse_indices), 2)])
        )

    def get_critical_z(self, term: BasisTerm) -> float:
        return float(self._single_critical_z if len(term) == 1 else self._interaction_critical_z)

    def build_shortlist(
        self, residuals: Residuals, selected_terms: list[BasisTerm]
    ) -> list[BasisTerm]:
        """List single functions, coarse interactions, and functions times a promising parent."""
        library, span = self._library, self._span
        functions, is_allowed = library.functions[span], self._is_allowed[span]
        values, squares = library.values[span], library.squares[span]
        # The set has its linear terms. Clipped versions would only fit a few extreme rows.
        z = residuals.approximate_z(library, span) * (is_allowed & ~library.is_linear[span])
        single_terms = _select_diverse_terms(
            _rank_interactions(z[None], [()], functions, self._single_critical_z),
            2 * _MAX_TERMS_PER_VARIABLE_SET,
        )

        coarse, factors = self._coarse, self._coarse_values
        if self._coarse_variances is None:
            coarse_squares = factors**2
            self._coarse_variances = residuals.compute_interaction_variances(
                coarse_squares, coarse_squares
            )
        z = residuals.approximate_interaction_z(factors, factors, self._coarse_variances)
        interactions = _rank_interactions(
            np.triu(z), [(function,) for function in coarse], coarse, self._interaction_critical_z
        )
        promising = [
            *_select_diverse_terms(interactions, max_similar=1)[:_MAX_PARENTS],
            *selected_terms,
        ]
        parents: list[BasisTerm] = [(function,) for term in promising for function in term]
        parents = list(dict.fromkeys(parents + [term for term in promising if len(term) == 2]))
        if parents:
            factors = library.evaluate_terms(parents)
            factors -= factors.mean(axis=1, keepdims=True)
            variances = residuals.compute_interaction_variances(factors**2, squares)
            z = residuals.approximate_interaction_z(factors, values, variances) * is_allowed
            interactions += _rank_interactions(z, parents, functions, self._interaction_critical_z)
        # A centred product is the same for both sides of a threshold, so the exact z decides.
        significant_terms = _select_diverse_terms(
            (score, term) for score, term in interactions if score > self._interaction_critical_z
        )[:_MAX_PARENTS]
        # The library has both sides of a median, and noise alone would pick one of those.
        best_interactions = _select_diverse_terms(interactions)
        significant_terms += (t for t in best_interactions if any(map(library.is_median_split, t)))
        orthants = [
            orthant for term in significant_terms for orthant in library.list_orthants(term)
        ]
        return list(dict.fromkeys(single_terms + best_interactions + orthants))


def _rank_interactions(
    z: Array, parents: Sequence[BasisTerm], functions: Sequence[BasisFunction], critical_z: float
) -> list[tuple[float, BasisTerm]]:
    """Return (z, term) for the best products of ``parents`` × ``functions``, best first.

    Only those whose approximate ``z`` is near or above ``critical_z`` are listed.
    """
    indices = np.flatnonzero(z > critical_z - _SCREENING_MARGIN)
    indices = indices[np.argsort(-z.flat[indices], kind="stable")[: 20 * _SHORTLIST_SIZE]]
    parent_indices, function_indices = np.divmod(indices, len(functions))
    pairs = zip(
        z.flat[indices].tolist(), parent_indices.tolist(), function_indices.tolist(), strict=True
    )
    return [(score, tuple(sorted((*parents[i], functions[j])))) for score, i, j in pairs]


def _select_diverse_terms(
    ranked: Iterable[tuple[float, BasisTerm]], max_similar: int = _MAX_TERMS_PER_VARIABLE_SET
) -> list[BasisTerm]:
    """Return the best of ``ranked``, with at most ``max_similar`` terms in the same variables.

    A term that repeats a variable is skipped.
    """
    selected: dict[BasisTerm, None] = {}
    counts: Counter[frozenset[int]] = Counter()
    for _, term in sorted(ranked, key=lambda entry: -entry[0]):
        variables = frozenset(function.variable for function in term)
        if len(variables) == len(term) and term not in selected and counts[variables] < max_similar:
            selected[term] = None
            counts[variables] += 1
            if len(selected) == _SHORTLIST_SIZE:
                break
    return list(selected)


def _select_from_shortlist(
    residuals: Residuals,
    library: BasisLibrary,
    terms: list[BasisTerm],
    critical_values: Array,
    max_terms: int,
) -> list[BasisTerm]:
    """Greedily add up to ``max_terms`` of ``terms`` to ``residuals``, and return them.

    It stops when no z exceeds both its critical value and `_MIN_RELATIVE_Z` times the first z.
    """
    columns = residuals.orthogonalize_columns(library.evaluate_terms(terms))
    indices = np.arange(len(terms))
    has_threshold = np.array([any(map(library.is_movable_threshold, term)) for term in terms])
    gain_factors = np.where(has_threshold, _THRESHOLD_DISCOUNT, 1) / critical_values
    selected_terms: list[BasisTerm] = []
    min_z = 0.0
    while len(indices) and len(selected_terms) < max_terms:
        z = residuals.compute_z(columns)
        required_z = np.maximum(critical_values[indices], min_z)
        if not (z > required_z).any():
            break
        gains = residuals.compute_gains(columns) * gain_factors[indices] * (z > required_z)
        best = _find_first_maximum(gains)
        best_threshold = _find_first_maximum(gains * has_threshold[indices])
        term, column = terms[indices[best]], columns[best]
        if (
            has_threshold[indices[best_threshold]]
            and gains[best_threshold] > _MIN_RELATIVE_THRESHOLD_GAIN * gains[best]
        ):
            moved_term, moved_column = _optimize_thresholds(
                residuals, library, terms[indices[best_threshold]], columns[best_threshold]
            )
            if (
                best_threshold == best
                or residuals.compute_gains(moved_column[None])
                * gain_factors[indices[best_threshold]]
                > gains[best]
            ):
                best, term, column = best_threshold, moved_term, moved_column
        min_z = min_z or _MIN_RELATIVE_Z * z[best]
        selected_terms.append(term)
        is_kept = (z > 0.6 * np.maximum(required_z, min_z)) & (np.arange(len(z)) != best)
        columns, indices = columns[is_kept], indices[is_kept]
        residuals.add_column(column, columns)
    return selected_terms


def _find_first_maximum(gains: Array) -> int:
    """Return the index of the first near-maximum of ``gains``.

    So order, and not rounding, breaks a tie, such as between the two hinges at one knot.
    """
    return int(np.argmax(gains >= 0.9999 * gains.max()))


def _optimize_thresholds(
    residuals: Residuals, library: BasisLibrary, term: BasisTerm, column: Array
) -> tuple[BasisTerm, Array]:
    """Return ``term`` and its ``column`` with each threshold moved to its best-fitting knot.

    The coefficients are held fixed. A misplaced knot leaves a bias that more rows would not shrink.
    """
    for index, function in enumerate(term):
        if library.is_movable_threshold(function):
            x = library.variables[function.variable]
            slopes = residuals.compute_slopes(column)
            jumps = slopes * residuals.sqrt_weights
            if len(term) > 1:
                jumps *= library.evaluate_terms([term[:index] + term[index + 1 :]])[0]
            partial_residuals = residuals.r - slopes * column + jumps * function.evaluate(x)
            direction = -1 if function.high == np.inf else 1
            order = library.get_sort_order(function.variable)[::direction]
            gains = np.cumsum((jumps * (2 * partial_residuals - jumps))[order])[:-1]
            knot = float(x[order[1 + np.argmax(np.where(np.diff(x[order]), gains, -np.inf))]])
            moved_function = function.with_knot(knot)
            if moved_function != function:
                moved_term = (*term[:index], moved_function, *term[index + 1 :])
                columns = np.vstack(
                    [column, residuals.orthogonalize_columns(library.evaluate_terms([moved_term]))]
                )
                if np.argmax(residuals.compute_gains(columns)):
                    term, column = moved_term, columns[1]
    return term, column
