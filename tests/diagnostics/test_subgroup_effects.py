"""Hulls in subgroups, and their simultaneous confidence band."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import designs
from srcausal import DataWarning, SmallSampleWarning, SRCausalError, datasets, sr_ate
from tests import reference
from tests.helpers import (
    BUNDLED_SETS,
    NESTED,
    THREE_SETS,
    get_sampling_design,
    make_fast_aipw,
    make_outcome_for_method,
)


def compute_critical_value(fit, by=None):
    """Return the joint band's critical value, for a ``fit`` with one set."""
    row = fit.subgroups(by).iloc[0]
    return (row.joint_upper - row.highest) / fit.se


@pytest.mark.filterwarnings("ignore:The arms overlap", "ignore:.*events for each")
@pytest.mark.parametrize(
    ("method", "estimand", "scale"),
    [("linear", "ate", "difference"), ("linear", "att", "ratio"), ("logit", "atc", "odds_ratio")],
)
def test_a_subgroup_is_fitted_on_its_own_rows(three_sets, method, estimand, scale):
    data, model = (
        make_outcome_for_method(three_sets, method),
        {"method": method, "estimand": estimand},
    )
    options = {"weights": "w", "cluster": "g"}
    fit = sr_ate(THREE_SETS, data, scale=scale, cov_type="HC0", **model, **options)
    with pytest.warns(SmallSampleWarning, match="Too small to estimate: 'x1 <= -0.6'"):
        table = fit.subgroups("I(x1 > -0.6)").drop(columns="caution")
    (b, clusters), h, rows = (
        get_sampling_design(data, options),
        reference.get_target_indicator(data, estimand),
        data.x1 > -0.6,
    )

    def compute_expected(b):
        mu = reference.predict_outcomes(data, NESTED, b * rows.to_numpy(), **model)
        return reference.compute_contrast(mu, b * h * rows.to_numpy(), scale)

    values, covariance = (
        compute_expected(b),
        reference.compute_delta_covariance(compute_expected, b, clusters),
    )
    df, row = data.g[rows].nunique() - 1, table.loc["x1 > -0.6"]
    covariance *= (1 + 1 / df) * (1 - 1 / data.g.nunique())  # G / (G - 1) of its own clusters
    half_widths = stats.t.ppf(0.975, df) * np.sqrt(np.diag(covariance))
    expected = np.array(
        [min(values), max(values), min(values - half_widths), max(values + half_widths)]
    )
    np.testing.assert_allclose(
        row.iloc[2:6], expected if scale == "difference" else np.exp(expected), 1e-5
    )
    assert (row.share, row.nobs) == pytest.approx((np.average(rows, weights=b * h), rows.sum()))
    contrasts = np.diff(np.eye(3), axis=0)
    wald = (
        contrasts
        @ values
        @ np.linalg.solve(contrasts @ covariance @ contrasts.T, contrasts @ values)
    )
    assert row.agreement_pvalue == pytest.approx(
        stats.f.sf(wald * (df - 1) / 2 / df, 2, df - 1), 1e-4
    )
    assert tuple(table.loc["everyone", ["lower", "upper"]]) == pytest.approx(fit.hull)
    assert table.loc["x1 <= -0.6"].iloc[2:].isna().all()


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.parametrize("sampling", [{}, {"weights": "w", "cluster": "village"}])
@pytest.mark.parametrize(
    "model",
    [
        {},
        {"estimand": "att", "cov_type": "HC3"},
        {"method": "poisson", "scale": "ratio"},
        {"method": "additive"},
    ],
)
def test_a_subgroup_matches_a_call_on_its_rows(survey, model, sampling):
    formula, options = "y ~ a | age + married * region + sw0(income)", {**model, **sampling}
    table = sr_ate(formula, survey, **options).subgroups("married + region")
    for rule, rows in {
        "married = True": survey.married,
        "region = west": survey.region == "west",
    }.items():
        subsample_fit = sr_ate(formula, survey[rows], align="none", **options)
        row = table.loc[rule]
        expected = [
            *subsample_fit.hull,
            subsample_fit.agreement.pvalue,
            subsample_fit.sets.extrapolation.max(),
        ]
        actual = row[["lower", "upper", "agreement_pvalue", "extrapolation"]].astype(float)
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore:In the .* arm the covariates", "ignore:The arms overlap")
@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("method", ["linear", "logit", "poisson", make_fast_aipw()])
def test_a_subgroup_without_events_has_no_estimate(survey, method, scale):
    data = survey.assign(y=(survey.y > survey.y.median()) & (survey.age > 33))
    fit = sr_ate("y ~ a | age + sw0(income)", data, method=method, scale=scale)
    with pytest.warns(DataWarning, match="no estimate for 'age <= 33'. The outcome does not"):
        table = fit.subgroups("I(age > 33)")
    assert table.loc["age <= 33"].iloc[2:-1].isna().all()
    assert table.caution["age <= 33"].startswith("The outcome does not vary")
    assert not table.loc["age > 33"].isna().any()
    assert fit.subgroups().lower.notna().all()


def test_a_subgroup_without_common_support_is_omitted_or_nan(survey):
    data = survey.assign(rich=(survey.income > 3000) & (survey.married | (survey.a == 1)))
    fit = sr_ate("y ~ a | married + rich", data)
    assert [rule for rule in fit.subgroups().index if "married" in rule] == ["married = True"]
    with pytest.warns(DataWarning, match="'married = False'. The arms lack common support"):
        assert list(fit.subgroups("married").lower.isna()) == [False, True, False]


def test_a_large_covariate_that_is_constant_in_a_subgroup_is_dropped():
    data = designs.draw_unbalanced_panel(900, 0).assign(huge=lambda d: 1e17 * (d.x > 0) + 3e16)
    formula, options = "y ~ dose | huge + fe(year) + fe(trade)", {"weights": "w"}
    row = sr_ate(formula, data, method="additive", **options).subgroups("huge").iloc[-1]
    subsample_fit = sr_ate(
        "y ~ dose | fe(year) + fe(trade)", data[data.x > 0], method="additive", **options
    )
    assert (row.lower, row.upper) == pytest.approx(subsample_fit.ci)


def test_the_band_uses_the_degrees_of_freedom_of_each_subgroup():
    data, formula = datasets.load_401k(), "nettfa ~ e401k | age + male"
    table, tail_probabilities = sr_ate(formula, data).subgroups("male"), []
    for row, rows in zip(
        table.itertuples(), [data, *(d for _, d in data.groupby("male"))], strict=True
    ):
        subsample_fit = sr_ate(formula, rows)
        tail_probabilities.append(
            stats.t.sf(
                (row.joint_upper - subsample_fit.estimate) / subsample_fit.se, subsample_fit.df
            )
        )
    assert tail_probabilities == pytest.approx([tail_probabilities[0]] * 3)
    assert 0.025 / 3 < tail_probabilities[0] < 0.025


def test_progress_is_shown_on_request(survey, capsys):
    sr_ate("y ~ a | age", survey, progress=True).subgroups()
    assert "Subgroups" in capsys.readouterr().err


def test_aipw_averages_its_scores(survey):
    fit = sr_ate("y ~ a | married + sw0(income)", survey, method=make_fast_aipw())
    means = (
        fit.predictions().join(survey).query("married").groupby("set", observed=True).score.mean()
    )
    row = fit.subgroups("married").iloc[-1]
    assert (row.lowest, row.highest) == pytest.approx((means.min(), means.max()))


def test_the_additive_method_refits():
    data = designs.draw_unbalanced_panel(1500, 0)
    formula, options = "y ~ dose | x + fe(year) + sw0(fe(unit))", {"method": "additive"}
    row = sr_ate(formula, data, **options).subgroups("I(x > 0)").loc["x > 0"]
    refit = sr_ate(formula, data[data.x > 0], **options)
    expected = (*refit.hull, refit.agreement.pvalue)
    assert (row.lower, row.upper, row.agreement_pvalue) == pytest.approx(expected)
    fit = sr_ate(formula, data.assign(dose=data.dose * (data.x > 0)), **options)
    with pytest.warns(DataWarning, match="no estimate for 'x <= 0'. The treatment is absorbed"):
        assert list(fit.subgroups("I(x > 0)").lower.isna()) == [False, True, False]


def test_years_cannot_be_fitted_under_unit_effects():
    random, rows = np.random.default_rng(0), np.arange(600)
    data = pd.DataFrame({"unit": rows // 3, "year": rows % 3, "y": random.normal(size=600)})
    data["a"] = random.integers(2, size=600)
    fit = sr_ate("y ~ a | fe(year) + sw0(fe(unit))", data, method="additive", cluster="unit")
    with pytest.warns(SmallSampleWarning, match="can be fitted on its own rows") as caught:
        assert list(fit.subgroups().index) == ["everyone"]
    assert len(caught) == 1


def test_the_critical_value_is_that_of_the_largest_z():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"y": random.normal(size=8000), "a": np.arange(8000) % 2})
    fit = sr_ate("y ~ a | C(g)", data.assign(g=np.arange(8000) // 2000))
    z = random.normal(size=(4, 400_000))
    largest = np.abs([*z, z.sum(axis=0) / 2]).max(axis=0)
    assert compute_critical_value(fit) == pytest.approx(np.quantile(largest, 0.95), abs=0.025)


def test_the_band_varies_little_by_seed_and_is_reproducible():
    data, formula = datasets.load_401k(), "nettfa ~ e401k | age + inc + marr + fsize"
    values = [compute_critical_value(sr_ate(formula, data, seed=seed)) for seed in range(5)]
    assert 0 < np.ptp(values) < 0.05
    random = np.random.default_rng(0)
    fit = sr_ate(formula, data, seed=random)
    first = fit.subgroups()
    random.random()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).subgroups(), first)


def test_a_subgroup_without_bias_has_a_narrow_hull():
    table = sr_ate(designs.SUBGROUP_BIAS_SETS, designs.draw_subgroup_bias(4000, 0)).subgroups()
    widths = table.upper - table.lower
    assert widths["married = 0"] <= widths["everyone"] / 2
    assert table.agreement_pvalue["married = 0"] > 0.05 > table.agreement_pvalue["married = 1"]
    assert (table.sign["married = 0"], table.sign["married = 1"]) == (1, 0)


def test_default_subgroups_have_ten_percent_and_the_band_contains_the_hull():
    table = sr_ate(BUNDLED_SETS, datasets.load_401k(), estimand="att").subgroups()
    assert (table.index[0], table.index.name) == ("everyone", "subgroup among the treated")
    assert table.share.min() >= 0.1
    assert ((table.joint_lower < table.lower) & (table.upper < table.joint_upper)).all()
    signs = 1 * (table.joint_lower > 0) - (table.joint_upper < 0)
    assert list(table.sign) == list(signs * (table.caution == ""))


def test_a_subgroup_that_fails_a_diagnostic_gets_no_sign():
    random, rows = np.random.default_rng(0), np.arange(4000)
    data = pd.DataFrame(random.normal(size=(4000, 3)), columns=["x", "z", "u"])
    data = data.assign(a=rows % 2, small=rows < 200)
    data["y"] = random.random(4000) < 0.1 + 0.6 * data.a
    formula = "y ~ a | x + z + u + small"
    table = sr_ate(formula, data, method="logit").subgroups("small")
    assert (table.joint_lower > 0).all()
    assert list(table.sign) == [1, 1, 0]
    assert list(table.caution) == ["", "", "few events"]
    with pytest.warns(SmallSampleWarning, match="has only .* events"):
        sr_ate(formula, data[data.small], method="logit")


def test_a_subgroup_with_few_clusters_has_no_estimate(survey):
    fit = sr_ate("y ~ a | I(village < 9) + sw0(income)", survey, cluster="village")
    with pytest.warns(SmallSampleWarning, match="'village < 9'.* 30 rows from 10 clusters"):
        assert fit.subgroups("I(village < 9)").lower.isna().sum() == 1


@pytest.mark.parametrize(
    ("formula", "by", "message"),
    [
        ("y ~ a | age + sw0(income)", "income", "income"),
        ("y ~ a | I(age > 40) + sw0(age)", "I(age > 30)", "S1"),
        ("y ~ a | age | income", None, "share no variable"),
    ],
)
def test_subgroups_accept_only_shared_terms(survey, formula, by, message):
    with pytest.raises(SRCausalError, match=message):
        sr_ate(formula, survey).subgroups(by)


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.parametrize(
    ("unsupported_count", "is_estimated"), [(10, True), (11, True), (41, False)]
)
def test_a_subgroup_may_trim_two_percent_of_its_rows(unsupported_count, is_estimated):
    """Among the 500 rows with g = 1, only treated ones have the rare dummy."""
    rows = np.arange(1000)
    data = pd.DataFrame({"a": rows % 2, "g": rows // 500})
    data["rare"] = (rows < 100) | ((rows >= 1000 - 2 * unsupported_count) & (data.a == 1))
    data["y"] = np.random.default_rng(0).standard_normal(1000)
    row = sr_ate("y ~ a | g + rare", data).subgroups("g").loc["g = 1"]
    assert (row.nobs, np.isfinite(row.lower)) == (
        490 if unsupported_count == 10 else 500,
        is_estimated,
    )
