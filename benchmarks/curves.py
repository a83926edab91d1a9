"""The bands of plot_curve(), and their cost: python -m benchmarks.curves [WORD ...]

Each band is tested with a valid and an invalid set, and with the valid set only. The tables give
its lowest and its mean coverage over the points. The word "speed" times the curves and Table 1.
"""

import time
import timeit
import tracemalloc

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.report import average_over_draws, parse_study_arguments, print_table
from srcausal import sr_effects
from srcausal._diagnostics.curves import estimate_arm_mean, estimate_dose_response
from srcausal._warnings import collect_warnings

SETS = {"a valid and an invalid set": "sw0(z)", "the valid set only": "z"}
HORIZONS = [0.5, 1, 2, 4, 8]
DOSES = np.array([19, 21, 23, 27, 30, 34, 38])  # from about the 2nd to the 98th percentile
STUDIES = {
    f"risks, n = {n:,}, {sets}": ("risks", terms, n)
    for n in (400, 4000)
    for sets, terms in SETS.items()
} | {
    f"dose-response, {scale}, n = {n:,}, {sets}": (scale, terms, n)
    for scale in ("difference", "odds_ratio")
    for n in (500, 5000)
    for sets, terms in SETS.items()
}


def compute_hazard(a, x, z):
    return 0.08 * np.exp(0.4 * a + 0.6 * (x - 0.5) + 0.6 * z)


def run_risk_draw(terms, n, rng):
    """Return whether each arm's band covers its risk at each horizon. About 25% are censored."""
    x, z = rng.random(n), rng.integers(2, size=n)
    a = 1 * (rng.random(n) < expit(x + z - 1.2))
    event_time, censoring_time = (
        rng.exponential(1 / compute_hazard(a, x, z)),
        rng.exponential(20, n),
    )
    data = pd.DataFrame(
        {
            "t": np.minimum(event_time, censoring_time),
            "d": event_time < censoring_time,
            "a": a,
            "x": x,
            "z": z,
        }
    )
    effects = sr_effects(f"risk(t, d, {HORIZONS}) ~ a | x + {terms}", data)
    population_grid = np.meshgrid(np.linspace(0.0005, 0.9995, 1000), [0, 1])
    covers = {}
    for horizon, fit in zip(HORIZONS, effects.values(), strict=True):
        for arm in (0, 1):
            band = estimate_arm_mean(fit._fit.effects, arm, 0.05)
            truth = np.mean(1 - np.exp(-horizon * compute_hazard(arm, *population_grid)))
            covers[f"{horizon}, {arm}"] = band.lower <= truth <= band.upper
    return covers


def run_dose_response_draw(scale, terms, n, rng):
    """Return whether the band covers a U-shaped effect, and whether a linear effect is rejected.

    The treatment is skewed.
    """
    x, z, treatment_noise, noise = rng.standard_normal((4, n))
    dose = 26 * np.exp(0.04 * x + 0.05 * z + 0.16 * treatment_noise)

    def fit_curve(effect):
        mean = effect(dose) + 0.5 * x + 0.5 * z
        y = mean + noise * dose / 26 if scale == "difference" else rng.logistic(mean - 1) > 0
        data = pd.DataFrame({"y": y, "dose": dose, "x": x, "z": z})
        formula = f"y ~ bs(dose, df=4) | x + {terms}"
        return sr_effects(formula, data, method="additive", scale=scale, control=25)

    def compute_u_shape(dose):
        return (dose - 27) ** 2 / 150

    doses, band = estimate_dose_response(
        next(iter(fit_curve(compute_u_shape).values()))._fit.effects, 0.05
    )
    truth = compute_u_shape(DOSES) - compute_u_shape(25)
    lower, upper = (np.interp(DOSES, doses, limits) for limits in band[1:])
    is_drawn = (doses[0] <= DOSES) & (doses[-1] >= DOSES)
    covers = np.where(is_drawn, (lower <= truth) & (truth <= upper), np.nan)
    tests = fit_curve(lambda dose: (dose - 26) / 20).tests().set_index("test").pvalue
    return dict(zip(map(str, DOSES), covers, strict=True)) | {
        "nonlinear": tests["nonlinear"] < 0.05
    }


def run_draw(study_type, terms, n, seed):
    rng = np.random.default_rng(seed)
    with collect_warnings():
        return (
            run_risk_draw(terms, n, rng)
            if study_type == "risks"
            else run_dose_response_draw(study_type, terms, n, rng)
        )


def run_speed(n=500_000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 20)), columns=[f"x{j}" for j in range(20)])
    data["a"] = 1 * (rng.logistic(size=n) < data.x0 / 2)
    data["dose"] = 27 + data.x0 + 4 * rng.standard_normal(n)
    data["y"] = data.dose / 10 + data.x0 + rng.standard_normal(n)
    event_time, censoring_time = (
        rng.exponential(20 * np.exp(-data.a / 4 - data.x0 / 10)),
        rng.uniform(0, 60, n),
    )
    data = data.assign(t=np.minimum(event_time, censoring_time), d=event_time < censoring_time)
    first_terms, *optional_terms = (" + ".join(data.columns[j : j + 5]) for j in range(0, 20, 5))
    sets = f"{first_terms} + csw0({', '.join(optional_terms)})"
    rows = {}

    def measure_call(name, function):
        seconds = min(timeit.repeat(function, timer=time.process_time, repeat=3, number=1))
        tracemalloc.start()
        result = function()
        rows[name] = {"seconds": seconds, "GB": tracemalloc.get_traced_memory()[1] / 1e9}
        tracemalloc.stop()
        return result

    def measure_fit(name, roles, **options):
        return measure_call(name, lambda: sr_effects(f"{roles} | {sets}", data, **options))

    with collect_warnings():
        sr_effects("risk(t, d, [1, 2]) ~ a | x0", data[:999]).plot_curve()  # loads the libraries
        measure_call(
            "one horizon, baseline()", measure_fit("one horizon", "risk(t, d, 10) ~ a").baseline
        )
        horizons = measure_fit("20 horizons", "risk(t, d, range(1, 21)) ~ a")
        measure_call("20 horizons, plot_curve()", horizons.plot_curve)
        del horizons
        uncorrected = {"form": "written", "missing": "drop"}
        measure_fit("one horizon, uncorrected", "risk(t, d, 10) ~ a", **uncorrected)
        measure_fit("20 horizons, uncorrected", "risk(t, d, range(1, 21)) ~ a", **uncorrected)
        measure_fit("slope of a continuous treatment", "y ~ dose", method="additive")
        curve = measure_fit("dose-response curve", "y ~ bs(dose, df=4)", method="additive")
        measure_call("dose-response curve, plot_curve()", curve.plot_curve)
    print_table(
        f"{n:,} rows, 20 covariates and four sets", pd.DataFrame(rows).T.rename_axis("call"), 2
    )


def main():
    studies, *execution = parse_study_arguments(STUDIES | {"speed": ()}, __doc__)
    if studies.pop("speed", None) is not None:
        run_speed()
    if studies:
        rates = average_over_draws(run_draw, studies, *execution)
        coverage = rates.drop(columns="nonlinear", errors="ignore")
        columns = {"lowest coverage": coverage.min(axis=1), "mean coverage": coverage.mean(axis=1)}
        columns["linearity rejected"] = rates.get("nonlinear", np.nan)
        print_table("Pointwise bands, and the test of nonlinearity", pd.DataFrame(columns))


if __name__ == "__main__":
    main()
