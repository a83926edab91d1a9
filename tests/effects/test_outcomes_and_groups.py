"""Several outcomes, groups, and the tests between groups."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from srcausal import (
    DataError,
    DataWarning,
    FormulaError,
    SRCausalWarning,
    sr_ate,
    sr_effects,
)
from tests.effects.helpers import find_test_row, load_nmes, make_levels
from tests.helpers import make_fast_aipw

SETS = "x + sex + sw0(z)"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": make_fast_aipw()},
        {"cov_type": "bootstrap", "n_boot": 30},
        {"estimand": "ATT"},
    ],
)
@pytest.mark.parametrize("outcomes", ["y + event", "c(y, event)"])
def test_each_outcome_matches_sr_ate(outcomes, options):
    data = make_levels().assign(y=lambda d: d.y.mask(d.index < 50))
    effects = sr_effects(
        f"{outcomes} ~ any | {SETS}", data, seed=np.random.default_rng(3), **options
    )
    assert [fit.nobs for fit in effects.values()] == [850, 900]
    for name, fit in effects.items():
        seed = np.random.default_rng(3)
        separate = sr_ate(f"{name} ~ any | {SETS}", data, align="none", seed=seed, **options)
        pd.testing.assert_frame_equal(fit.sets, separate.sets, check_exact=True)
        assert fit.notes == separate.notes


def test_dot_excludes_all_outcomes():
    effects = sr_effects("y + event ~ any | .", make_levels()[["y", "event", "any", "x"]])
    assert set(effects["y"].sets.terms) == {"x"}


def test_failed_outcome_does_not_affect_the_rest():
    data = make_levels()
    with pytest.warns(SRCausalWarning, match='For "y, low" and "y, high": There is no estimate'):
        effects = sr_effects(f"y + event ~ a | {SETS}", data, method="logit")
    assert list(effects) == ["event, low", "event, high"]
    assert (effects.table() == "no estimate").sum(axis=None).sum() == 2
    with pytest.raises(DataError, match="y ranges from"):
        sr_effects("y + x ~ a | z", data, method="logit")


def test_warning_about_several_effects_is_issued_once():
    data = make_levels()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sr_effects(f"y ~ a | {SETS}", data, n_boot=99)
    (warning,) = caught
    assert str(warning.message).startswith("For low and high: n_boot was not used")
    assert warning.filename == __file__


@pytest.mark.parametrize(
    ("terms", "expected"), [("", (-0.6344, 0.6809)), ("+ school", (-0.8090, 0.7058))]
)
def test_subgroup_difference_matches_reference_values(terms, expected):
    effects = sr_effects(
        f"visits ~ ins | age + gender + afam + married {terms}", load_nmes(), by="afam"
    )
    lower, upper = find_test_row(effects, "difference")[["lower", "upper"]]
    critical = stats.t.ppf(
        0.975, min(effects[f"visits, afam = {level}"].df for level in ("no", "yes"))
    )
    assert ((lower + upper) / 2, (upper - lower) / 2 / critical) == pytest.approx(
        expected, abs=5e-5
    )


@pytest.mark.parametrize("treatment", ["any", "a"])
@pytest.mark.parametrize(
    "options", [{}, {"method": make_fast_aipw()}, {"method": "additive", "cluster": "g"}]
)
def test_group_effect_matches_subgroups(treatment, options):
    effects = sr_effects(
        f"y ~ {treatment} | {SETS}", make_levels(), by=["sex", "I(x > 0)"], **options
    )
    label = "y" if treatment == "any" else "high"
    table = effects[label].subgroups("sex + I(x > 0)")
    for group, row in table[1:].iterrows():
        fit = effects[f"{label}, {group}"]
        assert (*fit.ci, fit.nobs) == pytest.approx((row.lower, row.upper, row.nobs))
        assert f"where {group}" in fit.tidy().quantity[0]
    assert len(effects.tests().query("test == 'any group'")) == (2 if treatment == "any" else 4)


def test_group_result_supports_all_reports():
    data = make_levels()
    fit = sr_effects(f"y ~ a | {SETS}", data, by="sex", show="1")["high, sex = m"]
    separate = sr_effects(f"y ~ a | {SETS}", data[data.sex == "m"], show="1")["high"]
    assert fit.weights.index.equals(data.index[data.sex == "m"])
    for report in ("explain", "differences", "linearity"):
        pd.testing.assert_frame_equal(getattr(fit, report)(), getattr(separate, report)())
    assert fit.shown.estimate.item() == pytest.approx(separate.shown.estimate.item())
    assert fit.sensitivity(like="z").lower.tolist() == pytest.approx(
        separate.sensitivity(like="z").lower.tolist()
    )
    assert "where sex = m" in fit.table().attrs["footnote"]
    assert fit.subgroups("I(x > 0)").lower.notna().all()


def test_subgroup_difference_accounts_for_shared_clusters():
    """Each cluster has a random effect, which cancels from the difference."""
    data = make_levels(1800)
    data["y"] += 2 * data["any"] * np.random.default_rng(1).standard_normal(45)[data.g]
    effects = sr_effects("y ~ any | sex", data, by="sex", cluster="g", cov_type="HC0")
    options = {"groups": data.g, "use_correction": False}
    ols = smf.ols("y ~ Q('any') * sex", data).fit(cov_type="cluster", cov_kwds=options)
    margin = stats.t.ppf(0.975, 44) * ols.bse.iloc[3] * (45 / 44) ** 0.5
    actual = find_test_row(effects, "difference")
    assert (actual.lower, actual.upper) == pytest.approx(
        ols.params.iloc[3] + np.array([-margin, margin])
    )
    assert actual.pvalue == pytest.approx(find_test_row(effects, "any group").pvalue)
    assert margin < 1.96 * effects["y, sex = f"].se


def test_hull_is_taken_after_the_comparison_within_each_set():
    data = make_levels()
    options = {"by": "sex", "method": "logit", "scale": "ratio"}
    joint_tests, *single_set_tests = (
        sr_effects(f"event ~ a | {sets}", data, **options).tests()
        for sets in (SETS, "x + sex", "x + sex + z")
    )
    np.testing.assert_allclose(
        joint_tests.lower, np.minimum(*(tests.lower for tests in single_set_tests))
    )
    np.testing.assert_allclose(
        joint_tests.upper, np.maximum(*(tests.upper for tests in single_set_tests))
    )
    is_wald = joint_tests.test.str.startswith("any")
    np.testing.assert_allclose(
        joint_tests.pvalue[is_wald],
        np.maximum(*(tests.pvalue for tests in single_set_tests))[is_wald],
    )


@pytest.mark.parametrize("method", ["linear", "additive", make_fast_aipw()])
@pytest.mark.parametrize("n_kept", [0, 10])
def test_level_absent_from_a_subgroup_fails_only_there(method, n_kept):
    data = make_levels()
    data = data.drop(data.index[(data.a == "low") & (data.sex == "m")][n_kept:])
    # a linear term in site needs no row at 2
    data["site"] = np.where(data.sex == "m", 2, data.g % 2)
    data.loc[data.index[data.a == "low"][:2], "site"] = 3  # so that 2 lies within its range
    with pytest.warns(DataWarning) as caught:
        effects = sr_effects("y ~ a | x + site", data, by="I(site == 2)", method=method)
    assert any(
        '"low, site == 2": There is no estimate. It is too small' in str(w.message) for w in caught
    )
    assert np.isnan(find_test_row(effects, "difference", level="low").pvalue)
    assert np.isnan(find_test_row(effects, "trend", group="site == 2").pvalue)
    assert find_test_row(effects, "difference", level="high").pvalue > 0
    assert effects["high, site == 2"].summary().as_text()


def test_by_variable_must_be_in_all_sets():
    with pytest.raises(FormulaError, match="add z to every set"):
        sr_effects(f"y ~ a | {SETS}", make_levels(), by="z")
