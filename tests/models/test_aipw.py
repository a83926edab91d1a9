import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from benchmarks import designs
from benchmarks.aipw import NHEFS_SETS
from srcausal import (
    AIPW,
    DataError,
    InfeasibleError,
    OverlapWarning,
    SRCausalError,
    datasets,
    sr_ate,
)
from tests import reference
from tests.helpers import SIPP_SETS, SURVEY_SETS, assert_same_results, has_note, make_fast_aipw

SETS = {"S1": ["x1", "x3"], "S2": ["x1", "x2", "x3"]}
BOOSTING = {"max_iter": 60, "max_depth": 3}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    return designs.draw_two_shared(900, 4).assign(
        w=rng.uniform(0.5, 2, 900), g=rng.integers(90, size=900)
    )


@pytest.mark.parametrize(
    "learners",
    [
        (LinearRegression(), LogisticRegression(tol=1e-10)),
        (HistGradientBoostingRegressor(max_iter=15), HistGradientBoostingClassifier(max_iter=15)),
    ],
)
def test_ate_of_each_set_matches_doubleml(data, learners):
    doubleml = pytest.importorskip("doubleml")
    fit = sr_ate(designs.TWO_SHARED, data, method=AIPW(*learners, n_rep=1), align="none")
    for name, columns in SETS.items():
        folds = fit.predictions().query("set == @name").fold.to_numpy()
        model = doubleml.DoubleMLIRM(
            doubleml.DoubleMLData(data, "y", "a", columns), *learners, draw_sample_splitting=False
        )
        model.set_sample_splitting(
            [(np.flatnonzero(folds != f), np.flatnonzero(folds == f)) for f in range(5)]
        )
        model.fit()
        expected = [model.coef[0], model.se[0]]
        assert list(fit.sets.loc[name, ["estimate", "se"]]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("binary", [False, True])
def test_att_matches_doubleml(data, binary):
    doubleml = pytest.importorskip("doubleml")
    logistic = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    learners = (logistic if binary else LinearRegression(), logistic)
    data["y"] = (data.y > data.y.median()).astype(int) if binary else data.y
    method = AIPW(*learners, n_rep=1, clip=1e-9)  # DoubleML would clip low propensities too
    fit = sr_ate(designs.TWO_SHARED, data, method=method, estimand="att", align="none")
    for name, columns in SETS.items():
        folds = fit.predictions().query("set == @name").fold.to_numpy()
        prepared = doubleml.DoubleMLData(data, "y", "a", columns)
        model = doubleml.DoubleMLIRM(prepared, *learners, score="ATTE", draw_sample_splitting=False)
        model.set_sample_splitting(
            [(np.flatnonzero(folds != f), np.flatnonzero(folds == f)) for f in range(5)]
        )
        model.fit()
        expected = [model.coef[0], model.se[0]]
        assert list(fit.sets.loc[name, ["estimate", "se"]]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore:More than 1% of propensities")
@pytest.mark.parametrize(("estimand", "target_arm"), [("att", 1), ("atc", 0)])
def test_target_arm_has_no_model_and_no_clipping(data, monkeypatch, estimand, target_arm):
    targets, original_fit = [], LinearRegression.fit
    monkeypatch.setattr(
        LinearRegression, "fit", lambda self, x, y: targets.extend(y) or original_fit(self, x, y)
    )
    method = AIPW(LinearRegression(), LogisticRegression(), n_rep=1, clip=0.4)
    fit = sr_ate("y ~ a | x1 + x2 + x3", data, method=method, estimand=estimand)
    rows, diagnostics = fit.predictions(), fit.sets.iloc[0]
    np.testing.assert_allclose(np.unique(targets), np.unique(data.y[data.a != target_arm]))
    assert rows[f"mu{target_arm}"].isna().all()
    assert diagnostics.propensity_min < 0.4 < 0.6 < diagnostics.propensity_max
    limits = (diagnostics.propensity_min, 0.6) if target_arm else (0.4, diagnostics.propensity_max)
    assert (rows.propensity.min(), rows.propensity.max()) == limits
    assert diagnostics.clipped == pytest.approx((rows.propensity == limits[target_arm]).mean())


def compute_reference_split(data, folds, b, protect):
    """Return one split's estimate and influence by Algorithms 2 and A.1, with OLS outcomes."""
    y, a, z = data.y.to_numpy(), data.a.to_numpy(), reference.build_design(data, ["x1", "x3"])
    f = reference.center_columns(data, protect, b)
    w, v, protection_term = np.zeros((3, len(data)))
    for fold in np.unique(folds):
        train, held_out = folds != fold, folds == fold
        tau, scores = np.zeros((2, len(data), 2))
        for k, columns in enumerate(SETS.values()):
            x = reference.build_design(data, columns)
            mu0, mu1 = (x @ reference.solve_wls(x, y, b * train * (a == arm)) for arm in (0, 1))
            model = LogisticRegression(tol=1e-12, solver="newton-cholesky")
            model.fit(x[train, 1:], a[train], b[train] / b[train].mean())
            e = model.predict_proba(x[:, 1:])[:, 1].clip(0.01, 0.99)
            tau[:, k] = mu1 - mu0
            scores[:, k] = mu1 - mu0 + a * (y - mu1) / e - (1 - a) * (y - mu0) / (1 - e)
        m = z @ reference.solve_wls(z, tau, b * train)
        g = np.column_stack([m[:, 0] - m[:, 1], f])
        delta = np.column_stack([scores[:, 0] - scores[:, 1], f])
        multipliers, tilted = reference.solve_tilt(g[train], b[train] / b[train].sum())
        t = np.average(m[train, 0], weights=b[train] * tilted)
        nu = reference.solve_wls(g[train], m[train, 0] - t, b[train] * tilted)
        w[held_out] = np.exp(g[held_out] @ multipliers)
        w[held_out] /= np.average(w[held_out], weights=b[held_out])
        v[held_out] = (
            scores[:, 0] - delta @ nu + (delta - g) @ multipliers * (m[:, 0] - t - g @ nu)
        )[held_out]
        protection_term[held_out] = f[held_out] @ nu[1:]
    estimate = b @ (w * v)
    return estimate, b * (w * (v - estimate) + protection_term)


@pytest.mark.parametrize("protect", [[], ["x3"]])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "g"}])
@pytest.mark.parametrize("projection", [None, LinearRegression()])
@pytest.mark.filterwarnings("ignore:The specification-robust interval is wider")
def test_exact_alignment_matches_the_reference_implementation(data, protect, options, projection):
    logistic = LogisticRegression(tol=1e-12, solver="newton-cholesky")
    fit = sr_ate(
        designs.TWO_SHARED,
        data,
        method=AIPW(LinearRegression(), logistic, projection, n_folds=3),
        align="exact",
        reweight_on="x1 + x3",
        protect=" + ".join(protect) or None,
        **options,
    )
    b = (data.w / data.w.sum()).to_numpy() if options else np.full(900, 1 / 900)
    estimates, variances = [], []
    for _, split in fit.predictions().query("set == 'S1'").groupby("split"):
        estimate, influence = compute_reference_split(data, split.fold.to_numpy(), b, protect)
        totals = np.bincount(data.g, influence) * np.sqrt(90 / 89) if options else influence
        estimates.append(estimate)
        variances.append(totals @ totals)
    median = np.median(estimates)
    assert fit.estimate == pytest.approx(median, rel=1e-6)
    assert fit.se**2 == pytest.approx(np.median(variances + (estimates - median) ** 2), rel=1e-6)


def test_partial_alignment_matches_the_reference_implementation(data):
    method = make_fast_aipw(n_rep=2)
    options = {"align": "partial", "reweight_on": "x1 + x3", "weights": "w"}
    fit = sr_ate(designs.TWO_SHARED, data, method=method, **options)
    scores = (
        fit.predictions()
        .reset_index()
        .pivot_table("score", "index", "set", observed=True)
        .to_numpy()
    )
    b, z = (data.w / data.w.sum()).to_numpy(), reference.build_design(data, ["x1", "x3"])
    rho = fit.frontier().query("chosen").rho.item()
    projected = z @ reference.solve_wls(z, scores, b)
    eta, w = reference.solve_partial_tilt(projected, np.empty((900, 0)), b, rho)
    np.testing.assert_allclose(fit.weights, w, rtol=1e-7)
    means = (b * w) @ scores
    u = np.linalg.solve(z.T * b @ z, z.T * ((scores - projected) @ eta)).T
    dw = w[:, None] * (z - (b * w) @ z)
    influence_derivative = (u * dw).sum(axis=1)[:, None] * (scores - means) - w[:, None] * (
        u @ (dw.T * b) @ scores
    )
    bias_terms = b[:, None] ** 2 * influence_derivative
    np.testing.assert_allclose(fit.sets.reweighted, means - bias_terms.sum(axis=0))
    errors = np.linalg.norm((b * w)[:, None] * (scores - means) - bias_terms, axis=0)
    np.testing.assert_allclose(fit.sets.reweighted_se, errors)


def test_default_weights_are_log_linear_in_a_spline(data):
    fit = sr_ate(designs.TWO_SHARED, data, method=make_fast_aipw(), align="partial")
    explicit = sr_ate(
        designs.TWO_SHARED,
        data,
        method=make_fast_aipw(),
        align="partial",
        reweight_on="bs(x1, df=4) + bs(x3, df=4)",
    )
    assert fit.alignment == "partial"
    assert_same_results(fit, explicit)


def test_folds_are_stratified_and_preserve_clusters(data):
    method = make_fast_aipw(n_folds=5, n_rep=2)
    rows = sr_ate("y ~ a | x1", data, method=method).predictions().join(data.a)
    sizes = rows.groupby(["split", "a", "fold"]).size().unstack()
    assert (sizes.max(axis=1) - sizes.min(axis=1)).max() <= 1
    assert (rows[rows.split == 0].fold != rows[rows.split == 1].fold).mean() > 0.7
    rows = sr_ate("y ~ a | x1", data, method=method, cluster="g").predictions().join(data.g)
    assert (rows.groupby(["split", "g"]).fold.nunique() == 1).all()


def test_diagnostics_follow_from_the_predictions(data):
    data.index = [f"row {i}" for i in data.index[::-1]]
    with pytest.warns(OverlapWarning, match=r"clipped in S2 \(\d+%\)"):
        fit = sr_ate(designs.TWO_SHARED, data, method=make_fast_aipw(clip=0.4), align="none")
    rows = fit.predictions().query("set == 'S2'").join(data)
    diagnostics = fit.sets.loc["S2"]
    fitted = rows.mu1.where(rows.a == 1, rows.mu0)
    signed_propensity = rows.propensity.where(rows.a == 1, rows.propensity - 1)
    np.testing.assert_allclose(
        rows.score, rows.mu1 - rows.mu0 + (rows.y - fitted) / signed_propensity
    )
    assert diagnostics.estimate == pytest.approx(rows.score.mean())
    assert diagnostics.clipped == pytest.approx(rows.propensity.isin([0.4, 0.6]).mean())
    assert diagnostics.propensity_min < 0.4 < 0.6 < diagnostics.propensity_max
    means = rows.groupby("a").y.transform("mean")
    assert diagnostics.outcome_r2 == pytest.approx(r2_score(rows.y - means, fitted - means))
    assert has_note(fit, f"Propensities run from {diagnostics.propensity_min:.3f}")


@pytest.mark.parametrize("learner", [None, LogisticRegression(), LinearRegression()])
def test_binary_outcome_gives_a_risk_difference(learner):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 4000)
    a = rng.random(4000) < 0.5 + 0.3 * x
    data = pd.DataFrame({"y": rng.random(4000) < 0.4 + 0.2 * a + 0.3 * x, "a": a, "x": x})
    fit = sr_ate("y ~ a | x", data, method=AIPW(learner, n_rep=1))
    assert fit.estimate == pytest.approx(0.2, abs=2.5 * fit.se)
    assert fit.se < 0.02


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("learner", [None, LogisticRegression(), LinearRegression()])
def test_predictions_of_a_binary_outcome_are_probabilities(data, learner, estimand):
    data["y"] = data.x1 + 0.3 * data.x3 > 0  # a linear fit goes far outside 0 to 1
    method = AIPW(learner, LogisticRegression(), n_folds=2, n_rep=1)
    means = sr_ate("y ~ a | x1", data, method=method, estimand=estimand).predictions()
    for column in ["mu0", "mu1"] if estimand == "ate" else ["mu0"]:
        assert 0 <= means[column].min() < 0.05 < 0.95 < means[column].max() <= 1
        assert means[column].between(0.1, 0.9).mean() > 0.1  # not predicted classes


def test_empty_set_with_an_eventless_arm_gives_the_crude_difference(survey):
    survey["y"] = (survey.y > survey.y.median()) & (survey.a == 1)
    fit = sr_ate("y ~ a | 1", survey, method="aipw")
    assert fit.estimate == pytest.approx(survey.y[survey.a == 1].mean(), abs=1e-3)


def test_default_learners_recover_a_nonlinear_design():
    ate, aligned, _ = designs.compute_nonlinear_truths()
    assert (ate, aligned) == pytest.approx((0.9054, -0.0145), abs=5e-5)
    fit = sr_ate("y ~ a | c + sw0(z)", designs.draw_nonlinear(4000, 0), method="aipw")
    assert fit.alignment == "exact"
    assert fit.estimate == pytest.approx(aligned, abs=3 * fit.se)
    assert fit.sets.estimate["S2"] == pytest.approx(ate, abs=3 * fit.sets.se["S2"])


def test_default_learners_are_invariant_to_scale_and_order(survey):
    options = {"method": AIPW(n_folds=3, n_rep=1), "align": "partial"}
    changed = survey.assign(y=survey.y * 1e-8, income=survey.income * 1e14, age=survey.age / 7 + 1)
    reordered = "y ~ a | married + income + region + age | region + age | income + age + region"
    fit = sr_ate(reordered, changed.sample(frac=1, random_state=1), **options)
    assert_same_results(fit, sr_ate(SURVEY_SETS, survey, **options), scale=1e-8, rtol=1e-6)


def test_nhefs_is_within_a_standard_error_of_the_textbook():
    fit = sr_ate(NHEFS_SETS, datasets.load_nhefs(), method="aipw")
    assert fit.sets.estimate["S3"] == pytest.approx(3.45, abs=fit.sets.se["S3"])
    assert fit.ci[0] < 3.4 < 3.5 < fit.ci[1]


def test_boosting_on_sipp_matches_reference_values(sipp):
    method = AIPW(
        HistGradientBoostingRegressor(**BOOSTING), HistGradientBoostingClassifier(**BOOSTING)
    )
    fit = sr_ate(SIPP_SETS, sipp, method=method)
    assert fit.alignment == "partial"
    assert list(fit.sets.estimate) == pytest.approx([15.8, 8.3, 8.8, 8.2], abs=0.4)
    # The limits vary by up to 0.4 with the seed. benchmarks/boosting.py averages three seeds.
    # The reference limits use the normal quantile, and not the effective degrees of freedom.
    values, margins = fit.sets.reweighted, 1.959964 * fit.sets.reweighted_se
    limits = (values - margins).min(), (values + margins).max()
    assert limits == pytest.approx((3.8, 9.4), abs=0.5)


@pytest.mark.filterwarnings("ignore:Exact alignment is driven by noise")
@pytest.mark.filterwarnings("ignore:The specification-robust interval is wider")
def test_paper_settings_rotate_folds_winsorize_and_add_a_note(data):
    method = AIPW.paper()
    for learner in (method.outcome_learner, method.propensity_learner, method.projection_learner):
        learner.set_params(n_estimators=15)
    fit = sr_ate(designs.TWO_SHARED, data, method=method, align="exact")
    assert has_note(fit, "exists to reproduce the paper")
    assert fit.estimate == pytest.approx(designs.TWO_SHARED_ALIGNED, abs=1)
    rows = fit.predictions().query("set == 'S1'")
    assert (rows.score == rows.score.max()).sum() == 10
    assert (fit.weights == fit.weights.max()).sum() >= 3

    # A fold is predicted from the next fold only.
    linear = type(method)(LinearRegression(), LogisticRegression(), n_folds=3, n_rep=1)
    rows = sr_ate("y ~ a | x1", data, method=linear).predictions().join(data)
    train, held_out = rows.query("fold == 1 and a == 1"), rows.query("fold == 0")
    np.testing.assert_allclose(
        held_out.mu1, np.polyval(np.polyfit(train.x1, train.y, 1), held_out.x1)
    )


def test_infeasible_splits_raise_an_explanatory_error():
    data = designs.draw_large_bias(3000, 0)
    with pytest.raises(InfeasibleError, match="half or more of the cross-fitting splits"):
        sr_ate(
            "y ~ a | x1 + sw0(x2)", data, method=make_fast_aipw(), align="exact", reweight_on="x1"
        )


class Spy(RegressorMixin, BaseEstimator):
    """A linear regression that counts its fits, and predicts ``constant`` if that is given."""

    fit_count = 0

    def __init__(self, constant=None):
        self.constant = constant

    def fit(self, x, y):
        Spy.fit_count += 1
        self.model_ = LinearRegression().fit(x, y)
        return self

    def predict(self, x):
        return self.model_.predict(x) if self.constant is None else np.full(len(x), self.constant)


def test_reports_do_not_refit_learners(survey):
    fit = sr_ate(SURVEY_SETS, survey, method=AIPW(Spy(), None, Spy(), n_rep=1))
    before = Spy.fit_count
    assert len(fit.compatible()) >= 1
    fit.frontier(), fit.shift(), fit.summary()
    assert Spy.fit_count == before


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"propensity_learner": LinearSVC()}, {}, "LinearSVC.* no predict_proba"),
        ({"outcome_learner": Ridge}, {}, r"instance: write Ridge\(\)"),
        ({"outcome_learner": "forest"}, {}, "has no fit"),
        ({"outcome_learner": Spy(np.nan)}, {}, r"outcome_learner \(Spy\) predicted NaN"),
        ({"outcome_learner": KNeighborsRegressor(5000)}, {}, "KNeighborsRegressor. failed on"),
        ({"outcome_learner": LogisticRegression()}, {}, "requires a 0/1 outcome"),
        ({"projection_learner": LogisticRegression()}, {}, "not classes"),
        (
            {"outcome_learner": KNeighborsRegressor()},
            {"weights": "w"},
            "does not support sampling weights",
        ),
        (
            {"outcome_learner": make_pipeline(Spy())},
            {"weights": "w"},
            "does not support sampling weights",
        ),
        ({"propensity_learner": DecisionTreeClassifier(), "clip": 0}, {}, "exactly 0 or 1"),
        ({"n_folds": 1}, {}, "n_folds must be"),
        ({"n_rep": 0}, {}, "n_rep must be"),
        ({"clip": 0.5}, {}, "clip must be"),
        ({}, {"cov_type": "bootstrap"}, "cov_type does not apply to method='aipw'"),
        ({}, {"n_boot": 50}, "n_boot does not apply to method='aipw'"),
    ],
)
def test_invalid_settings_raise_a_specific_error(data, settings, options, message):
    with pytest.raises(SRCausalError, match=message):
        sr_ate("y ~ a | x1", data, method=AIPW(**settings), **options)


@pytest.mark.filterwarnings("ignore:The treated arm lies in only 3 clusters")
def test_arm_with_fewer_units_than_folds_raises(data):
    small_arm = pd.concat([data[data.a == 0], data[data.a == 1].head(4)])
    with pytest.raises(DataError, match="treated arm has 4 rows, too few for 5 folds"):
        sr_ate("y ~ a | x1", small_arm, method="aipw")
    data["g"] = data.g.where(data.a == 0, data.g % 3)
    with pytest.raises(DataError, match="treated arm has 3 clusters"):
        sr_ate("y ~ a | x1", data, method="aipw", cluster="g")
