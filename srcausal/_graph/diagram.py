"""A causal diagram as the user specified it, and the directed graphs that it represents.

A diagram may have *undirected* edges, whose direction is unknown. An *orientation* gives each of
them a direction. It is an integer whose bit j is 1 if edge j is reversed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import networkx as nx

from ..errors import SRCausalError

MAX_NODES = 500
MAX_UNDIRECTED_EDGES = 12  # each one doubles the number of orientations
MARKS = ("exposure", "outcome", "latent", "selected")
TOO_MANY_NODES_MESSAGE = (
    f"there are more than {MAX_NODES} nodes, which is the limit. Merge variables with the "
    "same role into one node, and list their columns in terms=."
)
EDGE_SYNTAX_HINT = "Use ->, <-, <-> for a latent common cause, or -- for an unknown direction."

type Edge = tuple[str, str]


@dataclass
class Diagram:
    """Named nodes, with three kinds of edge. An undirected or bidirected edge is a sorted pair."""

    label: str  # its name in messages, such as "the graph" or "graph 2"
    nodes: set[str] = field(default_factory=set)
    directed_edges: set[Edge] = field(default_factory=set)  # cause -> effect
    undirected_edges: set[Edge] = field(default_factory=set)  # a -- b
    bidirected_edges: set[Edge] = field(default_factory=set)  # a <-> b
    marked_nodes: dict[str, set[str]] = field(
        default_factory=lambda: {mark: set() for mark in MARKS}
    )
    warnings: list[str] = field(default_factory=list)  # from parsing its text

    def orient_edges(self, orientation: int) -> list[Edge]:
        """Return the undirected edges as (cause, effect) pairs under ``orientation``."""
        edges = enumerate(sorted(self.undirected_edges))
        return [(b, a) if orientation >> j & 1 else (a, b) for j, (a, b) in edges]

    def build_graph(self, orientation: int) -> nx.DiGraph:
        """Return the directed graph of ``orientation``.

        Each ``a <-> b`` gets a node for the latent common cause. That node is the tuple ``(a, b)``,
        so it cannot collide with the user's nodes, which are strings.
        """
        graph = nx.DiGraph()
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(self.directed_edges)
        graph.add_edges_from(self.orient_edges(orientation))
        graph.add_edges_from((pair, end) for pair in self.bidirected_edges for end in pair)
        return graph

    def iterate_acyclic_orientations(self) -> Iterator[tuple[int, nx.DiGraph]]:
        """Yield each acyclic orientation with its graph."""
        for orientation in range(2 ** len(self.undirected_edges)):
            graph = self.build_graph(orientation)
            if nx.is_directed_acyclic_graph(graph):
                yield orientation, graph

    def check_acyclic(self) -> None:
        """Reject a cycle of directed edges. Without one, some orientation is acyclic."""
        # Sorting makes the reported cycle deterministic.
        graph = nx.DiGraph(sorted(self.directed_edges))
        if not nx.is_directed_acyclic_graph(graph):
            cycle = [cause for cause, _ in nx.find_cycle(graph)]
            raise SRCausalError(
                f"There is a cycle in {self.label}: {' -> '.join([*cycle, cycle[0]])}. Write "
                "a -- b for an edge whose direction is unknown, or give a variable that feeds back "
                "on itself a node for each time."
            )


def is_direction_attribute(key: str, value: object) -> bool:
    """Return whether the DOT attribute ``key=value`` makes an edge other than tail-to-head."""
    return (key == "dir" and _normalize_attribute(value) != "forward") or (
        key == "arrowhead" and _normalize_attribute(value) in ("none", "odot")
    )


def is_unobserved_attribute(key: str, value: object) -> bool:
    """Return whether the attribute ``key=value`` is DoWhy's ``observed="no"``."""
    return key == "observed" and _normalize_attribute(value) in ("no", "false", "0")


def _normalize_attribute(value: object) -> str:
    return str(value).strip('"').lower()  # pydot keeps a value's quotes


def from_networkx(graph: nx.DiGraph, label: str) -> Diagram:
    """Convert ``graph`` to a `Diagram`. A node's name is its ``str``, and its true attributes are
    marks.
    """
    if len(graph) > MAX_NODES:
        raise SRCausalError(f"In {label}: {TOO_MANY_NODES_MESSAGE}")
    diagram = Diagram(
        label, directed_edges={(str(cause), str(effect)) for cause, effect in graph.edges()}
    )
    for node, attributes in graph.nodes(data=True):
        name = str(node)
        if name in diagram.nodes:
            raise SRCausalError(f"Two nodes of {label} are both named {name!r}. Rename one.")
        diagram.nodes.add(name)
        for mark in filter(attributes.get, MARKS):
            diagram.marked_nodes[mark].add(name)
        if attributes.get("unobserved") or is_unobserved_attribute(
            "observed", attributes.get("observed")
        ):
            diagram.marked_nodes["latent"].add(name)
    diagram.marked_nodes["latent"] |= set(map(str, getattr(graph, "latents", ())))  # as in pgmpy
    defaults = graph.graph.get("edge", {})
    for cause, effect, attributes in graph.edges(data=True):
        for key, value in (defaults | attributes).items():
            if is_direction_attribute(key, value):
                raise SRCausalError(
                    f"In {label}, the edge from {cause} to {effect} has {key}={value!r}, but a "
                    f"DiGraph has only directed edges. Write the graph as text. {EDGE_SYNTAX_HINT}"
                )
    return diagram
