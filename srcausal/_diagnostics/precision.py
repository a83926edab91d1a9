"""Checks how reliable the standard errors and the intervals are."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._diagnostic import Diagnostic, make_note, make_warning
from .._fit.fit import Fit
from .._inference.degrees_of_freedom import MIN_EFFECTIVE_UNITS, SEVERE_SKEWNESS, EffectiveSample
from .._inference.intervals import Estimates
from .._inference.variance import Influence
from .._options import DEFAULT_N_BOOT
from .._sample.size_checks import check_cluster_counts, check_rows_at_horizon
from .._sample.weightings import Weightings
from ..errors import DataError

_MIN_UNNOTED_DF = 30
_MAX_DEFAULT_WIDENING = 1.1
_NOTED_VARIANCE_LOSS = 0.1
_TOTAL_VARIANCE_LOSS = 0.9
_MIN_KISH_SIZE = 30
_MAX_ROW_VARIANCE_SHARE = 0.1
_MIN_ROWS_FOR_INFLUENCE_CHECK = 1000  # in a smaller sample, a row with such a share is common


def check_subgroup_size(fit: Fit) -> Iterator[Diagnostic]:
    """Check a subgroup's clusters and follow-up, as was done for the full sample."""
    sample = fit.sample
    if fit.group is None:
        return
    if fit.options.cluster is not None:
        yield from check_cluster_counts(sample.treatment, sample.sampling, fit.options.cluster)
    if sample.measure is not None and sample.measure.censoring is not None:
        yield from check_rows_at_horizon(
            sample.treatment, sample.sampling, sample.measure.censoring
        )


def check_effective_units(fit: Fit) -> Iterator[Diagnostic]:
    """Warn if an estimate rests on very few units, in either population."""
    for is_reweighted, effective_sample, _ in reversed(_list_populations(fit)):
        k = int(np.argmin(effective_sample.effective_units))
        if (count := float(effective_sample.effective_units[k])) < MIN_EFFECTIVE_UNITS:
            yield make_warning(
                "few_effective_units",
                set_name=fit.set_names[k],
                is_reweighted=is_reweighted,
                count=count,
                units=_get_unit_name(fit),
            )
            return


def check_skewness(fit: Fit) -> Iterator[Diagnostic]:
    """Note an estimate that is too skewed for a symmetric interval, in either population."""
    for is_reweighted, effective_sample, _ in reversed(_list_populations(fit)):
        skewness = float(effective_sample.skewness[np.argmax(np.abs(effective_sample.skewness))])
        if abs(skewness) > SEVERE_SKEWNESS:
            is_amount = fit.quantity.mean_noun == "mean" and not fit.sample.has_two_valued_outcome
            yield make_note(
                "skewed_estimate",
                skewness=skewness,
                is_reweighted=is_reweighted,
                can_transform=is_amount,
            )
            return


def check_uneven_weights(fit: Fit) -> Iterator[Diagnostic]:
    """Warn if the weights leave a very small effective sample."""
    kish_size = fit.sample.sampling.kish_size
    if kish_size < min(_MIN_KISH_SIZE, fit.sample.nobs / 2):
        sources = [fit.weight_description, *(f"for {cause}" for cause in fit.design.weighted_for)]
        yield make_warning("uneven_weights", sources=[*filter(None, sources)], size=kish_size)


def check_strata_adjustment(fit: Fit) -> Iterator[Diagnostic]:
    """Refuse a set that adjusts for strata of paired units, and warn of an uncorrected loss."""
    strata = fit.options.strata
    if strata is None:
        return
    losses = np.asarray(fit.effects.stratum_variance_loss)
    k = int(np.argmax(losses))
    units = _get_unit_name(fit)
    if losses[k] > _TOTAL_VARIANCE_LOSS:
        raise DataError(
            f"{fit.quoted_names[k]} adjusts for the strata of {strata!r}, which have so few "
            f"{units} that nothing is left to estimate the variance from. For matched pairs or "
            f"blocks, pass cluster={strata!r} in place of strata=."
        )
    is_corrected = fit.effects.uses_effective_df and fit.options.cov_type != "bootstrap"
    if losses[k] > _NOTED_VARIANCE_LOSS and not is_corrected:
        yield make_warning(
            "stratum_variance_loss",
            set_name=fit.set_names[k],
            strata=strata,
            units=units,
            share=float(losses[k]),
        )


def check_unused_n_boot(fit: Fit) -> Iterator[Diagnostic]:
    """Warn if ``n_boot`` was passed without the bootstrap."""
    options = fit.options
    if options.n_boot != DEFAULT_N_BOOT and options.cov_type != "bootstrap":
        yield make_warning("unused_n_boot", can_bootstrap=options.variance_source is None)


def list_precision_notes(fit: Fit) -> Iterator[Diagnostic]:
    """Yield the notes on imputations, degrees of freedom and influential rows."""
    yield from _check_imputation_count(fit)
    if fit.effects.uses_effective_df:
        yield from _check_degrees_of_freedom(fit)
    else:
        yield from _compare_with_default_errors(fit)
    yield from _check_influential_row(fit)


def _list_populations(fit: Fit) -> list[tuple[bool, EffectiveSample, Estimates]]:
    """List whether each population is reweighted, and its effective sample and estimates.

    The population of the specification-robust interval comes first.
    """
    population = fit.population
    original = (False, fit.effects.original_effective_sample, population.original)
    if population.effective_sample is None:
        return [original]
    return [(True, population.effective_sample, population.reweighted), original]


def _get_unit_name(fit: Fit) -> str:
    if fit.sample.sampling.replicates is not None:
        return "sampling units"
    return "rows" if fit.options.cluster is None else "clusters"


def _check_degrees_of_freedom(fit: Fit) -> Iterator[Diagnostic]:
    """Note the first population in which an interval has few degrees of freedom, and why."""
    exact = fit.population.exact
    for is_reweighted, effective_sample, estimates in _list_populations(fit):
        is_skewed = np.abs(effective_sample.skewness) > SEVERE_SKEWNESS
        k = int(np.argmin(np.where(is_skewed | ~is_skewed.any(), estimates.df, np.inf)))
        df = estimates.df[k]
        set_name: str | None = fit.set_names[k]
        causes = (
            _find_df_causes(fit, effective_sample, estimates, k) if df < _MIN_UNNOTED_DF else []
        )
        if exact is not None and is_reweighted:
            df, set_name = exact.df[0], None
            if not causes or df < estimates.df[k] * 2 / 3:
                causes.append("overfitting")
        if df < _MIN_UNNOTED_DF:
            yield make_note(
                "few_degrees_of_freedom",
                set_name=set_name,
                is_reweighted=is_reweighted,
                df=float(df),
                causes=causes,
                effective_units=float(effective_sample.effective_units[k]),
                unit_count=fit.unit_count if fit.sample.sampling.replicates is None else None,
                units=_get_unit_name(fit),
            )
            return


def _find_df_causes(
    fit: Fit, effective_sample: EffectiveSample, estimates: Estimates, k: int
) -> list[str]:
    """List the sources that account for a large share of set ``k``'s ``1 / df``."""
    df = estimates.df[k]
    skewness = effective_sample.skewness[k]
    missing_information = np.broadcast_to(estimates.missing_information, estimates.df.shape)[k]
    causes = []
    if missing_information**2 * df > max(fit.sample.sampling.imputation_count - 1, 1) / 3:
        causes.append("imputations")
    elif fit.effects.model.design_df[k] < effective_sample.compute_df(np.inf)[k]:
        causes.append("design")
    elif 1 / max(effective_sample.effective_units[k] - 1, 1) > min(skewness**2, 0.25) / 3:
        causes.append("units")
    if abs(skewness) > SEVERE_SKEWNESS or skewness**2 > 1 / df / 4:
        is_risk = fit.quantity.mean_noun == "risk" or fit.sample.has_two_valued_outcome
        causes.append("events" if is_risk else "tail")
    return causes


def _check_imputation_count(fit: Fit) -> Iterator[Diagnostic]:
    """Apply White, Royston and Wood's rule: one imputation per percent of missing information."""
    count = fit.sample.sampling.imputation_count
    required_count = round(100 * fit.missing_information)
    if 1 < count < required_count:
        yield make_note("few_imputations", count=count, required_count=required_count)


def _compare_with_default_errors(fit: Fit) -> Iterator[Diagnostic]:
    """Note where HC0 or HC1 gives a much narrower interval than the default ``cov_type``."""
    model = fit.effects.model.refit(fit.sample, fit.effects.model.sets, cov_type="HC2")
    default = replace(fit.effects, model=model, uses_effective_df=True).original_with_effective_df
    reported_widths, default_widths = (
        np.ptp(estimates.compute_intervals(fit.options.alpha), axis=0)
        for estimates in (fit.population.original, default)
    )
    ratios = default_widths / np.maximum(reported_widths, np.finfo(float).tiny)
    k = int(np.argmax(ratios))
    if ratios[k] > _MAX_DEFAULT_WIDENING:
        yield make_note(
            "narrow_cov_type",
            set_name=fit.set_names[k],
            widening=float(ratios[k] - 1),
            cov_type=fit.options.cov_type,
            units=_get_unit_name(fit),
        )


def _check_influential_row(fit: Fit) -> Iterator[Diagnostic]:
    """Note a row whose ``(b ψ)²`` is a large share of the variance of a reported estimate."""
    if fit.sample.nobs < _MIN_ROWS_FOR_INFLUENCE_CHECK:
        return
    variances = np.maximum(fit.population.reported.se**2, np.finfo(float).tiny)
    variances /= fit.sample.sampling.leverage_factor**2
    largest = (0.0, 0, 0)
    for rows, influence in _iter_reported_influence(fit):
        shares = influence[0] ** 2 / variances[:, None]
        k, offset = np.unravel_index(np.argmax(shares), shares.shape)
        largest = max(largest, (float(shares[k, offset]), int(k), rows.start + offset))
    share, set_index, row = largest
    if share > _MAX_ROW_VARIANCE_SHARE:
        (label,) = fit.design.index[[fit.design.order[row]]].tolist()
        yield make_note(
            "influential_row",
            label=label,
            share=min(share, 1),
            set_name=fit.set_names[set_index] if fit.population.exact is None else None,
            is_reweighted=fit.is_reweighted,
        )


def _iter_reported_influence(fit: Fit) -> Influence:
    """Yield ``b ψ`` of the estimates whose hull is the specification-robust interval."""
    if fit.population.exact is not None and fit.analysis.exact is not None:
        return fit.sample.split_by_arm(fit.analysis.exact.influence[None, None])
    w = Weightings.from_array(fit.population.weights)
    return fit.effects.iter_influence(w, fit.effects.compute_means(w))
