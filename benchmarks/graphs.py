"""Sets from a causal graph: python -m benchmarks.graphs [speed] [coverage]"""

import argparse
import itertools
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.report import print_table
from srcausal import SRCausalWarning, sets_from_graph, simulate

# Each of z and w is either a confounder or a mediator. f is an instrument.
GRAPH = "x -> {a y z w}; f -> a -> y; {z w} -> y; a -- {z w}"
MEDIATORS = [(), ("z",), ("w",), ("z", "w")]  # one for each orientation
COEFFICIENTS = {"z": 1, "w": 2}  # on the outcome; if equal, two biases would nearly cancel


def draw_graph(node_count, directed_count, undirected_count, seed):
    """Return a graph on random pairs of nodes, with the treatment midway and the outcome last."""
    rng = np.random.default_rng(seed)
    names = [f"x{j}" for j in range(node_count - 2)]
    names.insert(node_count // 2, "a")
    pairs = [pair for pair in itertools.combinations([*names, "y"], 2) if pair != ("a", "y")]
    selected_pairs = [
        pairs[j] for j in rng.choice(len(pairs), directed_count + undirected_count, replace=False)
    ]
    edges = [
        f"{a} {'--' if j < undirected_count else '->'} {b}"
        for j, (a, b) in enumerate(selected_pairs)
    ]
    return "\n".join([*names, "a -> y", *edges])


def build_worst_case_graph(node_count):
    """Return the worst case: twelve nodes that may be mediators, which requires 4,096 sets."""
    undirected_nodes = " ".join(f"z{j}" for j in range(12))
    causes = " ".join(f"x{j}" for j in range(node_count - 14))
    return f"{{{causes}}} -> {{a y}}; a -> y; a -- {{{undirected_nodes}}} -> y"


def time_graph(graph):
    """Return the seconds that `sets_from_graph` takes on ``graph``, and the number of sets."""
    start = time.perf_counter()
    sets = sets_from_graph(graph, "a", "y")
    return time.perf_counter() - start, len(sets)


def run_speed():
    cases = {
        "30 nodes, 60 arrows": [draw_graph(30, 60, 12, seed) for seed in range(5)],
        "30 nodes, 200 arrows": [draw_graph(30, 200, 12, seed) for seed in range(5)],
        "30 nodes, a set for each orientation": [build_worst_case_graph(30)],
        "500 nodes, a set for each orientation": [build_worst_case_graph(500)],
    }
    rows = {
        name: np.max([time_graph(graph) for graph in graphs], axis=0)
        for name, graphs in cases.items()
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["seconds", "sets"]).astype({"sets": int})
    print_table("Twelve undirected edges: the maximum in each case", table.rename_axis("graph"), 1)


def draw_data(mediators, n, seed):
    """Draw from the orientation of `GRAPH` in which the treatment causes the ``mediators``."""
    rng = np.random.default_rng(seed)
    x, f, z_noise, w_noise, noise = rng.standard_normal((5, n))
    columns = {"z": 0.5 * x + z_noise, "w": 0.5 * x + w_noise}
    confounders = sum(values for name, values in columns.items() if name not in mediators)
    a = 1 * (rng.random(n) < expit(0.5 * f + 0.3 * x + 0.5 * confounders))
    for name in mediators:
        columns[name] = columns[name] + a * (0.6 + 0.3 * x)
    y = (
        a * (1 + 0.5 * x)
        + x
        + sum(COEFFICIENTS[name] * columns[name] for name in COEFFICIENTS)
        + noise
    )
    return pd.DataFrame({"y": y, "a": a, "x": x, "f": f, **columns})


def format_valid_key(mediators):
    """Return the key of the set that is valid if the treatment causes ``mediators``."""
    return " and ".join(f"a -> {name}" if name in mediators else f"{name} -> a" for name in "wz")


def simulate_orientation(mediators, n_draws, n_jobs=None):
    """Simulate the orientation with ``mediators``, and fit the sets of all orientations."""
    indirect = sum(COEFFICIENTS[name] for name in mediators)
    ate, slope = 1 + 0.6 * indirect, 0.5 + 0.3 * indirect  # the effect is linear in x

    def compute_reweighted_ate(fit, data):
        # The sets share only x, and weights exp(γx) move a standard normal's mean to γ.
        return ate + slope * np.polyfit(data.x, np.log(fit.weights), 1)[0]

    sets = sets_from_graph(GRAPH, "a", "y")
    options = {"align": "partial", "n_draws": n_draws, "n_jobs": n_jobs}
    return simulate(
        partial(draw_data, mediators),
        sets,
        ate=ate,
        reweighted_ate=compute_reweighted_ate,
        **options,
    )


def run_coverage(n_draws, n_jobs):
    rows = {}
    for mediators in MEDIATORS:
        table = simulate_orientation(mediators, n_draws, n_jobs)
        valid = format_valid_key(mediators)
        rows[" and ".join(mediators) or "neither"] = {
            "the valid set": table.coverage[valid],
            "the best other set": table.coverage.iloc[:-2].drop(valid).max(),
            "hull": table.coverage["convex hull"],
            "partial alignment": table.coverage["robust ATE"],
            "share reweighted": table.attrs["alignment"]["partial"] / n_draws,
        }
    print_table("Coverage in each orientation", pd.DataFrame(rows).T.rename_axis("mediators"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "coverage"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", SRCausalWarning)  # a random graph may have no valid set
    runners = {
        "speed": run_speed,
        "coverage": partial(run_coverage, arguments.draws, arguments.jobs),
    }
    for name in arguments.parts:
        runners[name]()


if __name__ == "__main__":
    main()
