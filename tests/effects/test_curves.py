"""Effects along a curve: a list of horizons, and a spline of a continuous treatment."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from matplotlib.figure import Figure

from srcausal import (
    DataError,
    FormulaError,
    SpecificationWarning,
    SRCausalError,
    sr_ate,
    sr_effects,
)
from tests.effects.helpers import find_test_row, get_set_rows
from tests.helpers import find_overlapping_texts, make_fast_aipw, read_study

ADDITIVE = {"method": "additive"}
pytestmark = pytest.mark.filterwarnings("ignore::srcausal.SRCausalWarning")


def make_cohort(n=1200):
    random = np.random.default_rng(0)
    x, z, spread, noise = random.standard_normal((4, n))
    dose = 26 * np.exp(0.04 * x + 0.04 * z + 0.15 * spread)
    a = 1 * (random.logistic(size=n) < x / 2)
    event, end = random.exponential(8 * np.exp(-a / 3 - z / 5)), random.uniform(2, 20, n)
    y = (dose - 27) ** 2 / 40 + x + z + noise
    columns = {"y": y, "dose": dose, "a": a, "x": x, "z": z, "sex": random.choice(["f", "m"], n)}
    columns |= {"years": np.minimum(event, end), "died": 1 * (event < end)}
    columns |= {"case": 1 * (random.logistic(y / 2) > 1), "w": random.uniform(1, 3, n)}
    return pd.DataFrame(columns).assign(g=np.arange(n) % 60)


DATA = make_cohort()


def get_band_limits(axes, index=0):
    """Return the lower and upper limit at each point of the band ``index`` in ``axes``."""
    edges = pd.DataFrame(axes.collections[index].get_paths()[0].vertices)
    return edges.groupby(0)[1].agg(["min", "max"])


def test_dose_response_matches_reference_values():
    effects = sr_effects(
        "rate(status, futime) ~ bs(bmi, df=4) | age + male",
        read_study("nafld1").dropna(subset="bmi"),
        control=22,
        treated=[18, 27, 35, 45],
        scale="ratio",
        cov_type="HC0",
        **ADDITIVE,
    )
    rows = get_set_rows(effects, "S1")
    assert list(rows.index) == ["18", "27", "35", "45"]
    np.testing.assert_allclose(rows.estimate, [1.6768, 0.7477, 0.8395, 1.6289], atol=5e-5)
    np.testing.assert_allclose(rows.se, [0.0536, 0.0498, 0.0840, 0.0986], atol=5e-5)


@pytest.mark.parametrize(
    ("spline", "scale", "line"),
    [
        ("bs(dose, df=4)", "difference", "dose"),
        ("bs(dose, knots=[24, 29], degree=1)", "ratio", "dose"),
        ("cr(dose, df=4)", "odds_ratio", "dose"),
        ("poly(dose, 3)", "difference", "dose"),
        ("bs(np.log(dose), df=4, include_intercept=True)", "difference", "np.log(dose)"),
    ],
)
def test_curve_and_its_tests_match_statsmodels(spline, scale, line):
    outcome = "y" if scale == "difference" else "case"
    options = {"scale": scale, "cov_type": "HC0", "control": 25, "treated": [20, 33.5]}
    effects = sr_effects(f"{outcome} ~ {spline} | x + z", DATA, **options, **ADDITIVE)
    design = model_matrix(f"{spline} + x + z", DATA)
    at = design.model_spec.get_model_matrix(pd.DataFrame({"dose": [25, 20, 33.5], "x": 0, "z": 0}))
    families = {"difference": "Gaussian", "ratio": "Poisson", "odds_ratio": "Binomial"}
    family = getattr(sm.families, families[scale])()
    independent = design.columns[np.abs(np.diag(np.linalg.qr(design, "r"))) > 1e-8]
    glm = sm.GLM(DATA[outcome], design[independent], family).fit(cov_type="HC0", tol=1e-12)
    expected = glm.t_test((at[independent].iloc[1:] - at[independent].iloc[0]).to_numpy())
    rows = get_set_rows(effects, "S1")
    values = rows.estimate if scale == "difference" else np.log(rows.estimate)
    np.testing.assert_allclose([values, rows.se], [expected.effect, expected.sd], rtol=1e-5)
    for test, null_formula in {"any level": "x + z", "nonlinear": f"{line} + x + z"}.items():
        within = np.linalg.lstsq(design[independent], model_matrix(null_formula, DATA), rcond=None)[
            0
        ]
        restrictions = np.linalg.svd(within)[0][:, within.shape[1] :].T
        pvalue = glm.wald_test(restrictions, scalar=True).pvalue
        assert np.log(find_test_row(effects, test).pvalue) == pytest.approx(
            np.log(pvalue), rel=1e-4
        )


def test_default_compares_round_doses_with_the_median():
    effects = sr_effects("y ~ bs(dose, df=4) | x + sw0(z)", DATA, **ADDITIVE)
    assert list(effects) == ["20", "25", "30", "35"]
    named = sr_effects(
        "y ~ bs(dose, df=4) | x + sw0(z)", DATA, control=DATA.dose.median(), treated=30, **ADDITIVE
    )
    assert named[30].ci == pytest.approx(effects[30].ci)
    table = effects.table()
    assert table.S1[f"{DATA.dose.median():.4g}"] == "0 (reference)"
    assert (table.index.name, table.index[-1]) == ("dose", "p for nonlinearity")


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "g", "weights": "w"}, {"form": "auto", "scale": "odds_ratio"}]
)
def test_dose_response_band_matches_the_robust_intervals(options):
    formula = "case ~ bs(dose, df=4) | x + sw0(z)"
    effects = sr_effects(formula, DATA, control=24, **options, **ADDITIVE)
    figure = pickle.loads(pickle.dumps(effects)).plot_curve({"dose": "BMI"})
    (axes,) = figure.axes
    band = get_band_limits(axes)
    np.testing.assert_allclose(band.index[[0, -1]], DATA.dose.quantile([0.01, 0.99]))
    for dose, fit in effects.items():
        assert tuple(band.loc[float(dose)]) == pytest.approx(fit.ci)
        drawn = [np.interp(float(dose), *line.get_data()) for line in axes.lines[:2]]
        assert drawn == pytest.approx(list(fit.sets.estimate))
    assert axes.get_xlabel() == "BMI"
    assert "Pointwise 95%\nspecification-robust band" in [
        text.get_text() for text in figure.legends[0].texts
    ]
    assert not find_overlapping_texts(figure)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "n_boot": 20}])
def test_reports_of_a_linear_curve_match_those_of_the_slope(scale, options):
    options = options | ADDITIVE | {"scale": scale}
    sets = "x + sex + sw0(z)"
    curve = sr_effects(f"case ~ poly(dose, 1) | {sets}", DATA, control=25, treated=30, **options)
    slope = sr_ate(f"case ~ I(dose / 5) | {sets}", DATA, **options)
    assert curve[30].ci == pytest.approx(slope.ci)
    for report in (
        lambda fit: fit.explain(),
        lambda fit: fit.sensitivity(like="z").iloc[:, :8],
        lambda fit: fit.subgroups("sex").iloc[:, :8],
        lambda fit: fit.differences(),
    ):
        pd.testing.assert_frame_equal(report(curve[30]), report(slope), check_names=False)


def test_result_at_one_dose_supports_all_reports():
    effects = sr_effects("y ~ cr(dose, df=4) | x + sw0(z)", DATA, control=25, **ADDITIVE)
    fit = effects["35"]
    difference = fit.sets.estimate.S1 - fit.sets.estimate.S2
    assert fit.explain("S1", "S2").contribution.sum() == pytest.approx(difference)
    assert "dose = 35 vs 25" in repr(fit)
    assert "dose = 35 vs dose = 25" in fit.plot().axes[0].get_xlabel().replace("\n", " ")
    assert "per unit" not in str(fit.summary(detail=True)) + fit.table().to_markdown()
    assert list(fit.ols("S1").params.index[:2]) == ["Intercept", "dose"]
    assert fit.linearity().written.tolist() == pytest.approx(list(fit.sets.estimate))
    assert fit.plot_balance().axes


def test_curve_in_subgroups_and_imputed_data():
    options = ADDITIVE | {"control": 25, "treated": [20, 30]}
    formula = "y ~ poly(dose, 2) | x + sex + sw0(z)"
    effects = sr_effects(formula, DATA, by="sex", **options)
    separate = sr_effects(formula, DATA[DATA.sex == "m"], **options)
    assert effects["30, sex = m"].ci == pytest.approx(separate["30"].ci)
    assert [axes.get_title() for axes in effects.plot_curve().axes][1:] == ["sex = f", "sex = m"]
    with pytest.raises(SRCausalError, match="need 3"):
        effects.plot_curve(ax=Figure().add_subplot())
    narrow = sr_effects(formula, DATA.query("sex == 'f' or dose < 29"), by="sex", **options)
    with pytest.raises(KeyError, match="excludes dose 30"):
        narrow["30, sex = m"]
    formula = "y ~ bs(dose, df=5) | x + sw0(z)"
    single, imputed = (sr_effects(formula, data, **options) for data in (DATA, [DATA] * 3))
    assert imputed[20].ci == pytest.approx(single[20].ci, rel=1e-3)
    assert imputed.plot_curve().axes


def test_shown_set_on_fewer_rows_uses_the_same_doses():
    data = DATA.assign(incomplete=DATA.z.where(DATA.dose.rank() % 3 + (DATA.dose < 25) > 0))
    options = ADDITIVE | {"missing": "drop"}
    effects = sr_effects("y ~ bs(dose, df=4) | x", data, show="x + incomplete", **options)
    separate = sr_effects(
        "y ~ bs(dose, df=4) | x + incomplete", data, control=data.dose.median(), **options
    )
    assert effects[30].shown.estimate.item() == pytest.approx(separate[30].estimate)


@pytest.mark.parametrize(
    ("spline", "name"),
    [
        ("bs(I(dose / 5), df=4)", "dose"),
        ("bs(dose * w, df=4)", "dose * w"),
        ("cr(scale(dose), df=3)", "scale(dose)"),
    ],
)
def test_dose_is_the_variable_if_it_determines_the_spline_argument(spline, name):
    assert sr_effects(f"y ~ {spline} | x", DATA, **ADDITIVE).table().index.name == name


@pytest.mark.parametrize(
    ("spline", "options", "message"),
    [
        ("bs(dose, df=4)", {"control": 5}, "control=5 is not within the range of dose"),
        ("bs(dose, df=4)", {"treated": [25, "high"]}, "'high' is not within the range of dose"),
        ("bs(dose, df=4)", {"treated": 25, "control": 25}, "other than the reference"),
        ("bs(g % 3, df=5)", {}, "too few distinct values"),
        ("cc(dose, df=4)", {}, "does not span the linear term"),
        ("bs(sex, df=4)", {}, "must be numeric"),
        ("bs(0 * dose, df=4)", {}, "is constant"),
    ],
)
def test_invalid_curve_raises_data_error(spline, options, message):
    with pytest.raises(DataError, match=message):
        sr_effects(f"y ~ {spline} | x", DATA, **options, **ADDITIVE)


def run_hint(message, data):
    """Evaluate the call to `sr_effects` that ``message`` suggests, on ``data``."""
    code = re.search(r"sr_effects\(.*\)", message)[0]
    return eval(code, {"sr_effects": sr_effects, "data": data})


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (sr_ate, {}),
        (sr_ate, ADDITIVE | {"control": 25, "treated": 30}),
        (sr_ate, {"method": "logit", "scale": "ratio", "estimand": "att", "align": "partial"}),
        (sr_effects, {"method": make_fast_aipw(), "cluster": "g"}),
    ],
)
def test_spline_error_hints_at_plot_curve(function, options):
    with pytest.raises(FormulaError, match="must give one") as caught:
        function("case ~ bs(dose, df=4) | x | x + z", DATA, **options)
    assert run_hint(str(caught.value), DATA).axes[0].get_xlabel() == "dose"


@pytest.mark.parametrize("dose", ["dose", "I(dose / 5)", "I(dose + 0 * w)", "heaped"])
def test_nonlinearity_warning_hints_at_plot_curve(dose):
    data = DATA.assign(heaped=(DATA.dose - 26).clip(0), y=DATA.y - (DATA.dose - 27) ** 2 / 40)
    doses = data.heaped if dose == "heaped" else data.dose
    hinge = (doses - doses.quantile(0.8)).abs()
    data["y"] += 3 * (hinge - np.polyval(np.polyfit(doses, hinge, 1), doses))
    with pytest.warns(SpecificationWarning, match="far from linear") as caught:
        sr_ate(f"y ~ {dose} | x + z", data, form="written", **ADDITIVE)
    assert run_hint(str(caught[-1].message), data).axes[0].lines


def test_nonlinearity_warning_for_three_values_hints_at_levels():
    data = DATA.assign(k=DATA.g % 3, y=lambda d: 2 * (d.k == 1) + d.z)
    with pytest.warns(SpecificationWarning, match="far from linear") as caught:
        sr_ate("y ~ k | x", data, **ADDITIVE)
    assert list(run_hint(str(caught[-1].message), data)) == ["1", "2"]


@pytest.mark.parametrize("function", ["risk", "rmst"])
@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w", "cluster": "g", "scale": "ratio"}, {"method": make_fast_aipw()}],
)
def test_each_horizon_of_a_list_matches_a_separate_fit(function, options):
    effects = sr_effects(f"{function}(years, died, [1, 2.5, 5]) ~ a | x + sw0(z)", DATA, **options)
    outcome = f"{function}(years, died, 2.5)"
    separate = sr_ate(f"{outcome} ~ a | x + sw0(z)", DATA, align="none", **options)
    pd.testing.assert_frame_equal(effects[outcome].sets, separate.sets)
    assert len(get_band_limits(effects.plot_curve().axes[0])) == 4


def test_horizons_accept_any_sequence_type():
    data = DATA.assign(span=pd.to_timedelta(365 * DATA.years, unit="D"))
    days = list(pd.to_timedelta([365, 730], unit="D"))
    expected = [fit.ci for fit in sr_effects("risk(years, died, [1, 2]) ~ a | x", data).values()]
    for outcome in (
        "risk(years, died, at=(1, 2, 2.0))",
        "risk(years, died, range(1, 3))",
        "risk(years, died, np.linspace(1, 2, 2))",
        "risk(span, died, ['365 days', '730 days'])",
        "risk(span, died, days)",
    ):
        effects = sr_effects(f"{outcome} ~ a | x", data, context={"days": days})
        np.testing.assert_allclose([fit.ci for fit in effects.values()], expected)
    assert list(effects.table().index) == ["died by 365 days", "died by 730 days"]
    assert effects.plot_curve().axes[0].get_xlabel() == "Days"
    with pytest.raises(FormulaError, match="list of horizons is empty"):
        sr_effects("risk(years, died, []) ~ a | x", data)
    with pytest.raises(FormulaError, match="a single horizon") as caught:
        sr_ate("risk(years, died, [1, 2]) ~ a | x", data)
    assert len(run_hint(str(caught.value), data)) == 2


def test_unadjusted_risk_curves_match_kaplan_meier():
    """The risks, their errors and the numbers at risk are those of R's survfit()."""
    data = read_study("flchain").assign(years=lambda d: d.futime / 365.25)
    formula = "risk(years, death, [10, 2, 5, 50]) ~ I(`flc.grp` == 10) | 1"
    figure = sr_effects(formula, data).plot_curve()
    (axes,) = figure.axes
    survival = [[0.961891, 0.908836, 0.804685], [0.776400, 0.607172, 0.391564]]
    errors = [[0.00227893, 0.00343884, 0.00484056], [0.0151176, 0.0178236, 0.01839874]]
    for arm, line in enumerate(axes.lines):
        assert list(line.get_xdata()) == [0, 2, 5, 10]
        np.testing.assert_allclose(1 - np.array(line.get_ydata()[1:]), survival[arm], atol=1e-6)
        widths = np.ptp(get_band_limits(axes, arm).to_numpy()[1:], axis=1)
        np.testing.assert_allclose(widths / 2 / 1.96, errors[arm], rtol=0.03)
    assert {"7,107", "6,751", "4,841", "767", "583", "229"} <= {t.get_text() for t in axes.texts}
    assert not find_overlapping_texts(figure)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ a", {}), ("risk(years, died, 5) ~ a", {}), ("risk(years, died, [2, 5]) ~ a", ADDITIVE)],
)
def test_plot_curve_rejects_other_effects(formula, options):
    with pytest.raises(SRCausalError, match="several horizons or doses"):
        sr_effects(f"{formula} | x", DATA, **options).plot_curve()
