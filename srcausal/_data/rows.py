"""Selects the rows in use, which are the same for all sets, and reports those that are excluded."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from .._diagnostic import Diagnostic, make_note, make_warning
from .._formula.factors import DerivedName, Factor, list_source_columns, to_formula_code
from .._formula.follow_up import FollowUpCall
from .._formula.scope import Scope
from .._formula.specification import Specification
from .._numerics.arrays import Array
from .._options import Options
from .._text import format_list, format_percent
from ..errors import DataError
from .columns import Column
from .data_scope import DataScope
from .evaluation import Evaluator
from .follow_up import find_zero_person_time
from .imputations import find_imputed_rows
from .screening import make_non_numeric_error
from .treatment import evaluate_treatment, find_compared_rows

# Above this share of incomplete rows, a note says how to keep them.
_HINT_MIN_INCOMPLETE_SHARE = 0.1


@dataclass(frozen=True)
class RowSelection:
    """The data's columns and which of their rows are in use, in the caller's order."""

    full_columns: dict[str, Column]  # the columns that are used, with all rows of the frame
    used_mask: Array  # whether each row of the frame is in use
    imputation_codes: Array | None  # each row's imputed data set
    #: The missing mask of each variable whose missing values excluded some rows.
    missing_masks: dict[str, Array] = field(default_factory=dict)
    is_trimmed: bool = False  # whether rows outside the common support were excluded

    @cached_property
    def columns(self) -> dict[str, Column]:
        """The columns on the rows in use."""
        if self.used_mask.all():
            return self.full_columns
        rows = np.flatnonzero(self.used_mask)
        return {name: column[rows] for name, column in self.full_columns.items()}

    def select_columns(self, names: Iterable[str], order: Array) -> RowSelection:
        """Return a selection of only the columns ``names`` and the rows in use, permuted by
        ``order``.
        """
        rows = np.flatnonzero(self.used_mask)[order]
        columns = {name: self.full_columns[name][rows] for name in names}
        imputation_codes = None if self.imputation_codes is None else self.imputation_codes[rows]
        return RowSelection(columns, np.ones(len(rows), dtype=bool), imputation_codes)

    def build_evaluator(self, scope: Scope, diagnostics: list[Diagnostic]) -> Evaluator:
        imputation_codes = (
            None if self.imputation_codes is None else self.imputation_codes[self.used_mask]
        )
        return Evaluator(
            self.columns, scope.functions, diagnostics, imputation_codes, self.is_trimmed
        )


def select_rows(
    spec: Specification,
    covariates: list[Factor],
    scope: DataScope,
    options: Options,
    diagnostics: list[Diagnostic],
) -> RowSelection:
    """Read the columns of ``spec``, and select the eligible rows that are complete in
    ``covariates``, the outcome, the treatment and the design.
    """
    id_columns = [*filter(None, [options.cluster, options.strata])]
    names = [
        *(name for factor in spec.factors for name in factor.inputs),
        *id_columns,
        *filter(None, [options.weights, options.imputations]),
    ]
    columns = {name: scope.get_column(name) for name in names}
    eligible_mask = _find_eligible_rows(
        Evaluator(columns, scope.functions, diagnostics, scope.imputation_codes),
        spec.treatment,
        options,
        diagnostics,
    )
    if options.imputations is not None:
        sources = {name: scope.get_column(name) for name in list_source_columns(names)}
        eligible_mask &= find_imputed_rows(sources, options.imputations, diagnostics)
    rows = RowSelection(columns, eligible_mask, scope.imputation_codes)
    rows = _select_complete_cases(rows, spec, covariates, id_columns, options, diagnostics)
    if isinstance(spec.outcome, FollowUpCall) and spec.outcome.function == "rate":
        rows = _exclude_zero_person_time(rows, spec.outcome, scope, options, diagnostics)
    return rows


def _find_eligible_rows(
    evaluator: Evaluator, treatment: Factor, options: Options, diagnostics: list[Diagnostic]
) -> Array:
    """Return the mask of rows that neither ``options.control`` nor a weight of 0 excludes."""
    eligible_mask = np.ones(len(evaluator.columns[treatment.variables[0]].values), dtype=bool)
    if options.control is not None and not options.has_several_effects:
        eligible_mask = find_compared_rows(
            evaluate_treatment(evaluator, treatment, options), treatment, options, diagnostics
        )
    if (name := options.weights) is not None:
        weights = evaluator.columns[name]
        if not weights.is_numeric:
            raise make_non_numeric_error(weights, name, "weights", "Convert it.")
        zero_weight_mask = eligible_mask & (weights.to_floats() == 0)
        eligible_mask &= ~zero_weight_mask
        if not eligible_mask.any():
            raise DataError(
                f"All weights in {name!r} are zero. Name the column of sampling weights."
            )
        if zero_weight_mask.any():
            count, suffix = int(zero_weight_mask.sum()), options.row_count_suffix
            diagnostics.append(make_note("zero_weight", count=count, suffix=suffix))
    return eligible_mask


def _select_complete_cases(
    rows: RowSelection,
    spec: Specification,
    covariates: list[Factor],
    id_columns: list[str],
    options: Options,
    diagnostics: list[Diagnostic],
) -> RowSelection:
    """Return ``rows`` restricted to the complete cases, and add a note on the others.

    ``id_columns`` names the cluster and strata columns. Under ``missing="indicator"``,
    ``covariates`` may be missing.
    """
    eligible_mask = rows.used_mask
    always_required = {*_collect_required_variables([spec.outcome, spec.treatment]), *id_columns}
    required = (
        always_required
        if options.missing == "indicator"
        else always_required | _collect_required_variables(covariates)
    )
    missing_masks = {
        name: column.missing_mask & eligible_mask
        for name, column in rows.full_columns.items()
        if name in required
        and column.missing_mask is not None
        and column.missing_mask[eligible_mask].any()
    }
    if not missing_masks:
        return rows

    def find_complete_rows(names: set[str]) -> Array:
        return reduce(
            np.logical_and,
            (~missing_masks[variable] for variable in missing_masks.keys() & names),
            eligible_mask,
        )

    if isinstance(spec.outcome, FollowUpCall):
        _reject_missing_event_status(spec.outcome, rows, missing_masks)
    used_mask = find_complete_rows(required)
    _check_complete_cases(missing_masks, used_mask, options)
    count = int(eligible_mask.sum() - used_mask.sum())
    share = count / eligible_mask.sum()
    is_large_share = share > _HINT_MIN_INCOMPLETE_SHARE
    hint = (
        suggest_fillna(spec.factors, rows.full_columns, missing_masks) if is_large_share else None
    )
    main_variable = max(missing_masks, key=lambda name: missing_masks[name].sum())
    is_severe = bool(hint) and main_variable in spec.outcome.variables
    lacks_covariates = used_mask.sum() < find_complete_rows(always_required).sum()
    diagnostics.append(
        (make_warning if is_severe else make_note)(
            "incomplete_cases",
            count=count,
            share=float(share),
            variables=_format_missing_counts(missing_masks),
            suffix=options.row_count_suffix,
            hint=hint,
            can_impute=bool(is_large_share and lacks_covariates and not is_severe),
        )
    )
    for factor in covariates:
        for name in factor.nullable_variables & missing_masks.keys() - always_required:
            diagnostics.append(make_warning("unused_fill", term=factor.label, variable=str(name)))
    return replace(rows, used_mask=used_mask, missing_masks=missing_masks)


def _reject_missing_event_status(
    call: FollowUpCall, rows: RowSelection, missing_masks: dict[str, Array]
) -> None:
    """Raise `DataError` if over half of ``rows`` have a time but no event status, such as a cause
    of death.
    """
    time_variables = call.arguments["time"].required_variables
    event_masks = {
        variable: missing_masks[variable]
        for variable in _collect_required_variables(call.components) - {*time_variables}
        if variable in missing_masks
    }
    no_status_mask = np.any(list(event_masks.values()), axis=0) & rows.used_mask
    for name in missing_masks.keys() & time_variables:
        no_status_mask &= ~missing_masks[name]
    if no_status_mask.sum() > rows.used_mask.sum() / 2:
        hint = suggest_fillna([call], rows.full_columns, event_masks)
        share = format_percent(no_status_mask.sum() / rows.used_mask.sum())
        raise DataError(
            f"In {call.label}, {share} of the rows have a time but no event status, because of "
            f"missing values in {_format_missing_counts(event_masks)}. Excluding them would "
            f"leave mostly the rows with an event. {hint or 'Fill in their status.'}"
        )


def _exclude_zero_person_time(
    rows: RowSelection,
    rate: FollowUpCall,
    scope: DataScope,
    options: Options,
    diagnostics: list[Diagnostic],
) -> RowSelection:
    """Return ``rows`` without those that have no person-time in ``rate``."""
    zero_time_mask = find_zero_person_time(rows.build_evaluator(scope, diagnostics), rate)
    if not zero_time_mask.any():
        return rows
    count, suffix = int(zero_time_mask.sum()), options.row_count_suffix
    diagnostics.append(make_note("zero_person_time", count=count, suffix=suffix))
    used_mask = rows.used_mask.copy()
    used_mask[used_mask] = ~zero_time_mask
    return replace(rows, used_mask=used_mask)


def _collect_required_variables(factors: list[Factor]) -> set[str]:
    return {name for factor in factors for name in factor.required_variables}


def _check_complete_cases(
    missing_masks: dict[str, Array], used_mask: Array, options: Options
) -> None:
    """Raise `DataError` under ``missing="raise"``, or if ``used_mask`` leaves no row."""
    missing_counts = _format_missing_counts(missing_masks)
    if options.missing == "raise":
        raise DataError(
            f"There are missing values in {missing_counts}. Fill them, or pass missing='auto' to "
            "exclude those rows from every set."
        )
    if not used_mask.any():
        raise DataError(
            f"No row is complete: there are missing values in {missing_counts}. Fill them, or "
            "remove the columns with the most missing values from the sets."
        )


def _format_missing_counts(missing_masks: dict[str, Array]) -> str:
    """Return the names in ``missing_masks`` with their missing counts, in decreasing order."""
    counts = {name: int(mask.sum()) for name, mask in missing_masks.items()}
    return format_list(
        f"{name} ({counts[name]:,})"
        for name in sorted(counts, key=lambda variable: -counts[variable])
    )


def suggest_fillna(
    factors: list[Factor], columns: dict[str, Column], missing_masks: dict[str, Array]
) -> str | None:
    """Return a hint that adds ``fillna`` to a comparison such as ``I(cause == 'Heart')``, or None.

    A column such as a cause of death is often missing where it does not apply.
    """
    name = max(missing_masks, key=lambda variable: missing_masks[variable].sum())
    column = columns[name]
    code = to_formula_code(name)
    if isinstance(name, DerivedName) or column.is_temporal:
        return None
    fill_value = 0 if column.is_numeric else "none"
    name_pattern = rf"(?<![\w.'\"])`?{re.escape(name)}(?!\w)`?"
    comparison = rf"{name_pattern}(?=\s*(?:[=!]=|[<>]|\.(?:isin|eq|ne|between|str)\b))"

    def insert_fillna(text: str) -> str:
        return f"{code}.fillna({fill_value!r})".join(re.split(name_pattern, text))

    def fill_as_no_event(text: str) -> str:
        is_negated = re.search(r"!=|~|<|\.ne\(|== 0\b", text)
        return f"{code}.notna() & ({insert_fillna(text)})" if is_negated else insert_fillna(text)

    for factor in factors:
        if isinstance(factor, FollowUpCall):
            events = {
                role: argument.label
                for role, argument in factor.arguments.items()
                if name in argument.required_variables
            }
            if events and "time" not in events:
                term = factor.format_call(
                    {role: fill_as_no_event(text) for role, text in events.items()}
                )
                return f"If a missing {name} means no event, keep those rows by writing {term}."
        elif name in factor.required_variables and re.search(
            rf"{comparison}|(?<=[=!]=)\s*{name_pattern}", factor.label
        ):
            term = insert_fillna(factor.label)
            return f"If a missing {name} means {fill_value!r}, keep those rows by writing {term}."
    return None


def check_missingness_indicators(
    rows: RowSelection, factors: list[Factor], options: Options
) -> Iterator[Diagnostic]:
    """Note the incomplete variables of ``factors``, which ``missing="indicator"`` keeps."""
    required = _collect_required_variables(factors)
    missing_masks = {
        variable: column.missing_mask
        for variable, column in rows.columns.items()
        if variable in required and column.missing_mask is not None
    }
    if missing_masks:
        variables, suffix = _format_missing_counts(missing_masks), options.row_count_suffix
        yield make_note("missingness_indicators", variables=variables, suffix=suffix)
