"""The bound on an unmeasured confounder's bias, against dense algebra, DoubleML and sensemakr."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression, LogisticRegression

from srcausal import AIPW, SRCausalError, datasets, sr_ate
from tests.helpers import TWO_SETS, fit_as_written, make_fast_aipw, read_study

pytestmark = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")

SETS = "y ~ a | x + v + sw0(u)"
FACTOR = np.sqrt(0.03 * 0.03 / 0.97)  # at the default partial R² values


def make_study(n=500, seed=0):
    """Return data in which omitting u causes a bias that grows with x."""
    random = np.random.default_rng(seed)
    x, v, u, noise = random.standard_normal((4, n))
    g = random.integers(25, size=n)
    a = 1 * (random.random(n) < 1 / (1 + np.exp(-0.4 * x + 0.3 * v - np.cos(g) / 2)))
    u += (a - 0.5) * (0.6 + 0.5 * x)
    y = 2 * a + 0.5 * x + 0.4 * v + 0.8 * u + np.sin(g) / 2 + noise
    columns = {"y": y, "a": a, "x": x, "v": v, "u": u, "g": g, "kind": g % 3}
    return pd.DataFrame(columns).assign(w=random.uniform(0.5, 2, n), event=1 * (y > 1.5))


@pytest.fixture
def study():
    return make_study()


def compute_benchmark_r2(f_y, f_a, k):
    """Cinelli and Hazlett's bounds, in their own terms: f_a is the odds of the partial R²."""
    r2 = f_a / (1 + f_a)
    z = k * r2**2 / ((1 - k * r2) * (1 - r2))
    return f_y * ((np.sqrt(k) + np.sqrt(z)) / np.sqrt(1 - z)) ** 2, k * f_a


def fit_dense(data, columns, estimand="ate", w=1, method="linear", derivatives=(1, 1), outcome="y"):
    """Return the estimate, σ² and ν² of least squares, from the dense design matrix."""
    b, a, y = (data.w / data.w.sum()).to_numpy(), data.a.to_numpy(), data[outcome].to_numpy()
    design = np.column_stack([np.ones(len(data)), data[columns]])
    if method == "additive":
        design = np.column_stack([a, design])
        contrast = np.eye(design.shape[1])[0]
    else:
        target = b * np.asarray(w) * {"ate": 1, "att": a, "atc": 1 - a}[estimand]
        means = target @ design / target.sum()
        contrast = np.r_[-derivatives[0] * means, derivatives[1] * means]
        design = np.column_stack([design * (1 - a)[:, None], design * a[:, None]])
    solver = np.linalg.pinv(design * np.sqrt(b)[:, None]) * np.sqrt(b)
    omega = contrast @ solver
    if estimand == "att":  # the treated are averaged without a model
        omega = np.where(a, derivatives[1] * target / target.sum(), omega)
    return omega @ y, b @ (y - design @ solver @ y) ** 2, np.sum(omega**2 / b)


def get_partial_r2(table):
    return tuple(table[["r2_outcome", "r2_treatment"]].iloc[-1])


def test_the_darfur_robustness_value_matches_the_published_one():
    """Cinelli and Hazlett publish a robustness value of 13.9%."""
    terms = "age + farmer_dar + herder_dar + pastvoted + hhsize_darfur + female + fe(village)"
    fit = sr_ate(f"peacefactor ~ directlyharmed | {terms}", read_study("darfur"), method="additive")
    assert fit.sensitivity().bias.robust / FACTOR == pytest.approx(0.650768, abs=5e-7)
    actual = fit.sensitivity(like="female").loc["robust"]
    assert list(actual[["estimate", "rv", "r2_outcome", "r2_treatment", "bias"]]) == pytest.approx(
        [0.097316, 0.138776, 0.124641, 0.009164, 0.022096], abs=5e-7
    )


@pytest.mark.parametrize(
    ("estimand", "scale", "value"), [("ate", 123.1724, 0.040215), ("att", 126.8907, 0.063797)]
)
def test_the_401k_bounds_match_stored_values(estimand, scale, value):
    formula = "nettfa ~ e401k | age + marr + fsize + male + inc"
    table = fit_as_written(formula, datasets.load_401k(), estimand=estimand).sensitivity()
    assert table.bias.robust / FACTOR == pytest.approx(scale, abs=5e-5)
    assert table.rv.robust == pytest.approx(value, abs=5e-7)
    assert list(table.loc["S1"]) == list(table.loc["robust"])


@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_aipw_bounds_match_doubleml(estimand, score):
    """DoubleML debiases its estimate of ν², so the two are close and not equal."""
    doubleml = pytest.importorskip("doubleml")
    data, learners = make_study(4000), (LinearRegression(), LogisticRegression(tol=1e-10))
    fit = sr_ate("y ~ a | x + v", data, method=AIPW(*learners, n_rep=1), estimand=estimand)
    prepared, folds = doubleml.DoubleMLData(data, "y", "a", ["x", "v"]), fit.predictions().fold
    model = doubleml.DoubleMLIRM(prepared, *learners, score=score, draw_sample_splitting=False)
    model.set_sample_splitting(
        [(np.flatnonzero(folds != f), np.flatnonzero(folds == f)) for f in range(5)]
    )
    expected = model.fit().sensitivity_analysis(cf_y=0.1, cf_d=0.04).sensitivity_params
    actual = fit.sensitivity(0.1, 0.04).loc["robust"]
    assert actual.bias == pytest.approx(expected["theta"]["upper"][0] - model.coef[0], rel=0.02)
    assert actual.rv == pytest.approx(expected["rv"][0], rel=0.02)
    assert actual.rv_interval == pytest.approx(expected["rva"][0], rel=0.03)


@pytest.mark.parametrize(
    "options", [{}, {"estimand": "att"}, {"estimand": "atc"}, {"method": "additive"}]
)
def test_omitting_a_known_covariate_moves_the_estimate_by_at_most_the_bound(study, options):
    fit = sr_ate("y ~ a | x + v", study, weights="w", cluster="g", **options)
    short, long = (
        fit_dense(study, columns, **options) for columns in (["x", "v"], ["x", "v", "u"])
    )
    bound = fit.sensitivity(1 - long[1] / short[1], 1 - short[2] / long[2]).bias.robust
    change = abs(fit.estimate - long[0])
    if options.get("method") == "additive":  # one column in one regression attains the bound
        assert change == pytest.approx(bound)
    else:
        assert 0.6 * bound < change <= bound


@pytest.mark.parametrize("align", ["partial", "exact"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_each_population_has_its_own_bounds(align, estimand):
    study = make_study(3000)
    fit = fit_as_written(SETS, study, weights="w", align=align, estimand=estimand)
    assert fit.alignment == align
    for name, w, column in ((None, fit.weights, "reweighted"), ("original", 1, "estimate")):
        table = fit.sensitivity(population=name)
        fits = [fit_dense(study, columns, estimand, w) for columns in (["x", "v"], ["x", "v", "u"])]
        bounds = [FACTOR * np.sqrt(sigma2 * nu2) for _, sigma2, nu2 in fits]
        assert list(table.bias) == pytest.approx([*bounds, max(bounds)])
        assert list(table.estimate[:2]) == pytest.approx(list(fit.sets[column]))
        assert set(table.population) == {name or "reweighted"}
        assert set(table.quantity) == {fit.tidy().quantity[0]}
        limits = [table.lower[:2].min(), table.upper[:2].max()]
        if align == "exact" and name is None:
            limits = [fit.ci[0] - max(bounds), fit.ci[1] + max(bounds)]
        assert [table.lower.robust, table.upper.robust] == pytest.approx(limits)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {"align": "none", "alpha": 0.2}),
        ("I(-y)", {"align": "partial", "cluster": "g"}),
        ("y", {"align": "exact", "cov_type": "bootstrap", "n_boot": 30}),
        ("y", {"method": "additive", "cov_type": "HC1"}),
        ("y", {"method": make_fast_aipw(), "estimand": "atc"}),
        ("event", {"method": "logit", "scale": "odds_ratio"}),
        ("I(1 - event)", {"method": "poisson", "scale": "ratio", "estimand": "att"}),
    ],
)
def test_the_robustness_value_extends_the_interval_to_the_null(study, outcome, options):
    fit = sr_ate(SETS.replace("y", outcome), study, **options)
    null_value = 1 if "scale" in options else 0
    for population, interval in ((None, fit.ci), ("original", fit.hull)):
        unadjusted = fit.sensitivity(0, 0, population=population)
        assert (unadjusted.lower.robust, unadjusted.upper.robust) == pytest.approx(interval)
        for name, value in unadjusted.rv_interval.items():
            row = fit.sensitivity(value, value, population=population).loc[name]
            nearer_limit = row.lower if row.estimate > null_value else row.upper
            assert value > 0
            assert nearer_limit == pytest.approx(null_value, abs=1e-9)
        row = fit.sensitivity(unadjusted.rv.S2, unadjusted.rv.S2, population=population).loc["S2"]
        assert row.bias == pytest.approx(abs(np.log(row.estimate) if null_value else row.estimate))
    (note,) = (note for note in fit.notes if "robustness value" in note)
    assert f"to {null_value} if it explained {fit.sensitivity().rv_interval.robust:.0%} " in note


def test_a_hull_that_contains_the_null_has_robustness_value_zero(study, example):
    fit = sr_ate(TWO_SETS, example, align="none")  # the sets are far from 0, on either side
    table = fit.sensitivity()
    assert (table.rv_interval[:2] > 0).all()
    assert (table.rv.robust, table.rv_interval.robust) == (0, 0)
    assert not any("robustness" in note for note in fit.notes)
    weak = sr_ate(SETS, study.assign(y=study.y - 1.65 * study.a), align="none").sensitivity()
    assert weak.rv.robust == weak.rv.S2 > 0 == weak.rv_interval.robust


def test_a_ratio_is_bounded_on_the_log_scale(study):
    fit = sr_ate("event ~ a | x + v + u", study, scale="ratio", weights="w")
    slopes = 1 / fit.sets.mean_control.S1, 1 / fit.sets.mean_treated.S1
    (_, *full), (_, *reduced) = (
        fit_dense(study, columns, derivatives=slopes, outcome="event")
        for columns in (["x", "v", "u"], ["x", "v"])
    )
    row, bound = fit.sensitivity().loc["robust"], FACTOR * np.sqrt(np.prod(full))
    assert row.bias == pytest.approx(bound)
    assert [row.lower, row.upper] == pytest.approx(fit.ci * np.exp([-bound, bound]))
    expected = reduced[0] / full[0] - 1, full[1] / reduced[1] - 1
    assert get_partial_r2(fit.sensitivity(like="u")) == pytest.approx(
        compute_benchmark_r2(*expected, 1)
    )


def test_evalues_invert_the_bias_factor(study):
    def compute_bias_factor(evalue):  # the bias of a confounder with two risk ratios of this size
        return evalue**2 / (2 * evalue - 1)

    options = {"method": "logit", "scale": "ratio", "align": "none"}
    fit = sr_ate("event ~ a | x + sw0(u)", study, **options)
    table = fit.sensitivity()
    assert list(compute_bias_factor(table.evalue[:2])) == pytest.approx(list(fit.sets.estimate))
    assert table.evalue.robust == table.evalue[:2].min()
    assert compute_bias_factor(table.evalue_interval.robust) == pytest.approx(fit.ci[0])
    inverted = sr_ate("event ~ I(1 - a) | x + sw0(u)", study, **options).sensitivity()
    columns = ["evalue", "evalue_interval", "rv", "rv_interval"]
    np.testing.assert_allclose(inverted[columns], table[columns], rtol=1e-6)
    assert sr_ate("I(w > 1) ~ a | x", study, **options).sensitivity().evalue_interval.robust == 1
    for outcome, scale in (("event", "odds_ratio"), ("event", "difference"), ("w", "ratio")):
        assert "evalue" not in sr_ate(f"{outcome} ~ a | x", study, scale=scale).sensitivity()


def test_time_to_event_outcomes_have_bounds(study):
    data = study.assign(time=study.w**3, rate=study.event / study.w**3)
    fit = sr_ate("rate(event, time) ~ a | x + v", data)
    design = np.column_stack([np.ones(len(data)), data[["x", "v"]]])
    design = np.hstack([design * (1 - data[["a"]].values), design * data[["a"]].values])
    means = np.average(design[:, :3] + design[:, 3:], axis=0, weights=data.time)
    solver = np.linalg.solve(design.T * data.time.values @ design, design.T)
    count_residuals = data.event - data.time * (design @ solver @ data.event)
    sigma2, nu2 = np.sum(count_residuals**2), np.sum((np.r_[-means, means] @ solver) ** 2)
    assert fit.sensitivity().bias.robust == pytest.approx(FACTOR * np.sqrt(sigma2 * nu2))
    for outcome in ("risk(time, event, 3)", "rmst(time, event, 3)", "rate(event, time)"):
        table = sr_ate(f"{outcome} ~ a | x + v", data, scale="ratio").sensitivity(like="x")
        assert ("evalue" in table) == outcome.startswith("risk")


@pytest.mark.parametrize(("terms", "method"), [("x + u", "linear"), ("x + fe(g)", "additive")])
def test_identical_imputations_change_nothing(study, terms, method):
    single, stacked = (
        sr_ate(f"y ~ a | {terms}", data, method=method).sensitivity(like="x")
        for data in (study, [study] * 3)
    )
    columns = ["bias", "r2_outcome", "r2_treatment", "rv"]
    np.testing.assert_allclose(stacked[columns], single[columns], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"estimand": "att"}, {"method": "additive"}])
def test_like_benchmarks_terms_in_the_largest_set_that_contains_them(study, options):
    data = study.assign(x2=study.x**2, xv=study.x * study.v, one=study.kind == 1)
    data = data.assign(two=data.kind == 2, uv=np.abs(data.u + data.v)).astype(float)
    formula = "y ~ a | x + u | x + I(x ** 2) + x:v + v + C(kind) + abs(u + v) | v"
    fit = fit_as_written(formula, data, weights="w", **options)
    all_columns = ["x", "x2", "xv", "v", "one", "two", "uv"]
    _, sigma2, nu2 = fit_dense(data, all_columns, **options)
    for like, dropped in [
        ("x", ["x", "x2", "xv"]),
        ("I(x**2)", ["x2"]),
        ("kind", ["one", "two"]),
        (["C(kind)", "u"], ["one", "two", "uv"]),
        ("abs(u + v) + x:v", ["uv", "xv"]),
    ]:
        _, sigma2_without, nu2_without = fit_dense(
            data, [c for c in all_columns if c not in dropped], **options
        )
        expected = np.array([sigma2_without / sigma2 - 1, nu2 / nu2_without - 1])
        assert get_partial_r2(fit.sensitivity(like=like, times=0.5)) == pytest.approx(
            compute_benchmark_r2(*expected, 0.5)
        )


def test_like_supports_splines_fixed_effects_and_learners(study):
    def compute_partial_r2(terms, like, **options):
        return get_partial_r2(sr_ate(f"y ~ a | {terms}", study, **options).sensitivity(like=like))

    spline = "bs(x, df=4) + u"
    assert compute_partial_r2(spline, "x") == compute_partial_r2(spline, "bs(x,df=4)")
    assert compute_partial_r2(spline, "x", method=make_fast_aipw()) == pytest.approx(
        compute_partial_r2(spline, "x")
    )
    for like, as_dummies in (("g", "g"), ("fe(g)", "g"), ("u", "u")):
        absorbed = compute_partial_r2("x + u + sw0(fe(g))", like, method="additive")
        assert absorbed == pytest.approx(
            compute_partial_r2("x + u + C(g)", as_dummies, method="additive")
        )
    assert min(compute_partial_r2("v", "v")) > 0
    assert min(compute_partial_r2("fe(g)", "g", method="additive")) > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"r2_outcome": 3}, "Write 3% as 0.03"),
        ({"r2_outcome": "x"}, "name a benchmark covariate with like="),
        ({"r2_treatment": 1}, "r2_treatment must be a partial R²"),
        ({"r2_treatment": -0.1}, "at least 0"),
        ({"r2_treatment": np.nan}, "not nan"),
        ({"times": 2}, "times=2 requires like="),
        ({"like": "x", "times": 0}, "times must be a number above 0"),
        ({"like": "x", "times": 100}, "No confounder can be 100 times as strong as x"),
        ({"like": "x", "r2_outcome": 0.1}, "sets both partial R² values"),
        ({"like": []}, "the name of a covariate"),
        ({"like": 0.1}, "the name of a covariate"),
        ({"like": "knd"}, "in no candidate set. Did you mean 'kind'"),
        ({"like": "w"}, "only in a set shown for comparison"),
        ({"like": ["u", "v"]}, "No single candidate set contains all of like='u \\+ v'"),
        ({"like": "kind"}, "has a partial R² of 0"),
        ({"population": "treated"}, "must be 'original' or 'reweighted'"),
        ({"population": "reweighted"}, "was not reweighted"),
    ],
)
def test_invalid_arguments_raise(study, arguments, message):
    formula = "y ~ a | x + u | x + v + kind + fe(g)"
    fit = sr_ate(formula, study, method="additive", show={"other": "log(w)"})
    with pytest.raises(SRCausalError, match=message):
        fit.sensitivity(**arguments)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    unit=st.sampled_from([-1e4, -1, 1e-3, 7]),
    options=st.sampled_from([{}, {"estimand": "att"}, {"align": "none"}, {"method": "additive"}]),
)
def test_bounds_are_invariant_to_units_and_order(seed, unit, options):
    data = make_study(300, seed)
    changed = data.assign(y=unit * (data.y + 50), x=2000 - 3 * data.x, w=9 * data.w)
    changed = changed.sample(frac=1, random_state=seed)
    expected = sr_ate(SETS, data, weights="w", **options).sensitivity(like="x", times=0.5)
    actual = sr_ate("y ~ a | u + v + x | v + x", changed, weights="w", **options)
    actual = actual.sensitivity(like="x", times=0.5).iloc[[1, 0, 2]]
    unitless = ["r2_outcome", "r2_treatment", "rv", "rv_interval"]
    np.testing.assert_allclose(actual[unitless], expected[unitless], rtol=1e-5)
    np.testing.assert_allclose(actual.bias, abs(unit) * expected.bias, rtol=1e-5)
    limits = np.sort(actual[["lower", "upper"]] / unit)
    np.testing.assert_allclose(limits, expected[["lower", "upper"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("outcome", "options", "side"),
    [
        ("y", {"align": "exact"}, "lower"),
        ("I(1 - event)", {"scale": "ratio", "align": "partial"}, "upper"),
    ],
)
def test_the_plot_agrees_with_the_table(study, outcome, options, side):
    fit = sr_ate(SETS.replace("y", outcome), study, **options)
    (axes,) = fit.plot_sensitivity(["v", "x + v"]).axes
    assert (
        f"{side.title()} limit of the 95% specification-robust interval, {fit.population}"
        in axes.get_title()
    )
    contours, _, null_contour = (
        collection for collection in axes.collections if isinstance(collection, ContourSet)
    )
    values = [float(text.replace("−", "-")) for text in map(contours.labelFmt.get, contours.levels)]
    curves = [
        *zip(values, contours.allsegs, strict=True),
        (1 * ("scale" in options), null_contour.allsegs[0]),
    ]
    assert len(curves) > 2
    for value, segments in curves:
        x, y = np.vstack(segments)[len(segments[0]) // 2]
        assert fit.sensitivity(y, x)[side].robust == pytest.approx(value, abs=2e-3)
    points = {line.get_label(): line.get_xydata() for line in axes.lines}
    joint_r2 = get_partial_r2(fit.sensitivity(like=["x", "v"]))
    assert tuple(points["as strong as x + v"][0, ::-1]) == joint_r2


def test_the_plot_has_default_benchmarks_and_flags_an_interval_containing_the_null(study):
    data = study.assign(y=study.y - 2 * study.a + 3 * study.v, noise=np.cos(7.0 * study.index))
    fit = sr_ate("y ~ a | noise + w + x + v + u + fe(g)", data, method="additive")
    axes = Figure().add_subplot()
    assert fit.plot_sensitivity(ax=axes) is axes.figure
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert labels[:2] + labels[3:] == [
        "as strong as u",
        "as strong as x",
        "partial R² of 100% or more: v",
    ]
    assert "includes 0 even with no confounder" in axes.get_title()
    with pytest.raises(SRCausalError, match="No confounder can be as strong as v"):
        fit.plot_sensitivity("v")


def test_the_manual_shows_real_output(pytestconfig, capsys):
    page = (pytestconfig.rootpath / "docs" / "sensitivity.md").read_text(encoding="utf-8")
    code, output = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", page, re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out.split() == output.split()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (1, [0.009164, 0.124641, 0.075220]),
        (2, [0.018329, 0.249324, 0.052915]),
        (3, [0.027493, 0.374050, 0.030396]),
    ],
)
@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
def test_the_darfur_bounds_match_sensemakr(times, expected):
    terms = "age + farmer_dar + herder_dar + pastvoted + hhsize_darfur + female + fe(village)"
    fit = sr_ate(f"peacefactor ~ directlyharmed | {terms}", read_study("darfur"), method="additive")
    row = fit.sensitivity(like="female", times=times).iloc[0]
    actual = [row.r2_treatment, row.r2_outcome, row.estimate - row.bias]
    assert actual == pytest.approx(expected, abs=1e-6)


def test_the_bound_is_tight_for_a_confounder_exchangeable_with_the_benchmark():
    x, confounder, noise, treatment_noise = np.random.default_rng(0).standard_normal((4, 200_000))
    data = pd.DataFrame(
        {"x": x, "a": x + confounder + 1.5 * treatment_noise, "y": x + confounder + noise}
    )
    row = sr_ate("y ~ a | x", data, method="additive").sensitivity(like="x").iloc[0]
    assert row.estimate > 0.25
    assert row.bias == pytest.approx(row.estimate, rel=0.02)
