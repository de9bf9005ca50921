"""The job's Spark session: the surrounding one where there is one, else an embedded one."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import Any

from ghostspark.errors import GhostsparkError
from ghostspark.system import progress
from ghostspark.system.redaction import describe, redact

INSTALL_SPARK = "Install it with `pip install pyspark`"
# Set by spark-submit, for Spark Connect, and by Databricks.
_SURROUNDINGS = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")
_NEEDS_JAVA = "Install Java 17 or 21 and point JAVA_HOME at it, or use --engine local, which needs none."


def has_spark() -> bool:
    return sys.modules.get("pyspark") is not None or (
        "pyspark" not in sys.modules and bool(find_spec("pyspark"))
    )


def active_session() -> Any:
    if "pyspark" not in sys.modules:
        return None
    from pyspark.sql import SparkSession

    with suppress(Exception):
        return SparkSession.active()
    return None


@contextmanager
def spark_session(remote: str | None, verbose: bool, keep_tables: bool) -> Iterator[Any]:
    """Stops only a session that it started. `keep_tables` leaves the warehouse folder to Spark's settings."""
    with ExitStack() as stack:
        if remote:
            spark = _connect(remote, stack)
        elif (spark := active_session()) is None:
            with progress.step("Starting Spark"):
                spark = _surrounding(verbose) if _is_surrounded() else _embedded(verbose, keep_tables, stack)
        yield spark


def _is_surrounded() -> bool:
    import pyspark

    context = getattr(getattr(pyspark, "SparkContext", None), "_active_spark_context", None)
    return context is not None or any(name in os.environ for name in _SURROUNDINGS)


def _surrounding(verbose: bool) -> Any:
    from pyspark.sql import SparkSession

    if url := os.environ.get("SPARK_REMOTE"):
        with _reaching(url):
            if url.startswith("sc://") and "DATABRICKS_RUNTIME_VERSION" not in os.environ:
                _check_listening(url)
            return _answering(SparkSession.builder.getOrCreate())
    if not verbose and "PYSPARK_GATEWAY_PORT" in os.environ:
        with suppress(Exception):  # Vendors replace the logging classes.
            _quieten_default_log()
    return SparkSession.builder.getOrCreate()


def _quieten_default_log() -> None:
    """Unless it is configured, spark-submit logs every task. `spark.log.level` still applies after this."""
    from pyspark import SparkContext

    if SparkContext._active_spark_context is not None:
        return
    SparkContext._ensure_initialized()
    java: Any = SparkContext._jvm
    log4j, spark = java.org.apache.logging.log4j, java.org.apache.spark
    # Spark reads its logging settings on first use, which would undo the level.
    spark.SparkConf().initializeForcefully(False, True)
    source = log4j.LogManager.getContext(False).getConfiguration().getConfigurationSource()
    if source.getLocation().endswith("log4j2-defaults.properties"):
        spark.util.Utils.setLogLevel(log4j.Level.WARN)


def _connect(url: str, stack: ExitStack) -> Any:
    if not url.startswith("sc://"):
        raise GhostsparkError(
            f"--remote takes a Spark Connect URL, such as sc://host:15002, not {redact(url)}."
        )
    with progress.step("Connecting to Spark"), _reaching(url):
        from pyspark.sql import SparkSession

        stack.enter_context(_environment(SPARK_CONNECT_MODE_ENABLED="1"))
        _check_listening(url)
        spark = SparkSession.builder.remote(url).create()
        stack.callback(_stop, spark)  # A session of our own on the server, which goes on running.
        return _answering(spark)


def _check_listening(url: str) -> None:
    """The client would retry an absent server for ten minutes."""
    import grpc
    from pyspark.sql.connect import client

    builder: Any = getattr(client, "DefaultChannelBuilder", None) or client.ChannelBuilder
    with builder(url).toChannel() as channel:
        grpc.channel_ready_future(channel).result(timeout=15)


def _answering(spark: Any) -> Any:
    spark.conf.get("spark.sql.session.timeZone")
    return spark


@contextmanager
def _reaching(url: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise GhostsparkError(
            f"Spark Connect lacks a package ({describe(error)}). Run `pip install 'pyspark[connect]'`."
        ) from None
    except Exception as error:
        raise GhostsparkError(
            f"No Spark Connect server answers at {redact(url)} ({describe(error)}). Check the URL."
        ) from None


def _embedded(verbose: bool, keep_tables: bool, stack: ExitStack) -> Any:
    from pyspark import SparkConf, SparkContext
    from pyspark.sql import SparkSession

    _check_java()
    stack.enter_context(_environment(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1"))
    scratch = stack.enter_context(
        tempfile.TemporaryDirectory(prefix="ghostspark-", ignore_cleanup_errors=True)
    )
    # The gateway outlives a session, so a second job in one process finds it started.
    gateway = SparkContext._gateway or _launch(SparkConf(False).setAll(_embedded_settings()), verbose)
    conf = SparkConf(_jvm=gateway.jvm)
    if not keep_tables:
        conf.setIfMissing("spark.sql.warehouse.dir", os.path.join(scratch, "warehouse"))
    context = SparkContext(appName="ghostspark", conf=conf, gateway=gateway)
    spark = SparkSession(context)
    stack.callback(_stop, spark)
    context.setLogLevel("INFO" if verbose else "OFF")
    return spark


def _embedded_settings() -> list[tuple[str, str]]:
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


def _launch(conf: Any, verbose: bool) -> Any:
    """Starts the JVM with its output in our hands: it prints notices before any log level applies."""
    from pyspark.java_gateway import launch_gateway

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


def _stop(spark: Any) -> None:
    with suppress(Exception):  # It may have died with the error that is being reported.
        spark.stop()


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})
