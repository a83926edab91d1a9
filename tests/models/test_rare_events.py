"""Rare events, rare treatments and rare levels."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from srcausal import AIPW, SpecificationWarning, sr_ate
from srcausal._sample import common_support
from srcausal._warnings import collect_warnings
from tests.helpers import has_note, make_fast_aipw


def make_rare_treatment_frame(n, share, seed=0):
    rng = np.random.default_rng(seed)
    x, noise = rng.standard_normal((2, n))
    a = rng.random(n) < share
    return pd.DataFrame({"a": a, "x": x, "y": a + x + noise, "time": 1.0})


@pytest.mark.parametrize("method", ["linear", "additive", make_fast_aipw()])
@pytest.mark.parametrize(
    "outcome",
    [
        *("y", "I(1 - y)", "I(y * 2.5)", "I(y + 1)", "I(100 - 100 * y)"),
        *("I(y * exp(z))", "rate(y, time)", "risk(time, y, 1)"),
    ],
)
def test_small_arm_without_events_is_not_significant(method, outcome):
    data = make_rare_treatment_frame(3000, 0).assign(
        a=np.arange(3000) < 100, y=1 * (np.arange(3000) >= 2970)
    )
    data["z"] = np.sin(np.arange(3000))
    fit = sr_ate(f"{outcome} ~ a | x", data, method=method)
    assert fit.pvalue > 0.3  # Fisher's exact test gives 0.6
    assert has_note(fit, "logarithm") == ("exp" in outcome)


@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
@pytest.mark.parametrize("treated", [True, False])
def test_only_the_default_clip_is_lowered_for_a_small_arm(treated):
    data = make_rare_treatment_frame(20_000, 0.004)
    linear = sr_ate("y ~ a | x", data, treated=treated)
    default, explicit = (
        sr_ate("y ~ a | x", data, treated=treated, method=make_fast_aipw(**clip))
        for clip in ({}, {"clip": 0.01})
    )
    assert default.se == pytest.approx(linear.se, rel=0.1)
    assert (default.sets.clipped.S1, explicit.sets.clipped.S1) == (0, 1)


def test_default_clip_is_unchanged_if_each_arm_has_ten_percent():
    data = make_rare_treatment_frame(3000, 0).assign(
        a=lambda d: (d.x + 0.5 * np.sin(99 * d.y) > 1.2) | (d.x == d.x.min())
    )
    with collect_warnings():
        fits = [
            sr_ate("y ~ a | x", data, method=make_fast_aipw(**settings))
            for settings in ({}, {"clip": 0.01})
        ]
    assert 0.1 < data.a.mean() < 0.2
    assert fits[0].sets.clipped.S1 > 0.1
    assert fits[0].ci == fits[1].ci


def test_miscalibrated_propensities_are_shifted():
    data = make_rare_treatment_frame(4000, 0.06)
    calibrated, weighted = (
        AIPW(LinearRegression(), LogisticRegression(class_weight=class_weight), n_rep=1)
        for class_weight in (None, "balanced")
    )
    with pytest.warns(SpecificationWarning, match="log odds were shifted"):
        fit = sr_ate("y ~ a | x", data, method=weighted)
    assert fit.predictions().propensity.mean() == pytest.approx(data.a.mean())
    assert fit.se == pytest.approx(sr_ate("y ~ a | x", data, method=calibrated).se, rel=0.02)


@pytest.mark.parametrize(("n", "is_trimmed"), [(4000, True), (400, False)])
def test_many_rare_levels_take_one_solve_for_each_arm(monkeypatch, n, is_trimmed):
    data = make_rare_treatment_frame(n, 0.5).assign(g=np.maximum(np.arange(n) - (n - 41), 0))
    solves, solve = [], common_support.solve_least_squares
    monkeypatch.setattr(
        common_support, "solve_least_squares", lambda *a: solves.append(1) or solve(*a)
    )
    assert sr_ate("y ~ a | C(g)", data).nobs == n - 40 * is_trimmed
    assert len(solves) == (2 if is_trimmed else 4)  # common slopes take a second look
