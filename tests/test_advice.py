"""The hint in each error or warning is applied, and must remove the message."""

import io
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas
import pytest

from srcausal import SRCausalError, sr_ate, sr_effects
from tests.helpers import make_fast_aipw


def make_data(n=2400):
    random = np.random.default_rng(0)
    x, z, noise, auxiliary = random.standard_normal((4, n))
    a = 1 * (random.random(n) < 1 / (1 + np.exp(0.3 - x - z)))
    unit, wave = np.divmod(np.arange(n), 6)
    smk = random.choice(["never", "former", "current"], n)
    bmi = 27 + 4 * random.standard_normal(n)
    y = a + x + noise
    columns = {
        "y": y,
        "y2": y + auxiliary,
        "a": a,
        "x": x,
        "z": z,
        "bmi": bmi,
        "smk": smk,
        "drug": random.integers(1, 4, n),
        "sex": random.choice(["f", "m"], n),
        "event": 1 * (y > 1),
        "status": np.where(y > 1, "dead", "alive"),
        "one_two": 1 + (y > 1),
        "time": random.exponential(5, n),
        "u_shape": (bmi - 27) ** 2 / 16 + noise,
        "nonlinear": a + 2 * np.abs(x) + np.maximum(x, 0) * 3 + noise,
        "id": unit,
        "st": unit // 20,
        "co": unit % 20,
        "year": 2000 + 2 * wave,
        "post": 1 * (wave > 2),
        "group": unit % 2,
        "did": (wave > 2) * (unit % 2),
        "incomplete": np.where(auxiliary > 0.5, np.nan, z),
        "outer": np.abs(x) + auxiliary > 1,
        "waves": 2000 + 2 * wave >= 2002 + 2 * (unit % 6),
        "auxiliary": auxiliary,
        "far": auxiliary + 5 * a,
        "near": np.where(np.arange(n) < 12, 12 * (np.arange(n) % 2) - 3, auxiliary + 6 * a),
        "early": np.arange(1, n + 1) % 97 / 96 * np.where(z > 0.5, 0.5, 9) + 0.01,
        "only_treated": np.where((a == 1) & (auxiliary > 0), "yes", "no"),
        "mixed_case": np.where(auxiliary > 1, "A", np.where(auxiliary > 0, "a", "b")),
    }
    cigarettes = np.where(auxiliary > 1.1, 1 + np.arange(n) % 40, 0)
    columns |= {
        "cigarettes": cigarettes,
        "count": random.poisson(1, n),
        "date": pandas.to_datetime((2000 + wave).astype(str), format="%Y"),
        "pair": np.arange(n) // 2,
        "twin": np.arange(n) % 2,
        "w": 1 + random.random(n),
        "cause": np.where(y > 2, "heart", np.where(y > 1, "other", None)),
        "never": (1 - a) * (auxiliary > 1),
        "coded": np.where(auxiliary > 1.9, -999, z),
        "answer": np.where(auxiliary > 1.9, 9, y > 1),
        "coded_bmi": np.where(bmi > 34, -1 - 2 * (unit % 2), bmi),
        "rent": np.where(z > 0, 1 + np.round(z, 3) + 0.001, np.round(900 + 100 * z)),
        "coded_weight": np.where(auxiliary > 1.9, 9999, 1 + np.arange(n) % 3),
        "separated": np.where(a, y > 1, x > 1.5),
    }
    replicates = {f"rw{r}": columns["w"] * random.choice([0.5, 1.5], n) for r in range(1, 41)}
    return pandas.DataFrame(columns | replicates)


DATA = make_data()


class Call(NamedTuple):
    formula: str
    options: dict = {}  # noqa: RUF012
    function: object = sr_ate
    prepare: object = None  # builds the call's data from the default frame

    def collect_messages(self, data):
        return capture_messages(lambda: self.function(self.formula, data=data, **self.options))


def capture_messages(function):
    """Call ``function``, and return its error message (or None) and its warning messages."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            function()
        except SRCausalError as error:
            return str(error), []
    return None, [str(warning.message) for warning in caught]


def run_suggested_call(call, message, data):
    """Run the statements at the end of ``message``."""
    code = re.search(r"(data(\[| =)[^;]*; )*sr_effects\(.*\)", message)[0]
    return capture_messages(
        lambda: exec(code, {"sr_effects": sr_effects, "pandas": pandas, "data": data})
    )


def replace_term(old, pattern, then=None):
    """Replace ``old`` by the code that matches ``pattern`` in the message, and apply ``then``."""

    def apply_hint(call, message, data):
        new = " + ".join(re.findall(pattern, message))
        assert new
        call = call._replace(formula=call.formula.replace(old, new))
        return then(call, message, data) if then else call.collect_messages(data)

    return apply_hint


def set_keywords(*names):
    """Pass the keywords ``names`` as the message gives them, and omit those that it says to."""

    def apply_hint(call, message, data):
        suggested = {
            name: eval(re.findall(rf"{name}=(r?'[^']*'|\d+)", message.split("sr_effects(")[0])[-1])
            for name in names
        }
        omit_pattern = r"(?:[Oo]mit|without|in place of) (\w+(?:=? and \w+)?)"
        omitted = " ".join(re.findall(omit_pattern, message)).replace("=", "")
        options = {k: v for k, v in call.options.items() if k not in omitted.split()} | suggested
        options |= {"method": make_fast_aipw()} if suggested.get("method") == "aipw" else {}
        return call._replace(options=options).collect_messages(data)

    return apply_hint


def apply_query(call, message, data):
    return call.collect_messages(data.query(eval(re.search(r"data\.query\(('.*?')\)", message)[1])))


def select_adopters(data):
    return data[data.id % 6 < 4].copy()


def make_imputation_list(data):
    return [data, data.assign(bmi=data.bmi + 0.1)]


def make_stacked_imputations(data):
    return pandas.concat(data.assign(**{".imp": m}) for m in (1, 2))


def misspell_one_row(data):
    return data.assign(smk=data.smk.mask(data.index == 0, "NEVER"))


def keep_event_times(data):
    return data.assign(time=data.time.where(data.event == 1))


def make_start_stop_rows(data):
    stop = data.groupby("id").time.cumsum() / 5
    return data.assign(time=stop, event=data.event * (data.year == data.year.max()))


def create_binned_column(call, message, data):
    code, name = re.search(r"with (data\[.*\)), and write (\w+)", message).groups()
    exec(code, {"pandas": pandas, "data": data})
    formula = re.sub(r"(pd\.)?q?cut\(.*?\)(?= |$)", name, call.formula)
    return call._replace(formula=formula).collect_messages(data)


def run_statement(pattern):
    """Run the message's statement that matches ``pattern``, and repeat the call."""

    def apply_hint(call, message, data):
        namespace = {"data": data, "pandas": pandas}
        exec(re.search(pattern, message)[1], namespace)
        return call.collect_messages(namespace["data"])

    return apply_hint


def precompute_column(old):
    """Create the column as the message says, and substitute its name for ``old``."""

    def apply_hint(call, message, data):
        code, name = re.search(r"with (data = .*), and write (\w+)", message).groups()
        namespace = {"data": data}
        exec(code, namespace)
        return call._replace(formula=call.formula.replace(old, name)).collect_messages(
            namespace["data"]
        )

    return apply_hint


def impute_covariate(call, message, data):
    random = np.random.default_rng(0)
    draws = (pandas.Series(random.standard_normal(len(data))) for _ in range(5))
    return call.collect_messages([data.fillna({"incomplete": draw}) for draw in draws])


def reread_csv(call, message, data):
    rents = [f"{rent:.3f}" if rent < 10 else f"{rent:.0f}" for rent in data.rent]
    options = dict(re.findall(r"(thousands|decimal)='(.)'", message))
    return call.collect_messages(
        data.assign(**pandas.read_csv(io.StringIO("\n".join(["rent", *rents])), **options))
    )


def declare_valid(name):
    return replace_term(name, r"(?:valid|intended|quantities), write (I\(\w+\))")


MASK = run_statement(r"write (data = .*?\}\}\)( for frame in data\])?)")
RATIO = {"method": "logit", "scale": "ratio"}
ATT = {"estimand": "att"}
ADDITIVE = {"method": "additive"}
ODDS = ADDITIVE | {"scale": "odds_ratio"}
RISK = "risk(time, event, 5) ~ a | x"
STAGGERED = "y ~ waves | fe(id) + fe(year)"
EXACT = {"align": "exact"}
REPLICATES = {"weights": "w", "replicates": r"rw\d+", "replicate_scale": 0.1}
CASES = [
    # The text that identifies the message, the call that triggers it, and how to apply its hint.
    (
        "single outcome",
        Call("y + y2 ~ a | x", {"cluster": "id", "align": "none"}),
        run_suggested_call,
    ),
    ("single outcome", Call("c(y, y2) ~ a | x", {"show": {"crude": "1"}}), run_suggested_call),
    ("single treatment", Call("y ~ a * sex | x | x + z"), run_suggested_call),
    ("single treatment", Call("y ~ a:sex | sex + csw0(x, z)"), run_suggested_call),
    ("uses the treatment", Call("y ~ a | x + a:sex | z"), run_suggested_call),
    ("two levels", Call("y ~ smk | x", {"estimand": "att"}), run_suggested_call),
    ("two levels", Call("y ~ C(smk) | x"), run_suggested_call),
    ("two levels", Call("y ~ C(drug) | x", ADDITIVE), run_suggested_call),
    ("two levels", Call("event ~ bmi | x", RATIO), run_suggested_call),
    ("two levels", Call("y ~ C(smk) | x"), replace_term("C(smk)", r"as in (I\(.*?\))")),
    ("two levels", Call("y ~ drug | x"), replace_term("drug", r"such as (I\(.*?\))")),
    ("two levels", Call("event ~ bmi | x", RATIO), set_keywords("method")),
    ("two levels", Call("event ~ bmi | x", RATIO | {"estimand": "att"}), set_keywords("method")),
    (
        "two levels",
        Call("event ~ bmi | x", {"method": "poisson", "scale": "ratio"}),
        set_keywords("method"),
    ),
    ("requires treated=", Call("y ~ smk | x", {"control": "never"}), run_suggested_call),
    ("Name the treated level", Call("y ~ sex | x"), set_keywords("treated")),
    ("Name the reference level", Call("y ~ smk | x", {}, sr_effects), set_keywords("control")),
    ("too many to be levels", Call("y ~ bmi | x", {}, sr_effects), run_suggested_call),
    (
        "too many to be levels",
        Call("y ~ bmi | x", {"control": 25}, sr_effects),
        set_keywords("method"),
    ),
    (
        "its own population",
        Call("y ~ drug | x", {"estimand": "att"}, sr_effects),
        set_keywords("estimand"),
    ),
    ("must give one", Call("y ~ bs(bmi, df=4) | x"), run_suggested_call),
    ("must give one", Call("y ~ poly(bmi, 2) | x", {}, sr_effects), run_suggested_call),
    ("far from linear", Call("u_shape ~ I(bmi / 5) | x", ADDITIVE), run_suggested_call),
    ("cannot call pandas", Call("y ~ a | x + pd.qcut(bmi, 4)"), create_binned_column),
    (
        "cannot call pandas",
        Call("y ~ pd.cut(bmi, [0, 25, 30, 99]) | x", {}, sr_effects),
        create_binned_column,
    ),
    ("Omit slopes", Call("y ~ a | x", {**ADDITIVE, "slopes": "common"}), set_keywords()),
    ("assume a constant effect", Call("y ~ a | far"), set_keywords("method")),
    ("Omit form", Call("y ~ a | x", {"method": make_fast_aipw(), "form": "auto"}), set_keywords()),
    ("lies outside that range", Call("y ~ a | far"), set_keywords("form")),
    ("lies outside that range", Call("y ~ a | far", {"method": make_fast_aipw()}), apply_query),
    ("lies outside that range", Call("y ~ I(a * (x > -0.3)) | x + z"), set_keywords("estimand")),
    ("impute the missing", Call("y ~ a | incomplete + auxiliary"), impute_covariate),
    (
        "nearly always missing",
        Call("y ~ a | incomplete + auxiliary"),
        set_keywords("missing"),
    ),
    (
        "of being followed",
        Call("risk(early, x + z > 1, 4) ~ a | I(z > 0.5)"),
        set_keywords("missing"),
    ),
    (
        "rows per level, which",
        Call("I(y2 - y + 2 * a > 1) ~ a | C(id // 2)", ODDS),
        set_keywords("scale"),
    ),
    (
        "negative weights",
        Call(STAGGERED, ADDITIVE),
        set_keywords("method", "estimand"),
    ),
    ("no control rows", Call(STAGGERED, ATT, prepare=select_adopters), apply_query),
    (
        "overlap poorly",
        Call("y ~ a | near", {"cov_type": "HC3", "form": "written"}),
        set_keywords("method"),
    ),
    (
        "determine the treatment",
        Call("y ~ did | post + group", {"method": make_fast_aipw(), "estimand": "att"}),
        set_keywords("method"),
    ),
    ("no common support", Call("y ~ a | only_treated"), set_keywords("estimand")),
    ("must be numeric", Call("status ~ a | x"), replace_term("status", r"as in (I\(.*?\))")),
    (
        "must be 0/1",
        Call("risk(time, one_two, 5) ~ a | x"),
        replace_term("one_two", r"write (\w+ == 2)"),
    ),
    (
        "To keep the levels",
        Call("y ~ a | mixed_case"),
        replace_term("mixed_case", r"write (C\(\w+\))"),
    ),
    (
        "look like identifiers",
        Call("y ~ a | x + id + year", ADDITIVE),
        replace_term("id + year", r"write (fe.*?) and"),
    ),
    ("requires an outcome", Call("y ~ a | x", {"method": "logit"}), set_keywords("method")),
    (
        "requires an outcome",
        Call("y ~ bmi | x", ADDITIVE | {"scale": "odds_ratio"}),
        set_keywords("scale"),
    ),
    (
        "missing in every row",
        Call("y ~ a | lag(x, id, year).fillna(0)"),
        replace_term("lag(x, id, year)", r"Write (lag\(.*\))"),
    ),
    (
        "is R or Stata",
        Call("y ~ a | lag(x, st^co, year, k=2).fillna(0)"),
        replace_term("lag(x, st^co, year, k=2).fillna(0)", r"Write (lag\(.*\))"),
    ),
    (
        "exclusive or",
        Call("y ~ a | C(post^group)"),
        replace_term("C(post^group)", r"write (fe\(.*?\))"),
    ),
    ("exclusive or", Call("y ~ a | I(x^2)"), replace_term("I(x^2)", r"Write (I\(.*?\))")),
    ("a power of", Call("y ~ a | x**2"), replace_term("x**2", r"Write (I\(.*?\))")),
    # Continuous treatments with a point mass, and imputed data sets.
    ("too many to be levels", Call("y ~ cigarettes | x", {}, sr_effects), run_suggested_call),
    ("must give one", Call("y ~ poly(cigarettes, 2) | x"), run_suggested_call),
    (
        "far from linear",
        Call("u_shape ~ bmi | x", ADDITIVE, prepare=make_imputation_list),
        run_suggested_call,
    ),
    (
        "number imputed data sets",
        Call("y ~ a | x", prepare=make_stacked_imputations),
        set_keywords("imputations"),
    ),
    (
        "is one imputed data set",
        Call("y ~ a | x", {"imputations": "id"}, prepare=make_imputation_list),
        set_keywords(),
    ),
    # Fixed effects, where the call has a keyword that the additive method rejects.
    (
        "look like identifiers",
        Call("y ~ a | x + id + year", ATT),
        replace_term("id + year", r"write (fe.*?) and", then=set_keywords("method")),
    ),
    (
        "no common support",
        Call(
            "y ~ a | C(id)",
            {"align": "partial"},
            prepare=lambda d: pandas.concat([d[d.post == 1]] * 30),
        ),
        replace_term("C(id)", r"write (fe\(\w+\))", then=set_keywords("method")),
    ),
    # Lags.
    (
        "must be integers",
        Call("y ~ a | lag(x, id, date, k=12)"),
        replace_term("date", r"write (date\.dt\.\w+\('M'\))"),
    ),
    (
        "row order",
        Call("y ~ a | I(x.shift(2))"),
        replace_term("x.shift(2)", r"write (lag\(.*\)) in place"),
    ),
    (
        "row order",
        Call("y ~ a | x.rolling(2).max()"),
        precompute_column("x.rolling(2).max()"),
    ),
    (
        "of the rows, as",
        Call(
            "y ~ a | lag(x, id, year)", prepare=lambda d: d.assign(year=d.year.replace(2000, 2001))
        ),
        replace_term("lag(x, id, year)", r"Write (lag\(.*\))"),
    ),
    (
        "is R or Stata",
        Call("y ~ a | lag(x, unit=st^co, time=year, k=2)"),
        replace_term("lag(x, unit=st^co, time=year, k=2)", r"Write (lag\(.*\))"),
    ),
    # Outcomes, and the methods and scales that suit them.
    (
        "no event status",
        Call("risk(time, cause == 'heart', 5) ~ a | x"),
        replace_term("risk(time, cause == 'heart', 5)", r"writing (risk\(.*\))"),
    ),
    (
        "always 1 or 2",
        Call("rate(one_two, time) ~ a | x"),
        replace_term("one_two", r"write (I\(\w+ == 2\))"),
    ),
    (
        "both occur",
        Call("risk(time, y > 2, 5, competing=event) ~ a | x"),
        replace_term("competing=event", r"write (competing=.*)\.$"),
    ),
    (
        "requires a risk",
        Call("rate(count, time) ~ a | x", {"method": "logit"}),
        set_keywords("method"),
    ),
    ("requires means", Call("never ~ a | x", {"scale": "ratio"}), set_keywords("scale")),
    (
        "no finite estimate",
        Call("never ~ a | x", ADDITIVE | {"scale": "ratio"}),
        set_keywords("scale"),
    ),
    ("separation", Call("separated ~ a | x + z", RATIO), set_keywords("method")),
    # Numbers that may be codes: each can be masked, or declared valid.
    *[
        (marker, Call(formula, options, function), apply_hint)
        for function in (sr_ate, sr_effects)
        for marker, name, formula, options in [
            ("is -999", "coded", "coded ~ a | x", {}),
            ("is 9 in", "answer", "answer ~ a | x", {}),
            ("is -3 or -1", "coded_bmi", "u_shape ~ coded_bmi | x", ADDITIVE),
        ]
        for apply_hint in (MASK, declare_valid(name))
    ],
    ("is 9999", Call("y ~ a | x", {"weights": "coded_weight"}), MASK),
    (
        "is 9999",
        Call("y ~ a | x", {"weights": "coded_weight"}),
        run_statement(r"result: (.*?max\(\))"),
    ),
    ("is -999", Call("coded ~ a | x", prepare=make_imputation_list), MASK),
    *[
        (
            "only in case",
            Call("y ~ smk | x", options, function, misspell_one_row),
            run_statement(r"spelling: (.*\}\))"),
        )
        for function, options in [
            (sr_effects, {"control": "never"}),
            (sr_ate, {"control": "never", "treated": "former"}),
        ]
    ],
    # Incomplete rows, and follow-up that is laid out otherwise.
    *[
        ("predicts a missing time", Call(RISK, {}, function, keep_event_times), apply_hint)
        for function in (sr_ate, sr_effects)
        for apply_hint in (
            replace_term("risk(time, event, 5)", r"write (risk.*?5\))\. To"),
            set_keywords("missing"),
        )
    ],
    (
        "start-stop",
        Call(RISK, {"cluster": "id"}, prepare=make_start_stop_rows),
        run_statement(r"event: (data = .*)"),
    ),
    (
        "enter the model of missingness",
        Call("incomplete ~ a | log(w)", prepare=lambda d: d.assign(w=d.w * (d.auxiliary < 3))),
        set_keywords("missing"),
    ),
    ("as 1.200", Call("y ~ a | rent"), reread_csv),
    ("as 1.200", Call("y ~ a | rent"), declare_valid("rent")),
    ("always 1 or 2", Call("rate(one_two, time) ~ a | x"), declare_valid("one_two")),
    *[
        ("always 1 or 2", Call("one_two ~ a | x", {"scale": "ratio"}, function), apply_hint)
        for function in (sr_ate, sr_effects)
        for apply_hint in (
            declare_valid("one_two"),
            replace_term("one_two", r"write (I\(\w+ == 2\))"),
        )
    ],
    ("look like identifiers", Call("y ~ a | id + year", {"cluster": "id"}), declare_valid("id")),
    (
        "look like identifiers",
        Call("y ~ a | st", {"cluster": "st"}, sr_effects),
        declare_valid("st"),
    ),
    (
        "number imputed data sets",
        Call("y ~ a | x", prepare=make_stacked_imputations),
        run_statement(r"it: (.*)"),
    ),
    (
        "and omits",
        Call("y ~ a | x", REPLICATES | {"replicates": r"rw\d"}),
        run_statement(r"drop them: (.*)"),
    ),
    (
        "only in case",
        Call("y ~ mixed_case | x", {"control": "b"}, sr_effects),
        replace_term("mixed_case", r"write (C\(\w+\))"),
    ),
    (
        "only in case",
        Call("y ~ mixed_case | x", {"control": "b", "treated": "a"}),
        replace_term("mixed_case", r"write (C\(\w+\))"),
    ),
    ("not integers", Call("y ~ a | x", {"counts": "w"}), set_keywords("weights")),
    (
        "only be a term",
        Call("y ~ fe(drug) | x", {}, sr_effects),
        replace_term("fe(drug)", r"write (C\(\w+\))"),
    ),
    ("Omit control", Call("y ~ C(a, Treatment(1)) | x", {"control": 0}), set_keywords()),
    # Incompatible keywords.
    ("has no estimand", Call("y ~ bmi | x", ADDITIVE | ATT), set_keywords()),
    ("has no estimand", Call("y ~ a | x", ADDITIVE | ATT), set_keywords("method")),
    ("nothing to reweight", Call("y ~ a | x | x + z", ADDITIVE | EXACT), set_keywords()),
    ("is not offered", Call("event ~ a | x | x + z", RATIO | EXACT), set_keywords("align")),
    ("No weights", Call("y2 ~ a | sex | sex + x", EXACT), set_keywords("align")),
    ("keeps only", Call("y2 ~ a | x | x + z", EXACT), set_keywords("align")),
    ("wider than the convex hull", Call("y2 ~ a | x | x + z", EXACT), set_keywords("align")),
    (
        "does not apply",
        Call("y ~ a | x", {"method": make_fast_aipw(), "cov_type": "HC1"}),
        set_keywords(),
    ),
    ("was not used", Call("y ~ a | x", {"n_boot": 20}), set_keywords("cov_type")),
    ("was not used", Call("y ~ a | x", REPLICATES | {"n_boot": 20}), set_keywords()),
    (
        "their own variance estimator",
        Call("y ~ a | x", REPLICATES | {"cov_type": "bootstrap"}),
        set_keywords(),
    ),
    ("already encode", Call("y ~ a | x", REPLICATES | {"cluster": "id"}), set_keywords()),
    (
        "and omits",
        Call("y ~ a | x", REPLICATES | {"replicates": r"rw\d"}),
        set_keywords("replicates"),
    ),
    (
        "There are missing",
        Call("y ~ a | incomplete", {"missing": "raise"}),
        set_keywords("missing"),
    ),
    (
        "adjusts for the strata",
        Call("y ~ twin | fe(pair)", ADDITIVE | {"strata": "pair"}),
        set_keywords("cluster"),
    ),
    ("single cluster", Call("y ~ group | x", {"cluster": "group"}), set_keywords()),
]


@pytest.mark.parametrize(
    ("marker", "call", "apply_hint"), CASES, ids=[case[1].formula for case in CASES]
)
def test_applying_the_hint_removes_the_message(marker, call, apply_hint):
    data = (call.prepare or pandas.DataFrame.copy)(DATA)
    error, warning_messages = call.collect_messages(data)
    (message,) = [text for text in [error, *warning_messages] if text and marker in text]
    error, warning_messages = apply_hint(call, message, data)
    assert error is None
    assert not [text for text in warning_messages if marker in text]
