"""Looks up each diagnostic's message, as a note, a warning, a label or a cause of exclusion."""

from collections.abc import Iterable

from ..._diagnostic import Diagnostic, Severity
from ...errors import SRCausalWarning
from . import data, estimates, models
from .message import Message, Section, render_template

MESSAGES: frozendict[str, Message] = data.MESSAGES | models.MESSAGES | estimates.MESSAGES


def format_diagnostic(diagnostic: Diagnostic) -> str:
    """Return the sentences of ``diagnostic``, as a summary and a warning give them."""
    return render_template(MESSAGES[diagnostic.code].text, diagnostic.values)


def get_section(diagnostic: Diagnostic) -> Section:
    """Return the part of a summary's notes in which ``diagnostic`` is printed."""
    if diagnostic.severity is not Severity.NOTE:
        return Section[diagnostic.severity.name]
    section = MESSAGES[diagnostic.code].section
    assert section is not None
    return section


def build_warnings(diagnostics: Iterable[Diagnostic]) -> list[SRCausalWarning]:
    """Return a warning of the right class for each distinct severe one of ``diagnostics``."""
    warnings = {}
    for diagnostic in diagnostics:
        if diagnostic.severity is Severity.WARNING:
            category, text = MESSAGES[diagnostic.code].category, format_diagnostic(diagnostic)
            assert category is not None
            warnings[text] = category(text)
    return list(warnings.values())


def list_labels(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """List the distinct short labels of ``diagnostics``, for a table's column ``caution``."""
    labels = (
        render_template(MESSAGES[diagnostic.code].label, diagnostic.values)
        for diagnostic in diagnostics
    )
    return list(dict.fromkeys(filter(None, labels)))


def count_excluded_rows(diagnostics: Iterable[Diagnostic]) -> dict[str, int]:
    """Return the number of excluded rows for each cause, such as "with missing values"."""
    return {
        render_template(template, diagnostic.values): diagnostic.values["count"]
        for diagnostic in diagnostics
        if (template := MESSAGES[diagnostic.code].exclusion)
    }
