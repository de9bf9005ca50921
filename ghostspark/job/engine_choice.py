"""Which engine runs a job. It is settled without importing Spark."""

import os
import sys
from contextlib import suppress
from importlib.util import find_spec

from ghostspark.errors import GhostsparkError
from ghostspark.job import terminal
from ghostspark.job.config import Job
from ghostspark.limits import MB
from ghostspark.models.loading import may_need_spark
from ghostspark.sources.disk import Disk
from ghostspark.sources.files import Files
from ghostspark.sources.size import bytes_to_read
from ghostspark.sources.source import Source
from ghostspark.system.databricks import on_databricks

SMALL_BYTES = 512 * MB
"""The most memory that reading a table may take, for the local engine to be chosen unasked."""
_INSTALL_SPARK = "Install it with `pip install pyspark`"
# By spark-submit, for Spark Connect, and to name a master.
_SPARK_VARIABLES = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "PYSPARK_SUBMIT_ARGS", "MASTER")


def check_engine(job: Job) -> None:
    if (job.engine == "spark" or job.needs_spark) and not has_spark():
        flag = job.needs_spark or "--engine spark"
        raise GhostsparkError(f"{flag} needs PySpark, which is not installed. {_INSTALL_SPARK}.")


def choose_engine(job: Job) -> str:
    """It may look the model up, so MLflow must know the job's store by now."""
    if job.engine:
        return job.engine
    if has_spark():
        return "spark" if _spark_is_at_hand() or _calls_for_spark(job) else "local"
    terminal.remark(f"PySpark is not installed, so this runs on the local engine. {_INSTALL_SPARK}.", "Note")
    return "local"


def has_spark() -> bool:
    return sys.modules.get("pyspark") is not None or (
        "pyspark" not in sys.modules and bool(find_spec("pyspark"))
    )


def _spark_is_at_hand() -> bool:
    if on_databricks() or any(os.environ.get(name) for name in _SPARK_VARIABLES):
        return True
    if "pyspark" not in sys.modules:
        return False
    from ghostspark.job import session  # noqa: PLC0415 (PySpark is optional)

    return session.is_surrounded() or session.active_session() is not None


def _calls_for_spark(job: Job) -> bool:
    # The local engine knows only a part of Spark's SQL, and writes the effects as one file, not a folder.
    if job.needs_spark or job.source.where or job.effects:
        return True
    sources = [source for source in (job.source, job.options.train) if isinstance(source, Source)]
    return not all(map(_is_small_and_local, sources)) or may_need_spark(job.model)


def _is_small_and_local(source: Source) -> bool:
    if not source.location or ":/" in source.location or source.format in ("table", "delta"):
        return False
    # What is not found may be a table's name.
    with suppress(GhostsparkError, OSError):
        disk = Disk(os.path.expanduser(source.location))
        paths = [] if disk.delta_root() else disk.list_files()
        return bool(paths) and _is_small(disk, paths, source.format)
    return False


def _is_small(disk: Disk, paths: list[str], format: str | None) -> bool:
    if sum(map(os.path.getsize, paths)) > SMALL_BYTES:
        return False
    try:
        files = Files.of(disk.location, paths, format, disk.peek)
        return bytes_to_read(disk, files, SMALL_BYTES) <= SMALL_BYTES
    except GhostsparkError:
        return True  # The local engine says what is wrong with them, with no wait for Spark.
