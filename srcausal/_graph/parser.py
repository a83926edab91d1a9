"""Parses the graph syntax of dagitty.

The grammar, in which spaces, commas, semicolons and comments may separate statements, is

    statements = statement ...
    statement  = group (edge group) ... [attributes]
    group      = name | { statements } | dag { statements }

An edge joins every node of the group on its left to every node of the group on its right.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from .._formula.tokens import SourceText, Token
from .._text import suggest_names
from ..errors import FormulaError
from .diagram import (
    EDGE_SYNTAX_HINT,
    MARKS,
    MAX_NODES,
    MAX_UNDIRECTED_EDGES,
    TOO_MANY_NODES_MESSAGE,
    Diagram,
    is_direction_attribute,
    is_unobserved_attribute,
)

_MAX_DEPTH = 50  # of nested braces; it keeps the parser within Python's recursion limit

_SPACE = re.compile(r"[\s\ufeff]+|(?:#|//).*|/\*[\s\S]*?\*/")
# Graph-level settings of dagitty and DOT. Any other ``name = value`` is an error.
_SETTINGS = (
    "bb|bgcolor|center|charset|color|compound|concentrate|dpi|font(?:color|name|size)|label(?:just|loc)?"
    "|layout|margin|newrank|nodesep|ordering|outputorder|overlap|pad|rank(?:dir|sep)?|ratio|rotate"
    "|e?sep|size|splines|style"
)
_SEPARATOR = re.compile(r"[;,]")
_SETTING = re.compile(rf'(?:{_SETTINGS})\s*=\s*(?:"[^"\n]*"|[\w.]+)')
# An edge of a partial ancestral graph, such as o->, whose circle would be parsed as a node.
_CIRCLE = re.compile(r"""[ \t]+(o-[->o])|[ \t]*([<-]-o)[ \t]+[\w"'`{]""")
_HEADER = re.compile(r"(dag|pdag|mag|pag|digraph|graph)(?:[ \t]+[\w.]+)?\s*\{", re.IGNORECASE)
_EDGE = re.compile(r"<-@|--@|@-[->@]|<->|->|<-|--")
_BARE_NAME = re.compile(r"(?:[\w.]|[^\x00-\x7f\s])+")
_QUOTED_NAME = re.compile(r""""((?:\\"|[^"\n])*)"|'([^'\n]*)'|`([^`\n]*)`""")
_ATTRIBUTE = re.compile(r"""(\w+)(?:\s*=\s*(?:"((?:\\"|[^"\n])*)"|([\w.+-]+)))?""")
_OPEN_BRACE, _CLOSE_BRACE, _OPEN_BRACKET, _CLOSE_BRACKET = (re.compile(rf"\{c}") for c in "{}[]")

# Dagitty's marks by alias. "adjusted" is parsed and then ignored.
_MARK_ALIASES = frozendict(
    {
        **dict.fromkeys(["exposure", "source", "e"], "exposure"),
        **dict.fromkeys(["outcome", "target", "o"], "outcome"),
        **dict.fromkeys(["latent", "unobserved", "l", "u"], "latent"),
        **dict.fromkeys(["selected", "s"], "selected"),
        **dict.fromkeys(["adjusted", "a"], "adjusted"),
    }
)


def parse_diagram(text: str, label: str) -> Diagram:
    """Return the diagram in ``text``, or raise `FormulaError` at its first syntax error."""
    parser = _DiagramParser(text, Diagram(label))
    parser.parse_statements(depth=0)
    if parser.position < len(text):
        raise parser.make_error("this brace was never opened.")
    if not parser.diagram.nodes:
        raise parser.make_error(
            "expected a graph such as 'x -> a -> y; x -> y', but there is no node."
        )
    return parser.diagram


class _Statement(NamedTuple):
    nodes: set[str]
    start: int
    end: int
    has_edge: bool
    is_bare: bool  # whether it is one name, with no edge and no attribute


class _DiagramParser:
    """A recursive-descent parser that adds the nodes and edges in ``text`` to ``diagram``."""

    def __init__(self, text: str, diagram: Diagram) -> None:
        self.text = text
        self.diagram = diagram
        self.position = 0
        self.has_header = False

    def make_error(self, problem: str, position: int | None = None) -> FormulaError:
        """Return an error that states ``problem`` at ``position``, by default the current one."""
        offset = self.position if position is None else position
        start = self.text.rfind("\n", 0, offset) + 1
        line = self.text[start:].partition("\n")[0]
        line_number = self.text.count("\n", 0, offset) + 1
        source = SourceText(line, f"line {line_number} of {self.diagram.label}")
        return source.make_error(problem, Token("", offset - start))

    def consume_pattern(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Skip whitespace and comments, then consume and return a match of ``pattern``, or None."""
        while space := _SPACE.match(self.text, self.position):
            self.position = space.end()
        match = pattern.match(self.text, self.position)
        if match:
            self.position = match.end()
        return match

    def parse_statements(self, depth: int) -> set[str]:
        """Parse up to a closing brace or the end of the text, and return the nodes named there."""
        statements: list[_Statement] = []
        while True:
            while self.consume_pattern(_SEPARATOR) or self.consume_pattern(_SETTING):
                pass
            if self.position == len(self.text) or self.text[self.position] == "}":
                self.check_bare_names(statements)
                return {node for statement in statements for node in statement.nodes}
            statements.append(self.parse_statement(depth))

    def parse_statement(self, depth: int) -> _Statement:
        """Parse a chain of groups with its attributes, at the nesting level ``depth``."""
        start = self.position
        left_nodes = (
            self.parse_graph(header, depth)
            if (header := self.consume_pattern(_HEADER))
            else self.parse_group(depth)
        )
        nodes = set(left_nodes)
        has_edge = False
        end = self.position
        while edge := self.parse_edge():
            right_nodes = self.parse_group(depth)
            for left_node, right_node in itertools.product(sorted(left_nodes), sorted(right_nodes)):
                self.add_edge(left_node, right_node, edge)
            left_nodes = right_nodes
            has_edge = True
            end = self.position
            nodes |= right_nodes
        is_bare = not (has_edge or header or self.text.startswith("{", start))
        for key, value, position in self.parse_attributes():
            is_bare = False
            end = self.position
            if has_edge or (nodes == {"edge"} and value):  # in DOT, that sets every edge's default
                self.check_edge_attribute(key, value, position)
            else:
                self.mark_nodes(nodes, key, value, position)
        return _Statement(nodes, start, end, has_edge, is_bare)

    def parse_edge(self) -> re.Match[str] | None:
        """Consume and return the next edge operator, or None. A circle endpoint is an error."""
        circle = _CIRCLE.match(self.text, self.position)
        edge = self.consume_pattern(_EDGE)
        if circle or (edge and "@" in edge[0]):
            position = edge.start() if edge else self.position
            raise self.make_error(
                f"an edge with a circle is not supported. {EDGE_SYNTAX_HINT}", position
            )
        return edge

    def check_bare_names(self, statements: list[_Statement]) -> None:
        """Warn about ``age, sex -> a`` and ``family income -> a``, which leave a name without an
        edge.

        A preceding node list, as in ``x a y x -> a``, does not warn, since the edge names no new
        node.
        """
        declared_nodes: set[str] = set()
        for first, second in itertools.pairwise(statements):
            if first.is_bare:
                declared_nodes |= first.nodes
                if second.nodes <= declared_nodes:
                    continue
            separator = self.text[first.end : second.start]
            bare, neighbor = (first, second) if first.is_bare else (second, first)
            is_adjacent = ";" not in separator and ("," in separator or "\n" not in separator)
            if bare.is_bare and neighbor.has_edge and is_adjacent:
                problem = (
                    f"{min(bare.nodes)!r} is next to an edge, but is not part of it. For several "
                    "nodes use braces, as in {age sex} -> a. For a name with a space use quotes, "
                    'as in "family income" -> a. To end a statement use a semicolon.'
                )
                self.diagram.warnings.append(str(self.make_error(problem, bare.start)))
                return

    def parse_graph(self, header: re.Match[str], depth: int) -> set[str]:
        """Parse the block after ``header``, such as ``dag {``, and return its nodes."""
        if header[1].lower() in ("mag", "pag"):
            raise self.make_error(
                f"a {header[1]} is not supported, since its edges may hide confounders. Write each "
                "dag that it might represent, and pass them in a list.",
                header.start(),
            )
        if depth == 0 and self.has_header:
            raise self.make_error(
                "a second graph starts here. Pass several graphs in a list.", header.start()
            )
        self.has_header = True
        return self.parse_block(header, depth)

    def parse_group(self, depth: int) -> set[str]:
        """Parse one name, or statements in braces, and return the nodes."""
        if opening := self.consume_pattern(_OPEN_BRACE):
            return self.parse_block(opening, depth)
        start = self.position
        name = self.parse_name()
        self.diagram.nodes.add(name)
        if len(self.diagram.nodes) > MAX_NODES:
            raise self.make_error(TOO_MANY_NODES_MESSAGE, start)
        return {name}

    def parse_block(self, opening: re.Match[str], depth: int) -> set[str]:
        """Parse from the brace ``opening`` to the matching closing brace, and return the nodes."""
        if depth == _MAX_DEPTH:
            raise self.make_error(
                f"braces may be nested at most {_MAX_DEPTH} deep.", opening.end() - 1
            )
        nodes = self.parse_statements(depth + 1)
        if not self.consume_pattern(_CLOSE_BRACE):
            raise self.make_error("this brace is never closed.", opening.end() - 1)
        return nodes

    def parse_name(self) -> str:
        """Parse and return a quoted or bare node name."""
        if quoted := self.consume_pattern(_QUOTED_NAME):
            name = (quoted[1] or "").replace('\\"', '"') or quoted[2] or quoted[3]
            if not name:
                raise self.make_error("a node's name cannot be empty.", quoted.start())
            return name
        if bare := self.consume_pattern(_BARE_NAME):
            if self.text.startswith(("#", "//"), self.position):
                raise self.make_error(
                    "this would start a comment. Put a space before a comment, and put a name with "
                    "symbols in double quotes."
                )
            # A symbol such as "→" must not be parsed as a node, which would silently drop the edge.
            if all(
                character in "._" or unicodedata.category(character)[0] in "LMN"
                for character in bare[0]
            ):
                return bare[0]
            self.position = bare.start()
        if self.text.startswith(tuple("\"'`"), self.position):
            raise self.make_error("this quote is not closed on its line.")
        raise self.make_error(
            "expected a node. Edges are written ->, <-, <-> and --, and a name with spaces or "
            "symbols goes in double quotes."
        )

    def add_edge(self, left_node: str, right_node: str, edge: re.Match[str]) -> None:
        """Add the edge with the operator ``edge`` between ``left_node`` and ``right_node``."""
        diagram = self.diagram
        pair = (min(left_node, right_node), max(left_node, right_node))
        if edge[0] == "<->":
            if left_node != right_node:  # a latent cause of a single node confounds nothing
                diagram.bidirected_edges.add(pair)
            return
        if left_node == right_node:
            raise self.make_error(
                f"{left_node} {edge[0]} {left_node} is a cycle. Give the variable a node for each "
                "time.",
                edge.start(),
            )
        if edge[0] == "--":
            diagram.undirected_edges.add(pair)
        else:
            diagram.directed_edges.add(
                (left_node, right_node) if edge[0] == "->" else (right_node, left_node)
            )
        if pair in diagram.undirected_edges and not diagram.directed_edges.isdisjoint(
            [(left_node, right_node), (right_node, left_node)]
        ):
            raise self.make_error(
                f"{left_node} and {right_node} are joined both by a directed edge and by --, which "
                "says that the direction is unknown. Keep one of the two.",
                edge.start(),
            )
        if len(diagram.undirected_edges) > MAX_UNDIRECTED_EDGES:
            raise self.make_error(
                f"there are more than {MAX_UNDIRECTED_EDGES} undirected edges, which is the limit. "
                "Give some a direction, or pass the graphs that you find plausible in a list.",
                edge.start(),
            )

    def parse_attributes(self) -> Iterator[tuple[str, str | None, int]]:
        """Yield the key, the value and the position of each attribute in any square brackets."""
        while self.consume_pattern(_OPEN_BRACKET):
            while not self.consume_pattern(_CLOSE_BRACKET):
                if match := self.consume_pattern(_ATTRIBUTE):
                    yield match[1].lower(), match[3] or match[2], match.start()
                elif not self.consume_pattern(_SEPARATOR):
                    raise self.make_error("expected an attribute such as latent, or a closing ']'.")

    def mark_nodes(self, nodes: set[str], key: str, value: str | None, position: int) -> None:
        """Record the mark ``key`` on ``nodes``. Any other attribute with a ``value`` is ignored."""
        if is_unobserved_attribute(key, value):
            self.diagram.marked_nodes["latent"] |= nodes
        mark = _MARK_ALIASES.get(key)
        if mark is None and value is None:
            raise self.make_error(
                f"there is no mark {key!r}. {suggest_names(key, MARKS)}", position
            )
        if mark is not None and (value or "1").lower() not in ("1", "true"):
            raise self.make_error(f"a mark takes no value. Write [{mark}], or remove it.", position)
        if mark in self.diagram.marked_nodes:
            self.diagram.marked_nodes[mark] |= nodes

    def check_edge_attribute(self, key: str, value: str | None, position: int) -> None:
        """Reject an edge attribute ``key`` that would change the meaning of the graph if
        ignored.
        """
        if key in _MARK_ALIASES and value is None:
            raise self.make_error(
                f"this would mark the edge. To mark a node, write it alone, as in x [{key}].",
                position,
            )
        if is_direction_attribute(key, value):
            raise self.make_error(
                f"the attribute {key} is not supported. {EDGE_SYNTAX_HINT}", position
            )
