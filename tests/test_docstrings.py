"""Every public name has a complete numpydoc docstring, and its examples print what they show."""

import doctest
import inspect

import pytest
from numpydoc.validate import validate

from docs.build_api import MAIN_NAMES, iter_public_objects

OPTIONAL = {
    "GL01",  # the summary may start on the line of the opening quotes
    "ES01",  # an extended summary
    "SA01",  # a See Also section
    "EX01",  # an Examples section, which only the main names need
}
NEED_EXAMPLES = {*MAIN_NAMES, "summary", "tidy", "table", "balance", "explain", "subgroups", "plot"}


def unwrap_property(public_object):
    return public_object.fget if isinstance(public_object, property) else public_object


PUBLIC = {
    name: public_object
    for name, public_object, _ in iter_public_objects()
    if not inspect.ismodule(public_object)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    public_object = unwrap_property(PUBLIC[name])
    errors = validate(f"{public_object.__module__}.{public_object.__qualname__}")["errors"]
    optional = OPTIONAL | ({"RT01"} if isinstance(PUBLIC[name], property) else set())  # Returns
    assert [message for code, message in errors if code not in optional] == []


@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if name in NEED_EXAMPLES or ">>>" in PUBLIC[name].__doc__]
)
def test_the_examples_print_what_they_show(name):
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(examples)
    assert attempted > 0
    assert failed == 0
