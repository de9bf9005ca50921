"""Result folders to the byte, and MLflow runs in a real store."""

import json
import re
from pathlib import Path

import pandas as pd

from ghostspark import Result, relevance
from tests import tables
from tests.release import samples
from tests.release.cases.leftovers import stored_by_the_release
from tests.release.cases.messages import shown
from tests.release.commands import command, succeed, write_inputs
from tests.release.outcomes import AtLeast, plain

RUN = ("run", "--engine=local", "--data=test.parquet", "--model=model.joblib", "--target=y")
_TIMES = re.compile(rb'"(created|seconds|ghostspark)": [^,}]+')


def observe(case):
    return case()


def contents(folder, pattern="[!.]*"):
    paths = sorted(Path(folder).glob(pattern))
    assert paths
    return AtLeast({path.name: lines_of(path.read_bytes(), path.suffix) for path in paths})


def lines_of(content, suffix):
    """To the byte, but that a later release may add fields and files to the JSON, and parts to the page."""
    if suffix == ".json":
        document = json.loads(content, object_hook=AtLeast)
        return AtLeast(document, files=AtLeast.fromkeys(document["files"]))
    return tables_of(content.decode()) if suffix == ".html" else content.splitlines(keepends=True)


def tables_of(page):
    return AtLeast(re.findall(r'aria-label="([^"]*)">\n(<table.*?</table>)', page, re.S))


def stop_the_clock(result):
    result.provenance.pop("measure", None)  # The report lists it, and the release has none.
    result.provenance |= {"created": "2026-03-01T12:00:00+00:00", "seconds": 1.5}
    result.provenance["versions"] = result.provenance["versions"] | {"ghostspark": "any"}
    for part in (*result.segments.values(), *result.others.values()):
        stop_the_clock(part)


def folder_of(analyse):
    def case():
        result = analyse()
        stop_the_clock(result)
        result.save("out")
        return {"files": contents("out"), "repr": repr(result), "notebook": tables_of(result._repr_html_())}

    return case


def folder_of_a_job():
    write_inputs()
    succeed(*RUN, "--no-mlflow", "--output=out", "--run-key=key", "--ids=id", "--effects=out/rows.parquet")
    return {
        "sheets": contents("out", "*.csv"),
        "result.json": lines_of(_TIMES.sub(rb'"\1": 0', Path("out/result.json").read_bytes()), ".json"),
        "effects": plain(pd.read_parquet("out/rows.parquet")),
    }


def folder_saved_over():
    """The release's folder as it lies on disk, with its links, and a file of the user's in it."""

    def save():
        write_inputs()
        succeed(*RUN, "--no-mlflow", "--output=out", "--ids=id", "--method=ghost,permutation")
        Path("out/notes.txt").write_text("mine")

    stored_by_the_release(save)
    opened = plain(Result.load("out"))
    ran = succeed(*RUN, "--no-mlflow", "--output=out", "--compare-with=out", "--model=other.joblib")
    assert Path("out/notes.txt").read_text() == "mine"
    assert not any(Path("out", name).is_symlink() for name in ("top_rows.csv", "matrix_permutation.csv"))
    return {"opened": opened, "printed": shown(ran), "sheets": contents("out", "*.csv")}


def logged(client, run):
    def artifacts(folder=None):
        for entry in client.list_artifacts(run.info.run_id, folder):
            yield from artifacts(entry.path) if entry.is_dir else [entry.path]

    return {
        "status": run.info.status,
        "name": run.info.run_name,
        **{kind: AtLeast(sorted(getattr(run.data, kind).items())) for kind in ("params", "metrics", "tags")},
        "artifacts": AtLeast.fromkeys(sorted(artifacts())),
    }


def mlflow_runs():
    """A run that the release logged is compared with by id and as the last, and other runs join it."""
    from mlflow import MlflowClient

    def log():
        write_inputs()
        succeed(*RUN, "--run-key=first", "--output=first")

    def runs():
        experiment = client.get_experiment_by_name("ghostspark").experiment_id
        return {run.info.run_name: run for run in client.search_runs([experiment])}

    stored_by_the_release(log)
    client = MlflowClient(uri := f"sqlite:///{Path('mlflow.db').absolute()}")
    first = runs()["first"].info.run_id
    by_id = [succeed("compare", name, "first", "--threshold=0") for name in (first, f"runs:/{first}")]
    words = ["--model=other.joblib", "--method=ghost,permutation", "--compare-with=last", "--threshold=0.2"]
    second = command(*RUN, "--run-key=second", *words)
    failed = command(*RUN, "--run-key=failed", "--target=price")
    assert (second.code, failed.code) == (3, 2), (second, failed)
    assert runs()["second"].data.tags["ghostspark.compare.baseline"] == f"runs:/{first}"

    x, _ = tables.numeric(60)
    odd = relevance(lambda frame: frame.sum(axis=1), x.set_axis(["a", "A", "m² (net)", "x/../y"], axis=1))
    odd.log_to_mlflow(tracking_uri=uri, run_name="odd names")
    return {
        "printed": [shown(ran) for ran in (*by_id, second, failed)],
        "runs": {name: logged(client, run) for name, run in sorted(runs().items())},
        "compare.csv": Path(
            client.download_artifacts(runs()["second"].info.run_id, "ghostspark/compare.csv")
        ).read_bytes(),
    }


CASES = {
    "rich_folder": folder_of(samples.rich),
    # One batch in both trees, so that their sums agree to the last bit.
    "least_squares_folder": folder_of(lambda: samples.least_squares(4_000)),
    "folder_of_a_job": folder_of_a_job,
    "folder_saved_over": folder_saved_over,
    "mlflow_runs": mlflow_runs,
}
