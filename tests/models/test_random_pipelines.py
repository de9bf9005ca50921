"""Random pipelines over random kinds of column: our predictions are the model's, by every scorer."""

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn import preprocessing
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from xgboost import XGBRegressor

from ghostspark import relevance
from tests.brute import assert_same

ROWS = 240
WORDS = np.array(["Zürich", "zurich ", "北京", "Bern", "1"], object)


def as_text(frame):
    return frame.astype(object).where(frame.notna(), "none").astype(str)


def gappy(values, rng):
    return values.mask(rng.random(ROWS) < 0.1)


NUMBERS = {
    "float": lambda z, rng: z,
    "skewed float32": lambda z, rng: np.exp(z).astype("float32"),
    "count": lambda z, rng: (z * 20).round().astype("int16"),
    "flag": lambda z, rng: (z > 0.5).astype("int8"),
    "with gaps": gappy,
}
LEVELS = {
    "code": lambda k, rng: k * 10,
    "float code": lambda k, rng: gappy(k * 1.0, rng),
    "text": lambda k, rng: pd.Series(WORDS[k], dtype=object),
    "text with gaps": lambda k, rng: gappy(pd.Series(WORDS[k], dtype=object), rng),
    "category": lambda k, rng: pd.Series(pd.Categorical(WORDS[k], WORDS[::-1])),
    "boolean": lambda k, rng: k > 2,
}
NULLABLE = {"nullable code": lambda k, rng: gappy(k.astype("Int64"), rng)}
SCALERS = [
    "passthrough",
    preprocessing.StandardScaler(),
    preprocessing.QuantileTransformer(n_quantiles=9),
    preprocessing.SplineTransformer(n_knots=3),
    preprocessing.KBinsDiscretizer(3, encode="onehot-dense", strategy="uniform"),
    preprocessing.FunctionTransformer(np.tanh),
]
ENCODERS = [
    preprocessing.OneHotEncoder(handle_unknown="ignore"),
    preprocessing.OneHotEncoder(drop="first"),
    preprocessing.OrdinalEncoder(encoded_missing_value=-1),
    preprocessing.TargetEncoder(target_type="continuous"),
]
ESTIMATORS = [
    Ridge(),
    MLPRegressor(hidden_layer_sizes=(4,), max_iter=9),
    RandomForestRegressor(4),
    HistGradientBoostingRegressor(max_iter=6),
    LGBMRegressor(n_estimators=6, verbose=-1),
    XGBRegressor(n_estimators=6, n_jobs=1),
    CatBoostRegressor(iterations=6, depth=3, verbose=0, allow_writing_files=False, thread_count=1),
]


def random_case(seed):
    rng, columns, branches, y = np.random.default_rng(seed), {}, [], 0
    common, is_opaque = rng.normal(size=ROWS), seed % 3 == 2

    def one_of(choices):
        chosen = list(choices)[rng.integers(len(choices))]
        return clone(chosen) if hasattr(chosen, "fit") else chosen

    for j in range(rng.integers(3, 7)):
        z = pd.Series(common + rng.normal(size=ROWS))
        if rng.random() < 0.5:
            values = NUMBERS[kind := one_of(NUMBERS)](z, rng)
            branch = make_pipeline(SimpleImputer(add_indicator=rng.random() < 0.5), one_of(SCALERS))
        else:
            kinds = LEVELS | NULLABLE if is_opaque else LEVELS
            values = kinds[kind := one_of(kinds)](pd.qcut(z, 5, labels=False), rng)
            by_text = kind in NULLABLE or (is_opaque and rng.random() < 0.7)
            branch = make_pipeline(*[preprocessing.FunctionTransformer(as_text)] * by_text, one_of(ENCODERS))
        columns[name := f"{kind} {j}"], y = values, y + np.sin(z)
        if j < 2 or rng.random() < 0.8:
            branches.append((f"branch {j}", branch, [name]))
    first = [preprocessing.FunctionTransformer(pd.DataFrame.copy)] * (is_opaque and rng.random() < 0.5)
    last = one_of(ESTIMATORS)
    steps = ColumnTransformer(branches, sparse_threshold=0)
    model = make_pipeline(*first, steps, last.set_params(random_state=seed))
    x = pd.DataFrame(columns)
    return model.fit(x, y), x, [names[0] for _, _, names in branches], is_opaque


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(s, marks=pytest.mark.thorough) for s in range(6, 48))]
)
@pytest.mark.sweep(10)
def test_random_pipelines(seed):
    model, x, read, is_opaque = random_case(seed)
    own, tolerance = model.predict(x), 1e-9 if (x.dtypes != "float32").all() else 1e-4
    tolerance = 1e-4 if isinstance(model[-1], XGBRegressor) else tolerance
    # With the model's own predictions as the target, any error is ours.
    data = x.assign(own=own).sort_values("own")
    arguments = {"target": "own", "method": ["ghost", "permutation"]}
    fast, slow = (relevance(model, data, scorer=scorer, **arguments) for scorer in ("auto", "predict"))
    assert list(fast.matrix) == read
    assert is_opaque or fast.scorer != "predict", fast.scorer_reason
    assert max(fast.mspe, slow.mspe) <= (tolerance * np.abs(own).max()) ** 2
    assert_same(fast, slow, tolerance)
    assert_same(fast.others["permutation"], slow.others["permutation"], tolerance)
