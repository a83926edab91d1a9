"""``missing="indicator"`` against manually constructed columns."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from srcausal import DataError, sr_ate
from tests.design.helpers import build_test_design
from tests.helpers import assert_same_results, fit_as_written, has_note, make_fast_aipw


@pytest.fixture
def data(survey):
    random = np.random.default_rng(1)
    missing = random.random((3, len(survey))) < 0.15
    return survey.assign(
        x=survey.income.astype("Int64").mask(missing[0]),
        z=survey.educ.mask(missing[1]),
        g=survey.region.mask(missing[2]),
    )


def build_reference_columns(data, term, names):
    """Return ``term`` where ``names`` are observed and 0 elsewhere, and the indicator."""
    observed = data[names].notna().all(axis=1)
    columns = model_matrix(f"0 + {term}", data[observed].astype({"x": float}))
    columns = pd.DataFrame(columns).reindex(data.index, fill_value=0).assign(is_missing=~observed)
    return columns.set_axis([f"c{j}" for j in range(columns.shape[1])], axis=1)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        *[(term, ["x"]) for term in ("x", "log(x)", "bs(x, df=4)", "I(x > 3000)", "x:region")],
        ("x:z", ["x", "z"]),
        ("I(x / z)", ["x", "z"]),
        *[(term, ["g"]) for term in ("g", "C(g, contr.sum)", "I(g == 'west')")],
        ("C(z // 4)", ["z"]),
    ],
)
def test_term_is_evaluated_where_observed_and_gets_an_indicator(data, term, names):
    fit = fit_as_written(f"y ~ a | {term}", data, missing="indicator")
    assert_same_results(
        fit,
        fit_as_written(
            "y ~ a | .", build_reference_columns(data, term, names).join(data[["y", "a"]])
        ),
    )
    assert fit.nobs == len(data)
    assert has_note(fit, "valid only if that removes the confounding")


@pytest.mark.filterwarnings("ignore:Exact alignment is driven by noise")
def test_reweighting_and_protection_include_the_indicator(data):
    formula = "y ~ a | age + z + g | age + z + g + income"
    filled = data.assign(z=data.z.fillna(0), z_na=data.z.isna(), g=data.g.fillna("absent"))
    fit = sr_ate(formula, data, missing="indicator", align="exact", protect="z")
    expected = sr_ate(formula.replace("z", "z + z_na"), filled, align="exact", protect="z + z_na")
    assert_same_results(fit, expected)
    assert np.average(data.z.isna(), weights=fit.weights) == pytest.approx(data.z.isna().mean())


def test_fit_is_invariant_to_row_order(data):
    options = {"missing": "indicator", "method": make_fast_aipw()}
    fits = [sr_ate("y ~ a | z + g + sw0(log(x))", d, **options) for d in (data, data[::-1])]
    assert_same_results(*fits)


def test_covariates_keep_their_original_values(data):
    design = build_test_design("y ~ a | z + g + sw0(log(x))", data, missing="indicator")
    covariates = {c.name: c for c in design.covariates}
    assert list(covariates) == ["z", "missing(z)", "g", "x", "missing(x)"]
    assert [c.is_shared for c in design.covariates] == [True, True, True, False, False]
    values = {
        name: design.to_caller_order(c.get_values(design.sample)) for name, c in covariates.items()
    }
    for name in "xz":
        np.testing.assert_array_equal(values[name], data[name].astype(float))
        np.testing.assert_array_equal(values[f"missing({name})"], data[name].isna())
    assert list(np.array(covariates["g"].levels)[values["g"]]) == list(data.g.fillna("(missing)"))
    assert [design.layout.names[c] for c in design.terms["log(x)"]] == ["log(x)", "missing(x)"]


def test_rows_missing_outcome_or_cluster_are_excluded(data):
    data = data.assign(y=data.y.mask(data.index < 5), village=data.village.mask(data.index == 9))
    assert sr_ate("y ~ a | z", data, missing="indicator", cluster="village").nobs == len(data) - 6


@pytest.mark.parametrize("name", ["educ", "region"])
def test_missingness_in_one_arm_violates_positivity(data, name):
    data[name] = data[name].mask((data.a == 0) & (data.index % 3 == 0))
    with pytest.raises(DataError, match=r"missing.*[dD]rop th.*pass estimand='att'"):
        sr_ate(f"y ~ a | {name}", data, missing="indicator")
    fit = sr_ate(f"y ~ a | {name}", data, missing="indicator", estimand="att")
    assert fit.estimate == pytest.approx(sr_ate(f"y ~ a | {name}", data, estimand="att").estimate)


def test_column_missing_in_every_row_raises(data):
    with pytest.raises(DataError, match="missing in every row"):
        sr_ate("y ~ a | log(z)", data.assign(z=np.nan), missing="indicator")


@pytest.mark.parametrize("missing", ["drop", "indicator"])
@pytest.mark.parametrize(
    "code",
    [
        "p.fillna(q)",
        "p.combine_first(q)",
        "p.where(p.notna(), q)",
        "p.mask(p.isna(), q - q.mean())",
        "np.where(p.isna(), q, p)",
        "np.where(first, p, q)",
        "np.fmax(p, q)",
        "p.add(q, fill_value=0)",
        "np.log(p.fillna(q))",
    ],
)
def test_fill_from_another_column_keeps_its_rows(survey, code, missing):
    first, lacks_both = survey.index % 2 == 0, survey.index % 15 == 0
    data = survey.assign(
        first=first,
        p=survey.age.where(first & ~lacks_both),
        q=survey.age.where(~first & ~lacks_both),
    )
    imputations = [data.assign(q=data.q + m) for m in (0, 1)]
    precomputed = [frame.assign(v=eval(code, {"np": np, **frame})) for frame in imputations]
    for argument, expected in ((imputations[0], precomputed[0]), (imputations, precomputed)):
        fit = sr_ate(f"y ~ a | I({code})", argument, missing=missing)
        assert_same_results(fit, sr_ate("y ~ a | v", expected, missing=missing))
        assert fit.nobs == (560 if missing == "drop" else 600)


def test_a_comparison_inside_a_fill_is_missing_where_its_column_is(survey):
    data = survey.assign(p=survey.age.mask(survey.index % 20 < 2), first=survey.index % 2 == 0)
    assert sr_ate("y ~ a | np.where(first, p > 40, educ > 12)", data).nobs == 570
