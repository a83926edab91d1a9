"""Passes seeds, thread limits and weights to the estimators inside other estimators.

Scikit-learn calls pipelines, searches and ensembles *meta-estimators*.
"""

import copy
from collections.abc import Iterator
from typing import Any

from sklearn import base, ensemble
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

_ENSEMBLES = (
    ensemble.StackingClassifier,
    ensemble.StackingRegressor,
    ensemble.VotingClassifier,
    ensemble.VotingRegressor,
)


def prepare_estimator(estimator: Any, seed: int, weighted: bool) -> Any:
    """Return a clone of ``estimator`` with unset seeds set to ``seed``, and LightGBM on one thread.

    If ``weighted``, the members of ensembles and calibrators are made to accept ``sample_weight``.
    """
    model = copy.deepcopy(base.clone(estimator))  # a frozen estimator is its own clone
    for component in list(_iter_nested_parameters(model)):
        if _is_estimator(component):
            parameters = component.get_params(deep=False)
            if parameters.get("random_state", 0) is None:
                component.set_params(random_state=seed)
            if parameters.get("n_jobs", 1) is None and _is_lightgbm(
                component
            ):  # None means all cores
                component.set_params(n_jobs=1)
            if weighted and isinstance(component, _ENSEMBLES):
                component.set_params(
                    **{
                        name: _wrap_for_sample_weight(member)
                        for name, member in _get_ensemble_members(component).items()
                    }
                )
            inner = _get_calibrated_estimator(component) if weighted else None
            if inner is not None and not has_fit_parameter(inner, "sample_weight"):
                component.set_params(estimator=_to_weighted_pipeline(inner))
        elif hasattr(component, "split") and getattr(component, "random_state", 0) is None:
            component.random_state = seed  # a cv= object
    return model


def is_classifier(estimator: Any) -> bool:
    """Return whether ``estimator`` is a classifier, inspecting its search grid if necessary."""
    try:
        if hasattr(estimator, "predict_proba") or base.is_classifier(estimator):
            return True
        if hasattr(estimator, "predict") or base.is_regressor(estimator):
            return False
    except AttributeError:  # it follows the interface without inheriting scikit-learn's tags
        return False
    # The grid of a search may supply its pipeline's last step, so those candidates decide.
    _, *nested_estimators = filter(_is_estimator, _iter_nested_parameters(estimator))
    return any(map(is_classifier, nested_estimators))


def find_weight_keyword(estimator: Any) -> str | None:
    """Return the keyword under which ``estimator.fit`` accepts sampling weights, or None."""
    if isinstance(estimator, Pipeline):
        name, final_step = estimator.steps[-1]
        step_keyword = (
            find_weight_keyword(final_step) if _is_estimator(final_step) else "sample_weight"
        )  # from a grid
        return step_keyword and f"{name}__{step_keyword}"
    if isinstance(estimator, _ENSEMBLES):
        return (
            "sample_weight"
            if all(map(find_weight_keyword, _get_ensemble_members(estimator).values()))
            else None
        )
    if (inner := _get_calibrated_estimator(estimator)) is not None:
        return find_weight_keyword(inner) and "sample_weight"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    # Searches and target transformers forward their keywords to the wrapped estimator.
    wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    return None if wrapped is None else find_weight_keyword(wrapped)


class _WeightedPipeline(Pipeline):
    """A pipeline that accepts plain ``sample_weight``, the only keyword an ensemble forwards."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        return super().fit(X, y, **{str(find_weight_keyword(self)): sample_weight})


def _wrap_for_sample_weight(member: Any) -> Any:
    if find_weight_keyword(member) == "sample_weight":
        return member
    return _to_weighted_pipeline(member)


def _to_weighted_pipeline(member: Any) -> _WeightedPipeline:
    return _WeightedPipeline(member.steps if type(member) is Pipeline else [("member", member)])


def _get_calibrated_estimator(estimator: Any) -> Any:
    """Return the classifier that the calibrator ``estimator`` fits, or None.

    A calibrator accepts weights, but passes them on only if that classifier's ``fit`` names them.
    """
    inner = estimator.estimator if isinstance(estimator, CalibratedClassifierCV) else None
    return None if isinstance(inner, FrozenEstimator) else inner


def _get_ensemble_members(estimator: Any) -> dict[str, Any]:
    members = dict(
        estimator.estimators, final_estimator=getattr(estimator, "final_estimator", None)
    )
    return {name: member for name, member in members.items() if _is_estimator(member)}


def _iter_nested_parameters(value: Any) -> Iterator[Any]:
    """Yield ``value`` and its parameters at any depth. ``get_params`` omits those in a grid."""
    yield value
    if _is_estimator(value):
        value = value.get_params(deep=False)
    if isinstance(value, dict | list | tuple):
        for child in value.values() if isinstance(value, dict) else value:
            yield from _iter_nested_parameters(child)


def _is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def _is_lightgbm(estimator: Any) -> bool:
    return any(
        base_class.__module__.startswith("lightgbm.") for base_class in type(estimator).__mro__
    )
