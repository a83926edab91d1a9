"""`sets_from_graph`, which runs the steps of this subpackage in order."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from .._warnings import issue_warning
from ..errors import SpecificationWarning

# These modules import networkx, which is slow to load.
lazy from .checks import check_graphs
lazy from .conditions import describe_graphs
lazy from .cover import CandidateGraphs, select_cover
lazy from .inputs import read_diagrams, read_node_terms, read_roles


def sets_from_graph(
    graph: Any,
    treatment: Hashable | None = None,
    outcome: Hashable | None = None,
    *,
    unobserved: Iterable[Hashable] = (),
    terms: Mapping[Any, str] | None = None,
) -> dict[str, str]:
    """Find a few adjustment sets, of which one is valid whichever causal graph is true.

    The graphs that might be true are each graph that you give, with its undirected edges in every
    acyclic orientation. A set is valid in a graph if it meets the back-door criterion: it contains
    no descendant of the treatment, and it blocks every back-door path from the treatment to the
    outcome.

    Parameters
    ----------
    graph : str, networkx.DiGraph, or a list or dict of these
        The causal graph, or several alternative graphs, which a dict names. Text is written as
        dagitty.net exports it, with or without ``dag { }``. In it ``a -> b`` is a directed edge,
        ``a <-> b`` is a latent common cause, and ``a -- b`` is an *undirected* edge, whose
        direction is unknown. A graph may have up to 500 nodes and 12 undirected edges.
    treatment : str, optional
        The treatment's node. By default it is the one that is marked ``[exposure]``.
    outcome : str, optional
        The outcome's node. By default it is the one that is marked ``[outcome]``.
    unobserved : list of str, optional
        Nodes that are not in the data, in addition to those that are marked ``[latent]``.
    terms : dict of str, optional
        What to write in the formulas for some of the nodes, such as ``{"age": "bs(age, df=4)",
        "status": "inc + C(educ)"}``. Any other node is the column of its name, and is never run
        as code.

    Returns
    -------
    dict of str
        The formulas, from the smallest set to the largest, to pass to `sr_ate`. Each key says
        when its set is valid, by the directions of undirected edges or the names of the graphs.

    Raises
    ------
    FormulaError
        If the text of a graph cannot be parsed. The message gives the position.
    SRCausalError
        If a graph has a cycle, a name is not a node, or no graph has a valid set.

    Warns
    -----
    SpecificationWarning
        If a bare name is next to an edge, as in ``age, sex -> a``, if some of the graphs have no
        valid set, or if no directed path leads from the treatment to the outcome.

    See Also
    --------
    sr_ate : Fit the sets and combine their intervals.

    References
    ----------
    .. [1] Pearl (2009). "Causality: Models, Reasoning, and Inference", second edition.
    .. [2] Van der Zander, Liśkiewicz and Textor (2014). "Constructing separators and adjustment
       sets in ancestral graphs".

    Examples
    --------
    Having a retirement account, ``pira``, may be a cause of being offered a 401(k) plan or a
    consequence of it. It must be adjusted for in the first case, and must not be in the second:

    >>> from srcausal import datasets, sets_from_graph, sr_ate
    >>> graph = "{age inc} -> {e401k pira nettfa}; {e401k pira} -> nettfa; e401k -- pira"
    >>> sets = sets_from_graph(graph, "e401k", "nettfa")
    >>> sets
    {'e401k -> pira': 'nettfa ~ e401k | age + inc',
     'pira -> e401k': 'nettfa ~ e401k | age + inc + pira'}
    >>> fit = sr_ate(sets, data=datasets.load_401k())
    >>> list(fit.sets.index)
    ['e401k -> pira', 'pira -> e401k']
    """

    diagrams = read_diagrams(graph)
    for diagram in diagrams.values():
        for message in diagram.warnings:
            issue_warning(SpecificationWarning(message))
    roles = read_roles(diagrams.values(), treatment, outcome, unobserved)
    node_terms = read_node_terms(terms, diagrams.values(), roles)
    graphs = CandidateGraphs(diagrams, roles)
    for message in check_graphs(graphs, roles):
        issue_warning(SpecificationWarning(message))

    formulas: dict[str, str] = {}
    unconditional_key = next(iter(diagrams)) or ("any direction" if len(graphs) > 1 else "as drawn")
    for cover_set in select_cover(graphs, roles):
        key = (
            describe_graphs(graphs, cover_set.is_valid, priority_mask=cover_set.is_needed)
            or unconditional_key
        )
        while key in formulas:  # keys collide only if a name contains a word such as " or "
            key += "'"
        covariates = " + ".join(node_terms[node] for node in cover_set.nodes) or "1"
        formulas[key] = (
            f"{node_terms[roles.outcome]} ~ {node_terms[roles.treatment]} | {covariates}"
        )
    return formulas
