"""Selects a few adjustment sets that include a valid one for every graph that has any (a set
cover).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import networkx as nx
import numpy as np

from .._numerics.arrays import Array
from .diagram import Diagram
from .validity import (
    NodeRoles,
    NodeSet,
    build_membership_masks,
    find_canonical_set,
    find_valid_sets,
)


class CandidateGraphs:
    """All the graphs that might be true: each of ``diagrams`` in each acyclic orientation."""

    def __init__(self, diagrams: Mapping[str, Diagram], roles: NodeRoles) -> None:
        self.diagrams = diagrams
        self.canonical_sets: list[NodeSet | None] = []  # for each graph, a valid set, if it has one
        self.has_effect = False  # whether the treatment is a cause of the outcome in any graph
        graph_keys = []  # each graph's diagram index and orientation
        for diagram_index, diagram in enumerate(diagrams.values()):
            for orientation, graph in diagram.iterate_acyclic_orientations():
                graph_keys.append((diagram_index, orientation))
                self.canonical_sets.append(find_canonical_set(graph, roles))
                self.has_effect |= nx.has_path(graph, roles.treatment, roles.outcome)
        self.diagram_indices, self.orientations = np.array(graph_keys).T
        self.has_valid_set = np.array([nodes is not None for nodes in self.canonical_sets])

    def __len__(self) -> int:
        return len(self.canonical_sets)

    def get_diagram(self, index: int) -> tuple[str, Diagram]:
        """Return the name and the diagram from which graph ``index`` derives."""
        return list(self.diagrams.items())[self.diagram_indices[index]]

    def build_graph(self, index: int) -> nx.DiGraph:
        return self.get_diagram(index)[1].build_graph(int(self.orientations[index]))


@dataclass(frozen=True)
class CoverSet:
    """One set of the cover."""

    nodes: list[str]
    is_valid: Array  # for each graph, whether the set is valid in it
    is_needed: Array  # for each graph, whether it is the first selected set that is valid in it


def select_cover(graphs: CandidateGraphs, roles: NodeRoles) -> list[CoverSet]:
    """Return a greedy cover of ``graphs`` by their canonical sets, from the smallest set to the
    largest.

    Each step selects the set that is valid in the most uncovered graphs. A tie goes to the larger
    set, and then to the first in alphabetical order.
    """
    distinct = {nodes for nodes in graphs.canonical_sets if nodes is not None}
    candidates = sorted(distinct, key=lambda nodes: (-len(nodes), sorted(nodes)))
    validity_table = _build_validity_table(graphs, roles, candidates)
    uncovered_mask = graphs.has_valid_set
    gains = validity_table.sum(axis=0)
    cover = []
    while uncovered_mask.any():
        best_index = int(np.argmax(gains))
        is_needed = validity_table[:, best_index] & uncovered_mask
        cover.append(
            CoverSet(sorted(candidates[best_index]), validity_table[:, best_index], is_needed)
        )
        uncovered_mask = uncovered_mask & ~is_needed
        gains -= validity_table[is_needed].sum(axis=0)
    return sorted(cover, key=lambda cover_set: (len(cover_set.nodes), cover_set.nodes))


def _build_validity_table(
    graphs: CandidateGraphs, roles: NodeRoles, candidates: list[NodeSet]
) -> Array:
    """Return whether each of ``candidates`` is valid in each graph, as graphs × candidates."""
    set_count = len(candidates)
    if set_count == 1:  # it is the canonical set of every graph that has one
        return graphs.has_valid_set[:, None]
    table = np.zeros((len(graphs), set_count), dtype=bool)
    membership_masks = build_membership_masks(candidates)
    for index in np.flatnonzero(graphs.has_valid_set).tolist():
        bits = find_valid_sets(graphs.build_graph(index), roles, membership_masks, set_count)
        as_bytes = np.frombuffer(bits.to_bytes(set_count // 8 + 1, "little"), dtype=np.uint8)
        table[index] = np.unpackbits(as_bytes, count=set_count, bitorder="little")
    return table
