"""The linear method: least squares in each arm, which is the fully interacted regression."""

from collections.abc import Callable

import numpy as np

from .._methods import METHODS
from .._numerics.arrays import Array
from .._numerics.linalg import compute_norms, compute_weighted_grams, solve_if_identified
from .._numerics.table import Table
from .._sample.sample import INTERCEPT, OUTCOME, Sample
from .._sample.weightings import Weightings
from .least_squares import SetDesigns
from .regression import ArmRegressions


class Linear(ArmRegressions):
    """``μ_ak = W_k θ_ak``, and ``V = 1``.

    The table stores the outcome minus an offset, which is added back to the predictions.
    """

    method = METHODS["linear"]

    def __init__(self, sample: Sample, sets: list[list[int]], cov_type: str) -> None:
        designs, coefficients = SetDesigns.fit_least_squares(sample, sets)
        self.name = "OLS with common slopes" if sample.slopes.is_common else "interacted OLS"
        self._offset = float(sample.offsets[OUTCOME])
        super().__init__(sample, sets, cov_type, designs, coefficients)

    @property
    def _prediction_coefficients(self) -> Array:
        """The coefficients of ``μ_ak``. In the target's arm, the outcome predicts itself."""
        coefficients = self.coefficients.copy()
        if (arm := self.sample.estimand.arm) is not None:
            coefficients[arm] = np.eye(self.sample.column_count)[OUTCOME]
        return coefficients

    def compute_totals(self, v: Weightings) -> Array:
        moments = self.sample.compute_moments(v)
        totals = moments @ self._prediction_coefficients.swapaxes(1, 2)
        return totals + self._offset * moments[:, [INTERCEPT]]

    def compute_arm_residuals(self, arm: int) -> Array:
        table = self.sample.table.select_rows(self.sample.arms[arm])
        fitted = self.coefficients[arm] @ table
        return np.subtract(table[OUTCOME], fitted, out=fitted)

    def refit(self, sample: Sample, sets: list[list[int]], cov_type: str | None = None) -> Linear:
        return Linear(sample, sets, cov_type or self._requested_cov_type)

    def get_least_squares_designs(self) -> SetDesigns:
        return self.designs

    def compute_bootstrap_totals(self, v: Array, draws: Array, arms: list[int]) -> Array:
        """Refit every set from one Gram matrix for each arm and draw.

        The Gram matrix is formed in coordinates that are orthonormal in the full sample. They are
        nearly so in a draw, so its normal equations are well conditioned. A draw that contains none
        of the rows of an added or sparse column keeps the full-sample coefficient for it.
        """
        sample = self.sample
        target = self.sample.target.rows
        whitening, unwhitening = _compute_orthonormal_transforms(sample.qr_factor)
        orthonormal = whitening @ sample.table
        outcome = unwhitening[OUTCOME]
        target_factor = sample.target_qr_factor @ whitening.T
        predictions = np.tile(outcome, (len(sample.arms), len(draws), len(self.sets), 1))
        modelled_arms = sorted(set(arms).intersection(sample.modelled_arms))
        fitted_arms = sample.treatment.usable_arms if any(self.designs.joint) else modelled_arms
        grams = {
            arm: compute_weighted_grams(
                orthonormal[:, sample.arms[arm]], draws[:, sample.arms[arm]]
            )
            for arm in fitted_arms
        }
        for k in range(len(self.sets)):
            fits = self.coefficients[:, k] @ unwhitening
            for loadings in self.designs.iter_regressions(sample, k, modelled_arms):
                designs = {
                    arm: arm_loadings @ unwhitening for arm, arm_loadings in loadings.items()
                }
                cross_products = {arm: design @ grams[arm] for arm, design in designs.items()}
                predicted = {arm: designs[arm] for arm in modelled_arms if arm in designs}
                target_design = np.vstack(
                    [target_factor @ design.T for design in predicted.values()]
                )
                updates = solve_if_identified(
                    np.sum([cross_products[arm] @ designs[arm].T for arm in designs], axis=0),
                    np.sum(
                        [cross_products[arm] @ np.c_[outcome - fits[arm]] for arm in designs],
                        axis=0,
                    ),
                    target_design.T @ target_design * (not self.is_adaptive(k)),
                )
                for arm, design in predicted.items():
                    predictions[arm, :, k] = fits[arm] + updates[..., 0] @ design
        predictions += self._offset * unwhitening[INTERCEPT]
        moments = [draws[:, target] @ (orthonormal * weighting)[:, target].T for weighting in v]
        return np.stack(moments, axis=1) @ predictions.swapaxes(-1, -2)

    def _compute_working_weights(self, arm: int, k: int) -> Array:
        return self.sample.sampling_weights[self.sample.arms[arm]]

    def _compute_total_gradients(self, v: Weightings) -> Array:
        return self.sample.compute_moments(v)[None, :, None]

    def _make_centered_predictor(
        self, arm_factors: Array, centers: Array
    ) -> Callable[[Table], Array]:
        loadings = (arm_factors[..., None] * self._prediction_coefficients[:, None]).sum(axis=0)
        flat_loadings = loadings.reshape(-1, loadings.shape[-1])
        intercepts = (self._offset * arm_factors.sum(axis=0) - centers)[..., None]
        return lambda table: (flat_loadings @ table).reshape(*loadings.shape[:2], -1) + intercepts


def _compute_orthonormal_transforms(qr_factor: Array) -> tuple[Array, Array]:
    """Return ``A`` and ``B`` such that ``A @ table`` is orthonormal and ``B`` inverts ``A``."""
    norms = compute_norms(qr_factor.T)
    _, singular_values, singular_vectors = np.linalg.svd(qr_factor / norms)
    is_nonzero = singular_values > 1e-14 * singular_values[0]
    singular_vectors = singular_vectors[is_nonzero]
    singular_values = singular_values[is_nonzero, None]
    return singular_vectors / singular_values / norms, (
        singular_vectors * singular_values * norms
    ).T
