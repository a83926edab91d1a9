"""All reports under each alignment, for 1, 2 and 64 sets, with the linear method and AIPW."""

import itertools
import re
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Annotation

from benchmarks import designs
from srcausal import SRCausalError, sr_ate
from tests.helpers import SURVEY_SETS, TWO_SETS, make_fast_aipw

EXTRAS = [f"c{j}" for j in range(5)]
MANY = f"y ~ a | x1 + x3 + mvsw(x2, {', '.join(EXTRAS)})"
# Exact alignment of 64 sets requires most of them to be reparametrisations of one model.
SAME_MODEL = [
    "x1",
    "scale(x1)",
    "center(x1)",
    "poly(x1, 1)",
    *(f"I({k} * x1)" for k in range(2, 30)),
]
MANY_EXACT = f"y ~ a | x3 + sw({', '.join(SAME_MODEL)}) + sw0(x2)"
CASES = [
    (designs.TWO_SHARED, "exact"),
    (designs.TWO_SHARED, "partial"),
    (designs.TWO_SHARED, "none"),
    ("y ~ a | x1 + x2", "none"),
    (MANY_EXACT, "exact"),
    (MANY, "partial"),
    (MANY, "none"),
]


def get_visible_texts(figure):
    texts = [text for legend in figure.legends for text in legend.get_texts()] + figure.texts
    for axes in figure.axes:
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label]
        texts += [text for text in axes.texts if isinstance(text, Annotation)]
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            texts += [t.label1 for t in axis.get_major_ticks() if low <= t.get_loc() <= high]
    return [text for text in texts if text.get_text() and text.get_visible()]


def assert_legible(figure):
    assert isinstance(figure, Figure)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    boxes = [
        (t.get_text(), t.get_window_extent(canvas.get_renderer()).padded(-1))
        for t in get_visible_texts(figure)
    ]
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners()), f"{text} is cut off"
    for (one, box), (other, other_box) in itertools.combinations(boxes, 2):
        assert not box.overlaps(other_box), f"{one} overlaps {other}"


@pytest.mark.filterwarnings("ignore:Exact alignment is driven by noise")
@pytest.mark.parametrize("method", ["linear", "aipw"])
@pytest.mark.parametrize(("formula", "align"), CASES, ids=lambda value: value[:25])
@pytest.mark.filterwarnings("ignore:The specification-robust interval is wider")
def test_all_reports_render_under_each_alignment(method, formula, align):
    data = designs.draw_two_shared(1500, 0)
    data[EXTRAS] = np.random.default_rng(1).integers(3, size=(1500, 5))
    fit = sr_ate(
        formula,
        data,
        align=align,
        method=method if method == "linear" else make_fast_aipw(n_folds=2),
    )
    count = len(fit.sets)
    assert (fit.alignment, count in (1, 2, 64)) == (align, True)
    assert len(fit.shift()) == count
    assert len(fit.tidy()) == count + 2 * (count > 1)
    assert {name for group in fit.compatible().sets for name in group} == set(fit.sets.index)
    hull = fit.hull
    if align == "none":  # the frontier has every selected term, which the reported sets may omit
        expanded_estimates = fit._fit.expanded_analysis.effects.original_with_effective_df
        hull = fit._fit.compute_confidence_limits(expanded_estimates)
    assert tuple(fit.frontier().iloc[0][["lower", "upper"]]) == hull
    assert fit.balance().notna().all(axis=None)
    assert fit.ols("S1").nobs == fit.nobs
    assert ("Reweighted population" in str(fit.summary())) == (align != "none")
    figures = [fit.plot(), fit.plot_balance(), fit.plot_weights(), fit.plot_frontier()]
    figures += [fit.plot_overlap(), fit.plot_subgroups("I(x1 > 0)")]
    for figure in figures + ([fit.plot_explain()] if count > 1 else []):
        assert_legible(figure)
    assert any(
        "reweighted" in text.get_text().lower() for text in get_visible_texts(figures[0])
    ) == (align != "none")


def test_plot_draws_the_reported_intervals(example):
    fit = sr_ate(TWO_SETS, example)
    drawn = [tuple(line.get_xdata()) for line in fit.plot().axes[0].lines]
    for row in fit.tidy().itertuples():
        assert (row.lower, row.upper) in drawn
    assert (fit.ess,) in [tuple(line.get_xdata()) for line in fit.plot_frontier().axes[1].lines]


def test_explain_and_subgroup_plots_match_their_frames(survey):
    fit = sr_ate(SURVEY_SETS, survey)
    contributions, table = fit.explain().contribution, fit.subgroups()
    assert [bar.get_width() for bar in fit.plot_explain().axes[0].patches] == [
        *contributions,
        contributions.sum(),
    ]
    axes = fit.plot_subgroups().axes[0]
    band, hulls = (np.array(lines.get_segments())[..., 0] for lines in axes.collections)
    assert band.tolist() == table[["joint_lower", "joint_upper"]].to_numpy().tolist()
    assert hulls.tolist() == table[["lower", "upper"]].to_numpy().tolist()
    assert [tick.get_text() for tick in axes.get_yticklabels()] == ["Overall", *table.index[1:]]
    assert len({tuple(color) for color in axes.collections[1].get_colors()}) == table.sign.nunique()


def test_discrete_covariates_get_bars(survey):
    fit = sr_ate(SURVEY_SETS, survey)
    region, income = fit.plot_balance(["region", "income"]).axes
    shares = fit.balance().filter(like="region", axis=0)
    assert [bar.get_width() for bar in region.patches] == pytest.approx(
        [*shares.original, *shares.reweighted]
    )
    assert [patch.get_data().values.sum() for patch in income.patches] == pytest.approx(
        [1, 1], abs=0.005
    )
    assert [axes.get_title() for axes in fit.plot_balance("age").axes] == ["age"]


@pytest.mark.parametrize("treatment", ["a", "educ"])
def test_balance_plot_compares_arms_or_a_median_split_without_reweighting(survey, treatment):
    fit = sr_ate(f"y ~ {treatment} | region + income", survey, method="additive", weights="w")
    figure = fit.plot_balance(["region", "income"])
    split = 0 if treatment == "a" else np.median(survey.educ.repeat(survey.w))
    is_high = survey[treatment] > split
    shares = pd.crosstab(is_high, survey.region, survey.w, aggfunc="sum", normalize="index")
    widths = [bar.get_width() for bar in figure.axes[0].patches]
    assert widths == pytest.approx(shares.to_numpy().ravel())
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    if treatment == "a":
        assert [label.split(",")[0] for label in labels] == ["control", "treated"]
        assert f"{abs(fit.balance().arm_smd['income']):.2f}" in figure.axes[1].get_title()
    else:
        assert labels == [f"educ ≤ {split:g}", f"educ > {split:g}"]


def test_sixty_subgroups_fit_on_a_page():
    names = [f"x{j}" for j in range(10)]
    data = pd.DataFrame(np.random.default_rng(0).random((600, 12)), columns=[*names, "a", "y"])
    figure = sr_ate(f"y ~ I(a > 0.5) | {' + '.join(names)}", data).plot_subgroups()
    assert len(figure.axes[0].get_yticklabels()) == 61
    assert figure.get_figheight() < 10
    assert_legible(figure)


def test_special_characters_are_escaped_and_long_names_fit(survey):
    outcome, shared = r"$\frac{$ " + "household wealth " * 8, "$x_{$ & c%"
    data = survey.rename(columns={"y": outcome, "age": shared})
    data["region"] = "$^$ a level with a long name " + data.region
    start = f"`{outcome}` ~ a | `{shared}` + region"
    fit = sr_ate(
        {"_$$" + " and a long name" * 9: start, "$b$": f"{start} + income"},
        data,
        method=make_fast_aipw(),
    )
    plots = [fit.plot, fit.plot_balance, fit.plot_frontier, fit.plot_overlap]
    for plot in [*plots, fit.plot_explain, fit.plot_subgroups]:
        assert_legible(plot())  # unescaped, these are invalid mathematics and fail to draw
    assert fit.plot_balance(shared).axes[0].get_title() == r"\$x_{\$ & c%"


@pytest.mark.parametrize("unit", [1e-8, 1e-4, 0.01, 10, 37, 150, 1e4, 1e14])
def test_long_tick_labels_do_not_overlap(survey, unit):
    data = survey.assign(y=survey.y * 1000 * unit, income=survey.income * unit)
    fit = sr_ate(SURVEY_SETS, data)
    for plot in (fit.plot, fit.plot_balance, fit.plot_frontier):
        assert_legible(plot())


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_null_line_is_within_the_axis_limits(survey, scale):
    axes = sr_ate(SURVEY_SETS, survey, scale=scale).plot().axes[0]
    null_value, (low, high) = int(scale == "ratio"), axes.get_xlim()
    assert axes.get_xscale() == ("log" if null_value else "linear")
    assert low < null_value < high
    assert [null_value, null_value] in [list(line.get_xdata()) for line in axes.lines]


def test_set_labels_use_at_most_a_third_of_the_width(survey):
    figure = sr_ate({"a long name " * 9: "y ~ a | age", "b": "y ~ a | age + income"}, survey).plot()
    assert_legible(figure)
    assert figure.axes[0].get_position().x0 < 1 / 3


def test_binary_covariate_has_one_pair_of_bars(survey):
    assert len(sr_ate(SURVEY_SETS, survey).plot_balance("married").axes[0].patches) == 2


def test_single_panel_draws_into_the_given_axes(survey):
    fit = sr_ate(SURVEY_SETS, survey)
    plots = [fit.plot, fit.plot_weights, fit.plot_explain, fit.plot_subgroups]
    for plot in [*plots, partial(fit.plot_balance, "age"), partial(fit.plot_overlap, "S1")]:
        figure = Figure()
        target_axes, other = figure.subplots(1, 2)
        assert plot(ax=target_axes) is figure
        assert (target_axes.has_data(), other.has_data(), len(figure.axes)) == (True, False, 2)
    with pytest.raises(SRCausalError, match="ax= takes one panel"):
        fit.plot_balance(ax=other)


def test_show_registers_the_figure_with_pyplot(example, monkeypatch):
    from matplotlib import pyplot

    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure = sr_ate(TWO_SETS, example).plot()
    figure.show()
    pyplot.close(figure)
    assert shown == [figure]


def test_figure_renders_as_png_without_pyplot(example):
    figure = sr_ate(TWO_SETS, example).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert (
        "matplotlib.pyplot" not in sys.modules or not sys.modules["matplotlib.pyplot"].get_fignums()
    )


def test_forest_plot_prints_the_table_values_and_user_labels(survey):
    sets = {"Model 1": "y ~ a | age", "Model 2": "y ~ a | age + income"}
    fit = sr_ate(sets, survey, scale="ratio", show={"crude": "1"}, align="none")
    axes = fit.plot(labels={"crude": "Crude"}, digits=3).axes[0]
    assert [tick.get_text() for tick in axes.get_yticklabels()] == [
        "For comparison only", "Crude", "Original population", *sets,
        "Specification-robust interval",
    ]  # fmt: skip
    assert [text.get_text() for text in axes.texts] == list(fit.table("rows", digits=3).iloc[:, -1])
    assert axes.get_xlabel() == "Ratio of mean y (95% CI)"


def test_all_plots_apply_labels_and_show_no_formula_code(survey):
    fit = sr_ate("log(y) ~ I(a > 0) | age + region + csw0(income, married)", survey, align="none")
    labels = {"age": "Age", "region": "Region", "income": "Income", "married": "Married"}
    labels |= {"S1": "Short", "S2": "Long", "S3": "Longest", "log(y)": "log savings"}
    for name in [name for name in dir(fit) if name.startswith("plot") and name != "plot_weights"]:
        plot_text = " ".join(
            text.get_text() for text in get_visible_texts(getattr(fit, name)(labels=labels))
        )
        assert not re.search(r"\b(age|region|income|married|S\d|I\(|log\()", plot_text), name


def test_shared_label_is_not_used_for_a_single_variable(survey):
    labels = dict.fromkeys(["age", "region"], "Demographics")
    ticks = sr_ate(SURVEY_SETS, survey).plot_subgroups(labels=labels).axes[0].get_yticklabels()
    assert not any("Demographics" in tick.get_text() for tick in ticks)


def test_long_names_stay_distinct_and_are_quoted(survey):
    prefix = "region -> a and age -> a and village -> a and " * 2
    sets = {prefix + "income -> a": "y ~ a | age + income", prefix + "a -> income": "y ~ a | age"}
    fit = sr_ate(sets, survey, align="none")
    names = [text.get_text() for text in fit.plot_subgroups().legends[0].get_texts()]
    assert len(set(names)) == len(names)
    assert len({axes.get_title().partition("extrap")[0] for axes in fit.plot_overlap().axes}) == 2
    assert any(f'"{prefix}a -> income" is higher than "' in note for note in fit.notes)


def test_contributions_are_sorted_and_small_ones_pooled():
    random, sizes = np.random.default_rng(0), 0.6 ** np.arange(19)
    a = random.integers(2, size=2000)
    x = random.normal(size=(2000, 19)) + 0.3 * a[:, None]
    data = (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(a=a, y=x @ sizes[::-1] + random.normal(size=2000) / 9)
    )
    fit = sr_ate("y ~ a | 1 | .", data)
    axes = fit.plot_explain().axes[0]
    *bars, pooled, total = (bar.get_width() for bar in axes.patches)
    assert bars == sorted(fit.explain().contribution, reverse=True)[: len(bars)]
    assert axes.get_yticklabels()[-2].get_text() == f"{19 - len(bars)} other terms"
    assert sum(bars) + pooled == pytest.approx(total)


@pytest.mark.parametrize("factor", [0.003, 0.1, 0.4, 0.75, 1, 30])
def test_ratio_ticks_span_the_data(survey, factor):
    fit = sr_ate(
        SURVEY_SETS, survey.assign(y=survey.y * factor**survey.a), scale="ratio", align="none"
    )
    figure = fit.plot()
    ticks = figure.axes[0].get_xticks()
    assert ticks[0] <= min(fit.ci[0], 1)
    assert max(fit.ci[1], 1) <= ticks[-1]
    assert_legible(figure)
