"""The paper's three simulated examples, each on several seeds."""

import numpy as np
import pytest
from scipy.cluster import hierarchy

from benchmarks import paper

PUBLISHED = np.array([[0.9259, 0.0003, 0.0005], [0.0003, 0.1055, -0.0924], [0.0005, -0.0924, 0.0898]])


def test_example_1():
    results = [paper.example_1(seed) for seed in range(30)]
    matrices = np.array([result.matrix for result in results])
    # The paper's V is one more draw from the same distribution.
    assert (np.abs(matrices.mean(axis=0) - PUBLISHED) < 3 * matrices.std(axis=0)).all()
    np.testing.assert_allclose(
        matrices[:, 1, 2] / np.sqrt(matrices[:, 1, 1] * matrices[:, 2, 2]), -0.95, atol=0.015
    )
    permuted = np.mean([np.diag(result.others["permutation"].matrix) for result in results], axis=0)
    np.testing.assert_allclose(permuted, 2, rtol=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_example_2(seed):
    result = paper.example_2(seed)
    in_first_block = (result.eigenvectors.loc[["x1", "x2"]] ** 2).sum()
    assert ((in_first_block > 0.8).sum(), (in_first_block < 0.2).sum()) == (2, 3)
    assert sorted(result.clusters().values()) == [["x1", "x2"], ["x3", "x4", "x5"]]


@pytest.mark.parametrize("seed", range(2))
def test_example_3(seed):
    result = paper.example_3(seed)
    ghost, permuted = (np.diag(each.matrix).reshape(4, 50) for each in (result, result.others["permutation"]))
    assert ghost[0].min() > ghost[1].max() and ghost[1].min() > ghost[2:].max()
    assert permuted[1].min() > permuted[0].max()
    assert paper.eigenvalue_steps(result) == [50, 99]
    heights = paper.joining_heights(result).reshape(4, 50)
    assert heights[0].min() > heights[1].max() and heights[1].min() > heights[2:].max()
    labels = hierarchy.fcluster(result.linkage, 0.99 * heights[1].min(), "distance")
    assert len(set(labels[100:])) == 1 and labels[100] not in labels[:100]
