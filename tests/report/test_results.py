import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import srcausal
from srcausal import SRCausalError, sr_ate
from tests.helpers import (
    SURVEY_SETS,
    TWO_SETS,
    assert_same_results,
    fit_as_written,
    has_note,
    make_fast_aipw,
)


def test_statsmodels_style_attributes(example):
    fit = fit_as_written(TWO_SETS, example)
    rows = pd.concat([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()], axis=1)
    assert list(rows.index) == ["a"]
    assert list(rows.loc["a"]) == [fit.estimate, fit.se, fit.estimate / fit.se, fit.pvalue, *fit.ci]
    assert list(fit.conf_int(0.1).loc["a"]) == pytest.approx(
        stats.t.interval(0.9, fit.df, fit.estimate, fit.se)
    )
    assert fit.nobs == 1000
    assert "reweighted population, 95% interval [0.98, 2.13]" in repr(fit)


def test_tidy_names_each_population(example):
    fit = sr_ate(TWO_SETS, example)
    table = fit.tidy().set_index("term")
    assert list(table.index) == ["S1", "S2", "convex hull", "robust ATE"]
    assert list(table.population) == ["original"] * 3 + ["reweighted"]
    assert tuple(table.loc["convex hull", ["lower", "upper"]]) == fit.hull
    assert tuple(table.loc["robust ATE", ["lower", "upper"]]) == fit.ci
    assert sr_ate(TWO_SETS, example, align="none").tidy().population.iloc[-1] == "original"


def test_balance_matches_weighted_sums(survey):
    fit = sr_ate(
        "y ~ a | bs(age, df=4) + region + C(educ > 12) + sw0(log(income))", survey, weights="w"
    )
    table = fit.balance()
    levels = [f"region[{level}]" for level in ("north", "south", "west")]
    assert list(table.index) == ["age", *levels, "educ", "income"]
    assert list(table.shared) == [True] * 4 + [False] * 2  # no set sees all of educ
    for label, values in {"income": survey.income, "region[west]": survey.region == "west"}.items():
        before, after = (np.average(values, weights=survey.w * w) for w in (1, fit.weights))
        sd = np.sqrt(np.average((values - before) ** 2, weights=survey.w))
        expected = [before, after, (after - before) / sd]
        assert list(table.loc[label, ["original", "reweighted", "smd"]]) == pytest.approx(expected)
    for side, weights in (("original", survey.w), ("reweighted", survey.w * fit.weights)):
        for level in (25, 50, 75):
            value = table.loc["income", f"q{level}_{side}"]
            below, up_to = (
                np.average(mask, weights=weights)
                for mask in (survey.income < value, survey.income <= value)
            )
            assert below < level / 100 <= up_to + 1e-9


def test_protected_category_is_marked_at_each_level(survey):
    table = sr_ate(SURVEY_SETS, survey, protect="region").balance()
    assert list(table.index[table.protected]) == ["region[north]", "region[south]", "region[west]"]
    assert table.smd[table.protected].abs().max() < 1e-9


def test_notes_name_the_level_with_the_largest_shift(survey):
    survey["stage"] = np.where(survey.age < 36, "young", "old")
    fit = sr_ate("y ~ a | stage + sw0(income)", survey)
    assert has_note(
        fit, f"the share with stage = old moves from {(survey.age >= 36).mean():.0%} to"
    )


@pytest.mark.parametrize(
    ("options", "fit_options"),
    [
        ({}, {"cov_type": "HC2"}),
        ({"cov_type": "HC3", "weights": "w"}, {"cov_type": "HC3"}),
        ({"cluster": "village"}, {"cov_type": "cluster"}),
    ],
)
def test_ols_is_the_centred_regression(survey, options, fit_options):
    weights = survey.w if "weights" in options else np.ones(len(survey))
    centred = survey.assign(
        **{c: survey[c] - np.average(survey[c], weights=weights) for c in ("age", "income")}
    )
    groups = {"cov_kwds": {"groups": survey.village}} if "cluster" in options else {}
    expected = smf.wls("y ~ a * (age + income)", centred, weights=weights).fit(
        **fit_options, **groups
    )
    fit = fit_as_written("y ~ a | age + sw0(income)", survey, **options)
    table = fit.ols("S2")
    pd.testing.assert_series_equal(table.params, expected.params)
    pd.testing.assert_series_equal(table.bse, expected.bse)
    pd.testing.assert_series_equal(table.resid, expected.resid)
    assert table.params["a"] == pytest.approx(fit.sets.estimate["S2"])
    assert "a:income" in str(table.summary())


@pytest.mark.parametrize("unit", [1e14, 1e-16])
def test_ols_is_invariant_to_covariate_scale(survey, unit):
    unscaled, scaled = (
        fit_as_written(SURVEY_SETS, survey.assign(income=survey.income * factor)).ols("S3")
        for factor in (1, unit)
    )
    pd.testing.assert_series_equal(scaled.tvalues, unscaled.tvalues)


def test_invalid_report_arguments_raise_errors(example):
    fit = sr_ate({"short": "y ~ a | x1", "long": "y ~ a | x1 + x2"}, example)
    requests = {
        "no set 'shrot'. Did you mean 'short'": lambda: fit.ols("shrot"),
        "No set uses 'x3'": lambda: fit.plot_balance(["x1", "x3"]),
        "between 0 and 1": lambda: fit.conf_int(5),
        r"predictions\(\) needs propensities": fit.predictions,
    }
    for message, request in requests.items():
        with pytest.raises(SRCausalError, match=message):
            request()


@pytest.mark.parametrize("method", ["linear", make_fast_aipw()])
def test_results_survive_pickling(survey, method):
    formula = "y ~ a | half(age) + region + csw0(income, married)"
    fit = sr_ate(formula, survey, method=method, context={"half": lambda x: x / 2})
    fit.summary()
    copy = pickle.loads(pickle.dumps(fit))
    assert_same_results(copy, fit)
    assert str(copy.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(copy.compatible(), fit.compatible())


def test_mutating_returned_values_does_not_change_the_result(example):
    fit = sr_ate(TWO_SETS, example)
    before = str(fit.summary())
    weights, sets, notes = fit.weights, fit.sets, fit.notes
    weights[:], sets.loc[:, "estimate"], notes[:] = 0, 0, []
    assert str(fit.summary()) == before


def test_summary_col_names_the_population(example):
    fits = [fit_as_written(TWO_SETS, example), fit_as_written("y ~ a | x1 + x2", example)]
    table = summary_col([*fits, smf.ols("y ~ a", example).fit()], stars=True).tables[0]
    assert table.loc["a"].iloc[0] == "1.5584***"
    assert list(table.loc["Population"]) == ["reweighted", "original", ""]
    assert table.loc["Interval"].iloc[1] == "95% [0.46, 1.18]"


def test_summary_col_headings_name_the_population_with_info_dict(example):
    fits = [fit_as_written(TWO_SETS, example), fit_as_written("y ~ a | x1 + x2", example)]
    table = summary_col(fits, info_dict={"N": lambda fit: str(fit.nobs)}).tables[0]
    assert list(table) == ["y (reweighted population)", "y (original population)"]


def test_edits_to_summary_title_and_cells_are_rendered(example):
    summary = sr_ate(TWO_SETS, example).summary()
    summary.tables[0].title, summary.tables[1][2][1].data = "My title", "edited"
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "My title" in text
        assert "edited" in text


@pytest.mark.parametrize("align", ["none", "partial"])
@pytest.mark.parametrize("options", [{}, {"model_names": ["Main"], "info_dict": {}}])
def test_summary_col_rejects_a_hull(example, align, options):
    fit = sr_ate(TWO_SETS, example, align=align)
    with pytest.raises(SRCausalError, match="is a hull") as caught:
        summary_col([fit], stars=True, **options)
    hint = str(caught.value).rpartition(" use ")[2].removesuffix(".")
    table = eval(hint, {"srcausal": srcausal, "fit": fit})
    assert table["Specification-robust interval"]["Main"] == "[{:.3f}, {:.3f}]".format(*fit.ci)
