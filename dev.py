"""Run srcausal from a checkout, on a machine that has only Python.

    python3 dev.py demo        analyse the bundled 401(k) survey
    python3 dev.py test        run the tests; further arguments go to pytest
    python3 dev.py lint        run ruff on all code and mypy on the package
    python3 dev.py docs        rebuild the vignettes and the API reference
    python3 dev.py site        build the manual as a searchable site, in build/site

Each command makes a virtual environment in this directory and installs what it needs there.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PROJECT = (ROOT / "pyproject.toml").read_text(encoding="utf-8")


def run_command(*command):
    exit_code = subprocess.call([str(argument) for argument in command], cwd=ROOT)
    if exit_code:
        sys.exit(exit_code)


def prepare_environment(extra=None):
    """Return the Python of .venv, with the package and ``extra`` installed per pyproject.toml."""
    venv_directory = ROOT / ".venv"
    python = venv_directory / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        run_command(sys.executable, "-m", "venv", "--clear", venv_directory)
    stamp, state = venv_directory / f"installed-{extra or 'package'}.txt", f"{ROOT}\n{PROJECT}"
    if not stamp.exists() or stamp.read_text(encoding="utf-8") != state:
        print("Installing into .venv ...", file=sys.stderr)
        run_command(python, "-m", "pip", "install", "-q", "-e", f".[{extra}]" if extra else ".")
        stamp.write_text(state, encoding="utf-8")
    return python


def main(task="", *arguments):
    if sys.version_info < (3, 15):  # noqa: UP036
        sys.exit("srcausal needs Python 3.15 or later.")
    if task == "demo":
        run_command(prepare_environment(), "-m", "srcausal")
    elif task == "test":
        xdist_options = ["-n", "auto", "--maxprocesses=4", "--dist=worksteal"]
        run_command(prepare_environment("test"), "-m", "pytest", *xdist_options, *arguments)
    elif task == "lint":
        python = prepare_environment("lint")
        run_command(python, "-m", "ruff", "check", ".")
        run_command(python, "-m", "ruff", "format", "--check", ".")
        run_command(python, "-m", "mypy", "srcausal")
    elif task == "docs":
        run_command(prepare_environment(), "-m", "vignettes.build", *arguments)
        run_command(prepare_environment(), "-m", "docs.build_api")
    elif task == "site":
        site = ROOT / "build" / "site"
        shutil.rmtree(site, ignore_errors=True)  # or Sphinx would skip old pages and their warnings
        options = ["-q", "-W", "--keep-going", "-c", "docs", *arguments]
        run_command(prepare_environment("site"), "-m", "sphinx", *options, ROOT, site)
        print(f"Open {site / 'index.html'}")
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
