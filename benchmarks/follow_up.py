"""Coverage of risks, restricted means and rates: python -m benchmarks.follow_up"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.report import print_table
from srcausal import simulate

HORIZON = 2


def compute_hazard(data, a):
    return 0.25 * np.exp(0.5 * data.x + 0.8 * data.z - (0.5 + 0.3 * data.x) * a)


def draw_cohort(n, seed, censoring=(0.36, 0.36)):
    """Exponential times, confounded by x and z. ``censoring`` is its rate where z is 0 and 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(-1.5, 1.5, n), "z": rng.integers(2, size=n)})
    data["a"] = 1 * (rng.random(n) < 1 / (1 + np.exp(0.4 - 0.6 * data.x - 0.8 * data.z)))
    event_time = rng.exponential(1 / compute_hazard(data, data.a))
    censoring_time = rng.exponential(1 / np.take(censoring, data.z))
    return data.assign(
        time=np.minimum(event_time, censoring_time), event=1 * (event_time <= censoring_time)
    )


def list_studies():
    """Yield each study's name, generator, outcome, true value and options."""
    population = draw_cohort(2_000_000, 0)
    hazards = np.array([compute_hazard(population, a) for a in (0, 1)])
    risks = 1 - np.exp(-HORIZON * hazards)
    (risk_0, risk_1), (mean_0, mean_1) = risks.mean(axis=1), (risks / hazards).mean(axis=1)
    rate_0, rate_1 = hazards @ population.time
    risk, rmst = (f"{name}(time, event, {HORIZON})" for name in ("risk", "rmst"))
    ratio = {"scale": "ratio"}
    yield "risk difference", draw_cohort, risk, risk_1 - risk_0, {}
    yield "risk ratio", draw_cohort, risk, risk_1 / risk_0, ratio
    yield "risk ratio, logit", draw_cohort, risk, risk_1 / risk_0, ratio | {"method": "logit"}
    yield "restricted mean difference", draw_cohort, rmst, mean_1 - mean_0, {}
    poisson = ratio | {"method": "poisson"}
    yield "rate ratio, Poisson", draw_cohort, "rate(event, time)", rate_1 / rate_0, poisson
    draw_dependent_censoring = partial(draw_cohort, censoring=(0.1, 1.0))
    for name, truth, options in (
        ("difference", risk_1 - risk_0, {}),
        ("ratio", risk_1 / risk_0, ratio),
    ):
        yield f"risk {name}, censoring depends on z", draw_dependent_censoring, risk, truth, options
        yield (
            f"risk {name}, with by=z",
            draw_dependent_censoring,
            risk.replace(")", ", by=z)"),
            truth,
            options,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    execution = {"n": arguments.n, "n_draws": arguments.draws, "n_jobs": arguments.jobs}
    rows = {}
    for name, generator, outcome, truth, options in list_studies():
        table = simulate(generator, f"{outcome} ~ a | x + z", ate=truth, **execution, **options)
        large_sample = generator(200_000, 0)
        censored_share = ((large_sample.event == 0) & (large_sample.time < HORIZON)).mean()
        measures = table.iloc[0][["coverage", "bias", "width"]]
        rows[name] = {
            "censored": censored_share,
            "truth": truth,
            **measures,
            "draws": table.draws.iloc[0],
        }
    print_table(f"n = {arguments.n:,}", pd.DataFrame.from_dict(rows, "index").rename_axis("study"))


if __name__ == "__main__":
    main()
