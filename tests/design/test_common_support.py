"""Rows outside the common support: a few are trimmed, and many raise an error."""

import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks import acic
from srcausal import DataError, SmallSampleWarning, sr_ate, sr_effects
from srcausal._sample.treatment import Treatment
from srcausal.datasets._download import _get_data_directory
from tests.helpers import assert_same_results, fit_as_written, has_note, make_fast_aipw, read_study


def add_unsupported_rows(survey, count):
    """Return ``survey`` with ``count`` treated rows that violate positivity, and their mask."""
    rare_mask = survey.index.isin(survey.index[survey.a == 1][:count])
    married_in_west = (survey.region == "west") & survey.married
    data = survey.assign(
        area=survey.region.mask(rare_mask, "island"),
        abroad=1 * rare_mask,
        cell=(survey.married & ~married_in_west & ~rare_mask) | rare_mask,
        cell_region=survey.region.mask(rare_mask, "west"),
        incomplete=survey.educ.mask(rare_mask),
        collinear=survey.educ + rare_mask * survey.age,
    )
    return data, rare_mask


CAUSES = {
    "area": "area has no control rows at level 'island'",
    "C(area, Treatment('island'))": "has no control rows at level 'island'",
    "abroad": "abroad does not vary in the control arm, which lacks its level 1",
    "cell * cell_region": "cell:cell_region has no control rows at level 1:'west'",
    "incomplete": "missing(incomplete) marks 5 rows, none of them in the control arm",
    "educ + collinear": (
        "collinear is collinear with other covariates of S2 in the control arm only"
    ),
}


@pytest.mark.parametrize("method", ["linear", "poisson", make_fast_aipw()])
@pytest.mark.parametrize(("term", "cause"), CAUSES.items())
def test_trimming_equals_a_fit_without_the_unsupported_rows(survey, term, cause, method):
    data, rare_mask = add_unsupported_rows(survey, 5)
    sets = "abroad + sw0(age)" if term == "abroad" else f"age + sw0({term})"
    formula, options = f"y ~ a | {sets}", {"method": method, "missing": "indicator"}
    fit = sr_ate(formula, data, **options)
    trimmed_formula = formula.replace("Treatment('island')", "Treatment('north')")
    assert_same_results(fit, sr_ate(trimmed_formula, data[~rare_mask], **options))
    assert fit.weights.index.equals(data.index[~rare_mask])
    summary = " ".join(str(fit.summary()).split())
    assert "5 rows (0.8% of the population)" in summary
    assert cause in summary


def test_trimming_is_limited_to_two_percent_of_the_target_weight(survey):
    assert sr_ate("y ~ a | area", add_unsupported_rows(survey, 12)[0]).nobs == 588
    data, rare_mask = add_unsupported_rows(survey, 8)
    for fit in (
        sr_ate("y ~ a | area", add_unsupported_rows(survey, 13)[0]),
        sr_ate("y ~ a | area", data, estimand="att"),
        sr_ate("y ~ a | area", data.assign(w=1 + rare_mask), weights="w"),
    ):
        assert fit.nobs == 600
        assert has_note(fit, "share a slope")
    assert not has_note(sr_ate("y ~ a | area", data, estimand="atc"), "share a slope")


def test_a_level_is_refused_if_the_arm_would_have_had_twenty_units_there(survey):
    max_count = int(20 / (survey.a == 0).mean())
    assert sr_ate("y ~ a | area", add_unsupported_rows(survey, max_count)[0]).nobs == 600
    with pytest.raises(DataError, match=r"'island'.* at most 2%.* pass estimand='atc'"):
        sr_ate("y ~ a | area", add_unsupported_rows(survey, max_count + 1)[0])


def test_missing_raise_disables_trimming(survey):
    assert sr_ate("y ~ a | area", add_unsupported_rows(survey, 2)[0], missing="raise").nobs == 600
    large_survey = pd.concat([add_unsupported_rows(survey, 5)[0]] * 10)
    with pytest.raises(DataError, match=r"'island'.*missing='auto' would exclude"):
        sr_ate("y ~ a | area", large_survey, missing="raise")


def test_a_row_is_trimmed_when_its_only_support_is_trimmed(survey):
    data, rare_mask = add_unsupported_rows(survey, 1)
    supporting_mask = data.index == data.index[data.a == 0][0]
    data["pair"] = 1 * (rare_mask | supporting_mask)
    fit = sr_ate("y ~ a | pair + sw0(area)", data)
    assert fit.weights.index.equals(data.index[~rare_mask & ~supporting_mask])


def test_trimming_may_not_make_an_unshared_term_constant(survey):
    data = add_unsupported_rows(survey, 5)[0]
    assert sr_ate("y ~ a | age + sw0(abroad)", data).nobs == 600
    with pytest.raises(DataError, match="would make abroad constant"):
        sr_ate("y ~ a | age + sw0(abroad)", pd.concat([data] * 10))


@pytest.mark.parametrize("sets", ["age + sw0(mgus)", "age + mgus"])
def test_trimming_for_one_level_may_not_make_a_term_constant(sets):
    data = read_study("flchain")
    data["band"] = pd.cut(data["flc.grp"], [0, 5, 8, 9, 10])
    data = data[(data.mgus == 0) | (data["flc.grp"] < 10)]
    effects = sr_effects(f"death ~ band | {sets}", data)
    assert {fit.nobs for fit in effects.values()} == {len(data)}
    assert has_note(effects["(9, 10]"], "share a slope")


def test_a_failed_level_error_survives_pickling():
    treatment = Treatment(np.arange(3), levels=("none", "low", "high"))
    error = pickle.loads(pickle.dumps(treatment.build_error("Too few rows.", 2)))
    assert isinstance(error, DataError)
    assert (str(error), error.level) == ("Too few rows.", "high")


def test_imputed_data_sets_are_trimmed_identically(survey):
    data, _ = add_unsupported_rows(survey, 5)
    single, stacked = (sr_ate("y ~ a | age + area", frames) for frames in (data, [data, data]))
    assert (stacked.nobs, stacked.estimate) == pytest.approx((single.nobs, single.estimate))


def test_a_level_with_one_treated_row_adds_variance_under_hc2(survey):
    level_rows = [survey.index[survey.a == 1][0], *survey.index[survey.a == 0][:4]]
    data = survey.assign(area=survey.region.mask(survey.index.isin(level_rows), "island"))
    for method in ("linear", "poisson"):
        corrected, uncorrected = (
            sr_ate("y ~ a | age + area", data, method=method, cov_type=cov_type)
            for cov_type in ("HC2", "HC0")
        )
        assert corrected.se > uncorrected.se


@pytest.mark.parametrize("method", ["logit", "poisson"])
def test_a_censored_risk_is_fitted_under_separation(method):
    data = read_study("rhc")
    right_side = "~ I(swang1 == 'RHC') | age + ortho"
    with pytest.warns(SmallSampleWarning, match="S1 .*separation.* where ortho is 'Yes'"):
        fit = sr_ate(f"risk(time, event, 30) {right_side}", data, method=method)
    binary_fit = sr_ate(f"I((event == 1) & (time <= 30)) {right_side}", data, method=method)
    assert (fit.estimate, fit.se) == pytest.approx((binary_fit.estimate, binary_fit.se), abs=5e-4)


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.parametrize(("number", "expected"), [(1, [0, 2]), (4, [2, 5]), (67, [2, 2])])
def test_trimmed_row_counts_in_the_acic_settings(number, expected):
    if not (_get_data_directory() / "acic2016").is_dir():
        pytest.skip("the directory acic2016 is absent from SRCAUSAL_DATA")
    data = acic.load_setting(number)
    fits = [fit_as_written("y ~ a | .", data, estimand=estimand) for estimand in ("att", "ate")]
    assert [len(data) - fit.nobs for fit in fits] == expected
