"""The compiled walk that takes all the states of a variable down a deep tree together.

It carries the set of states that can reach a node, as the bits of a word, and splits it at each test of
that variable.
"""

import numpy as np

from ghostspark.kernels.compiling import compiled, u64
from ghostspark.kernels.tree_walk import goes_right
from ghostspark.kernels.vectors import lowest_bit

_ONE = np.uint64(1)


@compiled
def walk_states(
    nodes: np.ndarray,
    values: np.ndarray,
    bits: np.ndarray,
    roots: np.ndarray,
    first_output: np.ndarray,
    used: np.ndarray,
    owner: np.ndarray,
    going_right: np.ndarray,
    every_state: np.ndarray,
    first_slot: np.ndarray,
    x: np.ndarray,
    effects: np.ndarray,
) -> None:
    """Add to `effects` what each state takes off the margins.

    `owner` is each column's variable, or -1 if it has no states. `going_right` is each node's set of them.
    """
    n_slots, _, n_rows = effects.shape
    # The detours that wait have sets that do not overlap, so there are no more of them than states.
    waiting = np.empty((n_slots + 1, 3), np.uint64)
    following = every_state.copy()
    for tree in range(len(roots)):
        for row in range(n_rows):
            own, count = u64(roots[tree]), 0
            while nodes[own].child:
                node = nodes[own]
                side, v = goes_right(node, x[used[node.column], row], bits, False), owner[node.column]
                other_way = ~going_right[own] if side else going_right[own]
                leaving = following[v] & other_way if v >= 0 else u64(0)
                if leaving:
                    following[v] ^= leaving
                    waiting[count, 0], waiting[count, 1] = u64(node.child) + (side ^ _ONE), leaving
                    waiting[count, 2] = v
                    count += 1
                own = u64(node.child) + side
            for i in range(count):
                following[waiting[i, 2]] = every_state[waiting[i, 2]]

            while count:
                count -= 1
                at, states, v = waiting[count, 0], waiting[count, 1], np.int64(waiting[count, 2])
                while nodes[at].child:
                    node = nodes[at]
                    if owner[node.column] != v:
                        side = goes_right(node, x[used[node.column], row], bits, False)
                    else:
                        right = states & going_right[at]
                        side = u64(right == states)
                        if right and not side:
                            waiting[count, 0], waiting[count, 1] = u64(node.child) + _ONE, right
                            waiting[count, 2] = v
                            count += 1
                            states ^= right
                    at = u64(node.child) + side
                while states:
                    slot = first_slot[v] + np.int64(lowest_bit(states))
                    states &= states - _ONE
                    for k in range(values.shape[1]):
                        effects[slot, first_output[tree] + k, row] += values[own, k] - values[at, k]
