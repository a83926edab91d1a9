"""The ATT and ATC, ratio scales, and logit and Poisson models, against independent references."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from srcausal import (
    DataError,
    SmallSampleWarning,
    datasets,
    sr_ate,
)
from srcausal._alignment.bootstrap import run_bootstrap
from srcausal._inference.resampling import draw_bootstrap_weights
from srcausal._numerics.parallel import Workers, spawn_seeds
from tests import reference
from tests.helpers import (
    DEATH_SETS,
    NESTED,
    SHARED,
    SURVEY_SETS,
    THREE_SETS,
    assert_same_results,
    fit_as_written,
    get_sampling_design,
    has_note,
    make_fast_aipw,
    make_outcome_for_method,
    make_survey,
)

SMALL_SAMPLE = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
SURVEY = {"weights": "w", "cluster": "g"}


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("method", ["logit", "poisson"])
def test_means_match_statsmodels_predictions(method, estimand):
    data = datasets.load_nhefs().assign(w=lambda d: 1 + d.seqn % 3, a=lambda d: d.qsmk)
    terms = "sex + age + I(age**2) + C(exercise) + wt71"
    family = sm.families.Binomial() if method == "logit" else sm.families.Poisson()
    fit = sr_ate(f"death ~ a | {terms}", data, method=method, estimand=estimand, weights="w")
    for arm, column in enumerate(["mean_control", "mean_treated"]):
        rows = data[data.a == arm]
        model = smf.glm(f"death ~ {terms}", rows, family=family, var_weights=rows.w).fit(tol=1e-13)
        mean = np.average(
            model.predict(data), weights=data.w * reference.get_target_indicator(data, estimand)
        )
        assert fit.sets[column].item() == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_glm_leverage_matches_statsmodels(cov_type):
    data = datasets.load_nhefs()
    controls, treated = data[data.qsmk == 0], data[data.qsmk == 1]
    model = smf.glm("death ~ age + wt71", controls, family=sm.families.Binomial()).fit(tol=1e-13)
    predicted = model.predict(treated)
    gradient = (predicted * (1 - predicted)) @ reference.build_design(treated, ["age", "wt71"])
    inflation = (1 - model.get_influence().hat_matrix_diag) ** (-0.5 if cov_type == "HC2" else -1)
    fitting = (
        model.model.exog @ model.cov_params() @ gradient * (model.resid_response * inflation).values
    )
    averaging = treated.death - predicted - (treated.death - predicted).mean()
    fit = sr_ate(
        "death ~ qsmk | age + wt71", data, method="logit", estimand="att", cov_type=cov_type
    )
    assert fit.se == pytest.approx(np.linalg.norm([*fitting, *averaging]) / len(treated), rel=1e-6)


@SMALL_SAMPLE
@pytest.mark.parametrize(
    ("method", "estimand", "scale", "options"),
    [
        ("linear", "att", "difference", {}),
        ("linear", "atc", "ratio", SURVEY),
        ("linear", "ate", "odds_ratio", SURVEY),
        ("logit", "ate", "ratio", {}),
        ("logit", "att", "odds_ratio", SURVEY),
        ("poisson", "atc", "difference", SURVEY),
        ("poisson", "ate", "ratio", SURVEY),
    ],
)
def test_each_sandwich_is_the_numerical_derivative(three_sets, method, estimand, scale, options):
    data = make_outcome_for_method(three_sets, method)
    b, clusters = get_sampling_design(data, options)

    def compute_estimate(b):
        mu = reference.predict_outcomes(data, NESTED, b, method, estimand)
        return reference.compute_contrast(
            mu, b * reference.get_target_indicator(data, estimand), scale
        )

    settings = {"method": method, "estimand": estimand, "scale": scale, **options}
    fit = fit_as_written(THREE_SETS, data, align="none", cov_type="HC0", **settings)
    actual = fit.sets.estimate if scale == "difference" else np.log(fit.sets.estimate)
    np.testing.assert_allclose(actual, compute_estimate(b), rtol=1e-8)
    variances = np.diag(reference.compute_delta_covariance(compute_estimate, b, clusters))
    np.testing.assert_allclose(fit.sets.se**2, variances, rtol=1e-6)


@SMALL_SAMPLE
@pytest.mark.parametrize(
    ("method", "estimand", "protect", "options"),
    [
        ("linear", "att", [], {}),
        ("linear", "atc", ["x3"], SURVEY),
        ("logit", "ate", [], SURVEY),
        ("logit", "att", ["x3"], SURVEY),
        ("poisson", "ate", ["x3"], SURVEY),
    ],
)
def test_exact_alignment_sandwich_is_the_numerical_derivative(
    three_sets, method, estimand, protect, options
):
    data = make_outcome_for_method(three_sets, method)
    b, clusters = get_sampling_design(data, options)

    def compute_estimate(b):
        return reference.estimate_exact_alignment(
            data, NESTED[:2], SHARED, b, protect, method, estimand
        )

    settings = {"method": method, "estimand": estimand, "protect": "x3" if protect else None}
    fit = sr_ate(
        "y ~ a | x1 + x2 + x3 + sw0(u)", data, align="exact", cov_type="HC0", **settings, **options
    )
    assert fit.estimate == pytest.approx(compute_estimate(b), rel=1e-8)
    variance = reference.compute_delta_covariance(compute_estimate, b, clusters).item()
    assert fit.se**2 == pytest.approx(variance, rel=1e-5)
    target_weights = b * reference.get_target_indicator(data, estimand)
    assert np.average(fit.weights, weights=target_weights) == pytest.approx(1)
    assert fit.ess == pytest.approx(
        (target_weights @ target_weights) / np.sum((target_weights * fit.weights) ** 2)
    )
    assert fit.balance().original["x1"] == pytest.approx(
        np.average(data.x1, weights=target_weights)
    )
    assert not protect or abs(fit.balance().smd["x3"]) < 1e-9


@SMALL_SAMPLE
@pytest.mark.parametrize(
    ("method", "estimand", "scale", "align"),
    [
        ("linear", "att", "difference", "exact"),
        ("logit", "atc", "difference", "exact"),
        ("logit", "ate", "odds_ratio", "partial"),
        ("poisson", "att", "ratio", "partial"),
    ],
)
def test_each_bootstrap_draw_equals_a_weighted_refit(three_sets, method, estimand, scale, align):
    data, model = (
        make_outcome_for_method(three_sets, method),
        {"method": method, "estimand": estimand},
    )
    fit = sr_ate("y ~ a | x1 + x2 + x3 + sw0(u)", data, align=align, scale=scale, **model, **SURVEY)
    internal_fit, h = fit._fit, reference.get_target_indicator(data, estimand)
    draws = run_bootstrap(internal_fit.analysis, internal_fit.population, 6, 0, Workers())
    draw_weights = internal_fit.design.to_caller_order(
        draw_bootstrap_weights(internal_fit.sample.sampling, 6, spawn_seeds(0, 1)[0])
    )
    for b, original, reweighted, exact in zip(draw_weights, *draws, strict=True):
        mu = reference.predict_outcomes(data, NESTED[:2], b, **model)
        np.testing.assert_allclose(
            original, reference.compute_contrast(mu, b * h, scale), rtol=1e-6
        )
        expected = reference.compute_contrast(mu, b * h * fit.weights.to_numpy(), scale)
        np.testing.assert_allclose(reweighted, expected, rtol=1e-6)
        if align == "exact" and np.isfinite(exact[0]):
            assert exact[0] == pytest.approx(
                reference.estimate_exact_alignment(data, NESTED[:2], SHARED, b, **model)
            )
    assert np.isfinite(draws.exact).sum() >= 4 * (align == "exact")


@SMALL_SAMPLE
@given(
    st.sampled_from(["linear", "logit", "poisson"]),
    st.sampled_from(["difference", "ratio", "odds_ratio"]),
    st.integers(0, 50),
)
def test_swapping_the_arms_turns_the_att_into_the_atc(method, scale, seed):
    data = make_survey(400, seed).assign(y=lambda d: 1 * (d.y > d.y.median()))
    options = {"method": method, "scale": scale, "align": "partial"}
    att = sr_ate("y ~ a | age + sw0(I(income > 3000))", data, estimand="att", **options)
    atc = sr_ate("y ~ a | age + sw0(I(income > 3000))", data, estimand="atc", treated=0, **options)
    mirrored = -np.array(atc.ci) if scale == "difference" else 1 / np.array(atc.ci)
    np.testing.assert_allclose(att.ci, mirrored[::-1], rtol=1e-6)
    np.testing.assert_allclose(att.weights, atc.weights, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "n_boot": 50}])
@pytest.mark.parametrize("method", ["linear", "poisson"])
def test_att_needs_no_overlap_where_only_controls_are(survey, method, options):
    extra_controls = survey[survey.a == 0].head(3).assign(region=["zoo", "zoo", "moon"])
    extended, formula = pd.concat([survey, extra_controls]), "y ~ a | region"
    fit = sr_ate(formula, extended, estimand="att", method=method, **options)
    assert fit.estimate == pytest.approx(sr_ate(formula, survey, estimand="att").estimate)
    assert not has_note(fit, "failed")
    assert method != "linear" or fit.ols("S1").params["a"] == pytest.approx(fit.estimate)
    with pytest.raises(
        DataError, match=r"no treated rows at level 'moon' and 'zoo'.*estimand='att'"
    ):
        sr_ate(formula, pd.concat([survey, *[extra_controls] * 60]), estimand="atc", method=method)


def test_att_needs_no_model_of_the_treated(survey):
    small_arm = pd.concat([survey[survey.a == 0], survey[survey.a == 1].head(3)])
    controls = smf.ols("y ~ age + educ + married", small_arm[small_arm.a == 0]).fit()
    expected = (small_arm.y - controls.predict(small_arm))[small_arm.a == 1].mean()
    fit = sr_ate("y ~ a | age + educ + married", small_arm, estimand="att")
    assert fit.estimate == pytest.approx(expected)


@pytest.mark.parametrize("method", ["logit", make_fast_aipw()])
def test_ratios_are_reported_as_ratios(method):
    fit = fit_as_written(
        DEATH_SETS, datasets.load_nhefs(), method=method, scale="ratio", align="none"
    )
    sets = fit.sets
    np.testing.assert_allclose(sets.estimate, sets.mean_treated / sets.mean_control)
    np.testing.assert_allclose(
        np.log(sets.upper / sets.estimate), stats.t.ppf(0.975, sets.df) * sets.se, rtol=1e-6
    )
    assert fit.ci == fit.hull == (sets.lower.min(), sets.upper.max())
    assert fit.estimate == pytest.approx(np.sqrt(np.prod(fit.ci)))
    assert tuple(fit.conf_int().iloc[0]) == tuple(fit.tidy().iloc[-1][["lower", "upper"]]) == fit.ci
    first = fit.frontier().iloc[0]
    assert [first.lower, np.exp(first.width)] == pytest.approx([fit.ci[0], fit.ci[1] / fit.ci[0]])
    np.testing.assert_allclose(fit.shift().original, sets.estimate)
    assert (fit.compatible().lower > 0.5).all()


def test_poisson_is_invariant_to_units(survey):
    options = {"method": "poisson", "align": "partial"}
    scaled = survey.assign(y=survey.y * 1e12, income=survey.income * 1e-9 + 5)
    fit = sr_ate(SURVEY_SETS, survey, **options)
    assert_same_results(sr_ate(SURVEY_SETS, scaled, **options), fit, scale=1e12, rtol=1e-6)


@pytest.mark.parametrize("level", ["north", "west"])
@pytest.mark.parametrize("method", ["logit", "poisson"])
@pytest.mark.parametrize("cov_type", ["HC0", "bootstrap"])
def test_separation_within_a_level_gets_the_cell_means_and_a_note(survey, method, level, cov_type):
    survey["y"] = (survey.y > survey.y.median()) & ((survey.region != level) | (survey.a == 0))
    options = (
        {"cov_type": cov_type, "n_boot": 30} if cov_type == "bootstrap" else {"cov_type": "HC0"}
    )
    fit = sr_ate("y ~ a | region", survey, method=method, **options)
    assert_same_results(
        fit, sr_ate("y ~ a | region", survey, **options)
    )  # both models are saturated
    assert has_note(fit, "In the treated arm the covariates of S1 predict some outcomes perfectly")
    assert not has_note(sr_ate(DEATH_SETS, datasets.load_nhefs(), method=method), "separation")


def test_complete_separation_gives_an_estimate_and_a_warning(survey):
    survey["y"] = survey.income > 3000
    with pytest.warns(SmallSampleWarning) as caught:
        fit = fit_as_written("y ~ a | income", survey.assign(a=survey.index < 30), method="logit")
    (separation,) = (w for w in caught if "other rows are arbitrary" in str(w.message))
    assert separation.category is SmallSampleWarning
    assert abs(fit.estimate) < 0.1


def test_a_diverging_poisson_slope_becomes_common(survey):
    survey["y"] = np.where(survey.a == 1, survey.age == 50, survey.educ)
    survey = survey[(survey.a == 0) | (survey.age <= 50)]
    fit = fit_as_written("y ~ a | age", survey, method="poisson")
    expected = fit_as_written("y ~ a | age", survey, method="poisson", slopes="common")
    assert fit.estimate == pytest.approx(expected.estimate)


@pytest.mark.parametrize("method", ["logit", "poisson"])
def test_arm_without_events_warns_and_raises_for_a_ratio(survey, method):
    survey["y"] = (survey.y > survey.y.median()) & (survey.a == 0)
    with pytest.warns(SmallSampleWarning, match="treated arm has no events for the 1 term of S1"):
        fit = sr_ate("y ~ a | age", survey, method=method)
    assert fit.sets.mean_treated.item() == pytest.approx(0, abs=1e-9)
    with pytest.raises(DataError, match="gives 0 for the treated arm, as the outcome is 0 in all"):
        sr_ate("y ~ a | age", survey, method=method, scale="ratio")


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("y", {"method": "logit"}, "requires an outcome from 0 to 1, but y ranges from .* to 3"),
        ("I(y - 20)", {"method": "poisson"}, "requires an outcome of 0 or more"),
        ("y", {"scale": "odds_ratio"}, "scale='odds_ratio' requires an outcome from 0 to 1"),
        (
            "I(y - 22)",
            {"scale": "ratio"},
            "requires means above 0, but S1 gives -.* for the control",
        ),
    ],
)
def test_out_of_range_outcome_raises(survey, outcome, options, message):
    with pytest.raises(DataError, match=message):
        sr_ate(f"{outcome} ~ a | age", survey, **options)


def test_treated_and_control_select_two_of_several_levels(survey):
    survey["arm"] = np.where(survey.index % 5 == 0, "other", survey.a.map({0: "none", 1: "drug"}))
    survey.loc[::10, "income"] = np.nan  # only in rows that are excluded anyway
    formula = "y ~ arm | bs(age, df=4) + sw0(income)"
    fit = sr_ate(formula, survey, treated="drug", control="none", missing="raise")
    assert_same_results(fit, sr_ate(formula, survey[survey.arm != "other"], treated="drug"))
    assert has_note(fit, "Excluded: 120 rows with arm = other")
    for options, message in [
        ({"control": "none"}, "control= requires treated="),
        ({"treated": "drug", "control": "drug"}, "two different levels"),
        ({"treated": "drug", "control": "nil"}, "control='nil' is not a level"),
    ]:
        with pytest.raises(DataError, match=message):
            sr_ate(formula, survey, **options)


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
def test_logit_with_no_events_in_an_arm_can_be_printed_under_hc1(survey):
    data = survey.assign(y=(survey.a == 0) & survey.married)
    assert "no events" in str(sr_ate("y ~ a | age", data, method="logit", cov_type="HC1").summary())
