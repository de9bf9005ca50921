"""These tests need PyTorch and ONNX Runtime, which only the environment of `make test-networks` has."""

import os
from importlib.util import find_spec

import pytest

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
collect_ignore_glob = [] if find_spec("torch") and find_spec("onnxruntime") else ["test_*.py"]


@pytest.fixture(autouse=True)
def _in_own_folder(own_working_folder):
    pass
