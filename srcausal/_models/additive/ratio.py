"""The additive method on a ratio scale: one Poisson or logistic regression."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._diagnostic import Diagnostic, make_detail, make_warning
from ..._inference.degrees_of_freedom import compute_skewness
from ..._inference.leverage import HatMatrix
from ..._inference.variance import Influence
from ..._methods import Method
from ..._numerics.arrays import Array, iter_chunks
from ..._numerics.linalg import compute_weighted_grams
from ..._sample.layout import Layout
from ..._sample.sample import Sample
from ..._sample.weightings import Weightings
from ..._text import format_list
from ..base import Decomposition, OutcomeModel, RowLocator
from ..events import check_events, count_events
from ..least_squares import ImpliedWeights
from ..likelihood import (
    FAMILIES,
    NewtonSolution,
    maximize_likelihood,
    maximize_with_outcome_clipping,
)
from .decomposition import fit_long_regression
from .model import Additive
from .regression import AdditiveRegression

_DIVERGENCE_TOLERANCE = 1e-3  # under separation, the last step changes a linear predictor by 1
_SEPARATION_HINT = "Merge rare levels, use fewer terms, or use scale='difference'."


class _OrthonormalDesign(NamedTuple):
    """One set's design, made orthonormal by least squares."""

    design: Array  # the intercept first: columns × rows
    effect_loadings: Array  # maps its coefficients to the treatment's: effects × columns
    start: Array  # the coefficients of the intercept-only model


class _Separation(NamedTuple):
    """The separation that was detected in one set's fit."""

    rows: Array  # whether each row's outcome is predicted perfectly
    diverging: Array  # whether each of the treatment's coefficients diverges
    has_clipped_outcomes: bool  # see `maximize_with_outcome_clipping`


class AdditiveRatio(Additive):
    """``link E[y] = τ a + W_k'β``, so that ``τ`` is the logarithm of the ratio.

    With ``X`` the full design, ``ψ = P[V X X']⁻¹ X (y - μ)``. As for logit in each arm, the
    implied weights are those of least squares, times the link's derivative at the outcome's mean.
    """

    def __init__(
        self, sample: Sample, layout: Layout, names: Sequence[str], cov_type: str, method: Method
    ) -> None:
        self.family = FAMILIES[str(method.family)]
        self._outcome_mean = sample.sampling_weights @ sample.outcome
        self._typical_variance = float(self.family.variance(self._outcome_mean))
        self._likelihood_weights = np.empty(
            (len(sample.treatment.columns), len(layout.sets), sample.n)
        )
        self._separations: dict[int, _Separation] = {}
        if not self._typical_variance > 0:
            raise sample.build_size_error(
                "The outcome has only events, or none, so the ratio is undefined."
            )
        super().__init__(sample, layout, names, cov_type, method)

    def _format_name(self) -> str:
        return "logistic regression" if self.method.family == "logit" else "Poisson regression"

    def _store_regression(self, k: int, regression: AdditiveRegression) -> None:
        sample = self.sample
        b = sample.sampling_weights
        (design, effect_loadings, _), solution, has_clipped_outcomes = self._fit_likelihood(
            regression
        )
        means = self.family.compute_mean(solution.coefficients[0] @ design)
        residuals = sample.outcome - means
        if (
            is_separated := np.abs(solution.last_step[0] @ design) > 100 * _DIVERGENCE_TOLERANCE
        ).any():
            residuals[is_separated] = 0
            treatment_ranges = np.ptp(sample.treatment.columns, axis=1)
            diverging = (
                np.abs(effect_loadings @ solution.last_step[0]) * treatment_ranges
                > _DIVERGENCE_TOLERANCE
            )
            self._separations[k] = _Separation(is_separated, diverging, has_clipped_outcomes)
        whitener = solution.whitener[0]
        scaled_whitener = np.sqrt(sample.sampling.leverage_factor) * whitener
        hat = HatMatrix(
            weights=b * self.family.variance(means),
            get_whitened_design=lambda rows: scaled_whitener @ design[:, rows],
            column_count=len(design),
            row_count=regression.data.row_count,
            parameter_count=len(design),
            clusters=sample.sampling.clusters,
        )
        self._coefficients[1:, k] = effect_loadings @ solution.coefficients[0]
        self._likelihood_weights[:, k] = b * (effect_loadings @ whitener.T @ whitener @ design)
        self._residuals[k] = residuals
        self._corrected_residuals[k] = (
            regression.correction.correct_residuals(b * residuals, hat) / b
        )
        pearson_residuals = sample.to_pearson_residuals(residuals)
        self._residual_skewness[k] = compute_skewness(pearson_residuals[None], b)[0]

    def _build_orthonormal_design(self, regression: AdditiveRegression) -> _OrthonormalDesign:
        design = np.ones((1 + len(regression.indices), self.sample.n))
        read_demeaned = regression.data.table.make_column_reader(regression.indices)
        for rows in iter_chunks(0, self.sample.n, 2 * len(design)):
            design[1:, rows] = regression.whitener @ read_demeaned(rows)
        effect_loadings = np.pad(regression.whitener.T[len(regression.columns) :], [(0, 0), (1, 0)])
        return _OrthonormalDesign(
            design, effect_loadings, self.family.link(self._outcome_mean) * np.eye(len(design))[0]
        )

    def _fit_likelihood(
        self, regression: AdditiveRegression
    ) -> tuple[_OrthonormalDesign, NewtonSolution, bool]:
        """Return the design, the likelihood's maximum, and whether outcomes were clipped."""
        sample = self.sample
        orthonormal = self._build_orthonormal_design(regression)
        data = orthonormal.design, sample.outcome, sample.sampling_weights
        solution, has_clipped_outcomes = maximize_with_outcome_clipping(
            self.family, *data, orthonormal.start, self._typical_variance
        )
        if not solution.converged[0]:
            raise sample.build_size_error(
                f"The {self.family.name} model did not converge. {_SEPARATION_HINT}"
            )
        return orthonormal, solution, has_clipped_outcomes

    @property
    def _residual_weights(self) -> Array:
        return self._likelihood_weights

    def iter_implied_weights(self, w: Weightings, factors: Array) -> ImpliedWeights:
        return self.iter_least_squares_weights(w, factors / self._typical_variance)

    def select_sets(self, sets: Sequence[int]) -> AdditiveRatio:
        model = super().select_sets(sets)
        assert isinstance(model, AdditiveRatio)
        model._likelihood_weights = self._likelihood_weights[:, sets]
        model._separations = {
            new_index: self._separations[k]
            for new_index, k in enumerate(sets)
            if k in self._separations
        }
        return model

    def find_diverging_columns(self, k: int) -> set[int]:
        is_diverging = k in self._separations and self._separations[k].diverging.any()
        return set(self.sets[k][-1:] if is_diverging else [])

    def _is_diverging(self, arms: list[int]) -> bool:
        """Return whether a coefficient that enters the contrast of ``arms`` diverges in any set."""
        in_contrast = self.sample.treatment.get_loadings(arms[-1]) != 0
        return any(
            separation.diverging[in_contrast].any() for separation in self._separations.values()
        )

    def compute_bootstrap_totals(self, v: Array, draws: Array, arms: list[int]) -> Array:
        coefficients = np.zeros((len(self._coefficients), len(draws), 1, len(self.sets)))
        for k, _, regression in self._fit_sets(self.sample.sampling_weights):
            assert regression is not None
            design, effect_loadings, start = self._build_orthonormal_design(regression)
            solution = maximize_likelihood(
                self.family, design, self.sample.outcome, draws, start, self._typical_variance
            )
            eigenvalues, eigenvectors = np.linalg.eigh(compute_weighted_grams(design, draws))
            directions = effect_loadings / np.linalg.norm(effect_loadings, axis=1, keepdims=True)
            null_space_loadings = np.abs(directions @ eigenvectors) * (eigenvalues < 1e-9)[:, None]
            is_diverging = np.abs(solution.last_step @ directions.T) > _DIVERGENCE_TOLERANCE
            has_failed = (
                (null_space_loadings.max(axis=2) > 1e-4)
                | is_diverging
                | ~solution.converged[:, None]
            )
            coefficients[1:, :, 0, k] = np.where(
                has_failed.T, np.nan, effect_loadings @ solution.coefficients.T
            )
        return coefficients * (draws @ v.T)[..., None]

    def decompose_difference(
        self, other: OutcomeModel, terms: Mapping[str, list[int]], arm: int
    ) -> Decomposition:
        """Attribute to each of ``terms`` its imbalance times its coefficient in the long
        regression.

        The remainder is what no imbalance explains. For an odds ratio it includes
        non-collapsibility: the change that comes from adjusting for any predictor of the outcome.
        """
        assert isinstance(other, AdditiveRatio)  # both sets come from one call of sr_ate
        sample = self.sample
        long_fit = fit_long_regression(self._fit_regression, [self.sets[0], other.sets[0]], [])
        (design, *_), solution, _ = self._fit_likelihood(long_fit)
        covariate_loadings = np.pad(long_fit.whitener.T[: len(long_fit.columns)], [(0, 0), (1, 0)])
        covariates = sample.table[long_fit.columns]
        term_mask = np.array([np.isin(long_fit.columns, columns) for columns in terms.values()])
        fitted_components = (
            term_mask * (covariate_loadings @ solution.coefficients[0])
        ) @ covariates
        loadings = sample.treatment.get_loadings(arm)
        weight_difference = loadings @ (self._implied_weights[:, 0] - other._implied_weights[:, 0])
        term_contributions = fitted_components @ weight_difference
        difference = loadings @ (self._coefficients[1:, 0] - other._coefficients[1:, 0])

        def iter_influence() -> Influence:
            """Yield ``b ψ``, from the long regression and from the imbalance in each set."""
            imbalances = term_mask * (covariates @ weight_difference)
            residuals = sample.outcome - self.family.compute_mean(solution.coefficients[0] @ design)
            term_influence = (
                imbalances
                @ covariate_loadings
                @ solution.whitener[0].T
                @ solution.whitener[0]
                @ design
            )
            term_influence *= sample.sampling_weights * long_fit.correct_residuals(residuals)
            difference_influence = np.zeros(sample.n)
            for sign, model in ((1, self), (-1, other)):
                short_fit = long_fit.data.regress_outcome(model.sets[0])
                assert short_fit is not None
                short_residuals = short_fit.residualize_variables(fitted_components)
                short_residuals = np.array(list(map(short_fit.correct_residuals, short_residuals)))
                term_influence += sign * (loadings @ short_fit.implied_weights) * short_residuals
                difference_influence += (
                    sign
                    * (loadings @ model._likelihood_weights[:, 0])
                    * model._corrected_residuals[0]
                )
            return sample.split_by_arm(
                np.vstack([term_influence, difference_influence - term_influence.sum(axis=0)])
            )

        contributions = np.append(term_contributions, difference - term_contributions.sum())
        return Decomposition([*terms, "remainder"], contributions, iter_influence, True)

    def check_fit(
        self, names: Sequence[str], locate_rows: RowLocator, arms: list[int]
    ) -> Iterator[Diagnostic]:
        largest = max(range(len(self.sets)), key=lambda k: len(self.sets[k]))
        term_count = len(self.sets[largest]) + len(self._likelihood_weights)
        yield from check_events(self.sample, None, term_count, names[largest])
        if self._separations:
            yield from self._check_separation(names, locate_rows, arms)
        yield from super().check_fit(names, locate_rows, arms)

    def _check_separation(
        self, names: Sequence[str], locate_rows: RowLocator, arms: list[int]
    ) -> Iterator[Diagnostic]:
        """Report separation: an error if the ratio diverges, and otherwise a warning or a note."""
        sample = self.sample
        is_diverging = self._is_diverging(arms)
        for arm in arms if sample.has_arms and is_diverging else ():
            for event_class, count in count_events(sample, sample.arms[arm]).items():
                if count == 0:
                    raise sample.build_size_error(
                        f"The {sample.treatment.format_arm(arm)} has no {event_class}s "
                        "(separation), so the ratio has no finite estimate. Use scale='difference'."
                    )
        is_separated = np.any(
            [separation.rows for separation in self._separations.values()], axis=0
        )
        set_names = format_list(names[k] for k in self._separations)
        problem = (
            f"The treatment and the covariates of {set_names} predict some outcomes perfectly "
            f"(separation){locate_rows(is_separated, ~is_separated)}"
        )
        if is_diverging:
            raise sample.build_size_error(
                f"{problem}, and the ratio has no finite estimate. {_SEPARATION_HINT}"
            )
        if any(separation.has_clipped_outcomes for separation in self._separations.values()):
            yield make_warning("clipped_outcomes", problem=problem, hint=_SEPARATION_HINT)
        else:
            yield make_detail("separated_rows", problem=problem)
