"""The correction for weights that were fitted on the same rows as the estimates."""

import numpy as np
import pytest

from benchmarks import designs
from srcausal import AlignmentWarning, datasets, sr_ate
from tests import reference
from tests.helpers import (
    NESTED,
    SHARED,
    THREE_SETS,
    TWO_SETS,
    fit_as_written,
    get_sampling_design,
    has_note,
    make_outcome_for_method,
)

SURVEY = {"weights": "w", "cluster": "g"}


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.parametrize(
    ("method", "estimand", "scale", "protect", "options"),
    [
        ("linear", "ate", "difference", [], {}),
        ("linear", "ate", "difference", ["x3"], SURVEY),
        ("linear", "att", "ratio", [], SURVEY),
        ("logit", "ate", "odds_ratio", [], SURVEY),
        ("poisson", "atc", "ratio", ["x3"], SURVEY),
    ],
)
def test_the_bias_matches_a_numerical_derivative(
    three_sets, method, estimand, scale, protect, options
):
    data, model = (
        make_outcome_for_method(three_sets, method),
        {"method": method, "estimand": estimand},
    )
    settings = {"scale": scale, "protect": "x3" if protect else None, **model, **options}
    fit = fit_as_written(THREE_SETS, data, cov_type="HC0", **settings)
    frontier, (b, clusters) = fit._fit.analysis.frontier, get_sampling_design(data, options)
    point = frontier.points[12]
    bias, values, errors = reference.compute_jackknife_correction(
        data, NESTED, SHARED, b, point.degree, protect, clusters, scale, **model
    )
    corrected = frontier.get_corrected_estimates(point)
    np.testing.assert_allclose(
        frontier.get_estimates(point).values - corrected.values, bias, rtol=1e-3
    )
    np.testing.assert_allclose([corrected.values, corrected.se], [values, errors], rtol=1e-4)
    limits = np.array(fit.frontier().loc[12, ["lower", "upper"]], dtype=float)
    np.testing.assert_allclose(
        limits if scale == "difference" else np.log(limits), corrected.compute_hull(0.05)
    )


def test_the_correction_matches_with_more_sets_than_shared_terms(three_sets):
    sets = [["x1"], ["x1", "u"], ["x1", "v"], ["x1", "u", "v"]]
    frontier = sr_ate("y ~ a | x1 + mvsw(u, v)", three_sets, cov_type="HC0")._fit.analysis.frontier
    point, b = frontier.points[8], np.full(150, 1 / 150)
    _, values, errors = reference.compute_jackknife_correction(
        three_sets, sets, ["x1"], b, point.degree
    )
    corrected = frontier.get_corrected_estimates(point)
    np.testing.assert_allclose([corrected.values, corrected.se], [values, errors], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The arms overlap poorly")
def test_a_point_that_the_correction_widens_too_much_is_declined():
    declined_count = 0
    for seed in range(12):
        fit = sr_ate(
            designs.format_noise_formula(30),
            designs.draw_noise_covariates(500, seed),
            align="partial",
        )
        frontier = fit._fit.expanded_analysis.frontier
        uncorrected_ratio = (
            frontier.get_estimates(frontier.selected_point).compute_hull_width()
            / fit._fit.expanded_analysis.original.compute_hull_width()
        )
        corrected_ratio = (
            frontier.get_corrected_estimates(frontier.selected_point).compute_hull_width()
            / fit._fit.expanded_analysis.original.compute_hull_width()
        )
        assert (fit.alignment == "partial") == (max(uncorrected_ratio, corrected_ratio) <= 0.9)
        if uncorrected_ratio <= 0.9 < corrected_ratio < 0.99:
            declined_count += 1
            assert has_note(
                fit,
                f"would narrow the hull by {int(100 * (1 - corrected_ratio))}%, short of the 10%",
            )
    assert declined_count


@pytest.mark.filterwarnings("ignore:The specification-robust interval is wider")
def test_the_default_rejects_overfitted_exact_alignment():
    data, formula = designs.draw_noise_covariates(1000, 0), designs.format_noise_formula(15)
    fit = sr_ate(formula, data)
    assert fit.alignment == "partial"
    assert has_note(fit, "much of the difference that it removes is noise")
    with pytest.warns(AlignmentWarning, match=r"driven by noise.* 1\.\d standard errors"):
        exact = fit_as_written(formula, data, align="exact")
    shared = ["x1", *(f"c{j}" for j in range(15))]
    expected = reference.estimate_exact_alignment(
        data, [shared, [*shared, "x2"]], shared, np.full(1000, 1e-3)
    )
    assert exact.estimate == pytest.approx(expected)
    assert sr_ate(formula, data, reweight_on="x1").alignment == "exact"


@pytest.mark.parametrize("generator", [datasets.two_confounders, datasets.m_bias])
def test_the_examples_of_the_paper_are_not_overfitted(generator):
    fits = [fit_as_written(TWO_SETS, generator(1000, seed)) for seed in range(30)]
    assert not any(fit._fit.analysis.is_exact_overfitted for fit in fits)
    assert all(
        fit.alignment == "exact" or has_note(fit, "differs from the aligned estimate")
        for fit in fits
    )


@pytest.mark.parametrize("sets", ["x1 + x3 + sw0(x2)", "x1 + x3 + mvsw(x2, c0, c1, c2, c3)"])
@pytest.mark.parametrize("seed", range(3))
def test_pruning_the_frontier_selects_the_same_point(sets, seed):
    data = designs.draw_two_shared(3000, seed)
    data[["c0", "c1", "c2", "c3"]] = np.random.default_rng(100 + seed).normal(size=(3000, 4))
    frontier = sr_ate(f"y ~ a | {sets}", data, align="partial")._fit.analysis.frontier
    assert any(point.estimates is None for point in frontier.points)
    widths = np.array(
        [frontier.get_estimates(point).compute_hull_width() for point in frontier.points]
    )
    assert frontier.selected_point is frontier.points[np.argmax(widths <= 1.1 * widths.min())]
