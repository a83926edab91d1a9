"""Fixed effects, continuous treatments, strata and shown sets, as the estimators receive them."""

import re

import numpy as np
import pandas as pd
import pytest

from srcausal import DataError, DataWarning, FormulaError, SmallSampleWarning, sr_ate
from srcausal._diagnostic import Severity
from srcausal._inference.resampling import draw_bootstrap_weights
from srcausal._report.messages.catalog import build_warnings, format_diagnostic
from tests.design.helpers import build_test_design
from tests.helpers import assert_same_results


def list_messages(design, severity):
    diagnostics = (
        diagnostic for diagnostic in design.diagnostics if diagnostic.severity is severity
    )
    return list(map(format_diagnostic, diagnostics))


def assert_warns_once(design, category, text):
    (warning,) = build_warnings(design.diagnostics)
    assert isinstance(warning, category)
    assert text in str(warning)


def is_same_partition(codes, labels):
    return (pd.factorize(codes)[0] == pd.factorize(labels)[0]).all()


@pytest.mark.parametrize(
    ("effect", "category"),
    [
        ("fe(educ)", "C(educ)"),
        ("fe(region:married)", "region:C(married)"),
        ("fe(married^region)", "region:C(married)"),
        ("fe(region):age", "region:age"),
    ],
)
def test_a_fixed_effect_is_a_category_unless_absorbed(survey, effect, category):
    assert_same_results(sr_ate(f"y ~ a | {effect}", survey), sr_ate(f"y ~ a | {category}", survey))


@pytest.mark.parametrize("cov_type", ["HC2", "bootstrap"])
def test_absorbed_effects_are_codes_and_not_columns(survey, cov_type):
    formula = (
        "y ~ a | age + fe(educ) + csw0(fe(region:village)) | fe(village^region) + fe(educ) + age"
    )
    design = build_test_design(
        formula, survey, method="additive", show="fe(married)", cov_type=cov_type
    )
    layout = design.layout
    assert (layout.names, layout.sets) == (["Intercept", "age"], [[1], [1]])
    assert (layout.absorbed, design.shown_layout.absorbed) == ([[0], [0, 1]], [[2]])
    assert design.layout.fixed_effect_names == ["fe(educ)", "fe(village^region)", "fe(married)"]
    assert design.sets["S2"] == ["age", *design.layout.fixed_effect_names[:2]]
    assert list_messages(design, Severity.DETAIL) == [
        "Duplicate sets are counted once: S3 is the same as S2."
    ]
    cells = survey.region + survey.village.astype(str)
    for codes, labels in zip(
        design.sample.fixed_effects, [survey.educ, cells, survey.married], strict=True
    ):
        assert is_same_partition(design.to_caller_order(codes), labels)
        assert codes.max() + 1 == labels.nunique()
    assert [c.name for c in design.covariates] == ["age", "educ", "region"]


def test_an_absorbed_effect_may_have_any_number_of_levels():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((9000, 2)), columns=["y", "dose"])
    data["person"] = np.arange(9000) // 3 + 10**18
    design = build_test_design("y ~ dose | fe(person)", data, method="additive", cluster="person")
    assert design.sample.fixed_effects[0].max() == 2999
    assert design.sample.arms == (slice(0, 9000),)
    np.testing.assert_array_equal(design.to_caller_order(design.sample.treatment.values), data.dose)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a | fe(educ):age", {}, "cannot be interacted"),
        ("y ~ a | fe(educ + age)", {}, r"write fe\(state\) \+ fe\(year\)"),
        ("y ~ a | fe()", {}, "expected one fixed effect"),
        ("y ~ region | age", {}, "treated= and control="),
        ("y ~ I(0 * educ) | age", {}, "has 1: 0"),
        ("I(0 * y) ~ educ | age", {}, "is 0 in every row"),
        ("y ~ educ | age", {"cluster": "one"}, "single cluster"),
    ],
)
def test_invalid_additive_designs_raise(survey, formula, options, message):
    with pytest.raises((FormulaError, DataError), match=message):
        build_test_design(formula, survey.assign(one=1), method="additive", **options)


def test_the_additive_method_has_no_checks_by_arm(survey):
    data = survey.assign(slope=survey.age * survey.a, copy=survey.age, g=survey.educ * survey.a)
    design = build_test_design("y ~ a | age + slope + copy + C(g)", data, method="additive")
    assert len(design.sample.arms) == 2
    assert list_messages(design, Severity.DETAIL) == [
        "Dropped from S1 as collinear with other covariates: copy."
    ]
    options = {"method": "additive", "treated": "west", "control": "north"}
    assert build_test_design("y ~ region | age", data, **options).sample.has_arms
    design = build_test_design("y ~ educ | age", data, method="additive", cluster="region")
    assert_warns_once(design, SmallSampleWarning, "only 3 clusters")


@pytest.mark.parametrize(("name", "cluster"), [("town", "town"), ("unit", None)])
def test_identifiers_in_a_fixest_formula_are_rejected_as_slopes(survey, name, cluster):
    data = survey.assign(**{name: survey.index // 10}, year=survey.index % 10 + 2000)
    with pytest.raises(DataError, match="look like identifiers") as caught:
        sr_ate(f"y ~ a | {name} + year", data, cluster=cluster)
    suggested_terms = re.search("write (.*) and pass", str(caught.value))[1]
    design = build_test_design(
        f"y ~ a | {suggested_terms}", data, method="additive", cluster=cluster
    )
    assert (design.layout.fixed_effect_names, list_messages(design, Severity.WARNING)) == (
        [f"fe({name})", "fe(year)"],
        [],
    )


def test_no_column_is_an_identifier_because_of_its_name(survey):
    data = survey.assign(pid=survey.educ % 7, lines_of_code=survey.income, year=survey.age)
    design = build_test_design("y ~ a | pid + lines_of_code + year", data)
    assert not list_messages(design, Severity.WARNING)


def test_levels_in_one_arm_suggest_fixed_effects(survey):
    with pytest.raises(DataError, match=r"write fe\(village\) and pass method='additive'"):
        sr_ate("y ~ a | C(village)", survey.assign(a=survey.village % 2))


@pytest.fixture
def nhanes(survey):
    return survey.assign(stratum=survey.village % 15 + 100, psu=survey.village // 30 + 1)


def test_clusters_are_nested_in_strata(nhanes):
    design = build_test_design("y ~ a | .", nhanes, cluster="psu", strata="stratum")
    sampling = design.sample.sampling
    assert (sampling.variance_rule.df, list_messages(design, Severity.WARNING)) == (15, [])
    assert "stratum" not in design.sets["S1"]
    assert is_same_partition(
        design.to_caller_order(sampling.clusters), nhanes.stratum * 9 + nhanes.psu
    )
    assert is_same_partition(design.to_caller_order(sampling.strata.codes), nhanes.stratum)


def test_a_stratum_counts_the_units_that_were_dropped(nhanes):
    def mark_first_unit(stratum):
        return (nhanes.stratum == stratum) & (nhanes.psu == 1)

    data = nhanes.assign(
        y=nhanes.y.mask(mark_first_unit(100) | (nhanes.stratum == 114)),
        w=nhanes.w.mask(mark_first_unit(101), 0),
        a=nhanes.a.mask(mark_first_unit(102), 2),
        stratum=nhanes.stratum.mask(nhanes.index == 0),
    )
    options = {"strata": "stratum", "weights": "w", "treated": 1, "control": 0}
    design = build_test_design("y ~ a | age", data, cluster="psu", **options)
    assert 0 not in design.index
    assert (design.sample.sampling.unit_count, list(design.sample.sampling.strata.sizes)) == (
        25,
        [2] * 14,
    )
    sizes = build_test_design("y ~ a | age", data, **options).sample.sampling.strata.sizes
    assert list(sizes) == list(data.groupby("stratum").size().drop(114))


def test_strata_with_too_few_clusters_warn_or_raise(nhanes):
    options = {"cluster": "psu", "strata": "stratum"}
    single_cluster_data = nhanes.assign(psu=nhanes.psu.mask(nhanes.stratum == 103, 1))
    design = build_test_design("y ~ a | age", single_cluster_data, **options)
    assert_warns_once(design, DataWarning, "single cluster where stratum is 103")
    design = build_test_design("y ~ a | age", nhanes[nhanes.stratum < 106], **options)
    assert_warns_once(design, SmallSampleWarning, "only 6 degrees of freedom")
    with pytest.raises(DataError, match="no degrees of freedom"):
        build_test_design("y ~ a | age", nhanes.assign(psu=1), **options)


@pytest.mark.parametrize("cluster", ["psu", None])
@pytest.mark.parametrize(("method", "effect"), [("linear", ""), ("additive", "+ fe(educ)")])
def test_seeded_draws_depend_on_neither_order_nor_labels(nhanes, cluster, method, effect):
    data = nhanes.assign(y=nhanes.y > 23)  # so that many rows are tied
    relabelled = data.sample(frac=1, random_state=0).assign(
        stratum=lambda d: (d.stratum * 7 % 15).astype(str),
        psu=lambda d: 3 - d.psu,
        educ=lambda d: -d.educ,
    )
    options = {"cluster": cluster, "strata": "stratum", "cov_type": "bootstrap", "method": method}
    first, second = (
        build_test_design(f"y ~ a | married {effect}", d, **options).sample
        for d in (data, relabelled)
    )
    np.testing.assert_array_equal(
        *(sample.table[range(sample.column_count)] for sample in (first, second))
    )
    np.testing.assert_array_equal(first.fixed_effects, second.fixed_effects)
    np.testing.assert_array_equal(
        *(draw_bootstrap_weights(sample.sampling, 3, 0) for sample in (first, second))
    )


@pytest.mark.parametrize(
    ("show", "shown"),
    [
        ("1", {"shown": []}),
        (["1", "age"], {"shown.1": [], "shown.2": ["age"]}),
        ({"crude": "1", "x": "sw(educ, w)"}, {"crude": [], "x.1": ["educ"], "x.2": ["w"]}),
    ],
)
def test_shown_sets_are_named_from_the_option(survey, show, shown):
    design = build_test_design("y ~ a | age", survey, show=show)
    assert (design.shown, design.sets) == (shown, {"S1": ["age"]})
    columns = [
        [design.layout.names[c] for c in set_columns] for set_columns in design.shown_layout.sets
    ]
    assert columns == list(shown.values())


@pytest.mark.parametrize(
    ("show", "message"),
    [
        ({"S1": "1"}, "Two sets are named 'S1'"),
        ("y ~ a | age", "covariates alone"),
        ("", "covariates alone"),
        ("a", "uses the treatment"),
        (1, "show must be a string"),
    ],
)
def test_invalid_shown_sets_raise(survey, show, message):
    with pytest.raises(FormulaError, match=message):
        build_test_design("y ~ a | age", survey, show=show)


def test_shown_sets_do_not_change_the_candidate_design(survey):
    data, formula = survey.assign(y=survey.y > 23), "y ~ a | region:C(married) + sw0(C(w))"
    options = {"cov_type": "bootstrap", "cluster": "village", "protect": "region"}
    candidate_design = build_test_design(formula, data, **options)
    design = build_test_design(formula, data, show=["age", "C(married):region"], **options)
    common = candidate_design.sample.table.common
    assert design.layout.names == [*candidate_design.layout.names, "age"]
    np.testing.assert_array_equal(design.sample.table.common[: len(common)], common)
    np.testing.assert_array_equal(
        design.sample.sampling.clusters, candidate_design.sample.sampling.clusters
    )
    assert design.layout.get_shared_columns([0, 1]) == candidate_design.layout.get_shared_columns(
        [0, 1]
    )
    assert [c.name for c in design.covariates] == [c.name for c in candidate_design.covariates]


def test_a_shown_set_with_incomplete_rows_is_standalone(survey):
    data = survey.assign(educ=survey.educ.mask(survey.index < 3))
    design = build_test_design("y ~ a | age", data, show={"other": "educ"})
    assert (design.sample.n, design.standalone["other"].sample.n) == (600, 597)
    assert not list_messages(design, Severity.WARNING)
