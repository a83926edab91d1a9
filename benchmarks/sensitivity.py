"""Check the bound on an unmeasured confounder's bias: python -m benchmarks.sensitivity"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.placebo import QUICK_AIPW
from benchmarks.report import print_table
from srcausal import sr_ate
from srcausal._diagnostics.sensitivity import BenchmarkCovariates

CASES = {
    "additive": ("y", {"method": "additive"}),
    "linear": ("y", {}),
    "linear, ATT": ("y", {"estimand": "att"}),
    "logit, risk difference": ("event", {"method": "logit"}),
    "logit, risk ratio": ("event", {"method": "logit", "scale": "ratio"}),
    "logit, risk ratio, ATT": ("event", {"method": "logit", "scale": "ratio", "estimand": "att"}),
    "logit, odds ratio": ("event", {"method": "logit", "scale": "odds_ratio"}),
    "Poisson, ratio": ("count", {"method": "poisson", "scale": "ratio"}),
    "AIPW": ("y", {"method": QUICK_AIPW}),
}


def run_benchmark_bound(draw_count, n=4000):
    """Omit a confounder as strong as x. Divide the estimate's change by the bound from like=."""
    rows = []
    for strength, seed in itertools.product((0.3, 1.0), range(draw_count)):
        data = draw_confounded_data(n, strength, seed, x_coefficient=strength)
        for name, (outcome, options) in CASES.items():
            short_fit, long_fit = (
                sr_ate(f"{outcome} ~ a | {terms}", data, **options) for terms in ("x", "x + u")
            )
            estimates = [short_fit.estimate, long_fit.estimate]
            change = np.ptp(np.log(estimates) if "scale" in options else estimates)
            rows.append((name, strength, change / short_fit.sensitivity(like="x").bias.robust))
    return summarize_ratios(rows)


def run_exact_bound(draw_count, n=4000):
    """Omit a confounder. Divide the estimate's change by the bound at its true partial R²."""
    rows = []
    for strength, seed in itertools.product((0.3, 1.0), range(draw_count)):
        data = draw_confounded_data(n, strength, seed)
        for name, (outcome, options) in CASES.items():
            short_fit, long_fit = (
                sr_ate(f"{outcome} ~ a | {terms}", data, **options) for terms in ("x", "x + u")
            )
            # like= gives each gain g relative to the remaining variance. The partial R² is g / (1 +
            # g).
            gains = BenchmarkCovariates(long_fit._fit).compute_partial_r2("u")
            bound = short_fit.sensitivity(*(gain / (1 + gain) for gain in gains)).bias.robust
            estimates = [short_fit.estimate, long_fit.estimate]
            change = np.ptp(np.log(estimates) if "scale" in options else estimates)
            rows.append((name, strength, change / bound))
    return summarize_ratios(rows)


def summarize_ratios(rows):
    table = pd.DataFrame(rows, columns=["fit", "strength", "ratio"])
    table = table.pivot_table("ratio", "fit", "strength", ["median", "max"], sort=False)
    return table.set_axis([f"{statistic} at {strength}" for statistic, strength in table], axis=1)


def draw_confounded_data(n, strength, seed, x_coefficient=0.5):
    rng = np.random.default_rng(seed)
    x, u, noise = rng.standard_normal((3, n))
    a = rng.random(n) < expit(x_coefficient * x + strength * u - 0.5)
    predictor = 0.5 * a + x_coefficient * x + strength * u - 1.5
    outcomes = {
        "y": predictor + noise,
        "event": 1 * (rng.random(n) < expit(predictor)),
        "count": rng.poisson(np.exp(predictor)),
    }
    return pd.DataFrame({"a": a, "x": x, "u": u, **outcomes})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table("Change in the estimate / bound", run_exact_bound(draw_count=50), 2)
    print_table(
        "Change / bound from like=, for a confounder as strong as x",
        run_benchmark_bound(draw_count=50),
        2,
    )
