"""Checks that each arm has enough clusters, and enough rows under follow-up at the horizon."""

from collections.abc import Iterator

from .._diagnostic import Diagnostic, make_warning
from .._inference.sampling import SamplingDesign
from .pseudo_observations import Censoring
from .treatment import Treatment

_MIN_CLUSTERS_PER_ARM = 10
_MIN_ROWS_AT_HORIZON = 10  # in each arm


def check_cluster_counts(
    treatment: Treatment, sampling: SamplingDesign, name: str
) -> Iterator[Diagnostic]:
    """Yield a warning if the sample or an arm has few clusters of the column ``name``.

    Raise `DataError` if an arm has only one. The residuals of an arm sum to zero, so its variance
    depends on the number of its own clusters.
    """
    arms = treatment.row_arms
    cluster_counts = {
        arm: sampling.count_per_imputation(sampling.mark_units(arms == arm).sum())
        for arm in treatment.usable_arms
    }
    for arm in (arm for arm, count in cluster_counts.items() if count == 1):
        raise treatment.build_error(
            f"The {treatment.format_arm(arm)} lies in a single cluster of {name!r}, so its "
            "variance cannot be estimated. Cluster on a finer unit, or omit cluster=.",
            arm,
        )
    if sampling.has_few_clusters:
        count = sampling.sampled_unit_count
        yield make_warning("few_clusters", count=count, column=name, set_names=())
    elif treatment.has_arms:
        for arm in (arm for arm, count in cluster_counts.items() if count < _MIN_CLUSTERS_PER_ARM):
            arm_name, count = treatment.format_arm(arm), cluster_counts[arm]
            yield make_warning("few_arm_clusters", arm, arm_name=arm_name, count=count, column=name)


def check_rows_at_horizon(
    treatment: Treatment, sampling: SamplingDesign, censoring: Censoring
) -> Iterator[Diagnostic]:
    """Yield a warning for each censored arm with few rows at risk at the horizon."""
    arms = treatment.row_arms
    for arm in reversed(treatment.usable_arms):
        at_risk_count = sampling.average_over_imputations(censoring.count_at_horizon(arms == arm))
        if at_risk_count < _MIN_ROWS_AT_HORIZON:
            yield make_warning(
                "few_at_horizon",
                arm,
                horizon=censoring.horizon_label,
                arm_name=treatment.format_arm(arm),
                count=int(at_risk_count),
            )
