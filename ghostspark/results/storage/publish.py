"""Replaces a set of files in a folder all together, and touches no other file in it."""

from __future__ import annotations

import os
import random
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ghostspark.results.storage.folders import Folder, local_path, open_folder

Earlier = Callable[[Folder], list[str]]
"""Names the files of the earlier output. It is called while no other run is publishing."""

_SCRATCH = re.compile(r"\.ghostspark-(\d+)-[0-9a-f]{12}(\..+)?")
# A run that has not finished by then was killed.
_TURN_SECONDS = 120
_UPLOAD_SECONDS = 6 * 3600


def publish(location: str | os.PathLike[str], files: dict[str, bytes], earlier: Earlier) -> None:
    """Where files can only move one by one, they do so in the order of `files`."""
    folder = open_folder(location)
    if path := local_path(location):
        path.mkdir(parents=True, exist_ok=True)
        with locked(path) as is_locked:
            if is_locked and _has_links(path):
                return _switch_links(path, files, earlier(folder))
    _move_in_turn(folder, files, earlier)


def scratch_name() -> str:
    return f".ghostspark-{int(time.time())}-{uuid.uuid4().hex[:12]}"


def half_published(folder: Folder, names: list[str]) -> list[str]:
    """The files that a run, live or killed, has moved into place so far. Its flag lists them all."""
    moved = []
    for flag in filter(_is_turn, names):
        with suppress(FileNotFoundError):
            listed = folder.read(flag).decode().split()
            moved += [name for name in listed if flag.removesuffix("turn") + name not in names]
    return moved


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Waits for the folder's lock, which dies with its process. Yields False where there are no locks."""
    handle, is_locked = None, False
    try:
        with suppress(ImportError, OSError):
            import fcntl  # noqa: PLC0415 (not on Windows)

            handle = os.open(folder, os.O_RDONLY)
            fcntl.flock(handle, fcntl.LOCK_EX)
            is_locked = True
        yield is_locked
    finally:
        if handle is not None:
            os.close(handle)


def _has_links(folder: Path) -> bool:
    probe = folder / scratch_name()
    try:
        probe.mkdir()
        (probe / "file").touch()
        os.link(probe / "file", probe / "hard")
        os.symlink("file", probe / "soft")
    except OSError:
        return False
    finally:
        shutil.rmtree(probe, ignore_errors=True)
    return True


def _switch_links(folder: Path, files: dict[str, bytes], earlier: list[str]) -> None:
    """At every instant, even after SIGKILL, the names show either the old files or the new.

    No system call renames several files. So each name first becomes a link, through `current`, to
    the content it already has. One rename points `current` at the new files, and then the links
    become plain files again.
    """
    _settle(folder)
    work = folder / scratch_name()
    try:
        (work / "new").mkdir(parents=True)
        (work / "old").mkdir()
        for name, content in files.items():
            _write_through(work / "new" / name, content)
        for name in earlier:
            _keep(folder / name, work / "old" / name)
        _point(work / "current", "old", work)
        for name in {*earlier, *files}:
            _point(folder / name, f"{work.name}/current/{name}", work)
        _point(work / "current", "new", work)
    finally:
        _settle(folder)


def _settle(folder: Path) -> None:
    """Turn the links of a switch, this run's or a killed one's, into the files that they show."""
    for path in list(folder.iterdir()):
        if path.is_symlink() and _SCRATCH.fullmatch(os.readlink(path).partition("/")[0]):
            if path.exists():
                os.replace(path.resolve(), path)
            else:
                path.unlink()
    for path in list(folder.iterdir()):
        if _SCRATCH.fullmatch(path.name) and path.is_dir():
            shutil.rmtree(path, ignore_errors=True)


def _write_through(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _keep(path: Path, copy: Path) -> None:
    if path.exists():
        try:
            os.link(path.resolve(), copy)
        except OSError:  # Linux refuses a link to another user's file.
            shutil.copyfile(path, copy)


def _point(link: Path, target: str, work: Path) -> None:
    os.symlink(target, work / "link")
    os.replace(work / "link", link)


def _move_in_turn(folder: Folder, files: dict[str, bytes], earlier: Earlier) -> None:
    """For storage without links or locks: upload under other names, then rename one by one."""
    prefix = scratch_name()
    done_with = [prefix]
    try:
        for name, content in files.items():
            folder.write(f"{prefix}.{name}", content)
        killed = _wait_for_turn(folder, f"{prefix}.turn", "\n".join(files).encode())
        before = {name: folder.read(name) for name in earlier(folder)}
        try:
            for name in before.keys() - files.keys():
                folder.remove(name)
            for name in files:
                folder.move(f"{prefix}.{name}", name)
        except BaseException:
            _restore(folder, before, list(files), prefix)
            raise
        done_with += [flag.removesuffix(".turn") for flag in killed]
    finally:
        with suppress(Exception):
            # Flags go first: one whose files are gone would claim to have moved them.
            for name in sorted(folder.names(), key=_is_turn, reverse=True):
                if name.startswith(tuple(done_with)) or _age(name) > _UPLOAD_SECONDS:
                    folder.remove(name)


def _wait_for_turn(folder: Folder, flag: str, listing: bytes) -> list[str]:
    """Raise a flag, then look for others: of two runs, at least one sees the other and steps back.

    Returns the flags that killed runs left.
    """
    first_seen: dict[str, float] = {}
    while True:
        folder.write(flag, listing)
        rivals = [name for name in folder.names() if _is_turn(name) and name != flag]
        now = time.monotonic()
        first_seen = {name: first_seen.get(name, now) for name in rivals}
        if all(now - first_seen[name] > _TURN_SECONDS or _age(name) > _UPLOAD_SECONDS for name in rivals):
            return rivals
        folder.remove(flag)
        time.sleep(random.SystemRandom().uniform(0.05, 1.0))


def _restore(folder: Folder, before: dict[str, bytes], new: list[str], prefix: str) -> None:
    for name in dict.fromkeys([*new, *before]):
        with suppress(Exception):
            if name in before:
                folder.write(f"{prefix}.earlier", before[name])
                folder.move(f"{prefix}.earlier", name)
            else:
                folder.remove(name)


def _is_turn(name: str) -> bool:
    return bool(_SCRATCH.fullmatch(name)) and name.endswith(".turn")


def _age(name: str) -> float:
    """Seconds since a scratch file was named; 0 for any other file."""
    match = _SCRATCH.fullmatch(name)
    return time.time() - int(match[1]) if match else 0.0
