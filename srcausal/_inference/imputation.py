"""Rubin's rules for multiply imputed data, written as a variance rule.

The M imputed data sets are stacked and fitted once, and each has a share ``1 / M`` of the sampling
weight. To first order, a separate fit to data set m would then give the estimate
``t_m = t + M Σ b ψ``, summed over the rows of that data set.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .._numerics.arrays import Array
from .variance import Influence, VarianceRule

type InfluenceChunks = list[tuple[slice, Array]]  # influence values that can be iterated repeatedly


class RubinsRules(VarianceRule):
    """``variance = mean(U_m) + (1 + 1 / M) var(t_m)``.

    ``U_m`` is the within-imputation variance of data set m. It is ``M²`` times what ``rules[m]``,
    for independent rows, clusters, strata or replicates, gives for that data set's ``b ψ``, once
    these are centred on its estimate ``t_m``.
    """

    def __init__(self, imputations: Array, weights: Array, rules: Sequence[VarianceRule]) -> None:
        self._imputations = imputations
        self._rules = rules
        self._imputation_count = len(rules)
        self._rows = [np.flatnonzero(imputations == m) for m in range(self._imputation_count)]
        self._weights = [weights[rows] for rows in self._rows]

    @property
    def df(self) -> float:
        """The complete-data degrees of freedom of the design."""
        return min(rule.df for rule in self._rules)

    def iter_terms(self, influence: Influence) -> Iterator[Array]:
        influence_chunks = self._split_by_imputation(influence)
        deviations = self._compute_deviations(influence_chunks)
        for m, rule in enumerate(self._rules):
            within_terms = rule.iter_terms(self._center_influence(influence_chunks, deviations, m))
            yield from (np.sqrt(self._imputation_count) * terms for terms in within_terms)
        yield deviations * np.sqrt(self._between_factor)

    def compute_between_terms(self, influence: Influence) -> Array:
        deviations = self._compute_deviations(self._split_by_imputation(influence))
        return deviations * np.sqrt(self._between_factor)

    def compute_covariance_weights(self, influence: Influence) -> Array:
        influence_chunks = self._split_by_imputation(influence)
        deviations = self._compute_deviations(influence_chunks)
        within_weights = np.empty((*deviations.shape[:-1], len(self._imputations)))
        means = np.empty(deviations.shape)
        for m, (rule, rows) in enumerate(zip(self._rules, self._rows, strict=True)):
            within_weights[..., rows] = rule.compute_covariance_weights(
                self._center_influence(influence_chunks, deviations, m)
            )
            means[..., m] = self._imputation_count * within_weights[..., rows] @ self._weights[m]
        # Centring the other estimate's influence is equivalent to centring these weights.
        imputation_weights = deviations * self._between_factor - (
            means - means.mean(axis=-1, keepdims=True)
        )
        return self._imputation_count * (
            within_weights + imputation_weights[..., self._imputations]
        )

    def compute_pooled_df(self, complete_df: Array, missing_information: Array | float) -> Array:
        """Return Barnard and Rubin's degrees of freedom.

        With λ for ``missing_information`` and ν for ``complete_df``, they are given by
        ``1 / df = λ² / (M - 1) + (ν + 3) / ((ν + 1) ν (1 - λ))``.
        """
        observed_share = np.maximum(1 - missing_information, 1e-12) / (1 + 2 / (complete_df + 1))
        between_term = missing_information**2 / (self._imputation_count - 1)
        inverse_df = between_term + 1 / (complete_df * observed_share)
        with np.errstate(divide="ignore"):
            return np.maximum(1 / inverse_df, 1)

    @property
    def _between_factor(self) -> float:
        return (1 + 1 / self._imputation_count) / (self._imputation_count - 1)

    def _compute_deviations(self, influence_chunks: list[InfluenceChunks]) -> Array:
        """Return each ``t_m`` minus their mean, with the imputations on the last axis."""
        totals = np.stack(
            [sum(values.sum(axis=-1) for _, values in chunks) for chunks in influence_chunks],
            axis=-1,
        )
        return self._imputation_count * (totals - totals.mean(axis=-1, keepdims=True))

    def _center_influence(
        self, influence_chunks: list[InfluenceChunks], deviations: Array, m: int
    ) -> Influence:
        """Yield ``b (ψ - (t_m - t))`` for the rows of imputed data set ``m``."""
        for rows, values in influence_chunks[m]:
            yield rows, values - deviations[..., m, None] * self._weights[m][rows]

    def _split_by_imputation(self, influence: Influence) -> list[InfluenceChunks]:
        """Partition ``influence`` by imputed data set, and renumber the rows within each."""
        influence_chunks: list[InfluenceChunks] = [[] for _ in self._rules]
        for rows, values in influence:
            imputations = self._imputations[rows]
            boundaries = [0, *(np.flatnonzero(np.diff(imputations)) + 1), len(imputations)]
            for start, stop in itertools.pairwise(boundaries):
                local_start = np.searchsorted(self._rows[imputations[start]], rows.start + start)
                local_rows = slice(local_start, local_start + stop - start)
                influence_chunks[imputations[start]].append((local_rows, values[..., start:stop]))
        return influence_chunks
