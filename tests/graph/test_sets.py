"""The public behaviour of `sets_from_graph`."""

import os
import re
import subprocess
import sys

import networkx as nx
import pytest

from srcausal import SpecificationWarning, SRCausalError, sets_from_graph, sr_ate

TRIANGLE = "x -> a -> y; x -> y"


def get_covariates(graph, **options):
    sets = sets_from_graph(graph, "a", "y", **options)
    return {key: formula.removeprefix("y ~ a | ") for key, formula in sets.items()}


def test_manual_examples_match_their_output(pytestconfig, capsys):
    page = (pytestconfig.rootpath / "docs" / "graphs.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```\s*```text\n(.*?)```", page, re.DOTALL)
    assert len(examples) == 2
    namespace = {}
    for code, output in examples:
        exec(code, namespace)
        assert capsys.readouterr().out == output


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        ("a -> y", {"as drawn": "1"}),
        ("instrument -> a -> mediator -> y <- predictor", {"as drawn": "predictor"}),
        ("a <-> collider <-> y; a -> y", {"as drawn": "1"}),
        ("u [latent]; a <- u -> x -> y; a -> y", {"as drawn": "x"}),
        ("m [adjusted]; a -> m -> y", {"as drawn": "1"}),
        (f"{TRIANGLE}; p -- q", {"any direction": "x"}),
        (f"{TRIANGLE}; p -- q; a -- z -> y", {"a -> z": "x", "z -> a": "x + z"}),
        ("a -> y; a -- p -- z -> y", {"a -> p": "1", "p -> a or z -> p": "z"}),
        # Selection on a collider joins its causes, and selection on a confounder holds it fixed.
        ("s [selected]; a <- p -> s <- q -> y; q [latent]; a -> y", {"as drawn": "p"}),
        (f"{TRIANGLE}; x [selected]", {"as drawn": "1"}),
    ],
)
def test_graph_gives_expected_sets_and_keys(graph, expected):
    assert list(get_covariates(graph).items()) == list(expected.items())


def test_long_key_is_abbreviated():
    graph = "a -> y; a -- first_link -- second_link -- third_link -- last_link -> y"
    assert get_covariates(graph) == {
        "a -> first_link or others": "1",
        "last_link -> third_link or first_link -> a or others": "last_link",
    }


def test_arguments_override_marks():
    graph = f"{TRIANGLE}; a [exposure]; y [outcome]"
    assert sets_from_graph(graph) == {"as drawn": "y ~ a | x"}
    assert sets_from_graph(graph, outcome="a", treatment="x") == {"as drawn": "a ~ x | 1"}


@pytest.mark.parametrize("unobserved", ["skill", ["skill"], {"skill"}])
def test_unobserved_nodes_are_never_adjusted_for(unobserved):
    graph = "a <- x <- skill -> y; a -> y"
    assert get_covariates(graph) == {"as drawn": "skill"}
    assert get_covariates(graph, unobserved=unobserved) == {"as drawn": "x"}


def test_alternative_graphs_give_sets_keyed_by_name():
    confounder, mediator = f"{TRIANGLE}; a <- z -> y", f"{TRIANGLE}; a -> z -> y"
    assert get_covariates([confounder, mediator]) == {"graph 2": "x", "graph 1": "x + z"}
    alternatives = {"mine": confounder, "yours": nx.DiGraph(["xa", "ay", "xy"]), 3: mediator}
    assert get_covariates(alternatives) == {"yours or 3": "x", "mine": "x + z"}
    assert get_covariates({"only": TRIANGLE}) == {"only": "x"}
    with_undirected_edge = {"sure": confounder, "unsure": f"{TRIANGLE}; a -- z -> y"}
    assert get_covariates(with_undirected_edge) == {
        "unsure with a -> z": "x",
        "sure or unsure with z -> a": "x + z",
    }


def test_mark_in_one_graph_applies_to_all():
    graph = "a <- x <- u -> y; a -> y"
    sets = sets_from_graph([graph, f"{graph}; u [latent]; a [exposure]; y [outcome]"])
    assert sets == {"graph 1 or graph 2": "y ~ a | x"}


def test_colliding_keys_are_made_unique():
    sets = get_covariates({"p": TRIANGLE, "q": TRIANGLE, "p or q": "a -> x -> y"})
    assert sorted(sets.values()) == ["1", "x"]


def test_networkx_graph_may_have_marks_and_non_string_nodes():
    graph = nx.DiGraph([(0, 1), (2.5, 0), (("u", 1), 2.5), (("u", 1), 1)])
    graph.add_node(1, outcome=True, latent=False)
    before = graph.copy()
    assert sets_from_graph(graph, 0, unobserved=[("u", 1)]) == {"as drawn": "`1` ~ `0` | `2.5`"}
    assert nx.utils.graphs_equal(graph, before)
    graph.add_node(("u", 1), latent=True)
    assert sets_from_graph(graph, 0, terms={2.5: "x"}) == {"as drawn": "`1` ~ `0` | x"}


@pytest.mark.parametrize(
    "name",
    [
        *["net worth", "größe", "आयु", "µ", "class", "None", "C", ".", "1", "0", "a.b", " x "],
        *["fe(x)", "sw(a)", "I(1 / 0)", "x | z", "x ~ z", "-x", 'say "x"', "it's", "x\\", "x\ny"],
        *["`", "x` + I(1 / 0) + `z", "`') + I(1 / 0) + Q('`"],
    ],
)
def test_any_node_name_resolves_to_its_column(name, example):
    graph = nx.DiGraph([("x1", "a"), ("x1", "y"), ("a", "y")])
    expected = sr_ate("y ~ a | x1", example).estimate
    for node in ("x1", "a", "y"):
        names = {"a": "a", "y": "y", node: name}
        sets = sets_from_graph(nx.relabel_nodes(graph, names), names["a"], names["y"])
        assert sr_ate(sets, example.rename(columns=names)).estimate == pytest.approx(expected)


def test_terms_replace_node_names(survey):
    graph = "{age status} -> {a y}; a -> y"
    terms = {"age": "bs(age, df=4)", "status": "age * educ - age:educ", "y": "I(2 * y)"}
    sets = sets_from_graph(graph, "a", "y", terms=terms)
    assert sets == {"as drawn": "I(2 * y) ~ a | bs(age, df=4) + (age * educ - age:educ)"}
    assert sr_ate(sets, survey).sets.terms["as drawn"] == "bs(age, df=4) + age + educ"


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ("x -> a -- y; x -> y", "under 'y -> a': the path a <- y stays open"),
        ("a -> y; a -- u -> y; u [latent]; p -- q", "'u -> a': for instance, the path a <- u -> y"),
        ([TRIANGLE, "a -> y; a <-> x <-> y; x -> y"], "'graph 2': the path a <-> x <-> y stays"),
        ("a -> y; a -- s; s [selected]", "'a -> s': the treatment affects sample selection"),
        ("x -> {a y}", "No directed path leads from a to y.* Add a -> y"),
    ],
)
def test_unidentified_or_null_effect_graph_warns(graph, message):
    with pytest.warns(SpecificationWarning, match=message) as caught:
        assert len(sets_from_graph(graph, "a", "y")) == 1
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        ("a -> y -> x -> a", {}, "cycle in the graph: a -> y -> x -> a"),
        ([TRIANGLE, "a -> y; a <- y"], {}, "cycle in graph 2: a -> y -> a. Write a -- b"),
        (nx.DiGraph(["ay", "yy"]), {}, "cycle in the graph: y -> y"),
        ({"mine": "a -> ?"}, {}, "In line 1 of graph 'mine'"),
        ("a <-> y; a -> y", {}, "No adjustment set is valid: the path a <-> y stays open"),
        ("y -> a; p -- q", {}, "in any of the 2 possible graphs: in the first, the path a <- y"),
        ("a -> y -> s; s [selected]", {}, "sample selection, by the path a -> y -> s"),
        (TRIANGLE, {"treatment": None}, r"No node is marked \[exposure\].* treatment="),
        ("a -> y -> z; {y z} [outcome]", {"outcome": None}, "'y' and 'z' are each marked"),
        (TRIANGLE, {"treatment": "A"}, "'A', is not a node of the graph. Did you mean 'a'"),
        ([TRIANGLE, "x -> a"], {}, "outcome, 'y', is not a node of graph 2"),
        (TRIANGLE, {"treatment": "y"}, "both treatment and outcome"),
        (TRIANGLE, {"unobserved": ["a"]}, "treatment, 'a', is declared unobserved"),
        ("a -> y; y [selected]", {}, "outcome, 'y', is marked as selected"),
        (TRIANGLE, {"unobserved": ["xx"]}, "unobserved names 'xx', which is not a node"),
        (TRIANGLE, {"terms": {"xx": "x"}}, "terms names 'xx', which is not a node"),
        (TRIANGLE, {"terms": {"x": "z"}, "unobserved": "x"}, "add the proxy"),
        (TRIANGLE, {"terms": "log(x)"}, "terms must be a dict"),
        (TRIANGLE, {"terms": {"x": ["z"]}}, r"terms\['x'\] must be a string"),
        *((TRIANGLE, {"terms": {"x": t}}, "terms alone") for t in ["", "x | z", "~ x", "x -"]),
        (TRIANGLE, {"terms": {"x": "log(x"}}, "never closed"),
        ([], {}, "There is no graph"),
        ({1: TRIANGLE, "1": TRIANGLE}, {}, "Two graphs are named '1'"),
        (nx.Graph(["ay"]), {}, "or a networkx DiGraph, but its type is Graph"),
        ([("a", "y")], {}, "Expected graph 1 to be a string"),
        (nx.DiGraph([("a", "y"), (1, "1")]), {}, "both named '1'"),
        (nx.path_graph(501, nx.DiGraph), {}, "more than 500 nodes"),
    ],
)
def test_invalid_input_raises(graph, options, message):
    with pytest.raises(SRCausalError, match=message):
        sets_from_graph(graph, **{"treatment": "a", "outcome": "y", **options})


def test_result_does_not_depend_on_statement_order_or_hash_seed():
    code = """if True:
        import sys, warnings, srcausal
        warnings.showwarning = lambda message, *_: print(message)
        print(srcausal.sets_from_graph(";".join(sys.argv[1:]), "a", "y", unobserved=["u", "v"]))
    """
    statements = ["a -- {p q} -> y", "p -- r -- q", "{u v} -> {y w}", "w -- a -> y", "w [latent]"]
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", code, *statements[::step]],
            env={**os.environ, "PYTHONHASHSEED": seed},
            text=True,
        )
        for seed, step in (("1", 1), ("2", -1))
    }
    (output,) = outputs
    assert "the path a <- w <- u -> y" in output
    assert output.count("y ~ a") == 4
