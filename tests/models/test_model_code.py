"""The code that was logged with a model reaches Spark's workers."""

import importlib
import subprocess
import sys

import mlflow.pyfunc
import mlflow.sklearn
import pytest

from ghostspark import relevance
from tests import brute, tables
from tests.tables import to_spark

pytestmark = pytest.mark.thorough
X = tables.numeric(100)[0][["a", "b"]]
STEP = """
def bend(frame):
    from our_steps import power  # Only a call shows that this is needed.
    return frame.assign(a=frame.a ** power.POWER)
"""
SCRIPT = """
import mlflow.models, mlflow.pyfunc
from our_steps import bend

class Product(mlflow.pyfunc.PythonModel):
    def predict(self, context, model_input, params=None):
        return bend(model_input).prod(axis=1)

mlflow.models.set_model(Product())
"""
SAVE = """
import mlflow.pyfunc, mlflow.sklearn, our_steps, pandas as pd
from sklearn import linear_model, pipeline, preprocessing

x = pd.DataFrame({"a": [1.0, 2, 4], "b": [3.0, 1, 2]})
kept = {"code_paths": ["our_steps"], "pip_requirements": []}
model = pipeline.make_pipeline(preprocessing.FunctionTransformer(our_steps.bend), linear_model.Ridge())
mlflow.sklearn.save_model(model.fit(x, [1, 2, 3]), "pipeline", serialization_format="cloudpickle", **kept)
mlflow.pyfunc.save_model("script", python_model="script.py", **kept)
"""


def saved(folder, power):
    (folder / "our_steps").mkdir(parents=True)
    (folder / "our_steps/__init__.py").write_text(STEP)
    (folder / "our_steps/power.py").write_text(f"POWER = {power}")
    (folder / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "-c", SAVE], cwd=folder, check=True, capture_output=True)
    return str(folder / "pipeline"), str(folder / "script")


@pytest.mark.sweep(0)
def test_two_versions_of_a_models_modules_by_every_way_of_loading(spark, tmp_path, monkeypatch):
    frame = to_spark(spark, X, 4)
    for power in (2, 3):
        pipeline, script = saved(tmp_path / str(power), power)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "path", list(sys.path))
            if power == 3:  # As in the notebook that logged it, where the source was imported first.
                patch.syspath_prepend(tmp_path / "3")
                importlib.import_module("our_steps")
            by_path = relevance(pipeline, frame)
            estimator, pyfunc = mlflow.sklearn.load_model(pipeline), mlflow.pyfunc.load_model(script)
            for result in (by_path, relevance(estimator, frame)):
                brute.assert_same(result, brute.matrix(estimator.predict, X))
            for model in (script, pyfunc):
                brute.assert_same(relevance(model, frame), brute.matrix(lambda f, k=power: f.a**k * f.b, X))
        for name in ("our_steps", "our_steps.power"):
            del sys.modules[name]
