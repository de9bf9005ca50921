"""Implements `ghostspark demo`, which fits a small model to scikit-learn's diabetes data and reviews it."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from pathlib import Path

import joblib
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import train_test_split

from ghostspark.errors import GhostsparkError
from ghostspark.job import terminal
from ghostspark.job.config import build_review_job
from ghostspark.job.engine_choice import has_spark
from ghostspark.job.run import run
from ghostspark.job.settings import Values
from ghostspark.results.storage.folders import local_path
from ghostspark.results.storage.result_folder import REPORT, check_output

DEFAULT_FOLDER = "ghostspark-demo"
TARGET = "progression"
# Readable names for the columns that scikit-learn calls s1 to s6.
_BLOOD_TESTS = ("cholesterol", "ldl", "hdl", "cholesterol_hdl_ratio", "log_triglycerides", "glucose")
_DATA_AND_MODEL_FILES = ("diabetes-test.parquet", "diabetes-model.joblib")


def demo(values: Values) -> None:
    """Run the job on the demo's files, and print the equivalent command and where the results are."""
    folder = local_path(values.get("output", DEFAULT_FOLDER))
    if folder is None:
        raise GhostsparkError("The demo writes to a folder on this machine. Give --output a plain path.")
    check_output(folder)
    data, model = _write_data_and_model(folder)
    job = build_review_job(
        {"experiment": "ghostspark-demo", **({"engine": "spark"} if has_spark() else {}), **values}
        | {"data": str(data), "model": str(model), "target": TARGET, "output": str(folder)}
        | {"method": ("ghost", "permutation"), "protected": ("sex",)}
    )
    flags = ["--data", str(data), "--model", str(model), "--target", TARGET, "--protected", "sex"]
    flags += ["--method", "ghost,permutation"]
    flags += ["--engine", job.engine] if job.engine else []
    terminal.print_line(
        "Boosted trees predict diabetes progression from ten measurements. Which do they need?"
    )
    terminal.print_line(f"Running: {shlex.join(['ghostspark', 'review', *flags, '--output', str(folder)])}")
    run(job)
    terminal.print_line("")
    terminal.print_line(f"Open the report in a browser: {(folder / REPORT).resolve().as_uri()}")
    if not job.no_mlflow:
        from ghostspark.tracking.store import resolve_uri  # noqa: PLC0415 (MLflow is slow)

        uri = resolve_uri(job.tracking_uri)
        # `make demo` leaves its environment inactive, so the bare command may not be found.
        sibling_script = Path(sys.executable).with_name("mlflow")
        mlflow = (
            shlex.quote(os.path.relpath(sibling_script))
            if sibling_script.exists() and not shutil.which("mlflow")
            else "mlflow"
        )
        start_ui = f"{mlflow} ui --backend-store-uri {shlex.quote(uri)}, then open http://127.0.0.1:5000"
        terminal.print_line(
            f"See the run in MLflow: {uri if uri.startswith(('http', 'databricks')) else start_ui}"
        )


def _write_data_and_model(folder: Path) -> tuple[Path, Path]:
    """Fit boosted trees to half of the rows. Save the other half and the model, and return their paths."""
    table = load_diabetes(as_frame=True, scaled=False).frame
    table.columns = ["age", "sex", "bmi", "blood_pressure", *_BLOOD_TESTS, TARGET]
    train, test = train_test_split(table, test_size=0.5, random_state=0)
    trees = HistGradientBoostingRegressor(max_depth=2, learning_rate=0.05, random_state=0)
    data, model = (folder / name for name in _DATA_AND_MODEL_FILES)
    folder.mkdir(parents=True, exist_ok=True)
    test.to_parquet(data, index=False)
    joblib.dump(trees.fit(train.drop(columns=TARGET), train[TARGET]), model)
    return data, model
