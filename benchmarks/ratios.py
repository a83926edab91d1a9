"""The additive method on a ratio scale: python -m benchmarks.ratios [WORD ...]

A case-control study draws as many cases as controls from a population in which the disease is
rare and the odds ratio is 3. In a cohort, the risk is log-linear in a continuous treatment. One
set is valid.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.report import average_over_draws, parse_study_arguments, print_table
from srcausal import sr_ate
from srcausal._warnings import collect_warnings


def draw_case_control(n, rng):
    x, z = rng.standard_normal((2, 30 * n))
    a = rng.random(30 * n) < expit(0.4 * x + 0.5 * z - 1)
    y = rng.random(30 * n) < expit(np.log(3) * a + 0.5 * x + 0.5 * z - 4)
    return pd.DataFrame({"y": y, "a": a, "x": x, "z": z}).groupby("y").head(n // 2)


def draw_cohort(n, rng):
    x, z = rng.uniform(-1, 1, (2, n))
    a = np.clip(0.4 * x + 0.6 * z + rng.standard_normal(n), -3, 3)
    y = rng.random(n) < np.exp(np.log(1.3) * a + 0.3 * x + 0.4 * z - 1.7)
    return pd.DataFrame({"y": y, "a": a, "x": x, "z": z})


DESIGNS = {
    "case-control": (draw_case_control, "odds_ratio", 3),
    "cohort, continuous treatment": (draw_cohort, "ratio", 1.3),
}
STUDIES = {
    f"{name}, n = {n:,}": (*design, n) for name, design in DESIGNS.items() for n in (400, 4000)
}


def run_draw(generator, scale, truth, n, seed):
    data = generator(n, np.random.default_rng(seed))
    with collect_warnings() as caught:
        hull_fit, valid_fit = (
            sr_ate(f"y ~ a | x + {terms}", data, method="additive", scale=scale)
            for terms in ("sw0(z)", "z")
        )
    return {
        "the valid set covers": valid_fit.ci[0] <= truth <= valid_fit.ci[1],
        "the hull covers": hull_fit.ci[0] <= truth <= hull_fit.ci[1],
        "nonlinearity warning": any("far from linear" in str(warning) for warning in caught),
    }


def main():
    print_table(
        "Shares of the draws",
        average_over_draws(run_draw, *parse_study_arguments(STUDIES, __doc__)),
    )


if __name__ == "__main__":
    main()
