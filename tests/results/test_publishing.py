"""A save completes or leaves the earlier output whole, whatever happens and whenever."""

import itertools
import os
import signal
import sys
from pathlib import Path

import fsspec
import pytest

from ghostspark import GhostsparkError, Result
from ghostspark.job.process import interruptible
from ghostspark.results.storage import publish
from ghostspark.results.storage.result_folder import check_output, save_files
from tests.results.samples import assert_same, small_result

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX signals"),
    pytest.mark.filterwarnings("ignore:.*use of fork"),
]
MINE = {"notes.txt": b"mine", "top_rows.csv": b"also mine"}
FILE_EVENTS = ("open", "os.rename", "os.link", "os.symlink", "os.remove", "os.mkdir", "os.rmdir")


def output(label, *extra):
    names = ["relevance.csv", "matrix.csv", "report.html", *extra]
    listing = f'{{"format_version": 1, "files": {names}, "label": "{label}"}}'.replace("'", '"')
    return {**dict.fromkeys(names, label.encode()), "result.json": listing.encode()}


OLD, NEW = output("old", "segments.csv"), output("new", "matrix_omission.csv")


def shown(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def in_child(work):
    if child := os.fork():
        return child
    try:
        work()
        os._exit(0)
    finally:
        os._exit(1)


def save_with_fault(folder, step, fault):
    """Saves NEW in a child that meets `fault` at its `step`th file operation. True if it got that far."""
    count = itertools.count()

    def hook(event, _):
        if event in FILE_EVENTS and next(count) == step:
            fault()

    def work():
        sys.addaudithook(hook)
        with interruptible():
            save_files(NEW, folder)
        if next(count) <= step:
            os._exit(7)

    return os.waitstatus_to_exitcode(os.waitpid(in_child(work), 0)[1]) != 7


def disk_full():
    raise OSError(28, "No space left on device")


FAULTS = {
    "SIGKILL": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "SIGTERM": lambda: os.kill(os.getpid(), signal.SIGTERM),
    "full disk": disk_full,
}


@pytest.fixture(params=["links", "no links"])
def storage(request, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda handle: None)  # Only a power cut needs it, and it is slow.
    if request.param == "no links":
        monkeypatch.setattr(publish, "_has_links", lambda folder: False)
    return request.param


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.sweep(3)
def test_a_fault_at_any_step_leaves_one_whole_output(storage, fault, monkeypatch):
    monkeypatch.setattr(publish, "_MAX_TURN_SECONDS", -1)
    seen = set()
    for step in itertools.count():
        folder = Path(str(step))
        folder.mkdir()
        for name, content in {**OLD, **MINE}.items():
            (folder / name).write_bytes(content)
        if not save_with_fault(folder, step, FAULTS[fault]):
            break
        files = {name: content for name, content in shown(folder).items() if not name.startswith(".")}
        seen.add(files["result.json"])
        if (storage, fault) == ("no links", "SIGKILL"):
            assert files["result.json"] == OLD["result.json"] or files == {**NEW, **MINE}
        else:
            assert files in ({**OLD, **MINE}, {**NEW, **MINE})
        save_files(NEW, folder)
        assert {n: c for n, c in shown(folder).items() if not n.startswith(".")} == {**NEW, **MINE}
        if storage == "links":
            assert sorted(os.listdir(folder)) == sorted({**NEW, **MINE})
            assert not any(path.is_symlink() for path in folder.iterdir())
    assert seen == {OLD["result.json"], NEW["result.json"]}


def test_runs_at_once_do_not_mix_their_files(storage):
    outputs = [output(str(run), *["segments.csv"][: run % 2]) for run in range(4)]

    def save_often(files):
        check_output("out")
        for _ in range(20 if storage == "links" else 3):
            save_files(files, "out")

    children = [in_child(lambda files=files: save_often(files)) for files in outputs]
    assert [os.waitpid(child, 0)[1] for child in children] == [0] * 4
    assert shown("out") in outputs


@pytest.mark.parametrize("name", ["report.html", "result.json"])
def test_a_users_file_of_the_same_name_is_not_overwritten(storage, name):
    Path(name).write_text('{"mine": true}')
    for attempt in (lambda: check_output("."), lambda: save_files(NEW, ".")):
        with pytest.raises(GhostsparkError, match=f"would overwrite '{name}'"):
            attempt()
    assert shown(".") == {name: b'{"mine": true}'}


def test_checking_an_output_leaves_nothing_and_refuses_a_file():
    check_output("deep/down")
    assert os.listdir() == []
    Path("file").touch()
    for folder in ("file", "file/out"):
        with pytest.raises(GhostsparkError, match="Cannot write to file"):
            check_output(folder)


def test_a_file_system_of_fsspec(tmp_path):
    folder = f"memory://{tmp_path.name}/out"
    for seed in (0, 1):
        small_result(seed=seed).save(folder)
    assert_same(Result.load(folder), small_result(seed=1))
    assert len(fsspec.filesystem("memory").ls(folder)) == 6


def test_a_file_system_that_only_spark_knows(spark, tmp_path):
    hadoop = spark.sparkContext._jsc.hadoopConfiguration()
    hadoop.set("fs.viewfs.mounttable.lake.link./results", tmp_path.as_uri())
    check_output("viewfs://lake/results/out")
    for seed in (0, 1):
        small_result(seed=seed).save("viewfs://lake/results/out")
    assert_same(Result.load("viewfs://lake/results/out"), small_result(seed=1))
    assert_same(Result.load(tmp_path / "out"), small_result(seed=1))


def test_an_unknown_file_system_is_named_without_its_password():
    with pytest.raises(GhostsparkError, match=r"Cannot open nofs://\*\*\*@x/out") as refusal:
        check_output("nofs://me:hunter2@x/out")
    assert "hunter2" not in str(refusal.value)
