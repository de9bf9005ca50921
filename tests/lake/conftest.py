"""Sail's Spark Connect server and moto's S3, both on loopback."""

import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT
from tests.processes import free_port, is_listening, started, wait_for


@pytest.fixture(autouse=True)
def _in_own_folder(own_working_folder):
    pass


@pytest.fixture(scope="module")
def s3():
    """A client of a store with one bucket, `lake`. Every other client is pointed at it too."""
    import boto3
    import fsspec

    port = free_port()
    variables = {
        **dict.fromkeys(
            ("AWS_ENDPOINT_URL", "AWS_ENDPOINT", "MLFLOW_S3_ENDPOINT_URL"), f"http://127.0.0.1:{port}"
        ),
        **dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "dummy"),
        **dict.fromkeys(("AWS_REGION", "AWS_DEFAULT_REGION"), "us-east-1"),
        "AWS_ALLOW_HTTP": "true",
    }
    words = (sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
    with pytest.MonkeyPatch.context() as patch, started(*words, stdout=subprocess.DEVNULL) as server:
        for name in [name for name in os.environ if name.startswith("AWS_") and "METADATA" not in name]:
            patch.delenv(name)
        for name, value in variables.items():
            patch.setenv(name, value)
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        wait_for(lambda: is_listening(port), server)
        client = boto3.client("s3")
        client.create_bucket(Bucket="lake")
        yield client


@pytest.fixture(scope="module")
def sail(s3):
    """Its URL. It is started after the store, whose address it inherits."""
    port = free_port()
    words = ("sail", "spark", "server", "--ip=127.0.0.1", f"--port={port}")
    with started(*words, stdout=subprocess.DEVNULL, env={**os.environ, "PYTHONPATH": str(ROOT)}) as server:
        wait_for(lambda: is_listening(port), server)
        yield f"sc://127.0.0.1:{port}"
