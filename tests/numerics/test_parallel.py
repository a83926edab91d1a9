import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from joblib import effective_n_jobs, parallel_config
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_info, threadpool_limits

from srcausal import AIPW, datasets, simulate, sr_ate
from srcausal._numerics.parallel import Workers
from tests.helpers import TWO_SETS, collect_numbers


def run_randomized_fits(**execution):
    data = datasets.load_example(2)
    aipw = sr_ate(TWO_SETS, data, method=AIPW(n_folds=2, n_rep=1, clip=0.001), seed=3, **execution)
    bootstrap = sr_ate(TWO_SETS, data, cov_type="bootstrap", n_boot=300, seed=3, **execution)
    study = simulate(
        datasets.m_bias,
        TWO_SETS,
        ate=1,
        reweighted_ate=-0.18,
        n_draws=6,
        align="exact",
        **execution,
    )
    imputed_frames = [data.assign(x2=data.x2 + np.cos(data.index + m) / 10) for m in range(2)]
    imputed = sr_ate(TWO_SETS, imputed_frames, method=AIPW(n_folds=2, n_rep=1), seed=3, **execution)
    fits = [aipw, imputed, bootstrap, *iter_survey_fits(data, execution)]
    return pd.Series(np.concatenate([*map(collect_numbers, fits), study.to_numpy().ravel()]))


def iter_survey_fits(data, execution):
    rows = np.arange(len(data))
    data = data.assign(event=data.y > data.y.median(), psu=rows % 60, stratum=rows % 6, t=rows % 7)
    options = {"cluster": "psu", "strata": "stratum", "seed": 3, **execution}
    ratio = {"estimand": "att", "scale": "ratio", **options}
    bootstrap_options = {"cov_type": "bootstrap", "n_boot": 110}  # two batches
    binary, panel = "event ~ a | x1 | x1 + x2", "y ~ a | fe(psu) + fe(t) + csw(x1, x2)"
    yield sr_ate(binary, data, method="logit", form="written", **bootstrap_options, **ratio)
    yield sr_ate(binary, data, method=AIPW(n_folds=2, n_rep=1), **ratio)
    yield sr_ate(panel, data, method="additive", **bootstrap_options, **options)


pytestmark = pytest.mark.filterwarnings("ignore:More than 1% of propensities")


@pytest.fixture(scope="module")
def serial_results():
    return run_randomized_fits()


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_results_are_identical_on_every_backend(backend, serial_results):
    with parallel_config(backend=backend):
        parallel = run_randomized_fits(n_jobs=2)
    np.testing.assert_array_equal(parallel, serial_results)


def test_results_are_identical_on_a_dask_cluster(serial_results):
    distributed = pytest.importorskip("distributed")
    cluster_options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(
            n_workers=2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **cluster_options
        ) as cluster,
        distributed.Client(cluster),
    ):
        with parallel_config(backend="dask"):
            remote = run_randomized_fits()
        assert cluster.scheduler.n_tasks >= 3  # the tasks ran on the cluster
    pd.testing.assert_series_equal(remote, serial_results, check_exact=True)


@pytest.mark.parametrize(("options", "is_parallel"), [({}, True), ({"n_jobs": 1}, False)])
def test_n_jobs_defaults_to_the_joblib_configuration(example, options, is_parallel):
    observed = set()

    def record_context(value):
        observed.add(
            (threading.current_thread() is not threading.main_thread(), effective_n_jobs(None))
        )
        return value

    method = AIPW(make_pipeline(FunctionTransformer(record_context), Ridge()), n_folds=2, n_rep=1)
    with parallel_config(backend="threading", n_jobs=2):
        sr_ate("y ~ a | x1", example, method=method, **options)
        simulate(lambda n, seed: record_context(example), "y ~ a | x1", ate=1, n_draws=2, **options)
    assert observed == {(is_parallel, 1)}  # and tasks start no nested workers


def get_thread_counts():
    return {pool["num_threads"] for pool in threadpool_info()}


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_tasks_run_on_one_thread_and_the_limit_is_restored(n_jobs):
    with threadpool_limits(2), parallel_config(backend="threading"):
        assert list(Workers(n_jobs).map_tasks(get_thread_counts, [(), ()], "")) == [{1}, {1}]
        assert get_thread_counts() == {2}


OVERLAPPING_CALLS = """
from concurrent.futures import ThreadPoolExecutor
from threading import Event

from threadpoolctl import threadpool_info

from srcausal._numerics.parallel import Workers

def count_threads():
    return max((pool["num_threads"] for pool in threadpool_info()), default=1)

def run_task(task):
    return list(Workers().map_tasks(task, [()], ""))[0]

def run_first():
    first_started.set()
    assert second_started.wait(60)
    return count_threads()

def run_second():
    second_started.set()
    first_future.result(60)
    return count_threads()

first_started, second_started, initial_count = Event(), Event(), count_threads()
with ThreadPoolExecutor(2) as executor:  # the first call to begin is the first to end
    first_future = executor.submit(run_task, run_first)
    assert first_started.wait(60)
    second_count = executor.submit(run_task, run_second).result()
    print(initial_count, second_count, first_future.result(), count_threads())
"""


def test_concurrent_calls_share_and_restore_the_thread_limit():
    """Runs in a subprocess, since the test process is limited to one thread throughout."""
    thread_variables = {f"{library}_NUM_THREADS": "2" for library in ("OMP", "OPENBLAS", "MKL")}
    output = subprocess.check_output(
        [sys.executable, "-c", OVERLAPPING_CALLS], env=os.environ | thread_variables
    )
    before, *during, after = map(int, output.split())
    if before == 1:
        pytest.skip("BLAS has only one thread here")
    assert (during, after) == ([1, 1], before)


def test_global_random_state_is_unchanged():
    before = np.random.get_state()  # noqa: NPY002
    run_randomized_fits()
    after = np.random.get_state()  # noqa: NPY002
    assert (before[1] == after[1]).all()
    assert before[2] == after[2]


@pytest.mark.parametrize(("progress", "is_shown"), [(True, True), (False, False), (None, False)])
def test_progress_bar_requires_a_request_outside_a_terminal(example, capsys, progress, is_shown):
    sr_ate(TWO_SETS, example, cov_type="bootstrap", n_boot=200, progress=progress)
    assert ("Bootstrap" in capsys.readouterr().err) == is_shown
