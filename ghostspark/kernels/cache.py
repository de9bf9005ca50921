"""numba's cache of machine code, made optional: whatever is wrong with it, a kernel is compiled again."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize


class ForgivingCache(caching.FunctionCache):
    """numba's own raises if its folder is unwritable or full, or if a file in it is damaged."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            # A damaged index would block every later save, so it is emptied.
            with suppress(Exception):
                self.flush()
                super().save_overload(signature, compiled)


class _CheckedFiles:
    """Stores each entry with its key and a checksum. Damaged machine code would crash, or compute wrongly."""

    def __init__(self, files: caching.IndexDataCacheFile) -> None:
        self._files = files

    def flush(self) -> None:
        self._files.flush()

    def save(self, key: object, entry: object) -> None:
        content = serialize.dumps(entry)
        self._files.save(key, (_checksum(key, content), content))

    def load(self, key: object) -> object:
        checksum, content = self._files.load(key) or (None, b"")
        return pickle.loads(content) if checksum == _checksum(key, content) else None


def _checksum(key: object, content: bytes) -> int:
    # Processes that save at the same time can give two keys one file.
    return zlib.crc32(content, zlib.crc32(repr(key).encode()))
