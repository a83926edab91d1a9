"""The table, the plot and the summary of several effects, compared with `tidy`."""

import pickle
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from statsmodels.stats.multitest import multipletests

from srcausal import SRCausalError, SREffects, datasets, sr_ate, sr_effects
from tests.effects.helpers import NMES_SETS, find_test_row, load_nmes, make_levels
from tests.helpers import TWO_SETS, find_overlapping_texts, read_study

SETS = "x + sex + sw0(z)"
OUTCOMES = "visits + nvisits + ovisits + novisits + emergency + hospital"


def parse_numbers(cell):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", cell)]


@pytest.fixture(scope="module")
def grouped_effects():
    return sr_effects(f"y + event ~ a | {SETS}", make_levels(), by="sex", show={"Crude": "1"})


def test_row_layout_of_several_levels():
    data = make_levels()
    effects = sr_effects(
        f"event ~ a | {SETS}", data, method="logit", scale="ratio", show={"Crude": "1"}
    )
    table = effects.table(labels={"a": "Dose", "S1": "Model 1", "none": "None"})
    assert list(table.columns[:2]) == ["N (events)", "Risk (95% CI)"]
    assert list(table.columns[2:]) == ["Crude", "Model 1", "S2", "Specification-robust interval"]
    assert list(table.index) == ["None", "low", "high", "p for trend", "p for any difference"]
    assert table.index.name == "Dose"
    counts = data.groupby("a", observed=True).event.agg(["size", "sum"]).to_numpy()
    assert list(table.iloc[:3, 0]) == [f"{n} ({events})" for n, events in counts]
    assert list(table.loc["None"])[2:] == ["1 (reference)", "1", "1", ""]
    assert parse_numbers(table["Specification-robust interval"]["p for trend"])[0] == pytest.approx(
        find_test_row(effects, "trend").pvalue, abs=0.005
    )
    assert "Model 1 adjusts for x, sex. S2 adds z." in table.attrs["footnote"]


def test_both_layouts_print_the_numbers_of_tidy(grouped_effects):
    rows, columns = (grouped_effects.table(layout, digits=6) for layout in ("rows", "Columns"))
    tidy = grouped_effects.tidy()
    assert list(tidy.columns[:5]) == ["outcome", "level", "by", "group", "term"]
    rows = rows[rows["Specification-robust interval"].str.contains("to")]
    is_effect = columns["Specification-robust interval"].str.contains(",").to_numpy()
    errors, columns = columns[np.roll(is_effect, 1)], columns[is_effect]
    for name in ("S1", "S2"):
        expected = tidy[tidy.term == name]
        np.testing.assert_allclose(
            list(map(parse_numbers, rows[name])),
            expected[["estimate", "lower", "upper"]],
            atol=1e-6,
        )
        np.testing.assert_allclose(
            list(map(parse_numbers, columns[name] + errors[name].to_numpy())),
            expected[["estimate", "se"]],
            atol=1e-6,
        )
    for table in (rows, columns):
        hulls = [fit.ci for fit in grouped_effects.values()]
        np.testing.assert_allclose(
            list(map(parse_numbers, table["Specification-robust interval"])), hulls, atol=1e-6
        )
    assert list(rows.Quantity) == ["difference in means"] * 6 + ["risk difference"] * 6


def test_subgroups_are_nested_under_their_variable():
    effects = sr_effects(f"y ~ any | {SETS}", make_levels(), by="sex")
    table = effects.table(labels={"sex": "Sex", "f": "Women", "sex = m": "Men"})
    assert list(table.index) == ["Overall", "Sex (p for interaction)", "  Women", "  Men"]
    assert float(table.iloc[1, -1]) == pytest.approx(
        find_test_row(effects, "any group").pvalue, abs=0.005
    )
    assert "| &emsp;Women |" in table.to_markdown()
    assert ElementTree.fromstring(table.to_html()).tag == "table"


def test_holm_pvalues_match_statsmodels():
    effects = sr_effects(f"{OUTCOMES} ~ ins | {NMES_SETS}", load_nmes())
    adjusted = multipletests([fit.pvalue for fit in effects.values()], method="holm")[1]
    actual = [parse_numbers(cell)[0] for cell in effects.table(adjust="Holm")["p (Holm)"]]
    np.testing.assert_allclose(actual, adjusted, atol=0.005)
    with pytest.raises(SRCausalError, match="adjust must be 'holm'"):
        effects.table(adjust="bonferroni")


def test_plot_draws_the_estimates_in_one_panel_per_unit(grouped_effects):
    figure = grouped_effects.plot(labels={"y": "weight"})
    assert [axes.get_xlabel().split(",")[0] for axes in figure.axes] == [
        "Difference in weight",
        "Difference in risk of event",
    ]
    drawn = [tuple(np.ravel(line.get_xdata())) for axes in figure.axes for line in axes.lines]
    for fit in grouped_effects.values():
        assert {fit.ci, *((value,) for value in fit.sets.estimate)} <= set(drawn)
    assert not find_overlapping_texts(figure)
    with pytest.raises(SRCausalError, match="their units differ"):
        grouped_effects.plot(ax=Figure().add_subplot())
    ratios = sr_effects("exp(x) + event ~ any | sex", make_levels(), scale="ratio")
    assert ratios.plot(ax=(axes := Figure().add_subplot())) is axes.figure
    assert axes.get_xscale() == "log"


def test_summary_lists_all_effects_and_tests(grouped_effects):
    rows = grouped_effects.summary().tables[1].data
    limits = {row[0]: row[-2:] for row in rows}
    for label, fit in grouped_effects.items():
        assert list(map(float, limits[label])) == pytest.approx(fit.ci, abs=1e-3)
    assert len(rows) == 1 + 3 + len(grouped_effects) + len(grouped_effects.tests())
    assert max(map(len, str(grouped_effects.summary()).splitlines())) <= 80


def test_effects_are_a_read_only_mapping(grouped_effects):
    assert list(grouped_effects)[:3] == ["y, low", "y, low, sex = f", "y, low, sex = m"]
    with pytest.raises(TypeError):
        grouped_effects["other"] = grouped_effects["y, low"]
    with pytest.raises(KeyError, match="Did you mean 'y, low'"):
        grouped_effects["y,low"]
    assert pickle.loads(pickle.dumps(grouped_effects)).tidy().equals(grouped_effects.tidy())


def test_collected_fits_mark_a_reweighted_population(example):
    fits = {"Main": sr_ate(TWO_SETS, example, align="none"), "Aligned": sr_ate(TWO_SETS, example)}
    effects = SREffects(fits | {"Other": sr_ate("y ~ a | x2", example, estimand="att")})
    assert effects["Main"] is fits["Main"]
    assert effects.tests().empty
    for layout in ("rows", "columns"):
        table = effects.table(layout)
        assert table["Population of the interval"]["Aligned"] == "reweighted"
        assert table.Quantity["Other"] == "difference in means among the treated"
        assert "For Other: S1 adjusts for x2." in table.attrs["footnote"]
    assert "Aligned (reweighted population)" in str(effects.summary())
    texts = [text.get_text() for axes in effects.plot().axes for text in axes.texts]
    assert [text.endswith("reweighted") for text in texts].count(True) == 1
    with pytest.raises(SRCausalError, match="one alpha"):
        SREffects(fits | {"Wide": sr_ate(TWO_SETS, example, alpha=0.01)})
    with pytest.raises(SRCausalError, match="takes a dict"):
        SREffects(list(fits.values()))


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
def test_continuous_treatment_is_labelled_per_unit():
    formula = "risk(futime, status, 3652) ~ bmi | age + sw0(male)"
    fit = sr_ate(formula, read_study("nafld1"), method="additive")
    labels = {"status": "death", "futime": "day"}
    name = "Difference in risk of death by 3652 days, per unit of bmi"
    assert fit.table("rows", labels).columns[-1] == f"{name} (95% CI)"
    assert name in " ".join(fit.plot(labels=labels).axes[0].get_xlabel().split())
    assert "risk coefficient" not in str(fit.summary())


def test_axis_and_footnote_name_the_levels_and_exclusions():
    fit = sr_ate("y ~ a | x", make_levels(), treated="high", control="none")
    assert fit.plot().axes[0].get_xlabel() == "Difference in y, high vs none (95% CI)"
    n_low = (make_levels().a == "low").sum()
    for fragment in ("Comparison group: none (", f"Excluded: {n_low} observations with a = low."):
        assert fragment in fit.table().attrs["footnote"]


def test_option_values_are_case_insensitive():
    data = datasets.load_nhefs()
    options = {"method": "logit", "estimand": "att", "scale": "odds_ratio", "cov_type": "hc1"}
    options |= {"align": "none", "missing": "indicator"}
    upper_case = {name: value.upper() for name, value in options.items()}
    fits = [sr_ate("death ~ qsmk | age", data, **keywords) for keywords in (options, upper_case)]
    assert str(fits[0].summary()) == str(fits[1].summary())


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_real_studies_fit_on_a_page(tmp_path):
    cohort = read_study("nafld1").assign(band=lambda d: pd.cut(d.bmi, [0, 25, 30, 35, 100]))
    studies = [
        sr_effects(f"poor ~ q | {NMES_SETS}", load_nmes(), method="logit", scale="ratio", show="1"),
        sr_effects(f"{OUTCOMES} ~ ins | {NMES_SETS}", load_nmes()),
        sr_effects(f"visits ~ ins | {NMES_SETS}", load_nmes(), by=["gender", "afam"]),
        sr_effects("risk(futime, status, 3652) ~ band | age + sw0(male)", cohort, scale="ratio"),
    ]
    assert not any(find_overlapping_texts(effects.plot()) for effects in studies)
    tables = (
        effects.table(layout).to_latex() for effects in studies for layout in ("rows", "columns")
    )
    start = r"\documentclass{article}\textwidth=6in\begin{document}"
    source = start + "\\par\n".join([*tables, studies[2].summary().as_latex()]) + r"\end{document}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert r"Overfull \hbox" not in run.stdout


def test_footnote_ends_with_the_row_specific_sentences():
    data = make_levels()
    fits = {name: sr_ate(f"{name} ~ any | x + sw0(z)", data, align="none") for name in ("y", "w")}
    fits["Logit"] = sr_ate("event ~ any | x + sw0(z)", data, align="none", method="logit")
    common, _, specific = SREffects(fits).table().attrs["footnote"].partition(" For ")
    assert "Standard errors are robust" in common
    assert specific.split(" For ") == [
        "y: Outcome: y.",
        "y and w: Estimator: regression standardisation (g-computation), with a linear "
        "model per arm.",
        "w: Outcome: w.",
        "Logit: Outcome: event. Estimator: regression standardisation (g-computation), with a "
        "logistic model per arm.",
    ]


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.parametrize("outcomes", ["y2 + y", "y + y2", "y2 + y3", "y3 + y2"])
@pytest.mark.parametrize("levels", [[0, 1, 2, 3], list("pqrs")])
def test_outcome_observed_at_some_levels_keeps_all_its_effects(outcomes, levels):
    data = make_levels().assign(k=np.repeat(levels, [300, 250, 200, 150]))
    data["y2"] = data.y.where(data.k.isin(levels[:2]))
    data["y3"] = data.y.where(data.k.isin(levels[::3]))
    effects = sr_effects(f"{outcomes} ~ k | x + sw0(z)", data, control=levels[0])
    table = effects.table(digits=3)
    table = table[~table.index.str.contains("p for")]
    drawn = [t.get_text() for axes in effects.plot(digits=3).axes for t in axes.texts]
    size = len(table) // 2
    for start, outcome in zip((0, size), outcomes.split(" + "), strict=True):
        assert table.index[start] == outcome
        rows = table.iloc[start + 1 : start + size].rename(index=str.strip)
        counts = data.groupby("k")[outcome].count().rename(index=str)
        assert "y3" in outcomes or list(rows.index) == list(map(str, levels))
        assert rows.N[rows.N != ""].astype(int).to_dict() == dict(counts[counts > 0])
        for level in counts[counts > 0].index[1:]:
            interval = "{:.3f} to {:.3f}".format(*effects[f"{outcome}, {level}"].ci)
            assert rows["Specification-robust interval"][level] == interval
            assert interval in drawn


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("packages", ["", r"\usepackage{array,booktabs}"])
def test_long_table_breaks_across_pages(packages, tmp_path):
    fit = sr_ate("y ~ any | x + sw0(z)", make_levels(), align="none")
    effects = SREffects({f"Row{k}x": fit for k in range(70)})
    tables = [
        effects.table().to_latex(caption="Long", label="long"),
        effects.table("columns").to_latex(),
        effects.summary().as_latex(),
    ]
    start = rf"\documentclass[12pt]{{article}}{packages}\textwidth=6in\begin{{document}}"
    tracing = r"\tracingoutput=1 \showboxbreadth=9999 \showboxdepth=99 "
    source = start + tracing + "\n".join(tables) + r"\end{document}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=batchmode", "-halt-on-error", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
    log = (tmp_path / "table.log").read_text(encoding="latin-1")
    assert not re.search("Overfull|Float too large", log)
    pages = log.split("Completed box being shipped out")[1:]
    pages = ["".join(re.findall(r"^\.+\\OT1/\S+ (\S)$", page, re.MULTILINE)) for page in pages]
    assert re.findall(r"Row(\d+)x\d", "".join(pages)) == list(map(str, range(70))) * 3
    assert "".join(pages).count("Table1:Long") == 1
    assert all(
        "S1S2" in page or "highest" in page for page in pages if re.search(r"Row\d+x\d", page)
    )
