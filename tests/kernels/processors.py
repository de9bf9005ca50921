"""Runs a script with the compiler held to another processor."""

import os
import subprocess
import sys

import pytest

OTHER_PROCESSORS = ["generic", "haswell"]


def run_as(processor, script, cache):
    from llvmlite import binding

    if processor == "haswell" and not binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    held = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run(
        [sys.executable, "-c", script], env=os.environ | held, capture_output=True, text=True
    )
