"""``table()``, and the sets that are shown for comparison only."""

import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from statsmodels.iolib.summary2 import summary_col

from srcausal import SRCausalError, SREffects, datasets, sr_ate
from tests.helpers import (
    CASTLE,
    CASTLE_SETS,
    SURVEY_SETS,
    TWO_SETS,
    collect_numbers,
    fit_as_written,
    has_note,
    make_fast_aipw,
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "additive"},
        {"method": "poisson", "scale": "ratio", "estimand": "att"},
        {"cov_type": "bootstrap", "n_boot": 50, "align": "partial"},
        {"method": make_fast_aipw()},
    ],
)
def test_shown_sets_do_not_affect_the_candidate_results(survey, options):
    without_shown = sr_ate(SURVEY_SETS, survey, **options)
    fit = sr_ate(SURVEY_SETS, survey, show={"crude": "1", "other": "educ"}, **options)
    np.testing.assert_allclose(collect_numbers(fit), collect_numbers(without_shown), rtol=1e-9)
    assert fit.agreement == pytest.approx(without_shown.agreement)
    assert (
        list(fit.shown.columns) == [*fit.sets.columns, "nobs"] == list(without_shown.shown.columns)
    )
    assert (list(fit.shown.index), len(without_shown.shown)) == (["crude", "other"], 0)
    separate_fit = sr_ate("y ~ a | educ", survey, **options)
    assert abs(fit.shown.estimate["other"] - separate_fit.estimate) < 0.1 * separate_fit.se
    assert fit.shown.se["other"] == pytest.approx(separate_fit.se, rel=0.3)


def test_shown_sets_are_reported_separately(example):
    fit = sr_ate(TWO_SETS, example, show={"crude": "1"})
    crude = example.groupby("a").y.mean().diff()[1]
    assert fit.shown.estimate["crude"] == pytest.approx(crude)
    assert fit.ols("crude").params["a"] == pytest.approx(crude)
    heading, row, *_, last = fit.summary().tables[1].data[1:]
    assert (heading[0], last[0]) == (
        "For comparison only (original population)",
        "specification-robust ATE",
    )
    assert row[:2] == ["crude: no covariates", f"{crude:.3f}"]
    assert has_note(fit, "no part in the last interval or the agreement test: crude")
    drawn = [tuple(line.get_xdata()) for line in fit.plot().axes[0].lines]
    assert tuple(fit.shown.loc["crude", ["lower", "upper"]]) in drawn


def test_column_layout_of_a_panel():
    fit = sr_ate(CASTLE_SETS, datasets.load_castle(), show={"crude": "1"}, **CASTLE)
    assert list(fit.table().columns) == ["crude", "S1", "S2", "S3"]
    assert fit.table().T.to_dict("list") == {
        "Coefficient of I(post > 0)": ["0.176", "0.336", "0.076", "0.079"],
        "Standard error": ["(0.071)", "(0.092)", "(0.034)", "(0.036)"],
        "fe(year)": ["No", "Yes", "Yes", "Yes"],
        "fe(sid)": ["No", "No", "Yes", "Yes"],
        "unemployrt, poverty": ["No", "No", "No", "Yes"],
        "N": ["550"] * 4,
        "Clusters": ["50"] * 4,
        "Candidate set": ["No", "Yes", "Yes", "Yes"],
        "Confidence level": ["", "0.95", "", ""],
        "Specification-robust interval, original population": ["", "[-0.007, 0.557]", "", ""],
    }


def test_each_interval_names_its_population(example):
    assert fit_as_written(TWO_SETS, example).table().S1[-2:].to_dict() == {
        "Convex hull, original population": "[-1.825, 1.182]",
        "Specification-robust interval, reweighted population": "[0.984, 2.133]",
    }


def test_no_label_is_a_spreadsheet_formula(example):
    openpyxl = pytest.importorskip("openpyxl")
    sets = {"=1+1": "y ~ a | x1", "+ more": "y ~ a | x1 + `@x`"}
    table, file = fit_as_written(sets, example.rename(columns={"x2": "@x"})).table(), io.BytesIO()
    assert not [label for label in [*table.index, *table.columns] if label[0] in "=+-@"]
    table.to_excel(file)
    cells = [cell for row in openpyxl.load_workbook(file).active for cell in row if cell.value]
    assert {cell.data_type for cell in cells} == {"s"}
    for text in (table.to_latex(), table.to_html(), table.to_markdown()):
        assert "[0.984, 2.133]" in text
    assert "%" not in table.to_latex()


def test_pipe_in_a_label_is_escaped(example, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    term = "I((x1 > 1) | (x1 < -1))"
    table = sr_ate({"a|b": f"y ~ a | {term}", "c": "y ~ a | x1"}, example).table()
    for text in (table.to_markdown(), table.iloc[:4].to_markdown()):
        assert {len(re.findall(r"(?<!\\)\|", line)) for line in text.splitlines()[:-2]} == {4}
        assert r"a\|b" in text
    latex = table.to_latex(escape=True, column_format="l|rr")
    assert (latex.count("|"), latex.count(r"\textbar{}")) == (1, 2)
    assert r"a\textbar{}b" in table.to_latex(columns=["a|b"])
    table.to_latex(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text() == table.to_latex()
    assert "<th>a|b</th>" in table.to_html()
    table.to_excel(tmp_path / "table.xlsx")
    assert openpyxl.load_workbook(tmp_path / "table.xlsx").active["B1"].value == "a|b"
    assert table.loc[term, "a|b"] == "Yes"


def test_summary_col_marks_the_standard_error_of_a_log_ratio(survey):
    fits = [sr_ate("y ~ a | age", survey, scale=scale) for scale in ("ratio", "difference")]
    assert list(summary_col(fits).tables[0].loc["In brackets"]) == ["standard error of the log", ""]
    headings = summary_col(fits, info_dict={}).tables[0].columns
    assert ["se of log" in heading for heading in headings] == [True, False]


SURVEY_LABELS = {
    "y": "savings",
    "a": "the offer",
    "age": "Demographics",
    "region": "Demographics",
    "income": "Income",
    "S1": "Model 1",
    "S2": "Model 2",
    "S3": "Model 3",
    "matches nothing": "is ignored",
}


def test_labels_group_terms_and_drop_rows(survey):
    formula = (
        "y ~ a | bs(age, df=4) + region + csw0(log(income) + I(age ** 2), married + age:income)"
    )
    fit = sr_ate(formula, survey, show={"crude": "region"}, align="none")
    labels = SURVEY_LABELS | {
        "Trusted": None,
        "married": None,
        "I(age**2)": "Age squared",
        "N": "Homes",
    }
    table = fit.table(labels=labels, digits=1)
    assert list(table.columns) == ["crude", "Model 1", "Model 2", "Model 3"]
    assert list(table.iloc[0])[1:] == [f"{value:.1f}" for value in fit.sets.estimate]
    assert table.index[0] == "Effect of the offer"
    assert table.iloc[2:-2].T.to_dict("list") == {
        "Demographics": ["Some", "Yes", "Yes", "Yes"],
        "Income": ["No", "No", "Yes", "Yes"],
        "Age squared": ["No", "No", "Yes", "Yes"],
        "Demographics × Income": ["No", "No", "No", "Yes"],
        "Homes": ["600"] * 4,
    }


def test_row_layout_of_a_risk_ratio():
    sets = {
        "Model 1": "death ~ qsmk | sex + age",
        "Model 2": "death ~ qsmk | sex + age + wt71 + smokeyrs",
    }
    data = datasets.load_nhefs()
    fit = sr_ate(sets, data, method="logit", scale="ratio", show={"Crude": "1"})
    table = fit.table("rows", {"qsmk": "quitting", "wt71": "Health", "smokeyrs": "Health"})
    assert list(table.columns) == [
        "Adjusted for", "Risk, quitting", "Risk, no quitting", "Risk ratio (95% CI)"
    ]  # fmt: skip
    risks, row = data.groupby("qsmk").death.mean(), fit.sets.iloc[1]
    assert list(table.loc["Crude"])[:3] == ["no covariates", f"{risks[1]:.1%}", f"{risks[0]:.1%}"]
    interval = f"{row.estimate:.2f} ({row.lower:.2f}, {row.upper:.2f})"
    assert list(table.loc["Model 2"].iloc[[0, 3]]) == ["+ Health", interval]
    hull = "{:.2f} to {:.2f}".format(*fit.ci)
    assert list(table.loc["Specification-robust interval"]) == ["Model 1 or 2", "", "", hull]
    assert "Treated: quitting (403 observations, 91 events)" in table.attrs["footnote"]
    assert "\n+" not in table.to_csv().replace(",", "\n")


def test_treated_level_is_named_regardless_of_the_treatment_label(survey):
    data = survey.assign(a=survey.a.map({0: "no drug", 1: "drug"}))
    table = sr_ate("y ~ a | age", data, treated="no drug").table("rows", {"a": "Drug"})
    assert list(table.columns[1:3]) == ["Mean, no drug", "Mean, drug"]
    assert "Treated: no drug (" in table.attrs["footnote"]


def test_rows_and_footnote_name_each_population_after_reweighting(example):
    table = fit_as_written(TWO_SETS, example).table("rows", {"x1": "Age"})
    assert table.iloc[2:, -1].to_dict() == {
        "Convex hull, original population": "-1.83 to 1.18",
        "Specification-robust interval, reweighted population": "1.56 (0.98, 2.13)",
    }
    for text in (table.to_latex(), table.to_html(), table.to_markdown(), table._repr_html_()):
        assert "the mean of Age moves from 0.02 to 1.13" in text


def test_interval_cell_spans_the_candidate_columns():
    table = sr_ate(CASTLE_SETS, datasets.load_castle(), show={"crude": "1"}, **CASTLE).table()
    assert r"&  & \multicolumn{3}{c}{$[-0.007, 0.557]$}" in table.to_latex().replace(
        r"\phantom{)}", ""
    )
    assert re.search(r'colspan="3"[^>]*>\[-0.007, 0.557\]', table.to_html())
    assert "clustered by sid (50 clusters), with the CR2 correction" in table.attrs["footnote"]
    assert not re.search(r"\b(I|fe)\(|\w=\w|_", table.attrs["footnote"])


SPECIAL_LABELS = ["5% & a_b", "<b>x</b> | *y*", r"[1] $\x^{2}$ ~ #", "=A1 ≥ β 中 --é", "+ more"]


@pytest.fixture(params=["columns", "rows"])
def special_labels_table(request, example):
    labels = dict(zip(["y", "a", "S1", "x1", "S2"], SPECIAL_LABELS, strict=True))
    return sr_ate(TWO_SETS, example).table(request.param, labels)


def test_labels_are_escaped_in_each_format(special_labels_table):
    page = ElementTree.fromstring(special_labels_table.to_html())
    assert all(label in "".join(page.itertext()) for label in SPECIAL_LABELS)
    assert not list(page.iter("b"))
    assert r"\<b>x\</b> \| \*y\*" in special_labels_table.to_markdown()
    cells = [cell for row in csv.reader(io.StringIO(special_labels_table.to_csv())) for cell in row]
    assert not [cell for cell in cells if re.match(r"[=+@]|-\D", cell)]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_with_no_package(special_labels_table, tmp_path):
    body = special_labels_table.to_latex() + special_labels_table.to_latex(
        caption="A caption", label="tab:a"
    )
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout


def test_documented_word_export_runs(pytestconfig, tmp_path, monkeypatch):
    docx = pytest.importorskip("docx")
    page = (pytestconfig.rootpath / "docs" / "tables.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["table"].to_markdown().partition("\n\n")[0] in page
    cells = [cell.text for row in docx.Document("table.docx").tables[0].rows for cell in row.cells]
    assert {*names["table"].to_numpy().ravel(), names["table"].attrs["footnote"]} <= set(cells)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "wide"}, "'columns' or 'rows'"),
        ({"labels": ["a"]}, "a dict"),
        ({"digits": -1}, "an integer"),
    ],
)
def test_invalid_table_arguments_raise_errors(example, options, message):
    with pytest.raises(SRCausalError, match=message):
        sr_ate(TWO_SETS, example).table(**options)


@pytest.mark.parametrize("align", ["none", "partial", "exact"])
def test_both_layouts_print_the_numbers_of_tidy(example, align):
    fit = fit_as_written(TWO_SETS, example, align=align)
    tidy = fit.tidy().set_index("term")
    rows, columns = (fit.table(layout, digits=6) for layout in ("rows", "columns"))

    def parse_numbers(cell):
        return [float(number) for number in re.findall(r"-?\d+\.\d+", cell)]

    for name, row in tidy.loc[["S1", "S2"]].iterrows():
        expected = [row.estimate, row.lower, row.upper]
        assert parse_numbers(rows.loc[name].iloc[-1]) == pytest.approx(expected, abs=1e-6)
        assert parse_numbers(" ".join(columns[name][:2])) == pytest.approx(
            [row.estimate, row.se], abs=1e-6
        )
    for cell in (rows.iloc[-1, -1], columns.iloc[-1, 0]):
        assert parse_numbers(cell)[-2:] == pytest.approx(
            list(tidy.iloc[-1][["lower", "upper"]]), abs=1e-6
        )


def test_documented_aliases_rename_or_drop_their_headings(example):
    fit = sr_ate(TWO_SETS, example, align="none", show="1")
    assert "Main" in fit.table(labels={"Trusted": "Main"}).index
    labels = {"People": "Households", "Robust interval": None}
    columns = SREffects({"Main": fit}).table(labels=labels).columns
    assert (columns[0], columns[-1]) == ("Households", "S2")


@pytest.mark.parametrize(
    ("formula", "scale", "estimator"),
    [
        ("homicide ~ post | poverty", "difference", "OLS"),
        ("homicide ~ post | fe(sid) + fe(year)", "difference", "two-way fixed effects"),
        ("homicide ~ post | poverty", "ratio", "Poisson regression"),
        ("I(homicide > 5) ~ post | poverty", "odds_ratio", "logistic regression"),
    ],
)
@pytest.mark.filterwarnings("ignore::srcausal.SpecificationWarning")
def test_footnote_names_the_additive_estimator(formula, scale, estimator):
    fit = sr_ate(formula, datasets.load_castle(), method="additive", scale=scale, cluster="sid")
    assert f"Estimator: {estimator}." in fit.table().attrs["footnote"]
