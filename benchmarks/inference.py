"""Strata, the agreement test and the subgroups' band: python -m benchmarks.inference [PART ...]"""

import argparse
from functools import cache

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.report import print_table
from srcausal import sr_ate
from srcausal._numerics.parallel import Workers, spawn_seeds

SURVEY = {"strata": "stratum", "cluster": "psu", "weights": "w"}


def run_strata_draw(seed):
    """Coverage of one valid set, with two clusters in each of 15 strata."""
    data = designs.draw_two_stage(1500, seed)
    studies = {
        "linear": SURVEY,
        "linear, bootstrap": SURVEY | {"cov_type": "bootstrap", "n_boot": 200},
        "linear, ATT": SURVEY | {"estimand": "att"},
        "additive": SURVEY | {"method": "additive"},
        "linear, weights only": {"weights": "w"},
    }
    fits = {name: sr_ate("y ~ a | x1", data, **options) for name, options in studies.items()}
    return {name: fit.ci[0] <= 1 <= fit.ci[1] for name, fit in fits.items()}


def run_agreement_draw(seed):
    """How often the agreement test rejects at 5% when all sets are valid, under fixed effects."""
    sets = {
        "2 sets": "y ~ a | fe(year) + sw0(fe(unit))",
        "3 sets": "y ~ a | fe(year) + csw0(fe(unit), x)",
        "3 sets with both fixed effects": "y ~ a | fe(year) + fe(unit) + csw0(x, fe(half:year))",
    }
    rates = {}
    for unit_count in (50, 200):
        data = designs.draw_staggered(10 * unit_count, seed)
        for name, formula in sets.items():
            fit = sr_ate(formula, data, method="additive", cluster="unit")
            rates[f"{unit_count} clusters, {name}"] = fit.agreement.pvalue < 0.05
    return rates


@cache
def _draw_population():
    return {name: x.to_numpy() for name, x in designs.draw_subgroup_bias(400_000, 987_654).items()}


def run_band_draw(seed):
    """How often the band covers all subgroups at once, and excludes 0 when there is no effect."""
    rates, population = {}, _draw_population()
    for name, formula in {
        "one set biased": designs.SUBGROUP_BIAS_SETS,
        "one set": designs.VALID_SET,
    }.items():
        table = sr_ate(formula, designs.draw_subgroup_bias(2000, seed), align="none").subgroups()
        masks = [eval(rule.replace(" = ", " == "), {}, population) for rule in table.index[1:]]
        truths = [1, *(population["effect"] @ mask / mask.sum() for mask in masks)]
        covered = (table.joint_lower <= truths) & (truths <= table.joint_upper)
        null_fit = sr_ate(formula, designs.draw_subgroup_bias(2000, seed, effect=0), align="none")
        rates[f"{name}: covers all"] = covered.all()
        rates[f"{name}: a false sign"] = null_fit.subgroups().sign.any()
    return rates


def main():
    runners = {"strata": run_strata_draw, "agreement": run_agreement_draw, "band": run_band_draw}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(runners), help=", ".join(runners))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    seeds = np.reshape(spawn_seeds(0, arguments.draws), (-1, 1)).tolist()
    for run_draw in map(runners.__getitem__, arguments.parts):
        rates = pd.DataFrame(Workers(arguments.jobs).map_tasks(run_draw, seeds, "Draws")).mean()
        print_table(run_draw.__doc__, rates.rename("rate").rename_axis("study"))


if __name__ == "__main__":
    main()
