"""The outcomes risk(), rmst() and rate(): independent references, and input validation."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.duration.survfunc import SurvfuncRight

from srcausal import DataError, DataWarning, FormulaError, SmallSampleWarning, datasets, sr_ate
from tests.design.helpers import build_test_design
from tests.helpers import assert_same_results, fit_as_written, has_note, make_fast_aipw, read_study


def make_cohort(n=600, seed=0):
    """Return a cohort with many tied times. Status 0 is censored, 1 the event and 2 a competing
    event.
    """
    random = np.random.default_rng(seed)
    x, u = random.standard_normal((2, n))
    a = 1 * (random.random(n) < 1 / (1 + np.exp(-0.4 * x)))
    times = np.ceil(
        random.exponential([np.full(n, 20), 12 * np.exp(0.4 * a - 0.4 * x), 40 + 0 * x])
    )
    status = times.argmin(axis=0)
    data = pd.DataFrame({"t": times.min(axis=0), "status": status, "e": 1 * (status == 1)})
    groups = {"g": random.choice(["early", "late"], n), "site": random.integers(40, size=n)}
    return data.assign(a=a, x=x, u=u, w=random.uniform(0.5, 2, n), **groups)


DATA = make_cohort()
RISK, RMST, RATE = OUTCOMES = ["risk(t, e, 8)", "rmst(t, e, 8)", "rate(e, t)"]
SETS = " ~ a | x | x + u"


def compute_outcome(outcome, data, treatment="a", **options):
    design = build_test_design(f"{outcome} ~ {treatment} | 1", data, **options)
    return design.to_caller_order(design.sample.outcome)


def compute_aalen_johansen(time, status, weights, at):
    """Return the risk of status 1 by ``at`` and the restricted mean, by a plain loop."""
    survival, risk, area, previous_time = 1.0, 0.0, 0.0, 0.0
    for current_time in np.unique(time[time <= at]):
        area, previous_time = area + survival * (current_time - previous_time), current_time
        at_risk = weights[time >= current_time].sum()
        risk += survival * weights[(time == current_time) & (status == 1)].sum() / at_risk
        survival *= 1 - weights[(time == current_time) & (status > 0)].sum() / at_risk
    return np.array([risk, area + survival * (at - previous_time)])


@pytest.mark.parametrize("at", [5, 6.5])
def test_pseudo_observation_is_estimate_plus_numerical_derivative(at):
    data = DATA.head(200).assign(t=lambda d: d.t - 1)  # some times are 0
    expected = np.empty((len(data), 2))
    for _, group in data.groupby(["a", "g"]):
        time, status, b = group.t.values, group.status.values, group.w.values / group.w.sum()
        for row, step in zip(group.index, 1e-20j * np.eye(len(b)), strict=True):
            perturbed = compute_aalen_johansen(
                time, status, b + step, at
            )  # the complex-step derivative
            expected[row] = perturbed.real + perturbed.imag / 1e-20
    outcomes = f"risk(t, e, {at}, competing=status == 2, by=g)", f"rmst(t, status > 0, {at}, by=g)"
    actual = [compute_outcome(outcome, data, weights="w") for outcome in outcomes]
    np.testing.assert_allclose(np.transpose(actual), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["risk", "rmst"])
def test_pseudo_observations_match_r_survival(name):
    recid = datasets.load_recid()
    assert (recid.shape, recid.cens.sum()) == ((1445, 18), 893)
    stored = pd.read_csv(Path(__file__).parents[1] / "stored" / "pseudo_output.csv")
    actual = compute_outcome(f"{name}(durat, cens == 0, 78)", recid, "workprg")
    np.testing.assert_allclose(actual, recid.merge(stored, how="left")[name], atol=1e-10)


def test_unadjusted_risk_is_kaplan_meier_with_greenwood_error():
    fit = sr_ate(f"{RISK} ~ a | 1", DATA, cov_type="HC0")
    curves = [SurvfuncRight(arm.t, arm.e) for _, arm in DATA.groupby("a")]
    survival = [curve.surv_prob[curve.surv_times <= 8][-1] for curve in curves]
    se = [curve.surv_prob_se[curve.surv_times <= 8][-1] for curve in curves]
    assert (fit.estimate, fit.se) == pytest.approx((survival[0] - survival[1], np.hypot(*se)))


def test_uncensored_risk_is_the_binary_outcome():
    outcome = "risk(t, status > 0, 8, competing=status < 0)"
    complete = DATA.assign(status=DATA.status + 1)
    np.testing.assert_array_equal(compute_outcome(outcome, complete, weights="w"), DATA.t <= 8)
    np.testing.assert_allclose(compute_outcome("rmst(t, status > 0, 999)", complete), DATA.t)


def test_continuous_treatment_pools_the_rows():
    values = compute_outcome(RISK, DATA, "u", method="additive")
    assert values.mean() == pytest.approx(compute_aalen_johansen(DATA.t, DATA.e, DATA.t**0, 8)[0])
    fit = sr_ate(f"{RISK} ~ u | x", DATA, method="additive")
    assert fit.tidy().quantity[0] == "risk difference by 8 per unit of u"


def test_rate_matches_poisson_regression_with_exposure():
    fit = sr_ate(f"{RATE} ~ a | x", DATA, method="poisson", weights="w")
    model = smf.glm(
        "e ~ a * x", DATA, family=sm.families.Poisson(), exposure=DATA.t, var_weights=DATA.w
    ).fit()
    rates = [np.average(model.predict(DATA.assign(a=a)), weights=DATA.w * DATA.t) for a in (1, 0)]
    assert list(fit.sets.loc["S1", ["mean_treated", "mean_control"]]) == pytest.approx(rates)
    assert fit.balance().original["x"] == pytest.approx(np.average(DATA.x, weights=DATA.w * DATA.t))
    assert has_note(fit, "as weighted by w and person-time")

    crude = sr_ate(f"{RATE} ~ a | 1", DATA, method="poisson", scale="ratio", cov_type="HC0")
    model = smf.poisson("e ~ a", DATA, exposure=DATA.t).fit(disp=0, cov_type="HC0")
    assert (np.log(crude.estimate), crude.se) == pytest.approx((model.params.a, model.bse.a))


@pytest.mark.parametrize("method", ["poisson", "additive"])
def test_early_event_does_not_reduce_degrees_of_freedom(method):
    early = DATA.assign(t=DATA.t.mask(DATA.index == DATA.e.idxmax(), 0.05))
    assert sr_ate(f"{RATE} ~ a | x", early, method=method).df > 100


def test_published_cohorts_give_reference_estimates():
    """The estimates of S1 are also those of R's ``survival::pseudo`` and ``lm``."""
    rotterdam, flchain = read_study("rotterdam"), read_study("flchain")
    sets = "age + meno + csw0(C(size) + grade + np.log1p(nodes), np.log1p(pgr) + np.log1p(er))"
    for name, estimand, expected, digits in [
        ("risk", "ate", [0.097864, -0.090548, -0.080335, 0.039423, 0.040957, 0.040686], 6),
        ("risk", "att", [0.091502, -0.066777, -0.077071, 0.028854, 0.029334, 0.028831], 6),
        ("rmst", "att", [-54.625, 96.809, 108.531, 27.520, 28.771, 27.836], 3),
    ]:
        formula = f"{name}(dtime, death, 1826) ~ hormon | {sets}"
        actual = fit_as_written(
            formula, rotterdam, estimand=estimand, cov_type="HC0", align="none"
        ).sets
        assert np.r_[actual.estimate, actual.se].round(digits).tolist() == expected
    ratio = {"scale": "ratio", "cov_type": "HC0"}
    formula = "rate(death, dtime) ~ hormon | age + meno + C(size) + grade + nodes"
    fit = fit_as_written(formula, rotterdam, method="poisson", **ratio)
    assert (fit.estimate, fit.se) == pytest.approx((0.885133, 0.110334), abs=5e-7)
    outcome = "risk(futime, heart, 3652, competing=death & ~heart)"
    flchain["heart"] = flchain.chapter == "Circulatory"
    fit = fit_as_written(f"{outcome} ~ I(flc.grp == 10) | age + sex", flchain, **ratio)
    assert (fit.estimate, fit.se) == pytest.approx((2.02334, 0.10774), abs=5e-6)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(OUTCOMES), st.integers(0, 999), st.floats(1e-3, 1e4))
def test_fit_is_invariant_to_row_order_and_time_unit(outcome, seed, unit):
    options = {"cov_type": "bootstrap", "n_boot": 20, "align": "none"}
    data = DATA.assign(x=DATA.x.round(), u=DATA.u.round())  # so that the outcome breaks ties
    fit = sr_ate(outcome + SETS, data, **options)
    assert_same_results(
        sr_ate(outcome + SETS, data.sample(frac=1, random_state=seed), **options), fit
    )
    rescaled = outcome.replace("8", repr(8 * unit)) + SETS
    scale = unit ** {RISK: 0, RMST: 1, RATE: -1}[outcome]
    assert_same_results(
        sr_ate(rescaled, data.assign(t=data.t * unit)), sr_ate(outcome + SETS, data), scale
    )


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "att", "weights": "w", "cluster": "site", "strata": "g", "show": "1"},
        {"method": "poisson", "scale": "ratio", "cov_type": "bootstrap", "n_boot": 20},
        {"method": make_fast_aipw()},
    ],
)
def test_fit_matches_the_precomputed_outcome(outcome, options):
    before = DATA.copy()
    precomputed = DATA.assign(y=compute_outcome(outcome, DATA, weights=options.get("weights")))
    plain_options = dict(options)
    if outcome == RATE:
        precomputed["b"], plain_options["weights"] = (
            DATA.t * (DATA.w if "weights" in options else 1),
            "b",
        )
    if "scale" in options:  # Poisson regression rejects a negative plain outcome
        plain_options |= {"method": "linear"} if precomputed.y.min() < 0 else {}
    fit, expected = (
        sr_ate(outcome + SETS, DATA, **options),
        sr_ate("y" + SETS, precomputed, **plain_options),
    )
    rtol = 1e-8 if plain_options.get("method") == options.get("method") else 0.05
    np.testing.assert_allclose(fit.sets.estimate, expected.sets.estimate, rtol=rtol)
    assert fit.explain("S1", "S2").notna().any().all()
    assert fit.subgroups().lower.notna().all()
    pd.testing.assert_frame_equal(DATA, before)


def test_logit_solves_its_score_equations_on_values_outside_0_and_1():
    values = compute_outcome(RISK, DATA)
    assert values.min() < 0 < 1 < values.max()
    fit = sr_ate(f"{RISK} ~ a | g", DATA, method="logit", scale="odds_ratio")
    assert fit.estimate == pytest.approx(
        sr_ate(f"{RISK} ~ a | g", DATA, scale="odds_ratio").estimate
    )


@pytest.mark.parametrize("method", ["logit", "poisson"])
def test_out_of_range_pseudo_observations_warn_of_separation(method):
    data = DATA.assign(spared=(DATA.t > 8) & (DATA.site < 10))  # their values are all below 0
    with pytest.warns(SmallSampleWarning, match=r"S1 .* \(separation\) where spared is 1"):
        sr_ate(f"{RISK} ~ a | x + spared", data, method=method)


def test_events_are_counted_from_their_column():
    data = DATA.assign(e=DATA.e * ((DATA.a == 0) | (DATA.site < 2)))
    count = data.query("a == 1 and t <= 8").e.sum()
    with pytest.warns(SmallSampleWarning, match=f"treated arm has only {count} events"):
        sr_ate(f"{RISK} ~ a | x + u", data, method="logit")
    design = build_test_design(RATE + SETS, DATA, cov_type="bootstrap")
    np.testing.assert_array_equal(design.to_caller_order(design.sample.events), DATA.e)
    subsample = design.sample.select_rows(np.arange(0, 600, 7))
    np.testing.assert_allclose(subsample.outcome * subsample.person_time, subsample.events)


@pytest.mark.parametrize(("scale", "arms"), [("difference", [0, 1]), ("ratio", [1])])
def test_a_subgroup_with_no_events_has_no_estimate(scale, arms):
    data = DATA.assign(e=DATA.e.mask((DATA.g == "late") & DATA.a.isin(arms), 0))
    with pytest.warns(DataWarning, match="no events"):
        table = sr_ate(f"{RISK} ~ a | g", data, scale=scale).subgroups("g")
    assert table.lower.isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("outcome", "scale", "name"),
    [
        (RISK, "difference", "risk difference by 8"),
        (RISK, "ratio", "risk ratio by 8"),
        (RMST, "difference", "restricted mean difference up to 8"),
        (RATE, "ratio", "rate ratio"),
    ],
)
def test_the_reports_name_the_quantity(outcome, scale, name):
    fit = sr_ate(outcome + SETS, DATA, scale=scale)
    text, events = (
        " ".join(str(fit.summary()).split()),
        DATA.e * (DATA.t <= 8 + 99 * (outcome == RATE)),
    )
    assert text.startswith(f"Specification-robust {name}")
    assert f"Events, treated / control: {events @ DATA.a} / {events @ (1 - DATA.a)}" in text
    censored = f"Censored before horizon: {((DATA.t < 8) & (DATA.e == 0)).mean():.0%}"
    assert ("Population: person-time" if outcome == RATE else censored) in text
    assert has_note(fit, "independent of the outcome, given the arm") == (outcome != RATE)
    assert fit.tidy().quantity.iloc[-1] == name
    assert fit.table().index[0] == f"{name.capitalize()} of a"
    assert (
        name.split()[0].replace("restricted", "time without e")
        in fit.plot().axes[0].get_xlabel().lower()
    )


def test_equivalent_arguments_give_the_same_outcome():
    start = pd.Timestamp("2020-01-01")
    data = DATA.assign(span=pd.to_timedelta(DATA.t, "D"), start=start, risk=DATA.e, rate=DATA.t)
    data = data.assign(end=data.start + data.span, short=(DATA.t / 10).astype("f4"))
    data["t.1"] = data["the time"] = DATA.t
    context, expected = {"week": pd.Timedelta(days=8), "rate": 4}, compute_outcome(RISK, DATA)
    for outcome in [
        "risk(span, e, week)",
        "risk(end - start, status == 1, '192 hours')",
        "risk(at=2 * rate, event=risk, time=t.1)",
        "risk(`the time`, e, 8, by=[])",
        "risk(short, e, 0.8)",
    ]:
        np.testing.assert_allclose(compute_outcome(outcome, data, context=context), expected)
    np.testing.assert_allclose(
        compute_outcome("rate(risk, span)", data, context=context), DATA.e / DATA.t
    )
    np.testing.assert_array_equal(compute_outcome("risk", data), DATA.e)
    np.testing.assert_array_equal(
        compute_outcome("rate(e, t)", data, context={"rate": np.add}), DATA.e + DATA.t
    )


def test_dot_excludes_time_and_events_but_not_by():
    data = DATA[["t", "e", "status", "a", "x", "g"]]
    fit = sr_ate("risk(t, e, 8, competing=status == 2, by=g) ~ a | .", data)
    assert fit.sets.terms.iloc[0] == "x + g"


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_incomplete_rows_are_excluded_before_pseudo_observations(missing):
    data = DATA.assign(t=DATA.t.mask(DATA.index < 9), g=DATA.g.mask(DATA.index > 590))
    formula = "risk(t, e, 8, by=g)" + SETS
    assert_same_results(sr_ate(formula, data, missing=missing), sr_ate(formula, data.dropna()))


def test_row_with_no_person_time_is_excluded():
    data = DATA.assign(t=DATA.t.mask((DATA.e == 0) & (DATA.index < 9), 0))
    fit = sr_ate(RATE + SETS, data)
    assert_same_results(fit, sr_ate(RATE + SETS, data[data.t > 0]))
    assert has_note(fit, f"Excluded: {(data.t == 0).sum()} rows with no person-time")


def test_suggested_maximum_horizon_fits_with_a_warning():
    with pytest.raises(DataError, match=r"follow-up of the \w+ arm where g is '") as error:
        sr_ate("risk(t / 7, e, 99, by=g)" + SETS, DATA)
    max_horizon = re.search(r"maximum is ([\d.]+)\.", str(error.value))[1]
    assert float(max_horizon) == DATA.groupby(["a", "g"]).t.max().min() / 7
    with pytest.warns(SmallSampleWarning, match=r"only \d rows? still under follow-up"):
        sr_ate(f"risk(t / 7, e, {max_horizon}, by=g)" + SETS, DATA)


def test_rate_rejects_events_coded_1_and_2():
    with pytest.raises(DataError, match=r"write I\(r == 2\)"):
        sr_ate("rate(r, t)" + SETS, DATA.assign(r=DATA.e + 1))


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("risk(t - 2, e, 8)", "'t - 2', is negative in"),
        ("rate(-e, t)", "count of events, '-e', is negative"),
        ("risk(unbounded, e, 8)", "unbounded is infinite"),
        ("risk(t, e + 1, 8)", r"as in R, write \(e \+ 1\) == 2"),
        ("risk(t, g, 8)", "g == 'early' or g == 'late'"),
        ("risk(t, status, 8)", "status == 1 or status == 2"),
        ("risk(e, t, 8)", "The time is the first argument"),
        ("risk(t, e, 8, competing=status > 0)", r"both occur.*competing=\(status > 0\) & ~e"),
        ("risk(t, e, 0.5)", "no event by 0.5"),
        ("risk(t, e, -1)", "must be a positive number"),
        ("risk(t, e, '8 days')", "t is numeric"),
        ("risk(span, e, 8)", "span is a duration"),
        ("risk(date, e, 8)", "contains dates, but must be the length of follow-up"),
        ("rate(e, t - 1)", r"is 0 in \d+ rows with events"),
    ],
)
def test_invalid_follow_up_data_raises(outcome, message):
    span = pd.to_timedelta(DATA.t, "D")
    data = DATA.assign(unbounded=DATA.t.replace(3, np.inf), span=span, date=pd.Timestamp(0) + span)
    with pytest.raises(DataError, match=message):
        sr_ate(outcome + SETS, data)


@pytest.mark.parametrize("options", [{"method": "logit"}, {"scale": "odds_ratio"}])
def test_rate_rejects_logit_and_odds_ratio(options):
    with pytest.raises(DataError, match=r"requires a risk, but rate.* is a rate"):
        sr_ate(RATE + SETS, DATA, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x ~ a | risk(t, e, 8)", "must be the entire outcome"),
        ("I(1000 * rate(e, t)) ~ a | x", "must be the entire outcome"),
        ("risk(t, e) ~ a | x", "requires the argument 'at'"),
        ("risk(t, e, 8, g) ~ a | x", "too many arguments"),
        ("rmst(t, e, 8, competing=g) ~ a | x", "no argument 'competing'"),
        ("risk(t, e, 8, by='g') ~ a | x", "without quotes"),
        ("risk(t, e, w) ~ a | x", "the same for all rows"),
        ("risk(tt, e, 8) ~ a | x", "no column 'tt'"),
        ("risk(t, e, 8) ~ a | x + log(t)", "uses the outcome, t"),
        ("rate(e, t) ~ a | x + e", "uses the outcome, e"),
        (["risk(t, e, 8) ~ a | x", "risk(t, e, 9) ~ a | u"], "the same outcome"),
    ],
)
def test_invalid_follow_up_call_raises(formula, message):
    with pytest.raises(FormulaError, match=message):
        sr_ate(formula, DATA)


@pytest.mark.parametrize(
    "competing",
    [
        "",
        ", competing=(death == 1) & (chapter != 'Circulatory')",
        ", competing=chapter != 'Circulatory'",
    ],
)
def test_cause_missing_for_survivors_is_rejected_with_a_hint(competing):
    data, right_side = read_study("flchain"), " ~ I(kappa > 2) | age + sex"
    with pytest.raises(
        DataError, match="72% of the rows have a time but no event status"
    ) as caught:
        sr_ate(f"risk(futime, chapter == 'Circulatory', 3652{competing}){right_side}", data)
    suggested_outcome = str(caught.value).partition("by writing ")[2].removesuffix(".")
    data = data.assign(
        heart=data.chapter == "Circulatory", other=lambda d: (d.death == 1) & ~d.heart
    )
    outcome = f"risk(futime, heart, 3652{', competing=other' if competing else ''})"
    assert_same_results(
        sr_ate(suggested_outcome + right_side, data), sr_ate(outcome + right_side, data)
    )


def test_a_subgroup_that_is_not_followed_to_the_horizon_has_no_estimate():
    is_cut = (DATA.g == "late") & (DATA.t > 1)
    data = DATA.assign(t=DATA.t.mask(is_cut, 1), e=DATA.e.mask(is_cut, 0))
    with pytest.warns(DataWarning, match="'g = late'. The horizon lies beyond the follow-up"):
        table = sr_ate(f"{RISK} ~ a | g", data, missing="drop").subgroups("g")
    assert table.lower.isna().tolist() == [False, False, True]


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("function", ["risk", "rmst"])
def test_times_that_differ_only_by_rounding_are_equal(function, dtype):
    random = np.random.default_rng(0)
    start, tenths = 2000 + random.integers(100, size=600) / 10, random.integers(1, 9, 600)
    data = pd.DataFrame({"start": start, "end": start + tenths / 10}, dtype=dtype)
    data = data.assign(t=tenths / 10, e=random.integers(2, size=600), a=np.arange(600) % 2)
    fits = [sr_ate(f"{function}({time}, e, 0.6) ~ a | 1", data) for time in ("end - start", "t")]
    assert_same_results(*fits, rtol=1e-7 if dtype is float else 1e-4)


def test_event_hint_lists_every_code():
    with pytest.raises(DataError, match=r"e == 0, e == 1 or e == 2\. .* true where the event"):
        sr_ate("risk(t, e, 5) ~ a | x", DATA.assign(e=DATA.index % 3))


@pytest.mark.parametrize("method", ["linear", "poisson", "additive"])
def test_rate_sensitivity_is_stable_under_one_short_follow_up(method):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=2000), "t": random.uniform(1, 900, 2000)})
    data["a"] = random.random(2000) < 0.5 + 0.1 * np.sign(data.x)
    data["e"] = random.poisson(data.t / 500 * np.exp(0.4 * data.a + 0.3 * data.x))
    data.loc[0, "e"] = 1
    tables = [
        fit_as_written(
            "rate(e, t) ~ a | x", data.assign(t=data.t.mask(data.index == 0, t)), method=method
        ).sensitivity(like="x")[["rv", "r2_outcome", "r2_treatment"]]
        for t in (1, 0.001)
    ]
    np.testing.assert_allclose(*tables, rtol=0.01)


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
def test_aggregated_rows_are_reported_as_single_observations():
    data = read_study("breslow")
    fit = sr_ate(
        "rate(y, n) ~ smoke | ns", data.assign(ns=data.age), method="poisson", scale="ratio"
    )
    assert "counts as one observation" in " ".join(str(fit.summary()).split())
    with pytest.raises(DataError, match="counts as one observation"):
        sr_ate("rate(y, n) ~ smoke | C(age)", data.iloc[:6], method="poisson")
