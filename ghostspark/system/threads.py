"""Keeps the work within the cores that it was given."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar
from weakref import WeakSet

from ghostspark.system.global_state import SharedSetting
from ghostspark.system.pools import Pools

T = TypeVar("T")
R = TypeVar("R")

# Each thread holds a batch, so this bounds the memory on a large machine.
_MAX_THREADS = 16
_task_cores: int | None = None
_open_maps: ContextVar[WeakSet[Generator[object, None, None]]] = ContextVar("open_maps")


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


_one_blas_thread = SharedSetting(lambda: _blas().limit(1))


def usable_cores() -> int:
    """A task's cores; elsewhere as many as NumPy may use, which honours the user's thread settings."""
    if _task_cores:
        return _task_cores
    from joblib import cpu_count  # noqa: PLC0415 (slow, and no task needs it)

    return min(cpu_count(), _MAX_THREADS, *_blas().sizes())


def ordered_map(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on threads, reading ahead only as far as it takes to keep them busy."""
    results = _mapped(function, items)
    _open_maps.get(WeakSet()).add(results)
    return results


@contextmanager
def closing_maps() -> Iterator[None]:
    """Close the maps that the block leaves unfinished. A traceback would keep them, and their BLAS limit."""
    maps: WeakSet[Generator[object, None, None]] = WeakSet()
    token = _open_maps.set(maps)
    try:
        yield
    finally:
        _open_maps.reset(token)
        for results in list(maps):
            results.close()


def _mapped(function: Callable[[T], R], items: Iterable[T]) -> Generator[R, None, None]:
    cores = usable_cores()
    if cores == 1:
        yield from map(function, items)
        return
    with _one_blas_thread.held(), ThreadPoolExecutor(cores) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * cores:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
