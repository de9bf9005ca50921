"""A review's sentences, page, files and MLflow run."""

import json
import re
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from sklearn.linear_model import LinearRegression

from ghostspark import GhostsparkError, Result, combine, compare, relevance, review
from ghostspark.cli import main
from ghostspark.report import render_report, summary
from ghostspark.report.directions import direction
from ghostspark.simulate import correlated_blocks
from ghostspark.tracking.store import as_current_store
from tests import tables
from tests.report.test_page import Page

PARTS = ("shapley", "curves", "interactions", "proxies")
ODD = "=<b>[x](http://y)"


def model(f):
    return 2 * f["size"] - f["age"] + f["size"] * f["age"] + 3 * (f["town"] == ODD)


def homes(seed=0, rows=600):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"size": rng.normal(size=rows), "age": rng.normal(size=rows)})
    x["town"] = pd.Series(rng.choice([ODD, "b", "c"], rows), dtype=object)
    return x.assign(y=model(x) + rng.normal(size=rows), **{ODD: x["size"] + rng.normal(size=rows) / 2 > 0})


@cache
def reviewed(seed=0):
    return review(model, homes(seed), "y", ODD)


def test_variables_that_the_prediction_rises_with_share_a_sentence():
    result = review(lambda f: 2 * f["size"] + f["age"], homes()[["size", "age"]])
    assert "The prediction rises with 'size' and 'age'." in summary(result)


@pytest.mark.parametrize(
    ("effect", "phrase"),
    [
        (lambda x: -x, "falls as it rises"),
        (lambda x: -abs(x), "peaks where it is near"),
        (lambda x: x + np.sin(9 * x) / 2, "rises with it, though not steadily"),
        (lambda x: np.cos(9 * x), "both rises and falls with it"),
    ],
)
def test_the_words_for_a_curve_follow_its_shape(effect, phrase):
    rows = pd.DataFrame({"x": np.linspace(-1, 1, 400), "z": np.random.default_rng(0).normal(size=400)})
    assert direction(review(lambda f: effect(f["x"]), rows), "x").startswith(phrase)


def test_a_near_copy_that_the_model_barely_reads_is_not_said_to_raise_the_prediction():
    rows = homes()[["size"]].assign(copy=lambda f: f["size"] + homes()["age"] / 5)
    result = review(lambda f: f["size"] + f["copy"] / 100, rows)
    assert result.shapley.share["copy"] > 0.4
    assert direction(result, "size") == "rises with it"
    assert direction(result, "copy") == "hardly moves with it on average"


def test_most_of_the_inputs_are_not_named_as_one_set_of_stand_ins():
    result = review(
        lambda f: f.sum(axis=1),
        pd.DataFrame(correlated_blocks(500, [(7, 0.7)], np.random.default_rng(0))).add_prefix("x"),
    )
    assert "The inputs overlap widely: 7 of them are worth far more together than one at a time." in summary(
        result
    )


def test_the_sentences_answer_the_questions_in_order_with_one_denominator():
    result = reviewed()
    sentences = summary(result)
    openings = (
        "The model's typical error",
        "The model rests most on 'size'",
        "The prediction rises with 'size'.",
        "In a refit",
    )
    assert all(map(str.startswith, sentences, openings))
    assert f"highest where 'town' is '{ODD}'" in sentences[2]
    assert "falls as 'age' rises" in sentences[2]
    assert "interaction is between 'size' and 'age'" in sentences[4]
    assert sentences[5] == f"'size' may stand in for '{ODD}'. That is evidence, not a verdict on fairness."
    shown = list(map(int, re.findall(r"(\d+) %", " ".join(sentences))))
    assert shown == [round(100 * share) for share in (*result.shapley.share, result.interactions.strength[0])]
    assert f"{np.sqrt(result.mspe):#.3g}" in sentences[0]


def test_the_page_follows_the_questions_and_keeps_names_as_text():
    page = Page(render_report(reviewed()))
    ids = re.findall(r'<section id="(\w+)"', page.html)
    assert ids == [
        "summary",
        "performance",
        "shares",
        "refits",
        "sets",
        "interactions",
        "proxies",
        "warnings",
        "variables",
        "structure",
        "run",
    ]
    assert page.tags["b"] == 0
    assert "act together" not in page.text
    assert Page(reviewed()._repr_html_()).tags["img"] == 1
    assert "had no target" in render_report(review(model, homes(rows=100)[["size", "age", "town"]]))


def test_a_leak_is_named():
    x, y = tables.numeric(1500)
    rows = x.assign(refund=y + np.cos(np.arange(len(y))) / 20)
    fitted = LinearRegression().fit(rows, y)
    result = review(fitted, rows.assign(y=y), "y")
    assert result.warnings[0].startswith("'refund' is a possible leak")
    assert "'refund' is a possible leak" in summary(result)[-1]
    assert not any(
        "leak" in text for text in summary(review(lambda f: f.a + f.d, x.assign(y=x.a + x.d), "y"))
    )


def test_a_linear_ghosts_share_above_the_whole_is_called_a_sign_of_poor_ghosts():
    x = pd.DataFrame({"a": np.random.default_rng(0).choice([-1, 1], 500) * np.linspace(1, 2, 500)})
    text = " ".join(summary(relevance(lambda f: f.a**2, x)))
    assert "One above 100 % is a sign of poor ghosts" in text
    assert "poor ghosts" not in " ".join(summary(relevance(lambda f: f.a, x)))


def test_it_is_saved_whole_and_a_later_run_removes_its_files(tmp_path):
    reviewed().save(tmp_path)
    loaded = Result.load(tmp_path)
    for name in PARTS:
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(reviewed(), name))
    assert f"'{ODD}" in (tmp_path / "curves.csv").read_text()
    assert not compare(tmp_path, reviewed(1)).changes()
    document = json.loads((tmp_path / "result.json").read_text())
    relevance(model, homes()[["size", "age", "town"]]).save(tmp_path)
    assert not any((tmp_path / f"{name}.csv").exists() for name in PARTS)
    (tmp_path / "result.json").write_text(json.dumps(document | {"curves": document["shapley"]}))
    with pytest.raises(GhostsparkError, match="is damaged"):
        Result.load(tmp_path)


def test_reviews_combine():
    parts = [reviewed(0), reviewed(1)]
    combined = combine(parts)
    np.testing.assert_allclose(
        combined.shapley.share, (sum(r.shapley.share for r in parts) / 2)[combined.shapley.index]
    )
    assert combined.interactions.strength[0] == pytest.approx(
        np.mean([r.interactions.strength[0] for r in parts])
    )
    size = combined.curves.query("variable == 'size'").iloc[1:-1]
    np.testing.assert_allclose(size.effect, 2 * size.value.astype(float), atol=0.4)
    assert combined.curves.query("variable == 'town'").rows.sum() == 1200
    assert "means of 2 results" in render_report(combined)


def test_the_command_logs_a_named_and_described_run(own_working_folder, capsys):
    x, y = tables.numeric()
    x = x.rename(columns={"a": "[a](http://b)"})
    x.assign(y=y, sex=x.b > 0).to_parquet("test.parquet")
    joblib.dump(LinearRegression().fit(x, y), "model.joblib")
    main(
        [
            "review",
            "--data",
            "test.parquet",
            "--model",
            "model.joblib",
            "--target",
            "y",
            "--protected",
            "sex",
            "--engine",
            "local",
        ]
    )
    printed, saved = capsys.readouterr().out, Result.load("ghostspark-output")
    assert "The model rests most on" in printed
    assert all(Path(f"ghostspark-output/{name}.csv").is_file() for name in PARTS)
    client = MlflowClient("sqlite:///mlflow.db")
    run = client.get_run(printed.partition("MLflow run: ")[2][:32])
    assert run.info.run_name == "Review: LinearRegression predicting y"
    assert r"rests most on '\[a\](http\://b)'" in run.data.tags["mlflow.note.content"]
    assert run.data.metrics["shapley/b"] == saved.shapley.share["b"]
    with as_current_store("sqlite:///mlflow.db"):  # MLflow 3.0's client lists the current store's artifacts.
        figures = {file.path for file in client.list_artifacts(run.info.run_id, "ghostspark/figures")}
    assert {"ghostspark/figures/shapley.png", "ghostspark/figures/curves.png"} <= figures
