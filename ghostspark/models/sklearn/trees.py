"""Describes scikit-learn's trees, forests and both gradient boostings."""

from __future__ import annotations

import numpy as np
from sklearn import ensemble, tree
from sklearn.dummy import DummyClassifier, DummyRegressor

from ghostspark.models.description import NoShortcut, Trees
from ghostspark.models.library import Estimator
from ghostspark.models.trees import Tree, after_float32_rounding, members

SINGLE = (tree.DecisionTreeRegressor, tree.DecisionTreeClassifier)
AVERAGED = (
    ensemble.RandomForestRegressor,
    ensemble.RandomForestClassifier,
    ensemble.ExtraTreesRegressor,
    ensemble.ExtraTreesClassifier,
)
BOOSTED = (ensemble.GradientBoostingRegressor, ensemble.GradientBoostingClassifier)
HISTOGRAM = (ensemble.HistGradientBoostingRegressor, ensemble.HistGradientBoostingClassifier)


def describe_averaged(model: Estimator) -> Trees:
    fitted = [model] if isinstance(model, SINGLE) else model.estimators_
    trees = []
    for member in fitted:
        value = member.tree_.value.reshape(member.tree_.node_count, -1)
        if hasattr(model, "classes_"):
            value = (value / value.sum(axis=1, keepdims=True))[:, 1 if value.shape[1] == 2 else 0 :]
        trees.append(_tree(member.tree_, value / len(fitted)))
    return Trees(trees, np.zeros(trees[0].value.shape[1]))


def describe_boosted(model: Estimator) -> Trees:
    if not isinstance(model.init_, str | DummyRegressor | DummyClassifier):
        raise NoShortcut("the boosting starts from a model of its own")
    trees = [
        _tree(member.tree_, model.learning_rate * member.tree_.value[:, 0], output)
        for stage in model.estimators_
        for output, member in enumerate(stage)
    ]
    return Trees(trees, model._raw_predict_init(np.zeros((1, model.n_features_in_), np.float32)))


def _tree(nodes: tree._tree.Tree, value: np.ndarray, output: int = 0) -> Tree:
    threshold = after_float32_rounding(nodes.threshold)
    return Tree(
        nodes.children_left,
        nodes.children_right,
        nodes.feature,
        threshold,
        nodes.missing_go_to_left,
        value,
        output,
    )


def describe_histogram(model: Estimator) -> Trees:
    known, known_row = model._bin_mapper.make_known_categories_bitsets()
    trees = []
    for stage in model._predictors:
        for output, predictor in enumerate(stage):
            nodes = predictor.nodes
            imported = Tree(
                left=np.where(nodes["is_leaf"], -1, nodes["left"].astype(int)),
                right=nodes["right"].astype(int),
                feature=nodes["feature_idx"],
                threshold=nodes["num_threshold"],
                missing_left=nodes["missing_go_to_left"].astype(bool),
                value=nodes["value"][:, None],
                first_output=output,
            )
            for node in np.flatnonzero(nodes["is_categorical"] & (imported.left >= 0)).tolist():
                left = predictor.raw_left_cat_bitsets[nodes["bitset_idx"][node]]
                # An unknown category goes the way of a missing value.
                if imported.missing_left[node]:
                    imported.right_categories[node] = members(
                        known[known_row[imported.feature[node]]] & ~left
                    )
                else:
                    imported.split_on_left_categories(node, members(left))
            trees.append(imported)
    return Trees(trees, model._baseline_prediction)
