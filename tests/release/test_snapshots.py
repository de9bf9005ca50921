"""Numbers, messages, files and MLflow runs are as their snapshots have them."""

from functools import cache

import pytest

from tests.release import snapshot_files
from tests.release.outcomes import agree
from tests.release.snapshot_files import MODULES, Snapshot, cases_of, is_unannounced, other_versions

# A module's cases share one process, which a worker of xdist must not start twice.
_MARKS = {module: [pytest.mark.xdist_group(module)] for module in MODULES}
_MARKS["spark"].append(pytest.mark.sweep(3))
_CASES = [
    pytest.param(module, case, id=f"{module}/{case}", marks=_MARKS[module])
    for module in MODULES
    for case in cases_of(module)
]
snapshots_of = cache(snapshot_files.read)


@pytest.fixture(scope="session")
def outcomes_of(request, tmp_path_factory):
    """Runs only the selected cases, so `-k` saves time."""
    selected = [item.callspec.params for item in request.session.items if "outcomes_of" in item.fixturenames]

    @cache
    def run(module):
        names = [f"{module}/{own['case']}" for own in selected if own["module"] == module]
        return snapshot_files.record(names, tmp_path_factory.mktemp(module))

    return run


@pytest.mark.release
@pytest.mark.parametrize(("module", "case"), _CASES)
def test_snapshot(outcomes_of, module, case):
    outcome = outcomes_of(module)[f"{module}/{case}"]
    assert "crash" not in outcome, outcome["crash"]
    if difference := snapshots_of(module).get(case, Snapshot("", [])).difference(outcome["lines"]):
        advice = ['If this is meant, run: make snapshots REASON="..."']
        advice += [f"The snapshots were not recorded with {pin}." for pin in other_versions()]
        pytest.fail("\n".join([*difference[:30], *advice]), pytrace=False)


@pytest.mark.parametrize("module", MODULES)
def test_no_snapshot_outlives_its_case(module):
    assert list(snapshots_of(module)) == cases_of(module)


def test_only_rounding_is_forgiven():
    line = "relevance: 2.00000 1.00000e-30 for 'a' in 100001 rows"
    assert agree(line, line.replace("2.00000", "2.00001").replace("1.00000e-30", "0."))
    for old, new in [
        ("2.00000", "2.00010"),
        ("1.00000e-30", "0.000100000"),
        ("'a'", "'b'"),
        ("100001", "100002"),
    ]:
        assert not agree(line, line.replace(old, new))


def test_an_edit_by_hand_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshot_files, "FOLDER", tmp_path)
    snapshots = {
        "one": Snapshot("It is new.", ["code: 2", "err: No."]),
        "two": Snapshot("So is this.", ["x"]),
    }
    snapshot_files.write("mine", snapshots)
    assert snapshot_files.read("mine") == snapshots
    (tmp_path / "mine.txt").write_text((tmp_path / "mine.txt").read_text().replace("code: 2", "code: 1"))
    with pytest.raises(AssertionError, match="mine/one was edited"):
        snapshot_files.read("mine")


def test_a_changed_relevance_needs_a_treatment_or_correction():
    old, new = ["result.table.relevance: 2.00000"], ["result.table.relevance: 3.00000"]
    assert is_unannounced(old, new)
    assert not is_unannounced(old, [*new, "result.corrections: It is measured on scores."])
    assert not is_unannounced(old, [*old, "result.warnings: Mind this."])
