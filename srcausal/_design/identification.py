"""Drops collinear columns and duplicate sets, and checks that each set has enough rows."""

from collections import defaultdict
from collections.abc import Iterator

from .._data.encoding import CategoricalEncoding
from .._data.evaluation import Evaluator
from .._diagnostic import Diagnostic, make_detail
from .._formula.factors import Factor
from .._methods import Method
from .._sample.layout import sort_columns_by_complexity
from .._sample.sample import Sample
from .._text import format_count, quote_name
from ..errors import DataError
from .matrix import DesignMatrix

_MIN_ROWS_PER_LEVEL = 10  # with fewer, one coefficient per level biases a logistic regression
_MIN_MATCHED_SETS = 10


def drop_redundant_columns(
    sample: Sample,
    sets: dict[str, list[int]],
    matrix: DesignMatrix,
    diagnostics: list[Diagnostic],
    for_learners: bool,
) -> dict[str, list[int]]:
    """Return ``sets`` without the columns that are constant or collinear in each.

    Of collinear columns the last is dropped, or under ``for_learners`` the most complex.
    """
    union = list(dict.fromkeys(column for columns in sets.values() for column in columns))
    # If the union and the intercept have full rank, no set has a redundant column.
    if len(sample.find_independent_columns(union)) > len(union):
        return sets

    usable_columns = {}
    dropped = defaultdict(list)
    for name, columns in sets.items():
        ordered_columns = (
            sort_columns_by_complexity(columns, matrix.names, matrix.keys)
            if for_learners
            else columns
        )
        independent = set(sample.find_independent_columns(ordered_columns))
        usable_columns[name] = [column for column in columns if column in independent]
        for column in set(columns) - independent:
            dropped[column].append(quote_name(name))
    diagnostics += _report_dropped_columns(sample, dropped, matrix.names)
    return usable_columns


def _report_dropped_columns(
    sample: Sample, dropped: dict[int, list[str]], names: list[str]
) -> Iterator[Diagnostic]:
    """Note each cause. ``dropped`` maps a column to the sets that it was dropped from."""
    labels_by_cause = defaultdict(list)
    for column, set_names in sorted(dropped.items()):
        is_constant = len(sample.find_independent_columns([column])) == 1
        cause = "constant" if is_constant else "collinear with other covariates"
        labels_by_cause[tuple(set_names), cause].append(names[column])
    for (sets, cause), labels in labels_by_cause.items():
        yield make_detail("dropped_columns", sets=sets, cause=cause, columns=labels)


def deduplicate_sets(
    sets: dict[str, tuple[list[int], list[int]]], diagnostics: list[Diagnostic]
) -> list[str]:
    """List the names in ``sets`` whose columns and fixed effects duplicate no earlier set's."""
    name_by_contents: dict[tuple[frozenset[int], ...], str] = {}
    first_names = {
        name: name_by_contents.setdefault(tuple(map(frozenset, contents)), name)
        for name, contents in sets.items()
    }
    if originals := {name: first for name, first in first_names.items() if name != first}:
        diagnostics.append(make_detail("duplicate_sets", originals=originals))
    return list(name_by_contents.values())


def check_no_matched_sets(factors: list[Factor], evaluator: Evaluator, row_count: int) -> None:
    """Raise `DataError` if a factor's levels are so small that they would bias an odds ratio.

    This is the incidental parameter problem. It applies to fixed effects and to many-level factors.
    """
    for factor in factors:
        if isinstance(encoding := evaluator[factor], CategoricalEncoding):
            level_count = encoding.width + 1
            if row_count < _MIN_ROWS_PER_LEVEL * level_count and (
                factor.crossed_factors or level_count >= _MIN_MATCHED_SETS
            ):
                raise DataError(
                    f"The {level_count:,} levels of {factor.label} average only "
                    f"{row_count / level_count:.1f} rows, as in a matched study. With fewer than "
                    f"{_MIN_ROWS_PER_LEVEL}, a logistic regression's odds ratio is biased, and "
                    "conditional logistic regression is not offered. Adjust for the variables "
                    "that were matched on instead, or merge levels."
                )


def check_sizes(sample: Sample, name: str, term_count: int, method: Method) -> None:
    """Raise `DataError` if the set ``name`` has too few rows for ``method``, overall or in an arm.

    ``term_count`` includes the intercept. A regression's arms can share slopes, but a learner's
    cannot.
    """
    for arm in sample.treatment.usable_arms if method.standardises else ():
        needs_terms = method.uses_learners and arm in sample.modelled_arms
        _check_row_count(sample, arm, name, term_count if needs_terms else 1)
    _check_row_count(sample, None, name, term_count + max(len(sample.arms) - 1, 1))


def _check_row_count(sample: Sample, arm: int | None, name: str, term_count: int) -> None:
    subject = "sample" if arm is None else sample.treatment.format_arm(arm)
    row_count = sample.nobs if arm is None else sample.arm_sizes[arm]
    if row_count <= term_count:
        raise sample.build_size_error(
            f"The {subject} has {format_count(row_count, 'row')}, too few for the "
            f"{format_count(term_count, 'term')} of {quote_name(name)} (with the intercept), so "
            "the effect cannot be estimated. Use fewer covariates or more data.",
            arm,
        )
