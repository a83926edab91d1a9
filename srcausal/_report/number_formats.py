"""Number formatting for summaries, tables and plots."""

import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from .._fit.fit import Fit
from .._inference.intervals import Estimates
from .._options import check_count

type NumberFormatter = Callable[[float], str]


def format_number(value: float, spec: str) -> str:
    """Return ``format(value, spec)``, with a negative zero such as "-0.00" written as "0.00"."""
    return re.sub(r"^-(?=[0.]+(e|%|$))", "", format(value, spec))


def make_number_formatter(
    max_magnitude: float, precision: float, min_decimals: int
) -> NumberFormatter:
    """Return a formatter that shows a difference of ``precision`` to two significant digits.

    ``max_magnitude`` is the largest absolute value to be formatted. There are at least
    ``min_decimals`` decimals if they fit in a column. Very large or very small numbers get
    scientific notation.
    """
    if not (0 < precision < np.inf and max_magnitude < np.inf):
        return make_fixed_formatter(min_decimals)
    required_decimals = 1 - math.floor(math.log10(precision))
    if max_magnitude >= 1e8 or required_decimals > 6:
        digits = np.clip(
            math.floor(math.log10(max(max_magnitude, precision))) + required_decimals, 2, 5
        )
        return partial(format_number, spec=f".{digits}e")
    max_decimals = 6 - math.floor(math.log10(max(max_magnitude, 1)))
    decimal_count = max(required_decimals, min(min_decimals, max_decimals), 0)
    return lambda value: format_number(value, f".{decimal_count}f" if abs(value) < 1e8 else ".2e")


def make_effect_formatter(fit: Fit, decimals: int = 3, se_multiple: float = 1) -> NumberFormatter:
    """Return a formatter for the effects of ``fit``, with at least ``decimals`` decimals.

    It resolves ``se_multiple`` times the smallest standard error to two significant digits.
    """
    original = fit.population.original
    max_magnitude = max(map(abs, fit.compute_confidence_limits(original, 0.05)))
    precision = original.se.min()
    if fit.scale.is_ratio:  # the standard error is of the logarithm, so it is a relative error
        precision *= min(np.exp(original.values.min()), 1)
        if max_magnitude > 1e4:  # one huge confidence limit must not force scientific notation
            max_magnitude = np.exp(original.values.max())
    formatter = make_number_formatter(max_magnitude, se_multiple * float(precision), decimals)
    return make_nonzero_formatter(formatter) if fit.scale.is_ratio else formatter


def make_nonzero_formatter(formatter: NumberFormatter) -> NumberFormatter:
    """Wrap ``formatter``, so that a nonzero value that rounds to 0 keeps one significant digit."""

    def format_nonzero(value: float) -> str:
        rounds_to_zero = value != 0 and float(formatter(value)) == 0
        return f"{value:.1g}" if rounds_to_zero else formatter(value)

    return format_nonzero


def make_risk_formatter(decimals: int) -> NumberFormatter:
    """Return a percentage formatter, which adds to ``decimals`` to avoid rounding to 0% or 100%."""

    def format_risk(risk: float) -> str:
        distance = 100 * min(abs(risk), abs(1 - risk))
        rounds_to_bound = 1e-7 < distance <= 0.5 / 10**decimals
        decimal_count = 1 - math.floor(math.log10(distance)) if rounds_to_bound else decimals
        return format_number(risk, f".{decimal_count}%")

    return format_risk


def format_pvalue(pvalue: float) -> str:
    """Format ``pvalue`` as "<0.001", "0.034" or "0.27". NaN gives an empty string."""
    if np.isnan(pvalue):
        return ""
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.{3 if pvalue < 0.1 else 2}f}"


def make_mean_formatter(fit: Fit, se_multiple: float = 1) -> NumberFormatter:
    """Return a formatter for the standardised means, as precise as `make_effect_formatter`."""
    means = fit.arm_means
    se = fit.population.original.se.min() / np.abs(fit.scale.compute_link_derivative(means)).max()
    formatter = make_number_formatter(np.abs(means).max(), se_multiple * se, 2)
    if fit.quantity.mean_noun == "risk":
        return lambda risk: make_nonzero_formatter(formatter)(round(risk, 9))
    return formatter


def format_interval(fit: Fit, estimates: Estimates) -> str:
    """Format the hull of the intervals of ``estimates`` as ``[lower, upper]``."""
    formatter = make_effect_formatter(fit, decimals=2)
    lower, upper = fit.compute_confidence_limits(estimates)
    return f"[{formatter(lower)}, {formatter(upper)}]"


def make_fixed_formatter(digits: int) -> NumberFormatter:
    """Validate ``digits``, and return a formatter with that many decimals."""
    check_count("digits", digits, minimum=0)
    return partial(format_number, spec=f".{digits}f")


def make_journal_formatter(fit: Fit, digits: int | None) -> NumberFormatter:
    """Return a formatter with ``digits`` decimals, or one fewer than `make_effect_formatter`."""
    if digits is None:
        return make_effect_formatter(fit, 2, se_multiple=10)
    return make_fixed_formatter(digits)


def format_estimate_with_interval(
    fit: Fit, estimates: Estimates, formatter: NumberFormatter
) -> str:
    """Format one estimate as ``1.24 (1.15, 1.33)``, or the hull of several as ``1.10 to 1.43``."""
    row = fit.build_estimate_row(estimates)
    if len(estimates.values) > 1:
        return f"{formatter(row.lower)} to {formatter(row.upper)}"
    return f"{formatter(row.estimate)} ({formatter(row.lower)}, {formatter(row.upper)})"
