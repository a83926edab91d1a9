"""The effective degrees of freedom of each estimate, and every result that must use them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks import designs, placebo
from srcausal import DataError, SmallSampleWarning, datasets, sr_ate
from tests import reference
from tests.helpers import (
    CASTLE,
    NESTED,
    THREE_SETS,
    TWO_SETS,
    fit_as_written,
    get_sampling_design,
    has_note,
    make_fast_aipw,
    make_outcome_for_method,
    make_survey,
)

CASTLE_SET = "log(homicide) ~ post | fe(sid) + fe(year)"
IGNORE_WARNINGS = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")


def compute_expected_df(
    data, options, method="linear", estimand="ate", scale="difference", w=1.0, sets=NESTED
):
    """Return the effective units and degrees of freedom of each set, by the reference formulas."""
    (b, clusters), a, expected = get_sampling_design(data, options), data.a.to_numpy(), []
    mu, least_squares = (
        reference.predict_outcomes(data, sets, b, model_name) for model_name in (method, "linear")
    )
    means = (b * reference.get_target_indicator(data, estimand) * w) @ reference.predict_outcomes(
        data, sets, b, method, estimand
    )
    if estimand == "att":
        mu[1] = least_squares[1]
    for k, names in enumerate(sets):
        omega = reference.compute_implied_weights(data, names, b, estimand, w)
        omega /= means[a, k] if scale == "ratio" else 1
        residuals = data.y.to_numpy() - mu[a, np.arange(len(a)), k]
        expected.append(reference.compute_effective_df(omega, residuals, b, clusters))
    return np.array(expected)


@IGNORE_WARNINGS
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "g"}])
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize(
    ("method", "scale"), [("linear", "difference"), ("logit", "ratio"), ("poisson", "difference")]
)
def test_effective_df_matches_the_reference_implementation(
    three_sets, method, scale, estimand, options
):
    data = three_sets.assign(y=np.exp(three_sets.y / 5))
    data = make_outcome_for_method(three_sets, method) if method == "logit" else data
    model = {"method": method, "estimand": estimand, "scale": scale}
    fit = fit_as_written(THREE_SETS, data, align="none", **model, **options)
    sets = fit.sets
    expected = compute_expected_df(data, options, **model)
    np.testing.assert_allclose(sets[["effective_units", "df"]], expected, rtol=1e-6)
    values, upper = (
        np.log([sets.estimate, sets.upper]) if scale == "ratio" else (sets.estimate, sets.upper)
    )
    np.testing.assert_allclose(upper - values, stats.t.ppf(0.975, sets.df) * sets.se)
    np.testing.assert_allclose(sets.pvalue, 2 * stats.t.sf(abs(values) / sets.se, sets.df))
    assert fit.df == sets.df.min() == fit.tidy().df.iloc[-1]


@IGNORE_WARNINGS
def test_effective_df_is_recomputed_in_a_reweighted_population(example):
    fit, set_columns = fit_as_written(TWO_SETS, example, align="partial"), [["x1"], ["x1", "x2"]]
    df, sets = (
        compute_expected_df(example, {}, w=fit.weights.to_numpy(), sets=set_columns)[:, 1],
        fit.sets,
    )
    margins = stats.t.ppf(0.975, df) * sets.reweighted_se
    limits = (sets.reweighted - margins).min(), (sets.reweighted + margins).max()
    assert (fit.alignment, fit.df) == ("partial", pytest.approx(df.min()))
    assert fit.ci == pytest.approx(limits)
    assert tuple(fit.frontier().query("chosen").iloc[0][["lower", "upper"]]) == pytest.approx(
        limits
    )


@IGNORE_WARNINGS
def test_exact_alignment_reduces_df_for_overfitting(three_sets):
    fit = fit_as_written(THREE_SETS, three_sets, align="exact")
    smallest = compute_expected_df(three_sets, {}, w=fit.weights.to_numpy())[:, 1].min()
    ratio = fit._fit.analysis.overfitting_ratio
    assert ratio > 0.05
    assert 1 / fit.df == pytest.approx(1 / smallest + ratio**2)
    assert fit.ci == pytest.approx(stats.t.interval(0.95, fit.df, fit.estimate, fit.se))


def test_aipw_df_uses_inverse_propensities_and_held_out_residuals(three_sets):
    data = three_sets.assign(y=np.exp(three_sets.y / 4))
    fit = sr_ate("y ~ a | x1 + u", data, method=make_fast_aipw())
    rows, a, b = fit.predictions(), data.a, np.full(150, 1 / 150)
    omega = b * (a / rows.propensity - (1 - a) / (1 - rows.propensity))
    residuals = data.y - np.where(a, rows.mu1, rows.mu0)
    assert fit.df == pytest.approx(reference.compute_effective_df(omega, residuals, b)[1])


def test_comparisons_and_bootstrap_use_the_effective_df(example):
    fit = fit_as_written(TWO_SETS, example, show="1")
    row = fit.differences().iloc[0]
    assert row.upper - row.difference == pytest.approx(
        stats.t.ppf(0.975, fit.sets.df.min()) * row.se
    )
    assert fit.shown.df.item() == pytest.approx(fit_as_written("y ~ a | 1", example).df)
    assert tuple(fit.compatible().iloc[0][["lower", "upper"]]) == pytest.approx(fit.ci)
    assert fit_as_written(TWO_SETS, example, cov_type="bootstrap", n_boot=20).df == pytest.approx(
        fit.df
    )


@settings(max_examples=10)
@given(st.floats(-30, 30), st.integers(0, 99), st.sampled_from(["linear", "additive"]))
def test_df_is_invariant_to_scale_sign_and_arm_labels(log_scale, seed, method):
    data = make_survey(300, seed).assign(y=lambda d: np.exp(d.y / 4))
    transformed = data.assign(y=-data.y * 10**log_scale, a=1 - data.a, w=7 * data.w)
    fits = (sr_ate("y ~ a | age", d, method=method, weights="w") for d in (data, transformed))
    assert next(fits).df == pytest.approx(next(fits).df)


def test_hc0_and_hc1_use_the_design_df_and_note_a_large_difference(survey):
    assert sr_ate("y ~ a | age", survey, cov_type="HC0").df == np.inf
    assert not has_note(sr_ate("y ~ a | age", survey, cov_type="HC1"), "default cov_type")
    stata = sr_ate(CASTLE_SET, datasets.load_castle(), cov_type="HC1", **CASTLE)
    default = sr_ate(CASTLE_SET, datasets.load_castle(), **CASTLE)
    assert (stata.df, round(stata.pvalue, 3), round(default.pvalue, 2)) == (49, 0.027, 0.06)
    assert has_note(stata, f"would be {np.ptp(default.ci) / np.ptp(stata.ci) - 1:.0%} wider")
    assert has_note(
        default, "only 6.9 degrees of freedom, because it rests on about 8 of the 50 clusters"
    )


def test_note_attributes_low_df_to_a_skewed_outcome():
    data = datasets.load_401k().head(2000).assign(a=lambda d: d.index < 30)
    fit = sr_ate("nettfa ~ a | 1", data)
    assert has_note(fit, "the outcome has a long tail")
    assert has_note(fit, "so skewed")


@pytest.mark.parametrize("cov_type", ["HC1", "HC2"])
@pytest.mark.parametrize("levels", [(5.15, 6.5), (-1, 1), (0, 0.5), (0, 1)])
def test_a_single_treated_cluster_warns_or_raises(levels, cov_type):
    data = datasets.load_castle()
    data["wage"] = np.where((data.sid == 1) & (data.year > 2005), *levels[::-1])
    options = {"method": "additive", "cluster": "sid", "cov_type": cov_type}
    expected = pytest.warns(SmallSampleWarning, match="only 1.0 effective clusters")
    with pytest.raises(DataError, match="single cluster") if levels == (0, 1) else expected:
        sr_ate("homicide ~ wage | fe(sid) + fe(year)", data, **options)


def test_design_df_excludes_clusters_of_zero_weight():
    rng, cluster = np.random.default_rng(0), np.arange(1200) % 60
    data = pd.DataFrame({"y": rng.normal(size=1200), "a": rng.integers(2, size=1200)})
    data = data.assign(psu=cluster, stratum=cluster // 15, w=1.0 * (cluster % 15 < 3))
    design = {"cluster": "psu", "strata": "stratum", "weights": "w", "cov_type": "HC1"}
    with pytest.warns(SmallSampleWarning, match="only 8 degrees of freedom"):
        fit = sr_ate("y ~ a | 1", data, **design)
    full_fit = sr_ate("y ~ a | 1", data.assign(w=data.w + 1e-12), **design | {"cov_type": "HC0"})
    assert (fit.df, full_fit.df, fit.se) == (8, 56, pytest.approx(full_fit.se))


def test_poisson_event_count_is_the_sum_of_the_outcome():
    data = pd.DataFrame({"a": [0, 1] * 5, "age": np.arange(10) // 2})
    data["y"] = [2, 32, 12, 104, 28, 206, 28, 186, 31, 102]
    assert not has_note(sr_ate("y ~ a | age + I(age**2)", data, method="poisson"), "events")
    with pytest.warns(SmallSampleWarning, match="control arm has only 8 events"):
        sr_ate("y ~ a | age + I(age**2)", data.assign(y=data.y // 10), method="poisson")


def test_placebo_law_in_ten_weighted_states_has_nominal_coverage():
    rates = placebo.run_study(
        placebo.DESIGNS["a law in 10 states, weighted"], {"method": "additive"}, 150, 1
    )
    assert rates["coverage"] >= 0.935


@pytest.mark.filterwarnings("ignore:Averaged directly")
def test_effective_df_widens_example_1_by_under_two_percent():
    fits = [
        fit_as_written(TWO_SETS, designs.draw_example1(1000, seed), align="exact")
        for seed in range(10)
    ]
    assert 1 < np.mean([np.ptp(fit.ci) / (2 * 1.959964 * fit.se) for fit in fits]) < 1.02


@IGNORE_WARNINGS
def test_note_reports_the_df_of_exact_alignment():
    design = designs.STRESS_DESIGNS["7 shared noise covariates"]
    fit = sr_ate(design.formula, design.generator(1000, 0), align="exact")
    assert has_note(
        fit, f"The specification-robust interval has only {fit.df:.1f} degrees of freedom, because"
    )
    assert has_note(fit, "part of the difference that the weights remove is noise")
