"""What runs inside a Spark task."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from ghostspark.engines import arrow
from ghostspark.engines.base import Scan
from ghostspark.engines.spark import summary_rows as transport
from ghostspark.engines.spark.broadcast import Parcel
from ghostspark.engines.spark.parquet import ParquetFiles

Batches = Iterator[pa.RecordBatch]
Task = Callable[[Batches, int], Batches]


def run(parcel: Parcel, batches: Batches) -> Batches:
    from pyspark import TaskContext

    context = TaskContext.get()
    # Arrow's allocator would keep the last task's buffers, on top of what NumPy takes for this one.
    pa.default_memory_pool().release_unused()
    with parcel.opened() as task:
        yield from task(batches, context.partitionId() if context else 0)


@dataclass(frozen=True)
class Reader:
    """Runs a scan on the rows that Spark hands over or, with `files`, on the task numbers it hands over."""

    scan: Scan
    files: ParquetFiles | None
    time_zone: str

    def __call__(self, batches: Batches, partition: int) -> Any:
        columns, rows = self.scan.columns, self.scan.batch_rows
        if files := self.files:
            batches = (batch for task in _numbers(batches) for batch in files.batches(task, columns, rows))
        return self.scan.run(arrow.to_frames(batches, columns, rows, self.time_zone), partition)


def fold(reader: Reader, batches: Batches, partition: int) -> Batches:
    return transport.encode(partition, reader(batches, partition))


def derive(reader: Reader, schema: pa.Schema, batches: Batches, partition: int) -> Batches:
    numbered = [f"c{i}" for i in range(len(schema))]
    for frame in reader(batches, partition):
        for batch in arrow.to_batches(frame, schema, reader.time_zone):
            yield pa.RecordBatch.from_arrays(batch.columns, numbered)


def each(function: Callable[[int], Any], batches: Batches, partition: int) -> Batches:
    for number in _numbers(batches):
        yield from transport.encode(number, (function(number),))


def gather(frames: Iterator[pd.DataFrame], partition: int) -> list[pd.DataFrame]:
    return list(frames)


def _numbers(batches: Batches) -> list[int]:
    return [number for batch in batches for number in batch.column(0).to_pylist()]
