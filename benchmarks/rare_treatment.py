"""AIPW when few are treated: python -m benchmarks.rare_treatment [WORD ...]

The learners are linear, and so is the truth. The effect is 1.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.report import average_over_draws, parse_study_arguments, print_table
from srcausal import AIPW, sr_ate
from srcausal._warnings import collect_warnings

# Row count, share treated, coefficient of x in the log odds, class weights, and AIPW settings.
STUDIES = {
    "0.4% treated, n = 20,000": (20_000, 0.004, 0, None, {}),
    "the same, with clip=0.01": (20_000, 0.004, 0, None, {"clip": 0.01}),
    "6% treated, n = 4,000, balanced class weights": (4000, 0.06, 0.4, "balanced", {}),
}


def run_draw(n, share, confounding, class_weight, settings, seed):
    rng = np.random.default_rng(seed)
    x, z, noise = rng.standard_normal((3, n))
    a = rng.random(n) < expit(logit(share) + confounding * x)
    data = pd.DataFrame({"y": a + x + z + noise, "a": a, "x": x, "z": z})
    learners = LinearRegression(), LogisticRegression(class_weight=class_weight)
    with collect_warnings() as caught:
        fit = sr_ate("y ~ a | x + z", data, method=AIPW(*learners, n_rep=1, **settings))
    return {
        "coverage": fit.ci[0] <= 1 <= fit.ci[1],
        "standard error": fit.se,
        "warned": bool(caught),
    }


def main():
    print_table(
        "Means over the draws",
        average_over_draws(run_draw, *parse_study_arguments(STUDIES, __doc__)),
    )


if __name__ == "__main__":
    main()
