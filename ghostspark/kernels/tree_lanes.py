"""The compiled kernel for trees of at most 256 leaves, with rows in vector lanes.

Each value becomes a byte: its rank among its feature's thresholds. A tree is then worked from the bottom
up, with one compare and one select at each node, which leaves every lane's leaf number at the root. For a
variable, only the nodes that test it are done again.
"""

import numpy as np

from ghostspark.kernels.compiling import Record, Word, compiled, part, u64
from ghostspark.kernels.nodes import GAP, LANES, WINDOW
from ghostspark.kernels.vectors import WORD, count_bits, differing, lowest_bit, select

_ONE, _LANES, _WORD = np.uint64(1), np.uint64(LANES), np.uint64(WORD)
_AT_A_TIME = 8


@part
def _rank(values: np.ndarray, ruler: Record, grids: np.ndarray, edges: np.ndarray, ranks: np.ndarray) -> None:
    """How many thresholds lie below each value. A gap gets one more than any number can."""
    rows, low, scale, last = u64(len(values)), ruler.low, ruler.scale, float(ruler.cells - 1)
    grid, below, step, gap = u64(ruler.grid), u64(ruler.edges) - _ONE, u64(ruler.step), ruler.size + 1
    for row in range(rows):
        cell = (values[row] - low) * scale
        ranks[row] = np.int32(min(cell, last) if cell > 0 else 0.0)
    for row in range(rows):
        rank = u64(grids[grid + u64(ranks[row])])
        ranks[row] = rank + step * u64(edges[below + rank + step] < values[row])
    while step > _ONE:
        step >>= _ONE
        for row in range(rows):
            rank = u64(ranks[row])
            ranks[row] = rank + step * u64(edges[below + rank + step] < values[row])
    for row in range(rows):
        ranks[row] = ranks[row] if values[row] == values[row] else gap


@part
def _fill_planes(ranks: np.ndarray, ruler: Record, tables: np.ndarray, memory: np.ndarray, at: Word) -> None:
    gap = np.int32(ruler.size + 1)
    for k in range(ruler.planes):
        plane = memory[at + u64(k) * _LANES :]
        if ruler.table < 0:
            before = np.int32(k * WINDOW)
            for row in range(_LANES):
                within = min(max(np.int32(ranks[row] - before), np.int32(0)), np.int32(WINDOW))
                plane[row] = GAP if ranks[row] == gap else within
        else:
            table = tables[ruler.table + k * (ruler.size + 2) :]
            for row in range(_LANES):
                plane[row] = table[u64(ranks[row])]


@part
def _list_moves(memory: np.ndarray, own: Word, others: Word, count: Word, moves: np.ndarray) -> Word:
    """The places, from `others` on, at which a replacement took a row to another leaf. Returns how many."""
    listed = u64(0)
    for first in range(u64(0), count * _LANES, _WORD):
        moved = differing(memory, own + first % _LANES, others + first)
        at, listed = listed, listed + count_bits(moved)
        # Several at a time, wanted or not: a loop that ends when the bits do is mispredicted every time.
        while True:
            for k in range(_AT_A_TIME):
                moves[at + u64(k)] = first + lowest_bit(moved)
                moved &= moved - _ONE
            at += u64(_AT_A_TIME)
            if not moved:
                break
    return listed


@compiled
def run_lanes(
    rulers: np.ndarray,
    grids: np.ndarray,
    edges: np.ndarray,
    tables: np.ndarray,
    selects: np.ndarray,
    runs: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
    variable: np.ndarray,
    memory: np.ndarray,
    most_leaves: int,
    x: np.ndarray,
    z: np.ndarray,
    margins: np.ndarray,
    effects: np.ndarray,
) -> None:
    """Add each tree's leaf to `margins`, and set `effects` to what each replacement takes off them.

    `values` is (output of a tree, leaf). `memory` holds the planes of `x`, those of `z`, and the registers.
    The last `most_leaves` of those are for the replacements' leaves.
    """
    n_slots, n_outputs, n_rows = effects.shape
    n_planes = rulers[-1].plane + rulers[-1].planes if len(rulers) else 0
    # Longer than a block by a cache line, so that the slots do not all fall in the same cache sets.
    stride = min(LANES, n_rows) + 8
    totals = np.zeros(n_slots * n_outputs * stride)
    ranks, own_value, change = np.zeros(LANES, np.int32), np.zeros((len(values), LANES)), np.zeros(LANES)
    others, places = u64(len(memory) - most_leaves * LANES), np.zeros(most_leaves, np.uint64)
    moves = np.empty(most_leaves * LANES + _AT_A_TIME, np.uint16)

    for start in range(0, n_rows, LANES):
        stop = min(start + LANES, n_rows)
        rows = u64(stop - start)
        for ruler in rulers:
            ranks[rows:] = 0
            for side in range(1 + (variable[ruler.feature] >= 0)):
                column = z[ruler.feature] if side else x[ruler.feature]
                _rank(column[start:stop], ruler, grids, edges, ranks)
                _fill_planes(ranks, ruler, tables, memory, u64(side * n_planes + ruler.plane) * _LANES)

        done = u64(0)
        for run in runs:
            for i in range(done, u64(run.stop)):
                node = selects[i]
                test = (node.add, node.mask, node.above, node.bump)
                select(memory, u64(node.out), u64(node.left), u64(node.right), u64(node.plane), test)
            done, result = u64(run.stop), u64(run.result)
            n_moves = _list_moves(memory, result, others, u64(run.count), moves)
            for k in range(len(values)):
                leaves, output, plain = values[k, run.leaves :], run.output + k, own_value[k]
                if run.states:
                    for row in range(rows):
                        change[row] = plain[row] - leaves[memory[result + row]]
                    states = run.states
                    while states:
                        slot = run.slot + np.int64(lowest_bit(states))
                        total, states = (
                            totals[(slot * n_outputs + output) * stride :],
                            states & (states - _ONE),
                        )
                        for row in range(rows):
                            total[row] += change[row]
                    continue
                total = margins[output, start:stop]
                for row in range(rows):
                    plain[row] = leaves[memory[result + row]]
                for row in range(rows):
                    total[row] += plain[row]
                for j in range(run.count):
                    places[j] = (slots[run.slot + j] * n_outputs + output) * stride
                for i in range(n_moves):
                    move = u64(moves[i])
                    row = move % _LANES
                    totals[places[move // _LANES] + row] += plain[row] - leaves[memory[others + move]]

        for slot in range(n_slots):
            for output in range(n_outputs):
                total, out = totals[(slot * n_outputs + output) * stride :], effects[slot, output, start:stop]
                for row in range(rows):
                    out[row], total[row] = total[row], 0.0
