"""How every pass after the first gets its rows, while it notes which rows it saw."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ghostspark import limits
from ghostspark.stats.moments import merge, merge_all
from ghostspark.system import threads
from ghostspark.table.layout import Layout, Rows
from ghostspark.table.reading import read_batch
from ghostspark.table.survey import Draw, place_in_line


@dataclass(frozen=True)
class RowStream:
    layout: Layout
    draw: Draw
    needs_keys: bool = True
    threaded: bool = False
    rows_at_once: int = limits.BATCH_ROWS
    places: tuple[float, float] = (0.0, 1.0)
    """Only the rows whose place in line is in this range."""

    def rows(self, frames: Iterator[pd.DataFrame], partition: int, seen: dict[str, Any]) -> Iterator[Rows]:
        """Leaves the fingerprint of all that it read in `seen`."""
        keys_of = self.draw.keys(partition)
        for frame in frames:
            batch = read_batch(frame, self.layout.roles)
            merge(seen, {"fingerprint": batch.fingerprint})
            rows = self.layout.encode(batch, keys_of(batch.hashes) if self.needs_keys else batch.hashes)
            if self.places != (0.0, 1.0):
                place = place_in_line(rows.keys)
                rows = rows.take((self.places[0] <= place) & (place < self.places[1]))
            yield from rows.split(self.rows_at_once)

    def fold(self, summarise: Callable[[Rows], Any], frames: Iterator[pd.DataFrame], partition: int) -> Any:
        seen: dict[str, Any] = {}
        apply = threads.ordered_map if self.threaded else map
        summary = merge_all(apply(summarise, self.rows(frames, partition, seen)))
        return {**seen, "summary": summary} if seen else None
