"""Spark's own file systems, with its connectors and credentials, where its JVM is at hand."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from py4j.java_gateway import JavaObject
    from pyspark import SparkContext


def spark_context() -> SparkContext | None:
    context = getattr(sys.modules.get("pyspark"), "SparkContext", None)
    return getattr(context, "_active_spark_context", None)


def system_and_path(context: SparkContext, uri: str) -> tuple[JavaObject, JavaObject]:
    assert context._jvm is not None
    path = context._jvm.org.apache.hadoop.fs.Path(uri)
    return path.getFileSystem(context._jsc.hadoopConfiguration()), path
