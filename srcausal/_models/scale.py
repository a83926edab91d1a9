"""The scales on which the arms' means are compared, each with its link function.

Estimates stay on the link scale throughout, so a ratio is stored as its logarithm. Only the
reports transform it back, with `Scale.to_reported_scale`.
"""

from typing import Any

import numpy as np

from .._numerics.arrays import Array

_RANGE_TOLERANCE = 1e-9


class Scale:
    """The difference of the means, whose link is the identity. The ratios are its subclasses."""

    is_ratio = False
    contrast_name = "difference"
    range_description = ""  # the domain of the link, for error messages

    def get_effect_noun(self, binary_outcome: bool) -> str:
        return "risk difference" if binary_outcome else "effect"

    def to_reported_scale(self, effects: Any) -> Any:
        """Return ``effects`` on the scale that is reported, which exponentiates a log ratio."""
        with np.errstate(over="ignore"):
            return np.exp(effects) if self.is_ratio else effects

    def mask_out_of_range(self, means: Array) -> Array:
        """Return ``means``, with NaN for those outside the domain of the link."""
        return means

    def apply_link(self, means: Array) -> Array:
        return means

    def compute_link_derivative(self, means: Array) -> Array:
        return np.ones((len(means), *[1] * (means.ndim - 1)))

    def compute_link_second_derivative(self, means: Array) -> Array:
        return np.zeros(means.shape)


class Ratio(Scale):
    """``link(m) = log m``."""

    is_ratio = True
    contrast_name = "ratio"
    range_description = "above 0"

    def get_effect_noun(self, binary_outcome: bool) -> str:
        return "risk ratio" if binary_outcome else "ratio of means"

    def mask_out_of_range(self, means: Array) -> Array:
        return np.where(means > _RANGE_TOLERANCE * np.abs(means).max(axis=0), means, np.nan)

    def apply_link(self, means: Array) -> Array:
        return np.log(means)

    def compute_link_derivative(self, means: Array) -> Array:
        return 1 / means

    def compute_link_second_derivative(self, means: Array) -> Array:
        return -1 / means**2


class OddsRatio(Ratio):
    """``link(m) = log(m / (1 - m))``."""

    contrast_name = "odds ratio"
    range_description = "between 0 and 1"

    def get_effect_noun(self, binary_outcome: bool) -> str:
        return "odds ratio"

    def mask_out_of_range(self, means: Array) -> Array:
        return np.where(means < 1 - _RANGE_TOLERANCE, super().mask_out_of_range(means), np.nan)

    def apply_link(self, means: Array) -> Array:
        return np.log(means / (1 - means))

    def compute_link_derivative(self, means: Array) -> Array:
        return 1 / (means * (1 - means))

    def compute_link_second_derivative(self, means: Array) -> Array:
        return (2 * means - 1) / (means * (1 - means)) ** 2


SCALES = frozendict(difference=Scale(), ratio=Ratio(), odds_ratio=OddsRatio())
