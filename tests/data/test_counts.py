"""``counts=`` gives the result of the frame with each row repeated."""

import numpy as np
import pandas as pd
import pytest

from srcausal import DataError, sr_ate, sr_effects
from tests.helpers import SURVEY_SETS, assert_same_results


@pytest.fixture
def table(survey):
    return survey.assign(n=survey.educ % 4, income=survey.income.mask(survey.index % 50 == 0))


def repeat_rows(table):
    return table.loc[table.index.repeat(table.n)].drop(columns="n")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "cluster": "village"},
        {"cov_type": "bootstrap", "n_boot": 20, "align": "none"},
    ],
)
@pytest.mark.parametrize("formula", [SURVEY_SETS, "y ~ a | .", "y ~ a | bs(age, df=4)"])
def test_counts_match_the_repeated_frame(table, formula, options):
    fit = sr_ate(formula, table, counts="n", **options)
    expected = sr_ate(formula, repeat_rows(table), **options)
    assert_same_results(fit, expected, rtol=1e-12)
    assert fit.weights.index.equals(expected.weights.index)


def test_counts_work_with_imputations_sr_effects_and_polars(table):
    imputations = [table.fillna(value) for value in (2900, 3100)]
    fit = sr_ate(SURVEY_SETS, imputations, counts="n")
    assert_same_results(fit, sr_ate(SURVEY_SETS, list(map(repeat_rows, imputations))))
    formula, options = "y ~ region | age + married", {"control": "west", "by": "married"}
    expected = sr_effects(formula, repeat_rows(table), **options).tidy()
    frame = pytest.importorskip("polars").from_pandas(table)
    pd.testing.assert_frame_equal(
        sr_effects(formula, frame, counts="n", **options).tidy(), expected
    )


def test_two_by_two_table_has_the_binomial_standard_error():
    cells = pd.DataFrame({"a": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [800, 200, 300, 200]})
    fit = sr_ate("y ~ a | 1", cells, counts="n", cov_type="HC0")
    assert (fit.estimate, fit.se) == pytest.approx((0.2, np.sqrt(0.16 / 1000 + 0.24 / 500)))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        *((value, "missing, negative or not integers") for value in (np.nan, -1, 1.5)),
        *((value, "must sum to between 1 and 20,000,000") for value in (0, 10**6, np.inf)),
        ("many", "must be numeric"),
    ],
)
def test_invalid_counts_raise(survey, counts, message):
    with pytest.raises(DataError, match=message):
        sr_ate("y ~ a | age", survey.assign(n=counts), counts="n")
