"""A column that an arm cannot estimate has one slope for all arms, as has any by request."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from benchmarks.outcome_model import draw_cluster_trial, draw_small_level, draw_sparse
from srcausal import DataError, SRCausalError, sr_ate, sr_effects
from tests.helpers import assert_same_results, fit_as_written, has_note, make_fast_aipw

pytestmark = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")

FAMILIES = {
    "linear": sm.families.Gaussian(),
    "logit": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}
OUTCOMES = {"linear": "y", "logit": "event", "poisson": "count"}
TERMS = "x + z + only_control + only_treated"
#: For each value of ``slopes``, the single regression that it equals.
REGRESSIONS = {
    "separate": "a * (x + z) + only_control + only_treated",
    "common": f"a + {TERMS}",
}


def make_sparse_frame(row_count=300, seed=0):
    """Each arm lacks one dummy, which has too many rows to be trimmed."""
    rng = np.random.default_rng(seed)
    x, z = rng.standard_normal((2, row_count))
    a = 1 * (rng.random(row_count) < expit(x / 2))
    is_flagged = rng.random(row_count) < 0.15
    predictor = a * (0.5 + x / 2) + x / 3 + z / 3 + is_flagged / 2
    return pd.DataFrame({"x": x, "z": z, "a": a}).assign(
        only_control=1 * is_flagged * (1 - a),
        only_treated=1 * is_flagged * a,
        y=predictor + rng.standard_normal(row_count),
        event=1 * (rng.random(row_count) < expit(predictor)),
        count=rng.poisson(np.exp(predictor / 2)),
        w=rng.uniform(0.5, 2, row_count),
        village=rng.integers(40, size=row_count),
    )


def standardize(data, method, regression, estimand, weights):
    """Return the effect from statsmodels' single regression, standardised by hand."""
    outcome = OUTCOMES[method]
    model = smf.glm(f"{outcome} ~ {regression}", data, family=FAMILIES[method], var_weights=weights)
    results = model.fit(tol=1e-12)
    means = [results.predict(data.assign(a=arm)) for arm in (0, 1)]
    target = {"ate": 1, "att": data.a, "atc": 1 - data.a}[estimand]
    return np.average(means[1] - means[0], weights=weights * target)


@pytest.mark.parametrize("slopes", REGRESSIONS)
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("method", FAMILIES)
def test_estimate_and_error_match_statsmodels_and_a_numerical_derivative(method, estimand, slopes):
    data = make_sparse_frame()
    options = {"method": method, "estimand": estimand, "slopes": slopes, "cov_type": "HC0"}
    data["village"] %= 6
    fit = fit_as_written(
        f"{OUTCOMES[method]} ~ a | {TERMS}", data, weights="w", cluster="village", **options
    )

    def estimate(factors):
        return standardize(data, method, REGRESSIONS[slopes], estimand, data.w * factors)

    assert fit.nobs == len(data)
    assert fit.estimate == pytest.approx(estimate(1), rel=1e-7)
    steps = (1e-4 * (data.village == village) for village in range(6))
    influence = [(estimate(1 + step) - estimate(1 - step)) / 2e-4 for step in steps]
    assert fit.se == pytest.approx(np.linalg.norm(influence) * np.sqrt(6 / 5), rel=1e-5)


@pytest.mark.parametrize("cov_type", ["HC1", "HC2", "HC3"])
def test_common_slopes_of_least_squares_are_the_ordinary_regression(cov_type):
    data = make_sparse_frame()
    fit = fit_as_written(f"y ~ a | {TERMS}", data, slopes="common", cov_type=cov_type)
    expected = smf.ols(f"y ~ a + {TERMS}", data).fit(cov_type=cov_type)
    assert (fit.estimate, fit.se) == pytest.approx((expected.params["a"], expected.bse["a"]))
    assert "for all arms" in fit.table().attrs["footnote"]


def test_a_mixed_fit_reports_its_common_slopes():
    data = make_sparse_frame()
    fit = fit_as_written(f"y ~ a | {TERMS}", data)
    regression = fit.ols("S1")
    assert regression.params["a"] == pytest.approx(fit.estimate)
    assert [name for name in regression.params.index if ":" in name] == ["a:x", "a:z"]
    assert regression.cov_type == "HC3"
    assert has_note(fit, "share a slope for 2 columns of S1")
    assert "common slope" in fit.table().attrs["footnote"]


@pytest.mark.parametrize("slopes", REGRESSIONS)
@pytest.mark.parametrize("method", FAMILIES)
def test_the_bootstrap_is_close_to_the_sandwich(method, slopes):
    data, formula = make_sparse_frame(400), f"{OUTCOMES[method]} ~ a | {TERMS}"
    sandwich, bootstrap = (
        fit_as_written(formula, data, method=method, slopes=slopes, **options)
        for options in ({}, {"cov_type": "bootstrap", "n_boot": 400})
    )
    assert bootstrap.se == pytest.approx(sandwich.se, rel=0.12)


@pytest.mark.parametrize("slopes", REGRESSIONS)
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_decomposition_adds_up_and_has_the_errors_of_the_difference(estimand, slopes):
    formula = "y ~ a | x + only_control + only_treated + sw0(z)"
    options = {"slopes": slopes, "estimand": estimand, "cov_type": "HC0", "align": "none"}
    fit = fit_as_written(formula, make_sparse_frame(), **options)
    (part,), (difference,) = fit.explain("S1", "S2").itertuples(), fit.differences().itertuples()
    assert part.contribution == pytest.approx(fit.sets.estimate["S1"] - fit.sets.estimate["S2"])
    assert part.se == pytest.approx(difference.se)


def test_a_benchmark_under_common_slopes_has_the_strength_of_the_additive_method():
    data = make_sparse_frame()
    common, additive = (
        fit_as_written(f"y ~ a | {TERMS}", data, **options).sensitivity(like="x")
        for options in ({"slopes": "common"}, {"method": "additive"})
    )
    columns = ["r2_outcome", "r2_treatment", "bias"]
    np.testing.assert_allclose(common[columns], additive[columns])


def test_exact_alignment_of_mixed_fits_makes_the_sets_agree(example):
    data = example.assign(flag=1 * (example.index % 16 == 0) * example.a)
    fit = fit_as_written("y ~ a | x1 + flag + sw0(x2)", data, align="exact", reweight_on="x1")
    bootstrap = fit_as_written(
        "y ~ a | x1 + flag + sw0(x2)", data, align="exact", reweight_on="x1", cov_type="bootstrap"
    )
    assert has_note(fit, "share a slope")
    np.testing.assert_allclose(fit.sets.reweighted, fit.estimate, atol=fit.se / 2)
    assert bootstrap.se == pytest.approx(fit.se, rel=0.15)


@pytest.mark.parametrize("method", ["linear", "logit"])
def test_many_rare_dummies_are_not_refused(method):
    data, truth = draw_sparse(2, method == "logit", seed=0)
    fit = sr_ate("y ~ a | .", data, method=method)
    assert fit.nobs == len(data)
    assert fit.ci[0] < truth < fit.ci[1]


def test_a_separating_dummy_has_a_common_slope():
    data = make_sparse_frame()
    data["separating"] = 1 * ((data.index % 8 == 0) & ((data.a == 0) | (data.event == 1)))
    fit = fit_as_written(f"event ~ a | {TERMS} + separating", data, method="logit")
    regression = f"{REGRESSIONS['separate']} + separating"
    assert fit.estimate == pytest.approx(
        standardize(data, "logit", regression, "ate", 1 + 0 * data.w)
    )


def test_a_flag_in_a_few_treated_rows_of_one_set_gets_an_estimate(example):
    data = example.assign(flag=7 * (example.a.cumsum() <= 9) * example.a)
    fit = fit_as_written("y ~ a | x1 | x1 + flag", data, align="none")
    results = smf.ols("y ~ a * x1 + flag", data).fit()
    effects = results.predict(data.assign(a=1)) - results.predict(data.assign(a=0))
    assert fit.sets.estimate["S2"] == pytest.approx(effects.mean())


@settings(max_examples=10)
@given(st.permutations(range(12)), st.sampled_from(["linear", "logit"]), st.booleans())
def test_labels_and_the_order_of_terms_do_not_matter(labels, method, is_reversed):
    data = make_sparse_frame()
    data["g"] = np.where(data.a == 1, data.index % 9, data.index % 12)
    data["twin"] = data.z.where(data.a == 1, data.w)  # collinear with z in the treated arm
    terms = ["x", "z", "twin", "C(g)"][:: -1 if is_reversed else 1]
    outcome = OUTCOMES[method]
    expected = fit_as_written(f"{outcome} ~ a | x + z + twin + C(g)", data, method=method)
    relabelled = data.assign(g=np.array(labels)[data.g])
    fit = fit_as_written(f"{outcome} ~ a | {' + '.join(terms)}", relabelled, method=method)
    assert_same_results(fit, expected, rtol=1e-5)


def test_a_level_that_an_arm_lacks_has_the_average_effect():
    data = make_sparse_frame()
    data["g"] = np.where(data.a == 1, 1 + data.index % 5, data.index % 6)
    supported = data[data.g > 0]
    fit = fit_as_written("y ~ a | C(g)", data)
    assert fit.nobs == len(data)
    assert fit.estimate == pytest.approx(fit_as_written("y ~ a | C(g)", supported).estimate)


def test_a_small_level_does_not_take_the_separate_slopes_from_the_others():
    data, _ = draw_small_level(0)
    effects = sr_effects("y ~ a | .", data, form="written")
    covariates = " + ".join(data.columns[:6])
    results = smf.ols(f"y ~ C(a) + {covariates} + I(1 * (a == 1)):({covariates})", data).fit()
    for level in (1, 2):
        expected = results.predict(data.assign(a=level)) - results.predict(data.assign(a=0))
        assert effects[str(level)].estimate == pytest.approx(expected.mean())


def test_a_group_has_common_slopes_of_its_own():
    data = make_sparse_frame(500).assign(half=lambda frame: frame.index % 2)
    data["rare"] = (data.index % 9 == 0) & ((data.half == 0) | (data.a == 0))
    effects = sr_effects("y ~ a | x + rare + half", data, by="half", form="written")
    expected = fit_as_written("y ~ a | x + rare", data[data.half == 1])
    assert effects["y, half = 1"].ci == pytest.approx(expected.ci)
    assert has_note(effects["y, half = 1"], "share a slope")


@pytest.mark.parametrize("options", [{}, {"slopes": "common"}, {"method": make_fast_aipw()}])
def test_a_level_that_an_arm_truly_lacks_is_refused(options):
    with pytest.raises(DataError, match=r"estimand='att'.*constant effect.*method='additive'"):
        sr_ate("y ~ a | x + only_control", make_sparse_frame(2000), **options)


def test_a_treatment_that_the_covariates_determine_is_refused():
    data = make_sparse_frame(60).assign(site=lambda frame: 4 * frame.a + frame.index % 4)
    for slopes in REGRESSIONS:
        with pytest.raises(DataError, match="Positivity violation"):
            sr_ate("y ~ a | x + C(site)", data, slopes=slopes)


def test_the_support_of_a_cluster_trial_is_counted_in_clusters():
    for seed in range(10):
        data, _ = draw_cluster_trial(12, seed)
        assert sr_ate("y ~ a | x0 + x1 + x2", data, cluster="cluster").nobs == len(data)


@pytest.mark.parametrize(
    "options", [{"method": "additive"}, {"method": "aipw"}, {"align": "exact"}]
)
def test_common_slopes_are_refused_where_they_do_not_apply(example, options):
    with pytest.raises(SRCausalError, match=r"[Oo]mit slopes"):
        sr_ate("y ~ a | x1 | x1 + x2", example, slopes="common", **options)


def test_common_slopes_report_the_hull(example):
    fit = sr_ate("y ~ a | x1 | x1 + x2", example, slopes="common")
    assert (fit.alignment, fit.ci) == ("none", fit.hull)
    assert has_note(fit, "assumes no effect modification")
