"""The propensity index, the search among many sets, and the model frame that reproduces both."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks import outcome_model
from srcausal import datasets, sr_ate, sr_effects
from tests.helpers import assert_same_results, fit_as_written, has_note

pytestmark = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")

SHIFTED_SET = "x0 + x1 + x2 + x3 + x4 + x5"


def draw_index_design(row_count=4000, seed=0):
    """The outcome has a kink along the sum of ten covariates, which also drives the treatment."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((row_count, 10))
    direction = x.sum(axis=1) / np.sqrt(10)
    a = 1 * (rng.random(row_count) < expit(1.5 * direction - 1))
    y = a + np.abs(direction) + rng.standard_normal(row_count)
    return outcome_model.build_frame(x, a, y)


@pytest.mark.parametrize("options", [{}, {"estimand": "att"}, {"method": "additive"}])
def test_the_index_removes_a_bias_along_the_treatments_direction(options):
    data = draw_index_design()
    written, fit = (
        fit_as_written("y ~ a | .", data, **options),
        sr_ate("y ~ a | .", data, **options),
    )
    assert abs(fit.estimate - 1) < 3 * fit.se
    assert abs(fit.estimate - 1) < abs(written.estimate - 1)
    assert has_note(fit, "the propensity index")


def test_the_index_is_the_log_odds_given_the_terms_that_predict_the_treatment():
    data = draw_index_design()
    fit = sr_ate("y ~ a | .", data.assign(noise=np.random.default_rng(1).random(len(data))))
    frame = fit.model_frame()
    results = smf.logit(f"a ~ {' + '.join(frame.columns[2:12])}", frame).fit(disp=0)
    np.testing.assert_allclose(frame.propensity_index_1, results.fittedvalues, atol=0.02)


def test_a_continuous_treatment_and_each_level_have_an_index():
    data = draw_index_design()
    direction = data.iloc[:, :10].sum(axis=1) / np.sqrt(10)
    noise = np.random.default_rng(1).standard_normal(len(data))
    data = data.assign(y=data.y - data.a, a=direction + noise)
    fit = sr_ate("y ~ a | .", data, method="additive")
    assert "propensity_index_1" in fit.linearity().terms.item()
    levels = sr_effects("y ~ a | .", data.assign(a=pd.qcut(data.a, 3, labels=False)))
    assert "propensity_index_1_1" in levels["2"].model_frame()


def test_swapping_the_arms_and_changing_units_leave_the_index_terms_alone():
    data = draw_index_design()
    changed = data.assign(a=1 - data.a, y=-data.y, x0=1e3 - 5 * data.x0).sample(
        frac=1, random_state=0
    )
    assert_same_results(sr_ate("y ~ a | .", changed), sr_ate("y ~ a | .", data), rtol=1e-5)


def test_the_index_has_a_row_in_the_decomposition_and_no_part_in_a_benchmark():
    data = draw_index_design()
    data["noise"] = np.random.default_rng(1).standard_normal(len(data))
    fit = sr_ate("y ~ a | . | x0", data, align="none")
    parts = fit.explain("S1", "S2").contribution
    assert "propensity index" in parts
    assert parts.sum() == pytest.approx(fit.sets.estimate["S1"] - fit.sets.estimate["S2"])
    assert fit.sensitivity(like="noise").r2_outcome.max() < 0.01


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("seed", [0, 1, 3, 6])
def test_the_expanded_formulas_give_the_same_estimates_on_the_model_frame(seed, estimand):
    data, _ = outcome_model.draw_shifted(seed)
    fit = sr_ate(f"y ~ a | {SHIFTED_SET} | x0 + x1 + x2", data, estimand=estimand, align="none")
    table = fit.linearity()
    pasted = fit_as_written(list(table.formula), fit.model_frame(), estimand=estimand, align="none")
    assert pasted.nobs == fit.nobs
    np.testing.assert_allclose(pasted.sets.estimate, table.expanded, rtol=1e-6)


def test_the_model_frame_has_the_used_rows_and_their_weights():
    data = datasets.load_recid().set_axis(np.arange(1445) * 3)
    rng = np.random.default_rng(0)
    data["weight"] = rng.uniform(1, 2, len(data))
    data["priors"] = data.priors.mask(rng.random(len(data)) < 0.1 + 0.4 * (data.age > 330))
    formula = "risk(durat, 1 - cens, 72) ~ workprg | age + priors"
    fit = sr_ate(formula, data, weights="weight", form="written")
    frame = fit.model_frame()
    variables = ["durat", "cens", "workprg", "weight", "age", "priors"]
    pd.testing.assert_frame_equal(frame[variables], data[variables].dropna(), check_dtype=False)
    pasted = fit_as_written("pseudo_observation ~ workprg | age + priors", frame, weights="weight_")
    assert pasted.estimate == pytest.approx(fit.estimate)


def test_the_model_frame_keeps_a_lag_and_each_outcome_of_several():
    data = datasets.load_castle()
    terms = "post | fe(sid) + fe(year) + lag(poverty, sid, year)"
    effects = sr_effects(f"homicide + log(homicide) ~ {terms}", data, method="additive")
    data["homicide"] = 0.0  # a result must not refer to the caller's frame
    for outcome, fit in effects.items():
        pasted = sr_ate(f"{outcome} ~ {terms}", fit.model_frame(), method="additive")
        assert (pasted.nobs, pasted.estimate) == pytest.approx((fit.nobs, fit.estimate))


@pytest.mark.parametrize("set_count", [20, 40])
def test_every_variable_is_searched_and_a_further_set_never_narrows_the_hull(set_count):
    data, truth = outcome_model.draw_one_confounder(0, 600)
    data = data.join(data.iloc[::-1, :20].reset_index(drop=True).add_prefix("reversed_"))
    names = [name for name in data if "x" in name][:set_count]
    few, many = (
        sr_ate(f"y ~ a | sw({', '.join(names[:count])})", data, align="none")
        for count in (8, set_count)
    )
    assert many.hull[0] <= few.hull[0] + 1e-9 < truth < few.hull[1] <= many.hull[1] + 1e-9
    np.testing.assert_allclose(many.sets.estimate[:8], few.sets.estimate)


def test_a_fixed_effect_is_searched_like_a_category():
    data, truth = outcome_model.draw_varying_slope(0)
    fixed_effect, category = (sr_ate(f"y ~ a | x0 + {term}(g)", data) for term in ("fe", "C"))
    assert_same_results(fixed_effect, category)
    assert category.ci[0] < truth < category.ci[1]


@pytest.mark.parametrize("function", ["fe", "C"])
def test_terms_that_determine_the_treatment_are_never_multiplied(function):
    """Their product would absorb the heterogeneous effects of difference-in-differences."""
    rng = np.random.default_rng(0)
    group, period = rng.integers(4, size=(2, 4000))
    a = 1 * (group + period > 3)
    effects = a * (1 + 3 * (group == 3) * (period == 3))
    data = pd.DataFrame({"group": group, "period": period, "a": a})
    data["y"] = group + period + effects + rng.standard_normal(len(a))
    fit = sr_ate(f"y ~ a | {function}(group) + {function}(period)", data, estimand="att")
    assert fit.ci[0] < effects[a == 1].mean() < fit.ci[1]


def test_default_knots_of_a_treatment_with_a_mass_point_lie_inside_its_range():
    rng = np.random.default_rng(0)
    dose = rng.uniform(0, 9, 3000) * (rng.random(3000) > 0.65)
    data = pd.DataFrame({"dose": dose, "x": rng.standard_normal(3000)})
    data["y"] = np.sqrt(dose) + data.x + rng.standard_normal(3000) / 4
    options = {"method": "additive", "control": 0, "treated": [4], "form": "written"}
    knot = float(np.median(dose[(dose > 0) & (dose < dose.max())]))
    default, explicit = (
        sr_effects(f"y ~ bs(dose, {knots}) | x", data, **options)["4"]
        for knots in ("df=4", f"knots=[{knot!r}]")
    )
    assert default.estimate == pytest.approx(explicit.estimate)
    assert default.estimate == pytest.approx(2, abs=0.05)


def test_the_covariates_of_few_clusters_are_seldom_expanded():
    """Twelve clusters and eight coefficients leave four degrees of freedom between clusters."""
    frames = (outcome_model.draw_cluster_trial(12, seed)[0] for seed in range(30))
    fits = (sr_ate("y ~ a | x0 + x1 + x2", data, cluster="cluster") for data in frames)
    assert sum(has_note(fit, "expanded by") for fit in fits) <= 1
