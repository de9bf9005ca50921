"""Reads a local file as Hadoop does: against the checksums that it keeps beside it, in `.NAME.crc`."""

from __future__ import annotations

import io
import os
import struct
import zlib
from typing import IO

import numpy as np
import pyarrow as pa

_HEADER = struct.Struct(">4si")
"""A mark, and how many bytes each checksum covers."""


def open_checked(path: str) -> pa.NativeFile | IO[bytes]:
    """A read that meets a damaged part raises OSError."""
    folder, name = os.path.split(path)
    sums = os.path.join(folder, f".{name}.crc")
    return _CheckedFile(path, sums) if os.path.exists(sums) else pa.OSFile(path)


class _CheckedFile(io.FileIO):
    def __init__(self, path: str, sums: str) -> None:
        with open(sums, "rb") as file:
            mark, self._chunk = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size))
        if mark != b"crc\0" or self._chunk <= 0:
            raise OSError(f"{sums} holds no checksums")
        self._sums = np.memmap(sums, ">u4", "r", _HEADER.size)
        super().__init__(path)

    def read(self, size: int | None = -1) -> bytes:
        start, chunk = self.tell(), self._chunk
        if size is None or size < 0:
            size = os.fstat(self.fileno()).st_size - start
        first, lead = divmod(start, chunk)
        self.seek(first * chunk)
        content = memoryview(super().read(-(-(lead + size) // chunk) * chunk))
        found = [zlib.crc32(content[at : at + chunk]) for at in range(0, len(content), chunk)]
        if found != self._sums[first : first + len(found)].tolist():
            raise OSError(f"{self.name} differs from its checksums")
        wanted = content[lead : lead + size]
        self.seek(start + len(wanted))
        return bytes(wanted)
