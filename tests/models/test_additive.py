"""The additive regression, against pyfixest and statsmodels."""

import multiprocessing
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import within
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.designs import draw_unbalanced_panel
from srcausal import DataError, SmallSampleWarning, SRCausalError, sr_ate
from srcausal._inference.resampling import draw_bootstrap_weights
from srcausal._models.additive import fixed_effects as absorption
from tests.helpers import assert_same_results, has_note

FIXED_EFFECTS = ["unit", "year", "trade"]


def fit_additive(formula, data, **options):
    return sr_ate(formula, data, method="additive", **options)


@pytest.fixture
def data():
    return draw_unbalanced_panel(600, 0)


@pytest.mark.filterwarnings("ignore:.*singleton fixed effect", "ignore::DeprecationWarning")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "unit", "region", "trade"])
@pytest.mark.parametrize("treatment", ["a", "dose"])
def test_estimates_and_errors_match_pyfixest(weights, cluster, treatment):
    pyfixest = pytest.importorskip("pyfixest")
    data = draw_unbalanced_panel(600, 1)
    sets = f"y ~ {treatment} | x + csw0(fe(unit), fe(year), fe(trade))"
    fit = fit_additive(sets, data, weights=weights, cluster=cluster, cov_type="HC1")
    assert has_note(fit, "singleton row")
    for count, actual in enumerate(fit.sets.itertuples()):
        absorbed = " | " + " + ".join(FIXED_EFFECTS[:count]) if count else ""
        vcov = {"CRV1": cluster} if cluster else "HC1"
        pyfixest_fit = pyfixest.feols(f"y ~ {treatment} + x{absorbed}", data, vcov, weights=weights)
        expected = pyfixest_fit.coef()[treatment], pyfixest_fit.se()[treatment]
        assert (actual.estimate, actual.se) == pytest.approx(expected, rel=1e-6)
        assert actual.estimate == pytest.approx(expected[0], abs=1e-7)


@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "HC3"])
def test_one_fixed_effect_has_exact_leverages(data, cov_type):
    data = data[data.groupby("unit").y.transform("size") > 1]
    fit = fit_additive("y ~ dose | x + fe(unit)", data, weights="w", cov_type=cov_type)
    expected = smf.wls("y ~ dose + x + C(unit)", data, weights=data.w).fit(cov_type=cov_type)
    actual = fit.ols("S1")
    np.testing.assert_allclose(
        [actual.params, actual.bse], [expected.params[-2:], expected.bse[-2:]]
    )
    assert (fit.estimate, fit.se) == pytest.approx((expected.params.dose, expected.bse.dose))


def test_two_fixed_effects_fall_back_to_hc1_with_a_note(data):
    formula = "y ~ a | fe(unit) + sw0(fe(year))"
    fit, hc1_fit = fit_additive(formula, data), fit_additive(formula, data, cov_type="HC1")
    assert list(fit.sets.se == hc1_fit.sets.se) == [False, True]
    assert has_note(fit, "HC1 in S2, as HC2 requires leverages")
    assert has_note(fit, "With several fixed effects some of those weights can be negative")
    assert not has_note(hc1_fit, "requires leverages")


def test_agreement_test_matches_the_stacked_regressions(data):
    fit = fit_additive("y ~ a | x | x + C(year)", data, cov_type="HC0")
    doubled = pd.concat([data.assign(long=0), data.assign(long=1)]).reset_index()
    options = {"groups": doubled["index"], "use_correction": False}
    stacked = smf.ols("y ~ long * (a + x) + long:C(year)", doubled).fit("pinv", "cluster", options)
    assert fit.agreement.statistic == pytest.approx(stacked.tvalues["long:a"] ** 2)
    assert (fit.alignment, fit.ci, len(fit.frontier())) == ("none", fit.hull, 1)


def test_each_bootstrap_draw_equals_a_weighted_refit(data):
    fit = fit_additive("y ~ a | x + fe(unit) + fe(year)", data, cluster="unit")._fit
    sample, draw_weights = fit.sample, draw_bootstrap_weights(fit.sample.sampling, 3, 0)
    slopes = fit.effects.model.compute_bootstrap_totals(sample.table[[0]], draw_weights, fit.arms)[
        1
    ].ravel()
    for slope, weights in zip(slopes, fit.design.to_caller_order(draw_weights), strict=True):
        refit = fit_additive("y ~ a | x + fe(unit) + fe(year)", data.assign(w=weights), weights="w")
        assert slope == pytest.approx(refit.estimate)


def test_demeaning_is_invariant_to_the_batch_size(data, monkeypatch):
    formula = "y ~ a | fe(unit) + fe(year) + x + sw0(w)"
    single_batch = fit_additive(formula, data).sets
    monkeypatch.setattr(
        "srcausal._models.additive.fixed_effects._MAX_BATCH_ELEMENTS", 2 * len(data)
    )
    pd.testing.assert_frame_equal(fit_additive(formula, data).sets, single_batch)


def test_each_column_is_demeaned_once_for_each_group_of_fixed_effects(data, monkeypatch):
    widths, solve = [], within.solve_batch

    def record_solve(levels, y, *arguments):
        widths.append(y.shape[1])
        return solve(levels, y, *arguments)

    monkeypatch.setattr(within, "solve_batch", record_solve)
    fit_additive("y ~ a | fe(unit) + sw0(fe(year)) + mvsw(x, w)", data, form="written")
    assert widths == [3, 1, 3, 1]  # x, w and a; then y


@settings(max_examples=15)
@given(st.integers(-30, 30), st.integers(-30, 30), st.integers(0, 99))
def test_fit_is_invariant_to_scale_and_absorbed_shifts(treatment_exponent, outcome_exponent, seed):
    data, formula = draw_unbalanced_panel(300, seed), "y ~ dose | fe(unit) + fe(year) + sw0(x)"
    levels = 100 * (np.sin(data.unit) + data.year)
    transformed = data.assign(
        dose=(data.dose + levels) * 10.0**treatment_exponent,
        y=(data.y - levels) * 10.0**outcome_exponent,
    )
    assert_same_results(
        fit_additive(formula, transformed[::-1]),
        fit_additive(formula, data),
        10.0 ** (outcome_exponent - treatment_exponent),
    )


def test_covariates_that_the_fixed_effects_absorb_are_dropped(data):
    data = data.assign(size=np.sqrt(data.unit), age=data.year - data.unit % 7)
    fit = fit_additive("y ~ a | x + size + age + fe(unit) + fe(year)", data)
    assert_same_results(fit, fit_additive("y ~ a | x + fe(unit) + fe(year)", data))
    assert has_note(fit, "Dropped from S1 as collinear with the fixed effects: size and age")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(region % 2) | x + sw0(fe(unit))", r"treatment is absorbed by fe\(unit\) in S2"),
        ("y ~ I(unit / 3 + year) | fe(unit) + fe(year)", "treatment is absorbed by"),
        ("region ~ a | fe(unit)", r"region is absorbed by fe\(unit\)"),
        ("y ~ dose | x + twice", "treatment is collinear with the terms of S1"),
    ],
)
def test_unidentified_effect_raises(data, formula, message):
    with pytest.raises(DataError, match=message):
        fit_additive(formula, data.assign(twice=2 * data.dose - data.x))


def test_nonconvergence_raises_a_data_error(data, monkeypatch):
    monkeypatch.setattr(absorption, "_MAX_ITERATIONS", 2)
    with pytest.raises(
        DataError, match=r"fe\(unit\) \+ fe\(year\) did not converge in 2 iterations"
    ):
        fit_additive("y ~ a | fe(unit) + fe(year)", data)


@pytest.mark.filterwarnings("ignore:The arms overlap poorly")
def test_difference_in_differences_matches_the_cell_means(data):
    data = data.assign(group=data.unit % 2, post=data.year > 3)
    cells = data.groupby(["group", "post"]).y.mean()
    fit = fit_additive("y ~ I(group * post) | group + post", data)
    assert fit.estimate == pytest.approx(cells @ [1, -1, -1, 1])


def test_row_of_leverage_one_uses_the_pooled_variance(data):
    with pytest.warns(SmallSampleWarning, match="rests on only 1.0"):
        fit = sr_ate("y ~ I(2.0 * (dose == dose.max())) | x", data, method="additive")
    assert 2 * fit.se == pytest.approx(fit.ols("S1").resid.std(), rel=0.05)


def test_continuous_treatment_has_no_arm_statistics(data):
    fit = fit_additive("y ~ dose | x + sw0(fe(unit))", data)
    assert fit.sets[["mean_treated", "extrapolation"]].isna().all(axis=None)
    assert fit.balance().arm_smd.isna().all()
    assert has_note(fit, "weighted by the treatment's conditional variance")
    with pytest.raises(SRCausalError, match="dose is a continuous treatment"):
        fit.plot_overlap()


def test_memory_does_not_grow_with_the_levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100_000, 3)), columns=["y", "dose", "x"])
    data["unit"] = rng.integers(20_000, size=len(data))
    tracemalloc.start()
    fit_additive("y ~ dose | x + sw0(fe(unit))", data, cluster="unit")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 8 * len(data)


@pytest.mark.parametrize("start", [0.1, 1990.1])
@pytest.mark.parametrize("stored_as", ["float32", "float64", "Float32"])
def test_absorbed_float32_treatment_raises(data, start, stored_as):
    tenure = (start + data.year + np.sqrt(data.unit)).astype("float32")
    with pytest.raises(DataError, match="The treatment is absorbed by fe"):
        fit_additive(
            "y ~ tenure | fe(unit) + fe(year)", data.assign(tenure=tenure.astype(stored_as))
        )


def test_rescaled_or_collinear_float32_treatment_raises(data):
    data = data.assign(tenure=(data.year + np.sqrt(data.unit)).astype("float32"))
    with pytest.raises(DataError, match="The treatment is absorbed by fe"):
        fit_additive("y ~ I(tenure / 12) | fe(unit) + fe(year)", data)
    with pytest.raises(DataError, match="The treatment is collinear"):
        fit_additive("y ~ tenure | year + sqrt(unit)", data)
    varying = fit_additive(
        "y ~ dose | fe(unit)", data.assign(dose=(data.dose + 1000).astype("float32"))
    )
    assert varying.estimate == pytest.approx(
        fit_additive("y ~ dose | fe(unit)", data).estimate, 1e-4
    )


@pytest.mark.parametrize("effects", [["unit"], ["unit", "year"], ["region", "unit"]])
def test_residual_degrees_of_freedom_count_the_absorbed_levels(data, effects):
    actual = fit_additive(f"y ~ a | x + {' + '.join(f'fe({name})' for name in effects)}", data).ols(
        "S1"
    )
    nonredundant = [
        name for name in effects if name != "region"
    ]  # the units lie within the regions
    expected = smf.ols(
        f"y ~ a + x + {' + '.join(f'C({name})' for name in nonredundant)}", data
    ).fit()
    assert (actual.df_resid, actual.scale) == pytest.approx((expected.df_resid, expected.scale))


def test_forked_process_raises_an_error_with_a_hint(data, monkeypatch):
    monkeypatch.setattr(absorption, "_get_solver_pid", lambda: -1)
    with pytest.raises(SRCausalError, match=r"fe\(year\) in a forked process.*'spawn'") as caught:
        fit_additive("y ~ a | fe(unit) + fe(year)", data)
    assert not isinstance(caught.value, DataError)  # which subgroups and draws would suppress
    assert np.isfinite(fit_additive("y ~ a | x", data).estimate)


WORKER_SCRIPT = """
import multiprocessing

import within  # as importing pyfixest does

from srcausal import SRCausalError, datasets, sr_ate

def fit_panel():
    formula = "homicide ~ post | fe(sid) + fe(year)"
    try:
        return sr_ate(formula, datasets.load_castle(), method="additive", cluster="sid").estimate
    except SRCausalError as error:
        return error

if __name__ == "__main__":
    print(fit_panel())
    for start_method in ("forkserver", "fork"):
        with multiprocessing.get_context(start_method).Pool(1) as pool:
            print(pool.apply_async(fit_panel).get(timeout=120))
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="requires fork")
def test_forkserver_worker_absorbs_fixed_effects_and_a_fork_does_not_hang(tmp_path, pytestconfig):
    script = tmp_path / "workers.py"
    script.write_text(WORKER_SCRIPT, encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(pytestconfig.rootpath)}
    output = subprocess.check_output([sys.executable, script], env=environment, text=True)
    in_parent, in_forkserver_worker, in_fork = output.splitlines()
    assert float(in_forkserver_worker) == float(in_parent)
    assert "in a forked process" in in_fork
