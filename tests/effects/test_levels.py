"""A treatment with several levels, all in one population."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats import multivariate

from srcausal import DataError, DataWarning, sr_ate, sr_effects
from srcausal._models.additive.model import Additive
from tests import reference
from tests.effects.helpers import NMES_SETS, find_test_row, get_set_rows, load_nmes, make_levels
from tests.helpers import make_fast_aipw

SETS = "x + sw0(z)"


def test_level_effects_match_reference_values():
    linear = sr_effects(f"poor ~ q | {NMES_SETS}", load_nmes())
    rows = get_set_rows(linear, "S2")
    risks = [rows.mean_control.Q2, *rows.mean_treated]
    np.testing.assert_allclose(risks, [0.1865, 0.1259, 0.0926, 0.1186], atol=5e-5)
    np.testing.assert_allclose(rows.estimate, [-0.0607, -0.0939, -0.0679], atol=5e-5)
    np.testing.assert_allclose(rows.se, [0.0197, 0.0196, 0.0209], atol=5e-5)
    rows = get_set_rows(
        sr_effects(f"poor ~ q | {NMES_SETS}", load_nmes(), method="logit", scale="ratio"), "S2"
    )
    risks = [rows.mean_control.Q2, *rows.mean_treated]
    np.testing.assert_allclose(risks, [0.1867, 0.1246, 0.0927, 0.1151], atol=5e-5)
    np.testing.assert_allclose(rows.estimate, [0.6670, 0.4964, 0.6162], atol=5e-5)
    np.testing.assert_allclose(rows.se, [0.1158, 0.1349, 0.1315], atol=5e-5)


@pytest.mark.parametrize(
    ("options", "slope", "se"),
    [({}, -0.0237, 0.0064), ({"method": "logit", "scale": "ratio"}, np.log(0.8396), 0.0417)],
)
def test_trend_matches_reference_values(options, slope, se):
    effects = sr_effects(
        "poor ~ q | age + gender + afam + married + school", load_nmes(), **options
    )
    limits = find_test_row(effects, "trend")[["lower", "upper"]].astype(float)
    limits = np.log(limits) if options else limits
    critical = stats.t.ppf(0.975, max(fit.df for fit in effects.values()))
    assert (limits.mean(), np.ptp(limits) / 2 / critical) == pytest.approx((slope, se), abs=6e-5)


def make_reference_estimator(data, method, estimand):
    """Return a function of the row weights that computes each level's effect by statsmodels."""
    family = sm.families.Binomial() if method == "logit" else sm.families.Gaussian()
    x, y = sm.add_constant(data[["x", "z"]].to_numpy()), data.event.to_numpy()
    target = data.a == "none" if estimand == "atc" else np.ones(len(data))

    def compute_effects(b):
        means = []
        for level in data.a.cat.categories:
            in_level = (data.a == level).to_numpy()
            fit = sm.GLM(y[in_level], x[in_level], family, var_weights=b[in_level]).fit(tol=1e-13)
            means.append(np.average(fit.predict(x), weights=b * target))
        return np.array(means[1:]) - means[0]

    return compute_effects


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("method", "estimand", "cluster"),
    [
        ("linear", "ate", None),
        ("linear", "atc", "g"),
        ("logit", "ate", "g"),
        ("logit", "atc", None),
    ],
)
def test_effects_match_statsmodels_and_a_numerical_derivative(method, estimand, cluster):
    data = make_levels(90)
    options = {"method": method, "estimand": estimand, "cluster": cluster, "cov_type": "HC0"}
    effects = sr_effects("event ~ a | x + z", data, weights="w", **options)
    estimator, b = (
        make_reference_estimator(data, method, estimand),
        data.w.to_numpy() / data.w.sum(),
    )
    values = estimator(b)
    covariance = reference.compute_delta_covariance(estimator, b, cluster and data.g.to_numpy())
    rows = get_set_rows(effects, "S1")
    np.testing.assert_allclose([rows.estimate, rows.se], [values, np.diag(covariance) ** 0.5], 1e-4)
    wald = values @ np.linalg.solve(covariance, values)
    pvalue = stats.f.sf(wald / 2, 2, data.g.nunique() - 1) if cluster else stats.chi2.sf(wald, 2)
    assert find_test_row(effects, "any level").pvalue == pytest.approx(pvalue, rel=1e-3)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_additive_method_has_a_dummy_for_each_level(cluster):
    data = make_levels()
    effects = sr_effects("y ~ a | x + z", data, method="additive", cov_type="HC1", cluster=cluster)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.g}, "use_t": True}
    ols = smf.ols("y ~ a + x + z", data).fit(**(clustered if cluster else {"cov_type": "HC1"}))
    rows = get_set_rows(effects, "S1")
    np.testing.assert_allclose([rows.estimate, rows.se], [ols.params[1:3], ols.bse[1:3]])
    wald = ols.wald_test(np.eye(5)[1:3], scalar=True)
    assert find_test_row(effects, "any level").pvalue == pytest.approx(wald.pvalue, rel=1e-6)
    assert effects["high"].ols("S1").params["a[T.high]"] == pytest.approx(ols.params["a[T.high]"])


def test_aipw_scales_the_propensities_to_sum_to_one():
    data = make_levels()
    effects = sr_effects("y ~ a | x + z", data, method=make_fast_aipw())
    low, high = (effects[level].predictions() for level in ("low", "high"))
    none = 1 - low.propensity - high.propensity
    score = high.mu1 + (data.a == "high") * (data.y - high.mu1) / high.propensity
    score -= high.mu0 + (data.a == "none") * (data.y - high.mu0) / none
    assert (score.mean(), score.std(ddof=0) / len(data) ** 0.5) == pytest.approx(
        (effects["high"].estimate, effects["high"].se)
    )
    assert low.fold.equals(high.fold)


def test_levels_with_the_same_effect_get_the_same_estimate():
    """The effect varies with x, and the two levels are drawn from opposite tails of x."""
    random = np.random.default_rng(0)
    x = random.standard_normal(20_000)
    a = np.argmax(np.outer(x, [0, 1, -1]) + random.gumbel(size=(20_000, 3)), axis=1)
    data = pd.DataFrame({"a": a, "x": x, "y": (a > 0) * (1 + x) + random.standard_normal(20_000)})
    effects = sr_effects("y ~ a | x", data)
    assert [fit.estimate for fit in effects.values()] == pytest.approx([1, 1], abs=0.06)
    assert sr_ate("y ~ a | x", data, treated=1, control=0).estimate > 1.3


def test_reference_level_and_level_order():
    data = make_levels()
    assert list(sr_effects(f"y ~ a | {SETS}", data, control="low")) == ["none", "high"]
    unused = data.assign(a=data.a.cat.add_categories("other").cat.as_unordered())
    effects = sr_effects(f"y ~ a | {SETS}", unused)
    assert (list(effects), list(effects.tests().test)) == (["low", "high"], ["any level"])
    text = data.astype({"a": str})
    with pytest.raises(DataError, match="control='none'"):
        sr_effects(f"y ~ a | {SETS}", text)
    assert list(sr_effects(f"y ~ C(a, Treatment('none')) | {SETS}", text)) == ["high", "low"]
    numbers = sr_effects(f"y ~ a | {SETS}", data.assign(a=5 * data.a.cat.codes + 1))
    assert list(numbers) == ["6", "11"]
    assert numbers[11].ci == pytest.approx(effects["high"].ci)


def test_joint_tests_do_not_depend_on_the_reference_level():
    data = make_levels()
    default = sr_effects(f"y ~ a | {SETS}", data, cov_type="HC0")
    for options in ({"control": "low"}, {"treated": ["high"]}):
        other = sr_effects(f"y ~ a | {SETS}", data, cov_type="HC0", **options)
        expected = default.tests()[: 1 if "treated" in options else 2]  # two levels have no trend
        pd.testing.assert_frame_equal(other.tests(), expected)
    assert list(other) == ["high"]
    assert other["high"].ci == default["high"].ci


def test_binned_continuous_treatment():
    data = make_levels().assign(band=lambda d: pd.qcut(d.w, 3))
    middle = data.band.cat.categories[1]
    for control in (middle, str(middle), middle.mid):
        effects = sr_effects(f"y ~ band | {SETS}", data, control=control)
        assert list(effects) == [str(interval) for interval in data.band.cat.categories[[0, 2]]]
    with pytest.raises(DataError, match=r"pandas\.qcut"):
        sr_effects(f"y ~ w | {SETS}", data)
    (slope_fit,) = sr_effects(f"y ~ w | {SETS}", data, method="additive").values()
    assert slope_fit.ci == sr_ate(f"y ~ w | {SETS}", data, method="additive").ci


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a | x", {"estimand": "att"}, "its own population"),
        ("y ~ C(g) | x", {}, "the limit is 20"),
        ("y ~ a | x + C(g)", {"by": "C(g)", "method": "additive"}, "the limit is 20"),
        ("y ~ a | x", {"treated": ["none"]}, "two different levels"),
        (" + ".join(f"I(y + {j})" for j in range(101)) + " ~ a | x", {}, "the limit is 200"),
    ],
)
def test_unsupported_requests_raise_data_error(formula, options, message):
    with pytest.raises(DataError, match=message):
        sr_effects(formula, make_levels(), **options)


def test_rows_without_common_support_in_one_level_are_excluded_from_all_effects():
    data = make_levels()
    data["rare"] = data.index.isin(data[data.a != "high"].groupby("a", observed=True).head(3).index)
    data["k"] = np.where(data.rare, "rare", np.where(data.x > 0, "up", "down"))
    effects = sr_effects("y ~ a | x + k", data)
    without = sr_effects("y ~ a | x + k", data[~data.rare])
    pd.testing.assert_frame_equal(effects.tidy(), without.tidy())
    assert "6 observations outside the common support" in effects.table().attrs["footnote"]


@pytest.mark.parametrize("method", ["linear", "logit", make_fast_aipw()])
def test_failed_level_stays_in_the_table_and_the_population(method):
    data = make_levels()
    data["a"] = data.a.cat.add_categories("rare")
    data.loc[0, "a"] = "rare"
    with pytest.warns(DataWarning, match="For rare: There is no estimate.*'rare' arm has 1 row"):
        effects = sr_effects(f"event ~ a | {SETS}", data, method=method)
    assert list(effects) == ["low", "high"]
    assert effects["low"].nobs == len(data)
    assert effects.tests().pvalue.isna().all()
    assert "no estimate" in list(effects.table().loc["rare"])
    assert effects.tidy().term["rare"].startswith("no estimate: The 'rare' arm")
    with pytest.raises(KeyError, match="has 1 row"):
        effects["rare"]
    assert all((effects.plot().axes, effects.summary().as_text(), effects["low"].notes))


def test_level_without_events_fails_only_on_a_ratio_scale():
    data = make_levels().assign(event=lambda d: d.event * (d.a != "low"))
    with pytest.warns(DataWarning, match="For low: There is no estimate"):
        assert list(sr_effects(f"event ~ a | {SETS}", data, scale="ratio")) == ["high"]
    with pytest.raises(DataError, match="'low' arm"):
        sr_effects(f"event ~ a | {SETS}", data, scale="ratio", control="low")


def test_wald_test_with_few_clusters_matches_hotelling():
    """Each cluster has one row at each level, so its differences are one multivariate draw."""
    y = np.random.default_rng(0).standard_normal((40, 15))
    data = pd.DataFrame(
        {"y": y.ravel(), "a": np.tile(range(15), 40), "g": np.repeat(range(40), 15)}
    )
    effects = sr_effects("y ~ C(a) | 1", data, cluster="g")
    hotelling = multivariate.test_mvmean(y[:, 1:] - y[:, :1])
    assert find_test_row(effects, "any level").pvalue == pytest.approx(hotelling.pvalue)


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.parametrize("method", ["linear", "logit", "additive"])
def test_two_levels_without_events_are_not_compared(method):
    data = make_levels()
    effects = sr_effects("y ~ a | x", data.assign(y=data.event * (data.a == "high")), method=method)
    with pytest.raises(KeyError, match="constant across the 'none' arm and the 'low' arm"):
        effects["low"]
    data["event"] *= (data.a == "high") | (data.sex == "f")
    effects = sr_effects("event ~ a | x + sex", data, by="sex", method=method)
    assert "low, sex = m" not in effects
    assert ("high, sex = m" in effects) == (method != "logit")  # which needs events in each arm


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.parametrize("method", ["linear", "logit", make_fast_aipw()])
def test_level_not_followed_to_the_horizon_fails_in_isolation(method):
    data = make_levels(1800).assign(time=lambda d: np.exp(d.y / 4) * d.w)
    formula = "risk(time, event, 1.5) ~ a | x + sex"

    def truncate_follow_up(rows):
        return data.assign(time=data.time.mask(rows & (data.a == "low"), data.time / 10))

    default, short, short_in_men = (
        sr_effects(formula, frame, method=method, by="sex", missing="drop")
        for frame in (data, truncate_follow_up(True), truncate_follow_up(data.sex == "m"))
    )
    assert list(short) == ["high", "high, sex = f", "high, sex = m"]
    assert set(default) - set(short_in_men) == {"low, sex = m"}
    for label in short if isinstance(method, str) else ():  # AIPW's folds follow the outcomes
        for actual in (short[label], short_in_men[label]):
            assert (actual.estimate, actual.se) == pytest.approx(
                (default[label].estimate, default[label].se)
            )
    with pytest.raises(DataError, match="beyond the follow-up of the 'low' arm"):
        sr_effects(formula, truncate_follow_up(True), method="additive")
    additive = sr_effects(
        formula, truncate_follow_up(data.sex == "m"), method="additive", by="sex", missing="drop"
    )
    assert not [label for label in additive if "sex = m" in label]


def test_levels_share_the_bootstrap_refits(monkeypatch):
    data, refits, refit = make_levels(), [], Additive.compute_bootstrap_totals

    def record_refit(model, v, draws, arms):
        refits.append(len(draws))
        return refit(model, v, draws, arms)

    monkeypatch.setattr(Additive, "compute_bootstrap_totals", record_refit)
    options = {"method": "additive", "form": "written"}
    actual = sr_effects("y ~ a | x + z", data, cov_type="bootstrap", n_boot=300, **options)
    assert sum(refits) == 300
    expected = sr_effects("y ~ a | x + z", data, **options)
    np.testing.assert_allclose(
        get_set_rows(actual, "S1").se, get_set_rows(expected, "S1").se, rtol=0.15
    )
