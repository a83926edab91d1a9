"""How well the arms overlap, judged by extrapolation or by the clipping of propensities."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._design.determination import find_determining_terms
from .._diagnostic import Diagnostic, make_detail, make_note, make_warning
from .._fit.fit import Fit
from .._models.effects import Effects
from .._numerics.arrays import Array
from .._sample.target import ESTIMANDS
from .._sample.weightings import Weightings
from .._text import format_list
from ..errors import DataError
from .balance import compare_arms, rank_by_smd

_NOTED_EXTRAPOLATION = 0.25
_SEVERE_EXTRAPOLATION = 0.5
_MAX_NEGATIVE_WEIGHT = 0.01  # the treated rows' weights sum to 1
_MAX_CLIPPED_SHARE = 0.01  # of AIPW's propensities


def check_overlap(fit: Fit) -> Iterator[Diagnostic]:
    """Warn of clipped propensities under AIPW, and otherwise of severe extrapolation."""
    if fit.method.uses_learners:
        _require_undetermined_treatment(fit)
        if shares := find_clipped_sets(fit):
            yield make_warning("clipped_propensities", shares=shares, hints=_find_hints(fit))
    elif fit.effects.model.can_extrapolate:
        amounts = _get_avoidable_extrapolation(fit)
        if amounts.max() > _SEVERE_EXTRAPOLATION:
            yield make_warning(
                "poor_overlap", **_locate_maximum(fit, amounts), hints=_find_hints(fit)
            )


def check_negative_weights(fit: Fit) -> Iterator[Diagnostic]:
    """Warn if a panel's coefficient compares treated rows with others that were treated earlier."""
    if fit.method.standardises or len(fit.sample.arms) != 2:
        return
    totals = fit.extrapolation[1]
    if totals.max() > _MAX_NEGATIVE_WEIGHT:
        sets = [k for k in find_determining_terms(fit.design) if totals[k] > _MAX_NEGATIVE_WEIGHT]
        if sets:
            names = [fit.set_names[k] for k in sets]
            yield make_warning("negative_weights", set_names=names, total=-totals[sets].max())


def list_overlap_notes(fit: Fit) -> Iterator[Diagnostic]:
    """Note a treatment that a set determines, and extrapolation that has not been warned of."""
    if not fit.method.uses_learners and (determining_terms := find_determining_terms(fit.design)):
        yield make_note(
            "determined_treatment",
            set_names=[fit.set_names[k] for k in determining_terms],
            terms=next(iter(determining_terms.values())),
        )
    if not fit.effects.model.can_extrapolate:
        return
    original = reported = _get_avoidable_extrapolation(fit)
    if fit.is_reweighted:
        reported = fit.effects.compute_extrapolation(Weightings.from_array(fit.population.weights))
        if reported.max() > _NOTED_EXTRAPOLATION:
            yield make_note("reweighted_extrapolation", **_locate_maximum(fit, reported))
    if _NOTED_EXTRAPOLATION < original.max() <= _SEVERE_EXTRAPOLATION:
        yield make_note(
            "moderate_extrapolation", **_locate_maximum(fit, original), hints=_find_hints(fit)
        )
    if max(original.max(), reported.max()) > _NOTED_EXTRAPOLATION:
        yield make_detail("extrapolation_definition")


def find_clipped_sets(fit: Fit) -> dict[str, float]:
    """Return each set in which AIPW clipped many propensities, with their share."""
    if fit.cross_fit is None:
        return {}
    shares = zip(fit.set_names, fit.cross_fit.compute_clipped_share(fit.arms), strict=True)
    return {name: float(share) for name, share in shares if share > _MAX_CLIPPED_SHARE}


def _require_undetermined_treatment(fit: Fit) -> None:
    if determining_terms := find_determining_terms(fit.design):
        sets = format_list(fit.quoted_names[k] for k in determining_terms)
        terms = format_list(next(iter(determining_terms.values())))
        raise DataError(
            f"Positivity violation: in {sets}, {terms} determine the treatment, so the arms have "
            f"no common support. For difference-in-differences, "
            f"{fit.options.format_additive_hint()}."
        )


def _get_avoidable_extrapolation(fit: Fit) -> Array:
    """Return the extrapolation, with 0 for a set whose terms determine the treatment by design."""
    amounts = fit.extrapolation.copy()
    if amounts.max() > _NOTED_EXTRAPOLATION:
        amounts[:, list(find_determining_terms(fit.design))] = 0
    return amounts


def _locate_maximum(fit: Fit, amounts: Array) -> dict[str, Any]:
    """Return the set, the arm and the value of the largest of ``amounts``, which is arms × sets."""
    arm, k = np.unravel_index(np.argmax(amounts), amounts.shape)
    return {
        "set_name": fit.set_names[k],
        "arm_name": fit.sample.treatment.format_arm(int(arm)),
        "amount": float(amounts[arm, k]),
    }


def _find_hints(fit: Fit) -> dict[str, Any]:
    """Return the least balanced covariates, and any estimand or method that would do better."""
    differences = rank_by_smd(compare_arms(fit.design, fit.arms))[:3]
    is_regression = not fit.method.uses_learners
    return {
        "covariates": [difference.covariate.name for difference in differences],
        "estimand": _find_better_estimand(fit) if is_regression else None,
        "aipw_hint": fit.options.aipw_hint if is_regression and _can_use_aipw(fit) else None,
    }


def _can_use_aipw(fit: Fit) -> bool:
    if fit.method.is_conditional_odds_ratio or fit.sample.fixed_effects:
        return False
    return fit.sample.has_arms and not find_determining_terms(fit.design)


def _find_better_estimand(fit: Fit) -> tuple[str, float] | None:
    """Return the ATT or the ATC with its extrapolation, if that is less than the ATE's."""
    if fit.options.estimand != "ate" or not fit.method.standardises:
        return None
    amounts = _compute_extrapolation_by_estimand(fit.effects)
    name = min(amounts, key=amounts.__getitem__)
    return (name, amounts[name]) if amounts[name] < fit.extrapolation.max() else None


def _compute_extrapolation_by_estimand(effects: Effects) -> dict[str, float]:
    """Return the largest extrapolation that the ATT and the ATC would have, given the ATE's fit."""
    designs = effects.model.get_least_squares_designs()
    amounts = {}
    for name in ("att", "atc") if len(effects.sample.arms) == 2 else ("atc",):
        sample = replace(effects.sample, estimand=ESTIMANDS[name])
        weights = designs.iter_implied_weights(sample, sample.unweighted, effects.contrast.signs)
        amounts[name] = float(effects.sum_negative_weights(weights).max())
    return amounts
