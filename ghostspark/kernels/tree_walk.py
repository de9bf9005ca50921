"""The compiled walk that finds every variable's effect in about the time of one prediction.

A row goes down a tree once. Wherever a variable's replacement would take the other branch, for the
first time on that path, a detour goes down that branch with that one variable replaced.

A block of rows descends a level at a time. Each step notes in a word's bits which walkers go on, and only
then are the lists rebuilt. So the steps have no branch to mispredict, and none waits for the one before it.
"""

import numpy as np

from ghostspark.kernels.compiling import Record, Word, compiled, part, u64
from ghostspark.kernels.nodes import CATEGORICAL, MISSING_GOES_RIGHT
from ghostspark.kernels.vectors import WORD, lowest_bit

BLOCK = 512
_SWEPT = 1_024  # For each row of a block, the most nodes and values that it pays to read ahead.
# A walker is one integer: its node, its variable and its row in the block.
_NODE_SHIFT, _VARIABLE_SHIFT, _LOW_16, _LOW_32 = (
    np.uint64(32),
    np.uint64(16),
    np.uint64(2**16 - 1),
    np.uint64(2**32 - 1),
)
_ONE, _WORD, _ALL = np.uint64(1), np.uint64(WORD), np.uint64(2**WORD - 1)
# Longer than a block by a cache line, so that the columns do not all fall in the same cache sets.
_STRIDE = np.uint64(2 * BLOCK + 8)


@part
def goes_right(node: Record, value: float, bits: np.ndarray, plain: bool) -> Word:
    if plain:
        return u64(value > node.threshold)
    if node.flags & CATEGORICAL and value == value:
        start = u64(node.threshold)
        if not 0 <= value < bits[start]:
            return u64(0)
        code = u64(value)
        return (u64(bits[start + _ONE + (code >> u64(5))]) >> (code & u64(31))) & _ONE
    return u64(value > node.threshold) | (u64(value != value) & u64(node.flags & MISSING_GOES_RIGHT))


@part
def _sweep(nodes: np.ndarray, values: np.ndarray) -> float:
    """Reads each cache line of a tree. In order, memory delivers them several times faster than a walk asks.

    The caller stores the sum, or the compiler would leave the reads out.
    """
    total = 0.0
    for i in range(0, len(nodes), 4):
        total += nodes[i].threshold
    for i in range(0, len(values), 8):
        total += values[i]
    return total


@part
def _append(stepped: np.ndarray, start: Word, chosen: Word, target: np.ndarray, size: Word) -> Word:
    """The walkers from `start` on whose bits are set in `chosen`. Returns the new size of `target`."""
    while chosen:
        target[size] = stepped[start + lowest_bit(chosen)]
        size += _ONE
        chosen &= chosen - _ONE
    return size


@part
def _descend(
    nodes: np.ndarray,
    bits: np.ndarray,
    variables: np.ndarray,
    pairs: np.ndarray,
    root: Word,
    rows: int,
    live: np.ndarray,
    leaf: np.ndarray,
    forks: np.ndarray,
    stepped: np.ndarray,
    plain: bool,
) -> Word:
    """Take each row to its leaf, and list the branches that a replacement would have taken instead."""
    for row in range(rows):
        live[row] = root << _NODE_SHIFT | u64(row)
    n_live, n_forks = u64(rows), u64(0)
    while n_live:
        kept = u64(0)
        for first in range(u64(0), n_live, _WORD):
            count, is_inner, is_fork = min(_WORD, n_live - first), u64(0), u64(0)
            for i in range(count):
                walker = live[first + i]
                row, node = walker & _LOW_16, nodes[walker >> _NODE_SHIFT]
                child, column = u64(node.child), u64(node.column)
                at = column * _STRIDE + row + row
                own = goes_right(node, pairs[at], bits, plain)
                replaced = goes_right(node, pairs[at + _ONE], bits, plain)
                stepped[i] = (child + own) << _NODE_SHIFT | row
                stepped[_WORD + i] = (child + replaced) << _NODE_SHIFT | variables[column] | row
                is_fork |= (own ^ replaced) << i
                is_inner |= u64(nodes[child + own].child != 0) << i
            n_forks = _append(stepped, _WORD, is_fork, forks, n_forks)
            kept = _append(stepped, u64(0), is_inner, live, kept)
            arrived = ~is_inner & _ALL >> (_WORD - count)
            while arrived:
                walker, arrived = stepped[lowest_bit(arrived)], arrived & (arrived - _ONE)
                leaf[walker & _LOW_16] = walker >> _NODE_SHIFT
        n_live = kept
    return n_forks


@part
def _detour(
    nodes: np.ndarray,
    bits: np.ndarray,
    variables: np.ndarray,
    pairs: np.ndarray,
    forks: np.ndarray,
    n_forks: Word,
    seen: np.ndarray,
    tree: np.uint32,
    done: np.ndarray,
    stepped: np.ndarray,
    plain: bool,
) -> Word:
    """Follow each row's first fork for each variable to a leaf."""
    n_live, n_done = u64(0), u64(0)
    for i in range(n_forks):
        walker = forks[i]
        at = (walker >> _VARIABLE_SHIFT & _LOW_16) * u64(BLOCK) + (walker & _LOW_16)
        first, inner = u64(seen[at] != tree), u64(nodes[walker >> _NODE_SHIFT].child != 0)
        seen[at] = tree
        forks[n_live], done[n_done] = walker, walker
        n_live += first & inner
        n_done += first & (inner ^ _ONE)
    while n_live:
        kept = u64(0)
        for start in range(u64(0), n_live, _WORD):
            count, is_inner = min(_WORD, n_live - start), u64(0)
            for i in range(count):
                walker = forks[start + i]
                row, node = walker & _LOW_16, nodes[walker >> _NODE_SHIFT]
                column = u64(node.column)
                is_replaced = u64(variables[column] | row == walker & _LOW_32)
                value = pairs[column * _STRIDE + row + row + is_replaced]
                below = u64(node.child) + goes_right(node, value, bits, plain)
                stepped[i] = below << _NODE_SHIFT | walker & _LOW_32
                is_inner |= u64(nodes[below].child != 0) << i
            kept = _append(stepped, u64(0), is_inner, forks, kept)
            n_done = _append(stepped, u64(0), ~is_inner & _ALL >> (_WORD - count), done, n_done)
        n_live = kept
    return n_done


@compiled
def walk(
    nodes: np.ndarray,
    values: np.ndarray,
    bits: np.ndarray,
    roots: np.ndarray,
    first_output: np.ndarray,
    depth: int,
    used: np.ndarray,
    variable: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    margins: np.ndarray,
    effects: np.ndarray,
) -> None:
    """Add each tree's leaf to `margins`, and to `effects` what each variable's replacement takes off it."""
    n_variables, n_outputs, n_rows = effects.shape
    width = u64(values.shape[1])
    flat_values = values.reshape(-1)
    variables = np.empty(len(used), np.uint64)
    for column in range(len(used)):
        variables[column] = u64(variable[column] & 0xFFFF) << _VARIABLE_SHIFT
    pairs = np.empty(len(used) * int(_STRIDE))
    live, leaf = np.empty(BLOCK, np.uint64), np.empty(BLOCK, np.uint64)
    forks, done = np.empty(BLOCK * depth + 1, np.uint64), np.empty(BLOCK * depth + 1, np.uint64)
    stepped = np.empty(2 * WORD, np.uint64)
    seen = np.zeros(n_variables * BLOCK, np.uint32)
    block_effects = np.zeros(n_variables * n_outputs * BLOCK)
    visit, swept = np.uint32(0), pairs[2 * BLOCK :]

    for start in range(0, n_rows, BLOCK):
        rows = min(BLOCK, n_rows - start)
        plain = len(bits) == 0
        for column in range(len(used)):
            own = x[used[column], start : start + rows]
            replaced = z[used[column], start : start + rows] if variable[column] >= 0 else own
            pair = pairs[column * int(_STRIDE) :]
            for row in range(rows):
                pair[2 * row], pair[2 * row + 1] = own[row], replaced[row]
                plain &= (own[row] == own[row]) & (replaced[row] == replaced[row])

        for tree in range(len(roots)):
            root, output = u64(roots[tree]), u64(first_output[tree])
            visit = np.uint32(visit + 1)
            stop = u64(roots[tree + 1]) if tree + 1 < len(roots) else u64(len(nodes))
            if (stop - root) * (width + _ONE) <= _SWEPT * rows:
                swept[0] += _sweep(nodes[root:stop], flat_values[root * width : stop * width])
            if nodes[root].child == 0:
                leaf[:] = root
                n_done = u64(0)
            elif plain:
                n_forks = _descend(
                    nodes, bits, variables, pairs, root, rows, live, leaf, forks, stepped, True
                )
                n_done = _detour(
                    nodes, bits, variables, pairs, forks, n_forks, seen, visit, done, stepped, True
                )
            else:
                n_forks = _descend(
                    nodes, bits, variables, pairs, root, rows, live, leaf, forks, stepped, False
                )
                n_done = _detour(
                    nodes, bits, variables, pairs, forks, n_forks, seen, visit, done, stepped, False
                )
            for k in range(width):
                total = margins[output + k, start : start + rows]
                for row in range(rows):
                    total[row] += flat_values[leaf[row] * width + k]
                for i in range(n_done):
                    walker = done[i]
                    at = walker & _LOW_16
                    effect = (
                        flat_values[leaf[at] * width + k] - flat_values[(walker >> _NODE_SHIFT) * width + k]
                    )
                    block_effects[
                        ((walker >> _VARIABLE_SHIFT & _LOW_16) * u64(n_outputs) + output + k) * u64(BLOCK)
                        + at
                    ] += effect

        for s in range(n_variables):
            for k_out in range(n_outputs):
                block = block_effects[(s * n_outputs + k_out) * BLOCK :]
                out = effects[s, k_out, start : start + rows]
                for row in range(rows):
                    out[row], block[row] = block[row], 0.0
