"""Coverage with multiply imputed data: python -m benchmarks.imputation [WORD ...] [--draws N]

The confounder x2 is missing at random in 30% of the rows, more often where a treated outcome is
high or a control's is low. So a complete-case analysis biases even the valid set.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import designs
from benchmarks.placebo import QUICK_AIPW
from benchmarks.report import parse_study_arguments, print_table
from srcausal import simulate

IMPUTATION_COUNT = 10


def draw_incomplete_data(generator, n, seed):
    """Draw ``n`` rows from ``generator``, with x2 missing at random."""
    data = generator(n, seed)
    signed_residuals = (
        (data.y - data.groupby("a").y.transform("mean")) / data.y.std() * (2 * data.a - 1)
    )
    is_missing = np.random.default_rng([seed, 1]).random(n) < expit(signed_residuals - 1)
    return data.assign(x2=data.x2.mask(is_missing))


def impute_values(values, predictors, rng):
    """Impute ``values`` by one draw from the posterior of a normal linear regression."""
    values, is_observed = values.copy(), ~np.isnan(values)
    inverse = np.linalg.pinv(predictors[is_observed])
    coefficients = inverse @ values[is_observed]
    residuals = values[is_observed] - predictors[is_observed] @ coefficients
    sd = np.sqrt(residuals @ residuals / rng.chisquare(is_observed.sum() - predictors.shape[1]))
    coefficients += sd * inverse @ rng.standard_normal(is_observed.sum())
    values[~is_observed] = predictors[~is_observed] @ coefficients + sd * rng.standard_normal(
        (~is_observed).sum()
    )
    return values


def draw_imputed_data(generator, n, seed):
    """Return stacked imputed data sets. A panel is imputed with fixed effects, others by arm."""
    data, rng = draw_incomplete_data(generator, n, seed), np.random.default_rng([seed, 2])
    if "unit" in data:
        predictors = pd.get_dummies(data.unit).assign(y=data.y, a=data.a, x1=data.x1)
    else:
        main_effects = data[["y", "x1", "x3"]].assign(intercept=1)
        predictors = pd.concat([main_effects, main_effects.mul(data.a, axis=0)], axis=1)
    predictors = predictors.to_numpy(dtype=float)
    completed = (
        impute_values(data.x2.to_numpy(), predictors, rng) for _ in range(IMPUTATION_COUNT)
    )
    return pd.concat(data.assign(x2=x2, imputation=m) for m, x2 in enumerate(completed, 1))


def draw_panel(n, seed):
    """Units of 15 rows, each with a random intercept. The effect is 1."""
    rng, unit = np.random.default_rng(seed), np.arange(n) // 15
    intercept, (x1, x2_noise, noise) = rng.standard_normal(n)[unit], rng.standard_normal((3, n))
    a = (rng.random(n) < expit(intercept)).astype(int)
    x2 = 0.5 * a + 0.5 * intercept + x2_noise
    return pd.DataFrame(
        {"y": a + x1 + x2 + intercept + noise, "a": a, "x1": x1, "x2": x2, "unit": unit}
    )


SHARED = designs.Design(
    designs.draw_two_shared,
    designs.TWO_SHARED,
    1,
    ["x1", "x3"],
    aligned_ate=designs.TWO_SHARED_ALIGNED,
)
PANEL = {"method": "additive", "cluster": "unit", "n": 750}
STUDIES = {
    "the default, with a tilt": (designs.draw_two_shared, designs.TWO_SHARED, {"n": 2000}),
    "the same, partial": (
        designs.draw_two_shared,
        designs.TWO_SHARED,
        {"n": 2000, "align": "partial"},
    ),
    "fixed effects": (draw_panel, "y ~ a | x1 + fe(unit) + sw0(x2)", PANEL),
    "AIPW": (
        designs.draw_two_shared,
        designs.TWO_SHARED,
        {"method": QUICK_AIPW, "reweight_on": "x1 + x3"},
    ),
}


def run_study(generator, formula, options, draw_count, n_jobs):
    run_simulation = partial(
        simulate, formulas=formula, ate=1, n_draws=draw_count, n_jobs=n_jobs, **options
    )
    table = run_simulation(
        partial(draw_imputed_data, generator),
        reweighted_ate=SHARED.target_ate,
        imputations="imputation",
    )
    complete_cases = run_simulation(partial(draw_incomplete_data, generator), align="none")
    return {
        "specification-robust": table.coverage.iloc[-1],
        "valid set": table.coverage["S2"],
        "valid set, complete cases": complete_cases.coverage["S2"],
        "width": table.width.iloc[-1],
        "hull width": table.width["convex hull"],
        "exact / partial / none": " / ".join(map(str, table.attrs["alignment"].values())),
    }


def main():
    studies, draw_count, n_jobs = parse_study_arguments(STUDIES, __doc__)
    rows = {name: run_study(*study, draw_count, n_jobs) for name, study in studies.items()}
    print_table("Coverage", pd.DataFrame.from_dict(rows, "index").rename_axis("design"))


if __name__ == "__main__":
    main()
