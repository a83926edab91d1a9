"""Time srcausal against other libraries: python -m benchmarks.speed [PART ...] [--threads N]

The baseline B is statsmodels fitting only the interacted regressions, from formulas, with HC2
errors. A time is the minimum of several runs. The times of srcausal cover the entire call.
"""

import argparse
import contextlib
import functools
import itertools
import os
import subprocess
import sys
import time
import tracemalloc
from unittest import mock

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
lazy import doubleml
lazy import pyfixest
lazy import statsmodels.api as sm
lazy import statsmodels.formula.api as smf
lazy from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from benchmarks.aipw import PAPER_SETS
from benchmarks.follow_up import draw_cohort
from benchmarks.report import print_table
from srcausal import AIPW, datasets, sr_ate
lazy from srcausal import sr_effects  # absent from some of the commits that `against` times


def time_call(function):
    """Return the wall time of one call of ``function``, in seconds."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def time_interleaved(functions, rounds):
    """Return the minimum time of each of ``functions``, interleaved so that load affects all."""
    times = [
        {name: time_call(function) for name, function in functions.items()} for _ in range(rounds)
    ]
    return pd.DataFrame(times).min()


def draw_wide(n):
    """20 covariates. Each later group of five holds a confounder whose bias varies with another."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((20, n)).T, copy=False).add_prefix("x")
    data["a"] = (rng.random(n) < 0.5).astype(int)
    for j in (1, 2, 3):
        data[f"x{5 * j}"] += (data.a - 0.5) * (0.4 + data[f"x{j}"])
    data["y"] = data.a * (1 + data.x1) + data.x5 + data.x10 + data.x15 + rng.standard_normal(n)
    return data


def draw_linear(n):
    """20 covariates, in which both the outcome and the treatment's log odds are linear."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((20, n)).T, copy=False).add_prefix("x")
    confounders = data.x5 + data.x10 + data.x15
    data["a"] = 1 * (rng.logistic(size=n) < 0.3 * (data.x1 + confounders))
    data["y"] = data.a * (1 + data.x1) + confounders + rng.standard_normal(n)
    return data


ALIGNMENTS = ("none", "exact", "partial")
NESTED = "y ~ a | " + " | ".join(" + ".join(f"x{j}" for j in range(k)) for k in (5, 10, 15, 20))
MULTIVERSE = "y ~ a | x0 + x1 + x2 + x3 + mvsw(x5, x6, x7, x10, x11, x12, x15, x16)"


def build_baselines(formula, data):
    """Return the baselines: B, pyfixest on the same regressions, and one Gram matrix."""
    sets = list(sr_ate(formula, data, align="none").sets.terms)
    formulas = [f"y ~ a * ({terms})" for terms in sets]
    x = data[sorted({name for terms in sets for name in terms.split(" + ")})].assign(intercept=1.0)
    design = np.hstack([x, x.mul(data.a, axis=0)])

    def fit_statsmodels():
        for set_formula in formulas:
            smf.ols(set_formula, data).fit(cov_type="HC2")

    def fit_pyfixest():
        for set_formula in formulas:
            pyfixest.feols(set_formula, data, vcov="HC2", copy_data=False, store_data=False)

    return {"B": fit_statsmodels, "pyfixest": fit_pyfixest, "X'X": lambda: design.T @ design}


def compare_with_baselines(formula, data, rounds, calls):
    """Yield a row of timings for each of ``calls``, which maps a name to keywords of `sr_ate`."""
    baselines = build_baselines(formula, data)
    srcausal_calls = {
        name: functools.partial(sr_ate, formula, data, **options) for name, options in calls.items()
    }
    summary_calls = {
        f"{name}, printed": lambda call=call: str(call().summary())
        for name, call in srcausal_calls.items()
    }
    seconds = time_interleaved(baselines | srcausal_calls | summary_calls, rounds)
    for name, call in srcausal_calls.items():
        baseline_seconds = seconds[list(baselines)] * calls[name].get("n_boot", 1)
        times = {
            "srcausal": seconds[name],
            "with summary": seconds[f"{name}, printed"],
            **baseline_seconds,
        }
        yield {
            "workload": name,
            "alignment": call().alignment,
            **{column: f"{value:.3g}" for column, value in times.items()},
            "B / srcausal": baseline_seconds["B"] / seconds[name],
            "pyfixest / srcausal": baseline_seconds["pyfixest"] / seconds[name],
        }


def run_linear():
    bootstrap = {"cov_type": "bootstrap", "n_boot": 1000}
    small = {"n = 1,000, 2 sets": {}, "the same, 1,000 bootstrap draws": bootstrap}
    large = {f"n = 1,000,000, 4 sets, {align}": {"align": align} for align in ALIGNMENTS}
    rows = [
        *compare_with_baselines("y ~ a | x1 | x1 + x2", datasets.load_example(1), 30, small),
        *compare_with_baselines(NESTED, draw_wide(1_000_000), 3, large),
        *compare_with_baselines(MULTIVERSE, draw_wide(10_000), 5, {"n = 10,000, 256 sets": {}}),
    ]
    print_table("Seconds, and ratios", pd.DataFrame(rows).set_index("workload"), 1)


def run_corrections():
    """Time the default call against one with no basis expansion, or with no IPW."""
    data, rng = draw_linear(1_000_000), np.random.default_rng(1)
    incomplete = data.assign(x19=data.x19.mask(rng.logistic(size=len(data)) < 2.2 * data.x1 - 4.2))
    event_time, censoring_time = rng.exponential(
        [5 / np.exp(0.6 * data.x1), 4 / np.exp(data.x1 * data.a / 2)]
    )
    censored = data.assign(t=np.minimum(event_time, censoring_time), e=event_time < censoring_time)
    many_sets = MULTIVERSE.replace("x16", "x16, x17, x18")
    written, complete_cases = {"form": "written"}, {"missing": "drop"}
    calls = {
        "n = 1,000, 2 sets": ("y ~ a | x1 | x1 + x5", draw_linear(1000), written),
        "n = 5,000, 1,024 sets": (many_sets, draw_linear(5000), written),
        "a million rows": (NESTED, data, written),
        "a million rows, with basis expansion": (NESTED, draw_wide(1_000_000), written),
        "a million rows, some incomplete": (NESTED, incomplete, complete_cases),
        "a million rows, some censored": (
            NESTED.replace("y", "risk(t, e, 1)"),
            censored,
            complete_cases,
        ),
    }
    rows = {}
    for name, (formula, frame, uncorrected) in calls.items():
        call = functools.partial(sr_ate, formula, frame, align="none")
        functions = {"default": call, "without": functools.partial(call, **uncorrected)}
        memory = {
            f"GB, {variant}": measure_peak_memory(function) / 1e9
            for variant, function in functions.items()
        }
        rows[name] = {**time_interleaved(functions, 30 if len(frame) < 5000 else 3), **memory}
    print_table("The hull, in seconds", pd.DataFrame(rows).T.rename_axis("workload"))


def draw_fixed_effects(n):
    """`draw_wide`, with a unit for every ten rows, 50 periods, and the units as clusters."""
    data, rng = draw_wide(n), np.random.default_rng(1)
    data["unit"], data["period"] = np.arange(n) // 10, rng.integers(50, size=n)
    data["y"] += rng.standard_normal(n // 10)[data.unit] + data.period / 50
    return data


PANEL = "y ~ a | fe(unit) + fe(period) + csw(x0 + x1, x5, x10, x15)"
ADDITIVE = {"method": "additive", "cluster": "unit"}
BINARY = NESTED.replace("y ~", "event ~")
LOGIT = {"method": "logit", "align": "none"}


def add_event(data):
    return data.assign(event=(data.y > 0.5).astype(int))


def run_models():
    """Time logit against statsmodels' GLM on arrays, and fixed effects against pyfixest."""
    data = add_event(draw_fixed_effects(1_000_000))
    arms = [data[data.a == arm] for arm in (0, 1)]
    arrays = [(arm.event.to_numpy(), sm.add_constant(arm.iloc[:, :20].to_numpy())) for arm in arms]

    glm = functools.partial(fit_glms, arrays, (6, 11, 16, 21))

    def fit_pyfixest():
        formula = "y ~ a + csw(x0 + x1, x5, x10, x15) | unit + period"
        pyfixest.feols(formula, data, {"CRV1": "unit"}, copy_data=False, store_data=False)

    pairs = {
        "logit, against GLM": (functools.partial(sr_ate, BINARY, data, **LOGIT), glm),
        "additive, against pyfixest": (
            functools.partial(sr_ate, PANEL, data, **ADDITIVE),
            fit_pyfixest,
        ),
    }
    rows = {}
    for name, (srcausal_call, baseline_call) in pairs.items():
        written = functools.partial(srcausal_call, form="written")
        rows[name] = time_interleaved(
            {"srcausal": srcausal_call, "as written": written, "baseline": baseline_call}, 2
        )
    table = pd.DataFrame(rows).T.rename_axis("workload")
    table["baseline / srcausal"] = table.baseline / table.srcausal
    print_table("A million rows and four sets, in seconds", table, 2)


def fit_glms(arrays, sizes):
    """Fit statsmodels' logistic regression to the first ``sizes`` columns of each of ``arrays``."""
    for (y, x), size in itertools.product(arrays, sizes):
        sm.GLM(y, x[:, :size], sm.families.Binomial()).fit()


def draw_many_covariates(n, count):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((n, count))
    a = 1 * (rng.logistic(size=n) < x[:, :5].sum(axis=1) / 4)
    event = 1 * (rng.logistic(size=n) < x[:, :10].sum(axis=1) / 4 + a / 2)
    return pd.DataFrame(x).add_prefix("x").assign(a=a, event=event)


def run_likelihoods():
    """Time an odds ratio at 500,000 rows, and logit with wide sets, against statsmodels' GLMs."""
    data = add_event(draw_wide(500_000))
    design = np.column_stack([np.ones(len(data)), data.a, data.iloc[:, :20]])
    functions = {
        "srcausal": functools.partial(sr_ate, BINARY, data, method="additive", scale="odds_ratio"),
        "GLMs": functools.partial(fit_glms, [(data.event.to_numpy(), design)], (7, 12, 17, 22)),
    }
    functions["as written"] = functools.partial(functions["srcausal"], form="written")
    rows = {"additive odds ratio, 500,000 rows": time_interleaved(functions, 3)}
    for count in (100, 200):
        data, sizes = draw_many_covariates(50_000, count), [count * k // 4 for k in (1, 2, 3, 4)]
        formula = "event ~ a | " + " | ".join("+".join(data.columns[:size]) for size in sizes)
        arrays = [
            (arm.event.to_numpy(), np.column_stack([np.ones(len(arm)), arm.iloc[:, :count]]))
            for _, arm in data.groupby("a")
        ]
        srcausal_call = functools.partial(sr_ate, formula, data, method="logit")
        functions = {
            "srcausal": srcausal_call,
            "GLMs": functools.partial(fit_glms, arrays, [size + 1 for size in sizes]),
            "as written": functools.partial(srcausal_call, form="written"),
        }
        rows[f"logit, 50,000 rows, {count} covariates"] = time_interleaved(functions, 3)
    table = pd.DataFrame(rows).T.rename_axis("workload")
    print_table(
        "Four sets, in seconds", table.assign(**{"GLMs / srcausal": table.GLMs / table.srcausal}), 2
    )


def run_several_effects():
    """Time `sr_effects` with several levels or outcomes against `sr_ate`."""

    for title, generator in (("Linear data", draw_linear), ("Wide data", draw_wide)):
        data, rng = generator(500_000), np.random.default_rng(1)
        outcomes = [f"y{j}" for j in range(10)]
        for name in outcomes:
            data[name] = data.y + rng.standard_normal(len(data))
        data["level"] = data.a * rng.integers(1, 10, len(data))
        formulas = {
            "10 levels": NESTED.replace("~ a", "~ level"),
            "10 outcomes": NESTED.replace("y ~", " + ".join(outcomes) + " ~"),
        }
        functions = {"sr_ate": functools.partial(fit_separately, ["y0"], data)}
        functions["ten calls of sr_ate"] = functools.partial(fit_separately, outcomes, data)
        functions |= {
            name: functools.partial(sr_effects, formula, data) for name, formula in formulas.items()
        }
        memory = {name: measure_peak_memory(function) / 1e9 for name, function in functions.items()}
        table = pd.DataFrame(
            {"seconds": time_interleaved(functions, 3), "peak GB": memory}
        ).rename_axis("workload")
        print_table(f"{title}: 500,000 rows, 20 covariates and four sets", table, 2)


def fit_separately(outcomes, data):
    return [sr_ate(NESTED.replace("y ~", f"{name} ~"), data, align="none") for name in outcomes]


def run_comparisons():
    """Time the on-demand diagnostics against the call that made the fit."""
    data, rows = add_event(draw_fixed_effects(1_000_000)), {}
    calls = {
        "linear, default": (NESTED, {}),
        "linear, hull": (NESTED, {"align": "none"}),
        "logit, hull": (BINARY, LOGIT),
        "additive": (PANEL, ADDITIVE),
    }
    for name, (formula, options) in calls.items():
        call = functools.partial(sr_ate, formula, data, **options)
        fit = call()
        seconds = time_interleaved(
            {"fit": call, "explain": fit.explain, "subgroups": fit.subgroups}, 2
        )
        relative_seconds = (seconds[1:] / seconds.fit).add_suffix(" / fit")
        rows[name] = {**seconds, **relative_seconds, "rules": str(len(fit.subgroups()) - 1)}
    print_table("A million rows, in seconds", pd.DataFrame(rows).T.rename_axis("workload"), 2)


def draw_replicate_survey(n):
    data, rng = draw_wide(n).assign(w=100.0), np.random.default_rng(3)
    replicates = pd.DataFrame(rng.choice([50.0, 150.0], (160, n)).T, copy=False).add_prefix("rw")
    return pd.concat([data, replicates], axis=1)


REPLICATES = {"replicates": r"rw\d+", "replicate_scale": 4 / 160}


def run_surveys():
    """Time replicate weights against plain weights, and imputations against separate fits."""
    data, imputed_frames, rows = draw_replicate_survey(500_000), [draw_wide(50_000)] * 20, {}
    for align in ("none", "partial"):
        weighted = functools.partial(sr_ate, NESTED, data, weights="w", align=align)
        calls = {"with": functools.partial(weighted, **REPLICATES), "without": weighted}
        extra_memory = (measure_peak_memory(calls["with"]) - measure_peak_memory(weighted)) / (
            160 * 8 * len(data)
        )
        rows[f"160 replicates, 500,000 rows, {align}"] = {
            **time_interleaved(calls, 3),
            "extra memory / size of replicates": extra_memory,
        }
        fit = functools.partial(sr_ate, NESTED, align=align)
        calls = {
            "with": functools.partial(fit, imputed_frames),
            "without": lambda fit=fit: list(map(fit, imputed_frames)),
        }
        rows[f"20 imputed data sets of 50,000 rows, {align}"] = dict(time_interleaved(calls, 3))
    print_table("Seconds", pd.DataFrame.from_dict(rows, "index").rename_axis("workload"), 2)


def measure_peak_memory(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def iter_code_paths(n):
    """Yield the name and call of each code path, lazily, so that one fit at a time is in memory."""
    data = add_event(draw_fixed_effects(n))
    data["stratum"], data["incomplete"] = data.unit // 2, data.x0.mask(data.period < 5)
    rng = np.random.default_rng(4)
    data["data_set"] = 1 + data.index % 10
    data["time"], data["w"] = rng.exponential(size=n), 100.0
    for replicate in range(8):
        data[f"rw{replicate}"] = rng.choice([50.0, 150.0], n)
    hull, survey = {"align": "none"}, {"cluster": "unit", "strata": "stratum"}
    replicated = REPLICATES | {"weights": "w", "replicate_scale": 4 / 8}
    calls = {
        **{f"linear, align={align!r}": (NESTED, {"align": align}) for align in ALIGNMENTS},
        "logit, ATT, risk ratio": (BINARY, LOGIT | {"estimand": "att", "scale": "ratio"}),
        "additive, two fixed effects": (PANEL, ADDITIVE),
        "strata, clusters and missing covariates": (
            NESTED.replace("x0", "incomplete"),
            hull | survey | {"missing": "indicator"},
        ),
        "linear, CR2 with a cluster for every ten rows": (NESTED, hull | {"cluster": "unit"}),
        "linear, CR2 with 50 clusters": (NESTED, hull | {"cluster": "period"}),
        "ten imputed data sets": (NESTED, hull | {"imputations": "data_set"}),
        "eight replicate weights": (NESTED, hull | replicated),
        "a censored risk": (NESTED.replace("y ~", "risk(time, event, 1) ~"), hull),
    }
    for name, (formula, options) in calls.items():
        yield name, functools.partial(sr_ate, formula, data, **options)
    fit = sr_ate(NESTED, data, **hull)
    yield "explain()", fit.explain
    yield "sensitivity(like=...)", functools.partial(fit.sensitivity, like="x1")


def run_scaling():
    rows = {}
    for (name, small), (_, large) in zip(
        iter_code_paths(1_000_000), iter_code_paths(10_000_000), strict=True
    ):
        seconds, peak = (
            time_interleaved({"small": small, "large": large}, 1),
            measure_peak_memory(large),
        )
        rows[name] = {
            "seconds": seconds.large,
            "time / at 1,000,000": seconds.large / seconds.small,
            "peak GB": peak / 1e9,
            "memory / at 1,000,000": peak / measure_peak_memory(small),
        }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("workload")
    print_table("n = 10,000,000; memory on top of the frame", table, 1)


def profile_learners(function, learners):
    """Return the seconds that ``function`` spends in the ``learners``, and elsewhere."""
    seconds = {"fit": 0.0, "predict": 0.0}

    def wrap_with_timer(method, phase):
        @functools.wraps(method)
        def timed_method(*arguments, **options):
            start = time.perf_counter()
            result = method(*arguments, **options)
            seconds[phase] += time.perf_counter() - start
            return result

        return timed_method

    with contextlib.ExitStack() as patches:
        for learner, predict_name in zip(learners, ("predict", "predict_proba"), strict=True):
            for name, phase in (("fit", "fit"), (predict_name, "predict")):
                method = wrap_with_timer(getattr(type(learner), name), phase)
                patches.enter_context(mock.patch.object(type(learner), name, method))
        total = time_call(function)
    return {"seconds": total, **seconds, "other": total - sum(seconds.values())}


def run_aipw():
    data = datasets.fetch_sipp1991().astype(float).assign(y=lambda d: d.net_tfa / 1000)
    settings = {"max_iter": 60, "max_depth": 3}
    learners = HistGradientBoostingRegressor(**settings), HistGradientBoostingClassifier(**settings)

    def fit_srcausal(n_jobs=1):
        return sr_ate(PAPER_SETS, data, method=AIPW(*learners), n_jobs=n_jobs)

    fit = fit_srcausal()
    first_set = fit.predictions().query("set == 'S1'")
    folds = [rows.fold.to_numpy() for _, rows in first_set.groupby("split")]
    splits = [
        [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(5)]
        for labels in folds
    ]

    def fit_doubleml(n_jobs=1):
        for terms in fit.sets.terms:
            prepared = doubleml.DoubleMLData(data, "y", "e401", terms.split(" + "))
            model = doubleml.DoubleMLIRM(prepared, *learners, draw_sample_splitting=False)
            model.set_sample_splitting(splits)
            model.fit(n_jobs_cv=n_jobs)

    # Interleave the two, so that changes in machine load affect both.
    rounds = [
        [profile_learners(function, learners) for function in (fit_srcausal, fit_doubleml)]
        for _ in range(4)
    ]
    rows = {
        name: min(runs, key=lambda run: run["seconds"])
        for name, runs in zip(("srcausal", "DoubleML"), zip(*rounds, strict=True), strict=True)
    }
    rows["srcausal, n_jobs=2, starting the workers"] = {
        "seconds": time_call(lambda: fit_srcausal(2))
    }
    parallel_calls = {
        "srcausal, n_jobs=2": lambda: fit_srcausal(2),
        "DoubleML, n_jobs_cv=2": lambda: fit_doubleml(2),
    }
    rows |= {
        name: {"seconds": seconds} for name, seconds in time_interleaved(parallel_calls, 4).items()
    }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("run")
    table["DoubleML / this"] = rows["DoubleML"]["seconds"] / table.seconds
    print_table("AIPW on the 401(k) data: 4 sets, 3 splits, 5 folds", table, 2)


def run_follow_up():
    """Time `risk`, `rmst` and `rate` against the same call with a binary outcome."""
    rows = {}
    for n in (1_000_000, 4_000_000):
        data = draw_cohort(n, 0)
        outcomes = ["event", "risk(time, event, 2)", "rmst(time, event, 2)", "rate(event, time)"]
        outcomes.append("risk(time, event, 2, by=z)")
        functions = {y: functools.partial(sr_ate, f"{y} ~ a | x + z", data) for y in outcomes}
        seconds = time_interleaved(functions, 3)
        for outcome, function in functions.items():
            tracemalloc.start()
            function()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            added = seconds[outcome] - seconds["event"]
            rows[f"{outcome}, n = {n:,}"] = seconds[outcome], added, peak / n
    table = pd.DataFrame.from_dict(rows, "index", columns=["seconds", "added", "bytes per row"])
    print_table("Follow-up time: one set, and every time distinct", table.rename_axis("outcome"), 2)


def run_imports():
    def time_import(module):
        code = (
            f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
        )
        return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7))

    table = pd.Series(
        {module: time_import(module) for module in ("srcausal", "statsmodels.api")}, name="seconds"
    )
    print_table(f"Imports: ratio {table.iloc[0] / table.iloc[1]:.2f}", table.rename_axis("module"))


def main():
    runners = {
        "linear": run_linear,
        "corrections": run_corrections,
        "models": run_models,
        "likelihoods": run_likelihoods,
        "several_effects": run_several_effects,
        "comparisons": run_comparisons,
        "follow_up": run_follow_up,
        "surveys": run_surveys,
        "scaling": run_scaling,
        "aipw": run_aipw,
        "imports": run_imports,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(runners), help=", ".join(runners))
    parser.add_argument("--threads", type=int, default=1, help="for all libraries")
    arguments = parser.parse_args()
    for variable in ("OMP", "NUMBA", "RAYON", "OPENBLAS"):  # for libraries not yet loaded
        os.environ[f"{variable}_NUM_THREADS"] = str(arguments.threads)
    with threadpool_limits(arguments.threads):
        for name in arguments.parts:
            runners[name]()


if __name__ == "__main__":
    main()
