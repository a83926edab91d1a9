import ast
import os
import shutil
import subprocess
import sys
import tarfile
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

import srcausal

STAGES = [
    "errors",
    "_text",
    "_warnings",
    "_diagnostic",
    "_numerics",
    "_inference",
    "_sample",
    "_methods",
    "_options",
    "_formula",
    "_graph",
    "_data",
    "_models",
    "_search",
    "_design",
    "_corrections",
    "_alignment",
    "_fit",
    "_diagnostics",
    "_pipeline",
    "_report",
    "_results",
    "_api",
]


def run_python(*arguments, **options):
    return subprocess.check_output([sys.executable, *map(str, arguments)], text=True, **options)


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_the_example_runs_when_installed(source, tmp_path, pytestconfig):
    root, site = pytestconfig.rootpath, tmp_path / "site"
    if source == "git":
        if not (shutil.which("git") and (root / ".git").exists()):
            pytest.skip("not a git checkout")
        package = f"git+{root.as_uri()}"
    else:
        run_python("-m", "build", "--no-isolation", f"--{source}", "--outdir", tmp_path, root)
        (package,) = tmp_path.glob("srcausal-*")
    if source == "sdist":
        with tarfile.open(package) as archive:
            assert not [name for name in archive.getnames() if ".venv" in name or ".dta" in name]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run_python("-m", "pip", "install", "-q", *offline, "--target", site, package)
    subprocess_options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert run_python(
        "-c", "import srcausal; print(srcausal.__file__)", **subprocess_options
    ).startswith(str(site))
    formula = "nettfa ~ e401k | age + marr + fsize + male + csw0(inc, pira)"
    expected = srcausal.sr_ate(formula, srcausal.datasets.load_401k()).summary()
    assert run_python("-m", "srcausal", **subprocess_options) == f"{expected}\n"
    assert (site / "srcausal" / "py.typed").exists()


def test_heavy_libraries_load_only_when_needed():
    code = "import sys, srcausal; {}; print(*{{name.split('.')[0] for name in sys.modules}})"
    heavy = {"statsmodels", "sklearn", "matplotlib", "joblib", "tqdm", "within", "polars", "dask"}
    heavy.add("networkx")
    assert not set(run_python("-c", code.format("0")).split()) & {
        *heavy,
        "formulaic",
        "scipy",
        "pooch",
    }
    fit = "srcausal.sr_ate('y ~ a | x1 | x1 + x2', srcausal.datasets.load_example(1))"
    assert not set(run_python("-c", code.format(fit)).split()) & heavy


def test_data_flows_one_way():
    package = Path(srcausal.__file__).parent
    for path in package.rglob("*.py"):
        components = path.relative_to(package).with_suffix("").parts
        if components[0] not in STAGES:
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            name = (getattr(node, "module", None) or node.names[0].name).split(".")[0]
            if getattr(node, "level", 0) == len(components):
                assert STAGES.index(name) <= STAGES.index(components[0]), f"{path} imports {name}"
            assert name != "formulaic" or components[0] in ("_formula", "_data"), path
            if components[0] in (
                "_numerics",
                "_inference",
                "_sample",
                "_models",
                "_alignment",
            ):
                assert name not in ("_formula", "_data"), path
                assert name != "pandas" or path.name == "learners.py", path  # for named columns
            if components[0] in ("_models", "_alignment"):
                assert name != "_design", path


def iter_imported_names(path, module):
    """Yield the full name of all that a file imports, also in functions and for type checkers."""
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{source}.{alias.name}" for alias in node.names)


def find_import_cycles(package):
    """List the groups of files that import each other, directly or through others."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    paths = {module.removesuffix(".__init__"): path for module, path in paths.items()}
    imports = nx.DiGraph(
        (module, name if name in paths else name.rpartition(".")[0])
        for module, path in paths.items()
        for name in iter_imported_names(path, module)
    )
    return [sorted(group) for group in nx.strongly_connected_components(imports) if len(group) > 1]


def test_no_two_files_import_each_other():
    assert find_import_cycles(Path(srcausal.__file__).parent) == []


@pytest.mark.parametrize(
    "code",
    ["if TYPE_CHECKING:\n    from .a import A", "def f():\n    from . import a", "import p.a"],
)
def test_indirect_import_cycles_are_detected(tmp_path, code):
    (package := tmp_path / "p").mkdir()
    (package / "a.py").write_text("from .b import B")
    (package / "b.py").write_text(code)
    assert find_import_cycles(package) == [["p.a", "p.b"]]
