"""Both tree kernels, on random trees, against a plain descent."""

import numpy as np
import pytest

from ghostspark.models.description import Trees
from ghostspark.models.trees import Tree
from ghostspark.scoring.shortcut import StateFeatures
from ghostspark.scoring.trees import tree_estimator
from ghostspark.scoring.trees.deep import DeepTrees
from ghostspark.scoring.trees.shallow import ShallowTrees
from ghostspark.scoring.trees.symmetric import SymmetricWriter
from tests.kernels.processors import OTHER_PROCESSORS, run_as

N_FEATURES = 7
CATEGORIES = {5: 6, 6: 300}
ODD = [np.nan, np.inf, -np.inf, 0.0, -0.0, -0.5, 1e308, -1e308, 5e-324]


def thresholds_for(rng):
    """Few and tied, more than a byte can rank, skewed, as close as doubles get, and infinite."""
    return [
        np.arange(3.0),
        rng.normal(size=900),
        np.exp(rng.normal(size=200) * 12),
        1e9 + np.arange(40) * np.spacing(1e9),
        np.array([np.inf, -np.inf, 1e300, 0.0, 1e-35, -1e-35, 5e-324]),
    ]


def random_tree(rng, thresholds, leaves, width, first_output):
    left, open_nodes, in_a_line = [-1], [0], rng.random() < 0.2
    for _ in range(leaves - 1):
        left[open_nodes.pop(-1 if in_a_line else rng.integers(len(open_nodes)))] = len(left)
        open_nodes += [len(left), len(left) + 1]
        left += [-1, -1]
    left, size = np.array(left), len(left)
    feature = rng.choice([0, 1, 1, 1, 2, 3, 4, 5, 6], size)
    threshold = np.array([0.0 if j in CATEGORIES else rng.choice(thresholds[j]) for j in feature])
    # A feature may be split both as a category and as a number.
    sets = {
        k: np.flatnonzero(rng.random(CATEGORIES[feature[k]]) < rng.random()).tolist()
        for k in np.flatnonzero((left >= 0) & (feature >= 5) & (rng.random(size) < 0.9)).tolist()
    }
    value = rng.normal(size=(size, width))
    return Tree(left, left + 1, feature, threshold, rng.random(size) < 0.5, value, first_output, sets)


def symmetric_tree(rng, thresholds, depth, width, first_output):
    """Each depth takes its test from one node of a random tree."""
    other = random_tree(rng, thresholds, 20, width, first_output)
    of_depth, n_inner = rng.choice(np.flatnonzero(other.left >= 0), depth + 1), 2**depth - 1
    source = np.repeat(of_depth, 2 ** np.arange(depth + 1))
    left = np.append(2 * np.arange(n_inner) + 1, np.full(n_inner + 1, -1))
    sets = {
        k: other.right_categories[s] for k, s in enumerate(source[:n_inner]) if s in other.right_categories
    }
    tests = (part[source] for part in (other.feature, other.threshold, other.missing_left))
    return Tree(left, left + 1, *tests, rng.normal(size=(len(left), width)), first_output, sets)


def random_values(rng, thresholds, rows):
    x = np.array([rng.choice(own, rows) for own in thresholds])
    nudge = rng.choice([-np.inf, np.nan, np.inf], x.shape)
    x = np.where(np.isnan(nudge), x, np.nextafter(x, nudge))
    codes = [
        rng.integers(-1, count + 40, rows) + rng.choice([0, 0, 0.75], rows) for count in CATEGORIES.values()
    ]
    x = np.vstack([x, *codes])
    return np.where(rng.random(x.shape) < 0.1, rng.choice(ODD, x.shape), x)


def descend(described, x):
    margins = np.repeat(described.offset[:, None], x.shape[1], axis=1)
    for tree in described.trees:
        waiting = [(0, np.arange(x.shape[1]))]
        while waiting:
            node, rows = waiting.pop()
            if tree.left[node] < 0:
                margins[tree.first_output + np.arange(tree.value.shape[1])[:, None], rows] += tree.value[
                    node, :, None
                ]
            elif len(rows):
                values = x[tree.feature[node], rows]
                right = values > tree.threshold[node]
                if node in tree.right_categories:
                    right = np.isin(np.floor(values), tree.right_categories[node])
                right[np.isnan(values)] = not tree.missing_left[node]
                waiting += [(tree.left[node], rows[~right]), (tree.right[node], rows[right])]
    return margins


def check_random_trees(seed, are_symmetric=False):
    rng = np.random.default_rng(seed)
    thresholds, width, n_outputs = thresholds_for(rng), 1 + seed % 2, 3
    sizes = [[1, 1], [1, 2, 256, 256, 256, 256, 200], rng.integers(1, 40, 12)][min(seed % 8, 2)]
    trees = [random_tree(rng, thresholds, size, width, rng.integers(n_outputs - width + 1)) for size in sizes]
    if are_symmetric:
        trees = [symmetric_tree(rng, thresholds, depth, width, 0) for depth in rng.integers(0, 9, 6)]
        assert type(ShallowTrees(Trees(trees, np.zeros(n_outputs)))._writer) is SymmetricWriter
    described, rows = Trees(trees, rng.normal(size=n_outputs)), [1, 321, 63, 256, 70][seed % 5]
    x, z = (random_values(rng, thresholds, rows) for _ in range(2))
    variable, counts = rng.integers(-1, 4, N_FEATURES), [64 if seed % 4 == 2 else 5, 1]
    spans = {0: slice(0, counts[0]), 2: slice(counts[0], sum(counts))}
    states = StateFeatures(random_values(rng, thresholds, sum(counts)), spans)

    copies = [np.where((variable == v)[:, None], z, x) for v in range(4)]
    for v, span in spans.items():
        copies += [np.where((variable == v)[:, None], state[:, None], x) for state in states.values.T[span]]
    plain, *replaced = np.split(descend(described, np.hstack([x, *copies])), 1 + len(copies), axis=1)
    for kind in (ShallowTrees, DeepTrees):
        margins, effects = kind(described).run_with_states(x, z, variable, 4, states)
        np.testing.assert_allclose(margins, plain, rtol=0, atol=1e-12)
        np.testing.assert_allclose(effects, plain - np.array(replaced), rtol=0, atol=1e-12)
        np.testing.assert_array_equal(kind(described).margins(x), margins)


@pytest.mark.parametrize("seed", range(24))
def test_random_trees(seed):
    check_random_trees(seed)


@pytest.mark.parametrize("seed", range(12))
def test_random_symmetric_trees(seed):
    check_random_trees(seed, are_symmetric=True)


def test_a_leaf_too_many_for_a_byte_calls_for_the_walk():
    rng = np.random.default_rng(0)
    for leaves, kind in ((256, ShallowTrees), (257, DeepTrees)):
        tree = random_tree(rng, thresholds_for(rng), leaves, 1, 0)
        assert type(tree_estimator(Trees([tree], np.zeros(1)))) is kind


@pytest.mark.thorough
@pytest.mark.parametrize("processor", OTHER_PROCESSORS)
@pytest.mark.sweep(1)
def test_with_the_compiler_held_to_another_processor(processor, tmp_path):
    script = (
        "from tests.kernels.test_trees import check_random_trees\n"
        "from ghostspark.kernels.tree_lanes import run_lanes\n"
        "for seed in range(10): check_random_trees(seed)\n"
        "(code,) = run_lanes.inspect_asm().values()\n"
        "print('zmm' in code, 'ymm' in code)"
    )
    done = run_as(processor, script, tmp_path)
    assert done.stdout.split() == ["False", str(processor == "haswell")], done.stderr
