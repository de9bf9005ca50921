"""Makes one variable of each column of fixed-length arrays that the model reads, such as an embedding.

The table is spread out to a column for each slot, and the slots form a group under the array's name. So an
array gives exactly what its numbers would give as a group. This runs on the driver, before pass 1.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ghostspark import limits
from ghostspark.engines.arrays import SpreadTable, slots_in
from ghostspark.engines.base import ArrayShape, Field, Table
from ghostspark.errors import GhostsparkError
from ghostspark.models.arrays import reading_slots
from ghostspark.models.base import Model, TableModel
from ghostspark.options import Options
from ghostspark.table.matching import accepts_other_rows, needs_column

# Arrays of several lengths are no fault if they are plainly lists, such as tags or a customer's purchases:
# they hold whole numbers, or at least this share of them are empty.
_MIN_EMPTY_SHARE_OF_LISTS = 0.1


def spread_arrays(model: Model, table: Table, options: Options) -> tuple[Model, Table, Options]:
    """Return the three in terms of the arrays' slots. They are unchanged if the model reads no such array."""
    if isinstance(model, TableModel) or not any(field.is_array for field in table.fields.values()):
        return model, table, options  # Spark ML's arrays are flattened in Spark, to a variable for each slot.
    # A function that fails on its `features` is given the other columns too.
    stated = options.features if model.width else ()
    inputs = model.inputs_in(table.fields) or stated or table.fields.keys() - options.non_inputs
    left_alone = {*model.unread, *model.omissible, *options.categorical, *options.target, *options.labels}
    arrays = [
        n for n, field in table.fields.items() if field.is_array and n in inputs and n not in left_alone
    ]
    arrays = [
        name for name in arrays if name in options.named or _is_replaceable(model, table, options, name)
    ]
    if not arrays or not (shapes := _usable(table.array_shapes(arrays), len(inputs), options)):
        return model, table, options
    spread = SpreadTable(table, shapes)
    slots, grouped = slots_in(spread.fields), {name for names in options.groups.values() for name in names}
    alone = {name: (name,) for name in slots if name not in grouped and _is_feature(name, options)}
    if clash := sorted(alone.keys() & options.groups.keys()):
        raise GhostsparkError(f"The group {clash[0]!r} has the name of another feature. Rename the group.")
    options = replace(options, groups={**options.groups, **alone}).with_flattened_columns(slots)
    return reading_slots(model, spread.fields), spread, options


def spread_like(training: Table, fields: Mapping[str, Field]) -> Table:
    """Spread out the same arrays of the training table that are spread out in the test table's `fields`."""
    slots = slots_in(fields)
    arrays = [name for name in slots if name in training.fields and training.fields[name].is_array]
    shapes = training.array_shapes(arrays) if arrays else {}
    for name, wanted in slots.items():
        if name not in shapes or not shapes[name].shortest == shapes[name].longest == len(wanted):
            raise GhostsparkError(
                f"A refit needs a column {name!r} of arrays of {len(wanted):,} numbers in the training "
                "table. Pass the table that the model was fitted on."
            )
    return SpreadTable(training, shapes) if shapes else training


def _is_replaceable(model: Model, table: Table, options: Options, name: str) -> bool:
    """Return whether the model reads the array, and does not need it to agree with the row's other cells."""
    return needs_column(model, table, options, name) and accepts_other_rows(model, table, options, name)


def _is_feature(name: str, options: Options) -> bool:
    return not options.features or name in options.features


def _usable(shapes: dict[str, ArrayShape], width: int, options: Options) -> dict[str, ArrayShape]:
    """Return the arrays that can be spread out among `width` inputs. The others are passed through."""
    named = options.named
    limit, usable = limits.MAX_DONOR_COLUMNS if options.uses_donors else limits.MAX_COLUMNS, {}
    for name, shape in shapes.items():
        if shape.shortest != shape.longest:
            is_list = shape.dtype.kind != "f" or shape.empty_share >= _MIN_EMPTY_SHARE_OF_LISTS
            if name in named or (_is_feature(name, options) and not is_list):
                raise GhostsparkError(
                    f"The arrays in {name!r} are ragged: their lengths go from {shape.shortest:,} to "
                    f"{shape.longest:,}. Give them one length, or pass `features` without {name!r} to leave "
                    "it unmeasured."
                )
        elif shape.longest and (name in named or width + shape.longest - 1 <= limit):
            usable[name], width = shape, width + shape.longest - 1
    return usable
