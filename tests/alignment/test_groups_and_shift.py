import itertools

import numpy as np
import pytest

from benchmarks import designs
from srcausal import sr_ate
from tests.helpers import TWO_SETS, fit_as_written


def test_compatible_groups_are_the_maximal_groups_that_sr_ate_accepts():
    data = designs.draw_two_shared(1500, 0)
    random = np.random.default_rng(1)
    data["step"] = 1.5 * data.a + random.standard_normal(1500)
    data["y"] += data.step
    data["idle"] = random.standard_normal(1500)
    sets = {
        "short": "y ~ a | x1",
        "both": "y ~ a | x1 + x3",
        "long": "y ~ a | x1 + x3 + x2",
        "idle": "y ~ a | x1 + x3 + x2 + idle",
        "step": "y ~ a | x1 + x3 + x2 + step",
    }
    accepted = {}
    for size in range(1, 6):
        for names in itertools.combinations(sets, size):
            fit = sr_ate({name: sets[name] for name in names}, data)
            if fit.agreement.pvalue > 0.05 or fit.alignment == "exact":
                accepted[names] = (*fit.ci, fit.ess, fit.population)
    maximal = {
        names: row
        for names, row in accepted.items()
        if not any(set(names) < set(other) for other in accepted)
    }
    table = sr_ate(sets, data).compatible()
    assert set(table.sets) == set(maximal)
    assert set(table.population) == {"original", "reweighted"}
    assert set(table.search) == {"exhaustive"}
    for row in table.itertuples():
        assert (row.lower, row.upper, row.ess, row.population) == pytest.approx(maximal[row.sets])


def test_many_sets_are_grouped_greedily():
    data = designs.draw_large_bias(2000, 0)
    noise = np.random.default_rng(1).standard_normal((3, 2000))
    data = data.assign(b=noise[0], c=noise[1], d=noise[2])
    fit = sr_ate("y ~ a | x1 + mvsw(x2, b, c, d)", data)
    table = fit.compatible()
    assert set(table.search) == {"greedy"}
    assert sorted(name for group in table.sets for name in group) == sorted(fit.sets.index)
    adjusted = fit.sets.terms.str.contains("x2")
    assert all(adjusted[list(group)].nunique() == 1 for group in table.sets)
    assert len(table) == 2


@pytest.mark.parametrize("options", [{}, {"protect": "x3"}, {"align": "partial"}])
def test_shift_bounds_hold_for_gaussian_covariates(options):
    table = sr_ate(designs.TWO_SHARED, designs.draw_two_shared(400_000, 0), **options).shift()
    np.testing.assert_allclose(table["shift"], table.local_bound, rtol=0.01)
    assert (table["shift"].abs() <= table.global_bound).all()
    assert table["shift"].abs().max() > 0.75 * table.global_bound.max()


def test_shift_bounds_match_the_formulas_of_the_paper(example):
    fit = fit_as_written(TWO_SETS, example)
    slopes = [fit.ols("S1").params["a:x1"], fit.ols("S2").params["a:x1"]]
    slopes[1] += fit.ols("S2").params["a:x2"] * np.polyfit(example.x1, example.x2, 1)[0]
    difference = fit.sets.estimate["S1"] - fit.sets.estimate["S2"]
    table = fit.shift()
    np.testing.assert_allclose(
        table.local_bound, -difference * np.array(slopes) / (slopes[0] - slopes[1])
    )
    max_sd = np.abs(slopes).max() * example.x1.std(ddof=0)
    np.testing.assert_allclose(table.global_bound, max_sd * np.sqrt(2 * fit.kl))


def test_the_shift_is_zero_without_alignment(example):
    table = sr_ate(TWO_SETS, example, align="none").shift()
    assert (table[["shift", "global_bound", "local_bound"]] == 0).all(axis=None)
