"""Saves the files of a result or a selection to a folder, and loads one back from its JSON file.

The JSON file lists the files that were saved with it. A later save replaces only those, and refuses to
overwrite any other. `publish` does the writing.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from typing import NamedTuple

from ghostspark.errors import GhostsparkError, quoted
from ghostspark.options import METHODS
from ghostspark.result import Result
from ghostspark.results.storage import result_json
from ghostspark.results.storage.folders import Folder, local_path, open_folder
from ghostspark.results.storage.publish import half_published, locked, publish, scratch_name
from ghostspark.selection import Selection
from ghostspark.stats.merging import T
from ghostspark.system.blame import raise_if_our_fault
from ghostspark.system.redaction import describe, redact

RESULT, REPORT = "result.json", "report.html"
Location = str | os.PathLike[str]


class Kind(NamedTuple):
    """The names of the files that a result, or a selection, can have. One folder can hold both."""

    json_file: str
    """The JSON file, which holds the whole object and lists the other files."""
    page: str
    sheets: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.json_file, self.page, *self.sheets


_CSV_NAMES = (
    *("relevance", "matrix", "eigenvalues", "eigenvectors", "segments", "top_rows", "hierarchy"),
    *("shapley", "curves", "interactions", "proxies"),
    *(f"matrix_{method}" for method in METHODS),
)
RESULT_FILES = Kind(RESULT, REPORT, tuple(f"{name}.csv" for name in _CSV_NAMES))
SELECTION_FILES = Kind("selection.json", "selection.html", ("selection.csv",))


def file_names_of(result: Result | Selection) -> Kind:
    return RESULT_FILES if isinstance(result, Result) else SELECTION_FILES


def save_files(files: dict[str, bytes], folder: Location, kind: Kind = RESULT_FILES) -> None:
    """Replace the folder's earlier output of this kind by `files`, with errors worded for the user."""
    try:
        publish(folder, files, lambda opened: _earlier_output(opened, files, folder, kind))
    except GhostsparkError:
        raise
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise _unwritable(folder, error) from None
    except Exception as error:
        raise_if_our_fault(error)
        raise OSError(
            f"Could not save to {_redacted(folder)} ({describe(error)}). "
            "Any earlier output there is unchanged."
        ) from None


def check_output(folder: Location, kind: Kind = RESULT_FILES) -> None:
    """Raise now if a later save to `folder` would be refused. The test leaves nothing behind."""
    path = local_path(folder)
    absent = [step for step in (path, *path.parents) if not os.path.lexists(step)] if path else []
    try:
        opened, test_file = open_folder(folder), f"{scratch_name()}.probe"
        # If the folder does not exist, test its nearest existing ancestor. Making and removing the folder
        # could disturb another run that is creating it.
        tested = open_folder(absent[-1].parent) if absent else opened
        tested.write(test_file, b"")
        tested.remove(test_file)
        with locked(path) if path else nullcontext():
            _earlier_output(opened, kind.names, folder, kind)
    except GhostsparkError:
        raise
    except Exception as error:
        raise_if_our_fault(error)
        raise _unwritable(folder, error) from None


def load_result(folder: Location) -> Result:
    """Load the result in `folder`, which may also name result.json itself or a local copy of it."""
    return _load(folder, RESULT, result_json.loads)


def load_selection(folder: Location) -> Selection:
    return _load(folder, SELECTION_FILES.json_file, result_json.loads_selection)


def load_result_or_selection(folder: Location) -> Result | Selection:
    """Load the result or the selection in `folder`. If it holds both, load the result."""
    names = [os.path.basename(folder)]
    with suppress(Exception):
        names += open_folder(folder).names()
    return (
        load_selection(folder)
        if SELECTION_FILES.json_file in names and RESULT not in names
        else load_result(folder)
    )


def _load(folder: Location, name: str, loads: Callable[[bytes, str], T]) -> T:
    """Parse with `loads` the file `name` in `folder`, or `folder` itself if that is a file."""
    path = local_path(folder)
    try:
        if path and path.is_file():
            return loads(path.read_bytes(), _redacted(path))
        opened = open_folder(os.fspath(folder).removesuffix(f"/{name}"))
        return loads(opened.read(name), f"{name} in {_redacted(folder)}")
    except GhostsparkError:
        raise
    except FileNotFoundError:
        raise GhostsparkError(
            f"There is no {name} in {_redacted(folder)}. Name the output folder of a run."
        ) from None
    except Exception as error:
        raise_if_our_fault(error)
        raise GhostsparkError(f"Cannot read {_redacted(folder)} ({describe(error)}).") from None


def _earlier_output(folder: Folder, writing: Iterable[str], location: Location, kind: Kind) -> list[str]:
    """Return the files of an earlier save, and raise if `writing` would overwrite any other file."""
    names = folder.names()
    claimed = half_published(folder, names)
    with suppress(FileNotFoundError):
        if (
            kind.json_file in names
            and (listed := result_json.files_listed(folder.read(kind.json_file))) is not None
        ):
            claimed += [kind.json_file, *listed]
    present = [name for name in kind.names if name in names]
    ours = [name for name in present if name in claimed]
    path = local_path(location)
    # A dangling link, left by a killed save, may be overwritten.
    foreign = [n for n in present if n in writing and n not in ours and (not path or (path / n).exists())]
    if foreign:
        raise GhostsparkError(
            f"Saving to {_redacted(location)} would overwrite {quoted(foreign)}, which no readable result "
            "there lists as its own. Move that away, or choose another output folder."
        )
    return ours


def _unwritable(folder: Location, error: Exception) -> GhostsparkError:
    return GhostsparkError(
        f"Cannot write to {_redacted(folder)} ({describe(error)}). Choose another output folder."
    )


def _redacted(location: Location) -> str:
    """Return the location for a message, with any credentials masked."""
    return redact(os.fspath(location))
