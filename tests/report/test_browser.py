"""The report in a real browser, alone and inside MLflow's artifact viewer."""

import os
import shutil
from urllib.parse import urlsplit

import pytest

from ghostspark.report import render_report
from tests import processes
from tests.report.cases import AWKWARD_NAMES, full_result, wide_result
from tests.reviewing.test_outputs import reviewed

QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("No chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET_CHROMIUM)


class Tab:
    """A page that records errors and requests, and blocks every request that would leave the machine."""

    def __init__(self, context):
        self.errors, self.requests, self.blocked = [], [], []
        context.route("**/*", self._route)
        self.page = context.new_page()
        self.page.set_default_timeout(90_000)
        self.page.on("console", self._console)
        self.page.on("pageerror", lambda error: self.errors.append(f"{error} {error.stack}"))
        self.page.on("dialog", lambda dialog: (self.errors.append(dialog.message), dialog.dismiss()))

    def _console(self, message):
        if message.type == "error":
            self.errors.append(f"{message.text} {message.location['url']}")

    def _route(self, route, request):
        self.requests.append(request)
        address = urlsplit(request.url)
        if address.scheme in ("file", "blob", "data") or address.hostname == "127.0.0.1":
            route.continue_()
        else:
            self.blocked.append(request.url)
            route.abort()

    def open(self, result, folder):
        (folder / "report.html").write_text(render_report(result), encoding="utf-8")
        self.page.goto((folder / "report.html").as_uri())
        return self.page


@pytest.fixture
def tab(browser):
    context = browser.new_context(viewport={"width": 1400, "height": 1000}, service_workers="block")
    yield Tab(context)
    context.close()


@pytest.fixture
def mlflow_server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with processes.mlflow_server(processes.free_port()) as url:
        yield url


def sort_by(frame, section, heading):
    frame.locator(section).get_by_role("button", name=heading).first.click()
    return frame.locator(f"{section} tbody th").all_text_contents()


def check_sorting(frame):
    assert sort_by(frame, "#variables", "Variable") == ["age", "floor", "rooms", "size"]
    # As text, 1.00e−6 would come after 1.00, and 2.00 after 16.0.
    assert sort_by(frame, "#variables", "Relevance") == ["size", "rooms", "age", "floor"]
    assert sort_by(frame, "#variables", "Relevance") == ["floor", "age", "rooms", "size"]
    # floor has no q-value, and stays last both ways.
    assert sort_by(frame, "#methods", "q, conditional") == ["rooms", "age", "size", "floor"]
    assert sort_by(frame, "#methods", "q, conditional") == ["size", "age", "rooms", "floor"]


def test_the_report_alone(tab, tmp_path):
    page = tab.open(full_result(), tmp_path)
    check_sorting(page)
    assert page.locator("figure svg:visible").count() == 8
    assert tab.errors == []
    assert [request.url for request in tab.requests if request.url != page.url] == []


def test_awkward_names_on_a_narrow_screen(tab, tmp_path):
    tab.page.set_viewport_size({"width": 360, "height": 700})
    page = tab.open(full_result(AWKWARD_NAMES), tmp_path)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert AWKWARD_NAMES[0] in page.locator("#variables tbody th").all_text_contents()
    assert tab.errors == tab.blocked == []


def test_a_review_answers_its_questions_on_a_phone_without_scrolling_sideways(tab, tmp_path):
    tab.page.set_viewport_size({"width": 390, "height": 800})
    page = tab.open(reviewed(), tmp_path)
    parts = page.locator(
        ":is(#figure-shapley, #shares, #refits, #sets, #proxies) :is(.drawing, .scroll):visible"
    )
    assert parts.evaluate_all("boxes => boxes.map(b => b.scrollWidth <= b.clientWidth)") == [True] * 7


def test_print_hides_no_row_or_column(tab, tmp_path):
    tab.page.set_viewport_size({"width": 680, "height": 1000})  # A4 within its margins.
    tab.page.emulate_media(media="print")
    clipped = "boxes => boxes.filter(b => b.scrollHeight > b.clientHeight + 1 || b.scrollWidth > 681).length"
    for result in (wide_result(200), full_result()):
        assert tab.open(result, tmp_path).locator(".scroll, .drawing").evaluate_all(clipped) == 0


@pytest.mark.thorough
def test_a_review_in_mlflow(tab, mlflow_server, table, command):
    import joblib
    import mlflow.sklearn
    from deltalake import write_deltalake

    from ghostspark import Result
    from ghostspark.tracking.store import as_current_store

    client, page = mlflow.MlflowClient(mlflow_server), tab.page
    experiment_id = client.create_experiment("browser")
    with as_current_store(mlflow_server), mlflow.start_run(experiment_id=experiment_id):
        kept = {"pip_requirements": ["numpy"], "serialization_format": "cloudpickle"}
        mlflow.sklearn.log_model(
            joblib.load("model.joblib"), name="fit", registered_model_name="rent", **kept
        )
    write_deltalake("rents", table)
    job = ("run", "--engine=local", "--data=rents", "--model=models:/rent/1", "--experiment=browser")
    assert command(*job, f"--tracking-uri={mlflow_server}")[0] == 0
    run = client.search_runs([experiment_id])[0]
    leading = str(Result.load("ghostspark-output").table.relevance["a"])[:5]
    # MLflow's assistant panel may have the server look for language models elsewhere.
    page.route("**/mlflow/assistant/**", lambda route: route.abort())
    runs = f"{mlflow_server}/#/experiments/{experiment_id}/runs"

    page.goto(f"{runs}/{run.info.run_id}")
    page.get_by_text(f"rents ({run.inputs.dataset_inputs[0].dataset.digest})").first.click()
    for fact in ("num rows: 600", "delta version: 0", "double"):
        page.get_by_role("dialog").get_by_text(fact).first.wait_for()

    page.goto(f"{runs}/{run.info.run_id}/artifacts/ghostspark/relevance_table.json")
    page.get_by_role("columnheader", name="ghost_r2").wait_for(state="attached")
    page.get_by_role("cell").filter(has_text=leading).first.wait_for()

    page.goto(f"{mlflow_server}/#/models/rent/versions/1")
    page.get_by_role("link", name="fit", exact=True).click()
    page.get_by_role("row").filter(has_text="relevance/a").filter(has_text=leading).wait_for()
    assert f"/models/{client.get_run(run.info.run_id).inputs.model_inputs[0].model_id}" in page.url

    run_id = full_result().log_to_mlflow(tracking_uri=mlflow_server, experiment="browser")
    page.goto(f"{runs}/{run_id}/artifacts/ghostspark/report.html")
    viewer = tab.page.locator("iframe[sandbox]")
    viewer.content_frame.locator("footer").wait_for(state="attached")
    frame = viewer.element_handle().content_frame()

    check_sorting(frame)
    frame.get_by_role("link", name="the warning").click()
    assert frame.evaluate("document.querySelector('#warnings').getBoundingClientRect().top < innerHeight")
    assert frame.locator("figure svg:visible").count() == 8
    # MLflow's own page has requests and errors of its own; the report's are those of its frame.
    assert [r.url for r in tab.requests if r.frame == frame and r.url != frame.url] == []
    assert [error for error in tab.errors if frame.url in error or "Content Security Policy" in error] == []
