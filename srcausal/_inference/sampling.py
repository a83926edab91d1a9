"""The sampling design, which describes how the rows were drawn and selects the variance rule."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import SupportsFloat

import numpy as np

from .._numerics.arrays import Array, renumber_codes
from .imputation import RubinsRules
from .replicates import ReplicateWeights
from .variance import Clusters, IndependentRows, StratifiedClusters, VarianceRule

MIN_RELIABLE_CLUSTERS = 30


@dataclass(frozen=True)
class Strata:
    codes: Array  # each row's stratum, numbered from 0
    sizes: Array  # G_s, the number of units sampled in each stratum, whether in use or not


@dataclass(frozen=True)
class SamplingDesign:
    """The sampling weights, with the clusters and strata or else the replicate weights.

    A *unit* is an independent draw: a cluster if there are clusters, and otherwise a row. Imputed
    data sets are stacked, and each has separate clusters and strata. Stacking must not inflate the
    sample size, so every count goes through `count_per_imputation` or `average_over_imputations`.
    """

    weights: Array  # the sampling weights b, which sum to 1
    is_weighted: bool = False  # whether the user gave weights
    clusters: Array | None = None  # each row's cluster, numbered from 0
    strata: Strata | None = None
    replicates: ReplicateWeights | None = None
    imputations: Array | None = None  # each row's imputed data set, numbered from 0

    @cached_property
    def variance_rule(self) -> VarianceRule:
        """The rule by which every standard error of the fit is computed."""
        if self.imputations is not None:
            rules = [self.select_rows(rows).variance_rule for rows in self.imputation_rows]
            return RubinsRules(self.imputations, self.weights, rules)
        if self.replicates is not None:
            return self.replicates
        if self.strata is not None:
            return StratifiedClusters(self.units, self.unit_strata, self.strata.sizes)
        if self.clusters is not None:
            return Clusters(self.clusters, self.unit_count)
        return IndependentRows()

    @property
    def is_simple(self) -> bool:
        """Whether the rows of a data set are independent draws, with no survey design."""
        return self.clusters is None and self.strata is None and self.replicates is None

    @cached_property
    def imputation_count(self) -> int:
        return 1 if self.imputations is None else int(self.imputations.max()) + 1

    @property
    def imputation_rows(self) -> list[Array]:
        """The row indices of each imputed data set."""
        imputations = np.zeros(len(self.weights)) if self.imputations is None else self.imputations
        return [np.flatnonzero(imputations == m) for m in range(self.imputation_count)]

    def average_over_imputations(self, total: SupportsFloat) -> float:
        """Convert a ``total`` over the stacked rows to its mean per imputed data set."""
        return float(total) / self.imputation_count

    def count_per_imputation(self, total: SupportsFloat) -> int:
        """Convert a count over the stack to its mean per imputed data set, rounded up."""
        return math.ceil(self.average_over_imputations(total))

    @property
    def sampled_unit_count(self) -> int:
        """The number of units in one imputed data set. `unit_count` counts those of the stack."""
        return self.count_per_imputation(self.unit_count)

    @property
    def leverage_factor(self) -> int:
        """A row's leverage within its imputed data set, divided by its leverage in the stack."""
        return self.imputation_count

    def has_enough_rows(self, rows: Array, min_count: int) -> bool:
        """Return whether ``rows`` occur in each data set, and average ``min_count`` or more."""
        if len(rows) < min_count * self.imputation_count:
            return False
        return (
            self.imputations is None
            or len(np.unique(self.imputations[rows])) == self.imputation_count
        )

    def split_codes_by_imputation(self, codes: Array) -> Array:
        """Renumber the group ``codes`` from 0, so that no group spans two imputed data sets."""
        if self.imputations is None:
            return codes
        return renumber_codes(codes * self.imputation_count + self.imputations)[0]

    @property
    def sort_keys(self) -> list[Array]:
        """The codes whose rows must be contiguous within an arm, the innermost first."""
        return [key for key in (self.clusters, self.imputations) if key is not None]

    @property
    def has_unstratified_clusters(self) -> bool:
        """Whether the clusters are independent draws, with no strata."""
        return self.clusters is not None and self.strata is None

    @property
    def has_few_clusters(self) -> bool:
        """Whether clusters are too few for a reliable variance. Stratified surveys are exempt."""
        return self.has_unstratified_clusters and self.sampled_unit_count < MIN_RELIABLE_CLUSTERS

    @property
    def units(self) -> Array:
        """Each row's unit."""
        return np.arange(len(self.weights)) if self.clusters is None else self.clusters

    @cached_property
    def unit_count(self) -> int:
        return len(self.weights) if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def unit_strata(self) -> Array:
        """Each unit's stratum, which is 0 for all if there are no strata."""
        strata = np.zeros(self.unit_count, dtype=int)
        if self.strata is not None:
            strata[self.units] = self.strata.codes
        return strata

    @cached_property
    def kish_size(self) -> float:
        """Kish's effective sample size, ``(Σ b)² / Σ b²``, in one imputed data set."""
        return self.average_over_imputations(1 / (self.weights @ self.weights))

    def select_rows(self, rows: Array) -> SamplingDesign:
        """Return the design restricted to ``rows``, which may also be a permutation of all rows.

        The weights are normalised to sum to 1, with an equal share for each imputed data set. The
        size of a stratum still includes the excluded units.
        """
        weights = self.weights[rows]
        clusters = self.clusters
        strata = self.strata
        imputations = None
        if clusters is not None:
            clusters = renumber_codes(clusters[rows])[0]
        if strata is not None:
            codes, present_strata = renumber_codes(strata.codes[rows])
            strata = Strata(codes, strata.sizes[present_strata])
        if self.imputations is not None and np.ptp(self.imputations[rows]) > 0:
            imputations = renumber_codes(self.imputations[rows])[0]
            weights /= np.bincount(imputations, weights)[imputations]
        weights /= weights.sum()
        replicates = None if self.replicates is None else self.replicates.select_rows(rows, weights)
        return SamplingDesign(weights, self.is_weighted, clusters, strata, replicates, imputations)

    def mark_units(self, rows: slice | Array) -> Array:
        """Return a mask of the units that contain any of ``rows``."""
        return np.bincount(self.units[rows], minlength=self.unit_count) > 0

    def broadcast_to_rows(self, unit_values: Array) -> Array:
        """Return each row's entry of ``unit_values``, along the last axis."""
        return unit_values if self.clusters is None else unit_values[..., self.clusters]
