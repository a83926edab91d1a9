"""Validates the arguments of `sets_from_graph`, and converts nodes to the terms of a formula."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import networkx as nx

from .._formula.factors import to_formula_code
from .._formula.tokens import SourceText, split_tokens
from .._text import format_list, suggest_names
from ..errors import SRCausalError
from .diagram import MARKS, Diagram, from_networkx
from .parser import parse_diagram
from .validity import NodeRoles


def read_diagrams(graph: Any) -> dict[str, Diagram]:
    """Return the diagram of ``graph``, or of each alternative in it, by the name that the result's
    keys use.
    """
    if isinstance(graph, Mapping):
        entries = [(str(name), f"graph {str(name)!r}", source) for name, source in graph.items()]
    elif isinstance(graph, list | tuple):
        entries = [
            (f"graph {number}", f"graph {number}", source) for number, source in enumerate(graph, 1)
        ]
    else:
        entries = [("", "the graph", graph)]
    if not entries:
        raise SRCausalError("There is no graph. Pass at least one, such as 'x -> a -> y; x -> y'.")
    diagrams: dict[str, Diagram] = {}
    for name, label, source in entries:
        if name in diagrams:
            raise SRCausalError(f"Two graphs are named {name!r}. Give each a unique name.")
        diagrams[name] = _read_diagram(source, label)
        diagrams[name].check_acyclic()
    return diagrams


def _read_diagram(graph: Any, label: str) -> Diagram:
    if isinstance(graph, str):
        return parse_diagram(graph, label)
    if isinstance(graph, nx.DiGraph):
        return from_networkx(graph, label)
    raise SRCausalError(
        f"Expected {label} to be a string such as 'x -> a -> y; x -> y', or a networkx DiGraph, "
        f"but its type is {type(graph).__name__}."
    )


def read_roles(
    diagrams: Collection[Diagram], treatment: Any, outcome: Any, unobserved: Any
) -> NodeRoles:
    """Combine the arguments with the marks of ``diagrams``. A mark in one diagram applies
    to all.
    """
    marked = {
        mark: {node for diagram in diagrams for node in diagram.marked_nodes[mark]}
        for mark in MARKS
    }
    is_scalar = isinstance(unobserved, str) or not isinstance(unobserved, Iterable)
    unobserved_nodes = (
        set() if unobserved is None else set(map(str, [unobserved] if is_scalar else unobserved))
    )
    _check_nodes("unobserved", unobserved_nodes, diagrams)
    roles = NodeRoles(
        _resolve_role_node("treatment", treatment, "exposure", marked["exposure"], diagrams),
        _resolve_role_node("outcome", outcome, "outcome", marked["outcome"], diagrams),
        frozenset(unobserved_nodes | marked["latent"]),
        frozenset(marked["selected"]),
    )
    if roles.treatment == roles.outcome:
        raise SRCausalError(f"{roles.outcome!r} is both treatment and outcome. Name two nodes.")
    for role, name in (("treatment", roles.treatment), ("outcome", roles.outcome)):
        if name in roles.unobserved:
            raise SRCausalError(
                f"The {role}, {name!r}, is declared unobserved, but it must be in the data. "
                "Remove its latent mark, or remove it from unobserved=."
            )
        if name in roles.selected:
            raise SRCausalError(
                f"The {role}, {name!r}, is marked as selected, so it would not vary in the sample. "
                "Put the mark on a separate node that represents selection."
            )
    return roles


def _resolve_role_node(
    role: str, node: Any, mark: str, marked: set[str], diagrams: Collection[Diagram]
) -> str:
    """Return ``node``, or else the one node in ``marked``. It must be in all ``diagrams``."""
    if node is None and len(marked) != 1:
        problem = f"{format_list(map(repr, sorted(marked)))} are each" if marked else "No node is"
        raise SRCausalError(
            f"{problem} marked [{mark}]. Mark exactly one node, or name it with {role}=."
        )
    name = min(marked) if node is None else str(node)
    for diagram in diagrams:
        if name not in diagram.nodes:
            raise SRCausalError(
                f"The {role}, {name!r}, is not a node of {diagram.label}. "
                + suggest_names(name, sorted(diagram.nodes))
            )
    return name


def _check_nodes(option: str, names: Iterable[str], diagrams: Collection[Diagram]) -> None:
    nodes = {node for diagram in diagrams for node in diagram.nodes}
    if unknown := set(names) - nodes:
        name = min(unknown)
        raise SRCausalError(
            f"{option} names {name!r}, which is not a node. {suggest_names(name, sorted(nodes))}"
        )


def read_node_terms(terms: Any, diagrams: Collection[Diagram], roles: NodeRoles) -> dict[str, str]:
    """Return the formula text of each node: its entry in ``terms``, or else its quoted name."""
    if not isinstance(terms, Mapping | None):
        raise SRCausalError(
            f"terms must be a dict such as {{'age': 'bs(age, df=4)'}}, not {type(terms).__name__}."
        )
    custom_terms = {str(node): text for node, text in (terms or {}).items()}
    _check_nodes("terms", custom_terms, diagrams)
    node_terms = {node: _quote_column(node) for diagram in diagrams for node in diagram.nodes}
    for node, text in custom_terms.items():
        if node in roles.unobserved:
            raise SRCausalError(
                f"terms names {node!r}, which is unobserved and so is never adjusted for. If the "
                "data only has a proxy for it, add the proxy as a separate node."
            )
        node_terms[node] = _to_summand(text, f"terms[{node!r}]")
    return node_terms


def _quote_column(name: str) -> str:
    """Return formula text that refers to the column ``name``, whatever characters it has."""
    if "`" in name:
        return f"Q({name!r})"
    return to_formula_code(name) if re.fullmatch(r"\w+", name) else f"`{name}`"


def _to_summand(text: Any, label: str) -> str:
    """Validate ``text``, a node's terms, and return it in a form that can be joined with ``+``."""
    if not isinstance(text, str):
        raise SRCausalError(f"{label} must be a string such as 'x + z', not {type(text).__name__}.")
    source = SourceText(text, label)
    segments, separators = split_tokens(source.tokenize(), "|", "~", "-")
    invalid_separators = [separator for separator in separators if separator.text != "-"]
    if invalid_separators or not segments[-1]:
        raise source.make_error(
            "expected terms alone, such as 'x + z'.",
            invalid_separators[0] if invalid_separators else None,
        )
    # Without parentheses, a minus sign could remove the term of another node.
    return f"({text.strip()})" if separators else text.strip()
