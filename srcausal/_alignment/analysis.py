"""The candidate populations of one fitted model, each computed lazily and cached."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._inference.agreement import Agreement
from .._inference.degrees_of_freedom import EffectiveSample
from .._inference.intervals import Estimates
from .._models.effects import Effects
from .._sample.layout import Layout
from .._sample.weightings import Basis, Weightings
from .exact import ExactAlignment, align_regressions
from .exact_aipw import align_cross_fitted
from .overfitting import correct_overfitting, estimate_overfitting_bias
from .partial import Frontier
from .projection import Projection, build_spline_basis
from .tilt import ZERO_TOLERANCE

MAX_RELATIVE_WIDTH = 0.9  # of a reweighted interval, as a share of the original hull's width
_AGREEMENT_ALPHA = 0.05
_MAX_OVERFITTING_RATIO = 0.5


@dataclass
class Analysis:
    """Compares and aligns the sets in ``group``, which is all except in ``compatible()``."""

    effects: Effects  # of all the sets
    layout: Layout
    group: list[int]
    min_ess: float
    supports_exact: bool  # whether exact alignment exists for this method, estimand and scale

    def with_group(self, group: list[int]) -> Analysis:
        return self if group == self.group else replace(self, group=group)

    @property
    def original(self) -> Estimates:
        return self.effects.original[self.group]

    @property
    def original_with_effective_df(self) -> Estimates:
        return self.effects.original_with_effective_df[self.group]

    @cached_property
    def agreement(self) -> Agreement:
        return self.effects.test_agreement(self.group)

    @property
    def has_agreement(self) -> bool:
        return self.agreement.pvalue > _AGREEMENT_ALPHA

    @property
    def can_reweight(self) -> bool:
        """Whether the model can reweight, and the sets share a term that varies in the target."""
        has_separate_slopes = not self.effects.sample.slopes.is_common
        return (
            self.effects.model.method.standardises
            and has_separate_slopes
            and len(self._shared_basis) > 1
        )

    @cached_property
    def projection(self) -> Projection:
        """The projection on the shared terms. With learners, it has splines by default."""
        sample = self.effects.sample
        layout = self.layout
        basis = self._shared_basis
        if self.effects.model.method.uses_learners and layout.reweight_on is None:
            columns = layout.sort_by_complexity(layout.get_shared_columns(self.group))
            basis = build_spline_basis(sample, columns, layout.numeric_columns)
        protected_basis = sample.build_basis(layout.protect)
        protected = protected_basis.evaluate(np.eye(len(protected_basis))[1:])
        effects = self.effects.select_sets(self.group)
        return Projection(effects, basis, protected, self.effects.residual_scale)

    @cached_property
    def frontier(self) -> Frontier:
        return Frontier(self.projection, self.min_ess)

    @cached_property
    def exact(self) -> ExactAlignment | None:
        """The exact alignment, or None if it is unsupported or infeasible."""
        if not (self.supports_exact and self.can_reweight):
            return None
        cross_fit = self.projection.effects.model.cross_fit
        if cross_fit is None:
            return align_regressions(self.projection)
        return align_cross_fitted(cross_fit, self.projection)

    @cached_property
    def exact_ess(self) -> float:
        if self.exact is None:
            return 0.0
        return self.effects.sample.target.compute_ess(self.exact.weights)

    @property
    def exact_weights(self) -> Weightings:
        assert self.exact is not None
        return Weightings.from_array(self.exact.weights)

    @cached_property
    def corrected_exact_estimates(self) -> Estimates:
        """Each set's estimate under the exact weights, corrected for overfitting."""
        assert self.exact is not None
        return correct_overfitting(self.projection, self.exact_weights, self.exact.set_multipliers)

    @cached_property
    def overfitting_ratio(self) -> float:
        """The disagreement between the sets that exact alignment hides by fitting noise.

        It is the range of the sets' biases, divided by the exact estimate's standard error.
        """
        assert self.exact is not None
        se = max(self.exact.estimate.se[0], ZERO_TOLERANCE * self.effects.residual_scale)
        bias = estimate_overfitting_bias(
            self.projection, self.exact_weights, self.exact.set_multipliers
        )
        return float(np.ptp(bias) / se)

    @cached_property
    def exact_effective_sample(self) -> EffectiveSample:
        return self.projection.effects.compute_effective_sample(self.exact_weights)

    @cached_property
    def exact_with_effective_df(self) -> Estimates:
        """The exact estimate as it is reported.

        It takes the smallest ``df`` of the sets at its weights. Overfitting makes its tails
        heavier still, so the square of the overfitting ratio is added to ``1 / df``.
        """
        assert self.exact is not None
        estimate = self.exact.estimate
        if not self.effects.uses_effective_df:
            return estimate
        variance = self.effects.sample.variance
        min_df = self.exact_effective_sample.compute_df(variance.df).min(keepdims=True)
        df = np.maximum(1 / (1 / min_df + self.overfitting_ratio**2), 1)
        se = np.sqrt(estimate.se**2 + np.max(self.exact_effective_sample.rare_event_variance))
        return replace(
            estimate, se=se, df=variance.compute_pooled_df(df, estimate.missing_information)
        )

    @property
    def is_exact_overfitted(self) -> bool:
        return self.overfitting_ratio > _MAX_OVERFITTING_RATIO

    @cached_property
    def direct_estimates(self) -> Estimates:
        """Each set's effect, averaged directly under the weights of exact alignment."""
        return self.projection.effects.compute_estimates(self.exact_weights)[0]

    @property
    def outlying_set(self) -> int | None:
        """The set whose direct estimate differs most from the exact one, if beyond tolerance.

        The effects are then not linear in the shared terms, as exact alignment assumes.
        """
        assert self.exact is not None
        exact = self.exact.estimate
        # The difference is 0 for a regression whose projection is correct. AIPW scores add noise.
        tolerance = (
            exact.se[0] + 2 * self.direct_estimates.se * self.effects.model.method.uses_learners
        )
        excess = np.abs(self.direct_estimates.values - exact.values[0]) - tolerance
        return self.group[int(np.argmax(excess))] if (excess > 0).any() else None

    @property
    def is_exact_acceptable(self) -> bool:
        """Whether exact alignment is feasible, keeps ``min_ess``, and narrows the interval.

        It must also not be overfitted, and have no `outlying_set`.
        """
        if self.exact is None or self.exact_ess < self.min_ess:
            return False
        is_narrower = (
            self.exact.estimate.compute_hull_width()
            <= MAX_RELATIVE_WIDTH * self.original.compute_hull_width()
        )
        return is_narrower and not self.is_exact_overfitted and self.outlying_set is None

    @cached_property
    def _shared_basis(self) -> Basis:
        return self.effects.sample.build_basis(self.layout.get_shared_columns(self.group))
