"""The additive model, in which each set's estimate is the treatment's coefficient."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._diagnostic import Diagnostic, make_detail, make_warning
from ..._inference.sampling import MIN_RELIABLE_CLUSTERS
from ..._inference.variance import Influence
from ..._methods import METHODS, Method
from ..._numerics.arrays import Array, RowIndex
from ..._sample.layout import Layout
from ..._sample.sample import INTERCEPT, OUTCOME, Sample
from ..._sample.weightings import Weightings
from ...errors import DataError
from ..base import Decomposition, OutcomeModel, RowLocator
from ..least_squares import ImpliedWeights, Regressors
from .decomposition import AdditiveDecomposition
from .fixed_effects import FixedEffects, NotConvergedError, count_units_per_level
from .regression import AdditiveRegression, DemeanedData

_MAX_BOOTSTRAP_LEVERAGE = 0.24  # just below the leverage of a row in a level of four


class Additive(OutcomeModel):
    """Least squares of the outcome on the treatment, a set's terms and its fixed effects.

    An arm's effect is the same coefficient ``β_ak`` for every row, so the scores are ``S_ak =
    β_ak`` and ``S_0k = 0``. The slope of a continuous treatment is stored as arm 1. With ``ã`` the
    residual of the treatment column on the other regressors, ``ψ_ak = ã r / P[ã²]``.
    """

    def __init__(
        self,
        sample: Sample,
        layout: Layout,
        names: Sequence[str],
        cov_type: str,
        method: Method = METHODS["additive"],
    ):
        _check_follow_up(sample)
        self.method = method
        self.sample = sample
        self._layout = layout
        self._requested_cov_type = cov_type
        self.sets = layout.sets
        self.absorbed = layout.absorbed
        self.name = self._format_name()
        effect_count = len(sample.treatment.columns)
        self._coefficients = np.zeros((1 + effect_count, len(self.sets)))
        self._implied_weights = np.empty((effect_count, len(self.sets), sample.n))
        self._design_df, self._residual_skewness = np.empty((2, len(self.sets)))
        self._corrected_residuals, self._residuals = np.empty((2, len(self.sets), sample.n))
        self._fit_log = _AdditiveFitLog(layout)
        for k, data, regression in self._fit_sets(sample.sampling_weights):
            regression = _check_estimable(regression, data, names[k], layout.outcome_name)
            self._implied_weights[:, k] = regression.implied_weights
            self._design_df[k] = data.design_df
            self._store_regression(k, regression)
            self._fit_log.record_regression(k, regression)
        self.cov_type = ", ".join(sorted(self._fit_log.cov_types))

    def _format_name(self) -> str:
        """Return the name of the estimator, as the summary prints it."""
        if all(len(fixed_effects) == 2 for fixed_effects in self.absorbed):
            return "two-way fixed effects"
        return "fixed-effects OLS" if any(self.absorbed) else "OLS"

    def _store_regression(self, k: int, regression: AdditiveRegression) -> None:
        """Store the coefficients and residuals of ``regression`` as those of set ``k``."""
        self._coefficients[1:, k] = regression.effects
        self._residuals[k] = regression.residuals
        self._corrected_residuals[k] = regression.correct_residuals(regression.residuals)
        self._residual_skewness[k] = regression.skewness

    @property
    def _residual_weights(self) -> Array:
        """The derivative of each coefficient in each residual: effects × sets × rows."""
        return self._implied_weights

    def compute_totals(self, v: Weightings) -> Array:
        return self._coefficients[:, None] * self.sample.compute_moments(v)[:, [INTERCEPT]]

    def iter_influence(self, v: Weightings, arm_factors: Array, centers: Array) -> Influence:
        """Yield ``b ψ`` for weights of mean 1. Averaging a constant effect adds no variance."""
        for _, rows, _ in self.sample.iter_chunks(v.count * len(self.sets)):
            coefficient_influence = (
                self._residual_weights[:, None, :, rows] * self._corrected_residuals[:, rows]
            )
            yield rows, _combine_effects(arm_factors, coefficient_influence)

    def compute_arm_residuals(self, arm: int) -> Array:
        return self._residuals[:, self.sample.arms[arm]]

    def select_sets(self, sets: Sequence[int]) -> Additive:
        model = self.copy_with_sets(self.sample, [self.sets[k] for k in sets])
        model.absorbed = [self.absorbed[k] for k in sets]
        model._coefficients = self._coefficients[:, sets]
        model._corrected_residuals = self._corrected_residuals[sets]
        model._design_df = self._design_df[sets]
        model._residual_skewness = self._residual_skewness[sets]
        model._implied_weights = self._implied_weights[:, sets]
        model._residuals = self._residuals[sets]
        return model

    def fit_subsample(self, sample: Sample, rows: Array) -> Additive:
        return self.refit(sample, self.sets)

    def refit(self, sample: Sample, sets: list[list[int]], cov_type: str | None = None) -> Additive:
        layout = replace(self._layout, sets=sets, absorbed=list(self.absorbed))
        cov_type = cov_type or self._requested_cov_type
        return type(self)(sample, layout, ["a set"] * len(sets), cov_type, self.method)

    @property
    def design_df(self) -> Array:
        return self._design_df

    @property
    def can_extrapolate(self) -> bool:
        return self.sample.has_arms and not any(self.absorbed)

    @cached_property
    def residual_moments(self) -> tuple[Array, Array]:
        """``σ²``, and ``skew(r)`` without the singletons, whose residuals are always 0."""
        r = self.sample.to_pearson_residuals(self._residuals)
        b = self.sample.sampling_weights
        return np.einsum("ki,ki,i->k", r, r, b), self._residual_skewness

    def iter_least_squares_weights(self, w: Weightings, factors: Array) -> ImpliedWeights:
        """Yield ``ω = b ã / P[ã²]``, which is the same in every population."""
        for arm, rows, _ in self.sample.iter_chunks(len(self.sets)):
            yield arm, rows, _combine_effects(factors, self._implied_weights[..., rows])

    def iter_residual_weights(self, w: Weightings, factors: Array) -> ImpliedWeights:
        for arm, rows, _ in self.sample.iter_chunks(len(self.sets)):
            yield arm, rows, _combine_effects(factors, self._residual_weights[..., rows])

    def build_regressors(self, k: int) -> Regressors:
        regression = self._fit_regression(self.sets[k], self.absorbed[k])
        assert regression is not None
        return regression.build_regressors()

    def decompose_difference(
        self, other: OutcomeModel, terms: Mapping[str, list[int]], arm: int
    ) -> Decomposition:
        assert isinstance(other, Additive)  # both sets come from one call of sr_ate
        sets = [(model.sets[0], model.absorbed[0]) for model in (self, other)]
        loadings = self.sample.treatment.get_loadings(arm)
        weight_difference = loadings @ (self._implied_weights[:, 0] - other._implied_weights[:, 0])
        names = self._layout.fixed_effect_names
        decomposition = AdditiveDecomposition(
            self.sample, self._fit_regression, sets, weight_difference, terms, names, arm
        )
        return Decomposition(
            decomposition.labels, decomposition.contributions, decomposition.iter_influence
        )

    def compute_bootstrap_totals(self, v: Array, draws: Array, arms: list[int]) -> Array:
        coefficients = np.full((len(self._coefficients), len(draws), 1, len(self.sets)), np.nan)
        for draw, weights in enumerate(draws):
            rows = np.flatnonzero(weights)
            with suppress(NotConvergedError):
                for k, _, regression in self._fit_sets(weights[rows], rows) if len(rows) else ():
                    if regression is not None:
                        coefficients[:, draw, 0, k] = 0, *regression.effects
        return coefficients * (draws @ v.T)[..., None]

    def check_bootstrap(self, names: Sequence[str]) -> Iterator[Diagnostic]:
        """Check that resampling does not split the small groups that a set adjusts for.

        A level of two units loses one of them in most draws, and then carries no information on the
        effect. That overstates the standard error by a third, and with four units still by a tenth.
        """
        sampling = self.sample.sampling
        squared_weights = (self._implied_weights**2).sum(axis=0)
        for name, absorbed, weights in zip(names, self.absorbed, squared_weights, strict=True):
            for index in absorbed:
                level_sizes = count_units_per_level(
                    self.sample.fixed_effects[index], sampling.units
                )
                if (
                    np.average((level_sizes > 1) / level_sizes, weights=weights)
                    > _MAX_BOOTSTRAP_LEVERAGE
                ):
                    raise DataError(
                        "The bootstrap would split the small levels of "
                        f"{self._layout.fixed_effect_names[index]} in {name}, and overstate the "
                        "standard error. Pass that column as cluster=, so that whole levels are "
                        "resampled."
                    )
        for name, columns in zip(names, self.sets, strict=True):
            if len(columns) > _MAX_BOOTSTRAP_LEVERAGE * self.sample.n and sampling.clusters is None:
                yield make_warning("bootstrap_many_columns", set_name=name)

    def check_fit(
        self, names: Sequence[str], locate_rows: RowLocator, arms: list[int]
    ) -> Iterator[Diagnostic]:
        yield from super().check_fit(names, locate_rows, arms)
        yield from self._fit_log.check_fit(names, self._requested_cov_type)

    def _fit_regression(
        self, columns: list[int], absorbed: Sequence[int]
    ) -> AdditiveRegression | None:
        """Fit the full sample on the table's ``columns`` and the fixed effects ``absorbed``."""
        data = self._demean_columns(columns, absorbed, self.sample.sampling_weights, slice(None))
        return data.regress_outcome(columns)

    def _fit_sets(
        self, weights: Array, rows: RowIndex = slice(None)
    ) -> Iterator[tuple[int, DemeanedData, AdditiveRegression | None]]:
        """Yield each set's index, demeaned data and regression, fitted to ``rows`` under
        ``weights``.

        Sets with the same fixed effects share one demeaning.
        """
        sets_by_fixed_effects = defaultdict(list)
        for k, absorbed in enumerate(self.absorbed):
            sets_by_fixed_effects[tuple(absorbed)].append(k)
        for fixed_effects, sets in sets_by_fixed_effects.items():
            columns = sorted(set().union(*(self.sets[k] for k in sets)))
            data = self._demean_columns(columns, fixed_effects, weights, rows)
            yield from ((k, data, data.regress_outcome(self.sets[k])) for k in sets)

    def _demean_columns(
        self, columns: list[int], absorbed: Sequence[int], weights: Array, rows: RowIndex
    ) -> DemeanedData:
        labels = [self._layout.fixed_effect_names[index] for index in absorbed]
        codes = [self.sample.fixed_effects[index][rows] for index in absorbed]
        fixed_effects = FixedEffects(labels, codes, weights)
        return DemeanedData(self.sample, rows, columns, fixed_effects, self._requested_cov_type)


def _combine_effects(factors: Array, effect_values: Array) -> Array:
    """Return ``Σ_a factor_a x_a``, where ``effect_values`` holds ``x_a`` for the arms 1, 2, ..."""
    first_index, *other_indices = np.flatnonzero(
        factors[1:].reshape(len(effect_values), -1).any(axis=1)
    )
    terms = (factors[1 + index, ..., None] * effect_values[index] for index in other_indices)
    return sum(terms, factors[1 + first_index, ..., None] * effect_values[first_index])


def _check_follow_up(sample: Sample) -> None:
    """Raise a `DataError` if a level's follow-up ends before the horizon.

    A single regression requires the outcome at every level, so no level can be skipped.
    """
    treatment = sample.treatment
    if treatment.failed_levels and sample.measure and (censoring := sample.measure.censoring):
        row = censoring.find_last_row_before_horizon(~treatment.usable_mask)
        if row is not None:
            raise DataError(treatment.failed_levels[treatment.levels[treatment.values[row]]])


def _check_estimable(
    regression: AdditiveRegression | None, data: DemeanedData, set_name: str, outcome_name: str
) -> AdditiveRegression:
    """Return ``regression``, or raise a `DataError` if the set ``set_name`` is not estimable."""
    fixed_effects = " + ".join(data.fixed_effects.labels)
    absorbs_treatment = any(map(data.is_absorbed, data.treatment_indices))
    if fixed_effects and (absorbs_treatment or data.is_absorbed(OUTCOME)):
        raise DataError(
            f"{'The treatment' if absorbs_treatment else outcome_name} is absorbed by "
            f"{fixed_effects} in {set_name}: it does not vary within those levels, so no effect "
            "can be estimated. Use fewer or coarser fixed effects."
        )
    if regression is None:
        raise DataError(
            f"The treatment is collinear with the terms of {set_name}, so its effect is not "
            "identified. Remove the terms that determine it."
        )
    if data.cluster_count == 1:
        raise DataError(
            f"Apart from singletons, {set_name} has a single cluster, so its variance cannot be "
            "estimated. Cluster on a finer unit, or use fewer fixed effects."
        )
    if regression.df_resid <= 0:
        raise data.sample.build_size_error(
            f"{set_name} has as many coefficients and levels as rows, which leaves no residual "
            "degrees of freedom. Use fewer covariates or fixed effects."
        )
    return regression


class _AdditiveFitLog:
    """Each set's covariance type, dropped columns, singletons and cluster count."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.cov_types: dict[str, list[int]] = defaultdict(list)
        self._dropped: dict[tuple[int, ...], list[int]] = defaultdict(list)
        self._few_clusters: dict[int, list[int]] = defaultdict(list)
        self._singletons: dict[int, list[int]] = defaultdict(list)

    def record_regression(self, k: int, regression: AdditiveRegression) -> None:
        """Record the properties of ``regression``, which is the fit of set ``k``."""
        data = regression.data
        sampling = regression.data.sample.sampling
        self.cov_types[regression.correction.name].append(k)
        if dropped := [
            column for column in self._layout.sets[k] if column not in regression.columns
        ]:
            self._dropped[tuple(dropped)].append(k)
        if singleton_count := np.count_nonzero(data.fixed_effects.singleton_mask):
            self._singletons[sampling.count_per_imputation(singleton_count)].append(k)
        if 0 < data.cluster_count < min(MIN_RELIABLE_CLUSTERS, sampling.sampled_unit_count):
            self._few_clusters[data.cluster_count].append(k)

    def check_fit(self, names: Sequence[str], cov_type: str) -> Iterator[Diagnostic]:
        """Yield the recorded findings. ``cov_type`` is the requested covariance type."""

        def get_names(sets: list[int]) -> list[str]:
            return [names[k] for k in sorted(sets)]

        for columns, sets in self._dropped.items():
            yield make_detail(
                "dropped_columns",
                sets=get_names(sets),
                cause="collinear with the fixed effects",
                columns=[self._layout.names[column] for column in columns],
            )
        for count, sets in self._singletons.items():
            yield make_detail("singleton_rows", sets=get_names(sets), count=count)
        for count, sets in self._few_clusters.items():
            yield make_warning("few_clusters", count=count, column=None, set_names=get_names(sets))
        if cov_type != "HC1" and "HC1" in self.cov_types:
            sets = self.cov_types["HC1"]
            yield make_detail("hc1_fallback", sets=get_names(sets), cov_type=cov_type)
