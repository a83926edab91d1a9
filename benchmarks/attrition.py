"""Nonlinear missingness and censoring: python -m benchmarks.attrition [WORD ...]

In each design, a variable that modifies the effect also predicts which outcomes are observed. The
default call is compared with ``missing="drop"``.
"""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.defaults import DROP, run_studies

# Each maps the covariates to a mask of about a third to a half of the rows.
PATTERNS = {
    "a U": lambda data: data.x.abs() > 0.8,
    "a step": lambda data: data.x > 0.5,
    "an interaction": lambda data: data.x * data.z > 0,
    "150 levels": lambda data: data.site % 2 == 1,
}


def draw_covariates(rng, n):
    x, z = rng.standard_normal((2, n))
    return pd.DataFrame(
        {"x": x, "z": z, "site": rng.integers(150, size=n), "a": rng.integers(2, size=n)}
    )


def draw_missing_outcomes(seed, pattern, n=4000, is_random=False):
    """The mean effect is 0. It is 2 higher in the pattern, where 60% of y is missing, not 10%."""
    rng = np.random.default_rng(seed)
    data = draw_covariates(rng, n)
    mask = PATTERNS[pattern](data)
    share = {"a U": 0.42371, "a step": 0.30854}.get(pattern, 0.5)
    y = 2 * data.a * (mask - share) + data.x + rng.standard_normal(n)
    return data.assign(y=y.mask(rng.random(n) < (0.3 if is_random else 0.1 + 0.5 * mask)))


def draw_dropout(seed, pattern, n=4000, is_random=False):
    """There is no effect. The pattern multiplies the hazard by 6, and treated dropout by 12."""
    rng = np.random.default_rng(seed)
    data = draw_covariates(rng, n)
    mask = PATTERNS[pattern](data).to_numpy()
    event_time = rng.exponential(1 / (0.15 * 6.0**mask))
    dropout_rate = np.full(n, 0.5) if is_random else 0.12 * 12.0 ** (data.a * mask)
    dropout_time = rng.exponential(1 / dropout_rate)
    return data.assign(time=np.minimum(event_time, dropout_time), died=event_time < dropout_time)


def draw_staggered_entry(seed, n=2000, year_effect=0.0):
    """There is no effect. Later entrants are more often treated, and all follow-up ends at once."""
    rng = np.random.default_rng(seed)
    x, year = rng.standard_normal(n), rng.random(n)
    a = 1 * (rng.random(n) < 0.25 + 0.4 * year + 0.1 * (x > 0))
    event_time = rng.exponential(1 / (0.5 * np.exp(0.7 * x + year_effect * (year - 0.5))))
    end = 2.2 - 2 * year
    return pd.DataFrame(
        {
            "x": x,
            "year": year,
            "a": a,
            "time": np.minimum(event_time, end),
            "died": event_time < end,
        }
    )


def format_set(pattern):
    return "x + fe(site)" if pattern == "150 levels" else "x + z"


RISK = "risk(time, died, 1)"
STUDIES = {
    f"{name}: {'at random, beside ' * is_random}{pattern}": (
        partial(generator, pattern=pattern, is_random=is_random),
        f"{outcome} ~ a | {format_set(pattern)}",
        0,
        {},
        DROP,
    )
    for name, generator, outcome in [
        ("missing", draw_missing_outcomes, "y"),
        ("censored", draw_dropout, RISK),
    ]
    for is_random, patterns in [(False, PATTERNS), (True, ["a U", "150 levels"])]
    for pattern in patterns
} | {
    f"year of entry, log hazard ratio {effect:g}": (
        partial(draw_staggered_entry, year_effect=effect),
        f"{RISK} ~ a | x + year",
        0,
        {},
        DROP,
    )
    for effect in (0, 0.3)
}


if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
