"""The cover against brute force with networkx's d-separation test, and by simulation."""

import itertools
import re
import warnings
from collections import Counter

import networkx as nx
import numpy as np
import pytest

from benchmarks import graphs as benchmark
from srcausal import SRCausalError, sets_from_graph


def make_random_diagram(random):
    """Return up to seven nodes in a random topological order, and edges of each kind."""
    order = list(random.permutation(list("pqrst")[: random.integers(4, 6)]))
    order.insert(random.integers(len(order)), "a")
    order.insert(random.integers(len(order) - 1, len(order) + 1), "y")
    pairs = list(itertools.combinations(order, 2))
    kinds = random.choice(["->", "<->", ""], len(pairs), p=[0.42, 0.05, 0.53]).astype(object)
    kinds[random.choice(len(pairs), random.integers(4), replace=False)] = "--"
    return order, [(a, kind, b) for (a, b), kind in zip(pairs, kinds, strict=True) if kind]


def iterate_orientations(nodes, edges):
    choices = [
        {"->": [[(a, b)]], "--": [[(a, b)], [(b, a)]], "<->": [[(a + b, a), (a + b, b)]]}[kind]
        for a, kind, b in edges
    ]
    for edge_lists in itertools.product(*choices):
        graph = nx.DiGraph(list(itertools.chain(*edge_lists)))
        graph.add_nodes_from(nodes)
        if nx.is_directed_acyclic_graph(graph):
            yield graph


def is_valid(graph, nodes, selected):
    conditioning_set = nodes | (selected & set(graph))
    if not nodes <= set(graph) or conditioning_set & nx.descendants(graph, "a"):
        return False
    back_doors = graph.copy()
    back_doors.remove_edges_from(graph.out_edges("a"))
    return nx.is_d_separator(back_doors, "a", "y", conditioning_set)


def has_valid_set(graph, latent, selected):
    adjustable = sorted(set(graph) & set("pqrst") - latent - selected - nx.descendants(graph, "a"))
    subsets = (s for size in range(6) for s in itertools.combinations(adjustable, size))
    return any(is_valid(graph, set(subset), selected) for subset in subsets)


def find_canonical_set(graph, latent, selected):
    """Return the adjustable ancestors, minus those d-separated from the outcome, dropped one at a
    time.
    """
    selected = selected & set(graph)
    ancestors = set().union(*(nx.ancestors(graph, node) for node in {"a", "y", *selected}))
    nodes = ancestors & set("pqrst") - latent - selected - nx.descendants(graph, "a")
    for node in sorted(nodes):
        if nx.is_d_separator(graph, node, "y", (nodes - {node}) | {"a"} | selected):
            nodes.remove(node)
    return frozenset(nodes)


def select_greedy_cover(graphs, latent, selected):
    candidates, cover = (
        sorted({find_canonical_set(g, latent, selected) for g in graphs}, key=sorted),
        set(),
    )
    while graphs:
        best = max(
            candidates, key=lambda s: (sum(is_valid(g, s, selected) for g in graphs), len(s))
        )
        graphs = [graph for graph in graphs if not is_valid(graph, best, selected)]
        cover.add(best)
    return cover


def is_described_by_key(key, diagram_name, graph):
    """Return whether ``graph``, from the diagram ``diagram_name``, meets a condition in ``key``."""
    return any(
        condition != "others"
        and re.findall(r"graph \d", condition) in ([], [diagram_name])
        and all(graph.has_edge(*edge) for edge in re.findall(r"(\w) -> (\w)", condition))
        for condition in key.split(" or ")
    )


def is_open_back_door(graph, path, latent, selected):
    """Return whether ``path`` is in ``graph``, and is open given all adjustable ancestors."""
    names, arrows = path.split()[::2], path.split()[1::2]
    for a, arrow, b in zip(names, arrows, names[1:], strict=False):
        edges = {"->": [(a, b)], "<-": [(b, a)], "<->": [(a + b, a), (b + a, a)]}[arrow]
        if not any(graph.has_edge(*edge) for edge in edges):
            return False
    selected = selected & set(graph)
    ancestors = set().union(*(nx.ancestors(graph, node) for node in {"a", "y", *selected}))
    conditioning_set = (ancestors & set("pqrst") - latent - nx.descendants(graph, "a")) | selected
    for before, node, after in zip(arrows, names[1:], arrows[1:], strict=False):
        is_collider = before.endswith(">") and after.startswith("<")
        if not (
            conditioning_set & {node, *nx.descendants(graph, node)}
            if is_collider
            else node not in conditioning_set
        ):
            return False
    return arrows[0] != "->" and len(set(names)) == len(names)


def test_cover_matches_brute_force_on_random_graphs():
    random, case_counts = np.random.default_rng(0), Counter()
    for _ in range(250):
        diagrams = [make_random_diagram(random) for _ in range(random.choice([1, 1, 2]))]
        texts = [" ".join([*nodes, *map(" ".join, edges)]) for nodes, edges in diagrams]
        marks = {
            node: random.choice(["l", "s", ""], p=[0.15, 0.05, 0.8]) for node in diagrams[0][0]
        }
        latent, selected = ({n for n in marks if marks[n] == m} - {"a", "y"} for m in "ls")
        texts[0] += f" {{{' '.join(latent)}}} [latent] {{{' '.join(selected)}}} [selected]"
        graphs = [
            (f"graph {n}", g) for n, d in enumerate(diagrams, 1) for g in iterate_orientations(*d)
        ]
        identified = [graph for _, graph in graphs if has_valid_set(graph, latent, selected)]
        if not identified:
            with pytest.raises(SRCausalError, match="No adjustment set is valid"):
                sets_from_graph(texts, "a", "y")
            case_counts["no set"] += 1
            continue

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            formulas = sets_from_graph(texts, "a", "y")
        sets = {key: frozenset(re.findall("[p-t]", text)) for key, text in formulas.items()}
        assert set(sets.values()) == select_greedy_cover(identified, latent, selected), texts
        for key, nodes in sets.items():
            for diagram_name, graph in graphs:
                stated, valid = (
                    is_described_by_key(key, diagram_name, graph),
                    is_valid(graph, nodes, selected),
                )
                assert stated == valid or (valid and key.endswith(" or others")), (texts, key)

        warning_matches = [
            re.match(r"No adj.* under '(.*?)': (.*)", str(w.message)) for w in caught
        ]
        unidentified = [
            (diagram_name, graph) for diagram_name, graph in graphs if graph not in identified
        ]
        assert len(list(filter(None, warning_matches))) == len(
            {diagram_name for diagram_name, _ in unidentified}
        ), texts
        for key, reason in (match.groups() for match in warning_matches if match):
            described = [
                graph
                for diagram_name, graph in graphs
                if is_described_by_key(key, diagram_name, graph)
            ]
            assert not any(graph in identified for graph in described), texts
            if path := re.search("the path (.*) stays open", reason):
                assert any(is_open_back_door(g, path[1], latent, selected) for g in described), (
                    texts
                )
                case_counts["open path"] += 1
        case_counts.update({"several sets": len(sets) > 1, "selection": bool(selected)})
    assert min(case_counts.values()) >= 15, case_counts


def test_keys_describe_validity_for_more_than_64_sets():
    """The 128 sets exceed the width of a machine integer."""
    sets = sets_from_graph("x -> {a y}; a -> y; a -- {b c d e f g h} -> y", "a", "y")
    assert len(sets) == 128
    for key, formula in sets.items():
        assert formula == f"y ~ a | {' + '.join([*re.findall(r'(.) -> a', key), 'x'])}"


def test_search_terminates_with_exponentially_many_paths():
    """A search that enumerated the 2²⁴⁹ paths would not terminate."""
    layers = " -> ".join(f"{{p{j} q{j}}}" for j in range(249))
    sets = sets_from_graph(f"a <- p0; a -> y; {layers} -> y", "a", "y")
    assert sets == {"as drawn": "y ~ a | p248 + q248"}


def test_interval_covers_under_every_orientation():
    coverages, reweighted_count = [], 0
    for mediators in benchmark.MEDIATORS:
        table, valid = (
            benchmark.simulate_orientation(mediators, n_draws=25),
            benchmark.format_valid_key(mediators),
        )
        bias_z = (table.bias / table.bias_se).abs().iloc[:-2]
        assert bias_z[valid] < 3
        assert (bias_z.drop(valid) > 5).all()  # every other set is biased
        reweighted_count += table.attrs["alignment"]["partial"]
        coverages.append(table.coverage[[valid, "convex hull", "robust ATE"]])
    assert reweighted_count >= 20
    # In these 100 draws, an interval that covers 95% of the time passes 99 times in 100.
    assert (np.mean(coverages, axis=0) >= 0.895).all()
