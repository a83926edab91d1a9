"""The inputs that a learner receives, and its compatibility with scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

from benchmarks.aipw import NHEFS_SETS
from srcausal import AIPW, SRCausalError, datasets, sr_ate
from srcausal._models.aipw.smooth import AdditiveBasis, fit_ridge
from tests.helpers import assert_same_results, collect_numbers

ONE_SET = "y ~ a | age + income"
TWO_SETS = "y ~ a | age + educ + sw0(income)"


def make_logistic():
    return LogisticRegression(solver="newton-cholesky", tol=1e-10)


def make_aipw(outcome=None, propensity=None, projection=None):
    outcome = LinearRegression() if outcome is None else outcome
    propensity = make_logistic() if propensity is None else propensity
    return AIPW(outcome, propensity, projection, n_folds=2, n_rep=1)


class Recorder(RegressorMixin, BaseEstimator):
    """Records its training data, and predicts the mean."""

    def __init__(self, role):
        self.role = role

    def fit(self, x, y):
        self.fits.append((self.role, x, y))
        self.mean_ = y.mean()
        return self

    def predict(self, x):
        return np.full(len(x), self.mean_)


class ClassRecorder(Recorder):
    def predict_proba(self, x):
        return np.tile([1 - self.mean_, self.mean_], (len(x), 1))


@pytest.fixture
def record_fits(monkeypatch):
    def fit_and_record(formula, data, **options):
        monkeypatch.setattr(Recorder, "fits", [], raising=False)
        outcome = VotingRegressor([("spy", Recorder("outcome")), ("line", LinearRegression())])
        method = make_aipw(outcome, ClassRecorder("propensity"), Recorder("projection"))
        sr_ate(formula, data, method=method, align="none", **options)
        return Recorder.fits

    return fit_and_record


def test_every_learner_receives_named_unscaled_columns(survey, record_fits):
    fits = record_fits("y ~ a | region + age + sw0(log(income):educ)", survey)
    shared = ("age", "region_T.south_", "region_T.west_")
    full = ("age", "log(income)_educ", "region_T.south_", "region_T.west_")
    assert {(role, tuple(x.columns)) for role, x, _ in fits} == {
        *((role, names) for role in ("outcome", "propensity") for names in (shared, full)),
        ("projection", shared),
    }
    for _, x, y in (fit for fit in fits if fit[0] == "outcome"):
        assert set(zip(x.age, y, strict=True)) <= set(zip(survey.age, survey.y, strict=True))


def test_training_rows_are_shuffled_independently_of_input_order(survey, record_fits):
    fits = record_fits(TWO_SETS, survey)
    assert {role for role, _, _ in fits} == {"outcome", "propensity", "projection"}
    for (_, x, y), (_, same_x, same_y) in zip(
        fits, record_fits(TWO_SETS, survey[::-1]), strict=True
    ):
        pd.testing.assert_frame_equal(x, same_x)
        np.testing.assert_array_equal(y, same_y)
        for values in (y, x.age):
            assert abs(np.corrcoef(values, np.arange(len(y)))[0, 1]) < 4 / np.sqrt(len(y))


@pytest.mark.parametrize(
    "learner",
    [
        StackingRegressor([("ridge", Ridge()), ("tree", DecisionTreeRegressor(max_depth=2))]),
        GridSearchCV(Ridge(), {"alpha": [10, 1e9]}),
        make_pipeline(StandardScaler(), LassoCV(eps=0.02)),
    ],
)
def test_internal_cross_validation_works_on_nhefs(learner):
    formula = NHEFS_SETS.replace("csw0(", "(").replace(",", " +")
    fit = sr_ate(formula, datasets.load_nhefs(), method=make_aipw(learner))
    assert fit.sets.outcome_r2.item() > 0.04


def compute_reference_predictions(fit, data, outcome, propensity):
    """Return the held-out predictions of ``fit``, and those of plain weighted scikit-learn."""
    rows, x = fit.predictions(), data[["age", "income"]]
    expected = pd.DataFrame(index=data.index, columns=["mu0", "mu1", "propensity"], dtype=float)

    def fit_clone(learner, y, train):
        return clone(learner).fit(
            x[train], y[train], sample_weight=data.w[train] / data.w[train].mean()
        )

    for fold in (0, 1):
        held_out = rows.fold == fold
        for arm in (0, 1):
            model = fit_clone(outcome, data.y, ~held_out & (data.a == arm))
            expected.loc[held_out, f"mu{arm}"] = model.predict(x[held_out])
        probabilities = fit_clone(propensity, data.a, ~held_out).predict_proba(x[held_out])
        expected.loc[held_out, "propensity"] = probabilities[:, 1]
    return rows[expected.columns], expected


def test_votes_are_weighted_as_in_scikit_learn(survey):
    outcome = VotingRegressor([("line", LinearRegression()), ("ridge", Ridge(1e4))], weights=[1, 2])
    propensity = VotingClassifier(
        [("logit", make_logistic()), ("bayes", GaussianNB())], voting="soft"
    )
    fit = sr_ate(ONE_SET, survey, method=make_aipw(outcome, propensity), weights="w")
    np.testing.assert_allclose(
        *compute_reference_predictions(fit, survey, outcome, propensity), rtol=1e-7
    )


def make_scaled_pipeline(learner):
    return make_pipeline(StandardScaler(), learner)


def make_grid_search(*candidates):
    scoring = "neg_log_loss" if is_classifier(candidates[0]) else "r2"
    placeholder = Pipeline([("last", "passthrough")])
    return GridSearchCV(placeholder, {"last": list(candidates)}, scoring=scoring, cv=2)


@pytest.fixture
def unbalanced():
    """Half of the rows have nearly all the weight, and a higher outcome and propensity."""
    rng = np.random.default_rng(0)
    has_large_weight, x = np.arange(1200) % 2, rng.uniform(-1, 1, 1200)
    a = rng.random(1200) < 0.3 + 0.4 * has_large_weight
    y = x + 10 * has_large_weight + rng.standard_normal(1200)
    return pd.DataFrame({"y": y, "a": a, "x": x, "w": 1 + 999 * has_large_weight})


@pytest.mark.parametrize(
    "learner",
    [
        make_scaled_pipeline(RandomForestRegressor(3, max_depth=2)),
        GridSearchCV(Ridge(), {"alpha": [1, 3, 10]}, cv=KFold(2, shuffle=True)),
        make_grid_search(ExtraTreeRegressor(max_depth=2), ExtraTreeRegressor(max_depth=3)),
        StackingRegressor([("tree", make_scaled_pipeline(ExtraTreeRegressor(max_depth=2)))], cv=2),
        VotingRegressor(
            [("search", GridSearchCV(make_scaled_pipeline(Ridge()), {}, cv=2)), ("off", "drop")]
        ),
    ],
)
def test_learners_are_cloned_seeded_and_weighted(unbalanced, learner):
    before, state = pickle.dumps(learner), np.random.get_state()[1:3]  # noqa: NPY002
    options = {"method": make_aipw(learner), "weights": "w"}
    fits = [sr_ate("y ~ a | x", unbalanced, seed=seed, **options) for seed in (1, 1, 2)]
    assert fits[0].ci == fits[1].ci != fits[2].ci
    assert pickle.dumps(learner) == before
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002
    means = fits[0].predictions()[["mu0", "mu1"]].median()
    assert list(means) == pytest.approx([10, 10], abs=0.7)  # 3 and 7 without the weights


@pytest.mark.parametrize(
    "propensity",
    [None, StackingClassifier([("logit", make_scaled_pipeline(make_logistic()))], cv=2)],
)
def test_default_learners_and_a_stacked_propensity_are_weighted(unbalanced, propensity):
    method = AIPW(None, propensity, n_folds=2, n_rep=1)
    means = sr_ate("y ~ a | x", unbalanced, method=method, weights="w").predictions()
    assert [means.mu0.mean(), means.mu1.mean()] == pytest.approx([10, 10], abs=0.3)
    assert means.propensity.mean() == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(
    "inner", [make_scaled_pipeline(make_logistic()), GridSearchCV(make_logistic(), {}, cv=2)]
)
def test_the_classifier_inside_a_calibrator_is_weighted(inner):
    """Without weights, the classifier finds the direction of z and not that of x."""
    rng = np.random.default_rng(0)
    has_large_weight, (x, z) = np.arange(1500) % 3 == 0, rng.uniform(-1, 1, (2, 1500))
    a = rng.random(1500) < 0.5 + 0.4 * np.where(has_large_weight, x, z)
    data = pd.DataFrame({"y": x + z * a, "a": a, "x": x, "z": z, "w": 1 + 99 * has_large_weight})
    method = AIPW(Ridge(), CalibratedClassifierCV(inner, cv=2), n_folds=2, n_rep=1)
    rows = sr_ate("y ~ a | x + z", data, method=method, weights="w").predictions()
    assert np.corrcoef(rows.propensity, x)[0, 1] > 0.9


def test_a_calibrator_of_an_unweighted_classifier_rejects_weights(unbalanced):
    method = AIPW(Ridge(), CalibratedClassifierCV(KNeighborsClassifier()))
    with pytest.raises(SRCausalError, match="does not support sampling weights"):
        sr_ate("y ~ a | x", unbalanced, method=method, weights="w")


def test_default_smooth_models_are_weighted():
    """There are too few rows for trees, and the light rows have the opposite slopes."""
    rng = np.random.default_rng(0)
    has_large_weight, x = np.arange(380) % 2, rng.uniform(-1, 1, 380)
    y = x * (2 * has_large_weight - 1)
    data = pd.DataFrame({"y": y, "a": rng.random(380) < 0.5 + 0.4 * y, "x": x})
    data["w"] = 1 + 999 * has_large_weight
    rows = sr_ate("y ~ a | x", data, method=AIPW(n_folds=2, n_rep=1), weights="w").predictions()
    slopes = np.polyfit(x, rows[["mu0", "mu1", "propensity"]], 1)[0]
    assert slopes == pytest.approx([1, 1, 0.4], abs=0.15)


def test_default_trees_are_weighted():
    """Only the trees can find an interaction, and the light rows have the opposite one."""
    rng = np.random.default_rng(0)
    has_large_weight, (u, v, a) = np.arange(2000) % 2, rng.choice([-1, 1], (3, 2000))
    data = pd.DataFrame({"y": u * v * (2 * has_large_weight - 1), "a": a > 0, "u": u, "v": v})
    data["w"] = 1 + 999 * has_large_weight
    fit = sr_ate("y ~ a | u + v", data, method=AIPW(n_folds=2, n_rep=1), weights="w")
    assert np.mean(fit.predictions().mu0 * u * v) > 0.5  # 0 without the weights


def test_classifier_in_a_grid_gives_probabilities(survey):
    survey["y"] = survey.y > survey.y.median()
    fit = sr_ate(
        ONE_SET,
        survey,
        method=make_aipw(make_grid_search(make_logistic()), make_grid_search(make_logistic())),
    )
    assert_same_results(fit, sr_ate(ONE_SET, survey, method=make_aipw(make_logistic())))


def make_selecting_pipeline(learner):
    """Return a pipeline that selects by name, which works only under ``transform_output``."""
    return make_pipeline(
        StandardScaler(), make_column_transformer(("passthrough", ["age"])), learner
    )


def test_columns_can_be_selected_by_name_at_any_n_jobs(survey):
    learners = map(
        make_selecting_pipeline, (LinearRegression(), make_logistic(), LinearRegression())
    )
    method = make_aipw(*learners)
    with config_context(transform_output="pandas"), parallel_config(backend="threading"):
        fits = [sr_ate(TWO_SETS, survey, method=method, n_jobs=n_jobs) for n_jobs in (1, 2)]
    np.testing.assert_array_equal(*map(collect_numbers, fits))
    assert fits[0].sets.estimate["S1"] == pytest.approx(fits[0].sets.estimate["S2"])


def test_default_learners_ignore_transform_output(survey):
    method = AIPW(n_folds=2, n_rep=1)
    with config_context(transform_output="pandas"):
        fit = sr_ate(ONE_SET, survey, method=method)
    assert fit.ci == sr_ate(ONE_SET, survey, method=method).ci


def test_learner_that_requires_arrays_receives_arrays(survey):
    array_learner = make_pipeline(FunctionTransformer(lambda x: x[:, :1]), LinearRegression())
    rows = sr_ate(ONE_SET, survey, method=make_aipw(array_learner)).predictions().join(survey)
    train, held_out = rows.query("fold == 1 and a == 1"), rows.query("fold == 0")
    np.testing.assert_allclose(
        held_out.mu1, np.polyval(np.polyfit(train.age, train.y, 1), held_out.age)
    )


def test_in_place_learner_does_not_corrupt_the_data(survey):
    def make_learner(copy):
        return make_pipeline(
            FunctionTransformer(lambda x: x[:, :]), StandardScaler(copy=copy), Ridge()
        )

    assert_same_results(
        *(sr_ate(ONE_SET, survey, method=make_aipw(make_learner(copy))) for copy in (False, True))
    )


@pytest.mark.parametrize(("library", "prefix"), [("xgboost", "XGB"), ("lightgbm", "LGBM")])
def test_xgboost_and_lightgbm_accept_the_names_and_are_reproducible(
    survey, monkeypatch, library, prefix
):
    module = pytest.importorskip(library)
    settings = {"n_estimators": 15, "max_depth": 2, "subsample": 0.8, "colsample_bytree": 0.9}
    settings |= {"verbose": -1} if library == "lightgbm" else {}
    regressor, classifier = (
        getattr(module, prefix + suffix)(**settings) for suffix in ("Regressor", "Classifier")
    )
    rng = np.random.default_rng(0)
    survey[["u:v", "u_v", "u v"]] = rng.standard_normal((len(survey), 3))
    survey["band"] = pd.cut(survey.educ, 2)
    survey["mark"] = rng.choice(["a", '{"é"}', "b\tc"], len(survey))
    formula = "y ~ a | age + band + mark + I(age < 40) + `u:v` + u_v + `u v` + sw0(income)"
    options = {
        "method": make_aipw(regressor, classifier, regressor),
        "weights": "w",
        "align": "none",
    }
    input_types, fit = set(), type(regressor).fit

    def record_fit(self, x, y, sample_weight):
        input_types.add(type(x))
        return fit(self, x, y, sample_weight=sample_weight)

    monkeypatch.setattr(type(regressor), "fit", record_fit)
    serial_fit = sr_ate(formula, survey, **options)
    assert input_types == {pd.DataFrame}  # the names were accepted
    assert serial_fit.sets.outcome_r2["S2"] > 0.5
    with parallel_config(backend="threading"):
        parallel_fit = sr_ate(formula, survey[::-1], n_jobs=2, **options)
    np.testing.assert_array_equal(collect_numbers(serial_fit), collect_numbers(parallel_fit))


@pytest.mark.parametrize(("n_jobs", "threads"), [(None, 1), (2, 2)])
def test_lightgbm_defaults_to_one_thread(survey, monkeypatch, n_jobs, threads):
    lightgbm = pytest.importorskip("lightgbm")
    thread_counts, train = set(), lightgbm.sklearn.train

    def record_train(params, **options):
        thread_counts.add(params["num_threads"])
        return train(params=params | {"num_threads": 1}, **options)

    monkeypatch.setattr(lightgbm.sklearn, "train", record_train)
    monkeypatch.setattr(lightgbm.sklearn, "_LGBMCpuCount", lambda **_: 3)
    learner = make_grid_search(lightgbm.LGBMRegressor(n_estimators=1, n_jobs=n_jobs, verbose=-1))
    sr_ate(ONE_SET, survey, method=make_aipw(learner))
    assert thread_counts == {threads}


@pytest.mark.parametrize("projection", [None, DecisionTreeRegressor(max_depth=3)])
def test_fit_is_invariant_to_the_order_of_collinear_terms(survey, projection):
    survey["s"] = survey.age + survey.educ
    options = {"method": AIPW(None, None, projection, n_folds=2, n_rep=1), "align": "partial"}
    fit, reordered_fit = (
        sr_ate(f"y ~ a | {terms} + sw0(income)", survey, **options)
        for terms in ("age + educ + s", "s + educ + age")
    )
    assert fit.alignment == "partial"
    assert_same_results(fit, reordered_fit)
    assert [note for note in fit.notes if "Dropped" in note] == [
        note for note in reordered_fit.notes if "Dropped" in note
    ]


def test_variable_is_kept_rather_than_its_multiple(survey, record_fits):
    fits = record_fits(
        "y ~ a | I(12 * age) + age + educ + s + sw0(income)", survey.eval("s = age + educ")
    )
    assert {tuple(x.columns) for _, x, _ in fits} == {("age", "educ"), ("age", "educ", "income")}


@pytest.mark.parametrize("values", [[1, 1], [3, 700]])
@pytest.mark.parametrize("seed", range(3))
def test_rare_covariate_value_does_not_inflate_the_standard_error(seed, values):
    rng = np.random.default_rng(seed)
    x, noise = rng.standard_normal((2, 380))
    a = rng.random(380) < 0.5 + 0.2 * np.tanh(x)
    data = pd.DataFrame({"y": x + a + noise, "a": a, "x": x, "rare": 0})
    data.loc[[a.argmax(), a.argmin()], "rare"] = values
    fit = sr_ate("y ~ a | x + sw0(rare)", data, method=AIPW(n_folds=2, n_rep=2), align="none")
    assert fit.sets.se["S2"] == pytest.approx(fit.sets.se["S1"], rel=0.1)
    assert fit.sets.clipped["S2"] == 0


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("n", "noise"), [(15, 1), (40, 0.3), (300, 1), (300, 10)])
def test_ridge_fit_matches_ridgecv(n, noise, weighted):
    rng = np.random.default_rng(n)
    x = np.column_stack([rng.standard_normal((n, 2)), np.arange(n) == 0, np.zeros(n)])
    y = np.sin(2 * x[:, 0]) + x[:, 1] + noise * rng.standard_normal(n)
    weights = rng.exponential(size=n) if weighted else None
    basis = AdditiveBasis(x, limit_extremes=False)
    coefficients, intercept = fit_ridge(basis(x), y, weights)
    expected = RidgeCV(np.logspace(-2, 3, 11)).fit(basis(x), y, weights).predict(basis(2 * x))
    np.testing.assert_allclose(
        basis.multiply_coefficients(2 * x, coefficients) + intercept, expected, atol=1e-7
    )


@pytest.mark.parametrize(
    ("learners", "options", "message"),
    [
        ([None, SVC()], {}, r"\(SVC\) has no predict_proba"),
        (
            [None, make_scaled_pipeline(LinearSVC())],
            {},
            r"propensity_learner \(Pipeline\).*predict_proba",
        ),
        ([make_grid_search(make_logistic())], {}, "requires a 0/1 outcome"),
        (
            [make_selecting_pipeline(Ridge()).set_params(standardscaler=None)],
            {},
            "rows of 'income'.*ValueError.*column",
        ),
        (
            [VotingRegressor([("line", Ridge()), ("near", KNeighborsRegressor())])],
            {"weights": "w"},
            "does not support sampling weights.*a nested estimator",
        ),
    ],
)
def test_invalid_settings_raise_a_specific_error(survey, learners, options, message):
    with pytest.raises(SRCausalError, match=message):
        sr_ate("y ~ a | income", survey, method=make_aipw(*learners), **options)
