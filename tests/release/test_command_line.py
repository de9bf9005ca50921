"""Each release's commands, flags, configuration keys and exit codes all take effect. More may be added."""

import json
from pathlib import Path

import joblib
import pandas as pd
import pytest
import yaml
from sklearn.linear_model import LogisticRegression

import ghostspark
from ghostspark import Result, Selection
from tests import tables
from tests.conftest import ROOT
from tests.release.commands import command, succeed, write_inputs
from tests.release.signatures import flags_by_command
from tests.release.trees import RELEASES, TODAY
from tests.release.write_stored import STORED

FIRST, SECOND = (STORED / commit for commit in RELEASES[:2])
CONFIG = FIRST / "every_key.yaml"
RUN = ("run", "--engine=local", "--no-mlflow", "--data=test.parquet")
SETTINGS = {
    **{"features": ["a", "b", "c", "rooms"], "target": ["label"], "method": ["ghost", "permutation"]},
    **{"ghost": "ridge", "groups": {"size": ["b", "c"]}, "categorical": ["rooms"], "weight": "w"},
    **{"by": "región", "ids": ["id"], "drop_missing": True, "response": "margin", "n_train": 5000},
    **{"alpha": 0.05, "repeats": 2, "precision": 0.1, "seed": 7, "scorer": "predict"},
}
ADDED = {"weight_kind": "sampling", "cluster": "id", "loss": "brier"}


def write_what_the_config_names():
    x, y = tables.mixed(120)
    x, label = x[["a", "b", "c", "d", "rooms"]], tables.classes(y, 2)
    joblib.dump(LogisticRegression().fit(x, label), "model.joblib")
    table = x.assign(a=x.a.mask(x.index == 50), label=label, id=x.index, w="1.000", región="Ávila")
    text = table.to_csv(sep="|", decimal=",", na_rep="gap", index=False)
    # Without `header_row`, the first line would pass for the header.
    Path("test.txt").write_text(f"k|l|m|n|o|p|q|r|s\n{text}", "cp1252")


def as_flags(config):
    for key, value in yaml.safe_load(config.read_text("utf-8")).items():
        if isinstance(value, dict):
            value = [f"{name}={','.join(columns)}" for name, columns in value.items()]
        yield f"--{key.replace('_', '-')}"
        yield from value if isinstance(value, list) else ["" if value is None else value]


def run_by(config, name, given_as, store):
    write_what_the_config_names()
    # MLflow keeps one connection for a URI, so a relative one would lead to an earlier test's store.
    own = Path("job.yaml")
    own.write_text(config.read_text("utf-8").replace("sqlite:///runs.db", store.tracking_uri), "utf-8")
    return succeed(name, *(["--config", own] if given_as == "keys" else as_flags(own)))


@pytest.mark.parametrize("commit", RELEASES)
def test_every_command_and_flag_is_still_there(commit):
    offered, released = flags_by_command(), json.loads((STORED / commit / "flags.json").read_text())
    assert {"run", "demo", "compare", "log"} <= set(released)
    for name, flags in released.items():
        assert "--verbose" in flags
        assert set(flags) <= set(offered[name])
    for config in (STORED / commit).glob("*.yaml"):
        given = {word for word in as_flags(config) if str(word).startswith("--")}
        assert given | {"--config"} == set(released["select" if "select" in config.name else "run"])


@pytest.mark.parametrize("given_as", ["keys", "flags"])
def test_every_setting_in_one_selection(store, given_as):
    run_by(SECOND / "every_key_of_select.yaml", "select", given_as, store)

    selection = Selection.load("out")
    of_run_alone = ("method", "by", "n_train", "alpha", "repeats", "precision")
    wanted = {name: value for name, value in SETTINGS.items() if name not in of_run_alone} | ADDED
    assert wanted.items() <= selection.settings.items()
    assert (selection.tolerance, selection.n_rows) == (0.5, 99)
    (run,) = store.search_runs([store.get_experiment_by_name("rents").experiment_id])
    assert (run.info.run_name, run.info.status) == ("night-1", "FINISHED")


@pytest.mark.parametrize(("release", "given_as"), [(FIRST, "keys"), (SECOND, "keys"), (SECOND, "flags")])
def test_every_setting_in_one_run(store, release, given_as):
    ran = run_by(release / "every_key.yaml", "run", given_as, store)

    result = Result.load("out")
    if release == SECOND:
        assert (ADDED | {"hierarchy": False}).items() <= result.settings.items()
    assert SETTINGS.items() <= result.settings.items()
    assert (result.counts["rows_read"], result.n_rows, list(result.segments)) == (100, 99, ["Ávila"])
    sources = {"data_source": "test.txt where id >= 20", "model_source": "model.joblib", "engine": "local"}
    assert sources.items() <= result.provenance.items()
    assert len(pd.read_parquet("rows.parquet")) == 99
    assert "no finished run to compare with" in ran.err
    (run,) = store.search_runs([store.get_experiment_by_name("rents").experiment_id])
    assert (run.info.run_name, run.info.status) == ("night-1", "FINISHED")


@pytest.mark.parametrize(
    ("key", "value"), [("query", "SELECT 1"), ("results_table", "main.ml.history"), ("remote", "unknown://")]
)
def test_settings_that_need_spark_are_read(key, value):
    write_inputs()
    flag = f"--{key.replace('_', '-')}"
    Path("job.yaml").write_text(f"{key}: '{value}'")
    for words in ((flag, value), ("--config", "job.yaml")):
        ran = command(*(RUN[:-1] if key == "query" else RUN), "--model=model.joblib", *words)
        assert (ran.code, f"{flag} needs Spark" in ran.err) == (2, True), ran.err


def test_a_flag_wins_over_the_file_and_verbose_shows_the_traceback():
    write_what_the_config_names()
    words = ("run", "--config", CONFIG, "--no-mlflow", "--compare-with", FIRST / "rich", "--by=absent")
    loud, quiet = command(*words), command(*words, "--verbose=false")
    assert all("no column 'absent'" in ran.err for ran in (loud, quiet))
    assert ("Traceback" in loud.err, "Traceback" in quiet.err) == (True, False)


def test_demo(store):
    words = ("--tracking-uri", store.tracking_uri, "--experiment=shown", "--verbose")
    succeed("demo", "--engine=local", "--output=out", "--no-mlflow", *words)
    assert "bmi" in Result.load("out").table.index
    assert store.get_experiment_by_name("shown") is None


def test_exit_3_for_a_change_above_the_threshold():
    write_inputs()
    before = ghostspark.relevance("model.joblib", pd.read_parquet("test.parquet"))
    before.save("before")
    ran = command(*RUN, "--model=other.joblib", "--compare-with=before", "--threshold=0.2")
    assert ran.code == 3, ran.err
    compare = ("compare", "before", "ghostspark-output", "--verbose")
    codes = [command(*compare, *words).code for words in ((), ("--threshold=0.2",), ("--threshold=1e9",))]
    assert codes == [0, 3, 0]


def test_exit_2_for_bad_input():
    write_inputs()
    ran = command(*RUN, "--model=absent.joblib")
    assert (ran.code, ran.out, "absent.joblib" in ran.err) == (2, "", True)


def interrupted(frame):
    raise KeyboardInterrupt


def test_exit_1_when_interrupted():
    write_inputs()
    joblib.dump(interrupted, "model.joblib")
    ran = command(*RUN, "--model=model.joblib")
    assert (ran.code, "Interrupted" in ran.err) == (1, True), ran.err


@pytest.mark.parametrize("name", ["run", "select", "demo", "compare", "log"])
def test_help(name):
    assert name in succeed("--help").out
    assert "--verbose" in succeed(name, "--help").out


def test_as_a_module_and_as_a_script(tmp_path):
    _, found = TODAY.python("-c", "import ghostspark; print(ghostspark.__file__)", folder=tmp_path)
    assert Path(found.strip()) == ROOT / "ghostspark" / "__init__.py"
    version = f"ghostspark {ghostspark.__version__}\n"
    assert TODAY.python("-m", "ghostspark", "--version", folder=tmp_path) == (0, version)
    for script, flag in {"relevance.py": "--n-train", "selection.py": "--tolerance"}.items():
        code, printed = TODAY.python(ROOT / "jobs" / script, f"{flag}=x", folder=tmp_path)
        assert (code, f"{flag} takes a " in printed) == (2, True), printed
