"""Invariances, checked on calls that cover every pair of features.

Each check transforms the data in a way that must not matter, and compares the full result. A new
feature needs only a new value in `FEATURES`.
"""

import itertools
import random
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from srcausal import sr_ate, sr_effects
from tests.helpers import has_note, make_fast_aipw

pytestmark = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")

N = 480
OUTCOMES = {
    "amount": "amount",
    "binary": "event",
    "risk": "risk(time, died, horizon, competing=other)",
    "rmst": "rmst(time, died, horizon)",
    "rate": "rate(count, time)",
}
DESIGNS = {
    "simple": {},
    "weights": {"weights": "w"},
    "clusters": {"cluster": "village"},
    "strata": {"weights": "w", "cluster": "village", "strata": "district"},
    "replicates": {"weights": "w", "replicates": r"rw\d+", "replicate_scale": 4 / 32},
}
FEATURES = {
    "method": ["linear", "logit", "poisson", "additive", "aipw"],
    "estimand": ["ate", "att", "atc"],
    "scale": ["difference", "ratio", "odds_ratio"],
    "outcome": list(OUTCOMES),
    "design": list(DESIGNS),
    "imputation_count": [1, 3],
    "missing": ["auto", "drop", "indicator"],
    "align": ["auto", "partial", "none"],
    "form": [None, "auto", "written"],
    "slopes": ["separate", "common"],
}
# I(z**2) is shared and z is not. The sets disagree about u, by an amount that varies with x.
SETS = "x + I(z**2) + old + sw0(u + z)"


class Call(NamedTuple):
    method: str
    estimand: str
    scale: str
    outcome: str
    design: str
    imputation_count: int
    missing: str
    align: str
    form: str | None
    slopes: str

    @property
    def is_offered(self):
        if self.method == "additive" and (self.estimand != "ate" or self.align == "partial"):
            return False
        if self.slopes == "common" and (
            self.method in ("additive", "aipw") or self.align == "partial"
        ):
            return False
        if self.method == "aipw" and self.form is not None:
            return False
        needs_a_risk = self.method == "logit" or self.scale == "odds_ratio"
        return not needs_a_risk or self.outcome in ("binary", "risk")

    def fit(self, data, sets=SETS, horizon=1.0, **changes):
        options = self.build_options(horizon) | {"align": self.align} | changes
        return sr_ate(f"{OUTCOMES[self.outcome]} ~ a | {sets}", data, **options)

    def fit_effects(self, data, treatment="level"):
        """Fit levels, outcomes and groups at once. The ATT is not offered for levels."""
        treatment = "a" if self.estimand == "att" else treatment
        formula = f"{OUTCOMES[self.outcome]} + I(1 - event) ~ {treatment} | {SETS}"
        return sr_effects(formula, data, by="old", **self.build_options())

    def build_options(self, horizon=1.0):
        return {
            "method": make_fast_aipw(n_folds=2) if self.method == "aipw" else self.method,
            "form": self.form,
            "slopes": self.slopes,
            "estimand": self.estimand,
            "scale": self.scale,
            "missing": self.missing,
            "imputations": "copy" if self.imputation_count > 1 else None,
            "context": {"horizon": horizon},
            **DESIGNS[self.design],
        }


def list_feature_pairs(call):
    return set(itertools.combinations(enumerate(call), 2))


def build_covering_calls():
    """Return a covering array of calls, greedily maximising the new feature pairs of each."""
    offered_calls = [
        call for call in map(Call._make, itertools.product(*FEATURES.values())) if call.is_offered
    ]
    random.Random(0).shuffle(offered_calls)
    pairs = {call: list_feature_pairs(call) for call in offered_calls}
    uncovered_pairs, calls = set().union(*pairs.values()), []
    while uncovered_pairs:
        calls.append(max(offered_calls, key=lambda call: len(pairs[call] & uncovered_pairs)))
        uncovered_pairs -= pairs[calls[-1]]
    return calls


CALLS = build_covering_calls()


def parametrize_calls(applies=lambda call: True):
    calls = [call for call in CALLS if applies(call)]
    return pytest.mark.parametrize("call", calls, ids=["-".join(map(str, call)) for call in calls])


@cache
def make_data(imputation_count):
    rng = np.random.default_rng(0)
    x, z, u = rng.standard_normal((3, N))
    a, village = rng.integers(2, size=N), np.arange(N) % 60
    u += (a - 0.5) * (0.7 + 0.8 * x)
    index = 0.3 * a + 0.2 * x + 0.5 * u + 0.1 * z**2
    event_time, competing_time, censoring_time = rng.exponential(
        [np.exp(-index), np.full(N, 6), np.full(N, 4)]
    )
    time, w = np.min([event_time, competing_time, censoring_time], axis=0), rng.uniform(1, 2, N)
    signs = rng.choice([-1, 1], (32, 30))[:, village // 2] * (2 * (village % 2) - 1)
    columns = {
        "x": x,
        "z": np.where(rng.random(N) < expit(1.2 * x - 2.8), np.nan, z),
        "u": u,
        "a": a,
        "old": rng.choice(["no", "yes"], N),
        "amount": 6 + index + (0.3 + a) * np.abs(u) + rng.standard_normal(N) / 2,
        "event": 1 * (rng.random(N) < expit(2 * index + 3 * (np.abs(u) > 1) - 1)),
        "count": rng.poisson(5 * time * np.exp(index / 2 + (np.abs(u) > 1))),
        "time": time,
        "died": time == event_time,
        "other": time == competing_time,
        "w": w,
        "village": village,
        "district": village // 4,
        "row_id": np.arange(N),
        "spare": rng.standard_normal(N),
        "level": np.where(np.arange(N) % 3 == 0, 2, a),
    }
    data = pd.DataFrame(
        columns
        | {f"rw{r}": w * (1 + replicate_signs / 2) for r, replicate_signs in enumerate(signs)}
    )
    imputed = rng.random(N) < 0.2
    frames = [
        data.assign(copy=m + 1, u=u + imputed * rng.normal(0, 0.5, N))
        for m in range(imputation_count)
    ]
    return pd.concat(frames, ignore_index=True)


def collect_results(fit, call):
    """Return the result of ``fit`` as three groups of numbers, and its shared covariates."""
    sets, groups = fit.sets, fit.subgroups("old")
    explained, bounds = fit.explain("S1", "S2"), fit.sensitivity(like="old")
    linearity = [] if call.method == "aipw" else fit.linearity()[["written", "expanded"]]
    balance = fit.balance()
    return {
        "shared": dict(balance.shared),
        "estimates": {
            "sets": sets.estimate,
            "subgroups": groups[["share", "lowest", "highest"]],
            "explain": explained.contribution,
            "shares": bounds[["r2_outcome", "r2_treatment"]],
            "balance": balance[["treated", "control"]].loc[["old[yes]"]],
        },
        "errors": {
            "sets": sets[["se", "effective_units", "reweighted", "reweighted_se"]],
            "population": [fit.nobs, fit.ess, fit.kl, fit.se, fit.agreement.statistic],
            "subgroups": groups.nobs,
            "explain": explained.se,
            "bias": bounds[["bias", "rv"]],
            "linearity": linearity,
        },
        "intervals": {
            "sets": sets[["lower", "upper", "df"]],
            "headline": [*fit.ci, *fit.hull, fit.pvalue, fit.agreement.pvalue],
            "subgroups": groups[["lower", "upper", "joint_lower", "joint_upper", "sign"]],
            "bounds": bounds[["lower", "upper", "rv_interval"]],
        },
    }


@cache
def get_baseline(call):
    fit = call.fit(make_data(call.imputation_count))
    return fit, collect_results(fit, call)


def assert_results_close(actual, expected, groups=("estimates", "errors", "intervals")):
    assert actual["shared"] == expected["shared"]
    for group in groups:
        for name, values in expected[group].items():
            pair = (np.asarray(array, dtype=float) for array in (actual[group][name], values))
            np.testing.assert_allclose(*pair, rtol=1e-5, atol=1e-7, err_msg=f"{group}: {name}")


def assert_matches_baseline(call, data, **changes):
    assert_results_close(collect_results(call.fit(data, **changes), call), get_baseline(call)[1])


def test_the_calls_exercise_alignment_expansion_and_weighting():
    assert {get_baseline(call)[0].alignment for call in CALLS} >= {"none", "partial"}
    assert sum("(expanded)" in str(get_baseline(call)[0].summary()) for call in CALLS) >= 4
    assert (
        sum(has_note(get_baseline(call)[0], "Inverse probability weights") for call in CALLS) >= 3
    )
    assert get_baseline(CALLS[0])[1]["shared"]["x"]
    assert not get_baseline(CALLS[0])[1]["shared"]["z"]


@parametrize_calls()
def test_identical_imputations_match_one_data_set(call):
    single_call, data = call._replace(imputation_count=1), make_data(1)
    sets = SETS if call.method == "aipw" else SETS.replace("x +", "bs(x, df=4) +")
    actual, expected = (
        collect_results(single_call.fit(frames, sets), single_call)
        for frames in ([data, data], data)
    )
    assert_results_close(actual, expected, ["estimates", "errors"])  # imputation reduces the df


@parametrize_calls(lambda call: call.method != "aipw")  # its folds are drawn from the clusters
def test_repeating_every_row_preserves_the_estimates(call):
    data = make_data(call.imputation_count)
    design = {} if call.design in ("clusters", "strata", "replicates") else {"cluster": "row_id"}
    # More rows, even repeated ones, give term selection and the missingness model more power.
    call = call._replace(form="written", missing=call.missing.replace("auto", "drop"))
    fit = call.fit(data.loc[data.index.repeat(2)], **design)
    assert_results_close(collect_results(fit, call), get_baseline(call)[1], ["estimates"])


@parametrize_calls()
def test_counts_match_repeated_rows(call):
    data = make_data(call.imputation_count).assign(n=lambda d: (d.row_id + 1) % 3)
    actual, expected = call.fit(data, counts="n"), call.fit(data.loc[data.index.repeat(data.n)])
    assert_results_close(collect_results(actual, call), collect_results(expected, call))


@parametrize_calls()
def test_a_shown_set_does_not_change_the_results(call):
    shown = ["1", "spare + z + fe(district)"]
    fit = call.fit(make_data(call.imputation_count), show=shown)
    assert_results_close(collect_results(fit, call), get_baseline(call)[1])
    assert {note for note in get_baseline(call)[0].notes if "expanded by" not in note} <= set(
        fit.notes
    )


@parametrize_calls(lambda call: "weights" in DESIGNS[call.design])
def test_results_are_invariant_to_the_scale_of_the_weights(call):
    data = make_data(call.imputation_count)
    assert_matches_baseline(call, data.assign(w=data.w * 1.2))
    if call.design == "replicates":
        assert_matches_baseline(call, data.assign(**data.filter(regex=r"^r?w\d*$") / 1000))


@parametrize_calls()
def test_results_are_invariant_to_row_order_and_units(call):
    data = make_data(call.imputation_count).sample(frac=1, random_state=0)
    data = data.assign(x=1e4 * data.x + 5e4, u=data.u / 1000, z=3 * data.z)
    # A restricted mean and a difference of rates are in the units of the time.
    days = 365.25 if call.outcome == "risk" or call.scale != "difference" else 1
    assert_matches_baseline(call, data.assign(time=data.time * days), horizon=days)


# A subgroup keeps the full sample's learners and missingness weights.
@parametrize_calls(lambda call: call.method != "aipw" and call.missing != "auto")
def test_a_subgroup_matches_a_call_on_its_rows(call):
    data = make_data(call.imputation_count)
    row = get_baseline(call)[0].subgroups("old").loc["old = yes"]
    # Rows of weight 0 still count towards the size of their stratum.
    rows = (
        data.assign(w=data.w * (data.old == "yes"))
        if call.design == "strata"
        else data[data.old == "yes"]
    )
    subsample_fit = call.fit(rows, align="none")
    assert (row.lower, row.upper, row.nobs) == pytest.approx(
        (*subsample_fit.hull, subsample_fit.nobs)
    )
    assert row.agreement_pvalue == pytest.approx(subsample_fit.agreement.pvalue)


@parametrize_calls()
def test_every_fit_supports_every_report(call):
    fit = get_baseline(call)[0]
    summary = fit.summary(detail=True)
    texts = [str(summary), summary.as_html(), summary.as_latex(), fit.table().to_latex()]
    assert not any("nan" in text.split() for text in texts)
    assert ("among" in texts[0].splitlines()[0]) == (call.estimand != "ate")
    for frame in (fit.tidy(), fit.differences(), fit.shift(), fit.frontier(), fit.compatible()):
        assert len(frame) > 0
    assert fit.ols("S2").nobs == fit.nobs
    assert str(fit.ols("S2").summary())
    for plot in [name for name in dir(fit) if name.startswith("plot")]:
        assert getattr(fit, plot)(*["old"] * (plot == "plot_subgroups")).axes


def collect_effect_numbers(effects):
    frames = (
        effects.tidy()[["estimate", "lower", "upper"]],
        effects.tests()[["lower", "upper", "pvalue"]],
    )
    return np.vstack(frames)


@parametrize_calls()
def test_two_levels_give_the_numbers_of_sr_ate(call):
    effects = call.fit_effects(make_data(call.imputation_count), treatment="a")
    fit = call.fit(make_data(call.imputation_count), align="none")
    pd.testing.assert_frame_equal(next(iter(effects.values())).sets, fit.sets, check_exact=True)


@parametrize_calls()
def test_several_effects_are_invariant_to_row_order_and_can_be_reported(call):
    data = make_data(call.imputation_count)
    effects = call.fit_effects(data)
    shuffled = data.sample(frac=1, random_state=0).assign(x=lambda d: 1e4 * d.x + 5e4)
    np.testing.assert_allclose(
        collect_effect_numbers(call.fit_effects(shuffled)),
        collect_effect_numbers(effects),
        1e-5,
        1e-7,
    )
    assert effects.tests().pvalue.notna().mean() >= 0.5  # one small group may have no estimate
    texts = [
        str(effects.summary()),
        *(effects.table(layout).to_latex() for layout in ("rows", "columns")),
    ]
    assert not any("nan" in text.split() for text in texts)
    assert effects.plot().axes
    fit = [*effects.values()][-1]  # of the last level, in a group
    assert "nan" not in str(fit.summary(detail=True)).split()
    for report in ("balance", "explain", "frontier", "compatible", "sensitivity", "table"):
        assert len(getattr(fit, report)()) > 0
    assert fit.ols("S2").nobs == fit.nobs
    assert fit.plot_overlap().axes
