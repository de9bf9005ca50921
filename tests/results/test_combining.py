"""Joining the results of folds and of retrained models."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from ghostspark import GhostsparkError, Result, combine, compare, relevance
from ghostspark.cli import main
from ghostspark.stats.retraining import Retraining
from tests import tables


def rows(seed=0):
    x, y = tables.numeric(500, seed)
    return x.assign(twin=x.a + np.cos(np.arange(500)) / 20, y=y, key=range(500), half=x.d > 0)


INPUTS = [*tables.NUMBERS, "twin"]


def folds_of(table, estimator=LinearRegression, **arguments):
    splits = ((table.iloc[train], table.iloc[test]) for train, test in KFold(5).split(table))
    return [
        relevance(estimator().fit(train[INPUTS], train.y), test, **{"target": "y", **arguments})
        for train, test in splits
    ]


@cache
def rich_folds():
    return folds_of(rows(), ids="key", by="half", method=["ghost", "conditional"])


def test_every_number_is_the_mean_of_the_folds():
    folds = rich_folds()
    before, result = deepcopy(folds), combine(iter(folds))
    for of in (lambda r: r, lambda r: r.others["conditional"], lambda r: r.segments[True]):
        pd.testing.assert_frame_equal(of(result).matrix, sum(of(fold).matrix for fold in folds) / 5)
    for column in ("relevance", "loss_increase", "refit_loss", "ghost_r2"):
        mean = sum(fold.table[column] for fold in folds) / 5
        np.testing.assert_allclose(result.table[column], mean[result.table.index])
    table = result.table
    assert table.ci_high.max() < 0.1 * result.mspe
    assert (table.ci_low < table.relevance).all() and (table.relevance < table.ci_high).all()
    assert (table.refit_low <= table.refit_loss).all() and (table.refit_loss <= table.refit_high).all()
    assert result.performance["skill"] == pytest.approx(np.mean([f.performance["skill"] for f in folds]))
    assert (result.n_rows, result.counts["rows_with_target"]) == (500, 500)
    sets = dict(zip(map(frozenset, result.hierarchy.variables), result.hierarchy.relevance))
    twins = [fold.hierarchy.relevance[fold.hierarchy.variables == ("a", "twin")].item() for fold in folds]
    assert sets[frozenset(["a", "twin"])] == pytest.approx(np.mean(twins))
    largest = max(fold.top_rows.loc["b"].effect.abs().max() for fold in folds)
    assert abs(result.top_rows.loc["b"].effect.iloc[0]) == largest
    assert sum("stand in for each other" in text for text in result.warnings) == 1
    for fold, copy in zip(folds, before):
        pd.testing.assert_frame_equal(fold.table, copy.table)
        assert (fold.provenance, fold.warnings) == (copy.provenance, copy.warnings)


def test_the_folds_record_the_whole_table():
    whole = relevance(
        LinearRegression().fit(rows()[INPUTS], rows().y), rows(), target="y", ids="key", by="half"
    )
    combined = combine(rich_folds())
    assert combined.provenance["dataset"] == whole.provenance["dataset"]
    for name, summary in whole.provenance["inputs"].items():
        for key in ("rows", "mean", "sd"):
            assert combined.provenance["inputs"][name][key] == pytest.approx(summary[key])


@pytest.mark.parametrize("n_train", [None, 100])
def test_intervals_are_never_narrower_than_nadeau_and_bengios(n_train):
    folds = folds_of(rows(), n_train=n_train)
    table, values = combine(folds).table, pd.DataFrame(fold.table.relevance for fold in folds)
    error = 2 * (np.sqrt(table.ci_high * table.relevance) - table.relevance) / stats.t.ppf(0.975, 4)
    ratio = error / values.std() / np.sqrt(1 / 5 + 100 / (n_train or 400))
    assert ratio.min() >= 1 - 1e-9
    assert "pseudo_f" not in table


def test_the_training_part_is_the_variance_of_a_mean_over_other_tables():
    """Each fold's estimate is its training rows' mean, with no noise from the test rows."""
    x = np.random.default_rng(0).normal(size=(5, 20, 4_000))
    estimates = (x.sum(axis=(0, 1)) - x.sum(axis=1)) / 80
    error = Retraining(np.ones(5), None).margin_of_error(estimates, 0 * estimates) / stats.t.ppf(0.975, 4)
    assert np.mean(error**2) == pytest.approx(1 / 100, rel=0.05)


def test_models_on_one_table_do_not_average_its_noise_away():
    table = rows()
    models = [LinearRegression().fit(table[INPUTS][k:], table.y[k:]) for k in range(4)]
    results = [relevance(model, table) for model in models]
    combined = combine(results)
    assert combined.n_rows == 500
    assert combined.table.ci_high["d"] >= results[0].table.ci_high["d"]


def test_classes_and_an_order_of_variables_of_each_folds_own():
    table = rows().assign(y=lambda x: tables.classes(x.y, 3))
    first, second = (folds_of(table, LogisticRegression, features=order) for order in (INPUTS, INPUTS[::-1]))
    mixed, plain = combine(first[:2] + second[2:]), combine(first)
    pd.testing.assert_frame_equal(mixed.by_output, plain.by_output)
    pd.testing.assert_frame_equal(mixed.matrix, plain.matrix)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"features": ["a", "b"]}, "other variables: they differ in 'c', 'd', 'twin'"),
        ({"method": "permutation"}, "differ in their methods"),
        ({"loss": "absolute"}, "differ in their losses: 'squared' and 'absolute'"),
        ({"target": None}, "differ in their losses"),
        ({"ghost": "ridge"}, "differ in their ghosts"),
        ({}, "Results 1 and 2 are the same"),
    ],
)
def test_results_that_do_not_fit_are_refused(arguments, message):
    table = rows()
    model = LinearRegression().fit(table[INPUTS], table.y)
    with pytest.raises(GhostsparkError, match=message):
        combine([relevance(model, table, **{"target": "y", **given}) for given in ({}, arguments)])


def test_other_arguments_are_refused():
    one = rich_folds()[0]
    cases = {"a list of": one, "two results or more": [one], "cannot be compared or combined": [one, 3]}
    for message, given in (cases | {"combined already": [one, combine(rich_folds())]}).items():
        with pytest.raises(GhostsparkError, match=message):
            combine(given)


@pytest.mark.thorough
def test_the_command_saves_logs_reports_and_compares(own_working_folder, capsys):
    from pathlib import Path

    folds = folds_of(rows())
    for k, fold in enumerate(folds[:2]):
        fold.save(f"fold{k}")
    run_id = folds[2].log_to_mlflow(tracking_uri="sqlite:///mlflow.db")
    main(["combine", "fold0", "fold1", run_id, "--tracking-uri", "sqlite:///mlflow.db"])
    saved, expected = Result.load("ghostspark-combined"), combine(folds[:3])
    pd.testing.assert_frame_equal(saved.table, expected.table)
    printed = " ".join(capsys.readouterr().out.split())
    assert "means of 3 results" in printed
    assert "retraining of the model" in Path("ghostspark-combined/report.html").read_text()
    assert "retraining of the model" in saved._repr_html_()
    logged = printed.partition("MLflow run: ")[2][:32]
    assert MlflowClient("sqlite:///mlflow.db").get_run(logged).info.status == "FINISHED"
    assert not compare(logged, combine(folds_of(rows(1))), tracking_uri="sqlite:///mlflow.db").changes()
    changed = combine(folds_of(rows(1).assign(y=lambda x: x.y + 9 * x.d)))
    assert compare(combine(folds), changed).table.significant["d"]
    with pytest.raises(SystemExit):
        main(["combine", "fold0", "fold1", "--output", "fold1/"])
    assert "would replace one of the results" in capsys.readouterr().err


@pytest.mark.thorough
@pytest.mark.sweep(0)
def test_intervals_cover_over_retrained_models():
    from benchmarks import fold_calibration

    found = fold_calibration.coverage("linear", fold_calibration.cross_validated, 50).drop(columns="alarms")
    assert found.loc["combine"].mean() >= 0.9 > found.loc["plain"].mean()
