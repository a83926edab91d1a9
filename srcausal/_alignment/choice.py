"""Chooses the population to report: the original one, or one aligned exactly or partially.

Widths are compared twice. Candidates are found on the design's degrees of freedom, and must then
also be narrow enough as they would be reported, on each estimate's effective degrees of freedom.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._diagnostic import Diagnostic
from .._inference.degrees_of_freedom import EffectiveSample
from .._inference.intervals import Estimates
from .._numerics.arrays import Array
from .._sample.weightings import Weightings
from .analysis import MAX_RELATIVE_WIDTH, Analysis

type Alignment = Literal["exact", "partial", "none"]


@dataclass(frozen=True)
class Population:
    """The chosen population, with the sets' estimates in it and in the original one."""

    alignment: Alignment
    weights: Array  # the transfer weights
    original: Estimates
    reweighted: Estimates  # under partial alignment, these are corrected for overfitting
    exact: Estimates | None = None  # the single estimate of exact alignment
    effective_sample: EffectiveSample | None = None  # at the weights, unless they are all 1
    degree: float = 0.0  # ρ, its position on the frontier
    #: If partial alignment was tried and gained too little, its width over the original hull's.
    declined_width: float | None = None
    diagnostics: tuple[Diagnostic, ...] = ()  # of the bootstrap

    @property
    def reported(self) -> Estimates:
        """The estimates whose hull is the specification-robust interval."""
        return self.reweighted if self.exact is None else self.exact

    @property
    def relative_width(self) -> float:
        """The width of the specification-robust 95% interval, over that of the original hull."""
        return self.reported.compute_hull_width() / self.original.compute_hull_width()


#: Returns a population with its final standard errors, such as the bootstrap's.
type Finalizer = Callable[[Analysis, Population], Population]


def choose_population(
    selected: Analysis, expanded: Analysis, align: str, finalize: Finalizer
) -> Population | None:
    """Return the population that ``align`` selects, or None if "exact" has no solution.

    Alignment works on ``expanded``, the sets with every term that the search found, and a
    reweighted population holds their estimates. The original population holds those of
    ``selected``, so a population that is tried and declined cannot change them.
    """
    declined_width = None
    is_unneeded = align == "auto" and (selected.has_agreement or expanded.has_agreement)
    if len(selected.group) > 1 and align != "none" and not is_unneeded:
        if align == "exact" or (align == "auto" and expanded.is_exact_acceptable):
            exact = _align_exactly(expanded)
            exact = exact and finalize(expanded, exact)
            if exact is None or align == "exact" or exact.relative_width <= MAX_RELATIVE_WIDTH:
                return exact
        if expanded.can_reweight:
            partial, declined_width = _align_partially(expanded, finalize)
            if partial is not None:
                return partial
    population = finalize(selected, build_original_population(selected))
    return replace(population, declined_width=declined_width)


def build_original_population(analysis: Analysis) -> Population:
    """Return the original population, with the estimates of the sets of ``analysis``."""
    original = analysis.original_with_effective_df
    return Population("none", analysis.effects.sample.ones, original, original)


def estimate_in_population(analysis: Analysis, chosen: Population) -> Population:
    """Return the estimates of the sets of ``analysis`` under the weights of ``chosen``."""
    effects = analysis.effects
    w = Weightings.from_array(chosen.weights)
    estimates = effects.compute_estimates(w)[0]
    effective_sample = effects.compute_effective_sample(w)
    return _build_reweighted_population(
        analysis, chosen.alignment, chosen.weights, estimates, effective_sample
    )


def _build_reweighted_population(
    analysis: Analysis,
    alignment: Alignment,
    weights: Array,
    estimates: Estimates,
    effective_sample: EffectiveSample,
) -> Population:
    original = analysis.original_with_effective_df
    reweighted = analysis.effects.apply_effective_df(estimates, effective_sample)
    return Population(alignment, weights, original, reweighted, effective_sample=effective_sample)


def _align_exactly(analysis: Analysis) -> Population | None:
    """Return the population in which the sets agree, or None if there is none."""
    if analysis.exact is None:
        return None
    population = _build_reweighted_population(
        analysis,
        "exact",
        analysis.exact.weights,
        analysis.direct_estimates,
        analysis.exact_effective_sample,
    )
    return replace(population, exact=analysis.exact_with_effective_df, degree=np.inf)


def _align_partially(analysis: Analysis, finalize: Finalizer) -> tuple[Population | None, float]:
    """Return the population at the frontier's selected point, and its relative width.

    The population is None unless that width is at most `MAX_RELATIVE_WIDTH` at three stages: as
    fitted, corrected for overfitting, and as ``finalize`` would report it.
    """
    frontier = analysis.frontier
    point = frontier.selected_point
    original_width = analysis.original.compute_hull_width()
    estimates = frontier.get_estimates(point)
    if estimates.compute_hull_width() <= MAX_RELATIVE_WIDTH * original_width:
        estimates = frontier.get_corrected_estimates(point)
    if estimates.compute_hull_width() > MAX_RELATIVE_WIDTH * original_width:
        return None, estimates.compute_hull_width() / original_width
    population = _build_reweighted_population(
        analysis,
        "partial",
        frontier.compute_weights(point),
        estimates,
        frontier.compute_effective_sample(point),
    )
    population = finalize(analysis, replace(population, degree=point.degree))
    is_accepted = population.relative_width <= MAX_RELATIVE_WIDTH
    return population if is_accepted else None, population.relative_width
