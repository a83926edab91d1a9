"""Time this checkout against another commit: python -m benchmarks.against COMMIT [WORD ...]

The two alternate, each in a separate process on one thread. A time is the minimum over all runs,
in CPU seconds. A WORD selects the workloads whose names contain it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.report import print_table

REPOSITORY_ROOT = Path(__file__).parents[1]
OPTIONAL_TERMS = "x5, x6, x7, x10, x11, x12, x15, x16, x17, x18"
EXAMPLE, TWO_SETS = "datasets.load_example(1)", "'y ~ a | x1 | x1 + x2'"
MILLION_ROWS, PANEL_ROWS = "add_event(draw_wide(1_000_000))", "draw_fixed_effects(1_000_000)"
CLUSTERED = (
    "draw_wide(1_000_000).assign(g=lambda d: np.random.default_rng(2).integers({}, size=len(d)))"
)
SIPP = "datasets.fetch_sipp1991().astype(float).assign(y=lambda d: d.net_tfa / 1000)"
HULL_CALL = "sr_ate(NESTED, data, align='none')"

# For each workload: the code that creates ``data``, the timed code, and the runs per round.
WORKLOADS = {
    "n = 1,000, 2 sets": (EXAMPLE, f"sr_ate({TWO_SETS}, data)", 100),
    "n = 1,000, bootstrap": (EXAMPLE, f"sr_ate({TWO_SETS}, data, cov_type='bootstrap')", 8),
    "linear data, n = 1,000": ("draw_linear(1000)", "sr_ate('y ~ a | x1 | x1 + x5', data)", 30),
    "linear data, a million rows": ("draw_linear(1_000_000)", HULL_CALL, 4),
    "linear data, 1,024 sets": (
        "draw_linear(5000)",
        f"sr_ate('y ~ a | x0 + x1 + x2 + x3 + mvsw({OPTIONAL_TERMS})', data)",
        2,
    ),
    "a million rows, hull": (MILLION_ROWS, HULL_CALL, 4),
    "a million rows, exact": (MILLION_ROWS, "sr_ate(NESTED, data, align='exact')", 3),
    "a million rows, partial": (MILLION_ROWS, "sr_ate(NESTED, data, align='partial')", 2),
    "a million rows, logit": (MILLION_ROWS, "sr_ate(BINARY, data, **LOGIT)", 2),
    "a million rows, fixed effects": (PANEL_ROWS, "sr_ate(PANEL, data, method='additive')", 2),
    "a million rows, fixed effects and clusters": (
        PANEL_ROWS,
        "sr_ate(PANEL, data, **ADDITIVE)",
        2,
    ),
    **{
        f"a million rows, hull, {count:,} clusters": (
            CLUSTERED.format(count),
            "sr_ate(NESTED, data, align='none', cluster='g')",
            2,
        )
        for count in (50, 100_000)
    },
    "a million rows, explain()": (f"{MILLION_ROWS}; fit = {HULL_CALL}", "fit.explain()", 3),
    "500,000 rows, subgroups()": (f"draw_wide(500_000); fit = {HULL_CALL}", "fit.subgroups()", 2),
    "256 sets, n = 10,000": ("draw_wide(10_000)", "sr_ate(MULTIVERSE, data)", 4),
    "1,024 sets, n = 5,000": (
        "draw_wide(5000)",
        f"sr_ate('y ~ a | x0 + x1 + x2 + x3 + mvsw({OPTIONAL_TERMS})', data)",
        2,
    ),
    "default AIPW on the paper's data": (SIPP, "sr_ate(PAPER_SETS, data, method='aipw')", 1),
}
SCRIPT = """
import time, timeit
import numpy as np
from benchmarks.speed import ADDITIVE, BINARY, LOGIT, MULTIVERSE, NESTED, PANEL, PAPER_SETS
from benchmarks.speed import add_event, draw_fixed_effects, draw_linear, draw_wide
from srcausal import datasets, sr_ate
data = {}
print(min(timeit.repeat(lambda: {}, "", time.process_time, {}, 1)))
"""


def time_workload(directory, workload):
    """Return the CPU seconds of ``workload``, with the package that is in ``directory``.

    The benchmarks always come from this checkout.
    """
    threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "RAYON")}
    environment = {"PYTHONPATH": os.pathsep.join([str(directory), str(REPOSITORY_ROOT)]), **threads}
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT.format(*workload)]
    return float(subprocess.check_output(command, cwd=directory, env=os.environ | environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--rounds", type=int, default=2)
    arguments, rows = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as export_directory:
        export_command = ["git", "archive", arguments.commit, "srcausal", "data"]
        archive = subprocess.check_output(export_command, cwd=REPOSITORY_ROOT)
        subprocess.run(["tar", "-x", "-C", export_directory], input=archive, check=True)
        for name, workload in WORKLOADS.items():
            if any(word in name for word in arguments.words):
                timings = [
                    [
                        time_workload(directory, workload)
                        for directory in (export_directory, REPOSITORY_ROOT)
                    ]
                    for _ in range(arguments.rounds)
                ]
                baseline, current = map(min, zip(*timings, strict=True))
                rows[name] = {
                    arguments.commit: baseline,
                    "current": current,
                    "ratio": current / baseline,
                }
    print_table("CPU seconds", pd.DataFrame.from_dict(rows, "index").rename_axis("workload"), 3)


if __name__ == "__main__":
    main()
