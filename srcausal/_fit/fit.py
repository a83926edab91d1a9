"""The record of one estimated effect, which the diagnostics, tables, notes and plots read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._alignment.analysis import Analysis
from .._alignment.choice import Population
from .._corrections.expansion import BasisExpansion
from .._design.design import Design
from .._diagnostic import Diagnostic
from .._inference.intervals import Estimates
from .._methods import Method
from .._models.aipw.crossfit import CrossFit
from .._models.effects import Effects
from .._models.scale import Scale
from .._numerics.arrays import Array, RowIndex
from .._numerics.parallel import Seed
from .._options import Options
from .._sample.sample import Sample
from .._sample.weightings import Weightings
from .._text import quote_name, suggest_names
from ..errors import SRCausalError
from .quantity import Quantity

HULL = "convex hull"


class EstimateRow(NamedTuple):
    """One estimate as it is reported, or the hull of several, which has no standard error."""

    estimate: float
    se: float
    statistic: float
    pvalue: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Fit:
    """The effect of one level on one outcome, under each candidate set. The pipeline builds it."""

    design: Design  # of the sets as they are reported
    options: Options
    expansion: BasisExpansion
    analysis: Analysis  # of the sets as they are reported
    expanded_analysis: Analysis  # of the sets with every selected term, on which alignment works
    population: Population
    diagnostics: tuple[Diagnostic, ...]
    seed: Seed  # as it was before this effect's first draw
    progress: bool | None  # whether later computations show a progress bar
    shown: Fit | None = None  # of the sets that are shown for comparison only
    standalone: Mapping[str, Fit] = frozendict()  # of each shown set that has fewer rows
    group: str | None = None  # the subgroup, such as "gender = male"
    #: The indices of its rows in the full sample.
    sample_rows: RowIndex = field(default_factory=lambda: slice(None))

    def with_diagnostics(self, *diagnostics: Diagnostic) -> Fit:
        """Return a copy with further ``diagnostics``."""
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics))

    @property
    def all_diagnostics(self) -> tuple[Diagnostic, ...]:
        """Those of the candidate sets, and then those of any shown sets."""
        return self.diagnostics + (self.shown.diagnostics if self.shown else ())

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def effects(self) -> Effects:
        return self.analysis.effects

    @property
    def scale(self) -> Scale:
        return self.effects.scale

    @property
    def method(self) -> Method:
        return self.options.method

    @property
    def arms(self) -> list[int]:
        """The control arm and the treated one."""
        return self.effects.contrast.arms

    @property
    def levels(self) -> list[str] | None:
        """The levels of those two arms, or None if they are just 0 and 1."""
        treatment = self.sample.treatment
        if not treatment.has_named_levels:
            return None
        return [treatment.compared_levels[arm] for arm in self.arms]

    @property
    def set_names(self) -> list[str]:
        return list(self.design.sets)

    @property
    def quoted_names(self) -> list[str]:
        """The sets' names as a sentence gives them."""
        return list(map(quote_name, self.design.sets))

    @cached_property
    def quantity(self) -> Quantity:
        continuous_treatment = None if self.sample.has_arms else self.design.treatment
        return Quantity.from_sample(
            self.sample, self.scale, self.method.standardises, continuous_treatment, self.group
        )

    @property
    def weight_description(self) -> str:
        """What the original population is weighted by: the sampling weights and person-time."""
        person_time = None if self.sample.person_time is None else "person-time"
        return " and ".join(filter(None, [self.options.weights, person_time]))

    @property
    def unit_count(self) -> int:
        """The number of clusters, or else of rows."""
        return self.sample.sampling.sampled_unit_count

    @property
    def is_reweighted(self) -> bool:
        return self.population.alignment != "none"

    @property
    def population_name(self) -> str:
        return "reweighted" if self.is_reweighted else "original"

    @property
    def ess(self) -> float:
        """The share of the target's effective sample size that the transfer weights keep."""
        if not self.is_reweighted:
            return 1.0
        return self.sample.target.compute_ess(self.population.weights)

    @property
    def effective_size(self) -> float:
        """Kish's effective number of the target's rows, in the chosen population."""
        sample = self.sample
        return sample.sampling.average_over_imputations(self.ess * sample.target.kish_size)

    @property
    def kl(self) -> float:
        """The Kullback-Leibler divergence of the chosen population from the original one."""
        return self.sample.target.compute_kl(self.population.weights) if self.is_reweighted else 0.0

    @property
    def missing_information(self) -> float:
        """The largest share of a reported estimate's variance that comes from imputation."""
        reported = self.population.original, self.population.reported
        shares = (np.max(estimates.missing_information) for estimates in reported)
        return round(float(max(shares)), 9)

    @property
    def confidence_level(self) -> str:
        return f"{100 * (1 - self.options.alpha):.6g}%"

    @property
    def extrapolation(self) -> Array:
        """The total negative implied weight in the original population: arms × sets."""
        return self.effects.original_extrapolation

    @property
    def cross_fit(self) -> CrossFit | None:
        return self.effects.model.cross_fit

    @property
    def arm_means(self) -> Array:
        """The two arms' standardised means in the original population, or NaN if there are none."""
        if not self.method.standardises:
            return np.full((2, len(self.set_names)), np.nan)
        return self.effects.original_means[self.arms]

    @property
    def reweighted_arm_means(self) -> Array:
        """The standardised means in the chosen population: arms × sets."""
        w = Weightings.from_array(self.population.weights)
        return self.effects.compute_averages(w)[self.arms, 0]

    @property
    def written_effects(self) -> Effects:
        """The effects of the same sets without any added term."""
        written = self.expansion.written
        is_shown = self.design.sets.keys() != written.design.sets.keys()
        return written.effects[self.arms[1]][is_shown]

    def count_events(self, arm: int) -> int:
        """Return the number of events in ``arm``, averaged over any imputed data sets."""
        sample = self.sample
        event_count = sample.events[sample.arms[arm]].sum()
        return round(sample.sampling.average_over_imputations(event_count))

    def compute_confidence_limits(
        self, estimates: Estimates, alpha: float | None = None
    ) -> tuple[float, float]:
        """Return the limits of the hull of ``estimates``, on the reported scale."""
        hull = estimates.compute_hull(alpha or self.options.alpha)
        lower, upper = self.scale.to_reported_scale(hull)
        return float(lower), float(upper)

    def build_estimate_row(self, estimates: Estimates) -> EstimateRow:
        """Return a table's row for one estimate, or for the hull of several ``estimates``."""
        limits = self.compute_confidence_limits(estimates)
        if len(estimates.values) > 1:
            midpoint = np.mean(estimates.compute_hull(self.options.alpha))
            estimate = float(self.scale.to_reported_scale(midpoint))
            return EstimateRow(estimate, np.nan, np.nan, estimates.hull_pvalue, *limits)
        values = self.scale.to_reported_scale(estimates.values)
        columns = (values, estimates.se, estimates.t_statistics, estimates.pvalues)
        return EstimateRow._make([*(float(column[0]) for column in columns), *limits])

    def get_set_index(self, name: str) -> int:
        """Return the index of the set ``name``, or raise an error that suggests similar names."""
        if str(name) not in self.design.sets:
            suggestion = suggest_names(str(name), self.set_names)
            raise SRCausalError(f"There is no set {name!r}. {suggestion}")
        return self.set_names.index(str(name))

    def locate_set(self, name: str) -> tuple[Fit, int]:
        """Return the fit that holds the candidate or shown set ``name``, and its index there."""
        fit = self.shown if self.shown and str(name) in self.shown.design.sets else self
        fit = self.standalone.get(str(name), fit)
        return fit, fit.get_set_index(name)
