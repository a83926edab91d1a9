"""Every combination of options gives correct estimates, or is rejected as docs/options.md says."""

import itertools
from bisect import bisect_left
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from benchmarks import designs
from srcausal import SRCausalError
from tests import reference
from tests.helpers import fit_as_written, get_sampling_design, make_fast_aipw

METHODS = ["linear", "logit", "poisson", "additive", "aipw"]
DEGREES = 0.05 * 1.25 ** np.arange(45)  # of partial alignment, as in docs/method.md
EXTRAS = [
    {},
    {"protect": "x3", "weights": "w", "cluster": "g", "strata": "s"},
    {"cov_type": "bootstrap", "n_boot": 10, "missing": "indicator", "show": "1"},
]
OPTION_TABLE_ROWS = {
    '`estimand="att"`, `"atc"`': lambda o: o["estimand"] != "ate",
    '`scale="ratio"`, `"odds_ratio"`': lambda o: o["scale"] != "difference",
    '`align="partial"`, `protect`, `reweight_on`': lambda o: (
        o["align"] == "partial" or "protect" in o
    ),
    '`align="exact"`, for the ATE': lambda o: o["align"] == "exact" and o["estimand"] == "ate",
    '`align="exact"`, for the ATT or ATC': lambda o: (
        o["align"] == "exact" and o["estimand"] != "ate"
    ),
    '`align="exact"`, for a ratio': lambda o: o["align"] == "exact" and o["scale"] != "difference",
    "`cov_type`, the bootstrap included": lambda o: "cov_type" in o,
}


@pytest.fixture(scope="module")
def documented():
    page = (Path(__file__).parents[1] / "docs" / "options.md").read_text(encoding="utf-8")
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in page.splitlines()]
    return {row[0]: dict(zip(METHODS, row[1:], strict=True)) for row in rows if len(row) == 6}


@pytest.fixture(scope="module")
def data():
    data, random = designs.draw_binary_outcome(1200, 1), np.random.default_rng(0)
    x3 = pd.Series(random.normal(size=1200)).mask(random.random(1200) < 0.08)
    return data.assign(x3=x3, w=random.uniform(1, 2, 1200), g=data.index % 9, s=data.index % 7)


def compute_aipw_scores(fit, rows, estimand):
    """Return the doubly robust scores from the learners' predictions: arms × rows × sets."""
    a, y, h = rows.a.to_numpy(), rows.y.to_numpy(), reference.get_target_indicator(rows, estimand)
    scores = np.empty((2, len(rows), 2))
    for k, (_, predicted) in enumerate(fit.predictions().groupby("set", observed=True)):
        e = predicted.propensity.to_numpy()
        e_target = {"ate": 1, "att": e, "atc": 1 - e}[estimand]
        for arm, e_arm in enumerate([1 - e, e]):
            mu = np.nan_to_num(predicted[f"mu{arm}"])  # it cancels in the target's own arm
            scores[arm, :, k] = h * mu + (a == arm) * (y - mu) * e_target / e_arm
    return scores


def check_estimates(fit, data, method, options):
    """Compare each set's estimate, the weights and the reported estimate with independent code."""
    estimand, scale = options["estimand"], options["scale"]
    rows, shared = data.dropna(), ["x1", "x3"]
    if "missing" in options:
        rows, shared = data.assign(is_missing=data.x3.isna()).fillna(0), [*shared, "is_missing"]
    sets, (b, _) = [shared, [*shared, "x2"]], get_sampling_design(rows, options)
    table = fit.sets
    estimates = np.array([table.estimate, table.reweighted])
    original, reweighted = estimates if scale == "difference" else np.log(estimates)

    def assert_close(actual, expected, tolerance=1e-6):
        assert np.all(np.abs(actual - expected) <= tolerance), (actual, expected, options)

    if method == "additive":
        family = {"ratio": sm.families.Poisson(), "odds_ratio": sm.families.Binomial()}.get(scale)
        matrices = [reference.build_design(rows, ["a", *terms]) for terms in sets]
        models = [sm.GLM(rows.y, matrix, family, var_weights=b * len(b)) for matrix in matrices]
        assert_close(original, [model.fit().params.iloc[1] for model in models])
        return

    h, w = reference.get_target_indicator(rows, estimand), fit.weights.to_numpy()
    if method == "aipw":
        scores = compute_aipw_scores(fit, rows, estimand)
    else:
        mu = reference.predict_outcomes(rows, sets, b, method, estimand)
        scores = h[:, None] * mu

    def compute_effects(weights):
        control, treated = reference.LINKS[scale](weights @ scores / (weights @ h))
        return treated - control

    assert_close(original, compute_effects(b))
    if fit.alignment == "none":
        assert fit.ci == fit.hull, options
    elif fit.alignment == "partial":
        # The correction for fitted weights has its own tests. Here it must at least be small.
        assert_close(reweighted, compute_effects(b * w), table.reweighted_se.to_numpy() / 2)
    else:
        assert_close(reweighted, compute_effects(b * w))
    if method == "aipw":  # its weights depend on the folds and on splines, and have their own tests
        return

    protect = [options["protect"]] if "protect" in options else []
    if fit.alignment == "exact":
        expected = reference.estimate_exact_alignment(
            rows, sets, shared, b, protect, method, estimand
        )
        assert_close(fit.estimate, expected)
    elif fit.alignment == "partial":
        z, target = reference.build_design(rows, shared), b * h / (b @ h)
        projections = z @ reference.solve_wls(
            z, reference.linearize_effects(mu, target, scale), target
        )
        protected = reference.center_columns(rows, protect, target)

        def compute_weights(rho):
            return reference.compute_partial_weights(projections, protected, target, rho)

        def compute_kl(rho):
            weights = compute_weights(rho)
            return target @ (weights * np.log(weights))

        rho = DEGREES[bisect_left(DEGREES, fit.kl - 1e-7, key=compute_kl)]
        assert_close(h * w, h * compute_weights(rho), 1e-5)


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("method", METHODS)
def test_every_combination_is_correct_or_rejected(data, documented, method, estimand):
    scales, aligns = ["difference", "ratio", "odds_ratio"], ["auto", "exact", "partial", "none"]
    fitter, formula = make_fast_aipw(n_folds=2) if method == "aipw" else method, designs.TWO_SHARED
    for scale, align, extras in itertools.product(scales, aligns, EXTRAS):
        options = {"estimand": estimand, "scale": scale, "align": align, **extras}
        if any(
            uses(options) and documented[row][method] == "no"
            for row, uses in OPTION_TABLE_ROWS.items()
        ):
            with pytest.raises(SRCausalError, match=r"[Uu]se .*(method=|align=)|Omit "):
                fit_as_written(formula, data, method=fitter, **options)
            continue
        fit = fit_as_written(formula, data, method=fitter, **options)
        assert fit.ci[0] < fit.estimate < fit.ci[1], options
        assert fit.alignment == align or align in ("auto", "partial"), options
        check_estimates(fit, data, method, options)
