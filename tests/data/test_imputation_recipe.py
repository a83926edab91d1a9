"""The recipe in docs/imputation.md runs without warnings, and imputes text and yes/no columns."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from srcausal import sr_ate

pytestmark = pytest.mark.filterwarnings("error")

FORMULA = "y ~ a | x + region + smoker + married"
COVARIATES = ["x", "region", "smoker", "married"]


@pytest.fixture(scope="module")
def recipe(pytestconfig):
    """The namespace that results from running the recipe."""
    page = (pytestconfig.rootpath / "docs" / "imputation.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (code,) = [block for block in blocks if "def impute(" in block]
    namespace = {}
    with warnings.catch_warnings(action="error"):
        exec(code, namespace)
    return namespace


def make_confounded_frame(row_count):
    """Return complete data with a numeric, a text, a yes/no and a 0/1 confounder."""
    random = np.random.default_rng(0)
    x = random.standard_normal(row_count)
    region = random.choice(["north", "south", "west"], row_count)
    smoker, married = random.random((2, row_count)) < 0.4
    # The middle level is the outlier, so a regression on integer codes would miss it.
    confounding = x + 2 * (region == "south") + 2 * smoker - married
    a = 1 * (random.random(row_count) < expit(0.6 * (confounding - 1)))
    y = a + confounding + random.standard_normal(row_count)
    columns = {"region": region, "smoker": np.where(smoker, "yes", "no"), "married": 1 * married}
    return pd.DataFrame({"y": y, "a": a, "x": x, **columns})


def mask_covariates(frame):
    """Return ``frame`` with covariates missing at random, more often where the outcome is high."""
    random = np.random.default_rng(1)
    probability = np.where(frame.y > frame.y.median(), 0.3, 0.1)
    masks = random.random((len(COVARIATES), len(frame))) < probability
    masked = {name: frame[name].mask(mask) for name, mask in zip(COVARIATES, masks, strict=True)}
    return frame.assign(**masked)


def test_bundled_example_keeps_every_row(recipe):
    assert recipe["fit"].nobs == len(recipe["data"]) > len(recipe["data"].dropna())


@pytest.mark.parametrize(
    "dtypes",
    [
        {},
        {"region": object, "smoker": object, "married": "Int64"},
        {"region": "category", "smoker": "category", "married": "boolean", "x": "Float64"},
    ],
)
def test_discrete_columns_get_only_observed_values(recipe, dtypes):
    incomplete = mask_covariates(make_confounded_frame(300)).astype(dtypes)
    original = incomplete.copy()
    first, second = (recipe["impute"](incomplete, "a", seed).sort_index() for seed in (0, 1))
    pd.testing.assert_frame_equal(incomplete, original)
    assert first.notna().all().all()
    for name in COVARIATES:
        observed = incomplete[name].dropna()
        assert list(first[name][observed.index]) == list(observed)
        assert (first[name] != second[name]).any()
        if name != "x":
            assert set(first[name]) == set(observed)
            assert first[name].dtype == observed.dtype


def test_column_with_one_observed_level_is_filled_with_it(recipe):
    incomplete = mask_covariates(make_confounded_frame(300))
    incomplete["smoker"] = incomplete.smoker.replace("yes", "no")
    assert set(recipe["impute"](incomplete, "a", 0).smoker) == {"no"}


def test_imputed_estimate_is_close_to_the_full_data_estimate(recipe):
    complete = make_confounded_frame(3000)
    incomplete = mask_covariates(complete)
    imputations = [recipe["impute"](incomplete, "a", seed) for seed in range(5)]
    fit = sr_ate(FORMULA, imputations, form="written")
    expected = sr_ate(FORMULA, complete, form="written")
    indicator_fit = sr_ate(FORMULA, incomplete, form="written", missing="indicator")
    assert fit.nobs == len(complete)
    assert fit.se > expected.se
    assert abs(fit.estimate - expected.estimate) < 2 * expected.se
    assert abs(indicator_fit.estimate - expected.estimate) > 4 * expected.se
