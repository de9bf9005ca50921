"""Lists the supported model libraries, and finds the one that an object belongs to."""

from functools import cache
from importlib import import_module

from ghostspark.models.library import Library

# Maps the package that a model's class comes from to our module for it, whose LIBRARY is a `Library`. A
# package that extends another comes after it. The modules are named, not imported, because they import
# this one: a pipeline of one library may end in an estimator of another.
_MODULES = {
    "torch": "ghostspark.models.torch.library",
    **dict.fromkeys(("onnx", "onnxruntime"), "ghostspark.models.onnx.library"),
    "sklearn": "ghostspark.models.sklearn.library",
    "lightgbm": "ghostspark.models.lightgbm.library",
    "catboost": "ghostspark.models.catboost.library",
    "xgboost": "ghostspark.models.xgboost.library",
    "statsmodels": "ghostspark.models.statsmodels.library",
    "pyspark": "ghostspark.models.sparkml.library",
}
PACKAGES = tuple(_MODULES)


@cache
def _library(package: str) -> Library:
    return import_module(_MODULES[package]).LIBRARY


def libraries() -> list[Library]:
    return list(dict.fromkeys(map(_library, PACKAGES)))


def package_of(cls: type) -> str:
    return str(cls.__module__).partition(".")[0]


def known_package(obj: object) -> str | None:
    """Return the last listed package that defines the class of `obj` or a base class of it, or None."""
    packages = set(map(package_of, type(obj).__mro__))
    return next((package for package in reversed(PACKAGES) if package in packages), None)


def library_of(obj: object) -> Library:
    """Return the `Library` for `obj`. An object of no listed library is treated as scikit-learn's."""
    return _library(known_package(obj) or "sklearn")


def pinned_packages() -> dict[str, str]:
    """Return the pip name of each package whose version must match between the driver and the workers.

    Another version may load a pickled model without error, and then predict wrongly.
    """
    return {package: name for package in PACKAGES if (name := _library(package).pinned_pip_name)}
