"""Coverage on simulated data: python -m benchmarks.coverage [PART ...]"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.report import average_over_draws, print_table
from srcausal import datasets, simulate, sr_ate
from srcausal._warnings import collect_warnings


def summarize_simulation(table):
    """Return the coverage, width and bias of the specification-robust interval in ``table``."""
    robust = table.iloc[-1]
    return {
        "coverage": robust.coverage,
        "MC standard error": robust.coverage_se,
        "width": robust.width,
        "hull width": table.width["convex hull"],
        "bias": robust.bias,
        "exact / partial / none": " / ".join(map(str, table.attrs["alignment"].values())),
    }


def run_exact(run_simulation):
    """Exact alignment, against the ATE of the ideal aligned population."""
    two_sets = {"formulas": designs.TWO_SETS, "ate": 1}
    two_shared = {"formulas": designs.TWO_SHARED, "ate": 1, "n": 2000}
    unprotected = two_shared | {"reweighted_ate": designs.TWO_SHARED_ALIGNED}
    clusters = {"formulas": designs.TWO_SETS, "ate": 0.5, "reweighted_ate": 0, "n": 3000}
    studies = {
        "Example 1": (datasets.two_confounders, two_sets | {"reweighted_ate": 2.0973}),
        "Example 2": (datasets.m_bias, two_sets | {"reweighted_ate": -0.1816}),
        "two shared covariates": (designs.draw_two_shared, unprotected),
        "the same, one protected": (
            designs.draw_two_shared,
            two_shared | {"reweighted_ate": designs.TWO_SHARED_PROTECTED, "protect": "x3"},
        ),
        "100 clusters, cluster=": (designs.draw_clustered, clusters | {"cluster": "g"}),
        "the same, clusters ignored": (designs.draw_clustered, clusters),
        "sampled on the outcome, weights=": (
            designs.draw_outcome_sampled,
            unprotected | {"weights": "w"},
        ),
        "the same, weights ignored": (designs.draw_outcome_sampled, unprotected),
    }
    return {
        name: summarize_simulation(run_simulation(generator, align="exact", **options))
        for name, (generator, options) in studies.items()
    }


def run_study(run_simulation, design, truth, **options):
    """Simulate ``design``, and summarise its coverage of the reweighted effect ``truth``."""
    options |= {
        "ate": design.original_ate,
        "reweighted_ate": truth,
        "form": "auto",
        **dict(design.options),
    }
    return summarize_simulation(
        run_simulation(design.generator, design.formula, n=design.n, **options)
    )


def run_default_call(run_simulation):
    """The default call, against its estimand, and against the fitted population's ATE."""
    return {
        name: run_study(run_simulation, design, design.target_ate)
        | {
            "coverage of the fitted ATE": run_study(run_simulation, design, design.fitted_ate)[
                "coverage"
            ]
        }
        for name, design in designs.STANDARD_DESIGNS.items()
    }


def run_examples(run_simulation):
    """The paper's examples by default, against the fitted population's ATE."""

    def run_draw(design, seed):
        data = design.generator(design.n, seed)
        with collect_warnings():
            fit = sr_ate(design.formula, data)
        return {
            "covers": fit.ci[0] <= design.fitted_ate(fit, data) <= fit.ci[1],
            "narrower than the hull": np.ptp(fit.ci) < np.ptp(fit.hull),
            "expanded": any("expanded by" in note for note in fit.notes),
        }

    studies = {name: [design] for name, design in list(designs.STANDARD_DESIGNS.items())[:2]}
    return average_over_draws(run_draw, studies, run_simulation.keywords["n_draws"], 1).to_dict(
        "index"
    )


def run_stress_designs(run_simulation):
    """The default call with noise covariates, a coarsened variable, the ATT and ratios."""
    return {
        name: run_study(run_simulation, design, design.target_ate)
        for name, design in designs.STRESS_DESIGNS.items()
    }


def run_partial_alignment(run_simulation):
    """Partial alignment with each survey option, against the fitted population's ATE."""
    two_shared = {"formula": designs.TWO_SHARED, "ate": 1, "shared": ["x1", "x3"], "n": 2000}
    studies = {
        "one of two protected": (
            designs.Design(designs.draw_two_shared, **two_shared),
            {"protect": "x3"},
        ),
        "100 clusters": (
            designs.Design(designs.draw_clustered, designs.TWO_SETS, 0.5, n=3000),
            {"cluster": "g"},
        ),
        "sampled on the outcome": (
            designs.Design(designs.draw_outcome_sampled, **two_shared),
            {"weights": "w"},
        ),
    }
    return {
        name: run_study(run_simulation, design, design.fitted_ate, align="partial", **options)
        for name, (design, options) in studies.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    runners = {
        "exact": run_exact,
        "examples": run_examples,
        "default_call": run_default_call,
        "stress": run_stress_designs,
        "partial_alignment": run_partial_alignment,
    }
    parser.add_argument("parts", nargs="*", default=list(runners), help=", ".join(runners))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    run_simulation = partial(simulate, n_draws=arguments.draws, n_jobs=arguments.jobs)
    for run_part in map(runners.__getitem__, arguments.parts):
        table = pd.DataFrame.from_dict(run_part(run_simulation), "index").rename_axis("design")
        print_table(run_part.__doc__, table)


if __name__ == "__main__":
    main()
