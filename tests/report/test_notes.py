"""The notes of a summary, and the diagnostics that they report."""

import numpy as np
import pytest
from statsmodels.iolib.table import SimpleTable

from benchmarks import designs
from srcausal import OverlapWarning, datasets, simulate, sr_ate
from tests import reference
from tests.helpers import (
    BUNDLED_SETS,
    DEATH_SETS,
    LALONDE_SETS,
    SURVEY_SETS,
    TWO_SETS,
    fit_as_written,
    has_note,
    make_fast_aipw,
)


@pytest.mark.parametrize(
    ("options", "label"),
    [
        ({}, "specification-robust ATE (risk difference)"),
        ({"estimand": "atc"}, "specification-robust ATC (risk difference among the controls)"),
        ({"scale": "ratio"}, "specification-robust risk ratio"),
        (
            {"scale": "odds_ratio", "estimand": "att"},
            "specification-robust odds ratio among the treated",
        ),
    ],
)
def test_last_row_names_the_effect_measure_and_target_population(options, label):
    fit = sr_ate(DEATH_SETS, datasets.load_nhefs(), method="logit", **options)
    name, summary = fit.tidy().quantity.iloc[-1], fit.summary()
    assert summary.tables[1].data[-1][:4] == [label, "", "", ""]  # a hull has no estimate
    assert name in label
    assert name in summary.tables[0].title
    assert has_note(fit, f"the {name} in the original population")
    assert fit.tidy().term.iloc[-1] == label.removeprefix("specification-").partition(" (")[0]
    single_set_fit = sr_ate("death ~ qsmk | age", datasets.load_nhefs(), **options)
    assert name in single_set_fit.summary().tables[1].data[-1][0]
    first = fit.sets.iloc[0]
    assert has_note(fit, f"{first.mean_treated:.3f} against {first.mean_control:.3f} (S1)")


@pytest.mark.parametrize("align", ["auto", "partial", "none"])
def test_agreeing_sets_have_one_hull_and_no_alignment_note(align):
    fit = sr_ate(TWO_SETS, designs.draw_all_valid(1000, 0), align=align)
    assert [row[0] for row in fit.summary().tables[1].data[-2:]] == [
        "S2: + x2",
        "specification-robust ATE",
    ]
    assert sum("agree" in note for note in fit.notes) == 1
    assert not has_note(fit, "lign")
    assert not has_note(fit, "eweight")


def test_notes_give_the_range_of_estimates_and_the_interval_width():
    fit = fit_as_written(BUNDLED_SETS, datasets.load_401k())
    before, after = np.ptp(fit.sets.estimate), np.ptp(fit.sets.reweighted)
    assert has_note(fit, f"from {before:.2f} to {after:.2f} ({1 - after / before:.0%} less)")
    assert has_note(fit, f"width from {np.ptp(fit.hull):.2f} to {np.ptp(fit.ci):.2f}")
    assert has_note(fit, "taking each set's effect to be linear in those terms")
    assert has_note(fit, "all sets agree on the sign: the effect is positive")


@pytest.mark.filterwarnings("ignore:The arms overlap poorly")
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_extrapolation_is_the_maximum_negative_weight_over_arms(estimand):
    data = datasets.load_lalonde().assign(a=lambda d: d.train, w=lambda d: 1 + d.age % 3)
    fit = fit_as_written(
        "em78 ~ a | age + re74 + married", data, estimand=estimand, weights="w", method="logit"
    )
    x, b = reference.build_design(data, ["age", "re74", "married"]), data.w.to_numpy()
    mean, negative_weights = (
        np.average(x, 0, b * reference.get_target_indicator(data, estimand)),
        [],
    )
    for arm in {"ate": [0, 1], "att": [0], "atc": [1]}[estimand]:
        sqrt_weights = np.sqrt(b * (data.a == arm).to_numpy())
        implied = mean @ np.linalg.pinv(x * sqrt_weights[:, None]) * sqrt_weights
        negative_weights.append(-implied[implied < 0].sum())
    assert fit.sets.extrapolation.item() == pytest.approx(max(negative_weights))


def test_poor_overlap_is_the_first_note_and_has_a_hint():
    data = datasets.load_lalonde()
    message = "treated arm.*most in married, re75 and re74.*estimand='att', extrapolation 0.78"
    with pytest.warns(OverlapWarning, match=message) as caught:
        fit = fit_as_written(LALONDE_SETS, data)
    assert fit.notes[0] == str(caught[0].message)
    assert fit.sets.extrapolation["S3"] == pytest.approx(1.05, abs=0.005)
    mild = fit_as_written(
        "re78 ~ train | age + educ + black + hisp + married", data, estimand="att"
    )
    assert "control arm (extrapolation 0.34)" in mild.notes[0]
    data["train"] = data.train.mask(data.re75.rank(ascending=False) <= 3, 1)  # to span its range
    with pytest.warns(OverlapWarning) as caught:
        sr_ate("re78 ~ train | re75", data, method=make_fast_aipw())
    assert "propensities were clipped" in str(caught[0].message)


def test_influential_row_is_named_by_its_index():
    data = designs.draw_all_valid(1000, 0).rename(index="id {}".format)
    assert not has_note(sr_ate(TWO_SETS, data), "One row")
    data.loc["id 700", "y"] += 30
    assert has_note(sr_ate(TWO_SETS, data), "One row, at index 'id 700', accounts for")
    assert not has_note(sr_ate(TWO_SETS, data.tail(999)), "One row")


def test_balance_compares_the_arms(survey):
    table = sr_ate(SURVEY_SETS, survey, weights="w").balance()
    for label, values in {"income": survey.income, "region[west]": survey.region == "west"}.items():
        arm_weights = [survey.w * (survey.a == arm) for arm in (1, 0)]
        means = [np.average(values, weights=weights) for weights in arm_weights]
        variances = [np.cov(values, aweights=weights, ddof=0) for weights in arm_weights]
        expected = [*means, (means[0] - means[1]) / np.sqrt(np.mean(variances))]
        assert list(table.loc[label, ["treated", "control", "arm_smd"]]) == pytest.approx(expected)


def test_edits_to_summary_tables_appear_in_all_formats(example):
    summary = sr_ate(TWO_SETS, example).summary()
    summary.tables[0].title = "Table 2"
    summary.tables[1][2][0].data = "short"
    summary.tables[1].pop(3)
    summary.tables.append(SimpleTable([["appendix", "A"]]))
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(word in text for word in ("Table 2", "short", "appendix"))
        assert "0.819" not in text


def test_simulate_renames_sets_that_collide_with_interval_rows():
    sets = {"convex hull": "y ~ a | x1", "robust ATE": "y ~ a | x1 + x2"}
    options = {"ate": 1, "n_draws": 3, "align": "none"}
    table = simulate(datasets.two_confounders, sets, **options)
    np.testing.assert_array_equal(table, simulate(datasets.two_confounders, TWO_SETS, **options))
    assert list(table.index[1:3]) == ["robust ATE (set)", "convex hull"]
