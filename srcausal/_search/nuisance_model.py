"""Selects and fits a model of missingness or of censoring, with the outcome model's search."""

from typing import NamedTuple

import numpy as np

from .._models.likelihood import FAMILIES
from .._numerics.arrays import Array, RowIndex
from .._sample.attrition import (
    AttritionLikelihood,
    CoxLikelihood,
    WhitenedColumns,
    allocate_coefficients,
    compute_level_pvalue,
    fit_linear_predictor,
)
from .._sample.nuisance_design import NuisanceDesign, Predictor
from .basis_functions import BasisLibrary, evaluate_basis_term
from .forward import run_forward_selection
from .residuals import SearchRegression

_MAX_TERMS = 12
_MIN_SEARCH_EVENTS = 20  # with fewer events, or fewer other rows, no term is searched for
_MAX_SEARCH_ROWS = 5000  # with the event, and as many without it
_MAX_WARM_START_SHARE = 0.2  # a smaller subsample gives the full fit its starting values
_MIN_LEVEL_SHARE = 0.02  # of the rows; a rarer level's dummy enters no interaction
_MIN_UNTESTED_LEVEL_EVENTS = 20  # on average; a category with fewer must itself be significant


class SamplingUnits(NamedTuple):
    """The dependence among the rows, for the search's standard errors."""

    clusters: Array | None = None
    imputation_count: int = 1

    def select_rows(self, rows: RowIndex) -> SamplingUnits:
        return self if self.clusters is None else self._replace(clusters=self.clusters[rows])


class NuisanceFit(NamedTuple):
    """A fitted model of missingness or of censoring."""

    predictor: Array  # each row's linear predictor
    categories: list[Array]  # the level codes of each category that has coefficients


class _Subsample(NamedTuple):
    """Some rows, with their inclusion probabilities and a likelihood that is weighted by them."""

    rows: Array
    probabilities: Array
    likelihood: AttritionLikelihood

    def fit_predictor(
        self,
        columns: WhitenedColumns,
        categories: list[Array],
        coefficients: list[Array] | None = None,
    ) -> Array:
        """Fit ``columns`` and ``categories``, which have all rows, at the rows of the subsample."""
        level_codes = [codes[self.rows] for codes in categories]
        return fit_linear_predictor(self.likelihood, columns[self.rows], level_codes, coefficients)


def fit_nuisance_model(
    likelihood: AttritionLikelihood, design: NuisanceDesign, units: SamplingUnits, alpha: float
) -> NuisanceFit | None:
    """Return the fitted model, or None if nothing in ``design`` predicts the event.

    The columns together, each category, and the search for further terms are tested at ``alpha``.
    """
    weights, event_mask = likelihood.weights, likelihood.event_mask
    columns, categories = _sort_by_values(design.columns), _sort_by_values(design.categories)
    whitened = WhitenedColumns.from_columns(columns, weights)
    derivatives = likelihood.compute_derivatives(np.zeros(len(weights)))
    is_significant = [
        compute_level_pvalue(derivatives, codes) < alpha / len(categories) for codes in categories
    ]
    event_count = min(weights @ event_mask, weights @ ~event_mask)
    fitted_categories = [
        codes
        for codes, significant in zip(categories, is_significant, strict=True)
        if significant or event_count >= _MIN_UNTESTED_LEVEL_EVENTS * (codes.max() + 1)
    ]
    is_predicted = any(is_significant) or whitened.compute_score_pvalue(derivatives) < alpha
    subsample, terms = _draw_subsample(likelihood, whitened, categories), []
    if event_count >= _MIN_SEARCH_EVENTS:
        terms = _search_terms(subsample, design, whitened, fitted_categories, units, alpha)
    if not (is_predicted or terms):
        return None
    if terms:
        whitened = WhitenedColumns.from_columns([*columns, *terms], weights)
    coefficients = allocate_coefficients(whitened, fitted_categories)
    if subsample.probabilities.min() < _MAX_WARM_START_SHARE:
        subsample.fit_predictor(whitened, fitted_categories, coefficients)
    predictor = fit_linear_predictor(likelihood, whitened, fitted_categories, coefficients)
    return NuisanceFit(predictor, fitted_categories)


def _sort_by_values(predictors: tuple[Predictor, ...]) -> list[Array]:
    """Return the values of ``predictors``, in an order that no name or term order affects."""
    return sorted((values for values, _ in predictors), key=lambda values: values.sum(dtype=float))


def _search_terms(
    subsample: _Subsample,
    design: NuisanceDesign,
    columns: WhitenedColumns,
    categories: list[Array],
    units: SamplingUnits,
    alpha: float,
) -> list[Array]:
    """Return, at all rows, the terms that a fit with ``columns`` and ``categories`` lacks.

    A Cox model is searched as a Poisson regression, whose exposure is the baseline hazard.
    """
    rows, probabilities, likelihood = subsample
    variables = [values for values in _sort_by_values(design.variables) if np.ptp(values[rows])]
    dummies = [
        (codes, level)
        for codes in _sort_by_values(design.categories)
        for level, count in enumerate(np.bincount(codes[rows]))
        if _MIN_LEVEL_SHARE * len(rows) <= count < len(rows)
    ]
    if not (variables or (len(design.categories) > 1 and dummies)) or likelihood.event_mask.all():
        return []
    values = [*(x[rows] for x in variables), *(codes[rows] == level for codes, level in dummies)]
    library = BasisLibrary(np.array(values, dtype=float))
    if not library.functions:
        return []
    predictor, weights = subsample.fit_predictor(columns, categories), likelihood.weights
    is_cox, exposures = isinstance(likelihood, CoxLikelihood), np.ones(len(rows))
    if is_cox:
        exposures = likelihood.compute_derivatives(predictor).curvatures
        exposures = np.maximum(exposures / weights / np.exp(predictor), 1e-30)
    regression = SearchRegression(
        "attrition",
        np.vstack([columns[rows].design, *[predictor] * bool(categories)], dtype=float),
        likelihood.event_mask / exposures,
        [slice(None)],
        FAMILIES["poisson" if is_cox else "logit"],
        weights * exposures / np.mean(weights * exposures),
        # The rarer response contributes nearly all the variance, so its sampling rate counts.
        weights * probabilities / probabilities.max() / weights.mean(),
        1 + (units.imputation_count - 1) * probabilities,
        units.select_rows(rows).clusters,
    )
    indices = range(len(library.variables))
    terms = run_forward_selection(regression, library, indices, [], _MAX_TERMS, alpha)
    used = {function.variable for term in terms for function in term}
    variables += [
        codes == level if index in used else np.empty(0)
        for index, (codes, level) in enumerate(dummies, len(variables))
    ]
    return [evaluate_basis_term(term, variables) for term in terms]


def _draw_subsample(
    likelihood: AttritionLikelihood, columns: WhitenedColumns, categories: list[Array]
) -> _Subsample:
    """Sample rows with and without the event, systematically in an order of their values."""
    event_mask, other_mask = likelihood.event_mask, ~likelihood.event_mask
    loadings = np.sqrt(np.arange(len(columns.design), dtype=np.float32) + np.float32(np.pi))
    keys = loadings @ columns.design
    for index, codes in enumerate(categories):
        keys += np.float32(np.sqrt(index + np.e) / (codes.max() + 1)) * codes.astype(np.float32)
    if isinstance(likelihood, CoxLikelihood):
        other_mask &= likelihood.exit_ranks > 0  # the others are never at risk
        keys += (likelihood.exit_ranks / likelihood.exit_ranks.max()).astype(np.float32)
    selected, probabilities = [], []
    for rows in map(np.flatnonzero, (event_mask, other_mask)):
        spacing = max(len(rows) / _MAX_SEARCH_ROWS, 1)
        if spacing > 1:
            # Sorting the keys' bits with the indices below them is faster than np.argsort.
            bits = (keys[rows] - keys.min()).view(np.int32).astype(np.int64)
            ranks = np.arange(spacing / 2, len(rows), spacing).astype(int)
            rows = np.sort(bits << 32 | rows)[ranks] & (2**32 - 1)
        selected.append(rows)
        probabilities.append(np.full(len(rows), 1 / spacing))
    rows, row_probabilities = np.concatenate(selected), np.concatenate(probabilities)
    weights = likelihood.weights[rows] / row_probabilities
    return _Subsample(rows, row_probabilities, likelihood.select_rows(rows, weights))
