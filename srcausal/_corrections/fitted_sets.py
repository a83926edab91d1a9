"""The record that each correction takes and returns: a design with its fitted models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._design.design import Design
from .._diagnostic import Diagnostic
from .._models.base import OutcomeModel
from .._models.effects import Effects
from .._models.fitting import build_effects
from .._numerics.arrays import Array
from .._options import Options

_MIN_MOVE = 0.5  # standard errors


@dataclass(frozen=True)
class FittedSets:
    """The adjustment sets of one outcome, fitted for every level of the treatment."""

    design: Design
    #: For each treated arm, the effects of the candidate sets and then those of any shown sets.
    effects: frozendict[int, tuple[Effects, ...]]
    diagnostics: tuple[Diagnostic, ...] = ()  # of the corrections so far

    @classmethod
    def from_models(
        cls, design: Design, models: Sequence[OutcomeModel], options: Options
    ) -> FittedSets:
        """Combine ``design`` with ``models``, one for each of its ``subdesigns``."""
        effects = {
            arm: tuple(build_effects(model, arm, options) for model in models)
            for arm in design.sample.treatment.usable_effects
        }
        return cls(design.with_sets([model.sets for model in models]), frozendict(effects))

    @property
    def first_effects(self) -> tuple[Effects, ...]:
        """The effects of the first treated arm that has a model."""
        return next(iter(self.effects.values()))

    @property
    def models(self) -> list[OutcomeModel]:
        return [effects.model for effects in self.first_effects]

    def with_models(
        self, design: Design, models: Sequence[OutcomeModel], options: Options
    ) -> FittedSets:
        """Return another ``design`` and its ``models``, with the diagnostics so far."""
        return replace(self.from_models(design, models, options), diagnostics=self.diagnostics)


def mark_moved_sets(reference: Effects, other: Effects) -> Array:
    """Mark the sets whose two estimates differ by over half the standard error of ``reference``."""
    with np.errstate(invalid="ignore", divide="ignore"):  # a mean may be out of the scale's range
        distances = np.abs(other.compute_values() - reference.original.values)
        tolerance = 1e-8 * reference.residual_scale
        return np.asarray(distances > _MIN_MOVE * reference.original.se + tolerance)
