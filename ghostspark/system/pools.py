"""The thread pools of native libraries, by any release of threadpoolctl."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import threadpoolctl


class Pools:
    """Those of the libraries that are loaded when it is made."""

    def __init__(self, user_api: str | None = None) -> None:
        self._api = user_api
        # Databricks 15.4 and 16.4 have a release with no controller, which searches anew for each call.
        controller = getattr(threadpoolctl, "ThreadpoolController", None)
        self._controller = controller() if controller else None
        if self._controller and user_api:
            self._controller = self._controller.select(user_api=user_api)

    def sizes(self) -> list[int]:
        with _searching():
            found = self._controller.info() if self._controller else threadpoolctl.threadpool_info()
        return [pool["num_threads"] for pool in found if self._api in (None, pool["user_api"])]

    @contextmanager
    def limit(self, threads: int) -> Iterator[None]:
        with _searching():
            set_limits = self._controller.limit if self._controller else threadpoolctl.threadpool_limits
            limits = set_limits(limits=threads, user_api=self._api)
        with limits:
            yield


@contextmanager
def _searching() -> Iterator[None]:
    """That release prints a traceback for NumPy's OpenBLAS, and leaves it alone."""
    if hasattr(threadpoolctl, "ThreadpoolController") or (hook := sys.unraisablehook) is _ignore:
        yield
        return
    sys.unraisablehook = _ignore
    try:
        yield
    finally:
        sys.unraisablehook = hook


def _ignore(unraisable: object) -> None:
    pass
