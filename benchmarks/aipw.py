"""AIPW on real and simulated data: python -m benchmarks.aipw [real] [coverage]"""

import argparse
import warnings

import pandas as pd

from benchmarks import designs
from benchmarks.report import print_table
from srcausal import AIPW, SRCausalWarning, datasets, simulate, sr_ate

PAPER_SETS = (
    "I(net_tfa / 1000) ~ e401 | age + educ + csw0(fsize + inc, marr + twoearn, hown + db + pira)"
)
NHEFS_SETS = (
    "wt82_71 ~ qsmk | sex + race + age + C(education)"
    " + csw0(smokeintensity + smokeyrs, C(exercise) + C(active) + wt71)"
)


def fit_over_seeds(formula, data, n_jobs, **options):
    """Return a table of the fits of ``formula`` to ``data`` under ten seeds."""
    rows = []
    for seed in range(10):
        fit = sr_ate(formula, data, seed=seed, n_jobs=n_jobs, **options)
        rows.append(
            {
                **fit.sets.estimate,
                "estimate": fit.estimate,
                "se": fit.se,
                "lower": fit.ci[0],
                "upper": fit.ci[1],
                "width / hull": (fit.ci[1] - fit.ci[0]) / (fit.hull[1] - fit.hull[0]),
                "ess": fit.ess,
                "alignment": fit.alignment,
            }
        )
    return pd.DataFrame(rows).rename_axis("seed")


def run_real_data(n_jobs):
    survey = datasets.fetch_sipp1991()
    print_table("401(k), defaults", fit_over_seeds(PAPER_SETS, survey, n_jobs, method="aipw"), 2)
    paper_table = fit_over_seeds(PAPER_SETS, survey, n_jobs, method=AIPW.paper(), align="exact")
    print_table("401(k), the paper's settings", paper_table, 2)
    print_table(
        "NHEFS, defaults",
        fit_over_seeds(NHEFS_SETS, datasets.load_nhefs(), n_jobs, method="aipw"),
        2,
    )


def run_coverage(n_jobs, n_draws):
    ate, aligned, protected = designs.compute_nonlinear_truths()
    studies = {
        "one shared covariate": (designs.draw_nonlinear, "y ~ a | c + sw0(z)", aligned, None),
        "two, one protected": (
            designs.draw_nonlinear_two_shared,
            "y ~ a | c + d + sw0(z)",
            protected,
            "d",
        ),
    }
    for name, (generator, formula, truth, protect) in studies.items():
        table = simulate(
            generator,
            formula,
            ate=ate,
            reweighted_ate=truth,
            n=4000,
            n_draws=n_draws,
            n_jobs=n_jobs,
            method="aipw",
            align="exact",
            protect=protect,
        )
        table["bias / se"] = table.bias / (table.width / (2 * 1.96))
        print_table(f"{name}: aligned ATE {truth:.4f}; {table.attrs}", table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["real", "coverage"])
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    warnings.simplefilter("always", SRCausalWarning)
    if "real" in arguments.parts:
        run_real_data(arguments.jobs)
    if "coverage" in arguments.parts:
        run_coverage(arguments.jobs, arguments.draws)


if __name__ == "__main__":
    main()
