"""Describes a subset of the candidate graphs by a short condition, such as ``pira -> e401k``."""

import numpy as np

from .._numerics.arrays import Array
from .cover import CandidateGraphs

_MAX_DESCRIPTION_LENGTH = 60  # characters; further alternatives are abbreviated


def describe_graphs(graphs: CandidateGraphs, included_mask: Array, priority_mask: Array) -> str:
    """Return conditions, joined by "or", that hold in exactly the graphs in ``included_mask``.

    Both masks have one entry for each graph. The conditions for ``priority_mask`` come first, and
    at least one is always written in full. Text that would be too long ends in "or others". The
    text is empty if there is one diagram and all its graphs are included.
    """
    conditions: list[str] = []
    undescribed_mask = included_mask.copy()
    while undescribed_mask.any():
        index = int(
            np.argmax(
                undescribed_mask & priority_mask
                if (undescribed_mask & priority_mask).any()
                else undescribed_mask
            )
        )
        condition, condition_mask = _find_condition(graphs, included_mask, index)
        if conditions and len(" or ".join([*conditions, condition])) > _MAX_DESCRIPTION_LENGTH:
            return " or ".join([*conditions, "others"])
        conditions.append(condition)
        undescribed_mask &= ~condition_mask
    return " or ".join(conditions)


def _find_condition(graphs: CandidateGraphs, included_mask: Array, index: int) -> tuple[str, Array]:
    """Return a short condition that graph ``index`` meets, and the mask of all graphs that meet it.

    Only graphs in ``included_mask`` meet it. It starts as the direction of every undirected edge in
    that graph, and each redundant edge is then removed.
    """
    name, diagram = graphs.get_diagram(index)
    oriented_edges = diagram.orient_edges(int(graphs.orientations[index]))
    is_same_diagram = graphs.diagram_indices == graphs.diagram_indices[index]
    differing_bits = (
        graphs.orientations ^ graphs.orientations[index]
    )  # a bit for each edge that differs
    excluded_bits = differing_bits[is_same_diagram & ~included_mask]
    stated_bits = (
        2 ** len(oriented_edges) - 1
    )  # a bit for each edge whose direction the condition states
    for j in range(len(oriented_edges)):
        reduced_bits = stated_bits & ~(1 << j)
        if (
            excluded_bits & reduced_bits
        ).all():  # each excluded graph still differs in a stated edge
            stated_bits = reduced_bits
    text = " and ".join(
        f"{a} -> {b}" for j, (a, b) in enumerate(oriented_edges) if stated_bits >> j & 1
    )
    if len(graphs.diagrams) > 1:
        text = f"{name} with {text}" if text else name
    return text, is_same_diagram & (differing_bits & stated_bits == 0)
