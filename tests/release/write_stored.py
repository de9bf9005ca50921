"""`python -m tests.release.write_stored` has the release write the results and signatures in stored/.

They stand for what users already have, so write them again only to add to them.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from tests.release import samples
from tests.release.record import assert_imported_from
from tests.release.signatures import arguments_of, public_functions
from tests.release.trees import unpack_release

STORED = Path(__file__).resolve().parent / "stored"


def write():
    # A saved folder holds links, which not every checkout can.
    samples.rich().save("rich")
    shutil.copytree("rich", STORED / "rich", ignore=shutil.ignore_patterns(".*"), dirs_exist_ok=True)
    samples.least_squares().save("least_squares")
    (STORED / "least_squares").mkdir(exist_ok=True)
    shutil.copy("least_squares/result.json", STORED / "least_squares")
    lines = [f' "{name}": {json.dumps(arguments_of(name))}' for name in public_functions()]
    (STORED / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(tree=None):
    if tree:
        write()
        return assert_imported_from(Path(tree))
    with tempfile.TemporaryDirectory() as folder:
        release = unpack_release(Path(folder, "release"))
        code, printed = release.python("-m", "tests.release.write_stored", release.root, folder=folder)
    sys.exit(printed if code else None)


if __name__ == "__main__":
    main(*sys.argv[1:])
