"""Missing-value codes are rejected if they matter, and valid numbers are not."""

import re

import numpy as np
import pandas as pd
import pytest

from benchmarks import acic
from srcausal import DataError, datasets, sr_ate, sr_effects
from srcausal._data.codes import _has_thousands_separators
from srcausal._data.suspects import find_suspects
from srcausal.datasets._download import _get_data_directory
from tests.helpers import assert_same_results

RANDOM = np.random.default_rng(0)
COLUMNS = {
    "normal": RANDOM.normal(0, 1, 600),
    "wide": RANDOM.normal(0, 200, 600),
    "yes/no": RANDOM.integers(0, 2, 600),
    "1/2": RANDOM.integers(1, 3, 600),
    "1 to 4": RANDOM.integers(1, 5, 600),
    "1 to 7": RANDOM.integers(1, 8, 600),
    "age": RANDOM.integers(18, 86, 600),
    "0 to 10": RANDOM.integers(11, size=600),
}


@pytest.mark.parametrize("dtype", [float, "float32"])
@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        *(("normal", [code]) for code in (-999, 9999, -99.9, 999.9, -32768, -666666666, 1234)),
        ("normal", [996, 997, 998, 999]),
        ("normal", [-999, 999]),
        ("wide", [-999]),
        *(("yes/no", [code]) for code in (7, 8, 9, 88, 98, 255, -8, -2147483648)),
        ("1/2", [7, 9]),
        *(("1 to 4", codes) for codes in ([9], [8], [8, 9], [-8, -9], [77, 99], [-9, 99])),
        ("1 to 7", [9]),
        *(("0 to 10", codes) for codes in ([66, 77, 88, 99], [-1], [-1, -3], [50])),
        *(("age", codes) for codes in ([99], [-1], [7777, 9999], [997, 998], [-1, -2, -3])),
    ],
)
def test_missing_value_codes_are_suspects(kind, codes, dtype):
    values = np.where(np.arange(600) < 24, np.resize(codes, 600), COLUMNS[kind]).astype(dtype)
    assert find_suspects(values) == pytest.approx(sorted(codes))


def make_coded_data(n=1500):
    random = np.random.default_rng(0)
    x, noise = random.standard_normal((2, n))
    a, dose = 1 * (random.random(n) < 0.5), random.gamma(4, 2, n)
    y = np.clip(np.round(3 + a + x + dose / 4 + noise), 0, 10)
    return pd.DataFrame({"x": x, "a": a, "dose": dose, "y": y, "y2": y + noise})


def insert_codes(data, name, codes, period=25):
    mask = data.index % period == 0
    return data.assign(**{name: np.where(mask, np.resize(codes, len(data)), data[name])})


def run_recoding_statement(error, data):
    namespace = {"data": data}
    exec(re.search(r"write (data = .*?\}\}\))", str(error))[1], namespace)
    return namespace["data"]


@pytest.mark.parametrize(
    ("function", "formula", "name", "codes"),
    [
        (sr_ate, "y ~ a | x", "y", [-666666666]),
        (sr_ate, "y ~ a | x", "y", [996, 997, 998, 999]),
        (sr_ate, "y ~ a | x", "y", [66, 77, 88, 99]),
        (sr_effects, "y + I(2 * y) ~ a | x", "y", [-99.9]),
        (sr_ate, "y ~ dose | x", "dose", [-1, -3]),
        (sr_ate, "y ~ log(dose) | x", "dose", [-9]),
        (sr_effects, "y ~ bs(dose, df=4) | x", "dose", [-1, -3]),
        (sr_effects, "y ~ a | x", "a", [-9999]),
    ],
)
@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
def test_codes_that_change_the_result_are_rejected(function, formula, name, codes):
    clean = make_coded_data()
    data = insert_codes(clean, name, codes, period=750 if name == "a" else 25).astype("float32")
    options = {"method": "additive"} if name == "dose" else {}
    with pytest.raises(DataError, match=f"missing-value codes.*'{name}' is") as caught:
        function(formula, data, **options)
    recoded = run_recoding_statement(caught.value, data)
    assert recoded[name].isna().equals(data[name] != clean[name].astype("float32"))


@pytest.mark.parametrize("code", [-999, 9999, 2147483647])
def test_a_code_in_one_row_of_the_outcome_is_rejected(code):
    with pytest.raises(DataError, match=f"'y' is {code} in 1 row"):
        sr_ate("y ~ a | x", insert_codes(make_coded_data(), "y", [code], period=1500))


def test_one_error_lists_the_codes_of_every_column():
    data, random = make_coded_data(3000), np.random.default_rng(1)
    names = [f"v{index}" for index in range(32)]
    for index, name in enumerate(names):
        code, values = (9, data.x > random.normal(size=3000)) if index % 2 else (99, data.y2 // 1)
        data[name] = np.where(random.random(3000) < 0.01, code, np.clip(1 * values, 0, 9))
    formula = f"y ~ a | {' + '.join(names)}"
    data = insert_codes(data, "y", [99])
    with pytest.raises(DataError, match="missing-value codes") as caught:
        sr_ate(formula, data, form="written")
    assert run_recoding_statement(caught.value, data)[["y", *names]].max().max() <= 10


def test_codes_that_change_nothing_are_used_as_they_are():
    data = make_coded_data().assign(z=lambda d: d.index % 4)
    data = insert_codes(data, "z", [99])
    assert sr_ate("y ~ a | x + z", data).ci == pytest.approx(sr_ate("y ~ a | x + I(z)", data).ci)


@pytest.mark.parametrize("values", [[92, 95, 99], [49, 59, 99], [-9, *range(2000, 90_000, 60)]])
def test_valid_values_that_resemble_codes_get_an_estimate(values):
    data = make_coded_data().assign(z=np.resize(values, 1500))
    data["y"] += 3 * (data.z == 99)
    assert sr_ate("y ~ a | x + z", data).nobs == 1500
    assert sr_ate("z ~ a | x", data).nobs == 1500


@pytest.mark.parametrize(
    "values",
    [
        *([-1, 0, 1], [0, 1, 3, 9], [1, 2, 4, 8], [0, 1, 2, 3, 7], [0, 9], [1, 25, 50, 75, 99]),
        *(range(-9, 10), range(100), range(1, 10), range(256), [-3, -1, 1, 3]),
    ],
)
def test_valid_values_are_not_flagged_as_codes(values):
    assert not find_suspects(np.resize(values, 600).astype(float))


def test_long_tailed_counts_are_rarely_flagged_as_codes():
    random = np.random.default_rng(0)
    draws = (random.negative_binomial(1, p, 300) for p in np.linspace(0.1, 0.8, 1000))
    assert sum(bool(find_suspects(draw.astype(float))) for draw in draws) <= 2


@pytest.mark.parametrize(
    "term", ["I(x)", "C(x)", "I(x == 1)", "x + I(x == -999)", "I(x.clip(0))", "I(x) + x:age"]
)
@pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")
def test_term_can_declare_a_code_valid(survey, term):
    data = survey.assign(x=np.where(survey.index < 30, -999, COLUMNS["1 to 4"]))
    assert sr_ate(f"y ~ a | {term}", data).nobs == 600


@pytest.mark.parametrize("step", [1, 10, 50])
def test_period_as_thousands_separator_is_detected(step):
    rent = np.round(np.random.default_rng(0).lognormal(7, 0.5, 600) / step) * step
    assert _has_thousands_separators(np.where(rent < 1000, rent, rent / 1000))
    assert not _has_thousands_separators(rent)


def test_imputed_and_rounded_values_are_not_flagged_as_thousands():
    pressure = np.random.default_rng(0).integers(90, 200, 600)
    assert not _has_thousands_separators(np.append(pressure, [131.274] * 30))
    marker = 1.01 + np.random.default_rng(0).lognormal(3, 1, 600).clip(max=900)
    assert not _has_thousands_separators(np.array([float(f"{value:.3g}") for value in marker]))


def test_no_column_of_a_real_study_is_flagged():
    frames = [datasets.load_example(1), datasets.load_example(2)]
    frames += [
        getattr(datasets, f"load_{name}")()
        for name in ("401k", "castle", "lalonde", "nhefs", "recid")
    ]
    frames += map(pd.read_csv, (_get_data_directory() / "studies").glob("*.csv.gz"))
    frames += [acic.load_setting(1)] if (_get_data_directory() / "acic2016").is_dir() else []
    for frame in frames:
        for name, column in frame.select_dtypes("number").items():
            values = column.dropna().to_numpy(float)
            assert not find_suspects(values), name
            assert not _has_thousands_separators(values), name


@pytest.mark.parametrize("options", [{"scale": "ratio"}, {"scale": "ratio", "method": "additive"}])
@pytest.mark.parametrize("function", [sr_ate, sr_effects])
def test_ratio_rejects_outcome_coded_1_and_2(survey, function, options):
    with pytest.raises(DataError, match="always 1 or 2"):
        function("r ~ a | age", survey.assign(r=survey.married + 1), **options)


def test_difference_does_not_depend_on_binary_coding(survey):
    data = survey.assign(r=survey.married + 1)
    assert_same_results(sr_ate("r ~ a | age", data), sr_ate("married ~ a | age", data))
