"""Parallel execution of independent tasks by joblib, with identical results on every backend."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
lazy from joblib import Parallel, delayed, parallel_config
lazy from tqdm import tqdm

from .threads import limit_to_one_thread

type Seed = int | np.random.Generator


def spawn_seeds(seed: Seed, count: int) -> list[int]:
    """Return a seed for each of ``count`` tasks. If ``seed`` is a generator, this advances it."""
    entropy = int(np.random.default_rng(seed).integers(2**63))
    return np.random.SeedSequence(entropy).generate_state(count).tolist()


@dataclass(frozen=True)
class Workers:
    """The number of parallel jobs, and whether to show a progress bar."""

    n_jobs: int | None = None  # None: the value in ``joblib.parallel_config``, or else 1
    progress: bool | None = None  # None: after two seconds, at a terminal or in a notebook

    def map_tasks[T](
        self, function: Callable[..., T], tasks: Sequence[Sequence[Any]], title: str
    ) -> Iterator[T]:
        """Yield ``function(*task)`` for each task in order. ``title`` labels the progress bar."""
        is_interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        shows_progress = is_interactive if self.progress is None else self.progress
        try:
            parallel = Parallel(n_jobs=self.n_jobs, return_as="generator")
        except ValueError:  # a backend such as "multiprocessing" cannot return a generator
            parallel = Parallel(n_jobs=self.n_jobs)
        with limit_to_one_thread():
            results = parallel(delayed(_run_task)(function, *task) for task in tasks)
            if shows_progress:
                delay = 0 if self.progress else 2
                results = tqdm(results, title, len(tasks), leave=False, delay=delay)
            yield from results


def _run_task[T](function: Callable[..., T], *arguments: Any) -> T:
    """Return ``function(*arguments)``, run on one thread and with nested parallelism disabled."""
    with parallel_config(n_jobs=1), limit_to_one_thread():
        return function(*arguments)
