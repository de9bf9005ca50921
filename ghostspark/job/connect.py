"""A session on a Spark Connect server."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyspark.sql import SparkSession

from ghostspark.errors import GhostsparkError
from ghostspark.job.process import quietly
from ghostspark.system import progress
from ghostspark.system.databricks import on_databricks
from ghostspark.system.global_state import environment
from ghostspark.system.redaction import describe, redact


def surrounding_session(url: str) -> SparkSession:
    """The one that SPARK_REMOTE names."""
    with _reaching(url):
        if url.startswith("sc://") and not on_databricks():
            _check_listening(url)
        return _answering(SparkSession.builder.getOrCreate())


def new_session(url: str, stack: ExitStack) -> SparkSession:
    if not url.startswith("sc://"):
        raise GhostsparkError(
            f"--remote takes a Spark Connect URL, such as sc://host:15002, not {redact(url)}."
        )
    with progress.step("Connecting to Spark"), _reaching(url):
        stack.enter_context(environment(SPARK_CONNECT_MODE_ENABLED="1"))
        _check_listening(url)
        spark = SparkSession.builder.remote(url).create()
        stack.callback(quietly, spark.stop)  # A session of our own on the server, which goes on running.
        return _answering(spark)


def _check_listening(url: str) -> None:
    """The client would retry an absent server for ten minutes."""
    import grpc  # noqa: PLC0415 (optional)
    from pyspark.sql.connect import client  # noqa: PLC0415 (optional)

    builder = getattr(client, "DefaultChannelBuilder", None) or client.ChannelBuilder
    with builder(url).toChannel() as channel:  # type: ignore[arg-type]
        grpc.channel_ready_future(channel).result(timeout=15)


def _answering(spark: SparkSession) -> SparkSession:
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
