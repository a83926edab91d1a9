import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from srcausal._alignment.tilt import calibrate_batch, calibrate_weights
from tests import reference


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(3, 60), st.floats(0, 2.5))
def test_feasibility_matches_a_linear_program(seed, d, n, offset):
    random = np.random.default_rng(seed)
    g = random.standard_t(3, (d, n)) + offset
    base_weights = random.dirichlet(np.ones(n))
    programme = linprog(np.zeros(n), A_eq=np.vstack([g, np.ones(n)]), b_eq=np.r_[np.zeros(d), 1])
    tilt = calibrate_weights(g, base_weights)
    assert (tilt is not None) == programme.success
    if tilt is not None:
        assert g @ (base_weights * tilt.compute_weights(g)) == pytest.approx(0, abs=1e-8)
        assert base_weights @ tilt.compute_weights(g) == pytest.approx(1)


def test_matches_a_general_solver_and_ignores_redundant_constraints():
    g = np.random.default_rng(0).standard_normal((2, 200)) + 0.4
    base_weights = np.full(200, 1 / 200)
    multipliers, weights = reference.solve_tilt(g.T, base_weights)
    tilt = calibrate_weights(g, base_weights)
    np.testing.assert_allclose(tilt.multipliers, multipliers, rtol=1e-9)
    assert tilt.kl == pytest.approx(base_weights @ (weights * np.log(weights)))
    redundant = np.vstack([g, g.sum(axis=0), 1e-15 * np.arange(200)])
    np.testing.assert_allclose(
        calibrate_weights(redundant, base_weights).compute_weights(redundant), weights, rtol=1e-8
    )


@pytest.mark.parametrize("lowest", [-1e-3, -1e-6, 1e-6, 1e-3])
def test_feasibility_is_detected_near_its_boundary(lowest):
    g = np.r_[lowest, np.linspace(0.5, 2, 99)][None]
    assert (calibrate_weights(g, np.full(100, 0.01)) is not None) == (lowest < 0)


def test_a_constant_difference_is_infeasible():
    assert calibrate_weights(np.ones((1, 10)), np.full(10, 0.1)) is None


def test_batch_calibration_matches_single_calibration():
    random = np.random.default_rng(1)
    g = random.standard_normal((40, 2, 25)) + 0.8
    batch_weights = random.multinomial(25, np.full(25, 0.04), 40) / 25
    batch = calibrate_batch(g, batch_weights, np.zeros(2))
    assert 0 < np.isnan(batch).any(axis=1).sum() < 40
    for constraints, base_weights, tilted in zip(g, batch_weights, batch, strict=True):
        tilt = calibrate_weights(constraints[:, base_weights > 0], base_weights[base_weights > 0])
        expected = (
            np.nan
            if tilt is None
            else tilt.compute_weights(constraints[:, base_weights > 0])
            * base_weights[base_weights > 0]
        )
        np.testing.assert_allclose(tilted[base_weights > 0], expected, atol=1e-7)
