"""The variance rule for surveys that publish replicate weights in place of clusters and strata."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Array, iter_chunks
from .variance import Influence, VarianceRule


@dataclass(frozen=True)
class ReplicateWeights(VarianceRule):
    """``variance = Σ_r c_r (Σ_i (b_ri / b_i - 1) b_i ψ_i)²``, for replicate weights ``b_r``.

    The inner sum is the first-order change in the estimate under replicate r, so nothing is
    refitted. The scales ``c_r`` come from the survey's documentation.
    """

    ratios: Array  # b_r / b as given, which can be large and is never copied: rows × replicates
    mean_ratios: Array  # each row's mean over the replicates
    rows: Array  # for each row of the sample, its index in ``ratios``
    scales: Array  # c
    normalizer: float = 1.0  # the mean total of the replicates, relative to the main weights' total

    @property
    def df(self) -> float:
        return len(self.scales) - 1

    def select_rows(self, rows: Array, weights: Array) -> ReplicateWeights:
        """Return the rule restricted to ``rows``, whose main ``weights`` sum to 1."""
        indices = self.rows[rows]
        return replace(
            self, rows=indices, normalizer=float(weights @ self.mean_ratios[indices]) or 1.0
        )

    def iter_terms(self, influence: Influence) -> Iterator[Array]:
        yield self._compute_replicate_deviations(influence) * np.sqrt(self.scales)

    def compute_covariance_weights(self, influence: Influence) -> Array:
        deviations = self._compute_replicate_deviations(influence) * self.scales
        chunks = (deviations @ ratios.T for _, ratios in self._iter_ratio_chunks(self.rows))
        weighted_deviations = np.concatenate(list(chunks), axis=-1) / self.normalizer
        return weighted_deviations - deviations.sum(axis=-1, keepdims=True)

    def compute_effective_units(self, implied_weights: Array) -> float:
        """Return the effective number of (unpublished) clusters for the estimate ``Σ ω y``.

        With ``δ_ri = b_ri / b_i - 1`` and ``C_rs = √(c_r c_s) Σ_i δ_ri δ_si ω_i²``, that is
        ``(trace C)² / trace(C²)``, where ``ω`` are the ``implied_weights``.
        """
        products = np.zeros((len(self.scales), len(self.scales)))
        for chunk, ratios in self._iter_ratio_chunks(self.rows):
            ratios -= self.normalizer
            ratios *= implied_weights[chunk, None]
            products += ratios.T @ ratios
        products *= np.sqrt(np.outer(self.scales, self.scales))
        return float(np.trace(products) ** 2 / np.sum(products**2)) if products.any() else 1.0

    def _compute_replicate_deviations(self, influence: Influence) -> Array:
        """Return each replicate's first-order change in the estimates: ... × replicates."""
        deviations = (
            (values[..., chunk].reshape(-1, len(ratios)) @ ratios).reshape(*values.shape[:-1], -1)
            / self.normalizer
            - values[..., chunk].sum(axis=-1, keepdims=True)
            for rows, values in influence
            for chunk, ratios in self._iter_ratio_chunks(self.rows[rows])
        )
        return np.asarray(sum(deviations))

    def _iter_ratio_chunks(self, indices: Array) -> Iterator[tuple[slice, Array]]:
        """Yield slices of ``indices``, each with a copy of the corresponding rows of ``ratios``."""
        for chunk in iter_chunks(0, len(indices), len(self.scales)):
            yield chunk, np.take(self.ratios, indices[chunk], axis=0)
