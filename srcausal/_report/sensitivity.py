"""The table and the note on sensitivity to an unmeasured confounder."""

from collections.abc import Iterator

import pandas as pd

from .._diagnostics.sensitivity import (
    PartialR2,
    Sensitivity,
    compute_sensitivities,
    resolve_population,
)
from .._fit.fit import Fit
from .._text import format_percent


def build_sensitivity_table(fit: Fit, strength: PartialR2, population: str | None) -> pd.DataFrame:
    """Build the table of `SRResults.sensitivity` for a confounder of this ``strength``."""
    population = resolve_population(fit, population)
    sets, robust = compute_sensitivities(fit, population)
    rows = [_build_row(fit, sets.select_set(k), strength) for k in range(len(fit.set_names))]
    rows.append(_build_row(fit, robust, strength))
    table = pd.DataFrame(rows, pd.Index([*fit.set_names, "robust"], name="set"))
    return table.assign(population=population, quantity=fit.quantity.name)


def _build_row(fit: Fit, sensitivity: Sensitivity, strength: PartialR2) -> dict[str, float]:
    row = {
        "estimate": fit.build_estimate_row(sensitivity.estimates).estimate,
        "bias": sensitivity.compute_max_bias(strength),
    }
    limits = sensitivity.compute_widened_limits(strength)
    row["lower"], row["upper"] = fit.scale.to_reported_scale(limits)
    row["r2_outcome"], row["r2_treatment"] = strength
    row["rv"], row["rv_interval"] = sensitivity.compute_robustness_values()
    if fit.quantity.noun.startswith("risk ratio"):
        row["evalue"], row["evalue_interval"] = sensitivity.compute_evalues()
    return row


def describe_robustness_value(fit: Fit) -> Iterator[str]:
    """Yield the note on the reported interval's robustness value, if it excludes the null."""
    if not fit.population.reported.hull_pvalue < fit.options.alpha:
        return
    _, robust = compute_sensitivities(fit, fit.population_name)
    _, robustness_value = robust.compute_robustness_values()
    null_value = fit.scale.to_reported_scale(0)
    yield (
        f"An unmeasured confounder could move the last interval to {null_value:g} if it explained "
        f"{format_percent(robustness_value)} of the residual variance of both the outcome and the "
        "treatment (the robustness value). Compare it with a covariate: sensitivity(like=...)."
    )
