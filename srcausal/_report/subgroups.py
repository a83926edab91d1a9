"""The table of subgroups."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._diagnostics.subgroups import SubgroupAnalysis, SubgroupEstimates
from .._fit.fit import Fit
from .._numerics.arrays import Array
from .messages.catalog import list_labels


@dataclass(frozen=True)
class SubgroupReport:
    """The table of subgroups, with what their plot also needs."""

    table: pd.DataFrame
    variables: list[str]  # the term that defines each subgroup
    estimates: Array  # on the reported scale: subgroups × sets


def build_subgroup_report(fit: Fit, analysis: SubgroupAnalysis) -> SubgroupReport:
    """Tabulate ``analysis``. A subgroup with no estimate has NaN, and the reason as its caution."""
    fitted, row_counts, cautions = {}, [], []
    for index, (rule, result) in enumerate(zip(analysis.rules, analysis.results, strict=True)):
        if isinstance(result, SubgroupEstimates):
            fitted[index] = result
            row_counts.append(len(result.rows))  # less any that lack common support
            cautions.append(", ".join(list_labels(result.diagnostics)))
        else:
            row_counts.append(int(rule.row_mask.sum()))
            cautions.append("too small" if result is None else str(result))
    nobs = list(map(fit.sample.sampling.count_per_imputation, row_counts))
    table = pd.DataFrame({"share": analysis.shares, "nobs": nobs})
    table = table.join(_build_estimate_columns(fit, fitted, *analysis.joint_limits))
    name = f"subgroup{fit.quantity.population_suffix}"
    table = table.set_axis(pd.Index([rule.text for rule in analysis.rules], name=name))
    estimates = np.full((len(table), len(fit.set_names)), np.nan)
    for index, subgroup in fitted.items():
        estimates[index] = fit.scale.to_reported_scale(subgroup.estimates.values)
    variables = [rule.variable for rule in analysis.rules]
    return SubgroupReport(table.assign(caution=cautions), variables, estimates)


def _build_estimate_columns(
    fit: Fit, fitted: dict[int, SubgroupEstimates], joint_lower: Array, joint_upper: Array
) -> pd.DataFrame:
    subgroups = list(fitted.values())
    ranges = [
        (estimates.values.min(), estimates.values.max(), *estimates.compute_hull(fit.options.alpha))
        for estimates in (subgroup.estimates for subgroup in subgroups)
    ]
    values = fit.scale.to_reported_scale(np.c_[ranges, joint_lower, joint_upper])
    columns = ["lowest", "highest", "lower", "upper", "joint_lower", "joint_upper"]
    is_reliable = [not list_labels(subgroup.diagnostics) for subgroup in subgroups]
    return pd.DataFrame(values, list(fitted), columns).assign(
        sign=(1 * (joint_lower > 0) - 1 * (joint_upper < 0)) * is_reliable,
        agreement_pvalue=[subgroup.agreement_pvalue for subgroup in subgroups],
        extrapolation=[subgroup.extrapolation for subgroup in subgroups],
    )
