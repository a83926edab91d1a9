"""Merges the sentences about several effects, so that each is said once."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from .._diagnostic import make_warning
from .._fit.collection import FitCollection
from .._text import format_list, quote_name
from ..errors import SRCausalWarning
from .messages.catalog import build_warnings


def build_collection_warnings(collection: FitCollection) -> list[SRCausalWarning]:
    """Return each distinct warning of ``collection``, with the effects that it concerns."""
    categories: dict[str, type[SRCausalWarning]] = {}
    texts = {}
    for entry in collection.entries:
        failure = (make_warning("effect_failed", reason=entry.failure),)
        warnings = build_warnings(entry.fit.all_diagnostics if entry.fit else failure)
        categories |= {str(warning): type(warning) for warning in warnings}
        texts[entry.label] = list(map(str, warnings))
    return [
        categories[text](_prefix_subjects(names, text) if len(texts) > 1 else text)
        for text, names in _list_subjects(texts).items()
    ]


def deduplicate_notes(texts: Mapping[str, Iterable[str]], always_names: bool = False) -> list[str]:
    """Return each distinct sentence in ``texts``, which maps a subject to its sentences.

    A sentence names its subjects if it does not apply to all of them, or if ``always_names``.
    """
    return [
        _prefix_subjects(names, text) if always_names or len(names) < len(texts) else text
        for text, names in _list_subjects(texts).items()
    ]


def group_paragraph_notes(texts: Mapping[str, Iterable[str]]) -> tuple[list[str], list[str]]:
    """Return the sentences that apply to all subjects, and the others, joined by their subjects.

    The second list must end a paragraph, or a reader would attribute the next sentence to the
    subjects of its last entry.
    """
    by_subjects: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for text, names in _list_subjects(texts).items():
        by_subjects[tuple(names)].append(text)
    common = by_subjects.pop(tuple(texts), [])
    return common, [
        _prefix_subjects(names, " ".join(sentences)) for names, sentences in by_subjects.items()
    ]


def _list_subjects(texts: Mapping[str, Iterable[str]]) -> dict[str, list[str]]:
    """Return, for each sentence in ``texts``, the subjects of which it is said."""
    subjects = defaultdict(list)
    for name, sentences in texts.items():
        for text in dict.fromkeys(sentences):
            subjects[text].append(name)
    return subjects


def _prefix_subjects(names: Iterable[str], text: str) -> str:
    return f"For {format_list(map(quote_name, names), max_items=12)}: {text}"
