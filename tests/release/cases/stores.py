"""The files of result folders, and MLflow runs in a real store."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ghostspark import compare, relevance
from tests import tables
from tests.release import samples
from tests.release.cases.messages import shown
from tests.release.commands import command, logged, succeed, write_inputs

JOB = ("--engine=local", "--data=test.parquet", "--model=model.joblib", "--target=y")
RUN = ("run", *JOB)


def observe(case):
    return case()


def contents(folder):
    """The sheets whole, the keys of the JSON, and the tables of the page."""
    readers = {
        ".csv": lambda text: text,
        ".json": lambda text: " ".join(json.loads(text)),
        ".html": tables_of,
    }
    paths = [path for path in sorted(Path(folder).glob("[!.]*")) if path.suffix in readers]
    assert paths
    return {path.name: readers[path.suffix](path.read_text("utf-8")) for path in paths}


def tables_of(page):
    def as_text(table):
        rows = (" ".join(re.sub(r"<[^>]*>", " ", row).split()) for row in table.split("</tr>"))
        return "\n".join(filter(None, rows))

    found = re.findall(r'aria-label="([^"]*)">\n(<table.*?</table>)', page, re.S)
    return {label: as_text(table) for label, table in found}


def stop_the_clock(result):
    result.provenance |= {
        "created": "2026-03-01T12:00:00+00:00",
        "seconds": 1.5,
        "versions": {},
        "measure": 0,
    }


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
    sheets = {name: text for name, text in contents("out").items() if name.endswith(".csv")}
    return {"sheets": sheets, "effects": pd.read_parquet("out/rows.parquet")}


def comparison():
    table = write_inputs()
    found = compare(relevance("model.joblib", table), relevance("other.joblib", table))
    return {"table": found.table, "changes": found.changes(0.2), "notes": found.notes, "repr": repr(found)}


def mlflow_runs():
    """A run is compared with by id and as the last, and other runs join it."""
    from mlflow import MlflowClient

    def runs():
        experiment = client.get_experiment_by_name("ghostspark").experiment_id
        return {run.info.run_name: run for run in client.search_runs([experiment])}

    write_inputs()
    succeed(*RUN, "--run-key=first", "--output=first")
    client = MlflowClient(uri := f"sqlite:///{Path('mlflow.db').absolute()}")
    first = runs()["first"].info.run_id
    by_id = [succeed("compare", name, "first", "--threshold=0") for name in (first, f"runs:/{first}")]
    words = ["--model=other.joblib", "--method=ghost,permutation", "--compare-with=last", "--threshold=0.2"]
    second = command(*RUN, "--run-key=second", *words)
    failed = command(*RUN, "--run-key=failed", "--target=price")
    assert (second.code, failed.code) == (3, 2), (second, failed)
    assert runs()["second"].data.tags["ghostspark.compare.baseline"] == f"runs:/{first}"
    succeed("select", *JOB, "--run-key=selection", "--tolerance=0.2")

    x, _ = tables.numeric(60)
    odd = relevance(lambda frame: frame.sum(axis=1), x.set_axis(["a", "A", "m² (net)", "x/../y"], axis=1))
    odd.log_to_mlflow(tracking_uri=uri, run_name="odd names")
    entries = json.dumps({name: logged(client, run) for name, run in sorted(runs().items())})
    return {
        "printed": [shown(ran) for ran in (*by_id, second, failed)],
        "runs": json.loads(entries.replace(first, "ID")),
        "compare.csv": Path(
            client.download_artifacts(runs()["second"].info.run_id, "ghostspark/compare.csv")
        ).read_text("utf-8"),
    }


CASES = {
    "rich_folder": folder_of(samples.rich),
    "least_squares_folder": folder_of(lambda: samples.least_squares(4_000)),
    # Its flag moves many rows equally, and rounding decides which are listed.
    "folder_by_donors": folder_of(lambda: replace(samples.by_donors(), top_rows=None)),
    "folder_of_a_selection": folder_of(samples.selection),
    "folder_of_a_job": folder_of_a_job,
    "comparison": comparison,
    "mlflow_runs": mlflow_runs,
}
