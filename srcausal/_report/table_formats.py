"""A publication table: a data frame that is exported with its footnote."""

import html
import re
from collections import ChainMap
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import escaping, writers


class TableRow(NamedTuple):
    label: str | None  # None drops the row
    cells: Mapping[Any, str]  # by column key; the other columns are blank
    is_footer: bool = False  # the first footer row has a rule above it
    span: Sequence[Hashable] = ()  # the keys of the columns that one of its cells spans


class PaperTable(pd.DataFrame):
    """A data frame of text, which is exported with the footnote in ``attrs["footnote"]``.

    Options that only pandas supports, such as ``column_format``, give pandas' own layout. The other
    ``attrs`` refer to rows and columns by label, so they remain valid if the table is reshaped.
    """

    @classmethod
    def from_rows(
        cls,
        headings: Mapping[Hashable, str | None],
        rows: Iterable[TableRow],
        footnote: str,
        text_columns: Collection[Hashable] = (),
    ) -> PaperTable:
        """Build a table from ``rows`` and ``headings``, which maps each column's key to its
        heading.

        A heading of None drops its column. ``text_columns`` are the keys of the columns that hold
        words, which are left-aligned and escaped for spreadsheets like the labels.
        """
        columns = {key: heading for key, heading in headings.items() if heading is not None}
        labelled_rows = [(row.label, row) for row in rows if row.label is not None]
        text_cells = (row.cells.get(key, "") for _, row in labelled_rows for key in text_columns)
        texts = [*columns.values(), *(label for label, _ in labelled_rows)]
        texts += [text for text in text_cells if not text.startswith("+ ")]
        escaped = {text: escaping.escape_spreadsheet(text) for text in texts}

        def get_cell(row: TableRow, key: Hashable) -> str:
            text = row.cells.get(key, "")
            return escaped.get(text, text) if key in text_columns else text

        cells = [[get_cell(row, key) for key in columns] for _, row in labelled_rows]
        index = [escaped[label] for label, _ in labelled_rows]
        table = cls(cells, index, [escaped[heading] for heading in columns.values()], dtype=object)
        table.attrs.update(
            footnote=footnote,
            _text_columns=[columns[key] for key in text_columns if key in columns],
            _unbracketed={
                escaped_text: raw_text
                for raw_text, escaped_text in escaped.items()
                if escaped_text != raw_text
            },
            _spans={
                label: (row.cells.get(keys[0], ""), [columns[key] for key in keys])
                for label, row in labelled_rows
                if (keys := [key for key in row.span if key in columns])
            },
            _ruled=[label for label, row in labelled_rows if row.is_footer][:1],
        )
        return table

    @property
    def _constructor(self) -> type:
        return PaperTable

    def __finalize__(self, other: Any, method: str | None = None, **options: Any) -> PaperTable:
        """Merge the footnotes of concatenated tables, and restore spans after a selection."""
        result = super().__finalize__(other, method, **options)
        result._restore_spans()
        if method == "concat" and not result.attrs:
            source_attrs = [table.attrs for table in other.objs]
            footnotes = dict.fromkeys(attrs.get("footnote", "") for attrs in source_attrs)
            result.attrs.update(
                footnote=" ".join(footnotes).strip(),
                _text_columns=[
                    name for attrs in source_attrs for name in attrs.get("_text_columns", ())
                ],
                _unbracketed=dict(
                    ChainMap(*(attrs.get("_unbracketed", {}) for attrs in source_attrs))
                ),
            )
        return result

    def _restore_spans(self) -> None:
        """Move a spanning cell's text to its first remaining column, if its own was removed."""
        for label, (text, columns) in self.attrs.get("_spans", {}).items():
            if not self._is_flat or columns[0] in self.columns or label not in self.index:
                continue
            spanned = np.flatnonzero(self.columns.isin(columns))
            rows = np.flatnonzero(self.index == label)
            cells = self.to_numpy(dtype=object, copy=True)
            texts = cells[rows].astype(str)
            is_removed = len(spanned) and (texts[:, spanned] == "").all() and text not in texts
            if is_removed and columns[0] not in self.attrs["_text_columns"]:
                cells[rows, spanned[0]] = text
                self.isetitem(spanned[0], cells[:, spanned[0]])  # does not modify the source table

    def _repr_html_(self) -> str | None:
        return self.to_html()

    def to_html(self, buf: Any = None, **options: Any) -> str | None:
        if (columns := options.pop("columns", None)) is not None:
            return self[list(columns)].to_html(buf, **options)
        encoding = options.pop("encoding", None)
        if options or not self._is_flat:
            table = self._to_escaped_frame(str).to_html(**options)
            text = f"{table}\n<p>{html.escape(self._footnote)}</p>"
        else:
            text = writers.render_html(self._to_grid(), [self._footnote])
        return _write_or_return(text, buf, encoding)

    def to_markdown(self, buf: Any = None, *, mode: str = "wt", **options: Any) -> str | None:
        if options or not self._is_flat:
            options.setdefault("disable_numparse", True)
            table = self._to_escaped_frame(escaping.escape_markdown).to_markdown(**options)
        else:
            table = writers.render_markdown(self._to_grid())
        text = f"{table}\n\n{escaping.escape_markdown(self._footnote)}".rstrip()
        return _write_or_return(text, buf, None, mode, separator="\n\n")

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        options = {name: value for name, value in options.items() if value is not None}
        if "columns" in options:  # select before escaping, which changes the names
            return self[list(options.pop("columns"))].to_latex(buf, **options)
        encoding = options.pop("encoding", None)
        should_escape = options.pop("escape", True)
        if has_short_caption := isinstance(options.get("caption"), tuple):
            options["caption"] = tuple(map(escaping.escape_caption, options["caption"]))
        elif "caption" in options:
            options["caption"] = escaping.escape_caption(options["caption"])
        if (
            should_escape
            and self._is_flat
            and not has_short_caption
            and options.keys() <= {"caption", "label"}
        ):
            caption_commands = [
                f"\\{key}{{{options[key]}}}" for key in ("caption", "label") if key in options
            ]
            text = writers.render_latex(self._to_grid(), [self._footnote], caption_commands)
            return _write_or_return(f"{text}\n", buf, encoding)
        escape = (
            escaping.escape_latex
            if should_escape
            else lambda text: text.replace("|", r"\textbar{}")
        )
        note = writers.render_latex_notes([self._footnote])
        text = self._to_escaped_frame(escape).to_latex(escape=False, **options)
        text = re.sub(
            r"\\end\{(tabular|longtable)\}\n", lambda match: f"{match[0]}\\par{note}\n", text
        )
        return _write_or_return(text, buf, encoding)

    def to_csv(self, *args: Any, **options: Any) -> str | None:
        """Write CSV, with "plus" for a leading "+", which would start a spreadsheet formula."""
        cells = pd.DataFrame(self).replace(r"^\+ ", "plus ", regex=True)
        return cells.to_csv(*args, **options)

    @property
    def _footnote(self) -> str:
        return self.attrs.get("footnote", "")

    @property
    def _is_flat(self) -> bool:
        return self.index.nlevels == self.columns.nlevels == 1 and not self.empty

    def _to_escaped_frame(self, escape: Callable[[str], str]) -> pd.DataFrame:
        """Return a plain frame, with the spreadsheet escaping undone and ``escape`` applied."""
        raw_texts = self.attrs.get("_unbracketed", {})

        def escape_cell(cell: Any) -> Any:
            return escape(raw_texts.get(cell, cell)) if isinstance(cell, str) else cell

        frame = pd.DataFrame(self.to_numpy(), self.index, self.columns).map(escape_cell)
        return frame.rename(index=escape_cell, columns=escape_cell).rename_axis(
            index=list(map(escape_cell, self.index.names)),
            columns=list(map(escape_cell, self.columns.names)),
        )

    def _to_grid(self) -> writers.TextGrid:
        """Return the table as a `TextGrid`, with the spans and rules that are still valid."""
        frame = self._to_escaped_frame(str)
        headings = [str(frame.index.name or ""), *map(str, frame.columns)]
        cells = frame.where(frame.notna(), "")
        rows = [list(map(str, row)) for row in cells.itertuples()]
        text_columns = self.attrs.get("_text_columns", ())
        is_text = [True, *(name in text_columns for name in headings[1:])]
        spans = {}
        for index, row in enumerate(rows):
            _, columns = self.attrs.get("_spans", {}).get(row[0], ("", []))
            span_headings = set(columns)
            spanned = [j for j, name in enumerate(headings) if j and name in span_headings]
            # A span requires adjacent columns, and a span of words must start in a text column.
            if not spanned or len({headings[j] for j in spanned}) != 1 + spanned[-1] - spanned[0]:
                continue
            filled = [row[j] for j in spanned if row[j]]
            if len(filled) == 1 and (columns[0] not in text_columns or is_text[spanned[0]]):
                row[spanned[0] : spanned[-1] + 1] = [*filled, *[""] * (len(spanned) - 1)]
                spans[index, spanned[0]] = len(spanned)
        ruled_rows = [
            index for index, row in enumerate(rows) if row[0] in self.attrs.get("_ruled", ())
        ]
        return writers.TextGrid(headings, rows, is_text, spans, ruled_rows)


def _write_or_return(
    text: str, buf: Any, encoding: str | None, mode: str = "w", separator: str = ""
) -> str | None:
    """Return ``text`` if ``buf`` is None, and otherwise write it to that file or path.

    ``separator`` precedes ``text`` when it is appended to a non-empty file.
    """
    if buf is None:
        return text
    if hasattr(buf, "write"):
        buf.write(text)
    else:
        with Path(buf).expanduser().open(mode, encoding=encoding or "utf-8") as file:
            file.write(separator * bool(file.tell()) + text)
    return None
