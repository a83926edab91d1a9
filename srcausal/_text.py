"""Formats lists, counts, shares and names for messages."""

from collections.abc import Iterable
from difflib import get_close_matches


def format_list(items: Iterable[object], max_items: int = 6, conjunction: str = " and ") -> str:
    """Join ``items`` as ``a, b and c``. Those after the first ``max_items`` are only counted."""
    texts = list(map(str, items))
    if len(texts) > max_items:
        texts[max_items:] = [f"{len(texts) - max_items:,} more"]
    if len(texts) <= 1:
        return "".join(texts)
    return conjunction.join([", ".join(texts[:-1]), texts[-1]])


def quote_name(name: str) -> str:
    """Quote a set's ``name``, unless it is a single word such as ``S1`` or ``main.2``."""
    return name if name.replace(".", "").replace("_", "").isalnum() else f'"{name}"'


def format_count(count: int, noun: str) -> str:
    """Return ``count`` with its ``noun``, as in ``1 row`` or ``1,200 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_percent(share: float) -> str:
    """Return ``share`` as a percentage, which reads 0% or 100% only if it is exactly that."""
    if 0 < share < 0.0005:
        return "under 0.1%"
    if 0.9995 <= share < 1 - 1e-12:
        return "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.095 or 0.995 <= share < 0.9995 else f"{share:.0%}"


def suggest_names(name: str, known_names: Iterable[str]) -> str:
    """Return a sentence with the ``known_names`` that resemble ``name``, or else with all of them.

    A similar name differs in a few letters, has the same letters in another order, or extends it.
    """
    names_by_key = {known.strip().casefold(): known for known in known_names}
    query = name.strip().casefold()
    matches = get_close_matches(query, names_by_key, cutoff=0.75) or [
        key
        for key in names_by_key
        if sorted(key) == sorted(query) or (len(query) > 2 and key.startswith(query))
    ]
    if matches:
        suggestions = (repr(names_by_key[key]) for key in matches[:3])
        return f"Did you mean {format_list(suggestions, conjunction=' or ')}?"
    return f"The names are {format_list(map(repr, names_by_key.values()), max_items=12)}."


def normalize_term_name(name: str) -> str:
    """Remove from ``name`` the spaces and back-quotes, in which spellings of a term may differ."""
    return "".join(name.replace("`", "").split())
