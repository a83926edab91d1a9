"""The rows that a fit used, as a data frame."""

import pandas as pd

from .._data.expressions import to_native_series
from .._diagnostics.linearity import get_expanded_sets
from .._fit.fit import Fit


def build_model_frame(fit: Fit) -> pd.DataFrame:
    """Return the frame of `SRResults.model_frame`."""
    design, sample, stored = fit.design, fit.sample, fit.design.stored
    sample_rows = design.order.argsort()
    columns = {
        str(name): to_native_series(column.to_column(sample)[sample_rows]).array
        for name, column in (
            stored.outcome_variables | stored.other_variables | stored.variables
        ).items()
    }
    weights = sample.observation_weights
    computed = {stored.make_unique_name("weight"): weights / weights.mean()}
    if sample.measure is not None and sample.measure.censoring is not None:
        computed[stored.make_unique_name("pseudo_observation")] = sample.outcome
    if not fit.method.uses_learners:
        computed |= get_expanded_sets(fit).design.index_columns
    columns |= {name: values[sample_rows] for name, values in computed.items()}
    return pd.DataFrame(columns, design.index)
