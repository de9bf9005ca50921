"""databricks.yml against Databricks' own job model and grammar, and against our command line."""

import copy
import re

import jsonschema
import pytest
import yaml
from databricks.bundles.jobs import Job

from ghostspark.job.arguments import parse
from ghostspark.job.config import build_job
from ghostspark.job.inputs import _staging
from ghostspark.sources.catalog import parts_of
from ghostspark.sources.files import may_be_table
from tests.conftest import ROOT

TEXT = (ROOT / "databricks.yml").read_text()
BUNDLE = yaml.safe_load(TEXT)
GIVEN = {"catalog": "my-main", "schema": "real-estate", "table": "rents", "model": "price@champion"}


def only(*required, **keys):
    return {"type": "object", "properties": keys, "required": list(required), "additionalProperties": False}


def named(entry):
    return {"type": "object", "additionalProperties": entry}


# Databricks publishes its model of the resources as a package, and that of the frame around them only
# within its CLI (bundle/config). This is the part of the frame that we use.
STRING, SWITCH = {"type": "string"}, {"type": "boolean"}
RESOURCES = only(jobs=named({"type": "object"}))
FRAME = only(
    bundle=only("name", name=STRING),
    variables=named(only(description=STRING, default=STRING)),
    artifacts=named(
        only(
            type={"const": "whl"},
            path=STRING,
            build=STRING,
            files={"type": "array", "items": only("source", source=STRING)},
            dynamic_version=SWITCH,
        )
    ),
    resources=RESOURCES,
    targets=named(
        only(
            default=SWITCH,
            mode={"enum": ["development", "production"]},
            workspace=only(root_path=STRING),
            resources=RESOURCES,
        )
    ),
)
# From "Dynamic value references" in Databricks' docs. A name with other characters needs backticks.
TIMES = "iso_weekday|is_weekday|iso_date|iso_datetime|year|month|day|hour|minute|second|timestamp_ms"
REFERENCE = re.compile(
    rf"job\.(id|name|run_id|repair_count|trigger\.type|(start_time|trigger\.time)\.({TIMES}))"
    r"|job\.parameters\.(?P<name>[A-Za-z0-9_]+|`[^`]+`)|task\.(name|run_id|execution_count)"
)


def deployed(target, bundle=BUNDLE):
    """The job with the target's additions and variables, as `databricks bundle deploy` would send it."""
    base, added = (part["resources"]["jobs"]["relevance"] for part in (bundle, bundle["targets"][target]))
    (task,), (compute,) = base["tasks"], added["tasks"]
    assert task["task_key"] == compute["task_key"]
    values = {f"var.{name}": GIVEN.get(name, own.get("default")) for name, own in bundle["variables"].items()}
    values |= {"bundle.target": target, "workspace.current_user.userName": "robot@example.com"}
    text = yaml.safe_dump({**base, **added, "tasks": [task | compute]}, default_style='"', width=10_000)
    while "${" in text:
        text = re.sub(r"\$\{(.+?)\}", lambda found: values[found[1]], text)
    return yaml.safe_load(text)


def check_schema(bundle):
    jsonschema.validate(bundle, FRAME)
    for target, own in bundle["targets"].items():
        assert list(bundle["resources"]["jobs"]) == list(own["resources"]["jobs"]) == ["relevance"]
        Job.from_dict(deployed(target, bundle))


def bad_references(text):
    declared = {parameter["name"] for parameter in BUNDLE["resources"]["jobs"]["relevance"]["parameters"]}
    found = re.findall(r"\{\{(.*?)\}\}", text)
    assert len(found) == text.count("{{") == text.count("}}") > 0
    return [
        own
        for own in found
        if not (match := REFERENCE.fullmatch(own))
        or (match["name"] and match["name"].strip("`") not in declared)
    ]


def test_the_whole_bundle_fits_the_schema_and_the_grammar():
    check_schema(BUNDLE)
    assert bad_references(TEXT) == []


@pytest.mark.parametrize("place", ["artifacts.ghostspark", "targets.prod", "resources.jobs.relevance"])
def test_a_stray_key_is_found(place):
    bundle = part = copy.deepcopy(BUNDLE)
    for key in place.split("."):
        part = part[key]
    part["shedule"] = {}
    with pytest.raises((ValueError, jsonschema.ValidationError), match="shedule"):
        check_schema(bundle)


@pytest.mark.parametrize(
    "reference", ["job.parameters.run-key", "job.parameters.nope", "job.start_time.date"]
)
def test_a_bad_reference_is_found(reference):
    assert bad_references("{{" + reference + "}}") == [reference]


@pytest.mark.parametrize("target", BUNDLE["targets"])
def test_each_target_installs_our_wheel_runs_it_once_and_tells_of_a_failure(target):
    job = Job.from_dict(deployed(target))
    (task,), (artifact,) = job.tasks, BUNDLE["artifacts"].values()
    if "classic" in target:
        (cluster,), wheels = job.job_clusters, [library.whl for library in task.libraries]
        runtime = cluster.new_cluster.spark_version.partition(".x")[0]
    else:
        (environment,) = job.environments
        wheels, runtime = environment.spec.dependencies, f"serverless-{environment.spec.environment_version}"
        assert task.disable_auto_optimization
    assert (ROOT / "conf" / "runtimes" / f"{runtime}.txt").exists()
    assert (wheels, artifact["dynamic_version"]) == ([file["source"] for file in artifact["files"]], True)
    assert (task.max_retries, job.email_notifications.on_failure) == (0, ["robot@example.com"])
    entry_point = f'\n{task.python_wheel_task.entry_point} = "ghostspark.cli:main"'
    assert entry_point in (ROOT / "pyproject.toml").read_text()


@pytest.mark.parametrize("target", BUNDLE["targets"])
def test_we_take_each_targets_flags_also_with_hyphens_in_the_names(target, monkeypatch):
    job = Job.from_dict(deployed(target))
    given = {p.name: p.default.replace("{{job.start_time.iso_date}}", "2026-03-01") for p in job.parameters}
    words = [
        re.sub(r"\{\{job\.parameters\.(.+?)\}\}", lambda found: given[found[1]], word)
        for word in job.tasks[0].python_wheel_task.parameters
    ]
    ours = build_job(parse(words)[1])
    assert may_be_table(ours.source.location)
    assert parts_of(ours.source.location) == ["my-main", "real-estate", "rents"]
    assert parts_of(ours.results_table) == ["my-main", "real-estate", f"ghostspark_{target}"]
    assert ours.model == "models:/my-main.real-estate.price@champion"
    assert ours.output == f"/Volumes/my-main/real-estate/ghostspark/{target}/2026-03-01"
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "client.4.0")
    assert _staging(ours.output) == {"MLFLOW_DFS_TMP": "/Volumes/my-main/real-estate/ghostspark/staging"}
