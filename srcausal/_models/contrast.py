"""An effect as a contrast of two arms' means."""

from dataclasses import dataclass, field

import numpy as np

from .._numerics.arrays import Array
from .scale import Scale


@dataclass(frozen=True)
class Contrast:
    """``link(m_treated) - link(m_0)``. In every array of means, the first axis is the arm.

    Any other arm is ignored, so its mean may lie outside the domain of the link.
    """

    scale: Scale
    treated: int = 1  # the arm that is compared with the controls
    arm_count: int = 2

    @property
    def arms(self) -> list[int]:
        return [0, self.treated]

    @property
    def signs(self) -> Array:
        """-1 for the controls, 1 for the treated and 0 for any other arm: arms × 1."""
        return self._apply_signs(np.ones((2, 1)))

    def mask_out_of_range(self, means: Array) -> Array:
        """Return ``means``, with NaN where a compared arm's mean is outside the link's domain."""
        checked = means.copy()
        checked[self.arms] = self.scale.mask_out_of_range(means[self.arms])
        return checked

    def compute_effect(self, means: Array) -> Array:
        return self.scale.apply_link(means[self.treated]) - self.scale.apply_link(means[0])

    def compute_derivative(self, means: Array) -> Array:
        """Return ``± link'(m)``, the derivative in each arm's mean. It broadcasts to ``means``."""
        return self._apply_signs(self.scale.compute_link_derivative(means[self.arms]))

    def compute_second_derivative(self, means: Array) -> Array:
        """Return ``± link''(m)``, the second derivative, in the shape of ``means``."""
        return self._apply_signs(self.scale.compute_link_second_derivative(means[self.arms]))

    def _apply_signs(self, pair: Array) -> Array:
        """Expand the control and treated values in ``pair`` to all arms, negating the control's."""
        signed = np.zeros((self.arm_count, *pair.shape[1:]))
        signed[self.arms] = -pair[0], pair[1]
        return signed


@dataclass(frozen=True)
class LinearCombination(Contrast):
    """``Σ loading_a m_a``, such as a point of a dose-response curve from its coefficients."""

    loadings: tuple[float, ...] = field(kw_only=True)

    @property
    def signs(self) -> Array:
        return np.array(self.loadings)[:, None]

    def mask_out_of_range(self, means: Array) -> Array:
        return means

    def compute_effect(self, means: Array) -> Array:
        return np.tensordot(self.loadings, means, 1)

    def compute_derivative(self, means: Array) -> Array:
        return np.reshape(self.loadings, (-1, *[1] * (means.ndim - 1)))


class ArmMean(LinearCombination):
    """The mean of the single arm whose loading is 1."""

    @property
    def arms(self) -> list[int]:
        return [self.loadings.index(1)]
