"""Small-sample corrections to a regression's residuals, selected by ``cov_type``.

Residuals have a smaller variance than the true errors, because of leverage. A correction inflates
them once, when the model is fitted, and the variance rule is then applied unchanged. Every
correction takes and returns the weighted residuals ``b r``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._numerics.arrays import Array, RowIndex, iter_chunks, to_slice
from .._numerics.linalg import compute_qr_factor
from .sampling import SamplingDesign

UNIT_LEVERAGE_THRESHOLD = 1 - 1e-8  # above this, a row is fitted exactly
_LEVERAGE_POWERS = frozendict(HC2=0.5, HC3=1.0)
_MAX_SERIES_LEVERAGE = 0.01  # up to this cluster leverage, a short power series is used
_SERIES_TOLERANCE = 1e-9
_MAX_ABSORBED_SHARE = 0.1  # absorbed levels per row


@dataclass(frozen=True)
class HatMatrix:
    """The matrix ``H`` that maps a regression's outcomes to its fitted values.

    It is n × n, so it is never formed. On rows scaled by the square roots of their weights, its
    entries are ``√weight_i z_i'z_j √weight_j``. With M stacked imputations, a row's leverage within
    its imputed data set is M times that in the stack, so ``z`` is scaled by ``√M``.
    """

    weights: Array  # b, or for logit and Poisson b V
    #: Returns the whitened design z at some rows, which satisfies ``Σ weight · z z' = I``.
    get_whitened_design: Callable[[RowIndex], Array]
    column_count: int  # of z
    row_count: float  # n in one imputed data set, as HC1 counts it
    parameter_count: float  # p, as HC1 counts it
    clusters: Array | None  # each row's cluster
    #: Returns the leverages of a fixed effect that was partialled out of z.
    compute_absorbed_leverages: Callable[[], Array] | None = None
    #: Wraps the computation of the leverages, to cache them across outcomes.
    cache_lookup: Callable[[Callable[[], Array]], Array] | None = None

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of ``H``."""
        if self.cache_lookup is None:
            return self._compute_diagonal()
        return self.cache_lookup(self._compute_diagonal)

    def _compute_diagonal(self) -> Array:
        diagonal = np.empty(len(self.weights))
        for rows in iter_chunks(0, len(diagonal), 2 * self.column_count):
            whitened = self.get_whitened_design(rows)
            np.einsum("ij,ij->j", whitened, whitened, out=diagonal[rows])
        diagonal *= self.weights
        if self.compute_absorbed_leverages is None:
            return diagonal
        return diagonal + self.compute_absorbed_leverages()


class ResidualCorrection(ABC):
    """A small-sample correction, such as HC2 or CR2, applied to the weighted residuals."""

    name: str  # as the summary prints it

    @abstractmethod
    def correct_residuals(self, residuals: Array, hat: HatMatrix) -> Array:
        """Return the corrected ``b r`` of one regression."""

    def compute_averaging_factors(self, weights: Array, clusters: Array) -> Array | float:
        """Return the correction for a mean, whose ``weights`` sum to 1 in each imputed data set."""
        return 1.0


class HC0(ResidualCorrection):
    """``r``, with no correction."""

    name = "HC0"

    def correct_residuals(self, residuals: Array, hat: HatMatrix) -> Array:
        return residuals


class HC1(ResidualCorrection):
    """``r √(n / (n - p))``, for n rows and p parameters."""

    name = "HC1"

    def correct_residuals(self, residuals: Array, hat: HatMatrix) -> Array:
        return residuals * np.sqrt(hat.row_count / (hat.row_count - hat.parameter_count))


@dataclass(frozen=True)
class RowLeverage(ResidualCorrection):
    """``r / √(1 - l)`` for HC2 and ``r / (1 - l)`` for HC3, where ``l`` is the row's leverage.

    A row of leverage 1 gets a residual of 0, which `fill_unit_leverage_residuals` later replaces.
    """

    name: str
    power: float

    def correct_residuals(self, residuals: Array, hat: HatMatrix) -> Array:
        return residuals * _compute_inflation_factors(hat.leverages, self.power)


@dataclass(frozen=True)
class CR1(ResidualCorrection):
    """``r √((n - 1) / (n - p))``. With ``G / (G - 1)``, that is the factor of Stata and fixest."""

    name = "cluster"
    variance_factor: float  # see `choose_additive_correction`

    def correct_residuals(self, residuals: Array, hat: HatMatrix) -> Array:
        factor = self.variance_factor * (hat.row_count - 1) / (hat.row_count - hat.parameter_count)
        return residuals * np.sqrt(factor)


@dataclass(frozen=True)
class ClusterLeverage(ResidualCorrection):
    """``(I - H_gg)^(-1/2) r_g`` for Bell and McCaffrey's CR2, and ``(I - H_gg)⁻¹ r_g`` for CR3.

    ``H_gg`` is cluster g's block of the hat matrix, and ``r_g`` are its residuals, both on rows
    scaled by the square roots of their weights. An eigenvector of leverage 1 gets a factor of 0.
    """

    name: str
    power: float
    variance_factor: float  # (G - 1) / G, which cancels the variance rule's G / (G - 1)

    def correct_residuals(self, residuals: Array, hat: HatMatrix) -> Array:
        assert hat.clusters is not None
        corrected = np.empty(len(residuals))
        for rows, boundaries in _iter_cluster_chunks(hat.clusters, hat.column_count):
            z = hat.get_whitened_design(rows)
            corrected[rows] = self._correct_chunk(residuals[rows], z, hat.weights[rows], boundaries)
        return corrected * np.sqrt(self.variance_factor)

    def compute_averaging_factors(self, weights: Array, clusters: Array) -> Array:
        """Treat a mean as a regression on a constant, where a cluster's leverage is its weight."""
        factors = _compute_inflation_factors(np.bincount(clusters, weights), self.power)
        return factors[clusters] * np.sqrt(self.variance_factor)

    def _correct_chunk(
        self, residuals: Array, z: Array, weights: Array, boundaries: Array
    ) -> Array:
        """Return the corrected ``residuals`` of the clusters that ``boundaries`` delimit."""
        leverages = np.add.reduceat(np.einsum("ij,ij->j", z, z) * weights, boundaries[:-1])
        # All the clusters' leverages sum to p, so at most 100 p of them are large.
        is_large = leverages > _MAX_SERIES_LEVERAGE
        corrected = self._correct_by_power_series(
            residuals, z, weights, boundaries, leverages[~is_large].max(initial=0)
        )
        for cluster in np.flatnonzero(is_large):
            rows = slice(boundaries[cluster], boundaries[cluster + 1])
            corrected[rows] = self._correct_by_eigendecomposition(
                residuals[rows], z[:, rows], weights[rows]
            )
        return corrected

    def _correct_by_eigendecomposition(self, residuals: Array, z: Array, weights: Array) -> Array:
        """Return the corrected ``residuals`` of one cluster, without forming ``H_gg``.

        ``H_gg`` has the same non-zero eigenvalues as the p × p matrix ``Σ weight · z z'``.
        """
        if len(z) > len(weights):  # only z'z matters, and the smaller QR factor preserves it
            z = compute_qr_factor(z)
        eigenvalues, eigenvectors = np.linalg.eigh((z * weights) @ z.T)
        eigenvalues = np.maximum(eigenvalues, 1e-10)
        gains = (_compute_inflation_factors(eigenvalues, self.power) - 1) / eigenvalues
        return residuals + weights * (eigenvectors @ (gains * (z @ residuals @ eigenvectors)) @ z)

    def _correct_by_power_series(
        self, residuals: Array, z: Array, weights: Array, boundaries: Array, max_leverage: float
    ) -> Array:
        """Correct all clusters at once by ``(I - H)^(-a) = I + a H + a (a + 1) / 2 · H² + ...``.

        The result is accurate for the clusters whose leverage is at most ``max_leverage``.
        """
        clusters = np.repeat(np.arange(len(boundaries) - 1), np.diff(boundaries))
        corrected = residuals.copy()
        term = residuals
        order = 1
        while max_leverage**order > _SERIES_TOLERANCE:
            totals = np.array([np.bincount(clusters, products) for products in z * term])
            hat_product = np.einsum("ij,ij->j", z, totals.take(clusters, axis=1))
            term = hat_product * weights * ((self.power + order - 1) / order)
            corrected += term
            order += 1
        return corrected


def _compute_inflation_factors(leverages: Array, power: float) -> Array:
    """Return ``1 / (1 - leverage)^power``, or 0 at a leverage of 1."""
    denominators = 1 - leverages
    denominators[leverages > UNIT_LEVERAGE_THRESHOLD] = np.inf
    denominators **= power
    return np.reciprocal(denominators, out=denominators)


def _iter_cluster_chunks(clusters: Array, variable_count: int) -> Iterator[tuple[RowIndex, Array]]:
    """Yield chunks of rows that split no cluster, each with the cluster boundaries within it."""
    order = np.argsort(clusters, kind="stable")
    boundaries = np.flatnonzero(np.diff(clusters[order], prepend=-1, append=-1))
    chunk_stops = [rows.stop for rows in iter_chunks(0, len(clusters), variable_count)]
    for start_cluster, stop_cluster in pairwise(
        [0, *np.unique(np.searchsorted(boundaries, chunk_stops))]
    ):
        yield (
            to_slice(order[boundaries[start_cluster] : boundaries[stop_cluster]]),
            boundaries[start_cluster : stop_cluster + 1] - boundaries[start_cluster],
        )


def choose_correction(cov_type: str, sampling: SamplingDesign) -> ResidualCorrection:
    """Return the correction that ``cov_type`` selects for a regression within one arm.

    A stratified survey gets none, as in R's survey package.
    """
    if sampling.is_simple and cov_type in _LEVERAGE_POWERS:
        return RowLeverage(cov_type, _LEVERAGE_POWERS[cov_type])
    if sampling.has_unstratified_clusters and cov_type in _LEVERAGE_POWERS:
        name = cov_type.replace("HC", "CR")
        cluster_count = sampling.sampled_unit_count
        return ClusterLeverage(
            name, _LEVERAGE_POWERS[cov_type], 1 / _compute_cluster_factor(cluster_count)
        )
    return HC1() if sampling.is_simple and cov_type == "HC1" else HC0()


def choose_additive_correction(
    cov_type: str,
    sampling: SamplingDesign,
    fixed_effect_count: int,
    cluster_count: int,
    absorbed_share: float,
) -> ResidualCorrection:
    """Return the correction for the additive regression, which may absorb fixed effects.

    ``cluster_count`` excludes clusters that contain only singletons. ``absorbed_share`` is the
    number of absorbed levels that are not nested in the clusters, divided by the number of rows.
    """
    if sampling.is_simple and cov_type in _LEVERAGE_POWERS and fixed_effect_count > 1:
        return HC1()  # exact leverages would need the dummies of all the levels
    if not sampling.has_unstratified_clusters or (
        cov_type in _LEVERAGE_POWERS and fixed_effect_count == 0
    ):
        return choose_correction(cov_type, sampling)
    # The variance rule's G / (G - 1) counts all clusters. As in fixest, use cluster_count instead.
    regression_factor = _compute_cluster_factor(cluster_count)
    design_factor = _compute_cluster_factor(sampling.sampled_unit_count)
    if cov_type not in _LEVERAGE_POWERS:
        return CR1(regression_factor / design_factor)
    # H omits the absorbed levels, and G / (G - 1) approximates their leverage. That is right for
    # the years of a panel, but too small for many small levels that are crossed with the clusters.
    if absorbed_share > _MAX_ABSORBED_SHARE:
        regression_factor = max(regression_factor, 1 / (1 - absorbed_share))
    return ClusterLeverage(
        cov_type.replace("HC", "CR"), _LEVERAGE_POWERS[cov_type], regression_factor / design_factor
    )


def _compute_cluster_factor(cluster_count: int) -> float:
    return cluster_count / max(cluster_count - 1, 1)


def has_leverage_correction(cov_type: str) -> bool:
    """Return whether ``cov_type`` uses leverage. HC0 and HC1 do not, to match other software."""
    return cov_type in _LEVERAGE_POWERS


def resolve_cov_type(requested: str, is_adaptive: bool) -> str:
    """Return ``requested``, with HC3 in place of HC2 if the set's form ``is_adaptive``.

    Its added terms or common slopes were then chosen on the same rows, which shrinks its residuals.
    """
    return "HC3" if is_adaptive and requested == "HC2" else requested


def fill_unit_leverage_residuals(
    corrected: Array, weights: Array, has_unit_leverage: Array
) -> Array:
    """Replace the zero residual at each row of leverage 1 by the other rows' pooled standard
    deviation.

    ``corrected`` holds ``b r``, and ``weights`` holds ``b``, or 0 at the rows that have no model.
    """
    is_pooled = (weights > 0) & ~has_unit_leverage
    r = corrected[is_pooled] / weights[is_pooled]
    pooled_sd = np.sqrt(np.average(r**2, weights=weights[is_pooled]))
    # The sign is arbitrary. That of Σ r³ flips with the outcome's, as those of true residuals do.
    return np.where(has_unit_leverage, weights * np.copysign(pooled_sd, np.sum(r**3)), corrected)
