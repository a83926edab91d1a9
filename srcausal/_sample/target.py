"""The estimand and its target: the population over which the effect is averaged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.arrays import Array


@dataclass(frozen=True)
class Estimand:
    """The ATE, ATT or ATC, with the ``population_label`` that names its target in messages."""

    name: str
    arm: int | None  # the arm that is the target, or None for all rows
    population_label: str

    def includes(self, arm: int) -> bool:
        """Return whether the rows of ``arm`` belong to the target."""
        return self.arm in (None, arm)


ESTIMANDS = frozendict(
    ate=Estimand("ATE", None, "everyone"),
    att=Estimand("ATT", 1, "the treated"),
    atc=Estimand("ATC", 0, "the controls"),
)


@dataclass(frozen=True)
class Target:
    """The rows with ``h = 1``, which are the original population.

    The methods take values for all rows of the sample, and use those of the target.
    """

    rows: slice
    share: float  # P[h]
    weights: Array  # b / P[h] on the target's rows, where they sum to 1

    def contains_chunk(self, chunk: slice) -> bool:
        """Return whether ``chunk``, which lies within one arm, belongs to the target."""
        return bool(self.rows.start <= chunk.start < self.rows.stop)

    def compute_mean(self, values: Array) -> Array:
        return values[..., self.rows] @ self.weights

    def compute_tilted_weights(self, transfer_weights: Array) -> Array:
        """Return ``b w / P[h]`` on the target's rows, which describes the reweighted population."""
        return self.weights * transfer_weights[self.rows]

    @cached_property
    def kish_size(self) -> float:
        """Kish's effective sample size, ``(Σ b)² / Σ b²``."""
        return float(1 / (self.weights @ self.weights))

    def compute_ess(self, transfer_weights: Array) -> float:
        """Return the retained share of the effective sample size: ``Σ b² / Σ (b w)²``."""
        tilted_weights = self.compute_tilted_weights(transfer_weights)
        return float(1 / (tilted_weights @ tilted_weights) / self.kish_size)

    def compute_kl(self, transfer_weights: Array) -> float:
        """Return the Kullback-Leibler divergence from the original population: ``P[w log w]``."""
        w = transfer_weights[self.rows]
        log_weights = np.log(np.maximum(w, np.finfo(float).tiny))
        return max(float(np.einsum("i,i,i", self.weights, w, log_weights)), 0.0)
