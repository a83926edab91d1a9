"""Each set's effect and its influence values, from a model's totals by the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._inference.agreement import Agreement, run_agreement_test
from .._inference.degrees_of_freedom import EffectiveSample, compute_effective_sample
from .._inference.intervals import Estimates
from .._inference.variance import Influence
from .._numerics.arrays import Array
from .._sample.sample import OUTCOME, Sample
from .._sample.weightings import Weightings
from ..errors import DataError
from .base import OutcomeModel
from .contrast import Contrast
from .events import compute_variance_floor, has_few_events
from .least_squares import ImpliedWeights
from .scale import Scale
from .strata import compute_stratum_variance_loss


@dataclass(frozen=True)
class Effects:
    """An outcome model, together with the contrast of its arms that defines the effect.

    A population is given by transfer weights ``w`` with mean 1 over the target. In it, arm a has
    the standardised mean ``m_ak = T_ak(w) / P[h]``. Set k's effect is the contrast of its means.
    """

    model: OutcomeModel
    contrast: Contrast
    scale: Scale  # equals contrast.scale, unless the model estimates a log ratio directly
    uses_effective_df: bool  # False for HC0 and HC1, which keep the design's degrees of freedom

    @property
    def sample(self) -> Sample:
        return self.model.sample

    @property
    def modelled_arms(self) -> list[int]:
        """The compared arms that have an outcome model."""
        return [arm for arm in self.contrast.arms if arm in self.sample.modelled_arms]

    def select_sets(self, sets: Sequence[int]) -> Effects:
        if list(sets) == list(range(len(self.model.sets))):
            return self
        return replace(self, model=self.model.select_sets(sets))

    def compute_averages(self, v: Weightings) -> Array:
        """Return ``T_ak(v) / P[h]`` for any weightings: arms × weightings × sets."""
        return self.model.compute_totals(v) / self.sample.target.share

    def compute_means(self, w: Weightings) -> Array:
        """Return ``m_ak`` in each population of ``w``, or NaN outside the domain of the link."""
        return self.contrast.mask_out_of_range(self.compute_averages(w))

    def compute_values(self, weights: Array | None = None) -> Array:
        """Return each set's effect under transfer ``weights``, or in the original population."""
        w = self.sample.unweighted if weights is None else Weightings.from_array(weights)
        return self.contrast.compute_effect(self.compute_means(w))[0]

    def iter_influence(self, v: Weightings, means: Array) -> Influence:
        """Yield ``b ψ_k`` of each effect, with the weights held fixed: weightings × sets × rows."""
        return self._iter_combination_influence(v, means, self.contrast.compute_derivative(means))

    def iter_mean_influence(self, v: Weightings, means: Array, arm: int) -> Influence:
        """Yield ``b ψ_k`` of the mean ``m_ak`` of ``arm``: weightings × sets × rows."""
        return self._iter_combination_influence(v, means, np.eye(len(means))[arm, :, None, None])

    def compute_estimates(self, w: Weightings, means: Array | None = None) -> Estimates:
        """Return every set's effect in each population: populations × sets."""
        means = self.compute_means(w) if means is None else means
        return self.build_estimates(
            self.contrast.compute_effect(means), lambda: self.iter_influence(w, means)
        )

    def build_estimates(self, values: Array, influence: Callable[[], Influence]) -> Estimates:
        """Return `Estimates` of the sets' ``values``, with the design's degrees of freedom."""
        return self.sample.variance.build_estimates(values, influence, self.model.design_df)

    def test_agreement(self, sets: list[int]) -> Agreement:
        """Test whether ``sets`` have the same effect in the original population."""
        covariance = self.covariance[np.ix_(sets, sets)]
        df = self.model.design_df[sets].max(keepdims=True)
        if self.between_terms is not None and len(sets) > 1:
            # Sets often differ only in imputed covariates, so their differences have a large
            # fraction of missing information.
            between_terms = self.between_terms[sets] - self.between_terms[sets].mean(axis=0)
            total_variance = np.trace(covariance) - covariance.sum() / len(sets)
            df = self.sample.variance.compute_pooled_df(
                df, np.sum(between_terms**2) / max(total_variance, 1e-300)
            )
        return run_agreement_test(self.original.values[sets], covariance, df.item())

    def compute_effective_sample(self, w: Weightings) -> EffectiveSample:
        """Return each set's effective units and skewness in the population ``w``."""
        return self._apply_outcome_moments(self._summarize_implied_weights(w), w)

    def _summarize_implied_weights(self, w: Weightings) -> EffectiveSample:
        """Return the `EffectiveSample` in the population ``w``, for unit residual moments."""
        sample = self.sample
        chunks = self.iter_implied_weights(w)
        pearson_weights = (
            (rows, sample.to_pearson_weights(omega, rows)) for _, rows, omega in chunks
        )
        return compute_effective_sample(
            pearson_weights, len(self.model.sets), sample.sampling, self._max_effective_units
        )

    def _apply_outcome_moments(
        self, effective_sample: EffectiveSample, w: Weightings
    ) -> EffectiveSample:
        """Scale ``effective_sample`` by the residual moments, and add the rare-event variance."""
        sample, effective_sample = (
            self.sample,
            effective_sample.with_residual_moments(*self.model.residual_moments),
        )
        added_variance = sum(
            self._compute_rare_event_variance(w, arm)
            for arm in self.contrast.arms
            if sample.has_arms
        )
        return replace(
            effective_sample, rare_event_variance=added_variance * self.uses_effective_df
        )

    def _compute_rare_event_variance(self, w: Weightings, arm: int) -> Array | float:
        """Return how far ``arm``'s variance is below its floor, if it has few events."""
        sample, rows = self.sample, self.sample.arms[arm]
        if not has_few_events(sample, arm):
            return 0.0
        is_standardized = self.model.method.standardises
        iter_weights = self.iter_implied_weights if is_standardized else self.iter_residual_weights
        omega = np.hstack([values for chunk_arm, _, values in iter_weights(w) if chunk_arm == arm])
        in_arm = sample.treatment.values == arm
        arm_influence = (
            (chunk, values[0] * in_arm[chunk])
            for chunk, values in self.iter_influence(w, self.compute_means(w))
        )
        sandwich_variance = sample.variance.compute_standard_errors(arm_influence) ** 2
        return np.maximum(compute_variance_floor(sample, rows, omega) - sandwich_variance, 0)

    @cached_property
    def stratum_variance_loss(self) -> Array | float:
        """The share of each set's variance that is lost if it adjusts for the survey's strata."""
        if self.sample.sampling.strata is None:
            return 0.0
        implied_weights = self.model.iter_implied_weights(
            self.sample.unweighted, self.contrast.signs
        )
        return compute_stratum_variance_loss(self.sample, implied_weights)

    def apply_effective_df(
        self, estimates: Estimates, effective_sample: EffectiveSample
    ) -> Estimates:
        """Return ``estimates`` with their effective degrees of freedom and corrected standard
        errors.

        The corrections are for few events, and for a set that adjusts for the survey's strata.
        """
        if not self.uses_effective_df:
            return estimates
        df = effective_sample.compute_df(self.model.design_df)
        df = self.sample.variance.compute_pooled_df(df, estimates.missing_information)
        se = estimates.se / np.sqrt(1 - np.minimum(self.stratum_variance_loss, 0.9))
        return replace(
            estimates, se=np.hypot(se, np.sqrt(effective_sample.rare_event_variance)), df=df
        )

    def iter_implied_weights(self, w: Weightings) -> ImpliedWeights:
        """Yield the model's implied weights in the population ``w``, each times its ``± link'(m)``.

        They are the derivatives of the effect on this scale with respect to the outcomes.
        """
        return self.model.iter_implied_weights(w, self.compute_derivatives(w))

    def iter_residual_weights(self, w: Weightings) -> ImpliedWeights:
        """Yield the residual weights in the population ``w``, each times its ``± link'(m)``."""
        return self.model.iter_residual_weights(w, self.compute_derivatives(w))

    def compute_derivatives(self, w: Weightings) -> Array:
        """Return the effect's derivative in each arm's mean, in population ``w``: arms × sets."""
        if not self.contrast.scale.is_ratio:
            return self.contrast.signs
        return self.contrast.compute_derivative(self.compute_averages(w)[:, 0])

    def compute_extrapolation(self, w: Weightings) -> Array:
        """Return the total negative weight in each arm's mean in population ``w``: arms × sets.

        Least squares estimates an arm's mean as a weighted average of its outcomes. A negative
        weight means that the target lies outside that arm's data.
        """
        weights = self.model.iter_least_squares_weights(w, self.contrast.signs)
        return self.sum_negative_weights(weights)

    def sum_negative_weights(self, implied_weights: ImpliedWeights) -> Array:
        """Return the total size of the negative ``implied_weights`` of each mean: arms × sets."""
        signs = self.contrast.signs
        totals = np.zeros((len(signs), len(self.model.sets)))
        for arm, _, weights in implied_weights:
            totals[arm] -= np.minimum(signs[arm] * weights, 0).sum(axis=1)
        return totals

    @cached_property
    def original_extrapolation(self) -> Array:
        """The extrapolation in the original population, or NaN if least squares has no solution."""
        compute = partial(self.compute_extrapolation, self.sample.unweighted)
        try:
            key = ("extrapolation", *self.contrast.arms)
            return self.model.get_cached_across_outcomes(key, compute)
        except DataError:  # in a subgroup, AIPW has an estimate even where least squares has none
            return np.full((len(self.sample.arms), len(self.model.sets)), np.nan)

    @cached_property
    def original_means(self) -> Array:
        """``m_ak`` in the original population, even outside the domain of the link: arms × sets."""
        return self.compute_averages(self.sample.unweighted)[:, 0]

    @cached_property
    def covariance(self) -> Array:
        """The covariance matrix of the sets' effects in the original population."""
        return self.sample.variance.compute_covariance(self.iter_original_influence())

    @cached_property
    def between_terms(self) -> Array | None:
        """Their cross-product is the between-imputation covariance: sets × imputations."""
        return self.sample.variance.compute_between_terms(self.iter_original_influence())

    def iter_original_influence(self) -> Influence:
        """Yield ``b ψ_k`` in the original population: sets × rows."""
        for rows, values in self.iter_influence(
            self.sample.unweighted, self.original_means[:, None]
        ):
            yield rows, values[0]

    @cached_property
    def original(self) -> Estimates:
        """Each set's effect in the original population."""
        values = self.contrast.compute_effect(self.original_means)
        se = np.sqrt(np.diag(self.covariance))
        variance_rule = self.sample.variance
        return variance_rule.build_estimates(
            values, self.iter_original_influence, self.model.design_df, se
        )

    @cached_property
    def original_effective_sample(self) -> EffectiveSample:
        """Each set's effective units and skewness in the original population."""
        w = self.sample.unweighted
        summarize_weights = partial(self._summarize_implied_weights, w)
        if self.scale.is_ratio or self.model.method.uses_learners:  # then ω depends on the outcome
            return self._apply_outcome_moments(summarize_weights(), w)
        cache_key = "effective sample", self.contrast.treated
        return self._apply_outcome_moments(
            self.model.get_cached_across_outcomes(cache_key, summarize_weights), w
        )

    @cached_property
    def original_with_effective_df(self) -> Estimates:
        """`original` as it is reported. The choice of population uses the design's df instead."""
        return self.apply_effective_df(self.original, self.original_effective_sample)

    @cached_property
    def _max_effective_units(self) -> float:
        return self.sample.count_replicate_units(self.contrast.treated)

    @cached_property
    def residual_scale(self) -> float:
        """The per-row standard deviation of the effect, which sets the tolerance for rounding
        error.

        It is at least 1e-6 times the magnitude of the outcome, even if the fit is perfect.
        """
        sample = self.sample
        derivative = np.abs(self.contrast.compute_derivative(self.original_means)).max()
        outcome_magnitude = np.hypot(
            np.linalg.norm(sample.qr_factor[1:, OUTCOME]), sample.offsets[OUTCOME]
        )
        row_sd = self.original.se.max() * np.sqrt(sample.sampling.kish_size)
        return float(max(row_sd, 1e-6 * derivative * outcome_magnitude))

    def _iter_combination_influence(self, v: Weightings, means: Array, factors: Array) -> Influence:
        """Yield ``b ψ_k`` of ``Σ_a factor_a m_ak``."""
        factors = factors / self.sample.target.share
        return self.model.iter_influence(v, factors, centers=(factors * means).sum(axis=0))
