"""Data, models and output on S3."""

from pathlib import Path

import joblib
import mlflow.sklearn
import pytest

from ghostspark import Result
from tests import brute
from tests.lake.test_delta import append

pytestmark = pytest.mark.lake


@pytest.fixture
def lake(s3, table, tmp_path):
    """A folder of the bucket, with the table in three formats and the model in two."""
    kept = {"pip_requirements": ["numpy"], "serialization_format": "cloudpickle"}
    mlflow.sklearn.save_model(joblib.load("model.joblib"), "logged", **kept)
    table.to_csv("test.csv", index=False)
    table.to_parquet("parts", partition_cols=["region"], index=False)
    Path("parts/_SUCCESS").touch()
    for path in filter(Path.is_file, Path().rglob("*")):
        s3.upload_file(str(path), "lake", f"{tmp_path.name}/{path}")
    append(f"s3://lake/{tmp_path.name}/delta", table, parts=2)
    return f"lake/{tmp_path.name}"


@pytest.mark.parametrize(
    ("engine", "data", "model"),
    [
        ("local", "s3://{}/parts", "s3://{}/model.joblib"),
        ("local", "s3a://{}/test.csv", "s3a://{}/model.joblib"),
        ("local", "s3a://{}/delta", "s3a://{}/logged"),
        ("spark", "s3://{}/delta", "s3://{}/logged"),
        ("spark", "s3a://{}/parts", "s3a://{}/logged/"),
    ],
)
def test_the_whole_job(engine, data, model, lake, sail, table, store, command):
    output = f"{data.partition(':')[0]}://{lake}/out"
    job = ("run", f"--data={data.format(lake)}", f"--model={model.format(lake)}", f"--output={output}")
    job = (*job, "--by=region", f"--remote={sail}" if engine == "spark" else "--engine=local")
    for flags in (["--no-mlflow"], [f"--compare-with={output}", "--threshold=0"]):
        code, printed = command(*job, *flags)
        assert code == 0, printed
    result = Result.load(output)
    brute.assert_same(result, brute.matrix(joblib.load("model.joblib").predict, table[["a", "b", "c"]]))
    assert (result.provenance["engine"], sorted(result.segments)) == (engine, ["n", "s"])
    assert result.provenance.get("delta_version") == (1 if "delta" in data else None)


@pytest.mark.parametrize("flag", ["data", "model", "output"])
@pytest.mark.parametrize("engine", ["local", "spark"])
def test_a_mistyped_bucket_is_an_error_and_is_not_created(flag, engine, lake, sail, s3, command):
    places = {"data": f"s3://{lake}/delta", "model": f"s3://{lake}/logged", "output": f"s3://{lake}/out"}
    places[flag] = places[flag].replace("lake", "lkae", 1)
    where = f"--remote={sail}" if engine == "spark" else "--engine=local"
    code, printed = command(
        "run", *(f"--{name}={place}" for name, place in places.items()), where, "--no-mlflow"
    )
    print(printed)
    assert (code, "s3://lkae" in printed) == (2, True), printed
    assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == ["lake"]
