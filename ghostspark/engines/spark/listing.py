"""The files that a DataFrame reads, where it is certain that its rows are theirs, each once."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlparse

from ghostspark.engines import hive

if TYPE_CHECKING:
    from py4j.java_gateway import JavaObject
    from pyspark.sql import DataFrame

_HARMLESS_OPTIONS = {"path", "paths", "basepath", "mergeschema", "recursivefilelookup", "pathglobfilter"}


@dataclass(frozen=True)
class Listing:
    sizes: dict[str, int]
    """Of each file, by its path."""
    partition_columns: tuple[str, ...]
    cores: int


def bare_listing(frame: DataFrame) -> Listing | None:
    """None unless `frame` does nothing but read Parquet files that every process sees as files."""
    try:
        if (relation := _bare_relation(frame)) is None:
            return None
        uris = [urlparse(uri) for uri in frame.inputFiles()]
        if any(uri.scheme != "file" or uri.netloc for uri in uris):
            return None
        sizes = {path: os.path.getsize(path) for path in sorted(unquote(uri.path) for uri in uris)}
        index, columns = relation.location(), tuple(relation.partitionSchema().fieldNames())
        # Spark goes by the sizes that it listed, whatever has become of the files since.
        if len(sizes) != len(uris) or sum(sizes.values()) != index.sizeInBytes():
            return None
        # It lists a file once, and may read it once for each root that leads to it.
        if _overlap(index.rootPaths().mkString("\0").split("\0")):
            return None
        cores = frame.sparkSession.sparkContext.defaultParallelism
    except Exception:
        # Spark Connect and restricted clusters show no plan, and vendors change its classes.
        return None
    # Spark lists summaries and empty files, and then passes over them.
    sizes = {
        path: size for path, size in sizes.items() if size and not hive.is_hidden(os.path.basename(path))
    }
    # Once it has found partitions, it reads only the files that lie directly in one.
    folders = list(set(map(os.path.dirname, sizes)))
    if columns and (_overlap(folders) or any(_keys(own)[-len(columns) :] != columns for own in folders)):
        return None
    return Listing(sizes, columns, cores) if sizes else None


def _overlap(places: list[str]) -> bool:
    paths = set(map(PurePosixPath, places))
    return len(paths) < len(places) or any(not paths.isdisjoint(path.parents) for path in paths)


def _keys(folder: str) -> tuple[str | None, ...]:
    return tuple(
        found[0] if (found := hive.folder_value(part)) else None for part in PurePosixPath(folder).parts
    )


def _bare_relation(frame: DataFrame) -> JavaObject | None:
    plan = frame._jdf.queryExecution().optimizedPlan()
    if plan.nodeName() == "Project":
        # Only a choice of columns: nothing computed and nothing renamed.
        if not plan.outputSet().subsetOf(plan.child().outputSet()):
            return None
        plan = plan.child()
    if plan.nodeName() != "LogicalRelation" or plan.isStreaming() or plan.catalogTable().isDefined():
        return None
    relation = plan.relation()
    # Delta's format is a subclass, so only the exact class will do.
    file_format = relation.fileFormat().getClass().getName()
    options = set(filter(None, relation.options().keys().mkString("\n").lower().split("\n")))
    plain = file_format == "org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat"
    by_name = frame.sparkSession.conf.get("spark.sql.parquet.fieldId.read.enabled", "false") == "false"
    return relation if plain and by_name and options <= _HARMLESS_OPTIONS else None
