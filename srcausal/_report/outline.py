"""The row model that the summary, the table and the forest plot format."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

from .._fit.collection import (
    FULL_SAMPLE,
    EffectBlock,
    EffectEntry,
    EffectKey,
    FitCollection,
    JointTest,
)
from .._fit.fit import Fit
from .._inference.intervals import Estimates
from .labels import Labels
from .number_formats import NumberFormatter, format_estimate_with_interval, format_pvalue

COMPARISON_HEADING = "For comparison only"
ROBUST_INTERVAL = "Specification-robust interval"
_TEST_LABELS = frozendict(
    {
        "trend": "p for trend",
        "any level": "p for any difference",
        "nonlinear": "p for nonlinearity",
    }
)

type RowKind = Literal[
    "heading", "shown", "set", "interval", "effect", "failed", "reference", "test"
]


@dataclass(frozen=True)
class ReportRow:
    """One row of a report.

    A single fit has a row for each "shown" set, each candidate "set", and each "interval" over the
    candidate sets. A collection has one for each "effect", "reference" level and "test".
    """

    kind: RowKind
    name: str  # the key under which the user knows it
    label: str | None  # the display text, or None if ``labels=`` drops the row
    fit: Fit | None = None
    estimates: Estimates | None = None
    is_reweighted: bool = False
    test: JointTest | None = None
    depth: int = 0  # the level of indentation
    arms: tuple[int, ...] = ()  # the arms whose observations it counts

    @property
    def formatted_count(self) -> str:
        """The number of observations in `arms`, or an empty string if there are no arms."""
        if self.fit is None or not self.arms:
            return ""
        sample = self.fit.sample
        row_count = sum(sample.arms[arm].stop - sample.arms[arm].start for arm in self.arms)
        return f"{sample.sampling.count_per_imputation(row_count):,}"

    def format_result(self, formatter: NumberFormatter) -> str:
        """Return the row's p-value, or its estimate and interval, such as ``1.24 (1.15, 1.33)``."""
        if self.test is not None:
            return format_pvalue(self.test.pvalue)
        if self.fit is None:
            return "no estimate" if self.kind == "failed" else ""
        if self.estimates is None:
            return f"{self.fit.scale.to_reported_scale(0):g} (reference)"
        return format_estimate_with_interval(self.fit, self.estimates, formatter)


def get_hull_name(fit: Fit) -> str:
    """Return the name of the hull in the original population."""
    return "Convex hull" if fit.is_reweighted else ROBUST_INTERVAL


def get_series_key(block: EffectBlock) -> str:
    """Return a key that is equal for blocks whose outcomes differ only in their horizon."""
    return getattr(block.outcome, "series_key", None) or block.key


def build_fit_rows(fit: Fit, labels: Labels) -> Iterator[ReportRow]:
    """Yield the rows of the shown sets, the original population, and any reweighted population."""
    population = fit.population

    def build_row(kind: RowKind, name: str, *fields: Any) -> ReportRow:
        label = labels.get_heading(name) if kind == "interval" else labels.get(name)
        return ReportRow(kind, name, label, *fields)

    if any(labels.get(name) is not None for name in fit.design.shown):
        yield build_row("heading", COMPARISON_HEADING)
    for name in fit.design.shown:
        shown_fit, k = fit.locate_set(name)
        yield build_row("shown", name, shown_fit, shown_fit.population.original[[k]])
    yield build_row("heading", "Original population")
    for k, name in enumerate(fit.set_names):
        yield build_row("set", name, fit, population.original[[k]])
    if len(fit.set_names) > 1:
        yield build_row("interval", get_hull_name(fit), fit, population.original)
    if fit.is_reweighted:
        name = "Reweighted population"  # ``labels=`` cannot drop this heading
        yield ReportRow("heading", name, labels.get_required(name), is_reweighted=True)
        for k, name in enumerate(fit.set_names if population.alignment == "partial" else ()):
            yield build_row("set", name, fit, population.reweighted[[k]], True)
        yield build_row("interval", ROBUST_INTERVAL, fit, population.reported, True)


def build_block_rows(
    collection: FitCollection, user_labels: Any, blocks: list[EffectBlock] | None = None
) -> Iterator[tuple[EffectBlock, list[ReportRow]]]:
    """Yield each of ``blocks``, by default all, with its rows ordered by level and subgroup."""
    previous_section = ""
    for block in blocks or collection.blocks:
        labels = Labels(block.representative_fit or collection.first_fit, user_labels)
        if labels.get(block.key) is None or labels.get(block.section) is None:
            continue
        title = labels.get_block_label(block)
        rows = [_build_effect_row(block.entries[0], title)]
        if block.levels or len(block.entries) > 1:
            if block.levels:
                rows = list(_build_level_rows(block, labels))
            else:
                rows = list(_build_group_rows(block.entries, block.tests, labels))
            if len(collection.blocks) > 1:
                rows = _nest_rows(block.key, title, rows)
        rows = [replace(row, arms=_get_counted_arms(row, block)) for row in rows]
        if block.section:
            heading, *rows = _nest_rows(block.section, labels.get_required(block.section), rows)
            rows = rows if block.section == previous_section else [heading, *rows]
        previous_section = block.section
        yield block, rows


def _get_counted_arms(row: ReportRow, block: EffectBlock) -> tuple[int, ...]:
    """Return the arms that ``row`` counts: its level's, all, or none on a dose-response curve."""
    if row.fit is None or row.fit.sample.treatment.curve:
        return ()
    if block.levels:
        return (0 if row.kind == "reference" else row.fit.arms[1],)
    return tuple(range(len(row.fit.sample.arms)))


def _nest_rows(name: str, label: str, rows: list[ReportRow]) -> list[ReportRow]:
    """Return a heading with ``name`` and ``label``, followed by ``rows`` indented one level."""
    return [ReportRow("heading", name, label), *(replace(row, depth=row.depth + 1) for row in rows)]


def _build_effect_row(entry: EffectEntry, label: str, depth: int = 0) -> ReportRow:
    if (fit := entry.fit) is None:
        return ReportRow("failed", entry.label, label, depth=depth)
    estimates = fit.population.reported
    return ReportRow("effect", entry.label, label, fit, estimates, fit.is_reweighted, depth=depth)


def _build_level_rows(block: EffectBlock, labels: Labels) -> Iterator[ReportRow]:
    """Yield the rows of each level in order, the reference level included, and then the tests."""
    for level in block.levels:
        entries = [entry for entry in block.entries if entry.key.level == level]
        rows = list(_build_group_rows(entries, block.tests, labels) if entries else ())
        if level == block.control:
            rows = list(_build_reference_rows(block.entries, labels))
        if not rows or (label := labels.get_level_label(level)) is None:
            continue
        if len(rows) > 1:
            yield from _nest_rows(level, label, rows)
        else:
            yield replace(rows[0], label=label)
    subgroup_test = "trend" if any(test.test == "trend" for test in block.tests) else "any level"
    for kind, name in _TEST_LABELS.items():
        if (label := labels.get(name)) is None:
            continue
        for test in block.tests:
            if test.test == kind and test.key.by is None:
                yield ReportRow("test", name, label, test=test)
            elif test.test == kind == subgroup_test:
                group_label = labels.label_expression(str(test.key.group))
                yield ReportRow("test", name, group_label, test=test, depth=1)


def _build_reference_rows(entries: list[EffectEntry], labels: Labels) -> Iterator[ReportRow]:
    """Yield the reference level's row for each subgroup of ``entries``."""
    fits_by_group = {entry.key.group: entry.fit for entry in entries if entry.fit is not None}
    first_level_entries = [entry for entry in entries if entry.key.level == entries[0].key.level]
    fits_by_name = {
        entry.label: fits_by_group.get(entry.key.group) for entry in first_level_entries
    }
    for row in _build_group_rows(first_level_entries, [], labels):
        fit = None if row.kind == "heading" else fits_by_name[row.name]
        kind: RowKind = "reference" if fit else "heading"
        yield ReportRow(kind, row.name, row.label, fit, depth=row.depth)


def _build_group_rows(
    entries: list[EffectEntry], tests: list[JointTest], labels: Labels
) -> Iterator[ReportRow]:
    """Yield the full sample's row, and then each variable of ``by=`` above its subgroups."""
    for variable, group_entries in itertools.groupby(entries, lambda entry: entry.key.by):
        if variable is None:
            if (label := labels.get_heading("Overall")) is not None:
                yield _build_effect_row(next(group_entries), label)
        elif labels.get(variable) is not None:
            test_key = EffectKey(entries[0].key.outcome, entries[0].key.level, variable, None)
            test = next((test for test in tests if test.key == test_key), None)
            label = labels.label_expression(variable)
            if test:
                label += f" ({labels.get_required('p for interaction')})"
            yield ReportRow("test" if test else "heading", variable, label, test=test)
            for entry in group_entries:
                group = entry.key.group or FULL_SAMPLE
                level = group.removeprefix(f"{variable} = ")
                default = (
                    labels.label_expression(group) if level == group else labels.get_required(level)
                )
                if (label := labels.get(group, default)) is not None:
                    yield _build_effect_row(entry, label, depth=1)
