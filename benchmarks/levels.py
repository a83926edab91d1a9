"""The cost of a treatment with many levels, by the additive method: python -m benchmarks.levels

The data has a 0/1 outcome, two continuous covariates and a category of 100 levels. Statsmodels only
fits each set's Poisson regression, with the sandwich. For srcausal, the time includes the summary.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks.report import print_table
from srcausal import SRCausalWarning, sr_effects

SETS = ["x + C(g)", "x + C(g) + z"]


def draw_data(level_count, n):
    rng = np.random.default_rng(0)
    x, z = rng.standard_normal((2, n))
    level, g = rng.integers(level_count, size=n), rng.integers(100, size=n)
    y = rng.random(n) < expit(0.5 * x + 0.02 * level - 1)
    return pd.DataFrame({"y": y.astype(int), "level": level, "g": g, "x": x, "z": z})


def fit_srcausal(data, sets, **options):
    formula = " | ".join(["y ~ C(level)", *sets])
    return str(sr_effects(formula, data, method="additive", control=0, **options).summary())


def fit_statsmodels(data, sets):
    for terms in sets:
        smf.glm(f"y ~ C(level) + {terms}", data, family=sm.families.Poisson()).fit(cov_type="HC0")


def time_call(function):
    """Return the minimum wall time of three calls of ``function``, in seconds."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    warnings.simplefilter("ignore", SRCausalWarning)
    data = draw_data(20, 40_000)
    rows = {
        len(sets): {
            "written": time_call(partial(fit_srcausal, data, sets, scale="ratio", form="written")),
            "default": time_call(partial(fit_srcausal, data, sets, scale="ratio")),
            "statsmodels": time_call(partial(fit_statsmodels, data, sets)),
        }
        for sets in (SETS[:1], SETS)
    }
    print_table("Seconds for 20 levels in 40,000 rows", pd.DataFrame(rows).T.rename_axis("sets"), 2)

    bootstrap = partial(
        fit_srcausal, sets=["x", "x + z"], cov_type="bootstrap", n_boot=200, progress=False
    )
    rows = {
        scale: {
            f"{level_count} levels": time_call(
                partial(bootstrap, draw_data(level_count, 5000), scale=scale)
            )
            for level_count in (2, 20)
        }
        for scale in ("difference", "ratio")
    }
    print_table("Seconds for 200 draws of 5,000 rows", pd.DataFrame(rows).T.rename_axis("scale"), 2)


if __name__ == "__main__":
    main()
