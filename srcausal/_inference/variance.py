"""The variance rules, which convert an estimate's influence values into its variance.

To first order, the error of every estimate here is a sum ``Σ b ψ`` over the rows, where ``b`` is a
row's sampling weight and ``ψ`` is its influence value. A rule estimates the sampling variance of
that sum. Models do not depend on which rule is in use.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array
from .intervals import Estimates

#: The values ``b ψ`` of any number of estimates, as pairs of a chunk of rows and an array with
#: those rows on its last axis. Within a chunk, the rows of a cluster must be contiguous.
type Influence = Iterable[tuple[slice, Array]]


class VarianceRule(ABC):
    """A variance estimator, written as a sum of squares of terms that are linear in ``b ψ``."""

    @property
    @abstractmethod
    def df(self) -> float:
        """The design's degrees of freedom, which are infinite for the normal distribution."""

    @abstractmethod
    def iter_terms(self, influence: Influence) -> Iterator[Array]:
        """Yield arrays whose squares, summed over their last axis, add up to the variance."""

    @abstractmethod
    def compute_covariance_weights(self, influence: Influence) -> Array:
        """Return ``c`` for each row, so that ``Σ c · b ψ`` is the covariance with any estimate."""

    def compute_standard_errors(self, influence: Influence) -> Array:
        squares = (np.einsum("...i,...i->...", term, term) for term in self.iter_terms(influence))
        return np.asarray(np.sqrt(sum(squares)))

    def compute_covariance(self, influence: Influence) -> Array:
        """Return the covariance matrix of the estimates on axis -2 of ``influence``."""
        terms = _merge_short_chunks(self.iter_terms(influence))
        return np.asarray(sum(term @ term.swapaxes(-1, -2) for term in terms))

    def compute_between_terms(self, influence: Influence) -> Array | None:
        """Return the between-imputation terms of `iter_terms`, or None without imputation."""
        return None

    def compute_pooled_df(self, complete_df: Array, missing_information: Array | float) -> Array:
        """Return the degrees of freedom ``complete_df``, adjusted for any imputation."""
        return complete_df

    def build_estimates(
        self,
        values: Array,
        influence: Callable[[], Influence],
        df: Array | float,
        se: Array | None = None,
    ) -> Estimates:
        """Return `Estimates` of ``values``, computing ``se`` from ``influence()`` if it is None.

        ``df`` are the complete-data degrees of freedom. Under imputation, the result of a second
        call of ``influence`` is consumed.
        """
        se = self.compute_standard_errors(influence()) if se is None else se
        df = np.broadcast_to(df, values.shape)
        between_terms = self.compute_between_terms(influence())
        if between_terms is None:
            return Estimates(values, se, df)
        missing_information = (between_terms**2).sum(axis=-1) / np.maximum(
            se**2, np.finfo(float).tiny
        )
        return Estimates(
            values, se, self.compute_pooled_df(df, missing_information), missing_information
        )


class IndependentRows(VarianceRule):
    """``variance = Σ (b ψ)²``, summed over the rows."""

    @property
    def df(self) -> float:
        return np.inf

    def iter_terms(self, influence: Influence) -> Iterator[Array]:
        return (values for _, values in influence)

    def compute_covariance_weights(self, influence: Influence) -> Array:
        return np.concatenate([values for _, values in influence], axis=-1)


@dataclass(frozen=True)
class Clusters(VarianceRule):
    """``variance = G / (G - 1) · Σ u_g²``, where ``u_g`` is the total of ``b ψ`` in cluster g."""

    clusters: Array  # each row's cluster, numbered from 0
    cluster_count: int  # G

    @property
    def df(self) -> float:
        return self.cluster_count - 1

    def iter_terms(self, influence: Influence) -> Iterator[Array]:
        scale = np.sqrt(self._small_sample_factor)
        yield compute_cluster_totals(influence, self.clusters, self.cluster_count) * scale

    def compute_covariance_weights(self, influence: Influence) -> Array:
        totals = compute_cluster_totals(influence, self.clusters, self.cluster_count)
        return (totals * self._small_sample_factor)[..., self.clusters]

    @property
    def _small_sample_factor(self) -> float:
        return self.cluster_count / max(self.cluster_count - 1, 1)


@dataclass(frozen=True)
class StratifiedClusters(VarianceRule):
    """``variance = Σ_s G_s / (G_s - 1) · Σ_g (u_g - ū_s)²``, as in R's survey package.

    ``u_g`` is the total of ``b ψ`` in cluster g, and ``ū_s`` is the mean of those totals in its
    stratum. A sampled cluster with no row in use has a total of 0. A stratum with a single cluster
    is centred at 0, which is the mean of all influence values.
    """

    clusters: Array  # each row's cluster; without clusters, each row counts as one
    cluster_strata: Array  # each cluster's stratum
    stratum_sizes: Array  # G_s, including the clusters with no row in use

    @property
    def df(self) -> float:
        """The number of clusters minus the number of strata, counting those with rows in use."""
        return max(len(self.cluster_strata) - len(self.stratum_sizes), 1)

    def iter_terms(self, influence: Influence) -> Iterator[Array]:
        deviations, means = self._compute_deviations(influence)
        scales = np.sqrt(self._small_sample_factors)
        yield deviations * scales[self.cluster_strata]
        unused_counts = self.stratum_sizes - np.bincount(self.cluster_strata)
        yield means * scales * np.sqrt(unused_counts)

    def compute_covariance_weights(self, influence: Influence) -> Array:
        deviations, _ = self._compute_deviations(influence)
        return (deviations * self._small_sample_factors[self.cluster_strata])[..., self.clusters]

    def _compute_deviations(self, influence: Influence) -> tuple[Array, Array]:
        """Return ``u_g - ū_s`` for each cluster in use, and ``ū_s`` for each stratum."""
        totals = compute_cluster_totals(influence, self.clusters, len(self.cluster_strata))
        flat_totals = totals.reshape(-1, totals.shape[-1])
        sums = np.array(
            [np.bincount(self.cluster_strata, estimate_totals) for estimate_totals in flat_totals]
        )
        means = sums.reshape(*totals.shape[:-1], -1) * (self.stratum_sizes > 1) / self.stratum_sizes
        totals -= means[..., self.cluster_strata]
        return totals, means

    @property
    def _small_sample_factors(self) -> Array:
        return self.stratum_sizes / np.maximum(self.stratum_sizes - 1, 1)


def compute_cluster_totals(influence: Influence, clusters: Array, cluster_count: int) -> Array:
    """Sum ``influence`` within ``clusters``, which replace the rows on the last axis."""
    totals = None
    for rows, values in influence:
        if totals is None:
            totals = np.zeros((*values.shape[:-1], cluster_count))
        add_to_cluster_totals(totals, values, clusters[rows])
    assert totals is not None
    return totals


def add_to_cluster_totals(totals: Array, values: Array, clusters: Array) -> None:
    """Add a chunk of ``values`` to ``totals`` in place. A cluster's rows must be contiguous."""
    starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    sums = values if len(starts) == len(clusters) else np.add.reduceat(values, starts, axis=-1)
    totals[..., clusters[starts]] += sums


def _merge_short_chunks(chunks: Iterable[Array]) -> Iterator[Array]:
    """Merge ``chunks`` to at least twice as many rows as estimates, for a fast cross-product."""
    buffer: list[Array] = []
    for chunk in chunks:
        buffer.append(chunk)
        if sum(buffered.shape[-1] for buffered in buffer) >= 2 * chunk.shape[-2]:
            yield chunk if len(buffer) == 1 else np.concatenate(buffer, axis=-1)
            buffer = []
    if buffer:
        yield np.concatenate(buffer, axis=-1)
