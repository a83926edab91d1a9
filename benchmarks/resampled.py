"""Coverage on real data: python -m benchmarks.resampled [WORD ...] [--draws N] [--jobs N]

Each bundled data set is taken as the population, and resampled with replacement. A set's truth is
its own estimate in the population, under the weights that the draw chose. Any set might be the
valid one, so the worst is reported. The design columns are resampled, so splines keep their knots.
A WORD selects the studies whose names contain it.
"""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.report import parse_study_arguments, print_table
from srcausal import SRCausalError, datasets, sr_ate
from srcausal._alignment.analysis import Analysis
from srcausal._alignment.choice import choose_population
from srcausal._corrections.expansion import BasisExpansion
from srcausal._corrections.fitted_sets import FittedSets
from srcausal._corrections.subgroup import find_small_arms
from srcausal._design.design import SubgroupRule
from srcausal._design.subgroup_rules import build_subgroup_rules
from srcausal._diagnostics import subgroups
from srcausal._inference.sampling import SamplingDesign
from srcausal._models.fitting import fit_model
from srcausal._numerics.parallel import Workers, spawn_seeds
from srcausal._pipeline import estimate_subgroup
from srcausal._report.messages.catalog import list_labels

MIN_SUBGROUP_SHARE = 0.1  # as for the default subgroups of subgroups()
SHARED = "bs(age, df=4) + marr + fsize + male"
SAVINGS = f" ~ e401k | {SHARED} + csw0(bs(inc, df=4), pira)"
SMOKING = " ~ qsmk | sex + race + age + csw0(smokeintensity + smokeyrs, wt71)"
TRAINING = " ~ train | age + educ + black + hisp + married + csw0(re74 + re75, unem74 + unem75)"
CASTLE = "log(homicide) ~ post | fe(year) + csw0(fe(sid), unemployrt + poverty)"
RATIO, ATT = {"method": "logit", "scale": "ratio"}, {"estimand": "att"}
AIPW_OPTIONS = {"method": "aipw", "reweight_on": SHARED}
PANEL = {"method": "additive", "weights": "popwt", "cluster": "sid"}
STUDIES = {
    "401(k), linear": (datasets.load_401k, "nettfa" + SAVINGS, {}, None),
    "401(k), linear, n = 4,000": (datasets.load_401k, "nettfa" + SAVINGS, {}, 4000),
    "401(k) ATT, linear": (datasets.load_401k, "nettfa" + SAVINGS, ATT, None),
    "401(k), logit risk ratio": (datasets.load_401k, "I(nettfa > 0)" + SAVINGS, RATIO, None),
    "401(k), AIPW": (datasets.load_401k, "nettfa" + SAVINGS, AIPW_OPTIONS, None),
    "401(k), AIPW, n = 4,000": (datasets.load_401k, "nettfa" + SAVINGS, AIPW_OPTIONS, 4000),
    "NHEFS, linear": (datasets.load_nhefs, "wt82_71" + SMOKING, {}, None),
    "NHEFS, logit risk ratio": (datasets.load_nhefs, "death" + SMOKING, RATIO, None),
    "NHEFS, AIPW": (
        datasets.load_nhefs,
        "wt82_71" + SMOKING,
        {"method": "aipw", "reweight_on": "sex + race + age"},
        None,
    ),
    "LaLonde ATT, linear": (datasets.load_lalonde, "re78" + TRAINING, ATT, None),
    "LaLonde ATT, logit risk ratio": (
        datasets.load_lalonde,
        "I(re78 > 0)" + TRAINING,
        RATIO | ATT,
        None,
    ),
    "LaLonde ATT, AIPW": (
        datasets.load_lalonde,
        "re78" + TRAINING,
        ATT | {"method": "aipw", "reweight_on": "age + educ + black + hisp + married"},
        None,
    ),
    "castle laws, additive": (datasets.load_castle, CASTLE, PANEL, None),
}


def resample_population(sample, n, rng):
    """Resample the rows or clusters of ``sample``. Also return the rows' original indices."""
    clusters, new_clusters = sample.sampling.clusters, None
    if clusters is None:
        rows = np.sort(rng.integers(sample.n, size=n or sample.n))
    else:
        drawn = rng.integers(sample.sampling.unit_count, size=sample.sampling.unit_count)
        new_clusters, rows = np.nonzero(drawn[:, None] == clusters)
        order = np.lexsort((new_clusters, sample.treatment.row_arms[rows]))
        new_clusters, rows = new_clusters[order], rows[order]
    sampling = SamplingDesign(
        sample.sampling_weights[rows] / sample.sampling_weights[rows].sum(),
        sample.sampling.is_weighted,
        new_clusters,
    )
    # Each draw of a cluster gets a separate fixed effect.
    fixed_effects = [
        new_clusters if is_cluster(codes, clusters) else codes[rows]
        for codes in sample.fixed_effects
    ]
    table, treatment = sample.table.select_rows(rows), sample.treatment[rows]
    return replace(
        sample, table=table, treatment=treatment, sampling=sampling, fixed_effects=fixed_effects
    ), rows


def is_cluster(codes, clusters):
    """Return whether ``codes`` and ``clusters`` define the same partition of the rows."""
    return len(set(zip(codes, clusters, strict=True))) == len(set(codes)) == len(set(clusters))


def refit_sample(fit, sample, rows):
    """Return ``fit`` repeated on ``sample``. AIPW keeps its scores, so it cannot align exactly."""
    layout, options = fit.design.layout, fit.options
    if fit.cross_fit is None:
        model = fit_model(sample, layout, fit.set_names, options, 0, Workers())
    else:
        model = fit.effects.model.fit_subsample(sample, rows)
    design = replace(fit.design.select_rows(rows, sample), order=np.arange(sample.n))
    design = replace(design, index=pd.RangeIndex(sample.n))  # a row may have been drawn twice
    sets = FittedSets.from_models(design, [model], options)
    supports_exact = fit.analysis.supports_exact and fit.cross_fit is None
    (effects,) = sets.first_effects
    analysis = Analysis(effects, layout, fit.analysis.group, options.min_ess, supports_exact)
    align = "none" if fit.scale.is_ratio else "auto"
    return replace(
        fit,
        design=sets.design,
        expansion=BasisExpansion(sets, sets, sets),
        analysis=analysis,
        expanded_analysis=analysis,
        population=choose_population(analysis, analysis, align, lambda _, population: population),
        progress=False,
    )


def compute_true_effects(fit, weights, rows):
    """Return each set's effect in the population, under a draw's log-linear ``weights``."""
    shared = fit.sample.table[[0, *fit.design.layout.get_shared_columns(fit.analysis.group)]]
    slopes = np.linalg.lstsq(shared[:, rows].T, np.log(weights), rcond=None)[0]
    np.testing.assert_allclose(np.exp(slopes @ shared[:, rows]), weights, rtol=1e-5)
    population_weights = np.exp(slopes @ shared)
    population_weights /= fit.sample.target.compute_mean(population_weights)
    return fit.effects.compute_values(population_weights)


def is_covered(estimates, values):
    lower, upper = estimates.compute_hull(0.05)
    return (lower <= values) & (values <= upper)


def fit_subgroups(fit, masks):
    """Return a mask of the subgroups in ``masks`` that can be fitted, and their results."""
    rules = (SubgroupRule("", "", mask) for mask in masks)
    results = [subgroups.summarize_subgroup(fit, rule, estimate_subgroup) for rule in rules]
    is_fitted = np.array([isinstance(result, subgroups.SubgroupEstimates) for result in results])
    return is_fitted, list(itertools.compress(results, is_fitted))


def run_draw(fit, masks, subgroup_truths, n, seed):
    sample, rows = resample_population(fit.sample, n, np.random.default_rng(seed))
    try:
        resampled_fit = refit_sample(fit, sample, rows)
    except SRCausalError, np.linalg.LinAlgError:
        return None
    population = resampled_fit.population
    true_effects = compute_true_effects(fit, population.weights, rows)
    uncorrected = population.reported
    if population.alignment == "partial":
        frontier = resampled_fit.analysis.frontier
        uncorrected = frontier.get_estimates(frontier.selected_point)
        uncorrected = replace(uncorrected, df=population.reported.df)

    is_estimable = np.array([not find_small_arms(sample, mask[rows]) for mask in masks])
    is_estimable[0] = True
    is_fitted, results = fit_subgroups(resampled_fit, masks[is_estimable][:, rows])
    lower, upper = subgroups.compute_joint_band(sample, results, 0.05, seed)
    truths = subgroup_truths[is_estimable][is_fitted]
    is_missed = (truths < lower[:, None]) | (upper[:, None] < truths)
    is_unflagged = np.array([not list_labels(result.diagnostics) for result in results])
    return {
        "coverage": is_covered(population.reported, true_effects),
        "uncorrected": is_covered(uncorrected, true_effects),
        "width / hull": population.relative_width,
        "reweighted": population.alignment != "none",
        "subgroup band": ~is_missed[is_unflagged].any(axis=0),
        "including flagged subgroups": ~is_missed.any(axis=0),
        "share flagged": 1 - is_unflagged.mean(),
    }


def run_study(loader, formula, options, n, draw_count, n_jobs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # LaLonde's arms overlap poorly
        form = None if options.get("method") == "aipw" else "written"
        fit = sr_ate(formula, loader(), align="none", form=form, **options)._fit
    sample = fit.sample
    rules = build_subgroup_rules(fit.design, None, [])
    masks = np.array([np.ones(sample.n, dtype=bool), *(rule.row_mask for rule in rules)])
    masks = masks[masks[:, sample.target.rows] @ sample.target.weights >= MIN_SUBGROUP_SHARE]
    masks = masks[[subgroups.is_large_enough(fit, mask) for mask in masks]]
    is_fitted, results = fit_subgroups(fit, masks)
    masks = masks[is_fitted]
    subgroup_truths = np.array([result.estimates.values for result in results])
    tasks = [(fit, masks, subgroup_truths, n, seed) for seed in spawn_seeds(0, draw_count)]
    scores = list(filter(None, Workers(n_jobs).map_tasks(run_draw, tasks, "Draws")))
    worst = {
        name: float(np.mean([score[name] for score in scores], axis=0).min()) for name in scores[0]
    }
    return worst | {"subgroups": len(masks) - 1, "draws": len(scores)}


def main():
    studies, draw_count, n_jobs = parse_study_arguments(STUDIES, __doc__)
    rows = {name: run_study(*study, draw_count, n_jobs) for name, study in studies.items()}
    print_table(
        "The worst set", pd.DataFrame.from_dict(rows, "index").rename_axis("data and method")
    )


if __name__ == "__main__":
    main()
