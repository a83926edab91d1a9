"""Replicate weights, against refitting under each replicate."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from benchmarks import designs
from srcausal import (
    DataError,
    DataWarning,
    SmallSampleWarning,
    SRCausalError,
    sr_ate,
)
from tests.helpers import assert_same_results, fit_as_written, has_note, make_fast_aipw, read_study

SETS, R = designs.TWO_SHARED, 24
NAMES = [f"rw{r}" for r in range(R)]
FAY = {"weights": "w", "replicates": r"rw\d+", "replicate_scale": 4 / R}


@pytest.fixture(scope="module")
def data():
    """Fay's replicates, which give the two clusters of a pair 0.5 and 1.5 times their weight."""
    data, rng = designs.draw_two_shared(3000, 0), np.random.default_rng(1)
    cluster, w = np.arange(3000) % 120, rng.uniform(50, 150, 3000)
    signs = rng.choice([-1, 1], (R, 60))[:, cluster // 2] * (2 * (cluster % 2) - 1)
    replicates = pd.DataFrame((w * (1 + signs / 2)).T, columns=NAMES)
    return data.assign(w=w, event=data.y > 1, g=cluster).join(replicates)


def compute_refitted_se(data, formula, extract, **options):
    """Return the standard errors of ``extract(fit)``, by refitting under each replicate."""
    main_values, *replicate_values = (
        extract(fit_as_written(formula, data, weights=w, **options)) for w in ["w", *NAMES]
    )
    return np.sqrt(
        4 / R * np.sum((np.array(replicate_values) - np.array(main_values)) ** 2, axis=0)
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (SETS, {}),
        (SETS, {"estimand": "att"}),
        ("y ~ a | x1 + fe(g)", {"method": "additive"}),
        ("event ~ a | x1 + x2", {"method": "logit", "scale": "ratio"}),
    ],
)
def test_linearized_errors_match_refitting(data, formula, options):
    link, options = np.log if "scale" in options else np.array, {"align": "none", **options}
    fit = fit_as_written(formula, data, **FAY, **options)
    expected = compute_refitted_se(
        data, formula, lambda refit: link(refit.sets.estimate), **options
    )
    np.testing.assert_allclose(fit.sets.se, expected, rtol=0.02)
    assert 12 < fit.df < R - 1  # random signs give fewer df than balanced ones


def test_exact_alignment_comparisons_and_subgroups_use_the_replicates(data):
    def extract_estimates(fit):
        return fit.estimate, fit.explain().contribution.item(), fit.ols("S2").params.x2

    fit = fit_as_written(SETS, data, align="exact", **FAY)
    standard_errors = fit.se, fit.differences().se.item(), fit.ols("S2").bse.x2
    np.testing.assert_allclose(
        standard_errors,
        compute_refitted_se(data, SETS, extract_estimates, align="exact"),
        rtol=0.02,
    )
    row = fit.subgroups("I(x1 > 0)").loc["x1 > 0"]
    assert (row.lower, row.upper) == pytest.approx(
        fit_as_written(SETS, data[data.x1 > 0], **FAY).hull
    )
    assert "24 replicates" in str(fit.summary())


def test_one_replicate_per_cluster_equals_the_clustered_variance(data):
    """This also holds for the correction of partial alignment, which uses covariances."""
    data = data.drop(columns=NAMES)
    doubled = pd.get_dummies(data.g, prefix="rw", prefix_sep="").add(1).mul(data.w, axis=0)
    doubled = doubled.sub(data.w / 120, axis=0)  # so that they average to the main weight
    options = {"align": "partial", "cov_type": "HC0"}
    fit = sr_ate(SETS, data.join(doubled), **FAY | {"replicate_scale": 120 / 119}, **options)
    assert_same_results(fit, sr_ate(SETS, data, weights="w", cluster="g", **options), rtol=2e-5)


def test_recs_survey_matches_reference_values():
    data = read_study("recs2015").copy()  # in one block, or pandas warns of the new column
    data["a"] = data.ACBehavior.str.startswith("Program", na=False)
    options = {"weights": "NWEIGHT", "replicates": r"BRRWT\d+", "replicate_scale": 4 / 96}
    sets = sr_ate("I(BTUEL / 1000) ~ a | CDD65 + HDD65 + csw0(TOTSQFT_EN)", data, **options).sets
    assert [*sets.estimate, *sets.se] == pytest.approx(
        [3.843165, -1.403646, 1.260469, 1.070409], abs=5e-7
    )
    sample = sr_ate("BTUEL ~ a | 1", data, **options)._fit.sample
    units = sample.sampling.replicates.compute_effective_units(sample.sampling_weights)
    assert units == pytest.approx(70.3, abs=0.05)


@pytest.mark.parametrize("method", ["linear", make_fast_aipw()])
def test_equivalent_replicate_specifications_give_the_same_fit(data, method):
    data, options = data.assign(x3=data.x3.mask(data.index < 40)), {"method": method}
    fit = sr_ate(SETS, data, **FAY, **options)
    for replicates, scale in [(NAMES[::-1], [4 / R] * R), (re.compile("rw.*"), np.float64(4 / R))]:
        design = FAY | {"replicates": replicates, "replicate_scale": scale}
        assert_same_results(
            sr_ate(SETS, data.sample(frac=1, random_state=0), **design, **options), fit
        )
    stacked = sr_ate(SETS, [data, data], **FAY, **options, align=fit.alignment)
    np.testing.assert_allclose(stacked.sets.se, fit.sets.se)


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
def test_scales_apply_per_replicate_and_dot_omits_replicate_columns(data):
    data = data[["y", "a", "x1", "w", *NAMES[:2]]]
    fit = sr_ate("y ~ a | .", data, **FAY | {"replicate_scale": [1, 2]})
    first, second = (
        sr_ate("y ~ a | x1", data, **FAY | {"replicates": NAMES[:2], "replicate_scale": scale}).se
        for scale in ([1, 0], [0, 2])
    )
    assert fit.se == pytest.approx(np.hypot(first, second))


def to_multipliers(data):
    return data.assign(**data[NAMES].div(data.w, axis=0))


@pytest.mark.parametrize(
    ("transform", "options", "error", "message"),
    [
        (
            lambda d: d.assign(rw3=d.rw3.mask(d.index < 2)),
            {},
            DataError,
            "'rw3' are missing in 2 rows",
        ),
        (lambda d: d.assign(rw3=np.inf), {}, DataError, "'rw3' are infinite"),
        (lambda d: d.assign(rw3="none"), {}, DataError, "rw3.*must be numeric"),
        (to_multipliers, {}, DataError, "If they are multipliers"),
        (lambda d: to_multipliers(d).assign(w=d.w / 100), {}, DataError, "If they are multipliers"),
        (None, {"replicates": "rw"}, DataError, "matches no column"),
        (None, {"replicates": r"r?w\d*"}, DataError, "includes the main weight"),
        (None, {"replicates": "rw("}, SRCausalError, "not a regular expression"),
        (None, {"replicates": ["rw1", "rw99"]}, DataError, "no column 'rw99'"),
        (None, {"replicates": ["rw1", "rw1"]}, DataError, "each only once"),
        (None, {"replicates": 24}, SRCausalError, "a list of column names"),
        (None, {"replicate_scale": None}, SRCausalError, "BRR.*Fay.*jackknife.*ACS"),
        (None, {"replicate_scale": -1}, SRCausalError, "a positive number"),
        (None, {"replicate_scale": [1, 2]}, SRCausalError, "2 values for 24 replicates"),
        (None, {"replicates": None}, SRCausalError, "replicate_scale needs replicates="),
        (None, {"weights": None}, SRCausalError, "needs weights="),
        (None, {"cluster": "g"}, SRCausalError, "Omit cluster="),
        (None, {"cov_type": "bootstrap"}, SRCausalError, "cannot be used with replicate weights"),
        (None, {"method": "aipw", "align": "exact"}, SRCausalError, "Use align='partial'"),
    ],
)
def test_invalid_input_raises_a_specific_error(data, transform, options, error, message):
    with pytest.raises(error, match=message):
        sr_ate(SETS, transform(data) if transform else data, **FAY | options)


@pytest.mark.filterwarnings("ignore:.*effective sampling units")
def test_replicate_weights_are_copied_only_once(data):
    data = pd.concat([data.drop(columns=NAMES)] * 10, ignore_index=True)
    data = data.join(pd.DataFrame(np.outer(data.w, np.linspace(0.5, 1.5, 160))).add_prefix("rw"))

    def measure_peak_memory(**options):
        tracemalloc.start()
        sr_ate("y ~ a | x1", data, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    sr_ate("y ~ a | x1", data[:500], **FAY)  # so that no import is counted
    assert measure_peak_memory(**FAY) - measure_peak_memory(weights="w") < 1.1 * 160 * 8 * len(data)


def test_negative_replicate_weights_are_used_unchanged(data):
    data = data.assign(rw3=data.rw3.mask(data.index < 30, -data.rw3))

    def compute_difference(weights):
        means = (data.y * weights).groupby(data.a).sum() / weights.groupby(data.a).sum()
        return means[1] - means[0]

    expected = np.sqrt(
        4
        / R
        * sum((compute_difference(data[name]) - compute_difference(data.w)) ** 2 for name in NAMES)
    )
    assert sr_ate("y ~ a | 1", data, **FAY).se == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("replicates", ["rw[1-9]", NAMES[:-1]])
def test_error_names_the_omitted_replicate_columns(data, replicates):
    with pytest.raises(DataError, match=r"omits .*rw(23|10).* replicates=r'rw\\d\+'"):
        sr_ate(SETS, data, **FAY | {"replicates": replicates})


def test_replicates_of_another_weight_warn(data):
    with pytest.warns(DataWarning, match="do not average to 'w'"):
        sr_ate(SETS, data.assign(w=data.w * np.exp(data.x3 / 2)), **FAY)


def add_jackknife_replicates(data, clusters, strata):
    """Return ``data`` with delete-one-cluster replicates, and the options that describe them."""
    columns, scales = {}, []
    for cluster in np.unique(clusters):
        stratum = strata == strata[clusters == cluster].iloc[0]
        size = clusters[stratum].nunique()
        columns[f"jk{cluster}"] = data.w * np.where(
            stratum, (clusters != cluster) * size / (size - 1), 1
        )
        scales.append((size - 1) / size)
    return data.join(pd.DataFrame(columns)), FAY | {
        "replicates": r"jk\d+",
        "replicate_scale": scales,
    }


@pytest.mark.filterwarnings("ignore:The treated arm lies in only")
@pytest.mark.parametrize("treated", [4, 8, 20])
def test_effective_units_from_replicates_match_those_from_clusters(data, treated):
    data = data.assign(g=data.g % 40, a=1 * (data.g % 40 < treated))
    data, options = add_jackknife_replicates(data, data.g, data.g * 0)
    replicate_fit, clustered_fit = (
        sr_ate("y ~ a | 1", data, **design)
        for design in (options, {"weights": "w", "cluster": "g"})
    )
    assert replicate_fit.sets.effective_units.item() == pytest.approx(
        clustered_fit.sets.effective_units.item(), rel=0.1
    )
    assert has_note(replicate_fit, "of the survey's sampling units") == (treated < 20)
    assert sr_ate("y ~ a | 1", data, cov_type="HC1", **options).df == 39


def test_two_treated_clusters_warn(data):
    data, options = add_jackknife_replicates(
        data.assign(a=1 * (data.g % 40 < 2)), data.g % 40, data.g * 0
    )
    with pytest.warns(SmallSampleWarning, match=r"only 2\.\d effective sampling units"):
        sr_ate("y ~ a | 1", data, **options)


def test_stratified_jackknife_has_one_df_per_pair(data):
    data, options = add_jackknife_replicates(data, data.g % 30, data.g % 30 // 2)
    assert sr_ate("y ~ a | x1", data, **options).df == pytest.approx(14, abs=0.3)
