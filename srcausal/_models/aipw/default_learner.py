"""The default learners of AIPW. benchmarks/learners.py compares them with others."""

from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor

from ..._numerics.arrays import Array
from .smooth import AdditiveBasis, fit_logistic, fit_ridge

_MIN_BOOSTING_ROWS = 200  # with fewer, trees only add noise
_MIN_EARLY_STOPPING_ROWS = 20_000  # from this many rows, boosting uses early stopping
_MAX_ADDITIVE_ROWS = 100_000  # the additive model is fitted on a subsample of at most this size


class _Scaler:
    """Standardises values and rounds them, so that a change of units gives identical trees."""

    def __init__(self, values: Array) -> None:
        values = np.asarray(values)
        self.center = values.mean(axis=0)
        self.sd = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)

    def __call__(self, values: Array) -> Array:
        return np.round((np.asarray(values) - self.center) / self.sd, 7)


def _make_boosting_model(
    row_count: int, learning_rate: float, seed: int | None
) -> HistGradientBoostingRegressor:
    """Return a boosting model whose number of trees grows with ``row_count``.

    Only a large sample uses early stopping. In a smaller one with heavy tails the validation loss
    is so noisy that the number of trees, and with it the estimate, would depend on ``seed``.
    """
    if row_count >= _MIN_EARLY_STOPPING_ROWS:
        return HistGradientBoostingRegressor(
            max_iter=300,
            max_depth=5,
            min_samples_leaf=int(np.sqrt(row_count)),
            early_stopping=True,
            random_state=seed,
        )
    return HistGradientBoostingRegressor(
        learning_rate=learning_rate,
        max_iter=int(0.07 * np.sqrt(row_count) / learning_rate),
        max_depth=3,
        max_bins=63,
        min_samples_leaf=max(20, int(np.sqrt(row_count))),
        early_stopping=False,
        random_state=seed,
    )


class _BoostedAdditiveModel(BaseEstimator):
    """A penalised additive model, followed by boosted trees on its residuals.

    In a small sample the additive model dominates the prediction. In a large one the trees add the
    interactions and discontinuities that it omits.
    """

    _limits_extremes = False
    _learning_rate = 0.2  # without early stopping; a higher rate needs fewer trees

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def _fit_stages(
        self, fit_additive: Any, features: Array, target: Array, weights: Array | None
    ) -> None:
        """Fit the additive model with ``fit_additive``, and then the trees on its residuals."""
        self.scaler_ = _Scaler(features)
        features = self.scaler_(features)
        subsample = slice(None, None, -(-len(target) // _MAX_ADDITIVE_ROWS))
        self.basis_ = AdditiveBasis(features[subsample], self._limits_extremes)
        basis = self.basis_(features[subsample])
        subsample_weights = None if weights is None else weights[subsample]
        self.coefficients_, self.intercept_ = fit_additive(
            basis, target[subsample], subsample_weights
        )
        self.trees_ = None
        if len(target) >= _MIN_BOOSTING_ROWS:
            fitted = basis @ self.coefficients_ + self.intercept_
            if len(basis) < len(target):
                fitted = self._compute_linear_predictor(features)
            residuals = np.round(target - self._apply_inverse_link(fitted), 6)
            trees = _make_boosting_model(len(target), self._learning_rate, self.random_state)
            self.trees_ = trees.fit(features, residuals, weights)

    def _compute_linear_predictor(self, features: Array) -> Array:
        return self.basis_.multiply_coefficients(features, self.coefficients_) + self.intercept_

    def _apply_inverse_link(self, predictor: Array) -> Array:
        return predictor

    def _predict_residuals(self, features: Array) -> Array | float:
        return 0.0 if self.trees_ is None else self.trees_.predict(features)


class DefaultRegressor(RegressorMixin, _BoostedAdditiveModel):
    """The default learner for a continuous outcome: ridge regression on splines, then boosting."""

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> DefaultRegressor:
        self.outcome_scaler_ = _Scaler(y)
        self._fit_stages(fit_ridge, X, self.outcome_scaler_(y), sample_weight)
        return self

    def predict(self, X: Array) -> Array:
        features = self.scaler_(X)
        standardized = self._compute_linear_predictor(features) + self._predict_residuals(features)
        return self.outcome_scaler_.center + self.outcome_scaler_.sd * standardized


class DefaultClassifier(ClassifierMixin, _BoostedAdditiveModel):
    """The default learner for a probability: logistic regression on splines, then boosting."""

    _limits_extremes = True  # extreme log odds would give a few rows huge inverse weights
    _learning_rate = 0.15  # 0/1 residuals are noisier

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> DefaultClassifier:
        self.classes_ = np.array([0, 1])
        self._fit_stages(fit_logistic, X, y, sample_weight)
        return self

    def _apply_inverse_link(self, predictor: Array) -> Array:
        return expit(predictor)

    def predict_proba(self, X: Array) -> Array:
        features = self.scaler_(X)
        log_odds = self._compute_linear_predictor(features)
        derivative = np.maximum(expit(log_odds) * expit(-log_odds), 0.1)
        # A damped Newton step on the log odds, which cannot leave (0, 1).
        probability = expit(log_odds + self._predict_residuals(features) / derivative)
        return np.column_stack([1 - probability, probability])
