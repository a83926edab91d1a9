"""Stratified designs, against the output of R's survey that tests/stored/survey.R made."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from srcausal import sr_ate
from tests.helpers import assert_same_results, fit_as_written, has_note, make_fast_aipw

STORED = Path(__file__).parents[1] / "stored"
DESIGNS = {
    "clusters": {"strata": "stratum", "cluster": "psu", "weights": "w"},
    "rows": {"strata": "stratum", "weights": "w"},
    "lonely": {"strata": "lonely", "cluster": "psu", "weights": "w"},
}
FITS = {
    "additive": ("y ~ a | x", {"method": "additive"}),
    "dropped": ("incomplete ~ a | x", {"method": "additive"}),
    "odds_ratio": ("event ~ a | 1", {"method": "logit", "scale": "odds_ratio"}),
    "ratio": ("event ~ a | 1", {"method": "poisson", "scale": "ratio"}),
    "ate": ("y ~ a | x", {}),
    "att": ("y ~ a | x", {"estimand": "att"}),
}

pytestmark = pytest.mark.filterwarnings(
    "ignore:There is a single cluster", "ignore:Dropped from every"
)


@pytest.fixture
def data():
    return pd.read_csv(STORED / "survey_data.csv")


@pytest.mark.parametrize(
    "stored",
    list(pd.read_csv(STORED / "survey_output.csv").itertuples()),
    ids=lambda row: str(row[1:3]),
)
def test_estimates_match_the_r_survey_package(data, stored):
    formula, options = FITS[stored.fit]
    fit = fit_as_written(formula, data, cov_type="HC1", **options, **DESIGNS[stored.design])
    default = fit_as_written(formula, data, **options, **DESIGNS[stored.design])
    assert default.se == fit.se
    assert default.df <= fit.df
    estimate, upper = (np.log if "scale" in options else np.array)([fit.estimate, fit.ci[1]])
    assert [estimate, fit.se] == pytest.approx([stored.estimate, stored.se], rel=1e-7)
    assert (upper - estimate) / fit.se == pytest.approx(stats.t.ppf(0.975, stored.df))
    assert has_note(fit, "single cluster where lonely is 13") == (stored.design == "lonely")


@pytest.mark.parametrize("design", DESIGNS.values())
@pytest.mark.parametrize("method", ["linear", "additive"])
def test_stratified_bootstrap_matches_the_sandwich(data, design, method):
    sandwich = sr_ate("y ~ a | x", data, method=method, **design)
    resampled = sr_ate("y ~ a | x", data, method=method, cov_type="bootstrap", **design)
    assert resampled.se == pytest.approx(sandwich.se, rel=0.08)


def test_folds_preserve_clusters_and_balance_strata(data):
    fit = sr_ate("y ~ a | x", data, method=make_fast_aipw(n_folds=2), **DESIGNS["clusters"])
    folds = data.join(fit.predictions().fold)
    assert (folds.groupby(["stratum", "psu"]).fold.nunique() == 1).all()
    assert (folds.groupby("stratum").fold.nunique() == 2).all()


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap"}, {"method": make_fast_aipw()}])
def test_fit_is_invariant_to_labels_and_row_order(data, options):
    relabelled = data.assign(
        psu=-10 * data.stratum - data.psu, stratum="s" + data.stratum.astype(str)
    )
    options = {**options, **DESIGNS["clusters"]}
    assert_same_results(
        *(sr_ate("y ~ a | x", frame, **options) for frame in (data, relabelled[::-1]))
    )


def test_ols_and_summary_report_the_stratified_design(data):
    fit = sr_ate("y ~ a | x", data, method="additive", **DESIGNS["clusters"])
    assert fit.ols("S1").conf_int().loc["a"].tolist() == pytest.approx(fit.ci)
    assert fit.summary().tables[0].data[4] == [
        "Stratified by:",
        "stratum",
        "No. strata / df:",
        "12 / 13",
    ]
