"""The parser of dagitty's syntax."""

import json
import os
import re
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srcausal import FormulaError, SpecificationWarning, SRCausalError, sets_from_graph
from srcausal._graph.parser import parse_diagram


def parse_text(text):
    return parse_diagram(text, "the graph")


def get_directed_edges(text):
    return {a + b for a, b in parse_text(text).directed_edges}


@pytest.mark.parametrize(
    "text",
    [
        "x -> a; a -> y; x -> y",
        "x->a->y<-x",
        "y <- a <- x -> y",
        "x -> {a y}\na -> y",
        "{x, a} -> y, x -> a,",
        "x -> {a -> y}",
        "x\n  -> a\n  -> y;;  x -> y  x -> y",
        "dag { x -> {a y} a -> y }",
        "DAG study{dag{x -> {a y}; a -> y}}",
        "pdag\n{\nx -> {a y}\r\na -> y\r\n}\r\n",
        "\ufeffdigraph { x -> {a y} [dir=forward]; a -> y }",
        """ "x" -> 'a' -> `y`; x -> y""",
        'dag {\nbb="0,0,1,1"\nx [pos="-1,2"]\nx -> a [pos="1,]2" beta=-.3]\nx -> y\na -> y []\n}',
        "x -> a # y -> x\nx -> y // a -> x\n/* y -> a\n y -> x */ a -> /* b */ y",
    ],
)
def test_equivalent_syntaxes_give_the_same_graph(text):
    assert (parse_text(text).nodes, get_directed_edges(text)) == (set("xay"), {"xa", "ay", "xy"})


def test_duplicate_edges_are_merged():
    diagram = parse_text("b -- a; a -- b; c <-> a <-> c; a -> c; a <-> b; c <-> c; d")
    assert diagram.nodes == set("abcd")
    assert (diagram.directed_edges, diagram.undirected_edges) == ({("a", "c")}, {("a", "b")})
    assert diagram.bidirected_edges == {("a", "b"), ("a", "c")}


def test_all_mark_aliases_are_parsed():
    diagram = parse_text(
        'a [e,pos="1,2"] b [Exposure] c [source] d [o] e [target][outcome=1] {f g} [latent] '
        'h [u; label="latent"] i [unobserved=true] j [l] k [selected] l [s] m [adjusted] n [a]'
    )
    marked = {mark: "".join(sorted(nodes)) for mark, nodes in diagram.marked_nodes.items()}
    assert marked == {"exposure": "abc", "outcome": "de", "latent": "fghij", "selected": "kl"}


@pytest.mark.parametrize(
    ("text", "name"),
    [
        *((name, name) for name in ["EDN1.3", "7", "größe", "年齢", "आयु", "dag", "mag", "bb"]),
        ('"a -> b; {c} # d"', "a -> b; {c} # d"),
        (r'"the \"long\" run"', 'the "long" run'),
        ('"it\'s `x`"', "it's `x`"),
    ],
)
def test_unusual_node_names_are_parsed(text, name):
    assert parse_text(f"{text} -> y; x -> {text}").directed_edges == {(name, "y"), ("x", name)}


@pytest.mark.parametrize(
    ("marked_text", "message"),  # ‸ marks the expected caret position
    [
        ("‸", "there is no node"),
        ("dag { }‸", "there is no node"),
        ("a -> ‸; b", "expected a node"),
        ("a ->‸", "expected a node"),
        ("‸-> a", "expected a node"),
        ("a ‸→ b", "Edges are written"),
        ("‸a→b", "Edges are written"),
        ("a --‸> b", "Edges are written"),
        ("a -> well‸-being", "double quotes"),
        ("y ‸= x", "expected a node"),
        ("a -> b ‸/* never closed", "expected a node"),
        ('a -> ‸"b\nc -> "d"', "quote is not closed"),
        ('a -> ‸""', "cannot be empty"),
        ("x -> y\ndag ‸{ a -> b\nb -> c", "never closed"),
        ("a -> b ‸}", "never opened"),
        ("dag { a -> b }\n‸dag { b -> a }", "several graphs in a list"),
        ("‸mag { a -> b }", "mag is not supported"),
        ("‸pag { a @-> b }", "pag is not supported"),
        *((f"a ‸{edge} b", "circle") for edge in ["@->", "<-@", "@-@", "@--", "--@"]),
        ("a -> b ‸-> b", "b -> b is a cycle"),
        ("a ‸-- a", "a -- a is a cycle"),
        ("a -> b\nb ‸-- a", "Keep one"),
        ("a -- b\na ‸<- b", "Keep one"),
        ("u [‸latnet]", "Did you mean 'latent'"),
        ("u [‸latent=false]", "takes no value"),
        ("u -> y [‸latent]", "would mark the edge"),
        ("u -> y [‸dir=both]", "dir is not supported"),
        ("u [latent‸", "closing"),
        ("{" * 50 + "‸" + "{" * 100_000, "at most 50 deep"),
        (" ".join(f"x{j}" for j in range(500)) + " x0 ‸y" + " z" * 10**6, "more than 500 nodes"),
        ("a -- {b c d e f g h i j k l m}; b -- a; b ‸-- c", "more than 12 undirected"),
    ],
    ids=lambda value: value[:30],
)
def test_syntax_error_gives_its_position(marked_text, message):
    before, after = marked_text.split("‸")
    with pytest.raises(FormulaError, match=message) as caught:
        parse_text(before + after)
    heading, line, caret = str(caught.value).split("\n")
    assert heading.startswith(f"In line {len((before + '.').splitlines())} of the graph: ")
    assert line[caret.index("^") :] == after.partition("\n")[0][:60]


LEXEMES = [*"ay{}[];,=#\"'`\\\n →", "x", "->", "<-", "--", "<->", "dag", "latent", "/*", "*/", "bb"]
RANDOM_TEXTS = st.lists(st.sampled_from(LEXEMES), max_size=12).map(" ".join)
EDGES = st.tuples(*map(st.sampled_from, ["ayxz", ["->", "<-", "--", "<->"], "ayxz"])).map(" ".join)
NEARLY_VALID_TEXTS = st.lists(st.one_of(EDGES, EDGES, EDGES, RANDOM_TEXTS), max_size=5).map(
    "\n".join
)


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@settings(max_examples=250)
@given(st.one_of(st.text(), RANDOM_TEXTS, NEARLY_VALID_TEXTS))
def test_any_text_gives_sets_or_a_package_error(text):
    syntax_error_pattern = r"In line \d+ of the graph: .*\n    .*\n +\^"
    graph_error_pattern = "There is a cycle|No adjustment set is valid|The (treatment|outcome)"
    try:
        results = list(sets_from_graph("a -> y\n" + text, "a", "y").values())
        expected = r"y ~ a \| "
    except SRCausalError as error:
        results = [str(error)]
        expected = syntax_error_pattern if isinstance(error, FormulaError) else graph_error_pattern
    assert results
    assert all(re.match(expected, result) for result in results)


@pytest.mark.filterwarnings("ignore:No directed path")
def test_dagitty_examples_are_parsed():
    path = Path(os.environ.get("SRCAUSAL_DATA", ""), "studies", "dagitty.json")
    if not path.is_file():
        pytest.skip("studies/dagitty.json is not in the directory that SRCAUSAL_DATA names")
    examples = json.loads(path.read_text(encoding="utf-8"))
    assert len(examples) == 12
    for name, text in examples.items():
        if re.search(r"^(\w+) -> \1$", text, re.MULTILINE):
            with pytest.raises(FormulaError, match="is a cycle"):
                sets_from_graph(text)
            continue
        simple_edges = re.findall(r"^([\w.]+) -> ([\w.]+)", text, re.MULTILINE)
        assert parse_text(text).nodes == set(re.findall(r"^([\w.]+) \[", text, re.MULTILINE)), name
        assert parse_text(text).directed_edges == set(simple_edges) or "-> {" in text, name
        if "selected" in text:  # a case-control study, which is sampled on its outcome
            with pytest.raises(SRCausalError, match="affects sample selection"):
                sets_from_graph(text)
        else:
            assert len(sets_from_graph(text)) == 1, name


BASE = "a -> y; z -> y; "


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("age, sex, z -> a", "sex"),
        ("z -> a, y", "y"),
        ("family z -> a", "family"),
        ("age,\n z -> a", "age"),
        ("z -> a u", "u"),
    ],
)
def test_bare_name_next_to_an_edge_warns(text, name):
    with pytest.warns(
        SpecificationWarning, match=f"(?s)'{name}' is next to an edge.*braces.*quotes"
    ):
        sets_from_graph(BASE + text, "a", "y")


@pytest.mark.parametrize(
    "text",
    [
        "age; z -> a",
        "z a y z -> a",
        "age\nz -> a\nsex",
        "u [latent] z -> a",
        "{age z} -> a  # and so on",
        "rankdir=LR; z -> a",
        'label = "a study"; node [shape=box]; edge [color=red]; { rank=same; a y } z -> a',
        "o->z z -> a; z <-o\n",
    ],
)
def test_unambiguous_names_and_layout_settings_do_not_warn(text):
    assert "z" in sets_from_graph(BASE + text, "a", "y")["as drawn"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"z {edge} a", "a circle") for edge in ("o->", "o-o", "o--", "<-o", "--o")),
        ("kids# -> a", "start a comment"),
        ("edge [dir=none]; z -> a", "dir is not supported"),
        ("z -> a [arrowhead=none]", "arrowhead is not supported"),
        ("y = z", "expected a node"),
    ],
)
def test_ambiguous_syntax_is_rejected(text, message):
    with pytest.raises(FormulaError, match=message):
        sets_from_graph(BASE + text, "a", "y")


def test_dowhy_pgmpy_and_dot_attributes_are_read():
    def make_graph():
        return nx.DiGraph([("u", "z"), ("z", "a"), ("u", "y"), ("a", "y")])

    dowhy, pgmpy, bidirected = make_graph(), make_graph(), make_graph()
    dowhy.nodes["u"]["observed"], pgmpy.latents = "no", {"u"}
    for source in (dowhy, pgmpy, 'digraph { u [observed="no"]; u -> {z y}; z -> a -> y }'):
        assert sets_from_graph(source, "a", "y") == {"as drawn": "y ~ a | z"}
    bidirected.edges["u", "z"]["dir"] = "both"
    with pytest.raises(SRCausalError, match="from u to z has dir='both'"):
        sets_from_graph(bidirected, "a", "y")
