"""The weights may depend only on what every set adjusts for."""

import numpy as np
import pandas as pd
import pytest

from srcausal import FormulaError, sr_ate
from tests.design.helpers import build_test_design
from tests.helpers import assert_same_results, has_note

CONTEXT = {"half": lambda x: x / 2, "powers": lambda x: np.column_stack([x**2, x]), "pd": pd}


@pytest.fixture
def data():
    random = np.random.default_rng(3)
    frame = pd.DataFrame(random.standard_normal((800, 4)), columns=["y", "x", "z", "m"])
    return frame.assign(
        a=random.integers(2, size=800),
        k=random.integers(-2, 3, 800),
        flag=random.integers(2, size=800),
        g=random.choice(["n", "s", "w"], 800),
        t=pd.to_datetime(random.integers(2000, size=800), unit="D"),
    )


def list_shared_names(design, group=None):
    layout = design.layout
    return [layout.names[c] for c in layout.get_shared_columns(group or range(len(layout.sets)))]


FULL_ADJUSTMENTS = {
    "x": [
        *("x", "half(x)", "I(2 * x)", "I(-x**3)", "log(x + 9)", "scale(x)", "powers(x)"),
        *("bs(x, df=5)", "cr(x, df=4)", "poly(x, 2)", "bs(exp(x), df=4)", "x + x:z", "x:g"),
    ],
    "k": ["C(k)", "fe(k)", "fe(k:g)", "C(k):g", "I((k - 0.3)**2)", "C(k, contr.poly)"],
    "flag": ["I(flag > 0)", "C(flag == 0)"],
    "g": ["g", "g:C(k)", "I(g.str.upper())", "C(g, [[1], [2], [4]])", "hashed(g, levels=999)"],
    "t": ["I((t - t.min()).dt.days)"],
}
PARTIAL_ADJUSTMENTS = {
    "x": [
        *("I(x > 0)", "C(x > 0)", "I(x**2)", "abs(x)", "I(x.clip(-1, 1))", "I(x + z)", "x:z"),
        *(
            "bs(x, df=4, degree=0)",
            "poly(I(x > 0))",
            "poly(x**2, 2)",
            "pd.qcut(x, 4)",
            "cc(x, df=3)",
        ),
        *("hashed(x, levels=3)", "np.sin(9 * x)", "I(x.round(1))", "x:z + z"),
        "bs(x, df=4, lower_bound=-1, upper_bound=1, extrapolation='clip')",
    ],
    "k": ["I(k**2)", "C(k // 2)", "k:x", "np.cos(k * 0.7)", "fe(I(k > 0))"],
    "g": ["I(g == 'n')", "x:g", "C(g, [[1], [1], [2]])", "hashed(g, levels=2)"],
    "t": ["I(t.dt.year)"],
}


@pytest.mark.parametrize(
    ("variable", "terms", "in_full"),
    [
        (v, t, cases is FULL_ADJUSTMENTS)
        for cases in (FULL_ADJUSTMENTS, PARTIAL_ADJUSTMENTS)
        for v in cases
        for t in cases[v]
    ],
)
def test_only_one_to_one_terms_adjust_fully_for_a_variable(data, variable, terms, in_full):
    design = build_test_design(f"y ~ a | {terms}", data, context=CONTEXT)
    assert (variable in design.layout.adjusts_fully_for[0]) == in_full


def test_a_term_is_shared_if_each_set_has_it_or_adjusts_fully_for_its_variables(data):
    design = build_test_design(
        "y ~ a | I(x > 0) + z | x + z + x:z + m | bs(z, df=3) + log(x + 9)", data
    )
    assert list_shared_names(design) == ["I(x > 0)", "z", *(f"bs(z, df=3)[{j}]" for j in (1, 2, 3))]
    assert list_shared_names(design, [0, 1]) == ["I(x > 0)", "z"]
    assert {"x", "x:z", "log(x + 9)"} < set(list_shared_names(design, [1, 2]))
    assert design.reweighted_on == ["I(x > 0)", "z", "bs(z, df=3)"]
    assert {c.name: c.is_shared for c in design.covariates} == {"x": False, "z": True, "m": False}
    assert list_shared_names(build_test_design("y ~ a | x:z | z:x + x + m", data)) == ["z:x"]


def test_the_weights_do_not_vary_with_what_a_set_does_not_adjust_for(data):
    data["m"] += (data.a - 0.5) * (0.4 + data.x)
    data["y"] += 2 * data.m
    fit = sr_ate("y ~ a | I(x > 0) | I(x > 0) + x + m", data, align="exact")
    assert fit.weights.round(9).nunique() == 2
    assert has_note(fit, "S1 contains only through I(x > 0). To make it shared, add x to S1")
    fully_adjusted = sr_ate("y ~ a | I(x > 0) + x | I(x > 0) + x + m", data, align="exact")
    assert fully_adjusted.weights.nunique() == len(data)
    assert not has_note(fully_adjusted, "To make it shared")


@pytest.mark.parametrize("option", ["protect", "reweight_on"])
def test_protect_and_reweight_on_accept_only_shared_terms(data, option):
    formula = "y ~ a | I(x > 0) + z | x + z + m"
    for terms in ("x", "I(x > 1)"):
        with pytest.raises(
            FormulaError, match=r"uses 'x', which S1 contains only through I\(x > 0\)"
        ):
            sr_ate(formula, data, **{option: terms})
    layout = build_test_design(formula, data, **{option: "I(x > 0) + I(z**2)"}).layout
    assert [layout.names[c] for c in getattr(layout, option)] == ["I(x > 0)", "I(z**2)"]
    assert_same_results(
        sr_ate(formula, data, **{option: "."}), sr_ate(formula, data, **{option: "z"})
    )
