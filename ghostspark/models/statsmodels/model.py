"""How statsmodels' results are called, and what they read."""

from __future__ import annotations

import pickle
import re
from collections.abc import Hashable, Mapping, Sequence
from inspect import signature
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ghostspark.engines.base import Table
from ghostspark.errors import first_line
from ghostspark.models.base import Model
from ghostspark.models.statsmodels import formulas
from ghostspark.system.blame import is_refusal

_BINARY = ("Logit", "Probit", "Binomial")


class ResultsModel(Model):
    native: Any
    _transforms_target = False

    def __init__(self, native: Any) -> None:
        super().__init__(native)
        model = native.model
        self.kind = f"statsmodels {type(model).__name__}"
        self.corrections.append("Its inputs are matched by name, and are the columns that it reads.")
        self._terms: list[str] | None = None
        """Without a formula, the columns of its matrix."""
        self._constant: str | None = None
        if (design := formulas.design_of(model)) is not None:
            self.inputs = formulas.variables(design, [str(name) for name in model.data.frame])
            self.known_levels = {n: known for n, known in formulas.levels(design).items() if n in self.inputs}
            self.categorical = set(self.known_levels)
        else:
            self._read_matrix(model)
        self.classes = _classes(model)
        self.numbers_its_classes = self.classes == list(range(len(self.classes or ())))
        if any(np.any(getattr(model, name, None)) for name in ("offset", "exposure")):
            self.warnings.append(
                "The model was fitted with an offset or an exposure, and its `predict` leaves them out. To "
                "count them, pass a function that hands them to `predict`."
            )

    def _read_matrix(self, model: Any) -> None:
        self.is_opaque = False
        given, count = model.data.orig_exog, len(self.native.params) - getattr(model, "k_extra", 0)
        if given is None:
            # Its data have been removed, and with them the names, unless something had asked for those.
            names = getattr(model.data, "xnames", None) or range(count)
            self._terms, is_named = list(map(str, names))[:count], not isinstance(names, range)
        else:
            self._terms, is_named = list(map(str, pd.DataFrame(given))), True
        if (place := getattr(model.data, "const_idx", None)) is not None:
            self._constant = self._terms[int(place)]
        read = [name for name in self._terms if name != self._constant]
        self.inputs = read if is_named and type(model.data).__name__ == "PandasData" else None
        self.width = len(read)

    def paired_with(self, data: object, pinned: Mapping[str, str]) -> tuple[Model, Table]:
        model, table = self._copy(), super().paired_with(data, pinned)[1]
        if self._terms and self._constant in table.fields:
            model._constant, model.width = None, len(self._terms)
            model.inputs = None if self.inputs is None else self._terms
        return model, table

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "native": cloudpickle.dumps(self.native)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A formula is evaluated anew among the names of whoever unpickles it, and here those hold np and pd.
        vars(self).update(state, native=_unpickled(state["native"]))

    @property
    def has_raw_score(self) -> bool:
        return not hasattr(self.native.model, "k_levels")  # An ordered model has one for all its classes.

    @property
    def has_loss(self) -> bool:
        return super().has_loss and not self._transforms_target

    def _learn_outputs(self, frame: pd.DataFrame, targets: Sequence[str], target_is_text: bool) -> None:
        left = str(self.native.model.endog_names)
        if self._terms is None and self.classes is None and "(" in left:
            self._transforms_target = any(name != left and formulas.mentions(left, name) for name in targets)
        if self._transforms_target:
            self.warnings.append(
                f"The model predicts {left}, not the target, so there is no error or loss. For those, add "
                "it to the table as a column and name that as the target."
            )
        super()._learn_outputs(frame, targets, target_is_text)

    def _call(self, frame: pd.DataFrame) -> object:
        try:
            return self._predict(frame)
        except Exception as error:
            if not is_refusal(error):
                raise
            # A formula's own errors are of no common class, and come wrapped in advice that does not apply.
            raise ValueError(first_line(error.__cause__ or error)) from error

    def _predict(self, frame: pd.DataFrame) -> object:
        x: Any = frame
        if self._terms:
            x = frame.to_numpy(float)
            x = np.insert(x, self._terms.index(self._constant), 1.0, axis=1) if self._constant else x
        if self.response != "margin" or self.classes is None or not self.has_margin:
            return np.asarray(self.native.predict(x))
        has_choice = "which" in signature(self.native.model.predict).parameters
        margins = np.asarray(
            self.native.predict(x, **{"which": "linear"} if has_choice else {"linear": True})
        )
        if margins.ndim == 1 or margins.shape[1] == 1:
            return margins
        # The first class is the reference. About their mean, the margins do not depend on which that is.
        margins = np.column_stack([np.zeros(len(margins)), margins[:, 1 - len(self.classes) :]])
        return margins[:, 1] if len(self.classes) == 2 else margins - margins.mean(axis=1, keepdims=True)


def _unpickled(content: bytes) -> object:
    return pickle.loads(content)


def _classes(model: Any) -> list[Hashable] | None:
    if names := getattr(model, "_ynames_map", None):
        return [_level(name) for name in names.values()]
    if hasattr(model, "k_levels"):
        return list(model.labels)
    kinds = (type(model).__name__, type(getattr(model, "family", None)).__name__)
    # A binomial model may be of shares, which nothing tells once its data are removed.
    is_binary = kinds[1] != "Binomial" if model.endog is None else np.isin(model.endog, (0, 1)).all()
    if not (set(kinds).intersection(_BINARY) and is_binary):
        return None
    # Of a formula's two levels, the first is the success.
    names = model.endog_names
    has_levels = isinstance(names, list) and len(names) == 2 and all(name.endswith("]") for name in names)
    return [_level(name) for name in reversed(names)] if has_levels else [0, 1]


def _level(name: object) -> str:
    return re.sub(r"^[^\[]*\[(.*)\]$", r"\1", str(name))
