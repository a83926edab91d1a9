"""The docs run, and show what the package prints today."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

import srcausal
from docs import build_api
from srcausal import AIPW, simulate, sr_ate
from tests.helpers import SIPP_SETS
from vignettes import build

REBUILD = "run: python3 dev.py docs"


def read_page(name):
    return (build.VIGNETTE_DIRECTORY / f"{name}.md").read_text(encoding="utf-8")


def rebuild_page(name, directory):
    return build.build_vignette(name, directory, small=True).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", sorted(set(build.SOURCES) - {"simulations", "savings"}))
def test_the_vignettes_show_real_output(name, tmp_path):
    assert rebuild_page(name, tmp_path) == read_page(name), REBUILD


def test_coverage_in_the_papers_examples(tmp_path, monkeypatch):
    """The simulations vignette runs both studies, so its tables are recorded as it is checked."""
    tables = []

    def record_simulation(*arguments, **options):
        tables.append(simulate(*arguments, **options))
        return tables[-1]

    monkeypatch.setattr(srcausal, "simulate", record_simulation)
    page = rebuild_page("simulations", tmp_path)
    for table, valid, width in zip(tables, ("S2", "S1"), (1.25, 1.28), strict=True):
        assert (table.draws == 1000).all()
        assert table.coverage[[valid, "robust ATE"]].between(0.935, 0.965).all()
        assert table.width["robust ATE"] == pytest.approx(width, abs=0.02)
    assert page == read_page("simulations"), REBUILD


def set_tree_count(recipe, tree_count):
    for learner in (recipe.outcome_learner, recipe.propensity_learner, recipe.projection_learner):
        learner.set_params(n_estimators=tree_count)
    return recipe


@pytest.mark.usefixtures("sipp")
def test_the_savings_vignette_runs_and_its_text_is_current(tmp_path, monkeypatch):
    """It runs here on part of its data, with quick learners. The next test checks its numbers."""

    def fit_quickly(formula, data, method="linear", **options):
        if isinstance(method, AIPW):
            method = set_tree_count(method, 5)
        method = AIPW(n_rep=1, n_folds=2) if method == "aipw" else method
        return sr_ate(formula, data, method=method, **options)

    monkeypatch.setattr(srcausal, "sr_ate", fit_quickly)
    output = re.compile(r"```text.*?```\n+|^\|[^\n]*\n+", re.DOTALL | re.MULTILINE)
    page = rebuild_page("savings", tmp_path)
    assert output.sub("", page) == output.sub("", read_page("savings")), REBUILD


def test_the_savings_vignette_shows_the_right_numbers(sipp):
    """Trees vary with the version of scikit-learn, so AIPW's numbers need only be close."""
    page = read_page("savings")
    rows = re.findall(r"^\| S\d \|(.*)\|$", page, re.MULTILINE)
    cells = [[cell for cell in row.split("|") if "e" not in cell] for row in rows]  # only numbers
    tables = [np.array(cells[i : i + 4], float).T for i in (0, 4, 8)]
    (recipe_se, default_se), (recipe, _), (written, expanded, default) = tables

    added = ["age + educ", "fsize + inc", "marr + twoearn", "hown + db + pira"]
    for k, estimate in enumerate(written):
        model = smf.ols(f"y ~ e401 * ({' + '.join(added[: k + 1])})", sipp).fit()
        effects = model.predict(sipp.assign(e401=1)) - model.predict(sipp.assign(e401=0))
        assert estimate == pytest.approx(effects.mean(), abs=0.001)
    assert expanded == pytest.approx(default, abs=0.7)  # "comes close to AIPW"

    assert recipe == pytest.approx([14.87, 8.81, 9.01, 8.04], abs=0.5)  # as the paper reports
    assert recipe_se / default_se == pytest.approx([0.55] * 4, abs=0.05)  # "about halves"

    one_split = sr_ate(SIPP_SETS, sipp, method=AIPW(n_rep=1))
    assert default == pytest.approx(one_split.sets.estimate.to_numpy(), abs=0.25)
    assert default_se == pytest.approx(one_split.sets.se.to_numpy(), rel=0.03)
    limits = re.findall(r"^  specification-robust ATE .* (\S+) +(\S+)$", page, re.MULTILINE)[-1]
    assert list(map(float, limits)) == pytest.approx(one_split.ci, abs=0.6)


def test_the_readme_shows_real_output(pytestconfig, capsys):
    readme = (pytestconfig.rootpath / "README.md").read_text(encoding="utf-8")
    code, output = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", readme, re.DOTALL).groups()
    exec(code, {})
    assert "[3]" in output
    assert capsys.readouterr().out.startswith(output.removesuffix("...\n"))


def test_the_api_reference_is_current_and_complete():
    page = build_api.PAGE.read_text(encoding="utf-8")
    assert page == build_api.render_page(), "run: python -m docs.build_api"
    assert all(re.search(rf"^#+ `{name}\b", page, re.MULTILINE) for name in srcausal.__all__)


def test_link_targets_exist(pytestconfig):
    root = pytestconfig.rootpath
    pages = [
        root / "README.md",
        *(p for f in ("docs", "vignettes", "data") for p in (root / f).glob("*.md")),
    ]
    for page in pages:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name} links to {path}#{anchor}"
