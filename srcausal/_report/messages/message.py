"""The record that words one kind of diagnostic, and the templates that it is written in."""

import string
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from ..._text import format_count, format_list, format_percent, quote_name
from ...errors import SRCausalWarning


class Section(Enum):
    """The parts of a summary's notes, in the order in which they are printed."""

    WARNING = auto()
    EXCLUSION = auto()  # rows that were not used
    CORRECTION = auto()  # inverse probability weights and basis expansion
    ASSUMPTION = auto()  # what the interval assumes, and how reliable its width is
    POPULATION = auto()  # what is estimated, and in which population
    DIFFERENCE = auto()  # whether the sets differ, and why
    SENSITIVITY = auto()  # how strong an unmeasured confounder would have to be
    DETAIL = auto()  # printed only by summary(detail=True)


#: A string for `render_template`, or a function that takes the values as keyword arguments.
type Template = str | Callable[..., str]


@dataclass(frozen=True)
class Message:
    """The wording of one diagnostic code."""

    text: Template
    category: type[SRCausalWarning] | None = None  # if it can have the severity WARNING
    section: Section | None = None  # if it can have the severity NOTE
    label: str = ""  # a few words for the column ``caution`` of a table
    exclusion: str = ""  # completes "12 observations" in a footnote; the value ``count`` is the 12


class _TemplateFormatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        match format_spec.split(maxsplit=1):
            case ["set"]:
                return quote_name(value)
            case ["sets"]:
                return format_list(map(quote_name, value))
            case ["and" | "or" as conjunction]:
                return format_list(value, conjunction=f" {conjunction} ")
            case ["percent"]:
                return format_percent(value)
            case ["count", noun]:
                return format_count(value, noun)
        return format(value, format_spec)


def render_template(template: Template, values: Mapping[str, Any]) -> str:
    """Fill ``template`` with ``values``.

    A string has the syntax of ``str.format``, with these further format specifications: ``set``
    and ``sets`` quote the names of sets, ``and`` and ``or`` join a list, ``percent`` formats a
    share, and ``count row`` gives "1 row" or "12 rows".
    """
    if callable(template):
        return template(**values)
    return _TemplateFormatter().vformat(template, (), values)
