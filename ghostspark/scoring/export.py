"""Exports the effects of every row as a DataFrame, instead of summing them.

The driver names the columns, and tasks turn each batch's effects into rows.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import pandas as pd

from ghostspark.engines.base import AnyFrame, Frames
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.scoring.passes import BatchEffects, ScoringPass

_REPEAT_COLUMN = "repeat"


def export_effects(scoring: ScoringPass, method: str, outputs: list[str]) -> AnyFrame:
    """Return one method's effects as a DataFrame of the table's own engine.

    Its columns are the ids, the repeat number if there are several, and one for each variable and output.
    The effect of a variable that is also an id is in a column called `NAME effect`.
    """
    ids, names = scoring.table.layout.roles.ids, list(scoring.table.layout.for_method(method).variables)
    if len(outputs) > 1:
        names = [f"{name}[{output}]" for name in names for output in outputs]
    names = [f"{name} effect" if name in ids else name for name in names]
    repeats = scoring.methods[method].repeats
    repeat_column = [_REPEAT_COLUMN] if repeats > 1 else []
    if clash := [name for name, count in Counter([*ids, *repeat_column, *names]).items() if count > 1]:
        raise GhostsparkError(
            f"The effects would have two columns named {quoted(clash)}. Rename the table's."
        )
    columns: dict[str, str | type] = {name: name for name in ids}
    columns.update({**dict.fromkeys(repeat_column, int), **dict.fromkeys(names, float)})
    return scoring.derive(_EffectsToFrames(method, repeats, ids, names), columns)


@dataclass(frozen=True)
class _EffectsToFrames:
    """Turns a batch's effects into one pandas frame for each repeat."""

    method: str
    repeats: int
    ids: tuple[str, ...]
    names: list[str]

    def __call__(self, batch: BatchEffects) -> Frames:
        ids = batch.rows.extra[list(self.ids)]
        for repeat in range(self.repeats):
            effects = batch.by_method(self.method, repeat, False).values.reshape(len(self.names), -1).T
            columns = [ids.reset_index(drop=True), pd.DataFrame(effects, columns=self.names)]
            frame = pd.concat(columns, axis=1).set_axis(ids.index)
            yield frame.assign(**{_REPEAT_COLUMN: repeat}) if self.repeats > 1 else frame
