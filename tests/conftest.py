import os
import sys
from pathlib import Path

import pytest

pytest_plugins = ["tests.sweeps", "tests.workspace"]

ROOT = Path(__file__).resolve().parent.parent

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Test processes share the cores, so an idle thread must sleep rather than spin.
os.environ.update(OMP_WAIT_POLICY="passive", OPENBLAS_THREAD_TIMEOUT="4")
os.environ["MPLBACKEND"] = "Agg"
os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ.pop("MLFLOW_TRACKING_URI", None)
# The tables are tiny, so the JVM's optimising compiler costs more than it saves.
os.environ["SPARK_SUBMIT_OPTS"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.driver.memory", "2g")
        .config("spark.sql.shuffle.partitions", "4")
        .config("spark.sql.codegen.wholeStage", "false")
        .config("spark.sql.codegen.factoryMode", "NO_CODEGEN")
        .config("spark.sql.session.timeZone", "UTC")
        .config("spark.sql.execution.arrow.pyspark.enabled", "true")
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        # Workers unpickle models that the test modules define.
        .config("spark.executorEnv.PYTHONPATH", str(ROOT))
        .getOrCreate()
    )
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


@pytest.fixture
def trial_loads():
    """A test that uses this has each saved model tried in a child process first, as users do."""


@pytest.fixture(autouse=True)
def _no_trial_loads(request, monkeypatch):
    """A trial takes seconds. The tests of damage, the snapshots and the jobs in processes all make them."""
    if "trial_loads" not in request.fixturenames:
        monkeypatch.setattr("ghostspark.models.files.check_in_child", lambda *arguments: None)


@pytest.fixture(scope="session")
def reference():
    """The rent study's."""
    return reference_results("idealista")


def reference_results(study):
    """The folder of the authors' results, which is not part of the repository."""
    folder = ROOT.parent / "shared" / "reference" / study
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"No reference results in {folder}")
    return folder
