"""The lists of checks. A check yields a `Diagnostic` for each finding, or raises a `DataError`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from .._design.design import Design
from .._design.levels import describe_row_location
from .._diagnostic import Diagnostic, filter_by_arms
from .._fit.fit import Fit
from .._models.effects import Effects
from .._models.fitting import check_effects
from .._options import Options
from .._text import quote_name
from .alignment import check_alignment
from .informativeness import require_informative_interval, require_printable_ratio
from .linearity import check_common_slopes, check_treatment_linearity
from .overlap import check_negative_weights, check_overlap
from .precision import (
    check_effective_units,
    check_skewness,
    check_strata_adjustment,
    check_subgroup_size,
    check_uneven_weights,
    check_unused_n_boot,
)

#: Every fit runs these, in the full sample and in a subgroup.
_CHECKS: tuple[Callable[[Fit], Iterable[Diagnostic]], ...] = (
    check_subgroup_size,
    check_overlap,
    check_negative_weights,
    check_strata_adjustment,
    check_effective_units,
    check_skewness,
    check_uneven_weights,
    check_alignment,
    check_unused_n_boot,
    check_common_slopes,
    check_treatment_linearity,
)


def check_set_effects(design: Design, effects: Effects, options: Options) -> list[Diagnostic]:
    """Check that the models of ``effects`` support the comparison, before any is aligned."""
    names = list(map(quote_name, design.sets))
    locate_rows = partial(describe_row_location, design)
    diagnostics = list(check_effects(effects, design.layout, names, options, locate_rows))
    if options.cov_type == "bootstrap":
        diagnostics += effects.model.check_bootstrap(names)
    return diagnostics


def attach_diagnostics(fit: Fit) -> Fit:
    """Return ``fit`` with the diagnostics of its design and its checks, or raise a `DataError`."""
    require_printable_ratio(fit)
    diagnostics = [*fit.design.diagnostics, *fit.diagnostics]
    for check in _CHECKS:
        diagnostics += check(fit)
    if fit.options.has_several_effects:
        require_informative_interval(fit)
    return replace(fit, diagnostics=filter_by_arms(diagnostics, fit.arms))
