import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary

from srcausal import SpecificationWarning, datasets, sr_ate
from srcausal._report import alignment_notes
from tests.helpers import (
    BUNDLED_SETS,
    CASTLE,
    CASTLE_SETS,
    SURVEY_SETS,
    TWO_SETS,
    fit_as_written,
    has_note,
    read_study,
)

EXPECTED = """\
                Specification-robust average treatment effect
==============================================================================
Outcome:                         y   No. observations:                    1000
Treatment:                       a   Treated / control:              489 / 511
Method:             interacted OLS   Covariance type:                      HC2
No. adjustment sets:             2   Degrees of freedom:                   258
Alignment:                   exact   Effective sample size:          310 (31%)
Reweighted on:                  x1   Largest reweighting factor:          20.0
==============================================================================
                          coef   std err        t    P>|t|    [0.025    0.975]
------------------------------------------------------------------------------
Original population
  S1: x1                -1.452     0.190   -7.659    0.000    -1.825    -1.080
  S2: + x2               0.819     0.185    4.436    0.000     0.457     1.182
  convex hull                                                 -1.825     1.182
Reweighted population
  specification-robust ATE
                         1.558     0.292    5.340    0.000     0.984     2.133
==============================================================================
Notes:
[1] The specification-robust interval holds if at least one of the sets is
    valid (removes all confounding) and its model is correct where the arms do
    not overlap. For the reweighted population, S2 extrapolates beyond the
    data of the treated arm (extrapolation 0.68), so the results depend on the
    regression's functional form. To reweight less, raise min_ess.
[2] The last interval is for the effect in a reweighted population, not the
    original one: the mean of x1 moves from 0.02 to 1.13. The weights make the
    sets' estimates equal (exact alignment). The convex hull spans their
    intervals in the original population. See balance().
[3] The sets disagree (p < 0.001) in the original population. Their estimates
    differ even in sign. S2 is higher than S1 by 2.27, and they differ only in
    x2.
[4] An unmeasured confounder could move the last interval to 0 if it explained
    11% of the residual variance of both the outcome and the treatment (the
    robustness value). Compare it with a covariate: sensitivity(like=...).
Use summary(detail=True) to see 3 more notes."""

SPECIAL_NAMES = ["<b>", "a_b & c%", "$x$", r"[#1] \ ~{^}| --é"]


@pytest.fixture
def special_names_fit(example):
    outcome, treatment, shared, _ = SPECIAL_NAMES
    data = example.rename(columns={"y": outcome, "a": treatment, "x1": shared})
    start = f"`{outcome}` ~ `{treatment}` | `{shared}`"
    return sr_ate({SPECIAL_NAMES[3]: start, "*long* " * 9: f"{start} + x2"}, data)


def test_summary_text_matches_the_snapshot(example):
    summary = fit_as_written(TWO_SETS, example).summary()
    assert isinstance(summary, Summary)
    assert str(summary) == repr(summary) == EXPECTED
    assert summary.tables[1].data[-1][:2] == ["specification-robust ATE", "1.558"]
    assert ["specification-robust ATE", "1.558"] in [
        row[:2] for row in csv.reader(io.StringIO(summary.as_csv()))
    ]


def get_printed_notes(summary):
    """Return the text of each numbered note of ``summary``."""
    return re.findall(r"^\[\d+\] (.*)", summary.extra_txt, re.MULTILINE)


def get_metadata(fit):
    rows = fit.summary().tables[0].data
    return dict(pair for row in rows for pair in (row[:2], row[2:]))


def test_notes_are_ordered_warnings_exclusions_routine_notes_and_count(survey):
    data = survey.assign(
        w=survey.w * (survey.index >= 7),
        income=survey.income.mask(survey.index % 5 == 0),
        a=survey.a.map({0: "no", 1: "yes"}),
        twice=2 * survey.age,
    )
    with pytest.warns(SpecificationWarning) as caught:
        fit = sr_ate(
            "y ~ a | age + twice + sw0(income)", data, weights="w", treated="yes", n_boot=99
        )
    short, detailed = fit.summary(), fit.summary(detail=True)
    first, exclusion_note, incomplete_note, expansion_note, *routine = get_printed_notes(short)
    assert [first] == [str(warning.message) for warning in caught]
    assert exclusion_note == "Excluded: 7 rows of weight 0."
    assert incomplete_note.startswith("Excluded from every set")
    assert expansion_note.startswith("S2 was expanded")
    phrases = ["is valid", "a = yes against no", "The sets disagree", "robustness value"]
    assert all(phrase in note for phrase, note in zip(phrases, routine, strict=True))
    assert get_printed_notes(detailed) == fit.notes
    assert get_printed_notes(short) == fit.notes[:8]
    last_line = f"Use summary(detail=True) to see {len(fit.notes) - 8} more notes."
    for layout in ("as_text", "as_html", "as_latex", "as_csv"):
        texts = [getattr(summary, layout)() for summary in (short, detailed)]
        assert [last_line in text for text in texts] == [True, False]
        assert ["Standardised" in text for text in texts] == [False, True]
    assert fit._repr_html_() == short.as_html()


def test_short_summary_does_not_compute_the_inexact_alignment_note(monkeypatch):
    calls = []
    monkeypatch.setattr(
        alignment_notes, "_explain_no_exact_alignment", lambda fit: calls.append(fit) or "Why."
    )
    fit = fit_as_written(BUNDLED_SETS, datasets.load_401k())
    text = get_printed_notes(fit.summary())[0]
    assert not calls
    assert "degrees of freedom, because the outcome has a long tail" in text
    assert "Why." in fit.notes


def test_diagnostics_appear_in_the_short_summary():
    def join_notes(*arguments, **options):
        return " ".join(get_printed_notes(sr_ate(*arguments, **options).summary()))

    castle, recid = datasets.load_castle(), datasets.load_recid()
    assert "of the 50 clusters" in join_notes(CASTLE_SETS, castle, **CASTLE)
    assert "With the default cov_type" in join_notes(CASTLE_SETS, castle, cov_type="HC1", **CASTLE)
    assert "Censoring is assumed" in join_notes("risk(durat, cens == 0, 78) ~ workprg | age", recid)
    assert "person-time, not individuals" in join_notes(
        "rate(cens == 0, durat) ~ workprg | age", recid
    )


def test_only_a_reweighted_fit_has_reweighting_metadata(example):
    reweighted, not_reweighted = (
        get_metadata(fit_as_written(TWO_SETS, example, align=a)) for a in ("exact", "none")
    )
    assert "Effective sample size:" in reweighted
    assert not re.search("lign|eweight|Effective", " ".join(not_reweighted))


def test_effective_sample_size_above_the_original_is_explained(example):
    uneven = example.assign(w=np.exp(-0.8 * example.x1))
    fit = sr_ate(TWO_SETS, uneven, weights="w", align="partial", min_ess=1)
    assert fit.ess > 1.1
    assert "%" not in get_metadata(fit)["Effective sample size:"]
    assert "%" not in fit.plot_weights().axes[0].get_title()
    assert has_note(fit, "evens out the weights that the rows already had (w)")
    assert not has_note(sr_ate(TWO_SETS, example), "evens out")


def test_interval_outside_the_hull_is_the_first_routine_note():
    data = read_study("flchain").dropna(subset="creatinine")
    formula = "death ~ I(`flc.grp` == 10) | age + sex + sw0(creatinine)"
    notes = get_printed_notes(
        sr_ate(
            formula, data, method="logit", scale="ratio", align="partial", form="written"
        ).summary()
    )
    first = next(note for note in notes if "nonlinear term" not in note)
    assert "wholly below" in first
    assert "differs from the original one's under every set" in first
    assert "risk without treatment, which moves from 0.28 to 0.57" in first


def test_hull_note_requires_a_disjoint_interval(example):
    assert not has_note(sr_ate(TWO_SETS, example), "under every set")
    fit = sr_ate(TWO_SETS, datasets.two_confounders(n=20_000, seed=0))
    assert fit.ci[0] > fit.hull[1]
    assert "wholly above" in next(note for note in fit.notes if "last interval" in note)


def test_excluded_rows_are_counted_over_all_imputations(survey):
    data = survey.assign(age=survey.age.mask(survey.index < 4))
    assert has_note(sr_ate(SURVEY_SETS, [data] * 3), "in age (12) over all imputed data sets.")
    assert has_note(sr_ate(SURVEY_SETS, data), "in age (4).")


@pytest.mark.parametrize("unit", [1e-8, 1e-3, 1, 1e3, 1e6, 1e14])
def test_summary_fits_80_columns_at_any_scale_and_name_length(example, unit):
    long_name = "a_name_that_runs_on_" * 6
    data = example.assign(
        **{long_name: example.x1 * unit, "y": example.y * unit, "g": example.index // 2, "w": 1}
    )
    sets = {long_name: f"y ~ a | {long_name}", "b": f"y ~ a | {long_name} + x2"}
    fit = fit_as_written(sets, data, cluster="g", weights="w", alpha=0.001)
    lines = str(fit.summary()).splitlines()
    assert max(map(len, lines)) <= 80
    cells = " ".join(lines).partition("specification-robust ATE")[2].split()
    np.testing.assert_allclose(
        [float(cells[i]) for i in (0, 4, 5)], [fit.estimate, *fit.ci], rtol=0, atol=fit.se / 10
    )
    assert "P>|t|" in "".join(lines)


def test_summary_of_many_sets_shows_the_lowest_and_highest(survey):
    fit = sr_ate("y ~ a | age + mvsw(income, married, region, educ, w)", survey)
    text = str(fit.summary())
    assert "24 sets between these" in text
    assert f"  {fit.sets.estimate.idxmin()}: " in text
    assert f"  {fit.sets.estimate.idxmax()}: " in text


def test_html_is_well_formed_and_escapes_names(special_names_fit):
    page = ElementTree.fromstring(f"<div>{special_names_fit.summary().as_html()}</div>")
    text = "".join(page.itertext())
    assert all(name in text for name in SPECIAL_NAMES)
    assert "not the original one" in text
    assert not list(page.iter("b"))
    assert special_names_fit._repr_html_() == special_names_fit.summary()._repr_html_()


def test_latex_escapes_names(special_names_fit):
    latex = special_names_fit.summary().as_latex()
    for escaped in (r"\textless{}b\textgreater{}", r"a\_b \& c\%", r"\$x\$", r"\textbackslash{}"):
        assert escaped in latex
    assert "not the original one" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_within_the_margins(special_names_fit, tmp_path):
    body = special_names_fit.summary().as_latex()
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout


def test_one_note_defines_the_interval_without_reweighting(survey):
    notes = get_printed_notes(sr_ate(SURVEY_SETS, survey, align="none").summary())
    (note,) = [note for note in notes if note.startswith("The last interval")]
    assert "in the original population, and holds if at least one set is valid" in note


def test_both_risks_are_printed_for_a_ratio_or_a_censored_risk():
    data = datasets.load_recid()
    for outcome, scale in (("risk(durat, cens == 0, 78)", "difference"), ("I(cens == 0)", "ratio")):
        fit = sr_ate(f"{outcome} ~ workprg | age", data, scale=scale)
        risks = f"{fit.sets.mean_treated.S1:.3f} against {fit.sets.mean_control.S1:.3f}"
        assert risks in " ".join(get_printed_notes(fit.summary()))


def test_poor_overlap_note_names_the_covariates_and_has_a_hint():
    formula = "death ~ hormon | bs(age, df=4) + meno + size + grade + log(nodes + 1) + chemo + pgr"
    text = " ".join(get_printed_notes(fit_as_written(formula, read_study("rotterdam")).summary()))
    assert re.search(r"overlap poorly.* differ most in .*nodes.*estimand='att'", text)


def test_continuous_treatment_has_no_staggered_adoption_note():
    fit = sr_ate("homicide ~ unemployrt | fe(sid) + fe(year)", datasets.load_castle(), **CASTLE)
    assert not has_note(fit, "staggered")
