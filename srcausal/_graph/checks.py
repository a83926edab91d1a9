"""Checks for graphs in which no set is valid, or in which the treatment has no effect."""

import numpy as np

from ..errors import SRCausalError
from .conditions import describe_graphs
from .cover import CandidateGraphs
from .validity import NodeRoles, explain_no_valid_set


def check_graphs(graphs: CandidateGraphs, roles: NodeRoles) -> list[str]:
    """Return the warning messages for ``graphs``, or raise an error if none has a valid set."""
    has_valid_set = graphs.has_valid_set
    if not has_valid_set.any():
        scope_phrase = "" if len(graphs) == 1 else f" in any of the {len(graphs):,} possible graphs"
        example_phrase = "" if len(graphs) == 1 else "in the first, "
        raise SRCausalError(
            f"No adjustment set is valid{scope_phrase}: {example_phrase}"
            f"{explain_no_valid_set(graphs.build_graph(0), roles)}. Check the graph. If it is "
            "correct, identification requires more measured variables, or a method other than "
            "adjustment."
        )

    messages = []
    for diagram_index in np.unique(graphs.diagram_indices[~has_valid_set]):
        unidentified_mask = ~has_valid_set & (graphs.diagram_indices == diagram_index)
        reason = explain_no_valid_set(graphs.build_graph(int(np.argmax(unidentified_mask))), roles)
        messages.append(
            "No adjustment set is valid under "
            f"{describe_graphs(graphs, unidentified_mask, unidentified_mask)!r}: "
            f"{'for instance, ' if unidentified_mask.sum() > 1 else ''}{reason}. The sets that are "
            "returned do not protect against that case."
        )
    if not graphs.has_effect:
        messages.append(
            f"No directed path leads from {roles.treatment} to {roles.outcome}, so the graph "
            f"assumes that there is no effect. Add {roles.treatment} -> {roles.outcome} if there "
            "may be one."
        )
    return messages
