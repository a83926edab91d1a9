"""Refits one set's regression as a statsmodels result, for `SRResults.ols`."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression import linear_model as lm

from .._fit.fit import Fit
from .._inference.leverage import UNIT_LEVERAGE_THRESHOLD, resolve_cov_type
from .._models.least_squares import Regressors
from .._numerics.arrays import Array


def fit_statsmodels_regression(fit: Fit, name: str) -> Any:
    """Return the least-squares regression of the set ``name``, with the covariance of ``fit``."""
    fit, k = fit.locate_set(name)
    regressors = fit.effects.model.build_regressors(k)
    cov_type = resolve_cov_type(fit.options.sandwich_type, fit.effects.model.is_adaptive(k))
    results = _fit_least_squares(fit, regressors, cov_type)
    sampling = fit.sample.sampling
    residuals = regressors.corrected_residuals
    design_features = sampling.strata, sampling.replicates, sampling.imputations
    if residuals is None and any(feature is not None for feature in design_features):
        residuals = results.resid[fit.design.order]
    if residuals is not None:
        _replace_covariance(fit, results, residuals, fit.population.original.df[k])
    if sampling.imputations is not None:
        _rescale_to_one_imputation(fit, results, regressors)
    return lm.RegressionResultsWrapper(results)


def _name_regressors(fit: Fit, regressors: Regressors) -> list[str]:
    """Return the name of each column of ``regressors``, in statsmodels' notation."""
    names = fit.design.layout.names
    treatment_names = [fit.design.treatment]
    if len(levels := fit.sample.treatment.levels) > 2:
        treatment_names = [f"{fit.design.treatment}[T.{level}]" for level in levels[1:]]
    if curve := fit.sample.treatment.curve:
        basis_indices = range(1, len(fit.sample.treatment.columns))
        treatment_names = [
            curve.argument,
            *(f"{fit.design.treatment}[basis {j}]" for j in basis_indices),
        ]
    return [
        *(["Intercept"] if regressors.has_intercept else []),
        *treatment_names,
        *(names[column] for column in regressors.covariates),
        *(f"{treatment_names[arm - 1]}:{names[column]}" for arm, column in regressors.interactions),
    ]


def _fit_least_squares(fit: Fit, regressors: Regressors, cov_type: str) -> Any:
    """Return statsmodels' OLS or WLS results for ``regressors``, in the caller's row order."""
    design = fit.design
    sample = fit.sample
    has_intercept = regressors.has_intercept
    exog = pd.DataFrame(
        design.to_caller_order(regressors.values).T, design.index, _name_regressors(fit, regressors)
    )
    endog = pd.Series(design.to_caller_order(regressors.outcome), design.index, name=design.outcome)
    if sample.sampling.is_weighted:
        weights = design.to_caller_order(sample.sampling_weights) * sample.n
        model = lm.WLS(endog, exog, weights, hasconst=has_intercept)
    else:
        model = lm.OLS(endog, exog, hasconst=has_intercept)

    # model.fit() with normalised columns; its rank cutoff would drop a column of very small scale.
    norms = np.linalg.norm(model.wexog, axis=0)
    pseudoinverse = model.pinv_wexog = np.linalg.pinv(model.wexog / norms) / norms[:, None]
    model.rank = len(norms)
    model.normalized_cov_params = pseudoinverse @ pseudoinverse.T
    model.df_resid = sample.n - model.rank - regressors.absorbed_count
    model.wexog_singular_values = np.linalg.svd(model.wexog, compute_uv=False)
    results_class = lm.RegressionResults if sample.sampling.is_weighted else lm.OLSResults
    covariance_options = _get_covariance_options(fit, model, cov_type)
    return results_class(
        model, pseudoinverse @ model.wendog, model.normalized_cov_params, **covariance_options
    )


def _get_covariance_options(fit: Fit, model: Any, cov_type: str) -> dict[str, Any]:
    """Return the covariance keywords for statsmodels: clustered, or else ``cov_type``."""
    if fit.sample.sampling.clusters is not None:
        groups = fit.design.to_caller_order(fit.sample.sampling.clusters)
        return {"cov_type": "cluster", "cov_kwds": {"groups": groups}, "use_t": True}
    leverage = np.einsum("ij,ji->i", model.wexog, model.pinv_wexog)
    if cov_type in ("HC2", "HC3") and leverage.max() > UNIT_LEVERAGE_THRESHOLD:
        cov_type = "HC1"  # statsmodels would divide by zero
    return {"cov_type": cov_type, "use_t": False}


def _replace_covariance(fit: Fit, results: Any, residuals: Array, df: float) -> None:
    """Set the covariance of ``results`` by the sampling design's rule, which statsmodels lacks."""
    sample = fit.sample
    model = results.model
    implied_weights = model.whiten(model.pinv_wexog.T).T[:, fit.design.order]
    influence = sample.split_by_arm(implied_weights * residuals)
    results.cov_params_default = sample.variance.compute_covariance(influence)
    if np.isfinite(df):
        results.use_t = True
        results.df_resid_inference = df
    if sample.sampling.replicates is not None or sample.sampling.strata is not None:
        _rename_covariance(results, "survey", "Standard errors follow the survey's design.")


def _rescale_to_one_imputation(fit: Fit, results: Any, regressors: Regressors) -> None:
    """Rescale the counts and sums of squares of ``results`` to one imputed data set."""
    imputation_count = fit.sample.sampling.imputation_count
    for name in ("ssr", "centered_tss", "uncentered_tss", "llf"):
        results._cache[name] = getattr(results, name) / imputation_count
    results._cache["nobs"] = float(fit.sample.nobs)
    results.df_resid = (
        results.nobs - results.model.rank - round(regressors.absorbed_count / imputation_count)
    )
    results._cache["scale"] = results.ssr / results.df_resid
    _rename_covariance(
        results, "Rubin's rules", f"Standard errors pool {imputation_count} imputed data sets."
    )


def _rename_covariance(results: Any, name: str, description: str) -> None:
    results.cov_type = name
    results.cov_kwds["description"] = description
