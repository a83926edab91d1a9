"""Every diagnostic that the source can emit has a message, which takes its values."""

import ast
import inspect
import string
import warnings
from pathlib import Path

import pytest

import srcausal
from srcausal import datasets, sr_ate, sr_effects
from srcausal._report.messages.catalog import MESSAGES
from tests.helpers import LALONDE_SETS, TWO_SETS

CONSTRUCTORS = {"make_warning", "make_note", "make_detail"}


def iter_constructor_calls():
    """Yield each call's code, the constructors that it may use, and its keywords."""
    for path in Path(srcausal.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call):
                callees = [node.func.body, node.func.orelse] if hasattr(node.func, "orelse") else []
                names = {getattr(callee, "id", None) for callee in [node.func, *callees]}
                if names & CONSTRUCTORS:
                    yield node.args[0].value, names, {keyword.arg for keyword in node.keywords}


CALLS = list(iter_constructor_calls())


def test_the_catalog_has_exactly_the_codes_in_use():
    assert {code for code, _, _ in CALLS} == set(MESSAGES)


@pytest.mark.parametrize(("code", "constructors", "keywords"), CALLS, ids=[c[0] for c in CALLS])
def test_a_message_accepts_its_values_and_severity(code, constructors, keywords):
    message = MESSAGES[code]
    if "make_warning" in constructors:
        assert message.category in srcausal.SRCausalWarning.__subclasses__()
    if "make_note" in constructors:
        assert message.section is not None
    if None in keywords:  # the values are unpacked from a dict
        return
    if callable(message.text):
        assert keywords == set(inspect.signature(message.text).parameters)
    else:
        fields = {field for _, field, _, _ in string.Formatter().parse(message.text) if field}
        assert keywords == fields


def test_a_warning_points_at_the_caller_and_is_repeated_in_the_notes():
    with pytest.warns(srcausal.OverlapWarning) as caught:
        fit = sr_ate(LALONDE_SETS, datasets.load_lalonde(), form="written", align="none")
    assert {warning.filename for warning in caught} == {__file__}
    assert {str(warning.message) for warning in caught} <= set(fit.notes)


def test_several_effects_keep_the_class_of_each_warning(example):
    data = example.assign(z=-example.y, g=example.index % 6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srcausal.SmallSampleWarning)
        effects = sr_effects(TWO_SETS.replace("y", "y + z"), data, cluster="g", form="written")
    assert "For y and z: There are only 6 clusters" in str(effects.summary())
