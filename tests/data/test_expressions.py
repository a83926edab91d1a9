"""An expression gives the same values as in pandas on the user's frame."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srcausal import DataError, DataWarning, FormulaError, SRCausalError, sr_ate
from tests.design.helpers import build_test_design, evaluate_term
from tests.helpers import assert_same_results, has_note

HOURS = pd.date_range("2020-03-27", periods=60, freq="5h", tz="Europe/Berlin")
KINDS = {
    "decimal": (
        np.arange(1, 10) / 10,
        ["float32", "float64", "Float32", "Float64", "double[pyarrow]", object],
        ["x > 0.2", "x == 0.3", "x * 10 > 6", "x.between(0.1, 0.3)", "abs(-x) <= 0.4"],
    ),
    "integer": (
        [1, 7, 12, 19, 101, 120],
        ["int8", "uint8", "int32", "uint64", "Int16", "int64[pyarrow]", object],
        ["x % 2 == 1", "x.astype(str).str.len() > 1", "(x // 10).astype(str) == '1'", "x > 7"],
    ),
    "flag": (
        [True, False],
        [bool, "boolean", "bool[pyarrow]"],
        ["~x & (z > 0)", "z.where(x, 0) > 0", "np.select([x], [z], 1) > 0", "x.astype(str) > 'G'"],
    ),
    "text": (
        ["low", "mid", "high"],
        [object, "string", "string[pyarrow]", "category"],
        ["x == 'mid'", "x.isin(['low', 'high'])", "x.str.startswith('h')", "x != 'low'"],
    ),
    "ranked": (
        ["low", "mid", "high"],
        [pd.CategoricalDtype(["low", "none", "mid", "high"], ordered=True)],
        ["x > 'low'", "x.cat.codes == 2"],
    ),
    "time": (HOURS, [HOURS.dtype], ["x.dt.hour >= 17", "x > '2020-04-01'", "x.dt.day == 29"]),
}


@settings(max_examples=200)
@given(st.data())
def test_condition_selects_the_same_rows_as_pandas(data):
    values, types, expressions = KINDS[data.draw(st.sampled_from(list(KINDS)))]
    dtype, expression = data.draw(st.sampled_from(types)), data.draw(st.sampled_from(expressions))
    library = data.draw(st.sampled_from(["pandas", "polars", "pyarrow"]))
    random = np.random.default_rng(data.draw(st.integers(0, 9)))
    x = pd.Series(values).astype(dtype).sample(400, replace=True, random_state=random)
    frame = pd.DataFrame(random.standard_normal((400, 2)), columns=["y", "z"])
    frame = frame.assign(a=np.arange(400) % 2, x=x.array)
    if data.draw(st.booleans()) and str(dtype) not in (
        "int8",
        "uint8",
        "int32",
        "uint64",
        str(bool),
    ):
        frame.loc[::17, "x"] = None
    reference = frame.dropna()
    if dtype == "int64[pyarrow]":  # pandas does not implement % for Arrow integers
        reference = reference.astype({"x": "int64"})
    expected = eval(expression, {"np": np, **reference})
    if library == "pyarrow":
        frame = pytest.importorskip(library).table(frame)
    elif library == "polars":
        polars, ranked = pytest.importorskip(library), getattr(dtype, "ordered", False)
        frame = polars.from_pandas(frame)
        frame = frame.cast({"x": polars.Enum(list(dtype.categories))}) if ranked else frame
    np.testing.assert_array_equal(
        evaluate_term(f"I({expression})", frame), np.array(expected, float)
    )


@pytest.fixture
def data(survey):
    levels = ["low", "mid", "high"]
    return survey.assign(
        dose=(survey.educ % 3 / 10 + 0.1).astype("float32"),
        fips=survey.educ % 2 * 47000 + 1001 + survey.age,
        grade=pd.Categorical.from_codes(survey.educ % 3, levels),
        band=pd.cut(survey.educ % 6 + 1, [0, 2, 4, 6]),
        rank=pd.Categorical(survey.educ, ordered=True),
        sex=np.where(survey.married, "male", "female"),
    )


@pytest.mark.parametrize(
    ("term", "compute_expected"),
    [
        ("I(dose**2)", lambda d: d.dose.astype(float) ** 2),
        ("I(np.floor(dose * 10) + 1)", lambda d: d.educ % 3 + 2),
        ("I((dose > 0.1) * dose**2)", lambda d: d.dose.astype(float) ** 2 * (d.educ % 3 > 0)),
        ("log(dose)", lambda d: np.log(d.dose.astype(float))),
        ("I((dose > 0.2) * dose)", lambda d: d.dose.where(d.educ % 3 == 2, 0)),
        ("C(fips.astype(str).str.zfill(5).str[:2])", lambda d: d.educ % 2),
        ("I(fips**5 / 1e20)", lambda d: d.fips.astype(float) ** 5 / 1e20),
        ("fifth(fips)", lambda d: d.fips.astype(float) ** 5 / 1e20),
        ("np.square(fips * fips)", lambda d: d.fips.astype(float) ** 4),
        ("I(age**-1)", lambda d: 1 / d.age),
        ("np.log1p(married)", lambda d: np.log(2) * d.married),
        ("I(grade.cat.codes * 100)", lambda d: d.educ % 3 * 100),
        ("I(grade.map({'low': 1, 'mid': 2, 'high': 4}))", lambda d: 2 ** (d.educ % 3)),
        ("C(grade, [[1], [2], [3]])", lambda d: d.educ % 3 + 1),
        ("I(grade + sex == 'lowmale')", lambda d: (d.educ % 3 == 0) & d.married),
        ("I(age.apply(lambda age: age**2))", lambda d: d.age**2),
        ("I([age % 3 for age in age])", lambda d: d.age % 3),
        ("I(band == '(2, 4]')", lambda d: (d.educ % 6).isin([2, 3])),
        ("I(age - age[married].mean())", lambda d: d.age - d.age[d.married].mean()),
        ("log(rank)", lambda d: np.log(d.educ)),
    ],
)
def test_term_has_expected_values(data, term, compute_expected):
    actual = evaluate_term(term, data, context={"fifth": lambda x: x**5 / 1e20})
    np.testing.assert_allclose(actual, np.array(compute_expected(data), float), rtol=1e-13)


@pytest.mark.parametrize("dtype", [bool, "int8", "uint8", "float32", "Int64", object, "category"])
def test_binary_column_of_any_dtype_supports_logic_and_arithmetic(data, dtype):
    typed = data.assign(married=data.married.astype(int).astype(dtype))
    flag, older = data.married.to_numpy(), data.age.to_numpy() > 40
    np.testing.assert_array_equal(evaluate_term("I(~married & (age > 40))", typed), ~flag & older)
    np.testing.assert_array_equal(evaluate_term("I(married + (age > 40))", typed), 1 * flag + older)


def test_levels_match_their_printed_form(data):
    names = build_test_design("y ~ a | C(band, Treatment('(2, 4]'))", data).layout.names[1:]
    assert [name.partition("[")[2] for name in names] == ["T.(0, 2]]", "T.(4, 6]]"]
    two_levels = data[data.educ % 6 < 4]
    expected = sr_ate("y ~ I(educ % 6 > 1) | age", two_levels)
    assert_same_results(sr_ate("y ~ band | age", two_levels, treated="(2, 4]"), expected)
    two_levels = data[data.educ % 3 < 2]
    assert_same_results(
        sr_ate("y ~ dose | age", two_levels, treated=0.2),
        sr_ate("y ~ I(educ % 3) | age", two_levels),
    )


@pytest.mark.parametrize("labels", [["0", "1", "2", "3+"], ["0", "1", "2", "3"]])
def test_categorical_of_numeric_text_stays_categorical(data, labels):
    data["kids"] = pd.Categorical.from_codes(data.educ % 4, labels)
    assert_same_results(sr_ate("y ~ a | kids", data), sr_ate("y ~ a | C(educ % 4)", data))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(grade > 'low')", "Unordered"),
        ("I(sex == 1)", "levels are 'female' and 'male'"),
        ("I((sex == 'Male') & (age > 40))", "levels are 'female' and 'male'"),
        ("I(sex.isin(['M']))", "levels are 'female' and 'male'"),
        ("I(region.isin(['north', 'West']))", "compares region with 'West'"),
        ("I(educ == '12')", "levels are 8, 9, 10"),
    ],
)
def test_impossible_comparison_raises(data, term, message):
    with pytest.raises(SRCausalError, match=message):
        sr_ate(f"y ~ a | {term}", data)


def test_comparison_with_one_absent_level_warns(data):
    with pytest.warns(DataWarning, match="compares region with 'east'"):
        sr_ate("y ~ a | I(region.isin(['north', 'east']))", data)


@pytest.mark.parametrize("name", ["xearn.6", "2010income", ".income", "pay.in", "wave.1.2"])
def test_names_from_r_work_inside_an_expression(data, name):
    data[name] = data.income
    np.testing.assert_array_equal(
        evaluate_term(f"I(age - {name} + 0.6)", data), data.age - data.income + 0.6
    )
    np.testing.assert_array_equal(
        evaluate_term(f"I({name}.clip(3000))", data), data.income.clip(3000)
    )


def test_term_that_handles_missing_values_keeps_their_rows(data):
    data["x"] = data.income.astype("Int64").mask(data.index % 20 == 0)
    filled = data.assign(x=data.x.fillna(0), x_missing=data.x.isna())
    expected = sr_ate("y ~ a | x + x_missing", filled)
    assert_same_results(sr_ate("y ~ a | I(x.fillna(0)) + I(x.isna())", data), expected)
    assert_same_results(sr_ate("y ~ a | np.nan_to_num(x) + np.isnan(x)", data), expected)
    with pytest.warns(DataWarning, match="never receives a missing x"):
        sr_ate("y ~ a | x + I(x.isna())", data)


def test_stata_missing_values_are_missing(data, tmp_path):
    data = data[["y", "a", "age"]].assign(age=data.age.mask(data.index % 30 == 0))
    data.to_stata(tmp_path / "survey.dta")
    parsed = pd.read_stata(tmp_path / "survey.dta", convert_missing=True)
    assert_same_results(sr_ate("y ~ a | age", parsed), sr_ate("y ~ a | age", data))


def test_sas_transport_zero_is_read_as_zero(data):
    data = data.assign(drinks=data.educ % 3.0, a=1.0 * data.a)[["y", "a", "drinks"]]
    fit = sr_ate("y ~ a | I(drinks > 0)", data.replace(0.0, 5.397605346934028e-79))
    assert_same_results(fit, sr_ate("y ~ a | I(drinks > 0)", data))
    assert has_note(fit, "In drinks, 5.4e-79 was read as 0")


def test_index_levels_are_columns(survey):
    panel = survey.set_index(["village", "educ"])
    options = {"cluster": "village"}
    assert_same_results(
        sr_ate("y ~ a | educ", panel, **options), sr_ate("y ~ a | educ", survey, **options)
    )
    assert "educ" not in sr_ate("y ~ a | .", panel).sets.terms.item()


def test_mixed_time_zones_raise_and_int128_is_read(survey):
    zones = [datetime.timezone(datetime.timedelta(hours=hours)) for hours in (1, 2)]
    times = [datetime.datetime(2020, 1, 1, age % 24, tzinfo=zones[age % 2]) for age in survey.age]
    with pytest.raises(FormulaError, match="cannot be computed"):
        sr_ate("y ~ a | I(t.dt.hour)", survey.assign(t=times))
    polars = pytest.importorskip("polars")
    wide = polars.from_pandas(survey).cast({"age": polars.Int128})
    assert_same_results(sr_ate("y ~ a | log(age)", wide), sr_ate("y ~ a | log(age)", survey))


@pytest.mark.parametrize("start", [10**18, 10**19, 10**25])
def test_large_integers_stay_distinct(survey, start):
    data = survey.assign(code=[start + years for years in survey.educ])
    assert_same_results(sr_ate("y ~ a | C(code)", data), sr_ate("y ~ a | C(educ)", data))
    np.testing.assert_array_equal(evaluate_term("I(code % 10)", data), data.educ % 10)


@pytest.mark.parametrize(
    ("prefix", "invalid_term", "suffix", "intended_term"),
    [
        ("y ~ a | ", "`in years`^2", "", "I(age * age)"),
        ("y ~ a | ", "(age:educ)^2", "", "I(age * age * educ * educ)"),
        ("", "sick", " ~ a | age", "married"),
        ("y ~ ", "educ", " | age", "I(educ >= 14)"),
    ],
)
def test_suggested_code_gives_the_intended_estimate(
    survey, prefix, invalid_term, suffix, intended_term
):
    data = survey.assign(sick=np.where(survey.married, "Yes", "No"), **{"in years": survey.age})
    with pytest.raises((FormulaError, DataError)) as caught:
        sr_ate(prefix + invalid_term + suffix, data)
    hint = re.search(
        r"(?:such as|as in|Write(?! a )) (.*?)(?:, or pass|\.$)", str(caught.value), re.M
    )
    assert_same_results(
        sr_ate(prefix + hint[1] + suffix, data), sr_ate(prefix + intended_term + suffix, data)
    )
