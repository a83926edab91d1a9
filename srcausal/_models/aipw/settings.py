"""The public settings of the AIPW estimator."""

from dataclasses import dataclass
from typing import Any

lazy from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from ..._options import check_count, is_real
from ...errors import SRCausalError


class DefaultClip(float):
    """The default ``clip``. Unlike an explicit value, it is lowered for a small arm."""


@dataclass(frozen=True)
class AIPW:
    """Settings for augmented inverse probability weighting, to pass to `sr_ate` as ``method``.

    The estimator is *cross-fitted*: the rows are split into folds, and each fold's outcomes and
    propensities are predicted by learners that were trained on the other folds.

    A learner is any estimator that follows scikit-learn's conventions, including a pipeline. It is
    cloned for each fit, and every ``random_state`` in it that is None is set from the ``seed`` of
    `sr_ate`. It receives one set's design matrix as a pandas DataFrame of floats in their own
    units. The columns are sorted by name, and the rows are in a random order that ``seed`` fixes.
    In a column's name each of ``[]{}<>:,"`` becomes ``_``, as XGBoost and LightGBM require. A
    learner that fails on a DataFrame is given an array.

    Parameters
    ----------
    outcome_learner : estimator, optional
        Predicts the outcome within each arm. For a 0/1 outcome it may be a classifier. The default
        is a penalised additive spline model, followed by boosted trees on its residuals.
    propensity_learner : classifier, optional
        Predicts the probability of treatment, and must have ``predict_proba``. The default is the
        logistic form of the default outcome learner.
    projection_learner : regressor, optional
        Predicts each set's effect from the terms that all sets share, for exact alignment. The
        default is least squares on cubic splines. Trees do much worse at this.
    n_folds : int, default 5
        The number of folds. They are stratified by arm, and never split a cluster.
    n_rep : int, default 3
        The number of repetitions of the split into folds. With a single split, the interval from
        exact alignment has less than its nominal coverage.
    clip : float, default 0.01
        Propensities are clipped between ``clip`` and ``1 - clip``. The effect on the treated needs
        only the upper limit, and the effect on the controls only the lower. Unless you give a
        value, an arm that holds under a tenth of the rows is clipped at a tenth of its share.

    See Also
    --------
    sr_ate : Pass the settings as its ``method``.
    SRResults.predictions : The held-out predictions of the learners.

    References
    ----------
    .. [1] Chernozhukov and others (2018). "Double/debiased machine learning for treatment and
       structural parameters".
    .. [2] Ghosh and Rothenhäusler. "Which Covariates to Adjust for? Specification-robust Causal
       Inference in Observational Studies".

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression, LogisticRegression
    >>> from srcausal import AIPW, datasets, sr_ate
    >>> method = AIPW(LinearRegression(), LogisticRegression(), n_folds=3, n_rep=1)
    >>> fit = sr_ate("wt82_71 ~ qsmk | sex + age", datasets.load_nhefs(), method=method)
    >>> round(fit.estimate)
    3
    """

    outcome_learner: Any = None
    propensity_learner: Any = None
    projection_learner: Any = None
    n_folds: int = 5
    n_rep: int = 3
    clip: float = DefaultClip(0.01)

    def __post_init__(self) -> None:
        check_count("n_folds", self.n_folds, minimum=2)
        check_count("n_rep", self.n_rep, minimum=1)
        if not (is_real(self.clip) and 0 <= self.clip < 0.5):
            raise SRCausalError(f"clip must be at least 0 and below 0.5, not {self.clip!r}.")
        _check_learner("outcome_learner", self.outcome_learner, "predict")
        _check_learner("propensity_learner", self.propensity_learner, "predict_proba")
        _check_learner("projection_learner", self.projection_learner, "predict")

    @staticmethod
    def paper() -> AIPW:
        """Return the settings that reproduce the 401(k) figure of Ghosh and Rothenhäusler.

        Do not use them for inference. They winsorise the scores and influence values at 1% and
        99%, which makes the standard errors far too small.

        Three folds rotate between training the learners, finding the weights and estimating the
        effect. Every learner is a random forest. The weights are capped at their 99th percentile,
        and the coefficients ν that combine the sets are shrunk towards equality. Unlike the
        default, the result depends on which set comes first.

        Returns
        -------
        AIPW
            The settings, to pass to `sr_ate` as ``method``, with ``align="exact"``.
        """
        forest_parameters = {"n_estimators": 200, "min_samples_leaf": 10, "max_samples": 0.5}
        return PaperSettings(
            RandomForestRegressor(**forest_parameters),
            RandomForestClassifier(**forest_parameters),
            RandomForestRegressor(**forest_parameters),
            n_folds=3,
            n_rep=1,
            clip=0.01,
        )


class PaperSettings(AIPW):
    """The class of `AIPW.paper`'s result, which selects the paper's variant of the estimator."""


def has_method(learner: Any, method: str) -> bool:
    """Return whether ``learner`` has ``method``, or may have it once it is fitted.

    A stacking or search estimator hides a method such as ``predict_proba`` until it knows that its
    nested estimator has one. Such a learner is recognised by parameter names that contain ``__``.
    """
    if hasattr(learner, method):
        return True
    return hasattr(type(learner), method) and any("__" in name for name in learner.get_params())


def _check_learner(role: str, learner: Any, required_method: str) -> None:
    """Raise an error unless ``learner`` is None or an estimator with ``required_method``."""
    if learner is None:
        return
    if isinstance(learner, type):
        raise SRCausalError(f"{role} must be an instance: write {learner.__name__}().")
    example = "regressor, such as RandomForestRegressor()"
    if required_method == "predict_proba":
        example = "classifier that gives probabilities, such as LogisticRegression()"
    for method in ("fit", "get_params", required_method):
        if not has_method(learner, method):
            raise SRCausalError(
                f"{role} ({type(learner).__name__}) has no {method} method. Pass a "
                f"scikit-learn-compatible {example}."
            )
