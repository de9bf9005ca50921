"""Reads CSV files on Spark's executors.

Spark's own CSV reader skips the check for ragged rows when columns are pruned, and knows no line numbers,
titles or NA spellings. So Spark cuts the files into lines, and its tasks hand those to pyarrow, as the
local engine does.
"""

from __future__ import annotations

import io
import pickle
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, islice, pairwise
from operator import itemgetter
from typing import IO, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from ghostspark.errors import GhostsparkError
from ghostspark.sources.cluster import first_lines, literal_path
from ghostspark.sources.csv.chunks import Cells, ChunkReader
from ghostspark.sources.csv.columns import Columns, decide_columns
from ghostspark.sources.csv.decoding import decode_lines, detect_encoding, read_lines, splits_as_ascii
from ghostspark.sources.csv.layout import CsvLayout, find_layout, sample_size
from ghostspark.sources.csv.rows import Counts, RowKind, RowReader, without_totals
from ghostspark.sources.files import Files, Partitions, decompressed, label
from ghostspark.sources.source import Source
from ghostspark.stats.merging import T

MAX_WHOLE_FILE_BYTES = 256 << 20


class _Block(NamedTuple):
    """The lines of a file from byte `start`, as far as one task reads."""

    path: str
    start: int
    pieces: Iterator[np.ndarray]
    """Of the frame's `bytes`."""

    def whole_file(self) -> IO[bytes]:
        return decompressed(io.BytesIO(next(self.pieces)[0]), self.path)

    def cells(self, reader: ChunkReader) -> Iterator[Cells]:
        if splits_as_ascii(reader.rows.layout.encoding):
            return reader.from_chunks(b"\n".join([*lines, b""]) for lines in self.pieces)
        return reader.from_file(self.whole_file())


@dataclass(frozen=True)
class _Text:
    """A frame of (path, start, bytes). The bytes are a line, or a whole file in UTF-16 or UTF-32."""

    frame: DataFrame

    def map(
        self, task: Callable[[Iterator[_Block]], Iterator[pa.RecordBatch]], schema: StructType | str
    ) -> DataFrame:
        return self.frame.mapInArrow(lambda batches: task(_blocks(batches)), schema)

    def collect(self, task: Callable[[Iterator[_Block]], list[T]]) -> list[T]:
        def packed(blocks: Iterator[_Block]) -> Iterator[pa.RecordBatch]:
            yield pa.RecordBatch.from_pydict({"value": [zlib.compress(pickle.dumps(task(blocks)))]})

        rows = self.map(packed, "value binary").collect()
        return [item for row in rows for item in pickle.loads(zlib.decompress(row[0]))]

    def file_by_file(self) -> _Text:
        """Each file as one block, so that no cut falls inside a quoted cell."""
        ordered = (
            self.frame.selectExpr("*", "monotonically_increasing_id() AS position")
            .repartition("path")
            .sortWithinPartitions("path", "start", "position")
        )
        return _Text(ordered.selectExpr("path", "0L AS start", "bytes"))


def read_csv(
    spark: SparkSession, files: Files, source: Source, wanted: Sequence[str], text: Sequence[str]
) -> tuple[DataFrame, list[str]]:
    encoding = detect_encoding(files.head, source.encoding)
    count = sample_size(source)
    if splits_as_ascii(encoding):
        content = _lines(spark, files.location)
        head = list(decode_lines(first_lines(spark, files.first, count), encoding))
    else:
        content = _whole_files(spark, files.location, encoding)
        first = _whole_files(spark, literal_path(files.first), encoding)
        (head,) = first.collect(lambda blocks: [_head(block, encoding, count) for block in blocks])
    layout = find_layout(head, files.label(files.first), encoding, source, wanted)

    counts, was_cut = _count_cells(content, layout, files.root, source.na_values)
    if RowKind.MULTILINE in counts.seen and splits_as_ascii(encoding):
        # Even if this pass saw no cut: Spark may cut elsewhere once executors have come or gone.
        content = content.file_by_file()
        if was_cut:
            counts, _ = _count_cells(content, layout, files.root, source.na_values)
    layout, counts = without_totals(
        layout, counts, lambda own: _count_cells(content, own, files.root, source.na_values)[0]
    )
    columns, notes = decide_columns(layout, counts, source, wanted, text)
    return _typed(content, layout, columns, files.root, files.partitions), notes


def _lines(spark: SparkSession, location: str) -> _Text:
    lines = spark.read.option("recursiveFileLookup", True).text(location)
    # Spark does not validate a line, so the cast gives back its bytes in any code page.
    chosen = ("_metadata.file_path AS path", "_metadata.file_block_start AS start", "binary(value) AS bytes")
    return _Text(lines.selectExpr(*chosen))


def _whole_files(spark: SparkSession, location: str, encoding: str) -> _Text:
    files = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(location)
    if large := files.where(f"length > {MAX_WHOLE_FILE_BYTES}").select("path", "length").head():
        raise GhostsparkError(
            f"{large['path']} has {large['length'] >> 20:,} MB of {encoding.upper()}, which Spark "
            f"cannot split; the limit is {MAX_WHOLE_FILE_BYTES >> 20} MB a file. "
            "Save it as UTF-8, or use --engine local."
        )
    return _Text(files.selectExpr("_metadata.file_path AS path", "0L AS start", "content AS bytes"))


def _blocks(batches: Iterable[pa.RecordBatch]) -> Iterator[_Block]:
    for (uri, start), group in groupby(chain.from_iterable(map(_pieces, batches)), itemgetter(0, 1)):
        yield _Block(unquote(uri), start, map(itemgetter(2), group))


def _pieces(batch: pa.RecordBatch) -> Iterator[tuple[str, int, np.ndarray]]:
    """The batch's lines, block by block."""
    path, start, lines = batch.columns
    if len(batch):
        differs = pc.or_(pc.not_equal(path[1:], path[:-1]), pc.not_equal(start[1:], start[:-1]))
        for a, b in pairwise([0, *(np.flatnonzero(differs.to_numpy(False)) + 1).tolist(), len(batch)]):
            yield path[a].as_py(), start[a].as_py(), lines[a:b].to_numpy(False)


def _head(block: _Block, encoding: str, count: int) -> list[str]:
    try:
        return list(islice(read_lines(block.whole_file(), encoding), count))
    except UnicodeError:
        raise GhostsparkError(f"{block.path} is not valid UTF-16 or UTF-32. Check --encoding.") from None


def _count_cells(
    content: _Text, layout: CsvLayout, root: str, na_values: tuple[str, ...] | None
) -> tuple[Counts, bool]:
    """The counts of all files, and whether Spark cut any of them."""

    def count(blocks: Iterator[_Block]) -> list[tuple[str, int, Counts]]:
        tops = Counts()
        by_block = [("", 0, tops)]
        for block in blocks:
            reader = RowReader(layout, label(block.path, root), from_top=block.start == 0)
            deque(block.cells(ChunkReader(reader, na_values)), maxlen=0)
            if block.start == 0:
                # Its line numbers are final, so many small files cost the driver one `Counts`.
                tops.absorb(reader.counts)
                reader.counts = Counts(reader.counts.lines)
            by_block.append((block.path, block.start, reader.counts))
        return by_block

    blocks = sorted(content.collect(count), key=itemgetter(0, 1))
    total, lines_before = Counts(), Counter[str]()
    for path, _, counts in blocks:
        total.absorb(counts, lines_before[path])
        lines_before[path] += counts.lines
    return total, any(start for _, start, _ in blocks)


def _typed(
    content: _Text, layout: CsvLayout, columns: Columns, root: str, partitions: Partitions
) -> DataFrame:
    def convert(block: _Block) -> Iterator[pa.RecordBatch]:
        reader = RowReader(layout, label(block.path, root), from_top=block.start == 0)
        changed = GhostsparkError(
            f"{block.path} changed while it was read. Run again on a file that stays put."
        )
        for cells in block.cells(ChunkReader(reader, counts_cells=False)):
            try:
                table = pa.table(columns.convert(cells), schema=columns.schema)
            except pa.ArrowInvalid:
                raise changed from None
            yield from partitions.added(table, block.path).rename_columns(plain.names).to_batches()
        if RowKind.FAULT in reader.counts.seen:
            raise changed

    schema = partitions.schema_with(columns.schema)
    # Spark resolves the output of mapInArrow by name, and trips over dots and backticks.
    plain = pa.schema([(f"c{j}", kind) for j, kind in enumerate(schema.types)])
    typed = content.map(lambda blocks: chain.from_iterable(map(convert, blocks)), from_arrow_schema(plain))
    return typed.toDF(*schema.names)
