"""Resolves a reference to a result, to compare or combine. MLflow is imported only if it refers to a run."""

import os
import re

from ghostspark.errors import GhostsparkError
from ghostspark.result import Result
from ghostspark.results.storage.folders import local_path
from ghostspark.results.storage.result_folder import load_result


def find_result(given: object, tracking_uri: str | None) -> Result:
    """Return the result that `given` refers to: a `Result`, a folder, an MLflow `Run`, its id or `runs:/ID`.

    A name that is both a run id and an existing path is taken as the path.
    """
    if isinstance(given, Result):
        return given
    if run_id := getattr(getattr(given, "info", None), "run_id", None):
        given = f"runs:/{run_id}"
    if not isinstance(given, str | os.PathLike):
        raise GhostsparkError(
            f"A {type(given).__name__} cannot be compared or combined. Pass a Result, its folder, "
            "or its MLflow run's id."
        )
    run = re.fullmatch(r"runs:/+([\w-]+)(?:/.*)?|([0-9a-f]{32})", name := os.fspath(given))
    if not run or ((path := local_path(name)) and path.exists()):
        return load_result(name)
    from ghostspark.tracking.tracker import load_run  # noqa: PLC0415 (MLflow is slow)

    return load_run(run[1] or run[2], tracking_uri)
