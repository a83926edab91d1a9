"""Coverage studies, which run `sr_ate` on many data sets whose true effect is known."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._api import sr_ate
from ._numerics.parallel import Workers, spawn_seeds
from ._options import check_count, check_execution_options, get_method, is_real
from ._results.single import SRResults
from ._text import format_count
from ._warnings import collect_warnings, issue_warning
from .errors import AlignmentWarning, DataError, DataWarning, InfeasibleError, SRCausalError

type TrueEffect = float | Callable[[SRResults, Any], float]


def simulate(
    generator: Callable[[int, int], Any],
    formulas: str | Sequence[str] | Mapping[str, str],
    *,
    ate: float,
    reweighted_ate: TrueEffect | None = None,
    n: int = 1000,
    n_draws: int = 1000,
    seed: int | np.random.Generator = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Estimate coverage, width and bias for each set, the hull and the robust interval.

    Parameters
    ----------
    generator : callable
        ``generator(n, seed)`` returns one data frame, as `datasets.two_confounders` does.
    formulas : str, list of str, or dict of str
        The adjustment sets, as for `sr_ate`.
    ate : float
        The true effect in the original population, for the estimand and on the scale that
        ``options`` ask for. The sets and their hull are compared with it, and so is the robust
        interval of any draw that was not reweighted.
    reweighted_ate : float or callable, optional
        The true effect for the robust interval of a draw that was reweighted. It is required if
        any draw is. With ``align="exact"``, give a number: the effect in the population where the
        sets truly agree. Partial alignment reaches a different population in each draw, so give a
        function, ``reweighted_ate(fit, data)``, that returns the effect under ``fit.weights``.
    n : int, default 1000
        The number of rows in each draw.
    n_draws : int, default 1000
        The number of data sets to draw.
    seed : int or numpy.random.Generator, default 0
        The seed of all draws and fits. The same seed gives the same table at any ``n_jobs``.
    n_jobs : int, optional
        The number of joblib workers that share the draws, as for `sr_ate`.
    progress : bool, optional
        Whether to show a progress bar, as for `sr_ate`.
    **options
        Any other keywords of `sr_ate`. Here ``form`` is "written" by default, as in the paper.

    Returns
    -------
    pandas.DataFrame
        A row for each term of `SRResults.tidy`.

        - ``coverage, width, bias`` are means over the draws. Each has a Monte Carlo standard
          error, such as ``coverage_se``. The bias of a hull is that of its midpoint. On a ratio
          scale, width and bias are those of the logarithm.
        - ``draws`` counts the draws that were used. One that raises `InfeasibleError` or
          `DataError` is excluded from every row, with a warning.
        - ``attrs["alignment"]`` counts the draws with each kind of alignment, and
          ``attrs["warned"]`` counts those that gave a warning.

    See Also
    --------
    sr_ate : The call that is made on each draw.

    References
    ----------
    .. [1] Ghosh and Rothenhäusler. "Which Covariates to Adjust for? Specification-robust Causal
       Inference in Observational Studies".

    Examples
    --------
    Only the second set is valid here, and the first never covers the true effect:

    >>> from srcausal import datasets, simulate
    >>> sets = "y ~ a | x1 | x1 + x2"
    >>> table = simulate(datasets.two_confounders, sets, ate=1, align="none", n_draws=20)
    >>> list(table.index)
    ['S1', 'S2', 'convex hull', 'robust ATE']
    >>> table.loc["S1", ["coverage", "bias"]].round(1).to_dict()
    {'coverage': 0.0, 'bias': -2.4}
    """
    check_count("n", n, minimum=1)
    check_count("n_draws", n_draws, minimum=2)
    check_execution_options(seed, n_jobs, progress)
    if not callable(generator):
        raise SRCausalError(
            "generator must be a function of (n, seed) that returns a data frame, not "
            f"{type(generator).__name__}."
        )
    _check_true_effect("ate", ate)
    method = options.get("method", "linear")
    if isinstance(method, str) and not get_method(method).uses_learners:
        options = {"form": "written", **options}
    config = _SimulationConfig(generator, formulas, n, ate, reweighted_ate, options)
    seeds = np.reshape(spawn_seeds(seed, 2 * n_draws), (n_draws, 2)).tolist()
    results = list(Workers(n_jobs, progress).map_tasks(config.run_draw, seeds, "Simulation"))
    draws = [result for result in results if isinstance(result, _DrawResult)]
    failures = [result for result in results if isinstance(result, SRCausalError)]
    if not draws:
        raise failures[0]

    table = _summarize_draws(draws)
    alignments = Counter(draw.alignment for draw in draws)
    table.attrs["alignment"] = {kind: alignments[kind] for kind in ("exact", "partial", "none")}
    table.attrs["warned"] = sum(draw.has_warning for draw in draws)
    if failures:
        issue_warning(
            DataWarning(
                f"{len(failures):,} of {n_draws:,} draws failed and are excluded, which may bias "
                f"the results. The first error: {failures[0]}"
            )
        )
    if alignments["partial"] and not callable(reweighted_ate):
        issue_warning(
            AlignmentWarning(
                f"Alignment was partial in {format_count(alignments['partial'], 'draw')}, whose "
                f"populations differ, so reweighted_ate={reweighted_ate} cannot be the true effect "
                "in each. Pass a function as reweighted_ate, or align='exact'."
            )
        )
    return table


@dataclass(frozen=True)
class _DrawResult:
    """The metrics of each interval on one data set."""

    metrics: pd.DataFrame  # the coverage, width and bias of each term
    alignment: str
    has_warning: bool


@dataclass(frozen=True)
class _SimulationConfig:
    """The settings common to all draws. They are sent to the workers, so must be picklable."""

    generator: Callable[[int, int], Any]
    formulas: Any
    row_count: int
    ate: float
    reweighted_ate: TrueEffect | None
    options: dict[str, Any]

    def run_draw(self, data_seed: int, fit_seed: int) -> _DrawResult | SRCausalError:
        """Generate and fit one data set, and compare the estimates with the true effects.

        A `DataError` or `InfeasibleError` is returned instead of raised, so that it can be counted.
        """
        data = self.generator(self.row_count, data_seed)
        try:
            with collect_warnings() as issued_warnings:
                fit = sr_ate(
                    self.formulas, data=data, seed=fit_seed, progress=False, **self.options
                )
        except (DataError, InfeasibleError) as error:
            return error
        table = fit.tidy()
        true_effects = np.full(len(table), float(self.ate))
        if fit.population == "reweighted":
            reweighted_ate = self.reweighted_ate
            reweighted_ate = (
                reweighted_ate(fit, data) if callable(reweighted_ate) else reweighted_ate
            )
            true_effects[-1] = _check_true_effect("reweighted_ate", reweighted_ate)
        columns = np.array(
            [true_effects, *(table[name] for name in ("lower", "upper", "estimate"))]
        )
        if self.options.get("scale", "difference").lower() != "difference":
            if not (true_effects > 0).all():
                raise SRCausalError(
                    "On a ratio scale, ate and reweighted_ate must be ratios above 0, not "
                    f"{true_effects.min():g}."
                )
            columns = np.log(columns)
        true_effects, lower, upper, estimate = columns
        is_covered = (lower <= true_effects) & (true_effects <= upper)
        metrics = {
            "coverage": 1.0 * is_covered,
            "width": upper - lower,
            "bias": estimate - true_effects,
        }
        # The table groups by name, so a set that is named like one of the last two rows is renamed.
        terms = table["term"].tolist()
        terms[:-2] = [f"{name} (set)" if name in terms[-2:] else name for name in terms[:-2]]
        return _DrawResult(pd.DataFrame(metrics, terms), fit.alignment, bool(issued_warnings))


def _check_true_effect(option: str, value: Any) -> float:
    """Return ``value`` as a float. If it is not finite, raise an error that names ``option``."""
    if not (is_real(value) and np.isfinite(value)):
        population = "original" if option == "ate" else "reweighted"
        raise SRCausalError(
            f"{option} must give the true effect in the {population} population as a finite "
            f"number, not {value!r}."
        )
    return float(value)


def _summarize_draws(draws: list[_DrawResult]) -> pd.DataFrame:
    """Return each metric's mean over ``draws``, with its Monte Carlo standard error."""
    grouped = pd.concat(draw.metrics for draw in draws).groupby(level=0, sort=False)
    table = grouped.agg(["mean", "sem"]).rename_axis("term")
    table.columns = [name if kind == "mean" else f"{name}_se" for name, kind in table.columns]
    return table.assign(draws=grouped.size())
