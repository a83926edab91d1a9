"""``differences()`` and ``explain()``, against reference code and its numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.designs import draw_unbalanced_panel
from srcausal import DataError, SRCausalError, sr_ate
from tests import reference
from tests.helpers import (
    NESTED,
    THREE_SETS,
    get_sampling_design,
    has_note,
    make_fast_aipw,
    make_outcome_for_method,
    make_survey,
)

SURVEY = {"weights": "w", "cluster": "g"}
CROSSED = [["x1", "x2", "u"], ["x1", "x3", "v"]]
TERMS = ["x2", "u", "x3", "v"]

pytestmark = pytest.mark.filterwarnings("ignore:The arms overlap", "ignore:.*events for each")


def compute_arm_contributions(data, b, estimand):
    """Return each arm's contributions of `TERMS`, from dense regressions."""
    union, contributions = reference.build_design(data, ["x1", *TERMS]), np.zeros((2, len(TERMS)))
    target_weights = b * reference.get_target_indicator(data, estimand)
    for arm in {"ate": (0, 1), "att": (0,), "atc": (1,)}[estimand]:
        arm_weights = b * (data.a == arm).to_numpy()
        designs = [reference.build_design(data, names) for names in CROSSED]
        first_means, second_means = (
            target_weights @ w @ reference.solve_wls(w, union[:, 2:], arm_weights) for w in designs
        )
        contributions[arm] = (
            reference.solve_wls(union, data.y.to_numpy(), arm_weights)[2:]
            * (first_means - second_means)
            / target_weights.sum()
        )
    return contributions


@pytest.mark.parametrize(
    ("method", "estimand", "scale", "options"),
    [
        ("linear", "ate", "difference", {}),
        ("linear", "att", "difference", SURVEY),
        ("linear", "atc", "ratio", SURVEY),
        ("logit", "ate", "difference", SURVEY),
        ("logit", "att", "odds_ratio", SURVEY),
    ],
)
def test_contributions_and_standard_errors_match_the_reference(
    three_sets, method, estimand, scale, options
):
    data, model = (
        make_outcome_for_method(three_sets, method),
        {"method": method, "estimand": estimand},
    )
    is_exact = (method, scale) == ("linear", "difference")

    def compute_expected(b):
        target_weights = b * reference.get_target_indicator(data, estimand)
        mu = reference.predict_outcomes(data, CROSSED, b, **model)
        m = (target_weights @ mu / target_weights.sum()).mean(axis=1)
        slopes = {"difference": 1 + 0 * m, "ratio": 1 / m, "odds_ratio": 1 / m / (1 - m)}[scale]
        terms = (slopes * [-1, 1]) @ compute_arm_contributions(data, b, estimand)
        difference = reference.compute_contrast(mu, target_weights, scale) @ [1, -1]
        return terms if is_exact else np.r_[terms, difference - terms.sum()]

    formula = "y ~ a | " + " | ".join(map(" + ".join, CROSSED))
    fit = sr_ate(formula, data, scale=scale, cov_type="HC0", align="none", **model, **options)
    table, (b, clusters) = fit.explain("S1", "S2"), get_sampling_design(data, options)
    assert list(table.index) == TERMS + ["remainder"] * (not is_exact)
    np.testing.assert_allclose(table.contribution, compute_expected(b), atol=1e-9)
    errors = np.sqrt(np.diag(reference.compute_delta_covariance(compute_expected, b, clusters)))
    np.testing.assert_allclose(table.se, errors, rtol=1e-5)
    estimates = fit.sets.estimate if scale == "difference" else np.log(fit.sets.estimate)
    assert table.contribution.sum() == pytest.approx(estimates @ [1, -1], abs=1e-9)
    assert table.share.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "sets",
    [
        (["x"], ["x", "z", "v"]),
        (["z", "fe(year)"], ["x", "fe(year)", "fe(unit)"]),
        (["x", "fe(trade)"], ["z", "fe(year)", "fe(unit)"]),
    ],
)
def test_additive_contributions_treat_fixed_effects_as_terms(sets):
    data = draw_unbalanced_panel(130, 2).assign(trade=lambda d: d.trade % 4)
    data[["z", "v"]] = np.random.default_rng(0).normal(size=(130, 2)) + data[["dose"]].to_numpy()
    union = list(dict.fromkeys(sets[0] + sets[1]))
    terms = [term for term in union if (term in sets[0]) != (term in sets[1])]
    blocks = {
        t: (pd.get_dummies(data[t[3:-1]], drop_first=True) if "(" in t else data[[t]]).to_numpy(
            float
        )
        for t in union
    }

    def fit_wls(names, y, b):
        x = np.hstack([reference.build_design(data, ["dose"]), *(blocks[name] for name in names)])
        return reference.solve_wls(x, y, b)

    def compute_expected(b):
        slopes = fit_wls(union, data.y.to_numpy(), b)[2:]
        term_slopes = np.split(slopes, np.cumsum([blocks[term].shape[1] for term in union]))
        fitted_terms = np.column_stack([blocks[t] @ term_slopes[union.index(t)] for t in terms])
        return fit_wls(sets[0], fitted_terms, b)[1] - fit_wls(sets[1], fitted_terms, b)[1]

    formula = "y ~ dose | " + " | ".join(map(" + ".join, sets))
    fit = sr_ate(formula, data, method="additive", weights="w", cov_type="HC0")
    table, b = fit.explain("S1", "S2"), (data.w / data.w.sum()).to_numpy()
    assert list(table.index) == terms
    np.testing.assert_allclose(table.contribution, compute_expected(b), atol=1e-8)
    np.testing.assert_allclose(
        table.se**2, np.diag(reference.compute_delta_covariance(compute_expected, b)), rtol=1e-5
    )
    assert table.contribution.sum() == pytest.approx(fit.sets.estimate @ [1, -1], abs=1e-9)


def test_collinear_fixed_effects_are_nested_or_merged():
    data = draw_unbalanced_panel(900, 0).assign(
        half=lambda d: d.unit % 2, third=lambda d: d.trade % 3
    )
    coarser = sr_ate("y ~ a | fe(region) | fe(unit)", data, method="additive")
    assert coarser.explain().share.to_dict() == pytest.approx({"fe(region)": 0, "fe(unit)": 1})
    assert coarser.explain().se["fe(unit)"] == pytest.approx(coarser.differences().se[0], rel=0.1)
    shared = sr_ate("y ~ a | 1 | x + fe(half:year) + fe(third:year)", data, method="additive")
    table = shared.explain("S1", "S2")
    assert list(table.index) == ["x", "fe(half:year) + fe(third:year)"]
    assert table.contribution.sum() == pytest.approx(shared.differences().difference[0], abs=1e-9)
    data["a"] = data.half + data.year
    with pytest.raises(DataError, match="collinear with the union of the two sets"):
        sr_ate("y ~ a | fe(half) | fe(year)", data, method="additive").explain()


TERM_CHOICES = [
    "age",
    "bs(age, df=4)",
    "region",
    "region:married",
    "married",
    "educ",
    "I(age + educ)",
]
TERM_LISTS = st.lists(st.sampled_from(TERM_CHOICES), unique=True, max_size=4)


@given(TERM_LISTS, TERM_LISTS, st.sampled_from(["linear", "additive"]))
def test_contributions_sum_to_the_difference_for_any_two_sets(first, second, method):
    formula = f"y ~ a | {' + '.join(first) or 1} | {' + '.join(['income', *second])}"
    fit = sr_ate(formula, make_survey(), method=method, align="none")
    table = fit.explain("S1", "S2")
    assert table.contribution.sum() == pytest.approx(fit.sets.estimate @ [1, -1], abs=1e-9)
    swapped = fit.explain("S2", "S1").loc[table.index]
    np.testing.assert_allclose(
        swapped[["contribution", "se"]] * [-1, 1], table.iloc[:, :2], atol=1e-9
    )


def test_aipw_keeps_a_remainder_and_a_shown_set_may_be_named(three_sets):
    fit = sr_ate(THREE_SETS, three_sets, method=make_fast_aipw(), show={"crude": "1"}, align="none")
    table = fit.explain("crude", "S2")
    assert list(table.index) == ["x1", "x2", "x3", "u", "remainder"]
    difference = fit.shown.estimate["crude"] - fit.sets.estimate["S2"]
    assert table.contribution.sum() == pytest.approx(difference)


def test_the_default_pair_is_the_highest_and_lowest_set(survey):
    fit = sr_ate("y ~ a | age + csw0(educ, income + married)", survey)
    highest, lowest = fit.sets.estimate.idxmax(), fit.sets.estimate.idxmin()
    pd.testing.assert_frame_equal(fit.explain(), fit.explain(highest, lowest))
    pd.testing.assert_frame_equal(fit.explain(), fit.explain(second=lowest))
    assert has_note(fit, f"{highest} is higher than {lowest} by")
    assert has_note(fit, "income accounts for")
    invalid_pairs = {"are both 'S1'": ("S1", "S1"), "no set 'S9'": ("S9", None)}
    for message, pair in invalid_pairs.items():
        with pytest.raises(SRCausalError, match=message):
            fit.explain(*pair)
    with pytest.raises(SRCausalError, match="only one set"):
        sr_ate("y ~ a | age", survey).explain()


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_differences_allow_for_the_covariance_of_the_sets(three_sets, scale):
    data = make_outcome_for_method(three_sets, "linear")
    table = sr_ate(THREE_SETS, data, scale=scale, cov_type="HC0", **SURVEY).differences()
    b, clusters = get_sampling_design(data, SURVEY)

    def compute_expected(b):
        values = reference.compute_contrast(reference.predict_outcomes(data, NESTED, b), b, scale)
        return values[[0, 0, 1]] - values[[1, 2, 2]]

    errors = np.sqrt(np.diag(reference.compute_delta_covariance(compute_expected, b, clusters)))
    t = stats.t(data.g.nunique() - 1)
    expected = np.array(
        [compute_expected(b), *t.ppf([[0.025], [0.975]]) * errors + compute_expected(b)]
    )
    assert list(table["first"] + table.second) == ["S1S2", "S1S3", "S2S3"]
    reported = expected if scale == "difference" else np.exp(expected)
    np.testing.assert_allclose(table[["difference", "lower", "upper"]].T, reported, rtol=1e-5)
    np.testing.assert_allclose(table.pvalue, 2 * t.sf(abs(compute_expected(b)) / errors), rtol=1e-4)


def test_many_sets_are_compared_with_the_first(three_sets):
    table = sr_ate("y ~ a | mvsw(x1, x2, x3, u, v)", three_sets).differences()
    assert (len(table), set(table["first"])) == (31, {"S1"})
    assert sr_ate("y ~ a | x1 | scale(x1)", three_sets).differences().pvalue[0] == 1
    assert sr_ate("y ~ a | x1", three_sets).differences().empty
