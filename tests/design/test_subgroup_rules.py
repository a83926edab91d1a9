"""Subgroup rules select the rows that their text describes, and use only shared terms."""

import pickle

import numpy as np
import pandas as pd
import pytest

from srcausal import DataError, FormulaError, sr_ate, sr_effects
from srcausal._design.subgroup_rules import build_group_rules, build_subgroup_rules
from srcausal._report.messages.catalog import build_warnings
from tests.design.helpers import build_test_design


def list_rules(design, by=None):
    diagnostics = []
    rules = build_subgroup_rules(design, by, diagnostics)
    assert not build_warnings(diagnostics)
    return rules


def build_rule_masks(design, by=None):
    return {rule.text: design.to_caller_order(rule.row_mask) for rule in list_rules(design, by)}


def test_default_rules_split_each_shared_term(survey):
    formula = "y ~ a | bs(age, df=4) + region + married + w + I(educ > 12) + sw0(income + educ)"
    design = build_test_design(formula, survey)
    quartiles = np.quantile(survey.age, [0.25, 0.5, 0.75], method="inverted_cdf")
    assert list(build_rule_masks(design)) == [
        *(f"age {side} {q}" for q in quartiles for side in ("<=", ">")),
        *("region = north", "region = south", "region = west", "married = False", "married = True"),
        *("w = 1", "w = 2", "w = 3", "educ <= 12", "educ > 12"),
    ]
    variables = dict.fromkeys(rule.variable for rule in list_rules(design))
    assert list(variables) == ["age", "region", "married", "w", "I(educ > 12)"]


def test_default_rules_with_the_same_rows_are_deduplicated(survey):
    design = build_test_design(
        "y ~ a | age + agesq + sw0(income)", survey.assign(agesq=survey.age**2)
    )
    assert {rule.variable for rule in list_rules(design)} == {"age"}
    assert len(list_rules(design, "age + agesq")) == 2 * len(list_rules(design))


@pytest.mark.parametrize(
    "by",
    [None, "married:region + I(age > 40) + log(x)", "C(educ) + I((age > 30) & married) + dose:w"],
)
@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "missing": "indicator"}])
def test_each_rule_text_evaluates_to_its_row_mask(survey, by, options):
    data = survey.assign(
        x=(survey.income / 7).mask(survey.index % 20 == 0),
        dose=(survey.income % 9 / 10).astype("float32"),
        u=np.sin(survey.income),
        v=np.cos(survey.age),
    )
    formula = "y ~ a | scale(age) + x + dose + region + married + educ + w + u:v + sw0(income)"
    design = build_test_design(formula, data, **options)
    rules, used_rows = build_rule_masks(design, by), data.loc[design.index]
    names = {**used_rows, **{name: name for name in ("north", "south", "west")}, "log": np.log}
    assert len(rules) > 10
    assert ("x is missing" in rules) == (bool(options) and "dose" not in str(by))
    for text, rows in rules.items():
        code = text.replace(" = ", " == ").replace(" is missing", ".isna()").replace("not ", "~")
        expected = np.all([eval(condition, names) for condition in code.split(", ")], axis=0)
        np.testing.assert_array_equal(rows, expected, err_msg=text)


def test_quartiles_are_those_of_the_target(survey):
    data = survey.assign(age=survey.age + 9 * survey.a, w=1 + 4 * (survey.age > 50))
    treated = data[data.a == 1]
    median = np.quantile(treated.age.repeat(treated.w), 0.5, method="inverted_cdf")
    design = build_test_design("y ~ a | age", data, weights="w", estimand="att")
    assert list(build_rule_masks(design))[2] == f"age <= {median}"


def test_by_accepts_only_shared_terms(survey):
    design = build_test_design("y ~ a | I(age > 40) + married | age + married + income", survey)
    assert list(build_rule_masks(design, "I(age > 40):married"))[-1] == "age > 40, married = True"
    with pytest.raises(
        FormulaError, match=r"by uses 'age', which S1 contains only through I\(age > 40\)"
    ):
        list_rules(design, "I(age > 50)")
    with pytest.raises(FormulaError, match="by uses 'income', which is not in S1"):
        list_rules(design, "married:income")
    with pytest.raises(FormulaError, match="share no variable"):
        list_rules(build_test_design("y ~ a | age | income", survey))


def test_a_requested_subgroup_is_kept_when_empty(survey):
    design = build_test_design("y ~ a | age + C(code)", survey.assign(code=survey.w + 10**18))
    rules = list_rules(design, "I(age > 400)")
    assert [rule.row_mask.sum() for rule in rules] == [600, 0]
    assert len(list_rules(design, "I(age > 400):code")) == 3


def test_fixed_effects_with_many_levels_are_skipped(survey):
    design = build_test_design("y ~ a | fe(village) + fe(educ)", survey, method="additive")
    assert list(build_rule_masks(design)) == [f"educ = {level}" for level in range(8, 19)]
    assert len(list_rules(design, "village")) == 60
    data = pd.concat([survey] * 4).assign(person=np.arange(2400))
    with pytest.raises(DataError, match="2,400 subgroups; the limit"):
        list_rules(build_test_design("y ~ a | fe(person)", data, method="additive"), "person")


def test_rules_survive_pickling_and_changes_to_the_frame(survey):
    data = survey.astype({"age": float, "educ": float, "region": "category"})
    context = {"half": lambda x: x / 2, "cutoff": 40, "fits": []}
    formula = "y ~ a | half(age) + I(age > cutoff) + educ + region + I(half(income) > 1500)"
    context["fits"].append(sr_ate(formula, data, context=context))
    assert pickle.loads(pickle.dumps(context["fits"][0])).nobs == 600
    design = build_test_design(formula, data, context=context)
    before = build_rule_masks(design) | build_rule_masks(design, "I(age > cutoff) + half(age)")
    assert list(build_rule_masks(design, "I(half(age) > 20)")) == [
        "not (half(age) > 20)",
        "half(age) > 20",
    ]
    data.loc[:, ["age", "educ", "region"]] = 1.0, 1.0, "west"
    copy = pickle.loads(pickle.dumps(design))
    np.testing.assert_equal(
        build_rule_masks(copy) | build_rule_masks(copy, "I(age > cutoff) + half(age)"), before
    )
    with pytest.raises(FormulaError, match="no function 'half'"):
        list_rules(copy, "half(educ)")


@pytest.mark.parametrize("function", [sr_ate, sr_effects])
def test_a_pickle_excludes_the_context(survey, function):
    context = {"password": "not for others", "cutoff": 40, "half": lambda x: x / 2}
    fit = function("y ~ a | I(age > cutoff) + half(educ)", survey, context=context)
    assert b"not for others" not in pickle.dumps(fit)


def build_group_masks(design, *by):
    return {
        variable: {rule.text: design.to_caller_order(rule.row_mask) for rule in rules}
        for variable, rules in build_group_rules(design, list(by), []).items()
    }


def test_numeric_groups_are_tertiles_and_each_term_is_a_partition(survey):
    low, high = np.quantile(survey.age, [1 / 3, 2 / 3], method="inverted_cdf")
    groups = build_group_masks(build_test_design("y ~ a | age", survey), "age", f"I(age > {low})")
    tertiles, binary_groups = groups.values()
    assert list(tertiles) == [f"age <= {low}", f"{low} < age <= {high}", f"age > {high}"]
    np.testing.assert_array_equal(
        np.argmax(list(tertiles.values()), axis=0), np.digitize(survey.age, [low, high], right=True)
    )
    assert (sum(tertiles.values()) == 1).all()
    assert (sum(binary_groups.values()) == 1).all()
    assert len(sr_effects("y ~ a | age", survey, by=["age", f"I(age > {low})"])) == 1 + 3 + 2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_dominant_value_is_one_of_two_groups(survey, sign):
    data = survey.assign(x=sign * (survey.age - 60).clip(lower=0))
    (groups,) = build_group_masks(build_test_design("y ~ a | x", data), "x").values()
    assert sorted(map(sum, groups.values())) == [(data.x != 0).sum(), (data.x == 0).sum()]


@pytest.mark.parametrize("sets", ["fe(village) + sw0(age)", "fe(village) + sw0(age + black)"])
def test_by_accepts_a_variable_nested_in_a_shared_fixed_effect(survey, sets):
    data = survey.assign(black=survey.village % 2)
    effects = sr_effects(f"y ~ a | {sets}", data, by="black", method="additive")
    subsample_fit = sr_ate(f"y ~ a | {sets}", data[data.black == 1], method="additive")
    assert effects["y, black = 1"].ci == pytest.approx(subsample_fit.ci)
    with pytest.raises(FormulaError, match="by uses 'married'"):
        sr_effects(f"y ~ a | {sets}", data, by="married", method="additive")
    with pytest.raises(FormulaError, match="by uses 'black'"):
        sr_effects("y ~ a | age + sw0(fe(village))", data, by="black", method="additive")
