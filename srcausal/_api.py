"""`sr_ate` and `sr_effects`, which check the options and run the pipeline."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._fit.collection import FitCollection
from ._models.aipw.settings import AIPW
from ._numerics.parallel import Workers
from ._options import (
    DEFAULT_N_BOOT,
    IMPUTATION_LIST_COLUMN,
    AlignName,
    CovTypeName,
    EstimandName,
    FormName,
    MethodName,
    MissingName,
    Options,
    ScaleName,
    SlopesName,
    check_execution_options,
    get_method,
    reject_keywords,
)
from ._pipeline import run_estimation
from ._report.merging import build_collection_warnings
from ._results.multiple import SREffects
from ._results.single import SRResults
from ._warnings import issue_warning
from .errors import DataError


def sr_ate(
    *formulas: Any,
    data: Any = None,
    method: MethodName | AIPW = "linear",
    form: FormName | None = None,
    slopes: SlopesName = "separate",
    estimand: EstimandName = "ate",
    scale: ScaleName = "difference",
    align: AlignName = "auto",
    min_ess: float = 0.1,
    reweight_on: str | None = None,
    protect: str | None = None,
    show: str | Sequence[str] | Mapping[str, str] | None = None,
    cov_type: CovTypeName = "HC2",
    n_boot: int = DEFAULT_N_BOOT,
    cluster: str | None = None,
    strata: str | None = None,
    weights: str | None = None,
    counts: str | None = None,
    replicates: str | Sequence[str] | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    imputations: str | None = None,
    treated: Any = None,
    control: Any = None,
    missing: MissingName = "auto",
    alpha: float = 0.05,
    context: Mapping[str, Any] | None = None,
    seed: int | np.random.Generator = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SRResults:
    """Estimate an average treatment effect that holds if any one adjustment set is valid.

    An *adjustment set* is a list of covariates to control for, and it is *valid* if it removes all
    confounding. Each set gives its own interval. Their *hull* runs from the lowest limit to the
    highest, so it covers the effect whichever set is valid, but it is wide if the sets disagree.

    *Alignment* narrows it. The population is reweighted, as little as possible, on the *shared*
    variables, which are those that every set adjusts for, until the sets' estimates come together.
    The effect is then that of the reweighted population, and the summary says so.

    Parameters
    ----------
    *formulas : str, list of str, or dict of str
        A formula has the form ``"outcome ~ treatment | set | set ..."``. Each ``|`` introduces an
        adjustment set, and a fixed effect is written ``fe(state)``. The keys of a dict name the
        sets. With follow-up time, the outcome is ``risk(time, event, at)``,
        ``rmst(time, event, at)`` or ``rate(events, time)``. In a panel, a lag is
        ``lag(x, unit, time)``. Formulas can run Python code, so never
        pass one that you do not trust.
    data : pandas or Polars DataFrame, or PyArrow Table, or a list of them
        The observations, which are never changed. They may also be the last positional argument. A
        list holds multiply imputed data sets.
    method : {"linear", "logit", "poisson", "additive", "aipw"} or AIPW, default "linear"
        The first three are regression standardisation (g-computation): they fit that regression in
        each arm and average its predictions. "additive" is the ordinary regression, with one
        coefficient on a treatment that may be continuous. It absorbs fixed effects and never
        reweights. For a ratio it is a Poisson regression, and for an odds ratio a logistic one,
        which is what a case-control study needs. "aipw" is augmented inverse probability weighting
        with machine learning; pass an `AIPW` to change its settings.
    form : {"auto", "written"}, optional
        "auto" fits each set as written, unless hinge terms, threshold indicators or interactions
        of its variables would move its estimate. The set is then *expanded* by those terms.
        "written" never adds a term, and so matches other programs. The default is "auto". AIPW
        takes no ``form``.
    slopes : {"separate", "common"}, default "separate"
        For the linear, logit and Poisson methods. "separate" fits each arm's own coefficients,
        except that a column which an arm cannot estimate has a common slope. "common" is
        g-computation from one model, ``y ~ a + x``. It never reweights, and so reports the hull.
    estimand : {"ate", "att", "atc"}, default "ate"
        Whether to average the effect over everyone, the treated or the controls. That group is
        called the *original population*.
    scale : {"difference", "ratio", "odds_ratio"}, default "difference"
        How to compare the mean outcomes with and without treatment. On a ratio scale, estimates
        and confidence limits are ratios, while standard errors, widths and shifts are those
        of the logarithm.
    align : {"auto", "exact", "partial", "none"}, default "auto"
        "exact" reweights until the sets agree, which is the paper's estimator. "partial" goes part
        of the way and reports the hull there. "none" reports the hull in the original population.
        "auto" keeps the original population for a ratio, or if the sets agree. Otherwise it tries
        exact and then partial alignment, and takes the first that narrows the interval enough.
    min_ess : float, default 0.1
        "auto" and "partial" keep at least this share of the effective sample size.
    reweight_on : str, optional
        The terms that the weights may depend on, such as ``"bs(age, df=4) + educ"``. They must be
        built from shared variables. By default they are all such terms that appear in any set.
    protect : str, optional
        Terms whose means the weights must not move, such as ``"age + I(educ > 12)"``. They too
        must be built from shared variables.
    show : str, list of str, or dict of str, optional
        Further sets to print for comparison, such as ``{"crude": "1"}``. They take no part in the
        hull, the agreement test or the choice of shared variables, and cost the others no row.
    cov_type : {"HC0", "HC1", "HC2", "HC3", "bootstrap"}, default "HC2"
        How to estimate standard errors, for every method but AIPW. With ``cluster``, "HC2" and
        "HC3" give the CR2 and CR3 corrections for few clusters, and "HC0" and "HC1" give the usual
        cluster-robust standard error. With ``strata``, all four give the survey's standard error.
    n_boot : int, default 1000
        The number of bootstrap draws.
    cluster : str, optional
        The column that names each row's cluster. Standard errors then allow for dependence within
        clusters, and the bootstrap and AIPW's folds keep each cluster whole. In a panel it is the
        unit by default, except under "HC0" and "HC1".
    strata : str, optional
        The column that names each row's survey stratum, for the standard errors, the bootstrap and
        AIPW's folds. The same cluster label in two strata means two different clusters.
    weights : str, optional
        The column of sampling weights. The original population is then the weighted one.
    counts : str, optional
        The column of frequency weights, like Stata's ``fweight``. The
        result is that of the frame with each row repeated so often.
    replicates : list of str, or str, optional
        The columns of a survey's replicate weights, or a regular expression that matches their
        whole names. They need ``weights``, and take the place of ``cluster`` and ``strata``.
    replicate_scale : float or list of float, optional
        The survey's multiplier for the replicates' squared deviations, such as 4 / 80 for the
        American Community Survey. It may be given for each replicate, and it has no default.
    imputations : str, optional
        The column that numbers the imputed data sets in a long frame. They are combined by
        Rubin's rules. The incomplete original is excluded.
    treated : scalar, optional
        The level of the treatment that counts as treated, unless it is 0/1, boolean or yes/no.
    control : scalar, optional
        The level to compare ``treated`` with. Rows at any other level are excluded.
    missing : {"auto", "drop", "raise", "indicator"}, default "auto"
        What to do about an incomplete case. "auto" excludes it, and applies inverse probability
        weights to the complete cases if that moves an estimate. It does likewise for censoring
        (IPCW). "drop" is a complete-case analysis that never weights, and "raise" makes a missing
        value an error. "indicator" keeps a row that lacks only covariates, and adjusts for which
        are missing. That is biased for a confounder, so impute one instead. Unless it is "raise",
        a few rows outside the common support are excluded too.
    alpha : float, default 0.05
        One minus the confidence level. It never changes which population is chosen.
    context : mapping, optional
        Functions and values that the formulas may use by name. Formulas do not see the caller's
        own variables. A function gets all rows of the frame, and rows are dropped afterwards.
    seed : int or numpy.random.Generator, default 0
        The seed for the bootstrap, AIPW and `SRResults.subgroups`. The same seed gives the same
        numbers at any ``n_jobs``.
    n_jobs : int, optional
        The number of joblib workers for the bootstrap and AIPW, or -1 for one on each core. The
        default is one, unless ``joblib.parallel_config`` sets another number.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds, at a terminal or
        in a notebook.

    Returns
    -------
    SRResults
        The estimate, with its tables and plots.

    Raises
    ------
    FormulaError
        If a formula cannot be read.
    DataError
        If the data cannot give a reliable estimate.
    InfeasibleError
        If ``align="exact"`` and no weights make the sets agree.
    SRCausalError
        If an option or a learner is at fault. This is the base class of the other three.

    See Also
    --------
    SRResults : The result, with its tables and plots.
    sr_effects : Estimate several effects, for one table.
    sets_from_graph : Derive the sets from a causal graph.
    AIPW : Choose the learners and the folds.

    References
    ----------
    .. [1] Ghosh and Rothenhäusler. "Which Covariates to Adjust for? Specification-robust Causal
       Inference in Observational Studies".

    Examples
    --------
    It is not known whether ``x2`` should be adjusted for, and the answer turns on it:

    >>> from srcausal import datasets, sr_ate
    >>> data = datasets.load_example(1)
    >>> fit = sr_ate("y ~ a | x1 | x1 + x2", data)
    >>> fit.sets.estimate.round(2).to_dict()
    {'S1': -1.72, 'S2': 0.82}

    The sets come closer in a population that is reweighted on ``x1``:

    >>> fit.population, [round(limit, 2) for limit in fit.ci]
    ('reweighted', [0.17, 1.89])

    To name the sets and keep the original population:

    >>> sets = {"short": "y ~ a | x1", "long": "y ~ a | x1 + x2"}
    >>> fit = sr_ate(sets, data, align="none")
    >>> fit.ci == fit.hull
    True
    """
    return SRResults(_run_call(**locals()).first_fit)


def sr_effects(
    *formulas: Any,
    data: Any = None,
    by: str | Sequence[str] | None = None,
    method: MethodName | AIPW = "linear",
    form: FormName | None = None,
    slopes: SlopesName = "separate",
    estimand: EstimandName = "ate",
    scale: ScaleName = "difference",
    show: str | Sequence[str] | Mapping[str, str] | None = None,
    cov_type: CovTypeName = "HC2",
    n_boot: int = DEFAULT_N_BOOT,
    cluster: str | None = None,
    strata: str | None = None,
    weights: str | None = None,
    counts: str | None = None,
    replicates: str | Sequence[str] | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    imputations: str | None = None,
    treated: Any = None,
    control: Any = None,
    missing: MissingName = "auto",
    alpha: float = 0.05,
    context: Mapping[str, Any] | None = None,
    seed: int | np.random.Generator = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **refused: Any,
) -> SREffects:
    """Estimate several effects with the same adjustment sets, for one table and one figure.

    An effect is that of one level of the treatment, on one outcome, in one group. Nothing is
    reweighted, so each specification-robust interval is the hull of the sets' intervals in the
    original population. All the levels are standardised to that one population.

    An effect that cannot be estimated keeps its row in the table, and a warning gives the reason.

    Parameters
    ----------
    *formulas : str, list of str, or dict of str
        As for `sr_ate`, but there may be several outcomes, as in ``"y1 + y2 ~ a | x"`` or
        ``"c(y1, y2) ~ a | x"``. Each uses its own complete rows. The treatment may have up to 20
        levels. A numeric one with more than ten values is continuous, and needs
        ``method="additive"``, or can be cut into bands with ``pandas.cut``. Write
        ``bs(dose, df=4)`` for its dose-response curve. In ``risk`` and ``rmst``, the horizon may
        be a list.
    data : pandas or Polars DataFrame, or PyArrow Table, or a list of them
        As for `sr_ate`.
    by : str or list of str, optional
        The variables whose groups get effects of their own, each written as in
        `SRResults.subgroups`. A number with many values is cut into tertiles. Every set must adjust
        for them, or for a fixed effect within which they are constant. They are not crossed.
    method : str or AIPW, default "linear"
        As for `sr_ate`. "additive" fits one regression, with a dummy for each level.
    form : {"auto", "written"}, optional
        As for `sr_ate`. The levels share their added terms, and each group has its own.
    slopes : {"separate", "common"}, default "separate"
        As for `sr_ate`.
    estimand : {"ate", "atc", "att"}, default "ate"
        The population is everyone at any level, or with "atc" those at the level ``control``.
        "att" needs a treatment with two levels.
    scale, show, cov_type, n_boot : optional
        As for `sr_ate`. The groups and the tests are never bootstrapped.
    cluster, strata, weights, counts, replicates, replicate_scale, imputations : optional
        The sampling design and the imputed data sets, as for `sr_ate`.
    treated : scalar or list, optional
        The levels or doses to report, over which any trend runs. They do not change the population.
    control : scalar, optional
        The level that the others are compared with. By default it is the first level of a
        pandas categorical or an ordered one, the lowest number, or "no" beside "yes". A band may be
        named by a number that lies in it. For a curve it is a dose, by default the median.
    missing, alpha, context, seed, n_jobs, progress : optional
        As for `sr_ate`.
    **refused : optional
        Any other keyword is an error. Those of `sr_ate` that reweight are not offered.

    Returns
    -------
    SREffects
        Each effect's result, with a summary, a table and a plot of them all, and tests across them.

    Raises
    ------
    FormulaError
        If a formula or ``by`` cannot be read.
    DataError
        If no effect can be estimated, or if there are more than 20 levels, 20 groups of one
        variable, or 200 effects.

    See Also
    --------
    sr_ate : Estimate one effect, and reweight the population to narrow its interval.

    Examples
    --------
    >>> from srcausal import datasets, sr_effects
    >>> formula = "wt82_71 ~ exercise | sex + age + sw0(wt71)"
    >>> effects = sr_effects(formula, datasets.load_nhefs())
    >>> list(effects)
    ['1', '2']
    >>> effects.tests()[["test", "pvalue"]].round(2)
            test  pvalue
    0  any level    0.97
    1      trend    0.80
    """
    arguments = {name: value for name, value in locals().items() if name != "refused"}
    reject_keywords(refused)
    collection = _run_call(**arguments, align="none", has_several_effects=True)
    return SREffects._from_collection(collection)


def _run_call(formulas: Any, data: Any, by: Any = None, **keywords: Any) -> FitCollection:
    """Check the arguments of a public function, run the pipeline, and issue its warnings."""
    if data is None:
        if len(formulas) < 2 or isinstance(formulas[-1], str):
            raise DataError(
                "No data was given. Pass a data frame as data= or as the last argument."
            )
        formulas, data = formulas[:-1], formulas[-1]
    seed, n_jobs, progress = map(keywords.pop, ["seed", "n_jobs", "progress"])
    check_execution_options(seed, n_jobs, progress)
    method = keywords["method"]
    keywords["method"] = get_method("aipw" if isinstance(method, AIPW) else method)
    keywords["aipw_settings"] = method if isinstance(method, AIPW) else AIPW()
    keywords["imputations"] = _get_imputation_column(data, keywords["imputations"])
    keywords["context"] = {} if keywords["context"] is None else keywords["context"]
    options = Options(formulas=formulas, **keywords)
    by_terms = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    collection = run_estimation(data, options, by_terms, seed, Workers(n_jobs, progress))
    for warning in build_collection_warnings(collection):
        issue_warning(warning)
    return collection


def _get_imputation_column(data: Any, imputations: str | None) -> str | None:
    """Return the name of the column that identifies each row's imputed data set, if any."""
    if not (isinstance(data, list | tuple) and any(hasattr(frame, "columns") for frame in data)):
        return imputations
    if imputations is not None:
        raise DataError("Each frame of a list is one imputed data set. Omit imputations=.")
    return IMPUTATION_LIST_COLUMN
