"""Every model provides its signed implied weights and its residuals."""

import numpy as np
import pytest

from srcausal import sr_ate
from srcausal._sample.weightings import Weightings
from tests import reference
from tests.helpers import NESTED, THREE_SETS, make_fast_aipw, make_outcome_for_method

pytestmark = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")


def get_weights_and_residuals(fit):
    internal_fit = fit._fit
    chunks = internal_fit.effects.iter_implied_weights(
        Weightings.from_array(internal_fit.population.weights)
    )
    omega = np.hstack([values for _, _, values in chunks])
    return map(
        internal_fit.design.to_caller_order, (omega, internal_fit.effects.model.compute_residuals())
    )


@pytest.mark.parametrize(
    "options",
    [
        {"align": "exact"},
        {"align": "exact", "estimand": "att"},
        {"align": "none", "estimand": "atc"},
        {"method": "additive"},
    ],
)
def test_implied_weights_reproduce_the_linear_estimate(three_sets, options):
    fit = sr_ate(THREE_SETS, three_sets, weights="w", **options)
    omega, _ = get_weights_and_residuals(fit)
    np.testing.assert_allclose(omega @ three_sets.y, fit.sets.reweighted)
    np.testing.assert_allclose([omega @ three_sets.a, omega @ (three_sets.a - 1)], 1)


@pytest.mark.parametrize("method", ["linear", "logit", "poisson"])
def test_arm_without_a_model_has_the_residuals_of_least_squares(three_sets, method):
    data = make_outcome_for_method(three_sets, method)
    options = {"estimand": "att", "scale": "ratio", "align": "none"}
    fit = sr_ate(THREE_SETS, data, method=method, weights="w", **options)
    omega, residuals = get_weights_and_residuals(fit)
    b = data.w.to_numpy()
    control = reference.predict_outcomes(data, NESTED, b, method)[0].T
    treated = reference.predict_outcomes(data, NESTED, b)[1].T
    expected = data.y.to_numpy() - np.where(data.a, treated, control)
    np.testing.assert_allclose(residuals, expected, atol=1e-8)
    np.testing.assert_allclose(omega @ data.a, 1 / fit.sets.mean_treated)
    np.testing.assert_allclose(omega @ (data.a - 1), 1 / fit.sets.mean_control)


def test_aipw_weights_its_residuals_by_the_inverse_propensities(three_sets):
    fit = sr_ate("y ~ a | x1 + u", three_sets, method=make_fast_aipw())
    (omega,), (residuals,) = get_weights_and_residuals(fit)
    rows, a = fit.predictions(), three_sets.a
    np.testing.assert_allclose(omega * 150, a / rows.propensity - (1 - a) / (1 - rows.propensity))
    assert (rows.mu1 - rows.mu0).mean() + omega @ residuals == pytest.approx(fit.estimate)
