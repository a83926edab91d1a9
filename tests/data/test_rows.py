"""Which rows are used, and how the excluded rows are reported."""

import re

import numpy as np
import pandas as pd
import pytest

from srcausal import DataError, DataWarning, sr_ate
from tests.helpers import assert_same_results, has_note, read_study


@pytest.mark.parametrize("name", ["y", "a", "income", "village"])
def test_over_10_percent_missing_in_a_covariate_suggests_imputation(survey, name):
    def fit_incomplete(missing_count):
        data = survey.assign(**{name: survey[name].mask(survey.index < missing_count)})
        return sr_ate("y ~ a | age + income", data, cluster="village")

    assert has_note(fit_incomplete(60), "60 rows (10%)")
    assert not has_note(fit_incomplete(60), "imput")
    assert has_note(fit_incomplete(61), f"61 rows (10%) with missing values in {name}")
    assert has_note(fit_incomplete(61), "multiple imputation") == (name == "income")


def test_incomplete_rows_are_summed_over_columns(survey):
    data = survey.assign(
        y=survey.y.mask(survey.index < 40), age=survey.age.mask(survey.index > 559)
    )
    assert has_note(sr_ate("y ~ a | age", data), "80 rows")


def get_suggested_term(message):
    return re.search(r"by writing (.*?\))\.( [A-Z]|$)", str(message), re.M)[1]


@pytest.mark.parametrize(
    "dtype", [object, "string", "category", pd.CategoricalDtype(["south", "west"], ordered=True)]
)
@pytest.mark.parametrize("outcome", ["I(cause == 'west')", "I(cause.isin(['west']))"])
def test_fillna_hint_keeps_the_rows_of_a_comparison(survey, dtype, outcome):
    data = survey.assign(cause=survey.region.mask(survey.region == "north").astype(dtype))
    with pytest.warns(DataWarning, match="Excluded from every set") as caught:
        sr_ate(f"{outcome} ~ a | age", data)
    term = get_suggested_term(caught[0].message)
    assert_same_results(
        sr_ate(f"{term} ~ a | age", data), sr_ate("I(region == 'west') ~ a | age", data)
    )


def test_fillna_hint_keeps_the_rows_of_a_threshold(survey):
    data = survey.assign(**{"a day": (survey.educ - 10).where(survey.educ > 10)})
    term = get_suggested_term("\n".join(sr_ate("y ~ I(`a day` > 3) | age", data).notes))
    assert_same_results(sr_ate(f"y ~ {term} | age", data), sr_ate("y ~ I(educ > 13) | age", data))


def test_structurally_missing_outcome_is_a_positivity_violation():
    data, right_side = read_study("flchain"), "~ I(kappa > 2) | age + sex"
    with pytest.raises(DataError, match="Positivity violation") as caught:
        sr_ate(f"I(chapter == 'Circulatory') {right_side}", data)
    term = get_suggested_term(caught.value)
    expected = sr_ate(f"died {right_side}", data.assign(died=data.chapter.eq("Circulatory")))
    assert_same_results(sr_ate(f"{term} {right_side}", data), expected)


@pytest.mark.parametrize("name", ["educ", "region"])
def test_few_incomplete_rows_outside_common_support_are_trimmed(survey, name):
    data = survey.assign(income=survey.income.mask(survey.index % 6 == 0))
    controls, formula = data.index[data.a == 0], f"y ~ a | income + {name}"

    def fit_incomplete(missing_count, **options):
        incomplete = data.assign(
            **{name: data[name].mask(data.index.isin(controls[:missing_count]))}
        )
        return sr_ate(formula, incomplete, missing="indicator", **options)

    assert_same_results(
        fit_incomplete(5), sr_ate(formula, data.drop(controls[:5]), missing="indicator")
    )
    assert has_note(fit_incomplete(5), "5 rows (0.8% of the population)")
    assert fit_incomplete(5, method="additive").nobs == 600
    assert has_note(fit_incomplete(13), "share a slope for 1 column")
    with pytest.raises(DataError, match="missing"):
        fit_incomplete(50)


def test_missingness_pattern_collinear_in_the_other_arm_is_trimmed(survey):
    both_missing, single_row = (
        survey.index % 6 == 0,
        survey.index[(survey.a == 0) & (survey.index % 6 > 0)][0],
    )
    data = survey.assign(
        income=survey.income.mask(both_missing), educ=survey.educ.mask(both_missing)
    )
    data.loc[single_row, "educ"] = np.nan
    fits = [
        sr_ate("y ~ a | income + educ", d, missing="indicator")
        for d in (data, data.drop(single_row))
    ]
    assert_same_results(*fits)
    assert sr_ate("y ~ a | sw(income, educ)", data, missing="indicator").nobs == 600


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_mj", "_Imputation_", "Imputation_", "imp"])
def test_undeclared_imputations_are_rejected(survey, name):
    imputations = [survey.assign(**{name: number}) for number in (1, 2, 3)]
    with pytest.raises(DataError, match=re.escape(f"imputations={name!r}")):
        sr_ate("y ~ a | age", pd.concat(imputations))
    assert not has_note(sr_ate("y ~ a | age", imputations[0]), "imputations=")


def test_column_only_named_like_imputations_is_accepted(survey):
    for values in (survey.income, survey.married, survey.w, survey.index, [[1]] * 600):
        assert not has_note(sr_ate("y ~ a | age", survey.assign(imp=values)), "imputations=")
