import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from srcausal import datasets
from srcausal.datasets._download import _get_data_directory
from tests.helpers import make_survey

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _limit_blas_threads():
    """The tests run in parallel, where idle BLAS threads would compete for the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def example():
    return datasets.load_example(1)


@pytest.fixture
def survey():
    return make_survey()


@pytest.fixture
def sipp():
    """The paper's 401(k) data, with the outcome ``y`` in thousands of dollars."""
    if not (_get_data_directory() / "sipp1991.dta").is_file():
        pytest.skip("sipp1991.dta is absent: run datasets.fetch_sipp1991() or set SRCAUSAL_DATA")
    data = datasets.fetch_sipp1991()
    return data.assign(y=data.net_tfa.astype(float) / 1000)


@pytest.fixture
def three_sets():
    """Three sets, of which the two short ones have biases that vary along different covariates."""
    rng = np.random.default_rng(5)
    x1, x2, x3, u, v, noise = rng.standard_normal((6, 150))
    a = rng.integers(2, size=150)
    u, v = u + (a - 0.5) * (0.3 + x1), v + (a - 0.5) * (0.3 + x2)
    y = a * (1 + x1 - x2 + x3 + 0.5 * u) + 2 * u + 2 * v + (1 + a) * noise
    columns = {"y": y, "a": a, "x1": x1, "x2": x2, "x3": x3, "u": u, "v": v}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, 150), g=rng.integers(40, size=150))
