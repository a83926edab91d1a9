"""CR2 and CR3, against dense matrices, refits without each cluster, and R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks import designs
from srcausal import (
    DataError,
    DataWarning,
    SmallSampleWarning,
    datasets,
    sr_ate,
)
from tests import reference
from tests.helpers import (
    NESTED,
    THREE_SETS,
    fit_as_written,
    get_sampling_design,
    has_note,
    make_fast_aipw,
    make_outcome_for_method,
)

STORED = Path(__file__).parents[1] / "stored"
SURVEY = {"weights": "w", "cluster": "g"}
POWERS = {"HC2": -0.5, "HC3": -1}

pytestmark = pytest.mark.filterwarnings("ignore:The arms overlap")


@pytest.mark.parametrize("cov_type", POWERS)
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("method", ["linear", "logit", "poisson"])
def test_cluster_correction_matches_the_dense_hat_matrix(three_sets, method, estimand, cov_type):
    data = make_outcome_for_method(three_sets, method)
    data.loc[:40, "g"] = 0  # one cluster has more rows than columns, and the others have fewer
    model = {"method": method, "estimand": estimand}
    fit = sr_ate(THREE_SETS, data, cov_type=cov_type, align="none", **model, **SURVEY)
    b, clusters = get_sampling_design(data, SURVEY)
    expected = [
        reference.compute_clustered_se(data, columns, b, clusters, POWERS[cov_type], **model)
        for columns in NESTED
    ]
    np.testing.assert_allclose(fit.sets.se, expected, rtol=1e-6)


@pytest.mark.parametrize("cov_type", POWERS)
def test_cluster_correction_is_accurate_for_mixed_cluster_sizes(cov_type):
    data = designs.draw_two_shared(900, 0).assign(g=lambda d: np.maximum(d.index // 2, 60))
    fit = sr_ate("y ~ a | x1", data, cluster="g", cov_type=cov_type)
    b, clusters = get_sampling_design(data, {"cluster": "g"})
    expected = reference.compute_clustered_se(data, ["x1"], b, clusters, POWERS[cov_type])
    assert fit.se == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("method", ["linear", "additive"])
def test_chunking_does_not_split_clusters(method, monkeypatch):
    """The first cluster is longer than a chunk. The additive method has its rows in both arms."""
    data = designs.draw_two_shared(3000, 0).assign(g=lambda d: np.maximum(d.index // 7, 200))
    in_one_chunk = sr_ate("y ~ a | x1", data, cluster="g", method=method)
    monkeypatch.setattr("srcausal._numerics.arrays.CPU_CACHE_ELEMENTS", 1)
    in_many_chunks = sr_ate("y ~ a | x1", data, cluster="g", method=method)
    assert in_many_chunks.se == pytest.approx(in_one_chunk.se, rel=1e-8)


@pytest.mark.parametrize(("sets", "method"), [("x1 + u", "additive"), ("1", "linear")])
def test_cr3_equals_the_cluster_jackknife(three_sets, sets, method):
    formula, options = f"y ~ a | {sets}", {"cov_type": "HC3", "method": method, **SURVEY}
    fit = fit_as_written(formula, three_sets, **options)
    refits = [
        fit_as_written(formula, three_sets[three_sets.g != g], **options) for g in set(three_sets.g)
    ]
    jackknife = np.sqrt(sum((refit.estimate - fit.estimate) ** 2 for refit in refits))
    assert fit.se == pytest.approx(jackknife)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_cr3_deletes_each_cluster_from_both_regression_and_average(three_sets, estimand):
    fit = sr_ate("y ~ a | x1 + u", three_sets, cov_type="HC3", estimand=estimand, **SURVEY)
    (b, clusters), h = (
        get_sampling_design(three_sets, SURVEY),
        reference.get_target_indicator(three_sets, estimand),
    )

    def compute_change(fitting_weights, averaging_weights):
        mu = reference.predict_outcomes(
            three_sets, [["x1", "u"]], fitting_weights, estimand=estimand
        )
        return reference.compute_contrast(mu, averaging_weights * h)[0] - fit.estimate

    changes = [
        compute_change(b * (clusters != g), b) + compute_change(b, b * (clusters != g))
        for g in set(clusters)
    ]
    assert fit.se == pytest.approx(np.linalg.norm(changes))


def test_eigenvector_of_leverage_one_gets_a_zero_factor(three_sets):
    data = three_sets.assign(g=three_sets.index // 5)
    fit = sr_ate("y ~ a | x1 + C(g)", data, method="additive", cluster="g")
    x = pd.get_dummies(data.g).assign(x1=data.x1, a=data.a).to_numpy(dtype=float)
    residuals, ones = data.y.to_numpy() - x @ np.linalg.pinv(x) @ data.y.to_numpy(), np.ones(150)
    corrected = reference.correct_cluster_residuals(
        x, residuals, ones, ones, data.g.to_numpy(), -0.5
    )
    totals = np.bincount(data.g, np.linalg.pinv(x)[-1] * corrected)
    assert fit.se == pytest.approx(np.linalg.norm(totals))


@pytest.mark.parametrize("stored", list(pd.read_csv(STORED / "clustered_output.csv").itertuples()))
def test_clustered_errors_match_estimatr_and_clubsandwich(stored):
    formula = f"log(homicide) ~ post | {stored.terms}"
    fit = fit_as_written(
        formula, datasets.load_castle(), method="additive", cluster="sid", cov_type=stored.cov_type
    )
    assert (fit.estimate, fit.se) == pytest.approx((stored.estimate, stored.se), rel=1e-7)
    assert fit.df == pytest.approx(stored.df, rel=0.1)  # R reports Bell and McCaffrey's df


def make_paired_frame(pair_count=100):
    rng = np.random.default_rng(0)
    pair, a = np.divmod(np.arange(2 * pair_count), 2)
    y = rng.normal(size=pair_count)[pair] + rng.normal(size=2 * pair_count)
    return pd.DataFrame({"y": y, "a": a, "pair": pair, "person": 2 * pair + a})


@pytest.mark.parametrize("cov_type", POWERS)
@pytest.mark.parametrize("term", ["C(pair)", "fe(pair)"])
def test_dummies_and_fixed_effects_match_statsmodels_errors(term, cov_type):
    fit = sr_ate(f"y ~ a | {term}", make_paired_frame(), method="additive", cov_type=cov_type)
    assert fit.se == pytest.approx(
        smf.ols("y ~ a + C(pair)", make_paired_frame()).fit(cov_type=cov_type).bse.a
    )


def test_absorbed_levels_crossed_with_clusters_keep_their_leverage():
    absorbed, dummies = (
        sr_ate(f"y ~ a | {term}(pair)", make_paired_frame(), method="additive", cluster="person")
        for term in ("fe", "C")
    )
    assert absorbed.se == pytest.approx(dummies.se, rel=0.01)


@pytest.mark.parametrize("cov_type", ["HC1", "HC2"])
def test_singleton_clusters_are_not_counted(cov_type):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.r_[np.arange(24) // 4, 6:206], "a": np.arange(224) % 2})
    data["y"] = rng.exponential(size=224)
    options = {"method": "additive", "cluster": "id", "cov_type": cov_type}
    with pytest.warns(SmallSampleWarning, match="only 6 clusters in S1, apart from singletons"):
        fit = sr_ate("y ~ a | fe(id)", data, **options)
    with pytest.warns(SmallSampleWarning, match="only 6 clusters"):
        without_singletons = sr_ate("y ~ a | fe(id)", data[:24], **options)
    assert (fit.se, fit.df, fit.pvalue) == pytest.approx(
        (without_singletons.se, without_singletons.df, without_singletons.pvalue)
    )
    assert fit.df <= 5


@pytest.mark.parametrize("term", ["fe(pair)", "C(pair)", "fe(copy)"])
def test_pairs_as_both_strata_and_fixed_effects_raise(term):
    data = make_paired_frame().assign(copy=lambda d: -d.pair)
    with pytest.raises(DataError, match=r"nothing is left.*cluster='pair' in place of strata="):
        sr_ate(f"y ~ a | {term}", data, method="additive", strata="pair")


def test_adjusting_for_small_strata_raises_or_warns():
    data = pd.concat(
        [
            make_paired_frame(20).assign(y=lambda d, k=k: d.y + np.sin(k * d.person))
            for k in range(5)
        ]
    )
    design = {"strata": "pair", "cluster": "person"}
    with pytest.raises(DataError, match="so few clusters that nothing is left"):
        sr_ate("y ~ a | C(pair)", data, **design)
    randomized_within = data.assign(a=np.random.default_rng(0).integers(2, size=200))
    with pytest.warns(DataWarning, match="about 33% of its variance is omitted"):
        sr_ate(
            "y ~ a | fe(block)",
            make_paired_frame().eval("block = pair // 2"),
            method="additive",
            strata="block",
            cov_type="HC1",
        )
    assert sr_ate("y ~ a | 1", randomized_within, **design).se > 0.05


def test_row_bootstrap_that_splits_pairs_raises_or_warns():
    options = {"method": "additive", "cov_type": "bootstrap", "n_boot": 200}
    with pytest.raises(DataError, match=r"small levels of fe\(pair\) in S1.*cluster="):
        sr_ate("y ~ a | fe(pair)", make_paired_frame(), **options)
    with pytest.warns(SmallSampleWarning, match="so many columns.*cluster="):
        sr_ate("y ~ a | C(pair)", make_paired_frame(20), **options | {"n_boot": 20})
    fit = sr_ate("y ~ a | fe(pair)", make_paired_frame(), cluster="pair", **options)
    differences = make_paired_frame().y.diff()[1::2]
    assert fit.se == pytest.approx(differences.sem(), rel=0.15)


def test_strata_and_aipw_use_no_leverage_correction(survey):
    for options in ({"strata": "region"}, {"method": make_fast_aipw()}):
        fit = sr_ate("y ~ a | age", survey, cluster="village", **options)
        assert "CR2" not in str(fit.summary())
    fit = sr_ate("y ~ a | age", survey, cluster="village")
    assert "cluster (CR2)" in str(fit.summary())
    assert not has_note(fit, "HC1")
