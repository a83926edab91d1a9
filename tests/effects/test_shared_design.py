"""Outcomes on the same rows share one design, and each still matches its separate fit."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from srcausal import SRCausalWarning, sr_effects
from srcausal._numerics.cache import cache_scope, get_cached
from srcausal._search import double_selection
from srcausal._warnings import collect_warnings
from tests.effects.helpers import make_levels

SETS = "x + sex + sw0(z)"


def make_outcomes(n=900):
    """Return data: ``curved`` needs expansion, ``shifted`` has an offset, ``rare`` is rare."""
    data, random = make_levels(n), np.random.default_rng(5)
    times = (
        random.exponential(np.exp(-data.x / 2)),
        random.exponential(2 * np.exp(-data.z / 2)),
    )
    return data.assign(
        curved=data.y + 2 * data.x * data.z,
        shifted=1e6 - data.y**3,
        rare=random.logistic(size=n) < data.x - 4,
        incomplete=data.z.mask(random.logistic(size=n) < 1.5 * data.x - 3),
        t=np.minimum(*times),
        died=times[0] < times[1],
        u=random.uniform(1, 2, n),
    )


def assert_matches_separate_fits(outcomes, right_side, data, **options):
    with collect_warnings():
        joint = sr_effects(f"{' + '.join(outcomes)} ~ {right_side}", data, **options)
        separate = [
            sr_effects(f"{outcome} ~ {right_side}", data, **options) for outcome in outcomes
        ]
    fits = [fit for effects in separate for fit in effects.values()]
    assert len(joint) == len(fits)
    for actual, fit in zip(joint.values(), fits, strict=True):
        pd.testing.assert_frame_equal(actual.sets, fit.sets, rtol=1e-7, atol=1e-10)
        assert actual.summary(detail=True).as_text() == fit.summary(detail=True).as_text()
    pvalues = [pvalue for effects in separate for pvalue in effects.tests().pvalue]
    assert list(joint.tests().pvalue) == pytest.approx(pvalues, rel=1e-6, nan_ok=True)
    return [fit._fit.sample.table.common for fit in joint.values()]


@pytest.mark.parametrize(
    ("right_side", "options"),
    [
        (f"a | {SETS}", {}),
        (f"any | {SETS}", {"estimand": "att", "weights": "w", "cluster": "g"}),
        (f"any | {SETS}", {"by": "sex"}),
        ("any | x + sw0(incomplete)", {}),
        ("any | x", {"show": "x + incomplete"}),
        ("any | fe(g) + sw0(x + z)", {"method": "additive", "form": "auto", "show": "fe(sex)"}),
        ("bs(z, df=4) | x + sw0(sex)", {"method": "additive", "treated": [1]}),
    ],
)
def test_each_outcome_matches_its_separate_fit(right_side, options):
    assert_matches_separate_fits(
        ["y", "curved", "shifted", "event"], right_side, make_outcomes(), **options
    )


@pytest.mark.parametrize("options", [{}, {"method": "poisson", "scale": "ratio", "by": "sex"}])
def test_follow_up_outcomes_match_their_separate_fits(options):
    outcomes = ["risk(t, died, 0.5)", "rate(died, t)", "rmst(t, died, 1)", "rate(event, t)"]
    outcomes += ["rate(died, u)", "event", "risk(t, died, 1)"]
    tables = assert_matches_separate_fits(outcomes, f"any | {SETS}", make_outcomes(), **options)
    assert len(set(map(id, tables))) == 3 * (3 if options else 1)  # no person-time, t and u


@pytest.mark.parametrize("right_side", ["any | x + z", "any | sex + I(x > 0) + I(z > 0)"])
def test_outcomes_match_their_separate_fits_when_the_search_subsamples(right_side):
    assert_matches_separate_fits(
        ["y", "curved", "rare"], right_side, make_outcomes(24_000), cluster="g"
    )


def test_outcomes_on_the_same_rows_share_one_matrix():
    data = make_outcomes()
    data.loc[:49, ["curved", "shifted"]] = np.nan
    tables = assert_matches_separate_fits(
        ["y", "curved", "event", "shifted"], f"any | {SETS}", data
    )
    assert pd.factorize(np.array(list(map(id, tables))))[0].tolist() == [0, 1, 0, 1]


def test_data_error_in_one_outcome_does_not_affect_the_rest():
    data = make_outcomes().assign(coded=lambda d: d.y.mask(d.index % 30 == 0, -999))
    for outcomes in ("y + coded + event", "coded + y + event"):
        with pytest.warns(SRCausalWarning, match="-999"):
            assert list(sr_effects(f"{outcomes} ~ any | {SETS}", data)) == ["y", "event"]


def test_additional_outcome_uses_far_less_memory_than_the_design():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((4000, 50))).add_prefix("x").assign(a=[0, 1] * 2000)
    covariates = " + ".join(data.columns[10:50])

    def measure_memory(count):
        tracemalloc.start()
        effects = sr_effects(f"{' + '.join(data.columns[:count])} ~ a | {covariates}", data)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return np.array([size, len(pickle.dumps(effects))])

    measure_memory(1)  # warm-up, which imports the libraries
    assert ((measure_memory(10) - measure_memory(2)) / 8 < 0.25 * 40 * data.x0.nbytes).all()


def test_treatment_is_searched_once_for_all_outcomes(monkeypatch):
    searched, forward = [], double_selection.run_forward_selection

    def record_search(regression, *args):
        searched.append(regression.name)
        return forward(regression, *args)

    monkeypatch.setattr(double_selection, "run_forward_selection", record_search)
    sr_effects("y + I(2 * y) + I(y + x) ~ any | x + z", make_outcomes())
    assert (len(searched), searched.count("treatment")) == (7, 1)  # each outcome, and its index


def test_cache_hits_only_within_a_scope_and_for_equal_inputs():
    x = np.arange(3.0)
    assert get_cached("name", [x], object) is not get_cached("name", [x], object)
    with cache_scope():
        first = get_cached("name", [x, None], object)
        assert get_cached("name", [x.copy(), None], object) is first
        for name, inputs in [("other", [x, None]), ("name", [x[::-1], None]), ("name", [x, x])]:
            assert get_cached(name, inputs, object) is not first
    assert get_cached("name", [x, None], object) is not first
