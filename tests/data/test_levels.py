"""How categoricals are read, and which level of a treatment is the reference."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

from srcausal import AIPW, DataError, FormulaError, sr_ate, sr_effects
from tests.helpers import assert_same_results


def to_arrow_backed(data):
    return pytest.importorskip("pyarrow").table(data).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("ordered", [True, False])
def test_an_arrow_dictionary_of_integers_is_a_category(survey, ordered):
    data = survey.assign(k=pd.Categorical(survey.w, [3, 1, 2], ordered))
    assert_same_results(sr_ate("y ~ a | k", to_arrow_backed(data)), sr_ate("y ~ a | C(w)", survey))
    effects = sr_effects("y ~ k | age", to_arrow_backed(data))
    assert list(effects) == (["1", "2"] if ordered else ["2", "3"])


@pytest.mark.parametrize("library", ["pandas", "pyarrow", "polars"])
@pytest.mark.parametrize("treatment", ["region", "C(region)"])
def test_an_unordered_category_of_arrow_or_polars_needs_a_control(survey, library, treatment):
    data = survey.astype({"region": "category"})
    if library == "pandas":
        data = to_arrow_backed(data)
    else:
        module = pytest.importorskip(library)
        data = module.table(data) if library == "pyarrow" else module.from_pandas(data)
    for argument in (data, [data, data]):
        with pytest.raises(DataError, match="as in control="):
            sr_effects(f"y ~ {treatment} | age", argument)
    assert list(sr_effects(f"y ~ {treatment} | age", data, control="south")) == ["north", "west"]


@pytest.mark.parametrize("method", ["linear", "additive"])
@pytest.mark.parametrize(
    "treatment",
    ["C(a, Treatment(1))", "C(a, contr.SAS)", "C(a, levels=[1, 0])", "C(a > 0, contr.SAS)"],
)
def test_formula_sets_the_reference_level(survey, treatment, method):
    expected = -sr_ate("y ~ a | age", survey, method=method).estimate
    fit = sr_ate(f"y ~ {treatment} | age", survey, method=method)
    (effect,) = sr_effects(f"y ~ {treatment} | age", survey, method=method).values()
    assert (fit.estimate, effect.estimate) == pytest.approx((expected, expected))


def test_sas_contrasts_use_the_last_level_as_reference(survey):
    assert list(sr_effects("y ~ C(region, contr.SAS) | age", survey)) == ["north", "south"]


@pytest.mark.parametrize("function", [sr_ate, sr_effects])
@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ C(a, Treatment(9)) | age", DataError, "The reference 9 is not a level"),
        ("y ~ C(a, contr.sum) | age", FormulaError, "cannot have those contrasts"),
        ("y ~ fe(w) | age", FormulaError, r"write C\(w\)"),
        ("y ~ a | cr(age, knots=[20, 40])", FormulaError, "at 20 and 69.*Remove 20"),
        ("y ~ a | cc(age, knots=[40, 99])", FormulaError, "Remove 99"),
    ],
)
def test_invalid_contrasts_and_knots_raise(survey, function, formula, error, message):
    with pytest.raises(error, match=message):
        function(formula, survey)


@pytest.mark.parametrize("form", ["NFC", "NFD"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_levels_do_not_depend_on_unicode_normal_form(survey, form, dtype):
    composed, decomposed, literal = (
        unicodedata.normalize(f, "Québec") for f in ("NFC", "NFD", form)
    )
    labels = np.where(survey.married, composed, decomposed)
    data = survey.assign(k=survey.region.mask(survey.region == "west", labels).astype(dtype))
    assert_same_results(sr_ate("y ~ a | k", data), sr_ate("y ~ a | region", survey))
    expected = sr_ate("y ~ a | I(region == 'west')", survey)
    assert_same_results(sr_ate(f"y ~ a | I(k == '{literal}')", data), expected)
    assert list(sr_effects("y ~ k | age", data, control=literal)) == ["north", "south"]


@pytest.mark.parametrize("levels", [("no", "yes"), ("No", "Yes"), ("no", "YES")])
def test_no_is_the_reference_for_yes(survey, levels):
    data = survey.assign(t=np.take(levels, survey.a))
    expected = sr_ate("y ~ a | age", survey)
    assert_same_results(sr_ate("y ~ t | age", data), expected)
    assert_same_results(sr_effects("y ~ t | age", data)["y"], expected)
    assert sr_ate("y ~ t | age", data, treated=levels[0]).estimate == pytest.approx(
        -expected.estimate
    )


@pytest.mark.parametrize("point_mass", [0, 30, 69])
@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_binning_hint_gives_a_point_mass_a_separate_bin(survey, share, point_mass):
    data = survey.assign(dose=survey.age.mask(survey.index < 600 * share, point_mass))
    with pytest.raises(DataError, match="too many to be levels") as caught:
        sr_effects("y ~ dose | educ", data)
    exec(re.search(r"(data\[.*); sr_effects", str(caught.value))[1], {"data": data, "pandas": pd})
    assert set(data.dose[data.dose_bin == data.dose_bin[0]]) == {point_mass}
    assert data.dose_bin.notna().all()
    assert data.dose_bin.nunique() >= 4


def test_clip_too_large_for_the_level_count_is_rejected(survey):
    with pytest.raises(DataError, match=r"12 levels sum to 1.*clip=0.1"):
        sr_effects("y ~ C(village % 12) | age", survey, method=AIPW(clip=0.1))
