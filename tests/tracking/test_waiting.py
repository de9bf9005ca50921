"""A busy MLflow server is waited for, and a wrong address is not."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from ghostspark import GhostsparkError, Result
from ghostspark.system import mlflow_server
from ghostspark.tracking.tracker import Tracker
from tests.processes import free_port

JOB = ("run", "--engine=local", "--data=test.parquet", "--experiment=e")
EXPERIMENT = {"experiment": {"experiment_id": "1", "name": "e", "lifecycle_stage": "active"}}
HANG_UP = 0


@pytest.fixture
def pauses(monkeypatch):
    """The seconds slept, on a clock that only sleeping moves."""
    slept = []
    monkeypatch.delenv("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", raising=False)
    monkeypatch.setattr(
        mlflow_server, "time", SimpleNamespace(sleep=slept.append, monotonic=lambda: sum(slept))
    )
    mlflow_server.server_at.cache_clear()
    return slept


@pytest.fixture
def server():
    """Answers with each of `server.statuses` in turn, and then with the last for ever."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status = served.statuses.pop(0) if len(served.statuses) > 1 else served.statuses[0]
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if status != HANG_UP:
                body = json.dumps(EXPERIMENT if status == 200 else {"message": "no"}).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as served:
        served.uri = f"http://127.0.0.1:{served.server_port}"
        threading.Thread(target=served.serve_forever, args=(0.01,)).start()
        yield served
        served.shutdown()


@pytest.mark.parametrize("status", [429, 502, 503, 504])
def test_a_busy_server_is_waited_for_with_backoff(server, pauses, status, capsys):
    server.statuses = [status] * 3 + [200]
    tracker = Tracker(server.uri, "e")
    tracker.connect()
    assert (tracker.experiment_id, pauses) == ("1", [1, 2, 4])
    assert capsys.readouterr().err.count("is busy or out of reach. Waiting") == 1


def test_a_server_that_has_answered_may_go_away_and_return(server, pauses):
    server.statuses = [200, HANG_UP, HANG_UP, 200]
    for _ in range(2):
        Tracker(server.uri, "e").connect()
    assert pauses == [1, 2]


@pytest.mark.parametrize("statuses", [[429], [200, 503], [200, HANG_UP]], ids=str)
@pytest.mark.parametrize("flags", [(), ("--compare-with=last",)], ids=str)
def test_a_lasting_outage_saves_the_result_and_exits_with_1(
    server, pauses, table, command, no_pictures, statuses, flags
):
    server.statuses = list(statuses)
    code, printed = command(*JOB, "--model=model.joblib", f"--tracking-uri={server.uri}", *flags)
    assert code == 1, printed
    assert 110 <= sum(pauses) <= 130
    assert Result.load("ghostspark-output").n_rows == 600
    assert "ghostspark log ghostspark-output" in printed


@pytest.mark.parametrize("model", ["models:/rent@champion", "models:/rent/1", f"runs:/{'0' * 32}/model"])
def test_a_busy_registry_is_not_bad_input(server, pauses, table, command, model):
    server.statuses = [429]
    code, printed = command(*JOB, f"--model={model}", f"--tracking-uri={server.uri}", "--no-mlflow")
    assert (code, "still unavailable" in printed) == (1, True), printed


def test_an_outage_that_mlflow_hides_behind_another_error(server, pauses):
    def download():
        with suppress(MlflowException):
            return MlflowClient(server.uri).get_experiment("1")
        raise MlflowException("Failed to download artifacts. Please ensure that the path is correct.")

    server.statuses = [503, 200]
    assert mlflow_server.server_at(server.uri).call(download).name == "e"
    assert pauses == [1]


def test_neither_a_wrong_address_nor_a_refusal_is_waited_for(server, pauses):
    server.statuses = [403]
    for uri in (f"http://127.0.0.1:{free_port()}", server.uri):
        with pytest.raises(GhostsparkError, match="Cannot use the MLflow store"):
            Tracker(uri, "e").connect()
    assert not pauses
