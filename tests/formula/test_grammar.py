import re

import numpy as np
import pytest
from formulaic import Formula, model_matrix
from formulaic.errors import FormulaicError
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st

from srcausal import DataError, FormulaError, SRCausalError, sr_ate
from srcausal._data.expressions import FUNCTIONS
from srcausal._formula.factors import format_term
from srcausal._formula.scope import Scope
from srcausal._formula.specification import parse_specifications
from srcausal._options import Options
from tests.design.helpers import build_test_design
from tests.helpers import TWO_SETS, assert_same_results, make_survey

SCOPE = Scope(dict.fromkeys(["y", "a", "x", "b", "c", "d"]), FUNCTIONS)


def parse_sets(*formulas):
    sets = parse_specifications(SCOPE, [], Options(formulas=formulas))[0].sets
    return {name: " + ".join(map(format_term, terms.values())) for name, terms in sets.items()}


def test_all_set_syntaxes_are_equivalent(example):
    short, long = "y ~ a | x1", "y ~ a | x1 + x2"
    expected = sr_ate(short, long, data=example)
    for formulas in ([short, long], (short, long), TWO_SETS, "y ~ a | x1 + csw0(x2)", "y~a|x1|."):
        assert_same_results(sr_ate(formulas, example), expected)
    assert list(expected.sets.index) == ["S1", "S2"]
    assert list(sr_ate({"short": short, "long": long}, example).sets.index) == ["short", "long"]
    assert list(parse_sets({"one": "y ~ a | x", "two": "y ~ a | sw(b, c)"})) == [
        "one",
        "two.1",
        "two.2",
    ]


@pytest.mark.parametrize(
    ("text", "sets"),
    [
        ("x + sw(b, c)", ["x + b", "x + c"]),
        ("x + sw0(b, c)", ["x", "x + b", "x + c"]),
        ("x + csw(b, c)", ["x + b", "x + b + c"]),
        ("x + csw0(b, c)", ["x", "x + b", "x + b + c"]),
        ("x + mvsw(b, c)", ["x", "x + b", "x + c", "x + b + c"]),
        ("csw0(b + c, bs(d, df=4))", ["", "b + c", "b + c + bs(d, df=4)"]),
        ("sw(b, c) + sw0(d)", ["b", "b + d", "c", "c + d"]),
        (". - sw(b, c)", ["x + c + d", "x + b + d"]),
        ("sw(b*c, (x + d):b)", ["b + c + b:c", "x:b + d:b"]),
        ("1 | x - 1 | 0 + b |-1 + c", ["", "x", "b", "c"]),
        ("x +\n  b", ["x + b"]),
        ("(1 + x):b | x + b + -b | x - -b | (x + -b):c", ["b + x:b", "x", "x + b", "x:c"]),
        ("(x + b + c)**2", ["x + b + c + x:b + x:c + b:c"]),
        ("{x + 1} + x.clip(0).abs() + I(b == ')|(')", ["x + 1 + x.clip(0).abs() + I(b == ')|(')"]),
        ("I((x > 0) | (b > 0))", ["I((x > 0) | (b > 0))"]),
    ],
)
def test_formula_expands_to_expected_sets(text, sets):
    assert list(parse_sets(f"y ~ a | {text}").values()) == sets


OPERANDS = ["age", "log(income)", "region", "C(married)", "married", "poly(educ, 2)"]
ALGEBRA_TEXTS = st.recursive(
    st.sampled_from(OPERANDS),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "+ -", "*", ":", "/", "%in%"]), inner).map(
            " ".join
        ),
        inner.map("({})".format),
        inner.map("(1 + {}):educ".format),
        inner.map("({} + age + region)**2".format),
    ),
    max_leaves=5,
)


@settings(max_examples=120)
@given(ALGEBRA_TEXTS)
def test_random_terms_span_the_same_space_as_formulaic(text):
    data = make_survey(500).assign(age=lambda d: d.age / 50 - 1, educ=lambda d: d.educ / 5 - 2)
    try:
        expected = np.asarray(model_matrix(text, data), dtype=float)
    except FormulaicError, TypeError:
        reject()
    try:
        design = build_test_design(f"y ~ a | {text}", data)
    except SRCausalError as error:
        assume(not re.search(r"Write I\(|on both sides|too few", str(error)))
        raise
    actual = design.to_caller_order(
        design.sample.get_values([0, *design.layout.written_columns[0]])
    ).T
    ranks = [
        np.linalg.matrix_rank(matrix)
        for matrix in (actual, expected, np.hstack([actual, expected]))
    ]
    assert ranks == [ranks[0]] * 3


@pytest.mark.parametrize(
    "text",
    [
        "x*b/c:d",
        "x/b*c - x:c",
        "(x + b)/(c + d)",
        "x:b %in% (c + d)*x",
        "x:(b + c + d)^2",
        "(x*b + c)**3 - (-d + x:c)",
        "[x + b]:(c + d - b)",
    ],
)
def test_operator_precedence_matches_formulaic(text):
    (actual,) = parse_sets(f"y ~ a | {text}").values()
    expected = [str(term) for term in Formula(text)][1:]
    term_sets = [
        {frozenset(term.split(":")) for term in terms} for terms in (actual.split(" + "), expected)
    ]
    assert term_sets[0] == term_sets[1]


def test_high_power_within_the_limit_is_expanded():
    names = [f"x{j}" for j in range(9)]
    scope = Scope(["y", "a", *names], FUNCTIONS)
    (spec,) = parse_specifications(scope, [], Options(formulas=["y ~ a | (.)**9"]))
    assert len(spec.sets["S1"]) == 2**9 - 1


@pytest.mark.parametrize(
    "terms",
    [
        "region:age",
        "region:C(married)",
        "region*poly(age, 2) + C(educ > 12, contr.sum)",
        "C(region, Treatment('west')):married + scale(income)",
        "bs(age, df=5, include_intercept=True) + cr(educ, df=3)",
        "region/age + {income / age} + np.sqrt(educ) + Q('educ')",
        "C(region, levels=['west', 'north', 'south']) + center(age):bs(educ, knots=[12])",
        "C(region, [[1], [2], [4]]) + hashed(village / 7, levels=3) + poly(age, 2, raw=True)",
    ],
)
def test_transforms_give_the_same_estimate_as_formulaic(survey, terms):
    x = np.asarray(model_matrix(terms, survey), dtype=float)
    fits = [
        np.linalg.lstsq(x[survey.a == a], survey.y[survey.a == a], rcond=1e-11)[0] for a in (0, 1)
    ]
    assert sr_ate(f"y ~ a | {terms}", survey, form="written").estimate == pytest.approx(
        (x @ (fits[1] - fits[0])).mean()
    )


LEXEMES = st.sampled_from(
    [
        *"yaxbc01.~|+-*:/^(),`'\"[]{}%\\ \n\x00=é",
        "**",
        "sw(",
        "csw0(",
        "mvsw(",
        "C(",
        "I(",
        "%in%",
        "x.",
        "9",
    ]
)


@settings(max_examples=1500)
@given(
    st.sampled_from(["", "y ~ ", "y ~ a | ", "y ~ a | x + "]),
    st.lists(LEXEMES, max_size=12) | st.text(max_size=12),
)
def test_any_text_gives_sets_or_a_formula_error(prefix, suffix):
    try:
        is_handled = len(parse_sets(prefix + "".join(suffix))) > 0
    except FormulaError as error:
        is_handled = "\x1b" not in str(error)
    assert is_handled


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ("y ~ a | incme", "no column 'incme'. Did you mean 'income'"),
        ("y ~ a | bs(Age, df=4)", "no column 'Age'. Did you mean 'age'"),
        ("y ~ a | spline(age)", "no function 'spline'"),
        ("y ~ a", r"covariates after '\|'. Write '\| 1'"),
        ("y ~ a |", r"covariates after '\|'"),
        ("y ~ a | age | | educ", r"covariates after '\|'"),
        ("y ~ a + age", r"single treatment. Covariates go after '\|'"),
        ("y ~ age > 40 | educ", r"inside I\(\)"),
        ("y - educ ~ a | age", "single outcome"),
        ("~ a | age", "outcome is missing"),
        ("y | age", "with one '~'"),
        ("y ~ y | age", "different columns"),
        ("y ~ a | log(age", r"never closed.*\n.*\n {15}\^"),
        ("y ~ a | (age + educ", r"never closed.*\n.*\n {12}\^"),
        ("y ~ a | age)", "never opened"),
        ("y ~ a | (age]", "expected terms joined"),
        ("y ~ a | age +", "expected a term after"),
        ("y ~ a | age:", "expected a term after ':'"),
        ("y ~ a | age + *educ", "expected terms joined"),
        ("y ~ a | age:()", r"expected a term after '\('"),
        ("y ~ (a + age) | educ", "treatment is missing"),
        ("y ~ a | age educ", "expected '[+]' between terms"),
        ("y ~ a | age, educ", "expected terms joined"),
        ("y ~ a | age^2", r"to age. Write I\(age\*\*2\)"),
        ("y ~ a | age + log(age)**3", r"Write I\(log\(age\)\*\*3\)"),
        ("y ~ a | age*age", r"Write I\(age\*\*2\)"),
        ("y ~ a | I(age^2)", r"exclusive or"),
        ("y ~ a | educ^village", r"write k:g, or C\(k\):C\(g\)"),
        ("y ~ a | age/10", "not the constant 10"),
        ("y ~ a | I(age > 30 & educ > 12)", r"Write \(x > 0\) & \(z > 0\)"),
        ("y ~ a | log(region)", "region is not numeric"),
        ("y ~ a | I(age.mean())", "one value for each row"),
        ("y ~ a | I(age.sort_values())", "reorders the rows"),
        ("y ~ a | I(3)", "uses no column"),
        ("y ~ a | C(region, Treatment('east'))", "do not match its levels"),
        ("y ~ a | age:sw(educ, income)", "cannot be nested or multiplied"),
        ("y ~ a | sw(age,)", "terms between commas"),
        ("y ~ a | age + a:age", "uses the treatment, a"),
        (["y ~ a | age", "y ~ a | log(y)"], "In formula 2: .* uses the outcome, y"),
        ({"one": "y ~ a | age", "two": "income ~ a | age"}, "formula 'two': the outcome is income"),
        (["y ~ a | age", "y ~ married | age"], "formula 2: the treatment is married"),
        ([], "No formula"),
        ([3], "must be a string"),
        ("y ~ a | " + "(" * 3000 + "age:" * 3000 + "educ" + ")" * 3000, "nested too deeply"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_invalid_formula_raises(survey, formulas, message):
    with pytest.raises(FormulaError, match=message):
        sr_ate(formulas, survey)


@pytest.mark.parametrize("option", ["protect", "reweight_on"])
def test_reweighting_options_accept_only_shared_variables(survey, option):
    sets = {"short": "y ~ a | age", "long": "y ~ a | age + income"}
    with pytest.raises(FormulaError, match=f"{option} uses 'income', which is not in short"):
        sr_ate(sets, survey, **{option: "log(income)"})
    with pytest.raises(FormulaError, match=f"{option} must be a string"):
        sr_ate(sets, survey, **{option: ["age"]})


def test_outcome_and_treatment_may_be_expressions(survey):
    plain = survey.assign(change=survey.y - survey.educ, older=survey.age > 40)
    fit = sr_ate("I(y - educ) ~ I(age > 40) | educ", survey)
    assert_same_results(fit, sr_ate("change ~ older | educ", plain))
    assert list(fit.params.index) == ["I(age > 40)"]


def test_dot_excludes_columns_with_another_role(survey):
    fit = sr_ate("y ~ a | .", survey, cluster="village", weights="w")
    assert fit.sets.terms.item() == "age + region + income + married + educ"


def test_names_resolve_in_context_not_in_the_caller(survey):
    cutoff = 40
    with pytest.raises(FormulaError, match="no column 'cutoff'"):
        sr_ate("y ~ a | I(age > cutoff)", survey)
    context = {"cutoff": cutoff, "over": lambda x, at: x > at}
    fit = sr_ate("y ~ a | over(age, cutoff)", survey, context=context)
    assert_same_results(fit, sr_ate("y ~ a | I(age > 40)", survey))


def test_context_array_is_aligned_with_the_rows(survey):
    survey.loc[::11, "y"] = np.nan
    fit = sr_ate("y ~ a | age + sw0(z)", survey, context={"z": survey.income.to_numpy()})
    assert_same_results(fit, sr_ate("y ~ a | age + sw0(income)", survey))
    with pytest.raises(DataError, match="cannot be aligned with the rows"):
        sr_ate("y ~ a | z", survey, context={"z": survey.income[::-1]})


@pytest.mark.parametrize(
    ("term", "compute_expected"),
    [
        ("I(married + (age > 40))", lambda d: 1 * d.married + (d.age > 40)),
        ("I(~married & (age > 40))", lambda d: ~d.married & (d.age > 40)),
        ("I(region.isin(['north', 'west']))", lambda d: d.region != "south"),
        ("exp10(age / 50)", lambda d: 10 ** (d.age / 50)),
        ("I([v % 3 for v in age])", lambda d: d.age % 3),
    ],
)
def test_expression_equals_precomputed_column(survey, term, compute_expected):
    assert_same_results(
        sr_ate(f"y ~ a | {term}", survey),
        sr_ate("y ~ a | z", survey.assign(z=compute_expected(survey))),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"align": "full"}, "'auto', 'exact', 'partial' or 'none', not 'full'"),
        ({"method": "ols"}, r"'linear', .*'aipw' or an AIPW\(...\) object"),
        ({"cov_type": "HC4"}, "'HC3' or 'bootstrap'"),
        ({"missing": None}, "'drop', 'raise' or 'indicator'"),
        ({"alpha": 95}, "between 0 and 1"),
        ({"min_ess": 100}, "share from 0 to 1"),
        ({"n_boot": 1}, "at least 10"),
        ({"seed": None}, "seed must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"context": 0}, "context must be"),
        ({"weights": np.ones(600)}, "name of one column"),
        ({"cluster": "vilage"}, "cluster=.*Did you mean 'village'"),
    ],
)
def test_invalid_option_raises(survey, options, message):
    with pytest.raises(SRCausalError, match=message):
        sr_ate("y ~ a | age", survey, **options)


def test_invalid_data_argument_raises(survey):
    with pytest.raises(DataError, match="No data was given"):
        sr_ate("y ~ a | age", "y ~ a | educ")
    with pytest.raises(DataError, match="not ndarray"):
        sr_ate("y ~ a | age", survey.to_numpy())
    with pytest.raises(DataError, match="no rows"):
        sr_ate("y ~ a | age", survey[:0])


def test_interaction_does_not_depend_on_factor_order(survey):
    fit = sr_ate("y ~ a | age:educ | educ:age + income", survey, form="written")
    assert "S2: + income" in str(fit.summary())
