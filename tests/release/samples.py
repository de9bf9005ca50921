"""Small results that fill every field between them."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import ghostspark
from ghostspark import relevance
from tests import tables


def rich():
    """Three classes, two methods, segments, ids, a near-copy, gaps, free text and a pooled category."""
    x, y = tables.numeric(700)
    row = x.index.to_numpy()
    x = pd.DataFrame(
        {
            "größe": x.a,
            "=twin": x.a + 0.01 * np.cos(row**2),
            "b": x.b.mask(row % 20 == 0),
            "shop": [f"shop {i}" for i in row % 70],
            "note": [f"note {i}" for i in row],
        }
    )
    columns = make_column_transformer((OneHotEncoder(), ["shop"]), (SimpleImputer(), list(x)[:3]))
    label = tables.classes(y, 3)
    model = make_pipeline(columns, LogisticRegression()).fit(x, label)
    data = x.assign(
        label=label,
        key=2**62 + row,
        day=pd.Timestamp("2024-02-28") + pd.to_timedelta(row % 3, "D"),
        region=np.array(["Ávila", None], dtype=object)[row % 2],
    )
    arguments = {"method": ["ghost", "conditional"], "by": "region", "ids": ["key", "day"], "n_train": 700}
    return relevance(model, data, target="label", features=list(x), scorer="predict", **arguments)


def least_squares(rows=30_000):
    """What the other lacks: the training sample's columns, omission and a precision."""
    (x, y), (test, truth) = tables.numeric(300, 1), tables.numeric(rows, 2)
    arguments = {"method": ["ghost", "omission", "permutation"], "train": x.assign(y=y), "precision": 0.05}
    return relevance(LinearRegression().fit(x, y), test.assign(y=truth), target="y", **arguments)


def by_donors():
    """What the second release added: donor ghosts, the sets, clusters, a loss, and a typo that is found."""
    x, y = tables.numeric(700)
    x = x.assign(twin=x.a + 0.01 * np.cos(x.index**2), flag=(x.d > 1) * 1)
    model = LinearRegression().fit(x, y)
    data = x.assign(y=y, shop=x.index // 100, b=x.b.mask(x.index == 7, 900.0), id=x.index)
    arguments = {"target": "y", "cluster": "shop", "loss": "absolute", "ids": "id"}
    return relevance(model, data, ghost="auto", method=["ghost", "conditional"], **arguments)


def selection():
    """One of two near-copies goes, a group stays, and a refit confirms it."""
    (x, y), (test, truth) = tables.numeric(600, 1), tables.numeric(600, 2)
    x, test = (own.assign(größe=own.a + 0.01 * np.cos(own.index**2)) for own in (x, test))
    arguments = {"target": "y", "train": x.assign(y=y), "groups": {"=bd": ["b", "d"]}, "tolerance": 0.02}
    return ghostspark.select(LinearRegression().fit(x, y), test.assign(y=truth), **arguments)
