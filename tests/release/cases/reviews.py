"""The four parts of a review, and its opening sentences."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from ghostspark import review
from ghostspark.report import summary
from ghostspark.simulate import correlated_blocks
from tests.release.cases.methods import forest, mixed


def observe(case):
    result = review(**case())
    return {"result": result, "summary": summary(result)}


def in_blocks(count):
    def case():
        x = correlated_blocks(600, [(4, 0.7)] * count, np.random.default_rng(0))
        return {"model": lambda f: f.sum(axis=1) + 3 * f.x0 * f.x4, "data": pd.DataFrame(x).add_prefix("x")}

    return case


CASES = {
    "forest": mixed(forest(), protected=["region", "lift"]),
    "three_classes_with_weights": mixed(LogisticRegression(), 3, weight="fraction"),
    "random_orders": in_blocks(2),
    "sets_as_players": in_blocks(4),
}
