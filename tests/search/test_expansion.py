"""Basis expansion: a set gains the nonlinear terms that it lacks, if they move its estimate."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from benchmarks.interactions import FORMS, OUTCOMES, draw_misspecified_data
from benchmarks.linearity import draw_confounded_data
from srcausal import (
    SmallSampleWarning,
    SRCausalError,
    datasets,
    simulate,
    sr_ate,
    sr_effects,
)
from tests.helpers import TWO_SETS, assert_same_results, has_note, read_study

SAVINGS = "nettfa ~ e401k | age + marr + fsize + male + csw0(inc, pira)"


def make_nonlinear_data(n=1500, seed=0):
    """Return data with no effect. x has a square, z a threshold, and u confounds linearly."""
    random = np.random.default_rng(seed)
    x, z, u, noise = random.standard_normal((4, n))
    region = random.choice(["north", "o'west", "south"], n)
    nonlinear_term = 0.6 * (x**2 - 1) + 1.2 * (z > 0.6) + (region == "o'west") * x
    index = 0.5 * u + nonlinear_term
    return pd.DataFrame({"x": x, "z": z, "u": u, "region": region}).assign(
        a=1 * (random.random(n) < expit(0.6 * nonlinear_term + 0.5 * u - 0.3)),
        y=index + noise,
        event=1 * (random.random(n) < expit(index)),
        count=random.poisson(np.exp(np.minimum(index, 4) / 2)),
        w=random.uniform(0.5, 2, n),
        village=random.integers(60, size=n),
    )


def list_expansion_flags(fit):
    return list(fit.linearity().used == "expanded")


@pytest.mark.parametrize("method", OUTCOMES)
@pytest.mark.parametrize("form", ["a square", "a threshold in two covariates", "a dummy's slope"])
def test_the_default_covers_where_the_written_set_is_biased(form, method):
    formula, data = (
        f"{OUTCOMES[method]} ~ a | {FORMS[form].terms}",
        draw_misspecified_data(form, 40_000, 0),
    )
    written, expanded = (sr_ate(formula, data, method=method, form=f) for f in ("written", "auto"))
    assert written.pvalue < 0.01
    assert expanded.pvalue > 0.05


def test_a_nonlinearity_in_the_treatment_model_is_selected():
    random = np.random.default_rng(3)
    x, noise = random.standard_normal((2, 1500))
    a = random.random(1500) < expit(1.5 * (x**2 - 1))
    fit = sr_ate("y ~ a | x", pd.DataFrame({"x": x, "a": a, "y": 0.05 * x**2 + noise}))
    assert fit.linearity().terms.item() == "x"


@pytest.mark.parametrize("outcome", ["y", "heavy_tailed", "skewed_outcome"])
def test_a_correct_formula_is_seldom_expanded_and_otherwise_unchanged(outcome):
    formula, expanded_count = f"{outcome} ~ a | x + skewed + z", 0
    for seed in range(20):
        data = draw_confounded_data(1000, seed, False, 0)
        fit = sr_ate(formula, data)
        if has_note(fit, "expanded by"):
            expanded_count += 1
        else:
            assert fit.ci == sr_ate(formula, data, form="written").ci
    assert expanded_count <= 2


def test_a_cluster_effect_selects_no_term_in_a_cluster_covariate():
    for seed in range(10):
        random = np.random.default_rng(seed)
        g = np.arange(2000) % 10
        size, level = random.standard_normal((2, 10))[:, g]
        data = pd.DataFrame({"g": g, "size": size, "a": random.integers(2, size=2000)})
        with pytest.warns(SmallSampleWarning, match="clusters"):
            fit = sr_ate(
                "y ~ a | size", data.assign(y=level + random.normal(size=2000)), cluster="g"
            )
        assert fit.linearity().terms.item() == ""


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a | x + z + u + region", {}),
        ("y ~ a | bs(x, df=3) + exp(z) + I(u > 0) + C(region)", {"estimand": "att"}),
        ("y ~ a | x + z + region", {"weights": "w", "cluster": "village"}),
        ("event ~ a | x + z + region", {"method": "logit", "scale": "ratio"}),
        ("count ~ a | x + z + region", {"method": "poisson"}),
        ("y ~ a | x + z + region + fe(village)", {"method": "additive", "cluster": "village"}),
        ("event ~ a | x + z + region", {"method": "additive", "scale": "odds_ratio"}),
        ("y ~ a | `x 2` + z + incomplete", {"missing": "indicator"}),
    ],
)
def test_the_expanded_formula_reproduces_the_fit_as_written(formula, options):
    data = make_nonlinear_data(4000)
    data["x 2"] = data.x.astype("float32").mask(data.village == 1)
    data["incomplete"] = data.region.mask(data.village == 2)
    fit = sr_ate(formula, data, form="auto", **options)
    (row,) = fit.linearity().itertuples()
    pasted = sr_ate(row.formula, fit.model_frame(), form="written", cov_type="HC3", **options)
    assert row.used == "expanded"
    assert (row.expanded, fit.se) == pytest.approx((pasted.estimate, pasted.se), rel=1e-6)
    assert row.written == pytest.approx(sr_ate(formula, data, form="written", **options).estimate)


def test_an_expanded_set_matches_statsmodels():
    data = make_nonlinear_data()
    fit = sr_ate("y ~ a | x + z", data)
    terms = fit.linearity().formula.item().partition("| ")[2]
    data = fit.model_frame()
    arms = [smf.ols(f"y ~ {terms}", data[data.a == arm]).fit() for arm in (0, 1)]
    assert fit.estimate == pytest.approx((arms[1].predict(data) - arms[0].predict(data)).mean())
    assert fit.ols("S1").params["a"] == pytest.approx(fit.estimate)
    assert fit.ols("S1").cov_type == "HC3"


@pytest.mark.parametrize("unsupported_arm", [0, 1])
def test_an_added_term_without_support_in_one_arm_trims_no_row(unsupported_arm):
    data = make_nonlinear_data()
    data["a"] = data.a.mask(data.z > 1.5, 1 - unsupported_arm)
    data["y"] += 6 * (data.z > 1.7)
    fit = sr_ate("y ~ a | x + z", data, cov_type="bootstrap", n_boot=50)
    assert re.search(r"z [>-] 1\.[5-9]", fit.linearity().formula.item())
    assert fit.nobs == len(data)
    assert fit.ols("S1").params["a"] == pytest.approx(fit.estimate)


def test_added_terms_use_only_the_variables_of_their_set():
    table = sr_ate("y ~ a | x + I(z > 0) | u", make_nonlinear_data()).linearity()
    assert "z" not in table.formula["S1"].replace("(z > 0)", "")
    assert not {"x", "z"} & set(table.formula["S2"].replace("maximum", ""))


def test_outliers_of_a_skewed_covariate_do_not_inflate_the_interval():
    data = read_study("flchain")
    data["band"] = pd.cut(data["flc.grp"], [0, 5, 9, 10])
    formula = "risk(futime, death, 3652) ~ band | age + sex + creatinine"
    expanded, written = (sr_effects(formula, data, form=form) for form in ("auto", "written"))
    for label, fit in expanded.items():
        assert np.ptp(fit.ci) < 1.5 * np.ptp(written[label].ci)


@pytest.mark.parametrize("orthant", ["(x1 > 0) * (x2 > 0)", "(x1 > -0.6) * (x2 < 0.6)"])
def test_a_two_covariate_threshold_takes_one_term_in_any_orthant(orthant):
    data = draw_misspecified_data("correct, continuous", 3000, 0)
    data["y"] += 3 * data.eval(orthant.replace("*", "&"))
    data["a"] |= data.eval(orthant.replace("*", "&")) & (data.index % 2 == 0)
    added = sr_ate("y ~ a | x1 + x2", data).linearity().formula.item().split(" + ")[2:]
    assert re.findall("[<>]", "".join(added)) == re.findall("[<>]", orthant)


def test_a_threshold_knot_is_located_in_a_large_sample():
    fit = sr_ate("y ~ a | x1 + x2 + x3 + x4", draw_misspecified_data("a threshold", 100_000, 0))
    assert "I(x1 > 0.7" in fit.linearity().formula.item().replace("0.69", "0.7")
    assert fit.pvalue > 0.05


def test_rare_events_are_oversampled_in_a_large_sample():
    random = np.random.default_rng(0)
    x = random.standard_normal(400_000)
    a = random.random(len(x)) < expit(x)
    y = random.random(len(x)) < expit(-8 + 2 * (np.abs(x) > 1.2))
    data = pd.DataFrame({"x": x, "a": a, "y": y})
    assert "I(x > 1.2" in sr_ate("y ~ a | x", data, method="logit").linearity().formula.item()


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([-1e3, 0.01, 7]), st.sampled_from([1500, 25_000]))
def test_expansion_is_invariant_to_units_and_row_order(seed, factor, n):
    data = make_nonlinear_data(n, seed)
    factor = factor if n < 20_000 else abs(factor)  # the sign decides which rows are searched
    transformed = data.assign(z=factor * (data.z + 3), y=5 * data.y).sample(
        frac=1, random_state=seed
    )
    fits = [sr_ate("y ~ a | x + z + region", frame) for frame in (transformed, data)]
    assert_same_results(*fits, scale=5, rtol=1e-6)


def test_the_subsample_is_invariant_to_row_order_with_tied_covariates():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.integers(30, size=50_000), "dose": random.random(50_000)})
    data["dose"] += np.sin(data.x / 3)
    data["y"] = random.random(50_000) < expit(np.sin(data.x / 3))
    fits = [sr_ate("y ~ dose | x", d, method="additive", form="auto") for d in (data, data[::-1])]
    assert_same_results(*fits, rtol=1e-6)


def test_the_subsample_is_invariant_to_row_order_for_a_rate():
    random = np.random.default_rng(0)
    x, time = random.standard_normal(50_000), random.uniform(0.1, 2, 50_000)
    data = pd.DataFrame({"x": x, "t": time, "a": random.logistic(size=len(x)) < x})
    data["events"] = random.poisson(time * (1 + x**2))
    assert_same_results(
        *(sr_ate("rate(events, t) ~ a | x", d) for d in (data, data[::-1])), rtol=1e-6
    )


def test_among_many_sets_each_gets_the_terms_of_its_variables():
    fit = sr_ate("y ~ a | region + mvsw(x, z, u, w)", make_nonlinear_data(), align="none")
    table = fit.linearity()
    has_x = fit.sets.terms.str.contains("x")
    assert list(table.terms.str.contains("x")) == list(has_x)
    assert (table.used[has_x] == "expanded").all()


def test_the_401k_reports_describe_the_expansion():
    fit = sr_ate(SAVINGS, datasets.load_401k())
    assert list_expansion_flags(fit)[1:] == [True, True]
    assert fit.linearity().written["S2"] == pytest.approx(5.056, abs=1e-3)
    assert 7.3 < fit.sets.estimate["S2"] < 8.6
    assert "S2 (expanded)" in str(fit.summary())
    assert has_note(fit, "As written they give 16.83, 5.06 and 4.51, not")
    assert "double selection" in fit.table().attrs["footnote"]
    assert set(fit.explain("S1", "S3").index) <= {"age", "marr", "fsize", "male", "inc", "pira"}
    assert pickle.loads(pickle.dumps(fit)).linearity().equals(fit.linearity())


def test_the_expanded_largest_set_is_near_the_forest_estimate_of_the_paper(sipp):
    formula = "y ~ e401 | age + educ + fsize + inc + marr + twoearn + hown + db + pira"
    table = sr_ate(formula, sipp).linearity()
    assert table.written.item() == pytest.approx(4.72, abs=0.005)
    assert table.expanded.item() == pytest.approx(8.04, abs=0.6)


@pytest.mark.parametrize("options", [{}, {"method": "additive"}, {"estimand": "att"}])
def test_contributions_of_expanded_sets_sum_to_the_difference(options):
    sets = {"long": "y ~ a | x + z + u", "short": "y ~ a | x + region"}
    fit = sr_ate(sets, make_nonlinear_data(), show={"shown": "z"}, form="auto", **options)
    estimates = pd.concat([fit.sets.estimate, fit.shown.estimate])
    for name in ("short", "shown"):
        contributions = fit.explain("long", name).contribution
        assert contributions.sum() == pytest.approx(estimates["long"] - estimates[name])
        assert set(contributions.index) <= {"x", "z", "u", "region", "propensity index"}


def test_a_benchmark_covariate_includes_its_added_terms():
    data = make_nonlinear_data()
    fit = sr_ate("y ~ a | x + z + u", data)
    pasted = sr_ate(fit.linearity().formula.item(), data, form="written")
    partial_r2 = [
        result.sensitivity(like="z")[["r2_outcome", "r2_treatment"]] for result in (fit, pasted)
    ]
    np.testing.assert_allclose(*partial_r2)


def test_levels_share_added_terms_and_each_group_is_searched_separately():
    data = make_nonlinear_data(6000).assign(level=lambda d: d.a * (1 + d.village % 2))
    effects = sr_effects("y ~ level | x + z + u + region", data, by="region")
    assert len({effects[level].linearity().formula.item() for level in ("1", "2")}) == 1
    subsample_effects = sr_effects("y ~ level | x + z + u + region", data[data.region == "south"])
    assert effects["2, region = south"].ci == pytest.approx(subsample_effects["2"].ci)
    assert effects.tests().pvalue.iloc[0] > 0.05


def test_the_additive_method_is_expanded_by_default():
    formula, data = "y ~ a | x + z + u + region", make_nonlinear_data()
    fit, written = (sr_ate(formula, data, method="additive", form=f) for f in (None, "written"))
    expected = smf.ols(formula.replace("|", "+"), data).fit()
    assert written.estimate == pytest.approx(expected.params["a"])
    assert fit.ci == sr_ate(formula, data, method="additive", form="auto").ci
    assert fit.ci[0] < 0 < fit.ci[1] < written.ci[0]
    assert written.linearity().expanded.item() == pytest.approx(fit.estimate)


def test_an_interaction_equal_to_the_treatment_is_never_added():
    random = np.random.default_rng(0)
    group, after = random.integers(2, size=(2, 800))
    data = pd.DataFrame({"group": group, "after": after, "a": group * after})
    data["y"] = group + after + data.a + random.standard_normal(800)
    fit = sr_ate("y ~ a | group + after", data, method="additive", form="auto")
    assert fit.estimate == pytest.approx(smf.ols("y ~ a + group + after", data).fit().params["a"])


def test_aipw_rejects_form(example):
    with pytest.raises(SRCausalError, match="Omit form"):
        sr_ate(TWO_SETS, example, method="aipw", form="auto")


def test_simulate_fits_the_sets_as_written():
    def run_simulation(**options):
        return simulate(
            make_nonlinear_data, "y ~ a | x + z + u + region", ate=0, n_draws=3, **options
        )

    assert run_simulation().equals(run_simulation(form="written"))
    assert abs(run_simulation(form="auto").bias.item()) < run_simulation().bias.item() / 5


def test_exact_alignment_is_rejected_when_the_direct_estimates_deviate():
    random = np.random.default_rng(0)
    x1, e, noise = random.standard_normal((3, 4000))
    a, x2 = 1 * (random.random(4000) < expit(e)), x1**2 + e
    y = a * x2 + e * (1 + 1.2 * x1) + noise
    data = pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2, "e": e})
    for form in ("auto", "written"):
        fit = sr_ate("y ~ a | x1 | x1 + x2 + e + x1:e", data, form=form)
        assert fit.alignment == "partial"
        assert fit.ci[0] < np.average(x2, weights=fit.weights) < fit.ci[1]
