"""The list of model libraries."""

from functools import cache
from importlib import import_module

from ghostspark.models.library import Library

# The package that a model's class comes from, and our module for it, whose LIBRARY is a `Library`. One
# that builds on another comes after it. They are listed by name, not imported, because they consult this
# list themselves: a pipeline of one library may end in an estimator of another.
_MODULES = {
    "sklearn": "ghostspark.models.sklearn.library",
    "lightgbm": "ghostspark.models.lightgbm.library",
    "catboost": "ghostspark.models.catboost.library",
    "xgboost": "ghostspark.models.xgboost.library",
    "statsmodels": "ghostspark.models.statsmodels.library",
    "pyspark": "ghostspark.models.sparkml.library",
}
PACKAGES = tuple(_MODULES)
_PINNED_WITHOUT_A_MODULE = ("torch",)


@cache
def _library(package: str) -> Library:
    return import_module(_MODULES[package]).LIBRARY


def libraries() -> list[Library]:
    return [_library(package) for package in PACKAGES]


def package_of(cls: type) -> str:
    return str(cls.__module__).partition(".")[0]


def known_package(obj: object) -> str | None:
    """The listed package that the class of `obj`, or one that it extends, is from."""
    packages = set(map(package_of, type(obj).__mro__))
    return next((package for package in reversed(PACKAGES) if package in packages), None)


def library_of(obj: object) -> Library:
    """An object of no listed library is taken to follow scikit-learn's conventions."""
    return _library(known_package(obj) or "sklearn")


def pinned_packages() -> dict[str, str]:
    """With pip's names. Another version may load their pickles and then predict wrongly."""
    pinned = {package: name for package in PACKAGES if (name := _library(package).pinned_as)}
    return pinned | {package: package for package in _PINNED_WITHOUT_A_MODULE}
