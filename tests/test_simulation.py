"""`simulate`, and through it the coverage of the linear method."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from benchmarks import designs
from srcausal import (
    AlignmentWarning,
    DataWarning,
    FormulaError,
    InfeasibleError,
    SRCausalError,
    datasets,
    simulate,
)
from tests import reference
from tests.helpers import TWO_SETS, fit_as_written


@pytest.mark.parametrize(
    ("generator", "formula", "aligned_ate", "options"),
    [
        (designs.draw_two_shared, designs.TWO_SHARED, 0, {"protect": "x3", "n": 2000}),
        (designs.draw_clustered, TWO_SETS, 0, {"cluster": "g", "n": 3000}),
        (designs.draw_outcome_sampled, designs.TWO_SHARED, 0.25, {"weights": "w", "n": 2000}),
    ],
)
def test_coverage_with_protection_clusters_and_weights(generator, formula, aligned_ate, options):
    ate = 0.5 if "cluster" in options else 1
    options = {
        "ate": ate,
        "reweighted_ate": aligned_ate,
        "align": "exact",
        "n_draws": 500,
        **options,
    }
    table = simulate(generator, formula, **options).loc[["S2", "robust ATE"]]
    assert table.coverage.between(0.93, 0.97).all()
    assert (table.bias.abs() < 3 * table.bias_se).all()
    # Intervals of this width, against this spread of the estimates, would cover at this rate. It
    # is as precise a measure of coverage as counting the intervals of twice as many draws.
    sd = table.bias_se * np.sqrt(table.draws)
    assert (table.width / 2 / sd).map(lambda z: 2 * norm.cdf(z) - 1).between(0.93, 0.97).all()


def test_coverage_of_the_default_call_under_partial_alignment():
    """Fifteen irrelevant shared covariates make the weights overfit, unless that is corrected."""
    irrelevant, valid_z = [f"c{j}" for j in range(15)], []

    def generate_data(n, seed):
        noise = np.random.default_rng([seed, 1]).standard_normal((15, n))
        return designs.draw_mediator(n, seed).assign(**dict(zip(irrelevant, noise, strict=True)))

    def compute_true_effect(fit, data):
        # Weights exp(γ'x) move the mean of a standard normal x to γ, and the effect is 1.7 + x1.
        x = reference.build_design(data, ["x1", *irrelevant])
        effect = 1.7 + np.linalg.lstsq(x, np.log(fit.weights), rcond=None)[0][1]
        valid = fit.sets.loc["S1"]
        valid_z.append((valid.reweighted - effect) / valid.reweighted_se)
        return effect

    table = simulate(
        generate_data,
        designs.format_noise_formula(15),
        ate=1.7,
        reweighted_ate=compute_true_effect,
        n_draws=150,
    )
    assert table.attrs["alignment"]["partial"] >= 140
    assert table.coverage["robust ATE"] >= 0.93
    assert table.width["robust ATE"] < 0.9 * table.width["convex hull"]
    # The hull is conservative, so the valid set's interval is the more powerful test.
    assert np.mean(valid_z) == pytest.approx(0, abs=3 / np.sqrt(150))
    assert np.std(valid_z) == pytest.approx(1, abs=0.2)


def test_table_matches_a_loop_over_sr_ate():
    frames = []

    def generate_data(n, seed):
        frames.append(designs.draw_example1(n, seed))
        return frames[-1]

    def compute_true_effect(fit, data):
        return np.average(data.effect, weights=fit.weights)

    table = simulate(
        generate_data, TWO_SETS, ate=1, reweighted_ate=compute_true_effect, n=150, n_draws=30
    )
    fits = [fit_as_written(TWO_SETS, data) for data in frames]
    true_effects = np.array(
        [
            1 if f.alignment == "none" else compute_true_effect(f, d)
            for f, d in zip(fits, frames, strict=True)
        ]
    )
    lower, upper = np.array([fit.ci for fit in fits]).T
    metrics = {
        "coverage": (lower <= true_effects) & (true_effects <= upper),
        "width": upper - lower,
        "bias": [fit.estimate for fit in fits] - true_effects,
    }
    for name, values in metrics.items():
        expected = [values.mean(), values.std(ddof=1) / np.sqrt(30)]
        assert list(table.loc["robust ATE", [name, f"{name}_se"]]) == pytest.approx(expected)
    assert table.bias["S1"] == pytest.approx(np.mean([f.sets.estimate["S1"] for f in fits]) - 1)
    assert (
        table.attrs["alignment"] == pd.Series([f.alignment for f in fits]).value_counts().to_dict()
    )


def test_failed_draws_are_counted_with_a_warning():
    options = {"ate": 1, "reweighted_ate": 2, "align": "exact", "n_draws": 40}
    with pytest.warns(DataWarning, match="of 40 draws failed"):
        table = simulate(datasets.two_confounders, TWO_SETS, n=40, **options)
    assert 0 < table.draws.max() < 40
    assert table.attrs["warned"] > 0
    with pytest.raises(InfeasibleError):
        simulate(datasets.two_confounders, "y ~ a | x1 | x2", **options)


def test_reweighted_draw_requires_its_own_true_effect():
    with pytest.raises(SRCausalError, match="reweighted_ate must give the true effect"):
        simulate(datasets.two_confounders, TWO_SETS, ate=1, n_draws=2)
    with pytest.warns(AlignmentWarning, match="partial in 2 draws"):
        simulate(datasets.m_bias, TWO_SETS, ate=1, reweighted_ate=0, n_draws=2, align="partial")
    with pytest.raises(FormulaError):
        simulate(datasets.two_confounders, "y ~ a | x3", ate=1, n_draws=2)


def test_set_named_like_the_hull_is_not_pooled_with_it():
    def run_simulation(name):
        sets = {name: "y ~ a | x1", "long": "y ~ a | x1 + x2"}
        return simulate(datasets.m_bias, sets, ate=1, n_draws=4, align="none")

    named = run_simulation("convex hull")
    assert list(named.index) == ["convex hull (set)", "long", "convex hull", "robust ATE"]
    assert (named.to_numpy() == run_simulation("short").to_numpy()).all()


def test_one_set_gives_one_row():
    table = simulate(datasets.m_bias, "y ~ a | x1", ate=1, n_draws=3)
    assert (table.index.name, list(table.index), list(table.draws)) == ("term", ["S1"], [3])
