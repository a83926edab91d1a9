"""Out-of-fold metrics of AIPW's learners."""

import numpy as np

from .._models.aipw.crossfit import CrossFit
from .._numerics.arrays import Array
from .._sample.sample import Sample


def compute_learner_metrics(
    sample: Sample, cross_fit: CrossFit, arms: list[int]
) -> dict[str, Array]:
    """Return each set's range of propensities, clipped share and out-of-fold R², over all splits.

    ``arms`` holds the control and the treated arm. The outcome's R² is relative to each arm's mean,
    and the treatment's to its mean.
    """
    outcome = sample.outcome
    arm_of_row = sample.treatment.values
    is_treated = arm_of_row == arms[1]
    propensities = cross_fit.propensities[arms[1]]
    factual_predictions = np.take_along_axis(
        cross_fit.outcomes, arm_of_row[None, None, None], axis=0
    )[0]
    weights = sample.sampling_weights
    arm_weights = np.bincount(arm_of_row, weights)[arm_of_row]
    arm_means = np.bincount(arm_of_row, weights * outcome)[arm_of_row] / arm_weights

    def compute_r2(observed: Array, predicted: Array, baseline: Array | float) -> Array:
        has_model = ~np.isnan(predicted[0, 0])  # the target's own arm has none
        squared_errors = ((observed - predicted)[..., has_model] ** 2 @ weights[has_model]).mean(
            axis=0
        )
        return 1 - squared_errors / (((observed - baseline) ** 2 @ (weights * has_model)) or np.nan)

    return {
        "propensity_min": propensities.min(axis=(0, 2)),
        "propensity_max": propensities.max(axis=(0, 2)),
        "clipped": cross_fit.compute_clipped_share(arms),
        "outcome_r2": compute_r2(outcome, factual_predictions, arm_means),
        "propensity_r2": compute_r2(is_treated, propensities, weights @ is_treated),
    }
