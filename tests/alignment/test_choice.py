import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks import designs
from srcausal import AlignmentWarning, InfeasibleError, datasets, sr_ate
from srcausal._warnings import collect_warnings
from tests import reference
from tests.helpers import (
    BUNDLED_SETS,
    THREE_SETS,
    TWO_SETS,
    fit_as_written,
    has_note,
    make_fast_aipw,
    read_study,
)

SHARED = ["x1", "x2", "x3"]


@pytest.mark.parametrize("protect", [[], ["x3"]])
def test_the_frontier_matches_the_reference_implementation(three_sets, protect):
    protected = " + ".join(protect) or None
    fit = sr_ate(
        THREE_SETS, three_sets, align="partial", weights="w", protect=protected, min_ess=0.9
    )
    b = (three_sets.w / three_sets.w.sum()).to_numpy()
    m = reference.project_effects(
        three_sets, [SHARED, [*SHARED, "u"], [*SHARED, "u", "v"]], SHARED, b
    )
    f = reference.center_columns(three_sets, protect, b)
    expected = [(0, 1, 0)]
    for rho in 0.05 * 1.25 ** np.arange(45):
        w = reference.compute_partial_weights(m, f, b, rho)
        ess = (b @ b) / np.sum((b * w) ** 2)
        if ess < 0.9:
            break
        expected.append((rho, ess, b @ (w * np.log(w))))
    assert len(expected) > 3
    np.testing.assert_allclose(fit.frontier()[["rho", "ess", "kl"]], expected, rtol=1e-6)


def test_partial_takes_the_first_point_near_the_narrowest(example):
    fit = fit_as_written(TWO_SETS, example, align="partial")
    frontier = fit.frontier()
    first = frontier[frontier.width <= 1.1 * frontier.width.min()].iloc[0]
    assert first.chosen
    assert frontier.chosen.sum() == 1
    assert (*fit.ci, fit.ess, fit.kl) == pytest.approx(
        tuple(first[["lower", "upper", "ess", "kl"]])
    )
    assert frontier.ess.iloc[-1] == pytest.approx(fit_as_written(TWO_SETS, example).ess, rel=0.01)
    assert fit.estimate == pytest.approx(np.mean(fit.ci))
    assert np.isnan(fit.se)


def test_the_pvalue_of_a_hull_is_the_largest_of_the_sets(example):
    assert sr_ate(TWO_SETS, example, align="none").pvalue == 1
    fit = sr_ate(TWO_SETS, example, align="partial", cov_type="HC1")
    set_pvalues = 2 * stats.norm.sf(fit.sets.reweighted / fit.sets.reweighted_se)
    assert fit.pvalue == pytest.approx(set_pvalues.max())
    assert fit.conf_int(fit.pvalue).iloc[0, 0] == pytest.approx(0, abs=1e-9)


@given(
    st.sampled_from(list(designs.STANDARD_DESIGNS.values())),
    st.integers(0, 2**32),
    st.floats(0, 1),
    st.sampled_from([{}, {"cov_type": "HC1"}, {"cov_type": "bootstrap", "n_boot": 30}]),
)
def test_auto_is_never_wider_than_the_hull_nor_below_min_ess(design, seed, min_ess, options):
    with collect_warnings():
        fit = sr_ate(design.formula, design.generator(300, seed), min_ess=min_ess, **options)
    limit = 1 if fit.alignment == "none" else 0.9
    assert np.ptp(fit.ci) <= limit * np.ptp(fit.hull)
    assert fit.ess >= min_ess
    assert has_note(
        fit, f"the effect in {'the original' if limit == 1 else 'a reweighted'} population"
    )


def test_sets_that_agree_are_not_reweighted():
    fit = sr_ate(TWO_SETS, designs.draw_all_valid(1000, 0))
    assert (fit.alignment, fit.ci, fit.ess, fit.kl) == ("none", fit.hull, 1, 0)
    assert (fit.weights == 1).all()
    assert sum("agree" in note for note in fit.notes) == 1
    assert not has_note(fit, "lign")


def test_exact_alignment_below_min_ess_falls_back_to_partial(example):
    fit = fit_as_written(TWO_SETS, example, min_ess=0.5)
    assert fit.alignment == "partial"
    lower, upper = fit_as_written(TWO_SETS, example).ci
    assert has_note(
        fit, f"too much for what it gains. It would give 1.56 [{lower:.2f}, {upper:.2f}]"
    )
    with pytest.warns(AlignmentWarning, match="only 31% .* below min_ess=0.5"):
        assert fit_as_written(TWO_SETS, example, min_ess=0.5, align="exact").alignment == "exact"


def test_exact_alignment_wider_than_the_hull_warns():
    with pytest.warns(AlignmentWarning, match="wider than the convex hull"):
        sr_ate(TWO_SETS, designs.draw_all_valid(1000, 3), align="exact", min_ess=0)


def test_alpha_never_changes_the_population():
    data = datasets.load_401k()
    default, strict = (sr_ate(BUNDLED_SETS, data, alpha=alpha) for alpha in (0.05, 0.0001))
    assert strict.weights.equals(default.weights)
    assert strict.ci == tuple(default.conf_int(0.0001).iloc[0])
    assert strict.ci[0] < default.ci[0]


@pytest.mark.parametrize("align", ["auto", "exact", "partial", "none"])
def test_one_set_is_an_ordinary_estimate(example, align):
    fit = sr_ate("y ~ a | x1 + x2", example, align=align)
    assert (fit.estimate, fit.se) == pytest.approx((0.819478, 0.184747), abs=1e-6)
    assert fit.alignment == "none"
    assert has_note(fit, "nothing was compared")


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ a | 1 | u", {}, "share no variable"),
        ("y ~ a | x1 | x1 + u", {"reweight_on": "1"}, "reweight_on has no term that varies"),
        ("y ~ a | x1 + mvsw(u, v)", {}, "4 sets impose more constraints than weights on 1 shared"),
        ("y ~ a | x1 | x1 + u", {"protect": "x1"}, "moves the protected mean of x1"),
        ("y ~ a | I(x3 > 0) + sw0(step)", {}, "S1 is higher than S2 at every value of"),
    ],
)
def test_infeasibility_is_explained(three_sets, formula, options, reason):
    three_sets["step"] = three_sets.y / 4 + three_sets.a + three_sets.w
    with pytest.raises(InfeasibleError, match=f"{reason}.*largest groups.*align='auto'"):
        fit_as_written(formula, three_sets, align="exact", **options)
    fit = fit_as_written(formula, three_sets.loc[three_sets.index.repeat(3000)], **options)
    assert has_note(fit, reason)


def test_reweight_on_limits_what_the_weights_depend_on():
    data = designs.draw_two_shared(2000, 0)
    log_weights = np.log(sr_ate(designs.TWO_SHARED, data, reweight_on="x1").weights)
    assert abs(np.corrcoef(log_weights, data.x1)[0, 1]) == pytest.approx(1)


@pytest.mark.parametrize("method", ["linear", make_fast_aipw()])
@pytest.mark.parametrize("align", ["exact", "partial"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_protected_means_are_preserved(method, align, weights):
    data = (
        designs.draw_outcome_sampled(3000, 1)
        if weights
        else designs.draw_two_shared(3000, 1).assign(w=1)
    )
    data["x3"] = 4e4 + 2e4 * data.x3
    options = {"method": method, "align": align, "weights": weights, "reweight_on": "x1 + x3"}
    fit = sr_ate(designs.TWO_SHARED, data, protect="x3 + I(x3 > 5e4)", **options)
    assert fit.alignment == align
    for values in (data.x3, data.x3 > 5e4):
        before, after = (np.average(values, weights=data.w * w) for w in (1, fit.weights))
        assert after == pytest.approx(before, abs=1e-8, rel=0)
    balance = fit.balance()
    assert list(balance.index[balance.protected]) == ["x3", "I(x3 > 5e4)"]
    assert abs(balance.smd["x1"]) > 0.3


def test_uncertain_weights_get_a_separate_interval_in_a_note():
    data = designs.draw_mediator(1000, 0)
    fit = fit_as_written(TWO_SETS, data, cov_type="HC0")
    sets, b = [["x1"], ["x1", "x2"]], np.full(1000, 1e-3)
    _, values, errors = reference.compute_jackknife_correction(data, sets, ["x1"], b, rho=1e7)
    limits = (values - 1.959964 * errors).min(), (values + 1.959964 * errors).max()
    assert fit.alignment == "exact"
    assert has_note(fit, "exactly as weighted, the interval is [{:.3f}, {:.3f}]".format(*limits))


def test_the_reported_interval_must_be_narrower_than_the_reported_hull():
    formula = (
        "rmst(dtime/365.25, death, 5) ~ hormon | bs(age, df=4) + meno + size + grade "
        "+ log(nodes + 1) + csw0(log(pgr+1) + log(er+1), chemo)"
    )
    with collect_warnings():
        fit, exact = (
            fit_as_written(formula, read_study("rotterdam"), estimand="att", align=align)
            for align in ("auto", "exact")
        )
    assert fit.alignment == "partial"
    assert (*fit.ci, *fit.hull) == pytest.approx((0.145, 0.462, 0.102, 0.487), abs=1e-3)
    assert exact.ci == pytest.approx((0.109, 0.496), abs=1e-3)
