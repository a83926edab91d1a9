"""Renders a table of text as Markdown, HTML or LaTeX.

Neither pandas' writers nor those of statsmodels can span a cell, wrap a label or add a footnote.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from html import escape

from . import escaping

# LaTeX widths are estimated in ems. This is the text width of a narrow page, in a small font.
_LINE_WIDTH = 37
_MAX_LINE_WIDTH = 49  # six inches, in the smallest font
_LETTER_WIDTH, _PUNCTUATION_WIDTH, _WIDE_LETTER_WIDTH = 0.53, 0.36, 0.8
_COLUMN_SPACING = 0.9
_MIN_TEXT_WIDTH = 7
_MAX_UNBROKEN_LINES = 28  # a table of at most this many lines fits on any page
INDENT = "  "  # one level of indentation in a row's label
_RULE_STYLE = "border-top:1px solid"


@dataclass(frozen=True)
class TextGrid:
    """The text of a table. The first column holds the rows' labels."""

    headings: list[str]  # empty if there is no header row
    rows: list[list[str]]
    is_text: list[bool]  # for each column, whether it holds words and not numbers
    spans: Mapping[tuple[int, int], int] = frozendict()  # column counts, by row and first column
    ruled_rows: Collection[int] = ()  # the indices of the rows with a rule above them

    def iter_cells(self, row: int) -> Iterator[tuple[int, int, str]]:
        """Yield the column index, span and text of each cell of ``row``."""
        column = 0
        while column < len(self.is_text):
            span = self.spans.get((row, column), 1)
            yield column, span, self.rows[row][column]
            column += span

    def needs_padding(self, column: int, text: str) -> bool:
        """Return whether ``text`` needs padding, to align with the "(0.12)" of its ``column``."""
        return self._has_standard_errors[column] and not text.endswith(")")

    @cached_property
    def _has_standard_errors(self) -> list[bool]:
        columns = zip(*self.rows, strict=True)
        return [any(re.fullmatch(r"\([\d.e+-]+\)", text) for text in column) for column in columns]


def _get_indent_depth(text: str) -> int:
    """Return the number of leading `INDENT` levels in ``text``."""
    return (len(text) - len(text.lstrip(" "))) // len(INDENT)


def render_markdown(grid: TextGrid) -> str:
    """Return ``grid`` as a pipe table, which has no spans or rules."""
    headings, *body = [
        ["&emsp;" * _get_indent_depth(text) + escaping.escape_markdown(text) for text in row]
        for row in (grid.headings, *grid.rows)
    ]
    rows = (headings, [":--" if is_text else "--:" for is_text in grid.is_text], *body)
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def render_html(grid: TextGrid, notes: Sequence[str] = (), title: str = "") -> str:
    """Return ``grid`` as an HTML table, with the caption ``title`` and the footer ``notes``."""
    # These classes keep a notebook from reading the text between two dollar signs as mathematics.
    lines = [
        '<table class="dataframe tex2jax_ignore mathjax_ignore" style="border-collapse:collapse;'
        'max-width:52em;font-variant-numeric:tabular-nums">'
    ]
    if title:
        lines.append(f"<caption>{escape(title)}</caption>")
    if grid.headings:
        left_style = ' style="text-align:left;padding:2px 8px"'
        columns = zip(grid.headings, grid.is_text, strict=True)
        headings = "".join(
            f"<th{left_style * is_text}>{escape(text)}</th>" for text, is_text in columns
        )
        lines.append(f'<thead><tr style="text-align:right;{_RULE_STYLE}">{headings}</tr></thead>')
    lines.append("<tbody>")
    for row in range(len(grid.rows)):
        row_style = f' style="{_RULE_STYLE}"' if row == 0 or row in grid.ruled_rows else ""
        cells = "".join(_render_html_cell(grid, *cell_spec) for cell_spec in grid.iter_cells(row))
        lines.append(f"<tr{row_style}>{cells}</tr>")
    lines.append("</tbody>")
    if notes:
        style = f"{_RULE_STYLE};text-align:left;font-size:smaller;padding:4px 8px"
        text = "<br/>".join(map(escape, notes))
        cell = f'<td colspan="{len(grid.is_text)}" style="{style}">{text}</td>'
        lines.append(f"<tfoot><tr>{cell}</tr></tfoot>")
    return "\n".join([*lines, "</table>"])


def _render_html_cell(grid: TextGrid, column: int, span: int, text: str) -> str:
    style = "text-align:left;max-width:20em;font-weight:normal;padding:2px 8px"
    style += ";white-space:nowrap" * (len(text) < 20)
    style += f";padding-left:{0.6 + _get_indent_depth(text)}em" * bool(_get_indent_depth(text))
    if not grid.is_text[column]:
        right_padding = "0.33em" if grid.needs_padding(column, text) else "0"
        alignment = "center" if span > 1 else "right"
        style = f"text-align:{alignment};white-space:nowrap;padding:2px {right_padding} 2px 24px"
    tag = "td" if column else "th"
    colspan = f' colspan="{span}"' if span > 1 else ""
    return f'<{tag}{colspan} style="{style}">{escape(text)}</{tag}>'


def render_latex_notes(notes: Sequence[str]) -> str:
    text = "\\par\n".join(map(escaping.escape_latex, notes))
    return rf"{{\footnotesize\raggedright {text}\par}}"


def render_latex(grid: TextGrid, notes: Sequence[str] = (), caption: Sequence[str] = ()) -> str:
    """Return ``grid`` as a LaTeX table of the text's width, with ``notes`` beneath it.

    It needs no package, but uses booktabs' rules if they are defined. ``caption`` holds the caption
    and label commands, with which a short table floats.
    """
    grid = _stack_intervals_if_too_wide(grid)
    widths, font_size = _compute_latex_widths(grid)
    columns = (
        f"p{{{width}}}" if text else "r" for width, text in zip(widths, grid.is_text, strict=True)
    )
    settings = [
        rf"\setlength{{\tabcolsep}}{{{_COLUMN_SPACING / 2}em}}",
        "".join(rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom")),
    ]
    begin = (
        rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{''.join(columns)}@{{}}}}"
    )
    header = [r"\toprule"]
    if grid.headings:
        heading_specs = zip(
            map(escaping.escape_latex, grid.headings), grid.is_text, widths, strict=True
        )
        headings = " & ".join(
            rf"\raggedright {text}"
            if is_text
            else rf"\parbox[b]{{{width}}}{{\raggedleft\strut {text}}}"
            for text, is_text, width in heading_specs
        )
        headings = re.sub(r"\(([\d.]+\\% CI|n = [\d,]+)\)", r"\\mbox{\g<0>}", headings)
        header += [headings + r" \tabularnewline", r"\midrule"]
    note = render_latex_notes(notes)
    line_count = len(note) // 100
    line_count += sum(
        1 + max(len(cell) // 25 + cell.count("\n") for cell in row) for row in grid.rows
    )
    if line_count > _MAX_UNBROKEN_LINES:
        pages = _render_latex_pages(grid, widths, begin, header, caption)
        return "\n".join([rf"\par\begingroup{font_size}", *settings, *pages, note, r"\endgroup"])
    lines = [rf"\noindent\begin{{minipage}}{{\linewidth}}{font_size}", *settings, begin, *header]
    lines += [_render_latex_row(grid, row) for row in range(len(grid.rows))]
    lines += [r"\bottomrule", r"\end{tabular*}\par\smallskip", note, r"\end{minipage}"]
    return "\n".join([r"\begin{table}", *caption, *lines, r"\end{table}"] if caption else lines)


def _render_latex_pages(
    grid: TextGrid, widths: list[str], begin: str, header: list[str], caption: Sequence[str]
) -> Iterator[str]:
    """Yield TeX that breaks ``grid`` into pages, each under ``header``, without ``longtable``.

    Every row is a table of its own with the same ``widths``. They are stacked in a box, from which
    a loop splits a page at a time.
    """
    yield r"\ifdefined\tablerows\else\newsavebox\tablerows\fi"
    yield rf"\def\tablerow#1{{\hbox{{{begin}#1\end{{tabular*}}}}}}"
    yield r"\setbox\tablerows\vbox{\lineskip=0pt \lineskiplimit=\maxdimen"
    for index, row in enumerate(grid.rows):
        # A standard error stays with its estimate, and a heading with its first row.
        forbids_break = index > 0 and not (row[0] and any(grid.rows[index - 1][1:]))
        yield (
            r"\nobreak" * forbids_break + rf"\tablerow{{{_render_latex_row(grid, index, widths)}}}"
        )
    yield r"}\def\tablecaption{"
    if caption:
        yield from [r"\expandafter\def\csname @captype\endcsname{table}", *caption, r"\smallskip"]
    yield r"}\splittopskip=0pt \vbadness=10000 \medskip"
    yield r"\loop\noindent\begin{minipage}{\linewidth}\tablecaption\par\nointerlineskip"
    yield from [r"\tablerow{", *header, "}"]
    yield r"\setbox0\vsplit\tablerows to\dimexpr\textheight-10\baselineskip\relax\unvbox0"
    yield r"\nointerlineskip\tablerow{\bottomrule}\end{minipage}\par\def\tablecaption{}"
    yield r"\unless\ifvoid\tablerows\newpage\repeat\nobreak\smallskip"


def _render_latex_row(grid: TextGrid, row: int, widths: Sequence[str] = ()) -> str:
    """Return the LaTeX of ``row``. With ``widths``, each number is boxed to its column's width."""
    cells = []
    for column, span, text in grid.iter_cells(row):
        cell = _render_latex_cell(grid, column, span, text)
        is_boxed = widths and span == 1 and not grid.is_text[column]
        cells.append(rf"\makebox[{widths[column]}][r]{{{cell}}}" if is_boxed else cell)
    rule = "\\midrule\n" if row in grid.ruled_rows and row > 0 else ""
    return rule + " & ".join(cells) + r" \tabularnewline"


def _render_latex_cell(grid: TextGrid, column: int, span: int, text: str) -> str:
    if "\n" in text and not grid.is_text[column]:
        lines = r"\\".join(
            _render_latex_cell(grid, column, span, line) for line in text.split("\n")
        )
        return rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{lines}\end{{tabular}}"
    depth = _get_indent_depth(text)
    indent = rf"\hspace*{{{depth}em}}" if depth else ""
    escaped = indent + escaping.escape_latex(text.strip())
    if grid.is_text[column]:
        if span > 1 and len(text) < 8 * span:
            return rf"\multicolumn{{{span}}}{{{'l' if column else '@{}l'}}}{{{escaped}}}"
        blanks = " &" * (span - 1)
        return rf"\raggedright\hangindent={0.7 + depth}em {escaped}\strut{blanks}"
    if re.fullmatch(r"\[[\d., +-]+\]", text):
        escaped = f"${text}$"
    else:
        escaped = re.sub(r"(?<![\w.])-[\d.]+", r"$\g<0>$", escaped)  # for a true minus sign
    if span > 1:
        return rf"\multicolumn{{{span}}}{{c}}{{{escaped}}}"
    return escaped + r"\phantom{)}" * grid.needs_padding(column, text)


def _stack_intervals_if_too_wide(grid: TextGrid) -> TextGrid:
    """Return ``grid`` with each interval beneath its estimate, if it exceeds `_MAX_LINE_WIDTH`."""
    widths = (
        _MIN_TEXT_WIDTH if is_text else max(_MIN_TEXT_WIDTH / 2, *map(_estimate_width, column))
        for is_text, column in zip(grid.is_text, zip(*grid.rows, strict=True), strict=False)
    )
    if sum(width + _COLUMN_SPACING for width in widths) <= _MAX_LINE_WIDTH:
        return grid
    interval = re.compile(r"(?<=[\d%]) (?=\([-\d.e+]+, [-\d.e+]+\)$)")
    return replace(
        grid, rows=[[row[0], *(interval.sub("\n", c) for c in row[1:])] for row in grid.rows]
    )


def _estimate_width(text: str) -> float:
    """Return the approximate width of the longest line of ``text``, in ems."""
    if "\n" in text:
        return max(map(_estimate_width, text.split("\n")))
    narrow_count = sum(map(text.count, " .,()[]"))
    wide_count = len(re.findall("[-A-Zmw]", text))
    return (
        _LETTER_WIDTH * (len(text) - narrow_count - wide_count)
        + _PUNCTUATION_WIDTH * narrow_count
        + _WIDE_LETTER_WIDTH * wide_count
    )


def _compute_latex_widths(grid: TextGrid) -> tuple[list[str], str]:
    """Return each column's LaTeX width, and the command for the font size.

    If the table is too wide, the text columns divide the width that the numeric columns leave, in
    proportion to the square roots of their natural widths.
    """
    natural_widths = [_LETTER_WIDTH] * len(grid.is_text)
    for row in range(len(grid.rows)):
        for column, span, cell in grid.iter_cells(row):
            if span == 1:
                cell_width = _estimate_width(cell) + _get_indent_depth(cell)
                natural_widths[column] = max(natural_widths[column], cell_width)
    for column, heading in enumerate(grid.headings):
        word_length = max(map(len, heading.split()), default=0)
        line_length = len(heading) if grid.is_text[column] else min(len(heading), 12) * 0.9
        heading_width = _LETTER_WIDTH * max(word_length + 1, line_length)
        natural_widths[column] = max(natural_widths[column], heading_width)
    text_widths = {j: width for j, width in enumerate(natural_widths) if grid.is_text[j]}
    text_width = sum(text_widths.values())
    fixed_width = sum(natural_widths) - text_width + _COLUMN_SPACING * len(natural_widths)
    fits_small_font = _LINE_WIDTH - fixed_width > min(text_width, 2.5 * _MIN_TEXT_WIDTH)
    widths = [f"{width:.1f}em" for width in natural_widths]
    if fixed_width + text_width > _LINE_WIDTH:
        total_weight = sum(width**0.5 for width in text_widths.values())
        if_wide_page = rf"\ifdim\linewidth>{fixed_width + _MIN_TEXT_WIDTH / 2:.1f}em"
        for column, width in text_widths.items():
            fraction = width**0.5 / total_weight
            allotted = rf"{fraction:.2f}\dimexpr\linewidth-{fixed_width:.1f}em\relax"
            fallback = min(_MIN_TEXT_WIDTH, width)  # if the page is too narrow in any case
            widths[column] = rf"\dimexpr{if_wide_page} {allotted}\else {fallback:.1f}em\fi\relax"
    return widths, r"\small" if fits_small_font else r"\footnotesize"
