"""Incomplete cases, censoring, few events, ranges and panels: the default is correct or raises."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks.defaults import (
    PANEL,
    RISK,
    RMST,
    draw_blocks,
    draw_censored_data,
    draw_incomplete_data,
    draw_panel,
    draw_rare_events,
)
from benchmarks.follow_up import draw_cohort
from srcausal import DataError, SpecificationWarning, SRCausalError, datasets, sr_ate, sr_effects
from srcausal._sample.attrition import CoxLikelihood, WhitenedColumns, fit_linear_predictor
from tests.helpers import LALONDE_SETS, has_note, make_fast_aipw, read_study


def is_covered(fit, truth):
    return fit.ci[0] < truth < fit.ci[1]


@pytest.mark.parametrize("column", ["z", "y"])
@pytest.mark.parametrize(
    "options", [{}, {"method": "additive", "form": "written"}, {"method": make_fast_aipw()}]
)
def test_ipw_removes_the_bias_of_complete_cases(column, options):
    data = draw_incomplete_data(0, column, 20_000)
    full_data = draw_incomplete_data(0, column, 20_000, slope=-1e-9).fillna({"z": 0}).dropna()
    fit, complete_case_fit = (
        sr_ate("y ~ a | x + z", data, missing=m, **options) for m in ("auto", "drop")
    )
    truth = sr_ate("y ~ a | x", full_data, missing="drop", **options).estimate
    assert is_covered(fit, truth)
    assert not is_covered(complete_case_fit, truth)
    assert has_note(fit, "Inverse probability weights correct for missing values")
    assert "missing values" in fit.table().attrs["footnote"].partition("Excluded")[0]
    assert not has_note(complete_case_fit, "Inverse probability weights")


def test_the_weights_are_those_of_a_logit():
    data = draw_incomplete_data(1, "z", 20_000)
    completeness_model = smf.logit(
        "complete ~ a * x", data.assign(complete=1 * data.z.notna())
    ).fit(disp=0)
    expected = sr_ate(
        "y ~ a | x + z", data.assign(w=1 / completeness_model.predict()).dropna(), weights="w"
    )
    fit = sr_ate("y ~ a | x + z", data)
    assert (fit.estimate, fit.se) == pytest.approx((expected.estimate, expected.se), rel=3e-3)


def test_a_slightly_incomplete_covariate_still_predicts_missingness():
    data = draw_incomplete_data(0, "z", 20_000)
    data = data.assign(x=data.x.mask(data.index % 50 == 0), a=data.a.mask(data.index % 70 == 1))
    assert is_covered(sr_ate("y ~ a | x + z", data), 1)


def test_levels_and_groups_are_weighted_too():
    data = draw_incomplete_data(0, "z", 30_000).assign(
        g=lambda d: d.index % 2, k=lambda d: d.a * (1 + d.index % 3 // 2)
    )
    effects = sr_effects("y ~ k | x + g + z", data, by="g", alpha=0.01)
    assert all(
        is_covered(fit, 1) and has_note(fit, "Inverse probability weights")
        for fit in effects.values()
    )


def test_values_missing_completely_at_random_get_the_complete_case_fit():
    data = draw_incomplete_data(0, "z", slope=0)
    assert sr_ate("y ~ a | x + z", data).ci == sr_ate("y ~ a | x + z", data.dropna()).ci


def test_missingness_that_violates_positivity_raises():
    data = draw_incomplete_data(0, "z").assign(z=lambda d: d.z.mask(d.x > 1))
    with pytest.raises(DataError, match=r"z is nearly always missing .* missing='drop'"):
        sr_ate("y ~ a | x + z", data)
    assert sr_ate("y ~ a | x + z", data, missing="drop").nobs == len(data.dropna())


def test_a_shown_set_excludes_no_row_from_the_candidate_sets():
    data = draw_incomplete_data(0, "z").assign(
        site=lambda d: np.where(d.a * (d.index < 20), "new", "old")
    )
    show = {"with z": "x + z", "crude": "1", "sites": "x + site"}
    fit = sr_ate("y ~ a | x", data, show=show)
    assert fit.ci == pytest.approx(sr_ate("y ~ a | x", data).ci)
    counts = {"with z": len(data.dropna()), "crude": 4000, "sites": (data.site == "old").sum()}
    assert fit.shown.nobs.to_dict() == counts
    assert fit.shown.estimate["with z"] == pytest.approx(sr_ate("y ~ a | x + z", data).estimate)
    assert list(fit.table().loc["N"]) == [f"{n:,}" for n in [*counts.values(), 4000]]
    assert f"(N = {counts['with z']:,})" in str(fit.summary())
    assert fit.plot().axes
    assert "with z" in sr_effects("y ~ a | x", data, show=show).table().columns
    with pytest.raises(DataError, match="fewer rows"):
        fit.explain("with z", "S1")


@pytest.mark.parametrize("rounding", [6, 1])
def test_the_cox_model_matches_statsmodels(rounding):
    data = draw_censored_data(0, factor=4).query("a == 1")
    time, is_censored = data.time.round(rounding).to_numpy(), ~data.died.to_numpy()
    x = data[["x", "z"]].to_numpy(dtype=float)
    ones = np.ones(len(time))
    predictor = fit_linear_predictor(
        CoxLikelihood(time, is_censored, ones), WhitenedColumns.from_columns(x.T, ones)
    )
    slopes = np.linalg.lstsq(sm.add_constant(x), predictor, rcond=None)[0][1:]
    expected = sm.PHReg(time + 1e-9 * is_censored, x, is_censored, ties="efron").fit().params
    np.testing.assert_allclose(slopes, expected, atol=0.02)


def test_rounding_error_does_not_make_random_censoring_significant():
    data = draw_cohort(1_000_000, 0).query("a == 1")
    time, ones = data.time.to_numpy(), np.ones(len(data))
    is_censored = (time < 2) & (data.event == 0).to_numpy()
    columns = WhitenedColumns.from_columns(data[["x", "z"]].to_numpy(dtype=float).T, ones)
    derivatives = CoxLikelihood(time, is_censored, ones).compute_derivatives(0 * ones)
    assert columns.compute_score_pvalue(derivatives) > 0.05


@pytest.mark.parametrize("formula", [RISK, RMST, RISK.replace("1)", "1, competing=other)")])
def test_censoring_may_depend_on_the_covariates(formula):
    data = draw_censored_data(0, 20_000, competing=0.3 * ("other" in formula))
    fit = sr_ate(formula, data)
    assert is_covered(fit, 0)
    assert not is_covered(sr_ate(formula, data, missing="drop"), 0)
    assert has_note(fit, "weights correct for censoring")
    group = fit.subgroups("I(z > 0)").iloc[1]
    assert group.lower < 0 < group.upper


def test_the_standardized_risk_is_unbiased_with_tied_censoring_times():
    data = draw_censored_data(1, 100_000, factor=1).assign(time=lambda d: d.time.where(d.died, 9))
    random = np.random.default_rng(0)
    censoring_time = random.geometric(np.where(data.a * data.x, 0.4, 0.05)) / 4
    hazards = np.where(data.x, 0.9, 0.15)
    time = random.exponential(1 / hazards)
    data = data.assign(time=np.minimum(time, censoring_time), died=time <= censoring_time)
    expected = np.mean(1 - np.exp(-hazards))
    assert sr_ate(RISK, data).sets.mean_treated.item() == pytest.approx(expected, abs=0.008)


def test_censoring_that_violates_positivity_raises():
    data = draw_censored_data(0, 5000, factor=60)
    with pytest.raises(DataError, match="Choose an earlier horizon"):
        sr_ate(RISK, data)
    assert is_covered(sr_ate(RISK.replace("1)", "0.2)"), data), 0)
    assert sr_ate(RISK, data, missing="drop").nobs == 5000


@pytest.mark.parametrize(
    "options", [{}, {"method": "additive"}, {"method": "logit"}, {"cov_type": "bootstrap"}]
)
@pytest.mark.parametrize("coding", ["y", "I(1 - y)", "I(1 + y)"])
def test_a_small_arm_without_events_gets_a_variance_floor(options, coding):
    coding = "y" if options.get("method") == "logit" and "+" in coding else coding
    data = pd.DataFrame({"a": [1] * 20 + [0] * 2000, "y": [0] * 20 + [1] * 60 + [0] * 1940})
    fit = sr_ate(f"{coding} ~ a | 1", data, **options)
    p = 2 / 24
    assert fit.se == pytest.approx(np.sqrt(p * (1 - p) / 19 + 0.03 * 0.97 / 1999), rel=0.01)
    assert fit.pvalue > 0.5


def test_intervals_cover_with_few_events():
    fits = [sr_ate("y ~ a | x", draw_rare_events(seed)) for seed in range(60)]
    assert np.mean([is_covered(fit, 0) for fit in fits]) >= 0.95


def test_a_rate_without_events_is_not_significant():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(2020) < 20, "time": random.uniform(0.5, 1.5, 2020)})
    data["events"] = random.poisson(0.03 * data.time) * ~data.a
    assert sr_ate("rate(events, time) ~ a | 1", data).pvalue > 0.5


def make_truncated_age_data():
    random = np.random.default_rng(0)
    age = random.uniform(20, 80, 2000)
    a = (age >= 45) & (random.random(2000) < 0.5)
    return pd.DataFrame({"age": age, "a": a, "y": a * (age > 40) + random.standard_normal(2000)})


@pytest.mark.parametrize("method", ["linear", make_fast_aipw()])
def test_a_range_without_common_support_raises_with_working_hints(method):
    data = make_truncated_age_data()
    with pytest.raises(DataError, match=r"age only from 45\..*estimand='att'") as caught:
        sr_ate("y ~ a | age", data, method=method)
    query = str(caught.value).partition("with data")[2].partition(";")[0]
    assert is_covered(sr_ate("y ~ a | age", eval(f"data{query}"), method=method), 1)
    assert is_covered(sr_ate("y ~ a | age", data, method=method, estimand="att"), 1)


@pytest.mark.filterwarnings("ignore:The arms overlap poorly")
def test_form_written_allows_extrapolation():
    data = make_truncated_age_data().assign(a=lambda d: d.age > 50)
    with pytest.raises(DataError, match="You can extrapolate linearly"):
        sr_ate("y ~ a | age", data)
    assert sr_ate("y ~ a | age", data, form="written").nobs == 2000


def test_the_lalonde_ate_violates_positivity():
    with pytest.raises(DataError, match="estimand='att'"):
        sr_ate(LALONDE_SETS, datasets.load_lalonde())


def test_a_ratio_keeps_the_original_population():
    formula = "risk(futime, death, 3652) ~ I(`flc.grp` == 10) | age + sex + sw0(creatinine)"
    fit = sr_ate(formula, read_study("flchain"), scale="ratio")
    assert fit.agreement.pvalue < 0.05
    assert (fit.population, fit.ci) == ("original", fit.hull)


@pytest.mark.parametrize(
    ("terms", "shape"),
    [
        ("x + fe(id) + fe(year)", (50, 20)),
        ("x + fe(year) + fe(id)", (35, 60)),
        ("x + fe(id) + year", (50, 20)),
        ("C(year) + C(id)", (50, 20)),
        ("lag(x, id, year) + C(year)", (50, 20)),
    ],
)
def test_a_panel_is_clustered_by_its_unit(terms, shape):
    data, formula = draw_panel(0, *shape).sample(frac=1, random_state=0), f"y ~ a | {terms}"
    fit = sr_ate(formula, data, method="additive")
    assert fit.ci == sr_ate(formula, data, method="additive", cluster="id").ci
    assert "Clustered by:" in str(fit.summary())
    assert "Clustered" not in str(
        sr_ate(formula, data, method="additive", cov_type="HC1").summary()
    )
    assert next(iter(sr_effects(formula, data, method="additive").values())).ci == fit.ci


def test_a_grouped_cross_section_is_not_detected_as_a_panel(survey):
    fit = sr_ate("y ~ a | age + educ + fe(village) + fe(region)", survey, method="additive")
    assert not has_note(fit, "panel")


def test_staggered_adoption_warns_and_suggests_the_att():
    data = draw_panel(0)
    start = 2003 + 3 * (data.id % 5)
    data["a"] = 1 * (data.year >= start)
    data["y"] += (effect := 0.3 * data.a * (1 + data.year - start))
    with pytest.warns(
        SpecificationWarning, match="negative weights.* method='linear', estimand='att'"
    ):
        sr_ate(PANEL, data, method="additive")
    with pytest.raises(DataError, match=r"data\.query") as caught:
        sr_ate(PANEL, data, estimand="att")
    supported_data = eval(
        "data" + str(caught.value).partition("with data")[2].partition(").")[0] + ")"
    )
    assert supported_data.year.max() == 2014
    assert is_covered(
        sr_ate(PANEL, supported_data, estimand="att"),
        effect[supported_data.index][supported_data.a == 1].mean(),
    )


def test_the_att_of_a_panel_is_the_imputation_estimator():
    data = datasets.load_castle().assign(y=lambda d: np.log(d.homicide), a=lambda d: d.post > 0)
    untreated = smf.ols("y ~ C(sid) + C(year)", data[~data.a]).fit()
    expected = (data.y - untreated.predict(data))[data.a].mean()
    fit = sr_ate("y ~ a | fe(sid) + fe(year)", data, estimand="att")
    assert fit.estimate == pytest.approx(expected)


def test_an_odds_ratio_biased_by_incidental_parameters_raises():
    random = np.random.default_rng(0)
    i, a = np.arange(2400) // 12, random.integers(2, size=2400)
    y = random.random(2400) < expit(np.log(9) * (a - 0.5) + random.normal(0, 0.5, 200)[i])
    data = pd.DataFrame({"i": i, "a": a, "y": y})
    with pytest.raises(DataError, match=r"fe\(i\) has only 12.0 rows per level"):
        sr_ate("y ~ a | fe(i)", data, method="additive", scale="odds_ratio")
    assert sr_ate("y ~ a | fe(i)", data, method="additive", scale="ratio").estimate > 1


def test_a_row_of_leverage_one_takes_the_pooled_variance():
    data = draw_blocks(0, 5, 400, max_treated=2)
    counts = data.groupby("block").a.sum()
    expected = np.sqrt((1 / counts + 1 / (5 - counts)).sum()) / 400
    assert sr_ate("y ~ a | C(block)", data).se == pytest.approx(expected, rel=0.2)
    assert sr_ate("y ~ a | C(block)", data, cov_type="HC0").se < 0.9 * expected


def test_the_variance_is_corrected_when_a_set_adjusts_for_the_strata():
    data, options = (
        draw_blocks(0, 4, 2000, max_treated=2),
        {"method": "additive", "strata": "block"},
    )
    assert sr_ate("y ~ a | fe(block)", data, **options).se == pytest.approx(2000**-0.5, rel=0.03)


def test_a_continuous_treatment_with_three_values_is_tested_for_linearity():
    dose = np.arange(600) % 3
    y = 2 * (dose == 1) + np.random.default_rng(0).standard_normal(600)
    with pytest.warns(SpecificationWarning, match="far from linear"):
        sr_ate("y ~ dose | 1", pd.DataFrame({"y": y, "dose": dose}), method="additive")


def test_sr_effects_says_why_it_does_not_align(example):
    with pytest.raises(SRCausalError, match="never reweights"):
        sr_effects("y ~ a | x1", example, align="none")
