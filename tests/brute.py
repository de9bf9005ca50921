"""The method written out as plainly as it can be. It shares no code with the package."""

import numpy as np
import pandas as pd

GAP, GHOST = object(), object()


def is_category(column):
    return not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column)


def predictors(frame, categorical):
    """An intercept, the numbers, every level's indicator, and a flag for each column with gaps."""
    parts = [np.ones((len(frame), 1))]
    for name, column in frame.items():
        values = pd.get_dummies(column) if name in categorical else column.astype(float).fillna(0).to_frame()
        parts += [values.to_numpy(float), column.isna().to_numpy(float)[:, None]]
    return np.hstack(parts)


def ghost_of(values, others, observed, weights):
    root = np.sqrt(weights[observed])[:, None]
    return others @ np.linalg.lstsq(others[observed] * root, values[observed] * root, rcond=1e-10)[0]


def effects(predict, frame, groups=None, categorical=(), weights=None, features=None):
    """{variable: (row, output)}, one regression and one loop of predictions for each variable."""
    frame = frame.reset_index(drop=True)
    features = list(features or frame)
    categorical = {*categorical, *(name for name in features if is_category(frame[name]))}
    weights = np.ones(len(frame)) if weights is None else np.asarray(weights, float)
    group_of = {column: name for name, columns in (groups or {}).items() for column in columns}
    variables = {
        group_of.get(name, name): (groups or {}).get(group_of.get(name), [name]) for name in features
    }

    def call(rows):
        return np.asarray(predict(rows), float).reshape(len(rows), -1)

    found = {}
    for variable, columns in variables.items():
        others = predictors(frame[[name for name in features if name not in columns]], categorical)
        replaced = frame.copy()
        for name in set(columns) - categorical:
            values, observed = frame[[name]].to_numpy(float), frame[name].notna().to_numpy()
            replaced[name] = ghost_of(values, others, observed, weights)[:, 0]
        # A row's state is its levels, and which of the variable's cells are missing.
        states = [
            tuple(
                GAP if pd.isna(value) else value if name in categorical else GHOST
                for name, value in zip(columns, row)
            )
            for row in frame[columns].astype(object).itertuples(index=False)
        ]
        found[variable] = call(frame)
        for state in dict.fromkeys(states):
            in_state = replaced.copy()
            for name, value in zip(columns, state):
                if value is GAP:
                    in_state[name] = frame[name].where(np.zeros(len(frame), bool))
                elif value is not GHOST:
                    in_state[name] = pd.Series([value] * len(frame)).astype(frame[name].dtype)
            matches = np.array([[own == state] for own in states], float)
            share = (
                ghost_of(matches, others, np.ones(len(frame), bool), weights) if len(set(states)) > 1 else 1
            )
            found[variable] = found[variable] - share * call(in_state)
    return found


def matrix(predict, frame, weights=None, **arguments):
    found = effects(predict, frame, weights=weights, **arguments)
    a = np.array(list(found.values()))
    weights = np.ones(len(frame)) if weights is None else np.asarray(weights, float)
    return pd.DataFrame(np.einsum("jik,lik,i->jl", a, a, weights) / weights.sum(), list(found), list(found))


def chances(model):
    """The response that ghostspark uses for a classifier."""
    return lambda frame: model.predict_proba(frame)[:, 1 if len(model.classes_) == 2 else 0 :]


def assert_same(found, expected, tolerance=1e-9):
    """Within `tolerance` of the largest entry."""
    found, expected = (getattr(value, "matrix", value) for value in (found, expected))
    assert list(found.index) == list(expected.index)
    largest = np.abs(expected.to_numpy()).max()
    assert largest > 0
    np.testing.assert_allclose(found.to_numpy(), expected.to_numpy(), rtol=0, atol=tolerance * largest)
