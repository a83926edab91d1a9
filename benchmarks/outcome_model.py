"""Strong confounding and sparse data: python -m benchmarks.outcome_model [WORD ...]

Each design has one valid set. A draw that is refused counts as not covered. A further table drops
each of 40 random rows from the README's example, and counts how often its interval jumps.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.report import average_over_draws, parse_study_arguments, print_table
from srcausal import DataError, datasets, sr_ate, sr_effects
from srcausal._warnings import collect_warnings

README_SETS = "nettfa ~ e401k | age + marr + fsize + male + csw0(inc, pira)"


def build_frame(covariates, a, y):
    names = [f"x{index}" for index in range(covariates.shape[1])]
    return pd.DataFrame(covariates, columns=names).assign(a=a, y=y)


def draw_shifted(seed, row_count=500):
    """Six covariates are shifted in the treated arm, and the outcome is convex in their mean."""
    rng = np.random.default_rng(seed)
    a = rng.integers(2, size=row_count)
    x = rng.standard_normal((row_count, 6)) + 1.3 * a[:, None]
    y = a + np.exp(1.2 * (x.mean(axis=1) - 0.65)) + rng.standard_normal(row_count)
    return build_frame(x, a, y), 1.0


def draw_kang_schafer(seed, row_count=1000):
    """Kang and Schafer's design, of whose four confounders only transformations are observed."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((4, row_count))
    a = 1 * (rng.random(row_count) < expit([-1, 0.5, -0.25, -0.1] @ z))
    y = 210 + [27.4, 13.7, 13.7, 13.7] @ z + rng.standard_normal(row_count)
    observed = [
        np.exp(z[0] / 2),
        z[1] / (1 + np.exp(z[0])) + 10,
        (z[0] * z[2] / 25 + 0.6) ** 3,
        (z[1] + z[3] + 20) ** 2,
    ]
    return build_frame(np.transpose(observed), a, y), 0.0


def draw_sparse(modification, is_binary, seed, row_count=800, dummy_count=80):
    """Four numbers and many rare dummies, with about 17% treated.

    ``modification`` is 0 for a constant effect, 1 if a strong confounder modifies it, and 2 if the
    dummies do too. The truth is the mean effect over the rows.
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((row_count, 4))
    dummies = 1.0 * (rng.random((row_count, dummy_count)) < np.linspace(0.005, 0.03, dummy_count))
    dummy_index = dummies @ (0.5 * np.cos(np.arange(dummy_count)))
    a = 1 * (rng.random(row_count) < expit(-1.95 + x[:, 0] + 0.3 * x[:, 1] + dummy_index))
    control = x @ [0.8, 0.4, 0.3, 0] + dummy_index
    effect = 0.7 + 0.7 * x[:, 0] * (modification > 0) + dummy_index * (modification > 1)
    means = np.array([control, control + effect])
    means = expit(means - 0.5) if is_binary else means
    observed_means = means[a, np.arange(row_count)]
    if is_binary:
        y = 1 * (rng.random(row_count) < observed_means)
    else:
        y = observed_means + rng.standard_normal(row_count)
    return build_frame(np.c_[x, dummies], a, y), np.mean(means[1] - means[0])


def draw_cluster_trial(cluster_count, seed, cluster_size=40):
    """Half of the clusters are treated at random. Three covariates are constant within each."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(cluster_count).repeat(cluster_size)
    a = rng.permutation(np.arange(cluster_count) % 2)[cluster]
    x = rng.standard_normal((cluster_count, 3))[cluster]
    noise = 0.5 * rng.standard_normal(cluster_count)[cluster] + rng.standard_normal(len(cluster))
    return build_frame(x, a, a + x @ [0.5, 0.3, 0] + noise).assign(cluster=cluster), 1.0


def draw_one_confounder(seed, row_count=1500):
    """Of 20 covariates only the first confounds, through its square."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((row_count, 20))
    a = 1 * (rng.random(row_count) < expit(0.6 * (x[:, 0] ** 2 - 1)))
    return build_frame(x, a, a + 0.5 * x[:, 0] ** 2 + rng.standard_normal(row_count)), 1.0


def draw_varying_slope(seed, row_count=3000):
    """A covariate's slope, on the outcome and on the treatment, varies over 12 levels."""
    rng = np.random.default_rng(seed)
    x, level = rng.standard_normal((row_count, 1)), rng.integers(12, size=row_count)
    confounder = np.linspace(-1, 1, 12)[level] * x[:, 0]
    a = 1 * (rng.random(row_count) < expit(confounder))
    return build_frame(x, a, a + confounder + rng.standard_normal(row_count)).assign(g=level), 1.0


def draw_quadratic(seed, row_count=1500):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((row_count, 1))
    confounder = x[:, 0] + x[:, 0] ** 2 / 2
    a = 1 * (rng.random(row_count) < expit(0.7 * confounder - 0.5))
    return build_frame(x, a, a + confounder + rng.standard_normal(row_count)), 1.0


def draw_case_control(seed, population_size=40_000):
    """All the cases, and as many controls. The exposure's odds ratio is 1."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((population_size, 1))
    confounder = np.abs(x[:, 0])
    a = 1 * (rng.random(population_size) < expit(1.5 * confounder - 1.5))
    y = 1 * (rng.random(population_size) < expit(1.5 * confounder - 5.5))
    is_sampled = (y == 1) | (rng.random(population_size) < y.mean())
    return build_frame(x, a, y)[is_sampled], 1.0


def draw_small_level(seed, row_count=1000):
    """A third level has five rows, and a strong confounder modifies the effect of the second."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((row_count, 6))
    a = 1 * (rng.random(row_count) < expit(x[:, 0] - 1.5))
    a[:5] = 2
    y = x.sum(axis=1) + (a == 1) * (1 + x[:, 0]) + rng.standard_normal(row_count)
    return build_frame(x, a, y), 1 + x[:, 0].mean()


ALL = "y ~ a | ."
SPARSE_DESIGNS = ["a constant effect", "modified by a confounder", "by the dummies too"]
STUDIES = {
    "six shifted covariates": (draw_shifted, ALL, {}),
    "Kang and Schafer": (draw_kang_schafer, ALL, {}),
    **{
        f"sparse, {name}, {method}": (
            partial(draw_sparse, modification, method == "logit"),
            ALL,
            {"method": method},
        )
        for method in ("linear", "logit")
        for modification, name in enumerate(SPARSE_DESIGNS)
    },
    **{
        f"a trial of {count} clusters": (
            partial(draw_cluster_trial, count),
            "y ~ a | x0 + x1 + x2",
            {"cluster": "cluster"},
        )
        for count in (12, 20)
    },
    "one confounder among 20 sets": (
        draw_one_confounder,
        f"y ~ a | sw({', '.join(f'x{index}' for index in range(20))})",
        {},
    ),
    "a slope that varies over fe(g)": (draw_varying_slope, "y ~ a | x0 + fe(g)", {}),
    "additive, a square": (draw_quadratic, ALL, {"method": "additive"}),
    "additive, case-control": (
        draw_case_control,
        ALL,
        {"method": "additive", "scale": "odds_ratio"},
    ),
    "beside a level of five rows": (draw_small_level, ALL, {}),
    "beside a level of five rows, all slopes common": (draw_small_level, ALL, {"slopes": "common"}),
}


def run_draw(generator, formula, options, seed):
    data, truth = generator(seed)
    try:
        with collect_warnings():
            if data.a.max() > 1:
                fit = sr_effects(formula, data, **options)["1"]
            else:
                fit = sr_ate(formula, data, **options)
    except DataError:
        return {"refused": True, "covers": False}
    return {
        "refused": False,
        "covers": fit.ci[0] <= truth <= fit.ci[1],
        "error / sd": ((fit.estimate - truth) / data.y.std()) ** 2,
        "width / sd": np.ptp(fit.ci) / data.y.std(),
    }


def measure_stability(seed, row_count=40):
    """Return the moves of the README's interval over its width, as each random row is dropped."""
    data = datasets.load_401k()
    limits = sr_ate(README_SETS, data).ci
    rows = np.random.default_rng(seed).choice(data.index, row_count, replace=False)
    moved_limits = [sr_ate(README_SETS, data.drop(index=row)).ci for row in rows]
    moves = np.abs(np.subtract(moved_limits, limits)).max(axis=1) / np.ptp(limits)
    return {"over a tenth of the width": int((moves > 0.1).sum()), "largest": moves.max()}


def main():
    studies, draw_count, n_jobs = parse_study_arguments(STUDIES | {"stability": None}, __doc__)
    if studies.pop("stability", False) is None:
        moves = pd.DataFrame(map(measure_stability, range(3))).rename_axis("seed")
        print_table("One row dropped", moves)
    if studies:
        table = average_over_draws(run_draw, studies, draw_count, n_jobs)
        table["error / sd"] **= 0.5
        print_table("The default call", table)


if __name__ == "__main__":
    main()
