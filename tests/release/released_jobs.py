"""`python -m tests.release.released_jobs TREE` runs a release's jobs, and leaves what they stored.

seen.json has the runs and the table's rows as they were then.
"""

import json
import os
import sys
from pathlib import Path

import joblib
import lightgbm as lgb
from mlflow import MlflowClient

import ghostspark
from tests import tables
from tests.release.commands import logged, succeed, write_inputs
from tests.release.spark_session import session
from tests.release.trees import assert_imported_from

JOB = ("--engine=local", "--data=test.parquet", "--model=model.joblib", "--target=y")
ON_FLAGS = ("--engine=local", "--data=flags.parquet", "--model=flags.joblib", "--experiment=flags")


def into_table(spark, table, key, *words):
    spark.read.parquet(os.path.abspath("test.parquet")).createOrReplaceTempView("test")
    job = ("--query=SELECT * FROM test", "--model=model.joblib", "--target=y", "--no-mlflow")
    succeed("run", *job, f"--results-table={table}", f"--run-key={key}", *words)


def rows_of(spark, table):
    found = spark.sql(
        f"SELECT * EXCEPT (created), unix_micros(created) AS created FROM {table} "
        "ORDER BY run_key, method, variable"
    )
    return [row.asDict() for row in found.collect()]


def write_model_of_flags():
    """A rare flag and a column with missing values, which the first release measured wrongly."""
    x, y = tables.numeric(3000)
    x = x.assign(flag=(x.index % 30 == 0) * 1, d=x.d.mask(x.index % 4 == 0))
    joblib.dump(lgb.LGBMRegressor(verbose=-1).fit(x, y + 3 * x.flag + 3 * x.d.isna()), "flags.joblib")
    x.to_parquet("flags.parquet")


def main(tree):
    write_inputs()
    write_model_of_flags()
    succeed("run", *JOB, "--run-key=first", "--output=out", "--ids=id", "--method=ghost,permutation")
    succeed("run", *ON_FLAGS, "--run-key=flags", "--output=flags")
    if "select" in ghostspark.__all__:
        succeed("select", *JOB, "--run-key=selection", "--output=out", "--tolerance=0.2")
    client = MlflowClient(f"sqlite:///{Path('mlflow.db').absolute()}")
    runs = client.search_runs([client.get_experiment_by_name("ghostspark").experiment_id])

    spark = session()
    into_table(spark, "made", "kept", "--method=ghost,conditional", "--n-train=500")
    into_table(spark, "made", "retried", "--method=ghost,permutation")
    seen = {
        "runs": {run.info.run_name: {"id": run.info.run_id, **logged(client, run)} for run in runs},
        "rows": rows_of(spark, "made"),
        "declared": spark.sql("SHOW CREATE TABLE made").first()[0],
    }
    Path("seen.json").write_text(json.dumps(seen))
    assert_imported_from(Path(tree))


if __name__ == "__main__":
    main(*sys.argv[1:])
