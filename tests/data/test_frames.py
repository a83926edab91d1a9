"""Frames of any dtype, library, index and row order give the estimate of the clean frame."""

import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srcausal import DataError, SRCausalError, sr_ate
from tests.helpers import SURVEY_SETS, assert_same_results, has_note, make_fast_aipw, make_survey

TRANSFORMED_SETS = "y ~ a | age + I(age**2) + region + csw0(scale(income) + age:educ, married)"
TEXT_TYPES = [object, "string", "string[pyarrow]", "large_string[pyarrow]", "category"]
NUMBER_TYPES = [
    "int16",
    "uint16",
    "float32",
    "Int64",
    "Float64",
    "int32[pyarrow]",
    object,
    "Sparse[float]",
]
FLAG_TYPES = [bool, "boolean", "bool[pyarrow]", "int8", float, object, "category"]
INDEXES = {
    "plain": lambda n: pd.RangeIndex(n),
    "repeated": lambda n: pd.Index(np.arange(n) // 3),
    "text": lambda n: pd.Index([f"id{i}" for i in range(n, 0, -1)]),
    "nested": lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 2, np.zeros(n)]),
    "missing": lambda n: pd.Index([np.nan, *range(n - 1)]),
}


@settings(max_examples=80)
@given(st.data())
def test_fit_is_invariant_to_dtype_index_incomplete_rows_units_and_order(data):
    def draw_choice(choices):
        return data.draw(st.sampled_from(list(choices)))

    clean = make_survey(400, draw_choice(range(3)))
    options = {
        "method": draw_choice(["linear", make_fast_aipw(clip=0)]),
        "align": draw_choice(["auto", "partial", "none"]),
        "cluster": draw_choice([None, "village"]),
        "weights": draw_choice([None, "w"]),
    }
    random = np.random.default_rng(draw_choice(range(100)))
    outcome_unit = draw_choice([1, 1e14, 1e-8])
    perturbed = clean.astype(
        {
            "age": draw_choice(["int8", *NUMBER_TYPES]),
            "educ": draw_choice(["int8", *NUMBER_TYPES]),
            "region": draw_choice(TEXT_TYPES),
            "married": draw_choice(FLAG_TYPES),
            "a": draw_choice(FLAG_TYPES),
            "village": draw_choice([int, float, str, "category", "Int64"]),
        }
    ).assign(
        y=clean.y * outcome_unit,
        income=clean.income * draw_choice([1, 1e14, 1e-8]),
        w=clean.w * draw_choice([1, 1e-9, 1e12]),
        unused=np.nan,
    )
    for name in data.draw(st.sets(st.sampled_from(["y", "income", "region"]))):
        missing_mask = random.random(len(perturbed)) < 0.03
        perturbed[name] = perturbed[name].mask(missing_mask)
        clean = clean.drop(perturbed.index[missing_mask], errors="ignore")
    order = random.permutation(len(perturbed))
    perturbed = perturbed.iloc[order].set_axis(INDEXES[draw_choice(INDEXES)](len(perturbed)))
    sets = [
        ["age", "I(age**2)", "region"],
        ["scale(income)", draw_choice(["age:educ", "educ:age"])],
        ["married"],
    ]
    formulas = [
        "y ~ a | " + " + ".join(random.permutation([term for terms in sets[:k] for term in terms]))
        for k in (*random.permutation([1, 2, 3]), 2)
    ]

    before = perturbed.copy(deep=True)
    fit, expected = (
        sr_ate(formulas, perturbed, **options),
        sr_ate(TRANSFORMED_SETS, clean, **options),
    )
    assert_same_results(fit, expected, scale=outcome_unit, rtol=1e-6)
    used_mask = np.isin(order, clean.index)
    assert fit.weights.index.equals(perturbed.index[used_mask])
    np.testing.assert_allclose(fit.weights, expected.weights[order[used_mask]], rtol=1e-5)
    pd.testing.assert_frame_equal(perturbed, before)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(income=d.income.map(Decimal)),
        lambda d: d.assign(region=pd.Categorical(d.region, ["west", "east", "north", "south"])),
        lambda d: d.assign(region=pd.Categorical(d.region, ["x", "west", "south", "north"], True)),
        lambda d: d.assign(region=d.region.where(d.index % 2 == 0, " " + d.region + " ")),
        lambda d: d.assign(region=d.region.str.encode("utf-8")),
        lambda d: d.assign(region=d.region.replace({"north": "NA"})),
        lambda d: d.assign(
            region=d.region.map({"north": 1, "south": 2, "west": 7}).astype("category")
        ),
        lambda d: d.assign(income=d.income + 1e12, y=d.y + 1e5),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: pd.concat([d, d.head(3).assign(region="island", y=np.nan)]).astype(
            {"region": "category"}
        ),
    ],
)
def test_equivalent_encoding_gives_the_same_estimate(survey, change):
    assert_same_results(sr_ate(SURVEY_SETS, change(survey)), sr_ate(SURVEY_SETS, survey), rtol=1e-6)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
@pytest.mark.parametrize("method", ["linear", make_fast_aipw()])
def test_polars_and_pyarrow_match_pandas(survey, library, method):
    module = pytest.importorskip(library)
    survey = survey.astype({"age": "Int8", "married": "boolean", "village": "Int64"})
    for offset, name in enumerate(["age", "married", "village", "region", "y"]):
        survey.loc[offset::50, name] = None
    survey["region"] = survey.region.astype("category")
    table = module.from_pandas(survey) if library == "polars" else module.table(survey)
    options = {"cluster": "village", "weights": "w", "method": method}
    fit, expected = (sr_ate(TRANSFORMED_SETS, frame, **options) for frame in (table, survey))
    assert_same_results(fit, expected)
    assert list(fit.weights.index) == list(expected.weights.index)


@pytest.mark.parametrize("name", ["region", "educ"])
def test_a_null_among_the_levels_of_an_arrow_dictionary_is_missing(survey, name):
    arrow = pytest.importorskip("pyarrow")
    values = arrow.array(survey[name].to_numpy(), mask=survey.index % 50 == 0)
    encoded = values.dictionary_encode(null_encoding="encode")
    expected = sr_ate(f"y ~ a | C({name})", survey[survey.index % 50 != 0])
    table = arrow.table(survey).append_column("k", encoded)
    for data in (table, survey.assign(k=pd.arrays.ArrowExtensionArray(encoded))):
        assert_same_results(sr_ate("y ~ a | C(k)", data), expected)


def test_polars_needs_no_pyarrow():
    pytest.importorskip("polars")
    code = """if True:
        import sys
        sys.modules["pyarrow"] = None
        import polars as pl, srcausal
        data = pl.DataFrame(srcausal.datasets.load_example(1).to_dict("list"))
        side = pl.when(pl.col("x2") > 0).then(pl.lit("up")).otherwise(pl.lit("down"))
        data = data.with_columns(s=side.cast(pl.Enum(["up", "down"])), t=side.cast(pl.Categorical))
        print(srcausal.sr_ate("y ~ a | x1 + sw(s, t)", data).agreement.df)
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "0"


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("age in years", "`age in years`"),
        ("age.years", "age.years"),
        ("âge", "âge"),
        ("µ", "µ"),
        ("C", "C"),
        ("np", "np"),
        ("scale", "scale"),
        ("class", "`class`"),
        ("a|b ~ (c)", "`a|b ~ (c)`"),
        (7, "`7`"),
    ],
)
def test_unusual_column_names_resolve(survey, name, code):
    formula = (
        "y ~ a | bs({0}, df=4) + C(region) + sw0(scale(income) + np.log({0}):educ + {0}:married)"
    )
    fit = sr_ate(formula.format(code), survey.rename(columns={"age": name}), protect=code)
    assert_same_results(fit, sr_ate(formula.format("age"), survey, protect="age"))
    assert fit.balance().shared[str(name)]


@pytest.mark.parametrize("method", ["linear", make_fast_aipw()])
@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (lambda d: 0.1, "constant"),
        (lambda d: 0, "constant"),
        (lambda d: "same", "constant"),
        (lambda d: np.where(d.married, 0.1 + 0.2, 0.3), "constant"),
        (lambda d: d.age, "collinear with other covariates"),
        (
            lambda d: 1e9 + 0.1 * d.age - 3.3 * (d.region == "west"),
            "collinear with other covariates",
        ),
    ],
)
def test_redundant_covariates_are_dropped_with_a_note(survey, method, extra, cause):
    formula = "y ~ a | age + region + extra + csw0(income, married)"
    options = {"method": method, "align": "partial"}
    fit = sr_ate(formula, survey.assign(extra=extra), **options)
    assert_same_results(fit, sr_ate(SURVEY_SETS, survey, **options))
    assert any(f"as {cause}" in note and "extra" in note for note in fit.notes)


def test_a_repeated_set_counts_once(survey):
    fit = sr_ate(SURVEY_SETS + " | region + age", survey, align="partial")
    assert_same_results(fit, sr_ate(SURVEY_SETS, survey, align="partial"))
    assert has_note(fit, "S4 is the same as S1")


@pytest.mark.parametrize("method", ["linear", make_fast_aipw()])
def test_rows_of_weight_zero_are_excluded(survey, method):
    invalid_rows = survey.head(20).assign(
        w=0, age=900, region="island", a=2, y=np.inf, income=np.nan
    )
    formula = "y ~ a | bs(age, df=4) + region + sw0(income)"
    options = {"weights": "w", "cluster": "village", "method": method, "missing": "raise"}
    assert_same_results(
        sr_ate(formula, pd.concat([invalid_rows, survey]), **options),
        sr_ate(formula, survey, **options),
    )


def test_missing_values_are_dropped_once_and_reported(survey):
    survey = survey.astype({"village": float})
    survey.loc[:9, "income"] = survey.loc[8:11, "region"] = survey.loc[20, "village"] = None
    fit = sr_ate(TRANSFORMED_SETS, survey, cluster="village")
    assert_same_results(fit, sr_ate(TRANSFORMED_SETS, survey.dropna(), cluster="village"))
    assert has_note(
        fit, "13 rows (2.2%) with missing values in income (10), region (4) and village (1)"
    )
    with pytest.raises(DataError, match=r"missing values in income \(10\) and region \(4\)"):
        sr_ate(TRANSFORMED_SETS, survey, missing="raise")


def test_mutating_the_frame_does_not_change_the_result(survey):
    survey = survey.astype({"age": float, "income": float})
    fit = sr_ate("y ~ a | age + sw0(log(income))", survey)
    before = fit.balance()
    survey.loc[:, ["age", "income"]] = 1.0
    pd.testing.assert_frame_equal(fit.balance(), before)


def test_user_function_cannot_mutate_the_frame(survey):
    def centre(x):
        x -= x.mean()
        return x

    survey = survey.astype({"age": float})
    before = survey.copy()
    sr_ate("y ~ a | centre(age)", survey, context={"centre": centre})
    pd.testing.assert_frame_equal(survey, before)


@pytest.mark.parametrize(("control", "treated"), [("yes", "no"), (2, 1), (1, 0), (True, False)])
def test_treated_option_selects_the_level(survey, control, treated):
    fit = sr_ate(
        SURVEY_SETS, survey.assign(a=survey.a.map({0: control, 1: treated})), treated=treated
    )
    assert_same_results(fit, sr_ate(SURVEY_SETS, survey))
    assert has_note(fit, "The effect is that of a = ")


@pytest.mark.parametrize("data", ["file.csv", Path("file.csv")])
def test_file_path_as_data_raises(data):
    with pytest.raises(DataError, match=r"Read the file first.*read_csv\('file.csv'\)"):
        sr_ate("y ~ a | x", data=data)


def test_two_way_clustering_is_rejected(survey):
    with pytest.raises(SRCausalError, match="Two-way clusters are not offered"):
        sr_ate("y ~ a | age", survey, cluster=["village", "region"])
