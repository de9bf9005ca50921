"""`python -m tests.release.write_stored COMMIT` has a release write its results and interface in stored/.

They stand for what users already have, so write them once, when the release is made.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import ghostspark
from tests.release import samples
from tests.release.signatures import arguments_of, flags_by_command, public_functions
from tests.release.trees import assert_imported_from, unpack_release

STORED = Path(__file__).resolve().parent / "stored"


def write(folder):
    """What the release has none of, or what `folder` has already, is left out."""
    whole, json_alone = ["rich"], ["least_squares"]
    if "select" in ghostspark.__all__:
        whole, json_alone = [*whole, "selection"], [*json_alone, "by_donors"]
    for name in (name for name in (*whole, *json_alone) if not (folder / name).exists()):
        getattr(samples, name)().save(name)
        # A saved folder holds links, which not every checkout can.
        left_out = shutil.ignore_patterns(".*", *(("*.csv", "*.html") if name in json_alone else ()))
        shutil.copytree(name, folder / name, ignore=left_out)
    signatures = {name: arguments_of(name) for name in public_functions()}
    for name, entries in {"signatures.json": signatures, "flags.json": flags_by_command()}.items():
        if not (folder / name).exists():
            lines = [f' "{key}": {json.dumps(value)}' for key, value in entries.items()]
            (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(commit, tree=None):
    if tree:
        write(STORED / commit)
        return assert_imported_from(Path(tree))
    with tempfile.TemporaryDirectory() as folder:
        release = unpack_release(commit, Path(folder, "release"))
        code, printed = release.python(
            "-m", "tests.release.write_stored", commit, release.root, folder=folder
        )
    sys.exit(printed if code else None)


if __name__ == "__main__":
    main(*sys.argv[1:])
