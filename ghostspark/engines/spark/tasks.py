"""What runs inside a Spark task. The last column of its batches is the number of its partition."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Generic

import pyarrow as pa
from pyspark import TaskContext

from ghostspark.engines import arrow
from ghostspark.engines.base import Frames, R, Scan
from ghostspark.engines.spark import summary_rows
from ghostspark.engines.spark.broadcast import Broadcast
from ghostspark.engines.spark.bundles import Bundles
from ghostspark.engines.spark.parquet import ParquetFiles
from ghostspark.stats.merging import Collected, S, merge_fields

Batches = Iterator[pa.RecordBatch]
Task = Callable[[Batches, int], Batches]


def run(shared: Broadcast[Task], batches: Batches) -> Batches:
    # Arrow's allocator would keep the last task's buffers, on top of what NumPy takes for this one.
    pa.default_memory_pool().release_unused()
    if (first := next((batch for batch in batches if batch.num_rows), None)) is not None:
        # Sail has no context. Spark has, and fills the column with 0 where the rows came from the driver.
        context, batches = TaskContext.get(), chain([first], batches)
        partition = context.partitionId() if context else first.columns[-1][0].as_py()
        with shared.loaded() as task:
            yield from task(batches, partition)


@dataclass
class Receipt:
    """What Spark handed to the tasks that a summary comes from."""

    rows: int = 0
    shares: list[int] = field(default_factory=list)

    merge = merge_fields


@dataclass(frozen=True)
class Partial(Generic[S]):
    summary: S | None
    receipt: Receipt

    merge = merge_fields


@dataclass(frozen=True)
class Reader(Generic[R]):
    """Runs a scan on the rows that Spark hands over or, with `files`, on the shares that it hands over."""

    scan: Scan[R]
    files: ParquetFiles | None
    bundles: Bundles
    time_zone: str

    def __call__(self, batches: Batches, partition: int, receipt: Receipt) -> R:
        frames = arrow.to_frames(
            self._rows(batches, receipt), self.scan.columns, self.scan.batch_rows, self.time_zone
        )
        return self.scan.run(frames, partition)

    def _rows(self, batches: Batches, receipt: Receipt) -> Batches:
        if self.files:
            for share in _numbers(batches):
                yield from self.files.batches(share, self.scan.columns, self.scan.batch_rows)
                receipt.shares.append(share)
            return
        for batch in batches:
            receipt.rows += batch.num_rows
            for start in range(0, batch.num_rows, self.scan.batch_rows):
                yield self.bundles.undone(batch.slice(start, self.scan.batch_rows))


def fold(reader: Reader[S | None], batches: Batches, partition: int) -> Batches:
    receipt = Receipt()
    found = Partial(reader(batches, partition, receipt), receipt)
    return summary_rows.encode(partition, found)


def derive(reader: Reader[Frames], schema: pa.Schema, batches: Batches, partition: int) -> Batches:
    numbered = [f"c{i}" for i in range(len(schema))]
    for frame in reader(batches, partition, Receipt()):
        for batch in arrow.to_batches(frame, schema, reader.time_zone):
            yield pa.RecordBatch.from_arrays(batch.columns, numbered)


def each(function: Callable[[int], object], batches: Batches, partition: int) -> Batches:
    for number in _numbers(batches):
        result = Collected([(number, function(number))])
        yield from summary_rows.encode(number, result)


def _numbers(batches: Batches) -> list[int]:
    return [number for batch in batches for number in batch.column(0).to_pylist()]
