"""Data, formulas and comparisons that several test files use."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

from srcausal import AIPW, sr_ate
from srcausal.datasets._download import _get_data_directory

TWO_SETS = "y ~ a | x1 | x1 + x2"
THREE_SETS = "y ~ a | x1 + x2 + x3 + csw0(u, v)"
SURVEY_SETS = "y ~ a | age + region + csw0(income, married)"
SIPP_SETS = "y ~ e401 | age + educ + csw0(fsize + inc, marr + twoearn, hown + db + pira)"
BUNDLED_SETS = "nettfa ~ e401k | bs(age, df=4) + marr + fsize + male + csw0(bs(inc, df=4), pira)"
LALONDE_SETS = (
    "re78 ~ train | age + educ + black + hisp + married + csw0(re74 + re75, unem74 + unem75)"
)
DEATH_SETS = "death ~ qsmk | sex + race + age + csw0(smokeintensity + smokeyrs, wt71)"
CASTLE_SETS = "log(homicide) ~ I(post > 0) | fe(year) + csw0(fe(sid), unemployrt + poverty)"
CASTLE = {"method": "additive", "weights": "popwt", "cluster": "sid"}
SHARED = ["x1", "x2", "x3"]
NESTED = [SHARED, [*SHARED, "u"], [*SHARED, "u", "v"]]  # the columns of THREE_SETS


def fit_as_written(*arguments, **options):
    """Call `sr_ate` with no search for added terms, as the paper and the references have none."""
    is_regression = options.get("method", "linear") in ("linear", "logit", "poisson", "additive")
    return sr_ate(*arguments, **{"form": "written" if is_regression else None, **options})


class _Standardizer(BaseEstimator):
    """`StandardScaler` spends longer on checking a frame than the models do on fitting."""

    def fit(self, X, y=None):
        X = np.asarray(X)
        self.mean_, self.scale_ = X.mean(axis=0), np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1)
        return self

    def transform(self, X):
        return (np.asarray(X) - self.mean_) / self.scale_


def make_fast_aipw(**settings):
    """Learners that fit in a millisecond and do not depend on units."""
    return AIPW(
        make_pipeline(_Standardizer(), LinearRegression()),
        make_pipeline(_Standardizer(), LogisticRegression(solver="newton-cholesky", tol=1e-10)),
        **{"n_folds": 3, "n_rep": 1, **settings},
    )


def make_survey(n=600, seed=0):
    """A clean frame with the usual kinds of column. Leaving out income biases the effect."""
    rng = np.random.default_rng(seed)
    age = rng.integers(20, 70, n)
    a = rng.integers(2, size=n)
    married = rng.random(n) < 0.5
    income = np.round(3000 + 600 * rng.standard_normal(n) + 30 * (a - 0.5) * (age - 36))
    region = rng.choice(["north", "south", "west"], n)
    y = a * age / 20 + income / 150 + married + (region == "west") + rng.standard_normal(n)
    columns = {"y": y.round(3), "a": a, "age": age, "region": region.astype(object)}
    return pd.DataFrame(columns).assign(
        income=income.astype(int),
        married=married,
        educ=rng.integers(8, 19, n),
        w=rng.integers(1, 4, n),
        village=rng.integers(60, size=n),
    )


def collect_numbers(fit):
    """What must match between two fits, whatever the order of their sets."""
    sets = fit.sets.sort_values("estimate")[["estimate", "se", "reweighted", "reweighted_se"]]
    return np.r_[fit.estimate, fit.ci, fit.hull, sets.to_numpy().ravel()]


def assert_same_results(fit, expected, scale=1, rtol=1e-7):
    assert (fit.alignment, fit.nobs) == (expected.alignment, expected.nobs)
    np.testing.assert_allclose(
        collect_numbers(fit) / scale, collect_numbers(expected), rtol=rtol, atol=rtol
    )
    np.testing.assert_allclose([fit.ess, fit.kl], [expected.ess, expected.kl], rtol=rtol, atol=rtol)


def has_note(fit, text):
    return any(text in note for note in fit.notes)


def make_outcome_for_method(data, method):
    """The data with an outcome that suits a method, and that every scale can take."""
    if method == "linear":
        return data.assign(y=0.4 + data.y / 40)
    probability = 1 / (1 + np.exp(-data.y / 4))
    return data.assign(y=1 * (np.random.default_rng(0).random(len(data)) < probability))


def get_sampling_design(data, options):
    """The sampling weights and clusters that ``options`` name, as the references take them."""
    b = data[options["weights"]].to_numpy() if "weights" in options else np.ones(len(data))
    return b / b.sum(), data[options["cluster"]].to_numpy() if "cluster" in options else None


def read_study(name):
    """A public study that is kept outside the project. The test is skipped without it."""
    path = _get_data_directory() / "studies" / f"{name}.csv.gz"
    if not path.is_file():
        pytest.skip(f"{path.name} is absent from the directory studies of SRCAUSAL_DATA")
    return pd.read_csv(path)


def find_overlapping_texts(figure):
    """The pairs of texts that print over each other in a figure."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    texts = list(figure.texts)
    for axes in figure.axes:
        texts += [*axes.texts, axes.title]
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [
                tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high
            ]
            texts += [*ticks, axis.label, axis.get_offset_text()]
    boxes = [
        (text.get_text(), text.get_window_extent(renderer).padded(-1))
        for text in texts
        if text.get_visible() and text.get_text()
    ]
    return [
        (first_text, second_text)
        for (first_text, first_box), (second_text, second_box) in combinations(boxes, 2)
        if first_box.overlaps(second_box)
    ]
