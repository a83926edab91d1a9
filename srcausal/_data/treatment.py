"""Reads the treatment, and finds the levels that ``treated=`` and ``control=`` name."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import ContrastsRegistry as contr

from .._diagnostic import Diagnostic, make_note
from .._formula.factors import DerivedName, Factor
from .._formula.specification import replace_treatment
from .._numerics.arrays import Array
from .._options import IMPUTATION_LIST_COLUMN, Options, is_real
from .._sample.treatment import Treatment
from .._text import format_count, format_list
from ..errors import DataError, FormulaError
from .columns import Column, format_level, quote_level
from .dose_response import TreatmentSpline, is_spline, read_curve
from .encoding import CategoricalEncoding
from .evaluation import Evaluator
from .screening import describe_case_variants, describe_suspect_levels

MAX_LEVELS = 20
_MAX_NUMERIC_LEVELS = 10  # a numeric column with more distinct values is continuous

# A level that means no treatment at all, such as "0", "0 cigarettes", "none" or "never smoked".
_UNTREATED = re.compile(
    r"0( [^\W\d]+)*|(\d\W+)?(no|none|never|non-?smoker|control|placebo|untreated|unexposed)"
    r"( (?!answer|response|data|info)[^\W\d]+)?",
    re.IGNORECASE,
)


class EmptyReferenceError(DataError):
    """The reference level of the treatment has no complete case."""


def evaluate_treatment(evaluator: Evaluator, factor: Factor, options: Options) -> Column:
    """Return the treatment ``factor``, which must be one column. For a spline it is the dose."""
    if factor.function is None:
        return evaluator.evaluate_column(factor)
    if factor.function == "C" and isinstance(encoded := evaluator[factor], CategoricalEncoding):
        if encoded.levels.is_categorical or not encoded.levels.is_numeric:
            return encoded.levels
        # Inside C(), numbers are category codes.
        return replace(encoded.levels.with_sorted_levels(), is_categorical=True)
    if _is_dose_response_curve(factor, options):
        dose = Column(TreatmentSpline(evaluator, factor, options).doses)
        missing_mask = evaluator.compute_missing_mask([factor])
        return dose if missing_mask is None else dose.insert_missing(missing_mask)
    if (width := evaluator.count_columns(factor)) > 1:
        values = evaluator.columns[factor.variables[0]].drop_missing().values
        suggest_alternative = (
            suggest_dose_response_curve if is_spline(factor, options) else suggest_binning
        )
        raise FormulaError(
            f"The treatment {factor.label} gives {width} columns, and must give one. For a "
            f"nonlinear effect, {suggest_alternative(factor, values, options)}"
        )
    return evaluator.evaluate_column(factor)


def _is_dose_response_curve(factor: Factor, options: Options) -> bool:
    is_supported = options.has_several_effects and not options.method.standardises
    return is_supported and is_spline(factor, options)


def suggest_dose_response_curve(treatment: Factor, values: Array, options: Options) -> str:
    """Return a clause with the call that shows the dose-response curve of ``treatment``, given its
    ``values``.
    """
    formulas = options.formulas
    overrides: dict[str, Any] = {"method": "additive", "estimand": None, "slopes": None}
    if not is_spline(treatment, options):
        if _has_levels(Column(values)):
            return f"compare its values as levels: {options.format_effects_call()}"
        formulas = replace_treatment(formulas, f"bs({treatment.code}, df=4)")
    call = options.format_effects_call(formulas, **overrides)
    return f"plot the dose-response curve: {call}.plot_curve()"


def suggest_binning(treatment: Factor, values: Array, options: Options) -> str:
    """Return a clause with the code that bins the continuous ``treatment`` by its ``values``, and
    compares the bins.
    """
    name, *other_variables = treatment.variables
    series_code = (
        f"the values of {treatment.label}"
        if other_variables or isinstance(name, DerivedName)
        else f"data[{name!r}]"
    )
    bin_column = f"{name}_bin" if name.isidentifier() else "treatment_bin"
    statements = [f"data[{bin_column!r}] = {_format_binning_code(series_code, values)}"]
    estimand = "atc" if options.estimand == "atc" else None
    overrides: dict[str, Any] = {"treated": None, "control": None, "estimand": estimand}
    if options.imputations == IMPUTATION_LIST_COLUMN:  # all imputed data sets need the same bins
        statements.insert(0, "data = pandas.concat(d.assign(imp=m) for m, d in enumerate(data, 1))")
        overrides["imputations"] = "imp"
    statements.append(
        options.format_effects_call(replace_treatment(options.formulas, bin_column), **overrides)
    )
    return f"cut the treatment into bins and compare them: {'; '.join(statements)}"


def _format_binning_code(series_code: str, values: Array) -> str:
    """Return code that cuts ``series_code`` at the quantiles of ``values``. A point mass gets a
    separate bin.
    """
    counts = np.unique(values, return_counts=True)[1]
    has_point_mass = counts.max() > len(values) / 5 or counts[0] > len(values) / 20
    if not has_point_mass:
        return f"pandas.qcut({series_code}, 5, duplicates='drop')"
    mass_edges, remainder_filter = "x.min()", "x > x.min()"
    if counts.max() > max(int(counts[0]), len(values) / 5):
        mass_edges, remainder_filter = (
            "*x[x <= x.mode()[0]].drop_duplicates().nlargest(2)",
            "x != x.mode()[0]",
        )
    tertiles = f"x[{remainder_filter}].quantile([1/3, 2/3, 1], 'lower')"
    edges = f"sorted({{x.min() - 1, {mass_edges}, *{tertiles}}})"
    return f"{series_code}.astype(float).pipe(lambda x: pandas.cut(x, {edges}))"


def find_compared_rows(
    column: Column, factor: Factor, options: Options, diagnostics: list[Diagnostic]
) -> Array:
    """Return the mask of rows whose treatment ``column`` is the treated level, the control level or
    missing.
    """
    label = factor.label
    levels = column.with_sorted_levels()
    codes = [_find_level_code(levels, label, "control=", options.control)]
    if options.treated is not None:
        codes.append(_find_level_code(levels, label, "treated=", options.treated))
    elif len(levels.labels) > 2:
        if levels.has_level_type(str):
            _reject_suspect_levels(describe_suspect_levels(label, levels), factor)
        raise DataError(
            f"control= requires treated=, as {label!r} has the levels "
            f"{format_list(map(quote_level, levels.labels))}. To compare each of them with the "
            f"control, use {options.format_effects_call()}"
        )
    else:
        return np.ones(len(levels.values), dtype=bool)
    if codes[0] == codes[1]:
        raise _make_same_level_error(options.control)
    compared_mask = np.isin(levels.values, [*codes, -1])  # -1 is kept, to be reported as missing
    texts = list(map(format_level, levels.labels))
    if not compared_mask.all():
        diagnostics.append(
            make_note(
                "other_levels",
                count=int((~compared_mask).sum()),
                treatment=label,
                levels=np.delete(texts, codes).tolist(),
                suffix=options.row_count_suffix,
            )
        )
        _reject_suspect_levels(
            describe_case_variants(label, levels, [texts[code] for code in codes]), factor
        )
    return compared_mask


def _reject_suspect_levels(problem: str | None, factor: Factor) -> None:
    if problem and factor.function != "C":
        raise DataError(f"{problem} To keep the levels as they are, write C({factor.code}).")


def read_treatment(
    evaluator: Evaluator, factor: Factor, options: Options, full_frame_evaluator: Evaluator | None
) -> Treatment:
    """Return the treatment ``factor`` on the rows in use, with the reference level as arm 0.

    ``full_frame_evaluator`` also covers the excluded rows, and is None if there are none.
    """
    if _is_dose_response_curve(factor, options):
        return read_curve(evaluator, factor, options)
    column = evaluate_treatment(evaluator, factor, options)
    is_nominal = factor.function == "C" or (column.is_categorical and not column.ordered)
    is_number = column.is_numeric and not is_nominal
    full_frame_levels = _restore_excluded_levels(column, full_frame_evaluator, factor, options)
    has_level_option = options.treated is not None or options.control is not None
    reference = _get_formula_reference(evaluator, factor)
    if column.is_numeric and not (has_level_option or full_frame_levels) and reference in (None, 0):
        values = column.to_floats()
        is_one = values == 1
        if 0 < np.count_nonzero(is_one) == np.count_nonzero(values) < len(is_one):
            return Treatment(is_one.astype(np.int8), ("0", "1"), level_order=("0", "1"))
    if is_number and not (options.method.standardises or has_level_option):
        values = column.to_floats()
        if (values != values[0]).any() and not (
            options.has_several_effects and _has_levels(column)
        ):
            return Treatment(values)
    used_levels = _order_levels(column, options)
    levels = full_frame_levels or used_levels
    if len(levels.labels) > 2 and not options.has_several_effects and levels.has_level_type(str):
        _reject_suspect_levels(describe_suspect_levels(factor.label, levels), factor)
    if len(levels.labels) < 2 or (len(levels.labels) > 2 and not options.has_several_effects):
        raise _make_level_count_error(levels, factor, is_number, options)
    if options.has_several_effects:
        _check_levels(column, used_levels, factor, options)
    has_inferred_levels = any(
        evaluator.columns[name].has_inferred_levels for name in factor.variables
    )
    control = _find_control_code(
        levels, factor.label, reference, has_inferred_levels and not column.ordered, options
    )
    order = tuple(map(format_level, levels.labels))
    if full_frame_levels and not levels.count_by_level()[control]:
        raise EmptyReferenceError(
            f"Every row at the reference level of {factor.label!r}, {order[control]}, is "
            "incomplete or otherwise excluded. Remove the outcome or the covariate that is missing "
            f"there, or name another reference, as in control={quote_level(used_levels.labels[0])}."
        )
    if len(used_levels.labels) < 2:
        raise _make_level_count_error(used_levels, factor, is_number, options)
    codes = [control, *(code for code in range(len(order)) if code != control)]
    unreported = frozenset(
        order[code] for code in _find_unreported_codes(levels, factor, control, options)
    )
    ranked = [level for level in order if level not in unreported]
    if column.ordered and options.treated is None:  # an empty bin still has a rank
        ranked = list(map(format_level, column.labels))
        ranked = ranked[ranked.index(order[0]) : ranked.index(order[-1]) + 1]
    return Treatment(
        np.argsort(codes).astype(np.int8)[levels.values],
        tuple(order[code] for code in codes),
        has_named_levels=True,
        level_order=order,
        trend_levels=tuple(ranked) if column.ordered or is_number else (),
        unreported_levels=unreported,
    ).drop_empty_arms()


def _order_levels(column: Column, options: Options) -> Column:
    """Return ``column`` coded by its non-empty levels, in reporting order."""
    keeps_order = column.ordered or (column.is_categorical and options.has_several_effects)
    return replace(column, ordered=keeps_order).with_sorted_levels()


def _restore_excluded_levels(
    column: Column, full_frame_evaluator: Evaluator | None, factor: Factor, options: Options
) -> Column | None:
    """Return ``column`` coded by the levels of the full frame, or None unless exclusions emptied a
    level in `sr_effects`.
    """
    if full_frame_evaluator is None or not (options.has_several_effects and _has_levels(column)):
        return None
    with suppress(DataError):  # an expression may be undefined on the excluded rows
        full_column = evaluate_treatment(full_frame_evaluator, factor, options).drop_missing()
        used_levels, all_levels = (
            _order_levels(column, options),
            _order_levels(full_column, options),
        )
        is_within_limit = _has_levels(full_column) and len(all_levels.labels) <= MAX_LEVELS
        if is_within_limit and set(used_levels.labels) < set(all_levels.labels):
            codes = np.array([list(all_levels.labels).index(label) for label in used_levels.labels])
            return replace(all_levels, values=codes[used_levels.values])
    return None


def _has_levels(column: Column) -> bool:
    """Return whether ``column`` is coded, or has at most `_MAX_NUMERIC_LEVELS` values."""
    return column.is_coded or len(pd.unique(column.values)) <= _MAX_NUMERIC_LEVELS


def _check_levels(column: Column, levels: Column, factor: Factor, options: Options) -> None:
    """Check that the values of the treatment ``column`` can be the ``levels`` of `sr_effects`."""
    level_count = len(levels.labels)
    if not _has_levels(column):
        level_options = (
            name for name in ("treated", "control") if getattr(options, name) is not None
        )
        raise DataError(
            f"The treatment {factor.label!r} has {level_count:,} values, too many to be levels. "
            "For the effect of a one-unit increase, "
            f"{options.format_additive_hint(*level_options)}. Or "
            f"{suggest_binning(factor, levels.values, options)}"
        )
    if level_count > MAX_LEVELS:
        raise DataError(
            f"The treatment {factor.label!r} has {level_count:,} levels, and the limit is "
            f"{MAX_LEVELS}. Merge some of them."
        )
    if level_count > 2 and options.estimand == "att":
        raise DataError(
            f"estimand='att' would give each of the {level_count} levels of {factor.label!r} its "
            "own population, so that their effects could not be compared. Omit estimand for the "
            "full sample, or pass estimand='atc' for the rows at the level that control= names."
        )
    if column.has_level_type(str):
        _reject_suspect_levels(describe_suspect_levels(factor.label, levels), factor)


def _get_formula_reference(evaluator: Evaluator, factor: Factor) -> Any:
    """Return the reference level that the contrasts in ``C()`` name, or None."""
    encoded = evaluator[factor] if factor.function == "C" else None
    if not isinstance(encoded, CategoricalEncoding):
        return None
    labels = encoded.ordered_levels.labels
    coder = encoded.coder
    if not isinstance(coder, contr.treatment):
        raise FormulaError(
            f"Each level of the treatment is compared with one reference, so {factor.label} cannot "
            "have those contrasts. Remove them, and name the reference with control=."
        )
    if coder.base == contr.treatment().base:  # no reference was given
        is_listed_dummy = encoded.levels.ordered and list(labels) == [1, 0]
        return labels[-1] if isinstance(coder, contr.SAS) else 1 if is_listed_dummy else None
    levels = encoded.ordered_levels
    return labels[_find_level_code(levels, factor.label, "The reference ", coder.base)]


def _find_control_code(
    levels: Column, label: str, reference: Any, has_inferred_levels: bool, options: Options
) -> int:
    """Return the code of the reference level, from ``options``, the formula's ``reference`` or the
    level order.
    """
    labels = list(levels.labels)
    formula_code = None if reference is None else labels.index(reference)
    if options.control is not None:
        control = _find_level_code(levels, label, "control=", options.control)
        if formula_code not in (None, control):
            raise DataError(
                f"{label} makes {quote_level(reference)} the reference, but control= names "
                f"{options.control!r}. Omit control=."
            )
        return control
    if formula_code is not None:
        return formula_code
    if len(labels) == 2 and len(treated := _find_treated_codes(levels, label, options)) == 1:
        return 1 - treated[0]
    has_declared_order = (
        levels.is_categorical and not has_inferred_levels and options.has_several_effects
    )
    texts = [format_level(level).casefold() for level in labels]
    if sorted(texts) == ["no", "yes"] and not has_declared_order:
        return texts.index("no")
    # As in any regression, the additive method takes the lower of two numbers as the control.
    if not options.has_several_effects and (options.method.standardises or not levels.is_numeric):
        raise DataError(
            f"The treatment {label!r} has the levels {format_list(map(quote_level, labels))}. "
            f"Name the treated level, with treated={quote_level(labels[0])} or "
            f"treated={quote_level(labels[1])}."
        )
    if levels.has_level_type(str) and not has_declared_order:
        raise DataError(
            f"The treatment {label!r} has the levels {format_list(map(quote_level, labels))}. "
            f"Name the reference level, as in control={quote_level(_guess_control_level(labels))}."
        )
    return 0


def _find_treated_codes(levels: Column, label: str, options: Options) -> list[int]:
    """Return the codes of the levels in ``options.treated``. `sr_effects` accepts several."""
    is_list = options.has_several_effects and pd.api.types.is_list_like(options.treated)
    treated_levels = (
        [] if options.treated is None else options.treated if is_list else [options.treated]
    )
    return [_find_level_code(levels, label, "treated=", level) for level in treated_levels]


def _find_unreported_codes(
    levels: Column, factor: Factor, control: int, options: Options
) -> set[int]:
    """Return the codes of the levels that are neither ``control`` nor named by ``options.treated``,
    if it is set.
    """
    treated = _find_treated_codes(levels, factor.label, options)
    if treated == [control]:
        raise _make_same_level_error(levels.labels[control])
    return set(range(len(levels.labels))) - {control, *treated} if treated else set()


def _make_same_level_error(level: Any) -> DataError:
    return DataError(f"treated= and control= are both {level!r}. Name two different levels.")


def _find_level_code(levels: Column, label: str, option: str, value: Any) -> int:
    """Return the code of the level ``value``, given as ``option``. A number selects the bin that
    contains it.
    """
    level = value.strip() if isinstance(value, str) else value
    codes = [] if np.ndim(level) > 0 else levels.find_level_codes(level)
    if levels.has_level_type(pd.Interval) and is_real(level):
        codes = [code for code, interval in enumerate(levels.labels) if level in interval]
    if not codes:
        raise DataError(
            f"{option}{value!r} is not a level of {label!r}, which has "
            f"{format_list(map(quote_level, levels.labels))}."
        )
    return codes[0]


def _find_untreated_levels(labels: list[Any]) -> list[Any]:
    return [label for label in labels if _UNTREATED.fullmatch(format_level(label))]


def _guess_control_level(labels: list[Any]) -> Any:
    """Return a plausible reference among ``labels``, for the example in a message."""
    return [*_find_untreated_levels(labels), *labels][0]


def _make_level_count_error(
    levels: Column, factor: Factor, is_number: bool, options: Options
) -> DataError:
    """Return the error for a treatment without exactly two ``levels``, with a hint."""
    labels = list(levels.labels)
    counts = levels.count_by_level()
    level_descriptions = [
        f"{quote_level(label)} ({format_count(row_count, 'row')})"
        for label, row_count in zip(labels[:7], counts, strict=False)
    ]
    problem = (
        f"The treatment {factor.label!r} must have two levels, but has {len(labels):,}: "
        f"{format_list(level_descriptions + labels[7:])}."
    )
    if len(labels) == 1:
        return DataError(f"{problem} Both treated and control rows are needed.")
    code = (
        Factor.from_column(factor.variables[0]).code
        if factor.is_untransformed_column
        else factor.code
    )
    hint = "Pick two with treated= and control="
    if is_number and not levels.is_categorical:
        median_level = labels[
            min(np.searchsorted(counts.cumsum(), counts.sum() / 2), len(labels) - 2)
        ]
        hint += (
            f", or write a threshold such as I({code} > {quote_level(median_level)}), or "
            f"{options.format_additive_hint()} for the effect of a one-unit increase."
        )
    elif len(untreated := _find_untreated_levels(labels)) == 1:
        hint += (
            f", or compare any treatment with none, as in I({code} != {quote_level(untreated[0])})."
        )
    else:
        hint += ". Rows at the other levels are then excluded."
    if levels.is_numeric and not levels.is_categorical and len(labels) > _MAX_NUMERIC_LEVELS:
        hint += f" Or {suggest_binning(factor, levels.values, options)}"
    elif len(labels) <= MAX_LEVELS:
        control = _guess_control_level(labels)
        control = control if levels.is_numeric else format_level(control)
        estimand = None if options.estimand != "atc" else "atc"
        call = options.format_effects_call(treated=None, control=control, estimand=estimand)
        hint += f" To compare all the levels in one population, use {call}"
    return DataError(f"{problem} {hint}")
