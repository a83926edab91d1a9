"""The table of each set's estimate as written and as expanded."""

import numpy as np
import pandas as pd

from .._diagnostics.linearity import get_expanded_sets, run_hinge_tests
from .._fit.fit import Fit


def build_linearity_table(fit: Fit) -> pd.DataFrame:
    """Return the table of `SRResults.linearity`, whose estimates are in the original population."""
    expanded = get_expanded_sets(fit)
    design, names = expanded.design, fit.set_names
    arm = fit.arms[1]
    effects = expanded.effects[arm][0]
    pvalues = {test.set_index: test.pvalue for test in run_hinge_tests(fit.design, fit.effects)}
    columns = {
        "written": fit.scale.to_reported_scale(fit.written_effects.compute_values()),
        "expanded": fit.scale.to_reported_scale(effects.compute_values()),
        "used": ["expanded" if fit.design.get_added_columns(name) else "written" for name in names],
        "terms": [" + ".join(design.list_added_variables(name)) for name in names],
        "formula": [
            design.format_formula(name, effects.model.list_common_columns(k, arm))
            for k, name in enumerate(names)
        ],
        "dose_pvalue": [pvalues.get(k, np.nan) for k in range(len(names))],
    }
    return pd.DataFrame(columns, pd.Index(names, name="set"))
