"""Each method, ghost and option."""

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.tree import DecisionTreeRegressor

from tests import tables
from tests.release.cases.analyses import fitted, gappy, observe
from tests.release.cases.models import FEW, NET, encoded, one_hot

__all__ = ["CASES", "observe"]

ALL = ["ghost", "permutation", "omission", "conditional"]
DRAWN = ["ghost", "permutation", "conditional"]


def mixed(model=None, classes=0, table=gappy, **arguments):
    """With columns that the model does not read, for the options to name."""
    base = fitted(encoded(Ridge() if model is None else model, one_hot()), table, classes, **arguments)

    def case():
        given = base()
        row = np.arange(len(given["data"]))
        given["data"] = given["data"].assign(
            key=row + 2**60,
            tag=[f"row {i}" for i in row],
            day=pd.Timestamp("2024-02-28") + pd.to_timedelta(row % 3, "D"),
            region=np.array(["north", "south", None], dtype=object)[row % 3],
            whole=row % 4,
            fraction=0.25 + row % 5 / 3,
            partly=given["data"].y.mask(row % 9 == 0),
        )
        return given

    return case


def long(rows, **arguments):
    def case():
        x, y = tables.numeric(rows)
        return {"model": Ridge().fit(x[:300], y[:300]), "data": x.assign(y=y), "target": "y", **arguments}

    return case


def forest():
    return RandomForestRegressor(**FEW)


CASES = {
    **{f"{method}_linear": fitted(LinearRegression(), method=method, train=True) for method in ALL},
    "all_on_a_forest": mixed(forest(), method=ALL, train=True),
    "all_on_a_classifier": mixed(LogisticRegression(), 3, method=ALL, train=True),
    "all_on_a_network": fitted(MLPRegressor(**NET), method=ALL, train=True),
    "all_without_shortcut": mixed(method=ALL, train=True, scorer="predict"),
    "all_in_another_order": mixed(method=ALL[::-1], train=True, seed=7),
    "omission_of_groups": fitted(Ridge(), method="omission", train=True, groups={"bc": ["b", "c"]}),
    "ridge_ghost": mixed(ghost="ridge", method=DRAWN),
    "additive_ghost": mixed(ghost="additive", method=DRAWN),
    "additive_ghost_on_trees": fitted(HistGradientBoostingRegressor(max_iter=5), ghost="additive"),
    "regressor_ghost": fitted(Ridge(), ghost=DecisionTreeRegressor(max_depth=3), method=DRAWN),
    "regressor_ghost_with_categories": mixed(ghost=DecisionTreeRegressor(max_depth=3), seed=3),
    "repeats": mixed(method=DRAWN, repeats=3, seed=11, ids="key"),
    "precision": long(30_000, precision=0.05),
    "precision_that_needs_every_row": long(21_000, precision=0.001, method="permutation"),
    "several_batches": long(70_000, method="conditional"),
    "groups": mixed(groups={"place": ["city", "a"], "size": ["rooms", "b"]}, method=DRAWN, n_train=300),
    "groups_on_a_forest": mixed(forest(), groups={"place": ["city", "lift"]}, method=DRAWN),
    "whole_weights": mixed(weight="whole", method=DRAWN),
    "fractional_weights": mixed(forest(), weight="fraction", method=DRAWN),
    "by_text_with_gaps": mixed(by="region", method=DRAWN, n_train=300),
    "by_a_feature": mixed(LogisticRegression(), 3, by="lift"),
    "by_a_date_with_weights": mixed(by="day", weight="fraction"),
    "ids": mixed(ids=["key", "tag", "day"], method=["ghost", "permutation"]),
    "drop_missing": mixed(drop_missing=True, method=DRAWN, weight="whole"),
    "some_features": mixed(features=["city", "b"], method=DRAWN),
    "categorical": mixed(categorical=["rooms"], method=DRAWN),
    "n_train_and_alpha": mixed(n_train=5000, alpha=0.1),
    "margin": mixed(LogisticRegression(), 2, response="margin", method=DRAWN),
    "probability": mixed(LogisticRegression(), 2, response="probability", method=DRAWN, n_train=300),
    "auto_ghost": mixed(forest(), ghost="auto", method=["ghost", "conditional"]),
    "auto_ghost_on_a_classifier": mixed(LogisticRegression(), 2, ghost="auto", weight="whole"),
    "cluster": mixed(cluster="whole", method="conditional"),
    "sampling_weights": mixed(weight="whole", weight_kind="sampling"),
    "absolute_loss": mixed(loss="absolute"),
    "quantile_loss": mixed(loss="quantile:0.9", hierarchy=False),
    "brier_loss": mixed(LogisticRegression(), 2, loss="brier"),
    "no_target": mixed(target=None, method=DRAWN),
    "gaps_in_the_target": mixed(target="partly", method=DRAWN),
}
