"""Checks the linear specification: of the covariates, and of a continuous treatment."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._corrections.expansion import add_selected_terms
from .._corrections.fitted_sets import FittedSets
from .._design.design import Design
from .._diagnostic import Diagnostic, make_note, make_warning
from .._fit.fit import Fit
from .._models.effects import Effects
from .._numerics.arrays import Array, weighted_quantiles
from .._sample.sample import Sample
from .._sample.weightings import Weightings
from .._search.subsampling import draw_subsample
from ..errors import DataError, SRCausalError
from .joint_effects import get_covariance_df, run_wald_test
lazy from .._data.treatment import (
    suggest_dose_response_curve,  # it loads formulaic, which is slow to import
)

_ALPHA = 0.01
_KNOT_QUANTILES = [0.25, 0.5, 0.75, 0.99]


class SetExpansion(NamedTuple):
    """A set's estimates in the original population, on the scale of the link."""

    written: float
    expanded: float


class HingeTest(NamedTuple):
    """One set's test of hinge terms in a continuous treatment."""

    set_index: int
    wald: float  # B, the statistic for the hinge terms
    pvalue: float
    slope_wald: float  # t², the statistic for the linear term alone


def compare_expanded_sets(fit: Fit) -> dict[str, SetExpansion]:
    """Return both estimates of each candidate or shown set that ``fit`` reports as expanded."""
    expansions = {}
    for name in filter(fit.design.get_added_columns, [*fit.set_names, *fit.design.shown]):
        set_fit, k = fit.locate_set(name)
        expansions[name] = SetExpansion(
            float(set_fit.written_effects.compute_values()[k]),
            float(set_fit.effects.original.values[k]),
        )
    return expansions


def get_expanded_sets(fit: Fit) -> FittedSets:
    """Return the sets with every selected term. Under ``form="written"`` this runs the search."""
    if fit.method.uses_learners:
        raise SRCausalError(
            "linearity() checks a regression's linear specification. The learners of "
            "method='aipw' choose their own functional form, so it needs no such check."
        )
    if fit.options.searches_terms:
        return fit.expansion.expanded
    return add_selected_terms(fit.expansion.written, fit.options)


def check_common_slopes(fit: Fit) -> Iterator[Diagnostic]:
    """Note the sets in which some columns have one coefficient for both arms."""
    model, arm = fit.effects.model, fit.arms[1]
    columns = {name: model.list_common_columns(k, arm) for k, name in enumerate(fit.set_names)}
    if counts := {name: len(common) for name, common in columns.items() if common}:
        if fit.options.slopes == "common":
            yield make_note("requested_common_slopes", max_count=max(counts.values()))
        else:
            union = set().union(*columns.values())
            written = {column for column in union if not fit.sample.is_added(column)}
            terms = [term for term, block in fit.design.terms.items() if written & set(block)]
            yield make_note("common_slopes", counts=counts, terms=terms, has_added=union > written)


def check_treatment_linearity(fit: Fit) -> Iterator[Diagnostic]:
    """Warn if, in every set, the treatment's hinge terms are significant and outweigh its slope."""
    tested_count = 0
    for test in run_hinge_tests(fit.design, fit.effects):
        if test.pvalue >= _ALPHA or test.wald <= test.slope_wald:
            return
        tested_count += 1
    if tested_count:
        hint = suggest_dose_response_curve(
            fit.design.spec.treatment, fit.sample.treatment.values, fit.options
        )
        yield make_warning("nonlinear_treatment", treatment=fit.design.treatment, hint=hint)


def run_hinge_tests(design: Design, effects: Effects) -> Iterator[HingeTest]:
    """Test hinge terms at a continuous treatment's quartiles, in each set that can fit them.

    A large sample is subsampled. A treatment with levels, or with a curve, yields nothing.
    """
    if effects.sample.treatment.compared_levels:
        return
    layout = design.layout
    columns = layout.sort_by_name(set().union(*layout.sets))
    sample = draw_subsample(effects.sample, columns, sorted(set().union(*layout.absorbed))).sample
    hinge_sample = _add_treatment_knots(sample)
    if len(hinge_sample.treatment.knots) <= 1:
        return
    for k in range(len(layout.sets)):
        with suppress(DataError):
            linear_effects = effects.select_sets([k])
            model = linear_effects.model
            if sample is not effects.sample:
                linear_effects = replace(linear_effects, model=model.refit(sample, model.sets))
            slope = linear_effects.original_with_effective_df
            hinge_model = model.refit(hinge_sample, model.sets)
            v = Weightings.from_array(sample.ones)
            values = hinge_model.compute_totals(v)[2:, 0].T  # after the controls' 0 and the slope
            selectors = np.eye(2 + values.size)[:, 2:, None]
            influence = (
                (rows, chunk.swapaxes(0, 1))
                for rows, chunk in hinge_model.iter_influence(v, selectors, values)
            )
            covariance = sample.variance.compute_covariance(influence)
            design_df = get_covariance_df(effects, sample)
            wald, pvalue = run_wald_test(values, covariance, slope.df, design_df)
            yield HingeTest(k, float(wald[0]), float(pvalue[0]), float(slope.t_statistics[0] ** 2))


def _add_treatment_knots(sample: Sample) -> Sample:
    values = sample.treatment.values
    knots = _compute_knots(values, sample.sampling_weights)
    knots = knots[knots > values.min()]  # a hinge at the lowest value is the linear term itself
    return replace(sample, treatment=replace(sample.treatment, knots=tuple(knots)))


def _compute_knots(values: Array, weights: Array) -> Array:
    """Return the knots of the hinge terms, and last the value at which all of them are capped.

    If one value holds so many rows that quartiles coincide, the other rows give further knots.
    """
    knots = weighted_quantiles(values, weights, _KNOT_QUANTILES)
    for tied_value in knots[:-1][np.diff(knots) == 0][:1]:
        is_untied = values != tied_value
        untied_knots = weighted_quantiles(values[is_untied], weights[is_untied], _KNOT_QUANTILES)
        knots = np.append(knots, untied_knots)
    return np.unique(knots)
