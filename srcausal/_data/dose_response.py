"""Reads a continuous treatment such as ``bs(bmi, df=4)``, whose effect is a dose-response curve."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from .._formula.factors import Factor
from .._numerics.arrays import Array
from .._numerics.linalg import (
    compute_qr_factor,
    compute_triangular_factor,
    find_independent_columns,
    solve_least_squares,
)
from .._options import Options, is_real
from .._sample.treatment import DoseCurve, Treatment
from ..errors import DataError
from .columns import Column, read_column
from .evaluation import Evaluator
from .expressions import BASIS_WIDTHS, FUNCTIONS, evaluate_expression, read_result
from .screening import make_non_numeric_error, require_finite
from .within_imputations import apply_by_imputation

_GRID_SIZE = 200  # the number of doses at which a curve is plotted


def is_spline(factor: Factor, options: Options) -> bool:
    return factor.function in BASIS_WIDTHS and factor.function not in options.context


def read_curve(evaluator: Evaluator, factor: Factor, options: Options) -> Treatment:
    """Return the treatment for the spline ``factor``, with its basis at the rows and at the
    reported and plotted doses.
    """
    spline = TreatmentSpline(evaluator, factor, options)
    reported_doses = _select_reported_doses(spline.name, spline.doses, options)
    low, high = np.quantile(spline.doses, [0.01, 0.99])
    grid = np.union1d(np.linspace(low, high, _GRID_SIZE), reported_doses)
    columns, grid_basis = _orthogonalize_basis(
        spline.evaluate_at_rows(), spline.evaluate_at_doses(grid), factor
    )
    labels = tuple(f"{dose:.12g}" for dose in reported_doses)
    if (
        options.control is None
        and (median := f"{float(f'{reported_doses[0]:.4g}'):.12g}") not in labels
    ):
        labels = (median, *labels[1:])
    loadings = (grid_basis - grid_basis[:, grid == reported_doses[0]]).T
    curve = DoseCurve(spline.name, spline.argument, labels, reported_doses, grid, loadings)
    order = tuple(labels[index] for index in np.argsort(reported_doses))
    return Treatment(
        spline.doses, has_named_levels=True, level_order=order, curve=curve, basis=columns
    )


class TreatmentSpline:
    """A spline or a polynomial of the treatment, whose knots are chosen from the rows in use.

    The dose in ``bs(log(x))`` is ``x``. If the argument depends on several columns, or on other
    rows as ``scale(x)`` does, the dose is the entire argument.
    """

    def __init__(self, evaluator: Evaluator, factor: Factor, options: Options) -> None:
        self._factor = factor
        missing_mask = evaluator.compute_missing_mask([factor])
        rows = slice(None) if missing_mask is None else ~missing_mask
        self._imputation_codes = (
            None if evaluator.imputation_codes is None else evaluator.imputation_codes[rows]
        )
        self._functions = {**FUNCTIONS, **options.context}
        self._inputs = {name: evaluator.columns[name][rows] for name in factor.inputs}
        self._state: dict[str, Any] = {}  # formulaic stores the knots here on the first call
        self.name = self.argument = get_first_argument(factor)
        argument_columns = apply_by_imputation(
            lambda inputs: {"x": self._evaluate_argument(inputs)},
            self._inputs,
            self._imputation_codes,
        )
        if not argument_columns["x"].is_numeric:
            raise make_non_numeric_error(
                argument_columns["x"], self.name, "treatment", "Remove the spline."
            )
        self.doses = self._argument_values = require_finite(
            argument_columns["x"].to_floats(), self.name
        )
        if np.ptp(self._argument_values) == 0:
            raise DataError(f"The treatment {self.name!r} is constant. Check the column.")
        (variable, first_input), *other_inputs = self._inputs.items()
        self._is_pointwise_transform = (
            not other_inputs and first_input.is_numeric and first_input.missing_mask is None
        ) and all(
            np.isclose(
                self._evaluate_argument({variable: first_input[row : row + 1]}).to_floats(),
                self._argument_values[row],
            )
            for row in (self._argument_values.argmin(), self._argument_values.argmax())
        )
        if self._is_pointwise_transform:
            self.name, self.doses = str(variable), first_input.to_floats()

    def evaluate_at_rows(self) -> Array:
        """Return the argument followed by the basis, columns × rows.

        With imputed data sets, the knots come from a subsample of the size of one data set.
        """
        if self._imputation_codes is not None:
            row_count = len(self._argument_values) // len(np.unique(self._imputation_codes))
            indices = np.linspace(0, len(self._argument_values) - 1, row_count).round().astype(int)
            self._evaluate_basis(np.sort(self._argument_values)[indices])
        return self._evaluate_basis(self._argument_values)

    def evaluate_at_doses(self, doses: Array) -> Array:
        """Return the argument and the basis at ``doses``, clipped to the observed range."""
        if self._is_pointwise_transform:
            doses = self._evaluate_argument({self._factor.inputs[0]: Column(doses)}).to_floats()
        return self._evaluate_basis(
            np.clip(doses, self._argument_values.min(), self._argument_values.max())
        )

    def _evaluate_argument(self, inputs: dict[str, Column]) -> Column:
        functions = self._functions | {str(self._factor.function): lambda x, *_, **__: x}
        return read_column(evaluate_expression(self._factor, inputs, functions), self.argument)

    def _evaluate_basis(self, x: Array) -> Array:
        name = str(self._factor.function)

        def apply_transform(_: Any, *args: Any, **kwargs: Any) -> Any:
            if name == "bs" and not self._state:
                self._state = _find_spline_state(x, args, kwargs)
            return FUNCTIONS[name](x, *args, **kwargs, _state=self._state)

        value = evaluate_expression(
            self._factor, self._inputs, self._functions | {name: apply_transform}
        )
        columns = read_result(value, self._factor.label, {"x": Column(x)})[0].values()
        return require_finite(
            np.array([x, *(column.to_floats() for column in columns)]), self._factor.label
        )


def _find_spline_state(x: Array, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return formulaic's state of ``bs(x, *args, **kwargs)``, with no default knot on a boundary.

    A mass point such as a dose of 0 puts quantiles on the boundary, where a knot adds no
    flexibility. The knots are then quantiles of the values inside the boundary.
    """
    state: dict[str, Any] = {}
    FUNCTIONS["bs"](x, *args, **kwargs, _state=state)
    bounds = state["lower_bound"], state["upper_bound"]
    interior = np.append(x[(bounds[0] < x) & (x < bounds[1])], bounds)
    interior_state: dict[str, Any] = {}
    FUNCTIONS["bs"](interior, *args, **kwargs, _state=interior_state)
    boundary_counts = [np.isin(s["knots"], bounds).sum() for s in (interior_state, state)]
    return interior_state if boundary_counts[0] < boundary_counts[1] else state


def get_first_argument(call: Factor) -> str:
    """Return the source text of the first argument of ``call``."""
    text = call.label.partition("(")[2]
    depths = itertools.accumulate((character in "([{") - (character in ")]}") for character in text)
    delimiter_indices = (
        index for index, depth in enumerate(depths) if depth < (text[index] == ",")
    )
    return text[: next(delimiter_indices)].strip()


def _orthogonalize_basis(
    row_basis: Array, grid_basis: Array, factor: Factor
) -> tuple[Array, Array]:
    """Reparametrise a basis as the linear term, followed by nonlinear terms uncorrelated with it.

    Returns the new ``row_basis`` and ``grid_basis``. They span the same curves, but a test of
    nonlinearity is now a test of the trailing coefficients.
    """
    stacked = np.hstack([row_basis, grid_basis])
    row_count = row_basis.shape[1]
    stacked = np.vstack(
        [np.ones(stacked.shape[1]), stacked - row_basis.mean(axis=1, keepdims=True)]
    )
    indices, tolerances = list(range(len(stacked))), np.full(len(stacked), 1e-8)
    row_factor = compute_triangular_factor(
        stacked[:, :row_count], np.full(row_count, 1 / row_count)
    )
    independent = find_independent_columns(row_factor, indices, tolerances)
    joint_factor = compute_qr_factor(np.vstack([row_factor, stacked[:, row_count:].T]))
    if len(find_independent_columns(joint_factor, indices, tolerances)) > len(independent):
        raise DataError(
            f"The treatment has too few distinct values to identify {factor.label}. Request fewer "
            f"columns, or compare its values as levels, with C({get_first_argument(factor)})."
        )
    if len(find_independent_columns(joint_factor, [0, *indices[2:]], tolerances)) < len(
        independent
    ):
        raise DataError(
            f"{factor.label} does not span the linear term, so it cannot model a dose-response "
            f"curve. Write bs({get_first_argument(factor)}, df=4)."
        )
    whitener = solve_least_squares(row_factor, independent)[1]
    whitener[1] = np.eye(len(independent))[1]  # the linear term keeps its units
    columns = whitener[1:] @ stacked[independent]
    return columns[:, :row_count], columns[:, row_count:]


def _select_reported_doses(name: str, doses: Array, options: Options) -> tuple[float, ...]:
    """Return the reference dose, followed by the other reported doses in increasing order."""
    lowest, highest = doses.min(), doses.max()

    def validate_dose(option: str, value: Any) -> float:
        tolerance = 1e-6 * (highest - lowest)  # a dose of 0.3 may have been stored as float32
        if not (is_real(value) and lowest - tolerance <= value <= highest + tolerance):
            raise DataError(
                f"{option}={value!r} is not within the range of {name}, {lowest:g} to "
                f"{highest:g}. Pass a number in that range."
            )
        return float(f"{value:.12g}") + 0

    reference = validate_dose(
        "control", np.median(doses) if options.control is None else options.control
    )
    treated = _select_round_doses(doses) if options.treated is None else options.treated
    requested = treated if pd.api.types.is_list_like(treated) else [treated]
    if not (
        treated_doses := sorted(
            {validate_dose("treated", dose) for dose in requested} - {reference}
        )
    ):
        raise DataError(f"treated= must include a dose other than the reference, {reference:g}.")
    return reference, *treated_doses


def _select_round_doses(doses: Array) -> Array:
    """Return about five round numbers between the 1st and 99th percentiles of ``doses``."""
    low, high = np.quantile(doses, [0.01, 0.99])
    low, high = (low, high) if low < high else (doses.min(), doses.max())
    unit = 10 ** np.floor(np.log10((high - low) / 5))
    is_integer_valued = (doses == np.round(doses)).all()
    steps = (max(unit * multiple, is_integer_valued) for multiple in (1, 2, 5, 10))
    grids = (step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) for step in steps)
    return min(grids, key=lambda grid: abs(len(grid) - 5))
