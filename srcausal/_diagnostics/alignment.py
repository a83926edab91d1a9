"""Checks the alignment that was chosen, and explains why exact alignment has no solution."""

from collections.abc import Iterator

import numpy as np

from .._alignment.analysis import Analysis
from .._alignment.compatible import find_compatible_groups
from .._alignment.tilt import ZERO_TOLERANCE, calibrate_weights
from .._design.design import Design
from .._diagnostic import Diagnostic, make_warning
from .._fit.fit import Fit
from .._text import format_count, format_list, quote_name
from ..errors import InfeasibleError


def check_alignment(fit: Fit) -> Iterator[Diagnostic]:
    """Warn of a requested alignment that ``align="auto"`` would have declined."""
    population, analysis = fit.population, fit.analysis
    is_exact = population.alignment == "exact"
    if is_exact and fit.ess < fit.options.min_ess:
        yield make_warning("low_ess", ess=fit.ess, min_ess=fit.options.min_ess)
    original_width = population.original.compute_hull_width()
    if population.reported.compute_hull_width() > original_width * (1 + 1e-9):
        yield make_warning("wider_than_hull")
    if is_exact and analysis.is_exact_overfitted:
        yield make_warning("overfitted_alignment", ratio=analysis.overfitting_ratio)
    if is_exact and (k := analysis.outlying_set) is not None:
        estimate = float(population.reweighted.values[k])
        yield make_warning("nonlinear_projection", set_name=fit.set_names[k], estimate=estimate)


def build_infeasible_error(
    design: Design, selected: Analysis, analysis: Analysis
) -> InfeasibleError:
    """Return the error for ``align="exact"``, with its cause and the groups that can be aligned."""
    names = list(map(quote_name, design.sets))
    groups, search = find_compatible_groups(selected, analysis)
    group_texts = (
        "{" + format_list((names[k] for k in group.members), 8, conjunction=", ") + "}"
        for group in groups
    )
    hints = ["use align='auto', which aligns the sets as far as that narrows the interval"]
    if design.protected:
        hints.append("protect fewer terms")
    if analysis.can_reweight:
        hints.append("give reweight_on more flexible terms")
    return InfeasibleError(
        f"{explain_infeasibility(design, analysis)}. The largest groups that can be reconciled "
        f"({search} search) are {format_list(group_texts, 10)}. You can {'; '.join(hints)}; or "
        "decide which group's assumptions are the most credible and fit that group."
    )


def explain_infeasibility(design: Design, analysis: Analysis) -> str:
    """Return a sentence, without its full stop, on why no weights align the sets exactly."""
    if not analysis.can_reweight:
        if design.layout.reweight_on is not None:
            return "The sets cannot be aligned, as reweight_on has no term that varies"
        return "The sets cannot be aligned, as they share no variable to reweight on"
    terms = format_list(design.reweighted_on)
    problem = f"No weights on {terms} align the sets exactly (make their estimates equal)"
    if analysis.effects.model.method.uses_learners:
        protection = f" and kept the mean of {format_list(design.protected)}"
        return (
            f"{problem}: in half or more of the cross-fitting splits, some fold had none that made "
            f"the sets' fitted effects agree{protection if design.protected else ''}"
        )
    constraint = _describe_binding_constraint(design, analysis)
    return f"{problem}, taking each set's effect to be linear in those terms: {constraint}"


def _describe_binding_constraint(design: Design, analysis: Analysis) -> str:
    names = list(map(quote_name, design.sets))
    projection = analysis.projection
    target = analysis.effects.sample.target
    lowest, highest = np.argsort(projection.coefficients[:, 0])[[0, -1]]
    difference = projection.coefficients[highest] - projection.coefficients[lowest]
    min_difference = projection.basis.evaluate(difference, target.rows).min()
    if min_difference > ZERO_TOLERANCE * projection.residual_scale:
        return f"{names[highest]} is higher than {names[lowest]} at every value of them"
    if len(projection.contrasts) >= len(projection.basis):
        return (
            f"{len(names):,} sets impose more constraints than weights on "
            f"{format_count(len(projection.basis) - 1, 'shared column')} can satisfy"
        )
    contrasts = projection.contrasts @ projection.coefficients
    differences = projection.basis.evaluate(contrasts, target.rows)
    if design.protected and calibrate_weights(differences, target.weights) is not None:
        protected = format_list(design.protected, conjunction=" or ")
        return f"every reweighting that would do so moves the protected mean of {protected}"
    return "weights that make two sets agree leave a difference between others"
