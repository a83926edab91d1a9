"""Double selection: forward selection for the outcome model, and then for the treatment model.

The second step finds a nonlinearity that is weak in the outcome but strong in the treatment, which
biases an estimate as much as the reverse. See Belloni, Chernozhukov and Hansen (2014).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._methods import Method
from .._models.additive.fixed_effects import FixedEffects
from .._models.likelihood import FAMILIES
from .._numerics.arrays import Array, RowIndex, to_slice
from .._numerics.cache import get_cached
from .._sample.sample import INTERCEPT
from .basis_functions import BasisLibrary, BasisTerm, evaluate_basis_term
from .forward import run_forward_selection
from .propensity_index import CLIP_LIMIT, PropensityIndex, fit_propensity_index
from .residuals import SearchRegression
from .subsampling import Subsample

_ALPHA = 0.05
_MAX_OUTCOME_TERMS = 100
_MAX_TREATMENT_TERMS = 20
_MAX_INDEX_TERMS = 6


class WrittenSet(NamedTuple):
    """A set before basis expansion."""

    columns: list[int]  # of the sample's table
    blocks: list[int]  # for each column, a number that the columns of one term share
    absorbed: list[int]  # indices into `Sample.fixed_effects`
    variables: list[int]  # indices of the variables that its added terms may use
    #: Those of them that together determine the treatment, as a group and a period do. Only their
    #: additivity identifies the effect, so they are never multiplied by each other.
    determining: list[int]


class IndexTerms(NamedTuple):
    """The terms selected in one propensity index. Variable 1 is that index clipped."""

    arm: int  # whose propensity it is, or 0 for a continuous treatment
    propensity_index: PropensityIndex
    predictor_terms: list[BasisTerm]  # on which it was fitted, beside the set's columns
    terms: list[BasisTerm]


class Selection(NamedTuple):
    """The terms that the search adds to one set."""

    terms: list[BasisTerm]
    index_terms: list[IndexTerms]


class DoubleSelection:
    """Selects each set's added terms. ``variables`` has the shape variables × subsample rows."""

    def __init__(self, subsample: Subsample, variables: Array, method: Method) -> None:
        self._sample = sample = subsample.sample
        self._method = method
        self._library = get_cached("basis library", [variables], lambda: BasisLibrary(variables))
        self._weights = sample.sampling_weights * sample.n
        self._multiplicity = 1 + (sample.sampling.imputation_count - 1) * subsample.probabilities
        # Rows with the rarer outcome contribute nearly all the variance, so their weight is the one
        # that counts. The variance of a rate falls with the row's person-time.
        row_weights = self._weights / (1 if sample.person_time is None else sample.person_time)
        self._outcome_noise = (
            row_weights
            * subsample.probabilities
            / subsample.event_probabilities
            / row_weights.mean()
        )

    def select_terms(
        self, written_set: WrittenSet, initial_terms: Sequence[BasisTerm] = ()
    ) -> Selection:
        """Return ``initial_terms``, followed by the further terms selected for ``written_set``."""
        if not np.isin(self._library.variable_indices, written_set.variables).any():
            return Selection(list(initial_terms), [])
        design = self._get_centered_design(written_set.columns)
        selection = self._run_searches(written_set, initial_terms, design)
        if selection.terms and selection.index_terms:
            # The outcome is curved along the index, which many interactions approximate badly.
            _, index_values = self._select_index_terms(design, written_set)
            return self._run_searches(
                written_set, initial_terms, _append_columns(design, index_values)
            )
        return selection

    def _run_searches(
        self, written_set: WrittenSet, initial_terms: Sequence[BasisTerm], outcome_design: Array
    ) -> Selection:
        """Search the outcome on ``outcome_design``, then the treatment, and last the index."""
        terms = list(initial_terms)
        terms += run_forward_selection(
            self._build_outcome_regression(outcome_design, written_set),
            self._library,
            written_set.variables,
            terms,
            _MAX_OUTCOME_TERMS,
            _ALPHA,
            written_set.determining,
        )
        # If the treatment model needs no term even without the outcome's terms, it is not searched
        # again, and that one result serves every outcome.
        if self._get_treatment_terms(written_set, []):
            terms += self._get_treatment_terms(written_set, terms)
        design = self._get_centered_design(written_set.columns)
        design = _append_columns(design, self._library.evaluate_terms(terms))
        return Selection(terms, self._select_index_terms(design, written_set)[0])

    def _get_cached[T](
        self, key: str, written_set: WrittenSet, terms: list[BasisTerm], compute: Callable[[], T]
    ) -> T:
        """Return ``compute()``, cached for every outcome that has the same ``terms``."""
        inputs = [self._multiplicity, self._library.variables, *self._sample.design_cache_inputs]
        return get_cached((key, bool(terms), *map(tuple, written_set)), [terms, *inputs], compute)

    def _get_treatment_terms(
        self, written_set: WrittenSet, included_terms: list[BasisTerm]
    ) -> list[BasisTerm]:
        """Return the terms that the treatment's regressions lack beside ``included_terms``."""
        if written_set.determining:
            return []
        design = self._get_centered_design(written_set.columns)
        return self._get_cached(
            "treatment terms",
            written_set,
            list(included_terms),
            lambda: list(self._select_treatment_terms(design, written_set, included_terms)),
        )

    def _select_index_terms(
        self, design: Array, written_set: WrittenSet
    ) -> tuple[list[IndexTerms], Array]:
        """Offer each level's propensity index to the outcome's regression on ``design``.

        Returns the selected terms, and their values. With a single variable, the search covers
        the index already.
        """
        selections, values = [], np.empty((0, self._sample.n))
        if len(written_set.variables) < 2 or written_set.absorbed or written_set.determining:
            return [], values
        treatment_terms = self._get_treatment_terms(written_set, [])
        fit_indexes = partial(self._fit_indexes, written_set, treatment_terms)
        indexes = self._get_cached(
            "indexes", written_set, treatment_terms, lambda: list(fit_indexes())
        )
        for arm, index, library in indexes:
            regression = self._build_outcome_regression(
                _append_columns(design, values), written_set
            )
            alpha = _ALPHA / len(indexes)
            terms = run_forward_selection(
                regression, library, [0, 1], [], _MAX_INDEX_TERMS, alpha, (0, 1)
            )
            if terms:
                selections.append(IndexTerms(arm, index, treatment_terms, terms))
            values = _append_columns(values, library.evaluate_terms(terms))
        return selections, values

    def _fit_indexes(
        self, written_set: WrittenSet, terms: list[BasisTerm]
    ) -> Iterator[tuple[int, PropensityIndex, BasisLibrary]]:
        """Yield each level's index on ``written_set`` and ``terms``, with its basis functions."""
        treatment = self._sample.treatment
        term_values = (evaluate_basis_term(term, self._library.variables) for term in terms)
        predictors = np.vstack([self._sample.table[written_set.columns], *term_values])
        blocks = np.array([*written_set.blocks, *range(-len(terms), 0)])
        for arm in treatment.usable_arms[1:] or [0]:
            rows = to_slice(np.flatnonzero(np.isin(treatment.row_arms, [0, arm])))
            response = 1.0 * (treatment.values[rows] == arm) if arm else treatment.values
            weights = self._weights[rows]  # rescaled to sum to the effective sample size
            weights = weights * weights.sum() / (weights**2 * self._multiplicity[rows]).sum()
            index = fit_propensity_index(predictors[:, rows], blocks, response, weights, arm > 0)
            values = index.evaluate(predictors)[None]
            if np.abs(values).max() > CLIP_LIMIT:
                values = np.vstack([values, np.clip(values, -CLIP_LIMIT, CLIP_LIMIT)])
            if np.ptp(values, axis=1).all():
                yield arm, index, BasisLibrary(values)

    def _select_treatment_terms(
        self,
        design: Array,
        written_set: WrittenSet,
        included_terms: list[BasisTerm],
    ) -> Iterator[BasisTerm]:
        """Yield the terms selected in each treatment regression, beside ``included_terms``."""
        included_terms = list(included_terms)
        regressions = list(self._iter_treatment_regressions(design, written_set.absorbed))
        for regression, rows in regressions:
            library, alpha = self._library.select_rows(rows), _ALPHA / len(regressions)
            new_terms = run_forward_selection(
                regression,
                library,
                written_set.variables,
                included_terms,
                _MAX_TREATMENT_TERMS,
                alpha,
            )
            included_terms += new_terms
            yield from new_terms

    def _get_centered_design(self, columns: list[int]) -> Array:
        def build_design() -> Array:
            design = np.array(self._sample.table[[INTERCEPT, *columns]])
            design[1:] -= design[1:].mean(axis=1, keepdims=True)
            return design

        return self._sample.cache_across_outcomes("centred", [columns], build_design)

    def _build_outcome_regression(self, design: Array, written_set: WrittenSet) -> SearchRegression:
        sample, method = self._sample, self._method
        fits_each_arm = method.standardises and not sample.slopes.is_common
        return SearchRegression(
            ("outcome", *map(tuple, written_set)),
            design if fits_each_arm else np.vstack([design, sample.treatment.columns]),
            sample.outcome,
            sample.arms if fits_each_arm else [slice(None)],
            None if method.family is None else FAMILIES[method.family],
            self._weights,
            self._outcome_noise,
            self._multiplicity,
            sample.sampling.clusters,
            self._build_fixed_effects(written_set.absorbed, slice(None)),
        )

    def _iter_treatment_regressions(
        self, design: Array, absorbed: list[int]
    ) -> Iterator[tuple[SearchRegression, RowIndex]]:
        """Yield each treatment regression with its rows.

        There is one for each level against the controls, or one for a continuous treatment.
        """
        sample = self._sample
        treatment, clusters = sample.treatment, sample.sampling.clusters
        for arm in treatment.usable_arms[1:] or [0]:
            rows = to_slice(np.flatnonzero(np.isin(treatment.row_arms, [0, arm])))
            weights = self._weights[rows] / self._weights[rows].mean()
            regression = SearchRegression(
                "treatment",
                design[:, rows],
                1.0 * (treatment.values[rows] == arm) if arm else treatment.values,
                [slice(None)],
                FAMILIES["logit"] if arm and not absorbed else None,
                weights,
                weights,
                self._multiplicity[rows],
                None if clusters is None else clusters[rows],
                self._build_fixed_effects(absorbed, rows, weights),
            )
            yield regression, rows

    def _build_fixed_effects(
        self, absorbed: list[int], rows: RowIndex, weights: Array | None = None
    ) -> FixedEffects | None:
        codes = [self._sample.fixed_effects[index][rows] for index in absorbed]
        weights = self._weights if weights is None else weights
        return FixedEffects(["the fixed effects"], codes, weights) if codes else None


def _append_columns(design: Array, columns: Array) -> Array:
    """Return ``design`` with further ``columns``. Without any, it is not copied."""
    return np.vstack([design, columns]) if len(columns) else design
