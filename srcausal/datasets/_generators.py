"""The paper's two simulation designs. Each compares the sets ``x1`` and ``x1 + x2``."""

import numpy as np
import pandas as pd

from .._options import check_count, check_seed


def two_confounders(n: int = 1000, seed: int | np.random.Generator = 0) -> pd.DataFrame:
    """Simulate the paper's Example 1, in which both covariates are confounders.

    The set ``x1 + x2`` is valid, and ``x1`` alone is not. The average treatment effect is 1 in the
    original population, and 2.0973 in the population that is reweighted so that the sets agree.

    Parameters
    ----------
    n : int, default 1000
        The number of rows.
    seed : int or numpy.random.Generator, default 0
        The source of the random numbers.

    Returns
    -------
    pandas.DataFrame
        The outcome ``y``, the treatment ``a`` and the covariates ``x1, x2``.
    """
    rng = _make_rng(n, seed)
    x1, x2, noise = rng.standard_normal((3, n))
    a = (rng.random(n) < 1 / (1 + np.exp(5 * x1 + 5 * x2))).astype(int)
    y = a * (1 + x1 - 5 * x2) + 4 * x2 + noise
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2})


def m_bias(n: int = 1000, seed: int | np.random.Generator = 0) -> pd.DataFrame:
    """Simulate the paper's Example 2, in which adjusting for ``x2`` creates a bias.

    Here ``x2`` is a collider: it shares one unmeasured cause with the treatment, and another
    with the outcome. So the set ``x1`` is valid, and ``x1 + x2`` is not. The average treatment
    effect is 1 in the original population, and -0.1816 in the population that is reweighted so
    that the sets agree.

    Parameters
    ----------
    n : int, default 1000
        The number of rows.
    seed : int or numpy.random.Generator, default 0
        The source of the random numbers.

    Returns
    -------
    pandas.DataFrame
        The outcome ``y``, the treatment ``a`` and the covariates ``x1, x2``.
    """
    u1, u2, x1, noise = _make_rng(n, seed).standard_normal((4, n))
    a = (u1 + x1 > 0).astype(int)
    y = a * (1 + x1 - 6 * u2) + 5 * u2 + noise
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": u1 + u2})


def _make_rng(n: int, seed: int | np.random.Generator) -> np.random.Generator:
    """Validate ``n`` and ``seed``, and return the random number generator."""
    check_count("n", n, minimum=1)
    check_seed(seed)
    return np.random.default_rng(seed)
