"""Runs Python on a release or on this tree, with the same interpreter and libraries."""

import io
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

from tests.conftest import ROOT
from tests.processes import finish, started

RELEASES = ("d9778bf", "43e2b21")
# One thread and one hash seed, so that sums are taken in the same order on every run.
_STEADY = {
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"),
    "LOKY_MAX_CPU_COUNT": "1",
    "PYTHONHASHSEED": "0",
    "PYTHONUTF8": "1",
    "TZ": "UTC",
    "AWS_EC2_METADATA_DISABLED": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
}
# These would send a run to the developer's own store or cluster, or colour its output.
_FOREIGN = ("MLFLOW_", "DATABRICKS_", "SPARK_REMOTE", "FORCE_COLOR", "TTY_")


@dataclass(frozen=True)
class Tree:
    """A folder that holds ghostspark/ and jobs/."""

    root: Path

    def python(self, *words, folder):
        """The exit code and all that was printed."""
        environment = {name: value for name, value in os.environ.items() if not name.startswith(_FOREIGN)}
        # The tree comes before any installed ghostspark. The tests are always those of this checkout.
        environment |= {**_STEADY, "PYTHONPATH": os.pathsep.join([str(self.root), str(ROOT)])}
        with started(sys.executable, *words, cwd=folder, env=environment) as process:
            return finish(process)


TODAY = Tree(ROOT)


def unpack_release(commit, folder):
    """Raises LookupError without git or the commit, as in a shallow clone."""
    try:
        words = ["git", "archive", commit, "ghostspark", "jobs"]
        archive = subprocess.run(words, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise LookupError(f"Needs git and the release's commit: fetch the whole history. {error}") from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    return Tree(folder.resolve())


def assert_imported_from(tree):
    """Every module is checked: an editable install can supply one that the tree lacks."""
    files = [getattr(m, "__file__", None) for n, m in list(sys.modules.items()) if n.startswith("ghostspark")]
    assert any(files), "ghostspark was not imported"
    strays = [file for file in files if file and not Path(file).resolve().is_relative_to(tree / "ghostspark")]
    assert not strays, f"{strays} are not of {tree}"
