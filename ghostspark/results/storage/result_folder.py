"""The result folder: saves its files without harm to any other, and loads a result back."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import nullcontext, suppress

from ghostspark.errors import GhostsparkError, quoted
from ghostspark.options import METHODS
from ghostspark.result import Result
from ghostspark.results.storage import result_json
from ghostspark.results.storage.folders import Folder, local_path, open_folder
from ghostspark.results.storage.publish import half_published, locked, publish, scratch_name
from ghostspark.system.redaction import describe, redact

RESULT, REPORT = "result.json", "report.html"
FILE_NAMES = (
    RESULT,
    REPORT,
    "relevance.csv",
    "matrix.csv",
    "eigenvalues.csv",
    "eigenvectors.csv",
    "segments.csv",
    "top_rows.csv",
    *(f"matrix_{method}.csv" for method in METHODS),
)
Location = str | os.PathLike[str]


def save_files(files: dict[str, bytes], folder: Location) -> None:
    try:
        publish(folder, files, lambda opened: _earlier_output(opened, files, folder))
    except GhostsparkError:
        raise
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise _unwritable(folder, error) from None
    except Exception as error:
        raise OSError(
            f"Could not save to {_shown(folder)} ({describe(error)}). Any earlier output there is unchanged."
        ) from None


def check_output(folder: Location) -> None:
    """Refuse now, and leave nothing behind, if a save to `folder` would be refused later."""
    path = local_path(folder)
    absent = [step for step in (path, *path.parents) if not os.path.lexists(step)] if path else []
    try:
        opened, probe = open_folder(folder), f"{scratch_name()}.probe"
        # Where the folder is still to be made, its parent is tried: another run may be making it.
        tried = open_folder(absent[-1].parent) if absent else opened
        tried.write(probe, b"")
        tried.remove(probe)
        with locked(path) if path else nullcontext():
            _earlier_output(opened, FILE_NAMES, folder)
    except GhostsparkError:
        raise
    except Exception as error:
        raise _unwritable(folder, error) from None


def load_result(folder: Location) -> Result:
    """`folder` may also name its result.json, or a copy of that file."""
    path = local_path(folder)
    try:
        if path and path.is_file():
            return result_json.loads(path.read_bytes(), _shown(path))
        opened = open_folder(re.sub(r"/result\.json$", "", os.fspath(folder)))
        return result_json.loads(opened.read(RESULT), f"{RESULT} in {_shown(folder)}")
    except GhostsparkError:
        raise
    except FileNotFoundError:
        raise GhostsparkError(
            f"There is no {RESULT} in {_shown(folder)}. Name the output folder of a run."
        ) from None
    except Exception as error:
        raise GhostsparkError(f"Cannot read {_shown(folder)} ({describe(error)}).") from None


def _earlier_output(folder: Folder, writing: Iterable[str], location: Location) -> list[str]:
    """The files that a save may replace. Refuses when it would overwrite any other."""
    names = folder.names()
    claimed = half_published(folder, names)
    with suppress(FileNotFoundError):
        if RESULT in names and (listed := result_json.files_listed(folder.read(RESULT))) is not None:
            claimed += [RESULT, *listed]
    present = [name for name in FILE_NAMES if name in names]
    ours = [name for name in present if name in claimed]
    path = local_path(location)
    # A link to nothing, left by a killed save, is in nobody's way.
    foreign = [n for n in present if n in writing and n not in ours and (not path or (path / n).exists())]
    if foreign:
        raise GhostsparkError(
            f"Saving to {_shown(location)} would overwrite {quoted(foreign)}, which no readable result "
            "there lists as its own. Move that away, or choose another output folder."
        )
    return ours


def _unwritable(folder: Location, error: Exception) -> GhostsparkError:
    return GhostsparkError(
        f"Cannot write to {_shown(folder)} ({describe(error)}). Choose another output folder."
    )


def _shown(location: Location) -> str:
    return redact(os.fspath(location))
