"""The interface of the outcome models, on which the rest of the method is implemented once.

For each arm a and adjustment set k, a model gives every row a *score* ``S_ak``. For a regression it
is the predicted outcome at the target's rows, and 0 elsewhere. Under any weighting ``v`` of the
rows, the *total* ``T_ak(v) = P[v S_ak]`` then estimates the total potential outcome of the weighted
target under arm a. Every estimate in the package is a function of such totals.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from .._diagnostic import Diagnostic
from .._inference.degrees_of_freedom import compute_skewness
from .._inference.variance import Influence
from .._methods import Method
from .._numerics.arrays import Array
from .._sample.sample import Sample
from .._sample.weightings import Weightings
from .events import check_events
from .least_squares import (
    ImpliedWeights,
    Regressors,
    SetDesigns,
    build_interacted_regressors,
    compute_least_squares_residuals,
    reduce_to_estimable_sets,
)

if TYPE_CHECKING:
    from .aipw.crossfit import CrossFit


#: Describes the rows of one mask, in contrast to those of a second: " where region is 'west'".
type RowLocator = Callable[[Array, Array], str]


@dataclass(frozen=True)
class Decomposition:
    """The difference between two sets' estimates, attributed to the terms in which they differ."""

    labels: list[str]
    contributions: Array  # they sum to the first set's estimate minus the second's
    influence: Callable[[], Influence]  # of the contributions, computed on request
    has_remainder: bool = False  # whether the last entry is the unexplained remainder


class OutcomeModel(ABC):
    """One estimation method, fitted for every adjustment set.

    A subclass implements the five abstract methods. Its `method` declares its capabilities, so that
    no caller checks its class. ``factors`` always multiply the arms' means, and broadcast to arms ×
    sets. The factors of an effect come from its `Contrast`.
    """

    method: Method
    name: str  # as the summary prints it
    cov_type: str  # as the summary prints it
    sample: Sample
    sets: list[list[int]]  # each set's columns of the table, without the intercept
    absorbed: Sequence[list[int]] = ()  # each set's fixed effects, if the model absorbs them

    #: The held-out predictions of its learners, if it has any.
    cross_fit: CrossFit | None = None

    @abstractmethod
    def compute_totals(self, v: Weightings) -> Array:
        """Return ``T_ak(v) = P[v S_ak]``: arms × weightings × sets."""

    @abstractmethod
    def iter_influence(self, v: Weightings, arm_factors: Array, centers: Array) -> Influence:
        """Yield ``b ψ`` of ``Σ_a factor_a T_ak(v) - center · P[v h]``: weightings × sets × rows.

        By the delta method, that is the influence of any smooth function of the arms' means.
        ``arm_factors`` broadcasts to arms × weightings × sets, and ``centers`` to the last two.
        """

    @abstractmethod
    def compute_arm_residuals(self, arm: int) -> Array:
        """Return ``y - μ`` at the rows of ``arm``, which must be a modelled arm: sets × rows."""

    @abstractmethod
    def select_sets(self, sets: Sequence[int]) -> OutcomeModel:
        """Return the model restricted to the set indices ``sets``, without refitting."""

    @abstractmethod
    def fit_subsample(self, sample: Sample, rows: Array) -> OutcomeModel:
        """Return the model for ``sample``, which consists of the given ``rows`` of this model's
        sample.

        A regression is refitted, and raises a `DataError` if it is not estimable on those rows.
        """

    def copy_with_sets(self, sample: Sample, sets: list[list[int]]) -> Self:
        """Return a shallow copy for ``sample`` and ``sets``. The caller subsets its arrays."""
        model = copy.copy(self)
        model.sample, model.sets = sample, sets
        vars(model).pop("residual_moments", None)
        return model

    def get_cached_across_outcomes[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return ``compute()``, cached under ``key`` for outcomes with the same design."""
        return self.sample.cache_across_outcomes(
            (key, *map(tuple, self.absorbed)), self.sets, compute
        )

    @property
    def design_df(self) -> Array:
        """For each set, the design's degrees of freedom, counting the units that enter its fit."""
        return np.full(len(self.sets), self.sample.variance.df)

    @property
    def can_extrapolate(self) -> bool:
        """Whether negative weights indicate poor overlap. Fixed effects always give some."""
        return self.sample.has_arms

    @property
    def averaging_weights(self) -> Array:
        """``b``, with any small-sample correction for the averaging over the target."""
        return self.sample.sampling_weights

    def compute_residuals(self) -> Array:
        """Return ``r = y - μ`` in every arm, with no correction for leverage: sets × rows.

        Under the ATT or ATC the target arm has no model, so least-squares residuals are used there.
        """
        sample = self.sample
        arm_residuals = (
            self.compute_arm_residuals(arm)
            if arm in sample.modelled_arms
            else compute_least_squares_residuals(sample, self.sets, arm)
            for arm in range(len(sample.arms))
        )
        return np.hstack(list(arm_residuals))

    @cached_property
    def residual_moments(self) -> tuple[Array, Array]:
        """Each set's ``σ² = P[r²]`` and ``skew(r)``, pooled over all arms.

        Pooling matters because the rows of one arm may happen to miss the outcome's heavy tail.
        """
        r = self.sample.to_pearson_residuals(self.compute_residuals())
        b = self.sample.sampling_weights
        return np.einsum("ki,ki,i->k", r, r, b), compute_skewness(r, b)

    def iter_implied_weights(self, w: Weightings, factors: Array) -> ImpliedWeights:
        """Yield the weights ``ω`` for which ``Σ ω y`` is ``Σ_a factor_a m_ak`` in population ``w``.

        A model that is not linear in the outcomes, such as logit, uses those of least squares.
        """
        return self.iter_least_squares_weights(w, factors)

    def find_diverging_columns(self, k: int) -> set[int]:
        """Return set ``k``'s columns that cause separation, if its estimate is then arbitrary."""
        return set()

    def iter_residual_weights(self, w: Weightings, factors: Array) -> ImpliedWeights:
        """Yield the derivative of the estimate with respect to each residual.

        These equal the implied weights, unless the model takes those from least squares.
        """
        return self.iter_implied_weights(w, factors)

    def refit(
        self, sample: Sample, sets: list[list[int]], cov_type: str | None = None
    ) -> OutcomeModel:
        """Fit the same regression to ``sample`` and ``sets``, by default with the same
        ``cov_type``.

        ``sets`` has an entry for each of this model's sets. AIPW is never refitted.
        """
        raise NotImplementedError

    def iter_least_squares_weights(self, w: Weightings, factors: Array) -> ImpliedWeights:
        """Yield the implied weights of least squares, which depend only on the design."""
        return self.get_least_squares_designs().iter_implied_weights(self.sample, w, factors)

    def get_least_squares_designs(self) -> SetDesigns:
        """Return the sets' least-squares designs, fitting them if the model stores none."""
        sets = reduce_to_estimable_sets(self.sample, self.sets)
        return SetDesigns.fit_least_squares(self.sample, sets)[0]

    def build_regressors(self, k: int) -> Regressors:
        """Return the variables of the single regression that ``SRResults.ols`` shows for set k."""
        columns = self.sample.find_independent_columns(self.sets[k])[1:]
        joint = self.get_least_squares_designs().joint[k]
        return build_interacted_regressors(self.sample, columns, joint)

    def list_common_columns(self, k: int, arm: int) -> list[int]:
        """List the columns of set ``k`` whose coefficient ``arm`` shares with the controls."""
        return []

    def is_adaptive(self, k: int) -> bool:
        """Return whether the form of set ``k`` was chosen from the data, which calls for HC3."""
        return self.sample.is_expanded(self.sets[k])

    def decompose_difference(
        self, other: OutcomeModel, terms: Mapping[str, list[int]], arm: int
    ) -> Decomposition | None:
        """Attribute to ``terms`` the difference in ``arm``'s effect between this model and
        ``other``.

        Each model has one set. None means that the default, per-arm decomposition applies.
        """
        return None

    def compute_bootstrap_totals(self, v: Array, draws: Array, arms: list[int]) -> Array:
        """Refit under the sampling weights of each of ``draws``: arms × draws × weightings × sets.

        For ``arms``, the result is each draw's `compute_totals`, or NaN if the fit fails. `Options`
        rejects the bootstrap for a model that does not implement this method.
        """
        raise NotImplementedError

    def check_bootstrap(self, names: Sequence[str]) -> Iterator[Diagnostic]:
        """Raise an error or yield a warning if the bootstrap standard errors would be biased."""
        yield from ()

    def check_fit(
        self, names: Sequence[str], locate_rows: RowLocator, arms: list[int]
    ) -> Iterator[Diagnostic]:
        """Check the fits of ``arms``. ``names`` are the quoted names of the sets."""
        if self.sample.has_events or self.sample.has_two_valued_outcome:
            for arm in arms if self.sample.has_arms else [0]:
                yield from check_events(self.sample, arm, *self._get_largest_set_size(arm, names))

    def _get_largest_set_size(self, arm: int, names: Sequence[str]) -> tuple[int, str]:
        """Return the term count and name of the largest set in ``arm``, for the events-per-term
        check.

        A count of 0 means that the check does not depend on the terms.
        """
        return 0, ""
