"""Compare candidates for AIPW's default learners: python -m benchmarks.learners [--million]

On simulated data the score is the root mean squared distance from the true function, on test
rows. On real data it is five-fold held-out R-squared.
"""

import argparse
import time

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from sklearn import ensemble, linear_model
from sklearn.base import clone, is_classifier
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from benchmarks.report import print_table
from srcausal import datasets
from srcausal._models.aipw.default_learner import DefaultClassifier, DefaultRegressor

SHALLOW_TREES = {"max_iter": 60, "max_depth": 3, "random_state": 0}
FOREST = {"min_samples_leaf": 10, "max_samples": 0.5, "random_state": 0}
CANDIDATES = {
    "default": (DefaultRegressor(0), DefaultClassifier(0)),
    "60 trees of depth 3": (
        ensemble.HistGradientBoostingRegressor(**SHALLOW_TREES),
        ensemble.HistGradientBoostingClassifier(**SHALLOW_TREES),
    ),
    "scikit-learn's boosting": (
        ensemble.HistGradientBoostingRegressor(random_state=0),
        ensemble.HistGradientBoostingClassifier(random_state=0),
    ),
    "random forest": (
        ensemble.RandomForestRegressor(**FOREST),
        ensemble.RandomForestClassifier(**FOREST),
    ),
    "additive splines": (
        make_pipeline(StandardScaler(), SplineTransformer(), linear_model.RidgeCV()),
        make_pipeline(StandardScaler(), SplineTransformer(), linear_model.LogisticRegression()),
    ),
}
SHAPES = {
    "linear": lambda x: x[:, :4] @ [0.8, 0.5, 0.3, 0.2],
    "nonlinear": lambda x: (
        np.sin(2 * x[:, 0]) + np.tanh(x[:, 1]) + 0.3 * np.minimum(x[:, 2] ** 2, 4)
    ),
    "interacting": lambda x: (0.6 + 0.7 * x[:, 0]) * np.tanh(x[:, 1]) + (x[:, 2] > 0) * x[:, 3],
    "discontinuous": lambda x: 1.0 * (x[:, 0] > 0.5) - 1.5 * (x[:, 1] > 0) * (x[:, 2] > 0),
    "skewed": lambda x: x[:, 4] - 0.5 * x[:, 5],  # observed only through their exponentials
}


def fit_predict(learner, features, target, test_features):
    model = clone(learner).fit(features, target)
    return (
        model.predict_proba(test_features)[:, 1]
        if is_classifier(model)
        else model.predict(test_features)
    )


def score_simulated_data(name, shape, n, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n + 5000, 6))
    truth = SHAPES[shape](x)
    x[:, 4:] = np.exp(0.7 * x[:, 4:])
    targets = (truth + rng.standard_normal(len(x)), rng.random(len(x)) < special.expit(truth))
    start, errors = time.perf_counter(), []
    for learner, target, mean in zip(
        CANDIDATES[name], targets, (truth, special.expit(truth)), strict=True
    ):
        errors.append(
            np.sqrt(np.mean((fit_predict(learner, x[:n], target[:n], x[n:]) - mean[n:]) ** 2))
        )
    return name, shape, n, *errors, time.perf_counter() - start


def score_real_data(name):
    surveys = {
        "401(k)": (datasets.load_401k(), "nettfa e401k age inc fsize marr male pira"),
        "NHEFS": (
            datasets.load_nhefs(),
            "wt82_71 qsmk sex race age education smokeintensity smokeyrs exercise active wt71",
        ),
    }
    scores = {}
    for survey, (data, columns) in surveys.items():
        values = data[columns.split()].to_numpy(dtype=float)
        x = values[:, 2:]
        for role, learner, y in zip(
            ("outcome", "treatment"), CANDIDATES[name], values.T, strict=False
        ):
            errors = [
                fit_predict(learner, x[train], y[train], x[test]) - y[test]
                for train, test in KFold(5, shuffle=True, random_state=0).split(x)
            ]
            scores[f"{survey} {role}"] = 1 - np.mean(np.concatenate(errors) ** 2) / y.var()
    return pd.Series(scores, name=name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true", help="add n = 1,000,000")
    sizes = {400: 6, 4000: 2, 40_000: 1} | ({1_000_000: 1} if parser.parse_args().million else {})
    rows = Parallel(n_jobs=-1)(
        delayed(score_simulated_data)(name, shape, n, seed)
        for n, repeats in sizes.items()
        for seed in range(repeats)
        for shape in SHAPES
        for name in CANDIDATES
        if n < 1_000_000 or name != "random forest"
    )
    table = pd.DataFrame(
        rows, columns=["learner", "shape", "n", "outcome", "propensity", "seconds"]
    )
    for score in ("outcome", "propensity", "seconds"):
        means = table.pivot_table(score, "learner", "n", sort=False)
        print_table(f"{score}, mean over {', '.join(SHAPES)}", means)
    print_table(
        "held-out R-squared",
        pd.DataFrame([score_real_data(name) for name in CANDIDATES]).rename_axis("learner"),
    )


if __name__ == "__main__":
    main()
