"""The code in a syntax hint, substituted for the R or Stata term, gives the intended estimate."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.duration.survfunc import SurvfuncRight

from srcausal import DataError, FormulaError, sr_ate
from srcausal._formula.hints import HINTS, _find_matches
from tests.design.helpers import build_test_design
from tests.helpers import assert_same_results, make_survey

pytestmark = pytest.mark.filterwarnings("ignore:Excluded from every set")

DATA = make_survey(300).assign(
    id=lambda d: d.index // 30,
    year=lambda d: d.index % 30,
    half=lambda d: d.index % 30 // 15,
    p=lambda d: d.age / 100,
    incomplete_age=lambda d: d.age.mask(d.index % 9 == 0),
    s=lambda d: d.educ - 8,
    n=lambda d: d.educ + d.w,
    failed=lambda d: d.n - d.s,
)
GROUPED = DATA.groupby("id")
GROUPED_BY_HALF = DATA.groupby(["id", "half"])

# Each R or Stata term, and its meaning: equivalent terms, or the values of its one column.
CASES = {
    **dict.fromkeys(["factor(w)", "as.factor(w)", "ordered(w)", "as.character(w)"], "C(w)"),
    **dict.fromkeys(["relevel(w, ref=2)", "relevel(factor(w), 3)", "i(w)", "i(w, ref=2)"], "C(w)"),
    **dict.fromkeys(["factor(w, levels=c(3, 1, 2))", "factor(w, labels=c('a', 'b', 'c'))"], "C(w)"),
    **dict.fromkeys(["i.w", "ib2.w", "ibn.w", "ib(last).w", "b3.w"], "C(w)"),
    **dict.fromkeys(["strata(w)", "absorb(w)", "(1 | w)"], "C(w)"),
    **dict.fromkeys(["w[age]", "fe(w[age])", "i.w##c.age"], "C(w)*age"),
    **dict.fromkeys(["i(w, age)", "i.w#c.age", "w#c.age"], "C(w):age"),
    **dict.fromkeys(["interaction(w, married)", "paste(w, married)", "w#married"], "fe(w:married)"),
    **dict.fromkeys(["c.age", "df$age", "as.numeric(age)", "as.integer(age + 0.5)"], "age"),
    **dict.fromkeys(
        ["c.age##c.age", "poly(age, 2, raw=TRUE)", "poly(age, 2, raw=T)"], "poly(age, 2)"
    ),
    "c.age#c.age": DATA.age**2,
    "2.w": DATA.w == 2,
    "cut(age, c(0, 30, 50, Inf))": "I(age <= 30) + I(age <= 50)",
    "splines::ns(log(age), df=3)": "cr(log(age), df=4)",
    "ns(age, knots=c(30, 50))": "cr(age, knots=[30, 50])",
    "bs(age, df=4, Boundary.knots=c(0, 99))": "bs(age, df=4)",
    "I(educ + age^2)": DATA.educ + DATA.age**2,
    "rcs(age, 4)": "cr(age, df=4)",
    **dict.fromkeys(["s(age)", "pspline(age)"], "cr(age, df=5)"),
    **dict.fromkeys(["l(age)", "lag(age)", "L.age", "lag(age, n = 1)"], GROUPED.age.shift(1)),
    **dict.fromkeys(["l(age, 2)", "L2.age"], GROUPED.age.shift(2)),
    **dict.fromkeys(["f(age)", "lead(age)", "F.age"], GROUPED.age.shift(-1)),
    **dict.fromkeys(["lead(age, 2)", "F2.age"], GROUPED.age.shift(-2)),
    **dict.fromkeys(["d(age)", "diff(age + 1)", "D.age"], GROUPED.age.diff()),
    "d(age, 2)": GROUPED.age.diff(2),
    **dict.fromkeys(
        ["lag(age, id^half, year)", "lag(age, id:half:id, year)"], GROUPED_BY_HALF.age.shift(1)
    ),
    "lag(age, time=year, unit=id^half)": GROUPED_BY_HALF.age.shift(1),
    "l(y)": GROUPED.y.shift(1),
    "I(lag(age).fillna(0))": GROUPED.age.shift(1).fillna(0),
    "log(l(age))": np.log(GROUPED.age.shift(1)),
    "ave(age, id)": GROUPED.age.transform("mean"),
    "ifelse(married == TRUE, age, 0)": DATA.married * DATA.age,
    "ifelse(married == FALSE, ifelse(w == 1, 1, 2), 0)": ~DATA.married * (2 - (DATA.w == 1)),
    "log1p(age)": np.log(1 + DATA.age),
    "asinh(age)": np.log(DATA.age + np.sqrt(DATA.age**2 + 1)),
    "ln(age)": np.log(DATA.age),
    "floor(age / 10)": DATA.age // 10,
    "ceiling(age / 10)": -(-DATA.age // 10),
    "pmin(age, 40)": DATA.age.clip(upper=40),
    "qlogis(p)": np.log(DATA.age / (100 - DATA.age)),
    "rank(age)": DATA.age.rank(),
    "I(age > median(age, na.rm = TRUE))": DATA.age > DATA.age.median(),
    "I(age > mean(age) + sd(age))": DATA.age > DATA.age.mean() + DATA.age.std(),
    "as.logical(w - 1)": DATA.w > 1,
    "is.na(incomplete_age)": DATA.incomplete_age.isna(),
    "!is.na(incomplete_age)": DATA.incomplete_age.notna(),
    "educ %in% c(9, 10)": DATA.educ.between(9, 10),
    "I(!(region %in% c('west')))": DATA.region != "west",
    "I(age %% 10)": DATA.age % 10,
    "age %/% 10": DATA.age // 10,
}


def get_error_message(formula, **options):
    with pytest.raises(FormulaError) as caught:
        sr_ate(formula, DATA, **options)
    return str(caught.value).splitlines()[0]


def get_suggested_code(formula):
    return re.search(r"Write (.*)\.$", get_error_message(formula))[1]


@pytest.mark.parametrize("foreign_term", CASES)
def test_suggested_term_gives_the_intended_estimate(foreign_term):
    equivalent, options = CASES[foreign_term], {"method": "additive", "cov_type": "HC1"}
    terms, data = (
        (equivalent, DATA) if isinstance(equivalent, str) else ("v", DATA.assign(v=equivalent))
    )
    fit = sr_ate(
        f"y ~ a | income + {get_suggested_code(f'y ~ a | income + {foreign_term}')}",
        DATA,
        **options,
    )
    expected = sr_ate(f"y ~ a | income + {terms}", data, **options)
    assert (fit.estimate, fit.nobs) == (pytest.approx(expected.estimate, rel=1e-9), expected.nobs)


def test_cases_cover_every_hint_with_code(monkeypatch):
    used_patterns = set()

    def record_matches(pattern, code, scope):
        matches = list(_find_matches(pattern, code, scope))
        used_patterns.update(pattern for _ in matches)
        return matches

    monkeypatch.setattr("srcausal._formula.hints._find_matches", record_matches)
    for foreign_term in CASES:
        get_error_message(f"y ~ a | {foreign_term}")
    assert {hint.pattern for hint in HINTS if hint.code is not None} <= used_patterns


@pytest.mark.parametrize("outcome", ["cbind(s, n - s)", "cbind(s, failed)"])
def test_cbind_hint_gives_rows_with_counts(outcome):
    hint = get_error_message(f"{outcome} ~ a | age")
    namespace = {"data": DATA, "pandas": pd}
    exec(re.search(r"with (data = .*\]\))\. Then", hint)[1], namespace)
    counts = re.search(r"counts='(\w+)'", hint)[1]
    fit = sr_ate("success ~ a | age", namespace["data"], counts=counts, method="logit")
    trials = DATA.loc[DATA.index.repeat(DATA.n)]
    trials = trials.assign(success=trials.groupby(level=0).cumcount() < trials.s)
    assert_same_results(fit, sr_ate("success ~ a | age", trials, method="logit"))


def test_cumsum_hint_creates_a_column():
    code, name = re.search(
        r"with (data = .*), and write (\w+)", get_error_message("y ~ a | cumsum(age)")
    ).groups()
    namespace = {"data": DATA[::-1]}
    exec(code, namespace)
    np.testing.assert_array_equal(namespace["data"][name].sort_index(), GROUPED.age.cumsum())


def test_surv_hint_gives_kaplan_meier():
    outcome = re.search(r"write (risk\(.*at\))", get_error_message("Surv(age, w == 2) ~ a | 1"))[1]
    fit = sr_ate(f"{outcome} ~ a | 1", DATA, context={"at": 50})
    curves = [SurvfuncRight(arm.age, arm.w == 2) for _, arm in DATA.groupby("a")]
    control, treated = (1 - curve.surv_prob[curve.surv_times <= 50][-1] for curve in curves)
    assert fit.estimate == pytest.approx(treated - control)


@pytest.mark.parametrize("term", ["offset(log(n))", "exposure(n)"])
def test_offset_hint_gives_poisson_regression_with_exposure(term):
    hint = get_error_message(f"s ~ a | age + {term}")
    outcome = re.search(r"make the outcome (rate\(.*\))\.", hint)[1]
    fit = sr_ate(f"{outcome} ~ a | age", DATA, **dict(re.findall(r"(\w+)='(\w+)'", hint)))
    model = smf.poisson("s ~ a * age", DATA, exposure=DATA.n).fit(disp=0)
    control, treated = (model.predict(DATA.assign(a=a), exposure=DATA.n).sum() for a in (0, 1))
    assert fit.estimate == pytest.approx(treated / control)


def test_linear_offset_hint_subtracts_the_offset():
    outcome = re.search(r"make the outcome (I\(.*)\.$", get_error_message("y ~ a | offset(p + w)"))[
        1
    ]
    expected = sr_ate("v ~ a | age", DATA.assign(v=DATA.y - DATA.p - DATA.w))
    assert_same_results(sr_ate(f"{outcome} ~ a | age", DATA), expected)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("Surv(age, w == 2) ~ a | 1", "risk(age, w == 2, at)"),
        ("Surv(p, age, married) ~ a | 1", "risk(time, event, at)"),
        ("s ~ a | age + offset(log(n))", "rate(s, n)"),
        ("s ~ a | exposure(n)", "rate(s, n)"),
        ("cbind(s, n) ~ a | 1", "counts="),
        ("y ~ a | age + cluster(village)", "cluster='village'"),
        ("y ~ a | age + (1 + age | village)", "cluster="),
        ("y ~ a | strata(region)", "strata='region'"),
        ("y ~ a | age [pw=w]", "weights='w'"),
        ("y ~ a | age [fw=w]", "counts='w'"),
        ("y ~ a | age if educ > 12", "Select the rows"),
        ("y ~ a | id[[age]]", "C(id):age"),
        ("y ~ a | id[age, educ]", "the limit is 2,000"),
        ("y ~ a | l(age, 1:2)", "lag(x, id, year, k)"),
        ("y ~ a | LD.age", "lag(x, id, year, k)"),
        *[(f"y ~ a | {name}(age, 3, 4)", "no equivalent") for name in ("cut", "sunab", "te")],
    ],
)
def test_hint_without_code_explains_the_alternative(formula, expected):
    actual = get_error_message(formula)
    assert expected in actual
    assert not re.search("context|Did you mean", actual)


def test_user_defined_names_are_not_translated():
    assert "no column 'agge'" in get_error_message("y ~ a | lag(agge)", context={"lag": np.sqrt})
    assert "no column 'agge'" in get_error_message("y ~ a | I(region == 'factor(w)'):agge")
    with pytest.raises(FormulaError, match="no column 'agge'"):
        sr_ate("y ~ a | i.age:agge", DATA.assign(**{"i.age": DATA.age}))


def test_formula_options_get_hints():
    assert get_error_message("y ~ a | w", protect="i.w").endswith("Write C(w).")
    assert get_error_message("y ~ a | w", show="factor(w)").endswith("Write C(w).")


@pytest.mark.parametrize(
    ("term", "suggestion"),
    [
        ("aeg", "age"),
        ("inc", "income"),
        ("sqr(age)", "sqrt"),
        ("wage_gap", None),
        ("Sur(age)", None),
    ],
)
def test_only_similar_names_are_suggested(term, suggestion):
    assert re.findall(r"Did you mean '(\w+)'", get_error_message(f"y ~ a | {term}")) == (
        [suggestion] if suggestion else []
    )


def test_log_accepts_a_base():
    design = build_test_design("log(age, 2) ~ a | 1", DATA)
    np.testing.assert_allclose(design.to_caller_order(design.sample.outcome), np.log2(DATA.age))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("untreated", ["0", "0 daily", "none", "never smoked"])
def test_any_versus_none_hint_treats_all_other_levels_as_treated(untreated, dtype):
    levels = (DATA.educ % 4).map({0: untreated, 1: "1–5", 2: "6–10", 3: "11+"}).astype(dtype)
    with pytest.raises(DataError, match="treated= and control=") as caught:
        sr_ate("y ~ t | age", DATA.assign(t=levels))
    term = re.search(r"as in (I\(.*?\))\. ", str(caught.value))[1]
    assert_same_results(
        sr_ate(f"y ~ {term} | age", DATA.assign(t=levels)),
        sr_ate("y ~ I(educ % 4 > 0) | age", DATA),
    )


def test_any_versus_none_is_not_suggested_without_an_untreated_level():
    with pytest.raises(DataError, match=r"treated= and control=\. Rows"):
        sr_ate("y ~ region | age", DATA)
