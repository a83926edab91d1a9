"""The steps of every estimation, in order. `sr_ate` is the case of one outcome and one effect.

Each step is a function from one immutable record to the next:

    Inputs -> Design -> FittedSets -> BasisExpansion -> Fit -> FitCollection

An effect that cannot be estimated becomes a `DataError` among the results, and the others go on.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ._alignment.analysis import Analysis
from ._alignment.bootstrap import apply_bootstrap_errors, run_bootstrap
from ._alignment.choice import Population, choose_population, estimate_in_population
from ._corrections.expansion import BasisExpansion, expand_basis
from ._corrections.fitted_sets import FittedSets
from ._corrections.subgroup import fit_subgroup_sets, refit_subgroup_sets
from ._corrections.weighting import apply_inverse_probability_weights
from ._design.design import Design, SubgroupRule
from ._design.ranges import check_ranges
from ._diagnostic import Diagnostic, make_note, make_warning
from ._diagnostics.alignment import build_infeasible_error
from ._diagnostics.joint_tests import compute_joint_tests
from ._diagnostics.run import attach_diagnostics, check_set_effects
from ._fit.collection import FULL_SAMPLE, FitCollection, LevelFits, OutcomeFits, collect_outcomes
from ._fit.fit import Fit
from ._models.base import OutcomeModel
from ._models.fitting import fit_model, is_exact_alignment_available
from ._models.subgroup import find_subgroup_arm
from ._numerics.arrays import Array
from ._numerics.cache import cache_scope
from ._numerics.parallel import Seed, Workers
from ._options import Options
from ._sample.treatment import FailedLevels, retry_without_failed_levels
from ._text import quote_name
from .errors import DataError, SRCausalError

# These load formulaic, which is slow to import.
lazy from ._data.suspects import Suspects, find_suspect_columns
lazy from ._data.treatment import EmptyReferenceError
lazy from ._design.build import build_design
lazy from ._design.inputs import Inputs, read_inputs
lazy from ._design.subgroup_rules import build_group_rules
lazy from ._diagnostics.suspect_values import find_suspect_failures
lazy from ._formula.factors import MAX_EFFECTS


@dataclass(frozen=True)
class _Run:
    """The settings with which one outcome is estimated."""

    options: Options
    seed: Seed
    workers: Workers
    #: Each model's bootstrap refits in the original population, which serve all its levels.
    bootstrap_refits: dict[OutcomeModel, list[Array]] = field(default_factory=dict)


def run_estimation(
    data: Any, options: Options, by: Sequence[Any], seed: Seed, workers: Workers
) -> FitCollection:
    """Estimate the effect of each level on each outcome, in the full sample and each ``by`` group.

    If no effect can be estimated, the first one's `DataError` is raised. An outcome has no
    estimate if its result depends on values that look like missing-value codes.
    """
    inputs = read_inputs(data, options, by)
    suspects = find_suspect_columns(inputs.specifications, inputs.scope.get_column, options.weights)
    if not suspects:
        return _estimate_effects(inputs, by, seed, workers)
    initial_seed = copy.deepcopy(seed)

    def estimate_masked(refit_options: Options, masked: Suspects) -> FitCollection:
        masked_inputs = read_inputs(data, refit_options, by, masked)
        return _estimate_effects(masked_inputs, by, copy.deepcopy(initial_seed), workers)

    try:
        collection = _estimate_effects(inputs, by, seed, workers)
    except SRCausalError as error:
        for failure in find_suspect_failures(inputs, suspects, error, estimate_masked).values():
            raise failure from None
        raise
    if failures := find_suspect_failures(inputs, suspects, collection, estimate_masked):
        return _estimate_effects(inputs, by, initial_seed, workers, failures)
    return collection


def _estimate_effects(
    inputs: Inputs,
    by: Sequence[Any],
    seed: Seed,
    workers: Workers,
    failures: Mapping[str, DataError] = frozendict(),
) -> FitCollection:
    """Estimate the effects on each outcome that has no error in ``failures``."""
    designs = _build_designs(inputs, failures)
    outcomes = {
        index: OutcomeFits(spec.outcome, None, {(None, FULL_SAMPLE): {None: error}})
        for index, (spec, error) in enumerate(zip(inputs.specifications, designs, strict=True))
        if isinstance(error, DataError)
    }
    for batch in _batch_by_design_matrix(designs):
        first_design = next(iter(batch.values()))
        by_diagnostics: list[Diagnostic] = []
        rules = build_group_rules(first_design, list(by), by_diagnostics)
        batch_designs = [design.with_diagnostics(*by_diagnostics) for design in batch.values()]
        _check_effect_count(len(designs) * _count_effects(first_design, rules))
        # Every outcome starts from the same random state, so it has the numbers of its own call.
        seeds = [copy.deepcopy(seed) if len(designs) > 1 else seed for _ in batch]
        runs = [_Run(inputs.options, outcome_seed, workers) for outcome_seed in seeds]
        fitted = _estimate_outcomes(batch_designs, rules, runs)
        outcomes.update(zip(batch, fitted, strict=True))
    return collect_outcomes([outcomes[index] for index in range(len(designs))])


def _build_designs(inputs: Inputs, failures: Mapping[str, DataError]) -> list[Design | DataError]:
    """Return each outcome's design, on the rows that it can use, or why it has none."""
    _check_effect_count(len(inputs.specifications))
    designs: list[Design | DataError] = []
    with cache_scope(len(inputs.specifications) > 1):
        for spec in inputs.specifications:
            if spec.outcome.label in failures:
                designs.append(failures[spec.outcome.label])
                continue
            try:
                designs.append(retry_without_failed_levels(partial(build_design, inputs, spec), {}))
            except EmptyReferenceError:
                raise
            except DataError as error:
                designs.append(error)
    return designs


def _batch_by_design_matrix(designs: list[Design | DataError]) -> list[dict[int, Design]]:
    """Group the outcomes, by index, that share a design matrix and so can share cached work."""
    batches: dict[int, dict[int, Design]] = defaultdict(dict)
    for index, design in enumerate(designs):
        if isinstance(design, Design):
            batches[id(design.sample.table.common)][index] = design
    return list(batches.values())


def _estimate_outcomes(
    designs: list[Design], rules: Mapping[str, list[SubgroupRule]], runs: list[_Run]
) -> Iterator[OutcomeFits]:
    """Estimate one batch of outcomes in the full sample, then in each group, and test across them.

    The outcomes are the inner loop, so that the cache holds one group's work at a time.
    """
    with cache_scope(len(designs) > 1):
        full_sample_fits = list(map(_estimate_levels, designs, runs, strict=True))
    groups: dict[tuple[str | None, str], list[LevelFits]] = {(None, FULL_SAMPLE): full_sample_fits}
    for variable, variable_rules in rules.items():
        for rule in variable_rules:
            with cache_scope(len(designs) > 1):
                groups[variable, rule.text] = [
                    estimate_subgroup(fits, rule) for fits in full_sample_fits
                ]
    for index, design in enumerate(designs):
        fits = {group: group_fits[index] for group, group_fits in groups.items()}
        tests = list(compute_joint_tests(design, rules, fits))
        yield OutcomeFits(design.spec.outcome, design.sample.treatment, fits, tests)


def _estimate_levels(design: Design, run: _Run) -> LevelFits:
    """Fit one outcome's models once, and compare each level with the controls under them."""
    treatment = design.sample.treatment
    levels: list[str | None] = [*treatment.compared_levels[1:]] or [None]

    def fit_usable_levels(failed_levels: FailedLevels) -> BasisExpansion:
        sample = design.sample.with_failed_levels(failed_levels)
        return _fit_and_correct(replace(design, sample=sample), run)

    try:
        expansion = retry_without_failed_levels(fit_usable_levels, treatment.failed_levels)
    except DataError as error:
        return dict.fromkeys(levels, error)

    def estimate_level(arm: int, level: str | None) -> Fit:
        if reason := expansion.written.design.sample.treatment.failed_levels.get(str(level)):
            raise DataError(reason)
        fit = _estimate_effect(expansion, arm, run)
        fit = _attach_shown_sets(fit, run)
        fit = attach_diagnostics(fit)
        return _attach_standalone_sets(fit, run)

    return {
        level: _catch_data_error(partial(estimate_level, arm, level))
        for arm, level in enumerate(levels, 1)
    }


def _fit_and_correct(design: Design, run: _Run) -> BasisExpansion:
    """Fit the sets of ``design`` as written, and apply the corrections."""
    return _apply_corrections(_fit_sets(run, design), partial(_fit_sets, run), run.options)


def _fit_sets(run: _Run, design: Design) -> FittedSets:
    """Fit the candidate sets, and last any shown sets, which therefore change no random draw."""
    models = [
        fit_model(
            subdesign.sample,
            subdesign.layout,
            list(map(quote_name, subdesign.sets)),
            run.options,
            run.seed,
            run.workers,
        )
        for subdesign in design.subdesigns
    ]
    return FittedSets.from_models(design, models, run.options)


def _apply_corrections(
    sets: FittedSets, refit: Callable[[Design], FittedSets], options: Options
) -> BasisExpansion:
    """Check the overlap of ``sets``, weight for missingness and censoring, and expand the basis."""
    sets.models[0].get_cached_across_outcomes("ranges", partial(check_ranges, sets.design, options))
    sets = apply_inverse_probability_weights(sets, refit)
    return expand_basis(sets, options)


def _estimate_effect(expansion: BasisExpansion, arm: int, run: _Run) -> Fit:
    """Choose the population for the effect of ``arm``, and return the candidate sets' fit there."""
    options, initial_seed = run.options, copy.deepcopy(run.seed)
    selected = _build_analysis(expansion.selected, arm, options)
    expanded = selected
    if expansion.expanded is not expansion.selected:
        expanded = _build_analysis(expansion.expanded, arm, options)
    sets, analysis = expansion.selected, selected
    diagnostics = check_set_effects(sets.design, analysis.effects, options)

    # A ratio shrinks wherever the outcome is common, so reweighting could only seem to align it.
    align = "none" if options.align == "auto" and analysis.effects.scale.is_ratio else options.align
    population = choose_population(selected, expanded, align, partial(_apply_bootstrap, run))
    if population is None:
        raise build_infeasible_error(expansion.expanded.design, selected, expanded)
    if population.alignment != "none" and expanded is not selected:
        sets, analysis = expansion.expanded, expanded
        diagnostics = check_set_effects(sets.design, analysis.effects, options)
    return Fit(
        design=sets.design,
        options=options.to_picklable(),
        expansion=expansion,
        analysis=analysis,
        expanded_analysis=expanded,
        population=population,
        diagnostics=(*sets.diagnostics, *diagnostics, *population.diagnostics),
        seed=initial_seed,
        progress=run.workers.progress,
    )


def _build_analysis(sets: FittedSets, arm: int, options: Options, index: int = 0) -> Analysis:
    """Return the analysis of the candidate sets, or with ``index=1`` that of the shown sets."""
    design = sets.design.subdesigns[index]
    supports_exact = is_exact_alignment_available(design.sample, options)
    group = list(range(len(design.sets)))
    return Analysis(sets.effects[arm][index], design.layout, group, options.min_ess, supports_exact)


def _apply_bootstrap(run: _Run, analysis: Analysis, population: Population) -> Population:
    """Return ``population`` with the bootstrap's standard errors, if the options ask for them."""
    if run.options.cov_type != "bootstrap":
        return population
    draws = run_bootstrap(
        analysis, population, run.options.n_boot, run.seed, run.workers, run.bootstrap_refits
    )
    return apply_bootstrap_errors(analysis, population, draws)


def _attach_shown_sets(fit: Fit, run: _Run) -> Fit:
    """Estimate the sets that are shown for comparison, in the population that ``fit`` chose."""
    sets = fit.expansion.expanded if fit.is_reweighted else fit.expansion.selected
    if len(sets.models) == 1:
        return fit
    design = sets.design.to_shown_design()
    analysis = _build_analysis(sets, fit.arms[1], run.options, index=1)
    diagnostics = check_set_effects(design, analysis.effects, run.options)
    population = _apply_bootstrap(run, analysis, estimate_in_population(analysis, fit.population))
    shown = replace(
        fit,
        design=design,
        analysis=analysis,
        expanded_analysis=analysis,
        population=population,
        diagnostics=(*diagnostics, *population.diagnostics),
    )
    return replace(fit, shown=shown)


def _attach_standalone_sets(fit: Fit, run: _Run) -> Fit:
    """Estimate each shown set that has fewer rows than the others, or warn that it cannot be."""
    shown, fits, warnings = dict(fit.design.shown), {}, []
    for name, design in fit.design.standalone.items():
        set_run = replace(run, seed=copy.deepcopy(fit.seed))
        try:
            if design.sample.treatment.levels != fit.sample.treatment.levels:
                raise DataError("Its complete cases lack a level of the treatment.")
            expansion = _fit_and_correct(design, set_run)
            fits[name] = attach_diagnostics(_estimate_effect(expansion, fit.arms[1], set_run))
        except DataError as error:
            warnings.append(make_warning("shown_set_failed", set_name=name, reason=str(error)))
            del shown[name]
    if not fit.design.standalone:
        return fit
    designs = {name: set_fit.design for name, set_fit in fits.items()}
    design = replace(fit.design, shown=shown, standalone=designs)
    return replace(fit, design=design, standalone=frozendict(fits)).with_diagnostics(*warnings)


def estimate_subgroup(full_sample_fits: LevelFits, rule: SubgroupRule) -> LevelFits:
    """Repeat, on the rows of ``rule``, each effect that has an estimate in ``full_sample_fits``.

    A subgroup starts from the full sample's sets as written, and has corrections of its own.
    """
    fits = {level: fit for level, fit in full_sample_fits.items() if isinstance(fit, Fit)}
    if not fits:
        return full_sample_fits
    first_fit = next(iter(fits.values()))
    options = first_fit.options.to_subgroup_options()
    run = _Run(options, first_fit.seed, Workers(1, first_fit.progress))
    try:
        sets, rows = fit_subgroup_sets(
            first_fit.expansion.written, rule.row_mask, options, first_fit.shown is not None
        )
        expansion = _apply_corrections(sets, partial(refit_subgroup_sets, sets, options), options)
    except DataError as error:
        return full_sample_fits | dict.fromkeys(fits, error.with_traceback(None))

    def estimate_level(full_sample_fit: Fit) -> Fit:
        arm = find_subgroup_arm(full_sample_fit.effects, sets.design.sample.treatment)
        fit = _estimate_effect(expansion, arm, run)
        fit = replace(fit, group=rule.text, sample_rows=rows, seed=full_sample_fit.seed)
        if count := int(rule.row_mask.sum()) - len(rows):
            suffix = options.row_count_suffix
            fit = fit.with_diagnostics(make_note("subgroup_trimmed", count=count, suffix=suffix))
        with suppress(DataError):  # a shown set that the subgroup cannot support has no estimate
            fit = _attach_shown_sets(fit, run)
        if fit.shown is None:
            fit = replace(fit, design=replace(fit.design, shown={}))
        return attach_diagnostics(fit)

    return full_sample_fits | {
        level: _catch_data_error(partial(estimate_level, fit)) for level, fit in fits.items()
    }


def _catch_data_error(estimate: Callable[[], Fit]) -> Fit | DataError:
    """Return ``estimate()``, or its error without the traceback, which would retain the data."""
    try:
        return estimate()
    except DataError as error:
        return error.with_traceback(None)


def _count_effects(design: Design, rules: Mapping[str, list[SubgroupRule]]) -> int:
    """Return the number of effects on the outcome of ``design``, over all levels and groups."""
    treatment = design.sample.treatment
    level_count = max(len(treatment.level_order) - len(treatment.unreported_levels) - 1, 1)
    return level_count * (1 + sum(map(len, rules.values())))


def _check_effect_count(count: int) -> None:
    if count > MAX_EFFECTS:
        raise DataError(
            f"This call asks for {count:,} effects, and the limit is {MAX_EFFECTS}. Use fewer "
            "outcomes, levels or groups, or split the call."
        )
