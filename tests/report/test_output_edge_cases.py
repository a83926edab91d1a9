"""Shared axes, extreme numbers, matplotlib's settings and reshaped tables."""

import csv
import io
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from srcausal import sr_ate, sr_effects
from tests.effects.helpers import make_levels
from tests.helpers import find_overlapping_texts

pytestmark = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")

DATA = make_levels().assign(b=lambda d: 1 * d["any"])
SETS = "x + sex + csw0(z, w)"


def fit_ratio(true_ratio, function=sr_ate):
    data = DATA.assign(y=(20 + DATA.y * min(true_ratio - 1, 1)) * np.where(DATA.b, true_ratio, 1))
    options = {"align": "none"} if function is sr_ate else {}
    return function(f"y ~ b | {SETS}", data, scale="ratio", **options)


@pytest.fixture(scope="module")
def fit():
    return sr_ate(f"y ~ b | {SETS}", DATA, align="none", show={"crude": "1"})


@pytest.mark.parametrize("function", [sr_ate, sr_effects])
@pytest.mark.parametrize("true_ratios", [(20, 1.5), (1.5, 20)])
def test_shared_ratio_axes_contain_all_estimates(function, true_ratios):
    grid = Figure().subplots(2, sharex=True)
    for true_ratio, axes in zip(true_ratios, grid, strict=True):
        fit_ratio(true_ratio, function).plot(ax=axes)
    for axes in grid:
        assert axes.get_xlim()[0] <= min(axes.get_xticks()) <= 1
        assert axes.get_xlim()[1] >= max(axes.get_xticks()) > 20


@pytest.mark.parametrize("function", [sr_ate, sr_effects])
@pytest.mark.parametrize("step", [1, -1])
def test_ratio_and_difference_are_both_visible_on_a_shared_axis(function, step):
    difference = function(f"I(-y) ~ b | {SETS}", DATA, method="additive")
    grid = Figure().subplots(2, sharex=True)
    for result, axes in zip([difference, fit_ratio(1.5, function)][::step], grid, strict=True):
        result.plot(ax=axes)
    assert grid[0].get_xlim()[0] < difference.tidy().lower.min() < 0
    assert grid[0].get_xlim()[1] > 1.5


@pytest.mark.parametrize("plot", ["plot", "plot_subgroups", "plot_explain"])
def test_shared_y_axes_keep_each_plots_row_labels(fit, plot):
    other_fit = sr_ate({"Short": "y ~ b | sex", "Long": "y ~ b | sex + x"}, DATA, align="none")
    for second in (fit, other_fit):
        left_axes, right_axes = Figure().subplots(1, 2, sharey=True)
        getattr(fit, plot)(ax=left_axes)
        names = [tick.get_text() for tick in left_axes.get_yticklabels()]
        getattr(second, plot)(ax=right_axes)
        assert [tick.get_text() for tick in left_axes.get_yticklabels()] == names
        assert left_axes.get_ylim()[0] > max(left_axes.get_yticks())
    expected_labels = {
        tick.get_text() for tick in getattr(other_fit, plot)().axes[0].get_yticklabels()
    }
    assert expected_labels <= {
        text.get_text().replace("-\n", "-").replace("\n", " ") for text in right_axes.texts
    }


@pytest.mark.parametrize("unit", [1e-9, 1e7, 1e12])
def test_plot_text_does_not_overlap_at_any_outcome_scale(unit):
    data, long_labels = (
        DATA.assign(y=DATA.y * unit),
        {"sex": "a long label, " * 7, "y": "household wealth " * 3},
    )
    fit = sr_ate(f"y ~ b | {SETS}", data, align="none")
    figures = [
        plot(labels=long_labels) for plot in (fit.plot, fit.plot_explain, fit.plot_subgroups)
    ]
    figures.append(sr_effects(f"y ~ a | {SETS}", data, by="sex").plot(long_labels))
    assert [find_overlapping_texts(figure) for figure in figures] == [[]] * 4


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, r"a_b & \$5"),
        ({"text.parse_math": False}, "a_b & $5"),
        ({"text.usetex": True}, r"a\_b \& \$5"),
    ],
)
def test_labels_render_literally_under_any_rcparams(fit, settings, expected):
    labels = {"y": "a_b & $5", "S1": "a_b & $5"}
    with matplotlib.rc_context(settings):
        figures = [fit.plot(labels=labels), sr_effects("y ~ a | x", DATA).plot(labels)]
        assert all(expected in figure.axes[0].get_xlabel() for figure in figures)
        assert expected in [tick.get_text() for tick in figures[0].axes[0].get_yticklabels()]
        assert expected in [text.get_text() for text in figures[1].legends[0].texts]
        assert ("95\\%" in figures[0].axes[0].get_xlabel()) == ("text.usetex" in settings)


def test_small_risks_and_ratios_do_not_round_to_zero():
    rows = np.arange(40_000)
    data = pd.DataFrame({"a": rows < 20_000, "y": (rows < 6) | (rows >= 39_400)})
    for outcome, risk in (("y", "0.030%"), ("I(1 - y)", "99.970%")):
        table = sr_ate(f"{outcome} ~ a | 1", data).table("rows", digits=3)
        assert table.iloc[0, 1] == risk
    data["y"] = (rows < 1) | (rows >= 21_000)
    for result in (
        sr_ate("y ~ a | 1", data, scale="ratio"),
        sr_effects("y ~ a | 1", data, scale="ratio"),
    ):
        numbers = re.findall(r"\d[\d.e-]*", result.table("rows").iloc[-1, -1])
        assert min(map(float, numbers)) > 0


def test_ticks_of_a_ratio_near_one_are_distinct():
    figure = fit_ratio(1.000001).plot()
    assert not find_overlapping_texts(figure)
    ticks = [tick.get_text() for tick in figure.axes[0].get_xticklabels()]
    assert len(set(ticks)) == len(ticks) > 1


def test_to_latex_escapes_captions_and_accepts_pandas_options(fit):
    table = fit.table(labels={"z": "+ income"})
    text = table.to_latex(caption=r"Effects (95% CI) & \emph{5\%} #1", label=None)
    assert r"\caption{Effects (95\% CI) \& \emph{5\%} \#1}" in text
    assert r"\label" not in text
    assert (
        "S2" not in table.to_latex(columns=table.columns[:2]).partition("footnotesize\\ragged")[0]
    )
    text = table.rename_axis("a_b%").to_latex(position="h", caption="5%")
    assert all(fragment in text for fragment in (r"a\_b\%", "\n+ income &", r"\caption{5\%}"))


@pytest.mark.parametrize(
    ("caption", "expected"),
    [
        ("log_income, $5 to $10", r"log\_income, \$5 to \$10"),
        (r"$x_1$ at $ 95% $, \(y_2\)", r"$x_1$ at $ 95\% $, \(y_2\)"),
        (r"a_b as in \ref{t_1}, \citep[p. 2]{a_b}", r"a\_b as in \ref{t_1}, \citep[p. 2]{a_b}"),
    ],
)
def test_caption_preserves_math_and_references(fit, caption, expected):
    assert rf"\caption{{{expected}}}" in fit.table().to_latex(caption=caption)


def test_interval_cell_survives_removal_of_its_first_column(fit):
    table = fit.table()
    interval, selection = table.S1.iloc[-1], table.iloc[:, 2:]
    texts = [
        selection.to_csv(),
        selection.rename(columns=str.lower).to_latex(),
        table.to_html(columns=["S2", "S3"]),
        table.rename(columns={"S1": "First"}).to_latex(),
        pd.concat([selection, sr_ate(f"event ~ b | {SETS}", DATA).table()], axis=1).to_markdown(),
    ]
    assert [text.count(interval) for text in texts] == [1] * len(texts)
    assert table.equals(fit.table())


def test_reshaped_table_spans_only_adjacent_columns(fit):
    table = fit.table()
    interval = f"${table.S1.iloc[-1]}$"
    assert rf"\multicolumn{{2}}{{c}}{{{interval}}}" in table[["S2", "S3"]].to_latex()
    assert interval not in table[["crude"]].to_latex()
    for reshaped in (table.T, table[["S1", "crude", "S3"]], fit.table("rows").iloc[:, 1:]):
        assert r"\multicolumn" not in reshaped.to_latex()
    other_fit = sr_ate(f"event ~ b | {SETS}", DATA, align="none").table()
    joined = pd.concat([table, other_fit], axis=1).to_latex()
    assert all(fragment in joined for fragment in ("Outcome: y.", "Outcome: event."))
    assert r"\multicolumn" not in joined
    assert "nan" not in joined


def test_appended_markdown_starts_after_a_blank_line(fit, tmp_path):
    for _ in range(2):
        fit.table().to_markdown(tmp_path / "tables.md", mode="a")
    assert (tmp_path / "tables.md").read_text() == "\n\n".join([fit.table().to_markdown()] * 2)


def test_summary_csv_has_no_spreadsheet_formula():
    data = DATA.rename(columns={"y": "=y", "b": "@b"})
    for function in (sr_ate, sr_effects):
        text = (
            function({"=cmd": "`=y` ~ `@b` | x", "+s": "`=y` ~ `@b` | z"}, data).summary().as_csv()
        )
        cells = [cell for row in csv.reader(io.StringIO(text)) for cell in row]
        assert not [cell for cell in cells if re.match(r"[=+@]|-\D", cell)]


@pytest.mark.parametrize("function", [sr_ate, sr_effects])
@pytest.mark.parametrize("digits", [None, 0, 2])
def test_negative_zero_is_printed_without_a_sign(function, digits):
    noise = np.random.default_rng(0).standard_normal(100)
    data = pd.DataFrame({"a": np.repeat([0, 1], 100), "y": np.r_[noise, noise - 1e-6]})
    result = function("y ~ a | 1", data)
    texts = [result.table(layout, digits=digits).to_csv() for layout in ("rows", "columns")]
    texts.append(" ".join(text.get_text() for text in result.plot(digits=digits).axes[0].texts))
    for text in [*texts, str(result.summary())]:
        zeros = re.findall(r"-?\b0(?:\.0+)?(?![\d.])", text)
        assert {zero[0] for zero in zeros} == {"0"}
