"""Refuses an estimate that would tell its reader nothing."""

import numpy as np

from .._fit.fit import Fit
from ..errors import DataError

_MAX_LOG_RATIO = 50  # that can still be printed and drawn


def require_printable_ratio(fit: Fit) -> None:
    """Refuse a ratio per unit of a continuous treatment whose unit makes the ratio overflow."""
    treatment = fit.sample.treatment
    if treatment.compared_levels or not fit.scale.is_ratio:
        return
    log_limit = np.abs(fit.population.original.compute_hull(fit.options.alpha)).max()
    if log_limit > _MAX_LOG_RATIO and (sd := treatment.values.std()) < 1:
        unit = 10 ** np.floor(np.log10(sd))
        raise DataError(
            f"The treatment {fit.design.treatment} has a standard deviation of only {sd:.2g}, so "
            f"the ratio per unit is too extreme to print. Rescale it: for the ratio per {unit:g}, "
            f"write I({fit.design.spec.treatment.code} / {unit:g}) as the treatment."
        )


def require_informative_interval(fit: Fit) -> None:
    """Refuse a level's interval that contains every value which the effect could have.

    A difference cannot exceed the outcome's range. With ``n`` rows, a ratio beyond ``n`` cannot be
    distinguished from infinity.
    """
    sample = fit.sample
    censoring = sample.measure and sample.measure.censoring
    if fit.scale.is_ratio:
        bound = float(np.log(sample.nobs))
    elif censoring and not sample.is_risk:
        bound = censoring.horizon_time
    else:
        bound = np.ptp(sample.outcome_range)
    estimates = fit.population.original
    lower, upper = estimates.compute_hull(fit.options.alpha)
    if sample.treatment.compared_levels and lower < -bound and upper > bound:
        k = int(np.argmax(np.ptp(estimates.compute_intervals(fit.options.alpha), axis=0)))
        raise DataError(
            f"Too few rows support the terms of {fit.quoted_names[k]}, so the interval excludes "
            "nothing. Merge levels, or use fewer terms."
        )
