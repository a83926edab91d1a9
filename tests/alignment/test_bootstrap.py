import numpy as np
import pytest

from benchmarks import designs
from srcausal import SmallSampleWarning, datasets, sr_ate
from srcausal._alignment.bootstrap import run_bootstrap
from srcausal._inference.resampling import draw_bootstrap_weights
from srcausal._numerics.parallel import Workers, spawn_seeds
from tests import reference
from tests.helpers import SURVEY_SETS, THREE_SETS, TWO_SETS, assert_same_results, fit_as_written


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("align", ["exact", "partial", "none"])
def test_bootstrap_errors_are_within_ten_percent_of_the_sandwich(number, align):
    data = datasets.load_example(number)
    sandwich, bootstrap = (
        fit_as_written(TWO_SETS, data, align=align, cov_type=cov_type)
        for cov_type in ("HC2", "bootstrap")
    )
    assert bootstrap.ess == pytest.approx(sandwich.ess)
    assert bootstrap.se == pytest.approx(sandwich.se, rel=0.1, nan_ok=True)
    columns = ["se", "reweighted_se"]
    np.testing.assert_allclose(bootstrap.sets[columns], sandwich.sets[columns], rtol=0.1)
    assert bootstrap.ci != pytest.approx(sandwich.ci, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The specification-robust interval is wider")
@pytest.mark.parametrize("cluster", [None, "g"])
def test_each_draw_is_a_refit_on_the_resampled_rows(three_sets, cluster):
    shared = ["x1", "x2", "x3"]
    sets = [shared, [*shared, "u"], [*shared, "u", "v"]]
    fit = sr_ate(THREE_SETS, three_sets, align="exact", protect="x3", weights="w", cluster=cluster)
    internal_fit = fit._fit
    draws = run_bootstrap(internal_fit.analysis, internal_fit.population, 10, 0, Workers())
    draw_weights = internal_fit.design.to_caller_order(
        draw_bootstrap_weights(internal_fit.sample.sampling, 10, spawn_seeds(0, 1)[0])
    )
    assert np.isfinite(draws.exact).sum() >= 8
    for draw, weights in enumerate(draw_weights):
        rows, b = three_sets[weights > 0], weights[weights > 0]
        if cluster:
            assert np.ptp((weights / three_sets.w).groupby(three_sets.g).std().fillna(0)) < 1e-12
        effects = reference.predict_effects(rows, sets, b)
        np.testing.assert_allclose(draws.original[draw], b @ effects)
        fixed_weight_effects = np.average(effects, 0, b * fit.weights[weights > 0])
        np.testing.assert_allclose(draws.reweighted[draw], fixed_weight_effects)
        if np.isfinite(draws.exact[draw, 0]):
            expected = reference.estimate_exact_alignment(rows, sets, shared, b, ["x3"])
            assert draws.exact[draw, 0] == pytest.approx(expected)


def test_clusters_are_resampled():
    data = designs.draw_clustered(3000, 0)
    bootstrap = sr_ate(TWO_SETS, data, cluster="g", cov_type="bootstrap")
    assert bootstrap.se == pytest.approx(sr_ate(TWO_SETS, data, cluster="g").se, rel=0.1)
    assert bootstrap.se > 1.3 * sr_ate(TWO_SETS, data).se


def test_singular_draws_are_counted(survey):
    rare_rows = survey.groupby("a").head(2).index
    survey.loc[rare_rows, "region"] = "island"
    with pytest.warns(
        SmallSampleWarning, match=r"draws \(2\d%\) failed: \d+ singular, 0 infeasible"
    ):
        sr_ate(SURVEY_SETS, survey, cov_type="bootstrap", align="none")


@pytest.mark.filterwarnings(
    "ignore:The specification-robust interval is wider",
    "ignore:Exact alignment keeps",
    "ignore:Averaged directly",
)
def test_infeasible_draws_are_counted():
    data = datasets.two_confounders(1000, 0).query("x1 < 1")
    with pytest.warns(SmallSampleWarning, match=r"0 singular, [1-9]\d+ infeasible"):
        fit_as_written(TWO_SETS, data, cov_type="bootstrap", align="exact")


def test_draws_depend_on_the_seed_and_not_on_the_row_order(example):
    options = {"cov_type": "bootstrap", "n_boot": 100}
    fit = fit_as_written(TWO_SETS, example, **options)
    assert_same_results(
        fit_as_written(TWO_SETS, example.sample(frac=1, random_state=0), **options), fit
    )
    assert fit_as_written(TWO_SETS, example, seed=np.random.default_rng(0), **options).se == fit.se
    assert fit_as_written(TWO_SETS, example, seed=1, **options).se != fit.se
