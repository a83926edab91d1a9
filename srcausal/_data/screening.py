"""Screens text columns for parsing faults, and rejects values that are not finite.

Numbers or dates may have been read as text, and a missing value as a level. Either would silently
give a wrong estimate.
"""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from .._diagnostic import Diagnostic, make_detail, make_warning
from .._formula.factors import MAX_COLUMNS, to_formula_code
from .._numerics.arrays import Array
from .._text import format_count, format_list
from ..errors import DataError
from .columns import Column, quote_level

_NUMBER_TEXT = re.compile(
    r"[<>≤≥=(+\-−–$€£¥₹\s]*(?:[A-Z]{3}\s|R\$\s?)?"  # sign and currency
    r"(?:[.,]?\d[\d.,'’\s]*(?:[eE][+\-]?\d+)?|inf)"
    r"(?:\s[^\W\d]{1,3}\.?)?[\s%$€£¥₹)\-*]*"  # unit
)
_DATE_TEXT = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[-/ ]?[A-Za-z]{3}[-/ ]?\d{2,4})"
    r"([ T]\d\d?:\d\d.*)?"
)
_MISSING_TEXT = re.compile(
    r"[.?*_]*|[\-–—]+|\.[a-z]|n[./]a\.?|n\.d\.|k\.a\.|nan|nat|null|<na>|\(?missing\)?|\(blank\)"
    r"|\\n|#[a-z/0-9]+[!?]|#n/?[av]|-9{2,}",
    re.IGNORECASE,
)
_AMBIGUOUS_MISSING_LABELS = {
    "na",
    "none",
    "unknown",
    "refused",
    "don't know",
    "not available",
    "no answer",
}
DATE_HINT = "Convert it to a number first, such as its year or the days since a starting date."


def screen_text(
    name: str, column: Column, is_declared_categorical: bool, diagnostics: list[Diagnostic]
) -> None:
    """Reject a text ``column`` whose levels are suspect. If ``is_declared_categorical`` by ``C()``,
    only warn.
    """
    label_counts = _count_rows_by_label(column)
    parsing_problem = (
        None
        if is_declared_categorical or column.is_categorical
        else describe_unparsed_text(name, column)
    )
    if parsing_problem:
        raise DataError(
            f"{parsing_problem} If the values are categories, write C({to_formula_code(name)})."
        )

    problem = describe_suspect_levels(name, column)
    if problem and is_declared_categorical:
        diagnostics.append(make_warning("suspect_levels", problem=problem))
    elif problem:
        raise DataError(
            f"{problem} To keep the levels as they are, write C({to_formula_code(name)})."
        )
    for label in label_counts:
        if label.casefold() in _AMBIGUOUS_MISSING_LABELS:
            diagnostics.append(
                make_detail("ambiguous_missing_label", label=label, variable=str(name))
            )


def describe_suspect_levels(name: str, column: Column) -> str | None:
    """Return error text if a level of ``column`` is a missing-value marker or a case variant, or
    None.
    """
    label_counts = _count_rows_by_label(column)
    if markers := find_missing_markers(list(label_counts)):
        return (
            f"{name!r} has {format_list(map(repr, markers))} in "
            f"{format_count(sum(label_counts[label] for label in markers), 'row')}, which looks "
            f"like a missing value. If it is one, read the file with na_values={markers!r}."
        )
    return describe_case_variants(name, column, list(label_counts))


def describe_case_variants(name: str, column: Column, checked_labels: list[str]) -> str | None:
    """Return error text if one of ``checked_labels`` differs from a level of ``column`` only in
    case, or None. The text recodes each variant as its most frequent spelling.
    """
    label_counts = _count_rows_by_label(column)
    spellings = defaultdict(list)
    for label in label_counts:
        spellings[label.casefold()].append(label)
    keys = dict.fromkeys(label.casefold() for label in checked_labels)
    if not (groups := [spellings[key] for key in keys if len(spellings[key]) > 1]):
        return None
    replacements = {
        label: spelling
        for variants in groups
        for label in variants
        if label != (spelling := max(variants, key=label_counts.__getitem__))
    }
    return (
        f"{name!r} has the levels {format_list(map(repr, groups[0]))}, which differ only in case. "
        f"If they are one level, use one spelling: data[{name!r}] = "
        f"data[{name!r}].astype('str').str.strip().replace({replacements!r})."
    )


def _count_rows_by_label(column: Column) -> dict[str, int]:
    """Return the row counts of the first `MAX_COLUMNS` used levels of ``column``."""
    counts = column.count_by_level()
    used_codes = np.flatnonzero(counts)[:MAX_COLUMNS]
    return dict(zip(map(str, column.labels[used_codes]), counts[used_codes].tolist(), strict=True))


def find_missing_markers(labels: list[str]) -> list[str]:
    """Return those ``labels`` that common software writes for a missing value."""
    has_plus_level = "+" in labels
    return [
        label
        for label in labels
        if _MISSING_TEXT.fullmatch(label) and not (has_plus_level and label == "-")
    ]


def describe_unparsed_text(name: str, column: Column) -> str | None:
    """Return error text if the text ``column`` consists mostly of numbers or dates, or None."""
    label_counts = _count_rows_by_label(column)
    missing_labels = {
        *find_missing_markers(list(label_counts)),
        *(text for text in label_counts if text.casefold() in _AMBIGUOUS_MISSING_LABELS),
    }
    value_counts = {
        label: count for label, count in label_counts.items() if label not in missing_labels
    }

    def is_mostly_matched(pattern: re.Pattern[str]) -> bool:
        match_counts = [count for label, count in value_counts.items() if pattern.fullmatch(label)]
        return len(match_counts) > 0.75 * len(value_counts) or sum(match_counts) > 0.75 * sum(
            value_counts.values()
        )

    if is_mostly_matched(_DATE_TEXT):
        return (
            f"{name!r} contains dates as text, such as {next(iter(value_counts))!r}. Parse it with "
            f"pandas.to_datetime. {DATE_HINT}"
        )
    if is_mostly_matched(_NUMBER_TEXT):
        # Any label may have caused the text dtype, even one whose rows were excluded.
        unparsed_codes = np.flatnonzero(pd.isna(pd.to_numeric(column.labels, errors="coerce")))
        unparsed_labels = list(
            column.labels[
                unparsed_codes[np.argsort(-column.count_by_level()[unparsed_codes], kind="stable")]
            ]
        )
        examples = (
            f"not parsed: {format_list(map(repr, unparsed_labels), max_items=5)}"
            if unparsed_labels
            else f"such as {next(iter(label_counts))!r}"
        )
        return (
            f"{name!r} is text, but contains numbers ({examples}). Convert it with "
            "pandas.to_numeric, or read the file with na_values=, decimal= or thousands=."
        )
    return None


def make_non_numeric_error(column: Column, name: str, role: str, hint: str) -> DataError:
    """Return the error for a ``column`` of dates or text, whose ``role`` requires numbers."""
    if column.is_temporal:
        return DataError(f"The {role}, {name!r}, contains dates or durations. {DATE_HINT}")
    levels = format_list(map(quote_level, column.with_sorted_levels().labels))
    return DataError(
        describe_unparsed_text(name, column)
        or f"The {role}, {name!r}, must be numeric, but contains {levels}. {hint}"
    )


def require_finite(values: Array, label: str) -> Array:
    """Return ``values``, or raise `DataError` that cites ``label`` if any is infinite or NaN."""
    is_finite = np.isfinite(values)
    if not is_finite.all():
        raise make_non_finite_error(label, len(values) - int(is_finite.sum()))
    return values


def make_non_finite_error(label: str, row_count: int) -> DataError:
    return DataError(
        f"{label} is infinite or not a number in {format_count(row_count, 'row')}. Correct or drop "
        "those rows, or use a transform that is defined for them, such as log(x + 1) for log(x)."
    )
