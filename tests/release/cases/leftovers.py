"""Lets a case start from what the release stored."""

import shutil
from pathlib import Path


def stored_by_the_release(write):
    """Copies here the files that `write` made in the release, which runs first.

    Each side's working folder is SIDE/module/case, and the sides lie next to each other.
    """
    *above, side, module, case = Path.cwd().parts
    kept = Path(*above, "release", module, f"{case}.kept")
    if side == "release":
        write()
        shutil.copytree(".", kept, symlinks=True)
    else:
        shutil.copytree(kept, ".", symlinks=True, dirs_exist_ok=True)
