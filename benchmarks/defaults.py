"""Missing data, censoring, few events and panels: python -m benchmarks.defaults [WORD ...]

Each design has one valid set. The default call is compared with the uncorrected fit, which has
``missing="drop"``, or ``cov_type="HC1"`` where the data are complete.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.report import average_over_draws, parse_study_arguments, print_table
from srcausal import DataError, sr_ate
from srcausal._warnings import collect_warnings


def draw_incomplete_data(seed, column, n=4000, slope=2.2):
    """The effect is 1 + 2x. ``column`` is missing in 7% of the rows, mostly where x is large."""
    rng = np.random.default_rng(seed)
    x, z, noise = rng.standard_normal((3, n))
    a = 1 * (rng.random(n) < expit(0.5 * x))
    data = pd.DataFrame({"x": x, "z": z, "a": a, "y": a * (1 + 2 * x) + x + noise})
    missing_probability = expit(slope * x - 4.2) if slope else 0.2
    return data.assign(**{column: data[column].mask(rng.random(n) < missing_probability)})


def draw_censored_data(seed, n=2000, factor=12, competing=0.0):
    """There is no effect. x multiplies the hazard by 6, and treated dropout by ``factor``."""
    rng = np.random.default_rng(seed)
    x, z = rng.integers(2, size=n), rng.standard_normal(n)
    a = 1 * (rng.random(n) < expit(0.5 * x - 0.25))
    rates = [0.15 * 6.0**x, np.full(n, competing + 1e-12), 0.15 * float(factor) ** (a * x)]
    times = rng.exponential(1 / np.array(rates))
    return pd.DataFrame({"x": x, "z": z, "a": a, "time": times.min(axis=0)}).assign(
        died=times.argmin(axis=0) == 0, other=times.argmin(axis=0) == 1
    )


def draw_rare_events(seed, treated_count=50, n=1000, risk=0.02):
    """There is no effect. The outcome is binary, with the mean ``risk``."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    y = rng.random(n) < risk * np.exp(0.3 * x - 0.045)
    return pd.DataFrame({"x": x, "a": np.arange(n) < treated_count, "y": y})


def draw_panel(seed, unit_count=50, year_count=20):
    """There is no effect. Half of the units adopt in some year, and errors are autocorrelated."""
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal((unit_count, year_count))
    for year in range(1, year_count):
        errors[:, year] += 0.8 * errors[:, year - 1]
    unit, year = np.indices(errors.shape).reshape(2, -1)
    adoption_year = np.where(
        rng.random(unit_count) < 0.5, rng.integers(5, 15, unit_count), year_count
    )
    x = rng.standard_normal(errors.size)
    y = errors.ravel() + x + year / 10
    return pd.DataFrame(
        {"id": unit, "year": 2000 + year, "a": 1 * (year >= adoption_year[unit]), "x": x, "y": y}
    )


def draw_blocks(seed, size, block_count, max_treated):
    """There is no effect. Each block of ``size`` rows has from 1 to ``max_treated`` treated."""
    rng = np.random.default_rng(seed)
    block, position = np.indices((block_count, size)).reshape(2, -1)
    treated_counts = np.where(rng.random(block_count) < 0.8, 1 + (size == 4), max_treated)
    y = rng.standard_normal(block_count)[block] + rng.standard_normal(len(block))
    return pd.DataFrame({"block": block, "a": 1 * (position < treated_counts[block]), "y": y})


DROP, HC1 = {"missing": "drop"}, {"cov_type": "HC1"}
RISK, RMST = "risk(time, died, 1) ~ a | x + z", "rmst(time, died, 1) ~ a | x + z"
ADDITIVE, PANEL = {"method": "additive"}, "y ~ a | x + fe(id) + fe(year)"
RATIO = {"method": "logit", "scale": "ratio"}
# For each study: its generator, formula, true value, options, and the uncorrected fit's options.
STUDIES = {
    "a covariate is missing": (
        partial(draw_incomplete_data, column="z"),
        "y ~ a | x + z",
        1,
        {},
        DROP,
    ),
    "the outcome is missing": (
        partial(draw_incomplete_data, column="y"),
        "y ~ a | x + z",
        1,
        {},
        DROP,
    ),
    "missing completely at random": (
        partial(draw_incomplete_data, column="z", slope=0),
        "y ~ a | x + z",
        1,
        {},
        DROP,
    ),
    "dropout, risk": (draw_censored_data, RISK, 0, {}, DROP),
    "dropout, risk ratio by logit": (draw_censored_data, RISK, 1, RATIO, DROP),
    "dropout, restricted mean": (draw_censored_data, RMST, 0, {}, DROP),
    "dropout, competing events": (
        partial(draw_censored_data, competing=0.3),
        RISK.replace("1)", "1, competing=other)"),
        0,
        {},
        DROP,
    ),
    "dropout at random": (partial(draw_censored_data, factor=1), RISK, 0, {}, DROP),
    "few events: 2% of 50 treated": (draw_rare_events, "y ~ a | x", 0, {}, HC1),
    "few events: 5% of 100, risk ratio": (
        partial(draw_rare_events, treated_count=100, risk=0.05),
        "y ~ a | x",
        1,
        RATIO,
        HC1,
    ),
    "few events: 2% of 50, additive": (draw_rare_events, "y ~ a | x", 0, ADDITIVE, HC1),
    "a panel, additive": (draw_panel, PANEL, 0, ADDITIVE, HC1),
    "a panel, ATT": (draw_panel, PANEL, 0, {"estimand": "att"}, HC1),
    "a panel with a lag": (draw_panel, "y ~ a | lag(x, id, year) + C(year)", 0, ADDITIVE, HC1),
    "40 matched sets of five": (
        partial(draw_blocks, size=5, block_count=40, max_treated=2),
        "y ~ a | C(block)",
        0,
        {},
        HC1,
    ),
    "strata of four, adjusted for": (
        partial(draw_blocks, size=4, block_count=100, max_treated=1),
        "y ~ a | fe(block)",
        0,
        ADDITIVE | {"strata": "block"},
        HC1,
    ),
}


def run_draw(generator, formula, truth, options, uncorrected_options, seed):
    data = generator(seed)
    try:
        with collect_warnings():
            fit, uncorrected = (
                sr_ate(formula, data, **options, **extra_options)
                for extra_options in ({}, uncorrected_options)
            )
    except DataError:
        return {"raised an error": True}
    widths = [np.ptp(np.log(ci) if "scale" in options else ci) for ci in (fit.ci, uncorrected.ci)]
    return {
        "raised an error": False,
        "covers": fit.ci[0] <= truth <= fit.ci[1],
        "the uncorrected fit covers": uncorrected.ci[0] <= truth <= uncorrected.ci[1],
        "width": widths[0],
        "uncorrected width": widths[1],
    }


def run_studies(studies, description):
    table = average_over_draws(run_draw, *parse_study_arguments(studies, description))
    table["width / uncorrected"] = table.pop("width") / table.pop("uncorrected width")
    print_table("The default call", table)


if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
