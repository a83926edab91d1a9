"""User-defined functions receive the full frame, and code that depends on row order is rejected."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

from srcausal import DataError, FormulaError, sr_ate
from tests.design.helpers import evaluate_term
from tests.helpers import assert_same_results

pytestmark = pytest.mark.filterwarnings("ignore:Excluded from every set")
LAG = "lag(x, id, year)"


def lag_by_shift(x, id):
    return x.groupby(id).shift(1)


def lag_by_loop(x, id):
    last_values, values = {}, []
    for unit, value in zip(id, x, strict=True):
        values.append(last_values.get(unit, 0))
        last_values[unit] = value
    return np.array(values)


def accumulate_by_year(x, id, year):
    return x[year.sort_values().index].groupby(id).cumsum().sort_index()


def lag_by_lookup(x, id, year):
    known = dict(zip(zip(id, year, strict=True), x, strict=True))
    return pd.Series([known.get(key, np.nan) for key in zip(id, year - 1, strict=True)])


def centre_by_unit(x, id):
    return x - x.groupby(id).transform("mean")


CONTEXT = {
    f.__name__: f
    for f in (lag_by_shift, lag_by_loop, accumulate_by_year, lag_by_lookup, centre_by_unit)
}
CONTEXT["largest"] = max


@pytest.fixture
def panel():
    """60 units in 6 years, sorted by year. 25% of the rows lack y, and a few lack x."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((360, 3)), columns=["y", "x", "z"])
    data = data.assign(id=data.index % 60, year=data.index // 60, a=random.integers(2, size=360))
    data["y"] += data.a + 2 * lag_by_shift(data.x, data.id).fillna(0)
    data["k"] = random.choice(["n", "s", "w"], 360)
    return data.assign(
        y=data.y.mask(random.random(360) < 0.25), x=data.x.mask(data.index % 23 == 5)
    )


def evaluate_in_pandas(code, data):
    code = code.replace(LAG, "lag_by_shift(x, id)")
    return eval(code, {"np": np, **CONTEXT, **data})


@pytest.mark.parametrize(
    "code",
    [
        LAG,
        f"{LAG}.fillna(0)",
        f"(x - {LAG}).fillna(0)",
        f"np.nan_to_num({LAG})",
        f"{LAG}.where(year > 0, 0)",
        f"np.where(year == 0, 0, {LAG})",
        "x.groupby(id).rank()",
        "centre_by_unit(x, id)",
        "x.groupby(id).transform(lambda s: centre_by_unit(s, s * 0))",
        "x - largest(z)",
        "lag_by_shift(x, id)",
        "lag_by_loop(x, id)",
        "accumulate_by_year(x, id, year)",
        "lag_by_lookup(x, id, year)",
        "lag_by_lookup(z, id, year).fillna(0)",
    ],
)
def test_expression_is_evaluated_on_the_full_frame(panel, code):
    expected = panel.assign(v=evaluate_in_pandas(code, panel)).dropna(subset=["y", "v"]).v
    np.testing.assert_allclose(evaluate_term(f"I({code})", panel, context=CONTEXT), expected)


def apply_hint(code, data):
    """Return the term and the frame after applying the hint in the error for ``code``."""
    with pytest.raises(FormulaError, match="depends on the row order") as caught:
        sr_ate(f"y ~ a | I({code})", data)
    if match := re.search(r"write (.*) in place of (.*)\.$", str(caught.value), re.M):
        return f"I({code.replace(match[2], match[1])})", data
    statements, term = re.search(r"with (data = .*), and write (\w+)", str(caught.value)).groups()
    namespace = {"data": data.copy(), "np": np}
    exec(statements, namespace)
    return term, namespace["data"].loc[data.index]


@pytest.mark.parametrize("grouped", [True, False])
@pytest.mark.parametrize(
    "code",
    [
        *(f"x.groupby(id).{m}" for m in ("shift(1)", "shift(-2)", "diff()", "cumsum()", "ffill()")),
        "x.groupby(id).shift(periods=2).fillna(0)",
        "(z + 9).groupby(id).pct_change()",
        "x.groupby(id).cummax() - z",
        "x.groupby(id).rolling(2).mean()",
        "x.groupby(id).expanding().max()",
    ],
)
def test_row_order_hint_is_correct_on_unsorted_rows(panel, code, grouped):
    values = evaluate_in_pandas(code, panel)
    expected = panel.assign(v=values.droplevel(0) if values.index.nlevels > 1 else values)
    shuffled = panel.sample(frac=1, random_state=0)
    term, data = apply_hint(code if grouped else code.replace(".groupby(id)", ""), shuffled)
    term = code.replace(code.partition(" - ")[0], term).join(["I(", ")"]) if " - " in code else term
    assert_same_results(
        sr_ate(f"y ~ a | {term}", data, cluster="id"), sr_ate("y ~ a | v", expected, cluster="id")
    )


@pytest.mark.parametrize(
    "code",
    [
        *("x.shift()", "x.rolling(3).sum()", "x.interpolate()", "x.ewm(span=3).mean()"),
        *("np.roll(x, 1)", "np.diff(x, prepend=0)", "np.cumsum(z)"),
        "x.groupby(k).transform('first')",
        "x.groupby(k).transform(lambda s: s.rolling(3, center=True).mean())",
    ],
)
def test_single_time_series_hint_creates_a_column(panel, code):
    series = panel.drop(columns="id").assign(year=panel.index)
    term, data = apply_hint(code, series[::-1])
    np.testing.assert_allclose(data[term][::-1], evaluate_in_pandas(code, series))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a | I(np.r_[0, x.values[:-1]])",
        "y ~ a | I(z - z.iloc[1])",
        "y ~ a | I(x.fillna(method='ffill'))",
        "I(y.diff()) ~ a | z",
        "y ~ a.cummax() | z",
        "y ~ a | lag(x.cumsum(), id, year)",
    ],
)
def test_row_order_dependence_is_rejected_in_any_role(panel, formula):
    with pytest.raises(FormulaError, match="depends on the row order"):
        sr_ate(formula, panel)


def test_columns_and_levels_may_be_named_like_such_methods(panel):
    data = panel.assign(shift=panel.z, **{"wage.diff": panel.x}, k=panel.k.replace("n", "first"))
    fit = sr_ate("y ~ a | I(shift) + I(wage.diff) + I(k == 'first') + I(k.str[:1] == 's')", data)
    assert_same_results(fit, sr_ate("y ~ a | z + x + k", panel))


@pytest.mark.parametrize(
    "code",
    [
        "x - x.mean()",
        "x.rank()",
        "x.groupby(id).transform('mean')",
        "x - x[z > 0].mean()",
    ],
)
def test_aggregates_use_only_the_rows_in_use(panel, code):
    expected = evaluate_in_pandas(code, panel.dropna())
    np.testing.assert_allclose(evaluate_term(f"I({code})", panel, context=CONTEXT), expected)


@pytest.mark.parametrize("missing", ["drop", "indicator"])
@pytest.mark.parametrize(
    "term",
    ["I({} > 0)", "np.where({} > 0, 1, 0)", "bs({}, df=4)", "I({0} > {0}.median())", "{}:k"],
)
def test_enclosing_expression_treats_a_lag_as_a_column(panel, term, missing):
    fit = sr_ate(f"y ~ a | {term.format(LAG)}", panel, missing=missing)
    data = panel.assign(v=evaluate_in_pandas(LAG, panel))
    assert_same_results(
        fit, sr_ate(f"y ~ a | {term.format('v')}", data, missing=missing, cluster="id")
    )


def test_missing_argument_propagates_through_a_user_function(panel):
    fit = sr_ate("y ~ a | positive(x)", panel, context={"positive": lambda x: x > 0})
    assert_same_results(fit, sr_ate("y ~ a | I(x > 0)", panel))


def test_a_function_is_called_once_with_all_rows_and_its_argument_stays_shared(panel):
    sizes = []
    context = {"half": lambda x: sizes.append(len(x)) or x / 2}
    fit = sr_ate("y ~ a | half(x) | half(x) + z", panel, context=context)
    assert sizes == [360]
    assert list(fit.balance().index) == ["x", "z"]
    assert_same_results(fit, sr_ate("y ~ a | x | x + z", panel))


def test_elementwise_function_receives_no_missing_values(panel):
    fit = sr_ate("y ~ a | x.map(to_int)", panel, context={"to_int": int})
    assert_same_results(fit, sr_ate("y ~ a | np.trunc(x)", panel))


def test_numeric_categorical_stays_categorical(panel):
    data = panel.assign(c=pd.Categorical(panel.index % 7 % 3))
    context = {"coded": pd.Categorical}
    for term, equivalent in (
        ("coded(year % 3)", "C(year % 3)"),
        ("lag(c, id, year)", "C(lag(c, id, year))"),
    ):
        fit = sr_ate(f"y ~ a | {term}", data, context=context)
        assert_same_results(fit, sr_ate(f"y ~ a | {equivalent}", data))


def test_float32_is_lagged_as_stored(panel):
    data = panel.assign(x=(panel.year / 10).astype("float32"), y=panel.z)
    np.testing.assert_array_equal(evaluate_term(f"I({LAG} > 0.2)", data), data.year[60:] > 3)


def test_user_function_may_return_several_columns(panel):
    def stack_lags(x, id):
        return np.column_stack([x.groupby(id).shift(k) for k in (1, 2)])

    fit = sr_ate("y ~ a | lags(x, id)", panel, context={"lags": stack_lags}, cluster="id")
    assert_same_results(fit, sr_ate(f"y ~ a | {LAG} + lag(x, id, year, 2)", panel))


def test_user_function_error_mentions_incomplete_rows(panel):
    context = {"lag_integers": lambda x, id: lag_by_shift(x.astype(int), id).fillna(0)}
    with pytest.raises(FormulaError, match="including incomplete ones"):
        sr_ate("y ~ a | lag_integers(x, id)", panel, context=context)


@pytest.mark.parametrize("code", ["centre_by_unit(y, id)", "lag_by_shift(a, id)"])
def test_only_lag_may_read_the_outcome_or_the_treatment(panel, code):
    with pytest.raises(FormulaError, match="an adjustment set uses the"):
        sr_ate(f"y ~ a | {code}", panel, context=CONTEXT)


def test_excluded_rows_are_lag_sources(panel):
    data = panel.assign(v=evaluate_in_pandas(LAG, panel), w=panel.index % 7).set_index(
        panel.index[::-1]
    )
    options = {"weights": "w", "treated": "n", "control": "s", "cluster": "id"}
    assert_same_results(
        sr_ate(f"y ~ k | I({LAG})", data, **options), sr_ate("y ~ k | v", data, **options)
    )
    with pytest.raises(DataError, match=re.escape(f"missing values in {LAG} (60)")):
        sr_ate(f"y ~ a | I({LAG})", panel.fillna(0), missing="raise")


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
def test_lag_is_shared_only_if_every_set_contains_it(panel):
    data, term = (
        panel.assign(v=evaluate_in_pandas(f"{LAG}.fillna(0)", panel)),
        f"I({LAG}.fillna(0))",
    )
    options = {"reweight_on": ".", "align": "partial", "cluster": "id"}
    fit, expected = (
        sr_ate(f"y ~ a | {v} + z + sw0(k)", data, protect=v, **options) for v in (term, "v")
    )
    assert_same_results(fit, expected)
    tables = (
        pickle.loads(pickle.dumps(fit)).subgroups(f"I({term} > 0)"),
        expected.subgroups("I(v > 0)"),
    )
    np.testing.assert_allclose(*(table.select_dtypes("number") for table in tables))
    assert f"{LAG}.fillna(0)" in fit.balance().index

    formula, message = "y ~ a | x + fe(id) + year + sw0(z)", re.escape(f"add {term} to every set")
    with pytest.raises(FormulaError, match=message):
        sr_ate(formula, panel, method="additive").subgroups(term)
    with pytest.raises(FormulaError, match=message):
        sr_ate("y ~ a | x + I(id) + sw0(z)", panel, protect=term)


def test_missing_value_code_is_detected_in_lag_inputs(panel):
    panel.loc[100, "x"] = -999
    for term in (f"I(z - {LAG})", "lag_by_shift(x, id)"):
        with pytest.raises(DataError, match="'x' is -999"):
            sr_ate(f"{term} ~ a | 1", panel, context=CONTEXT)


def test_unit_label_that_is_a_missing_marker_is_rejected(panel):
    panel["id"] = panel.id.astype(str).replace({"7": "."})
    with pytest.raises(DataError, match="looks like a missing value"):
        sr_ate(f"y ~ a | I({LAG})", panel)
