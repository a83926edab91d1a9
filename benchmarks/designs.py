"""Data-generating designs with known truths, shared by the benchmarks and the tests.

A generator returns the column ``effect``: each row's true treatment effect, or its mean given the
covariates. No formula uses it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import expit
lazy from scipy.optimize import root

from srcausal import datasets, sr_ate
lazy from srcausal._warnings import collect_warnings  # absent from the commits that `against` times

TWO_SETS = "y ~ a | x1 | x1 + x2"


@dataclass(frozen=True)
class Design:
    """A data generator, with the formula to fit and the true effects to compare against."""

    generator: Callable
    formula: str
    ate: float | None = None  # by default, from a large sample
    shared: list = field(default_factory=lambda: ["x1"])
    n: int = 1000
    aligned_ate: float | None = None  # of the ideal aligned population, where it is known exactly
    options: tuple = ()  # pairs of a keyword of sr_ate and its value

    @property
    def original_ate(self):
        data = _draw_population(self.generator)
        return self._average_effect(data, 1.0) if self.ate is None else self.ate

    def target_ate(self, fit, data):
        """Return the estimand of ``fit``: the effect in the ideal or in the fitted population."""
        if fit.alignment == "partial":
            return self.fitted_ate(fit, data)
        if self.aligned_ate is not None:
            return self.aligned_ate
        return _compute_limiting_effect(self.generator, self.formula, self.options)

    def fitted_ate(self, fit, data):
        """Return the true effect in the population that the weights of ``fit`` define.

        Log weights are linear in the shared columns, so a regression recovers their function
        exactly. It is then applied to a large independent sample, not to the rows that were fitted.
        """
        design_matrix = np.column_stack([np.ones(len(data)), data[self.shared]])
        log_weights = np.log(fit.weights.to_numpy())
        slopes = np.linalg.lstsq(design_matrix, log_weights, rcond=None)[0]
        if np.abs(design_matrix @ slopes - log_weights).max() > 1e-6:
            raise ValueError("The weights depend on more than this design's shared columns.")
        shared = _get_population_columns(self.generator, tuple(self.shared))
        return self._average_effect(_draw_population(self.generator), np.exp(shared @ slopes[1:]))

    def _average_effect(self, data, weights):
        options = dict(self.options)
        population_weights = weights * (data["w"] if "w" in data else np.ones(len(data)))
        population_weights = (
            population_weights * data.a if options.get("estimand") == "att" else population_weights
        )
        effect = np.average(data.effect, weights=population_weights)
        if options.get("scale") == "ratio":
            return float(1 + effect / np.average(data.untreated, weights=population_weights))
        return float(effect)


@lru_cache(maxsize=1)
def _compute_limiting_effect(generator, formula, options):
    """Return the effect in the population that exact alignment gives in a very large sample."""
    data = generator(4_000_000, 123_456)
    with collect_warnings():
        weights = sr_ate(formula, data, align="exact", form="written", **dict(options)).weights
    return Design(generator, formula, options=options)._average_effect(data, weights)


@lru_cache(maxsize=1)
def _draw_population(generator):
    return generator(400_000, 987_654)


@lru_cache(maxsize=1)
def _get_population_columns(generator, names):
    return _draw_population(generator)[list(names)].to_numpy(dtype=float)


def _build_frame(rng, propensity, effect, baseline, noise=None, **covariates):
    n = len(effect)
    a = (rng.random(n) < propensity).astype(int)
    noise = rng.standard_normal(n) if noise is None else noise
    return pd.DataFrame(
        {"y": a * effect + baseline + noise, "a": a, **covariates, "effect": effect}
    )


def draw_example1(n, seed):
    """The paper's two confounders. ``effect`` is the mean effect given x1."""
    return datasets.two_confounders(n, seed).assign(effect=lambda d: 1 + d.x1)


def draw_example2(n, seed):
    """The paper's M-bias."""
    return datasets.m_bias(n, seed).assign(effect=lambda d: 1 + d.x1)


def draw_all_valid(n, seed):
    """x2 predicts the outcome only, so both sets are valid."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.standard_normal((2, n))
    return _build_frame(rng, expit(0.5 * x1), 1 + x1, x1 + x2, x1=x1, x2=x2)


def _draw_confounded(n, seed, strength, slope, noise=None):
    """Omitting x2 biases the effect, by an amount whose dependence on x1 is set by ``slope``."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.standard_normal((2, n))
    noise = None if noise is None else noise(rng, n)
    propensity = expit((0.6 + slope * x1) * x2)
    return _build_frame(rng, propensity, 1 + x1, x1 + strength * x2, noise, x1=x1, x2=x2)


def draw_constant_bias(n, seed):
    """The short set's bias is the same at every x1, so no reweighting removes it."""
    return _draw_confounded(n, seed, strength=1, slope=0)


def draw_large_bias(n, seed):
    """`draw_constant_bias`, with a bias ten times as large."""
    return _draw_confounded(n, seed, strength=10, slope=0)


def draw_shrinking_bias(n, seed):
    """The short set's bias is 3.6 + 0.9 x1, which is zero only far out in the tail."""
    rng = np.random.default_rng(seed)
    x1, x2_noise, noise = rng.standard_normal((3, n))
    a = (rng.random(n) < 0.5).astype(int)
    x2 = (a - 0.5) * (1.2 + 0.3 * x1) + x2_noise
    y = a * (1 + x1) + 3 * x2 + noise
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2, "effect": 1 + x1})


def draw_varying_bias(n, seed):
    """The short set's bias changes sign with x1."""
    return _draw_confounded(n, seed, strength=2, slope=0.7)


def draw_heavy_tails(n, seed):
    """`draw_varying_bias`, with errors from t with 3 degrees of freedom."""
    return _draw_confounded(n, seed, 2, 0.7, lambda rng, n: 2 * rng.standard_t(3, n))


def draw_mediator(n, seed):
    """x2 mediates part of the effect, so the long set is the invalid one."""
    rng = np.random.default_rng(seed)
    x1, x2_noise, noise = rng.standard_normal((3, n))
    a = (rng.random(n) < expit(0.5 * x1)).astype(int)
    x2 = a * (0.7 + 0.7 * x1) + x2_noise
    y = a * (1 + 0.3 * x1) + x1 + x2 + noise
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2, "effect": 1.7 + x1})


def draw_noise_covariates(n, seed):
    """The short set's bias changes sign with x1. The 30 covariates c0, c1 ... are pure noise."""
    rng = np.random.default_rng(seed)
    x1, x2, *noise_columns = rng.standard_normal((32, n))
    noise_covariates = {f"c{j}": column for j, column in enumerate(noise_columns)}
    return _build_frame(
        rng, expit((0.4 + 0.5 * x1) * x2), 1 + x1, 3 * x2, x1=x1, x2=x2, **noise_covariates
    )


def format_noise_formula(count):
    return f"y ~ a | {' + '.join(_list_shared_columns(count))} + sw0(x2)"


def _list_shared_columns(count):
    return ["x1", *(f"c{j}" for j in range(count))]


def draw_coarsened(n, seed):
    """Treatment depends on whether x > 0, so a set with only that indicator is valid.

    The other set also contains x and a mediator, m, whose indirect effect varies with x.
    """
    rng = np.random.default_rng(seed)
    x, m_noise, noise = rng.standard_normal((3, n))
    a = (rng.random(n) < 0.35 + 0.3 * (x > 0)).astype(int)
    m = a * (0.7 + x) + m_noise
    y = a * (1 + 2 * x) + x + m + noise
    return pd.DataFrame({"y": y, "a": a, "x": x, "m": m, "above": x > 0, "effect": 1.7 + 3 * x})


def draw_binary_outcome(n, seed):
    """A binary outcome. As in `draw_two_shared`, the effect holds the confounder x2 fixed."""
    rng = np.random.default_rng(seed)
    x1, x2_noise = rng.standard_normal((2, n))
    a = (rng.random(n) < expit(0.3 * x1)).astype(int)
    x2 = (a - 0.5) * (0.6 + 0.7 * x1) + x2_noise
    untreated, treated = expit(-1 + 0.3 * x1 + x2), expit(-0.5 + 0.6 * x1 + x2)
    y = (rng.random(n) < np.where(a, treated, untreated)).astype(int)
    columns = {"y": y, "a": a, "x1": x1, "x2": x2}
    return pd.DataFrame({**columns, "effect": treated - untreated, "untreated": untreated})


def draw_two_shared(n, seed):
    """Jointly linear, with shared x1 and x3. Omitting x2 biases the effect by 1 + x1 + x3.

    x2 is shifted in the treated arm and independent otherwise, which makes every conditional mean
    linear. The effect holds x2 fixed, so x2 acts as a confounder.
    The aligned population has mean (-1/2, -1/2), and with x3 protected (-1, 0).
    """
    rng = np.random.default_rng(seed)
    x1, x3, x2_noise, noise = rng.standard_normal((4, n))
    a = (rng.random(n) < 0.5).astype(int)
    x2 = (a - 0.5) * (1 + x1 + x3) / 3 + x2_noise
    effect = 1 + x1 + 0.5 * x3
    y = a * effect + x1 + 3 * x2 + noise
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2, "x3": x3, "effect": effect})


TWO_SHARED = "y ~ a | x1 + x3 | x1 + x3 + x2"
TWO_SHARED_ALIGNED, TWO_SHARED_PROTECTED = 0.25, 0.0


def draw_clustered(n, seed):
    """100 clusters, each with a random mean of x1, intercept and effect. The aligned ATE is 0."""
    rng = np.random.default_rng(seed)
    g = np.arange(n) % 100
    cluster_x1, cluster_intercept, cluster_effect = rng.standard_normal((3, 100))[:, g]
    x1 = 0.5 * cluster_x1 + np.sqrt(0.75) * rng.standard_normal(n)
    a = (rng.random(n) < 0.5).astype(int)
    x2 = (a - 0.5) * (0.5 + x1) + rng.standard_normal(n)
    y = a * (0.5 + x1 + cluster_effect) + cluster_intercept + 2 * x2 + rng.standard_normal(n)
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2, "g": g, "effect": 0.5 + x1})


def draw_outcome_sampled(n, seed):
    """`draw_two_shared`, with high outcomes of the treated sampled up to three times as often."""
    data = draw_two_shared(4 * n, seed)
    sampling_probability = 0.25 + 0.5 * expit(data.y * (2 * data.a - 1))
    is_sampled = np.random.default_rng([seed, 1]).random(len(data)) < sampling_probability
    return data.assign(w=1 / sampling_probability)[is_sampled].head(n).reset_index(drop=True)


def draw_unbalanced_panel(n, seed):
    """Unbalanced, with singletons. Units lie in regions. Both ``a`` and ``dose`` have slope 1."""
    rng = np.random.default_rng(seed)
    unit = (n // 5 * rng.random(n) ** 1.5).astype(int)
    year, trade = rng.integers(8, size=n), rng.integers(35, size=n)
    fixed_effects = rng.standard_normal(n)[unit] + year / 8 + np.sin(trade)
    x = rng.standard_normal(n) + 0.3 * fixed_effects
    dose = rng.standard_normal(n) + 0.3 * (x + fixed_effects)
    a = (rng.random(n) < expit(0.3 * (x + fixed_effects))).astype(int)
    y = a + dose + x + fixed_effects + rng.standard_normal(n) * (1 + a)
    columns = {"y": y, "a": a, "dose": dose, "x": x, "unit": unit, "year": year, "trade": trade}
    return pd.DataFrame(columns).assign(region=unit // 3, w=rng.uniform(0.5, 3, n))


def draw_subgroup_bias(n, seed, effect=1.0):
    """Omitting x2 biases the effect among the married only. The ATE is ``effect``."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.standard_normal((2, n))
    married = rng.integers(2, size=n)
    propensity, row_effects = expit(0.3 * x1 - married * x2), effect * (1 + x1 / 2)
    return _build_frame(
        rng, propensity, row_effects, x1 + 3 * married * x2, x1=x1, x2=x2, married=married
    )


VALID_SET = "y ~ a | married * (x1 + x2)"
SUBGROUP_BIAS_SETS = f"{VALID_SET} | married * x1"


def draw_two_stage(n, seed):
    """15 strata of two clusters, labelled 1 and 2, with random intercepts and effects. ATE 1."""
    rng = np.random.default_rng(seed)
    unit = np.arange(n) % 30
    stratum, (cluster_intercept, cluster_effect) = unit // 2, rng.standard_normal((2, 30))[:, unit]
    w, trend = 1 + stratum % 3, np.cos(2 * np.pi * (stratum // 3) / 5)
    x1 = rng.standard_normal(n)
    effect = 1 + trend + 0.5 * cluster_effect
    data = _build_frame(
        rng, expit(0.5 * x1), effect, x1 + 2 * trend + cluster_intercept, x1=x1, w=w
    )
    return data.assign(stratum=stratum, psu=1 + unit % 2)


def draw_staggered(n, seed):
    """Staggered adoption over ten years. Errors are autocorrelated, and every set is valid."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(n), 10)
    a = (year >= rng.integers(2, 14, size=n // 10)[unit]).astype(int)
    x, errors = 0.5 * rng.standard_normal((2, n // 10, 10)).cumsum(axis=2).reshape(2, n)
    y = a + x + year / 5 + rng.standard_normal(n // 10)[unit] + errors
    return pd.DataFrame({"y": y, "a": a, "x": x, "unit": unit, "year": year, "half": unit % 2})


def draw_nonlinear(n, seed):
    """Nonlinear throughout. The ATE is 0.9054 and the aligned ATE -0.0145."""
    rng = np.random.default_rng(seed)
    c, z = rng.uniform(-2, 2, n), rng.standard_normal(n)
    propensity = expit(0.4 * np.sin(2 * c) + (0.6 + 0.7 * c) * np.tanh(z))
    effect = 1 + c + 0.5 * np.cos(2 * c)
    return _build_frame(rng, propensity, effect, c**2 + 3 * np.tanh(z), c=c, z=z)


def draw_nonlinear_two_shared(n, seed):
    """`draw_nonlinear`, with a shared effect modifier d that is correlated with c."""
    rng = np.random.default_rng(seed)
    c, z = rng.uniform(-2, 2, n), rng.standard_normal(n)
    d = 0.3 * c + rng.uniform(-1.5, 1.5, n)
    propensity = expit(0.4 * np.sin(2 * c) + (0.6 + 0.7 * c) * np.tanh(z))
    effect = 1 + c + 0.5 * np.cos(2 * c) + d
    return _build_frame(rng, propensity, effect, c**2 + 3 * np.tanh(z) + np.sin(d), c=c, d=d, z=z)


def compute_nonlinear_truths():
    """Return, by quadrature, the ATE, the aligned ATE, and the aligned ATE with d protected.

    The last is for `draw_nonlinear_two_shared`, and the others are for `draw_nonlinear`.
    """
    nodes, node_weights = np.polynomial.legendre.leggauss(80)
    c, u = (grid.ravel() for grid in np.meshgrid(2 * nodes, 1.5 * nodes))
    population_weights, d = np.outer(node_weights, node_weights).ravel() / 4, 0.3 * c + u
    z, density = np.polynomial.hermite_e.hermegauss(120)
    propensity = expit(0.4 * np.sin(2 * c)[:, None] + np.outer(0.6 + 0.7 * c, np.tanh(z)))
    treated, control = (
        (arm * 3 * np.tanh(z)) @ density / (arm @ density) for arm in (propensity, 1 - propensity)
    )
    effect = 1 + c + 0.5 * np.cos(2 * c)

    def compute_aligned_ate(g, effect):
        tilt = root(
            lambda multipliers: g @ (population_weights * np.exp(multipliers @ g)), np.zeros(len(g))
        ).x
        return float(np.average(effect, weights=population_weights * np.exp(tilt @ g)))

    bias = treated - control
    return (
        float(population_weights @ effect),
        compute_aligned_ate(bias[None], effect),
        compute_aligned_ate(np.vstack([bias, d]), effect + d),
    )


_EXAMPLE1_TRUTHS, _EXAMPLE2_TRUTHS = (
    {"ate": 1, "aligned_ate": 2.0973},
    {"ate": 1, "aligned_ate": -0.1816},
)
STANDARD_DESIGNS = {
    "Example 1: two confounders": Design(draw_example1, TWO_SETS, **_EXAMPLE1_TRUTHS),
    "Example 2: M-bias": Design(draw_example2, TWO_SETS, **_EXAMPLE2_TRUTHS),
    "all sets valid": Design(draw_all_valid, TWO_SETS, 1),
    "constant bias": Design(draw_constant_bias, TWO_SETS, 1),
    "large constant bias": Design(draw_large_bias, TWO_SETS, 1),
    "large bias that shrinks": Design(draw_shrinking_bias, TWO_SETS, 1, aligned_ate=-3),
    "bias that changes sign": Design(draw_varying_bias, TWO_SETS, 1),
    "a mediator": Design(draw_mediator, TWO_SETS, 1.7, aligned_ate=0.7),
    "heavy tails": Design(draw_heavy_tails, TWO_SETS, 1),
    "Example 1, n = 200": Design(draw_example1, TWO_SETS, n=200, **_EXAMPLE1_TRUTHS),
    "Example 2, n = 200": Design(draw_example2, TWO_SETS, n=200, **_EXAMPLE2_TRUTHS),
}
_ATT, _RATIO = (("estimand", "att"),), (("method", "logit"), ("scale", "ratio"))
STRESS_DESIGNS = {
    **{
        f"{count} shared noise covariates": Design(
            draw_noise_covariates,
            format_noise_formula(count),
            1,
            _list_shared_columns(count),
            aligned_ate=0.167,
        )
        for count in (1, 2, 3, 4, 5, 6, 7, 15, 30)
    },
    # The paper's -0.1816 aligns linear regressions. The true conditional means align at 0.089.
    "Example 2, against its true conditional means": Design(
        draw_example2, TWO_SETS, 1, aligned_ate=0.089
    ),
    "one set has I(x > 0), the other x": Design(
        draw_coarsened, "y ~ a | I(x > 0) | I(x > 0) + x + m", 1.7, ["above"]
    ),
    "ATT": Design(draw_varying_bias, TWO_SETS, n=2000, options=_ATT),
    "ATT, bias that shrinks": Design(draw_shrinking_bias, TWO_SETS, n=4000, options=_ATT),
    "risk ratio, logit": Design(draw_binary_outcome, TWO_SETS, n=4000, options=_RATIO),
    "risk ratio among the treated": Design(
        draw_binary_outcome, TWO_SETS, n=4000, options=_RATIO + _ATT
    ),
}
