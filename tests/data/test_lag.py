"""``lag(x, unit, time, k)``, against a merge on the unit and the time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srcausal import DataError, DataWarning, FormulaError, sr_ate, sr_effects
from tests.design.helpers import evaluate_term
from tests.helpers import assert_same_results

pytestmark = pytest.mark.filterwarnings("ignore:Excluded from every set")


def make_panel(seed=0):
    """Return a shuffled panel of 60 units in 8 years, with 20% of rows dropped and 5% missing x."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.standard_normal((480, 3)), columns=["y", "x", "z"])
    data = data.assign(
        id=data.index % 60, year=2000 + data.index // 60, a=random.integers(2, size=480)
    )
    data["x"] = data.x.mask(random.random(480) < 0.05)
    return data.sample(frac=0.8, random_state=seed).reset_index(drop=True)


def lag_by_merge(data, name="x", k=1):
    earlier = data[["id", "year", name]].assign(year=data.year + k)
    return data[["id", "year"]].merge(earlier, how="left")[name].set_axis(data.index)


@given(st.integers(0, 1000), st.integers(-3, 3))
def test_lag_matches_a_merge(seed, k):
    data = make_panel(seed)
    np.testing.assert_allclose(
        evaluate_term(f"lag(x, id, year, {k})", data), lag_by_merge(data, k=k).dropna()
    )


@pytest.mark.parametrize(
    "term",
    [
        "lag(x, unit=id, time=year, k=steps)",
        "lag(x, name, year)",
        "lag(x, [tens, ones], year)",
        "lag(x, id, period)",
        "lag(x, id, date.dt.to_period('Y'))",
        "lag(x, id, C)",
        "lag(lag(x, id, year, 0), id, year)",
        "log(lag(exp(x), id, year))",
        "lag(`an x`, id, year)",
    ],
)
def test_equivalent_arguments_give_the_same_lag(term):
    data = make_panel()
    date = pd.to_datetime(data.year.astype(str))
    data = data.assign(name="u" + data.id.astype(str), tens=data.id // 10, ones=data.id % 10)
    data = data.assign(date=date, period=date.dt.to_period("Y"), C=data.year.astype("category"))
    actual = evaluate_term(term, data.assign(**{"an x": data.x}), context={"steps": 1})
    np.testing.assert_allclose(actual, lag_by_merge(data).dropna())


@pytest.mark.parametrize("missing", ["drop", "indicator"])
@pytest.mark.parametrize(
    "term", ["bs({}, df=4)", "I({} > 0)", "I({}.fillna(0))", "I(z - {})", "{}:z"]
)
def test_lag_behaves_like_a_column(term, missing):
    data = make_panel().assign(v=lag_by_merge, w=lambda d: d.index % 5)
    fits = [
        sr_ate(f"y ~ a | {term.format(v)}", data, missing=missing, weights="w", cluster="id")
        for v in ("lag(x, id, year)", "v")
    ]
    assert_same_results(*fits)


def test_outcome_treatment_and_text_can_be_lagged():
    data = make_panel().assign(kind=lambda d: np.where(d.z > 0, "up", "down"))
    data = data.assign(**{f"old_{name}": lag_by_merge(data, name) for name in ("y", "a", "kind")})
    terms = "lag(y, id, year) + lag(a, id, year) + sw0(lag(kind, id, year))"
    fit = sr_ate(f"y ~ a | {terms}", data)
    expected = sr_ate("y ~ a | old_y + old_a + sw0(old_kind)", data, cluster="id")
    assert_same_results(fit, expected)
    assert list(fit.subgroups("lag(a,id,year,k=1)").upper) == list(
        expected.subgroups("old_a").upper
    )
    assert_same_results(
        sr_ate("I(y - lag(y, id, year)) ~ a | z", data),
        sr_ate("I(y - old_y) ~ a | z", data, cluster="id"),
    )
    for term in ("lag(y, id, year, 0)", "I((y - lag(y, id, year)).fillna(0))"):
        with pytest.raises(FormulaError, match="uses the outcome"):
            sr_ate(f"y ~ a | {term}", data)


@pytest.mark.parametrize("term", ["lag(x, id, year)", "I(lag(x, id, year).fillna(z))"])
def test_lag_is_computed_within_each_imputation(term):
    data = make_panel()
    imputations = [
        data.assign(x=data.x.fillna(m)).sample(frac=1, random_state=m) for m in (1, 2, 3)
    ]
    precomputed = [
        frame.assign(v=lag_by_merge(frame).fillna(frame.z if "fill" in term else np.nan))
        for frame in imputations
    ]
    expected = sr_ate("y ~ a | v", precomputed, cluster="id")
    assert_same_results(sr_ate(f"y ~ a | {term}", imputations), expected)
    long = pd.concat([data, *imputations], keys=range(4), names=["m"])
    assert_same_results(sr_ate(f"y ~ a | {term}", long, imputations="m"), expected)


def test_row_with_missing_unit_or_time_is_not_a_lag_source():
    data = make_panel()
    known = data.index > 20
    unknown = data.assign(
        id=data.id.mask(data.index < 10), year=data.year.mask(data.index.isin(range(10, 21)))
    )
    np.testing.assert_allclose(
        evaluate_term("lag(x, id, year)", unknown), lag_by_merge(data[known]).dropna()
    )


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        (
            "lag(x, id, year // 2)",
            DataError,
            r"one row for each unit and time.* such as \(\d+, 100",
        ),
        ("lag(x, id, z)", DataError, "z must be integers or pandas periods"),
        ("lag(x, id, date)", DataError, r"date.dt.to_period\('M'\)"),
        ("lag(x, id, year, 0.5)", FormulaError, "an integer number"),
        ("lag(x, id)", FormulaError, r"lag\(x, id, year, k"),
        ("lag(x, id, yr)", FormulaError, "no column 'yr'"),
        ("lag(x)", FormulaError, r"Write lag\(x, id, year\)"),
    ],
)
def test_invalid_arguments_raise(term, error, message):
    with pytest.raises(error, match=message):
        sr_ate(f"y ~ a | {term}", make_panel().assign(date=pd.Timestamp("2020")))


def make_waves(times):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(60).repeat(len(times)), "t": list(times) * 60})
    x, y = random.standard_normal((2, len(data)))
    return data.assign(x=x, y=y, a=random.integers(2, size=len(data)))


@pytest.mark.parametrize("function", [sr_ate, sr_effects])
@pytest.mark.parametrize(
    ("times", "term", "message"),
    [
        ([2000, 2002, 2004], "lag(x, id, t).fillna(0)", r"2 apart\. Write lag\(x, id, t, k=2\)"),
        ([1990, 1995, 2000], "lag(x, id, t, -2)", r"5 apart\. Write lag\(x, id, t, k=-10\)"),
        (pd.period_range("2000", periods=9, freq="M")[::3], "lag(x, id, t)", "k=3"),
        ([1, 2, 3], "lag(x, id, t, 3)", "Use a smaller k"),
        ([1, 2, 3], "lag(x, id, t, 10**20)", "Use a smaller k"),
        ([1, 2, 3], "lag(x, id, t, -(2**63))", "Use a smaller k"),
        ([2, 4, 6], "lag(x, id, t, 5)", r"Write lag\(x, id, t, k=2\)"),
        ([2000], "lag(x, id, t)", "each unit has a single row"),
    ],
)
def test_lag_missing_in_every_row_raises(function, times, term, message):
    with pytest.raises(DataError, match=message):
        function(f"y ~ a | {term}", make_waves(times))


@pytest.mark.parametrize("freq", ["2M", "5Y"])
def test_lag_step_is_one_period_of_any_frequency(freq):
    formula, periods = (
        "y ~ a | lag(x, id, t).fillna(0)",
        pd.period_range("2000", periods=4, freq=freq),
    )
    assert sr_ate(formula, make_waves(periods)).ci == sr_ate(formula, make_waves(range(4))).ci


def test_a_note_names_the_times_at_which_no_row_has_a_lag():
    months = [*range(201901, 201913), 202001, 202002]
    for k, time in ((1, 202001), (-1, 201912)):
        fit = sr_ate(f"y ~ a | lag(x, id, t, {k}).fillna(0)", make_waves(months))
        assert f"where t is {time}, as t skips" in " ".join(str(fit.summary()).split())
    assert "skips" not in str(
        sr_ate("y ~ a | lag(x, id, t, 2).fillna(0)", make_waves(range(4))).summary()
    )


@pytest.mark.parametrize("function", [sr_ate, sr_effects])
def test_lag_missing_in_many_rows_warns(function):
    """One unit is observed in an odd year, or an annual survey becomes biennial."""
    irregular = make_waves([2000, 2002, 2004, 2006])
    irregular.loc[1:3, "t"] = [2001, 2002, 2003]
    for data in (irregular, make_waves([1995, 1996, 1997, 1999, 2001, 2003])):
        with pytest.warns(DataWarning, match=r"is missing in .* Write lag\(x, id, t, k=2"):
            function("y ~ a | lag(x, id, t).fillna(0)", data)
        assert function("y ~ a | lag(x, id, t, k=2).fillna(0)", data)
