"""Models that are given by where they are kept."""

import pickle
from pathlib import Path

import joblib
import lightgbm as lgb
import xgboost as xgb
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from tests import tables
from tests.release.cases.analyses import changed, fitted, observe

__all__ = ["CASES", "observe"]

# Naming the requirements spares MLflow a subprocess to infer them.
LOGGED = {"pip_requirements": ["numpy"]}
PICKLED = {"serialization_format": "cloudpickle", **LOGGED}
with_integers = changed(tables.numeric, b=lambda x: (2 * x.b).round().astype("int32"))


def saved(model, save, name):
    def fit(model, x, y):
        save(model.fit(x, y), name)
        return name

    return fitted(model, with_integers, fit=fit)


def as_skops(model, name):
    import skops.io

    skops.io.dump(model, name)


def as_edited_text(model, name):
    Path(name).write_text(model.booster_.model_to_string().replace("\n", " \r\n"), "utf-16")


def flavour(name, **settings):
    def save(model, folder):
        import mlflow

        getattr(mlflow, name).save_model(model, folder, **settings)

    return save


def registered(model, x, y):
    """It is fitted on arrays, so only the signature knows the names."""
    import mlflow

    mlflow.set_tracking_uri(f"sqlite:///{Path('mlflow.db').absolute()}")
    signature = mlflow.models.infer_signature(x, y.to_numpy())
    with mlflow.start_run():
        model.fit(x.to_numpy(), y)
        mlflow.sklearn.log_model(model, "model", signature=signature, registered_model_name="rent", **PICKLED)
    mlflow.MlflowClient().set_registered_model_alias("rent", "champion", "1")
    return "models:/rent@champion"


def opaque(function, x, y):
    import mlflow

    class Opaque(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            return function(model_input)

    signature = mlflow.models.infer_signature(x)
    mlflow.pyfunc.save_model("model", python_model=Opaque(), signature=signature, **LOGGED)
    return "model"


HIST = HistGradientBoostingRegressor(max_iter=5)
LIGHT = lgb.LGBMRegressor(n_estimators=5, verbose=-1, n_jobs=1)
EXTREME = xgb.XGBRegressor(n_estimators=5, max_depth=3, n_jobs=1)

CASES = {
    "joblib": saved(HIST, lambda model, name: joblib.dump(model, name, compress=3), "model.joblib"),
    "pickle": saved(HIST, lambda model, path: path.write_bytes(pickle.dumps(model)), Path("model.pkl")),
    "skops": saved(HIST, as_skops, "model.skops"),
    "lightgbm_text": saved(LIGHT, lambda model, name: model.booster_.save_model(name), "model.txt"),
    "lightgbm_text_in_utf16": saved(LIGHT, as_edited_text, "model"),
    "xgboost_json": saved(EXTREME, xgb.XGBRegressor.save_model, "model.json"),
    "xgboost_ubjson": saved(EXTREME, xgb.XGBRegressor.save_model, "model.ubj"),
    "mlflow_sklearn": saved(HIST, flavour("sklearn", **PICKLED), "model"),
    "mlflow_xgboost": saved(EXTREME, flavour("xgboost", **LOGGED), "model"),
    "mlflow_lightgbm": saved(
        LIGHT, lambda model, name: flavour("lightgbm", **LOGGED)(model.booster_, name), "model"
    ),
    "mlflow_alias": fitted(LinearRegression(), with_integers, fit=registered),
    "mlflow_opaque_with_integers": fitted(lambda f: f.a * f.b**3 + f.c, with_integers, fit=opaque),
}
