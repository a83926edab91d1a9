"""Common CSV dialects give the estimate of the clean data, or an error that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest

from srcausal import DataError, SRCausalError, sr_ate
from tests.helpers import SURVEY_SETS, assert_same_results, make_survey


def to_csv(data, missing="", income="{:.0f}", **options):
    income = data.income.map(income.format if isinstance(income, str) else income, "ignore")
    return data.assign(income=income).to_csv(index=False, na_rep=missing, **options)


READABLE_DIALECTS = {
    "plain": to_csv,
    "byte-order mark and CRLF": lambda d: "\ufeff" + to_csv(d).replace("\n", "\r\n"),
    "blank lines": lambda d: to_csv(d).replace("\n", "\n\n"),
    "rows of commas": lambda d: to_csv(d) + ",,,,,,,,\n" * 3,
    "all quoted": lambda d: to_csv(d, quoting=1),
    "upper-case booleans": lambda d: to_csv(d).replace("True", "TRUE").replace("False", "FALSE"),
    **{
        f"missing as {m}": lambda d, m=m: to_csv(d, m) for m in ("NA", "N/A", "NULL", "#N/A", "nan")
    },
}
MISREAD_DIALECTS = {
    "semicolons": (lambda d: to_csv(d, sep=";"), "'y;a;.*sep="),
    "semicolons and decimal commas": (lambda d: to_csv(d, sep=";", decimal=","), "sep=, decimal="),
    "tabs": (lambda d: to_csv(d, sep="\t"), "sep="),
    "decimal commas": (lambda d: to_csv(d, decimal=","), "is text, but contains numbers"),
    "thousands": (lambda d: to_csv(d, income="{:,.0f}"), "'income' is text.*thousands="),
    "thousands by spaces": (
        lambda d: to_csv(d, income=lambda v: f"{v:,.0f}".replace(",", "\xa0")),
        "thousands=",
    ),
    "a title": (lambda d: "Survey,,,,,,,,\n" + to_csv(d), "skiprows="),
    "a padded header": (lambda d: to_csv(d).replace(",", ", ", 8), "Did you mean ' a'"),
    "the header twice": (lambda d: to_csv(d) + to_csv(d), "'a'"),
    **{
        f"missing as {m!r}": (lambda d, m=m: to_csv(d, m), "na_values=|missing value")
        for m in (".", "-", "?", " ", "missing", "n.a.", "na", "#VALUE!", "-999", "-99")
    },
}


@pytest.fixture
def incomplete(survey):
    survey["income"] = (survey.income - 1500.0).clip(lower=50)
    survey.loc[::40, "income"] = survey.loc[5::40, "region"] = None
    return survey


@pytest.mark.parametrize("kind", READABLE_DIALECTS)
def test_readable_dialect_gives_the_same_estimate(incomplete, kind):
    options = {"weights": "w", "cluster": "village"}
    parsed = pd.read_csv(io.StringIO(READABLE_DIALECTS[kind](incomplete)))
    assert_same_results(
        sr_ate(SURVEY_SETS, parsed, **options), sr_ate(SURVEY_SETS, incomplete, **options)
    )


@pytest.mark.parametrize("kind", MISREAD_DIALECTS)
def test_misread_dialect_is_rejected_with_its_cause(incomplete, kind):
    write_csv, cause = MISREAD_DIALECTS[kind]
    with pytest.raises(SRCausalError, match=cause):
        sr_ate(SURVEY_SETS, pd.read_csv(io.StringIO(write_csv(incomplete))))


def test_period_as_thousands_separator_is_rejected(incomplete):
    text = to_csv(incomplete, income=lambda value: f"{value:,.0f}".replace(",", "."))
    with pytest.raises(DataError, match=r"thousands='\.'"):
        sr_ate(SURVEY_SETS, pd.read_csv(io.StringIO(text)))


def test_unparsed_value_is_named_in_a_transformed_outcome(survey):
    survey["income"] = survey.income.astype(str).mask(survey.index == 3, "#REF!")
    with pytest.raises(DataError, match="not parsed: '#REF!'"):
        sr_ate("log(income) ~ a | age", survey)


def test_unparsed_value_is_named_in_an_excluded_last_row():
    data = make_survey(5000).assign(income=lambda d: (d.income + d.index / 1e4).astype(str))
    data.loc[4999, ["income", "y"]] = "#REF!", np.nan
    with pytest.raises(DataError, match="not parsed: '#REF!'"):
        sr_ate(SURVEY_SETS, data)
