"""Starts a local Spark for a job that has none around it."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections import deque
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

import pyspark
from pyspark.sql import SparkSession

from ghostspark.errors import GhostsparkError
from ghostspark.job.process import quietly
from ghostspark.system.global_state import environment
from ghostspark.system.redaction import redact

if TYPE_CHECKING:
    from py4j.java_gateway import JavaGateway

_NEEDS_JAVA = "Install Java 17 or 21 and point JAVA_HOME at it, or use --engine local, which needs none."


def new_session(verbose: bool, keep_tables: bool, stack: ExitStack) -> SparkSession:
    _check_java()
    stack.enter_context(environment(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1"))
    scratch = stack.enter_context(
        tempfile.TemporaryDirectory(prefix="ghostspark-", ignore_cleanup_errors=True)
    )
    # The gateway outlives a session, so a second job in one process finds it started.
    gateway = pyspark.SparkContext._gateway or _launch(pyspark.SparkConf(False).setAll(_settings()), verbose)
    conf = pyspark.SparkConf(_jvm=gateway.jvm)
    if not keep_tables:
        conf.setIfMissing("spark.sql.warehouse.dir", os.path.join(scratch, "warehouse"))
    context = pyspark.SparkContext(appName="ghostspark", conf=conf, gateway=gateway)
    spark = SparkSession(context)
    stack.callback(quietly, spark.stop)
    context.setLogLevel("INFO" if verbose else "OFF")
    return spark


def _settings() -> list[tuple[str, str]]:
    """Defaults only: PYSPARK_SUBMIT_ARGS comes later on the JVM's command line, and wins."""
    memory = 4 * 2**30
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as limit:
        memory = min(memory, int(limit.read()))
    # The Python workers need the larger part.
    heap = f"{min(max(memory // 3 // 2**20, 1024), 16_384)}m"
    return [
        ("spark.master", "local[*]"),
        ("spark.driver.memory", os.environ.get("SPARK_DRIVER_MEMORY", heap)),
        ("spark.ui.enabled", "false"),
        ("spark.ui.showConsoleProgress", "false"),
        ("spark.sql.shuffle.partitions", str(2 * (os.cpu_count() or 2))),
    ]


def _launch(conf: pyspark.SparkConf, verbose: bool) -> JavaGateway:
    """Starts the JVM with its output in our hands: it prints notices before any log level applies."""
    from pyspark.java_gateway import launch_gateway  # noqa: PLC0415 (not in pyspark-client)

    reading, writing = os.pipe()
    last_lines: deque[str] = deque(maxlen=30)
    relay = threading.Thread(target=_relay, args=(reading, last_lines, verbose), daemon=True)
    relay.start()
    try:
        try:
            return launch_gateway(conf, {"stdout": writing, "stderr": subprocess.STDOUT})
        finally:
            os.close(writing)
    except Exception:
        relay.join(5)
        said = [line.strip() for line in last_lines if line.strip() and not line.startswith("\t")]
        cause = next(
            (line for line in said if "Error" in line or "Exception" in line), said[-1] if said else ""
        )
        raise GhostsparkError(f"Spark's JVM did not start ({redact(cause)[:300]}). {_NEEDS_JAVA}") from None


def _relay(pipe: int, last_lines: deque[str], verbose: bool) -> None:
    with open(pipe, errors="replace") as output:
        for line in output:
            last_lines.append(line)
            if verbose:
                with suppress(OSError, ValueError):
                    os.write(2, redact(line).encode())


def _check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        where = f"JAVA_HOME ({home}) holds none" if home else "there is none on the PATH"
        raise GhostsparkError(f"Spark needs Java, and {where}. {_NEEDS_JAVA}")
