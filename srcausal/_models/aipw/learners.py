"""Fits scikit-learn estimators in their roles, and validates their predictions."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sklearn

from ..._numerics.arrays import Array
from ..._text import format_list
from ...errors import SRCausalError
from .default_learner import DefaultClassifier, DefaultRegressor
from .features import Features
from .meta_estimators import find_weight_keyword, is_classifier, prepare_estimator
from .settings import AIPW, has_method


@dataclass(frozen=True)
class Learner:
    """An estimator with its role, such as ``outcome_learner``."""

    role: str
    estimator: Any
    is_classifier: bool
    weight_keyword: str | None  # the keyword of ``fit`` for the sampling weights, if any
    config: dict[str, Any]  # scikit-learn's, which a worker would not inherit

    @property
    def name(self) -> str:
        return f"{self.role} ({type(self.estimator).__name__})"

    def fit_predict(
        self,
        features: Features,
        target: Array,
        weights: Array,
        training_rows: Array,
        seed: int,
        prediction_rows: Array | slice = slice(None),
    ) -> Array:
        """Fit ``target`` on ``training_rows``, and predict its mean at ``prediction_rows``."""
        if not features.names or target[training_rows].min() == target[training_rows].max():
            return np.full(
                len(target[prediction_rows]),
                np.average(target[training_rows], weights=weights[training_rows]),
            )
        # Shuffle: the sample is sorted by the outcome, which would bias a learner's internal cross-
        # validation.
        rows = np.random.default_rng(seed).permutation(np.flatnonzero(training_rows))
        unique_rows, inverse = features.find_unique_rows(prediction_rows)
        try:
            predictions = self._fit_predict_with_array_fallback(
                features.names, features[rows], unique_rows, target[rows], weights[rows], seed
            )
        except Exception as error:
            raise SRCausalError(
                f"{self.name} failed on {len(rows):,} rows of "
                f"{format_list(map(repr, features.names))} ({type(error).__name__}: {error}). "
                "Change its settings, or use another learner."
            ) from error
        self._check_predictions(predictions)
        return predictions[inverse]

    def _fit_predict_with_array_fallback(
        self,
        names: list[str],
        features: Array,
        test_features: Array,
        target: Array,
        weights: Array,
        seed: int,
    ) -> Array:
        """Fit and predict on data frames, or on arrays if that fails, as with ``X[:, 0]``."""
        frame, test_frame = (
            pd.DataFrame(values, columns=names, copy=True) for values in (features, test_features)
        )
        try:
            return self._fit_predict_clone(frame, test_frame, target.copy(), weights, seed)
        except Exception:
            with suppress(Exception):
                return self._fit_predict_clone(features, test_features, target, weights, seed)
            raise

    def _fit_predict_clone(
        self, features: Any, test_features: Any, target: Array, weights: Array, seed: int
    ) -> Array:
        """Fit a clone of the estimator on ``features``, and predict at ``test_features``."""
        keywords = {self.weight_keyword: weights / weights.mean()} if self.weight_keyword else {}
        with sklearn.config_context(**self.config):
            model = prepare_estimator(self.estimator, seed, weighted=bool(keywords))
            model.fit(features, target.astype(int) if self.is_classifier else target, **keywords)
            predict = model.predict_proba if self.is_classifier else model.predict
            predictions = np.asarray(predict(test_features), dtype=float)
        return predictions[:, 1] if self.is_classifier else predictions.reshape(len(test_features))

    def _check_predictions(self, predictions: Array) -> None:
        if not np.isfinite(predictions).all():
            raise SRCausalError(
                f"{self.name} predicted NaN or infinity. Change its settings, scale its inputs in "
                "a pipeline, or use another learner."
            )
        if self.is_classifier and not (predictions.min() > -1e-9 and predictions.max() < 1 + 1e-9):
            raise SRCausalError(
                f"{self.name} gave probabilities outside 0 to 1. Use a calibrated classifier."
            )


@dataclass(frozen=True)
class Learners:
    outcome: Learner
    propensity: Learner
    projection: Learner | None
    has_binary_outcome: bool


def choose_learners(settings: AIPW, has_binary_outcome: bool, is_weighted: bool) -> Learners:
    """Return the learners of ``settings`` with defaults filled in, each validated for its role."""
    # The data are known to be finite. Weights are passed by keyword, so routing is disabled.
    config = sklearn.get_config() | {"assume_finite": True, "enable_metadata_routing": False}

    def build_learner(role: str, estimator: Any, predicts_classes: bool) -> Learner:
        keyword = find_weight_keyword(estimator) if is_weighted else None
        if is_weighted and keyword is None:
            raise SRCausalError(
                f"{role} ({type(estimator).__name__}) does not support sampling weights: its fit "
                "method, or that of a nested estimator, has no sample_weight parameter. Use a "
                "learner that does, such as the default."
            )
        return Learner(role, estimator, predicts_classes, keyword, config)

    outcome = settings.outcome_learner
    propensity = settings.propensity_learner
    if outcome is None:
        outcome = DefaultClassifier() if has_binary_outcome else DefaultRegressor()
    if propensity is None:
        propensity = DefaultClassifier()
    predicts_classes = is_classifier(outcome)
    if predicts_classes and not (has_binary_outcome and has_method(outcome, "predict_proba")):
        raise SRCausalError(
            f"outcome_learner ({type(outcome).__name__}) is a classifier, which requires a 0/1 "
            "outcome and a predict_proba method. Pass a regressor."
        )
    projection = settings.projection_learner
    if projection is not None and is_classifier(projection):
        raise SRCausalError("projection_learner predicts effects, not classes. Pass a regressor.")
    return Learners(
        build_learner("outcome_learner", outcome, predicts_classes),
        build_learner("propensity_learner", propensity, True),
        None if projection is None else build_learner("projection_learner", projection, False),
        has_binary_outcome,
    )
