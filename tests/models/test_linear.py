import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, stats

from srcausal import AlignmentWarning, datasets, sr_ate
from tests import reference
from tests.helpers import (
    NESTED,
    SHARED,
    SURVEY_SETS,
    THREE_SETS,
    TWO_SETS,
    assert_same_results,
    fit_as_written,
    get_sampling_design,
    has_note,
)

SAMPLINGS = [{}, {"weights": "w"}, {"cluster": "g"}, {"weights": "w", "cluster": "g"}]
SMALL_SAMPLE = pytest.mark.filterwarnings(
    "ignore:The specification-robust interval is wider", "ignore:Exact alignment is driven"
)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_each_set_matches_statsmodels(survey, cov_type, weights):
    terms = "age + I(age**2) + region*educ + np.log(income)"
    b = survey.w / survey.w.sum() if weights else pd.Series(1 / len(survey), survey.index)
    model = smf.wls(f"y ~ a * ({terms})", survey, weights=b).fit(cov_type=cov_type)
    effect = model.predict(survey.assign(a=1)) - model.predict(survey.assign(a=0))
    fit = fit_as_written(f"y ~ a | {terms}", survey, cov_type=cov_type, weights=weights)
    assert fit.estimate == pytest.approx(b @ effect, rel=1e-8)

    # The same variance from statsmodels: the influence of its coefficients, plus that of the means.
    x = model.model.exog
    is_treatment_term = np.array(
        [name == "a" or name.startswith("a:") for name in model.params.index]
    )
    main_effect_indices = [
        list(model.params.index).index(n[2:] or "Intercept")
        for n in model.params.index[is_treatment_term]
    ]
    direction = np.zeros(x.shape[1])
    direction[is_treatment_term] = b @ x[:, main_effect_indices]
    leverage = np.einsum("ij,ji->i", model.model.wexog, model.model.pinv_wexog)
    inflation = {
        "HC0": 1,
        "HC1": np.sqrt(model.nobs / model.df_resid),
        "HC2": (1 - leverage) ** -0.5,
        "HC3": 1 / (1 - leverage),
    }[cov_type]
    regression = direction @ model.model.pinv_wexog * model.wresid * inflation
    assert np.sum(regression**2) == pytest.approx(direction @ model.cov_params() @ direction)
    assert fit.se == pytest.approx(np.linalg.norm(regression + b * (effect - b @ effect)), rel=1e-7)


@SMALL_SAMPLE
@pytest.mark.parametrize("options", SAMPLINGS)
@pytest.mark.parametrize(("k", "protect"), [(2, []), (3, []), (2, ["x3"]), (3, ["x3"])])
def test_exact_sandwich_is_the_numerical_derivative(three_sets, options, k, protect):
    b, clusters = get_sampling_design(three_sets, options)

    def compute_estimate(b):
        return reference.estimate_exact_alignment(three_sets, NESTED[:k], SHARED, b, protect)

    formulas = [f"y ~ a | {' + '.join(names)}" for names in NESTED[:k]]
    protected = " + ".join(protect) or None
    fit = fit_as_written(
        formulas, three_sets, align="exact", cov_type="HC0", protect=protected, **options
    )
    assert fit.estimate == pytest.approx(compute_estimate(b), rel=1e-9)
    assert fit.se**2 == pytest.approx(
        reference.compute_delta_covariance(compute_estimate, b, clusters).item(), rel=1e-6
    )


@SMALL_SAMPLE
def test_sandwich_is_correct_if_a_set_lacks_a_reweighting_term(three_sets):
    data, b = three_sets.assign(square=three_sets.x1**2), np.full(150, 1 / 150)

    def compute_estimate(b):
        return reference.estimate_exact_alignment(
            data, [["x1"], ["x1", "square", "u"]], ["x1", "square"], b
        )

    fit = fit_as_written("y ~ a | x1 | x1 + I(x1**2) + u", data, align="exact", cov_type="HC0")
    assert fit.se**2 == pytest.approx(
        reference.compute_delta_covariance(compute_estimate, b).item(), rel=1e-6
    )


@SMALL_SAMPLE
@pytest.mark.parametrize("options", SAMPLINGS)
def test_sets_and_agreement_are_the_numerical_derivative(three_sets, options):
    b, clusters = get_sampling_design(three_sets, options)
    fit = fit_as_written(THREE_SETS, three_sets, align="exact", cov_type="HC0", **options)

    def make_mean_estimator(w):
        return lambda b: np.average(reference.predict_effects(three_sets, NESTED, b), 0, b * w)

    for w, names in (
        (1, ["estimate", "se"]),
        (fit.weights.to_numpy(), ["reweighted", "reweighted_se"]),
    ):
        covariance = reference.compute_delta_covariance(make_mean_estimator(w), b, clusters)
        expected = np.column_stack([make_mean_estimator(w)(b), np.sqrt(np.diag(covariance))])
        np.testing.assert_allclose(fit.sets[names], expected, rtol=1e-6)

    contrasts = np.array([[1, -1, 0], [1, 0, -1]])
    differences = contrasts @ fit.sets.estimate
    variance = (
        contrasts
        @ reference.compute_delta_covariance(make_mean_estimator(1), b, clusters)
        @ contrasts.T
    )
    wald = differences @ np.linalg.solve(variance, differences)
    g = three_sets.g.nunique()
    pvalue = (
        stats.chi2.sf(wald, 2)
        if clusters is None
        else stats.f.sf(wald * (g - 2) / (2 * (g - 1)), 2, g - 2)
    )
    assert tuple(fit.agreement) == pytest.approx((wald, 2, pvalue), rel=1e-5)


def test_clustered_intervals_use_t(survey):
    fit = sr_ate("y ~ a | age", survey, cluster="village", cov_type="HC1")
    assert fit.ci == pytest.approx(stats.t.interval(0.95, 59, fit.estimate, fit.se))
    assert fit.pvalue == pytest.approx(
        2 * stats.t.sf(abs(fit.estimate / fit.se), 59), rel=1e-6, abs=0
    )


@pytest.mark.parametrize("align", ["none", "exact"])
def test_integer_weights_equal_repeated_rows(survey, align):
    formula = "y ~ a | age + region + sw0(income)"
    weighted = fit_as_written(formula, survey, weights="w", align=align)
    repeated = fit_as_written(formula, survey.loc[survey.index.repeat(survey.w)], align=align)
    np.testing.assert_allclose(
        weighted.sets[["estimate", "reweighted"]], repeated.sets[["estimate", "reweighted"]]
    )
    assert weighted.kl == pytest.approx(repeated.kl)
    pd.testing.assert_frame_equal(weighted.balance(), repeated.balance())
    assert np.average(weighted.weights, weights=survey.w) == pytest.approx(1)
    if align == "exact":
        assert weighted.estimate == pytest.approx(repeated.estimate)
        final_weights = survey.w * weighted.weights
        kish = [weights.sum() ** 2 / (weights**2).sum() for weights in (final_weights, survey.w)]
        assert weighted.ess == pytest.approx(kish[0] / kish[1])


@pytest.mark.parametrize("align", ["none", "exact", "partial"])
def test_fit_is_invariant_to_tripling_rows_within_clusters(example, align):
    single = example.assign(g=example.index)
    original = fit_as_written(TWO_SETS, single, cluster="g", align=align)
    tripled = fit_as_written(TWO_SETS, pd.concat([single] * 3), cluster="g", align=align)
    columns = ["se", "reweighted", "reweighted_se", "effective_units"]
    np.testing.assert_allclose(tripled.sets[columns], original.sets[columns])
    assert tripled.se == pytest.approx(original.se, nan_ok=True)


def test_row_of_leverage_one_leaves_the_errors_finite(survey):
    survey.loc[[survey.a.idxmax(), survey.a.idxmin()], "region"] = "island"
    fit = sr_ate(SURVEY_SETS, survey, align="none")
    assert np.isfinite(fit.sets.se).all()
    assert np.isfinite(fit.ols("S1").bse).all()


def test_singleton_control_without_att_weight_does_not_warn(survey):
    singleton = survey.a.idxmin()
    survey["island"] = survey.index == singleton
    fit = sr_ate("y ~ a | age + sw0(island)", survey, estimand="att")
    reduced_fit = sr_ate("y ~ a | age", survey.drop(singleton), estimand="att")
    assert fit.sets.estimate["S2"] == pytest.approx(reduced_fit.estimate)
    assert not has_note(fit, "leverage 1")


def test_poor_projection_skips_exact_alignment_or_warns():
    rng = np.random.default_rng(0)
    x1, x2, noise = rng.standard_normal((3, 4000))
    a = rng.integers(2, size=4000)
    x2 += (a - 0.5) * (1 + x1)
    data = pd.DataFrame({"y": a * 3 * x1**2 + 2 * x2 + noise, "a": a, "x1": x1, "x2": x2})
    formula = "y ~ a | x1 + I(x1**2) + sw0(x2)"
    assert has_note(sr_ate(formula, data, reweight_on="x1"), "differs from the aligned estimate")
    with pytest.warns(AlignmentWarning, match="far from the specification-robust estimate"):
        sr_ate(formula, data, reweight_on="x1", align="exact")
    assert not has_note(
        sr_ate(formula, data, align="exact"), "far from the specification-robust estimate"
    )


def make_collinear_columns(kind, rng, n):
    year = rng.uniform(1990, 2020, n)
    if kind == "cubic":
        return np.column_stack([year, year**2, year**3])
    trend = np.outer(year - 1990, [3.1, 2e4, 150, 1.3e3, 1])
    trend += [83, 2.3e5, 2400, 1.07e5, 1947]
    return trend * (1 + float(kind) * rng.standard_normal((n, 5)))


@pytest.mark.parametrize("kind", ["cubic", "1e-2", "1e-3", "3e-4", "1e-4", "1e-6", "1e-7"])
def test_nearly_collinear_designs_match_qr(kind):
    """Raw cubics, and Longley-like trends on both sides of the switch from Cholesky to QR."""
    rng = np.random.default_rng(2)
    x = make_collinear_columns(kind, rng, 5000)
    a = rng.integers(2, size=5000)
    y = (1 + a) * np.sin(x[:, 0] / x[:, 0].std()) + a + rng.standard_normal(5000)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y, a=a)
    fit = sr_ate("y ~ a | .", data, cov_type="HC2")

    q = linalg.qr(np.column_stack([np.ones(5000), x - x.mean(axis=0)]), mode="economic")[0]
    effect, regression = np.zeros(5000), np.zeros(5000)
    for sign, arm in ((-1, a == 0), (1, a == 1)):
        arm_q, r = linalg.qr(q[arm], mode="economic")
        fitted = q @ linalg.solve_triangular(r, arm_q.T @ y[arm])
        effect += sign * fitted
        implied_weights = arm_q @ linalg.solve_triangular(r.T, q.mean(axis=0), lower=True)
        regression[arm] = (
            sign * implied_weights * (y - fitted)[arm] / np.sqrt(1 - (arm_q**2).sum(axis=1))
        )
    assert not has_note(fit, "Dropped")
    assert fit.estimate == pytest.approx(effect.mean(), rel=1e-7)
    assert fit.se == pytest.approx(
        np.linalg.norm(regression + (effect - effect.mean()) / 5000), rel=1e-7
    )


@pytest.mark.parametrize("cov_type", ["HC2", "bootstrap"])
def test_raw_cubic_aligns_like_an_orthogonal_one(cov_type):
    data = datasets.two_confounders(3000, 1).assign(year=lambda d: 2000 + 5 * d.x1)
    options = {"align": "exact", "cov_type": cov_type}
    raw = fit_as_written("y ~ a | year + I(year**2) + I(year**3) + sw0(x2)", data, **options)
    assert_same_results(
        raw, fit_as_written("y ~ a | poly(x1, 3) + sw0(x2)", data, **options), rtol=1e-7
    )


def test_fit_is_invariant_to_a_large_shared_covariate_effect(example):
    strong_signal = example.assign(y=example.y + 1e6 * example.x1)
    assert_same_results(
        fit_as_written(TWO_SETS, strong_signal), fit_as_written(TWO_SETS, example), rtol=1e-6
    )


def test_equivalent_parameterizations_agree(example):
    fit = sr_ate("y ~ a | x1 + I(x1**2) | poly(x1, 2)", example, align="exact")
    assert fit.agreement.df == 0
    assert fit.ess == pytest.approx(1)
    assert [fit.estimate, fit.se] == pytest.approx(list(fit.sets.iloc[0][["estimate", "se"]]))
