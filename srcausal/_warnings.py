"""Issues the package's warnings at the caller's line, or collects them for `simulate`."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .errors import SRCausalWarning

_PACKAGE_PREFIX = os.path.dirname(__file__) + os.sep
_collector: ContextVar[list[SRCausalWarning] | None] = ContextVar("collector", default=None)


def issue_warning(warning: SRCausalWarning) -> None:
    """Issue ``warning`` at the first frame outside the package, unless a collector is active."""
    collected = _collector.get()
    if collected is None:
        warnings.warn(warning, skip_file_prefixes=(_PACKAGE_PREFIX,))
    else:
        collected.append(warning)


@contextmanager
def collect_warnings() -> Iterator[list[SRCausalWarning]]:
    """Yield a list that receives this thread's warnings, which are then not issued.

    ``warnings.catch_warnings`` is not a substitute: all threads share Python's warning filters.
    """
    collected: list[SRCausalWarning] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)
