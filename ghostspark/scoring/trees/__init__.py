"""Packs trees for a kernel, and runs it."""

from ghostspark.models.description import Trees
from ghostspark.scoring.shortcut import FastPredictor
from ghostspark.scoring.trees.deep import DeepTrees
from ghostspark.scoring.trees.shallow import MOST_LEAVES, ShallowTrees


def tree_predictor(described: Trees) -> FastPredictor:
    """Vector lanes cost in proportion to a tree's nodes, and a walk to its depth."""
    leaves = 1 + max(int((tree.left >= 0).sum()) for tree in described.trees)
    return ShallowTrees(described) if leaves <= MOST_LEAVES else DeepTrees(described)
