"""Multiply imputed data, against Rubin's rules on separate fits."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks import designs, imputation
from srcausal import (
    AIPW,
    DataError,
    FormulaError,
    SmallSampleWarning,
    SRCausalError,
    sr_ate,
)
from tests.helpers import (
    SURVEY_SETS,
    assert_same_results,
    fit_as_written,
    has_note,
    make_fast_aipw,
    read_study,
)

SETS = designs.TWO_SHARED
NLSY = "ppvtr.36 ~ b.marr | first + momage + csw0(momed + C(momrace), income)"
IGNORE_WARNINGS = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")


@pytest.fixture(scope="module")
def stacked():
    data, rng = (
        imputation.draw_imputed_data(designs.draw_two_shared, 900, 0),
        np.random.default_rng(0),
    )
    survey_columns = {
        "w": rng.uniform(1, 3, 900),
        "g": np.arange(900) // 9,
        "s": np.arange(900) // 90,
    }
    return data.assign(
        event=data.y > 1, **{name: values[data.index] for name, values in survey_columns.items()}
    )


def split_imputations(data):
    return [frame.drop(columns="imputation") for _, frame in data.groupby("imputation")]


def pool_estimates(values, errors, complete_df):
    """Return the pooled estimate, its standard error, λ, and Barnard and Rubin's df."""
    m = len(values)
    between = (1 + 1 / m) * np.var(values, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    share = between / total
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    return np.mean(values, axis=0), np.sqrt(total), share, 1 / (share**2 / (m - 1) + 1 / observed)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (SETS, {}),
        (SETS, {"estimand": "att", "weights": "w", "cov_type": "HC3"}),
        (SETS, {"cluster": "g"}),
        (SETS, {"cluster": "g", "strata": "s", "weights": "w"}),
        (SETS.replace("y ~", "event ~"), {"method": "logit", "scale": "ratio"}),
        ("y ~ a | x1 + fe(g) + sw0(x2)", {"method": "additive", "cluster": "g"}),
        (SETS, {"method": make_fast_aipw()}),
    ],
)
@IGNORE_WARNINGS
def test_stacked_fit_matches_rubins_rules_on_separate_fits(stacked, formula, options):
    sets = fit_as_written(formula, stacked, imputations="imputation", align="none", **options).sets
    fits = [
        fit_as_written(formula, frame, **options, align="none").sets
        for frame in split_imputations(stacked)
    ]
    link = np.log if "scale" in options else np.array
    df = np.mean([fit.df for fit in fits], axis=0)
    values, se, share, df = pool_estimates(
        [link(f.estimate) for f in fits], [f.se for f in fits], df
    )
    assert (np.abs(link(sets.estimate) - values) < 0.1 * se).all()
    np.testing.assert_allclose(sets.se, se, rtol=0.03)
    np.testing.assert_allclose(sets.missing_information, share, atol=0.02)
    np.testing.assert_allclose(sets.df, df, rtol=0.15)


def test_comparisons_and_subgroups_are_pooled(stacked):
    fit = sr_ate(SETS, stacked, imputations="imputation", align="none")
    fits = [sr_ate(SETS, frame, align="none") for frame in split_imputations(stacked)]
    differences = [separate_fit.differences() for separate_fit in fits]
    value, se, _, _ = pool_estimates(
        [frame.difference for frame in differences], [frame.se for frame in differences], 1e9
    )
    assert tuple(fit.differences().iloc[0][["difference", "se"]]) == pytest.approx(
        (*value, *se), 0.03
    )
    assert fit.explain().se.item() == pytest.approx(se.item(), rel=0.03)
    assert fit.agreement.pvalue == pytest.approx(fit.differences().pvalue.item(), abs=1e-3)
    row = fit.subgroups("I(x1 > 0)").loc["x1 > 0"]
    subgroup_fit = sr_ate(SETS, stacked[stacked.x1 > 0], imputations="imputation", align="none")
    assert (row.lower, row.upper, row.nobs) == pytest.approx(
        (*subgroup_fit.hull, subgroup_fit.nobs)
    )
    tables = [separate_fit.ols("S2") for separate_fit in fits]
    assert fit.ols("S2").bse.x2 == pytest.approx(
        pool_estimates(
            [table.params.x2 for table in tables], [table.bse.x2 for table in tables], 1e9
        )[1],
        rel=0.03,
    )


@IGNORE_WARNINGS
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (SURVEY_SETS, {"align": "partial", "weights": "w"}),
        (SURVEY_SETS, {"cov_type": "HC1", "estimand": "att"}),
        ("y ~ a | age + sw0(income)", {"align": "exact", "cluster": "village", "protect": "1"}),
        (SURVEY_SETS, {"cluster": "village", "strata": "region", "align": "partial"}),
        (SURVEY_SETS, {"method": "poisson", "scale": "ratio", "cov_type": "HC3"}),
        ("y ~ a | age + csw0(fe(village), fe(educ))", {"method": "additive"}),
        ("y ~ a | age + csw0(fe(village), fe(educ))", {"method": "additive", "cluster": "village"}),
        ("y ~ a | age + fe(educ)", {"method": "additive", "cluster": "village", "cov_type": "HC1"}),
        (SURVEY_SETS, {"method": make_fast_aipw(), "align": "partial", "cluster": "village"}),
    ],
)
def test_identical_imputations_match_a_single_data_set(survey, formula, options):
    single, tripled = sr_ate(formula, survey, **options), sr_ate(formula, [survey] * 3, **options)
    columns = ["estimate", "se", "reweighted", "reweighted_se", "effective_units"]
    np.testing.assert_allclose(tripled.sets[columns], single.sets[columns], rtol=1e-6)
    assert (tripled.nobs, tripled.alignment, len(tripled.weights)) == (600, single.alignment, 1800)
    assert tripled.se == pytest.approx(single.se, nan_ok=True)
    assert tripled.sets.missing_information.max() < 1e-12
    headers = [dict(row[2:] for row in fit.summary().tables[0].data) for fit in (single, tripled)]
    for name in headers[0].keys() - {"Degrees of freedom:"}:
        assert headers[0][name] == headers[1][name]


@pytest.mark.filterwarnings("ignore:The arms overlap")
def test_nlsy_imputations_match_reference_values():
    fit = sr_ate(NLSY, read_study("nlsy_imputed"), imputations=".imp", cov_type="HC0")
    assert list(fit.sets.estimate) == pytest.approx([8.8701, 4.4583, 3.6437], abs=5e-5)
    assert list(fit.sets.se) == pytest.approx([2.0933, 2.3956, 2.6442], abs=5e-5)


@IGNORE_WARNINGS
@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from(["linear", "additive", make_fast_aipw()]))
def test_fit_is_invariant_to_the_format_and_order_of_imputations(stacked, seed, method):
    # the data sets differ in their rows
    data = stacked[stacked["imputation"] <= 3].sample(frac=0.9, random_state=seed)
    frames = [
        frame.sample(frac=1, random_state=seed) for frame in reversed(split_imputations(data))
    ]
    options = {"method": method, "cluster": "g", "weights": "w"}
    fit = sr_ate(
        SETS,
        data.assign(imputation="c" + data["imputation"].astype(str)),
        imputations="imputation",
        **options,
    )
    assert_same_results(fit, sr_ate(SETS, frames, **options), rtol=1e-6)
    assert fit.weights.index.equals(data.index)


def test_imputation_zero_is_excluded_and_dot_omits_the_id_columns(stacked):
    data = stacked[["y", "a", "x1", "x2", "imputation"]].rename(columns={"imputation": ".imp"})
    mice = pd.concat([data[:900].assign(x2=np.nan, **{".imp": 0}), data]).reset_index(names=".id")
    fit = sr_ate("y ~ a | .", mice, imputations=".imp", missing="raise")
    assert_same_results(fit, sr_ate("y ~ a | x1 + x2", data, imputations=".imp"))
    assert has_note(fit, "the 900 rows of data set 0")
    assert (
        sr_ate(
            "y ~ a | .", split_imputations(stacked[["y", "a", "x1", "imputation"]])
        ).sets.terms.item()
        == "x1"
    )
    with pytest.raises(DataError, match=r"Pass imputations='\.imp'"):
        sr_ate("y ~ a | x1 + x2", data)


def test_summary_counts_one_data_set_and_suggests_more_imputations(stacked):
    fit = sr_ate(
        "y ~ a | x1 + x2",
        stacked[stacked["imputation"] <= 3],
        imputations="imputation",
        cluster="g",
    )
    header_rows = [" ".join(row) for row in fit.summary().tables[0].data]
    share = fit.sets.missing_information.item()
    assert f"Imputed data sets: 3 Missing information: up to {share:.0%}" in header_rows
    assert "Clustered by: g No. clusters: 100" in header_rows
    assert has_note(fit, f"3 imputed data sets are too few when {share:.0%} of the information")
    assert list(fit.table().loc[["N", "Clusters"], "S1"]) == ["900", "100"]


def test_aipw_does_not_leak_rows_across_imputations():
    from sklearn.linear_model import LogisticRegression
    from sklearn.neighbors import KNeighborsRegressor

    data = designs.draw_two_shared(300, 0)
    fit = sr_ate(
        "y ~ a | x1", [data] * 4, method=AIPW(KNeighborsRegressor(1), LogisticRegression())
    )
    assert fit.sets.outcome_r2.item() < 0  # leakage from the same row would give a perfect fit
    assert len(fit.predictions()) == 1200


@pytest.mark.parametrize(
    ("transform", "options", "error", "message"),
    [
        (lambda d: d[d["imputation"] == 1], {}, DataError, "only one imputed data set"),
        (
            lambda d: split_imputations(d)[:1],
            {"imputations": None},
            DataError,
            "only one imputed data set",
        ),
        (
            lambda d: [d, d.drop(columns="w")],
            {"imputations": None},
            DataError,
            "different columns.*'w'",
        ),
        (split_imputations, {}, DataError, "Omit imputations="),
        (lambda d: d, {"imputations": "imputaton"}, DataError, "In imputations=.*'imputation'"),
        (
            lambda d: d.assign(imputation=d["imputation"].mask(d.x1 > 2)),
            {},
            DataError,
            "their imputed data set is unknown",
        ),
        (
            lambda d: d.assign(imputation=d.a + 1),
            {},
            DataError,
            "only treated rows or only controls",
        ),
        (
            lambda d: d.assign(imputation=np.arange(len(d)) + 1),
            {},
            DataError,
            "data sets, not the rows",
        ),
        (
            lambda d: d.assign(imputation=d["imputation"] - 1).query("imputation == 0 or x1 > 0"),
            {},
            DataError,
            "mi convert flong",
        ),
        (lambda d: d, {"cov_type": "bootstrap"}, SRCausalError, "cannot be used with imputations"),
        (lambda d: d, {"method": "aipw", "align": "exact"}, SRCausalError, "Use align='partial'"),
    ],
)
def test_invalid_input_raises_a_specific_error(stacked, transform, options, error, message):
    with pytest.raises(error, match=message):
        sr_ate(SETS, transform(stacked), **{"imputations": "imputation", **options})


def test_user_function_is_evaluated_within_each_imputation(stacked):
    context = {"previous": lambda x, g: x.groupby(g).shift(1)}
    fit = sr_ate("y ~ a | previous(x2, g)", stacked, imputations="imputation", context=context)
    assert fit.nobs == 800


def test_imputation_example_in_the_manual_runs(pytestconfig):
    page = (pytestconfig.rootpath / "docs" / "imputation.md").read_text(encoding="utf-8")
    namespace = {}
    example = page.partition("## Creating the imputed data sets")[2].partition("```python")[2]
    exec(example.partition("```")[0], namespace)
    assert namespace["fit"].nobs == 1566
    assert namespace["fit"].sets.missing_information["S2"] > 1e-4
    assert namespace["fit"].ci[0] < 3.4 < namespace["fit"].ci[1]


def test_censored_risk_is_computed_within_each_imputation(stacked):
    rng = np.random.default_rng(0)
    censoring_time = rng.exponential(2, 900)[stacked.index]
    time = np.exp(-stacked.x2 / 2) * rng.exponential(size=900)[stacked.index]
    data, formula = (
        stacked.assign(t=np.minimum(time, censoring_time), died=time < censoring_time),
        "risk(t, died, 1) ~ a | x2",
    )
    fit, fits = (
        sr_ate(formula, data, imputations="imputation"),
        [sr_ate(formula, frame) for frame in split_imputations(data)],
    )
    value, se, _, _ = pool_estimates([f.estimate for f in fits], [f.se for f in fits], 1e9)
    assert (fit.estimate, fit.se) == (
        pytest.approx(value, abs=se / 10),
        pytest.approx(se, rel=0.03),
    )
    tripled = sr_ate(formula, split_imputations(data)[:1] * 3)
    assert tripled.se == pytest.approx(fits[0].se)
    assert tripled.summary().tables[0].data[3] == fits[0].summary().tables[0].data[3]


def test_duplicated_rows_do_not_make_a_variable_shared():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((400, 3)), columns=["x", "z", "y"])
    data["a"], formula = rng.integers(2, size=400), "y ~ a | I(x**2) | x + I(x**2) + z"
    for frame in (data, [data, data], data.loc[data.index.repeat(3)]):
        assert not sr_ate(formula, frame).balance().shared.any()


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("levels", [[1, 2, 5, 9], ["low", "some", "more", "high"]])
def test_categorical_dtype_is_preserved_if_an_imputation_lacks_a_level(survey, levels, ordered):
    dtype = pd.CategoricalDtype(levels, ordered)
    codes = [
        survey.village % 4,
        (survey.village % 4).replace(1, 0),
        (survey.village % 4).replace(2, 3),
    ]
    same_categories = [
        survey.assign(k=pd.Categorical.from_codes(frame_codes, dtype=dtype))
        for frame_codes in codes
    ]
    different_categories = [
        frame.assign(k=frame.k.cat.remove_unused_categories()) for frame in same_categories[::-1]
    ]
    for term in ["k", *[f"I(k > {levels[1]!r})"] * ordered]:
        assert_same_results(
            sr_ate(f"y ~ a | {term}", different_categories),
            sr_ate(f"y ~ a | {term}", same_categories),
        )


@pytest.mark.parametrize(
    "term",
    [
        "I({})",
        "C({} > 9)",
        "bs({}, df=4)",
        "scale({})",
    ],
)
@pytest.mark.parametrize(
    "code", ["x2.groupby(g).transform('size')", "x2.groupby(g).transform('sum')", "x2.rank() / 50"]
)
def test_expression_is_evaluated_within_each_imputation(stacked, code, term):
    frames = [frame.assign(g=frame.g**2 // 150) for frame in split_imputations(stacked)[:3]]
    precomputed = [frame.assign(v=eval(code, dict(frame))) for frame in frames]
    if "C(" in term:
        term = term.replace("9", str(precomputed[0].v.median()))
    fits = (sr_ate(f"y ~ a | {term.format(v)}", d) for v, d in ((code, frames), ("v", precomputed)))
    assert_same_results(*fits)


def test_quartiles_are_computed_within_each_imputation(stacked):
    frames = split_imputations(stacked)[:3]
    precomputed = [frame.assign(v=pd.qcut(frame.x2, 4, labels=False)) for frame in frames]
    fit = sr_ate("y ~ a | pd.qcut(x2, 4)", frames, context={"pd": pd})
    assert_same_results(fit, sr_ate("y ~ a | C(v)", precomputed))


def test_expression_with_different_columns_across_imputations_raises(survey):
    frames = [survey, survey.assign(region=survey.region.replace("west", "north"))]
    with pytest.raises(FormulaError, match="different columns in different imputed data sets"):
        sr_ate("y ~ a | pd.get_dummies(region)", frames, context={"pd": pd})


@pytest.mark.parametrize("label", [None, 1, "Original data"])
def test_incomplete_original_is_excluded_under_any_label(stacked, label):
    frames = split_imputations(stacked)[:3]
    original = frames[0].assign(x2=frames[0].x2.mask(frames[0].x1 > 1))
    data, options = [original, *frames], {}
    if label is not None:
        data, options = pd.concat(data, keys=[label, 2, 3, 4], names=["m"]), {"imputations": "m"}
    fit = sr_ate(SETS, data, **options)
    assert_same_results(fit, sr_ate(SETS, frames))
    assert has_note(
        fit, f"900 rows of data set {label or 1!r}, taken to be the incomplete original"
    )


def test_ols_statistics_count_one_imputed_data_set(survey):
    single, tripled = (sr_ate("y ~ a | age", data).ols("S1") for data in (survey, [survey] * 3))
    for name in ("nobs", "df_resid", "rsquared_adj", "ssr", "scale", "aic", "bic"):
        assert getattr(tripled, name) == pytest.approx(getattr(single, name)), name
    assert "Rubin's rules" in str(tripled.summary())


def test_kaplan_meier_is_estimated_within_each_imputation():
    """Only one data set has censoring, so pooled curves would give the other's rows its hazard."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(400) % 2, "t": rng.exponential(size=400), "e": 1})
    censoring_time = rng.exponential(0.7, 400)
    censored = data.assign(t=np.minimum(data.t / 3, censoring_time), e=data.t / 3 < censoring_time)
    formula = "risk(t, e, 0.5) ~ a | 1"
    expected = np.mean([sr_ate(formula, frame).sets.mean_treated for frame in (data, censored)])
    pooled = sr_ate(formula, [data, censored.astype({"e": int})])
    assert pooled.sets.mean_treated.item() == pytest.approx(expected, rel=1e-9)


def test_minimum_subgroup_size_applies_per_imputation(survey):
    data = survey.assign(few=survey.index < 45)
    with pytest.warns(SmallSampleWarning, match="Too small to estimate: 'few = True'"):
        sr_ate("y ~ a | few", [data] * 5).subgroups("few")


@IGNORE_WARNINGS
def test_agreement_test_uses_the_pooled_df_of_the_difference(stacked):
    data = stacked[stacked["imputation"] <= 3].assign(x2=lambda d: d.x2 / 4 + d["imputation"] * d.a)
    fit = fit_as_written(SETS, data, imputations="imputation", align="none")
    # Nearly all the variance of the difference is between the three imputations, so df = 2.
    assert fit.agreement.pvalue == pytest.approx(stats.f.sf(fit.agreement.statistic, 1, 2), rel=0.1)
