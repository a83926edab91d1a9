"""How often a correct formula is expanded: python -m benchmarks.linearity [WORD ...]

The table gives the share of draws in which a valid set gets a basis expansion. In the first two
columns its regression is correctly specified, and in the last the outcome is nonlinear.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.report import average_over_draws, parse_study_arguments, print_table
from srcausal import sr_ate
from srcausal._warnings import collect_warnings

OUTCOMES = {"linear": "y", "additive": "y", "logit": "event", "poisson": "count"}
VARIANTS = {
    "": ("", {}),
    ", 50 clusters": ("", {"cluster": "cluster"}),
    ", 10 clusters": ("", {"cluster": "region"}),
    ", fixed effects": (" + fe(region)", {}),
    ", weights": ("", {"weights": "w"}),
}
STUDIES = {
    method + name: (outcome, terms, {"method": method, **options})
    for method, outcome in OUTCOMES.items()
    for name, (terms, options) in VARIANTS.items()
} | {
    "additive, two fixed effects and clusters": (
        "y",
        " + fe(cluster) + fe(period)",
        {"method": "additive", "cluster": "cluster"},
    ),
    "linear, heavy-tailed noise": ("heavy_tailed", "", {}),
    "linear, skewed noise": ("skewed_outcome", "", {}),
    "linear, ATT": ("y", "", {"estimand": "att"}),
    "logit, risk ratio": ("event", "", {"method": "logit", "scale": "ratio"}),
    "logit, odds ratio, ATT": (
        "event",
        "",
        {"method": "logit", "scale": "odds_ratio", "estimand": "att"},
    ),
    "poisson, ratio": ("count", "", {"method": "poisson", "scale": "ratio"}),
    "linear, n = 50,000": ("y", "", {"n": 50_000}),
}


def draw_confounded_data(n, seed, is_grouped, curvature, in_treatment=0.3):
    """Three confounders, of which one is skewed. The treatment's log odds may be nonlinear too."""
    rng = np.random.default_rng(seed)
    cluster = rng.integers(50, size=n)
    x, z, noise = rng.standard_normal((3, n))
    skewed = rng.gamma(2, 0.7, n)
    a = rng.random(n) < expit(0.7 * x + in_treatment * x**2 + 0.5 * z + 0.4 * skewed - 1)
    predictor = 0.4 * a + 0.4 * x + 0.3 * z + 0.2 * skewed + curvature * (np.abs(x) - 0.8) - 0.5
    predictor += is_grouped * 0.3 * rng.standard_normal(10)[cluster % 10]
    columns = {
        "y": predictor + noise * (1 + 0.3 * a),
        "event": 1 * (rng.random(n) < expit(predictor)),
        "count": rng.poisson(np.exp(predictor)),
        "heavy_tailed": predictor + rng.standard_t(3, n),
        "skewed_outcome": predictor + rng.lognormal(0, 1, n),
        "cluster": cluster,
        "region": cluster % 10,
        "period": rng.integers(20, size=n),
        "w": rng.lognormal(0, 0.5, n),
    }
    return pd.DataFrame({"a": a, "x": x, "z": z, "skewed": skewed, **columns})


def run_draw(outcome, terms, options, seed):
    options = dict(options)
    n = options.pop("n", 1000)

    def is_expanded(curvature, in_treatment):
        data = draw_confounded_data(
            n, seed, bool(terms) or "cluster" in options, curvature, in_treatment
        )
        with collect_warnings():
            fit = sr_ate(f"{outcome} ~ a | x + skewed + z{terms}", data, **options)
        return (fit.linearity().used == "expanded").any()

    return {
        "correct": is_expanded(0, 0),
        "correct, nonlinear propensity": is_expanded(0, 0.3),
        "nonlinear outcome": is_expanded(0.8, 0.3),
    }


def main():
    print_table(
        "The share of draws with a basis expansion",
        average_over_draws(run_draw, *parse_study_arguments(STUDIES, __doc__)),
    )


if __name__ == "__main__":
    main()
