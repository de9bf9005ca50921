"""Every speed benchmark, one after another, each in a process of its own."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version

PACKAGES = ("pyspark", "numpy", "numba", "scikit-learn", "lightgbm", "hidimstat", "woodelf-explainer")

print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
print(", ".join(f"{name} {version(name)}" for name in PACKAGES), flush=True)
for name in ("scoring", "fitting", "reviews", "checks", "peers", "reading", "on_spark", "scale"):
    subprocess.run([sys.executable, "-W", "ignore", "-m", f"benchmarks.{name}"], check=True)
