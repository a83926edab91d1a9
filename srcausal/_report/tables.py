"""The results as numeric data frames. `SRResults` documents the columns of each."""

import numpy as np
import pandas as pd

from .._alignment.compatible import find_compatible_groups
from .._diagnostics import balance, shift
from .._diagnostics.learner_fit import compute_learner_metrics
from .._fit.fit import HULL, EstimateRow, Fit
from .._models.aipw.model import compute_effect_scores
from .._numerics.arrays import Array, weighted_quantiles
from ..errors import SRCausalError

_QUARTILES = frozendict(q25=0.25, q50=0.5, q75=0.75)


def _build_set_index(fit: Fit) -> pd.Index:
    return pd.Index(fit.set_names, name="set")


def build_sets_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `SRResults.sets`."""
    original = fit.population.original
    reweighted = fit.population.reweighted
    to_reported_scale = fit.scale.to_reported_scale
    control_means, treated_means = fit.arm_means
    lower, upper = original.compute_intervals(fit.options.alpha)
    learner_metrics = {}
    if fit.cross_fit is not None:
        learner_metrics = compute_learner_metrics(fit.sample, fit.cross_fit, fit.arms)
    columns = {
        "estimate": to_reported_scale(original.values),
        "se": original.se,
        "lower": to_reported_scale(lower),
        "upper": to_reported_scale(upper),
        "pvalue": original.pvalues,
        "reweighted": to_reported_scale(reweighted.values),
        "reweighted_se": reweighted.se,
        **learner_metrics,
        "terms": [" + ".join(terms) or "1" for terms in fit.design.sets.values()],
        "mean_treated": treated_means,
        "mean_control": control_means,
        "extrapolation": fit.extrapolation.max(axis=0) if fit.sample.has_arms else np.nan,
        "df": original.df.astype(float),
        "effective_units": fit.effects.original_effective_sample.effective_units,
    }
    if fit.sample.sampling.imputations is not None:
        columns["missing_information"] = original.missing_information
    return pd.DataFrame(columns, _build_set_index(fit))


def build_shown_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `SRResults.shown`, which has its columns even if no set is shown."""
    fits = [*filter(None, [fit.shown]), *fit.standalone.values()] or [fit]
    table = pd.concat(
        [build_sets_table(shown_fit).assign(nobs=shown_fit.sample.nobs) for shown_fit in fits]
    )
    if fit.is_reweighted:  # the transfer weights are not defined on a standalone set's rows
        table.loc[list(fit.standalone), ["reweighted", "reweighted_se"]] = np.nan
    return table.loc[list(fit.design.shown)]


def build_tidy_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `SRResults.tidy`."""
    original = fit.population.original
    quantity = fit.quantity
    rows = [(name, "original", original[[k]]) for k, name in enumerate(fit.set_names)]
    if len(rows) > 1:
        headline = (quantity.term, fit.population_name, fit.population.reported)
        rows += [(HULL, "original", original), headline]
    return pd.DataFrame(
        [
            (
                term,
                population,
                *fit.build_estimate_row(estimates),
                quantity.name,
                float(estimates.df.min()),
            )
            for term, population, estimates in rows
        ],
        columns=["term", "population", *EstimateRow._fields, "quantity", "df"],
    )


def build_shift_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `SRResults.shift`."""
    original, reweighted = fit.population.original.values, fit.population.reweighted.values
    global_bound = 0.0
    local_bounds = np.zeros(len(original))
    if fit.is_reweighted:
        global_bound = shift.compute_global_bound(fit.analysis.projection, fit.population.weights)
        local_bounds = shift.compute_local_bounds(fit.analysis.projection, fit.population.weights)
    columns = {
        "original": fit.scale.to_reported_scale(original),
        "reweighted": fit.scale.to_reported_scale(reweighted),
        "shift": reweighted - original,
        "global_bound": global_bound,
        "local_bound": local_bounds,
    }
    return pd.DataFrame(columns, _build_set_index(fit))


def build_frontier_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `SRResults.frontier`."""
    analysis = fit.expanded_analysis
    frontier = analysis.frontier
    rows = []
    for point in frontier.points:
        estimates = analysis.effects.apply_effective_df(
            frontier.get_corrected_estimates(point), frontier.compute_effective_sample(point)
        )
        interval = (
            *fit.compute_confidence_limits(estimates),
            estimates.compute_hull_width(fit.options.alpha),
        )
        is_chosen = point.degree == fit.population.degree
        rows.append((point.degree, point.ess, point.tilt.kl, *interval, is_chosen))
    return pd.DataFrame(rows, columns=["rho", "ess", "kl", "lower", "upper", "width", "chosen"])


def build_compatible_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `SRResults.compatible`."""
    groups, search = find_compatible_groups(fit.analysis, fit.expanded_analysis)
    names = fit.set_names
    rows = []
    for group in groups:
        row = fit.build_estimate_row(group.estimates)
        population = "original" if group.alignment == "none" else "reweighted"
        sets = tuple(names[k] for k in group.members)
        rows.append((sets, population, row.estimate, row.lower, row.upper, group.ess, search))
    columns = ["sets", "population", "estimate", "lower", "upper", "ess", "search"]
    return pd.DataFrame(rows, columns=columns)


def build_balance_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `SRResults.balance`."""
    quantile_names = [f"{q}_{side}" for side in ("original", "reweighted") for q in _QUARTILES]
    populations = balance.get_population_rows(fit.sample, fit.population.weights)
    labels = []
    rows = []
    for difference in balance.compare_populations(fit.design, fit.population.weights):
        quantiles = np.full(len(quantile_names), np.nan)
        if difference.level is None:
            values = difference.covariate.get_values(fit.sample)
            probabilities = list(_QUARTILES.values())
            observed = (balance.select_observed(values, population) for population in populations)
            quantiles = np.ravel([weighted_quantiles(*group, probabilities) for group in observed])
        flags = (difference.covariate.is_shared, difference.covariate.is_protected)
        rows.append((difference.first, difference.second, difference.smd, *quantiles, *flags))
        labels.append(difference.label)
    columns = ["original", "reweighted", "smd", *quantile_names, "shared", "protected"]
    table = pd.DataFrame(rows, pd.Index(labels, name="covariate"), columns)
    arm_columns = np.full((len(table), 3), np.nan)
    if fit.sample.has_arms and len(table):
        arm_columns[:] = [
            (difference.second, difference.first, difference.smd)
            for difference in balance.compare_arms(fit.design, fit.arms)
        ]
    return table.assign(
        treated=arm_columns[:, 0], control=arm_columns[:, 1], arm_smd=arm_columns[:, 2]
    )


def build_prediction_table(fit: Fit) -> pd.DataFrame:
    """Build the table of `SRResults.predictions`, or raise `SRCausalError` without AIPW."""
    cross_fit = fit.cross_fit
    design = fit.design
    if cross_fit is None:
        raise SRCausalError(
            f"predictions() needs propensities, which method={fit.method.name!r} does not fit. "
            "Use method='aipw'."
        )
    control, treated = fit.arms
    scores = compute_effect_scores(fit.sample, cross_fit, treated)
    shape = scores.shape  # splits × sets × rows

    def to_column(values: Array) -> Array:
        return design.to_caller_order(np.broadcast_to(values, shape)).swapaxes(0, 1).ravel()

    return pd.DataFrame(
        {
            "set": pd.Categorical.from_codes(
                to_column(np.arange(shape[1])[:, None]), fit.set_names
            ),
            "split": to_column(np.arange(shape[0])[:, None, None]),
            "fold": to_column(cross_fit.folds.labels[:, None]),
            "mu0": to_column(cross_fit.outcomes[control]),
            "mu1": to_column(cross_fit.outcomes[treated]),
            "propensity": to_column(cross_fit.clipped_propensities[treated]),
            "score": to_column(scores),
        },
        index=design.index.take(np.tile(np.arange(shape[2]), shape[0] * shape[1])),
    )
