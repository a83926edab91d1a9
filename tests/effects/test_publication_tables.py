"""Table 1, absolute risks, stacked results, and the wording of publication tables."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.proportion import proportion_confint
from statsmodels.stats.rates import confint_poisson

from srcausal import SRCausalError, SREffects, sr_ate, sr_effects
from tests.effects.helpers import make_levels
from tests.helpers import TWO_SETS, find_overlapping_texts, make_fast_aipw, read_study

SETS = "x + sex + sw0(z)"
pytestmark = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")


def parse_numbers(cell):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", cell.replace(",", ""))]


def make_follow_up_frame(n=900):
    return make_levels(n).assign(years=lambda d: 5 * d.w + d.g / 10)


@pytest.mark.parametrize("outcome", ["y", "rate(event, years)"])
def test_table_one_matches_pandas(outcome):
    data = make_follow_up_frame().assign(
        old=lambda d: d.w > 1.5, y=lambda d: d.y.mask(d.index < 30)
    )
    effects = sr_effects(f"{outcome} ~ a | bs(x, df=4) + sex + sw0(old)", data, control="low")
    table = effects.baseline(digits=6)
    levels = (data.dropna() if outcome == "y" else data).groupby("a", observed=True)
    assert list(table.index) == ["x", "sex", "  f", "  m", "old = 1"]
    assert list(table.columns[:3]) == [f"{a} (n = {n})" for a, n in levels.size().items()]
    x = levels.x.agg(["mean", "std"])
    np.testing.assert_allclose(list(map(parse_numbers, table.loc["x"][:3])), x, atol=1e-6)
    old = levels.old.agg(["sum", "mean"]) * [1, 100]
    np.testing.assert_allclose(list(map(parse_numbers, table.loc["old = 1"][:3])), old, atol=1e-6)
    means, variances = x["mean"].to_numpy(), x["std"].to_numpy() ** 2
    largest = np.max((means - means[:, None]) / np.sqrt((variances + variances[:, None]) / 2))
    assert float(table.iloc[0, -1]) == pytest.approx(largest, abs=1e-6)
    flow = "30 with missing values were excluded, and 870" if outcome == "y" else "all 900"
    assert f"Of 900 observations, {flow} were analysed." in table.attrs["footnote"]


def test_table_one_matches_the_r_survey_package():
    """The figures are those of svymean() and svyvar() in R."""
    design = {"weights": "WTMEC2YR", "cluster": "SDMVPSU", "strata": "SDMVSTRA"}
    fit = sr_ate("BMI ~ PhysActive | Age + Gender", read_study("nhanes"), **design)
    table = fit.baseline(digits=6)
    reference_values = [
        (5949, 50.29388606, 17.04822771, 0.44652747),
        (5282, 44.29028306, 16.15489544, 0.51089282),
    ]
    for column, (n, mean, sd, men) in zip(table, reference_values, strict=False):
        assert parse_numbers(column) == [n]
        assert parse_numbers(table[column]["Age"]) == pytest.approx([mean, sd])
        assert parse_numbers(table[column]["  male"])[1] == pytest.approx(100 * men)


def test_table_one_of_imputed_data_and_missing_values():
    data = make_levels()
    imputations = [data.assign(z=data.z + shift) for shift in (-0.01, 0, 0.01)]
    single, pooled = (
        sr_ate(f"y ~ any | {SETS}", frames).baseline() for frames in (data, imputations)
    )
    pd.testing.assert_frame_equal(single, pooled)
    assert "3 imputed data sets. Of 900 observations, all 900" in pooled.attrs["footnote"]
    data.loc[:99, ["z", "sex"]] = np.nan
    table = sr_ate(f"y ~ any | {SETS}", data, missing="indicator", align="none").baseline(digits=4)
    assert list(table.index) == ["x", "sex", "  f", "  m", "  Missing", "z", "  Missing"]
    treated = data[data["any"]]
    assert parse_numbers(table.iloc[-2, 1])[0] == pytest.approx(treated.z.mean(), abs=1e-4)
    assert parse_numbers(table.iloc[-1, 1])[0] == treated.z.isna().sum()


def test_table_one_with_alignment_labels_and_a_continuous_treatment(example):
    fit = sr_ate(TWO_SETS, example, form="written")
    table = fit.baseline({"x1": "Age", "x2": None}, digits=4)
    assert list(table.index) == ["Age"]
    mean = np.average(example.x1, weights=fit.weights)
    assert parse_numbers(table["Reweighted population"].Age)[0] == pytest.approx(mean, abs=1e-4)
    assert float(table.iloc[0, -1]) == pytest.approx(fit.balance().arm_smd.x1, rel=0.002)
    continuous_table = sr_ate("y ~ w | x + fe(g)", make_levels(), method="additive").baseline()
    assert [heading.split()[1::3] for heading in continuous_table.columns[:2]] == [
        ["≤", "="],
        [">", "="],
    ]
    assert sr_ate("y ~ a | 1", example).baseline().to_markdown()


def test_table_one_names_the_analysis_that_it_describes():
    data = make_levels().assign(y2=lambda d: d.y.mask(d.index < 50))
    effects = sr_effects(f"y2 + y ~ any | {SETS}", data, by="sex")
    assert "all 900 were analysed for y." in effects.baseline().attrs["footnote"]
    with pytest.raises(SRCausalError, match="different treatments"):
        SREffects({"One": effects, "Other": sr_effects("y ~ a | x", data)}).baseline()


def test_unadjusted_risks_and_rates_have_the_score_intervals():
    data = make_follow_up_frame().assign(years=4, event=lambda d: d.event * (d.a != "low"))
    levels = data.groupby("a", observed=True).event
    risks = sr_effects("event ~ a | 1", data, cov_type="HC0").table(digits=4)["Risk (95% CI)"]
    wilson = proportion_confint(levels.sum(), levels.size(), method="wilson")
    expected = 100 * np.column_stack([levels.mean(), *wilson])
    np.testing.assert_allclose(list(map(parse_numbers, risks[:3])), expected, atol=1e-3)
    data["event"] = np.random.default_rng(0).poisson(0.2, len(data))
    levels = data.groupby("a", observed=True).event
    table = sr_effects("rate(event, years) ~ a | 1", data).table(digits=3)
    assert [parse_numbers(cell)[0] for cell in table["Person-years"][:3]] == list(4 * levels.size())
    score = confint_poisson(levels.sum(), 4 * levels.size(), method="score")
    expected = 1000 * np.column_stack([levels.mean() / 4, *score])
    rates = table["Rate per 1,000 person-years (95% CI)"][:3]
    np.testing.assert_allclose(list(map(parse_numbers, rates)), expected, rtol=0.04)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "logit", "scale": "ratio", "weights": "w", "cluster": "g"},
        {"method": make_fast_aipw()},
        {"estimand": "att", "cov_type": "bootstrap", "n_boot": 20},
    ],
)
def test_two_arm_row_gives_both_risks(options):
    data = make_levels().assign(rare=lambda d: d.event * (d["any"] | (d.g < 3)))
    effects = sr_effects(f"event + rare ~ any | {SETS}", data, **options)
    table = effects.table(digits=3)
    for outcome in ("event", "rare"):
        for arm in ("treated", "control"):
            means = 100 * effects[outcome].sets[f"mean_{arm}"]
            *estimates, lower, upper = parse_numbers(table[f"Risk, {arm} (95% CI)"][outcome])
            assert [estimates[0], estimates[-1]] == pytest.approx(
                [means.min(), means.max()], abs=1e-3
            )
            assert lower < means.min() <= means.max() < upper


def test_sensitivity_stacks_the_table_of_each_effect():
    effects = sr_effects(f"y ~ a | {SETS}", make_levels())
    table, expected = (
        effects.sensitivity(like="x", times=0.2),
        effects["high"].sensitivity(like="x", times=0.2),
    )
    assert list(table.index.names) == ["effect", "set"]
    expected.loc["robust", "estimate"] = np.nan
    pd.testing.assert_frame_equal(table.loc["high"], expected)
    assert sr_effects("y ~ a | x", make_levels()).sensitivity().estimate.notna().all()


def test_collections_can_be_stacked():
    data = make_levels()
    means = sr_effects(f"y ~ a | {SETS}", data)
    risks = sr_effects(f"event ~ a | {SETS}", data, method="logit", scale="ratio")
    both = SREffects({"Means": means, "Risks": risks, "Any": sr_ate("y ~ any | x", data)})
    assert list(both) == ["Means, low", "Means, high", "Risks, low", "Risks, high", "Any"]
    assert both["Risks, low"] is risks["low"]
    pd.testing.assert_frame_equal(both.tests().loc["Risks"].reset_index(drop=True), risks.tests())
    table = both.table(labels={"Risks": "Events"})
    assert list(table.index[[0, 1, 2, 7]]) == ["Means", "  y", "    none", "Events"]
    assert list(table.S2[9:14]) == list(risks.table().S2)
    estimator = "For Events: Estimator: regression standardisation (g-computation), with a logistic"
    assert estimator in table.attrs["footnote"]
    assert "trend: Risks, event" in str(both.summary())
    assert not find_overlapping_texts(both.plot())
    assert "Risk, high (95% CI)" in SREffects({"High": risks["high"]}).table()
    assert next(iter(SREffects({"All": both}))) == "All, Means, low"
    for duplicates in (
        {1: means, "1": risks},
        {"A": means, "A ": risks},
        {"A": means, "A, low": both["Any"]},
    ):
        with pytest.raises(SRCausalError, match="Two results are called"):
            SREffects(duplicates)


@pytest.mark.parametrize(
    ("time", "labels", "expected"),
    [
        ("years", {}, "event by 10 years"),
        ("t", {"t": "Follow-up (years)", "event": "death"}, "death by 10 years"),
        ("t", {"t": "month"}, "event by 10 months"),
        ("t", {}, "event by time 10"),
        ("years * 1.2", {}, "event by time 10"),
    ],
)
def test_horizon_is_labelled_with_its_unit(time, labels, expected):
    data = make_follow_up_frame().assign(t=lambda d: d.years)
    effects = sr_effects(f"risk({time}, event, [10, 99]) ~ any | 1", data)
    table = effects.table(labels=labels)
    assert list(table.index) == [expected, expected.replace("10", "99")]
    assert not re.search(r"\w\(|\w=|Choose", table.attrs["footnote"])


def test_bins_are_formatted_as_ranges():
    data = make_levels()
    data["left"] = pd.cut(data.w, [-np.inf, 1.25, 1.5, np.inf], right=False)
    data["right"] = pd.cut(data.w, [-np.inf, 1.25, 1.5, np.inf])
    effects = sr_effects("y ~ left | x", data)
    assert list(effects.table().index[:3]) == ["<1.25", "1.25 to <1.5", "≥1.5"]
    assert effects.baseline().columns[1].startswith("1.25 to <1.5 (n = ")
    groups = sr_effects("y ~ any | right", data, by="right").table()
    assert list(groups.index[2:]) == ["  ≤1.25", "  >1.25 to 1.5", "  >1.5"]


def test_footnote_is_short_and_does_not_repeat_the_table():
    data = make_levels()
    effects = sr_effects(f"event ~ a | {SETS}", data, method="logit", scale="ratio", show="1")
    footnote = effects.table().attrs["footnote"]
    assert len(footnote.split()) <= 65
    assert "none" not in footnote
    footnote = sr_ate(f"y ~ any | {SETS}", data, align="none").table().attrs["footnote"]
    assert len(footnote.split()) <= 60
    assert "Comparison group: any = 0 (" in footnote


def test_forest_plot_counts_observations_and_marks_the_reference_once():
    data = make_levels()
    for formula, by in (("y", None), ("y + event", "sex")):
        figure = sr_effects(f"{formula} ~ a | {SETS}", data, by=by).plot()
        texts = [text.get_text() for axes in figure.axes for text in axes.texts]
        assert {"N", *map(str, data.a.value_counts())} <= set(texts)
        assert sum("reference" in text for text in texts) == 1
        assert not any("none" in axes.get_xlabel() for axes in figure.axes)
        assert not find_overlapping_texts(figure)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_tables_of_two_cohorts_fit_on_a_page(tmp_path):
    flchain = read_study("flchain").assign(years=lambda d: d.futime / 365.25)
    flchain["flc"] = pd.cut(flchain["flc.grp"], [0, 5, 8, 9, 10], labels=["1-5", "6-8", "9", "10"])
    nafld = read_study("nafld1").assign(years=lambda d: d.futime / 365.25)
    options = {"scale": "ratio", "form": "written", "missing": "drop"}
    studies = [
        sr_effects(
            "risk(years, death, 10) ~ flc | age + csw0(sex, creatinine)", flchain, **options
        ),
        sr_effects(
            "rate(status, years) ~ bs(bmi, df=4) | age + sw0(male)",
            nafld,
            method="additive",
            **options,
        ),
    ]
    tables = [
        table.to_latex() for effects in studies for table in (effects.baseline(), effects.table())
    ]
    start = r"\documentclass{article}\textwidth=6in\begin{document}"
    source = start + "\\par\n".join(tables) + r"\end{document}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert r"Overfull \hbox" not in run.stdout
