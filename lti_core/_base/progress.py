"""A long run's time budget, its progress bar, and its threads."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Self

import jax
import numpy as np
from tqdm import tqdm

_SECONDS_BEFORE_PROGRESS, _FEW_JOBS = 3, 8
_SECONDS_ASLEEP = 0.1


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _result(future: Future[Any]) -> Any:
    """Wait in short naps: Ctrl-C does not always wake a sleeper, and is only seen on waking."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(_SECONDS_ASLEEP)
    return future.result()


class Clock:
    """Leaving its ``with`` block, as Ctrl-C does, stops the threads at their next tick."""

    def __init__(self, seconds: float = np.inf, progress: bool = False) -> None:
        self.seconds, self._start = seconds, time.monotonic()
        self._stopped, self._lock = threading.Event(), threading.Lock()
        self._local = threading.local()
        self._cores = core_count()
        self._pool, self._hands = ThreadPoolExecutor(self._cores), ThreadPoolExecutor(self._cores)
        limit = f" of at most {tqdm.format_interval(seconds)}" if seconds < np.inf else ""
        self._bar = tqdm(
            bar_format="{desc}: {n:,} evaluations in {elapsed}" + limit,
            delay=_SECONDS_BEFORE_PROGRESS,
            disable=not progress or bool(os.environ.get("TQDM_DISABLE")),
            leave=False,
        )
        self.evaluations = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._pool.shutdown(cancel_futures=True)
        self._hands.shutdown()
        self._bar.close()

    @property
    def spent(self) -> float:
        """The share of the budget that is gone."""
        return (time.monotonic() - self._start) / self.seconds

    def say(self, stage: str) -> None:
        self._bar.set_description_str(stage, refresh=False)

    def tick(self, evaluations: int = 0) -> bool:
        """Count work done, and say whether there is time for more."""
        if self._stopped.is_set():
            raise CancelledError
        with self._lock:
            self.evaluations += evaluations
            self._bar.update(evaluations)
        return self.spent < 1

    def map(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
        """Call the function on all cores; compiled code releases the interpreter's lock."""

        def call(*values: Any) -> Any:
            self._local.inside = True
            # The caller's 64-bit mode was checked, but it may be local to the caller's thread.
            # Wild proposals overflow, and are then refused.
            with jax.enable_x64(), np.errstate(all="ignore"):
                return function(*values)

        # A thread that waited for others of the same pool could wait for ever.
        if hasattr(self._local, "inside"):
            return list(map(call, *arguments))
        futures = [self._pool.submit(call, *values) for values in zip(*arguments, strict=True)]
        return [_result(future) for future in futures]

    def share(self, function: Callable[[np.ndarray], None], jobs: int) -> None:
        """Share the jobs' indices among half the cores, since two runs go on at once."""
        hands = min(max(self._cores // 2, 1), jobs // _FEW_JOBS + 1)
        own, *others = (np.arange(jobs)[k::hands].copy() for k in range(hands))
        futures = [self._hands.submit(function, part) for part in others]
        function(own)
        for future in futures:
            future.result()
