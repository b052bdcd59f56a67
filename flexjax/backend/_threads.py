"""Work on threads, which keep a CPU's cores busy and an accelerator fed, and can be stopped."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed, wait
from contextvars import ContextVar
from typing import TypeVar

import jax

from flexjax.backend._device import as_here, cores

T = TypeVar("T")
R = TypeVar("R")

MOST_THREADS = min(max(cores(), 2), 16)
_PATIENCE = 1.0  # seconds
_callers_gone: ContextVar[tuple[threading.Event, ...]] = ContextVar("callers_gone", default=())


def in_threads(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map over items. A thread is outside any trace that the caller is in, so results are concrete.

    After an error or Ctrl-C, the work in hand ends at its next `stop_if_abandoned`. Nothing can
    stop a launch or a compilation, so one that takes longer is left to end by itself.
    """
    if not items:
        return []
    stop_if_abandoned()
    gone, pool = (*_callers_gone.get(), threading.Event()), ThreadPoolExecutor(MOST_THREADS)

    @as_here
    def watched(item: T) -> R:
        _callers_gone.set(gone)
        return work(item)

    futures = []
    try:
        for item in items:
            futures.append(pool.submit(watched, item))
        for future in as_completed(futures):
            future.result()  # the first error ends the wait
        return [future.result() for future in futures]
    finally:
        gone[-1].set()
        pool.shutdown(wait=False, cancel_futures=True)
        wait([future for future in futures if not future.cancelled()], _PATIENCE)


def aside(launch: Callable[[], R]) -> R:
    """Wait for one untraced launch on another thread.

    JAX runs a thread's launches in turn, so one that Ctrl-C leaves behind on the caller's own
    thread would hold up the next call.
    """
    return in_threads(lambda _: jax.block_until_ready(launch()), [None])[0]


def stop_if_abandoned() -> None:
    """Raise if this is a thread of `in_threads` whose result nobody waits for any more."""
    if any(event.is_set() for event in _callers_gone.get()):
        raise CancelledError
