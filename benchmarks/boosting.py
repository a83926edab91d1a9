"""AIPW with boosted trees on the paper's data, over three seeds: python -m benchmarks.boosting

The tests run the first seed. This checks all three against the same reference values, which use the
normal quantile. The printed intervals are wider, because they have few degrees of freedom.
"""

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from benchmarks.aipw import PAPER_SETS
from benchmarks.report import print_table
from srcausal import AIPW, datasets, sr_ate


def compute_normal_limits(fit):
    """Return the specification-robust confidence limits, with the normal quantile in place of t."""
    margins = 1.959964 * fit.sets.reweighted_se
    return (fit.sets.reweighted - margins).min(), (fit.sets.reweighted + margins).max()


def main():
    tree_settings = {"max_iter": 60, "max_depth": 3}
    method = AIPW(
        HistGradientBoostingRegressor(**tree_settings),
        HistGradientBoostingClassifier(**tree_settings),
    )
    data = datasets.fetch_sipp1991()
    fits = [sr_ate(PAPER_SETS, data, method=method, seed=seed) for seed in range(3)]
    rows = [{**fit.sets.estimate, "lower": fit.ci[0], "upper": fit.ci[1]} for fit in fits]
    print_table("401(k), 60 boosted trees of depth 3", pd.DataFrame(rows).rename_axis("seed"), 2)
    for fit in fits:
        assert fit.alignment == "partial"
        np.testing.assert_allclose(fit.sets.estimate, [15.8, 8.3, 8.8, 8.2], rtol=0, atol=0.4)
    limits = np.mean([compute_normal_limits(fit) for fit in fits], axis=0)
    print(f"\nWith the normal quantile, the limits average {limits[0]:.2f} and {limits[1]:.2f}.")
    np.testing.assert_allclose(limits, [3.8, 9.4], rtol=0, atol=0.5)


if __name__ == "__main__":
    main()
