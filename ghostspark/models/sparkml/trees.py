"""Describes Spark ML's trees, forests and boosted trees from their printed form, which keeps every digit."""

from __future__ import annotations

import re

import numpy as np

from ghostspark.models.description import NoShortcut, Trees
from ghostspark.models.sparkml.stages import Stage
from ghostspark.models.trees import Tree

_LINE = re.compile(r"^ +(?:If \(feature (\d+) (?:<= (\S+)|in \{(.*)\})\)|Predict: (\S+))$", re.M)


def describe_trees(model: Stage) -> Trees:
    kind = type(model).__name__
    texts = re.split(r"^  Tree \d+ .*$", model.toDebugString, flags=re.M)
    trees = [_tree(text) for text in texts[1:] or texts]
    if kind.startswith("GBT"):
        # The classifier's log odds are twice its score.
        weights = np.array(model.treeWeights) * (2 if "Classif" in kind else 1)
    else:
        weights = np.full(len(trees), 1 / len(trees))
        if "Classif" in kind:
            _add_class_shares(model, trees)
    for tree, weight in zip(trees, weights):
        tree.value = tree.value * weight
    return Trees(trees, np.zeros(trees[0].value.shape[1]))


def _tree(text: str) -> Tree:
    """Nodes are printed before their children, and a left child before its sibling."""
    nodes = _LINE.findall(text)
    left, right, feature = np.full((3, len(nodes)), -1)
    threshold, value = np.zeros((2, len(nodes)))
    awaiting_right: list[int] = []
    for node, (split_on, at_most, _, prediction) in enumerate(nodes):
        if node and left[node - 1] < 0:
            right[awaiting_right.pop()] = node
        if prediction:
            value[node] = float(prediction)
        else:
            left[node], feature[node], threshold[node] = node + 1, int(split_on), float(at_most or 0)
            awaiting_right.append(node)
    tree = Tree(left, right, feature, threshold, np.zeros(len(nodes), bool), value[:, None])
    for node, (split_on, at_most, codes, _) in enumerate(nodes):
        if split_on and not at_most:
            tree.split_on_left_categories(node, [int(float(code)) for code in codes.split(",") if code])
    return tree


def _add_class_shares(model: Stage, trees: list[Tree]) -> None:
    """The printed form has only each leaf's most likely class, so the shares come from the JVM."""
    java = getattr(model, "_java_obj", None)
    if not hasattr(java, "_gateway_client"):
        raise NoShortcut("Spark Connect does not show a tree's class shares")
    assert java is not None
    for tree, java_tree in zip(trees, java.trees() if hasattr(model, "treeWeights") else [java]):
        counts, pending = [], [java_tree.rootNode()]
        for is_leaf in tree.left < 0:
            node = pending.pop()
            if is_leaf:
                counts.append(list(node.impurityStats().stats()))
            else:
                pending += [node.rightChild(), node.leftChild()]
        shares = np.array(counts) / np.sum(counts, axis=1, keepdims=True)
        shares = shares[:, 1:] if shares.shape[1] == 2 else shares
        tree.value = np.zeros((len(tree.left), shares.shape[1]))
        tree.value[tree.left < 0] = shares
