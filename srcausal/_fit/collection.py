"""The records of several fits, and of the tests across them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from .._sample.treatment import Treatment
from ..errors import DataError
from .fit import Fit

if TYPE_CHECKING:  # it imports formulaic, which is slow to load
    from .._formula.factors import Factor

FULL_SAMPLE = "everyone"

#: The fit of each level of the treatment, or why it has none. A slope is under None.
type LevelFits = dict[str | None, Fit | DataError]
#: The same for each variable of ``by`` and each of its groups, and for ``(None, FULL_SAMPLE)``.
type GroupFits = Mapping[tuple[str | None, str], LevelFits]


@dataclass(frozen=True)
class EffectKey:
    """Identifies an effect or a test. A field that it spans, or that does not apply, is None."""

    outcome: str
    level: str | None = None
    by: str | None = None
    group: str | None = FULL_SAMPLE


@dataclass(frozen=True)
class EffectEntry:
    """One effect: its fit, or else the reason why it has none."""

    label: str
    key: EffectKey
    fit: Fit | None
    failure: str = ""


@dataclass(frozen=True)
class JointTest:
    """One test across effects. Its numbers are NaN if an effect that it needs has failed."""

    key: EffectKey
    test: Literal["any level", "trend", "nonlinear", "any group", "difference"]
    pvalue: float = float("nan")  # the largest over the candidate sets
    #: Of the hull, on the reported scale.
    confidence_limits: tuple[float, float] = (float("nan"), float("nan"))
    pvalues: Mapping[str, float] = frozendict()  # of each candidate or shown set


@dataclass(frozen=True)
class OutcomeFits:
    """All the results for one outcome, as the pipeline returns them."""

    outcome: Factor
    treatment: Treatment | None  # None if the outcome has no design
    fits: GroupFits
    tests: list[JointTest] = field(default_factory=list)


@dataclass(frozen=True)
class EffectBlock:
    """The effects of one call on one outcome, or one fit that the user collected."""

    entries: list[EffectEntry]  # in the order of the table
    tests: list[JointTest] = field(default_factory=list)
    levels: tuple[str, ...] = ()  # of the treatment, in their order, if each has a row
    control: str | None = None  # the reference level
    name: str | None = None  # the user's; a block without one is named by its outcome
    names_levels: bool = False  # whether there are more than two, or they are doses on a curve
    outcome: Factor | None = None  # of a call
    section: str = ""  # the user's name for the result that it came from, if that is stacked

    @property
    def key(self) -> str:
        return self.entries[0].key.outcome if self.name is None else self.name

    @property
    def fits(self) -> list[Fit]:
        return [entry.fit for entry in self.entries if entry.fit is not None]

    def with_section(self, name: str) -> EffectBlock:
        """Return the block under the heading ``name``, which also starts its effects' labels."""
        entries = [replace(entry, label=f"{name}, {entry.label}") for entry in self.entries]
        return replace(self, entries=entries, section=f"{name}, {self.section}".removesuffix(", "))

    @cached_property
    def representative_fit(self) -> Fit | None:
        """The most precise fit in the full sample, from which the reports describe the block."""
        fits = (entry.fit for entry in self.entries if entry.fit and entry.key.by is None)
        return min(fits, key=lambda fit: fit.population.original.se.min(), default=None)


@dataclass(frozen=True)
class FitCollection:
    """The effects of one table, in blocks."""

    blocks: list[EffectBlock]

    @property
    def entries(self) -> list[EffectEntry]:
        return [entry for block in self.blocks for entry in block.entries]

    @property
    def tests(self) -> list[JointTest]:
        return [test for block in self.blocks for test in block.tests]

    @cached_property
    def fits(self) -> dict[str, Fit]:
        return {entry.label: entry.fit for entry in self.entries if entry.fit is not None}

    @property
    def first_fit(self) -> Fit:
        return next(iter(self.fits.values()))


def collect_outcomes(outcomes: list[OutcomeFits]) -> FitCollection:
    """Label the effects of ``outcomes`` in the table's order. Raise the first error if all fail."""
    first_treatment = next((outcome.treatment for outcome in outcomes if outcome.treatment), None)
    treatments = [outcome.treatment or first_treatment for outcome in outcomes]
    blocks = [
        _build_block(outcome, treatment, is_only_outcome=len(outcomes) == 1)
        for outcome, treatment in zip(outcomes, treatments, strict=True)
    ]
    collection = FitCollection(blocks)
    if not collection.fits:
        _, error = next(_iter_effects(outcomes[0], treatments[0]))
        assert isinstance(error, DataError)
        raise error
    return collection


def _iter_effects(
    outcome: OutcomeFits, treatment: Treatment | None
) -> Iterator[tuple[EffectKey, Fit | DataError]]:
    """Yield a result for every reported level of ``treatment``, in each group of ``outcome``."""
    absent = DataError("This level has no complete case.")
    levels: list[str | None] = []
    if treatment and treatment.level_order:
        skipped = {treatment.compared_levels[0], *treatment.unreported_levels}
        levels = [level for level in treatment.level_order if level not in skipped]
    for level in levels or [None]:
        for (variable, group), fits in outcome.fits.items():
            key = EffectKey(outcome.outcome.label, level, variable, group)
            yield key, fits.get(level, fits.get(None, absent))


def _build_block(
    outcome: OutcomeFits, treatment: Treatment | None, is_only_outcome: bool
) -> EffectBlock:
    """Return the block of ``outcome``, whose labels name only what varies within the call."""
    level_order = treatment.level_order if treatment else ()
    names_levels = len(level_order) > 2 or bool(treatment and treatment.curve)
    entries = []
    for key, fit in _iter_effects(outcome, treatment):
        label_parts = [
            key.outcome if not (is_only_outcome and names_levels) else None,
            key.level if names_levels else None,
            key.group if key.by is not None else None,
        ]
        label = ", ".join(text for text in label_parts if text is not None)
        if isinstance(fit, Fit):
            entries.append(EffectEntry(label, key, fit))
        else:
            entries.append(EffectEntry(label, key, None, str(fit)))
    block = EffectBlock(entries, outcome.tests, outcome=outcome.outcome)
    if treatment and level_order and (names_levels or (is_only_outcome and len(entries) == 1)):
        control = treatment.compared_levels[0]
        return replace(block, levels=level_order, control=control, names_levels=names_levels)
    return block
