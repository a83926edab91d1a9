"""The record in which any stage reports something about a fit. `_report/messages` words it."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any


class Severity(Enum):
    """How prominently a diagnostic is reported."""

    WARNING = auto()  # heads the summary's notes, and is issued as a Python warning
    NOTE = auto()  # is printed by every summary
    DETAIL = auto()  # is printed only by summary(detail=True)


@dataclass(frozen=True)
class Diagnostic:
    """One finding. Its ``code`` selects a message, which takes ``values`` as keyword arguments."""

    code: str
    severity: Severity
    values: frozendict[str, Any]
    arm: int = 0  # every effect is compared with arm 0, so that concerns them all


def make_warning(code: str, arm: int = 0, **values: Any) -> Diagnostic:
    """Return a diagnostic that gives a reason to doubt the effects of ``arm``."""
    return Diagnostic(code, Severity.WARNING, frozendict(values), arm)


def make_note(code: str, arm: int = 0, **values: Any) -> Diagnostic:
    """Return a diagnostic that every summary of the effects of ``arm`` prints."""
    return Diagnostic(code, Severity.NOTE, frozendict(values), arm)


def make_detail(code: str, **values: Any) -> Diagnostic:
    """Return a diagnostic that only a detailed summary prints."""
    return Diagnostic(code, Severity.DETAIL, frozendict(values))


def filter_by_arms(
    diagnostics: Iterable[Diagnostic], arms: Container[int]
) -> tuple[Diagnostic, ...]:
    """Return the ``diagnostics`` that concern the comparison of ``arms``."""
    return tuple(diagnostic for diagnostic in diagnostics if diagnostic.arm in arms)
