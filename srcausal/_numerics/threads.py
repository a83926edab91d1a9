"""Limits BLAS and OpenMP to one thread, because their rounding depends on the thread count."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

lazy from threadpoolctl import ThreadpoolController


@contextmanager
def limit_to_one_thread() -> Iterator[None]:
    """Limit all thread pools to one thread. Concurrent callers may enter and exit in any order."""
    pools = _get_thread_pools(len(sys.modules))
    with (
        _PROCESS_THREAD_LIMIT.hold_limit(pools.select(threading_layer="pthreads")),
        pools.limit(limits=1),
    ):
        yield


class _ProcessThreadLimit:
    """A reference-counted limit on process-wide thread pools, such as that of OpenBLAS.

    The original thread counts are restored when the last holder exits.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holder_count = 0
        self._limits: list[Any] = []  # several, if a library was loaded in the meantime

    @contextmanager
    def hold_limit(self, pools: Any) -> Iterator[None]:
        """Limit ``pools`` to one thread, at least until the block exits."""
        with self._lock:
            if any(pool["num_threads"] != 1 for pool in pools.info()):
                self._limits.append(pools.limit(limits=1))
            self._holder_count += 1
        try:
            yield
        finally:
            with self._lock:
                self._holder_count -= 1
                while self._limits and not self._holder_count:
                    with self._limits.pop():  # __exit__ restores the previous thread counts
                        pass


_PROCESS_THREAD_LIMIT = _ProcessThreadLimit()


@lru_cache(maxsize=1)
def _get_thread_pools(module_count: int) -> Any:
    """Return the thread pool controller. Discovery is slow, so it is cached on ``module_count``."""
    return ThreadpoolController()
