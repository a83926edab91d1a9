"""Suspect data gives a clear error, or an estimate with a warning."""

import re

import numpy as np
import pandas as pd
import pytest

from srcausal import (
    DataError,
    DataWarning,
    SmallSampleWarning,
    SpecificationWarning,
    sr_ate,
    sr_effects,
)
from tests.helpers import SURVEY_SETS, assert_same_results


def set_first_value(column, value):
    return lambda d: {column: d[column].astype(object).where(d.index > 0, value)}


def set_first_income_text(value):
    return lambda d: {"income": d.income.astype(str).where(d.index > 0, value)}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: {"a": d.a + 1},
            {},
            "levels 1 and 2. Name the treated level.*treated=1 or treated=2",
        ),
        (lambda d: {"a": d.a.map({0: "f", 1: "m"})}, {}, "levels 'f' and 'm'"),
        (lambda d: {"a": d.a.astype(str)}, {}, "levels '0' and '1'"),
        (lambda d: {}, {"treated": "yes"}, "'yes' is not a level of 'a', which has 0 and 1"),
        (lambda d: {"a": 1}, {}, r"has 1: 1 \(600 rows\)"),
        (lambda d: {"a": d.index % 3}, {}, r"has 3: 0 \(200 rows\), 1 \(200 rows\) and 2"),
        *[
            (set_first_income_text(text), {}, re.escape(f"not parsed: {text!r}"))
            for text in (".", "1,5", "1,200", "$30", "n/a")
        ],
        (
            set_first_income_text("7"),
            {},
            r"'income' is text, but contains numbers.*to_numeric.*C\(income\)",
        ),
        (lambda d: {"income": d.income.map("${:,}".format)}, {}, "contains numbers"),
        (lambda d: {"income": d.income.map("{} kg".format)}, {}, "contains numbers"),
        (set_first_value("income", "refused"), {}, "not parsed: 'refused'"),
        (set_first_value("y", "."), {}, r"'y' is text, but contains numbers \(not parsed: '.'\)"),
        (lambda d: {"y": d.region}, {}, "outcome, 'y', must be numeric"),
        (lambda d: {"y": 3}, {}, "is 3 in every control row and 3 in every treated row"),
        (lambda d: {"y": 2 * d.a}, {}, "is 0 in every control row and 2 in every treated row"),
        (
            set_first_value("village", -99),
            {"cluster": "village"},
            "'-99', which looks like a missing",
        ),
        (set_first_value("region", "."), {}, r"looks like a missing value.*na_values=\['.'\]"),
        (set_first_value("region", " "), {}, "looks like a missing value"),
        (set_first_value("region", "North"), {}, "differ only in case"),
        (set_first_value("income", np.inf), {}, "income is infinite or not a number in 1 row"),
        (set_first_value("y", -np.inf), {}, "y is infinite or not a number in 1 row"),
        (lambda d: {"income": d.income * 1e200}, {}, "outside the supported range"),
        (lambda d: {"income": d.income * 1j}, {}, "complex"),
        (lambda d: {"income": [[1]] * len(d)}, {}, "lists or other containers"),
        (lambda d: {"income": np.nan}, {}, r"No row is complete.*income \(600\)"),
        (lambda d: {"age": pd.to_datetime(d.age, unit="D")}, {}, "dates.*Convert it to a number"),
        (lambda d: {"age": pd.to_datetime(d.age, unit="D").dt.date}, {}, "dates"),
        (lambda d: {"age": pd.to_datetime(d.age, unit="D").astype(str)}, {}, "dates as text"),
        (lambda d: {"age": pd.to_timedelta(d.age, unit="D")}, {}, "durations"),
        (
            lambda d: {"region": d.region.where((d.a == 0) | (d.age > 35), "east")},
            {},
            "no control rows at level 'east'",
        ),
        (
            lambda d: {"region": d.region.where((d.a == 1) | (d.age > 25), "zoo")},
            {},
            "no treated rows at level 'zoo'",
        ),
        (
            lambda d: {"income": d.income.where(d.a == 0, 5)},
            {},
            "income does not vary in the treated arm",
        ),
        (
            lambda d: {"income": d.income.where(d.a == 1, 2 * d.age)},
            {},
            "collinear with other covariates of S2 in the control arm",
        ),
        (
            lambda d: {"a": d.index < 1, "region": "one"},
            {},
            "treated arm has 1 row, too few",
        ),
        (set_first_value("w", -1), {"weights": "w"}, "negative in 1 row"),
        (set_first_value("w", None), {"weights": "w"}, "missing in 1 row"),
        (set_first_value("w", np.inf), {"weights": "w"}, "infinite in 1 row"),
        (set_first_value("w", "1,5"), {"weights": "w"}, "not parsed: '1,5'"),
        (lambda d: {"w": 0}, {"weights": "w"}, "are zero"),
        (lambda d: {"village": "x"}, {"cluster": "village"}, "single cluster"),
        (set_first_value("village", "."), {"cluster": "village"}, "looks like a missing value"),
        (
            lambda d: {"village": d.a},
            {"cluster": "village"},
            "control arm lies in a single cluster",
        ),
    ],
)
@pytest.mark.parametrize("method", ["linear", "aipw"])
def test_invalid_data_raises(survey, change, options, message, method):
    with pytest.raises(DataError, match=message):
        sr_ate(SURVEY_SETS, survey.assign(**change(survey)), method=method, **options)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(educ - 8)", r"log\(educ - 8\) is infinite or not a number in \d\d rows"),
        ("sqrt(educ - 9)", "not a number in"),
        ("C(region, levels=['north', 'west'])", "omits the levels 'south'"),
        ("C(educ * 1e17)", "floats cannot distinguish them"),
    ],
)
def test_transform_that_loses_values_raises(survey, term, message):
    with pytest.raises(DataError, match=message):
        sr_ate(f"y ~ a | {term}", survey)


def test_duplicate_column_name_raises(survey):
    with pytest.raises(DataError, match="2 columns named 'age'"):
        sr_ate("y ~ a | age", survey.rename(columns={"educ": "age"}))


def test_dates_and_numeric_text_work_with_explicit_transforms(survey):
    data = survey.assign(
        born=pd.to_datetime((2000 - survey.age).astype(str)), code=survey.educ.astype(str)
    )
    fit = sr_ate("y ~ a | I(born.dt.year) + C(code) + sw0(income)", data)
    assert_same_results(fit, sr_ate("y ~ a | age + C(educ) + sw0(income)", survey))
    assert {"I(born.dt.year)", "code[12]"} < set(fit.balance().index)


@pytest.mark.parametrize(
    ("change", "options", "category", "message"),
    [
        (
            lambda d: {"village": d.village % 29},
            {"cluster": "village"},
            SmallSampleWarning,
            "only 29 clusters",
        ),
        (
            lambda d: {"a": d.village < 4},
            {"cluster": "village"},
            SmallSampleWarning,
            "treated arm lies in only 4 clusters",
        ),
        (
            set_first_value("w", 1200),
            {"weights": "w"},
            SmallSampleWarning,
            "so uneven that the effective sample size is about 4,",
        ),
        (
            lambda d: {"region": d.region.replace("west", "?")},
            {},
            DataWarning,
            r"C\(\) keeps the levels as they are",
        ),
        (lambda d: {}, {"n_boot": 50}, SpecificationWarning, "n_boot was not used"),
    ],
)
@pytest.mark.filterwarnings("ignore:The estimate of S1 rests on only 1.1 effective rows")
def test_suspect_input_warns_and_adds_a_note(survey, change, options, category, message):
    with pytest.warns(category, match=message) as caught:
        fit = sr_ate("y ~ a | age + C(region) + income", survey.assign(**change(survey)), **options)
    assert caught[0].filename == __file__
    assert str(caught[0].message) in fit.notes


@pytest.mark.parametrize("options", [{}, {"control": "Placebo"}])
@pytest.mark.parametrize("function", [sr_ate, sr_effects])
def test_a_misspelt_treatment_level_is_recoded_and_not_offered_as_the_control(
    survey, function, options
):
    arm = np.where(survey.index == 0, "PLACEBO", np.where(survey.a, "Drug", "Placebo"))
    with pytest.raises(DataError, match=r"replace\(\{'PLACEBO': 'Placebo'\}\)") as caught:
        function("y ~ arm | age", survey.assign(arm=arm), **options)
    assert "control=" not in str(caught.value)


def test_arrow_string_views_are_read_as_text(survey):
    arrow = pytest.importorskip("pyarrow")
    region = survey.region.mask(survey.index == 0)
    views = arrow.array(region, arrow.string(), from_pandas=True).cast(arrow.string_view())
    expected = sr_ate("y ~ a | region", survey.assign(region=region))
    for data in (
        survey.assign(region=pd.arrays.ArrowExtensionArray(views)),
        arrow.table({"y": survey.y, "a": survey.a, "region": views}),
    ):
        assert sr_ate("y ~ a | region", data).ci == pytest.approx(expected.ci)
