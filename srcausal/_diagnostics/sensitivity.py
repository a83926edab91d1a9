"""Bounds on the bias from an unmeasured confounder, and partial R² values of observed terms.

Suppose that a set omits a confounder. It would explain a fraction ``R_y`` of the outcome's residual
variance, and a fraction ``R_a`` of the variation in the implied weights that adjust for it too.
Then::

    |bias| ≤ σ ν √(R_y R_a / (1 - R_a))        σ² = P[r²],  ν² = Σ ω² / b

The bound is that of Cinelli and Hazlett, as extended by Chernozhukov, Cinelli, Newey, Sharma and
Syrgkanis. ``σ ν`` is `EffectiveSample.bias_scale`, so it needs no further pass over the rows.
Everything here is on the link's scale, where the null is 0. For a rate, ``r`` and ``ω`` are on the
scale of `Sample.to_pearson_residuals`, so that one very short follow-up cannot dominate ``σ``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from .._fit.fit import Fit
from .._inference.intervals import Estimates
from .._models.additive.fixed_effects import FixedEffects, count_levels
from .._models.additive.regression import DemeanedData
from .._models.effects import Effects
from .._models.slopes import build_joint_design
from .._numerics.arrays import Array
from .._numerics.linalg import (
    compute_triangular_factor,
    find_independent_columns,
    solve_least_squares,
)
from .._options import match_choice
from .._sample.layout import Layout
from .._sample.sample import INTERCEPT, OUTCOME
from .._text import normalize_term_name, suggest_names
from ..errors import SRCausalError

_TINY = np.finfo(float).tiny
_MIN_PARTIAL_R2 = 1e-9  # a partial R² below this is rounding error

type Side = Literal["lower", "upper"]


class PartialR2(NamedTuple):
    """The partial R² of a confounder or covariate with the outcome and with the treatment."""

    outcome: float  # R_y
    treatment: float  # R_a

    def to_confounder(self, times: float) -> PartialR2:
        """Convert a covariate's values ``f`` to those of a confounder ``k = times`` as strong.

        Conditioning on the treatment makes the confounder and the covariate dependent, and Cinelli
        and Hazlett's factor corrects for that. With ``z = k f_a² / (1 + f_a - k f_a)``, the result
        is ``R_y = min(1, f_y (√k + √z)² / (1 - z))`` and ``R_a = k f_a``, which must be below 1.
        """
        treatment = times * self.treatment
        z = treatment * self.treatment / (1 + self.treatment - treatment)
        return PartialR2(min(1.0, self.outcome * (times**0.5 + z**0.5) ** 2 / (1 - z)), treatment)


_DEFAULT_STRENGTH = PartialR2(0.03, 0.03)


def compute_bias_factor(r2_outcome: Array | float, r2_treatment: Array | float) -> Any:
    """Return ``√(R_y R_a / (1 - R_a))``, which is the bound in units of ``σ ν``."""
    return np.sqrt(r2_outcome * r2_treatment / (1 - r2_treatment))


@dataclass(frozen=True)
class Sensitivity:
    """Estimates, each with its ``σ ν``. The methods refer to the hull of their intervals."""

    estimates: Estimates
    bias_scales: Array
    alpha: float

    def select_set(self, k: int) -> Sensitivity:
        return Sensitivity(self.estimates[[k]], self.bias_scales[[k]], self.alpha)

    def compute_max_bias(self, strength: PartialR2) -> float:
        return float(self.bias_scales.max() * compute_bias_factor(*strength))

    def compute_widened_limits(self, strength: PartialR2) -> tuple[float, float]:
        """Widen each interval by its bias bound at ``strength``, and return the hull's limits."""
        lower, upper = self.estimates.compute_intervals(self.alpha)
        bounds = self.bias_scales * compute_bias_factor(*strength)
        return float((lower - bounds).min()), float((upper + bounds).max())

    def solve_bias_factor(self, effect: float, side: Side) -> float:
        """Return the bias factor at which the confidence limit on ``side`` reaches ``effect``."""
        lower, upper = self.estimates.compute_intervals(self.alpha)
        distances = lower - effect if side == "lower" else effect - upper
        with np.errstate(divide="ignore", invalid="ignore"):
            return float((distances / self.bias_scales).min())

    def compute_robustness_values(self) -> Array:
        """Return the ``R_y = R_a`` at which an estimate, and an interval, first reaches the null.

        With ``f = distance / (σ ν)``, that is ``(√(f⁴ + 4 f²) - f²) / 2``. The form used here is
        equivalent, but stays accurate if ``σ`` is 0.
        """
        distances = self._compute_null_distances()
        divisors = np.maximum(distances + np.hypot(distances, 2 * self.bias_scales), _TINY)
        return (2 * distances / divisors).min(axis=1)

    def compute_evalues(self) -> Array:
        """Return VanderWeele and Ding's E-values of the estimate and the limit nearest the null.

        That is ``RR + √(RR (RR - 1))``, where a risk ratio below 1 is inverted first.
        """
        ratios = np.exp(self._compute_null_distances().min(axis=1))
        return ratios + np.sqrt(ratios * (ratios - 1))

    def _compute_null_distances(self) -> Array:
        """Return the distance of each estimate, and each interval, from the null: 2 × estimates.

        Distances count only on the side of the first estimate, so the minimum is 0 if the signs
        differ.
        """
        values = self.estimates.values
        lower, upper = self.estimates.compute_intervals(self.alpha)
        return np.maximum([values, lower] if values[0] > 0 else [-values, -upper], 0)


def resolve_population(fit: Fit, population: str | None) -> str:
    """Validate ``population``, and default it to the population of the reported interval."""
    if population is None:
        return fit.population_name
    population = match_choice("population", population, ["original", "reweighted"])
    if population == "reweighted" and not fit.is_reweighted:
        raise SRCausalError(
            "population='reweighted', but this fit was not reweighted. Use population='original'."
        )
    return population


def compute_sensitivities(fit: Fit, population: str) -> tuple[Sensitivity, Sensitivity]:
    """Return the sensitivity of the sets' estimates, and that of the robust interval.

    Both are in ``population``. An exactly aligned estimate may be that of any set, so it takes the
    largest of their bounds.
    """
    chosen = fit.population
    alpha = fit.options.alpha
    if population == "original":
        sets = Sensitivity(chosen.original, fit.effects.original_effective_sample.bias_scale, alpha)
        return sets, sets
    assert chosen.effective_sample is not None
    sets = Sensitivity(chosen.reweighted, chosen.effective_sample.bias_scale, alpha)
    if chosen.exact is None:
        return sets, sets
    return sets, Sensitivity(chosen.exact, sets.bias_scales.max(keepdims=True), alpha)


class RegressionCovariates(NamedTuple):
    """The columns and absorbed fixed effects of one regression."""

    columns: list[int]  # of the sample's table
    absorbed: tuple[int, ...]  # indices into `Sample.fixed_effects`


class TermStrengths:
    """Computes observed terms' partial R² values by least squares, in the original population."""

    def __init__(self, effects: Effects, layout: Layout) -> None:
        self._effects = effects
        self._sample = effects.sample
        self._layout = layout
        #: The most recently demeaned data, with the fixed effects that it absorbs.
        self._demeaned_cache: tuple[tuple[int, ...], DemeanedData] | None = None

    def compute_partial_r2(
        self, k: int, full: RegressionCovariates, reduced: RegressionCovariates
    ) -> PartialR2:
        """Return the strength of the terms of set ``k`` that are in ``full`` but not in
        ``reduced``.

        The values are ``f_y = σ²_reduced / σ²_full - 1`` and ``f_a = ν²_full / ν²_reduced - 1``.
        """
        fits_each_arm = self._effects.model.method.standardises
        (sigma2, nu2), (sigma2_reduced, nu2_reduced) = (
            self._fit_each_arm(covariates, k) if fits_each_arm else self._fit_additive(covariates)
            for covariates in (full, reduced)
        )
        return PartialR2(
            max(sigma2_reduced / max(sigma2, _TINY) - 1, 0.0), max(nu2 / nu2_reduced - 1, 0.0)
        )

    def _fit_each_arm(self, covariates: RegressionCovariates, k: int) -> tuple[float, float]:
        """Return ``σ²`` and ``ν²`` of a regression in each arm, with set ``k``'s link derivatives.

        An arm's term of ``ν²`` is ``m' P[arm · W W']⁻¹ m``, where ``m`` is the target's mean of
        ``W``. So neither number needs a pass over the rows. The target's own arm has no model, but
        the formula holds there too.
        """
        sample = self._sample
        effects = self._effects
        target_means = sample.compute_moments(sample.unweighted)[0] / sample.target.share
        derivatives = effects.contrast.compute_derivative(effects.original_means[:, k])
        sigma2 = nu2 = 0.0
        if effects.model.get_least_squares_designs().joint[k] is not None:
            return self._fit_common_slopes(covariates, derivatives[:, None] * target_means)
        for arm, qr_factor in enumerate(sample.arm_qr_factors):
            columns = [INTERCEPT, *covariates.columns]
            independent = find_independent_columns(qr_factor, columns, sample.rounding_error)
            coefficients, whitener = solve_least_squares(qr_factor, independent)
            loadings = derivatives[arm] * whitener.T @ (whitener @ target_means[independent])
            sigma_factor, nu_factor = self._pearson_qr_factors[arm]
            sigma2 += float(
                np.sum(
                    (sigma_factor[:, OUTCOME] - sigma_factor[:, independent] @ coefficients) ** 2
                )
            )
            nu2 += float(np.sum((nu_factor[:, independent] @ loadings) ** 2))
        return sigma2, nu2

    @cached_property
    def _pearson_qr_factors(self) -> list[list[Array]]:
        """Each arm's QR factors for ``σ²`` and ``ν²``.

        For a rate, they are weighted by the person-time and by its inverse. Otherwise they are
        equal.
        """
        sample = self._sample
        if sample.person_time is None:
            return [[qr_factor, qr_factor] for qr_factor in sample.arm_qr_factors]
        weights = [sample.sampling_weights * sample.person_time**power for power in (1, -1)]
        return [
            [compute_triangular_factor(sample.table.select_rows(rows), w[rows]) for w in weights]
            for rows in sample.arms
        ]

    def _fit_common_slopes(
        self, covariates: RegressionCovariates, gradients: Array
    ) -> tuple[float, float]:
        """Return ``σ²`` and ``ν²`` of a joint regression. ``gradients`` is arms × columns."""
        sample = self._sample
        design = build_joint_design(sample, list(covariates.columns))
        residuals = np.eye(sample.column_count)[OUTCOME] - design.fit_least_squares(sample)
        weights = np.einsum("apc,ac->p", design.loadings, gradients) @ design.loadings
        sigma2 = nu2 = 0.0
        for arm in sample.treatment.usable_arms:
            sigma_factor, nu_factor = self._pearson_qr_factors[arm]
            sigma2 += float(np.sum((sigma_factor @ residuals[arm]) ** 2))
            nu2 += float(np.sum((nu_factor @ weights[arm]) ** 2))
        return sigma2, nu2

    def _fit_additive(self, covariates: RegressionCovariates) -> tuple[float, float]:
        """Return ``σ²`` and ``ν²`` of one additive regression over all rows."""
        b = self._sample.sampling_weights
        regression = self._get_demeaned_data(covariates.absorbed).regress_outcome(
            covariates.columns
        )
        assert regression is not None  # these covariates are a subset of a set that was fitted
        residuals = self._sample.to_pearson_residuals(regression.residuals)
        loadings = self._effects.contrast.signs[1:, 0]
        omega = self._sample.to_pearson_weights(loadings @ regression.implied_weights, slice(None))
        return float(residuals**2 @ b), float(omega**2 @ (1 / b))

    def _get_demeaned_data(self, absorbed: tuple[int, ...]) -> DemeanedData:
        """Return the data with the ``absorbed`` fixed effects removed, cached until they change."""
        if self._demeaned_cache is None or self._demeaned_cache[0] != absorbed:
            sample = self._sample
            layout = self._layout
            labels = [layout.fixed_effect_names[index] for index in absorbed]
            codes = [sample.fixed_effects[index] for index in absorbed]
            fixed_effects = FixedEffects(labels, codes, sample.sampling_weights)
            columns = sorted(set().union(*layout.written_columns, *layout.sets))
            data = DemeanedData(sample, slice(None), columns, fixed_effects, "HC0")
            self._demeaned_cache = absorbed, data
        return self._demeaned_cache[1]


class BenchmarkCovariates:
    """Resolves the names in ``like=`` to terms, and computes their partial R² values.

    The name of a variable matches every term that uses it, so that ``inc`` covers a spline in
    income, its square and its interactions.
    """

    def __init__(self, fit: Fit) -> None:
        self._design = fit.design
        self._strengths = TermStrengths(fit.effects, fit.design.layout)
        factors_by_term = {
            term: factors
            for name, terms in fit.design.sets.items()
            for term, factors in zip(
                terms, fit.design.stored.shared.sets[name].values(), strict=True
            )
        }
        terms_by_variable: dict[str, set[str]] = {}
        fixed_effect_variables: set[str] = set()
        for term, factors in factors_by_term.items():
            for factor in factors:
                for variable in factor.variables:
                    terms_by_variable.setdefault(str(variable), set()).add(term)
                if factor.crossed_factors:
                    fixed_effect_variables.update(factor.variables)
        self._terms_by_name = {term: {term} for term in factors_by_term} | terms_by_variable
        #: The variables of the candidate sets, except for those of fixed effects.
        self.variables = [name for name in terms_by_variable if name not in fixed_effect_variables]

    def compute_confounder_strength(self, like: str, times: float = 1) -> PartialR2:
        """Return the partial R² values of a confounder that is ``times`` as strong as ``like``.

        Raise `SRCausalError` if ``like`` explains nothing, or if a value would reach 1.
        """
        benchmark_r2 = self.compute_partial_r2(like)
        if max(benchmark_r2) < _MIN_PARTIAL_R2:
            raise SRCausalError(
                f"{like} has a partial R² of 0 given the other terms of its set, so it cannot "
                "benchmark a confounder. In like=, name it together with the terms that it is "
                "collinear with."
            )
        if times * max(benchmark_r2) >= 1:
            response = "outcome" if benchmark_r2.outcome > benchmark_r2.treatment else "treatment"
            raise SRCausalError(
                f"No confounder can be {'' if times == 1 else f'{times:g} times '}as strong as "
                f"{like}: its partial R² with the {response} would be 100% or more. Name a weaker "
                f"term in like=, or set times below {1 / max(benchmark_r2):.3g} in sensitivity()."
            )
        return benchmark_r2.to_confounder(times)

    def compute_partial_r2(self, like: str) -> PartialR2:
        """Return the partial R² values of ``like``, a sum of variables or terms.

        They are computed in the largest candidate set that contains all of its summands.
        """
        matches = [self._find_terms(name) for name in self._split_sum(like)]
        sets = list(self._design.sets.values())
        containing_sets = [
            k for k, terms in enumerate(sets) if not any(m.isdisjoint(terms) for m in matches)
        ]
        if not containing_sets:
            raise SRCausalError(
                f"No single candidate set contains all of like={like!r}. Name them one at a time."
            )
        k = max(containing_sets, key=lambda k: (self._parameter_counts[k], sorted(sets[k])))
        remaining_terms = [term for term in sets[k] if not any(term in m for m in matches)]
        name = list(self._design.sets)[k]
        full, reduced = (self._select_covariates(name, t) for t in (sets[k], remaining_terms))
        return self._strengths.compute_partial_r2(k, full, reduced)

    @cached_property
    def _parameter_counts(self) -> list[int]:
        """Each set's number of written columns plus absorbed fixed-effect levels."""
        layout = self._design.layout
        level_counts = [count_levels(codes) for codes in self._design.sample.fixed_effects]
        return [
            len(columns)
            - len(self._design.get_added_columns(name))
            + sum(level_counts[index] for index in absorbed)
            for name, columns, absorbed in zip(
                self._design.sets, layout.sets, layout.absorbed, strict=True
            )
        ]

    def _select_covariates(self, name: str, terms: list[str]) -> RegressionCovariates:
        """Return the columns of ``terms`` in set ``name``, with their basis expansion."""
        design = self._design
        columns = {column for term in terms for column in design.terms[term]}
        variables = set().union(*map(design.get_term_variables, terms))
        columns |= {
            c for c in design.get_added_columns(name) if design.layout.variables[c] <= variables
        }
        names = self._design.layout.fixed_effect_names
        return RegressionCovariates(
            sorted(columns), tuple(i for i, name in enumerate(names) if name in terms)
        )

    def _split_sum(self, like: str) -> list[str]:
        """Split ``like`` at the plus signs that are outside parentheses and back-quotes."""
        if like in self._terms_by_name:
            return [like]
        names: list[str] = []
        for fragment in like.split("+"):
            previous = names[-1] if names else ""
            is_unbalanced = previous.count("(") > previous.count(")") or previous.count("`") % 2
            names.append(f"{names.pop()}+{fragment}" if is_unbalanced else fragment)
        return [name.strip() for name in names]

    def _find_terms(self, name: str) -> set[str]:
        """Return the candidate sets' terms that match ``name``, or raise `SRCausalError`."""
        if name in self._terms_by_name:
            return self._terms_by_name[name]
        for known_name, terms in self._terms_by_name.items():
            if normalize_term_name(known_name) == normalize_term_name(name):
                return terms
        design = self._design
        shown_terms = {term for terms in design.shown.values() for term in terms}
        variables = map(design.get_term_variables, shown_terms)
        if normalize_term_name(name) in map(normalize_term_name, shown_terms.union(*variables)):
            raise SRCausalError(
                f"{name} is only in a set shown for comparison, and like= requires a term of a "
                "candidate set. Add it to one, or pass r2_outcome and r2_treatment."
            )
        hint = "They have no covariates."
        if self._terms_by_name:
            hint = suggest_names(name, self._terms_by_name)
        raise SRCausalError(f"In like=, {name!r} is in no candidate set. {hint}")


def resolve_confounder_strength(
    fit: Fit, requested: PartialR2, like: str | Sequence[str] | None, times: float
) -> PartialR2:
    """Validate the arguments of ``sensitivity()``, and return the confounder's partial R² values.

    ``requested`` holds ``r2_outcome`` and ``r2_treatment``, which ``like`` and ``times`` replace.
    """
    if not (_is_number(times) and 0 < times < math.inf):
        raise SRCausalError(f"times must be a number above 0, such as 2, not {times!r}.")
    for name, r2 in zip(("r2_outcome", "r2_treatment"), requested, strict=True):
        if not (_is_number(r2) and 0 <= r2 < 1):
            raise SRCausalError(
                f"{name} must be a partial R² that is at least 0 and below 1, not {r2!r}. "
                "Write 3% as 0.03, and name a benchmark covariate with like=."
            )
    if like is None:
        if times != 1:
            raise SRCausalError(
                f"times={times} requires like=, the benchmark covariate whose partial R² it "
                "multiplies."
            )
        return PartialR2(*map(float, requested))
    if requested != _DEFAULT_STRENGTH:
        raise SRCausalError(
            f"like={like!r} sets both partial R² values, so omit r2_outcome and r2_treatment."
        )
    benchmark = " + ".join(parse_benchmark_names(like))
    return BenchmarkCovariates(fit).compute_confounder_strength(benchmark, times)


def parse_benchmark_names(like: str | Sequence[str]) -> list[str]:
    """Return ``like`` as a non-empty list of names, or raise `SRCausalError`."""
    names = list(like) if np.iterable(like) and not isinstance(like, str) else [like]
    if not names or not all(isinstance(name, str) for name in names):
        raise SRCausalError(
            f"like must be the name of a covariate or a list of them, not {like!r}."
        )
    return [str(name) for name in names]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
