"""What runs inside a Spark task."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

import pyarrow as pa
from pyspark import TaskContext

from ghostspark.engines import arrow
from ghostspark.engines.base import Frames, R, Scan
from ghostspark.engines.spark import summary_rows
from ghostspark.engines.spark.broadcast import Broadcast
from ghostspark.engines.spark.parquet import ParquetFiles
from ghostspark.stats.merging import Collected, S

Batches = Iterator[pa.RecordBatch]
Task = Callable[[Batches, int], Batches]


def run(shared: Broadcast[Task], batches: Batches) -> Batches:
    context = TaskContext.get()
    # Arrow's allocator would keep the last task's buffers, on top of what NumPy takes for this one.
    pa.default_memory_pool().release_unused()
    with shared.loaded() as task:
        yield from task(batches, context.partitionId() if context else 0)


@dataclass(frozen=True)
class Reader(Generic[R]):
    """Runs a scan on the rows that Spark hands over or, with `files`, on the task numbers it hands over."""

    scan: Scan[R]
    files: ParquetFiles | None
    time_zone: str

    def __call__(self, batches: Batches, partition: int) -> R:
        columns, rows = self.scan.columns, self.scan.batch_rows
        if files := self.files:
            batches = (batch for task in _numbers(batches) for batch in files.batches(task, columns, rows))
        return self.scan.run(arrow.to_frames(batches, columns, rows, self.time_zone), partition)


def fold(reader: Reader[S | None], batches: Batches, partition: int) -> Batches:
    return summary_rows.encode(partition, reader(batches, partition))


def derive(reader: Reader[Frames], schema: pa.Schema, batches: Batches, partition: int) -> Batches:
    numbered = [f"c{i}" for i in range(len(schema))]
    for frame in reader(batches, partition):
        for batch in arrow.to_batches(frame, schema, reader.time_zone):
            yield pa.RecordBatch.from_arrays(batch.columns, numbered)


def each(function: Callable[[int], object], batches: Batches, partition: int) -> Batches:
    for number in _numbers(batches):
        result = Collected([function(number)])
        yield from summary_rows.encode(number, result)


def _numbers(batches: Batches) -> list[int]:
    return [number for batch in batches for number in batch.column(0).to_pylist()]
