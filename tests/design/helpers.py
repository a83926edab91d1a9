"""Builds a design without fitting it."""

from srcausal._design.build import build_design
from srcausal._design.inputs import read_inputs
from srcausal._options import Options, get_method


def build_test_design(formula, data, method="linear", **options):
    inputs = read_inputs(data, Options(get_method(method), formulas=[formula], **options))
    return build_design(inputs, inputs.specifications[0], {})


def evaluate_term(term, data, **options):
    """Return the values of the single-column ``term``, in the row order of ``data``."""
    design = build_test_design(f"y ~ a | {term}", data, **options)
    (column,) = design.layout.written_columns[0]
    return design.to_caller_order(design.sample.get_values(column))
