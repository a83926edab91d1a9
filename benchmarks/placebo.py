"""Placebo treatments on real outcomes: python -m benchmarks.placebo [WORD ...] [--draws N]

Each draw assigns a treatment at random to some rows or clusters of a bundled data set. It has no
effect, so a 95% interval should cover 0, or a ratio of 1, in 95% of the draws. One set is fitted,
since a hull would mask undercoverage. A WORD selects the designs whose names contain it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.report import parse_study_arguments, print_table
from srcausal import AIPW, DataError, datasets, sr_ate
from srcausal._numerics.parallel import Workers, spawn_seeds
from srcausal._warnings import collect_warnings

# Simple learners make 1,000 draws affordable, and are valid under a randomised treatment.
QUICK_AIPW = AIPW(
    LinearRegression(), LogisticRegression(solver="newton-cholesky"), n_folds=3, n_rep=1
)
METHODS = {
    "linear": {},
    "linear, ATT": {"estimand": "att"},
    "additive": {"method": "additive"},
    "Poisson, ratio": {"method": "poisson", "scale": "ratio"},
    "logit": {"method": "logit"},
    "logit, ratio": {"method": "logit", "scale": "ratio"},
    "AIPW": {"method": QUICK_AIPW},
}
CONTINUOUS_METHODS = ["linear", "linear, ATT", "additive", "AIPW"]


def draw_staggered_law(state_count, rng):
    """``state_count`` states adopt a law, each in a random year."""
    data = datasets.load_castle()
    states = rng.choice(data.sid.unique(), state_count, replace=False)
    adopted = data.sid.map(dict(zip(states, rng.integers(2003, 2010, state_count), strict=True)))
    return data.assign(a=data.year >= adopted, y=np.log(data.homicide))


def draw_treated_states(state_count, rng):
    data = datasets.load_castle()
    states = rng.choice(data.sid.unique(), state_count, replace=False)
    return data.assign(a=data.sid.isin(states), y=data.homicide)


def draw_treated_birthplaces(birthplace_count, rng):
    """The clusters are birthplaces in NHEFS, with from one to more than a hundred rows."""
    data = datasets.load_nhefs().dropna(subset="birthplace")
    birthplaces = rng.choice(data.birthplace.unique(), birthplace_count, replace=False)
    return data.assign(a=data.birthplace.isin(birthplaces), y=data.wt82)


def draw_treated_rows(loader, outcome, treated_count, n, rng):
    data = loader().sample(n, random_state=rng)
    return data.assign(a=np.arange(n) < treated_count, y=data.eval(outcome))


def draw_unequal_weights(rng):
    """Lognormal weights, under which 500 rows have an effective sample size of about 80."""
    data = draw_treated_rows(datasets.load_nhefs, "wt82", 150, 500, rng)
    return data.assign(w=rng.lognormal(0, 1.5, len(data)))


def draw_replicate_design(treated_count, replicate_method, rng):
    """Forty states, seen only through replicate weights. Fay's method takes them in pairs."""
    data = datasets.load_castle()
    data = data[data.sid.isin(rng.choice(data.sid.unique(), 40, replace=False))]
    state = rng.permutation(40)[pd.factorize(data.sid)[0]]
    if replicate_method == "jackknife":
        factors = (state[:, None] != np.arange(40)) * 40 / 39
    else:
        factors = 1 + hadamard(32)[:, 1 + state // 2].T * (state[:, None] % 2 - 0.5)
    data = data.assign(a=np.isin(state, rng.choice(40, treated_count, replace=False)), w=1.0)
    return data.assign(y=data.homicide).join(pd.DataFrame(factors, data.index).add_prefix("rw"))


@dataclass(frozen=True)
class Placebo:
    draw: Callable
    terms: str
    methods: list
    options: dict = field(default_factory=dict)


PANEL, POSITIVE_METHODS = "fe(sid) + fe(year)", [*CONTINUOUS_METHODS, "Poisson, ratio"]
STATES, WEIGHTED = {"cluster": "sid"}, {"cluster": "sid", "weights": "popwt"}
DESIGNS = {
    "a law in 5 states": Placebo(partial(draw_staggered_law, 5), PANEL, ["additive"], STATES),
    "a law in 10 states, weighted": Placebo(
        partial(draw_staggered_law, 10), PANEL, ["additive"], WEIGHTED
    ),
    "a law in 21 states, weighted": Placebo(
        partial(draw_staggered_law, 21), PANEL, ["additive"], WEIGHTED
    ),
    "8 treated states of 50": Placebo(
        partial(draw_treated_states, 8), "unemployrt", POSITIVE_METHODS, STATES
    ),
    "15 unequal clusters treated": Placebo(
        partial(draw_treated_birthplaces, 15),
        "age + sex",
        POSITIVE_METHODS,
        {"cluster": "birthplace"},
    ),
    "unequal weights": Placebo(
        draw_unequal_weights, "age + sex", POSITIVE_METHODS, {"weights": "w"}
    ),
    "a small arm: 10 of 500": Placebo(
        partial(draw_treated_rows, datasets.load_nhefs, "wt82", 10, 500), "age", POSITIVE_METHODS
    ),
    "a heavy tail: 100 of 2,000": Placebo(
        partial(draw_treated_rows, datasets.load_401k, "nettfa", 100, 2000),
        "age + inc",
        CONTINUOUS_METHODS,
    ),
    "a heavy tail: 30 of 2,000": Placebo(
        partial(draw_treated_rows, datasets.load_401k, "nettfa", 30, 2000),
        "age + inc",
        CONTINUOUS_METHODS,
    ),
    "a rare event: 3% in 200 of 2,000": Placebo(
        partial(draw_treated_rows, datasets.load_401k, "nettfa > 130", 200, 2000),
        "age",
        [*CONTINUOUS_METHODS, "logit", "logit, ratio", "Poisson, ratio"],
    ),
} | {
    f"{count} treated states of 40, {kind} replicates": Placebo(
        partial(draw_replicate_design, count, kind),
        "unemployrt",
        ["linear"],
        {"weights": "w", "replicates": r"rw\d+", "replicate_scale": scale},
    )
    for kind, scale in (("jackknife", 39 / 40), ("Fay's", 4 / 32))
    for count in (2, 4, 8)
}


def run_draw(design, options, seed):
    data = design.draw(np.random.default_rng(seed))
    try:
        with collect_warnings() as caught:
            fit = sr_ate(f"y ~ a | {design.terms}", data, **design.options, **options)
    except DataError:
        return None
    is_ratio = "scale" in options
    estimate, lower, upper = (np.log if is_ratio else np.array)([fit.estimate, *fit.ci])
    return {
        "coverage": lower <= 0 <= upper,
        "with z": abs(estimate) <= 1.959964 * fit.se,
        "width": upper - lower,
        "estimate": estimate,
        "flagged": bool(caught) or any("degrees of freedom" in note for note in fit.notes),
    }


def run_study(design, options, draw_count, n_jobs):
    """Return the scores of ``design``. The median width is relative to the estimates' 95% range."""
    tasks = [(design, options, seed) for seed in spawn_seeds(0, draw_count)]
    scores = pd.DataFrame(filter(None, Workers(n_jobs).map_tasks(run_draw, tasks, "Draws")))
    return {
        "coverage": scores.coverage.mean(),
        "with the normal quantile": scores["with z"].mean(),
        "width": scores.width.median() / np.ptp(scores.estimate.quantile([0.025, 0.975])),
        "flagged": scores.flagged.mean(),
        "errors": draw_count - len(scores),
    }


def main():
    studies, draw_count, n_jobs = parse_study_arguments(DESIGNS, __doc__)
    rows = {
        (name, method): run_study(design, METHODS[method], draw_count, n_jobs)
        for name, design in studies.items()
        for method in design.methods
    }
    print_table(
        "Placebo treatments",
        pd.DataFrame.from_dict(rows, "index").rename_axis(["design", "method"]),
    )


if __name__ == "__main__":
    main()
