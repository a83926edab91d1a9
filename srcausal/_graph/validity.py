"""Determines which adjustment sets are valid in one directed acyclic graph.

A set is valid if it meets Pearl's back-door criterion: it contains no descendant of the treatment,
and it blocks every path to the outcome that starts with an edge into the treatment. A path is
*open* if each of its colliders (``-> c <-``) is in the set or has a descendant there, and none of
its other nodes is in the set. Otherwise it is *blocked*.

Thousands of sets may have to be tested in each of thousands of graphs, so one search tests them
all. A collection of sets is a bitmask, whose bit k is 1 if it includes set k. networkx's
``is_d_separator`` tests one set at a time, and in a graph with many parallel paths its time grows
exponentially with their length. The tests use it as the reference.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx

type NodeSet = frozenset[str]
# A node on a walk, and whether the walk reached it at the head of an arrow, as in "-> node".
type WalkState = tuple[Hashable, bool]


@dataclass(frozen=True)
class NodeRoles:
    """The roles of the nodes, which are the same in every graph."""

    treatment: str
    outcome: str
    unobserved: NodeSet
    selected: NodeSet  # the sample was selected on these, so every analysis conditions on them


def build_membership_masks(sets: Sequence[NodeSet]) -> dict[Hashable, int]:
    """Return, for each node, the bitmask of those ``sets`` that contain it."""
    masks: dict[Hashable, int] = defaultdict(int)
    for index, nodes in enumerate(sets):
        for node in nodes:
            masks[node] |= 1 << index
    return dict(masks)


def find_valid_sets(
    graph: nx.DiGraph, roles: NodeRoles, membership_masks: Mapping[Hashable, int], set_count: int
) -> int:
    """Return the bitmask of the ``set_count`` sets in ``membership_masks`` that are valid in
    ``graph``.

    A set with a node that ``graph`` lacks is not valid, since that node might be a mediator.
    """
    descendants = nx.descendants(graph, roles.treatment)
    eligible = (1 << set_count) - 1
    if descendants & roles.selected:
        return 0
    for node, mask in membership_masks.items():
        if node in descendants or node not in graph:
            eligible &= ~mask
    connected = _find_d_connected(graph, roles, membership_masks, eligible)
    return eligible & ~connected.get(roles.treatment, 0)


def find_canonical_set(graph: nx.DiGraph, roles: NodeRoles) -> NodeSet | None:
    """Return a valid set without redundant variables, or None if ``graph`` has no valid set.

    If any set is valid, that of `_find_adjustable_ancestors` is. A member that no open path joins
    to the outcome only reduces precision, and is dropped. That opens no new path to the outcome, so
    dropping all such members at once gives the same set as dropping them one at a time.
    """
    descendants = nx.descendants(graph, roles.treatment)
    if descendants & roles.selected:
        return None
    ancestors = _find_adjustable_ancestors(graph, roles, descendants)
    connected = _find_d_connected(graph, roles, dict.fromkeys(ancestors, 1), set_mask=1)
    return None if roles.treatment in connected else ancestors.intersection(connected)


def explain_no_valid_set(graph: nx.DiGraph, roles: NodeRoles) -> str:
    """Return a clause that names a path because of which ``graph`` has no valid set."""
    graph = nx.DiGraph(sorted(graph.edges, key=repr))  # for a deterministic path
    descendants = nx.descendants(graph, roles.treatment)
    if descendants & roles.selected:
        path = nx.shortest_path(graph, roles.treatment, min(descendants & roles.selected))
        return f"the treatment affects sample selection, by the path {_format_path(graph, path)}"
    path = _find_open_path(
        graph, roles, _find_adjustable_ancestors(graph, roles, descendants) | roles.selected
    )
    return (
        f"the path {_format_path(graph, path)} stays open after adjusting for every observed cause "
        "of the treatment or the outcome that the treatment does not affect"
    )


def _find_ancestral_set(graph: nx.DiGraph, nodes: Iterable[str]) -> set[Hashable]:
    # an alternative graph may lack a selected node
    present = [node for node in nodes if node in graph]
    return set(present).union(*(nx.ancestors(graph, node) for node in present))


def _find_adjustable_ancestors(
    graph: nx.DiGraph, roles: NodeRoles, descendants: set[Hashable]
) -> NodeSet:
    """Return the observed ancestors of the treatment, outcome or selection, except
    ``descendants``.
    """
    role_nodes = {roles.treatment, roles.outcome, *roles.selected}
    adjustable = (
        _find_ancestral_set(graph, role_nodes) - role_nodes - descendants - roles.unobserved
    )
    return frozenset(
        node for node in adjustable if isinstance(node, str)
    )  # tuples are latent causes


def _find_d_connected(
    graph: nx.DiGraph, roles: NodeRoles, membership_masks: Mapping[Hashable, int], set_mask: int
) -> dict[Hashable, int]:
    """Return, for each node, the bitmask of sets in ``set_mask`` that leave it d-connected to the
    outcome.

    Edges out of the treatment are ignored, so it is reached only by a back-door path. This is the
    Bayes-ball algorithm. A walk passes through a node outside the set, unless the node is a
    collider. It passes through a node in the set only if that node is a collider on the walk.
    """
    visited: dict[WalkState, int] = defaultdict(int)
    frontier: dict[WalkState, int] = {(roles.outcome, False): set_mask}
    while frontier:
        current_frontier = frontier
        frontier = defaultdict(int)
        for (node, at_head), incoming_mask in current_frontier.items():
            unvisited_mask = incoming_mask & ~visited[node, at_head]
            visited[node, at_head] |= unvisited_mask
            if node == roles.treatment:
                continue
            conditioned_mask = set_mask if node in roles.selected else membership_masks.get(node, 0)
            if to_children := unvisited_mask & ~conditioned_mask:
                for child in graph.successors(node):
                    frontier[child, True] |= to_children
            if to_parents := unvisited_mask & (conditioned_mask if at_head else ~conditioned_mask):
                for parent in graph.predecessors(node):
                    if parent != roles.treatment:
                        frontier[parent, False] |= to_parents
    connected: dict[Hashable, int] = defaultdict(int)
    for (node, _), visited_mask in visited.items():
        connected[node] |= visited_mask
    return connected


def _find_open_path(
    graph: nx.DiGraph, roles: NodeRoles, conditioning_set: NodeSet
) -> list[Hashable]:
    """Return a shortest back-door path that is open given ``conditioning_set``."""
    open_colliders = _find_ancestral_set(graph, conditioning_set)
    state_graph = nx.DiGraph()
    for parent, child in graph.edges:
        if parent == roles.treatment:
            continue
        if parent not in conditioning_set:
            state_graph.add_edges_from(
                ((parent, at_head), (child, True)) for at_head in (False, True)
            )
        if child not in conditioning_set:
            state_graph.add_edge((child, False), (parent, False))
        if child in open_colliders:
            state_graph.add_edge((child, True), (parent, False))
    state_graph.add_edges_from(((roles.outcome, at_head), "end") for at_head in (False, True))
    *path, _ = nx.shortest_path(state_graph, (roles.treatment, False), "end")
    return [node for node, _ in path]


def _format_path(graph: nx.DiGraph, path: list[Hashable]) -> str:
    """Return ``path`` in dagitty's syntax, with ``<->`` in place of each latent cause."""
    text = str(path[0])
    for previous, node in itertools.pairwise(path):
        if isinstance(node, str):
            arrow = "->" if graph.has_edge(previous, node) else "<-"
            text += f" {arrow if isinstance(previous, str) else '<->'} {node}"
    return text
