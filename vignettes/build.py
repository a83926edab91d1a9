"""Run each vignette's source and write it as Markdown: python -m vignettes.build [NAME ...]

A source is a Python script in cells. ``# %%`` starts code, whose printed text, warnings and last
value are shown. ``# %% [markdown]`` starts prose, as comments. ``# %% [small]`` starts commented
code that runs only in the tests, to shrink the work.
"""

import ast
import contextlib
import io
import re
import sys
import textwrap
import warnings
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from srcausal import SRCausalWarning

VIGNETTE_DIRECTORY = Path(__file__).parent
SOURCES = {path.stem: path for path in sorted((VIGNETTE_DIRECTORY / "source").glob("*.py"))}


def build_vignette(name, output_directory=VIGNETTE_DIRECTORY, small=False):
    """Run the vignette ``name``, and return the path of its page in ``output_directory``.

    With ``small``, the ``[small]`` cells run too.
    """
    text = SOURCES[name].read_text(encoding="utf-8")
    _, *headers_and_bodies = re.split(r"^# %%(.*)\n", text, flags=re.MULTILINE)
    blocks = [f"<!-- Made from source/{name}.py by `python3 dev.py docs`. Edit that file. -->"]
    namespace, figure_count = {}, 0
    (output_directory / "figures").mkdir(exist_ok=True)
    for kind, body in zip(
        map(str.strip, headers_and_bodies[::2]), headers_and_bodies[1::2], strict=True
    ):
        uncommented = re.sub(r"^# ?", "", body.strip(), flags=re.MULTILINE)
        if kind == "[markdown]":
            blocks.append(uncommented)
        elif kind == "[small]":
            exec(uncommented if small else "", namespace)
        else:
            printed, value = _run_cell(body, namespace, name)
            blocks.append(f"```python\n{body.strip()}\n```")
            if isinstance(value, Figure):
                figure_count += 1
                image_path = f"figures/{name}-{figure_count}.png"
                value.savefig(output_directory / image_path, dpi=110, metadata={"Software": None})
                value = f"![{kind}]({image_path})"
            elif "footnote" in getattr(value, "attrs", ()):
                value = value.to_markdown()
            elif isinstance(value, pd.DataFrame):
                value = _format_table(value)
            elif value is not None:
                printed, value = f"{printed}{value!r}", None
            blocks += filter(None, [printed and f"```text\n{printed.rstrip()}\n```", value])
    page_path = output_directory / f"{name}.md"
    page_path.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    return page_path


def _run_cell(code, namespace, name):
    """Run ``code`` in ``namespace``. Return its warnings and output, and its last expression."""
    tree = ast.parse(code)
    last_expression = (
        tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else ast.Constant(None)
    )
    last_expression = ast.fix_missing_locations(ast.Expression(last_expression))
    output = io.StringIO()
    with contextlib.redirect_stdout(output), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", SRCausalWarning)
        exec(compile(tree, name, "exec"), namespace)
        value = eval(compile(last_expression, name, "eval"), namespace)
    messages = (f"{warning.category.__name__}: {warning.message}" for warning in caught)
    warning_text = "".join(textwrap.fill(message, 80) + "\n" for message in messages)
    return warning_text + output.getvalue(), value


def _format_table(frame):
    """Return ``frame`` as a Markdown table."""
    if frame.index.name is not None:
        frame = frame.reset_index()
    rows = [list(frame.columns), ["---"] * frame.shape[1]]
    for row in frame.itertuples(index=False):
        rows.append([_format_cell(value) for value in row])
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def _format_cell(value):
    """Return ``value`` for a table: blank if it is missing, and to three decimals if a float."""
    if pd.isna(value):
        return ""
    return f"{value:.3f}" if isinstance(value, float) else value


if __name__ == "__main__":
    for vignette_name in sys.argv[1:] or SOURCES:
        print(build_vignette(vignette_name).name)
