"""Renders a summary as text, HTML, LaTeX and CSV.

A summary has two tables. Each row of the *metadata* has two pairs of a name and a value. Each row
of the *estimates* has a label and six numbers, under the heading of its section.

Statsmodels' own tables do not wrap long names or escape every special character, so its `Summary`
is subclassed here with layouts that do.
"""

import csv
import io
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from . import writers
from .escaping import escape_latex, escape_spreadsheet
from .writers import TextGrid

_LINE_WIDTH = 78
_LEFT_METADATA_WIDTH = 34
_COLUMN_WIDTHS = (10, 10, 9, 9, 10, 10)

type MetadataRow = tuple[str, str, str, str]  # two pairs of a name and a value
type SummarySection = tuple[str, list[list[str]]]  # a heading, and the rows beneath it


class Summary(summary.Summary):
    """A statsmodels summary with this package's layouts.

    ``tables`` is read at each rendering, so a user's edits to it take effect. A table that the user
    appends keeps statsmodels' layout.
    """

    def __init__(
        self,
        title: str,
        metadata: list[MetadataRow],
        header: list[str],
        sections: list[SummarySection],
        notes: list[str],
        last_line: str = "",
    ) -> None:
        super().__init__()
        self._headings = {name for name, _ in sections}
        body = [row for name, rows in sections for row in [[name, *[""] * 6], *rows]]
        self._metadata = SimpleTable(metadata, title=title)
        self._estimates = SimpleTable(body, header)
        self.tables = [self._metadata, self._estimates]
        numbered_notes = (f"[{i}] {note}" for i, note in enumerate(notes, 1))
        self.add_extra_txt(["Notes:", *numbered_notes, *filter(None, [last_line])])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        lines = self._render_tables(_render_text, SimpleTable.as_text)
        for note in self._notes:
            lines += _wrap_text(note, _LINE_WIDTH, indent=4)
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        def render_grid(grid: TextGrid, title: str) -> list[str]:
            return [writers.render_html(grid, title=title)]

        tables = self._render_tables(render_grid, SimpleTable.as_html)
        return "\n".join([*tables, writers.render_html(TextGrid([], [], [True]), self._notes)])

    def as_latex(self) -> str:
        """Return a centred block of LaTeX that needs no packages."""

        def render_grid(grid: TextGrid, title: str) -> list[str]:
            return [
                rf"\textbf{{{escape_latex(title)}}}\par\smallskip",
                writers.render_latex(grid) + r"\par",
            ]

        tables = self._render_tables(render_grid, SimpleTable.as_latex_tabular)
        notes = writers.render_latex_notes(self._notes)
        return "\n".join([r"\begin{center}", *tables, notes, r"\end{center}"])

    def as_csv(self) -> str:
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        for table in self.tables:
            rows = [*([[table.title]] if table.title else []), *table.data]
            writer.writerows([escape_spreadsheet(str(cell)) for cell in row] for row in rows)
        writer.writerows([note] for note in self._notes)
        return buffer.getvalue()

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def _render_tables(
        self,
        render_grid: Callable[[TextGrid, str], Iterable[str]],
        render_default: Callable[[SimpleTable], str],
    ) -> list[str]:
        """Render the metadata and estimates by ``render_grid``, which also receives the title.

        Any other table, or one whose columns the user changed, is rendered by ``render_default``.
        """
        lines: list[str] = []
        for table in self.tables:
            rows = [[str(cell) for cell in row] for row in table.data]
            column_counts = set(map(len, rows))
            if table is self._metadata and column_counts == {4}:
                lines += render_grid(
                    TextGrid([], rows, [True, True, True, False]), table.title or ""
                )
            elif table is self._estimates and column_counts == {7}:
                header, *body = rows
                heading_rows = [
                    i for i, row in enumerate(body) if row[0] in self._headings and not any(row[1:])
                ]
                spans = {(index, 0): len(header) for index in heading_rows}
                lines += render_grid(
                    TextGrid(header, body, [True, *[False] * 6], spans, heading_rows), ""
                )
            else:
                lines.append(render_default(table))
        return lines


def _render_text(grid: TextGrid, title: str) -> Iterator[str]:
    return _render_estimates(grid) if grid.headings else _render_metadata(title, grid.rows)


def _render_metadata(title: str, rows: list[list[str]]) -> Iterator[str]:
    """Yield the lines of ``title`` and of the metadata ``rows``, wrapping the left-hand values."""
    yield from (line.center(_LINE_WIDTH) for line in _wrap_text(title, _LINE_WIDTH))
    yield "=" * _LINE_WIDTH
    right_width = _LINE_WIDTH - _LEFT_METADATA_WIDTH - 3
    for left_name, left_value, right_name, right_value in rows:
        value_width = _LEFT_METADATA_WIDTH - len(left_name)
        first_line, *continuation = _wrap_text(left_value, max(value_width - 1, 10), max_lines=6)
        right_pair = right_name + f" {right_value}".rjust(right_width - len(right_name))
        yield f"{left_name}{first_line.rjust(value_width)}   {right_pair}"
        yield from (line.rjust(_LEFT_METADATA_WIDTH) for line in continuation)


def _render_estimates(grid: TextGrid) -> Iterator[str]:
    """Yield the lines of the table of estimates, with the numbers right-aligned."""
    columns = list(zip(grid.headings, *grid.rows, strict=True))[1:]
    widths = [
        max(min_width, 1 + max(map(len, column)))
        for min_width, column in zip(_COLUMN_WIDTHS, columns, strict=True)
    ]

    def align_numbers(row: list[str]) -> str:
        cells = "".join(cell.rjust(width) for cell, width in zip(row[1:], widths, strict=True))
        return cells.rjust(_LINE_WIDTH)

    yield from ("=" * _LINE_WIDTH, align_numbers(grid.headings), "-" * _LINE_WIDTH)
    for index, row in enumerate(grid.rows):
        if (index, 0) in grid.spans:
            yield from _wrap_text(row[0], _LINE_WIDTH, 4)
            continue
        *leading_lines, last_line = (
            "  " + line for line in _wrap_text(row[0], _LINE_WIDTH - 2, 4, max_lines=3)
        )
        yield from leading_lines
        cells = align_numbers(row)
        if cells[: len(last_line) + 2].strip():  # the label would overlap the numbers
            yield last_line
            last_line = ""
        yield last_line + cells[len(last_line) :]
    yield "=" * _LINE_WIDTH


def _wrap_text(text: str, width: int, indent: int = 0, max_lines: int | None = None) -> list[str]:
    """Wrap ``text`` to ``width``, without breaking a short interval, function call or p-value."""
    # A null character replaces each non-breaking space during wrapping.
    protected_text = re.sub(
        rf"\[[^\[\]]{{0,{width // 2}}}\]|(?<=\w)\([^()]{{0,{width // 2}}}\)|\bp [<=] \d",
        lambda match: match[0].replace(" ", "\0"),
        text,
    )
    lines = textwrap.wrap(
        protected_text,
        width,
        subsequent_indent=" " * indent,
        break_on_hyphens=False,
        max_lines=max_lines,
        placeholder=" ...",
    )
    return [line.replace("\0", " ") for line in lines] or [""]
