"""How long steps announce themselves. The library is silent until a listener is installed."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int, int], None]
"""Takes the units of work done so far and the units in all."""

Listener = Callable[[str], AbstractContextManager[Advance]]
"""Takes a step's label, and is open for as long as the step runs."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reporting_to(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def is_watched() -> bool:
    return _listener.get() is not None


def step(label: str) -> AbstractContextManager[Advance]:
    listener = _listener.get()
    return listener(label) if listener else nullcontext(lambda done, total: None)
