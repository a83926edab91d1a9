"""Reads the outcome into one numeric column."""

import re

import numpy as np

from .._diagnostic import Diagnostic
from .._formula.factors import Factor
from .._formula.follow_up import FollowUpCall
from .._formula.specification import Specification
from .._inference.sampling import SamplingDesign
from .._numerics.arrays import Array
from .._sample.treatment import Treatment
from .._text import format_list
from ..errors import DataError
from .codes import reject_nonzero_binary_coding, screen_variables
from .columns import Column, quote_level
from .data_scope import DataScope
from .follow_up import OutcomeData, read_follow_up
from .rows import RowSelection
from .screening import make_non_numeric_error

# Levels such as "No" or "alive" are not suggested as the event.
_NO_EVENT = re.compile(r"(\d\W+)?(no?|not|non\w*|never|false|negative|absent|alive)\b", re.I)


def read_outcome(
    rows: RowSelection,
    scope: DataScope,
    spec: Specification,
    treatment: Treatment,
    sampling: SamplingDesign,
    scale: str,
    diagnostics: list[Diagnostic],
) -> OutcomeData:
    """Return the validated outcome of ``spec`` on ``rows``, given their ``treatment`` and
    ``sampling`` design.
    """
    factor, evaluator = spec.outcome, rows.build_evaluator(scope, diagnostics)
    screen_variables([factor], rows.columns, scope.get_column, spec, diagnostics)
    if isinstance(factor, FollowUpCall):
        outcome = read_follow_up(evaluator, factor, treatment, sampling, diagnostics)
    else:
        outcome = OutcomeData(
            _to_numeric_outcome(evaluator.evaluate_column(factor), factor), None, sampling
        )
        if scale != "difference":
            reject_nonzero_binary_coding(
                factor, outcome.values, "a quantity, whose ratio is not a risk ratio"
            )
    _reject_constant_outcome(outcome.values, factor, treatment)
    return outcome


def _reject_constant_outcome(values: Array, factor: Factor, treatment: Treatment) -> None:
    """Raise `DataError` if the outcome ``values`` are constant within each arm."""
    arms = treatment.row_arms
    first_values = np.array([values[np.argmax(arms == arm)] for arm in range(arms.max() + 1)])
    if (values == first_values[arms]).all():
        description = (
            "constant within each level"
            if np.ptp(first_values)
            else f"{first_values[0]:g} in every row"
        )
        if len(first_values) == 2:
            control, treated = first_values
            description = f"{control:g} in every control row and {treated:g} in every treated row"
        raise DataError(
            f"The outcome {factor.label!r} is {description}, so there is nothing to "
            "estimate. Check the column and the rows."
        )


def _to_numeric_outcome(column: Column, factor: Factor) -> Array:
    """Return ``column`` as floats. If it is text, the error shows how to name the event."""
    if column.is_numeric:
        return column.to_floats()
    labels = column.with_sorted_levels().labels[:4]
    events = [label for label in labels if not _NO_EVENT.match(str(label))] or labels
    examples = format_list(
        (f"I({factor.code} == {quote_level(event)})" for event in events), conjunction=" or "
    )
    hint = f"Name the level that is the event, as in {examples}."
    raise make_non_numeric_error(column, factor.label, "outcome", hint)
