"""A scoped cache for computations that several outcomes, or several sets, have in common.

A lookup hits only if all inputs are equal, so a cached result always equals a recomputed one.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

_MAX_ENTRIES_PER_KEY = 2  # a fit may be repeated under a second set of weights
_active_cache: ContextVar[dict[Hashable, deque[Any]] | None] = ContextVar("cache", default=None)


@contextmanager
def cache_scope(enabled: bool = True) -> Iterator[None]:
    """Enable `get_cached` within the block. Nested scopes share the outermost scope's cache.

    If ``enabled`` is false, no cache is created, but that of an enclosing scope stays active.
    """
    cache = _active_cache.get()
    if cache is None and enabled:
        cache = defaultdict(lambda: deque(maxlen=_MAX_ENTRIES_PER_KEY))
    token = _active_cache.set(cache)
    try:
        yield
    finally:
        _active_cache.reset(token)


def get_cached[T](key: Hashable, inputs: list[Any], compute: Callable[[], T]) -> T:
    """Return ``compute()``, cached under ``key`` and ``inputs`` if a `cache_scope` is active.

    ``key`` and ``inputs`` must together determine the result, which the caller must not mutate.
    """
    if (cache := _active_cache.get()) is None:
        return compute()
    result: T
    for cached_inputs, result in cache[key]:
        if len(cached_inputs) != len(inputs):
            continue
        if all(map(_is_equal, cached_inputs, inputs, strict=True)):
            return result
    result = compute()
    cache[key].append((inputs, result))
    return result


def _is_equal(first: Any, second: Any) -> bool:
    """Return whether two cache inputs are equal. Arrays are compared element by element."""
    if first is second:
        return True
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return type(first) is type(second) and bool(first == second)
    is_same_view = first.__array_interface__ == second.__array_interface__
    return is_same_view or np.array_equal(first, second)
