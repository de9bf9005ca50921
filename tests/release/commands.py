"""The command line, run in this process on a small table and model."""

import io
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import joblib
import numpy as np
from sklearn.linear_model import LinearRegression

from ghostspark.cli import main
from tests import tables


class Ran(NamedTuple):
    code: int
    out: str
    err: str


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            code = 0 if main([str(word) for word in words]) is None else None
        except SystemExit as stop:
            code = stop.code
            assert code, "even sys.exit(0) fails a Databricks job"
    return Ran(code, out.getvalue(), err.getvalue())


def succeed(*words):
    ran = command(*words)
    assert ran.code == 0, ran.err
    return ran


def write_inputs():
    """test.parquet, model.joblib, and other.joblib, for which `a` counts far less. Returns the table."""
    x, y = tables.numeric(120)
    joblib.dump(LinearRegression().fit(x, y), "model.joblib")
    joblib.dump(LinearRegression().fit(x, y - 1.8 * x.a + 3 * x.d), "other.joblib")
    row = np.arange(len(x))
    table = x.assign(y=y, id=row, w=1 + row % 3, region=np.array(["north", "south"], dtype=object)[row % 2])
    table.to_parquet("test.parquet")
    return table


def logged(client, run):
    """What ghostspark put in an MLflow run."""

    def artifacts(folder=None):
        for entry in client.list_artifacts(run.info.run_id, folder):
            yield from artifacts(entry.path) if entry.is_dir else [entry.path]

    def ours(entries):
        return {key: value for key, value in sorted(entries.items()) if not key.startswith("mlflow.")}

    return {
        "status": run.info.status,
        **{kind: ours(getattr(run.data, kind)) for kind in ("params", "metrics", "tags")},
        "artifacts": sorted(artifacts()),
    }
