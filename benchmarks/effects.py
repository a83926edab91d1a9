"""Intervals and tests across several effects: python -m benchmarks.effects [WORD ...]

The treatment has four levels, there are two groups, and one of the two sets is valid. In a first
draw no level has an effect, which shows how often each test rejects. In a second the effects differ
by level and by group, which shows how often each interval covers. The Wald tests are then run with
many levels or groups, and the tests across levels with one small level, for the valid set only.
"""

import numpy as np
import pandas as pd

from benchmarks.report import average_over_draws, parse_study_arguments, print_table
from srcausal import sr_effects
from srcausal._warnings import collect_warnings

EFFECTS = np.array([[0, 0.2, 0.5, 0.4], [0, 0.5, 0.8, 0.7]])  # groups × levels
STUDIES = {
    f"{sets}, n = {n:,}{', clusters' * clustered}": (terms, n, clustered)
    for sets, terms in {"a valid and an invalid set": "sw0(z)", "the valid set only": "z"}.items()
    for n in (300, 3000)
    for clustered in (False, True)
}

# The number of levels or groups, the rows, and the clusters.
MANY_LEVELS = {
    f"many: {count} levels or groups, n = {n:,}, {n_clusters or 'no'} clusters": (
        count,
        n,
        n_clusters,
    )
    for count, n, n_clusters in [(8, 1000, 0), (20, 4000, 0), (8, 4000, 40), (20, 4000, 40)]
}

# The small level's index among five, and whether the noise is skewed.
SMALL_LEVEL = {
    f"small: 10 rows at the {position} level, {'skewed' if is_skewed else 'normal'} noise": (
        k,
        is_skewed,
    )
    for position, k in {"last": 4, "middle": 2, "reference": 0}.items()
    for is_skewed in (False, True)
}


def draw_data(n, clustered, effects, rng):
    """The confounder z is omitted from one set. z and the noise are correlated within clusters."""
    cluster, group = np.arange(n) % 50, rng.integers(2, size=n)
    x, z, noise = (
        rng.standard_normal((3, n)) + clustered * 0.5 * rng.standard_normal((3, 50))[:, cluster]
    )
    level = np.argmax(np.outer(0.1 * x + 0.15 * z, range(4)) + rng.gumbel(size=(n, 4)), axis=1)
    y = effects[group, level] + x + z + group / 2 + noise * (1 + level / 6)
    return pd.DataFrame(
        {"y": y, "level": level, "x": x, "z": z, "group": group, "cluster": cluster}
    )


def run_draw(terms, n, clustered, seed):
    rng = np.random.default_rng(seed)

    def fit_effects(treatment, effects):
        # A group of 150 rows is too small for four levels, so for the groups they are merged.
        data = draw_data(
            n, clustered, effects if treatment == "level" else effects[:, [0, 0, 2, 2]], rng
        )
        by = None if treatment == "level" else "group"
        with collect_warnings():
            formula = f"y ~ {treatment} | x + group + {terms}"
            return sr_effects(formula, data, by=by, cluster="cluster" if clustered else None)

    two_levels = "I(level > 1)"
    outcomes = {}
    for level, fit in fit_effects("level", EFFECTS).items():
        outcomes[f"level {level}"] = fit.ci[0] <= EFFECTS[:, int(level)].mean() <= fit.ci[1]
    difference = fit_effects(two_levels, EFFECTS).tests().iloc[-1]
    outcomes["difference between groups"] = (
        difference.lower <= np.diff(EFFECTS[:, 2])[0] <= difference.upper
    )
    for treatment, effects in (("level", 0 * EFFECTS), (two_levels, EFFECTS[[0, 0]])):
        tests = fit_effects(treatment, effects).tests()
        outcomes |= dict(zip(tests.test, tests.pvalue < 0.05, strict=True))
    return outcomes


def run_many_levels_draw(level_count, n, cluster_count, seed):
    """Neither the levels nor the groups differ in their effects."""
    rng = np.random.default_rng(seed)
    x, noise = rng.standard_normal((2, n))
    a, cluster = rng.logistic(size=n) < x / 2, np.arange(n) % (cluster_count or n)
    y = a + x + noise + rng.standard_normal(n)[cluster] / 2
    data = pd.DataFrame(
        {"y": y, "a": a, "x": x, "k": rng.integers(level_count, size=n), "c": cluster}
    )
    options = {"cluster": "c"} if cluster_count else {}
    with collect_warnings():
        levels = sr_effects("y ~ C(k) | x + a", data, **options)
        groups = sr_effects("y ~ a | x + C(k)", data, by="C(k)", **options)
    tests = (effects.tests().iloc[0] for effects in (levels, groups))
    return {test.test: test.pvalue < 0.05 for test in tests}


def run_small_level_draw(small_level, is_skewed, seed):
    """Four levels have 500 rows each and one has 10. None has an effect."""
    rng = np.random.default_rng(seed)
    level = np.repeat(range(5), np.where(np.arange(5) == small_level, 10, 500))
    x, noise = rng.standard_normal((2, len(level)))
    data = pd.DataFrame({"y": x + (np.exp(noise) if is_skewed else noise), "level": level, "x": x})
    with collect_warnings():
        tests = sr_effects("y ~ level | x", data, form="written").tests()
    return dict(zip(tests.test, tests.pvalue < 0.05, strict=True))


def main():
    selected_names, *execution = parse_study_arguments(STUDIES | MANY_LEVELS | SMALL_LEVEL, __doc__)
    for title, draw_function, studies in (
        ("Coverage, and then rejections of a true null", run_draw, STUDIES),
        (
            "Rejections of a true null among many levels or groups",
            run_many_levels_draw,
            MANY_LEVELS,
        ),
        ("Rejections of a true null with one small level", run_small_level_draw, SMALL_LEVEL),
    ):
        if selected := {name: study for name, study in studies.items() if name in selected_names}:
            print_table(title, average_over_draws(draw_function, selected, *execution))


if __name__ == "__main__":
    main()
