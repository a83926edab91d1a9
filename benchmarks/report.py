"""The benchmarks' shared command line, and their output as the Markdown tables of the docs."""

import argparse

import pandas as pd

from srcausal._numerics.parallel import Workers, spawn_seeds


def parse_study_arguments(studies, description):
    """Return the ``studies`` whose names contain a given word, the draw count and the job count."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    selected_studies = {
        name: study
        for name, study in studies.items()
        if any(word in name for word in arguments.words)
    }
    return selected_studies, arguments.draws, arguments.jobs


def average_over_draws(run_draw, studies, draw_count, n_jobs):
    """Return the means of ``run_draw(*study, seed)`` over ``draw_count`` seeds, by study."""
    rows = {}
    for name, study in studies.items():
        tasks = [(*study, seed) for seed in spawn_seeds(0, draw_count)]
        rows[name] = (
            pd.DataFrame(Workers(n_jobs).map_tasks(run_draw, tasks, "Draws")).astype(float).mean()
        )
    return pd.DataFrame(rows).T.rename_axis("design")


def print_table(title, table, digits=3):
    """Print ``title``, and ``table`` in Markdown with floats rounded to ``digits`` decimals."""
    table = table.reset_index()
    print(f"\n{title}\n")
    print("| " + " | ".join(map(str, table.columns)) + " |")
    print("|---" * table.shape[1] + "|")
    for row in table.itertuples(index=False):
        cells = [f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in row]
        cells = ["" if cell == "nan" else cell for cell in cells]
        print("| " + " | ".join(cells) + " |", flush=True)
