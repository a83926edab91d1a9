"""Data and lookups for the tests of several effects."""

import numpy as np
import pandas as pd

from tests.helpers import read_study

NMES_SETS = "age + gender + afam + married + sw0(school)"


def load_nmes():
    data = read_study("nmes1988")
    quartile = pd.qcut(data.income, 4, labels=["Q1", "Q2", "Q3", "Q4"])
    return data.assign(poor=data.health == "poor", ins=data.insurance == "yes", q=quartile)


def make_levels(n=900, seed=0):
    random = np.random.default_rng(seed)
    x, z, noise = random.standard_normal((3, n))
    a = np.argmax(np.outer(x + z, [0, 0.2, 0.4]) + random.gumbel(size=(n, 3)), axis=1)
    sex = random.choice(["f", "m"], n)
    y = 0.2 * a + x + z / 2 + noise
    return pd.DataFrame(
        {
            "a": pd.Categorical.from_codes(a, ["none", "low", "high"], ordered=True),
            "any": a > 0,
            "x": x,
            "z": z,
            "sex": sex,
            "y": y,
            "event": 1 * (y + 2 * random.standard_normal(n) > 0.5),
            "w": random.uniform(1, 2, n),
            "g": np.arange(n) % 45,
        }
    )


def get_set_rows(effects, name):
    """Return the row of the set ``name`` from the ``sets`` of each of ``effects``."""
    return pd.concat({label: fit.sets.loc[[name]] for label, fit in effects.items()}).droplevel(1)


def find_test_row(effects, test, **filters):
    """Return the only row of ``effects.tests()`` that matches ``test`` and ``filters``."""
    tests = effects.tests()
    for column, value in {"test": test, **filters}.items():
        tests = tests[tests[column] == value]
    assert len(tests) == 1
    return tests.iloc[0]
