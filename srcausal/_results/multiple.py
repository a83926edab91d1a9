"""The object that `sr_effects` returns."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, astuple

import numpy as np
import pandas as pd

from .._fit.collection import FULL_SAMPLE, EffectBlock, EffectEntry, EffectKey, FitCollection
from .._report.baseline import build_baseline_table
from .._report.labels import Labels
from .._report.paper_table import build_effects_table
from .._text import format_list, suggest_names
from ..errors import SRCausalError
from .single import SRResults

# isort: split
# These load matplotlib or statsmodels, which are slow to import.
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure
lazy from statsmodels.iolib.summary import Summary

lazy from .._report.plots.curves import plot_curves
lazy from .._report.plots.forest import plot_effects_forest
lazy from .._report.summary import build_effects_summary

_KEY_COLUMNS = ["outcome", "level", "by", "group"]


class SREffects(Mapping[str, SRResults]):
    """Several effects, with one summary, one table and one plot.

    It is a read-only mapping from each effect's label, such as ``"Q2"`` or
    ``"visits, gender = male"``, to its `SRResults`, in the order of the table. An effect that
    failed has a row in the reports, but no result.

    `sr_effects` makes one. You can also collect fits of your own, such as a main analysis and its
    variants. Those get no tests, and the reports mark any whose population was reweighted. You can
    stack whole results too, so that the outcomes of one table can have different methods.

    Parameters
    ----------
    fits : dict
        Results of `sr_ate` or of `sr_effects`, under the names that their rows or headings are to
        have. The labels of a stacked result's effects start with its name.

    See Also
    --------
    sr_effects : Estimate several effects in one call.

    Examples
    --------
    >>> from srcausal import SREffects, datasets, sr_ate
    >>> data, formula = datasets.load_nhefs(), "wt82_71 ~ qsmk | sex + age + sw0(wt71)"
    >>> fits = {"Main": sr_ate(formula, data), "Under 60": sr_ate(formula, data[data.age < 60])}
    >>> SREffects(fits).table()["Specification-robust interval"].to_dict()
    {'Main': '2.15 to 4.11', 'Under 60': '2.21 to 4.23'}
    """

    def __init__(self, fits: Mapping[str, SRResults | SREffects]) -> None:
        if not (
            isinstance(fits, Mapping)
            and fits
            and all(isinstance(fit, SRResults | SREffects) for fit in fits.values())
        ):
            raise SRCausalError(
                "SREffects takes a dict from names to results of sr_ate or sr_effects, such as "
                "{'Main': fit}."
            )
        blocks: list[EffectBlock] = []
        self._results: dict[str, SRResults] = {}
        for key, result in fits.items():
            name = str(key)
            if isinstance(result, SREffects):
                blocks += [block.with_section(name) for block in result._collection.blocks]
                self._results |= {f"{name}, {label}": effect for label, effect in result.items()}
            else:
                fit = result._fit
                levels = fit.sample.treatment.compared_levels
                level = levels[fit.arms[1]] if levels else None
                effect_key = EffectKey(fit.design.outcome, level, None, fit.group or FULL_SAMPLE)
                blocks.append(EffectBlock([EffectEntry(name, effect_key, fit)], name=name))
                self._results[name] = result
        self._collection: FitCollection = FitCollection(blocks)
        for names in (map(str, fits), (entry.label for entry in self._collection.entries)):
            name_counts = Counter(unicodedata.normalize("NFC", " ".join(n.split())) for n in names)
            if repeated := [name for name, count in name_counts.items() if count > 1]:
                raise SRCausalError(f"Two results are called {repeated[0]!r}. Rename one of them.")
        if len({fit.options.alpha for fit in self._collection.fits.values()}) > 1:
            raise SRCausalError(
                "The fits have different confidence levels. Give them all one alpha."
            )

    @classmethod
    def _from_collection(cls, collection: FitCollection) -> SREffects:
        effects = cls.__new__(cls)
        effects._results = {label: SRResults(fit) for label, fit in collection.fits.items()}
        effects._collection = collection
        return effects

    def __getitem__(self, label: str) -> SRResults:
        if str(label) in self._results:
            return self._results[str(label)]
        for entry in self._collection.entries:
            if entry.label == str(label):
                raise KeyError(f"There is no estimate for {label!r}. {entry.failure}")
        raise KeyError(f"There is no effect {label!r}. {suggest_names(str(label), self._results)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<SREffects: {format_list(map(repr, self))}>"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def summary(self) -> Summary:
        """Summarise each effect's specification-robust interval, then the tests and notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_html()``, ``as_latex()`` or ``as_csv()``.

        Examples
        --------
        >>> from srcausal import datasets, sr_effects
        >>> effects = sr_effects("wt82_71 + death ~ qsmk | sex + age", datasets.load_nhefs())
        >>> print(effects.summary().as_text().splitlines()[0].strip())
        Specification-robust effects
        """
        return build_effects_summary(self._collection)

    def tidy(self) -> pd.DataFrame:
        """Stack the frames of `SRResults.tidy`, with the effects' labels as the index.

        Returns
        -------
        pandas.DataFrame
            The columns ``outcome, level, by, group`` come first. The group of the full sample is
            "everyone". An effect that failed has one row, whose ``term`` gives the reason.

        Examples
        --------
        >>> from srcausal import datasets, sr_effects
        >>> effects = sr_effects("wt82_71 ~ qsmk | sex + age", datasets.load_nhefs(), by="sex")
        >>> effects.tidy().set_index("group").estimate.round(1).to_dict()
        {'everyone': 3.1, 'sex = 0': 3.4, 'sex = 1': 2.8}
        """
        rows, index = [], []
        for entry in self._collection.entries:
            records = [{"term": f"no estimate: {entry.failure}"}]
            if entry.fit is not None:
                records = self[entry.label].tidy().to_dict("records")
            rows += [asdict(entry.key) | row for row in records]
            index += [entry.label] * len(records)
        columns = [*_KEY_COLUMNS, *next(iter(self.values())).tidy().columns]
        return pd.DataFrame(rows, pd.Index(index, name="effect"), columns)

    def tests(self) -> pd.DataFrame:
        """Test the effects against each other. Each test holds if any one set is valid.

        The effects are compared within each set. An interval is the hull over the sets, and a
        p-value is the largest of theirs, or 1 if the sets differ in sign.

        Returns
        -------
        pandas.DataFrame
            A row for each test, with ``outcome, level, by, group, test, lower, upper, pvalue``.
            Its numbers are missing if it needs an effect that failed. The index names the result
            that a test is from, if results were stacked.

            - "any level" tests that no level differs from the controls, if there are three or more,
              or that a dose-response curve is flat.
            - "trend" is the slope of the effects on the ranks of the levels that are reported, if
              they are numbers or an ordered category. Each level is weighted by its size. On a
              ratio scale it is the ratio from one level to the next.
            - "nonlinear" tests that a dose-response curve is linear.
            - "any group" tests that the effect is the same in all groups of one variable.
            - "difference" is a group's effect minus that of the variable's first group. On a ratio
              scale it is a ratio of ratios.
        """
        rows = [
            (*astuple(test.key), test.test, *test.confidence_limits, test.pvalue)
            for test in self._collection.tests
        ]
        names = [block.section for block in self._collection.blocks for _ in block.tests]
        index = pd.Index(names, name="result") if any(names) else None
        return pd.DataFrame(rows, index, [*_KEY_COLUMNS, "test", "lower", "upper", "pvalue"])

    def sensitivity(
        self,
        r2_outcome: float = 0.03,
        r2_treatment: float = 0.03,
        *,
        like: str | Sequence[str] | None = None,
        times: float = 1,
    ) -> pd.DataFrame:
        """Show how far an unmeasured confounder could move each effect.

        Parameters
        ----------
        r2_outcome, r2_treatment : float, default 0.03
            The strength of the confounder, as for `SRResults.sensitivity`.
        like : str or list of str, optional
            Take that strength from a benchmark covariate instead, which is measured separately for
            each effect.
        times : float, default 1
            How many times as strong as ``like`` the confounder is.

        Returns
        -------
        pandas.DataFrame
            The frames of `SRResults.sensitivity`, indexed by the effect and the set. The row of a
            hull has no ``estimate``.
        """
        tables = {}
        for label, result in self.items():
            try:
                table = result.sensitivity(r2_outcome, r2_treatment, like=like, times=times)
            except SRCausalError as error:
                raise SRCausalError(f"For {label!r}: {error}") from None
            if np.isnan(result.se):
                table.iloc[-1, table.columns.get_loc("estimate")] = np.nan
            tables[label] = table
        return pd.concat(tables, names=["effect"])

    def baseline(
        self, labels: Mapping[str, str | None] | None = None, digits: int | None = None
    ) -> pd.DataFrame:
        """Tabulate baseline characteristics by treatment level, as `SRResults.baseline` does.

        If the effects use different rows, it describes the one with the most, and says which.

        Parameters
        ----------
        labels : dict, optional
            The text to print for each name, as for `SRResults.baseline`.
        digits : int, optional
            The number of decimals. By default it suits each variable.

        Returns
        -------
        pandas.DataFrame
            Every cell is text. It is written with its footnote, as `SRResults.table` describes.
        """
        blocks = self._collection.blocks
        block_fits = [(block, fit) for block in blocks if (fit := block.representative_fit)]
        if len(treatments := {Labels(fit).treatment for _, fit in block_fits}) > 1:
            raise SRCausalError(
                f"These results have the different treatments {format_list(sorted(treatments))}. "
                f"Take the table from one of them, as in effects[{next(iter(self))!r}].baseline()."
            )
        block, largest_fit = max(block_fits, key=lambda block_fit: block_fit[1].sample.nobs)
        has_common_rows = all(
            fit.design.index.equals(largest_fit.design.index) and not fit.is_reweighted
            for _, fit in block_fits
        )
        fit_labels = Labels(largest_fit, labels)
        names = [fit_labels.get_required(block.section), fit_labels.get_block_label(block)]
        analysis_name = "" if has_common_rows else ", ".join(filter(None, names))
        return build_baseline_table(largest_fit, labels, digits, analysis_name)

    def table(
        self,
        layout: str = "rows",
        labels: Mapping[str, str | None] | None = None,
        digits: int | None = None,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Lay out all the effects as one table for a paper, with a column for each set.

        For a binary outcome, a risk or a rate, it gives each level's standardised risk or rate too,
        as the range over the sets with its specification-robust interval. The additive method has
        none.

        Parameters
        ----------
        layout : {"rows", "columns"}, default "rows"
            "rows" is the medical table, with counts of observations and an interval beside each
            estimate. "columns" is the economist's, with standard errors beneath the estimates.
        labels : dict, optional
            The text to print for each name, as for `SRResults.table`. A key may also be a level, a
            group such as ``"sex = 1"``, or the name of a collected fit.
        digits : int, optional
            The number of decimals. By default it suits each outcome's standard errors.
        adjust : {"holm"}, optional
            Add a column of the effects' specification-robust p-values, adjusted by Holm's method
            for all of them.

        Returns
        -------
        pandas.DataFrame
            Every cell is text. It is written with its footnote, as `SRResults.table` describes.

        Examples
        --------
        >>> from srcausal import datasets, sr_effects
        >>> formula = "wt82_71 + death ~ qsmk | sex + age + sw0(wt71)"
        >>> table = sr_effects(formula, datasets.load_nhefs()).table(adjust="holm")
        >>> table["p (Holm)"].to_dict()
        {'wt82_71': '<0.001', 'death': '0.81'}
        """
        return build_effects_table(self._collection, layout, labels, digits, adjust)

    def plot(
        self,
        labels: Mapping[str, str | None] | None = None,
        digits: int | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a forest plot of each effect's specification-robust interval and sets' estimates.

        Outcomes in different units get panels of their own.

        Parameters
        ----------
        labels : dict, optional
            The text to print for each name, as for `table`.
        digits : int, optional
            The number of decimals. By default it suits each outcome's standard errors.
        ax : matplotlib.axes.Axes, optional
            The axes to draw into, if there is only one panel. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.

        Examples
        --------
        >>> from srcausal import datasets, sr_effects
        >>> effects = sr_effects("wt82_71 + death ~ qsmk | sex + age", datasets.load_nhefs())
        >>> [axes.get_xlabel() for axes in effects.plot().axes]
        ['Difference in wt82_71 (95% CI)', 'Difference in risk of death (95% CI)']
        """
        return plot_effects_forest(self._collection, labels, digits, ax)

    def plot_curve(
        self, labels: Mapping[str, str | None] | None = None, ax: Axes | None = None
    ) -> Figure:
        """Draw risk curves or a dose-response curve, with a line for each set and their hull.

        For a list of horizons, it draws each level's standardised risk or restricted mean, above
        the numbers at risk. For a spline of the treatment, it draws the effect from the 1st to the
        99th percentile, above the treatment's distribution. The band is pointwise, not
        simultaneous, and holds if any one set is valid. Each outcome and group has a panel.

        Parameters
        ----------
        labels : dict, optional
            The text to print for each name, as for `table`.
        ax : matplotlib.axes.Axes, optional
            The axes to draw into, if there is only one panel. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, on which you can call ``show()`` or ``savefig()``.

        Examples
        --------
        >>> from srcausal import datasets, sr_effects
        >>> formula = "wt82_71 ~ bs(smokeintensity, df=4) | sex + age + sw0(wt71)"
        >>> curve = sr_effects(formula, datasets.load_nhefs(), method="additive")
        >>> curve.plot_curve({"smokeintensity": "Cigarettes a day"}).axes[0].get_xlabel()
        'Cigarettes a day'
        """
        return plot_curves(self._collection, labels, ax)
