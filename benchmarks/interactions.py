"""Coverage when a valid set is misspecified: python -m benchmarks.interactions [WORD ...]

Each design has one valid set, written with linear main effects, and no effect of the treatment. In
all but the first two, the outcome has a term that the set omits. The studies with 200,000 rows take
a fifth as many draws.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.report import average_over_draws, parse_study_arguments, print_table
from srcausal import sr_ate
from srcausal._warnings import collect_warnings

CONTINUOUS, DUMMIES = "x1 + x2 + x3 + x4", "d1 + d2 + d3 + d4 + d5"


class Form(NamedTuple):
    terms: str
    omitted_term: Callable = lambda d: 0  # the term of the outcome that ``terms`` omits
    treatment_coefficient: float = 0  # of the omitted term, in the treatment's log odds


FORMS = {
    "correct, continuous": Form(CONTINUOUS),
    "correct, dummies": Form(DUMMIES),
    "an interaction": Form(CONTINUOUS, lambda d: d.x1 * d.x2),
    "an interaction, also in the propensity": Form(CONTINUOUS, lambda d: 0.7 * d.x1 * d.x3, 0.7),
    "a threshold": Form(CONTINUOUS, lambda d: 1.5 * (d.x1 > 0.7), 0.7),
    "a threshold in two covariates": Form(CONTINUOUS, lambda d: 2.0 * (d.x1 > 0) * (d.x2 > 0), 0.5),
    "a dummy's slope": Form(f"{CONTINUOUS} + d1", lambda d: 1.5 * (d.d1 - 0.5) * d.x1, 0.5),
    "two dummies": Form(DUMMIES, lambda d: 2.0 * d.d1 * d.d2, 0.7),
    "an interaction of weak predictors": Form(CONTINUOUS, lambda d: 0.5 * d.x3 * d.x4, 1),
    "a square": Form(CONTINUOUS, lambda d: 0.5 * d.x1**2, 0.7),
    "a weak square that drives the treatment": Form(CONTINUOUS, lambda d: 0.08 * d.x2**2, 8),
}
OUTCOMES = {"linear": "y", "logit": "event"}
VARIANTS = {
    "as written": (1500, {"form": "written"}),
    "default": (1500, {}),
    "clusters": (1500, {"cluster": "cluster"}),
    "weights": (1500, {"weights": "w"}),
    "200,000 rows": (200_000, {}),
}
STUDIES = {
    f"{form}; {method}; {variant}": (form, method, variant)
    for variant in VARIANTS
    for form in FORMS
    for method in OUTCOMES
}


def draw_misspecified_data(name, n, seed, is_clustered=False):
    form, rng = FORMS[name], np.random.default_rng(seed)
    continuous = {f"x{j}": rng.standard_normal(n) for j in range(1, 5)}
    data = pd.DataFrame(continuous | {f"d{j}": rng.integers(2, size=n) for j in range(1, 6)})
    first, second, third = (data[term] - data[term].mean() for term in form.terms.split(" + ")[:3])
    omitted = form.omitted_term(data) - np.mean(form.omitted_term(data))
    log_odds = 0.7 * first + 0.5 * second + 0.3 * third + form.treatment_coefficient * omitted - 0.7
    predictor = 0.5 * first + 0.3 * second - 0.3 * third + omitted
    cluster = rng.integers(60, size=n)
    cluster_effects = is_clustered * 0.5 * rng.standard_normal((2, 60))[:, cluster]
    log_odds, predictor = log_odds + cluster_effects[0], predictor + cluster_effects[1]
    return data.assign(
        cluster=cluster,
        w=rng.lognormal(0, 0.5, n),
        a=rng.random(n) < expit(log_odds),
        y=predictor + rng.standard_normal(n),
        event=rng.random(n) < expit(predictor),
    )


def run_draw(form, method, variant, seed):
    n, options = VARIANTS[variant]
    data = draw_misspecified_data(form, n, seed, "cluster" in options)
    with collect_warnings():
        fit = sr_ate(
            f"{OUTCOMES[method]} ~ a | {FORMS[form].terms}", data, method=method, **options
        )
    return {"covers": fit.ci[0] <= 0 <= fit.ci[1]}


def main():
    studies, draw_count, n_jobs = parse_study_arguments(STUDIES, __doc__)
    coverage = {}
    for name, study in studies.items():
        study_draw_count = draw_count if VARIANTS[study[2]][0] < 10_000 else draw_count // 5
        coverage[study] = average_over_draws(
            run_draw, {name: study}, study_draw_count, n_jobs
        ).covers.item()
    table = pd.Series(coverage).rename_axis(["design", "method", "variant"]).map("{:.2f}".format)
    table = table.groupby(["design", "variant"], sort=False).agg(" / ".join).unstack(sort=False)
    print_table("Coverage, by the linear method / by logit", table)


if __name__ == "__main__":
    main()
