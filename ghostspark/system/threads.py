"""Keeps the work within the cores that it was given."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from ghostspark.system.pools import Pools

T = TypeVar("T")
R = TypeVar("R")

# Each thread holds a batch, so this bounds the memory on a large machine.
_MAX_THREADS = 16
_task_cores: int | None = None


def task_cores() -> int | None:
    """The cores of the Spark task that this process is running, or None outside a task."""
    return _task_cores


@contextmanager
def as_task(cores: int, pools: Pools) -> Iterator[None]:
    global _task_cores
    _task_cores = cores
    try:
        with pools.limit(cores):
            yield
    finally:
        _task_cores = None


@cache
def _blas() -> Pools:
    return Pools("blas")


def usable_cores() -> int:
    """A task's cores; elsewhere as many as NumPy may use, which honours the user's thread settings."""
    if _task_cores:
        return _task_cores
    from joblib import cpu_count  # noqa: PLC0415 (slow, and no task needs it)

    return min(cpu_count(), _MAX_THREADS, *_blas().sizes())


def ordered_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on threads, reading ahead only as far as it takes to keep them busy."""
    cores = usable_cores()
    if cores == 1:
        yield from map(function, items)
        return
    with _blas().limit(1), ThreadPoolExecutor(cores) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * cores:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
