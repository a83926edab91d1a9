"""Levels that are small, without complete cases or not reported, and uninformative intervals."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from srcausal import DataError, DataWarning, sr_ate, sr_effects
from tests.effects.helpers import find_test_row, get_set_rows, make_levels
from tests.helpers import read_study

pytestmark = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")


def make_linear_trend_frame(sizes=(300, 300, 300, 300)):
    """Each level adds 0.5 to the outcome."""
    k = np.repeat(range(len(sizes)), sizes)
    x, noise = np.random.default_rng(0).standard_normal((2, len(k)))
    return pd.DataFrame({"k": k, "x": x, "y": 0.5 * k + x + noise / 10, "noise": noise})


def get_trend_slope(effects, **filters):
    return find_test_row(effects, "trend", **filters)[["lower", "upper"]].mean()


def load_binned_bmi():
    data = read_study("nafld1").dropna(subset="bmi")
    return data.assign(band=pd.cut(data.bmi, [0, 18.5, 25, 30, 35, 40, np.inf], right=False))


def test_joint_tests_match_reference_values():
    formula, data = "rate(status, futime) ~ band | age + male", load_binned_bmi()
    options = {"method": "additive", "scale": "ratio", "control": 22}
    effects = sr_effects(formula, data, cov_type="HC0", **options)
    limits = np.log(find_test_row(effects, "trend")[["lower", "upper"]].astype(float))
    assert np.exp(limits.mean()) == pytest.approx(1.0870, abs=5e-5)
    assert np.ptp(limits) / 2 / 1.959964 == pytest.approx(0.0236, abs=5e-5)
    assert find_test_row(effects, "any level").pvalue == pytest.approx(3e-17, rel=0.1)
    assert find_test_row(sr_effects(formula, data, **options), "any level").pvalue < 1e-12


def test_only_the_small_level_has_its_variance_inflated():
    data = make_linear_trend_frame((500, 500, 500, 10)).assign(y=lambda d: d.noise + 0.06 * d.k)
    effects = sr_effects("y ~ k | 1", data, method="additive")
    rows = get_set_rows(effects, "S1")
    covariance = smf.ols("y ~ C(k)", data).fit(cov_type="HC2").cov_params().to_numpy()[1:, 1:]
    factors = stats.t.ppf(0.975, rows.df) / stats.norm.ppf(0.975)
    values = rows.estimate.to_numpy()
    wald = values @ np.linalg.solve(covariance * np.outer(factors, factors), values)
    assert find_test_row(effects, "any level").pvalue == pytest.approx(stats.chi2.sf(wald, 3))
    assert get_trend_slope(effects) == pytest.approx(np.polyfit(data.k, data.y, 1)[0])


@pytest.mark.parametrize("missing", ["auto", "drop"])
@pytest.mark.parametrize(("missing_level", "column"), [(1, "x"), (2, "x"), (3, "x"), (2, "y")])
@pytest.mark.parametrize("names", [[0, 1, 2, 3], ["none", "low", "mid", "high"]])
def test_level_without_complete_cases_keeps_its_rank_and_its_row(
    missing_level, column, names, missing
):
    data = make_linear_trend_frame()
    data.loc[data.k == missing_level, column] = np.nan
    data["k"] = pd.Categorical.from_codes(data.k, names, ordered=True) if names[0] else data.k
    with pytest.warns(DataWarning, match=f"For {names[missing_level]}: There is no estimate"):
        effects = sr_effects("y ~ k | x", data, missing=missing)
    assert get_trend_slope(effects) == pytest.approx(0.5, abs=0.02)
    assert effects.table().S1.iloc[missing_level] == "no estimate"
    named = sr_effects("y ~ k | x", data, treated=names[1:], missing=missing)
    assert named.tidy().equals(effects.tidy())


def test_missing_level_keeps_level_names_and_empty_bin_keeps_its_rank():
    data = make_linear_trend_frame((300, 300, 300))
    effects = sr_effects("y ~ k | x", data.assign(x=data.x.mask(data.k == 2)))
    assert list(effects.table().index[:3]) == ["0", "1", "2"]
    bands = make_linear_trend_frame().query("k != 2").assign(k=lambda d: pd.cut(d.k, range(-2, 5)))
    assert get_trend_slope(sr_effects("y ~ k | x", bands)) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("formula", "column"), [("y ~ k | x", "x"), ("noise + y ~ k | x", "y")])
@pytest.mark.parametrize("control", [None, 0])
def test_reference_level_without_complete_cases_is_an_error(formula, column, control):
    data = make_linear_trend_frame()
    data.loc[data.k == 0, column] = np.nan
    with pytest.raises(DataError, match=r"reference level of 'k', 0, .* control=1\."):
        sr_effects(formula, data, control=control)
    assert sr_effects(formula, data, control=1)


def test_trend_uses_the_reported_levels_in_the_stated_order():
    data = make_linear_trend_frame((300, 300, 300, 100, 2))
    data.loc[data.k > 2, "y"] -= 5
    names = ["None", "Low", "High", "Don't know", "Refused"]
    data["k"] = pd.Categorical.from_codes(data.k, names, ordered=True)
    effects = sr_effects("y ~ k | x", data, treated=["High", "Low"])
    assert get_trend_slope(effects) == pytest.approx(0.5, abs=0.02)
    assert "in the order None < Low < High." in " ".join(str(effects.summary()).split())
    assert list(sr_effects("y ~ k | x", data, treated="Low").tests().test) == ["any level"]


def test_subgroup_footnote_counts_its_exclusions():
    data = make_levels(1800)
    data.loc[:19, "y"] = np.nan
    is_rare = (data.index >= 1780) & (data.sex == "f") | data.index.isin(
        data.query("sex == 'm' and not `any`").index[-3:]
    )
    effects = sr_effects("y ~ any | x + sex + k", data.assign(k=is_rare), by="sex")
    women, men = (effects[f"y, sex = {sex}"].table().attrs["footnote"] for sex in "fm")
    assert "Excluded" not in women
    assert men.endswith("Excluded: 3 observations outside the common support.")
    assert 'For "sex = m": Excluded: 3 observations' in effects.table().attrs["footnote"]


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_uninformative_interval_is_reported_as_no_estimate(scale):
    formula = "risk(futime, status, 3652) ~ band | bs(age, df=4) + sw0(male)"
    options = {"method": "logit", "scale": scale, "form": "written", "missing": "drop"}
    effects = sr_effects(formula, load_binned_bmi(), control=22, **options)
    table = effects.table()
    assert (table.S1["0 to <18.5"], len(effects)) == ("no estimate", 4)
    assert table.attrs["footnote"].endswith("so the interval excludes nothing.")


@pytest.mark.parametrize("function", [sr_ate, sr_effects])
@pytest.mark.parametrize(("scale", "sign"), [("odds_ratio", 1), ("ratio", -1)])
def test_continuous_treatment_in_tiny_units_must_be_rescaled(function, scale, sign):
    data = make_levels().assign(dose=lambda d: sign * 3e-7 * d.z)
    options = {"method": "additive", "scale": scale}
    with pytest.raises(DataError, match="Rescale") as caught:
        function("event ~ dose | x", data, **options)
    rescaled = re.search(r"write (I\(.*\))", str(caught.value))[1]
    assert 0.5 < function(f"event ~ {rescaled} | x", data, **options).tidy().estimate.item() < 2
