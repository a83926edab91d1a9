"""The object that `sr_ate` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from .._diagnostics.explanation import resolve_set_pair
from .._diagnostics.sensitivity import PartialR2, resolve_confounder_strength
from .._diagnostics.subgroups import analyze_subgroups
from .._fit.fit import Fit
from .._inference.agreement import Agreement
from .._options import check_alpha
from .._pipeline import estimate_subgroup
from .._report import differences, tables
from .._report.baseline import build_baseline_table
from .._report.labels import Labels
from .._report.linearity import build_linearity_table
from .._report.messages.catalog import build_warnings
from .._report.notes import SummaryNotes
from .._report.number_formats import format_interval
from .._report.paper_table import build_fit_table
from .._report.sensitivity import build_sensitivity_table
from .._report.subgroups import SubgroupReport, build_subgroup_report
from .._warnings import issue_warning
from ..errors import SRCausalError

# isort: split
# These load matplotlib or statsmodels, which are slow to import.
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure
lazy from statsmodels.iolib.summary import Summary

lazy from .._report.plots.comparison import plot_explain, plot_subgroups
lazy from .._report.plots.forest import MAX_FOREST_SETS, plot_fit_forest
lazy from .._report.plots.frontier import plot_frontier
lazy from .._report.plots.overlap import plot_overlap
lazy from .._report.plots.population import plot_balance, plot_weights
lazy from .._report.plots.sensitivity import plot_sensitivity
lazy from .._report.plots.specification_curve import plot_specification_curve
lazy from .._report.summary import build_fit_summary
lazy from .model_frame import build_model_frame
lazy from .ols import fit_statsmodels_regression


@dataclass(frozen=True)
class _ModelNames:
    """The two attributes of a model that statsmodels' ``summary_col`` reads."""

    _fit: Fit = field(repr=False)

    @property
    def exog_names(self) -> list[str]:
        return [self._fit.design.treatment]

    @property
    def endog_names(self) -> str:
        """The heading of the fit's column, which must name the population."""
        fit = self._fit
        if len(fit.population.reported.values) > 1:
            raise SRCausalError(
                "summary_col needs an estimate and a standard error, and this result is a hull of "
                "intervals, which has neither. To put fits in one table, use "
                "srcausal.SREffects({'Main': fit}).table('columns')."
            )
        qualifiers = [] if fit.quantity.name == "effect" else [fit.quantity.name]
        qualifiers += ["se of log"] if fit.scale.is_ratio else []
        qualifiers.append(f"{fit.population_name} population")
        return f"{fit.design.outcome} ({', '.join(qualifiers)})"


class SRResults:
    """The result of `sr_ate`, with its tables and plots.

    The *headline* is the result to report: `estimate`, `ci` and `pvalue`. It is about the
    population that `population` names, and it holds if any one adjustment set is valid. After
    exact alignment it is one estimate with a standard error. Otherwise it is the *hull* of the
    sets' intervals, which runs from the lowest of their lower limits to the highest of their upper
    limits.

    A result can be pickled, to move it between processes that run the same version of the
    package. A pickle holds the rows that were used, and is not meant for storage.

    Parameters
    ----------
    fit : object
        The package's private record of the fit. Call `sr_ate` to make a result.

    See Also
    --------
    sr_ate : Make a result.

    Examples
    --------
    >>> from srcausal import datasets, sr_ate
    >>> fit = sr_ate("y ~ a | x1 | x1 + x2", datasets.load_example(2))
    >>> fit.alignment, fit.population
    ('exact', 'reweighted')
    >>> round(fit.estimate, 2)
    0.27
    >>> fit.sets.estimate.round(2).to_dict()
    {'S1': 1.43, 'S2': -1.61}
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._headline = fit.build_estimate_row(fit.population.reported)

    def __repr__(self) -> str:
        fit = self._fit
        treatment = fit.design.treatment
        if fit.sample.treatment.has_many_levels or fit.sample.treatment.curve:
            treatment = Labels(fit).treatment
            treatment += " = {1} vs {0}".format(*fit.levels or ())
        noun = fit.quantity.noun.removesuffix(f" per unit of {treatment}")
        return (
            f"<SRResults: {noun} of {treatment} on {fit.design.outcome}"
            f"{fit.quantity.population_suffix} in the {self.population} population, "
            f"{fit.confidence_level} interval {format_interval(fit, fit.population.reported)}>"
        )

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    @property
    def estimate(self) -> float:
        """The headline estimate of the effect, which on a ratio scale is a ratio.

        A hull has no point estimate, so this is then its midpoint, or on a ratio scale the
        geometric mean of its limits.
        """
        return self._headline.estimate

    @property
    def se(self) -> float:
        """The standard error of `estimate`, or of its logarithm for a ratio. A hull has NaN."""
        return self._headline.se

    @property
    def ci(self) -> tuple[float, float]:
        """The limits of the headline ``1 - alpha`` interval, valid if any one set is."""
        return self._headline.lower, self._headline.upper

    @property
    def pvalue(self) -> float:
        """The two-sided p-value for the hypothesis of no effect.

        For a hull it is the largest of the sets' p-values if their estimates all have the same
        sign, and otherwise 1.
        """
        return self._headline.pvalue

    @property
    def df(self) -> float:
        """The degrees of freedom of the t distribution behind `ci` and `pvalue`.

        They fall when few rows or clusters dominate the estimate, or when the outcome has a long
        tail. A hull has the smallest of the sets'. They are infinite for the normal distribution,
        which ``cov_type="HC0"`` and ``"HC1"`` use when there are no clusters or strata.
        """
        return float(self._fit.population.reported.df.min())

    @property
    def alignment(self) -> str:
        """How far the population was reweighted to make the sets agree.

        It is ``"exact"`` if the weights remove the disagreement, ``"partial"`` if they reduce it,
        and ``"none"`` if nothing was reweighted.
        """
        return self._fit.population.alignment

    @property
    def population(self) -> str:
        """The population that the headline is about: ``"original"`` or ``"reweighted"``."""
        return self._fit.population_name

    @property
    def sets(self) -> pd.DataFrame:
        """The estimate from each adjustment set.

        Returns
        -------
        pandas.DataFrame
            A row for each set. All columns but the two that say ``reweighted`` are about the
            original population.

            - ``estimate, se, lower, upper, pvalue`` describe the set's estimate.
            - ``reweighted, reweighted_se`` give its effect averaged over the population that was
              chosen. After partial alignment, they are corrected for the weights having been
              fitted on the same rows.
            - ``terms`` lists what the set adjusts for.
            - ``mean_treated, mean_control`` are the standardised means: the mean outcome if all
              rows were treated, and if none were.
            - ``extrapolation`` is the total negative weight that least squares gives to the
              outcomes of an arm, in the arm where that is larger. It grows as the regression
              extrapolates.
            - ``df`` are the degrees of freedom of the set's interval. ``effective_units`` is the
              number of equally weighted rows, or clusters, that would carry as much information.
            - Imputed data adds ``missing_information``, the share of the estimate's variance that
              comes from the differences between the imputed data sets.
            - AIPW adds ``propensity_min, propensity_max`` before clipping, the share ``clipped``,
              and ``outcome_r2, propensity_r2`` on rows that the learners were not trained on.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("y ~ a | x1 | x1 + x2", datasets.load_example(1))
        >>> fit.sets[["estimate", "terms"]].round(2)
             estimate    terms
        set
        S1      -1.72       x1
        S2       0.82  x1 + x2
        """
        return tables.build_sets_table(self._fit)

    @property
    def shown(self) -> pd.DataFrame:
        """The estimates from the sets that were given as ``show``, with the columns of `sets`.

        No other result depends on them. Their ``reweighted`` is not corrected for overfitting, as
        the weights were not fitted to them. A further column, ``nobs``, counts each one's rows. One
        with additional missing values uses fewer, and has no ``reweighted``.
        """
        return tables.build_shown_table(self._fit)

    @property
    def hull(self) -> tuple[float, float]:
        """The lowest and the highest confidence limit of the sets in the original population."""
        return self._fit.compute_confidence_limits(self._fit.population.original)

    @property
    def agreement(self) -> Agreement:
        """The Wald test that all sets estimate the same number in the original population.

        Its fields are ``statistic, df, pvalue``. A small p-value means that the sets disagree.
        """
        return self._fit.analysis.agreement

    @property
    def weights(self) -> pd.Series:
        """The transfer weights, which turn the original population into the chosen one.

        There is one for each row used, on the index of the data. They multiply any sampling
        weights, and their mean over the original population is 1.
        """
        design = self._fit.design
        values = design.to_caller_order(self._fit.population.weights)
        return pd.Series(values, design.index, name="transfer_weight")

    @property
    def ess(self) -> float:
        """The share of Kish's effective sample size that is retained after reweighting.

        It exceeds 1 if the transfer weights make the sampling weights more equal.
        """
        return self._fit.ess

    @property
    def kl(self) -> float:
        """The Kullback-Leibler divergence of the chosen population from the original one.

        It is the mean of ``w log w`` for the transfer weights ``w``, and 0 without reweighting.
        """
        return self._fit.kl

    @property
    def notes(self) -> list[str]:
        """The text of every note on the fit, as ``summary(detail=True)`` prints them."""
        return self._notes.main + self._notes.details

    @cached_property
    def _notes(self) -> SummaryNotes:
        return SummaryNotes(self._fit)

    @property
    def nobs(self) -> int:
        """The number of rows that every set used. For imputed data, it is per data set."""
        return self._fit.sample.nobs

    @property
    def params(self) -> pd.Series:
        """The headline `estimate`, labelled with the treatment's name as in statsmodels."""
        return self._to_series(self.estimate)

    @property
    def bse(self) -> pd.Series:
        """The headline's `se`, labelled as `params` is."""
        return self._to_series(self.se)

    @property
    def tvalues(self) -> pd.Series:
        """The estimate, or a ratio's logarithm, over `se`, labelled as `params` is."""
        return self._to_series(self._headline.statistic)

    @property
    def pvalues(self) -> pd.Series:
        """The headline's `pvalue`, labelled as `params` is."""
        return self._to_series(self.pvalue)

    def _to_series(self, value: float) -> pd.Series:
        return pd.Series([value], [self._fit.design.treatment])

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the headline interval, in the form that statsmodels uses.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level; by default, the fit's own. The population is the same at
            every level.

        Returns
        -------
        pandas.DataFrame
            One row, with the lower limit in column 0 and the upper limit in column 1.
        """
        alpha = self._fit.options.alpha if alpha is None else alpha
        check_alpha(alpha)
        return pd.DataFrame(
            [self._fit.compute_confidence_limits(self._fit.population.reported, alpha)],
            self.params.index,
        )

    @property
    def model(self) -> _ModelNames:
        """The names that ``summary_col`` reads. It refuses a hull: use `SREffects` for those."""
        return _ModelNames(self._fit)

    @property
    def default_model_infos(self) -> dict[str, Callable[[SRResults], str]]:
        """The rows that ``summary_col`` adds to its table, each as a function of a result."""
        ratio_row = {"In brackets": lambda result: "standard error of the log"}
        return {
            **(ratio_row if self._fit.scale.is_ratio else {}),
            "Interval": lambda result: (
                f"{result._fit.confidence_level} "
                + format_interval(result._fit, result._fit.population.reported)
            ),
            "Quantity": lambda result: result._fit.quantity.name,
            "Population": lambda result: result.population,
            "Alignment": lambda result: result.alignment,
            "N": lambda result: str(result.nobs),
        }

    def summary(self, detail: bool = False) -> Summary:
        """Summarise the fit in a table, with notes on how to read it.

        The notes give every warning, the rows that were excluded and the terms that were added. At
        most four more say what the interval assumes, which population it is for, why the sets
        differ, and how strong an unmeasured confounder would have to be. A last line counts the
        rest.

        Parameters
        ----------
        detail : bool, default False
            Whether to print the rest too, such as what reweighting gained and the terms that
            were dropped. `notes` always holds them all.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_html()``, ``as_latex()`` or ``as_csv()``.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("y ~ a | x1 | x1 + x2", datasets.load_example(1))
        >>> print(fit.summary().as_text().splitlines()[0].strip())
        Specification-robust average treatment effect
        """
        return build_fit_summary(self._fit, self._notes, detail)

    def tidy(self) -> pd.DataFrame:
        """Return the estimates of the summary as a data frame.

        Returns
        -------
        pandas.DataFrame
            A row for each set, then the hull, and last the headline. A single set gives a single
            row. The columns are ``term, population, estimate, se, statistic, pvalue, lower, upper``
            and then ``quantity``, a phrase such as "risk ratio among the treated", and ``df``.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("y ~ a | x1 | x1 + x2", datasets.load_example(1))
        >>> fit.tidy()[["term", "population"]]
                  term  population
        0           S1    original
        1           S2    original
        2  convex hull    original
        3   robust ATE  reweighted
        """
        return tables.build_tidy_table(self._fit)

    def table(
        self,
        layout: str = "columns",
        labels: Mapping[str, str | None] | None = None,
        digits: int | None = None,
    ) -> pd.DataFrame:
        """Lay out the results as a table for a paper.

        Sets that were given as ``show`` come first. The last rows give the specification-robust
        interval of the candidate sets, and after reweighting they name the population that each is
        about.

        Parameters
        ----------
        layout : {"columns", "rows"}, default "columns"
            "columns" is the economist's table, with a column for each set. "rows" is the medical
            one, with each set's standardised means or risks, estimate and interval in a row.
        labels : dict, optional
            The text to print for a variable, a term, a set, the outcome, the treatment, or a row or
            heading of the table. A variable's label applies to all its terms. Terms with the same
            label become one entry, and None drops a row. A key that matches nothing is ignored, so
            one dict can serve every table and plot.
        digits : int, optional
            The number of decimals. By default it suits the standard errors.

        Returns
        -------
        pandas.DataFrame
            Every cell is text. Its ``to_latex()``, ``to_html()`` and ``to_markdown()`` escape the
            labels and add a footnote, which is also in ``attrs["footnote"]``.

        See Also
        --------
        SRResults.plot : The same numbers as a figure.
        SRResults.tidy : The numbers as a plain frame.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("y ~ a | x1 | x1 + x2", datasets.load_example(1))
        >>> fit.table().loc[["Effect of a", "x1", "x2"]]
                         S1     S2
        Effect of a  -1.720  0.819
        x1              Yes    Yes
        x2               No    Yes
        >>> fit.table("rows", {"x1": "Age", "x2": "Income"}).iloc[:2, [0, 3]]
           Adjusted for Difference in y (95% CI)
        S1          Age     -1.72 (-2.12, -1.32)
        S2     + Income        0.82 (0.46, 1.18)
        """
        return build_fit_table(self._fit, layout, labels, digits)

    def baseline(
        self, labels: Mapping[str, str | None] | None = None, digits: int | None = None
    ) -> pd.DataFrame:
        """Tabulate the baseline characteristics of the analysed rows: a paper's Table 1.

        There is a column for each level of the treatment, or for each side of a continuous
        treatment's median. Each variable of the candidate sets has its mean and standard deviation,
        or the number and percentage at each level. With ``weights``, the counts are unweighted and
        all else is weighted. After alignment, one more column describes the reweighted population.

        Parameters
        ----------
        labels : dict, optional
            The text to print for each name, as for `table`. A key may also be a variable's level,
            such as ``"sex = 1"``.
        digits : int, optional
            The number of decimals. By default it suits each variable.

        Returns
        -------
        pandas.DataFrame
            Every cell is text, and it is written as `table` describes. The last column is the
            standardised difference between two levels, or the largest among several. The footnote
            counts the rows that were excluded for each reason.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("wt82_71 ~ qsmk | sex + age", datasets.load_nhefs())
        >>> fit.baseline({"sex = 1": "Women"}).iloc[:, :2]
              control (n = 1,163) treated (n = 403)
        Women         621 (53.4%)       183 (45.4%)
        age           42.8 (11.8)       46.2 (12.2)
        """
        return build_baseline_table(self._fit, labels, digits)

    def model_frame(self) -> pd.DataFrame:
        """Return the rows that were used, with their variables and weights.

        The formulas of `linearity` can be fitted to it with ``form="written"``. If inverse
        probability weights were applied, also pass ``weights="weight"``.

        Returns
        -------
        pandas.DataFrame
            A row for each observation, under the caller's index. A name below gains a trailing
            underscore if the data has such a column.

            - The variables of the outcome, the treatment, the sets and the sampling design, apart
              from replicate weights. A lag is under its own text, such as ``lag(x, id, year)``.
            - ``weight`` is the sampling weight times any weight for missing values, with mean 1.
            - ``pseudo_observation`` is the outcome that ``risk()`` or ``rmst()`` was turned into.
            - ``propensity_index_1`` is the propensity index of the first set, if one of its
              selected terms needs it. With several levels, a second number gives the level.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("sbp ~ qsmk | sex + age", datasets.load_nhefs())
        >>> fit.model_frame().shape, fit.nobs
        ((1537, 5), 1537)
        """
        return build_model_frame(self._fit)

    def ols(self, name: str) -> Any:
        """Fit one set's regression with statsmodels, to inspect all its coefficients.

        The outcome is regressed on the treatment, the centred covariates and their interactions
        with the treatment. An expanded set has its added terms too. The treatment's coefficient is
        then the set's linear estimate of the difference, whatever the fit's scale. Its standard
        error takes the means of the covariates as known, so it differs from the one in `sets`. For
        the additive method, there are no interactions, any fixed effects are absorbed, and every
        coefficient has the treatment's degrees of freedom. This too is least squares, even if the
        fit is a ratio.

        The covariance type is the fit's, except that it is HC2 after the bootstrap or AIPW, and HC1
        if some row has leverage 1. With clusters, the interacted regression has statsmodels' own
        clustered covariance.

        Parameters
        ----------
        name : str
            The name of the set, such as ``"S1"``.

        Returns
        -------
        statsmodels.regression.linear_model.RegressionResults
            The fitted regression.
        """
        return fit_statsmodels_regression(self._fit, name)

    def balance(self) -> pd.DataFrame:
        """Compare the covariates before and after reweighting, and between the arms.

        Returns
        -------
        pandas.DataFrame
            A row for each covariate of any set, in its own units. A categorical covariate has a
            row for each level, such as ``region[north]``.

            - ``original, reweighted`` are its means or shares in the two populations. Its
              quartiles in each are given too.
            - ``smd`` is the standardised mean difference: the change in the mean, divided by the
              original standard deviation.
            - ``shared`` says whether every set adjusts for it, and ``protected`` whether its mean
              was held fixed.
            - ``treated, control, arm_smd`` compare the arms as they were sampled, with
              ``arm_smd`` in pooled standard deviations.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("y ~ a | x1 | x1 + x2", datasets.load_example(1))
        >>> fit.balance()[["original", "reweighted"]].round(2)
                   original  reweighted
        covariate
        x1             0.02        0.88
        x2             0.04        0.12
        """
        return tables.build_balance_table(self._fit)

    def differences(self) -> pd.DataFrame:
        """Test which pairs of sets give different estimates in the original population.

        The standard errors allow for the sets being fitted on the same rows. They are never
        bootstrapped.

        Returns
        -------
        pandas.DataFrame
            A row for each pair, or with more than 20 sets, for the first set against each other
            one. The columns are ``first, second, difference, se, lower, upper, pvalue``. On a ratio
            scale, the difference is a ratio of ratios.
        """
        return differences.build_differences_table(self._fit)

    def explain(self, first: str | None = None, second: str | None = None) -> pd.DataFrame:
        """Decompose the difference between two sets' estimates among the terms that differ.

        The contributions sum to the first set's estimate minus the second's, in the original
        population. On a ratio scale they sum to the difference between the logarithms. They say
        what moves the estimate, and not whether it should be adjusted for.

        Parameters
        ----------
        first, second : str, optional
            The names of two sets, which may be among those given as ``show``. By default they are
            the sets with the highest and the lowest estimate. If you name only one, the other is
            the set whose estimate is furthest from it.

        Returns
        -------
        pandas.DataFrame
            A row for each term that only one of the two sets has, with its ``contribution``, the
            ``se`` of that, and its ``share`` of the total. The decomposition is exact for a
            difference from the linear or additive method. For any other fit, a last row holds the
            ``remainder``. An additive odds ratio changes with any predictor of the outcome. That is
            non-collapsibility, not confounding, and it falls in the remainder.

        See Also
        --------
        SRResults.differences : Test which pairs of sets differ.
        SRResults.plot_explain : Plot the contributions.

        References
        ----------
        .. [1] Gelbach (2016). "When do covariates matter? And which ones, and how much?"

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("nettfa ~ e401k | age + marr + sw0(inc + pira)", datasets.load_401k())
        >>> fit.explain("S1", "S2").contribution[["inc", "pira"]].round(1).to_dict()
        {'inc': 6.9, 'pira': 2.9}
        """
        pair = resolve_set_pair(self._fit, first, second)
        return differences.build_explain_table(self._fit, pair)

    def linearity(self) -> pd.DataFrame:
        """Compare each set as it was written with the same set after basis expansion.

        A valid set can miss the effect if its functional form is misspecified. So each set is
        searched for hinge (linear spline) terms, threshold indicators and interactions of its
        variables, and for curves in its propensity index. This table gives what the search selects,
        whether or not the fit used it.

        Returns
        -------
        pandas.DataFrame
            A row for each set.

            - ``written, expanded`` are its estimates in the original population, without and with
              the selected terms. ``used`` names the one that the fit reports. A reweighted result
              reports every set with all its selected terms.
            - ``terms`` lists the variables of those terms, and ``formula`` is the full expanded
              formula. With ``form="written"`` and ``cov_type="HC3"`` it gives the same numbers on
              `model_frame`, which holds any propensity index. A term in ``common()`` has one slope
              for all arms.
            - ``dose_pvalue`` tests whether the effect of a continuous treatment is linear.

        Raises
        ------
        SRCausalError
            Under AIPW, whose learners choose their own functional form.

        See Also
        --------
        AIPW : Let machine learning choose the functional form.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("nettfa ~ e401k | age + inc", datasets.load_401k())
        >>> fit.linearity()[["written", "expanded", "used"]].round(1)
             written  expanded      used
        set
        S1       5.3       8.1  expanded
        """
        return build_linearity_table(self._fit)

    def subgroups(self, by: str | None = None) -> pd.DataFrame:
        """Estimate the effect in subgroups of the original population.

        Each subgroup is fitted on its own rows, except that AIPW keeps its learners. It needs 30
        rows in each arm, and its arms must overlap. One that cannot be fitted is omitted from the
        defaults, and gets NaN if ``by`` asks for it. The standard errors are never bootstrapped.

        Parameters
        ----------
        by : str, optional
            The subgroups, as the right-hand side of a formula in variables that every set adjusts
            for. ``"marr + I(age > 40)"`` splits by each term in turn, and ``"marr:male"`` by both
            at once. By default, every such variable is split by its levels or at each of its
            quartiles, and subgroups with less than a tenth of the population are omitted.

        Returns
        -------
        pandas.DataFrame
            A row for the full sample, "everyone", and then a row for each subgroup.

            - ``share, nobs`` are its share of the population and its number of rows.
            - ``lowest, highest`` are the extremes of the sets' estimates, and ``lower, upper``
              are the hull of their intervals.
            - ``joint_lower, joint_upper`` are a simultaneous band for all rows, so you may choose
              among the subgroups after looking at it.
            - ``sign`` is 1 or -1 where the band lies wholly above or below no effect, and else 0.
              It is also 0 if there is a ``caution``.
            - ``agreement_pvalue`` tests whether the sets agree, if there are at most 512.
            - ``extrapolation`` is the largest of the sets' within the subgroup, as in `sets`.
            - ``caution`` names any check of a full-sample fit that the subgroup fails, such as "few
              events" or "poor overlap", or says why it has no estimate.

        See Also
        --------
        SRResults.plot_subgroups : Plot the intervals and the band.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("nettfa ~ e401k | age + marr + sw0(inc + pira)", datasets.load_401k())
        >>> fit.subgroups("marr")[["share", "lowest", "highest"]].round(2)
                  share  lowest  highest
        subgroup
        everyone   1.00    7.73    17.47
        marr = 0   0.37    6.49    12.94
        marr = 1   0.63    8.07    19.83
        """
        return self._build_subgroup_report(by).table

    def _build_subgroup_report(self, by: str | None) -> SubgroupReport:
        """Estimate the subgroups of ``by``, issue their warnings, and tabulate them."""
        analysis = analyze_subgroups(self._fit, by, estimate_subgroup)
        for warning in build_warnings(analysis.diagnostics):
            issue_warning(warning)
        return build_subgroup_report(self._fit, analysis)

    def sensitivity(
        self,
        r2_outcome: float = 0.03,
        r2_treatment: float = 0.03,
        *,
        like: str | Sequence[str] | None = None,
        times: float = 1,
        population: str | None = None,
    ) -> pd.DataFrame:
        """Show how far an unmeasured confounder could move the result.

        Each set's interval is widened by the largest bias that a confounder of the given strength
        could cause. The specification-robust interval then holds if any one set omits no more than
        such a confounder. This is no test: the data cannot say how strong the confounder is.

        Parameters
        ----------
        r2_outcome : float, default 0.03
            The confounder's partial R-squared with the outcome: the share of its residual variance
            that the confounder would explain.
        r2_treatment : float, default 0.03
            The share of the treatment's residual variation that it would explain. For the additive
            method this is its partial R-squared with the treatment. For the others it is its share
            of the variation in the weights that would balance the arms.
        like : str or list of str, optional
            Take both values from a benchmark covariate instead, by least squares in the original
            population. The name of a variable, such as ``"inc"``, matches every term that uses it.
            The names in a list or a sum are measured together.
        times : float, default 1
            How many times as strong as ``like`` the confounder is, in Cinelli and Hazlett's sense.
        population : {"original", "reweighted"}, optional
            The population that every row is about. By default it is the headline's.

        Returns
        -------
        pandas.DataFrame
            A row for each set, and then the row ``robust``.

            - ``estimate`` does not allow for the confounder. For a hull it is only the midpoint.
            - ``bias`` is the bound on the size of the bias, and in the last row the largest of the
              sets'. On a ratio scale it is that of the logarithm, like a standard error.
            - ``lower, upper`` are the limits of the widened interval.
            - ``r2_outcome, r2_treatment`` are the values that were used.
            - ``rv, rv_interval`` are the *robustness values*. If both partial R-squared values were
              this large, the estimate, or the interval, could reach no effect. For a hull they are
              the smallest of the sets', or 0 if the sets differ in sign.
            - ``evalue, evalue_interval`` are the E-values, and are given only for a risk ratio.
              Like the robustness values, they do not depend on the confounder's strength.
            - ``population, quantity`` say what the numbers are about.

        See Also
        --------
        SRResults.plot_sensitivity : Show every strength of confounder at once.

        References
        ----------
        .. [1] Cinelli and Hazlett (2020). "Making sense of sensitivity: extending omitted
           variable bias".
        .. [2] VanderWeele and Ding (2017). "Sensitivity analysis in observational research:
           introducing the E-value".

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("nettfa ~ e401k | age + marr + inc + sw0(pira)", datasets.load_401k())
        >>> fit.sensitivity(like="age")[["lower", "upper", "rv", "population"]].round(2)
                lower  upper    rv population
        set
        S1       2.97  13.02  0.06   original
        S2       2.62  12.46  0.06   original
        robust   2.62  13.02  0.06   original
        """
        strength = resolve_confounder_strength(
            self._fit, PartialR2(r2_outcome, r2_treatment), like, times
        )
        return build_sensitivity_table(self._fit, strength, population)

    def shift(self) -> pd.DataFrame:
        """Show how far each set's effect moved when the population was reweighted.

        Returns
        -------
        pandas.DataFrame
            A row for each set, with its ``original`` and ``reweighted`` effects, the ``shift``
            between them, and the paper's two bounds. ``global_bound`` bounds the size of the shift
            if the covariates are Gaussian, and is otherwise a guide. ``local_bound`` is the signed
            shift to first order, supposing that the set is valid.
        """
        return tables.build_shift_table(self._fit)

    def frontier(self) -> pd.DataFrame:
        """Show how the interval changes as the population is reweighted more and more.

        Partial alignment chooses one point on this path. Under exact alignment no point is chosen.
        The intervals here are never bootstrapped. The sets have every term that basis expansion
        selected, so the first row can differ from the `hull` of a fit that was not reweighted.

        Returns
        -------
        pandas.DataFrame
            A row for each degree of alignment ``rho``, starting from the original population at 0.
            ``ess`` and ``kl`` measure how far the population has moved, ``lower, upper, width``
            describe the hull there, and ``chosen`` marks the point that was reported.
        """
        return tables.build_frontier_table(self._fit)

    def compatible(self) -> pd.DataFrame:
        """Find the largest groups of sets that agree already, or are worth aligning exactly.

        A group's interval holds only if one of the sets in that group is valid. The intervals are
        never bootstrapped.

        Returns
        -------
        pandas.DataFrame
            A row for each group, with its ``sets`` as a tuple of names, its ``estimate, lower,
            upper``, the ``population`` that they are about, and that population's ``ess``. With up
            to 8 sets, ``search`` is "exhaustive" and groups may overlap. With more it is "greedy".
        """
        return tables.build_compatible_table(self._fit)

    def predictions(self) -> pd.DataFrame:
        """Return AIPW's predictions, each from learners that were not trained on its row.

        Returns
        -------
        pandas.DataFrame
            A row for each set, split and observation, on the data's index repeated. The columns are
            ``set, split, fold``, the predicted outcomes ``mu0, mu1`` without and with treatment,
            the clipped ``propensity``, and the AIPW ``score``.
        """
        return tables.build_prediction_table(self._fit)

    def plot(
        self,
        *,
        labels: Mapping[str, str | None] | None = None,
        digits: int | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot each set's interval, their hull and the specification-robust interval.

        With more than 12 sets the plot is a specification curve, which ranks the sets by their
        estimates and marks the terms of each.

        Parameters
        ----------
        labels : dict, optional
            The text to print for each name, as for `table`.
        digits : int, optional
            The number of decimals. By default it suits the standard errors.
        ax : matplotlib.axes.Axes, optional
            The axes to draw into. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("y ~ a | x1 | x1 + x2", datasets.load_example(1))
        >>> figure = fit.plot()
        >>> figure.axes[0].get_xlabel()
        'Difference in y (95% CI)'
        """
        draw = (
            plot_fit_forest
            if len(self._fit.set_names) <= MAX_FOREST_SETS
            else plot_specification_curve
        )
        return draw(self._fit, Labels(self._fit, labels), digits, ax)

    def plot_explain(
        self,
        first: str | None = None,
        second: str | None = None,
        *,
        labels: Mapping[str, str | None] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the contributions of `explain` with their intervals, above their total.

        The largest comes first, and among many terms the small ones are pooled in one bar.

        Parameters
        ----------
        first, second : str, optional
            The names of the two sets, as for `explain`.
        labels : dict, optional
            The text to print for each name, as for `table`.
        ax : matplotlib.axes.Axes, optional
            The axes to draw into. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.
        """
        pair = resolve_set_pair(self._fit, first, second)
        return plot_explain(self._fit, pair, Labels(self._fit, labels), ax)

    def plot_subgroups(
        self,
        by: str | None = None,
        *,
        labels: Mapping[str, str | None] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the intervals of `subgroups`, in colour where the band excludes the null.

        Parameters
        ----------
        by : str, optional
            The subgroups, as for `subgroups`.
        labels : dict, optional
            The text to print for each name, as for `table`.
        ax : matplotlib.axes.Axes, optional
            The axes to draw into. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.
        """
        report = self._build_subgroup_report(by)
        return plot_subgroups(self._fit, report, Labels(self._fit, labels), ax)

    def plot_sensitivity(
        self,
        like: str | Sequence[str] | None = None,
        ax: Axes | None = None,
        *,
        population: str | None = None,
        labels: Mapping[str, str | None] | None = None,
    ) -> Figure:
        """Plot how far an unmeasured confounder could move the interval towards no effect.

        The axes are the two partial R-squared values of `sensitivity`, and the contours give the
        confidence limit that is nearest to no effect. A confounder below the bold contour cannot
        change the conclusion.

        Parameters
        ----------
        like : str or list of str, optional
            The benchmark covariates to mark, each at the values of a confounder as strong as it is.
            A sum, such as ``"age + marr"``, gets one mark. By default they are the three strongest
            variables, apart from fixed effects.
        ax : matplotlib.axes.Axes, optional
            The axes to draw into. By default a new figure is made.
        population : {"original", "reweighted"}, optional
            The population that the interval is about. By default it is the headline's.
        labels : dict, optional
            The text to print for each name, as for `table`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.

        Examples
        --------
        >>> from srcausal import datasets, sr_ate
        >>> fit = sr_ate("nettfa ~ e401k | age + marr + inc + sw0(pira)", datasets.load_401k())
        >>> figure = fit.plot_sensitivity(["age", "inc"])
        >>> figure.axes[0].get_title().splitlines()[-1]
        'Lower limit of the 95% specification-robust interval, original population'
        """
        return plot_sensitivity(self._fit, like, Labels(self._fit, labels), ax, population)

    def plot_balance(
        self,
        covariates: str | Sequence[str] | None = None,
        *,
        labels: Mapping[str, str | None] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the distributions of covariates in the original and reweighted populations.

        If nothing was reweighted, the plot compares the treated with the controls instead, and
        gives each standardised mean difference. A continuous treatment is split at its median for
        that.

        Parameters
        ----------
        covariates : str or list of str, optional
            The covariates to plot, each in a panel. By default, the nine that differ most.
        labels : dict, optional
            The text to print for each name, as for `table`.
        ax : matplotlib.axes.Axes, optional
            The axes to draw into, if there is only one panel. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.
        """
        return plot_balance(self._fit, covariates, Labels(self._fit, labels), ax)

    def plot_weights(self, *, ax: Axes | None = None) -> Figure:
        """Plot the distribution of the transfer weights.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw into. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.
        """
        return plot_weights(self._fit, ax)

    def plot_frontier(self, *, labels: Mapping[str, str | None] | None = None) -> Figure:
        """Plot the intervals of `frontier` and their widths against the effective sample size.

        Parameters
        ----------
        labels : dict, optional
            The text to print for each name, as for `table`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.
        """
        return plot_frontier(self._fit, Labels(self._fit, labels))

    def plot_overlap(
        self,
        sets: str | Sequence[str] | None = None,
        *,
        labels: Mapping[str, str | None] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot how well the treated and the controls overlap.

        For AIPW the plot shows each arm's estimated propensities. For a regression it shows the
        weights that least squares implicitly gives to each outcome. A negative weight means that
        the regression extrapolates.

        Parameters
        ----------
        sets : str or list of str, optional
            The sets to plot, each in a panel. By default, the nine in which the arms overlap least.
        labels : dict, optional
            The text to print for each name, as for `table`.
        ax : matplotlib.axes.Axes, optional
            The axes to draw into, if there is only one panel. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.
        """
        return plot_overlap(self._fit, sets, Labels(self._fit, labels), ax)
